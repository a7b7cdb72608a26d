"""A design that follows some parameters, and is hedged against the others.

That problem is not convex. The plant is held at nominal values, and its deviation from them is
written ``LΔR`` with Δ no larger than one. A disturbance through L and an error through R then bound
the loop for every Δ, at any rate, by the small-gain theorem. Full cover is mostly more than is
needed, so the weights of the two and the nominal values are searched for the least true gain.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...core._types import Array
from ...core._work import in_time
from ...numerics._lyapunov import typical_pole
from ...readers._realization import OFF_AXES
from ...search._basis import first_points
from ._central import central_controller, least_level, needs_feedthrough
from ._plant import Blocks, Request, largest, response, worst_gain
from ._regularization import Regularization

# An entry that changes by less than this share of its size is constant but for rounding.
_ROUNDING = 1e3 * np.finfo(float).eps
# Directions of the deviation that are below this share of the largest are left out.
_NEGLIGIBLE = 1e-4
# The search starts from these decimal logarithms of the cover.
_COVERS = (-1.5, -0.5, 0.0)
# Each is tried with these decimal logarithms of the tilt toward L.
_TILTS = (-1.5, -0.5, 0.5, 1.5)
# Its first step in those logarithms.
_STEP_IN_WEIGHTS = 0.5
# Its first step in a nominal value, as a share of the side.
_STEP_IN_SIDES = 0.25
# It ends at this multiple of the level that a controller for all parameters reaches.
_GOOD_ENOUGH = 1.08
# A step must gain this much, in the logarithm of the gain.
_LEAST_GAIN = 2e-3
# The score of an unstable loop is above the logarithm of any gain.
_UNSTABLE = 1e3


@dataclass(frozen=True)
class DesignPlant:
    """The plant that a controller is designed for: nominal, hedged and regularized.

    `left` and `right` are L and R with their weights, on the rows and columns of the plant.
    """

    request: Request
    regularization: Regularization
    nominal: Array
    left: Array | None = None
    right: Array | None = None

    def held(self, points: Array) -> Array:
        return np.where(self.request.measured, points, self.nominal)

    def __call__(self, points: Array) -> Blocks:
        plant = self.request.plant(self.held(points))
        if self.left is not None and self.right is not None:
            M, n, (k, m) = plant.matrix, plant.A.shape[1], (self.left.shape[1], len(self.right))
            M = np.insert(M, [n] * k, self.left, axis=2)
            M = np.insert(M, [n] * m, np.insert(self.right, [n] * k, 0, axis=1), axis=1)
            plant = Blocks.split(M, n, *plant.D22.shape[1:])
        return self.regularization(plant)

    def weighed(self, left: float, right: float) -> DesignPlant:
        if self.left is None or self.right is None:
            return self
        return replace(self, left=left * self.left, right=right * self.right)


def _covered(plant: DesignPlant, points: Array, level: float) -> DesignPlant:
    """Return `plant` with an L and an R that just cover its deviations at this `level`."""
    request = plant.request
    nominal = request.plant(plant.held(points))
    deviations = request.plant(points).matrix - nominal.matrix
    size = np.abs(deviations).max(axis=0)
    size[size < _ROUNDING * np.abs(nominal.matrix).max(axis=0)] = 0
    if not size.any():
        return plant
    rows, columns = (np.sqrt(size.max(axis=k)) for k in (1, 0))
    unit = deviations * (size > 0) / np.where(size > 0, np.outer(rows, columns), 1)
    factors = []
    for stack in (unit, unit.mT):
        axes, values, _ = np.linalg.svd(np.hstack(list(stack)), full_matrices=False)
        is_kept = values > _NEGLIGIBLE * values[0]
        factors.append(axes[:, is_kept] * np.sqrt(values[is_kept]))
    L, R = factors[0], factors[1].T
    norm = math.sqrt(level * largest(np.linalg.pinv(L) @ unit @ np.linalg.pinv(R)).max())
    L, R = norm * rows[:, None] * L, norm * R * columns
    # The two are levelled, so that L reaches z as strongly as w reaches R.
    (n, w), z, M = nominal.B1.shape[1:], nominal.C1.shape[1], nominal.matrix.mean(axis=0)
    s = np.array([typical_pole(nominal.A) * OFF_AXES])
    to_z = largest(response([M[:n, :n], L[:n], M[n : n + z, :n], L[n : n + z]], s))[0]
    from_w = largest(response([M[:n, :n], M[:n, n : n + w], R[:, :n], R[:, n : n + w]], s))[0]
    tilt = math.sqrt((from_w or level) / (to_z or level))
    return replace(plant, left=L * tilt, right=R / tilt)


def hedged(plant: DesignPlant, backoff: float, best_level: float) -> DesignPlant:
    """Return the design plant whose central controller does best on the whole box.

    No controller does better than `best_level`.
    """
    request, box = plant.request, plant.request.claim.box
    points = first_points(box, request.moving, request.claim.matrices)
    true, hidden = (
        request.plant(points),
        np.flatnonzero(np.subtract(request.moving, request.measured)),
    )
    low, high = np.transpose(box.sides)

    def design(x: Array) -> DesignPlant:
        nominal = plant.nominal.copy()
        nominal[hidden] += x[2:] * (high - low)[hidden]
        covered = _covered(replace(plant, nominal=nominal.clip(low, high)), points, best_level)
        return covered.weighed(10 ** (x[0] / 2 + x[1]), 10 ** (x[0] / 2 - x[1]))

    def score(candidate: DesignPlant) -> float:
        held, rows = np.unique(candidate.held(points), axis=0, return_inverse=True)
        blocks = candidate(held)
        try:
            level = backoff * least_level(blocks, plant.regularization.gain, best_level)
            controller = central_controller(blocks, level, needs_feedthrough(blocks, level))
            loop = true.closed_by([M[rows] for M in controller])
            if (growth := np.linalg.eigvals(loop[0]).real.max()) >= 0:
                return _UNSTABLE + math.log1p(growth / typical_pole(true.A))
        except np.linalg.LinAlgError:
            return math.inf
        return math.log(worst_gain(loop) or math.ulp(0))

    goal = math.log(_GOOD_ENOUGH * best_level)
    if (unhedged := score(plant)) <= goal:
        return plant
    starts = [np.array([*pair, *0 * hidden]) for pair in product(_COVERS, _TILTS)]
    steps = np.array([_STEP_IN_WEIGHTS] * 2 + [_STEP_IN_SIDES] * len(hidden))
    best, least = _compass_search(lambda x: score(design(x)), starts, steps, goal)
    return design(best) if least < unhedged else plant


def _compass_search(
    score: Callable[[Array], float],
    starts: list[Array],
    steps: Array,
    goal: float,
    most_halvings: int = 3,
    most_trials: int = 90,
) -> tuple[Array, float]:
    """Step along each axis in turn from the best start, and halve the steps when none gains."""
    scores = [score(x) for x in in_time(starts)]
    best, least = starts[int(np.argmin(scores))], min(scores)
    moves, failures, halvings = [*np.diag(steps), *-np.diag(steps)], 0, 0
    for _ in in_time(range(most_trials)):
        if least <= goal or halvings == most_halvings:
            break
        if (value := score(trial := best + moves[0] / 2**halvings)) < least - _LEAST_GAIN:
            best, least, failures = trial, value, 0
            continue
        moves, failures = [*moves[1:], moves[0]], failures + 1
        if failures == len(moves):
            failures, halvings = 0, halvings + 1
    return best, least
