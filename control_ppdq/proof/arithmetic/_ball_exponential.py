"""The matrix exponential in the exact checker's balls, by scaling and squaring of power series.

A series is cut off at a total degree, and what is cut off widens its constant term.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from flint import arb, arb_mat

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array
from ...core._work import ball_precision, in_time
from ...formula._exponential import states_for_squaring, yardstick
from ._balls import BallMatrix, to_balls, upper_bounds

# The coefficient of each product of powers. Those that are left out are zero.
Terms = Mapping[tuple[int, ...], arb_mat]

# The argument is halved until its rows sum to less than 2 to this power.
_SCALED_EXPONENT = -4
# Beside one for each squaring, the remainder of Taylor's series is so many bits below 1.
_REMAINDER_BITS = 80
# Beside two for each squaring, balls have so many bits. Products of longer ones are slow.
_BITS = 128
# Terms that add up to this share of an entry are far below what the other checker resolves.
_NEGLIGIBLE = 2.0**-60
# One multiplication and addition of such balls inside FLINT.
_MULTIPLY_ADD = 40.0
# The upper bound of one ball, taken from Python.
_BOUND = 600.0


class BallExponential:
    """Encloses exponentials to about `tolerance`, in terms of a total degree below `most_terms`.

    The terms that it drops are charged to `remainders`, as in `OnCell`.
    """

    def __init__(self, tolerance: float, most_terms: int, remainders: Array) -> None:
        self.tolerance, self.most_terms, self.remainders = tolerance, most_terms, remainders

    def of(self, M: BallMatrix) -> BallMatrix | None:
        """Return ``None`` if it overflows, or if its balls would say nothing."""
        magnitude = M.bound().astype(float)
        if not np.isfinite(magnitude.sum()):
            return None
        d, Q = states_for_squaring(M.first.astype(float), magnitude)
        basis = to_balls(np.eye(len(d)) if Q is None else Q)
        T = arb_mat((to_balls(d)[:, None] * basis).tolist())
        inverse = arb_mat(basis.tolist()).inv() * arb_mat(np.diag(1 / to_balls(d)).tolist())
        given = {k: arb_mat(M.terms[k].tolist()) for k in np.ndindex(M.counts)}
        kept = {k: X for k, X in given.items() if not any(k) or not _is_zero(M.terms[k])}
        if (E := self._scaled_and_squared({k: inverse * X * T for k, X in kept.items()})) is None:
            return None
        terms = np.full((*(np.max(list(E), axis=0) + 1), *M.shape), arb(0), dtype=object)
        for powers, X in E.items():
            terms[powers] = _entries(T * X * inverse)
        return BallMatrix(terms)

    def _scaled_and_squared(self, M: Terms) -> Terms | None:
        norm = max(upper_bounds(sum(_bounds(M)).sum(axis=1)))  # type: ignore[union-attr]
        if not math.isfinite(float(norm)):
            return None
        squarings = max(math.frexp(float(norm))[1] - _SCALED_EXPONENT, 0)
        scale, tolerance = arb(2) ** -squarings, math.ldexp(self.tolerance, -squarings)
        with ball_precision(_BITS + 2 * squarings):
            X = {k: term * scale for k, term in M.items()}
            E = self._taylor(X, norm * scale, arb(2) ** -_REMAINDER_BITS * scale, tolerance)
            for _ in range(squarings):
                tolerance *= 2
                E = self._product(E, E, tolerance)
                first = _entries(E[min(E)])
                middle = np.abs(first.astype(float)).max()
                if not max(float(x.rad()) for x in first.flat) < 1 + middle < math.inf:
                    return None
        return E

    def _taylor(self, X: Terms, norm: arb, goal: arb, tolerance: float) -> Terms:
        """No entry of the terms beyond ``X^m / m!`` exceeds ``norm^(m+1) e^norm / (m+1)!``."""
        order, remainder = 0, norm * norm.exp()
        while not remainder < goal:
            order += 1
            remainder *= norm / (order + 1)
        origin, n = min(X), X[min(X)].nrows()
        unit = arb_mat(np.eye(n).tolist())
        E = {origin: unit}
        for k in range(order, 0, -1):
            # What is dropped here is yet to be multiplied by X, k - 1 times.
            loose = tolerance * 2.0 ** min(-_SCALED_EXPONENT * (k - 1), _BITS)
            E = {powers: term / k for powers, term in self._product(X, E, loose).items()}
            E[origin] += unit
        E[origin] += arb_mat(n, n, [arb(0, 1) * remainder] * n**2)
        return E

    def _product(self, a: Terms, b: Terms, tolerance: float) -> dict[tuple[int, ...], arb_mat]:
        origin, n = min(a), a[min(a)].nrows()
        left = _bounds(a)
        right = left if b is a else _bounds(b)
        # tails[k] bounds the terms of b that have a degree of k or more.
        tails = [*np.cumsum(right[::-1], axis=0)[::-1], 0 * right[0]]
        degree = self._degree(a, left, tails, tolerance)
        product: dict[tuple[int, ...], arb_mat] = {}
        for p, x in in_time(a.items()):
            partners = [q for q in b if sum(p) + sum(q) <= degree]
            spend(len(partners) * (2 * CALL + n**3 * _MULTIPLY_ADD))
            for q in partners:
                powers, term = tuple(i + j for i, j in zip(p, q, strict=True)), x * b[q]
                product[powers] = product[powers] + term if powers in product else term
        for k, bound in enumerate(left):
            if (first_cut := max(degree + 1 - k, 0)) < len(right):
                cut = arb_mat(bound.tolist()) * arb_mat(tails[first_cut].tolist())
                product[origin] += cut * arb(0, 1)
        return product

    def _degree(
        self, a: Terms, left: list[AnyArray], tails: list[AnyArray], tolerance: float
    ) -> int:
        """Choose where to cut a product off, by floats, and charge what is lost."""
        highest = len(left) + len(tails) - 3
        if not highest:
            return 0
        x, y = (np.array(part).astype(float) for part in (left, tails))
        # For a power of the exponential, it is the distance to the identity that counts.
        first = _entries(a[min(a)]).astype(float)
        change = np.minimum(np.abs(first), np.abs(first - np.eye(len(first)))) + x[1:].sum(axis=0)
        scale = yardstick(change) + np.finfo(float).tiny
        for degree in range(min(highest + 1, self.most_terms)):
            cuts = np.clip(degree + 1 - np.arange(len(x)), 0, len(y) - 1)
            lost = ((x @ y[cuts]).sum(axis=0) / scale).max()
            if lost <= max(tolerance, _NEGLIGIBLE):
                return degree
        axis = np.argmax(max(a, key=lambda k: (sum(k) == len(left) - 1, _largest(a[k]))))
        self.remainders[axis] = max(self.remainders[axis], min(lost, 1))
        return degree


def _entries(M: arb_mat) -> AnyArray:
    return np.array(M.entries(), dtype=object).reshape(M.nrows(), M.ncols())


def _is_zero(balls: AnyArray) -> bool:
    return all(ball.is_zero() for ball in balls.flat)


def _largest(M: arb_mat) -> float:
    return max(abs(float(ball)) for ball in M.entries())


def _bounds(M: Terms) -> list[AnyArray]:
    """Bound, for each total degree, the sum of the absolute values of its terms."""
    n = M[min(M)].nrows()
    spend(len(M) * (CALL + n * n * _BOUND))
    sums = [to_balls(np.zeros((n, n)))] * (max(map(sum, M)) + 1)
    for powers, term in M.items():
        sums[sum(powers)] = sums[sum(powers)] + upper_bounds(_entries(term))
    return sums
