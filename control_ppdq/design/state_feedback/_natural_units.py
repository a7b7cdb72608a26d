"""Units in which the inputs reach every state about equally, whatever units the user chose."""

import numpy as np

from ...core._types import Array
from ...numerics._scaling import Scaling, power_of_two

# A state that is reached more weakly than this keeps this scale, whose square is still a float.
_WEAKEST = 2.0**-450


def controllability_scaling(A: Array, B: Array) -> Scaling:
    """Scale the plant with these Chebyshev series by its strongest paths from the inputs.

    No entry of the scaled ``[A, B] / speed`` is then much above 1, and each state that the
    inputs reach has one near 1 in its row. Balancing A alone cannot do that: it leaves the
    scale of a decoupled state free.
    """
    a, b = np.abs(A).sum(axis=0), np.abs(B).sum(axis=0)
    # No cycle of a / speed has a gain above 1, so the strongest paths are finite.
    speed = 2 * float(power_of_two(float(np.abs(np.linalg.eigvals(a)).max())))
    paths = _strongest(a / speed, b / speed)
    # Each input is raised until it is the strongest on some state.
    shares = (paths / np.maximum(paths.max(axis=1, keepdims=True), _WEAKEST)).max(axis=0)
    inputs = 1 / power_of_two(shares)
    states = (paths * inputs).max(axis=1)
    if (unreached := states == 0).any():
        # These take scales from each other, small enough not to outweigh an input.
        own = _strongest(a[np.ix_(unreached, unreached)] / speed, np.ones((unreached.sum(), 1)))
        push = a[np.ix_(~unreached, unreached)] @ own[:, 0] / (speed * states[~unreached])
        states[unreached] = own[:, 0] / (push.max(initial=0) or 1.0)
    return Scaling(power_of_two(np.maximum(states, _WEAKEST)), speed, inputs)


def _strongest(gains: Array, sources: Array) -> Array:
    """Return, for each column of `sources`, the largest product of `gains` on a path to a state.

    This is the relaxation of Bellman and Ford, with products in place of sums.
    """
    paths = sources.copy()
    for column in paths.T:
        changed = column > 0
        while changed.any():
            offered = (gains[:, changed] * column[changed]).max(axis=1)
            changed = offered > column
            column[changed] = offered[changed]
    return paths
