"""Block-modal coordinates, in which the identity is a good right-hand side for a stiff system."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError

from ..core._shapes import Shape
from ..core._types import Array
from ._lyapunov import lyapunov_matrices

# Modes stay in one block if parting them takes larger entries than this. The checker works in the
# user's states, and loses the square of the condition number.
_LARGEST_ELIMINATION = 100.0
# Every block is taken to disturb every other by this much, which keeps the scales of a mode that
# is driven but drives nothing from running away.
_LEAST_COUPLING = 1e-3
# The scales need one digit at most.
_BALANCING_SWEEPS = 20


def modal_basis(center: Array, others: Array, shapes: Sequence[Shape]) -> Array | None:
    """Return T that makes ``T⁻¹ center T`` block diagonal, or ``None`` if `center` is not stable.

    The blocks are those of Bavely and Stewart (SIAM J. Numer. Anal. 16, 1979). They are scaled by
    Osborne's balancing (J. ACM 7, 1960) of their coupling in the stack of `others`, each row
    relative to the decay of its block.
    """
    try:
        S, U = scipy.linalg.schur(center)
        S, T, sizes, _ = slycot.mb03rd(len(S), S, U, sort="S", pmax=_LARGEST_ELIMINATION)
        starts = np.cumsum(sizes) - sizes
        lengths = np.sqrt(np.add.reduceat((T * T).sum(axis=0), starts) / sizes)
        T = T / np.repeat(lengths, sizes)
        X = lyapunov_matrices(S[None], shapes)[0]
        change = X @ np.linalg.inv(T) @ (others - center) @ T
    except (ValueError, SlycotError):
        return None
    squares = np.add.reduceat(np.add.reduceat((change**2).max(axis=0), starts), starts, axis=1)
    # To begin with, the Lyapunov matrix and its residual share the spread of the decay rates.
    d = np.maximum.reduceat(X.diagonal(), starts) ** -0.25
    squares = squares * (d / d[:, None]) ** 2 + _LEAST_COUPLING**2
    np.fill_diagonal(squares, _LEAST_COUPLING**2)
    w = np.ones(len(d))
    for _ in range(_BALANCING_SWEEPS):
        # Half steps, since all blocks move at once.
        w = np.sqrt(w * np.sqrt((squares @ w) / ((1 / w) @ squares)))
    T = T * np.repeat(d * np.sqrt(w), sizes)
    return T if np.isfinite(T).all() else None
