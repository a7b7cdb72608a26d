"""NumPy's functions on polynomials and formulas: each keeps NumPy's meaning, or refuses.

The meaning is kept when the result, evaluated at a value, is the function of the evaluated
operands. A function is served in the first of three ways that applies:

- Products, powers and the like are written with the operators, on whole matrices.
- Those that only move entries run on arrays that number them.
- Those that also add and multiply run in NumPy itself, on arrays of the entries.

Every other function refuses, so one that a later NumPy adds does too. The hooks are those of
NEP 13 and NEP 18.
"""

from __future__ import annotations

import inspect
import math
import numbers
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from ..core._types import AnyArray
from ..core._validation import check_size
from ..formula._composites import Arcsine
from ..formula._functions import FUNCTIONS
from ..formula._matrix import model_matrix
from . import _piecewise
from ._operators import (
    MAX_SEPARATE_ENTRIES,
    PLAIN,
    Formula,
    TooManyAxes,
    applied,
    by_operator,
    check_count,
    check_entries,
    entry_of,
    entrywise,
    holds_formulas,
    inverse,
    is_array_of_systems,
    matrix_power,
    operate,
    read,
    rearranged,
    recast,
    solve,
    style_of,
)


class NumpyOperand(Formula):
    """A polynomial or a formula, as NumPy sees it."""

    __slots__ = ()
    # What a refusal tells the user to do instead.
    _advice: ClassVar[str]

    # A type checker that saw these would take `array + M` for an array.
    if not TYPE_CHECKING:

        def __float__(self) -> NoReturn:
            raise refusal("A conversion to a number, as by float() or the math module,", self)

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
            """Return the array of entries, for the calls that NumPy does not hand over."""
            # SciPy leaves `sparse @ M` to M only if M converts to a single opaque object.
            caller = sys._getframe(1)
            if caller.f_globals.get("__name__", "").startswith("scipy.sparse"):
                return _opaque(self)
            if caller.f_code.co_name == "expm" and "scipy" in caller.f_globals.get("__name__", ""):
                raise TypeError("SciPy's expm takes numbers only. Use ppdq.expm, which takes both.")
            # python-control raises an error of its own, above which the traceback shows this one.
            if caller.f_code.co_name == "_convert_to_transfer_function":
                raise TypeError(
                    "python-control's own division or feedback ran first, and takes no formula. "
                    'Write G * (1 / k) or ppdq.feedback(G, k), or build G from s = ppdq.pdtf("s").'
                )
            entries = np.asarray(_entries(self))
            if dtype is None or np.dtype(dtype) == object:
                return entries
            if any(isinstance(entry, Formula) for entry in entries.flat):
                raise refusal("A conversion to numbers", self)
            return entries.astype(dtype)

    def __array_function__(
        self, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        if function in _STORING:
            return _replacing(_opaque, function, args, kwargs)
        if function in _MEASURING:
            return _replacing(lambda M: np.broadcast_to(0, M.shape), function, args, kwargs)
        name, operands = f"{function.__module__}.{function.__name__}", [*args, *kwargs.values()]
        is_formula, has_matrix = holds_formulas(operands), _holds_matrix(operands)
        if any(_formulas([kwargs.get("out"), kwargs.get("where")])):
            raise refusal(name, self)
        if (count := _served(_RESULT_SIZES.get(function), args, kwargs)) is not NotImplemented:
            check_count(name, count)
        # Scalar polynomials alone give NumPy's own array of objects, as they do from inside a list.
        if is_formula or has_matrix:
            serve = (_ON_FORMULAS if is_formula else _ON_WHOLE_MATRICES).get(function)
            if (result := _served(serve, args, kwargs)) is not NotImplemented:
                return _finished(result)
            if function in _MOVING and (result := _moved(function, args, kwargs)) is not None:
                return _finished(result)
        if (
            function in _ON_ENTRIES
            or (function in _ON_SCALARS and not has_matrix)
            or (function in _ON_ENTRIES_AFTER_FIRST and args and not any(_formulas(args[0])))
        ):
            return _on_entries(name, function, args, kwargs)
        raise refusal(name, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        name = f"numpy.{ufunc.__name__}"
        if "out" in kwargs or method == "at":
            return _written_to(kwargs.pop("out", ()), partial(ufunc, *inputs), method, kwargs)
        is_formula = holds_formulas(inputs)
        if method == "__call__" and not kwargs:
            if ufunc in _OPERATORS and any(map(is_array_of_systems, inputs)):
                return _replacing(_entries, ufunc, inputs, {})
            if is_formula and ufunc.__name__ in _WITH_LIMITS:
                return _WITH_LIMITS[ufunc.__name__](*inputs)
            if is_formula and (function := _on_formulas(ufunc)):
                return function(*(read(x, "An operand", True) for x in inputs))
            if (result := _as_operator(ufunc, is_formula, *inputs)) is not NotImplemented:
                return result
            if ufunc in (np.power, np.float_power) and not is_formula and _is_whole(inputs[1]):
                check_count(name, _broadcast_size(*inputs))
                return _on_entries(name, np.power, inputs, {})
        if ufunc not in _ARITHMETIC or any(_formulas([kwargs.get("where")])):
            raise refusal(name, self)
        if method == "outer":
            check_count(name, _outer_size(*inputs))
        elif method == "__call__" and ufunc is not np.matmul:
            check_count(name, _broadcast_size(*inputs))
        return _on_entries(name, getattr(ufunc, method), inputs, kwargs)


COMPARISON = "A comparison, as in if, min, max or np.where,"
_FOR_A_BRANCH = (
    "Write np.minimum(a, b), np.maximum(a, b), np.clip or np.interp, with an array of formulas as "
    "ParametricMatrix(array); for a jump, prove each side on its own range."
)
# What to write in the place of a function of a formula that branches.
_INSTEAD = {
    **dict.fromkeys(
        ["numpy.sign", "numpy.copysign"],
        "Write abs(x) for x * sign(x) and np.clip(x / width, -1, 1) for a steep ramp, or prove "
        "each sign on its own range.",
    ),
    **dict.fromkeys(
        [COMPARISON, "numpy.where", "numpy.heaviside", "numpy.select", "numpy.piecewise"]
        + [f"numpy.{side}{equal}" for side in ("less", "greater") for equal in ("", "_equal")],
        _FOR_A_BRANCH,
    ),
}


def refusal(subject: str, matrix: NumpyOperand) -> TypeError:
    is_named = model_matrix(matrix).series is None
    return TypeError(
        f"{subject} cannot be applied to this {type(matrix).__name__}, which depends on a "
        f"parameter. {_INSTEAD.get(subject, matrix._advice) if is_named else matrix._advice}"
    )


def _formulas(value: Any) -> Iterator[NumpyOperand]:
    if isinstance(value, NumpyOperand):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _formulas(item)


def _holds_matrix(value: Any) -> bool:
    return any(formula.shape for formula in _formulas(value))


def _served(
    function: Callable[..., Any] | None, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """Call `function`, if there is one and it takes these arguments."""
    if function is None:
        return NotImplemented
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError:
        return NotImplemented
    return function(*args, **kwargs)


def _functions(names: str) -> set[Any]:
    """Look up NumPy's functions, leaving out those that this NumPy does not have yet."""
    known = (name for name in names.split() if hasattr(np, name.partition(".")[0]))
    return {operator.attrgetter(name)(np) for name in known}


def _finished(result: Any) -> Any:
    """Turn a vector of polynomials, for which there is no class, into an array of objects."""
    if isinstance(result, list | tuple):
        return type(result)(map(_finished, result))
    is_vector = isinstance(result, Formula) and len(result.shape) == 1
    return _entries(result) if is_vector and model_matrix(result).series is not None else result


# Ufuncs

_OPERATORS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
}
_UNARY: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.conjugate: operator.pos,
    np.square: lambda a: operate("mul", a, a),
}
_ARITHMETIC = {*_OPERATORS, *_UNARY}
# These are written with the elementary functions and the operators of formulas.
_DERIVED: dict[np.ufunc, Callable[..., Any]] = {
    np.tan: lambda a: applied("sin", a) / applied("cos", a),
    np.power: partial(operate, "pow"),
    np.square: lambda a: operate("pow", a, 2),
    np.reciprocal: lambda a: 1 / a,
    np.deg2rad: lambda a: a * (np.pi / 180),
    np.radians: lambda a: a * (np.pi / 180),
    np.rad2deg: lambda a: a * (180 / np.pi),
    np.degrees: lambda a: a * (180 / np.pi),
    np.float_power: partial(operate, "pow"),
    np.absolute: partial(_piecewise.kink, "abs"),
    np.fabs: partial(_piecewise.kink, "abs"),
    np.hypot: lambda a, b: applied("sqrt", operate("pow", a, 2) + operate("pow", b, 2)),
    np.arcsin: partial(entrywise, partial(Arcsine.of, name="arcsin")),
    np.arccos: partial(entrywise, partial(Arcsine.of, name="arccos")),
    np.arctan2: _piecewise.arctan2,
}
# These read their own operands, since a limit may be infinite. An array's clip is a ufunc.
_WITH_LIMITS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["maximum", "fmax"], partial(_piecewise.extremum, "maximum")),
    **dict.fromkeys(["minimum", "fmin"], partial(_piecewise.extremum, "minimum")),
    "clip": _piecewise.clip,
}


def with_array_of_systems(name: str, a: Any, b: Any) -> Any:
    """Apply the operator `name` entry by entry, as NumPy does."""
    ufuncs = {operator_name: ufunc for ufunc, operator_name in _OPERATORS.items()}
    return ufuncs[name](a, b) if name in ufuncs else NotImplemented


def _on_formulas(ufunc: np.ufunc) -> Callable[..., Any] | None:
    is_elementary = ufunc.__name__ in FUNCTIONS and ufunc is getattr(np, ufunc.__name__, None)
    return partial(applied, ufunc.__name__) if is_elementary else _DERIVED.get(ufunc)


def _as_operator(ufunc: np.ufunc, is_formula: bool, a: Any, b: Any = None, *_: Any) -> Any:
    """Serve a ufunc by an operator. ``array + M`` arrives here as ``np.add(array, M)``."""
    if ufunc in _UNARY:
        return _UNARY[ufunc](a)
    is_number = isinstance(a, np.generic | np.ndarray) and not a.ndim
    if ufunc in (np.equal, np.not_equal) and is_number and not is_formula:
        # A NumPy number compares with a polynomial as a Python number does.
        return ufunc is np.not_equal
    if ufunc not in _OPERATORS:
        return NotImplemented
    if ufunc is np.multiply and type(a) is np.ndarray and a.ndim and style_of(b).is_matrix:
        raise TypeError(
            "An array times a formula that was made from numpy.matrix or a sparse matrix may mean "
            "either product. Write A @ M for the matrix product, or np.multiply(M, A)."
        )
    if is_formula:
        return operate(_OPERATORS[ufunc], a, b)
    if not isinstance(a, Formula):
        return by_operator(b, a, _OPERATORS[ufunc], True)
    # A polynomial's operators make a vector into a row or a column, which NumPy does not.
    if np.ndim(b) in (0, 2):
        return by_operator(a, b, _OPERATORS[ufunc])
    return _finished(_dot(a, b)) if ufunc is np.matmul and np.ndim(b) == 1 else NotImplemented


def _is_whole(exponents: Any) -> bool:
    array = np.asarray(exponents)
    return array.dtype.kind in "biuf" and bool(np.all((array >= 0) & (array == np.floor(array))))


def _written_to(
    out: tuple[Any, ...], compute: Callable[[], Any], method: str, kwargs: Mapping[str, Any]
) -> Any:
    """Serve ``out=``, which is also how ``array += M`` arrives."""
    target = out[0] if len(out) == 1 and method == "__call__" and not kwargs else None
    is_of_objects = isinstance(target, np.ndarray) and target.dtype == object
    if target is None or not (is_of_objects or _holds_matrix(target)):
        raise TypeError(
            "This array cannot be changed in place by what depends on a parameter. Write A = A + M "
            "for A += M, or make the array with dtype=object."
        )
    target[...] = np.asarray(compute(), dtype=object) if is_of_objects else compute()
    return target


# Functions of whole matrices. Each returns NotImplemented for a call that it leaves to the entries.


def _operands(*values: Any) -> list[Any] | None:
    if any(np.ndim(value) > 2 for value in values):
        return None
    is_formula = holds_formulas(values)
    return [read(value, "An operand", is_formula) for value in values]


def _dot(a: Any, b: Any) -> Any:
    if (pair := _operands(a, b)) is None:
        return NotImplemented
    # Unlike the operators, NumPy's functions take no notice of pandas' labels.
    a, b = (recast(x, x.shape, style_of(x)._replace(labels=())) for x in pair)
    return operate("matmul" if a.shape and b.shape else "mul", a, b)


def _multi_dot(arrays: Any) -> Any:
    if not isinstance(arrays, list | tuple) or len(arrays) < 2 or {*map(np.ndim, arrays)} != {2}:
        return NotImplemented
    return reduce(_dot, _operands(*arrays) or ())


def _matrix_power(a: Any, n: Any) -> Any:
    if holds_formulas(a):
        return matrix_power(read(a, "An operand", True), n)
    if not isinstance(n, numbers.Integral) or n < 0:
        raise refusal(f"The matrix power {n}", next(_formulas([a, n])))
    return a**n


def _kron(a: Any, b: Any) -> Any:
    if (pair := _operands(a, b)) is None:
        return NotImplemented
    a, b = pair
    sides = zip((1, 1, *a.shape)[-2:], (1, 1, *b.shape)[-2:], strict=True)
    check_size("The Kronecker product", 0, tuple(m * n for m, n in sides))
    left = rearranged(lambda places: np.kron(places, np.ones(b.shape, dtype=int)), a)
    right = rearranged(lambda places: np.kron(np.ones(a.shape, dtype=int), places), b)
    return operate("mul", left, right)


def _outer(a: Any, b: Any) -> Any:
    if (pair := _operands(a, b)) is None:
        return NotImplemented
    column = rearranged(lambda places: np.asarray(places).reshape(-1, 1), pair[0])
    row = rearranged(lambda places: np.asarray(places).reshape(1, -1), pair[1])
    return operate("mul", column, row)


def _diag(v: Any, k: int = 0) -> Any:
    # rho * vector and M[0] are single rows, whose "diagonal" would be their first entry.
    if not holds_formulas(v) and np.ndim(v) == 2 and min(v.shape) == 1 < max(v.shape):
        raise TypeError(
            f"numpy.diag of a PolynomialMatrix of shape {v.shape} would be one entry. To put its "
            "entries on a diagonal, use np.diagflat."
        )
    return NotImplemented


def _trace(a: Any, offset: int = 0) -> Any:
    if np.ndim(a) != 2:
        return NotImplemented
    diagonal = rearranged(lambda places: np.asarray(places).diagonal(offset), a)
    return read(sum(_entries(diagonal)), "The trace", holds_formulas(a))


def _polyval(p: Any, x: Any) -> Any:
    if holds_formulas([p, x]):
        p, x = (read(value, "An operand", True) for value in (p, x))
        p = recast(p, p.shape, PLAIN)
    elif not (isinstance(x, Formula) and isinstance(p, list | tuple)) or not {*map(np.ndim, p)} <= {
        0,
        2,
    }:
        return NotImplemented
    return reduce(lambda total, coefficient: total * x + coefficient, p, 0 * x)


_ON_WHOLE_MATRICES: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.linalg.multi_dot: _multi_dot,
    np.linalg.matmul: lambda a, b: np.matmul(a, b),
    np.linalg.matrix_power: _matrix_power,
    np.kron: _kron,
    np.outer: _outer,
    np.diag: _diag,
    np.trace: _trace,
    np.polyval: _polyval,
}
_ON_FORMULAS: dict[Any, Callable[..., Any]] = {
    **_ON_WHOLE_MATRICES,
    **dict.fromkeys([np.max, np.amax], partial(_piecewise.extreme, "maximum")),
    **dict.fromkeys([np.min, np.amin], partial(_piecewise.extreme, "minimum")),
    np.clip: _piecewise.clip,
    np.interp: _piecewise.interp,
    np.linalg.solve: lambda a, b: solve(*(read(x, "An operand", True) for x in (a, b))),
    np.linalg.inv: lambda a: inverse(read(a, "An operand", True)),
}


# Functions that move the entries of their first argument, and may insert zeros

_MOVING = _functions("""
    array_split atleast_1d atleast_2d block broadcast_to column_stack concatenate copy delete diag
    diagflat diagonal expand_dims flip fliplr flipud hsplit hstack linalg.diagonal
    linalg.matrix_transpose matrix_transpose moveaxis ravel repeat reshape resize roll rollaxis
    rot90 split squeeze stack swapaxes take tile transpose tril triu unstack vsplit vstack
""")


def _moved(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Return the result, or ``None`` for a call that is left to the entries."""
    if not args or any(_formulas([*args[1:], *kwargs.values()])) or {"dtype", "out"} & {*kwargs}:
        return None
    operands, *options = args
    if options and function in (np.atleast_1d, np.atleast_2d):
        return None
    if function is np.concatenate and isinstance(operands, Formula) and holds_formulas(operands):
        # numpy.bmat takes a formula for a row of blocks, and would flatten it this way.
        raise refusal("numpy.concatenate or numpy.bmat, without a list of blocks,", args[0])
    try:
        return rearranged(lambda places: function(places, *options, **kwargs), operands)
    except TooManyAxes:
        return None


# Functions of the entries

_ON_ENTRIES = {*_ON_WHOLE_MATRICES, *_MOVING} | _functions("""
    append atleast_3d broadcast_arrays dsplit dstack insert meshgrid pad take_along_axis

    average convolve cross cumprod cumsum cumulative_prod cumulative_sum diff ediff1d einsum inner
    linalg.cross linalg.outer linalg.tensordot linalg.trace linspace mean nancumprod nancumsum
    nanmean nansum polyadd polyder polyint polymul polysub sum tensordot trapezoid vander

    array2string array_equal array_equiv array_repr array_str full_like imag iscomplex iscomplexobj
    isreal isrealobj nan_to_num ones_like real real_if_close zeros_like
""")
# np.poly of a matrix needs its eigenvalues. np.polynomial takes a matrix that it does not know for
# a scalar, and would multiply along its rows with np.prod.
_ON_SCALARS = _functions("nanprod poly prod")
# The first argument of these chooses entries or is written to, so it cannot be a formula.
_ON_ENTRIES_AFTER_FIRST = _functions(
    "choose compress copyto extract place put put_along_axis putmask select where"
)
_MEASURING = _functions("diag_indices_from ndim shape size tril_indices_from triu_indices_from")
_STORING = _functions("save savez savez_compressed")


def _opaque(formula: Formula) -> AnyArray:
    array = np.empty((), dtype=object)
    array[()] = formula.copy()
    return array


def _entries(formula: Formula) -> AnyArray:
    shape = formula.shape
    if math.prod(shape) > MAX_SEPARATE_ENTRIES:
        name = type(formula).__name__
        raise TypeError(
            f"A {name} of shape {shape} is too large to take apart; the limit is "
            f"{MAX_SEPARATE_ENTRIES} entries. Use its operators, indexing and {name}.block."
        )
    entries = np.fromiter(map(partial(entry_of, formula), np.ndindex(shape)), dtype=object).reshape(
        shape
    )
    return entries.view(np.matrix) if style_of(formula).is_matrix else entries


def _replacing(
    convert: Callable[[Formula], AnyArray],
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Any:
    """Call `function` with an array in the place of each formula."""

    def replaced(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(replaced, value))
        return convert(value) if isinstance(value, Formula) else value

    return function(*replaced(args), **{key: replaced(value) for key, value in kwargs.items()})


def _on_entries(
    name: str, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    operands = [*args, *kwargs.values()]
    check_entries(name, operands)
    try:
        result = _replacing(_entries, function, args, kwargs)
    except ValueError as error:
        # NumPy reports a formula that is stored among floats as a ragged sequence.
        if isinstance(error.__cause__, TypeError):
            raise refusal(name, next(_formulas(operands))) from error
        raise
    is_formula = holds_formulas(operands)
    if isinstance(result, np.ndarray) and not (is_formula or _holds_matrix(operands)):
        return result
    return _assembled(result, is_formula)


def _assembled(result: Any, is_formula: bool) -> Any:
    """Turn numbers and arrays of entries into formulas. What has no class stays as it is."""
    if isinstance(result, list | tuple):
        return type(result)(_assembled(item, is_formula) for item in result)
    is_number = isinstance(result, numbers.Real) and not isinstance(result, bool)
    is_of_objects = isinstance(result, np.ndarray) and result.dtype == object
    if is_number or (is_of_objects and result.ndim in ((0, 1, 2) if is_formula else (0, 2))):
        return read(result, "The result", is_formula)
    return result


# The number of entries that a function would make, where that may be far more than it is given


def _size(value: Any) -> int:
    return check_entries("An operand", value)


def _outer_size(*arrays: Any, **_: Any) -> int:
    return math.prod(map(_size, arrays))


def _broadcast_size(*arrays: Any, **_: Any) -> int:
    return math.prod(np.broadcast_shapes(*map(np.shape, arrays)))


def _product(lengths: Any) -> int:
    return math.prod(map(int, np.ravel(lengths)))


def _contracted_size(a: Any, b: Any, axes: Any = 2) -> int:
    return _outer_size(a, b) // (max({1, *np.shape(a)} & {1, *np.shape(b)}) if np.any(axes) else 1)


def _einsum_size(subscripts: Any, *arrays: Any, **_: Any) -> int:
    if not isinstance(subscripts, str) or "." in subscripts:
        return _outer_size(*arrays)
    terms = subscripts.replace(" ", "").partition("->")[0].split(",")
    pairs = zip(terms, map(np.shape, arrays), strict=False)
    lengths = {x: n for term, shape in pairs for x, n in zip(term, shape, strict=False) if n > 1}
    return math.prod(lengths.values())


def _like_size(a: Any, *_: Any, shape: Any = (), **__: Any) -> int:
    return _product(shape)


def _padded_size(array: Any, pad_width: Any, *_: Any, **__: Any) -> int:
    widths = np.broadcast_to(pad_width, (np.ndim(array), 2)).sum(axis=1)
    return _product(widths + np.shape(array))


def _repeated_size(a: Any, repeats: Any, axis: Any = None) -> int:
    return math.ceil(_size(a) * np.mean(repeats)) if np.size(repeats) else 0


def _taken_size(a: Any, indices: Any, axis: Any = None, *_: Any, **__: Any) -> int:
    return _size(indices) * (1 if axis is None else _size(a) // max(np.shape(a)[axis], 1))


_RESULT_SIZES: dict[Any, Callable[..., int]] = {
    **dict.fromkeys(_functions("convolve linalg.outer meshgrid outer polymul"), _outer_size),
    **dict.fromkeys(_functions("broadcast_arrays where"), _broadcast_size),
    **dict.fromkeys(_functions("full_like ones_like zeros_like"), _like_size),
    **dict.fromkeys(_functions("linalg.tensordot tensordot"), _contracted_size),
    np.inner: lambda a, b: _contracted_size(a, b),
    np.einsum: _einsum_size,
    np.pad: _padded_size,
    np.repeat: _repeated_size,
    np.take: _taken_size,
    np.broadcast_to: lambda array, shape, subok=False: _product(shape),
    np.resize: lambda a, new_shape: _product(new_shape),
    np.tile: lambda A, reps: _size(A) * _product(reps),
    np.diag: lambda v, k=0: (_size(v) + abs(k)) ** 2 * (np.ndim(v) == 1),
    np.diagflat: lambda v, k=0: (_size(v) + abs(k)) ** 2,
    np.tril: lambda m, k=0: _size(m) ** (2 if np.ndim(m) == 1 else 1),
    np.triu: lambda m, k=0: _size(m) ** (2 if np.ndim(m) == 1 else 1),
    np.vander: lambda x, N=None, increasing=False: _size(x) * (_size(x) if N is None else N),
    np.linspace: lambda start, stop, num=50, *_, **__: _broadcast_size(start, stop) * num,
}
