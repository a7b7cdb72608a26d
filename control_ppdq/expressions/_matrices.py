"""The four matrices of a model."""

from typing import NamedTuple

from ._matrix_functions import MatrixFunction


class Matrices(NamedTuple):
    """The four matrices of a system, each a polynomial or a formula."""

    A: MatrixFunction
    B: MatrixFunction
    C: MatrixFunction
    D: MatrixFunction
