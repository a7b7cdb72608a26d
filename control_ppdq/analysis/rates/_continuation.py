"""One Lyapunov matrix for a whole box, by centering and continuation in the rate.

Each solution starts the search at the next rate. Once the highest rate at some degrees is roughly
known, those are doubled.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...core._work import OutOfTime, Work
from ...errors import ProblemTooLargeError
from ...modeling._matrix_functions import MatrixFunction
from ...proof._checker import Doubt, find_doubt
from ...proof._lyapunov import LyapunovCertificate, StabilityClaim
from ...search._basis import spread_out
from ...search._grid import Degrees
from ..stability._attempts import Effort, choices_of_states
from ._iterate import Allowance
from ._rate_iterate import RateIterate
from ._samples import RateSamples, degree_sequence

# A step at most doubles a weight or so. From a cold start, they may have decades to go.
_COLD_STEPS, _WARM_STEPS = 60, 24
# A search is given up once its misfit has not fallen by this factor, over this share of the
# operations that are left, which is within these numbers of steps.
_PROGRESS, _SHARE_FOR_PATIENCE, _PATIENCE = 0.92, 0.02, (3, 12)
# Each round adds the worst places between the points.
_MOST_ROUNDS = 12
# Where the checker doubts one place, this share of the probes is likely to be next.
_TIGHT_SHARE = 0.02
# The next rate is up to this many times the last, or the second number if that took few steps.
_GROWTH, _FAST_GROWTH, _FEW_STEPS = 2.5, 6.0, 2
# A rate may have failed only for being far away, so it is tried again after this many solutions.
_SUCCESSES_TO_RETRY = 3
# Degrees are doubled once the logarithms of the best and the failed rate are this near, and this
# many times nearer for each doubling that was in vain, of which there may be this many.
_GAP_FOR_DOUBLING, _NARROWING, _DOUBLINGS_IN_VAIN = 0.5, 3, 3
# Across a gap this small, doubled degrees try the failed rate at once.
_SMALL_GAP = 0.15
# Doubled degrees must leave room for about this many iterations.
_ITERATIONS_TO_AFFORD = 300
# A goal within this factor of a failed rate is worth every degree, and is sought to this share.
_NEAR, _GOAL_RTOL = 1.1, 2e-3
# A rate that takes more searches than this grows without bound, or creeps.
_MOST_SEARCHES = 60
# The checker also sees what lies between the probes, so the rate may have to fall by these shares.
_BACK_OFFS = (2e-4, 0.01, 0.1, 0.5, 0.95)
# Each of those may take this share of the operations on top, and all of them this of the time.
_OPERATIONS_TO_CERTIFY, _TIME_TO_CERTIFY = 0.15, 0.2


class Proof(NamedTuple):
    """A `certificate` for `factor` times the rates, if any, and the point that bounds it."""

    factor: float
    certificate: LyapunovCertificate | None
    bottleneck: Array


class RateContinuation:
    """Seeks a Lyapunov matrix for `goal` times the rates of `claim`, of degree `most` at most."""

    def __init__(
        self, claim: StabilityClaim, goal: float, most: int | None, allowance: Allowance, work: Work
    ) -> None:
        self.claim, self.goal, self.allowance, self.work = claim, goal, allowance, work
        self._degrees = degree_sequence(claim, most)
        self._solutions: list[RateIterate] = []
        self._doubts: list[Doubt] = []
        self._certificate: LyapunovCertificate | None = None
        self._bottleneck = np.array(claim.box.center)

    @np.errstate(all="ignore")
    def to_goal(self, guess: MatrixFunction | None) -> Proof:
        """Prove the goal, or else return only an estimate of the factor that is within reach."""
        with suppress(ProblemTooLargeError):
            if self._start(guess):
                self._raise_rate(_GOAL_RTOL, needs_goal=True)
        return Proof(self._reached, self._certificate, self._bottleneck)

    @np.errstate(all="ignore")
    def highest(self, rtol: float) -> Proof:
        """Prove as much as there is, to `rtol`. A spent time limit only ends the search."""
        given = self.allowance.left
        with suppress(ProblemTooLargeError, OutOfTime), self.work.share(1 - _TIME_TO_CERTIFY):
            if self._start(None):
                self._raise_rate(rtol, needs_goal=False)
        bottleneck = self._bottleneck
        with suppress(ProblemTooLargeError, OutOfTime):
            self._certify(_OPERATIONS_TO_CERTIFY * given)
        if self._certificate is None:
            return Proof(0.0, None, bottleneck)
        best = self._solutions[-1]
        # A P that does not change with the drifting parameters bears any rate.
        if best.factor < math.inf and not best.samples.axes:
            with suppress(OutOfTime):
                self._is_accepted(best, math.inf)
        return Proof(self._reached, self._certificate, bottleneck)

    @property
    def _reached(self) -> float:
        return self._solutions[-1].factor if self._solutions else 0.0

    @property
    def _is_over(self) -> bool:
        return self.allowance.left <= 0 or self.work.expired

    def _start(self, guess: MatrixFunction | None) -> bool:
        """Find a first solution, for any rate however low."""
        for degrees in self._degrees:
            if self._is_over:
                break
            self.work.report(f"centering at degree {max(degrees)}")
            start = self._best_start(degrees, guess)
            if start and self._solve(start, 0.0, _COLD_STEPS):
                return True
        return False

    def _best_start(self, degrees: Degrees, guess: MatrixFunction | None) -> RateIterate | None:
        """Return the start, from the guess or from frozen solutions, with the best first step."""
        choices, ranked = choices_of_states(self.claim, Effort.REWEIGHTED), []
        sources = [(choices[0], guess)] * (guess is not None) + [(x, None) for x in choices]
        for states, known in sources:
            samples = RateSamples(self.claim, degrees, states)
            if samples.bytes_for(samples.first_points) > self.allowance.memory:
                raise ProblemTooLargeError
            with suppress(np.linalg.LinAlgError):
                start = RateIterate.first(samples, known)
                step = start.step(start.samples.inequalities(start.points, 0.0))
                self.allowance.left -= step.cost
                start = replace(start, terms=step.terms)
                if step.is_feasible and known is not None:
                    return start
                ranked.append((step.misfit, start))
        return min(ranked, key=lambda pair: pair[0])[1] if ranked else None

    def _raise_rate(self, rtol: float, needs_goal: bool) -> None:
        """Raise the rate until it fails, and then bisect between it and the best solution."""
        failed, growth, successes = math.inf, _FAST_GROWTH, 0
        # The doublings of the degrees since a rate that had failed was last passed.
        in_vain = 0
        for _ in range(_MOST_SEARCHES):
            if self._certificate is not None or self._is_over:
                return
            best = self._solutions[-1]
            gap = math.log(failed / best.factor)
            is_narrow = gap < max(_GAP_FOR_DOUBLING / _NARROWING**in_vain, rtol)
            if is_narrow and successes < _SUCCESSES_TO_RETRY:
                is_goal_near = needs_goal and self.goal < _NEAR * failed
                is_worthwhile = is_goal_near or in_vain < _DOUBLINGS_IN_VAIN - needs_goal
                if is_worthwhile and (finer := self._finer(best)):
                    best, in_vain = finer, in_vain + 1
                    successes = _SUCCESSES_TO_RETRY - (gap > _SMALL_GAP)
                elif gap < rtol or (needs_goal and not is_goal_near):
                    return
            if failed == math.inf:
                growth = min(growth**2, _FAST_GROWTH if best.steps <= _FEW_STEPS else _GROWTH)
                target = min(best.factor * growth, self.goal)
            else:
                is_retried = successes >= _SUCCESSES_TO_RETRY
                target = failed if is_retried else math.sqrt(best.factor * failed)
            self.work.report(f"centering at {target:.3g} times the rate")
            if not self._solve(best, target, _WARM_STEPS):
                if gap < rtol:
                    return
                failed, successes = target, 0
            elif self._reached >= failed:
                failed, growth, successes, in_vain = math.inf, self._reached / best.factor, 0, 0
            else:
                successes += failed < math.inf

    def _finer(self, best: RateIterate) -> RateIterate | None:
        """Restate a solution at the next degrees, unless those cost too much."""
        for degrees in self._degrees[self._degrees.index(best.samples.degrees) + 1 :][:1]:
            samples = RateSamples(self.claim, degrees, best.samples.states)
            points = best.points_for(samples)
            has_room = samples.bytes_for(points) <= self.allowance.memory
            if has_room and _ITERATIONS_TO_AFFORD * samples.cost_for(points) <= self.allowance.left:
                with suppress(np.linalg.LinAlgError):
                    return best.restated(samples, points)
        return None

    def _certify(self, operations: float) -> None:
        """Lower the goal to just below the best solution, and on until the checker accepts one."""
        solutions, highest = list(self._solutions), self._reached
        for share in _BACK_OFFS if solutions else ():
            if self._certificate is not None:
                return
            self.goal = (1 - share) * highest
            start = next(solution for solution in solutions if solution.factor >= self.goal)
            if share == _BACK_OFFS[0]:
                self._is_accepted(start, self.goal)
            else:
                self.allowance.left = max(self.allowance.left, operations)
                self._solve(start, self.goal, _WARM_STEPS)

    def _solve(self, iterate: RateIterate, target: float, steps: int) -> bool:
        """Seek a P that bears `target`, adding points wherever it fails between them.

        Each P that bears more than the last solution becomes one. At the goal it is checked.
        """
        samples, iterate, known = iterate.samples, replace(iterate, steps=0), len(self._doubts)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS):
                if not (centered := self._centered(iterate, target, steps)):
                    break
                near = (samples.probes_near(doubt.point) for doubt in self._doubts)
                probes = np.vstack([samples.probes, *near])
                factors, cost = samples.reach(centered.terms, probes, centered.weights_near)
                self.allowance.left -= cost
                iterate = replace(centered, factor=float(factors.min()))
                probes = probes[np.argsort(factors)]
                violations = probes[: np.count_nonzero(factors <= target)]
                if iterate.factor >= self.goal:
                    before = len(self._doubts)
                    if self._is_accepted(iterate, self.goal):
                        return True
                    if len(self._doubts) == before or self._doubts[-1] in self._doubts[known:-1]:
                        # The conditions hold there, so it is rounding that stops the checker.
                        break
                    tightest = probes[: int(_TIGHT_SHARE * len(probes))]
                    violations = np.vstack([self._doubts[-1].point, tightest])
                elif iterate.factor > self._reached:
                    self._solutions.append(iterate)
                if not len(violations):
                    return True
                violations = spread_out(violations, self.claim.box, samples.degrees)
                iterate = iterate.with_points(violations, target)
        return False

    def _is_accepted(self, iterate: RateIterate, factor: float) -> bool:
        """Ask the checker, and keep the certificate or the place of its doubt."""
        certificate = iterate.certificate(factor)
        if (doubt := find_doubt(certificate)) is None:
            self._certificate = certificate
            self._solutions.append(replace(iterate, factor=factor))
        elif not np.isnan(doubt.rho):
            self._doubts.append(doubt)
        return doubt is None

    def _centered(self, iterate: RateIterate, target: float, steps: int) -> RateIterate | None:
        """Take steps until the conditions hold at the points."""
        samples, misfits = iterate.samples, []
        for moved, step in iterate.centering(target, steps, self.allowance):
            misfits.append(step.misfit)
            if step.is_feasible:
                return replace(moved, steps=iterate.steps + len(misfits))
            if step.is_hopeless or self._is_over or self._is_stalled(samples, misfits, step.cost):
                break
        if misfits:
            row = np.argmin(step.levels[:, 0])
            self._bottleneck = iterate.points[row // samples.rows_per_point]
        return None

    def _is_stalled(self, samples: RateSamples, misfits: list[float], cost: float) -> bool:
        """Tell whether to give up on a search whose steps have this `cost`."""
        patience = int(np.clip(_SHARE_FOR_PATIENCE * self.allowance.left / cost, *_PATIENCE))
        if not self._solutions:
            if samples.degrees == self._degrees[-1]:
                return False
            # From a cold start, the misfit may rise for long. A constant P is only a windfall.
            patience *= 2 if any(samples.degrees) else 1
        if len(misfits) <= patience or misfits[-1] < _PROGRESS * misfits[-3]:
            return False
        return min(misfits) > _PROGRESS * min(misfits[:-patience])
