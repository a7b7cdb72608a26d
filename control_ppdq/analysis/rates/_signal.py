"""The search for a periodic signal, as slow as can be, under which the state grows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...core._box import rounded_toward
from ...core._budget import GIGA, Budget
from ...core._types import AnyArray, Array
from ...core._work import OutOfTime, Work, ignoring_warnings, one_blas_thread
from ...formula._matrix import is_constant
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Trajectory, Witness
from ...proof.witness._growth import closing_point, confirmed_growth, trajectory_of
from ...search._grid import degrees_on, values_on
from ._floquet import Floquet, Growth, Mode, Signal
from ._signal_starts import MOST_SAMPLES, Start, Starts

# The operations for a verdict. Beyond 50 states they grow with their square.
_VERDICT_OPERATIONS = 1.2 * GIGA
# A margin needs the slowest signal, and gets more. Small models finish far sooner.
_MARGIN_OPERATIONS = 11 * GIGA
# How many switching cycles are refined.
_CYCLES = 3
# How many resonances are refined.
_RESONANCES = 2
# How many rotations are refined.
_ROTATIONS = 2
# A guess with a lower score is not refined; -1 is that of a constant signal.
_LEAST_SCORE = -0.9
# A switching sequence of more samples than this is used as it was guessed.
_MOST_REFINED_SAMPLES = 256
# Levels are rounded to this many digits of their range.
_LEVEL_DIGITS = 10
# A fit's original may not grow at the least rate found. Then these multiples of that are tried.
_RELAXATIONS = (1.0, 1.01, 1.05, 1.5)
# A jump takes this share of the fastest time constant.
_JUMP = 0.01
# It stays within these shares of the period.
_JUMP_SHARES = (1e-10, 1e-4)
# A dwell that is to be refined starts at no less than this share of the period.
_LEAST_DWELL = 1e-3
# The steps for a ramp are doubled until that changes the growth by this share of its scale.
_ACCURACY = 2e-3
# The most steps for a ramp.
_MOST_RESOLUTION = 128
# The factors of one period hold at most this many numbers.
_MOST_ENTRIES = 2**22
# Each barrier stops a descent about this share above the least rate.
_BARRIERS = (0.2, 0.03, 0.004)
# The value of a barrier where nothing grows, far above any other.
_NO_GROWTH = 10.0
# A guess with less than this share of its scale as growth is refined before it is used.
_SPARE_GROWTH = 4e-3
# In one run of the optimizer a duration or the rate changes by this factor at most.
_TRUST = 4.0
# A gain of less than this factor in the rate is not worth another try.
_WORTHWHILE = 0.98
# Richer signals seldom gain more than this factor, so a verdict does not wait for them beyond it.
_WITHIN_REACH = 1.3
# Each segment adds a level and a duration to the unknowns.
_MOST_SEGMENTS = 32
# The numbers of cycles in the signals that are tried last.
_REPETITIONS = (2, 3, 3, 3, 4, 4)
# The relative spread of the durations among those cycles.
_SHAKE = 0.3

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
    run: Callable[[_Search], None],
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
        self.refiner = _Refiner(claim, varies, meter, operations, work)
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
            if 1 < self.refiner.rate_factor(trial.signal) < _WITHIN_REACH:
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
                growing = self._growing(min(factor, self.factor * _WORTHWHILE))
                trials = [self.refiner.slowed(trial, 0.0, _BARRIERS[:1]) for trial in growing]
                if not trials:
                    break
                trial = self.refiner.slowed(min(trials, key=self.refiner.rank), 0.0, _BARRIERS[1:])
                if not self._confirm_slowest(trial):
                    break
                best = trial
            if best is not None:
                richer = self.refiner.enriched(self.refiner.repeated(best), 0.0)
                if self.refiner.rate_factor(richer.signal) < math.sqrt(_WORTHWHILE) * self.factor:
                    self._confirm_slowest(richer)
                return

    def _growing(self, factor: float) -> Iterator[Candidate]:
        """Yield signals within `factor` times the rates that seem to make the state grow."""
        if self.refiner.is_spent:
            return
        self.work.report(f"looking for a destabilizing signal at {factor:.4g} times the rate")
        starts = self.starts.cycles(factor * self.speeds, _CYCLES)
        if not (is_switching := self.refiner.floquet.is_switching):
            starts += self.starts.resonances(factor * self.speeds, _RESONANCES)
            starts += self.starts.rotations(factor * self.speeds, _ROTATIONS)
        for start in sorted(starts, key=lambda start: -start.score):
            if start.score < _LEAST_SCORE or self.refiner.is_spent:
                return
            if is_switching and start.signal.durations.sum() > _MOST_REFINED_SAMPLES:
                # Long dwells leave little to gain, and would cost much.
                if start.score > 0:
                    yield Candidate(
                        start.signal, Growth(start.score, (np.zeros(0),) * 2, *start.signal[:2]), 1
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
        for signal in self.refiner.realizations(trial, factor):
            witness = confirmed_growth(claim, self._trajectory(claim, signal))
            if witness := witness and self.judge(witness):
                self.witness, self.factor = witness, factor
                return True
        return False

    def _trajectory(self, claim: StabilityClaim, signal: Signal) -> Trajectory:
        """Round the signal to floats, with no ramp steeper than `claim` allows."""
        # The optimizer leaves a level within rounding of an end of its range.
        floquet, levels = self.refiner.floquet, signal.levels.round(_LEVEL_DIGITS)
        if claim.discrete:
            if floquet.is_switching:
                levels = np.repeat(levels, signal.durations.astype(int), axis=0)
            else:
                count = round(signal.durations.sum())
                levels = signal._replace(levels=levels).at(np.arange(count) / count)[2]
            rows = floquet.placed(np.vstack([levels, levels[:1]]))
            return trajectory_of(claim, np.arange(len(rows) + 0.0), rows)
        # A parameter that wraps starts in its range, and is counted on from there.
        levels = np.vstack([levels, levels[0] + signal.turns])
        levels -= np.floor(levels[0]) * floquet.wraps
        counted = floquet.low * (1 - levels) + floquet.high * levels
        rows = np.where(floquet.wraps, counted, floquet.placed(levels))
        rows[0] = np.clip(rows[0], floquet.low, floquet.high)
        points = [tuple(map(Fraction, row)) for row in rows[:-1].tolist()]
        points.append(closing_point(claim, rows[0], rows[-1]))
        rows[-1], times = list(map(float, points[-1])), [0.0]
        for (start, end), duration in zip(pairwise(points), signal.durations, strict=True):
            least = [abs(end[k] - start[k]) / Fraction(claim.rates[k]) for k in claim.drifting]
            times.append(
                rounded_toward(Fraction(times[-1]) + max([Fraction(duration), *least]), math.inf)
            )
        return trajectory_of(claim, np.array(times), rows)


class Candidate(NamedTuple):
    """A signal, its growth, and the steps for a ramp with which that was computed."""

    signal: Signal
    growth: Growth
    resolution: int

    @property
    def scale(self) -> float:
        """About how much of the growth is owed to the variation."""
        swing = self.signal.levels - self.signal.levels.mean(axis=0)
        timing = np.abs(self.growth.by_duration * self.signal.durations).sum()
        owed = abs(np.sum(self.growth.by_level * swing)) + abs(self.growth.value)
        # A rotation has no swing to speak of, and owes its growth to its speed.
        share = 1 if np.any(self.signal.turns) else _SPARE_GROWTH
        return float(min(owed + share * timing, 1)) or 1.0


class _Refiner:
    """Refines signals by sequential quadratic programming, over their levels and durations.

    Only the parameters that `varies` marks move, at most at their `speeds` on sides of width one.
    Refining ends once `meter` has counted these `operations`, and leaves its best for the witness.
    """

    def __init__(
        self, claim: StabilityClaim, varies: AnyArray, meter: Budget, operations: float, work: Work
    ) -> None:
        self.claim, self.varies, self.work = claim, varies, work
        self._meter, self._limit = meter, meter.used + operations
        rates = claim.steps if claim.discrete else claim.rates
        self.speeds = np.where(varies, rates / np.ptp(claim.box.sides, axis=1), np.inf)
        is_switching = claim.discrete and not np.isfinite(self.speeds).any()
        self.floquet = Floquet(partial(values_on, claim.A, claim.box), claim, is_switching)
        self.starts = Starts(self.floquet, varies)

    @property
    def _limits(self) -> tuple[Array, Array]:
        """The lowest and the highest level of each side. One that wraps may pass its ends."""
        beyond = np.where(self.floquet.wraps & self.varies, 2.0, 0.0)
        return -beyond, 1 + beyond

    @property
    def is_spent(self) -> bool:
        return self._meter.used > self._limit

    def from_guess(self, start: Start, factor: float) -> Candidate:
        """Compute the growth of a guess, and raise a weak one within `factor` times the rates."""
        trial = self._resolved(self._ramped(start.signal), start.mode)
        is_weak = trial.growth.value <= _SPARE_GROWTH * trial.scale
        return self.optimized(trial, factor) if is_weak else trial

    def _jump(self, signal: Signal) -> float:
        limits = np.multiply(_JUMP_SHARES, signal.durations.sum())
        return float(np.clip(_JUMP / self.starts.fastest, *limits))

    def _ramped(self, signal: Signal) -> Signal:
        """Give each jump, and each dwell, a duration."""
        if self.floquet.is_switching:
            return signal
        is_jump, dwell = signal.moves.any(axis=1), _LEAST_DWELL * signal.durations.sum()
        least = np.where(is_jump, self._jump(signal), dwell)
        durations = np.maximum(signal.durations, least)
        # The period stays if a dwell can spare the time, since it may be that of a resonance.
        k, added = np.argmax(durations * ~is_jump), np.sum(durations - signal.durations)
        durations[k] -= added * (durations[k] > 2 * added)
        return signal._replace(durations=durations)

    def rate_factor(self, signal: Signal) -> float:
        """Return the least factor on the rates that allows `signal`."""
        return float((np.abs(signal.moves) / self.speeds / signal.durations[:, None]).max())

    def rank(self, trial: Candidate) -> float:
        """Return the rate, with a penalty that prefers one cycle to its repetitions."""
        return float(self.rate_factor(trial.signal) * len(trial.signal.levels) ** _BARRIERS[1])

    def _stretched(self, signal: Signal, factor: float) -> Signal:
        """Lengthen each ramp that is too steep for `factor` times the rates."""
        shortest = (np.abs(signal.moves) / self.speeds).max(axis=1) / factor
        return signal._replace(durations=np.maximum(signal.durations, shortest))

    def _resolved(self, signal: Signal, mode: Mode | None, resolution: int = 2) -> Candidate:
        """Compute the growth with as many steps as it takes."""

        def at(resolution: int) -> Candidate:
            steps = self.floquet.steps(signal, resolution)
            return Candidate(signal, self.floquet.growth(signal, steps, mode), resolution)

        most = min(_MOST_RESOLUTION, _MOST_ENTRIES / len(signal.levels) / self.floquet.order**2)
        trial = at(resolution)
        while not self.floquet.is_switching and 2 * trial.resolution <= most:
            finer = at(2 * trial.resolution)
            if abs(finer.growth.value - trial.growth.value) <= _ACCURACY * finer.scale:
                return trial._replace(growth=finer.growth)
            trial = finer
        return trial

    def realizations(self, trial: Candidate, factor: float) -> Iterator[Signal]:
        """Yield the signal, or if it is sampled, ones near it with a whole number of samples."""
        if self.floquet.is_switching or not self.claim.discrete:
            yield trial.signal
            return
        period, mode = float(trial.signal.durations.sum()), trial.growth.mode
        for count in dict.fromkeys([math.ceil(period), max(math.floor(period), 2)]):
            if count > MOST_SAMPLES:
                continue
            with suppress(FloatingPointError):
                whole = self._resolved(_lasting(trial.signal, count), mode, trial.resolution)
                if whole.growth.value > 0 and self.rate_factor(whole.signal) <= factor:
                    yield whole.signal
                # The optimizer may pass its bound on the rate by the accuracy.
                refined = self.optimized(whole, factor / (1 + 2 * _ACCURACY), keeps_period=True)
                if refined.growth.value > 0:
                    yield _lasting(refined.signal, count)

    def slowed(
        self, trial: Candidate, goal: float, barriers: Sequence[float] = _BARRIERS, stages: int = 40
    ) -> Candidate:
        """Lower the rate toward `goal` times the claim's, while the state still grows."""
        pending = list(barriers)
        for _ in range(stages):
            factor = self.rate_factor(trial.signal)
            if factor <= goal or not pending or self.is_spent:
                break
            self.work.report(f"a signal destabilizes at {factor:.4g} times the rate")
            with suppress(FloatingPointError):
                slower = self._stretched(trial.signal, max(factor / _TRUST, goal))
                plain = self._resolved(slower, trial.growth.mode, trial.resolution)
                if plain.growth.value > trial.growth.value / 2:
                    trial = plain
                    continue
            found = self.optimized(trial, factor, pending[0])
            if found.growth.value > 0:
                trial = found
            if self.rate_factor(trial.signal) > factor / math.sqrt(_TRUST):
                pending.pop(0)
        return trial

    def repeated(self, trial: Candidate) -> Candidate:
        """Look for a slower signal among several cycles of this one that differ from each other."""
        (levels, durations, turns), best, random = trial.signal, trial, self.starts.random
        swing, factor = np.ptp(levels, axis=0), _WITHIN_REACH * self.rate_factor(trial.signal)
        # With two states there is one mode, which each cycle best drives in the same way.
        for cycles in _REPETITIONS if self.floquet.order > 2 and not np.any(turns) else ():
            if self.is_spent or (count := cycles * len(levels)) > _MOST_SEGMENTS:
                continue
            moved = np.tile(levels, (cycles, 1)) + _SHAKE / 2 * swing * random.normal(
                size=(count, 1)
            )
            times = np.tile(durations, cycles) * np.exp(_SHAKE * random.normal(size=count))
            with suppress(FloatingPointError):
                start = self._resolved(
                    self._stretched(Signal(np.clip(moved, *self._limits), times), factor), None
                )
                if (found := self.optimized(start, factor)).growth.value > 0:
                    found = self.slowed(found, 0.0, _BARRIERS[1:])
                    if self.rate_factor(found.signal) < math.sqrt(_WORTHWHILE) * self.rate_factor(
                        best.signal
                    ):
                        best = found
        return best

    def enriched(self, trial: Candidate, goal: float) -> Candidate:
        """Give the signal a corner in each segment, for as long as that lowers its rate."""
        while not self.is_spent:
            levels, durations, turns = trial.signal
            is_long = durations > _LEAST_DWELL * durations.sum()
            if len(levels) + is_long.sum() > _MOST_SEGMENTS:
                break
            levels = np.stack([levels, levels + trial.signal.moves / 2], axis=1)
            kept = np.column_stack([np.ones_like(is_long), is_long])
            finer = Signal(levels[kept], np.repeat(durations / (1 + is_long), 1 + is_long), turns)
            before = self.rate_factor(trial.signal)
            trial = self.slowed(
                trial._replace(signal=finer, growth=self._resolved(finer, None).growth),
                goal,
                _BARRIERS[1:],
            )
            if self.rate_factor(trial.signal) > _WORTHWHILE * before:
                break
        return trial

    def optimized(
        self, start: Candidate, factor: float, barrier: float = 0.0, keeps_period: bool = False
    ) -> Candidate:
        """Raise the growth per time within `factor` times the rates, by SLSQP.

        With a `barrier`, lower ``log(factor) - barrier * log(growth)`` instead. A constraint on the
        growth would not do: outside a resonance it is flat, and shows no way back.
        """
        (levels, durations, turns), period = start.signal, start.signal.durations.sum()
        count, sides = levels.shape
        # A constant parameter has one variable for all its levels, and a small wave small steps.
        owners = np.where(
            self.varies, np.arange(levels.size).reshape(count, sides), np.arange(sides)
        )
        units = np.where(self.varies, np.ptp(levels, axis=0).max(), 1) * np.ones((count, 1))
        first, spread = np.unique(owners, return_index=True)
        to_levels = (owners[..., None] == first) * units[..., None]
        here, unit = levels.ravel()[spread], units.ravel()[spread]
        steps = self.floquet.steps(start.signal, start.resolution)
        limited = np.flatnonzero(np.isfinite(factor * self.speeds))
        # A weak resonance is a narrow one, so the period must move that much less than its parts.
        keeps_period |= self.floquet.has_fixed_period(start.signal)
        damping = 0.0 if self.floquet.is_switching else 1.0 if keeps_period else 1 - start.scale
        best, least = start.signal, math.inf

        def signal_at(x: Array) -> Signal:
            moved = np.clip(levels + to_levels @ x[: len(first)], *self._limits)
            stretched = durations * np.exp(x[len(first) : -1])
            return Signal(moved, stretched * (period / stretched.sum()) ** damping, turns)

        def to_logs(signal: Signal) -> Array:
            return np.asarray(np.eye(count) - damping * signal.durations / signal.durations.sum())

        def objective(x: Array) -> tuple[float, Array]:
            nonlocal best, least
            if self.is_spent:
                raise StopIteration
            signal = signal_at(x)
            found = self.floquet.growth(signal, steps, start.growth.mode)
            needed, stretch = self.rate_factor(signal), signal.durations.sum() / period
            by_time = (found.by_duration - found.value / (stretch * period)) * signal.durations
            gradient = np.concatenate(
                [np.tensordot(found.by_level, to_levels), by_time @ to_logs(signal), [0]]
            )
            if not barrier:
                value = -found.value / (stretch * start.scale)
                gradient /= -stretch * start.scale
                merit = value if needed <= factor * (1 + _ACCURACY) else math.inf
            elif found.value > 0:
                reward = barrier * math.log(found.value / (stretch * start.scale))
                value, merit = x[-1] - reward, np.log(needed / factor) - reward
                gradient = np.append(-barrier / found.value * gradient[:-1], 1)
            else:
                value, merit = _NO_GROWTH, math.inf
            if merit < least:
                best, least = signal, merit
            return value, gradient

        def slack(x: Array) -> tuple[Array, Array]:
            signal = signal_at(x)
            allowed = factor * np.exp(x[-1]) * self.speeds[limited] * signal.durations[:, None]
            used = signal.moves[:, limited] / allowed
            by_level = (np.roll(to_levels, -1, axis=0) - to_levels)[:, limited] / allowed[..., None]
            by_logs = -used[..., None] * np.column_stack([to_logs(signal), np.ones(count)])[:, None]
            slopes = np.concatenate([by_level, by_logs], axis=2).reshape(used.size, len(x))
            return np.append(1 - used, 1 + used), np.vstack([-slopes, slopes])

        reach = 0.0 if self.floquet.is_switching else math.log(_TRUST)
        shortest = np.clip(np.log(self._jump(start.signal) / durations), -reach, 0)
        lowest, highest = (np.tile(limit, count)[spread] for limit in self._limits)
        lower = [*(lowest - here) / unit, *shortest, -reach * bool(barrier)]
        upper = [*(highest - here) / unit, *[reach] * count, 0]
        limits = {"type": "ineq", "fun": lambda x: slack(x)[0], "jac": lambda x: slack(x)[1]}
        with suppress(StopIteration, FloatingPointError):
            scipy.optimize.minimize(
                objective,
                np.zeros(len(lower)),
                method="SLSQP",
                jac=True,
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=[limits] if len(limited) else [],
                options={"maxiter": 20, "ftol": 2e-4},
            )
        with suppress(FloatingPointError):
            return self._resolved(
                self._stretched(best, factor), start.growth.mode, start.resolution
            )
        return start


def _lasting(signal: Signal, period: float) -> Signal:
    return signal._replace(durations=signal.durations * (period / signal.durations.sum()))
