"""A gain for parameters that vary, from the Riccati inequality.

If ``W = P⁻¹`` satisfies ``AW + WAᵀ - Ẇ - BR⁻¹Bᵀ + WQW ≺ 0`` at every corner of the box of rates,
then ``K = R⁻¹BᵀP`` is stable and costs at most ``xᵀPx``, however the parameters move. That has the
form of the bounded real lemma, which centering solves at any size. A floor under W keeps the cost
within a factor of the frozen optimum, and so the gain near LQR's.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ...analysis.rates._samples import RateSamples
from ...core._types import Array
from ...core._work import current_work, in_time
from ...errors import ProblemTooLargeError
from ...formula._matrix import MatrixFunction
from ...lmi._back_ends import Iterate
from ...lmi._sampled import FAILS_BETWEEN_POINTS, SampledLMI
from ...lmi._solver import SolverSettings
from ...numerics import _series
from ...numerics._centering import weights_for
from ...numerics._conditions import Condition, Term
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling
from ...search._basis import dense_points, moving_sides
from ...search._grid import Degrees, interpolant_on, nodes_of, values_on
from ._plant import SampledPlant, lqr_gain

# The factors over the frozen optimum that the cost may reach, in turn.
_EXCESSES = (2.0, 6.0, 20.0, 80.0, 400.0, 3e3, 1e5, 1e8)
# The degrees of W, which are tried for each of those.
_DEGREES = (2, 6)
# A share of the mean weight is put on every state, since the optimal P must have an inverse.
_LEAST_WEIGHT = 1e-3
# The cost along the worst trajectory is far above the frozen one, and guaranteeing more than this
# share of Q for it only raises the gain.
_GUARANTEED = 0.1
# Centering starts at this share of the frozen W, where both conditions have room.
_START = 0.7
# A new point takes the weights of the frozen solution, raised by at most the reciprocal of this.
_FLOOR_FOR_WEIGHTS = 1e-8
# The interpolant of W⁻¹ has this many times the degrees of W.
_INVERSE_DEGREE = 2


class VaryingDesign:
    """Seeks a W of these `degrees`. Its states are those in which the central optimal P is I."""

    def __init__(self, plant: SampledPlant, degrees: Degrees) -> None:
        self.plant, self.degrees, self.claim = plant, degrees, plant.request.claim
        n = plant.nstates
        mean = np.trace(plant.scaling.form(plant.request.mean_weights[0])) / n
        self._least_weight = _LEAST_WEIGHT * (mean or 1.0) * np.eye(n)
        self.states = Scaling.of_basis(np.eye(n), np.eye(n))
        root = np.linalg.cholesky(self._optimum(np.array([self.claim.box.center]))[0]).T
        self.states = Scaling.of_basis(np.linalg.inv(root), root)
        self.samples = RateSamples(self.claim, degrees, self.states)
        self.points = self.samples.first_points
        self.terms = np.zeros(0)

    def _system(self, points: Array) -> tuple[Array, Array]:
        box, units = self.claim.box, self.plant.scaling
        A, B = (values_on(M, box, points) for M in (self.claim.A, self.plant.request.B))
        return self.states.A(units.A(A)), self.states.B(units.B(B))

    def _weights(self, points: Array) -> tuple[Array, Array]:
        Q, R = self.plant.request.weights_at(points)
        Q = self.states.T.T @ (self.plant.scaling.form(Q) + self._least_weight) @ self.states.T
        return (Q + Q.mT) / 2, R

    def _known(self, points: Array) -> tuple[Array, Array, Array]:
        """Return A, B and R as a gain knows them, with the other parameters at their centres."""
        box = self.claim.box
        seen = np.where(np.isin(box.names, self.plant.request.scheduled), points, box.center)
        return *self._system(seen), self._weights(seen)[1]

    def _optimum(self, points: Array) -> Array:
        (A, B), (Q, R) = self._system(points), self._weights(points)
        gains = [
            lqr_gain(a, b, q, r, self.claim.discrete) for a, b, q, r in zip(A, B, Q, R, strict=True)
        ]
        if any(gain is None for gain in gains):
            raise np.linalg.LinAlgError
        K = np.array(gains)
        return gramian(A - B @ K, Q + K.mT @ R @ K, self.claim.discrete)

    def _riccati(self, points: Array, factor: float = 1.0) -> Condition:
        (A, B), (_, known, R), n = self._system(points), self._known(points), self.plant.nstates
        cross = B @ np.linalg.solve(R, known.mT)
        offset = np.tile(np.eye(2 * n), (len(points), 1, 1))
        offset[:, :n, :n] = cross + cross.mT - known @ np.linalg.solve(R, known.mT)
        root = np.asarray(np.linalg.cholesky(_GUARANTEED * self._weights(points)[0]), dtype=float)
        flow = np.concatenate([A.mT, root], axis=2)
        return self.samples.dissipation(
            points, flow, offset, factor=factor, is_dual=not self.plant.request.is_dual
        )

    def _above(self, points: Array, floor: Array | None) -> Condition:
        identity = np.tile(np.eye(self.plant.nstates), (len(points), 1, 1))
        W = Term(self.samples.values(points), identity, identity / 2)
        return Condition([W], None if floor is None else -floor)

    def _start(self, excess: float) -> Iterate:
        """Weigh the conditions by their slack at a share of the frozen W."""
        points = self.samples.first_points
        frozen = np.linalg.inv(self._optimum(points))
        riccati = self._riccati(points, factor=0)
        own = replace(riccati, terms=[riccati.terms[0]._replace(weights=-np.eye(len(points)))])
        slacks = own.at(_START * frozen), (_START - 1 / excess) * frozen
        weights = [weights_for(F, np.eye(F.shape[1]), _FLOOR_FOR_WEIGHTS) for F in slacks]
        return Iterate(
            points, np.zeros((len(self.samples.basis), *frozen.shape[1:])), weights=weights
        )

    def solve(self, excess: float, settings: SolverSettings, rounds: int = 4) -> bool:
        """Tell whether a W was found, for a cost of `excess` times the frozen optimum."""
        box = self.claim.box

        def conditions(points: Array) -> list[Condition]:
            floor = np.linalg.inv(self._optimum(points)) / excess
            return [self._riccati(points), self._above(points, floor)]

        probes = dense_points(box, self.degrees, [self.claim.A, self.plant.request.B], most=200)
        lmi = SampledLMI(
            conditions, box, self.degrees, probes, settings, "centering", rounds=rounds
        )
        # Between the points, W need only be definite.
        probed = replace(lmi, conditions=lambda x: [self._riccati(x), self._above(x, None)])
        ended = lmi.solve(self._start(excess), probed.failing_probes)
        self.terms, self.points = ended.unknowns, ended.points
        # A W that fails only between its points may still give a gain that is proved.
        return ended.is_feasible or ended.message == FAILS_BETWEEN_POINTS

    def _W(self, points: Array) -> Array:
        return _series.combine(self.samples.values(points), self.terms)

    def gains(self, points: Array) -> Array:
        """Return the gain at `points`, in the sampled plant's states."""
        A, B, R = self._known(points)
        BtP = np.linalg.solve(self._W(points), B).mT
        if self.claim.discrete:
            BtP, R = BtP @ A, R + BtP @ B
        return np.asarray(np.linalg.solve(R, BtP) @ self.states.inverse)

    def lyapunov_matrix(self) -> MatrixFunction:
        """Return a series near W⁻¹, or for an observer W itself, in the user's units."""
        box, is_dual = self.claim.box, self.plant.request.is_dual
        degrees = tuple(degree * (1 if is_dual else _INVERSE_DEGREE) for degree in self.degrees)
        T = self.plant.scaling.states[:, None] * self.states.T
        W = T @ self._W(nodes_of(box, degrees)) @ T.T
        return interpolant_on(np.asarray(W if is_dual else np.linalg.inv(W)), box, degrees)


def varying_designs(plant: SampledPlant, settings: SolverSettings) -> Iterator[VaryingDesign]:
    """Yield the designs that are found, by rising cost. W follows only what the gain may."""
    request, claim = plant.request, plant.request.claim
    moves = moving_sides(claim.box, request.problem)
    follows = [
        moving * (rate < np.inf and name in request.scheduled)
        for moving, rate, name in zip(moves, claim.rates, claim.box.names, strict=True)
    ]
    ladder = dict.fromkeys(tuple(degree * x for x in follows) for degree in _DEGREES)
    for excess, degrees in in_time(product(_EXCESSES, ladder)):
        current_work().report(f"centering a gain at degree {max(degrees)}")
        is_found = False
        with suppress(np.linalg.LinAlgError, ProblemTooLargeError), np.errstate(all="ignore"):
            design = VaryingDesign(plant, degrees)
            is_found = design.solve(excess, settings)
        if is_found:
            yield design
