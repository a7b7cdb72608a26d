"""Norms at single parameter values, and the search for their peak."""

from __future__ import annotations

import math
from typing import NamedTuple

import control
import numpy as np
from scipy.optimize import minimize_scalar
from slycot.exceptions import SlycotError

from .. import _series
from .._types import Interval
from .._work import check_time
from ..proof._norms import NormClaim
from ._pointwise import gramian
from ._scaling import power_of_two, state_scales


class Peak(NamedTuple):
    """A frozen norm. In discrete time, `frequency` is in radians per sample."""

    value: float
    rho: float
    frequency: float | None


def frozen_norm(claim: NormClaim, rho: float) -> Peak:
    """Return the norm at `rho`, where the system must be stable."""
    check_time()
    A, B, C, D = (matrix(rho) for matrix in claim.matrices)
    d = state_scales(A[None], claim.stability.region)
    A, B, C = A * (d / d[:, None]), B / d[:, None], C * d
    speed = 1.0 if claim.discrete else float(power_of_two(np.abs(A).max()))
    if claim.p == 2:
        if not claim.discrete and D.any():
            return Peak(math.inf, float(rho), None)
        X = gramian(A[None] / speed, (C.T @ C)[None], claim.discrete, by_schur=True)[0] / speed
        square = float(np.nan_to_num(np.sum(B * (X @ B)) + np.sum(D**2)))
        return Peak(math.sqrt(max(square, 0.0)), float(rho), None)
    # SLICOT is given data of size one, whatever the user's units.
    b, c = float(power_of_two(np.abs(B).max() / speed)), float(power_of_two(np.abs(C).max()))
    system = control.ss(
        A / speed,
        B / (speed * b),
        C / c,
        D / (b * c),
        int(claim.discrete),
        remove_useless_states=False,
    )
    try:
        gain, frequency = control.linfnorm(system)
    except SlycotError:
        gain = math.inf
    if not math.isfinite(gain):
        # SLICOT takes a pole within its tolerance of the boundary to be on it.
        return _gain_at_the_poles(system, b * c, speed, float(rho))
    return Peak(float(gain) * b * c, float(rho), float(frequency) * speed)


def _gain_at_the_poles(system: control.StateSpace, unit: float, speed: float, rho: float) -> Peak:
    poles = system.poles()
    frequencies = np.unique(np.abs(np.angle(poles) if system.dt else poles.imag))
    points = np.exp(1j * frequencies) if system.dt else 1j * frequencies
    response = np.nan_to_num(system(points, squeeze=False, warn_infinite=False), posinf=0)
    gains = np.linalg.norm(response, 2, axis=(0, 1))
    best = int(np.argmax(gains))
    return Peak(float(gains[best]) * unit, rho, float(frequencies[best]) * speed)


def highest(first: Peak, second: Peak) -> Peak:
    return second if second.value > first.value else first


def scan(claim: NormClaim, interval: Interval, rtol: float) -> Peak:
    """Return the highest frozen norm on a coarse grid, climbed to its local peak."""
    nodes = np.unique(_series.chebyshev_nodes(8, interval))
    peaks = [frozen_norm(claim, rho) for rho in nodes]
    k = int(np.argmax([peak.value for peak in peaks]))
    return climb(claim, peaks[k], (nodes[max(k - 1, 0)], nodes[min(k + 1, len(nodes) - 1)]), rtol)


def climb(claim: NormClaim, start: Peak, bracket: Interval, rtol: float) -> Peak:
    """Return the highest frozen norm that a local search from `start` meets in `bracket`."""
    low, high = bracket
    if low == high or start.value in (0, math.inf):
        return start
    if start.rho in bracket:
        inward = start.rho + (1e-4 if start.rho == low else -1e-4) * (high - low)
        if frozen_norm(claim, inward).value <= start.value:
            return start
    best = start

    def depth(t: float) -> float:
        nonlocal best
        peak = frozen_norm(claim, low + t * (high - low))
        best = highest(best, peak)
        # The reciprocal of a sharp peak is a smooth valley.
        return start.value / max(peak.value, 1e-100 * start.value)

    minimize_scalar(depth, bounds=(0, 1), options={"xatol": 0.03 * rtol**0.5, "maxiter": 30})
    return best
