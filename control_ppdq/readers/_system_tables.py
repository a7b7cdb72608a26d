"""A table of systems, from a stack for each matrix or from a system for each point."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import control
import numpy as np

from ..core._types import Array
from ..core._validation import real_number, warn
from . import _stacks
from ._containers import is_a, is_record, unpacked, variables
from ._frames import Signals, is_frame, keyed_items
from ._grids import (
    Axes,
    Grid,
    Listing,
    file_listing,
    given_listing,
    is_smoother,
    located,
    nested_items,
    read_axes,
    required_listing,
    without_ones,
)
from ._records import (
    Record,
    TimeBase,
    is_left_out,
    read_record,
    require_alike,
    state_key,
    usable_names,
    warn_of_unread,
)

# The keys of a file that apply to each of the models in it.
Shared = Mapping[str, Any] | None


class SystemTable(NamedTuple):
    """The stack of each matrix that was given, on the ascending `grid`."""

    grid: Grid
    stacks: dict[str, Array]
    dt: TimeBase
    names: dict[str, list[str]]
    stand_ins: tuple[str, ...] = ()
    holds_systems: bool = False


def read_systems(grid: Any, systems: Any, named: Collection[str] = ()) -> SystemTable:
    """Read a table of systems. It gives no names to the kinds of signal that are `named`."""
    axes, systems = read_axes(grid), unpacked(systems, "systems")
    if is_record(systems):
        found = _from_file(axes, systems)
    elif is_frame(systems) or isinstance(systems, Mapping):
        if is_frame(systems) and systems.ndim == 2 and state_key(dict(systems), axes):
            systems = systems.apply(dict, axis=1)
        if is_frame(systems) and all(
            is_record(x) and set(axes) <= set(x) for x in np.ravel(systems)
        ):
            found = _from_items(axes, list(np.ravel(systems)))
        else:
            listing, items = keyed_items(axes, systems, "systems")
            found = _from_records(listing, _records_at(listing, items))
    elif _models_in(systems):
        found = _from_items(axes, systems)
    elif isinstance(systems, list | tuple) and systems:
        found = _from_sequence(axes, systems)
    else:
        raise _no_systems()
    shapes = {letter: stack.shape[-2:] for letter, stack in found.stacks.items()}
    return found._replace(names=usable_names(found.names, shapes, named))


def _no_systems() -> TypeError:
    return TypeError(
        "systems must hold a ct.StateSpace for each point, or be the stacks (A, B, C, D). "
        "For state matrices alone, use pdss(table(grid, A))."
    )


# A stack for each matrix


def _from_file(axes: Axes, file: Mapping[str, Any]) -> SystemTable:
    if state_key(file, axes) is None and (key := _model_array_in(file)):
        points = {name: file[name] for name in axes if name in file}
        shared = {other: file[other] for other in variables(file) if other not in (key, *points)}
        if points:
            file_listing(axes, points, file)
        return _from_items(axes | points, unpacked(file[key], key), shared)
    record = read_record(file, "The file", axes)
    listing = file_listing(axes, record.points, file)
    is_hdf5 = is_a(file, "h5py", "Group")
    found = _in_either_storage_order(listing, record, record.points or axes, is_hdf5)
    unread = [key for key, x in record.unread.items() if not _is_held(x, found, axes)]
    warn_of_unread(unread, "The file")
    return found


def _model_array_in(file: Mapping[str, Any]) -> str | None:
    """Return the key of the only variable that is an array of structs or of systems."""
    keys = []
    for key in variables(file):
        with suppress(TypeError, ValueError):
            value = unpacked(file[key], key)
            keys += [key] if not is_record(value) and _models_in(value) else []
    return keys[0] if len(keys) == 1 else None


def _is_held(value: Any, found: SystemTable, axes: Axes) -> bool:
    """Tell an axis under another name, and an observer's L, which is some columns of its B."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf":
        return False
    if (B := found.stacks.get("B")) is not None and value.shape[:-1] == B.shape[:-1]:
        width = value.shape[-1]
        blocks = (B[..., k : k + width] for k in range(B.shape[-1] - width + 1))
        return any(np.allclose(value, block, rtol=1e-12, atol=0) for block in blocks)
    return any(np.array_equal(value.ravel(), np.ravel(points)) for points in axes.values())


def _in_either_storage_order(
    listing: Listing, record: Record, points: Axes, is_hdf5: bool = False
) -> SystemTable:
    """Read stacks whose axes HDF5 may have reversed, which the `points` as given can reveal."""
    reverse = None
    if _stacks.may_be_reversed(points.values(), record.matrices.values()):
        with suppress(ValueError):
            turned = {letter: M.T for letter, M in record.matrices.items()}
            reverse = _from_stacks(listing, replace(record, matrices=turned))
    try:
        found = _from_stacks(listing, record)
    except control.ControlDimension:
        if reverse is None:
            raise
        return reverse
    if reverse and not _are_same(found, reverse):
        shape = record.matrices["A"].shape
        if is_hdf5:
            raise ValueError(_stacks.reversal_text("A", shape))
        warn(_stacks.reversal_text("A", shape, "; it is read as it is"))
    return found


def _are_same(first: SystemTable, second: SystemTable) -> bool:
    return first.stacks.keys() == second.stacks.keys() and all(
        np.array_equal(stack, second.stacks[letter]) for letter, stack in first.stacks.items()
    )


def _from_stacks(listing: Listing, record: Record) -> SystemTable:
    signals, given, options = Signals(), {}, {}
    has_zero_output = False
    for letter, value in record.matrices.items():
        value = unpacked(value, letter)
        if is_frame(value) and (value.ndim == 1 or (value.dtypes == np.dtype(object)).all()):
            own, items = keyed_items(_axes_of(listing), value, letter)
            stack = _stacks.joined(own, items, letter, signals)
            given[letter], options[letter] = stack, list(_stacks.listed_readings(own, stack))
        elif letter == "C" and np.isscalar(value) and value == 0:
            has_zero_output = True
        elif not is_left_out(letter, value):
            given[letter] = signals.aligned(value, letter, letter) if is_frame(value) else value
            options[letter] = _stacks.readings(listing, given[letter], letter, signals)
    # Whoever squeezes one array squeezes all.
    arrays = [*given.values(), *record.points.values()]
    may_be_squeezed = not any(1 in getattr(x, "shape", ()) for x in arrays)
    stacks = _stacks.chosen(listing, given, options, may_be_squeezed)
    if has_zero_output:
        *lengths, n, _ = stacks["A"].shape
        stacks["C"] = np.zeros((*lengths, stacks["D"].shape[-2] if "D" in stacks else 1, n))
    return SystemTable(listing.axes, stacks, record.dt, signals.names | record.names)


def _axes_of(listing: Listing) -> Axes:
    """Return the points of each axis in the order of the data."""
    coordinates = listing.coordinates()
    if len(listing.shape) != len(listing.axes):
        return coordinates
    return {name: np.array(list(dict.fromkeys(x))) for name, x in coordinates.items()}


def _from_sequence(axes: Axes, sequence: Sequence[Any]) -> SystemTable:
    """Read ``(A, B, C, D)`` as four stacks, or a list of such tuples as one for each point."""
    listing = required_listing(axes)
    shapes = {getattr(item, "shape", ()) for item in sequence}
    if len(sequence) == listing.size > 1 and [len(shape) for shape in shapes] == [2]:
        raise _no_systems()
    found, errors = [], []
    readers = [_as_stacks] * (len(sequence) <= len("ABCD") + 1)
    readers += [_as_tuples] * all(isinstance(item, list | tuple) for item in sequence)
    # A list of tuples is how Python writes a record for each point.
    has_tuples = all(isinstance(item, tuple) for item in sequence)
    for reader in readers[::-1] if has_tuples else readers or [_as_tuples]:
        try:
            found.append(reader(axes, sequence))
        except (ValueError, TypeError) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    if len(found) == 2 and not _are_same(*found):
        ways = ["as a stack for each matrix", "as the matrices of each point"]
        taken, other = ways[::-1] if has_tuples else ways
        mend = 'Pass {"A": A, "B": B, ...} for stacks, or {point: (A, B, ...)}.'
        if isinstance(sequence, tuple) == has_tuples:
            raise ValueError(f"systems fits the grid {taken}, and also {other}. {mend}")
        first, second = (list(table.stacks.values()) for table in found)
        if is_smoother(second, first, len(listing.axes)):
            warn(f"systems is read {taken}, but varies far more smoothly {other}. {mend}")
    return found[0]


def _as_stacks(axes: Axes, sequence: Sequence[Any]) -> SystemTable:
    return _in_either_storage_order(required_listing(axes), read_record(sequence, "systems"), axes)


def _as_tuples(axes: Axes, sequence: Sequence[Any]) -> SystemTable:
    return _in_grid_order(required_listing(axes), sequence)


# A system for each point


def _models_in(value: Any) -> list[Any]:
    """Return the systems and structs in nested lists or an array of objects."""
    value = unpacked(value, "systems")
    if isinstance(value, control.InputOutputSystem) or is_record(value):
        return [value]
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return [model for item in value if not np.isscalar(item) for model in _models_in(item)]
    return []


def _from_items(axes: Axes, systems: Any, shared: Shared = None) -> SystemTable:
    """Read nested systems or structs, each with the `shared` keys of their file."""
    given, models = given_listing(axes), _models_in(systems)
    if not all(is_record(model) and set(axes) <= set(model) for model in models):
        return _in_grid_order(required_listing(axes), systems, shared)
    records = [_record(model, axes, shared) for model in models]
    coordinates = {name: np.array([_coordinate(x, name) for x in records]) for name in axes}
    return _from_records(Listing.of(coordinates, "systems", given), records)


def _coordinate(record: Record, name: str) -> float:
    return real_number(record.points[name], f"{name} in systems")


def _is_transfer_function(item: Any) -> bool:
    """Tell SciPy's ``(num, den)``, ``(num, den, dt)`` and ``(zeros, poles, gain)``."""
    if not isinstance(item, list | tuple) or len(item) not in (2, 3):
        return False
    first, second = (_stacks.shape_of(part) for part in item[:2])
    return len(first) <= len(second) == 1 and (bool(first) or second != (1,))


def _record(item: Any, axes: Collection[str], shared: Shared, place: str = "") -> Record:
    if _is_transfer_function(item):
        raise TypeError(
            f"systems holds flat lists{place}, which may be a transfer function. Give pdtf a "
            "table of its coefficients, or write the matrices A and B with two axes."
        )
    return read_record({**shared, "each model": item} if shared else item, "systems", axes, place)


def _records_at(listing: Listing, items: Sequence[Any], shared: Shared = None) -> list[Record]:
    pairs = zip(items, listing.places(), strict=True)
    return [_record(item, listing.axes, shared, f" at {place}") for item, place in pairs]


def _in_grid_order(listing: Listing, systems: Any, shared: Shared = None) -> SystemTable:
    """Read a system for each point, nested as the grid is, or flat with the last axis fastest."""
    is_array, shape = isinstance(systems, np.ndarray), without_ones(listing.shape)
    lengths = without_ones(systems.shape) if is_array else (_length(systems),)
    if len(shape) < 2 or lengths != (listing.size,):
        items = nested_items(listing, systems, "systems")
        return _from_records(listing, _records_at(listing, items, shared))
    items = list(systems.flat if is_array else systems)
    names = list(listing.axes)
    mend = f"Nest it by {', '.join(names)}, or key it by the points."
    if shared or (is_array and systems.ndim > 1) or is_record(unpacked(items[0], "systems")):
        raise ValueError(
            f"systems is flat, so either {names[0]} changes fastest, as in MATLAB, or "
            f"{names[-1]}, as in Python. {mend}"
        )
    found = _from_records(listing, _records_at(listing, items))
    by_columns = np.arange(listing.size).reshape(listing.shape[::-1]).T.ravel()[listing.order]
    stacks = list(found.stacks.values())
    listed = [M.reshape(-1, *M.shape[-2:])[np.argsort(listing.order, axis=None)] for M in stacks]
    if is_smoother([M[by_columns] for M in listed], stacks, len(names), order=2):
        warn(
            f"systems is flat and is read with {names[-1]} changing fastest, but varies more "
            f"smoothly if {names[0]} does. {mend}"
        )
    return found


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple) else 1


def _from_records(listing: Listing, records: Sequence[Record]) -> SystemTable:
    """Join the systems at the points of `listing`, which must agree in all but their numbers."""
    places, first, coordinates = listing.places(), records[0], listing.coordinates()
    for k, (place, record) in enumerate(zip(places, records, strict=True)):
        require_alike(first, record, places[0], place)
        for name in record.points:
            own = np.array([_coordinate(record, name)])
            if not located(own, coordinates[name][k : k + 1])[1].all():
                raise ValueError(
                    f"systems at {place} says that {name} = {own[0]:g}. Put it at that point."
                )
    signals, stacks = Signals(), {}
    for letter in first.matrices:
        items = [record.matrices[letter] for record in records]
        if not all(is_left_out(letter, unpacked(item, letter)) for item in items):
            stacks[letter] = _stacks.joined(listing, items, letter, signals)
    options = {x: list(_stacks.listed_readings(listing, stack)) for x, stack in stacks.items()}
    stacks = _stacks.chosen(listing, stacks, options, may_be_squeezed=False)
    warn_of_unread((key for record in records for key in record.unread), "systems")
    stand_ins = tuple(dict.fromkeys(text for record in records for text in record.stand_ins))
    names = signals.names | first.names
    return SystemTable(listing.axes, stacks, first.dt, names, stand_ins, first.is_system)
