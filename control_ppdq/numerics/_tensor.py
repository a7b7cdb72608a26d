"""Chebyshev series in several variables.

A series is a stack of matrices with `counts` terms along each variable, the last changing fastest.
Variables beyond `counts` have one term, so a series in one variable is a plain stack.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import zip_longest

import numpy as np

from ..core._types import AnyArray, Array
from ..core._work import in_time
from ..errors import ProblemTooLargeError
from . import _series

Counts = tuple[int, ...]
# A product of this many numbers takes 256 MiB, and its check holds several such arrays.
_MOST_PRODUCT_ENTRIES = 2**25


def trimmed(counts: Sequence[int]) -> Counts:
    """Drop the variables at the end on which nothing depends."""
    kept = list(counts)
    while len(kept) > 1 and kept[-1] == 1:
        kept.pop()
    return tuple(kept)


def common(*all_counts: Counts) -> Counts:
    return tuple(map(max, zip_longest(*all_counts, (1,), fillvalue=1)))


def unfolded(stack: AnyArray, counts: Counts, variables: int = 0) -> AnyArray:
    """Return a view with one axis for each variable."""
    return stack.reshape(*counts, *[1] * (variables - len(counts)), *stack.shape[1:])


def resized(stack: AnyArray, counts: Counts, target: Counts) -> AnyArray:
    """Pad with zeros, or cut off terms, to get `target` terms along each variable."""
    if counts == target:
        return stack
    variables = max(len(counts), len(target))
    result = np.zeros((math.prod(target), *stack.shape[1:]), dtype=stack.dtype)
    shared = tuple(slice(min(pair)) for pair in zip_longest(counts, target, fillvalue=1))
    unfolded(result, target, variables)[shared] = unfolded(stack, counts, variables)[shared]
    return result


def along(weights: Sequence[AnyArray], stack: AnyArray) -> Array:
    """Apply one matrix of `weights` along each variable; their columns give the counts."""
    if len(weights) == 1:
        return _series.combine(weights[0], stack)
    result, done = stack, 1
    for matrix in weights:
        result = matrix @ result.reshape(done, matrix.shape[1], -1)
        done *= len(matrix)
    return result.reshape(done, *stack.shape[1:])


def multiply(
    a: Array, counts_a: Counts, b: Array, counts_b: Counts, product: Callable[[Array, Array], Array]
) -> tuple[Array, Counts, int]:
    """Return the product, its counts, and how many additions an entry took beyond `product`."""
    pairs = list(zip_longest(counts_a, counts_b, fillvalue=1))
    counts = tuple(i + j - 1 for i, j in pairs)
    # Series that vary along one and the same variable are plain stacks.
    if math.prod(counts) == max(counts) or len(a) == 1 or len(b) == 1:
        return _series.multiply(a, b, "chebyshev", product), counts, 3 * min(len(a), len(b))
    in_a, in_b = (np.flatnonzero(stack.any(axis=(1, 2))) for stack in (a, b))
    is_first = len(in_a) * len(b) <= len(in_b) * len(a)
    walked, other = zip(*(pair if is_first else pair[::-1] for pair in pairs), strict=True)
    shape = (math.prod(counts), *product(a[0], b[0]).shape)
    require_room(shape)
    total = np.zeros(shape)
    for k in in_time(in_a if is_first else in_b):
        degrees = np.unravel_index(k, walked)
        shifts = [_times_basis(int(i), n) for i, n in zip(degrees, other, strict=True)]
        term = along(shifts, product(a[k], b) if is_first else product(a, b[k]))
        reach = tuple(len(shift) for shift in shifts)
        unfolded(total, counts)[tuple(map(slice, reach))] += unfolded(term, reach)
    return total, counts, 3 * len(counts) + len(in_a if is_first else in_b)


def require_room(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > _MOST_PRODUCT_ENTRIES:
        raise ProblemTooLargeError(
            f"A series of {shape[0]} matrices takes too much memory. Fix a parameter with sys.at."
        )


@lru_cache(maxsize=1024)
def _times_basis(degree: int, count: int) -> Array:
    """Return the matrix of ``T_degree T_j = (T_(degree + j) + T_|degree - j|) / 2``."""
    weights, j = np.zeros((degree + count, count)), np.arange(count)
    weights[degree + j, j] += 0.5
    weights[abs(degree - j), j] += 0.5
    return _series.frozen(weights)


def node_values(stack: Array, counts: Counts, nodes: Counts) -> Array:
    """Evaluate on the grid that has `nodes` Chebyshev nodes along each variable."""
    pairs = zip_longest(counts, nodes, fillvalue=1)
    return along([_series.values_at_nodes(count - 1, n - 1) for count, n in pairs], stack)


def interpolated(values: Array, nodes: Counts) -> Array:
    """Return the series through `values` on that grid."""
    return along([_series.interpolation(count - 1) for count in nodes], values)


def tails(stack: Array, counts: Counts, variable: int) -> Array:
    """Return for each degree the size of all terms of that degree or more in one variable."""
    others = tuple(axis for axis in range(len(counts)) if axis != variable)
    sizes = np.abs(unfolded(stack, counts))
    return (sizes.sum(axis=others) if others else sizes)[::-1].cumsum(axis=0)[::-1]
