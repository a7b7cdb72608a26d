"""JSON files that nobody vouches for: their text, their fields, and writing them safely."""

import errno
import json
import math
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core._types import AnyArray, Interval
from ..core._validation import as_interval
from ..core._work import OutOfTime, Work
from ..errors import CertificateFileError, ProblemTooLargeError
from ..proof._refutation import NotProved

Record = dict[str, Any]

# Far above any real result. It keeps a damaged file from exhausting the memory.
MAX_FILE_BYTES = 2**28
# More than any float has. Python refuses far longer integers, with advice for programmers.
_MOST_DIGITS = 600
# Far longer than any reason or name that the library writes.
_MOST_CHARACTERS = 2000

# Writing


@contextmanager
def saving(path: str | os.PathLike[str]) -> Iterator[None]:
    """Blame the file for what its reader would refuse."""
    try:
        yield
    except ValueError as error:
        raise CertificateFileError(f"Cannot save {path}: {str(error).rstrip('.')}.") from None


def write_document(document: Record, path: str | os.PathLike[str]) -> None:
    """Write JSON so that `path` holds either all of it or what it held."""
    # Python writes the shortest decimal that reads back as the same float.
    data = (_layout(document) + "\n").encode("ascii")
    if len(data) > MAX_FILE_BYTES:
        raise ProblemTooLargeError(
            f"The file would take {len(data)} bytes, and the limit is {MAX_FILE_BYTES}. "
            "Save the results of robust_stability(), whose degree is low, on smaller ranges."
        )
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        mode = stat.S_IFREG
    if stat.S_ISREG(mode):
        # A link stays, and the file that it leads to is replaced.
        _write_atomically(Path(os.path.realpath(path)), data)
    elif stat.S_ISFIFO(mode) or stat.S_ISCHR(mode):
        _write_to_stream(path, data)
    elif stat.S_ISDIR(mode):
        raise IsADirectoryError(f"{path} is a folder. Add a file name, such as proof.json.")
    else:
        raise OSError(f"{path} is neither a file nor a pipe. Name a file, such as proof.json.")


def _layout(value: Any, indent: str = "") -> str:
    """Write JSON with one key, or one row of a matrix, to a line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _write_atomically(path: Path, data: bytes) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _write_to_stream(path: str | os.PathLike[str], data: bytes) -> None:
    """Write into a pipe or a terminal, without waiting for a reader that may never come."""
    no_wait = getattr(os, "O_NONBLOCK", 0)
    try:
        descriptor = os.open(path, os.O_WRONLY | no_wait)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        raise OSError(f"Nothing reads from {path}. Start its reader, or name a file.") from None
    with open(descriptor, "wb") as stream:
        if no_wait:
            os.set_blocking(descriptor, True)
        stream.write(data)


# Reading


@contextmanager
def loading(name: str, path: str | os.PathLike[str], time_limit: float) -> Iterator[None]:
    """Run the call `name` within its time limit, and blame the file for whatever goes wrong."""
    # Huge numbers in a file overflow to infinities, which every check rejects.
    with Work(name, time_limit) as work, np.errstate(all="ignore"):
        try:
            yield
        except (OutOfTime, NotProved) as error:
            # A witness's gate gives up quietly when time runs out.
            if isinstance(error, OutOfTime) or work.expired:
                raise CertificateFileError(f"Cannot load {path}: {work.timeout_reason}.") from None
            raise CertificateFileError(
                f"Cannot load {path}: it does not prove its claim, as {error}. "
                "The file may have been altered; ask for the original."
            ) from None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise CertificateFileError(f"Cannot load {path}: {error}") from None


class _Object(dict[str, Any]):
    """A JSON object that knows which of its keys are still `unread`."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        # A repeated key could show a person one claim and the checker another.
        if len(self) < len(pairs):
            raise ValueError("an object in it holds the same key twice.")
        self.unread = set(self)

    def __getitem__(self, key: str) -> Any:
        self.unread.discard(key)
        return super().__getitem__(key)


def require_all_read(item: object, where: str = "the file") -> None:
    """Refuse a key that no reader has asked for: a person would take it for part of the claim."""
    if isinstance(item, _Object):
        if item.unread:
            raise ValueError(
                f"{where} has the unknown field {min(item.unread)[:40]!r}, which nothing checks. "
                "Remove it, or upgrade control_ppdq if a later release wrote it."
            )
        for key, value in item.items():
            require_all_read(value, f'"{key}"')
    elif isinstance(item, list) and item and isinstance(item[0], dict):
        for value in item:
            require_all_read(value, f"an item of {where}")


def read_document(path: str | os.PathLike[str]) -> Any:
    with Path(path).open("rb") as file:
        is_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
        data = b"" if is_large else file.read(MAX_FILE_BYTES + 1)
    if is_large or len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the size limit of {MAX_FILE_BYTES} bytes.")
    if not data.strip():
        raise ValueError("it is empty. Copy or save it again.")
    try:
        # Given bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        return json.loads(data, object_pairs_hook=_Object, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        text = error.doc.strip()
        is_cut = text.startswith("{") and text.count("{") > text.count("}")
        cause = "it is cut short (truncated JSON)" if is_cut else "it is not valid JSON"
        raise ValueError(f"{cause}, at line {error.lineno}. Copy or save it again.") from None
    except UnicodeDecodeError:
        raise ValueError("it is not JSON text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except RecursionError:
        raise ValueError("its JSON is nested far deeper than a certificate's.") from None


def _whole_number(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError("it holds a number that is too large.")
    return int(digits)


def version_of(document: Any, name: str, newest: int, what: str) -> int:
    """Return the version of a document, which must be in the format of this `name`."""
    if not isinstance(document, dict) or "format" not in document or document["format"] != name:
        raise ValueError(f'it is not {what}: its "format" is not "{name}".')
    version: int = field_of(document, "version", int, "the file")
    if version > newest:
        raise ValueError(
            f"it has the newer format version {version}, and this release reads up to "
            f"{newest}. Upgrade control_ppdq."
        )
    if version < 1:
        raise ValueError(f"format version {version} does not exist.")
    return version


# Fields


def field_of(record: Any, key: str, kind: Any, where: str) -> Any:
    if not isinstance(record, dict) or key not in record:
        raise ValueError(f'{where} lacks the field "{key}".')
    if not isinstance(record[key], kind) or isinstance(record[key], bool):
        raise ValueError(f'the field "{key}" of {where} has the wrong type.')
    return record[key]


def array_of(items: Any, dimensions: int, what: str, whole: bool = False) -> AnyArray:
    """Read nested lists of finite numbers, or of `whole` ones. Nothing else counts as a number."""
    entries = np.array(items, dtype=object)
    kinds = {int} if whole else {int, float}
    if entries.ndim != dimensions or not set(map(type, entries.ravel())) <= kinds:
        raise ValueError(
            f"{what} must be {'whole ' * whole}numbers, in even lists nested {dimensions} deep."
        )
    try:
        array = entries.astype(np.int64 if whole else float)
    except OverflowError:
        raise ValueError(f"{what} holds a number that is too large.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds a number that is not finite.")
    return array


def number_record(value: float) -> float | str:
    return "inf" if value == math.inf else float(value)


def read_number(record: Any, key: str, where: str) -> float:
    """Read a number that is not negative, and may be infinite."""
    value = field_of(record, key, int | float | str, where)
    if value == "inf":
        return math.inf
    if (number := read_real(record, key, where)) < 0:
        raise ValueError(f'"{key}" of {where} is negative.')
    return number


def read_real(record: Any, key: str, where: str) -> float:
    """Read a finite number."""
    return float(array_of(field_of(record, key, object, where), 0, f'"{key}" of {where}'))


def read_interval(item: Any, what: str) -> Interval:
    return as_interval(array_of(item, 1, what).tolist(), what)


def text_record(text: str) -> str:
    return " ".join(text.split())[:_MOST_CHARACTERS]


def read_text(record: Any, key: str, where: str) -> str:
    return one_line(field_of(record, key, str, where), f'"{key}" of {where}')


def one_line(text: object, what: str) -> str:
    """Text is printed with the claim, where a control character could hide or forge a verdict."""
    if not isinstance(text, str) or len(text) > _MOST_CHARACTERS or not text.isprintable():
        raise ValueError(
            f"{what} must be one line of at most {_MOST_CHARACTERS} printable characters."
        )
    return text


def read_name(text: object) -> str:
    if not (name := one_line(text, "A parameter's name")):
        raise ValueError("a parameter has no name.")
    return name
