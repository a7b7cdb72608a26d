"""The worst norm over an interval: a peak that is attained, and a bound that is proved."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _series
from .._text import interval_text
from .._types import Interval
from .._work import OutOfTime, Work, one_blas_thread
from ..lmi._solver import SolverSettings, check_side_fits
from ..proof._norms import NormBounds, NormCertificate, NormClaim
from ._frozen import frozen_verdict
from ._interpolation import PIECE_DEGREE, Care, Miss
from ._l2_gain import bound_under_variation
from ._peak import Peak, climb, frozen_norm, highest, scan
from ._pointwise import gramian
from ._stability import Search, require_no_witness, robust_stability
from ._storage import attempt_bound, balanced_nodes
from ._witness import worst_excess

_MAX_ATTEMPTS = 2000
# Once the budget is spent, the rest of the interval gets this much for a looser bound.
_GRACE_ATTEMPTS = 300
_GRACE_LOOSENING = 4
# The looser bound must be proved within the time limit too, so the end of it is kept for that.
_GRACE_SECONDS = 5.0
_GRACE_SHARE = 0.25
# A peak below this share of what it would be without cancellation is zero to working precision.
_ZERO = 1e-13
# The share of a piece that is split off next to the peak.
_SHARE = 0.125


def worst_case_norm(
    claim: NormClaim, rtol: float, degree: int | None, settings: SolverSettings, work: Work
) -> NormBounds:
    """Bound the norm from both sides. Frequencies of a discrete system are per sample."""
    try:
        return _bounds(claim, rtol, degree, settings, work)
    except OutOfTime:
        return _result(claim, Peak(0.0, claim.interval[0], None), math.inf, [], work.timeout_reason)


def _bounds(
    claim: NormClaim, rtol: float, degree: int | None, settings: SolverSettings, work: Work
) -> NormBounds:
    if claim.rate:
        check_side_fits(sum(claim.matrices.B.shape), settings, "With rate=0, no LMI is needed.")
    frozen = replace(claim, rate=0.0)
    stability = frozen_verdict(frozen.stability, work)
    require_no_witness(stability, "finite norm")
    if not stability:
        reason = f"stability is undecided: {stability.reason}"
        peak = _attained_without_proof(frozen)
        return _result(claim, peak, math.inf, [], reason)
    with one_blas_thread:
        peak = scan(frozen, claim.interval, rtol)
        if claim.p == 2 and not claim.discrete:
            peak = highest(peak, _feedthrough_peak(frozen))
        if peak.value == math.inf:
            return _result(claim, peak, math.inf, [], "")
        if claim.has_no_path:
            if claim.rate:
                stability = robust_stability(claim.stability, Search(settings=settings), work)
            upper = 0.0 if stability else math.inf
            return _result(claim, peak, upper, list(stability.certificates), stability.reason)
        search = _Tightening(frozen, peak, rtol, work)
        try:
            certificates = search.cover([c.interval for c in stability.certificates])
        except OutOfTime:
            return _result(claim, search.peak, math.inf, [], work.timeout_reason)
    reason = search.reason
    if claim.rate:
        certificates, reason = bound_under_variation(
            claim, search.scale, rtol, degree, settings, work
        )
    upper = max((c.bound for c in certificates), default=math.inf)
    is_zero = search.is_zero and upper <= rtol * search.scale
    converged = upper <= search.peak.value * (1 + rtol) or is_zero
    return _result(claim, search.peak, upper, certificates, "" if converged else reason)


def _result(
    claim: NormClaim, peak: Peak, upper: float, proofs: Sequence[object], reason: str
) -> NormBounds:
    return NormBounds(
        peak.value, upper, peak.rho, peak.frequency, not reason, tuple(proofs), reason, _claim=claim
    )


def _attained_without_proof(claim: NormClaim) -> Peak:
    """Return the norm at the middle, if the poles there look stable, and else zero."""
    rho = sum(claim.interval) / 2
    if worst_excess(claim.stability, rho) < 0:
        return frozen_norm(claim, rho)
    return Peak(0.0, rho, None)


def _feedthrough_peak(claim: NormClaim) -> Peak:
    """Look at more points than a nonzero D has roots."""
    nodes = _series.chebyshev_nodes(claim.matrices.D.degree + 1, claim.interval)
    return frozen_norm(claim, nodes[np.argmax(np.abs(claim.matrices.D(nodes)).max(axis=(1, 2)))])


class _Tightening:
    """Proves a bound just above the peak piece by piece, and raises the peak as it learns."""

    def __init__(self, claim: NormClaim, peak: Peak, rtol: float, work: Work) -> None:
        self.claim, self.peak, self.rtol, self.work = claim, peak, rtol, work
        self.reason = "double precision allows no tighter proof; raise rtol"
        self.scale = self._uncancelled_size()

    def _uncancelled_size(self) -> float:
        """Return what the norm would be if nothing cancelled, to tell what counts as zero."""
        (A, B, C, D), _ = balanced_nodes(self.claim, PIECE_DEGREE, Care.PLAIN)
        observed = gramian(A, C.mT @ C, self.claim.discrete)
        reached = B @ B.mT
        if self.claim.p != 2:
            reached = gramian(np.ascontiguousarray(A.mT), reached, self.claim.discrete)
        products = np.nan_to_num(np.einsum("kii,kii->k", observed, reached))
        return float(max(np.sqrt(np.abs(products).max()), np.abs(D).max(), self.peak.value)) or 1.0

    @property
    def is_zero(self) -> bool:
        return self.peak.value <= _ZERO * self.scale

    def _bound(self, loosening: int) -> float:
        if self.is_zero:
            # A bound enters squared, so it can reach only the square root of the precision.
            return max(self.rtol / 10, 1e-7) * self.scale * 2.0**loosening
        return self.peak.value * (1 + 0.95 * self.rtol * 4.0**loosening)

    def cover(self, intervals: list[Interval]) -> list[NormCertificate]:
        """Return certificates for all of `intervals`, or none if even a loose bound fails."""
        certificates = []
        pending = [(interval, 0, Care.PLAIN, 0) for interval in reversed(intervals)]
        attempts, last_attempt, is_hurried = 0, _MAX_ATTEMPTS + _GRACE_ATTEMPTS, False
        reserve = min(_GRACE_SECONDS, _GRACE_SHARE * self.work.remaining)
        while pending:
            attempts += 1
            is_late = self.work.remaining <= reserve
            if not is_hurried and (is_late or attempts > _MAX_ATTEMPTS):
                spent = "the budget of pieces ran out; raise rtol or split the interval"
                self.reason = self.work.timeout_reason if is_late else spent
                last_attempt, is_hurried = attempts + _GRACE_ATTEMPTS, True
                pending = [(*piece[:3], piece[3] + _GRACE_LOOSENING) for piece in pending]
            interval, depth, care, loosening = pending.pop()
            if attempts > last_attempt or loosening > 40:
                return []
            self.work.report(f"at {interval_text(interval)}, peak {self.peak.value:.6g}")
            bound = self._bound(loosening)
            outcome = attempt_bound(replace(self.claim, interval=interval), bound, care)
            if not isinstance(outcome, Miss):
                certificates.append(outcome)
                continue
            if self._finds_higher_peak(outcome.suspects, interval):
                pending.append((interval, depth, care, loosening))
                continue
            (low, high), rho = interval, outcome.suspects[0]
            middle = self._cut(interval)
            is_halvable = low < middle < high and depth < 60
            if (
                not is_halvable
                or (outcome.is_noisy and depth >= 2)
                or ((outcome.at_nodes or depth % 3 == 2) and not self._has_room(rho, bound, care))
            ):
                more = care.raised
                pending.append((interval, depth, more, loosening + (more == care)))
                continue
            loosening += 3 * is_hurried
            pending += [
                (half, depth + 1, care, loosening) for half in ((middle, high), (low, middle))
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

    def _finds_higher_peak(self, suspects: list[float], interval: Interval) -> bool:
        found = max(frozen_norm(self.claim, rho) for rho in suspects[:: max(len(suspects) // 3, 1)])
        before = self._bound(0)
        if found.value > max(self.peak.value * (1 + self.rtol / 10), _ZERO * self.scale):
            reach = (interval[1] - interval[0]) / 4
            bracket = (max(found.rho - reach, interval[0]), min(found.rho + reach, interval[1]))
            self.peak = climb(self.claim, found, bracket, self.rtol)
        return self._bound(0) != before

    def _has_room(self, rho: float, bound: float, care: Care) -> bool:
        """Tell whether the single point can be proved with most of the gap to spare."""
        tighter = bound - 0.75 * (bound - self.peak.value)
        point = replace(self.claim, interval=(rho, rho))
        return not isinstance(attempt_bound(point, tighter, care), Miss)
