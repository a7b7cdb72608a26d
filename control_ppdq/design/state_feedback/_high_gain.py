"""Gains for inputs whose strength spans decades, which no polynomial of low degree can follow."""

from collections.abc import Iterator

import numpy as np

from ..._work import in_time
from ...expressions._polynomial import PolynomialMatrix
from ...numerics import _series
from ._plant import SampledPlant, degrees_up_to, lqr_gain

# The direction of the gain varies slowly, so few degrees are tried.
_DEGREES = (0, 1, 2, 4, 8, 16)
# Below this ratio of an input's greatest strength to its least, a fit follows the optimal gain.
_WIDE_SPAN = 30.0
# The weakest point is looked for on this many, and may lie between two: hence a reserve in gain.
_SAMPLES = 1024
_RESERVE = 2.0


def high_gains(plant: SampledPlant, limit: int | None) -> Iterator[PolynomialMatrix]:
    """Yield fits of the LQR gain for inputs of unit strength, raised to suit their weakest point.

    In continuous time, LQR with a diagonal R stays stable however much each input's gain is
    raised (Safonov and Athans, 1977). `plant` has the identity as its weights, in its own units.
    """
    x = np.union1d(plant.x, _series.chebyshev_nodes(_SAMPLES))
    B = plant.scaling.B(plant.request.B(_series.from_unit(x, plant.interval)))
    strengths = np.linalg.norm(B, axis=1)
    weakest = strengths.min(axis=0)
    if plant.discrete or not (strengths.max(axis=0) > _WIDE_SPAN * weakest).any():
        return
    # An input that vanishes somewhere cannot be relied on.
    if not (used := weakest > 0).any():
        return
    speed, identity, gains = plant.request.natural_units.frequency, np.eye(len(plant.Q)), []
    for A, unit in zip(plant.A, B[np.searchsorted(x, plant.x)][:, :, used], strict=True):
        unit = unit / np.linalg.norm(unit, axis=0)
        gain = lqr_gain(A / speed, unit, identity, np.eye(used.sum()), False)
        if gain is None:
            return
        gains.append(gain * (_RESERVE * speed / weakest[used, None]))
    for degree in in_time(degrees_up_to(_DEGREES, limit)):
        coefficients = np.zeros((degree + 1, len(used), len(identity)))
        coefficients[:, used] = plant.least_squares(degree, np.array(gains))
        yield plant.polynomial(coefficients)
