"""Small added errors and disturbances that make a singular problem regular.

A price on u and an error from y suffice for the control problem of any plant that is stabilizable
and detectable. Their duals, noise on y and a disturbance at u, suffice for its estimation. The
added channels can only raise a loop's gain.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...core._types import Array
from ...core._work import in_time
from ...numerics._lyapunov import typical_pole
from ...readers._realization import OFF_AXES
from ._central import FullInformation, controller_speed, failing, least_level
from ._plant import Blocks, fastest_pole, largest, response

# The four channels, in the order of their weights.
_CHANNELS = ("a price on u", "an error from y", "noise on y", "a disturbance at u")
# A feedthrough with unit columns has lost rank if a singular value is below this somewhere.
_LOST_RANK = 1e-6
# A mode is unobservable if the Hautus matrix is singular to this share of its size.
_UNOBSERVABLE = 1e-13
# A real part below this share may be zero, allowing for the splitting of a triple pole.
_NEAR_AXIS = 1e-4
# The weights start here, where they cost a few per cent as a rule.
_FIRST_WEIGHT = 0.1
# They change by this factor, as the level is not sensitive to less.
_STEP = 3.0
# So many steps span seven decades.
_MOST_STEPS = 14
# Weights fall while a step lowers the level by this share.
_WORTHWHILE = 0.005
# A controller with poles this many times the plant's counts as fast.
_FAST = 10.0
# For a fast controller, a step must lower the level by this share.
_WORTHWHILE_IF_FAST = 0.03
# No gain in the level is worth poles this many times the plant's.
_TOO_FAST = 50.0
# A pole resonates if it turns this much faster than it decays.
_RESONANT = 3.0
# The corner of the filter is this factor below the first resonance.
_BELOW_RESONANCE = 8.0
# The least order of a filter that passes both real and turning modes.
_FILTER_ORDER = 4
# The response is averaged over these multiples of the typical speed, a decade in all.
_NEAR_SPEEDS = (0.3, 1.0, 3.0)
# Units are taken at the typical speed, so the weight of a filtered channel may be this large.
_HEAVIEST_SLOW = 30.0
# The controller whose speed is judged has this much room above the least level.
_ROOM = 1.04


@dataclass(frozen=True)
class Regularization:
    """The `weights` of the four channels, in `units` for each signal, and a typical `gain`.

    The error from y and the disturbance at u leave out the modes that are faster than `corner`.
    """

    units: tuple[Array, Array, Array, Array]
    gain: float
    corner: float
    weights: tuple[float, ...] = (0.0,) * 4

    @classmethod
    def for_plant(cls, plant: Blocks) -> Regularization:
        """Take units from the plant's response near its typical speed, away from its poles."""
        n, speeds = plant.A.shape[1], typical_pole(plant.A) * np.array(_NEAR_SPEEDS) * OFF_AXES
        sizes = [
            np.abs(response([M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:]], speeds)).mean(axis=0)
            for M in plant.matrix
        ]
        G = Blocks.split(np.mean(sizes, axis=0)[None], 0, *plant.D22.shape[1:]).take(np.array(0))
        control, noise = np.linalg.norm(G.D12, axis=0), np.linalg.norm(G.D21, axis=1)
        through = np.linalg.norm(control) * np.linalg.norm(noise) / (np.linalg.norm(G.D22) or 1)
        gain = float(np.linalg.norm(G.D11) or through or 1)
        # A signal that w or z does not meet takes its unit from the other side of the plant.
        control = _or_else(control, gain / _or_else(noise, math.inf) @ G.D22)
        noise = _or_else(noise, G.D22 @ (gain / _or_else(control, math.inf)))
        control, noise = _or_else(control, 1.0), _or_else(noise, 1.0)
        return cls((control, gain / noise, noise, gain / control), gain, _corner(plant.A))

    def __call__(self, plant: Blocks) -> Blocks:
        for side in (0, 2):
            price, error = (self.weights[k] * self.units[k] for k in (side, side + 1))
            if price.any():
                plant = plant.with_errors(np.hstack([0 * plant.B2[0].T, np.diag(price)]))
            if error.any():
                fast = np.linalg.matrix_power(plant.A / self.corner, _FILTER_ORDER)
                seen = plant.C2 @ np.linalg.inv(np.eye(fast.shape[1]) + fast)
                plant = plant.with_errors(np.block([error[:, None] * seen, 0 * plant.D22]))
            plant = plant.dual
        return plant

    def __str__(self) -> str:
        return ", ".join(name for name, x in zip(_CHANNELS, self.weights, strict=True) if x)

    def scaled(self, factors: Array | float) -> Regularization:
        return replace(self, weights=tuple(np.multiply(self.weights, factors).tolist()))

    def lightest(self, plant: Blocks, channels: list[bool]) -> Regularization:
        """Weigh the `channels` as heavily as costs next to nothing, or as keeps the poles slow."""
        best = replace(self, weights=tuple(_FIRST_WEIGHT * wanted for wanted in channels))
        if not any(channels) or (level := least_level(best(plant), self.gain)) == math.inf:
            return best
        speed = natural_speed(plant, level)
        for _ in in_time(range(_MOST_STEPS)):
            lighter = best.scaled(1 / _STEP)
            lower = least_level(regular := lighter(plant), self.gain, level)
            if lower > (1 - _WORTHWHILE) * level:
                break
            excess = controller_speed(regular, _ROOM * lower) / speed
            if excess > _TOO_FAST or (excess > _FAST and lower > (1 - _WORTHWHILE_IF_FAST) * level):
                break
            best, level = lighter, lower
        return best.raised(plant, level, _WORTHWHILE)

    def raised(self, plant: Blocks, level: float, share: float) -> Regularization:
        """Raise each weight in turn, while that adds at most a `share` to the `level`."""
        best = self
        for k in np.flatnonzero(self.weights):
            level *= 1 + share
            most = _HEAVIEST_SLOW if k % 2 and self.corner < math.inf else 1
            for _ in range(_MOST_STEPS):
                heavier = best.scaled(np.where(np.arange(4) == k, _STEP, 1))
                if heavier.weights[k] > most or len(failing(heavier(plant), level)):
                    break
                best = heavier
        return best

    def complete(self, plant: Blocks, level: float, share: float) -> Regularization:
        """Add the channels that are missing, each for at most a `share` of the `level`."""
        weights = tuple(x or _FIRST_WEIGHT for x in self.weights)
        full, added = replace(self, weights=weights), np.equal(self.weights, 0)
        for _ in range(_MOST_STEPS):
            if not len(failing(full(plant), level * (1 + share / 2))):
                break
            full = full.scaled(np.where(added, 1 / _STEP, 1))
        return full.raised(plant, level, share)


def _corner(A: Array) -> float:
    """Return a speed between a free body's poles and its resonances, or infinity if it is none.

    Exciting the resonances costs much, and leaves the rigid modes all but uncontrolled.
    """
    poles = np.linalg.eigvals(A)
    resonances = poles[
        poles.imag > _RESONANT * np.abs(poles.real) + _NEAR_AXIS * np.abs(poles).max()
    ]
    is_free = (np.abs(poles).min(axis=1) < _NEAR_AXIS**2 * np.abs(poles).max()).all()
    if is_free and len(resonances) and (resonances.real < -(_NEAR_AXIS**2) * resonances.imag).all():
        return float(resonances.imag.min() / _BELOW_RESONANCE)
    return math.inf


def _or_else(values: Array, others: Array | float) -> Array:
    return np.where(values > 0, values, others)


def natural_speed(plant: Blocks, level: float) -> float:
    """Return the speed that plant and weights call for: their poles, and a weight's crossover."""
    crossover = largest(plant.C1 @ plant.B1).max() / max(level, 1.0)
    return max(fastest_pole(plant.A), float(crossover)) or 1.0


def singularities(plant: Blocks, given: Blocks) -> tuple[list[bool], list[str]]:
    """Return which channels the plant needs, and why. It is `given`, in continuous time.

    With no price on u, a discrete design would cancel the zeros near -1 that sampling brings.
    """
    channels, causes = [], []
    for side, own, name in ((plant, given, "12"), (plant.dual, given.dual, "21")):
        if lacks_rank := _lacks_rank(side.D12):
            causes.append(f"D{name} lacks full rank")
            has_zero = _has_unobservable_mode(side.A, side.C1)
        elif has_zero := _has_unobservable_mode(*FullInformation.of(side)[:3:2]):
            causes.append(
                f"P{name} has a zero or a hidden pole on the imaginary axis (in z, the unit circle)"
            )
        elif lacks_rank := _lacks_rank(own.D12):
            causes.append(f"D{name} lacks full rank")
        channels += [lacks_rank or has_zero, has_zero]
    return channels, causes


def _lacks_rank(D: Array) -> bool:
    if D.shape[1] < D.shape[2]:
        return True
    D = D / _or_else(np.linalg.norm(D, axis=1).max(axis=0), 1.0)
    # If D is square and its determinant changes sign, it is singular between the points.
    rows = D[:, D.any(axis=(0, 2))]
    crosses = rows.shape[1] == rows.shape[2] and np.ptp(np.sign(np.linalg.det(rows))) > 0
    return bool(crosses or np.linalg.svd(D, compute_uv=False).min() < _LOST_RANK)


def _has_unobservable_mode(A: Array, C: Array) -> bool:
    """Tell whether a mode on the imaginary axis is unobservable, at the points or between them."""
    counts = set()
    for a, c in in_time(zip(A, C, strict=True)):
        size = np.linalg.norm(a) or 1.0
        c = c * size / (np.linalg.norm(c) or 1.0)

        def is_unobservable(
            s: complex, a: Array = a, c: Array = c, size: float = float(size)
        ) -> bool:
            pencil = np.vstack([a - s * np.eye(len(a)), c])
            return bool(np.linalg.svd(pencil, compute_uv=False)[-1] <= _UNOBSERVABLE * size)

        poles = np.linalg.eigvals(a)
        near = poles[np.abs(poles.real) <= _NEAR_AXIS * size].imag
        if len(near) and any(is_unobservable(1j * w) for w in {0.0, *near[near > 0]}):
            return True
        counts.add(sum(map(is_unobservable, poles[poles.real > 0])))
    return len(counts) > 1
