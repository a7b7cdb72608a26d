"""Numerical rank that does not depend on units."""

import numpy as np

from ..core._types import Array
from ._scaling import power_of_two


def is_singular(matrix: Array) -> bool:
    """Tell whether a matrix is singular to working precision, whatever its units.

    Rows and columns are equilibrated before the singular values are compared.
    """
    for axis in (1, 0):
        matrix = matrix / power_of_two(np.abs(matrix).max(axis=axis, keepdims=True))
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))
