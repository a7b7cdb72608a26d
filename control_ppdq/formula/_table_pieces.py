"""A table on one cell of its grid, where it is a polynomial."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ..core._box import Box
from ..core._text import interval_text, number_text
from ..core._types import Array, Interval
from . import _graph
from ._batching import batched
from ._formula_text import UndefinedError
from ._graph import Node


def knots(root: Node, name: str) -> list[float]:
    """Return the ascending values of the parameter `name` at which a table may have a kink."""
    grids = (
        grid
        for node in batched(root).walk()
        if node.operation == "table"
        for argument, grid in zip(node.operands, node.data[1:], strict=True)
        if name in argument.names
    )
    return sorted({knot for grid in grids for knot in grid.tolist()})


def inner_knots(formulas: Iterable[Node], box: Box) -> list[list[float]]:
    """Return for each side the ascending knots strictly inside it. A lone side takes any name."""
    roots, inner = list(formulas), []
    for axis, (low, high) in enumerate(box.sides):
        own = box.names[axis : axis + 1] if len(box.sides) > 1 else ()
        found = {x for root in roots for name in own or root.names for x in knots(root, name)}
        inner.append(sorted(x for x in found if low < x < high))
    return inner


def require_within(argument: Node, grid: Array, *values: float) -> None:
    for value in values:
        if not grid[0] <= value <= grid[-1]:
            name = min(argument.names, default="a parameter")
            raise UndefinedError(
                f"The table in {name} covers {interval_text((grid[0], grid[-1]))} and never "
                f"extrapolates, but is asked for {name} = {number_text(value)}. Keep within its "
                "points.",
                {name: value},
            )


def piece(node: Node, sides: Sequence[Interval]) -> Node:
    """Return the formula of the table `node` for arguments within `sides`, free of knots."""
    return _piece(node, starts_of(node, sides))


def starts_of(node: Node, sides: Sequence[Interval]) -> tuple[int, ...]:
    """Return for each side the index of the knot at which its cell of the table starts."""
    starts = []
    for argument, grid, (low, high) in zip(node.operands, node.data[1:], sides, strict=True):
        require_within(argument, grid, low, high)
        start = max(min(int(np.searchsorted(grid, low, side="right")) - 1, len(grid) - 2), 0)
        if high > grid[min(start + 1, len(grid) - 1)]:
            raise ValueError(f"The range {(low, high)} crosses a point of a table.")
        starts.append(start)
    return tuple(starts)


@lru_cache(maxsize=16)
def _piece(node: Node, starts: tuple[int, ...]) -> Node:
    def interpolated(values: Array, axis: int) -> Node:
        if axis == len(starts):
            return _graph.constant(values)
        grid, k = node.data[1 + axis], starts[axis]
        if len(grid) == 1:
            return interpolated(values[0], axis + 1)
        low, high = _graph.constant(grid[k]), _graph.constant(grid[k + 1])
        share = _graph.divide(_graph.subtract(node.operands[axis], low), _graph.subtract(high, low))
        first, last = (interpolated(values[j], axis + 1) for j in (k, k + 1))
        return _graph.add(first, _graph.multiply(share, _graph.subtract(last, first)))

    return interpolated(node.data[0], 0)
