"""First guesses at a destabilizing signal: switching cycles, resonances and rotations."""

import itertools
import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core._types import AnyArray, Array
from ...core._work import batches, in_time
from ._floquet import EIGEN_PRODUCTS, Floquet, Mode, Signal

# Beyond this many states there are fewer levels, and growth is estimated from powers.
_MANY_STATES = 16
# On a box there are this many corners at most.
_MOST_CORNERS = 8
# They are tried at this many values of the constant parameters at most.
_MOST_SETTINGS = 5
# A range whose ends differ by more than this factor also has levels spaced by their exponents.
_LOPSIDED = 30.0
# The shortest dwell time is this share of the fastest time constant.
_SHORTEST_DWELL = 0.1
# The longest is this many of the slowest.
_LONGEST_DWELL = 3.0
_DWELLS_PER_DECADE = 8
_MOST_DWELLS = 48
# A longer switching sequence is too much to print, to plot or to save.
_MOST_SWITCHED_SAMPLES = 4096
# A finite rate may need a longer signal. Confirming this many samples takes some seconds.
MOST_SAMPLES = 2**14
# A wave of fewer samples than this may have to be repeated, for its period to be a whole number.
_SHORT_WAVE = 100
# Rotations are tried at this many speeds, besides those of resonances.
_ROTATION_SPEEDS = 12
# A wave spends this share of its period on ramps, which leaves its dwells something to refine.
_RAMP_SHARE = 0.98
# The cycles in one round cost about this much.
_ROUND_COST = 3e7
# A product of small matrices in a stack costs this share of one by itself.
_BATCHED_COST = 0.1
# This share of a score for each stop prefers a cycle to its repetitions.
_PER_STOP = 0.01
# A power of 512 tells growth of one percent in a period.
_SQUARINGS = 8
# The amplitude of a triangle wave's fundamental.
_FUNDAMENTAL = 8 / math.pi**2

# A level and a dwell time, by their indices, for each stop.
Cycle = tuple[tuple[int, int], ...]


class Start(NamedTuple):
    """A guess and the mode to follow. `score` is its growth over the decay at constant values."""

    score: float
    signal: Signal
    mode: Mode | None = None


class Starts:
    """Proposes signals. The parameters that `varies` leaves out keep one value in each."""

    def __init__(self, floquet: Floquet, varies: AnyArray) -> None:
        self.floquet, self.varies = floquet, varies
        self.random = np.random.default_rng(0)
        self.most_samples = _MOST_SWITCHED_SAMPLES if floquet.is_switching else MOST_SAMPLES
        self.is_large = floquet.order > _MANY_STATES
        self.settings = self._levels()
        self.levels = np.concatenate(self.settings)
        self.A = floquet.at(self.levels)
        floquet.charge(len(self.A) * EIGEN_PRODUCTS)
        poles = np.linalg.eigvals(self.A).astype(complex)
        if floquet.discrete:
            poles = np.log(np.where(np.abs(poles) > 1 / math.e**2, poles, 1 / math.e**2))
        self.poles, self.fastest = poles, float(np.abs(poles).max())
        self.decays = np.maximum(-poles.real.max(axis=1), np.finfo(float).eps * self.fastest)

    def _levels(self) -> list[Array]:
        """Return for each setting of the constant parameters the levels of the others."""
        low, high = self.floquet.low, self.floquet.high
        moving, fixed = np.flatnonzero(self.varies), np.flatnonzero(~self.varies & (low < high))
        if len(moving) == 1:
            shares = np.linspace(0, 1, 3 if self.is_large else 5)
            a, b = low[moving[0]], high[moving[0]]
            if a * b > 0 and not 1 / _LOPSIDED < a / b < _LOPSIDED:
                shares = np.append(shares, (np.geomspace(a, b, len(shares))[1:-1] - a) / (b - a))
            if self.floquet.wraps[moving[0]]:
                # A swing may pass the ends.
                shares = np.append(shares, 1 + shares[1:3])
            points = shares[:, None]
        else:
            points = self._corners(len(moving), _MOST_CORNERS // (1 + self.is_large))
        settings = []
        for setting in self._corners(len(fixed), _MOST_SETTINGS - 1):
            settings.append(np.zeros((len(points), len(low))))
            settings[-1][:, moving], settings[-1][:, fixed] = points, setting
        return settings

    def _corners(self, sides: int, most: int) -> Array:
        """Return the centre and the corners, or pairs of opposite corners if there are many."""
        if 2**sides <= most:
            corners = np.array(list(itertools.product((0.0, 1.0), repeat=sides)))
        else:
            half = np.vstack(
                [np.zeros(sides), self.random.integers(2, size=(most // 2 - 1, sides))]
            )
            corners = np.unique(np.vstack([half, 1 - half]), axis=0)
        return np.vstack([corners, np.full(sides, 0.5)]) if sides else corners

    @cached_property
    def _dwells(self) -> Array:
        shortest = _SHORTEST_DWELL / self.fastest
        longest = _LONGEST_DWELL / self.decays.min()
        if self.floquet.discrete:
            shortest, longest = np.clip([shortest, longest], 1, self.most_samples / 2)
        count = min(math.ceil(_DWELLS_PER_DECADE * math.log10(longest / shortest)), _MOST_DWELLS)
        times = np.geomspace(shortest, longest, count // (1 + self.is_large) + 1)
        times = np.unique(times.round()) if self.floquet.discrete else times
        return times if self.floquet.is_switching else np.append(0, times)

    @cached_property
    def _holds(self) -> Array:
        """The transition for each level and dwell time."""
        if self.floquet.discrete:
            powers = [np.linalg.matrix_power(self.A, int(k)) for k in in_time(self._dwells)]
            return np.stack(powers, axis=1)
        return np.array(
            [self.floquet.exponentials(self._dwells[:, None, None] * A) for A in self.A]
        )

    def cycles(self, speeds: Array, count: int, rounds: int = 6, kept: int = 24) -> list[Start]:
        """Return the best of many cycles, whose ramps move each level at most at its `speeds`.

        The first are trapezoids. Each later one of the `rounds` varies the best `kept` so far.
        """
        moves = np.abs(self.levels[:, None] - self.levels)
        times = (moves / np.where(self.varies, speeds, np.inf)).max(axis=2)
        if self.floquet.discrete and not self.floquet.is_switching:
            times = np.clip(np.ceil(times), moves.any(axis=2), self.most_samples)
        size, dwells = len(self.settings[0]), len(self._dwells)
        turns = (
            np.abs(self.poles.imag)
            * times[..., None]
            * np.exp(self.poles.real * times[..., None] / _LONGEST_DWELL)
        )
        # A ramp takes a step for each radian of the fastest lasting oscillation.
        steps = np.clip(turns.max(axis=2), 3, 12 if self.is_large else 48).astype(int)
        ramps = {
            (a, b): self.floquet.ramp(self.levels[a], self.levels[b], times[a, b], steps[a, b])
            for a, b in itertools.permutations(range(len(self.levels)), 2)
            if a // size == b // size and times[a, b]
        }
        each = self.floquet.cost_of(_SQUARINGS + 4)
        many = int(np.clip(_ROUND_COST / each, 60, 3000))
        first = self.random.integers(len(self.levels), size=2 * many)
        second = first - first % size + (first + self.random.integers(1, size, 2 * many)) % size
        stays = self.random.integers(dwells, size=2 * many)
        # In a model with several time scales, two dwell times that work together are alike.
        others = np.clip(
            stays + self.random.normal(0, _DWELLS_PER_DECADE / 2, 2 * many), 0, dwells - 1
        )
        stops = np.transpose([first, stays, second, others.round()]).astype(int).tolist()
        fresh: list[Cycle] = [tuple(sorted([(a, i), (b, j)])) for a, i, b, j in stops]
        scores: dict[Cycle, float] = {}
        for _ in range(rounds):
            fresh = sorted({cycle for cycle in fresh if cycle not in scores}, key=len)
            for _, alike in itertools.groupby(fresh, len):
                group = list(alike)
                scores |= zip(group, self._scores(np.array(group), times, ramps), strict=True)
            best = sorted(scores, key=scores.__getitem__, reverse=True)[:kept]
            fresh = [self._varied(best[k % len(best)]) for k in range(min(many // 2, 300))]
        # One cycle for each sequence of levels, since the others lead to the same optimum.
        distinct: dict[tuple[int, ...], Cycle] = {}
        for cycle in sorted(scores, key=scores.__getitem__, reverse=True):
            distinct.setdefault(tuple(sorted(level for level, _ in cycle)), cycle)
        chosen = list(distinct.values())[:count]
        return [Start(scores[cycle], self._signal(cycle, times)) for cycle in chosen]

    def _varied(self, cycle: Cycle) -> Cycle:
        """Change a dwell time, lengthen the cycle, change a level, or insert one."""
        size, k = len(self.settings[0]), int(self.random.integers(len(cycle)))
        (level, stay), choice = cycle[k], self.random.random()
        stay = min(max(stay + round(self.random.normal(0, 2)), 0), len(self._dwells) - 1)
        if choice < 0.4:
            return (*cycle[:k], (level, stay), *cycle[k + 1 :])
        if choice < 0.6:
            return (*cycle[:k], (level, stay), *cycle[k + 1 :], cycle[0], cycle[1])
        level += int(self.random.integers(size)) - level % size
        return (*cycle[:k], (level, stay), *cycle[k + (choice < 0.8) :])

    def _scores(
        self, cycles: AnyArray, times: Array, ramps: dict[tuple[int, int], Array]
    ) -> list[float]:
        levels, stays = cycles[..., 0], cycles[..., 1]
        after, identity = np.roll(levels, -1, axis=1), np.eye(self.floquet.order)
        spans = (
            self._dwells[stays] + times[levels, after] / 2 + np.roll(times[levels, after], 1, 1) / 2
        )
        growths = np.empty(len(cycles))
        self.floquet.charge(
            len(cycles)
            * (_SQUARINGS + 2 * levels.shape[1])
            * (1 if self.is_large else _BATCHED_COST)
        )
        for part in batches(np.broadcast_to(identity, (len(cycles), *identity.shape))):
            M = identity
            for a, b, stay in zip(levels[part].T, after[part].T, stays[part].T, strict=True):
                M = self._holds[a, stay] @ M
                if ramps:
                    M = np.array([ramps.get(pair, identity) for pair in zip(a, b, strict=True)]) @ M
            growths[part] = self._log_radii(np.nan_to_num(M))
        scores = growths / np.sum(spans * self.decays[levels], axis=1)
        scores -= _PER_STOP * levels.shape[1] * np.abs(1 + scores)
        is_signal = (levels != after).any(axis=1) & np.isfinite(scores)
        if self.floquet.discrete:
            is_signal &= spans.sum(axis=1) <= self.most_samples
        return np.where(is_signal, scores, -np.inf).tolist()  # type: ignore[no-any-return]

    def _log_radii(self, M: Array) -> Array:
        if not self.is_large:
            return np.asarray(np.log(np.abs(np.linalg.eigvals(M)).max(axis=1)))
        # The mean of the multipliers' powers is a lower bound, so no hump passes for growth.
        logs = np.zeros(len(M))
        for _ in range(_SQUARINGS):
            sizes = np.abs(M).max(axis=(1, 2), keepdims=True)
            M = M / sizes
            M, logs = M @ M, 2 * (logs + np.log(sizes.ravel()))
        means = np.abs(np.sum(M * M.mT, axis=(1, 2))) / M.shape[1]
        return np.asarray((2 * logs + np.log(means)) / 2 ** (_SQUARINGS + 1))

    def _signal(self, cycle: Cycle, times: Array) -> Signal:
        levels, stays = np.transpose(cycle)
        if self.floquet.is_switching:
            return Signal(self.levels[levels], self._dwells[stays])
        durations = np.column_stack([self._dwells[stays], times[levels, np.roll(levels, -1)]])
        return Signal(np.repeat(self.levels[levels], 2, axis=0), durations.ravel())

    def resonances(self, speeds: Array, count: int) -> list[Start]:
        """Return waves at the difference of two poles' frequencies, where they couple the most.

        Lightly damped modes grow only in a band of periods too narrow for cycles to hit.
        """
        found = []
        for level in in_time(self.levels):
            with suppress(np.linalg.LinAlgError):
                # A wave about a level at the edge must move inward, and that shifts the poles.
                start = self._resonance(self._resonance(level, speeds)[1], speeds)[0]
                found += [start] if np.isfinite(start.score) else []
        distinct = {start.score: start for start in found}
        return [distinct[score] for score in sorted(distinct, reverse=True)[:count]]

    def _resonance(self, level: Array, speeds: Array) -> tuple[Start, Array]:
        """Average the equations of each pair of modes over a wave; return it and its centre."""
        self.floquet.charge(EIGEN_PRODUCTS)
        poles, right = np.linalg.eig(self.floquet.at(level[None])[0])
        left, axes = np.linalg.inv(right), np.flatnonzero(self.varies)
        gains = np.ones((len(poles), 1))
        if self.floquet.discrete:
            gains, poles = 1 / poles[:, None], np.log(poles + 0j)
        beats = np.abs(poles.imag[:, None] - poles.imag)
        period = (
            2 * np.pi / (np.minimum(beats, 2 * np.pi - beats) if self.floquet.discrete else beats)
        )
        amplitudes = np.minimum(_RAMP_SHARE * speeds[axes, None, None] * period / 4, 0.5)
        slopes = np.array([self.floquet.slopes(level[None], axis)[0] for axis in axes.tolist()])
        couplings = amplitudes * gains * (left @ slopes @ right)
        strongest = np.take_along_axis(couplings, np.abs(couplings).argmax(axis=0)[None], 0)
        signs = np.triu(np.where((couplings * strongest.conj()).real < 0, -1, 1))
        C = _FUNDAMENTAL / 2 * np.sum((signs + signs.mT) * couplings, axis=0)
        mean, gap = ((poles.real[:, None] + sign * poles.real) / 2 for sign in (1, -1))
        scores = (mean + np.sqrt(gap**2 + C * C.T + 0j).real) / -(mean + np.abs(gap))
        scores = np.triu(np.where(np.isfinite(period + scores), scores + 1, 0), 1)
        i, j = np.unravel_index(np.argmax(scores), scores.shape)
        swing = np.zeros(len(level))
        swing[axes] = signs[:, i, j] * amplitudes[:, i, j]
        center = np.where(self.floquet.wraps, level, np.clip(level, abs(swing), 1 - abs(swing)))
        ramp = (2 * amplitudes[:, i, j] / speeds[axes]).max()
        levels = center + np.outer([-1, -1, 1, 1], swing)
        signal = Signal(levels, np.tile([max(period[i, j] / 2 - ramp, 0), ramp], 2))
        if self.floquet.discrete and period[i, j] < _SHORT_WAVE:
            cycles = _whole_cycles(period[i, j], -float(mean[i, j]) * abs(scores[i, j]))
            signal = Signal(np.tile(levels, (cycles, 1)), np.tile(signal.durations, cycles))
        score = float(scores[i, j] - 1) if scores[i, j] > 0 else -math.inf
        return Start(score, signal, (left[i], right[:, i])), center

    def rotations(self, speeds: Array, count: int, most_bases: int = 3) -> list[Start]:
        """Return the best steady rotations of the parameters that wrap, alone and in pairs."""
        found, sides = [], np.eye(len(speeds))[self.floquet.wraps & self.varies]
        pairs = [a + sign * b for a, b in itertools.combinations(sides, 2) for sign in (1, -1)]
        for turns in in_time([sign * x for x in (*sides, *pairs[:2]) for sign in (1, -1)]):
            bases = np.unique(np.where(turns, 0, self.levels), axis=0)
            bases = bases[np.unique(np.linspace(0, len(bases) - 1, most_bases).astype(int))]
            for base, period in itertools.product(bases, self._periods(max(abs(turns) / speeds))):
                steps = int(np.clip(period * np.abs(self.poles.imag).max(), 8, 32))
                M = self.floquet.ramp(base, base + turns, period, steps)
                score = self._log_radii(np.nan_to_num(M[None]))[0] / (period * self.decays.mean())
                levels = base + np.outer(np.arange(4) / 4, turns)
                found.append(Start(float(score), Signal(levels, np.full(4, period / 4), turns)))
        found = [start for start in found if np.isfinite(start.score)]
        return sorted(found, key=lambda start: -start.score)[:count]

    def _periods(self, shortest: float) -> Array:
        """Return times for one turn, among them those that beat with the least damped mode."""
        pole = self.poles.flat[np.argmax(self.poles.real)]
        times = np.append(
            np.geomspace(
                1 / self.fastest, 2 * np.pi * _LONGEST_DWELL / self.decays.min(), _ROTATION_SPEEDS
            ),
            np.pi * np.arange(1, 5) / (abs(pole.imag) or self.fastest),
        )
        times = np.maximum(times, shortest)
        if self.floquet.discrete:
            times = np.ceil(np.maximum(times, 2))
            times = times[times <= self.most_samples]
        return np.unique(times)


def _whole_cycles(period: float, band: float, most: int = 8) -> int:
    """Return the fewest cycles whose whole number of samples keeps a wave within its `band`."""
    cycles = np.arange(1, most + 1)
    detuning = 2 * np.pi * np.abs(cycles / np.round(cycles * period) - 1 / period)
    return int(cycles[np.argmin(np.maximum(detuning, band / 2))])
