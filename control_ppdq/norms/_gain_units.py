"""Balanced states for the search of a storage function under variation."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..numerics._lyapunov import gramian, reweighted, typical_pole
from ..numerics._scaling import Scaling, state_scales
from ..proof._norms import NormClaim
from ..search._basis import first_points
from ..search._grid import values_on

# Each Gramian gains this share of one that reaches every state, so that both can be inverted.
_GRAMIAN_FLOOR = 1e-4


class Units(NamedTuple):
    """``x = states @ x̃``, the `gain` that becomes one, and a typical `frequency`."""

    states: Array
    inverse: Array
    gain: float
    frequency: float

    def system(self, claim: NormClaim, points: Array) -> list[Array]:
        """Return A, B, C and D at the rows of `points`, in these units."""
        A, B, C, D = (values_on(matrix, claim.box, points) for matrix in claim.matrices)
        T, W, root = self.states, self.inverse, math.sqrt(self.gain)
        return [W @ A @ T, W @ B / root, C @ T / root, D / self.gain]

    def original_form(self, P: Array) -> Array:
        """Carry a storage function back to the user's units."""
        return self.inverse.T @ P @ self.inverse * self.gain


def balanced_units(claim: NormClaim, gain: float) -> Units:
    """Return states in which the mean Gramians are equal, so that a storage function is near I.

    See Laub, Heath, Paige and Ward, IEEE Trans. Automatic Control 32, 1987.
    """
    box, stability = claim.box, claim.stability
    points = first_points(box, (1,) * len(box.sides), claim.matrices)
    A, B, C = (values_on(matrix, box, points) for matrix in claim.matrices[:3])
    d = state_scales(np.array([A.mean(axis=0), A.std(axis=0)]), stability.region)
    scaling = Scaling(reweighted(A[len(A) // 2], d, stability.shapes))
    A, B, C = scaling.A(A), scaling.B(B), scaling.C(C)

    def root(A: Array, Q: Array) -> Array:
        own, floor = (gramian(A, M, claim.discrete).mean(axis=0) for M in (Q, np.eye(A.shape[1])))
        return np.linalg.cholesky(own + _GRAMIAN_FLOOR * (own.trace() or 1) / floor.trace() * floor)

    try:
        reached, observed = root(np.ascontiguousarray(A.mT), B @ B.mT), root(A, C.mT @ C)
        _, values, right = np.linalg.svd(observed.T @ reached)
        T = reached @ right.T / np.sqrt(values)
    except np.linalg.LinAlgError:
        T = np.eye(A.shape[1])
    return Units(
        scaling.states[:, None] * T, np.linalg.inv(T) / scaling.states, gain, typical_pole(A)
    )
