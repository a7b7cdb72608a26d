"""The functions that a matrix on a box is sought in, and the points at which it is tested."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

from ..core._box import Box
from ..core._types import Array
from ..formula._matrix import MatrixFunction, formulas_behind
from ..numerics import _series
from ..proof._claim import BoxClaim
from ..proof._steps import next_values
from ..proof.algebra._knots import inner_knots
from ._grid import Degrees, counts_of, degrees_on, grid_rows, series_on

# The dense sample has this many points for each degree, far more than a condition has turns.
_DENSE_PER_DEGREE = 16
# It counts this many degrees for the model.
_MODEL_DEGREE = 6
# Beyond this many first points, a solver gains more from added ones,
_MOST_FIRST = 32
# unless they are fewer than this many for each term.
_FIRST_PER_TERM = 2
# Even neighbouring points get unlike steps from a wave of so many radians across a side.
_SHIFT_WAVE = 5e4


class ChebyshevBasis:
    """Products of Chebyshev polynomials, up to `degrees` along the sides and `total` in all.

    `speeds` bounds for each side how fast its parameter moves, in the scaled time. The functions
    are shrunk so that none changes faster than one, which keeps their coefficients of like size.
    Along the sides `wrapping` they are the same at both ends: the odd ones are less the linear one.
    """

    def __init__(
        self,
        box: Box,
        degrees: Degrees,
        total: int | None = None,
        speeds: Sequence[float] | None = None,
        wrapping: Sequence[int] = (),
    ) -> None:
        self.box, self.degrees = box, degrees
        self.wrapping = [axis for axis in wrapping if degrees[axis]]
        orders = np.zeros((1, 0), dtype=int)
        for degree in degrees:
            orders = np.array([[*row, k] for row in orders for k in range(degree + 1)])
            orders = orders if total is None else orders[orders.sum(axis=1) <= total]
        self.orders = orders = orders[(orders[:, self.wrapping] != 1).all(axis=1)]
        self._half_widths = np.array([high / 2 - low / 2 or 1.0 for low, high in box.sides])
        crossings = np.zeros(len(degrees)) if speeds is None else speeds / self._half_widths
        self.sizes = 1 / np.where(orders > 0, crossings, 0).max(axis=1, initial=1.0)

    def __len__(self) -> int:
        return len(self.orders)

    def at(self, points: Array, along: int | None = None) -> Array:
        """Return the functions (columns) at `points` (rows), or their slopes `along` a side."""
        values = np.tile(self.sizes, (len(points), 1))
        for axis, (degree, side) in enumerate(zip(self.degrees, self.box.sides, strict=True)):
            terms = np.eye(degree + 1)
            if axis in self.wrapping:
                terms[1, 3::2] = -1
            if axis == along:
                terms = chebyshev.chebder(terms) / self._half_widths[axis]
            x = _series.to_unit(points[:, axis], side)
            factors = _series.basis_values(x, len(terms) - 1, "chebyshev") @ terms
            values *= factors[:, self.orders[:, axis]]
        return values

    def series(self, terms: Array) -> MatrixFunction:
        """Return the sum of `terms` times the functions, in the form that certificates take."""
        counts = counts_of(self.degrees)
        full = np.zeros((math.prod(counts), *terms.shape[1:]))
        full[np.ravel_multi_index(tuple(self.orders.T), counts)] = terms * self.sizes[:, None, None]
        for axis in self.wrapping:
            along = np.moveaxis(full.reshape(*counts, *terms.shape[1:]), axis, 0)
            along[1] = -along[3::2].sum(axis=0)
        return series_on(full, self.box, self.degrees)

    def nodes(self) -> Array:
        """Return the points at which a full basis interpolates."""
        axes = list(map(_series.chebyshev_nodes, self.degrees, self.box.sides))
        return grid_rows([x[:-1] if k in self.wrapping else x for k, x in enumerate(axes)])

    def with_changes(self, claim: BoxClaim, points: Array) -> list[Array]:
        """Return the functions at `points`, and then as the `changes` in a claim's residuals."""
        if claim.discrete:
            following = next_points(claim, self.degrees, points, inner_steps(claim, self.degrees))
            return [self.at(points), *map(self.at, following)]
        return [self.at(points, axis) for axis in (None, *claim.drifting)]


def inner_steps(claim: BoxClaim, degrees: Degrees, most: int = 16) -> int:
    """Return how many steps short of the longest it takes to pin down a series of `degrees`."""
    widths = np.ptp(claim.box.sides, axis=1)
    # The nodes crowd at the ends, where a step passes this many of them.
    passed = [
        degrees[k] * math.sqrt(min(claim.steps[k] / widths[k], 1))
        for k in claim.varying
        if degrees[k] and widths[k]
    ]
    return int(np.clip(2 * sum(passed), 1, most))


def next_points(claim: BoxClaim, degrees: Degrees, points: Array, inner: int) -> Array:
    """Return stacks of points that may follow `points`, for a series of these `degrees`.

    They are each corner of the steps, no step, and `inner` in between. Those are shifted from
    point to point, so that many points sample all steps between them.
    """
    if not (axes := [axis for axis in claim.varying if degrees[axis]]):
        return np.empty((0, *points.shape))
    units = np.column_stack(list(map(_series.to_unit, points.T, claim.box.sides)))
    shifts = np.cos(_SHIFT_WAVE * np.nan_to_num(units) @ np.sqrt(1 + np.arange(len(degrees))))
    angles = np.pi * (np.arange(inner)[:, None] + (1 + shifts) / 2) / inner
    fixed = np.array([*product((1.0, -1.0), repeat=len(axes)), [0.0] * len(axes)])
    following = np.tile(points, (len(fixed) + inner, 1, 1))
    for k, axis in enumerate(axes):
        shares = np.vstack([np.outer(fixed[:, k], np.ones(len(points))), np.cos(angles * 7**k)])
        if _passes_ends(claim, degrees, axes):
            following[..., axis] += shares * claim.steps[axis]
        else:
            following[..., axis] = next_values(claim, axis, points[:, axis], shares)
    return following


def _passes_ends(claim: BoxClaim, degrees: Degrees, axes: Sequence[int]) -> bool:
    """Tell whether to ask P to hold one step past the ends, which makes its check far quicker.

    That costs little if a step is short beside the spacing of the nodes there.
    """
    widths = np.ptp(claim.box.sides, axis=1)
    are_short = all(4 * claim.steps[k] * degrees[k] ** 2 <= widths[k] for k in axes)
    return len(axes) > 1 and are_short and not set(axes) & set(claim.wrapping)


def first_points(box: Box, degrees: Degrees, model: Sequence[MatrixFunction]) -> Array:
    """Return enough points, as rows, to pin down conditions on series of these `degrees`."""
    # A quarter more than interpolation needs leaves a solver less room between them.
    wanted = [d + 2 + d // 4 if moves else 0 for d, moves in _sides(box, degrees, model)]
    terms = len(ChebyshevBasis(box, degrees, sum(degrees) if len(degrees) < 3 else max(degrees)))
    axes = list(map(_series.chebyshev_nodes, wanted, box.sides))
    return _grid_points(axes, max(_MOST_FIRST, _FIRST_PER_TERM * terms))


def dense_points(
    box: Box, degrees: Degrees, model: Sequence[MatrixFunction], most: int = 4000
) -> Array:
    """Return about `most` points at most, among which are the knots of the model's tables."""
    moving = _sides(box, degrees, model)
    wanted = np.array([_DENSE_PER_DEGREE * (d + _MODEL_DEGREE) * moves for d, moves in moving])
    shrink = (most / np.prod(wanted + 1.0)) ** (1 / max(int(np.count_nonzero(wanted)), 1))
    axes = []
    for axis, inner in enumerate(inner_knots(formulas_behind(*model), box)):
        # An even degree has a node in the middle.
        degree = wanted[axis] and max(int((wanted[axis] + 1) * min(shrink, 1) - 1) // 2 * 2, 2)
        axes.append(np.union1d(_series.chebyshev_nodes(int(degree), box.sides[axis]), inner))
    return _grid_points(axes, 2 * most)


def spread_out(
    points: Array, box: Box, degrees: Degrees, nearest: float = 0.5, most: int = 24
) -> Array:
    """Return the first of `points`, then the first that is not near it, and so on up to `most`.

    Points count as one if they are within the share `nearest` of the spacing of the nodes.
    """
    unit = np.column_stack(list(map(_series.to_unit, points.T, box.sides)))
    places = np.arccos(np.clip(unit, -1, 1)) * (np.array(degrees) + 2) / np.pi
    left, chosen = np.arange(len(points)), list[int]()
    while len(left) and len(chosen) < most:
        chosen.append(left[0])
        left = left[np.abs(places[left] - places[left[0]]).max(axis=1) > nearest]
    return points[chosen]


def moving_sides(box: Box, model: Sequence[MatrixFunction]) -> Degrees:
    """Mark with a one each side along which the model may change."""
    if len(box.sides) == 1:
        return (int(box.interval[0] < box.interval[1]),)
    return degrees_on(box, 1, *model)


def _sides(box: Box, degrees: Degrees, model: Sequence[MatrixFunction]) -> list[tuple[int, bool]]:
    """Return each side's degree, and whether the series or the model changes along it."""
    pairs = zip(degrees, moving_sides(box, model), strict=True)
    return [(d, bool(moves or (d and len(degrees) > 1))) for d, moves in pairs]


def _grid_points(axes: Sequence[Array], most: int) -> Array:
    """Return the tensor grid of `axes`, or if that has more than `most` points, a seeded part."""
    counts = [len(axis) for axis in axes]
    if math.prod(counts) <= most:
        return grid_rows(axes)
    random = np.random.default_rng(0)
    # Conditions are tightest at corners as a rule, so a share of the draws goes to those.
    corners = random.integers(2, size=(most // 2, len(counts))) * (np.array(counts) - 1)
    inner = random.integers(counts, size=(most, len(counts)))
    indices = np.unique(np.vstack([corners, inner]), axis=0)
    return np.column_stack([axis[k] for axis, k in zip(axes, indices.T, strict=True)])
