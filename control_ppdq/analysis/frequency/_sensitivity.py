"""How much each parameter and block matters to a margin, to first order at its witness.

A witness is a worst case, so it need not move as a range grows (the envelope theorem). A range's
share is then the slope of the failure along it, divided by the slope along all that are scaled.
"""

import cmath
from collections.abc import Sequence

import numpy as np

from ...proof._lyapunov import StabilityClaim
from ...proof._margins import MarginClaim, Vary, scaled_box, scaled_loop
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...proof.witness._perturbation import point_in
from ...search._witness import excesses
from ._worst import Start, WorstSearch

# Each range is narrowed by this share, for a slope of about six digits.
_NARROWING = 1e-6
# A search places a value that belongs at an end of its range within this share of it.
_AT_END = 0.01


def sensitivities(
    claim: MarginClaim, nominal: Sequence[float], vary: Vary, factor: float, witness: Witness
) -> dict[str, float]:
    if isinstance(claim, FrequencyClaim):
        point = point_in(claim, witness.rho)
        slopes = _loop_slopes(scaled_loop(claim, nominal, vary, factor), nominal, witness)
    else:
        point = claim.box.point(witness.rho)
        slopes = _pole_slopes(claim, nominal, witness)
    slopes = {name: max(float(slope), 0.0) for name, slope in slopes.items()}
    box = scaled_box(claim.box, nominal, factor, vary)
    # A worst value inside its range gains nothing from a wider one, even at a kink.
    for name, (low, high), x in zip(box.names, box.sides, point, strict=True):
        if name in slopes and min(x - low, high - x) > _AT_END * (high - low):
            slopes[name] = 0.0
    whole = sum(slope for name, slope in slopes.items() if vary is None or name in vary)
    return {name: slope / whole + 0.0 for name, slope in slopes.items()} if whole > 0 else {}


def _pole_slopes(
    claim: StabilityClaim, nominal: Sequence[float], witness: Witness
) -> dict[str, float]:
    point = np.array(claim.box.point(witness.rho))
    worst, *others = excesses(
        claim, np.vstack([point, point - _NARROWING * np.diag(point - nominal)])
    )
    return {name: worst - other for name, other in zip(claim.box.names, others, strict=True)}


def _loop_slopes(
    claim: FrequencyClaim, nominal: Sequence[float], witness: Witness
) -> dict[str, float]:
    search, pole = WorstSearch(claim), witness.pole
    start = Start(point_in(claim, witness.rho), cmath.phase(pole) if claim.discrete else pole.imag)
    found = next((x for x in search.climbs(claim, [start]) if x.slopes is not None), None)
    if found is None or found.slopes is None:
        return {}
    slopes = {}
    if claim.scope.has_parameter:
        widths = np.ptp(claim.box.sides, axis=1)
        offsets = np.subtract(found.point, nominal) / np.where(widths, widths, np.inf)
        slopes = dict(zip(claim.box.names, found.slopes[:-1] * offsets, strict=True))
    scales = {block.name: claim.scale_of(block) for block in claim.blocks}
    for name, scale in scales.items():
        ends = (claim.scaled(scales | {name: scale * share}) for share in (1, 1 - _NARROWING))
        whole, narrowed = (search.moved(end, found).excess for end in ends)
        slopes[name] = (whole - narrowed) / _NARROWING
    return slopes
