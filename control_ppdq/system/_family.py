"""Members of a family, for plots: values of the parameters, and dynamics for the blocks."""

from collections.abc import Callable
from itertools import cycle, product
from typing import Any

import control
import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval
from ..formula._channels import Block
from ..search._worst_point import Valley, refine
from ._model import Model

# What `at` takes: a number for each parameter, and a linear system for each block.
Member = dict[str, Any]

# A climb to the worst case needs to be as accurate as a drawing only.
_TOLERANCE = 1e-4
# Each step of it simulates or sweeps one system.
_MOST_STEPS = 15


def points_of(model: Model, count: int) -> list[Member]:
    """Return `count` values of the parameters, the same on every call; of none, one."""
    if not model.stated_parameters:
        return [{}]
    points = _points(model.box, count, np.random.default_rng(0))
    return [dict(zip(model.box.names, point, strict=True)) for point in points.tolist()]


def members(model: Model, count: int, speeds: Interval) -> list[Member]:
    """Add blocks to those points. Each turns its phase at a frequency within `speeds`."""
    family, random = points_of(model, count), np.random.default_rng(1)
    for block in model.blocks:
        corners = random.permutation(np.geomspace(*speeds, count))
        family = [
            member | {block.name: _all_pass(block, corner, float(model.dt or 0), random)}
            for member, corner in zip(cycle(family), corners)
        ]
    return family


def _points(box: Box, count: int, random: np.random.Generator) -> Array:
    """Return even steps along an interval; on a box, its corners and a Latin hypercube."""
    (low, high), sides = np.transpose(box.sides), len(box.sides)
    if sides == 1:
        return np.linspace(low, high, count)
    if 2**sides <= count // 2:
        corners = np.array(list(product((0.0, 1.0), repeat=sides)))
    else:
        corners = random.integers(0, 2, (count // 2, sides)).astype(float)
    steps = np.linspace(0, 1, count - len(corners) + 2)[1:-1]
    shares = np.vstack([corners, np.transpose([random.permutation(steps) for _ in low])])
    return np.asarray(np.clip(low + shares * (high - low), low, high))


def _all_pass(block: Block, corner: float, period: float, random: np.random.Generator) -> Any:
    """Return a first-order system with the block's bound as its gain at every frequency."""
    left, _, right = np.linalg.svd(random.normal(size=block.shape), full_matrices=False)
    gain, unit = block.bound * left @ right, np.eye(block.shape[1])
    system = control.ss(-corner * unit, corner * unit, 2 * gain, -gain)
    return system.sample(period, "tustin") if period else system


def climbed(model: Model, start: Member, badness: Callable[[Member], float]) -> Member:
    """Move the parameters of `start` to a local peak of `badness`. Its blocks stay."""
    if not model.stated_parameters or not 0 < (first := badness(start)) < np.inf:
        return start
    box = model.box

    def member(point: tuple[float, ...]) -> Member:
        return start | dict(zip(box.names, point, strict=True))

    def margin(*point: float) -> float:
        return -badness(member(point)) / first

    valley = Valley(-1.0, tuple(start[name] for name in box.names), box)
    return member(refine(margin, valley, _TOLERANCE, box, _MOST_STEPS).point)
