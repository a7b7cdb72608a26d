"""The search among values of one parameter for a pole that the checker confirms."""

from collections.abc import Iterable

import numpy as np

from .._work import Work, in_time
from ..proof._lyapunov import StabilityClaim
from ..proof._results import StabilityResult, Witness, verdict_on
from ..proof.witness._pencil import Pencil
from ..proof.witness._poles import Poles

# Computed poles can mislead at every point, and each may then take seconds of exact arithmetic.
_SECONDS_PER_SEARCH = 10.0


def worst_excess(claim: StabilityClaim, rho: float) -> float:
    """Return how far the worst computed pole at `rho` lies beyond the boundary."""
    return float(claim.region.excess(np.linalg.eigvals(claim.A(rho))).max())


def find_unstable(claim: StabilityClaim, points: Iterable[float]) -> Witness | None:
    """Return a pole that is proved outside, at the worst of `points` that has one."""
    scored = sorted(((worst_excess(claim, rho), float(rho)) for rho in points), reverse=True)
    with Work("witness", _SECONDS_PER_SEARCH):
        for excess, rho in scored:
            if excess <= 0:
                break
            if (pole := _poles(claim, rho).unstable()) is not None:
                return Witness(rho + 0.0, pole)
    return None


def find_marginal(claim: StabilityClaim, rho: float) -> Witness | None:
    """Return a pole at `rho` that is on the boundary to working precision."""
    pole = _poles(claim, float(rho)).marginal()
    return None if pole is None else Witness(float(rho) + 0.0, pole)


def refute(claim: StabilityClaim, points: Iterable[float]) -> StabilityResult | None:
    """Return "unstable" or else "marginal" at one of `points`, whatever computed poles suggest."""
    results = [
        verdict_on(claim, found.status, Witness(rho + 0.0, found.pole))
        for rho in in_time(dict.fromkeys(map(float, points)))
        if (found := _poles(claim, rho).refutation())
    ]
    return min(results, key=lambda result: result.status != "unstable", default=None)


def _poles(claim: StabilityClaim, rho: float) -> Poles:
    with np.errstate(all="ignore"):
        return Poles(Pencil.of_state_matrix(claim.A, rho), claim.region)
