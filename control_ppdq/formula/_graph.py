"""The matrix operations of a formula. Each is one class, which holds its rules.

`Node` says what each rule means. The functions at the end, such as `add`, build formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, reduce
from itertools import product, zip_longest
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.polynomial.polynomial import polyval, polyvander

from ..core._text import interval_text, number_text
from ..core._types import AnyArray, Array, Basis, Interval
from ..core._validation import MAX_DEGREE, as_interval, check_size
from ..numerics import _series, _tensor
from ._formula_text import Text, UndefinedError, Writer, entry_text, matrix_text
from ._functions import FUNCTIONS as FUNCTIONS
from ._functions import Function as Function
from ._node import MAX_OPERATIONS as MAX_OPERATIONS
from ._node import MOST_GROWTH, OPERATIONS, Domain, Fields, Points, Shape, Sized, inherited_size
from ._node import Algebra as Algebra
from ._node import Node as Node
from ._node import to_records as to_records

# One value of a table mixes 2 to this power of its matrices.
MAX_AXES = 8
# A nested evaluation holds most of the coefficients once for each point, which suits few variables.
_MOST_NESTED_VARIABLES = 2


class Constant(Node):
    operation = "constant"
    arity = (0, 0)
    keys = ("value",)
    stays_finite = True

    @classmethod
    def of(cls, value: Array | float) -> Node:
        array = np.atleast_2d(np.asarray(value, dtype=float)) + 0.0
        return cls((), (array,), array, True)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return stated

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return (fields.matrices("value"),)

    def floats(self, points: Points) -> Array:
        return self.fixed[None]

    def term_sizes(self, value: Array) -> Array:
        return np.abs(value)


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

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.parameter(self.name)

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return 2


class Polynomial(Node):
    """A series as in `PolynomialMatrix`, whose `coefficients` have an axis for each argument."""

    operation = "polynomial"
    arity = (1, MAX_AXES)
    keys = ("coefficients", "basis", "domains")

    @classmethod
    def of(
        cls, coefficients: Array, basis: Basis, *domains: Interval, arguments: Sequence[Node]
    ) -> Node:
        flat = coefficients.reshape(math.prod(coefficients.shape[:-2]), *coefficients.shape[-2:])
        fixed = np.where(flat[1:].any(axis=0), np.nan, flat[0])
        data = (coefficients, basis, *((float(low), float(high)) for low, high in domains))
        return _folded(cls(arguments, data, fixed, True))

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
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        return cls.of(*data, arguments=operands)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return stated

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

    @property
    def multiplications(self) -> int:
        return self.coefficients.size

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return math.prod(self.coefficients.shape[:-2])


class Table(Node):
    """The multi-linear interpolant of `values`, which has one axis for each grid first."""

    operation = "table"
    arity = (1, MAX_AXES)
    keys = ("values", "grids")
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
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        return cls.of(*data, arguments=operands)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return stated

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        grids = fields.axes("grids")
        values = fields.matrices("values", len(grids))
        if values.shape[:-2] != tuple(map(len, grids)):
            raise fields.fault("needs one matrix for each point of its grids")
        return values, *grids

    def items(self) -> Sequence[Any]:
        return self.values, self.grids

    def floats(self, points: Points, *arguments: Array) -> Array:
        return np.where(self.is_exact, self.fixed, self._interpolated(self.values, arguments))

    def _interpolated(self, values: Array, arguments: Sequence[Array]) -> Array:
        sides: list[list[tuple[AnyArray, Array]]] = []
        for (operand, grid), argument in zip(self.axes, arguments, strict=True):
            x = argument.ravel()
            require_within(operand, grid, x.min(), x.max())
            above = np.minimum(np.searchsorted(grid, x, side="right"), len(grid) - 1)
            below = np.maximum(above - 1, 0)
            share = np.nan_to_num((x - grid[below]) / (grid[above] - grid[below]))
            sides.append([(below, 1 - share), (above, share)])
        total = np.zeros((1, *self.shape))
        for corner in product(*sides):
            weight = np.prod(np.broadcast_arrays(*(share for _, share in corner)), axis=0)
            total = total + weight[:, None, None] * values[tuple(k for k, _ in corner)]
        return total

    def term_sizes(self, value: Array, *arguments: Sized) -> Array:
        return np.asarray(self._interpolated(np.abs(self.values), [x.value for x in arguments])[0])

    @property
    def is_partial(self) -> bool:
        return True

    @property
    def multiplications(self) -> int:
        return self.fixed.size << len(self.operands)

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


class _Linear(Node):
    """An operation that may be carried out on each power of a parameter by itself."""

    def powers(self, *operands: list[Node]) -> list[Node]:
        zeros = [constant(np.zeros(x.shape)) for x in self.operands]
        return [
            self.rebuilt([x or zero for x, zero in zip(row, zeros, strict=True)], self.data)
            for row in zip_longest(*operands)
        ]


class Negative(_Linear):
    operation = "negative"
    arity = (1, 1)
    is_entrywise = True
    stays_finite = True
    keeps_zeros = True

    @classmethod
    def of(cls, a: Node) -> Node:
        if a.is_exact.all():
            return constant(-a.fixed)
        return cls((a,), (), -a.fixed, a.is_exact)

    def floats(self, points: Points, a: Array) -> Array:
        return -a

    def term_sizes(self, value: Array, a: Sized) -> Array:
        return a.size

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.negative((self.operands[0], i, j))


class Add(_Linear):
    operation = "add"
    arity = (2, 2)
    is_entrywise = True

    @classmethod
    def of(cls, a: Node, b: Node) -> Node:
        with np.errstate(all="ignore"):
            total = a.fixed + b.fixed
            # If each subtraction gives the other term back, the sum was not rounded (Dekker, 1971).
            is_exact = a.is_exact & b.is_exact & (total - a.fixed == b.fixed)
            is_exact &= total - b.fixed == a.fixed
        for kept, other in ((a, b), (b, a)):
            if kept.shape == total.shape and other.equals(0).all():
                return kept
        return _folded(cls((a, b), (), total, is_exact))

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a + b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        # What has cancelled within one term does not make the other term rounding noise.
        most = np.where(a.size * b.size > 0, MOST_GROWTH * (abs(a.value) + abs(b.value)), np.inf)
        return np.minimum(a.size + b.size, most)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.sum([writer.entry(operand, i, j) for operand in self.operands])


class Multiply(Node):
    """The product entry by entry, with NumPy's broadcasting."""

    operation = "multiply"
    arity = (2, 2)
    is_entrywise = True
    keeps_zeros = True

    @classmethod
    def of(cls, a: Node, b: Node) -> Node:
        is_zero = a.equals(0) | b.equals(0)
        with np.errstate(all="ignore"):
            value = np.where(is_zero, 0.0, a.fixed * b.fixed)
        is_copy = a.is_exact & b.is_exact & ((abs(a.fixed) == 1) | (abs(b.fixed) == 1))
        for kept, other in ((a, b), (b, a)):
            if kept.shape == value.shape and other.equals(1).all():
                return kept
        return _folded(cls((a, b), (), value, is_zero | is_copy))

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a * b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        return np.maximum(a.size * abs(b.value), abs(a.value) * b.size)

    def powers(self, a: list[Node], b: list[Node]) -> list[Node]:
        return _convolved(a, b, multiply)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.product((self.operands[0], i, j), (self.operands[1], i, j))

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return _product_length(lengths, most)


class Divide(Node):
    operation = "divide"
    arity = (2, 2)
    domain = Domain.NONZERO
    is_entrywise = True
    is_costly = True

    @classmethod
    def of(cls, a: Node, b: Node) -> Node:
        is_zero = a.equals(0) & (b.fixed != 0)
        with np.errstate(all="ignore"):
            quotient = np.where(is_zero, 0.0, a.fixed / b.fixed)
        if a.shape == quotient.shape and b.equals(1).all():
            return a
        return cls((a, b), (), quotient, is_zero | (a.is_exact & b.equals(1)))

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a / b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        return inherited_size(a.size / abs(b.value), abs(value / b.value) * b.size)

    def powers(self, a: list[Node], b: list[Node]) -> list[Node] | None:
        return [divide(term, b[0]) for term in a] if len(b) == 1 else None

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.quotient((self.operands[0], i, j), (self.operands[1], i, j))

    @property
    def restricted(self) -> Node:
        return self.operands[1]

    def restricted_text(self, i: int, j: int) -> str:
        return f"The denominator {entry_text(self.restricted, i, j)}"

    def condition(self) -> Node:
        return divide(constant(np.ones(self.restricted.shape)), self.restricted)

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return max(*lengths, most if lengths[1] > 1 else 1)


class Power(Node):
    """Each entry to a whole `exponent` of at least 2."""

    operation = "power"
    arity = (1, 1)
    keys = ("exponent",)
    is_entrywise = True
    keeps_zeros = True

    @classmethod
    def of(cls, a: Node, exponent: int) -> Node:
        if not isinstance(exponent, int | np.integer) or exponent < 2:
            raise ValueError(f"A power needs a whole exponent of at least 2, not {exponent!r}.")
        with np.errstate(all="ignore"):
            return cls((a,), (exponent,), a.fixed**exponent, a.equals(0) | a.equals(1))

    @property
    def exponent(self) -> int:
        return int(self.data[0])

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        if not 2 <= (exponent := fields.field("exponent", int)) <= MAX_DEGREE:
            raise fields.fault(f"has an exponent outside 2 to {MAX_DEGREE}")
        return (exponent,)

    def floats(self, points: Points, a: Array) -> Array:
        return a**self.exponent

    def term_sizes(self, value: Array, a: Sized) -> Array:
        return a.size * abs(a.value) ** (self.exponent - 1)

    def powers(self, a: list[Node]) -> list[Node] | None:
        # Of a matrix, a formula's power is entry by entry and a PolynomialMatrix's is not.
        if self.shape != (1, 1):
            return None
        return reduce(lambda x, y: _convolved(x, y, multiply), [a] * self.exponent)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.power((self.operands[0], i, j), self.exponent)

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return _product_length([*lengths] * self.exponent, most)


class Matmul(Node):
    operation = "matmul"
    arity = (2, 2)

    @classmethod
    def of(cls, a: Node, b: Node) -> Node:
        check_size("The product", 0, (a.shape[0], b.shape[1]))

        def count(left: AnyArray, right: AnyArray) -> Array:
            return np.asarray(left.astype(float) @ right.astype(float))

        in_a, in_b = ~a.equals(0), ~b.equals(0)
        terms = count(in_a, in_b)
        is_fixed = count(in_a & ~np.isnan(a.fixed), in_b & ~np.isnan(b.fixed)) == terms
        with np.errstate(all="ignore"):
            value = np.where(is_fixed, np.nan_to_num(a.fixed) @ np.nan_to_num(b.fixed), np.nan)
        copies = count(a.equals(1), in_b & b.is_exact) + count(in_a & a.is_exact, b.equals(1))
        return _folded(cls((a, b), (), value, (terms == 0) | ((terms == 1) & (copies > 0))))

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        a, b = shapes
        return (a[0], b[1]) if a[1] == b[0] else None

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a @ b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        return np.maximum(a.size @ abs(b.value), abs(a.value) @ b.size)

    def powers(self, a: list[Node], b: list[Node]) -> list[Node]:
        return _convolved(a, b, matmul)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        a, b = self.operands
        inner = np.flatnonzero(~a.equals(0)[i] & ~b.equals(0)[:, j]).tolist()
        return writer.sum([writer.product((a, i, k), (b, k, j)) for k in inner])

    @property
    def multiplications(self) -> int:
        return self.operands[0].fixed.size * self.shape[1]

    @property
    def exact_cost(self) -> float:
        left, right = (~operand.equals(0) for operand in self.operands)
        return float(left.sum(axis=0) @ right.sum(axis=1))

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return _product_length(lengths, most)

    def series_work(self, lengths: Sequence[int], length: int) -> int:
        return math.prod(lengths) * self.operands[0].fixed.size * max(self.shape)


class Solve(Node):
    """``a⁻¹ b``. Errors call `a` by its `label`, if it has one."""

    operation = "solve"
    arity = (2, 2)
    keys = ("label",)
    domain = Domain.INVERTIBLE
    is_costly = True

    @classmethod
    def of(cls, a: Node, b: Node, label: str = "") -> Node:
        if a.shape[0] == 0 or (a.is_exact.all() and np.array_equal(a.fixed, np.eye(a.shape[0]))):
            return b
        # Each row of the solution depends on the rows that a chain of nonzero entries leads to.
        reach = (~a.equals(0) | np.eye(a.shape[0], dtype=bool)).astype(float)
        for _ in range(a.shape[0].bit_length()):
            reach = np.minimum(reach @ reach, 1)
        is_zero = reach @ ~b.equals(0) == 0
        value = np.full(b.shape, np.nan)
        if not np.isnan(a.fixed).any() and np.linalg.slogdet(a.fixed)[0]:
            value = np.linalg.solve(a.fixed, np.nan_to_num(b.fixed))
            value[reach @ np.isnan(b.fixed) > 0] = np.nan
        return cls((a, b), (label,), np.where(is_zero, 0.0, value), is_zero)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        a, b = shapes
        return b if a == (b[0], b[0]) else None

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        return (fields.field("label", str),)

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        try:
            solution = np.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            solution = np.where(np.linalg.slogdet(a)[0] == 0, np.nan, 0)[:, None, None]
        return np.where(self.is_exact & np.isfinite(solution), 0.0, solution)

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        if not np.linalg.slogdet(a.value)[0]:
            return b.size * np.nan
        inverse = abs(np.linalg.inv(a.value))
        return inherited_size(inverse @ b.size, inverse @ a.size @ abs(value))

    def text(self, writer: Writer, i: int, j: int) -> Text:
        a, b = self.operands
        if a.shape == (1, 1):
            return writer.quotient((b, i, j), (a, 0, 0))
        return super().text(writer, i, j)

    def restricted_text(self, i: int, j: int) -> str:
        return f"The matrix {self.data[0] or ' '.join(matrix_text(self.restricted).split())}"

    def condition(self) -> Node:
        return solve(self.restricted, constant(np.eye(self.shape[0])), *self.data)

    @property
    def multiplications(self) -> int:
        return self.restricted.fixed.size * sum(self.shape)

    @property
    def exact_cost(self) -> float:
        a = self.restricted
        # The numbers grow with the size, and zeros are passed over.
        fill = np.sum(~a.equals(0)) - a.shape[0] + 1
        # In elimination, a polynomial costs as much as ten numbers.
        return float(fill * sum(self.shape) * a.shape[0]) * (10 if a.names else 1)

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return max(*lengths, most if lengths[0] > 1 else 1)

    def series_work(self, lengths: Sequence[int], length: int) -> int:
        return length**2 * self.restricted.fixed.size * max(self.shape)


class Gather(_Linear):
    """Picks entries: `index` counts through the sources' entries, row by row and one after another.

    This is every indexing, transposition and assembly of blocks.
    """

    operation = "gather"
    arity = (1, MAX_OPERATIONS)
    keys = ("index",)
    stays_finite = True
    keeps_zeros = True

    @classmethod
    def of(cls, index: AnyArray, *, sources: Sequence[Node]) -> Node:
        check_size("The matrix", 0, index.shape)
        which, places = _located(index.ravel(), sources)
        constants = np.zeros(index.size)
        picks: dict[Node, list[tuple[AnyArray, AnyArray]]] = {}
        for k, slots in _groups(which):
            source, where = sources[k], places[slots]
            is_known = source.is_exact.flat[where]
            constants[slots[is_known]] = source.fixed.flat[where[is_known]]
            slots, where = slots[~is_known], where[~is_known]
            if not isinstance(source, Gather):
                picks.setdefault(source, []).append((slots, where))
                continue
            inner, inner_places = _located(source.index.flat[where], source.operands)
            for j, part in _groups(inner):
                picks.setdefault(source.operands[j], []).append((slots[part], inner_places[part]))
        operands = [constant(constants.reshape(index.shape))]
        flat, start = np.arange(index.size), index.size
        fixed, is_exact = constants.copy(), np.ones(index.size, dtype=bool)
        for source, parts in picks.items():
            slots, where = map(np.concatenate, zip(*parts, strict=True))
            if len(slots):
                flat[slots], fixed[slots] = start + where, source.fixed.flat[where]
                is_exact[slots] = False
                operands.append(source)
                start += source.fixed.size
        if len(operands) == 1:
            return operands[0]
        if (only := operands[1]).shape == index.shape and len(operands) == 2:
            is_same = is_exact & only.is_exact.ravel() & (fixed == only.fixed.ravel())
            if (is_same | (flat == index.size + np.arange(index.size))).all():
                return only
        data = (flat.reshape(index.shape),)
        return cls(operands, data, fixed.reshape(index.shape), is_exact.reshape(index.shape))

    @property
    def index(self) -> AnyArray:
        return self.data[0]  # type: ignore[no-any-return]

    @classmethod
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        return cls.of(*data, sources=operands)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape:
        return stated

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        if len(set(fields.places)) < len(fields.places):
            raise fields.fault("lists a source twice")
        index = fields.matrices("index", whole=True)
        if ((index < 0) | (index >= sum(x.fixed.size for x in fields.operands))).any():
            raise fields.fault("has an index outside its operands")
        return (index,)

    def floats(self, points: Points, *sources: Array) -> Array:
        count = max(map(len, sources))
        return gathered(self, [np.broadcast_to(s, (count, *s.shape[1:])) for s in sources])

    def term_sizes(self, value: Array, *sources: Sized) -> Array:
        return gathered(self, [source.size for source in sources])

    def text(self, writer: Writer, i: int, j: int) -> Text:
        which, place = _located(self.index[i, j], self.operands)
        source = self.operands[int(which)]
        return writer.entry(source, *divmod(int(place), source.shape[1]))


def gathered(node: Node, stacks: Sequence[AnyArray]) -> AnyArray:
    """Carry out a `Gather` on stacks of matrices that have the same leading axes."""
    lead = stacks[0].shape[:-2]
    flat = np.concatenate([stack.reshape(*lead, -1) for stack in stacks], axis=-1)
    return np.asarray(flat[..., node.data[0]])


def _located(index: AnyArray, sources: Sequence[Node]) -> tuple[AnyArray, AnyArray]:
    """Return the source of each index, and its place there."""
    starts = np.cumsum([0, *(source.fixed.size for source in sources)])
    which = np.searchsorted(starts, index, side="right") - 1
    return which, index - starts[which]


def _groups(labels: AnyArray) -> Iterator[tuple[int, AnyArray]]:
    """Yield each label, with the positions that have it."""
    order = np.argsort(labels, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        yield int(labels[part[0]]), part


def _folded(node: Node) -> Node:
    return constant(node.fixed) if node.is_exact.all() else node


def _convolved(a: list[Node], b: list[Node], times: Callable[[Node, Node], Node]) -> list[Node]:
    return [
        reduce(add, (times(x, b[k - i]) for i, x in enumerate(a) if 0 <= k - i < len(b)))
        for k in range(len(a) + len(b) - 1)
    ]


def _product_length(lengths: Sequence[int], most: int) -> int:
    return min(sum(lengths) - len(lengths) + 1, max(*lengths, most))


constant = Constant.of
parameter = Parameter.of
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
gather = Gather.of


def subtract(a: Node, b: Node) -> Node:
    return add(a, negative(b))


def rebuilt(operation: str, operands: Sequence[Node], data: Sequence[Any]) -> Node:
    return OPERATIONS[operation].rebuilt(operands, data)


def substituted(root: Node, replacements: Mapping[str, Node]) -> Node:
    """Return `root` with scalar formulas in the place of some parameters."""
    changed = {parameter(name): node for name, node in replacements.items()}
    for node in root.walk():
        if node.operands and not node.names.isdisjoint(replacements):
            operands = [changed.get(operand, operand) for operand in node.operands]
            changed[node] = node.rebuilt(operands, node.data)
    return changed.get(root, root)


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
