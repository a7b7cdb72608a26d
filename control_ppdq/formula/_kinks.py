"""The operations that are continuous but not smooth, each with the rules that `Node` describes.

`Kink` is the one primitive. Between some of its points, a `Lookup` is a formula in kinks.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ..core._text import interval_text
from ..core._types import Array, Interval
from . import _graph
from ._formula_text import Text, Writer, entry_text
from ._graph import Tabulated, add, constant, divide, multiply, negative, subtract
from ._node import Domain, Fields, Node, Points, Shape, Sized
from ._operations import folded

# The first and the last segment of a grid that an argument may lie in. Segment k starts at point
# k, and segment -1 lies below the first point.
Segments = tuple[int, int]

# Across more cells of a table than this, the range of its values takes the place of its kinks.
_MOST_CELLS = 32
# An argument such as v / 340 may miss the end of a table by rounding, so it may pass each end by
# this share of the larger one.
_OVERHANG = 2.0**-40
# Each kink's name in NumPy and in files, with its number of operands, its text and its LaTeX.
_KINKS = {
    "abs": (1, "abs", r"\left|%s\right|"),
    "maximum": (2, "max", r"\max(%s)"),
    "minimum": (2, "min", r"\min(%s)"),
}


class Kink(Node):
    """The absolute value of each entry, or the larger or the smaller of two."""

    operation = "kink"
    arity = (1, 2)
    keys = ("name",)
    is_entrywise = True
    is_piecewise = True
    is_costly = True
    stays_finite = True

    @classmethod
    def of(cls, *operands: Node, name: str) -> Node:
        value = getattr(np, name)(*(x.fixed for x in operands))
        return folded(cls(operands, (name,), value, operands[0].is_exact & operands[-1].is_exact))

    @property
    def name(self) -> str:
        return self.data[0]  # type: ignore[no-any-return]

    @classmethod
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        return cls.of(*operands, name=data[0])

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        name = fields.field("name", str)
        if name not in _KINKS or _KINKS[name][0] != len(fields.operands):
            raise fields.fault("is not abs of one operand, nor maximum or minimum of two")
        return (name,)

    def floats(self, points: Points, *operands: Array) -> Array:
        return np.asarray(getattr(np, self.name)(*operands))

    def term_sizes(self, value: Array, *operands: Sized) -> Array:
        return np.where(value == operands[0].value, operands[0].size, operands[-1].size)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.call(*_KINKS[self.name][1:], *((x, i, j) for x in self.operands))

    def switches(self) -> list[tuple[Node, Array]]:
        first, *others = self.operands
        return [(subtract(first, *others) if others else first, np.zeros(1))]


class Within(Node):
    """Its operand, which must lie between the `ends` of a table."""

    operation = "within"
    arity = (1, 1)
    keys = ("ends",)
    domain = Domain.NONNEGATIVE
    is_piecewise = True

    @classmethod
    def of(cls, a: Node, ends: Interval) -> Node:
        return cls((a,), (ends,), _kept_within(a.fixed, _limits(ends)))

    @property
    def limits(self) -> Interval:
        return _limits(self.data[0])

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        return scalar_shape(shapes)

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return (fields.interval("ends"),)

    def floats(self, points: Points, a: Array) -> Array:
        return _kept_within(a, self.limits)

    def term_sizes(self, value: Array, a: Sized) -> Array:
        return a.size

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.entry(self.operands[0], i, j)

    def switches(self) -> list[tuple[Node, Array]]:
        return [(self.operands[0], np.array(self.limits))]

    @cached_property
    def restricted(self) -> Node:
        (a,), (low, high) = self.operands, map(constant, self.limits)
        return multiply(subtract(a, low), subtract(high, a))

    def restricted_text(self, i: int, j: int) -> str:
        return f"A table never extrapolates, but its argument {entry_text(self.operands[0])}"

    @property
    def fault(self) -> str:
        return f"is outside {interval_text(self.data[0])}"


def _limits(ends: Interval) -> Interval:
    low, high = ends
    overhang = _OVERHANG * max(abs(low), abs(high))
    return low - overhang, high + overhang


def _kept_within(x: Array, limits: Interval) -> Array:
    return np.where((limits[0] <= x) & (x <= limits[1]), x, np.nan)


def scalar_shape(shapes: Sequence[Shape]) -> Shape | None:
    """Return the `implied_shape` of an operation that takes scalars only."""
    return (1, 1) if set(shapes) == {(1, 1)} else None


class Lookup(Tabulated):
    """A table on any scalar formulas. Beyond the ends of a grid it keeps its value there."""

    operation = "lookup"
    is_costly = True

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return cls.read_on(fields, fields.axes("grids", of_formulas=True))

    def coordinate(self, argument: Node, grid: Array, x: Array) -> Array:
        return x.clip(grid[0], grid[-1])

    def text(self, writer: Writer, i: int, j: int) -> Text:
        place = "" if self.shape == (1, 1) else f"[{i}, {j}]"
        arguments = ((x, 0, 0) for x in self.operands)
        text, binding = writer.call("table", r"\operatorname{table}(%s)", *arguments)
        return text + place, binding

    def switches(self) -> list[tuple[Node, Array]]:
        return self.axes

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return min(sum(lengths) - len(lengths) + 1, max(*lengths, most))

    def extremes(self, segments: Sequence[Segments]) -> tuple[Array, Array]:
        """Return the least and the greatest that each entry can be on `segments`."""
        corners = self.values[tuple(slice(max(first, 0), last + 2) for first, last in segments)]
        flat = corners.reshape(-1, *self.shape)
        return flat.min(axis=0), flat.max(axis=0)

    def piece(self, segments: Sequence[Segments]) -> Node | None:
        """Return a formula that equals this one on `segments`, unless those are too many."""
        count = math.prod(last - first + 1 for first, last in segments)
        return _piece(self, tuple(segments)) if count <= _MOST_CELLS else None


@lru_cache(maxsize=64)
def _piece(node: Lookup, segments: tuple[Segments, ...]) -> Node:
    def interpolated(values: Array, axis: int) -> Node:
        if axis == len(segments):
            return constant(values)
        (x, grid), (first, last) = node.axes[axis], segments[axis]
        points = range(max(first, 0), min(last + 2, len(grid)))
        rows = {k: interpolated(values[k], axis + 1) for k in points}
        return _broken_line(x, grid, rows, range(first, last + 1))

    return interpolated(node.values, 0)


def _broken_line(x: Node, grid: Array, rows: Mapping[int, Node], segments: range) -> Node:
    """Write the line of one segment, and at each other point a kink by the change of slope."""
    zero, points = constant(0.0), {k: constant(grid[k]) for k in rows}
    slopes, widths = dict.fromkeys(segments, zero), dict.fromkeys(segments, math.inf)
    for k in segments:
        if 0 <= k < len(grid) - 1:
            rise, run = subtract(rows[k + 1], rows[k]), subtract(points[k + 1], points[k])
            slopes[k], widths[k] = divide(rise, run), grid[k + 1] - grid[k]
    # The line of a short, steep segment would cancel against the kinks beside it.
    widest = max(segments, key=widths.__getitem__)
    start = max(widest, 0)
    total = add(rows[start], multiply(slopes[widest], subtract(x, points[start])))
    for k in segments[1:]:
        offset = subtract(x, points[k])
        ramp = maximum(offset if k > widest else negative(offset), zero)
        total = add(total, multiply(subtract(slopes[k], slopes[k - 1]), ramp))
    return total


def maximum(a: Node, b: Node) -> Node:
    return Kink.of(a, b, name="maximum")


def composed(root: Node, arguments: Mapping[str, Node]) -> Node:
    """Return `root` with any scalar formulas in the place of its parameters.

    Unlike `substituted`, it takes them into tables and series too.
    """
    changed = {_graph.parameter(name): node for name, node in arguments.items()}
    for node in root.walk():
        if node.operands and not node.names.isdisjoint(arguments):
            operands = [changed.get(operand, operand) for operand in node.operands]
            is_plain = not any(x.operands for x in operands)
            if isinstance(node, _graph.Table) and not is_plain:
                ends = ((float(grid[0]), float(grid[-1])) for grid in node.grids)
                changed[node] = Lookup.rebuilt(list(map(Within.of, operands, ends)), node.data)
            elif isinstance(node, _graph.Polynomial) and not (is_plain and _differ(operands)):
                changed[node] = _written_out(node, node.coefficients, operands)
            else:
                changed[node] = node.rebuilt(operands, node.data)
    return changed.get(root, root)


def _differ(nodes: Sequence[Node]) -> bool:
    return len(set(nodes)) == len(nodes)


def _written_out(node: _graph.Polynomial, terms: Array, arguments: Sequence[Node]) -> Node:
    """Sum a series along its last axes, one for each of `arguments`, by Clenshaw's recurrence."""
    if not arguments:
        return constant(terms)
    low, high = map(constant, node.domains[-len(arguments)])
    x = divide(add(subtract(arguments[0], low), subtract(arguments[0], high)), subtract(high, low))
    total = before = constant(0.0)
    for k in reversed(range(len(terms))):
        raised = multiply(x, total)
        if node.basis == "chebyshev":
            raised = subtract(add(raised, raised) if k else raised, before)
        total, before = add(raised, _written_out(node, terms[k], arguments[1:])), total
    return total
