"""Algebra on a stack of matrices at once.

A polynomial matrix in s is one row of blocks, ``[N0 N1 ... Nd]``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._budget import EIGENVALUES, spend_products
from ..core._types import AnyArray, Array
from ..regions import Region


class MatrixStack(np.ndarray[Any, np.dtype[np.float64]]):
    """An array with the algebra of one matrix: `T` and `block` leave the first axis alone."""

    @property
    def T(self) -> Any:
        return self.mT

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> Any:
        count = max(len(item) for row in rows for item in row)
        return as_stack(
            np.block([[np.broadcast_to(x, (count, *x.shape[1:])) for x in row] for row in rows])
        )


def adjoint(M: AnyArray) -> AnyArray:
    """Return the conjugate transpose of each matrix."""
    return M.mT.conj() if M.dtype.kind == "c" else M.mT


def margins(F: AnyArray) -> Array:
    """Return the least eigenvalue of each Hermitian matrix, relative to its diagonal."""
    d = np.sqrt(np.abs(np.einsum("kii->ki", F)) + np.finfo(float).tiny)[:, None]
    return np.asarray(np.linalg.eigvalsh(F / d / d.mT)[:, 0])


def as_stack(values: Any) -> Any:
    return np.asarray(values, dtype=float).view(MatrixStack)


def side_by_side(stack: Array) -> Array:
    """Turn coefficients along the third-last axis into ``[N0 N1 ... Nd]``."""
    return np.concatenate(list(np.moveaxis(stack, -3, 0)), axis=-1)


def stacked(row: Array) -> Array:
    """Undo `side_by_side`, for square coefficients."""
    return np.stack(np.split(row, row.shape[-1] // row.shape[-2], axis=-1), axis=-3)


def companion(N: Array) -> Array:
    """Return the block companion matrices of a stack of ``[N0 N1 ... Nd]``."""
    n, size = N.shape[-2], N.shape[-1] - N.shape[-2]
    result = np.tile(np.eye(size, k=n), (*N.shape[:-2], 1, 1))
    result[..., -n:, :] = -np.linalg.solve(N[..., -n:], N[..., :-n])
    return result


def worst_excesses(N: Array, region: Region) -> Array:
    """Return the excess of the worst root of each matrix; NaN where its degree drops."""
    order = N.shape[-1] - N.shape[-2]
    spend_products((len(N), order, order), EIGENVALUES)
    try:
        return np.asarray(region.excess(np.linalg.eigvals(companion(N))).max(axis=-1))
    except np.linalg.LinAlgError:
        if len(N) == 1:
            return np.array([np.nan])
        return np.concatenate([worst_excesses(half, region) for half in np.array_split(N, 2)])
