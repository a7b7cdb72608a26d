"""The worst norm over an interval: a peak that is attained, and a bound that is proved."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._text import interval_text
from .._types import Interval
from .._work import OutOfTime, Work, one_blas_thread
from ..lmi._solver import SolverSettings, check_side_fits
from ..numerics._lyapunov import gramian
from ..proof._norms import NormBounds, NormCertificate, NormClaim
from ..search._witness import worst_excess
from ..stability._frozen import frozen_verdict
from ..stability._interpolation import PIECE_DEGREE, Effort, FailedAttempt
from ..stability._verdict import Search, require_no_witness, robust_stability
from ._frozen_norm import Peak
from ._l2_gain import bound_under_variation
from ._peak import PeakSearch
from ._storage import attempt_bound, balanced_nodes

_MAX_ATTEMPTS = 2000
# Once the budget is spent, the rest of the interval gets this much for a looser bound.
_GRACE_ATTEMPTS = 300
# A bound this far above the peak takes few pieces, and still tells its size.
_GRACE_GAP = 0.25
# The looser bound must be proved within the time limit too, so the end of it is kept for that.
_GRACE_SECONDS = 5.0
_GRACE_SHARE = 0.25
# A peak below this share of what it would be without cancellation is zero to working precision.
_ZERO = 1e-13
# At most this share must then be proved on the whole interval. Where paths cancel, the Riccati
# equation yields no bound below about the fourth root of the precision, a tenth of this.
_ZERO_BOUND = 1e-3
# The share of a piece that is split off next to the peak.
_SHARE = 0.125


def worst_case_norm(
    claim: NormClaim, rtol: float, degree: int | None, settings: SolverSettings, work: Work
) -> NormBounds:
    """Bound the norm from both sides. Frequencies of a discrete system are per sample."""
    if claim.rate:
        check_side_fits(sum(claim.matrices.B.shape), settings, "With rate=0, no LMI is needed.")
    search = PeakSearch(replace(claim, rate=0.0), rtol)
    try:
        upper, proofs, reason = _upper_bound(claim, search, degree, settings, work)
    except OutOfTime:
        upper, proofs, reason = math.inf, [], work.timeout_reason
    search.settle()
    lower, rho, frequency = search.peak
    return NormBounds(lower, upper, rho, frequency, not reason, tuple(proofs), reason, _claim=claim)


def _upper_bound(
    claim: NormClaim, search: PeakSearch, degree: int | None, settings: SolverSettings, work: Work
) -> tuple[float, Sequence[object], str]:
    """Return a bound, its proofs, and why it is not tight if it is not. This drives `search`."""
    rtol = search.rtol
    stability = frozen_verdict(search.claim.stability, work)
    require_no_witness(stability, "finite norm")
    if not stability:
        middle = sum(claim.interval) / 2
        if not work.expired and worst_excess(claim.stability, middle) < 0:
            search.take_only(middle)
        return math.inf, [], f"stability is undecided: {stability.reason}"
    with one_blas_thread:
        search.scan()
        if search.peak.value == math.inf:
            return math.inf, [], ""
        if claim.has_no_path:
            if claim.rate:
                stability = robust_stability(claim.stability, Search(settings=settings), work)
            return 0.0 if stability else math.inf, stability.certificates, stability.reason
        tightening, pieces = _Tightening(search, work), [c.interval for c in stability.certificates]
        if tightening.is_zero:
            search.rule_out_rounding(pieces)
        certificates = tightening.cover(pieces)
    reason = tightening.reason
    if claim.rate:
        certificates, reason = bound_under_variation(
            claim, tightening.scale, rtol, degree, settings, work
        )
    upper = max((c.bound for c in certificates), default=math.inf)
    return upper, certificates, "" if tightening.is_met_by(upper) else reason


class _Tightening:
    """Proves a bound just above the peak piece by piece, and raises the peak as it learns."""

    def __init__(self, search: PeakSearch, work: Work) -> None:
        self.search, self.claim, self.rtol, self.work = search, search.claim, search.rtol, work
        self.reason = "double precision allows no tighter proof; raise rtol"
        self.scale = self._uncancelled_size()

    @property
    def peak(self) -> Peak:
        return self.search.peak

    @np.errstate(all="ignore")
    def _uncancelled_size(self) -> float:
        """Return what the norm would be if nothing cancelled, to tell what counts as zero."""
        (A, B, C, D), _ = balanced_nodes(self.claim, PIECE_DEGREE, Effort.PLAIN)
        observed = gramian(A, C.mT @ C, self.claim.discrete)
        reached = B @ B.mT
        if self.claim.p != 2:
            reached = gramian(np.ascontiguousarray(A.mT), reached, self.claim.discrete)
        products = np.nan_to_num(np.einsum("kii,kii->k", observed, reached))
        return float(max(np.sqrt(np.abs(products).max()), np.abs(D).max(), self.peak.value)) or 1.0

    @property
    def is_zero(self) -> bool:
        return self.peak.value <= _ZERO * self.scale

    @property
    def _zero_bound(self) -> float:
        return min(self.rtol, _ZERO_BOUND) * self.scale

    def is_met_by(self, upper: float) -> bool:
        """Tell whether `upper` is near the peak, or both are zero to working precision."""
        is_zero = self.is_zero and self.search.is_tight and upper <= self._zero_bound
        return upper < math.inf and (upper <= self.peak.value * (1 + self.rtol) or is_zero)

    def _bound(self, loosening: int) -> float:
        if self.is_zero:
            # A bound enters squared, so it can never pass the square root of the precision.
            return max(self._zero_bound / 10, 1e-7 * self.scale) * 2.0**loosening
        return self.peak.value * (1 + 0.95 * self.rtol * 4.0**loosening)

    def cover(self, intervals: list[Interval]) -> list[NormCertificate]:
        """Return certificates for all of `intervals`, or none if even a loose bound fails."""
        certificates = []
        pending = [(interval, 0, Effort.PLAIN, 0) for interval in reversed(intervals)]
        attempts, last_attempt, is_hurried = 0, _MAX_ATTEMPTS + _GRACE_ATTEMPTS, False
        reserve = min(_GRACE_SECONDS, _GRACE_SHARE * self.work.remaining)
        while pending:
            attempts += 1
            is_late = self.work.remaining <= reserve
            if not is_hurried and (is_late or attempts > _MAX_ATTEMPTS):
                spent = "the budget of pieces ran out; raise rtol or split the interval"
                self.reason = self.work.timeout_reason if is_late else spent
                last_attempt, is_hurried = attempts + _GRACE_ATTEMPTS, True
                steps = max(math.ceil(math.log(_GRACE_GAP / self.rtol, 4)), 1)
                pending = [(*piece[:3], piece[3] + steps) for piece in pending]
            interval, depth, effort, loosening = pending.pop()
            if attempts > last_attempt or loosening > 40:
                return []
            self.work.report(f"at {interval_text(interval)}, peak {self.peak.value:.6g}")
            bound = self._bound(loosening)
            outcome = attempt_bound(replace(self.claim, interval=interval), bound, effort)
            if not isinstance(outcome, FailedAttempt):
                certificates.append(outcome)
                continue
            self.search.look_near(outcome.suspects, interval, _ZERO * self.scale)
            if self._bound(loosening) != bound:
                pending.append((interval, depth, effort, loosening))
                continue
            (low, high), rho = interval, outcome.suspects[0]
            middle = self._cut(interval)
            is_halvable = low < middle < high and depth < 60
            if (
                not is_halvable
                or (outcome.is_noisy and depth >= 2)
                or ((outcome.at_nodes or depth % 3 == 2) and not self._has_room(rho, bound, effort))
            ):
                more = effort.raised
                if more == effort and not loosening:
                    for place in dict.fromkeys((rho, self.peak.rho)):
                        self.search.look_harder(place, _ZERO * self.scale)
                is_stuck = more == effort and self._bound(loosening) == bound
                pending.append((interval, depth, more, loosening + is_stuck))
                continue
            loosening += 3 * is_hurried
            pending += [
                (half, depth + 1, effort, loosening) for half in ((middle, high), (low, middle))
            ]
        return certificates

    def _cut(self, interval: Interval) -> float:
        """Return where to split: pieces must shrink fast toward the peak, where room is least."""
        low, high = interval
        width, rho = high - low, self.peak.rho
        if low <= rho <= low + width / 16:
            return low + _SHARE * width
        if high - width / 16 <= rho <= high:
            return high - _SHARE * width
        return rho if low < rho < high else low + width / 2

    def _has_room(self, rho: float, bound: float, effort: Effort) -> bool:
        """Tell whether the single point can be proved with most of the gap to spare."""
        tighter = bound - 0.75 * (bound - self.peak.value)
        point = replace(self.claim, interval=(rho, rho))
        return not isinstance(attempt_bound(point, tighter, effort), FailedAttempt)
