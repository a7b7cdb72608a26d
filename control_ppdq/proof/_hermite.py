"""An exact proof for one polynomial matrix, whose roots are too sensitive for the LMI."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

import numpy as np
from flint import fmpq_mat

from .._shapes import Shape
from .._types import AnyArray, Interval
from ._checker import Arithmetic, Checked
from ._exact import ExactMatrix, hurwitz_form
from ._polytope import Cell, CellCertificate, PolytopeClaim
from .witness._pencil import Pencil
from .witness._roots import characteristic_polynomial

# The exact test of a Hermite matrix of this size takes up to about a second.
_LARGEST_SIZE = 40


@dataclass(frozen=True, repr=False, eq=False)
class HermiteCertificate(CellCertificate):
    """Hermite's matrix of the exact characteristic polynomial is positive definite.

    It is for one half-plane, disk or sector of the region. Its numbers do not fit in floats, so
    it is formed anew and checked in rational arithmetic, whichever checker is asked for.
    """

    _claim: PolytopeClaim
    _shape: Shape
    _cell: Cell = ()

    def _is_well_formed(self) -> bool:
        count, n, width = self._claim.vertices.shape
        size = (width - n) * len(self._shape.rotations)
        return bool(count == 1 and size <= _LARGEST_SIZE)

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[tuple[Checked, Interval]]:
        pencil = Pencil.of_mix(self._claim.vertices, [Fraction(1)])
        polynomial = characteristic_polynomial(pencil.exact())
        matrix = np.zeros((1, 1), dtype=object)
        if polynomial is not None:
            matrix = hermite_matrix(hurwitz_form(polynomial.coeffs(), self._shape.form))
        yield cast(Checked, ExactMatrix.of_rationals(fmpq_mat(matrix.tolist()))), (0.0, 0.0)

    def __repr__(self) -> str:
        return f"Certificate from the exact characteristic polynomial, for {self._shape!r}"


def hermite_matrix(p: list[Any]) -> AnyArray:
    """Return the coefficients of ``(p(x) p(y) - p(-x) p(-y)) / (x + y)``.

    They form a definite matrix exactly when the real polynomial has full degree and all its roots
    in the left half-plane (Hermite's criterion).
    """
    n = len(p) - 1
    # The row and the column that are added stay zero, and stand for the indices -1 and n.
    H = np.zeros((n + 1, n + 1), dtype=object)
    for i, j in np.ndindex(n, n):
        H[i, j] = (0 if (i + j) % 2 else 2 * p[i] * p[j + 1]) - H[i - 1, j + 1]
    return H[:n, :n]
