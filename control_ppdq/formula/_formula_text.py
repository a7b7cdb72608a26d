"""Formulas as people read them, and the error for a value at which one has no meaning."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Protocol

import numpy as np

from ..core._text import symbol_latex
from ..core._types import Array
from ..errors import PPDQError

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


# An entry as it is written, and how tightly that binds.
Text = tuple[str, _Binding]


class Formula(Protocol):
    """What is needed of a node of the graph to write it."""

    fixed: Array
    shape: tuple[int, int]
    names: frozenset[str]

    def text(self, writer: Writer, i: int, j: int) -> Text: ...


# A formula, a row and a column.
Entry = tuple[Formula, int, int]


class Writer:
    """Writes plain text. Each operation composes its own from the public methods."""

    times = "*"

    def __init__(self) -> None:
        self.steps = self.depth = 0

    def written(self, node: Formula, i: int, j: int) -> str:
        try:
            return self.entry(node, i, j)[0]
        except _TooLong:
            return self._too_long(node)

    def entry(self, node: Formula, i: int, j: int) -> Text:
        self.steps += 1
        if self.steps > _MOST_STEPS or self.depth >= _DEEPEST:
            raise _TooLong
        i, j = i % node.shape[0], j % node.shape[1]
        if not np.isnan(value := node.fixed[i, j]):
            number = self._number(value)
            return number, _Binding.PRODUCT if value < 0 or " " in number else _Binding.ATOM
        self.depth += 1
        text = node.text(self, i, j)
        self.depth -= 1
        return text

    def parameter(self, name: str) -> Text:
        return name, _Binding.ATOM

    def negative(self, a: Entry) -> Text:
        return _negated(self._inside(a, _Binding.PRODUCT)), _Binding.PRODUCT

    def sum(self, terms: list[Text]) -> Text:
        kept = [term for term in terms if term[0] != "0"] or [("0", _Binding.ATOM)]
        if len(kept) == 1:
            return kept[0]
        return " + ".join(text for text, _ in kept).replace("+ -", "- "), _Binding.SUM

    def product(self, *factors: Entry) -> Text:
        a, b = (self._inside(factor, _Binding.PRODUCT) for factor in factors)
        for one, other in ((a, b), (b, a)):
            if one in ("1", "-1"):
                return other if one == "1" else _negated(other), _Binding.PRODUCT
        a, b = (_negated(a), b[1:]) if b[0] == "-" else (a, b)
        return a + (b[1:] if b.startswith("1/") else self.times + b), _Binding.PRODUCT

    def quotient(self, top: Entry, bottom: Entry) -> Text:
        a, b = self._inside(top, _Binding.PRODUCT), self._inside(bottom, _Binding.POWER)
        return f"{a}/{b}", _Binding.PRODUCT

    def power(self, base: Entry, exponent: int) -> Text:
        return f"{self._inside(base, _Binding.ATOM)}^{exponent}", _Binding.POWER

    def real_power(self, *operands: Entry) -> Text:
        return "^".join(self._inside(x, _Binding.ATOM) for x in operands), _Binding.POWER

    def call(self, name: str, latex: str, *arguments: Entry) -> Text:
        return f"{name}({self._listed(arguments)})", _Binding.ATOM

    def unexpanded(self, name: str, node: Formula, i: int, j: int) -> Text:
        """Write an operation by its `name` and its parameters only."""
        place = "" if node.shape == (1, 1) else f"[{i}, {j}]"
        names = ", ".join(self.parameter(x)[0] for x in sorted(node.names))
        return f"{self._operator(name)}({names}){place}", _Binding.ATOM

    def _listed(self, entries: tuple[Entry, ...]) -> str:
        return ", ".join(self.entry(*entry)[0] for entry in entries)

    def _inside(self, entry: Entry, least: _Binding) -> str:
        text, binding = self.entry(*entry)
        return text if binding >= least else f"({text})"

    def _number(self, value: float) -> str:
        return f"{value + 0.0:.6g}"

    def _operator(self, name: str) -> str:
        return name

    def _too_long(self, node: Formula) -> str:
        return f"<long formula in {', '.join(sorted(node.names))}>"


class _LatexWriter(Writer):
    times = r" \cdot "

    def parameter(self, name: str) -> Text:
        return symbol_latex(name), _Binding.ATOM

    def quotient(self, top: Entry, bottom: Entry) -> Text:
        return rf"\frac{{{self.entry(*top)[0]}}}{{{self.entry(*bottom)[0]}}}", _Binding.PRODUCT

    def power(self, base: Entry, exponent: int) -> Text:
        return f"{{{self._inside(base, _Binding.ATOM)}}}^{{{exponent}}}", _Binding.POWER

    def real_power(self, *operands: Entry) -> Text:
        base, exponent = self._inside(operands[0], _Binding.ATOM), self.entry(*operands[1])[0]
        return f"{{{base}}}^{{{exponent}}}", _Binding.POWER

    def call(self, name: str, latex: str, *arguments: Entry) -> Text:
        return latex % self._listed(arguments), _Binding.ATOM

    def _number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", super()._number(value))

    def _operator(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def _too_long(self, node: Formula) -> str:
        return _in_words("long formula", node)


def _in_words(kind: str, node: Formula) -> str:
    names = ", ".join(map(symbol_latex, sorted(node.names)))
    return rf"\text{{{kind} in }} {names}" if names else rf"\text{{{kind}}}"


def _negated(product: str) -> str:
    return product[1:] if product[0] == "-" else f"-{product}"


def entry_text(node: Formula, row: int = 0, column: int = 0) -> str:
    return Writer().written(node, row, column)


def matrix_latex(node: Formula, dimensions: int = 2) -> str:
    """Write `matrix_text` as LaTeX, without the delimiters of math mode."""
    rows, columns = node.shape
    if not 0 < rows * columns <= _LARGEST_SHOWN:
        return _in_words(f"{rows}x{columns} matrix", node)
    lines = (
        " & ".join(_LatexWriter().written(node, i, j) for j in range(columns)) for i in range(rows)
    )
    text = r" \\ ".join(lines)
    return rf"\begin{{bmatrix}} {text} \end{{bmatrix}}" if dimensions else text


def matrix_text(node: Formula, dimensions: int = 2) -> str:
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
