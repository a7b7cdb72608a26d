"""Polynomials of modest degree on which an LMI is posed. The checker judges the model itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core._box import Box
from ..core._types import Interval
from ..formula._matrix import MatrixFunction, formula_behind, formulas_behind
from ..formula._matrix_algebra import expanded_series
from ..modeling._polynomial import PolynomialMatrix, polynomial_of
from ..numerics import _series
from ..proof.arithmetic._on_cell import between_knots, middle
from ._units import local_series, normalized

# An LMI grows with the degree of its data. This one fits 1/v on a range of 1 to 3.
_HIGHEST_DEGREE = 10
# An error of this share of an entry is far below the margin that a solver's answer needs.
_TOLERANCE = 1e-5
# Each split adds a set of conditions to the LMI. These reach over some five decades of 1/v.
_MOST_SPLITS = 15


class StandIn(NamedTuple):
    """Series on [-1, 1] for the `part` of a range, where all of that range is [-1, 1] too."""

    part: Interval
    matrices: list[PolynomialMatrix]


def stand_in(matrix: MatrixFunction, interval: Interval) -> PolynomialMatrix:
    """Return one series on [-1, 1] for all of `interval`: the model's own, if it is polynomial."""
    return _fitted(matrix, interval)[0]


def stand_ins(matrices: Sequence[MatrixFunction], interval: Interval) -> list[StandIn]:
    """Cut `interval` at a table's knots, and then wherever the fit is worst."""

    def fitted(part: Interval) -> tuple[float, Interval, list[PolynomialMatrix]]:
        fits, errors = zip(*(_fitted(matrix, part) for matrix in matrices), strict=True)
        return max(errors), part, list(fits)

    cells = between_knots(formulas_behind(*matrices), Box.of(interval))
    parts = [fitted(cell.interval) for cell in cells]
    for _ in range(_MOST_SPLITS):
        worst = max(range(len(parts)), key=lambda k: parts[k][0])
        error, (low, high), _ = parts[worst]
        if error <= _TOLERANCE or not low < (cut := middle(low, high)) < high:
            break
        parts[worst : worst + 1] = fitted((low, cut)), fitted((cut, high))
    if len(parts) == 1:
        return [StandIn((-1.0, 1.0), parts[0][2])]
    return [
        StandIn(tuple(_series.to_unit(np.array(part), interval).tolist()), fits)
        for _, part, fits in parts
    ]


def _fitted(matrix: MatrixFunction, interval: Interval) -> tuple[PolynomialMatrix, float]:
    """Return a truncated Chebyshev series, and the largest share of an entry that it leaves out."""
    if formula_behind(matrix) is None:
        return normalized(matrix, interval), 0.0
    if (polynomial := expanded_series(matrix)) is not None:
        series, error = local_series(matrix, interval, polynomial.degree), 0.0
    else:
        series = local_series(matrix, interval)
        tails = np.cumsum(np.abs(series)[::-1], axis=0)[::-1]
        shares = (tails / np.where(tails[0] > 0, tails[0], 1)).max(axis=(1, 2), initial=0)
        count = int(np.clip(np.sum(shares > _TOLERANCE), 1, _HIGHEST_DEGREE + 1))
        series, error = series[:count], float(shares[count:].max(initial=0))
    return polynomial_of(series, "chebyshev", (-1.0, 1.0)), error
