"""The whole set of parameter values at which a system is stable."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import product
from typing import Any, overload

import numpy as np

from ...core._box import Box
from ...core._types import AnyArray, Array, Interval
from ...core._warnings import warn
from ...core._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...modeling._matrix_functions import formula_behind, formulas_behind, nonzero_entries
from ...modeling._parametric import formula_of, node_of
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._coupling import coupled_groups
from ...numerics._intervals import intersection, union
from ...numerics._series import from_unit
from ...proof._lyapunov import StabilityClaim
from ...proof.algebra._exact_formula import NotRational, Ratio
from ...proof.algebra._real_roots import inner_point
from ...proof.arithmetic._exact import rational
from ...proof.domain._rational_matrix import RationalFormula, RationalMatrix
from ...regions import Region, half_plane, region_remark
from ...search._witness import find_marginal
from ..stability._frozen import frozen_verdict
from ..stability._interpolation import PIECE_DEGREE
from . import _guardian
from ._defined import defined_parts, pieces, rational_entries, within_tables
from ._integrators import settle_beside_zero
from ._known_ranges import END_TOLERANCE, Gap, KnownRanges, Parts
from ._sweep import RangeCell, Sweep
from ._tails import cover_to_infinity, keep_stable_tails, search_outward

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
# The exact forms of the whole matrix and of a group are kept for the next range or shape.
_FORMS_KEPT = 4

_ExactEntries = Callable[[Node, Interval], AnyArray | None]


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

    See Also
    --------
    ParameterDependentStateSpace.stability_domain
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


def stability_domain(
    claim: StabilityClaim, memory_limit: float, work: Work, conditions: Sequence[Node] = ()
) -> StabilityDomain:
    """Return the stable part of the claim's interval, whose ends may be infinite here.

    It leaves out the values at which one of the formulas in `conditions` has no value.
    """
    _check_memory(claim, memory_limit)
    formulas, searched = [*formulas_behind(claim.A), *conditions], claim.interval
    if not formulas:
        parts = _domain(claim, work)
    else:
        nodes = list(dict.fromkeys(node for formula in formulas for node in formula.walk()))
        searched = within_tables(nodes, claim.interval)
        parts = _domain_of_formula(claim.on(Box.of(searched)), nodes, work)
    stable, _, undecided = parts
    is_cut_short = bool(formulas) and any(math.isinf(b - a) for a, b in undecided)
    if undecided:
        cause = "double precision does not settle it"
        if is_cut_short:
            cause = "no proof reaches infinity for this formula, so pass a finite within="
        warn(
            f"Stability is undecided for {claim.parameter} in {_union_text(undecided)}, which "
            f"is left out of the domain: {work.timeout_reason if work.expired else cause}."
        )
    needs_hint = bool(undecided or not stable) and not work.expired
    needs_hint = needs_hint and _rests_on_boundary(claim.on(Box.of(searched)))
    remark = "; to search a finite range, pass within=" * is_cut_short
    return domain_of(claim.on(Box.of(searched)), parts, remark, needs_hint)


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
    degree = claim.A.degree if isinstance(claim.A, PolynomialMatrix) else PIECE_DEGREE
    needed = 8 * side**2 * (_MATRICES_HELD + _MATRICES_PER_POWER * degree)
    if needed > limit:
        raise ProblemTooLargeError(
            f"The stability domain would take about {needed / 2**30:.3g} GiB; the limit is "
            f"{limit / 2**30:.3g} GiB. Reduce the model, ask robust_stability() about one "
            "interval, or pass a larger memory_limit= in bytes."
        )


def _domain_of_formula(claim: StabilityClaim, nodes: Sequence[Node], work: Work) -> Parts:
    """Search by itself each range on which all of `nodes` have a value."""
    defined = Parts([], [], [claim.interval])
    with suppress(OutOfTime):
        defined = defined_parts(nodes, claim.interval)
    edges = {end for span in defined.stable for end in span} - set(claim.interval)
    found, exact_entries = Parts([], [], []), lru_cache(_FORMS_KEPT)(rational_entries)
    for span in defined.stable:
        part = _domain(claim.on(Box.of(span)), work, exact_entries)
        # Next to a value at which there is no model, a sliver need not be shown unstable.
        undecided = [
            gap
            for gap in part.undecided
            if edges.isdisjoint(gap) or not Gap(*gap, None, None).is_short()
        ]
        found = found.joined(part._replace(undecided=undecided))
    proved = intersection(found.proved, defined.proved)
    return Parts(found.stable, proved, union(found.undecided + defined.undecided))


def _domain(
    claim: StabilityClaim, work: Work, exact_entries: _ExactEntries = rational_entries
) -> Parts:
    """Intersect the domains of each coupled group of states in each shape, smallest first."""
    groups = sorted(coupled_groups(nonzero_entries(claim.A).astype(float)), key=len)
    whole = Parts([claim.interval], [claim.interval], [])
    for states, shape in product(groups, claim.shapes):
        part = replace(claim, region=Region((shape,)))
        if ranges := union(whole.stable + whole.undecided):
            known = KnownRanges(ranges)
            with one_blas_thread, suppress(OutOfTime):
                check_time()
                if isinstance(claim.A, PolynomialMatrix) and formula_behind(claim.A) is None:
                    A = claim.A[states, states]
                    _fill(replace(part, A=A), RationalMatrix(A), known, work)
                else:
                    _fill_formula(part, states, known, work, exact_entries)
            whole = whole.intersection(known.parts())
    return whole


def _fill_formula(
    claim: StabilityClaim,
    states: Any,
    known: KnownRanges,
    work: Work,
    exact_entries: _ExactEntries,
) -> None:
    """Settle a group of `states` between the knots of tables, in rational form if it has one."""
    whole, block = node_of(claim.A), np.ix_(states, states)
    A = formula_of(whole, {})[block]
    claim, spans = replace(claim, A=A), pieces(whole, claim.interval)
    has_table = any(node.operation == "table" for node in whole.walk())
    for piece in in_time(spans):
        local = KnownRanges(intersection(known.ranges, [piece]))
        try:
            # The exact form of a large table costs more than the few cells that most pieces need.
            is_swept = has_table and whole.shape[0] > _guardian.MOST_STATES
            if is_swept:
                _sweep_formula(claim, local, work)
            if not local.unsettled():
                continue
            side = piece if has_table else (-math.inf, math.inf)
            entries = exact_entries(whole, side)
            entries = exact_entries(node_of(A), side) if entries is None else entries[block]
            if form := _rational_form(claim, entries, piece):
                _fill(*form, local, work)
            elif not is_swept:
                _sweep_formula(claim, local, work)
        finally:
            known.include(local)


def _rational_form(
    claim: StabilityClaim, entries: AnyArray | None, piece: Interval
) -> tuple[StabilityClaim, RationalMatrix] | None:
    """Return the exact matrix, with a claim that suits it.

    Under a denominator, a half-plane is moved to the imaginary axis, where no division is needed.
    """
    if entries is None:
        return None
    shape = claim.shapes[0]
    edge = 0.0 if shape.is_bounded else shape.real_span[1]
    if edge and not all(x.denominator.is_one() for x in entries.flat):
        shift, entries = edge * np.eye(len(entries)), entries.copy()
        for i, x in enumerate(entries.diagonal()):
            entries[i, i] = Ratio(x.numerator - rational(edge) * x.denominator, x.denominator)
        claim = replace(claim, A=claim.A - shift, region=half_plane(0.0))
    try:
        return claim, RationalFormula(entries, rational(inner_point(*piece)), shape.is_bounded)
    except NotRational:
        return None


def _sweep_formula(claim: StabilityClaim, known: KnownRanges, work: Work) -> None:
    sweep = Sweep(claim, known, work)
    for gap in known.unsettled():
        search_outward(lambda span: sweep.cover(RangeCell(Box.of(span)), _MOST_STEPS), gap)


def _fill(claim: StabilityClaim, A: RationalMatrix, known: KnownRanges, work: Work) -> None:
    """Apply the methods by rising cost, each to the gaps that the last one left."""
    shape, layout = claim.shapes[0], A.rounded
    exact = _guardian.ExactRoute(A, shape, known)
    if _guardian.is_affordable(exact):
        exact.settle(share=math.inf)
        return
    if layout.degree:
        _sweep_gaps(Sweep(claim, known, work, A), layout, _MOST_STEPS)
    else:
        rho = float(inner_point(*known.ranges[0])) if formula_behind(claim.A) else 0.0
        status = frozen_verdict(claim.at([rho]), work).status
        known.stable += known.ranges if status == "stable" else []
        known.unstable += known.ranges if status == "unstable" else []
    if not known.unsettled():
        return
    if not known.stable and _is_marginal_throughout(claim, known):
        # If such a pole is not on the boundary exactly, rounding in the model has chosen its side.
        known.unstable += known.unsettled() if exact.is_never_stable() else []
        return
    exact.settle(_QUICK_SHARE)
    if layout.degree and A.order <= _MOST_STATES_IN_BALLS:
        settle_beside_zero(A, shape, known)
        modal = Sweep(claim, known, work, A, is_modal=True)
        share = min(_STATES_WITH_ALL_STEPS / A.order, 1) ** 3
        _sweep_gaps(modal, layout, max(round(share * _MOST_MODAL_STEPS), _LEAST_MODAL_STEPS))
        settle_beside_zero(A, shape, known)
    with Work(work.title, _SECONDS_FOR_LAST_RESORT), suppress(OutOfTime):
        exact.settle(share=1.0)
    with suppress(UndefinedError):
        keep_stable_tails(claim, layout, known, work)


def _sweep_gaps(sweep: Sweep, layout: PolynomialMatrix, steps: int) -> None:
    """Share `steps` among the gaps. What the short ones do not use goes to the long ones."""
    gaps = sorted(sweep.known.unsettled(), key=lambda gap: gap[1] - gap[0])
    for k, gap in enumerate(gaps):
        with suppress(UndefinedError):
            steps -= cover_to_infinity(sweep, layout, gap, steps // (len(gaps) - k))


def _is_marginal_throughout(claim: StabilityClaim, known: KnownRanges) -> bool:
    """Tell whether a pole is marginal at unrelated points of the gap that is nearest to zero."""
    gap = min(known.unsettled(), key=lambda gap: max(gap[0], -gap[1]))
    points = _unrelated_points(gap)
    is_finite = len(_finite_values(claim, points)) == len(points)
    return is_finite and all(find_marginal(claim, rho) for rho in in_time(points))


def _finite_values(claim: StabilityClaim, points: Array) -> Array:
    """Return the matrix at those of `points` where it has a value."""
    values = []
    for rho in points:
        with np.errstate(all="ignore"), suppress(UndefinedError):
            values.append(claim.A(rho))
    return np.reshape([M for M in values if np.isfinite(M).all()], (-1, *claim.A.shape))


def _unrelated_points(interval: Interval) -> Array:
    low, high = (end if math.isinf(end) else min(max(end, -_HUGE), _HUGE) for end in interval)
    start = low if math.isfinite(low) else min(2 * high, -1)
    return np.asarray(from_unit(_UNRELATED, (start, high if high < math.inf else max(2 * low, 1))))


def _rests_on_boundary(claim: StabilityClaim) -> bool:
    """Tell whether a computed pole is on the boundary at unrelated points. It is only a hint."""
    poles = np.linalg.eigvals(_finite_values(claim, _unrelated_points(claim.interval)))
    noise = np.minimum(np.abs(poles).max(axis=1) * _SPLIT_BY_ROUNDING, _HINTED_MARGIN)
    return bool(np.sum(np.abs(claim.region.excess(poles)).min(axis=1) <= noise) > 1)
