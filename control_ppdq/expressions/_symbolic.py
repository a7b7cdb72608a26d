"""Matrices from SymPy, which is imported only if the user has imported it already."""

import math
import numbers
import sys
from typing import Any

import numpy as np

from .._validation import MAX_DEGREE, MAX_SYSTEM_DEGREE, real_array
from ..errors import ProblemTooLargeError
from ._polynomial import read_polynomial

_USE_FIT = (
    "write the model as a function of one parameter and pass it to ParameterDependentStateSpace.fit"
)


def is_symbolic(value: Any, depth: int = 0) -> bool:
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 3:
        return any(is_symbolic(item, depth + 1) for item in value)
    return isinstance(value, sympy.Basic | sympy.MatrixBase)


def from_sympy(given: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """Replace the symbolic values of `given`, and return the name of their one symbol."""
    arrays = {
        name: _expressions(value, name) for name, value in given.items() if is_symbolic(value)
    }
    symbols = sorted({s for a in arrays.values() for x in a.flat for s in x.free_symbols}, key=str)
    if len(symbols) > 1 and len(set(map(str, symbols))) == 1:
        raise ValueError(
            f"{len(symbols)} different SymPy symbols are named {symbols[0]}, as happens when "
            "their assumptions differ. Create the symbol once, and use it in every matrix."
        )
    if len(symbols) > 1:
        holders = [name for name, a in arrays.items() if any(x.free_symbols for x in a.flat)]
        raise ValueError(
            f"The symbols {', '.join(map(str, symbols))} appear in {', '.join(holders)}, but a "
            f"system has one parameter. Fix the others with .subs(...), or {_USE_FIT}. For "
            "several uncertain parameters, see box_stability."
        )
    converted = {name: _convert(array, name, symbols) for name, array in arrays.items()}
    return given | converted, str(symbols[0]) if symbols else None


def _nested(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_nested(item) for item in value] if isinstance(value, list | tuple) else value


def _expressions(value: Any, name: str) -> Any:
    """Return an object array of SymPy expressions."""
    import sympy

    array = np.array(_nested(value), dtype=object)
    for index, entry in np.ndenumerate(array):
        if isinstance(entry, list):
            raise ValueError(f"{name} has parts of different shapes. Give them all one shape.")
        if not isinstance(entry, sympy.Expr | numbers.Number):
            raise TypeError(f"{name} must hold numbers and SymPy expressions, but holds {entry!r}.")
        array[index] = sympy.sympify(entry, strict=True)
    return array


def _convert(array: Any, name: str, symbols: list[Any]) -> Any:
    if not any(entry.free_symbols for entry in array.flat):
        values = [_number(entry, name) for entry in array.flat]
        return real_array(np.reshape(values, array.shape), name)
    if array.ndim > 2:
        raise ValueError(f"{name} is a list of coefficients, which must not hold {symbols[0]}.")
    array = np.atleast_2d(array)
    series = {}
    for index, entry in np.ndenumerate(array):
        if _degree_bound(entry) > MAX_DEGREE:
            raise ProblemTooLargeError(
                f"{name} has a degree above the limit of {MAX_SYSTEM_DEGREE}. Instead, {_USE_FIT}."
            )
        polynomial = _as_polynomial(entry, symbols[0])
        if polynomial is None:
            raise ValueError(
                f"{name}{list(index)} = {entry} is not a polynomial in {symbols[0]}. "
                f"Instead, {_USE_FIT}."
            )
        series[index] = [_number(c, name) for c in reversed(polynomial.all_coeffs())]
    stack = np.zeros((max(map(len, series.values())), *array.shape), dtype=complex)
    for (row, column), coefficients in series.items():
        stack[: len(coefficients), row, column] = coefficients
    return read_polynomial(stack, name)


def _degree_bound(expression: Any) -> float:
    """Bound the degree without expanding, which nested powers would make endless."""
    if not expression.free_symbols:
        return 0
    if expression.is_Pow and expression.exp.is_number:
        return abs(complex(expression.exp)) * _degree_bound(expression.base)
    bounds = [_degree_bound(part) for part in expression.args]
    return sum(bounds) if expression.is_Mul else max(bounds, default=1)


def _as_polynomial(entry: Any, symbol: Any) -> Any:
    """Expand `entry` in exact arithmetic, or return None if it is no polynomial.

    With floats SymPy takes ``v**2.0`` for no polynomial, rounds every number to the precision
    of the floats, and cancels factors that are only nearly common.
    """
    import sympy

    floats = entry.atoms(sympy.Float)
    polynomial = entry.xreplace({x: sympy.Rational(x) for x in floats}).as_poly(symbol)
    if polynomial is not None:
        return polynomial
    # A factor such as v + 0.1 is common in the decimals that were typed, not in their roundings.
    decimals = {x: sympy.Rational(repr(float(x))) for x in floats if 0 < abs(float(x)) < math.inf}
    return sympy.cancel(entry.xreplace(decimals)).as_poly(symbol)


def _number(expression: Any, name: str) -> complex:
    try:
        value = complex(expression)
    except TypeError:
        raise TypeError(
            f"{name} holds {expression}, which has no numerical value. Replace it with .subs(...)."
        ) from None
    if value == 0 and expression.is_zero is False:
        raise ValueError(
            f"{name} holds {expression.evalf(3)}, which is 0 in double precision. "
            "Rescale the model or its parameter."
        )
    return value
