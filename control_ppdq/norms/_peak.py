"""The search for the highest frozen norm. Estimates guide it, and only confirmed values count."""

import math
from enum import IntEnum

import numpy as np

from .._types import Array, Interval
from .._work import check_time
from ..expressions._box import Box
from ..expressions._matrix_functions import degree_of, formulas_behind
from ..numerics import _series
from ..proof._norms import NormClaim
from ..proof._on_cell import between_knots
from ..search._worst_point import Valley, brent, refine, scan
from ._frozen_norm import FrozenSystem, Peak

# The first scan takes the nodes of this degree. The proof leads to any peak that they miss.
_SCAN_DEGREE = 8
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
# Neighboring suspects lead to the same peak, so about this many are measured. The best is refined
# within this share of its piece, which spans the nodes next to it.
_SUSPECTS_MEASURED, _SUSPECT_REACH = 3, 0.25
# A peak is flat, so its place is needed only to this share of the square root of rtol. The proof
# leads back to one that these steps leave unfinished.
_PLACE_TOLERANCE, _MOST_STEPS = 0.03, 30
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
        self.claim, self.rtol = claim, rtol
        self.peak, self.is_tight = Peak(0.0, sum(claim.interval) / 2, None), False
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
        nodes = self._nodes(_SCAN_DEGREE)
        [highest] = scan(lambda rho: -self._measure(rho), [nodes])
        self._refine(highest.box)

    def _nodes(self, degree: int) -> Array:
        """Return Chebyshev nodes, and the knots of tables, where a peak may be a corner."""
        cells = between_knots(formulas_behind(*self.claim.matrices), Box.of(self.claim.interval))
        knots = [cell.interval[0] for cell in cells][1:]
        return np.union1d(_series.chebyshev_nodes(degree, self.claim.interval), knots)

    def look_near(self, suspects: list[float], interval: Interval, floor: float) -> None:
        """Refine the best of a few `suspects`, if it is above both the peak and `floor`."""
        level = max(self._level * (1 + self._difference), floor)
        some = suspects[:: max(len(suspects) // _SUSPECTS_MEASURED, 1)]
        value, rho = max((self._measure(rho, level), rho) for rho in some)
        if value > level:
            reach = _SUSPECT_REACH * (interval[1] - interval[0])
            self._refine(Box.of((max(rho - reach, interval[0]), min(rho + reach, interval[1]))))

    def check_estimate(self, rho: float, floor: float) -> None:
        """Where no bound near the peak can be proved, ask if the estimates miss a higher one."""
        if self._source > _Source.ESTIMATE:
            return
        found = FrozenSystem(self.claim, rho).confirmed_norm()
        if found[0].value > max(self.peak.value * (1 + self._difference), floor):
            self.peak, self.is_tight = found
            self._source = _Source.CONFIRMATION if self.claim.p == 2 else _Source.SWEEP
            self.scan()

    def rule_out_rounding(self, pieces: list[Interval]) -> None:
        """Before a norm is taken for zero, look again by confirmed values, and in every piece."""
        if self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        for low, high in pieces:
            self.look_near([low + _OFF_GRID * (high - low)], (low, high), 0.0)

    def take_only(self, rho: float) -> None:
        """Take the norm at `rho`, where no proof will follow to catch out an estimate."""
        if self.claim.p != 2:
            self._source = _Source.SWEEP
        self._measure(rho)

    def _measure(self, rho: float, level: float = 0.0) -> float:
        """Return the norm at `rho` from the present source; note it if it leads, above `level`."""
        check_time()
        system = FrozenSystem(self.claim, rho)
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
            found, is_tight = FrozenSystem(self.claim, lead.rho).confirmed(lead.frequency)
        if found.value >= self.peak.value:
            self.peak, self.is_tight = found, is_tight
        return is_tight and not math.isclose(found.value, lead.value, rel_tol=self._difference)

    @property
    def _level(self) -> float:
        return max(self.peak.value, self._lead.value if self._lead else 0.0)

    def _finds_feedthrough(self) -> bool:
        """Look at more points than a nonzero polynomial D has roots."""
        from ..proof.witness._norm import has_feedthrough

        D = self.claim.matrices.D
        nodes = self._nodes(_FEEDTHROUGH_DEGREE if (degree := degree_of(D)) is None else degree + 1)
        for rho in nodes[np.argsort(-np.abs(D(nodes)).max(axis=(1, 2)), kind="stable")].tolist():
            if has_feedthrough(self.claim, rho):
                self.peak, self.is_tight = Peak(math.inf, rho, None), True
                return True
        return False

    def _refine(self, box: Box) -> None:
        """Search `box` from the leading measurement by Brent's method, and confirm the best."""
        assert self._lead is not None
        (low, high), start = box.interval, self._lead

        def margin(rho: float) -> float:
            # The reciprocal of a sharp peak is a smooth valley.
            return start.value / max(self._measure(rho), _LEAST_RATIO * start.value)

        is_done = low == high or not _LEAST_RATIO**2 < start.value < math.inf
        if not is_done and start.rho in (low, high):
            share = _STEP_FROM_END if start.rho == low else 1 - _STEP_FROM_END
            is_done = margin(min(low + share * (high - low), high)) >= 1
        if not is_done:
            search = brent(_PLACE_TOLERANCE * self.rtol**0.5, _MOST_STEPS)
            refine(margin, Valley(1.0, (start.rho,), box), search)
        if self.settle() and self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        elif self._source == _Source.CONFIRMATION:
            self._sweep_exactly()

    def _sweep_exactly(self) -> None:
        """Where rounding drowns the gain, it misplaces the frequency of the peak too."""
        states = self.claim.matrices.A.shape[0]
        if self.claim.p != 2 and self.peak.value and states <= _MOST_STATES_SWEPT_EXACTLY:
            self._lead = FrozenSystem(self.claim, self.peak.rho).swept(exactly=True)
            self._is_settled = False
            self.settle()
