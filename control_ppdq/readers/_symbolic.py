"""Matrices and systems from SymPy, which is imported only if the user has imported it already."""

import math
import numbers
import sys
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial, reduce
from itertools import pairwise
from operator import add, mul
from typing import Any

import numpy as np

from ..core._box import DEFAULT_RANGE
from ..core._validation import MAX_DEGREE, MAX_SYSTEM_DEGREE, real_array
from ..errors import ProblemTooLargeError
from ..formula._functions import FUNCTIONS
from ..formula._graph import Node
from ..formula._matrix import (
    UNNAMED,
    ModelMatrix,
    Step,
    node_of,
    published,
    renamed,
    rounded_series,
)
from ..modeling._operators import applied, holds_formulas, matrices_in, unpacked
from ..modeling._parametric import ParametricMatrix, parameter, read_formula
from ..modeling._polynomial import PolynomialMatrix, read_polynomial
from ._canonical_forms import Ratio, transfer_matrix

# SymPy's expansion visits a shared part each time, so a larger tree is not expanded.
_LARGEST_TREE = 20_000
# It recurses, so neither is a deeper one.
_DEEPEST_TREE = 100

# Whole numbers of more bits do not fit a float's exponent.
_MOST_BITS = 1023
# These are read besides the elementary functions.
_DERIVED: dict[str, Callable[..., Any]] = {
    "tan": np.tan,
    "cot": lambda x: np.cos(x) / np.sin(x),
    "sec": lambda x: 1 / np.cos(x),
    "csc": lambda x: 1 / np.sin(x),
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan2": np.arctan2,
    "Abs": np.abs,
    "Max": lambda *operands: reduce(np.maximum, operands),
    "Min": lambda *operands: reduce(np.minimum, operands),
}


def is_symbolic(value: Any, depth: int = 0) -> bool:
    sympy = sys.modules.get("sympy")
    if sympy is None:
        return False
    value = unpacked(value)
    if isinstance(value, list | tuple) and depth < 3:
        return any(is_symbolic(item, depth + 1) for item in value)
    return isinstance(value, sympy.Basic | sympy.MatrixBase)


def from_sympy(given: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """Replace the symbolic values among a system's matrices, of which A may be a whole system.

    Polynomials in one symbol become coefficients, and that symbol's name is returned. All else
    becomes formulas.
    """
    if is_sympy_system(given["A"]):
        if any(given[name] is not None for name in "BCD"):
            raise TypeError("A is a whole system, so leave out B, C and D.")
        given = given | dict(zip("ABCD", system_matrices(given["A"]), strict=True))
    symbolic = {name: value for name, value in given.items() if is_symbolic(value)}
    is_mixed = any(True for _ in matrices_in(list(symbolic.values())))
    if not (is_mixed or holds_formulas(list(given.values()))):
        arrays = {name: _expressions(value, name) for name, value in symbolic.items()}
        symbols = _symbols(arrays)
        if len(symbols) < 2 and all(_may_expand(a, name) for name, a in arrays.items()):
            stacks = {name: _expanded(array, name, symbols) for name, array in arrays.items()}
            if all(stack is not None for stack in stacks.values()):
                kept = {name: _with_formula(M, arrays[name], name) for name, M in stacks.items()}
                return given | kept, str(symbols[0]) if symbols else None
    return given | sympy_formulas(symbolic), None


def _with_formula(stack: Any, array: Any, name: str) -> Any:
    """Round the exact coefficients of `array`. If they are rational, proofs are about `array`.

    With an irrational one, a domain could not reach infinity, so the rounding is taken instead.
    """
    import sympy

    expanded = _rounded(stack, array, name)
    keeps_formula = all(x.is_Rational or x.is_Float for x in stack.flat) and any(
        sympy.Rational(x) != sympy.Rational(float(x)) for x in stack.flat
    )
    if not isinstance(expanded, PolynomialMatrix):
        if not keeps_formula or array.ndim != 2:
            return expanded
        expanded = PolynomialMatrix(expanded)

    def formula() -> Node:
        entries: Any = np.atleast_2d(array)
        powers = (x for x in subexpressions(array.flat) if x.is_Pow)
        if any(x.exp.is_negative and x.free_symbols for x in powers):
            # A denominator that SymPy has cancelled must not come back.
            (symbol,) = _symbols({name: array})
            entries = sum(coefficient * symbol**k for k, coefficient in enumerate(stack))
        try:
            return renamed(node_of(sympy_formulas({name: entries})[name]), UNNAMED)
        except (TypeError, ValueError):
            # A constant such as gamma(1/3) has a value, but no formula.
            return node_of(expanded)

    matrix = ModelMatrix(rounded_series(expanded), formula() if keeps_formula else Step(formula))
    symbols = _symbols({name: array})
    return published(matrix.named(str(symbols[0]), DEFAULT_RANGE) if symbols else matrix)


def sympy_formulas(symbolic: dict[str, Any]) -> dict[str, Any]:
    """Return each value as a formula, in parameters that have the names of its symbols."""
    arrays = {name: _expressions(value, name) for name, value in symbolic.items()}
    _symbols(arrays)
    formulas = {}
    for name, array in arrays.items():
        if array.ndim > 2:
            formulas[name] = _rounded(_expanded(array, name, _symbols({name: array})), array, name)
            continue
        places = [k for k, x in np.ndenumerate(array) if not isinstance(x, ParametricMatrix)]
        for k, formula in zip(places, translated([array[k] for k in places], name), strict=True):
            array[k] = formula
        formulas[name] = read_formula(array if array.size else np.zeros(array.shape), name)
    return formulas


def _symbols(arrays: dict[str, Any]) -> list[Any]:
    entries = (x for a in arrays.values() for x in a.flat if not isinstance(x, ParametricMatrix))
    symbols = sorted({part for part in subexpressions(entries) if part.is_Symbol}, key=str)
    for first, second in pairwise(symbols):
        if str(first) == str(second):
            raise ValueError(
                f"Different SymPy symbols are named {first}, as happens when their assumptions "
                "differ. Create the symbol once, and use it in every matrix."
            )
    return symbols


def _may_expand(array: Any, name: str) -> bool:
    """Tell whether the entries are rational, and small enough for SymPy to expand."""
    bounds: dict[int, tuple[float, int, int]] = {}
    has_quotient = False
    for part in subexpressions(array.flat):
        below = [bounds[id(argument)] for argument in part.args] or [(0, 0, 0)]
        degrees, sizes, depths = zip(*below, strict=True)
        degree = 1 if part.is_Symbol else sum(degrees) if part.is_Mul else max(degrees)
        if degree and part.is_Pow and part.exp.is_Number:
            degree *= abs(float(part.exp))
            has_quotient |= bool(part.exp < 0)
        elif degree and not (part.is_Symbol or part.is_Add or part.is_Mul):
            return False
        if sum(sizes) > _LARGEST_TREE or max(depths) > _DEEPEST_TREE:
            return False
        bounds[id(part)] = degree, 1 + sum(sizes), 1 + max(depths)
    highest = max((degree for degree, _, _ in bounds.values()), default=0)
    if highest > MAX_DEGREE and not has_quotient:
        raise ProblemTooLargeError(
            f"{name} has a degree above the limit of {MAX_SYSTEM_DEGREE}. Write it with "
            'parameter("v"), which expands nothing.'
        )
    return highest <= MAX_DEGREE


def _nested(value: Any) -> Any:
    value = unpacked(value)
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_nested(item) for item in value] if isinstance(value, list | tuple) else value


def _expressions(value: Any, name: str) -> Any:
    """Return an object array of SymPy expressions."""
    import sympy

    array = np.array(_nested(value), dtype=object)
    for index, entry in np.ndenumerate(array):
        if isinstance(entry, list):
            raise ValueError(f"{name} has parts of different shapes. Give them all one shape.")
        if isinstance(entry, ParametricMatrix | PolynomialMatrix):
            array[index] = read_formula(entry, name)
            continue
        if not isinstance(entry, sympy.Expr | numbers.Number):
            raise TypeError(f"{name} must hold numbers and SymPy expressions, but holds {entry!r}.")
        array[index] = sympy.sympify(entry, strict=True)
    return array


def _expanded(array: Any, name: str, symbols: list[Any]) -> Any:
    """Return exact coefficients, lowest power first, or ``None`` if an entry is no polynomial."""
    import sympy

    if not any(entry.free_symbols for entry in array.flat):
        return array[None]
    if array.ndim > 2:
        raise ValueError(f"{name} is a list of coefficients, which must not hold {symbols[0]}.")
    array = np.atleast_2d(array)
    series = {}
    for index, entry in np.ndenumerate(array):
        if (polynomial := _as_polynomial(entry, symbols[0])) is None:
            return None
        series[index] = polynomial.all_coeffs()[::-1]
    stack = np.full((max(map(len, series.values())), *array.shape), sympy.S.Zero, dtype=object)
    for (row, column), coefficients in series.items():
        stack[: len(coefficients), row, column] = coefficients
    return stack


def _rounded(stack: Any, array: Any, name: str) -> Any:
    """Return the coefficients of `array` as a polynomial, or as numbers if it holds no symbol."""
    values = np.reshape([_number(entry, name) for entry in stack.flat], stack.shape)
    if any(entry.free_symbols for entry in array.flat):
        return read_polynomial(values, name)
    return real_array(values[0], name)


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


# Expressions as formulas. SymPy's own walks revisit shared parts, so none is used.


def _functions() -> dict[str, Callable[..., Any]]:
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
    if kind in _functions() and type(part) is getattr(sympy, kind):
        return _functions()[kind](*arguments)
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


# The systems of sympy.physics.control, as four matrices


def is_sympy_system(value: Any) -> bool:
    lti = sys.modules.get("sympy.physics.control.lti")
    return lti is not None and isinstance(value, lti.LinearTimeInvariant)


def system_matrices(system: Any) -> list[Any]:
    """Return A, B, C and D, as SymPy's matrices or as formulas."""
    from sympy.physics import control

    if getattr(system, "sampling_time", 0):
        raise TypeError("Pass a discrete SymPy system's matrices to pdss, with dt=.")
    if getattr(system, "is_StateSpace_object", False):
        system = system.doit()
    if isinstance(system, control.StateSpace):
        return [
            *(system.state_matrix, system.input_matrix),
            *(system.output_matrix, system.feedforward_matrix),
        ]
    rows = system.args[0] if isinstance(system, control.TransferFunctionMatrix) else [[system]]
    return transfer_matrix([[_coefficients(entry) for entry in row] for row in rows])


def _coefficients(system: Any) -> Ratio:
    top, bottom = (translated(part.all_coeffs(), "The system") for part in _polynomials(system))
    return ParametricMatrix(top), ParametricMatrix(bottom)


def _polynomials(system: Any) -> tuple[Any, Any]:
    """Return the numerator and denominator, with exactly the poles of the connection.

    SymPy's own ``doit`` leaves the open loop's poles in a closed loop, as common factors.
    """
    import sympy
    from sympy.physics import control

    if isinstance(system, control.Feedback):
        (a, b), (c, d) = _polynomials(system.sys1), _polynomials(system.sys2)
        return a * d, b * d - system.sign * a * c
    if isinstance(system, control.Series):
        return reduce(lambda x, y: (x[0] * y[0], x[1] * y[1]), map(_polynomials, system.args))
    if isinstance(system, control.Parallel):
        parts = map(_polynomials, system.args)
        return reduce(lambda x, y: (x[0] * y[1] + y[0] * x[1], x[1] * y[1]), parts)
    if not isinstance(system, control.TransferFunction):
        raise TypeError(
            f"SymPy's {type(system).__name__} is not read. Pass each of its parts to pdss, and "
            "connect those with *, + and ct.feedback."
        )
    polynomials = []
    for part in (system.num, system.den):
        exact = part.xreplace({x: sympy.Rational(x) for x in part.atoms(sympy.Float)})
        if (polynomial := exact.as_poly(system.var)) is None:
            raise ValueError(
                f"{part} is not a polynomial in {system.var}. Clear its fractions; a delay "
                "cannot be read, and pade(delay, order) only approximates one."
            )
        polynomials.append(polynomial)
    return polynomials[0], polynomials[1]
