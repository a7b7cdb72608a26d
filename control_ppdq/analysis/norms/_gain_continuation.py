"""A storage function for the L2 gain under variation, by centering and continuation in the gain.

The bounded real lemma at a fixed level is a set of Lyapunov inequalities with a constant term. Each
solution starts the search at a lower level. Once the levels have come close together, the degrees
are doubled.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ...core._types import Array
from ...core._work import OutOfTime, Work, batches
from ...errors import ProblemTooLargeError
from ...modeling._matrix_functions import MatrixFunction
from ...numerics._centering import ITERATIONS_PER_DECOMPOSITION, Inequalities, weights_for
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling
from ...numerics._stack import margins
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import dense_points, moving_sides, spread_out
from ...search._grid import Degrees, terms_of, values_on
from ..rates._iterate import Allowance, Iterate
from ..rates._samples import RateSamples
from ._gain_bound import least_bound
from ._gain_units import Units
from ._storage import riccati_storage

# The degrees of P in turn. Beyond the last, the checker and the samples cost more than they gain.
DEGREES = (2, 4, 8, 16, 32)
# The probes hold about this many entries, but there are this many for each term at least.
_PROBE_ENTRIES, _PROBES_PER_TERM, _LEAST_PROBES, _MOST_PROBES = 2**18, 6, 48, 2000
# The first level is twice the frozen peak, or else far above it.
_FIRST_GAPS = (1.0, 30.0)
_COLD_STEPS, _WARM_STEPS = 32, 12
# At a level that is too low, the misfit soon grows by this factor over its least.
_DIVERGED = 10
# Each round adds the worst places between the points.
_MOST_ROUNDS = 8
# A decrement is the logarithm of the ratio of two gaps. Below the third the degrees are doubled,
# and below the last the gap is known well enough.
_FIRST_DECREMENT, _MOST_DECREMENT, _DOUBLING_DECREMENT, _LEAST_DECREMENT = 0.7, 2.0, 0.1, 0.004
# A decrement that took no more steps than this is doubled.
_EASY_STEPS = 3
_MOST_LEVELS = 100
# Higher degrees must narrow the gap by this share, for still higher ones to be tried.
_WORTHWHILE = 0.02
# Doubled degrees must leave room for about this many iterations.
_ITERATIONS_TO_AFFORD = 1000
# The gap is closed to this share of rtol, which leaves the rest for the checker.
_SHARE_OF_RTOL = 0.4
# A known P is weighed at a gap this much wider and at this share of the rates, clear of zero.
_WIDER_FOR_A_START, _SLOWER_FOR_A_START = 1.5, 0.7
# A known P raises the weights of the frozen solution by at most the reciprocal of this.
_FLOOR_FOR_A_START = 1e-3
# The weight on the frozen states is cut by this factor until Riccati's equation has a solution.
_CUT, _MOST_CUTS = 4.0, 16
# The rest of the time limit is kept for checking what was reached.
_SHARE_OF_TIME = 0.7


class GainSamples:
    """The bounded real lemma for a P of these `degrees`, at points of the box."""

    def __init__(self, claim: NormClaim, units: Units, degrees: Degrees) -> None:
        self.claim, self.units, self.degrees = claim, units, degrees
        states = Scaling.of_basis(units.states / units.gain**0.5, units.inverse * units.gain**0.5)
        self.rates = RateSamples(claim.stability, degrees, states)
        self._size = self.rates.rows_per_point * sum(claim.matrices.B.shape) ** 2
        self.box, self.first_points = claim.box, self.rates.first_points_for(claim.matrices)
        most = min(max(_PROBE_ENTRIES // self._size, _LEAST_PROBES), _MOST_PROBES)
        most = max(most, _PROBES_PER_TERM * len(self.rates.basis))
        self._probes = dense_points(claim.box, self.degrees, claim.matrices, most)

    def bytes_for(self, points: Array) -> float:
        n, inputs = self.claim.matrices.B.shape
        return self.rates.bytes_for(points) * (1 + inputs / n) ** 2

    def inequalities(self, points: Array, level: float) -> Inequalities:
        rows = self.rates.inequalities(points)
        system = self.units.system(self.claim, points)
        A, B, C, D = (np.repeat(M, self.rates.rows_per_point, axis=0) for M in system)
        moved, seen = np.concatenate([A, B], axis=2), np.concatenate([C, D], axis=2)
        kept = np.broadcast_to(np.eye(*moved.shape[1:]), moved.shape)
        M, N = (moved + kept, (moved - kept) / 2) if self.claim.discrete else (kept, moved)
        supplied = level**2 * np.diag(np.arange(moved.shape[2]) >= A.shape[1])
        return Inequalities(
            M, N, rows.values, rows.slopes, supplied - seen.mT @ seen, self.units.is_stiff
        )

    def violations(self, terms: Array, level: float) -> tuple[Array, float]:
        """Return the worst of the probes at which `terms` fail, and the cost of looking."""
        least, cost = [], 0.0
        for part in batches(np.broadcast_to(0.0, (len(self._probes), self._size))):
            inequalities = self.inequalities(self._probes[part], level)
            least.append(margins(inequalities.slack(terms)))
            cost += ITERATIONS_PER_DECOMPOSITION * inequalities.iteration_cost
        worst = np.concatenate(least).reshape(len(self._probes), -1).min(axis=1)
        order = np.argsort(worst)[: np.count_nonzero(worst <= 0)]
        return spread_out(self._probes[order], self.claim.box, self.degrees), cost


@dataclass(frozen=True)
class _Iterate(Iterate[GainSamples]):
    """An iterate for the level that is `gap` above the floor."""

    gap: float

    @property
    def P(self) -> MatrixFunction:
        return self.samples.rates.matrix(self.terms)


class GainContinuation:
    """Lowers the bound toward the frozen peak `floor`, with degrees up to `most`."""

    def __init__(
        self,
        claim: NormClaim,
        units: Units,
        floor: float,
        rtol: float,
        most: int | None,
        allowance: Allowance,
        work: Work,
    ) -> None:
        self.claim, self.units, self.rtol = claim, units, rtol
        self.floor, self.allowance, self.work = floor / units.gain, allowance, work
        levels = DEGREES if most is None else [*(d for d in DEGREES if d < most), most]
        self._degrees_left = list(dict.fromkeys(storage_degrees(claim, level) for level in levels))
        self._solutions: list[_Iterate] = []
        self.is_cut_short = False
        self._steps = 0
        self._added = np.empty((0, len(claim.box.sides)))

    def run(self, start: NormCertificate | None, below: float) -> NormCertificate | None:
        """Return a checked certificate for a bound `below` the given one, if any is found."""
        share = self.work.share(_SHARE_OF_TIME, "centering")
        with suppress(OutOfTime, np.linalg.LinAlgError), share, np.errstate(all="ignore"):
            if first := self._from_certificate(start) if start else self._cold_start(below):
                self._lower_gain(first)
        best, self.is_cut_short = None, share.expired
        with suppress(OutOfTime):
            # What the probes passed, the checker may not. Earlier solutions have more room.
            for back in (2**k for k in range(len(self._solutions).bit_length())):
                solution = self._solutions[-back]
                below = best.bound if best else below
                level = (self.floor + solution.gap) * self.units.gain
                if back > 1 and level >= below * (1 - self.rtol):
                    break
                best = least_bound(self.claim, solution.P, self.rtol, below) or best
        return best

    def _cold_start(self, below: float) -> _Iterate | None:
        """Return a first solution whose level is `below` the given one."""
        samples = GainSamples(self.claim, self.units, self._degrees_left[0])
        if (needed := samples.bytes_for(samples.first_points)) > self.allowance.memory:
            raise ProblemTooLargeError(
                f"A storage function for this rate would take about {needed / 2**30:.3g} GiB. "
                "Reduce the model, fix a parameter with sys.at, or pass a higher memory_limit."
            )
        # At high rates, a constant P is nearer to a solution than the frozen ones are.
        constant = GainSamples(self.claim, self.units, (0,) * len(samples.degrees))
        for gap, tried in product(_FIRST_GAPS, [samples, constant][: 1 + any(samples.degrees)]):
            if (self.floor + gap) * self.units.gain >= below or self.allowance.left <= 0:
                break
            if found := self._solve(self._from_frozen(tried, gap), _COLD_STEPS):
                del self._degrees_left[: tried is samples]
                return found
        return None

    def _from_certificate(self, start: NormCertificate) -> _Iterate | None:
        gap = start.bound / self.units.gain - self.floor
        known = terms_of(start.P, self.claim.box)[1]
        while len(self._degrees_left) > 1 and np.less(self._degrees_left[0], known).any():
            del self._degrees_left[0]
        samples = GainSamples(self.claim, self.units, self._degrees_left.pop(0))
        points = samples.first_points
        if gap <= _SHARE_OF_RTOL * self.rtol or samples.bytes_for(points) > self.allowance.memory:
            return None
        T = self.units.states
        P = T.T @ values_on(start.P, self.claim.box, points) @ T / self.units.gain
        frozen = self._from_frozen(samples, _WIDER_FOR_A_START * gap)
        return self._weighed(replace(frozen, gap=gap), P, _FLOOR_FOR_A_START)

    def _from_frozen(self, samples: GainSamples, gap: float) -> _Iterate:
        """Weigh by the slack of Riccati solutions, each of which holds at its own point."""
        points, level, discrete = samples.first_points, self.floor + gap, self.claim.discrete
        system = self.units.system(self.claim, points)
        A, identity = system[0], np.eye(system[0].shape[1])
        # A state is weighed by how fast it decays, which evens out the time scales.
        lifetimes = gramian(np.ascontiguousarray(A.mT), identity, discrete).mean(axis=0).diagonal()
        root = np.broadcast_to(np.diag(np.sqrt(gap / lifetimes)), A.shape)
        for _ in range(_MOST_CUTS):
            root = root / _CUT
            if np.isfinite(X := riccati_storage(system, level, discrete, root)).all():
                rows = samples.inequalities(points, level)
                half = rows.M.mT @ np.repeat(X, samples.rates.rows_per_point, axis=0) @ rows.N
                with suppress(np.linalg.LinAlgError):
                    W = np.linalg.inv(np.linalg.cholesky(rows.offset - half - half.mT)).mT
                    return _Iterate(samples, points, W, samples.rates.terms_through(points, X), gap)
        raise np.linalg.LinAlgError

    def _weighed(self, iterate: _Iterate, P: Array, floor: float) -> _Iterate:
        """Take the values `P` for the terms, and weigh by their slack under easier conditions."""
        samples, points = iterate.samples, iterate.points
        terms = samples.rates.terms_through(points, P)
        rows = samples.inequalities(points, self.floor + _WIDER_FOR_A_START * iterate.gap)
        slack = replace(rows, slopes=_SLOWER_FOR_A_START * rows.slopes).slack(terms)
        return replace(iterate, terms=terms, W=weights_for(slack, iterate.W, floor))

    def _lower_gain(self, best: _Iterate) -> None:
        decrement, has_failed, gap_before = _FIRST_DECREMENT, False, math.inf
        least = _SHARE_OF_RTOL * self.rtol
        for _ in range(_MOST_LEVELS):
            if best.gap <= least or self.allowance.left <= 0:
                return
            may_double = (
                decrement < _DOUBLING_DECREMENT and best.gap < (1 - _WORTHWHILE) * gap_before
            )
            if may_double and (finer := self._finer(best)):
                best, gap_before, decrement, has_failed = finer, best.gap, 2 * decrement, False
            if decrement < _LEAST_DECREMENT or decrement * best.gap < least * (
                self.floor + best.gap
            ):
                return
            gap = max(best.gap * math.exp(-decrement), least)
            self.work.report(f"centering at a gain of {(self.floor + gap) * self.units.gain:.5g}")
            self._steps = 0
            found = self._solve(replace(best, gap=gap), _WARM_STEPS)
            if found is None:
                decrement /= 2
                best = best.with_points(self._added, self.floor + best.gap)
            elif self._steps <= _EASY_STEPS and not has_failed:
                decrement = min(2 * decrement, _MOST_DECREMENT)
            best, has_failed = found or best, found is None

    def _finer(self, best: _Iterate) -> _Iterate | None:
        """Restate a solution at the next degrees, unless those cost too much."""
        if not self._degrees_left:
            return None
        samples = GainSamples(self.claim, self.units, self._degrees_left.pop(0))
        points = best.points_for(samples)
        if (
            samples.bytes_for(points) > self.allowance.memory
            or _ITERATIONS_TO_AFFORD * samples.inequalities(points, 1.0).iteration_cost
            > self.allowance.left
        ):
            self._degrees_left = []
            return None
        P = np.tensordot(best.samples.rates.values(points), best.terms, 1)
        W = best.weights_near(points).reshape(-1, *best.W.shape[1:])
        finer = _Iterate(samples, points, W, P, best.gap)
        return self._weighed(finer, P, _FLOOR_FOR_A_START)

    def _solve(self, iterate: _Iterate, steps: int) -> _Iterate | None:
        """Find a P for the iterate's gap, adding points wherever it fails between them."""
        samples, level = iterate.samples, self.floor + iterate.gap
        self._added = self._added[:0]
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_ROUNDS):
                if not (centered := self._centered(iterate, steps)):
                    break
                violations, cost = samples.violations(centered.terms, level)
                self.allowance.left -= cost
                if not len(violations):
                    self._solutions.append(centered)
                    return centered
                self._added = np.vstack([self._added, violations])
                iterate = centered.with_points(violations, level)
        return None

    def _centered(self, iterate: _Iterate, steps: int) -> _Iterate | None:
        """Take steps until the conditions hold at the points."""
        least = math.inf
        for moved, step in iterate.centering(self.floor + iterate.gap, steps, self.allowance):
            self._steps += 1
            if step.is_feasible:
                return moved
            least = min(least, step.misfit)
            if self.allowance.left <= 0 or step.misfit > _DIVERGED * least:
                break
        return None


def storage_degrees(claim: NormClaim, degree: int) -> Degrees:
    """Return `degree` for each side that the system depends on and whose parameter cannot jump."""
    pairs = zip(moving_sides(claim.box, claim.matrices), claim.stability.rates, strict=True)
    return tuple(degree * moves * (rate < math.inf) for moves, rate in pairs)
