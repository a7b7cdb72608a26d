"""Changes of state and of units, and the blocks and rank that no units change.

Units are powers of two, so that they round nothing.
"""

from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components

from ..core._types import AnyArray, Array
from ..regions import Region

# Beyond this an entry counts as overflowed, since a sum of a few would be.
LARGEST_ENTRY = 1e300

# An array, a stack of arrays, or a `PolynomialMatrix`.
Scalable = TypeVar("Scalable", bound=Any)


class Scaling(NamedTuple):
    """``x = T x̃``, ``s = frequency * s̃``, ``u = inputs * ũ`` and ``y = outputs * ỹ``.

    `states` is the diagonal of T, or for a Scaling `of_basis` all of it. A method carries a matrix
    to the new units, and an ``original_`` one carries it back.
    """

    states: Array
    frequency: float = 1.0
    inputs: Array | float = 1.0
    outputs: Array | float = 1.0
    full_inverse: Array | None = None

    @classmethod
    def of_basis(cls, T: Array, inverse: Array | None = None) -> Self:
        """Return the change to the states whose directions are the columns of `T`."""
        return cls(T, full_inverse=np.asarray(np.linalg.inv(T) if inverse is None else inverse))

    @property
    def T(self) -> Array:
        return np.diag(self.states) if self.full_inverse is None else self.states

    @property
    def inverse(self) -> Array:
        return np.diag(1 / self.states) if self.full_inverse is None else self.full_inverse

    def then(self, T: Array, inverse: Array | None = None) -> Self:
        """Return this change followed by a further one of the states, ``x̃ = T z``."""
        back = Scaling.of_basis(T, inverse).inverse
        return self._replace(states=self.T @ T, full_inverse=back @ self.inverse)

    def A(self, A: Scalable) -> Scalable:
        if self.full_inverse is None:
            return _times(A, self.states / (self.states[:, None] * self.frequency))
        return _between(self.full_inverse / self.frequency, A, self.states)

    def B(self, B: Scalable) -> Scalable:
        if self.full_inverse is None:
            return _times(B, self.inputs / self.frequency / self.states[:, None])
        return _times(_between(self.full_inverse, B, None), self.inputs / self.frequency)

    def C(self, C: Scalable) -> Scalable:
        return self._rows(C, self.outputs)

    def D(self, D: Scalable) -> Scalable:
        return _times(D, self.inputs / _column(self.outputs))

    def system(self, A: Scalable, B: Scalable, C: Scalable, D: Scalable) -> list[Scalable]:
        return [self.A(A), self.B(B), self.C(C), self.D(D)]

    def form(self, P: Scalable) -> Scalable:
        """Carry the matrix of a quadratic form ``xᵀPx``, such as a weight or a Lyapunov matrix."""
        if self.full_inverse is None:
            return _times(P, self.states[:, None] * self.states)
        return _between(self.states.T, P, self.states)

    def original_form(self, P: Scalable) -> Scalable:
        if self.full_inverse is None:
            return _times(P, 1 / (self.states[:, None] * self.states))
        return _between(self.full_inverse.T, P, self.full_inverse)

    def input_form(self, R: Scalable) -> Scalable:
        """Carry the matrix of ``uᵀRu``."""
        return _times(R, np.outer(self.inputs, self.inputs))

    def gain(self, K: Scalable) -> Scalable:
        """Carry the gain of ``u = -Kx``."""
        return self._rows(K, self.inputs)

    def original_gain(self, K: Scalable) -> Scalable:
        if self.full_inverse is None:
            return _times(K, _column(self.inputs) / self.states)
        return _times(_between(None, K, self.full_inverse), _column(self.inputs))

    def _rows(self, M: Scalable, units: Array | float) -> Scalable:
        """Carry a map from the states to signals with these `units`."""
        if self.full_inverse is None:
            return _times(M, self.states / _column(units))
        return _times(_between(None, M, self.states), 1 / _column(units))


def _between(left: Array | None, matrix: Scalable, right: Array | None) -> Scalable:
    product: Scalable = matrix if left is None else left @ matrix
    product = product if right is None else product @ right
    return product


def _column(scales: Array | float) -> Array | float:
    return scales[:, None] if isinstance(scales, np.ndarray) else scales


def _times(matrix: Scalable, factors: Array | float) -> Scalable:
    product: Scalable = matrix * factors
    return product


def power_of_two(value: AnyArray | float) -> Array:
    """Round to a power of two, with 1 for zero."""
    return np.asarray(np.ldexp(0.5, np.where(value == 0, 1, np.frexp(np.abs(value) * 2**0.5)[1])))


def balancing(magnitude: Array) -> Array:
    """Return the scales of the states that give `magnitude` rows and columns of like size.

    This is LAPACK's balancing, after Parlett and Reinsch, Numer. Math. 13, 1969.
    """
    d: Array = dgebal(magnitude, scale=1, permute=0)[3]
    return d


def state_scales(series: Array, region: Region) -> Array:
    """Return the `balancing` of a state matrix, given by its Chebyshev series."""
    magnitude = np.abs(series).sum(axis=0)
    # What a coupling competes with is the distance to the boundary, not the size of the entry:
    # a finely sampled model is close to the identity.
    mean = series[0].diagonal()
    np.fill_diagonal(magnitude, magnitude.diagonal() - np.abs(mean) + np.abs(region.excess(mean)))
    return balancing(np.abs(magnitude))


def coupled_groups(matrix: AnyArray) -> list[AnyArray]:
    """Return the states of each irreducible diagonal block; together they have all the poles."""
    if matrix.size and matrix.all():
        return [np.arange(len(matrix))]
    count, labels = connected_components(matrix != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def is_singular(matrix: Array) -> bool:
    """Tell whether a matrix is singular to working precision, whatever its units.

    Rows and columns are equilibrated before the singular values are compared.
    """
    for axis in (1, 0):
        matrix = matrix / power_of_two(np.abs(matrix).max(axis=axis, keepdims=True))
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))
