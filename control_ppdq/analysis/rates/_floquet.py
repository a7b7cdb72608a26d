"""The growth of the state under a periodic signal, and its gradient, in plain floating point.

It guides the search for a signal, and follows a witness for a plot or on a fit's original.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core._budget import MULTIPLY_ADD, spend
from ...core._types import AnyArray, Array
from ...core._work import batches, check_time
from ...numerics._scaling import balancing
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Trajectory
from ...proof.witness._growth import rows_of

# The Gauss points of a step, and their weights in its two exponentials.
_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_MIX = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
# The share of a side over which A is differenced.
_DIFFERENCE = 1e-7
# Below this norm the trapezoidal rule gives an exponential's derivative to three digits.
_SMALL_NORM = 0.1
# A multiplier belongs to a mode if it takes this share of the largest participation.
_PARTICIPATION = 0.05
# An eigendecomposition costs about as much as this many products of matrices.
EIGEN_PRODUCTS = 150
# An exponential with its derivative costs about this many.
_EXPONENTIAL_PRODUCTS = 40

# A sampled signal of up to this many samples is followed sample by sample.
_FEW_SAMPLES = 64
# A longer one is held over this many runs of samples for each step that a ramp would take.
_RUNS_PER_STEP = 4

Mode = tuple[AnyArray, AnyArray]


class Signal(NamedTuple):
    """One period, in a box whose sides are [0, 1]. Row k of `levels` moves to the next, or the last
    to the first plus the whole `turns` of a side that wraps, in ``durations[k]``. In discrete time
    those count samples, and a switching signal holds each level for that many.
    """

    levels: Array
    durations: Array
    turns: Array | float = 0.0

    @property
    def moves(self) -> Array:
        return np.vstack([self.levels[1:], self.levels[0] + self.turns]) - self.levels

    def at(self, phases: Array) -> tuple[AnyArray, Array, Array]:
        """Return at each share of the period the segment, the share of that, and the levels."""
        ends = np.cumsum(self.durations)
        segments = np.searchsorted(ends, phases * ends[-1], side="right").clip(max=len(ends) - 1)
        shares = 1 - (ends[segments] - phases * ends[-1]) / self.durations[segments]
        return segments, shares, self.levels[segments] + shares[:, None] * self.moves[segments]


class Growth(NamedTuple):
    """The logarithm of a multiplier's size, its left and right eigenvector, and its gradient."""

    value: float
    mode: Mode
    by_level: Array
    by_duration: Array


class Floquet:
    """A state matrix on the box of `claim`, whose `values` at the rows of an array are a stack.

    Ramps are integrated by the commutator-free Magnus method of order four (Blanes and Moan, Appl.
    Numer. Math. 56, 2006). It takes exponentials only, so a fast pole needs no short step.

    In discrete time ramps are sampled, unless the signal `is_switching` between levels.
    """

    def __init__(
        self, values: Callable[[Array], Array], claim: StabilityClaim, is_switching: bool = False
    ) -> None:
        self._values, self.discrete, self.is_switching = values, claim.discrete, is_switching
        box = claim.box
        self.low, self.high = np.transpose(box.sides)
        self.wraps = np.isin(range(len(box.sides)), claim.wrapping)
        diagonal = np.linspace(0, 1, 3)[:, None] * np.ones(len(box.sides))
        scales = balancing(np.abs(values(self.placed(diagonal))).sum(axis=0))
        self._ratios, self.order = scales / scales[:, None], len(scales)
        self.scales = scales

    def placed(self, levels: Array) -> Array:
        """Return the parameter values in the box that `levels` stand for."""
        levels = self._wrapped(levels)
        return np.asarray(
            np.clip(self.low * (1 - levels) + self.high * levels, self.low, self.high)
        )

    def _wrapped(self, levels: Array) -> Array:
        if not self.wraps.any():
            return levels
        return np.where(self.wraps & ((levels < 0) | (levels > 1)), levels % 1, levels)

    def levels_of(self, rows: Array) -> Array:
        """Undo `placed`."""
        return np.asarray(
            (rows - self.low) / np.where(self.low < self.high, self.high - self.low, 1)
        )

    def at(self, levels: Array) -> Array:
        """Return the balanced state matrix at each row."""
        check_time()
        return np.asarray(self._values(self.placed(levels)) * self._ratios)

    def slopes(self, levels: Array, axis: int, powers: AnyArray | None = None) -> Array:
        """Return the derivative along one side of the state matrix, or of its `powers`."""
        levels, step = self._wrapped(levels), _DIFFERENCE * (np.arange(levels.shape[1]) == axis)
        below, above = np.maximum(levels - step, 0), np.minimum(levels + step, 1)
        first, last = (
            self.at(x) if powers is None else self._raised(self.at(x), powers)
            for x in (below, above)
        )
        return np.asarray((last - first) / (above - below)[:, axis, None, None])

    def _raised(self, A: Array, powers: AnyArray) -> Array:
        """Raise each matrix to its own power, by squaring."""
        result = np.where((powers & 1)[:, None, None], A, np.eye(self.order))
        for bit in range(1, int(powers.max()).bit_length()):
            self.charge(2 * len(A))
            A = A @ A
            result = np.where((powers >> bit & 1)[:, None, None], A @ result, result)
        return result

    def charge(self, products: float) -> None:
        """Pay for this many products of matrices."""
        spend(self.cost_of(products))

    def cost_of(self, products: float) -> float:
        return products * (2 * MULTIPLY_ADD * self.order**3 + 300)

    def exponentials(self, generators: Array) -> Array:
        self.charge(len(generators) * _EXPONENTIAL_PRODUCTS)
        return np.concatenate([scipy.linalg.expm(generators[k]) for k in batches(generators)])

    def steps(self, signal: Signal, resolution: int) -> AnyArray:
        """Return the steps for each segment, with `resolution` for the longest move."""
        if self.is_switching:
            return signal.durations.astype(int)
        moves = np.abs(signal.moves).max(axis=1)
        # A long dwell may become a ramp while the signal is refined.
        shares = np.maximum(moves / (moves.max() or 1), signal.durations / signal.durations.sum())
        return np.asarray(np.ceil(resolution * shares), dtype=int)

    def ramp(self, start: Array, end: Array, duration: float, steps: int) -> Array:
        """Return the transition from one level to another."""
        signal = Signal(np.array([start, end]), np.array([duration, 0]))
        if self.discrete:
            phases, powers = _runs(signal, np.array([steps, 0]), round(duration))
            self.charge(len(powers) * _EXPONENTIAL_PRODUCTS / 4)
            factors = self._raised(self.at(signal.at(phases)[2]), powers)
        else:
            factors = self._factors(signal, np.array([steps, 0]))[-1]
        return np.asarray(reduce(np.matmul, factors[::-1]))

    def growth(self, signal: Signal, steps: AnyArray, mode: Mode | None = None) -> Growth:
        """Follow the largest multiplier, or the largest of `mode` while none is above 1.

        Otherwise a slow pole that the signal does not reach would hide the one that it does.
        """
        if self.discrete and not self.is_switching:
            found = self._sampled_growth(signal, steps, mode)
        else:
            segments, weights, points, generators, factors = self._factors(signal, steps)
            value, mode, by_factor = self._followed(factors, mode)
            by_duration = np.zeros(len(steps))
            if not self.discrete:
                gains = np.sum(by_factor * (generators @ factors), axis=(1, 2))
                by_duration = np.bincount(segments, gains) / signal.durations
                by_factor = _mixed(_by_generator(generators, by_factor))
                by_factor *= (signal.durations / steps)[segments, None, None]
            found = Growth(value, mode, weights.T @ self._by_point(points, by_factor), by_duration)
        if not np.isfinite(found.value + found.by_level.sum() + found.by_duration.sum()):
            raise FloatingPointError
        return found

    def has_fixed_period(self, signal: Signal, shortest: int = 12) -> bool:
        """Tell whether the signal has so few samples that one more makes it quite another."""
        return self.discrete and signal.durations.sum() < shortest

    def _sampled_growth(self, signal: Signal, steps: AnyArray, mode: Mode | None) -> Growth:
        """Interpolate between the whole numbers of samples on either side of the period."""
        if self.has_fixed_period(signal):
            return self._growth_over(max(round(signal.durations.sum()), 1), signal, steps, mode)
        count, share = divmod(float(signal.durations.sum()), 1)
        short, long = (self._growth_over(int(count) + k, signal, steps, mode) for k in (0, 1))
        lengthening = long.value - short.value
        return Growth(
            short.value + share * lengthening,
            (long if share > 0.5 else short).mode,
            short.by_level + share * (long.by_level - short.by_level),
            short.by_duration + share * (long.by_duration - short.by_duration) + lengthening,
        )

    def _growth_over(
        self, count: int, signal: Signal, steps: AnyArray, mode: Mode | None
    ) -> Growth:
        """Return the growth when one period is stretched to `count` samples."""
        phases, powers = _runs(signal, steps, count)
        segments, shares, points = signal.at(phases)
        self.charge(len(powers) * _EXPONENTIAL_PRODUCTS)
        value, mode, by_factor = self._followed(self._raised(self.at(points), powers), mode)
        by_point, own = self._by_point(points, by_factor, powers), np.eye(len(steps))[segments]
        weights = own + shares[:, None] * (np.roll(own, 1, axis=1) - own)
        # A longer segment moves every sample on, and the signal too from that segment on.
        by_time = np.sum(by_point * signal.moves[segments], axis=1) / signal.durations[segments]
        delays = (np.arange(len(steps)) < segments[:, None]) + shares[:, None] * own
        return Growth(value, mode, weights.T @ by_point, by_time @ (phases[:, None] - delays))

    def _by_point(self, points: Array, by_matrix: Array, powers: AnyArray | None = None) -> Array:
        slopes = (self.slopes(points, axis, powers) for axis in range(points.shape[1]))
        return np.transpose([np.sum(by_matrix * slope, axis=(1, 2)) for slope in slopes])

    def _followed(self, factors: Array, mode: Mode | None) -> tuple[float, Mode, Array]:
        """Return the log of a multiplier's size, its mode, and its gradient by the factors."""
        M, shrunk = np.eye(self.order), 0.0
        for factor in factors:
            M = factor @ M
            M, shrunk = M / (size := np.abs(M).max()), shrunk + np.log(size)
        self.charge(EIGEN_PRODUCTS)
        if not np.isfinite(M).all():
            raise FloatingPointError
        multipliers, left, right = scipy.linalg.eig(M, left=True)
        sizes = np.log(np.abs(multipliers)) + shrunk
        left = left.conj() / np.sum(left.conj() * right, axis=0)
        if mode is not None and sizes.max() <= 0:
            shares = np.nan_to_num(np.abs((mode[0] @ right) * (mode[1] @ left)))
            sizes = np.where(shares >= _PARTICIPATION * shares.max(), sizes, -np.inf)
        k = int(np.argmax(sizes))
        states, costates = [right[:, k]], [left[:, k]]
        for early, late in zip(factors, factors[::-1], strict=True):
            states.append((x := early @ states[-1]) / np.abs(x).max())
            costates.append((y := costates[-1] @ late) / np.abs(y).max())
        x, y = np.array(states[:-1]), np.array(costates[-2::-1])
        y /= np.einsum("ki,kij,kj->k", y, factors, x)[:, None]
        return float(sizes[k]), (left[:, k], right[:, k]), (y[:, :, None] * x[:, None]).real

    def _factors(self, signal: Signal, steps: AnyArray) -> tuple[AnyArray, ...]:
        """Return each factor's segment, weights of the levels, point and logarithm, and itself."""
        segments = np.repeat(np.arange(len(steps)), steps * (1 if self.discrete else 2))
        weights = np.eye(len(steps))[segments]
        if self.discrete:
            self.charge(len(segments))
            factors = self.at(signal.levels)[segments]
            return segments, weights, signal.levels[segments], factors, factors
        shares = np.concatenate([(np.arange(m)[:, None] + _NODES).ravel() / m for m in steps if m])
        weights = weights + shares[:, None] * (np.roll(weights, 1, axis=1) - weights)
        lengths = signal.durations[segments] / steps[segments]
        points = (
            weights @ signal.levels
            + (shares * (segments == len(steps) - 1))[:, None] * signal.turns
        )
        generators = _mixed(self.at(points)) * lengths[:, None, None]
        return segments, weights, points, generators, self.exponentials(generators)


def _runs(signal: Signal, steps: AnyArray, count: int) -> tuple[Array, AnyArray]:
    """Divide `count` samples into runs; return the phase of each one's middle, and its length."""
    edges = np.arange(min(count, _FEW_SAMPLES) + 1)
    if count > _FEW_SAMPLES:
        parts = _RUNS_PER_STEP * steps
        ends = np.cumsum(np.repeat(signal.durations / np.maximum(parts, 1), parts))
        edges = np.unique(np.append(0, count * ends / ends[-1]).round().astype(int))
    return (edges[:-1] + edges[1:] - 1) / (2 * count), np.diff(edges)


def _mixed(stack: Array) -> Array:
    """Mix each pair of matrices. The weights are symmetric, so this is its own adjoint."""
    return np.asarray(_MIX @ stack.reshape(len(stack) // 2, 2, -1)).reshape(stack.shape)


def _by_generator(generators: Array, by_exponential: Array) -> Array:
    """Carry a gradient back through the exponential, by differentiating its squarings."""
    squarings = max(math.frexp(np.abs(generators).sum(axis=1).max() / _SMALL_NORM)[1], 0)
    Z, identity = generators.mT / 2.0**squarings, np.eye(generators.shape[1])
    E, G = identity + Z @ (identity + Z @ (identity / 2 + Z / 6)), by_exponential
    G = (E @ G + G @ E) / 2
    for _ in range(squarings):
        G, E = (E @ G + G @ E) / 2, E @ E
    return G


def transitions(
    values: Callable[[Array], Array], claim: StabilityClaim, trajectory: Trajectory, steps: int
) -> tuple[Array, Array, Array]:
    """Return times through one period, the transition to each, and the scales of their states.

    `values` gives the state matrices at the rows of an array. A segment takes this many `steps`.
    """
    floquet, times = Floquet(values, claim), trajectory.timepts
    levels = floquet.levels_of(rows_of(claim, trajectory))
    if claim.discrete:
        distinct, places = np.unique(levels[:-1], axis=0, return_inverse=True)
        matrices = floquet.at(distinct)
        factors = (matrices[k] for k in places.ravel())
    else:
        finer = np.arange((len(times) - 1) * steps + 1) / steps
        times, *columns = (np.interp(finer, range(len(x)), x) for x in (times, *levels.T))
        ramps = zip(pairwise(np.transpose(columns)), np.diff(times), strict=True)
        factors = (floquet.ramp(*ends, duration, 1) for ends, duration in ramps)
    products = [np.eye(floquet.order)]
    for factor in factors:
        products.append(factor @ products[-1])
    return times, np.array(products), floquet.scales


def dominant(monodromy: Array) -> tuple[complex, AnyArray]:
    """Return the largest multiplier, and its eigenvector."""
    multipliers, vectors = np.linalg.eig(monodromy)
    k = np.argmax(np.abs(multipliers))
    return complex(multipliers[k]), vectors[:, k]


def settled_multiplier(
    values: Callable[[Array], Array],
    claim: StabilityClaim,
    trajectory: Trajectory,
    clearance: float = 10.0,
) -> complex | None:
    """Return the largest multiplier, if halving the step shows it to be outside the unit circle.

    A function that is known only at points admits no bound on the error of integration. So
    growth counts once it is `clearance` times what the last halving changed.
    """
    before = math.nan
    for steps in (2**k for k in range(3, 10)):
        multiplier, _ = dominant(transitions(values, claim, trajectory, steps)[1][-1])
        if claim.discrete or clearance * abs(abs(multiplier) - before) < abs(abs(multiplier) - 1):
            return multiplier if abs(multiplier) > 1 else None
        before = abs(multiplier)
    return None
