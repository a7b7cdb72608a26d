"""The unbounded ends of the real line, for the sweep."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from .._shapes import Disk, HalfPlane, Sector, Shape
from .._work import OutOfTime
from ..polynomial import PolynomialMatrix
from ..proof._lyapunov import StabilityClaim
from ..regions import Region
from ._inertia import stays_unstable
from ._interpolation import PIECE_DEGREE, Care, Miss, attempt, care_needed
from ._scaling import balancing, power_of_two
from ._sweep import Sweep, balanced_series_and_poles
from ._witness import find_unstable, worst_excess

# This far out, the lower powers of ρ are lost in the rounding of the highest.
_HORIZON = 2.0**44
# Each stretch of the sweep ends this many times farther out, or less at a high degree.
_RING = 4.0
_MOST_TROUBLE = 8


def natural_radius(A: PolynomialMatrix) -> float:
    """Return the size of ρ beyond which the highest power dominates."""
    stack = np.abs(A.power_coefficients())
    peaks = stack.max(axis=(1, 2), keepdims=True)
    d = balancing((stack / np.where(peaks > 0, peaks, 1)).sum(axis=0))
    sizes = (stack * (d / d[:, None])).max(axis=(1, 2))
    ratios = (sizes[:-1] / sizes[-1]) ** (1 / np.arange(A.degree, 0, -1))
    return float(power_of_two(ratios.max(initial=0)))


def settle_tail(sweep: Sweep, start: float) -> tuple[float, float] | None:
    """Settle everything from `start` to the infinity of its sign.

    Return the part that is taken as stable from its poles alone, if there is one.
    """
    claim, sign = sweep.claim, math.copysign(1, start)

    def beyond(rho: float) -> tuple[float, float]:
        return (rho, math.inf) if sign > 0 else (-math.inf, rho)

    def is_resolved(rho: float) -> bool:
        return bool(find_unstable(claim, [rho])) or care_needed(claim, rho) is not None

    def is_inside(rho: float) -> bool:
        return worst_excess(claim, rho) < 0

    horizon = abs(start) * _HORIZON ** (1 / claim.A.degree)
    ring = min(_RING, 2 ** (8 / claim.A.degree))
    while True:
        if sweep.work.expired:
            sweep.unvisited.append(beyond(start))
            return None
        try:
            verdict = _verdict_to_infinity(claim, start)
            is_last = verdict is None and (
                abs(start) > horizon or not any(is_resolved(start * ring**k) for k in (2.1, 2.6))
            )
        except OutOfTime:
            continue
        if verdict is not None:
            if verdict and (claim.A.basis, claim.A.domain) != ("power", (-1, 1)):
                # The proof was for the power coefficients, which are rounded in this form.
                return beyond(start)
            sweep.proved += [beyond(start)] if verdict else []
            return None
        # Stop a ring short of where proofs give out, since they are slow and patchy there.
        if is_last:
            break
        before = copy.deepcopy((sweep.proved, sweep.likely, sweep.touches))
        sweep.settle(*sorted((start, start * ring)))
        if sweep.trouble > _MOST_TROUBLE and is_inside(start) and is_inside(start * ring):
            sweep.proved, sweep.likely, sweep.touches = before
            break
        start *= ring
    if not any(start in piece for piece in sweep.proved):
        return None
    steps = max(math.ceil(2 * math.log(horizon / abs(start), ring)), 1)
    far = start * ring ** (np.arange(1, steps + 1) / 2)
    if any(sweep.work.expired or find_unstable(claim, [rho]) for rho in far):
        sweep.unvisited.append(beyond(start))
        return None
    return beyond(start)


def _verdict_to_infinity(claim: StabilityClaim, start: float) -> bool | None:
    """Try one proof for all ρ beyond `start`, on ``A(ρ)/|ρ|^d`` as a polynomial in 1/ρ."""
    d = claim.A.degree
    mirror = math.copysign(1, start) ** np.arange(d + 1)[:, None, None]
    reverse = PolynomialMatrix((claim.A.power_coefficients() * mirror)[::-1])
    reach = math.nextafter(1 / abs(start), math.inf)
    # Dividing by |ρ|^d shrinks the region toward the origin, by this factor at least.
    shrink = reach**d * (1 + 1e-12)
    far = replace(claim, A=reverse, interval=(0.0, reach))
    outer = tuple(_hull(shape, shrink) for shape in claim.shapes)
    series, poles = balanced_series_and_poles(replace(far, region=Region(outer)))
    if Region(outer).excess(poles).max() > 0:
        return False if stays_unstable(series, poles, outer) else None
    if any(isinstance(shape, Disk) for shape in claim.shapes):
        return None
    inner = Region(tuple(_core(shape, shrink) for shape in claim.shapes))
    proof = attempt(replace(far, region=inner), PIECE_DEGREE, Care.REWEIGHTED)
    return None if isinstance(proof, Miss) else True


def _hull(shape: Shape, shrink: float) -> Shape:
    """Return a shape that holds `shape` shrunk by every factor from 0 to `shrink`."""
    if isinstance(shape, Disk):
        return Disk(0.0, (abs(shape.center) + shape.radius) * shrink)
    return shape if isinstance(shape, Sector) else HalfPlane(max(shape.abscissa, 0.0) * shrink)


def _core(shape: Shape, shrink: float) -> Shape:
    """Return a shape that lies in a half-plane or sector shrunk by every such factor."""
    return HalfPlane(min(shape.abscissa, 0.0) * shrink) if isinstance(shape, HalfPlane) else shape
