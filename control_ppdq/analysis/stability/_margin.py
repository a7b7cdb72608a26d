"""The stability margin and its search: find the nearest unstable point, and prove just below.

The margin is that of R. R. E. de Gaston and M. G. Safonov, Exact calculation of the multiloop
stability margin, IEEE Trans. Automatic Control 33 (1988). Points are held as offsets from the
nominal one, in units that make the box [-1, 1] on every axis; a point's factor is then its
largest offset. A proof that fails leads to a nearer point, from which the search goes on.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np

from ...core._box import rounded_toward
from ...core._budget import GIGA, Budget
from ...core._text import interval_text
from ...core._types import Array, Interval, Point, Rho, Span
from ...core._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...formula._matrix import formulas_behind, values_on
from ...formula._values import table_grids
from ...numerics._scaling import LARGEST_ENTRY
from ...proof._answers import holds
from ...proof._checker import find_doubt
from ...proof._hermite import exact_certificate
from ...proof._lyapunov import StabilityClaim
from ...proof._margins import factor_to, is_unaffected, scaled_box, share_of
from ...proof._results import Witness
from ...proof.arithmetic._model_enclosure import require_defined
from ...regions import Region
from ...results._result import Result, margin_text, result_on, witness_text
from ...results._verdict import StabilityResult, verdict_on
from ...search._witness import excesses, refute
from ...search._worst_point import scan_lines
from ._exact_route import exact_verdict

Judge = Callable[[StabilityClaim, Work], StabilityResult]

# A margin below this factor counts as none.
_LEAST_FACTOR = 1e-12
# Beyond this one nothing is looked at: the ranges as given are then lost in the scaled ones.
_GREATEST_FACTOR = 1e6
# The share of the tolerance to which a crossing is located.
_LOCATING_SHARE = 0.01
# The share of it that is left as a gap to the proof, whose cost rises as the gap closes.
_GAP_SHARE = 0.9
# Besides the corners and the axes, this many random rays for each parameter after the first.
_RAYS_PER_AXIS = 24
# The box grows by this factor until a ray leaves the region.
_GROWTH = 1.5
# This many of the worst rays are then followed.
_FOLLOWED_RAYS = 8
# Sliding along a face gains less each time; what these rounds leave, a failed proof finds.
_MOST_SLIDES = 6
# Rounding may hide a crossing, and a fit's differs from its original's. The point is moved outward
# by these multiples of the tolerance until it is confirmed.
_OUTWARD_STEPS = (0.0, 0.05, 0.3, 3.0, 30.0, 300.0)
# With no unstable point in sight, proofs are tried on boxes that grow by this factor.
_PROOF_GROWTH = 16.0
# After each undecided proof the box shrinks by the next of these factors, or the gap is halved.
_RETREATS = (1.01, 1.1, 2.0, 8.0, 100.0, 1e4)
# The budget of the scan, after which failed proofs lead to the witness.
_SCAN = 20 * GIGA
# A first proof that takes more than this waits for an easier one, so that there is a bound in hand.
_QUICK_PROOF = 2 * GIGA
# The budget of one proof, so that others on smaller boxes can follow.
_PROOF = 100 * GIGA
# If that budget is all that keeps the bounds apart, it grows by this factor.
_BUDGET_GROWTH = 4
# The exact test of one point is used where it costs no more than this.
_EXACT_POINT = 0.02 * GIGA
# Every failed proof brings a witness nearer by the tolerance at least, and mostly to its goal.
_MOST_PROOFS = 60
_AS_GIVEN = (
    "the nominal system is on the boundary to working precision, so this holds only for its "
    "numbers exactly as given"
)


@dataclass(frozen=True, repr=False)
class StabilityMargin(Result):
    """Bounds on the factor by which the parameters' box can be scaled with the system stable.

    A factor k turns the range ``(low, high)`` with the nominal value n into
    ``(n - k (n - low), n + k (high - n))``. Above 1, the system is stable on its box with room
    to spare. The margin is true if the box itself is proved: if `lower` is at least 1.

    Attributes
    ----------
    lower : float
        The system is proved stable on the box scaled by this factor; 0 if nothing is proved.
    upper : float
        The box scaled by this factor holds `witness`; ``inf`` if none was found.
    witness : Witness or None
        Parameter values with a pole that is confirmed not to be inside the region.
    nominal : float or dict
        The point about which the box is scaled.
    certificates : tuple
        The proofs of `lower`.
    reason : str
        Why the bounds are further apart than was asked, or what else ended the margin.

    See Also
    --------
    ParameterDependentStateSpace.stability_margin, load_result
    """

    _kind = "stability_margin"
    _claim: StabilityClaim = field(kw_only=True)
    lower: float
    upper: float
    witness: Witness | None
    nominal: Rho
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Span:
        """The box scaled by `lower`: a range, or a dict of ranges for several parameters."""
        box = self._claim.box
        return scaled_box(box, box.point(self.nominal), self.lower).span

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates prove the box scaled by `lower`, and the witness.

        With `exact`, the check is in rational arithmetic. A margin with no proof gives ``False``.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.lower >= 1)

    def __repr__(self) -> str:
        claim = self._claim
        text = f"stability margin {margin_text(self.lower, self.upper)} for {claim.describe()}"
        if claim.scope.has_parameter:
            text += f", scaled about {claim.locate(self.nominal)}"
        if self.witness is not None:
            text += f"; {witness_text(claim, self.witness)}"
        return text + (f" ({self.reason})" if self.reason else "") + claim.reading


def stability_margin(
    claim: StabilityClaim,
    nominal: Sequence[float],
    rtol: float,
    judge: Judge,
    work: Work,
    conditions: Sequence[Node] = (),
) -> StabilityMargin:
    """Bracket the margin of `claim` about `nominal`, with `judge` for the verdict on each box.

    The margin also ends where one of the formulas in `conditions` has no value.
    """
    search = _MarginSearch(claim, nominal, rtol, judge, work, conditions)
    with one_blas_thread, suppress(OutOfTime):
        search.run()
    return search.result()


class _MarginSearch:
    def __init__(
        self,
        claim: StabilityClaim,
        nominal: Sequence[float],
        rtol: float,
        judge: Judge,
        work: Work,
        conditions: Sequence[Node],
    ) -> None:
        self.claim, self.nominal, self.rtol = claim, nominal, rtol
        self.judge, self.work = judge, work
        self.center = np.array(nominal)
        self.below, self.above = np.abs(np.transpose(claim.box.sides) - self.center)
        self.reach = _Reach(claim, conditions, nominal, rtol / 2)
        self.has_conditions = bool(conditions)
        self.random = np.random.default_rng(0)
        self.lower, self.upper, self.doubt = 0.0, math.inf, ""
        self.witness: Witness | None = None
        self.proof: StabilityResult | None = None
        self.is_exact = self.was_cut_off = False

    def run(self) -> None:
        nominal = tuple(self.nominal)
        if (refuted := self._refute(nominal)) is not None and refuted.witness is not None:
            # Where the nominal poles are inside by less than rounding, only exact tests can tell.
            is_marginal = refuted.status == "marginal" and not self.claim.fit
            self.is_exact = is_marginal and self._is_exactly_stable(nominal)
            if not self.is_exact:
                self._keep(refuted.witness)
                return
        if is_unaffected(self.claim) and not (self.has_conditions or self.claim.fit):
            self._prove(1.0, math.inf)
            self.lower = math.inf if self.proof else 0.0
            return
        with Budget(_SCAN):
            self._scan()
        operations = _PROOF
        self._close_in(operations)
        while self.was_cut_off and not self._has_converged:
            self.was_cut_off, operations = False, _BUDGET_GROWTH * operations
            self._close_in(operations)

    def _close_in(self, operations: float) -> None:
        """Prove just below `upper`, and retreat from there while proofs are undecided."""
        undecided, retreats = math.inf, iter(_RETREATS)
        for count in in_time(range(_MOST_PROOFS)):
            goal = self.upper / (1 + _GAP_SHARE * self.rtol)
            if undecided <= goal:
                retreat = next(retreats, None)
                if retreat is None or undecided <= self.lower * (1 + self.rtol):
                    return
                goal = max(undecided / retreat, math.sqrt(self.lower * undecided))
            elif self.witness is None:
                goal = max(self.lower * _PROOF_GROWTH, 1.0)
            goal = self.reach.allowed(goal)
            if self._has_converged or goal <= max(self.lower, _LEAST_FACTOR):
                return
            prove = self._prove if count or self.proof else self._prove_first
            if not prove(goal, operations):
                undecided = goal

    def _prove_first(self, factor: float, operations: float) -> bool:
        """As `_prove`, but if that takes long, first get an easier bound in hand."""
        is_decided = self._prove(factor, _QUICK_PROOF)
        if not self.was_cut_off:
            return is_decided
        self._prove(factor / 2, 2 * _QUICK_PROOF)
        self.was_cut_off = False
        return self.upper <= factor or self._prove(factor, operations)

    @property
    def _has_converged(self) -> bool:
        return self.upper <= self.lower * (1 + self.rtol)

    def result(self) -> StabilityMargin:
        if self.upper == 0:
            reason = f"the nominal system is not {self.claim.goal}"
        elif self._has_converged:
            reason = ""
        elif self.lower >= self.reach.limit:
            reason = self.reach.reason
        elif self.work.expired:
            reason = self.work.timeout_reason
        else:
            reason = self.doubt or "the search for the nearest unstable point did not settle"
            if self.witness is None:
                reason += f"; no unstable point was found, and {self.reach.reason}"
        if self.is_exact:
            reason = "; ".join(filter(None, [reason, _AS_GIVEN]))
        certificates = self.proof.certificates if self.proof else ()
        nominal = self.claim.box.rho(self.nominal)
        bounds = self.lower, self.upper, self.witness
        return result_on(self.claim, StabilityMargin, *bounds, nominal, certificates, reason)

    def _prove(self, factor: float, operations: float) -> bool:
        """Move one of the bounds by a verdict on the scaled box; tell whether there was one."""
        self.work.report(f"margin in [{self.lower:.5g}, {self.upper:.5g}], trying {factor:.5g}")
        claim = self.claim.on(scaled_box(self.claim.box, self.nominal, factor))
        result = verdict_on(claim, "undecided", reason="its budget ran out")
        with Budget(operations) as budget:
            result = self._verdict(claim)
        self.was_cut_off |= budget.is_used_up
        if result:
            self.lower, self.proof = factor, result
        elif result.witness is None:
            self.doubt = f"the box scaled by {factor:.7g} is undecided: {result.reason}"
        else:
            self._keep(result.witness)
            step = np.array(self.claim.box.point(result.witness.rho)) - self.center
            units = np.where(step < 0, self.below, self.above)
            self._approach((step / np.where(units > 0, units, 1))[None])
        return result.status != "undecided"

    def _verdict(self, claim: StabilityClaim) -> StabilityResult:
        try:
            if not self.is_exact:
                return self.judge(claim, self.work)
            result = exact_verdict(claim, self.work, as_given=True)
        except (ProblemTooLargeError, UndefinedError) as error:
            return verdict_on(claim, "undecided", reason=str(error).rstrip("."))
        if result is None or (result.witness and not self._counts(result.witness)):
            return verdict_on(claim, "undecided", reason="exact arithmetic does not settle it")
        return result

    def _counts(self, witness: Witness) -> bool:
        return not (self.is_exact and self._is_exactly_stable(self.claim.box.point(witness.rho)))

    def _is_exactly_stable(self, point: Point) -> bool:
        with Budget(_EXACT_POINT):
            return find_doubt(exact_certificate(self.claim.at(point))) is None
        return False

    def _keep(self, witness: Witness) -> None:
        factor = factor_to(self.claim.box, self.nominal, self.claim.box.point(witness.rho))
        if factor < self.upper:
            self.upper, self.witness = factor, witness
        if factor <= self.lower:
            # Only a fit can be proved where its original is later seen to fail.
            self.lower, self.proof = 0.0, None

    def _points(self, offsets: Array) -> Array:
        points = self.center + offsets * np.where(offsets < 0, self.below, self.above)
        # Rounding must not carry a point over the edge of a table.
        defined = scaled_box(self.claim.box, self.nominal, self.reach.checked)
        return np.asarray(np.clip(points, *np.transpose(defined.sides)))

    def _excess(self, offsets: Array) -> Array:
        points = self._points(offsets)
        if self.is_exact:
            return np.array([-1.0 if self._is_exactly_stable(tuple(x)) else 1.0 for x in points])
        return excesses(self.claim, points)

    def _refute(self, point: Point) -> StabilityResult | None:
        if self.claim.fit:
            return self.judge(self.claim.at(point), self.work)
        return refute(self.claim, [point])

    def _confirm(self, offset: Array) -> None:
        result = self._refute(tuple(self._points(offset).tolist()))
        if result is not None and result.witness is not None and self._counts(result.witness):
            self._keep(result.witness)

    def _scan(self) -> None:
        """Grow the box until one of many rays has an unstable end."""
        count = len(self.center)
        rays = self.random.uniform(-1, 1, (_RAYS_PER_AXIS * (count - 1), count))
        rays = np.vstack([*product((-1.0, 1.0), repeat=count), np.eye(count), -np.eye(count), rays])
        rays = np.unique(rays / np.abs(rays).max(axis=1, keepdims=True), axis=0)
        factor = 0.0
        while self.witness is None and factor < self.reach.limit:
            factor = self.reach.allowed(factor * _GROWTH or 1.0)
            excess = self._excess(factor * rays)
            if excess.max() >= 0:
                worst = np.argsort(-excess)[:_FOLLOWED_RAYS]
                self._approach(factor * rays[worst[excess[worst] >= 0]])

    def _approach(self, offsets: Array) -> None:
        """Move from unstable points toward the nominal one, and confirm the nearest.

        Bisection along the ray alternates with a climb of the worst pole in a slightly smaller box.
        """
        path = [self._crossing(offsets)]
        for _ in range(_MOST_SLIDES if len(self.center) > 1 else 0):
            factor = np.abs(path[-1]).max() / (1 + self.rtol / 4)
            if (
                factor < _LEAST_FACTOR
                or self._excess(worst := self._worst(path[-1], factor))[0] < 0
            ):
                break
            path.append(self._crossing(worst))
        for step, offset in in_time(product(_OUTWARD_STEPS, reversed(path))):
            offset = offset * (1 + step * self.rtol)
            if np.abs(offset).max() < self.upper:
                self._confirm(offset)

    def _worst(self, start: Array, factor: float) -> Array:
        """Return, as one row, a local peak of the worst pole in the box scaled by `factor`."""
        unit = scan_lines(
            lambda points: -self._excess(factor * (2 * points - 1)),
            np.clip((start / factor + 1) / 2, 0, 1),
            self.random,
            is_simplex=False,
        )
        return np.asarray(factor * (2 * unit[None] - 1))

    def _crossing(self, offsets: Array) -> Array:
        """Bisect the rays to unstable `offsets` of one factor, and return the first crossing."""
        inside, outside = 0.0, 1.0
        while outside - inside > _LOCATING_SHARE * self.rtol * outside > 0:
            middle = (inside + outside) / 2
            if outside < _LEAST_FACTOR or not inside < middle < outside:
                break
            if (fails := self._excess(middle * offsets) >= 0).any():
                outside, offsets = middle, offsets[fails]
            else:
                inside = middle
        return np.asarray(outside * offsets[0])


class _Reach:
    """The largest factor known to keep a model, `limit`, and the `reason` that it ends there.

    The ends of tables and fits are known exactly. Poles and roots of a formula are bracketed to
    the relative `tolerance`, once `allowed` is asked about a factor that passes one. Besides A,
    the formulas in `conditions` must have a value.
    """

    def __init__(
        self,
        claim: StabilityClaim,
        conditions: Sequence[Node],
        nominal: Sequence[float],
        tolerance: float,
    ) -> None:
        self.claim, self.nominal, self.tolerance = claim, nominal, tolerance
        self.formulas, self.checked = [*formulas_behind(claim.A), *conditions], 0.0
        farthest = _GREATEST_FACTOR, f"no factor above {_GREATEST_FACTOR:g} is tried"
        self.limit, self.reason = min([farthest, *self._known_ends()])

    def _known_ends(self) -> Iterator[tuple[float, str]]:
        for axis, span, source in self._ranges():
            center, name = self.nominal[axis], self.claim.box.names[axis]
            reason = f"the margin stops at the end of {source}, {name} in {interval_text(span)}"
            for edge, end in zip(span, self.claim.box.sides[axis], strict=True):
                if not span[0] <= center <= span[1]:
                    yield 0.0, reason
                elif end != center:
                    share = min(share_of(edge, center, end), Fraction(2 * _GREATEST_FACTOR))
                    yield rounded_toward(share, -math.inf), reason

    def _ranges(self) -> Iterator[tuple[int, Interval, str]]:
        names = self.claim.box.names
        if self.claim.fit:
            yield 0, self.claim.fit.interval, "the fit"
        for name, grid in table_grids(self.formulas):
            axis = names.index(name) if len(names) > 1 else 0
            yield axis, (float(grid[0]), float(grid[-1])), "a table"

    def allowed(self, factor: float) -> float:
        """Return `factor`, or the limit if that is less."""
        factor = min(factor, self.limit)
        if factor <= self.checked or (failed := self._fault_within(factor)) is None:
            return factor
        # The first fault that is met is mostly the nearest, so a step back from it comes first.
        steps_back = True
        while failed > max(self.checked * (1 + self.tolerance), _LEAST_FACTOR):
            trial = failed / (1 + self.tolerance / 2) if steps_back else (self.checked + failed) / 2
            fault = self._fault_within(trial)
            failed, steps_back = fault or failed, bool(fault and fault < trial and not steps_back)
        self.limit = self.checked
        return self.limit

    def _fault_within(self, factor: float) -> float | None:
        """Return a factor, `factor` at most, whose box is not shown to have a model throughout."""
        check_time()
        box = self.claim.box
        try:
            scaled = scaled_box(box, self.nominal, factor)
            require_defined(self.formulas, scaled)
            with np.errstate(all="ignore"):
                corners = values_on(self.claim.A, box, np.transpose(scaled.sides))
            if not np.abs(corners).max() < LARGEST_ENTRY:
                raise OverflowError
        except UndefinedError as error:
            fault = str(error).removesuffix(". Leave that value out of the range.")
            self.reason = f"the margin stops where the model does: {fault[0].lower()}{fault[1:]}"
            point = [error.place.get(n, x) for n, x in zip(box.names, self.nominal, strict=True)]
            at = factor_to(box, self.nominal, point)
            return at if self.checked < at < factor else factor
        except ProblemTooLargeError:
            self.reason = "the margin stops where the model could not be shown to be defined"
            return factor
        except OverflowError:
            self.reason = "the margin stops where the model overflows"
            return factor
        self.checked = factor
        return None
