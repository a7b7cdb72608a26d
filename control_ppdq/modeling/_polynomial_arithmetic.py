"""The operators of `PolynomialMatrix` on coefficient stacks in one basis, with their checks."""

from collections.abc import Callable

import numpy as np

from ..core._types import Array, Basis
from ..core._validation import check_size
from ..numerics import _series

Operation = Callable[[Array, Array, Basis], Array]
NOT_POLYNOMIAL = (
    'is not a polynomial. Name the parameter, as parameter("v"), and the proof is about that very '
    "formula. For a black box, use ParameterDependentStateSpace.fit."
)


def _broadcast(a: Array, b: Array) -> tuple[Array, Array]:
    try:
        shape = np.broadcast_shapes(a.shape[1:], b.shape[1:])
    except ValueError:
        raise ValueError(
            f"Shapes {a.shape[1:]} and {b.shape[1:]} do not match entry by entry. "
            "For the matrix product, use @."
        ) from None
    a, b = (x[:, None, None] if shape and x.ndim == 1 else x for x in (a, b))
    return np.broadcast_to(a, (len(a), *shape)), np.broadcast_to(b, (len(b), *shape))


def add(a: Array, b: Array, basis: Basis) -> Array:
    return _series.add(*_broadcast(a, b))


def subtract(a: Array, b: Array, basis: Basis) -> Array:
    return add(a, 0.0 - b, basis)


def multiply(a: Array, b: Array, basis: Basis) -> Array:
    a, b = _broadcast(a, b)
    check_size("The product", len(a) + len(b) - 2, a.shape[1:])
    return _series.multiply(a, b, basis, np.multiply)


def matmul(a: Array, b: Array, basis: Basis) -> Array:
    if a.ndim == 1 or b.ndim == 1:
        raise ValueError("@ multiplies two matrices. To multiply by a scalar, use *.")
    if a.shape[2] != b.shape[1]:
        raise ValueError(
            f"Shapes {a.shape[1:]} and {b.shape[1:]} cannot be multiplied: the first needs as "
            "many columns as the second has rows."
        )
    check_size("The product", len(a) + len(b) - 2, (a.shape[1], b.shape[2]))
    return _series.multiply(a, b, basis)


def divide(a: Array, b: Array, basis: Basis) -> Array:
    if len(b) > 1:
        raise TypeError(f"A quotient with the parameter in its denominator {NOT_POLYNOMIAL}")
    if not b.all():
        raise ZeroDivisionError("A polynomial was divided by zero.")
    a, b = _broadcast(a, b)
    return a / b
