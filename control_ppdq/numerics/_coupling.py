"""Which states drive which: the structure that the zeros of a matrix give it."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core._types import AnyArray


def coupled_groups(matrix: AnyArray) -> list[AnyArray]:
    """Return the states of each irreducible diagonal block; together they have all the poles."""
    if matrix.size and matrix.all():
        return [np.arange(len(matrix))]
    count, labels = connected_components(matrix != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]
