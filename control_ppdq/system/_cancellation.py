"""A warning for coefficients whose rounding is as large as the entries that they stand for.

``(T - 293.15)**8`` in powers of T has terms of 1e21 that cancel to 1 near 293.15. No later step
can recover the formula from their roundings.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval

from .. import _series
from .._text import interval_text
from .._types import Interval
from .._warnings import warn
from ..polynomial import PolynomialMatrix
from ..proof._norms import Matrices

# Rounding may change an entry by this share of its size, which is the accuracy of a domain's ends.
_TOLERATED = 1e-6
# A rounded coefficient fits in this many of its 53 bits once in 64 times; whole numbers often do.
_BITS_OF_AN_EXACT_NUMBER = 47


def warn_of_cancellation(matrices: Matrices, interval: Interval, parameter: str) -> None:
    for name, matrix in zip("ABCD", matrices, strict=True):
        if (share := _rounding_share(matrix, interval)) > _TOLERATED:
            centre = interval[0] / 2 + interval[1] / 2
            warn(
                f"The powers of {parameter} in {name} cancel on {interval_text(interval)}, so the "
                f"rounding of their coefficients may have changed an entry by {share:.1g} times "
                "its size, and results are about the rounded model. Write the formula in "
                f"{parameter} = c + PolynomialMatrix([0, 1], domain=(c - 1, c + 1)), with "
                f"c = {centre:g}, in place of parameter() or a SymPy symbol."
            )


def _rounding_share(matrix: PolynomialMatrix, interval: Interval) -> float:
    """Return the most that rounded coefficients move an entry, relative to its largest value."""
    if matrix.basis != "power" or matrix.degree < 2 or interval[0] == interval[1]:
        return 0.0
    terms = matrix.coefficients[:, matrix.coefficients[2:].any(axis=0)]
    is_rounded = np.ldexp(np.frexp(terms)[0], _BITS_OF_AN_EXACT_NUMBER) % 1 != 0
    with np.errstate(all="ignore"):
        x = _series.to_unit(_series.chebyshev_nodes(matrix.degree, interval), matrix.domain)
        errors = polyval(np.abs(x).max(), np.spacing(np.abs(terms)) * is_rounded)
        shares = errors / np.abs(polyval(x, terms)).max(axis=1)
    return float(shares[~np.isnan(shares)].max(initial=0))
