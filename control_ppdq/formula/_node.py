"""A node of a formula's graph, and the rules that the class of each operation gives for it.

Every node is a 2-D matrix. Nothing is ever rounded here: an operation on two constants stays an
operation, so a proof is about the formula that was written. The operations are in
``_operations.py``, ``_functions.py``, ``_graph.py``, ``_kinks.py`` and ``_composites.py``.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..core._types import AnyArray, Array, Basis, Interval
from ..errors import ProblemTooLargeError
from ._formula_text import Text, UndefinedError, Writer, entry_text

# One evaluation of a formula of this many distinct operations takes a few seconds.
MAX_OPERATIONS = 200_000
# Rounding that is magnified by more than this has taken half the digits of a float.
MOST_GROWTH = 2.0**26
# Each class that names an `operation` enters itself here.
OPERATIONS: dict[str, type[Node]] = {}

Value = TypeVar("Value")
Shape = tuple[int, ...]
# A flat array of values for each parameter, all of one length.
Points = Mapping[str, Array]
# An operation, the positions of its operands in a list of these, and its data.
Record = tuple[str, list[int], tuple[Any, ...]]


class Domain(Enum):
    """What an operation needs of an operand. The value says what is wrong with any other."""

    NONZERO = "is zero"
    INVERTIBLE = "is singular"
    POSITIVE = "is not positive"
    NONNEGATIVE = "is negative"


class Sized(NamedTuple):
    """A matrix, and for each entry the size of the terms that add up to it."""

    value: Array
    size: Array


class Fields(Protocol):
    """One operation in a file, whose `operands` and `shape` have been read. Nothing is trusted."""

    @property
    def operands(self) -> Sequence[Node]: ...
    @property
    def places(self) -> Sequence[int]: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def where(self) -> str: ...
    def field(self, key: str, kind: type[Value]) -> Value: ...
    def text(self, key: str) -> str: ...
    def matrices(self, key: str, axes: int = 0, whole: bool = False) -> AnyArray: ...
    def axes(self, key: str, of_formulas: bool = False) -> list[AnyArray]: ...
    def interval(self, key: str) -> Interval: ...
    def fault(self, clause: str) -> ValueError: ...


class Node(ABC):
    """The result of an operation on `operands`, with whatever plain `data` it needs.

    `fixed` holds each entry that depends on no parameter, rounded, and NaN for the others.
    `is_exact` marks those that no rounding has touched. Nodes are equal if their formulas are.

    A subclass is one operation. Its ``of`` builds a node, and finds the exact entries.
    """

    # Its name in files and pickles, and that of its method in an `Algebra`.
    operation: ClassVar[str]
    # The fewest and the most operands.
    arity: ClassVar[tuple[int, int]]
    # The names of the items of `data` in a file.
    keys: ClassVar[tuple[str, ...]] = ()
    # It has a value only where the `restricted` operand lies in this.
    domain: ClassVar[Domain | None] = None
    # It works entry by entry, so that like operations on scalars can be done as one on a row.
    is_entrywise: ClassVar[bool] = False
    # It only moves or averages entries, so that its value is finite if theirs are.
    stays_finite: ClassVar[bool] = False
    # Wherever an entry of an operand is zero, so are the entries that are made from it.
    keeps_zeros: ClassVar[bool] = False
    # Which rational function it is depends on the cell.
    is_piecewise: ClassVar[bool] = False
    # On a cell it is a series of full length, which the checkers keep for its next use.
    is_costly: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "operation" in vars(cls):
            OPERATIONS[cls.operation] = cls

    def __init__(
        self,
        operands: Sequence[Node],
        data: tuple[Any, ...],
        fixed: Array,
        is_exact: AnyArray | bool = False,
    ) -> None:
        self.operands, self.data = tuple(operands), data
        is_finite = np.isfinite(fixed)
        self.fixed: Array = np.where(is_finite, fixed, np.nan)
        self.is_exact: AnyArray = is_finite & is_exact
        self.shape: tuple[int, int] = (fixed.shape[0], fixed.shape[1])
        self.names: frozenset[str] = frozenset().union(*[operand.names for operand in operands])
        digest = hashlib.blake2b(f"{self.operation}{self.shape}".encode(), digest_size=16)
        for item in data:
            is_array = isinstance(item, np.ndarray)
            digest.update(repr(item.shape if is_array else item).encode())
            digest.update(item.tobytes() if is_array else b";")
        digest.update(b"".join([operand.digest for operand in operands]))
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

    def evaluate(self, step: Callable[[Node, list[Value]], Value]) -> Value:
        """Apply `step` to each node and the values of its operands, which are kept no longer."""
        values: dict[bytes, Value] = {}
        last_user = self._last_user
        for node in self.ancestors:
            values[node.digest] = step(node, [values[x.digest] for x in node.operands])
            for operand in node.operands:
                if last_user[operand.digest] == node.digest:
                    values.pop(operand.digest, None)
        return step(self, [values[x.digest] for x in self.operands])

    @cached_property
    def _last_user(self) -> dict[bytes, bytes]:
        return {operand.digest: node.digest for node in self.walk() for operand in node.operands}

    # Construction and files

    @classmethod
    @abstractmethod
    def of(cls, *arguments: Any, **named: Any) -> Node:
        """Return the result of the operation, which may be a simpler node."""

    @classmethod
    def rebuilt(cls, operands: Sequence[Node], data: Sequence[Any]) -> Node:
        """Call `of` with what a node stores."""
        return cls.of(*operands, *data)

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        """Return the shape for operands of these `shapes`, or ``None`` if they do not fit."""
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            return None

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        """Return the `data` in a file, having checked it."""
        return ()

    def items(self) -> Sequence[Any]:
        """Return `data` with one item for each of the `keys`."""
        return self.data

    # Values and text

    @abstractmethod
    def floats(self, points: Points, *operands: Any) -> Array:
        """Return a stack with a matrix for each point, or one for all. A fault leaves a NaN."""

    @abstractmethod
    def term_sizes(self, value: Array, *operands: Any) -> Array:
        """Return the size of the terms in `value`, given each operand as `Sized`.

        A sum adds the sizes of its terms; any other operation passes them on to first order. This
        is a running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, §3.3).
        """

    def powers(self, *operands: Any) -> list[Node] | None:
        """Return the factors of a parameter's powers, given a list of them for each operand.

        They run from the lowest power up. ``None`` says that the result is no polynomial.
        """
        return None

    def expanded(self, basis: Basis, domain: Interval, *operands: Any) -> Array | None:
        """Return its rounded coefficients in the only parameter, given those of the operands.

        An entry that is no polynomial has a NaN. ``None`` says that only the fixed ones are.
        """
        return None

    def text(self, writer: Writer, i: int, j: int) -> Text:
        """Write an entry that is not fixed."""
        return writer.unexpanded(self.operation, self, i, j)

    def switches(self) -> list[tuple[Node, Array]]:
        """Return formulas, each with the levels at which this operation has a kink."""
        return []

    # Where it has a value

    @property
    def is_partial(self) -> bool:
        """Whether some finite operands give no value, or one that is far beyond the floats."""
        return self.domain is not None

    @property
    def restricted(self) -> Node:
        """The operand that must lie in the `domain`."""
        return self.operands[0]

    def restricted_text(self, i: int, j: int) -> str:
        """Name an entry of that operand, to begin a sentence."""
        return f"The operand {entry_text(self.restricted, i, j)}"

    @property
    def fault(self) -> str:
        """What is wrong with an operand that is outside the `domain`, to end that sentence."""
        return self.domain.value if self.domain else ""

    def side_conditions(self) -> list[Node]:
        """Return operations that must have a value too, if the `domain` does not say it all."""
        return []

    def condition(self) -> Node:
        """Return the simplest operation that has a value wherever this one has, and only there."""
        return self

    def undefined(
        self, entry: Sequence[int], place: Mapping[str, float], nearly: bool = False
    ) -> UndefinedError:
        """Return the error for an `entry` with no value at `place`, or `nearly` none."""
        if self.domain is None:
            culprit, fault = self, f"The value of {entry_text(self, *entry)} overflows"
        else:
            doubt = ", or too nearly so to tell," * nearly
            culprit, fault = (
                self.restricted,
                f"{self.restricted_text(*entry)} {self.fault}{doubt}",
            )
        values = ", ".join(f"{k} = {v + 0.0:.7g}" for k, v in place.items() if k in culprit.names)
        mend = (
            f"at {values}. Leave that value out of the range" if values else "everywhere. Mend it"
        )
        return UndefinedError(f"{fault} {mend}.", place)

    # Cost

    @property
    def multiplications(self) -> int:
        """How many products of two numbers one value takes, if that is more than one an entry."""
        return 0

    @property
    def exact_cost(self) -> float:
        """How many operations on entries its exact form takes; infinity if it has none."""
        return self.fixed.size

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        """Return the terms of its series on a cell, given those of the operands.

        A series that the operation lengthens is cut off at `most`.
        """
        return max(lengths, default=1)

    def series_work(self, lengths: Sequence[int], length: int) -> int:
        """Return the products of entries in matrix products that its series of `length` takes."""
        return 0


def inherited_size(own: Array, inherited: Array) -> Array:
    """Count what an ill-conditioned operation makes of its operand up to half the digits only."""
    return np.clip(inherited, own, MOST_GROWTH * own)


def by_squaring(base: Value, exponent: int, times: Callable[[Value, Value], Value]) -> Value:
    """Raise `base` to a positive `exponent`."""
    result = base
    for bit in f"{exponent:b}"[1:]:
        result = times(result, result)
        if bit == "1":
            result = times(result, base)
    return result


def to_records(root: Node) -> list[Record]:
    """List the operations in order, each with the positions of its operands. Nothing nests."""
    places = {node: k for k, node in enumerate(root.walk())}
    return [(node.operation, [places[x] for x in node.operands], node.data) for node in places]


def from_records(records: Sequence[Record]) -> Node:
    nodes: list[Node] = []
    for operation, operands, data in records:
        nodes.append(OPERATIONS[operation].rebuilt([nodes[k] for k in operands], data))
    return nodes[-1]


class Algebra(ABC, Generic[Value]):
    """An arithmetic in which formulas are evaluated, with a method for each matrix operation.

    A method gets its node, and the values of the operands. All elementary functions share one
    method, which takes the rest from the function's class.
    """

    def evaluate(self, root: Node) -> Value:
        return root.evaluate(self.apply)

    def apply(self, node: Node, operands: list[Value]) -> Value:
        return getattr(self, node.operation)(node, *operands)  # type: ignore[no-any-return]

    def in_terms_of(self, formula: Node, node: Node, *operands: Value) -> Value:
        """Evaluate a short `formula` that is written in the operands of `node`."""
        known = dict(zip(node.operands, operands, strict=True))

        def value(part: Node) -> Value:
            if part not in known:
                known[part] = self.apply(part, list(map(value, part.operands)))
            return known[part]

        return value(formula)

    def kink(self, node: Node, *operands: Any) -> Value:
        if node.data[0] == "minimum":
            return self.negative(node, self.larger(node, *(-x for x in operands)))
        a, *others = operands
        return self.larger(node, a, others[0] if others else -a)

    @abstractmethod
    def larger(self, node: Node, a: Value, b: Value) -> Value:
        """Return the larger of each two entries."""

    @abstractmethod
    def multiply(self, node: Node, a: Value, b: Value) -> Value: ...

    def negative(self, node: Node, a: Any) -> Value:
        return -a  # type: ignore[no-any-return]

    def add(self, node: Node, a: Any, b: Any) -> Value:
        return a + b  # type: ignore[no-any-return]

    def power(self, node: Node, a: Value) -> Value:
        return by_squaring(a, node.data[0], partial(self.multiply, node))
