"""The worst disk margin of a loop, from the worst H∞ norm of its skewed sensitivity.

With several channels the margin is the reciprocal of a structured singular value, which the norm
bounds under any diagonal scaling.
"""

import math
from collections.abc import Callable
from contextlib import suppress

from ...core._work import OutOfTime, Work
from ...errors import UnstableError
from ...proof._margins import disk_claim, reciprocal
from ...proof._norms import NormClaim
from ...results._result import result_on
from ._bounds import NormBounds
from ._disk_result import DiskMargin
from ._structured import StructuredSearch, confirmed_structured_gain

# The norm takes this share of rtol, which leaves room for a scaling that is not quite the best.
_SHARE_OF_RTOL = 0.8
# A proof may lead to a point that its scaling was not chosen for. It is chosen up to this often.
_MOST_SCALINGS = 4
_STRUCTURE_GAP = (
    "with several channels the bounds need not meet, since the proof scales the channels alike at "
    "every frequency and parameter value"
)

Weights = tuple[float, ...]


def worst_case_disk_margin(
    sensitivity: NormClaim,
    skew: float,
    rtol: float,
    norm_under: Callable[[Weights, float], NormBounds],
    work: Work,
) -> DiskMargin:
    """Bound the margin from both sides.

    `norm_under` bounds the norm of the `disk_claim` for a scaling, to a relative tolerance.
    """
    try:
        bounds = norm_under((), _SHARE_OF_RTOL * rtol)
    except UnstableError as error:
        place = error.witness.rho, None
        return _margin(sensitivity, 0.0, 0.0, *place, skew, True, witness=error.witness)
    gain, frequency, reason = bounds.lower, bounds.frequency, bounds.reason
    point = sensitivity.box.point(bounds.rho)
    scaling: Weights = ()
    if sensitivity.matrices.D.shape[0] > 1 and frequency is not None:
        claim = disk_claim(sensitivity, skew)
        search = StructuredSearch(claim, point, frequency * claim.period)
        if bounds.upper < math.inf:
            bounds, scaling = _best_scaled(search, bounds, rtol, norm_under)
        _, point, frequency = search.peak
        assert frequency is not None
        gain = confirmed_structured_gain(claim, point, frequency)
        frequency /= claim.period
        reason = work.timeout_reason if work.expired else bounds.reason or _STRUCTURE_GAP
    lower, upper = reciprocal(bounds.upper, 0.0), reciprocal(gain, math.inf)
    reason = "" if upper <= lower * (1 + rtol) else reason
    proof = bounds.certificates, scaling, None, reason
    rho = sensitivity.box.rho(point)
    return _margin(sensitivity, lower, upper, rho, frequency, skew, not reason, *proof)


def _margin(sensitivity: NormClaim, *fields: object, **named: object) -> DiskMargin:
    return result_on(sensitivity, DiskMargin, *fields, **named)


def _best_scaled(
    search: StructuredSearch,
    unscaled: NormBounds,
    rtol: float,
    norm_under: Callable[[Weights, float], NormBounds],
) -> tuple[NormBounds, Weights]:
    """Return the least norm found, and its scaling. This drives `search`."""
    best: tuple[NormBounds, Weights] = (unscaled, ())
    latest = unscaled
    with suppress(OutOfTime):
        search.scan()
        for _ in range(_MOST_SCALINGS):
            point = search.claim.box.point(latest.rho)
            search.measure(point, [(latest.frequency or 0.0) * search.claim.period])
            search.refine()
            weights, expected = search.best_scaling()
            if best[0].upper <= expected * (1 + rtol):
                break
            if (latest := norm_under(weights, _SHARE_OF_RTOL * rtol)).upper < best[0].upper:
                best = latest, weights
    return best
