"""The stability domain of a system of any size, by proofs from cell to cell.

A cell is proved stable, or shown unstable, or split. The cost is cubic in the number of states.
Computed poles only steer the search: what it does not settle stays a gap in the ledger.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from .._text import interval_text
from .._types import Interval
from .._work import Work, check_time
from ..numerics import _series
from ..proof._lyapunov import StabilityClaim
from ..proof._stretch import Coordinates, GivenCoordinates
from ..search._witness import worst_excess
from ..stability._interpolation import PIECE_DEGREE, Effort, FailedAttempt, attempt, effort_needed
from ._inertia import Sample
from ._ledger import CLEARANCE, Ledger

# In a short cell the next crossing may be near, so the clearance is at most this share of it.
_SHARE_OF_CELL = 1e-4
# Zero has no size of its own, so the search for a provable point starts at this share of the cell.
_SHARE_AT_ZERO = 2.0**-40
# That search lengthens its step by this factor.
_STRIDE = 8.0
# Ends that differ by more than this factor are split by their exponents.
_LOPSIDED = 16.0
# A point counts as provable with room for this many times its rounding errors, as a cell needs.
_ROOM = 4
# New modal coordinates cost several steps, so a cell inherits them through this many splits.
_DEPTH_PER_COORDINATES = 4
# From this depth on, a cell next to zero is cut ever closer to it.
_ZOOM_DEPTH = 5
# Each crossing may give two points with no proof. Many more mean that precision is running out.
_MOST_TIGHT_SPOTS = 12
# One hard spot may take this many of the steps, which is several times what a crossing needs.
_MOST_STEPS_ON_A_RANGE = 600


@dataclass(frozen=True)
class Cell:
    """A closed range, the number of splits that led to it, and how to go about it."""

    low: float
    high: float
    depth: int = 0
    effort: Effort = Effort.PLAIN
    coordinates: Coordinates | None = None

    @property
    def interval(self) -> Interval:
        return self.low, self.high

    def without(self, low: float, high: float) -> list[Cell]:
        """Return the parts below `low` and above `high`."""
        part = replace(self, depth=self.depth + 1)
        parts = replace(part, high=low), replace(part, low=high)
        return [part for part in parts if part.low < part.high]


class Sweep:
    """Enters in `ledger` what can be confirmed of a claim whose region has one shape.

    It works in the given states, or in those that `modal_coordinates` returns for a point.
    """

    def __init__(
        self,
        claim: StabilityClaim,
        ledger: Ledger,
        work: Work,
        modal_coordinates: Callable[[float], Coordinates] | None = None,
    ) -> None:
        self.claim, self.ledger, self.work = claim, ledger, work
        self._tight_spots = 0
        self.is_modal = modal_coordinates is not None
        self.coordinates_at = modal_coordinates or (lambda _: GivenCoordinates(claim.A))

    def cover(self, cell: Cell, most_steps: int) -> int:
        """Settle a bounded cell, and return the number of steps taken."""
        # The oldest cell goes first, so that one hard spot cannot take the steps of all the rest.
        pending, steps, self._tight_spots = deque([cell]), 0, 0
        while pending and steps < min(most_steps, _MOST_STEPS_ON_A_RANGE):
            check_time()
            cell = pending.popleft()
            self.work.report(f"at {interval_text(cell.interval)}")
            pending += self._step(cell)
            steps += 1
        return steps

    def _step(self, cell: Cell) -> list[Cell]:
        """Settle `cell`, or return the parts of it that are worth another step."""
        middle = _middle(cell)
        if math.isinf(cell.high - cell.low):
            return cell.without(0.0, 0.0)
        if cell.coordinates is None:
            cell = replace(cell, coordinates=self.coordinates_at(middle))
        sample = self._sample(cell)
        if sample is None:
            return []
        nodes = _series.chebyshev_nodes(PIECE_DEGREE, cell.interval)
        changes = np.flatnonzero(np.diff(sample.excess < 0))
        suspect = float(nodes[np.argmin(np.abs(sample.excess))])
        if not len(changes):
            failure = self._enter(cell, sample, suspect)
            if failure is None:
                return []
            if not failure.at_nodes:
                suspect = failure.suspects[0]
            if effort := self._more_effort(cell, sample, failure):
                return [replace(cell, effort=effort)]
        # Splitting mends errors of interpolation only. Now and then, see that it can help.
        if cell.depth % 2 and not self.can_settle(cell, suspect):
            self._tight_spots += 1
            return self._around(cell, suspect) if self._tight_spots <= _MOST_TIGHT_SPOTS else []
        if len(changes):
            k = changes[len(changes) // 2]
            low, high = nodes[k : k + 2].tolist()
            if parts := self._split_at_crossing(cell, low, high, self._is_plain(sample)):
                return parts
        elif cell.depth % _DEPTH_PER_COORDINATES == 1:
            cell = replace(cell, coordinates=None)
        return cell.without(middle, middle) if cell.low < middle < cell.high else []

    def settle(self, cell: Cell) -> bool:
        """Try one proof for all of `cell`, which may be a half-line."""
        sample = self._sample(cell)
        return sample is not None and self._enter(cell, sample, cell.low) is None

    def _sample(self, cell: Cell) -> Sample | None:
        """Return the cell at its nodes, unless it overflows."""
        assert cell.coordinates is not None
        try:
            stretch = cell.coordinates.over(cell.interval)
        except OverflowError:
            return None
        if not np.isfinite(stretch.A.size).all():
            return None
        degree = PIECE_DEGREE if cell.low < cell.high else 0
        return Sample(stretch, self.claim.shapes[0], degree, self.is_modal)

    def _is_plain(self, sample: Sample) -> bool:
        """Tell whether `sample` is of the claim's own matrix, so that its finders apply."""
        return not self.is_modal and sample.stretch.shrink is None

    def _enter(self, cell: Cell, sample: Sample, suspect: float) -> FailedAttempt | None:
        """Enter `cell` in the ledger if a proof holds, or else say where to look."""
        if (sample.excess > 0).all() and sample.proves_unstable():
            self.ledger.unstable.append(cell.interval)
            return None
        if (sample.excess <= 0).all():
            if self._is_plain(sample):
                claim = replace(self.claim, interval=cell.interval)
                if isinstance(outcome := attempt(claim, PIECE_DEGREE, cell.effort), FailedAttempt):
                    return outcome
            elif not sample.proves_stable():
                return FailedAttempt([suspect], False)
            self.ledger.stable.append(cell.interval)
            return None
        return FailedAttempt([suspect], False)

    def _more_effort(self, cell: Cell, sample: Sample, failure: FailedAttempt) -> Effort | None:
        """Return a higher effort, if that and not a split is what a stable cell needs."""
        if not self._is_plain(sample) or cell.effort == Effort.SCHUR or sample.excess[0] >= 0:
            return None
        needed = effort_needed(self.claim, failure.suspects[0], cell.effort)
        if needed is None:
            return None
        needed = max(needed, cell.effort.raised if failure.is_noisy else cell.effort)
        return needed if needed > cell.effort else None

    def can_settle(self, cell: Cell, rho: float) -> bool:
        """Tell whether the point `rho` by itself has a proof, either way."""
        point = replace(cell, low=rho, high=rho)
        if point.coordinates is not None and self._has_proof(point):
            return True
        if not (self.is_modal or point.coordinates is None):
            return False
        return self._has_proof(replace(point, coordinates=self.coordinates_at(rho)))

    def _has_proof(self, point: Cell) -> bool:
        if (sample := self._sample(point)) is None:
            return False
        blur = _ROOM * (self.claim.A.shape[0] + 2 * PIECE_DEGREE)
        if sample.excess[0] >= 0:
            return sample.proves_unstable(blur)
        if not self._is_plain(sample):
            return sample.proves_stable(blur)
        return effort_needed(self.claim, point.low, point.effort) is not None

    def _around(self, cell: Cell, rho: float) -> list[Cell]:
        """Leave out the stretch about `rho` in which single points have no proof."""
        width = cell.high - cell.low

        def first_provable(end: float) -> float:
            distance = _clearance(rho, width) if rho else _SHARE_AT_ZERO * width
            while distance < abs(end - rho):
                if self.can_settle(cell, rho + math.copysign(distance, end - rho)):
                    # Twice as far, a whole cell has room for its larger errors.
                    return rho + math.copysign(min(2 * distance, abs(end - rho)), end - rho)
                distance = _STRIDE * max(distance, _SHARE_AT_ZERO * width)
            return end

        return cell.without(first_provable(cell.low), first_provable(cell.high))

    def _split_at_crossing(
        self, cell: Cell, low: float, high: float, is_plain: bool
    ) -> list[Cell] | None:
        """Locate a crossing between `low` and `high`, and return the parts clear of it."""

        def excess(rho: float) -> float:
            if is_plain:
                return worst_excess(self.claim, rho)
            sample = self._sample(replace(cell, low=rho, high=rho))
            return 0.0 if sample is None else float(sample.excess[0])

        resolution = max(_SHARE_AT_ZERO * (high - low) * _SHARE_OF_CELL, math.ulp(0))
        try:
            root = float(brentq(excess, low, high, xtol=resolution, disp=False))
            if self.is_modal:
                # Poles are most accurate where their own modes are the coordinates.
                cell = replace(cell, coordinates=self.coordinates_at(root))
                root = float(brentq(excess, low, high, xtol=resolution, disp=False))
        except ValueError:
            # In a long cell, the nodes with small entries are lost in the rounding of the rest.
            return None
        if abs(root) * CLEARANCE < resolution and cell.low <= 0 <= cell.high:
            return None if self.can_settle(cell, 0.0) else self._around(cell, 0.0)
        self.ledger.crossings.append(root)
        clearance = _clearance(root, cell.high - cell.low)
        return cell.without(root - clearance, root + clearance)


def _clearance(rho: float, width: float) -> float:
    return max(min(CLEARANCE * abs(rho), _SHARE_OF_CELL * width), 4 * math.ulp(rho))


def _middle(cell: Cell) -> float:
    """Return where to split, so that any order of magnitude is reached in a few steps."""
    near, far = sorted(cell.interval, key=abs)
    middle = near / 2 + far / 2
    if abs(far) <= _LOPSIDED * abs(near):
        return middle
    if cell.low < 0 < cell.high:
        return 0.0
    # An end that is all but zero says nothing about the scale, so close in on it step by step.
    zoomed = math.ldexp(abs(far), -max(cell.depth - _ZOOM_DEPTH, 1))
    zoomed *= abs(near) < _SHARE_OF_CELL * abs(far)
    return math.copysign(max(math.sqrt(abs(near)) * math.sqrt(abs(far)), zoomed), far)
