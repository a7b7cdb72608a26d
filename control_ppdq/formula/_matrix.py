"""A model's matrix, as finders and checkers see it: a graph, with coefficients if it has any."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._types import Array, Basis, Interval, Series
from ..modeling._matrices import Matrices as Matrices
from ..modeling._matrices import as_written as as_written
from ..modeling._matrix_functions import MatrixFunction as MatrixFunction
from ..modeling._matrix_functions import coefficients_of as coefficients_of
from ..modeling._matrix_functions import degree_of as degree_of
from ..modeling._matrix_functions import formula_behind as formula_behind
from ..modeling._matrix_functions import formulas_behind as formulas_behind
from ..modeling._matrix_functions import is_constant as is_constant
from ..modeling._matrix_functions import is_same as is_same
from ..modeling._matrix_functions import names_in as names_in
from ..modeling._matrix_functions import nonzero_entries as nonzero_entries
from ..modeling._matrix_functions import series_degree as series_degree
from ..modeling._matrix_functions import symmetric_part as symmetric_part
from ..modeling._matrix_functions import varies_with as varies_with
from ..modeling._parametric import ParametricMatrix, formula_of, holds_formulas, read_formula
from ..modeling._parametric import node_of as node_of
from ..modeling._polynomial import PolynomialMatrix, name_of, named, polynomial_of, read_polynomial
from ._graph import Node
from ._values import values_at

Polynomial = PolynomialMatrix


def exact_series(matrix: MatrixFunction) -> Polynomial | None:
    """Return the polynomial that `matrix` is, or ``None`` if proofs are about a formula."""
    return rounded_series(matrix) if formula_behind(matrix) is None else None


def rounded_series(matrix: MatrixFunction) -> Polynomial | None:
    """Return the polynomial that `matrix` is kept as, which may be the rounding of a formula."""
    return matrix if isinstance(matrix, PolynomialMatrix) else None


def series(
    coefficients: Array, basis: Basis = "power", domain: Interval = (-1.0, 1.0)
) -> Polynomial:
    return polynomial_of(coefficients, basis, domain)


def from_node(node: Node, ranges: Mapping[str, Interval | None] | None = None) -> MatrixFunction:
    return formula_of(node, ranges or {})


def from_series(
    polynomial: Series, name: str | None = None, formula: Node | None = None
) -> MatrixFunction:
    """Return a matrix in the parameter `name`. If `formula` is given, proofs are about that."""
    plain = polynomial_of(polynomial.coefficients, polynomial.basis, polynomial.domain)
    return named(plain, name, formula)


def parameter_of(matrix: MatrixFunction) -> str | None:
    """Return the name of a polynomial's parameter, if it has one."""
    return name_of(matrix) if isinstance(matrix, PolynomialMatrix) else None


def on_box(matrix: MatrixFunction, box: Box) -> MatrixFunction:
    """Return `matrix` with the names and ranges of `box`."""
    if isinstance(matrix, ParametricMatrix):
        return formula_of(node_of(matrix), dict(zip(box.names, box.sides, strict=False)))
    return named(matrix, box.names[0]) if len(box.names) == 1 else matrix


def values_on(matrix: MatrixFunction, box: Box, points: Array) -> Array:
    """Evaluate `matrix` at the rows of `points`."""
    if len(box.sides) == 1:
        return np.asarray(matrix(points[:, 0]))
    return values_at(node_of(matrix), dict(zip(box.names, points.T, strict=True)))


def read_matrix(value: Any, name: str, as_formula: bool = False) -> MatrixFunction:
    """Take a copy of what the user gave as the argument `name`."""
    return (read_formula if as_formula or holds_formulas(value) else read_polynomial)(value, name)


def published(matrix: MatrixFunction) -> Any:
    """Return a new `PolynomialMatrix` or `ParametricMatrix`, which the user may change."""
    return matrix


class MatrixField:
    """A dataclass field that keeps its own copy of a matrix, and hands out a new one each time."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            # This tells a dataclass that the field has no default.
            raise AttributeError(self.name)
        return vars(instance)[self.name]

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self.name] = value
