"""Polynomial gains of low degree whose cost is near the pointwise LQR optimum."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice

import numpy as np

from ...core._types import Array
from ...core._work import Work, in_time
from ...modeling._matrix_functions import MatrixFunction
from ...numerics._lyapunov import poles_of
from ...regions import read_region
from ._cost import COST_GOAL, searched_ratio
from ._gain_table import gain_tables
from ._plant import HUGE, SampledPlant, degrees_up_to
from ._tuning import SWING_GOAL, fitted_gain, lower_the_cost, pull_poles_inside, steady_gain, swing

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
# Where the goal may be out of reach, the degree stops rising once this many more have not lowered
# the cost by this factor. One is too few, since a symmetric plant has no use for odd terms.
_IDLE_DEGREES, _WORTH_A_DEGREE = 2, 1.01
# Such a gain is far from its fit, so it gets more steps, and again if new samples add this much.
_COMPROMISE_STEPS, _SAME_COST = 40, 1.002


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
    fits: list[Array] = []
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
            if share > SWING_GOAL:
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
                if (tuned := _within_goal(plant, coefficients, work)) is not None:
                    yield tuned
            swinging = []
    runners_up = islice(_by_rising_cost(plant, fits), _RUNNERS_UP)
    best = list(islice(runners_up, 1))
    if limit is None:
        to_beat = best[0][1] if best else HUGE
        yield from (
            K for K in gain_tables(plant, _SAMPLED_GOAL) if searched_ratio(plant, K) < to_beat
        )
    yield from (K for K, _ in chain(best, runners_up))


def _by_rising_cost(
    plant: SampledPlant, fits: list[Array]
) -> Iterator[tuple[MatrixFunction, float]]:
    """Yield the stable fits that miss the goal, with their ratios on the whole range.

    The samples bound a ratio from below, so only the fit that leads on them needs a search.
    """
    bounds = {
        k: ratio for k, fit in enumerate(fits) if (ratio := _worst(plant, fit)) > _CLEARLY_MET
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


def _within_goal(plant: SampledPlant, coefficients: Array, work: Work) -> MatrixFunction | None:
    """Return the gain if it meets the goal between the samples too, perhaps after more tuning."""
    for _ in range(_REFITS):
        if _worst(plant, coefficients) > COST_GOAL:
            coefficients = lower_the_cost(plant, coefficients, _SAMPLED_GOAL, _QUICK_STEPS, work)
        if _worst(plant, coefficients) > COST_GOAL:
            break
        if searched_ratio(plant, K := plant.polynomial(coefficients)) <= COST_GOAL:
            return K
    return None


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
            if searched_ratio(plant, plant.polynomial(start)) <= sampled * _SAME_COST:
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
