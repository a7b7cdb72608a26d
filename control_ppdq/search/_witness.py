"""The search among parameter values for a pole that the checker confirms."""

from collections.abc import Iterable

import numpy as np

from ..core._types import Array, Rho
from ..core._work import Work, check_time, in_time
from ..numerics._lyapunov import poles_of
from ..proof._lyapunov import StabilityClaim
from ..proof._results import StabilityResult, Witness, verdict_on
from ..proof.witness._pencil import Pencil
from ..proof.witness._poles import Poles
from ._grid import values_on
from ._worst_point import Valley, descend, refine_in_batches

# Computed poles can mislead at every point, and each may then take seconds of exact arithmetic.
_SECONDS_PER_SEARCH = 10.0
# This many matrices of the largest model take a few hundred megabytes.
_POINTS_AT_ONCE = 64
# A descent ends once a step gains less than this share of the distance to the boundary.
_LEAST_GAIN = 1e-6


def worst_excess(claim: StabilityClaim, rho: Rho) -> float:
    """Return how far the worst computed pole at `rho` lies beyond the boundary."""
    return float(claim.region.excess(np.linalg.eigvals(claim.A(rho))).max())


def find_unstable(claim: StabilityClaim, points: Iterable[Rho]) -> Witness | None:
    """Return a pole that is proved outside, at the worst of `points` that has one."""
    box = claim.box
    scored = sorted(((worst_excess(claim, rho), box.point(rho)) for rho in points), reverse=True)
    with Work("witness", _SECONDS_PER_SEARCH):
        for excess, point in scored:
            if excess <= 0:
                break
            if (pole := _poles(claim, rho := box.rho(point)).unstable()) is not None:
                return Witness(rho, pole)
    return None


def excesses(claim: StabilityClaim, points: Array) -> Array:
    """Return the `worst_excess` at each row of `points`."""
    parts = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    poles = np.concatenate([poles_of(values_on(claim.A, claim.box, part)) for part in parts])
    return np.asarray(claim.region.excess(poles).max(axis=1))


def search_near(claim: StabilityClaim, rho: Rho) -> Rho:
    """Follow the worst pole outward from `rho`, within the claim's box."""
    box = claim.box
    low, high = np.transpose(box.sides)

    def placed(shares: Array) -> Array:
        return np.asarray(np.clip(low * (1 - shares) + high * shares, low, high))

    start = (box.point(rho) - low) / np.where(low < high, high - low, 1)
    random = np.random.default_rng(0)
    point = placed(refine_in_batches(lambda x: -excesses(claim, placed(x)), start, random, False))
    if (distance := -excesses(claim, point[None])[0]) > 0:
        # Lines along the axes stall in a tilted valley.
        def margin(*x: float) -> float:
            check_time()
            return float(-excesses(claim, np.array([x]))[0] / distance)

        point = np.array(descend(margin, Valley(1.0, tuple(point), box), box, _LEAST_GAIN).point)
    return box.rho(point)


def find_marginal(claim: StabilityClaim, rho: Rho) -> Witness | None:
    """Return a pole at `rho` that is on the boundary to working precision."""
    rho = rho if isinstance(rho, dict) else float(rho) + 0.0
    pole = _poles(claim, rho).marginal()
    return None if pole is None else Witness(rho, pole)


def refute(claim: StabilityClaim, points: Iterable[Rho]) -> StabilityResult | None:
    """Return "unstable" or else "marginal" at one of `points`, whatever computed poles suggest."""
    results = [
        verdict_on(claim, found.status, Witness(rho, found.pole))
        for rho in in_time(map(claim.box.rho, dict.fromkeys(map(claim.box.point, points))))
        if (found := _poles(claim, rho).refutation())
    ]
    return min(results, key=lambda result: result.status != "unstable", default=None)


def _poles(claim: StabilityClaim, rho: Rho) -> Poles:
    with np.errstate(all="ignore"):
        return Poles(
            Pencil.of_state_matrix(claim.A, claim.box.point(rho), claim.box.names), claim.region
        )
