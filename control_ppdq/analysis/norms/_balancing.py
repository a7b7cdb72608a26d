"""Balanced states for the search of a storage function."""

import math

import numpy as np

from ...core._types import Array
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling, state_scales
from ...proof._norms import NormClaim
from ...search._basis import first_points
from ...search._grid import values_on

# Each Gramian gains this share of its trace. That bounds the condition of the change of states, so
# that the checker's rounding in the user's own states does not swamp the slack.
_GRAMIAN_FLOOR = 1e-4


def is_stiff(claim: NormClaim, spread: float = 1e3) -> bool:
    """Tell whether the time scales at the centre differ by more than the factor `spread`."""
    A = values_on(claim.matrices.A, claim.box, np.array([claim.box.center]))
    poles = np.abs(np.linalg.eigvals(A[0]) - claim.discrete)
    return bool(poles.max() > spread * poles.min())


@np.errstate(all="ignore")
def balanced_states(claim: NormClaim) -> Scaling:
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
    return Scaling.of_basis(*min(balanced(d), balanced(d * ratios), key=spread))
