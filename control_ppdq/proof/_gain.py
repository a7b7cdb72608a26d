"""The exact test that the frequency response of a small rational model stays below a bound.

With ``G = N/d``, the matrix ``bound² |d|² I - N*N`` must be positive definite on the imaginary
axis. By Sylvester's criterion that is a question about its leading minors, which are polynomials
in the parameters and in ω².
"""

import math
from collections.abc import Iterator, Sequence

from flint import fmpq, fmpq_mpoly

from .._types import Point
from ..expressions._box import Box
from ..expressions._graph import Node
from ._characteristic import eliminate, product, transfer_matrix
from ._exact import rational
from ._guardians import find_zero
from ._on_cell import between_knots
from ._positivity import Budget, find_nonpositive


def find_gain_above(
    system: Sequence[Node], box: Box, discrete: bool, bound: float, frequency: float, budget: Budget
) -> Point | None:
    """Return ``None`` if no gain on `box` is above `bound`, or else values at which one may be.

    This says nothing about stability. The axis of frequencies is split first at `frequency`. It
    may raise `NotRational` or `TooCostly`.
    """
    middle = rational(math.tan(frequency / 2) if discrete else frequency) ** 2
    for cell in between_knots(system, box):
        N, d, divisors = transfer_matrix(system, cell, budget)
        if (point := find_zero(divisors, cell, budget)) is not None:
            return point
        if discrete:
            # z = (1 + s) / (1 - s) takes the imaginary axis to the unit circle.
            s, degree = d.context().gen(0), int(d.degrees()[0])
            N = [[_at_ratio(p, 1 + s, 1 - s, degree, budget) for p in row] for row in N]
            d = _at_ratio(d, 1 + s, 1 - s, degree, budget)
        for minor in _leading_minors(N, d, rational(bound), budget):
            # s² = -middle t / (1 - t) runs over all frequencies as t runs over [0, 1].
            t, p = d.context().gen(0), _in_square(minor)
            p = _at_ratio(p, -middle * t, 1 - t, max(int(p.degrees()[0]), 0), budget)
            if (point := find_nonpositive(p, [(0.0, 1.0), *cell.sides], budget)) is not None:
                return point[1:]
    return None


def _leading_minors(
    N: list[list[fmpq_mpoly]], d: fmpq_mpoly, bound: fmpq, budget: Budget
) -> Iterator[fmpq_mpoly]:
    """Yield polynomials in s with the signs of the minors. Each needs those before it positive."""
    # A matrix and its transpose have the same gain, so the shorter side is taken.
    vectors = N if len(N) <= len(N[0]) else list(map(list, zip(*N, strict=True)))
    square = product(_mirrored(d), d, budget)
    rows = [
        [-sum(product(_mirrored(x), y, budget) for x, y in zip(u, v, strict=True)) for v in vectors]
        for u in vectors
    ]
    for k in range(len(rows)):
        rows[k][k] += bound * bound * square
    previous = d.context().constant(1)
    for order in range(len(rows)):
        minor = rows[0][0]
        # The first minor shows that |d|² is positive, so the others may be rid of its powers.
        for _ in range(order):
            quotient, remainder = divmod(minor, square)
            minor = quotient if remainder.is_zero() else minor
        yield minor
        previous = eliminate(rows, 0, previous, budget)


def _mirrored(p: fmpq_mpoly) -> fmpq_mpoly:
    """Return ``p(-s)``, which on the imaginary axis is the conjugate."""
    s, *parameters = p.context().gens()
    return p.compose(-s, *parameters)


def _in_square(p: fmpq_mpoly) -> fmpq_mpoly:
    """Write an even polynomial in s as one in s²."""
    terms = zip(p.monoms(), p.coeffs(), strict=True)
    return p.context().from_dict({(k // 2, *powers): c for (k, *powers), c in terms})


def _at_ratio(
    p: fmpq_mpoly, top: fmpq_mpoly, bottom: fmpq_mpoly, degree: int, budget: Budget
) -> fmpq_mpoly:
    """Return ``bottom^degree p(top / bottom)``, for the first variable."""
    terms: list[dict[tuple[int, ...], fmpq]] = [{} for _ in range(degree + 1)]
    for (k, *powers), c in zip(p.monoms(), p.coeffs(), strict=True):
        terms[k][(0, *powers)] = c
    return sum(
        product(p.context().from_dict(term), top**k * bottom ** (degree - k), budget)
        for k, term in enumerate(terms)
    )
