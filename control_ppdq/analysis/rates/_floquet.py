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

from ...core._box import Box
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

Mode = tuple[AnyArray, AnyArray]


class Signal(NamedTuple):
    """One period, in a box whose sides are [0, 1]. Row k of `levels` moves to the next, or the last
    to the first, in ``durations[k]``. In discrete time it is held for that many samples.
    """

    levels: Array
    durations: Array

    @property
    def moves(self) -> Array:
        return np.roll(self.levels, -1, axis=0) - self.levels


class Growth(NamedTuple):
    """The logarithm of a multiplier's size, its left and right eigenvector, and its gradient."""

    value: float
    mode: Mode
    by_level: Array
    by_duration: Array


class Floquet:
    """A state matrix on `box`, whose `values` at the rows of an array are a stack.

    Ramps are integrated by the commutator-free Magnus method of order four (Blanes and Moan, Appl.
    Numer. Math. 56, 2006). It takes exponentials only, so a fast pole needs no short step.
    """

    def __init__(self, values: Callable[[Array], Array], box: Box, discrete: bool) -> None:
        self._values, self.discrete = values, discrete
        self.low, self.high = np.transpose(box.sides)
        diagonal = np.linspace(0, 1, 3)[:, None] * np.ones(len(box.sides))
        scales = balancing(np.abs(values(self.placed(diagonal))).sum(axis=0))
        self._ratios, self.order = scales / scales[:, None], len(scales)
        self.scales = scales

    def placed(self, levels: Array) -> Array:
        """Return the parameter values that `levels` stand for."""
        return np.asarray(
            np.clip(self.low * (1 - levels) + self.high * levels, self.low, self.high)
        )

    def levels_of(self, rows: Array) -> Array:
        """Undo `placed`."""
        return np.asarray(
            (rows - self.low) / np.where(self.low < self.high, self.high - self.low, 1)
        )

    def at(self, levels: Array) -> Array:
        """Return the balanced state matrix at each row."""
        check_time()
        return np.asarray(self._values(self.placed(levels)) * self._ratios)

    def slopes(self, levels: Array, axis: int) -> Array:
        step = _DIFFERENCE * (np.arange(levels.shape[1]) == axis)
        below, above = np.maximum(levels - step, 0), np.minimum(levels + step, 1)
        return np.asarray((self.at(above) - self.at(below)) / (above - below)[:, axis, None, None])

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
        if self.discrete:
            return signal.durations.astype(int)
        moves = np.abs(signal.moves).max(axis=1)
        # A long dwell may become a ramp while the signal is refined.
        shares = np.maximum(moves / (moves.max() or 1), signal.durations / signal.durations.sum())
        return np.asarray(np.ceil(resolution * shares), dtype=int)

    def ramp(self, start: Array, end: Array, duration: float, steps: int) -> Array:
        """Return the transition from one level to another."""
        signal = Signal(np.array([start, end]), np.array([duration, 0]))
        factors = self._factors(signal, np.array([steps, 0]))[-1]
        return np.asarray(reduce(np.matmul, factors[::-1]))

    def growth(self, signal: Signal, steps: AnyArray, mode: Mode | None = None) -> Growth:
        """Follow the largest multiplier, or the largest of `mode` while none is above 1.

        Otherwise a slow pole that the signal does not reach would hide the one that it does.
        """
        segments, weights, generators, factors = self._factors(signal, steps)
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
        by_factor = (y[:, :, None] * x[:, None]).real
        by_duration = np.zeros(len(steps))
        if not self.discrete:
            gains = np.sum(by_factor * (generators @ factors), axis=(1, 2))
            by_duration = np.bincount(segments, gains) / signal.durations
            by_factor = _mixed(_by_generator(generators, by_factor))
            by_factor *= (signal.durations / steps)[segments, None, None]
        points = weights @ signal.levels
        by_point = [
            np.sum(by_factor * self.slopes(points, axis), axis=(1, 2))
            for axis in range(points.shape[1])
        ]
        by_level = weights.T @ np.transpose(by_point)
        if not np.isfinite(sizes[k] + by_level.sum() + by_duration.sum()):
            raise FloatingPointError
        return Growth(float(sizes[k]), (left[:, k], right[:, k]), by_level, by_duration)

    def _factors(self, signal: Signal, steps: AnyArray) -> tuple[AnyArray, Array, Array, Array]:
        """Return for each factor its segment, the levels' weights, its logarithm and itself."""
        segments = np.repeat(np.arange(len(steps)), steps * (1 if self.discrete else 2))
        weights = np.eye(len(steps))[segments]
        if self.discrete:
            self.charge(len(segments))
            factors = self.at(signal.levels)[segments]
            return segments, weights, factors, factors
        shares = np.concatenate([(np.arange(m)[:, None] + _NODES).ravel() / m for m in steps if m])
        weights = weights + shares[:, None] * (np.roll(weights, 1, axis=1) - weights)
        lengths = signal.durations[segments] / steps[segments]
        generators = _mixed(self.at(weights @ signal.levels)) * lengths[:, None, None]
        return segments, weights, generators, self.exponentials(generators)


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
    floquet, times = Floquet(values, claim.box, claim.discrete), trajectory.timepts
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
