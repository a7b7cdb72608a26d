"""An exact proof for one polynomial matrix, whose roots are too sensitive for the LMI."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, cast

import numpy as np

from .._shapes import Sector, Shape
from .._types import AnyArray, Interval
from ._checker import Checked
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
        size = (width - n) * (2 if self._shape.form.b_imag else 1)
        return bool(count == 1 and size <= _LARGEST_SIZE)

    def _conditions(self, arithmetic: type[Checked]) -> Iterator[tuple[Checked, Interval]]:
        from ._exact import ExactMatrix

        pencil = Pencil.of_mix(self._claim.vertices, [Fraction(1)])
        polynomial = characteristic_polynomial(pencil.exact())
        matrix = np.zeros((1, 1), dtype=object)
        if polynomial is not None:
            matrix = hermite_matrix(_hurwitz_form(polynomial.coeffs(), self._shape))
        yield cast(Checked, ExactMatrix.of_rationals(matrix)), (0.0, 0.0)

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


def _hurwitz_form(p: list[Any], shape: Shape) -> list[Any]:
    """Return a real polynomial whose roots are on the left when those of `p` are in `shape`."""
    from ._exact import rational, substituted

    if not isinstance(shape, Sector):
        return list(substituted(np.array(p), shape.from_left_half_plane))
    # Turn the roots by b: coefficient k gains the factor b^(n - k). Then add their conjugates.
    x, y = rational(shape.form.b_real), rational(shape.form.b_imag)
    turn, factor = np.array([[x, -y], [y, x]]), np.array([1, 0], dtype=object)
    parts = np.zeros((len(p), 2), dtype=object)
    for k in reversed(range(len(p))):
        parts[k], factor = factor * p[k], turn @ factor
    real, imaginary = parts.T
    return list(np.convolve(real, real) + np.convolve(imaginary, imaginary))
