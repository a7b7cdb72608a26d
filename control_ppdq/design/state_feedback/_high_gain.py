"""Gains for inputs whose strength spans decades, which no polynomial of low degree can follow."""

from collections.abc import Iterator

import numpy as np

from ...core._work import in_time
from ...modeling._matrix_functions import MatrixFunction
from ._plant import SampledPlant, degrees_up_to, lqr_gain

# The direction of the gain varies slowly, so few degrees are tried.
_DEGREES = (0, 1, 2, 4, 8, 16)
# Below this ratio of an input's greatest strength to its least, a fit follows the optimal gain.
_WIDE_SPAN = 30.0
# The weakest point may lie between two samples: hence a reserve in gain.
_RESERVE = 2.0


def high_gains(plant: SampledPlant, limit: int | None) -> Iterator[MatrixFunction]:
    """Yield fits of the LQR gain for inputs of unit strength, raised to suit their weakest point.

    In continuous time, LQR with a diagonal R stays stable however much each input's gain is
    raised (Safonov and Athans, 1977). `plant` has the identity as its weights, in its own units.
    """
    strengths = np.linalg.norm(plant.fine_inputs(), axis=1)
    weakest = strengths.min(axis=0)
    if plant.discrete or not (strengths.max(axis=0) > _WIDE_SPAN * weakest).any():
        return
    # An input that vanishes somewhere cannot be relied on.
    if not (used := weakest > 0).any():
        return
    speed, identity, gains = plant.request.natural_units.frequency, np.eye(len(plant.Q)), []
    for A, unit in zip(plant.A, plant.B[:, :, used], strict=True):
        unit = unit / np.linalg.norm(unit, axis=0)
        gain = lqr_gain(A / speed, unit, identity, np.eye(used.sum()), False)
        if gain is None:
            return
        gains.append(gain * (_RESERVE * speed / weakest[used, None]))
    for degree in in_time(degrees_up_to(_DEGREES, plant.capped(limit))):
        fit = plant.least_squares(degree, np.array(gains))
        coefficients = np.zeros((len(fit), len(used), len(identity)))
        coefficients[:, used] = fit
        yield plant.polynomial(coefficients)
