"""The whole set of parameter values at which a system is stable."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any, overload

import numpy as np

from .._types import Array, Interval
from .._warnings import warn
from .._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ..errors import ProblemTooLargeError
from ..numerics._coupling import coupled_groups
from ..numerics._intervals import union
from ..numerics._series import from_unit
from ..proof._lyapunov import StabilityClaim
from ..regions import Region, region_remark
from ..search._witness import find_marginal
from ..stability._frozen import frozen_verdict
from . import _guardian
from ._integrators import settle_beside_zero
from ._known_ranges import END_TOLERANCE, KnownRanges, Parts
from ._modes import modal_coordinates
from ._sweep import Sweep
from ._tails import cover_to_infinity, keep_stable_tails

# Several times the cells that hard models take, in the given coordinates and in modal ones.
_MOST_STEPS = 2000
_MOST_MODAL_STEPS = 600
# A larger group gets the modal steps that cost as much, but enough to refine one crossing.
_STATES_WITH_ALL_STEPS = 45
_LEAST_MODAL_STEPS = 8
# The cost of the exact route is hard to foresee, so as a last resort it is also timed.
_SECONDS_FOR_LAST_RESORT = 15.0
# Beyond this size, one change of coordinates in ball arithmetic takes many seconds.
_MOST_STATES_IN_BALLS = 300
# With this share of its budget, the exact route is quicker than a sweep in modal coordinates.
_QUICK_SHARE = 0.03
# Points of [-1, 1] at which a model is unlikely to have a crossing.
_UNRELATED = np.array([-0.83, -0.29, 0.13, 0.71])
# Arithmetic on ends up to this size does not overflow.
_HUGE = 1e300
# The printed hint widens the region by this much.
_HINTED_MARGIN = 1e-6
# Rounding splits the double pole of a rigid mode by up to this share of the fastest pole.
_SPLIT_BY_ROUNDING = 1e-7
# The peak number of state-sized matrices that one piece of the sweep holds, and per power of ρ.
_MATRICES_HELD, _MATRICES_PER_POWER = 80, 12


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
        one it leaves out a sliver at each end, of at most 1e-6 times that end, and a far tail
        that no proof reaches; that rests on computed poles, and the printed result says so.
    undecided : tuple of (float, float)
        Ranges that were neither proved nor refuted, and are not in the domain. All else that
        is left out was shown to be unstable, or lies in a sliver.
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
    _rests_on_boundary: bool = False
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
        text += region_remark(self.region, self._discrete)
        if self._has_unproved_tail():
            text += f"; proved on {_union_text(self.proved)}, and beyond that by computed poles"
        if self.undecided:
            text += f"; undecided on {_union_text(self.undecided)}"
        if self._rests_on_boundary:
            wider = "region=" + ("disk(0, 1 + 1e-6)" if self._discrete else "half_plane(1e-6)")
            if region_remark(self.region, self._discrete):
                wider = "a slightly wider region"
            text += f"; some poles stay on the boundary, so to allow them pass {wider}"
        return text + self._reading

    def _has_unproved_tail(self) -> bool:
        proved = [end for pair in self.proved for end in pair]
        return not all(
            any(math.isclose(end, other, rel_tol=END_TOLERANCE) for other in proved)
            for pair in self.intervals
            for end in pair
        )


def _union_text(intervals: Iterable[Interval]) -> str:
    return " and ".join(f"({low + 0.0:.12g}, {high + 0.0:.12g})" for low, high in intervals)


def stability_domain(claim: StabilityClaim, memory_limit: float, work: Work) -> StabilityDomain:
    """Return the stable part of the claim's interval, whose ends may be infinite here."""
    _check_memory(claim, memory_limit)
    stable, _, undecided = parts = _domain(claim, work)
    if undecided:
        cause = work.timeout_reason if work.expired else "double precision does not settle it"
        warn(
            f"Stability is undecided for {claim.parameter} in {_union_text(undecided)}, which "
            f"is left out of the domain: {cause}."
        )
    needs_hint = bool(undecided or not stable) and not work.expired
    return domain_of(claim, parts, rests_on_boundary=needs_hint and _rests_on_boundary(claim))


def domain_of(
    claim: StabilityClaim, parts: Parts, remark: str = "", rests_on_boundary: bool = False
) -> StabilityDomain:
    """Return `parts` as the answer to `claim`. `remark` ends the printed result."""
    stable, proved, undecided = map(tuple, parts)
    question = claim.interval, claim.region, claim.parameter, claim.discrete
    return StabilityDomain(
        stable, proved, undecided, *question, rests_on_boundary, _reading=claim.reading + remark
    )


def _check_memory(claim: StabilityClaim, limit: float) -> None:
    side = claim.A.shape[0] * max(len(shape.rotations) for shape in claim.shapes)
    needed = 8 * side**2 * (_MATRICES_HELD + _MATRICES_PER_POWER * claim.A.degree)
    if needed > limit:
        raise ProblemTooLargeError(
            f"The stability domain would take about {needed / 2**30:.3g} GiB; the limit is "
            f"{limit / 2**30:.3g} GiB. Reduce the model, ask robust_stability() about one "
            "interval, or pass a larger memory_limit= in bytes."
        )


def _domain(claim: StabilityClaim, work: Work) -> Parts:
    """Intersect the domains of each coupled group of states in each shape, smallest first."""
    groups = sorted(coupled_groups(np.abs(claim.A.coefficients).sum(axis=0)), key=len)
    whole = Parts([claim.interval], [claim.interval], [])
    for states, shape in product(groups, claim.shapes):
        part = replace(claim, A=claim.A[states, states], region=Region((shape,)))
        if ranges := union(whole.stable + whole.undecided):
            known = KnownRanges(ranges)
            with one_blas_thread, suppress(OutOfTime):
                check_time()
                _fill(part, known, work)
            whole = whole.intersection(known.parts())
    return whole


def _fill(claim: StabilityClaim, known: KnownRanges, work: Work) -> None:
    """Apply the methods by rising cost, each to the gaps that the last one left."""
    exact = _guardian.ExactRoute(claim, known)
    if _guardian.is_affordable(claim):
        exact.settle(share=math.inf)
        return
    if claim.A.degree:
        _sweep_gaps(Sweep(claim, known, work), _MOST_STEPS)
    elif (verdict := frozen_verdict(replace(claim, interval=(0.0, 0.0)), work)).status == "stable":
        known.stable += known.ranges
    elif verdict.status == "unstable":
        known.unstable += known.ranges
    if not known.unsettled():
        return
    if not known.stable and _is_marginal_throughout(claim, known):
        # If such a pole is not on the boundary exactly, rounding in the model has chosen its side.
        known.unstable += known.unsettled() if exact.is_never_stable() else []
        return
    exact.settle(_QUICK_SHARE)
    if claim.A.degree and claim.A.shape[0] <= _MOST_STATES_IN_BALLS:
        settle_beside_zero(claim, known)
        modal = Sweep(claim, known, work, partial(modal_coordinates, claim.A))
        share = min(_STATES_WITH_ALL_STEPS / claim.A.shape[0], 1) ** 3
        _sweep_gaps(modal, max(round(share * _MOST_MODAL_STEPS), _LEAST_MODAL_STEPS))
        settle_beside_zero(claim, known)
    with Work(work.title, _SECONDS_FOR_LAST_RESORT), suppress(OutOfTime):
        exact.settle(share=1.0)
    keep_stable_tails(claim, known, work)


def _sweep_gaps(sweep: Sweep, steps: int) -> None:
    """Share `steps` among the gaps. What the short ones do not use goes to the long ones."""
    gaps = sorted(sweep.known.unsettled(), key=lambda gap: gap[1] - gap[0])
    for k, gap in enumerate(gaps):
        steps -= cover_to_infinity(sweep, gap, steps // (len(gaps) - k))


def _is_marginal_throughout(claim: StabilityClaim, known: KnownRanges) -> bool:
    """Tell whether a pole is marginal at unrelated points of the gap that is nearest to zero."""
    gap = min(known.unsettled(), key=lambda gap: max(gap[0], -gap[1]))
    points = _unrelated_points(gap)
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(claim.A(points)).all()
    return bool(is_finite) and all(find_marginal(claim, rho) for rho in in_time(points))


def _unrelated_points(interval: Interval) -> Array:
    low, high = (end if math.isinf(end) else min(max(end, -_HUGE), _HUGE) for end in interval)
    start = low if math.isfinite(low) else min(2 * high, -1)
    return np.asarray(from_unit(_UNRELATED, (start, high if high < math.inf else max(2 * low, 1))))


def _rests_on_boundary(claim: StabilityClaim) -> bool:
    """Tell whether a computed pole is on the boundary at unrelated points. It is only a hint."""
    with np.errstate(all="ignore"):
        values = claim.A(_unrelated_points(claim.interval))
    poles = np.linalg.eigvals(values[np.isfinite(values).all(axis=(1, 2))])
    noise = np.minimum(np.abs(poles).max(axis=1) * _SPLIT_BY_ROUNDING, _HINTED_MARGIN)
    return bool(np.sum(np.abs(claim.region.excess(poles)).min(axis=1) <= noise) > 1)
