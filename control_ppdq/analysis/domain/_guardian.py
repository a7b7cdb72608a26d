"""The stability domain in exact arithmetic.

A pole reaches the boundary only where a guardian polynomial in ρ vanishes, and wherever it
vanishes the system is not stable (Saydy, Tits and Abed, Math. Control Signals Systems 3, 1990).
So the domain is a union of the gaps between its real roots.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

from flint import fmpq, fmpq_mpoly_ctx, fmpq_poly, fmpz, fmpz_mat, fmpz_poly

from ...core._shapes import Shape
from ...core._types import Interval
from ...core._work import in_time
from ...numerics._intervals import intersection
from ...proof.algebra._real_roots import inner_point, real_roots
from ...proof.arithmetic._exact import hurwitz_form, interpolate_at_integers
from ...proof.domain._rational_matrix import RationalMatrix
from ...proof.witness._algebraic import RealRoot
from ._known_ranges import KnownRanges

# Degree times bits of the guardian. Up to here the exact route takes well under a second.
_AFFORDABLE = 1_500_000
# That measure misses the cost of factoring and of isolating roots, which these limits bound.
MOST_STATES, _MOST_DEGREE = 12, 200
# The same measure for a last resort, which may take some ten seconds.
_TOLERABLE = 50_000_000
# Points times states⁴ times bits of the characteristic polynomial, for about as long.
_TOLERABLE_CHARACTERISTIC = 1e11

# A polynomial in s, as its coefficients from the lowest power up; each is a polynomial in ρ.
_Bivariate = list[fmpz_poly]


def is_affordable(route: "ExactRoute") -> bool:
    """Tell whether the exact route is quick enough to be the first choice."""
    A = route.A
    weight = _weight(route.shape, A.order)
    degree = A.rounded.degree * weight
    is_small = A.order <= MOST_STATES and degree <= _MOST_DEGREE
    return is_small and (degree + 1) * weight * A.bits() <= _AFFORDABLE


def _weight(shape: Shape, n: int) -> int:
    """Return the degree of the guardian's factors in the entries of A."""
    n *= len(shape.rotations)
    return max(math.comb(n, 2) * (2 if shape.is_bounded else 1), n)


class ExactRoute:
    """Settles gaps exactly, with a guardian for each factor of the characteristic polynomial."""

    def __init__(self, A: RationalMatrix, shape: Shape, known: KnownRanges) -> None:
        self.A, self.shape, self.known = A, shape, known

    @cached_property
    def _forms(self) -> list[tuple[_Bivariate, int]]:
        """Each factor's Hurwitz form, with a bound on the degree of its guardian."""
        shape, degree = self.shape, self.A.rounded.degree
        if not self.A.is_polynomial:
            # A factor's leading coefficient divides the denominator to the power of its order.
            degree *= 2 * self.A.order
        factors = sorted((p for p in _factors(_characteristic(self.A)) if len(p) > 1), key=len)
        return [(_hurwitz_form(p, shape), degree * _weight(shape, len(p) - 1)) for p in factors]

    def _can_form(self, share: float) -> bool:
        n, degree = self.A.order, self.A.rounded.degree
        bits = self.A.bits() + degree * (n * degree).bit_length()
        return (n * degree + 1) * n**4 * bits <= share * _TOLERABLE_CHARACTERISTIC

    def is_never_stable(self) -> bool:
        """Tell whether a pole can be shown never to enter the region, as that of a rigid mode."""
        return self._can_form(1.0) and any(c.is_zero() for q, _ in self._forms for c in q)

    def settle(self, share: float) -> None:
        """Settle the gaps, with ends correctly rounded, as far as a `share` of the budget goes."""
        known, ranges = self.known, self.known.unsettled()
        if not ranges or not self._can_form(share):
            return
        candidates, is_complete = ranges, True
        for q, most_degree in self._forms:
            stable = _hurwitz_ranges(q, most_degree, candidates, share * _TOLERABLE)
            is_complete &= stable is not None
            candidates = candidates if stable is None else stable
        known.stable += candidates if is_complete else []
        for low, high in ranges:
            inner = [end for pair in intersection(candidates, [(low, high)]) for end in pair]
            rest = zip([low, *inner[1::2]], [*inner[::2], high], strict=True)
            # A point between two stable ranges is a root. An end of the range may not be.
            known.unstable += [(a, b) for a, b in rest if a < b or low < a < high]
            for end in filter(math.isfinite, (low, high)):
                if not all(RealRoot.at(end).is_hurwitz(q) for q, _ in in_time(self._forms)):
                    known.unstable.append((end, end))


def _characteristic(matrix: RationalMatrix) -> _Bivariate:
    """Return a multiple of ``det(sI - A(ρ))``, from its values at integers."""
    A, n = matrix.numerator, matrix.order
    count = n * matrix.rounded.degree + 1
    start, rows = -(count // 2), []
    for rho in in_time(range(start, start + count)):
        value = fmpz_mat(n, n)
        for term in reversed(A.terms):
            value = value * rho + term
        rows.append(value.charpoly().coeffs())
    # The poles of the integer numerator are those of A times this.
    factor = matrix.denominator * A.denominator
    return [
        interpolate_at_integers(list(map(fmpq, values)), start).numer()
        * (factor.numer() ** k * factor.denom() ** (n - k))
        for k, values in enumerate(zip(*rows, strict=True))
    ]


def _factors(p: _Bivariate) -> Iterator[_Bivariate]:
    """Yield the irreducible factors. A pole that never leaves the boundary has its own."""
    terms = {(i, j): c for i, row in enumerate(p) for j, c in enumerate(row.coeffs()) if c}
    # The factors of the integer type overflow while python-flint sorts them.
    for factor, _ in fmpq_mpoly_ctx.get(("s", "rho"), "lex").from_dict(terms).factor()[1]:
        rows, columns = (range(degree + 1) for degree in factor.degrees())
        common = math.lcm(*(int(c.q) for c in factor.coeffs()))
        entries = {powers: (c * common).p for powers, c in factor.to_dict().items()}
        yield [fmpz_poly([entries.get((i, j), 0) for j in columns]) for i in rows]


def _hurwitz_form(p: _Bivariate, shape: Shape) -> _Bivariate:
    """Return the `hurwitz_form` of `p`, scaled to the smallest integers."""
    fractions = hurwitz_form([fmpq_poly(c) for c in p], shape.form)
    common = math.lcm(*(int(c.denom()) for c in fractions))
    q = [(c * common).numer() for c in fractions]
    content = fmpz(math.gcd(*(int(c.content()) for c in q)))
    return [c / content for c in q]


def _hurwitz_ranges(
    q: _Bivariate, most_degree: int, ranges: list[Interval], budget: float
) -> list[Interval] | None:
    """Return the parts of `ranges` on which `q` is Hurwitz, or None if that costs too much."""
    if not ranges or any(c.is_zero() for c in q):
        return []
    size = len(q) - 2
    degree = min(most_degree, size * max(c.degree() for c in q))
    bits = size * max(c.height_bits() for c in q) // 2 + degree * degree.bit_length()
    if degree * bits > budget:
        return None
    roots: set[float] = set()
    for guardian in (q[0], q[-1], _hurwitz_determinant(q, degree)):
        if guardian.is_zero():
            return []
        roots.update(real_roots(guardian, ranges))
    gaps = intersection(ranges, list(pairwise([-math.inf, *sorted(roots), math.inf])))
    return [gap for gap in gaps if RealRoot.at(inner_point(*gap)).is_hurwitz(q)]


def _hurwitz_determinant(q: _Bivariate, degree: int) -> fmpz_poly:
    """Return the multiple of ``Π (λ_i + λ_j)`` over i < j that Orlando's formula gives.

    It is the resultant of the even and the odd part, at points where neither loses degree.
    """
    start, leading = -(degree // 2), q[-1] * q[-2]
    while bad := [rho for rho in range(start, start + degree + 1) if leading(rho) == 0]:
        start = bad[-1] + 1
    values = []
    for rho in in_time(range(start, start + degree + 1)):
        at = [c(rho) for c in q]
        values.append(fmpq(fmpz_poly(at[::2]).resultant(fmpz_poly(at[1::2]))))
    return interpolate_at_integers(values, start).numer()
