"""The product of two long Chebyshev series of matrices, through their values at nodes.

There are as many nodes as the product has terms, so only rounding is lost. That takes far fewer
operations than a product term by term, but its bound on the rounding is larger. The constant terms
are multiplied apart, so that the bound shrinks with the cell.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import zip_longest

import numpy as np
from flint import arb, fmpq

from ...core._budget import CALL, MULTIPLY_ADD, spend
from ...core._types import Array
from ...core._work import ball_precision
from ...numerics import _series, _tensor
from ...numerics._tensor import Counts

# Enough for cosines that are right to a float's last bit.
_BITS = 96


class NodalProduct:
    """The matrix product of the series `a` and `b`, which has `counts` terms."""

    def __init__(self, a: Array, counts_a: Counts, b: Array, counts_b: Counts) -> None:
        self._left, self._right = zip(*zip_longest(counts_a, counts_b, fillvalue=1), strict=True)
        self.counts = tuple(i + j - 1 for i, j in zip(self._left, self._right, strict=True))
        self._a, self._b = a, b

    def roundings(self) -> Array:
        """Bound the error of the whole series, in units of twice the unit roundoff."""
        a, b, inner = np.abs(self._a), np.abs(self._b), self._b.shape[1]
        # An error at one node reaches every term. Along a variable, evaluating both factors and
        # interpolating take m₁ + m₂ + N roundings, and the three matrices of weights four more.
        gain = math.prod(np.abs(_interpolation(N)).sum() for N in self.counts)
        count = inner + 2 + sum(2 * N + 5 for N in self.counts)
        at_nodes = count * gain * (a[1:].sum(axis=0) @ b[1:].sum(axis=0))
        return np.asarray(at_nodes + (inner + 2) * (a.sum(axis=0) @ b.sum(axis=0)))

    def series(self) -> Array:
        a, b, counts = self._a, self._b, self.counts
        shape = (math.prod(counts), max(a.shape[1:]), max(b.shape[1:]))
        _tensor.require_room(shape)
        spend(30 * CALL + math.prod(shape) * (8 + (b.shape[1] + 2 * sum(counts)) * MULTIPLY_ADD))
        x, y = a.copy(), b.copy()
        x[0] = y[0] = 0
        values = self._at_nodes(x, self._left) @ self._at_nodes(y, self._right)
        series = _tensor.along([_interpolation(N) for N in counts], values)
        terms = _tensor.unfolded(series, counts)
        terms[tuple(map(slice, self._left))] += _tensor.unfolded(x @ b[0], self._left)
        terms[tuple(map(slice, self._right))] += _tensor.unfolded(a[0] @ b, self._right)
        return series

    def _at_nodes(self, series: Array, counts: Counts) -> Array:
        pairs = zip(self.counts, counts, strict=True)
        return _tensor.along([_cosines(N)[:, :m] for N, m in pairs], series)


@lru_cache(maxsize=128)
def _cosines(count: int) -> Array:
    """Return ``T_k`` in column k, at the zeros of ``T_count``. They are rounded from balls."""
    with ball_precision(_BITS):
        values = [float(arb.cos_pi_fmpq(fmpq(k, 2 * count))) for k in range(4 * count)]
    multiples = np.outer(2 * np.arange(count) + 1, np.arange(count)) % (4 * count)
    return _series.frozen(np.array(values)[multiples])


@lru_cache(maxsize=128)
def _interpolation(count: int) -> Array:
    """Return the inverse of `_cosines`, whose columns are orthogonal."""
    weights = 2 * _cosines(count).T / count
    weights[0] /= 2
    return _series.frozen(weights)
