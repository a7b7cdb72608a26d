"""The unbounded ends of the real line, where a polynomial model is one in 1/ρ."""

import math
from contextlib import suppress

import numpy as np

from ...core._box import Box
from ...core._types import Interval
from ...core._work import Work, check_time
from ...formula._formula_text import UndefinedError
from ...formula._polynomial import Polynomial
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...proof.domain._blocks import OVERFLOW_BITS, has_far_witness
from ...proof.domain._ranges import search_outward
from ...search._witness import find_unstable
from ..stability._frozen import witness_by_widening
from ._findings import Findings
from ._sweep import RangeCell, Sweep

# The rings end where the highest power outweighs the others by this many bits. By then the
# rounding of a singular highest coefficient has taken over, or it is singular exactly.
_HORIZON_BITS = 96
# Over one ring the highest power grows by at most this many bits, which one proof can span.
_RING_BITS = 12
# A ring in which it grows by this many is as narrow as is worth a try.
_LEAST_RING_BITS = 2
# Where proofs give out they are slow and patchy, so a ring needs a provable point this far beyond.
_LOOK_AHEAD = (4.3, 6.7)
# Cells are laid out within this many bits of one, which leaves room for the rings beyond them.
_LAYOUT_BITS = 400
# Windows between the far points are sought in this many rings, over each of which the highest
# power grows by half of `_RING_BITS`. Beyond them the slow poles are lost in rounding.
_SEARCHED_RINGS = 3
# That search widens the region by about the least share of the fastest pole that a proof resolves.
_WIDENING = 1e-11
# A ring with no window takes a few attempts, and each further one halves the way to a window.
_ATTEMPTS_PER_RING = 24


def sweep_formula(sweep: Sweep, most_steps: int) -> None:
    """Sweep the gaps of a formula that has no exact form, as far out as is worth it."""
    for gap in sweep.found.known.unsettled():
        search_outward(lambda span: sweep.cover(RangeCell(Box.of(span)), most_steps), gap)


def sweep_to_infinity(sweep: Sweep, layout: Polynomial, steps: int) -> None:
    """Share `steps` among the gaps. What the short ones do not use goes to the long ones."""
    gaps = sorted(sweep.found.known.unsettled(), key=lambda gap: gap[1] - gap[0])
    for k, gap in enumerate(gaps):
        with suppress(UndefinedError):
            steps -= _cover_gap(sweep, layout, gap, steps // (len(gaps) - k))


def _cover_gap(sweep: Sweep, A: Polynomial, interval: Interval, most_steps: int) -> int:
    """Settle any range: a bounded core, then rings about it until one proof reaches infinity.

    The polynomial `A` lays out the cells. Return the number of steps taken.
    """
    low, high = interval
    if math.isfinite(low) and math.isfinite(high):
        return sweep.cover(RangeCell(Box.of(interval)), most_steps)
    first, last = _takeovers(A)
    start = low if math.isfinite(low) else min(-first, high if sweep.is_modal else 2 * high)
    end = high if math.isfinite(high) else max(first, low if sweep.is_modal else 2 * low)
    steps = sweep.cover(RangeCell(Box.of((start, end))), most_steps) if start < end else 0
    for edge, limit in ((start, low), (end, high)):
        if edge != limit:
            horizon = max(last, abs(edge)) * 2 ** (_HORIZON_BITS / A.degree)
            steps += _cover_rings(sweep, A.degree, edge, horizon, most_steps - steps)
    return steps


def _cover_rings(sweep: Sweep, degree: int, edge: float, horizon: float, most_steps: int) -> int:
    """Go outward from `edge`, in rings that widen for as long as one proof spans each."""
    steps, bits = 0, _LEAST_RING_BITS
    while steps < most_steps:
        farther = edge * 2 ** math.ceil(bits / degree)
        if math.isinf(farther * _LOOK_AHEAD[-1]):
            break
        coordinates = sweep.coordinates_at(farther)
        tail = (edge, math.inf) if edge > 0 else (-math.inf, edge)
        if sweep.settle(RangeCell(Box.of(tail), coordinates=coordinates)) or abs(edge) > horizon:
            break
        ring = RangeCell(Box.of((min(edge, farther), max(edge, farther))), coordinates=coordinates)
        if not any(sweep.can_settle(ring, farther * factor) for factor in _LOOK_AHEAD):
            if bits == _LEAST_RING_BITS:
                break
            bits = _LEAST_RING_BITS
            continue
        taken = sweep.cover(ring, most_steps - steps)
        steps, edge = steps + taken, farther
        bits = min(2 * bits, _RING_BITS) if taken == 1 else max(bits // 2, _LEAST_RING_BITS)
    return steps


def _takeovers(A: Polynomial) -> tuple[float, float]:
    """Return about where a higher power of ρ first matters, and where the highest dominates.

    These only lay out the cells.
    """
    stack = np.abs(A.coefficients)
    peaks = stack.max(axis=(1, 2), keepdims=True)
    d = balancing((stack / np.where(peaks > 0, peaks, 1)).sum(axis=0))
    sizes = Scaling(d).A(stack).max(axis=(1, 2))
    powers = np.flatnonzero(sizes)
    first = last = 1.0
    if len(powers) != 1:
        bits = np.log2(sizes[powers])
        onset = ((bits[0] - bits[1:]) / (powers[1:] - powers[0])).min()
        dominance = ((bits[:-1] - bits[-1]) / (powers[-1] - powers[:-1])).max()
        first, last = 2 ** np.clip([onset, dominance], -_LAYOUT_BITS, _LAYOUT_BITS)
    center, half_width = abs(sum(A.domain)) / 2, (A.domain[1] - A.domain[0]) / 2
    return float(power_of_two(center + half_width * first)), float(center + half_width * last)


def keep_stable_tails(claim: StabilityClaim, A: Polynomial, found: Findings, work: Work) -> None:
    """Take an unbounded gap beside a stable range as stable, if no witness is found in it."""
    known = found.known
    gaps = list(known.gaps())
    for sign, outermost_first in ((1, gaps[::-1]), (-1, gaps)):
        # Proofs give out patchily, so the gaps of the last ring belong to the tail.
        patches: list[Interval] = []
        for gap in outermost_first:
            (near, is_stable), (far, _) = ((gap.low, gap.below), (gap.high, gap.above))[::sign]
            is_next = (
                gap.below and gap.above and abs(far) * 2**_RING_BITS > abs(patches[0][0])
                if patches
                else far == sign * math.inf
            )
            if not (is_next and is_stable and sign * near > 0):
                break
            patches.append((near, far))
        if not patches:
            continue
        edge = patches[-1][0]
        tail = (edge, math.inf) if sign > 0 else (-math.inf, edge)
        if any(tail[0] <= low and high <= tail[1] for low, high in known.unstable):
            continue
        middles = [(a / 2 + b / 2,) for a, b in patches[1:]]
        if find_unstable(claim, middles) or has_far_witness(found.piece, edge):
            continue
        if not _has_window(claim, A, edge, work):
            # A search that ran out of time finds nothing.
            check_time()
            known.take_as_stable(tail)


def _has_window(claim: StabilityClaim, A: Polynomial, edge: float, work: Work) -> bool:
    """Tell whether a witness is found just beyond `edge`, by a search that needs no grid."""
    for _ in range(_SEARCHED_RINGS):
        near, edge = edge, edge * 2 ** (_RING_BITS / 2 / A.degree)
        with np.errstate(all="ignore"):
            # A proof forms products of the entries.
            if math.isinf(edge) or not np.abs(A(edge)).max() < 2.0 ** (OVERFLOW_BITS / 3):
                break
        ring = claim.on(Box.of((min(near, edge), max(near, edge))))
        if witness_by_widening(ring, (edge,), (_WIDENING,), _ATTEMPTS_PER_RING, work):
            return True
    return False
