"""Which axes of an array are the grid's: every reading is listed, and one alone may fit."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from control import ControlDimension

from ..core._types import AnyArray, Array
from ..core._validation import real_array, warn
from ._containers import unpacked
from ._frames import Signals
from ._grids import Listing, is_smoother, nested_items, without_ones

# An array has the grid's axes first or last. In lists and cells they can only be first.
Layout = Literal["first", "last", "listed", "constant"]


class Reading(NamedTuple):
    """One way to read a matrix: `stack` holds it on the ascending grid.

    It `is_squeezed` if the data lacks an axis of length one that a matrix has.
    """

    layout: Layout
    stack: Array
    shape: tuple[int, ...]
    is_squeezed: bool = False

    def describe(self, name: str) -> str:
        size = " by ".join(map(str, self.shape))
        if self.layout == "constant":
            return f"{name} as a constant {size}"
        return f"{name} as {size} with the grid {'last' if self.layout == 'last' else 'first'}"


def joined(listing: Listing, items: Sequence[Any], name: str, signals: Signals) -> Array:
    """Return the arrays that `items` hold for the points of `listing`, on the ascending grid."""
    places, arrays = listing.places(), []
    for place, item in zip(places, items, strict=True):
        title = f"{name} at {place}"
        arrays.append(real_array(signals.aligned(unpacked(item, title), name, title), title))
        if arrays[-1].shape != arrays[0].shape:
            raise ControlDimension(
                f"{name} has shape {arrays[0].shape} at {places[0]}, but {arrays[-1].shape} at "
                f"{place}. Give it one size at every point."
            )
    return np.array(arrays)[listing.order]


def is_numeric(value: Any) -> bool:
    """Tell an array of numbers from lists and cells, whose outer axes are the grid's."""
    if isinstance(value, list | tuple):
        return False
    return np.asarray(value).dtype != object or np.ndim(value) == 0


def _grid_first(listing: Listing, array: Array, item: tuple[int, ...]) -> Array:
    return array.reshape(listing.size, *item)[listing.order]


def _grid_last(listing: Listing, array: Array, item: tuple[int, ...]) -> Array:
    return np.moveaxis(array.reshape(*item, listing.size), -1, 0)[listing.order]


def _is_stored_last(array: AnyArray) -> bool:
    """Where shapes fit both ways, MATLAB's stacks still differ by their order in memory."""
    return not array.flags.c_contiguous and array.strides[-1] > max(array.strides[:-1])


def may_be_reversed(points: Collection[Any], arrays: Iterable[Any]) -> bool:
    """Tell what may have been taken out of a MATLAB 7.3 file, in which every axis is reversed.

    Such arrays are in C order, and yet their grid is in rows or columns.
    """
    is_in_c_order = all(
        isinstance(x, np.ndarray) and x.ndim > 1 and x.flags.c_contiguous
        for x in (*points, *arrays)
    )
    return bool(points) and is_in_c_order and all(1 in x.shape for x in points)


def reversal_text(name: str, shape: tuple[int, ...], outcome: str = "") -> str:
    return (
        f"{name} has shape {shape}, and fits the grid as it is or with every axis reversed, as "
        f"HDF5 shows what MATLAB wrote{outcome}. If so, pass each array's .T; if not, pass the "
        "points as flat vectors."
    )


def _first_or_last(name: str, array: AnyArray, count: int) -> str:
    """Return how to say which axes of `array` are the `count` of the grid."""
    axes = tuple(range(array.ndim - count))
    target = tuple(range(-len(axes), 0))
    return (
        f"If the grid is last, pass np.moveaxis({name}, {axes}, {target}).tolist(); if it is "
        f"first, {name}.tolist()."
    )


def read_values(listing: Listing, value: Any, name: str) -> Array:
    """Return a number, a vector or a matrix for each point, on the ascending grid."""
    if not is_numeric(value):
        return joined(listing, nested_items(listing, value, name), name, Signals())
    array, grid = real_array(value, name), without_ones(listing.shape)
    count = len(listing.shape)
    first = last = None
    if array.shape[:count] == listing.shape:
        first = _grid_first(listing, array, array.shape[count:])
    elif without_ones(array.shape) == grid:
        return _grid_first(listing, array, ())
    if array.ndim >= 2 and without_ones(array.shape[2:]) == grid and (grid or first is None):
        last = _grid_last(listing, array, array.shape[:2])
    elif array.shape[1:] == listing.shape and array.shape[0] > 1:
        last = _grid_last(listing, array, array.shape[:1])
    if first is None or last is None or np.array_equal(first, last):
        if (stack := last if first is None else first) is None:
            raise _misfit(listing, {name: array.shape})
        return stack
    if array.ndim > count + 1:
        _check_grid_is_first({name: np.asarray(value)}, [first], [last], listing)
    elif _is_stored_last(np.asarray(value)):
        warn(
            f"{name} has shape {array.shape} and is read with the grid's axes first, but is "
            f"stored as MATLAB's arrays are. {_first_or_last(name, array, count)}"
        )
    return first


def _check_grid_is_first(
    arrays: Mapping[str, AnyArray], first: list[Array], last: list[Array], listing: Listing
) -> None:
    """Hold NumPy's order, for arrays whose shapes fit MATLAB's too, against what else they show."""
    count = len(listing.shape)
    for name, array in arrays.items():
        if _is_stored_last(array):
            index = ", ".join("ijklmnop"[:count])
            raise ValueError(
                f"{name} has shape {array.shape} and is stored as MATLAB's stacks are, so the "
                f"grid may be first or last: a point's matrix is {name}[{index}, :, :] or "
                f"{name}[:, :, {index}]. {_first_or_last(name, array, count)}"
            )
    for (name, array), as_first, as_last in zip(arrays.items(), first, last, strict=True):
        if is_smoother([as_last], [as_first], len(listing.axes)):
            warn(
                f"{name} has shape {array.shape} and is read with the grid's axes first, but "
                f"varies far more smoothly along its last. {_first_or_last(name, array, count)}"
            )


def _misfit(listing: Listing, shapes: Mapping[str, tuple[int, ...]]) -> ControlDimension:
    listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
    return ControlDimension(
        f"The grid of {', '.join(listing.axes)} has shape {listing.shape}, but {listed}. Put the "
        "grid's axes first, in that order, and after them the rows and columns of each matrix."
    )


def _matrix_shapes(item: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the shapes of the matrices that `item` is, or is left of by squeezing."""
    if len(item) == 1:
        return list(dict.fromkeys([(*item, 1), (1, *item)]))
    return [item or (1, 1)] if len(item) <= 2 else []


def listed_readings(listing: Listing, stack: Array) -> Iterator[Reading]:
    """Yield the readings of what `joined` returned."""
    item = stack.shape[len(listing.axes) :]
    for shape in _matrix_shapes(item):
        yield Reading("listed", stack.reshape(*listing.order.shape, *shape), shape, shape != item)


def _constant_readings(listing: Listing, array: Array) -> Iterator[Reading]:
    for shape in _matrix_shapes(array.shape):
        stack = np.broadcast_to(array.reshape(shape), (*listing.order.shape, *shape))
        yield Reading("constant", stack, shape, array.ndim == 1)


def _array_readings(listing: Listing, array: Array) -> Iterator[Reading]:
    grid, core = without_ones(listing.shape), without_ones(array.shape)
    rest = len(core) - len(grid)
    if array.ndim >= 2 and without_ones(array.shape[:-2]) == grid:
        yield Reading("first", _grid_first(listing, array, array.shape[-2:]), array.shape[-2:])
    elif core[: len(grid)] == grid:
        for shape in _matrix_shapes(core[len(grid) :]):
            yield Reading("first", _grid_first(listing, array, shape), shape, True)
    if array.ndim >= 2 and without_ones(array.shape[2:]) == grid:
        yield Reading("last", _grid_last(listing, array, array.shape[:2]), array.shape[:2])
    elif rest >= 0 and core[rest:] == grid:
        for shape in _matrix_shapes(core[:rest]):
            yield Reading("last", _grid_last(listing, array, shape), shape, True)
    yield from _constant_readings(listing, array)


def readings(listing: Listing, value: Any, letter: str, signals: Signals) -> list[Reading]:
    """Return each way in which `value` is a matrix of a system: on the grid, or a constant."""
    if is_numeric(value):
        return list(_array_readings(listing, real_array(value, letter)))
    constant = []
    with suppress(ValueError, TypeError):
        constant = list(_constant_readings(listing, real_array(value, letter)))
    try:
        items = nested_items(listing, value, letter)
    except ValueError:
        if not constant:
            raise
        return constant
    return [*listed_readings(listing, joined(listing, items, letter, signals)), *constant]


def _is_system(choice: Mapping[str, Reading]) -> bool:
    """Tell whether these readings share a layout, and have the sizes of one system."""
    layouts = {reading.layout for reading in choice.values()}
    if {"first", "last"} <= layouts or layouts == {"constant"}:
        return False
    shapes = {letter: reading.shape for letter, reading in choice.items()}
    n = shapes.get("A", (0,))[0]
    inputs = shapes["B"][1] if "B" in shapes else None
    outputs = shapes["C"][0] if "C" in shapes else None
    wanted = {"A": (n, n), "E": (n, n), "B": (n, None), "C": (None, n), "D": (outputs, inputs)}
    return all(
        want in (None, have)
        for letter, shape in shapes.items()
        for have, want in zip(shape, wanted[letter], strict=True)
    )


def chosen(
    listing: Listing,
    given: Mapping[str, Any],
    options: Mapping[str, list[Reading]],
    may_be_squeezed: bool,
) -> dict[str, Array]:
    """Return the one reading of each `given` matrix, among its `options`, that makes a system."""
    choices = [dict(zip(options, c, strict=True)) for c in product(*options.values())]
    choices = list(filter(_is_system, choices))
    whole = [c for c in choices if not any(reading.is_squeezed for reading in c.values())]
    choices = whole if whole and not may_be_squeezed else choices
    if not choices:
        raise _misfit(listing, {letter: shape_of(value) for letter, value in given.items()})
    surely_last = [x for x in options if all(c[x].layout == "last" for c in choices)]
    if len(surely_last) > 1 or all("A" in c and c["A"].is_squeezed for c in choices):
        # These are squeezed stacks from MATLAB's ssdata, which gives no constant beside them.
        stacked = [c for c in choices if all(r.layout != "constant" for r in c.values())]
        choices = stacked or choices
    best, *others = choices
    others = [c for c in others if any(not np.array_equal(c[x].stack, best[x].stack) for x in c)]
    for other in others:
        differing = [x for x in best if not np.array_equal(best[x].stack, other[x].stack)]
        turned = {(best[x].layout, other[x].layout) for x in differing}
        if turned != {("first", "last")} or any(best[x].is_squeezed for x in differing):
            one, another = (
                " and ".join(c[x].describe(x) for x in differing) for c in (best, other)
            )
            raise ValueError(
                f"The shapes fit the grid in two ways: with {one}, or with {another}. Give each "
                "matrix as a list of 2-D arrays, one for each point, or load the file without "
                "squeeze_me and simplify_cells."
            )
        arrays = {letter: np.asarray(given[letter]) for letter in differing}
        first, last = ([c[x].stack for x in differing] for c in (best, other))
        _check_grid_is_first(arrays, first, last, listing)
    return {letter: reading.stack for letter, reading in best.items()}


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of lists and cells by their first items."""
    if isinstance(value, list | tuple):
        return (len(value), *(shape_of(value[0]) if value else ()))
    has_cells = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    return (*np.shape(value), *(shape_of(value.flat[0]) if has_cells else ()))
