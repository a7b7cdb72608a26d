"""The conditions on a Lyapunov matrix of given degrees under variation, at points of a box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import islice, product

import numpy as np

from ...core._budget import spend
from ...core._types import AnyArray, Array, Point
from ...formula._matrix import MatrixFunction, formulas_behind
from ...lmi._back_ends import Iterate
from ...lmi._sampled import weights_near
from ...numerics import _series
from ...numerics._centering import ITERATIONS_PER_DECOMPOSITION, iteration_cost
from ...numerics._conditions import Block, Condition, Size, Term
from ...numerics._scaling import Scaling
from ...numerics._stack import adjoint
from ...proof._lyapunov import StabilityClaim
from ...proof.arithmetic._on_cell import between_knots
from ...search._basis import (
    ChebyshevBasis,
    dense_points,
    first_points,
    inner_steps,
    moving_sides,
    next_points,
)
from ...search._grid import Degrees, nodes_of, values_on

# The first degree, by the number of parameters. Lower ones fail too often to save time.
_FIRST_DEGREES = {1: 4, 2: 2}
# Beyond this the checker, and the samples that keep P from swinging, cost more than a degree gains.
HIGHEST_DEGREE = 32
# Along a constant parameter, splitting the box is cheaper than a higher degree.
_HIGHEST_CONSTANT_DEGREE = 4
# With more parameters in P than this, their degrees are bounded in sum.
_MOST_SIDES_OF_A_FULL_GRID = 2
# The probes hold about this many entries, and are evaluated in parts of this many.
_PROBE_ENTRIES = 2**19
# A step of this share of a side changes P in proportion to its length.
_SLOW = 1e-5
# A factor that is estimated from other steps is lowered by these shares in turn, until it holds.
_BACK_OFFS = (1e-3, 0.01, 0.05, 0.3, *[0.9] * 12)


def degree_sequence(claim: StabilityClaim, most: int | None) -> list[Degrees]:
    """Return the degrees to try in turn. P is free of a parameter that may jump."""
    most = HIGHEST_DEGREE if most is None else most
    caps = [
        min(most, HIGHEST_DEGREE if rate else _HIGHEST_CONSTANT_DEGREE) * moves * (rate < math.inf)
        for rate, moves in zip(claim.rates, moving_sides(claim.box, [claim.A]), strict=True)
    ]
    first = _FIRST_DEGREES.get(sum(map(bool, caps)), 1)
    doubled = [
        tuple(min(first << k, cap) for cap in caps) for k in range(HIGHEST_DEGREE.bit_length())
    ]
    # A P that changes with the constant parameters alone proves any rate.
    still = tuple(
        0 if rate else degree for degree, rate in zip(doubled[0], claim.rates, strict=True)
    )
    return list(dict.fromkeys([(0,) * len(caps), still, *doubled]))


class RateSamples:
    """Poses `claim` in the `states`, for a P with `degrees` along the sides, or in a given `basis`.

    A condition has a sample for each point and each of `motions` ways to move from it, in that
    order: the corners of the box of rates, or in discrete time the `next_points`. `axes` are the
    sides along which P drifts. The number of motions suits up to `reach` times the rates.
    """

    def __init__(
        self,
        claim: StabilityClaim,
        degrees: Degrees,
        states: Scaling,
        basis: ChebyshevBasis | None = None,
        reach: float = 1.0,
    ) -> None:
        self.claim, self.box, self.degrees, self.states = claim, claim.box, degrees, states
        self._is_full = basis is None and np.count_nonzero(degrees) <= _MOST_SIDES_OF_A_FULL_GRID
        total = None if self._is_full else max(degrees)
        self.basis = basis or ChebyshevBasis(claim.box, degrees, total, wrapping=claim.wrapping)
        self.axes = [axis for axis in claim.drifting if degrees[axis]]
        signs = list(product((1.0, -1.0), repeat=len(self.axes)))
        self._corners = np.array(signs) * [claim.rates[axis] for axis in self.axes]
        self._takes_steps = claim.discrete and bool(self.axes)
        self._inner = inner_steps(claim.faster(reach), degrees) if self._takes_steps else 0
        self.motions = len(signs) + self._takes_steps + self._inner

    def in_states(self, states: Scaling) -> RateSamples:
        """Return the same samples in other states, without finding their points again."""
        other = copy(self)
        other.states = states
        return other

    @cached_property
    def first_points(self) -> Array:
        return self.first_points_for([self.claim.A])

    def first_points_for(self, model: Sequence[MatrixFunction], oversampling: float = 1.5) -> Array:
        """Return points as for a higher degree, since P is pushed to their limit."""
        degrees = tuple(math.ceil(oversampling * degree) for degree in self.degrees)
        return first_points(self.box, degrees if self._is_full else self.degrees, model)

    @cached_property
    def _to_basis(self) -> Array:
        """On a full grid the unknowns are the values at its nodes, which preconditioners prefer."""
        if not self._is_full:
            return np.eye(len(self.basis))
        return np.asarray(np.linalg.inv(self.basis.at(self.basis.nodes())))

    def values(self, points: Array, along: int | None = None) -> Array:
        """Return the rows that combine the unknowns to P at `points`, or to a derivative."""
        return np.asarray(self.basis.at(points, along) @ self._to_basis)

    def P(self, unknowns: Array, points: Array) -> Array:
        return _series.combine(self.values(points), unknowns)

    def unknowns_through(self, points: Array, P: Array) -> Array:
        """Fit the unknowns to values of P."""
        return _series.combine(np.linalg.pinv(self.values(points)), P)

    def matrix(self, unknowns: Array) -> MatrixFunction:
        """Return P in the user's units."""
        terms = _series.combine(self._to_basis, unknowns)
        return self.basis.series(self.states.original_form(terms))

    def A(self, points: Array) -> Array:
        return self.states.A(values_on(self.claim.A, self.box, points))

    def conditions(self, points: Array, factor: float = 1.0) -> list[Condition]:
        """Return a condition for each shape of the region, at `factor` times the rates."""
        A, conditions = self.A(points), []
        for shape, (M, N) in zip(self.claim.shapes, self._pairs(A), strict=True):
            own = factor * shape.implies_decay(self.claim.discrete)
            conditions.append(Condition(self._terms(points, M, N, own, self._carrier(M, N))))
        return conditions

    def _carrier(self, M: AnyArray, N: AnyArray) -> AnyArray:
        """Return the F by which a change ΔP of P takes ``FᴴΔP F`` from a shape's residual."""
        return (M + N) / math.sqrt(2) if self.claim.discrete else M

    def dissipation(
        self,
        points: Array,
        flow: Array,
        offset: Array,
        slope: Array | None = None,
        factor: float = 1.0,
        is_dual: bool = False,
    ) -> Condition:
        """Return the condition that ``xᵀPx`` grows by less than ``zᵀ(offset + level * slope)z``.

        Here z is x followed by inputs, and ``flow @ z`` is dx/dt, or else the next x. `flow` and
        `offset` have a matrix for each point, and `slope` is one matrix. If the flow `is_dual`, it
        runs backward in time, so the next sample's P is that of x itself.
        """
        kept = np.broadcast_to(np.eye(*flow.shape[1:]), flow.shape)
        M, N = (flow + kept, (flow - kept) / 2) if self.claim.discrete else (kept, flow)
        is_next = self.claim.discrete and not is_dual
        sign = -1 if self.claim.discrete and is_dual else 1
        terms = self._terms(points, M, N, factor, flow if is_next else kept, sign)
        return Condition(terms, np.repeat(offset, len(terms[0].M) // len(points), axis=0), slope)

    def _terms(
        self, points: Array, M: AnyArray, N: AnyArray, factor: float, F: AnyArray, sign: int = 1
    ) -> list[Term]:
        """Return ``-(MᴴPN + NᴴPM + sign FᴴΔP F)``, for each motion unless P is at rest."""
        if not factor or not self.axes:
            return [Term(-self.values(points), M, N)]
        drifts = self._drifts(points, factor).reshape(-1, len(self.basis))
        is_shared = F is M
        values, M, N = (np.repeat(X, self.motions, 0) for X in (self.values(points), M, N))
        F = M if is_shared else np.repeat(F, self.motions, 0)
        return [Term(-values, M, N), Term(-sign * drifts / 2, F, F)]

    def _drifts(self, points: Array, factor: float) -> Array:
        """Return for each point and motion the row for ΔP: dP/dt, or the change in one sample."""
        if not self.claim.discrete:
            slopes = np.stack([self.values(points, axis) for axis in self.axes], axis=1)
            return np.asarray(factor * self._corners @ slopes)
        following = next_points(self.claim.faster(factor), self.degrees, points, self._inner)
        return np.stack(list(map(self.values, following)), axis=1) - self.values(points)[:, None]

    def residuals_at_rest(self, A: Array, P: Array) -> list[AnyArray]:
        """Return a stack for each shape."""
        halves = (adjoint(M) @ P @ N for M, N in self._pairs(A))
        return [-half - adjoint(half) for half in halves]

    def _pairs(self, A: Array) -> list[tuple[AnyArray, AnyArray]]:
        """Return for each shape M and N such that its residual is ``-(MᴴPN + NᴴPM)``."""
        identity, pairs = np.broadcast_to(np.eye(A.shape[-1]), A.shape), []
        for shape in self.claim.shapes:
            # A second rotation gives the conjugate of the first one's residual.
            N = shape.upright.normalized(shape.rotations[0] * A)
            pairs.append((N + identity, N - identity) if shape.is_bounded else (identity, N))
        return pairs

    @cached_property
    def probes(self) -> Array:
        """A dense sample, with points inside each cell of a table, however narrow that is."""
        A, box = self.claim.A, self.box
        most = max(int(np.clip(_PROBE_ENTRIES // A.shape[0] ** 2, 48, 3000)), 8 * len(self.basis))
        points = [dense_points(box, self.degrees, [A], most)]
        cells = list(islice(between_knots(formulas_behind(A), box), most))
        if 1 < len(cells) < most:
            moving = moving_sides(self.claim.box, [A])
            sides = max(sum(moving), 1)
            # Between knots a product of tables is a polynomial, whose dips nine nodes can find.
            degree = 2 * int(np.clip((most / len(cells)) ** (1 / sides) / 2, 1, 4))
            if len(cells) * degree**sides <= 2 * most:
                degrees = tuple(degree * moves for moves in moving)
                points += [nodes_of(cell, degrees) for cell in cells]
        return np.unique(np.vstack(points), axis=0)

    def probes_near(self, point: Point, share: float = 0.1, nearest: float = 1e-4) -> Array:
        """Return `point`, and a `share` of probes more around it.

        They are off it by each order of magnitude, down to the share `nearest` of a side.
        """
        low, high = np.transpose(self.box.sides)
        size = (int(share * len(self.probes)), len(low))
        random = np.random.default_rng(0)
        offsets = random.choice((-1, 0, 1), size) * nearest ** random.uniform(size=size) ** 2
        return np.vstack([point, np.clip(point + offsets * (high - low), low, high)])

    def proved_factors(self, iterate: Iterate, points: Array, target: float) -> tuple[Array, float]:
        """Return the factor on the rates that the iterate's P proves at each of `points`, and all.

        A factor is negative where P fails at rest. In discrete time those of the points are
        estimates, which are above `target` just where P proves that.
        """
        if not self._takes_steps:
            factors = self._factors_near(iterate, points, 1.0)
            return factors, float(factors.min())
        crossings = [np.ptp(self.box.sides[k]) / self.claim.steps[k] for k in self.axes]
        # Once a step can cross every side, a higher rate allows nothing more.
        longest = max(crossings)
        factors = self._factors_near(
            iterate, points, min(target or _SLOW * min(crossings), longest)
        )
        if target >= longest:
            factors[factors > longest] = math.inf
        least = float(factors.min())
        floor = target if least > target else 0.0
        for back_off in _BACK_OFFS:
            if not least > floor:
                break
            trial = min(least * (1 - back_off), longest)
            if (least := float(self._factors_near(iterate, points, trial).min())) > trial:
                return factors, math.inf if trial == longest else max(trial, floor)
        return factors, floor

    def _factors_near(self, iterate: Iterate, points: Array, near: float) -> Array:
        n, rows = self.claim.A.shape[0], self.motions * len(self.claim.shapes)
        count, factors = max(_PROBE_ENTRIES // (n * n * rows), 1), []
        for first in range(0, len(points), count):
            part = points[first : first + count]
            size = Size(len(self.basis), n, [Block(len(part) * rows, n, 2)])
            spend(ITERATIONS_PER_DECOMPOSITION * iteration_cost(size) / 2)
            factors.append(self._factors(iterate, part, near))
        return np.concatenate(factors)

    def _factors(self, iterate: Iterate, points: Array, near: float) -> Array:
        """Divide `near` by the largest eigenvalue of its ΔP, relative to the residual."""
        P, factors = self.P(iterate.unknowns, points), np.full(len(points), np.inf)
        rows = self._drifts(points, near).swapaxes(0, 1) if self.axes else np.empty((0, 0, 0))
        if not self.claim.discrete:
            # Opposite corners have opposite eigenvalues.
            rows = rows[: len(rows) // 2]
        # Weights keep the small eigenvalues of a stiff residual from being lost in rounding.
        weights = [W[:: len(W) // len(points)] for W in weights_near(iterate, points, self.box)]
        pairs = self._pairs(self.A(points))
        for shape, (M, N), W in zip(self.claim.shapes, pairs, weights, strict=True):
            half = adjoint(M @ W) @ P @ (N @ W)
            values, axes = np.linalg.eigh(-half - adjoint(half))
            if self.axes and shape.implies_decay(self.claim.discrete):
                T = W @ (axes / np.sqrt(np.where(values > 0, values, np.inf))[:, None])
                T = self._carrier(M, N) @ T if self.claim.discrete else T
                for row in rows:
                    drift = np.linalg.eigvalsh(
                        adjoint(T) @ _series.combine(row, iterate.unknowns) @ T
                    )
                    rise = np.maximum(drift, 0 if self.claim.discrete else -drift).max(axis=1)
                    factors = np.minimum(factors, near / np.abs(rise))
            deficit = values[:, 0]
            factors = np.where(deficit > 0, factors, np.fmin(np.minimum(factors, 0), deficit))
        return factors
