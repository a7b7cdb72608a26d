"""The worst norm over an interval or a box: a peak that is attained, and a bound that is proved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ...core._box import Box
from ...core._types import Array, Rho
from ...core._work import OutOfTime, Work, one_blas_thread
from ...lmi._solver import SolverSettings
from ...modeling._matrix_functions import MatrixFunction, formulas_behind
from ...numerics._lyapunov import gramian
from ...proof._lyapunov import LyapunovCertificate
from ...proof._norms import GainCertificate, NormCertificate, NormClaim
from ...proof._results import StabilityResult, Witness, signal_text
from ...proof.arithmetic._on_cell import between_knots
from ...search._cover import Coverage, cover
from ...search._grid import Degrees, counts_of, degrees_on, values_on
from ..stability._attempts import Effort
from ..stability._frozen import frozen_verdict
from ..stability._interpolation import PIECE_DEGREE, Piece, where_to_halve
from ..stability._verdict import Search, require_no_witness, robust_stability
from ._bounds import NormBounds, bounds_on
from ._exact_bound import exact_bound
from ._gain_bound import least_bound
from ._l2_gain import GAP, bound_under_variation
from ._peak import PeakSearch
from ._storage import FailedBound, attempt_bound, balanced_nodes

# Enough to close in on a dozen sharp peaks.
_MAX_ATTEMPTS = 2000
# Once the budget is spent, the rest of the interval gets this much for a looser bound.
_GRACE_ATTEMPTS = 300
# A bound this far above the peak takes few pieces, and still tells its size.
_GRACE_GAP = 0.25
# The looser bound must be proved within the time limit too, so the end of it is kept for that.
_GRACE_SECONDS = 5.0
_GRACE_SHARE = 0.25
# With a rate, the frozen peak gets this share of the time limit, and the storage function the rest.
_PEAK_SHARE_OF_TIME = 0.01
# A peak below this share of what it would be without cancellation is zero to working precision.
_ZERO = 1e-13
# At most this share must then be proved on the whole interval. Where paths cancel, the Riccati
# equation yields no bound below about the fourth root of the precision, a tenth of this.
_ZERO_BOUND = 1e-3
# The first bound tried for a zero norm is this share of that. A bound enters squared, so it can
# never be below about the square root of the precision.
_FIRST_ZERO_SHARE, _LEAST_BOUND = 0.1, 1e-7
# The bound uses this share of rtol, so that it is within rtol after rounding too.
_SHARE_OF_RTOL = 0.95
# A loosening widens the gap to the peak by this factor. After the last, a bound tells nothing.
_LOOSENING, _MOST_LOOSENINGS = 4.0, 40
# On the grace budget each split loosens this often, which ends it within a few levels.
_LOOSENINGS_PER_GRACE_SPLIT = 3
# Splitting has used up the bits of a float by the greater depth. Before the lesser, a stalled decay
# of the coefficients may still be an error of interpolation.
_MAX_DEPTH, _LEAST_NOISY_DEPTH = 60, 2
# Next to a peak at its end, this share of a piece is split off. Within half of that is at the end.
_PEAK_SHARE = 0.125
# Splitting is worthwhile where a point can be proved with this share of the gap to spare.
_SPARE_GAP = 0.75
# On a box, the degree along a side is raised by this step, from the least that follows a peak's
# curvature. Beyond this many nodes a check costs more than those of two halves.
_DEGREE_STEP, _MOST_NODES = 2, 250
# On a box, a small rational model is settled exactly in less time than its first few cells take.
# The whole budget is spent once storage functions fail, or have taken about as long as it would.
_FIRST_EXACT_STATES, _FIRST_EXACT_SHARE, _ATTEMPTS_BEFORE_EXACT = 10, 0.05, 200


@dataclass(frozen=True)
class _Piece(Piece):
    """A piece, how often its bound has been loosened, and the degrees that it has come to need."""

    loosening: int = 0
    orders: Degrees = ()


def worst_case_norm(
    claim: NormClaim,
    rtol: float,
    degree: int | None,
    settings: SolverSettings,
    work: Work,
    guess: MatrixFunction | None = None,
    signal: Witness | None = None,
) -> NormBounds:
    """Bound the norm from both sides. Frequencies of a discrete system are per sample.

    With a rate, the search starts from the storage function `guess`, which is a series. A
    destabilizing `signal` leaves only the lower bound to be found.
    """
    search = PeakSearch(claim.frozen, rtol)
    try:
        upper, proofs, reason = _upper_bound(claim, search, degree, settings, work, guess, signal)
    except OutOfTime:
        upper, proofs, reason = math.inf, [], work.timeout_reason
    search.settle()
    if signal is not None:
        reason = f"the system is unstable under {signal_text(signal, claim.discrete)}; see witness"
    return replace(bounds_on(claim, search.peak, upper, proofs, reason), witness=signal)


def bounds_from_storage(claim: NormClaim, P: MatrixFunction, rtol: float) -> NormBounds | None:
    """Return the bounds that the series `P` gives with no search for a better one, if any."""
    if (certificate := least_bound(claim, P, rtol)) is None:
        return None
    search = PeakSearch(claim.frozen, rtol)
    with suppress(OutOfTime):
        search.scan()
    search.settle()
    is_tight = certificate.bound <= search.peak.value * (1 + rtol)
    return bounds_on(claim, search.peak, certificate.bound, [certificate], "" if is_tight else GAP)


def _upper_bound(
    claim: NormClaim,
    search: PeakSearch,
    degree: int | None,
    settings: SolverSettings,
    work: Work,
    guess: MatrixFunction | None,
    signal: Witness | None,
) -> tuple[float, Sequence[object], str]:
    """Return a bound, its proofs, and why it is not tight if it is not. This drives `search`."""
    rtol = search.rtol
    stability = frozen_verdict(search.claim.stability, work)
    require_no_witness(stability, "finite norm")
    if not stability:
        box = claim.box
        poles = np.linalg.eigvals(values_on(claim.matrices.A, box, np.array([box.center])))
        if not work.expired and claim.stability.region.excess(poles[0]).max() < 0:
            search.take_only(box.rho(box.center))
        return math.inf, [], f"stability is undecided: {stability.reason}"
    with one_blas_thread:
        search.scan()
        if search.peak.value == math.inf:
            return math.inf, [], ""
        if not claim.may_be_finite:
            return math.inf, [], "D is zero wherever it was tried, but not as written; pass D=0"
        if claim.has_no_path:
            if signal is not None:
                return math.inf, [], ""
            if claim.rate:
                stability = robust_stability(claim.stability, Search(settings=settings), work)
            return 0.0 if stability else math.inf, stability.certificates, stability.reason
        tightening, pieces = _Tightening(search, work), _first_pieces(search.claim, stability)
        if tightening.is_zero:
            search.rule_out_rounding(pieces)
        certificates: Sequence[NormCertificate | GainCertificate]
        if not claim.rate:
            certificates, reason = tightening.prove(pieces), tightening.reason
        else:
            if len(claim.box.sides) == 1 and not work.expired:
                # A frozen proof serves only to find a peak that the scan has missed.
                with suppress(OutOfTime), Work("peak", _PEAK_SHARE_OF_TIME * work.time_limit):
                    tightening.prove(pieces)
            if signal is not None:
                return math.inf, [], ""
            peak = search.peak.value
            size = tightening.scale if tightening.is_zero else peak
            certificates, reason = bound_under_variation(
                claim, peak, size, rtol, degree, settings, work, guess
            )
    upper = max((c.bound for c in certificates), default=math.inf)
    needs_stability = any(isinstance(c, GainCertificate) for c in certificates)
    proofs = (*certificates, *(stability.certificates if needs_stability else ()))
    return upper, proofs, "" if tightening.is_met_by(upper) else reason


def _first_pieces(claim: NormClaim, stability: StabilityResult) -> list[Box]:
    """Return the pieces of the Lyapunov matrices, since storage functions vary much as they do."""
    if all(isinstance(c, LyapunovCertificate) for c in stability.certificates):
        return [Box.spanning(c.interval, claim.parameter) for c in stability.certificates]
    return list(between_knots(formulas_behind(*claim.matrices), claim.box))


class _Tightening:
    """Proves a bound just above the peak piece by piece, and raises the peak as it learns."""

    def __init__(self, search: PeakSearch, work: Work) -> None:
        self.search, self.claim, self.rtol, self.work = search, search.claim, search.rtol, work
        self.reason = "double precision allows no tighter proof; raise rtol"
        self.scale = self._uncancelled_size()
        self._certificates: list[NormCertificate] = []
        self._is_in_grace = False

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
        """Return certificates for all of `boxes`, or none if even a loose bound fails."""
        is_small = self.claim.matrices.A.shape[0] <= _FIRST_EXACT_STATES
        if (
            is_small
            and len(self.claim.box.sides) > 1
            and (exact := self._exact_bound(_FIRST_EXACT_SHARE))
        ):
            return [exact]
        reserve = min(_GRACE_SECONDS, _GRACE_SHARE * self.work.remaining)

        steps, has_tried_exactly = count(), False

        def step(piece: _Piece) -> list[_Piece] | str | GainCertificate:
            nonlocal has_tried_exactly
            if self.work.remaining <= reserve:
                return self.work.timeout_reason
            is_stuck = piece.loosening or next(steps) == _ATTEMPTS_BEFORE_EXACT
            if is_stuck and not has_tried_exactly:
                has_tried_exactly = True
                if exact := self._exact_bound(1.0):
                    return exact
            return self._step(piece)

        tight: Coverage[_Piece, str | GainCertificate]
        first = [_Piece(box, orders=self._first_degrees(box)) for box in boxes]
        tight = cover(first, step, _MAX_ATTEMPTS)
        if isinstance(tight.finding, GainCertificate):
            return [tight.finding]
        if tight.pending:
            spent = "the budget of pieces ran out; raise rtol or split the interval"
            self.reason, self._is_in_grace = tight.finding or spent, True
            more = max(math.ceil(math.log(_GRACE_GAP / self.rtol, _LOOSENING)), 1)
            rest = [replace(piece, loosening=piece.loosening + more) for piece in tight.pending]
            if cover(rest, self._step, _GRACE_ATTEMPTS).pending:
                return []
        return self._certificates

    def _exact_bound(self, share: float) -> GainCertificate | None:
        self.work.report("forming the frequency response exactly")
        return exact_bound(self.search, lambda: self._bound(0), _ZERO * self.scale, share)

    def _first_degrees(self, box: Box) -> Degrees:
        if len(box.sides) == 1:
            return (PIECE_DEGREE if box.interval[0] < box.interval[1] else 0,)
        degrees = degrees_on(box, _DEGREE_STEP, *self.claim.matrices)
        fits = math.prod(counts_of(degrees)) <= _MOST_NODES
        return degrees if fits else degrees_on(box, 1, *self.claim.matrices)

    def _step(self, piece: _Piece) -> list[_Piece] | str:
        """Prove `piece`, or return what to try in its place, or else why no bound is found."""
        claim, effort, loosening = self.claim.on(piece.box), piece.effort, piece.loosening
        if loosening > _MOST_LOOSENINGS:
            return self.reason
        self.work.report(f"peak {self.search.peak.value:.6g}, at {claim.stability.describe()}")
        bound = self._bound(loosening)
        failure = attempt_bound(claim, bound, piece.orders, effort)
        if not isinstance(failure, FailedBound):
            self._certificates.append(failure)
            return []
        outcome = failure.outcome
        self.search.look_near(outcome.suspects, piece.box, _ZERO * self.scale)
        if self._bound(loosening) != bound:
            return [piece]
        looser = loosening + _LOOSENINGS_PER_GRACE_SPLIT * self._is_in_grace
        rho = outcome.suspects[0]
        parts = self._refined(piece, failure.tails)
        if len(parts) > 1:
            parts = [replace(part, loosening=looser) for part in parts]
        is_noisy = outcome.is_noisy and piece.depth >= _LEAST_NOISY_DEPTH
        can_split = parts and piece.depth < _MAX_DEPTH and not is_noisy
        # On a box a point costs next to nothing beside a cell.
        needs_test = len(piece.box.sides) > 1 or outcome.needs_point_test(piece)
        if can_split and (not needs_test or self._has_room(rho, bound, effort)):
            return parts
        if effort.raised > effort:
            return [replace(piece, effort=effort.raised)]
        if not loosening:
            peak = self.search.peak.rho
            for place in [rho] if rho == peak else [rho, peak]:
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
        (low, high), peak = box.sides[axis], box.point(self.search.peak.rho)
        if len(peak) == 1:
            (rho,), short = peak, _PEAK_SHARE * (high - low)
            if low <= rho <= low + short / 2:
                return low + short
            if high - short / 2 <= rho <= high:
                return high - short
            if low < rho < high:
                return rho
        return where_to_halve((low, high), *self.claim.matrices)

    def _has_room(self, rho: Rho, bound: float, effort: Effort) -> bool:
        """Tell whether the single point can be proved with most of the gap to spare."""
        tighter = bound - _SPARE_GAP * (bound - self.search.peak.value)
        point = self.claim.on(self.claim.box.at(rho))
        degrees = self._first_degrees(point.box)
        return not isinstance(attempt_bound(point, tighter, degrees, effort), FailedBound)
