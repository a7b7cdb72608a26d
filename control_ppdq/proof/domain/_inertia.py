"""Confirmation that a system is unstable on a whole range, so that no stable window hides in it.

This is the inertia theorem (Ostrowski and Schneider, J. Math. Anal. Appl. 4, 1962). Move a shape's
boundary outward, to a contour. If the Lyapunov residual of the contour is definite, for a P of any
signs, then no pole is on it, and the number of poles beyond it is the same throughout the range.
With none beyond it, P would be positive definite. So one direction in which P is negative, at one
point, is a witness for the whole range.
"""

import numpy as np

from ...core._shapes import Shape
from ...core._types import Array
from ..arithmetic._enclosure import Enclosure, exactly
from ._stretch import Stretch, symmetric, turned


def stays_unstable(stretch: Stretch, shape: Shape, widening: Array, P: Array) -> bool:
    """Tell whether some pole is proved to lie outside `shape`, throughout `stretch`.

    `P` and the scalar `widening` are Chebyshev series. The contour is where the shape's quadratic
    form equals `widening`. For a sector, `P` and the contour belong to the `turned` matrix.
    """
    outer = stretch.outer(shape)
    with np.errstate(all="ignore"):
        A, X = turned(stretch.A, outer.form.rounded_outward()), symmetric(P)
        residual = outer.upright.residual(A, X)
        if widening.any():
            w = widening[:, None, None]
            if exactly(w).find_doubt() is not None:
                return False
            residual = residual + exactly(w * np.eye(len(X.size))) @ X
        return has_negative_direction(X) and residual.find_doubt() is None


def has_negative_direction(P: Enclosure) -> bool:
    """Tell whether ``xᵀPx < 0`` is proved for some x at the middle of the range."""
    center = P.at_center()
    # A computed eigenvector is the guess, in units that give the diagonal like entries.
    sizes = np.sqrt(np.abs(center.series[0].diagonal()))
    sizes[sizes == 0] = 1
    scaled = center.series[0] / np.outer(sizes, sizes)
    if not np.isfinite(scaled).all():
        return False
    x = exactly((np.linalg.eigh(scaled)[1][:, 0] / sizes)[None, :, None])
    return (-(x.T @ center @ x)).find_doubt() is None
