"""What is known about the parameter line, and the domain that follows from it.

Only confirmed ranges are entered. Whatever lies between them is a gap, and a gap is undecided
unless it is a sliver. So a search that skips a range, or gives up on it, cannot hide it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...core._types import Interval
from ...numerics._intervals import intersection, union

# A gap this short, relative to its own ends, is the uncertainty of the end of an interval.
END_TOLERANCE = 1e-6
# The proofs on both sides of a crossing aim to come this close to it. Where they fall short, the
# computed crossing may be inaccurate too.
CLEARANCE = 5e-8
# A gap is finished once it is no longer than those two clearances, and one more for rounding.
FINISHED = 3 * CLEARANCE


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


class Gap(NamedTuple):
    """A range with no entry. Each neighbour is stable, unstable, or None at the search's end."""

    low: float
    high: float
    below: bool | None
    above: bool | None

    def is_short(self, tolerance: float = END_TOLERANCE) -> bool:
        return self.high - self.low <= tolerance * min(abs(self.low), abs(self.high))

    def is_sliver(self, tolerance: float = END_TOLERANCE) -> bool:
        """Tell whether it is short, and a stable interval ends in it.

        Between a stable and an unstable range, a pole must cross the boundary.
        """
        return self.is_short(tolerance) and bool(self.below) != bool(self.above)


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

    def include(self, other: KnownRanges) -> None:
        """Enter all that is known of a part of the ranges."""
        self.stable += other.stable
        self.unstable += other.unstable
        self.crossings += other.crossings
        self.tails += other.tails

    def take_as_stable(self, tail: Interval) -> None:
        """Make one gap of `tail`, and put it in the domain without a proof."""
        self.stable = [pair for pair in self.stable if not intersection([pair], [tail])]
        self.tails.append(tail)

    def parts(self) -> Parts:
        unproved, undecided = [], []
        for gap in self.gaps():
            low, high = gap.low, gap.high
            if (low, high) in self.tails:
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
