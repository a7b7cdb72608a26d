"""One Lyapunov matrix for a whole box, taken to ever higher rates by centering.

Each solution starts the search at the next rate. Once the highest rate at some degrees is roughly
known, those are doubled.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._types import AnyArray, Array
from .._work import OutOfTime, Work, in_time
from ..errors import ProblemTooLargeError
from ..expressions._matrix_functions import MatrixFunction
from ..numerics import _series
from ..numerics._centering import Inequalities, Step, centering_step, weights_for
from ..numerics._lyapunov import lyapunov_matrices
from ..proof._checker import find_doubt
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..search._basis import spread_out
from ..search._grid import Degrees, degrees_on, values_on
from ._attempts import Effort, States, choices_of_states
from ._rate_samples import RateSamples

METHOD = "centering"
# Beyond this the checker, and the samples that keep P from swinging, cost more than a degree gains.
_HIGHEST_DEGREE = 32
# Along a constant parameter, splitting the box is cheaper than a higher degree.
_HIGHEST_CONSTANT_DEGREE = 4
# A step at most doubles a weight or so. From nowhere, the weights may have twelve decades to go.
_STEPS_FROM_NOWHERE, _STEPS_FROM_A_SOLUTION = 60, 24
# A search is given up once its misfit has not fallen by this factor, over this share of the
# operations that are left, which is within these numbers of steps.
_PROGRESS, _SHARE_FOR_PATIENCE, _PATIENCE = 0.92, 0.02, (3, 12)
# Each round adds the worst places between the points.
_MOST_ROUNDS = 12
# A solution starts the next search with its residuals at this share of its rate, clear of zero.
_SHARE_FOR_A_START = 0.7
# A new point takes the weight of its neighbour, and raises it by at most the reciprocal of this.
_FLOOR_FOR_NEW_POINTS = 0.3
# Residuals that should be definite count as no less than this share of their mean.
_FLOOR_FOR_A_START = 1e-14
# The next rate is up to this many times the last, or the long stride if that took few steps.
_STRIDE, _LONG_STRIDE, _FEW_STEPS = 2.5, 6.0, 2
# A rate may have failed only for being far away, so it is tried again after this many solutions.
_SUCCESSES_TO_RETRY = 3
# Degrees are doubled once the logarithms of the best and the failed rate are this near, and this
# many times nearer for each doubling that was in vain, of which there may be this many.
_GAP_FOR_DOUBLING, _NARROWING, _DOUBLINGS_IN_VAIN = 0.5, 3, 3
# Across a gap this small, doubled degrees try the failed rate at once.
_SMALL_GAP = 0.15
# A goal within this factor of a failed rate is worth every degree.
_NEAR = 1.1
# The checker also sees what lies between the probes, so the rate may have to fall by these shares.
_BACK_OFFS = (2e-4, 3e-3, 0.03, 0.3)
# A rate that takes more searches than this grows without bound, or creeps.
_MOST_SEARCHES = 60
# The rest of the time limit is kept for checking what was reached.
_SHARE_OF_TIME = 0.8
# Doubled degrees must leave room for about this many iterations.
_ITERATIONS_TO_AFFORD = 300


@dataclass
class Allowance:
    """The operations that are `left`, whose count ends alike on every machine, and the bytes."""

    left: float
    memory: float


class Proof(NamedTuple):
    """A `certificate` for `factor` times the rates, if any, and the point that bounds it."""

    factor: float
    certificate: LyapunovCertificate | None
    bottleneck: Array


@dataclass(frozen=True)
class _Iterate:
    """The `terms` of P and the weights `W` at `points`. P bears `factor`, as far as probes show."""

    samples: RateSamples
    points: Array
    W: AnyArray
    terms: Array
    factor: float = 0.0
    steps: int = 0
    certificate: LyapunovCertificate | None = None

    def P(self, points: Array) -> Array:
        return _series.combine(self.samples.values(points), self.terms)

    def weights_near(self, points: Array) -> AnyArray:
        """Return for each of `points` the weights of all inequalities at the nearest own point."""
        widths = [high - low or 1.0 for low, high in self.samples.claim.box.sides]
        nearest = cdist(points / widths, self.points / widths).argmin(axis=1)
        return self.W.reshape(len(self.points), -1, *self.W.shape[1:])[nearest]


class Climb:
    """Seeks a Lyapunov matrix for `goal` times the rates of `claim`, of degree `most` at most."""

    def __init__(
        self, claim: StabilityClaim, goal: float, most: int | None, allowance: Allowance, work: Work
    ) -> None:
        self.claim, self.goal, self.allowance, self.work = claim, goal, allowance, work
        self._most = _HIGHEST_DEGREE if most is None else min(most, _HIGHEST_DEGREE)
        self._rungs = self._ladder()
        self._solutions: list[_Iterate] = []
        self._bottleneck = np.array(claim.box.center)
        self._suspects = self._bottleneck[None]

    @np.errstate(all="ignore")
    def run(self, rtol: float, is_all_or_nothing: bool, guess: MatrixFunction | None) -> Proof:
        """Climb until the goal is reached, or the rate is known to `rtol`.

        If it `is_all_or_nothing`, a lower factor comes unchecked, with no certificate.
        """
        self._is_all_or_nothing = is_all_or_nothing
        seconds = self.work.remaining * (1 if is_all_or_nothing else _SHARE_OF_TIME)
        with suppress(ProblemTooLargeError, OutOfTime), Work(METHOD, seconds or math.inf):
            if self._start(guess):
                self._climb(math.log1p(rtol))
        for solution in reversed(self._solutions):
            if solution.certificate is not None or is_all_or_nothing:
                return Proof(solution.factor, solution.certificate, self._bottleneck)
            with suppress(OutOfTime):
                if proof := self._backed_off(solution):
                    return proof
        return Proof(0.0, None, self._bottleneck)

    @property
    def _is_over(self) -> bool:
        return self.allowance.left <= 0 or self.work.expired

    def _ladder(self) -> list[Degrees]:
        """Return the degrees to try in turn. P is free of a parameter that may jump."""
        claim = self.claim
        moves = degrees_on(claim.box, 1, claim.A)
        if len(moves) == 1:
            moves = (int(claim.interval[0] < claim.interval[1]),)
        caps = [
            0
            if rate == math.inf
            else min(self._most, math.inf if rate else _HIGHEST_CONSTANT_DEGREE)
            for rate in claim.rates
        ]
        levels = [2**k for k in range(max(3 - sum(moves), 0), _HIGHEST_DEGREE.bit_length())]
        rungs = [
            tuple(int(min(level, cap)) * used for cap, used in zip(caps, moves, strict=True))
            for level in (0, *levels)
        ]
        return list(dict.fromkeys(rungs))

    def _start(self, guess: MatrixFunction | None) -> bool:
        """Find a first solution, for any rate, and tell whether there is a way up from it."""
        for degrees in self._rungs:
            if self._is_over:
                break
            self.work.report(f"centering at degree {max(degrees)}")
            start = self._best_start(degrees, guess)
            if start and self._solve(start, 0.0, _STEPS_FROM_NOWHERE):
                return True
        return False

    def _climb(self, least_gap: float) -> None:
        """Stride up until a rate fails, and then bisect between it and the best solution."""
        failed, stride, successes = math.inf, _LONG_STRIDE, 0
        # The doublings of the degrees since a rate that had failed was last passed.
        in_vain = 0
        for _ in range(_MOST_SEARCHES):
            best = self._solutions[-1]
            if best.factor >= self.goal or self._is_over:
                return
            gap = math.log(failed / best.factor)
            if gap < max(_GAP_FOR_DOUBLING / _NARROWING**in_vain, least_gap):
                is_goal_near = self._is_all_or_nothing and self.goal < _NEAR * failed
                most = _DOUBLINGS_IN_VAIN - self._is_all_or_nothing
                if (is_goal_near or in_vain < most) and (finer := self._finer(best)):
                    best = finer
                    in_vain, successes = in_vain + 1, _SUCCESSES_TO_RETRY - (gap > _SMALL_GAP)
                elif gap < least_gap or (self._is_all_or_nothing and not is_goal_near):
                    return
            if failed == math.inf:
                stride = min(stride**2, _LONG_STRIDE if best.steps <= _FEW_STEPS else _STRIDE)
                target = min(best.factor * stride, self.goal)
            else:
                is_retried = successes >= _SUCCESSES_TO_RETRY
                target = failed if is_retried else math.sqrt(best.factor * failed)
            self.work.report(f"centering at {target:.3g} times the rate")
            if not self._solve(best, target, _STEPS_FROM_A_SOLUTION):
                failed, successes = target, 0
            elif (reached := self._solutions[-1].factor) >= failed:
                failed, stride, in_vain = math.inf, reached / best.factor, 0
            else:
                successes += 1

    def _best_start(self, degrees: Degrees, guess: MatrixFunction | None) -> _Iterate | None:
        """Return the start, from the guess or from frozen solutions, with the best first step."""
        claim, ranked = self.claim, []
        choices = choices_of_states(claim, Effort.REWEIGHTED)
        sources = [(states, None) for states in choices]
        for states, known in [(choices[0], guess)] * (guess is not None) + sources:
            with suppress(np.linalg.LinAlgError):
                start = self._from_values(RateSamples(claim, degrees, states), known)
                step = self._step(_at_factor(start.samples.inequalities(start.points), 0.0), start)
                ranked.append((step.misfit, replace(start, terms=step.terms)))
                if step.is_feasible and known is not None:
                    break
        return min(ranked, key=lambda pair: pair[0])[1] if ranked else None

    def _from_values(self, samples: RateSamples, guess: MatrixFunction | None) -> _Iterate:
        """Weigh by the residuals of a P that holds point by point, in states where it is near I."""
        points, claim, (T, inverse) = samples.first_points, self.claim, samples.states
        if samples.bytes_for(points) > self.allowance.memory:
            raise ProblemTooLargeError
        A = samples.A(points)
        if guess is not None:
            P = T.T @ values_on(guess, claim.box, points) @ T
        else:
            P = lyapunov_matrices(A, claim.shapes)
            if not np.isfinite(P).all():
                P = lyapunov_matrices(A, claim.shapes, by_schur=True)
            # Dividing by the trace cancels the pole that P has at a nearby stability boundary.
            P /= np.einsum("kii->k", P)[:, None, None]
        W = samples.for_each_row([_weights(R) for R in samples.residuals_at_rest(A, P)])
        root = np.linalg.cholesky(P.mean(axis=0)).T
        back = np.linalg.inv(root)
        samples = RateSamples(claim, samples.degrees, States(T @ back, root @ inverse))
        return _Iterate(samples, points, root @ W, samples.terms_through(points, back.T @ P @ back))

    def _finer(self, best: _Iterate) -> _Iterate | None:
        """Restate a solution at the next degrees, unless those cost too much."""
        higher = self._rungs[self._rungs.index(best.samples.degrees) + 1 :]
        if not higher:
            return None
        samples = RateSamples(self.claim, higher[0], best.samples.states)
        added = best.points[len(best.samples.first_points) :]
        points = np.vstack([samples.first_points, added])
        if samples.bytes_for(points) > self.allowance.memory:
            return None
        inequalities = _at_factor(samples.inequalities(points), _SHARE_FOR_A_START * best.factor)
        if _ITERATIONS_TO_AFFORD * inequalities.iteration_cost > self.allowance.left:
            return None
        terms = samples.terms_through(points, best.P(points))
        W = _weights(inequalities.residuals(terms))
        return _Iterate(samples, points, W, terms, best.factor)

    def _step(self, inequalities: Inequalities, iterate: _Iterate) -> Step:
        step = centering_step(inequalities, iterate.W, iterate.terms)
        self.allowance.left -= step.cost
        return step

    def _solve(self, iterate: _Iterate, target: float, steps: int) -> bool:
        """Seek a P that bears `target`, adding points wherever it fails between them.

        Each P that bears more than the last solution becomes one.
        """
        samples, iterate = iterate.samples, replace(iterate, steps=0)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS):
                if not (centered := self._centered(iterate, target, steps)):
                    break
                points = np.vstack([samples.probes, self._suspects])
                factors, cost = samples.reach(centered.terms, points, centered.weights_near)
                self.allowance.left -= cost
                iterate = replace(centered, factor=float(factors.min()), certificate=None)
                order = np.argsort(factors)[: np.count_nonzero(factors <= target)]
                dips = spread_out(points[order], self.claim.box, samples.degrees)
                if iterate.factor >= self.goal:
                    # A P that does not change with the drifting parameters bears any rate.
                    factor = self.goal if samples.axes or self._is_all_or_nothing else math.inf
                    certificate = self._certificate(iterate, factor)
                    if (doubt := find_doubt(certificate)) is None:
                        self._solutions.append(
                            replace(iterate, factor=factor, certificate=certificate)
                        )
                        return True
                    dips = np.array([doubt.point])
                    if np.isnan(doubt.rho) or (dips == self._suspects[1:]).all(axis=1).any():
                        # The conditions hold there, so it is rounding that stops the checker.
                        break
                    self._suspects = np.vstack([self._suspects, dips])
                elif iterate.factor > max((x.factor for x in self._solutions[-1:]), default=0):
                    self._solutions.append(iterate)
                if not len(dips):
                    return True
                iterate = self._with_points(iterate, dips, target)
        return False

    def _centered(self, iterate: _Iterate, target: float, steps: int) -> _Iterate | None:
        """Take steps until the conditions hold at the points."""
        samples, misfits = iterate.samples, []
        is_last_hope = not self._solutions and samples.degrees == self._rungs[-1]
        if samples.bytes_for(iterate.points) > self.allowance.memory:
            return None
        inequalities = _at_factor(samples.inequalities(iterate.points), target)
        for _ in in_time(range(steps)):
            step = self._step(inequalities, iterate)
            iterate = replace(iterate, W=step.W, terms=step.terms)
            misfits.append(step.misfit)
            if step.is_feasible:
                return replace(iterate, steps=iterate.steps + len(misfits))
            patience = np.clip(_SHARE_FOR_PATIENCE * self.allowance.left / step.cost, *_PATIENCE)
            recent = int(patience)
            is_stalled = min(misfits) > _PROGRESS * min(misfits[:-recent], default=math.inf)
            if step.is_hopeless or self._is_over or (is_stalled and not is_last_hope):
                break
        self._bottleneck = iterate.points[np.argmin(step.levels[:, 0]) // samples.rows_per_point]
        return None

    def _with_points(self, iterate: _Iterate, points: Array, target: float) -> _Iterate:
        samples = iterate.samples
        W = iterate.weights_near(points).reshape(-1, *iterate.W.shape[1:])
        residuals = _at_factor(samples.inequalities(points), target).residuals(iterate.terms)
        W = np.concatenate([iterate.W, weights_for(residuals, W, _FLOOR_FOR_NEW_POINTS)])
        return replace(iterate, points=np.vstack([iterate.points, points]), W=W)

    def _certificate(self, iterate: _Iterate, factor: float) -> LyapunovCertificate:
        return self.claim.faster(factor).certificate(iterate.samples.matrix(iterate.terms), METHOD)

    def _backed_off(self, solution: _Iterate) -> Proof | None:
        for share in _BACK_OFFS:
            factor = (1 - share) * solution.factor
            if find_doubt(certificate := self._certificate(solution, factor)) is None:
                return Proof(factor, certificate, self._bottleneck)
        return None


def _at_factor(inequalities: Inequalities, factor: float) -> Inequalities:
    return replace(inequalities, slopes=factor * inequalities.slopes)


def _weights(residuals: AnyArray) -> AnyArray:
    size = np.abs(np.einsum("kii->ki", residuals)).mean()
    return weights_for(residuals, np.eye(residuals.shape[-1]), _FLOOR_FOR_A_START * size)
