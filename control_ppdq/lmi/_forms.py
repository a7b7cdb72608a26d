"""Two ways to turn "positive definite on an interval" into constant LMIs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._types import Array, Interval
from ..core._validation import as_interval, one_of, real_array
from ..numerics import _series
from ._affine import AffineStack, semidefinite
from ._expression import PolynomialExpression, as_expression, at_points, square_expression, stack_in

FORMS = ("dg", "sampled")


def positive_definite(
    matrix: Any,
    interval: Sequence[float] = (-1, 1),
    *,
    margin: Any = 0.0,
    form: str = "dg",
    points: Any = None,
) -> list[Any]:
    """Return CVXPY constraints for ``matrix(ρ) ⪰ margin I`` on `interval`.

    Use this in a CVXPY problem with your own objective; `solve` also checks the solution.
    Only the symmetric part is constrained, whichever solver is used.

    Parameters
    ----------
    matrix : PolynomialExpression or PolynomialMatrix
        A square matrix.
    interval : (float, float)
        The range of the parameter.
    margin : float or scalar CVXPY expression
        Make it a variable and maximize it, to ask for strict definiteness.
    form : {"dg", "sampled"}
        ``"dg"`` is necessary and sufficient (Proposition 3.2 of Zhang, Tsiotras and Iwasaki).
        ``"sampled"`` is cheaper, but constrains `points` alone.
    points : array_like, optional
        The parameter values for ``"sampled"``; Chebyshev nodes by default.

    See Also
    --------
    solve : Solve for feasibility, and check the solution.

    References
    ----------
    Zhang, Tsiotras and Iwasaki (2010), Proposition 3.2; see :ref:`papers`.
    """
    M, interval = square_expression(matrix), as_interval(interval)
    margin = as_expression(margin)
    if margin.shape != (1, 1):
        raise ValueError(
            f"margin must be a scalar, but has shape {margin.shape}. Subtract a matrix from "
            "matrix itself."
        )
    M = M - margin * np.eye(M.shape[0])
    if one_of(form, "form", FORMS) == "dg":
        return [constraint for cone in dg_cones(M, interval) for constraint in semidefinite(cone)]
    points = first_points(M, interval) if points is None else real_array(points, "points").ravel()
    return semidefinite(at_points(M, points))


def first_points(M: PolynomialExpression, interval: Interval) -> Array:
    """Return the first samples: enough to pin M down, and for an affine M to settle it."""
    # A quarter more than interpolation needs leaves the solver less room between them.
    count = M.degree if M.degree < 2 else M.degree + 1 + M.degree // 4
    return np.unique(_series.chebyshev_nodes(count, interval))


def shift(rows: int, columns: int, offset: int, n: int) -> Array:
    """Return the papers' ``Ĵ ⊗ I`` (offset 0), ``J̌ ⊗ I`` (offset 1), or a product of them."""
    return np.eye(rows * n, columns * n, offset * n)


def dg_cones(M: PolynomialExpression, interval: Interval) -> list[AffineStack]:
    """Return matrices that can be made semidefinite exactly when M is, on all of `interval`.

    With ``M = ζᵀΘζ`` for ``ζ = [I; xI; x²I; ...]``, they are D and
    ``Θ + [Ĵ; J̌]ᵀ [-D, G; Gᵀ, D] [Ĵ; J̌]``, where the added term stands for ``(x² - 1) D``.
    This is Proposition 3.2 of Zhang, Tsiotras and Iwasaki.
    """
    n, k = M.shape[0], (M.degree + 1) // 2 + 1
    powers = stack_in(M, "power", interval)
    if M.degree == 0:
        return [powers]
    slots = np.split(np.eye(k * n), k)
    terms = [
        slots[i // 2].T @ powers.mixed(np.eye(1, M.degree + 1, i)) @ slots[(i + 1) // 2]
        for i in range(M.degree + 1)
    ]
    D, G = AffineStack.symmetric(1, n * (k - 1)), AffineStack.symmetric(1, n * (k - 1), skew=True)
    head, tail = shift(k - 1, k, 0, n), shift(k - 1, k, 1, n)
    # Definiteness concerns the symmetric part, which halves G and the odd coefficients.
    multipliers = tail.T @ D @ tail - head.T @ D @ head + head.T @ (2 * G) @ tail
    return [sum(terms, multipliers), D]
