"""The size of the terms that add up to each entry of a model, by which its rounding is judged."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...core._types import Array
from ...formula._node import MOST_GROWTH, Node, Sized
from ...formula._polynomial import Polynomial
from ...numerics import _series

SMALLEST_NORMAL = float(np.finfo(float).tiny)


def polynomial_terms(A: Polynomial, rho: float) -> Array:
    """Return `Pencil.terms` for ``A(rho)``."""
    sizes = np.abs(A.coefficients)
    weights = np.abs(
        _series.basis_values(_series.to_unit(np.array([rho]), A.domain), A.degree, A.basis)
    )
    if A.basis == "chebyshev":
        weights, lowest = np.maximum(weights, 1), sizes.sum(axis=0)
    else:
        first = np.argmax(sizes > 0, axis=0)
        lowest = np.take_along_axis(sizes, first[None], axis=0)[0] * weights[0, first]
    total = _series.combine(weights, sizes)[0]
    # Far out, the rounding of the highest power swamps the lowest one. That is no reason to call a
    # pole marginal, so rounding counts up to half the digits of a typical entry's lowest term only.
    if (has_grown := (total > lowest) & (lowest > 0)).any():
        total /= max(np.median(total[has_grown] / lowest[has_grown]) / MOST_GROWTH, 1.0)
    is_origin = (A.basis, rho) == ("power", 0) and A.domain[0] == -A.domain[1]
    is_present = sizes[0] > 0 if is_origin else sizes.any(axis=0)
    return np.where(is_present, np.maximum(total, SMALLEST_NORMAL), 0.0)


def formula_terms(formula: Node, point: Mapping[str, float]) -> Array:
    """Return `Pencil.terms` for a formula at `point`."""
    points = {name: np.array([x]) for name, x in point.items()}

    def step(node: Node, operands: list[Sized]) -> Sized:
        value = node.floats(points, *(x.value[None] for x in operands))[0]
        return Sized(value, node.term_sizes(value, *operands))

    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(formula.evaluate(step).size, posinf=0.0)
    return np.where(formula.equals(0), 0.0, np.maximum(sizes, SMALLEST_NORMAL))
