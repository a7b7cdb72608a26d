"""The unbounded ends of the real line, where a polynomial model is one in 1/ρ."""

import math
from collections.abc import Callable

import numpy as np

from ...core._box import Box
from ...core._types import Interval
from ...core._work import Work, check_time, in_time
from ...formula._formula_text import UndefinedError
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...search._witness import find_unstable
from ..stability._frozen import witness_by_widening
from ._known_ranges import KnownRanges
from ._sweep import RangeCell, Sweep

# The rings end where the highest power outweighs the others by this many bits. By then the
# rounding of a singular highest coefficient has taken over, or it is singular exactly.
_HORIZON_BITS = 96
# Over one ring the highest power grows by at most this many bits, which one proof can span.
_RING_BITS = 12
_LEAST_RING_BITS = 2
# Where proofs give out they are slow and patchy, so a ring needs a provable point this far beyond.
_LOOK_AHEAD = (4.3, 6.7)
# A witness is looked for until the entries have about this many bits, short of overflow.
_OVERFLOW_BITS = 900
# Its exponent grows by this share from point to point, up to about the largest of a float.
_FAR_GROWTH, _FARTHEST_BITS = 1 / 8, 1000
# Cells are laid out within this many bits of one, which leaves room for the rings beyond them.
_LAYOUT_BITS = 400
# Windows between the far points are sought in this many rings, over each of which the highest
# power grows by half of `_RING_BITS`. Beyond them the slow poles are lost in rounding.
_SEARCHED_RINGS = 3
# That search widens the region by about the least share of the fastest pole that a proof resolves.
_WIDENING = 1e-11
# A ring with no window takes a few attempts, and each further one halves the way to a window.
_ATTEMPTS_PER_RING = 24
# No proof reaches infinity for a formula that is not rational. Its search goes outward until it
# has taken these steps on a side, which pass several crossings, or has doubled this often.
_OUTWARD_STEPS, _OUTWARD_DOUBLINGS = 60, 20


def search_outward(settle: Callable[[Interval], int], interval: Interval) -> None:
    """Apply `settle`, which counts its steps, to a bounded core and to rings that double."""
    low, high = interval
    start = low if math.isfinite(low) else min(-1.0, 2 * high)
    end = high if math.isfinite(high) else max(1.0, 2 * low)
    if math.isinf(start) or math.isinf(end):
        return
    settle((start, end))
    for edge, limit in ((start, low), (end, high)):
        steps = 0
        for _ in range(_OUTWARD_DOUBLINGS if edge != limit else 0):
            if steps >= _OUTWARD_STEPS or math.isinf(2 * edge):
                break
            steps += settle((min(edge, 2 * edge), max(edge, 2 * edge)))
            edge *= 2


def cover_to_infinity(
    sweep: Sweep, A: PolynomialMatrix, interval: Interval, most_steps: int
) -> int:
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


def _takeovers(A: PolynomialMatrix) -> tuple[float, float]:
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


def keep_stable_tails(
    claim: StabilityClaim, A: PolynomialMatrix, known: KnownRanges, work: Work
) -> None:
    """Take an unbounded gap beside a stable range as stable, if no witness is found in it."""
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
        points = [a / 2 + b / 2 for a, b in patches[1:]] + _far_points(A, edge)
        if any(tail[0] <= low and high <= tail[1] for low, high in known.unstable):
            continue
        if any(_has_witness(claim, rho) for rho in in_time(points)):
            continue
        if not _has_window(claim, A, edge, work):
            # A search that ran out of time finds nothing.
            check_time()
            known.take_as_stable(tail)


def _has_witness(claim: StabilityClaim, rho: float) -> bool:
    try:
        return find_unstable(claim, [rho]) is not None
    except UndefinedError:
        # A part of a formula may overflow before its entries do.
        return False


def _has_window(claim: StabilityClaim, A: PolynomialMatrix, edge: float, work: Work) -> bool:
    """Tell whether a witness is found just beyond `edge`, by a search that needs no grid."""
    for _ in range(_SEARCHED_RINGS):
        near, edge = edge, edge * 2 ** (_RING_BITS / 2 / A.degree)
        with np.errstate(all="ignore"):
            # A proof forms products of the entries.
            if math.isinf(edge) or not np.abs(A(edge)).max() < 2.0 ** (_OVERFLOW_BITS / 3):
                break
        ring = claim.on(Box.of((min(near, edge), max(near, edge))))
        if witness_by_widening(ring, edge, (_WIDENING,), _ATTEMPTS_PER_RING, work):
            return True
    return False


def _far_points(A: PolynomialMatrix, edge: float) -> list[float]:
    """Return points beyond `edge`, ever more sparse, for as long as the entries are floats."""
    points, bits = [], 0.0
    with np.errstate(all="ignore"):
        while (bits := bits + max(1 / A.degree, bits * _FAR_GROWTH)) < _FARTHEST_BITS:
            rho = edge * 2**bits
            if math.isinf(rho) or not np.abs(A(rho)).max() < 2.0**_OVERFLOW_BITS:
                break
            points.append(rho)
    return points
