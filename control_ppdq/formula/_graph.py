"""The functions that build formulas, and the operations by which parameters enter them.

A parameter enters by itself, in a series or in a table. Each of those is one class, with the rules
that `Node` describes.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import lru_cache, reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.polynomial.polynomial import polyval, polyvander

from ..core._text import interval_text, number_text
from ..core._types import AnyArray, Array, Basis, Interval
from ..core._validation import as_interval, check_size
from ..numerics import _series, _tensor
from ._exponential import Expm
from ._formula_text import Text, UndefinedError, Writer
from ._functions import FUNCTIONS as FUNCTIONS
from ._functions import Function as Function
from ._node import Fields, Points, Shape, Sized
from ._node import Node as Node
from ._operations import Add, Divide, Matmul, Multiply, Negative, Solve, folded
from ._operations import Constant as Constant
from ._operations import Gather as Gather
from ._operations import Power as Power
from ._operations import gathered as gathered

# One value of a table mixes 2 to this power of its matrices.
MAX_AXES = 8
# A nested evaluation holds most of the coefficients once for each point, which suits few variables.
_MOST_NESTED_VARIABLES = 2


class Parameter(Node):
    operation = "parameter"
    arity = (0, 0)
    keys = ("name",)
    stays_finite = True

    @classmethod
    def of(cls, name: str) -> Node:
        node = cls((), (name,), np.full((1, 1), np.nan))
        node.names = frozenset([name])
        return node

    @property
    def name(self) -> str:
        return self.data[0]  # type: ignore[no-any-return]

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return 1, 1

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return (fields.field("name", str),)

    def floats(self, points: Points) -> Array:
        return points[self.name][:, None, None]

    def term_sizes(self, value: Array) -> Array:
        return np.abs(value)

    def powers(self) -> list[Node]:
        return [constant(0.0), constant(1.0)]

    def expanded(self, basis: Basis, domain: Interval) -> Array:
        low, high = domain
        return np.array([low / 2 + high / 2, high / 2 - low / 2])[:, None, None]

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.parameter(self.name)

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return 2


class _OnAxes(Node):
    """Stored matrices, with an axis for each operand, which is a scalar."""

    arity = (1, MAX_AXES)

    @classmethod
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        return cls.of(*data, arguments=operands)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return stated


class Polynomial(_OnAxes):
    """A series as in `PolynomialMatrix`, whose `coefficients` have an axis for each argument."""

    operation = "polynomial"
    keys = ("coefficients", "basis", "domains")

    @classmethod
    def of(
        cls, coefficients: Array, basis: Basis, *domains: Interval, arguments: Sequence[Node]
    ) -> Node:
        flat = coefficients.reshape(math.prod(coefficients.shape[:-2]), *coefficients.shape[-2:])
        fixed = np.where(flat[1:].any(axis=0), np.nan, flat[0])
        data = (coefficients, basis, *((float(low), float(high)) for low, high in domains))
        return folded(cls(arguments, data, fixed, True))

    @property
    def coefficients(self) -> Array:
        return self.data[0]  # type: ignore[no-any-return]

    @property
    def basis(self) -> Basis:
        return self.data[1]  # type: ignore[no-any-return]

    @property
    def domains(self) -> tuple[Interval, ...]:
        return self.data[2:]

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        what = f"A domain of {fields.where}"
        domains = [as_interval(ends.tolist(), what) for ends in fields.axes("domains")]
        if (basis := fields.field("basis", str)) not in ("power", "chebyshev"):
            raise fields.fault(f"has the unknown basis {basis[:40]!r}")
        coefficients = fields.matrices("coefficients", len(domains))
        check_size(fields.where, max(coefficients.shape[:-2]) - 1, coefficients.shape[-2:])
        return coefficients, basis, *domains

    def items(self) -> Sequence[Any]:
        return self.coefficients, self.basis, self.domains

    def floats(self, points: Points, *arguments: Array) -> Array:
        xs = [
            rho if (low, high) == (-1, 1) else ((rho - low) + (rho - high)) / (high - low)
            for rho, (low, high) in zip(arguments, self.domains, strict=True)
        ]
        if len(xs) > _MOST_NESTED_VARIABLES:
            return self._by_halves(xs)
        evaluate = polyval if self.basis == "power" else chebval
        # Each pass sums over the first axis, and leaves the points' axis before the matrix's.
        total = self.coefficients[..., None, :, :]
        for x in xs:
            total = np.asarray(evaluate(x, total, tensor=False))
        return total

    def _by_halves(self, xs: list[Array]) -> Array:
        """Sum by one matrix product over half of the variables, and then over the rest."""
        vander = polyvander if self.basis == "power" else chebvander
        pairs = zip(np.broadcast_arrays(*xs), self.coefficients.shape, strict=False)
        terms = [vander(x.ravel(), count - 1) for x, count in pairs]
        first, rest = (
            reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), half)
            for half in (terms[: -(len(xs) // 2)], terms[-(len(xs) // 2) :])
        )
        inner = (first @ self.coefficients.reshape(first.shape[1], -1)).reshape(*rest.shape, -1)
        return np.asarray(rest[:, None] @ inner).reshape(-1, *self.shape)

    def term_sizes(self, value: Array, *arguments: Sized) -> Array:
        weights = [
            np.abs(_series.basis_values(_series.to_unit(x.value[0], domain), count - 1, self.basis))
            for x, domain, count in zip(
                arguments, self.domains, self.coefficients.shape, strict=False
            )
        ]
        if self.basis == "chebyshev":
            weights = [np.maximum(row, 1) for row in weights]
        sizes = _tensor.along(weights, np.abs(self.coefficients).reshape(-1, *self.shape))
        return np.asarray(sizes[0])

    def powers(self, *arguments: list[Node]) -> list[Node] | None:
        is_plain = self.data[1:] == ("power", (-1.0, 1.0))
        return list(map(constant, self.coefficients)) if is_plain else None

    def expanded(self, basis: Basis, domain: Interval, *arguments: Array) -> Array | None:
        if [type(argument) for argument in self.operands] != [Parameter]:
            return None
        mapping = _series.affine_map(self.domains[0], domain)
        weights = _series.conversion(len(self.coefficients) - 1, self.basis, basis, mapping)
        return _series.combine(weights, self.coefficients)

    @property
    def multiplications(self) -> int:
        return self.coefficients.size

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return math.prod(self.coefficients.shape[:-2])


class Tabulated(_OnAxes):
    """The multi-linear interpolant of `values`, which has one axis for each grid first."""

    keys = ("values", "grids")
    is_piecewise = True
    stays_finite = True

    @classmethod
    def of(cls, values: Array, *grids: Array, arguments: Sequence[Node]) -> Node:
        if values.shape[:-2] != tuple(map(len, grids)) or not all(
            (np.diff(grid) > 0).all() for grid in grids
        ):
            raise ValueError("A table needs ascending points, and one matrix for each.")
        flat = values.reshape(math.prod(values.shape[:-2]), *values.shape[-2:])
        fixed = np.where((flat == flat[0]).all(axis=0), flat[0], np.nan)
        return cls(arguments, (values, *grids), fixed, True)

    @property
    def values(self) -> Array:
        return self.data[0]  # type: ignore[no-any-return]

    @property
    def grids(self) -> tuple[Array, ...]:
        return self.data[1:]

    @property
    def axes(self) -> list[tuple[Node, Array]]:
        """Each argument, with its grid."""
        return list(zip(self.operands, self.grids, strict=True))

    @classmethod
    def read_on(cls, fields: Fields, grids: Sequence[Array]) -> tuple[Any, ...]:
        values = fields.matrices("values", len(grids))
        if values.shape[:-2] != tuple(map(len, grids)):
            raise fields.fault("needs one matrix for each point of its grids")
        return values, *grids

    def items(self) -> Sequence[Any]:
        return self.values, self.grids

    def floats(self, points: Points, *arguments: Array) -> Array:
        return np.where(self.is_exact, self.fixed, self._interpolated(self.values, arguments))

    @abstractmethod
    def coordinate(self, argument: Node, grid: Array, x: Array) -> Array:
        """Return where on its `grid` the values x of an argument are looked up."""

    def _interpolated(self, values: Array, arguments: Sequence[Array]) -> Array:
        sides: list[list[tuple[AnyArray, Array]]] = []
        for (operand, grid), argument in zip(self.axes, arguments, strict=True):
            x = self.coordinate(operand, grid, argument.ravel())
            above = np.minimum(np.searchsorted(grid, x, side="right"), len(grid) - 1)
            below = np.maximum(above - 1, 0)
            share = (x - grid[below]) / (grid[above] - grid[below])
            # A grid of one point has no width.
            share[np.isnan(share)] = 0
            sides.append([(below, 1 - share), (above, share)])
        total = np.zeros((1, *self.shape))
        for corner in product(*sides):
            weight = reduce(np.multiply, (share for _, share in corner))
            total = total + weight[:, None, None] * values[tuple(k for k, _ in corner)]
        return total

    def term_sizes(self, value: Array, *arguments: Sized) -> Array:
        return np.asarray(self._interpolated(np.abs(self.values), [x.value for x in arguments])[0])

    @property
    def multiplications(self) -> int:
        return self.fixed.size << len(self.operands)


class Table(Tabulated):
    """A table in parameters or numbers. It has no value beyond the ends of a grid."""

    operation = "table"

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return cls.read_on(fields, fields.axes("grids"))

    def coordinate(self, argument: Node, grid: Array, x: Array) -> Array:
        require_within(argument, grid, x.min(), x.max())
        return x

    @property
    def is_partial(self) -> bool:
        return True

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return len(lengths) + 1

    def starts(self, sides: Sequence[Interval]) -> tuple[int, ...]:
        """Return for each side the index of the knot at which its cell of the table starts."""
        starts = []
        for (argument, grid), (low, high) in zip(self.axes, sides, strict=True):
            require_within(argument, grid, low, high)
            start = max(min(int(np.searchsorted(grid, low, side="right")) - 1, len(grid) - 2), 0)
            if high > grid[min(start + 1, len(grid) - 1)]:
                raise ValueError(f"The range {(low, high)} crosses a point of a table.")
            starts.append(start)
        return tuple(starts)

    def piece(self, sides: Sequence[Interval]) -> Node:
        """Return the formula of the table for arguments within `sides`, which hold no knot."""
        return _piece(self, self.starts(sides))


@lru_cache(maxsize=16)
def _piece(node: Table, starts: tuple[int, ...]) -> Node:
    def interpolated(values: Array, axis: int) -> Node:
        if axis == len(starts):
            return constant(values)
        grid, k = node.grids[axis], starts[axis]
        if len(grid) == 1:
            return interpolated(values[0], axis + 1)
        low, high = constant(grid[k]), constant(grid[k + 1])
        share = divide(subtract(node.operands[axis], low), subtract(high, low))
        first, last = (interpolated(values[j], axis + 1) for j in (k, k + 1))
        return add(first, multiply(share, subtract(last, first)))

    return interpolated(node.values, 0)


def require_within(argument: Node, grid: Array, *values: float) -> None:
    for value in values:
        if not grid[0] <= value <= grid[-1]:
            name = min(argument.names, default="a parameter")
            raise UndefinedError(
                f"The table in {name} covers {interval_text((grid[0], grid[-1]))} and never "
                f"extrapolates, but is asked for {name} = {number_text(value)}. Keep within its "
                "points.",
                {name: value},
            )


constant = Constant.of
# Each polynomial that is checked on a cell asks for its parameter.
parameter = lru_cache(maxsize=64, typed=True)(Parameter.of)
polynomial = Polynomial.of
table = Table.of
negative = Negative.of
add = Add.of
multiply = Multiply.of
divide = Divide.of
power = Power.of
function = Function.of
matmul = Matmul.of
solve = Solve.of
expm = Expm.of
gather = Gather.of


def subtract(a: Node, b: Node) -> Node:
    return add(a, negative(b))


def substituted(root: Node, replacements: Mapping[str, Node]) -> Node:
    """Return `root` with scalar formulas in the place of some parameters."""
    changed = {parameter(name): node for name, node in replacements.items()}
    for node in root.walk():
        if node.operands and not node.names.isdisjoint(replacements):
            operands = [changed.get(operand, operand) for operand in node.operands]
            changed[node] = node.rebuilt(operands, node.data)
    return changed.get(root, root)


def rounded_coefficients(root: Node, basis: Basis, domain: Interval) -> Array:
    """Expand a formula in its only parameter. An entry that is no polynomial gets a NaN."""

    def step(node: Node, operands: list[Array]) -> Array:
        is_fixed = ~np.isnan(node.fixed)
        if is_fixed.all() or (stack := node.expanded(basis, domain, *operands)) is None:
            return node.fixed[None]
        stack = np.where(is_fixed, 0.0, stack)
        stack[0, is_fixed] = node.fixed[is_fixed]
        is_unknown = ~np.isfinite(stack).all(axis=0)
        stack[:, is_unknown] = 0
        stack[0, is_unknown] = np.nan
        return stack[: np.flatnonzero(stack.any(axis=(1, 2))).max(initial=0) + 1]

    with np.errstate(all="ignore"):
        return root.evaluate(step)


def coefficients_in(root: Node, name: str) -> list[Node]:
    """Return the formulas that multiply the powers of `name`, from the lowest up, with no rounding.

    A `ValueError` says that `root` is not written as a polynomial in it.
    """

    def step(node: Node, operands: list[list[Node]]) -> list[Node]:
        if (terms := node.powers(*operands) if name in node.names else [node]) is None:
            raise ValueError(f"The operation {node.operation} does not give a polynomial.")
        check_size(f"The polynomial in {name}", len(terms) - 1, node.shape)
        return terms

    terms = root.evaluate(step)
    while len(terms) > 1 and terms[-1].equals(0).all():
        terms = terms[:-1]
    return terms
