"""Theorem 6.1 of Zhang, Tsiotras and Iwasaki: LMI (69) and the polynomial gain (70)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev

from ...core._validation import MAX_SYSTEM_DEGREE
from ...core._work import Work, in_time
from ...errors import ProblemTooLargeError
from ...lmi._expression import as_expression, at_points, solved, variable
from ...lmi._problem import Problem, Solution, all_definite
from ...lmi._solver import FAILURES_IN_A_ROW, SolverSettings
from ...modeling._expansion import required_polynomial
from ...modeling._matrix_functions import MatrixFunction
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series
from ...numerics._scaling import Scaling
from ...search._units import claim_scaling, normalized, on_interval
from ._plant import MethodFailed, Request, degrees_up_to

# An LMI that is infeasible at one degree is so at all below, so some may be skipped.
_DEGREES = (*range(17), 20, 24, 32, 48, 64)
# Past this degree, only infeasibility is a reason to go on: rounding grows with the degree.
_LAST_RETRY = 16
# A smaller gain is a luxury, on whose LMI a first-order solver can creep for minutes. Each try
# gets this long, and this multiple of the time that the first solution took.
_RETRY_SECONDS = 2.0
_RETRY_FACTOR = 30
# Limits on the ratio of P to its constant lower bound; which gives the least gain varies.
_SPREADS = (2.0, 4.0, 8.0, 32.0)
# The least gain lies on the boundary of the LMI. These shares of the widest margin move it inside.
_INTERIOR_SHARES = (0.02, 0.3)
# Points at which gains and inputs are compared in size; nothing is proved on them.
_GAIN_SAMPLES, _INPUT_SAMPLES = 32, 64
_ADVICE = 'method="auto" needs no LMI.'
_UNIT = (-1.0, 1.0)


def require_polynomials(request: Request) -> tuple[PolynomialMatrix, PolynomialMatrix]:
    """Return A and B as coefficients, or say that the theorem is about polynomials."""

    def coefficients(matrix: MatrixFunction) -> PolynomialMatrix:
        degree = required_polynomial(matrix, 'method="adjugate"', 'Use method="auto".').degree
        # Values keep the digits that cancel in the powers of an expansion.
        nodes = _series.chebyshev_nodes(degree, request.claim.interval)
        return interpolant(matrix(nodes), request.claim.interval)

    return request.polynomials or (coefficients(request.claim.A), coefficients(request.B))


def adjugate_gains(
    request: Request, limit: int | None, settings: SolverSettings, work: Work
) -> Iterator[PolynomialMatrix]:
    """Yield the theorem's gain for each degree of P at which the LMI is feasible.

    It always ends in a `MethodFailed`, which says where it stopped and why.
    """
    interval, (A, B) = request.claim.interval, require_polynomials(request)
    units = claim_scaling(replace(request.claim, A=A), request.states)
    A, B = units.A(normalized(A, interval)), normalized(B, interval)
    # The LMI sees B at size one, so the unit of time is left to P.
    B = Scaling(units.states).B(B)
    size = float(np.abs(B.coefficients).max()) or 1.0
    top, ceiling = _highest_degree(A, B, limit)
    if top < 0:
        raise MethodFailed(f"one may exist, but the theorem's has B's degree or more. {_ADVICE}")
    ending, status, failures = "", "", 0
    for degree in in_time(degrees_up_to(_DEGREES, top)):
        work.report(f"LMI with P of degree {degree}")
        try:
            widest, solution = _widest_margin(A, B / size, degree, settings, work)
        except ProblemTooLargeError as error:
            if degree == 0:
                raise
            ceiling = f"since degree {degree} is too large: {str(error).rstrip('.')}"
            break
        status, ending = solution.status, f"with P of degree {degree}, {solution.message}"
        failures = failures + 1 if status == "failed" else 0
        if failures == FAILURES_IN_A_ROW:
            break
        if degree >= _LAST_RETRY and status != "infeasible":
            top, ceiling = degree, f"since a higher degree does not mend that. {_ADVICE[:-1]}"
        if widest is not None:
            seconds = _RETRY_SECONDS + _RETRY_FACTOR * solution.solver_time
            others = _small_gain_solutions(A, B / size, degree, widest, settings, seconds)
            gains = [theorem_gain(P * size**2 / units.frequency, B) for P in (widest, *others)]
            gains = [on_interval(units.original_gain(K), interval) for K in gains]
            points = _series.chebyshev_nodes(_GAIN_SAMPLES, interval)
            yield from sorted(gains, key=lambda K: float(np.abs(K(points)).max()))
        if degree == top:
            break
    if status == "failed":
        raise MethodFailed.of_solver(ending)
    raise MethodFailed(f"{ending}. The search stopped there, {ceiling}.", status == "infeasible")


def _highest_degree(A: PolynomialMatrix, B: PolynomialMatrix, limit: int | None) -> tuple[int, str]:
    """Return the degree of P at which the search ends, and the clause that says why."""
    n, most = A.shape[0], MAX_SYSTEM_DEGREE - B.degree if limit is None else limit
    other = 'though a gain may exist; try method="auto"'
    if B.degree > most:
        return -1, ""
    if n == 1 or A.degree == B.degree == 0:
        return 0, "since the theorem needs no higher degree for this plant"
    ceilings = [
        ((most - B.degree) // (n - 1), f"as the next gain would pass degree {most}, {other}"),
        (_DEGREES[-1], f"at the highest degree that this method tries, {other}"),
    ]
    return min(ceilings)


def _widest_margin(
    A: PolynomialMatrix, B: PolynomialMatrix, degree: int, settings: SolverSettings, work: Work
) -> tuple[PolynomialMatrix | None, Solution]:
    """Return the P of the widest margin in ``AP + PAᵀ ≺ BBᵀ``, and how the LMI ended."""
    n = A.shape[0]
    # τ stands for the scale of P, which makes the LMI homogeneous and its margin bounded.
    P, tau = variable((n, n), degree, symmetric=True), variable((1, 1))
    conditions = [tau * (B @ B.T) - (A @ P + P @ A.T), P, tau]
    problem = Problem(conditions, settings, size_advice=_ADVICE)
    solution = problem.maximize_margin(lambda: all_definite(conditions, _UNIT), work)
    strengths = np.linalg.norm(B(_series.chebyshev_nodes(_INPUT_SAMPLES)), axis=(1, 2))
    # Where BBᵀ falls below the solver's accuracy, a finding of infeasibility would mean nothing.
    is_resolved = strengths.min() ** 2 >= settings.accuracy * strengths.max() ** 2
    if solution.status == "inaccurate" and is_resolved:
        # P = 0 has a margin of zero, so the best margin is never negative. Asking for a margin
        # of one, which costs a homogeneous LMI nothing, lets the solver find it infeasible.
        problem = Problem(
            [M - np.eye(M.shape[0]) for M in conditions], settings, size_advice=_ADVICE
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


def _small_gain_solutions(
    A: PolynomialMatrix,
    B: PolynomialMatrix,
    degree: int,
    widest: PolynomialMatrix,
    settings: SolverSettings,
    seconds: float,
) -> Iterator[PolynomialMatrix]:
    """Yield solutions that give smaller gains than `widest` does, with `seconds` for each."""
    n = A.shape[0]
    P = variable((n, n), degree, symmetric=True)
    # The gain grows with P⁻¹ and with the spread of det P, so bound the one and limit the other.
    floor, bound = variable((n, n), symmetric=True), variable((1, 1))
    small = [
        -(P @ A.T + (P @ A.T).T - B @ B.T),
        P - floor,
        P.block([[P, B], [B.T, bound * np.eye(B.shape[1])]]),
    ]
    for spread in _SPREADS if degree else _SPREADS[:1]:
        try:
            problem = Problem([*small, spread * floor - P], settings)
            least = problem.minimize(at_points(bound, np.zeros(1)), Work("smaller gain", seconds))
        except ProblemTooLargeError:
            return
        for share in () if least is None else _INTERIOR_SHARES:
            mix = solved(P) * (1 - share) + widest * share
            residual = B @ B.T - A @ mix - mix @ A.T
            if all_definite([as_expression(residual), as_expression(mix)], _UNIT):
                yield mix
                break


def theorem_gain(P: PolynomialMatrix, B: PolynomialMatrix) -> PolynomialMatrix:
    """Return ``det(P)/ε BᵀP⁻¹`` on [-1, 1], where ε is the minimum of det P there."""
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
