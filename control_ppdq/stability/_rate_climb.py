"""One Lyapunov matrix for a whole box, taken to ever higher rates by centering.

Each solution starts the search at the next rate. A failure doubles the degrees, and if that does
not help, halves the stride.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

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
_STEPS_FROM_NOWHERE, _STEPS_FROM_A_SOLUTION = 48, 16
# A search is given up once its misfit has not been at its least for this many steps.
_PATIENCE = 14
# Each round adds the worst places between the points.
_MOST_ROUNDS = 12
# A solution starts the next search with its residuals at this share of its rate, clear of zero.
_SHARE_FOR_A_START = 0.7
# A new point takes the weight of its neighbour, and raises it by at most the reciprocal of this.
_FLOOR_FOR_NEW_POINTS = 0.3
# Residuals that should be definite count as no less than this share of their mean.
_FLOOR_FOR_A_START = 1e-14
# Strides are logarithms of the ratio of two rates. Below the last, no higher degree is tried.
_FIRST_STRIDE, _LONGEST_STRIDE, _SHORTEST_STRIDE_FOR_DEGREES = math.log(2), math.log(8), 0.02
# Degrees that have twice in a row been doubled in vain stay as they are.
_DOUBLINGS_IN_VAIN = 2
# A goal this many strides away is out of reach, once higher degrees have stopped helping.
_STRIDES_OUT_OF_REACH = 3
# The checker also sees what lies between the probes, so the rate may have to fall by these shares.
_BACK_OFFS = (2e-4, 3e-3, 0.03, 0.3)
# A P that needs this many strides has a rate that grows without bound, or creeps.
_MOST_STRIDES = 60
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
    certificate: LyapunovCertificate | None = None

    def P(self, points: Array) -> Array:
        return _series.combine(self.samples.values(points), self.terms)


class Climb:
    """Seeks a Lyapunov matrix for `goal` times the rates of `claim`, of degree `most` at most."""

    def __init__(
        self, claim: StabilityClaim, goal: float, most: int | None, allowance: Allowance, work: Work
    ) -> None:
        self.claim, self.goal, self.allowance, self.work = claim, goal, allowance, work
        self._most = _HIGHEST_DEGREE if most is None else min(most, _HIGHEST_DEGREE)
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
        levels = [2**k for k in range(sum(moves) < 3, _HIGHEST_DEGREE.bit_length())]
        rungs = [
            tuple(int(min(level, cap)) * used for cap, used in zip(caps, moves, strict=True))
            for level in (0, *levels)
        ]
        return list(dict.fromkeys(rungs))

    def _start(self, guess: MatrixFunction | None) -> bool:
        """Find a first solution, for any rate, and tell whether there is a way up from it."""
        self._rungs = self._ladder()
        while self._rungs and not self._is_over:
            degrees = self._rungs.pop(0)
            self.work.report(f"centering at degree {max(degrees)}")
            start = self._best_start(degrees, guess)
            if start and (found := self._solve(start, 0.0, _STEPS_FROM_NOWHERE)):
                self._solutions.append(found)
                return True
        return False

    def _climb(self, shortest: float) -> None:
        stride, in_vain, has_failed = _FIRST_STRIDE, 0, False
        for _ in range(_MOST_STRIDES):
            best = self._solutions[-1]
            if best.factor >= self.goal or self._is_over or stride < shortest:
                return
            target = min(best.factor * math.exp(stride), self.goal)
            stride = math.log(target / best.factor)
            self.work.report(f"centering at {target:.3g} times the rate")
            found = self._solve(best, target, _STEPS_FROM_A_SOLUTION)
            may_double = in_vain < _DOUBLINGS_IN_VAIN and (
                stride >= _SHORTEST_STRIDE_FOR_DEGREES or target == self.goal
            )
            if not found and may_double and (finer := self._finer(best)):
                self._solutions[-1] = finer
                found = self._solve(finer, target, _STEPS_FROM_A_SOLUTION)
                in_vain = 0 if found else in_vain + 1
            if found:
                self._solutions.append(found)
                stride = stride / 2 if has_failed else min(2 * stride, _LONGEST_STRIDE)
            else:
                is_far = target * math.exp(_STRIDES_OUT_OF_REACH * stride) < self.goal
                if self._is_all_or_nothing and is_far and (in_vain or not self._rungs):
                    return
                stride /= 2
            has_failed = not found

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
        if not self._rungs:
            return None
        samples = RateSamples(self.claim, self._rungs[0], best.samples.states)
        added = best.points[len(best.samples.first_points) :]
        points = np.vstack([samples.first_points, added])
        if samples.bytes_for(points) > self.allowance.memory:
            return None
        inequalities = _at_factor(samples.inequalities(points), _SHARE_FOR_A_START * best.factor)
        if _ITERATIONS_TO_AFFORD * inequalities.iteration_cost > self.allowance.left:
            return None
        del self._rungs[0]
        terms = samples.terms_through(points, best.P(points))
        W = _weights(inequalities.residuals(terms))
        return _Iterate(samples, points, W, terms, best.factor)

    def _step(self, inequalities: Inequalities, iterate: _Iterate) -> Step:
        step = centering_step(inequalities, iterate.W, iterate.terms)
        self.allowance.left -= step.cost
        return step

    def _solve(self, iterate: _Iterate, target: float, steps: int) -> _Iterate | None:
        """Find a P that bears `target`, adding points wherever it fails between them."""
        samples = iterate.samples
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS):
                if not (centered := self._centered(iterate, target, steps)):
                    break
                reach = samples.reach(centered.terms, self._suspects)
                self.allowance.left -= reach.cost
                iterate = replace(centered, factor=reach.least, certificate=None)
                order = np.argsort(reach.factors)[: np.count_nonzero(reach.factors <= target)]
                dips = spread_out(reach.points[order], self.claim.box, samples.degrees)
                if not len(dips):
                    if reach.least < self.goal:
                        return iterate
                    # A P that does not change with the drifting parameters bears any rate.
                    factor = self.goal if samples.axes or self._is_all_or_nothing else math.inf
                    certificate = self._certificate(iterate, factor)
                    if (doubt := find_doubt(certificate)) is None:
                        return replace(iterate, factor=factor, certificate=certificate)
                    if np.isnan(doubt.rho):
                        break
                    dips = np.array([doubt.point])
                    self._suspects = np.vstack([self._suspects, dips])
                iterate = self._with_points(iterate, dips, target)
        return None

    def _centered(self, iterate: _Iterate, target: float, steps: int) -> _Iterate | None:
        """Take steps until the conditions hold at the points."""
        samples, misfits = iterate.samples, []
        if samples.bytes_for(iterate.points) > self.allowance.memory:
            return None
        inequalities = _at_factor(samples.inequalities(iterate.points), target)
        for _ in in_time(range(steps)):
            step = self._step(inequalities, iterate)
            iterate = replace(iterate, W=step.W, terms=step.terms)
            if step.is_feasible:
                return iterate
            misfits.append(step.misfit)
            if step.is_hopeless or self._is_over or len(misfits) - np.argmin(misfits) > _PATIENCE:
                break
        self._bottleneck = iterate.points[np.argmin(step.levels[:, 0]) // samples.rows_per_point]
        return None

    def _with_points(self, iterate: _Iterate, points: Array, target: float) -> _Iterate:
        samples = iterate.samples
        widths = [high - low or 1.0 for low, high in self.claim.box.sides]
        nearest = (((points[:, None] - iterate.points) / widths) ** 2).sum(axis=2).argmin(axis=1)
        shape = iterate.W.shape[1:]
        W = iterate.W.reshape(len(iterate.points), -1, *shape)[nearest].reshape(-1, *shape)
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
