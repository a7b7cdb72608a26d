"""Sets of parameter values: boxes, and lists of intervals.

An interval is a box with one side. In a list, an interval with no width counts as empty.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from ._types import Interval, Rho, Span


class _DefaultRange(tuple[float, float]):
    """A pair that is still itself after a copy or a pickle."""

    __slots__ = ()

    def __reduce__(self) -> str:
        return "DEFAULT_RANGE"


# The range that nobody stated. Compare it by identity: an equal range that a user gave is stated.
DEFAULT_RANGE: Interval = _DefaultRange((-1.0, 1.0))


class Marks(NamedTuple):
    """What else was said of a parameter: the centre for margins, and the range of one turn."""

    nominal: float | None = None
    turn: Interval | None = None


class _MarkedRange(tuple[float, float]):
    """A range with `marks`, which so go wherever it does. It is empty until one is stated."""

    marks: Marks


def marks_of(span: Interval | None) -> Marks:
    return span.marks if isinstance(span, _MarkedRange) else Marks()


def marked(span: Interval | None, marks: Marks) -> Interval | None:
    """Return `span` with `marks`, if there are any. A default range gives way to them."""
    if marks == Marks():
        return span
    result = _MarkedRange(span if span and span is not DEFAULT_RANGE else ())
    result.marks = marks
    return result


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


def intersection(first: Iterable[Interval], second: Sequence[Interval]) -> list[Interval]:
    pairs = ((max(a, c), min(b, d)) for a, b in first for c, d in second)
    return [(low, high) for low, high in pairs if low < high]


def union(intervals: Iterable[Interval], cuts: Container[float] = ()) -> list[Interval]:
    """Sort `intervals` and join those that meet, except at `cuts`."""
    joined: list[Interval] = []
    for low, high in sorted((float(a), float(b)) for a, b in intervals if a < b):
        if joined and low <= joined[-1][1] and low not in cuts:
            joined[-1] = (joined[-1][0], max(high, joined[-1][1]))
        else:
            joined.append((low, high))
    return joined


def difference(intervals: Iterable[Interval], removed: Iterable[Interval]) -> list[Interval]:
    ends = [-math.inf, *(end for pair in union(removed) for end in pair), math.inf]
    return intersection(intervals, list(zip(ends[::2], ends[1::2], strict=True)))


def rounded_toward(exact: Fraction, direction: float) -> float:
    nearest = float(exact)
    falls_short = nearest < exact if direction > 0 else nearest > exact
    return math.nextafter(nearest, direction) if falls_short else nearest
