"""Formulas as people read them, and the error for a value at which one has no meaning."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import IntEnum

import numpy as np

from ..core._text import symbol_latex
from ..errors import PPDQError
from ._graph import Node, picked

# A longer formula tells a reader nothing, and one with much reuse would be endless.
_MOST_STEPS = 200
_DEEPEST = 40
_LONGEST_LINE = 400
_LARGEST_SHOWN = 150


class _Binding(IntEnum):
    SUM = 0
    PRODUCT = 1
    POWER = 2
    ATOM = 3


class _TooLong(Exception):
    pass


class _Writer:
    times = "*"

    def __init__(self) -> None:
        self.steps = self.depth = 0

    def number(self, value: float) -> str:
        return f"{value + 0.0:.6g}"

    def symbol(self, name: str) -> str:
        return name

    def call(self, name: str, argument: str) -> str:
        return f"{name}({argument})"

    def raised(self, base: str, exponent: int) -> str:
        return f"{base}^{exponent}"

    def quotient(self, top: tuple[Node, int, int], bottom: tuple[Node, int, int]) -> str:
        return f"{self.inside(*top, _Binding.PRODUCT)}/{self.inside(*bottom, _Binding.POWER)}"

    def too_long(self, node: Node) -> str:
        return f"<long formula in {', '.join(sorted(node.names))}>"

    def text(self, node: Node, i: int, j: int) -> str:
        self.steps = self.depth = 0
        try:
            return self.entry(node, i, j)[0]
        except _TooLong:
            return self.too_long(node)

    def inside(self, node: Node, i: int, j: int, least: _Binding) -> str:
        text, binding = self.entry(node, i, j)
        return text if binding >= least else f"({text})"

    def entry(self, node: Node, i: int, j: int) -> tuple[str, _Binding]:
        self.steps, self.depth = self.steps + 1, self.depth + 1
        if self.steps > _MOST_STEPS or self.depth > _DEEPEST:
            raise _TooLong
        written = self.operation(node, i, j)
        self.depth -= 1
        return written

    def operation(self, node: Node, i: int, j: int) -> tuple[str, _Binding]:
        i, j, operands = i % node.shape[0], j % node.shape[1], node.operands
        if not np.isnan(value := node.fixed[i, j]):
            text = self.number(value)
            return text, _Binding.PRODUCT if value < 0 or " " in text else _Binding.ATOM
        match node.operation:
            case "parameter":
                return self.symbol(node.data[0]), _Binding.ATOM
            case "gather":
                return self.entry(*picked(node, i, j))
            case "negative":
                return _negated(self.inside(operands[0], i, j, _Binding.PRODUCT)), _Binding.PRODUCT
            case "add":
                return _sum([self.entry(operand, i, j) for operand in operands])
            case "multiply":
                return self.product((operands[0], i, j), (operands[1], i, j))
            case "divide":
                return self.quotient((operands[0], i, j), (operands[1], i, j)), _Binding.PRODUCT
            case "power":
                base = self.inside(operands[0], i, j, _Binding.ATOM)
                return self.raised(base, node.data[0]), _Binding.POWER
            case "function":
                return self.call(node.data[0], self.entry(operands[0], i, j)[0]), _Binding.ATOM
            case "matmul":
                a, b = operands
                inner = np.flatnonzero(~a.equals(0)[i] & ~b.equals(0)[:, j]).tolist()
                return _sum([self.product((a, i, k), (b, k, j)) for k in inner])
        if node.operation == "solve" and operands[0].shape == (1, 1):
            return self.quotient((operands[1], i, j), (operands[0], 0, 0)), _Binding.PRODUCT
        place = "" if node.shape == (1, 1) else f"[{i}, {j}]"
        names = ", ".join(map(self.symbol, sorted(node.names)))
        return self.call(node.operation, names) + place, _Binding.ATOM

    def product(self, *factors: tuple[Node, int, int]) -> tuple[str, _Binding]:
        a, b = (self.inside(*factor, _Binding.PRODUCT) for factor in factors)
        for one, other in ((a, b), (b, a)):
            if one in ("1", "-1"):
                return other if one == "1" else _negated(other), _Binding.PRODUCT
        a, b = (_negated(a), b[1:]) if b[0] == "-" else (a, b)
        return a + (b[1:] if b.startswith("1/") else self.times + b), _Binding.PRODUCT


class _LatexWriter(_Writer):
    times = r" \cdot "

    def number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", super().number(value))

    def symbol(self, name: str) -> str:
        return symbol_latex(name)

    def call(self, name: str, argument: str) -> str:
        return (
            rf"\sqrt{{{argument}}}" if name == "sqrt" else rf"\operatorname{{{name}}}({argument})"
        )

    def raised(self, base: str, exponent: int) -> str:
        return f"{{{base}}}^{{{exponent}}}"

    def quotient(self, top: tuple[Node, int, int], bottom: tuple[Node, int, int]) -> str:
        return rf"\frac{{{self.entry(*top)[0]}}}{{{self.entry(*bottom)[0]}}}"

    def too_long(self, node: Node) -> str:
        return _in_words("long formula", node)


def _in_words(kind: str, node: Node) -> str:
    names = ", ".join(map(symbol_latex, sorted(node.names)))
    return rf"\text{{{kind} in }} {names}" if names else rf"\text{{{kind}}}"


def _negated(product: str) -> str:
    return product[1:] if product[0] == "-" else f"-{product}"


def _sum(terms: list[tuple[str, _Binding]]) -> tuple[str, _Binding]:
    kept = [term for term in terms if term[0] != "0"] or [("0", _Binding.ATOM)]
    if len(kept) == 1:
        return kept[0]
    return " + ".join(text for text, _ in kept).replace("+ -", "- "), _Binding.SUM


def entry_text(node: Node, row: int = 0, column: int = 0) -> str:
    return _Writer().text(node, row, column)


def matrix_latex(node: Node, dimensions: int = 2) -> str:
    """Write `matrix_text` as LaTeX, without the delimiters of math mode."""
    rows, columns = node.shape
    if not 0 < rows * columns <= _LARGEST_SHOWN:
        return _in_words(f"{rows}x{columns} matrix", node)
    lines = (
        " & ".join(_LatexWriter().text(node, i, j) for j in range(columns)) for i in range(rows)
    )
    text = r" \\ ".join(lines)
    return rf"\begin{{bmatrix}} {text} \end{{bmatrix}}" if dimensions else text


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
