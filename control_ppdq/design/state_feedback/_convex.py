"""Convex synthesis in ``W = P⁻¹`` and ``Y = KW``, for regions and rates.

The change of variables and the bound on the LQR cost are those of Boyd, El Ghaoui, Feron and
Balakrishnan, Linear Matrix Inequalities in System and Control Theory (1994), chapter 7. The regions
are those of Chilali and Gahinet, IEEE Trans. Automatic Control 41 (1996).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from ...core._shapes import Shape
from ...core._types import Array
from ...core._work import check_time, current_work
from ...errors import ProblemTooLargeError
from ...formula._matrix import MatrixFunction, is_constant, model_matrix, values_on
from ...lmi._back_ends import Iterate
from ...lmi._expression import (
    PolynomialExpression,
    at_points,
    frozen_at,
    on_part,
    solved,
    stack_of,
    variable,
    with_stack,
)
from ...lmi._problem import Problem, Solution, all_definite
from ...lmi._sampled import SampledLMI
from ...lmi._solver import SolverSettings
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series
from ...numerics._conditions import Condition, Term
from ...numerics._lyapunov import poles_of
from ...numerics._scaling import Scaling, power_of_two
from ...numerics._stack import as_stack
from ...proof._lyapunov import StabilityClaim
from ...regions import scaled_region, shapes_of
from ...search._units import claim_scaling, normalized, original_lyapunov, scaled_claim
from ._cost import COST_GOAL
from ._plant import TINY, SampledPlant
from ._request import MethodFailed, NoOptimalGain, Request, degrees_up_to
from ._tuning import FIT_DEGREES, cheaper, fitted_gain, pull_poles_inside

# The degrees of a W that varies. The LMI's cost rises steeply with them.
_W_DEGREES = (2, 4, 8)
# The degrees of Y beside a constant W.
_Y_DEGREES = (2, 6)
# Costs are weighed against the optimum at each point, but against no less than this share of the
# largest: a smaller one is rounding noise.
_COST_FLOOR = 1e-12
# Above this degree a fit follows the rational gain closely, and its poles need no correction.
_CORRECTED_DEGREE = 6
_SIZE_ADVICE = "Without a rate, and with a half-plane or a disk as the region, no LMI is needed."

Restriction = Callable[[PolynomialExpression], PolynomialExpression]
Coefficient = PolynomialMatrix | Array


def interval_gains(
    plant: SampledPlant, limit: int | None, settings: SolverSettings
) -> Iterator[tuple[MatrixFunction, MatrixFunction | None]]:
    """Yield gains in one parameter, and under variation a Lyapunov matrix to check with each.

    If the solver has broken down on the way, they are followed by a `MethodFailed`.
    """
    scaled, failure = ScaledPlant(plant), None
    for k, degrees in enumerate(_degrees(plant.request, limit)):
        if scaled.samples is not None:
            # Between too few points, W and Y are free to break the conditions.
            plant.refine_for(max(degrees))
            scaled = ScaledPlant(plant)
        try:
            for rational in _rational_designs(scaled, degrees, settings):
                for K in map(plant.polynomial, _fits(plant, rational, limit)):
                    matrices = rational.lyapunov_matrices() if scaled.claim.varies else [None]
                    yield from ((K, P) for P in matrices)
        except ProblemTooLargeError:
            if k == 0:
                raise
        except MethodFailed as error:
            failure = error
    if failure:
        raise failure


def _degrees(request: Request, limit: int | None) -> list[tuple[int, int]]:
    """Return the degrees of W and Y to try. With a constant W, the gain has the degree of Y."""
    claim, (low, high) = request.claim, request.claim.box.interval
    if low == high or all(map(is_constant, (claim.A, request.B))):
        return [(0, 0)]
    constant = [(0, d) for d in (_Y_DEGREES if limit is None else (min(limit, _W_DEGREES[-1]),))]
    if math.inf in claim.rates:
        return constant
    varying = [(d, d) for d in _W_DEGREES]
    return varying if limit is None else [varying[0], *constant, *varying[1:]]


class ScaledPlant:
    """The plant on [-1, 1], in units where its optimal loop has states and speeds near one."""

    def __init__(self, plant: SampledPlant) -> None:
        request, d = plant.request, plant.scaling.states
        try:
            self.optimal_costs = plant.optimal_costs
            d = d * _state_spread(plant)
            loop = request.closed_loop(plant.polynomial(plant.optimal_gains[[len(plant.x) // 2]]))
        except NoOptimalGain:
            self.optimal_costs, loop = np.ones(len(plant.x)), request.claim
        units, self.interval = claim_scaling(loop, d), plant.box.interval
        A, B = request.matrices
        B = normalized(B, self.interval)
        inputs = 1 / power_of_two(np.abs(units.B(B).coefficients).max(axis=(0, 1)))
        self.is_dual = request.is_dual
        self.scaling = units = units._replace(inputs=inputs)
        self.claim = scaled_claim(replace(request.claim, A=model_matrix(A)), units)
        self.x = plant.x[:, 0]
        self.B = units.B(B)
        # A formula's conditions are imposed at the sample points. The loop's proof covers the rest.
        self.samples: tuple[Array, Array] | None = None
        if request.polynomials is None:
            A_values, B_values = (values_on(M, plant.box, plant.points) for M in request.matrices)
            self.samples = units.A(A_values), units.B(B_values)
        # The cost only chooses among the gains that meet the LMI, so mean weights will do.
        Q, R = request.mean_weights
        self.Q, self.R = units.form(Q), units.input_form(R)
        self.noise = plant.noise * (plant.scaling.states / d) ** 2 / units.frequency

    def places(self) -> Iterator[tuple[Restriction, Coefficient, Coefficient]]:
        """Yield A and B, with what restricts an unknown to the range or the point that they are."""
        if self.samples is None:
            yield (lambda unknown: unknown), normalized(self.claim.A, (-1.0, 1.0)), self.B
        else:
            for x, A, B in zip(self.x, *self.samples, strict=True):
                yield partial(frozen_at, rho=x), A, B


@dataclass(frozen=True)
class RationalDesign:
    """The gain ``Y W⁻¹`` with the Lyapunov matrix ``W⁻¹``."""

    scaled: ScaledPlant
    W: PolynomialMatrix
    Y: PolynomialMatrix

    def gains(self, x: Array) -> Array:
        """Return the gain at the points x of [-1, 1], in the user's units."""
        return self.scaled.scaling.original_gain(np.linalg.solve(self.W(x), self.Y(x).mT).mT)

    def lyapunov_matrices(self, degrees: Sequence[int] = (4, 12, 32)) -> Iterator[PolynomialMatrix]:
        """Yield polynomial interpolants of ``W⁻¹``, or for an observer W, in the user's units."""
        if self.scaled.is_dual:
            units = self.scaled.scaling._replace(states=1 / self.scaled.scaling.states)
            yield original_lyapunov(self.W, units, self.scaled.interval)
            return
        for degree in degrees if self.W.degree else (0,):
            P = interpolant(np.linalg.inv(self.W(_series.chebyshev_nodes(degree))), (-1.0, 1.0))
            yield original_lyapunov(P, self.scaled.scaling, self.scaled.interval)


def _region_conditions(
    claim: StabilityClaim, W: PolynomialExpression, M: PolynomialExpression, at: Restriction
) -> Iterator[PolynomialExpression]:
    """Yield the claim's residuals after the congruence with W, where ``M = (A - BK) W``."""
    for shape in claim.shapes:
        residual = shape.design_residual(at(W), M)
        if not (claim.drifting and W.degree and shape.implies_decay(claim.discrete)):
            yield residual
        elif claim.discrete:
            # A whole step each way, even past the ends. The loop's proof covers the shorter ones.
            for step in np.multiply((-1, 1), min(claim.steps[0], 2)):
                change = shape.unit * at(on_part(W, (step - 1, step + 1)) - W)
                yield residual + W.block([[0 * change, 0 * change], [0 * change, change]])
        else:
            yield residual - claim.rates[0] * at(W.derivative())
            yield residual + claim.rates[0] * at(W.derivative())


def _rational_designs(
    scaled: ScaledPlant,
    degrees: tuple[int, int],
    settings: SolverSettings,
    slacks: Sequence[float] = (0.1, 1.0),
) -> Iterator[RationalDesign]:
    """Yield designs with W and Y of these `degrees`: one of low LQR cost, then safer ones.

    Each gives up one of the `slacks` of its cost, for a margin that the polynomial fit then spends.
    If the solver breaks down, the designs that it gave are followed by a `MethodFailed`.
    """
    claim, (n, m), work = scaled.claim, scaled.B.shape, current_work()
    W, Y = variable((n, n), degrees[0], symmetric=True), variable((m, n), degrees[1])
    if claim.wrapping and W.degree:
        # The linear term cancels the other odd ones at the ends, so that W is periodic.
        tied = np.eye(W.degree + 1)
        tied[1, 1], tied[1, 3::2] = 0, -1
        W = with_stack(W, stack_of(W).mixed(tied))
    loops = [(at, (at(W) @ A.T - at(Y).T @ B.T).T) for at, A, B in scaled.places()]
    conditions = [C for at, M in loops for C in _region_conditions(claim, W, M, at)]
    # Only conditions on the whole range carry the sign of W from one point to all.
    conditions.append(frozen_at(W, 0.0) if scaled.samples is None else W)

    def solve(extra: list[PolynomialExpression]) -> Solution:
        problem = Problem(conditions + extra, settings, size_advice=_SIZE_ADVICE)
        return problem.maximize_margin(lambda: all_definite(conditions, (-1.0, 1.0)), work)

    work.report(f"LMI with P of degree {degrees[0]}")
    solution = solve([])
    if solution.status == "failed":
        check_time()
        raise MethodFailed.of_solver(f"with P of degree {degrees[0]}, {solution.message}")
    if not solution:
        return
    feasible = RationalDesign(scaled, solved(W), solved(Y))
    # W above the state covariance, and Z above that of the input, bound the LQR cost.
    Z = variable((m, m), max(degrees), symmetric=True)
    noise = scaled.noise
    bounds = [
        W.block([[at(W) - noise, M], [M.T, at(W)]]) if claim.discrete else -M - M.T - noise
        for at, M in loops
    ]
    bounds.append(W.block([[Z, Y], [Y.T, W]]))
    costs = at_points((scaled.Q @ W).trace() + (scaled.R @ Z).trace(), scaled.x)
    floor = _COST_FLOOR * scaled.optimal_costs.max() + TINY
    weights = 1 / (len(scaled.x) * np.maximum(scaled.optimal_costs, floor))
    cost = costs.mixed(weights[None])
    cheapest = Problem(conditions + bounds, settings, size_advice=_SIZE_ADVICE)
    least = cheapest.minimize(cost, work)
    if least is not None and 0 < least < math.inf:
        for slack in slacks:
            if solve([*bounds, np.full((1, 1), 1 + slack) - cost * (1 / least)]):
                yield RationalDesign(scaled, solved(W), solved(Y))
    yield feasible
    if cheapest.outcome.ending == "failed":
        check_time()
        raise MethodFailed.of_solver(f"with P of degree {degrees[0]}, {cheapest.outcome.message}")


def _fits(
    plant: SampledPlant, rational: RationalDesign, limit: int | None, samples: int = 96
) -> Iterator[Array]:
    """Yield fits by rising degree that keep nearly the rational gain's worst cost, if any can."""
    request, degrees = plant.request, degrees_up_to(FIT_DEGREES, plant.capped(limit))
    values = plant.scaling.gain(rational.gains(_series.chebyshev_nodes(samples)))
    series = _series.combine(_series.interpolation(samples), values)
    for degree in degrees:
        plant.refine_for(degree)
        gains, truncated = plant.gains(series), series[: degree + 1]
        if not np.isfinite(costs := plant.costs(gains)[0]).all():
            # A region may allow unstable poles, and then there is no cost to keep.
            yield truncated
            continue
        fits = [fitted_gain(plant, degree, gains, plant.misfit_metrics(gains, costs)), truncated]
        aim = COST_GOAL * _worst_ratio(plant, gains)
        if not (request.claim.varies or request.has_plain_region) and degree <= _CORRECTED_DEGREE:
            # The rational gain hugs the region's boundary, so a short fit tends to cross it.
            inside = pull_poles_inside(plant, fits[0], request.region)
            fits = fits if inside is None else [cheaper(plant, inside), inside, *fits]
        for fit in fits:
            if degree == degrees[-1] or _worst_ratio(plant, plant.gains(fit)) <= aim:
                yield fit


def _worst_ratio(plant: SampledPlant, gains: Array) -> float:
    """Return the worst ratio to the optimal costs, or the worst cost if LQR has none."""
    costs = plant.costs(gains)[0]
    try:
        return float(plant.ratios(costs).max())
    except NoOptimalGain:
        return float(costs.max())


def box_gains(
    plant: SampledPlant,
    limit: int | None,
    settings: SolverSettings,
    degrees: Sequence[int] = (1, 2, 4),
    shares: Sequence[float] = (0.02, 0.2, 1.0),
) -> Iterator[MatrixFunction]:
    """Yield gains in several parameters by rising degree, from the LMI at the plant's samples.

    The cheapest gain hugs the region's boundary and may cross it between samples, so it is mixed
    with each of the `shares` of the LMI's own.
    """
    for degree in degrees_up_to(degrees, plant.capped(limit)):
        plant.refine_for(degree)
        current_work().report(f"LMI with a gain of degree {degree}")
        if (gain := _quadratic_gain(plant, degree, settings)) is not None:
            cheap = cheaper(plant, gain)
            yield from (plant.polynomial(cheap + share * (gain - cheap)) for share in shares)


def _quadratic_gain(
    plant: SampledPlant, degree: int, settings: SolverSettings, step: int = 4
) -> Array | None:
    """Return the coefficients of a gain that puts the poles in the region at all samples.

    W is constant, so ``Y W⁻¹`` is a polynomial like Y. Each unknown is ``[[W, Yᵀ], [Y, *]]``, with
    one term of Y; only the first one's W counts. The LMI takes in `step` failing samples a round.
    """
    (n, m), d, loops = plant.B.shape[1:], np.ones(plant.nstates), plant.A
    with suppress(NoOptimalGain):
        d, loops = _state_spread(plant), plant.A - plant.B @ plant.optimal_gains
    speed = float(power_of_two(float(np.abs(Scaling(d).A(loops)).max())))
    units = Scaling(d, 1.0 if plant.discrete else speed)
    units = units._replace(inputs=1 / power_of_two(np.abs(units.B(plant.B)).max(axis=(0, 1))))
    A, B, basis, points = units.A(plant.A), units.B(plant.B), plant.basis(degree), plant.points
    region = scaled_region(plant.request.region, 1 / units.frequency)
    index = {point.tobytes(): k for k, point in enumerate(points)}

    def conditions(chosen: Array) -> list[Condition]:
        k = [index[point.tobytes()] for point in chosen]
        first, states = np.eye(1, basis.shape[1]).repeat(len(k), axis=0), np.eye(n + m, n)
        positive = Condition([Term(first, states, states / 2)])
        return [positive, *(_in_shape(shape, A[k], B[k], basis[k]) for shape in shapes_of(region))]

    def gain_of(iterate: Iterate) -> Array:
        W, Y = iterate.unknowns[0, :n, :n], iterate.unknowns[:, n:, :n]
        return np.asarray(np.linalg.solve(W, Y.mT).mT, dtype=float)

    def violations(iterate: Iterate) -> Array:
        excess = region.excess(poles_of(A - B @ plant.gains(gain_of(iterate)))).max(axis=1)
        return points[np.argsort(-excess)[: min(np.count_nonzero(excess >= 0), step)]]

    # Pivoting picks samples that determine a polynomial of this degree.
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1] + step]
    degrees = (degree,) * len(plant.box.sides)
    lmi = SampledLMI(conditions, plant.box, degrees, points, settings, "cvxpy")
    lmi = replace(lmi, rounds=len(points), size_advice=_SIZE_ADVICE)
    start = Iterate(points[pivots], np.zeros((basis.shape[1], n + m, n + m)))
    found = lmi.solve(start, violations)
    return units.original_gain(gain_of(found)) if found.is_feasible else None


def _in_shape(shape: Shape, A: Array, B: Array, basis: Array) -> Condition:
    """Return ``α ⊗ W + β ⊗ M + βᵀ ⊗ Mᵀ ≻ 0`` for ``M = AW - BY``, at each of a stack of plants."""
    # The shape's own residual, at small matrices, gives its α and β.
    unit, corner = as_stack(np.eye(2)[None]), as_stack(np.eye(2, k=1)[None])
    alpha = np.asarray(shape.design_residual(unit, 0 * unit))[0, ::2, ::2]
    beta = np.asarray(shape.design_residual(0 * unit, corner))[0, ::2, 1::2]
    n, m = B.shape[1:]
    states, inputs = np.eye(n + m, n), np.eye(n + m, m, -n)
    first, terms = np.eye(1, basis.shape[1]).repeat(len(A), axis=0), []
    for row, of_W, of_M in zip(np.eye(len(alpha)), alpha, beta, strict=True):
        terms.append(Term(first, np.kron(row, states), np.kron(of_W / 2, states)))
        terms.append(Term(first, np.kron(row, states @ A.mT), np.kron(of_M, states)))
        terms.append(Term(basis, np.kron(row, -inputs @ B.mT), np.kron(of_M, states)))
    return Condition(terms)


def _state_spread(plant: SampledPlant) -> Array:
    """Return the typical size of each state in the optimal loops."""
    spread = np.einsum("kii->ki", plant.covariances(plant.optimal_gains))
    return power_of_two(np.sqrt(np.median(np.nan_to_num(spread), axis=0)))
