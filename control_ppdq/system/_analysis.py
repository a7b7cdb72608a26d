"""Questions about a model. If it is a fit, each answer is held against the original."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..analysis.domain._domain import StabilityDomain, stability_domain
from ..analysis.norms._bounds import NormBounds, bounds_on
from ..analysis.norms._frozen_norm import Peak
from ..analysis.norms._worst_case import worst_case_norm
from ..analysis.rates._margin import RateMargin
from ..analysis.rates._margin_search import open_margin, rate_margin
from ..analysis.rates._signal import Judge
from ..analysis.stability._margin import StabilityMargin
from ..analysis.stability._margin_search import stability_margin
from ..analysis.stability._verdict import (
    Search,
    lyapunov_certificate,
    quick_proof_or_signal,
    require_no_witness,
    robust_stability,
)
from ..core._text import interval_text
from ..core._validation import real_number
from ..core._work import OutOfTime, Work
from ..errors import NoCertificateError
from ..lmi._solver import SolverSettings
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._norms import NormClaim
from ..proof._results import StabilityResult, Trajectory, Witness, verdict_on
from ..regions import Region, read_region
from ._model import Model
from ._parameter import Ranges, by_name
from .fits._answers import CrossCheck, objection_to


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
        return replace(witness, trajectory=Trajectory(samples * float(model.dt), values))

    return judge


def _frozen_verdict(
    model: Model, claim: StabilityClaim, sought: str, work: Work
) -> StabilityResult:
    """Return the verdict for a constant parameter, or raise if a witness rules out `sought`."""
    result = verdict(model, claim.frozen, Search(), work)
    require_no_witness(result, sought)
    return result


def certificate(
    model: Model, claim: StabilityClaim, search: Search, work: Work
) -> LyapunovCertificate:
    if model.fit:
        frozen = replace(claim, region=read_region(Region(claim.shapes), claim.discrete))
        if not (result := _frozen_verdict(model, frozen, "Lyapunov matrix", work)):
            raise NoCertificateError(f"No Lyapunov matrix was found: it is {result}.")
    return lyapunov_certificate(claim, replace(search, judge=_judge(model, claim, work)), work)


def margin(
    model: Model, nominal: Any, region: Region | None, rtol: float, work: Work
) -> StabilityMargin:
    # Unlike in a verdict, a pole of the model in the box is no error: it ends the margin.
    claim = model.on(None, letters="").own_claim(region)
    box, given, point = claim.box, by_name(nominal, model.parameters, "nominal"), []
    for name, side, center in zip(box.names, box.sides, box.center, strict=True):
        point.append(real_number(given.get(name, center), f"The nominal value of {name}"))
        if not side[0] <= point[-1] <= side[1]:
            raise ValueError(
                f"The nominal {claim.locate({name: point[-1]})} is outside its range "
                f"{interval_text(side)}. Move it, or widen the range with pdss(sys, interval=...)."
            )

    def judge(scaled: StabilityClaim, share: Work) -> StabilityResult:
        return verdict(model, scaled, Search(), share)

    return stability_margin(claim, point, rtol, judge, work)


def margin_in_rate(
    model: Model, interval: Ranges | None, rate: Any, settings: SolverSettings, work: Work
) -> RateMargin:
    bounds = rate.values() if isinstance(rate, Mapping) else [rate]
    if model.dt and not any(isinstance(x, float) and x == math.inf for x in bounds):
        raise ValueError(
            "In discrete time a parameter is constant or free to jump, so rate_margin takes "
            "rate=np.inf only. For constant parameters, use stability_margin()."
        )
    try:
        claim = model.claim(interval, None, rate)
    except OutOfTime:
        unchecked = model.on(interval, "").own_claim(None, rate)
        return open_margin(unchecked, work.timeout_reason)
    if not claim.rate:
        raise ValueError(
            "rate_margin multiplies rate, so that cannot be 0 for every parameter. Pass a positive "
            "rate; for constant parameters, use stability_margin()."
        )
    frozen = verdict(model, claim.frozen, Search(), work)
    found = rate_margin(claim, frozen, _judge(model, claim, work), settings, work)
    if model.fit and found.witness and (doubt := CrossCheck(claim, model.original, work).doubt):
        return replace(found, reason=found.reason or doubt)
    return found


def domain(model: Model, claim: StabilityClaim, memory_limit: float, work: Work) -> StabilityDomain:
    search = partial(stability_domain, memory_limit=memory_limit, work=work)
    return CrossCheck(claim, model.original, work).domain(search) if model.fit else search(claim)


def norm_bounds(
    model: Model, claim: NormClaim, rtol: float, search: Search, work: Work
) -> NormBounds:
    if model.fit and not (result := _frozen_verdict(model, claim.stability, "finite norm", work)):
        reason = f"stability is undecided: {result.reason}"
        return bounds_on(claim, Peak(0.0, claim.box.interval[:1], None), math.inf, (), reason)
    witness = None
    if claim.rate and (model.fit or _frozen_verdict(model, claim.stability, "finite norm", work)):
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
        return replace(bounds, frequency=bounds.frequency / model.dt)
    return bounds
