"""An upper bound on the induced L2 gain while the parameters vary.

Centering finds a storage function at any size. An LMI is solved where that is quick, since it
reaches the very optimum of its degree, and where nothing else has given a bound. A stiff system,
on which centering may find no start, has its LMIs solved by the interior-point method.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace

from ...core._box import Box
from ...core._work import OutOfTime, Work, one_blas_thread
from ...errors import ProblemTooLargeError
from ...lmi._solver import SolverSettings
from ...modeling._matrix_functions import MatrixFunction
from ...proof._norms import NormCertificate, NormClaim
from ...search._grid import Degrees
from ..rates._iterate import Allowance
from ..rates._proof import prove_rate
from ._gain_bound import least_bound
from ._gain_continuation import DEGREES, GainContinuation, storage_degrees
from ._gain_descent import GainDescent
from ._gain_lmi import GainLMI, forecast
from ._gain_units import balanced_units

GAP = "under variation the bounds need not meet, as the lower one is for a frozen parameter"
# Each stage of the search may give away a share of rtol, and those of a looser one would compound.
_LOOSEST_RTOL = 0.1
# Centering gets this many operations, which take some four seconds. Above this many states they
# grow with their square, which is slower than a step's cost does.
_OPERATIONS, _STATES_FOR_OPERATIONS = 1e11, 50
# A stiff system takes dearer steps, and gets this many times the operations.
_STIFF_EFFORT = 3
# From a bound this many times the frozen peak, a fresh start may be the shorter way down.
_FAR = 4
# The interior-point method gets this many operations for a constant P, and the second number for
# these degrees. It ends with one that has left the gain above the third share of the last.
_CONSTANT_OPERATIONS, _DESCENT_OPERATIONS, _WORTHWHILE = 1e11, 7e11, 0.97
_DESCENT_DEGREES = (1, 2, 4, 8, 12)
# An LMI that can only tighten a bound is solved if its forecast is below this many seconds.
_QUICK_SECONDS = 3.0
# No LMI is begun whose forecast is more than this share of the time left.
_SHARE_OF_TIME = 0.5
# Where centering finds nothing, the LMI is tried at this degree too.
_LAST_RESORT_DEGREE = 4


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
    search = _Search(claim, peak, size, min(rtol, _LOOSEST_RTOL), degree, settings, work)
    with suppress(OutOfTime), one_blas_thread:
        search.run(guess)
    is_cut_short = work.expired or search.is_cut_short
    if search.certificates:
        return search.certificates, work.timeout_reason if is_cut_short else GAP
    ending = work.timeout_reason if is_cut_short else search.ending
    return [], f"no storage function was found: {ending}"


@dataclass
class _Search:
    """Holds the best `certificates` so far, and how the last attempt that failed has ended."""

    claim: NormClaim
    peak: float
    size: float
    rtol: float
    degree: int | None
    settings: SolverSettings
    work: Work
    certificates: list[NormCertificate] = field(default_factory=list)
    is_cut_short: bool = False
    ending: str = "stability is not proved at this rate, so the system may be unstable"
    _solved: set[Degrees] = field(default_factory=set)
    _descended: set[Degrees] = field(default_factory=set)

    @property
    def bound(self) -> float:
        return max((certificate.bound for certificate in self.certificates), default=math.inf)

    @property
    def is_tight(self) -> bool:
        return self.bound <= self.peak * (1 + self.rtol)

    def run(self, guess: MatrixFunction | None) -> None:
        claim = self.claim
        if guess is not None and (given := least_bound(claim, guess, self.rtol)):
            self.certificates = [given]
        # A constant P serves every rate, so no finite rate gets a worse bound than an infinite one.
        is_optimal = self._solve_lmi(0, _QUICK_SECONDS) or self._descend([0], _CONSTANT_OPERATIONS)
        if is_optimal and not any(
            storage_degrees(claim, 1 if self.degree is None else self.degree)
        ):
            return
        if not is_optimal and not self.is_tight and self.degree != 0 and claim.stability.drifting:
            self._center_constant()
        if not self.is_tight:
            self._center(guess)
        self._solve_lmi(self.degree or 0, _QUICK_SECONDS if self.certificates else math.inf)
        if not self.certificates and self.degree is None:
            self._solve_lmi(_LAST_RESORT_DEGREE, _QUICK_SECONDS)

    def _center_constant(self) -> None:
        """Center as for an infinite rate, since on a stiff system higher degrees may stall."""
        if not balanced_units(self.claim, self.size).is_stiff:
            return
        constant = replace(self, degree=0)
        with suppress(ProblemTooLargeError):
            constant._center(None)
        if len(constant.certificates) == 1:
            self.certificates = constant.certificates

    def _center(self, guess: MatrixFunction | None) -> None:
        """Start from a known storage function, from frozen ones, or from a proof of stability."""
        claim, found = self.claim, None
        if self.bound > _FAR * self.size:
            try:
                found = self._lower(claim, self.peak, None, self.bound)
            except ProblemTooLargeError:
                if not self.certificates:
                    raise
            most = _DESCENT_DEGREES[-1] if self.degree is None else self.degree
            degrees = [min(degree, most) for degree in _DESCENT_DEGREES]
            if not found and self._descend(degrees, _DESCENT_OPERATIONS):
                return
        if self.certificates and not found:
            (known,) = self.certificates
            found = self._lower(claim, self.peak, known, known.bound) or known
        if found:
            self.certificates = [found]
            return
        proof = prove_rate(self.claim.stability, self.settings, self.work, self.degree, guess)
        starts = []
        for lyapunov in proof.certificates:
            cell = self.claim.on(Box.spanning(lyapunov.interval, self.claim.parameter))
            if (start := least_bound(cell, lyapunov.P, self.rtol)) is None:
                self.ending = "the system is stable at this rate, but with no room for a bound"
                return
            starts.append((cell, start))
        starts.sort(key=lambda pair: -pair[1].bound)
        self.certificates, floor = [start for _, start in starts], self.peak
        # No cell needs a lower bound than another has been left with.
        for k, (cell, start) in enumerate(starts):
            found = self._lower(cell, floor, start, start.bound, len(starts) ** -0.5)
            self.certificates[k] = found or start
            floor = max(floor, self.certificates[k].bound)

    def _lower(
        self,
        claim: NormClaim,
        floor: float,
        start: NormCertificate | None,
        below: float,
        share: float = 1.0,
    ) -> NormCertificate | None:
        units = balanced_units(claim, self.size)
        effort = max(
            (len(units.states) / _STATES_FOR_OPERATIONS) ** 2,
            _STIFF_EFFORT if units.is_stiff else 1,
        )
        allowance = Allowance.of(share * effort * _OPERATIONS, self.settings)
        search = GainContinuation(claim, units, floor, self.rtol, self.degree, allowance, self.work)
        found = search.run(start, below)
        self.is_cut_short |= search.is_cut_short
        return found

    def _descend(self, degrees: list[int], operations: float) -> bool:
        """Raise the degree while that pays, and tell whether the best one's optimum is proved."""
        if self.is_tight or not (units := balanced_units(self.claim, self.size)).is_stiff:
            return False
        allowance, solved = Allowance.of(operations, self.settings), list[GainDescent]()
        with suppress(OutOfTime), self.work.share(_SHARE_OF_TIME, "interior points") as share:
            for sides in dict.fromkeys(storage_degrees(self.claim, degree) for degree in degrees):
                lmi = GainDescent(self.claim, units, sides, self.rtol, allowance)
                if sides in self._descended or not lmi.is_affordable:
                    break
                self._descended.add(sides)
                if lmi.minimize(self.work) < math.inf:
                    solved.append(lmi)
                    before = solved[-2].least if solved[1:] else math.inf
                    if not self.peak < _WORTHWHILE * lmi.least < _WORTHWHILE**2 * before:
                        break
        self.is_cut_short |= share.expired
        for lmi in sorted(solved, key=lambda lmi: lmi.least):
            if found := lmi.prove(self.bound, self.work):
                self.certificates = [found]
                return _WORTHWHILE * found.bound < lmi.least * (1 + self.rtol)
        return False

    def _solve_lmi(self, degree: int, seconds: float) -> bool:
        """Solve an LMI that takes under `seconds`, and tell whether its optimum is now proved."""
        claim, degrees = self.claim, storage_degrees(self.claim, degree)
        seconds = min(seconds, _SHARE_OF_TIME * self.work.remaining)
        if self.is_tight or degrees in self._solved or forecast(claim, degrees, degree) >= seconds:
            return False
        self._solved.add(degrees)
        units = balanced_units(claim, self.bound if self.certificates else self.size)
        try:
            lmi = GainLMI(claim, units, degrees, degree, self.settings)
            if found := lmi.solve(self.rtol, self.work, self.bound):
                self.certificates = [found]
        except ProblemTooLargeError:
            return False
        if lmi.ending not in ("", self.settings.infeasibility):
            self.ending = f"{lmi.ending} at degree {max(degrees)}"
        return bool(self.certificates) and not lmi.ending
