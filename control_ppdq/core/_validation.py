"""Checks of user input, the size limits, and warnings that point at the user's line."""

import cmath
import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import ProblemTooLargeError
from ._types import Array, Interval, Rate

# Dense algebra on a larger matrix takes seconds for each step.
MAX_SIDE = 2000
# A proof multiplies a system's matrices by others, so polynomials get room above a system's degree.
MAX_DEGREE = 1024
MAX_SYSTEM_DEGREE = 256
# One GiB of floats.
MAX_ENTRIES = 2**27
# A proof holds a matrix for each of at least 3^k points of a box with k parameters.
MAX_PARAMETERS = 8
# Seconds and bytes that a laptop can spare.
DEFAULT_TIME_LIMIT = 300.0
DEFAULT_MEMORY_LIMIT = 4 * 2**30

# python-control and NumPy call back into this package, from ct.feedback or np.dot.
_LIBRARIES = ("control_ppdq", "control", "numpy", "scipy")


def check_size(name: str, degree: int, shape: tuple[int, ...]) -> None:
    """Refuse a polynomial matrix past the limits, before it is allocated."""
    if degree > MAX_DEGREE:
        raise ProblemTooLargeError(
            f"{name} has degree {degree}; the limit is {MAX_DEGREE}. "
            'Write it as a formula in parameter("name"), whose powers are not multiplied out.'
        )
    if shape and max(shape) > MAX_SIDE:
        raise ProblemTooLargeError(
            f"{name} has shape {shape}; the limit is {MAX_SIDE} rows or columns. "
            "Reduce the model first."
        )
    if (degree + 1) * math.prod(shape) > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"{name} has {degree + 1} coefficients of shape {shape}; the limit is "
            f"{MAX_ENTRIES} numbers in all. Reduce the model or its degree."
        )


def real_array(value: Any, name: str) -> Array:
    """Return a new, finite float64 array from numbers in any of their usual containers."""
    if isinstance(value, float) and math.isfinite(value):
        return np.array(value, dtype=np.float64)
    value = _dense(value, name)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has parts of different shapes. Give every row the same length and every "
            "coefficient the same shape, with np.zeros for a missing power."
        ) from None
    if array.size > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"{name} holds {array.size} numbers; the limit is {MAX_ENTRIES}. Reduce the model."
        )
    if array.dtype in (object, np.longdouble, np.clongdouble) and any(map(_is_lost, array.flat)):
        raise ValueError(
            f"{name} holds a number that would become 0 or infinite in double precision. "
            "Rescale the model or its parameter."
        )
    if array.dtype == object and all(isinstance(x, numbers.Number) for x in array.flat):
        array = array.astype(complex)
    if array.dtype.kind == "c":
        if np.any(array.imag != 0):
            raise ValueError(
                f"{name} has complex entries, but must be real. Give a complex matrix M in its "
                "real form [Re, -Im; Im, Re], as np.block([[M.real, -M.imag], [M.imag, M.real]])."
            )
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but is {_brief(value)}.")
    result = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(result).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(result))[0])
        kind = "NaN" if np.isnan(result[index]) else "infinity"
        place = f" at index {index}" if index else ""
        raise ValueError(f"{name} holds {kind}{place}. Replace it with a finite number.")
    return result


def _is_lost(value: Any) -> bool:
    """Tell whether rounding would lose an integer, a fraction or a long double altogether."""
    if isinstance(value, float) or not isinstance(value, numbers.Number) or not value:
        return False
    try:
        rounded = complex(value)  # type: ignore[call-overload]
    except OverflowError:
        return True
    return bool(rounded == 0 or (cmath.isinf(rounded) and rounded != value))


def _dense(value: Any, name: str, depth: int = 0) -> Any:
    """Unpack sparse matrices, MATLAB's cells and HDF5 arrays, and a labelled square matrix."""
    if hasattr(value, "attrs") and "MATLAB_class" in value.attrs:
        # HDF5 shows MATLAB's axes in the reverse order, and an empty array as its dimensions.
        return np.zeros((0, 0)) if "MATLAB_empty" in value.attrs else np.asarray(value).T
    if hasattr(value, "columns") and hasattr(value, "loc") and value.columns.is_unique:
        is_square = len(value) == value.shape[1] and set(value.index) == set(value.columns)
        return value.loc[:, value.index] if is_square else value
    if scipy.sparse.issparse(value):
        check_size(name, 0, value.shape)
        return value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them first, with .filled(value).")
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    if is_cell and np.ndim(value.flat[0]) == 2 and value.size in value.shape:
        value = list(value.flat)
    if isinstance(value, list | tuple) and depth == 0:
        if value and scipy.sparse.issparse(value[0]):
            check_size(name, len(value) - 1, value[0].shape)
        return [_dense(item, name, 1) for item in value]
    return value


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def real_number(value: Any, name: str, *, infinite: bool = False) -> float:
    """Return one real number, finite unless `infinite` allows otherwise."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        raise TypeError(f"{name} must be one real number, but is {_brief(value)}.")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} is {number}. Give a {'' if infinite else 'finite '}number.")
    return number


def positive_number(value: Any, name: str, *, infinite: bool = False) -> float:
    """Return one real number above zero."""
    number = real_number(value, name, infinite=infinite)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but is {number:g}.")
    return number


def whole_number(value: Any, name: str, *, minimum: int = 0) -> int:
    """Return an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {_brief(value)}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}.")
    return int(value)


def as_interval(value: Any, name: str = "interval", *, infinite: bool = False) -> Interval:
    """Return ``(low, high)`` with ``low <= high``."""
    if isinstance(value, np.ndarray):
        value = np.asarray(value).ravel().tolist()
    if not isinstance(value, list | tuple):
        raise TypeError(
            f"{name} must be a pair (low, high), but is {_brief(value)}. "
            "For a single value, repeat it."
        )
    if len(value) != 2:
        raise ValueError(f"{name} must be a pair (low, high), but has {len(value)} entries.")
    low, high = (real_number(end, f"An end of {name}", infinite=True) for end in value)
    if low > high:
        raise ValueError(f"{name} is reversed. Pass ({high!r}, {low!r}).")
    if not infinite and not math.isfinite(high - low):
        raise ValueError(
            f"{name} is ({low}, {high}), but must be finite. "
            "For an unbounded range, use stability_domain()."
        )
    return low, high


def as_span(value: Any) -> Any:
    """Return an interval, or for several parameters a dict of them."""
    if not isinstance(value, dict):
        return as_interval(value)
    sides = {name: as_interval(side, f"The range of {name}") for name, side in value.items()}
    if (count := sum(low < high for low, high in sides.values())) > MAX_PARAMETERS:
        raise ProblemTooLargeError(
            f"{count} parameters have a range, and a proof takes up to {MAX_PARAMETERS}. Fix the "
            "others with sys.at(name=value)."
        )
    return sides if len(sides) > 1 else as_interval(next(iter(sides.values()), None))


def as_rate(value: Any) -> float:
    """Return the bound on the parameter's rate of variation."""
    if isinstance(value, list | tuple):
        raise TypeError(
            f"rate must be one real number, but is {_brief(value)}. It bounds the speed in both "
            "directions, so pass the larger. For several parameters, pass {name: rate}."
        )
    rate = real_number(value, "rate", infinite=True)
    if rate < 0:
        raise ValueError(f"rate bounds an absolute value, so cannot be {rate:g}. Pass {-rate:g}.")
    return rate


def as_rates(value: Any, span: Any) -> Rate:
    """Return the bounds for the parameters of `span`. A number applies to all of them."""
    if not isinstance(span, dict):
        return as_rate(value)
    given = value if isinstance(value, Mapping) else dict.fromkeys(span, value)
    if unknown := [name for name in given if name not in span]:
        raise ValueError(f"rate names {unknown[0]!r}, but the parameters are {', '.join(span)}.")
    rates = {name: as_rate(given.get(name, 0)) for name in span}
    return rates if any(rates.values()) else 0.0


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, but is {_brief(value)}.")
    return value


def warn(message: str) -> None:
    """Warn at the innermost call that is outside this package and those that it extends."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
