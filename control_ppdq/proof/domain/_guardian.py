"""The stability domain in exact arithmetic.

A pole reaches the boundary only where a guardian polynomial in ρ vanishes, and wherever it
vanishes the system is not stable (Saydy, Tits and Abed, Math. Control Signals Systems 3, 1990).
So the domain is a union of the gaps between its real roots. Their ends are the nearest floats to
those roots, so what is said of an open range holds at every float inside it.
"""

from __future__ import annotations

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from flint import fmpq, fmpq_mpoly_ctx, fmpz_mat

from ...core._box import intersection
from ...core._budget import CALL, spend
from ...core._shapes import Shape
from ...core._types import Interval
from ...core._work import in_time
from ..algebra._characteristic import Coefficients, factors_in_s
from ..algebra._guardians import guardian_bits, guardian_roots, is_hurwitz_at
from ..algebra._real_roots import inner_point
from ..arithmetic._exact import hurwitz_form, interpolate_at_integers, rational
from ._rational_matrix import RationalMatrix

# The most operations for a characteristic polynomial, whose factoring cannot be interrupted.
MOST_OPERATIONS = 1e10
# The most bits of a guardian. Forming it and isolating its roots then takes tens of seconds.
MOST_BITS = 50_000_000
# With this share of both limits, the exact route is quicker than a sweep in modal states.
QUICK_SHARE = 0.03
# The characteristic polynomial takes about this many operations for each point, bit and state⁴.
_OPERATIONS_PER_BIT = 0.1


class Factor(NamedTuple):
    """A factor's Hurwitz `form`, with a bound on the degree of its guardian, and its size."""

    form: Coefficients
    degree: int
    bits: int


class Sides(NamedTuple):
    """Open ranges that are stable, and closed ones that are not."""

    stable: tuple[Interval, ...]
    unstable: tuple[Interval, ...]


def guardian_weight(shape: Shape, order: int) -> int:
    """Return the degree of the guardians in the entries of a matrix of this `order`."""
    order *= len(shape.rotations)
    return max(math.comb(order, 2) * (2 if shape.is_bounded else 1), order)


class Guardians:
    """The guardians of each factor of the characteristic polynomial, for one shape."""

    def __init__(self, A: RationalMatrix, shape: Shape) -> None:
        self.A, self.shape = A, shape

    @property
    def operations(self) -> float:
        """The cost of the `factors`."""
        n, degree = self.A.order, self.A.rounded.degree
        bits = self.A.bits() + degree * (n * degree).bit_length()
        return _OPERATIONS_PER_BIT * (n * degree + 1) * n**4 * bits

    @cached_property
    def factors(self) -> list[Factor]:
        """The irreducible factors, cheapest first. A pole fixed on the boundary has its own."""
        spend(CALL + self.operations)
        shape, degree = self.shape, self.A.rounded.degree
        if not self.A.is_polynomial:
            # A factor's leading coefficient divides the denominator to the power of its order.
            degree *= 2 * self.A.order
        factors = []
        for p in in_time(_characteristic_factors(self.A)):
            form, most = hurwitz_form(p, shape.form), degree * guardian_weight(shape, len(p) - 1)
            factors.append(Factor(form, most, guardian_bits(form, most)))
        return sorted(factors, key=lambda factor: factor.bits)

    def sides(self, ranges: list[Interval], count: int) -> Sides:
        """Divide `ranges` by the first `count` factors. Only all of them can show stability."""
        factors, inside = self.factors[:count], ranges
        for factor in factors:
            inside = _hurwitz_ranges(factor, inside)
        unstable = []
        for low, high in ranges:
            ends = [end for pair in intersection(inside, [(low, high)]) for end in pair]
            rest = zip([low, *ends[1::2]], [*ends[::2], high], strict=True)
            # A point between two stable ranges is a root. An end of the range may not be.
            unstable += [(a, b) for a, b in rest if a < b or low < a < high]
            for end in (low, high):
                if math.isfinite(end) and end in ends and not _is_stable_at(factors, rational(end)):
                    unstable.append((end, end))
        is_complete = len(factors) == len(self.factors)
        return Sides(tuple(inside) if is_complete else (), tuple(unstable))

    def quickly_refute(self, interval: Interval) -> bool:
        """Tell whether the factors that cost little show that some of `interval` is not stable."""
        if self.operations > QUICK_SHARE * MOST_OPERATIONS:
            return False
        count = sum(factor.bits <= QUICK_SHARE * MOST_BITS for factor in self.factors)
        return bool(self.sides([interval], count).unstable)


def _characteristic_factors(matrix: RationalMatrix) -> list[Coefficients]:
    """Factor a multiple of ``det(sI - A(ρ))``, which is interpolated from values at integers."""
    A, n = matrix.numerator, matrix.order
    count = n * matrix.rounded.degree + 1
    start, rows = -(count // 2), []
    for rho in in_time(range(start, start + count)):
        value = fmpz_mat(n, n)
        for term in reversed(A.terms):
            value = value * rho + term
        rows.append(value.charpoly().coeffs())
    # The poles of the integer numerator are those of A times this.
    scale = matrix.denominator * A.denominator
    terms: dict[tuple[int, int], fmpq] = {}
    for k, values in in_time(enumerate(zip(*rows, strict=True))):
        coefficient = interpolate_at_integers(list(map(fmpq, values)), start) * scale**k
        terms |= {(k, j): c for j, c in enumerate(coefficient.coeffs()) if c}
    determinant = fmpq_mpoly_ctx.get(("y", 2), "lex").from_dict(terms)
    return factors_in_s(determinant, fmpq_mpoly_ctx.get(("x", 1), "lex"))


def _hurwitz_ranges(factor: Factor, ranges: list[Interval]) -> list[Interval]:
    """Return the parts of `ranges` on which `factor` is Hurwitz."""
    if not ranges or (roots := guardian_roots(factor.form, ranges, factor.degree)) is None:
        return []
    gaps = intersection(ranges, list(pairwise([-math.inf, *sorted(roots), math.inf])))
    return [gap for gap in gaps if _is_stable_at([factor], rational(inner_point(*gap)))]


def _is_stable_at(factors: list[Factor], rho: fmpq) -> bool:
    return all(is_hurwitz_at(factor.form, [rho]) for factor in factors)
