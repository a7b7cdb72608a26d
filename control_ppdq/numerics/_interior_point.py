"""Sampled LMIs in a few symmetric matrices and one level, by a primal-dual interior-point method.

The unknowns enter as ``MᵀPN + NᵀPM``, so Newton's equations are sums of Kronecker products, whose
cost grows with the samples only linearly. A general conic solver cannot see that, and is far slower
on a synthesis. The steps depend on the units of neither the states nor time.

The method is Mehrotra's predictor and corrector with the scaling of Nesterov and Todd, from an
infeasible start; see Todd, Toh and Tütüncü, SIAM J. Optimization 8, 1998.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy.linalg

from ..core._budget import CALL, MULTIPLY_ADD, spend
from ..core._types import Array
from ..core._work import check_time
from ._conditions import Condition, Size, Term

# A step goes this share of the way to the boundary of the cones.
_TO_BOUNDARY = 0.9
# The first slack is this many times the size of the conditions at the start.
_FIRST_SLACK = 10.0
# Shares that are added to the diagonal of Newton's equations in turn, until they can be factored.
_RIDGES = (1e-14, 1e-11, 1e-8)
# Apart from those equations, a step has this cost for each entry of the conditions.
_PER_ENTRY = 250


@dataclass(frozen=True)
class PathPoint:
    """For each condition, the slack is ``W⁻ᵀΛW⁻¹`` and the multiplier ``WΛWᵀ``.

    `roots` is the diagonal of Λ. `is_feasible` tells whether the conditions hold for these
    `unknowns` and this `level`.
    """

    unknowns: Array
    level: float
    W: Sequence[Array]
    roots: Sequence[Array]
    is_feasible: bool = False

    @property
    def gap(self) -> float:
        return float(sum(np.sum(roots**2) for roots in self.roots))

    @property
    def mean(self) -> float:
        return self.gap / sum(roots.size for roots in self.roots)


def first_point(conditions: Sequence[Condition], unknowns: Array, level: float) -> PathPoint:
    """Return a start from any `unknowns` and `level` of about the right size."""
    W, price = [], 0.0
    for condition in conditions:
        sizes = _first_slack(condition, unknowns, level)
        W.append(np.eye(condition.side) / np.sqrt(sizes)[:, None])
        if condition.slope is not None:
            price += np.sum(W[-1] * (condition.slope @ W[-1]))
    # The multipliers start at the size that the level's own equation asks for.
    root = (_FIRST_SLACK / (price or 1.0)) ** 0.25
    roots = [np.full(w.shape[:2], root**2) for w in W]
    return PathPoint(unknowns, level, [w * root for w in W], roots)


def descend(
    conditions: Sequence[Condition], start: PathPoint, tolerance: float, highest: float
) -> list[PathPoint]:
    """Return a path whose last feasible point is within the share `tolerance` of the least level.

    It is given up at an infeasible point whose level is above `highest`.
    """
    path = []
    for point in _steps(conditions, start, None):
        path.append(point)
        if point.gap < tolerance * point.level if point.is_feasible else point.level > highest:
            break
    return path


def find_feasible(conditions: Sequence[Condition], unknowns: Array) -> Array | None:
    """Solve conditions whose level is fixed, by lowering a multiple of a diagonal that is added."""
    relaxed, identity = [], np.eye(unknowns.shape[1])
    for condition in conditions:
        D = np.diag(_first_slack(condition, unknowns, 0.0).mean(axis=0))
        offset = -D if condition.offset is None else condition.offset - D
        relaxed.append(Condition(condition.terms, offset, D))
    # A level below one is enough, and a floor under it keeps the problem bounded.
    floor = Condition([Term(np.zeros((1, len(unknowns))), identity, identity)], slope=identity)
    relaxed.append(floor)
    for point in _steps(relaxed, first_point(relaxed, unknowns, 2.0), None):
        if point.is_feasible and point.level < 1:
            return point.unknowns
        if point.is_feasible and point.level - 2 * point.gap > 1:
            break
    return None


def center(
    conditions: Sequence[Condition], start: PathPoint, level: float, spread: float = 1.2
) -> PathPoint | None:
    """Return the analytic centre at a fixed `level`, or else the last feasible point on the way.

    A point is central once all products of slack and multiplier are within the factor `spread`.
    """
    best = None
    for point in _steps(conditions, replace(start, level=level), start.mean):
        best = point if point.is_feasible else best
        products = np.concatenate(point.roots, axis=None) ** 2
        if point.is_feasible and products.max() < spread * products.min():
            break
    return best


def step_cost(size: Size) -> float:
    pairs = size.matrices * (size.matrices + 1) // 2
    cost = MULTIPLY_ADD * size.variables**3 / 6 + 10 * CALL * pairs
    for samples, side, terms, _ in size.blocks:
        forming = MULTIPLY_ADD * pairs * 2 * terms**2 * size.n**4
        cost += 150 * CALL + samples * (forming + _PER_ENTRY * side**2)
    return cost


def interior_point_bytes(size: Size) -> float:
    """Return the memory of a step: four copies of Newton's equations, and a dozen of the rest."""
    entries = 4 * (size.variables**2 + size.n**4)
    for samples, side, terms, _ in size.blocks:
        entries += samples * (4 * terms**2 * size.n**2 + 12 * side**2)
    return 8 * entries


def _first_slack(condition: Condition, unknowns: Array, level: float) -> Array:
    """Return a diagonal that dominates the condition, whatever the units of its rows."""
    F = np.abs(condition.at(unknowns, level))
    if condition.offset is not None:
        F += np.abs(condition.offset)
    if not F.any():
        return np.ones(F.shape[:2])
    root = np.sqrt(F.sum(axis=2) + np.finfo(float).eps * F.max())
    for _ in range(4):
        root = np.sqrt(root * (F @ (1 / root)[:, :, None])[:, :, 0] + np.finfo(float).eps * root**2)
    return np.asarray(_FIRST_SLACK * root**2)


def _steps(
    conditions: Sequence[Condition],
    point: PathPoint,
    target: float | None,
    most: int = 80,
    stalled: float = 1e-3,
) -> Iterator[PathPoint]:
    """Yield the next points, until a step is shorter than `stalled` or rounding stops it."""
    cost = step_cost(Size.of(conditions))
    for _ in range(most):
        spend(cost)
        try:
            point, length = _step(conditions, point, target)
        except np.linalg.LinAlgError:
            return
        yield point
        if length < stalled:
            return


@np.errstate(all="ignore")
def _step(
    conditions: Sequence[Condition], point: PathPoint, target: float | None
) -> tuple[PathPoint, float]:
    """Step toward the least level, or toward the centre at which all products are `target`."""
    scaled = [condition.weighted(W) for condition, W in zip(conditions, point.W, strict=True)]
    roots = point.roots
    diagonals = [r[:, None] * np.eye(r.shape[1]) for r in roots]
    misses = [c.at(point.unknowns, point.level) - L for c, L in zip(scaled, diagonals, strict=True)]
    solve = _newton(scaled, point.unknowns.shape, target is None)

    def direction(wishes: list[Array]) -> tuple[Array, float, list[Array], list[Array]]:
        """Return steps in which those of slack and multiplier add up to the `wishes`."""
        unknowns, level = solve(
            [L + D - r for L, D, r in zip(diagonals, wishes, misses, strict=True)]
        )
        slacks = [r + c.change(unknowns, level) for c, r in zip(scaled, misses, strict=True)]
        return unknowns, level, slacks, [D - S for D, S in zip(wishes, slacks, strict=True)]

    def moved(steps: list[Array]) -> tuple[float, list[Array]]:
        pairs = zip(steps, roots, strict=True)
        least = min(
            np.linalg.eigvalsh(S / np.sqrt(r[:, None] * r[:, :, None])).min() for S, r in pairs
        )
        length = _TO_BOUNDARY / max(-float(least), _TO_BOUNDARY)
        return length, [L + length * S for L, S in zip(diagonals, steps, strict=True)]

    seconds = [0 * L for L in diagonals]
    if target is None:
        *_, slacks, multipliers = direction([-L for L in diagonals])
        length, reached = moved(slacks)
        left = sum(map(np.vdot, reached, moved(multipliers)[1])) / point.gap
        # A gap that closes faster than the misses do leaves the steps jammed at the boundary.
        left = left if point.is_feasible else max(left, (1 - length) ** 0.5)
        target = point.mean * min(float(left), 1) ** 2
        seconds = [S @ Z + Z @ S for S, Z in zip(slacks, multipliers, strict=True)]
    wishes = [
        (2 * target * np.eye(r.shape[1]) - second) / (r[:, None] + r[:, :, None]) - L
        for r, L, second in zip(roots, diagonals, seconds, strict=True)
    ]
    unknowns, level, slacks, multipliers = direction(wishes)
    (length, slacks), (other, multipliers) = moved(slacks), moved(multipliers)
    weights, new_roots, is_feasible = [], [], True
    for W, S, Z, miss in zip(point.W, slacks, multipliers, misses, strict=True):
        is_feasible = is_feasible and np.linalg.eigvalsh(S + (1 - length) * miss).min() > 0
        right = np.linalg.cholesky(Z)
        squares, axes = np.linalg.eigh(right.mT @ S @ right)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError
        weights.append(W @ right @ axes / squares[:, None] ** 0.25)
        new_roots.append(np.sqrt(squares))
    unknowns, level = point.unknowns + length * unknowns, point.level + length * level
    return PathPoint(unknowns, level, weights, new_roots, is_feasible), max(length, other)


def _newton(
    scaled: Sequence[Condition], shape: tuple[int, ...], lowers: bool
) -> Callable[[list[Array]], tuple[Array, float]]:
    """Return the solver of least squares for a change; the level is priced if it `lowers`."""
    H, (i, j) = _normal_matrix(scaled, *shape[:2]), np.triu_indices(shape[1])

    def pulled_back(condition: Condition, E: Array) -> Array:
        """Apply the adjoint of `change`, and return it as one vector that ends with the level."""
        price = 0.0 if condition.slope is None else np.sum(E * condition.slope)
        return np.append(2 * condition.pulled_back(E)[:, i, j], price)

    H[:, -1] = sum(pulled_back(c, c.slope) for c in scaled if c.slope is not None)
    size = len(H) - (not lowers)
    # An entry that no condition holds stays as it is.
    d = 1 / np.sqrt(np.where(H.diagonal(), H.diagonal(), 1)[:size])
    H = H[:size, :size] * d * d[:, None]
    for ridge in _RIDGES:
        H[np.diag_indices(size)] = 1 + ridge
        factor, fault = scipy.linalg.lapack.dpotrf(H)
        if not fault:
            break
    if fault or not np.isfinite(factor).all():
        raise np.linalg.LinAlgError

    def solve(goals: list[Array]) -> tuple[Array, float]:
        unknowns, level = np.zeros(shape), 0.0
        # A second pass mends most of what squaring the condition number has lost.
        for _ in range(2):
            pairs = zip(scaled, goals, strict=True)
            x = np.sum([pulled_back(c, E - c.change(unknowns, level)) for c, E in pairs], axis=0)
            x[-1] = (x[-1] - 1) * lowers
            x[:size] = d * scipy.linalg.cho_solve((factor, False), d * x[:size], check_finite=False)
            half = np.zeros(shape)
            half[:, i, j] = x[:-1].reshape(len(half), -1)
            unknowns, level = unknowns + half + half.mT, level + float(x[-1])
        return unknowns, level

    return solve


def _normal_matrix(scaled: Sequence[Condition], count: int, n: int) -> Array:
    """Return the upper triangle of the inner products of the changes, with room for the level."""
    first, second, left, right = [], [], [], []
    for condition in scaled:
        for p, q in product(condition.terms, repeat=2):
            for X, Y in ((q.N, q.M), (q.M, q.N)):
                first.append(p.weights)
                second.append(q.weights)
                left.append((p.N @ X.mT).reshape(-1, n * n))
                right.append((p.M @ Y.mT).reshape(-1, n * n))
    u, v, lefts, rights = map(np.concatenate, (first, second, left, right))
    i, j = np.triu_indices(n)
    size = len(i)
    H = np.zeros((count * size + 1,) * 2)
    for a, b in zip(*np.triu_indices(count), strict=True):
        check_time()
        rows = np.flatnonzero(weights := 2 * u[:, a] * v[:, b])
        G = ((lefts[rows].T * weights[rows]) @ rights[rows]).reshape(n, n, n, n)
        G = G[i, :, j] + G[j, :, i]
        H[a * size : (a + 1) * size, b * size : (b + 1) * size] = G[:, i, j] + G[:, j, i]
    return H
