"""Convex synthesis in ``W = P⁻¹`` and ``Y = KW``, for regions and rates.

The change of variables and the bound on the LQR cost are those of Boyd, El Ghaoui, Feron and
Balakrishnan, Linear Matrix Inequalities in System and Control Theory (1994), chapter 7. The regions
are those of Chilali and Gahinet, IEEE Trans. Automatic Control 41 (1996).
"""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.linalg

from ...core._types import Array
from ...core._work import Work
from ...lmi._expression import PolynomialExpression, at_points, frozen_at, solved, variable
from ...lmi._problem import Problem, Solution, all_definite
from ...lmi._solver import SolverSettings
from ...modeling._matrix_functions import is_constant
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series
from ...numerics._lyapunov import poles_of
from ...numerics._scaling import Scaling, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...regions import Region, scaled_region
from ...search._units import claim_scaling, normalized, original_lyapunov, scaled_claim
from ._plant import TINY, MethodFailed, NoOptimalGain, Request, SampledPlant

# The shares of cost given up, in turn, for a margin that the polynomial fit of Y W⁻¹ then spends.
_COST_SLACKS = (0.1, 1.0)
# Costs are weighed against the optimum at each point, but against no less than this share of the
# largest: a smaller one is rounding noise.
_COST_FLOOR = 1e-12
# Interpolants of W⁻¹ that are put to the checker, the cheapest first.
_INVERSE_DEGREES = (4, 12, 32)
# The degrees of a varying W, and of Y beside a constant W. The LMI's cost rises steeply with them.
_W_DEGREES, _Y_DEGREES = (2, 4, 8), (2, 6)
# On a box, this many of the samples at which a gain fails join the LMI before it is solved again.
_ADDED_SAMPLES = 4
SIZE_ADVICE = "Without a rate, and with a half-plane or a disk as the region, no LMI is needed."

Restriction = Callable[[PolynomialExpression], PolynomialExpression]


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
        units, self.interval = claim_scaling(loop, d), request.claim.interval
        A, B = request.polynomials or (request.claim.A, request.B)
        B = normalized(B, self.interval)
        inputs = 1 / power_of_two(np.abs(units.B(B).coefficients).max(axis=(0, 1)))
        self.is_dual = request.is_dual
        self.scaling = units = units._replace(inputs=inputs)
        self.claim, self.x = scaled_claim(replace(request.claim, A=A), units), plant.x
        self.B = units.B(B)
        # A formula's conditions are imposed at the sample points. The loop's proof covers the rest.
        self.samples: tuple[Array, Array] | None = None
        if request.polynomials is None:
            rho = _series.from_unit(self.x, self.interval)
            self.samples = units.A(request.claim.A(rho)), units.B(request.B(rho))
        self.Q, self.R = units.form(request.Q), units.input_form(request.R)
        self.noise = plant.noise * (plant.scaling.states / d) ** 2 / units.frequency

    def places(self) -> Iterator[tuple[Restriction, Any, Any]]:
        """Yield A and B, with what restricts an unknown to the range or the point that they are."""
        if self.samples is None:
            yield (lambda unknown: unknown), self.claim.A, self.B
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

    def lyapunov_matrices(self) -> Iterator[PolynomialMatrix]:
        """Yield polynomial interpolants of ``W⁻¹``, or for an observer W, in the user's units."""
        if self.scaled.is_dual:
            units = self.scaled.scaling._replace(states=1 / self.scaled.scaling.states)
            yield original_lyapunov(self.W, units, self.scaled.interval)
            return
        for degree in _INVERSE_DEGREES if self.W.degree else (0,):
            P = interpolant(np.linalg.inv(self.W(_series.chebyshev_nodes(degree))), (-1.0, 1.0))
            yield original_lyapunov(P, self.scaled.scaling, self.scaled.interval)


def region_conditions(
    claim: StabilityClaim, W: PolynomialExpression, M: PolynomialExpression, at: Restriction
) -> Iterator[PolynomialExpression]:
    """Yield the claim's residuals after the congruence with W, where ``M = (A - BK) W``."""
    for shape in claim.shapes:
        residual = shape.design_residual(at(W), M)
        if claim.drifting and W.degree and shape.implies_decay(claim.discrete):
            yield residual - claim.rate * at(W.derivative())
            yield residual + claim.rate * at(W.derivative())
        else:
            yield residual


def convex_design(
    scaled: ScaledPlant, degrees: tuple[int, int], settings: SolverSettings, work: Work
) -> Iterator[RationalDesign]:
    """Yield designs with W and Y of these `degrees`: one of low LQR cost, then a safer one.

    If the solver breaks down, the designs that it gave are followed by a `MethodFailed`.
    """
    claim, (n, m) = scaled.claim, scaled.B.shape
    W, Y = variable((n, n), degrees[0], symmetric=True), variable((m, n), degrees[1])
    loops = [(at, (at(W) @ A.T - at(Y).T @ B.T).T) for at, A, B in scaled.places()]
    conditions = [C for at, M in loops for C in region_conditions(claim, W, M, at)]
    # Only conditions on the whole range carry the sign of W from one point to all.
    conditions.append(frozen_at(W, 0.0) if scaled.samples is None else W)

    def solve(extra: list[PolynomialExpression]) -> Solution:
        problem = Problem(conditions + extra, settings, size_advice=SIZE_ADVICE)
        return problem.maximize_margin(lambda: all_definite(conditions, (-1.0, 1.0)), work)

    work.report(f"LMI with P of degree {degrees[0]}")
    solution = solve([])
    if solution.status == "failed" and not work.expired:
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
    cheapest = Problem(conditions + bounds, settings, size_advice=SIZE_ADVICE)
    least = cheapest.minimize(cost, work)
    if least is not None and 0 < least < math.inf:
        for slack in _COST_SLACKS:
            if solve([*bounds, np.full((1, 1), 1 + slack) - cost * (1 / least)]):
                yield RationalDesign(scaled, solved(W), solved(Y))
    yield feasible
    if cheapest.outcome.ending == "failed" and not work.expired:
        raise MethodFailed.of_solver(f"with P of degree {degrees[0]}, {cheapest.outcome.message}")


def quadratic_gain(
    plant: SampledPlant, degree: int, settings: SolverSettings, work: Work
) -> Array | None:
    """Return the coefficients of a gain that puts the poles in the region at all samples of a box.

    W is constant, so ``Y W⁻¹`` is a polynomial like Y, in the scheduled parameters alone. The LMI
    starts with few samples and takes in those that fail (an exchange method).
    """
    claim, (n, m), d = plant.request.claim, plant.B.shape[1:], np.ones(len(plant.Q))
    loops = plant.A
    with suppress(NoOptimalGain):
        d, loops = _state_spread(plant), plant.A - plant.B @ plant.optimal_gains
    speed = float(power_of_two(float(np.abs(Scaling(d).A(loops)).max())))
    units = Scaling(d, 1.0 if claim.discrete else speed)
    units = units._replace(inputs=1 / power_of_two(np.abs(units.B(plant.B)).max(axis=(0, 1))))
    claim = replace(claim, region=scaled_region(claim.region, 1 / units.frequency))
    basis, W = plant.basis(degree), variable((n, n), symmetric=True)
    terms, conditions = [variable((m, n)) for _ in basis.T], [W]
    A, B, region = units.A(plant.A), units.B(plant.B), Region(claim.shapes)
    # Pivoting picks samples that determine a polynomial of this degree.
    chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(terms) + _ADDED_SAMPLES]
    is_imposed = np.zeros(len(A), dtype=bool)
    work.report(f"LMI with a gain of degree {degree}")
    while len(chosen) and not work.expired:
        is_imposed[chosen] = True
        for k in chosen:
            Y = reduce(operator.add, (term * w for term, w in zip(terms, basis[k], strict=True)))
            M = (W @ A[k].T - Y.T @ B[k].T).T
            conditions += [shape.design_residual(W, M) for shape in claim.shapes]
        problem = Problem(conditions, settings, size_advice=SIZE_ADVICE)
        if not problem.maximize_margin(partial(all_definite, conditions, (-1.0, 1.0)), work):
            break
        gain = np.linalg.solve(solved(W)(0.0), np.array([solved(Y)(0.0).T for Y in terms])).mT
        excess = region.excess(poles_of(A - B @ plant.gains(gain))).max(axis=1)
        if excess.max() < 0:
            return units.original_gain(gain)
        failing = np.flatnonzero((excess >= 0) & ~is_imposed)
        chosen = failing[np.argsort(-excess[failing])[:_ADDED_SAMPLES]]
    return None


def _state_spread(plant: SampledPlant) -> Array:
    """Return the typical size of each state in the optimal loops."""
    spread = np.einsum("kii->ki", plant.covariances(plant.optimal_gains))
    return power_of_two(np.sqrt(np.median(np.nan_to_num(spread), axis=0)))


def convex_degrees(request: Request, limit: int | None) -> list[tuple[int, int]]:
    """Return the degrees of W and Y to try. With a constant W, the gain has the degree of Y."""
    claim = request.claim
    if claim.interval[0] == claim.interval[1] or all(map(is_constant, (claim.A, request.B))):
        return [(0, 0)]
    constant = [(0, d) for d in (_Y_DEGREES if limit is None else (min(limit, _W_DEGREES[-1]),))]
    if claim.rate == math.inf:
        return constant
    varying = [(d, d) for d in _W_DEGREES]
    return varying if limit is None else [varying[0], *constant, *varying[1:]]
