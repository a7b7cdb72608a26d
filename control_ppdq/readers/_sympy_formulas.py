"""SymPy's expressions as formulas. SymPy's own walks revisit shared parts, so none is used."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from ..formula._functions import FUNCTIONS
from ..modeling._operators import applied
from ..modeling._parametric import ParametricMatrix, parameter

# Whole numbers of more bits do not fit a float's exponent.
_MOST_BITS = 1023
# These are written with the elementary functions.
_DERIVED: dict[str, Callable[[Any], Any]] = {
    "tan": np.tan,
    "cot": lambda x: np.cos(x) / np.sin(x),
    "sec": lambda x: 1 / np.cos(x),
    "csc": lambda x: 1 / np.sin(x),
    "sinh": lambda x: (np.exp(x) - np.exp(-x)) / 2,
    "cosh": lambda x: (np.exp(x) + np.exp(-x)) / 2,
}


def _functions() -> dict[str, Callable[[Any], Any]]:
    """Return each function that is read, by its name in SymPy."""
    elementary = {kind.short_name: partial(applied, name) for name, kind in FUNCTIONS.items()}
    return _DERIVED | elementary


def subexpressions(roots: Iterable[Any]) -> list[Any]:
    """Return each distinct object in `roots` once, after its arguments."""
    order, seen, pending = [], set(), [(root, False) for root in roots]
    while pending:
        part, is_ready = pending.pop()
        if is_ready:
            order.append(part)
        elif id(part) not in seen:
            seen.add(id(part))
            pending += [(part, True), *((argument, False) for argument in part.args)]
    return order


def translated(roots: list[Any], name: str) -> list[ParametricMatrix]:
    """Return the formula of each expression, with no number rounded."""
    formulas: dict[int, Any] = {}
    functions = _functions()
    for part in subexpressions(roots):
        arguments = [formulas[id(argument)] for argument in part.args]
        unknown = [x for x in arguments if isinstance(x, str)]
        # The outermost part without a meaning is the one that the user wrote.
        is_known = part.is_Add or part.is_Mul or part.is_Pow or type(part).__name__ in functions
        formulas[id(part)] = unknown[0] if unknown and is_known else _formula(part, arguments, name)
    for root in roots:
        if isinstance(unknown_part := formulas[id(root)], str):
            raise TypeError(
                f"{name} holds {unknown_part}, which a proof cannot enclose. Replace it with "
                f".subs(...), or write it with + - * / ** and {', '.join(sorted(functions))}; for "
                "a black box, use ParameterDependentStateSpace.fit."
            )
    return [formulas[id(root)] for root in roots]


def _formula(part: Any, arguments: list[Any], name: str) -> Any:
    """Return the formula of one operation, or its name if it has none."""
    import sympy

    kind = type(part).__name__
    if part.is_Symbol:
        return parameter(str(part))
    if part.is_Rational or part.is_Float:
        return _quotient(sympy.Rational(part), name)
    if part.is_Add or part.is_Mul:
        return reduce(mul if part.is_Mul else add, arguments)
    if part.is_Pow:
        return arguments[0] ** arguments[1]
    if part is sympy.pi or part is sympy.E:
        one: Any = ParametricMatrix(1)
        return np.exp(one) if part is sympy.E else 4 * np.arctan(one)
    if part is sympy.I:
        raise ValueError(f"{name} has complex entries, but must be real.")
    if kind in _functions() and type(part) is getattr(sympy, kind) and len(arguments) == 1:
        return _functions()[kind](arguments[0])
    return f"the function {kind}" if arguments else str(part)


def _quotient(rational: Any, name: str) -> Any:
    """Return a rational number as a float if it is one, and else as a quotient of exact sums."""
    p, q = int(rational.p), int(rational.q)
    if abs(p).bit_length() - q.bit_length() < _MOST_BITS and Fraction(p / q) == Fraction(p, q):
        return ParametricMatrix(p / q)
    if max(abs(p), q).bit_length() > _MOST_BITS:
        raise ValueError(
            f"{name} holds {rational.evalf(3)}, which is beyond double precision. "
            "Rescale the model or its parameter."
        )
    return _whole(p) / _whole(q)


def _whole(number: int) -> Any:
    total = ParametricMatrix(0)
    while number:
        total, number = total + float(number), number - int(float(number))
    return total
