"""Storage functions for norm bounds, interpolated from Riccati and Lyapunov solutions.

For the bounded real lemma and the Gramians, see Zhou, Doyle and Glover, Robust and Optimal
Control, Prentice Hall, 1996.
"""

import numpy as np

from .._types import Array
from ..numerics._lyapunov import gramian, solve_lyapunov
from ..numerics._riccati import solve_riccati
from ..numerics._scaling import Scaling
from ..numerics._series import node_values
from ..proof._norms import NormCertificate, NormClaim
from ..search._units import local_series
from ..stability import _interpolation
from ..stability._attempts import Effort, FailedAttempt, node_scaling
from ..stability._interpolation import PIECE_DEGREE, checked

# Every state gets some margin, as if its error and its price were at least this share of the most.
_LEAST_WEIGHT = 1e-6
# This share of the typical cost is added to each, which keeps its reciprocal smooth. Where nothing
# costs anything, any step will do that does not overflow.
_COST_FLOOR, _LEAST_COST = 0.05, 1e-100


def balanced_nodes(claim: NormClaim, degree: int, effort: Effort) -> tuple[list[Array], Scaling]:
    """Return A, B, C and D at the nodes with the states rescaled, and the scaling."""
    series = [local_series(matrix, claim.interval, degree) for matrix in claim.matrices]
    system = [node_values(stack, degree) for stack in series]
    scaling = node_scaling(claim.stability, series[0], system[0], effort)
    return scaling.system(*system), scaling


def attempt_bound(
    claim: NormClaim, bound: float, effort: Effort
) -> NormCertificate | FailedAttempt:
    """Try to prove that the norm is below `bound` on the claim's interval."""
    low, high = claim.interval
    system, scaling = balanced_nodes(claim, PIECE_DEGREE if low < high else 0, effort)
    storage = _h2_storage if claim.p == 2 else _hinf_storage
    with np.errstate(all="ignore"):
        try:
            X = scaling.original_form(
                storage(system, bound, claim.discrete, effort == Effort.SCHUR)
            )
        except np.linalg.LinAlgError:
            X = np.full(system[0].shape, np.nan)
    P = _interpolation.through_nodes(X, claim.interval)
    return P if isinstance(P, FailedAttempt) else checked(claim.certificate(P, bound))


def _h2_storage(system: list[Array], bound: float, discrete: bool, by_schur: bool) -> Array:
    """Return the observability Gramian, raised by half of what the bound leaves room for."""
    A, B, C, D = system
    X = gramian(A, C.mT @ C, discrete, by_schur)
    Y = gramian(A, np.eye(A.shape[-1]), discrete, by_schur)
    room = np.square(bound) - _sums(B * (X @ B)) - _sums(D**2)
    return X + np.where(room > 0, room, np.nan) * _step(_sums(B * (Y @ B))) * Y


def _hinf_storage(system: list[Array], bound: float, discrete: bool, by_schur: bool) -> Array:
    """Return the solution of the bounded real Riccati equation, moved inside the inequality."""
    A, B, C, D = _to_continuous(*system) if discrete else system
    R = np.square(bound) * np.eye(B.shape[-1]) - D.mT @ D
    feasible = np.linalg.eigvalsh(R)[:, :1, None] > 0
    root = np.linalg.inv(np.linalg.cholesky(np.where(feasible, R, np.eye(B.shape[-1]))))
    B, S = B @ root.mT, root @ D.mT @ C
    A, G, H = A + B @ S, B @ B.mT, C.mT @ C + S.mT @ S
    X = np.where(feasible, solve_riccati(A, -G, H), np.nan)
    if not np.isfinite(X).all():
        return X
    closed = A + G @ X
    if by_schur:
        X = X + _newton_step(closed, A.mT @ X + X @ closed + H)
    # X + δY leaves the residual δQ - δ²YGY, which is definite for δ < 1/|Q^(-1/2) YB|².
    k = len(X) // 2
    q = _margin_weights(closed[k], X[k], G[k])
    Y = solve_lyapunov(closed, np.diag(q), by_schur)
    return X + _step(_sums((Y @ B) ** 2 / q[:, None])) * Y


def _margin_weights(closed: Array, X: Array, G: Array) -> Array:
    """Share the margin among the states: more where errors are large, less where it is dear.

    The price of a state's margin is how strongly the input excites that state.
    """
    errors = (np.abs(closed) * np.abs(X)).sum(axis=0)
    prices = np.abs(solve_lyapunov(closed.T[None].copy(), G)[0].diagonal())
    errors, prices = (
        x + _LEAST_WEIGHT * x.max() if x.max() > 0 else np.ones(len(x)) for x in (errors, prices)
    )
    weights = np.sqrt(errors / prices)
    return np.asarray(weights / weights.max())


def _newton_step(closed: Array, residual: Array) -> Array:
    """Return Newton's correction of a Riccati solution (Kleinman, IEEE Trans. AC 13, 1968).

    Its indefinite right side is taken as the difference of two definite ones.
    """
    lift = 2 * np.sqrt(_sums(residual**2)) * np.eye(closed.shape[-1])
    return solve_lyapunov(closed, residual + lift, True) - solve_lyapunov(closed, lift, True)


def _step(cost: Array) -> Array:
    """Return about half of ``1/cost``, kept smooth where the cost vanishes."""
    known = np.nan_to_num(cost)
    floor = _COST_FLOOR * np.median(known) or float(known.max()) or _LEAST_COST
    return np.asarray(0.5 / (cost + floor))


def _sums(stack: Array) -> Array:
    return np.asarray(stack.sum(axis=(1, 2), keepdims=True))


def _to_continuous(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    """Apply the bilinear transform, which keeps both the norm and the storage function."""
    identity = np.eye(A.shape[-1])
    W = np.linalg.inv(A + identity)
    return [W @ (A - identity), 2**0.5 * W @ B, 2**0.5 * C @ W, D - C @ W @ B]
