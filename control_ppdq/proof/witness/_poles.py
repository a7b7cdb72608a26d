"""Poles that refute a claim. The argument is set out in ``docs/witnesses.rst``."""

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg

from ...core._types import AnyArray, Array, ComplexArray
from ...numerics._scaling import balancing
from ...regions import Region, read_region, shapes_of
from ..arithmetic._enclosure import EPS, Enclosure
from ._pencil import Pencil
from ._roots import (
    Root,
    ball_roots,
    certified_roots,
    characteristic_polynomial,
    distance_to_a_pole,
    holds_balls,
    triangularized,
)

# The relative error of an entry that is "working precision": a few operations' worth.
_ENTRY_ROUNDING = 8 * EPS
# Rounding splits a double pole by about this share of its scale. No marginal pole is further off.
_NEGLIGIBLE = 1e-7
# Up to this order exact roots take milliseconds, and any doubt is worth them.
_SMALL_ORDER = 64
# A computed pole is reported up to this estimated relative error. Beyond it the exact root is.
_SMALL_ACCURACY = 1e-8
# In a large block exact roots take seconds, so a computed pole may be this much less accurate.
_LARGE_ACCURACY = 1e-4
# An eigenvalue routine adds up to this many times the rounding of the entries.
_COMPUTED_SLACK = 4
# Higher powers of the resolvent work further from a pole, which a multiple one needs.
_MOST_SQUARINGS = 3
# The best of four steps along the axes gains at least this share of its length in excess.
_STEP_GAIN = 0.7
# The step is this many times shorter than the longest whose disc still misses the region.
_STEP_SAFETY = 1.25
# Noise of one rounding unit is often rounded away, so it is doubled for up to this many draws.
_NOISE_DRAWS = 8


class Refutation(NamedTuple):
    """A pole outside the region, or on its boundary; of a conjugate pair, the upper one."""

    status: Literal["unstable", "marginal"]
    pole: complex


class Poles:
    """The poles of a model at one point, judged against a region."""

    def __init__(self, pencil: Pencil, region: Region) -> None:
        with np.errstate(all="ignore"):
            blocks = [_Block(block, region) for block in pencil.blocks()]
        self._blocks = sorted(blocks, key=lambda block: -block.excess.max())

    def unstable(self, thorough: bool = False) -> complex | None:
        """Return a pole that is proved outside, by more than the entries' rounding explains.

        If `thorough`, even a large block is solved exactly when a pole only may be outside.
        """
        with np.errstate(all="ignore"):
            found = (block.unstable_pole(thorough) for block in self._blocks)
            return next((upper_pole(pole) for pole in found if pole is not None), None)

    def marginal(self) -> complex | None:
        """Return a pole on the boundary to working precision, with none outside in its block."""
        with np.errstate(all="ignore"):
            found = (block.marginal_pole() for block in self._blocks)
            return next((upper_pole(pole) for pole in found if pole is not None), None)

    def refutation(self) -> Refutation | None:
        """Return the strongest evidence against stability that can be confirmed."""
        if (pole := self.unstable(thorough=True)) is not None:
            return Refutation("unstable", pole)
        return None if (pole := self.marginal()) is None else Refutation("marginal", pole)


def accurate_poles(pencil: Pencil) -> ComplexArray:
    """Return all poles: the exact ones, rounded, where floating point is off and cost allows."""
    with np.errstate(all="ignore"):
        blocks = (_Block(block, read_region(None, False)) for block in pencil.blocks())
        return np.concatenate([block.accurate_poles() for block in blocks])


def upper_pole(pole: complex) -> complex:
    """Return the upper one of a conjugate pair, which is the one that a witness names."""
    return complex(pole.real + 0.0, abs(pole.imag))


def is_proved_outside(A: Enclosure, E: Enclosure, pole: complex, region: Region) -> bool:
    """Prove that a disc next to the computed `pole` holds a true one, and misses `region`."""
    for squarings in range(_MOST_SQUARINGS + 1):
        if squarings == 1:
            A, E = triangularized(A, E)
        # The disc about a point next to a lone pole is this many times as wide as their distance.
        widening = len(A.radius) ** 0.5**squarings
        step = region.excess(pole) / (_STEP_SAFETY * (widening - _STEP_GAIN))
        z = complex(
            max(pole + step * np.array([1, -1, 1j, -1j]), key=partial(_least_excess, region))
        )
        if _least_excess(region, z) > distance_to_a_pole(A, E, z, squarings):
            return True
    return False


def _least_excess(region: Region, z: complex) -> float:
    """Bound the distance from `z` to the region from below, whatever `excess` rounds."""
    bounds = []
    for shape in shapes_of(region):
        extent = max(abs(end) for end in shape.real_span if math.isfinite(end))
        bounds.append(float(shape.excess(z)) - 4 * EPS * (abs(z) + extent))
    return max(bounds)


class _Block:
    """An irreducible pencil. Its computed poles and their estimated errors only steer the work."""

    def __init__(self, pencil: Pencil, region: Region) -> None:
        self.region, self.order = region, pencil.order
        self.pencil = pencil = _balanced(pencil)
        self.is_small = self.order <= _SMALL_ORDER
        A, E = pencil.center
        try:
            self.poles, left, right = scipy.linalg.eig(np.linalg.solve(E, A), left=True)
            left = np.linalg.solve(E.T, left)
        except (np.linalg.LinAlgError, ValueError):
            self.poles, left, right = np.zeros(self.order, complex), A * np.nan, A * np.nan
        self.excess = region.excess(self.poles)
        # First-order theory, entry by entry so that units do not matter.
        image = E @ right
        residual = np.abs(np.sum(left.conj() * (A @ right - image * self.poles), axis=0))
        blur = _weighed(pencil.radius / 2 + EPS * np.abs(pencil.center), self.poles, left, right)
        error = (residual + blur) / np.abs(np.sum(left.conj() * image, axis=0))
        self.error = np.nan_to_num(error, nan=np.inf)
        self.inward, self.outward = self._tolerance(self.poles, left, right, self.poles)
        # The order makes the estimate hold for the ring into which rounding splits a multiple pole.
        self.reach = np.where(self.error <= self.outward, 1, 2 * self.order) * self.error
        accuracy = _SMALL_ACCURACY if self.is_small else _LARGE_ACCURACY
        self.is_accurate = self.error <= accuracy * np.abs(self.poles)

    def unstable_pole(self, thorough: bool) -> complex | None:
        beyond = self.excess > self.outward
        worst = int(np.argmax(np.where(beyond, self.excess, -np.inf)))
        is_clear = beyond[worst] and self.is_accurate[worst]
        if is_clear and self._is_proved_outside(worst):
            return complex(self.poles[worst])
        doubtful = ~(self.excess + self.reach <= self.outward)
        if not (doubtful if thorough or self.is_small else beyond).any():
            return None
        if self._roots is not None:
            outside = (root for root in self._roots if self.region.excess(root.value) > 0)
            return next((root.value for root in outside if self._side(root) > 0), None)
        if beyond[worst] and not is_clear and self._is_proved_outside(worst):
            return self._cluster_mean(worst)
        return None

    def marginal_pole(self) -> complex | None:
        near = ~(self.excess + self.reach < -self.inward)
        if not near.any() or (self.excess - self.reach > self.outward).any():
            return None
        worst = int(np.argmax(self.excess))
        is_settled = (np.maximum(self.excess, self.error) <= self.outward)[near].all()
        if is_settled and not self.is_small and self.excess[worst] >= -self.inward[worst]:
            return complex(self.poles[worst])
        if self._roots is None:
            # Without exact roots, only a pole as accurate as the entries can be called marginal.
            near &= np.maximum(np.abs(self.excess), self.error) <= _COMPUTED_SLACK * self.outward
            return complex(self.poles[worst]) if near[worst] else None
        for root in self._roots:
            if (side := self._side(root)) >= 0:
                return None if side else root.value
        return None

    def accurate_poles(self) -> ComplexArray:
        if self.is_accurate.all() or self._roots is None:
            return np.asarray(self.poles)
        return np.array([root.value for root in self._roots for _ in range(root.multiplicity)])

    def _cluster_mean(self, k: int) -> complex:
        """The mean of the ring into which rounding split a pole is accurate, unlike its members."""
        radius = min(self.reach[k], self.excess[k] / 2)
        return complex(self.poles[np.abs(self.poles - self.poles[k]) <= radius].mean())

    def _is_proved_outside(self, k: int) -> bool:
        return is_proved_outside(*self.pencil.enclosures(), self.poles[k], self.region)

    @cached_property
    def _roots(self) -> list[Root] | None:
        """The exact poles, worst first, unless they cost too much."""
        if holds_balls(pair := self.pencil.exact()):
            roots, size = ball_roots(pair), self.pencil.terms[0].max()
            if not roots or any(r.radius > _ENTRY_ROUNDING * (abs(r.value) + size) for r in roots):
                return None
        elif (polynomial := characteristic_polynomial(pair)) is None:
            return None
        else:
            roots = [root for root in certified_roots(polynomial) if math.isfinite(root.radius)]
        return sorted(roots, key=lambda root: -float(self.region.excess(root.value)))

    def _side(self, root: Root) -> int:
        """Return 1 for an exact pole outside, -1 for one inside, and 0 within its own tolerance."""
        pole, excess = np.array([root.value]), float(self.region.excess(root.value))
        others = np.array([r.value for r in self._roots or () for _ in range(r.multiplicity)])
        inward = outward = 0.0
        if abs(excess) <= self._widest_tolerance(pole, others)[0]:
            inward, outward = np.ravel(self._tolerance(pole, *self._vectors(root.value), others))
        if excess < 0:
            return -1 if excess < -inward else 0
        # Rounding splits poles, so one that is exactly multiple has not been moved far by it.
        tolerance = outward if root.multiplicity == 1 else inward
        return int(excess > tolerance and _least_excess(self.region, root.value) > root.radius)

    def _vectors(self, pole: complex) -> tuple[AnyArray, AnyArray]:
        """Return a left and a right eigenvector as columns, by a step of inverse iteration."""
        random = np.random.default_rng(0)
        # Noise at the level of rounding keeps the matrix from being exactly singular.
        for noise in EPS * 2.0 ** np.arange(_NOISE_DRAWS):
            A, E = self.pencil.center + noise * self.pencil.terms * random.normal(
                size=(2, self.order, self.order)
            )
            shifted, start = pole * E - A, random.normal(size=(self.order, 1))
            with suppress(np.linalg.LinAlgError):
                left, right = (np.linalg.solve(M, start) for M in (shifted.conj().T, shifted))
                return left / np.abs(left).max(), right / np.abs(right).max()
        # Any guess would weigh the terms of the fast poles. These vectors give no tolerance.
        return start * np.nan, start * np.nan

    def _tolerance(
        self, poles: AnyArray, left: AnyArray, right: AnyArray, spectrum: AnyArray
    ) -> tuple[Array, Array]:
        """Return how far inside, and how far outside, each of `poles` still counts as marginal.

        Both come from the terms that its own eigenvectors weigh. Only the second grows with its
        condition number, since a pole that is exactly inside refutes nothing.
        """
        E = self.pencil.center[1]
        weight = _weighed(self.pencil.terms, poles, left, right)
        scale = weight / np.sum(np.abs(left) * (np.abs(E) @ np.abs(right)), axis=0)
        sensitivity = weight / np.abs(np.sum(left.conj() * (E @ right), axis=0))
        widest = np.minimum(_NEGLIGIBLE * scale, self._widest_tolerance(poles, spectrum))
        inward, outward = np.nan_to_num(
            np.minimum(_ENTRY_ROUNDING * np.array([scale, sensitivity]), widest), posinf=0.0
        )
        return inward, outward

    def _widest_tolerance(self, poles: AnyArray, spectrum: AnyArray) -> Array:
        """Where rounding blurs most of the poles, it does not put one of them on the boundary."""
        if len(spectrum) <= 2:
            return np.full(len(poles), np.inf)
        distances = np.sort(np.abs(poles[:, None] - spectrum), axis=1)
        return np.asarray(_NEGLIGIBLE * np.maximum(np.abs(poles), distances[:, len(spectrum) // 2]))


def _weighed(sizes: Array, poles: AnyArray, left: AnyArray, right: AnyArray) -> Array:
    """Return ``|y|ᵀ (|s| sizes_E + sizes_A) |x|`` for each pole s and its eigenvectors."""
    of_A, of_E = np.sum(np.abs(left) * (sizes @ np.abs(right)), axis=1)
    return np.asarray(of_A + np.abs(poles) * of_E)


def _balanced(pencil: Pencil) -> Pencil:
    """Scale rows and columns by powers of two, so that E is about 1 and ``E⁻¹A`` is balanced."""
    if pencil.order == 1:
        return pencil
    A, E = np.abs(pencil.center)
    rows = 1 - np.frexp(E.max(axis=1))[1]
    magnitude = np.ldexp(A, rows[:, None])
    if not np.isfinite(magnitude).all():
        return pencil
    columns = np.frexp(balancing(magnitude))[1]
    return pencil.scaled((rows - columns)[:, None] + columns)
