"""The search for a rate margin: the highest proved rate, and the slowest destabilizing signal."""

import math
from contextlib import suppress
from fractions import Fraction
from functools import partial

from ...core._box import rounded_toward
from ...core._work import OutOfTime, Work
from ...lmi._solver import SolverSettings
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness
from ...proof.witness._growth import steepest_slopes
from ...results._result import result_on
from ...results._verdict import StabilityResult
from ._margin import RateMargin
from ._proof import RateProof, highest_proved_rate
from ._signal import Judge, slowest_signal


def rate_margin(
    claim: StabilityClaim,
    frozen: StabilityResult,
    judge: Judge,
    settings: SolverSettings,
    work: Work,
) -> RateMargin:
    """Bracket the margin, given the `frozen` verdict. `judge` has the last word on each signal."""
    margin = partial(result_on, claim, RateMargin)
    if frozen.witness is not None:
        return margin(0.0, 0.0, frozen.witness, (), frozen.reason)
    if not frozen:
        return open_margin(claim, f"stability at constant values is undecided: {frozen.reason}")
    witness, proof = None, RateProof(0.0)
    # Jumps alone may destabilize, and then there is nothing to prove. Otherwise the proof comes
    # first, since it is the half that matters more if the time limit ends the search.
    may_jump = math.inf in claim.rates
    if may_jump:
        witness = slowest_signal(claim, work, judge)
    if witness is None or factor_for(claim, witness):
        with suppress(OutOfTime):
            proof = highest_proved_rate(claim, settings, work)
    if not may_jump and proof.factor < math.inf:
        witness = slowest_signal(claim, work, judge)
    upper = math.inf if witness is None else factor_for(claim, witness)
    reason = "" if proof.factor or not upper else "no Lyapunov matrix was found at any rate"
    reason = work.timeout_reason if work.expired else proof.failure or reason
    return margin(proof.factor, upper, witness, proof.certificates, reason)


def open_margin(claim: StabilityClaim, reason: str) -> RateMargin:
    return result_on(claim, RateMargin, 0.0, math.inf, reason=reason)


def factor_for(claim: StabilityClaim, witness: Witness) -> float:
    """Return the least factor on the claim's rates that allows the witness's trajectory."""
    assert witness.trajectory is not None
    slopes = steepest_slopes(claim, witness.trajectory)
    ratios = (
        # A product that is at least a float is no less once it has been rounded.
        Fraction(rounded_toward(slopes[axis], math.inf)) / Fraction(claim.rates[axis])
        for axis in claim.drifting
    )
    return rounded_toward(max(ratios, default=Fraction(0)), math.inf)
