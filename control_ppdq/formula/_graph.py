"""Formulas as graphs of matrix operations, which any arithmetic can evaluate.

Every node is a 2-D matrix. Nothing is ever rounded here: an operation on two constants stays an
operation, so a proof is about the formula that was written.
"""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from ..core._types import AnyArray, Array, Basis, Interval
from ..core._validation import check_size
from ..errors import ProblemTooLargeError

# One evaluation of a formula of this many distinct operations takes a few seconds.
MAX_OPERATIONS = 200_000
FUNCTIONS = ("sin", "cos", "arctan", "exp", "log", "sqrt", "tanh")

Value = TypeVar("Value")


class Node:
    """The result of `operation` on `operands`, with whatever plain `data` it needs.

    `fixed` holds each entry that depends on no parameter, rounded, and NaN for the others.
    `is_exact` marks those that no rounding has touched. Nodes are equal if their formulas are.
    """

    def __init__(
        self,
        operation: str,
        operands: Sequence[Node],
        data: tuple[Any, ...],
        fixed: Array,
        is_exact: AnyArray | bool = False,
    ) -> None:
        self.operation, self.operands, self.data = operation, tuple(operands), data
        is_finite = np.isfinite(fixed)
        self.fixed: Array = np.where(is_finite, fixed, np.nan)
        self.is_exact: AnyArray = is_finite & is_exact
        self.shape: tuple[int, int] = (fixed.shape[0], fixed.shape[1])
        self.names: frozenset[str] = frozenset(data[:1] if operation == "parameter" else ()).union(
            *(operand.names for operand in operands)
        )
        digest = hashlib.blake2b(f"{operation}{self.shape}".encode(), digest_size=16)
        for item in data:
            is_array = isinstance(item, np.ndarray)
            digest.update(repr(item.shape if is_array else item).encode())
            digest.update(item.tobytes() if is_array else b";")
        digest.update(b"".join(operand.digest for operand in operands))
        self.digest: bytes = digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_records, (to_records(self),)

    def equals(self, value: float) -> AnyArray:
        """Mark the entries that are exactly `value` at every parameter value."""
        return np.asarray(self.is_exact & (self.fixed == value))

    @cached_property
    def ancestors(self) -> list[Node]:
        """The distinct nodes that this one is made from, each after its operands."""
        order: list[Node] = []
        seen, pending = set(), [(operand, False) for operand in reversed(self.operands)]
        while pending:
            node, is_ready = pending.pop()
            if is_ready:
                order.append(node)
            elif node.digest not in seen:
                seen.add(node.digest)
                pending += [(node, True), *((item, False) for item in reversed(node.operands))]
                if len(seen) > MAX_OPERATIONS:
                    raise ProblemTooLargeError(
                        f"The formula has more than {MAX_OPERATIONS} distinct operations. Work "
                        "on whole matrices, as in A0 + A1 / v, not entry by entry."
                    )
        return order

    def walk(self) -> Iterator[Node]:
        yield from self.ancestors
        yield self


def constant(value: Array | float) -> Node:
    array = np.atleast_2d(np.asarray(value, dtype=float)) + 0.0
    return Node("constant", (), (array,), array, True)


def parameter(name: str) -> Node:
    return Node("parameter", (), (name,), np.full((1, 1), np.nan))


def polynomial(
    coefficients: Array, basis: Basis, *domains: Interval, arguments: Sequence[Node]
) -> Node:
    """Return a series as in `PolynomialMatrix`, whose `coefficients` have an axis per argument."""
    flat = coefficients.reshape(math.prod(coefficients.shape[:-2]), *coefficients.shape[-2:])
    fixed = np.where(flat[1:].any(axis=0), np.nan, flat[0])
    data = (coefficients, basis, *((float(low), float(high)) for low, high in domains))
    return _folded(Node("polynomial", arguments, data, fixed, True))


def table(values: Array, *grids: Array, arguments: Sequence[Node]) -> Node:
    """Return the multi-linear interpolant of `values`, which has one axis for each grid first."""
    if values.shape[:-2] != tuple(map(len, grids)) or not all(
        (np.diff(grid) > 0).all() for grid in grids
    ):
        raise ValueError("A table needs ascending points, and one matrix for each.")
    flat = values.reshape(math.prod(values.shape[:-2]), *values.shape[-2:])
    fixed = np.where((flat == flat[0]).all(axis=0), flat[0], np.nan)
    return Node("table", arguments, (values, *grids), fixed, True)


def negative(a: Node) -> Node:
    if a.is_exact.all():
        return constant(-a.fixed)
    return Node("negative", (a,), (), -a.fixed, a.is_exact)


def add(a: Node, b: Node) -> Node:
    with np.errstate(all="ignore"):
        total = a.fixed + b.fixed
        # If each subtraction gives the other term back, the sum was not rounded (Dekker, 1971).
        is_exact = a.is_exact & b.is_exact & (total - a.fixed == b.fixed)
        is_exact &= total - b.fixed == a.fixed
    for kept, other in ((a, b), (b, a)):
        if kept.shape == total.shape and other.equals(0).all():
            return kept
    return _folded(Node("add", (a, b), (), total, is_exact))


def subtract(a: Node, b: Node) -> Node:
    return add(a, negative(b))


def multiply(a: Node, b: Node) -> Node:
    """Multiply entry by entry, with NumPy's broadcasting."""
    is_zero = a.equals(0) | b.equals(0)
    with np.errstate(all="ignore"):
        product = np.where(is_zero, 0.0, a.fixed * b.fixed)
    is_exact = is_zero | (a.is_exact & b.is_exact & ((abs(a.fixed) == 1) | (abs(b.fixed) == 1)))
    for kept, other in ((a, b), (b, a)):
        if kept.shape == product.shape and other.equals(1).all():
            return kept
    return _folded(Node("multiply", (a, b), (), product, is_exact))


def divide(a: Node, b: Node) -> Node:
    is_zero = a.equals(0) & (b.fixed != 0)
    with np.errstate(all="ignore"):
        quotient = np.where(is_zero, 0.0, a.fixed / b.fixed)
    if a.shape == quotient.shape and b.equals(1).all():
        return a
    return Node("divide", (a, b), (), quotient, is_zero | (a.is_exact & b.equals(1)))


def power(a: Node, exponent: int) -> Node:
    """Raise each entry to a whole `exponent` of at least 2."""
    if not isinstance(exponent, int | np.integer) or exponent < 2:
        raise ValueError(f"A power needs a whole exponent of at least 2, not {exponent!r}.")
    with np.errstate(all="ignore"):
        return Node("power", (a,), (exponent,), a.fixed**exponent, a.equals(0) | a.equals(1))


def function(a: Node, name: str) -> Node:
    if name not in FUNCTIONS:
        raise ValueError(f"There is no function {name!r}.")
    with np.errstate(all="ignore"):
        value = getattr(np, name)(a.fixed)
    return Node("function", (a,), (name,), value, a.equals(0))


def matmul(a: Node, b: Node) -> Node:
    check_size("The product", 0, (a.shape[0], b.shape[1]))

    def count(left: AnyArray, right: AnyArray) -> Array:
        return np.asarray(left.astype(float) @ right.astype(float))

    in_a, in_b = ~a.equals(0), ~b.equals(0)
    terms = count(in_a, in_b)
    is_fixed = count(in_a & ~np.isnan(a.fixed), in_b & ~np.isnan(b.fixed)) == terms
    with np.errstate(all="ignore"):
        product = np.where(is_fixed, np.nan_to_num(a.fixed) @ np.nan_to_num(b.fixed), np.nan)
    copies = count(a.equals(1), in_b & b.is_exact) + count(in_a & a.is_exact, b.equals(1))
    return _folded(
        Node("matmul", (a, b), (), product, (terms == 0) | ((terms == 1) & (copies > 0)))
    )


def solve(a: Node, b: Node, label: str = "") -> Node:
    """Return ``a⁻¹ b``. Errors call `a` by its `label`, if it has one."""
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
    return Node("solve", (a, b), (label,), np.where(is_zero, 0.0, value), is_zero)


def gather(index: AnyArray, *, sources: Sequence[Node]) -> Node:
    """Pick entries: `index` counts through the sources' entries, row by row and one after another.

    This is every indexing, transposition and assembly of blocks.
    """
    check_size("The matrix", 0, index.shape)
    starts = np.cumsum([0, *(source.fixed.size for source in sources)])
    which, places = _located(index.ravel(), starts)
    constants = np.zeros(index.size)
    picks: dict[Node, list[tuple[AnyArray, AnyArray]]] = {}
    for k, slots in _groups(which):
        source, where = sources[k], places[slots]
        is_known = source.is_exact.flat[where]
        constants[slots[is_known]] = source.fixed.flat[where[is_known]]
        slots, where = slots[~is_known], where[~is_known]
        if source.operation != "gather":
            picks.setdefault(source, []).append((slots, where))
            continue
        inner, inner_places = _located(source.data[0].flat[where], _starts(source))
        for j, part in _groups(inner):
            picks.setdefault(source.operands[j], []).append((slots[part], inner_places[part]))
    operands = [constant(constants.reshape(index.shape))]
    flat, start = np.arange(index.size), index.size
    fixed, is_exact = constants.copy(), np.ones(index.size, dtype=bool)
    for source, parts in picks.items():
        slots, where = map(np.concatenate, zip(*parts, strict=True))
        if len(slots):
            flat[slots], fixed[slots], is_exact[slots] = start + where, source.fixed.flat[where], 0
            operands.append(source)
            start += source.fixed.size
    if len(operands) == 1:
        return operands[0]
    if operands[1].shape == index.shape and len(operands) == 2:
        is_same = is_exact & operands[1].is_exact.ravel() & (fixed == operands[1].fixed.ravel())
        if (is_same | (flat == index.size + np.arange(index.size))).all():
            return operands[1]
    data = (flat.reshape(index.shape),)
    return Node("gather", operands, data, fixed.reshape(index.shape), is_exact.reshape(index.shape))


def _starts(node: Node) -> AnyArray:
    return np.cumsum([0, *(operand.fixed.size for operand in node.operands)])


def _located(index: AnyArray, starts: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the source of each index, and its place there."""
    which = np.searchsorted(starts, index, side="right") - 1
    return which, index - starts[which]


def picked(node: Node, row: int, column: int) -> tuple[Node, int, int]:
    """Return the operand that a gathered entry comes from, and its row and column there."""
    which, place = _located(node.data[0][row, column], _starts(node))
    source = node.operands[int(which)]
    return source, *divmod(int(place), source.shape[1])


def _groups(labels: AnyArray) -> Iterator[tuple[int, AnyArray]]:
    """Yield each label, with the positions that have it."""
    order = np.argsort(labels, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else ():
        yield int(labels[part[0]]), part


def _folded(node: Node) -> Node:
    return constant(node.fixed) if node.is_exact.all() else node


_BUILDERS: dict[str, Callable[..., Node]] = {
    builder.__name__: builder
    for builder in (
        *(constant, parameter, negative, add, multiply, divide),
        *(power, function, matmul, solve),
    )
}


def rebuilt(operation: str, operands: Sequence[Node], data: Sequence[Any]) -> Node:
    if operation == "gather":
        return gather(*data, sources=operands)
    if operation == "polynomial":
        return polynomial(*data, arguments=operands)
    if operation == "table":
        return table(*data, arguments=operands)
    return _BUILDERS[operation](*operands, *data)


Record = tuple[str, list[int], tuple[Any, ...]]


def to_records(root: Node) -> list[Record]:
    """List the operations in order, each with the positions of its operands. Nothing nests."""
    places = {node: k for k, node in enumerate(root.walk())}
    return [(node.operation, [places[x] for x in node.operands], node.data) for node in places]


def from_records(records: Sequence[Record]) -> Node:
    nodes: list[Node] = []
    for operation, operands, data in records:
        nodes.append(rebuilt(operation, [nodes[k] for k in operands], data))
    return nodes[-1]


def substituted(root: Node, replacements: Mapping[str, Node]) -> Node:
    """Return `root` with scalar formulas in the place of some parameters."""
    changed = {parameter(name): node for name, node in replacements.items()}
    for node in root.walk():
        if node.operands and not node.names.isdisjoint(replacements):
            operands = [changed.get(operand, operand) for operand in node.operands]
            changed[node] = rebuilt(node.operation, operands, node.data)
    return changed.get(root, root)


class Algebra(ABC, Generic[Value]):
    """One meaning for each operation. A method gets its node, and the values of the operands."""

    def evaluate(self, root: Node) -> Value:
        uses = Counter(operand for node in root.walk() for operand in node.operands)
        values: dict[Node, Value] = {}
        for node in root.walk():
            values[node] = self.apply(node, [values[operand] for operand in node.operands])
            for operand in node.operands:
                uses[operand] -= 1
                if not uses[operand]:
                    del values[operand]
        return values[root]

    def apply(self, node: Node, operands: list[Value]) -> Value:
        return getattr(self, node.operation)(node, *operands)  # type: ignore[no-any-return]

    @abstractmethod
    def constant(self, node: Node) -> Value: ...
    @abstractmethod
    def parameter(self, node: Node) -> Value: ...
    @abstractmethod
    def polynomial(self, node: Node, *arguments: Value) -> Value: ...
    @abstractmethod
    def table(self, node: Node, *arguments: Value) -> Value: ...
    @abstractmethod
    def multiply(self, node: Node, a: Value, b: Value) -> Value: ...
    @abstractmethod
    def divide(self, node: Node, a: Value, b: Value) -> Value: ...
    @abstractmethod
    def function(self, node: Node, a: Value) -> Value: ...
    @abstractmethod
    def matmul(self, node: Node, a: Value, b: Value) -> Value: ...
    @abstractmethod
    def solve(self, node: Node, a: Value, b: Value) -> Value: ...
    @abstractmethod
    def gather(self, node: Node, *sources: Value) -> Value: ...

    def negative(self, node: Node, a: Any) -> Value:
        return -a  # type: ignore[no-any-return]

    def add(self, node: Node, a: Any, b: Any) -> Value:
        return a + b  # type: ignore[no-any-return]

    def power(self, node: Node, a: Value) -> Value:
        result = a
        for bit in f"{node.data[0]:b}"[1:]:
            result = self.multiply(node, result, result)
            if bit == "1":
                result = self.multiply(node, result, a)
        return result


def gathered(node: Node, stacks: Sequence[AnyArray]) -> AnyArray:
    """Carry out a gather on stacks of matrices that have the same leading axes."""
    lead = stacks[0].shape[:-2]
    flat = np.concatenate([stack.reshape(*lead, -1) for stack in stacks], axis=-1)
    return np.asarray(flat[..., node.data[0]])
