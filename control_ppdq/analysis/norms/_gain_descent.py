"""A storage function for the L2 gain under variation, by the interior-point method.

It needs no start, and stiffness does not slow it. Its steps are dearer than those of centering.
"""

import math

import numpy as np

from ...core._types import Array
from ...core._work import Work
from ...numerics._interior_point import Condition, Path, Term, descent
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import dense_points
from ...search._grid import Degrees
from ..rates._iterate import Allowance
from ._gain_bound import least_bound
from ._gain_continuation import GainSamples
from ._gain_units import Units

# The level is the square of the gain in its units. It starts here, and is given up above the other.
_FIRST_LEVEL, _HOPELESS = 2.0, 1e6
# The least level is found to the share rtol, within these limits. Then it is raised by that
# share times each of these in turn, for room between the points and for the checker.
_TOLERANCES, _BACK_OFFS = (2e-3, 2e-2), (1, 4, 16)
# P stays below this. Along a state that nothing reaches, it would grow until the proof is lost.
_CEILING = 1e3
# Points for each term of P, and for each side that the model changes along.
_POINTS_PER_TERM, _POINTS_PER_SIDE = 5, 15
# Each round adds the worst places between the points, until the bound is this close to their gain.
_MOST_ROUNDS, _CLOSE = 4, 0.01
# A descent takes about this many steps, and holds Newton's equations this many times.
_STEPS, _COPIES = 30, 4
# Apart from those equations, a step costs this many operations for each entry of the conditions.
_PER_ENTRY = 1e4


class GainDescent:
    """The bounded real lemma for a P of these `degrees`. `least` is its gain at the points."""

    def __init__(
        self, claim: NormClaim, units: Units, degrees: Degrees, rtol: float, allowance: Allowance
    ) -> None:
        self.claim, self.units, self.rtol, self.allowance = claim, units, rtol, allowance
        self.samples = GainSamples(claim, units, degrees)
        self._shape = (len(self.samples.rates.basis), *units.states.shape)
        most = _POINTS_PER_TERM * self._shape[0] + _POINTS_PER_SIDE * len(degrees)
        self.points = dense_points(claim.box, degrees, claim.matrices, most)
        self._tolerance = float(np.clip(rtol, *_TOLERANCES))
        self._path: Path | None = None
        self.least = math.inf

    @property
    def is_affordable(self) -> bool:
        terms, n, _ = self._shape
        rows = len(self.points) * self.samples.rates.rows_per_point
        entries = (terms * math.comb(n + 1, 2)) ** 2 + n**4 + 4 * rows * n**2
        needed = 8 * _COPIES * entries + self.samples.bytes_for(self.points)
        return needed < self.allowance.memory and _STEPS * self._step_cost < self.allowance.left

    @property
    def _step_cost(self) -> float:
        (terms, n, _), rates = self._shape, self.samples.rates
        rows, products = len(self.points) * rates.rows_per_point, 8 if rates.axes else 2
        forming = terms * (terms + 1) * products * rows * n**4
        rest = _PER_ENTRY * rows * sum(self.claim.matrices.B.shape) ** 2
        return float(forming + (terms * math.comb(n + 1, 2)) ** 3 / 3 + rest)

    def _conditions(self, points: Array) -> list[Condition]:
        rows, n = self.samples.inequalities(points, 0.0), self._shape[1]
        terms = [Term(-rows.values, rows.M, rows.N)]
        if self.samples.rates.axes:
            terms.append(Term(-rows.slopes / 2, rows.M, rows.M))
        offset = np.asarray(rows.offset)
        inputs = np.diag(np.arange(offset.shape[1]) >= n)
        values, identity = self.samples.rates.values(self.samples.first_points), np.eye(n)
        ceiling = np.tile(_CEILING * identity, (len(values), 1, 1))
        return [
            Condition(offset, np.broadcast_to(1.0 * inputs, offset.shape), terms),
            Condition(ceiling, 0 * ceiling, [Term(values, identity, -identity / 2)]),
        ]

    def minimize(self, work: Work) -> float:
        """Return the least gain at the points, which is infinite if none was found."""
        work.report(f"interior points at degree {max(self.samples.degrees)}")
        identity = np.tile(np.eye(self._shape[1]), (len(self.points), 1, 1))
        start = self.samples.rates.terms_through(self.points, identity)
        iterates = descent(self._conditions(self.points), start, _FIRST_LEVEL)
        self._path = path = Path(iterates, self._tolerance, _HOPELESS)
        self.allowance.left -= len(path.iterates) * self._step_cost
        self.least = self.units.gain * math.sqrt(path.best.level) if path.best else math.inf
        return self.least

    def prove(self, below: float, work: Work) -> NormCertificate | None:
        """Return a checked certificate near the `least` gain, if that is `below` the given one."""
        best = None
        for _ in range(_MOST_ROUNDS):
            conditions, dips = self._conditions(self.points), self.points[:0]
            for backoff in _BACK_OFFS:
                if self._path is None or self.least * (1 + self._tolerance) >= below:
                    return best
                centre = self._path.backed_off(conditions, 1 + backoff * self._tolerance)
                if centre is None:
                    continue
                level, P = math.sqrt(centre.level), self.samples.rates.matrix(centre.unknowns)
                if found := least_bound(self.claim, P, self.rtol, below):
                    best, below = found, found.bound
                if below < level * self.units.gain * (1 + max(self.rtol, _CLOSE)):
                    return best
                dips = np.vstack([dips, self.samples.violations(centre.unknowns, level)[0]])
                if len(dips) and self.is_affordable:
                    break
            if not len(dips) or not self.is_affordable:
                break
            self.points = np.vstack([self.points, dips])
            self.minimize(work)
        return best
