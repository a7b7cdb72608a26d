"""Closing in on the factor up to which a growing claim holds: prove just below the nearest failure.

A subclass finds the failures and the proofs. `Reach` says how far a box can grow with a model.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..core._box import Box, rounded_toward
from ..core._budget import GIGA
from ..core._text import interval_text
from ..core._types import Interval
from ..core._validation import MAX_PARAMETERS
from ..core._work import Work, check_time, in_time
from ..errors import ProblemTooLargeError
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node, Table
from ..formula._matrix import formulas_behind, values_on
from ..formula._values import table_grids
from ..numerics._scaling import LARGEST_ENTRY
from ..proof._margins import MarginClaim, Vary, factor_to, scaled_box, share_of
from ..proof._results import Witness
from ..proof.arithmetic._model_enclosure import require_defined
from ..proof.frequency._claim import FrequencyClaim
from ..proof.frequency._parts import is_defined, is_nonnegative

# A margin below this factor counts as none.
LEAST_FACTOR = 1e-12
# Beyond this one nothing is looked at: the ranges as given are then lost in the scaled ones.
GREATEST_FACTOR = 1e6
# The share of the tolerance that is left as a gap to the proof, whose cost rises as the gap closes.
_GAP_SHARE = 0.9
# With no failure in sight, proofs are tried at factors that grow by this one.
_PROOF_GROWTH = 16.0
# After each undecided proof the factor shrinks by the next of these, or the gap is halved.
_RETREATS = (1.01, 1.1, 2.0, 8.0, 100.0, 1e4)
# The budget of one proof, so that others at smaller factors can follow.
_PROOF = 100 * GIGA
# If that budget is all that keeps the bounds apart, it grows by this factor.
_BUDGET_GROWTH = 4
# Every failed proof brings a witness nearer by the tolerance at least, and mostly to its goal.
_MOST_PROOFS = 60


class Limit:
    """The largest factor that is tried, `limit`, and the `reason` that it ends there."""

    def __init__(self, limit: float, reason: str) -> None:
        self.limit, self.reason = limit, reason

    def allowed(self, factor: float) -> float:
        """Return `factor`, or the limit if that is less."""
        return min(factor, self.limit)


class Bracket(ABC):
    """`certificates` prove the claim at the factor `lower`, and `witness` fails at `upper`."""

    # A first proof that takes more waits for an easier one, so that there is a bound in hand.
    quick_proof = 2 * GIGA
    least_factor = LEAST_FACTOR

    def __init__(self, reach: Limit, rtol: float, work: Work) -> None:
        self.reach, self.rtol, self.work = reach, rtol, work
        self.lower, self.upper, self.doubt = 0.0, math.inf, ""
        self.witness: Witness | None = None
        self.certificates: tuple[Any, ...] = ()
        self.was_cut_off = False

    @abstractmethod
    def prove(self, factor: float, operations: float) -> bool:
        """Move one of the bounds by a verdict at `factor`, and tell whether there was one.

        If not, set `doubt`, and `was_cut_off` if the `operations` ran out.
        """

    @property
    def has_converged(self) -> bool:
        return self.upper <= self.lower * (1 + self.rtol)

    @property
    def reason(self) -> str:
        """Why the bounds are further apart than was asked."""
        if self.has_converged:
            return ""
        if self.lower >= self.reach.limit:
            return self.reach.reason
        if self.work.expired:
            return self.work.timeout_reason
        reason = self.doubt or "the search for the nearest unstable point did not settle"
        if self.witness is None:
            reason += f"; no unstable point was found, and {self.reach.reason}"
        return reason

    def close_in(self) -> None:
        operations = _PROOF
        self._close_in(operations)
        # With no failure in sight, more effort would only add to room that is already proved.
        while self.was_cut_off and not self.has_converged and (self.witness or self.lower < 1):
            self.was_cut_off, operations = False, _BUDGET_GROWTH * operations
            self._close_in(operations)

    def _close_in(self, operations: float) -> None:
        """Prove just below `upper`, and retreat from there while proofs are undecided."""
        undecided, retreats = math.inf, iter(_RETREATS)
        for count in in_time(range(_MOST_PROOFS)):
            goal = self.upper / (1 + _GAP_SHARE * self.rtol)
            if self.witness is None and undecided == math.inf:
                goal = max(self.lower * _PROOF_GROWTH, 1.0)
            elif undecided <= goal:
                retreat = next(retreats, None)
                if retreat is None or undecided <= self.lower * (1 + self.rtol):
                    return
                goal = max(undecided / retreat, math.sqrt(self.lower * undecided))
            goal = self.reach.allowed(goal)
            if self.has_converged or goal <= max(self.lower, self.least_factor):
                return
            prove = self.prove if count or self.certificates else self._prove_first
            if not prove(goal, operations):
                undecided = goal

    def _prove_first(self, factor: float, operations: float) -> bool:
        """As `prove`, but if that takes long, first get an easier bound in hand."""
        is_decided = self.prove(factor, self.quick_proof)
        if not self.was_cut_off:
            return is_decided
        self.prove(factor / 2, 2 * self.quick_proof)
        self.was_cut_off = False
        return self.upper <= factor or self.prove(factor, operations)


def require_values(formulas: Sequence[Node], box: Box) -> None:
    """Do as `require_defined`, on a box of any number of sides."""
    if len(box.sides) <= MAX_PARAMETERS:
        require_defined(formulas, box)
        return
    nodes = (node for root in formulas for node in root.walk())
    conditions = {x.condition(): None for x in nodes if x.is_partial or isinstance(x, Table)}
    require_defined([x for x in conditions if len(x.names) <= MAX_PARAMETERS], box)
    wide = [x for x in conditions if len(x.names) > MAX_PARAMETERS]
    if not is_defined(wide, dict(zip(box.names, box.sides, strict=True)), exact=False):
        raise ProblemTooLargeError(
            "The model was not shown to be defined on the whole range: a denominator in many "
            "parameters comes too near zero. Shorten the ranges, or fix some with sys.at."
        )


class Reach(Limit):
    """The largest factor known to keep a model, `limit`, and the `reason` that it ends there.

    The ends of tables and fits are known exactly. Poles and roots of a formula are bracketed to
    the relative `tolerance`, once `allowed` is asked about a factor that passes one. Besides A,
    the formulas in `conditions` must have a value, and no delay may be negative.
    """

    def __init__(
        self,
        claim: MarginClaim,
        conditions: Sequence[Node],
        nominal: Sequence[float],
        tolerance: float,
        vary: Vary = None,
    ) -> None:
        self.claim, self.nominal, self.tolerance = claim, nominal, tolerance
        self.A = claim.matrices.A if isinstance(claim, FrequencyClaim) else claim.A
        self.lengths = [x.length for x in claim.delays] if isinstance(claim, FrequencyClaim) else []
        self.formulas = [*formulas_behind(self.A), *self.lengths, *conditions]
        self.vary, self.checked = vary, 0.0
        farthest = GREATEST_FACTOR, f"no factor above {GREATEST_FACTOR:g} is tried"
        super().__init__(*min([farthest, *self._known_ends()]))

    def _known_ends(self) -> Iterator[tuple[float, str]]:
        for axis, span, source in self._ranges():
            center, name = self.nominal[axis], self.claim.box.names[axis]
            reason = f"the margin stops at the end of {source}, {name} in {interval_text(span)}"
            for edge, end in zip(span, self.claim.box.sides[axis], strict=True):
                if not span[0] <= center <= span[1]:
                    yield 0.0, reason
                elif self.vary is not None and name not in self.vary:
                    if not span[0] <= end <= span[1]:
                        yield 0.0, reason
                elif end != center:
                    share = min(share_of(edge, center, end), Fraction(2 * GREATEST_FACTOR))
                    yield rounded_toward(share, -math.inf), reason

    def _ranges(self) -> Iterator[tuple[int, Interval, str]]:
        names = self.claim.box.names
        if self.claim.fit:
            yield 0, self.claim.fit.interval, "the fit"
        for name, grid in table_grids(self.formulas):
            axis = names.index(name) if len(names) > 1 else 0
            yield axis, (float(grid[0]), float(grid[-1])), "a table"

    def allowed(self, factor: float) -> float:
        factor = min(factor, self.limit)
        if factor <= self.checked or (failed := self._fault_within(factor)) is None:
            return factor
        # The first fault that is met is mostly the nearest, so a step back from it comes first.
        steps_back = True
        while failed > max(self.checked * (1 + self.tolerance), LEAST_FACTOR):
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
            scaled = scaled_box(box, self.nominal, factor, self.vary)
            require_values(self.formulas, scaled)
            with np.errstate(all="ignore"):
                corners = values_on(self.A, box, np.transpose(scaled.sides))
            if not np.abs(corners).max() < LARGEST_ENTRY:
                raise OverflowError
        except UndefinedError as error:
            fault = str(error).removesuffix(". Leave that value out of the range.")
            self.reason = f"the margin stops where the model does: {fault[0].lower()}{fault[1:]}"
            point = [error.place.get(n, x) for n, x in zip(box.names, self.nominal, strict=True)]
            at = factor_to(box, self.nominal, point, self.vary)
            return at if self.checked < at < factor else factor
        except ProblemTooLargeError:
            self.reason = "the margin stops where the model could not be shown to be defined"
            return factor
        except OverflowError:
            self.reason = "the margin stops where the model overflows"
            return factor
        sides = dict(zip(scaled.names, scaled.sides, strict=True))
        if not all(is_nonnegative(length, sides, exact=False) for length in self.lengths):
            self.reason = "the margin stops where a delay falls to 0"
            return factor
        self.checked = factor
        return None
