"""What is known about the parameter line, and the domain that follows from it.

Only confirmed ranges are entered. Whatever lies between them is a gap, and a gap is undecided
unless it is a sliver. So a search that skips a range, or gives up on it, cannot hide it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core._box import intersection, union
from ...core._types import Interval

# A gap this short, relative to its own ends, is the uncertainty of the end of an interval.
END_TOLERANCE = 1e-6
# The proofs on both sides of a crossing aim to come this close to it. Where they fall short, the
# computed crossing may be inaccurate too.
CLEARANCE = 5e-8
# A gap is finished once it is no longer than those two clearances, and one more for rounding.
FINISHED = 3 * CLEARANCE
# No gap at zero is short beside its own ends. With delays, one of this length is a sliver there.
NEAR_ZERO = 1e-20
# Ends that differ by more than this factor are split by their exponents.
_LOPSIDED = 16.0
# An end below this share of the other one is all but zero.
_NEAR_ZERO = 1e-4
# From this depth on, a cell next to zero is cut ever closer to it.
_ZOOM_DEPTH = 5


def is_short(interval: Interval, tolerance: float = END_TOLERANCE) -> bool:
    low, high = interval
    return high - low <= tolerance * min(abs(low), abs(high))


class Parts(NamedTuple):
    """A domain, its part that is proved, and what is left out of it without being refuted."""

    stable: list[Interval]
    proved: list[Interval]
    undecided: list[Interval]

    def joined(self, other: Parts) -> Parts:
        """Return the parts on two ranges together. An end that they share stays an end."""
        stable, proved = sorted(self.stable + other.stable), sorted(self.proved + other.proved)
        return Parts(stable, proved, union(self.undecided + other.undecided))

    def intersection(self, other: Parts) -> Parts:
        """Return where both hold. What one has refuted is no longer undecided."""
        undecided = intersection(self.undecided, other.stable + other.undecided)
        return Parts(
            intersection(self.stable, other.stable),
            intersection(self.proved, other.proved),
            union(undecided + intersection(self.stable, other.undecided)),
        )

    def implies(self, other: Parts) -> bool:
        """Tell whether `other` says no more: it proves and holds no more, and excludes no more."""
        # The point between two stable intervals that touch is excluded.
        cuts = {low for low, _ in other.stable} & {high for _, high in other.stable}
        return (
            lie_in(other.proved, self.proved)
            and lie_in(other.stable, self.stable)
            and lie_in(self.stable + self.undecided, union(other.stable + other.undecided, cuts))
        )


def lie_in(intervals: Iterable[Interval], others: list[Interval]) -> bool:
    """Tell whether each of `intervals` lies in a single one of `others`."""
    return all(any(a <= low and high <= b for a, b in others) for low, high in intervals)


class Gap(NamedTuple):
    """A range with no entry. Each neighbour is stable, unstable, or None at the search's end."""

    low: float
    high: float
    below: bool | None
    above: bool | None

    def is_sliver(self, tolerance: float = END_TOLERANCE) -> bool:
        """Tell whether it is short, and a stable interval ends in it.

        Between a stable and an unstable range, a pole must cross the boundary.
        """
        return is_short((self.low, self.high), tolerance) and bool(self.below) != bool(self.above)


@dataclass
class KnownRanges:
    """The parts of the disjoint `ranges` that are confirmed `stable` or `unstable`.

    `crossings` are estimates, which only place an end within its sliver. `tails` are unbounded
    gaps that are taken as stable without a proof.
    """

    ranges: list[Interval]
    stable: list[Interval] = field(default_factory=list)
    unstable: list[Interval] = field(default_factory=list)
    crossings: list[float] = field(default_factory=list)
    tails: list[Interval] = field(default_factory=list)

    def gaps(self) -> Iterator[Gap]:
        entries = [(*r, True) for r in self.stable] + [(*r, False) for r in self.unstable]
        entries.sort()
        for reached, end in self.ranges:
            below = None
            for low, high, is_stable in entries:
                if reached < low <= end:
                    yield Gap(reached, low, below, is_stable)
                if low <= end and high >= reached:
                    reached, below = high, is_stable
            if reached < end:
                yield Gap(reached, end, below, None)

    def unsettled(self) -> list[Interval]:
        """Return the gaps that are worth more work."""
        return [(gap.low, gap.high) for gap in self.gaps() if not gap.is_sliver(FINISHED)]

    def enter(self, stable: Iterable[Interval], unstable: Iterable[Interval]) -> None:
        self.stable += stable
        self.unstable += unstable

    def take_as_stable(self, tail: Interval) -> None:
        """Make one gap of `tail`, and put it in the domain without a proof."""
        self.stable = [pair for pair in self.stable if not intersection([pair], [tail])]
        self.tails.append(tail)

    def parts(self) -> Parts:
        unproved, undecided = [], []
        for gap in self.gaps():
            low, high = gap.low, gap.high
            if (low, high) in self.tails and (gap.below or gap.above):
                unproved.append((low, high))
            elif gap.is_sliver():
                end = self._end_in(gap)
                unproved.append((low, end) if gap.below else (end, high))
            else:
                undecided.append((low, high))
        # Where a pole only touches the boundary, the unstable range is a single point.
        cuts = {end for pair in self.unstable for end in pair}
        return Parts(union(self.stable + unproved, cuts), union(self.stable, cuts), undecided)

    def _end_in(self, gap: Gap) -> float:
        if gap.below is None or gap.above is None:
            return gap.low if gap.below is None else gap.high
        estimates = [rho for rho in self.crossings if gap.low <= rho <= gap.high]
        return estimates[-1] if estimates else gap.low / 2 + gap.high / 2


def split_point(interval: Interval, depth: int) -> float:
    """Return where to split a cell, so that any order of magnitude is reached in a few steps."""
    near, far = sorted(interval, key=abs)
    middle = near / 2 + far / 2
    if abs(far) <= _LOPSIDED * abs(near):
        return middle
    if min(near, far) < 0 < max(near, far):
        return 0.0
    # An end that is all but zero says nothing about the scale, so close in on it step by step.
    zoomed = math.ldexp(abs(far), -max(depth - _ZOOM_DEPTH, 1))
    zoomed *= abs(near) < _NEAR_ZERO * abs(far)
    return math.copysign(max(math.sqrt(abs(near)) * math.sqrt(abs(far)), zoomed), far)


def search_outward(
    settle: Callable[[Interval], int], interval: Interval, most_steps: int = 60, doublings: int = 20
) -> None:
    """Apply `settle`, which counts its steps, to a bounded core and to rings that double.

    No proof reaches infinity for a formula that is not rational. So each side ends after
    `most_steps`, which pass several crossings, or after so many `doublings`.
    """
    low, high = interval
    start = low if math.isfinite(low) else min(-1.0, 2 * high)
    end = high if math.isfinite(high) else max(1.0, 2 * low)
    if math.isinf(start) or math.isinf(end):
        return
    settle((start, end))
    for edge, limit in ((start, low), (end, high)):
        steps = 0
        for _ in range(doublings if edge != limit else 0):
            if steps >= most_steps or math.isinf(2 * edge):
                break
            steps += settle((min(edge, 2 * edge), max(edge, 2 * edge)))
            edge *= 2
