"""A formula in the floating-point checker's arithmetic, with every remainder bounded."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from flint import arb, arb_series

from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array
from ...core._work import ball_precision
from ...formula import _polynomial
from ...formula._functions import Function, Wave, is_inside
from ...formula._graph import Node, Polynomial, Table, gathered
from ...formula._values import batched
from ...numerics import _series, _tensor
from ...numerics._tensor import Counts
from ._enclosed_exponential import Exponential
from ._enclosure import EPS, Enclosure, enclosed_solution, exactly
from ._on_cell import OnCell

# Enough for Taylor coefficients that are right to a float's last bit.
_BITS = 96
# Terms that add up to this share of an entry are no larger than the rounding of one product.
_NEGLIGIBLE = 16 * EPS
# A Taylor series that needs more terms than this is better served by a shorter cell.
_MOST_TAYLOR_TERMS = 32
# With a larger remainder, a wave's series says little more than that it lies between -1 and 1.
_WIDEST_WAVE_REMAINDER = 0.1
# A power that underflows is off by less than this.
_UNDERFLOW = float(np.finfo(float).tiny)
# A larger one, as in a steep sigmoid, is scaled down: the allowance for underflow would swamp 1/b.
_LARGE_DENOMINATOR = 2.0**200
# A lightly damped plant of 30 states needs about this relative accuracy of its exponential.
_EXPONENTIAL_TOLERANCE = 2.0**-32


class EnclosedFormula(OnCell[Enclosure]):
    """The argument is set out in ``docs/proofs.rst``."""

    def evaluate(self, root: Node) -> Enclosure:
        return super().evaluate(batched(root))

    def _on_axis(self, M: Enclosure, axis: int) -> Enclosure:
        return Enclosure(M.series, M.radius, (*[1] * axis, len(M.series)))

    def constant(self, node: Node) -> Enclosure:
        return exactly(node.fixed)

    def parameter(self, node: Node) -> Enclosure:
        low, high = self.side(node)
        if low == high:
            return exactly(np.array([[low]]))
        series = np.array([low / 2 + high / 2, high / 2 - low / 2])[:, None, None]
        return Enclosure(
            series, EPS * np.abs(series).sum(axis=0), (*[1] * self.axis(node.data[0]), 2)
        )

    def polynomial(self, node: Polynomial, *arguments: Enclosure) -> Enclosure:
        (coefficients, ranges, axes), basis = self.arranged(node), node.basis
        if len(axes) == 1 and ranges[0][1][0] < ranges[0][1][1]:
            ((domain, side),) = ranges
            return self._on_axis(
                Enclosure.of(_polynomial.Polynomial(coefficients, basis, domain), side), axes[0]
            )
        return self._of_series(node, None)

    def _of_series(self, node: Polynomial, differentiated: int | None) -> Enclosure:
        coefficients, ranges, axes = self.arranged(node)
        place = None if differentiated is None else axes.index(differentiated)
        M = Enclosure.of_series(coefficients, node.basis, ranges, place)
        return self._on_axes(M, axes)

    def _on_axes(self, M: Enclosure, axes: list[int]) -> Enclosure:
        """Give the variables of `M` the ascending places `axes`."""
        counts = dict(zip(axes, M.counts, strict=False))
        return Enclosure(M.series, M.radius, tuple(counts.get(k, 1) for k in range(max(axes) + 1)))

    def table(self, node: Table, *arguments: Enclosure) -> Enclosure:
        """Weigh the matrices at the corners of the table's cell, without building a formula."""
        values, grids = node.values, node.grids
        axes = [self.axis(min(x.names)) for x in node.operands if x.names]
        if len(set(axes)) < len(grids) or min(map(len, grids)) == 1:
            return super().table(node, *arguments)
        sides = [self.side(argument) for argument in node.operands]
        starts, weights = node.starts(sides), []
        order = np.argsort(axes).tolist()
        for j in order:
            k = starts[j]
            start, end, low, high = map(Fraction, (*grids[j][k : k + 2], *sides[j]))
            mean, slope = (x / (2 * (end - start)) for x in (low + high - 2 * start, high - low))
            weights.append(np.array([[1 - mean, mean], [-slope, slope]][: 1 + (low < high)], float))
        corners = values[tuple(slice(k, k + 2) for k in starts)].transpose(*order, -2, -1)
        M = Enclosure.converted(weights, corners.reshape(-1, *node.shape), np.zeros(node.shape))
        return self._on_axes(M, sorted(axes))

    def derivative(self, node: Polynomial, axis: int) -> Enclosure:
        return self._of_series(node, axis)

    def gather(self, node: Node, *sources: Enclosure) -> Enclosure:
        counts = _tensor.common(*(source.counts for source in sources))
        series = gathered(node, [source.padded(counts) for source in sources])
        return self._shortened(
            Enclosure(series, gathered(node, [s.radius for s in sources]), counts)
        )

    def add(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        def spread(M: Enclosure) -> Enclosure:
            if M.radius.shape == node.shape:
                return M
            series = np.broadcast_to(M.series, (len(M.series), *node.shape))
            return Enclosure(series, np.broadcast_to(M.radius, node.shape), M.counts)

        return spread(a) + spread(b)

    def multiply(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        return self._shortened(a.times(b), a, b)

    def matmul(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        return self._shortened(a @ b, a, b)

    def _shortened(self, M: Enclosure, *factors: Enclosure) -> Enclosure:
        """Drop negligible terms, and those of a product beyond what a cell may keep."""
        if factors and any(len(factor.series) == 1 for factor in factors):
            return M
        spend(len(M.counts) * (10 * CALL + 4 * M.series.size))
        longest = _tensor.common(*(factor.counts for factor in factors or [M]))
        kept = []
        for axis, (count, least) in enumerate(zip(M.counts, longest, strict=True)):
            shares = (_tensor.tails(M.series, M.counts, axis) / (M.size + M.radius)).max(
                axis=(1, 2), initial=0
            )
            needed = count - int(np.count_nonzero(shares <= _NEGLIGIBLE))
            kept.append(min(max(needed, 1), max(least, self.most_terms)))
            if kept[-1] < count:
                self.remainders[axis] = max(self.remainders[axis], shares[kept[-1]])
        return M.truncated(tuple(kept))

    def _charge(self, argument: Enclosure, result: Enclosure, is_rough: bool = False) -> Enclosure:
        sizes = argument.size + argument.radius
        shares = np.array(
            [
                (_tensor.tails(argument.series, argument.counts, axis)[1:2] / sizes).max(initial=0)
                for axis in range(len(argument.counts))
            ]
        )
        if shares.any():
            # An entry that is zero has no size of its own.
            share = (result.radius / (result.size + result.radius))[result.size > 0].max(initial=0)
            self.note_remainder(int(np.argmax(shares)), share, is_rough)
        return result

    def bounds(self, M: Enclosure) -> tuple[Array, Array]:
        return M.bounds()

    def between(self, low: Array, high: Array) -> Enclosure:
        center = low / 2 + high / 2
        return Enclosure(center[None], np.maximum(high - center, center - low))

    def larger(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        """Mix a and b by the shares s and 1 - s. With d = a - b, that lacks max(d - sd, -sd)."""
        difference = self.add(node, a, -b)
        low, high = difference.bounds()
        above, below = np.maximum(high, 0), np.maximum(-low, 0)
        # One of the two subtractions is exact, and makes the shares add up to one.
        rest = 1 - above / (above + below)
        share = 1 - rest
        mix = self.add(node, a.times(exactly(share)), b.times(exactly(rest)))
        gap = np.maximum(rest * above, share * below)
        blamed = Enclosure(difference.series * (gap > 0), gap, difference.counts)
        self._charge(blamed, blamed, is_rough=True)
        return self._shortened(mix + self.between(0 * gap, gap))

    def _grid(self, M: Enclosure, *others: Enclosure) -> Counts:
        """Return the nodes on which to interpolate what is a polynomial in all but `M`."""
        own = tuple(self.most_terms if count > 1 else 1 for count in M.counts)
        return _tensor.common(own, *(other.counts for other in others))

    def _through(self, values: AnyArray, nodes: Counts) -> Enclosure:
        """Return an interpolant, taken as exact."""
        finite = values if np.isfinite(values).all() else np.nan_to_num(values)
        series = _tensor.interpolated(finite, nodes)
        if len(nodes) > 1:
            # Most mixed terms of a physical model are noise, and a product skips those that are 0.
            series[np.abs(series) <= _NEGLIGIBLE * np.abs(series).max(axis=0)] = 0
        exact = np.zeros(series.shape[1:])
        short = self._shortened(Enclosure(series, exact, nodes))
        return Enclosure(short.series, exact, short.counts)

    def divide(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        """For a guess y at 1/b, with ``r = 1 - yb``, the error ``yr / (1 - r)`` is exact."""
        if (b.size > _LARGE_DENOMINATOR).any():
            scale = np.ldexp(1.0, -np.maximum(np.frexp(b.size)[1], 0))
            a, b = (Enclosure(M.series * scale, M.radius * scale, M.counts) for M in (a, b))
        nodes = self._grid(b)
        y = self._through(1 / _tensor.node_values(b.series, b.counts, nodes), nodes)
        r = exactly(np.ones(b.radius.shape)) - y.times(b)
        defect = r.size + r.radius
        # Below a half, the inflation of every radius covers the rounding of this bound.
        if not (defect < 0.5).all():
            raise self.doubtful(node, defect < 0.5)
        reciprocal = Enclosure(y.series, y.size * defect / (1 - defect), y.counts)
        return self.multiply(node, a, self._charge(b, reciprocal))

    def solve(self, node: Node, a: Enclosure, b: Enclosure) -> Enclosure:
        own, nodes = self._grid(a), self._grid(a, b)
        left, right = (_tensor.node_values(M.series, M.counts, nodes) for M in (a, b))
        try:
            inverse = self._through(
                np.linalg.inv(_tensor.node_values(a.series, a.counts, own)), own
            )
            guess = self._through(np.where(node.is_exact, 0, np.linalg.solve(left, right)), nodes)
        except np.linalg.LinAlgError:
            raise self.doubtful(node, np.array(False)) from None
        if (solution := enclosed_solution(a, b, inverse, guess)) is None:
            raise self.doubtful(node, np.array(False))
        radius = np.where(node.is_exact, 0, solution.radius)
        return self._charge(a, Enclosure(solution.series, radius, solution.counts))

    def expm(self, node: Node, a: Enclosure) -> Enclosure:
        # In one variable every term is cheap, and the ends of a domain need them all.
        tolerance = self.sharpened(_EXPONENTIAL_TOLERANCE) if len(a.series) > max(a.counts) else 0.0
        if (E := Exponential(tolerance, self.most_terms, self.remainders).of(a)) is None:
            raise self.too_wide(node)
        series = np.where(node.is_exact, 0, E.series)
        series[0] = np.where(node.is_exact, node.fixed, series[0])
        return Enclosure(series, np.where(node.is_exact, 0, E.radius), E.counts)

    def function(self, node: Function, a: Enclosure) -> Enclosure:
        """Sum each entry's Taylor series about its mean, with Lagrange's remainder."""
        if isinstance(node, Wave) and len(a.series) == 2 and (wave := self._wave(node, a)):
            return self._charge(a, wave)
        center = a.series[0]
        offset = Enclosure(np.concatenate([0 * center[None], a.series[1:]]), a.radius, a.counts)
        reach = np.nextafter((offset.size + offset.radius) * (1 + len(a.series) * EPS), math.inf)
        touches = self.may_touch_zero(node, ~(center > reach))
        with ball_precision(_BITS, _MOST_TAYLOR_TERMS):
            flat = zip(*(x.ravel().tolist() for x in (center, reach, touches)), strict=True)
            expansions = [_taylor(type(node), *entry) for entry in flat]
        if any(expansion is None for expansion in expansions):
            raise self.doubtful(node, np.reshape([e is not None for e in expansions], node.shape))
        found = [expansion for expansion in expansions if expansion is not None]
        terms = np.zeros((max(len(e.terms) for e in found), len(found)))
        for k, expansion in enumerate(found):
            terms[: len(expansion.terms), k] = expansion.terms
        # The variable of the series is the offset over a power of two, which rounds nothing.
        x = offset.times(exactly(np.reshape([1 / e.unit for e in found], node.shape)))
        total = self._power_series(node, terms.reshape(-1, *node.shape), x)
        remainder = np.reshape([e.remainder for e in found], node.shape)
        result = Enclosure(total.series, total.radius + remainder, total.counts)
        return self._charge(a, result, is_rough=bool(touches.any()))

    def _power_series(self, node: Node, terms: Array, x: Enclosure) -> Enclosure:
        """Sum ``terms[k] x^k`` for an `x` of mean zero: by Horner's rule, unless it is affine."""
        if len(x.series) != 2:
            return reduce(
                lambda total, term: self.multiply(node, total, x) + exactly(term),
                terms[-2::-1],
                exactly(terms[-1]),
            )
        slope, orders = x.series[1], np.arange(len(terms))[:, None, None]
        factors = np.where(orders == 0, 1.0, slope)
        scaled = terms * np.cumprod(factors, axis=0)
        # The radius of x passes through the steepest slope. Term k is rounded k times.
        reaches = np.cumprod(np.where(orders <= 1, 1.0, np.abs(slope) + x.radius), axis=0)
        passed = np.abs(terms) * (x.radius * reaches + _UNDERFLOW)
        radius = (orders * (passed + EPS * np.abs(scaled))).sum(axis=0)
        weights = _series.conversion(len(terms) - 1, "power", "chebyshev", (0, 1, 1))
        M = Enclosure.converted([weights], scaled, radius)
        return self._shortened(self._on_axis(M, len(x.counts) - 1))

    def _wave(self, node: Wave, a: Enclosure) -> Enclosure | None:
        """Expand the sine or cosine of ``c + ht``, unless it swings too often for one cell.

        By Jacobi and Anger, ``f(c + ht) = Σ ε_k J_k(h) f(c + kπ/2) T_k(t)``, with ε = 1, 2, 2, ...
        and ``|J_k(h)| <= |h/2|^k / k!`` (DLMF 10.12.3 and 10.14.4). Neither has a slope above 1.
        """
        widest = float(np.abs(a.series[1]).max(initial=0))
        if not (widest < self.most_terms and np.isfinite(a.series).all()):
            return None
        with ball_precision(_BITS):
            count, bound = 1, arb(widest) / 2
            while count < self.most_terms and not (
                count > widest and bound < EPS * min(widest, 1) ** 2
            ):
                count += 1
                bound *= arb(widest) / (2 * count)
            # Beyond `widest`, each bound is less than half of the one before.
            if not bound < _WIDEST_WAVE_REMAINDER:
                return None
            found = [
                _rounded(
                    _wave_terms(node.quarter_turns, arb(c), arb(h), count),
                    1.0,
                    4 * bound * (arb(h) / (widest or 1)).abs_upper() ** count,
                )
                for c, h in a.series.reshape(2, -1).T.tolist()
            ]
        series = np.transpose([e.terms for e in found]).reshape(count, *node.shape)
        radius = a.radius + np.reshape([e.remainder for e in found], node.shape)
        return self._shortened(self._on_axis(Enclosure(series, radius), len(a.counts) - 1))


def _wave_terms(first: int, center: arb, swing: arb, count: int) -> list[arb]:
    spend(2 * count * CALL)
    sine, cosine = center.sin_cos()
    turns = (sine, cosine, -sine, -cosine)
    return [min(k + 1, 2) * J * turns[(first + k) % 4] for k, J in enumerate(_bessel(swing, count))]


def _bessel(x: arb, count: int) -> list[arb]:
    """Return the first `count` of ``J_k(x)``, by recurrence from above (DLMF 10.6.1)."""
    if x.is_zero():
        return [x.bessel_j(k) for k in range(count)]
    # The balls widen by some forty bits on the way.
    with ball_precision(2 * _BITS):
        values = [x.bessel_j(count), x.bessel_j(count - 1)]
        for k in range(count - 1, 0, -1):
            values.append(2 * k * values[-1] / x - values[-2])
    return values[:0:-1]


class _Expansion(NamedTuple):
    """``|f(center + unit x) - Σ terms[k] x^k| <= remainder`` wherever ``|unit x| <= reach``."""

    terms: list[float]
    unit: float
    remainder: float


def _taylor(
    function: type[Function], center: float, reach: float, touches_zero: bool
) -> _Expansion | None:
    """Expand a function, or return ``None`` if it may be undefined or too large within `reach`.

    Where the series gains nothing, the function's range over the whole reach takes its place.
    """
    spend(50 * CALL)
    if not math.isfinite(abs(center) + 2 * reach):
        return None
    low, high = (arb(center) - arb(reach)).lower(), (arb(center) + arb(reach)).upper()
    is_analytic = is_inside(function.domain, low, high)
    if not (is_analytic or touches_zero):
        return None
    if function.is_monotone:
        hull = function.ball(low if is_analytic else arb(0)).union(function.ball(high))
    else:
        hull = function.ball(low.union(high))
    options = [_rounded([hull], 1.0, arb(0))]
    unit = math.ldexp(1.0, math.frexp(reach)[1])
    if chord := function.chord(low if is_analytic else arb(0), high):
        slope, rest = chord
        options.append(_rounded([rest + slope * center, slope * unit], unit, arb(0)))
    if is_analytic:
        line = arb_series([center, unit], prec=_MOST_TAYLOR_TERMS)
        balls = function.float_checker_series(line).coeffs() or [arb(0)]
        size = sum(abs(float(ball)) * (reach / unit) ** k for k, ball in enumerate(balls[:3]))
        for count in range(1, _MOST_TAYLOR_TERMS + 1):
            remainder = function.coefficient_bound(count, low, high) * arb(reach) ** count
            if remainder < EPS * size:
                break
        options.append(_rounded(balls[:count], unit, remainder))
    finite = (option for option in options if math.isfinite(option.remainder))
    return min(finite, key=lambda option: option.remainder, default=None)


def _rounded(balls: list[arb], unit: float, remainder: arb) -> _Expansion:
    """Round the coefficients, and add what that loses to the remainder, since ``|x| <= 1``."""
    terms = [float(ball) for ball in balls]
    lost = sum((abs(ball - term) for ball, term in zip(balls, terms, strict=True)), remainder)
    return _Expansion(terms, unit, math.nextafter(float(lost.abs_upper()), math.inf))
