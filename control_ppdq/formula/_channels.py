"""What a loop holds besides its matrices: uncertain blocks and delays.

Each use of one is a channel, which has places among the states::

    [x'; z] = A [x; w] + B u,    y = C [x; w] + D u,    w = channel(z).

The true states come first, and then the channels in their order. A block that is not square has as
many places as its longer side, and the rows or columns that it does not need are zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from ..core._text import number_text
from ._formula_text import entry_text
from ._graph import Node, constant
from ._values import values_at


@dataclass(frozen=True)
class Block:
    """Any stable LTI system of this `shape`, (outputs, inputs), with a norm up to `bound`."""

    name: str
    shape: tuple[int, int] = (1, 1)
    bound: float = 1.0

    @property
    def size(self) -> int:
        return max(self.shape)

    def describe(self) -> str:
        shape = "" if self.shape == (1, 1) else "{}x{} ".format(*self.shape)
        return f"the {shape}block {self.name} of norm up to {number_text(self.bound)}"


@dataclass(frozen=True)
class Delay:
    """``exp(-s length)``, for a scalar formula that is not negative."""

    length: Node
    shape: ClassVar[tuple[int, int]] = (1, 1)
    size: ClassVar[int] = 1

    @classmethod
    def of(cls, length: Node) -> "Delay":
        """Return a delay whose length is a plain number, if it has no parameter."""
        return cls(length if length.names else constant(values_at(length, {})[0]))

    def describe(self) -> str:
        return f"a delay of {entry_text(self.length)}"


Channel = Block | Delay


class Shaped(Protocol):
    """Whatever has places among the states."""

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def size(self) -> int: ...


Placed = TypeVar("Placed", bound=Shaped)


class Use(NamedTuple, Generic[Placed]):
    """A channel reads z from these `rows` of A and B, and writes w to these `columns` of A, C."""

    channel: Placed
    rows: list[int]
    columns: list[int]


def state_count(channels: Sequence[Shaped], order: int) -> int:
    """Return how many of the `order` rows of A belong to true states."""
    return order - sum(channel.size for channel in channels)


def positions(channels: Sequence[Placed], order: int) -> list[Use[Placed]]:
    """Return the places of `channels` in an A with `order` rows."""
    uses, start = [], state_count(channels, order)
    for channel in channels:
        columns, rows = (list(range(start, start + count)) for count in channel.shape)
        uses.append(Use(channel, rows, columns))
        start += channel.size
    return uses
