"""The worst norm over an interval or a box: a peak that is attained, and a bound that is proved."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._work import OutOfTime, Work, one_blas_thread
from ...formula._matrix import MatrixFunction, formulas_behind, values_on
from ...lmi._solver import SolverSettings
from ...proof._norms import GainCertificate, NormCertificate, NormClaim
from ...proof._results import Witness, signal_text
from ...proof.arithmetic._on_cell import between_knots
from ...results._certificate import LyapunovCertificate
from ...results._verdict import StabilityResult
from ..stability._frozen import frozen_verdict
from ..stability._verdict import Search, require_no_witness, robust_stability
from ._bounds import NormBounds, bounds_on
from ._frozen_bound import Tightening
from ._frozen_norm import PeakSearch
from ._gain_lmi import least_bound
from ._l2_gain import GAP, bound_under_variation

# With a rate, a frozen proof serves only to find a peak that the scan has missed.
_FROZEN_PROOF = 3 * GIGA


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
    """Return the bounds that the series `P` gives with no search for a better one, if any.

    Unlike in `worst_case_norm`, the frequency is per unit of time.
    """
    if (certificate := least_bound(claim, P, rtol)) is None:
        return None
    search = PeakSearch(claim.frozen, rtol)
    with suppress(OutOfTime):
        search.scan()
    search.settle()
    is_tight = certificate.bound <= search.peak.value * (1 + rtol)
    found = bounds_on(claim, search.peak, certificate.bound, [certificate], "" if is_tight else GAP)
    return replace(found, frequency=found.frequency and found.frequency / claim.period)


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
            search.take_only(box.center)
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
            if claim.varies:
                stability = robust_stability(claim.stability, Search(settings=settings), work)
            return 0.0 if stability else math.inf, stability.certificates, stability.reason
        tightening, pieces = Tightening(search, work), _first_pieces(search.claim, stability)
        if tightening.is_zero:
            search.rule_out_rounding(pieces)
        certificates: Sequence[NormCertificate | GainCertificate]
        if not claim.varies:
            certificates, reason = tightening.prove(pieces), tightening.reason
        else:
            if len(claim.box.sides) == 1:
                with Budget(_FROZEN_PROOF):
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
