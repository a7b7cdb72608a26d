"""Gains whose cost is near the pointwise LQR optimum: polynomials of low degree, or a table."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from ...core._types import AnyArray, Array
from ...core._work import current_work
from ...formula._matrix import MatrixFunction, formulas_behind, names_in
from ...numerics._lyapunov import poles_of
from ...proof.algebra._knots import inner_knots
from ...readers._tables import Grid, lookup_table
from ...regions import read_region
from ...search._grid import grid_rows
from ._cost import COST_GOAL, searched_ratio
from ._plant import HUGE, SampledPlant, lqr_gain
from ._request import degrees_up_to
from ._tuning import SWING_GOAL, fitted_gain, lower_the_cost, pull_poles_inside, steady_gain, swing

# Every low degree is tried, since the lowest is wanted; higher ones grow geometrically.
_DEGREES = (*range(13), 14, 16, 20, 24, 32, 48)
# The samples must meet a little more than the goal, since the cost may peak between them.
_SAMPLED_GOAL = 1.049
# From this far above the goal, tuning may still reach it and save a degree.
_WORTH_TUNING = 1.12
# Steps of descent while a higher degree can still be tried.
_QUICK_STEPS = 10
# Steps of descent at the last degree.
_LAST_STEPS = 200
# A fit is repeated this often at one degree, as points are added where it failed.
_REFITS = 4
# Of the fits that miss the goal this many are offered, since each costs a proof.
_RUNNERS_UP = 3
# Cost ratios within this factor count as the same.
_SAME_COST = 1.002
# Smooth gains are met below this degree, so here the plant is tested for a loss of control.
_SUSPICIOUS_DEGREE = 6
# A gain that swings waits for this many more degrees.
_DEGREES_TO_STEADY = 6
# Of the gains that swing within this factor of the least, the lowest degree is taken.
_SAME_SWING = 1.2
# Lopsided weights give the optimum a pole that is faster than its cost needs. A gain whose loop is
# slower by this factor is easier to run and to prove, and is not drawn to that optimum.
_MUCH_SLOWER = 5.0


def lqr_gains(
    plant: SampledPlant, limit: int | None, check_control: Callable[[], None]
) -> Iterator[MatrixFunction]:
    """Yield gains that meet the cost goal by rising degree, and then the best that miss it.

    The caller may add sample points between one gain and the next.
    """
    if plant.has_unscheduled:
        yield from _compromises(plant, limit)
        return
    fits: list[Array] = []
    yield from _near_optimal(plant, limit, check_control, fits)
    runners_up = islice(_by_rising_cost(plant, fits), _RUNNERS_UP)
    best = list(islice(runners_up, 1))
    table = _gain_table(plant) if limit is None else None
    if table is not None and searched_ratio(plant, table) < (best[0][1] if best else HUGE):
        yield table
    yield from (K for K, _ in chain(best, runners_up))


def _near_optimal(
    plant: SampledPlant, limit: int | None, check_control: Callable[[], None], fits: list[Array]
) -> Iterator[MatrixFunction]:
    """Yield gains that meet the cost goal, and keep the last fit of each degree in `fits`.

    One that swings about the optimal gain waits while higher degrees are tried.
    """
    degrees = degrees_up_to(_DEGREES, plant.capped(limit))
    swinging: list[tuple[float, Array]] = []
    for degree in degrees:
        current_work().report(f"fitting the LQR gain at degree {degree}")
        is_suspicious = degree == _SUSPICIOUS_DEGREE and not swinging
        # On a box the test takes many lines, and waits while the fits are good.
        if is_suspicious and (not plant.request.is_on_box or _worst(plant, fits[-1]) > 2):
            check_control()
        plant.refine_for(degree)
        is_last = degree == degrees[-1]
        for _ in range(_REFITS):
            coefficients, share = _fit(plant, degree, is_last and not swinging)
            if share == math.inf:
                break
            if share > _swing_goal(plant):
                swinging.append((share, coefficients))
                break
            if searched_ratio(plant, K := plant.polynomial(coefficients)) <= COST_GOAL:
                count = len(plant.x)
                yield K
                if len(plant.x) == count:
                    break
        fits.append(coefficients)
        if swinging and (is_last or degree >= plant.degree_of(swinging[0][1]) + _DEGREES_TO_STEADY):
            least = min(share for share, _ in swinging)
            swinging.sort(key=lambda pair: max(pair[0], _SAME_SWING * least))
            for _, coefficients in swinging:
                if (tuned := _within_goal(plant, coefficients)) is not None:
                    yield tuned
            swinging = []


def _by_rising_cost(
    plant: SampledPlant, fits: list[Array]
) -> Iterator[tuple[MatrixFunction, float]]:
    """Yield the stable fits that miss the goal, with their ratios on the whole range.

    The samples bound a ratio from below, so only the fit that leads on them needs a search.
    """
    # A fit that clearly meets the goal has been offered already.
    bounds = {
        k: ratio for k, fit in enumerate(fits) if (ratio := _worst(plant, fit)) > 0.99 * COST_GOAL
    }
    searched: dict[int, MatrixFunction] = {}
    while bounds and bounds[k := min(bounds, key=bounds.__getitem__)] < HUGE:
        if k in searched:
            yield searched[k], bounds.pop(k)
        elif (ratio := _worst(plant, fits[k])) > bounds[k] * _SAME_COST:
            bounds[k] = ratio
        else:
            searched[k] = plant.polynomial(fits[k])
            bounds[k] = searched_ratio(plant, searched[k])


def _within_goal(plant: SampledPlant, coefficients: Array) -> MatrixFunction | None:
    """Return the gain if it meets the goal between the samples too, perhaps after more tuning."""
    for _ in range(_REFITS):
        if _worst(plant, coefficients) > COST_GOAL:
            coefficients = lower_the_cost(plant, coefficients, _SAMPLED_GOAL, _QUICK_STEPS)
        if _worst(plant, coefficients) > COST_GOAL:
            break
        if searched_ratio(plant, K := plant.polynomial(coefficients)) <= COST_GOAL:
            return K
    return None


def _fit(plant: SampledPlant, degree: int, is_last: bool) -> tuple[Array, float]:
    """Return a gain and its swing, which is infinite if the samples miss the cost goal."""
    optimum = plant.optimal_gains, plant.optimal_metrics
    ceiling, steps = (HUGE, _LAST_STEPS) if is_last else (_WORTH_TUNING, _QUICK_STEPS)
    coefficients = fitted_gain(plant, degree, *optimum)
    worst = _worst(plant, coefficients)
    if _SAMPLED_GOAL < worst < ceiling:
        coefficients = lower_the_cost(plant, coefficients, _SAMPLED_GOAL, steps)
        worst = _worst(plant, coefficients)
    if worst > _SAMPLED_GOAL:
        return coefficients, math.inf
    if degree == 0 and not plant.request.varying_weights:
        return coefficients, 0.0
    if swing(plant, coefficients, *optimum) > _swing_goal(plant):
        if _MUCH_SLOWER * _speed(plant, plant.gains(coefficients)) < _speed(plant, optimum[0]):
            return coefficients, 0.0
        steady = steady_gain(plant, degree, *optimum)
        coefficients = steady if _worst(plant, steady) <= _SAMPLED_GOAL else coefficients
    return coefficients, swing(plant, coefficients, *optimum)


def _swing_goal(plant: SampledPlant, if_scheduled: float = 0.02) -> float:
    """Weights are scheduled in order to shape the gain, so it then follows LQR's more closely."""
    return if_scheduled if plant.request.varying_weights else SWING_GOAL


def _speed(plant: SampledPlant, K: Array) -> float:
    """Return the modulus of the fastest pole, as it typically is over the samples."""
    return float(np.median(np.abs(poles_of(plant.A - plant.B @ K)).max(axis=1)))


def _worst(plant: SampledPlant, coefficients: Array) -> float:
    return float(plant.ratios(plant.costs(plant.gains(coefficients))[0]).max())


def _compromises(
    plant: SampledPlant,
    limit: int | None,
    idle_degrees: int = 2,
    worthwhile: float = 1.01,
) -> Iterator[MatrixFunction]:
    """Yield gains for a plant that varies with parameters which they may not follow.

    No degree need then meet the cost goal. Each gain is tuned from the better of its fit and the
    gain before it. The degree rises until `idle_degrees` more have not lowered the cost by the
    factor `worthwhile`; one is too few, since a symmetric plant has no use for odd terms.
    """
    tuned: list[Array] = []
    for degree in degrees_up_to(_DEGREES, plant.capped(limit)):
        current_work().report(f"tuning a gain of degree {degree}")
        plant.refine_for(degree)
        starts = [steady_gain(plant, degree, plant.optimal_gains, plant.optimal_metrics)]
        starts += [plant.least_squares(degree, plant.gains(last)) for last in tuned[-1:]]
        coefficients = _tuned(plant, min(starts, key=partial(_worst, plant)))
        # A low degree has too few terms to hide a peak between the samples.
        if degree >= idle_degrees or _worst(plant, coefficients) <= COST_GOAL:
            coefficients = _tuned_on_peaks(plant, coefficients, COST_GOAL)
        tuned.append(coefficients)
        costs = [_worst(plant, coefficients) for coefficients in tuned[-idle_degrees - 1 :]]
        is_idle = len(costs) > idle_degrees and costs[0] <= worthwhile * min(costs)
        if costs[-1] <= COST_GOAL or is_idle:
            break
    costs = [_worst(plant, coefficients) for coefficients in tuned]
    enough = COST_GOAL if min(costs) <= COST_GOAL else worthwhile * min(costs)
    for k in sorted(range(len(tuned)), key=lambda k: max(costs[k], enough))[:_RUNNERS_UP]:
        coefficients = tuned[k]
        for _ in range(_REFITS):
            coefficients, count = _tuned_on_peaks(plant, coefficients), len(plant.x)
            if _worst(plant, coefficients) < HUGE:
                yield plant.polynomial(coefficients)
            if len(plant.x) == count:
                break
            coefficients = _tuned(plant, coefficients)


def _tuned(plant: SampledPlant, start: Array, steps: int = 40) -> Array:
    """Lower the worst cost at the samples, from a gain that need not stabilize them all."""
    if _worst(plant, start) >= HUGE:
        inside = pull_poles_inside(plant, start, read_region(None, plant.discrete))
        start = start if inside is None else inside
    return lower_the_cost(plant, start, _SAMPLED_GOAL, steps)


def _tuned_on_peaks(plant: SampledPlant, coefficients: Array, suffices: float = HUGE) -> Array:
    """Tune a gain again for as long as a search finds it costlier than its samples showed.

    A ratio above `suffices` is not followed to the top of its peak.
    """
    for _ in range(_REFITS):
        sampled = _worst(plant, coefficients)
        allowed = COST_GOAL if sampled <= COST_GOAL else sampled * _SAME_COST
        if searched_ratio(plant, plant.polynomial(coefficients), min(allowed, suffices)) <= allowed:
            break
        coefficients = _tuned(plant, coefficients)
    return coefficients


def _gain_table(
    plant: SampledPlant, rounds: int = 5, most_samples: int = 4000
) -> MatrixFunction | None:
    """Return optimal gains on the grid of a tabulated plant, whose jumps no polynomial follows.

    Each round halves the steps in which the cost misses its goal. The plant's samples grow to a
    full grid, with the middle of each step. A plant without a table gets nothing.
    """
    box, matrices = plant.box, plant.request.problem
    if not any(inner := inner_knots(formulas_behind(*matrices), box)):
        return None
    grid = {
        name: np.union1d(side, points)
        for name, side, points in zip(box.names, box.sides, inner, strict=True)
        if name in names_in(*matrices) and side[0] < side[1]
    }
    table = None
    for _ in range(rounds):
        fine = {name: np.union1d(x, x[:-1] / 2 + x[1:] / 2) for name, x in grid.items()}
        if math.prod(map(len, fine.values())) > most_samples:
            break
        places = _sampled(plant, fine)
        values = plant.optimal_gains[places[(slice(None, None, 2),) * len(grid)]]
        table = lookup_table(grid, plant.scaling.original_gain(values))
        if (misses := plant.ratios_of(table)[places] > _SAMPLED_GOAL).any():
            grid = _halved(fine, misses)
        elif searched_ratio(plant, table) > COST_GOAL:
            peak = dict(
                zip(box.names, plant.points[np.argmax(plant.ratios_of(table))], strict=True)
            )
            grid = {name: np.union1d(x, peak[name]) for name, x in grid.items()}
        else:
            break
    return table


def _sampled(plant: SampledPlant, grid: Grid) -> AnyArray:
    """Sample the plant on `grid`, and return the index of the sample at each point."""
    pairs = zip(plant.box.names, plant.box.center, strict=True)
    points = grid_rows([grid.get(name, [center]) for name, center in pairs])
    plant.add_points(points)
    index = {tuple(row): k for k, row in enumerate(plant.x.tolist())}
    places = [index[tuple(row)] for row in plant.to_cube(points).tolist()]
    return np.reshape(places, [len(x) for x in grid.values()])


def _halved(fine: Grid, misses: AnyArray) -> Grid:
    """Keep the even points of `fine`, and each middle that is to blame for one of the `misses`."""
    places = np.argwhere(misses)
    middles = (places % 2).sum(axis=1)
    # A miss on an edge tells which axis is too coarse, and one inside a cell does not.
    places = places[middles == middles.min()]
    return {
        name: np.union1d(x[::2], x[indices])
        for (name, x), indices in zip(fine.items(), places.T, strict=True)
    }


def high_gains(
    plant: SampledPlant,
    limit: int | None,
    degrees: Sequence[int] = (0, 1, 2, 4, 8, 16),
    wide_span: float = 30.0,
    reserve: float = 2.0,
) -> Iterator[MatrixFunction]:
    """Yield gains for inputs whose strength has a `wide_span`, which no fit of LQR's follows.

    They fit the LQR gain for inputs of unit strength, and raise it to suit the weakest point, with
    a `reserve` for what lies between the samples. In continuous time, LQR with a diagonal R stays
    stable however much each input's gain is raised (Safonov and Athans, 1977). `plant` has the
    identity as its weights, in its own units.
    """
    strengths = np.linalg.norm(plant.fine_inputs(), axis=1)
    weakest = strengths.min(axis=0)
    if plant.discrete or not (strengths.max(axis=0) > wide_span * weakest).any():
        return
    # An input that vanishes somewhere cannot be relied on.
    if not (used := weakest > 0).any():
        return
    speed, identity, gains = plant.request.natural_units.frequency, np.eye(plant.nstates), []
    for A, unit in zip(plant.A, plant.B[:, :, used], strict=True):
        unit = unit / np.linalg.norm(unit, axis=0)
        gain = lqr_gain(A / speed, unit, identity, np.eye(used.sum()), False)
        if gain is None:
            return
        gains.append(gain * (reserve * speed / weakest[used, None]))
    for degree in degrees_up_to(degrees, plant.capped(limit)):
        fit = plant.least_squares(degree, np.array(gains))
        coefficients = np.zeros((len(fit), len(used), len(identity)))
        coefficients[:, used] = fit
        yield plant.polynomial(coefficients)
