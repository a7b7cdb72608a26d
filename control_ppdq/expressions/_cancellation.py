"""Guards against coefficients whose rounding is as large as the entries that they stand for.

``(T - 293.15)**8`` in powers of T has terms of 1e21 that cancel to 1 near 293.15. No later step
can recover the formula from their roundings. Likewise, the Chebyshev series of ``1 + k**8`` on
[0, 1000] has lost the 1.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.polynomial import polyval

from .._text import interval_text
from .._types import Interval
from .._warnings import warn
from ..numerics import _series
from ._matrices import Matrices
from ._polynomial import PolynomialMatrix

# Rounding may change an entry by this share of its size, which is the accuracy of a domain's ends.
_TOLERATED = 1e-6
# A change of basis may magnify rounding by this factor, which keeps a default fit's 1e-8.
_MOST_MAGNIFICATION = 1e-8 / np.finfo(float).eps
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


def under_feedback(
    terms: Sequence[PolynomialMatrix], interval: Interval, warns: bool = True
) -> PolynomialMatrix:
    """Return ``A - BK`` for ``terms = (A, B, K)``, in a basis that keeps their small values."""
    A, B, K = keeping_small_values(terms, interval, warns)
    return A - B @ K


def keeping_small_values(
    matrices: Sequence[PolynomialMatrix], interval: Interval, warns: bool = True
) -> Sequence[PolynomialMatrix]:
    """Return matrices to combine, all in powers if a Chebyshev series would lose an entry."""
    varying = [M for M in matrices if M.degree]
    series = [M for M in varying if M.basis == "chebyshev"]
    wide = [M for M in varying if series and M.basis == "power" and _spans_too_much(M, interval)]
    if not wide:
        return matrices
    domain = wide[0].domain
    if all(_suits_powers(M, domain, interval) for M in series):
        return [M.convert(domain=domain) if M.basis == "chebyshev" else M for M in matrices]
    if warns:
        warn(
            f"An entry spans so many decades on {interval_text(interval)} that rounding changes "
            "its small values when it meets a fit or another Chebyshev series, and results are "
            "about the rounded model. Work on shorter intervals."
        )
    return matrices


def _spans_too_much(matrix: PolynomialMatrix, interval: Interval) -> bool:
    """Tell whether the terms of an entry are far larger at one value than at another."""
    low, high = _series.to_unit(np.array(interval), matrix.domain)
    nearest, farthest = abs(np.clip(0, low, high)), max(-low, high)
    terms = np.abs(matrix.coefficients)
    # An entry that vanishes at 0 has no least size, so is taken at one unit of the parameter.
    x = np.where(terms[0] > 0, nearest, np.clip(1, nearest, farthest))
    with np.errstate(over="ignore"):
        least = polyval(x, terms, tensor=False)
        return bool((polyval(farthest, terms) > _MOST_MAGNIFICATION * least).any())


def _suits_powers(series: PolynomialMatrix, domain: Interval, interval: Interval) -> bool:
    """Tell whether a Chebyshev series keeps its accuracy on `interval` in powers on `domain`."""
    try:
        terms = np.abs(series.convert(domain=domain).coefficients)
    except ValueError:
        return False
    farthest = np.abs(_series.to_unit(np.array(interval), domain)).max()
    sizes = np.abs(series.coefficients).sum(axis=0)
    with np.errstate(over="ignore"):
        return bool((polyval(farthest, terms) <= _MOST_MAGNIFICATION * sizes).all())
