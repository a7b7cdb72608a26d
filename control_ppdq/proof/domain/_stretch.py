"""A state matrix over a range of the parameter, in any coordinates and out to infinity.

A change of coordinates keeps the poles, and can part the slow ones from the rounding errors of
the fast ones. It is carried out in ball arithmetic, so the proof is still about the given numbers.

Instability on a whole range rests on the inertia theorem (Ostrowski and Schneider, J. Math. Anal.
Appl. 4, 1962). Move a shape's boundary outward, to a contour. If the Lyapunov residual of the
contour is definite, for a P of any signs, then no pole is on it, and the number of poles beyond it
is the same throughout the range. With none beyond it, P would be positive definite. So one
direction in which P is negative, at one point, is a witness for the whole range.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Literal, NamedTuple, Protocol

import numpy as np
from flint import arb, arb_mat, fmpq

from ...core._box import Box
from ...core._shapes import Disk, HalfPlane, QuadraticForm, Shape
from ...core._types import AnyArray, Array, Basis, Interval, Matrix
from ...core._work import ball_precision, in_time
from ...errors import ProblemTooLargeError
from ...formula import _graph
from ...formula._matrix import ModelMatrix, from_node
from ...formula._node import Node
from ...formula._polynomial import Polynomial
from ...numerics import _series
from ..arithmetic._enclosure import EPS, Enclosure, exactly
from ..arithmetic._model_enclosure import enclosure_of

_UNIT = (-1.0, 1.0)
# Enough for poles that lie 2¹⁰⁰ apart, in coordinates whose condition is 2⁵⁰.
BALL_BITS = 256
# Larger entries are scaled down, since the checker forms products of them.
_LARGEST_BITS = 300


@dataclass(frozen=True)
class Stretch:
    """Encloses matrices that are similar to A(ρ), as ρ runs over a range.

    Where those are huge or unbounded, they are times a positive factor of at most `shrink`.
    """

    A: Enclosure
    shrink: float | None = None

    def blurred(self, roundings: int) -> Stretch:
        """Return a looser enclosure, as if each entry had been rounded that many more times."""
        A = self.A
        return Stretch(Enclosure(A.series, A.radius + roundings * EPS * A.size), self.shrink)

    def outer(self, shape: Shape) -> Shape:
        """Return a shape that holds `shape`, however far it has shrunk."""
        if self.shrink is None:
            return shape
        if shape.is_bounded:
            return Disk(0.0, _up(_up(max(map(abs, shape.real_span))) * self.shrink))
        edge = shape.real_span[1]
        if edge == 0:
            return shape
        return HalfPlane(_up(edge * self.shrink) if edge > 0 else 0.0)

    def inner(self, shape: Shape) -> Shape | None:
        """Return a shape that lies in `shape`, however far it has shrunk, if there is one."""
        if self.shrink is None:
            return shape
        if shape.is_bounded:
            return None
        edge = shape.real_span[1]
        if edge == 0:
            return shape
        return HalfPlane(-_up(-edge * self.shrink) if edge < 0 else 0.0)


def _up(value: float) -> float:
    return math.nextafter(value, math.inf)


def turned(A: Matrix, form: QuadraticForm) -> Matrix:
    """Return a real matrix whose poles are in the upright shape when those of `A` are in `form`.

    For a sector, they are the poles of `A` times ``sine ± j damping``.
    """
    sine, damping = float(form.b_real), float(form.b_imag)
    return A.block([[sine * A, -damping * A], [damping * A, sine * A]]) if damping else A


def symmetric(P: Array) -> Enclosure:
    """Return a symmetric Chebyshev series, taken as exact."""
    return exactly(P + P.swapaxes(1, 2))


def stays_stable(stretch: Stretch, shape: Shape, P: Array) -> bool:
    """Tell whether the Chebyshev series `P` proves all poles inside `shape` throughout.

    For a sector, `P` belongs to the `turned` matrix.
    """
    if (inner := stretch.inner(shape)) is None:
        return False
    with np.errstate(all="ignore"):
        A, X = turned(stretch.A, inner.form), symmetric(P)
        return all(M.find_doubt() is None for M in (X.at_center(), inner.upright.residual(A, X)))


def stays_unstable(stretch: Stretch, shape: Shape, widening: Array, P: Array) -> bool:
    """Tell whether some pole is proved to lie outside `shape`, throughout `stretch`.

    `P` and the scalar `widening` are Chebyshev series. The contour is where the shape's quadratic
    form equals `widening`. For a sector, `P` and the contour belong to the `turned` matrix.
    """
    outer = stretch.outer(shape)
    with np.errstate(all="ignore"):
        A, X = turned(stretch.A, outer.form.rounded_outward()), symmetric(P)
        residual = outer.upright.residual(A, X)
        if widening.any():
            w = widening[:, None, None]
            if exactly(w).find_doubt() is not None:
                return False
            residual = residual + exactly(w * np.eye(len(X.size))) @ X
        return has_negative_direction(X) and residual.find_doubt() is None


def has_negative_direction(P: Enclosure) -> bool:
    """Tell whether ``xᵀPx < 0`` is proved for some x at the middle of the range."""
    center = P.at_center()
    if (guess := negative_direction(center.series[0])) is None:
        return False
    x = exactly(guess)
    return (-(x.T @ center @ x)).find_doubt() is None


def negative_direction(P: Array) -> Array | None:
    """Guess a column x with ``xᵀPx < 0``, as a series of one term."""
    # A computed eigenvector, in units that give the diagonal like entries.
    sizes = np.sqrt(np.abs(P.diagonal()))
    sizes[sizes == 0] = 1
    scaled = P / np.outer(sizes, sizes)
    if not np.isfinite(scaled).all():
        return None
    return np.asarray(np.linalg.eigh(scaled)[1][:, 0] / sizes)[None, :, None]


class Source(NamedTuple):
    """How a stretch is enclosed: as a "formula", or from the exact matrix in "floats" or "balls".

    In balls, each of `changes` is the T of one change of state, ``x = T z``.
    """

    kind: Literal["formula", "floats", "balls"]
    changes: tuple[Array, ...] = ()


class Coordinates(Protocol):
    """The state matrix in one set of coordinates."""

    source: Source

    def over(self, interval: Interval) -> Stretch: ...


class FormulaCoordinates:
    """Any formula in the user's own states, on ranges that hold no knot of a table."""

    source = Source("formula")

    def __init__(self, A: ModelMatrix) -> None:
        self.A = A

    def over(self, interval: Interval) -> Stretch:
        """Raise `UndefinedError` if the range is not shown to have a value throughout."""
        if math.isfinite(interval[1] - interval[0]):
            stretch = Stretch(enclosure_of(self.A, Box.of(interval)))
        elif all(map(math.isfinite, interval)) or not (powers := powers_of(self.A)):
            raise OverflowError
        else:
            sign, reach, shrink = _half_line(interval, len(powers) - 1)
            u = _graph.parameter("u")
            terms = [_graph.negative(X) if sign**k < 0 else X for k, X in enumerate(powers)]
            reversal = reduce(lambda total, X: _graph.add(_graph.multiply(u, total), X), terms)
            stretch = Stretch(enclosure_of(from_node(reversal), Box.of((0.0, reach))), shrink)
        if not stretch.A.size.max() < 2.0**_LARGEST_BITS:
            raise OverflowError
        return stretch


def powers_of(A: ModelMatrix) -> list[Node]:
    """Return the formulas that multiply the powers of ρ, or none if `A` is no polynomial.

    They need not be rational: a gain around a held plant multiplies exponentials.
    """
    with suppress(ValueError, ProblemTooLargeError):
        return _graph.coefficients_in(A.node, min(A.node.names, default=""))
    return []


def _half_line(interval: Interval, degree: int) -> tuple[int, float, float]:
    """With ``ρ = sign / u``, return the sign, and bounds on u and on its power `degree`."""
    low, high = interval
    sign, start = (1, low) if math.isfinite(low) else (-1, -high)
    if not 0 < start < math.inf:
        raise ValueError(f"The half-line {interval} holds zero.")
    reach = _up(1 / start)
    return sign, reach, _up(float(Fraction(reach) ** degree))


class PolynomialCoordinates(ABC):
    """A matrix polynomial in one set of coordinates."""

    source = Source("floats")

    def __init__(self, A: Polynomial) -> None:
        self.A = A

    def over(self, interval: Interval) -> Stretch:
        """Enclose the matrix on a closed range, or on a half-line that does not hold zero."""
        low, high = interval
        with np.errstate(all="ignore"):
            if math.isfinite(low) and math.isfinite(high):
                return self.between(interval)
            sign, reach, shrink = _half_line(interval, self.A.degree)
            return Stretch(self.reversed(sign, reach), shrink)

    @abstractmethod
    def between(self, interval: Interval) -> Stretch:
        """Enclose the matrix on a closed range."""

    @abstractmethod
    def reversed(self, sign: int, reach: float) -> Enclosure:
        """Enclose ``u^d A(sign / u)`` for u from 0 to `reach`."""


class GivenCoordinates(PolynomialCoordinates):
    """The user's own states."""

    def between(self, interval: Interval) -> Stretch:
        with suppress(OverflowError):
            if (A := Enclosure.of(self.A, interval)).size.max() < 2.0**_LARGEST_BITS:
                return Stretch(A)
        return ChangedCoordinates(self.A).between(interval)

    def reversed(self, sign: int, reach: float) -> Enclosure:
        if (self.A.basis, self.A.domain) != ("power", _UNIT):
            # The coefficients of the powers of ρ are not floats.
            return ChangedCoordinates(self.A).reversed(sign, reach)
        signs = sign ** np.arange(self.A.degree + 1)[:, None, None]
        return Enclosure.of(Polynomial((signs * self.A.coefficients)[::-1]), (0.0, reach))


class ChangedCoordinates(PolynomialCoordinates):
    """``T⁻¹ A(ρ) T`` for a constant T, with each coefficient held in balls."""

    def __init__(
        self, A: Polynomial, terms: list[arb_mat] | None = None, changes: tuple[Array, ...] = ()
    ) -> None:
        super().__init__(A)
        self.source = Source("balls", changes)
        self._terms = terms or [arb_mat(term.tolist()) for term in A.coefficients]

    def changed_by(self, T: Array) -> ChangedCoordinates:
        """Return the coordinates z with ``x = T z``. A singular `T` raises ZeroDivisionError."""
        with ball_precision(BALL_BITS):
            forward = arb_mat(T.tolist())
            back = forward.inv()
            terms = [back * (term * forward) for term in in_time(self._terms)]
        return ChangedCoordinates(self.A, terms, (*self.source.changes, T))

    def between(self, interval: Interval) -> Stretch:
        A = self.A
        weights = _weights(A.degree, A.basis, A.domain, "chebyshev", interval)
        sizes = np.frexp(np.abs(A.coefficients).max(axis=(1, 2)))[1]
        bits = max(
            int(size) + max(w.p.bit_length() - w.q.bit_length() for w in column)
            for size, column, term in zip(sizes, weights.T, A.coefficients, strict=True)
            if term.any()
        )
        if bits < _LARGEST_BITS:
            return Stretch(_combined(self._terms, weights))
        return Stretch(_combined(self._terms, weights / 2**bits), _up(math.ldexp(1, -bits)))

    def reversed(self, sign: int, reach: float) -> Enclosure:
        A = self.A
        powers = _weights(A.degree, A.basis, A.domain, "power", (-float(sign), float(sign)))
        return _combined(
            self._terms,
            _weights(A.degree, "power", _UNIT, "chebyshev", (0.0, reach)) @ powers[::-1],
        )


def rounded_series(powers: list[arb_mat], interval: Interval) -> Enclosure:
    """Enclose the polynomial with these coefficients of the powers of ρ."""
    return _combined(powers, _weights(len(powers) - 1, "power", _UNIT, "chebyshev", interval))


def _combined(terms: list[arb_mat], weights: AnyArray) -> Enclosure:
    """Round the combinations of `terms` to a series of floats, and keep all that is lost."""
    entries = []
    with ball_precision(BALL_BITS):
        # Rows of zeros come last: a single point has no terms but the first.
        for row in in_time(filter(any, weights)):
            parts = [term * arb(w) for term, w in zip(terms, row, strict=True) if w]
            entries.append(sum(parts[1:], parts[0]).entries())
    shape = (len(entries), terms[0].nrows(), terms[0].ncols())
    centers = np.array([[float(x) for x in row] for row in entries]).reshape(shape)
    radii = np.array([[float(x.rad()) for x in row] for row in entries]).reshape(shape)
    return Enclosure(centers, (radii + EPS * np.abs(centers)).sum(axis=0))


def _weights(
    degree: int, source: Basis, domain: Interval, target: Basis, interval: Interval
) -> AnyArray:
    """Return the rational matrix from one basis on `domain` to another on `interval`."""
    mapping = _series.affine_map(domain, interval)
    weights: AnyArray = np.frompyfunc(fmpq, 2, 1)(
        *_series.exact_conversion(degree, source, target, mapping)
    )
    return weights
