"""The size of the terms that add up to each entry of a model, by which its rounding is judged."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...formula import _graph
from ...formula._graph import Algebra, Node, gathered
from ...formula._matrix import Polynomial
from ...formula._values import values_at
from ...numerics import _series, _tensor
from ..arithmetic._enclosure import EPS

# Far out, the rounding of the highest power swamps the lowest one. That is no reason to call a
# pole marginal, so rounding counts up to half the digits of a typical entry's lowest term only.
_MOST_GROWTH = EPS**-0.5
SMALLEST_NORMAL = float(np.finfo(float).tiny)
# The slope of each function, from its argument and its value.
_SLOPES: dict[str, Callable[[Array, Array], Array]] = {
    "sin": lambda x, _: np.cos(x),
    "cos": lambda x, _: np.sin(x),
    "arctan": lambda x, _: 1 / (1 + x * x),
    "exp": lambda _, y: y,
    "log": lambda x, _: 1 / x,
    "sqrt": lambda _, y: 0.5 / y,
    "tanh": lambda _, y: 1 - y * y,
}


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
    if (has_grown := (total > lowest) & (lowest > 0)).any():
        total /= max(np.median(total[has_grown] / lowest[has_grown]) / _MOST_GROWTH, 1.0)
    is_origin = (A.basis, rho) == ("power", 0) and A.domain[0] == -A.domain[1]
    is_present = sizes[0] > 0 if is_origin else sizes.any(axis=0)
    return np.where(is_present, np.maximum(total, SMALLEST_NORMAL), 0.0)


def formula_terms(formula: Node, point: Mapping[str, float]) -> Array:
    """Return `Pencil.terms` for a formula at `point`."""
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(_Terms(point).evaluate(formula).size, posinf=0.0)
    return np.where(formula.equals(0), 0.0, np.maximum(sizes, SMALLEST_NORMAL))


class _Sized(NamedTuple):
    value: Array
    size: Array


class _Terms(Algebra[_Sized]):
    """A sum adds the sizes of its terms; any other operation passes them on to first order.

    This is a running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, §3.3).
    """

    def __init__(self, point: Mapping[str, float]) -> None:
        self.point = {name: np.array([x]) for name, x in point.items()}

    def constant(self, node: Node) -> _Sized:
        value = values_at(node, self.point)[0]
        return _Sized(value, np.abs(value))

    parameter = constant

    def polynomial(self, node: Node, *arguments: _Sized) -> _Sized:
        coefficients, basis, *domains = node.data
        weights = [
            np.abs(_series.basis_values(_series.to_unit(x.value[0], domain), count - 1, basis))
            for x, domain, count in zip(arguments, domains, coefficients.shape, strict=False)
        ]
        if basis == "chebyshev":
            weights = [np.maximum(row, 1) for row in weights]
        sizes = _tensor.along(weights, np.abs(coefficients).reshape(-1, *node.shape))
        return _Sized(self.constant(node).value, sizes[0])

    def table(self, node: Node, *arguments: _Sized) -> _Sized:
        sizes = _graph.table(np.abs(node.data[0]), *node.data[1:], arguments=node.operands)
        return _Sized(self.constant(node).value, self.constant(sizes).value)

    def gather(self, node: Node, *sources: _Sized) -> _Sized:
        return _Sized(*gathered(node, [np.array(source) for source in sources]))

    def negative(self, node: Node, a: _Sized) -> _Sized:
        return _Sized(-a.value, a.size)

    def add(self, node: Node, a: _Sized, b: _Sized) -> _Sized:
        # What has cancelled within one term does not make the other term rounding noise.
        most = np.where(a.size * b.size > 0, _MOST_GROWTH * (abs(a.value) + abs(b.value)), np.inf)
        return _Sized(a.value + b.value, np.minimum(a.size + b.size, most))

    def multiply(self, node: Node, a: _Sized, b: _Sized) -> _Sized:
        return _Sized(a.value * b.value, np.maximum(a.size * abs(b.value), abs(a.value) * b.size))

    def matmul(self, node: Node, a: _Sized, b: _Sized) -> _Sized:
        return _Sized(a.value @ b.value, np.maximum(a.size @ abs(b.value), abs(a.value) @ b.size))

    def divide(self, node: Node, a: _Sized, b: _Sized) -> _Sized:
        value = a.value / b.value
        return _through(value, a.size / abs(b.value), abs(value / b.value) * b.size)

    def solve(self, node: Node, a: _Sized, b: _Sized) -> _Sized:
        if not np.linalg.slogdet(a.value)[0]:
            return _Sized(b.value * np.nan, b.size * np.nan)
        inverse = np.linalg.inv(a.value)
        value = inverse @ b.value
        return _through(value, abs(inverse) @ b.size, abs(inverse) @ a.size @ abs(value))

    def function(self, node: Node, a: _Sized) -> _Sized:
        value = getattr(np, node.data[0])(a.value)
        slope = np.nan_to_num(np.abs(_SLOPES[node.data[0]](a.value, value)), posinf=0.0)
        own = np.maximum(abs(value), np.minimum(slope * abs(a.value), 1))
        return _through(value, own, slope * a.size)


def _through(value: Array, own: Array, inherited: Array) -> _Sized:
    """Count what an ill-conditioned operation makes of its operand up to half the digits only."""
    return _Sized(value, np.clip(inherited, own, _MOST_GROWTH * own))
