"""Iwasaki, Tsiotras and Zhang's polynomial state feedback.

It is their Theorem 3.1, and Theorem 6.1 of Zhang, Tsiotras and Iwasaki, whose numbers are used
here. A plant on [-1, 1] is stabilizable just if a polynomial P solves

    AP + PAᵀ ≺ BBᵀ,  P ≻ 0,                                                              (69)

and then the polynomial gain ``det(P)/ε BᵀP⁻¹`` (70) stabilizes it, where ε is the least det P.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev

from ..core._budget import Budget
from ..core._work import current_work
from ..errors import ProblemTooLargeError
from ..lmi._expression import as_expression, at_points, solved, variable
from ..lmi._problem import Problem, Solution, all_definite
from ..lmi._solver import SolverSettings
from ..modeling._polynomial import PolynomialMatrix, interpolant
from ..numerics import _series

ADVICE = 'method="auto" needs no LMI.'
_UNIT = (-1.0, 1.0)


def widest_margin(
    A: PolynomialMatrix, B: PolynomialMatrix, degree: int, settings: SolverSettings
) -> tuple[PolynomialMatrix | None, Solution]:
    """Return the P of the widest margin in LMI (69), and how the LMI ended."""
    n, work = A.shape[0], current_work()
    # τ stands for the scale of P, which makes the LMI homogeneous and its margin bounded.
    P, tau = variable((n, n), degree, symmetric=True), variable((1, 1))
    conditions = [tau * (B @ B.T) - (A @ P + P @ A.T), P, tau]
    problem = Problem(conditions, settings, size_advice=ADVICE)
    solution = problem.maximize_margin(lambda: all_definite(conditions, _UNIT), work)
    strengths = np.linalg.norm(B(_series.chebyshev_nodes(64)), axis=(1, 2))
    # Where BBᵀ falls below the solver's accuracy, a finding of infeasibility would mean nothing.
    is_resolved = strengths.min() ** 2 >= settings.accuracy * strengths.max() ** 2
    if solution.status == "inaccurate" and is_resolved:
        # P = 0 has a margin of zero, so the best margin is never negative. Asking for a margin
        # of one, which costs a homogeneous LMI nothing, lets the solver find it infeasible.
        problem = Problem(
            [M - np.eye(M.shape[0]) for M in conditions], settings, size_advice=ADVICE
        )
        if problem.minimize(at_points(tau, np.zeros(1)), work) is None:
            if problem.outcome.ending == "infeasible":
                return None, replace(solution, status="infeasible", message=settings.infeasibility)
            return None, replace(solution, status="failed", message=problem.outcome.message)
    if solution or (solution.status == "inaccurate" and all_definite(conditions, _UNIT)):
        message = "the LMI is feasible, but the loop with its gain could not be proved"
        widest = solved(P) / solved(tau)(0.0).item()
        return widest, replace(solution, status="feasible", message=message)
    return None, solution


def small_gain_solutions(
    A: PolynomialMatrix,
    B: PolynomialMatrix,
    degree: int,
    widest: PolynomialMatrix,
    settings: SolverSettings,
    operations: float,
    spreads: Sequence[float] = (2.0, 4.0, 8.0, 32.0),
    shares: Sequence[float] = (0.02, 0.3),
) -> Iterator[PolynomialMatrix]:
    """Yield solutions of LMI (69) with smaller gains than `widest`, each within `operations`.

    `spreads` limit the ratio of P to a constant lower bound; which gives the least gain varies.
    That gain lies on the boundary of the LMI, and one of the `shares` of `widest` moves it inside.
    """
    n = A.shape[0]
    P = variable((n, n), degree, symmetric=True)
    # The gain grows with P⁻¹ and with the spread of det P, so bound the one and limit the other.
    floor, bound = variable((n, n), symmetric=True), variable((1, 1))
    small = [
        -(P @ A.T + (P @ A.T).T - B @ B.T),
        P - floor,
        P.block([[P, B], [B.T, bound * np.eye(B.shape[1])]]),
    ]
    for spread in spreads if degree else spreads[:1]:
        least = None
        with Budget(operations), suppress(ProblemTooLargeError):
            problem = Problem([*small, spread * floor - P], settings)
            least = problem.minimize(at_points(bound, np.zeros(1)), current_work())
        for share in () if least is None else shares:
            mix = solved(P) * (1 - share) + widest * share
            residual = B @ B.T - A @ mix - mix @ A.T
            if all_definite([as_expression(residual), as_expression(mix)], _UNIT):
                yield mix
                break


def theorem_gain(P: PolynomialMatrix, B: PolynomialMatrix) -> PolynomialMatrix:
    """Return the gain (70)."""
    n = P.shape[0]
    logarithms = np.linalg.slogdet(P(_series.chebyshev_nodes(n * P.degree)))[1]
    values = np.exp(logarithms - logarithms.max())
    determinant = Chebyshev(_series.interpolation(n * P.degree) @ values)
    # The minimum is at an end or at a root of the derivative.
    candidates = np.concatenate([_UNIT, np.clip(determinant.deriv().roots().real, -1, 1)])
    least = np.linalg.slogdet(P(candidates))[1].min()
    x = _series.chebyshev_nodes(B.degree + (n - 1) * P.degree)
    mu = np.exp(np.linalg.slogdet(P(x))[1] - least)
    return interpolant(mu[:, None, None] * np.linalg.solve(P(x), B(x)).mT, _UNIT)
