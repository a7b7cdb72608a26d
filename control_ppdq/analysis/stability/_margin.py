"""The stability margin and its search: find the nearest unstable point, and prove just below.

The margin is that of R. R. E. de Gaston and M. G. Safonov, Exact calculation of the multiloop
stability margin, IEEE Trans. Automatic Control 33 (1988). Points are held as offsets from the
nominal one, in units that make the box [-1, 1] on every axis; a point's factor is then its
largest offset among those that are scaled. A proof that fails leads to a nearer point, from which
the search goes on.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from ...core._budget import GIGA, Budget
from ...core._text import list_text, name_text, number_text
from ...core._types import Array, Point, Rho, Span
from ...core._work import OutOfTime, Work, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...proof._answers import holds
from ...proof._checker import find_doubt
from ...proof._hermite import exact_certificate
from ...proof._lyapunov import StabilityClaim
from ...proof._margins import MarginClaim, Vary, factor_to, is_unaffected, scaled_box
from ...proof._refutation import frequency_of
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...regions import Region
from ...results._result import Result, at_text, margin_text, result_on, witness_text
from ...results._verdict import StabilityResult, verdict_on
from ...search._bracket import LEAST_FACTOR, Bracket, Reach
from ...search._witness import excesses, refute
from ...search._worst_point import scan_lines
from ..frequency._sensitivity import sensitivities
from ._exact_route import exact_verdict

Judge = Callable[[StabilityClaim, Work], StabilityResult]

# The share of the tolerance to which a crossing is located.
_LOCATING_SHARE = 0.01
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
# The budget of the scan, after which failed proofs lead to the witness.
_SCAN = 20 * GIGA
# The exact test of one point is used where it costs no more than this.
_EXACT_POINT = 0.02 * GIGA
_AS_GIVEN = (
    "the nominal system is on the boundary to working precision, so this holds only for its "
    "numbers exactly as given"
)


@dataclass(frozen=True, repr=False)
class StabilityMargin(Result):
    """Bounds on the factor by which the parameters' box can be scaled with the system stable.

    A factor k turns the range ``(low, high)`` with the nominal value n into
    ``(n - k (n - low), n + k (high - n))``. Above 1, the system is stable on its box with room
    to spare. The bound of each block is multiplied by k too. The margin is true if the box itself
    is proved: if `lower` is at least 1. For a performance margin, read "stable, with a norm below
    the gain" for "stable".

    Attributes
    ----------
    lower : float
        The system is proved stable on the box scaled by this factor; 0 if nothing is proved.
    upper : float
        The box scaled by this factor holds `witness`; ``inf`` if none was found.
    witness : Witness or None
        Values of the parameters and blocks with a pole that is confirmed not to be inside the
        region. If a performance margin ends because the gain is reached, ``witness.pole`` is the
        value of s or z at which it is.
    nominal : float or dict
        The point about which the box is scaled.
    certificates : tuple
        The proofs of `lower`.
    reason : str
        Why the bounds are further apart than was asked, or what else ended the margin.

    See Also
    --------
    ParameterDependentStateSpace.stability_margin, ParameterDependentStateSpace.performance_margin
    load_result
    """

    _kind = "stability_margin"
    _claim: MarginClaim = field(kw_only=True)
    lower: float
    upper: float
    witness: Witness | None
    nominal: Rho
    certificates: tuple[Any, ...] = ()
    reason: str = ""
    _vary: Vary = field(default=None, kw_only=True)

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Span:
        """The box scaled by `lower`: a range, or a dict of ranges for several parameters."""
        box = self._claim.box
        return scaled_box(box, box.point(self.nominal), self.lower, self._vary).span

    @property
    def sensitivity(self) -> dict[str, float]:
        """How much each parameter and block matters at the `witness`; empty if there is none.

        A value of 0.25 means that widening that range or bound by 4% lowers the margin by about
        1%. The values of those that were scaled add up to 1.
        """
        if self.witness is None or not self.upper:
            return {}
        nominal = self._claim.box.point(self.nominal)
        return sensitivities(self._claim, nominal, self._vary, self.upper, self.witness)

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates prove the box scaled by `lower`, and the witness.

        With `exact`, the check is in rational arithmetic. A margin with no proof gives ``False``.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.lower >= 1)

    def __repr__(self) -> str:
        claim = self._claim
        gain = claim.gain if isinstance(claim, FrequencyClaim) else math.inf
        name = "stability margin" if gain == math.inf else "performance margin"
        text = f"{name} {margin_text(self.lower, self.upper)} for "
        text += f"a gain below {number_text(gain)} and " * (gain < math.inf) + claim.describe()
        if self._vary is not None:
            text += f", with only {list_text([name_text(name) for name in self._vary])}"
        center = self.nominal
        if self._vary is not None and isinstance(center, dict):
            center = {name: value for name, value in center.items() if name in self._vary}
        if claim.scope.has_parameter and {*claim.box.names} & {*(self._vary or claim.box.names)}:
            text += f"{',' * (self._vary is None)} scaled about {claim.locate(center)}"
        elif self._vary is not None:
            text += " scaled"
        if self.witness is not None:
            text += f"; {self._failure_text(self.witness)}"
        return text + (f" ({self.reason})" if self.reason else "") + claim.reading

    def _failure_text(self, witness: Witness) -> str:
        claim = self._claim
        if not isinstance(claim, FrequencyClaim) or (angle := frequency_of(witness, claim)) is None:
            return witness_text(claim, witness)
        place, frequency = at_text(claim, witness.rho), angle / claim.period
        return f"that gain is reached{place}{',' if place else ' at'} frequency {frequency:.6g}"


def margin_of(
    claim: MarginClaim, nominal: Sequence[float], vary: Vary, bracket: Bracket, remark: str = ""
) -> StabilityMargin:
    """Return the margin that `bracket` has reached."""
    reason = bracket.reason
    if bracket.upper == 0:
        has_gain = isinstance(claim, FrequencyClaim) and claim.has_gain
        fault = "does not keep below that gain" if has_gain else f"is not {claim.goal}"
        reason = (
            f"the {'nominal system' if vary is None else 'system, with those at nominal,'} {fault}"
        )
    reason = "; ".join(filter(None, [reason, remark]))
    bounds = bracket.lower, bracket.upper, bracket.witness
    fields = claim.box.rho(nominal), bracket.certificates, reason
    return margin_on(claim, vary, *bounds, *fields)


def margin_on(claim: MarginClaim, vary: Vary, *fields: object, **named: object) -> StabilityMargin:
    return result_on(claim, StabilityMargin, *fields, **named, _vary=vary)


def varied_by(margin: StabilityMargin) -> Vary:
    return margin._vary


def stability_margin(
    claim: StabilityClaim,
    nominal: Sequence[float],
    rtol: float,
    judge: Judge,
    work: Work,
    conditions: Sequence[Node] = (),
    vary: Vary = None,
) -> StabilityMargin:
    """Bracket the margin of `claim` about `nominal`, with `judge` for the verdict on each box.

    The margin also ends where one of the formulas in `conditions` has no value.
    """
    search = _MarginSearch(claim, nominal, rtol, judge, work, conditions, vary)
    with one_blas_thread, suppress(OutOfTime):
        search.run()
    return margin_of(claim, nominal, vary, search, _AS_GIVEN if search.is_exact else "")


class _MarginSearch(Bracket):
    reach: Reach

    def __init__(
        self,
        claim: StabilityClaim,
        nominal: Sequence[float],
        rtol: float,
        judge: Judge,
        work: Work,
        conditions: Sequence[Node],
        vary: Vary,
    ) -> None:
        super().__init__(Reach(claim, conditions, nominal, rtol / 2, vary), rtol, work)
        self.claim, self.nominal, self.vary, self.judge = claim, nominal, vary, judge
        self.center = np.array(nominal)
        self.below, self.above = np.abs(np.transpose(claim.box.sides) - self.center)
        self.is_varied = np.array([vary is None or name in vary for name in claim.box.names])
        self.has_conditions = bool(conditions)
        self.random = np.random.default_rng(0)
        self.is_exact = False

    def run(self) -> None:
        nominal = tuple(self.nominal)
        if (refuted := self._refute(nominal)) is not None and refuted.witness is not None:
            # Where the nominal poles are inside by less than rounding, only exact tests can tell.
            is_marginal = refuted.status == "marginal" and not self.claim.fit
            self.is_exact = is_marginal and self._is_exactly_stable(nominal)
            if not self.is_exact:
                self._keep(refuted.witness)
                return
        if not self.is_varied.all():
            self.prove(0.0, math.inf)
            if not self.certificates:
                return
        if is_unaffected(self.claim, self.vary) and not (self.has_conditions or self.claim.fit):
            self.prove(1.0, math.inf)
            self.lower = math.inf if self.lower else 0.0
            return
        with Budget(_SCAN):
            self._scan()
        self.close_in()

    def prove(self, factor: float, operations: float) -> bool:
        self.work.report(f"margin in [{self.lower:.5g}, {self.upper:.5g}], trying {factor:.5g}")
        claim = self.claim.on(scaled_box(self.claim.box, self.nominal, factor, self.vary))
        result = verdict_on(claim, "undecided", reason="its budget ran out")
        with Budget(operations) as budget:
            result = self._verdict(claim)
        self.was_cut_off |= budget.is_used_up
        if result:
            self.lower, self.certificates = factor, result.certificates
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
        box = self.claim.box
        factor = factor_to(box, self.nominal, box.point(witness.rho), self.vary)
        if factor < self.upper:
            self.upper, self.witness = factor, witness
        if factor <= self.lower:
            # Only a fit can be proved where its original is later seen to fail.
            self.lower, self.certificates = 0.0, ()

    def _scaled(self, factor: float, offsets: Array) -> Array:
        return np.where(self.is_varied, factor * offsets, offsets)

    def _factor(self, offset: Array) -> float:
        return float(np.abs(offset[self.is_varied]).max())

    def _points(self, offsets: Array) -> Array:
        points = self.center + offsets * np.where(offsets < 0, self.below, self.above)
        # Rounding must not carry a point over the edge of a table.
        defined = scaled_box(self.claim.box, self.nominal, self.reach.checked, self.vary)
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
        sizes = np.abs(rays[:, self.is_varied]).max(axis=1, keepdims=True)
        rays = np.unique(np.where(self.is_varied, rays / np.where(sizes, sizes, 1), rays), axis=0)
        factor = 0.0
        while self.witness is None and factor < self.reach.limit:
            factor = self.reach.allowed(factor * _GROWTH or 1.0)
            excess = self._excess(self._scaled(factor, rays))
            if excess.max() >= 0:
                worst = np.argsort(-excess)[:_FOLLOWED_RAYS]
                self._approach(self._scaled(factor, rays[worst[excess[worst] >= 0]]))

    def _approach(self, offsets: Array) -> None:
        """Move from unstable points toward the nominal one, and confirm the nearest.

        Bisection along the ray alternates with a climb of the worst pole in a slightly smaller box.
        """
        path = [self._crossing(offsets)]
        for _ in range(_MOST_SLIDES if len(self.center) > 1 else 0):
            factor = self._factor(path[-1]) / (1 + self.rtol / 4)
            if factor < LEAST_FACTOR or self._excess(worst := self._worst(path[-1], factor))[0] < 0:
                break
            path.append(self._crossing(worst))
        for step, offset in in_time(product(_OUTWARD_STEPS, reversed(path))):
            offset = self._scaled(1 + step * self.rtol, offset)
            if self._factor(offset) < self.upper:
                self._confirm(offset)

    def _worst(self, start: Array, factor: float) -> Array:
        """Return, as one row, a local peak of the worst pole in the box scaled by `factor`."""
        unit = scan_lines(
            lambda points: -self._excess(self._scaled(factor, 2 * points - 1)),
            np.clip((np.where(self.is_varied, start / factor, start) + 1) / 2, 0, 1),
            self.random,
            is_simplex=False,
        )
        return self._scaled(factor, 2 * unit[None] - 1)

    def _crossing(self, offsets: Array) -> Array:
        """Bisect the rays to unstable `offsets` of one factor, and return the first crossing."""
        inside, outside = 0.0, 1.0
        while outside - inside > _LOCATING_SHARE * self.rtol * outside > 0:
            middle = (inside + outside) / 2
            if outside < LEAST_FACTOR or not inside < middle < outside:
                break
            if (fails := self._excess(self._scaled(middle, offsets)) >= 0).any():
                outside, offsets = middle, offsets[fails]
            else:
                inside = middle
        return self._scaled(outside, offsets[0])
