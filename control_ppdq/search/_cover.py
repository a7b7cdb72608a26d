"""Covering a box with cells, by branch and bound: each cell is settled or split."""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

from ..core._box import Box
from ..core._types import Interval
from ..core._work import check_time

AnyCell = TypeVar("AnyCell")
Finding = TypeVar("Finding")


@dataclass(frozen=True)
class Cell:
    """A box and the number of splits that led to it. Its parts inherit a subclass's fields."""

    box: Box
    depth: int = 0

    @property
    def interval(self) -> Interval:
        return self.box.interval

    def without(self, low: float, high: float, axis: int = 0) -> list[Self]:
        """Return the parts below `low` and above `high` along `axis`, if they have any width."""
        parts = self.box.without(low, high, axis)
        return [replace(self, box=box, depth=self.depth + 1) for box in parts]

    def split(self, at: float, axis: int = 0) -> list[Self]:
        """Return the two parts that meet `at` a value, or none if that is not inside."""
        low, high = self.box.sides[axis]
        return self.without(at, at, axis) if low < at < high else []


class Coverage(NamedTuple, Generic[AnyCell, Finding]):
    """How a search ended. All is covered if no cell is `pending`.

    The first pending cell is the one that gave the `finding`, or else was next in turn.
    """

    finding: Finding | None
    pending: list[AnyCell]
    steps: int


def cover(
    cells: Iterable[AnyCell],
    step: Callable[[AnyCell], list[AnyCell] | Finding],
    budget: int,
    *,
    oldest_first: bool = False,
) -> Coverage[AnyCell, Finding]:
    """Apply `step` to `cells` and to their parts, at most `budget` times.

    A step returns the list of cells that take its cell's place, which is empty if that is settled.
    Anything but a list is a finding, and ends the search. A spent time limit raises `OutOfTime`.

    Depth first, cells are settled in the order in which they are listed. With `oldest_first`, one
    hard spot cannot take the budget of all the rest.
    """
    pending, steps = deque(cells), 0
    while pending and steps < budget:
        check_time()
        outcome, steps = step(pending[0]), steps + 1
        if not isinstance(outcome, list):
            return Coverage(outcome, list(pending), steps)
        pending.popleft()
        if oldest_first:
            pending.extend(outcome)
        else:
            pending.extendleft(reversed(outcome))
    return Coverage(None, list(pending), steps)
