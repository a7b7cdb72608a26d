"""The public polynomial matrix: its operands, and how it prints."""

from __future__ import annotations

import numbers
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np

from ..core._text import interval_text, symbol_latex
from ..core._types import Array, Basis, Interval, Series
from ..core._validation import as_interval, check_size, one_of, real_array, whole_number
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import (
    PUBLIC_CLASSES,
    UNNAMED,
    MatrixFunction,
    ModelMatrix,
    PublicMatrix,
    Step,
    from_series,
    model_matrix,
    published,
)
from ..formula._matrix_algebra import joining, picking
from ..formula._polynomial import NOT_POLYNOMIAL, UNIT, Polynomial
from ..numerics import _series
from ._numpy_functions import NumpyOperand, refusal
from ._operators import (
    OPERATORS,
    Formula,
    Style,
    TooManyAxes,
    as_view,
    check_entries,
    combined,
    holding,
    holds_formulas,
    holds_polynomials,
    initialize,
    is_operand,
    matmul,
    operate,
    read,
    recast,
    style_of,
    unpacked,
    with_model,
)

# Beyond this many coefficients, a matrix no longer fits on a screen.
_LARGEST_SHOWN = 400


class PolynomialMatrix(NumpyOperand):
    """A real matrix, or scalar, that is a polynomial in one parameter.

    ``+``, ``-`` and ``*`` act entry by entry, as in NumPy; ``@`` is the matrix product and
    ``**`` repeats it. Two integer indices give a scalar polynomial, any other index a matrix.
    NumPy's functions keep their meaning, or raise `TypeError` if the result is no polynomial.
    A matrix of a system or a result has its parameter's name and range, and with one in another
    parameter it gives a `ParametricMatrix`.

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

    __slots__ = ()
    # Without this, Python would walk the entries through __getitem__.
    __iter__ = None
    _advice = (
        "For one value, evaluate it first, as M(value); for a model that is not a polynomial, "
        'name the parameter, as parameter("v"); for a black box, use '
        "ParameterDependentStateSpace.fit."
    )

    def __init__(
        self, coefficients: Any, *, basis: str = "power", domain: Sequence[float] = UNIT
    ) -> None:
        form = checked_form(basis, domain)
        if not holds_polynomials(coefficients):
            stack = coefficient_stack(coefficients, "coefficients")
            source = polynomial_of(stack, *form)
        elif form == ("power", UNIT):
            source = read_polynomial(coefficients, "coefficients")
        else:
            raise ValueError(
                "coefficients holds polynomials, which have their own basis and domain. "
                "Leave out basis and domain, and call .convert(...) on the result."
            )
        initialize(self, source)

    @classmethod
    def _of(cls, coefficients: Array, basis: Basis, domain: Interval) -> PolynomialMatrix:
        """Take over a float64 array that nothing else will write to."""
        matrix: PolynomialMatrix = published(Polynomial(coefficients, basis, domain))
        return matrix

    @classmethod
    def _read(cls, value: Any, name: str) -> PublicMatrix:
        if not holds_formulas(value):
            return read_polynomial(value, name)
        return cast(Formula, read(value, name, True))

    @property
    def _polynomial(self) -> Polynomial:
        series = model_matrix(self).series
        assert series is not None
        return series

    def _with(self, polynomial: Polynomial, written: Step | None = None) -> PolynomialMatrix:
        """Return another polynomial in this one's parameter."""
        return with_model(self, replace(model_matrix(self), series=polynomial, written=written))

    @property
    def coefficients(self) -> Array:
        """The read-only coefficients in `basis` on `domain`, along the first axis."""
        return self._polynomial.coefficients

    @property
    def basis(self) -> Basis:
        """``"power"`` or ``"chebyshev"``."""
        return self._polynomial.basis

    @property
    def domain(self) -> Interval:
        """The parameter range that is mapped to [-1, 1]."""
        return self._polynomial.domain

    @property
    def degree(self) -> int:
        """The highest power with a nonzero coefficient; 0 for a constant."""
        return self._polynomial.degree

    def __call__(self, rho: Any = None, **values: Any) -> Any:
        """Evaluate at a number, or at an array whose shape then leads the result's.

        As for a `ParametricMatrix`, the value may come by name, as ``K(v=20)`` or ``K({"v": 20})``.
        """
        return model_matrix(self)(rho, **values)

    def derivative(self) -> PolynomialMatrix:
        """Return the derivative with respect to the parameter."""
        return self._with(self._polynomial.derivative())

    def convert(self, *, basis: str = "power", domain: Sequence[float] = UNIT) -> PolynomialMatrix:
        """Return the same polynomial, up to rounding, in another basis or on another domain."""
        basis, domain = checked_form(basis, domain)
        written = None if model_matrix(self).written is None else model_matrix(self).step
        return self._with(self._polynomial.convert(basis=basis, domain=domain), written)

    def power_coefficients(self) -> Array:
        """Return the coefficients of 1, ρ, ρ², ... in the plain parameter.

        They lose accuracy at high degree, or when `domain` is short and far from zero.
        """
        return self._polynomial.power_coefficients()

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> PolynomialMatrix:
        """Assemble a matrix from rows of blocks, polynomial or constant, as `numpy.block`."""
        rows = [list(row) for row in rows]
        if not rows or not all(rows):
            raise ValueError("A row of blocks is empty. Pass rows such as [[A, B], [C, D]].")
        check_entries("The block matrix", rows)
        blocks = [read_operand(item, "A block") for row in rows for item in row]
        return cast(PolynomialMatrix, combined(joining([len(row) for row in rows]), blocks))

    def __getitem__(self, index: Any) -> Any:
        if not self.shape:
            raise TypeError("A scalar polynomial has no entries. See .coefficients.")
        index = index if isinstance(index, tuple) else (index, slice(None))
        if len(index) != 2:
            raise IndexError(f"A matrix takes a row and a column index, but got {len(index)}.")
        rows, columns = (np.arange(n)[i] for n, i in zip(self.shape, index, strict=True))
        if np.ndim(rows) == np.ndim(columns) == 0:
            return combined(picking(np.array(rows * self.shape[1] + columns)), [self])
        check_size("The selection", self.degree, (np.size(rows), np.size(columns)))
        places = np.ravel(rows)[:, None] * self.shape[1] + np.ravel(columns)
        entry = combined(picking(places), [self], style=Style(style_of(self).is_matrix))
        is_view = not any(isinstance(i, list | range | np.ndarray) for i in index)
        return as_view(entry, self, places) if is_view else entry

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

    def _binary(self, other: Any, name: str, reflected: bool = False) -> Any:
        if not is_operand(other):
            # A parameter-dependent system takes the operation over; a plain one has no interval.
            if hasattr(other, "ninputs") and not hasattr(type(other), "parameters"):
                raise TypeError(
                    "A polynomial cannot be connected to a plain python-control system. Wrap the "
                    "system first, as in rho * pdss(lti, interval=(low, high))."
                )
            return NotImplemented
        if not isinstance(other, (PolynomialMatrix, float)) and holds_formulas([self, other]):
            return operate(name, *(self, other)[:: -1 if reflected else 1])
        operand = read_operand(other, "The other operand")
        if name == "matmul" and not reflected and _is_vector(other):
            operand = operand.T
        return OPERATORS[name](*(self, operand)[:: -1 if reflected else 1])

    def __abs__(self) -> NoReturn:
        raise refusal("abs", self)

    def __pow__(self, exponent: Any) -> PolynomialMatrix:
        if isinstance(exponent, numbers.Real) and (exponent < 0 or exponent % 1):
            raise ValueError(f"The power {exponent} {NOT_POLYNOMIAL}")
        if isinstance(exponent, float | np.floating):
            exponent = int(exponent)
        exponent = whole_number(exponent, "The exponent")
        if self.shape and self.shape[0] != self.shape[1]:
            raise ValueError(f"Only a square matrix has powers, but the shape is {self.shape}.")
        check_size("The power", self.degree * exponent, self.shape)
        one = np.eye(self.shape[0])[None] if self.shape else np.ones(1)
        result: Formula = self._with(self._polynomial.with_coefficients(one))
        times = matmul if self.shape else OPERATORS["mul"]
        for bit in f"{exponent:b}":
            result = times(result, result)
            if bit == "1":
                result = times(result, self)
        return cast(PolynomialMatrix, result)

    def __eq__(self, other: object) -> bool:
        """Compare the coefficients and, unless constant, the basis, the domain and any names."""
        if not isinstance(other, PolynomialMatrix):
            # An array would take the comparison over, as numpy.equal, which refuses.
            return False if isinstance(other, np.ndarray) else NotImplemented
        return self._polynomial == other._polynomial and not holds_formulas([self, other])

    def __hash__(self) -> int:
        return hash(self._polynomial)

    def __repr__(self) -> str:
        prefix = "PolynomialMatrix("
        text = np.array2string(self.coefficients, separator=", ", prefix=prefix, floatmode="unique")
        if self.basis != "power":
            text += f", basis={self.basis!r}"
        if self.domain != UNIT:
            text += f", domain={self.domain}"
        return f"{prefix}{text})"

    def __str__(self) -> str:
        return polynomial_text(self, model_matrix(self).name or UNNAMED)

    def _repr_latex_(self) -> str:
        return f"${polynomial_latex(self, model_matrix(self).name or UNNAMED)}$"


PUBLIC_CLASSES[True] = PolynomialMatrix
# For the package's own code. Old pickles look for it under its name in the class.
polynomial_of = PolynomialMatrix._of


def unnamed_parameter() -> PolynomialMatrix:
    model = ModelMatrix(Polynomial(np.array([0.0, 1.0])), Step(partial(_graph.parameter, UNNAMED)))
    rho: PolynomialMatrix = holding(model, origin=object())
    return rho


def named(
    matrix: MatrixFunction, name: str | None, formula: Node | None = None
) -> PolynomialMatrix:
    """Return `from_series` as a public matrix, as pickles of 0.2 ask."""
    result: PolynomialMatrix = published(from_series(matrix, name, formula))
    return result


def _unpickled(matrix: PolynomialMatrix, formula: Node) -> PolynomialMatrix:
    """Give a polynomial from a pickle of 0.2 the `formula` that it was multiplied out from."""
    is_rounded = model_matrix(matrix).formula is not None
    return matrix if is_rounded else matrix._with(matrix._polynomial, Step.of(formula))


def interpolant(values: Array, interval: Interval) -> PolynomialMatrix:
    """Return the polynomial through `values` at the Chebyshev nodes of `interval`."""
    if interval[0] == interval[1]:
        return polynomial_of(values[:1].copy(), "power", UNIT)
    weights = _series.interpolation(len(values) - 1)
    return polynomial_of(_series.combine(weights, values), "chebyshev", interval)


# Reading


def checked_form(basis: str, domain: Sequence[float]) -> tuple[Basis, Interval]:
    """Read the arguments ``basis`` and ``domain``."""
    one_of(basis, "basis", ("power", "chebyshev"))
    low, high = as_interval(domain, "domain")
    if low == high:
        raise ValueError(f"domain is the single point {low}. Give it two different ends.")
    return "power" if basis == "power" else "chebyshev", (low, high)


def coefficient_stack(value: Any, name: str) -> Array:
    """Read coefficients along the first axis. One number or one matrix is a constant."""
    stack = real_array(value, name)
    if stack.ndim in (0, 2):
        stack = stack[None].copy()
    if stack.ndim > 3 or len(stack) == 0:
        raise ValueError(
            f"{name} has shape {stack.shape}. Pass one or more matrices along the first axis, "
            "as [M0, M1, ...]."
        )
    check_size(name, len(stack) - 1, stack.shape[1:])
    return stack


def read_polynomial(value: Any, name: str) -> PolynomialMatrix:
    """Read what the constructor reads, and blame the argument `name` for faults."""
    if not holds_polynomials(value):
        return polynomial_of(coefficient_stack(value, name), "power", UNIT)
    if holds_formulas(value):
        raise TypeError(
            f"{name} holds formulas or different parameters, but must be a polynomial in one. "
            "For a matrix of formulas, use ParametricMatrix(...)."
        )
    return read_operand(value, name)


def read_operand(value: Any, name: str) -> PolynomialMatrix:
    """Read a polynomial or a constant. Unlike in the constructor, a flat list is one row."""
    if not isinstance(value, MatrixFunction | float) and holds_polynomials(value):
        entries = _from_entries(unpacked(value), name)
        return recast(entries, entries.shape, style_of(value))
    try:
        matrix: PolynomialMatrix = read(value, name, False)
    except TooManyAxes:
        raise ValueError(
            f"{name} has shape {np.shape(value)}. If it holds coefficients, wrap it in "
            "PolynomialMatrix(...)."
        ) from None
    return (
        recast(matrix, model_matrix(matrix).shape, style_of(matrix))
        if len(matrix.shape) == 1
        else matrix
    )


def _from_entries(value: Any, name: str) -> PolynomialMatrix:
    """Build a matrix from rows of scalar polynomials and numbers. A flat list is one row."""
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


def _is_vector(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(np.isscalar, value))
    return len(getattr(value, "shape", ())) == 1


# Printing


def polynomial_text(matrix: Series, name: str) -> str:
    """Write a polynomial matrix entry by entry, or summarize a large one."""
    if matrix.coefficients.size > _LARGEST_SHOWN or matrix.coefficients.size == 0:
        return _summary(matrix, name)
    variable = name if matrix.domain == (-1, 1) else "x"
    entries = _entries(matrix, variable, latex=False)
    if matrix.shape:
        widths = [max(map(len, column)) for column in zip(*entries, strict=True)]
        rows = ("   ".join(map(str.rjust, row, widths)) for row in entries)
        text = "[" + "\n ".join(f"[{row}]" for row in rows) + "]"
    else:
        text = entries[0][0]
    if variable != name and matrix.degree > 0:
        text += f"\nwhere x maps {name} in {interval_text(matrix.domain)} to [-1, 1]"
    return text


def polynomial_latex(matrix: Series, name: str) -> str:
    """Write `polynomial_text` as LaTeX, without the delimiters of math mode."""
    if matrix.coefficients.size > _LARGEST_SHOWN or matrix.coefficients.size == 0:
        return rf"\text{{{_summary(matrix, '')}}} {symbol_latex(name)}"
    symbol = symbol_latex(name)
    variable = symbol if matrix.domain == (-1, 1) else "x"
    text = r" \\ ".join(" & ".join(row) for row in _entries(matrix, variable, latex=True))
    if matrix.shape:
        text = rf"\begin{{bmatrix}} {text} \end{{bmatrix}}"
    if variable != symbol and matrix.degree > 0:
        low, high = matrix.domain
        shifted = _sum([-(low + high) / 2, 1.0], ["", symbol], latex=True)
        text += rf", \quad x = \frac{{{shifted}}}{{{(high - low) / 2:.6g}}}"
    return text


def _summary(matrix: Series, name: str) -> str:
    kind = "{}x{} matrix".format(*matrix.shape) if matrix.shape else "polynomial"
    return f"{kind} of degree {matrix.degree} in {name}"


def _entries(matrix: Series, variable: str, latex: bool) -> list[list[str]]:
    def factor(k: int) -> str:
        if k < 2:
            return variable * k
        index = f"{{{k}}}" if latex else str(k)
        return f"{variable}^{index}" if matrix.basis == "power" else f"T_{index}({variable})"

    factors = [factor(k) for k in range(matrix.degree + 1)]
    stack: Array = np.moveaxis(matrix.coefficients.reshape(-1, *(matrix.shape or (1, 1))), 0, -1)
    return [[_sum(entry, factors, latex) for entry in row] for row in stack]


def _sum(coefficients: Iterable[float], factors: list[str], latex: bool) -> str:
    text = ""
    for coefficient, factor in zip(coefficients, factors, strict=True):
        if coefficient == 0:
            continue
        size = f"{abs(coefficient):.6g}"
        if latex:
            size = re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", size)
        term = factor if size == "1" and factor else f"{size} {factor}".rstrip()
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[int(coefficient < 0)] + term
    return text or "0"
