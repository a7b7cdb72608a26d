"""The verdict on a loop, and the bracket of a factor: find the failure first, and then prove."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from ...core._budget import GIGA, Budget
from ...core._work import OutOfTime, Work, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...lmi._solver import SolverSettings
from ...proof._answers import fit_objection
from ...proof._results import Witness, is_marginal
from ...proof.frequency._certificate import FrequencyCertificate
from ...proof.frequency._claim import FrequencyClaim
from ...results._verdict import StabilityResult, verdict_on
from ...search._bracket import Bracket, Limit
from ._finder import Failure, prove
from ._loop import warped
from ._witness import witness_from
from ._worst import Family, Perturbation, Start, WorstSearch

# The budget of the first search, after which failed proofs lead to the witness.
_SEARCH = 20 * GIGA
# The finder's own budgets suit this many operations in all.
_USUAL_PROOF = 100 * GIGA
# A crossing is located to this share of the tolerance.
_LOCATING_SHARE = 0.01
# A witness is moved outward by these multiples of the tolerance, until it is confirmed.
_OUTWARD_STEPS = (0.02, 0.08, 1.0, 10.0, 100.0)
# A search at a factor this far above the failure that it found is repeated nearer by.
_FAR = 1.4


def loop_verdict(claim: FrequencyClaim, settings: SolverSettings, work: Work) -> StabilityResult:
    """Prove the claim, refute it, or say why neither was possible."""
    if objection := fit_objection(claim):
        return verdict_on(claim, "undecided", reason=objection)
    search, witness, climbs = WorstSearch(claim), None, []

    def refutes(start: Start) -> bool:
        nonlocal witness
        witness = first_witness(search, claim, search.climbs(claim, [start]))
        return witness is not None

    reason = work.timeout_reason
    with one_blas_thread, suppress(OutOfTime):
        with Budget(_SEARCH):
            witness = first_witness(search, claim, climbs := search.climbs(claim))
        if witness is None:
            outcome = _proved(claim, settings, climbs[:1], refutes)
            if not isinstance(outcome, Failure):
                return verdict_on(claim, "stable", certificates=outcome)
            reason = outcome.reason
    if witness is None:
        return verdict_on(claim, "undecided", reason=reason)
    return verdict_on(claim, "marginal" if is_marginal(witness) else "unstable", witness)


def first_witness(
    search: WorstSearch, claim: FrequencyClaim, climbs: Sequence[Perturbation]
) -> Witness | None:
    """Return an unstable one of `climbs`, or else a marginal one."""
    marginal = None
    for found in in_time(climbs):
        if found.is_near_failure and (marginal is None or found.excess > 0):
            if (witness := _witness(search, claim, found)) and not is_marginal(witness):
                return witness
            marginal = marginal or witness
    return marginal


def _witness(search: WorstSearch, claim: FrequencyClaim, found: Perturbation) -> Witness | None:
    return next(
        filter(None, (witness_from(claim, x) for x in search.with_ends(claim, found))), None
    )


def _proved(
    claim: FrequencyClaim,
    settings: SolverSettings,
    worst: Sequence[Perturbation],
    refutes: Callable[[Start], bool],
    effort: float = 1.0,
) -> tuple[FrequencyCertificate, ...] | Failure:
    """Run the finder, and show `refutes` each place where it has trouble."""
    seen: list[Failure] = []

    def refute(failure: Failure) -> bool:
        seen.append(failure)
        frequency = 2 * math.atan(failure.frequency) if claim.discrete else failure.frequency
        return refutes(Start(failure.point, frequency))

    near = [abs(warped(x.frequency, claim.discrete)) for x in worst]
    outcome = prove(claim, settings, near=near, refute=refute, effort=effort)
    if isinstance(outcome, Failure) and not any(outcome is failure for failure in seen):
        refute(outcome)
    return outcome


class LoopBracket(Bracket):
    """The factor up to which every one of some `families` of claims holds."""

    # Most proofs take less, and an easier one is not much quicker.
    quick_proof = 30 * GIGA

    def __init__(
        self,
        families: Sequence[Family],
        reach: Limit,
        rtol: float,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        super().__init__(reach, rtol, work)
        self.families, self.settings = families, settings
        self.searches = [WorstSearch(family(min(1.0, reach.limit))) for family in families]
        # The perturbation behind the witness, and the family that it is in.
        self.worst: list[Perturbation] = []
        self.failing = 0

    def grown(self, factor: float) -> float:
        """Return the factor at which to search after this one has shown no failure."""
        return factor * (2 if factor < 16 else 8)

    def keep(self, member: int, factor: float, found: Perturbation) -> bool:
        """Lower `upper` to `factor`, if that family is confirmed to fail at `found`."""
        witness = _witness(self.searches[member], self.families[member](factor), found)
        if witness is not None:
            self.upper, self.witness = factor, witness
        return witness is not None

    def scan(self) -> None:
        """Search at growing factors until a failure is confirmed."""
        with Budget(_SEARCH):
            factor, guess = 0.0, math.inf
            while self.witness is None and factor < self.reach.limit:
                is_guess = guess < (grown := self.grown(factor) or 1.0)
                factor = self.reach.allowed(min(guess, grown))
                gain = max(self._approach(member, factor) for member in range(len(self.families)))
                # If only blocks grew, this would be the crossing. A wrong guess is not repeated.
                guess = _FAR**0.5 * factor / min(gain, 1) if gain and not is_guess else math.inf
            if 0 < self.upper * _FAR < factor:
                self._approach(self.failing, self.upper)

    def _approach(self, member: int, factor: float, starts: Sequence[Start] = ()) -> float:
        """Follow each failure at `factor` down to its crossing, and return the highest gain."""
        family, search = self.families[member], self.searches[member]
        climbs = search.climbs(family(factor), starts)
        for found in in_time(climbs):
            trial = min(factor, self.upper / (1 + self.rtol / 8))
            if found.excess >= 0 and trial < factor:
                found = search.climb(claim := family(trial), search.moved(claim, found))
            if found.excess >= 0 and self.upper:
                nearest = search.nearest(family, trial, found, _LOCATING_SHARE * self.rtol)
                self._confirm(member, *nearest)
        return max((x.peak.gain for x in climbs if x.peak), default=0.0)

    def _confirm(self, member: int, crossing: float, found: Perturbation) -> None:
        factors = (self.reach.allowed(crossing * (1 + x * self.rtol)) for x in _OUTWARD_STEPS)
        for factor in dict.fromkeys(factors):
            if factor >= self.upper:
                return
            moved = self.searches[member].moved(self.families[member](factor), found)
            if self.keep(member, factor, moved if moved.excess >= 0 else found):
                self.worst, self.failing = [found], member
                return

    def prove(self, factor: float, operations: float) -> bool:
        self.work.report(f"factor in [{self.lower:.5g}, {self.upper:.5g}], trying {factor:.5g}")
        before, certificates = self.upper, list[FrequencyCertificate]()

        def refutes(member: int, start: Start) -> bool:
            self._approach(member, factor, [start])
            return self.upper < before

        for member, family in enumerate(self.families):
            claim, effort = family(factor), max(operations / _USUAL_PROOF, 1.0)
            outcome: tuple[FrequencyCertificate, ...] | Failure
            outcome = Failure("its budget ran out", claim.box.center, is_final=False)
            refute = partial(refutes, member)
            try:
                with Budget(operations) as budget:
                    outcome = _proved(claim, self.settings, self.worst, refute, effort)
            except (ProblemTooLargeError, UndefinedError) as error:
                if not (self.certificates or self.witness):
                    raise
                outcome = Failure(str(error).partition(". ")[0].rstrip("."), claim.box.center)
            if isinstance(outcome, Failure):
                self.was_cut_off |= budget.is_used_up
                self.doubt = f"{self.attempt_text(factor)} is undecided: {outcome.reason}"
                return self.upper < before
            certificates += outcome
        self.lower, self.certificates = factor, tuple(certificates)
        return True

    def attempt_text(self, factor: float) -> str:
        return f"the factor {factor:.7g}"
