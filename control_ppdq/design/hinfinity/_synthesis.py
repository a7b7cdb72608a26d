"""The controllers that are worth proving, the most promising first."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...core._work import Work
from ...formula._matrix import Matrices, MatrixFunction, coefficients_of
from ...formula._matrix_algebra import submatrix
from ...lmi._solver import SolverSettings
from ...search._grid import values_on
from ..state_feedback import _request as state_feedback
from ..state_feedback._stabilizability import StabilizabilityTest
from ._blocks import Blocks, worst_gain
from ._central import central_controller, controller_speed, least_level, needs_feedthrough
from ._hedging import DesignPlant, hedged
from ._lmi_search import LMISearch
from ._regularization import Regularization, natural_speed, singularities
from ._request import Request
from ._schedules import Pointwise, polynomials, tables
from ._storage import fitted_storage
from ._varying import Solution

# The default factors on the least level, for constant and for varying parameters. The central
# controller has a pole that runs off as the factor nears one; the LMIs bound their poles.
_BACKOFF, _VARYING_BACKOFF = 1.04, 1.012
# A controller that no schedule follows is designed again with these further factors.
_MORE_ROOM = (1.04, 1.2, 2.0)
# The shares of the level that are spent in turn on faster poles for a flexible body's rigid modes.
_RIGID_SHARES = (0.05, 0.2)
# A schedule may raise the gain by this factor, and its proof by the second.
_FIT_LOSS, _PROOF_LOSS = 1.01, 1.05
# Where no schedule reaches its goal, the last few are compared.
_KEPT_FITS = 3
# So many schedules that reach their frozen goal are tried with the storage function.
_MOST_FITS = 6
# The weights of a regularization are tuned at this many points.
_FEW_POINTS = 5
# The share of the level that each channel may cost, where it is added to smooth the controller.
_SMOOTHING = 0.01
# Under variation, a design for frozen parameters is good enough within this factor of its level.
_SLOW_LOSS = 1.2
# It is tried last as well, if the LMIs have left this many times the frozen level.
_POOR = 2.0
# Where a hedge for frozen parameters fails under variation, its weights are raised by these.
_MORE_COVER = (1.0, 2.0, 4.0)


class Candidate(NamedTuple):
    """A controller, a gain that is good `enough` to end the search, and a guess of its proof."""

    matrices: Matrices
    enough: float
    regularization: str
    storage: MatrixFunction | None = None


class Synthesis:
    """Proposes controllers of at most the degree `limit`. `remark` tells what went wrong."""

    def __init__(
        self,
        request: Request,
        limit: int | None,
        backoff: float | None,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.request, self.limit, self.settings, self.work = request, limit, settings, work
        self.backoff, self.varying_backoff = backoff or _BACKOFF, backoff or _VARYING_BACKOFF
        self.true = request.plant(request.probes)
        self.remark = ""
        # The least gain that has been proved so far, which the caller keeps up to date.
        self.proved = math.inf
        self._causes: list[str] = []
        self._gates: list[StabilizabilityTest] = []

    def candidates(self) -> Iterator[Candidate]:
        """Yield them in turn, or raise `NotStabilizableError` at a confirmed loss."""
        request, rates = self.request, self.request.claim.stability.rates
        plant, level = self._regular_plant()
        if level == math.inf:
            self.remark = "the Riccati equations have no solution at some value"
            return
        if request.measured != request.moving:
            self.work.report("hedging against the parameters that are not measured")
            plant = hedged(plant, self.backoff, level)
        if any(rate and moves for rate, moves in zip(rates, request.moving, strict=True)):
            yield from self._varying(plant)
        else:
            yield from self._frozen(plant)

    def check_plant(self) -> str:
        """Raise at a confirmed loss of control or sight, or else tell where one nearly occurs."""
        request, claim = self.request, self.request.claim
        if not self._gates:
            (A, B, C, D), frozen = claim.matrices, claim.stability.frozen
            states, (p, m) = list(range(A.shape[0])), D.shape
            B = submatrix(B, states, list(range(m - request.ncon, m)))
            C = submatrix(C, list(range(p - request.nmeas, p)), states)
            for is_dual, (a, b) in enumerate([(A, B), (A.T, C.T)]):
                weights = np.eye(len(states)), np.eye(b.shape[1])
                half = state_feedback.Request(
                    replace(frozen, A=a), b, *weights, is_dual=is_dual > 0
                )
                self._gates.append(StabilizabilityTest(half))
        for gate in self._gates:
            gate.check()
        return "".join(gate.remark for gate in self._gates)

    def _regular_plant(self) -> tuple[DesignPlant, float]:
        """Return the plant to design for, and the least level if all parameters were measured."""
        self.work.report("finding the least level for frozen parameters")
        few = _few(self.true)
        channels, self._causes = singularities(self.true)
        if self._causes:
            self.check_plant()
        regularization = Regularization.for_plant(few).lightest(few, channels)
        level = _level(regularization(self.true), regularization)
        if level == math.inf:
            self.check_plant()
            self._causes = self._causes or ["a Riccati equation has no solution"]
            regularization = regularization.lightest(few, [True] * 4)
            level = _level(regularization(self.true), regularization)
        nominal = np.array(self.request.claim.box.center)
        return DesignPlant(self.request, regularization, nominal), level

    def _sampled(self, plant: DesignPlant) -> Blocks:
        return plant(np.unique(plant.held(self.request.probes), axis=0))

    def _note(self, plant: DesignPlant) -> str:
        if not (added := str(plant.regularization)):
            return ""
        if not self._causes:
            return f"the design adds {added}, for a controller that is easier to schedule and prove"
        return f"it is singular, as {' and '.join(self._causes)}, so the design adds {added}"

    def _frozen(self, first: DesignPlant) -> Iterator[Candidate]:
        """Interpolate central controllers; failing that smoother ones, or else take the best."""
        fallbacks: list[Candidate] = []
        if (least := _level(self._sampled(first), first.regularization)) == math.inf:
            return
        for plant, room in self._eased(first, least):
            blocks = self._sampled(plant)
            least = least if plant is first else _level(blocks, plant.regularization, least)
            level = self.backoff * room * least
            if level > min([self.proved, *(fallback.enough for fallback in fallbacks)]):
                break
            self.work.report(f"central controllers at the level {level:.4g}")
            has_feedthrough = needs_feedthrough(blocks, level)

            def central(
                points: Array, p: DesignPlant = plant, x: float = level, d: bool = has_feedthrough
            ) -> list[Array]:
                return central_controller(p(points), x, d)

            with suppress(np.linalg.LinAlgError):
                goal = self._goal(central, level)
                for matrices, gain in self._fits(central, goal):
                    candidate = Candidate(matrices, _PROOF_LOSS * goal, self._note(plant))
                    if gain <= goal:
                        yield candidate
                        break
                    fallbacks.append(candidate._replace(enough=_PROOF_LOSS * gain))
        yield from sorted((x for x in fallbacks if x.enough < self.proved), key=lambda x: x.enough)[
            :1
        ]
        self.remark = self.remark or "no schedule of the pointwise controllers is stabilizing"

    def _eased(self, plant: DesignPlant, least: float) -> Iterator[tuple[DesignPlant, float]]:
        """Yield `plant`, then ever more regular ones, each with a further factor on its level."""
        yield plant, 1.0
        self.check_plant()
        own = plant.regularization
        few = _few(self._sampled(replace(plant, regularization=own.scaled(0))))
        if own.corner < math.inf and any(own.weights):
            for share in _RIGID_SHARES:
                yield replace(plant, regularization=own.raised(few, least, share)), 1.0
        for room in _MORE_ROOM:
            full = own.complete(few, least, _SMOOTHING + (room - 1) / 4)
            yield replace(plant, regularization=full), room

    def _goal(self, pointwise: Pointwise, level: float) -> float:
        """Return the gain that a schedule should reach. Unmeasured parameters have their own."""
        if self.request.measured == self.request.moving:
            return _FIT_LOSS * level
        if (gain := worst_gain(self.true.closed_by(pointwise(self.request.probes)))) == math.inf:
            self.remark = "none was found that bears the parameters which it does not follow"
            raise np.linalg.LinAlgError
        return _FIT_LOSS * gain

    def _fits(self, pointwise: Pointwise, goal: float) -> Iterator[tuple[Matrices, float]]:
        """Yield schedules that reach the frozen gain `goal`; if none does, the best stable one."""
        request, has_reached = self.request, False
        stable: list[tuple[Matrices, list[Array]]] = []
        is_table = any(
            k and len(x) > 2 for k, x in zip(request.measured, request.knots, strict=True)
        )
        schedules = chain(
            []
            if is_table and self.limit is None
            else polynomials(request, pointwise, request.measured, self.limit),
            tables(request, pointwise) if self.limit is None else [],
        )
        for matrices in schedules:
            # Where polynomials have reached the goal, a table is no closer.
            if has_reached and not is_table and coefficients_of(matrices[0]) is None:
                return
            if (gain := worst_gain(loop := self.loop(matrices), goal)) <= goal:
                has_reached = True
                yield Matrices(*matrices), gain
            elif gain < math.inf:
                stable = [*stable[-_KEPT_FITS + 1 :], (Matrices(*matrices), loop)]
        if stable and not has_reached:
            gains = [(matrices, worst_gain(loop)) for matrices, loop in stable]
            yield min(gains, key=lambda pair: pair[1])

    def loop(self, controller: Matrices | list[MatrixFunction]) -> list[Array]:
        """Return the true loop at the probes."""
        box, probes = self.request.claim.box, self.request.probes
        return self.true.closed_by([values_on(M, box, probes) for M in controller])

    def _varying(self, plant: DesignPlant) -> Iterator[Candidate]:
        self.check_plant()
        blocks = self._sampled(plant)
        if (least := _level(blocks, plant.regularization)) == math.inf:
            return
        few = _few(blocks)
        speed = max(natural_speed(few, least), controller_speed(few, _SLOW_LOSS * least))
        bare = _few(self._sampled(replace(plant, regularization=plant.regularization.scaled(0))))
        search = LMISearch(plant, bare, least, speed, self.limit, self.settings, self.work)
        frozen = (x._replace(enough=_SLOW_LOSS * x.enough) for x in self._frozen(plant))
        if search.is_large:
            yield from islice(frozen, 1)
        for cover in _MORE_COVER if plant.left is not None else _MORE_COVER[:1]:
            for solutions in search.solved(cover, self.varying_backoff, lambda: self.proved):
                yield from self._from_lmi(solutions)
            if self.proved < math.inf:
                break
        # Where every parameter may jump, no controller has a better proof than the LMI's.
        may_gain = self.request.claim.stability.drifting or self.proved == math.inf
        if may_gain and not search.is_large and self.proved > _POOR * least:
            yield from islice(frozen, 1)
        self.remark = search.remark or "none was proved at this rate"

    def _from_lmi(self, solutions: Iterator[Solution]) -> Iterator[Candidate]:
        """Yield the first schedule that its storage function serves, or else the closest."""
        fallback = None
        for solution in solutions:
            self.work.report(f"scheduling the controller for the level {solution.level:.4g}")
            with suppress(np.linalg.LinAlgError):
                goal, closest = self._goal(solution.controller, solution.level), None
                for matrices, _ in islice(self._fits(solution.controller, goal), _MOST_FITS):
                    closest = Candidate(matrices, 0.0, self._note(solution.lmi.design_plant))
                    if not solution.is_proof:
                        yield closest
                        return
                    if (
                        storage := fitted_storage(self.request, solution, self.loop(matrices))
                    ) is not None:
                        yield closest._replace(storage=storage)
                        return
                fallback = closest or fallback
        if fallback:
            yield fallback


def _few(plant: Blocks) -> Blocks:
    return plant.take(np.unique(np.linspace(0, len(plant.A) - 1, _FEW_POINTS).astype(int)))


def _level(plant: Blocks, regularization: Regularization, start: float | None = None) -> float:
    try:
        return least_level(plant, regularization.gain, start)
    except np.linalg.LinAlgError:
        return math.inf
