"""The LMIs for a Lyapunov matrix of one given degree, on [-1, 1].

Numbered inequalities are those of Tsiotras and Bliman, An Exact Stability Analysis Test for
Single-Parameter Polynomially-Dependent Linear Systems.
"""

from collections.abc import Sequence

import numpy as np

from ...core._types import Interval
from ...lmi import _expression
from ...lmi._affine import AffineStack
from ...lmi._expression import PolynomialExpression, frozen_at, stack_of
from ...lmi._forms import shift
from ...lmi._problem import Problem
from ...lmi._solver import SolverSettings, check_side_fits
from ...modeling._polynomial import PolynomialMatrix
from ...numerics import _series
from ...proof._lyapunov import StabilityClaim
from ...search._stand_ins import StandIn


def formulate(
    claim: StabilityClaim,
    method: str,
    degree: int,
    settings: SolverSettings,
    parts: Sequence[StandIn],
) -> tuple[PolynomialExpression, Problem]:
    """Pose the LMI of `method` for a claim on [-1, 1], whose `A` is given in `parts`.

    Bliman's inequalities take one part only.
    """
    n, (A,) = claim.A.shape[0], parts[0].matrices
    size_advice = 'method="auto" needs no LMI.'
    blocks = degree + 1 + max(A.degree, 1) if method.startswith("bliman") else 1
    check_side_fits(n * blocks, settings, size_advice)
    conditions: list[PolynomialExpression | AffineStack]
    if method == "bliman":
        gram = AffineStack.symmetric(1, n * (degree + 1))
        P = _real_part(gram, n)
        # Inequality (56), in place of (52), makes the condition necessary at the degree bound.
        conditions = [circle_condition(A, gram), frozen_at(P, 1.0)]
    else:
        P = lyapunov_variable(claim, degree)
        if method == "bliman-structured":
            conditions = [circle_condition(A, _toeplitz(P)), frozen_at(P, 0.0)]
        else:
            dP = P.derivative() if claim.drifting and degree else None
            conditions = []
            for part, (A,) in parts:
                local = restricted(P, part), [] if dP is None else [restricted(dP, part)]
                conditions += claim.residuals(_expression.as_expression(A), *local)
            conditions.append(frozen_at(P, 0.0))
    form = "dg" if method == "dg" else "sampled"
    return P, Problem(conditions, settings, form=form, size_advice=size_advice)


def lyapunov_variable(claim: StabilityClaim, degree: int) -> PolynomialExpression:
    """Return an unknown P on [-1, 1], scaled so that ``rate * dP`` is no larger than ``PA``."""
    P = _expression.variable((claim.A.shape[0],) * 2, degree, symmetric=True)
    if degree == 0 or claim.rate <= 1:
        return P
    return _expression.with_stack(P, stack_of(P).mixed(np.diag([1.0] + [1 / claim.rate] * degree)))


def restricted(P: PolynomialExpression, part: Interval) -> PolynomialExpression:
    """Return the Chebyshev series `P` in the variable that runs over [-1, 1] on `part`."""
    unit = (-1.0, 1.0)
    if part == unit or P.degree == 0:
        return P
    weights = _series.conversion(P.degree, "chebyshev", "chebyshev", _series.affine_map(unit, part))
    return _expression.with_stack(P, stack_of(P).mixed(weights))


def circle_condition(A: PolynomialMatrix, gram: AffineStack) -> AffineStack:
    """Return inequality (51): Lyapunov's, for ``P = ζᴴ gram ζ`` with ``ζ = [I; zI; ...]``.

    On the unit circle, ``ρ = (z + z̄)/2`` turns ``T_k(ρ)`` into ``(z^k + z̄^k)/2``, which
    carries (50) from an affine `A` to any degree.
    """
    n = A.shape[0]
    count = gram.shape[1] // n
    wide = count + max(A.degree, 1)
    first = shift(count, wide, 0, n)
    terms = []
    for k, coefficient in enumerate(A.coefficients):
        product, shifted = gram @ np.kron(np.eye(count), coefficient), shift(count, wide, k, n)
        terms.append(first.T @ product @ shifted + shifted.T @ product @ first)
    R = sum(terms[1:], terms[0])
    D = AffineStack.symmetric(1, n * (wide - 1))
    head, tail = shift(wide - 1, wide, 0, n), shift(wide - 1, wide, 1, n)
    return tail.T @ D @ tail - head.T @ D @ head - 0.5 * (R + R.T)


def _real_part(gram: AffineStack, n: int) -> PolynomialExpression:
    """Return ``Re ζᴴ gram ζ = Σ T_|i-j|(ρ) gram_ij``, a Lyapunov matrix too since A is real."""
    count = gram.shape[1] // n
    rows = np.eye(count * n).reshape(count, n, count * n)
    i, j = (index.ravel() for index in np.indices((count, count)))
    blocks = rows[i] @ gram @ rows[j].swapaxes(1, 2)
    stack = blocks.mixed(1.0 * (np.abs(i - j) == np.arange(count)[:, None]))
    return _expression.expression_of(stack, "chebyshev", (-1.0, 1.0))


def _toeplitz(P: PolynomialExpression) -> AffineStack:
    """Return the block Toeplitz `gram` of (54), whose quadratic form is `P`."""
    count, n = P.degree + 1, P.shape[0]
    rows = np.eye(count * n).reshape(count, n, count * n)
    i, j = (index.ravel() for index in np.indices((count, count)))
    lag = np.abs(i - j)
    repeats = np.bincount(lag)[lag]
    blocks = stack_of(P).mixed((lag[:, None] == np.arange(count)) / repeats[:, None])
    return (rows[i].swapaxes(1, 2) @ blocks @ rows[j]).mixed(np.ones((1, count**2)))
