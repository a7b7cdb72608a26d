"""The stability domain of a system of any size, by proofs from piece to piece.

Each piece is proved stable, or proved unstable, or split at a crossing found from the poles.
The cost is cubic in the number of states.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .. import _series
from .._text import interval_text
from .._types import Array, Interval
from .._work import OutOfTime, Work
from ..proof._lyapunov import StabilityClaim
from ._inertia import stays_unstable
from ._interpolation import PIECE_DEGREE, Care, Miss, attempt, care_needed
from ._scaling import local_series, node_values, state_scales
from ._witness import find_marginal, find_unstable, worst_excess

# The first guess of how close to a crossing a proof gets, relative to `Sweep.scale`.
_FIRST_CLEARANCE = 1e-10
_HALVINGS_ON_TRUST = 3
_INERTIA_HALVINGS = 10


@dataclass(frozen=True)
class _Piece:
    low: float
    high: float
    care: Care = Care.PLAIN
    halvings: int = 0


class Sweep:
    """Sorts ranges of the parameter into `proved`, `likely` and `unvisited`; the rest is unstable.

    `likely` ranges look stable but have no proof. At `touches`, a pole touches the boundary.
    """

    def __init__(self, claim: StabilityClaim, unit: float, width: float, work: Work) -> None:
        self.claim, self.unit, self.width, self.work = claim, unit, width, work
        self.proved: list[Interval] = []
        self.likely: list[Interval] = []
        self.unvisited: list[Interval] = []
        self.touches: set[float] = set()
        self.trouble = 0

    def scale(self, rho: float) -> float:
        """Return the length against which distances near `rho` are measured."""
        return min(max(abs(rho), self.unit), self.width)

    def _clearance(self, rho: float) -> float:
        """Return the shortest step to take. It grows with `trouble`, which bounds the work."""
        growth = 2.0 ** min(max(self.trouble - 8, 0), 40)
        return max(_FIRST_CLEARANCE * growth * self.scale(rho), 16 * math.ulp(rho))

    def settle(self, low: float, high: float) -> None:
        self.trouble = 0
        pending = [_Piece(low, high)]
        while pending:
            piece = pending.pop()
            if self.work.expired:
                self.unvisited.append((piece.low, piece.high))
            elif piece.low < piece.high:
                self.work.report(f"at {interval_text((piece.low, piece.high))}")
                try:
                    pending += reversed(self._step(piece))
                except OutOfTime:
                    pending.append(piece)

    def _step(self, piece: _Piece) -> list[_Piece]:
        """Settle `piece`, or return the smaller pieces that are left of it."""
        interval = (piece.low, piece.high)
        nodes = _series.chebyshev_nodes(PIECE_DEGREE, interval)
        series, poles = balanced_series_and_poles(replace(self.claim, interval=interval))
        excess = self.claim.region.excess(poles).max(axis=1)
        if (excess < 0).all():
            return self._stable_step(piece, nodes)
        best = int(np.argmin(excess))
        if excess[best] < 0 and care_needed(self.claim, nodes[best]) is not None:
            outside = np.flatnonzero(excess >= 0)
            k = outside[np.argmin(np.abs(outside - best))]
            return self._split_at_crossing(piece, nodes[k + (1 if best > k else -1)], nodes[k])
        if excess[best] > 0 and stays_unstable(series, poles, self.claim.shapes):
            return []
        if excess[best] > 0 and piece.halvings < _HALVINGS_ON_TRUST:
            return self._halves(piece)
        if find_unstable(self.claim, [nodes[best]]) is None:
            return self._unresolved_step(piece, nodes, excess)
        if piece.halvings < _INERTIA_HALVINGS and stays_unstable(
            node_values(series, 0), poles[[PIECE_DEGREE // 2]], self.claim.shapes
        ):
            return self._halves(piece)
        return self._search_for_window(piece, nodes, excess)

    def _stable_step(self, piece: _Piece, nodes: Array) -> list[_Piece]:
        claim = replace(self.claim, interval=(piece.low, piece.high))
        outcome = attempt(claim, PIECE_DEGREE, piece.care)
        if not isinstance(outcome, Miss):
            self.proved.append(claim.interval)
            return []
        rho = outcome.suspects[0]
        needed = care_needed(self.claim, rho, piece.care)
        if needed is not None:
            care = max(needed, piece.care.raised if outcome.is_noisy else piece.care)
            if care > piece.care:
                return [replace(piece, care=care)]
            self.trouble += outcome.is_noisy
            if piece.high - piece.low > self._clearance(rho):
                return self._halves(piece)
        self.trouble += 1
        if worst_excess(self.claim, rho) < 0 or find_marginal(self.claim, rho) is None:
            rho = max(rho, self._extremum(nodes, rho, 1), key=lambda x: worst_excess(self.claim, x))
        if piece.low < rho < piece.high and find_unstable(self.claim, [rho]):
            return [replace(piece, high=rho), replace(piece, low=rho)]
        if worst_excess(self.claim, rho) >= 0 or find_marginal(self.claim, rho):
            self.touches.add(rho)
        below, above = (self._first_provable(rho, end) for end in claim.interval)
        self.likely += [(below, rho), (rho, above)]
        return [replace(piece, high=below, halvings=0), replace(piece, low=above, halvings=0)]

    def _split_at_crossing(self, piece: _Piece, inside: float, outside: float) -> list[_Piece]:
        root = self._crossing(inside, outside)
        side = 1 if inside > outside else -1
        end = piece.high if side > 0 else piece.low
        start = self._first_provable(root, end)
        self.likely.append((min(root, start), max(root, start)))
        self.touches.add(root)
        resume = root - side * max(abs(start - root), 4 * math.ulp(root))
        low, high = sorted((start, resume))
        return [replace(piece, high=low, halvings=0), replace(piece, low=high, halvings=0)]

    def _crossing(self, inside: float, outside: float) -> float:
        def excess(rho: float) -> float:
            return worst_excess(self.claim, rho)

        # The nodes' poles came from another formula, so a sign next to zero may differ here.
        if excess(outside) <= 0:
            return float(outside)
        if excess(inside) >= 0:
            return float(inside)
        tolerance = 1e-16 * self.scale(outside)
        root = float(brentq(excess, inside, outside, xtol=tolerance, disp=False))
        return float(outside) if abs(root - outside) <= 100 * tolerance else root

    def _first_provable(self, rho: float, end: float) -> float:
        """Step from `rho` toward `end` until the checker can prove the point."""
        distance = self._clearance(rho)
        while distance < abs(end - rho) and not self.work.expired:
            step = math.copysign(distance, end - rho)
            if care_needed(self.claim, rho + step) is not None:
                return rho + step
            distance *= 5
        return end

    def _unresolved_step(self, piece: _Piece, nodes: Array, excess: Array) -> list[_Piece]:
        """Handle a piece whose best node can be neither proved nor refuted."""
        best = int(np.argmin(excess))
        if find_marginal(self.claim, nodes[best]) is None:
            if piece.halvings < 4 and find_unstable(self.claim, nodes):
                return self._halves(piece)
            self.likely.append((piece.low, piece.high))
            return []
        others = (nodes[k] for k in (1, PIECE_DEGREE - 1))
        if any(find_unstable(self.claim, [rho]) is None for rho in others):
            # Marginal at unrelated points is marginal throughout, as with an integrator.
            return self._search_for_window(piece, nodes, excess)
        self.trouble += 1
        rho, gap = nodes[best], self._clearance(nodes[best])
        return [replace(piece, high=rho - gap), replace(piece, low=rho + gap)]

    def _search_for_window(self, piece: _Piece, nodes: Array, excess: Array) -> list[_Piece]:
        """Where instability cannot be proved throughout, follow the poles to their best point."""
        rho = self._extremum(nodes, nodes[np.argmin(excess)], -1)
        is_inside = piece.low < rho < piece.high and worst_excess(self.claim, rho) < 0
        if is_inside and care_needed(self.claim, rho) is not None:
            return [replace(piece, high=rho), replace(piece, low=rho)]
        return []

    def _extremum(self, nodes: Array, rho: float, sign: int) -> float:
        """Return the peak (1) or the dip (-1) of the worst pole between the nodes about `rho`."""
        k = int(np.argmin(np.abs(nodes - rho)))
        low, high = nodes[max(k - 1, 0)], nodes[min(k + 1, len(nodes) - 1)]
        found = minimize_scalar(
            lambda t: -sign * worst_excess(self.claim, low + t * (high - low)),
            bounds=(0, 1),
            options={"xatol": 1e-9, "maxiter": 30},
        )
        return float(low + found.x * (high - low))

    @staticmethod
    def _halves(piece: _Piece) -> list[_Piece]:
        middle = piece.low / 2 + piece.high / 2
        if not piece.low < middle < piece.high:
            return []
        half = replace(piece, halvings=piece.halvings + 1)
        return [replace(half, high=middle), replace(half, low=middle)]


def balanced_series_and_poles(claim: StabilityClaim) -> tuple[Array, np.ndarray]:
    """Return the balanced Chebyshev series of A, and its poles at the nodes."""
    series = local_series(claim.A, claim.interval)
    d = state_scales(series, claim.region)
    series = series * (d / d[:, None])
    return series, np.linalg.eigvals(node_values(series, PIECE_DEGREE))
