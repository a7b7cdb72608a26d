"""Lower bounds on the norm of a frozen system, confirmed on the user's own numbers.

Each is first bounded in floating point, on the checker's enclosures. Where that leaves nine digits
in doubt, it is computed again in ball arithmetic from the exact matrices. A bad guess of a
frequency or of a Gramian can lower a bound, and cannot make it false. None presumes stability.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, arb_mat

from ...core._box import Box
from ...core._types import AnyArray, Array, Point
from ...core._work import OutOfTime, ball_precision, in_time, overtime
from ...formula._matrix import nonzero_entries
from ...numerics._scaling import Scaling, balancing
from .._norms import NormClaim
from ..arithmetic._enclosure import EPS, Enclosure, exactly
from ..arithmetic._model_enclosure import enclosure_of
from ._pencil import unrounded_entries
from ._roots import constant_solution

# A norm of 2 must still round to 2 at nine decimals.
_TOLERANCE = 2e-10
# Each is tried in turn. The first serves all but cancellation beyond 25 digits. The last gives
# nine digits of whatever the second can tell from zero.
_PRECISIONS = (128, 256, 512)
# What cannot be told from zero at this precision, some 35 digits even of a square, is left at zero.
_BITS_FOR_ZERO = 256
# States cubed times bits. One solve of this cost takes a second or two: 250 states at 128 bits.
_MOST_BALL_COST = 2**31
# 2^200 terms outlast the slowest decay that a proof of stability can come with.
_MAX_DOUBLINGS = 200


class Confirmed(NamedTuple):
    """A `lower` bound. It `is_tight` if it is the value to nine digits, or both are zero."""

    lower: float
    is_tight: bool


_NOTHING = Confirmed(0.0, False)


def has_feedthrough(claim: NormClaim, point: Point) -> bool:
    """Tell whether D is proved nonzero at `point`, so that a continuous H2 norm is infinite."""
    D = claim.matrices.D
    if not nonzero_entries(D).any():
        return False
    # A ball differs from zero only if all of it does.
    return any(x != 0 for x in unrounded_entries(D, point, claim.box.names).flat)


def confirm_gain(claim: NormClaim, point: Point, frequency: float) -> Confirmed:
    """Bound the gain at one frequency, and with it the H∞ norm, from below."""
    return _confirm_response(claim, point, frequency, _largest_gain)


def confirm_structured_gain(
    claim: NormClaim, point: Point, frequency: float, direction: AnyArray
) -> Confirmed:
    """Bound from below the structured singular value, for a complex scalar in each channel.

    For any input v with the output w, the perturbation ``diag(v/w)`` makes ``I - ΔG`` singular.
    So the least ``|w/v|`` is a bound. `direction` is a guess of the best v.
    """

    def least_ratio(G: acb_mat, may_be_zero: bool) -> Confirmed:
        v = acb_mat(direction[:, None].tolist())
        pairs = zip((G * v).entries(), v.entries(), strict=True)
        ratios = [_root(abs(y / u) * abs(y / u), may_be_zero) for y, u in pairs if u != 0]
        return min(ratios, default=_NOTHING)

    return _confirm_response(claim, point, frequency, least_ratio)


def _confirm_response(
    claim: NormClaim, point: Point, frequency: float, size: Callable[[acb_mat, bool], Confirmed]
) -> Confirmed:
    """Bound the `size` of the frequency response, which is told if it may be taken for zero."""

    def in_balls(bits: int) -> Confirmed:
        return size(_response_in_balls(claim, point, frequency, bits), bits >= _BITS_FOR_ZERO)

    found = _NOTHING
    with suppress(OverflowError), np.errstate(all="ignore"):
        if (response := _enclosed_response(claim, point, frequency)) is not None:
            with ball_precision(_PRECISIONS[0]):
                found = size(response, False)
    return _sharpened(found, claim, in_balls)


def confirm_h2(claim: NormClaim, point: Point, observed: Array, ceiling: Array) -> Confirmed:
    """Bound the H2 norm from below, leaving out the feedthrough of a continuous system.

    `observed` is a guess of the observability Gramian. `ceiling` is a guess of a matrix that lies
    above the controllability Gramian with room for rounding.
    """
    found = _NOTHING
    with suppress(OverflowError, OutOfTime), np.errstate(all="ignore"):
        found = _h2_from_residual(claim, point, observed, ceiling)
    return _sharpened(found, claim, partial(_h2_in_balls, claim, point))


def _sharpened(
    found: Confirmed, claim: NormClaim, in_balls: Callable[[int], Confirmed]
) -> Confirmed:
    """Raise the precision until the bound is tight, or its cost or the time limit forbids."""
    with suppress(OutOfTime):
        for bits in in_time(_PRECISIONS):
            if found.is_tight or claim.matrices.A.shape[0] ** 3 * bits > _MOST_BALL_COST:
                break
            with ball_precision(bits):
                lower, is_tight = in_balls(bits)
            found = Confirmed(max(lower, found.lower), is_tight)
    return found


# In floating point


@overtime()
def _enclosures(claim: NormClaim, point: Point) -> list[Enclosure]:
    """A search that has run out of time still confirms its best point."""
    box = Box(tuple((x, x) for x in point), claim.box.names)
    return [enclosure_of(matrix, box).at_center() for matrix in claim.matrices]


def _enclosed_response(claim: NormClaim, point: Point, frequency: float) -> acb_mat | None:
    """Enclose ``G = D + C M⁻¹ B``, where ``M = sI - A``, with complex numbers as real pairs.

    For any X and Z, with ``R = B - MX``, it is ``D + CX + ZR + (C - ZM) M⁻¹R``. With good guesses
    the last term is of second order, so a coarse enclosure of ``M⁻¹`` will do.
    """
    A, B, C, D = _enclosures(claim, point)
    if frequency == math.inf and not claim.discrete:
        return acb_mat(_balls(D.series[0], D.radius))
    n, outputs = len(A.radius), len(C.radius)
    # Pivoting depends on units. These are powers of two, so the change rounds nothing.
    units = Scaling(balancing(np.nan_to_num(A.size)))
    changes = ((A, units.A), (B, units.B), (C, units.C))
    A, B, C = (Enclosure(scaled(M.series), scaled(M.radius)) for M, scaled in changes)
    with ball_precision(_PRECISIONS[0]):
        s = _boundary_point(claim, frequency)
    # A huge frequency leaves its point on the circle in doubt, and an infinite one has none.
    if not s.rad() < EPS / 2:
        return None
    real, imag = (
        Enclosure(float(part) * np.eye(n)[None], EPS * claim.discrete * np.eye(n))
        for part in (s.real, s.imag)
    )
    M = Enclosure.block([[real - A, -imag], [imag, real - A]])
    B, D = (Enclosure.block([[top], [0 * top]]) for top in (B, D))
    C = Enclosure.block([[C, 0 * C], [0 * C, C]])
    inverse = constant_solution(M, exactly(np.eye(2 * n)))
    if inverse is None:
        return None
    X, Z = exactly(inverse.series[0] @ B.series[0]), exactly(C.series[0] @ inverse.series[0])
    R = B - M @ X
    G = D + C @ X + Z @ R + (C - Z @ M) @ (inverse @ R)
    parts = (_balls(G.series[0][k : k + outputs], G.radius[k : k + outputs]) for k in (0, outputs))
    return acb_mat(next(parts)) + acb_mat(next(parts)) * acb(0, 1)


def _h2_from_residual(claim: NormClaim, point: Point, observed: Array, ceiling: Array) -> Confirmed:
    """Bound ``trace(BᵀXB) + trace(WR)``, the squared norm for any X whose residual is R.

    W is the controllability Gramian. Once it is proved to lie below a matrix V, which proves
    stability too, ``|W_ij| <= √(V_ii V_jj)``.
    """
    A, B, C, D = _enclosures(claim, point)
    X, V = (exactly(guess + guess.T) for guess in (observed / 2, ceiling / 2))
    (decay,), (loss,) = claim.stability.residuals(A.T, V), claim.stability.residuals(A, X)
    if (decay - B @ B.T).find_doubt() is not None or V.find_doubt() is not None:
        return _NOTHING
    reach = np.sqrt(V.series[0].diagonal())[:, None]
    spread = Enclosure(0 * reach[None], reach)
    square = (B.T @ (X @ B)).trace() + spread.T @ ((C.T @ C - loss) @ spread)
    if claim.discrete:
        square = square + (D.T @ D).trace()
    with ball_precision(_PRECISIONS[0]):
        return _root(_balls(square.series[0], square.radius)[0, 0], may_be_zero=False)


# In ball arithmetic


def _balls(middle: Array, radius: Array) -> arb_mat:
    """Convert to balls, with the whole line for an entry that overflowed."""
    is_known = np.isfinite(middle) & np.isfinite(radius)
    pairs = np.where(is_known, middle, 0).flat, np.where(is_known, radius, np.inf).flat
    return arb_mat(*middle.shape, [arb(float(x), float(r)) for x, r in zip(*pairs, strict=True)])


def _frozen_balls(claim: NormClaim, point: Point, bits: int) -> list[arb_mat]:
    entries = (unrounded_entries(matrix, point, claim.box.names, bits) for matrix in claim.matrices)
    return [arb_mat(*M.shape, M.ravel().tolist()) for M in entries]


def _boundary_point(claim: NormClaim, frequency: float) -> acb:
    return acb(0, frequency).exp() if claim.discrete else acb(0, frequency)


def _response_in_balls(claim: NormClaim, point: Point, frequency: float, bits: int) -> acb_mat:
    A, B, C, G = (acb_mat(M) for M in _frozen_balls(claim, point, bits))
    if frequency < math.inf or claim.discrete:
        G += C * (_boundary_point(claim, frequency) - A).solve(B, nonstop=True)
    return G


def _largest_gain(G: acb_mat, may_be_zero: bool) -> Confirmed:
    """Bound ``|Gv| / |v|`` for a guess v of the first singular vector."""
    entries = G.entries()
    if not all(entry.is_finite() for entry in entries):
        return _NOTHING
    unit = max(abs(entry).upper() for entry in entries)
    if unit == 0:
        return Confirmed(0.0, True)
    rounded = np.reshape([complex(entry / unit) for entry in entries], (G.nrows(), G.ncols()))
    v = acb_mat(np.linalg.svd(rounded, full_matrices=False)[2][:1].conj().T.tolist())
    lower, is_tight = _root(_energy(G * v) / _energy(v), may_be_zero)
    # An entry that is in doubt may hide a better direction than v.
    doubt = max(entry.rad() for entry in entries)
    is_zero = all(entry.contains(0) for entry in entries)
    return Confirmed(lower, is_tight and (is_zero or bool(doubt <= _TOLERANCE * unit)))


def _energy(column: acb_mat) -> arb:
    return sum((z.real * z.real + z.imag * z.imag for z in column.entries()), arb(0))


def _h2_in_balls(claim: NormClaim, point: Point, bits: int) -> Confirmed:
    """Sum the squares of the impulse response ``C Fᵏ B`` by Smith's doubling.

    In continuous time, F is the Cayley transform and the terms are Laguerre coefficients. Either
    way each partial sum is a lower bound, by Bessel's inequality.
    """
    F, B, C, D = _frozen_balls(claim, point, bits)
    n = F.nrows()
    direct = (D.transpose() * D).trace() if claim.discrete else arb(0)
    if not claim.discrete:
        # Any positive shift will do. The geometric mean of the poles takes the fewest steps.
        shift = (abs(F.det()).upper() or arb(1)).root(n).mid()
        W = (shift - F).inv(nonstop=True)
        F, B = 2 * shift * W - 1, (2 * shift).sqrt() * W * B
    X, lower, spent = C.transpose() * C, 0.0, arb(2) ** -bits
    for step in in_time(range(_MAX_DOUBLINGS)):
        found = _root(direct + (B.transpose() * X * B).trace(), bits >= _BITS_FOR_ZERO)
        lower = max(lower, found.lower)
        entries = F.entries()
        # A chain of delays may be faint in the user's units, and still end in a large output.
        if 2**step >= n and all(abs(entry) < spent for entry in entries):
            return Confirmed(lower, found.is_tight)
        if not all(entries[i * (n + 1)].rad() < 1 for i in range(n)):
            break
        X, F = X + F.transpose() * X * F, F * F
    return Confirmed(lower, False)


def _root(square: arb, may_be_zero: bool) -> Confirmed:
    """Return a float at or below the square root of every number in the ball."""
    if not square > 0:
        return Confirmed(0.0, may_be_zero and square.is_finite())
    root = square.lower().sqrt().lower()
    lower = float(root)
    if not arb(lower) <= root:
        lower = math.nextafter(lower, 0)
    return Confirmed(lower, bool(square.rad() <= _TOLERANCE * square))
