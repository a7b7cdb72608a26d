"""Polynomials in several variables over the rationals: their products, ratios and elimination."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

from flint import fmpq_mpoly

from ...core._budget import CALL, spend
from ...core._work import check_time

# The product of two short terms inside FLINT.
PAIR = 25.0
# A coefficient of this many bits doubles that.
_DOUBLING_BITS = 300
# Below the size at which FLINT changes its method, time grows with this power of the bits.
_BITS_EXPONENT = 1.6
# Reading a term's coefficient from Python takes as long as this many products of terms.
_PAIRS_PER_READING = 60
# Beyond this many terms in one polynomial, a greatest common divisor takes seconds.
_MOST_TERMS = 20_000
# So it does beyond this degree.
_MOST_DEGREE = 2048
# A product may be longer, since much of it may cancel.
_MOST_UNCANCELLED = 4 * _MOST_TERMS
# A product cannot be interrupted. This many products of 64-bit words take about a second.
_MOST_WORD_PRODUCTS = 2e9
# A pair of terms costs as much as if its numbers were longer by this many bits.
_BITS_PER_TERM = 600

Element = TypeVar("Element")
Product = Callable[[fmpq_mpoly, fmpq_mpoly], fmpq_mpoly]


class NotRational(Exception):
    """The formula holds an elementary function, or its exact form is too large to hold."""


def height(polynomial: fmpq_mpoly) -> int:
    """Return the bits of the longest coefficient."""
    return max((int(c.height_bits()) for c in polynomial.coeffs()), default=0)


def product(a: fmpq_mpoly, b: fmpq_mpoly) -> fmpq_mpoly:
    """Return ``a * b``, having paid for it."""
    if a.is_zero() or b.is_zero():
        return a * b
    bits = (a.leading_coefficient().height_bits() + b.leading_coefficient().height_bits()) / 2
    if len(a) * len(b) > _PAIRS_PER_READING * (len(a) + len(b)):
        bits = (height(a) + height(b)) / 2
    pairs = len(a) * len(b) * (1 + (bits / _DOUBLING_BITS) ** _BITS_EXPONENT)
    spend(CALL + pairs * PAIR)
    return a * b


def short_product(
    a: fmpq_mpoly,
    b: fmpq_mpoly,
    times: Product = product,
) -> fmpq_mpoly:
    """Return ``times(a, b)``, unless that one step would take seconds, as in nested powers."""
    if a.is_one() or b.is_one():
        return b if a.is_one() else a
    words = (len(p) * (height(p) + _BITS_PER_TERM) / 64 for p in (a, b))
    if math.prod(words) > _MOST_WORD_PRODUCTS or len(result := times(a, b)) > _MOST_UNCANCELLED:
        raise NotRational
    return result


def reduced_row(
    row: Sequence[Element],
    top: Sequence[Element],
    k: int,
    previous: Element | int,
    times: Product = product,
) -> list[Element]:
    """Clear entry `k` of `row` by the pivot's row `top`, and leave that entry out.

    This is one step of elimination without fractions (Bareiss, Math. Comp. 22, 1968). If `previous`
    is the pivot of the step before, or 1 in the first, each entry is a minor and the division is
    exact. Entries are integers or polynomials, or arrays of them.
    """
    pairs = (pair for j, pair in enumerate(zip(row, top, strict=True)) if j != k)
    return [(times(top[k], x) - times(row[k], y)) // previous for x, y in pairs]


def eliminate(
    rows: list[list[Element]],
    k: int,
    previous: Element | int,
    times: Product = product,
) -> Element:
    """Remove row and column `k` by `reduced_row`, and return their pivot, which is a minor."""
    top = rows.pop(k)
    for row in rows:
        row[:] = reduced_row(row, top, k, previous, times)
    return top[k]


def _times(a: fmpq_mpoly, b: fmpq_mpoly) -> fmpq_mpoly:
    """Multiply for a `Ratio`, whose user pays for a whole matrix of them at once."""
    check_time()
    return short_product(a, b, fmpq_mpoly.__mul__)


class Ratio:
    """A ratio of two polynomials over the rationals, in lowest terms."""

    __slots__ = ("denominator", "numerator")

    def __init__(self, numerator: fmpq_mpoly, denominator: fmpq_mpoly) -> None:
        if not denominator.is_one():
            check_time()
            common = numerator.gcd(denominator)
            common *= denominator.leading_coefficient() / common.leading_coefficient()
            numerator, denominator = numerator / common, denominator / common
        if any(
            len(p) > _MOST_TERMS or p.total_degree() > _MOST_DEGREE
            for p in (numerator, denominator)
        ):
            raise NotRational
        self.numerator, self.denominator = numerator, denominator

    def __add__(self, other: Ratio) -> Ratio:
        if self.denominator == other.denominator:
            return Ratio(self.numerator + other.numerator, self.denominator)
        top = _times(self.numerator, other.denominator) + _times(other.numerator, self.denominator)
        return Ratio(top, _times(self.denominator, other.denominator))

    def __neg__(self) -> Ratio:
        return Ratio(-self.numerator, self.denominator)

    def __sub__(self, other: Ratio) -> Ratio:
        return self + -other

    def __mul__(self, other: Ratio) -> Ratio:
        return Ratio(
            _times(self.numerator, other.numerator), _times(self.denominator, other.denominator)
        )

    def __truediv__(self, other: Ratio) -> Ratio:
        return Ratio(
            _times(self.numerator, other.denominator), _times(self.denominator, other.numerator)
        )

    def __eq__(self, number: object) -> bool:
        return bool(self.denominator.is_one() and self.numerator == number)
