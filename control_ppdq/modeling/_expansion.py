"""The coefficients of a formula that is a polynomial in one parameter."""

from __future__ import annotations

import numpy as np

from ..core._types import Array, Basis, Interval
from ..core._validation import MAX_DEGREE, MAX_ENTRIES
from ..formula._graph import Algebra, Node, gathered
from ..numerics import _series
from ._matrix_functions import MatrixFunction
from ._parametric import node_of
from ._polynomial import PolynomialMatrix, named, polynomial_of


def expansion(matrix: MatrixFunction) -> PolynomialMatrix | None:
    """Return `matrix` as a polynomial, or ``None`` if it is not written as one in one parameter.

    The coefficients are rounded, so the result keeps the formula for proofs to be about.
    """
    if isinstance(matrix, PolynomialMatrix):
        return matrix
    formula = node_of(matrix)
    if len(formula.names) > 1:
        return None
    # A Chebyshev series of a high degree would not survive the change to powers.
    series = [node.data for node in formula.walk() if node.operation == "polynomial" and node.names]
    _, basis, domain, *_ = max(
        series, key=lambda data: len(data[0]), default=(None, "power", (-1.0, 1.0))
    )
    with np.errstate(all="ignore"):
        stack = _Coefficients(basis, domain).evaluate(formula)
    if not np.isfinite(stack).all():
        return None
    return named(polynomial_of(stack, basis, domain), min(formula.names, default=None), formula)


def required_polynomial(matrix: MatrixFunction, method: str, mend: str = "") -> PolynomialMatrix:
    """Return the `expansion`, or say that `method` needs one, and the `mend` if there is one."""
    if (polynomial := expansion(matrix)) is None:
        raise ValueError(
            f"{method} needs a model that is a polynomial in one parameter, but this one is "
            f"another formula or a table. {mend}".rstrip()
        )
    return polynomial


class _Coefficients(Algebra[Array]):
    """Values are stacks of coefficients, with NaN in each entry that is no polynomial."""

    def __init__(self, basis: Basis, domain: Interval) -> None:
        self.basis, self.domain = basis, domain

    def apply(self, node: Node, operands: list[Array]) -> Array:
        is_fixed = ~np.isnan(node.fixed)
        if is_fixed.all():
            return self.constant(node)
        stack = np.where(is_fixed, 0.0, super().apply(node, operands))
        stack[0, is_fixed] = node.fixed[is_fixed]
        is_unknown = ~np.isfinite(stack).all(axis=0)
        stack[:, is_unknown] = 0
        stack[0, is_unknown] = np.nan
        return stack[: np.flatnonzero(stack.any(axis=(1, 2))).max(initial=0) + 1]

    def constant(self, node: Node, *_: Array) -> Array:
        return node.fixed[None]

    table = constant

    def function(self, node: Node, a: Array) -> Array:
        return self.constant(node)

    def parameter(self, node: Node) -> Array:
        low, high = self.domain
        return np.array([low / 2 + high / 2, high / 2 - low / 2])[:, None, None]

    def polynomial(self, node: Node, *arguments: Array) -> Array:
        if [argument.operation for argument in node.operands] != ["parameter"]:
            return self.constant(node)
        stack, basis, domain = node.data
        mapping = _series.affine_map(domain, self.domain)
        return _series.combine(
            _series.conversion(len(stack) - 1, basis, self.basis, mapping), stack
        )

    def add(self, node: Node, a: Array, b: Array) -> Array:
        return np.asarray(np.add(*_padded(a, b)))

    def gather(self, node: Node, *sources: Array) -> Array:
        return gathered(node, _padded(*sources))

    def multiply(self, node: Node, a: Array, b: Array) -> Array:
        return self._product(node, a, b, np.multiply)

    def matmul(self, node: Node, a: Array, b: Array) -> Array:
        return self._product(node, a, b, np.matmul)

    def _product(self, node: Node, a: Array, b: Array, product: np.ufunc) -> Array:
        count = len(a) + len(b) - 1
        if count > MAX_DEGREE + 1 or count * node.fixed.size > MAX_ENTRIES:
            return self.constant(node)
        return _series.multiply(a, b, self.basis, product)

    def divide(self, node: Node, a: Array, b: Array) -> Array:
        return a / np.where(b[1:].any(axis=0), np.nan, b[0])

    def solve(self, node: Node, a: Array, b: Array) -> Array:
        if len(a) > 1 or np.isnan(a).any() or not np.linalg.slogdet(a[0])[0]:
            return self.constant(node)
        return np.asarray(np.linalg.solve(a, b))


def _padded(*stacks: Array) -> list[Array]:
    count = max(map(len, stacks))
    return [np.concatenate([s, np.zeros((count - len(s), *s.shape[1:]))]) for s in stacks]
