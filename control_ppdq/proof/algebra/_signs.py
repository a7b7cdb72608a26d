"""The proof that a formula is nowhere negative on a cell, where it may touch zero.

A root needs this of its argument. No enclosure with a remainder can show it, however short the
cell, so these tests round nothing at the place where the argument is zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
from flint import arb, arb_series, fmpq_mat, fmpq_mpoly

from ...core._box import Box
from ...core._budget import CALL, GIGA, Budget, spend
from ...core._types import AnyArray, Interval
from ...core._work import ball_precision
from ...formula._composites import RealPower
from ...formula._formula_text import UndefinedError
from ...formula._functions import Function, Sqrt
from ...formula._graph import Parameter
from ...formula._kinks import Lookup, Within
from ...formula._node import Domain, Node
from ._exact_formula import OnEntries, RationalForm, single
from ._polynomials import NotRational, Ratio
from ._positivity import bernstein_coefficients

# A product of several floats is exact at this precision.
_BITS = 512
# Taylor's series shows a sign next to a zero of up to this order.
_HIGHEST_ORDER = 6

Sides = Mapping[str, Interval]


def nonnegative_entries(formula: Node, sides: Sides, wanted: AnyArray) -> AnyArray:
    """Mark those of the `wanted` entries that are proved to be at least zero within `sides`.

    The formula must be known to have a value there, and no knot of a table may be inside.
    """
    is_proved = np.asarray(formula.is_exact & (formula.fixed >= 0))
    for test in (_by_ranges, _by_exact_form, _by_roots, _by_series):
        if (wanted & ~is_proved).any():
            with (
                Budget(GIGA),
                suppress(NotRational, UndefinedError),
                ball_precision(_BITS, _HIGHEST_ORDER + 1),
            ):
                is_proved = is_proved | test(formula, sides)
    return np.asarray(wanted & is_proved)


def _marked(test: Callable[..., object], entries: AnyArray) -> AnyArray:
    return np.asarray(np.frompyfunc(test, 1, 1)(entries), dtype=bool)


class _OnObjects(OnEntries):
    """Evaluates formulas in a kind of number that only Python can multiply."""

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        spend(5 * CALL * (node.fixed.size + node.multiplications))
        return super().apply(node, operands)

    def matmul(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        return np.asarray(a @ b)

    def solve(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        raise NotRational

    def within(self, node: Within, a: AnyArray) -> AnyArray:
        return a


def _by_ranges(formula: Node, sides: Sides) -> AnyArray:
    """Use interval arithmetic. It is sharp where each parameter occurs once, and on products."""
    ranges = {name: _Range(arb(low), arb(high)) for name, (low, high) in sides.items()}
    return _marked(lambda x: x.low >= 0, _Ranges(ranges, sides).evaluate(formula))


class _Range:
    """The values of one quantity lie between `low` and `high`, which are points and not balls."""

    def __init__(self, *balls: arb) -> None:
        """Take the smallest range that holds all `balls`."""
        self.low, self.high = arb(-math.inf), arb(math.inf)
        if all(ball.is_finite() for ball in balls):
            self.low = min(ball.lower() for ball in balls)
            self.high = max(ball.upper() for ball in balls)

    def within(self, low: float | arb, high: float | arb) -> _Range:
        """Narrow the range by what is known otherwise."""
        narrow = _Range(arb(0))
        narrow.low, narrow.high = max(self.low, arb(low)), min(self.high, arb(high))
        return narrow

    def __neg__(self) -> _Range:
        return _Range(-self.low, -self.high)

    def __add__(self, other: _Range) -> _Range:
        return _Range(self.low + other.low, self.high + other.high)

    def __sub__(self, other: _Range) -> _Range:
        return self + -other

    def __mul__(self, other: _Range) -> _Range:
        result = _Range(*(x * y for x in (self.low, self.high) for y in (other.low, other.high)))
        # One object stands for one quantity, so this is a square.
        return result.within(0, math.inf) if other is self else result

    def __truediv__(self, other: _Range) -> _Range:
        if not (other.low > 0 or other.high < 0):
            return _Range(arb.nan())
        return _Range(*(x / y for x in (self.low, self.high) for y in (other.low, other.high)))


class _Ranges(_OnObjects):
    def numbers(self, floats: AnyArray) -> AnyArray:
        return np.asarray(np.frompyfunc(lambda x: _Range(arb(x)), 1, 1)(floats))

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        def image(x: _Range) -> _Range:
            if node.domain in (Domain.POSITIVE, Domain.NONNEGATIVE):
                x = x.within(0, math.inf)
            whole = x.low.union(x.high)
            if node.is_monotone or abs(node.exact_checker_series(_line(whole))[1]) > 0:
                return _Range(node.ball(x.low), node.ball(x.high)).within(*node.codomain)
            return _Range(node.ball(whole)).within(*node.codomain)

        return np.asarray(np.frompyfunc(image, 1, 1)(a))

    def is_at_least(self, x: _Range, y: _Range) -> bool:
        return bool(x.low >= y.high)

    def either(self, x: _Range, y: _Range) -> _Range:
        return _Range(arb.nan()).within(max(x.low, y.low), max(x.high, y.high))

    def kink(self, node: Node, *operands: AnyArray) -> AnyArray:
        ranges = super().kink(node, *operands)
        return _narrowed(ranges, 0, math.inf) if len(operands) == 1 else ranges

    def lookup(self, node: Lookup, *arguments: AnyArray) -> AnyArray:
        segments = list(map(self.segments, arguments, node.grids))
        ranges = np.full(node.shape, _Range(arb.nan()), dtype=object)
        with suppress(NotRational):
            ranges = super().lookup(node, *arguments)
        return _narrowed(ranges, *node.extremes(segments))

    def real_power(self, node: RealPower, base: AnyArray, exponent: AnyArray) -> AnyArray:
        def of(x: _Range, p: _Range) -> _Range:
            # The extremes are at the corners, and a base of zero has a positive exponent.
            ends = [(q * y.log()).exp() for y in (x.low, x.high) if y > 0 for q in (p.low, p.high)]
            ends += [] if x.low > 0 else [arb(0) if p.low > 0 else arb.nan()]
            return _Range(*ends).within(0, math.inf)

        return np.asarray(np.frompyfunc(of, 2, 1)(base, exponent))

    def arctan2(self, node: Node, y: AnyArray, x: AnyArray) -> AnyArray:
        return single(_Range(arb(0) if y[0, 0].low >= 0 else -arb.pi(), arb.pi()))


def _narrowed(ranges: AnyArray, low: AnyArray | float, high: AnyArray | float) -> AnyArray:
    return np.asarray(np.frompyfunc(_Range.within, 3, 1)(ranges, low, high))


def _by_exact_form(formula: Node, sides: Sides) -> AnyArray:
    """Expand a rational formula, so that whatever cancels is gone."""
    cell = Box(tuple(sides.values()), tuple(sides)) if sides else Box(((0.0, 0.0),), ("",))
    return _nonnegative_ratios(RationalForm(cell).evaluate(formula), cell.sides)


def _by_roots(formula: Node, sides: Sides) -> AnyArray:
    """Expand a formula that is rational in the square roots of some parameters."""
    rooted = {min(x.names) for x in formula.walk() if _is_root_of_parameter(x)}
    if not (names := {name for name in rooted if 0 <= sides[name][0] < sides[name][1]}):
        raise NotRational
    ratios = _InRoots(Box(tuple(sides.values()), tuple(sides)), names).evaluate(formula)
    return _nonnegative_ratios(ratios, [_roots(x) if k in names else x for k, x in sides.items()])


def _is_root_of_parameter(node: Node) -> bool:
    return isinstance(node, Sqrt) and isinstance(node.operands[0], Parameter)


def _roots(side: Interval) -> Interval:
    """Return the square roots of the ends, rounded outwards."""
    low, high = map(math.sqrt, side)
    return (
        low if Fraction(low) ** 2 <= side[0] else math.nextafter(low, 0),
        high if Fraction(high) ** 2 >= side[1] else math.nextafter(high, math.inf),
    )


class _InRoots(RationalForm):
    """The variable of each parameter in `names` is its square root."""

    def __init__(self, cell: Box, names: set[str]) -> None:
        super().__init__(cell)
        self.roots = {name: self.parameter(Parameter.of(name)) for name in names}
        self.values = {**self.values, **{name: (x * x).item() for name, x in self.roots.items()}}

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        if not (_is_root_of_parameter(node) and node.names <= self.roots.keys()):
            raise NotRational
        return self.roots[min(node.names)]

    def is_at_least(self, x: Ratio, y: Ratio) -> bool:
        # The sides are those of the parameters, not of these variables.
        return False


def _nonnegative_ratios(ratios: AnyArray, sides: Sequence[Interval]) -> AnyArray:
    return _marked(lambda x: _is_nonnegative(x.numerator * x.denominator, sides), ratios)


def _is_nonnegative(p: fmpq_mpoly, sides: Sequence[Interval]) -> bool:
    # A factor to an even power has no part in the sign.
    constant, factors = p.factor_squarefree()
    odd = math.prod((f for f, power in factors if power % 2), start=p.context().constant(constant))
    if odd.total_degree() == 2 and _is_sum_of_squares(odd):
        return True
    return bool((bernstein_coefficients(single(odd), sides) >= 0).all())


def _is_sum_of_squares(quadratic: fmpq_mpoly) -> bool:
    """Tell whether the symmetric matrix of a `quadratic` in x and 1 is positive semidefinite."""
    n = quadratic.context().nvars() + 1
    G = fmpq_mat(n, n)
    for powers, c in zip(quadratic.monoms(), quadratic.coeffs(), strict=True):
        i, j, *_ = [k for k, power in enumerate(powers) for _ in range(power)] + [n - 1] * 2
        G[i, j] += c
        G[j, i] += c
    # With real eigenvalues, none is negative exactly when these coefficients alternate in sign.
    return all((-1) ** (n - k) * c >= 0 for k, c in enumerate(G.charpoly().coeffs()))


def _by_series(formula: Node, sides: Sides) -> AnyArray:
    """Use Taylor's theorem along one parameter, about an end of its side or about zero.

    If the first k terms vanish at c, the formula is ``(x - c)^k`` times the next coefficient at
    some point of the cell.
    """
    balls = {name: arb(low).union(arb(high)) for name, (low, high) in sides.items()}
    others = {name: arb_series([ball], prec=_HIGHEST_ORDER + 1) for name, ball in balls.items()}

    def series(name: str, x: arb) -> AnyArray:
        try:
            return _Series({**others, name: _line(x)}, sides).evaluate(formula)
        except (ValueError, ZeroDivisionError):
            # python-flint refuses a divisor that may be zero.
            raise NotRational from None

    is_proved = np.zeros(formula.shape, dtype=bool)
    for name, (low, high) in sides.items():
        on_cell = series(name, balls[name])
        for c in {low, high, min(max(0.0, low), high)}:
            at_c = series(name, arb(c))
            for entry in np.ndindex(formula.shape):
                terms = (k for k in range(_HIGHEST_ORDER) if not at_c[entry][k].is_zero())
                k = next(terms, _HIGHEST_ORDER)
                coefficient = on_cell[entry][k]
                above = c == high or coefficient > 0
                below = c == low or (-1) ** k * coefficient > 0
                is_proved[entry] |= low < high and above and below
    return is_proved


def _line(x: arb) -> arb_series:
    return arb_series([x, 1], prec=_HIGHEST_ORDER + 1)


class _Series(_OnObjects):
    def numbers(self, floats: AnyArray) -> AnyArray:
        number = np.frompyfunc(lambda x: arb_series([x], prec=_HIGHEST_ORDER + 1), 1, 1)
        return np.asarray(number(floats))

    def function(self, node: Function, a: AnyArray) -> AnyArray:
        return np.asarray(np.frompyfunc(node.exact_checker_series, 1, 1)(a))

    def is_at_least(self, x: arb_series, y: arb_series) -> bool:
        """A series is that of one branch only if the other is nowhere reached."""
        return bool(x[0] > y[0])
