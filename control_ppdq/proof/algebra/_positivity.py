"""The exact test that a polynomial in several variables, or a matrix of them, is positive on a box.

The method is Bernstein subdivision (Garloff, Interval Mathematics 1985), in integers. The values on
a cell are convex combinations of the Bernstein coefficients, and those at its corners are values.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ...core._budget import CALL, GIGA, spend
from ...core._types import AnyArray, Interval, Point
from ...core._work import check_time, in_time
from ..arithmetic._exact import bernstein, bernstein_halves, nearest_float, rational
from ._exact_formula import single
from ._polynomials import NotRational, eliminate, height

# What one exact check may spend. It is the same everywhere, so a proof that held once always does.
EXACT_CHECK = 10 * GIGA
# One operation on short integers in an object array.
_INTEGER = 50.0
# An integer costs as much again for each of this many bits.
_DOUBLING_BITS = 2048
# One call into NumPy on a slice of such an array.
_SLICE = 600.0
# The work on a cell besides that on its coefficients.
_CELL = 20 * CALL
# The coefficients that are held at one time take at most 250 MB.
_MOST_BITS_HELD = 2e9
# What an integer takes for being an object.
_BITS_PER_OBJECT = 400
# So many splits of one side pass the spacing of floats.
_LEAST_DEPTH = 64
# The variables share this many splits, so that one or two can cross tens of decades.
_DEPTH_OF_ALL_SIDES = 256


class _Cell(NamedTuple):
    """Bernstein `coefficients`, on the part number `parts` of `2**splits` along each side."""

    coefficients: AnyArray
    parts: tuple[int, ...]
    splits: tuple[int, ...]

    def halves(self, axis: int) -> list["_Cell"]:
        def changed(values: tuple[int, ...], value: int) -> tuple[int, ...]:
            return (*values[:axis], value, *values[axis + 1 :])

        pair = bernstein_halves(list(np.moveaxis(self.coefficients, axis, 0)))
        splits = changed(self.splits, self.splits[axis] + 1)
        return [
            _Cell(np.stack(part, axis), changed(self.parts, 2 * self.parts[axis] + k), splits)
            for k, part in enumerate(pair)
        ]

    def point(self, position: Sequence[int], sides: Sequence[Interval]) -> Point:
        """Return the place to which the coefficient at `position` belongs."""
        point = []
        for axis, side in enumerate(sides):
            low, high = map(rational, side)
            degree = self.coefficients.shape[axis] - 1
            inner = fmpq(position[axis], degree) if degree else fmpq(1, 2)
            x = low + (high - low) * (self.parts[axis] + inner) / 2 ** self.splits[axis]
            point.append(nearest_float(x))
        return tuple(point)


def find_nonpositive(polynomial: fmpq_mpoly | AnyArray, sides: Sequence[Interval]) -> Point | None:
    """Return ``None`` if `polynomial` is proved positive on the closed box, or else a point.

    It has one variable for each of `sides`. A square object array of polynomials and rationals is
    tested for ``xᵀMx > 0``. The point is the rounding of one at which that fails, or at which it
    holds by too little to be shown. It may raise `NotRational`.
    """
    if isinstance(polynomial, np.ndarray):
        matrix = polynomial + polynomial.T
        zero = fmpq_mpoly_ctx.get(("x", len(sides)), "lex").constant(0)
        zero = next((0 * p for p in matrix.flat if isinstance(p, fmpq_mpoly)), zero)
        matrix = np.fromiter((zero + p for p in matrix.flat), object).reshape(matrix.shape)
    else:
        matrix = single(polynomial)
    start = (0,) * len(sides)
    pending = [_Cell(bernstein_coefficients(matrix, sides), start, start)]
    degrees = np.array(pending[0].coefficients.shape[:-2]) - 1
    deepest = max(_LEAST_DEPTH, _DEPTH_OF_ALL_SIDES // max(int((degrees > 0).sum()), 1))
    while pending:
        cell = pending.pop()
        size = cell.coefficients.size
        bits = max(x.bit_length() for x in cell.coefficients[start].flat)
        _require_room(size * (len(pending) + 2), bits)
        # Elimination multiplies, and its numbers grow with the order.
        growth = (len(matrix) - 1) * (1 + len(matrix) * bits / _DOUBLING_BITS) ** 2
        spend(_CELL + size * (1 + growth) * _INTEGER)
        failing = np.argwhere(~_are_definite(cell.coefficients))
        if not len(failing):
            continue
        # A coefficient on a face changes only when that face is split. One at a corner is a value.
        is_inner = (failing > 0) & (failing < degrees)
        chosen = int(np.argmin(is_inner.sum(axis=1)))
        axes = np.flatnonzero(is_inner[chosen]).tolist()
        axis = min(axes, key=cell.splits.__getitem__, default=None)
        if axis is None or cell.splits[axis] == deepest:
            return cell.point(failing[chosen].tolist(), sides)
        spend(_pascal_cost(size, degrees[axis], bits))
        halves = cell.halves(axis)
        pending += halves if 2 * failing[chosen, axis] > degrees[axis] else halves[::-1]
    return None


def _require_room(count: int, bits: int) -> None:
    if count * (bits + _BITS_PER_OBJECT) > _MOST_BITS_HELD:
        raise NotRational


def _pascal_cost(size: int, degree: int, bits: int) -> float:
    """Return the cost of one triangle of sums along an axis."""
    sums = size * (degree + 4) / 2
    return float(sums * (1 + bits / _DOUBLING_BITS) * _INTEGER + _SLICE * (degree + 4) ** 2 / 2)


def bernstein_coefficients(matrix: AnyArray, sides: Sequence[Interval]) -> AnyArray:
    """Return the Bernstein coefficients times a positive integer, with the matrix's axes last."""
    degrees = np.max([[0] * len(sides), *(list(map(int, p.degrees())) for p in matrix.flat)], 0)
    shape = (*(degrees + 1).tolist(), *matrix.shape)
    ranges = [(rational(low), rational(high) - rational(low)) for low, high in sides]
    bits = max(map(height, matrix.flat)) + sum(
        int(degree) * max(low.height_bits(), width.height_bits())
        for degree, (low, width) in zip(degrees, ranges, strict=True)
    )
    _require_room(2 * math.prod(shape), bits)
    spend(2 * sum(_pascal_cost(math.prod(shape), degree, bits) for degree in degrees))
    variables = matrix[0, 0].context().gens()
    unit = [low + width * x for x, (low, width) in zip(variables, ranges, strict=True)]
    entries = [p.compose(*unit) for p in in_time(matrix.flat)]
    common = math.lcm(*{int(c.q) for p in entries for c in p.coeffs()})
    array = np.zeros(shape, dtype=object)
    for place, p in zip(np.ndindex(matrix.shape), entries, strict=True):
        for powers, c in zip(p.monoms(), (p * common).coeffs(), strict=True):
            array[(*powers, *place)] = int(c.p)
    for axis in in_time(np.flatnonzero(degrees).tolist()):
        array = np.stack(bernstein(list(np.moveaxis(array, axis, 0))), axis)
    return array


def _are_definite(stack: AnyArray) -> AnyArray:
    """Apply Sylvester's criterion to symmetric integer matrices: the pivots are their minors."""
    n = stack.shape[-1]
    rows = [[stack[..., i, j] for j in range(n)] for i in range(n)]
    is_definite = np.ones(stack.shape[:-2], dtype=bool)
    previous: AnyArray | int = 1
    while rows:
        check_time()
        pivot = eliminate(rows, 0, previous, operator.mul)
        is_definite &= pivot > 0
        previous = np.where(pivot > 0, pivot, 1)
    return is_definite
