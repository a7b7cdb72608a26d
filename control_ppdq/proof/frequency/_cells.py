"""The condition on one cell, stated once for both checkers. See ``docs/proofs.rst``."""

from __future__ import annotations

import math
from contextlib import nullcontext
from fractions import Fraction
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import scipy.linalg

from ...core._types import AnyArray, Array, ComplexArray
from ...core._work import ball_precision
from ...formula._formula_text import UndefinedError
from ..arithmetic._complex_balls import BITS, ComplexBalls
from ..arithmetic._complex_enclosure import ComplexEnclosure
from ..arithmetic._exact import rational
from ._lft import LFT, Arc, Cell, Patch, center_and_radius

# Enough to halve a band down to the spacing of floats, beside two poles.
_MOST_PIECES = 256
# A smaller share of a band is within the spacing of floats.
_NARROWEST = 2.0**-52


class OnBand(Protocol):
    """A complex matrix, as t runs over [-1, 1]. Arrays of floats are taken as exact."""

    @classmethod
    def constant(cls, Z: AnyArray) -> Self: ...

    @classmethod
    def of_rationals(cls, matrix: AnyArray, error: Array | float = 0.0) -> Self:
        """Enclose every real matrix that is within `error` of `matrix`, entry by entry."""

    @classmethod
    def line(cls, start: Fraction, end: Fraction, Z: AnyArray) -> Self:
        """Return ``x Z``, where x runs evenly from `start` to `end`."""

    @classmethod
    def turn(cls, start: Fraction, end: Fraction, Z: AnyArray) -> Self:
        """Return ``exp(-jx) Z``, likewise."""

    def part(self, rows: AnyArray, columns: AnyArray) -> Self: ...
    @property
    def H(self) -> Self: ...
    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __matmul__(self, other: Self, /) -> Self: ...

    def solve(self, other: Self, /) -> Self | None:
        """Return ``self⁻¹ other``, unless this matrix may be singular somewhere."""

    def middle(self) -> ComplexArray:
        """Return about the value at t = 0, as a hint."""

    def is_positive(self) -> bool:
        """Prove the Hermitian part positive definite throughout."""


Matrix = TypeVar("Matrix", bound=OnBand)
# A stretch of a band, as shares of the whole.
Piece = tuple[Fraction, Fraction]


def fits(lft: LFT, cell: Cell) -> bool:
    """Tell whether `cell` has the shapes and symmetries that the theorem needs."""
    (low, high), ranges, discs = patch = cell.patch
    if (len(ranges), len(discs)) != (len(lft.center), len(lft.delays)):
        return False
    return (
        (0 <= low <= high < math.inf or 0 < low < high)
        and all(-math.inf < start <= end < math.inf for start, end in ranges)
        and all(lft.allows_arc(x, patch) for x in lft.delays if lft.is_arc(x, patch))
        and len(cell.scalings) == len(lft.channels)
        and all(
            X.shape == (2, channel.copies, channel.copies)
            and np.isfinite(X).all()
            and (lft.is_real(channel, patch) or (X == _adjoint(X)).all())
            for channel, X in zip(lft.channels, cell.scalings, strict=True)
        )
    )


def doubt_in_cell(lft: LFT, cell: Cell, exact: bool = False) -> float | None:
    """Return ``None`` if the condition holds, or else a frequency; NaN if `cell` is malformed."""
    if not fits(lft, cell):
        return math.nan
    try:
        # An overflow leaves an infinity or a NaN, which the final test rejects.
        with np.errstate(all="ignore"), ball_precision(BITS) if exact else nullcontext():
            share = (
                _doubt_on_band(ComplexBalls, lft, cell)
                if exact
                else _doubt_on_band(ComplexEnclosure, lft, cell)
            )
    except (OverflowError, UndefinedError):
        share = 0.5
    return None if share is None else float(cell.patch.frequencies(np.array(share)))


def _doubt_on_band(kind: type[Matrix], lft: LFT, cell: Cell) -> float | None:
    """Halve the band until each piece passes, or one fails at its very middle."""
    X = _scalings_of(lft, cell)
    # Whatever these round to is D and jG. Kept apart, a large G cannot swamp D in its rounding.
    hermitian, skew = X / 2 + _adjoint(X) / 2, X / 2 - _adjoint(X) / 2
    for share in 0, 1:
        if not kind.constant(hermitian[share]).is_positive():
            return share
    if (centered := _centered(kind, lft, cell.patch)) is None:
        return 0.5
    loop = _Loop(lft, cell.patch, centered)
    pending = [(Fraction(0), Fraction(1))]
    for _ in range(_MOST_PIECES):
        start, end = pending.pop()
        middle = (start + end) / 2
        if (M := loop.response((start, end))) is None:
            is_proved = False
        else:
            D, jG = (
                kind.line(1 - start, 1 - end, first) + kind.line(start, end, last)
                for first, last in (hermitian, skew)
            )
            if (hint := _congruence(M.middle(), D.middle(), jG.middle())) is None:
                return float(middle)
            W = kind.constant(hint)
            MW = M @ W
            is_proved = (W.H @ (D @ W) + MW.H @ (jG @ (W + W) - D @ MW)).is_positive()
        if not is_proved:
            if end - start < _NARROWEST:
                break
            pending += [(middle, end), (start, middle)]
        if not pending:
            return None
    return float(middle)


def _scalings_of(lft: LFT, cell: Cell) -> ComplexArray:
    """Return X at both ends. It mixes the copies of a channel, and so commutes with the channel."""
    X = np.zeros((2, lft.size, lft.size), dtype=complex)
    for channel, scaling in zip(lft.channels, cell.scalings, strict=True):
        for k in range(channel.size):
            rows = slice(channel.rows.start + k, channel.rows.stop, channel.size)
            X[:, rows, rows] = scaling
    return X


def _adjoint(stack: ComplexArray) -> ComplexArray:
    return stack.conj().swapaxes(-1, -2)


def _congruence(M: ComplexArray, D: ComplexArray, jG: ComplexArray) -> ComplexArray | None:
    """Guess the W that turns the condition into I here, unless it seems to fail."""
    unit, F = np.eye(len(M)), D + _adjoint(M) @ (2 * jG - D @ M)
    try:
        factor = np.linalg.cholesky(F + _adjoint(F))
    except np.linalg.LinAlgError:
        return None
    W = _adjoint(scipy.linalg.solve_triangular(factor, unit, lower=True, check_finite=False))
    return W if np.isfinite(W).all() else None


def _centered(kind: type[Matrix], lft: LFT, patch: Patch) -> Matrix | None:
    """Close each real channel at the middle of its range."""
    offsets = np.zeros(len(lft.exact), dtype=object)
    for channel in lft.channels:
        if channel.kind == "real":
            middle = center_and_radius(patch.ranges[k := channel.variable])[0]
            offsets[lft.states :][channel.rows] = rational(middle) - rational(lft.center[k])
    N = kind.of_rationals(lft.exact, lft.error)
    loops, every = np.flatnonzero(offsets), np.arange(len(offsets))
    if not len(loops):
        return N
    gains = kind.of_rationals(np.diag(offsets[loops]))
    difference = kind.constant(np.eye(len(loops))) - N.part(loops, loops) @ gains
    z = difference.solve(N.part(loops, every))
    return None if z is None else N + N.part(every, loops) @ (gains @ z)


def _along(piece: Piece, first: float | Fraction, last: float | Fraction) -> Piece:
    """Return the values at the ends of `piece` of what runs evenly from `first` to `last`."""
    start, end = (Fraction(first) * (1 - t) + Fraction(last) * t for t in piece)
    return start, end


class _Loop(Generic[Matrix]):
    """The loop as its channels see it on `patch`: from v to u, where ``v = δ u`` and ``|δ| <= 1``.

    A delay that is an arc has ``w = exp(-jφ) (z - v)`` for its middle angle φ, and
    ``u = j tan(h/2) (2z - v)`` for its reach h. Any other channel has ``w = v``, and u is z
    times its radius. The states and the arcs are the `inner` signals, which are solved for.
    """

    def __init__(self, lft: LFT, patch: Patch, N: Matrix) -> None:
        self.kind, self.band, self.discrete = type(N), patch.band, lft.claim.discrete
        n, outer = lft.states, np.arange(lft.states, len(lft.exact))
        radii, is_arc = np.ones(lft.size), np.zeros(lft.size, dtype=bool)
        self.arcs: list[tuple[AnyArray, Arc]] = []
        for channel in lft.channels:
            if lft.is_arc(channel, patch):
                self.arcs.append((outer[channel.rows], arc := lft.arc(channel, patch)))
                is_arc[channel.rows], radii[channel.rows] = True, any(arc.reach)
            elif channel.kind != "delay":
                radii[channel.rows] = lft.radius(channel, patch)
        self.inner = np.concatenate([np.arange(n), outer[is_arc]])
        self.is_state, self.outer = np.diag(self.inner < n), outer
        self.radii = self.kind.constant(np.diag(radii * ~is_arc))
        # A channel of no radius has v = 0, so its column may be zero too.
        arc_inputs, inputs = np.diag(is_arc & (radii > 0)), np.diag(~is_arc & (radii > 0))
        self.arc_inputs = self.kind.constant(arc_inputs)
        self.direct = N.part(outer, outer) @ self.kind.constant(inputs)
        if len(self.inner):
            self.feedback, self.output = N.part(self.inner, self.inner), N.part(outer, self.inner)
            own = np.vstack([np.zeros((n, lft.size)), arc_inputs[is_arc]])
            driven = N.part(self.inner, outer) @ self.kind.constant(inputs)
            self.drive = driven - self.kind.constant(own)

    def response(self, piece: Piece) -> Matrix | None:
        """Enclose M on `piece`, unless it may have a pole there."""
        if (z := self._outputs(piece)) is None:
            return None
        M = self.radii @ z
        for rows, arc in self.arcs:
            if any(arc.reach):
                if (tangent := self._tangent(*_along(piece, *arc.reach), len(rows))) is None:
                    return None
                picker = self.kind.constant(np.eye(len(self.outer))[np.isin(self.outer, rows)])
                M = M + picker.H @ (tangent @ (picker @ (z + z - self.arc_inputs)))
        return M

    def _outputs(self, piece: Piece) -> Matrix | None:
        """Solve ``left inner = right (feedback inner + drive v)``, and return z."""
        if not len(self.inner):
            return self.direct
        kind, (low, high) = self.kind, self.band
        # The frequency is top / bottom, and both are affine.
        top = _along(piece, low, low if high == math.inf else high)
        bottom = _along(piece, 1, 0 if high == math.inf else 1)
        left, right = kind.line(*top, 1j * self.is_state), kind.line(*bottom, self.is_state)
        if self.discrete:
            left, right = right + left, right - left
        for rows, arc in self.arcs:
            places = np.diag(np.isin(self.inner, rows))
            left = left + kind.constant(places)
            right = right + kind.turn(*_along(piece, *arc.middle), places)
        inner = (left - right @ self.feedback).solve(right @ self.drive)
        return None if inner is None else self.output @ inner + self.direct

    def _tangent(self, start: Fraction, end: Fraction, size: int) -> Matrix | None:
        """Return ``j tan(x/2) I``, which is ``(1 - exp(-jx)) / (1 + exp(-jx))``."""
        unit, turn = self.kind.constant(np.eye(size)), self.kind.turn(start, end, np.eye(size))
        return (unit + turn).solve(unit - turn)
