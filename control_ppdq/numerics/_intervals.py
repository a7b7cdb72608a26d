"""Sets of real numbers, as lists of intervals. An interval with no width counts as empty."""

import math
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction

from ..core._types import Interval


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
