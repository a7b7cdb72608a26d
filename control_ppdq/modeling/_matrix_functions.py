"""What finders and checkers may ask of a model's matrix, whether polynomial or formula."""

from __future__ import annotations

import numpy as np

from ..core._types import AnyArray, Array
from ..formula import _graph
from ..formula._graph import Node
from ._parametric import ParametricMatrix, formula_of, node_of
from ._polynomial import PolynomialMatrix, symmetrized, unrounded_formula

MatrixFunction = PolynomialMatrix | ParametricMatrix


def formula_behind(matrix: MatrixFunction) -> Node | None:
    """Return the formula that proofs must be about, or ``None`` if stored coefficients are all.

    A polynomial has one if its coefficients are the rounding of a formula that it keeps.
    """
    return node_of(matrix) if isinstance(matrix, ParametricMatrix) else unrounded_formula(matrix)


def is_constant(matrix: MatrixFunction) -> bool:
    if isinstance(matrix, PolynomialMatrix) and formula_behind(matrix) is None:
        return matrix.degree == 0
    return not np.isnan(node_of(matrix).fixed).any()


def nonzero_entries(matrix: MatrixFunction) -> AnyArray:
    """Mark every entry that is not zero by the way in which it was written."""
    if isinstance(matrix, PolynomialMatrix) and formula_behind(matrix) is None:
        return np.asarray(matrix.coefficients.any(axis=0))
    return ~node_of(matrix).equals(0)


def formulas_behind(*matrices: MatrixFunction) -> list[Node]:
    return [formula for matrix in matrices if (formula := formula_behind(matrix)) is not None]


def is_same(first: MatrixFunction, second: MatrixFunction) -> bool:
    """Tell whether a proof about one is a proof about the other."""
    return first == second and formula_behind(first) == formula_behind(second)


def degree_of(*matrices: MatrixFunction) -> int | None:
    """Return the highest degree, or ``None`` if one of `matrices` is a formula."""
    degrees = [matrix.degree for matrix in matrices if isinstance(matrix, PolynomialMatrix)]
    return max(degrees) if len(degrees) == len(matrices) else None


def names_in(*matrices: MatrixFunction) -> frozenset[str]:
    """Return the parameters of those of `matrices` that are formulas."""
    return frozenset().union(*(formula.names for formula in formulas_behind(*matrices)))


def coefficients_of(matrix: MatrixFunction) -> Array | None:
    """Return the terms of a matrix that is one series, with a leading axis for each parameter."""
    if isinstance(matrix, PolynomialMatrix):
        # On a cell a formula would take the place of the coefficients.
        return matrix.coefficients if formula_behind(matrix) is None else None
    node = node_of(matrix)
    if node.operation == "constant":
        return node.fixed[None]
    is_plain = all(operand.operation == "parameter" for operand in node.operands)
    is_series = node.operation == "polynomial" and len(node.names) == len(node.operands)
    return node.data[0] if is_series and is_plain else None


def series_degree(matrix: MatrixFunction) -> int:
    """Return the highest degree that a series has in any one parameter."""
    stack = coefficients_of(matrix)
    if stack is None:
        raise ValueError("P is a formula, which has no degree.")
    return int(max(stack.shape[:-2])) - 1


def varies_with(matrix: MatrixFunction, name: str) -> bool:
    """Tell whether a series has terms in `name`. A `PolynomialMatrix` answers to any name."""
    stack = coefficients_of(matrix)
    if stack is None:
        raise ValueError("P is a formula, which has no terms.")
    if isinstance(matrix, PolynomialMatrix):
        return len(stack) > 1
    pairs = zip(node_of(matrix).operands, stack.shape, strict=False)
    return any(name in argument.names and count > 1 for argument, count in pairs)


def symmetric_part(matrix: MatrixFunction) -> MatrixFunction:
    """Return a series that is symmetric to the last bit."""
    if isinstance(matrix, PolynomialMatrix):
        return symmetrized(matrix)
    node = node_of(matrix)
    stack, *rest = node.data
    data = (stack + stack.swapaxes(-1, -2)) / 2, *rest
    return formula_of(_graph.rebuilt(node.operation, node.operands, data), matrix.parameters)
