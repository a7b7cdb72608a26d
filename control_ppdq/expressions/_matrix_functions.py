"""What finders and checkers may ask of a model's matrix, whether polynomial or formula."""

from __future__ import annotations

import numpy as np

from .._types import AnyArray
from ._graph import Node
from ._parametric import ParametricMatrix, node_of
from ._polynomial import PolynomialMatrix, unrounded_formula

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
