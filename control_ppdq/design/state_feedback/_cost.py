"""The search for the parameter values at which a gain costs most, relative to LQR.

The search only proposes points. They join the plant's samples, where the Riccati equation is
solved, and the ratio that is reported is the worst one there.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._types import AnyArray, Array
from ...core._work import OutOfTime, one_blas_thread
from ...formula._matrix import MatrixFunction, formulas_behind, rounded_series
from ...numerics import _series
from ...proof.algebra._knots import inner_knots
from ...search._basis import dense_points, moving_sides, spread_out
from ...search._grid import grid_rows
from ._plant import HUGE, TINY, SampledPlant
from ._request import NoOptimalGain, as_formula, from_cube, total_degree

# The worst cost that the manual promises, as a multiple of the optimum.
COST_GOAL = 1.05
# The worst ratio is found to this share, which is what its four printed digits need.
_TOLERANCE = 2e-4
# More points than this on one line, or in one scan, add time and seldom a peak.
_MOST_POINTS = 4096
# A series is trusted between the samples up to this condition number. At Chebyshev nodes it is 1.4.
_MOST_CONDITION = 10.0


class _Costs(NamedTuple):
    """At the rows of `points`: the gain's cost `ratios`, the `optimum`, and the optimal `gains`."""

    points: Array
    ratios: Array
    optimum: Array
    gains: Array

    def take(self, rows: AnyArray | slice) -> _Costs:
        return _Costs(*(field[rows] for field in self))

    @staticmethod
    def joined(parts: Sequence[_Costs]) -> _Costs:
        return _Costs(*map(np.concatenate, zip(*parts, strict=True)))


def cost_ratio(plant: SampledPlant, K: MatrixFunction) -> float:
    """Return the worst ratio of K's cost to the optimum; NaN without an optimum or time."""
    try:
        with one_blas_thread:
            worst = searched_ratio(plant, K)
    except (NoOptimalGain, OutOfTime):
        return math.nan
    if worst >= HUGE and plant.request.claim.is_hurwitz:
        # The loop is proved stable, so its cost is finite, but it is too stiff to compute.
        return math.nan
    return max(worst, 1.0) if worst < HUGE else math.inf


def searched_ratio(plant: SampledPlant, K: MatrixFunction, suffices: float = HUGE) -> float:
    """Return the worst cost ratio on the whole range. Its peaks join the plant's samples.

    The search ends at any ratio above `suffices`, for a caller that then discards the gain.
    """
    ratios = plant.ratios_of(K)
    sampled = float(ratios.max())
    if sampled >= HUGE or plant.searched is K:
        return sampled
    with np.errstate(all="ignore"):
        points, ratios = (
            _interpolated(plant, K, ratios) or _PeakSearch(plant, K, suffices).costs()[:2]
        )
    plant.searched = K if ratios.max() < suffices else None
    if not len(peaks := _peaks_above(sampled, points, ratios, plant.box, total_degree(K))):
        return sampled
    plant.add_points(peaks)
    return float(plant.ratios_of(K).max())


def _peaks_above(
    sampled: float, points: Array, ratios: Array, box: Box, degree: int, most: int = 8
) -> Array:
    """Return the worst of `points` and the other peaks that miss the goal, for a fit to see."""
    order = np.argsort(-ratios)[: np.count_nonzero(ratios > sampled * (1 + _TOLERANCE))]
    order = order[: max(np.count_nonzero(ratios[order] > COST_GOAL), 1)]
    return spread_out(points[order], box, (2 * degree,) * len(box.sides), most=most)


def _interpolated(
    plant: SampledPlant, K: MatrixFunction, ratios: Array, misfit: float = 1e-6, count: int = 512
) -> tuple[Array, Array] | None:
    """Return `count` steps and the ratios there, if a series shows them without any solving.

    For a polynomial plant and gain the ratio is analytic. So a narrow peak has tails, which keep
    a series with fewer terms than there are samples from coming within `misfit` of them all.
    """
    if plant.request.polynomials is None or plant.request.varying_weights or not rounded_series(K):
        return None
    degree = 7 * (len(ratios) - 1) // 8
    # The samples cannot tell a high degree from a low one.
    if 2 * (total_degree(K) + max(M.degree for M in plant.request.polynomials)) >= degree:
        return None
    basis = plant.basis(degree)
    terms, _, _, singular_values = np.linalg.lstsq(basis, ratios)
    # Samples that crowd at earlier peaks leave the series free between the others.
    is_determined = singular_values[0] < _MOST_CONDITION * singular_values[-1]
    if not (is_determined and np.abs(basis @ terms - ratios).max() < misfit):
        return None
    x = _series.chebyshev_nodes(count)
    return from_cube(x[:, None], plant.box), _series.basis_values(x, degree, "chebyshev") @ terms


class _PeakSearch:
    """Bisects lines along the axes, all at once. On a box they pass through the peaks of a scan."""

    def __init__(
        self, plant: SampledPlant, K: MatrixFunction, suffices: float, effort: float = 3e5
    ) -> None:
        request = plant.request
        self.plant, self.box, self.K, self.suffices = plant, plant.box, K, suffices
        self.model = [*request.problem, as_formula(K) if request.is_on_box else K]
        self.axes = np.flatnonzero(moving_sides(self.box, self.model)).tolist()
        self.degree = total_degree(K)
        # A point costs a few products of matrices, each with a fixed overhead.
        self.affordable = int(effort / (plant.nstates**3 + 1000))
        self.knots = [
            np.union1d(side, inner)
            for side, inner in zip(
                self.box.sides, inner_knots(formulas_behind(*self.model), self.box), strict=True
            )
        ]

    def costs(self, starts: int = 4, sweeps: int = 6) -> _Costs:
        """Return the costs at all the points that were tried."""
        center = np.array([self.box.center])
        if not self.axes:
            return self._at(center)
        if len(self.axes) == 1:
            return _Costs.joined(self._along_axes(center, 1.0))
        seen = [scan := self._at(self._scan_points())]
        degrees = (self.degree,) * len(self.box.sides)
        ranked = spread_out(scan.points[np.argsort(-scan.ratios)], self.box, degrees)
        through, count = ranked[:starts], len(self.axes)
        reached, worst = np.zeros(len(through)), float(scan.ratios.max())
        for _ in range(sweeps):
            if worst >= self.suffices or not len(through):
                break
            lines = self._along_axes(through, worst)
            stars = [_Costs.joined(lines[k : k + count]) for k in range(0, len(lines), count)]
            tops = _Costs.joined([star.take(np.argsort(star.ratios)[-1:]) for star in stars])
            seen, worst = seen + lines, max(worst, float(tops.ratios.max()))
            has_moved = (tops.points != through).any(axis=1)
            has_risen = tops.ratios > reached * (1 + _TOLERANCE)
            goes_on = has_moved & has_risen & (tops.ratios - 1 > (worst - 1) / 2)
            through, first = np.unique(tops.points[goes_on], axis=0, return_index=True)
            reached = tops.ratios[goes_on][first]
        return _Costs.joined(seen)

    def _scan_points(self) -> Array:
        """Return a grid with the points of the tables, the middles of their cells, and samples."""
        degrees = (0,) * len(self.box.sides)
        grid = dense_points(self.box, degrees, self.model, max(2 * self.affordable, 32))
        middles = [x[:-1] / 2 + x[1:] / 2 if len(x) > 1 else x for x in self.knots]
        most = int(_MOST_POINTS ** (1 / max(sum(len(x) > 1 for x in middles), 1)))
        cells = grid_rows([x[:: math.ceil(len(x) / most)] for x in middles])
        return np.unique(np.vstack([self.plant.points, grid, cells]), axis=0)

    def _first_values(self, axis: int) -> Array:
        """Return Chebyshev nodes, the points of the tables, and the middles between those."""
        knots = self.knots[axis][:: math.ceil(len(self.knots[axis]) / _MOST_POINTS)]
        count = self.affordable // len(self.axes) ** 3
        # The misfit of a polynomial has a lobe for each of its terms.
        count = max(count // 2 * 2, 4 * (self.degree + 2))
        nodes = _series.chebyshev_nodes(count, self.box.sides[axis])
        own = self.plant.points[:, axis] if len(self.axes) == 1 else knots
        values = np.concatenate([nodes, knots, knots[:-1] / 2 + knots[1:] / 2, own])
        return np.unique(values.clip(*self.box.sides[axis]))

    def _along_axes(self, through: Array, worst: float, rounds: int = 30) -> list[_Costs]:
        """Return the costs on the line along each axis, `through` each point in turn."""
        pairs = [(point, axis) for point in through for axis in self.axes]
        first = {axis: self._first_values(axis) for axis in self.axes}
        wanted = [np.union1d(first[axis], point[axis]) for point, axis in pairs]
        lines: list[_Costs] = []
        for _ in range(rounds):
            counts = [len(values) for values in wanted]
            points = np.repeat([point for point, _ in pairs], counts, axis=0)
            axes = np.repeat([axis for _, axis in pairs], counts)
            points[np.arange(len(points)), axes] = np.concatenate(wanted)
            new, ends = self._at(points), np.cumsum(counts)
            lines = lines or [new.take(slice(0))] * len(pairs)
            worst = max(worst, float(new.ratios.max()))
            for k in np.flatnonzero(counts):
                axis = pairs[k][1]
                line = _Costs.joined([lines[k], new.take(slice(ends[k] - counts[k], ends[k]))])
                lines[k] = line.take(np.argsort(line.points[:, axis]))
                values = lines[k].points[:, axis]
                middles = (values[:-1] / 2 + values[1:] / 2)[_is_coarse(lines[k], worst)]
                wanted[k] = np.setdiff1d(middles, values)[: max(_MOST_POINTS - len(values), 0)]
            if worst >= self.suffices or not any(map(len, wanted)):
                break
        return lines

    def _at(self, points: Array, steps: int = 40, least_gain: float = 5e-3) -> _Costs:
        """Find the optimum by Newton's method from K (Kleinman, IEEE Trans. AC 13, 1968).

        From a good gain it takes two steps, for all points at once.
        """
        plant, x = self.plant, self.plant.to_cube(points)
        (A, B), gains = plant.matrices_at(x), np.array(plant.gains_of(self.K, x))
        Q, R = plant.weights_at(x)
        own, P = plant.loop_costs(A, B, Q, R, gains)
        optimum, rows = own.copy(), np.flatnonzero(np.isfinite(own))
        P = P[rows]
        for _ in range(steps):
            if not len(rows):
                break
            BtP, curvature = B[rows].mT @ P, R[rows]
            if plant.discrete:
                BtP, curvature = BtP @ A[rows], curvature + BtP @ B[rows]
            try:
                better = np.asarray(np.linalg.solve(curvature, BtP), dtype=float)
            except np.linalg.LinAlgError:
                break
            costs, P = plant.loop_costs(A[rows], B[rows], Q[rows], R[rows], better)
            is_lower = (costs > 0) & (costs < optimum[rows])
            goes_on = is_lower & (costs < (1 - least_gain) * optimum[rows])
            optimum[rows[is_lower]], gains[rows[is_lower]] = costs[is_lower], better[is_lower]
            rows, P = rows[goes_on], P[goes_on]
        ratios = np.where(np.isfinite(own), (own + TINY) / (optimum + TINY), HUGE)
        return _Costs(points, ratios, optimum + TINY, gains.reshape(len(points), -1))


def _is_coarse(line: _Costs, worst: float, most_change: float = 0.4) -> AnyArray:
    """Mark the steps of a line that may hide a ratio above `worst`.

    Those are next to a peak, or where the optimum changes fast, as it does around a weak input.
    """
    ratios = line.ratios
    padded = np.concatenate([ratios[1:2], ratios, ratios[-2:-1]])
    before, after = padded[:-2], padded[2:]
    # A parabola rises above its highest sample by a quarter of the drop to the lowest, at most.
    reach = ratios + (ratios - np.minimum(before, after)) / 3
    is_peak = (ratios >= np.maximum(before, after)) & (reach > worst * (1 + _TOLERANCE))
    sizes = np.linalg.norm(line.gains, axis=1)
    sizes = np.maximum(np.maximum(sizes[:-1], sizes[1:]), np.median(sizes))
    turns = np.linalg.norm(np.diff(line.gains, axis=0), axis=1) > most_change * sizes
    jumps = np.abs(np.diff(np.log(line.optimum))) > most_change
    return np.asarray(is_peak[:-1] | is_peak[1:] | turns | jumps)
