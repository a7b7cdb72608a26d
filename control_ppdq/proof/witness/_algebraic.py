"""Exact arithmetic at an irrational parameter value: the root of an integer polynomial.

A number there is a polynomial in ρ, reduced by the root's minimal polynomial. A matrix is an
array of rationals with the powers of ρ along its first axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import zip_longest

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_mat, fmpq_poly

from ...core._types import AnyArray, Interval
from ...core._work import ball_precision, check_time
from ..arithmetic._exact import entries, rational

# Bits kept in a number's value: twice a float's, so that a double pole is still located well.
_ACCURACY = 128


@dataclass(frozen=True)
class RealRoot:
    """The real root of an irreducible polynomial that has `index` real roots below it."""

    minimal: fmpq_poly
    index: int = 0

    @classmethod
    def at(cls, value: float | Fraction) -> RealRoot:
        return cls(fmpq_poly([-rational(value), 1]))

    @classmethod
    def all_of(
        cls, polynomial: fmpq_poly, interval: Interval, max_degree: int
    ) -> Iterator[RealRoot]:
        """Yield the roots of `polynomial` in the closed `interval`, up to an algebraic degree."""
        for factor, _ in polynomial.factor()[1]:
            if factor.degree() > max_degree:
                continue
            monic = factor / factor.leading_coefficient()
            for index in range(len(_real_roots(tuple(monic.coeffs()), 2 * _ACCURACY))):
                if (root := cls(monic, index)).lies_in(interval):
                    yield root

    @property
    def degree(self) -> int:
        return int(self.minimal.degree())

    def __float__(self) -> float:
        return float(self.value(fmpq_poly([0, 1])))

    def lies_in(self, interval: Interval) -> bool:
        low, high = (self.value(fmpq_poly([-rational(end), 1])) for end in interval)
        return bool(low >= 0 >= high)

    def value(self, number: fmpq_poly) -> arb:
        """Return a narrow ball around `number`, whose sign is the true one even if that is 0."""
        number, bits = number % self.minimal, _ACCURACY
        while not number.is_zero():
            bits *= 2
            minimal = tuple(self.minimal.coeffs())
            root = _real_roots(minimal, bits)[self.index] if number.degree() else arb(0)
            with ball_precision(bits):
                ball = arb_poly(number.coeffs())(root)
            if ball.rel_accuracy_bits() >= _ACCURACY:
                return ball
        return arb(0)

    def values(self, matrix: AnyArray) -> AnyArray:
        """Return the `value` of each entry."""
        balls = [self.value(fmpq_poly(c)) for c in matrix.reshape(len(matrix), -1).T.tolist()]
        return np.array(balls, dtype=object).reshape(matrix.shape[1:])

    def _powers(self, count: int) -> AnyArray:
        """Return as columns the first `count` powers of ρ, reduced."""
        powers = [fmpq_poly([0, 1]) ** k % self.minimal for k in range(count)]
        return np.array([[p[j] for p in powers] for j in range(self.degree)], dtype=object)

    def reduced(self, matrix: AnyArray) -> AnyArray:
        """Return a polynomial matrix at this root. A zero entry has all coefficients zero."""
        return np.tensordot(self._powers(len(matrix)), matrix, 1)

    def divided(self, matrix: AnyArray, number: fmpq_poly) -> AnyArray:
        """Divide a `reduced` matrix by a `number` that is not zero."""
        inverse = (number % self.minimal).xgcd(self.minimal)[1]
        columns = [inverse.left_shift(k) % self.minimal for k in range(self.degree)]
        weights = np.array([[p[j] for p in columns] for j in range(self.degree)], dtype=object)
        return np.tensordot(weights, matrix, 1)

    def expanded(self, matrix: AnyArray) -> AnyArray:
        """Return the rational matrix that acts on coefficients as `matrix` acts on numbers."""
        powers = self._powers(2 * self.degree)
        terms = [np.kron(term, powers[:, k : k + self.degree]) for k, term in enumerate(matrix)]
        return np.asarray(np.sum(terms, axis=0))

    def contracted(self, matrix: AnyArray) -> AnyArray:
        """Undo `expanded`."""
        return np.array([matrix[k :: self.degree, :: self.degree] for k in range(self.degree)])

    def characteristic(self, matrix: AnyArray) -> list[fmpq_poly]:
        """Return ``det(sI - matrix)``, lowest power first, by Newton's identities."""
        expanded = fmpq_mat(self.expanded(matrix).tolist())
        if self.degree == 1:
            return [fmpq_poly([c]) for c in expanded.charpoly().coeffs()]
        power, traces, coefficients = expanded, [], [fmpq_poly([1])]
        for k in range(1, matrix.shape[1] + 1):
            diagonal = self.contracted(entries(power)).diagonal(axis1=1, axis2=2)
            traces.append(fmpq_poly(diagonal.sum(axis=1).tolist()))
            total = sum(t * c for t, c in zip(traces, coefficients[::-1], strict=True))
            coefficients.append(-total % self.minimal / k)
            power = power * expanded
        return coefficients[::-1]

    def is_hurwitz(self, coefficients: Sequence[fmpq_poly]) -> bool:
        """Apply Routh's test (Gantmacher, The Theory of Matrices, vol. 2, chapter XV)."""
        mapped = [fmpq_poly(c) % self.minimal for c in reversed(coefficients)]
        upper, lower = mapped[::2], mapped[1::2]
        while lower:
            check_time()
            if not self.value(upper[0]) * self.value(lower[0]) > 0:
                return False
            ratio = upper[0] * lower[0].xgcd(self.minimal)[1] % self.minimal
            pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
            upper, lower = lower, [(a - ratio * b) % self.minimal for a, b in pairs]
        return True

    def roots(self, coefficients: Sequence[fmpq_poly]) -> AnyArray:
        """Return the roots of a polynomial in s, rounded, to name them in a message."""
        middles = [self.value(c).mid().man_exp() for c in coefficients]
        nearby = fmpq_poly([mantissa * fmpq(2) ** exponent for mantissa, exponent in middles])
        return np.array([complex(root) for root, _ in nearby.complex_roots()])


@lru_cache(maxsize=32)
def _real_roots(coefficients: tuple[fmpq, ...], bits: int) -> list[arb]:
    """Return certified, disjoint balls in ascending order."""
    check_time()
    with ball_precision(bits):
        roots = fmpq_poly(list(coefficients)).complex_roots()
    return [root.real for root, _ in roots if root.imag.is_zero()]
