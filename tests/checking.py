"""Rational arithmetic and examples that the tests of the checker share."""

from fractions import Fraction

import mpmath
import numpy as np
from flint import arb

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.proof._checker import covers

fractions = np.vectorize(Fraction, otypes=[object])
UNIT = (-1.0, 1.0)
# A change of states, exact in floating point, that leaves no matrix symmetric or normal.
SHEAR, UNSHEAR = np.array([[1.0, 2], [0, 1]]), np.array([[1.0, -2], [0, 1]])
# Regions, each with a point of its boundary and the direction out of it there.
BOUNDARIES = [
    (ppdq.half_plane(0), 2j, 1),
    (ppdq.half_plane(-3), -3 + 1j, 1),
    (ppdq.half_plane(2), 2 + 1j, 1),
    (ppdq.disk(0, 5), 3 + 4j, 1j),
    (ppdq.disk(-7, 5), -4 + 4j, 1),
    (ppdq.sector(0.6), -3 + 4j, 1j),
    (ppdq.half_plane(-1) & ppdq.disk(0, 5), -1 + 1j, 1),
    (ppdq.half_plane(-1) & ppdq.disk(0, 5), -3 + 4j, 1j),
]


def with_pole(pole):
    """Return A with `pole` and its conjugate, and a P that proves every region that holds them."""
    rotation = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    return UNSHEAR @ rotation @ SHEAR, SHEAR.T @ SHEAR


def holds(proof):
    """Return the verdict of the two checkers, which must agree."""
    verdict = proof.verify()
    assert proof.verify(exact=True) == verdict
    return verdict


def rational_value(stack, basis, x):
    """Evaluate a series, and its derivative in x, with no rounding."""
    values, slopes = [Fraction(1), x], [Fraction(0), Fraction(1)]
    for _ in stack[2:]:
        value, slope = x * values[-1], values[-1] + x * slopes[-1]
        if basis == "chebyshev":
            value, slope = 2 * value - values[-2], 2 * slope - slopes[-2]
        values.append(value)
        slopes.append(slope)
    stack = fractions(stack)
    return [sum(w * c for w, c in zip(ws, stack, strict=False)) for ws in (values, slopes)]


def value_and_slope(matrix, interval, t):
    """Evaluate a polynomial matrix and its derivative in ρ, where `interval` is at `t`."""
    start, end, left, right = map(Fraction, (*interval, *matrix.domain))
    point = start + (end - start) * (Fraction(t) + 1) / 2
    x = (2 * point - left - right) / (right - left)
    value, slope = rational_value(matrix.coefficients, matrix.basis, x)
    return value, slope * 2 / (right - left)


def random_pair(seed):
    """Return two badly scaled polynomial matrices, in any basis and domain, and an interval."""
    rng = np.random.default_rng(seed)
    low = rng.choice([-1.0, 0.1, 1000.0])
    interval = (low, low + rng.uniform(0.1, 2))
    A, P = (
        ppdq.PolynomialMatrix(
            rng.standard_normal((rng.integers(1, 7), 3, 3)) * 10 ** rng.uniform(-6, 6, (3, 3)),
            basis=str(rng.choice(["power", "chebyshev"])),
            domain=[(-1, 1), interval, (low - 1, low + 3)][rng.integers(3)],
        )
        for _ in range(2)
    )
    return A, P, interval


def formulas(arithmetic, A, P, interval, t):
    """Return formulas that use every operation, each with its exact value at `t`."""
    a, p = arithmetic.of(A, interval), arithmetic.of(P, interval)
    result = a.T @ p @ a - Fraction(1, 3) * p + 0.7 * arithmetic.derivative_of(P, interval)
    (A0, _), (P0, dP0) = value_and_slope(A, interval, t), value_and_slope(P, interval, t)
    truth = A0.T @ P0 @ A0 - P0 / 3 + Fraction(0.7) * dP0
    return [
        (result, truth),
        (result.trace(), np.trace(truth)),
        (arithmetic.block([[a, result], [p, -a]]), np.block([[A0, truth], [P0, -A0]])),
        (p.at_center(), value_and_slope(P, interval, 0)[0]),
    ]


def series_at(enclosure, t):
    """Sum the series of an `Enclosure` in mpmath's numbers, at a point of the cube."""
    terms = enclosure.series.reshape(*enclosure.counts, *enclosure.radius.shape).astype(object)
    for count, x in zip(enclosure.counts, map(mpmath.mpf, t), strict=False):
        basis = [mpmath.mpf(1), x]
        while len(basis) < count:
            basis.append(2 * x * basis[-1] - basis[-2])
        terms = np.tensordot(basis[:count], terms, 1)
    return terms


def balls_at(matrix, t):
    """Sum the series of a `BallMatrix`, at a point of the cube."""
    terms = matrix.terms
    for count, x in zip(matrix.counts, t, strict=False):
        terms = np.tensordot([arb(x) ** k for k in range(count)], terms, 1)
    return terms


def covered(pieces, whole, uncut=()):
    """Ask `covers` about intervals, or about dicts of them."""
    return covers(list(map(Box.spanning, pieces)), Box.spanning(whole), uncut)
