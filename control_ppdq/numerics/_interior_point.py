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
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._types import Array
from ..core._work import check_time, in_time
from ._series import combine

_MOST_STEPS = 80
# A step goes this share of the way to the boundary of the cones. A shorter one has stalled.
_TO_BOUNDARY, _STALLED = 0.9, 1e-3
# The first slack is this many times the size of the conditions at the start.
_FIRST_SLACK = 10.0
# Shares that are added to the diagonal of Newton's equations in turn, until they can be factored.
_RIDGES = (1e-14, 1e-11, 1e-8)
# A point is central once every product of slack and multiplier is within this factor of the others.
_CENTRAL = 1.2
# Centering starts from the last iterate whose duality gap is this many times the back-off.
_GAP_FOR_A_START = 2.0


class Term(NamedTuple):
    """``MᵀPN + NᵀPM`` at each sample, where a row of `weights` combines the unknowns to P."""

    weights: Array
    M: Array
    N: Array


@dataclass(frozen=True)
class Condition:
    """``offset + level * slope`` plus the `terms` must be positive definite at each sample."""

    offset: Array
    slope: Array
    terms: Sequence[Term]

    def weighted(self, W: Array) -> Condition:
        terms = [Term(weights, M @ W, N @ W) for weights, M, N in self.terms]
        return Condition(W.mT @ self.offset @ W, W.mT @ self.slope @ W, terms)

    def change(self, unknowns: Array, level: float) -> Array:
        half = sum(M.mT @ combine(weights, unknowns) @ N for weights, M, N in self.terms)
        return np.asarray(half + np.swapaxes(half, 1, 2) + level * self.slope)

    def at(self, unknowns: Array, level: float) -> Array:
        return self.offset + self.change(unknowns, level)

    def pulled_back(self, E: Array) -> Array:
        """Apply the adjoint of `change`, and return it as one vector like the unknowns'."""
        half = np.asarray(sum(combine(weights.T, M @ E @ N.mT) for weights, M, N in self.terms))
        i, j = np.triu_indices(half.shape[1])
        return np.append(2 * (half + half.mT)[:, i, j], np.sum(E * self.slope))


@dataclass(frozen=True)
class Iterate:
    """For each condition, the slack is ``W⁻ᵀΛW⁻¹`` and the multiplier ``WΛWᵀ``.

    `is_feasible` tells whether the conditions hold for these `unknowns` and this `level`.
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


def descent(conditions: Sequence[Condition], unknowns: Array, level: float) -> Iterator[Iterate]:
    """Yield iterates whose level falls to its least, from any start of about the right size."""
    W = []
    for condition in conditions:
        sizes = _first_slack(condition, unknowns, level)
        W.append(np.eye(sizes.shape[1]) / np.sqrt(sizes)[:, None])
    # The multipliers start at the size that the level's own equation asks for.
    root = sum(np.sum(w * (c.slope @ w)) for c, w in zip(conditions, W, strict=True)) ** -0.25
    root *= _FIRST_SLACK**0.25
    roots = [np.full(w.shape[:2], root**2) for w in W]
    return _steps(conditions, Iterate(unknowns, level, [w * root for w in W], roots), False)


class Path:
    """The iterates of a `descent`, and the last feasible one, which is the `best`.

    It ends within the share `tolerance` of the least level, or at a level that is `hopeless`.
    """

    def __init__(self, iterates: Iterator[Iterate], tolerance: float, hopeless: float) -> None:
        self.iterates: list[Iterate] = []
        self.best: Iterate | None = None
        for iterate in iterates:
            self.iterates.append(iterate)
            if iterate.is_feasible:
                self.best = iterate
                if iterate.gap < tolerance * iterate.level:
                    break
            elif iterate.level > hopeless:
                break

    def backed_off(self, conditions: Sequence[Condition], factor: float) -> Iterate | None:
        """Return the analytic centre at `factor` times the least level."""
        if self.best is None:
            return None
        room = (factor - 1) * self.best.level
        wide = [iterate for iterate in self.iterates if iterate.gap > _GAP_FOR_A_START * room]
        return center(conditions, (wide or self.iterates[:1])[-1], self.best.level + room)


def center(conditions: Sequence[Condition], start: Iterate, level: float) -> Iterate | None:
    """Return the analytic centre at a fixed `level`, or else the last feasible point on the way."""
    best = None
    for iterate in _steps(conditions, replace(start, level=level), True):
        best = iterate if iterate.is_feasible else best
        products = np.concatenate([roots.ravel() ** 2 for roots in iterate.roots])
        if iterate.is_feasible and products.max() < _CENTRAL * products.min():
            break
    return best


def _first_slack(condition: Condition, unknowns: Array, level: float) -> Array:
    """Return a diagonal that dominates the condition, whatever the units of its rows."""
    F = np.abs(condition.at(unknowns, level)) + np.abs(condition.offset)
    root = np.sqrt(F.sum(axis=2) + np.finfo(float).eps * F.max())
    for _ in range(4):
        root = np.sqrt(root * (F @ (1 / root)[:, :, None])[:, :, 0] + np.finfo(float).eps * root**2)
    return np.asarray(_FIRST_SLACK * root**2)


def _steps(conditions: Sequence[Condition], iterate: Iterate, centers: bool) -> Iterator[Iterate]:
    target = iterate.mean if centers else None
    for _ in in_time(range(_MOST_STEPS)):
        try:
            iterate, length = _step(conditions, iterate, target)
        except np.linalg.LinAlgError:
            return
        yield iterate
        if length < _STALLED:
            return


def _step(
    conditions: Sequence[Condition], iterate: Iterate, target: float | None
) -> tuple[Iterate, float]:
    """Step toward the least level, or toward the centre at which all products are `target`."""
    scaled = [condition.weighted(W) for condition, W in zip(conditions, iterate.W, strict=True)]
    roots = iterate.roots
    points = [r[:, None] * np.eye(r.shape[1]) for r in roots]
    misses = [
        c.at(iterate.unknowns, iterate.level) - L for c, L in zip(scaled, points, strict=True)
    ]
    solve = _newton(scaled, iterate.unknowns.shape, target is None)

    def direction(wishes: list[Array]) -> tuple[Array, float, list[Array], list[Array]]:
        """Return steps in which those of slack and multiplier add up to the `wishes`."""
        unknowns, level = solve([L + D - r for L, D, r in zip(points, wishes, misses, strict=True)])
        slacks = [r + c.change(unknowns, level) for c, r in zip(scaled, misses, strict=True)]
        return unknowns, level, slacks, [D - S for D, S in zip(wishes, slacks, strict=True)]

    def moved(steps: list[Array]) -> tuple[float, list[Array]]:
        pairs = zip(steps, roots, strict=True)
        least = min(
            np.linalg.eigvalsh(S / np.sqrt(r[:, None] * r[:, :, None])).min() for S, r in pairs
        )
        length = _TO_BOUNDARY / max(-float(least), _TO_BOUNDARY)
        return length, [L + length * S for L, S in zip(points, steps, strict=True)]

    seconds = [0 * L for L in points]
    if target is None:
        *_, slacks, multipliers = direction([-L for L in points])
        length, reached = moved(slacks)
        left = sum(map(np.vdot, reached, moved(multipliers)[1])) / iterate.gap
        # A gap that closes faster than the misses do leaves the steps jammed at the boundary.
        left = left if iterate.is_feasible else max(left, (1 - length) ** 0.5)
        target = iterate.mean * min(float(left), 1) ** 2
        seconds = [S @ Z + Z @ S for S, Z in zip(slacks, multipliers, strict=True)]
    wishes = [
        (2 * target * np.eye(r.shape[1]) - second) / (r[:, None] + r[:, :, None]) - L
        for r, L, second in zip(roots, points, seconds, strict=True)
    ]
    unknowns, level, slacks, multipliers = direction(wishes)
    (length, slacks), (other, multipliers) = moved(slacks), moved(multipliers)
    weights, new_roots, is_feasible = [], [], True
    for W, S, Z, miss in zip(iterate.W, slacks, multipliers, misses, strict=True):
        is_feasible = is_feasible and np.linalg.eigvalsh(S + (1 - length) * miss).min() > 0
        right = np.linalg.cholesky(Z)
        squares, axes = np.linalg.eigh(right.mT @ S @ right)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError
        weights.append(W @ right @ axes / squares[:, None] ** 0.25)
        new_roots.append(np.sqrt(squares))
    unknowns, level = iterate.unknowns + length * unknowns, iterate.level + length * level
    return Iterate(unknowns, level, weights, new_roots, is_feasible), max(length, other)


def _newton(
    scaled: Sequence[Condition], shape: tuple[int, ...], lowers: bool
) -> Callable[[list[Array]], tuple[Array, float]]:
    """Return the solver of least squares for a change; the level is priced if it `lowers`."""
    H, (i, j) = _normal_matrix(scaled, *shape[:2]), np.triu_indices(shape[1])
    H[:, -1] = sum(c.pulled_back(c.slope) for c in scaled)
    size = len(H) - (not lowers)
    d = 1 / np.sqrt(H.diagonal()[:size])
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
            x = np.sum([c.pulled_back(E - c.change(unknowns, level)) for c, E in pairs], axis=0)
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
