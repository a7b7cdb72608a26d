"""The structure of a controller ``X(s)⁻¹ Y(s)``: which coefficients are fixed, bounded or free."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control
import numpy as np

from ...core._types import Array
from ...core._validation import as_interval, real_number, whole_number

# Beyond this order, coefficients in powers of s say little about the roots.
_MAX_ORDER = 50


@dataclass(frozen=True)
class ControllerTemplate:
    """The coefficients of a controller :math:`X(s)^{-1} Y(s)`, from the lowest power up.

    An entry is a number to fix it, ``None`` to leave it free, or a tuple ``(low, high)`` to
    bound it. A coefficient of a MIMO controller is a nested list or array of entries, or one
    entry for them all; there, a number in `X` stands for that multiple of the identity.

    Attributes
    ----------
    X, Y : sequence
        The denominator and the numerator.

    See Also
    --------
    robust_controller

    Examples
    --------
    A PI controller ``(kI + kP s)/s`` with kP between 0 and 5:

    >>> template = ControllerTemplate(X=[0, 1], Y=[None, (0, 5)])
    """

    X: Sequence[Any]
    Y: Sequence[Any]


class Structure:
    """A template for a plant of known size, as a map from free coefficients to X and Y."""

    def __init__(self, structure: Any, outputs: int, inputs: int, discrete: bool) -> None:
        template = _template(structure, discrete)
        X = _limits(template.X, "X", (inputs, inputs))
        Y = _limits(template.Y, "Y", (inputs, outputs))
        self.shapes = X.shape[:-1], Y.shape[:-1]
        low, high = np.vstack([X.reshape(-1, 2), Y.reshape(-1, 2)]).T
        self.is_free = low < high
        self.fixed = np.where(self.is_free, 0.0, low)
        self.low, self.high = low[self.is_free], high[self.is_free]
        if not self.is_free.any():
            raise ValueError(
                "structure leaves no coefficient free. To test a given controller, pass its "
                "closed loops to polytope_stability."
            )

    def split(self, entries: Array) -> tuple[Array, Array]:
        """Return the coefficients of X and Y from all their entries in a row."""
        X, Y = np.split(entries, [math.prod(self.shapes[0])])
        return X.reshape(self.shapes[0]), Y.reshape(self.shapes[1])

    def clipped(self, free: Array) -> Array:
        return np.clip(free, self.low, self.high)

    def controller(self, free: Array) -> tuple[Array, Array]:
        entries = self.fixed.copy()
        entries[self.is_free] = free
        return self.split(entries)


def _template(structure: Any, discrete: bool) -> ControllerTemplate:
    if isinstance(structure, ControllerTemplate):
        return structure
    if isinstance(structure, numbers.Integral):
        order = whole_number(structure, "structure, as an order,")
        if order > _MAX_ORDER:
            raise ValueError(f"structure asks for order {order}; the limit is {_MAX_ORDER}.")
        return ControllerTemplate([None] * order + [1], [None] * (order + 1))
    name = structure.lower() if isinstance(structure, str) else None
    if name == "pi":
        return ControllerTemplate([-1, 1] if discrete else [0, 1], [None] * 2)
    if name == "pid":
        return ControllerTemplate([0, -1, 1] if discrete else [0, 1], [None] * 3)
    raise ValueError(
        f'structure must be "pi", "pid", an order or a ControllerTemplate, but is {structure!r}.'
    )


def _limits(coefficients: Sequence[Any], name: str, shape: tuple[int, int]) -> Array:
    """Return the lower and upper limit of every entry, along the last axis."""

    def entry(value: Any) -> tuple[float, float]:
        if value is None:
            return -math.inf, math.inf
        if isinstance(value, tuple):
            return as_interval(value, f"A bound in {name}", infinite=True)
        return (real_number(value, f"An entry of {name}"),) * 2

    def matrix(value: Any) -> Array:
        if not isinstance(value, list | np.ndarray):
            is_diagonal = name == "X" and isinstance(value, numbers.Real)
            pattern = np.eye(*shape) if is_diagonal else np.ones(shape)
            return np.asarray(pattern[:, :, None] * entry(value))
        if len(value) != shape[0] or any(
            not isinstance(row, list | np.ndarray) or len(row) != shape[1] for row in value
        ):
            raise control.ControlDimension(
                f"Each coefficient of {name} must be {shape[0]} by {shape[1]}, as a nested list. "
                "Write a bound as a tuple (low, high)."
            )
        return np.array([[entry(item) for item in row] for row in value])

    if not isinstance(coefficients, list | tuple | np.ndarray) or len(coefficients) == 0:
        raise ValueError(f"{name} must be a list of coefficients, from the lowest power up.")
    return np.array([matrix(value) for value in coefficients])


def as_system(X: Array, Y: Array, dt: float | bool) -> control.LTI | None:
    """Return ``X⁻¹ Y`` as a python-control system, or ``None`` if none can hold it."""
    m, p = Y.shape[1:]
    diagonal = np.einsum("kii->ki", X)
    if np.array_equal(X, diagonal[:, :, None] * np.eye(m)):
        numerators = [[Y[::-1, i, j] for j in range(p)] for i in range(m)]
        return control.tf(numerators, [[diagonal[::-1, i]] * p for i in range(m)], dt)
    order = len(X) - 1
    if len(Y) > len(X) or np.linalg.matrix_rank(X[-1]) < m:
        return None
    Y = np.linalg.solve(X[-1], np.pad(Y, ((0, len(X) - len(Y)), (0, 0), (0, 0))))
    X = np.linalg.solve(X[-1], X)
    if order == 0:
        return control.ss([], [], [], Y[0], dt)
    # The block observer form.
    A = np.eye(order * m, k=-m)
    A[:, -m:] = -X[:-1].reshape(-1, m)
    B = (Y[:-1] - X[:-1] @ Y[-1]).reshape(-1, p)
    return control.ss(A, B, np.eye(m, order * m, (order - 1) * m), Y[-1], dt)
