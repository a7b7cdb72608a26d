"""A proved bound just above the highest frozen norm, piece by piece."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._types import Array, Point
from ...core._work import OutOfTime, Work
from ...numerics._lyapunov import gramian
from ...numerics._scaling import power_of_two
from ...proof._norms import GainCertificate, NormCertificate, find_gain_doubt
from ...proof.algebra._exact_formula import NotRational
from ...proof.algebra._positivity import EXACT_CHECK
from ...search._cover import Coverage, cover
from ...search._grid import Degrees, counts_of, degrees_on
from ..stability._attempts import PIECE_DEGREE, Effort
from ..stability._interpolation import Piece, where_to_halve
from ._frozen_norm import FrozenSystem, PeakSearch
from ._storage import FailedBound, attempt_bound, balanced_nodes

# Enough to close in on a dozen sharp peaks.
_MAX_ATTEMPTS = 2000
# A search that has taken this many operations may meet the time limit, so it secures a loose bound.
_LONG_SEARCH = GIGA
# It waits for this many attempts per open piece too, beside which the loose bound costs little.
_LOOSE_COST = 4
# A bound this far above the peak takes few pieces, and still tells its size.
_LOOSE_GAP = 0.25
# If it takes more attempts than this, the trouble is not the tightness of the bound.
_LOOSE_ATTEMPTS = 300
# For the loose bound each split loosens this often, which ends it within a few levels.
_LOOSENINGS_PER_SPLIT = 3
# A peak below this share of what it would be without cancellation is zero to working precision.
_ZERO = 1e-13
# At most this share must then be proved on the whole interval. Where paths cancel, the Riccati
# equation yields no bound below about the fourth root of the precision, a tenth of this.
_ZERO_BOUND = 1e-3
# The first bound tried for a zero norm is this share of that, which leaves room to loosen it.
_FIRST_ZERO_SHARE = 0.1
# A bound enters squared, so it can never be below about the square root of the precision.
_LEAST_BOUND = 1e-7
# The bound uses this share of rtol, so that it is within rtol after rounding too.
_SHARE_OF_RTOL = 0.95
# A loosening widens the gap to the peak by this factor.
_LOOSENING = 4.0
# After this many, a bound tells nothing.
_MOST_LOOSENINGS = 40
# A bound of this many times the peak tells little.
_FAR = 1e3
# An attempt at such a bound gets this much work. Near rounding errors its check can take minutes.
_FAR_ATTEMPT = GIGA
# Splitting has used up the bits of a float by this depth.
_MAX_DEPTH = 60
# Before this depth, a stalled decay of the coefficients may still be an error of interpolation.
_LEAST_NOISY_DEPTH = 2
# Splitting mends only errors of interpolation, so once in this many a point is tried by itself.
_SPLITS_PER_POINT_TEST = 3
# Next to a peak at its end, this share of a piece is split off. Within half of that is at the end.
_PEAK_SHARE = 0.125
# Splitting is worthwhile where a point can be proved with this share of the gap to spare.
_SPARE_GAP = 0.75
# On a box, the degree along a side is raised by this step, the least that follows a curved peak.
_DEGREE_STEP = 2
# Beyond this many nodes a check costs more than those of two halves.
_MOST_NODES = 250
# On a box, a rational model of this many states is settled exactly sooner than its first few cells.
_FIRST_EXACT_STATES = 10
# That first try gets this share of an exact check's budget.
_FIRST_EXACT_SHARE = 0.05
# All of it is spent once storage functions fail, or after this many attempts, which take as long.
_ATTEMPTS_BEFORE_EXACT = 200


@dataclass(frozen=True)
class _Piece(Piece):
    """A piece, how often its bound has been loosened, and the degrees that it has come to need."""

    loosening: int = 0
    orders: Degrees = ()


class Tightening:
    """Proves a bound just above the peak piece by piece, and raises the peak as it learns."""

    def __init__(self, search: PeakSearch, work: Work) -> None:
        self.search, self.claim, self.rtol, self.work = search, search.claim, search.rtol, work
        self.reason = "double precision allows no tighter proof; raise rtol"
        self.scale = self._uncancelled_size()

    @np.errstate(all="ignore")
    def _uncancelled_size(self) -> float:
        """Return what the norm would be if nothing cancelled, to tell what counts as zero."""
        (A, B, C, D), _ = balanced_nodes(
            self.claim, self._first_degrees(self.claim.box), Effort.PLAIN
        )
        observed = gramian(A, C.mT @ C, self.claim.discrete)
        reached = B @ B.mT
        if self.claim.p != 2:
            reached = gramian(np.ascontiguousarray(A.mT), reached, self.claim.discrete)
        products = np.nan_to_num(np.einsum("kii,kii->k", observed, reached))
        size = max(np.sqrt(np.abs(products).max()), np.abs(D).max(), self.search.peak.value)
        return float(size) or 1.0

    @property
    def is_zero(self) -> bool:
        return self.search.peak.value <= _ZERO * self.scale

    @property
    def _zero_bound(self) -> float:
        return min(self.rtol, _ZERO_BOUND) * self.scale

    def is_met_by(self, upper: float) -> bool:
        """Tell whether `upper` is near the peak, or both are zero to working precision."""
        is_zero = self.is_zero and self.search.is_tight and upper <= self._zero_bound
        return upper < math.inf and (upper <= self.search.peak.value * (1 + self.rtol) or is_zero)

    def _bound(self, loosening: int) -> float:
        if self.is_zero:
            first = max(_FIRST_ZERO_SHARE * self._zero_bound, _LEAST_BOUND * self.scale)
            return first * math.sqrt(_LOOSENING**loosening)
        return self.search.peak.value * (1 + _SHARE_OF_RTOL * self.rtol * _LOOSENING**loosening)

    def prove(self, boxes: list[Box]) -> Sequence[NormCertificate | GainCertificate]:
        """Return certificates for all of `boxes`, or none if even a loose bound fails.

        A long search first proves a loose bound, which is the answer if time runs out.
        """
        is_small = self.claim.matrices.A.shape[0] <= _FIRST_EXACT_STATES
        is_box = len(self.claim.box.sides) > 1
        if is_small and is_box and (exact := self._exact_bound(_FIRST_EXACT_SHARE)):
            return [exact]
        proved: list[NormCertificate] = []
        loose: list[NormCertificate] | None = None
        pending = [_Piece(box, orders=self._first_degrees(box)) for box in boxes]
        has_tried_exactly = False
        try:
            with Budget(math.inf) as effort:
                for attempt in range(_MAX_ATTEMPTS):
                    is_long = effort.used >= _LONG_SEARCH and attempt > _LOOSE_COST * len(pending)
                    if is_long and loose is None:
                        loose = self._loosely(pending)
                    is_stuck = pending[0].loosening or attempt == _ATTEMPTS_BEFORE_EXACT
                    if is_stuck and not has_tried_exactly:
                        has_tried_exactly = True
                        if exact := self._exact_bound(1.0):
                            return [exact]
                    if (parts := self._step(pending[0], proved)) is None:
                        break
                    if not (pending := parts + pending[1:]):
                        return proved
                else:
                    self.reason = "the budget of pieces ran out; raise rtol or split the interval"
            loose = self._loosely(pending) or loose
        except OutOfTime:
            self.reason = self.work.timeout_reason
        return proved + loose if loose else []

    def _loosely(self, pieces: list[_Piece]) -> list[NormCertificate]:
        """Return certificates of a loose bound for all `pieces`, or none."""
        proved: list[NormCertificate] = []
        more = max(math.ceil(math.log(_LOOSE_GAP / self.rtol, _LOOSENING)), 1)
        looser = [replace(piece, loosening=piece.loosening + more) for piece in pieces]
        step = partial(self._step, proved=proved, per_split=_LOOSENINGS_PER_SPLIT)
        coverage: Coverage[_Piece, None] = cover(looser, step, _LOOSE_ATTEMPTS)
        return [] if coverage.pending else proved

    def _exact_bound(self, share: float) -> GainCertificate | None:
        """Prove the tight bound on the whole box, from the exact frequency response.

        A failure leads the search to a higher peak, which raises the bound.
        """
        self.work.report("forming the frequency response exactly")
        claim, tried, floor = self.claim, 0.0, _ZERO * self.scale
        with Budget(share * EXACT_CHECK), suppress(NotRational):
            while claim.may_be_finite and tried < self._bound(0) < math.inf:
                tried = self._bound(0)
                certificate = GainCertificate(tried, _typical_frequency(self.search), claim)
                if (point := find_gain_doubt(certificate)) is None:
                    return certificate
                self.search.look_near([point], claim.box, floor)
                if self._bound(0) == tried:
                    self.search.check_estimate(point, floor)
        return None

    def _first_degrees(self, box: Box) -> Degrees:
        if len(box.sides) == 1:
            return (PIECE_DEGREE if box.interval[0] < box.interval[1] else 0,)
        degrees = degrees_on(box, _DEGREE_STEP, *self.claim.matrices)
        fits = math.prod(counts_of(degrees)) <= _MOST_NODES
        return degrees if fits else degrees_on(box, 1, *self.claim.matrices)

    def _step(
        self, piece: _Piece, proved: list[NormCertificate], per_split: int = 0
    ) -> list[_Piece] | None:
        """Add the proof of `piece` to `proved`, or return what to try in its place, if anything.

        Each split loosens the bound `per_split` times.
        """
        claim, effort, loosening = self.claim.on(piece.box), piece.effort, piece.loosening
        if loosening > _MOST_LOOSENINGS:
            return None
        self.work.report(f"peak {self.search.peak.value:.6g}, at {claim.stability.describe()}")
        bound = self._bound(loosening)
        is_far = not self.is_zero and bound > _FAR * self.search.peak.value
        with Budget(_FAR_ATTEMPT if is_far else math.inf) as budget:
            failure = attempt_bound(claim, bound, piece.orders, effort)
        if budget.is_used_up:
            return None
        if not isinstance(failure, FailedBound):
            proved.append(failure)
            return []
        self.search.look_near(failure.suspects, piece.box, _ZERO * self.scale)
        if self._bound(loosening) != bound:
            return [piece]
        looser = loosening + per_split
        suspect = failure.suspects[0]
        parts = self._refined(piece, failure.tails)
        if len(parts) > 1:
            parts = [replace(part, loosening=looser) for part in parts]
        is_noisy = failure.is_noisy and piece.depth >= _LEAST_NOISY_DEPTH
        can_split = parts and piece.depth < _MAX_DEPTH and not is_noisy
        # On a box a point costs next to nothing beside a cell.
        needs_test = (
            len(piece.box.sides) > 1
            or failure.at_nodes
            or (piece.depth + 1) % _SPLITS_PER_POINT_TEST == 0
        )
        if can_split and (not needs_test or self._has_room(suspect, bound, effort)):
            return parts
        if effort.raised > effort:
            return [replace(piece, effort=effort.raised)]
        if not loosening:
            for place in dict.fromkeys([suspect, self.search.peak.point]):
                self.search.check_estimate(place, _ZERO * self.scale)
        return [replace(piece, loosening=loosening + (self._bound(loosening) == bound))]

    def _refined(self, piece: _Piece, tails: Array | None) -> list[_Piece]:
        """Raise the degree along the side with the largest tail, or else split that side."""
        degrees = piece.orders
        if tails is None or not tails.any():
            # With nothing to go by, the side that has been split least is next.
            widths, whole = (np.ptp(box.sides, axis=1) for box in (piece.box, self.claim.box))
            axis = int(np.argmax(np.sign(degrees) * widths / np.where(whole, whole, 1)))
        else:
            axis = int(np.argmax(tails))
            raised = tuple(d + _DEGREE_STEP * (k == axis) for k, d in enumerate(degrees))
            if raised[axis] <= PIECE_DEGREE and math.prod(counts_of(raised)) <= _MOST_NODES:
                return [replace(piece, orders=raised)]
        return piece.split(self._cut(piece.box, axis), axis) if degrees[axis] else []

    def _cut(self, box: Box, axis: int) -> float:
        """Return where to split: pieces must shrink fast toward the peak, where room is least."""
        (low, high), peak = box.sides[axis], self.search.peak.point
        if len(peak) == 1:
            (rho,), short = peak, _PEAK_SHARE * (high - low)
            if low <= rho <= low + short / 2:
                return low + short
            if high - short / 2 <= rho <= high:
                return high - short
            if low < rho < high:
                return rho
        return where_to_halve((low, high), *self.claim.matrices)

    def _has_room(self, point: Point, bound: float, effort: Effort) -> bool:
        """Tell whether the single point can be proved with most of the gap to spare."""
        tighter = bound - _SPARE_GAP * (bound - self.search.peak.value)
        claim = self.claim.at(point)
        degrees = self._first_degrees(claim.box)
        return not isinstance(attempt_bound(claim, tighter, degrees, effort), FailedBound)


def _typical_frequency(search: PeakSearch) -> float:
    """Return a power of two near the peak's frequency, or else amid those of the poles."""
    _, point, frequency = search.peak
    if not (frequency and frequency < math.inf):
        grid = FrozenSystem(search.claim, point).frequencies()
        frequency = float(np.median(grid[1:]))
    return min(float(power_of_two(frequency)), 2.0 if search.claim.discrete else math.inf)
