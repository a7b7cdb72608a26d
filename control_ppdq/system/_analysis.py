"""Questions about a model. If it is a fit, each answer is held against the original."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from .._text import interval_text
from .._validation import real_number
from .._work import Work
from ..domain._domain import StabilityDomain, stability_domain
from ..errors import NoCertificateError
from ..norms._bounds import NormBounds, bounds_on
from ..norms._frozen_norm import Peak
from ..norms._worst_case import worst_case_norm
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._norms import NormClaim
from ..proof._results import StabilityResult, verdict_on
from ..regions import Region, read_region
from ..stability._margin import StabilityMargin
from ..stability._margin_search import stability_margin
from ..stability._verdict import Search, lyapunov_certificate, require_no_witness, robust_stability
from ._fit_answers import CrossCheck, objection_to
from ._model import Model
from ._parameter import by_name


def verdict(model: Model, claim: StabilityClaim, search: Search, work: Work) -> StabilityResult:
    if objection := objection_to(claim):
        return verdict_on(claim, "undecided", reason=objection)
    result = robust_stability(claim, search, work)
    return CrossCheck(claim, model.original, work).verdict(result) if model.fit else result


def _verdict_on_fit(
    model: Model, claim: StabilityClaim, sought: str, work: Work
) -> StabilityResult:
    """Return the verdict for a constant parameter, or raise if a witness rules out `sought`."""
    result = verdict(model, replace(claim, rate=0.0), Search(), work)
    require_no_witness(result, sought)
    return result


def certificate(
    model: Model, claim: StabilityClaim, search: Search, work: Work
) -> LyapunovCertificate:
    if model.fit:
        frozen = replace(claim, region=read_region(Region(claim.shapes), claim.discrete))
        if not (result := _verdict_on_fit(model, frozen, "Lyapunov matrix", work)):
            raise NoCertificateError(f"No Lyapunov matrix was found: it is {result}.")
    return lyapunov_certificate(claim, search, work)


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


def domain(model: Model, claim: StabilityClaim, memory_limit: float, work: Work) -> StabilityDomain:
    search = partial(stability_domain, memory_limit=memory_limit, work=work)
    return CrossCheck(claim, model.original, work).domain(search) if model.fit else search(claim)


def norm_bounds(
    model: Model, claim: NormClaim, rtol: float, search: Search, work: Work
) -> NormBounds:
    if model.fit and not (result := _verdict_on_fit(model, claim.stability, "finite norm", work)):
        reason = f"stability is undecided: {result.reason}"
        return bounds_on(claim, Peak(0.0, claim.interval[0], None), math.inf, (), reason)
    claim = replace(claim, period=float(model.dt or 1))
    bounds = worst_case_norm(claim, rtol, search.degree, search.settings, work)
    if model.fit:
        bounds = CrossCheck(claim.stability, model.original, work).norm(bounds, claim, rtol)
    if claim.discrete and bounds.frequency is not None:
        return replace(bounds, frequency=bounds.frequency / model.dt)
    return bounds
