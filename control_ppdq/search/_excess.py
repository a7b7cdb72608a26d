"""The worst computed pole at many points of a box. It only proposes."""

import numpy as np

from .._types import Array
from .._work import batches
from ..numerics._lyapunov import poles_of
from ..proof._lyapunov import StabilityClaim
from ._grid import values_on


def excess_on(claim: StabilityClaim, points: Array) -> Array:
    """Return how far the worst computed pole lies beyond the boundary, at each row of `points`."""
    worst = np.empty(len(points))
    for part in batches(np.broadcast_to(0.0, (len(points), *claim.A.shape))):
        poles = poles_of(values_on(claim.A, claim.box, points[part]))
        worst[part] = claim.region.excess(poles).max(axis=1)
    return worst
