"""A witness's trajectory, followed in plain floating point: for a plot, and on a fit's original."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ...core._types import AnyArray, Array
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Trajectory
from ...proof.witness._growth import rows_of
from ._floquet import Floquet

# The steps in each segment are doubled within these numbers.
_STEPS = 2 ** np.arange(3, 10)
# Growth counts once it is this many times what the last doubling changed.
_CLEARANCE = 10.0


def transitions(
    values: Callable[[Array], Array], claim: StabilityClaim, trajectory: Trajectory, steps: int
) -> tuple[Array, Array, Array]:
    """Return times through one period, the transition to each, and the scales of their states.

    `values` gives the state matrices at the rows of an array. A segment takes this many `steps`.
    """
    floquet, times = Floquet(values, claim.box, claim.discrete), trajectory.timepts
    levels = floquet.levels_of(rows_of(claim, trajectory))
    if claim.discrete:
        distinct, places = np.unique(levels[:-1], axis=0, return_inverse=True)
        matrices = floquet.at(distinct)
        factors = (matrices[k] for k in places.ravel())
    else:
        finer = np.arange((len(times) - 1) * steps + 1) / steps
        times, *columns = (np.interp(finer, range(len(x)), x) for x in (times, *levels.T))
        ramps = zip(pairwise(np.transpose(columns)), np.diff(times), strict=True)
        factors = (floquet.ramp(*ends, duration, 1) for ends, duration in ramps)
    products = [np.eye(floquet.order)]
    for factor in factors:
        products.append(factor @ products[-1])
    return times, np.array(products), floquet.scales


def dominant(monodromy: Array) -> tuple[complex, AnyArray]:
    """Return the largest multiplier, and its eigenvector."""
    multipliers, vectors = np.linalg.eig(monodromy)
    k = np.argmax(np.abs(multipliers))
    return complex(multipliers[k]), vectors[:, k]


def settled_multiplier(
    values: Callable[[Array], Array], claim: StabilityClaim, trajectory: Trajectory
) -> complex | None:
    """Return the largest multiplier, if halving the step shows it to be outside the unit circle.

    A function that is known only at points admits no bound on the error of integration.
    """
    before = math.nan
    for steps in _STEPS.tolist():
        multiplier, _ = dominant(transitions(values, claim, trajectory, steps)[1][-1])
        if claim.discrete or _CLEARANCE * abs(abs(multiplier) - before) < abs(abs(multiplier) - 1):
            return multiplier if abs(multiplier) > 1 else None
        before = abs(multiplier)
    return None
