"""Coefficients whose rounding is as large as the entries that they stand for.

``(T - 293.15)**8`` in powers of T has terms of 1e21 that cancel to 1 near 293.15. No later step
can recover the formula from their roundings, so the one that was written takes their place.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.polynomial.chebyshev import chebval
from numpy.polynomial.polynomial import polyval

from ..core._text import interval_text
from ..core._types import AnyArray, Array, Interval
from ..core._validation import warn
from ..formula import _graph
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    ModelMatrix,
    Step,
    as_written,
    model_matrix,
)
from ..formula._polynomial import Polynomial
from ..numerics import _series

# Rounding may change an entry by this share of its size, which is the accuracy of a domain's ends.
_TOLERATED = 1e-6
# A value this many times smaller than its terms has kept no more than ten digits.
_MOST_CANCELLATION = 1e6
# A rounded coefficient fits in this many of its 53 bits once in 64 times; whole numbers often do.
_BITS_OF_AN_EXACT_NUMBER = 47


def value_at(matrix: MatrixFunction, point: Mapping[str, float]) -> Array:
    """Evaluate `matrix`, by its formula where its coefficients would lose the value."""
    model = model_matrix(matrix)
    if (series := model.series) is None:
        return np.asarray(model(point))
    if series.degree == 0:
        return np.array(series.coefficients[0])
    (rho,) = point.values()
    value: Array = series(rho)
    if model.formula is None and (series.degree < 2 or model.written is None):
        return value
    x, terms = abs(_series.to_unit(np.array(rho), series.domain)), abs(series.coefficients)
    sizes = polyval(x, terms) if series.basis == "power" else chebval(max(float(x), 1), terms)
    is_lost = (sizes > _MOST_CANCELLATION * abs(value)).any()
    return np.asarray(as_written(model)(rho)) if is_lost else value


def without_cancellation(matrices: Matrices, interval: Interval, parameter: str) -> Matrices:
    """Put its formula in the place of each matrix whose powers cancel; warn if they still do."""
    kept = []
    for name, matrix in zip("ABCD", map(model_matrix, matrices), strict=True):
        series = matrix.series
        if series is not None and series.degree < 2:
            # Only powers can cancel.
            kept.append(matrix)
            continue
        if series is not None and matrix.written is not None:
            if _rounding_share(series, interval) > _TOLERATED:
                matrix = as_written(matrix)
            elif isinstance(matrix.written, Step) and _cancels_in_part(series, interval):
                matrix = replace(matrix, written=matrix.written_node)
        kept.append(matrix)
        given = _given_series(matrix) if interval[0] < interval[1] else []
        if (share := max((_rounding_share(M, interval) for M in given), default=0)) > _TOLERATED:
            warn(
                f"The powers of {parameter} in {name} cancel on {interval_text(interval)}, so the "
                f"rounding of their coefficients may have changed an entry by {share:.1g} times "
                "its size, and results are about the rounded model. Write the formula with "
                f'parameter("{parameter}"), in place of its coefficients.'
            )
    return Matrices(*kept)


def _cancels_in_part(matrix: Polynomial, interval: Interval) -> bool:
    """Tell whether expanded powers lose an entry somewhere, however large it is elsewhere.

    Over a stretch, that happens only about a nearly multiple root, where the slope vanishes too.
    """
    if matrix.basis != "power":
        return False
    terms = matrix.coefficients[:, matrix.coefficients[2:].any(axis=0)]
    terms = terms[:, _are_rounded(terms).any(axis=0)]
    degrees = len(terms) - 1 - np.argmax(terms[::-1] != 0, axis=0)
    for degree in np.unique(degrees).tolist():
        part = terms[: degree + 1, degrees == degree]
        slopes = part[1:] * np.arange(1, degree + 1)[:, None]
        companions = np.tile(np.eye(degree - 1, k=1), (part.shape[1], 1, 1))
        with np.errstate(all="ignore"):
            companions[:, -1] = np.nan_to_num(-slopes[:-1] / slopes[-1]).T
            ends = _series.to_unit(np.array(interval), matrix.domain)
            x = np.clip(np.linalg.eigvals(companions).real.T, *ends)
            sizes, values = polyval(abs(x), abs(part), False), polyval(x, part, False)
        if (sizes > _MOST_CANCELLATION * abs(values)).any():
            return True
    return False


def _are_rounded(terms: Array) -> AnyArray:
    return np.asarray(np.ldexp(np.frexp(terms)[0], _BITS_OF_AN_EXACT_NUMBER) % 1 != 0)


def _given_series(matrix: ModelMatrix) -> list[Polynomial]:
    """Return the polynomials that came as coefficients, which a proof takes for exact."""
    if matrix.series is not None:
        return [matrix.series] if matrix.written is None else []
    nodes = (node for node in matrix.node.walk() if isinstance(node, _graph.Polynomial))
    return [Polynomial(*node.data) for node in nodes if len(node.operands) == 1]


def _rounding_share(matrix: Polynomial, interval: Interval) -> float:
    """Return the most that rounded coefficients move an entry, relative to its largest value."""
    if matrix.basis != "power" or matrix.degree < 2 or math.isinf(interval[1] - interval[0]):
        return 0.0
    terms = matrix.coefficients[:, matrix.coefficients[2:].any(axis=0)]
    with np.errstate(all="ignore"):
        x = _series.to_unit(_series.chebyshev_nodes(matrix.degree, interval), matrix.domain)
        errors = polyval(np.abs(x).max(), np.spacing(np.abs(terms)) * _are_rounded(terms))
        shares = errors / np.abs(polyval(x, terms)).max(axis=1)
    return float(shares[~np.isnan(shares)].max(initial=0))
