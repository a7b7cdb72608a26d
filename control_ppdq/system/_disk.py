"""The disk margin of a loop transfer. If that is a fit, what it attains is held to the original."""

from dataclasses import replace
from functools import partial
from math import inf

from ..analysis.norms._bounds import NormBounds
from ..analysis.norms._disk_margin import worst_case_disk_margin
from ..analysis.norms._disk_result import DiskMargin, disk_claim, disk_system, reciprocal
from ..analysis.norms._structured import confirmed_structured_gain
from ..analysis.stability._verdict import Search
from ..core._work import Work
from ..lmi._solver import SolverSettings
from ..proof._norms import NormClaim
from ._analysis import norm_bounds
from ._model import Model

_FIT_GAP = "the model that was fitted attains less than its fit; fit it more closely"


def disk_margin(
    sensitivity: Model, skew: float, rtol: float, settings: SolverSettings, work: Work
) -> DiskMargin:
    """Bound the margin of the loop with this `sensitivity`, which `Model.on` gave."""
    stability, dt = sensitivity.own_claim(), sensitivity.dt
    claim = NormClaim.of(sensitivity.matrices, stability, inf, float(dt or 1))

    def norm_under(scaling: tuple[float, ...], tolerance: float) -> NormBounds:
        model = sensitivity.derived(partial(disk_system, skew=skew, scaling=scaling))
        search = Search(settings=settings)
        return norm_bounds(model, disk_claim(claim, skew, scaling), tolerance, search, work)

    margin = worst_case_disk_margin(claim, skew, rtol, norm_under, work)
    rho, frequency = margin.rho, margin.frequency
    if frequency is None:
        return margin
    if sensitivity.fit and sensitivity.original:
        frozen = replace(claim.at([rho]), matrices=sensitivity.original.at(rho))
        gain = confirmed_structured_gain(disk_claim(frozen, skew), (rho,), frequency * claim.period)
        margin = replace(margin, upper=max(margin.upper, reciprocal(gain, inf)))
        if margin.converged and margin.upper > margin.lower * (1 + rtol):
            margin = replace(margin, converged=False, reason=_FIT_GAP)
    return margin
