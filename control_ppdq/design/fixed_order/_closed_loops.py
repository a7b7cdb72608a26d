"""The closed loops ``N_i = X A_i + Y B_i``, as affine functions of the free coefficients."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import OptimizeResult, minimize

from ..._types import Array
from ..._work import Work
from ...numerics import _series
from ...polytopes._search import worst_excesses
from ...polytopes._vertices import side_by_side, stacked
from ...regions import Region, shapes_of
from ._templates import Structure

_STARTS = 8
_SHRINKINGS = 32


def closed_loops(X: Array, Y: Array, B: Array, A: Array) -> Array:
    """Return the coefficients of ``X A_i + Y B_i``, with the vertices along the first axis."""
    terms = (_series.multiply(C[:, None], P.swapaxes(0, 1), "power") for C, P in ((X, A), (Y, B)))
    return _series.add(*terms).swapaxes(0, 1)


class ClosedLoops:
    """``N(θ) = base + Σ θ_k directions[k]``, each a stack of ``[N0 N1 ... Nd]``."""

    def __init__(self, structure: Structure, B: Array, A: Array, region: Region) -> None:
        self.structure, self.B, self.A, self.region = structure, B, A, region
        self.B, self.A = B, A = self._with_even_columns()
        units = np.eye(len(structure.fixed))[structure.is_free]
        terms = np.array(
            [closed_loops(*structure.split(row), B, A) for row in (structure.fixed, *units)]
        )
        self.degree = int(np.flatnonzero(terms.any(axis=(0, 1, 3, 4))).max(initial=0))
        rows = side_by_side(terms[:, :, : self.degree + 1])
        self.base, self.directions = rows[0], rows[1:]
        self.n = self.base.shape[1]

    def _with_even_columns(self) -> tuple[Array, Array]:
        """Return the same plants ``B A⁻¹``, with every column of A of the highest degree."""
        degrees = [np.flatnonzero(used).max(initial=0) for used in np.abs(self.A).max((0, 2)).T]
        if min(degrees) == max(degrees):
            return self.B, self.A
        root, gaps = self.inner_root(self.typical_speed()), max(degrees) - np.array(degrees)
        factor = np.zeros((gaps.max() + 1, 1, len(gaps), len(gaps)))
        for j, gap in enumerate(gaps):
            factor[: gap + 1, 0, j, j] = polynomial.polyfromroots([root] * gap)
        B, A = (
            _series.multiply(M.swapaxes(0, 1), factor, "power").swapaxes(0, 1)
            for M in (self.B, self.A)
        )
        return B, A[:, : max(degrees) + 1]

    def at(self, free: Array) -> Array:
        N = closed_loops(*self.structure.controller(free), self.B, self.A)
        return side_by_side(N[:, : self.degree + 1])

    @property
    def fixed_leading(self) -> Array | None:
        """The mean leading coefficient, if no free coefficient affects it."""
        return (
            None if self.directions[..., -self.n :].any() else self.base.mean(axis=0)[:, -self.n :]
        )

    def inner_root(self, speed: float) -> float:
        """Return a real point of the region, about `speed` inside it or else in its middle."""
        lows, highs = zip(*(shape.real_span for shape in shapes_of(self.region)), strict=True)
        return float(max(min(highs) - speed, (max(lows) + min(highs)) / 2))

    def typical_speed(self) -> float:
        """Return the geometric mean of the plant's pole moduli, roughly."""
        sizes = np.abs(self.A).mean(axis=0).max(axis=(1, 2))
        powers = np.flatnonzero(sizes)
        first, last = powers[0], powers[-1]
        return float((sizes[first] / sizes[last]) ** (1 / (last - first))) if last > first else 1.0

    def placement(self, root: float, speed: float) -> Array:
        """Return the θ whose mean loop is nearest, by least squares, to ``(s - root)^d``."""
        target = np.kron(polynomial.polyfromroots([root] * self.degree), np.eye(self.n))
        weights = np.repeat(max(abs(root), speed) ** np.arange(self.degree + 1.0), self.n)

        def misfit(N: Array) -> Array:
            return np.asarray(
                ((N - N[..., -self.n :] @ target) * weights).reshape(*N.shape[:-2], -1)
            )

        matrix = misfit(self.directions.mean(axis=1)).T
        sizes = np.linalg.norm(matrix, axis=0)
        sizes[sizes == 0] = 1
        free = (
            np.linalg.lstsq(matrix / sizes, -misfit(self.base.mean(axis=0)), rcond=1e-10)[0] / sizes
        )
        return np.asarray(np.clip(free, self.structure.low, self.structure.high))

    def promising_controllers(self, work: Work) -> Iterator[Array]:
        """Yield θ that put every vertex, or failing that the mean, in the region.

        The starts place the poles at a range of speeds, and Nelder–Mead then lowers the worst.
        """
        speed = self.typical_speed()
        speeds = speed * 2.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, -6, 5])
        starts = [self.placement(self.inner_root(s), s) for s in speeds]
        spread = np.median(np.abs(starts), axis=0)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        random = np.random.default_rng(0)
        scatter = random.standard_normal((200, len(spread))) * 10 ** random.uniform(-2, 1, (200, 1))
        starts += list(np.clip(scatter * spread, self.structure.low, self.structure.high))
        enough = 0.2 * float(self.region.excess(self.inner_root(self._slow_speed())))

        def worst(free: Array) -> float:
            return max(self._worst_excess(free), enough)

        for start in sorted(starts, key=worst)[:_STARTS]:
            work.report("searching for a central polynomial")
            for _ in range(3):
                start = self._descend(worst, start, 0.05 * spread, enough, work)
                if worst(start) < 0:
                    yield self._gentler(start, worst(start), work)
                    break
            if worst_excesses(self.at(start).mean(axis=0)[None], self.region)[0] < 0:
                yield start

    def _slow_speed(self) -> float:
        """Return the pace of the region or of the plant's slowest pole, at most the typical one."""
        sizes = np.abs(self.A).mean(axis=0).max(axis=(1, 2))
        first, *others = np.flatnonzero(sizes)
        poles = [(sizes[first] / sizes[k]) ** (1 / (k - first)) for k in others]
        edge = min(shape.real_span[1] for shape in shapes_of(self.region))
        return min(max(float(min(poles, default=1.0)), abs(edge)), self.typical_speed())

    def _worst_excess(self, free: Array) -> float:
        N = self.base + np.tensordot(free, self.directions, 1)
        return float(np.nan_to_num(worst_excesses(N, self.region), nan=1e100).max())

    def _gentler(self, free: Array, excess: float, work: Work) -> Array:
        """Shrink θ while its poles stay that far inside; the starts may be needlessly fast."""
        # With no fixed coefficient, X and Y would only shrink together.
        for _ in range(_SHRINKINGS if self.base.any() else 0):
            unit = np.where(free != 0, np.abs(free), 1.0)

            def size(trial: Array, unit: Array = unit) -> float:
                is_inside = self._worst_excess(trial) <= 0.9 * excess
                return float(np.abs(trial / unit).mean()) if is_inside else 1e100

            half = np.clip(free / 2, self.structure.low, self.structure.high)
            trial = half if size(half) < 0.6 else self._descend(size, free, 0 * unit, 0.5, work)
            if size(trial) > 0.8 * size(free):
                break
            free = trial
        return free

    def _descend(
        self, cost: Callable[[Array], float], start: Array, reach: Array, goal: float, work: Work
    ) -> Array:
        """Lower `cost` by Nelder–Mead within the template's bounds, until it meets `goal`."""

        def stop_when_done(intermediate_result: OptimizeResult) -> None:
            if work.expired or intermediate_result.fun <= goal:
                raise StopIteration

        simplex = start + np.vstack([0 * reach, np.diag(0.3 * np.abs(start) + reach)])
        found = minimize(
            cost,
            start,
            method="Nelder-Mead",
            bounds=list(zip(self.structure.low, self.structure.high, strict=True)),
            callback=stop_when_done,
            options={
                "initial_simplex": simplex,
                "maxfev": 100 * len(start),
                "adaptive": True,
                "xatol": 0,
            },
        )
        return np.asarray(found.x)

    def with_degree(self, N: Array) -> Array:
        """Raise a polynomial matrix to the loops' degree, by factors with roots in the region."""
        stack = stacked(N)
        for _ in range(self.degree + 1 - len(stack)):
            factor = np.array([-self.inner_root(4 * self.typical_speed()), 1.0])[:, None, None]
            stack = _series.multiply(stack, factor, "power", np.multiply)
        return side_by_side(stack)
