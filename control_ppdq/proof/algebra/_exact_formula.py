"""A formula without rounding: at a point in rationals or balls, or as ratios of polynomials."""

from __future__ import annotations

import math
from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx
from scipy.sparse.csgraph import connected_components

from ...core._box import Box
from ...core._budget import CALL, spend
from ...core._types import AnyArray, Interval
from ...core._work import ball_precision, check_time
from ...formula._composites import Arcsine, RealPower
from ...formula._functions import Function
from ...formula._graph import Polynomial, Table, gathered
from ...formula._kinks import Lookup, Segments, Within
from ...formula._node import Algebra, Node
from ..arithmetic._exact import rational, rationals
from ._polynomials import PAIR, Ratio, reduced_row, short_product
from ._polynomials import NotRational as NotRational
from ._real_roots import sign_on

# Beyond this many bits in one number, as after repeated squaring, an operation takes seconds.
_MOST_BITS = 2**20
# One rational or ball, made and combined with another from Python.
_ENTRY = 1500.0
# One multiplication and addition of them inside FLINT.
_MULTIPLY_ADD = 100.0
# One `Ratio` in one operation, besides the products of its terms.
_RATIO = 2000.0


def single(entry: object) -> AnyArray:
    """Return a 1 by 1 object array, even of an `entry` that NumPy would take for a sequence."""
    matrix = np.empty((1, 1), dtype=object)
    matrix[0, 0] = entry
    return matrix


class OnEntries(Algebra[AnyArray]):
    """Values are object arrays of one kind of number. `sides` chooses the pieces of tables."""

    def __init__(self, values: Mapping[str, object], sides: Mapping[str, Interval]) -> None:
        self.values, self.sides = values, sides

    @abstractmethod
    def numbers(self, floats: AnyArray) -> AnyArray: ...

    def _undefined(self, node: Node, entry: Sequence[int] = (0, 0)) -> Exception:
        place = {name: low for name, (low, high) in self.sides.items() if low == high}
        return node.undefined(entry, place)

    def constant(self, node: Node) -> AnyArray:
        return self.numbers(node.fixed)

    def parameter(self, node: Node) -> AnyArray:
        return single(self.values[node.data[0]])

    def polynomial(self, node: Polynomial, *arguments: AnyArray) -> AnyArray:
        total = self.numbers(node.coefficients)
        for rho, domain in zip(arguments, node.domains, strict=True):
            low, high = self.numbers(np.reshape(domain, (2, 1, 1)))
            x = (rho + rho - low - high) / (high - low)
            value, before = x, self.numbers(np.ones((1, 1)))
            terms, total = total[1:], total[0]
            for term in terms:
                total = total + term * value
                raised = x * value if node.basis == "power" else (x + x) * value - before
                value, before = raised, value
        return total

    def table(self, node: Table, *arguments: AnyArray) -> AnyArray:
        sides = [
            self.sides[min(x.names)] if x.names else (x.fixed.item(),) * 2 for x in node.operands
        ]
        return self.evaluate(node.piece(sides))

    def gather(self, node: Node, *sources: AnyArray) -> AnyArray:
        return gathered(node, sources)

    def multiply(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        return np.asarray(a * b)

    def divide(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        for entry in np.argwhere(b == 0).tolist():
            raise self._undefined(node, entry)
        return np.asarray(a / b)

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        raise NotRational

    def expm(self, node: Node, a: AnyArray) -> AnyArray:
        raise NotRational

    def arcsine(self, node: Arcsine, a: AnyArray) -> AnyArray:
        return self.in_terms_of(node.definition, node, a)

    def real_power(self, node: RealPower, base: AnyArray, exponent: AnyArray) -> AnyArray:
        return self.in_terms_of(node.definition, node, base, exponent)

    def arctan2(self, node: Node, y: AnyArray, x: AnyArray) -> AnyArray:
        raise NotRational

    def is_at_least(self, x: Any, y: Any) -> bool:
        """Tell whether ``x >= y`` is certain."""
        return bool(x >= y)

    def either(self, x: Any, y: Any) -> Any:
        """Return the larger of two entries, of which neither is certain to be that."""
        raise NotRational

    def larger(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        def of(x: Any, y: Any) -> Any:
            if self.is_at_least(x, y):
                return x
            return y if self.is_at_least(y, x) else self.either(x, y)

        return np.asarray(np.frompyfunc(of, 2, 1)(a, b))

    def segments(self, argument: AnyArray, grid: Sequence[float] | AnyArray) -> Segments:
        """Return the segments of `grid` that a scalar is certain to lie in."""
        x = argument[0, 0]

        def point(value: float) -> Any:
            return self.numbers(np.full((1, 1), value))[0, 0]

        first = bisect_left(grid, True, key=lambda g: not self.is_at_least(x, point(g))) - 1
        last = bisect_left(grid, True, key=lambda g: self.is_at_least(point(g), x)) - 1
        return first, max(first, last)

    def is_within(self, node: Within, a: AnyArray) -> bool:
        low, high = self.numbers(np.array(node.limits))
        return self.is_at_least(a[0, 0], low) and self.is_at_least(high, a[0, 0])

    def within(self, node: Within, a: AnyArray) -> AnyArray:
        if not self.is_within(node, a):
            raise NotRational
        return a

    def lookup(self, node: Lookup, *arguments: AnyArray) -> AnyArray:
        if (piece := node.piece(list(map(self.segments, arguments, node.grids)))) is None:
            raise NotRational
        return self.in_terms_of(piece, node, *arguments)


class _AtPoint(OnEntries):
    matrix: type[fmpq_mat] | type[arb_mat]

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        entries = node.fixed.size + sum(x.size for x in node.data if isinstance(x, np.ndarray))
        spend(3 * CALL + entries * _ENTRY)
        return super().apply(node, operands)

    def _flint(self, M: AnyArray) -> fmpq_mat | arb_mat:
        return self.matrix(*M.shape, M.ravel().tolist())

    def matmul(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        spend(a.size * b.shape[1] * _MULTIPLY_ADD)
        return np.array((self._flint(a) * self._flint(b)).entries(), object).reshape(node.shape)

    def solve(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        spend(a.size * (len(a) + b.shape[1]) * _MULTIPLY_ADD)
        try:
            solution = self._flint(a).solve(self._flint(b))
        except ZeroDivisionError:
            raise self._undefined(node) from None
        entries = np.array(solution.entries(), object).reshape(node.shape)
        return np.where(node.is_exact, self.numbers(np.zeros(node.shape)), entries)


class _Rationals(_AtPoint):
    matrix = fmpq_mat

    def numbers(self, floats: AnyArray) -> AnyArray:
        return rationals(floats)

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        _require_short(operands, 1)
        return super().apply(node, operands)

    def power(self, node: Node, a: AnyArray) -> AnyArray:
        _require_short([a], node.data[0])
        return super().power(node, a)

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        """Only cos 0, the root of 4 and their like are rational, and balls find those exact."""
        balls = _elementary(node, np.frompyfunc(arb, 1, 1)(a))
        if not all(ball.is_finite() and ball.is_exact() for ball in balls.flat):
            raise NotRational
        return np.asarray(np.frompyfunc(exact_ball, 1, 1)(balls))


def _require_short(operands: list[AnyArray], growth: int) -> None:
    if growth * max((x.height_bits() for M in operands for x in M.flat), default=0) > _MOST_BITS:
        raise NotRational


def exact_ball(ball: arb) -> fmpq:
    mantissa, exponent = ball.man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def _elementary(node: Function, balls: AnyArray) -> AnyArray:
    return np.asarray(np.frompyfunc(node.ball, 1, 1)(balls))


class _Balls(_AtPoint):
    matrix = arb_mat

    def numbers(self, floats: AnyArray) -> AnyArray:
        return np.asarray(np.frompyfunc(arb, 1, 1)(floats))

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        return _elementary(node, a)

    def expm(self, node: Node, a: AnyArray) -> AnyArray:
        spend(node.multiplications * _MULTIPLY_ADD)
        entries = np.array(arb_mat(a.tolist()).exp().entries(), object).reshape(node.shape)
        return np.where(node.is_exact, self.numbers(np.nan_to_num(node.fixed)), entries)

    def either(self, x: arb, y: arb) -> arb:
        return x.max(y) if x.is_finite() and y.is_finite() else arb.nan()

    def is_at_least(self, x: arb, y: arb) -> bool:
        return bool(x.is_finite() and y.is_finite() and x >= y)

    def within(self, node: Within, a: AnyArray) -> AnyArray:
        return a if self.is_within(node, a) else single(arb.nan())

    def lookup(self, node: Lookup, *arguments: AnyArray) -> AnyArray:
        if all(x[0, 0].is_finite() for x in arguments):
            with suppress(NotRational):
                return super().lookup(node, *arguments)
        return np.full(node.shape, arb.nan(), dtype=object)

    def real_power(self, node: RealPower, base: AnyArray, exponent: AnyArray) -> AnyArray:
        def of(x: arb, p: arb) -> arb:
            return x if x.is_zero() and p > 0 else (p * x.log()).exp()

        return np.asarray(np.frompyfunc(of, 2, 1)(base, exponent))

    def arctan2(self, node: Node, y: AnyArray, x: AnyArray) -> AnyArray:
        """The result is finite only if the angle is continuous on the balls."""
        b, a = y[0, 0], x[0, 0]
        is_continuous = a > 0 or b > 0 or b < 0 or (b.is_zero() and (a < 0 or a.is_zero()))
        is_finite = a.is_finite() and b.is_finite()
        return single(arb.atan2(b, a) if is_continuous and is_finite else arb.nan())


def exact_value(formula: Node, point: Mapping[str, float]) -> AnyArray:
    """Return the entries at `point` as python-flint's rationals, or raise `NotRational`."""
    values = {name: rational(x) for name, x in point.items()}
    return _Rationals(values, {name: (x, x) for name, x in point.items()}).evaluate(formula)


def ball_value(formula: Node, point: Mapping[str, float]) -> AnyArray:
    """Return the entries at `point` as balls of the present precision. They may not be finite."""
    values = {name: arb(x) for name, x in point.items()}
    return _Balls(values, {name: (x, x) for name, x in point.items()}).evaluate(formula)


class BallRange(_Balls):
    """Encloses formulas for `values` that are balls, and keeps the value of every operation.

    If an entry of one operation is given as a `zero`, only the places where it vanishes are meant.
    """

    def __init__(
        self,
        values: Mapping[str, arb],
        sides: Mapping[str, Interval],
        zero: tuple[Node, int, int] | None = None,
    ) -> None:
        super().__init__(values, sides)
        self.zero = zero
        self.steps: dict[Node, AnyArray] = {}

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        self.steps[node] = value = super().apply(node, operands).copy()
        if self.zero is not None and node == self.zero[0]:
            value[self.zero[1:]] = arb(0)
        return value


def unrounded_value(formula: Node, point: Mapping[str, float], bits: int) -> AnyArray:
    """Return the entries at `point` as rationals, or if they are none, as balls of `bits`."""
    try:
        return exact_value(formula, point)
    except NotRational:
        with ball_precision(bits):
            return ball_value(formula, point)


class RationalForm(OnEntries):
    """Evaluates formulas to object arrays of `Ratio`, with a variable for each side of `cell`.

    The cell is named, and has no knot of a table inside. A side of no width is its number. A kink
    takes the branch that is shown to hold on all of the cell, and else is `NotRational`.
    `divisors` collects what was divided by: the model is undefined exactly where one of these
    polynomials vanishes, even if it has cancelled since. `masses` holds each coupled matrix that
    was inverted, with its denominators cleared.
    """

    def __init__(self, cell: Box) -> None:
        self.context = fmpq_mpoly_ctx.get(("x", len(cell.names)), "lex")
        self._one = self.context.constant(1)
        sides = dict(zip(cell.names, cell.sides, strict=False))
        values = {
            name: Ratio(x if low < high else self._one * rational(low), self._one)
            for x, (name, (low, high)) in zip(self.context.gens(), sides.items(), strict=True)
        }
        super().__init__(values, sides)
        self.divisors: list[fmpq_mpoly] = []
        self.masses: list[list[list[fmpq_mpoly]]] = []

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        spend(node.fixed.size * _RATIO)
        return super().apply(node, operands)

    def parameter(self, node: Node) -> AnyArray:
        if node.data[0] not in self.values:
            raise NotRational
        return super().parameter(node)

    def numbers(self, floats: AnyArray) -> AnyArray:
        def number(x: float) -> Ratio:
            return Ratio(self.context.constant(rational(x)), self._one)

        check_time()
        return np.asarray(np.frompyfunc(number, 1, 1)(floats))

    def is_at_least(self, x: Ratio, y: Ratio) -> bool:
        difference, sides = x - y, list(self.sides.values())
        if difference.numerator.is_zero():
            return True
        return sign_on(difference.numerator, sides) * sign_on(difference.denominator, sides) > 0

    def _note(self, divisor: Ratio) -> None:
        if not divisor.numerator.is_constant() and divisor.numerator not in self.divisors:
            self.divisors.append(divisor.numerator)

    def multiply(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        _pay_for_products(node.fixed.size, a, b)
        return super().multiply(node, a, b)

    def divide(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        _pay_for_products(node.fixed.size, a, b)
        for divisor in b.flat:
            self._note(divisor)
        return super().divide(node, a, b)

    def matmul(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        _pay_for_products(node.exact_cost, a, b)
        total = self.numbers(np.zeros(node.shape))
        in_a, in_b = (~operand.equals(0) for operand in node.operands)
        for k in range(a.shape[1]):
            check_time()
            total[np.ix_(in_a[:, k], in_b[k])] += np.outer(a[in_a[:, k], k], b[k, in_b[k]])
        return total

    def cleared(self, row: AnyArray) -> tuple[list[fmpq_mpoly], fmpq_mpoly]:
        """Return the numerators of a `row` over its least common denominator, and that."""
        common = self._one
        for x in row:
            common = short_product(common, x.denominator / common.gcd(x.denominator))
        return [short_product(x.numerator, common / x.denominator) for x in row], common

    def solve(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        """Solve each group of coupled equations by itself, which keeps its determinant short."""
        solution = self.numbers(np.zeros(b.shape))
        count, labels = connected_components(~(a == 0), directed=False)
        for group in (labels == label for label in range(count)):
            solution[group] = self._eliminated(node, a[np.ix_(group, group)], b[group])
        return solution

    def _eliminated(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        """Eliminate by Gauss and Jordan: above each pivot as well as below it.

        The last pivot is the determinant of the cleared rows, and the denominator of every entry.
        """
        rows, scales = map(list, zip(*map(self.cleared, np.hstack([a, b])), strict=True))
        previous = self._one
        for k in range(len(rows)):
            if not (candidates := [i for i in range(k, len(rows)) if rows[i][0] != 0]):
                raise self._undefined(node)
            top = rows.pop(min(candidates, key=lambda i: len(rows[i][0])))
            rows = [reduced_row(row, top, 0, previous, short_product) for row in rows]
            rows.insert(k, top[1:])
            previous = top[0]
        self._note(Ratio(previous, reduce(short_product, scales)))
        if len(a) > 1:
            self.masses.append([self.cleared(row)[0] for row in a])
        return np.array([[Ratio(x, previous) for x in row] for row in rows], object)


def _pay_for_products(count: float, *factors: AnyArray) -> None:
    lengths = ([len(x.numerator) + len(x.denominator) for x in M.flat] for M in factors)
    spend(count * math.prod(max(row, default=0) for row in lengths) * PAIR)
