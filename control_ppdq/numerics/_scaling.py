"""Changes of units, by powers of two so that they round nothing."""

import numpy as np
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components

from .._types import AnyArray, Array
from ..regions import Region


def power_of_two(value: AnyArray | float) -> Array:
    """Round to a power of two, with 1 for what is zero or not finite."""
    return np.asarray(np.ldexp(0.5, np.where(value == 0, 1, np.frexp(np.abs(value) * 2**0.5)[1])))


def balancing(magnitude: Array) -> Array:
    """Return d for which ``magnitude * d / d[:, None]`` has rows and columns of like size."""
    d: Array = dgebal(magnitude, scale=1, permute=0)[3]
    return d


def coupled_groups(magnitude: Array) -> list[AnyArray]:
    """Return the states of each irreducible diagonal block; together they have all the poles."""
    if magnitude.all():
        return [np.arange(len(magnitude))]
    count, labels = connected_components(magnitude != 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def state_scales(series: Array, region: Region) -> Array:
    """Return the `balancing` of a state matrix, given by its Chebyshev series."""
    magnitude = np.abs(series).sum(axis=0)
    # What a coupling competes with is the distance to the boundary, not the size of the entry:
    # a finely sampled model is close to the identity.
    mean = series[0].diagonal()
    np.fill_diagonal(magnitude, magnitude.diagonal() - np.abs(mean) + np.abs(region.excess(mean)))
    return balancing(np.abs(magnitude))
