"""The LMI for the L2 gain under variation, and the least gain that it proves at given degrees.

It is the bounded real lemma with a parameter-dependent storage function, as in Wu, Yang, Packard
and Becker, Int. J. Robust Nonlinear Control 6, 1996.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ...core._budget import operations_left
from ...core._types import Array
from ...formula._matrix import MatrixFunction
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import Optimum, SampledLMI
from ...lmi._solver import SolverSettings
from ...numerics._conditions import Condition, Term
from ...numerics._scaling import Scaling
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import dense_points, moving_sides
from ...search._grid import Degrees, values_on
from ..rates._continuation import BYTES_FOR_A_HIGHER_DEGREE
from ..rates._samples import RateSamples
from ._gain_bound import least_bound

# The probes hold about this many entries.
_PROBE_ENTRIES = 2**18
# P stays below this. Along a state that nothing reaches, it would grow until the proof is lost.
_CEILING = 1e3
# A bound within this share of the gain at the points is not worth another solve.
_CLOSE = 0.01
# The least level is found to the share rtol, within these limits.
_TOLERANCES = (2e-4, 2e-2)


def storage_degrees(claim: NormClaim, degree: int) -> Degrees:
    """Return `degree` for each side that the system depends on and whose parameter cannot jump."""
    pairs = zip(moving_sides(claim.box, claim.matrices), claim.rates, strict=True)
    return tuple(degree * moves * (rate < math.inf) for moves, rate in pairs)


class GainSamples:
    """The bounded real lemma for a P of these `degrees`, in the `balanced` states.

    The input is scaled so that `gain` becomes one, and the level is the square of the scaled gain.
    """

    def __init__(
        self,
        claim: NormClaim,
        balanced: Scaling,
        gain: float,
        degrees: Degrees,
        settings: SolverSettings,
    ) -> None:
        self.claim, self.gain, self.degrees = claim, gain, degrees
        units = Scaling.of_basis(balanced.T / gain**0.5, balanced.inverse * gain**0.5)
        self.units = units._replace(inputs=1 / gain)
        self.rates = RateSamples(claim.stability, degrees, self.units)
        self.first_points = self.rates.first_points_for(claim.matrices)
        entries = 2 ** len(self.rates.axes) * sum(claim.matrices.B.shape) ** 2
        most = max(int(np.clip(_PROBE_ENTRIES // entries, 48, 2000)), 6 * len(self.rates.basis))
        probes = dense_points(claim.box, degrees, claim.matrices, most)
        advice = "Pass a lower degree, or fix a parameter with sys.at."
        self.lmi = SampledLMI(
            self.conditions, claim.box, degrees, probes, settings, "centering", size_advice=advice
        )

    def system(self, points: Array) -> list[Array]:
        """Return A, B, C and D at the rows of `points`, in these units."""
        return self.units.system(
            *(values_on(M, self.claim.box, points) for M in self.claim.matrices)
        )

    def conditions(self, points: Array, factor: float = 1.0) -> list[Condition]:
        """Return the one condition, at `factor` times the rates."""
        A, B, C, D = self.system(points)
        flow, output = np.concatenate([A, B], axis=2), np.concatenate([C, D], axis=2)
        inputs = np.diag(1.0 * (np.arange(flow.shape[2]) >= A.shape[1]))
        return [self.rates.dissipation(points, flow, -output.mT @ output, inputs, factor)]

    def storage(self, iterate: Iterate) -> MatrixFunction:
        return self.rates.matrix(iterate.unknowns)


def is_affordable(lmi: SampledLMI, points: Array, solves: float = 1.0) -> bool:
    """Tell whether the budget and the memory allow an LMI that could only improve on another."""
    memory = min(lmi.settings.memory_limit, BYTES_FOR_A_HIGHER_DEGREE)
    return lmi.memory(points) <= memory and solves * lmi.cost(points) <= operations_left()


class LeastGain:
    """Minimizes the level of `samples`. That needs no start, and stiffness does not slow it."""

    def __init__(self, samples: GainSamples, rtol: float) -> None:
        self.samples, self.rtol = samples, rtol
        claim, degrees = samples.claim, samples.degrees
        self._tolerance = float(np.clip(rtol / 2, *_TOLERANCES))
        self.lmi = replace(
            samples.lmi,
            conditions=self._conditions,
            preferred="interior point",
            options=Options(tolerance=self._tolerance),
            rounds=4,
        )
        most = 5 * len(samples.rates.basis) + 15 * len(degrees)
        self.points = dense_points(claim.box, degrees, claim.matrices, most)
        self._optimum: Optimum | None = None
        # How the solver has broken down, if it has.
        self.failure = ""

    def _conditions(self, points: Array) -> list[Condition]:
        identity = np.eye(self.samples.claim.matrices.A.shape[0])
        below = Term(self.samples.rates.values(points), identity, -identity / 2)
        return [*self.samples.conditions(points), Condition([below], _CEILING * identity)]

    @property
    def least(self) -> float:
        """The least gain at the points, which is infinite if none was found."""
        return self.samples.gain * math.sqrt(self._optimum.level) if self._optimum else math.inf

    def minimize(self) -> None:
        n = self.samples.claim.matrices.A.shape[0]
        identities = np.tile(np.eye(n), (len(self.points), 1, 1))
        unknowns = self.samples.rates.unknowns_through(self.points, identities)
        self._optimum = self.lmi.minimize(Iterate(self.points, unknowns, level=2.0))
        self._note(self._optimum.least)

    def _note(self, ended: Iterate) -> None:
        if ended.status == "failed":
            self.failure = f"{ended.message} at degree {max(self.samples.degrees)}"

    def prove(
        self,
        bound: Callable[[], float],
        offer: Callable[[NormCertificate | None], None],
        operations: float,
        back_offs: Sequence[float] = (1, 4, 16, 64),
    ) -> None:
        """Pass to `offer` checked certificates near the `least` gain that are below `bound()`.

        The level is raised by each of `back_offs` times the tolerance in turn, for room between
        the points and for the checker. Points are added while the `operations` cover their solves.
        """
        unchecked: list[Iterate] = []

        def violations(iterate: Iterate) -> Array:
            nonlocal operations
            unchecked[:] = [iterate]
            if len(points := self.lmi.failing_probes(iterate)):
                operations -= self.lmi.cost(iterate.points)
            return points if operations >= 0 else points[:0]

        for back_off in back_offs:
            if self._optimum is None or self.least * (1 + self._tolerance) >= bound():
                return
            self._note(self._optimum.backed_off(1 + back_off * self._tolerance, violations))
            if unchecked:
                # A P that fails at some probes still proves a higher gain.
                last = unchecked.pop()
                offer(
                    least_bound(self.samples.claim, self.samples.storage(last), self.rtol, bound())
                )
                if bound() < self.samples.gain * math.sqrt(last.level) * (
                    1 + max(self.rtol, _CLOSE)
                ):
                    return
            if self.failure:
                return
