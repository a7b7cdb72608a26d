"""The closed loops ``N_i = X A_i + Y B_i``, as affine functions of the free coefficients."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import OptimizeResult, minimize

from ...core._types import Array
from ...core._work import Work
from ...numerics import _series
from ...numerics._stack import side_by_side, stacked, worst_excesses
from ...regions import Region, shapes_of
from ._templates import Structure

# Pole placements to start from, in octaves from the plant's typical speed, the nearest first.
_OCTAVES = np.array([0, -1, 1, -2, 2, -3, 3, -4, -6, 5])
# Random starts are cheap to rate, so there are many.
_RANDOM_STARTS = 200
# They spread over these decades of the placements' size.
_DECADES = (-2, 1)
# Only this many of the best starts are followed.
_STARTS = 8
# Nelder–Mead stalls where the worst pole changes, so it is started this often.
_DESCENTS = 3
# One descent has this many evaluations for each coefficient.
_EVALUATIONS = 100
# Its first simplex spans this share of each coefficient.
_SIMPLEX_SHARE = 0.3
# It also spans this share of the coefficient's usual size, so that a zero can move.
_SIMPLEX_FLOOR = 0.05
# A margin of this share of the slowest pole is enough; more would only raise the gain.
_ENOUGH_MARGIN = 0.2
# Gains are halved at most this often, which covers ten decades.
_HALVINGS = 32
# A smaller gain must keep this share of the margin.
_MARGIN_KEPT = 0.9
# Bounds may stop a halving short. It stands if the mean size falls below this share.
_HALVED = 0.6
# Otherwise a descent follows, and reducing ends if the size stays above this share.
_STALLED = 0.8
# Directions in which the placement is determined more weakly than this are left at zero.
_RANK_TOLERANCE = 1e-10
# Roots that are added only to raise a degree are this much faster than the plant, to matter little.
_FAST_FACTOR = 4
# A cost that rules a point out, yet keeps the arithmetic of Nelder–Mead finite.
_PENALTY = 1e100


def closed_loops(X: Array, Y: Array, B: Array, A: Array) -> Array:
    """Return the coefficients of ``X A_i + Y B_i``, with the vertices along the first axis."""
    terms = (_series.multiply(C[:, None], P.swapaxes(0, 1), "power") for C, P in ((X, A), (Y, B)))
    return _series.add(*terms).swapaxes(0, 1)


def _pole_moduli(A: Array) -> list[float]:
    """Estimate the plant's pole moduli from the ratios of its denominator's coefficients.

    The least is near the slowest nonzero pole, and the last is the geometric mean of all such.
    """
    sizes = np.abs(A).mean(axis=0).max(axis=(1, 2))
    first, *others = np.flatnonzero(sizes) if sizes.any() else [0]
    return [float((sizes[first] / sizes[k]) ** (1 / (k - first))) for k in others] or [1.0]


class ClosedLoops:
    """``N(θ) = base + Σ θ_k directions[k]``, each a stack of ``[N0 N1 ... Nd]``."""

    def __init__(self, structure: Structure, B: Array, A: Array, region: Region) -> None:
        self.structure, self.B, self.A, self.region = structure, B, A, region
        self.B, self.A = B, A = self._with_even_columns()
        self.speed = _pole_moduli(A)[-1]
        units = np.eye(len(structure.fixed))[structure.is_free]
        controllers = map(structure.split, (structure.fixed, *units))
        terms = np.array([closed_loops(X, Y, B, A) for X, Y in controllers])
        self.degree = int(np.flatnonzero(terms.any(axis=(0, 1, 3, 4))).max(initial=0))
        rows = side_by_side(terms[:, :, : self.degree + 1])
        self.base, self.directions = rows[0], rows[1:]
        self.n = self.base.shape[1]

    def _with_even_columns(self) -> tuple[Array, Array]:
        """Return the same plants ``B A⁻¹``, with every column of A of the highest degree."""
        degrees = [np.flatnonzero(used).max(initial=0) for used in np.abs(self.A).max((0, 2)).T]
        if min(degrees) == max(degrees):
            return self.B, self.A
        root, gaps = self.inner_root(_pole_moduli(self.A)[-1]), max(degrees) - np.array(degrees)
        factor = np.zeros((gaps.max() + 1, 1, len(gaps), len(gaps)))
        for j, gap in enumerate(gaps):
            factor[: gap + 1, 0, j, j] = polynomial.polyfromroots([root] * gap)
        B, A = (_series.multiply(M.swapaxes(0, 1), factor, "power") for M in (self.B, self.A))
        return B.swapaxes(0, 1), A[: max(degrees) + 1].swapaxes(0, 1)

    def at(self, free: Array) -> Array:
        N = closed_loops(*self.structure.controller(free), self.B, self.A)
        return side_by_side(N[:, : self.degree + 1])

    @property
    def fixed_leading(self) -> Array | None:
        """The mean leading coefficient, if no free coefficient affects it."""
        is_free = self.directions[..., -self.n :].any()
        return None if is_free else self.base.mean(axis=0)[:, -self.n :]

    def inner_root(self, speed: float) -> float:
        """Return a real point of the region, about `speed` inside it or else in its middle."""
        lows, highs = zip(*(shape.real_span for shape in shapes_of(self.region)), strict=True)
        return float(max(min(highs) - speed, (max(lows) + min(highs)) / 2))

    def placement(self, root: float, speed: float) -> Array:
        """Return the θ whose mean loop is nearest, by least squares, to ``(s - root)^d``."""
        target = np.kron(polynomial.polyfromroots([root] * self.degree), np.eye(self.n))
        weights = np.repeat(max(abs(root), speed) ** np.arange(self.degree + 1.0), self.n)

        # The first row is the base's misfit, and the others are what each direction adds to it.
        N = np.concatenate([self.base.mean(axis=0)[None], self.directions.mean(axis=1)])
        misfits = ((N - N[..., -self.n :] @ target) * weights).reshape(len(N), -1)
        matrix = misfits[1:].T
        sizes = np.linalg.norm(matrix, axis=0)
        sizes[sizes == 0] = 1
        free = np.linalg.lstsq(matrix / sizes, -misfits[0], rcond=_RANK_TOLERANCE)[0] / sizes
        return self.structure.clipped(free)

    def promising_controllers(self, work: Work) -> Iterator[Array]:
        """Yield θ that put every vertex, or failing that the mean, in the region.

        The starts place the poles at a range of speeds, and Nelder–Mead then lowers the worst.
        """
        starts = [self.placement(self.inner_root(s), s) for s in self.speed * 2.0**_OCTAVES]
        spread = np.median(np.abs(starts), axis=0)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        random = np.random.default_rng(0)
        scatter = random.standard_normal((_RANDOM_STARTS, len(spread)))
        scatter *= 10 ** random.uniform(*_DECADES, (_RANDOM_STARTS, 1))
        starts += list(self.structure.clipped(scatter * spread))
        edge = min(shape.real_span[1] for shape in shapes_of(self.region))
        slow = min(max(min(_pole_moduli(self.A)), abs(edge)), self.speed)
        enough = _ENOUGH_MARGIN * float(self.region.excess(self.inner_root(slow)))

        def worst(free: Array) -> float:
            return max(self._worst_excess(free), enough)

        for start in sorted(starts, key=worst)[:_STARTS]:
            work.report("searching for a central polynomial")
            for _ in range(_DESCENTS):
                start = self._descend(worst, start, _SIMPLEX_FLOOR * spread, enough)
                if worst(start) < 0:
                    yield self._with_lower_gain(start, worst(start))
                    break
            # Under the user's constraints, the LMI may need this start where the one above fails.
            if worst_excesses(self.at(start).mean(axis=0)[None], self.region)[0] < 0:
                yield start

    def _worst_excess(self, free: Array) -> float:
        N = self.base + np.tensordot(free, self.directions, 1)
        return float(np.nan_to_num(worst_excesses(N, self.region), nan=_PENALTY).max())

    def _with_lower_gain(self, free: Array, excess: float) -> Array:
        """Shrink θ while its poles stay that far inside; the starts may be needlessly fast."""
        # With no fixed coefficient, X and Y would only shrink together.
        for _ in range(_HALVINGS if self.base.any() else 0):
            unit = np.where(free != 0, np.abs(free), 1.0)

            def size(trial: Array, unit: Array = unit) -> float:
                is_inside = self._worst_excess(trial) <= _MARGIN_KEPT * excess
                return float(np.abs(trial / unit).mean()) if is_inside else _PENALTY

            if size(trial := self.structure.clipped(free / 2)) >= _HALVED:
                trial = self._descend(size, free, 0 * unit, 1 / 2)
            if size(trial) > _STALLED * size(free):
                break
            free = trial
        return free

    def _descend(
        self, cost: Callable[[Array], float], start: Array, floor: Array, goal: float
    ) -> Array:
        """Lower `cost` by Nelder–Mead within the template's bounds, until it meets `goal`.

        The parameters are the adaptive ones of Gao and Han, Comput. Optim. Appl. 51 (2012).
        """

        def stop_when_done(intermediate_result: OptimizeResult) -> None:
            if intermediate_result.fun <= goal:
                raise StopIteration

        simplex = start + np.vstack([0 * floor, np.diag(_SIMPLEX_SHARE * np.abs(start) + floor)])
        budget = _EVALUATIONS * len(start)
        found = minimize(
            cost,
            start,
            method="Nelder-Mead",
            bounds=list(zip(self.structure.low, self.structure.high, strict=True)),
            callback=stop_when_done,
            options={"initial_simplex": simplex, "maxfev": budget, "adaptive": True, "xatol": 0},
        )
        return np.asarray(found.x)

    def with_degree(self, N: Array) -> Array:
        """Raise a polynomial matrix to the loops' degree, by factors with roots in the region."""
        stack = stacked(N)
        for _ in range(self.degree + 1 - len(stack)):
            factor = np.array([-self.inner_root(_FAST_FACTOR * self.speed), 1.0])[:, None, None]
            stack = _series.multiply(stack, factor, "power", np.multiply)
        return side_by_side(stack)
