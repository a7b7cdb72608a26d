"""A claim as an LMI sees it: on [-1, 1], well scaled, and with polynomials of modest degree.

Those only stand in for the model, which the checker judges itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval
from ..formula._matrix import (
    MatrixFunction,
    formula_behind,
    formulas_behind,
    is_constant,
    model_matrix,
    rounded_series,
)
from ..formula._matrix_algebra import expanded_series
from ..formula._values import values_at
from ..modeling._polynomial import PolynomialMatrix, polynomial_of
from ..numerics import _series
from ..numerics._scaling import LARGEST_ENTRY, Scaling, power_of_two, state_scales
from ..proof._lyapunov import StabilityClaim
from ..proof.arithmetic._enclosure import Enclosure
from ..proof.arithmetic._on_cell import between_knots, middle
from ..regions import scaled_region

# Finding and checking a Lyapunov matrix holds about this many arrays of its size.
WORKING_COPIES = 8
# The nodes of this degree hold those of 2, 4, 8 and 16, where finders solve their equations.
_FORMULA_DEGREE = 32
# An LMI grows with the degree of its data. This one fits 1/v on a range of 1 to 3.
_HIGHEST_DEGREE = 10
# An error of this share of an entry is far below the margin that a solver's answer needs.
_TOLERANCE = 1e-5
# Each split adds a set of conditions to the LMI. These reach over some five decades of 1/v.
_MOST_SPLITS = 15


def local_series(
    matrix: MatrixFunction, interval: Interval, degree: int = _FORMULA_DEGREE
) -> Array:
    """Return Chebyshev coefficients on `interval`, accurate even where powers of ρ cancel.

    For a formula they are those of its interpolant of `degree`, which serves finders only.
    """
    if (formula := formula_behind(matrix)) is not None:
        is_flat = is_constant(matrix) or interval[0] == interval[1]
        nodes = _series.chebyshev_nodes(0 if is_flat else degree, interval)
        values = values_at(formula, dict.fromkeys(formula.names | {""}, nodes))
        # Interpolating the variation alone keeps constant entries exact.
        series = _series.combine(_series.interpolation(len(nodes) - 1), values - values[0])
        series[0] += values[0]
        return series
    polynomial = rounded_series(matrix)
    assert polynomial is not None
    try:
        with np.errstate(all="ignore"):
            series = Enclosure.of(polynomial, interval).series
        if np.abs(series).max(initial=0) < LARGEST_ENTRY:
            return series
    except OverflowError:
        pass
    raise ValueError(f"The matrices overflow on {interval}. Shorten the interval, or rescale.")


def normalized(matrix: MatrixFunction, interval: Interval) -> PolynomialMatrix:
    """Return `matrix` in the variable that runs over [-1, 1] as ρ runs over `interval`."""
    return polynomial_of(local_series(matrix, interval), "chebyshev", (-1.0, 1.0))


def on_interval(matrix: PolynomialMatrix, interval: Interval) -> PolynomialMatrix:
    """Undo `normalized`."""
    if interval[0] == interval[1]:
        return polynomial_of(matrix(0.0)[None], "power", (-1.0, 1.0))
    return polynomial_of(matrix.coefficients, matrix.basis, interval)


def claim_scaling(claim: StabilityClaim, states: Array | None = None) -> Scaling:
    """Return units in which A is of size one, with these `states` or else balanced ones."""
    series = local_series(claim.A, claim.box.interval)
    d = state_scales(series, claim.region) if states is None else states
    size = np.linalg.norm(Scaling(d).A(np.abs(series).sum(axis=0)), 2)
    return Scaling(d, 1.0 if claim.discrete else float(power_of_two(float(size))))


def scaled_claim(claim: StabilityClaim, scaling: Scaling) -> StabilityClaim:
    """Return the same question in the units of `scaling`, on [-1, 1]."""
    half_width = (claim.box.interval[1] - claim.box.interval[0]) / 2
    return replace(
        claim,
        A=model_matrix(scaling.A(normalized(claim.A, claim.box.interval))),
        box=Box(((-1.0, 1.0),), claim.box.names),
        region=scaled_region(claim.region, 1 / scaling.frequency),
        rates=(claim.rates[0] / (scaling.frequency * half_width) if half_width else 0.0,),
    )


def original_lyapunov(
    P: PolynomialMatrix, scaling: Scaling, interval: Interval
) -> PolynomialMatrix:
    """Carry a Lyapunov matrix of a `scaled_claim` back to the user's units."""
    return on_interval(scaling.original_form(P), interval)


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
