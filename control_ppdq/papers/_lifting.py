"""Tsiotras and Bliman's lifting of a polynomial state matrix to an affine one."""

import numpy as np

from ..core._types import Array, Interval, Series
from ..core._validation import check_size
from ..formula._polynomial import coefficients_in
from ..modeling._polynomial import PolynomialMatrix, unnamed_parameter
from ..numerics import _series


def in_unit_parameter(matrix: Series, interval: Interval) -> PolynomialMatrix:
    """Return `matrix` in powers of the r that runs over [-1, 1] as ρ runs over `interval`."""
    return PolynomialMatrix(coefficients_in(matrix, "power", interval))


def lift(matrix: Series, interval: Interval) -> tuple[PolynomialMatrix, int]:
    """Return an affine matrix on [-1, 1] with the poles of `matrix`, and the steps."""
    A = in_unit_parameter(matrix, interval)
    steps = max(A.degree - 1, 0).bit_length()
    check_size("The lifted matrix", 1, (A.shape[0] << steps,) * 2)
    square = (unnamed_parameter() + 1) / 2
    for _ in range(steps):
        # With A(x) = E(x²) + x O(x²), this block matrix has the poles of A(x) and of A(-x).
        even, odd = (_on_unit_square(A.coefficients[start::2], A.shape) for start in (0, 1))
        A = PolynomialMatrix.block([[even, square * odd], [odd, even]])
    return A, steps


def _on_unit_square(coefficients: Array, shape: tuple[int, ...]) -> PolynomialMatrix:
    """Substitute ``x² = (r + 1)/2`` into a polynomial in x²."""
    if len(coefficients) == 0:
        return PolynomialMatrix(np.zeros(shape))
    weights = _series.conversion(len(coefficients) - 1, "power", "power", (1, 1, 2))
    return PolynomialMatrix(_series.combine(weights, coefficients))


def original_parameters(r: float, steps: int, interval: Interval) -> Array:
    """Return the values of ρ whose poles the lifted matrix has at `r`, ascending."""
    x = np.array([r])
    for _ in range(steps):
        root = np.sqrt((x + 1) / 2)
        x = np.concatenate([-root, root])
    return np.unique(np.asarray(_series.from_unit(x, interval), dtype=float))
