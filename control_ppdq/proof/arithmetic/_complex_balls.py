"""Complex matrices along a band of frequencies, in the exact checker's balls."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import reduce
from itertools import zip_longest
from operator import add

import numpy as np
from flint import acb, acb_mat, arb

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array, ComplexArray
from ._balls import BallMatrix, product, to_balls, upper_bounds
from ._exact import rational

# Far more than the remainders leave, so that a badly scaled loop loses nothing.
BITS = 128
# With no pole within three half-widths, so many terms give five digits.
_TERMS = 12
# One operation on a complex ball inside FLINT.
_ENTRY = 200.0
# Steps of the power method toward the weights that make a norm independent of units.
_POWER_STEPS = 4
# Those steps keep this share of each weight, so that none is zero.
_KEPT_SHARE = 2.0**-20


def _matrix(entries: AnyArray) -> acb_mat:
    return acb_mat(*entries.shape, entries.ravel().tolist())


def _entries(matrix: acb_mat) -> AnyArray:
    return np.array(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def _times(a: acb_mat, b: acb_mat) -> acb_mat:
    spend(CALL + a.nrows() * a.ncols() * b.ncols() * _ENTRY)
    return a * b


def _sum_of_products(pairs: Iterable[tuple[acb_mat, acb_mat]]) -> acb_mat:
    return reduce(add, (_times(a, b) for a, b in pairs))


def _sizes(matrix: acb_mat) -> AnyArray:
    return np.asarray(np.frompyfunc(acb.abs_upper, 1, 1)(_entries(matrix)))


class ComplexBalls:
    """A complex matrix function of t in [-1, 1]. Use it within ``ball_precision(BITS)``.

    Invariant: at each t it equals ``Σ c_k t^k`` for some coefficients in the balls `terms`.
    """

    def __init__(self, terms: Sequence[acb_mat]) -> None:
        self.terms = list(terms)
        self.shape: tuple[int, int] = terms[0].nrows(), terms[0].ncols()
        spend(len(terms) * (CALL + self.shape[0] * self.shape[1] * _ENTRY))

    @classmethod
    def constant(cls, Z: AnyArray) -> ComplexBalls:
        return cls([_matrix(Z.astype(complex))])

    @classmethod
    def of_rationals(cls, matrix: AnyArray, error: Array | float = 0.0) -> ComplexBalls:
        return cls([_matrix(to_balls(matrix) + to_balls(error) * arb(0, 1))])

    @classmethod
    def _scalar_times(cls, coefficients: Sequence[acb | arb], Z: AnyArray) -> ComplexBalls:
        matrix = _matrix(Z.astype(complex))
        return cls([matrix * c for c in coefficients])

    @classmethod
    def line(cls, start: Fraction, end: Fraction, Z: AnyArray) -> ComplexBalls:
        terms = [arb(rational(x / 2)) for x in (start + end, end - start)]
        return cls._scalar_times(terms[: 1 + (start != end)], Z)

    @classmethod
    def turn(cls, start: Fraction, end: Fraction, Z: AnyArray) -> ComplexBalls:
        """On the imaginary axis, the exponential's remainder is at most its next term."""
        center, swing = (acb(0, arb(rational(-x / 2))) for x in (start + end, end - start))
        terms = [center.exp()]
        for k in range(1, _TERMS + 1):
            terms.append(terms[-1] * swing / k)
        terms[0] += acb(arb(0, 1), arb(0, 1)) * terms.pop().abs_upper()
        return cls._scalar_times(terms[: 1 if start == end else None], Z)

    def part(self, rows: AnyArray, columns: AnyArray) -> ComplexBalls:
        return ComplexBalls([_matrix(_entries(x)[np.ix_(rows, columns)]) for x in self.terms])

    @property
    def H(self) -> ComplexBalls:
        return ComplexBalls([term.conjugate().transpose() for term in self.terms])

    def __add__(self, other: ComplexBalls) -> ComplexBalls:
        pairs = zip_longest(self.terms, other.terms, fillvalue=acb_mat(*self.shape))
        return ComplexBalls([a + b for a, b in pairs])

    def __sub__(self, other: ComplexBalls) -> ComplexBalls:
        return self + ComplexBalls([-term for term in other.terms])

    def _tails(self) -> list[acb_mat]:
        """Return for each k balls that hold ``t^m Σ c_j t^(j - k)`` over j >= k, for any m."""
        tails = [acb_mat(*self.shape)]
        for term in reversed(self.terms):
            tails.append(tails[-1] + term * arb(0, 1))
        return tails[:0:-1]

    def __matmul__(self, other: ComplexBalls) -> ComplexBalls:
        a, b = self.terms, other.terms
        terms = [
            _sum_of_products((x, b[k - i]) for i, x in enumerate(a) if 0 <= k - i < len(b))
            for k in range(min(len(a) + len(b) - 1, _TERMS))
        ]
        if len(a) + len(b) - 1 > _TERMS:
            tails = other._tails()
            lost = ((x, tails[_TERMS - i]) for i, x in enumerate(a) if _TERMS - i < len(b))
            terms[0] += _sum_of_products(lost)
        return ComplexBalls(terms)

    def _quotient(self, inverse: acb_mat, other: ComplexBalls) -> ComplexBalls:
        """Guess the Taylor series of a solution, given about the `inverse` of the first term."""
        terms: list[acb_mat] = []
        for k in range(_TERMS if self.terms[1:] else len(other.terms)):
            rest = other.terms[k] if k < len(other.terms) else acb_mat(*other.shape)
            for term, earlier in zip(self.terms[1:], reversed(terms), strict=False):
                rest = rest - _times(term, earlier)
            terms.append(_times(inverse, rest).mid())
        return ComplexBalls(terms)

    def solve(self, other: ComplexBalls) -> ComplexBalls | None:
        """With guesses Y and X, and ``R = I - YS``, the error is ``Σ R^k Y (B - SX)``.

        If ``|R|w <= αw`` with α < 1 for a positive w, that sum is bounded by its first term.
        """
        unit = ComplexBalls.constant(np.eye(self.shape[0]))
        try:
            inverse = self.terms[0].mid().solve(unit.terms[0], algorithm="approx").mid()
        except ZeroDivisionError:
            return None
        Y = self._quotient(inverse, unit)
        defect, w = _sizes((unit - Y @ self)._tails()[0]), to_balls(np.ones((self.shape[0], 1)))
        for _ in range(_POWER_STEPS):
            w = upper_bounds(product(defect, w) + _KEPT_SHARE * w)
        image = product(defect, w)
        ratios = upper_bounds(image / w).ravel()
        if not all(ratio < 1 for ratio in ratios):
            return None
        X = self._quotient(inverse, other)
        step = product(_sizes(Y._tails()[0]), _sizes((other - self @ X)._tails()[0]))
        if not all(entry.is_finite() for entry in step.flat):
            return None
        error = step + image * upper_bounds(step / w).max(axis=0) / (1 - max(ratios))
        return X + ComplexBalls([_matrix(upper_bounds(error)) * acb(arb(0, 1), arb(0, 1))])

    def middle(self) -> ComplexArray:
        return _entries(self.terms[0]).astype(complex)

    def is_positive(self) -> bool:
        parts = [(_entries(term.real), _entries(term.imag)) for term in self.terms]
        forms = np.array([np.block([[re, -im], [im, re]]) for re, im in parts])
        return BallMatrix(forms).find_doubt() is None
