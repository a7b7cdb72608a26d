"""The matrix exponential in the floating-point checker's arithmetic, by scaling and squaring.

It works on ``F = exp(M) - I``, so that a pole near 1 keeps the digits of its distance to 1. The
argument is set out in ``docs/proofs.rst``.
"""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from ...core._budget import CALL, MULTIPLY_ADD, spend
from ...core._types import Array
from ...formula._exponential import states_for_squaring, yardstick
from ._enclosure import EPS, Enclosure, enclosed_solution, exactly

# The argument is halved until its rows sum to less than 2 to this power. A term of the series
# costs as much as a squaring, and here gains as much.
_SCALED_EXPONENT = -2
# Terms that add up to this share of an entry are no larger than the rounding of one product.
_NEGLIGIBLE = 16 * EPS
# Nor are terms worth keeping that add up to this share of the radius.
_SHARE_OF_RADIUS = 1 / 16
# A tiny entry may be this many times less accurate than the others, as a large gain may follow it.
_MOST_NEGLECT = 2.0**12
# With so few terms in one factor, a product is quicker term by term than through its values.
_FEW_TERMS = 3
# The remainder of the series is bounded entry by entry through 2 to this power of its terms.
_DOUBLINGS = 6


class Exponential:
    """Encloses exponentials to about `tolerance`, with up to `most_terms` along each variable.

    The terms that it drops are charged to `remainders`, as in `OnCell`.
    """

    def __init__(self, tolerance: float, most_terms: int, remainders: Array) -> None:
        self.tolerance, self.most_terms, self.remainders = tolerance, most_terms, remainders

    def of(self, M: Enclosure) -> Enclosure | None:
        """Return ``None`` if it overflows, or if its radius would say nothing."""
        if not np.isfinite((M.size + M.radius).sum()):
            return None
        d, Q = states_for_squaring(M.series[0], M.size)
        unit = exactly(np.eye(len(d)))
        M = M.times(exactly(d / d[:, None]))
        if Q is None:
            F = self._minus_identity(M)
        elif inverse := enclosed_solution(exactly(Q), unit, exactly(Q.T), exactly(Q.T)):
            F = self._minus_identity(inverse @ M @ exactly(Q))
            F = F and exactly(Q) @ F @ inverse
        else:
            return None
        if F is None:
            return None
        E = F.times(exactly(d[:, None] / d)) + unit
        return E if np.isfinite(E.size + E.radius).all() else None

    def _minus_identity(self, M: Enclosure) -> Enclosure | None:
        if not math.isfinite(norm := _row_sum(M)):
            return None
        squarings = max(math.frexp(norm)[1] - _SCALED_EXPONENT, 0)
        # Each squaring may double what has been dropped before it.
        tolerance = math.ldexp(self.tolerance, -squarings)
        X = self._shortened(math.ldexp(1, -squarings) * M, tolerance)
        if not _row_sum(X) < 1:
            return None
        F = self._taylor(X, tolerance)
        for _ in range(squarings):
            tolerance *= 2
            F = self._shortened(_squared(F), tolerance)
            if not F.radius.max() < 1 + F.size.max() < math.inf:
                return None
        return F

    def _taylor(self, X: Enclosure, tolerance: float) -> Enclosure:
        """Sum ``X + X²/2 + ...`` by Horner's rule, for an `X` whose rows sum to less than 1."""
        norm, tolerance, weights = _row_sum(X), max(tolerance, EPS), [1.0]
        # weights[k] is the share of the sum that the terms beyond the power k make up.
        while weights[-1] > tolerance:
            weights.append(weights[-1] * norm / (len(weights) + 1))
        order = max(len(weights) - 1, 1)
        F = Fraction(1, order) * X
        for k in range(order - 1, 0, -1):
            F = self._shortened(Fraction(1, k) * (X + _product(X, F)), tolerance / weights[k - 1])
        return Enclosure(F.series, F.radius + _remainder(X.size + X.radius, order), F.counts)

    def _shortened(self, M: Enclosure, tolerance: float) -> Enclosure:
        """Move the smallest terms, and those that a cell may not keep, into the radius."""
        if len(M.series) == 1:
            return M
        spend(20 * CALL + 4 * M.series.size)
        tolerance, sizes = max(tolerance, _NEGLIGIBLE), np.abs(M.series)
        size = sizes.sum(axis=0)
        allowed = tolerance * np.minimum(yardstick(size), _MOST_NEGLECT * size)
        allowed += _SHARE_OF_RADIUS * M.radius
        shares = (sizes / allowed).max(axis=(1, 2))
        degrees = np.indices(M.counts).reshape(len(M.counts), -1)
        ascending = np.argsort(shares, kind="stable")
        is_kept = degrees.max(axis=0) < self.most_terms
        is_kept[ascending[np.cumsum(shares[ascending]) <= 1]] = False
        is_kept[0] = True
        counts = tuple((degrees[:, is_kept].max(axis=1) + 1).tolist())
        for axis, count in enumerate(counts):
            lost = min(tolerance * shares[degrees[axis] >= count].sum(), 1)
            self.remainders[axis] = max(self.remainders[axis], lost)
        series = np.zeros((math.prod(counts), *M.radius.shape))
        series[np.ravel_multi_index(degrees[:, is_kept], counts)] = M.series[is_kept]
        return Enclosure(series, M.radius + sizes[~is_kept].sum(axis=0), counts)


def _row_sum(M: Enclosure) -> float:
    return float((M.size + M.radius).sum(axis=1).max())


def _remainder(G: Array, order: int) -> Array:
    """Bound the terms ``G^k / k!`` beyond `order`, for a nonnegative `G` with row sums below 1.

    With ``H = G / (order + 2)`` they are below the first one times ``I + H + H² + ...``. A bound
    on the norm alone would swamp a weak coupling, which a large gain may follow.
    """
    spend((order + 2 * _DOUBLINGS) * (2 * CALL + G.size * len(G) * MULTIPLY_ADD))
    total, H = G, G / (order + 2)
    for k in range(2, order + 2):
        total = total @ G / k
    rest = total.sum(axis=1, keepdims=True) * 2.0 ** -(2**_DOUBLINGS)
    for _ in range(_DOUBLINGS):
        total, H = total + total @ H, H @ H
    return np.asarray(total + rest)


def _squared(F: Enclosure) -> Enclosure:
    """Enclose ``(I + F)² - I``. The radius passes through ``I + F``, and so dies with a mode."""
    middle = Enclosure(F.series, 0 * F.radius, F.counts)
    square = 2 * middle + _product(middle, middle)
    size = np.abs(F.series[0] + np.eye(len(F.radius))) + np.abs(F.series[1:]).sum(axis=0)
    passed = size @ F.radius + F.radius @ (size + F.radius)
    return Enclosure(square.series, square.radius + passed, square.counts)


def _product(a: Enclosure, b: Enclosure) -> Enclosure:
    return a @ b if min(len(a.series), len(b.series)) <= _FEW_TERMS else a.through_nodes(b)
