"""The polynomial matrix, and the reading of its operands."""

from __future__ import annotations

import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.polynomial import chebyshev, polynomial

from ..core._types import Array, Basis, Interval
from ..core._validation import check_size, real_array, whole_number
from ..formula import _graph
from ..formula._graph import Node
from ..numerics import _series
from . import _polynomial_arithmetic as _arithmetic
from ._coefficients import UNIT, checked_form, coefficient_stack, coefficients_in, common_form
from ._history import Step, assembled, moved, selected
from ._numpy_functions import Formula
from ._polynomial_arithmetic import Operation
from ._polynomial_text import polynomial_latex, polynomial_text
from ._symbols import NO_SYMBOL, Symbol, merged, new_symbol

_OPERATORS: dict[Operation, Callable[[Any, Any], Any]] = {
    _arithmetic.add: operator.add,
    _arithmetic.subtract: operator.sub,
    _arithmetic.multiply: operator.mul,
    _arithmetic.matmul: operator.matmul,
    _arithmetic.divide: operator.truediv,
}
_FORMULAS: dict[Operation, Callable[[Node, Node], Node]] = {
    _arithmetic.add: _graph.add,
    _arithmetic.subtract: _graph.subtract,
    _arithmetic.multiply: _graph.multiply,
    _arithmetic.matmul: _graph.matmul,
    _arithmetic.divide: _graph.divide,
}


class PolynomialMatrix(Formula):
    """An immutable real matrix, or scalar, that is a polynomial in one parameter.

    ``+``, ``-`` and ``*`` act entry by entry, as in NumPy; ``@`` is the matrix product and
    ``**`` repeats it. Two integer indices give a scalar polynomial, any other index a matrix.
    NumPy's functions keep their meaning, or raise `TypeError` if the result is no polynomial.

    Parameters
    ----------
    coefficients : array_like
        The coefficients from the lowest power up: matrices of one shape, or numbers for a
        scalar polynomial. One 2-D array is a constant matrix. A nested list of scalar
        polynomials and numbers gives the matrix with those entries.
    basis : {"power", "chebyshev"}
        The polynomials that the coefficients multiply. High degrees need ``"chebyshev"``.
    domain : (float, float)
        The parameter range that is mapped to [-1, 1] before the basis is evaluated, as in
        `numpy.polynomial`. It does not limit where the polynomial may be evaluated.

    See Also
    --------
    ParametricMatrix : A formula in named parameters, which is never rounded.

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> rho = parameter()
    >>> A = PolynomialMatrix([[0, 1], [-2 - rho**2, -1]])
    >>> A.degree, A.shape
    (2, (2, 2))
    >>> A(3.0)
    array([[  0.,   1.],
           [-11.,  -1.]])
    """

    __slots__ = ("_basis", "_coefficients", "_domain", "_formula", "_history", "_symbol")
    _basis: Basis
    _coefficients: Array
    _domain: Interval
    _formula: Node | None
    _history: Step | None
    _symbol: Symbol

    def __init__(
        self, coefficients: Any, *, basis: str = "power", domain: Sequence[float] = UNIT
    ) -> None:
        basis, domain = checked_form(basis, domain)
        if holds_polynomials(coefficients):
            if (basis, domain) != ("power", UNIT):
                raise ValueError(
                    "coefficients holds polynomials, which have their own basis and domain. "
                    "Leave out basis and domain, and call .convert(...) on the result."
                )
            source = _from_entries(coefficients, "coefficients")
            self._fill(source._coefficients, source._basis, source._domain, source._symbol)
            self._formula, self._history = source._formula, source._history
        else:
            self._fill(coefficient_stack(coefficients, "coefficients"), basis, domain, NO_SYMBOL)

    def _fill(self, coefficients: Array, basis: Basis, domain: Interval, symbol: Symbol) -> None:
        count = len(coefficients)
        while count > 1 and not coefficients[count - 1].any():
            count -= 1
        # A view of a read-only array cannot be made writeable again.
        self._coefficients = _series.frozen(coefficients)[:count]
        self._basis, self._domain, self._symbol = basis, domain, symbol
        self._formula = self._history = None

    @classmethod
    def _of(
        cls, coefficients: Array, basis: Basis, domain: Interval, symbol: Symbol = NO_SYMBOL
    ) -> PolynomialMatrix:
        """Take over a float64 array that nothing else will write to."""
        if not np.isfinite(coefficients).all():
            raise ValueError("The coefficients overflow. Rescale the model or its parameter.")
        result = object.__new__(cls)
        result._fill(np.ascontiguousarray(coefficients), basis, domain, symbol)
        return result

    def _with(self, coefficients: Array) -> PolynomialMatrix:
        return self._of(coefficients, self._basis, self._domain, self._symbol)

    def _made_by(self, build: Callable[..., Node], *operands: PolynomialMatrix) -> PolynomialMatrix:
        """Note how this new polynomial was made, if that is known of one of its `operands`."""
        if any(map(has_history, operands)):
            self._history = Step(build, tuple(M._history or _given(M) for M in operands))
        return self

    @property
    def coefficients(self) -> Array:
        """The read-only coefficients in `basis` on `domain`, along the first axis."""
        return self._coefficients

    @property
    def basis(self) -> Basis:
        """``"power"`` or ``"chebyshev"``."""
        return self._basis

    @property
    def domain(self) -> Interval:
        """The parameter range that is mapped to [-1, 1]."""
        return self._domain

    @property
    def degree(self) -> int:
        """The highest power with a nonzero coefficient; 0 for a constant."""
        return len(self._coefficients) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        """``(rows, columns)``, or ``()`` for a scalar."""
        return self._coefficients.shape[1:]

    @property
    def T(self) -> PolynomialMatrix:
        """The transpose."""
        if not self.shape:
            return self
        transpose = self._with(self._coefficients.swapaxes(1, 2))
        return transpose._made_by(partial(moved, np.transpose), self)

    def __call__(self, rho: Any = None, **values: Any) -> Any:
        """Evaluate at a number, or at an array whose shape then leads the result's.

        As for a `ParametricMatrix`, the value may come by name, as ``K(v=20)`` or ``K({"v": 20})``.
        """
        if values or rho is None or isinstance(rho, Mapping):
            rho = self._own_value(rho, values)
        points = np.asarray(rho)
        if points.dtype.kind != "c":
            points = real_array(points, "The parameter value")
        low, high = self._domain
        x = points if self._domain == UNIT else ((points - low) + (points - high)) / (high - low)
        x = np.reshape(x, points.shape + (1,) * len(self.shape))
        evaluate = polynomial.polyval if self._basis == "power" else chebyshev.chebval
        return evaluate(x, self._coefficients, tensor=False)

    def _own_value(self, rho: Any, values: dict[str, Any]) -> Any:
        """Pick this polynomial's parameter from named values, which may hold others too."""
        if isinstance(rho, Mapping):
            values = {**rho, **values}
        elif rho is not None:
            values = {"rho": rho, **values}
        if (name := self._symbol.name or "rho") in values:
            return values[name]
        if values and not self.degree:
            return np.zeros(np.broadcast_shapes(*map(np.shape, values.values())))
        raise TypeError(f"The value of {name} is missing. Call it as M({name}=...).")

    def derivative(self) -> PolynomialMatrix:
        """Return the derivative with respect to the parameter."""
        differentiate = polynomial.polyder if self._basis == "power" else chebyshev.chebder
        scale = 2 / (self._domain[1] - self._domain[0])
        return self._with(np.array(differentiate(self._coefficients, scl=scale), dtype=float))

    def convert(self, *, basis: str = "power", domain: Sequence[float] = UNIT) -> PolynomialMatrix:
        """Return the same polynomial, up to rounding, in another basis or on another domain."""
        basis, domain = checked_form(basis, domain)
        result = self._of(coefficients_in(self, basis, domain), basis, domain, self._symbol)
        result._history = self._history
        return result

    def power_coefficients(self) -> Array:
        """Return the coefficients of 1, ρ, ρ², ... in the plain parameter.

        They lose accuracy at high degree, or when `domain` is short and far from zero.
        """
        return coefficients_in(self, "power", UNIT).copy()

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> PolynomialMatrix:
        """Assemble a matrix from rows of blocks, polynomial or constant, as `numpy.block`."""
        blocks = [[read_operand(item, "A block") for item in row] for row in rows]
        flat = [item for row in blocks for item in row]
        if not blocks or not all(blocks):
            raise ValueError("A row of blocks is empty. Pass rows such as [[A, B], [C, D]].")
        basis, domain = common_form(flat)
        count = max(item.degree for item in flat) + 1
        sizes = [[item.shape or (1, 1) for item in row] for row in blocks]
        height = sum(max(rows for rows, _ in row) for row in sizes)
        width = max(sum(columns for _, columns in row) for row in sizes)
        check_size("The block matrix", count - 1, (height, width))

        def padded(item: PolynomialMatrix) -> Array:
            shape = item.shape or (1, 1)
            stack = np.zeros((count, *shape))
            stack[: item.degree + 1] = coefficients_in(item, basis, domain).reshape(
                item.degree + 1, *shape
            )
            return stack

        try:
            stack = np.block([[padded(item) for item in row] for row in blocks])
        except ValueError:
            shapes = [[item.shape for item in row] for row in blocks]
            raise ValueError(f"Blocks of shapes {shapes} do not form a matrix.") from None
        join = partial(assembled, [len(row) for row in blocks])
        return cls._of(stack, basis, domain, _common_symbol(flat))._made_by(join, *flat)

    def __getitem__(self, index: Any) -> PolynomialMatrix:
        if not self.shape:
            raise TypeError("A scalar polynomial has no entries. See .coefficients.")
        index = index if isinstance(index, tuple) else (index, slice(None))
        if len(index) != 2:
            raise IndexError(f"A matrix takes a row and a column index, but got {len(index)}.")
        rows, columns = (np.arange(n)[i] for n, i in zip(self.shape, index, strict=True))
        pick = partial(selected, rows, columns)
        if np.ndim(rows) == np.ndim(columns) == 0:
            return self._with(self._coefficients[:, rows, columns])._made_by(pick, self)
        check_size("The selection", self.degree, (np.size(rows), np.size(columns)))
        part = self._with(self._coefficients[:, np.ravel(rows)[:, None], np.ravel(columns)])
        return part._made_by(pick, self)

    def _entry(self, index: tuple[int, ...]) -> PolynomialMatrix | float:
        series = self._coefficients[:, index[0], index[1]] if index else self._coefficients
        if not series[1:].any():
            return float(series[0])
        return self[index] if index else self

    if not TYPE_CHECKING:

        @property
        def __array__(self) -> Any:
            """NumPy's hook, which CVXPY calls since it takes any foreign operand for a constant."""
            if self.degree and sys._getframe(1).f_globals.get("__name__", "").startswith("cvxpy"):
                raise TypeError(
                    "A PolynomialMatrix depends on the parameter, so is no CVXPY constant. Wrap "
                    "the CVXPY operand x, as in lmi.PolynomialExpression([x]) * rho, or evaluate "
                    "the polynomial at one value, as M(value)."
                )
            return super().__array__

    def _binary(
        self, other: Any, operation: Operation, reflected: bool = False
    ) -> PolynomialMatrix:
        if not is_operand(other):
            # A parameter-dependent system takes the operation over; a plain one has no interval.
            if hasattr(other, "ninputs") and not hasattr(other, "matrices"):
                raise TypeError(
                    "A polynomial cannot be connected to a plain python-control system. Wrap the "
                    "system first, as in rho * pdss(lti, interval=(low, high))."
                )
            return NotImplemented  # type: ignore[no-any-return]
        if (entry := _formula_in(other)) is not None:
            # A list or an object array of formulas stands for the matrix of them.
            operands = (self, type(entry)(other))[:: -1 if reflected else 1]
            return _OPERATORS[operation](*operands)  # type: ignore[no-any-return]
        pair = [self, read_operand(other, "The other operand")]
        basis, domain = common_form(pair)
        a, b = (coefficients_in(item, basis, domain) for item in pair)
        with np.errstate(over="ignore", invalid="ignore"):
            result = operation(b, a, basis) if reflected else operation(a, b, basis)
        made = self._of(result, basis, domain, _common_symbol(pair))
        return made._made_by(_FORMULAS[operation], *(pair[::-1] if reflected else pair))

    def __neg__(self) -> PolynomialMatrix:
        return self._with(0.0 - self._coefficients)._made_by(_graph.negative, self)

    def __pos__(self) -> PolynomialMatrix:
        return self

    def __add__(self, other: Any) -> PolynomialMatrix:
        return self._binary(other, _arithmetic.add)

    __radd__ = __add__

    def __sub__(self, other: Any) -> PolynomialMatrix:
        return self._binary(other, _arithmetic.subtract)

    def __rsub__(self, other: Any) -> PolynomialMatrix:
        return self._binary(other, _arithmetic.subtract, True)

    def __mul__(self, other: Any) -> PolynomialMatrix:
        if self.shape and isinstance(other, np.matrix | scipy.sparse.spmatrix):
            raise TypeError(
                f"* is the matrix product for {type(other).__name__}, but acts entry by entry on "
                "a PolynomialMatrix. Use @, or convert the other operand to an array."
            )
        return self._binary(other, _arithmetic.multiply)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> PolynomialMatrix:
        return self._binary(_as_2d(other, (-1, 1)), _arithmetic.matmul)

    def __rmatmul__(self, other: Any) -> PolynomialMatrix:
        return self._binary(_as_2d(other, (1, -1)), _arithmetic.matmul, True)

    def __truediv__(self, other: Any) -> PolynomialMatrix:
        return self._binary(other, _arithmetic.divide)

    def __rtruediv__(self, other: Any) -> PolynomialMatrix:
        return self._binary(other, _arithmetic.divide, True)

    def __pow__(self, exponent: int) -> PolynomialMatrix:
        if isinstance(exponent, numbers.Real) and (exponent < 0 or exponent % 1):
            raise ValueError(f"The power {exponent} {_arithmetic.NOT_POLYNOMIAL}")
        if isinstance(exponent, float | np.floating):
            exponent = int(exponent)
        exponent = whole_number(exponent, "The exponent")
        if self.shape and self.shape[0] != self.shape[1]:
            raise ValueError(f"Only a square matrix has powers, but the shape is {self.shape}.")
        check_size("The power", self.degree * exponent, self.shape)
        result = self._with(np.eye(self.shape[0])[None] if self.shape else np.ones(1))
        for bit in f"{exponent:b}":
            result = result @ result if self.shape else result * result
            if bit == "1":
                result = result @ self if self.shape else result * self
        return result

    def __eq__(self, other: object) -> bool:
        """Compare the stored coefficients and, unless constant, the basis and domain."""
        if not isinstance(other, PolynomialMatrix):
            # An array would take the comparison over, as numpy.equal, which refuses.
            return False if isinstance(other, np.ndarray) else NotImplemented
        return self is other or (
            (self.degree == 0 or (self._basis, self._domain) == (other._basis, other._domain))
            and np.array_equal(self._coefficients, other._coefficients)
        )

    def __hash__(self) -> int:
        return hash((self.shape, (self._coefficients + 0.0).tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        value = (self._coefficients, self._basis, self._domain)
        # A symbol's origin is an identity, which does not outlive the process. Its name does.
        if self._history and self.degree > 1:
            plain = named(self._of(*value), self._symbol.name, self._formula)
            return _unpickled, (plain, self._history.formula())
        if self._symbol.name is None and self._formula is None:
            return self._of, value
        return named, (self._of(*value), self._symbol.name, self._formula)

    def __repr__(self) -> str:
        prefix = "PolynomialMatrix("
        text = np.array2string(
            self._coefficients, separator=", ", prefix=prefix, floatmode="unique"
        )
        if self._basis != "power":
            text += f", basis={self._basis!r}"
        if self._domain != UNIT:
            text += f", domain={self._domain}"
        return f"{prefix}{text})"

    def __str__(self) -> str:
        return polynomial_text(self, self._symbol.name or "rho")

    def _repr_latex_(self) -> str:
        return f"${polynomial_latex(self, self._symbol.name or 'rho')}$"


# For the package's own code. Unpickling looks for it under its name in the class.
polynomial_of = PolynomialMatrix._of


def unnamed_parameter() -> PolynomialMatrix:
    rho = polynomial_of(np.array([0.0, 1.0]), "power", UNIT, new_symbol())
    rho._history = Step(partial(_graph.parameter, "rho"))
    return rho


def named(
    matrix: PolynomialMatrix, name: str | None, formula: Node | None = None
) -> PolynomialMatrix:
    """Return `matrix` as a polynomial that prints `name` and belongs to no `parameter` call.

    If its coefficients are the rounding of a `formula`, proofs will be about that formula.
    """
    # The coefficients are read-only and already checked, so they are shared.
    result = object.__new__(PolynomialMatrix)
    result._fill(matrix.coefficients, matrix.basis, matrix.domain, Symbol(name))
    formula = formula or matrix._formula
    result._formula = formula if formula is None or name is None else renamed(formula, name)
    result._history = matrix._history
    return result


def renamed(formula: Node, name: str) -> Node:
    """Return a formula in at most one parameter, with `name` for that."""
    old = formula.names - {name}
    return _graph.substituted(formula, {min(old): _graph.parameter(name)}) if old else formula


def has_history(matrix: PolynomialMatrix) -> bool:
    return matrix._history is not None or matrix._formula is not None


def with_history(matrix: PolynomialMatrix, build: Callable[[], Node]) -> PolynomialMatrix:
    """Return `matrix` as the expansion of the formula that `build` makes on demand."""
    result = named(matrix, name_of(matrix))
    result._history = Step(lambda: renamed(build(), "rho"))
    return result


def written_formula(matrix: PolynomialMatrix) -> Node:
    """Return the formula that `matrix` was made by, if a power was multiplied out on the way."""
    if matrix._history is None or matrix.degree < 2:
        return node_of_polynomial(matrix)
    return renamed(matrix._history.formula(), matrix._symbol.name or "rho")


def _given(matrix: PolynomialMatrix) -> Step:
    return Step(lambda: renamed(node_of_polynomial(matrix), "rho"))


def _unpickled(matrix: PolynomialMatrix, formula: Node) -> PolynomialMatrix:
    return with_history(matrix, lambda: formula)


def name_of(matrix: PolynomialMatrix) -> str | None:
    return matrix._symbol.name


def unrounded_formula(matrix: PolynomialMatrix) -> Node | None:
    return matrix._formula


def node_of_polynomial(matrix: PolynomialMatrix) -> Node:
    if matrix._formula is not None:
        return matrix._formula
    stack = matrix.coefficients if matrix.shape else matrix.coefficients[:, None, None]
    argument = _graph.parameter(matrix._symbol.name or "rho")
    return _graph.polynomial(stack, matrix.basis, matrix.domain, arguments=[argument])


def warn_of_separate_symbols(matrices: Iterable[PolynomialMatrix]) -> None:
    """Warn, at the user's line, if `matrices` come from separate calls of `parameter`."""
    _common_symbol(matrices)


def _common_symbol(matrices: Iterable[PolynomialMatrix]) -> Symbol:
    return merged([M._symbol if M.degree else M._symbol.of_constant() for M in matrices])


# Reading operands


def holds_polynomials(value: Any, depth: int = 0) -> bool:
    """Tell whether `value` is a polynomial, or a nested list with one in it."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 3:
        return any(holds_polynomials(item, depth + 1) for item in value)
    return isinstance(value, PolynomialMatrix)


def _from_entries(value: Any, name: str) -> PolynomialMatrix:
    """Build a matrix from rows of scalar polynomials and numbers. A flat list is one row."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, PolynomialMatrix):
        return value
    row_types = (list, tuple, np.ndarray)
    rows = value if any(isinstance(row, row_types) for row in value) else [value]
    mixed = ValueError(
        f"{name} mixes polynomials with whole matrices. Write a sum such as A0 + rho * A1, "
        "or join blocks with PolynomialMatrix.block."
    )
    if any(len(getattr(row, "shape", ())) == 2 for row in rows):
        raise mixed
    if not all(isinstance(row, row_types) and len(row) == len(rows[0]) for row in rows):
        raise ValueError(f"{name} has rows of different lengths. Give every row the same length.")
    entries = [[read_operand(entry, name) for entry in row] for row in rows]
    if any(entry.shape not in ((), (1, 1)) for row in entries for entry in row):
        raise mixed
    return PolynomialMatrix.block(entries)


def _formula_in(value: Any, depth: int = 0) -> Any:
    """Return an entry of `value` that is a formula but no polynomial, if there is one."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple) and depth < 2:
        entries = (_formula_in(item, depth + 1) for item in value)
        return next((entry for entry in entries if entry is not None), None)
    return value if isinstance(value, Formula) and not isinstance(value, PolynomialMatrix) else None


def is_operand(value: Any) -> bool:
    """Tell whether `value` is of a type that `read_operand` takes."""
    kinds = (PolynomialMatrix, numbers.Number, np.ndarray, list, tuple)
    return isinstance(value, kinds) or bool(scipy.sparse.issparse(value))


def read_operand(value: Any, name: str) -> PolynomialMatrix:
    """Read a polynomial or a constant. Unlike in the constructor, a flat list is one row."""
    if holds_polynomials(value):
        return _from_entries(value, name)
    array = real_array(value, name)
    if array.ndim > 2:
        raise ValueError(
            f"{name} has shape {array.shape}. If it holds coefficients, wrap it in "
            "PolynomialMatrix(...)."
        )
    array = np.atleast_2d(array) if array.ndim else array
    return polynomial_of(array[None].copy(), "power", UNIT)


def _as_2d(value: Any, vector_shape: tuple[int, int]) -> Any:
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    if is_vector or (isinstance(value, list | tuple) and all(map(np.isscalar, value))):
        return np.reshape(value, vector_shape)
    return value


def read_polynomial(value: Any, name: str) -> PolynomialMatrix:
    """Read what the constructor reads, and blame the argument `name` for faults."""
    if holds_polynomials(value):
        return _from_entries(value, name)
    return polynomial_of(coefficient_stack(value, name), "power", UNIT)


# Polynomials that the finders make


def interpolant(values: Array, interval: Interval) -> PolynomialMatrix:
    """Return the polynomial through `values` at the Chebyshev nodes of `interval`."""
    if interval[0] == interval[1]:
        return polynomial_of(values[:1].copy(), "power", UNIT)
    weights = _series.interpolation(len(values) - 1)
    return polynomial_of(_series.combine(weights, values), "chebyshev", interval)


def symmetrized(matrix: PolynomialMatrix) -> PolynomialMatrix:
    """Return the symmetric part, which is symmetric to the last bit."""
    return matrix._with((matrix._coefficients + matrix._coefficients.swapaxes(1, 2)) / 2)
