"""What the two public matrices share: their operands, their operators, and changes in place.

A public matrix is a handle on an immutable `ModelMatrix`. To change one in place is to give it
another, so a system or a result that took the old one stays as it was.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse

from ..core._types import AnyArray, Array, Interval
from ..core._validation import MAX_DEGREE, MAX_SIDE, check_size, real_array, warn
from ..errors import ProblemTooLargeError
from ..formula import _graph
from ..formula._composites import RealPower
from ..formula._graph import Node
from ..formula._matrix import (
    PUBLIC_CLASSES,
    MatrixFunction,
    ModelMatrix,
    PublicMatrix,
    as_written,
    common_ranges,
    from_node,
    model_matrix,
    notes_of,
    published,
)
from ..formula._matrix_algebra import (
    ADD,
    DIVIDE,
    MATMUL,
    MULTIPLY,
    NEGATIVE,
    SUBTRACT,
    Operation,
    picking,
    result_of,
)
from ..formula._polynomial import Polynomial, broadcast_shape, product_shape

# Each entry is a Python object, and a product of two such arrays takes a minute at this size.
MAX_SEPARATE_ENTRIES = 100 * 100
# The origin of whatever has drawn the warning on separate symbols, so that the rest draws none.
_ALREADY_WARNED = object()
_PLAIN_OPERANDS = (MatrixFunction, float, np.ndarray, list, tuple, numbers.Number)
_unnamed_alias: ContextVar[str] = ContextVar("unnamed_alias", default="")


class Style(NamedTuple):
    """What a result inherits from operands that are not plain arrays.

    `is_matrix` gives ``*`` and ``**`` the meaning that they have for `numpy.matrix`. `labels` are
    those of pandas along each axis.
    """

    is_matrix: bool = False
    labels: tuple[tuple[Any, ...], ...] = ()


PLAIN = Style()


class Formula(PublicMatrix):
    """A scalar, vector or matrix that depends on parameters. Its model holds a vector as a row.

    A view knows its `_root`, and its `_places` among the root's entries, counted from 1. A root
    knows its `_views`. `_origin` tells one call of ``parameter()`` from another.
    """

    __slots__ = ("__weakref__", "_origin", "_places", "_root", "_shape", "_style", "_views")
    _origin: object
    _places: AnyArray | None
    _root: Formula | None
    _shape: tuple[int, ...]
    _style: Style
    _views: WeakValueDictionary[int, Formula] | None
    # This makes pandas leave ``frame * M`` to M.
    __pandas_priority__ = 5000

    @classmethod
    def _holding(
        cls, model: ModelMatrix, shape: tuple[int, ...] | None = None, style: Style = PLAIN
    ) -> Any:
        matrix: Any = object.__new__(PUBLIC_CLASSES[model.series is not None])
        matrix._start(model, model.shape if shape is None else shape, style)
        return matrix

    def _start(
        self, model: ModelMatrix, shape: tuple[int, ...], style: Style, origin: object = None
    ) -> None:
        self._model, self._shape, self._style, self._origin = model, shape, style, origin
        self._root = self._places = self._views = None

    @property
    def shape(self) -> tuple[int, ...]:
        """``(rows, columns)``, ``()`` for a scalar, or ``(length,)`` for a vector of formulas."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self._shape)

    @property
    def dtype(self) -> np.dtype[np.object_]:
        """``object``, the type of an array that can hold the entries."""
        return np.dtype(object)

    @property
    def parameters(self) -> dict[str, Interval | None]:
        """The range of each named parameter, or ``None`` for one that was given none."""
        ranges = self._model.parameters.items()
        return {name: (span[0], span[1]) if span else None for name, span in ranges}

    @property
    def T(self) -> Self:
        """The transpose."""
        if len(self._shape) < 2:
            transpose = self.copy()
        else:
            style = self._style._replace(labels=self._style.labels[::-1])
            transpose = self._holding(self._model.T, None, style)
            transpose._origin = self._origin
        return transpose._viewing(self, self._numbered().T) if self._shape else transpose

    def copy(self) -> Self:
        """Return a matrix that stays as it is when this one is changed in place."""
        return recast(self, self._shape, self._style)

    def __reduce__(self) -> tuple[Any, ...]:
        # An origin is an identity, which does not outlive the process.
        return self._holding, (self._model, self._shape, self._style)

    # Operators

    def _binary(self, other: Any, name: str, reflected: bool = False) -> Any:
        raise NotImplementedError

    def __neg__(self) -> Any:
        return entrywise(NEGATIVE, self)

    def __pos__(self) -> Self:
        return self.copy()

    def __add__(self, other: Any) -> Any:
        return self._binary(other, "add")

    def __radd__(self, other: Any) -> Any:
        return self._binary(other, "add", True)

    def __sub__(self, other: Any) -> Any:
        return self._binary(other, "sub")

    def __rsub__(self, other: Any) -> Any:
        return self._binary(other, "sub", True)

    def __mul__(self, other: Any) -> Any:
        return self._binary(other, self._meaning_of_star(other))

    def __rmul__(self, other: Any) -> Any:
        return self._binary(other, self._meaning_of_star(other), True)

    def __truediv__(self, other: Any) -> Any:
        return self._binary(other, "truediv")

    def __rtruediv__(self, other: Any) -> Any:
        return self._binary(other, "truediv", True)

    def __matmul__(self, other: Any) -> Any:
        return self._binary(other, "matmul")

    def __rmatmul__(self, other: Any) -> Any:
        return self._binary(other, "matmul", True)

    def __pow__(self, other: Any) -> Any:
        raise NotImplementedError

    def _meaning_of_star(self, other: Any) -> str:
        if not self._shape or not (self._style.is_matrix or style_of(other).is_matrix):
            return "mul"
        if not (self._style.is_matrix or isinstance(other, Formula)):
            raise TypeError(
                f"* is the matrix product for {type(other).__name__}, but acts entry by entry on "
                f"this {type(self).__name__}. Use @, or convert the other operand to an array."
            )
        return "matmul" if is_operand(other) and np.ndim(other) else "mul"

    # Changes in place

    def __iadd__(self, other: Any) -> Any:
        return self._updated(self + other)

    def __isub__(self, other: Any) -> Any:
        return self._updated(self - other)

    def __imul__(self, other: Any) -> Any:
        return self._updated(self * other)

    def __itruediv__(self, other: Any) -> Any:
        return self._updated(self / other)

    def __imatmul__(self, other: Any) -> Any:
        return self._updated(self @ other)

    def __ipow__(self, other: Any) -> Any:
        return self._updated(self**other)

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self._shape:
            raise TypeError("A scalar has no entries. Assign to its name instead.")
        check_index(index, self._shape)
        places = np.asarray(self._numbered()[index])
        self._write(places, read(value, "The value", holds_formulas([self, value])))

    def _updated(self, result: Any) -> Any:
        """Take the value of `result`. A scalar is immutable, like a float, and so is a shape."""
        if not (self._shape and isinstance(result, Formula) and result._shape == self._shape):
            return result
        if self._root is None:
            self._take(result)
        else:
            self._write(self._numbered(), result)
        return self

    def _numbered(self) -> AnyArray:
        """Return the number of each entry in the root, laid out in memory as NumPy's would be."""
        if self._places is not None:
            return self._places
        return np.arange(1, math.prod(self._shape) + 1).reshape(self._shape)

    def _viewing(self, source: Formula, places: AnyArray) -> Self:
        """Make this new matrix share the entries `places` with `source`."""
        self._root = root = source if source._root is None else source._root
        self._places = np.asarray(places)
        if root._views is None:
            root._views = WeakValueDictionary()
        root._views[id(self)] = self
        return self

    def _write(self, places: AnyArray, value: Formula) -> None:
        root = self if self._root is None else self._root
        index = np.arange(math.prod(root._shape))
        sources = len(index) + np.arange(math.prod(value._shape)).reshape(value._shape)
        # A polynomial, like numpy.matrix, gives its column as a matrix.
        if places.ndim == 1 and value._shape == (len(places), 1):
            sources = sources.ravel()
        index[places - 1] = sources
        root._take(combined(picking(index.reshape(root._shape)), [root, value], root._shape))

    def _take(self, result: Formula) -> None:
        # A polynomial that has met another parameter is a formula from here on.
        self._model, self._origin, self.__class__ = result._model, result._origin, type(result)
        for view in list(self._views.values()) if self._views else ():
            view._take(combined(picking(view._numbered() - 1), [self], view._shape))


Kind = TypeVar("Kind", bound=Formula)


def holding(model: ModelMatrix, shape: tuple[int, ...] | None = None, origin: object = None) -> Any:
    """Return a new public matrix. A scalar or a vector of formulas needs its `shape`."""
    matrix = Formula._holding(model, shape)
    matrix._origin = origin
    return matrix


def initialize(matrix: Formula, source: Formula) -> None:
    """Make a new `matrix` a plain copy of `source`."""
    matrix._start(source._model, source._shape, PLAIN, source._origin)


def with_model(matrix: Kind, model: ModelMatrix) -> Kind:
    """Return a copy of `matrix` with other entries."""
    twin = matrix.copy()
    twin._model = model
    return twin


def recast(matrix: Kind, shape: tuple[int, ...], style: Style) -> Kind:
    """Return a copy in another `style`, or one row as a vector or the reverse."""
    twin: Kind = matrix._holding(matrix._model, shape, style)
    twin._origin = matrix._origin
    return twin


def entry_of(matrix: Formula, index: tuple[int, ...]) -> Formula | float:
    """Return one entry: a float if it is constant, else a scalar of its class."""
    row, column = (0, 0, *index)[-2:]
    series = matrix._model.series
    if series is None:
        if matrix._model.node.is_exact[row, column]:
            return float(matrix._model.node.fixed[row, column])
    else:
        terms = series.coefficients[:, row, column] if index else series.coefficients
        if not terms[1:].any():
            return float(terms[0])
    if not index:
        return matrix
    return combined(picking(np.array(row * matrix._shape[-1] + column)), [matrix], ())


def as_view(part: Formula, source: Formula, places: AnyArray) -> Formula:
    """Make the new `part` share the entries of `source` at the flat `places`."""
    return part._viewing(source, source._numbered().flat[places])


def by_operator(matrix: Formula, other: Any, name: str, reflected: bool = False) -> Any:
    """Apply an operator with its class's rules for operands, and ``*`` entry by entry."""
    return matrix._binary(other, name, reflected)


# Reading operands


def is_frame(value: Any) -> bool:
    """Tell a DataFrame or a Series, without importing pandas."""
    return hasattr(value, "to_numpy") and hasattr(value, "axes")


def is_operand(value: Any) -> bool:
    return (
        isinstance(value, _PLAIN_OPERANDS) or is_frame(value) or bool(scipy.sparse.issparse(value))
    )


def style_of(value: Any) -> Style:
    if isinstance(value, Formula):
        return value._style
    if isinstance(value, float):
        return PLAIN
    if isinstance(value, np.matrix | scipy.sparse.spmatrix):
        return Style(is_matrix=True)
    return Style(labels=tuple(map(tuple, value.axes))) if is_frame(value) else PLAIN


def unpacked(value: Any) -> Any:
    """Turn an array or a frame of objects into lists, and a frame of numbers into an array."""
    if isinstance(value, (list, tuple, float)):
        return value
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype == object and value.size else value
    return unpacked(value.to_numpy()) if is_frame(value) else value


def matrices_in(value: Any, depth: int = 4) -> Iterator[ModelMatrix]:
    """Yield `value` if it is a polynomial or a formula, or else those in its nested lists."""
    if isinstance(value, MatrixFunction):
        yield model_matrix(value)
    elif depth and isinstance(items := unpacked(value), (list, tuple)):
        for item in items:
            if isinstance(item, PublicMatrix):
                yield item._model
            elif not isinstance(item, (float, int)):
                yield from matrices_in(item, depth - 1)


def holds_polynomials(value: Any) -> bool:
    return any(matrix.series is not None for matrix in matrices_in(value))


def holds_systems(value: Any, depth: int = 2) -> bool:
    """Tell whether nested lists, or an array of objects, hold one of python-control's systems."""
    items = unpacked(value)
    return bool(depth and isinstance(items, list | tuple)) and any(
        hasattr(type(item), "ninputs") or holds_systems(item, depth - 1) for item in items
    )


def is_array_of_systems(value: Any) -> bool:
    return isinstance(value, np.ndarray) and holds_systems(value)


def holds_formulas(value: Any) -> bool:
    """Tell whether `value` holds a formula, or polynomials in different parameters."""
    names: set[str] = set()
    for matrix in matrices_in(value):
        if matrix.series is None:
            return True
        names.update(matrix.parameters)
    return len(names) > 1


def read(value: Any, name: str, is_formula: bool) -> Any:
    """Read numbers and formulas as `numpy.array` reads numbers; blame the argument `name`."""
    if isinstance(value, (float, int)):
        return _constant(real_array(value, name), is_formula, PLAIN)
    if not isinstance(value, MatrixFunction):
        style, value = style_of(value), unpacked(value)
    if isinstance(value, MatrixFunction):
        matrix = value if isinstance(value, Formula) else published(value)
        return _as_formula(matrix, name) if is_formula else matrix
    if len(set(style.labels)) == 2 and len(set(map(frozenset, style.labels))) == 1:
        # Alone, such a frame is read with its columns in the order of its rows.
        raise _misaligned(*style.labels)
    check_entries(name, value)
    if any(True for _ in matrices_in(value)):
        parts = [read(item, name, is_formula) for item in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(
                f"{name} has parts of different shapes. Give every row the same length, and join "
                "blocks with np.block."
            )
        _check_dimensions(name, (len(parts), *parts[0].shape))
        stacked = rearranged(np.array, parts)
        stacked._style = style
        return stacked
    array = real_array(value, name)
    _check_dimensions(name, array.shape)
    return _constant(array, is_formula, style)


def _constant(array: Array, is_formula: bool, style: Style) -> Any:
    if is_formula:
        return Formula._holding(ModelMatrix(None, _graph.constant(array)), array.shape, style)
    return Formula._holding(ModelMatrix(Polynomial.constant(array)), array.shape, style)


def _as_formula(matrix: Formula, name: str) -> Formula:
    model = matrix._model
    if model.series is None:
        return matrix
    if model.series.degree and model.name is None:
        if not (alias := _unnamed_alias.get()):
            raise TypeError(
                f"{name} is in the unnamed parameter(), which cannot meet a named one. Give it a "
                'name, as parameter("k").'
            )
        model = model.named(alias, None)
    formula: Formula = matrix._holding(as_written(model), matrix.shape, matrix._style)
    return formula


@contextmanager
def unnamed_parameter_as(name: str) -> Iterator[None]:
    """Let the unnamed parameter enter formulas under `name`, as the s of a polynomial must."""
    token = _unnamed_alias.set(name)
    try:
        yield
    finally:
        _unnamed_alias.reset(token)


# Sizes, which are checked before anything is allocated


class TooManyAxes(ValueError):
    """An array has more axes than a matrix."""


def _check_dimensions(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise TooManyAxes(
            f"{name} has shape {shape}, but a formula is a scalar, a vector or a matrix. Write a "
            "sum such as A0 + v * A1, or pass sampled matrices to table."
        )


def check_count(name: str, count: float) -> None:
    if count > MAX_SIDE**2:
        raise ProblemTooLargeError(
            f"{name} takes {count} entries or more; the limit is {MAX_SIDE} rows and columns. "
            "Reduce the model first."
        )


def check_entries(name: str, value: Any) -> int:
    """Count the entries of arrays and formulas in nested lists, and stop at too many."""
    if not isinstance(value, list | tuple):
        check_count(name, count := math.prod(getattr(value, "shape", ())))
        return int(count)
    count = 0
    for item in value:
        count += 1 if isinstance(item, float | int) else check_entries(name, item)
        check_count(name, count)
    return count


def check_index(index: Any, shape: tuple[int, ...]) -> None:
    """Refuse lists of indices that would pick too many entries."""
    parts = index if isinstance(index, tuple) else (index,)
    lists = [np.asarray(part) for part in parts if isinstance(part, list | range | np.ndarray)]
    if lists and all(part.dtype != bool for part in lists):
        count = math.prod(np.broadcast_shapes(*(part.shape for part in lists)))
        is_one_axis = len(lists) < len(shape)
        other_axis = shape[isinstance(parts[0], list | range | np.ndarray)] if is_one_axis else 1
        check_count("The selection", count * other_axis)


# Results


def combined(
    operation: Operation | Callable[..., Node],
    parts: Sequence[Formula],
    shape: tuple[int, ...] | None = None,
    style: Style = PLAIN,
) -> Formula:
    """Apply `operation`, which gives a formula if it is one on graphs alone."""
    if isinstance(operation, Operation) and not holds_formulas(parts):
        models = [x._model for x in parts]
        ranges = common_ranges(*[M.parameters for M in models if M.ranges], may_part=True)
        result: Formula = Formula._holding(result_of(operation, models, ranges), shape, style)
        result._origin = common_origin(parts)
        return result
    models = [_as_formula(x, "An operand")._model for x in parts]
    # A formula keeps the range of a parameter that has dropped out of it, as from 0 * v.
    ranges = common_ranges(*[M.ranges for M in models])
    on_nodes = operation.on_nodes if isinstance(operation, Operation) else operation
    node = on_nodes(*[M.node for M in models])
    formula: Formula = Formula._holding(from_node(node, ranges, notes_of(*models)), shape, style)
    return formula


def common_origin(polynomials: Iterable[Formula]) -> object:
    """Warn, at the user's line, if `polynomials` come from separate calls of ``parameter()``."""
    origins = {
        M._origin
        for M in polynomials
        if M._origin is _ALREADY_WARNED
        or (M._origin and (series := M._model.series) and series.degree)
    }
    if len(origins) < 2:
        return next(iter(origins), None)
    if _ALREADY_WARNED not in origins:
        warn(
            "Two separate symbols meet here, but every parameter() is the same parameter, so "
            "k1 - k2 is 0. For one quantity, call parameter() once and reuse it; for two, give "
            'them names, as parameter("k1").'
        )
    return _ALREADY_WARNED


def rearranged(move: Callable[[Any], Any], operands: Any) -> Any:
    """Apply a function that only moves entries and inserts zeros, to nested lists of operands.

    It is run on arrays that number the entries, so it has exactly NumPy's meaning, and gives a view
    where NumPy does. If it returns a list of arrays, so does this.
    """
    check_entries("The result", operands)
    is_formula = holds_formulas(operands)
    sources, count = [read(0.0, "Zero", is_formula)], 1

    def numbered(value: Any) -> Any:
        nonlocal count
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(numbered, value))
        part = read(value, "An operand", is_formula)
        if part is operands:
            sources.append(part if part._root is None else part._root)
            places = part._numbered()
        else:
            sources.append(part)
            count += math.prod(part.shape)
            places = np.arange(count - math.prod(part.shape), count).reshape(part.shape)
        return places.view(np.matrix) if part._style.is_matrix else places

    def picked(index: Any) -> Any:
        if isinstance(index, list | tuple):
            return type(index)(map(picked, index))
        style, index = Style(isinstance(index, np.matrix)), np.asarray(index)
        _check_dimensions("The result", index.shape)
        result = combined(picking(index), sources, index.shape, style)
        is_view = isinstance(operands, Formula) and np.may_share_memory(index, places)
        return result._viewing(operands, index) if is_view and operands.shape else result

    places = numbered(operands)
    return picked(move(places))


def _misaligned(first: tuple[Any, ...], second: tuple[Any, ...]) -> ValueError:
    return ValueError(
        f"The labels {list(first)} and {list(second)} differ, but formulas combine entries by "
        "position. Give them one order first, with .reindex."
    )


def entrywise(operation: Operation | Callable[..., Node], *parts: Formula) -> Formula:
    shape = broadcast_shape(*[part._shape for part in parts])
    check_count("The result", math.prod(shape))
    if len(shape) == 2:
        check_size("The result", 0, shape)
    return combined(operation, parts, shape, _common_style([part._style for part in parts]))


def _common_style(styles: Sequence[Style]) -> Style:
    """Return the style of a result that is computed entry by entry."""
    if styles.count(PLAIN) == len(styles):
        return PLAIN
    labelled = [style.labels for style in styles if style.labels]
    labels = max(labelled, key=len, default=())
    for own in labelled:
        for first, second in zip(labels[::-1], own[::-1], strict=False):
            if first != second:
                raise _misaligned(first, second)
    return Style(any(style.is_matrix for style in styles), labels)


def entry_by_entry(function: Callable[..., Formula], *parts: Formula) -> Formula:
    """Apply a `function` of scalar formulas, with NumPy's broadcasting."""
    if not (shape := broadcast_shape(*[part._shape for part in parts])):
        return function(*parts)
    if (count := math.prod(shape)) > MAX_SEPARATE_ENTRIES:
        raise ProblemTooLargeError(
            f"This function takes each of {count} entries by itself; the limit is "
            f"{MAX_SEPARATE_ENTRIES}. Apply it before the matrix is assembled."
        )

    def entries(part: Formula) -> Iterator[Formula]:
        places = np.arange(math.prod(part._shape)).reshape(part._shape)
        return (
            combined(picking(np.array(k)), [part], ()) for k in np.broadcast_to(places, shape).flat
        )

    result = rearranged(
        lambda flat: np.reshape(flat, shape), list(map(function, *map(entries, parts)))
    )
    return recast(result, shape, _common_style([part._style for part in parts]))  # type: ignore[no-any-return]


def applied(name: str, a: Formula) -> Formula:
    return entrywise(partial(_graph.function, name=name), a)


def matmul(a: Formula, b: Formula) -> Formula:
    shape = product_shape(a.shape, b.shape)
    left, right = a._style.labels, b._style.labels
    if left and right and left[-1] != right[0]:
        raise _misaligned(left[-1], right[0])
    style = Style(a._style.is_matrix or b._style.is_matrix)
    if left and right:
        style = style._replace(labels=left[:-1] + right[1:])
    if len(b.shape) == 2:
        product = combined(MATMUL, [a, b], shape)
    else:
        column = combined(MATMUL, [a, rearranged(lambda places: places[:, None], b)])
        product = combined(picking(np.arange(math.prod(shape)).reshape(shape)), [column], shape)
    # A product of numpy.matrix and a vector is a row.
    return recast(product, (1, *shape)[-2:] if style.is_matrix else shape, style)


def solve(a: Formula, b: Formula, label: str = "") -> Any:
    """Return ``a⁻¹ b``. Errors call `a` by its `label`, if it has one."""
    if len(a.shape) != 2 or not b.shape or not a.shape[0] == a.shape[1] == b.shape[0]:
        raise ValueError(
            f"Cannot solve with shapes {a.shape} and {b.shape}: {label or 'the first'} must be "
            "square, with as many rows as the right-hand side."
        )
    if len(b.shape) == 1:
        return solve(a, rearranged(lambda places: places[:, None], b), label)[:, 0]
    return combined(partial(_graph.solve, label=label), [a, b], b.shape, Style(b._style.is_matrix))


def inverse(a: Formula) -> Formula:
    result: Formula = solve(a, _identity_like(a))
    return result


def _identity_like(a: Formula) -> Formula:
    identity: Formula = read(np.eye(a.shape[0] if a.shape else 1), "I", a._model.series is None)
    identity._style = Style(a._style.is_matrix)
    return identity


def matrix_power(a: Formula, n: Any) -> Formula:
    if not isinstance(n, numbers.Integral) or abs(int(n)) > MAX_DEGREE:
        raise TypeError(f"The exponent must be an integer of at most {MAX_DEGREE}, but is {n!r}.")
    if len(a.shape) != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"Only a square matrix has powers, but the shape is {a.shape}.")
    factors = [a.copy() if int(n) >= 0 else inverse(a)] * abs(int(n))
    return reduce(matmul, factors) if factors else _identity_like(a)


def power(base: Formula, exponent: Formula) -> Formula:
    """Raise a formula to a power, entry by entry."""
    node = exponent._model.node
    if node.is_exact.all():
        # Each entry is raised by itself, since another's exponent may have no meaning for it.
        if not exponent.shape:
            return _raised(base, node.fixed.item())
        return entry_by_entry(power, base, exponent)
    if (base._model.node.fixed > 0).all() or (node.fixed < 0).all():
        return applied("exp", entrywise(MULTIPLY, exponent, applied("log", base)))
    return entrywise(RealPower.of, base, exponent)


def _raised(base: Formula, exponent: float) -> Formula:
    if exponent < 0:
        return operate("truediv", 1, _raised(base, -exponent))
    if exponent in (0, 1):
        return base.copy() if exponent else 0 * base + 1
    if exponent > MAX_DEGREE:
        raise ValueError(f"The exponent is {exponent:g}; the limit is {MAX_DEGREE}. Use np.exp.")
    if exponent.is_integer():
        return entrywise(partial(_graph.power, exponent=int(exponent)), base)
    if (4 * exponent).is_integer():
        # Unlike the logarithm, a root has a value at zero.
        return _raised(applied("sqrt", base), 2 * exponent)
    return entrywise(RealPower.of, base, read(exponent, "The exponent", True))


OPERATORS: dict[str, Callable[[Formula, Formula], Formula]] = {
    "add": partial(entrywise, ADD),
    "sub": partial(entrywise, SUBTRACT),
    "mul": partial(entrywise, MULTIPLY),
    "truediv": partial(entrywise, DIVIDE),
    "matmul": matmul,
    "pow": power,
}


def operate(name: str, a: Any, b: Any) -> Formula:
    """Apply an operator as NumPy's ufunc does."""
    is_formula = holds_formulas([a, b])
    return OPERATORS[name](*[read(x, "The other operand", is_formula) for x in (a, b)])
