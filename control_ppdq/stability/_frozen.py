"""The verdict for a constant, unknown parameter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._work import OutOfTime, Work, in_time
from ..numerics import _series
from ..numerics._lyapunov import poles_of
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._results import StabilityResult, Witness, verdict_on
from ..regions import Region
from ..search._witness import find_unstable, refute
from ._interpolation import Undecided, prove_in_pieces

# One matrix for all shapes mostly takes a few pieces, or else is too ill-conditioned for any.
_ATTEMPTS_FOR_COMMON_P = 24
_ATTEMPTS_WHEN_NOT_STABLE = 200


def frozen_verdict(claim: StabilityClaim, work: Work) -> StabilityResult:
    """Prove or refute a claim whose rate is zero."""
    try:
        return _verdict(claim, work)
    except OutOfTime:
        return verdict_on(claim, "undecided", reason=work.timeout_reason)


def _verdict(claim: StabilityClaim, work: Work) -> StabilityResult:
    if len(claim.shapes) == 1:
        outcome = prove_in_pieces(claim, work)
    elif isinstance(outcome := prove_in_pieces(claim, work, _ATTEMPTS_FOR_COMMON_P), Undecided):
        outcome = _prove_shape_by_shape(claim, work)
    if isinstance(outcome, list):
        return verdict_on(claim, "stable", certificates=tuple(outcome))
    if isinstance(outcome, Witness):
        return verdict_on(claim, "unstable", outcome)
    if witness := _hunt(claim, outcome.rho, work):
        return verdict_on(claim, "unstable", witness)
    if (refuted := refute(claim, (outcome.rho, *claim.interval))) is not None:
        return refuted
    return verdict_on(claim, "undecided", reason=outcome.reason)


def _prove_shape_by_shape(
    claim: StabilityClaim, work: Work
) -> list[LyapunovCertificate] | Witness | Undecided:
    """A matrix for each shape is better conditioned than one for their intersection."""
    certificates = []
    for shape in claim.shapes:
        outcome = prove_in_pieces(replace(claim, region=Region((shape,))), work)
        if not isinstance(outcome, list):
            return outcome
        certificates += outcome
    return certificates


def _hunt(claim: StabilityClaim, rho: float, work: Work) -> Witness | None:
    """Look for an unstable pole, once the proof has stopped at `rho`.

    Besides a grid, this runs the proof for slightly wider regions, which an integrator does
    not stop and which leads into unstable windows however narrow.
    """
    low, high = claim.interval
    steps = (high - low) * 0.25 ** np.arange(1, 16)
    grid = np.concatenate([_series.chebyshev_nodes(32, claim.interval), rho - steps, rho + steps])
    for points in np.array_split(np.unique(np.clip(grid, low, high)), 4):
        if witness := find_unstable(claim, in_time(points)):
            return witness
    if low == high:
        return None
    return hunt_in_wider_regions(claim, rho, (1e-3, 1e-6, 1e-9), _ATTEMPTS_WHEN_NOT_STABLE, work)


def hunt_in_wider_regions(
    claim: StabilityClaim, rho: float, fractions: tuple[float, ...], attempts: int, work: Work
) -> Witness | None:
    """Look where a proof stops, for regions wider by `fractions` of the fastest pole."""
    low, high = claim.interval
    speed = float(np.abs(poles_of(claim.A(np.array([low, rho, high])))).max()) or 1.0
    for fraction in fractions:
        outcome = prove_in_pieces(_widened(claim, fraction, speed), work, attempts)
        if not isinstance(outcome, list):
            return find_unstable(claim, [outcome.rho])
    return None


def _widened(claim: StabilityClaim, fraction: float, speed: float) -> StabilityClaim:
    """Move the poles left by a `fraction` of `speed`, and grow the disks by that fraction."""
    shapes = claim.shapes
    shift = 0.0 if all(shape.is_bounded for shape in shapes) else fraction * speed
    grown = tuple(shape.relaxed(shift, fraction) for shape in shapes)
    return replace(claim, A=claim.A - shift * np.eye(claim.A.shape[0]), region=Region(grown))
