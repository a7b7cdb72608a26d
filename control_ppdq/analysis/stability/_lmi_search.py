"""The search for a Lyapunov matrix by LMI, one degree after another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...core._types import Array
from ...core._work import Work
from ...errors import NoCertificateError, ProblemTooLargeError
from ...formula._matrix import formulas_behind, is_constant
from ...formula._matrix_algebra import expanded_series
from ...lmi import _expression
from ...lmi._back_ends import Iterate
from ...lmi._expression import PolynomialExpression, frozen_at, on_part, solved, stack_of
from ...lmi._problem import Problem, Solution
from ...lmi._sampled import SampledLMI
from ...lmi._solver import FAILURES_IN_A_ROW, SolverSettings, check_side_fits
from ...numerics._conditions import Condition, Term
from ...numerics._lyapunov import reweighted
from ...numerics._scaling import Scaling, power_of_two
from ...papers._tsiotras_bliman import Conditions, bliman_lmi, structured_lmi
from ...papers._zhang_tsiotras_iwasaki import degree_bound
from ...proof._checker import find_doubt
from ...proof._lyapunov import StabilityClaim
from ...proof.arithmetic._on_cell import between_knots
from ...regions import scaled_region
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._basis import ChebyshevBasis, moving_sides
from ...search._units import (
    StandIn,
    claim_scaling,
    original_lyapunov,
    scaled_claim,
    stand_in,
    stand_ins,
)
from ..rates._samples import RateSamples
from ._attempts import Effort, choices_of_states

# Where the papers give no bound on the degree: formulas, discrete time and regions.
_HIGHEST_FROZEN_DEGREE = 24
# Under variation, or on a box, the degree rises in growing steps.
_DEGREES_UNDER_VARIATION = (0, 1, 2, 3, 4, 6, 8, 12)
# A solver's work grows with the cube of the unknowns. This is degree 12 at 4 states, or 1 at 8.
_QUICK_LMI = 3e6
_ADVICE = 'method="auto" needs no LMI.'
# That an LMI on stand-ins is infeasible shows nothing about the model.
NONE_FOR_STAND_INS = "the solver found none for the polynomials that stand in for the model"
_ON_THE_CIRCLE = {"bliman": bliman_lmi, "bliman-structured": structured_lmi}

Attempt = tuple[Solution | Iterate, Callable[[], LyapunovCertificate]]
Solver = Callable[[int, Work], Attempt]


def degrees_to_try(claim: StabilityClaim, least: int, most: int | None) -> Sequence[int]:
    """Return the degrees for the LMI, which end at `most` or else at the papers' bound."""
    if min(claim.rates) == math.inf:
        return [0]
    if most is None:
        if all(low == high for low, high in claim.box.sides) or is_constant(claim.A):
            return [least]
        if claim.varies or len(claim.box.sides) > 1:
            return sorted({least, *(d for d in _DEGREES_UNDER_VARIATION if d > least)})
        A = expanded_series(claim.A) if claim.is_hurwitz else None
        most = _HIGHEST_FROZEN_DEGREE if A is None else degree_bound(A.T)
    return range(least, max(least, most) + 1)


def quick_degrees(claim: StabilityClaim, most: int | None) -> list[int]:
    """Return those of the `degrees_to_try` whose LMI a solver finishes within seconds."""
    if len(claim.box.sides) > 1:
        return []
    n, parts = claim.A.shape[0], len(list(between_knots(formulas_behind(claim.A), claim.box)))
    each = parts * len(claim.shapes) * (n * (n + 1) // 2) ** 3
    degrees = degrees_to_try(claim, 0, most)
    return [degree for degree in degrees if each * (degree + 2) ** 3 <= _QUICK_LMI]


def has_exact_lmi(claim: StabilityClaim) -> bool:
    """Tell whether the conditions are polynomials in one variable, and need not be sampled."""
    return len(claim.box.sides) == 1 and not (claim.takes_steps or claim.wrapping)


def lmi_scaling(claim: StabilityClaim) -> Scaling:
    """Return units in which a Lyapunov matrix has a diagonal of like entries."""
    middle = claim.A(sum(claim.box.interval) / 2)
    return claim_scaling(claim, reweighted(middle, claim_scaling(claim).states, claim.shapes))


def lmi_parts(claim: StabilityClaim, method: str, scaling: Scaling) -> list[StandIn]:
    """Return the polynomials that stand for `A` in the LMI of `method`, in the units `scaling`."""
    if method in _ON_THE_CIRCLE:
        return [StandIn((-1.0, 1.0), [scaling.A(stand_in(claim.A, claim.box.interval))])]
    return [
        StandIn(part, [scaling.A(A)]) for part, (A,) in stand_ins([claim.A], claim.box.interval)
    ]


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
    blocks = degree + 1 + max(A.degree, 1) if method in _ON_THE_CIRCLE else 1
    check_side_fits(n * blocks, settings, _ADVICE)
    if method in _ON_THE_CIRCLE:
        P, conditions = _ON_THE_CIRCLE[method](A, degree)
    else:
        P, conditions = _lyapunov_lmi(claim, degree, parts)
    form = "dg" if method == "dg" else "sampled"
    return P, Problem(conditions, settings, form=form, size_advice=_ADVICE)


def _lyapunov_lmi(
    claim: StabilityClaim, degree: int, parts: Sequence[StandIn]
) -> tuple[PolynomialExpression, Conditions]:
    P, (rate,) = _expression.variable(claim.A.shape, degree, symmetric=True), claim.rates
    if degree and rate > 1:
        # This scales the unknowns so that ``rate * dP`` is no larger than ``PA``.
        P = _expression.with_stack(P, stack_of(P).mixed(np.diag([1.0] + [1 / rate] * degree)))
    slopes = [P.derivative()] if claim.drifting and degree else []
    conditions: Conditions = []
    for part, (A,) in parts:
        local = on_part(P, part), [on_part(slope, part) for slope in slopes]
        conditions += claim.residuals(_expression.as_expression(A), *local)
    return P, [*conditions, frozen_at(P, 0.0)]


def lowest_degree_certificate(
    claim: StabilityClaim, method: str, degrees: Sequence[int], settings: SolverSettings, work: Work
) -> LyapunovCertificate:
    """Return the certificate of the first of `degrees` that has one."""
    is_interval, ending, failures = has_exact_lmi(claim), "", 0
    solve = _on_interval(claim, method, settings) if is_interval else _on_box(claim, settings)
    for degree in degrees:
        try:
            work.report(f"LMI at degree {degree}")
            solution, candidate = solve(degree, work)
            if solution.status == "feasible":
                return candidate()
        except ProblemTooLargeError as error:
            if degree == degrees[0]:
                raise
            raise NoCertificateError(
                f"no Lyapunov matrix was found: {ending}, and degree {degree} is too large: {error}"
            ) from None
        if work.expired:
            raise NoCertificateError(
                f"no Lyapunov matrix was found by degree {degree}, where {work.timeout_reason}"
            )
        message, is_infeasible = solution.message, solution.status == "infeasible"
        if is_infeasible and is_interval and expanded_series(claim.A) is None:
            message, is_infeasible = NONE_FOR_STAND_INS, False
        ending = f"{message} at degree {degree}"
        failures = failures + 1 if solution.status == "failed" else 0
        if failures == FAILURES_IN_A_ROW:
            break
    raise NoCertificateError(f"no Lyapunov matrix was found: {ending}", is_infeasible)


def _on_interval(claim: StabilityClaim, method: str, settings: SolverSettings) -> Solver:
    scaling = lmi_scaling(claim)
    scaled, parts = scaled_claim(claim, scaling), lmi_parts(claim, method, scaling)

    def solve(degree: int, work: Work) -> Attempt:
        P, problem = formulate(scaled, method, degree, settings, parts)

        def candidate() -> LyapunovCertificate:
            return certificate_for(
                claim, original_lyapunov(solved(P), scaling, claim.box.interval), method
            )

        return problem.maximize_margin(lambda: candidate().verify(), work), candidate

    return solve


def _on_box(claim: StabilityClaim, settings: SolverSettings) -> Solver:
    """Sample the model itself. The degree of P is the total one."""
    box, n = claim.box, claim.A.shape[0]
    scaling = choices_of_states(claim, Effort.REWEIGHTED)[0]
    if not claim.discrete:
        size = np.linalg.norm(scaling.A(claim.A(box.rho(box.center))), 2)
        scaling = scaling._replace(frequency=float(power_of_two(float(size))))
    scaled = claim.faster(1 / scaling.frequency)
    scaled = replace(scaled, region=scaled_region(claim.region, 1 / scaling.frequency))
    is_free = [rate < math.inf for rate in claim.rates]

    def solve(degree: int, work: Work) -> Attempt:
        degrees = tuple((degree * np.multiply(moving_sides(box, [claim.A]), is_free)).tolist())
        speeds = None if claim.discrete else np.where(is_free, scaled.rates, 0).tolist()
        basis = ChebyshevBasis(box, degrees, degree, speeds, claim.wrapping)
        samples = RateSamples(scaled, degrees, scaling, basis)

        def conditions(points: Array) -> list[Condition]:
            P = Term(samples.values(points), np.eye(n), np.eye(n) / 2)
            return [*samples.conditions(points), Condition([P])]

        def candidate(iterate: Iterate) -> LyapunovCertificate:
            return certificate_for(claim, samples.matrix(iterate.unknowns), "lmi")

        def violations(iterate: Iterate) -> Array | None:
            points = lmi.failing_probes(iterate)
            if len(points) or (doubt := find_doubt(candidate(iterate))) is None:
                return points
            is_new = not (iterate.points == doubt.point).all(axis=1).any()
            return np.array([doubt.point]) if is_new and not np.isnan(doubt.rho) else None

        lmi = SampledLMI(
            conditions,
            box,
            degrees,
            samples.probes,
            settings,
            "cvxpy",
            rounds=16,
            size_advice=_ADVICE,
        )
        start = Iterate(samples.first_points, np.zeros((len(samples.basis), n, n)))
        ended = lmi.solve(start, violations)
        return ended, lambda: candidate(ended)

    return solve
