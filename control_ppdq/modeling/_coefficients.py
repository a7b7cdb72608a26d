"""Stacks of coefficients, and their form: the basis and the domain that they refer to."""

from collections.abc import Sequence
from typing import Any

from ..core._types import Array, Basis, Interval, Series
from ..core._validation import as_interval, check_size, one_of, real_array
from ..numerics import _series

UNIT = (-1.0, 1.0)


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


def common_form(items: Sequence[Any]) -> tuple[Basis, Interval]:
    """Pick the form that loses least: Chebyshev, a chosen domain, then the narrowest."""

    def merit(p: Any) -> tuple[float, ...]:
        # Restricting a series is harmless, but extending it makes huge terms that cancel.
        is_chebyshev, width = p.basis == "chebyshev", p.domain[1] - p.domain[0]
        return p.degree > 0, is_chebyshev, is_chebyshev or p.domain != UNIT, -width, p.degree

    best = max(items, key=merit)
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
