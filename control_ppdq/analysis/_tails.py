"""The unbounded ends of the real line, where a polynomial model is one in 1/ρ."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._types import Interval
from .._work import check_time, in_time
from ..polynomial import PolynomialMatrix
from ..proof._lyapunov import StabilityClaim
from ._ledger import Ledger, is_bounded
from ._scaling import balancing, power_of_two
from ._sweep import Cell, Sweep
from ._witness import find_unstable

# The rings end where the highest power outweighs the others by this many bits. By then the
# rounding of a singular highest coefficient has taken over, or it is singular exactly.
_HORIZON_BITS = 96
# Over one ring the highest power grows by at most this many bits, which one proof can span.
_RING_BITS = 12
# A witness is looked for until the entries have about this many bits, short of overflow.
_OVERFLOW_BITS = 900


def cover_to_infinity(sweep: Sweep, interval: Interval, most_steps: int) -> int:
    """Settle any range: a bounded core, then rings about it until one proof reaches infinity.

    Return the number of steps taken.
    """
    low, high = interval
    if is_bounded(interval):
        return sweep.cover(Cell(low, high), most_steps)
    first, last = _takeovers(sweep.claim.A)
    start = low if math.isfinite(low) else min(-first, high if sweep.is_modal else 2 * high)
    end = high if math.isfinite(high) else max(first, low if sweep.is_modal else 2 * low)
    steps = sweep.cover(Cell(start, end), most_steps) if start < end else 0
    degree = sweep.claim.A.degree
    for edge in (edge for edge, limit in ((start, low), (end, high)) if edge != limit):
        horizon = max(last, abs(edge)) * 2 ** (_HORIZON_BITS / degree)
        coordinates, bits = None, 2
        while steps < most_steps:
            farther = edge * 2 ** math.ceil(bits / degree)
            ring = Cell(min(edge, farther), max(edge, farther), coordinates=coordinates)
            if math.isinf(farther) or not sweep.can_settle(ring, edge):
                break
            coordinates = sweep.coordinates_at(farther)
            tail = (edge, math.inf) if edge > 0 else (-math.inf, edge)
            if sweep.settle(Cell(*tail, coordinates=coordinates)) or abs(edge) > horizon:
                break
            taken = sweep.cover(replace(ring, coordinates=coordinates), most_steps - steps)
            steps, edge = steps + taken, farther
            bits = min(2 * bits, _RING_BITS) if taken == 1 else max(bits // 2, 2)
    return steps


def _takeovers(A: PolynomialMatrix) -> tuple[float, float]:
    """Return about where a higher power of ρ first matters, and where the highest dominates.

    These only lay out the cells.
    """
    stack = np.abs(A.coefficients)
    peaks = stack.max(axis=(1, 2), keepdims=True)
    d = balancing((stack / np.where(peaks > 0, peaks, 1)).sum(axis=0))
    sizes = (stack * (d / d[:, None])).max(axis=(1, 2))
    powers = np.flatnonzero(sizes)
    if len(powers) == 1:
        first = last = 1.0
    else:
        bits = np.log2(sizes[powers])
        first = 2 ** np.clip((bits[0] - bits[1:]) / (powers[1:] - powers[0]), -400, 400).min()
        last = 2 ** np.clip((bits[:-1] - bits[-1]) / (powers[-1] - powers[:-1]), -400, 400).max()
    center, half_width = abs(sum(A.domain)) / 2, (A.domain[1] - A.domain[0]) / 2
    return float(power_of_two(center + half_width * first)), float(center + half_width * last)


def keep_stable_tails(claim: StabilityClaim, ledger: Ledger) -> None:
    """Take an unbounded gap beside a stable range as stable, if no witness is found in it."""
    gaps = list(ledger.gaps())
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
        points = [a / 2 + b / 2 for a, b in patches[1:]] + _far_points(claim.A, edge)
        if any(tail[0] <= low and high <= tail[1] for low, high in ledger.unstable):
            continue
        if not any(find_unstable(claim, [rho]) for rho in in_time(points)):
            # A search that ran out of time finds nothing.
            check_time()
            ledger.take_as_stable(tail)


def _far_points(A: PolynomialMatrix, edge: float) -> list[float]:
    """Return points beyond `edge`, ever more sparse, for as long as the entries are floats."""
    points, bits = [], 0.0
    with np.errstate(all="ignore"):
        while (bits := bits + max(1 / A.degree, bits / 8)) < 1000:
            rho = edge * 2**bits
            if math.isinf(rho) or not np.abs(A(rho)).max() < 2.0**_OVERFLOW_BITS:
                break
            points.append(rho)
    return points
