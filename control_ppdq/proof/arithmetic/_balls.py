"""The exact checker's arithmetic for formulas: power series whose coefficients are balls.

The balls are python-flint's, so no floating-point operation and no rounding bound of the other
checker enters. Floats only give hints, which are then confirmed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_poly

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array, Point
from ._exact import rational

# After this many halvings a piece is shorter than the spacing of floats.
_MAX_DEPTH = 64
# The pieces that any matrix may take.
_PIECES = 1024
# So many more are enough to close in on a near-zero for each of its terms.
_PIECES_PER_TERM = 64
# Each round of hints gains about the 53 bits of a float on the condition of a matrix.
_HINT_ROUNDS = 3
# One operation on a ball in an object array.
_BALL = 400.0
# One multiplication and addition of balls inside FLINT.
_MULTIPLY_ADD = 40.0

to_balls = np.frompyfunc(arb, 1, 1)
upper_bounds = np.frompyfunc(arb.abs_upper, 1, 1)
midpoints = np.frompyfunc(arb.mid, 1, 1)


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    """Multiply two 2-D arrays of balls as matrices."""
    spend(3 * CALL + (a.size + 2 * b.size) * _BALL + a.size * b.shape[1] * _MULTIPLY_ADD)
    left, right = (arb_mat(*M.shape, M.ravel().tolist()) for M in (a, b))
    return np.array((left * right).entries(), dtype=object).reshape(len(a), b.shape[1])


def along(weights: AnyArray, terms: AnyArray, axis: int) -> AnyArray:
    """Apply a matrix of balls or rationals along one axis of `terms`."""
    moved = np.moveaxis(terms, axis, 0)
    flat = product(weights, moved.reshape(len(moved), -1))
    return np.moveaxis(flat.reshape(len(weights), *moved.shape[1:]), 0, axis)


def columns_of(polynomials: Sequence[fmpq_poly]) -> AnyArray:
    """Return the matrix whose columns are the coefficients of `polynomials`."""
    count = max(1, *(p.length() for p in polynomials))
    return np.array([[p[k] for p in polynomials] for k in range(count)], dtype=object)


class BallMatrix:
    """A matrix function of t in the cube [-1, 1]^d.

    Invariant: at each t it equals ``Σ c_k t^k`` for some coefficients in the balls `terms`, which
    have one axis for each variable and then the matrix's two. A remainder widens the first term.
    """

    def __init__(self, terms: AnyArray) -> None:
        # Every operation ends here, after a pass over its result.
        spend(CALL + terms.size * _BALL)
        self.terms = terms
        self.counts: tuple[int, ...] = terms.shape[:-2]
        self.shape: tuple[int, ...] = terms.shape[-2:]
        self.variables = tuple(range(len(self.counts)))

    def like(self, matrix: AnyArray) -> BallMatrix:
        """Return a constant matrix of balls, in as many variables as this one."""
        return BallMatrix(matrix.reshape(*[1] * len(self.counts), *matrix.shape))

    @property
    def first(self) -> AnyArray:
        return self.terms[(0,) * len(self.counts)]  # type: ignore[no-any-return]

    def bound(self) -> AnyArray:
        """Bound each entry's absolute value."""
        return np.asarray(upper_bounds(upper_bounds(self.terms).sum(axis=self.variables)))

    def widened(self, remainder: AnyArray) -> BallMatrix:
        return self + self.like(upper_bounds(remainder) * arb(0, 1))

    def padded(self, counts: Sequence[int]) -> AnyArray:
        if tuple(counts) == self.counts:
            return self.terms
        terms = np.full((*counts, *self.shape), arb(0), dtype=object)
        terms[tuple(map(slice, self.counts))] = self.terms
        return terms

    def truncated(self, counts: Sequence[int]) -> BallMatrix:
        """Keep at most `counts` terms along each variable, and move the rest into the first."""
        kept = tuple(map(slice, counts))
        if self.terms[kept].shape == self.terms.shape:
            return self
        lost = self.terms.copy()
        lost[kept] = arb(0)
        return BallMatrix(self.terms[kept]).widened(BallMatrix(lost).bound())

    @classmethod
    def block(cls, rows: Sequence[Sequence[BallMatrix]]) -> BallMatrix:
        counts = np.max([item.counts for row in rows for item in row], axis=0).tolist()
        return cls(np.block([[item.padded(counts) for item in row] for row in rows]))

    @property
    def T(self) -> BallMatrix:
        return BallMatrix(self.terms.swapaxes(-1, -2))

    def __neg__(self) -> BallMatrix:
        return BallMatrix(-self.terms)

    def __add__(self, other: BallMatrix) -> BallMatrix:
        counts = list(map(max, self.counts, other.counts))
        return BallMatrix(self.padded(counts) + other.padded(counts))

    def __sub__(self, other: BallMatrix) -> BallMatrix:
        return self + -other

    def __rmul__(self, scalar: float | Fraction) -> BallMatrix:
        return BallMatrix(self.terms * arb(rational(scalar)))

    def __matmul__(self, other: BallMatrix) -> BallMatrix:
        if math.prod(self.counts) > math.prod(other.counts):
            return (other.T @ self.T).T
        return self._convolved(other, lambda term: along(term, other.terms, -2))

    def times(self, other: BallMatrix) -> BallMatrix:
        """Multiply entry by entry, with NumPy's broadcasting."""
        if math.prod(self.counts) > math.prod(other.counts):
            return other.times(self)
        return self._convolved(other, lambda term: term * other.terms)

    def _convolved(self, other: BallMatrix, by_term: Callable[[AnyArray], AnyArray]) -> BallMatrix:
        counts = [i + j - 1 for i, j in zip(self.counts, other.counts, strict=True)]
        total = BallMatrix(by_term(self.first)).padded(counts)
        for powers in list(np.ndindex(self.counts))[1:]:
            if not all(entry.is_zero() for entry in self.terms[powers].flat):
                spend(3 * CALL + 2 * other.terms.size * _BALL)
                place = tuple(slice(k, k + n) for k, n in zip(powers, other.counts, strict=True))
                total[place] += by_term(self.terms[powers])
        return BallMatrix(total)

    def trace(self) -> BallMatrix:
        return BallMatrix(np.trace(self.terms, axis1=-2, axis2=-1)[..., None, None])

    def at_center(self) -> BallMatrix:
        return self.like(self.first)

    def _bernstein_terms(self) -> AnyArray:
        terms = self.terms
        for axis, count in enumerate(self.counts):
            terms = along(_to_bernstein(count - 1), terms, axis)
        return terms

    def bounds(self) -> tuple[Array, Array]:
        """Bound each entry from below and above by its Bernstein coefficients, rounded outward."""
        terms = self._bernstein_terms()
        low, high = (
            np.frompyfunc(end, 1, 1)(terms).astype(float) for end in (arb.lower, arb.upper)
        )
        return (
            np.nextafter(low.min(axis=self.variables), -math.inf),
            np.nextafter(high.max(axis=self.variables), math.inf),
        )

    def find_doubt(self) -> Point | None:
        """Return ``None`` if ``xᵀMx > 0`` is proved throughout, else a t where it is not."""
        terms = (self + self.T)._bernstein_terms()
        varying = [axis for axis, count in enumerate(self.counts) if count > 2] or [0]
        pending = [(terms, np.zeros(len(self.counts)), np.ones(len(self.counts)), 0)]
        for _ in range(_PIECES + _PIECES_PER_TERM * sum(self.counts)):
            terms, center, half_widths, depth = pending.pop()
            if not all(_is_definite(terms[index]) for index in np.ndindex(self.counts)):
                # The coefficients at the corners are the values there.
                for corner in np.ndindex(*np.minimum(self.counts, 2)):
                    is_deep = depth == _MAX_DEPTH * len(varying)
                    if is_deep or not _is_definite(terms[tuple(-k for k in corner)]):
                        return tuple(center + half_widths * (2 * np.array(corner) - 1))
                axis = varying[depth % len(varying)]
                step = (np.arange(len(center)) == axis) * half_widths / 2
                lower = _lower_half(self.counts[axis] - 1)
                for side, weights in ((1, lower[::-1, ::-1]), (-1, lower)):
                    half = along(weights, terms, axis)
                    pending.append((half, center + side * step, half_widths - step, depth + 1))
            if not pending:
                return None
        return tuple(pending[-1][1])


@lru_cache(maxsize=64)
def _to_bernstein(degree: int) -> AnyArray:
    """With ``t = (y - 1)/(y + 1)``, Bernstein's polynomials are ``C(n, j) y^j / (y + 1)^n``."""
    minus, plus = fmpq_poly([-1, 1]), fmpq_poly([1, 1])
    scaled = columns_of([minus**k * plus ** (degree - k) for k in range(degree + 1)])
    return np.asarray(scaled / [[fmpq(math.comb(degree, j))] for j in range(degree + 1)])


@lru_cache(maxsize=64)
def _lower_half(degree: int) -> AnyArray:
    """Return de Casteljau's rule for the Bernstein coefficients of the lower half."""
    counts = range(degree + 1)
    return np.array([[fmpq(math.comb(j, k), 2**j) for k in counts] for j in counts])


def _is_definite(M: AnyArray) -> bool:
    """Prove that every symmetric matrix in the balls `M` is positive definite.

    If some ``WᵀMW`` has a positive, strictly dominant diagonal, it is definite, and so is M.
    """
    if not all(entry > 0 for entry in M.diagonal()):
        return False
    for _ in range(_HINT_ROUNDS):
        spend(30 * CALL + 6 * M.size * _BALL)
        scales = np.array([(1 / entry.sqrt()).mid() for entry in M.diagonal()])
        hint = (M * scales * scales[:, None]).astype(float)
        if not np.isfinite(hint).all():
            return False
        values, vectors = np.linalg.eigh(hint)
        guess = vectors / np.sqrt(np.maximum(np.abs(values), np.finfo(float).eps))
        W = to_balls(guess) * scales[:, None]
        M = product(W.T, product(M, W))
        if not all(entry > 0 for entry in M.diagonal()):
            return False
        sizes = upper_bounds(M)
        np.fill_diagonal(sizes, arb(0))
        if all(entry > total for entry, total in zip(M.diagonal(), sizes.sum(axis=1), strict=True)):
            return True
    return False
