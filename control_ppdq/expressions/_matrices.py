"""The four matrices of a model."""

from typing import NamedTuple

from ._polynomial import PolynomialMatrix


class Matrices(NamedTuple):
    """The four polynomial matrices of a system."""

    A: PolynomialMatrix
    B: PolynomialMatrix
    C: PolynomialMatrix
    D: PolynomialMatrix
