"""Formulas in any number of parameters as JSON data. ``docs/files.rst`` defines the format.

Nothing that is read is run as code, and no matrix is formed before its size has been checked.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._types import AnyArray, Interval
from ..core._validation import check_size
from ..core._work import in_time
from ..errors import ProblemTooLargeError
from ..formula._graph import Parameter
from ..formula._matrix import node_of
from ..formula._node import MAX_OPERATIONS, OPERATIONS, Node, to_records
from ..modeling._parametric import ParametricMatrix, formula_of
from ._json import array_of, field_of, read_interval, read_name, read_text

# Every operation keeps the set of its parameters, so their number multiplies the memory.
MAX_PARAMETERS = 32
# The entries of all operations together, which take about 300 MB.
MAX_FORMULA_ENTRIES = 2**25


def encode_formula(formula: ParametricMatrix) -> dict[str, Any]:
    root, operations = node_of(formula), []
    for node, (operation, operands, _) in zip(root.walk(), to_records(root), strict=True):
        head = {"operation": operation, "operands": operands, "shape": list(node.shape)}
        operations.append(head | dict(zip(node.keys, map(_plain, node.items()), strict=True)))
    ranges = {name: span and list(span) for name, span in formula.parameters.items()}
    return {"parameters": ranges, "shape": list(formula.shape), "operations": operations}


def _plain(item: Any) -> Any:
    if isinstance(item, tuple):
        return list(map(_plain, item))
    return item if isinstance(item, str) else np.asarray(item).tolist()


def decode_formula(record: Any, name: str, most: int = MAX_PARAMETERS) -> ParametricMatrix:
    """Undo `encode_formula`, or raise a `ValueError` that blames the matrix `name`.

    It may have `most` parameters. Beyond `MAX_PARAMETERS`, it may have fewer operations.
    """
    ranges = _ranges(field_of(record, "parameters", dict, name), name, most)
    records = field_of(record, "operations", list, name)
    limit = MAX_OPERATIONS * MAX_PARAMETERS // max(len(ranges), MAX_PARAMETERS)
    if not 0 < len(records) <= limit:
        raise ValueError(f"{name} has {len(records)} operations; the limit is 1 to {limit}.")
    nodes: list[Node] = []
    entries, used = 0, {len(records) - 1}
    for k, item in in_time(enumerate(records)):
        step = _Operation(item, nodes, f"operation {k} of {name}")
        entries += math.prod(step.shape)
        if entries > MAX_FORMULA_ENTRIES:
            raise ProblemTooLargeError(
                f"the operations of {name} pass the limit of {MAX_FORMULA_ENTRIES} entries in all."
            )
        if step.kind is Parameter and step.field("name", str) not in ranges:
            raise step.fault('names a parameter that "parameters" does not list')
        nodes.append(step.node())
        used.update(step.places)
    # Such an operation could show a reader a model that the proof is not about.
    if unused := set(range(len(records))) - used:
        raise ValueError(f"operation {min(unused)} of {name} is never used.")
    if idle := ranges.keys() - {node.name for node in nodes if isinstance(node, Parameter)}:
        raise ValueError(f"{name} lists the parameter {min(idle)!r}, but does not use it.")
    shape = _whole_numbers(record, "shape", name)
    if len(shape) > 2 or (1, 1, *shape)[-2:] != nodes[-1].shape:
        raise ValueError(f"the shape of {name} is not that of its last operation.")
    return formula_of(nodes[-1], ranges, shape)


def _ranges(record: dict[str, Any], name: str, most: int) -> dict[str, Interval | None]:
    if len(record) > most or "" in record:
        raise ValueError(f"{name} may have up to {most} parameters, each with a name.")
    what = f"The range of a parameter of {name}"
    return {
        read_name(key): None if record[key] is None else read_interval(record[key], what)
        for key in record
    }


def _whole_numbers(record: Any, key: str, where: str) -> tuple[int, ...]:
    items = field_of(record, key, list, where)
    return tuple(array_of(items, 1, f'"{key}" of {where}', whole=True).tolist())


class _Operation:
    """One item of the list, whose operands are among the `earlier` nodes. Its class reads it."""

    def __init__(self, record: Any, earlier: Sequence[Node], where: str) -> None:
        self.record, self.where = record, where
        name = self.field("operation", str)
        if name not in OPERATIONS:
            raise self.fault(f"is the unknown operation {name[:40]!r}")
        self.kind = OPERATIONS[name]
        self.places = _whole_numbers(record, "operands", where)
        fewest, most = self.kind.arity
        if not fewest <= len(self.places) <= most:
            raise self.fault(f"has the wrong number of operands for {name}")
        if not all(0 <= k < len(earlier) for k in self.places):
            raise self.fault("has an operand that does not come before it")
        self.operands = [earlier[k] for k in self.places]
        self.shape = _whole_numbers(record, "shape", where)
        if len(self.shape) != 2 or min(self.shape) < 0:
            raise self.fault("has a shape that is not [rows, columns]")
        check_size(where, 0, self.shape)

    def fault(self, clause: str) -> ValueError:
        return ValueError(f"{self.where} {clause}.")

    def field(self, key: str, kind: Any) -> Any:
        return field_of(self.record, key, kind, self.where)

    def text(self, key: str) -> str:
        return read_text(self.record, key, self.where)

    def node(self) -> Node:
        if self.kind.implied_shape([x.shape for x in self.operands], self.shape) != self.shape:
            raise self.fault("has a shape that does not suit its operands")
        return self.kind.rebuilt(self.operands, self.kind.read(self))

    def matrices(self, key: str, axes: int = 0, whole: bool = False) -> AnyArray:
        """Read matrices of this operation's shape, along so many leading `axes`."""
        # Lists cannot show how many columns a matrix without rows has.
        shown = self.shape if self.shape[0] else (0,)
        array = array_of(
            self.field(key, list), axes + len(shown), f'"{key}" of {self.where}', whole
        )
        if array.shape[axes:] != shown:
            raise self.fault(f'has a shape that is not that of its "{key}"')
        return array.reshape(*array.shape[:axes], *self.shape)

    def interval(self, key: str) -> Interval:
        return read_interval(self.field(key, list), f'"{key}" of {self.where}')

    def axes(self, key: str, of_formulas: bool = False) -> list[AnyArray]:
        """Read one rising list of numbers for each argument of a polynomial or a table."""
        if any(x.shape != (1, 1) or (x.operands and not of_formulas) for x in self.operands):
            kind = "not a scalar" if of_formulas else "neither a parameter nor a number"
            raise self.fault(f"has an argument that is {kind}")
        axes = [array_of(item, 1, f'"{key}" of {self.where}') for item in self.field(key, list)]
        if len(axes) != len(self.operands) or not all((x[:-1] < x[1:]).all() for x in axes):
            raise self.fault(f'needs in "{key}" one strictly rising list for each operand')
        return axes
