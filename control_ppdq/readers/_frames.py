"""pandas' Series and DataFrames, read by their labels and not by position."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..core._types import AnyArray, Array
from ..core._validation import real_array, warn
from ..modeling._operators import style_of
from ._containers import is_a
from ._grids import Axes, Listing, given_listing, keyed_listing, located

# The signals that the rows and the columns of each matrix stand for.
SIGNALS = {
    "A": ("equations", "states"),
    "E": ("equations", "states"),
    "B": ("equations", "inputs"),
    "C": ("outputs", "states"),
    "D": ("outputs", "inputs"),
}
_SIDES = ("index", "columns")


def is_frame(value: Any) -> bool:
    return is_a(value, "pandas", "Series", "DataFrame")


def _are_row_numbers(labels: Any) -> bool:
    """Tell whether pandas made these labels up, so that they say nothing."""
    return getattr(labels, "name", None) is None and list(labels) == list(range(len(labels)))


def _entries(frame: Any, name: str) -> AnyArray:
    if frame.empty:
        raise ValueError(f"{name} is empty. Check how it was read or filtered.")
    if (is_missing := frame.isna().to_numpy()).any():
        sides = zip(frame.axes, np.argwhere(is_missing)[0], strict=True)
        place = [list(labels)[k] for labels, k in sides]
        raise ValueError(
            f"{name} holds NaN or no value at {', '.join(map(str, place))}. Fill every entry."
        )
    return np.array(frame.to_numpy(), order="C")


def _brief(labels: Any, most: int = 6) -> str:
    shown = list(map(str, dict.fromkeys(labels)))
    return f"[{', '.join(shown[:most])}{', ...' * (len(shown) > most)}]"


class Signals:
    """Puts the rows and columns of labelled matrices in one order, that of the first of them."""

    def __init__(self) -> None:
        self.labels: dict[str, list[Any]] = {}

    @property
    def names(self) -> dict[str, list[str]]:
        """The labels that are text, by python-control's keyword."""
        labels = {"states": self.labels.get("equations", [])} | self.labels
        return {
            kind: labels[kind]
            for kind in ("states", "inputs", "outputs")
            if labels.get(kind) and all(isinstance(label, str) for label in labels[kind])
        }

    def aligned(self, value: Any, letter: str, name: str) -> Any:
        """Return `value`, a system's matrix `letter`, with an array for each frame in it."""
        if isinstance(value, list | tuple) and any(len(style_of(x).labels) == 2 for x in value):
            return [self.aligned(item, letter, name) for item in value]
        # A formula that was made from a frame has kept its labels.
        axes = style_of(value).labels
        if not axes or len(axes) != value.ndim:
            return value
        kinds: tuple[str, ...] = SIGNALS.get(letter, ("equations", "states"))
        if value.ndim == 1:
            kinds = kinds[1:] if letter == "C" else kinds[:1]
        sides = zip(value.axes if is_frame(value) else axes, kinds, strict=False)
        order = [self._order(labels, kind, name) for labels, kind in sides]
        return (_entries(value, name) if is_frame(value) else value)[np.ix_(*order)]

    def _order(self, labels: Any, kind: str, name: str) -> list[int]:
        """Return the positions of `labels` in the order that is known for their `kind`."""
        own, positions = list(labels), list(range(len(labels)))
        if _are_row_numbers(labels):
            # Numbers that another frame has shuffled are labels after all.
            if set(self.labels.get(kind, ())) != set(own):
                return positions
        elif len(set(own)) < len(own):
            raise ValueError(f"{name} repeats a label in {_brief(own)}. Give each its own.")
        # A state's derivative may have the state's label, or one of its own.
        twin = {"equations": "states", "states": "equations"}.get(kind, kind)
        known = [self.labels[x] for x in (kind, twin) if x in self.labels]
        # Text is compared, since a CSV file gives a number in the index and text in the header.
        places = {str(label): k for k, label in enumerate(own)}
        for order in known:
            if set(map(str, order)) == places.keys():
                self.labels.setdefault(kind, order)
                return [places[str(label)] for label in order]
        if not known and set(own) == set(positions):
            self.labels[kind] = positions
            return [own.index(k) for k in positions]
        for order in known:
            if len(order) == len(own) and not places.keys().isdisjoint(map(str, order)):
                raise ValueError(
                    f"{name} has the labels {_brief(own)} where {_brief(order)} came before. Give "
                    "the same signals the same labels, or pass .to_numpy() to go by position."
                )
        if known and len(known[0]) == len(own):
            warn(
                f"{name} has the labels {_brief(own)} where {_brief(known[0])} came before, so "
                "they are paired by position. Rename them, or pass .to_numpy()."
            )
        self.labels.setdefault(kind, own)
        return positions


def aligned_coordinates(given: Mapping[str, Any]) -> dict[str, Any]:
    """Align the frames among M, C, K and B of ``M q'' + C q' + K q = B u``."""
    signals = Signals()
    return {key: signals.aligned(x, "B" if key == "B" else "A", key) for key, x in given.items()}


class _Level(NamedTuple):
    """One level of a frame's index (`side` 0) or of its columns (`side` 1)."""

    side: int
    labels: Any

    @property
    def numbers(self) -> Array | None:
        """The labels as numbers. Those in the header of a CSV file arrive as text."""
        with suppress(TypeError, ValueError):
            if self.labels.dtype.kind in "iufO":
                return real_array([float(label) for label in self.labels], "A label")
        return None

    @property
    def has_numbers(self) -> bool:
        """Whether some labels are numbers, as when one cell of a header is spoilt."""
        singles = (_Level(self.side, self.labels[k : k + 1]) for k in range(len(self.labels)))
        return any(single.numbers is not None for single in singles)

    def lists(self, points: Array) -> bool:
        """Tell whether the labels are these ascending points, and no others."""
        if (numbers := self.numbers) is None:
            return False
        index, is_found = located(numbers, points)
        return bool(is_found.all()) and len(set(index)) == len(points)

    def describe(self, name: str) -> str:
        title = "" if self.labels.name is None else f" {self.labels.name!r}"
        return f"{name} has the {_SIDES[self.side]}{title} {_brief(self.labels)}"


def keyed_items(axes: Axes, data: Any, name: str) -> tuple[Listing, list[Any]]:
    """Return the items of a dict by points, or of a frame."""
    if is_frame(data):
        listing, entries = _labelled_items(axes, data, name)
        return listing, list(entries)
    return keyed_listing(list(axes), list(data), name, given_listing(axes)), list(data.values())


def _labelled_items(grid: Axes, frame: Any, name: str) -> tuple[Listing, AnyArray]:
    """Return the frame's listing of `grid`, and its entry or its row at each of those points.

    An axis of `grid` with ``None`` for its points takes them from the labels.
    """
    given = given_listing(grid)
    frame = _with_grid_as_index(grid, frame, given is None, name)
    entries = _entries(frame, name)
    levels = [
        _Level(side, labels.get_level_values(k))
        for side, labels in enumerate(frame.axes)
        for k in range(labels.nlevels)
    ]
    found = _levels_by_axis(grid, given, levels, frame.index, name)
    if not found:
        assert given is not None
        return given, entries.reshape(given.size, *_rest(entries, given, name))
    if len({level.side for level in found.values()}) == 2:
        entries, spread = entries.ravel(), np.indices(entries.shape).reshape(2, -1)
    else:
        entries = entries.T if next(iter(found.values())).side else entries
        spread = np.tile(np.arange(len(entries)), (2, 1))
    coordinates = {}
    for axis in grid:
        if (numbers := found[axis].numbers) is None:
            raise ValueError(
                f"{found[axis].describe(name)}, but the points of {axis} must be numbers. Convert "
                "them, or pass .to_numpy() to go by position."
            )
        coordinates[axis] = numbers[spread[found[axis].side]]
    return Listing.of(coordinates, name, given), entries


def _rest(entries: AnyArray, listing: Listing, name: str) -> tuple[int, ...]:
    """Return the shape of an item, for a frame that is read by position."""
    if entries.shape[: len(listing.shape)] != listing.shape:
        raise ValueError(
            f"The grid of {', '.join(listing.axes)} has shape {listing.shape}, but {name} has "
            f"shape {entries.shape}. Label it, as with .set_index({list(listing.axes)})."
        )
    return entries.shape[len(listing.shape) :]


def _with_grid_as_index(grid: Axes, frame: Any, needs_points: bool, name: str) -> Any:
    """Make an index of the columns that hold the grid, as in a file with a line for each point."""
    if frame.ndim == 1 or not (columns := [axis for axis in grid if axis in list(frame.columns)]):
        return frame
    # With one axis that has its points, every column is an entry, as it is in an array.
    is_entry = len(grid) == 1 and not needs_points
    frame = frame.set_index(columns, drop=not is_entry, append=len(columns) < len(grid))
    if frame.shape[1] > 1 and not is_entry:
        raise ValueError(
            f"{name} has the columns {_brief(frame.columns)} besides the grid's. Select one, or "
            f"for a vector pass .set_index({columns})."
        )
    return frame


def _levels_by_axis(
    grid: Axes, given: Listing | None, levels: list[_Level], index: Any, name: str
) -> dict[str, _Level]:
    """Find each axis' labels: by name, then by their values. With none, go by position."""
    found = {level.labels.name: level for level in levels if level.labels.name in grid}
    free = [level for level in levels if level.labels.name not in grid]
    missing = [axis for axis in grid if axis not in found]
    if given is None:
        return found | _unnamed_levels(missing, free, name)
    for axis in missing:
        if is_frame(column := grid[axis]) and _has_rows_of(column, index):
            found[axis] = _Level(0, column.loc[index] if index.is_unique else column)
            continue
        stated = (k for k, level in enumerate(free) if not _are_row_numbers(level.labels))
        if (k := next((k for k in stated if free[k].lists(given.axes[axis])), None)) is not None:
            found[axis] = free.pop(k)
            _refuse_if_row_numbers_too(found[axis], grid[axis], axis, name)
    sides = {level.side for level in found.values()}
    unused = [level for level in free if level.side not in sides]
    missing = [axis for axis in grid if axis not in found]
    for axis, level in zip(missing, unused, strict=False):
        _check_positional(level, grid[axis], given.axes[axis], axis, name)
    if not (found and missing):
        return found
    if len(missing) > 1 or not unused or len(unused[0].labels) != np.size(grid[missing[0]]):
        raise ValueError(
            f"No labels of {name} are the points of {missing[0]}. Name its index or its columns "
            f"so, as with .rename_axis({missing[0]!r})."
        )
    return found | {missing[0]: _Level(unused[0].side, np.ravel(grid[missing[0]]))}


def _has_rows_of(column: Any, index: Any) -> bool:
    """Tell whether the points are a column of the same data, whose rows pandas would pair."""
    own = column.index
    if column.ndim > 1 or list(own.names) != list(index.names) or len(own) != len(index):
        return False
    return bool(own.equals(index) or (own.is_unique and set(own) == set(index)))


def _unnamed_levels(axes: list[str], free: list[_Level], name: str) -> dict[str, _Level]:
    """Pair the axes whose points are not given with the levels that are left, in order."""
    levels = [x for x in free if x.numbers is not None and not _are_row_numbers(x.labels)]
    is_clear = len(axes) == 1 or all(level.labels.name is None for level in levels)
    if axes and not (is_clear and len(levels) == len(axes)):
        raise ValueError(
            f"{name} has no index or column named {axes[0]!r}. Name one so, as with "
            f".rename_axis, or give the points, as in {{{axes[0]!r}: points}}."
        )
    return dict(zip(axes, levels, strict=False))


def _refuse_if_row_numbers_too(level: _Level, points: Any, axis: str, name: str) -> None:
    """Shuffled row numbers look like the labels of the points 0, 1, 2, ..."""
    labels = list(level.labels)
    may_be_rows = level.labels.name is None and level.labels.dtype.kind in "iu"
    if (
        may_be_rows
        and sorted(labels) == list(range(len(labels)))
        and labels != list(np.ravel(points))
    ):
        raise _labels_or_positions(level, points, axis, name)


def _labels_or_positions(level: _Level, points: Any, axis: str, name: str) -> ValueError:
    return ValueError(
        f"{level.describe(name)}, so its first item is at {axis} = {level.labels[0]} by label, "
        f"but at {axis} = {np.ravel(points)[0]} by position. Pass .rename_axis({axis!r}, "
        f"axis={level.side}) to go by label, or .to_numpy() to go by position."
    )


def _check_positional(level: _Level, listed: Any, points: Array, axis: str, name: str) -> None:
    """Refuse labels that contradict the points of `axis`, and warn of those that say nothing."""
    labels, numbers = level.labels, level.numbers
    if _are_row_numbers(labels):
        if level.lists(points) and list(labels) != list(np.ravel(listed)):
            warn(f"{_labels_or_positions(level, listed, axis, name)} It is read by position.")
        return
    # Sorting or filtering leaves an unnamed index of whole numbers.
    may_be_rows = labels.name is None and labels.dtype.kind in "iu"
    if may_be_rows and sorted(labels) == list(range(len(labels))):
        return
    mismatch = f"{level.describe(name)}, but the points of {axis} are {_brief(np.ravel(listed))}"
    if numbers is None and level.has_numbers:
        raise ValueError(f"{mismatch}. Correct the labels that are no numbers.")
    if numbers is not None and not (may_be_rows and located(numbers, points)[1].mean() <= 1 / 2):
        raise ValueError(f"{mismatch}. Make them agree, or pass .to_numpy() to go by position.")
    warn(f"{mismatch}, so it is read by position. Pass .to_numpy() to say so.")
