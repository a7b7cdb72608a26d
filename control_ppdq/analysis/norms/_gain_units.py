"""Balanced states for the search of a storage function under variation."""

import math
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...numerics._lyapunov import gramian, typical_pole
from ...numerics._scaling import state_scales
from ...proof._norms import NormClaim
from ...search._basis import first_points
from ...search._grid import values_on

# Each Gramian gains this share of its trace. That bounds the condition of the change of states, so
# that the checker's rounding in the user's own states does not swamp the slack.
_GRAMIAN_FLOOR = 1e-4
# A system is stiff if its time scales differ by more than this factor.
_STIFF = 1e3


class Units(NamedTuple):
    """``x = states @ x̃``, the `gain` that becomes one, and a typical `frequency`."""

    states: Array
    inverse: Array
    gain: float
    frequency: float
    is_stiff: bool

    def system(self, claim: NormClaim, points: Array) -> list[Array]:
        """Return A, B, C and D at the rows of `points`, in these units."""
        A, B, C, D = (values_on(matrix, claim.box, points) for matrix in claim.matrices)
        T, W, root = self.states, self.inverse, math.sqrt(self.gain)
        return [W @ A @ T, W @ B / root, C @ T / root, D / self.gain]

    def original_form(self, P: Array) -> Array:
        """Carry a storage function back to the user's units."""
        return self.inverse.T @ P @ self.inverse * self.gain


@np.errstate(all="ignore")
def balanced_units(claim: NormClaim, gain: float) -> Units:
    """Return states in which the mean Gramians are equal, so that a storage function is near I.

    See Laub, Heath, Paige and Ward, IEEE Trans. Automatic Control 32, 1987. The floor under the
    Gramians depends on the scales of the states, so two choices of those are compared.
    """
    box, discrete = claim.box, claim.discrete
    points = first_points(box, (1,) * len(box.sides), claim.matrices)
    A, B, C = (values_on(matrix, box, points) for matrix in claim.matrices[:3])
    identity = np.eye(A.shape[1])

    def gramians(T: Array, inverse: Array) -> list[Array]:
        F, G, H = inverse @ A @ T, inverse @ B, C @ T
        back = np.ascontiguousarray(F.mT)
        return [gramian(M, Q, discrete).mean(axis=0) for M, Q in [(back, G @ G.mT), (F, H.mT @ H)]]

    def balanced(d: Array) -> tuple[Array, Array]:
        try:
            reached, observed = (
                np.linalg.cholesky(W + _GRAMIAN_FLOOR * (W.trace() or 1) * identity)
                for W in gramians(np.diag(d), np.diag(1 / d))
            )
            _, values, right = np.linalg.svd(observed.T @ reached)
            T = reached @ right.T / np.sqrt(values)
            return d[:, None] * T, np.linalg.inv(T) / d
        except np.linalg.LinAlgError:
            return np.diag(d), np.diag(1 / d)

    def spread(states: tuple[Array, Array]) -> float:
        F = states[1] @ A @ states[0]
        lasting = gramian(F, identity, discrete).mean(axis=0).trace()
        size = sum(W.trace() for W in gramians(*states)) * lasting * np.abs(F).max()
        return float(size) if size >= 0 else math.inf

    d = state_scales(np.array([A.mean(axis=0), A.std(axis=0)]), claim.stability.region)
    # Balancing A cannot find the scales of a cascade, but the Gramians' diagonals can.
    reached, observed = (M.diagonal() for M in gramians(np.diag(d), np.diag(1 / d)))
    ratios = (reached / observed) ** 0.25
    is_known = (ratios > 0) & (ratios < math.inf)
    ratios[~is_known] = np.median(ratios[is_known]) if is_known.any() else 1
    states = min(balanced(d), balanced(d * ratios), key=spread)
    poles = np.abs(np.linalg.eigvals(A[len(A) // 2]) - discrete)
    return Units(*states, gain, typical_pole(A), bool(poles.max() > _STIFF * poles.min()))
