"""Polynomial matrices as people read them."""

import re
from collections.abc import Iterable

import numpy as np

from ..core._text import interval_text, symbol_latex
from ..core._types import Array, Series

# Beyond this many coefficients, a matrix no longer fits on a screen.
_LARGEST_SHOWN = 400


def polynomial_text(matrix: Series, name: str) -> str:
    """Write a polynomial matrix entry by entry, or summarize a large one."""
    if matrix.coefficients.size > _LARGEST_SHOWN or matrix.coefficients.size == 0:
        return _summary(matrix, name)
    variable = name if matrix.domain == (-1, 1) else "x"
    entries = _entries(matrix, variable, latex=False)
    if matrix.shape:
        widths = [max(map(len, column)) for column in zip(*entries, strict=True)]
        rows = ("   ".join(map(str.rjust, row, widths)) for row in entries)
        text = "[" + "\n ".join(f"[{row}]" for row in rows) + "]"
    else:
        text = entries[0][0]
    if variable != name and matrix.degree > 0:
        text += f"\nwhere x maps {name} in {interval_text(matrix.domain)} to [-1, 1]"
    return text


def polynomial_latex(matrix: Series, name: str) -> str:
    """Write `polynomial_text` as LaTeX, without the delimiters of math mode."""
    if matrix.coefficients.size > _LARGEST_SHOWN or matrix.coefficients.size == 0:
        return rf"\text{{{_summary(matrix, '')}}} {symbol_latex(name)}"
    symbol = symbol_latex(name)
    variable = symbol if matrix.domain == (-1, 1) else "x"
    text = r" \\ ".join(" & ".join(row) for row in _entries(matrix, variable, latex=True))
    if matrix.shape:
        text = rf"\begin{{bmatrix}} {text} \end{{bmatrix}}"
    if variable != symbol and matrix.degree > 0:
        low, high = matrix.domain
        shifted = _sum([-(low + high) / 2, 1.0], ["", symbol], latex=True)
        text += rf", \quad x = \frac{{{shifted}}}{{{(high - low) / 2:.6g}}}"
    return text


def _summary(matrix: Series, name: str) -> str:
    kind = "{}x{} matrix".format(*matrix.shape) if matrix.shape else "polynomial"
    return f"{kind} of degree {matrix.degree} in {name}"


def _entries(matrix: Series, variable: str, latex: bool) -> list[list[str]]:
    def factor(k: int) -> str:
        if k < 2:
            return variable * k
        index = f"{{{k}}}" if latex else str(k)
        return f"{variable}^{index}" if matrix.basis == "power" else f"T_{index}({variable})"

    factors = [factor(k) for k in range(matrix.degree + 1)]
    stack: Array = np.moveaxis(matrix.coefficients.reshape(-1, *(matrix.shape or (1, 1))), 0, -1)
    return [[_sum(entry, factors, latex) for entry in row] for row in stack]


def _sum(coefficients: Iterable[float], factors: list[str], latex: bool) -> str:
    text = ""
    for coefficient, factor in zip(coefficients, factors, strict=True):
        if coefficient == 0:
            continue
        size = f"{abs(coefficient):.6g}"
        if latex:
            size = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", size)
        term = factor if size == "1" and factor else f"{size} {factor}".rstrip()
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[int(coefficient < 0)] + term
    return text or "0"
