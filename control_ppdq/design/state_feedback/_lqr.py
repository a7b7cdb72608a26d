"""Polynomial gains of low degree whose cost is near the pointwise LQR optimum."""

import math
from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ..._work import OutOfTime, Work, in_time
from ...expressions._polynomial import PolynomialMatrix
from ._plant import HUGE, NoOptimalGain, SampledPlant, degrees_up_to
from ._stabilizability import HautusSearch
from ._tuning import fitted_gain, lower_the_cost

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
# Parabolic interpolation finds a smooth peak in a few rounds, to the digits that are reported.
_PEAK_ROUNDS, _PEAK_TOLERANCE = 6, 1e-4
# The cost of a gain of higher degree is sampled as at this one: 128 Riccati equations or so.
_MOST_SAMPLED_DEGREE = 62


def lqr_schedules(
    plant: SampledPlant, limit: int | None, hautus: HautusSearch, work: Work
) -> Iterator[PolynomialMatrix]:
    """Yield gains that meet the cost goal by rising degree, and then the best that miss it.

    The caller may add sample points between one gain and the next.
    """
    degrees = degrees_up_to(_DEGREES, limit if len(plant.x) > 1 else 0)
    runners_up: list[tuple[float, Array]] = []
    metrics = np.zeros(0)
    for degree in in_time(degrees):
        work.report(f"fitting the LQR gain at degree {degree}")
        if degree == _SUSPICIOUS_DEGREE:
            hautus.check()
        plant.refine_for(degree)
        is_last = degree == degrees[-1]
        ceiling, steps = (HUGE, _LAST_STEPS) if is_last else (_WORTH_TUNING, _QUICK_STEPS)
        for _ in range(_REFITS):
            if len(metrics) != len(plant.x):
                metrics = plant.misfit_metrics(plant.optimal_gains, plant.optimal_costs)
            coefficients = fitted_gain(plant, degree, plant.optimal_gains, metrics)
            worst = _worst(plant, coefficients)
            if _SAMPLED_GOAL < worst < ceiling:
                coefficients = lower_the_cost(plant, coefficients, _SAMPLED_GOAL, steps, work)
                worst = _worst(plant, coefficients)
            if worst > _SAMPLED_GOAL:
                break
            if _refined_worst(plant, coefficients) <= COST_GOAL:
                count = len(plant.x)
                yield plant.polynomial(coefficients)
                if len(plant.x) == count:
                    break
        runners_up.append((_worst(plant, coefficients), coefficients))
    for ratio, coefficients in sorted(runners_up, key=lambda pair: pair[0])[:_RUNNERS_UP]:
        if _CLEARLY_MET < ratio < HUGE:
            yield plant.polynomial(coefficients)


def _worst(plant: SampledPlant, coefficients: Array) -> float:
    return float(plant.ratios(plant.costs(plant.gains(coefficients))[0]).max())


def _refined_worst(plant: SampledPlant, coefficients: Array) -> float:
    """Return the worst cost ratio, after sampling next to its highest peaks until they settle.

    This is successive parabolic interpolation, at all peaks at once.
    """
    for _ in range(_PEAK_ROUNDS):
        ratios = plant.ratios(plant.costs(plant.gains(coefficients))[0])
        worst, new = float(ratios.max()), []
        for k in range(len(ratios) if len(ratios) > 2 and worst < HUGE else 0):
            if ratios[k] < ratios[max(k - 1, 0) : k + 2].max() or ratios[k] - 1 < (worst - 1) / 2:
                continue
            start = min(max(k - 1, 0), len(ratios) - 3)
            x = plant.x[start : start + 3] - plant.x[k]
            a, b, _ = np.linalg.solve(np.vander(x), ratios[start : start + 3])
            # The vertex of the parabola through the peak and its neighbours.
            shift = -b / (2 * a) if a < 0 else math.inf
            if x[0] < shift < x[2] and ratios[k] + b * shift / 2 > worst * (1 + _PEAK_TOLERANCE):
                new.append(plant.x[k] + shift)
        if not new:
            break
        plant.add(np.array(new))
    return worst


def cost_ratio(plant: SampledPlant, K: PolynomialMatrix) -> float:
    """Return the worst ratio of K's cost to the optimum; NaN without an optimum or time."""
    plant.refine_for(min(K.degree, _MOST_SAMPLED_DEGREE))
    try:
        worst = _refined_worst(plant, plant.coefficients(K))
    except (NoOptimalGain, OutOfTime):
        return math.nan
    if worst >= HUGE and plant.request.claim.is_hurwitz:
        # The loop is proved stable, so its cost is finite, but it is too stiff to compute.
        return math.nan
    return max(worst, 1.0) if worst < HUGE else math.inf
