"""A polynomial matrix in one variable: its coefficients, and arithmetic that rounds them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..core._types import AnyArray, Array, Basis, Interval, Series
from ..core._validation import check_size, real_array
from ..numerics import _series

UNIT = (-1.0, 1.0)

_OnStacks = Callable[[Array, Array, Basis], Array]


class Polynomial:
    """An immutable scalar or matrix, with `coefficients` in `basis` along the first axis.

    The basis is evaluated at the x that runs over [-1, 1] as the variable runs over `domain`.
    """

    __slots__ = ("basis", "coefficients", "domain")
    # NumPy then leaves `array @ polynomial` to this class.
    __array_ufunc__ = None

    def __init__(self, coefficients: Array, basis: Basis = "power", domain: Interval = UNIT):
        """Take over a float64 array that nothing else will write to."""
        if not np.isfinite(coefficients).all():
            raise ValueError("The coefficients overflow. Rescale the model or its parameter.")
        count = len(coefficients)
        while count > 1 and not np.count_nonzero(coefficients[count - 1]):
            count -= 1
        # A view of a read-only array cannot be made writeable again.
        self.coefficients: Array = _series.frozen(np.ascontiguousarray(coefficients))[:count]
        self.basis: Basis = basis
        self.domain: Interval = domain

    @classmethod
    def constant(cls, value: Array | float) -> Polynomial:
        """Copy a number or a matrix. A vector becomes one row."""
        array = np.array(value, dtype=float)
        return cls(np.atleast_2d(array)[None] if array.ndim else array[None])

    def with_coefficients(self, coefficients: Array) -> Polynomial:
        return Polynomial(coefficients, self.basis, self.domain)

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def T(self) -> Polynomial:
        return self.with_coefficients(self.coefficients.swapaxes(1, 2)) if self.shape else self

    def __call__(self, rho: Any) -> Any:
        """Evaluate at a number, or at an array whose shape then leads the result's."""
        points = np.asarray(rho)
        if points.dtype.kind != "c":
            points = real_array(points, "The parameter value")
        low, high = self.domain
        x = points if self.domain == UNIT else ((points - low) + (points - high)) / (high - low)
        x = np.reshape(x, points.shape + (1,) * len(self.shape))
        evaluate = polynomial.polyval if self.basis == "power" else chebyshev.chebval
        return evaluate(x, self.coefficients, tensor=False)

    def derivative(self) -> Polynomial:
        differentiate = polynomial.polyder if self.basis == "power" else chebyshev.chebder
        scale = 2 / (self.domain[1] - self.domain[0])
        return self.with_coefficients(np.array(differentiate(self.coefficients, scl=scale), float))

    def convert(self, *, basis: Basis = "power", domain: Interval = UNIT) -> Polynomial:
        return Polynomial(coefficients_in(self, basis, domain), basis, domain)

    def power_coefficients(self) -> Array:
        return coefficients_in(self, "power", UNIT).copy()

    @classmethod
    def block(cls, rows: Sequence[Sequence[Polynomial]]) -> Polynomial:
        flat = [item for row in rows for item in row]
        basis, domain = common_form(flat)
        count = max(item.degree for item in flat) + 1
        sizes = [[item.shape or (1, 1) for item in row] for row in rows]
        height = sum(max(length for length, _ in row) for row in sizes)
        width = max(sum(length for _, length in row) for row in sizes)
        check_size("The block matrix", count - 1, (height, width))

        def padded(item: Polynomial) -> Array:
            stack = np.zeros((count, *(item.shape or (1, 1))))
            terms = coefficients_in(item, basis, domain)
            stack[: len(terms)] = terms.reshape(len(terms), *stack.shape[1:])
            return stack

        try:
            stack = np.block([[padded(item) for item in row] for row in rows])
        except ValueError:
            shapes = [[item.shape for item in row] for row in rows]
            raise ValueError(f"Blocks of shapes {shapes} do not form a matrix.") from None
        return cls(stack, basis, domain)

    @classmethod
    def gather(cls, index: AnyArray, sources: Sequence[Polynomial]) -> Polynomial:
        """Pick entries: `index` counts through those of all `sources`, row by row."""
        basis, domain = common_form(sources)
        degree = max(source.degree for source in sources)
        check_size("The matrix", degree, index.shape)
        if len(sources) == 1:
            return cls(sources[0].coefficients.reshape(degree + 1, -1)[:, index], basis, domain)
        ends = np.cumsum([math.prod(source.shape) for source in sources]).tolist()
        flat = np.zeros((degree + 1, ends[-1]))
        for source, start, end in zip(sources, [0, *ends], ends, strict=False):
            terms = coefficients_in(source, basis, domain)
            flat[: len(terms), start:end] = terms.reshape(len(terms), end - start)
        return cls(flat[:, index], basis, domain)

    def _binary(self, other: Operand, on_stacks: _OnStacks, reflected: bool = False) -> Polynomial:
        if not isinstance(other, Polynomial):
            if not isinstance(other, float | int | np.ndarray | np.number):
                return NotImplemented
            other = Polynomial.constant(other)
        basis, domain = common_form([self, other])
        a, b = coefficients_in(self, basis, domain), coefficients_in(other, basis, domain)
        with np.errstate(over="ignore", invalid="ignore"):
            stack = on_stacks(b, a, basis) if reflected else on_stacks(a, b, basis)
        return Polynomial(stack, basis, domain)

    def __neg__(self) -> Polynomial:
        return self.with_coefficients(0.0 - self.coefficients)

    def __add__(self, other: Operand) -> Polynomial:
        return self._binary(other, _add)

    __radd__ = __add__

    def __sub__(self, other: Operand) -> Polynomial:
        return self._binary(other, _subtract)

    def __rsub__(self, other: Operand) -> Polynomial:
        return self._binary(other, _subtract, True)

    def __mul__(self, other: Operand) -> Polynomial:
        return self._binary(other, _multiply)

    __rmul__ = __mul__

    def __matmul__(self, other: Operand) -> Polynomial:
        return self._binary(other, _matmul)

    def __rmatmul__(self, other: Operand) -> Polynomial:
        return self._binary(other, _matmul, True)

    def __truediv__(self, other: Operand) -> Polynomial:
        return self._binary(other, _divide)

    def __eq__(self, other: object) -> bool:
        """Compare the coefficients and, unless constant, the basis and domain."""
        if not isinstance(other, Polynomial):
            return NotImplemented
        return self is other or (
            (self.degree == 0 or (self.basis, self.domain) == (other.basis, other.domain))
            and np.array_equal(self.coefficients, other.coefficients)
        )

    def __hash__(self) -> int:
        return hash((self.shape, (self.coefficients + 0.0).tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Polynomial, (self.coefficients, self.basis, self.domain)


Operand = Polynomial | Array | float
NOT_POLYNOMIAL = (
    'is not a polynomial. Name the parameter, as parameter("v"), and the proof is about that very '
    "formula; for a black box, use ParameterDependentStateSpace.fit."
)


def common_form(items: Sequence[Any]) -> tuple[Basis, Interval]:
    """Pick the basis and domain that lose least: Chebyshev, a chosen domain, the narrowest."""

    def merit(p: Series) -> tuple[float, ...]:
        # Restricting a series is harmless, but extending it makes huge terms that cancel.
        is_chebyshev, width = p.basis == "chebyshev", p.domain[1] - p.domain[0]
        return p.degree > 0, is_chebyshev, is_chebyshev or p.domain != UNIT, -width, p.degree

    forms = {(item.basis, item.domain) for item in items}
    best = items[0] if len(forms) == 1 else max(items, key=merit)
    return best.basis, best.domain


def coefficients_in(matrix: Series, basis: Basis, domain: Interval) -> Array:
    """Return the coefficients of `matrix` in another form; its own, if that is the same."""
    if matrix.degree == 0 or (basis, domain) == (matrix.basis, matrix.domain):
        return matrix.coefficients
    mapping = _series.affine_map(matrix.domain, domain)
    try:
        weights = _series.conversion(matrix.degree, matrix.basis, basis, mapping)
    except OverflowError:
        raise ValueError(
            f"The coefficients overflow in the {basis} basis on {domain}. "
            "Keep the polynomial on its own domain."
        ) from None
    return _series.combine(weights, matrix.coefficients)


def broadcast_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a result that is computed entry by entry."""
    if len(set(shapes)) == 1:
        return shapes[0]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"Shapes {' and '.join(map(str, shapes))} do not match entry by entry. "
            "For the matrix product, use @."
        ) from None


def product_shape(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a product of matrices or vectors."""
    if not (a and b):
        raise ValueError("@ multiplies two matrices. To multiply by a scalar, use *.")
    if a[-1] != b[0]:
        raise ValueError(
            f"Shapes {a} and {b} cannot be multiplied: the first needs as many columns as the "
            "second has rows."
        )
    return a[:-1] + b[1:]


def _broadcast(a: Array, b: Array, subject: str, degree: int) -> tuple[Array, Array]:
    shape = broadcast_shape(a.shape[1:], b.shape[1:])
    check_size(subject, degree, shape)
    if a.shape[1:] == b.shape[1:]:
        return a, b
    a, b = (x[:, None, None] if x.ndim == 1 else x for x in (a, b))
    return np.broadcast_to(a, (len(a), *shape)), np.broadcast_to(b, (len(b), *shape))


def _add(a: Array, b: Array, basis: Basis) -> Array:
    return _series.add(*_broadcast(a, b, "The sum", max(len(a), len(b)) - 1))


def _subtract(a: Array, b: Array, basis: Basis) -> Array:
    return _add(a, 0.0 - b, basis)


def _multiply(a: Array, b: Array, basis: Basis) -> Array:
    a, b = _broadcast(a, b, "The product", len(a) + len(b) - 2)
    return _series.multiply(a, b, basis, np.multiply)


def _matmul(a: Array, b: Array, basis: Basis) -> Array:
    check_size("The product", len(a) + len(b) - 2, product_shape(a.shape[1:], b.shape[1:]))
    return _series.multiply(a, b, basis)


def _divide(a: Array, b: Array, basis: Basis) -> Array:
    if len(b) > 1:
        raise TypeError(f"A quotient with the parameter in its denominator {NOT_POLYNOMIAL}")
    if not b.all():
        raise ZeroDivisionError("A polynomial was divided by zero.")
    a, b = _broadcast(a, b, "The quotient", len(a) - 1)
    return a / b
