"""The least L2 gain that a given storage function, or a multiple of it, proves."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from ...core._types import AnyArray, Array
from ...core._work import in_time
from ...formula._matrix import MatrixFunction
from ...numerics._stack import as_stack
from ...proof._checker import find_doubt
from ...proof._norms import NormCertificate, NormClaim
from ...search._basis import ChebyshevBasis, dense_points
from ...search._grid import terms_of, values_on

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
        P, *slopes = (
            as_stack(np.tensordot(self.basis.at(points, axis), self.terms, 1))
            for axis in [None, *claim.stability.drifting]
        )
        for F in claim.bounded_real((A, B, 0 * C, 0 * D), P, slopes, 0 * (D.T @ D)):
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
