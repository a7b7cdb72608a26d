"""The worst gain, phase and delay margins of a loop: three brackets, one channel at a time."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...core._text import lower_text, upper_text
from ...core._work import OutOfTime, Work, one_blas_thread
from ...lmi._solver import SolverSettings
from ...proof._answers import holds
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...proof.frequency._classical import MARGINS, Attained, Change, changes_of, closed_loop
from ...results._result import Result, result_on, witness_text
from ...search._bracket import Limit
from ..norms._bounds import place_text
from ._loop import Loop
from ._verdict import LoopBracket, loop_verdict

_UNITS = {"gain_margin": " dB", "phase_margin": "°", "delay_margin": ""}
# The search for each margin starts at the first of these, and ends at the second.
_DECIBELS = (6.0, 60.0)
_DEGREES = (30.0, 180.0)
# That for a delay starts at the one that the phase margin suggests, and ends this far above.
_LONGEST_DELAY = 1024.0


@dataclass(frozen=True, repr=False)
class WorstCaseMargins(Result):
    """The least classical margins of a loop over its parameters and blocks.

    Each is a proved lower bound, and 0 if none was found. With several channels it holds for a
    change in any one of them. The result is true if the gain and phase margins are positive.

    Attributes
    ----------
    gain_margin : float
        In dB: the gain may rise or fall by this much. No more than 60 dB is tried.
    phase_margin : float
        In degrees, of lag or of lead. It is infinite if the gain never reaches 1.
    delay_margin : float
        In units of time, and likewise infinite. In discrete time, any whole number of samples
        within it may be added.
    attained : dict
        For ``"gain_margin"``, ``"phase_margin"`` and ``"delay_margin"``, the least change that was
        confirmed to destabilize, or ``None``. It has the size ``value``, and the place ``rho``,
        ``frequency`` and ``channel``. Its ``change`` is the factor on the gain, the lag or the
        delay, and its ``pole`` the unstable one.
    witness : Witness or None
        The pole of a closed loop that is not stable, which makes all three margins zero.
    certificates : tuple
        The proofs of the three bounds.
    reason : str
        Why a bound is further from what is attained than was asked.

    See Also
    --------
    ParameterDependentStateSpace.worst_case_margins, DiskMargin, load_result
    """

    _kind = "classical_margins"
    gain_margin: float
    phase_margin: float
    delay_margin: float
    attained: dict[str, Attained | None]
    witness: Witness | None = None
    certificates: tuple[Any, ...] = ()
    reason: str = ""
    # The open loop.
    _claim: FrequencyClaim = field(kw_only=True)

    def verify(self, exact: bool = False) -> bool:
        """Check each bound and each attained value again; with `exact`, by the exact checker.

        Margins of zero need no proof, but hold only with a witness.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.gain_margin > 0 and self.phase_margin > 0)

    def __repr__(self) -> str:
        claim = self._claim
        head = f"worst margins for {claim.describe()}"
        if self.witness is not None:
            pole = witness_text(claim, self.witness)
            return f"{head}: 0, since the loop has the {pole}{claim.reading}"
        if claim.matrices.D.shape[1] > 1:
            head += ", one channel at a time"
        ending = f"; not converged: {self.reason}" if self.reason else "; proved"
        return f"{head}: {'; '.join(map(self._margin_text, MARGINS))}{ending}{claim.reading}"

    def _margin_text(self, margin: str) -> str:
        lower, attained, unit = getattr(self, margin), self.attained[margin], _UNITS[margin]
        bound = "infinite" if lower == math.inf else "" if lower or attained else "unknown"
        text = f"{margin.replace('_', ' ')} {bound or f'at least {lower_text(lower, 5)}{unit}'}"
        if attained is None:
            return text
        place = place_text(self._claim, attained.rho, attained.frequency)
        channel = f"input {attained.channel}, " * (self._claim.matrices.D.shape[1] > 1)
        return f"{text}, at most {upper_text(attained.value, 5)}{unit} (at {channel}{place})"


def worst_case_margins(
    loop: FrequencyClaim, rtol: float, settings: SolverSettings, work: Work
) -> WorstCaseMargins:
    """Bracket the three margins of the open `loop`, under unit feedback."""
    stability = loop_verdict(closed_loop(loop), settings, work)
    search = _MarginsSearch(loop, rtol, settings, work)
    if stability:
        with one_blas_thread, suppress(OutOfTime):
            search.run()
    elif stability.witness is None:
        search.reasons.append(f"stability is undecided: {stability.reason}")
    reason = "; ".join(dict.fromkeys(search.reasons))
    fields = search.attained, stability.witness, tuple(search.certificates), reason
    return result_on(loop, WorstCaseMargins, *search.lower.values(), *fields)


class _MarginsSearch:
    def __init__(
        self, loop: FrequencyClaim, rtol: float, settings: SolverSettings, work: Work
    ) -> None:
        self.loop, self.rtol, self.settings, self.work = loop, rtol, settings, work
        self.lower = dict.fromkeys(MARGINS, 0.0)
        self.attained: dict[str, Attained | None] = dict.fromkeys(MARGINS)
        self.certificates: list[Any] = []
        self.reasons: list[str] = []

    def run(self) -> None:
        self._bracket("gain_margin", *_DECIBELS)
        self._bracket("phase_margin", *_DEGREES)
        if self.attained["phase_margin"] is not None or not self._allows_any_lag("delay_margin"):
            first = self._first_delay()
            self._bracket("delay_margin", first, _LONGEST_DELAY * first)

    def _first_delay(self) -> float:
        """Return the delay that the phase margin suggests, or else the slowest time constant."""
        phase = self.attained["phase_margin"]
        # A gain that only touches 1, at frequency 0 or infinity, suggests none.
        if phase and phase.frequency and phase.value * (1 + self.rtol) < _DEGREES[1]:
            return 1.1 * math.radians(phase.value) / phase.frequency
        claim = closed_loop(self.loop)
        if not claim.nstates:
            return 1.0
        poles = Loop(claim).at(claim, np.full(len(claim.box.sides), 0.5)).poles()
        return float(claim.period / np.abs(poles).min())

    def _allows_any_lag(self, margin: str) -> bool:
        """Try to prove the margin infinite."""
        proofs: list[Any] = []
        for change in changes_of(self.loop, margin):
            claim = change.claim_for(math.inf)
            if claim is None or not (result := loop_verdict(claim, self.settings, self.work)):
                return False
            proofs += result.certificates
        self.lower[margin] = math.inf
        self.certificates += proofs
        return True

    def _bracket(self, margin: str, first: float, last: float) -> None:
        changes = changes_of(self.loop, margin)
        bracket = _ChangeBracket(changes, first, last, self.rtol, self.settings, self.work)
        with suppress(OutOfTime):
            bracket.scan()
            if (
                bracket.witness is None
                and margin == "phase_margin"
                and self._allows_any_lag(margin)
            ):
                return
            bracket.close_in()
        self.lower[margin] = bracket.lower * first
        self.certificates += bracket.certificates
        if bracket.witness is not None:
            self.attained[margin] = changes[bracket.failing].attained(bracket.witness)
        # A loop whose gain does not fall below 1 at high frequencies takes no delay at all.
        is_none = bracket.upper < bracket.least_factor
        is_at_limit = bracket.lower * (1 + self.rtol) >= bracket.reach.limit
        if not (bracket.has_converged or is_none or is_at_limit):
            self.reasons.append(bracket.reason)


class _ChangeBracket(LoopBracket):
    """The factor is the size of a change, in units of the `first` that is tried."""

    def __init__(
        self,
        changes: Sequence[Change],
        first: float,
        last: float,
        rtol: float,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.margin, self.first = changes[0].margin, first
        reach = Limit(last / first, f"none above {last:.4g}{_UNITS[self.margin]} is tried")
        families = [partial(self._claim_for, change.family()) for change in changes]
        super().__init__(families, reach, rtol, settings, work)

    def _claim_for(
        self, family: Callable[[float], FrequencyClaim], factor: float
    ) -> FrequencyClaim:
        return family(factor * self.first)

    def attempt_text(self, factor: float) -> str:
        return (
            f"a {self.margin.replace('_', ' ')} of {factor * self.first:.5g}{_UNITS[self.margin]}"
        )
