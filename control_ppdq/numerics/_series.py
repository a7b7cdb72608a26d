"""Operations on stacks of polynomial coefficients, lowest power first."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..core._types import AnyArray, Array, Basis, Interval

# More than the degrees and intervals that one search has in use at a time.
_CACHED_MATRICES = 64


def add(a: Array, b: Array) -> Array:
    """Add two series of the same matrix shape, with one rounding per entry."""
    if len(a) < len(b):
        a, b = b, a
    total = a.copy()
    total[: len(b)] += b
    return total


def multiply(
    a: Array, b: Array, basis: Basis, product: Callable[[Array, Array], Array] = np.matmul
) -> Array:
    """Multiply two series. An entry is a sum of at most ``3 min(len(a), len(b))`` products."""
    if len(a) == 1 or len(b) == 1:
        return product(a, b)
    long = max(len(a), len(b))
    total = np.zeros(0)
    for i in range(min(len(a), len(b))):
        terms = product(a[i], b) if len(a) < len(b) else product(a, b[i])
        if i == 0:
            total = np.zeros((len(a) + len(b) - 1, *terms.shape[1:]))
        if basis == "chebyshev" and i > 0:
            # T_i T_j = (T_{i+j} + T_{|i-j|}) / 2
            terms *= 0.5
            total[: long - i] += terms[i:]
            total[i:0:-1] += terms[:i]
        total[i : i + long] += terms
    return total


def combine(weights: AnyArray, coefficients: AnyArray) -> Array:
    """Return the stack whose entry ``i`` is the sum of ``weights[i, k] * coefficients[k]``."""
    flat = weights @ coefficients.reshape(len(coefficients), -1)
    combined: Array = flat.reshape(len(weights), *coefficients.shape[1:])
    return combined


def basis_values(x: Array, degree: int, basis: Basis) -> Array:
    """Return the matrix of basis polynomials (columns) at the points `x` (rows)."""
    values = np.ones((len(x), degree + 1))
    for k in range(1, degree + 1):
        values[:, k] = x * values[:, k - 1]
        if basis == "chebyshev" and k > 1:
            values[:, k] = 2 * values[:, k] - values[:, k - 2]
    return values


def to_unit(rho: Any, interval: Interval) -> Any:
    """Return the x that runs over [-1, 1] as `rho` runs over `interval`."""
    low, high = interval
    return (2 * rho - low - high) / ((high - low) or 1.0)


def from_unit(x: Any, interval: Interval) -> Any:
    """Undo `to_unit` for x in [-1, 1], with the ends exact and no value outside them."""
    low, high = interval
    return np.clip(low * (1 - x) / 2 + high * (1 + x) / 2, low, high)


def affine_map(source: Interval, target: Interval) -> tuple[int, int, int]:
    """Return integers with ``x = (offset + slope t) / divisor``, exactly.

    ``x`` runs over [-1, 1] as ρ runs over `source`, and ``t`` as ρ runs over `target`.
    """
    ratios = [end.as_integer_ratio() for end in (*source, *target)]
    common = max(denominator for _, denominator in ratios)
    a, b, low, high = (numerator * (common // denominator) for numerator, denominator in ratios)
    offset, slope, divisor = low + high - a - b, high - low, b - a
    factor = math.gcd(offset, slope, divisor)
    return offset // factor, slope // factor, divisor // factor


def exact_conversion(
    degree: int, source: Basis, target: Basis, mapping: tuple[int, int, int]
) -> tuple[AnyArray, AnyArray]:
    """Return integer numerators, and a denominator per column, of a change of basis.

    Column ``k`` expands the source basis polynomial ``k`` of ``x`` in the target basis of
    ``t``, where `mapping` comes from `affine_map`.
    """
    offset, slope, divisor = mapping
    columns = np.zeros((degree + 1, degree + 1), dtype=object)
    columns[0, 0] = 1
    for k in range(1, degree + 1):
        previous = columns[k - 1, :k]
        column = columns[k]
        column[:k] = previous * (2 * offset)
        scaled = previous * slope
        column[1 : k + 1] += scaled
        if target == "power":
            column[1 : k + 1] += scaled
        else:
            column[1] += scaled[0]
            column[: k - 1] += scaled[1:]
        if source == "chebyshev" and k > 1:
            column[:] = 2 * column - columns[k - 2] * (2 * divisor) ** 2
    return columns.T, np.array([(2 * divisor) ** k for k in range(degree + 1)], dtype=object)


@lru_cache(_CACHED_MATRICES)
def conversion(degree: int, source: Basis, target: Basis, mapping: tuple[int, int, int]) -> Array:
    """Return `exact_conversion` with every entry correctly rounded."""
    numerators, denominators = exact_conversion(degree, source, target, mapping)
    return frozen((numerators / denominators).astype(float))


@lru_cache(_CACHED_MATRICES)
def slope_conversion(degree: int, source: Basis, mapping: tuple[int, int, int]) -> Array:
    """Return `conversion` to the Chebyshev basis, for the derivatives in ``x`` of `source`."""
    numerators, denominators = exact_conversion(degree, source, "chebyshev", mapping)
    values = numerators * (denominators[-1] // denominators)
    slopes = np.zeros_like(values)
    for k in range(1, degree + 1):
        slopes[:, k] = values[:, k - 1]
        if source == "chebyshev" and k > 1:
            # T_k' / k = 2 T_(k-1) + T_(k-2)' / (k - 2), where the last term is zero for k = 2.
            slopes[:, k] = 2 * values[:, k - 1] + slopes[:, k - 2]
    slopes = slopes[: max(degree, 1)] * np.arange(degree + 1, dtype=object)
    return frozen((slopes / denominators[-1]).astype(float))


def chebyshev_nodes(degree: int, interval: Interval = (-1.0, 1.0)) -> Array:
    """Return the ``degree + 1`` Chebyshev extrema, ascending, with the ends exact."""
    low, high = interval
    middle = low / 2 + high / 2
    if degree == 0:
        return np.array([middle])
    x = _unit_nodes(degree)
    nodes: Array = np.minimum(np.maximum(middle + (high - low) / 2 * x, low), high)
    nodes[0], nodes[-1] = low, high
    return nodes


@lru_cache(_CACHED_MATRICES)
def _unit_nodes(degree: int) -> Array:
    return frozen(np.sin(np.arange(-degree, degree + 1, 2) * (np.pi / (2 * degree))))


@lru_cache(_CACHED_MATRICES)
def values_at_nodes(degree: int, node_degree: int) -> Array:
    """Return the matrix from Chebyshev coefficients to values at `chebyshev_nodes`."""
    angles = np.linspace(np.pi, 0, node_degree + 1) if node_degree else np.array([np.pi / 2])
    return frozen(np.cos(np.outer(angles, np.arange(degree + 1))))


@lru_cache(_CACHED_MATRICES)
def interpolation(degree: int) -> Array:
    """Return the matrix from values at `chebyshev_nodes` to Chebyshev coefficients.

    It is the discrete cosine transform of type I; see Trefethen, Approximation Theory and
    Approximation Practice, SIAM, 2013.
    """
    if degree == 0:
        return frozen(np.ones((1, 1)))
    weights = np.ones(degree + 1)
    weights[[0, -1]] = 0.5
    return frozen(values_at_nodes(degree, degree).T * np.outer(weights, weights) * (2 / degree))


def node_values(series: Array, degree: int) -> Array:
    """Evaluate a Chebyshev series at the Chebyshev nodes of `degree`."""
    return combine(values_at_nodes(len(series) - 1, degree), series)


def frozen(array: Array) -> Array:
    """Return `array`, marked read-only."""
    array.flags.writeable = False
    return array
