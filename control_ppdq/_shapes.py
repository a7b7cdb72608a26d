"""The half-planes, disks and sectors that pole regions are made of."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ._text import number_text
from ._types import Array, Interval, Matrix


class QuadraticForm(NamedTuple):
    """The set ``a + 2 Re(b s) + c |s|² < 0`` with ``b = b_real ± j b_imag``, for both signs."""

    a: Fraction
    b_real: Fraction
    b_imag: Fraction
    c: Fraction


class Moebius(NamedTuple):
    """The map from w to ``(p + q w) / (u + v w)``."""

    p: Fraction
    q: Fraction
    u: Fraction
    v: Fraction


@dataclass(frozen=True)
class HalfPlane:
    """``Re s < abscissa``."""

    abscissa: float

    @property
    def form(self) -> QuadraticForm:
        return QuadraticForm(-2 * Fraction(self.abscissa), Fraction(1), Fraction(0), Fraction(0))

    @property
    def real_span(self) -> Interval:
        return -math.inf, self.abscissa

    @property
    def from_left_half_plane(self) -> Moebius:
        """The map that takes ``Re w < 0`` onto this shape."""
        return Moebius(Fraction(self.abscissa), Fraction(1), Fraction(1), Fraction(0))

    def excess(self, s: Any) -> Array:
        """Return how far `s` lies beyond the boundary: negative inside."""
        return np.asarray(np.real(s) - self.abscissa)

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return what is positive definite when ``P ≻ 0`` keeps the poles of `A` inside."""
        PA = P @ A
        if self.abscissa:
            PA = PA - self.abscissa * P
        return -(PA.T + PA)

    def scaled(self, factor: float) -> "HalfPlane":
        """Return the shape for ``factor * s``."""
        return HalfPlane(self.abscissa * factor)

    def describe(self, s: str) -> str:
        return f"Re {s} < {number_text(self.abscissa)}"

    def __repr__(self) -> str:
        return f"half_plane({number_text(self.abscissa)})"


@dataclass(frozen=True)
class Disk:
    """``|s - center| < radius``."""

    center: float
    radius: float

    @property
    def form(self) -> QuadraticForm:
        center, radius = Fraction(self.center), Fraction(self.radius)
        return QuadraticForm(center**2 - radius**2, -center, Fraction(0), Fraction(1))

    @property
    def real_span(self) -> Interval:
        return self.center - self.radius, self.center + self.radius

    @property
    def from_left_half_plane(self) -> Moebius:
        center, radius = Fraction(self.center), Fraction(self.radius)
        return Moebius(center + radius, radius - center, Fraction(1), Fraction(-1))

    def excess(self, s: Any) -> Array:
        return np.asarray(np.abs(s - self.center) - self.radius)

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return ``r² P - MᵀPM`` with ``M = A - center I``."""
        if not self.center:
            return self.radius * (self.radius * P) - A.T @ (P @ A)
        PM = P @ A - self.center * P
        return self.radius * (self.radius * P) - (A.T @ PM - self.center * PM)

    def scaled(self, factor: float) -> "Disk":
        return Disk(self.center * factor, self.radius * factor)

    def describe(self, s: str) -> str:
        if self.center:
            s += f" {'-' if self.center > 0 else '+'} {number_text(abs(self.center))}"
        return f"|{s}| < {number_text(self.radius)}"

    def __repr__(self) -> str:
        return f"disk({number_text(self.center)}, {number_text(self.radius)})"


@dataclass(frozen=True)
class Sector:
    """``-Re s > damping |s|``."""

    damping: float

    @cached_property
    def sine(self) -> float:
        """``sqrt(1 - damping²)``, rounded down so that the cone proved lies inside the true one."""
        sine = math.sqrt((1 - self.damping) * (1 + self.damping))
        while Fraction(sine) ** 2 + Fraction(self.damping) ** 2 > 1:
            sine = math.nextafter(sine, 0)
        return sine

    @property
    def form(self) -> QuadraticForm:
        return QuadraticForm(Fraction(0), Fraction(self.sine), Fraction(self.damping), Fraction(0))

    @property
    def real_span(self) -> Interval:
        return -math.inf, 0.0

    def excess(self, s: Any) -> Array:
        return np.asarray(self.sine * np.real(s) + self.damping * np.abs(np.imag(s)))

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return the real form of ``-(b PA + b̄ AᵀP)``, of twice the size."""
        PA = P @ A
        real, imaginary = -self.sine * (PA.T + PA), self.damping * (PA.T - PA)
        return type(real).block([[real, imaginary], [-imaginary, real]])

    def scaled(self, factor: float) -> "Sector":
        return self

    def describe(self, s: str) -> str:
        return f"damping ratio > {number_text(self.damping)}"

    def __repr__(self) -> str:
        return f"sector({number_text(self.damping)})"


Shape = HalfPlane | Disk | Sector
