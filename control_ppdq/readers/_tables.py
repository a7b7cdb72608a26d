"""Tables of matrices and of systems: as the formulas that interpolate them, or as samples."""

from collections.abc import Mapping, Sequence
from typing import Any

import control
import numpy as np

from ..core._types import Array
from ..core._validation import check_size, real_array, real_number, warn
from ..formula import _graph
from ..formula._matrix import published, with_notes
from ..modeling._parametric import ParametricMatrix, formula_of, read_formula
from . import _stacks
from ._canonical_forms import transfer_matrix
from ._containers import is_record, unpacked, variables
from ._frames import Signals, is_frame, keyed_items
from ._grids import Axes, Listing, file_listing, read_axes, required_listing, without_ones
from ._grids import Grid as Grid
from ._reading import read_matrices
from ._records import TimeBase, read_arguments, state_key, usable_names
from ._system_tables import read_systems


def table(grid: Mapping[str, Any] | Sequence[str] | str, values: Any) -> ParametricMatrix:
    """Return the formula that interpolates `values` multi-linearly. It never extrapolates.

    It agrees with `scipy.interpolate.RegularGridInterpolator`. A proof is about this interpolant,
    between the points as well as at them; see :ref:`tables`.

    Parameters
    ----------
    grid : dict
        ``{name: points}``, with the points in the order of `values`, sorted or not. Their span
        is the parameter's range. If `values` holds the points, the names alone will do.
    values : array_like, dict, Series or DataFrame
        A number, vector or matrix for each point: an array with the grid's axes first, nested
        lists, a cell array, or ``{point: value}``. MATLAB's stacks of matrices, with the grid's
        axes last, are taken if their shape fits in that way only. pandas' objects are read by
        their labels.

    See Also
    --------
    ParameterDependentStateSpace.from_table

    Examples
    --------
    >>> drag = table({"mach": [0.5, 1.0, 2.0]}, [0.2, 0.6, 0.4])
    >>> drag.parameters, float(drag(mach=1.5))
    ({'mach': (0.5, 2.0)}, 0.5)
    """
    axes, values = read_axes(grid), unpacked(values, "values")
    if is_record(values):
        points = {name: values[name] for name in axes if name in values}
        listing, values = _only_variable(axes, points, values)
        stack = _read_array(listing, points or axes, values)
    elif is_frame(values) or isinstance(values, Mapping):
        listing, items = keyed_items(axes, values, "values")
        stack = _stacks.joined(listing, items, "values", Signals())
    else:
        listing = required_listing(axes)
        stack = _read_array(listing, axes, values)
    if stack.ndim > len(axes) + 2:
        raise control.ControlDimension(
            f"values has shape {stack.shape[len(axes) :]} at each point, which is no matrix. "
            "Give the grid one axis for each parameter."
        )
    # A column of numbers is no vector of one entry, but a list of arrays holds vectors.
    is_column = stack.shape[len(axes) :] == (1,) and (len(axes) == 1 or is_frame(values))
    is_column &= not (isinstance(values, list | tuple) and isinstance(values[0], np.ndarray))
    return _interpolant(listing.axes, stack[..., 0] if is_column else stack)


def _read_array(listing: Listing, points: Axes, values: Any) -> Array:
    """Read `values`, and warn if they also fit the `points` as HDF5 shows MATLAB's arrays."""
    stack = _stacks.read_values(listing, values, "values")
    if _stacks.may_be_reversed(points.values(), [values]):
        shape, grid = without_ones(values.shape), without_ones(listing.shape)
        # Reversed, the grid's axes come first in the other order, and each matrix is transposed.
        if shape[: len(grid)] == grid[::-1] and (len(grid) > 1 or len(shape) > 2):
            warn(_stacks.reversal_text("values", values.shape, "; it is read as it is"))
    return stack


def _only_variable(axes: Axes, points: Axes, file: Mapping[str, Any]) -> tuple[Listing, Any]:
    """Return the listing of a file that holds one table beside its grid, and that table."""
    keys = [key for key in variables(file) if key not in axes]
    if len(keys) != 1:
        raise ValueError(
            f"values holds {keys} besides the grid, but a table has one set of values. Pass that "
            "one, and the points in grid; for a system, use from_table."
        )
    return file_listing(axes, points, file), unpacked(file[keys[0]], keys[0])


def tabulated_system(
    grid: Any, systems: Any, options: dict[str, Any]
) -> tuple[list[Any], TimeBase, dict[str, Any]]:
    """Return the matrices of a table of systems, its time base, and `options` with its names."""
    axes, stacks, dt, names, stand_ins, holds_systems = read_systems(grid, systems, options.keys())
    matrices: dict[str, Any] = {}
    for letter, stack in stacks.items():
        first = stack[(0,) * len(axes)]
        # A keeps the parameters even if it is constant.
        is_constant = (letter != "A" or not first.size) and (stack == first).all()
        matrices[letter] = first if is_constant else _interpolant(axes, stack)
    if isinstance(matrices["A"], ParametricMatrix):
        matrices["A"] = published(with_notes(matrices["A"], stand_ins))
    keywords: dict[str, Any] = ({"dt": dt} if holds_systems else {}) | names | options
    if "E" in matrices:
        if options.get("E") is not None:
            raise TypeError("E is given twice, in the table and as a keyword. Leave one out.")
        keywords["E"] = matrices["E"]
    return [matrices.get(letter) for letter in "ABCD"], dt, keywords


def _interpolant(grid: Grid, stack: Array) -> ParametricMatrix:
    lengths, shape = stack.shape[: len(grid)], stack.shape[len(grid) :]
    check_size("The table", 0, shape)
    return lookup_table(grid, stack.reshape(lengths + (1, 1, *shape)[-2:]), shape)


def lookup_table(
    grid: Grid, values: Array, shape: tuple[int, ...] | None = None
) -> ParametricMatrix:
    """Return the interpolant of a copy of `values`, a matrix for each of the ascending points."""
    arguments = [_graph.parameter(name) for name in grid]
    copies = np.ascontiguousarray(values + 0.0), *(x + 0.0 for x in grid.values())
    ranges = {name: (float(x[0]), float(x[-1])) for name, x in grid.items()}
    return formula_of(_graph.table(*copies, arguments=arguments), ranges, shape)


# What a black box or a table gives at single values of one parameter, as LTI systems


def read_samples(model: Any, parameter: str) -> dict[float, Any] | None:
    """Return the item at each point of a dict, a frame or a file; ``None`` for anything else."""
    model = unpacked(model, "model")
    is_wide = is_frame(model) and model.ndim == 2
    if is_record(model) or (is_wide and state_key(dict(model), [parameter])):
        grid, stacks, dt, names, *_ = read_systems(parameter, model)
        return {
            rho: {letter: stack[k] for letter, stack in stacks.items()} | {"dt": dt} | names
            for k, rho in enumerate(grid[parameter].tolist())
        }
    if is_frame(model):
        listing, items = keyed_items({parameter: None}, model, "model")
        return dict(zip(listing.coordinates()[parameter].tolist(), items, strict=True))
    if isinstance(model, Mapping):
        return {real_number(rho, "A key of model"): item for rho, item in model.items()}
    return None


def read_sample(value: Any, rho: float) -> control.StateSpace:
    """Read a system, or a state matrix, ``(A, B, C, D)`` or a struct, which may have no dt."""
    name = f"model at {rho:g}"
    value = unpacked(value, name)
    if isinstance(value, control.StateSpace):
        return value
    if isinstance(value, control.TransferFunction):
        # Neither balanced nor merged, so that each state means the same at every value.
        entries = [
            [(read_formula(a, name), read_formula(b, name)) for a, b in zip(*row, strict=True)]
            for row in zip(value.num_list, value.den_list, strict=True)
        ]
        matrices = [M() for M in transfer_matrix(entries, share=False)]
        names = {"inputs": value.input_labels, "outputs": value.output_labels}
        return control.ss(*matrices, value.dt, remove_useless_states=False, **names)
    record = read_arguments(_as_record(value, name))
    numbers = {x: M if M is None else real_array(M, name) for x, M in record.matrices.items()}
    matrices = [M(0) for M in read_matrices(**numbers)[0]]
    labels = usable_names(record.names, {"A": matrices[0].shape, "D": matrices[3].shape}, ())
    return control.ss(*matrices, record.dt, remove_useless_states=False, **labels)


def _as_record(value: Any, name: str) -> Mapping[str, Any]:
    if is_record(value):
        return dict(value)
    if isinstance(value, tuple) and 1 < len(value) <= len("ABCD") + 1:
        has_one_state = np.ndim(value[0]) == 0 and len(value) >= len("ABCD")
        if has_one_state or np.ndim(value[0]) == 2:
            return dict(zip([*"ABCD", "dt"], value, strict=False))
    A = np.atleast_2d(real_array(value, name))
    if A.shape != (len(A), len(A)):
        raise control.ControlDimension(
            f"{name} has shape {A.shape}. Give a square state matrix, a ct.StateSpace or a "
            "ct.TransferFunction."
        )
    return {"A": value if is_frame(value) else A}
