"""Points of a boundary at which ``N(s) D(s)⁻¹`` is shown not to be positive real, exactly."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
from flint import fmpq_mat

from ...core._shapes import Shape
from ...core._types import AnyArray, Array
from ..arithmetic._exact import ExactMatrix, entries, rational, rationals, substituted
from ._pencil import companion_pencil
from ._roots import certified_roots, characteristic_polynomial

_IMAGINARY_UNIT = np.array([[0, -1], [1, 0]], dtype=object)


class BoundaryResponse:
    """``H(t) = DᴴN + NᴴD`` on the boundary of a half-plane or a disk, for t from 0 to infinity.

    It is congruent to the Hermitian part of ``N D⁻¹``. The boundary is the image of ``w = jt``
    under a Möbius map, so every rational t is exactly on it.

    Attributes
    ----------
    N, D : array
        The exact coefficients of the two matrices as polynomials in w, lowest power first.
    """

    def __init__(self, N: Array, D: Array, shape: Shape) -> None:
        self._map = shape.form.from_left_half_plane
        self.N, self.D = (np.array(substituted(rationals(M), self._map)) for M in (N, D))
        top, bottom = _real_form(self.N), _real_form(self.D)
        self._H = [top[0] * 0] * (2 * len(top) - 1)
        for i, j in np.ndindex(len(bottom), len(top)):
            product = bottom[i].transpose() * top[j]
            self._H[i + j] = self._H[i + j] + product + product.transpose()

    def failure_at(self, t: float) -> complex | None:
        """Return the point of the boundary at `t`, if H is not positive definite there."""
        value = self._H[-1]
        if t < math.inf:
            for coefficient in self._H[-2::-1]:
                value = value * rational(t) + coefficient
        is_definite = ExactMatrix.of_rationals(value).find_doubt() is None
        return None if is_definite else self._point(t)

    def any_failure(self) -> complex | None:
        """Return a failing point, however narrow its band; ``None`` if none, or if too costly.

        If H is definite at infinity, it fails somewhere exactly when ``det H`` has a real root.
        """
        if (point := self.failure_at(math.inf)) is not None:
            return point
        row = np.hstack([entries(coefficient) for coefficient in self._H])
        determinant = characteristic_polynomial(companion_pencil(row))
        roots = [] if determinant is None else certified_roots(determinant)
        crossings = sorted(abs(root.value) for root in roots if root.value.imag == 0)
        for low, high in pairwise([0.0, *crossings]):
            if (point := self.failure_at((low + high) / 2)) is not None:
                return point
        # H only touches singularity, or fails on a band that holds no float.
        return self._point(crossings[0]) if crossings else None

    def _point(self, t: float) -> complex:
        p, q, u, v = self._map
        if t == math.inf:
            return complex(q / v) if v else complex(p / u, math.inf)
        w = Fraction(t)
        size = u**2 + (v * w) ** 2
        return complex((p * u + q * v * w**2) / size, (q * u - p * v) * w / size)


def _real_form(stack: AnyArray) -> list[fmpq_mat]:
    """Return the coefficients in t of a polynomial in ``w = jt``, as real matrices twice as big."""
    powers = (np.linalg.matrix_power(_IMAGINARY_UNIT, k) for k in range(len(stack)))
    return [fmpq_mat(np.kron(j, M).tolist()) for j, M in zip(powers, stack, strict=True)]
