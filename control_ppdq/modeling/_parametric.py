"""Matrices that are formulas in named parameters."""

from __future__ import annotations

import math
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse

from ..core._types import Interval
from ..core._validation import MAX_DEGREE, real_array
from ..formula import _graph
from ..formula._formula_text import matrix_latex, matrix_text
from ..formula._graph import Node
from ..formula._values import values_at
from ._numpy_functions import Formula
from ._polynomial import PolynomialMatrix, name_of, node_of_polynomial, renamed, written_formula

Ranges = Mapping[str, Interval | None]
# NumPy's functions, by the function that serves each. `_parametric_numpy` fills it.
NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {}
_unnamed_alias: ContextVar[str] = ContextVar("unnamed_alias", default="")


class ParametricMatrix(Formula):
    """An immutable scalar, vector or matrix that is a formula in named parameters.

    Arithmetic on a `parameter` with a name makes one, and proofs are about that very formula.
    Operators, indexing and broadcasting mean what they mean for a NumPy array, so ``**`` acts
    entry by entry. NumPy's ``sin cos tan arctan exp log sqrt tanh``, ``block``, ``hstack``,
    ``vstack``, ``diag``, ``dot``, ``kron``, ``transpose``, ``linalg.solve`` and ``linalg.inv``
    take it; see :ref:`formulas`. What has no such meaning, as ``if v > 3``, raises `TypeError`.

    Parameters
    ----------
    rows : array_like
        Numbers and formulas, in a list, a list of rows or an array of objects.

    See Also
    --------
    parameter, table, pdss

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> v = parameter("v", (5, 40))
    >>> A = ParametricMatrix([[-20 / v, -v], [1, -np.cos(v / 40)]])
    >>> print(A)
    [[-20/v           -v]
     [    1   -cos(v/40)]]
    >>> A(v=10).round(3)
    array([[ -2.   , -10.   ],
           [  1.   ,  -0.969]])
    """

    __slots__ = ("_node", "_ranges", "_shape")
    _node: Node
    _ranges: dict[str, Interval | None]
    _shape: tuple[int, ...]
    _mend = (
        "Write the model with + - * / ** @ and NumPy's sin, cos, tan, arctan, exp, log, sqrt, tanh "
        "and linalg.solve, in lists or arrays with dtype=object, and give those to pdss, not to "
        "ct.ss. For one value, call it as M(name=value). For a branch, prove each side of it on "
        "its own range, or use table; for a black box, ParameterDependentStateSpace.fit."
    )

    def __init__(self, rows: Any) -> None:
        source = read_formula(rows, "rows")
        self._node, self._ranges, self._shape = source._node, source._ranges, source._shape

    @property
    def shape(self) -> tuple[int, ...]:
        """``()``, ``(length,)`` or ``(rows, columns)``."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The length of `shape`."""
        return len(self._shape)

    @property
    def parameters(self) -> dict[str, Interval | None]:
        """The range of each parameter by its name, or ``None`` for one that was given none."""
        return {name: span for name, span in self._ranges.items() if name in self._node.names}

    @property
    def T(self) -> ParametricMatrix:
        """The transpose."""
        return rearranged(np.transpose, self)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> ParametricMatrix:
        """Assemble a matrix from rows of blocks, as `numpy.block`."""
        return rearranged(np.block, [[read_formula(x, "A block") for x in row] for row in rows])

    def __call__(self, value: Any = None, /, **values: Any) -> Any:
        """Evaluate at numbers, or at arrays whose common shape then leads the result's.

        A formula in one parameter also takes its value without the name.
        """
        names = list(self.parameters)
        if isinstance(value, Mapping):
            values = {**value, **values}
        elif value is not None and len(names) < 2 and not values:
            values = {names[0] if names else "the parameter": value}
        if missing := [name for name in names if name not in values]:
            example = ", ".join(f"{name}=..." for name in names)
            raise TypeError(f"The value of {missing[0]} is missing. Call it as M({example}).")
        arrays = np.broadcast_arrays(*(real_array(x, name) for name, x in values.items()))
        stack = values_at(self._node, dict(zip(values, map(np.ravel, arrays), strict=True)))
        return stack.reshape((arrays[0].shape if arrays else ()) + self._shape)[()]

    def __getitem__(self, index: Any) -> ParametricMatrix:
        if not self._shape:
            raise TypeError("A scalar formula has no entries.")
        return rearranged(lambda places: places[index], self)

    def _entry(self, index: tuple[int, ...]) -> ParametricMatrix | float:
        place = (0, 0, *index)[-2:]
        if self._node.is_exact[place]:
            return float(self._node.fixed[place])
        return self[index] if index else self

    def __len__(self) -> int:
        if not self._shape:
            raise TypeError("A scalar formula has no length.")
        return self._shape[0]

    def __iter__(self) -> Iterator[ParametricMatrix]:  # type: ignore[override]
        return iter([self[k] for k in range(len(self))])

    def _binary(self, other: Any, name: str, reflected: bool = False) -> Any:
        if not is_formula_operand(other):
            return with_system(other, self, name, reflected)
        if name == "mul" and self._shape and isinstance(other, np.matrix | scipy.sparse.spmatrix):
            raise TypeError(
                f"* is the matrix product for {type(other).__name__}, but acts entry by entry on "
                "a ParametricMatrix. Use @, or convert the other operand to an array."
            )
        pair = self, read_formula(other, "The other operand")
        return _OPERATORS[name](*(pair[::-1] if reflected else pair))

    def __add__(self, other: Any) -> Any:
        return self._binary(other, "add")

    def __radd__(self, other: Any) -> Any:
        return self._binary(other, "add", True)

    def __sub__(self, other: Any) -> Any:
        return self._binary(other, "sub")

    def __rsub__(self, other: Any) -> Any:
        return self._binary(other, "sub", True)

    def __mul__(self, other: Any) -> Any:
        return self._binary(other, "mul")

    def __rmul__(self, other: Any) -> Any:
        return self._binary(other, "mul", True)

    def __truediv__(self, other: Any) -> Any:
        return self._binary(other, "truediv")

    def __rtruediv__(self, other: Any) -> Any:
        return self._binary(other, "truediv", True)

    def __matmul__(self, other: Any) -> Any:
        return self._binary(other, "matmul")

    def __rmatmul__(self, other: Any) -> Any:
        return self._binary(other, "matmul", True)

    def __pow__(self, other: Any) -> Any:
        return self._binary(other, "pow")

    def __rpow__(self, other: Any) -> Any:
        return self._binary(other, "pow", True)

    def __neg__(self) -> ParametricMatrix:
        return entrywise(_graph.negative, self)

    def __pos__(self) -> ParametricMatrix:
        return self

    def __eq__(self, other: object) -> bool:
        """Compare two formulas as they are written."""
        if isinstance(other, ParametricMatrix):
            return (self._shape, self._node) == (other._shape, other._node)
        # NumPy's polynomials ask this of their coefficients, to drop leading zeros.
        if isinstance(other, numbers.Number | np.ndarray):
            if not sys._getframe(1).f_globals.get("__name__", "").startswith("numpy."):
                self._no_branch()
            return bool(np.all(self._node.equals(other)))  # type: ignore[arg-type]
        return False

    def __hash__(self) -> int:
        return hash((self._shape, self._node))

    def _no_branch(self, other: Any = None) -> NoReturn:
        raise refusal("A comparison, abs, min, max or rounding")

    __lt__ = __le__ = __gt__ = __ge__ = __abs__ = __bool__ = __round__ = _no_branch
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _no_branch

    if not TYPE_CHECKING:

        def __float__(self) -> NoReturn:
            raise refusal("A conversion to a number, as by float() or the math module,")

        __int__ = __complex__ = __float__

        def __getattr__(self, name: str) -> Any:
            """NumPy applies a function to an array of objects by calling a method of each."""
            if name in _graph.FUNCTIONS or name in ("tan", "conjugate"):
                return partial(getattr(np, name), self)
            raise AttributeError(
                f"A ParametricMatrix has no attribute {name!r}. It is a formula, which need not be "
                "a polynomial: evaluate it as M(name=value), or use NumPy's functions on it."
            )

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function not in NUMPY_FUNCTIONS or {"out", "where"} & kwargs.keys():
            raise refusal(f"{function.__module__}.{function.__name__}")
        return NUMPY_FUNCTIONS[function](*args, **kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs or method == "at":
            return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)
        if ufunc not in NUMPY_FUNCTIONS or method != "__call__" or kwargs:
            raise refusal(f"numpy.{ufunc.__name__}")
        return NUMPY_FUNCTIONS[ufunc](*(read_formula(x, "An operand") for x in inputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return formula_of, (self._node, self._ranges, self._shape)

    def __str__(self) -> str:
        return matrix_text(self._node, self.ndim)

    def _repr_latex_(self) -> str:
        return f"${matrix_latex(self._node, self.ndim)}$"

    def __repr__(self) -> str:
        return "ParametricMatrix(" + str(self).replace("\n", "\n" + " " * 17) + ")"


def refusal(subject: str) -> TypeError:
    return TypeError(
        f"{subject} cannot be applied to a formula in a named parameter. {ParametricMatrix._mend}"
    )


@singledispatch
def with_system(other: Any, formula: ParametricMatrix, operator: str, reflected: bool) -> Any:
    """Connect a formula, as a gain, to a system. The layer that knows systems registers this."""
    return NotImplemented


def formula_of(
    node: Node, ranges: Ranges, shape: tuple[int, ...] | None = None
) -> ParametricMatrix:
    """Wrap `node`. A vector is held as one row."""
    formula = object.__new__(ParametricMatrix)
    formula._node, formula._shape = node, node.shape if shape is None else shape
    formula._ranges = dict(ranges) | dict.fromkeys(sorted(node.names - ranges.keys()))
    return formula


def node_of(matrix: ParametricMatrix | PolynomialMatrix) -> Node:
    return matrix._node if isinstance(matrix, ParametricMatrix) else node_of_polynomial(matrix)


def common_ranges(*all_ranges: Ranges) -> dict[str, Interval | None]:
    """Intersect the ranges of each name."""
    merged: dict[str, Interval | None] = {}
    for name, span in (item for ranges in all_ranges for item in ranges.items()):
        known = merged.get(name)
        if known and span:
            if max(known[0], span[0]) > min(known[1], span[1]):
                raise ValueError(
                    f"The ranges {known} and {span} of {name} do not overlap. Parameters of one "
                    "name are one parameter; if these are two quantities, rename one."
                )
            span = max(known[0], span[0]), min(known[1], span[1])
        merged[name] = span or known
    return merged


def combined(node: Node, shape: tuple[int, ...], *parts: ParametricMatrix) -> ParametricMatrix:
    return formula_of(node, common_ranges(*(part._ranges for part in parts)), shape)


def holds_formulas(value: Any, depth: int = 0) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 3:
        return any(holds_formulas(item, depth + 1) for item in value)
    return isinstance(value, ParametricMatrix)


def is_formula_operand(value: Any) -> bool:
    kinds = (Formula, numbers.Number, np.ndarray, list, tuple)
    return isinstance(value, kinds) or bool(scipy.sparse.issparse(value))


@contextmanager
def unnamed_parameter_as(name: str) -> Iterator[None]:
    """Let the unnamed parameter enter formulas under `name`, as the s of a polynomial must."""
    token = _unnamed_alias.set(name)
    try:
        yield
    finally:
        _unnamed_alias.reset(token)


def read_formula(value: Any, name: str) -> ParametricMatrix:
    """Read numbers and formulas as `numpy.array` reads numbers; blame the argument `name`."""
    if isinstance(value, ParametricMatrix):
        return value
    if isinstance(value, PolynomialMatrix):
        if value.degree and name_of(value) is None:
            if alias := _unnamed_alias.get():
                return formula_of(renamed(written_formula(value), alias), {}, value.shape)
            raise TypeError(
                f"{name} is in the unnamed parameter(), which cannot meet a named one. Give it a "
                'name, as parameter("k").'
            )
        return formula_of(written_formula(value), {}, value.shape)
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        return read_formula(value.tolist(), name)
    if isinstance(value, list | tuple) and _holds_any_formula(value):
        return _stacked(value, name)
    array = real_array(value, name)
    _check_dimensions(array.shape, name)
    return formula_of(_graph.constant(array), {}, array.shape)


def _holds_any_formula(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list | tuple) and depth < 3:
        return any(_holds_any_formula(item, depth + 1) for item in value)
    return isinstance(value, Formula) or getattr(value, "dtype", None) == np.dtype(object)


def _stacked(items: Sequence[Any], name: str) -> ParametricMatrix:
    parts = [read_formula(item, name) for item in items]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(
            f"{name} has parts of different shapes. Give every row the same length, and join "
            "blocks with np.block."
        )
    _check_dimensions((len(parts), *parts[0].shape), name)
    return rearranged(np.array, parts)


def _check_dimensions(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 2:
        raise ValueError(
            f"{name} has shape {shape}, but a formula is a scalar, a vector or a matrix. Write a "
            "sum such as A0 + v * A1, or pass sampled matrices to table."
        )


def rearranged(move: Callable[[Any], Any], operands: Any) -> ParametricMatrix:
    """Apply a function that only moves entries and inserts zeros, to nested lists of operands.

    It is run on arrays that number the entries, so it has exactly NumPy's meaning. If it returns
    a list of arrays, so does this.
    """
    parts = [formula_of(_graph.constant(0.0), {}, ())]
    count = 1

    def numbered(value: Any) -> Any:
        nonlocal count
        if isinstance(value, list | tuple):
            return (list if isinstance(value, list) else tuple)(map(numbered, value))
        parts.append(part := read_formula(value, "An operand"))
        count += math.prod(part.shape)
        return np.arange(count - math.prod(part.shape), count).reshape(part.shape)

    def picked(index: Any) -> Any:
        if isinstance(index, list | tuple):
            return type(index)(map(picked, index))
        _check_dimensions(np.shape(index), "The result")
        node = _graph.gather(np.atleast_2d(index), sources=[part._node for part in parts])
        return combined(node, np.shape(index), *parts)

    return picked(move(numbered(operands)))  # type: ignore[no-any-return]


def entrywise(operation: Callable[..., Node], *operands: ParametricMatrix) -> ParametricMatrix:
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        shapes = " and ".join(str(operand.shape) for operand in operands)
        raise ValueError(
            f"Shapes {shapes} do not match entry by entry. For the matrix product, use @."
        ) from None
    return combined(operation(*(operand._node for operand in operands)), shape, *operands)


def applied(name: str, a: ParametricMatrix) -> ParametricMatrix:
    return entrywise(partial(_graph.function, name=name), a)


def matmul(a: ParametricMatrix, b: ParametricMatrix) -> ParametricMatrix:
    if not (a.shape and b.shape):
        raise ValueError("@ multiplies two matrices. To multiply by a scalar, use *.")
    if a.shape[-1] != b.shape[0]:
        raise ValueError(
            f"Shapes {a.shape} and {b.shape} cannot be multiplied: the first needs as many "
            "columns as the second has rows."
        )
    if b.ndim == 1:
        product = matmul(a, b[:, None])
        return product[:, 0] if a.ndim == 2 else product[0]
    return combined(_graph.matmul(a._node, b._node), a.shape[:-1] + b.shape[1:], a, b)


def solve(a: ParametricMatrix, b: ParametricMatrix, label: str = "") -> ParametricMatrix:
    """Return ``a⁻¹ b``. Errors call `a` by its `label`, if it has one."""
    if a.ndim != 2 or not b.shape or not a.shape[0] == a.shape[1] == b.shape[0]:
        raise ValueError(
            f"Cannot solve with shapes {a.shape} and {b.shape}: {label or 'the first'} must be "
            "square, with as many rows as the right-hand side."
        )
    if b.ndim == 1:
        return solve(a, b[:, None], label)[:, 0]
    return combined(_graph.solve(a._node, b._node, label), b.shape, a, b)


def power(base: ParametricMatrix, exponent: ParametricMatrix) -> ParametricMatrix:
    if not exponent._node.is_exact.all():
        return applied("exp", exponent * applied("log", base))
    values = exponent._node.fixed.reshape(exponent.shape)
    if not exponent.shape:
        return _raised(base, float(values))
    # Each entry is raised by itself, since another's exponent may have no meaning for it.
    spread = rearranged(lambda pair: np.broadcast_arrays(*pair)[0], [base, exponent])
    exponents = np.broadcast_to(values, spread.shape)
    entries = [_raised(spread[k], float(exponents[k])) for k in np.ndindex(spread.shape)]
    return rearranged(lambda flat: np.reshape(flat, spread.shape), entries)


def _raised(base: ParametricMatrix, exponent: float) -> ParametricMatrix:
    if exponent < 0:
        return 1 / _raised(base, -exponent)  # type: ignore[no-any-return]
    if exponent in (0, 1):
        return base if exponent else 0 * base + 1
    if exponent > MAX_DEGREE:
        raise ValueError(f"The exponent is {exponent:g}; the limit is {MAX_DEGREE}. Use np.exp.")
    if exponent.is_integer():
        return entrywise(partial(_graph.power, exponent=int(exponent)), base)
    if (4 * exponent).is_integer():
        # Unlike the logarithm, a root has a value at zero.
        return _raised(applied("sqrt", base), 2 * exponent)
    return applied("exp", exponent * applied("log", base))


_OPERATORS: dict[str, Callable[..., ParametricMatrix]] = {
    "add": partial(entrywise, _graph.add),
    "sub": partial(entrywise, _graph.subtract),
    "mul": partial(entrywise, _graph.multiply),
    "truediv": partial(entrywise, _graph.divide),
    "matmul": matmul,
    "pow": power,
}
