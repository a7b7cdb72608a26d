"""An upper bound on the induced L2 gain while the parameters vary.

Continuation finds a storage function at any size. The level is minimized directly for a constant
one, and for a stiff system, on which continuation may find no start.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._work import OutOfTime, Work, check_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...formula._matrix import MatrixFunction
from ...lmi._solver import SolverSettings
from ...proof._norms import NormCertificate, NormClaim
from ..rates._proof import prove_rate
from ._gain_continuation import DEGREES, GainContinuation
from ._gain_lmi import GainSamples, LeastGain, is_affordable, least_bound, storage_degrees
from ._storage import balanced_states, is_stiff

GAP = "under variation the bounds need not meet, as the lower one is for a frozen parameter"
# Each stage of the search may give away a share of rtol, and those of a looser one would compound.
_LOOSEST_RTOL = 0.1
# The budget of a continuation. Above 50 states it grows with their square.
_CONTINUATION_BUDGET = 3 * GIGA
# A stiff system takes dearer steps, and its continuation gets this many times the budget.
_STIFF_EFFORT = 3
# The budget for minimizing the level over constant P.
_CONSTANT_BUDGET = 0.12 * GIGA
# A stiff system has little else to rely on, and gets this many times as much.
_STIFF_CONSTANT_EFFORT = 22
# The budget for minimizing a stiff system's level over P of rising degrees.
_RISING_BUDGET = 20 * GIGA
_RISING_DEGREES = (1, 2, 4, 8, 12)
# A higher degree must lower the gain by this factor, for a still higher one to be tried.
_WORTHWHILE = 0.97
# From a bound this many times the frozen peak, a fresh start may be the shorter way down.
_FAR = 4


def bound_under_variation(
    claim: NormClaim,
    peak: float,
    size: float,
    rtol: float,
    degree: int | None,
    settings: SolverSettings,
    work: Work,
    guess: MatrixFunction | None = None,
) -> tuple[list[NormCertificate], str]:
    """Return certificates that cover the box, if any, and why they may not meet the frozen `peak`.

    The system must be stable when frozen. `size` is the peak, or if that is zero the order of
    magnitude of the gain. The bound is no worse than what the storage function `guess` proves.
    """
    degree = None if degree is None else min(degree, DEGREES[-1])
    search = _Search(claim, peak, size, min(rtol, _LOOSEST_RTOL), degree, settings, work, guess)
    with suppress(OutOfTime), one_blas_thread:
        for method in _METHODS:
            check_time()
            if search.bound <= peak * (1 + search.rtol) or method(search):
                break
    if search.certificates:
        return search.certificates, work.timeout_reason if work.expired else GAP
    ending = work.timeout_reason if work.expired else search.ending
    return [], f"no storage function was found: {ending}"


@dataclass
class _Search:
    """Holds the best `certificates` so far, and how the last attempt that failed has ended.

    Each of its `_METHODS` may improve on those, and tells whether the search is over.
    """

    claim: NormClaim
    peak: float
    size: float
    rtol: float
    degree: int | None
    settings: SolverSettings
    work: Work
    guess: MatrixFunction | None
    certificates: list[NormCertificate] = field(default_factory=list)
    ending: str = "stability is not proved at this rate, so the system may be unstable"

    @property
    def bound(self) -> float:
        return max((certificate.bound for certificate in self.certificates), default=math.inf)

    @cached_property
    def _is_stiff(self) -> bool:
        return is_stiff(self.claim)

    @property
    def _may_vary(self) -> bool:
        """Whether P may depend on any parameter."""
        return self.degree != 0 and any(storage_degrees(self.claim, 1))

    def _offer(self, certificate: NormCertificate | None) -> None:
        if certificate is not None and certificate.bound < self.bound:
            self.certificates = [certificate]

    def scale_the_guess(self) -> bool:
        if self.guess is not None:
            self._offer(least_bound(self.claim, self.guess, self.rtol))
        return False

    def minimize_over_constants(self) -> bool:
        """A constant P serves every rate, so no finite rate gets a worse bound than jumps do."""
        effort = _STIFF_CONSTANT_EFFORT if self._is_stiff else 1
        is_optimal = self._minimize([0], effort * _CONSTANT_BUDGET)
        if not is_optimal and self._is_stiff and self._may_vary and self.claim.stability.drifting:
            # On a stiff system, continuation at higher degrees may stall above this.
            with suppress(ProblemTooLargeError):
                self._offer(self._continue(self.claim, self.peak, None, self.bound, degree=0))
        return is_optimal and not self._may_vary

    def continue_from_frozen_solutions(self) -> bool:
        if self.bound <= _FAR * self.size:
            return False
        try:
            found = self._continue(self.claim, self.peak, None, self.bound, self.degree)
        except ProblemTooLargeError:
            if not self.certificates:
                raise
            return False
        self._offer(found)
        return found is not None

    def minimize_if_stiff(self) -> bool:
        if not self._is_stiff or not self._may_vary or self.bound <= _FAR * self.size:
            return False
        most = _RISING_DEGREES[-1] if self.degree is None else self.degree
        return self._minimize([min(degree, most) for degree in _RISING_DEGREES], _RISING_BUDGET)

    def continue_from_the_best(self) -> bool:
        for known in self.certificates:
            self._offer(self._continue(self.claim, self.peak, known, known.bound, self.degree))
        return bool(self.certificates)

    def continue_from_stability(self) -> bool:
        """Start from the Lyapunov matrices that prove the rate, on each of their cells."""
        proof = prove_rate(self.claim.stability, self.settings, self.work, self.degree, self.guess)
        if proof.failure:
            self.ending = proof.failure
            return True
        starts = []
        for lyapunov in proof.certificates:
            cell = self.claim.on(Box.spanning(lyapunov.interval))
            if (start := least_bound(cell, lyapunov.P, self.rtol)) is None:
                self.ending = "the system is stable at this rate, but with no room for a bound"
                return False
            starts.append((cell, start))
        starts.sort(key=lambda pair: -pair[1].bound)
        self.certificates, floor = [start for _, start in starts], self.peak
        # No cell needs a lower bound than another has been left with.
        for k, (cell, start) in enumerate(starts):
            check_time()
            found = self._continue(
                cell, floor, start, start.bound, self.degree, len(starts) ** -0.5
            )
            self.certificates[k] = found or start
            floor = max(floor, self.certificates[k].bound)
        return bool(starts)

    def _continue(
        self,
        claim: NormClaim,
        floor: float,
        start: NormCertificate | None,
        below: float,
        degree: int | None,
        share: float = 1.0,
    ) -> NormCertificate | None:
        effort = max((claim.matrices.A.shape[0] / 50) ** 2, _STIFF_EFFORT if self._is_stiff else 1)
        search = GainContinuation(
            claim, self.size, floor, below, self.rtol, degree, self.settings, self.work
        )
        return search.run(start, share * effort * self.settings.effort * _CONTINUATION_BUDGET)

    def _minimize(self, degrees: Sequence[int], operations: float) -> bool:
        """Raise the degree while that pays, and tell whether the best one's optimum is proved."""
        claim, solved = self.claim, list[LeastGain]()
        balanced, budget = balanced_states(claim), Budget(self.settings.effort * operations)
        with budget, suppress(ProblemTooLargeError):
            for sides in dict.fromkeys(storage_degrees(claim, degree) for degree in degrees):
                samples = GainSamples(claim, balanced, self.size, sides, self.settings)
                lmi = LeastGain(samples, self.rtol)
                if not is_affordable(lmi.lmi, lmi.points):
                    break
                self.work.report(f"least gain at degree {max(sides)}")
                lmi.minimize()
                self.ending = lmi.failure or self.ending
                if lmi.least == math.inf:
                    continue
                before = solved[-1].least if solved else math.inf
                solved.append(lmi)
                if not self.peak < _WORTHWHILE * lmi.least < _WORTHWHILE**2 * before:
                    break
                if not self.certificates and len(degrees) > 1:
                    # The time limit may end the search during the higher degrees.
                    lmi.prove(lambda: self.bound, self._offer, 0.0, back_off=16)
        for lmi in sorted(solved, key=lambda lmi: lmi.least):
            before = self.bound
            with suppress(ProblemTooLargeError):
                lmi.prove(lambda: self.bound, self._offer, budget.left)
            self.ending = lmi.failure or self.ending
            is_optimal = _WORTHWHILE * self.bound < lmi.least * (1 + self.rtol) < math.inf
            if is_optimal or self.bound < before:
                return is_optimal
        return False


_METHODS: tuple[Callable[[_Search], bool], ...] = (
    _Search.scale_the_guess,
    _Search.minimize_over_constants,
    _Search.continue_from_frozen_solutions,
    _Search.minimize_if_stiff,
    _Search.continue_from_the_best,
    _Search.continue_from_stability,
)
