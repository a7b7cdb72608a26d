"""Storage functions from Riccati and Lyapunov solutions, and balanced states to find them in.

For the bounded real lemma and the Gramians, see Zhou, Doyle and Glover, Robust and Optimal
Control, Prentice Hall, 1996.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core._types import Array, Point
from ...core._work import in_time
from ...numerics import _tensor
from ...numerics._bilinear import Bilinear
from ...numerics._lyapunov import gramian, solve_lyapunov, solve_riccati
from ...numerics._scaling import LARGEST_ENTRY, Scaling, state_scales
from ...numerics._series import node_values
from ...numerics._stack import as_stack
from ...proof._checker import find_doubt
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import first_points
from ...search._grid import Degrees, counts_of, interpolant_on, nodes_of, tails_of, values_on
from ...search._units import local_series
from ..stability._attempts import Effort, is_noisy, node_scaling

# Every state gets some margin, as if its error and its price were at least this share of the most.
_LEAST_WEIGHT = 1e-6
# This share of the typical cost is added to each, which keeps its reciprocal smooth.
_COST_FLOOR = 0.05
# Where nothing costs anything, any step will do that does not overflow.
_LEAST_COST = 1e-100
# Less slack than this, relative to the diagonal, is soon lost to rounding and interpolation.
_LITTLE_SLACK = 1e-7
# On a box the check splits every side until it resolves the slack, so it needs far more.
_LITTLE_SLACK_ON_A_BOX = 1e-3
# Each of two weights takes this share of the room, which leaves some to spare.
_SHARE_OF_ROOM = 0.3
# Every state is charged this share of the mean cost, so that none goes without a margin.
_EVEN_SHARE = 0.3
# Each Gramian gains this share of its trace. That bounds the condition of the change of states, so
# that the checker's rounding in the user's own states does not swamp the slack.
_GRAMIAN_FLOOR = 1e-4


@dataclass(frozen=True)
class FailedBound:
    """Where an attempt failed, and on a box the size of its last terms along each side."""

    suspects: list[Point]
    at_nodes: bool = False
    is_noisy: bool = False
    tails: Array | None = None


def balanced_nodes(
    claim: NormClaim, degrees: Degrees, effort: Effort
) -> tuple[list[Array], Scaling]:
    """Return A, B, C and D at the nodes with the states rescaled, and the scaling."""
    if len(degrees) == 1:
        series = [local_series(matrix, claim.box.interval, *degrees) for matrix in claim.matrices]
        system, A = [node_values(stack, *degrees) for stack in series], series[0]
    else:
        nodes = nodes_of(claim.box, degrees)
        system = [values_on(matrix, claim.box, nodes) for matrix in claim.matrices]
        A = _tensor.interpolated(system[0], counts_of(degrees))
    scaling = node_scaling(claim.stability, A, system[0], effort)
    return scaling.system(*system), scaling


def attempt_bound(
    claim: NormClaim, bound: float, degrees: Degrees, effort: Effort
) -> NormCertificate | FailedBound:
    """Try to prove that the norm is below `bound` on the claim's box."""
    box = claim.box
    system, scaling = balanced_nodes(claim, degrees, effort)
    storage = _h2_storage if claim.p == 2 else _hinf_storage
    with np.errstate(all="ignore"):
        try:
            X = storage(system, bound, claim.discrete, effort == Effort.SCHUR)
            if claim.p != 2:
                X = _best_conditioned(claim, system, scaling, X, bound)
            X = scaling.original_form(X)
        except np.linalg.LinAlgError:
            X = np.full(system[0].shape, np.nan)
    if (is_missing := ~(np.abs(X).max(axis=(1, 2)) < LARGEST_ENTRY)).any():
        return FailedBound(list(map(tuple, nodes_of(box, degrees)[is_missing].tolist())), True)
    certificate = claim.certificate(interpolant_on(X, box, degrees), bound)
    if (doubt := find_doubt(certificate)) is None:
        return certificate
    suspect = box.center if np.isnan(doubt.rho) else doubt.point
    if len(degrees) == 1:
        return FailedBound([suspect], is_noisy=is_noisy(certificate.P))
    return FailedBound([suspect], tails=tails_of(certificate.P, degrees))


def _best_conditioned(
    claim: NormClaim, system: list[Array], scaling: Scaling, X: Array, bound: float
) -> Array:
    """Return `X`, or if it has next to no slack, a storage function from Gramian-balanced states.

    A loop whose controller cancels poles or copies states has directions that are hardly reached
    or seen, and no scaling of single states gives those their share of the margin.
    """
    enough = _LITTLE_SLACK if len(claim.box.sides) == 1 else _LITTLE_SLACK_ON_A_BOX
    if (slack := _least_slack(claim, system, X, bound)) > enough or len(X[0]) == 1:
        return X
    units = balanced_states(claim)
    T, W = units.T / scaling.states[:, None], units.inverse * scaling.states
    other = _weighted_storage(system, T, W, bound, claim.discrete)
    return other if _least_slack(claim, system, other, bound) > slack else X


def _weighted_storage(
    system: list[Array], T: Array, W: Array, bound: float, discrete: bool
) -> Array:
    """Solve Riccati's equation in the states ``Wx``, with as much extra weight as it allows.

    One part of the weight is diagonal there, against errors of interpolation. The other is
    diagonal in the given states, in which the checker rounds.
    """
    own, B, H = _riccati_terms(system, bound, discrete)
    A, B, H = W @ own @ T, W @ B, T.T @ H @ T
    G, k = B @ B.mT, len(A) // 2
    if not np.isfinite(X := solve_riccati(A, -G, H)).all():
        return X
    closed, identity = A + G @ X, np.eye(len(T))
    # A weight Q is allowed while the response of the states, weighed by Q, stays below one.
    responses = []
    for F, inputs in in_time(zip(closed, B, strict=True)):
        poles = np.linalg.eigvals(F)
        s = 1j * np.append(np.abs(poles[poles.imag >= 0]), 0)
        responses.append(np.linalg.solve(s[:, None, None] * identity - F, inputs))
    Q = np.zeros_like(T)
    for M, states in ((closed[k], identity), (own[k], T)):
        back = identity if states is identity else W
        prices = (np.abs(states @ np.concatenate(responses)) ** 2).sum(axis=2)
        sizes = np.sqrt(prices.max(axis=0))
        sizes += _LEAST_WEIGHT * sizes.max()
        errors = np.abs(back.T @ X[k] @ back) @ np.abs(M)
        costs = (errors + errors.T) @ sizes * sizes
        q = (costs + _EVEN_SHARE * costs.mean()) / sizes**2
        Q += states.T * (_SHARE_OF_ROOM * q / (prices @ q).max()) @ states
    if np.isfinite(X := solve_riccati(A, -G, H + Q)).all():
        closed = A + G @ X
        X = X + _newton_step(closed, A.mT @ X + X @ closed + H + Q, False)
    return np.asarray(W.T @ X @ W)


def _least_slack(claim: NormClaim, system: list[Array], X: Array, bound: float) -> float:
    """Return the least eigenvalue of the condition at the middle node, with a unit diagonal.

    In discrete time the condition is a difference of larger terms, so the end nodes count too.
    """
    if not np.isfinite(X).all():
        return -np.inf
    nodes = [0, len(X) // 2, -1] if claim.discrete else [len(X) // 2]
    *sampled, P = (as_stack(M[nodes]) for M in (*system, X))
    level = as_stack(np.square(bound) * np.eye(system[1].shape[2])[None])
    F = np.asarray(next(claim.bounded_real(sampled, P, [], level)))
    d = np.sqrt(np.abs(np.einsum("kii->ki", F)))[:, None]
    F = F / d / d.mT
    return float(np.linalg.eigvalsh(F).min()) if np.isfinite(F).all() else -np.inf


def _h2_storage(system: list[Array], bound: float, discrete: bool, by_schur: bool) -> Array:
    """Return the observability Gramian, raised by half of what the bound leaves room for."""
    A, B, C, D = system
    X = gramian(A, C.mT @ C, discrete, by_schur)
    Y = gramian(A, np.eye(A.shape[-1]), discrete, by_schur)
    room = np.square(bound) - _sums(B * (X @ B)) - _sums(D**2)
    return X + np.where(room > 0, room, np.nan) * _step(_sums(B * (Y @ B))) * Y


def riccati_storage(system: list[Array], bound: float, discrete: bool, root: Array) -> Array:
    """Solve the bounded real Riccati equation with the extra weight ``root rootᵀ``; NaN if none."""
    A, B, C, D = system
    C, D = np.hstack([C, root.mT]), np.hstack([D, np.zeros_like(B)])
    A, B, H = _riccati_terms([A, B, C, D], bound, discrete)
    return solve_riccati(A, -B @ B.mT, H)


def _riccati_terms(system: list[Array], bound: float, discrete: bool) -> tuple[Array, Array, Array]:
    """Return A, B and H of ``AᵀX + XA + XBBᵀX + H = 0``. H is NaN where D alone is too large."""
    A, B, C, D = Bilinear().continuous(system) if discrete else system
    R = np.square(bound) * np.eye(B.shape[-1]) - D.mT @ D
    feasible = np.linalg.eigvalsh(R)[:, :1, None] > 0
    root = np.linalg.inv(np.linalg.cholesky(np.where(feasible, R, np.eye(B.shape[-1]))))
    B, S = B @ root.mT, root @ D.mT @ C
    return A + B @ S, B, np.where(feasible, C.mT @ C + S.mT @ S, np.nan)


def _hinf_storage(system: list[Array], bound: float, discrete: bool, by_schur: bool) -> Array:
    """Return the solution of the bounded real Riccati equation, moved inside the inequality."""
    A, B, H = _riccati_terms(system, bound, discrete)
    G = B @ B.mT
    X = solve_riccati(A, -G, H)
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


def _newton_step(closed: Array, residual: Array, by_schur: bool = True) -> Array:
    """Return Newton's correction of a Riccati solution (Kleinman, IEEE Trans. AC 13, 1968).

    Its indefinite right side is taken as the difference of two definite ones.
    """
    lift = 2 * np.sqrt(_sums(residual**2)) * np.eye(closed.shape[-1])
    return solve_lyapunov(closed, residual + lift, by_schur) - solve_lyapunov(
        closed, lift, by_schur
    )


def _step(cost: Array) -> Array:
    """Return about half of ``1/cost``, kept smooth where the cost vanishes."""
    known = np.nan_to_num(cost)
    floor = _COST_FLOOR * np.median(known) or float(known.max()) or _LEAST_COST
    return np.asarray(0.5 / (cost + floor))


def _sums(stack: Array) -> Array:
    return np.asarray(stack.sum(axis=(1, 2), keepdims=True))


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
