"""The bound on a norm of a small rational model, from its exact frequency response."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...core._budget import Budget
from ...numerics._scaling import power_of_two
from ...proof._norms import GainCertificate, find_gain_doubt
from ...proof.algebra._exact_formula import NotRational
from ...proof.algebra._positivity import EXACT_CHECK
from ._frozen_norm import FrozenSystem
from ._peak import PeakSearch


def exact_bound(
    search: PeakSearch, bound: Callable[[], float], floor: float, share: float
) -> GainCertificate | None:
    """Prove `bound()` on the whole box, within a `share` of some seconds' work.

    A failure leads `search` to a higher peak above `floor`, which raises the bound.
    """
    claim, tried = search.claim, 0.0
    with Budget(share * EXACT_CHECK), suppress(NotRational):
        while claim.may_be_finite and tried < bound() < math.inf:
            certificate = GainCertificate(tried := bound(), _typical_frequency(search), claim)
            if (point := find_gain_doubt(certificate)) is None:
                return certificate
            rho = claim.box.rho(point)
            search.look_near([rho], claim.box, floor)
            if bound() == tried:
                search.check_estimate(rho, floor)
    return None


def _typical_frequency(search: PeakSearch) -> float:
    """Return a power of two near the peak's frequency, or else amid those of the poles."""
    _, rho, frequency = search.peak
    if not (frequency and frequency < math.inf):
        grid = FrozenSystem(search.claim, rho).frequencies()
        frequency = float(np.median(grid[1:]))
    return min(float(power_of_two(frequency)), 2.0 if search.claim.discrete else math.inf)
