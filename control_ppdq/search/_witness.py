"""The search among parameter values for a pole that the checker confirms."""

from collections.abc import Iterable

import numpy as np

from ..core._budget import GIGA, Budget
from ..core._types import Array, Point
from ..core._work import check_time, in_time
from ..formula._matrix import values_on
from ..numerics._lyapunov import poles_of
from ..proof._lyapunov import StabilityClaim
from ..proof._results import Witness, witness_at
from ..proof.witness._pencil import Pencil
from ..proof.witness._poles import Poles
from ..results._verdict import StabilityResult, verdict_on
from ._worst_point import Valley, refine, scan_lines

# Computed poles can mislead at every point, and each may then take seconds of exact arithmetic.
_CONFIRMING = 10 * GIGA
# This many matrices of the largest model take a few hundred megabytes.
_POINTS_AT_ONCE = 64
# A descent ends once a step gains less than this share of the distance to the boundary.
_LEAST_GAIN = 1e-6


def excesses(claim: StabilityClaim, points: Array) -> Array:
    """Return how far the worst computed pole lies beyond the boundary, at each row of `points`."""
    parts = np.array_split(points, -(-len(points) // _POINTS_AT_ONCE))
    poles = np.concatenate([poles_of(values_on(claim.A, claim.box, part)) for part in parts])
    return np.asarray(claim.region.excess(poles).max(axis=1))


def worst_excess(claim: StabilityClaim, point: Point) -> float:
    return float(excesses(claim, np.array([point]))[0])


def find_unstable(claim: StabilityClaim, points: Iterable[Point]) -> Witness | None:
    """Return a pole that is proved outside, at the worst of `points` that has one."""
    if not (points := list(points)):
        return None
    scored = sorted(zip(excesses(claim, np.array(points)).tolist(), points, strict=True))
    with Budget(_CONFIRMING):
        for excess, point in in_time(reversed(scored)):
            if excess <= 0:
                break
            if (pole := _poles(claim, point).unstable()) is not None:
                return witness_at(claim.box, point, pole)
    return None


def search_near(claim: StabilityClaim, start: Point) -> Point:
    """Follow the worst pole outward from `start`, within the claim's box."""
    box = claim.box
    low, high = np.transpose(box.sides)

    def placed(shares: Array) -> Array:
        return np.asarray(np.clip(low * (1 - shares) + high * shares, low, high))

    shares = (start - low) / np.where(low < high, high - low, 1)
    random = np.random.default_rng(0)
    shares = scan_lines(lambda x: -excesses(claim, placed(x)), shares, random, False)
    point = tuple(placed(shares).tolist())
    if (distance := -worst_excess(claim, point)) <= 0:
        return point

    # Lines along the axes stall in a tilted valley.
    def margin(*x: float) -> float:
        check_time()
        return -worst_excess(claim, x) / distance

    return refine(margin, Valley(1.0, point, box), _LEAST_GAIN).point


def find_marginal(claim: StabilityClaim, point: Point) -> Witness | None:
    """Return a pole at `point` that is on the boundary to working precision."""
    pole = _poles(claim, point).marginal()
    return None if pole is None else witness_at(claim.box, point, pole)


def refute(claim: StabilityClaim, points: Iterable[Point]) -> StabilityResult | None:
    """Return "unstable" or else "marginal" at one of `points`, whatever computed poles suggest."""
    results = [
        verdict_on(claim, found.status, witness_at(claim.box, point, found.pole))
        for point in in_time(dict.fromkeys(points))
        if (found := _poles(claim, point).refutation())
    ]
    return min(results, key=lambda result: result.status != "unstable", default=None)


def _poles(claim: StabilityClaim, point: Point) -> Poles:
    with np.errstate(all="ignore"):
        point = tuple(float(x) + 0.0 for x in point)
        return Poles(Pencil.of_state_matrix(claim.A, point, claim.box.names), claim.region)
