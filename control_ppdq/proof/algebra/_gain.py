"""The exact test that the frequency response of a small rational model stays below a bound.

Take ``G = N/d``. For its peak, ``bound² |d|² I - N*N`` must be positive definite on the imaginary
axis. By Sylvester's criterion that is a question about its leading minors, which are polynomials
in the parameters and in ω². Its mean square is itself a ratio of polynomials in the parameters.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from flint import fmpq, fmpq_mpoly

from ...core._box import Box
from ...core._types import Point
from ...formula._graph import Node
from ..arithmetic._exact import rational
from ..arithmetic._on_cell import between_knots
from ._characteristic import transfer_matrix
from ._guardians import find_zero
from ._polynomials import eliminate, product
from ._positivity import find_nonpositive

Numerators = list[list[fmpq_mpoly]]
# Takes N and d; yields what must be positive on the box, with its first variable in [0, 1].
Conditions = Callable[[Numerators, fmpq_mpoly, Box], Iterator[fmpq_mpoly]]


def find_violation(
    system: Sequence[Node], box: Box, discrete: bool, conditions: Conditions
) -> Point | None:
    """Return ``None`` if `conditions` hold on `box`, or else values at which they may not.

    This says nothing about stability. It may raise `NotRational`.
    """
    for cell in between_knots(system, box):
        N, d, divisors = transfer_matrix(system, cell)
        if (point := find_zero(divisors, cell)) is not None:
            return point
        if discrete:
            # z = (1 + s) / (1 - s) takes the imaginary axis to the unit circle.
            s, degree = d.context().gen(0), int(d.degrees()[0])
            N = [[_at_ratio(p, 1 + s, 1 - s, degree) for p in row] for row in N]
            d = _at_ratio(d, 1 + s, 1 - s, degree)
        for p in conditions(N, d, cell):
            if (point := find_nonpositive(p, [(0.0, 1.0), *cell.sides])) is not None:
                return point[1:]
    return None


def peak_below(bound: float, frequency: float, discrete: bool) -> Conditions:
    """Return the conditions on the largest gain. The axis is split first at `frequency`."""
    middle = rational(math.tan(frequency / 2) if discrete else frequency) ** 2

    def conditions(N: Numerators, d: fmpq_mpoly, _: Box) -> Iterator[fmpq_mpoly]:
        t = d.context().gen(0)
        for p in map(_in_square, _leading_minors(N, d, rational(bound))):
            # s² = -middle t / (1 - t) runs over all frequencies as t runs over [0, 1].
            yield _at_ratio(p, -middle * t, 1 - t, max(int(p.degrees()[0]), 0))

    return conditions


def h2_norm_below(bound: float, discrete: bool) -> Conditions:
    """Return the conditions on the H2 norm of a stable system, for which it is finite."""

    def conditions(N: Numerators, d: fmpq_mpoly, cell: Box) -> Iterator[fmpq_mpoly]:
        spectrum = sum(product(_mirrored(p), p) for row in N for p in row)
        if discrete:
            # An angle on the unit circle grows by 2 dω / (1 + ω²).
            spectrum, d = 2 * spectrum, d * (1 + d.context().gen(0))
        top, bottom = _mean_square(spectrum, d)
        sign = 1 if bottom(fmpq(0), *map(rational, cell.center)) > 0 else -1
        yield sign * bottom
        yield sign * (rational(bound) ** 2 * bottom - top)

    return conditions


def _mean_square(spectrum: fmpq_mpoly, d: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
    """Return the integral of ``spectrum / |d|²`` over ω/2π as a ratio, or 0/0 if d is not stable.

    If ``x(s) d(-s) + x(-s) d(s)`` is the spectrum, it is the ratio of the leading coefficients of
    x and d. These equations have Hurwitz's matrix, so for a stable d no pivot is zero.
    """
    n, zero = int(d.degrees()[0]), 0 * d
    a, right = _coefficients(d, n), _coefficients(spectrum, 2 * n)
    rows = [
        [2 * (-1) ** j * a[2 * k - j] if 0 <= 2 * k - j <= n else zero for j in range(n)]
        + [right[2 * k]]
        for k in range(n)
    ]
    # With this border, elimination leaves the last unknown times the determinant.
    rows.append([zero - int(j == n - 1) for j in range(n + 1)])
    determinant = zero + 1
    for _ in range(n):
        if (determinant := eliminate(rows, 0, determinant)).is_zero():
            return zero, zero
    top, bottom = rows[0][0], product(determinant, a[n])
    common = top.gcd(bottom)
    return top / common, bottom / common


def _leading_minors(N: Numerators, d: fmpq_mpoly, bound: fmpq) -> Iterator[fmpq_mpoly]:
    """Yield polynomials in s with the signs of the minors. Each needs those before it positive."""
    # A matrix and its transpose have the same gain, so the shorter side is taken.
    vectors = N if len(N) <= len(N[0]) else list(map(list, zip(*N, strict=True)))
    square = product(_mirrored(d), d)
    rows = [
        [-sum(product(_mirrored(x), y) for x, y in zip(u, v, strict=True)) for v in vectors]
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
        previous = eliminate(rows, 0, previous)


def _mirrored(p: fmpq_mpoly) -> fmpq_mpoly:
    """Return ``p(-s)``, which on the imaginary axis is the conjugate."""
    s, *parameters = p.context().gens()
    return p.compose(-s, *parameters)


def _in_square(p: fmpq_mpoly) -> fmpq_mpoly:
    """Write an even polynomial in s as one in s²."""
    terms = zip(p.monoms(), p.coeffs(), strict=True)
    return p.context().from_dict({(k // 2, *powers): c for (k, *powers), c in terms})


def _coefficients(p: fmpq_mpoly, degree: int) -> list[fmpq_mpoly]:
    """Return the coefficients of the powers of the first variable, up to `degree`."""
    terms: list[dict[tuple[int, ...], fmpq]] = [{} for _ in range(degree + 1)]
    for (k, *powers), c in zip(p.monoms(), p.coeffs(), strict=True):
        terms[k][(0, *powers)] = c
    return list(map(p.context().from_dict, terms))


def _at_ratio(p: fmpq_mpoly, top: fmpq_mpoly, bottom: fmpq_mpoly, degree: int) -> fmpq_mpoly:
    """Return ``bottom^degree p(top / bottom)``, for the first variable."""
    terms = enumerate(_coefficients(p, degree))
    return sum(product(c, top**k * bottom ** (degree - k)) for k, c in terms)
