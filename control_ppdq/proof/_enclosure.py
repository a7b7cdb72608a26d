"""The floating-point checker: polynomial matrices with their rounding errors bounded.

The argument is set out in ``docs/proofs.rst``. Every bound here assumes only IEEE double
arithmetic and sums of products taken in any order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from .._types import Array, Basis, Interval
from .._work import check_time
from ..expressions._polynomial import PolynomialMatrix
from ..numerics import _series

# Twice the unit roundoff, so k * EPS bounds the relative error of k roundings with room to spare.
EPS = 2.0**-52
# Covers the rounding in a bound's own arithmetic, for sums of up to a million terms.
_INFLATION = 1 + 2.0**-30
# Covers underflow. Its square is still a normal number, so products of radii stay fast.
_TINY = 2.0**-500
# Bernstein coefficients of T_k grow as 2^k, so higher terms are bounded by their size instead.
_BERNSTEIN_DEGREE = 24
# An entry that loses this factor in a change of basis is converted again, without rounding.
_SEVERE_CANCELLATION = 2.0**16
# After this many halvings a piece is within a few floats of a point.
_MAX_DEPTH = 48
# The pieces that one matrix may take: enough to close in on a near-zero for each of its terms.
_PIECES, _PIECES_PER_TERM = 256, 16
# The look for a failing point only saves time, so it takes few nodes.
_MOST_NODES = 32


class Enclosure:
    """A matrix function of t in [-1, 1], known to be near a Chebyshev series.

    Invariant: ``|M(t) - Σ series[k] T_k(t)| <= radius``, entry by entry, for every t.
    """

    def __init__(self, series: Array, radius: Array) -> None:
        self.series = series
        self.radius: Array = radius * _INFLATION + _TINY

    @cached_property
    def size(self) -> Array:
        """An entrywise bound on the series, since ``|T_k| <= 1``."""
        size: Array = np.abs(self.series).sum(axis=0)
        return size

    @classmethod
    def of(cls, matrix: PolynomialMatrix, interval: Interval) -> Enclosure:
        """Enclose `matrix` as t runs over [-1, 1] and the parameter over `interval`."""
        stack = matrix.coefficients
        exact = np.zeros(matrix.shape)
        if matrix.degree == 0 or (matrix.basis, matrix.domain) == ("chebyshev", interval):
            return cls(stack, exact)
        change: tuple[int, Basis, Basis] = (matrix.degree, matrix.basis, "chebyshev")
        mapping = _series.affine_map(matrix.domain, interval)
        result = cls._combination(_series.conversion(*change, mapping), stack, exact)
        # Powers of ρ cancel on an interval far from zero: redo those entries without rounding.
        lost = result.radius > _SEVERE_CANCELLATION * EPS * len(stack) * result.size
        if lost.any() and (lost := lost & stack.any(axis=0)).any():
            numerators, denominators = _series.exact_conversion(*change, mapping)
            weights = numerators * (denominators[-1] // denominators)
            ratios = np.frompyfunc(float.as_integer_ratio, 1, 2)(stack[:, lost].astype(object))
            common = ratios[1].max()
            sums = weights @ (ratios[0] * (common // ratios[1]))
            series, radius = result.series, result.radius
            series[:, lost] = sums / (common * denominators[-1])
            radius[lost] = EPS * np.abs(series[:, lost]).sum(axis=0)
            return cls(series, radius)
        return result

    @classmethod
    def derivative_of(cls, matrix: PolynomialMatrix, interval: Interval) -> Enclosure:
        """Enclose the derivative of `matrix` with respect to the parameter."""
        basis, count = matrix.basis, matrix.degree + 1
        j, k = np.indices((count, count))
        if basis == "power":
            integers = k * (k == j + 1)
        else:
            integers = k * (k > j) * ((k - j) % 2) * np.where(j == 0, 1, 2)
        weights = _series.conversion(
            matrix.degree, basis, "chebyshev", _series.affine_map(matrix.domain, interval)
        )
        series = _series.combine(weights, _series.combine(integers, matrix.coefficients))
        reach = (np.abs(weights).sum(axis=0) + _TINY) @ integers
        error = _series.combine(reach[None], np.abs(matrix.coefficients))[0]
        low, high = map(Fraction, matrix.domain)
        return (2 / (high - low)) * cls(series, (2 * count + 1) * EPS * error)

    @classmethod
    def _combination(cls, weights: Array, stack: Array, radius: Array) -> Enclosure:
        """Apply a correctly rounded change of basis whose target is the Chebyshev basis."""
        reach = np.abs(weights).sum(axis=0, keepdims=True) + _TINY
        error = _series.combine(reach, np.abs(stack))[0]
        return cls(_series.combine(weights, stack), radius + (len(stack) + 1) * EPS * error)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Enclosure]]) -> Enclosure:
        count = max(len(item.series) for row in rows for item in row)

        def padded(item: Enclosure) -> Array:
            return _series.add(np.zeros((count, *item.radius.shape)), item.series)

        return cls(
            np.block([[padded(item) for item in row] for row in rows]),
            np.block([[item.radius for item in row] for row in rows]),
        )

    @property
    def T(self) -> Enclosure:
        return Enclosure(self.series.swapaxes(1, 2), self.radius.T)

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.series, self.radius)

    def __add__(self, other: Enclosure) -> Enclosure:
        if self.radius.shape != other.radius.shape:
            raise ValueError(f"Cannot add shapes {self.radius.shape} and {other.radius.shape}.")
        series = _series.add(self.series, other.series)
        return Enclosure(series, self.radius + other.radius + EPS * np.abs(series).sum(axis=0))

    def __sub__(self, other: Enclosure) -> Enclosure:
        return self + -other

    def __rmul__(self, scalar: float | Fraction) -> Enclosure:
        rounded = float(scalar)
        radius = (abs(rounded) + _TINY) * (self.radius + 2 * EPS * self.size)
        return Enclosure(rounded * self.series, radius)

    def __matmul__(self, other: Enclosure) -> Enclosure:
        roundings = len(other.radius) + 3 * min(len(self.series), len(other.series))
        radius = self.size @ (roundings * EPS * other.size + other.radius)
        radius += self.radius @ (other.size + other.radius)
        return Enclosure(_series.multiply(self.series, other.series, "chebyshev"), radius)

    def trace(self) -> Enclosure:
        error = np.trace(self.radius + len(self.radius) * EPS * self.size)
        return Enclosure(np.einsum("kii->k", self.series)[:, None, None], np.array([[error]]))

    def at_center(self) -> Enclosure:
        """Enclose the constant value at t = 0, where T_k is 1, 0, -1, 0, ..."""
        value = self.series[::4].sum(axis=0) - self.series[2::4].sum(axis=0)
        return Enclosure(value[None], self.radius + len(self.series) * EPS * self.size)

    def find_doubt(self) -> float | None:
        """Return ``None`` if ``xᵀM(t)x > 0`` is proved throughout, else a t where it is not.

        The method is Bernstein subdivision (Garloff, Interval Mathematics 1985).
        """
        whole = self + self.T
        pending = [(whole, 0.0, 1.0)]
        for _ in range(_PIECES + _PIECES_PER_TERM * len(whole.series)):
            piece, center, half_width = pending.pop()
            if not piece._bernstein_coefficients_are_definite():
                check_time()
                doubt = piece._doubtful_node()
                if doubt is not None or half_width < 2.0**-_MAX_DEPTH:
                    return center + half_width * (doubt or 0.0)
                for side in (1, -1):
                    pending.append(
                        (piece._half(side), center + side * half_width / 2, half_width / 2)
                    )
            if not pending:
                return None
        return pending[-1][1]

    def _half(self, side: int) -> Enclosure:
        weights = _series.conversion(len(self.series) - 1, "chebyshev", "chebyshev", (side, 1, 2))
        return self._combination(weights, self.series, self.radius)

    def _bernstein_coefficients_are_definite(self) -> bool:
        """The series is a convex combination of these matrices at every t."""
        head, tail = self.series[: _BERNSTEIN_DEGREE + 1], self.series[_BERNSTEIN_DEGREE + 1 :]
        weights, reach = bernstein_weights(len(head) - 1)
        error = (len(head) + 1) * EPS * _series.combine(reach, np.abs(head))[0]
        if len(tail):
            error += np.abs(tail).sum(axis=0)
        return _all_definite(_series.combine(weights, head), self.radius + error)

    def _doubtful_node(self) -> float | None:
        """Look for a point that fails by itself, where no subdivision could help."""
        degree = len(self.series) - 1
        count = min(2 * degree, _MOST_NODES)
        values = _series.combine(_series.values_at_nodes(degree, count), self.series)
        if _all_definite(values, self.radius):
            return None
        for t, value in zip(_series.chebyshev_nodes(count), values, strict=True):
            if not _all_definite(value[None], self.radius):
                return float(t)
        return None


def exactly(stack: Array) -> Enclosure:
    """Enclose a matrix of floats, or a Chebyshev series of them, taken as exact."""
    return Enclosure(stack if stack.ndim == 3 else stack[None], np.zeros(stack.shape[-2:]))


@lru_cache(maxsize=_BERNSTEIN_DEGREE + 1)
def bernstein_weights(degree: int) -> tuple[Array, Array]:
    """Return the correctly rounded Chebyshev-to-Bernstein matrix, and its column maxima."""

    def weight(j: int, k: int) -> float:
        terms = (
            (-1) ** (k - i) * math.comb(2 * k, 2 * i) * math.comb(degree - k, j - i)
            for i in range(min(j, k) + 1)
        )
        return int(sum(terms)) / math.comb(degree, j)

    weights = np.array([[weight(j, k) for k in range(degree + 1)] for j in range(degree + 1)])
    return weights, np.abs(weights).max(axis=0, keepdims=True)


def _all_definite(stack: Array, radius: Array) -> bool:
    """Prove every symmetric matrix within `radius` of one in `stack` positive definite.

    It is Cholesky's factorization after a shift (Rump, Verification of positive definiteness,
    BIT 46, 2006). `stack` is not changed. Only its lower triangles are read.
    """
    n = stack.shape[-1]
    diagonal = np.einsum("kii->ki", stack)
    if not (diagonal > 0).all():
        return False
    # For any positive w, |x|ᵀE|x| <= Σ x_i² w_i Σ_j E_ij / w_j. This w ignores units.
    w = np.sqrt(diagonal)
    uncertainty = w * ((1 / w) @ (np.maximum(radius, radius.T) + _TINY))
    # A Cholesky factorization that completes is exact for a matrix within (n + 2) EPS w wᵀ.
    shift = (uncertainty + (n * (n + 2) + 1) * EPS * diagonal) * _INFLATION
    shifted = stack.copy()
    np.einsum("kii->ki", shifted)[...] -= shift
    try:
        return bool(np.isfinite(np.linalg.cholesky(shifted)).all())
    except np.linalg.LinAlgError:
        return False
