"""The half-planes, disks and sectors that pole regions are made of.

They are the LMI regions of Chilali and Gahinet (IEEE Trans. Automatic Control 41, 1996). Each is
reduced to plain stability in two steps. Times each of its `rotations`, a pole inside lies in the
`upright` shape, a half-plane or a disk. That one's `normalized` matrix is Schur stable if the
shape `is_bounded`, and Hurwitz if not. Only a shape that `has_corner` needs the first step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np

from ._text import number_text
from ._types import Array, Interval, Matrix


class Moebius(NamedTuple):
    """The map from w to ``(p + q w) / (u + v w)``."""

    p: Fraction
    q: Fraction
    u: Fraction
    v: Fraction


class QuadraticForm(NamedTuple):
    """The set ``a + 2 Re(b s) + c |s|² < 0`` with ``b = b_real ± j b_imag``, for both signs."""

    a: Fraction
    b_real: Fraction
    b_imag: Fraction
    c: Fraction

    @property
    def from_left_half_plane(self) -> Moebius:
        """The map that takes ``Re w < 0`` onto the half-plane or the disk that has this form."""
        a, b, _, c = self
        if not c:
            return Moebius(-a / 2, Fraction(1), b, c)
        radius = self._radius
        return Moebius(radius - b, radius + b, c, -c)

    @property
    def _radius(self) -> Fraction:
        square = self.b_real**2 - self.a * self.c
        return Fraction(*map(math.isqrt, square.as_integer_ratio()))

    @property
    def real_span(self) -> tuple[Fraction | float, Fraction]:
        """The exact ends of the set's part of the real axis."""
        a, b, _, c = self
        return ((-b - self._radius) / c, (self._radius - b) / c) if c else (-math.inf, -a / (2 * b))

    def rounded_outward(self) -> QuadraticForm:
        """Widen a sector to hold the true one; its stored sine is rounded to lie inside."""
        sine = self.b_real
        while self.b_imag and sine**2 + self.b_imag**2 < 1:
            sine = Fraction(math.nextafter(sine, 2))
        return self._replace(b_real=sine)


class _Defaults:
    """What holds of a shape unless it says otherwise. `unit` is what `normalized` divides by."""

    is_bounded = has_corner = False

    @property
    def unit(self) -> float:
        return 1.0

    @property
    def rotations(self) -> tuple[complex, ...]:
        return (1.0,)

    @property
    def upright(self) -> HalfPlane | Disk:
        return cast("HalfPlane | Disk", self)

    def implies_decay(self, discrete: bool) -> bool:
        """Tell whether a definite `residual` says that ``xᵀPx`` decreases along solutions."""
        return False

    def relaxed(self, shift: float, growth: float) -> Self:
        """Return an easier shape for poles moved left by `shift`; a disk follows them and grows."""
        return self


@dataclass(frozen=True)
class HalfPlane(_Defaults):
    """``Re s < abscissa``."""

    abscissa: float
    kind = "half_plane"

    @property
    def form(self) -> QuadraticForm:
        return QuadraticForm(-2 * Fraction(self.abscissa), Fraction(1), Fraction(0), Fraction(0))

    @property
    def real_span(self) -> Interval:
        return -math.inf, self.abscissa

    def normalized(self, A: Any, level: Any = 0.0) -> Any:
        """Move to the imaginary axis the line that lies `level` beyond the boundary."""
        return A - (self.abscissa + level) * np.eye(A.shape[-1])

    def implies_decay(self, discrete: bool) -> bool:
        return not discrete and self.abscissa <= 0

    def excess(self, s: Any) -> Array:
        """Return how far `s` lies beyond the boundary: negative inside."""
        return np.asarray(np.real(s) - self.abscissa)

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return what is positive definite when ``P ≻ 0`` keeps the poles of `A` inside."""
        PA = P @ A
        if self.abscissa:
            PA = PA - self.abscissa * P
        return -(PA.T + PA)

    def design_residual(self, W: Matrix, M: Matrix) -> Matrix:
        """Return the `residual` for ``P = W⁻¹``, in a form that is linear in W and ``M = AW``."""
        return 2 * self.abscissa * W - M - M.T

    def scaled(self, factor: float) -> HalfPlane:
        """Return the shape for ``factor * s``."""
        return HalfPlane(self.abscissa * factor)

    def describe(self, s: str) -> str:
        return f"Re {s} < {number_text(self.abscissa)}"

    def __repr__(self) -> str:
        return f"half_plane({number_text(self.abscissa)})"


@dataclass(frozen=True)
class Disk(_Defaults):
    """``|s - center| < radius``."""

    center: float
    radius: float
    kind, is_bounded = "disk", True

    @property
    def form(self) -> QuadraticForm:
        center, radius = Fraction(self.center), Fraction(self.radius)
        return QuadraticForm(center**2 - radius**2, -center, Fraction(0), Fraction(1))

    @property
    def real_span(self) -> Interval:
        return self.center - self.radius, self.center + self.radius

    @property
    def unit(self) -> float:
        return self.radius

    def normalized(self, A: Any, level: Any = 0.0) -> Any:
        return (A - self.center * np.eye(A.shape[-1])) / (self.radius + level)

    def implies_decay(self, discrete: bool) -> bool:
        return discrete and self.center == 0 and self.radius <= 1

    def relaxed(self, shift: float, growth: float) -> Disk:
        return Disk(self.center - shift, self.radius * (1 + growth))

    def excess(self, s: Any) -> Array:
        return np.asarray(np.abs(s - self.center) - self.radius)

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return ``r² P - MᵀPM`` with ``M = A - center I``."""
        if not self.center:
            return self.radius * (self.radius * P) - A.T @ (P @ A)
        PM = P @ A - self.center * P
        return self.radius * (self.radius * P) - (A.T @ PM - self.center * PM)

    def design_residual(self, W: Matrix, M: Matrix) -> Matrix:
        N, diagonal = M - self.center * W, self.radius * W
        return W.block([[diagonal, N.T], [N, diagonal]])

    def scaled(self, factor: float) -> Disk:
        return Disk(self.center * factor, self.radius * factor)

    def describe(self, s: str) -> str:
        if self.center:
            s += f" {'-' if self.center > 0 else '+'} {number_text(abs(self.center))}"
        return f"|{s}| < {number_text(self.radius)}"

    def __repr__(self) -> str:
        return f"disk({number_text(self.center)}, {number_text(self.radius)})"


@dataclass(frozen=True)
class Sector(_Defaults):
    """``-Re s > damping |s|``."""

    damping: float
    kind, has_corner, upright = "sector", True, HalfPlane(0.0)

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

    @property
    def rotations(self) -> tuple[complex, ...]:
        return complex(self.sine, self.damping), complex(self.sine, -self.damping)

    def excess(self, s: Any) -> Array:
        return np.asarray(self.sine * np.real(s) + self.damping * np.abs(np.imag(s)))

    def residual(self, A: Matrix, P: Matrix) -> Matrix:
        """Return the real form of ``-(b PA + b̄ AᵀP)``, of twice the size."""
        return self.design_residual(P, P @ A)

    def design_residual(self, W: Matrix, M: Matrix) -> Matrix:
        real, imaginary = -self.sine * (M.T + M), self.damping * (M.T - M)
        return type(real).block([[real, imaginary], [-imaginary, real]])

    def scaled(self, factor: float) -> Sector:
        return self

    def describe(self, s: str) -> str:
        return f"damping ratio > {number_text(self.damping)}"

    def __repr__(self) -> str:
        return f"sector({number_text(self.damping)})"


Shape = HalfPlane | Disk | Sector
