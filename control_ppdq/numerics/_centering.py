"""Many Lyapunov inequalities in one matrix series, solved with matrix products alone.

The unknown is a stack of symmetric terms. Inequality k asks that

    R = -(MᴴPN + NᴴPM + MᴴṖM)

be positive definite, where P and Ṗ are combinations of the terms. Each has a weight ``WWᴴ``. A step
finds the terms that bring every ``E = WᴴRW`` nearest to the identity, in the sense of least
squares, and then adds weight where E falls short. That is Newton's method for the analytic centre
of the dual cone (Boyd and Vandenberghe, Convex Optimization, 2004, section 10.2). Near the centre E
is near the identity, and a centre exists just if the inequalities have a solution.

The steps depend on the units of neither the states nor time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._types import AnyArray, Array
from ..core._work import in_time
from ._series import combine
from ._stack import adjoint

# Conjugate gradients stop once an iteration gains less than this share of the misfit.
_LEAST_GAIN = 1e-5
# They get this many iterations, or up to the second number if those fit in these operations.
_ITERATIONS, _MOST_ITERATIONS, _OPERATIONS_FOR_ITERATING = 60, 400, 2e9
# The normal equations are formed and factored if that takes no more operations and entries.
_OPERATIONS_FOR_FACTORING, _ENTRIES_FOR_FACTORING = 2e9, 2**22
# Where conjugate gradients hardly converge, factoring is worth this many.
_OPERATIONS_FOR_STIFF = 1.5e10
# With factors, further iterations only mend rounding, and this share added to the diagonal.
_REFINEMENTS, _RIDGE = 4, 1e-13
# Costs count floating-point operations in products. An entry that passes through memory, a small
# matrix and a round of calls into NumPy each take as long as this many.
_PER_ENTRY, _PER_MATRIX, _PER_ROUND = 300, 1e4, 1.5e6
# Complex products take four times the operations, and twice the memory.
_COMPLEX = 3
# An eigendecomposition costs about as much as this many iterations.
ITERATIONS_PER_DECOMPOSITION = 5
# The lengths of step that the line search compares.
_STEPS = 2.0 ** (-np.arange(32) / 4)
# With an offset, few levels fall short at a time, and their weights gain from longer steps.
_LONGEST_WITH_OFFSET = 4

Preconditioner = Callable[[Array], Array]


@dataclass(frozen=True)
class Inequalities:
    """Stacks `M` and `N`, and rows of `values` and `slopes` that combine the terms to P and Ṗ.

    A constant `offset` is added to the `residuals`. If the system `is_stiff`, iterating is given up
    for factoring at a higher cost.
    """

    M: AnyArray
    N: AnyArray
    values: Array
    slopes: Array
    offset: AnyArray | None = None
    is_stiff: bool = False

    def only(self, kept: AnyArray) -> Inequalities:
        offset = None if self.offset is None else self.offset[kept]
        return Inequalities(
            self.M[kept], self.N[kept], self.values[kept], self.slopes[kept], offset, self.is_stiff
        )

    def weighted(self, W: AnyArray) -> Inequalities:
        offset = None if self.offset is None else adjoint(W) @ self.offset @ W
        return replace(self, M=self.M @ W, N=self.N @ W, offset=offset)

    def residuals(self, terms: Array) -> AnyArray:
        inner = combine(-self.values, terms) @ self.N
        if self.slopes.any():
            inner -= combine(self.slopes / 2, terms) @ self.M
        half = adjoint(self.M) @ inner
        return np.asarray(half + adjoint(half))

    def slack(self, terms: Array) -> AnyArray:
        """Return the matrices that are to be positive definite."""
        residuals = self.residuals(terms)
        return residuals if self.offset is None else self.offset + residuals

    def pulled_back(self, E: AnyArray) -> Array:
        """Apply the adjoint of `residuals` to a Hermitian stack."""
        ME = self.M @ E
        half = combine(-self.values.T, (ME @ adjoint(self.N)).real)
        if self.slopes.any():
            half -= combine(self.slopes.T / 2, (ME @ adjoint(self.M)).real)
        return half + half.mT

    @property
    def iteration_cost(self) -> float:
        count, rows, columns = self.M.shape
        cost = iteration_cost(count, rows, columns, self.values.shape[1])
        return cost * (_COMPLEX if np.iscomplexobj(self.N) else 1)

    @property
    def factoring_cost(self) -> float:
        """The cost of solving the normal equations directly; infinite if that is not to be done."""
        (count, n, m), terms = self.M.shape, self.values.shape[1]
        size, rows = n * (n + 1) // 2, m * (m + 1) // 2
        cost = count * size * (6 * size * (rows + terms**2) + 4 * _PER_ENTRY * rows)
        cost += (terms * size) ** 3 // 3 + _PER_ENTRY * (terms * size) ** 2
        entries = max(count * size * rows, count * terms**2)
        most = _OPERATIONS_FOR_STIFF if self.is_stiff else _OPERATIONS_FOR_FACTORING
        fits = cost <= most and entries <= _ENTRIES_FOR_FACTORING
        return cost if fits else np.inf


class Step(NamedTuple):
    """New `terms` and weights `W`, the `levels` (eigenvalues) of each E, and the `cost`."""

    terms: Array
    W: AnyArray
    levels: Array
    cost: float

    @property
    def is_feasible(self) -> bool:
        return bool(self.levels.min() > 0)

    @property
    def is_hopeless(self) -> bool:
        """If no E exceeds the identity, the gain in weight is a dual ray."""
        return bool(self.levels.max() < 1 and not self.is_feasible)

    @property
    def misfit(self) -> float:
        """The square of Newton's decrement, for each eigenvalue."""
        return float(np.mean((1 - self.levels) ** 2))


def centering_step(inequalities: Inequalities, W: AnyArray, terms: Array) -> Step:
    """Take one Newton step from the weights `W`. The `terms` only start the iteration.

    It raises `LinAlgError` if the weights have outgrown double precision.
    """
    weighted = inequalities.weighted(W)
    terms, E, cost = _least_squares(weighted, terms)
    if not np.isfinite(E).all():
        raise np.linalg.LinAlgError
    levels, axes = np.linalg.eigh(E)
    lengths = _STEPS if inequalities.offset is None else _LONGEST_WITH_OFFSET * _STEPS
    growths = (1 + length * (1 - levels) for length in lengths)
    usable = (growth for growth in growths if growth.min() > 0)
    # Without an offset the levels are orthogonal to the misfit, and the second term is constant.
    prices = 0.0 if inequalities.offset is None else levels
    growth = max(
        usable, key=lambda x: (np.log(x) - prices * x).sum(), default=1 / np.maximum(levels, 1)
    )
    cost += 2 * ITERATIONS_PER_DECOMPOSITION * weighted.iteration_cost
    return Step(terms, W @ (axes * np.sqrt(growth)[:, None]), levels, cost)


def weights_for(residuals: AnyArray, W: AnyArray, floor: float) -> AnyArray:
    """Change `W` so that it takes `residuals` to the identity, as far as they are definite.

    An eigenvalue of ``WᴴRW`` counts as `floor` at least, and as no less than the worst violation.
    """
    levels, axes = np.linalg.eigh(adjoint(W) @ residuals @ W)
    sizes = np.maximum(levels, np.maximum(-levels[:, :1], floor))
    return np.asarray(W @ (axes / np.sqrt(sizes)[:, None]))


def iteration_cost(count: int, rows: int, columns: int, terms: int) -> float:
    """Return the operations of one product with the normal equations of `count` inequalities."""
    products = 12 * rows * columns**2 + 8 * terms * rows**2
    return _PER_ROUND + count * (products + _PER_ENTRY * rows * columns + _PER_MATRIX)


def _least_squares(weighted: Inequalities, terms: Array) -> tuple[Array, AnyArray, float]:
    """Return the terms whose residuals are nearest to the identity, those, and the cost.

    This is conjugate gradients on the normal equations, preconditioned, in the form that updates
    the misfit (Björck, Numerical Methods for Least Squares Problems, SIAM, 1996, section 7.4).
    """
    identity, each = np.eye(weighted.M.shape[-1]), weighted.iteration_cost
    if (cost := weighted.factoring_cost) < np.inf and (precondition := _factored(weighted)):
        most = _REFINEMENTS
    else:
        precondition, cost = _diagonalized(weighted), 0.0
        most = int(np.clip(_OPERATIONS_FOR_ITERATING / each, _ITERATIONS, _MOST_ITERATIONS))
    E = weighted.residuals(terms)
    if weighted.offset is None:
        scale = np.einsum("kii->", E).real / (_dot(E, E) or 1.0)
        terms, misfit = scale * terms, identity - scale * E
    else:
        terms, misfit = terms.copy(), identity - weighted.offset - E
    direction, before = np.zeros_like(terms), np.inf
    for _ in in_time(range(most)):
        gradient = weighted.pulled_back(misfit)
        descent = precondition(gradient)
        if not (slope := _dot(gradient, descent)) > 0:
            break
        direction = (descent + descent.mT) / 2 + slope / before * direction
        image = weighted.residuals(direction)
        length, before, cost = slope / _dot(image, image), slope, cost + each
        terms += length * direction
        misfit -= length * image
        if length * slope < _LEAST_GAIN * max(_dot(misfit, misfit), 1.0):
            break
    return terms, identity - misfit, cost


def _dot(X: AnyArray, Y: AnyArray) -> np.float64:
    return np.float64(np.vdot(X, Y).real)


def _diagonalized(weighted: Inequalities) -> Preconditioner:
    """Invert for each term the diagonal of its normal equations, in states that suit them.

    They map X to about ``UXV + VXU``, with U and V the means of ``NNᴴ`` and ``MMᴴ`` where the term
    counts. One congruence makes both diagonal, which takes out the spread of the time scales. It
    works best if each term counts near one point only.
    """
    M, N = weighted.M, weighted.N
    shares = (weighted.values**2).T
    totals = shares.sum(axis=1)[:, None, None]
    pairs = (M, M), (N, N), (N, M)
    V, U, C = (combine(shares, (X @ adjoint(Y)).real) / totals for X, Y in pairs)
    states = _inverse_root(V)
    u, axes = np.linalg.eigh(states.mT @ U @ states)
    states = states @ axes
    u = np.maximum(u, np.finfo(float).eps * u[:, -1:])[:, None]
    c = np.einsum("kij,kij->kj", states, C @ states)[:, None]
    drift = (weighted.slopes**2).sum(axis=0)[:, None, None] / totals
    diagonal = totals * np.maximum(u + u.mT + 2 * c * c.mT + drift, _RIDGE * (u + u.mT))
    return lambda G: np.asarray(states @ (states.mT @ G @ states / diagonal) @ states.mT)


def _inverse_root(V: Array) -> Array:
    """Return T with ``TᵀVT = I``, as far as rounding has left `V` definite."""
    scales = 1 / np.sqrt(np.einsum("kii->ki", V))[:, :, None]
    sizes, axes = np.linalg.eigh(scales * V * scales.mT)
    return np.asarray(scales * axes / np.sqrt(np.maximum(sizes, _RIDGE))[:, None])


def _factored(weighted: Inequalities) -> Preconditioner | None:
    """Solve the normal equations by Cholesky's method, unless rounding has made them indefinite."""
    (_, n, m), values, slopes = weighted.M.shape, weighted.values, weighted.slopes / 2
    (i, j), (p, q) = np.triu_indices(n), np.triu_indices(m)
    entries = np.where(i == j, 1.0, 2.0)

    def images(M: AnyArray, N: AnyArray) -> AnyArray:
        """Return the upper triangle of ``MᴴXN + NᴴXM``, for each entry of X."""
        total = sum(
            X[:, r][:, :, p].conj() * Y[:, s][:, :, q]
            for X, Y in ((M, N), (N, M))
            for r, s in ((i, j), (j, i))
        )
        return np.asarray(total * np.outer(entries / 2, np.where(p == q, 1, 2**0.5)))

    def block(a: Array, J: AnyArray, b: Array, K: AnyArray) -> Array:
        return combine(np.einsum("ka,kb->abk", a, b).reshape(-1, len(a)), (J @ adjoint(K)).real)

    J = images(weighted.M, weighted.N)
    H = block(values, J, values, J)
    if slopes.any():
        K = images(weighted.M, weighted.M)
        H += block(slopes, K, slopes, K) + 2 * block(values, J, slopes, K)
    count = values.shape[1]
    H = H.reshape(count, count, len(i), -1).swapaxes(1, 2).reshape(count * len(i), -1)
    H = (H + H.T) / 2
    H[np.diag_indices(len(H))] *= 1 + _RIDGE
    try:
        factors = scipy.linalg.cho_factor(H, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    def solve(G: Array) -> Array:
        flat = scipy.linalg.cho_solve(factors, (G[:, i, j] * entries).ravel(), check_finite=False)
        X = np.empty_like(G)
        X[:, i, j] = X[:, j, i] = flat.reshape(count, -1)
        return X

    return solve
