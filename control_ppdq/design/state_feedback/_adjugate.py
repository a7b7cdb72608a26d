"""The papers' gain for a request: its units, the degrees of P, and why the search has ended."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...core._budget import GIGA, Budget
from ...core._validation import MAX_SYSTEM_DEGREE
from ...core._work import current_work, in_time
from ...errors import ProblemTooLargeError
from ...formula._matrix import MatrixFunction, model_matrix
from ...formula._matrix_algebra import required_polynomial
from ...lmi._solver import FAILURES_IN_A_ROW, SolverSettings
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series
from ...numerics._scaling import Scaling
from ...papers._iwasaki_tsiotras_zhang import (
    ADVICE,
    small_gain_solutions,
    theorem_gain,
    widest_margin,
)
from ...search._units import claim_scaling, normalized, on_interval
from ._request import MethodFailed, Request, degrees_up_to

# An LMI that is infeasible at one degree is so at all below, so some may be skipped.
_DEGREES = (*range(17), 20, 24, 32, 48, 64)
# Past this degree, only infeasibility is a reason to go on: rounding grows with the degree.
_LAST_RETRY = 16


def require_polynomials(request: Request) -> tuple[PolynomialMatrix, PolynomialMatrix]:
    """Return A and B as coefficients, or say that the theorem is about polynomials."""

    def coefficients(matrix: MatrixFunction) -> PolynomialMatrix:
        degree = required_polynomial(matrix, 'method="adjugate"', 'Use method="auto".').degree
        # Values keep the digits that cancel in the powers of an expansion.
        nodes = _series.chebyshev_nodes(degree, request.claim.box.interval)
        return interpolant(matrix(nodes), request.claim.box.interval)

    return request.polynomials or (coefficients(request.claim.A), coefficients(request.B))


def adjugate_gains(
    request: Request, limit: int | None, settings: SolverSettings
) -> Iterator[PolynomialMatrix]:
    """Yield the theorem's gain for each degree of P at which the LMI is feasible.

    It always ends in a `MethodFailed`, which says where it stopped and why.
    """
    interval, (A, B) = request.claim.box.interval, require_polynomials(request)
    units = claim_scaling(replace(request.claim, A=model_matrix(A)), request.states)
    A, B = units.A(normalized(A, interval)), normalized(B, interval)
    # The LMI sees B at size one, so the unit of time is left to P.
    B = Scaling(units.states).B(B)
    size = float(np.abs(B.coefficients).max()) or 1.0
    top, ceiling = _highest_degree(A, B, limit)
    if top < 0:
        raise MethodFailed(f"one may exist, but the theorem's has B's degree or more. {ADVICE}")
    ending, status, failures = "", "", 0
    for degree in in_time(degrees_up_to(_DEGREES, top)):
        current_work().report(f"LMI with P of degree {degree}")
        try:
            with Budget(math.inf) as effort:
                widest, solution = widest_margin(A, B / size, degree, settings)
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
            top, ceiling = degree, f"since a higher degree does not mend that. {ADVICE[:-1]}"
        if widest is not None:
            # A smaller gain is a luxury, on whose LMI a first-order solver can creep for minutes.
            operations = 2 * GIGA + 30 * effort.used
            others = small_gain_solutions(A, B / size, degree, widest, settings, operations)
            gains = [theorem_gain(P * size**2 / units.frequency, B) for P in (widest, *others)]
            gains = [on_interval(units.original_gain(K), interval) for K in gains]
            points = _series.chebyshev_nodes(32, interval)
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
