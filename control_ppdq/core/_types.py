"""Type names shared by every layer."""

from collections.abc import Sequence
from typing import Any, Literal, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
AnyArray = NDArray[Any]
Interval = tuple[float, float]
Point = tuple[float, ...]
# As users see them: an interval and a number for one parameter, and dicts by name for several.
Span = Interval | dict[str, Interval]
Rho = float | dict[str, float]
# A bound on the rate of one parameter. For several: 0.0 if all are constant, else a dict of all.
Rate = float | dict[str, float]
Basis = Literal["power", "chebyshev"]


class Series(Protocol):
    """The data of a polynomial matrix."""

    @property
    def coefficients(self) -> Array: ...
    @property
    def basis(self) -> Basis: ...
    @property
    def domain(self) -> Interval: ...
    @property
    def degree(self) -> int: ...
    @property
    def shape(self) -> tuple[int, ...]: ...


class MatrixAlgebra(Protocol):
    """What a matrix formula may use, so that it is written once for every arithmetic.

    Plain polynomials, the two checkers' matrices and LMI expressions all fit.
    """

    @property
    def T(self) -> Self: ...
    def __neg__(self) -> Self: ...
    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __matmul__(self, other: Self, /) -> Self: ...
    def __rmul__(self, scalar: float, /) -> Self: ...
    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]], /) -> Self: ...


Matrix = TypeVar("Matrix", bound=MatrixAlgebra)
