"""The exact test that a polynomial in s is Hurwitz for all parameter values in a box.

If it is Hurwitz at one point, it can stop being so only where a guardian vanishes: its first or
last coefficient, or its Hurwitz determinant (Frazer and Duncan, Proc. Royal Society A 124, 1929).
"""

import math
import operator
from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpz_poly

from ...core._box import Box
from ...core._budget import CALL, spend
from ...core._types import AnyArray, Interval, Point
from ...core._work import in_time
from ..arithmetic._exact import Coefficient, interpolate_at_integers, rational
from ._characteristic import Coefficients
from ._polynomials import Product, product
from ._positivity import find_nonpositive
from ._real_roots import real_roots, univariate

# Hurwitz's determinant is one number, and needs fewer cells than Hermite's matrix where poles are
# sensitive. But its degree is higher, so beyond this many coefficients the matrix is quicker.
_LARGEST_DETERMINANT = 5000
# In one parameter and from this order on, it is quicker to interpolate than to eliminate.
_LEAST_INTERPOLATED_ORDER = 13
# That takes about this many operations for each of its bits, times the cube of the order.
_OPERATIONS_PER_BIT = 0.03


def hermite_matrix(p: list[Coefficient], times: Product = operator.mul) -> AnyArray:
    """Return the coefficients of ``(p(x) p(y) - p(-x) p(-y)) / (x + y)``.

    They form a definite matrix exactly when the real polynomial has full degree and all its roots
    in the left half-plane (Hermite's criterion).
    """
    n = len(p) - 1
    # The row and the column that are added stay zero, and stand for the indices -1 and n.
    H = np.zeros((n + 1, n + 1), dtype=object)
    for i, j in np.ndindex(n, n):
        H[i, j] = (0 if (i + j) % 2 else 2 * times(p[i], p[j + 1])) - H[i - 1, j + 1]
    return H[:n, :n]


def hurwitz_minors(p: list[Coefficient], times: Product = operator.mul) -> Iterator[Coefficient]:
    """Yield the leading minors of Hurwitz's matrix but the last, up to one that is zero.

    They are the first column of Routh's table, kept free of fractions by exact division.
    """
    upper, lower, divisors = p[::-2], p[-2::-2], [1, 1]
    for remaining in in_time(reversed(range(len(p) - 2))):
        yield lower[0]
        if lower[0] == 0 or not remaining:
            return
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=0 * p[0])
        row = [(times(lower[0], a) - times(upper[0], b)) / divisors[-2] for a, b in pairs]
        divisors.append(lower[0])
        upper, lower = lower, row


def is_hurwitz_at(p: Coefficients, point: Sequence[fmpq]) -> bool:
    """Tell whether `p` has its full degree at `point`, and all its roots in the left half-plane."""
    values = [c(*point) for c in p]
    values = [c * values[-1] for c in values]
    return all(c > 0 for c in values) and all(minor > 0 for minor in hurwitz_minors(values))


def guardians(p: Coefficients, most_degree: float = math.inf) -> list[fmpq_mpoly]:
    """Return polynomials of which one vanishes wherever a root is on the axis or at infinity.

    In one parameter, `most_degree` may bound the degree of Hurwitz's determinant.
    """
    context = p[0].context()
    if context.nvars() > 1 or len(p) <= _LEAST_INTERPOLATED_ORDER:
        return [p[0], p[-1], *list(hurwitz_minors(p, product))[-1:]]
    coefficients = _interpolated_determinant(_in_integers(p), most_degree).coeffs()
    return [p[0], p[-1], context.from_dict({(k,): c for k, c in enumerate(coefficients)})]


def guardian_roots(
    p: Coefficients, ranges: list[Interval], most_degree: float = math.inf
) -> set[float] | None:
    """Return the nearest floats to the values in `ranges` at which a guardian vanishes.

    There may be others among them. With ``None``, `p` is Hurwitz for no value of its parameter.
    """
    if any(c.is_zero() for c in p):
        return None
    polynomials = [univariate(g).numer() for g in guardians(p, most_degree)]
    if any(g.is_zero() for g in polynomials):
        return None
    return {root for g in polynomials for root in real_roots(g, ranges)}


def guardian_bits(p: Coefficients, most_degree: float = math.inf) -> int:
    """Return about the length of Hurwitz's determinant in one parameter, which sets its cost."""
    return 0 if any(c.is_zero() for c in p) else _determinant_size(_in_integers(p), most_degree)[1]


def _in_integers(p: Coefficients) -> list[fmpz_poly]:
    """Return the multiple of `p` that has the smallest integers."""
    fractions = [univariate(c) for c in p]
    common = math.lcm(*(int(c.denom()) for c in fractions))
    q = [(c * common).numer() for c in fractions]
    content = math.gcd(*(int(c.content()) for c in q)) or 1
    return [c / content for c in q]


def _determinant_size(q: list[fmpz_poly], most_degree: float) -> tuple[int, int]:
    """Return a bound on the degree of Hurwitz's determinant, and about its bits in all."""
    order = len(q) - 2
    degree = int(min(most_degree, order * max(c.degree() for c in q)))
    bits = order * max(c.height_bits() for c in q) // 2 + degree * degree.bit_length()
    return degree, degree * bits


def _interpolated_determinant(q: list[fmpz_poly], most_degree: float) -> fmpz_poly:
    """Return the multiple of ``Π (λ_i + λ_j)`` over i < j that Orlando's formula gives.

    It is the resultant of the even and the odd part, at points where neither loses degree.
    """
    if (leading := q[-1] * q[-2]).is_zero():
        return leading
    degree, bits = _determinant_size(q, most_degree)
    spend((degree + 1) * len(q) * CALL + _OPERATIONS_PER_BIT * bits * (len(q) - 1) ** 3)
    start = -(degree // 2)
    while bad := [rho for rho in range(start, start + degree + 1) if leading(rho) == 0]:
        start = bad[-1] + 1
    values = []
    for rho in in_time(range(start, start + degree + 1)):
        at = [c(rho) for c in q]
        values.append(fmpq(fmpz_poly(at[::2]).resultant(fmpz_poly(at[1::2]))))
    return interpolate_at_integers(values, start).numer()


def find_not_hurwitz(p: Coefficients, cell: Box) -> Point | None:
    """Return ``None`` if `p` is proved Hurwitz on `cell`, with its full degree.

    Otherwise it fails, or all but fails, somewhere between the centre and the point returned.
    """
    if not is_hurwitz_at(p, list(map(rational, cell.center))):
        return cell.center
    degrees = [int(d) for d in np.max([c.degrees() for c in p], axis=0) if d > 0]
    order = len(p) - 1
    size = math.prod((order - 1) * degree + 1 for degree in degrees)
    if order < 3 or len(degrees) < 2 or size <= _LARGEST_DETERMINANT:
        # The coefficients are cheap, and spare forming the determinant if they fail.
        if (point := find_zero([p[0], p[-1]], cell)) is not None:
            return point
        return find_zero(guardians(p)[2:], cell)
    H = hermite_matrix(p, product)
    # An entry whose indices differ in parity is zero.
    points = (find_nonpositive(H[k::2, k::2], cell.sides) for k in (1, 0))
    return next(filter(None, points), None)


def find_zero(polynomials: list[fmpq_mpoly], cell: Box) -> Point | None:
    """Return ``None`` if no polynomial vanishes on `cell`, or else a point as above."""
    for polynomial in in_time(polynomials):
        center = list(map(rational, cell.center))
        if polynomial(*center) == 0:
            return cell.center
        # A multiple factor touches zero where a simple one changes its sign, which is found sooner.
        for factor, _ in polynomial.factor_squarefree()[1]:
            signed = factor if factor(*center) > 0 else -factor
            if (point := find_nonpositive(signed, cell.sides)) is not None:
                return point
    return None
