"""Formulas as people read them, and the error for a value at which one has no meaning."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from ..errors import PPDQError
from ._graph import Node, picked

# A longer formula tells a reader nothing, and one with much reuse would be endless.
_MOST_STEPS = 200
_LONGEST_LINE = 400
_LARGEST_SHOWN = 150


class _Binding(IntEnum):
    SUM = 0
    PRODUCT = 1
    ATOM = 2


class _TooLong(Exception):
    pass


class _Writer:
    def __init__(self) -> None:
        self.steps = 0

    def inside(self, node: Node, i: int, j: int, least: _Binding) -> str:
        text, binding = self.entry(node, i, j)
        return text if binding >= least else f"({text})"

    def entry(self, node: Node, i: int, j: int) -> tuple[str, _Binding]:
        self.steps += 1
        if self.steps > _MOST_STEPS:
            raise _TooLong
        i, j, operands = i % node.shape[0], j % node.shape[1], node.operands
        if not np.isnan(value := node.fixed[i, j]):
            return f"{value + 0.0:.6g}", _Binding.ATOM if value >= 0 else _Binding.PRODUCT
        match node.operation:
            case "parameter":
                return node.data[0], _Binding.ATOM
            case "gather":
                return self.entry(*picked(node, i, j))
            case "negative":
                return _negated(self.inside(operands[0], i, j, _Binding.PRODUCT)), _Binding.PRODUCT
            case "add":
                return _sum([self.entry(operand, i, j) for operand in operands])
            case "multiply":
                return self.product((operands[0], i, j), (operands[1], i, j))
            case "divide":
                top = self.inside(operands[0], i, j, _Binding.PRODUCT)
                return f"{top}/{self.inside(operands[1], i, j, _Binding.ATOM)}", _Binding.PRODUCT
            case "power":
                base = self.inside(operands[0], i, j, _Binding.ATOM)
                return (
                    f"{f'({base})' if '^' in base and base[-1] != ')' else base}^{node.data[0]}",
                    _Binding.ATOM,
                )
            case "function":
                return f"{node.data[0]}({self.entry(operands[0], i, j)[0]})", _Binding.ATOM
            case "matmul":
                a, b = operands
                inner = np.flatnonzero(~a.equals(0)[i] & ~b.equals(0)[:, j]).tolist()
                return _sum([self.product((a, i, k), (b, k, j)) for k in inner])
        if node.operation == "solve" and operands[0].shape == (1, 1):
            top = self.inside(operands[1], i, j, _Binding.PRODUCT)
            return f"{top}/{self.inside(operands[0], 0, 0, _Binding.ATOM)}", _Binding.PRODUCT
        place = "" if node.shape == (1, 1) else f"[{i}, {j}]"
        return f"{node.operation}({', '.join(sorted(node.names))}){place}", _Binding.ATOM

    def product(self, *factors: tuple[Node, int, int]) -> tuple[str, _Binding]:
        a, b = (self.inside(*factor, _Binding.PRODUCT) for factor in factors)
        for one, other in ((a, b), (b, a)):
            if one in ("1", "-1"):
                return other if one == "1" else _negated(other), _Binding.PRODUCT
        return (f"{_negated(a)}*{b[1:]}" if b[0] == "-" else f"{a}*{b}"), _Binding.PRODUCT


def _negated(product: str) -> str:
    return product[1:] if product[0] == "-" else f"-{product}"


def _sum(terms: list[tuple[str, _Binding]]) -> tuple[str, _Binding]:
    kept = [term for term in terms if term[0] != "0"] or [("0", _Binding.ATOM)]
    if len(kept) == 1:
        return kept[0]
    return " + ".join(text for text, _ in kept).replace("+ -", "- "), _Binding.SUM


def entry_text(node: Node, row: int = 0, column: int = 0) -> str:
    try:
        return _Writer().entry(node, row, column)[0]
    except _TooLong:
        return f"<long formula in {', '.join(sorted(node.names))}>"


def matrix_text(node: Node, dimensions: int = 2) -> str:
    """Write a matrix entry by entry, or summarize a large one."""
    rows, columns = node.shape
    summary = f"{rows}x{columns} matrix" + f" in {', '.join(sorted(node.names))}" * bool(node.names)
    if not 0 < rows * columns <= _LARGEST_SHOWN:
        return summary
    entries = [[entry_text(node, i, j) for j in range(columns)] for i in range(rows)]
    if dimensions == 0:
        return entries[0][0]
    widths = [max(map(len, column)) for column in zip(*entries, strict=True)]
    if sum(widths) > _LONGEST_LINE:
        return summary
    text = "\n ".join(f"[{'   '.join(map(str.rjust, row, widths))}]" for row in entries)
    return text if dimensions == 1 else f"[{text}]"


class UndefinedError(PPDQError, ValueError):
    """A model divides by zero, or leaves the range of a function or a table, at `place`."""

    def __init__(self, message: str, place: Mapping[str, float] | None = None) -> None:
        super().__init__(message)
        self.place = dict(place or {})


def undefined(
    node: Node, entry: tuple[int, int], place: Mapping[str, float], nearly: bool = False
) -> UndefinedError:
    """Name the operand of `node` that is out of range at `place`; `nearly` if rounding may be."""
    operand, doubt = node.operands[-1], ", or too nearly so to tell," * nearly
    if node.operation == "solve":
        operand = node.operands[0]
        name = node.data[0] or " ".join(matrix_text(operand).split())
        fault = f"The matrix {name} is singular{doubt}"
    elif node.operation == "divide":
        fault = f"The denominator {entry_text(operand, *entry)} is zero{doubt}"
    elif node.operation == "function" and node.data[0] in ("sqrt", "log"):
        sign = "negative" if node.data[0] == "sqrt" else "not positive"
        fault = f"The argument of {node.data[0]}({entry_text(operand, *entry)}) is {sign}{doubt}"
    else:
        operand, fault = node, f"The value of {entry_text(node, *entry)} overflows"
    values = ", ".join(f"{k} = {v + 0.0:.7g}" for k, v in place.items() if k in operand.names)
    mend = f"at {values}. Leave that value out of the range" if values else "everywhere. Mend it"
    return UndefinedError(f"{fault} {mend}.", place)
