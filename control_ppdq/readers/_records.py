"""One system's data under names: a file, a struct, a dict, a tuple or a python-control system.

Every key is accounted for. It is read, or it is refused because it would change the model, or it
is named in a warning.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import control
import numpy as np

from ..core._types import AnyArray
from ..core._validation import real_array, warn
from ._containers import is_record, unpacked, variables
from ._frames import Signals
from ._reading import read_constant_matrices, signal_names, stand_ins_of

# python-control's: 0 in continuous time, a period, True for an unknown one, None for either base.
TimeBase = float | bool | None
LETTERS = "ABCDE"

# Keys are matched in lower case, without underscores and spaces.
_PERIOD = re.compile(r"dt|ts|tsamp(le|ling)?|sampl(e|ing)(time|period|interval)|timestep")
_SIGNALS = re.compile(r"(input|output|state)(s|names?|labels?)")
_DELAY = re.compile(r".*(delay|deadtime).*")
_DISCRETE = re.compile(r"fs|sampl(e|ing)(rate|freq|frequency)|(is)?(discrete|dtime)(time)?")
_MASS = re.compile(r"m|mass(matrix)?|e.{1,3}")
# A matrix's letter with a suffix, as Bu, B_1 or Dyu.
_SUFFIXED = re.compile(r"([A-D]).{1,4}|([a-d])(_.+|\d+|[uwyzd]{1,2})")
# The structs in which a file keeps its grid.
_GRIDS = ("SamplingGrid", "grid")


@dataclass
class Record:
    """What is known of a system, or of a table of them. `matrices` are still as they were given.

    `points` holds the grid's own variables, and `unread` the keys that mean nothing here.
    """

    matrices: dict[str, Any]
    dt: TimeBase = None
    names: dict[str, list[str]] = field(default_factory=dict)
    points: dict[str, Any] = field(default_factory=dict)
    unread: dict[str, Any] = field(default_factory=dict)
    stand_ins: tuple[str, ...] = ()
    # Bare matrices with no dt are in continuous time, but a system with none suits both.
    is_system: bool = False


def read_record(value: Any, name: str, axes: Collection[str] = (), place: str = "") -> Record:
    """Read a python-control system, ``(A, B, C, D, dt)`` or a part of it, or a mapping."""
    value = unpacked(value, name)
    if isinstance(value, control.StateSpace):
        matrices = read_constant_matrices(value, "ABCD", name)
        by_letter = dict(zip("ABCD", matrices, strict=True))
        return Record(
            by_letter, value.dt, signal_names(value), stand_ins=stand_ins_of(value), is_system=True
        )
    if isinstance(value, list | tuple) and 0 < len(value) <= len("ABCD") + 1:
        value, axes = dict(zip([*"ABCD", "dt"], value, strict=False)), ()
    if not is_record(value):
        raise TypeError(
            f"{name} holds a {type(value).__name__}{place}. Pass ct.StateSpace whose states mean "
            "the same at every point, or (A, B, C, D); for transfer functions, give pdtf a table "
            "of their coefficients."
        )
    return _Keys(value, name + place, axes).record()


def state_key(record: Mapping[Any, Any], axes: Collection[str]) -> str | None:
    """Return the key of the state matrix, if there is one."""
    return next((key for key in "Aa" if key in record and key not in axes), None)


def _plain(key: Any) -> str:
    return re.sub(r"[_ ]", "", str(key)).lower()


def _listed(keys: Iterable[Any]) -> str:
    return ", ".join(map(repr, keys))


class _Keys:
    """The keys of a mapping. Each step takes those that it can account for from `left`."""

    def __init__(self, source: Mapping[Any, Any], name: str, axes: Collection[str]) -> None:
        self.name, self.axes = name, axes
        self.left: dict[str, Mapping[Any, Any]] = dict.fromkeys(variables(source), source)

    def peek(self, key: str) -> Any:
        """Return the value of a key that may be anything, or ``None`` if it cannot be loaded."""
        with suppress(ValueError, TypeError):
            return unpacked(self.left[key][key], key)
        return None

    def take(self, key: str) -> Any:
        return unpacked(self.left.pop(key)[key], key)

    def matching(self, pattern: re.Pattern[str]) -> list[str]:
        return [key for key in self.left if pattern.fullmatch(_plain(key))]

    def refuse(self, key: str, problem: str, mend: str) -> ValueError:
        return ValueError(f"{self.name} has the key {key!r}, {problem}. {mend}.")

    def record(self) -> Record:
        if state_key(self.left, self.axes) is None:
            self.open(self.model_struct())
        for key in (key for key in _GRIDS if key in self.left and is_record(self.peek(key))):
            self.open(key)
        points = {axis: self.take(axis) for axis in self.axes if axis in self.left}
        matrices = self.matrices()
        dt, names = self.time_base(matrices), self.signals()
        self.refuse_what_changes_the_model(matrices, dt)
        unread = {key: self.peek(key) for key in self.left}
        unread = {key: value for key, value in unread.items() if not _says_nothing(key, value)}
        return Record(matrices, dt, names, points, unread)

    def model_struct(self) -> str:
        """Return the key of the only struct that holds a state matrix."""
        values = {key: self.peek(key) for key in self.left}
        structs = [key for key, x in values.items() if is_record(x) and state_key(x, self.axes)]
        if len(structs) > 1:
            raise ValueError(
                f"{self.name} holds a model in each of {_listed(structs)}. Pass the one that is "
                f"meant, as in file[{structs[0]!r}]."
            )
        if not structs:
            keys = _listed(self.left) or "nothing"
            for key in list(self.left):
                self.take(key)  # A MATLAB object is the likely cause, and says so.
            raise ValueError(
                f"{self.name} has no state matrix 'A'; it holds {keys}. Pass a dict with the "
                "keys 'A', 'B', 'C' and 'D'."
            )
        return structs[0]

    def open(self, key: str) -> None:
        """Put the fields of a struct in its place."""
        struct = self.take(key)
        for inner in variables(struct):
            if inner in self.left and not _are_equal(self.peek(inner), struct[inner], inner):
                raise self.refuse(inner, f"and another value for it in {key!r}", "Keep one")
            self.left[inner] = struct

    def matrices(self) -> dict[str, Any]:
        is_lower = "A" not in self.left
        found = {}
        for letter in LETTERS:
            small = letter.lower()
            if letter in self.left:
                found[letter] = self.take(letter)
            # Beside an upper-case A, a lone number called c, d or e is more likely a coefficient.
            elif small in self.left and (is_lower or _size(self.peek(small)) != 1):
                found[letter] = self.take(small)
        return {letter: value for letter, value in found.items() if value is not None}

    def time_base(self, matrices: Mapping[str, Any]) -> TimeBase:
        bases = {key: read_period(self.take(key), key) for key in self.matching(_PERIOD)}
        bases = {key: dt for key, dt in bases.items() if dt is not None}
        if len({(dt, dt is True) for dt in bases.values()}) > 1:
            listed = " and ".join(f"{key} = {dt}" for key, dt in bases.items())
            raise ValueError(f"{self.name} has two time bases, {listed}. Keep the model's own.")
        key, dt = next(iter(bases.items()), ("", None))
        sampled = [other for other in self.left if _plain(other) in ("ad", "adisc", "phi")]
        if dt and sampled:
            raise self.refuse(
                key,
                f"which may be the period of 'A' or of {sampled[0]!r}",
                "Pass a dict of one model's keys",
            )
        return dt

    def signals(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for key in self.matching(_SIGNALS):
            kind = _SIGNALS.findall(_plain(key))[0][0] + "s"
            labels = _texts(self.peek(key), key)
            if labels is not None and names.setdefault(kind, labels) == labels:
                del self.left[key]
        return {kind: labels for kind, labels in names.items() if any(labels)}

    def refuse_what_changes_the_model(self, matrices: Mapping[str, Any], dt: TimeBase) -> None:
        for key in self.matching(_DELAY):
            if not _is_zero(self.peek(key)):
                raise self.refuse(
                    key,
                    "but a delay is not read from a file",
                    "Leave it out, and connect the system to pade(delay, order)",
                )
            del self.left[key]
        for key in self.matching(_DISCRETE):
            if not dt and not _is_zero(self.peek(key)):
                raise self.refuse(key, "but no period", "Give the period in its place, as 'dt'")
        for key in self.matching(_MASS):
            shape = getattr(self.peek(key), "shape", ())
            if "E" not in matrices and _is_square_like(shape, getattr(matrices["A"], "shape", ())):
                raise self.refuse(
                    key, "which may be a mass matrix", "Rename it to 'E', or leave it out"
                )
        for key in self.left:
            letter = str(key)[0].upper() if _SUFFIXED.fullmatch(str(key)) else "A"
            if letter not in matrices and _size(self.peek(key)) > 1:
                raise self.refuse(
                    key, f"but no {letter!r}", f"Rename it to {letter!r}, or leave it out"
                )


def _size(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple | Mapping) else getattr(value, "size", 1)


def _is_zero(value: Any) -> bool:
    with suppress(ValueError, TypeError):
        return not real_array(value, "A value").any()
    return False


def _is_square_like(shape: tuple[int, ...], of_A: tuple[int, ...]) -> bool:
    """Tell whether `shape` is that of A, or of one of its matrices of two states or more."""
    return (
        math.prod(shape) > 1
        and shape in (of_A, of_A[:2], of_A[-2:])
        and len(set(shape)) < len(shape)
    )


def _are_equal(first: Any, second: Any, name: str) -> bool:
    with suppress(ValueError, TypeError):
        a, b = (real_array(unpacked(x, name), name).squeeze() for x in (first, second))
        return np.array_equal(a, b)
    return False


def _says_nothing(key: str, value: Any) -> bool:
    """Tell what MATLAB's ``struct(sys)`` fills in by default."""
    texts = _texts(value, key)
    if _plain(key) == "timeunit":
        return texts == ["seconds"]
    return _size(value) == 0 or (texts is not None and not any(texts))


def _texts(value: Any, name: str) -> list[str] | None:
    """Return the strings of a list, a cell array or a char matrix; ``None`` for anything else."""
    if isinstance(value, str | bytes):
        return [(value.decode(errors="replace") if isinstance(value, bytes) else value).strip()]
    if not isinstance(value, list | tuple | np.ndarray):
        return None
    if not _size(value):
        return [""]
    texts = []
    for item in value.flat if isinstance(value, np.ndarray) else value:
        try:
            part = _texts(unpacked(item, name), name)
        except TypeError:
            return None
        if part is None:
            return None
        texts += part
    return texts


def read_period(value: Any, key: str) -> TimeBase:
    """Read a time base as python-control or MATLAB writes it, alone or once for each point."""
    if value is None or not _size(value):
        return None
    if np.asarray(value).dtype == bool and np.all(value):
        return True
    first, *others = np.unique(real_array(value, key)).tolist()
    if np.asarray(value).dtype == np.float32:
        # The period that was meant is the shortest decimal that rounds to this one.
        first = float(str(np.float32(first)))
    if others:
        raise ValueError(
            f"{key} holds the periods {first:g} and {others[0]:g}, but a system has one. Sample "
            "every point alike, or leave it out if it is no period."
        )
    if first < 0 and first != -1:
        raise ValueError(
            f"{key} is {first:g}. Give 0 for continuous time, the period, or -1 if that is unknown."
        )
    return True if first == -1 else first or 0


def warn_of_unread(keys: Iterable[Any], name: str) -> None:
    if keys := list(dict.fromkeys(keys)):
        warn(
            f"{name} holds {_listed(keys)}, which the model does not use. Pass a dict with only "
            "the model's keys: the grid, A, B, C, D, E, dt, inputs, outputs and states."
        )


def usable_names(
    names: Mapping[str, Sequence[str]],
    shapes: Mapping[str, tuple[int, ...]],
    options: Collection[str],
) -> dict[str, Any]:
    """Return the names for a system whose matrices have these `shapes`, unless `options` name them.

    Those that python-control cannot take are left out, with a warning.
    """
    n = shapes["A"][0]
    outputs, inputs = shapes.get("D") or (shapes.get("C", (n,))[0], shapes.get("B", (n, 1))[1])
    sizes, usable = {"states": n, "inputs": inputs, "outputs": outputs}, {}
    for kind, given in names.items():
        if kind in options:
            continue
        letter = {"inputs": "u", "outputs": "y", "states": "x"}[kind]
        labels = [label or f"{letter}[{k}]" for k, label in enumerate(given)]
        if len(set(labels)) == len(labels) == sizes[kind] and "." not in "".join(labels):
            usable[kind] = labels
        else:
            warn(
                f"The names {list(given)} are not used, since the {kind} need {sizes[kind]} "
                f"different ones with no dots. Pass {kind}=[...] to name them."
            )
    return usable


def is_left_out(letter: str, value: Any) -> bool:
    """Tell MATLAB's ``[]``, and a 0 that stands for a B or a D of any size."""
    if letter == "A" or len(getattr(value, "shape", ())) > 2:
        return False
    is_number = isinstance(value, numbers.Real | np.ndarray) and _size(value) == 1
    return value is None or not _size(value) or (letter in "BD" and is_number and _is_zero(value))


def require_alike(first: Record, other: Record, start: str, place: str) -> None:
    """Refuse two systems of one table that differ in more than their numbers."""
    if first.matrices.keys() != other.matrices.keys():
        raise ValueError(
            f"The systems have {', '.join(first.matrices)} at {start}, but "
            f"{', '.join(other.matrices)} at {place}. Give the same matrices at every point."
        )
    if (first.dt, first.dt is True) != (other.dt, other.dt is True):
        raise ValueError(
            f"The systems differ in time base: dt is {first.dt} at {start}, but {other.dt} "
            f"at {place}. Give them all one."
        )
    kinds = ("states", "inputs", "outputs")
    sizes = [tuple(len(x.names.get(kind, ())) for kind in kinds) for x in (first, other)]
    if sizes[0] != sizes[1] and first.names and other.names:
        raise control.ControlDimension(
            f"The systems differ in size: (states, inputs, outputs) is {sizes[0]} at {start}, "
            f"but {sizes[1]} at {place}. Keep the same signals at every point."
        )
    for kind in kinds:
        if (labels := other.names.get(kind)) != (expected := first.names.get(kind)):
            raise ValueError(
                f"The {kind} are named {expected} at {start}, but {labels} at {place}. "
                "Interpolation needs the same signals in the same order; reorder or rename."
            )


def read_arguments(*given: Any) -> Record:
    """Read the arguments A, B, C, D and E of `pdss`, of which A may be a file or a struct."""
    pairs = zip(LETTERS, given, strict=False)
    matrices = {letter: unpacked(value, letter) for letter, value in pairs if value is not None}
    record = _whole_system(matrices) if is_record(matrices.get("A")) else Record(matrices)
    signals = Signals()
    matrices = {x: signals.aligned(M, x, x) for x, M in sorted(record.matrices.items())}
    for letter in "DE":
        is_array = isinstance(value := matrices.get(letter), list | tuple | np.ndarray)
        if is_array and not _size(value) and _size(matrices.get("A")):
            del matrices[letter]
    return Record(dict.fromkeys(LETTERS) | matrices, record.dt, signals.names | record.names)


def _whole_system(arguments: dict[str, Any]) -> Record:
    """Read the file or struct that was passed as A, with the matrices that came beside it."""
    record = read_record(arguments.pop("A"), "The file")
    if twice := arguments.keys() & record.matrices.keys():
        raise TypeError(f"{min(twice)} is given twice, as a key and as an argument. Leave one out.")
    for letter, value in record.matrices.items():
        if isinstance(value, np.ndarray) and (value.ndim > 2 or _is_cell_array(value)):
            raise ValueError(
                f"{letter} holds several matrices, which may be a table or coefficients. Pass a "
                "table to from_table, or the coefficients as pdss([A0, A1, ...], ...)."
            )
    record.matrices |= arguments
    warn_of_unread(record.unread, "The file")
    return record


def _is_cell_array(value: AnyArray) -> bool:
    return value.dtype == object and value.size > 1 and isinstance(value.flat[0], np.ndarray)
