"""Polynomial matrices in s as one row of blocks, ``[N0 N1 ... Nd]``, and their roots."""

import numpy as np

from ..core._budget import EIGENVALUES, spend_products
from ..core._types import Array
from ..regions import Region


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
