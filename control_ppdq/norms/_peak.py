"""The search for the highest frozen norm. Estimates guide it, and only confirmed values count."""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np
from scipy.optimize import minimize_scalar

from .._types import Interval
from .._work import check_time
from ..numerics import _series
from ..proof._norms import NormClaim
from ._frozen_norm import FrozenSystem, Peak

# The first scan takes the nodes of this degree. The proof leads to any peak that they miss.
_SCAN_DEGREE = 8
# The golden section of a piece is on no grid, and no round number that a model may vanish at.
_OFF_GRID = (3 - 5**0.5) / 2
# A confirmed value is good to nine digits, so a smaller difference from it tells nothing.
_LEAST_DIFFERENCE = 1e-9
# A sweep of frequencies takes about a hundred gains, each of some milliseconds in balls here.
_MOST_STATES_SWEPT_EXACTLY = 24


class _Trust(IntEnum):
    """What a frozen norm is taken from. Each is used until it is caught out."""

    ESTIMATE = 0
    SWEEP = 1
    CONFIRMATION = 2


class PeakSearch:
    """Holds the highest confirmed `peak` so far, and whether it `is_tight` at its frequency."""

    def __init__(self, claim: NormClaim, rtol: float) -> None:
        self.claim, self.rtol = claim, rtol
        self.peak, self.is_tight = Peak(0.0, sum(claim.interval) / 2, None), False
        self._trust = _Trust.ESTIMATE
        self._difference = max(rtol / 10, _LEAST_DIFFERENCE)
        # The highest measurement, and whether it has been to the gate.
        self._lead: Peak | None = None
        self._is_settled = True

    def scan(self) -> None:
        """Take the highest frozen norm on a coarse grid, and climb to its local peak."""
        self._lead = None
        if self.claim.p == 2 and not self.claim.discrete and self._finds_feedthrough():
            return
        nodes = np.unique(_series.chebyshev_nodes(_SCAN_DEGREE, self.claim.interval))
        k = int(np.argmax([self._measure(rho) for rho in nodes]))
        self._climb((nodes[max(k - 1, 0)], nodes[min(k + 1, len(nodes) - 1)]))

    def look_near(self, suspects: list[float], interval: Interval, floor: float) -> None:
        """Climb from the best of a few `suspects`, if it is above both the peak and `floor`."""
        level = max(self._level * (1 + self._difference), floor)
        some = suspects[:: max(len(suspects) // 3, 1)]
        value, rho = max((self._measure(rho, level), rho) for rho in some)
        if value > level:
            reach = (interval[1] - interval[0]) / 4
            self._climb((max(rho - reach, interval[0]), min(rho + reach, interval[1])))

    def look_harder(self, rho: float, floor: float) -> None:
        """Where no bound near the peak can be proved, ask if the estimates miss a higher one."""
        if self._trust > _Trust.ESTIMATE:
            return
        found = FrozenSystem(self.claim, rho).confirmed_norm()
        if found[0].value > max(self.peak.value * (1 + self._difference), floor):
            self.peak, self.is_tight = found
            self._trust = _Trust.CONFIRMATION if self.claim.p == 2 else _Trust.SWEEP
            self.scan()

    def rule_out_rounding(self, pieces: list[Interval]) -> None:
        """Before a norm is taken for zero, look again by confirmed values, and in every piece."""
        if self._trust < _Trust.CONFIRMATION:
            self._trust = _Trust.CONFIRMATION
            self.scan()
        for low, high in pieces:
            self.look_near([low + _OFF_GRID * (high - low)], (low, high), 0.0)

    def take_only(self, rho: float) -> None:
        """Take the norm at `rho`, where no proof will follow to catch out an estimate."""
        if self.claim.p != 2:
            self._trust = _Trust.SWEEP
        self._measure(rho)

    def _measure(self, rho: float, level: float = 0.0) -> float:
        """Return the norm at `rho` as far as it is trusted; note it if it leads, above `level`."""
        check_time()
        system = FrozenSystem(self.claim, rho)
        if self._trust == _Trust.CONFIRMATION:
            found = system.confirmed_norm()[0]
        else:
            found = system.swept() if self._trust == _Trust.SWEEP else system.estimate()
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
        """Look at more points than a nonzero D has roots."""
        from ..proof.witness._norm import has_feedthrough

        D = self.claim.matrices.D
        nodes = _series.chebyshev_nodes(D.degree + 1, self.claim.interval)
        for rho in nodes[np.argsort(-np.abs(D(nodes)).max(axis=(1, 2)), kind="stable")].tolist():
            if has_feedthrough(self.claim, rho):
                self.peak, self.is_tight = Peak(math.inf, rho, None), True
                return True
        return False

    def _climb(self, bracket: Interval) -> None:
        """Search `bracket` from the leading measurement by Brent's method, and confirm the best."""
        assert self._lead is not None
        (low, high), start = bracket, self._lead

        def depth(t: float) -> float:
            # The reciprocal of a sharp peak is a smooth valley.
            rho = min(low + t * (high - low), high)
            return start.value / max(self._measure(rho), 1e-100 * start.value)

        is_done = low == high or not 1e-200 < start.value < math.inf
        if not is_done and start.rho in bracket:
            is_done = depth(1e-4 if start.rho == low else 1 - 1e-4) >= 1
        if not is_done:
            options = {"xatol": 0.03 * self.rtol**0.5, "maxiter": 30}
            minimize_scalar(depth, bounds=(0, 1), options=options)
        if self.settle() and self._trust < _Trust.CONFIRMATION:
            self._trust = _Trust.CONFIRMATION
            self.scan()
        elif self._trust == _Trust.CONFIRMATION:
            self._sweep_exactly()

    def _sweep_exactly(self) -> None:
        """Where rounding drowns the gain, it misplaces the frequency of the peak too."""
        states = self.claim.matrices.A.shape[0]
        if self.claim.p != 2 and self.peak.value and states <= _MOST_STATES_SWEPT_EXACTLY:
            self._lead = FrozenSystem(self.claim, self.peak.rho).swept(exactly=True)
            self._is_settled = False
            self.settle()
