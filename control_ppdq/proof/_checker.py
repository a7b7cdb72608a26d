"""The one gate that every positive answer passes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._types import Interval, MatrixAlgebra
from .._work import OutOfTime, in_time
from ..expressions._polynomial import PolynomialMatrix
from ._enclosure import Enclosure
from ._exact import ExactMatrix


class Arithmetic(MatrixAlgebra, Protocol):
    """Matrices over an interval that can prove themselves positive definite."""

    @classmethod
    def of(cls, matrix: PolynomialMatrix, interval: Interval) -> Self: ...
    @classmethod
    def derivative_of(cls, matrix: PolynomialMatrix, interval: Interval) -> Self: ...
    def __rmul__(self, scalar: float | Fraction, /) -> Self: ...
    def trace(self) -> Self: ...
    def at_center(self) -> Self: ...
    def find_doubt(self) -> float | None: ...


Checked = TypeVar("Checked", bound=Arithmetic)


class Doubt(NamedTuple):
    """Where a proof fails: a parameter value, or NaN if the certificate is malformed."""

    rho: float


class Certificate(ABC):
    """Data that proves a claim by making some polynomial matrices positive definite.

    A subclass lists those matrices once, and both checkers evaluate that list.
    """

    @abstractmethod
    def _is_well_formed(self) -> bool:
        """Tell whether the shapes, symmetries and degrees are those that the theorem needs."""

    @abstractmethod
    def _conditions(self, arithmetic: type[Checked]) -> Iterator[tuple[Checked, Interval]]:
        """Yield each matrix that must be positive definite, with its interval."""

    def verify(self, exact: bool = False) -> bool:
        """Check the proof again, with no solver and no finder.

        Parameters
        ----------
        exact : bool
            Use rational arithmetic on the stored floats, in place of floating point with
            bounded rounding errors. Either one is a proof.

        Returns
        -------
        bool
            Whether the proof holds.
        """
        try:
            return find_doubt(self, exact) is None
        except OutOfTime:
            # Only a check made for one of the library's own searches has a time limit.
            return False


def find_doubt(certificate: Certificate, exact: bool = False) -> Doubt | None:
    """Return ``None`` if the proof holds, or else where it fails. It may raise `OutOfTime`."""
    if not certificate._is_well_formed():
        return Doubt(np.nan)
    arithmetic: type[Arithmetic] = ExactMatrix if exact else Enclosure
    try:
        # An overflow leaves an infinity or a NaN, which the final test rejects.
        with np.errstate(all="ignore"):
            for matrix, (low, high) in in_time(certificate._conditions(arithmetic)):
                if (t := matrix.find_doubt()) is not None:
                    return Doubt(min(max(low + (high - low) * (t + 1) / 2, low), high))
    except OverflowError:
        return Doubt(np.nan)
    return None


def is_symmetric(matrix: PolynomialMatrix, size: int) -> bool:
    """Tell whether `matrix` is `size` by `size` and symmetric to the last bit."""
    stack = matrix.coefficients
    return matrix.shape == (size, size) and bool((stack == stack.swapaxes(1, 2)).all())


def covers(pieces: list[Interval], interval: Interval, in_one_piece: bool = False) -> bool:
    """Tell whether the closed `pieces` leave no point of `interval` out.

    A parameter that varies would cross from piece to piece, and needs it `in_one_piece`.
    """
    if in_one_piece:
        return any(covers([piece], interval) for piece in pieces)
    reached, high = interval
    for start, end in sorted(pieces):
        if start <= reached <= end:
            if end >= high:
                return True
            reached = end
    return False
