"""A formula in the exact checker's balls, with remainders from Cauchy's estimate."""

from __future__ import annotations

import numpy as np
from flint import arb, arb_mat, arb_series, fmpq_poly

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array, Basis, Interval
from ...core._work import in_time
from ...formula._functions import Function, Reciprocal, is_inside
from ...formula._graph import Node, Polynomial, gathered
from ._ball_exponential import BallExponential
from ._balls import BallMatrix, along, columns_of, midpoints, product, to_balls, upper_bounds
from ._exact import rational
from ._on_cell import OnCell

# The Chebyshev polynomial of degree 256 has powers whose coefficients reach 2³²⁵.
BITS = 512
TAYLOR_TERMS = 40
# Terms that add up to this share of an entry are far below what the other checker resolves.
_NEGLIGIBLE = 2.0**-60
# Cauchy's estimate is tried on discs this many times as wide as the argument's range.
_DISCS = (2.0**40, 2.0**12, 32, 8, 4, 2)
# Steps of the power method toward the weights that make a norm independent of units.
_POWER_STEPS = 3
# Terms in balls are costly, and most proofs need no more accuracy of an exponential than this.
_EXPONENTIAL_TOLERANCE = 2.0**-20


class BallFormula(OnCell[BallMatrix]):
    """Use it within ``ball_precision(BITS, TAYLOR_TERMS)``."""

    def _placed(self, terms: AnyArray, axes: list[int]) -> BallMatrix:
        """Give the leading axes of `terms` to the variables `axes`, which ascend."""
        counts = dict(zip(axes, terms.shape, strict=False))
        shape = (counts.get(axis, 1) for axis in range(len(self.cell.sides)))
        return BallMatrix(terms.reshape(*shape, *terms.shape[-2:]))

    def constant(self, node: Node) -> BallMatrix:
        return self._placed(to_balls(node.fixed), [])

    def parameter(self, node: Node) -> BallMatrix:
        terms = columns_of([_variable(self.side(node))])[:, :, None]
        return self._placed(to_balls(terms), [self.axis(node.data[0])])

    def polynomial(self, node: Polynomial, *arguments: BallMatrix) -> BallMatrix:
        return self._series(node, None)

    def derivative(self, node: Polynomial, axis: int) -> BallMatrix:
        return self._series(node, axis)

    def _series(self, node: Polynomial, differentiated: int | None) -> BallMatrix:
        coefficients, ranges, axes = self.arranged(node)
        terms = to_balls(coefficients)
        for k, (domain, side) in enumerate(ranges):
            basis = _basis(terms.shape[k], node.basis, domain)
            if axes[k] == differentiated:
                basis = [p.derivative() for p in basis]
            terms = along(columns_of([p(_variable(side)) for p in in_time(basis)]), terms, k)
        return self._placed(terms, axes)

    def gather(self, node: Node, *sources: BallMatrix) -> BallMatrix:
        counts = np.max([source.counts for source in sources], axis=0).tolist()
        return BallMatrix(gathered(node, [source.padded(counts) for source in sources]))

    def multiply(self, node: Node, a: BallMatrix, b: BallMatrix) -> BallMatrix:
        return self._shortened(a.times(b), a, b)

    def matmul(self, node: Node, a: BallMatrix, b: BallMatrix) -> BallMatrix:
        return self._shortened(a @ b, a, b)

    def _shortened(self, M: BallMatrix, *factors: BallMatrix) -> BallMatrix:
        """Drop negligible terms, and those of a product beyond what a cell may keep."""
        if any(max(factor.counts) == 1 for factor in factors):
            return M
        sizes, kept = _magnitudes(M.terms), []
        total = sizes.sum(axis=M.variables) + np.finfo(float).tiny
        for axis, count in enumerate(M.counts):
            by_degree = sizes.sum(axis=tuple(k for k in M.variables if k != axis))
            shares = (np.cumsum(by_degree[::-1], 0)[::-1] / total).max(axis=(1, 2), initial=0)
            most = max([self.most_terms, *(factor.counts[axis] for factor in factors)])
            kept.append(min(max(int(np.sum(~(shares <= _NEGLIGIBLE))), 1), most))
            if kept[-1] < count:
                self.remainders[axis] = max(self.remainders[axis], shares[kept[-1]])
        return M.truncated(kept)

    def _charge(
        self, argument: BallMatrix, result: BallMatrix, is_rough: bool = False
    ) -> BallMatrix:
        sizes = _magnitudes(argument.terms)
        total = sizes.sum(axis=argument.variables) + np.finfo(float).tiny
        shares = [
            (np.delete(sizes, 0, axis).sum(axis=argument.variables) / total).max(initial=0)
            for axis in argument.variables
        ]
        if any(shares):
            widths = np.array([[float(x.rad()) for x in row] for row in result.first])
            sizes, axis = _magnitudes(result.terms).sum(axis=result.variables), np.argmax(shares)
            share = (widths / (sizes + widths))[sizes > 0].max(initial=0)
            self.note_remainder(int(axis), share, is_rough)
        return result

    def bounds(self, M: BallMatrix) -> tuple[Array, Array]:
        return M.bounds()

    def between(self, low: Array, high: Array) -> BallMatrix:
        return self._placed(np.frompyfunc(arb.union, 2, 1)(to_balls(low), to_balls(high)), [])

    def larger(self, node: Node, a: BallMatrix, b: BallMatrix) -> BallMatrix:
        """Add to b the chord of max(d, 0) over the range of d = a - b, and what that is off by."""
        difference = a - b
        low, high = difference.bounds()
        is_first, crosses = low >= 0, ~((low >= 0) | (high <= 0))
        branch = BallMatrix(np.where(is_first, *np.broadcast_arrays(*_aligned(a, b))))
        if not crosses.any():
            return self._shortened(branch)
        start, end = (to_balls(np.where(crosses, x, y)) for x, y in ((low, -1.0), (high, 0.0)))
        slope = end / (end - start)
        # The chord is too high by no more than its value at d = 0.
        lift = a.like(-slope * start * arb(0.5, 0.5))
        blamed = BallMatrix(np.where(crosses, difference.terms, arb(0))) + lift
        self._charge(blamed, blamed, is_rough=True)
        return self._shortened(branch + BallMatrix(difference.terms * slope) + lift)

    def divide(self, node: Node, a: BallMatrix, b: BallMatrix) -> BallMatrix:
        reciprocal = self._composed(node, Reciprocal, b)  # type: ignore[type-abstract]
        return self.multiply(node, a, reciprocal)

    def function(self, node: Function, a: BallMatrix) -> BallMatrix:
        return self._composed(node, type(node), a)

    def _composed(self, node: Node, function: type[Function], a: BallMatrix) -> BallMatrix:
        center = midpoints(a.first)
        offset = a - a.like(center)
        reach = offset.bound()
        touches = self.may_touch_zero(node, ~(center > reach))
        flat = zip(center.flat, reach.flat, touches.flat, strict=True)
        found = [_expansion(function, *entry) for entry in flat]
        if not all(found):
            raise self.doubtful(node, np.reshape(list(map(bool, found)), a.shape))
        terms = np.full((max(map(len, found)), len(found)), arb(0), dtype=object)
        for k, coefficients in enumerate(found):
            terms[: len(coefficients), k] = coefficients
        total = a.like(terms[-1].reshape(a.shape))
        for term in terms[-2::-1]:
            total = self.multiply(node, total, offset) + a.like(term.reshape(a.shape))
        return self._charge(a, self._shortened(total), is_rough=bool(touches.any()))

    def expm(self, node: Node, a: BallMatrix) -> BallMatrix:
        tolerance = self.sharpened(_EXPONENTIAL_TOLERANCE)
        if (E := BallExponential(tolerance, self.most_terms, self.remainders).of(a)) is None:
            raise self.too_wide(node)
        known = a.like(to_balls(np.where(node.is_exact, node.fixed, 0)))
        return known + BallMatrix(np.where(node.is_exact, arb(0), E.terms))

    def solve(self, node: Node, a: BallMatrix, b: BallMatrix) -> BallMatrix:
        """With Y near the inverse at the centre, and ``R = I - Ya``, sum ``Σ R^k Y b``.

        If ``|R|w <= αw`` with α < 1 for a positive w, the terms left out are bounded by the last.
        """
        try:
            Y = arb_mat(midpoints(a.first).tolist()).inv()
        except ZeroDivisionError:
            raise self.doubtful(node, np.array(False)) from None
        inverse = a.like(midpoints(np.array(Y.tolist(), dtype=object)))
        R = a.like(to_balls(np.eye(a.shape[0]))) - inverse @ a
        defect, w = R.bound(), to_balls(np.ones((a.shape[0], 1)))
        for _ in range(_POWER_STEPS):
            image = product(defect, w)
            w = upper_bounds(
                image + _NEGLIGIBLE * w * (max(upper_bounds(image / w).flat) + _NEGLIGIBLE)
            )
        ratios = upper_bounds(product(defect, w) / w).ravel()
        if not all(ratio < 1 for ratio in ratios):
            raise self.doubtful(node, np.array(False))
        contraction = max(ratios)
        total = term = inverse @ b
        start = _magnitudes(term.bound() / w).max(axis=0)
        for _ in range(self.most_terms):
            term = self.matmul(node, R, term)
            total = total + term
            if (_magnitudes(term.bound() / w).max(axis=0) <= _NEGLIGIBLE * start).all():
                break
        reach = upper_bounds(term.bound() / w).max(axis=0)
        total = total.widened(w * reach * (contraction / (1 - contraction)))
        return self._charge(
            a, self._shortened(BallMatrix(np.where(node.is_exact, arb(0), total.terms)))
        )


def _aligned(a: BallMatrix, b: BallMatrix) -> tuple[AnyArray, AnyArray]:
    counts = list(map(max, a.counts, b.counts))
    return a.padded(counts), b.padded(counts)


def _magnitudes(balls: AnyArray) -> AnyArray:
    """Return rough sizes, which only steer the work."""
    spend(10 * CALL + 300 * balls.size)
    return np.asarray(np.nan_to_num(np.abs(balls.astype(float))))


def _variable(side: Interval) -> fmpq_poly:
    """Return the parameter as a polynomial in t."""
    low, high = map(rational, side)
    return fmpq_poly([low + high, high - low]) / 2


def _basis(count: int, basis: Basis, domain: Interval) -> list[fmpq_poly]:
    """Return the first basis polynomials on `domain`, in powers of the parameter."""
    low, high = map(rational, domain)
    x = fmpq_poly([-low - high, 2]) / (high - low)
    polynomials = [fmpq_poly([1]), x]
    while len(polynomials) < count:
        raised = x * polynomials[-1]
        polynomials.append(raised if basis == "power" else 2 * raised - polynomials[-2])
    return polynomials[:count]


def _expansion(function: type[Function], center: arb, reach: arb, touches_zero: bool) -> list[arb]:
    """Return Taylor coefficients whose first holds the remainder within `reach`; none if in doubt.

    A function bounded by M on a disc of radius R has coefficients below ``M / R^k``.
    """
    spend(100 * CALL)
    low, high = (center - reach).lower(), (center + reach).upper()
    is_analytic = is_inside(function.domain, low, high)
    if not (is_analytic or touches_zero):
        return []
    if function.is_monotone:
        hull = function.ball(low if is_analytic else arb(0)).union(function.ball(high))
    else:
        hull = function.ball(center + arb(0, 1) * reach)
    if not hull.is_finite():
        return []
    best, error = [hull], hull.rad()
    if chord := function.chord(low if is_analytic else arb(0), high):
        slope, rest = chord
        if rest.is_finite() and rest.rad() < error:
            best, error = [rest + slope * center, slope], rest.rad()
    if reach.is_zero() or not is_analytic:
        return best
    line = arb_series([center, 1], prec=TAYLOR_TERMS)
    terms = function.exact_checker_series(line).coeffs() or [arb(0)]
    goal = _NEGLIGIBLE * hull.abs_upper()
    for factor in _DISCS:
        remainder = function.modulus_bound(center, factor * reach) / (1 - 1 / arb(factor))
        for count in range(1, TAYLOR_TERMS + 1) if remainder.is_finite() else ():
            remainder /= factor
            if remainder < error:
                error = remainder.abs_upper()
                best = [terms[0] + arb(0, 1) * error, *terms[1:count]]
            if error < goal:
                return best
    return best
