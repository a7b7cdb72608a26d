"""The whole set of parameter values at which a system is stable."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple, overload

import numpy as np

from .._types import Interval
from .._work import Work, one_blas_thread
from ..errors import ProblemTooLargeError
from ..proof._lyapunov import StabilityClaim
from ..regions import Region
from ._crossings import possibly_stable
from ._frozen import frozen_verdict
from ._scaling import coupled_groups
from ._sweep import Sweep
from ._tails import natural_radius, settle_tail

# An unproved stretch this short, next to a crossing, is the uncertainty of the crossing itself.
_END_TOLERANCE = 1e-6
# The peak number of state-sized matrices that one piece of the sweep holds, per power of ρ.
_MATRICES_HELD = 80


@dataclass(frozen=True, repr=False, eq=False)
class StabilityDomain(Sequence[Interval]):
    """The sorted, open intervals ``(low, high)`` on which a system is stable for constant ρ.

    ``rho in domain`` tells whether one of them holds `rho`.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The intervals. Their ends may be infinite.
    proved : tuple of (float, float)
        Their parts that rest on a proof. For a small system that is all of them. For a large
        one it leaves out a sliver at each end, and the far part of an unbounded interval if
        the highest coefficient is singular; those rest on computed poles.
    undecided : tuple of (float, float)
        Ranges that were neither proved nor refuted, and are not in the domain.
    within : (float, float)
        The range that was searched.
    region : Region
        Where the poles were asked to lie.
    parameter : str
        The parameter's name.
    """

    intervals: tuple[Interval, ...]
    proved: tuple[Interval, ...]
    undecided: tuple[Interval, ...]
    within: Interval
    region: Region
    parameter: str
    _discrete: bool
    _reading: str = field(default="", kw_only=True)

    @overload
    def __getitem__(self, index: int) -> Interval: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Interval]: ...
    def __getitem__(self, index: int | slice) -> Interval | Sequence[Interval]:
        return self.intervals[index]

    def __len__(self) -> int:
        return len(self.intervals)

    def __contains__(self, rho: Any) -> bool:
        if isinstance(rho, tuple):
            return rho in self.intervals
        return any(low < rho < high for low, high in self.intervals)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self.intervals == tuple(other)

    def __hash__(self) -> int:
        return hash(self.intervals)

    def __repr__(self) -> str:
        text = f"{'proved ' if self.undecided else ''}stable for no constant {self.parameter}"
        if self.intervals:
            text = f"stable for constant {self.parameter} in {_union_text(self.intervals)}"
        if self.within != (-math.inf, math.inf):
            text += f", within {_union_text([self.within])}"
        text += self.region._remark(self._discrete)
        infinite = {end for pair in self.intervals for end in pair if math.isinf(end)}
        if infinite - {end for pair in self.proved for end in pair}:
            text += f"; proved on {_union_text(self.proved)}, and beyond that by computed poles"
        if self.undecided:
            text += f"; undecided on {_union_text(self.undecided)}"
        return text + self._reading


def _union_text(intervals: Iterable[Interval]) -> str:
    return " and ".join(f"({low + 0.0:.12g}, {high + 0.0:.12g})" for low, high in intervals)


def stability_domain(claim: StabilityClaim, memory_limit: float, work: Work) -> StabilityDomain:
    """Return the stable part of the claim's interval, whose ends may be infinite here."""
    _check_memory(claim, memory_limit)
    stable, proved, undecided = _domain(claim, work)
    if undecided:
        cause = work.timeout_reason if work.expired else "double precision does not settle it"
        warnings.warn(
            f"Stability is undecided for {claim.parameter} in {_union_text(undecided)}, which "
            f"is left out of the domain: {cause}.",
            stacklevel=3,
        )
    return StabilityDomain(
        tuple(stable),
        tuple(proved),
        tuple(undecided),
        claim.interval,
        claim.region,
        claim.parameter,
        claim.discrete,
        _reading=claim.reading,
    )


def _check_memory(claim: StabilityClaim, limit: float) -> None:
    side = claim.A.shape[0] * (2 if any(shape.form.b_imag for shape in claim.shapes) else 1)
    needed = 8 * side**2 * (_MATRICES_HELD + 12 * claim.A.degree)
    if needed > limit:
        raise ProblemTooLargeError(
            f"The stability domain would take about {needed / 2**30:.3g} GiB; the limit is "
            f"{limit / 2**30:.3g} GiB. Reduce the model, ask robust_stability() about one "
            "interval, or pass a larger memory_limit= in bytes."
        )


class _Parts(NamedTuple):
    stable: list[Interval]
    proved: list[Interval]
    undecided: list[Interval]


def _domain(claim: StabilityClaim, work: Work) -> _Parts:
    """Intersect the domains of each coupled group of states in each shape, smallest first."""
    groups = sorted(coupled_groups(np.abs(claim.A.coefficients).sum(axis=0)), key=len)
    stable = proved = [claim.interval]
    undecided: list[Interval] = []
    for states, shape in product(groups, claim.shapes):
        part = replace(claim, A=claim.A[states, states], region=Region((shape,)))
        if stable:
            found = _block_domain(part, stable, work)
            stable, proved = _overlap(stable, found.stable), _overlap(proved, found.proved)
            undecided += found.undecided
    return _Parts(stable, proved, _merged(undecided))


def _block_domain(claim: StabilityClaim, ranges: list[Interval], work: Work) -> _Parts:
    from ._guardian import exact_domain, is_affordable

    if work.expired:
        return _Parts([], [], ranges)
    if is_affordable(claim):
        stable = exact_domain(claim)
        return _Parts(stable, stable, [])
    if claim.A.degree == 0:
        verdict = frozen_verdict(replace(claim, interval=(0.0, 0.0)), work)
        stable = ranges if verdict else []
        return _Parts(stable, stable, ranges if verdict.status == "undecided" else [])
    with one_blas_thread:
        if math.isinf(ranges[-1][1] - ranges[0][0]):
            ranges = _overlap(ranges, _merged(possibly_stable(claim, natural_radius(claim.A))))
        parts = [swept_domain(replace(claim, interval=interval), work) for interval in ranges]
    return _Parts(*([interval for part in parts for interval in part[k]] for k in range(3)))


def _overlap(first: list[Interval], second: list[Interval]) -> list[Interval]:
    pairs = ((max(a, c), min(b, d)) for a, b in first for c, d in second)
    return [(low, high) for low, high in pairs if low < high]


def swept_domain(claim: StabilityClaim, work: Work) -> _Parts:
    """Sweep the claim's interval, for a region of one shape."""
    low, high = claim.interval
    radius = natural_radius(claim.A)
    sweep = Sweep(claim, min(radius, high - low), high - low, work)
    start = low if math.isfinite(low) else min(-radius, high - radius, 2 * min(high, 0))
    end = high if math.isfinite(high) else max(radius, low + radius, 2 * max(low, 0))
    sweep.settle(start, end)
    edges = [edge for edge, limit in ((start, low), (end, high)) if edge != limit]
    tails = [tail for edge in edges if (tail := settle_tail(sweep, edge))]

    proved = _merged(sweep.proved)
    starts, ends = {a for a, _ in proved}, {b for _, b in proved}
    slivers, undecided = [], list(sweep.unvisited)
    for a, b in _merged(sweep.likely, sweep.touches):
        is_short = b - a <= min(_END_TOLERANCE * max(abs(a), sweep.unit), (high - low) / 100)
        joins_a_crossing = (a in sweep.touches and b in starts) or (
            b in sweep.touches and a in ends
        )
        if is_short and joins_a_crossing:
            slivers.append((a, b))
        elif not is_short or a in ends or b in starts:
            undecided.append((a, b))
    return _Parts(_merged(proved + slivers + tails, sweep.touches), proved, _merged(undecided))


def _merged(intervals: list[Interval], cuts: Iterable[float] = ()) -> list[Interval]:
    """Join intervals that meet, except at `cuts`."""
    merged: list[Interval] = []
    for low, high in sorted((float(a), float(b)) for a, b in intervals if a < b):
        if merged and low <= merged[-1][1] and low not in cuts:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return merged
