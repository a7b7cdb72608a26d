"""The values of a parameter at which a formula has a kink."""

from collections.abc import Iterable

from ...core._box import Box
from ...formula._node import Node
from ...formula._values import table_grids


def knots(root: Node, name: str) -> list[float]:
    """Return the ascending values of the parameter `name` at which a table may have a kink."""
    return sorted({x for own, grid in table_grids([root]) if own == name for x in grid.tolist()})


def inner_knots(formulas: Iterable[Node], box: Box) -> list[list[float]]:
    """Return for each side the ascending knots strictly inside it. A lone side takes any name."""
    grids, inner = table_grids(formulas), []
    for axis, (low, high) in enumerate(box.sides):
        own = box.names[axis : axis + 1] if len(box.sides) > 1 else ()
        found = {x for name, grid in grids if name in own or not own for x in grid.tolist()}
        inner.append(sorted(x for x in found if low < x < high))
    return inner
