"""Riccati equations for stacks of constant matrices."""

import numpy as np

from ..core._budget import INVERSE, spend_products
from ..core._types import Array
from ..core._work import batches
from ._lyapunov import typical_pole

# Each doubling squares the closed loop's Cayley transform F; by now any that decays has vanished.
_MAX_DOUBLINGS = 60
# At this size of F the error, which is of its square, is below rounding.
_CONVERGED = 1e-9
# At this one the iteration diverges.
_DIVERGED = 1e60


def solve_riccati(A: Array, G: Array, H: Array) -> Array:
    """Return the stabilizing solutions of ``AᵀX + XA - XGX + H = 0``; NaN where none is found.

    This is the structure-preserving doubling algorithm of Chu, Fan and Lin, Linear Algebra Appl.
    396, 2005. It runs on many small matrices at once, and takes either sign of G. A spent time
    limit raises `OutOfTime`.
    """
    shift = typical_pole(A)
    A, G, H = np.broadcast_arrays(A, G, H)
    return np.concatenate([_doubling(A[part], G[part], H[part], shift) for part in batches(A)])


def _doubling(A: Array, G: Array, H: Array, shift: float) -> Array:
    identity = np.eye(A.shape[-1])
    try:
        with np.errstate(all="ignore"):
            V = np.linalg.inv(A - shift * identity)
            W = np.linalg.inv(A - shift * identity + G @ V.mT @ H)
            F, G, H = identity + 2 * shift * W, 2 * shift * V @ G @ W.mT, 2 * shift * W.mT @ H @ V
            size = np.zeros(len(A))
            for _ in range(_MAX_DOUBLINGS):
                spend_products(A.shape, INVERSE + 8)
                inverse = np.linalg.inv(identity + G @ H)
                left, right = F @ inverse, inverse @ F
                F, G, H = left @ F, G + left @ G @ F.mT, H + F.mT @ H @ right
                size = np.abs(F).max(axis=(1, 2))
                if not ((size > _CONVERGED) & (size < _DIVERGED)).any():
                    break
    except np.linalg.LinAlgError:
        return np.full(A.shape, np.nan)
    X: Array = np.where((size <= _CONVERGED)[:, None, None], (H + H.mT) / 2, np.nan)
    return X
