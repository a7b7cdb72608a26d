"""How fast the parameters may move: a rate that is proved, and a signal that destabilizes."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from ...core._box import rounded_toward
from ...core._text import upper_text
from ...core._types import Rate, Span
from ...core._work import OutOfTime, Work
from ...formula._matrix import values_on
from ...lmi._solver import SolverSettings
from ...plotting._curves import draw_signal, stand_in_note
from ...proof._answers import holds
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness, log_growth, signal_text
from ...proof.witness._growth import rows_of, steepest_slopes
from ...results._result import Result, margin_text, result_on, witness_text
from ...results._verdict import StabilityResult
from ._floquet import dominant, transitions
from ._proof import RateProof, highest_proved_rate
from ._signal import Judge, slowest_signal

# A plot follows the state through this many periods, enough to show that the signal repeats.
_PERIODS_SHOWN = 3
# Its last axes go on until the state has grown by this factor.
_GROWTH_SHOWN = 10.0
# A curve with this many points looks smooth.
_POINTS_SHOWN = 200


@dataclass(frozen=True, repr=False)
class RateMargin(Result):
    """Bounds on the factor by which `rate` can be multiplied with the system stable.

    With the default ``rate=1`` and one parameter, they are bounds on the rate itself. Both are 0 if
    the system is not stable at some constant value. The margin is true if `rate` itself is proved:
    if `lower` is at least 1.

    Attributes
    ----------
    lower : float
        The system is proved stable at this multiple of `rate`. It is ``inf`` if the system is
        stable at any rate, and 0 if nothing is proved.
    upper : float
        This multiple of `rate` allows `witness`; ``inf`` if none was found.
    witness : Witness or None
        Its ``trajectory`` is a signal under which the state is confirmed to grow. It has none if a
        constant value fails.
    certificates : tuple
        The proofs of `lower`.
    reason : str
        What cut the search short, or why nothing is proved.

    See Also
    --------
    StabilityMargin
    """

    _kind = "rate_margin"
    _claim: StabilityClaim = field(kw_only=True)
    lower: float
    upper: float
    witness: Witness | None = None
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    @property
    def interval(self) -> Span:
        """The range that was asked about, or a dict of several."""
        return self._claim.box.span

    @property
    def rate(self) -> Rate:
        """The bound on :math:`|dρ/dt|` that a factor of 1 stands for, or a dict of several."""
        return self._claim.box.rho(self._claim.rates)

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates prove `lower` times `rate`, and the witness.

        With `exact`, the check is in rational arithmetic. A margin with no proof gives ``False``.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.lower >= 1)

    def plot(self, ax: Any = None) -> Any:
        """Plot the witness's signal and the state that grows under it; return the three axes.

        The state starts in its growing mode. So near the margin it grows slowly, which the last
        axes show over many periods.

        Parameters
        ----------
        ax : three matplotlib axes, optional
            Where to draw. By default, in a new figure.
        """
        if self.witness is None or (trajectory := self.witness.trajectory) is None:
            cause = "none was found" if self.witness is None else "a constant value is not stable"
            raise ValueError(f"There is no destabilizing signal to plot: {cause}.")
        claim, period = self._claim, trajectory.timepts[-1]
        values, steps = (
            partial(values_on, claim.A, claim.box),
            -(-_POINTS_SHOWN // len(trajectory[0])),
        )
        times, products, scales = transitions(values, claim, trajectory, steps)
        multiplier, vector = dominant(products[-1])
        vector = vector / np.linalg.norm((scales * vector).real)
        shown = np.arange(_PERIODS_SHOWN)[:, None]
        states = scales * (multiplier ** shown[..., None] * (products @ vector)).real
        near = (times + period * shown).ravel(), np.linalg.norm(states, axis=2).ravel()
        growth = log_growth(self.witness, claim.discrete)
        last = max(math.log(_GROWTH_SHOWN) / growth, _PERIODS_SHOWN)
        counts = np.unique(np.linspace(0, last, _POINTS_SHOWN).round())
        gains = np.exp(counts * complex(growth, np.angle(multiplier)))
        far = counts, np.linalg.norm(scales * np.outer(gains, vector).real, axis=1)
        columns = np.tile(rows_of(claim, trajectory).T, _PERIODS_SHOWN)
        signals = dict(zip(claim.box.names, columns, strict=True))
        title = (
            f"Destabilizing signal at {upper_text(self.upper, 4)} times the rate"
            if self.upper
            else "Destabilizing switching"
        )
        timepts = (trajectory.timepts + period * shown).ravel()
        return draw_signal(
            ax, timepts, signals, near, far, title + stand_in_note(claim), claim.discrete
        )

    def __repr__(self) -> str:
        claim, witness = self._claim, self.witness
        text = f"rate margin {margin_text(self.lower, self.upper)} for {claim.describe()}"
        if self.lower == math.inf:
            text += "; stable at any multiple of that rate, proved"
        elif witness is not None and witness.trajectory is not None:
            text += f"; unstable under {signal_text(witness, claim.discrete)}"
        elif witness is not None:
            text += f"; {witness_text(claim, witness)}"
        return text + (f" ({self.reason})" if self.reason else "") + claim.reading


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
