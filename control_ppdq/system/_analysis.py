"""Questions about a model. If it is a fit, each answer is held against the original."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..analysis.domain._delays import delay_domain
from ..analysis.domain._domain import stability_domain
from ..analysis.domain._result import StabilityDomain
from ..analysis.frequency._bounds import loop_disk_margin, loop_margin, loop_norm
from ..analysis.frequency._classical import WorstCaseMargins, worst_case_margins
from ..analysis.frequency._verdict import loop_verdict
from ..analysis.norms._bounds import NormBounds, bounds_on
from ..analysis.norms._disk_margin import (
    DiskMargin,
    confirmed_structured_gain,
    worst_case_disk_margin,
)
from ..analysis.norms._frozen_norm import Peak
from ..analysis.norms._worst_case import worst_case_norm
from ..analysis.rates._margin import RateMargin, open_margin, rate_margin
from ..analysis.rates._signal import Judge
from ..analysis.stability._margin import StabilityMargin, stability_margin
from ..analysis.stability._verdict import (
    Search,
    lyapunov_certificate,
    quick_proof_or_signal,
    require_no_witness,
    robust_stability,
)
from ..core._budget import GIGA, Budget
from ..core._types import Interval, Point
from ..core._work import OutOfTime, Work
from ..errors import NoCertificateError
from ..lmi._solver import SolverSettings
from ..proof._answers import Answer, open_question
from ..proof._lyapunov import StabilityClaim
from ..proof._margins import Vary, disk_claim, disk_system, reciprocal, scaled_box
from ..proof._norms import NormClaim
from ..proof._results import Trajectory, Witness
from ..proof.frequency._claim import FrequencyClaim
from ..regions import Region, read_region
from ..results._certificate import LyapunovCertificate
from ..results._verdict import StabilityResult, verdict_on
from ..search._bracket import require_values
from . import _connections, _loops
from ._model import Model, Rates
from ._uncertainty import delay_claim, has_channel_in_loop, without_outer_channels
from .fits._answers import CrossCheck, objection_to

# Where both proofs apply, an easy model gets a Lyapunov matrix within this budget, and sooner.
_BRIEF_LYAPUNOV_SEARCH = 0.5 * GIGA


def stability(
    model: Model, region: Region | None, rates: Rates, search: Search, work: Work
) -> StabilityResult:
    is_automatic = search.method == "auto" and search.degree is None
    if model.channels and not is_automatic:
        raise ValueError(
            "With a block or a delay the proof has no Lyapunov matrix, so method and degree do not "
            "apply. Leave them out."
        )
    if is_automatic and _loops.may_take_either_proof(model, region, rates):
        with Budget(_BRIEF_LYAPUNOV_SEARCH):
            if not open_question(result := _by_lyapunov(model, region, rates, search, work)):
                return result
    if is_automatic and _loops.suits_frequencies(model, region, rates):
        result = loop_verdict(_checked_loop(model), search.settings, work)
        if _is_final(result, model, work):
            return result
    return _by_lyapunov(model, region, rates, search, work)


def _by_lyapunov(
    model: Model, region: Region | None, rates: Rates, search: Search, work: Work
) -> StabilityResult:
    try:
        claim = model.checked().stability_claim(region, rates)
    except OutOfTime:
        unchecked = model.stability_claim(region, rates)
        return verdict_on(unchecked, "undecided", reason=work.timeout_reason)
    return verdict(model, claim, search, work)


def _checked_loop(model: Model) -> FrequencyClaim:
    """Return the claim, for a search that has its own answer to a time limit that has run out."""
    with suppress(OutOfTime):
        model = _loops.checked(model)
    return _loops.loop_claim(model)


def _is_final(result: Answer, model: Model, work: Work) -> bool:
    """Tell whether a result from frequencies leaves nothing for Lyapunov matrices to try."""
    return not open_question(result) or work.expired or _loops.needs_frequencies(model)


def verdict(model: Model, claim: StabilityClaim, search: Search, work: Work) -> StabilityResult:
    if objection := objection_to(claim):
        return verdict_on(claim, "undecided", reason=objection)
    result = robust_stability(claim, replace(search, judge=_judge(model, claim, work)), work)
    return CrossCheck(claim, model.original, work).verdict(result) if model.fit else result


def _judge(model: Model, claim: StabilityClaim, work: Work) -> Judge:
    """Hold each signal against a fit's original, and count its time in the system's own unit."""

    def judge(found: Witness) -> Witness | None:
        witness = CrossCheck(claim, model.original, work).signal(found) if model.fit else found
        if witness is None or witness.trajectory is None or not claim.discrete:
            return witness
        samples, values = witness.trajectory
        return replace(witness, trajectory=Trajectory(samples * float(model.dt or 1), values))

    return judge


def _frozen_verdict(
    model: Model, claim: StabilityClaim, sought: str, work: Work
) -> StabilityResult:
    """Return the verdict for a constant parameter, or raise if a witness rules out `sought`."""
    result = verdict(model, claim.frozen, Search(), work)
    require_no_witness(result, sought)
    return result


def certificate(
    model: Model, region: Region | None, rates: Rates, search: Search, work: Work
) -> LyapunovCertificate:
    claim = model.checked().stability_claim(region, rates)
    if model.fit:
        frozen = replace(claim, region=read_region(Region(claim.shapes), claim.discrete))
        if not (result := _frozen_verdict(model, frozen, "Lyapunov matrix", work)):
            raise NoCertificateError(f"No Lyapunov matrix was found: it is {result}.")
    return lyapunov_certificate(claim, replace(search, judge=_judge(model, claim, work)), work)


def margin(
    model: Model, center: Point, vary: Vary, region: Region | None, rtol: float, work: Work
) -> StabilityMargin:
    if _loops.suits_frequencies(model, region):
        result = performance_margin(model, math.inf, center, vary, rtol, work)
        if _is_final(result, model, work):
            return result
    claim = model.without_cancellation().stability_claim(region)
    # Unlike in a verdict, a gap in the model is an error at the centre only. Elsewhere it ends
    # the margin.
    model.require_defined_at(dict(zip(claim.box.names, center, strict=True)))
    if vary is not None:
        _require_values_at_zero(model, center, vary)

    def judge(scaled: StabilityClaim, share: Work) -> StabilityResult:
        return verdict(model, scaled, Search(), share)

    return stability_margin(claim, center, rtol, judge, work, model.conditions, vary)


def performance_margin(
    model: Model, gain: float, center: Point, vary: Vary, rtol: float, work: Work
) -> StabilityMargin:
    """Bracket the margin at every frequency. An infinite `gain` asks for stability alone."""
    claim = _loops.loop_claim(model.without_cancellation()).below(gain)
    _require_values_at_zero(model, center, vary)
    return loop_margin(claim, center, vary, rtol, work, model.conditions)


def _require_values_at_zero(model: Model, center: Point, vary: Vary) -> None:
    """Refuse a model that has no value where even a margin of zero reaches."""
    box = scaled_box(model.box, center, 0.0, vary)
    with suppress(OutOfTime):
        require_values(model.formulas, box)
    model.within(dict(zip(box.names, box.sides, strict=True))).require_causal()


def margin_in_rate(model: Model, rates: Rates, settings: SolverSettings, work: Work) -> RateMargin:
    try:
        claim = model.checked().stability_claim(None, rates)
    except OutOfTime:
        return open_margin(model.stability_claim(None, rates), work.timeout_reason)
    frozen = verdict(model, claim.frozen, Search(), work)
    found = rate_margin(claim, frozen, _judge(model, claim, work), settings, work)
    if model.fit and found.witness and (doubt := CrossCheck(claim, model.original, work).doubt):
        return replace(found, reason=found.reason or doubt)
    return found


def domain(
    model: Model, within: Interval | None, region: Region | None, memory_limit: float, work: Work
) -> StabilityDomain:
    model.require_frequency_question(region)
    if has_channel_in_loop(model):
        return delay_domain(delay_claim(model, within), work)
    model = without_outer_channels(model)
    claim, conditions = model.domain_claim(within, region), model.conditions
    search = partial(stability_domain, memory_limit=memory_limit, work=work, conditions=conditions)
    return CrossCheck(claim, model.original, work).domain(search) if model.fit else search(claim)


def norm(
    model: Model, p: float, rates: Rates, rtol: float, search: Search, work: Work
) -> NormBounds:
    if model.channels and p == 2:
        raise ValueError(
            "With a block or a delay, only the H-infinity norm is bounded. Leave p out, or fix the "
            "blocks with sys.at and replace the delays with sys.pade."
        )
    if p != 2 and _loops.suits_frequencies(model, None, rates):
        result = loop_norm(_checked_loop(model), rtol, search.settings, work)
        if _is_final(result, model, work):
            return result
    model = _checked_in_time(model)
    claim = NormClaim.of(model.matrices, model.stability_claim(None, rates), p)
    return norm_bounds(model, claim, rtol, search, work)


def _checked_in_time(model: Model) -> Model:
    """Check the model, for a search that has its own answer to a time limit that has run out."""
    with suppress(OutOfTime):
        return model.checked()
    return model


def norm_bounds(
    model: Model, claim: NormClaim, rtol: float, search: Search, work: Work
) -> NormBounds:
    if model.fit and not (result := _frozen_verdict(model, claim.stability, "finite norm", work)):
        reason = f"stability is undecided: {result.reason}"
        return bounds_on(claim, Peak(0.0, claim.box.interval[:1], None), math.inf, (), reason)
    witness = None
    if claim.varies and (model.fit or _frozen_verdict(model, claim.stability, "finite norm", work)):
        refuting = Search(settings=search.settings, judge=_judge(model, claim.stability, work))
        with suppress(OutOfTime):
            _, witness = quick_proof_or_signal(claim.stability, refuting, work)
    claim = replace(claim, period=float(model.dt or 1))
    bounds = worst_case_norm(
        claim, rtol, search.degree, search.settings, work, search.guess, witness
    )
    if model.fit:
        bounds = CrossCheck(claim.stability, model.original, work).norm(bounds, claim, rtol)
    if claim.discrete and bounds.frequency is not None:
        return replace(bounds, frequency=bounds.frequency / claim.period)
    return bounds


def classical_margins(
    loop: Model, rtol: float, settings: SolverSettings, work: Work
) -> WorstCaseMargins:
    """Bound the gain, phase and delay margins of the loop transfer `loop`, under unit feedback."""
    # This refuses a loop that is ill-posed.
    _checked_loop(loop.derived(_connections.sensitivity))
    return worst_case_margins(_checked_loop(loop), rtol, settings, work)


def disk_margin(
    loop: Model, skew: float, rtol: float, settings: SolverSettings, work: Work
) -> DiskMargin:
    """Bound the disk margin of the loop transfer `loop`, under unit feedback."""
    sensitivity = loop.derived(_connections.sensitivity)
    if _loops.suits_frequencies(sensitivity):
        result = loop_disk_margin(_checked_loop(sensitivity), skew, rtol, settings, work)
        if _is_final(result, sensitivity, work):
            return result
    sensitivity = _checked_in_time(sensitivity)
    period = float(sensitivity.dt or 1)
    claim = NormClaim.of(sensitivity.matrices, sensitivity.stability_claim(), math.inf, period)

    def norm_under(scaling: tuple[float, ...], tolerance: float) -> NormBounds:
        model = sensitivity.derived(partial(disk_system, skew=skew, scaling=scaling))
        search = Search(settings=settings)
        return norm_bounds(model, disk_claim(claim, skew, scaling), tolerance, search, work)

    found = worst_case_disk_margin(claim, skew, rtol, norm_under, work)
    if (frequency := found.frequency) is None:
        return found
    if sensitivity.fit and sensitivity.original:
        (rho,) = claim.box.point(found.rho)
        frozen = replace(claim.at([rho]), matrices=sensitivity.original.at(rho))
        gain = confirmed_structured_gain(disk_claim(frozen, skew), (rho,), frequency * claim.period)
        found = replace(found, upper=max(found.upper, reciprocal(gain, math.inf)))
        if found.converged and found.upper > found.lower * (1 + rtol):
            reason = "the model that was fitted attains less than its fit; fit it more closely"
            found = replace(found, converged=False, reason=reason)
    return found
