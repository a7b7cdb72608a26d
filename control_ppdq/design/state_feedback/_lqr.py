"""Polynomial gains of low degree whose cost is near the pointwise LQR optimum."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ..._work import OutOfTime, Work, in_time
from ...expressions._polynomial import PolynomialMatrix
from ._plant import NoOptimalGain, SampledPlant
from ._stabilizability import HautusSearch
from ._tuning import fitted_gain, lower_the_cost

COST_GOAL = 1.05
# The samples must meet a little more than the goal, since the cost may peak between them.
_SAMPLED_GOAL = 1.049
# From this far above the goal, tuning may still reach it and save a degree.
_WORTH_TUNING = 1.12
_DEGREES = (*range(13), 14, 16, 20, 24, 32, 48)
_SUSPICIOUS_DEGREE = 6


def lqr_schedules(
    plant: SampledPlant, limit: int | None, hautus: HautusSearch, work: Work
) -> Iterator[PolynomialMatrix]:
    """Yield gains that meet the cost goal by rising degree, and then the best that miss it.

    The caller may add sample points between one gain and the next.
    """
    most = _DEGREES[-1] if limit is None else min(limit, _DEGREES[-1])
    if len(plant.x) == 1:
        most = 0
    runners_up: list[tuple[float, Array]] = []
    metrics = np.zeros(0)
    for degree in in_time(sorted({min(d, most) for d in _DEGREES})):
        work.report(f"fitting the LQR gain at degree {degree}")
        if degree == _SUSPICIOUS_DEGREE:
            hautus.check()
        plant.refine(2 * degree + 4)
        for _ in range(4):
            if len(metrics) != len(plant.x):
                metrics = plant.misfit_metrics(plant.optimal_gains, plant.optimal_costs)
            coefficients = fitted_gain(plant, degree, plant.optimal_gains, metrics)
            ceiling, steps = (_WORTH_TUNING, 10) if degree < most else (1e100, 200)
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
    for ratio, coefficients in sorted(runners_up, key=lambda pair: pair[0])[:3]:
        if COST_GOAL * 0.99 < ratio < 1e100:
            yield plant.polynomial(coefficients)


def _worst(plant: SampledPlant, coefficients: Array) -> float:
    return float(plant.ratios(plant.costs(plant.gains(coefficients))[0]).max())


def _refined_worst(plant: SampledPlant, coefficients: Array) -> float:
    """Return the worst cost ratio, after sampling next to its highest peaks until they settle."""
    for _ in range(6):
        ratios = plant.ratios(plant.costs(plant.gains(coefficients))[0])
        worst, new = float(ratios.max()), []
        for k in range(len(ratios) if len(ratios) > 2 and worst < 1e100 else 0):
            if ratios[k] < ratios[max(k - 1, 0) : k + 2].max() or ratios[k] - 1 < (worst - 1) / 2:
                continue
            start = min(max(k - 1, 0), len(ratios) - 3)
            x = plant.x[start : start + 3] - plant.x[k]
            a, b, _ = np.linalg.solve(np.vander(x), ratios[start : start + 3])
            # The vertex of the parabola through the peak and its neighbours.
            if (
                a < 0
                and x[0] < -b / (2 * a) < x[2]
                and ratios[k] - b * b / (4 * a) > worst * (1 + 1e-4)
            ):
                new.append(plant.x[k] - b / (2 * a))
        if not new:
            break
        plant.add(np.array(new))
    return worst


def cost_ratio(plant: SampledPlant, K: PolynomialMatrix) -> float:
    """Return the worst ratio of K's cost to the optimum; NaN without an optimum or time."""
    plant.refine(min(2 * K.degree + 4, 128))
    try:
        worst = _refined_worst(plant, plant.coefficients(K))
    except (NoOptimalGain, OutOfTime):
        return math.nan
    if worst >= 1e100 and plant.request.claim.is_hurwitz:
        # The loop is proved stable, so its cost is finite, but it is too stiff to compute.
        return math.nan
    return max(worst, 1.0) if worst < 1e100 else math.inf
