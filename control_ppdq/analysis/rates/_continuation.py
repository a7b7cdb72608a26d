"""One Lyapunov matrix for a whole box, by continuation in the rate.

Each solution of the sampled LMI starts the search at the next rate. Once the highest rate at some
degrees is roughly known, those are doubled.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._budget import Budget, operations_left
from ...core._types import AnyArray, Array
from ...core._work import OutOfTime, Work
from ...errors import ProblemTooLargeError
from ...formula._matrix import MatrixFunction
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import SampledLMI
from ...lmi._solver import FAILURES_IN_A_ROW, SolverSettings
from ...numerics._centering import weights_for
from ...numerics._lyapunov import lyapunov_matrices
from ...proof._checker import Doubt, find_doubt
from ...proof._lyapunov import StabilityClaim
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._grid import Degrees, values_on
from ..stability._attempts import Effort, choices_of_states
from ._samples import RateSamples, degree_sequence

# A step at most doubles a weight or so. From a cold start, they may have decades to go.
_COLD_STEPS = 60
# From a solution at a lower rate, a search that takes more steps is not converging.
_WARM_STEPS = 24
# The next rate is up to this many times the last.
_GROWTH = 2.5
# After a solution that took two steps at most, it is up to this many times the last.
_FAST_GROWTH = 6.0
# A rate may have failed only for being far away, so it is tried again after this many solutions.
_SUCCESSES_TO_RETRY = 3
# Degrees are doubled once the logarithms of the best and the failed rate are this near.
_GAP_FOR_DOUBLING = 0.5
# Each doubling that gains nothing makes that gap a third as wide. There may be this many.
_DOUBLINGS_IN_VAIN = 3
# Across a gap this small, doubled degrees try the failed rate at once.
_SMALL_GAP = 0.15
# A goal within this factor of a failed rate is worth every degree.
_NEAR = 1.1
# Higher degrees gain too little to be worth more memory than this.
BYTES_FOR_A_HIGHER_DEGREE = 2**30


class Proof(NamedTuple):
    """A `certificate` for `factor` times the rates, if any, and the point that bounds it.

    `failure` names a solver that has kept breaking down.
    """

    factor: float
    certificate: LyapunovCertificate | None
    bottleneck: Array
    failure: str = ""


class _Solution(NamedTuple):
    """As far as probes show, the iterate's P proves `factor` times the rates."""

    samples: RateSamples
    iterate: Iterate
    factor: float = 0.0


class Checkpoints:
    """Has an improving search checked now and then, so that the time limit leaves it a result.

    The checks take a small share of what is spent from `budget`, and become ever rarer.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._due = budget, 0.0

    def run_if_due(self, check: Callable[[], object], spacing: float = 10.0) -> None:
        """Call `check`, and wait for `spacing` times its cost before the next."""
        if (before := self._budget.used) >= self._due:
            check()
            used = self._budget.used
            self._due = used + max(spacing * (used - before), used / 2)


class RateContinuation:
    """Seeks a Lyapunov matrix for `goal` times the rates of `claim`, of degree `most` at most.

    The search takes up to a `share` of what `budget` has left.
    """

    def __init__(
        self,
        claim: StabilityClaim,
        goal: float,
        most: int | None,
        settings: SolverSettings,
        work: Work,
        budget: Budget,
        share: float = 1.0,
    ) -> None:
        self.claim, self.goal, self.settings, self.work = claim, goal, settings, work
        self._budget, self._share = budget, Budget(share * budget.left)
        self._checkpoints = Checkpoints(self._share)
        self._degrees = degree_sequence(claim, most)
        self._solutions: list[_Solution] = []
        self._doubts: list[Doubt] = []
        self._bottleneck = np.array(claim.box.center)
        self._proved = 0.0
        self._seeks_highest = False
        self._failures: list[str] = []
        self._certificate: LyapunovCertificate | None = None
        # A solution for the goal whose check the budget has cut short.
        self._unchecked: _Solution | None = None

    @np.errstate(all="ignore")
    def to_goal(self, guess: MatrixFunction | None, rtol: float = 2e-3) -> Proof:
        """Prove the goal, or else return only an estimate of the factor that is within reach."""
        with self._budget, self._share, suppress(ProblemTooLargeError):
            if self._start(guess):
                self._raise_rate(rtol)
        if self._unchecked is not None:
            self._check(self._unchecked, self.goal)
        factor = self._proved or self._reached
        return Proof(factor, self._certificate, self._bottleneck, self._failure)

    @np.errstate(all="ignore")
    def highest(self, rtol: float, share_to_certify: float = 0.15) -> Proof:
        """Prove as much as there is, to `rtol`. At the time limit, return the best checked."""
        to_certify, bottleneck = share_to_certify * self._share.left, self._bottleneck
        self._seeks_highest = True
        with suppress(OutOfTime):
            with self._budget, self._share, suppress(ProblemTooLargeError):
                if self._start(None):
                    self._raise_rate(rtol)
            bottleneck = self._bottleneck
            self._certify(to_certify)
        return Proof(self._proved, self._certificate, bottleneck, self._failure)

    @property
    def _reached(self) -> float:
        return self._solutions[-1].factor if self._solutions else 0.0

    @property
    def _failure(self) -> str:
        return self._failures[-1] if len(self._failures) >= FAILURES_IN_A_ROW else ""

    def _noted(self, ended: Iterate) -> Iterate:
        self._failures = [*self._failures, ended.message] if ended.status == "failed" else []
        return ended

    @property
    def _is_at_goal(self) -> bool:
        return self._certificate is not None and self._proved >= self.goal

    def _lmi(self, samples: RateSamples, factor: float, steps: int = _WARM_STEPS) -> SampledLMI:
        return SampledLMI(
            partial(samples.conditions, factor=factor),
            self.claim.box,
            samples.degrees,
            samples.probes,
            self.settings,
            "centering",
            Options(steps, partial(self._has_stalled, samples.degrees)),
            rounds=12,
        )

    def _has_stalled(
        self, degrees: Degrees, misfits: Sequence[float], cost: float, progress: float = 0.92
    ) -> bool:
        """Give up on centering once its misfit no longer falls by the factor `progress`."""
        # It may go without progress for a fiftieth of the operations that are left.
        patience = int(np.clip(operations_left() / 50 / cost, 3, 12))
        if not self._solutions:
            if degrees == self._degrees[-1]:
                return False
            # From a cold start, the misfit may rise for long. A constant P is only a windfall.
            patience *= 2 if any(degrees) else 1
        if len(misfits) <= patience or misfits[-1] < progress * misfits[-3]:
            return False
        return min(misfits) > progress * min(misfits[:-patience])

    def _start(self, guess: MatrixFunction | None) -> bool:
        """Find a first solution, for any rate however low."""
        for degrees in self._degrees:
            if self._failure:
                break
            self.work.report(f"sampled LMI at degree {max(degrees)}")
            start = self._best_start(degrees, guess)
            if start and self._solve(start, 0.0, _COLD_STEPS):
                return True
        return False

    def _best_start(self, degrees: Degrees, guess: MatrixFunction | None) -> _Solution | None:
        """Return the start, from the guess or from frozen solutions, with the best first step."""
        choices, ranked = choices_of_states(self.claim, Effort.REWEIGHTED), []
        samples = RateSamples(self.claim, degrees, choices[0], reach=self.goal)
        self._lmi(samples, 1.0).require_room(samples.first_points)
        sources = [(choices[0], guess)] * (guess is not None) + [(x, None) for x in choices]
        for states, known in sources:
            with suppress(np.linalg.LinAlgError):
                start = _first_iterate(samples.in_states(states), known)
                lmi = self._lmi(start.samples, 0.0, steps=1)
                stepped = self._noted(lmi.solve_at_points(start.iterate))
                start = start._replace(iterate=replace(start.iterate, unknowns=stepped.unknowns))
                if stepped.is_feasible and known is not None:
                    return start
                if stepped.misfit < math.inf:
                    ranked.append((stepped.misfit, start))
        return min(ranked, key=lambda pair: pair[0])[1] if ranked else None

    def _raise_rate(self, rtol: float, most_solves: int = 60) -> None:
        """Raise the rate until it fails, and then bisect between it and the best solution."""
        needs_goal = not self._seeks_highest
        failed, growth, successes = math.inf, _FAST_GROWTH, 0
        # The doublings of the degrees since a rate that had failed was last passed.
        in_vain = 0
        for _ in range(most_solves):
            if self._is_at_goal or self._failure:
                return
            best = self._solutions[-1]
            # A solution with room to spare is quick to check.
            if not needs_goal and self._proved < (safe := 0.95 * best.factor):
                self._checkpoints.run_if_due(partial(self._check, best, safe))
            gap = math.log(failed / best.factor)
            is_narrow = gap < max(_GAP_FOR_DOUBLING / 3**in_vain, rtol)
            if is_narrow and successes < _SUCCESSES_TO_RETRY:
                is_goal_near = needs_goal and self.goal < _NEAR * failed
                is_worthwhile = is_goal_near or in_vain < _DOUBLINGS_IN_VAIN - needs_goal
                if is_worthwhile and (finer := self._finer(best)):
                    best, in_vain = finer, in_vain + 1
                    successes = _SUCCESSES_TO_RETRY - (gap > _SMALL_GAP)
                elif gap < rtol or (needs_goal and not is_goal_near):
                    return
            if failed == math.inf:
                growth = min(growth**2, _FAST_GROWTH if best.iterate.steps <= 2 else _GROWTH)
                target = min(best.factor * growth, self.goal)
            else:
                is_retried = successes >= _SUCCESSES_TO_RETRY
                target = failed if is_retried else math.sqrt(best.factor * failed)
            self.work.report(f"sampled LMI at {target:.3g} times the rate")
            if not self._solve(best, target):
                if gap < rtol:
                    return
                failed, successes = target, 0
            elif self._reached >= failed:
                failed, growth, successes, in_vain = math.inf, self._reached / best.factor, 0, 0
            else:
                successes += failed < math.inf

    def _finer(self, best: _Solution, slower: float = 0.7) -> _Solution | None:
        """Restate a solution at the next degrees, unless those cost too much.

        It is weighed at a rate that is `slower` by this factor, where it is clear of failing.
        """
        if best.samples.degrees == self._degrees[-1]:
            return None
        degrees = self._degrees[self._degrees.index(best.samples.degrees) + 1]
        reach = min(_GROWTH * best.factor, self.goal)
        samples = RateSamples(self.claim, degrees, best.samples.states, reach=reach)
        added = best.iterate.points[len(best.samples.first_points) :]
        points = np.vstack([samples.first_points, added])
        lmi = self._lmi(samples, slower * best.factor)
        memory = min(self.settings.memory_limit, BYTES_FOR_A_HIGHER_DEGREE)
        if lmi.memory(points) > memory or lmi.cost(points) > operations_left():
            return None
        try:
            unknowns = samples.unknowns_through(
                points, best.samples.P(best.iterate.unknowns, points)
            )
            weights = [_weights(condition.at(unknowns)) for condition in lmi.conditions(points)]
        except np.linalg.LinAlgError:
            return None
        return _Solution(samples, Iterate(points, unknowns, weights=weights), best.factor)

    def _certify(
        self, operations: float, back_offs: Sequence[float] = (0.01, 0.1, 0.5, 0.95)
    ) -> None:
        """Check the best solution just below its rate.

        The checker also sees what lies between the probes, so the rate may have to fall by the
        shares `back_offs`. Each of those takes a solve of up to these `operations`.
        """
        if self._unchecked is not None:
            self._check(self._unchecked, self.goal)
        solutions, highest = list(self._solutions), self._reached
        if not self._is_at_goal and solutions:
            self._check(solutions[-1], (1 - 2e-4) * highest)
        for share in back_offs:
            self.goal = (1 - share) * highest
            if self._proved >= self.goal:
                break
            start = next(solution for solution in solutions if solution.factor >= self.goal)
            with Budget(operations), suppress(ProblemTooLargeError):
                self._solve(start, self.goal)
            if self._unchecked is not None:
                self._check(self._unchecked, self.goal)

    def _solve(self, start: _Solution, target: float, steps: int = _WARM_STEPS) -> bool:
        """Seek a P that proves `target` times the rates, and tell whether there is one."""
        lmi = self._lmi(start.samples, target, steps)
        violations = partial(self._violations, start.samples, target, len(self._doubts))
        try:
            ended = self._noted(lmi.solve(start.iterate, violations))
        except np.linalg.LinAlgError:
            return False
        if ended.status == "infeasible":
            self._bottleneck = ended.points[ended.tightest]
        return ended.is_feasible

    def _violations(
        self, samples: RateSamples, target: float, old_doubts: int, iterate: Iterate
    ) -> Array | None:
        """Probe a P, and keep it if it proves more than the last one. At the goal it is checked."""
        near = (samples.probes_near(doubt.point) for doubt in self._doubts)
        probes = np.vstack([samples.probes, *near])
        factors, least = samples.proved_factors(iterate, probes, target)
        solution, probes = _Solution(samples, iterate, least), probes[factors.argsort()]
        if not solution.factor >= self.goal:
            if solution.factor > self._reached:
                self._solutions.append(solution)
            failing = probes[: np.count_nonzero(factors <= target)]
            return failing if len(failing) or self._solutions else None
        self._unchecked, before = solution, len(self._doubts)
        if self._check(solution, self.goal):
            self._solutions.append(solution._replace(factor=self.goal))
            return probes[:0]
        if len(self._doubts) == before or self._doubts[-1] in self._doubts[old_doubts:-1]:
            # The conditions hold there, so it is rounding that stops the checker.
            return None
        # Where the checker doubts one place, the tightest of the probes are likely to be next.
        return np.vstack([self._doubts[-1].point, probes[: len(probes) // 50]])

    def _check(self, solution: _Solution, factor: float) -> bool:
        """Ask the checker, and keep the certificate or the place of its doubt."""
        if self._seeks_highest and not solution.samples.axes:
            # A P that does not change with the drifting parameters proves any rate.
            factor = math.inf
        P = solution.samples.matrix(solution.iterate.unknowns)
        certificate = certificate_for(self.claim.faster(factor), P, self._method)
        doubt, self._unchecked = find_doubt(certificate), None
        if doubt is None and factor > self._proved:
            self._proved, self._certificate = factor, certificate
        elif doubt is not None and not np.isnan(doubt.rho):
            self._doubts.append(doubt)
        return doubt is None

    @property
    def _method(self) -> str:
        return "centering" if self.settings.solver is None else "lmi"


def _first_iterate(samples: RateSamples, guess: MatrixFunction | None) -> _Solution:
    """Start from a `guess`, or from the frozen solutions, in states where P is near I.

    It raises `LinAlgError` if those are not definite.
    """
    points, claim = samples.first_points, samples.claim
    A = samples.A(points)
    if guess is not None:
        P = samples.states.form(values_on(guess, claim.box, points))
    else:
        P = lyapunov_matrices(A, claim.shapes)
        # Dividing by the trace cancels the pole that P has at a nearby stability boundary.
        P /= np.einsum("kii->k", P)[:, None, None]
    if not np.isfinite(P).all():
        raise np.linalg.LinAlgError
    root = np.linalg.cholesky(P.mean(axis=0)).T
    weights = [root @ _weights(residual) for residual in samples.residuals_at_rest(A, P)]
    back = np.linalg.inv(root)
    unknowns = samples.unknowns_through(points, back.T @ P @ back)
    samples = samples.in_states(samples.states.then(back, root))
    return _Solution(samples, Iterate(points, unknowns, weights=weights))


def _weights(residuals: AnyArray, floor: float = 1e-14) -> AnyArray:
    """Weigh residuals that should be definite; none counts as below `floor` times their mean."""
    size = np.abs(np.einsum("kii->ki", residuals)).mean()
    return weights_for(residuals, np.eye(residuals.shape[-1]), floor * size)
