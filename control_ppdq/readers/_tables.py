"""Tables of matrices and of systems, from the forms in which people have them."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import control
import numpy as np
import scipy.sparse

from ..core._types import AnyArray, Array
from ..core._validation import check_size, real_array, real_number
from ..core._warnings import warn
from ..formula import _graph
from ..modeling._parameters import checked_name
from ..modeling._parametric import ParametricMatrix, formula_of
from ._reading import read_constant_matrices, signal_names

Grid = dict[str, Array]
# Unrelated matrices vary about equally along every axis, so this ratio is seldom chance.
_SMOOTHER = 2


def table(grid: Mapping[str, Any] | Sequence[str] | str, values: Any) -> ParametricMatrix:
    """Return the formula that interpolates `values` multi-linearly. It never extrapolates.

    It agrees with `scipy.interpolate.RegularGridInterpolator`. A proof is about this interpolant,
    between the points as well as at them; see :ref:`tables`.

    Parameters
    ----------
    grid : dict
        ``{name: points}``, with the points in the order of `values`, sorted or not. Their span
        is the parameter's range. If `values` is a dict, the names alone will do.
    values : array_like or dict
        A number, vector or matrix for each point: an array with the grid's axes first, nested
        lists, a cell array, or ``{point: value}``. MATLAB's stacks of matrices, with the grid's
        axes last, are taken if their shape fits in that way only.

    See Also
    --------
    ParameterDependentStateSpace.from_table

    Examples
    --------
    >>> drag = table({"mach": [0.5, 1.0, 2.0]}, [0.2, 0.6, 0.4])
    >>> drag.parameters, float(drag(mach=1.5))
    ({'mach': (0.5, 2.0)}, 0.5)
    """
    axes = _read_grid(grid, values)
    (stack,) = _stacks(axes, {"values": values}, matrices_only=False)
    return _interpolant(axes, stack)


def tabulated_system(
    grid: Any, systems: Any, options: dict[str, Any]
) -> tuple[list[Any], dict[str, Any]]:
    """Return the matrices of a table of systems, and `options` with what the systems share."""
    axes, keywords = _read_grid(grid, systems), {}
    if _is_file(systems):
        systems = [systems.get(letter) for letter in "ABCD"]
    if isinstance(systems, Mapping) or _holds_systems(systems):
        cells = _cells(axes, systems, "systems")
        keywords = _shared_keywords(cells)
        own, asked = keywords["dt"], options.get("dt", keywords["dt"])
        if own not in (None, asked) and not (own is True and asked):
            raise ValueError(
                f"dt is {asked}, but the systems have dt={own}. Leave dt out, and use sample() to "
                "discretize."
            )
        rows = [read_constant_matrices(system, "ABCD", "systems") for system in cells.values()]
        stacks = {
            letter: _joined(axes, dict(zip(cells, column, strict=True)), letter)
            for letter, column in zip("ABCD", zip(*rows, strict=True), strict=True)
        }
    elif isinstance(systems, list | tuple) and 0 < len(systems) <= len("ABCD"):
        given = {x: M for x, M in zip("ABCD", systems, strict=False) if not _is_left_out(M)}
        stacks = dict(zip(given, _stacks(axes, given, matrices_only=True), strict=True))
    else:
        raise TypeError(
            "systems must hold a ct.StateSpace for each point, or be the stacks (A, B, C, D). "
            "For state matrices alone, use pdss(table(grid, A))."
        )
    matrices: dict[str, Any] = {}
    for letter, stack in stacks.items():
        first = stack[(0,) * len(axes)]
        # A keeps the parameters even if it is constant.
        is_constant = (letter != "A" or not first.size) and (stack == first).all()
        matrices[letter] = first if is_constant else _interpolant(axes, stack)
    return [matrices.get(letter) for letter in "ABCD"], keywords | options


def _is_file(value: Any) -> bool:
    """Tell whether this is what `numpy.load` or `scipy.io.loadmat` gives."""
    return isinstance(value, Mapping) and "A" in value


def _is_left_out(stack: Any) -> bool:
    return stack is None or (np.isscalar(stack) and stack == 0)


def _holds_systems(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return any(map(_holds_systems, value))
    return isinstance(value, control.InputOutputSystem)


def _read_grid(grid: Any, values: Any) -> Grid:
    """Return each axis' points, in the order of the data."""
    names = [grid] if isinstance(grid, str) else grid
    has_names = isinstance(names, list | tuple) and all(isinstance(x, str) for x in names)
    if has_names and _is_file(values):
        if missing := [name for name in names if name not in values]:
            raise ValueError(f"The file has no {missing[0]!r}. It holds {', '.join(values)}.")
        grid = {name: values[name] for name in names}
    elif has_names and isinstance(values, Mapping):
        keys = [_point(key, len(names)) for key in values]
        grid = {name: sorted({key[k] for key in keys}) for k, name in enumerate(names)}
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError('grid names each axis and lists its points, as in {"v": [5, 10, 20]}.')
    return {checked_name(name): _read_points(points, name) for name, points in grid.items()}


def _read_points(given: Any, name: str) -> Array:
    points = real_array(given, f"The grid of {name}")
    if not points.size or points.size != max(points.shape, default=1):
        raise ValueError(
            f"The grid of {name} has shape {points.shape}. List its points once, as a vector "
            "and not as a meshgrid."
        )
    ascending = np.sort(points, axis=None)
    if (repeated := ascending[1:][ascending[1:] == ascending[:-1]]).size:
        raise ValueError(
            f"The grid repeats the point {name} = {repeated[0]:g}. Keep one value for each "
            "point, or add the axis along which they differ."
        )
    return points.ravel()


def _point(key: Any, count: int) -> tuple[float, ...]:
    coordinates = key if isinstance(key, tuple) else (key,)
    if len(coordinates) != count:
        raise ValueError(f"The key {key!r} must have one number for each of the {count} axes.")
    return tuple(real_number(x, "A key of the table") for x in coordinates)


def _shape(axes: Grid) -> tuple[int, ...]:
    return tuple(map(len, axes.values()))


def _cells(axes: Grid, values: Any, name: str) -> dict[str, Any]:
    """Return the item at each point, in the grid's order, by the words that name the point."""
    shape, points = _shape(axes), list(product(*(x.tolist() for x in axes.values())))
    places = [", ".join(f"{k} = {x!r}" for k, x in zip(axes, p, strict=True)) for p in points]
    if isinstance(values, Mapping):
        keyed = {_point(key, len(axes)): item for key, item in values.items()}
        for point, place in zip(points, places, strict=True):
            if point not in keyed:
                raise ValueError(f"{name} has nothing at {place}. Fill every point of the grid.")
        if extra := keyed.keys() - set(points):
            raise ValueError(f"{name} has the key {min(extra)}, which the grid lacks. Add it.")
        return {place: keyed[point] for point, place in zip(points, places, strict=True)}
    if isinstance(values, np.ndarray) and np.squeeze(values).shape == _without_ones(shape):
        # MATLAB has no vectors, and drops trailing axes of length one.
        values = values.reshape(shape)
    items = [values]
    for axis, count in zip(axes, shape, strict=True):
        for item in items:
            is_list = isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0
            if not is_list or len(item) != count:
                raise ValueError(
                    f"The grid has {count} points of {axis}, but {name} has "
                    f"{len(item) if is_list else 'no list'} along that axis. Nest it in the "
                    f"order of the grid, {', '.join(axes)}."
                )
        items = [part for item in items for part in item]
    return dict(zip(places, items, strict=True))


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _joined(axes: Grid, cells: dict[str, Any], name: str) -> Array:
    arrays = {place: real_array(item, f"{name} at {place}") for place, item in cells.items()}
    start, first = next(iter(arrays.items()))
    for place, array in arrays.items():
        if array.shape != first.shape:
            raise control.ControlDimension(
                f"{name} has shape {first.shape} at {start}, but {array.shape} at {place}. "
                "Give it one size at every point."
            )
    return np.reshape(list(arrays.values()), _shape(axes) + first.shape)


def _stacks(axes: Grid, given: dict[str, Any], matrices_only: bool) -> list[Array]:
    """Return each of `given` with the grid's axes first. Plain arrays share one layout."""
    shape, count = _shape(axes), len(axes)
    plain = {
        name: np.asarray(M)
        for name, M in given.items()
        if hasattr(M, "__array__") and not scipy.sparse.issparse(M) and np.asarray(M).dtype != "O"
    }
    fits_first = all(M.shape[:count] == shape for M in plain.values())
    fits_last = all(M.shape[2:] == shape for M in plain.values())
    if fits_first and fits_last:
        _refuse_if_stored_last(plain)
        _warn_if_smoother_last(axes, plain)
    stacks = []
    for name, value in given.items():
        if name not in plain:
            stack = _joined(axes, _cells(axes, value, name), name)
        elif fits_first or fits_last:
            stack = real_array(value, name)
            stack = stack if fits_first else np.moveaxis(stack, (0, 1), (-2, -1))
        elif not matrices_only and np.shape(value) == (1, *shape):
            stack = real_array(value, name)[0]
        else:
            shapes = ", ".join(f"{k} has shape {M.shape}" for k, M in plain.items())
            raise control.ControlDimension(
                f"The grid of {', '.join(axes)} has shape {shape}, but {shapes}. Put the grid's "
                "axes first, in that order. To mix tables with constants, use "
                "pdss(table(grid, A), B)."
            )
        if stack.ndim > count + 2 or (matrices_only and stack.ndim < count + 2):
            raise control.ControlDimension(
                f"{name} has shape {stack.shape[count:]} at each point, which is no matrix. "
                "Give the grid one axis for each parameter, and a stack two more."
            )
        stacks.append(stack)
    return stacks


def _refuse_if_stored_last(stacks: dict[str, AnyArray]) -> None:
    """Where the shapes fit both ways, MATLAB's stacks still differ by their order in memory."""
    for name, stack in stacks.items():
        if not stack.flags.c_contiguous and stack.strides[-1] > max(stack.strides[:-1]):
            raise ValueError(
                f"{name} has shape {stack.shape}, which fits the grid with its axes first or "
                "last, and is stored as MATLAB's stacks are. If the grid is last, pass "
                f"np.moveaxis({name}, (0, 1), (-2, -1)); if it is first, list({name})."
            )


def _warn_if_smoother_last(axes: Grid, stacks: dict[str, AnyArray]) -> None:
    """Neighbouring models of a table are alike, and the rows of one matrix seldom are."""

    def variation(stack: Array) -> float:
        ascending = stack[np.ix_(*map(np.argsort, axes.values()))]
        return sum(float(abs(np.diff(ascending, axis=k)).sum()) for k in range(len(axes)))

    for name, value in stacks.items():
        stack = real_array(value, name)
        if variation(stack) > _SMOOTHER * variation(np.moveaxis(stack, (0, 1), (-2, -1))):
            warn(
                f"{name} has shape {stack.shape} and is read with the grid's axes first, but "
                "varies far more smoothly along its last. If the grid is last, pass "
                f"np.moveaxis({name}, (0, 1), (-2, -1)); if it is first, list({name})."
            )


def _shared_keywords(cells: dict[str, Any]) -> dict[str, Any]:
    """Return the time base and signal names, which all systems must agree on."""
    start, first = next(iter(cells.items()))
    for place, system in cells.items():
        if not isinstance(system, control.StateSpace):
            raise TypeError(
                f"systems holds a {type(system).__name__} at {place}. Pass ct.StateSpace whose "
                "states mean the same at every point; for transfer functions, give pdtf a table "
                "of their coefficients."
            )
        sizes = [(x.nstates, x.ninputs, x.noutputs) for x in (first, system)]
        if sizes[0] != sizes[1]:
            raise control.ControlDimension(
                f"The systems differ in size: (states, inputs, outputs) is {sizes[0]} at {start}, "
                f"but {sizes[1]} at {place}. Keep the same signals at every point."
            )
        if (system.dt, system.dt is True) != (first.dt, first.dt is True):
            raise ValueError(
                f"The systems differ in time base: dt is {first.dt} at {start}, but {system.dt} "
                f"at {place}. Give them all one."
            )
        for kind, labels in signal_names(system).items():
            if labels != (expected := signal_names(first)[kind]):
                raise ValueError(
                    f"The {kind} are named {expected} at {start}, but {labels} at {place}. "
                    "Interpolation needs the same signals in the same order; reorder or rename."
                )
    return {"dt": first.dt, **signal_names(first)}


def _interpolant(axes: Grid, stack: Array) -> ParametricMatrix:
    shape = stack.shape[len(axes) :]
    check_size("The table", 0, shape)
    ascending = stack[np.ix_(*map(np.argsort, axes.values()))]
    grid = {name: np.sort(x) for name, x in axes.items()}
    return lookup_table(grid, ascending.reshape(_shape(axes) + (1, 1, *shape)[-2:]), shape)


def lookup_table(
    grid: Grid, values: Array, shape: tuple[int, ...] | None = None
) -> ParametricMatrix:
    """Return the interpolant of a copy of `values`, a matrix for each of the ascending points."""
    arguments = [_graph.parameter(name) for name in grid]
    copies = np.ascontiguousarray(values + 0.0), *(x + 0.0 for x in grid.values())
    ranges = {name: (float(x[0]), float(x[-1])) for name, x in grid.items()}
    return formula_of(_graph.table(*copies, arguments=arguments), ranges, shape)
