"""A state matrix as a matrix polynomial over a scalar denominator, both exact.

Where the denominator q is positive, the poles of the numerator are those of A times q. So a proof
for a cone, such as the left half-plane, needs no division, and can reach a pole of the model.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.linalg
from flint import arb_mat, fmpq, fmpq_mat, fmpq_poly

from ...core._shapes import HalfPlane, Shape
from ...core._types import AnyArray, Array, Interval
from ...core._work import ball_precision, in_time
from ...formula._node import Node
from ...formula._polynomial import Polynomial
from ...numerics import _series
from ..algebra._exact_formula import NotRational, ball_value
from ..algebra._real_roots import univariate
from ..arithmetic._enclosure import EPS, Enclosure, enclosed_solution, exactly
from ..arithmetic._exact import ExactMatrix, rational, rationals
from ._stretch import (
    BALL_BITS,
    ChangedCoordinates,
    Coordinates,
    GivenCoordinates,
    PolynomialCoordinates,
    Source,
    Stretch,
    has_negative_direction,
    rounded_series,
    symmetric,
)

# Coefficients within this many bits of one round with a relative error, far from underflow.
_RANGE_BITS = 900
# Entries with many different denominators have a common one of no use.
_MOST_DEGREE = 200
# An entry whose terms cancel by this factor is enclosed again, in balls.
_SEVERE_CANCELLATION = 2.0**16
# A reciprocal of this degree is accurate to rounding while the denominator changes by a half.
_RECIPROCAL_DEGREE = 16


class RationalMatrix:
    """A polynomial whose stored coefficients are exact, and the base of those that are not.

    `rounded` holds the numerator in floats, with the denominator as one more diagonal entry if
    it is not 1.
    """

    denominator = fmpq_poly([1])

    def __init__(self, rounded: Polynomial) -> None:
        self.rounded, self.order = rounded, rounded.shape[0]

    @property
    def is_polynomial(self) -> bool:
        return bool(self.denominator.is_one())

    @cached_property
    def numerator(self) -> ExactMatrix:
        """The numerator in powers of ρ."""
        return ExactMatrix.of(self.rounded, (0.0, 1.0))

    def bits(self) -> int:
        """Return the length of the numerator's entries as integers."""
        A, mantissa = self.rounded, np.finfo(float).nmant + 1
        exponents = np.frexp(A.coefficients[A.coefficients != 0])[1]
        bits = mantissa + int(np.ptp(exponents)) if exponents.size else 0
        return bits if A.domain == (-1, 1) else bits + mantissa * A.degree

    def in_floats(self) -> Coordinates:
        return GivenCoordinates(self.rounded)

    def in_balls(self) -> ChangedCoordinates | Quotient:
        return ChangedCoordinates(self.rounded)


class RationalFormula(RationalMatrix):
    """The `Ratio` entries of a formula, on a range that holds `inside` and no pole.

    If `divides`, enclosures are of A itself wherever the denominator is clear of zero.
    """

    def __init__(self, entries: AnyArray, inside: fmpq, divides: bool) -> None:
        self.order, self._divides = len(entries), divides
        common = entries[0, 0].denominator
        for ratio in entries.flat:
            if not ratio.denominator.is_one():
                common = common * (ratio.denominator / common.gcd(ratio.denominator))
                if common.total_degree() > _MOST_DEGREE:
                    raise NotRational
        if univariate(common)(inside) < 0:
            common = -common
        self.denominator, is_polynomial = univariate(common), common.is_one()
        side = self.order + (not is_polynomial)
        tops = {(self.order, self.order): common} if side > self.order else {}
        for i, row in in_time(enumerate(entries)):
            for j, x in enumerate(row):
                tops[i, j] = (
                    x.numerator if is_polynomial else x.numerator * (common / x.denominator)
                )
        degree = max(0, *(p.total_degree() for p in tops.values()))
        if degree > _MOST_DEGREE:
            raise NotRational
        self._terms = [fmpq_mat(side, side) for _ in range(degree + 1)]
        stack = np.zeros((degree + 1, side, side))
        for (i, j), p in tops.items():
            for (k,), c in zip(p.monoms(), p.coeffs(), strict=True):
                top, bottom = int(c.p), int(c.q)
                if abs(top.bit_length() - bottom.bit_length()) > _RANGE_BITS:
                    raise NotRational
                self._terms[k][i, j], stack[k, i, j] = c, top / bottom
        self.rounded = Polynomial(stack)

    @cached_property
    def numerator(self) -> ExactMatrix:
        n = self.order
        parts = [fmpq_mat([row[:n] for row in M.tolist()[:n]]).numer_denom() for M in self._terms]
        common = parts[0][1]
        for _, denominator in parts:
            common = common.lcm(denominator)
        return ExactMatrix([M * (common // denominator) for M, denominator in parts], common)

    def bits(self) -> int:
        return int(max(x.bit_length() for M in self.numerator.terms for x in M.entries()))

    @cached_property
    def _balls(self) -> ChangedCoordinates:
        with ball_precision(BALL_BITS):
            return ChangedCoordinates(self.rounded, [arb_mat(M) for M in self._terms])

    def in_floats(self) -> Coordinates:
        whole = _Rounded(self)
        return whole if self.is_polynomial else Quotient(whole, self._divides)

    def in_balls(self) -> ChangedCoordinates | Quotient:
        return self._balls if self.is_polynomial else Quotient(self._balls, self._divides)

    def exact_coordinates(self) -> ChangedCoordinates:
        """Return the matrix of which `rounded` is the rounding."""
        return self._balls


class _Rounded(PolynomialCoordinates):
    """The user's own states, from coefficients that have each been rounded once."""

    def __init__(self, matrix: RationalFormula) -> None:
        super().__init__(matrix.rounded)
        self._matrix = matrix

    def between(self, interval: Interval) -> Stretch:
        if (A := _rounded_series(self.A.coefficients, interval)) is not None:
            return Stretch(A)
        return self._matrix.exact_coordinates().between(interval)

    def reversed(self, sign: int, reach: float) -> Enclosure:
        signs = sign ** np.arange(self.A.degree + 1)[:, None, None]
        A = _rounded_series((signs * self.A.coefficients)[::-1], (0.0, reach))
        return self._matrix.exact_coordinates().reversed(sign, reach) if A is None else A


def _rounded_series(powers: Array, interval: Interval) -> Enclosure | None:
    """Enclose every polynomial that rounds to `powers`, unless that is huge or inaccurate."""
    mapping = _series.affine_map((-1.0, 1.0), interval)
    try:
        weights = _series.conversion(len(powers) - 1, "power", "chebyshev", mapping)
    except OverflowError:
        return None
    terms = np.tensordot(np.abs(weights).sum(axis=0), np.abs(powers), 1)
    A = Enclosure.converted([weights], powers, EPS * terms)
    is_accurate = (terms <= _SEVERE_CANCELLATION * A.size).all()
    return A if is_accurate and A.size.max() < 2.0 ** (_RANGE_BITS / 3) else None


class Quotient:
    """The state matrix, from coordinates of ``diag(N, q)`` in which q is positive."""

    def __init__(self, whole: Coordinates, divides: bool) -> None:
        self._whole, self._divides = whole, divides
        kind, changes = whole.source
        self.source = Source(kind, tuple(T[:-1, :-1] for T in changes))

    def changed_by(self, T: Array) -> Quotient:
        assert isinstance(self._whole, ChangedCoordinates)
        return Quotient(self._whole.changed_by(scipy.linalg.block_diag(T, 1.0)), self._divides)

    def over(self, interval: Interval) -> Stretch:
        # Whatever factor the whole has been scaled by is in q too.
        whole = self._whole.over(interval).A
        N = Enclosure(whole.series[:, :-1, :-1], whole.radius[:-1, :-1])
        q = Enclosure(whole.series[:, -1:, -1:], whole.radius[-1:, -1:])
        with np.errstate(all="ignore"):
            if self._divides and (reciprocal := _reciprocal(q)) is not None:
                return Stretch(N.times(reciprocal))
            # The radius of an enclosure is rounded up.
            return Stretch(N, Enclosure(q.series, q.size + q.radius).radius.item())


def _reciprocal(q: Enclosure) -> Enclosure | None:
    degree = _RECIPROCAL_DEGREE if q.series[1:].any() else 0
    values = 1 / _series.node_values(q.series, degree)
    guess = exactly(_series.combine(_series.interpolation(degree), values))
    return enclosed_solution(q, exactly(np.ones((1, 1))), guess, guess)


# Proofs right up to ρ = 0, where integrators sit exactly on the boundary.
#
# Let e be a real point of the boundary, and let the last columns of T span the exact null space of
# ``A(0) - eI``. Then ``T⁻¹A(ρ)T - eI = N(ρ) D`` with a polynomial N and ``D = diag(I, |ρ| I)``. A
# block diagonal P commutes with D, so the Lyapunov residual of ``DP`` is ``D R D``, with an R that
# can be definite at zero too. This is the argument of singular perturbations, with |ρ| as the small
# number.


class Integrators:
    """The `count` independent modes that ``A(0)`` has exactly at the right edge e of `shape`.

    They are those of the numerator, so with a denominator only the left half-plane has any. `A` may
    also be the formulas that multiply the powers of ρ. If those are not rational, the modes are
    the columns of ``A(0) - eI``, or else its rows, that are zero by the way they were written.
    """

    def __init__(self, A: RationalMatrix | list[Node], shape: Shape) -> None:
        self.count, self.shape = 0, shape
        is_quotient = isinstance(A, RationalMatrix) and not A.is_polynomial
        if not A or shape.has_corner or (is_quotient and shape != HalfPlane(0.0)):
            return
        # About the edge e, the shape's form is 2 slope Re(s - e) + c |s - e|².
        self._slope, self._is_curved = shape.unit, shape.is_bounded
        moebius = shape.form.from_left_half_plane
        edge = rational(moebius.p / moebius.u)
        self._terms, self._null_space = (
            _exact_modes(A, edge) if isinstance(A, RationalMatrix) else _written_modes(A, edge)
        )
        self.count = len(self._null_space[0])

    @property
    def at_zero(self) -> Array:
        """The rounding of ``A(0) - eI``."""
        return np.array(arb_mat(self._terms[0]).tolist(), dtype=float)

    def divided(self, complement: Array, end: float) -> Enclosure:
        """Enclose N between zero and `end`; `complement` is the first columns of T."""
        fast = len(complement) - self.count
        tops = [max(map(abs, column)) for column in zip(*self._null_space, strict=True)]
        null_space = np.array(self._null_space, dtype=object) * rational(1) / tops
        with ball_precision(BALL_BITS):
            T = arb_mat(np.hstack([complement, null_space]).tolist())
            back = T.inv()
            terms = np.array([(back * (arb_mat(M) * T)).tolist() for M in in_time(self._terms)])
            # The last columns of the first term are zero, so dividing by |ρ| moves the rest down.
            terms[:-1, :, fast:] = terms[1:, :, fast:] * int(math.copysign(1, end))
            terms[-1, :, fast:] = 0
            N = [arb_mat(term.tolist()) for term in terms]
        return rounded_series(N, (min(end, 0.0), max(end, 0.0)))

    def residual(self, N: Enclosure, P: Enclosure, end: float) -> Enclosure:
        """Return R. For a disk it has a term in D, whose last entries are at most ``|end|``."""
        PN = P @ N
        R = -self._slope * (PN.T + PN)
        if self._is_curved:
            is_slow = np.arange(len(N.size))[::-1] < self.count
            D = Enclosure(np.diag(1.0 - is_slow).astype(float)[None], np.diag(abs(end) * is_slow))
            R = R - N.T @ (D @ PN)
        return R

    def side(self, N: Enclosure, P: Array, end: float) -> bool | None:
        """Tell whether `P` proves stability, or instability, between zero and `end`, or neither.

        Zero itself is not stable, if `count` is positive.
        """
        fast = len(P) - self.count
        X = symmetric(P[None])
        with np.errstate(all="ignore"):
            if X.series[0, fast:, :fast].any() or self.residual(N, X, end).find_doubt() is not None:
                return None
            if X.find_doubt() is None:
                return True
            return False if has_negative_direction(X) else None


# The terms of ``A(ρ) - eI``, and the rows of a basis of the first one's null space.
_Modes = tuple[list[fmpq_mat] | list[arb_mat], list[list[int]]]


def _exact_modes(A: RationalMatrix, edge: fmpq) -> _Modes:
    terms = [fmpq_mat(M) / A.numerator.denominator for M in A.numerator.terms]
    for i in range(A.order):
        terms[0][i, i] -= edge
    vectors, count = terms[0].numer_denom()[0].nullspace()
    return terms, [row[:count] for row in vectors.tolist()]


def _written_modes(powers: list[Node], edge: fmpq) -> _Modes:
    first, unit = powers[0], np.eye(powers[0].shape[0], dtype=int)
    is_zero = first.is_exact & (rationals(np.nan_to_num(first.fixed)) == unit * edge)
    with ball_precision(BALL_BITS):
        terms = [ball_value(X, {}) for X in powers]
        terms[0] = terms[0] - unit * edge
    if is_zero.all(axis=1).sum() > is_zero.all(axis=0).sum():
        # The transpose has the same poles.
        is_zero, terms = is_zero.T, [X.T for X in terms]
    return [arb_mat(X.tolist()) for X in terms], unit[:, is_zero.all(axis=0)].tolist()
