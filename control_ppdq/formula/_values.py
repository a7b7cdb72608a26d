"""A formula's value in floating point, at many parameter values at once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..core._budget import CALL, MULTIPLY_ADD, spend
from ..core._types import AnyArray, Array
from ._batching import batched
from ._formula_text import undefined
from ._graph import Algebra, Node, gathered
from ._table_pieces import require_within

# A nested evaluation holds most of the coefficients once for each point, which suits few variables.
_MOST_NESTED_VARIABLES = 2


def values_at(root: Node, points: Mapping[str, Array]) -> Array:
    """Return a stack of matrices, for flat arrays of one length with the parameters' values."""
    count = max((len(values) for values in points.values()), default=1)
    with np.errstate(all="ignore"):
        stack = _Floats(points).evaluate(batched(root)) if count else np.zeros((0, *root.shape))
    return np.array(np.broadcast_to(stack, (count, *root.shape)))


def _by_halves(coefficients: Array, basis: str, xs: list[Array]) -> Array:
    """Sum a series by one matrix product over half of its variables, and then over the rest."""
    vander = polynomial.polyvander if basis == "power" else chebyshev.chebvander
    pairs = zip(np.broadcast_arrays(*xs), coefficients.shape, strict=False)
    terms = [vander(x.ravel(), count - 1) for x, count in pairs]
    first, rest = (
        reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), half)
        for half in (terms[: -(len(xs) // 2)], terms[-(len(xs) // 2) :])
    )
    inner = (first @ coefficients.reshape(first.shape[1], -1)).reshape(*rest.shape, -1)
    return np.asarray(rest[:, None] @ inner).reshape(-1, *coefficients.shape[-2:])


class _Floats(Algebra[Array]):
    """Values are stacks, of one matrix where that serves all points."""

    def __init__(self, points: Mapping[str, Array]) -> None:
        self.points = points

    def apply(self, node: Node, operands: list[Array]) -> Array:
        count = max(map(len, operands), default=1)
        series = node.data[0].size if node.operation == "polynomial" else 0
        inner = operands[0].shape[-1] if node.operation in ("matmul", "solve") else 0
        spend(3 * CALL + count * (series + node.fixed.size * (3 + 4 * inner * MULTIPLY_ADD)))
        return super().apply(node, operands)

    def _finite(self, node: Node, stack: Array) -> Array:
        if not np.isfinite(stack).all():
            k, i, j = np.argwhere(~np.isfinite(stack))[0].tolist()
            raise undefined(node, (i, j), {name: v[k] for name, v in self.points.items()})
        return stack

    def constant(self, node: Node) -> Array:
        return node.fixed[None]

    def parameter(self, node: Node) -> Array:
        return self.points[node.data[0]][:, None, None]

    def polynomial(self, node: Node, *arguments: Array) -> Array:
        coefficients, basis, *domains = node.data
        xs = [
            rho if (low, high) == (-1, 1) else ((rho - low) + (rho - high)) / (high - low)
            for rho, (low, high) in zip(arguments, domains, strict=True)
        ]
        if len(xs) > _MOST_NESTED_VARIABLES:
            return self._finite(node, _by_halves(coefficients, basis, xs))
        evaluate = polynomial.polyval if basis == "power" else chebyshev.chebval
        # Each pass sums over the first axis, and leaves the points' axis before the matrix's.
        total = coefficients[..., None, :, :]
        for x in xs:
            total = evaluate(x, total, tensor=False)
        return self._finite(node, total)

    def table(self, node: Node, *arguments: Array) -> Array:
        values, *grids = node.data
        sides: list[list[tuple[AnyArray, Array]]] = []
        for operand, grid, argument in zip(node.operands, grids, arguments, strict=True):
            x = argument.ravel()
            require_within(operand, grid, x.min(), x.max())
            above = np.minimum(np.searchsorted(grid, x, side="right"), len(grid) - 1)
            below = np.maximum(above - 1, 0)
            share = np.nan_to_num((x - grid[below]) / (grid[above] - grid[below]))
            sides.append([(below, 1 - share), (above, share)])
        total = np.zeros((1, *node.shape))
        for corner in product(*sides):
            weight = np.prod(np.broadcast_arrays(*(share for _, share in corner)), axis=0)
            total = total + weight[:, None, None] * values[tuple(k for k, _ in corner)]
        return np.where(node.is_exact, node.fixed, total)

    def add(self, node: Node, a: Array, b: Array) -> Array:
        return self._finite(node, a + b)

    def multiply(self, node: Node, a: Array, b: Array) -> Array:
        return self._finite(node, a * b)

    def divide(self, node: Node, a: Array, b: Array) -> Array:
        return self._finite(node, a / b)

    def power(self, node: Node, a: Array) -> Array:
        return self._finite(node, a ** node.data[0])

    def function(self, node: Node, a: Array) -> Array:
        return self._finite(node, getattr(np, node.data[0])(a))

    def matmul(self, node: Node, a: Array, b: Array) -> Array:
        return self._finite(node, a @ b)

    def solve(self, node: Node, a: Array, b: Array) -> Array:
        try:
            solution = np.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            solution = np.where(np.linalg.slogdet(a)[0] == 0, np.nan, 0)[:, None, None]
        return np.where(node.is_exact, 0.0, self._finite(node, np.asarray(solution)))

    def gather(self, node: Node, *sources: Array) -> Array:
        count = max(map(len, sources))
        return gathered(node, [np.broadcast_to(s, (count, *s.shape[1:])) for s in sources])
