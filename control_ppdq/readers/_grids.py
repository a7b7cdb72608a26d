"""A table's grid, and the point that each item of the data belongs to."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core._types import Array
from ..core._validation import MAX_ENTRIES, real_array, real_number
from ..errors import ProblemTooLargeError
from ..modeling._parametric import checked_name
from ._containers import is_a, unpacked, variables

Grid = dict[str, Array]
# The user's grid: the points of each axis as they were given, or None where the data holds them.
Axes = dict[str, Any]
# A label this close to a point, relative to its size, is that point after single precision or text.
_SAME_POINT = 1e-7


@dataclass(frozen=True)
class Listing:
    """The ascending `axes` of a grid, and the order in which some data lists its points.

    The data is an array of this `shape`. Once flattened, `order` sorts it into the grid.
    """

    axes: Grid
    shape: tuple[int, ...]
    order: NDArray[np.intp]

    @classmethod
    def of(cls, coordinates: Grid, name: str, within: Listing | None = None) -> Listing:
        """Return the listing of data with these `coordinates`, an array for each axis.

        The data, called `name`, must hold each point once: those of `within`, if that is given.
        """
        axes = within.axes if within else {axis: np.unique(x) for axis, x in coordinates.items()}
        indices = []
        for axis, points in axes.items():
            index, is_found = located(given := coordinates[axis].ravel(), points)
            if not is_found.all():
                raise ValueError(
                    f"{name} has the point {axis} = {given[~is_found][0]:g}, which the grid lacks. "
                    f"Give both the same points, or pass the names {list(axes)} as the grid."
                )
            indices.append(index.tolist())
        rows: dict[tuple[int, ...], int] = {}
        for row, cell in enumerate(zip(*indices, strict=True)):
            if rows.setdefault(cell, row) != row:
                raise ValueError(
                    f"{name} repeats the point {_place(axes, cell)}. Keep one value for each "
                    "point, or add the axis along which they differ."
                )
        order = []
        for cell in product(*(range(len(x)) for x in axes.values())):
            if cell not in rows:
                raise ValueError(
                    f"{name} has nothing at {_place(axes, cell)}. Fill every point of the grid."
                )
            order.append(rows[cell])
        shape = next(iter(coordinates.values())).shape
        return cls(axes, shape, np.reshape(order, [len(x) for x in axes.values()]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> Grid:
        """Return each axis' value at each point, in the order of the data."""
        cells = np.unravel_index(np.argsort(self.order, axis=None), self.order.shape)
        return {name: x[k] for (name, x), k in zip(self.axes.items(), cells, strict=True)}

    def places(self) -> list[str]:
        """Return the words that name each point, in the order of the data."""
        texts = [_place(self.axes, cell) for cell in np.ndindex(self.order.shape)]
        return [texts[k] for k in np.argsort(self.order, axis=None)]


def _place(axes: Grid, cell: Sequence[int]) -> str:
    pairs = zip(axes.items(), cell, strict=True)
    return ", ".join(f"{name} = {float(points[k])!r}" for (name, points), k in pairs)


def located(labels: Array, points: Array) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Return the nearest of the ascending `points` to each label, and whether it is that point."""
    index = np.searchsorted(points[:-1] / 2 + points[1:] / 2, labels)
    # A point that should be 0 is often 1e-17, from np.arange.
    rounding = np.finfo(float).eps * len(points) * np.abs(points).max()
    return index, np.isclose(labels, points[index], rtol=_SAME_POINT, atol=rounding)


def read_points(
    grid: Mapping[str, Any], name: str = "The grid", within: Listing | None = None
) -> Listing:
    """Read the points of each axis, or else the coordinates of each item, as from `meshgrid`."""
    arrays = {axis: _numbers(x, f"The grid of {axis}") for axis, x in grid.items()}
    are_alike = len(arrays) > 1 and len({x.squeeze().shape for x in arrays.values()}) == 1
    if are_alike and any(len(np.unique(x)) < x.size for x in arrays.values()):
        return Listing.of({axis: x.squeeze() for axis, x in arrays.items()}, name, within)
    lines = []
    for axis, points in arrays.items():
        if not points.size or points.size != max(points.shape, default=1):
            raise ValueError(
                f"The grid of {axis} has shape {points.shape}. List its points once, as a vector "
                "and not as a meshgrid."
            )
        side = within and Listing({axis: within.axes[axis]}, (), within.order)
        lines.append(Listing.of({axis: points.ravel()}, name, side))
    shape = tuple(line.size for line in lines)
    if math.prod(shape) > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"The grid has shape {shape}; the limit is {MAX_ENTRIES} points. Use fewer."
        )
    order = np.ravel_multi_index(np.ix_(*(line.order for line in lines)), shape)
    return Listing({axis: x for line in lines for axis, x in line.axes.items()}, shape, order)


def _numbers(value: Any, name: str) -> Array:
    value = unpacked(value, name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = np.reshape([unpacked(item, name) for item in value.flat], value.shape)
    return real_array(value, name)


def read_axes(grid: Any) -> Axes:
    grid = [grid] if isinstance(grid, str) else unpacked(grid, "grid")
    if isinstance(grid, list | tuple) and all(isinstance(name, str) for name in grid):
        if len(set(grid)) < len(grid):
            raise ValueError(f"grid repeats a name in {grid}. Give each axis its own.")
        grid = dict.fromkeys(grid)
    if is_a(grid, "pandas", "DataFrame"):
        grid = dict(grid)
    if not isinstance(grid, Mapping) or not grid:
        raise _no_points()
    return {checked_name(name): grid[name] for name in variables(grid)}


def _no_points() -> TypeError:
    return TypeError('grid names each axis and lists its points, as in {"v": [5, 10, 20]}.')


def given_listing(axes: Axes) -> Listing | None:
    return None if any(points is None for points in axes.values()) else read_points(axes)


def required_listing(axes: Axes) -> Listing:
    if (listing := given_listing(axes)) is None:
        raise _no_points()
    return listing


def file_listing(axes: Axes, points: Mapping[str, Any], file: Mapping[str, Any]) -> Listing:
    """Return the listing of a file, whose own `points` say where its data belongs."""
    if missing := [name for name in axes if name not in points and axes[name] is None]:
        keys = ", ".join(map(str, variables(file)))
        raise ValueError(f"The file has no {missing[0]!r}. It holds {keys}.")
    return read_points(
        axes | dict(points), "The file" if points else "The grid", given_listing(axes)
    )


def keyed_listing(
    names: Sequence[str], keys: Sequence[Any], name: str, within: Listing | None
) -> Listing:
    """Return the listing of a dict, whose `keys` are points."""
    rows = []
    for key in keys:
        coordinates = key if isinstance(key, tuple) else (key,)
        if len(coordinates) != len(names):
            raise ValueError(
                f"The key {key!r} must have one number for each of the {len(names)} axes."
            )
        rows.append([real_number(x, f"A key of {name}") for x in coordinates])
    if not rows:
        raise ValueError(f"{name} is empty. Give it an item for each point.")
    return Listing.of(dict(zip(names, np.transpose(rows), strict=True)), name, within)


def without_ones(shape: Sequence[int]) -> tuple[int, ...]:
    """MATLAB has no vectors, and drops or adds axes of length one, so these never count."""
    return tuple(length for length in shape if length != 1)


def nested_items(listing: Listing, values: Any, name: str) -> list[Any]:
    """Return the item at each point, from nested lists or an array of objects."""
    shape = listing.shape
    if isinstance(values, np.ndarray) and without_ones(values.shape) == without_ones(shape):
        return list(values.flat)
    items = [values]
    names = list(listing.axes) if len(shape) == len(listing.axes) else ["all axes"] * len(shape)
    for axis, count in zip(names, shape, strict=True):
        for item in items:
            is_list = isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0
            if not is_list or len(item) != count:
                raise ValueError(
                    f"The grid has {count} points of {axis}, but {name} has "
                    f"{len(item) if is_list else 'no list'} along that axis. Nest it in the "
                    f"order of the grid, {', '.join(listing.axes)}."
                )
        items = [part for item in items for part in item]
    return items


def is_smoother(first: Sequence[Array], second: Sequence[Array], axes: int, order: int = 1) -> bool:
    """Tell whether the `first` reading of some stacks has far smaller differences of this `order`.

    Neighbouring models of a table are alike. Unrelated numbers vary about equally along every
    axis, so a factor of two for each order is seldom chance.
    """

    def variation(stacks: Sequence[Array]) -> float:
        return sum(float(abs(np.diff(M, order, k)).sum()) for M in stacks for k in range(axes))

    return bool(2**order * variation(first) < variation(second))
