"""The search for the highest frozen norm. Estimates guide it, and only confirmed values count."""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from ...core._box import Box
from ...core._types import Array, Point
from ...core._work import check_time, in_time, overtime
from ...formula._matrix import degree_of, formulas_behind, nonzero_entries, values_on
from ...formula._values import inner_knots
from ...numerics import _series
from ...proof._norms import NormClaim
from ...proof.witness._norm import has_feedthrough
from ...search._grid import Degrees, counts_of, degrees_on, grid_rows
from ...search._worst_point import Valley, refine, scan
from ._frozen_norm import FrozenSystem, Peak

# The first scan takes the nodes of this degree. The proof leads to any peak that they miss.
_SCAN_DEGREE = 8
# On a box the degree is lowered until the scan has at most this many points, or only the corners.
_SCAN_POINTS = 250
# The knots of tables are added while the scan stays within this many.
_SCAN_POINTS_WITH_KNOTS = 2000
# A formula for D that is zero at all the nodes of this degree, and yet not zero, gets no bound.
_FEEDTHROUGH_DEGREE = 33
# The golden section of a piece is on no grid, and no round number that a model may vanish at.
_OFF_GRID = (3 - 5**0.5) / 2
# A confirmed value is good to nine digits, so a smaller difference from it tells nothing.
_LEAST_DIFFERENCE = 1e-9
# A sweep of frequencies takes about a hundred gains, each of some milliseconds in balls here.
_MOST_STATES_SWEPT_EXACTLY = 24
# Norms that differ by less than this share of rtol count as the same.
_SHARE_OF_RTOL = 0.1
# Neighboring suspects lead to the same peak, so about this many are measured.
_SUSPECTS_MEASURED = 3
# The best is refined within this share of its piece, which spans the nodes next to it.
_SUSPECT_REACH = 0.25
# A peak is flat, so its place is needed only to this share of the square root of rtol.
_PLACE_TOLERANCE = 0.03
# The proof leads back to a peak that this many steps leave unfinished.
_MOST_STEPS = 30
# If the norm falls over this share of the range from its end, the peak is at the end.
_STEP_FROM_END = 1e-4
# A ratio of norms is cut off here. A norm below its square is not refined, as that may underflow.
_LEAST_RATIO = 1e-100


class _Source(IntEnum):
    """What a frozen norm is taken from. Each is used until it is caught out."""

    ESTIMATE = 0
    SWEEP = 1
    CONFIRMATION = 2


class PeakSearch:
    """Holds the highest confirmed `peak` so far, and whether it `is_tight` at its frequency."""

    def __init__(self, claim: NormClaim, rtol: float) -> None:
        self.claim, self.box, self.rtol = claim, claim.box, rtol
        self.peak, self.is_tight = Peak(0.0, self.box.center, None), False
        self._source = _Source.ESTIMATE
        self._difference = max(_SHARE_OF_RTOL * rtol, _LEAST_DIFFERENCE)
        # The highest measurement, and whether it has been confirmed.
        self._lead: Peak | None = None
        self._is_settled = True

    def scan(self) -> None:
        """Take the highest frozen norm on a coarse grid, and refine it to a local peak."""
        self._lead = None
        if self.claim.p == 2 and not self.claim.discrete and self._finds_feedthrough():
            return
        grid = scan_grid(self.claim)
        [highest] = scan(lambda *point: -self._measure(point), grid)
        self._refine(highest.box)

    def look_near(self, suspects: list[Point], piece: Box, floor: float) -> None:
        """Refine the best of a few `suspects`, if it is above both the peak and `floor`."""
        level = max(self._level * (1 + self._difference), floor)
        some = suspects[:: max(len(suspects) // _SUSPECTS_MEASURED, 1)]
        value, point = max((self._measure(suspect, level), suspect) for suspect in some)
        if value > level:
            low, high = np.transpose(piece.sides)
            reach = _SUSPECT_REACH * (high - low)
            ends = np.maximum(point - reach, low).tolist(), np.minimum(point + reach, high).tolist()
            self._refine(Box.of(*zip(*ends, strict=True)))

    def check_estimate(self, point: Point, floor: float) -> None:
        """Where no bound near the peak can be proved, ask if the estimates miss a higher one."""
        if self._source > _Source.ESTIMATE:
            return
        found = FrozenSystem(self.claim, point).confirmed_norm()
        if found[0].value > max(self.peak.value * (1 + self._difference), floor):
            self.peak, self.is_tight = found
            self._source = _Source.CONFIRMATION if self.claim.p == 2 else _Source.SWEEP
            self.scan()

    def rule_out_rounding(self, pieces: list[Box]) -> None:
        """Before a norm is taken for zero, look again by confirmed values, and in every piece."""
        if self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        for piece in pieces:
            self.look_near([_off_grid(piece)], piece, 0.0)

    def take_only(self, point: Point) -> None:
        """Take the norm at `point`, where no proof will follow to catch out an estimate."""
        if self.claim.p != 2:
            self._source = _Source.SWEEP
        self._measure(point)

    def _measure(self, point: Point, level: float = 0.0) -> float:
        """Return the norm at `point` from the present source; note a lead above `level`."""
        check_time()
        system = FrozenSystem(self.claim, point)
        if self._source == _Source.CONFIRMATION:
            found = system.confirmed_norm()[0]
        else:
            found = system.swept() if self._source == _Source.SWEEP else system.estimate()
        if self._lead is None or found.value > max(self._lead.value, level):
            self._lead, self._is_settled = found, False
        return found.value

    def settle(self) -> bool:
        """Confirm the leading measurement, even past the time limit. Tell if it was misleading."""
        lead = self._lead
        if lead is None or self._is_settled:
            return False
        self._is_settled = True
        found, is_tight = lead, True
        if lead.value < math.inf or lead.frequency is not None:
            with overtime():
                found, is_tight = FrozenSystem(self.claim, lead.point).confirmed(lead.frequency)
        if found.value >= self.peak.value:
            self.peak, self.is_tight = found, is_tight
        return is_tight and not math.isclose(found.value, lead.value, rel_tol=self._difference)

    @property
    def _level(self) -> float:
        return max(self.peak.value, self._lead.value if self._lead else 0.0)

    def _finds_feedthrough(self) -> bool:
        """Look at more points than a nonzero polynomial D has roots."""
        D = self.claim.matrices.D
        if not nonzero_entries(D).any():
            return False
        degree = _FEEDTHROUGH_DEGREE if (known := degree_of(D)) is None else known + 1
        points = np.vstack([grid_rows(scan_grid(self.claim, degree)), _off_grid(self.box)])
        sizes = np.abs(values_on(D, self.box, points)).max(axis=(1, 2))
        for point in in_time(map(tuple, points[np.argsort(-sizes, kind="stable")].tolist())):
            if has_feedthrough(self.claim, point):
                self.peak, self.is_tight = Peak(math.inf, point, None), True
                return True
        return False

    def _refine(self, box: Box) -> None:
        """Search `box` from the leading measurement, and confirm the best."""
        assert self._lead is not None
        start = self._lead

        def margin(*point: float) -> float:
            # The reciprocal of a sharp peak is a smooth valley.
            return start.value / max(self._measure(point), _LEAST_RATIO * start.value)

        if _LEAST_RATIO**2 < start.value < math.inf:
            valley = Valley(1.0, start.point, box)
            if len(box.sides) > 1:
                refine(margin, valley, self._difference**2, self.box, _MOST_STEPS)
            elif not _is_least_at_end(margin, valley):
                refine(margin, valley, _PLACE_TOLERANCE**2 * self.rtol, most_steps=_MOST_STEPS)
        if self.settle() and self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        elif self._source == _Source.CONFIRMATION:
            self._sweep_exactly()

    def _sweep_exactly(self) -> None:
        """Where rounding drowns the gain, it misplaces the frequency of the peak too."""
        states = self.claim.matrices.A.shape[0]
        if self.claim.p != 2 and self.peak.value and states <= _MOST_STATES_SWEPT_EXACTLY:
            self._lead = FrozenSystem(self.claim, self.peak.point).swept(exactly=True)
            self._is_settled = False
            self.settle()


def scan_grid(claim: NormClaim, degree: int = _SCAN_DEGREE) -> list[Array]:
    """Return each side's Chebyshev nodes, and the knots of tables, where a peak may be a corner."""
    box, formulas = claim.box, formulas_behind(*claim.matrices)
    is_interval = len(box.sides) == 1
    degrees: Degrees = (degree,)
    if not is_interval:
        options = (degrees_on(box, d, *claim.matrices) for d in range(degree, 1, -1))
        fitting = (d for d in options if math.prod(counts_of(d)) <= _SCAN_POINTS)
        degrees = next(fitting, degrees_on(box, 1, *claim.matrices))
    grid = [np.unique(x) for x in map(_series.chebyshev_nodes, degrees, box.sides)]
    finer = list(map(np.union1d, grid, inner_knots(formulas, box)))
    return finer if is_interval or math.prod(map(len, finer)) <= _SCAN_POINTS_WITH_KNOTS else grid


def _off_grid(box: Box) -> Point:
    return tuple(low + _OFF_GRID * (high - low) for low, high in box.sides)


def _is_least_at_end(margin: Callable[[float], float], valley: Valley) -> bool:
    """Tell whether the valley's point is an end of its interval, from which the margin rises."""
    (low, high), (rho,) = valley.box.interval, valley.point
    if low == high or rho not in (low, high):
        return low == high
    share = _STEP_FROM_END if rho == low else 1 - _STEP_FROM_END
    return margin(min(low + share * (high - low), high)) >= valley.margin
