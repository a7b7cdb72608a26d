"""Regions of the complex plane in which poles are to lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .core._shapes import Disk, HalfPlane, Sector, Shape
from .core._types import Array
from .core._validation import positive_number, real_number


@dataclass(frozen=True, repr=False)
class Region:
    """An open, convex set of pole locations, symmetric about the real axis.

    Make one with `half_plane`, `disk` or `sector`, and intersect regions with ``&``.

    See Also
    --------
    half_plane, disk, sector

    References
    ----------
    Chilali and Gahinet, IEEE Trans. Automatic Control 41, 1996.

    Examples
    --------
    >>> region = half_plane(-1) & sector(0.5)
    >>> print(region)
    Re s < -1 and damping ratio > 0.5
    >>> -2 + 1j in region, -2 + 9j in region
    (True, False)
    """

    _shapes: tuple[Shape, ...]

    def __post_init__(self) -> None:
        # A convex set that is symmetric about the real axis is empty unless it meets that axis.
        lows, highs = zip(*(shape.real_span for shape in self._shapes), strict=True)
        if len(self._shapes) > 1 and max(lows) >= min(highs):
            raise ValueError(f"The region {self!r} is empty. Widen one of its parts.")

    def __and__(self, other: Region) -> Region:
        if not isinstance(other, Region):
            return NotImplemented
        return Region(tuple(sorted({*self._shapes, *other._shapes}, key=_order)))

    def excess(self, poles: Any) -> Array:
        """Return how far each pole lies beyond the boundary: negative inside, zero on it."""
        excesses = (shape.excess(np.asarray(poles)) for shape in self._shapes)
        return np.asarray(reduce(np.maximum, excesses))

    def __contains__(self, pole: complex) -> bool:
        return bool(np.all(self.excess(pole) < 0))

    def __str__(self) -> str:
        return region_text(self, discrete=False)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._shapes))


def _order(shape: Shape) -> tuple[bool, bool, str]:
    return shape.has_corner, shape.is_bounded, repr(shape)


def half_plane(abscissa: float) -> Region:
    """Return the region ``Re s < abscissa``; ``half_plane(-2)`` asks for decay as exp(-2t).

    See Also
    --------
    disk, sector
    """
    return Region((HalfPlane(real_number(abscissa, "abscissa")),))


def disk(center: float, radius: float) -> Region:
    """Return the region ``|s - center| < radius``, with `center` on the real axis.

    See Also
    --------
    half_plane, sector
    """
    return Region((Disk(real_number(center, "center"), positive_number(radius, "radius")),))


def sector(damping: float) -> Region:
    """Return the region of continuous-time poles whose damping ratio exceeds `damping`.

    See Also
    --------
    half_plane, disk
    """
    damping = real_number(damping, "damping")
    if not 0 <= damping < 1:
        raise ValueError(
            f"damping is a ratio in [0, 1), but is {damping:g}. For a cone of half-angle a "
            "about the negative real axis, pass cos(a)."
        )
    return Region((Sector(damping),)) if damping else _LEFT_HALF_PLANE


_LEFT_HALF_PLANE = half_plane(0)
_UNIT_DISK = disk(0, 1)


def scaled_region(region: Region, factor: float) -> Region:
    """Return the region for ``factor * s``; exact if `factor` is a power of two."""
    return Region(tuple(shape.scaled(factor) for shape in region._shapes))


def region_text(region: Region, discrete: bool) -> str:
    return " and ".join(shape.describe("z" if discrete else "s") for shape in region._shapes)


def region_remark(region: Region, discrete: bool) -> str:
    """Return what a result's sentence adds for this region: nothing for plain stability."""
    is_plain = region == read_region(None, discrete)
    return "" if is_plain else f" (poles: {region_text(region, discrete)})"


def implies_stability(region: Region, discrete: bool) -> bool:
    """Tell, in exact arithmetic, whether every pole in `region` is stable."""
    forms = [shape.form for shape in region._shapes]
    lows, highs = map(list, zip(*(form.real_span for form in forms), strict=True))
    if not discrete:
        # A convex set that is symmetric about the real axis reaches furthest right on that axis.
        return bool(min(highs) <= 0)
    # Over the real part x, a shape reaches beyond the unit circle where a + c + 2 b x < 0.
    for a, b, _, c in forms:
        if b:
            (highs if b > 0 else lows).append(-(a + c) / (2 * b))
        elif a + c >= 0:
            return True
    return bool(max(lows) >= min(highs))


def read_region(region: Any, discrete: bool) -> Region:
    """Read a ``region=`` argument: ``None`` is plain stability in the given time base."""
    if region is None:
        return _UNIT_DISK if discrete else _LEFT_HALF_PLANE
    if not isinstance(region, Region):
        raise TypeError(
            f"region must be made by half_plane(abscissa), disk(center, radius) or "
            f"sector(damping), joined with &, but is {region!r}."
        )
    if discrete and any(shape.has_corner for shape in region._shapes):
        raise ValueError(
            "region holds a sector, which bounds the damping ratio in continuous time only. "
            "For a discrete-time system, use disk(center, radius)."
        )
    return region


def shapes_of(region: Region) -> tuple[Shape, ...]:
    return region._shapes
