"""The search for the point of least margin: scan a grid, then refine by line searches.

A margin is any function that is lower where things are worse. The search is local, so it only
proposes points.

References
----------
R. P. Brent, Algorithms for Minimization without Derivatives, Prentice-Hall, 1973, chapter 5.
J. Kiefer, Sequential minimax search for a maximum, Proc. Amer. Math. Soc. 4, 1953.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ..core._box import Box
from ..core._types import Array, Interval
from ..core._work import in_time

_GOLDEN = (5**0.5 - 1) / 2
# Golden sections shrink a grid cell to the spacing of floats within this many steps.
_MOST_SECTIONS = 75
# A valley whose two inner values agree to this share of its depth has a floor above zero. In the
# first few sections they may agree by symmetry alone.
_FLAT, _LEAST_SECTIONS = 1e-4, 6
# How far each round of sampled lines reaches: twice across, then about two spacings of the last.
_REACHES = (1.0, 1.0, 0.25, 0.06, 0.015, 4e-3, 1e-3)
# The samples on a line, and the lines in a round, which keep a round to a few hundred points.
_LINE_SAMPLES, _MOST_LINES = 17, 16
# A descent mostly ends within ten steps. It takes slopes over this share of each side, which is
# well above the noise of a margin that is good to ten digits.
_DESCENT_STEPS, _SLOPE_STEP = 30, 1e-7

# Takes a margin of one variable, its range and its least value so far; returns a value and where.
LineSearch = Callable[[Callable[[float], float], Interval, float], tuple[float, float]]


class Valley(NamedTuple):
    """The least `margin` seen so far in `box`, which is at `point`."""

    margin: float
    point: tuple[float, ...]
    box: Box


def worst_points(
    margin: Callable[..., float], grid: Sequence[Array], search: LineSearch, count: int = 1
) -> Iterator[Valley]:
    """Yield the bottoms of the `count` deepest valleys that a `scan` shows."""
    return (refine(margin, valley, search) for valley in scan(margin, grid, count))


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


def refine(margin: Callable[..., float], valley: Valley, search: LineSearch) -> Valley:
    """Go down `valley` by one line search along each axis of its box (coordinate descent)."""

    def moved(axis: int, x: float) -> tuple[float, ...]:
        return (*valley.point[:axis], x, *valley.point[axis + 1 :])

    for axis, side in enumerate(valley.box.sides):
        value, x = search(partial(lambda k, x: margin(*moved(k, x)), axis), side, valley.margin)
        if value < valley.margin:
            valley = Valley(value, moved(axis, x), valley.box)
    return valley


def descend(margin: Callable[..., float], valley: Valley, within: Box, tolerance: float) -> Valley:
    """Go down a smooth `valley` that may run across the axes, and out of its box but `within`.

    The method is L-BFGS-B (Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1995). It ends
    when a step gains less than `tolerance`.
    """
    low, high = np.transpose(within.sides)
    # The valley's own box gives the units, and with them the length of the first step.
    unit = np.ptp(valley.box.sides, axis=1)
    free, best = np.flatnonzero(unit), valley
    start = np.array(valley.point)

    def at(t: Array) -> float:
        nonlocal best
        point = start.copy()
        point[free] += np.nan_to_num(t) * unit[free]
        found = tuple(np.clip(point, low, high).tolist())
        if (value := margin(*found)) < best.margin:
            best = Valley(value, found, valley.box)
        return value

    if len(free):
        bounds = np.transpose([low - start, high - start])[free] / unit[free, None]
        options = {"maxiter": _DESCENT_STEPS, "ftol": tolerance, "eps": _SLOPE_STEP}
        minimize(at, np.zeros(len(free)), method="L-BFGS-B", bounds=bounds, options=options)
    return best


def brent(tolerance: float, most_steps: int) -> LineSearch:
    """Return Brent's line search, for a smooth valley. `tolerance` is a share of the range."""

    def search(margin: Callable[[float], float], side: Interval, _: float) -> tuple[float, float]:
        def at(t: float) -> float:
            return float(min(side[0] + t * (side[1] - side[0]), side[1]))

        options = {"xatol": tolerance, "maxiter": most_steps}
        result = minimize_scalar(lambda t: margin(at(t)), bounds=(0, 1), options=options)
        return float(result.fun), at(result.x)

    return search


def golden_section(
    margin: Callable[[float], float], side: Interval, least: float
) -> tuple[float, float]:
    """Follow a V-shaped valley of a distance to its zero, to the last bit; leave a flat one."""
    low, high = side

    def sample(x: float) -> tuple[float, float]:
        return margin(x), x

    left, right = sample(high - _GOLDEN * (high - low)), sample(low + _GOLDEN * (high - low))
    best = left
    for step in range(_MOST_SECTIONS):
        best = min(best, left, right, key=lambda pair: pair[0])
        least = min(least, best[0])
        is_flat = step >= _LEAST_SECTIONS and abs(left[0] - right[0]) < _FLAT * least
        if least == 0 or is_flat or left[1] >= right[1]:
            break
        if left[0] < right[0]:
            high = right[1]
            left, right = sample(high - _GOLDEN * (high - low)), left
        else:
            low = left[1]
            left, right = right, sample(low + _GOLDEN * (high - low))
    return best


def refine_in_batches(
    margins: Callable[[Array], Array], point: Array, random: np.random.Generator, is_simplex: bool
) -> Array:
    """Like `refine`, for many axes and `margins` that take all the points of a line at once.

    `point` is in the unit box, or holds convex weights. Each line runs along an axis, or toward a
    vertex, and is sampled evenly; the lines shrink from round to round. May raise `OutOfTime`.
    """
    least = margins(point[None])[0]
    for reach in _REACHES:
        for k in in_time(random.permutation(len(point))[:_MOST_LINES]):
            line = np.tile(point, (_LINE_SAMPLES, 1))
            share = np.clip(point[k] + reach * np.linspace(-1, 1, _LINE_SAMPLES), 0, 1)
            if is_simplex:
                line[:, k] = 0
                if not line[0].any():
                    continue
                line *= ((1 - share) / line[0].sum())[:, None]
            line[:, k] = share
            if (values := margins(line)).min() < least:
                least, point = values.min(), line[np.argmin(values)]
    return point
