"""The search for a rate margin: the highest proved rate, and the slowest destabilizing signal."""

import math
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

from ...core._work import OutOfTime, Work
from ...lmi._solver import SolverSettings
from ...numerics._intervals import rounded_toward
from ...proof._lyapunov import StabilityClaim
from ...proof._results import StabilityResult, Witness
from ...proof.witness._growth import steepest_slopes
from ._margin import RateMargin
from ._proof import highest_proved_rate
from ._signal import Judge, slowest_signal

# The search for a signal may take this share of the time, and leaves the rest to the proof.
_SIGNAL_SHARE = 0.5


def rate_margin(
    claim: StabilityClaim,
    frozen: StabilityResult,
    judge: Judge,
    settings: SolverSettings,
    work: Work,
) -> RateMargin:
    """Bracket the margin, given the `frozen` verdict. `judge` has the last word on each signal."""
    margin = partial(RateMargin, _claim=claim)
    if frozen.witness is not None:
        return margin(0.0, 0.0, frozen.witness, (), frozen.reason)
    if not frozen:
        return open_margin(claim, f"stability at constant values is undecided: {frozen.reason}")
    witness, is_cut_short = None, True
    if not work.expired:
        with work.share(_SIGNAL_SHARE) as share:
            witness, is_cut_short = slowest_signal(claim, share, judge), share.expired
    upper = math.inf if witness is None else factor_for(claim, witness)
    lower, failure = 0.0, ""
    certificates: tuple[Any, ...] = ()
    if upper:
        with suppress(OutOfTime):
            lower, certificates, failure = highest_proved_rate(claim, settings, work)
    reason = "" if lower or not upper else "no Lyapunov matrix was found at any rate"
    reason = failure or reason
    if is_cut_short or work.expired:
        reason = work.timeout_reason
    return margin(lower, upper, witness, certificates, reason)


def open_margin(claim: StabilityClaim, reason: str) -> RateMargin:
    return RateMargin(0.0, math.inf, reason=reason, _claim=claim)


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
