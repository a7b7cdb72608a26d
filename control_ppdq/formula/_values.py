"""A formula's value in floating point at many points at once, and the grids of its tables.

A formula that was written entry by entry is first regrouped, so that arrays do its work.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..core._budget import CALL, MULTIPLY_ADD, spend
from ..core._types import AnyArray, Array
from ._graph import Constant, Gather, Table, constant
from ._node import Node, Points

# Gathering operands and results costs about as much as this many scalar operations.
_LEAST_BATCH = 4
# A formula of fewer operations is evaluated sooner than it is regrouped.
_LEAST_OPERATIONS = 64


def values_at(root: Node, points: Points) -> Array:
    """Return a stack of matrices, for flat arrays of one length with the parameters' values."""

    def step(node: Node, operands: list[Array]) -> Array:
        each = 3 * node.fixed.size + 4 * node.multiplications * MULTIPLY_ADD
        spend(3 * CALL + (count if node.names else 1) * each)
        stack = node.floats(points, *operands)
        if not (node.stays_finite or np.isfinite(stack).all()):
            k, *entry = np.argwhere(~np.isfinite(stack))[0].tolist()
            raise node.undefined(entry, {name: values[k] for name, values in points.items()})
        return stack

    count = max((len(values) for values in points.values()), default=1)
    with np.errstate(all="ignore"):
        stack = batched(root).evaluate(step) if count else np.zeros((0, *root.shape))
    return np.full((count, *root.shape), stack)


def batched(root: Node) -> Node:
    """Return the same formula, with like scalar operations of one depth joined in row vectors."""
    return root if len(root.ancestors) < _LEAST_OPERATIONS else _batched(root)


@lru_cache(maxsize=16)
def _batched(root: Node) -> Node:
    depths: dict[bytes, int] = {}
    groups: dict[tuple[Any, ...], list[Node]] = defaultdict(list)
    for node in root.walk():
        depth = depths[node.digest] = max([depths[x.digest] for x in node.operands], default=0) + 1
        if node.shape == (1, 1) and node.is_entrywise:
            groups[depth, type(node), node.data, node.names].append(node)
        elif node.operands:
            groups[depth, node.digest].append(node)
    if all(len(group) < _LEAST_BATCH for group in groups.values()):
        return root
    places = _Places()
    for key in sorted(groups, key=lambda key: key[0]):
        if len(group := groups[key]) >= _LEAST_BATCH:
            places.join(group)
        else:
            for node in group:
                places.copy(node)
    return places.value_of(root)


class _Places:
    """For each old node, the new one that holds its entries, and where they start."""

    def __init__(self) -> None:
        self.homes: dict[bytes, tuple[Node, int]] = {}

    def join(self, group: Sequence[Node]) -> None:
        first = group[0]
        operands = [
            self.value_of(column[0])
            if len({x.digest for x in column}) == 1
            else self._gathered(column, np.arange(len(column))[None])
            for column in zip(*(node.operands for node in group), strict=True)
        ]
        row = type(first)(operands, first.data, *(x[None] for x in _known(group)))
        self.homes.update((node.digest, (row, k)) for k, node in enumerate(group))

    def copy(self, node: Node) -> None:
        if isinstance(node, Gather):
            new = self._gathered(node.operands, node.index)
        else:
            operands = [self.value_of(operand) for operand in node.operands]
            new = type(node)(operands, node.data, node.fixed, node.is_exact)
        self.homes[node.digest] = new, 0

    def value_of(self, node: Node) -> Node:
        home, _ = self.homes.get(node.digest, (node, 0))
        return home if home.shape == node.shape else self._gathered([node], np.zeros((1, 1), int))

    def _gathered(self, sources: Sequence[Node], index: AnyArray) -> Node:
        """Pick entries as `gather` does. Exact ones come from one constant, the first operand."""
        fixed, is_exact = (x[index] for x in _known(sources))
        numbers = constant(np.where(is_exact, fixed, 0.0))
        if is_exact.all():
            return numbers
        starts: dict[Node, int] = {}
        end, moved = index.size, list[int]()
        for source in sources:
            home, start = self.homes.get(source.digest, (source, 0))
            if not isinstance(home, Constant):
                if home not in starts:
                    starts[home], end = end, end + home.fixed.size
                start += starts[home]
            moved += range(start, start + source.fixed.size)
        picks = np.where(
            is_exact, np.arange(index.size).reshape(index.shape), np.array(moved)[index]
        )
        return Gather([numbers, *starts], (picks,), fixed, is_exact)


def _known(nodes: Sequence[Node]) -> tuple[AnyArray, AnyArray]:
    """Return `fixed` and `is_exact` of all entries, one node after another."""
    fixed, is_exact = [x.fixed for x in nodes], [x.is_exact for x in nodes]
    return np.concatenate(fixed, axis=None), np.concatenate(is_exact, axis=None)


def table_grids(roots: Iterable[Node]) -> list[tuple[str, Array]]:
    """Return each grid of a table whose argument is a parameter, with the parameter's name."""
    tables = (node for root in roots for node in batched(root).walk() if isinstance(node, Table))
    return [(name, grid) for table in tables for x, grid in table.axes for name in x.names]
