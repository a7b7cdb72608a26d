"""The matrix operations of a formula. Each is one class, with the rules that `Node` describes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise, zip_longest
from typing import Any

import numpy as np

from ..core._types import AnyArray, Array, Basis, Interval
from ..core._validation import MAX_DEGREE, MAX_ENTRIES, check_size
from ..numerics import _series
from ._formula_text import Text, Writer, entry_text, matrix_text
from ._node import (
    MAX_OPERATIONS,
    MOST_GROWTH,
    Domain,
    Fields,
    Node,
    Points,
    Shape,
    Sized,
    by_squaring,
    inherited_size,
)


class Constant(Node):
    operation = "constant"
    arity = (0, 0)
    keys = ("value",)
    stays_finite = True

    @classmethod
    def of(cls, value: Array | float) -> Node:
        array = np.array(value, dtype=float, copy=None, ndmin=2) + 0.0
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


class _Linear(Node):
    """An operation that may be carried out on each power of a parameter by itself."""

    def powers(self, *operands: list[Node]) -> list[Node]:
        zeros = [Constant.of(np.zeros(x.shape)) for x in self.operands]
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
            return Constant.of(-a.fixed)
        return cls((a,), (), -a.fixed, a.is_exact)

    def floats(self, points: Points, a: Array) -> Array:
        return -a

    def term_sizes(self, value: Array, a: Sized) -> Array:
        return a.size

    def expanded(self, basis: Basis, domain: Interval, a: Array) -> Array:
        return -a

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
        return folded(cls((a, b), (), total, is_exact))

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a + b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        # What has cancelled within one term does not make the other term rounding noise.
        most = np.where(a.size * b.size > 0, MOST_GROWTH * (abs(a.value) + abs(b.value)), np.inf)
        return np.minimum(a.size + b.size, most)

    def expanded(self, basis: Basis, domain: Interval, a: Array, b: Array) -> Array:
        return np.asarray(np.add(*_padded(a, b)))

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
        return folded(cls((a, b), (), value, is_zero | is_copy))

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a * b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        return np.maximum(a.size * abs(b.value), abs(a.value) * b.size)

    def powers(self, a: list[Node], b: list[Node]) -> list[Node]:
        return _convolved(a, b, Multiply.of)

    def expanded(self, basis: Basis, domain: Interval, a: Array, b: Array) -> Array | None:
        return _series.multiply(a, b, basis, np.multiply) if _fits(self, a, b) else None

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
        return [Divide.of(term, b[0]) for term in a] if len(b) == 1 else None

    def expanded(self, basis: Basis, domain: Interval, a: Array, b: Array) -> Array:
        return a / np.where(b[1:].any(axis=0), np.nan, b[0])

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.quotient((self.operands[0], i, j), (self.operands[1], i, j))

    @property
    def restricted(self) -> Node:
        return self.operands[1]

    def restricted_text(self, i: int, j: int) -> str:
        return f"The denominator {entry_text(self.restricted, i, j)}"

    def condition(self) -> Node:
        return Divide.of(Constant.of(np.ones(self.restricted.shape)), self.restricted)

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
        return reduce(lambda x, y: _convolved(x, y, Multiply.of), [a] * self.exponent)

    def expanded(self, basis: Basis, domain: Interval, a: Array) -> Array | None:
        if not _fits(self, *[a] * self.exponent):
            return None
        return by_squaring(
            a, self.exponent, lambda x, y: _series.multiply(x, y, basis, np.multiply)
        )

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
        fixed_a, fixed_b = ~np.isnan(a.fixed), ~np.isnan(b.fixed)
        is_fixed = count(in_a & fixed_a, in_b & fixed_b) == terms
        with np.errstate(all="ignore"):
            product = np.where(fixed_a, a.fixed, 0.0) @ np.where(fixed_b, b.fixed, 0.0)
        value = np.where(is_fixed, product, np.nan)
        copies = count(a.equals(1), in_b & b.is_exact) + count(in_a & a.is_exact, b.equals(1))
        return folded(cls((a, b), (), value, (terms == 0) | ((terms == 1) & (copies > 0))))

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        a, b = shapes
        return (a[0], b[1]) if a[1] == b[0] else None

    def floats(self, points: Points, a: Array, b: Array) -> Array:
        return a @ b

    def term_sizes(self, value: Array, a: Sized, b: Sized) -> Array:
        return np.maximum(a.size @ abs(b.value), abs(a.value) @ b.size)

    def powers(self, a: list[Node], b: list[Node]) -> list[Node]:
        return _convolved(a, b, Matmul.of)

    def expanded(self, basis: Basis, domain: Interval, a: Array, b: Array) -> Array | None:
        return _series.multiply(a, b, basis, np.matmul) if _fits(self, a, b) else None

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
        reach = reachable(~a.equals(0))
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
        return (fields.text("label"),)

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

    def expanded(self, basis: Basis, domain: Interval, a: Array, b: Array) -> Array | None:
        if len(a) > 1 or np.isnan(a).any() or not np.linalg.slogdet(a[0])[0]:
            return None
        return np.asarray(np.linalg.solve(a, b))

    def text(self, writer: Writer, i: int, j: int) -> Text:
        a, b = self.operands
        if a.shape == (1, 1):
            return writer.quotient((b, i, j), (a, 0, 0))
        return super().text(writer, i, j)

    def restricted_text(self, i: int, j: int) -> str:
        return f"The matrix {self.data[0] or ' '.join(matrix_text(self.restricted).split())}"

    def condition(self) -> Node:
        return Solve.of(self.restricted, Constant.of(np.eye(self.shape[0])), *self.data)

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
        operands = [Constant.of(constants.reshape(index.shape))]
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
        stacks = [s if len(s) == count else s.repeat(count, axis=0) for s in sources]
        return gathered(self, stacks)

    def term_sizes(self, value: Array, *sources: Sized) -> Array:
        return gathered(self, [source.size for source in sources])

    def expanded(self, basis: Basis, domain: Interval, *sources: Array) -> Array:
        return gathered(self, _padded(*sources))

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
    order = labels.argsort(kind="stable")
    ordered = labels[order]
    cuts = (np.flatnonzero(ordered[1:] != ordered[:-1]) + 1).tolist()
    for start, end in pairwise([0, *cuts, len(order)]) if len(order) else ():
        yield int(ordered[start]), order[start:end]


def reachable(links: AnyArray) -> Array:
    """Return 1 where a chain of `links`, which may be empty, leads from the row to the column."""
    reach: Array = (links | np.eye(len(links), dtype=bool)).astype(float)
    for _ in range(len(links).bit_length()):
        reach = np.minimum(reach @ reach, 1)
    return reach


def folded(node: Node) -> Node:
    """Return a constant in the place of a node whose entries are all exact."""
    return Constant.of(node.fixed) if node.is_exact.all() else node


def _convolved(a: list[Node], b: list[Node], times: Callable[[Node, Node], Node]) -> list[Node]:
    return [
        reduce(Add.of, (times(x, b[k - i]) for i, x in enumerate(a) if 0 <= k - i < len(b)))
        for k in range(len(a) + len(b) - 1)
    ]


def _product_length(lengths: Sequence[int], most: int) -> int:
    return min(sum(lengths) - len(lengths) + 1, max(*lengths, most))


def _fits(node: Node, *factors: Array) -> bool:
    """Tell whether the product of these stacks of coefficients is within the limits."""
    count = sum(map(len, factors)) - len(factors) + 1
    return count <= MAX_DEGREE + 1 and count * node.fixed.size <= MAX_ENTRIES


def _padded(*stacks: Array) -> list[Array]:
    count = max(map(len, stacks))
    return [np.concatenate([s, np.zeros((count - len(s), *s.shape[1:]))]) for s in stacks]
