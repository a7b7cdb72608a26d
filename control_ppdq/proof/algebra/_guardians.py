"""The exact test that a polynomial in s is Hurwitz for all parameter values in a box.

If it is Hurwitz at one point, it can stop being so only where a guardian vanishes: its first or
last coefficient, or its Hurwitz determinant (Frazer and Duncan, Proc. Royal Society A 124, 1929).
"""

import math
import operator
from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any

import numpy as np
from flint import fmpq_mpoly

from ...core._box import Box
from ...core._types import AnyArray, Point
from ...core._work import in_time
from ..arithmetic._exact import rational
from ._characteristic import Coefficients, product
from ._positivity import find_nonpositive

# Hurwitz's determinant is one number, and needs fewer cells than Hermite's matrix where poles are
# sensitive. But its degree is higher, so beyond this many coefficients the matrix is quicker.
_LARGEST_DETERMINANT = 5000

Product = Callable[[Any, Any], Any]


def hermite_matrix(p: list[Any], times: Product = operator.mul) -> AnyArray:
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


def hurwitz_minors(p: list[Any], times: Product = operator.mul) -> Iterator[Any]:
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


def guardians(p: Coefficients) -> list[fmpq_mpoly]:
    """Return polynomials of which one vanishes wherever a root is on the axis or at infinity."""
    return [p[0], p[-1], *list(hurwitz_minors(p, product))[-1:]]


def find_not_hurwitz(p: Coefficients, cell: Box) -> Point | None:
    """Return ``None`` if `p` is proved Hurwitz on `cell`, with its full degree.

    Otherwise it fails, or all but fails, somewhere between the centre and the point returned.
    """
    values = [c(*map(rational, cell.center)) for c in p]
    values = [c * values[-1] for c in values]
    if not (all(c > 0 for c in values) and all(minor > 0 for minor in hurwitz_minors(values))):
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
