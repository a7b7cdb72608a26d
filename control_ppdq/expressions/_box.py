"""A box of parameter values. An interval is a box with one side."""

from __future__ import annotations

from typing import NamedTuple

from .._types import Interval


class Box(NamedTuple):
    """A closed range for each parameter, and their `names` if they have any."""

    sides: tuple[Interval, ...]
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, *sides: Interval) -> Box:
        return cls(sides)

    @property
    def interval(self) -> Interval:
        """The only side."""
        (side,) = self.sides
        return side

    @property
    def center(self) -> tuple[float, ...]:
        # Halving first keeps a side as wide as the floats from overflowing.
        return tuple(low / 2 + high / 2 for low, high in self.sides)

    def without(self, low: float, high: float, axis: int = 0) -> list[Box]:
        """Return the parts below `low` and above `high` along `axis`, if they have any width."""
        before, (start, end), after = self.sides[:axis], self.sides[axis], self.sides[axis + 1 :]
        parts = (start, min(low, end)), (max(high, start), end)
        return [Box((*before, part, *after), self.names) for part in parts if part[0] < part[1]]
