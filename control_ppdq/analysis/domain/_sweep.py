"""The stability domain of a system of any size, by proofs from cell to cell.

A cell is proved stable, or shown unstable, or split. The cost is cubic in the number of states.
Computed poles only steer the search: what it does not settle stays a gap between the known ranges.
Toward the unbounded ends of the real line, a polynomial model is one in 1/ρ.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq

from ...core._box import Box
from ...core._text import interval_text
from ...core._types import Interval
from ...core._work import Work, check_time
from ...formula._formula_text import UndefinedError
from ...formula._polynomial import Polynomial
from ...numerics import _series
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...proof.domain._blocks import (
    OVERFLOW_BITS,
    LyapunovRangeProof,
    Piece,
    RangeProof,
    has_far_witness,
)
from ...proof.domain._certificate import PieceProofs
from ...proof.domain._ranges import (
    CLEARANCE,
    FINISHED,
    KnownRanges,
    is_short,
    search_outward,
    split_point,
)
from ...proof.domain._rational_matrix import RationalMatrix
from ...proof.domain._stretch import Coordinates, FormulaCoordinates
from ...search._cover import Cell, cover
from ...search._witness import excesses, find_unstable, worst_excess
from ..stability._attempts import PIECE_DEGREE, Effort, FailedAttempt, attempt, effort_needed
from ..stability._frozen import witness_by_widening
from ..stability._interpolation import prove_in_pieces
from ..stability._loop import loop_of
from ._inertia import Sample, modal_coordinates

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
# The rings end where the highest power outweighs the others by this many bits. By then the
# rounding of a singular highest coefficient has taken over, or it is singular exactly.
_HORIZON_BITS = 96
# Over one ring the highest power grows by at most this many bits, which one proof can span.
_RING_BITS = 12
# A ring in which it grows by this many is as narrow as is worth a try.
_LEAST_RING_BITS = 2
# Where proofs give out they are slow and patchy, so a ring needs a provable point this far beyond.
_LOOK_AHEAD = (4.3, 6.7)
# Cells are laid out within this many bits of one, which leaves room for the rings beyond them.
_LAYOUT_BITS = 400
# Windows between the far points are sought in this many rings, over each of which the highest
# power grows by half of `_RING_BITS`. Beyond them the slow poles are lost in rounding.
_SEARCHED_RINGS = 3
# That search widens the region by about the least share of the fastest pole that a proof resolves.
_WIDENING = 1e-11
# A ring with no window takes a few attempts, and each further one halves the way to a window.
_ATTEMPTS_PER_RING = 24


@dataclass
class Findings:
    """The `proofs` for `piece`, and what is `known` by them."""

    piece: Piece
    known: KnownRanges
    proofs: list[RangeProof] = field(default_factory=list)

    def add(self, proof: RangeProof) -> None:
        self.proofs.append(proof)
        self.known.enter(*proof.sides)

    def proofs_of_piece(self) -> PieceProofs:
        block, known = self.piece.block, self.known
        found = tuple(self.proofs), tuple(known.crossings), tuple(known.tails)
        return PieceProofs(block.states, block.shape, self.piece.interval, *found)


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
        # In a stiff system, the modes of the cell's middle may not resolve this point.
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


def sweep_formula(sweep: Sweep, most_steps: int) -> None:
    """Sweep the gaps of a formula that has no exact form, as far out as is worth it."""
    for gap in sweep.found.known.unsettled():
        search_outward(lambda span: sweep.cover(RangeCell(Box.of(span)), most_steps), gap)


def sweep_to_infinity(sweep: Sweep, layout: Polynomial, steps: int) -> None:
    """Share `steps` among the gaps. What the short ones do not use goes to the long ones."""
    gaps = sorted(sweep.found.known.unsettled(), key=lambda gap: gap[1] - gap[0])
    for k, gap in enumerate(gaps):
        with suppress(UndefinedError):
            steps -= _cover_gap(sweep, layout, gap, steps // (len(gaps) - k))


def _cover_gap(sweep: Sweep, A: Polynomial, interval: Interval, most_steps: int) -> int:
    """Settle any range: a bounded core, then rings about it until one proof reaches infinity.

    The polynomial `A` lays out the cells. Return the number of steps taken.
    """
    low, high = interval
    if math.isfinite(low) and math.isfinite(high):
        return sweep.cover(RangeCell(Box.of(interval)), most_steps)
    first, last = _takeovers(A)
    start = low if math.isfinite(low) else min(-first, high if sweep.is_modal else 2 * high)
    end = high if math.isfinite(high) else max(first, low if sweep.is_modal else 2 * low)
    steps = sweep.cover(RangeCell(Box.of((start, end))), most_steps) if start < end else 0
    for edge, limit in ((start, low), (end, high)):
        if edge != limit:
            horizon = max(last, abs(edge)) * 2 ** (_HORIZON_BITS / A.degree)
            steps += _cover_rings(sweep, A.degree, edge, horizon, most_steps - steps)
    return steps


def _cover_rings(sweep: Sweep, degree: int, edge: float, horizon: float, most_steps: int) -> int:
    """Go outward from `edge`, in rings that widen for as long as one proof spans each."""
    steps, bits = 0, _LEAST_RING_BITS
    while steps < most_steps:
        farther = edge * 2 ** math.ceil(bits / degree)
        if math.isinf(farther * _LOOK_AHEAD[-1]):
            break
        coordinates = sweep.coordinates_at(farther)
        tail = (edge, math.inf) if edge > 0 else (-math.inf, edge)
        if sweep.settle(RangeCell(Box.of(tail), coordinates=coordinates)) or abs(edge) > horizon:
            break
        ring = RangeCell(Box.of((min(edge, farther), max(edge, farther))), coordinates=coordinates)
        if not any(sweep.can_settle(ring, farther * factor) for factor in _LOOK_AHEAD):
            break
        taken = sweep.cover(ring, most_steps - steps)
        steps, edge = steps + taken, farther
        bits = min(2 * bits, _RING_BITS) if taken == 1 else max(bits // 2, _LEAST_RING_BITS)
    return steps


def _takeovers(A: Polynomial) -> tuple[float, float]:
    """Return about where a higher power of ρ first matters, and where the highest dominates.

    These only lay out the cells.
    """
    stack = np.abs(A.coefficients)
    peaks = stack.max(axis=(1, 2), keepdims=True)
    d = balancing((stack / np.where(peaks > 0, peaks, 1)).sum(axis=0))
    sizes = Scaling(d).A(stack).max(axis=(1, 2))
    powers = np.flatnonzero(sizes)
    first = last = 1.0
    if len(powers) != 1:
        bits = np.log2(sizes[powers])
        onset = ((bits[0] - bits[1:]) / (powers[1:] - powers[0])).min()
        dominance = ((bits[:-1] - bits[-1]) / (powers[-1] - powers[:-1])).max()
        first, last = 2 ** np.clip([onset, dominance], -_LAYOUT_BITS, _LAYOUT_BITS)
    center, half_width = abs(sum(A.domain)) / 2, (A.domain[1] - A.domain[0]) / 2
    return float(power_of_two(center + half_width * first)), float(center + half_width * last)


def keep_stable_tails(claim: StabilityClaim, A: Polynomial, found: Findings, work: Work) -> None:
    """Take an unbounded gap beside a stable range as stable, if no witness is found in it."""
    known = found.known
    gaps = list(known.gaps())
    for sign, outermost_first in ((1, gaps[::-1]), (-1, gaps)):
        # Proofs give out patchily, so the gaps of the last ring belong to the tail.
        patches: list[Interval] = []
        for gap in outermost_first:
            (near, is_stable), (far, _) = ((gap.low, gap.below), (gap.high, gap.above))[::sign]
            is_next = (
                gap.below and gap.above and abs(far) * 2**_RING_BITS > abs(patches[0][0])
                if patches
                else far == sign * math.inf
            )
            if not (is_next and is_stable and sign * near > 0):
                break
            patches.append((near, far))
        if not patches:
            continue
        edge = patches[-1][0]
        tail = (edge, math.inf) if sign > 0 else (-math.inf, edge)
        if any(tail[0] <= low and high <= tail[1] for low, high in known.unstable):
            continue
        middles = [(a / 2 + b / 2,) for a, b in patches[1:]]
        if find_unstable(claim, middles) or has_far_witness(found.piece, edge):
            continue
        if not _has_window(claim, A, edge, work):
            # A search that ran out of time finds nothing.
            check_time()
            known.take_as_stable(tail)


def _has_window(claim: StabilityClaim, A: Polynomial, edge: float, work: Work) -> bool:
    """Tell whether a witness is found just beyond `edge`, by a search that needs no grid."""
    for _ in range(_SEARCHED_RINGS):
        near, edge = edge, edge * 2 ** (_RING_BITS / 2 / A.degree)
        with np.errstate(all="ignore"):
            # A proof forms products of the entries.
            if math.isinf(edge) or not np.abs(A(edge)).max() < 2.0 ** (OVERFLOW_BITS / 3):
                break
        ring = claim.on(Box.of((min(near, edge), max(near, edge))))
        if witness_by_widening(ring, (edge,), (_WIDENING,), _ATTEMPTS_PER_RING, work):
            return True
    return False
