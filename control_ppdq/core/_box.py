"""A box of parameter values. An interval is a box with one side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ._types import Interval, Rho, Span


class _DefaultRange(tuple[float, float]):
    """A pair that is still itself after a copy or a pickle."""

    __slots__ = ()

    def __reduce__(self) -> str:
        return "DEFAULT_RANGE"


# The range that nobody stated. Compare it by identity: an equal range that a user gave is stated.
DEFAULT_RANGE: Interval = _DefaultRange((-1.0, 1.0))


class Box(NamedTuple):
    """A closed range for each parameter, and their `names` if they have any."""

    sides: tuple[Interval, ...]
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, *sides: Interval) -> Box:
        return cls(sides)

    @classmethod
    def spanning(cls, span: Span, *name: str) -> Box:
        """Return the box of a dict of ranges, or of one interval that may be given its `name`."""
        if isinstance(span, Mapping):
            return cls(tuple(span.values()), tuple(span))
        return cls((span,), name)

    @property
    def span(self) -> Span:
        """The only side, or else a dict of the sides."""
        if len(self.sides) == 1:
            return self.sides[0]
        return dict(zip(self.names, self.sides, strict=True))

    def rho(self, point: Iterable[float]) -> Rho:
        """Return `point` as results show it: its only value, or else a dict."""
        values = [float(x) + 0.0 for x in point]
        return values[0] if len(self.sides) == 1 else dict(zip(self.names, values, strict=True))

    def point(self, rho: Rho) -> tuple[float, ...]:
        """Undo `rho`."""
        return tuple(rho[name] for name in self.names) if isinstance(rho, Mapping) else (rho,)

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
