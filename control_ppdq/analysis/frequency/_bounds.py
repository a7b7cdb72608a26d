"""The released margins and norms of a loop with blocks, delays or many parameters.

Each is the bracket of one factor: on the ranges and blocks, or on a block from output to input.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ...core._work import OutOfTime, Work, one_blas_thread
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...lmi._solver import SolverSettings
from ...proof._answers import fit_objection
from ...proof._margins import Vary, disk_claim, factor_to, is_unaffected, reciprocal, scaled_loop
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...proof.witness._norm import confirm_gain
from ...proof.witness._perturbation import frozen_at, objection_to_values
from ...results._result import result_on
from ...results._verdict import StabilityResult
from ...search._bracket import Limit, Reach
from ..norms._bounds import NormBounds
from ..norms._disk_margin import DiskMargin, confirmed_structured_gain
from ..stability._margin import StabilityMargin, margin_of
from ..stability._verdict import require_no_witness
from ._verdict import LoopBracket, first_witness, loop_verdict
from ._witness import realizations, unperturbed
from ._worst import Perturbation

# A gain that is not seen to exceed this is proved below it, and no lower.
_LEAST_GAIN = 1e-15


def loop_margin(
    claim: FrequencyClaim,
    nominal: Sequence[float],
    vary: Vary,
    rtol: float,
    work: Work,
    conditions: Sequence[Node] = (),
) -> StabilityMargin:
    """Bracket the margin of `claim` about `nominal`: of stability, or of its gain if it has one."""
    reach = Reach(claim, conditions, nominal, rtol / 2, vary)
    search = _MarginBracket(claim, nominal, vary, reach, rtol, work)
    with one_blas_thread, suppress(OutOfTime):
        search.run(may_be_unaffected=not conditions)
    return margin_of(claim, nominal, vary, search)


class _MarginBracket(LoopBracket):
    def __init__(
        self,
        claim: FrequencyClaim,
        nominal: Sequence[float],
        vary: Vary,
        reach: Reach,
        rtol: float,
        work: Work,
    ) -> None:
        self.claim, self.nominal, self.vary = claim, nominal, vary
        self.family = partial(scaled_loop, claim, nominal, vary)
        super().__init__([self.family], reach, rtol, SolverSettings(), work)

    def run(self, may_be_unaffected: bool) -> None:
        start = self.family(0.0)
        if objection := fit_objection(start):
            self.reach = Limit(0.0, objection)
        elif witness := first_witness(self.searches[0], start, self.searches[0].climbs(start)):
            self.upper, self.witness = 0.0, witness
        elif may_be_unaffected and is_unaffected(self.claim, self.vary):
            self.reach = Limit(1.0, self.reach.reason)
            self.close_in()
            self.lower = math.inf if self.lower == 1 else 0.0
        else:
            self.scan()
            self.close_in()

    def keep(self, member: int, factor: float, found: Perturbation) -> bool:
        # The scaled box is rounded outward, so its corner may need a larger factor.
        needed = max(factor, factor_to(self.claim.box, self.nominal, found.point, self.vary))
        if needed >= self.upper or not super().keep(member, factor, found):
            return False
        self.upper = needed
        return True

    def attempt_text(self, factor: float) -> str:
        return f"the box scaled by {factor:.7g}"


def loop_norm(
    claim: FrequencyClaim, rtol: float, settings: SolverSettings, work: Work
) -> NormBounds:
    """Bound the H∞ norm from both sides, or raise `UnstableError`."""
    stability = loop_verdict(claim, settings, work)
    require_no_witness(stability, "finite norm")
    peak = _GainBracket(claim, rtol, settings, work)
    reason = peak.run(stability)
    fields = peak.rho, peak.frequency, not reason, peak.certificates, reason
    return result_on(claim, NormBounds, peak.attained, peak.level, *fields)


def loop_disk_margin(
    sensitivity: FrequencyClaim, skew: float, rtol: float, settings: SolverSettings, work: Work
) -> DiskMargin:
    """Bound the disk margin from both sides, with scalings that follow the frequency."""
    stability = loop_verdict(sensitivity, settings, work)
    if (witness := stability.witness) is not None:
        place = witness.rho, None
        return result_on(sensitivity, DiskMargin, 0.0, 0.0, *place, skew, True, witness=witness)
    peak = _GainBracket(disk_claim(sensitivity, skew), rtol, settings, work)
    reason = peak.run(stability)
    bounds = reciprocal(peak.level, 0), reciprocal(peak.attained, math.inf)
    fields = peak.rho, peak.frequency, skew, not reason, peak.certificates
    return result_on(sensitivity, DiskMargin, *bounds, *fields, reason=reason)


class _GainBracket(LoopBracket):
    """The factor is the reciprocal of the gain. That is `attained` at `rho` and `frequency`."""

    least_factor = 0.0

    def __init__(
        self, claim: FrequencyClaim, rtol: float, settings: SolverSettings, work: Work
    ) -> None:
        self.claim, self.attained = claim, 0.0
        self.rho: Any = unperturbed(claim, claim.box.center)
        self.frequency: float | None = None
        reach = Limit(1 / _LEAST_GAIN, f"no gain below {_LEAST_GAIN:g} is tried")
        super().__init__([self._below], reach, rtol, settings, work)

    def _below(self, factor: float) -> FrequencyClaim:
        return self.claim.below(1 / factor if factor else math.inf)

    @property
    def level(self) -> float:
        """The bound on the gain that is proved."""
        return self._below(self.lower).gain

    def run(self, stability: StabilityResult) -> str:
        """Find both bounds, and return why they have not converged."""
        if not stability:
            return f"stability is undecided: {stability.reason}"
        with one_blas_thread, suppress(OutOfTime):
            self.scan()
            self.close_in()
        return self.reason

    def grown(self, factor: float) -> float:
        # A gain is found in any unit, and a search far below it still ends at its peak.
        return 1e3 * factor

    def keep(self, member: int, factor: float, found: Perturbation) -> bool:
        claim, before = self.claim, self.attained
        for candidate in self.searches[0].with_ends(self._below(factor), found):
            for rho, frequency in realizations(claim, candidate):
                if (gain := self._confirmed(rho, frequency)) > self.attained:
                    self.attained, self.rho, self.frequency = gain, rho, frequency / claim.period
                    self.upper, self.witness = reciprocal(gain, math.inf), Witness(rho, math.nan)
                if self.upper <= factor:
                    return True
        return self.attained > before

    def _confirmed(self, rho: Any, frequency: float) -> float:
        if objection_to_values(self.claim, rho):
            return 0.0
        with suppress(UndefinedError, ZeroDivisionError):
            frozen, point = frozen_at(self.claim, rho, frequency)
            if self.claim.is_diagonal and frozen.matrices.D.shape != (1, 1):
                return confirmed_structured_gain(frozen, point, frequency)
            return confirm_gain(frozen, point, frequency).lower
        return 0.0

    def attempt_text(self, factor: float) -> str:
        return (
            f"a margin of {factor:.7g}" if self.claim.is_diagonal else f"a gain of {1 / factor:.7g}"
        )
