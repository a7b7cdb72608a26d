"""The floating-point checker: polynomial matrices with their rounding errors bounded.

The argument is set out in ``docs/proofs.rst``. Every bound here assumes only IEEE double
arithmetic and sums of products taken in any order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np

from ...core._budget import CALL, MULTIPLY_ADD, spend
from ...core._types import Array, Basis, Interval, Point
from ...errors import ProblemTooLargeError
from ...formula._polynomial import Polynomial
from ...numerics import _series, _tensor
from ...numerics._tensor import Counts
from ._nodal_product import NodalProduct

# Twice the unit roundoff, so k * EPS bounds the relative error of k roundings with room to spare.
EPS = 2.0**-52
# No series has more terms, which is as many as the largest product that is allowed.
_MOST_TERMS = 2**25
# Covers the rounding in a radius's own formula. That adds and multiplies numbers of one sign, so k
# roundings in a row change it by a factor below 1 + k EPS. The longest row, in `enclosed_solution`,
# has four sums over the terms of a series and three along a matrix: k < 8 _MOST_TERMS.
_INFLATION = 1 + 8 * _MOST_TERMS * EPS
# Covers underflow. Its square is still a normal number, so products of radii stay fast.
_TINY = 2.0**-500
# Bernstein coefficients of T_k grow as 2^k, so higher terms are bounded by their size instead.
_BERNSTEIN_DEGREE = 24
# A series of more terms than this that fails as a whole mostly needs eighths.
_LONG_SERIES = 2 * _BERNSTEIN_DEGREE
# An entry that loses this factor in a change of basis is converted again, without rounding.
_SEVERE_CANCELLATION = 2.0**16
# After this many halvings a piece is within a few floats of a point.
_MAX_DEPTH = 48
# The pieces that any matrix may take.
_PIECES = 256
# So many more are enough to close in on a near-zero for each of its terms.
_PIECES_PER_TERM = 16
# The look for a failing point only saves time, so it takes few nodes.
_MOST_NODES = 32
# From this many terms in both factors, in two variables, a product is far quicker through nodes.
_NODAL_TERMS = 16
# Steps of the power method toward the weights that make a norm independent of units.
_POWER_STEPS = 3


class Enclosure:
    """A matrix function of t in [-1, 1], or in a cube, known to be near a Chebyshev series.

    Invariant: ``|M(t) - Σ series[k] T_k(t)| <= radius``, entry by entry, for every t. With several
    variables, each T_k is a product, and `counts` gives the number of terms along each.
    """

    def __init__(self, series: Array, radius: Array, counts: Counts = ()) -> None:
        if len(series) > _MOST_TERMS:
            raise ProblemTooLargeError(
                f"A series of {len(series)} terms is too long. Fix a parameter with sys.at."
            )
        # Every operation ends here, after a few passes over its result.
        spend(4 * CALL + 4 * series.size)
        self.series = series
        self.counts = _tensor.trimmed(counts) if len(counts) > 1 else (len(series),)
        self.radius: Array = radius * _INFLATION + _TINY

    @cached_property
    def size(self) -> Array:
        """An entrywise bound on the series, since ``|T_k| <= 1``."""
        size: Array = np.abs(self.series).sum(axis=0)
        return size

    @classmethod
    def of(cls, matrix: Polynomial, interval: Interval) -> Enclosure:
        """Enclose `matrix` as t runs over [-1, 1] and the parameter over `interval`."""
        stack = matrix.coefficients
        exact = np.zeros(matrix.shape)
        if matrix.degree == 0 or (matrix.basis, matrix.domain) == ("chebyshev", interval):
            return cls(stack, exact)
        change: tuple[int, Basis, Basis] = (matrix.degree, matrix.basis, "chebyshev")
        mapping = _series.affine_map(matrix.domain, interval)
        result = cls.converted([_series.conversion(*change, mapping)], stack, exact)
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
    def derivative_of(cls, matrix: Polynomial, interval: Interval, _: int = 0) -> Enclosure:
        """Enclose the derivative of `matrix` with respect to the parameter."""
        sides = [(matrix.domain, interval)]
        return cls.of_series(matrix.coefficients, matrix.basis, sides, differentiated=0)

    @classmethod
    def of_series(
        cls,
        coefficients: Array,
        basis: Basis,
        sides: Sequence[tuple[Interval, Interval]],
        differentiated: int | None = None,
    ) -> Enclosure:
        """Enclose a series, or its derivative along one axis. Each axis has a domain and a side."""
        weights = []
        for axis, (domain, side) in enumerate(sides):
            degree, mapping = coefficients.shape[axis] - 1, _series.affine_map(domain, side)
            if axis == differentiated:
                matrix = _series.slope_conversion(degree, basis, mapping)
            else:
                matrix = _series.conversion(degree, basis, "chebyshev", mapping)
            weights.append(matrix if side[0] < side[1] else matrix[:1])
        shape = coefficients.shape[-2:]
        result = cls.converted(weights, coefficients.reshape(-1, *shape), np.zeros(shape))
        if differentiated is None:
            return result
        low, high = map(Fraction, sides[differentiated][0])
        return (2 / (high - low)) * result

    @classmethod
    def converted(cls, weights: Sequence[Array], stack: Array, radius: Array) -> Enclosure:
        """Apply along each variable a correctly rounded change to the Chebyshev basis."""
        spend(5 * CALL * len(weights) + stack.size * sum(map(len, weights)) * MULTIPLY_ADD)
        error = np.abs(stack)
        for matrix in weights:
            reach = np.abs(matrix).sum(axis=0) + _TINY
            # What underflows along one variable may be magnified along the next.
            error = reach @ error.reshape(len(reach), -1) + _TINY
        error = error.reshape(radius.shape)
        roundings = sum(matrix.shape[1] + 1 for matrix in weights)
        counts = tuple(map(len, weights))
        return cls(_tensor.along(weights, stack), radius + roundings * EPS * error, counts)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Enclosure]]) -> Enclosure:
        counts = _tensor.common(*(item.counts for row in rows for item in row))
        return cls(
            np.block([[item.padded(counts) for item in row] for row in rows]),
            np.block([[item.radius for item in row] for row in rows]),
            counts,
        )

    def padded(self, counts: Counts) -> Array:
        """Return the series with zeros up to `counts`."""
        return _tensor.resized(self.series, self.counts, counts)

    def truncated(self, counts: Counts) -> Enclosure:
        """Keep at most `counts` terms along each variable, and move the rest into the radius."""
        kept = tuple(map(min, self.counts, _tensor.common(counts, (1,) * len(self.counts))))
        if kept == self.counts:
            return self
        lost = np.abs(self.series)
        _tensor.unfolded(lost, self.counts)[tuple(map(slice, kept))] = 0
        series = _tensor.resized(self.series, self.counts, kept)
        return Enclosure(series, self.radius + lost.sum(axis=0), kept)

    @property
    def T(self) -> Enclosure:
        return Enclosure(self.series.swapaxes(1, 2), self.radius.T, self.counts)

    def __neg__(self) -> Enclosure:
        return Enclosure(-self.series, self.radius, self.counts)

    def __add__(self, other: Enclosure) -> Enclosure:
        if self.radius.shape != other.radius.shape:
            raise ValueError(f"Cannot add shapes {self.radius.shape} and {other.radius.shape}.")
        if (counts := self.counts) == other.counts:
            series = self.series + other.series
        else:
            counts = _tensor.common(counts, other.counts)
            series = self.padded(counts) + other.padded(counts)
        radius = self.radius + other.radius + EPS * np.abs(series).sum(axis=0)
        return Enclosure(series, radius, counts)

    def __sub__(self, other: Enclosure) -> Enclosure:
        return self + -other

    def __rmul__(self, scalar: float | Fraction) -> Enclosure:
        rounded = float(scalar)
        radius = (abs(rounded) + _TINY) * (self.radius + 2 * EPS * self.size)
        return Enclosure(rounded * self.series, radius, self.counts)

    def __matmul__(self, other: Enclosure) -> Enclosure:
        is_long = min(len(self.series), len(other.series)) >= _NODAL_TERMS
        if is_long and len(self.counts) == len(other.counts) == 2:
            # The quicker product serves where its rounding is small beside the radii.
            product = NodalProduct(self.series, self.counts, other.series, other.counts)
            if (EPS * product.roundings() <= self._passed_on(other)).all():
                return self.through_nodes(other)
        return self._product(other, np.matmul, len(other.radius))

    def through_nodes(self, other: Enclosure) -> Enclosure:
        """Multiply as matrices, by a `NodalProduct`."""
        product = NodalProduct(self.series, self.counts, other.series, other.counts)
        radius = EPS * product.roundings() + self._passed_on(other)
        return Enclosure(product.series(), radius, product.counts)

    def _passed_on(self, other: Enclosure) -> Array:
        return self.size @ other.radius + self.radius @ (other.size + other.radius)

    def times(self, other: Enclosure) -> Enclosure:
        """Multiply entry by entry, with NumPy's broadcasting."""
        return self._product(other, np.multiply, 1)

    def _product(
        self, other: Enclosure, product: Callable[[Array, Array], Array], inner: int
    ) -> Enclosure:
        fewer, more = sorted((len(self.series), len(other.series)))
        entries = more * max(self.radius.size, other.radius.size)
        # Each term of the shorter series multiplies the other, and is added in along each variable.
        variables = max(len(self.counts), len(other.counts))
        spend(fewer * (variables * (2 * CALL + 2 * entries) + entries * inner * MULTIPLY_ADD))
        series, counts, additions = _tensor.multiply(
            self.series, self.counts, other.series, other.counts, product
        )
        radius = product(self.size, (inner + additions) * EPS * other.size + other.radius)
        radius += product(self.radius, other.size + other.radius)
        return Enclosure(series, radius, counts)

    def trace(self) -> Enclosure:
        error = np.trace(self.radius + len(self.radius) * EPS * self.size)
        traces = np.einsum("kii->k", self.series)[:, None, None]
        return Enclosure(traces, np.array([[error]]), self.counts)

    def at_center(self) -> Enclosure:
        """Enclose the constant value at t = 0, where T_k is 1, 0, -1, 0, ..."""
        value = _tensor.along([_at_zero(count) for count in self.counts], self.series)
        return Enclosure(value, self.radius + sum(self.counts) * EPS * self.size)

    def bounds(self) -> tuple[Array, Array]:
        """Bound each entry from below and above, by its size and by its Bernstein coefficients."""
        head = self.truncated((_BERNSTEIN_DEGREE + 1,) * len(self.counts))
        weights = [bernstein_weights(count - 1)[0] for count in head.counts]
        hulls = self.truncated((1,)), self.converted(weights, head.series, head.radius)
        low = np.maximum(*(M.series.min(axis=0) - M.radius for M in hulls))
        high = np.minimum(*(M.series.max(axis=0) + M.radius for M in hulls))
        return np.nextafter(low, -math.inf), np.nextafter(high, math.inf)

    def find_doubt(self) -> Point | None:
        """Return ``None`` if ``xᵀM(t)x > 0`` is proved throughout, else a t where it is not.

        The method is Bernstein subdivision (Garloff, Interval Mathematics 1985).
        """
        whole = self + self.T
        variables = len(whole.counts)
        pending = [(whole, np.zeros(variables), np.ones(variables))]
        for _ in range(_PIECES + _PIECES_PER_TERM * sum(whole.counts)):
            piece, center, half_widths = pending.pop()
            # A long series skips tests that it would mostly fail: its halves are split unseen, and
            # its quarters are not searched for a failing point. No piece passes without the test.
            width = half_widths[0] if variables == 1 and len(whole.series) > _LONG_SERIES else 0
            if width == 1 / 2 or not piece._bernstein_coefficients_are_definite():
                doubt = None if width in (1 / 2, 1 / 4) else piece._doubtful_node()
                axis = piece._most_curved_variable()
                if doubt is not None or half_widths[axis] < 2.0**-_MAX_DEPTH:
                    return tuple(center if doubt is None else center + half_widths * doubt)
                step = (np.arange(variables) == axis) * half_widths / 2
                for side in (1, -1):
                    pending.append(
                        (piece._half(side, axis), center + side * step, half_widths - step)
                    )
            if not pending:
                return None
        return tuple(pending[-1][1])

    def _most_curved_variable(self) -> int:
        """Bernstein coefficients are values of the matrix, but for the terms above degree 1."""
        if len(self.counts) == 1:
            return 0
        w = 1 / np.sqrt(self.size.diagonal() + _TINY)
        sizes = (np.abs(self.series) * np.outer(w, w)).max(axis=(1, 2))
        degrees = np.indices(self.counts).reshape(len(self.counts), -1)
        return int(np.argmax((degrees * (degrees - 1)) @ sizes))

    def _half(self, side: int, axis: int = 0) -> Enclosure:
        weights = [np.eye(count) for count in self.counts]
        weights[axis] = _series.conversion(
            self.counts[axis] - 1, "chebyshev", "chebyshev", (side, 1, 2)
        )
        return self.converted(weights, self.series, self.radius)

    def _bernstein_coefficients_are_definite(self) -> bool:
        """The series is a convex combination of these matrices at every t."""
        head = self.truncated((_BERNSTEIN_DEGREE + 1,) * len(self.counts))
        weights, reach = zip(*(bernstein_weights(count - 1) for count in head.counts), strict=True)
        roundings = sum(head.counts) + len(head.counts)
        error = roundings * EPS * _tensor.along(reach, np.abs(head.series))[0]
        return _all_definite(_tensor.along(weights, head.series), head.radius + error)

    def _doubtful_node(self) -> Array | None:
        """Look for a point that fails by itself, where no subdivision could help."""
        # The grid of several variables is no larger than their series.
        density = 2 if len(self.counts) == 1 else 1
        nodes = tuple(min(density * (count - 1), _MOST_NODES) + 1 for count in self.counts)
        values = _tensor.node_values(self.series, self.counts, nodes)
        if _all_definite(values, self.radius):
            return None
        first, count = 0, len(values)
        while count > 1:
            half = count // 2
            is_later = _all_definite(values[first : first + half], self.radius)
            first, count = (first + half, count - half) if is_later else (first, half)
        places = zip(nodes, np.unravel_index(first, nodes), strict=True)
        return np.array([_series.chebyshev_nodes(n - 1)[k] for n, k in places])


@lru_cache(maxsize=64)
def _at_zero(count: int) -> Array:
    return np.resize([1.0, 0.0, -1.0, 0.0], (1, count))


def enclosed_solution(
    M: Enclosure, B: Enclosure, inverse: Enclosure, guess: Enclosure
) -> Enclosure | None:
    """Enclose ``M⁻¹B`` about the series of `guess`, or return ``None`` if `M` may be singular.

    For an approximate `inverse` Y and ``R = I - YM``, the guess X is off by
    ``(I - R)⁻¹ Y (B - MX)``. If ``|R|w <= αw`` with α < 1 for some positive w, Neumann's series
    bounds that (Rump, Verification methods, Acta Numerica 19, 2010, section 10).
    """
    R, misfit = exactly(np.eye(len(M.radius))) - inverse @ M, B - M @ guess
    defect, w = R.size + R.radius, np.ones(len(M.radius))
    for _ in range(_POWER_STEPS):
        w = defect @ w
        w /= w.max()
    image = defect @ w
    contraction = (image / w).max()
    # Below a half, the inflation of every Enclosure's radius covers the rounding of this bound.
    if not contraction < 0.5:
        return None
    step = (inverse.size + inverse.radius) @ (misfit.size + misfit.radius)
    reach = (step / w[:, None]).max(axis=0)
    return Enclosure(guess.series, step + np.outer(image, reach) / (1 - contraction), guess.counts)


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
    spend(20 * CALL + stack.size * (10 + n * MULTIPLY_ADD))
    diagonal = stack.diagonal(axis1=1, axis2=2)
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
