"""What NumPy, SciPy and h5py make of a file, as plain arrays, strings and dicts.

h5py and pandas are never imported: whoever holds one of their objects has imported them.
"""

import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from ..core._types import AnyArray
from ..core._validation import MAX_ENTRIES, check_size
from ..errors import ProblemTooLargeError

# These describe the file, and are no variables of the user's.
_HEADERS = {
    "__header__",
    "__version__",
    "__globals__",
    "__function_workspace__",
    "#refs#",
    "#subsystem#",
}
# MATLAB writes its text header into a block of this many bytes before the HDF5 data.
_MATLAB_USERBLOCK = 512


def is_a(value: Any, module: str, *kinds: str) -> bool:
    """Tell whether `value` is of a class of a library that may not be installed."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, x) for x in kinds))


def is_record(value: Any) -> bool:
    """Tell a file or a struct, whose keys are names, from a dict by points."""
    return isinstance(value, Mapping) and any(isinstance(key, str) for key in value)


def variables(record: Mapping[Any, Any]) -> list[Any]:
    """Return the keys of a file or a struct. Values stay unread, as they may be large."""
    return [key for key in record if key not in _HEADERS]


def unpacked(value: Any, name: str) -> Any:
    """Return a struct as a mapping, a cell or struct array as objects, and numbers as an array.

    Only the outermost container is opened. All else is returned as it is.
    """
    if is_a(value, "h5py", "Dataset", "Group"):
        return _from_hdf5(value, name)
    if is_a(value, "scipy.io.matlab", "MatlabOpaque", "MatlabObject", "MatlabFunction"):
        raise _matlab_object(name)
    if is_a(value, "scipy.io.matlab", "mat_struct") or isinstance(value, SimpleNamespace):
        return {key: item for key, item in vars(value).items() if not key.startswith("_")}
    if isinstance(value, tuple) and "A" in (fields := getattr(value, "_fields", ())):
        return dict(zip(fields, value, strict=True))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return _structs({key: np.asarray(value)[key] for key in value.dtype.names})
    if scipy.sparse.issparse(value):
        check_size(name, 0, value.shape)
        return value.toarray()
    is_wrapper = isinstance(value, np.ndarray) and value.dtype == object and value.size == 1
    if is_wrapper and (
        value.ndim == 0 or getattr(value.flat[0], "ndim", 0) > 2 or _is_struct(value.flat[0])
    ):
        # loadmat wraps each field of a struct in a cell of one.
        return unpacked(value.flat[0], name)
    return value


def objects(items: list[Any], shape: tuple[int, ...]) -> AnyArray:
    """Return an array of `items`, which NumPy must not look into."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _is_struct(value: Any) -> bool:
    is_structured = isinstance(value, np.ndarray) and value.dtype.names is not None
    return is_structured or is_record(value) or is_a(value, "scipy.io.matlab", "mat_struct")


def _structs(fields: dict[str, AnyArray]) -> dict[str, Any] | AnyArray:
    """Turn an array for each field into one dict, or into an array of dicts."""
    shape = min((field.shape for field in fields.values()), key=len)
    items = [{key: field[k] for key, field in fields.items()} for k in np.ndindex(shape)]
    return items[0] if len(items) == 1 else objects(items, shape)


def _matlab_object(name: str) -> TypeError:
    return TypeError(
        f"{name} is a MATLAB object, which Python cannot read. In MATLAB, save its plain arrays, "
        "as from [A, B, C, D, Ts] = ssdata(sys), and its text as char."
    )


def _from_hdf5(node: Any, name: str) -> Any:
    """Read a variable as `scipy.io.loadmat` would read it from an older MATLAB file."""
    attributes = node.attrs
    if "MATLAB_object_decode" in attributes:
        raise _matlab_object(name)
    if isinstance(node, Mapping):
        return _from_group(node, name)
    if "MATLAB_empty" in attributes:
        return np.zeros((0, 0))
    if (node.size or 0) > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"{name} holds {node.size} numbers; the limit is {MAX_ENTRIES}. Reduce the model."
        )
    data = np.asarray(node[()])
    if data.dtype.names == ("real", "imag"):
        data = data["real"] + 1j * data["imag"]
    if _holds_references(node):
        data = objects([node.file[reference] for reference in data.flat], data.shape)
    if not _is_from_matlab(node):
        return data
    # MATLAB stores by columns, so HDF5 sees every axis in the reverse order.
    data = data.T
    if np.asarray(attributes.get("MATLAB_class", "")).astype(str) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(data)])
    return data


def _is_from_matlab(node: Any) -> bool:
    return (
        "MATLAB_class" in node.attrs
        or node.file.userblock_size == _MATLAB_USERBLOCK
        or ("MATLAB_class" in node.parent.attrs)
    )


def _holds_references(node: Any) -> bool:
    return is_a(node, "h5py", "Dataset") and "ref" in (node.dtype.metadata or {})


def _from_group(group: Any, name: str) -> Any:
    if "MATLAB_sparse" in group.attrs:
        starts = group["jc"][()]
        shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
        check_size(name, 0, shape)
        if "data" not in group:
            return np.zeros(shape)
        parts = _from_hdf5(group["data"], name), group["ir"][()].astype(int), starts.astype(int)
        return scipy.sparse.csc_array(parts, shape).toarray()
    # The fields of a struct array refer to their values, as cells do, but have no class.
    fields = {key: group[key] for key in variables(group)}
    if fields and all(
        _holds_references(x) and not x.attrs.get("MATLAB_class") for x in fields.values()
    ):
        return _structs({key: _from_hdf5(field, key) for key, field in fields.items()})
    return group
