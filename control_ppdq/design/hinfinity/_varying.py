"""Synthesis for parameters that vary, by the projected LMIs of Wu, Yang, Packard and Becker.

See Int. J. Robust Nonlinear Control 6, 1996. The unknowns are the inverses of the two Riccati
matrices. One of them does not follow any parameter that moves, so that the controller needs no
dρ/dt. The controller comes from the analytic centre at a level above the least, which keeps it
clear of the high gains on the boundary.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core._budget import GIGA, Budget
from ...core._types import Array
from ...core._work import current_work
from ...formula._matrix import formulas_behind
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import Optimum, SampledLMI
from ...lmi._solver import SolverSettings
from ...numerics._conditions import Condition, Term
from ...numerics._scaling import Scaling
from ...numerics._series import combine
from ...numerics._stack import as_stack, margins
from ...search._basis import ChebyshevBasis, dense_points
from ...search._grid import Degrees
from ._central import FullInformation, controller_from, least_level, needs_feedthrough, riccati_pair
from ._hedging import DesignPlant
from ._plant import Blocks

# The degrees of the unknowns, in turn.
_DEGREES = (2, 4, 6, 8, 12)
# A higher degree must lower the level by this factor for the next to be tried.
_WORTH_A_DEGREE = 0.99
# A step with this many unknowns takes a fifth of a second. A larger LMI serves only for a first
# solution.
_QUICK_UNKNOWNS = 1500
# No larger LMI is solved, as a step costs with the cube of the unknowns.
_MOST_UNKNOWNS = 6000
# The search for the best degree and form ends after this much work, with the best so far.
_OPERATIONS = 150 * GIGA
# A controller's poles may be this many times as fast as the plant's or the frozen design's.
_SPEED = 10.0
# The first ceiling on the unknowns. Its square bounds the condition of the loop's storage
# function, and with it the rounding in its proof.
_CEILING = 1e3
# A further LMI is worth its proof if its level is below this share of the proved gain.
_WORTH_A_PROOF = 0.9
# An LMI is refined so many times at most, while its level falls.
_MOST_REFINEMENTS = 4
# Each Riccati matrix gains this share of its largest eigenvalue, for states that nothing reaches.
_FLOOR = 1e-8
# Further factors on the level, in turn.
_MORE_ROOM = (1.0, 1.012, 1.03, 1.08, 1.25)
# With fewer points for each term of an unknown, the centre comes near the boundary between them,
# and its controller is not smooth.
_POINTS_PER_TERM = 3
# The model counts for this many terms along each side.
_MODEL_TERMS = 3
# The checker's enclosure of an inverse inertia takes about this share of a condition's diagonal.
_LEAST_MARGIN = 2.5e-9


class Balancing(NamedTuple):
    """`states` in which the means of X and Y are both the diagonal `sizes`; a typical `level`."""

    states: Scaling
    sizes: Array
    level: float

    @classmethod
    def of(cls, X: Array, Y: Array, level: float) -> Balancing:
        x, y = (_root(np.nan_to_num(M).mean(axis=0)) for M in (X, Y))
        left, sizes, right = np.linalg.svd(x.T @ y)
        T, inverse = y @ right.T / np.sqrt(sizes), left.T @ x.T / np.sqrt(sizes)[:, None]
        return cls(Scaling.of_basis(T, inverse), sizes, level)


def _root(M: Array) -> Array:
    d = np.sqrt(np.maximum(M.diagonal(), _FLOOR**2 * M.max()) if M.any() else np.ones(len(M)))
    values, axes = np.linalg.eigh(M / d / d[:, None])
    return np.asarray(d[:, None] * axes * np.sqrt(np.maximum(values, 0) + _FLOOR))


class Form(NamedTuple):
    """The `degree` of the unknowns, and whether X or else Y follows the parameters that move.

    The controller's poles stay below about `speed`, and the unknowns below `ceiling`.
    """

    degree: int
    x_varies: bool
    speed: float
    ceiling: float


class SynthesisLMI:
    """The LMIs in one `form`."""

    def __init__(
        self, plant: DesignPlant, units: Balancing, form: Form, settings: SolverSettings
    ) -> None:
        self.design_plant, self.units, self.form = plant, units, form
        self.claim, measured = plant.request.design_claim, plant.request.measured
        box, self._rates = self.claim.box, self.claim.stability.rates
        sides = list(zip(measured, self._rates, strict=True))
        self.degrees: Degrees = tuple(form.degree * k * (rate < math.inf) for k, rate in sides)
        still = tuple(form.degree * k * (rate == 0) for k, rate in sides)
        self.drifts = self.degrees != still
        self._bases = [
            ChebyshevBasis(box, degrees, form.degree, wrapping=self.claim.wrapping)
            for degrees in ((self.degrees, still) if form.x_varies else (still, self.degrees))
        ]
        count = _POINTS_PER_TERM * (max(map(len, self._bases)) + _MODEL_TERMS * sum(measured))
        self.points, self.probes = (
            self._distinct(measured, most) for most in (count, max(600, 4 * count))
        )
        self._lmi = SampledLMI(
            self._conditions,
            box,
            self.degrees,
            self.probes,
            settings,
            "interior point",
            Options(tolerance=2e-3, highest=1e5),
            rounds=5,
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
        return self.design_plant(points).in_states(self.units.states)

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
        start = np.zeros((sum(map(len, self._bases)), *self.units.states.T.shape))
        start[[0, len(self._bases[0])]] = np.diag(
            np.minimum(2 / self.units.sizes, self.form.ceiling)
        )
        self._optimum = self._lmi.minimize(Iterate(self.points, start, level=2.0))
        return self.least

    def rebalanced(self) -> Balancing:
        """Return the states in which the optimum's own X and Y are alike."""
        assert self._optimum is not None
        X, Y = map(np.linalg.inv, self.inverses(self._optimum.least.unknowns, self.points))
        T, W = self.units.states.T, self.units.states.inverse
        return Balancing.of(W.T @ X @ W, T @ Y @ T.T, self.least)

    def changed(self, form: Form, plant: DesignPlant | None = None) -> SynthesisLMI:
        """Return another LMI, in the states that suit the optimum of this one."""
        return SynthesisLMI(plant or self.design_plant, self.rebalanced(), form, self._lmi.settings)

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
        """False for a hedged design, whose LMI leaves out some of the plant's deviations."""
        return self.lmi.design_plant.request.follows_all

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
        zero = np.zeros_like(self.lmi.units.states.T)
        x, own = (
            np.hstack([self.lmi.units.states.inverse, zero]),
            np.hstack([zero, np.eye(len(zero))]),
        )
        if self.lmi.form.x_varies:
            P = (x - own).T @ S @ (x - own) + own.T @ np.linalg.inv(R - np.linalg.inv(S)) @ own
        else:
            X = np.linalg.inv(R)
            P = x.T @ X @ x + (x - own).T @ (S - X) @ (x - own)
        return np.asarray(self.level * (P + P.mT) / 2)


class LMISearch:
    """The choice among the LMIs: their degree, and which matrix follows the parameters.

    `few` is the plant at some points, with no regularization; `least` is its frozen level.
    """

    def __init__(
        self,
        plant: DesignPlant,
        few: Blocks,
        least: float,
        speed: float,
        limit: int | None,
        settings: SolverSettings,
    ) -> None:
        self.plant, self.least, self.settings, self.remark = plant, least, settings, ""
        self.degrees = sorted({d if limit is None else min(d, limit) for d in _DEGREES})
        # Newton's equations are held four times, at eight bytes an entry.
        self.most = min(_MOST_UNKNOWNS, math.sqrt(settings.memory_limit / 32))
        self.first = Form(self.degrees[0], True, _SPEED * speed, _CEILING)
        # The states are balanced for a plant whose four channels each add a share to the level. A
        # frozen design leaves a flexible body's resonances alone, but variation can pump them, and
        # exciting them too takes a larger share.
        share = 0.1 if plant.regularization.corner == math.inf else 1.0
        reference = replace(plant.regularization, corner=math.inf).complete(few, least, share)
        level = least_level(reference(few), reference.gain, least)
        self.units = Balancing.of(*riccati_pair(reference(few), 2 * level), least)

    @property
    def is_large(self) -> bool:
        """Whether a design for frozen parameters, which needs no LMI, should have the first try."""
        lmi = SynthesisLMI(self.plant, self.units, self.first, self.settings)
        return lmi.unknowns > _QUICK_UNKNOWNS

    def solved(
        self, cover: float, proved: Callable[[], float], lowest: float = 10.0
    ) -> Iterator[SynthesisLMI]:
        """Yield the best LMI, then others that promise less than `proved`.

        The weights of a hedge are multiplied by `cover`.
        """
        if (best := self._best(self.plant.weighed(cover, cover))) is None:
            return
        yield (lmi := best)
        # While rounding keeps the proofs far above the level, the ceiling comes down.
        while lmi.form.ceiling > lowest and lmi.least < _WORTH_A_PROOF**3 * proved():
            current_work().report("synthesis LMI with a lower ceiling")
            milder = lmi.changed(lmi.form._replace(ceiling=lmi.form.ceiling / 10))
            if not milder.minimize() < _WORTH_A_PROOF * proved():
                break
            yield (lmi := milder)

    def _best(self, plant: DesignPlant, close: float = 1.1) -> SynthesisLMI | None:
        """Raise the degree while that pays, for each varying matrix that stays `close` in level."""
        best: SynthesisLMI | None = None
        forms = [self.first, self.first._replace(x_varies=False)]
        with Budget(_OPERATIONS * self.settings.effort) as budget:
            for degree in self.degrees:
                units, before = (best.rebalanced(), best.least) if best else (self.units, math.inf)
                forms = [form._replace(degree=degree) for form in forms]
                lmis = [SynthesisLMI(plant, units, form, self.settings) for form in forms]
                lmis = lmis if lmis[0].drifts else lmis[:1]
                if lmis[0].unknowns > (min(_QUICK_UNKNOWNS, self.most) if best else self.most):
                    self.remark = self.remark or f"its LMI would have {lmis[0].unknowns} unknowns"
                    break
                for lmi in lmis:
                    current_work().report(f"degree {degree} of the synthesis LMI")
                    if lmi.minimize() < (best.least if best else math.inf):
                        best = lmi
                if best is None:
                    self.remark = "its LMI has no solution at the degrees that were tried"
                elif not self.least / _WORTH_A_DEGREE**2 <= best.least <= _WORTH_A_DEGREE * before:
                    break
                else:
                    forms = [x.form for x in lmis if x.least <= close * best.least]
                    for _ in range(_MOST_REFINEMENTS if before == math.inf else 0):
                        if not (refined := _refined(best)):
                            break
                        best, plant = refined, refined.design_plant
                if not any(lmis[0].degrees):
                    break
        if budget.is_used_up:
            self.remark = "its LMI takes too much work"
        return best


def _refined(lmi: SynthesisLMI, worthwhile: float = 0.97) -> SynthesisLMI | None:
    """Return a better LMI, if its states, its ceiling or its regularization hinder this one."""
    plant, form = lmi.design_plant, lmi.form
    options = [(form._replace(ceiling=10 * _CEILING), plant)]
    if any(plant.regularization.weights):
        options.append((form, replace(plant, regularization=plant.regularization.scaled(0.1))))
    for option in options:
        current_work().report(f"refining the synthesis LMI from the level {lmi.least:.4g}")
        if (refined := lmi.changed(*option)).minimize() < worthwhile * lmi.least:
            return refined
    return None
