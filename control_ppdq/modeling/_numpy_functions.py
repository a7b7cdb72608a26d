"""NumPy's functions on a matrix of formulas: each keeps NumPy's meaning, or refuses.

The meaning is kept when the result, evaluated at a value, is the function of the evaluated
operands. A function is served in one of two ways:

- The common ones are written with the operators, indexing and ``block`` of a `Formula`.
- Those that only move, add and multiply entries run in NumPy itself, on arrays of the entries.

Every other function refuses, so one that a later NumPy adds does too. The hooks are those of
NEP 13 and NEP 18.
"""

from __future__ import annotations

import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..core._types import AnyArray
from ..core._validation import check_size

# Each entry is a Python object, and a product of two such arrays takes a minute at this size.
_MAX_SEPARATE_ENTRIES = 100 * 100


class Formula:
    """A scalar or matrix that depends on parameters, as NumPy sees it.

    A subclass gives `shape`, `block`, ``.T``, indexing and ``+ - * / @``, with ``**`` as the
    matrix power.
    """

    __slots__ = ()

    # Without this, Python would walk the entries through __getitem__.
    __iter__ = None
    # What a refusal tells the user to do instead.
    _mend = (
        "For one value, evaluate it first, as M(value). For a model that is not a polynomial, "
        'name the parameter, as parameter("v"); for a black box, use '
        "ParameterDependentStateSpace.fit."
    )

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> Any:
        raise NotImplementedError

    def _entry(self, index: tuple[int, ...]) -> Any:
        """Return one entry: a float if it is constant, else a scalar of this class."""
        raise NotImplementedError

    # A type checker that saw these would take `array + M` for an array.
    if not TYPE_CHECKING:

        def __float__(self) -> NoReturn:
            raise _refusal("A conversion to numbers", type(self))

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
            """Return the array of entries, for the calls that NumPy does not hand over."""
            # SciPy leaves `sparse @ M` to M only if M converts to a single opaque object.
            if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse"):
                return _opaque(self)
            entries = _entries(self)
            if dtype is None or np.dtype(dtype) == object:
                return entries
            if any(isinstance(entry, Formula) for entry in entries.flat):
                raise _refusal("A conversion to numbers", type(self))
            return entries.astype(dtype)

    def __array_function__(
        self, function: Any, types: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        kind, name = type(self), f"{function.__module__}.{function.__name__}"
        if function in _STORING:
            return _replacing(_opaque, function, args, kwargs)
        if function in _MEASURING:
            return _replacing(lambda M: np.broadcast_to(0, M.shape), function, args, kwargs)
        has_matrix = _holds_matrix([*args, *kwargs.values()])
        if function in _ON_WHOLE_MATRICES and has_matrix:
            result = _on_whole_matrices(_ON_WHOLE_MATRICES[function], kind, args, kwargs)
            if result is not NotImplemented:
                return result
        if (
            function in _ON_ENTRIES
            or (function in _ON_SCALARS and not has_matrix)
            or (function in _ON_ENTRIES_AFTER_FIRST and args and not any(_formulas(args[0])))
        ):
            return _on_entries(name, function, kind, args, kwargs)
        raise _refusal(name, kind)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        kind, name = type(self), f"numpy.{ufunc.__name__}"
        if "out" in kwargs or method == "at":
            raise TypeError(
                f"An array cannot be changed in place by a {kind.__name__}. Write A = A + M for "
                "A += M, and leave out out=."
            )
        is_plain = method == "__call__" and not kwargs
        if is_plain and (result := _as_operator(ufunc, kind, *inputs)) is not NotImplemented:
            return result
        if ufunc in (np.power, np.float_power) and is_plain and _is_whole(inputs[1]):
            return _on_entries(name, np.power, kind, inputs, {})
        if ufunc in _ARITHMETIC:
            return _on_entries(name, getattr(ufunc, method), kind, inputs, kwargs)
        raise _refusal(name, kind)


def _refusal(subject: str, kind: type[Formula]) -> TypeError:
    return TypeError(
        f"{subject} cannot be applied to this {kind.__name__}, which depends on the parameter. "
        + kind._mend
    )


def _formulas(value: Any) -> Iterator[Formula]:
    if isinstance(value, Formula):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _formulas(item)


def _holds_matrix(value: Any) -> bool:
    return any(formula.shape for formula in _formulas(value))


def _is_whole(exponents: Any) -> bool:
    array = np.asarray(exponents)
    return array.dtype.kind in "biuf" and bool(np.all((array >= 0) & (array == np.floor(array))))


# Operators

_OPERATORS: dict[np.ufunc, str] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.matmul: "matmul",
}
_UNARY: dict[np.ufunc, Callable[[Any], Any]] = {
    np.negative: lambda a: -a,
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.square: lambda a: a * a,
}
_ARITHMETIC = {*_OPERATORS, *_UNARY}


def _as_operator(ufunc: np.ufunc, kind: type[Formula], a: Any, b: Any = None, *_: Any) -> Any:
    """Serve a ufunc by an operator. ``array + M`` arrives here as ``np.add(array, M)``."""
    if ufunc in _UNARY:
        return _UNARY[ufunc](a)
    if ufunc in (np.equal, np.not_equal) and isinstance(a, np.generic | np.ndarray) and not a.ndim:
        # A NumPy number compares with a formula as a Python number does.
        return ufunc is np.not_equal
    if ufunc not in _OPERATORS:
        return NotImplemented
    if not isinstance(a, kind):
        return getattr(b, f"__r{_OPERATORS[ufunc]}__")(a)
    # The operators make a vector into a row or a column, which NumPy does not.
    if np.ndim(b) in (0, 2):
        return getattr(a, f"__{_OPERATORS[ufunc]}__")(b)
    return _dot(kind, a, b) if ufunc is np.matmul and np.ndim(b) == 1 else NotImplemented


# Functions of whole matrices. Each returns NotImplemented for a call that it leaves to the entries.


def _on_whole_matrices(
    function: Callable[..., Any], kind: type[Formula], args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    try:
        inspect.signature(function).bind(kind, *args, **kwargs)
    except TypeError:
        return NotImplemented
    return function(kind, *args, **kwargs)


def _matrix(kind: type[Formula], value: Any) -> Any:
    return value if isinstance(value, kind) else kind.block([[value]])


def _dimensions(values: Any) -> set[int]:
    return {np.ndim(value) for value in values} if isinstance(values, list | tuple) else {-1}


def _dot(kind: type[Formula], a: Any, b: Any) -> Any:
    match np.ndim(a), np.ndim(b):
        case (0, 2) | (2, 0):
            return a * b
        case (2, 2):
            return _matrix(kind, a) @ b
        case (1, 2):
            return _entries(_matrix(kind, a) @ b)[0]
        case (2, 1):
            return _entries(a @ _matrix(kind, b).T)[:, 0]
    return NotImplemented


def _multi_dot(kind: type[Formula], arrays: Any) -> Any:
    if _dimensions(arrays) != {2} or len(arrays) < 2:
        return NotImplemented
    return reduce(np.dot, arrays)


def _matrix_power(kind: type[Formula], a: Any, n: Any) -> Any:
    if not isinstance(n, numbers.Integral) or n < 0:
        raise _refusal(f"The matrix power {n}", kind)
    return a**n


def _kron(kind: type[Formula], a: Any, b: Any) -> Any:
    if not _dimensions([a, b]) <= {0, 1, 2}:
        return NotImplemented
    a, b = (kind.block([[factor]]) for factor in (a, b))
    height, width = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]
    check_size("The Kronecker product", 0, (height, width))
    outer_rows, inner_rows = np.divmod(np.arange(height), b.shape[0])
    outer_columns, inner_columns = np.divmod(np.arange(width), b.shape[1])
    return a[outer_rows, :][:, outer_columns] * b[inner_rows, :][:, inner_columns]


def _transpose(kind: type[Formula], a: Any) -> Any:
    return a.T


def _diagonal(kind: type[Formula], a: Any, offset: int = 0) -> Any:
    if np.ndim(a) != 2:
        return NotImplemented
    rows = range(max(0, -offset), min(a.shape[0], a.shape[1] - offset))
    return np.fromiter((a._entry((i, i + offset)) for i in rows), dtype=object)


def _diag(kind: type[Formula], v: Any, k: int = 0) -> Any:
    # rho * vector and M[0] are single rows, whose "diagonal" would be their first entry.
    if np.ndim(v) == 2 and min(v.shape) == 1 < max(v.shape):
        raise TypeError(
            f"numpy.diag of a {kind.__name__} of shape {v.shape} would be one entry. To put its "
            "entries on a diagonal, use np.diagflat."
        )
    return _diagonal(kind, v, k)


def _trace(kind: type[Formula], a: Any, offset: int = 0) -> Any:
    return _assembled(kind, sum(_diagonal(kind, a, offset))) if np.ndim(a) == 2 else NotImplemented


def _block(kind: type[Formula], arrays: Any) -> Any:
    if not isinstance(arrays, list):
        return NotImplemented
    rows = arrays if all(isinstance(row, list) for row in arrays) else [arrays]
    if any(isinstance(x, list | tuple) or np.ndim(x) > 2 for row in rows for x in row):
        return NotImplemented
    return kind.block(rows)


def _concatenate(kind: type[Formula], arrays: Any, /, axis: Any = 0) -> Any:
    if _dimensions(arrays) != {2} or axis not in (0, 1, -1, -2):
        return NotImplemented
    return kind.block([list(arrays)] if axis % 2 else [[array] for array in arrays])


def _polyval(kind: type[Formula], p: Any, x: Any) -> Any:
    if not isinstance(x, kind) or not _dimensions(p) <= {0, 2}:
        return NotImplemented
    return reduce(lambda total, coefficient: total * x + coefficient, p, 0 * x)  # type: ignore[operator]


_ON_WHOLE_MATRICES: dict[Any, Callable[..., Any]] = {
    np.dot: _dot,
    np.linalg.multi_dot: _multi_dot,
    np.linalg.matmul: lambda kind, a, b: np.matmul(a, b),
    np.linalg.matrix_power: _matrix_power,
    np.kron: _kron,
    np.transpose: _transpose,
    np.matrix_transpose: _transpose,
    np.linalg.matrix_transpose: _transpose,
    np.diag: _diag,
    np.diagonal: _diagonal,
    np.trace: _trace,
    np.block: _block,
    np.concatenate: _concatenate,
    np.hstack: lambda kind, tup: _concatenate(kind, tup, 1),
    np.vstack: lambda kind, tup: _concatenate(kind, tup, 0),
    np.polyval: _polyval,
}


# Functions of the entries


def _functions(names: str) -> set[Any]:
    """Look up NumPy's functions, leaving out those that this NumPy does not have yet."""
    return {attrgetter(name)(np) for name in names.split() if hasattr(np, name.partition(".")[0])}


_MOVING = """
    append array_split atleast_1d atleast_2d atleast_3d broadcast_arrays broadcast_to column_stack
    copy delete diagflat dsplit dstack expand_dims flip fliplr flipud hsplit insert linalg.diagonal
    meshgrid moveaxis pad ravel repeat reshape resize roll rollaxis rot90 split squeeze stack
    swapaxes take take_along_axis tile tril triu unstack vsplit
"""
_ADDING_AND_MULTIPLYING = """
    average convolve cross cumprod cumsum cumulative_prod cumulative_sum diff ediff1d einsum inner
    linalg.cross linalg.outer linalg.tensordot linalg.trace linspace mean nancumprod nancumsum
    nanmean nansum outer polyadd polyder polyint polymul polysub sum tensordot trapezoid vander
"""
_DESCRIBING = """
    array2string array_equal array_equiv array_repr array_str full_like imag iscomplex iscomplexobj
    isreal isrealobj nan_to_num ones_like real real_if_close zeros_like
"""
_ON_ENTRIES = {*_ON_WHOLE_MATRICES} | _functions(_MOVING + _ADDING_AND_MULTIPLYING + _DESCRIBING)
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
    array[()] = formula
    return array


def _entries(formula: Formula) -> AnyArray:
    shape = formula.shape
    if math.prod(shape) > _MAX_SEPARATE_ENTRIES:
        name = type(formula).__name__
        raise TypeError(
            f"A {name} of shape {shape} is too large to take apart; the limit is "
            f"{_MAX_SEPARATE_ENTRIES} entries. Use its operators, indexing and {name}.block."
        )
    return np.fromiter(map(formula._entry, np.ndindex(shape)), dtype=object).reshape(shape)


def _replacing(
    convert: Callable[[Formula], AnyArray],
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, Any],
) -> Any:
    """Call `function` with an array in the place of each formula."""

    def replaced(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(replaced, value))
        return convert(value) if isinstance(value, Formula) else value

    return function(*replaced(args), **{key: replaced(value) for key, value in kwargs.items()})


def _on_entries(
    name: str,
    function: Callable[..., Any],
    kind: type[Formula],
    args: Sequence[Any],
    kwargs: dict[str, Any],
) -> Any:
    if any(_formulas([kwargs.get("out"), kwargs.get("where")])):
        raise _refusal(name, kind)
    try:
        result = _replacing(_entries, function, args, kwargs)
    except ValueError as error:
        # NumPy reports a formula that is stored among floats as a ragged sequence.
        if isinstance(error.__cause__, TypeError):
            raise _refusal(name, kind) from error
        raise
    # Scalars alone give NumPy's own array of objects, as they do from inside a list.
    if isinstance(result, np.ndarray) and not _holds_matrix([*args, *kwargs.values()]):
        return result
    return _assembled(kind, result)


def _assembled(kind: type[Formula], result: Any) -> Any:
    """Turn numbers and matrices of entries into formulas. Other shapes stay arrays of objects."""
    if isinstance(result, list | tuple):
        return type(result)(_assembled(kind, item) for item in result)
    if isinstance(result, np.ndarray) and result.dtype == object and result.ndim in (0, 2):
        return kind.block([[result]]) if result.ndim else _assembled(kind, result.item())
    if isinstance(result, numbers.Real) and not isinstance(result, bool):
        return kind.block([[result]])[0, 0]
    return result
