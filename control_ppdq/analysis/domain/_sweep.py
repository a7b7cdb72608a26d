"""The stability domain of a system of any size, by proofs from cell to cell.

A cell is proved stable, or shown unstable, or split. The cost is cubic in the number of states.
Computed poles only steer the search: what it does not settle stays a gap between the known ranges.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ...core._box import Box
from ...core._text import interval_text
from ...core._work import Work
from ...formula._formula_text import UndefinedError
from ...numerics import _series
from ...proof._lyapunov import StabilityClaim
from ...proof.domain._blocks import LyapunovRangeProof
from ...proof.domain._ranges import CLEARANCE, FINISHED, is_short, split_point
from ...proof.domain._rational_matrix import RationalMatrix
from ...proof.domain._stretch import Coordinates, FormulaCoordinates
from ...search._cover import Cell, cover
from ...search._witness import excesses, worst_excess
from ..stability._attempts import PIECE_DEGREE, Effort, FailedAttempt, attempt, effort_needed
from ..stability._interpolation import prove_in_pieces
from ..stability._loop import loop_of
from ._findings import Findings
from ._inertia import Sample
from ._modes import modal_coordinates

# In a short cell the next crossing may be near, so the clearance is at most this share of it.
_SHARE_OF_CELL = 1e-4
# It is at least this many floats, since the crossing is itself rounded.
_LEAST_FLOATS = 4
# Zero has no size of its own, so the search for a provable point starts at this share of the cell.
_SHARE_AT_ZERO = 2.0**-40
# That search lengthens its step by this factor.
_STRIDE = 8.0
# A point counts as provable with room for this many times its rounding errors, as a cell needs.
_ROOM = 4
# New modal coordinates cost several steps, so a cell inherits them through this many splits.
_DEPTH_PER_COORDINATES = 4
# Each crossing may give two points with no proof. Many more mean that precision is running out.
_MOST_UNPROVABLE = 12
# A formula's cell is split at once if its remainder is this share of the largest entry.
_LOOSE = 1e-2
# A stable loop takes a few pieces with its own right-hand side, or else that does not help.
_ATTEMPTS_AS_A_LOOP = 16
# Its entries are below this, since that proof forms products of several.
_LARGEST_IN_A_LOOP = 1e50
# One hard spot may take this many of the steps, which is several times what a crossing needs.
_MOST_STEPS_ON_A_RANGE = 600


@dataclass(frozen=True)
class RangeCell(Cell):
    """A closed range, with the way in which its proof is sought."""

    effort: Effort = Effort.PLAIN
    coordinates: Coordinates | None = None

    def at(self, rho: float) -> RangeCell:
        return replace(self, box=Box.of((rho, rho)))


class Sweep:
    """Adds to `found` what can be confirmed of a claim whose region has one shape.

    It encloses the claim's formula, or else its `rational` form, in given or in modal states.
    """

    def __init__(
        self,
        claim: StabilityClaim,
        found: Findings,
        work: Work,
        rational: RationalMatrix | None = None,
        is_modal: bool = False,
    ) -> None:
        self.claim, self.found, self.work = claim, found, work
        self._unprovable = 0
        self._rational, self.is_modal = rational, is_modal

    def coordinates_at(self, rho: float) -> Coordinates:
        if self._rational is None:
            return FormulaCoordinates(self.claim.A)
        if self.is_modal:
            return modal_coordinates(self._rational, rho)
        return self._rational.in_floats()

    def cover(self, cell: RangeCell, most_steps: int) -> int:
        """Settle a bounded cell, and return the number of steps taken."""
        self._unprovable = 0
        budget = min(most_steps, _MOST_STEPS_ON_A_RANGE)
        return cover([cell], self._step_where_defined, budget, oldest_first=True).steps

    def _step_where_defined(self, cell: RangeCell) -> list[RangeCell]:
        low, high = self.claim.box.interval
        # A formula may have a pole at an end, and the last sliver before it is not worth a proof.
        is_at_end = low in cell.interval or high in cell.interval
        is_small = _width(cell) < _SHARE_OF_CELL * (high - low)
        if self._rational is None and is_at_end and is_small and is_short(cell.interval, FINISHED):
            return []
        try:
            return self._step(cell)
        except UndefinedError:
            # Floats can overflow, or round a denominator to zero, where the formula has a value.
            return []

    def _step(self, cell: RangeCell) -> list[RangeCell]:
        """Settle `cell`, or return the parts of it that are worth another step."""
        self.work.report(f"at {interval_text(cell.interval)}")
        middle = split_point(cell.interval, cell.depth)
        if math.isinf(_width(cell)):
            return cell.without(0.0, 0.0)
        if not (cell.depth or cell.effort) and self._proves_as_loop(cell):
            return []
        if cell.coordinates is None:
            cell = replace(cell, coordinates=self.coordinates_at(middle))
        sample = self._sample(cell)
        if sample is None or (self._rational is None and _is_loose(sample)):
            return self._without_enclosure(cell, middle)
        nodes = _series.chebyshev_nodes(PIECE_DEGREE, cell.interval)
        changes = np.flatnonzero(np.diff(sample.excess < 0))
        suspect = float(nodes[np.argmin(np.abs(sample.excess))])
        if not len(changes):
            failure = self._enter(cell, sample, suspect)
            if failure is None:
                return []
            if not failure.at_nodes:
                suspect = failure.suspects[0][0]
            if effort := self._more_effort(cell, sample, failure):
                return [replace(cell, effort=effort)]
        # Splitting mends errors of interpolation only. Now and then, see that it can help.
        if cell.depth % 2 and not self.can_settle(cell, suspect):
            self._unprovable += 1
            return self._around(cell, suspect) if self._unprovable <= _MOST_UNPROVABLE else []
        if len(changes):
            k = changes[len(changes) // 2]
            low, high = nodes[k : k + 2].tolist()
            if parts := self._split_at_crossing(cell, low, high, self._is_plain(sample)):
                return parts
        elif cell.depth % _DEPTH_PER_COORDINATES == 1:
            cell = replace(cell, coordinates=None)
        return cell.split(middle)

    def _proves_as_loop(self, cell: RangeCell) -> bool:
        """Prove a whole range of a stiff loop's gain, which takes far fewer matrices that way."""
        claim, A, ends = self.claim.on(cell.box), self._rational, np.array(cell.interval)
        if A is None or not A.is_polynomial or self.is_modal:
            return False
        with np.errstate(all="ignore"):
            if not np.abs(A.rounded(ends)).max() < _LARGEST_IN_A_LOOP:
                return False
        if (loop := loop_of(claim)) is None or not loop.is_wide(cell.interval):
            return False
        if excesses(claim, ends[:, None]).max() >= 0:
            return False
        if not isinstance(outcome := prove_in_pieces(claim, self.work, _ATTEMPTS_AS_A_LOOP), list):
            return False
        for certificate in outcome:
            self.found.add(
                LyapunovRangeProof(Box.spanning(certificate.interval).interval, certificate.P)
            )
        return True

    def _without_enclosure(self, cell: RangeCell, middle: float) -> list[RangeCell]:
        """A formula may have an enclosure on shorter cells, unless its points overflow too."""
        low, high = cell.interval
        if self._rational is not None or is_short(cell.interval, CLEARANCE):
            return []
        points = (low, middle, high) if abs(middle) > 1 else (middle,)
        return cell.split(middle) if any(self._sample(cell.at(x)) for x in points) else []

    def settle(self, cell: RangeCell) -> bool:
        """Try one proof for all of `cell`, which may be a half-line."""
        sample = self._sample(cell)
        return sample is not None and self._enter(cell, sample, cell.interval[0]) is None

    def _sample(self, cell: RangeCell) -> Sample | None:
        """Return the cell at its nodes, unless it overflows."""
        assert cell.coordinates is not None
        try:
            stretch = cell.coordinates.over(cell.interval)
        except (OverflowError, UndefinedError):
            return None
        if not np.isfinite(stretch.A.size).all():
            return None
        degree = PIECE_DEGREE if _width(cell) else 0
        return Sample(stretch, cell.interval, cell.coordinates.source, self.claim.shapes[0], degree)

    def _is_plain(self, sample: Sample) -> bool:
        """Tell whether `sample` is of the claim's own matrix, so that its finders apply."""
        is_quotient = self._rational is not None and not self._rational.is_polynomial
        return not (self.is_modal or is_quotient) and sample.stretch.shrink is None

    def _enter(self, cell: RangeCell, sample: Sample, suspect: float) -> FailedAttempt | None:
        """Enter `cell` as known if a proof holds, or else say where to look."""
        proof = None
        if (sample.excess > 0).all():
            proof = sample.proof_of_instability()
        elif (sample.excess <= 0).all():
            if self._is_plain(sample):
                outcome = attempt(self.claim.on(cell.box), PIECE_DEGREE, cell.effort)
                if isinstance(outcome, FailedAttempt):
                    return outcome
                self.found.add(LyapunovRangeProof(cell.interval, outcome.P))
                return None
            proof = sample.proof_of_stability()
        if proof is None:
            return FailedAttempt([(suspect,)], False)
        self.found.add(proof)
        return None

    def _more_effort(
        self, cell: RangeCell, sample: Sample, failure: FailedAttempt
    ) -> Effort | None:
        """Return a higher effort, if that and not a split is what a stable cell needs."""
        if not self._is_plain(sample) or cell.effort == Effort.SCHUR or sample.excess[0] >= 0:
            return None
        needed = effort_needed(self.claim, failure.suspects[0], cell.effort)
        if needed is None:
            return None
        needed = max(needed, cell.effort.raised if failure.is_noisy else cell.effort)
        return needed if needed > cell.effort else None

    def can_settle(self, cell: RangeCell, rho: float) -> bool:
        """Tell whether the point `rho` by itself has a proof, either way."""
        point = cell.at(rho)
        if point.coordinates is not None and self._has_proof(point):
            return True
        if not (self.is_modal or point.coordinates is None):
            return False
        return self._has_proof(replace(point, coordinates=self.coordinates_at(rho)))

    def _has_proof(self, point: RangeCell) -> bool:
        if (sample := self._sample(point)) is None:
            return False
        blur = _ROOM * (self.claim.A.shape[0] + 2 * PIECE_DEGREE)
        if sample.excess[0] >= 0:
            return sample.proof_of_instability(blur) is not None
        if not self._is_plain(sample):
            return sample.proof_of_stability(blur) is not None
        return effort_needed(self.claim, point.interval[:1], point.effort) is not None

    def _around(self, cell: RangeCell, rho: float) -> list[RangeCell]:
        """Leave out the stretch about `rho` in which single points have no proof."""
        width = _width(cell)

        def first_provable(end: float) -> float:
            distance = _clearance(rho, width) if rho else _SHARE_AT_ZERO * width
            while distance < abs(end - rho):
                if self.can_settle(cell, rho + math.copysign(distance, end - rho)):
                    # Twice as far, a whole cell has room for its larger errors.
                    return rho + math.copysign(min(2 * distance, abs(end - rho)), end - rho)
                distance = _STRIDE * max(distance, _SHARE_AT_ZERO * width)
            return end

        low, high = map(first_provable, cell.interval)
        return cell.without(low, high)

    def _split_at_crossing(
        self, cell: RangeCell, low: float, high: float, is_plain: bool
    ) -> list[RangeCell] | None:
        """Locate a crossing between `low` and `high`, and return the parts clear of it."""

        def excess(rho: float) -> float:
            if is_plain:
                return worst_excess(self.claim, (rho,))
            sample = self._sample(cell.at(rho))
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
        if abs(root) * CLEARANCE < resolution and cell.interval[0] <= 0 <= cell.interval[1]:
            return None if self.can_settle(cell, 0.0) else self._around(cell, 0.0)
        self.found.known.crossings.append(root)
        clearance = _clearance(root, _width(cell))
        return cell.without(root - clearance, root + clearance)


def _is_loose(sample: Sample) -> bool:
    """Tell whether a remainder is so large that the poles of the series say nothing."""
    A = sample.stretch.A
    return bool(A.radius.max() > _LOOSE * A.size.max() > 0)


def _width(cell: Cell) -> float:
    return cell.interval[1] - cell.interval[0]


def _clearance(rho: float, width: float) -> float:
    return max(min(CLEARANCE * abs(rho), _SHARE_OF_CELL * width), _LEAST_FLOATS * math.ulp(rho))
