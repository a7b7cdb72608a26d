"""The search for a periodic signal, as slow as can be, under which the state grows."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np

from ...core._box import rounded_toward
from ...core._budget import GIGA, Budget
from ...core._types import AnyArray
from ...core._work import OutOfTime, Work, ignoring_warnings, one_blas_thread
from ...formula._matrix import is_constant
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Trajectory, Witness
from ...proof.witness._growth import confirmed_growth, trajectory_of
from ...search._grid import degrees_on
from ._floquet import Growth, Signal
from ._signal_refinement import BARRIERS, WITHIN_REACH, WORTHWHILE, Candidate, Refiner

# The operations for a verdict. Beyond 50 states they grow with their square.
_VERDICT_OPERATIONS = 1.2 * GIGA
# A margin needs the slowest signal, and gets more. Small models finish far sooner.
_MARGIN_OPERATIONS = 11 * GIGA
# How many switching cycles are refined.
_CYCLES = 3
# How many resonances are refined.
_RESONANCES = 2
# A guess with a lower score is not refined; -1 is that of a constant signal.
_LEAST_SCORE = -0.9
# A switching sequence of more samples than this is used as it was guessed.
_MOST_REFINED_SAMPLES = 256
# Levels are rounded to this many digits of their range.
_LEVEL_DIGITS = 10
# If growth is not confirmed at the least rate found, these multiples of that are tried.
_RELAXATIONS = (1.0, 1.01, 1.05, 1.5)


# Returns the witness that stands for one that has been confirmed, if any does.
Judge = Callable[[Witness], Witness | None]


def destabilizing_signal(claim: StabilityClaim, work: Work, judge: Judge) -> Witness | None:
    """Return a confirmed signal within the claim's rates, if one is found."""
    return _search(claim, work, judge, _Search.within_rates, _VERDICT_OPERATIONS)


def slowest_signal(claim: StabilityClaim, work: Work, judge: Judge) -> Witness | None:
    """Return a confirmed signal at as small a multiple of the claim's rates as can be found."""
    return _search(claim, work, judge, _Search.slowest, _MARGIN_OPERATIONS)


def _search(
    claim: StabilityClaim,
    work: Work,
    judge: Judge,
    run: Callable[["_Search"], None],
    operations: float,
) -> Witness | None:
    # The time to cross a side must not overflow.
    widths = np.ptp(claim.box.sides, axis=1)
    varies = (np.array(claim.rates) > np.finfo(float).tiny * widths) & (widths > 0)
    if len(varies) > 1:
        varies &= np.array(degrees_on(claim.box, 1, claim.A)) > 0
    # One state decays whenever its pole is stable, however that moves.
    if not varies.any() or claim.A.shape[0] == 1 or is_constant(claim.A):
        return None
    search, operations = None, operations * max(claim.A.shape[0] / 50, 1) ** 2
    with (
        Budget(math.inf) as meter,
        one_blas_thread,
        np.errstate(all="ignore"),
        ignoring_warnings(RuntimeWarning),
        suppress(OutOfTime, FloatingPointError, np.linalg.LinAlgError),
    ):
        run(search := _Search(claim, varies, meter, operations, work, judge))
    return search.witness if search else None


class _Search:
    """Chooses what to refine and confirm. `witness` is the best, at `factor` times the rates."""

    def __init__(
        self,
        claim: StabilityClaim,
        varies: AnyArray,
        meter: Budget,
        operations: float,
        work: Work,
        judge: Judge,
    ) -> None:
        self.claim, self.varies, self.work = claim, varies, work
        self.meter, self.operations = meter, operations
        self.refiner = Refiner(claim, varies, meter, operations, work)
        self.starts, self.speeds = self.refiner.starts, self.refiner.speeds
        self.has_limits = bool(np.isfinite(self.speeds).any())
        self.witness: Witness | None = None
        self.factor, self.judge = math.inf, judge

    def within_rates(self) -> None:
        """Look at the claim's own rates, and then slow down what works at any rate."""
        if any(self._confirm(trial, 1.0) for trial in self._growing(1.0)) or not self.has_limits:
            return
        for trial in self._growing(math.inf):
            trial = self.refiner.slowed(trial, 1.0)
            if 1 < self.refiner.rate_factor(trial.signal) < WITHIN_REACH:
                trial = self.refiner.enriched(trial, 1.0)
            if self.refiner.rate_factor(trial.signal) <= 1:
                self._confirm(self.refiner.optimized(trial, 1.0), 1.0)
            return

    def slowest(self) -> None:
        """Slow down what works at any rate, then what works just below the best rate so far."""
        if np.isinf(self.speeds[self.varies]).any():
            jumps = self.varies & np.isinf(self.speeds)
            jumping = _Search(self.claim, jumps, self.meter, self.operations, self.work, self.judge)
            jumping.within_rates()
            self.witness = jumping.witness
            if self.witness or not self.has_limits:
                return
        best = None
        # Some models fail only while the parameter passes through the values between two levels.
        natural = self.starts.decays.mean() / self.speeds.min()
        for factor in (math.inf, natural):
            while not self.refiner.is_spent:
                growing = self._growing(min(factor, self.factor * WORTHWHILE))
                trials = [self.refiner.slowed(trial, 0.0, BARRIERS[:1]) for trial in growing]
                if not trials:
                    break
                trial = self.refiner.slowed(min(trials, key=self.refiner.rank), 0.0, BARRIERS[1:])
                if not self._confirm_slowest(trial):
                    break
                best = trial
            if best is not None:
                richer = self.refiner.enriched(self.refiner.repeated(best), 0.0)
                if self.refiner.rate_factor(richer.signal) < math.sqrt(WORTHWHILE) * self.factor:
                    self._confirm_slowest(richer)
                return

    def _growing(self, factor: float) -> Iterator[Candidate]:
        """Yield signals within `factor` times the rates that seem to make the state grow."""
        if self.refiner.is_spent:
            return
        self.work.report(f"looking for a destabilizing signal at {factor:.4g} times the rate")
        starts = self.starts.cycles(factor * self.speeds, _CYCLES)
        if not self.claim.discrete:
            starts += self.starts.resonances(factor * self.speeds, _RESONANCES)
        for start in sorted(starts, key=lambda start: -start.score):
            if start.score < _LEAST_SCORE or self.refiner.is_spent:
                return
            if self.claim.discrete and start.signal.durations.sum() > _MOST_REFINED_SAMPLES:
                # Long dwells leave little to gain, and would cost much.
                if start.score > 0:
                    yield Candidate(
                        start.signal, Growth(start.score, (np.zeros(0),) * 2, *start.signal), 1
                    )
                continue
            with suppress(FloatingPointError):
                if (trial := self.refiner.from_guess(start, factor)).growth.value > 0:
                    yield trial

    def _confirm_slowest(self, trial: Candidate) -> bool:
        """Confirm the signal near its own rate, if that improves on the witness."""
        for relaxation in _RELAXATIONS:
            if (factor := relaxation * self.refiner.rate_factor(trial.signal)) >= self.factor:
                break
            relaxed = trial if relaxation == 1 else self.refiner.optimized(trial, factor)
            if self._confirm(relaxed, factor):
                return True
        return False

    def _confirm(self, trial: Candidate, factor: float) -> bool:
        self.work.report("confirming that the state grows")
        claim = self.claim.faster(factor)
        witness = confirmed_growth(claim, self._trajectory(claim, trial.signal))
        if witness := witness and self.judge(witness):
            self.witness, self.factor = witness, factor
        return witness is not None

    def _trajectory(self, claim: StabilityClaim, signal: Signal) -> Trajectory:
        """Round the signal to floats, with no ramp steeper than `claim` allows."""
        # The optimizer leaves a level within rounding of an end of its range.
        rows = self.refiner.floquet.placed(signal.levels.round(_LEVEL_DIGITS))
        if claim.discrete:
            rows = np.repeat(rows, signal.durations.astype(int), axis=0)
            return trajectory_of(claim, np.arange(len(rows) + 1.0), np.vstack([rows, rows[:1]]))
        rows, times = np.vstack([rows, rows[:1]]), [0.0]
        for start, end, duration in zip(rows, rows[1:], signal.durations, strict=False):
            least = [
                abs(Fraction(end[k]) - Fraction(start[k])) / Fraction(claim.rates[k])
                for k in claim.drifting
            ]
            times.append(
                rounded_toward(Fraction(times[-1]) + max([Fraction(duration), *least]), math.inf)
            )
        return trajectory_of(claim, np.array(times), rows)
