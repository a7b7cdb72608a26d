"""A storage function for the L2 gain under variation, by LMI.

It is the bounded real lemma with a parameter-dependent storage function, as in Wu, Yang, Packard
and Becker, Int. J. Robust Nonlinear Control 6, 1996.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...core._work import Work
from ...lmi._sampled import BoxProblem, Sample, SeriesUnknown
from ...lmi._solver import SolverSettings
from ...numerics._stack import as_stack
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import ChebyshevBasis, first_points
from ...search._grid import Degrees
from ._gain_bound import bounds_above, least_bound
from ._gain_units import Units

# A squared gain below this share of the expected one is solver noise.
_LEAST_SQUARE = 1e-10
# Clarabel's seconds for a solve, as measured: for each cone, and for each operation of factoring.
_SECONDS_PER_CONE, _SECONDS_PER_OPERATION = 2e-3, 2e-9
# A bound takes about this many solves, counting the growth of the sample.
_SOLVES = 20
# With more terms than this, even a scalar system's LMI takes hours.
_MOST_TERMS = 1000
_SIZE_ADVICE = "Pass a lower degree, or leave degree out."


def forecast(claim: NormClaim, degrees: Degrees, total: int) -> float:
    """Return roughly the seconds that a `GainLMI` takes."""
    sides = int(np.count_nonzero(degrees))
    if (terms := math.comb(total + sides, sides)) > _MOST_TERMS:
        return math.inf
    corners = 2 ** len(claim.stability.drifting) if sides else 1
    cones = corners * len(first_points(claim.box, degrees, claim.matrices))
    n, inputs = claim.matrices.B.shape
    rows, unknowns = math.comb(n + inputs + 1, 2), terms * math.comb(n + 1, 2)
    each = _SECONDS_PER_CONE + _SECONDS_PER_OPERATION * rows * (rows + unknowns) ** 2
    return float(_SOLVES * cones * each)


class GainLMI:
    """The LMI for a storage function of these `degrees`, whose terms have at most `total`."""

    def __init__(
        self, claim: NormClaim, units: Units, degrees: Degrees, total: int, settings: SolverSettings
    ) -> None:
        self.claim, self.units, self.settings, self.degree = claim, units, settings, total
        speeds = [
            rate / units.frequency if rate < math.inf else 0 for rate in claim.stability.rates
        ]
        self.P = SeriesUnknown(ChebyshevBasis(claim.box, degrees, total, speeds), len(units.states))
        self._square = SeriesUnknown.constant(claim.box)
        self.problem = self._problem(None, None)
        self.ending = ""

    def _problem(self, bound: float | None, after: BoxProblem | None) -> BoxProblem:
        """Pose the LMI for a `bound`, or for an unknown one.

        The system is stable when frozen, so the conditions make P definite.
        """
        claim, gain, P = self.claim, self.units.gain, self.P
        axes = claim.stability.drifting if len(P.basis) > 1 else []

        def conditions(at: Sample) -> Iterator[Any]:
            system = list(map(as_stack, self.units.system(claim, at.points)))
            square = at.of(self._square) if bound is None else as_stack([[[(bound / gain) ** 2]]])
            slopes = [at.derivative_of(P, axis) for axis in axes]
            return claim.bounded_real(system, at.of(P), slopes, square * np.eye(system[1].shape[2]))

        sample = claim.box, P.basis.degrees, claim.matrices
        return BoxProblem(conditions, *sample, self.settings, after=after, size_advice=_SIZE_ADVICE)

    def solve(self, rtol: float, work: Work, below: float) -> NormCertificate | None:
        """Return a certificate for a bound `below` the given one; `ending` says why there is none.

        The bound is minimized, then backed off while the margin is maximized, until the checker
        agrees.
        """
        work.report(f"LMI at degree {self.degree}")
        useless = (below / (1 + rtol / 2) / self.units.gain) ** 2
        square = self.problem.minimize(self._square.terms, work, ceiling=useless)
        if square is None:
            self.ending = self.problem.outcome.message
            return None
        if square >= useless:
            return None
        least = math.sqrt(max(square, _LEAST_SQUARE)) * self.units.gain

        def candidate() -> NormCertificate:
            return self.claim.certificate(self.P.solved(self.units.original_form), bound)

        for attempt, bound in enumerate(bounds_above(least, rtol)):
            if bound >= below or work.expired:
                break
            self.problem = self._problem(bound, self.problem)
            if solution := self.problem.prove(candidate, work):
                found = candidate()
                tighter = attempt > 1 and least_bound(self.claim, found.P, rtol, bound)
                return tighter or found
            self.ending = solution.message
        return None
