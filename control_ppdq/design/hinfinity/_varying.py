"""Synthesis for parameters that vary, by the projected LMIs of Wu, Yang, Packard and Becker.

See Int. J. Robust Nonlinear Control 6, 1996. The unknowns are the inverses of the two Riccati
matrices. One of them does not follow any parameter that moves, so that the controller needs no
dρ/dt. The controller comes from the analytic centre at a level above the least, which keeps it
clear of the high gains on the boundary.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...formula._matrix import formulas_behind
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import Optimum, SampledLMI
from ...lmi._solver import SolverSettings
from ...numerics._conditions import Condition, Term
from ...numerics._series import combine
from ...numerics._stack import as_stack, margins
from ...search._basis import ChebyshevBasis, dense_points
from ...search._grid import Degrees
from ._blocks import Blocks
from ._central import FullInformation, controller_from, needs_feedthrough
from ._hedging import DesignPlant

# Each Riccati matrix gains this share of its largest eigenvalue, for states that nothing reaches.
_FLOOR = 1e-8
# The least level is found to this share, and is not sought above this multiple of the frozen one.
_TOLERANCE, _HOPELESS = 2e-3, 1e5
# Further factors on the level, in turn.
_MORE_ROOM = (1.0, 1.012, 1.03, 1.08, 1.25)
# Each round adds the worst places between the points, out of about this many.
_MOST_ROUNDS, _PROBES = 5, 600
# Points for each term of an unknown, and the terms that the model counts for along each side. With
# fewer, the centre comes near the boundary between them, and its controller is not smooth.
_POINTS_PER_TERM, _MODEL_TERMS = 3, 3
# The checker's enclosure of an inverse inertia takes about this share of a condition's diagonal.
_LEAST_MARGIN = 2.5e-9


class Coordinates:
    """States in which the means of X and Y are both the diagonal `sizes`, and a typical `level`."""

    def __init__(self, X: Array, Y: Array, level: float) -> None:
        x, y = (_root(np.nan_to_num(M).mean(axis=0)) for M in (X, Y))
        left, self.sizes, right = np.linalg.svd(x.T @ y)
        self.T = y @ right.T / np.sqrt(self.sizes)
        self.inverse = left.T @ x.T / np.sqrt(self.sizes)[:, None]
        self.level = level


def _root(M: Array) -> Array:
    d = np.sqrt(np.maximum(M.diagonal(), _FLOOR**2 * M.max()) if M.any() else np.ones(len(M)))
    values, axes = np.linalg.eigh(M / d / d[:, None])
    return np.asarray(d[:, None] * axes * np.sqrt(np.maximum(values, 0) + _FLOOR))


class Form(NamedTuple):
    """The `degree` of the unknowns, and which of them follow the parameters that move.

    The controller's poles stay below about `speed`, and the unknowns below `ceiling`.
    """

    degree: int
    x_varies: bool
    y_varies: bool
    speed: float
    ceiling: float


class SynthesisLMI:
    """The LMIs in one `form`. With both matrices varying they bound what any controller reaches."""

    def __init__(
        self, plant: DesignPlant, units: Coordinates, form: Form, settings: SolverSettings
    ) -> None:
        self.design_plant, self.units, self.form = plant, units, form
        self.claim, measured = plant.request.claim, plant.request.measured
        box, self._rates = self.claim.box, self.claim.stability.rates
        sides = list(zip(measured, self._rates, strict=True))
        self.degrees: Degrees = tuple(form.degree * k * (rate < math.inf) for k, rate in sides)
        still = tuple(form.degree * k * (rate == 0) for k, rate in sides)
        self.drifts = self.degrees != still
        self._bases = [
            ChebyshevBasis(box, self.degrees if varies else still, form.degree)
            for varies in (form.x_varies, form.y_varies)
        ]
        count = _POINTS_PER_TERM * (max(map(len, self._bases)) + _MODEL_TERMS * sum(measured))
        self.points, self.probes = (
            self._distinct(measured, most) for most in (count, max(_PROBES, 4 * count))
        )
        self._lmi = SampledLMI(
            self._conditions,
            box,
            self.degrees,
            self.probes,
            settings,
            "interior point",
            Options(tolerance=_TOLERANCE, highest=_HOPELESS),
            _MOST_ROUNDS,
        )
        self._optimum: Optimum | None = None

    @property
    def least(self) -> float:
        """The least level at the points, which is infinite if none was found."""
        return self.units.level * self._optimum.level if self._optimum else math.inf

    def _distinct(self, measured: Degrees, most: int) -> Array:
        """Return about `most` points, which differ in the measured parameters only."""
        box, held = self.claim.box, self.design_plant.held
        sides = [
            side if k else (x, x)
            for side, k, x in zip(box.sides, measured, box.center, strict=True)
        ]
        points = dense_points(
            box._replace(sides=tuple(sides)), self.degrees, self.claim.matrices, most
        )
        return np.unique(held(points), axis=0)

    @property
    def unknowns(self) -> int:
        return sum(map(len, self._bases)) * math.comb(len(self.units.sizes) + 1, 2)

    def plant(self, points: Array) -> Blocks:
        return self.design_plant(points).in_states(self.units.T, self.units.inverse)

    def _weights(self, side: int, points: Array, along: int | None = None) -> Array:
        parts = [basis.at(points, along) * (k == side) for k, basis in enumerate(self._bases)]
        return np.hstack(parts)

    def _conditions(self, points: Array) -> list[Condition]:
        plant, n = self.plant(points), len(self.units.sizes)
        pair = [self._weights(side, points) for side in (0, 1)]
        halves = np.split(np.eye(2 * n), 2)
        coupling, identity = np.roll(np.eye(2 * n), n, axis=0), np.eye(n)
        terms = [Term(weights, E, E / 2) for weights, E in zip(pair, halves, strict=True)]
        ceiling = self.form.ceiling * identity
        sides = [FullInformation.of(side) for side in (plant, plant.dual)]
        # The fastest poles are those of γUᵀ(X⁻¹ - Y)⁻¹U and its dual; this bounds both.
        prices = sum(E.T @ side.U @ side.U.mT @ E for E, side in zip(halves, sides, strict=True))
        return [
            *self._dissipation(sides[0], 0, points),
            *self._dissipation(sides[1], 1, points),
            Condition(terms, coupling - self.units.level / self.form.speed * prices),
            *(Condition([Term(weights, identity, -identity / 2)], ceiling) for weights in pair),
        ]

    def _dissipation(self, plant: FullInformation, side: int, points: Array) -> Iterator[Condition]:
        """Yield the inequality of one side, at every corner of the rates that it feels."""
        A, B, C, D, U = plant
        n, size = A.shape[1], A.shape[1] + sum(D.shape[1:])
        x, z, w = np.split(np.eye(size), [n, n + D.shape[1]])
        half = -(x.T @ B + z.T @ D) @ w
        slope = self.units.level * (x.T @ U @ U.mT @ x + z.T @ z + w.T @ w)
        axes = [k for k in self.claim.stability.drifting if self._bases[side].degrees[k]]
        slopes = [self._rates[k] * self._weights(side, points, k) for k in axes]
        flow = Term(self._weights(side, points), x, -(A.mT @ x + C.mT @ z))
        for signs in product((-1, 1), repeat=len(axes)):
            drift = [Term(np.tensordot(signs, slopes, 1), x, x / 2)] if axes else []
            yield Condition([flow, *drift], half + half.mT, slope)

    def minimize(self) -> float:
        """Return the least level at the points, which is infinite if none was found."""
        start = np.zeros((sum(map(len, self._bases)), *self.units.T.shape))
        start[[0, len(self._bases[0])]] = np.diag(
            np.minimum(2 / self.units.sizes, self.form.ceiling)
        )
        self._optimum = self._lmi.minimize(Iterate(self.points, start, level=2.0))
        return self.least

    def rebalanced(self) -> Coordinates:
        """Return the states in which the optimum's own X and Y are alike."""
        assert self._optimum is not None
        X, Y = map(np.linalg.inv, self.inverses(self._optimum.least.unknowns, self.points))
        T, W = self.units.T, self.units.inverse
        return Coordinates(W.T @ X @ W, T @ Y @ T.T, self.least)

    def solutions(self, backoff: float) -> Iterator[Solution]:
        """Yield centres with ever more room, whose controllers need less accurate schedules."""
        return filter(None, (self._solve(backoff * room) for room in _MORE_ROOM))

    def _solve(self, backoff: float) -> Solution | None:
        """Return the centre at `backoff` times the least level, if it holds at the probes."""
        if self._optimum is None:
            return None
        found = self._optimum.backed_off(backoff)
        self.points = self._optimum.least.points
        return Solution(self, found.unknowns, backoff * self.least) if found.is_feasible else None

    def inverses(self, unknowns: Array, points: Array) -> list[Array]:
        """Return the inverses of X and Y."""
        return [combine(self._weights(side, points), unknowns) for side in (0, 1)]


class Solution:
    """A controller for each point, and the storage function that proves `level` of its loop."""

    def __init__(self, lmi: SynthesisLMI, unknowns: Array, level: float) -> None:
        self.lmi, self.unknowns, self.level = lmi, unknowns, level
        self._has_feedthrough = needs_feedthrough(lmi.plant(lmi.probes), level)

    @property
    def is_proof(self) -> bool:
        """False if the controller leaves out a term in dρ/dt, or the plant's deviations."""
        form, request = self.lmi.form, self.lmi.design_plant.request
        return not (form.x_varies and form.y_varies) and request.measured == request.moving

    @property
    def is_delicate(self) -> bool:
        """Whether rounding is likely to spoil the proof, which the checker is slow to find out.

        Only a flexible body is judged. Other plants' proofs often pass with a thinner margin.
        """
        claim, points = self.lmi.claim, self.lmi.points
        is_flexible = self.lmi.design_plant.regularization.corner < math.inf
        if not self.is_proof or not is_flexible or not formulas_behind(*claim.matrices):
            return False
        loop = self.lmi.design_plant.request.plant(points).closed_by(self.controller(points))
        P, square = as_stack(self.storage(points)), self.level**2 * np.eye(loop[1].shape[2])
        at_rest = [0 * P for _ in claim.stability.drifting]
        F, *_ = claim.bounded_real(list(map(as_stack, loop)), P, at_rest, as_stack(square[None]))
        return bool(margins(np.asarray(F)).min() < _LEAST_MARGIN)

    def controller(self, points: Array) -> list[Array]:
        """Return the controller, whose states are the balanced ones."""
        X, Y = (np.asarray(np.linalg.inv(M)) for M in self.lmi.inverses(self.unknowns, points))
        plant = self.lmi.plant(points)
        return controller_from(
            plant, X, Y, self.level, self._has_feedthrough, self.lmi.form.x_varies
        )

    def storage(self, points: Array) -> Array:
        """Return P for the plant's scaled states, followed by the controller's."""
        R, S = self.lmi.inverses(self.unknowns, points)
        zero = np.zeros_like(self.lmi.units.T)
        x, own = np.hstack([self.lmi.units.inverse, zero]), np.hstack([zero, np.eye(len(zero))])
        if self.lmi.form.x_varies:
            P = (x - own).T @ S @ (x - own) + own.T @ np.linalg.inv(R - np.linalg.inv(S)) @ own
        else:
            X = np.linalg.inv(R)
            P = x.T @ X @ x + (x - own).T @ (S - X) @ (x - own)
        return np.asarray(self.level * (P + P.mT) / 2)
