"""The search for the point of least margin: scan for valleys, then refine the deepest.

A margin is any function that is lower where things are worse. The search is local, so it only
proposes points.

References
----------
R. P. Brent, Algorithms for Minimization without Derivatives, Prentice-Hall, 1973, chapter 5.
R. H. Byrd, P. Lu, J. Nocedal and C. Zhu, A limited memory algorithm for bound constrained
optimization, SIAM J. Sci. Comput. 16, 1995.
J. Kiefer, Sequential minimax search for a maximum, Proc. Amer. Math. Soc. 4, 1953.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..core._box import Box
from ..core._types import Array, Point
from ..core._work import in_time

# How far each round of sampled lines reaches: twice across, then about two spacings of the last.
_REACHES = (1.0, 1.0, 0.25, 0.06, 0.015, 4e-3, 1e-3)
# Slopes are taken over this share of each side, well above the noise of a margin with ten digits.
_SLOPE_STEP = 1e-7
_GOLDEN = (5**0.5 - 1) / 2
# Golden sections shrink a grid cell to the spacing of floats within this many steps.
_MOST_SECTIONS = 75
# A valley whose two inner values agree to this share of its depth has a floor above zero.
_FLAT = 1e-4
# In this many first sections they may agree by symmetry alone.
_LEAST_SECTIONS = 6


class Valley(NamedTuple):
    """The least `margin` seen so far in `box`, which is at `point`."""

    margin: float
    point: Point
    box: Box


def scan(margin: Callable[..., float], grid: Sequence[Array], count: int = 1) -> list[Valley]:
    """Return the `count` deepest local minima of ``margin(*point)``, boxed by their neighbors.

    `grid` holds the ascending nodes of each axis. A margin that is NaN counts as infinite.
    """
    values = np.reshape([margin(*point) for point in product(*grid)], [len(x) for x in grid])
    values = np.where(np.isnan(values), np.inf, values)
    around = [[np.clip(np.arange(len(x)) + k, 0, len(x) - 1) for k in (-1, 1)] for x in grid]
    neighbors = [values.take(k, axis) for axis, pair in enumerate(around) for k in pair]
    is_dip = values <= np.min(neighbors, axis=0)
    valleys = []
    for index in np.argwhere(is_dip)[np.argsort(values[is_dip], kind="stable")[:count]]:
        nodes = [x[max(k - 1, 0) : k + 2].tolist() for x, k in zip(grid, index, strict=True)]
        point = tuple(float(x[k]) for x, k in zip(grid, index, strict=True))
        valleys.append(
            Valley(float(values[*index]), point, Box.of(*((x[0], x[-1]) for x in nodes)))
        )
    return valleys


def scan_lines(
    margins: Callable[[Array], Array],
    point: Array,
    random: np.random.Generator,
    is_simplex: bool,
    samples: int = 17,
    most_lines: int = 16,
) -> Array:
    """Scan where a grid has too many points: along lines through the worst `point` so far.

    `point` is in the unit box, or holds convex weights. Each line runs along an axis, or toward a
    vertex, and `margins` takes all its `samples` at once. The lines shrink from round to round.
    """
    least = margins(point[None])[0]
    for reach in _REACHES:
        for k in in_time(random.permutation(len(point))[:most_lines]):
            line = np.tile(point, (samples, 1))
            share = np.clip(point[k] + reach * np.linspace(-1, 1, samples), 0, 1)
            if is_simplex:
                line[:, k] = 0
                if not line[0].any():
                    continue
                line *= ((1 - share) / line[0].sum())[:, None]
            line[:, k] = share
            if (values := margins(line)).min() < least:
                least, point = values.min(), line[np.argmin(values)]
    return point


class _Lowest:
    """A margin that keeps the lowest point at which it was called, within a box."""

    def __init__(self, margin: Callable[..., float], valley: Valley, within: Box) -> None:
        self.margin, self.valley = margin, valley
        self.low, self.high = np.transpose(within.sides)

    def __call__(self, point: Array) -> float:
        inside = tuple(np.clip(point, self.low, self.high).tolist())
        if (value := self.margin(*inside)) < self.valley.margin:
            self.valley = Valley(value, inside, self.valley.box)
        return value


def refine(
    margin: Callable[..., float],
    valley: Valley,
    tolerance: float,
    within: Box | None = None,
    most_steps: int = 40,
) -> Valley:
    """Go down a smooth `valley`, until less than about `tolerance` of its depth is left to gain.

    Along one axis this is Brent's method in the valley's box. Across several it is L-BFGS-B, for
    which that box gives the length of the first step; it may go as far as `within`.
    """
    lowest = _Lowest(margin, valley, within or valley.box)
    unit, start = np.ptp(valley.box.sides, axis=1), np.array(valley.point)
    if len(start) == 1:
        first = valley.box.interval[0]
        options = {"xatol": math.sqrt(tolerance), "maxiter": most_steps}
        minimize_scalar(lambda t: lowest(first + t * unit), bounds=(0, 1), options=options)
    elif len(free := np.flatnonzero(unit)):
        steps = np.diag(unit)[:, free]
        bounds = np.transpose([lowest.low - start, lowest.high - start])[free] / unit[free, None]
        minimize(
            lambda t: lowest(start + steps @ np.nan_to_num(t)),
            np.zeros(len(free)),
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": most_steps, "ftol": tolerance, "eps": _SLOPE_STEP},
        )
    return lowest.valley


def locate_zero(distance: Callable[..., float], valley: Valley) -> Valley:
    """Follow the V-shaped `valley` of a distance to its zero, to the last bit; leave a flat one.

    It takes golden sections along each axis in turn.
    """
    lowest = _Lowest(distance, valley, valley.box)
    for axis, (low, high) in enumerate(valley.box.sides):
        _golden_sections(lowest, axis, low, high)
    return lowest.valley


def _golden_sections(lowest: _Lowest, axis: int, low: float, high: float) -> None:
    point = np.array(lowest.valley.point, dtype=float)

    def sample(x: float) -> tuple[float, float]:
        point[axis] = x
        return lowest(point), x

    left, right = sample(high - _GOLDEN * (high - low)), sample(low + _GOLDEN * (high - low))
    for step in range(_MOST_SECTIONS):
        least = lowest.valley.margin
        is_flat = step >= _LEAST_SECTIONS and abs(left[0] - right[0]) < _FLAT * least
        if least == 0 or is_flat or left[1] >= right[1]:
            break
        if left[0] < right[0]:
            high = right[1]
            left, right = sample(high - _GOLDEN * (high - low)), left
        else:
            low = left[1]
            left, right = right, sample(low + _GOLDEN * (high - low))
