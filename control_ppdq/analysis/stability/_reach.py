"""How far a box can be scaled before it leaves the range in which there is a model."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from ...core._text import interval_text
from ...core._types import Interval
from ...core._work import check_time
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...formula._matrix import formulas_behind, values_on
from ...formula._table_pieces import table_grids
from ...numerics._intervals import rounded_toward
from ...numerics._scaling import LARGEST_ENTRY
from ...proof._lyapunov import StabilityClaim
from ...proof._margins import factor_to, scaled_box, share_of
from ...proof.arithmetic._model_enclosure import require_defined

# A margin below this factor counts as none.
LEAST_FACTOR = 1e-12
# Beyond this one nothing is looked at: the ranges as given are then lost in the scaled ones.
GREATEST_FACTOR = 1e6


class Reach:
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
        farthest = GREATEST_FACTOR, f"no factor above {GREATEST_FACTOR:g} is tried"
        self.limit, self.reason = min([farthest, *self._known_ends()])

    def _known_ends(self) -> Iterator[tuple[float, str]]:
        for axis, span, source in self._ranges():
            center, name = self.nominal[axis], self.claim.box.names[axis]
            reason = f"the margin stops at the end of {source}, {name} in {interval_text(span)}"
            for edge, end in zip(span, self.claim.box.sides[axis], strict=True):
                if not span[0] <= center <= span[1]:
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
        """Return `factor`, or the limit if that is less."""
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
