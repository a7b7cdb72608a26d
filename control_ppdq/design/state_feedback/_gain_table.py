"""Optimal gains on the grid of a tabulated plant, whose jumps no polynomial follows."""

import math
from collections.abc import Iterator

import numpy as np

from ...core._types import AnyArray, Array
from ...core._work import in_time
from ...formula._table_pieces import inner_knots
from ...modeling._matrix_functions import MatrixFunction, formulas_behind, names_in
from ...numerics import _series
from ...readers._tables import Grid, lookup_table
from ...search._grid import grid_rows
from ._cost import COST_GOAL, searched_ratio
from ._plant import SampledPlant

# Each round halves the steps in which the cost misses its goal.
_ROUNDS = 5
# Each proof that fails adds its witness to the grid.
_PROOFS = 3
# Each sample costs a Riccati equation, and there is one in the middle of each step too.
_MOST_SAMPLES = 4000


def gain_tables(plant: SampledPlant, goal: float) -> Iterator[MatrixFunction]:
    """Yield tables whose cost meets `goal` between their points, or else the finest one.

    The plant's samples grow to a full grid. A plant without a table gets nothing.
    """
    request, box = plant.request, plant.request.claim.box
    roots, used = formulas_behind(request.claim.A, request.B), names_in(request.claim.A, request.B)
    inner = inner_knots(roots, box)
    grid = {
        name: np.array(sorted({*side, *points}))
        for name, side, points in zip(box.names, box.sides, inner, strict=True)
        if name in used and side[0] < side[1]
    }
    for _ in range(_PROOFS * any(inner)):
        table, grid = _refined(plant, grid, goal)
        if table is None:
            return
        known = set(map(tuple, plant.points.tolist()))
        yield table
        # The caller adds the point at which a proof failed.
        added = [row for row in plant.points.tolist() if tuple(row) not in known]
        if not added:
            return
        grid = _through(grid, np.array(added), plant)


def _through(grid: Grid, points: Array, plant: SampledPlant) -> Grid:
    """Return the grid that also passes through the rows of `points`."""
    values = dict(zip(plant.request.claim.box.names, points.T, strict=True))
    return {name: np.union1d(x, values[name]) for name, x in grid.items()}


def _refined(plant: SampledPlant, grid: Grid, goal: float) -> tuple[MatrixFunction | None, Grid]:
    """Halve steps until the cost meets `goal`. Return the last table, and the grid that it asks."""
    table = None
    for _ in in_time(range(_ROUNDS)):
        fine = {name: np.union1d(x, x[:-1] / 2 + x[1:] / 2) for name, x in grid.items()}
        if math.prod(map(len, fine.values())) > _MOST_SAMPLES:
            break
        places = _sampled(plant, fine)
        values = plant.optimal_gains[places[(slice(None, None, 2),) * len(grid)]]
        table = lookup_table(grid, plant.scaling.original_gain(values))
        if (misses := plant.ratios_of(table)[places] > goal).any():
            grid = _halved(fine, misses)
        elif searched_ratio(plant, table) > COST_GOAL:
            grid = _through(grid, plant.points[[np.argmax(plant.ratios_of(table))]], plant)
        else:
            break
    return table, grid


def _sampled(plant: SampledPlant, grid: Grid) -> AnyArray:
    """Sample the plant on `grid`, and return the index of the sample at each point."""
    box = plant.request.claim.box
    axes = [
        _series.to_unit(grid[name], side).clip(-1, 1) if name in grid else np.zeros(1)
        for name, side in zip(box.names, box.sides, strict=True)
    ]
    x = grid_rows(axes)
    plant.add(x if plant.request.is_on_box else x[:, 0])
    index = {tuple(row): k for k, row in enumerate(plant.x.reshape(-1, len(axes)).tolist())}
    return np.reshape([index[tuple(row)] for row in x.tolist()], [len(x) for x in grid.values()])


def _halved(fine: Grid, misses: AnyArray) -> Grid:
    """Keep the even points of `fine`, and each middle that is to blame for one of the `misses`."""
    places = np.argwhere(misses)
    middles = (places % 2).sum(axis=1)
    # A miss on an edge tells which axis is too coarse, and one inside a cell does not.
    places = places[middles == middles.min()]
    return {
        name: np.union1d(x[::2], x[indices])
        for (name, x), indices in zip(fine.items(), places.T, strict=True)
    }
