"""Tensor grids of Chebyshev nodes on a box, with a degree for each side, and their interpolants.

A stack has one matrix for each node, and the last side changes fastest. A side with no width has
degree 0.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..core._box import Box
from ..core._types import Array
from ..formula import _graph
from ..formula._matrix import MatrixFunction, coefficients_of, from_node, node_of
from ..formula._matrix import values_on as values_on
from ..modeling._polynomial import interpolant, polynomial_of
from ..numerics import _series, _tensor
from ._units import local_series

Degrees = tuple[int, ...]


def degrees_on(box: Box, degree: int, *matrices: MatrixFunction) -> Degrees:
    """Return `degree` for each side that has a width, and on which one of `matrices` depends."""
    names = {name for matrix in matrices for name in node_of(matrix).names}
    sides = zip(box.names, box.sides, strict=True)
    return tuple(degree * (low < high and name in names) for name, (low, high) in sides)


def counts_of(degrees: Sequence[int]) -> _tensor.Counts:
    return tuple(degree + 1 for degree in degrees)


def grid_rows(axes: Sequence[ArrayLike]) -> Array:
    """Return every combination of the values along `axes`, as rows."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def nodes_of(box: Box, degrees: Degrees) -> Array:
    """Return the nodes as rows."""
    return grid_rows(list(map(_series.chebyshev_nodes, degrees, box.sides)))


def interpolant_on(values: Array, box: Box, degrees: Degrees) -> MatrixFunction:
    """Return the polynomial through `values` at the nodes."""
    if len(box.sides) == 1:
        return interpolant(values, box.interval)
    return series_on(_tensor.interpolated(values, counts_of(degrees)), box, degrees)


def series_on(terms: Array, box: Box, degrees: Degrees) -> MatrixFunction:
    """Return the Chebyshev series with these `terms`."""
    if len(box.sides) == 1:
        if not degrees[0]:
            return polynomial_of(terms, "power", (-1.0, 1.0))
        return polynomial_of(terms, "chebyshev", box.interval)
    axes = [axis for axis, degree in enumerate(degrees) if degree]
    if not axes:
        return from_node(_graph.constant(terms[0]))
    counts = counts_of([degrees[axis] for axis in axes])
    series = _tensor.unfolded(terms, counts)
    arguments = [_graph.parameter(box.names[axis]) for axis in axes]
    domains = (box.sides[axis] for axis in axes)
    node = _graph.polynomial(series, "chebyshev", *domains, arguments=arguments)
    return from_node(node, dict(zip(box.names, box.sides, strict=True)))


def terms_of(P: MatrixFunction, box: Box) -> tuple[Array, Degrees]:
    """Undo `series_on`: return the Chebyshev terms on `box` of any series, and its degrees."""
    stack = coefficients_of(P)
    assert stack is not None
    if len(box.sides) == 1:
        terms = local_series(P, box.interval)
        return terms, (len(terms) - 1,)
    names = [min(operand.names) for operand in node_of(P).operands]
    counts = dict(zip(names, stack.shape, strict=False))
    degrees = tuple(counts.get(name, 1) - 1 for name in box.names)
    return terms_through(values_on(P, box, nodes_of(box, degrees)), degrees), degrees


def terms_through(values: Array, degrees: Degrees) -> Array:
    """Return the terms of the interpolant of `values` at the nodes, with a constant entry exact."""
    terms = _tensor.interpolated(values - values[0], counts_of(degrees))
    terms[0] += values[0]
    return terms


def tails_of(P: MatrixFunction, degrees: Degrees) -> Array:
    """Return the size of the last terms along each side, of an interpolant that is definite.

    The side with the largest is the one to refine. Sizes are relative to the mean, in its own
    coordinates, so units do not matter.
    """
    stack, tails = coefficients_of(P), np.zeros(len(degrees))
    assert stack is not None
    series, counts = stack.reshape(-1, *P.shape), counts_of(degrees)
    if len(series) != np.prod(counts):
        return tails
    try:
        W = np.linalg.inv(np.linalg.cholesky(series[0]))
    except np.linalg.LinAlgError:
        W = np.diag(1 / np.sqrt(np.abs(series[0].diagonal()) + np.finfo(float).tiny))
    sizes = np.linalg.norm(W @ series @ W.T, axis=(1, 2)).reshape(counts)
    return np.array([sizes.take(-1, axis).sum() * bool(d) for axis, d in enumerate(degrees)])
