"""Polynomial gains of low degree whose cost is near the pointwise LQR optimum."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...core._types import Array
from ...core._work import OutOfTime, Work, in_time
from ...modeling._matrix_functions import MatrixFunction
from ...numerics import _series
from ...numerics._lyapunov import poles_of
from ...regions import read_region
from ._box_plant import sampled_plant
from ._gain_table import gain_tables
from ._plant import HUGE, NoOptimalGain, Request, SampledPlant, degrees_up_to, total_degree
from ._tuning import SWING_GOAL, fitted_gain, lower_the_cost, pull_poles_inside, steady_gain, swing

# The worst cost that the manual promises, as a multiple of the optimum.
COST_GOAL = 1.05
# A fit below this ratio has been offered already, and is no runner-up.
_CLEARLY_MET = 0.99 * COST_GOAL
# The samples must meet a little more than the goal, since the cost may peak between them.
_SAMPLED_GOAL = 1.049
# From this far above the goal, tuning may still reach it and save a degree.
_WORTH_TUNING = 1.12
# Every low degree is tried, since the lowest is wanted; higher ones grow geometrically.
_DEGREES = (*range(13), 14, 16, 20, 24, 32, 48)
# Smooth gains are met below this degree, so here the plant is tested for a loss of control.
_SUSPICIOUS_DEGREE = 6
# A fit is repeated this often at one degree, as points are added where it failed.
_REFITS = 4
# Steps of descent: few while a higher degree can still be tried, many at the last.
_QUICK_STEPS, _LAST_STEPS = 10, 200
# Of the fits that miss the goal this many are offered, since each costs a proof.
_RUNNERS_UP = 3
# A gain that swings waits for this many more degrees. Then the lowest is taken of those that swing
# within this factor of the least.
_DEGREES_TO_STEADY, _SAME_SWING = 6, 1.2
# Lopsided weights give the optimum a pole that is faster than its cost needs. A gain whose loop is
# slower by this factor is easier to run and to prove, and is not drawn to that optimum.
_MUCH_SLOWER = 5.0
# If no polynomial comes below this cost, a tabulated plant gets a table of gains.
_POOR_COST = 1.25
# A smooth peak of the cost is found in a few rounds.
_PEAK_ROUNDS = 6
# Where the goal may be out of reach, the degree stops rising once this many more have not lowered
# the cost by this factor. One is too few, since a symmetric plant has no use for odd terms.
_IDLE_DEGREES, _WORTH_A_DEGREE = 2, 1.01
# Such a gain is far from its fit, so it gets more steps, and again if new samples add this much.
_COMPROMISE_STEPS, _SAME_COST = 40, 1.002
# The cost of a gain of higher degree is sampled as at this one: 128 Riccati equations or so.
_MOST_SAMPLED_DEGREE = 62
# Likewise, the cost of a table is sampled in this many of its cells at most.
_MOST_CELLS = 128


def lqr_schedules(
    plant: SampledPlant, limit: int | None, check_control: Callable[[], None], work: Work
) -> Iterator[MatrixFunction]:
    """Yield gains that meet the cost goal by rising degree, and then the best that miss it.

    One that swings about the optimal gain waits while higher degrees are tried. The caller may add
    sample points between one gain and the next.
    """
    if plant.has_unscheduled:
        yield from _compromises(plant, limit, work)
        return
    degrees = degrees_up_to(_DEGREES, plant.capped(limit))
    runners_up: list[tuple[float, Array]] = []
    swinging: list[tuple[float, Array]] = []
    for degree in in_time(degrees):
        work.report(f"fitting the LQR gain at degree {degree}")
        if degree == _SUSPICIOUS_DEGREE and not swinging:
            check_control()
        plant.refine_for(degree)
        is_last = degree == degrees[-1]
        for _ in range(_REFITS):
            coefficients, share = _fit(plant, degree, is_last and not swinging, work)
            if share == math.inf:
                break
            if _refined_worst(plant, partial(plant.gains, coefficients)) <= COST_GOAL:
                if share > SWING_GOAL:
                    swinging.append((share, coefficients))
                    break
                count = len(plant.x)
                yield plant.polynomial(coefficients)
                if len(plant.x) == count:
                    break
        runners_up.append((_worst(plant, coefficients), coefficients))
        if swinging and (is_last or degree >= plant.degree_of(swinging[0][1]) + _DEGREES_TO_STEADY):
            least = min(share for share, _ in swinging)
            swinging.sort(key=lambda pair: max(pair[0], _SAME_SWING * least))
            yield from (plant.polynomial(coefficients) for _, coefficients in swinging)
            swinging = []
    runners_up.sort(key=lambda pair: pair[0])
    if limit is None and runners_up[0][0] > _POOR_COST:
        yield from gain_tables(plant, _SAMPLED_GOAL)
    for ratio, coefficients in runners_up[:_RUNNERS_UP]:
        if _CLEARLY_MET < ratio < HUGE:
            yield plant.polynomial(coefficients)


def _fit(plant: SampledPlant, degree: int, is_last: bool, work: Work) -> tuple[Array, float]:
    """Return a gain and its swing, which is infinite if the samples miss the cost goal."""
    optimum = plant.optimal_gains, plant.optimal_metrics
    ceiling, steps = (HUGE, _LAST_STEPS) if is_last else (_WORTH_TUNING, _QUICK_STEPS)
    coefficients = fitted_gain(plant, degree, *optimum)
    worst = _worst(plant, coefficients)
    if _SAMPLED_GOAL < worst < ceiling:
        coefficients = lower_the_cost(plant, coefficients, _SAMPLED_GOAL, steps, work)
        worst = _worst(plant, coefficients)
    if worst > _SAMPLED_GOAL:
        return coefficients, math.inf
    if degree == 0:
        return coefficients, 0.0
    if swing(plant, coefficients, *optimum) > SWING_GOAL:
        if _MUCH_SLOWER * _speed(plant, plant.gains(coefficients)) < _speed(plant, optimum[0]):
            return coefficients, 0.0
        steady = steady_gain(plant, degree, *optimum)
        coefficients = steady if _worst(plant, steady) <= _SAMPLED_GOAL else coefficients
    return coefficients, swing(plant, coefficients, *optimum)


def _speed(plant: SampledPlant, K: Array) -> float:
    """Return the modulus of the fastest pole, as it typically is over the samples."""
    return float(np.median(np.abs(poles_of(plant.A - plant.B @ K)).max(axis=1)))


def _worst(plant: SampledPlant, coefficients: Array) -> float:
    return float(plant.ratios(plant.costs(plant.gains(coefficients))[0]).max())


def _refined_worst(plant: SampledPlant, gains: Callable[[], Array]) -> float:
    """Return the worst cost ratio, after sampling next to its highest peaks until they settle."""
    for stage in range(_PEAK_ROUNDS):
        ratios = plant.ratios(plant.costs(gains())[0])
        worst = float(ratios.max())
        if worst >= HUGE or not len(new := plant.near_peaks(ratios, stage)):
            break
        plant.add(new)
    return worst


def _compromises(plant: SampledPlant, limit: int | None, work: Work) -> Iterator[MatrixFunction]:
    """Yield gains for a plant that varies with parameters which they may not follow.

    No degree need then meet the cost goal. The degree rises for as long as that pays, and each
    gain is tuned from the better of its fit and the gain before it.
    """
    region = read_region(None, plant.discrete)
    tuned: list[Array] = []

    def improved(start: Array) -> Array:
        if _worst(plant, start) >= HUGE:
            inside = pull_poles_inside(plant, start, region, work)
            start = start if inside is None else inside
        for _ in range(_REFITS):
            start = lower_the_cost(plant, start, _SAMPLED_GOAL, _COMPROMISE_STEPS, work)
            sampled = _worst(plant, start)
            if _refined_worst(plant, partial(plant.gains, start)) <= sampled * _SAME_COST:
                break
        return start

    for degree in in_time(degrees_up_to(_DEGREES, plant.capped(limit))):
        work.report(f"tuning a gain of degree {degree}")
        plant.refine_for(degree)
        starts = [steady_gain(plant, degree, plant.optimal_gains, plant.optimal_metrics)]
        starts += [plant.least_squares(degree, plant.gains(last)) for last in tuned[-1:]]
        tuned.append(improved(min(starts, key=partial(_worst, plant))))
        costs = [_worst(plant, coefficients) for coefficients in tuned[-_IDLE_DEGREES - 1 :]]
        is_idle = len(costs) > _IDLE_DEGREES and costs[0] <= _WORTH_A_DEGREE * min(costs)
        if costs[-1] <= COST_GOAL or is_idle:
            break
    costs = [_worst(plant, coefficients) for coefficients in tuned]
    enough = COST_GOAL if min(costs) <= COST_GOAL else _WORTH_A_DEGREE * min(costs)
    for k in sorted(range(len(tuned)), key=lambda k: max(costs[k], enough))[:_RUNNERS_UP]:
        coefficients = tuned[k]
        for _ in range(_REFITS):
            count = len(plant.x)
            if _worst(plant, coefficients) < HUGE:
                yield plant.polynomial(coefficients)
            if len(plant.x) == count:
                break
            coefficients = improved(coefficients)


def cost_ratio(plant: SampledPlant, K: MatrixFunction) -> float:
    """Return the worst ratio of K's cost to the optimum; NaN without an optimum or time."""
    plant.refine_for(min(total_degree(K), _MOST_SAMPLED_DEGREE))
    try:
        worst = _refined_worst(plant, partial(plant.gains_of, K))
    except (NoOptimalGain, OutOfTime):
        return math.nan
    if worst >= HUGE and plant.request.claim.is_hurwitz:
        # The loop is proved stable, so its cost is finite, but it is too stiff to compute.
        return math.nan
    return max(worst, 1.0) if worst < HUGE else math.inf


def cost_ratio_at(request: Request, K: MatrixFunction, points: Array) -> float:
    """Return the `cost_ratio` of a table, with the rows of `points` among the samples."""
    plant, sides = sampled_plant(request), request.claim.box.sides
    pairs = zip(points[:: len(points) // _MOST_CELLS + 1].T, sides, strict=True)
    x = np.column_stack([_series.to_unit(v, s) if s[0] < s[1] else 0 * v for v, s in pairs])
    plant.add(x.clip(-1, 1) if request.is_on_box else x[:, 0].clip(-1, 1))
    return cost_ratio(plant, K)
