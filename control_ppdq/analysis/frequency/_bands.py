"""Where to cut the frequency axis, so that M is smooth on each band and its delays turn slowly."""

from __future__ import annotations

import math

import numpy as np

from ...core._budget import CALL, spend
from ...core._types import ComplexArray, Interval
from ...proof.arithmetic._on_cell import middle
from ...proof.frequency._lft import LFT, Patch
from ._dual import axes_of, unit_angle

# A band or a side of this relative width is within a few thousand floats of a point.
NARROWEST = 1e-12
# A pole is far enough from a band if its distances from the ends add up to this many widths. That
# is Bernstein's ellipse of ratio 2, so that a Chebyshev series of M gains a bit with each term.
_CLEARANCE = 1.25
# A band that was cut for other poles is kept down to this, since they move with the sub-box.
_LEAST_CLEARANCE = 1.1
# A delay is an arc while it turns by at most this angle over a band, and over half of its range.
_WIDEST_TURN = 2.8
# Where a real channel's own loop has a gain above this, the checker loses too many digits.
_RESONANT = 1e3
# Where that gain is above this, halving the channel's range moves the pole well out of the way.
_MOVING = 4.0


def patch_on(lft: LFT, band: Interval, ranges: tuple[Interval, ...]) -> Patch:
    """Take each delay as its exact arc where that turns slowly, and else as the unit disc."""
    patch, discs = Patch(band, ranges), []
    for delay in lft.delays:
        (low, high), (a, b) = (unit_angle(lft, delay, w) for w in band), ranges[delay.variable]
        turn = max((high - low) * abs(a + b), high * (b - a)) / 2
        discs.append(not (turn <= _WIDEST_TURN and lft.allows_arc(delay, patch)))
    return patch._replace(discs=tuple(discs))


def halving(band: Interval) -> list[float]:
    """Return where to cut a band in two, or nothing if it is too narrow."""
    low, high = band
    cut = 3 * low if high == math.inf else middle(low, high)
    return [cut] if low * (1 + NARROWEST) < cut < high else []


def cuts_for_poles(lft: LFT, patch: Patch) -> list[float]:
    """Return the fewest cuts of the band that leave each part clear of the poles of M."""
    low, high = patch.band
    if low == 0 and patch.discs != patch_on(lft, (0.0, 0.0), patch.ranges).discs:
        # Without its delays the loop may have an integrator, so the first band takes their arcs.
        longest = max(patch.ranges[x.variable][1] for x in lft.delays if not x.is_phase)
        turning = _WIDEST_TURN / (1 + lft.claim.discrete) / longest if longest else 1.0
        return [min(0.99 * turning, high / 2)]
    try:
        poles = lft.poles(patch) / 1j
    except np.linalg.LinAlgError:
        poles = np.zeros(0, dtype=complex)
    if _reach(poles, low, _LEAST_CLEARANCE) >= high:
        return [1.0] if patch.band == (0, math.inf) else []
    if low == 0 and not poles.all():
        # No band is clear of a pole at its end. The LMI will say whose fault that is.
        return [1.0] if high == math.inf else []
    cuts: list[float] = []
    while (low := _reach(poles, low, _CLEARANCE)) < high:
        spend(10 * CALL + 30 * len(poles))
        cuts.append(low)
    return cuts


def _reach(poles: ComplexArray, low: float, clearance: float) -> float:
    """Return the highest end of a band from `low` that is clear of `poles`, as frequencies."""
    offsets = poles - low
    # The tail is a band in the reciprocal of the frequency.
    if (low + abs(offsets) >= clearance * abs(poles)).all():
        return math.inf
    width = 2 * (clearance * abs(offsets) - offsets.real).min() / (clearance**2 - 1)
    return low + max(float(width), 4 * NARROWEST * low)


def moving_resonance(
    lft: LFT, patch: Patch, cuts: list[float]
) -> tuple[Interval, list[int]] | None:
    """Return the band around a sharp resonance among `cuts`, and the sides that move it, if any.

    Such a pole belongs to the centre of the box alone. It takes a band for each decade of its
    damping, while the two halves of the box have theirs elsewhere.
    """
    channels = [channel for channel in lft.channels if channel.kind == "real"]
    if not channels or not (np.diff(cuts) < np.divide(cuts[1:], _RESONANT)).any():
        return None
    try:
        M = lft.response(patch, np.array(cuts))
    except np.linalg.LinAlgError:
        return None
    gains = np.abs([np.einsum("kii->k", M[:, c.rows, c.rows]) for c in channels])
    which, peak = np.unravel_index(np.argmax(gains), gains.shape)
    outside = np.flatnonzero(gains[which] < _MOVING)
    first = max(outside[outside < peak], default=-1) + 1
    last = min(outside[outside > peak], default=len(cuts)) - 1
    if not (gains[which, peak] > _RESONANT and first < peak < last):
        return None
    axes = axes_of(lft, channels[which].variable)
    return ((cuts[first], cuts[last]), axes) if axes else None
