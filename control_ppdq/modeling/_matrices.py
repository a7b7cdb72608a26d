"""The four matrices of a model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ..core._types import Interval
from ._matrix_functions import MatrixFunction
from ._parametric import ParametricMatrix, Ranges, common_ranges, formula_of, node_of
from ._polynomial import PolynomialMatrix, named, renamed, written_formula


class Matrices(NamedTuple):
    """The four matrices of a system, each a polynomial or a formula."""

    A: MatrixFunction
    B: MatrixFunction
    C: MatrixFunction
    D: MatrixFunction


def ranges_of(values: Iterable[Any]) -> dict[str, Interval | None]:
    """Return the common range of each parameter that the formulas among `values` name."""
    return common_ranges(*(M.parameters for M in values if isinstance(M, ParametricMatrix)))


def in_parameters(matrices: Matrices, ranges: Ranges) -> Matrices:
    """Return `matrices` as a system keeps them: four polynomials, or four formulas on `ranges`.

    If there is one name, it is given to the parameter. Polynomials then belong to no symbol:
    systems compare names, so each may come from its own `parameter()`.
    """
    name = next(iter(ranges)) if len(ranges) == 1 else None
    if name and not any(isinstance(M, ParametricMatrix) and M.parameters for M in matrices):
        return Matrices(*(named(_as_polynomial(M), name) for M in matrices))
    nodes = [node_of(as_written(M)) for M in matrices]
    return Matrices(*(formula_of(renamed(M, name) if name else M, ranges) for M in nodes))


def as_written(matrix: MatrixFunction) -> ParametricMatrix:
    """Return `matrix` as a formula, with no power multiplied out that was not written so."""
    if isinstance(matrix, ParametricMatrix):
        return matrix
    return formula_of(written_formula(matrix), {})


def _as_polynomial(matrix: MatrixFunction) -> PolynomialMatrix:
    """Turn a formula in no parameter into a constant, which keeps it if it is rounded."""
    if isinstance(matrix, PolynomialMatrix):
        return matrix
    node = node_of(matrix)
    return named(PolynomialMatrix(matrix()), None, None if node.is_exact.all() else node)
