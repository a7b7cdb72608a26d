"""The search for a periodic signal, as slow as can be, under which the state grows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._types import AnyArray, Array
from .._work import OutOfTime, Work, ignoring_warnings, one_blas_thread
from ..expressions._matrix_functions import is_constant
from ..numerics._intervals import rounded_toward
from ..proof._lyapunov import StabilityClaim
from ..proof._results import Trajectory, Witness
from ..proof.witness._growth import confirmed_growth, trajectory_of
from ._floquet import Floquet, Growth, Mode, Signal
from ._grid import degrees_on, values_on
from ._signal_starts import Starts

# The work for a verdict and for a margin, as `Floquet` counts it. Small models finish far sooner.
# Beyond this many states it grows with their square.
_VERDICT_COST, _MARGIN_COST, _MANY_STATES = 1e10, 1e11, 50
# How many guesses of each kind are refined, and how poor a guess may be: -1 is a constant signal.
_TOURS, _RESONANCES, _LEAST_PROMISE = 3, 2, -0.9
_ITERATIONS = 20
# A jump takes this share of the fastest time constant, within these shares of the period.
_JUMP, _SHORTEST_JUMP, _LONGEST_JUMP = 0.01, 1e-10, 1e-4
# A dwell that is to be refined starts at no less than this share of the period.
_LEAST_DWELL = 1e-3
# The steps for a ramp are doubled until that changes the growth by this share of its scale.
_ACCURACY, _FIRST_RESOLUTION, _MOST_RESOLUTION = 2e-3, 2, 128
# Nor do the factors of one period hold more numbers than this.
_MOST_ENTRIES = 2**22
# Each barrier stops a descent about this share above the least rate. Without growth it is a wall.
_BARRIERS, _NO_GROWTH = (0.2, 0.03, 0.004), 10.0
# A guess with less than this share of its scale as growth is refined before it is used.
_SPARE_GROWTH = 4e-3
# In one run of the optimizer a duration or the rate changes by this factor at most.
_TRUST, _MOST_STAGES = 4.0, 40
# A gain of less than this factor in the rate is not worth another try.
_WORTHWHILE = 0.98
# Richer signals seldom gain more than this factor, so a verdict does not wait for them beyond it.
_WITHIN_REACH = 1.3
_MOST_SEGMENTS, _MOST_REFINED_SAMPLES = 32, 256
# The numbers of cycles in the signals that are tried last, and the spread of their durations.
_CYCLES, _SHAKE = (2, 3, 3, 3, 4, 4), 0.3
_LEVEL_DIGITS = 10
# If growth is not confirmed at the least rate found, these multiples of that are tried.
_RELAXATIONS = (1.0, 1.01, 1.05, 1.5)


class _Point(NamedTuple):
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
        return float(min(owed + _SPARE_GROWTH * timing, 1)) or 1.0


# Returns the witness that stands for one that the gate has confirmed, if any does.
Judge = Callable[[Witness], Witness | None]


def destabilizing_signal(claim: StabilityClaim, work: Work, judge: Judge) -> Witness | None:
    """Return a confirmed signal within the claim's rates, if one is found."""
    return _search(claim, work, judge, _Search.within_rates, _VERDICT_COST)


def slowest_signal(claim: StabilityClaim, work: Work, judge: Judge) -> Witness | None:
    """Return a confirmed signal at as small a multiple of the claim's rates as can be found."""
    return _search(claim, work, judge, _Search.slowest, _MARGIN_COST)


def _search(
    claim: StabilityClaim, work: Work, judge: Judge, run: Callable[["_Search"], None], budget: float
) -> Witness | None:
    # The time to cross a side must not overflow.
    widths = np.ptp(claim.box.sides, axis=1)
    varies = (np.array(claim.rates) > np.finfo(float).tiny * widths) & (widths > 0)
    if len(varies) > 1:
        varies &= np.array(degrees_on(claim.box, 1, claim.A)) > 0
    # One state decays whenever its pole is stable, however that moves.
    if not varies.any() or claim.A.shape[0] == 1 or is_constant(claim.A):
        return None
    search, budget = None, budget * max(claim.A.shape[0] / _MANY_STATES, 1) ** 2
    with (
        one_blas_thread,
        np.errstate(all="ignore"),
        ignoring_warnings(RuntimeWarning),
        suppress(OutOfTime, FloatingPointError, np.linalg.LinAlgError),
    ):
        run(search := _Search(claim, varies, budget, work, judge))
    return search.witness if search else None


class _Search:
    """Signals are refined by sequential quadratic programming, over their levels and durations.

    `witness` is the best so far, at `factor` times the claim's rates.
    """

    def __init__(
        self, claim: StabilityClaim, varies: AnyArray, budget: float, work: Work, judge: Judge
    ) -> None:
        self.claim, self.varies, self.budget, self.work = claim, varies, budget, work
        self.floquet = Floquet(partial(values_on, claim.A, claim.box), claim.box, claim.discrete)
        self.starts = Starts(self.floquet, varies)
        self.speeds = np.where(varies, claim.rates / (self.floquet.high - self.floquet.low), np.inf)
        self.has_limits = bool(np.isfinite(self.speeds).any())
        self.witness: Witness | None = None
        self.factor, self.judge = math.inf, judge

    @property
    def is_spent(self) -> bool:
        return self.floquet.cost > self.budget

    def within_rates(self) -> None:
        """Look at the claim's own rates, and then slow down what works at any rate."""
        if any(self._confirm(point, 1.0) for point in self._growing(1.0)) or not self.has_limits:
            return
        for point in self._growing(math.inf):
            point = self._slowed(point, 1.0)
            if 1 < self._needed(point.signal) < _WITHIN_REACH:
                point = self._enriched(point, 1.0)
            if self._needed(point.signal) <= 1:
                self._confirm(self._optimized(point, 1.0), 1.0)
            return

    def slowest(self) -> None:
        """Slow down what works at any rate, then what works just below the best rate so far."""
        if np.isinf(self.speeds[self.varies]).any():
            jumping = _Search(
                self.claim, self.varies & np.isinf(self.speeds), self.budget, self.work, self.judge
            )
            jumping.within_rates()
            self.witness = jumping.witness
            if self.witness or not self.has_limits:
                return
        best = None
        # Some models fail only while the parameter passes through the values between two levels.
        natural = self.starts.decays.mean() / self.speeds.min()
        for factor in (math.inf, natural):
            while not self.is_spent:
                growing = self._growing(min(factor, self.factor * _WORTHWHILE))
                if not (points := [self._slowed(point, 0.0, _BARRIERS[:1]) for point in growing]):
                    break
                point = self._slowed(min(points, key=self._rank), 0.0, _BARRIERS[1:])
                if not self._confirm_slowest(point):
                    break
                best = point
            if best is not None:
                richer = self._enriched(self._repeated(best), 0.0)
                if self._needed(richer.signal) < math.sqrt(_WORTHWHILE) * self.factor:
                    self._confirm_slowest(richer)
                return

    def _growing(self, factor: float) -> Iterator[_Point]:
        """Yield signals within `factor` times the rates that seem to make the state grow."""
        if self.is_spent:
            return
        self.work.report(f"looking for a destabilizing signal at {factor:.4g} times the rate")
        starts = self.starts.tours(factor * self.speeds, _TOURS)
        if not self.claim.discrete:
            starts += self.starts.resonances(factor * self.speeds, _RESONANCES)
        for start in sorted(starts, key=lambda start: -start.promise):
            if start.promise < _LEAST_PROMISE or self.is_spent:
                return
            if self.claim.discrete and start.signal.durations.sum() > _MOST_REFINED_SAMPLES:
                # Long dwells leave little to gain, and would cost much.
                if start.promise > 0:
                    yield _Point(
                        start.signal, Growth(start.promise, (np.zeros(0),) * 2, *start.signal), 1
                    )
                continue
            with suppress(FloatingPointError):
                point = self._resolved(self._ramped(start.signal), start.mode)
                if point.growth.value <= _SPARE_GROWTH * point.scale:
                    point = self._optimized(point, factor)
                if point.growth.value > 0:
                    yield point

    def _jump(self, signal: Signal) -> float:
        period = signal.durations.sum()
        limits = _SHORTEST_JUMP * period, _LONGEST_JUMP * period
        return float(np.clip(_JUMP / self.starts.fastest, *limits))

    def _ramped(self, signal: Signal) -> Signal:
        """Give each jump, and each dwell, a duration."""
        if self.claim.discrete:
            return signal
        is_jump, dwell = signal.moves.any(axis=1), _LEAST_DWELL * signal.durations.sum()
        least = np.where(is_jump, self._jump(signal), dwell)
        durations = np.maximum(signal.durations, least)
        # The period stays if a dwell can spare the time, since it may be that of a resonance.
        k, added = np.argmax(durations * ~is_jump), np.sum(durations - signal.durations)
        durations[k] -= added * (durations[k] > 2 * added)
        return Signal(signal.levels, durations)

    def _needed(self, signal: Signal) -> float:
        """Return the least factor on the rates that allows `signal`."""
        return float((np.abs(signal.moves) / self.speeds / signal.durations[:, None]).max())

    def _rank(self, point: _Point) -> float:
        """Return the rate, with a penalty that prefers one cycle to its repetitions."""
        return float(self._needed(point.signal) * len(point.signal.levels) ** _BARRIERS[1])

    def _stretched(self, signal: Signal, factor: float) -> Signal:
        """Lengthen each ramp that is too steep for `factor` times the rates."""
        shortest = (np.abs(signal.moves) / self.speeds).max(axis=1) / factor
        return Signal(signal.levels, np.maximum(signal.durations, shortest))

    def _resolved(
        self, signal: Signal, mode: Mode | None, resolution: int = _FIRST_RESOLUTION
    ) -> _Point:
        """Compute the growth with as many steps as it takes."""

        def at(resolution: int) -> _Point:
            steps = self.floquet.steps(signal, resolution)
            return _Point(signal, self.floquet.growth(signal, steps, mode), resolution)

        most = min(_MOST_RESOLUTION, _MOST_ENTRIES / len(signal.levels) / self.floquet.order**2)
        point = at(resolution)
        while not self.claim.discrete and 2 * point.resolution <= most:
            finer = at(2 * point.resolution)
            if abs(finer.growth.value - point.growth.value) <= _ACCURACY * finer.scale:
                return point._replace(growth=finer.growth)
            point = finer
        return point

    def _slowed(self, point: _Point, goal: float, barriers: Sequence[float] = _BARRIERS) -> _Point:
        """Lower the rate toward `goal` times the claim's, while the state still grows."""
        pending = list(barriers)
        for _ in range(_MOST_STAGES):
            factor = self._needed(point.signal)
            if factor <= goal or not pending or self.is_spent:
                break
            self.work.report(f"a signal destabilizes at {factor:.4g} times the rate")
            with suppress(FloatingPointError):
                slower = self._stretched(point.signal, max(factor / _TRUST, goal))
                plain = self._resolved(slower, point.growth.mode, point.resolution)
                if plain.growth.value > point.growth.value / 2:
                    point = plain
                    continue
            found = self._optimized(point, factor, pending[0])
            if found.growth.value <= 0 and found.resolution > point.resolution:
                point = point._replace(resolution=found.resolution)
                continue
            if found.growth.value > 0:
                point = found
            if self._needed(point.signal) > factor / math.sqrt(_TRUST):
                pending.pop(0)
        return point

    def _repeated(self, point: _Point) -> _Point:
        """Look for a slower signal among several cycles of this one that differ from each other."""
        (levels, durations), best, random = point.signal, point, self.starts.random
        swing, factor = np.ptp(levels, axis=0), _WITHIN_REACH * self._needed(point.signal)
        # With two states there is one mode, which each cycle best drives in the same way.
        for cycles in _CYCLES if self.floquet.order > 2 else ():
            if self.is_spent or (count := cycles * len(levels)) > _MOST_SEGMENTS:
                continue
            moved = np.tile(levels, (cycles, 1)) + _SHAKE / 2 * swing * random.normal(
                size=(count, 1)
            )
            times = np.tile(durations, cycles) * np.exp(_SHAKE * random.normal(size=count))
            with suppress(FloatingPointError):
                start = self._resolved(
                    self._stretched(Signal(np.clip(moved, 0, 1), times), factor), None
                )
                if (found := self._optimized(start, factor)).growth.value > 0:
                    found = self._slowed(found, 0.0, _BARRIERS[1:])
                    if self._needed(found.signal) < math.sqrt(_WORTHWHILE) * self._needed(
                        best.signal
                    ):
                        best = found
        return best

    def _enriched(self, point: _Point, goal: float) -> _Point:
        """Give the signal a corner in each segment, for as long as that lowers its rate."""
        while not self.is_spent:
            levels, durations = point.signal
            is_long = durations > _LEAST_DWELL * durations.sum()
            if len(levels) + is_long.sum() > _MOST_SEGMENTS:
                break
            levels = np.stack([levels, levels + point.signal.moves / 2], axis=1)
            kept = np.column_stack([np.ones_like(is_long), is_long])
            finer = Signal(levels[kept], np.repeat(durations / (1 + is_long), 1 + is_long))
            before = self._needed(point.signal)
            point = self._slowed(
                point._replace(signal=finer, growth=self._resolved(finer, None).growth),
                goal,
                _BARRIERS[1:],
            )
            if self._needed(point.signal) > _WORTHWHILE * before:
                break
        return point

    def _optimized(self, start: _Point, factor: float, barrier: float = 0.0) -> _Point:
        """Raise the growth per time within `factor` times the rates, by SLSQP.

        With a `barrier`, lower ``log(factor) - barrier * log(growth)`` instead. A constraint on the
        growth would not do: outside a resonance it is flat, and shows no way back.
        """
        (levels, durations), period = start.signal, start.signal.durations.sum()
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
        damping = 0.0 if self.claim.discrete else 1 - start.scale
        best, least = start.signal, math.inf

        def signal_at(x: Array) -> Signal:
            moved = np.clip(levels + to_levels @ x[: len(first)], 0, 1)
            stretched = durations * np.exp(x[len(first) : -1])
            return Signal(moved, stretched * (period / stretched.sum()) ** damping)

        def to_logs(signal: Signal) -> Array:
            return np.asarray(np.eye(count) - damping * signal.durations / signal.durations.sum())

        def objective(x: Array) -> tuple[float, Array]:
            nonlocal best, least
            if self.is_spent:
                raise StopIteration
            signal = signal_at(x)
            found = self.floquet.growth(signal, steps, start.growth.mode)
            needed, stretch = self._needed(signal), signal.durations.sum() / period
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

        reach = 0.0 if self.claim.discrete else math.log(_TRUST)
        shortest = np.clip(np.log(self._jump(start.signal) / durations), -reach, 0)
        lower = [*-here / unit, *shortest, -reach * bool(barrier)]
        upper = [*(1 - here) / unit, *[reach] * count, 0]
        limits = {"type": "ineq", "fun": lambda x: slack(x)[0], "jac": lambda x: slack(x)[1]}
        with suppress(StopIteration, FloatingPointError):
            scipy.optimize.minimize(
                objective,
                np.zeros(len(lower)),
                method="SLSQP",
                jac=True,
                bounds=scipy.optimize.Bounds(lower, upper),
                constraints=[limits] if len(limited) else [],
                options={"maxiter": _ITERATIONS, "ftol": _ACCURACY / 10},
            )
        with suppress(FloatingPointError):
            return self._resolved(
                self._stretched(best, factor), start.growth.mode, start.resolution
            )
        return start

    def _confirm_slowest(self, point: _Point) -> bool:
        """Confirm the signal near its own rate, if that improves on the witness."""
        for relaxation in _RELAXATIONS:
            if (factor := relaxation * self._needed(point.signal)) >= self.factor:
                break
            if self._confirm(point if relaxation == 1 else self._optimized(point, factor), factor):
                return True
        return False

    def _confirm(self, point: _Point, factor: float) -> bool:
        self.work.report("confirming that the state grows")
        claim = self.claim.faster(factor)
        witness = confirmed_growth(claim, self._trajectory(claim, point.signal))
        if witness := witness and self.judge(witness):
            self.witness, self.factor = witness, factor
        return witness is not None

    def _trajectory(self, claim: StabilityClaim, signal: Signal) -> Trajectory:
        """Round the signal to floats, with no ramp steeper than `claim` allows."""
        # The optimizer leaves a level within rounding of an end of its range.
        rows = self.floquet.placed(signal.levels.round(_LEVEL_DIGITS))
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
