"""The LMI for the L2 gain under variation, and the least gain that it or a given P proves.

It is the bounded real lemma with a parameter-dependent storage function, as in Wu, Yang, Packard
and Becker, Int. J. Robust Nonlinear Control 6, 1996.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from ...core._budget import operations_left
from ...core._types import AnyArray, Array
from ...core._work import in_time
from ...formula._matrix import MatrixFunction
from ...lmi._back_ends import Iterate, Options
from ...lmi._sampled import Optimum, SampledLMI
from ...lmi._solver import SolverSettings
from ...numerics._conditions import Condition, Term
from ...numerics._scaling import Scaling
from ...numerics._stack import as_stack
from ...proof._checker import find_doubt
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import ChebyshevBasis, dense_points, moving_sides
from ...search._grid import Degrees, terms_of, values_on
from ..rates._continuation import BYTES_FOR_A_HIGHER_DEGREE
from ..rates._samples import RateSamples

# The probes hold about this many entries.
_PROBE_ENTRIES = 2**18
# P stays below this. Along a state that nothing reaches, it would grow until the proof is lost.
_CEILING = 1e3
# The least level is found to the share rtol, within these limits.
_TOLERANCES = (2e-4, 2e-2)
# Bounds lie on a fixed geometric grid, so that solver noise cannot reorder them by rate. Its step
# is this share of rtol.
_GRID_STEP = 0.25
# The first bound is at least this share of a step above the optimum.
_LEAST_BACK_OFF = 0.7
# The further steps up the grid, which grow fast since each takes a check.
_BACK_OFFS = (0, 1, 4, 16, 64, 256, 1024, 4096, 16384)
# exp overflows soon after this.
_LARGEST_LOGARITHM = 700
# The sample's matrices have about this many entries in all.
_SAMPLE_ENTRIES = 2**20
# The multiple of P is sought between these logarithms of its excess over the least possible.
_EXCESS_RANGE = (-25.0, 25.0)
# Few points decide that multiple, so they are taken in by this many.
_WORST_AT_ONCE = 32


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
        entries = self.rates.motions * sum(claim.matrices.B.shape) ** 2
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
        back_off: float = 1,
    ) -> None:
        """Pass to `offer` a checked certificate near the `least` gain, if it is below `bound()`.

        The level is raised by `back_off` times the tolerance, for room between the points and for
        the checker. Points are added while the `operations` cover their solves.
        """
        unchecked: list[Iterate] = []

        def violations(iterate: Iterate) -> Array:
            nonlocal operations
            unchecked[:] = [iterate]
            if len(points := self.lmi.failing_probes(iterate)):
                operations -= self.lmi.cost(iterate.points)
            return points if operations >= 0 else points[:0]

        if self._optimum is None or self.least * (1 + self._tolerance) >= bound():
            return
        self._note(self._optimum.backed_off(1 + back_off * self._tolerance, violations))
        # A P that fails at some probes still proves a higher gain.
        for last in unchecked:
            offer(least_bound(self.samples.claim, self.samples.storage(last), self.rtol, bound()))


def _bounds_above(least: float, rtol: float) -> list[float]:
    """Return the bounds to try in turn, for an optimum that was found to be `least`."""
    step = math.log1p(_GRID_STEP * rtol)
    index = math.ceil(math.log(least) / step + _LEAST_BACK_OFF)
    return [math.exp(min((index + extra) * step, _LARGEST_LOGARITHM)) for extra in _BACK_OFFS]


def least_bound(
    claim: NormClaim, P: MatrixFunction, rtol: float, below: float = math.inf
) -> NormCertificate | None:
    """Return the checked certificate with the least bound, among the multiples of the series `P`.

    There is one whenever `P` proves stability at the claim's rates with some room. No bound is
    tried that is not `below` the given one. A spent time limit raises `OutOfTime`.
    """
    terms, degrees = terms_of(P, claim.box)
    size = sum(claim.matrices.B.shape) ** 2 * 2 ** len(claim.stability.drifting)
    most = min(max(_SAMPLE_ENTRIES // size, 4 * len(terms)), 4000)
    points = dense_points(claim.box, degrees, claim.matrices, most)
    basis = ChebyshevBasis(claim.box, degrees)
    try:
        multiples = _Multiples(claim, basis, terms, points)
        for attempt in range(len(_BACK_OFFS)):
            factor, least = multiples.best()
            if not 0 < least < math.inf or (bound := _bounds_above(least, rtol)[attempt]) >= below:
                return None
            # No squared gain grows faster than the factor, so half of the room goes to the states.
            factor *= bound / least
            certificate = claim.certificate(basis.series(factor * terms), bound)
            if (doubt := find_doubt(certificate)) is None:
                return certificate
            if not np.isnan(doubt.rho):
                multiples.add(np.array([doubt.point]))
    except np.linalg.LinAlgError:
        pass
    return None


class _Multiples:
    """The squared gain that ``t P`` proves at some points, as a function of t.

    With ``N = -dP/dt - AᵀP - PA`` and ``K = PB``, Schur complements turn the bounded real lemma
    into ``γ² > t KᵀN⁻¹K + Hᵀ(I - CN⁻¹Cᵀ/t)⁻¹H``, where ``H = D + CN⁻¹K``. This is convex in t,
    and its matrices have the sizes of the inputs and outputs. Discrete time is alike.
    """

    def __init__(self, claim: NormClaim, basis: ChebyshevBasis, terms: Array, points: Array):
        self.claim, self.basis, self.terms = claim, basis, terms
        self._parts: list[tuple[Array, Array, Array]] = []
        self.add(points)

    def add(self, points: Array) -> None:
        """Take in more points. It raises `LinAlgError` where P does not prove stability."""
        count = max(_SAMPLE_ENTRIES // sum(self.claim.matrices.B.shape) ** 2, 1)
        for start in in_time(range(0, len(points), count)):
            self._add(points[start : start + count])
        self._driven, self._seen, self._through = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        self._least = float(self._seen.max(initial=0))

    def _add(self, points: Array) -> None:
        claim, n = self.claim, self.terms.shape[1]
        A, B, C, D = (as_stack(values_on(M, claim.box, points)) for M in claim.matrices)
        rows = self.basis.with_changes(claim, points)
        P, *changes = (as_stack(np.tensordot(row, self.terms, 1)) for row in rows)
        for F in claim.bounded_real((A, B, 0 * C, 0 * D), P, changes, 0 * (D.T @ D)):
            F = np.asarray(F)
            # Units must not sway the pivots of the solve.
            d = np.abs(np.einsum("kii->ki", F[:, :n, :n]))[:, :, None] ** 0.5
            d[d == 0] = 1
            root = np.linalg.cholesky(F[:, :n, :n] / (d * d.mT))
            both = np.linalg.solve(root, np.concatenate([-F[:, :n, n:], C.mT], axis=2) / d)
            k, c = np.split(np.asarray(both), [B.shape[2]], axis=2)
            seen, directions = np.linalg.eigh(c.mT @ c)
            through = directions.mT @ (np.asarray(D) + c.mT @ k)
            self._parts.append((k.mT @ k - F[:, n:, n:], seen, through))

    def _squares(self, t: float, rows: AnyArray | slice = slice(None)) -> Array:
        H = self._through[rows] / np.sqrt(1 - self._seen[rows] / t)[:, :, None]
        return np.asarray(np.linalg.eigvalsh(t * self._driven[rows] + H.mT @ H)[:, -1])

    def best(self) -> tuple[float, float]:
        """Return the best t, and its gain. The search looks at the points that have been worst."""

        def factor(excess: float) -> float:
            return self._least * (1 + math.exp(excess)) if self._least else math.exp(excess)

        def largest(excess: float) -> float:
            return float(self._squares(factor(excess), rows).max())

        rows = np.argsort(self._seen[:, -1])[-_WORST_AT_ONCE:]
        while True:
            t = factor(minimize_scalar(largest, bounds=_EXCESS_RANGE, method="bounded").x)
            squares = self._squares(t)
            if not squares.max() > squares[rows].max():
                return t, math.sqrt(max(squares.max(), 0))
            rows = np.union1d(rows, np.argsort(squares)[-_WORST_AT_ONCE:])
