"""A storage function for the L2 gain under variation, by continuation in the gain.

Each solution of the sampled LMI starts the search at a lower level. Once the levels have come close
together, the degrees are doubled.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ...core._budget import GIGA, Budget
from ...core._types import Array
from ...core._work import OutOfTime, Work
from ...errors import ProblemTooLargeError
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import weights_near
from ...lmi._solver import SolverSettings
from ...numerics._centering import FACTORING_LIMIT, weights_for
from ...numerics._lyapunov import gramian
from ...proof._norms import NormCertificate, NormClaim
from ...search._grid import terms_of, values_on
from ..rates._continuation import Checkpoints
from ._gain_lmi import GainSamples, is_affordable, least_bound, storage_degrees
from ._storage import balanced_states, is_stiff, riccati_storage

# The degrees of P in turn. Beyond the last, the checker and the samples cost more than they gain.
DEGREES = (2, 4, 8, 16, 32)
# The first level is twice the frozen peak, or else far above it.
_FIRST_GAPS = (1.0, 30.0)
# The steps of centering from frozen solutions.
_COLD_STEPS = 32
# The steps of centering from a solution at a higher level.
_WARM_STEPS = 12
# On a stiff system conjugate gradients hardly converge, so factoring is worth this much.
_STIFF_FACTORING_LIMIT = 0.375 * GIGA
# A decrement is the logarithm of the ratio of two gaps. Below this one the degrees are doubled.
_DOUBLING_DECREMENT = 0.1
# Below this decrement the gap is known well enough.
_LEAST_DECREMENT = 0.004
# Higher degrees must narrow the gap by this share, for still higher ones to be tried.
_WORTHWHILE = 0.02
# The gap is closed to this share of rtol, which leaves the rest for the checker.
_SHARE_OF_RTOL = 0.4
# A known P is weighed at a gap that is this many times as wide, where it is clear of failing.
_WIDER_FOR_A_START = 1.5


class _Solution(NamedTuple):
    """An iterate for the gain that is `gap` above the floor, in the units of `samples`."""

    samples: GainSamples
    iterate: Iterate
    gap: float


class GainContinuation:
    """Lowers the bound toward the frozen peak `floor`, with degrees up to `most`.

    `size` is the order of magnitude of the gain. Only a bound `below` the given one is of use.
    """

    def __init__(
        self,
        claim: NormClaim,
        size: float,
        floor: float,
        below: float,
        rtol: float,
        most: int | None,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.claim, self.size, self.rtol, self.work = claim, size, rtol, work
        self._floor, self._below = floor / size, below
        self._samples = partial(GainSamples, claim, balanced_states(claim), size, settings=settings)
        self._factoring_limit = _STIFF_FACTORING_LIMIT if is_stiff(claim) else FACTORING_LIMIT
        levels = DEGREES if most is None else [*(d for d in DEGREES if d < most), most]
        self._degrees_left = list(dict.fromkeys(storage_degrees(claim, level) for level in levels))
        self._solutions: list[_Solution] = []
        self._best: NormCertificate | None = None

    @np.errstate(all="ignore")
    def run(self, start: NormCertificate | None, operations: float) -> NormCertificate | None:
        """Return the best checked certificate, from a known `start` or else from frozen solutions.

        The time limit only ends the search.
        """
        budget = Budget(operations)
        checkpoints = Checkpoints(budget)
        with suppress(OutOfTime):
            with budget, suppress(np.linalg.LinAlgError):
                if first := self._from_certificate(start) if start else self._cold_start():
                    with suppress(ProblemTooLargeError):
                        self._lower_gain(first, checkpoints)
            # What the probes passed, the checker may not. Earlier solutions have more room.
            for back in (2**k for k in range(len(self._solutions).bit_length())):
                solution = self._solutions[-back]
                if back > 1 and self._gain(solution.gap) >= self._below * (1 - self.rtol):
                    break
                self._check(solution, self.rtol)
        return self._best

    def _gain(self, gap: float) -> float:
        return (self._floor + gap) * self.size

    def _level(self, gap: float) -> float:
        return (self._floor + gap) ** 2

    def _check(self, solution: _Solution, rtol: float) -> None:
        P = solution.samples.storage(solution.iterate)
        if found := least_bound(self.claim, P, rtol, self._below):
            self._best, self._below = found, found.bound

    def _cold_start(self) -> _Solution | None:
        samples = self._samples(self._degrees_left[0])
        samples.lmi.require_room(samples.first_points)
        # At high rates, a constant P is nearer to a solution than the frozen ones are.
        constant = [self._samples((0,) * len(samples.degrees))] if any(samples.degrees) else []
        for gap, tried in product(_FIRST_GAPS, [samples, *constant]):
            if self._gain(gap) >= self._below:
                break
            found = self._solve(self._from_frozen(tried, gap), gap, _COLD_STEPS)
            if found.iterate.is_feasible:
                del self._degrees_left[: tried is samples]
                return found
        return None

    def _from_certificate(self, start: NormCertificate) -> _Solution | None:
        gap = start.bound / self.size - self._floor
        known = terms_of(start.P, self.claim.box)[1]
        while len(self._degrees_left) > 1 and np.less(self._degrees_left[0], known).any():
            del self._degrees_left[0]
        samples = self._samples(self._degrees_left.pop(0))
        points = samples.first_points
        if gap <= _SHARE_OF_RTOL * self.rtol or not is_affordable(samples.lmi, points, solves=0):
            return None
        P = samples.units.form(values_on(start.P, self.claim.box, points))
        frozen = self._from_frozen(samples, _WIDER_FOR_A_START * gap)
        return self._weighed(samples, points, P, frozen.iterate.weights[0], gap)

    def _from_frozen(self, samples: GainSamples, gap: float, most_cuts: int = 16) -> _Solution:
        """Weigh by the slack of Riccati solutions, each of which holds at its own point.

        The weight on the states is cut until Riccati's equation has a solution.
        """
        points, discrete = samples.first_points, self.claim.discrete
        system = samples.system(points)
        A, identity = system[0], np.eye(system[0].shape[1])
        # A state is weighed by how fast it decays, which evens out the time scales.
        lifetimes = gramian(np.ascontiguousarray(A.mT), identity, discrete).mean(axis=0).diagonal()
        root = np.broadcast_to(np.diag(np.sqrt(gap / lifetimes)), A.shape)
        (at_rest,) = samples.conditions(points, factor=0)
        own = replace(at_rest, terms=[at_rest.terms[0]._replace(weights=-np.eye(len(points)))])
        for _ in range(most_cuts):
            root = root / 4
            if np.isfinite(X := riccati_storage(system, self._floor + gap, discrete, root)).all():
                with suppress(np.linalg.LinAlgError):
                    W = np.linalg.inv(np.linalg.cholesky(own.at(X, self._level(gap)))).mT
                    unknowns = samples.rates.unknowns_through(points, X)
                    return _Solution(samples, Iterate(points, unknowns, self._level(gap), [W]), gap)
        raise np.linalg.LinAlgError

    def _weighed(
        self,
        samples: GainSamples,
        points: Array,
        P: Array,
        W: Array,
        gap: float,
        slower: float = 0.7,
        floor: float = 1e-3,
    ) -> _Solution:
        """Start from the values `P`, weighed by their slack at a wider gap and `slower` rates.

        That raises the weights `W` by at most ``1 / floor``.
        """
        unknowns = samples.rates.unknowns_through(points, P)
        (easier,) = samples.conditions(points, slower)
        slack = easier.at(unknowns, self._level(_WIDER_FOR_A_START * gap))
        weights = weights_for(slack, np.repeat(W, len(slack) // len(W), axis=0), floor)
        return _Solution(samples, Iterate(points, unknowns, self._level(gap), [weights]), gap)

    def _lower_gain(
        self, best: _Solution, checkpoints: Checkpoints, most_solves: int = 100
    ) -> None:
        """Narrow the gap by a decrement that doubles while that is easy, and halves on failure."""
        decrement, has_failed, gap_before = 0.7, False, math.inf
        least = _SHARE_OF_RTOL * self.rtol
        for _ in range(most_solves):
            if best.gap <= least:
                return
            # A bound with room to spare is quick to check.
            if self._solutions and self._gain(best.gap) < self._below * (1 - _WORTHWHILE):
                checkpoints.run_if_due(partial(self._check, best, max(self.rtol, 0.05)))
            has_gained = best.gap < (1 - _WORTHWHILE) * gap_before
            if decrement < _DOUBLING_DECREMENT and has_gained and (finer := self._finer(best)):
                best, gap_before, decrement, has_failed = finer, best.gap, 2 * decrement, False
            if decrement < max(_LEAST_DECREMENT, least * (self._floor + best.gap) / best.gap):
                return
            gap = max(best.gap * math.exp(-decrement), least)
            self.work.report(f"sampled LMI at a gain of {self._gain(gap):.5g}")
            tried = self._solve(best, gap, _WARM_STEPS)
            if tried.iterate.is_feasible:
                if tried.iterate.steps <= 3 and not has_failed:
                    decrement = min(2 * decrement, 2.0)
                best, has_failed = tried, False
            else:
                added = tried.iterate.points[len(best.iterate.points) :]
                best = best._replace(iterate=best.samples.lmi.with_points(best.iterate, added))
                decrement, has_failed = decrement / 2, True

    def _finer(self, best: _Solution) -> _Solution | None:
        """Restate a solution at the next degrees, unless those cost too much."""
        if not self._degrees_left:
            return None
        samples = self._samples(self._degrees_left.pop(0))
        added = best.iterate.points[len(best.samples.first_points) :]
        points = np.vstack([samples.first_points, added])
        if not is_affordable(samples.lmi, points, solves=10 / 3):
            self._degrees_left = []
            return None
        P = best.samples.rates.P(best.iterate.unknowns, points)
        (W,) = weights_near(best.iterate, points, self.claim.box)
        if samples.rates.motions % (motions := len(W) // len(points)):
            # Higher degrees take more steps from each point.
            W = W[::motions]
        return self._weighed(samples, points, P, W, best.gap)

    def _solve(self, start: _Solution, gap: float, steps: int) -> _Solution:
        """Seek a P for this `gap`, and keep it if there is one."""
        options = Options(steps, _has_diverged, self._factoring_limit)
        iterate = replace(start.iterate, level=self._level(gap), status="inaccurate")
        with suppress(np.linalg.LinAlgError):
            iterate = replace(start.samples.lmi, options=options).solve(iterate)
        ended = _Solution(start.samples, iterate, gap)
        if iterate.is_feasible:
            self._solutions.append(ended)
        return ended


def _has_diverged(misfits: Sequence[float], cost: float) -> bool:
    """At a level that is too low, the misfit soon grows far above its least."""
    return misfits[-1] > 10 * min(misfits)
