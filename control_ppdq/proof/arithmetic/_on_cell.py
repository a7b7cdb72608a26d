"""What both checkers share in evaluating a formula on a cell. It holds no arithmetic."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise, product, zip_longest
from typing import Protocol, Self, TypeVar

import numpy as np

from ...core._box import Box
from ...core._budget import CALL, spend
from ...core._types import AnyArray, Array, Interval, Point
from ...formula._composites import Arcsine, Arctan2, RealPower
from ...formula._formula_text import UndefinedError
from ...formula._graph import Parameter, Polynomial, Table, add, constant, multiply, negative
from ...formula._kinks import Lookup, Segments, Within
from ...formula._matrix import ModelMatrix
from ...formula._node import Algebra, Domain, Node
from ...formula._values import values_at
from ..algebra._knots import inner_knots
from ..algebra._signs import nonnegative_entries

# The terms kept along each variable, by the number of variables. In one, they reach rounding on
# a range of 1 to 8 for 1/v. In more, their product is what costs.
MOST_TERMS = (49, 49, 17, 9, 6, 4)
_LEAST_TERMS = 3
# Series of up to this many terms are short.
_SHORT = 6
# A term more gains about as much as halving a side and costs far less, so they may grow by this.
_GROWTH = 0.7
# They grow only while a product has at most this many entries.
_MOST_ENTRIES = 2**24
# A remainder below this share of its entry is rounding, which says nothing about where to split.
ROUNDING_LEVEL = 1e-12
# A side whose ends differ by more than this factor is split by their exponents.
_LOPSIDED = 16.0
# Each split multiplies the tolerance of an exponential by this, since nothing else would reduce it.
_SHARPENING = 2.0**-10
# The least float above π/2.
_QUARTER_TURN = math.nextafter(math.pi / 2, math.inf)


class _Series(Protocol):
    @property
    def counts(self) -> tuple[int, ...]:
        """The number of terms along each variable."""


Value = TypeVar("Value", bound=_Series)


class OnCell(Algebra[Value]):
    """Encloses formulas on `cell`, whose sides are the variables. Unnamed, it has one side.

    `remainders` holds for each side the largest remainder that was charged to it, relative to the
    size of its entry. Splitting the cell there shrinks that remainder. `splits` counts how often
    each side has been split.
    """

    def __init__(self, cell: Box, splits: AnyArray | None = None) -> None:
        self.cell = cell
        self.splits = np.zeros(len(cell.sides), dtype=int) if splits is None else splits
        self._costly: dict[Node, Value] = {}
        self._counts: dict[Node, tuple[int, ...]] = {}
        self.remainders = np.zeros(len(cell.sides))
        # Whether a kink has left a remainder, which shrinks only in proportion to the cell.
        self.is_rough = False
        # The angles that may jump on the cell, each with the quarter turns that it is taken near.
        self._jumps: dict[Node, int | None] = {}
        variables = sum(low < high for low, high in cell.sides)
        self.most_terms = MOST_TERMS[variables] if variables < len(MOST_TERMS) else _LEAST_TERMS

    def apply(self, node: Node, operands: list[Value]) -> Value:
        """Keep what is costly, since the four matrices of a model often share it."""
        spend(10 * CALL)
        if not node.is_costly:
            return super().apply(node, operands)
        if node not in self._costly:
            self._costly[node] = super().apply(node, operands)
        return self._costly[node]

    def of(self, matrix: ModelMatrix) -> Value:
        """Enclose `matrix` on the cell."""
        value = self.evaluate(matrix.node)
        self._counts[matrix.node] = value.counts
        return value

    def derivative_of(self, matrix: ModelMatrix, axis: int) -> Value:
        node = matrix.node
        if not any(self.axis(name) == axis for name in node.names):
            return self.evaluate(constant(np.zeros(node.shape)))
        if not isinstance(node, Polynomial):
            raise ValueError("Only a series can be differentiated.")
        return self.derivative(node, axis)

    def axis(self, name: str) -> int:
        return self.cell.names.index(name) if self.cell.names else 0

    def side(self, argument: Node) -> Interval:
        """Return the range of a parameter, or of the exact number that has taken its place."""
        if isinstance(argument, Parameter):
            return self.cell.sides[self.axis(argument.name)]
        if not argument.is_exact.all():
            raise ValueError("The argument of a table or a series must be a parameter or a number.")
        return argument.fixed.item(), argument.fixed.item()

    def arranged(
        self, node: Polynomial
    ) -> tuple[AnyArray, list[tuple[Interval, Interval]], list[int]]:
        """Return a polynomial's coefficients, and each axis's domain, side and variable.

        The axes are sorted by variable. Those of numbers come last, with a variable beyond all.
        """
        beyond = len(self.cell.sides)
        axes = [self.axis(min(x.names)) if x.names else beyond for x in node.operands]
        order = np.argsort(axes, kind="stable").tolist()
        if len({axis for axis in axes if axis < beyond}) < sum(axis < beyond for axis in axes):
            raise ValueError("The arguments of a series must be different parameters.")
        ranges = [(node.domains[k], self.side(node.operands[k])) for k in order]
        return node.coefficients.transpose(*order, -2, -1), ranges, sorted(axes)

    def table(self, node: Table, *arguments: Value) -> Value:
        return self.evaluate(node.piece([self.side(argument) for argument in node.operands]))

    def within(self, node: Within, a: Value) -> Value:
        low, high = self.bounds(a)
        if not (is_fine := (node.limits[0] <= low) & (high <= node.limits[1])).all():
            raise self.doubtful(node, is_fine)
        return a

    def lookup(self, node: Lookup, *arguments: Value) -> Value:
        pairs = zip(node.grids, arguments, strict=True)
        segments = [_segments(grid, *self.bounds(x)) for grid, x in pairs]
        if (piece := node.piece(segments)) is not None:
            return self.in_terms_of(piece, node, *arguments)
        crossing = (x for x, (first, last) in zip(arguments, segments, strict=True) if first < last)
        return self._hull(*node.extremes(segments), *crossing)

    def arcsine(self, node: Arcsine, a: Value) -> Value:
        try:
            return self.in_terms_of(node.definition, node, a)
        except UndefinedError:
            reach = np.abs(self.bounds(a)).max(axis=0)
            raise self.doubtful(node, reach < reach.max()) from None

    def real_power(self, node: RealPower, base: Value, exponent: Value) -> Value:
        """Where the base may touch zero, the power lies between zero and that of its bound."""
        low, high = self.bounds(base)
        touches = ~(low > 0)
        formula, is_fine = node.definition, ~touches
        if touches.any():
            is_rising = self.bounds(exponent)[0] > 0
            is_fine = is_fine | (self.may_touch_zero(node, touches) & is_rising & (high < math.inf))
            kept = multiply(node.operands[0], constant(np.where(touches, 0.0, 1.0)))
            formula = node.on_positive(add(kept, constant(np.where(touches, high, 0.0))))
        if is_fine.all():
            with suppress(UndefinedError):
                power = self.in_terms_of(formula, node, base, exponent)
                if not touches.any():
                    return power
                return self.multiply(
                    node, power, self._hull(np.where(touches, 0.0, 1.0), np.ones_like(low), base)
                )
        raise self.doubtful(node, is_fine & ~is_fine.all())

    def arctan2(self, node: Arctan2, y: Value, x: Value) -> Value:
        """Use a formula that holds on a half-plane, or else the quadrants that may be reached."""
        (bottom, top), (left, right) = np.reshape([self.bounds(y), self.bounds(x)], (2, 2))
        clearances = {0: left, 1: bottom, -1: -top}
        if right < 0 and bottom <= 0 <= top:
            is_above = self._is_nonnegative(node.operands[0])
            if side := 2 if is_above else self._jumps.setdefault(node, None):
                clearances[side] = -right
        if clearances[direction := max(clearances, key=clearances.__getitem__)] > 0:
            with suppress(UndefinedError):
                return self.in_terms_of(node.about(direction), node, y, x)
        signed = (*node.operands, negative(node.operands[0]))
        is_above, is_right, is_below = map(self._is_nonnegative, signed)
        first = 0 if is_above else -1 if is_right else -2
        last = 2 if not is_right else 0 if is_below else 1
        low, high = (np.full((1, 1), k * _QUARTER_TURN) for k in (first, last))
        return self._hull(low, high, y, x)

    def _hull(self, low: Array, high: Array, *arguments: Value) -> Value:
        """Return a constant range, which shrinks only as those of the `arguments` do."""
        hull = self.between(low, high)
        for argument in arguments:
            self._charge(argument, hull, is_rough=True)
        return hull

    def _is_nonnegative(self, scalar: Node) -> bool:
        return bool(self._nonnegative_entries(scalar, np.ones((1, 1), dtype=bool)).all())

    def _nonnegative_entries(self, formula: Node, wanted: AnyArray) -> AnyArray:
        sides = {name: self.cell.sides[self.axis(name)] for name in sorted(formula.names)}
        return nonnegative_entries(formula, sides, wanted)

    def may_touch_zero(self, node: Node, reaches_zero: AnyArray) -> AnyArray:
        """Mark the entries of a root that are to be enclosed from zero up, as ``sqrt(v**2)`` is.

        There the enclosure of the argument `reaches_zero`, but the argument is proved not negative.
        """
        if node.domain is not Domain.NONNEGATIVE or not reaches_zero.any():
            return np.zeros_like(reaches_zero)
        return self._nonnegative_entries(node.restricted, reaches_zero)

    def sharpened(self, tolerance: float) -> float:
        """Return what becomes of the whole box's `tolerance` on this cell."""
        return tolerance * _SHARPENING ** int(self.splits.sum())

    def too_wide(self, node: Node) -> UndefinedError:
        """Return the error for an exponential that overflows, or needs a smaller cell."""
        place = {name: self.cell.center[self.axis(name)] for name in sorted(node.names)}
        return node.undefined((0, 0), place, nearly=True)

    def doubtful(self, node: Node, is_fine: np.ndarray) -> UndefinedError:
        """Return the error for an operand that is not shown to be in range, on all of the cell."""
        i, j = np.argwhere(~np.atleast_2d(is_fine))[0].tolist()
        place = {name: self.cell.center[self.axis(name)] for name in sorted(node.names)}
        self.remainders[[self.axis(name) for name in node.names]] = math.inf
        return node.undefined((i, j), place, nearly=True)

    @abstractmethod
    def derivative(self, node: Polynomial, axis: int) -> Value:
        """Enclose the derivative of a series, along one side."""

    @abstractmethod
    def bounds(self, M: Value) -> tuple[Array, Array]:
        """Return a lower and an upper bound on each entry. After an overflow they may be NaN."""

    @abstractmethod
    def between(self, low: Array, high: Array) -> Value:
        """Enclose every matrix function whose entries lie between those of `low` and `high`."""

    @abstractmethod
    def _charge(self, argument: Value, result: Value, is_rough: bool = False) -> Value:
        """Charge the remainder of `result` to the side along which `argument` varies most."""

    def note_remainder(self, axis: int, share: float, is_rough: bool) -> None:
        """Enter a remainder that is this `share` of its entry.

        That of a kink `is_rough`: the entry shrinks with the cell, and the share stays as it is.
        It is counted against the entry's size on the first cell, or no other side would be split.
        """
        self.is_rough |= is_rough and share > ROUNDING_LEVEL
        share = math.ldexp(share, -int(self.splits[axis])) if is_rough else share
        self.remainders[axis] = max(self.remainders[axis], share)

    @property
    def is_short(self) -> bool:
        """Whether so many sides leave each one few terms, and so a large remainder."""
        return self.most_terms <= _SHORT

    def lengthened(self) -> Self | None:
        """Return the cell with more terms, if its short series have left a remainder and room."""
        if not (self.is_short and ROUNDING_LEVEL < self.remainders.max() < math.inf):
            return None
        counts = list(zip_longest(*self._counts.values(), fillvalue=1))
        size = max((math.prod(node.shape) for node in self._counts), default=0)
        for more in range(int(_GROWTH * self.most_terms), 0, -1):
            degrees = (sum(c) - len(c) + more * (self.most_terms in c) for c in counts)
            if size * math.prod(degree + 1 for degree in degrees) <= _MOST_ENTRIES:
                longer = type(self)(self.cell, self.splits)
                longer.most_terms += more
                return longer
        return None

    def beside_jumps(self, most: int = 4) -> list[Self]:
        """Return the cell once for each way to continue its angles across their jumps.

        At every point of the cell, the enclosures of one of these hold.
        """
        jumps, cases = list(self._jumps)[:most], []
        for sides in product((2, -2), repeat=len(jumps)) if jumps else ():
            cases.append(type(self)(self.cell, self.splits))
            cases[-1]._jumps = dict(zip(jumps, sides, strict=True))
        return cases

    def halves(self, most_splits: int) -> list[Self]:
        """Split the side with the largest remainder, or among equals the one split least often.

        The lower half comes last, for a stack. There are none if that side has had `most_splits`.
        """
        for axis in np.lexsort(
            (self.splits, -np.maximum(self.remainders, ROUNDING_LEVEL))
        ).tolist():
            low, high = self.cell.sides[axis]
            if low < (cut := middle(low, high)) < high:
                splits = self.splits + (np.arange(len(self.splits)) == axis)
                cells = self.cell.without(cut, cut, axis) if splits[axis] <= most_splits else []
                return [type(self)(cell, splits) for cell in reversed(cells)]
        return []


def _segments(grid: Array, low: Array, high: Array) -> Segments:
    if not low.item() <= high.item():
        return -1, len(grid) - 1
    first = int(np.searchsorted(grid, low.item(), side="right")) - 1
    return first, max(int(np.searchsorted(grid, high.item(), side="left")) - 1, first)


def middle(low: float, high: float) -> float:
    """Return where to split, so that any order of magnitude is reached in a few steps."""
    near, far = sorted((low, high), key=abs)
    if near == 0 or abs(far) <= _LOPSIDED * abs(near):
        return low / 2 + high / 2
    if low < 0 < high:
        return 0.0
    return math.copysign(math.sqrt(abs(low)) * math.sqrt(abs(high)), far)


def between_knots(formulas: Iterable[Node], box: Box) -> Iterator[Box]:
    """Cut `box` at its knots, so that each table in parameters is a polynomial on each part."""
    pairs = zip(box.sides, inner_knots(formulas, box), strict=True)
    parts = [pairwise([low, *inner, high]) for (low, high), inner in pairs]
    return (Box(sides, box.names) for sides in product(*parts))


def evaluate_on_diagonal(roots: Iterable[Node], box: Box) -> None:
    """Raise `UndefinedError` if plain values show a fault at two corners or at the centre."""
    values = np.array(
        [(low, c, high) for (low, high), c in zip(box.sides, box.center, strict=True)]
    )
    for root in roots:
        values_at(root, {n: values[box.names.index(n) if box.names else 0] for n in root.names})


def point_of(box: Box, t: Point) -> Point:
    """Return the parameter values at `t` in the unit cube. Variables that `t` lacks are at 0."""
    padded = (*t, *[0.0] * (len(box.sides) - len(t)))
    return tuple(
        float(min(max(low + (high - low) * (x + 1) / 2, low), high))
        for x, (low, high) in zip(padded, box.sides, strict=True)
    )
