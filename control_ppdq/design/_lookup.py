"""The look-up table that stands for a schedule in a real controller."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._text import interval_text
from ..core._types import Array
from ..core._validation import real_array, whole_number
from ..core._work import in_time
from ..errors import ProblemTooLargeError
from ..formula._matrix import MatrixFunction, formulas_behind, values_on
from ..formula._values import knots
from ..readers._tables import Grid
from ..search._grid import grid_rows
from ..system._parameter import Parameter, names_text

# A proof visits every cell.
_MOST_POINTS = 100_000
# A proof holds several copies of the numbers.
_MOST_NUMBERS = 2**24
# The points of one parameter are chosen by the values at these quantiles of each other one.
_ACROSS = (0, 0.5, 1)


def read_grid(
    points: Any,
    parameters: Sequence[Parameter],
    matrices: Collection[MatrixFunction],
    plant: Collection[MatrixFunction],
) -> Grid:
    """Read the ascending points of each of `parameters`, for a table of `matrices`.

    A count goes to the points of any table in them or in the `plant` first. A controller that
    misses those cuts across the plant's kinks, and its proof has a cell for the steps of both.
    """
    names = [parameter.name for parameter in parameters]
    if not names:
        raise ValueError("The design is scheduled on no parameter, so it needs no table.")
    if not isinstance(points, Mapping):
        if len(names) > 1 and not np.isscalar(points):
            raise TypeError(
                f"The design is scheduled on {names_text(parameters)}. Give points as one count, "
                f"or as a dict such as {dict.fromkeys(names, 11)}."
            )
        points = dict.fromkeys(names, points)
    if set(points) != set(names):
        raise ValueError(
            f"points has the keys {list(points)}, but the design is scheduled on {names}. Give a "
            "count or a list of points for each of those, and for no other."
        )
    grid = {parameter.name: _axis(points[parameter.name], parameter) for parameter in parameters}
    count = math.prod(map(len, grid.values()))
    if count > _MOST_POINTS or count * sum(math.prod(M.shape) for M in matrices) > _MOST_NUMBERS:
        raise _too_large(count)
    for name in (name for name in names if np.isscalar(points[name])):
        count, ends = len(grid[name]), grid[name][[0, -1]]
        of_plant, own = _kinks(plant, name, ends), _kinks([*plant, *matrices], name, ends)
        if len(own) > count:
            across = {other: np.unique(np.quantile(x, _ACROSS)) for other, x in grid.items()}
            values = [values_on_grid(M, across | {name: own}) for M in matrices]
            rows = [np.moveaxis(V, names.index(name), 0).reshape(len(own), -1) for V in values]
            first = of_plant if len(of_plant) <= count else ends
            grid[name] = _thinned(own, np.hstack(rows), first, count)
        elif len(own) > 2:
            grid[name] = _filled(own, count)
    return grid


def _kinks(matrices: Iterable[MatrixFunction], name: str, ends: Array) -> Array:
    """Return the `ends`, and between them the points of each table."""
    found = [x for root in formulas_behind(*matrices) for x in knots(root, name)]
    return np.union1d(np.clip(found, *ends), ends)


def _filled(points: Array, count: int) -> Array:
    """Divide the steps between `points` evenly, so that the longest of all is least."""
    widths, parts = np.diff(points), np.ones(len(points) - 1, dtype=int)
    for _ in in_time(range(count - len(points))):
        parts[np.argmax(widths / parts)] += 1
    steps = zip(pairwise(points), parts, strict=True)
    return np.unique(np.concatenate([np.linspace(*step, n + 1) for step, n in steps]))


def _thinned(points: Array, rows: Array, first: Array, count: int) -> Array:
    """Keep the `first` points, and then each time the point whose row is interpolated worst."""
    sizes = np.abs(rows).max(axis=0)
    rows, is_kept = rows / np.where(sizes > 0, sizes, 1), np.isin(points, first)
    for _ in in_time(range(count - len(first))):
        kept = np.flatnonzero(is_kept)
        step = (np.cumsum(is_kept) - 1).clip(max=len(kept) - 2)
        left, right = kept[step], kept[step + 1]
        share = ((points - points[left]) / (points[right] - points[left]))[:, None]
        errors = np.linalg.norm(rows - (1 - share) * rows[left] - share * rows[right], axis=1)
        is_kept[np.argmax(np.where(is_kept, -1, errors))] = True
    return np.asarray(points[is_kept])


def _too_large(count: int) -> ProblemTooLargeError:
    return ProblemTooLargeError(f"A table of {count} points is too large to prove. Use fewer.")


def _axis(given: Any, parameter: Parameter) -> Array:
    (low, high), name = parameter.span(), parameter.name
    if np.isscalar(given):
        if (
            count := whole_number(given, f"The count of points of {name}", minimum=2)
        ) > _MOST_POINTS:
            raise _too_large(count)
        return np.unique(np.linspace(low, high, count))
    points = real_array(given, f"The points of {name}")
    if points.ndim != 1 or not len(points) or len(np.unique(points)) < len(points):
        raise ValueError(f"The points of {name} must be one list, with no value repeated.")
    if points.min() > low or points.max() < high:
        raise ValueError(
            f"The points of {name} span {interval_text((points.min(), points.max()))}, but the "
            f"design is for {interval_text((low, high))}, and a table never extrapolates. Add "
            "the ends, or design for the shorter range."
        )
    return np.sort(points)


def values_on_grid(matrix: MatrixFunction, grid: Grid) -> Array:
    """Return `matrix` at every point, with the grid's axes first."""
    box = Box(tuple((x[0], x[-1]) for x in grid.values()), tuple(grid))
    values = values_on(matrix, box, grid_rows(list(grid.values())))
    return np.array(values).reshape(*map(len, grid.values()), *matrix.shape)


def grid_text(grid: Grid) -> str:
    return f"table of {' by '.join(str(len(x)) for x in grid.values())} points"
