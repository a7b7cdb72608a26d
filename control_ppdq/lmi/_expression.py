"""Polynomial matrices whose coefficients are affine in CVXPY variables."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from ..core._types import Array, Basis, Interval
from ..core._validation import as_interval, check_size, real_array, real_number, whole_number
from ..formula._polynomial import common_form
from ..modeling._operators import is_operand
from ..modeling._polynomial import PolynomialMatrix, checked_form, polynomial_of, read_operand
from ..numerics import _series
from ._affine import AffineStack, Unknown, is_constraint, semidefinite

_NOT_CVXPY = (
    "A PolynomialExpression is neither a number nor a CVXPY expression. For a CVXPY objective or "
    "function, call it at a parameter value, as in cp.Maximize(Y.trace()(0)). To combine it with a "
    "CVXPY expression x, put x on the right or wrap it, as in lmi.PolynomialExpression([x]) - Y. "
    "For its solution, see .value."
)


class _NotANumber:
    """What CVXPY meets when it takes an expression for a constant, as it does any foreign type."""

    def __float__(self) -> NoReturn:
        raise TypeError(_NOT_CVXPY)


class PolynomialExpression:
    """A polynomial matrix whose coefficients are affine in CVXPY variables.

    It combines by ``+ - * @`` and ``.T`` with numbers, arrays, `PolynomialMatrix` and its own
    kind, as long as the result stays affine. `variable` makes one that is wholly unknown.

    It is no CVXPY expression itself: ``Y(rho)`` is one, at a parameter value. A CVXPY operand goes
    on the right, or inside ``PolynomialExpression([x])``. ``==`` gives a CVXPY constraint, and at
    degree 0 so do ``>> << >= <=``; `positive_definite` constrains a whole interval.

    Parameters
    ----------
    coefficients : sequence of CVXPY expressions or arrays
        Matrices of one shape, or scalars, from the lowest power up.
    basis, domain
        As for `PolynomialMatrix`.

    See Also
    --------
    variable
    """

    __array_ufunc__ = None
    __iter__ = None
    __hash__ = object.__hash__
    _stack: AffineStack
    basis: Basis
    domain: Interval
    # The name of the parameter, once a polynomial that has one has entered.
    _name: str | None = None

    def __init__(
        self,
        coefficients: Sequence[Any],
        *,
        basis: str = "power",
        domain: Sequence[float] = (-1, 1),
    ) -> None:
        self.basis, self.domain = checked_form(basis, domain)
        if not isinstance(coefficients, list | tuple):
            coefficients = [coefficients]
        terms = [_coefficient(item) for item in coefficients]
        if len({term.shape for term in terms}) != 1:
            shapes = [term.shape[1:] for term in terms]
            raise ValueError(f"coefficients must be of one shape, but have shapes {shapes}.")
        slots = np.eye(len(terms))
        placed = [term.mixed(slots[:, [k]]) for k, term in enumerate(terms)]
        self._stack = sum(placed[1:], placed[0])

    @property
    def degree(self) -> int:
        """The highest power that may be present."""
        return self._stack.shape[0] - 1

    @property
    def shape(self) -> tuple[int, int]:
        """``(rows, columns)``; a scalar is 1 by 1."""
        return self._stack.shape[1:]

    @property
    def T(self) -> PolynomialExpression:
        """The transpose."""
        return with_stack(self, self._stack.T)

    @property
    def value(self) -> PolynomialMatrix | None:
        """The polynomial at the last solution, or ``None`` before there is one."""
        return solved(self) if self._stack.is_solved else None

    def __call__(self, rho: float) -> Any:
        """Return the CVXPY expression at one parameter value."""
        return at_points(self, np.array([real_number(rho, "rho")])).to_cvxpy()

    def derivative(self) -> PolynomialExpression:
        """Return the derivative with respect to the parameter."""
        basis = polynomial_of(np.eye(self.degree + 1)[:, None], self.basis, self.domain)
        return with_stack(self, self._stack.mixed(basis.derivative().coefficients[:, 0]))

    def trace(self) -> PolynomialExpression:
        """Return the sum of the diagonal."""
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"Only a square matrix has a trace, but the shape is {self.shape}.")
        return with_stack(self, self._stack.trace())

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> PolynomialExpression:
        """Assemble a matrix from rows of blocks, known or unknown. ``0`` is a block of zeros."""
        if not rows or not all(
            isinstance(row, list | tuple) and 0 < len(row) == len(rows[0]) for row in rows
        ):
            raise ValueError("rows must be lists of blocks, of one length, as in [[P, 0], [0, Q]].")
        blocks = [[as_expression(item) for item in row] for row in _with_zero_blocks(rows)]
        flat = [item for row in blocks for item in row]
        form, degree = common_form(flat), max(item.degree for item in flat)
        stacks = [[stack_in(item, *form, degree) for item in row] for row in blocks]
        return expression_of(AffineStack.block(stacks), *form, _common_name(flat))

    def __getitem__(self, index: Any) -> PolynomialExpression:
        index = index if isinstance(index, tuple) else (index, slice(None))
        if len(index) != 2:
            raise IndexError(f"A matrix takes a row and a column index, but got {len(index)}.")
        rows, columns = (
            np.atleast_2d(np.eye(n)[i]) for n, i in zip(self.shape, index, strict=True)
        )
        return with_stack(self, rows @ self._stack @ columns.T)

    def __pos__(self) -> PolynomialExpression:
        return self

    def __neg__(self) -> PolynomialExpression:
        return with_stack(self, -self._stack)

    def __add__(self, other: Any) -> PolynomialExpression:
        if _is_zero(other):
            return self
        other = as_expression(other)
        if self.shape != other.shape:
            raise ValueError(
                f"Cannot add shapes {self.shape} and {other.shape}. To add a number on the "
                "diagonal, multiply it by np.eye(n)."
            )
        form, degree = common_form([self, other]), max(self.degree, other.degree)
        total = stack_in(self, *form, degree) + stack_in(other, *form, degree)
        return expression_of(total, *form, _common_name([self, other]))

    __radd__ = __add__

    def __sub__(self, other: Any) -> PolynomialExpression:
        return self if _is_zero(other) else self + -as_expression(other)

    def __rsub__(self, other: Any) -> PolynomialExpression:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> PolynomialExpression:
        if isinstance(other, float | int):
            return with_stack(self, self._stack * real_number(float(other), "A factor"))
        other = as_expression(other)
        if any(1 != a != b != 1 for a, b in zip(self.shape, other.shape, strict=True)):
            raise ValueError(
                f"Shapes {self.shape} and {other.shape} cannot be multiplied entry by entry. For "
                "the matrix product, use @."
            )
        return self._product(other, lambda a, b: a * b.value if b.is_constant else b * a.value)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> PolynomialExpression:
        if not isinstance(other, numbers.Real):
            raise TypeError(
                "An LMI can be divided by a number only. Multiply the whole condition by the "
                "divisor instead."
            )
        return self * (1 / float(other))

    def __matmul__(self, other: Any) -> PolynomialExpression:
        other = as_expression(other)
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"Shapes {self.shape} and {other.shape} cannot be multiplied.")
        return self._product(other, lambda a, b: a @ b)

    def __rmatmul__(self, other: Any) -> PolynomialExpression:
        return as_expression(other) @ self

    def _product(
        self, other: PolynomialExpression, times: Callable[[AffineStack, AffineStack], AffineStack]
    ) -> PolynomialExpression:
        if not (self._stack.is_constant or other._stack.is_constant):
            raise ValueError(
                "A product of two unknowns is not an LMI. Fix one of them, or make the product "
                "a new variable."
            )
        basis, domain = common_form([self, other])
        name = _common_name([self, other])
        left, right = stack_in(self, basis, domain), stack_in(other, basis, domain)
        if self.degree == 0 or other.degree == 0:
            return expression_of(times(left, right), basis, domain, name)
        first, second = np.eye(self.degree + 1), np.eye(other.degree + 1)
        pairs = times(
            left.mixed(np.repeat(first, len(second), axis=0)),
            right.mixed(np.tile(second, (len(first), 1))),
        )
        # Entry (k, i, j) is coefficient k of the product of basis polynomials i and j.
        table = _series.multiply(first[:, :, None], second[:, None, :], basis)
        return expression_of(pairs.mixed(table.reshape(len(table), -1)), basis, domain, name)

    def __eq__(self, other: object) -> Any:
        if not (isinstance(other, PolynomialExpression) or _is_cvxpy(other) or is_operand(other)):
            return NotImplemented
        difference = self._entrywise_excess(other)._stack
        count, rows, columns = difference.shape
        return difference.reshaped((1, count * rows, columns)).to_cvxpy() == 0

    def __ge__(self, other: Any) -> Any:
        return self._entrywise_excess(other)._constant_stack().to_cvxpy() >= 0

    def __le__(self, other: Any) -> Any:
        return self._entrywise_excess(other)._constant_stack().to_cvxpy() <= 0

    def __gt__(self, other: Any) -> NoReturn:
        raise TypeError(
            "A CVXPY constraint cannot be strict. For A > B in the sense of definiteness, pass "
            "A - B to lmi.solve."
        )

    __lt__ = __gt__

    def __rshift__(self, other: Any) -> Any:
        return semidefinite(square_expression(self - other)._constant_stack())[0]

    def __lshift__(self, other: Any) -> Any:
        return -self + other >> 0

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def _entrywise_excess(self, other: Any) -> PolynomialExpression:
        """Return ``self - other``, where a scalar stands for every entry, as in CVXPY."""
        bound = as_expression(other)
        if bound.shape == (1, 1):
            bound = with_stack(bound, bound._stack * np.ones(self.shape))
        return self - bound

    def _constant_stack(self) -> AffineStack:
        if self.degree:
            raise TypeError(
                f"This inequality has degree {self.degree} in the parameter, so it needs an "
                "interval. For A >> B, or for scalars A >= B, use "
                "lmi.positive_definite(A - B, interval), which gives a list of constraints."
            )
        return self._stack

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # Raising here would stop a SciPy sparse matrix from deferring to __rmatmul__.
        return np.array(_NotANumber(), dtype=object)

    def __float__(self) -> NoReturn:
        raise TypeError(_NOT_CVXPY)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        # Left alone, NumPy would treat the matrix as one entry, and answer wrongly.
        if function is np.shape:
            return self.shape
        raise TypeError(
            f"np.{function.__name__} does not take a PolynomialExpression. Use @, .T, .trace(), "
            "indexing or PolynomialExpression.block."
        )

    def __repr__(self) -> str:
        return "<PolynomialExpression: {}x{}, degree {}>".format(*self.shape, self.degree)


def variable(
    shape: tuple[int, ...],
    degree: int = 0,
    interval: Sequence[float] = (-1, 1),
    *,
    symmetric: bool = False,
) -> PolynomialExpression:
    """Return an unknown polynomial matrix.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    degree : int
        The highest power.
    interval : (float, float)
        Where it will be used. Its coefficients are in the Chebyshev basis there.
    symmetric : bool
        Whether it equals its transpose.

    See Also
    --------
    solve, positive_definite
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be a pair (rows, columns), but is {shape!r}.")
    rows, columns = (whole_number(side, "shape", minimum=1) for side in shape)
    degree, domain = whole_number(degree, "degree"), as_interval(interval)
    check_size("The variable", degree, (rows, columns))
    if symmetric and rows != columns:
        raise ValueError(f"A symmetric variable must be square, but shape is {shape}.")
    if domain[0] == domain[1]:
        degree, domain = 0, (-1.0, 1.0)
    if symmetric:
        return expression_of(AffineStack.symmetric(degree + 1, rows), "chebyshev", domain)
    stack = AffineStack.variable(degree + 1, rows, columns)
    return expression_of(stack, "chebyshev", domain)


# Reading operands


def _is_zero(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value == 0


def _with_zero_blocks(rows: Sequence[Sequence[Any]]) -> list[list[Any]]:
    """Replace each ``0`` by zeros as high as the rest of its row and as wide as its column."""
    heights, widths = {}, {}
    for i, row in enumerate(rows):
        for j, item in enumerate(row):
            if not _is_zero(item):
                heights[i], widths[j] = as_expression(item).shape

    def zeros(i: int, j: int) -> Array:
        shape = heights.get(i, 1), widths.get(j, 1)
        if shape != (1, 1) and not (i in heights and j in widths):
            raise ValueError(
                f"No other block sets the size of the 0 in row {i}, column {j}. Write it as "
                "np.zeros((rows, columns))."
            )
        return np.zeros(shape)

    return [
        [zeros(i, j) if _is_zero(item) else item for j, item in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def _is_cvxpy(value: Any) -> bool:
    return hasattr(value, "is_affine")


def _coefficient(value: Any) -> AffineStack:
    if not _is_cvxpy(value):
        return AffineStack.constant(np.atleast_2d(real_array(value, "coefficients")))
    if not value.is_affine() or value.ndim > 2:
        raise ValueError(f"coefficients must be affine scalars or matrices, but one is {value}.")
    rows, columns = (1, 1, *value.shape)[-2:]
    return AffineStack.of(Unknown(value.size, value.flatten(order="C")), (1, rows, columns))


def as_expression(value: Any) -> PolynomialExpression:
    """Read a constant, a polynomial or a CVXPY expression."""
    if isinstance(value, PolynomialExpression):
        return value
    if _is_cvxpy(value):
        return PolynomialExpression([value])
    if is_constraint(value):
        raise TypeError(
            "Expected a matrix, but got a CVXPY constraint. For M >> 0, pass M itself; other "
            "constraints go in constraints=."
        )
    known = read_operand(value, "The other operand")
    stack = known.coefficients.reshape(known.degree + 1, *(known.shape or (1, 1)))
    name = next(iter(known.parameters), None)
    return expression_of(AffineStack.constant(stack), known.basis, known.domain, name)


def _common_name(parts: Sequence[PolynomialExpression]) -> str | None:
    names = sorted({part._name for part in parts if part._name and part.degree})
    if len(names) > 1:
        raise ValueError(
            f"An LMI has one parameter, but these matrices depend on {names[0]} and {names[1]}. If "
            "they are one quantity, rename one with pdss(sys, parameter=...)."
        )
    return next(iter(names), None)


def square_expression(matrix: Any) -> PolynomialExpression:
    """Read a matrix that is to be made definite."""
    M = as_expression(matrix)
    if M.shape[0] != M.shape[1]:
        raise ValueError(f"Only a square matrix can be definite, but the shape is {M.shape}.")
    return M


# Between an expression and the `AffineStack` of its coefficients, for the package's own LMIs


def expression_of(
    stack: AffineStack, basis: Basis, domain: Interval, name: str | None = None
) -> PolynomialExpression:
    result = object.__new__(PolynomialExpression)
    result._stack, result.basis, result.domain, result._name = stack, basis, domain, name
    return result


def stack_of(matrix: PolynomialExpression) -> AffineStack:
    return matrix._stack


def with_stack(matrix: PolynomialExpression, stack: AffineStack) -> PolynomialExpression:
    """Return the expression with the coefficients `stack`, in the form of `matrix`."""
    return expression_of(stack, matrix.basis, matrix.domain, matrix._name)


def stack_in(
    matrix: PolynomialExpression, basis: Basis, domain: Interval, degree: int = 0
) -> AffineStack:
    """Return the coefficients in another form, padded with zeros up to `degree`."""
    stack = matrix._stack
    if matrix.degree > 0 and (basis, domain) != (matrix.basis, matrix.domain):
        mapping = _series.affine_map(matrix.domain, domain)
        stack = stack.mixed(_series.conversion(matrix.degree, matrix.basis, basis, mapping))
    return stack.mixed(np.eye(degree + 1, matrix.degree + 1)) if degree > matrix.degree else stack


def solved(matrix: PolynomialExpression) -> PolynomialMatrix:
    """Return the polynomial at the last solution, which must exist."""
    return polynomial_of(matrix._stack.value, matrix.basis, matrix.domain)


def at_points(matrix: PolynomialExpression, points: Array) -> AffineStack:
    """Return the values at `points`, as one stack."""
    x = _series.to_unit(points, matrix.domain)
    return matrix._stack.mixed(_series.basis_values(x, matrix.degree, matrix.basis))


def frozen_at(matrix: PolynomialExpression, rho: float) -> PolynomialExpression:
    """Return the value at `rho`, as an expression of degree 0."""
    return with_stack(matrix, at_points(matrix, np.array([rho])))


def on_part(P: PolynomialExpression, part: Interval) -> PolynomialExpression:
    """Return the Chebyshev series `P` in the variable that runs over [-1, 1] on `part`."""
    unit = (-1.0, 1.0)
    if part == unit or P.degree == 0:
        return P
    weights = _series.conversion(P.degree, "chebyshev", "chebyshev", _series.affine_map(unit, part))
    return with_stack(P, stack_of(P).mixed(weights))
