"""Where the roots of a pencil are, rigorously: in floating point, and in exact arithmetic."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.linalg
from flint import acb_poly, arb, arb_mat, fmpq, fmpq_mat, fmpq_poly

from ...core._budget import GIGA, spend
from ...core._types import AnyArray
from ...core._work import ball_precision
from ..arithmetic._enclosure import EPS, Enclosure, enclosed_solution, exactly

# An exact characteristic polynomial takes about order⁴ × bits times this many operations.
_OPERATIONS_PER_STEP = 0.02
# This admits about 250 dense states.
_MOST_OPERATIONS = 6 * GIGA
# Work as short as this is done even when the time limit has run out.
_INSTANT = 0.05 * GIGA
# Balls of this many bits locate even a pole of multiplicity eight to a float's last bit.
BALL_BITS = 512
# A coefficient with a larger binary exponent, as from exp(-1e9), is too long as a rational.
_MOST_EXPONENT = 2**16


class Root(NamedTuple):
    """A root of the given multiplicity lies within `radius` of `value`."""

    value: complex
    radius: float
    multiplicity: int


def constant_solution(M: Enclosure, B: Enclosure) -> Enclosure | None:
    """Enclose ``M⁻¹B`` for constant matrices, or return ``None`` if `M` may be singular."""
    try:
        inverse = np.linalg.inv(M.series[0])
    except np.linalg.LinAlgError:
        return None
    return enclosed_solution(M, B, exactly(inverse), exactly(inverse @ B.series[0]))


def distance_to_a_pole(A: Enclosure, E: Enclosure, z: complex, squarings: int = 0) -> float:
    """Return a proved bound on the distance from `z` to the nearest pole; infinity if none.

    With ``G = (zE - A)⁻¹E`` and ``m = 2 ** squarings``, the trace of ``G^m`` is the sum of
    ``(z - pole)^-m`` over at most n poles. So one is within ``(n / |trace|)^(1/m)`` of `z`. For
    m = 1 this is the Newton disc (Henrici, Applied and Computational Complex Analysis, vol. 1,
    §6.4). It needs no eigenvectors, so multiple poles here or elsewhere do not defeat it.
    """
    n = len(A.radius)
    shifted = z.real * E - A
    if z.imag:
        imaginary, zero = z.imag * E, 0.0 * E
        shifted = Enclosure.block([[shifted, -imaginary], [imaginary, shifted]])
        E = Enclosure.block([[E, zero], [zero, E]])
    G = constant_solution(shifted, E)
    if G is None:
        return math.inf
    for _ in range(squarings):
        G = G @ G
    # In the real form of a complex matrix, the first block column holds its two parts.
    traces = [
        Enclosure(G.series[:, k : k + n, :n], G.radius[k : k + n, :n]).trace()
        for k in range(0, len(G.radius), n)
    ]
    least = math.hypot(*(max(t.size.item() - t.radius.item(), 0.0) for t in traces))
    if not 0 < least < math.inf:
        return math.inf
    return float((n / least) ** 0.5**squarings * (1 + 8 * EPS))


def triangularized(A: Enclosure, E: Enclosure) -> tuple[Enclosure, Enclosure]:
    """Return an equivalent pencil in Schur form, up to rounding.

    There the large entries of a resolvent stay above the diagonal, and out of its trace.
    """
    Q = scipy.linalg.schur(np.linalg.solve(E.series[0], A.series[0]))[1]
    left, right = exactly(np.linalg.solve(E.series[0].T, Q).T), exactly(Q)
    return left @ A @ right, left @ E @ right


def characteristic_polynomial(pair: AnyArray) -> fmpq_poly | None:
    """Return ``det(sI - E⁻¹A)`` for the rational ``[A, E]``.

    The result is ``None`` if E is singular, or if it would take too long.
    """
    order = pair.shape[1]
    A, E = (fmpq_mat(matrix.tolist()) for matrix in pair)
    integers, denominator = A.numer_denom()
    bits = max(entry.bit_length() for entry in (denominator, *integers.entries()))
    # The inverse of E has the digits of all its coupled rows, or of all its distinct pivots.
    coupled = np.count_nonzero((pair[1] != np.eye(order, dtype=object)).any(axis=1))
    if coupled:
        bits += coupled * max(entry.bit_length() for entry in E.numer_denom()[0].entries())
    if not _pay_if_affordable(order, bits):
        return None
    try:
        return (E.solve(A) if coupled else A).charpoly()
    except ZeroDivisionError:
        return None


def _pay_if_affordable(order: int, bits: int) -> bool:
    """Tell whether a characteristic polynomial is within the size limit, and if so pay for it."""
    operations = order**4 * bits * _OPERATIONS_PER_STEP
    if _INSTANT < operations <= _MOST_OPERATIONS:
        spend(operations)
    return operations <= _MOST_OPERATIONS


def holds_balls(pair: AnyArray) -> bool:
    return any(isinstance(entry, arb) for entry in pair.flat)


def ball_roots(pair: AnyArray) -> list[Root] | None:
    """Return the poles of ``[A, E]``, whose entries are balls, or ``None`` if that takes too long.

    The roots of the characteristic polynomial's midpoint are the guesses. For any k, one root of p
    is within ``(C(n, k) |p(z)| k! / |p^(k)(z)|)^(1/k)`` of z (Henrici, Applied and Computational
    Complex Analysis, vol. 1, §6.4), which holds for a multiple root too.
    """
    n = pair.shape[1]
    if not _pay_if_affordable(n, BALL_BITS):
        return None
    radii: dict[complex, list[float]] = defaultdict(list)
    with ball_precision(BALL_BITS):
        A, E = (arb_mat(matrix.tolist()) for matrix in pair)
        polynomial = E.solve(A, nonstop=True).charpoly()
        if not all(
            c.is_finite() and abs(c.mid().man_exp()[1]) < _MOST_EXPONENT for c in polynomial
        ):
            return None
        middles = (c.mid().man_exp() for c in polynomial.coeffs())
        nearby = fmpq_poly([mantissa * fmpq(2) ** int(exponent) for mantissa, exponent in middles])
        for guess, multiplicity in nearby.complex_roots():
            z = guess.mid()
            taylor = acb_poly(polynomial)(acb_poly([z, 1])).coeffs()
            reach = min(
                (math.comb(n, k) * taylor[0].abs_upper() / least).upper().root(k).upper()
                if not taylor[0].is_zero()
                else arb(0)
                for k in range(1, n + 1)
                if (least := taylor[k].abs_lower()) > 0
            )
            value = complex(*(0.0 if abs(x) <= reach else float(x) for x in (z.real, z.imag)))
            radius = math.nextafter(float(((z - value).abs_upper() + reach).upper()), math.inf)
            radii[value] += [radius] * multiplicity
    return [Root(value, min(found), len(found)) for value, found in radii.items()]


def certified_roots(polynomial: fmpq_poly) -> list[Root]:
    """Return the distinct roots of a rational polynomial, isolated by FLINT in ball arithmetic."""
    roots = []
    for ball, multiplicity in polynomial.complex_roots():
        value = complex(*(0.0 if 0 in part else float(part) for part in (ball.real, ball.imag)))
        # Setting a part to zero moves it by its radius at most.
        radius = 2 * float(ball.real.rad() + ball.imag.rad()) + EPS * abs(value)
        roots.append(Root(value, radius, multiplicity))
    return roots
