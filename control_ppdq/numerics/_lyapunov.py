"""Lyapunov and Riccati equations for stacks of constant matrices, and the states that suit them.

NaN marks an equation with no usable solution. A spent time limit raises `OutOfTime` instead.
"""

from collections.abc import Sequence

import control
import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError, SlycotWarning

from ..core._budget import CALL, EIGENVALUES, INVERSE, cost_of_products, spend, spend_products
from ..core._shapes import Shape
from ..core._types import AnyArray, Array
from ..core._work import OutOfTime, batches, ignoring_warnings
from ._scaling import Scaling, power_of_two
from ._stack import adjoint

# Reweighting mostly settles in two or three rounds; a long cascade takes a few more.
_MOST_REWEIGHTINGS = 6
# Scales are powers of two and enter a diagonal squared, so they cannot narrow it below this.
_LEAST_SPREAD = 4

# This many squarings take any float below one to zero.
_MAX_DOUBLINGS = 64
# At this squared norm of a power of F, the rest of the sum is below rounding.
_CONVERGED = 1e-18
# At this one the sum diverges.
_DIVERGED = 1e60
# SciPy and python-control check their arguments at this cost.
_WRAPPER_CALLS = 20
# python-control raises SLICOT's warning about a nearly singular equation as an error.
_FAILURES = (ValueError, ArithmeticError, SlycotError, SlycotWarning, control.ControlArgument)

# Modes stay in one block if parting them takes larger entries than this. The checker works in the
# user's states, and loses the square of the condition number.
_LARGEST_ELIMINATION = 100.0
# Every block is taken to disturb every other by this much, which keeps the scales of a mode that
# is driven but drives nothing from running away.
_LEAST_COUPLING = 1e-3
# The scales need one digit at most.
_BALANCING_SWEEPS = 20


def lyapunov_matrices(
    A: Array, shapes: Sequence[Shape], by_schur: bool = False, Q: Array | None = None
) -> Array:
    """Return for each ``A[k]`` a matrix that makes the residual of every shape definite.

    The result is a smooth function of ``A[k]``, and NaN where a pole seems to be outside.
    `Q` is the right-hand side of the first equation, by default the identity.

    The shapes' Lyapunov operators commute and have inverses that keep definiteness, so solving
    one equation after another gives one matrix that serves them all.
    """
    X: AnyArray = np.eye(A.shape[-1]) if Q is None else Q
    is_chained = sum(len(shape.rotations) for shape in shapes) > 1
    solve_continuous = _solve_through_cayley if is_chained else solve_lyapunov
    with np.errstate(all="ignore"):
        for shape in shapes:
            solve = solve_stein if shape.is_bounded else solve_continuous
            for rotation in shape.rotations:
                X = solve(shape.upright.normalized(rotation * A), X, by_schur)
            X = X.real
        return _hermitian(X)


def lyapunov_residuals(A: Array, X: Array, shapes: Sequence[Shape]) -> list[AnyArray]:
    """Return the stacks that `lyapunov_matrices` makes definite; for one equation, identities."""
    residuals = []
    for shape in shapes:
        for rotation in shape.rotations:
            N = shape.upright.normalized(rotation * A)
            XN = X @ N
            residuals.append(X - adjoint(N) @ XN if shape.is_bounded else -XN - adjoint(XN))
    return residuals


def solve_lyapunov(A: AnyArray, Q: AnyArray, by_schur: bool = False) -> AnyArray:
    """Solve ``AᴴX + XA = -Q`` for a stack of Hurwitz matrices.

    A Cayley transform turns it into a Stein equation. `by_schur` is slower and more accurate: the
    method of Bartels and Stewart, Comm. ACM 15, 1972.
    """
    if by_schur:
        return _one_by_one(A, Q, discrete=False)
    X, shift = _stacked_like(A, Q), typical_pole(A)
    for part in batches(A):
        F, W = _cayley(A[part], shift)
        X[part] = (2 * shift * adjoint(W)) @ X[part] @ W
        _sum_by_doubling(F, X[part])
    return X


def solve_stein(F: AnyArray, Q: AnyArray, by_schur: bool = False) -> AnyArray:
    """Solve ``X - FᴴXF = Q`` for a stack of Schur-stable matrices."""
    if by_schur:
        return _one_by_one(F, Q, discrete=True)
    X = _stacked_like(F, Q)
    for part in batches(F):
        _sum_by_doubling(F[part], X[part])
    return X


def gramian(A: Array, Q: Array, discrete: bool, by_schur: bool = False) -> Array:
    """Solve the Lyapunov equation of the time base, for a stack."""
    return (solve_stein if discrete else solve_lyapunov)(A, Q, by_schur)


def _stacked_like(A: AnyArray, Q: AnyArray) -> AnyArray:
    return np.full(A.shape, Q, dtype=np.result_type(A, Q))


@np.errstate(all="ignore")
def _sum_by_doubling(F: AnyArray, X: AnyArray) -> None:
    """Replace X by ``Σ (Fᴴ)^k X F^k``, by the squared Smith iteration.

    It takes matrix products alone, which run several times faster than a Schur form.
    R. A. Smith, Matrix equation XA + BX = C, SIAM J. Appl. Math. 16, 1968.
    """
    cost = cost_of_products(F.shape, 3)
    for _ in range(_MAX_DOUBLINGS):
        spend(cost)
        X += np.ascontiguousarray(adjoint(F)) @ (X @ F)
        F = F @ F
        # One norm of the whole stack is cheap, and tells all unless some sum diverges.
        if (total := np.vdot(F, F).real) <= _CONVERGED:
            return
        if not total < _DIVERGED:
            size = _squared_norms(F)
            if not ((size > _CONVERGED) & (size < _DIVERGED)).any():
                break
    X[~(_squared_norms(F) <= _CONVERGED)] = np.nan


def _squared_norms(F: AnyArray) -> Array:
    flat = F.reshape(len(F), -1)
    return np.asarray(np.vecdot(flat, flat).real)


def _solve_through_cayley(A: AnyArray, Q: AnyArray, by_schur: bool) -> AnyArray:
    """Solve the Stein equation of the Cayley transform of `A`.

    This widens the spread of X by only the square root of the spread of the poles, which
    matters when several equations are chained.
    """
    shift = typical_pole(A)
    if by_schur:
        N = shift * np.eye(A.shape[-1]) - A
        return _one_by_one(A, adjoint(N) @ Q @ N / (2 * shift), discrete=False)
    X = _stacked_like(A, Q)
    for part in batches(A):
        _sum_by_doubling(_cayley(A[part], shift)[0], X[part])
    return X


def _cayley(A: AnyArray, shift: float) -> tuple[AnyArray, AnyArray]:
    """Return ``(shift + A) W`` and ``W = (shift - A)⁻¹``."""
    spend_products(A.shape, INVERSE + 2)
    identity = np.eye(A.shape[-1])
    try:
        W = np.linalg.inv(shift * identity - A)
    except np.linalg.LinAlgError:
        W = np.full_like(A, np.nan)
    return 2 * shift * W - identity, W


def poles_of(A: Array) -> AnyArray:
    """Return the eigenvalues of a stack, within the time limit."""
    spend_products(A.shape, EIGENVALUES)
    return np.concatenate([np.linalg.eigvals(A[part]) for part in batches(A)])


def typical_pole(A: AnyArray) -> float:
    """Return the geometric mean of the poles' moduli, in the middle of the stack."""
    middle = A[len(A) // 2]
    mean = float(np.exp(np.linalg.slogdet(middle)[1] / len(middle)))
    return mean or float(np.abs(middle).max()) or 1.0


def _one_by_one(A: AnyArray, Q: AnyArray, discrete: bool) -> AnyArray:
    Q = _hermitian(np.broadcast_to(Q, A.shape))
    X = np.full(A.shape, np.nan, dtype=np.result_type(A, Q))
    # A nearly singular equation draws a warning, but the checker is the judge of its solution.
    with ignoring_warnings(RuntimeWarning, SlycotWarning):
        for k in range(len(A)):
            spend(_WRAPPER_CALLS * CALL)
            spend_products(A[k].shape, 2 * EIGENVALUES)
            try:
                if discrete:
                    X[k] = control.dlyap(A[k].T, Q[k])
                else:
                    X[k] = scipy.linalg.solve_continuous_lyapunov(adjoint(A[k]), -Q[k])
            except _FAILURES:
                continue
    X[~(np.einsum("kii->ki", X).real >= 0).all(axis=1)] = np.nan
    return X


def _hermitian(M: AnyArray) -> AnyArray:
    half: AnyArray = (M + adjoint(M)) / 2
    return half


def reweighted(A: Array, d: Array, shapes: Sequence[Shape], by_schur: bool = False) -> Array:
    """Change the scales `d` until the Lyapunov matrix of `A` has a diagonal of like entries.

    This is a power iteration for the right-hand side that stands out best from errors in X.
    It finds the units of a cascade, which balancing cannot.
    """
    for _ in range(_MOST_REWEIGHTINGS):
        try:
            with np.errstate(all="ignore"):
                diagonal = lyapunov_matrices(Scaling(d).A(A)[None], shapes, by_schur)[0].diagonal()
        except OutOfTime:
            # Any scales are valid, and the caller's next step meets the limit too.
            break
        is_usable = (np.isfinite(diagonal) & (diagonal > 0)).all()
        if not is_usable or diagonal.max() < _LEAST_SPREAD * diagonal.min():
            break
        step = np.sqrt(diagonal)
        d = d / power_of_two(step / np.exp(np.log(step).mean()))
    return d


def modal_basis(center: Array, others: Array, shapes: Sequence[Shape]) -> Array | None:
    """Return T that makes ``T⁻¹ center T`` block diagonal, or ``None`` if `center` is not stable.

    In these states the identity is a good right-hand side for a stiff system.
    The blocks are those of Bavely and Stewart (SIAM J. Numer. Anal. 16, 1979). They are scaled by
    Osborne's balancing (J. ACM 7, 1960) of their coupling in the stack of `others`, each row
    relative to the decay of its block.
    """
    try:
        S, U = scipy.linalg.schur(center)
        S, T, sizes, _ = slycot.mb03rd(len(S), S, U, sort="S", pmax=_LARGEST_ELIMINATION)
        starts = np.cumsum(sizes) - sizes
        lengths = np.sqrt(np.add.reduceat((T * T).sum(axis=0), starts) / sizes)
        T = T / np.repeat(lengths, sizes)
        X = lyapunov_matrices(S[None], shapes)[0]
        change = X @ np.linalg.inv(T) @ (others - center) @ T
    except (ValueError, SlycotError):
        return None
    squares = np.add.reduceat(np.add.reduceat((change**2).max(axis=0), starts), starts, axis=1)
    # To begin with, the Lyapunov matrix and its residual share the spread of the decay rates.
    d = np.maximum.reduceat(X.diagonal(), starts) ** -0.25
    squares = squares * (d / d[:, None]) ** 2 + _LEAST_COUPLING**2
    np.fill_diagonal(squares, _LEAST_COUPLING**2)
    w = np.ones(len(d))
    for _ in range(_BALANCING_SWEEPS):
        # Half steps, since all blocks move at once.
        w = np.sqrt(w * np.sqrt((squares @ w) / ((1 / w) @ squares)))
    T = T * np.repeat(d * np.sqrt(w), sizes)
    return T if np.isfinite(T).all() else None


def solve_riccati(A: Array, G: Array, H: Array) -> Array:
    """Return the stabilizing solutions of ``AᵀX + XA - XGX + H = 0``.

    This is the structure-preserving doubling algorithm of Chu, Fan and Lin, Linear Algebra Appl.
    396, 2005. It runs on many small matrices at once, and takes either sign of G.
    """
    shift = typical_pole(A)
    A, G, H = np.broadcast_arrays(A, G, H)
    return np.concatenate(
        [_riccati_doubling(A[part], G[part], H[part], shift) for part in batches(A)]
    )


def _riccati_doubling(A: Array, G: Array, H: Array, shift: float) -> Array:
    """Square the closed loop's Cayley transform F; the error is of the square of its size."""
    identity, converged = np.eye(A.shape[-1]), _CONVERGED**0.5
    try:
        with np.errstate(all="ignore"):
            V = np.linalg.inv(A - shift * identity)
            W = np.linalg.inv(A - shift * identity + G @ V.mT @ H)
            F, G, H = identity + 2 * shift * W, 2 * shift * V @ G @ W.mT, 2 * shift * W.mT @ H @ V
            size = np.zeros(len(A))
            for _ in range(_MAX_DOUBLINGS):
                spend_products(A.shape, INVERSE + 8)
                inverse = np.linalg.inv(identity + G @ H)
                left, right = F @ inverse, inverse @ F
                F, G, H = left @ F, G + left @ G @ F.mT, H + F.mT @ H @ right
                size = np.abs(F).max(axis=(1, 2))
                if not ((size > converged) & (size < _DIVERGED)).any():
                    break
    except np.linalg.LinAlgError:
        return np.full(A.shape, np.nan)
    X: Array = np.where((size <= converged)[:, None, None], (H + H.mT) / 2, np.nan)
    return X
