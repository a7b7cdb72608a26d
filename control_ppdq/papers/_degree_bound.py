"""Zhang, Tsiotras and Iwasaki's bounds on the degree that a Lyapunov matrix needs."""

import numpy as np

from ..core._types import Array, Series
from ..numerics._scaling import Scaling, balancing

# The Lyapunov operators have n(n + 1)/2 columns, so their rank is found up to this size only.
_LARGEST_EXPLICIT = 40
# A row this small is what is left of a cancellation, and must not be blown up into rank.
_CANCELLED = 1e-14


def degree_bound(A: Series) -> int:
    """Return ``m_s`` (Theorem 2.1) for an affine `A`, and ``m_p`` (Theorem 5.1) for any other."""
    if A.degree == 0:
        return 0
    n = A.shape[0]
    size = n * (n + 1) // 2
    varying = _unit_scaled(A.coefficients[1:])
    if A.degree == 1 or n > _LARGEST_EXPLICIT:
        # Symmetric matrices on the common null space of the A_i are in that of the Â_i.
        free = n - _rank(varying)
        nullity = free * (free + 1) // 2
    else:
        nullity = size - _rank(lyapunov_operators(varying))
    return A.degree * min(size - 1, size - nullity)


def _unit_scaled(stack: Array) -> Array:
    """Take units out of the states and of each coefficient, so that rank is not lost in them."""
    stack = stack[stack.any(axis=(1, 2))]
    stack = stack / np.abs(stack).max(axis=(1, 2), keepdims=True)
    stack = Scaling(balancing(np.abs(stack).sum(axis=0))).A(stack)
    return np.asarray(stack / np.abs(stack).max(axis=(1, 2), keepdims=True))


def _rank(stack: Array) -> int:
    tall = stack.reshape(-1, stack.shape[-1])
    for axis in (1, 0):
        sizes = np.abs(tall).max(axis=axis, keepdims=True)
        tall = tall / np.where(sizes > _CANCELLED * sizes.max(), sizes, 1)
    return int(np.linalg.matrix_rank(tall))


def lyapunov_operators(stack: Array) -> Array:
    """Return each Â, the matrix of ``X -> AX + XAᵀ`` on symmetric X."""
    n = stack.shape[-1]
    i, j = np.triu_indices(n)
    basis = np.zeros((len(i), n, n))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
    images = (A @ basis for A in stack)
    return np.array([(image[:, i, j] + image[:, j, i]).T for image in images])
