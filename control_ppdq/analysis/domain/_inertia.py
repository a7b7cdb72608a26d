"""Lyapunov matrices of any inertia, proposed for the stable or the unstable side of a range.

In modal coordinates a slow pole is not lost in the rounding of a fast one.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev
from slycot import mb03rd

from ...core._shapes import HalfPlane, Shape
from ...core._types import Array, ComplexArray, Interval
from ...core._work import batches, in_time
from ...numerics._scaling import Scaling, balancing, state_scales
from ...numerics._series import chebyshev_nodes, combine, interpolation, node_values
from ...proof.arithmetic._enclosure import Enclosure
from ...proof.domain._blocks import InertiaProof, IntegratorProof, Piece
from ...proof.domain._rational_matrix import Integrators, RationalMatrix
from ...proof.domain._stretch import (
    Coordinates,
    Source,
    Stretch,
    stays_stable,
    stays_unstable,
    symmetric,
)
from ...regions import Region

# Each step doubles the damping of a pole, which may start at the rounding unit.
_MAX_NEWTON_STEPS = 60
# Convergence is quadratic, and a Lyapunov matrix need not be accurate.
_NEWTON_TOLERANCE = 1e-4
# The checker wants a contour that is the boundary itself, or clear of it throughout. So its
# distance at one end is at least this share of that at the other.
_LEAST_LEVEL = 1e-9
# The slow block gets this many times the weight at which the residual turns definite.
_WEIGHT_MARGIN = 4
# A pole this much smaller than its matrix has lost enough digits to be worth computing again.
_SLOW = 1e-4
# Each pass resolves at least four more decades.
_MOST_PASSES = 6
# A more oblique basis would magnify the change of A over a cell, and so shorten the cells.
_MOST_SKEW = 100.0
# Time scales this far apart are parted by an iteration that gains this factor at each step.
_TIME_SCALE_GAP = 16.0
# At the least such gain, these steps give seven digits.
_DECOUPLING_STEPS = 6


class Sample:
    """A stretch at its Chebyshev nodes: the balanced matrices, their poles, and proofs from them.

    It encloses `interval` as `source` says. In balls each state is one mode, so that the diagonal
    tells the time scales.
    """

    def __init__(
        self, stretch: Stretch, interval: Interval, source: Source, shape: Shape, degree: int
    ) -> None:
        self.stretch, self.interval, self.source, self.shape = stretch, interval, source, shape
        self.modal = source.kind == "balls"
        self._outer = stretch.outer(shape)
        series = stretch.A.series
        self._scales = state_scales(series, Region((self._outer,)))
        self._values = node_values(Scaling(self._scales).A(series), degree)
        poles_of = graded_poles if self.modal else np.linalg.eigvals
        self._poles: ComplexArray = np.vstack(
            [poles_of(self._values[batch]) for batch in batches(self._values)]
        )
        self.excess: Array = self._outer.excess(self._poles).max(axis=1)

    def proof_of_stability(self, blur: int = 0) -> InertiaProof | None:
        """Seek a proof that holds with `blur` more roundings in each entry."""
        inner = self.stretch.inner(self.shape)
        if inner is None or (P := self._lyapunov_series(inner, np.zeros(2))) is None:
            return None
        holds = stays_stable(self.stretch.blurred(blur), self.shape, P)
        return InertiaProof(self.interval, self.source, P) if holds else None

    def proof_of_instability(self, blur: int = 0) -> InertiaProof | None:
        outer = self._outer
        level = _best_contour(outer, self._poles)
        if level is None or (P := self._lyapunov_series(outer, level)) is None:
            return None
        widening = 2 * level
        if outer.is_bounded:
            widening = chebyshev.chebmul(level, level + np.array([2 * outer.unit, 0]))
        holds = stays_unstable(self.stretch.blurred(blur), self.shape, widening, P)
        return InertiaProof(self.interval, self.source, P, widening) if holds else None

    def _lyapunov_series(self, shape: Shape, level: Array) -> Array | None:
        """Interpolate P for the contour at `level` beyond `shape`."""
        degree = len(self._values) - 1
        levels = level[0] + level[1] * chebyshev_nodes(degree)
        try:
            X = signed_lyapunov(self._values, shape, levels[:, None, None], self.modal)
        except np.linalg.LinAlgError:
            return None
        units = Scaling(np.resize(self._scales, X.shape[-1]))
        return (
            units.original_form(combine(interpolation(degree), X)) if np.isfinite(X).all() else None
        )


def signed_lyapunov(
    A: Array, shape: Shape, levels: Array | float = 0.0, modal: bool = False
) -> Array:
    """Return matrices of norm one, with a definite residual `levels` beyond `shape`'s boundary."""
    if shape.has_corner:
        b = shape.rotations[0]
        A = np.asarray(np.kron([[b.real, -b.imag], [b.imag, b.real]], A), dtype=float)
    identity = np.eye(A.shape[-1])
    with np.errstate(all="ignore"):
        M = shape.upright.normalized(A, levels)
        if shape.is_bounded:
            M = identity - 2 * np.linalg.inv(M + identity)
        # With each mode weighted by its own decay, P is near a matrix of signs.
        weights = np.abs(np.einsum("kii->ki", M)).mean(axis=0) if modal else 1.0
        X = _split_lyapunov(M, weights * identity)
        # This cancels the pole that X(ρ) has at a nearby crossing.
        return np.asarray(X / np.linalg.norm(X, axis=(1, 2), keepdims=True))


def _best_contour(shape: Shape, poles: ComplexArray) -> Array | None:
    """Find a boundary, `shape`'s or wider, that has poles beyond it and keeps clear of all.

    Return its excess over `shape`, which is affine in the parameter.
    """
    excess = shape.upright.excess(shape.rotations[-1] * poles)
    # Column k describes the band between the poles k - 1 and k, counted from the inside.
    upper = np.sort(excess, axis=1)
    lower = np.maximum(np.hstack([-upper[:, :1], upper[:, :-1]]), -upper)
    flat = np.maximum((upper.min(axis=0) + lower.max(axis=0)) / 2, 0)
    first, last = np.maximum((upper + lower)[[0, -1]] / 2, 0)
    first, last = np.maximum(first, _LEAST_LEVEL * last), np.maximum(last, _LEAST_LEVEL * first)
    levels = np.vstack([np.c_[flat, 0 * flat], np.c_[last + first, last - first] / 2])
    contours = levels[:, 0] + np.outer(chebyshev_nodes(len(poles) - 1), levels[:, 1])
    room = np.minimum(np.tile(upper, 2) - contours, contours - np.tile(lower, 2))
    # A pole that comes close only at an end, as at a crossing, does little harm.
    inner = room[1:-1] if len(room) > 2 else room
    clearance = np.where(room.min(axis=0) > 0, inner.min(axis=0), 0)
    best = int(np.argmax(clearance))
    return levels[best] if clearance[best] > 0 else None


def _split_lyapunov(M: Array, Q: Array) -> Array:
    """Return X with ``MᵀX + XM ≺ 0``, from Newton's iteration for the matrix sign (Roberts, 1980).

    Unlike the plain Lyapunov equation, this allows poles that mirror each other.
    """
    W = np.broadcast_to(Q, M.shape)
    for step in in_time(range(_MAX_NEWTON_STEPS)):
        inverse = np.linalg.inv(M)
        size, inverse_size = (np.linalg.norm(x, axis=(1, 2), keepdims=True) for x in (M, inverse))
        scale = np.sqrt(inverse_size / size)
        W = (scale * W + inverse.swapaxes(1, 2) @ (W @ inverse) / scale) / 2
        previous, M = M, (scale * M + inverse / scale) / 2
        if step and not np.abs(M - previous).max() > _NEWTON_TOLERANCE * np.abs(M).max():
            break
    product: Array = W @ M
    return -(product + product.swapaxes(1, 2))


def proofs_beside_zero(piece: Piece, unsettled: list[Interval]) -> Iterator[IntegratorProof]:
    """Prove each side of a gap at zero, if integrators are all that is on the boundary there.

    No sliver is short beside an end that is zero, so the proof has to reach it.
    """
    gaps = [(low, high) for low, high in unsettled if low <= 0 <= high]
    ends = [end for gap in gaps for end in gap if 0 < abs(end) < math.inf]
    if not ends or not (integrators := piece.integrators).count:
        return
    yield IntegratorProof()
    for end in ends:
        try:
            with np.errstate(all="ignore"):
                modes = _other_modes(integrators)
                N = integrators.divided(modes, end)
                P = _two_time_scales(integrators, N, end)
        except (ValueError, ZeroDivisionError):
            # As with a double integrator, whose null space lies among the other modes.
            continue
        if (is_stable := integrators.side(N, P, end)) is not None:
            yield IntegratorProof(end, is_stable, modes, P)


def _other_modes(integrators: Integrators) -> Array:
    """Return a basis of the range of ``A(0) - eI``, which lacks a dimension for each integrator."""
    M = np.asarray_chkfinite(integrators.at_zero)
    d = balancing(np.abs(M))
    return np.asarray(
        d[:, None] * np.linalg.svd(Scaling(d).A(M))[0][:, : len(M) - integrators.count]
    )


def _two_time_scales(integrators: Integrators, N: Enclosure, end: float) -> Array:
    """Return a block diagonal P, with enough weight on the slow block to outweigh the coupling.

    This is the composite Lyapunov function of singular perturbations (Saberi and Khalil, IEEE
    Trans. Automatic Control 29, 1984); the weight comes from a Schur complement.
    """
    M, k, shape = N.series[0], len(N.size) - integrators.count, integrators.shape
    slow = signed_lyapunov(M[None, k:, k:], HalfPlane(0.0))[0]
    if k == 0:
        return np.asarray(slow)
    fast = signed_lyapunov(M[None, :k, :k] + shape.real_span[1] * np.eye(k), shape)[0]
    parts = scipy.linalg.block_diag(fast, 0 * slow), scipy.linalg.block_diag(0 * fast, slow)
    R, S = (integrators.residual(N, symmetric(P[None]), end).series[0] for P in parts)
    coupling = np.abs(R[k:, k:]).sum() * np.eye(len(slow))
    coupling += R[k:, :k] @ np.linalg.solve(R[:k, :k], R[:k, k:])
    weight = _WEIGHT_MARGIN * np.trace(np.linalg.solve(S[k:, k:], coupling))
    P: Array = np.asarray_chkfinite(parts[0] + (weight or 1.0) * parts[1])
    return P


def modal_coordinates(A: RationalMatrix, rho: float) -> Coordinates:
    """Return coordinates in which ``A(rho)`` is nearly block diagonal, the fast modes first.

    Each pass finds modes in floating point, and applies them without rounding. The next
    pass then sees the slow modes by themselves.
    """
    coordinates, n, settled = A.in_balls(), A.order, 0
    for _ in range(_MOST_PASSES):
        if settled >= n - 1:
            break
        try:
            M = coordinates.over((rho, rho)).A.series[0, settled:, settled:]
            vectors, fast = _real_modes(M)
            coordinates = coordinates.changed_by(scipy.linalg.block_diag(np.eye(settled), vectors))
        except (ValueError, ArithmeticError):
            break
        settled += fast
    return coordinates


def _real_modes(M: Array) -> tuple[Array, int]:
    """Return a basis of the modes by falling speed, and the number of them that are accurate.

    Modes that are nearly parallel stay together in one block (Bavely and Stewart, 1979).
    """
    d = balancing(np.abs(np.asarray_chkfinite(M)))
    M = Scaling(d).A(M)
    schur, basis = scipy.linalg.schur(M)
    _, basis, sizes, poles = mb03rd(len(M), schur, basis, sort="S", pmax=_MOST_SKEW)
    speeds = np.repeat(np.minimum.reduceat(np.abs(poles), np.cumsum(sizes) - sizes), sizes)
    fast = int(np.sum(speeds > _SLOW * np.linalg.norm(M, 1)))
    return d[:, None] * basis[:, np.argsort(-speeds, kind="stable")], fast


def graded_poles(M: Array) -> ComplexArray:
    """Return the poles of a stack of matrices in `modal_coordinates`.

    The QR algorithm would mix the time scales, so they are first parted at their widest gap, by
    the Riccati iteration of singular perturbation theory (Kokotović, 1975).
    """
    magnitude = np.abs(M).max(axis=0)
    # Couplings count by the product of both directions, which does not depend on units.
    speeds = (np.sqrt(magnitude) * np.sqrt(magnitude.T)).max(axis=1)
    order = np.argsort(-speeds)
    speeds = speeds[order]
    if speeds[-1] < _SLOW * speeds[0]:
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(speeds[:-1] / speeds[1:])
            k = int(np.argmax(gaps)) + 1
            if gaps[k - 1] > _TIME_SCALE_GAP and (parts := _parted(M[:, order][:, :, order], k)):
                return np.hstack([graded_poles(part) for part in parts])
    return np.linalg.eigvals(M).astype(complex)


def _parted(M: Array, k: int) -> tuple[Array, Array] | None:
    """Return two matrices with the `k` fast poles and the slow ones, if the iteration converges."""
    fast, right, below, slow = M[:, :k, :k], M[:, :k, k:], M[:, k:, :k], M[:, k:, k:]
    try:
        inverse = np.linalg.inv(fast)
    except np.linalg.LinAlgError:
        return None
    L = previous = inverse @ right
    for _ in range(_DECOUPLING_STEPS):
        previous, L = L, inverse @ (right + L @ (slow - below @ L))
    if not np.abs(L - previous).max() <= _SLOW * np.abs(previous).max() < np.inf:
        return None
    return fast + L @ below, slow - below @ L
