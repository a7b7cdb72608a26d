"""Many Lyapunov inequalities in a few symmetric matrices, solved with matrix products alone.

Each condition F has a weight ``WWᴴ`` at each sample. A step finds the unknowns that bring every
``E = WᴴFW`` nearest to the identity, in the sense of least squares, and then adds weight where E
falls short. That is Newton's method for the analytic centre of the dual cone (Boyd and
Vandenberghe, Convex Optimization, 2004, section 10.2). Near the centre E is near the identity, and
a centre exists just if the inequalities have a solution.

The steps depend on the units of neither the states nor time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..core._budget import CALL, GIGA, MULTIPLY_ADD, spend
from ..core._types import AnyArray, Array
from ._conditions import Condition, Size
from ._series import combine
from ._stack import adjoint

# The share that is added to the diagonal of the normal equations, against rounding.
_RIDGE = 1e-13
# The cost of an entry that passes through memory.
_PER_ENTRY = 7.5
# The cost of each small matrix in a batched product.
_PER_MATRIX = 250
# Complex products take four times the operations, and twice the memory.
_COMPLEX = 3
# An eigendecomposition of every condition costs about as much as this many iterations.
ITERATIONS_PER_DECOMPOSITION = 5
# The lengths of step that the line search compares.
_LENGTHS = 2.0 ** (-np.arange(32) / 4)
# With an offset, few eigenvalues fall short at a time, and their weights gain from longer steps.
_LONGEST_WITH_OFFSET = 4
# Up to this cost the normal equations are factored, and beyond it solved by iterating.
FACTORING_LIMIT = 0.05 * GIGA

Preconditioner = Callable[[Array], Array]


class Step(NamedTuple):
    """New `unknowns` and `weights`, the `eigenvalues` of each E, and what the step has `cost`."""

    unknowns: Array
    weights: list[AnyArray]
    eigenvalues: list[Array]
    cost: float

    @property
    def is_feasible(self) -> bool:
        return all(values.min() > 0 for values in self.eigenvalues)

    @property
    def is_below_identity(self) -> bool:
        """With no offset and no solution, this makes the gain in weight a dual ray."""
        return all(values.max() < 1 for values in self.eigenvalues)

    @property
    def misfit(self) -> float:
        """The square of Newton's decrement, for each eigenvalue."""
        return float(np.mean((1 - np.concatenate(self.eigenvalues, axis=None)) ** 2))


@np.errstate(all="ignore")
def centering_step(
    conditions: Sequence[Condition],
    weights: Sequence[AnyArray],
    unknowns: Array,
    factoring_limit: float = FACTORING_LIMIT,
    least_gain: float = 1e-5,
) -> Step:
    """Take one Newton step from the `weights`, for conditions whose level is fixed.

    The `unknowns` only start the iteration, which stops once it gains less than the share
    `least_gain` of the misfit. `LinAlgError` says that the weights have outgrown double precision.
    """
    decomposing = 2 * ITERATIONS_PER_DECOMPOSITION * iteration_cost(Size.of(conditions))
    spend(decomposing)
    weighted = [condition.weighted(W) for condition, W in zip(conditions, weights, strict=True)]
    unknowns, stacks, cost = _least_squares(weighted, unknowns, factoring_limit, least_gain)
    if not all(np.isfinite(E).all() for E in stacks):
        raise np.linalg.LinAlgError
    eigenvalues, axes = map(list, zip(*map(np.linalg.eigh, stacks), strict=True))
    growth = _line_search(eigenvalues, all(c.is_homogeneous for c in conditions))
    weights = [
        W @ (V * np.sqrt(growth(values))[:, None])
        for W, V, values in zip(weights, axes, eigenvalues, strict=True)
    ]
    return Step(unknowns, weights, eigenvalues, cost + decomposing)


def weights_for(slack: AnyArray, W: AnyArray, floor: float) -> AnyArray:
    """Change `W` so that it takes `slack` to the identity, as far as that is definite.

    An eigenvalue of ``Wᴴ slack W`` counts as at least `floor` and the worst violation.
    """
    values, axes = np.linalg.eigh(adjoint(W) @ slack @ W)
    sizes = np.maximum(values, np.maximum(-values[:, :1], floor))
    return np.asarray(W @ (axes / np.sqrt(sizes)[:, None]))


def iteration_cost(size: Size) -> float:
    """Return the cost of one product with the normal equations."""
    n, cost = size.n, 0.0
    for samples, side, _, is_complex in size.blocks:
        products = MULTIPLY_ADD * (6 * n * side**2 + 4 * size.matrices * n**2)
        each = products + _PER_ENTRY * n * side + _PER_MATRIX
        cost += (12.5 * CALL + samples * each) * (_COMPLEX if is_complex else 1)
    return cost


def centering_bytes(size: Size) -> float:
    """Return the memory of a step, which holds about a dozen stacks for each condition."""
    entries = (b.samples * (b.side**2 * (1 + b.is_complex) + size.matrices) for b in size.blocks)
    return 12 * 8 * sum(entries)


def _factoring_cost(size: Size, most_entries: int = 2**22) -> float:
    """Return the cost of solving the normal equations directly; infinite if they do not fit."""
    columns = math.comb(size.n + 1, 2)
    cost = MULTIPLY_ADD * size.variables**3 / 6 + _PER_ENTRY * size.variables**2
    for samples, side, *_ in size.blocks:
        rows = math.comb(side + 1, 2)
        if samples * max(columns * rows, size.matrices**2) > most_entries:
            return math.inf
        products = 3 * MULTIPLY_ADD * columns * (rows + size.matrices**2)
        cost += samples * columns * (products + 4 * _PER_ENTRY * rows)
    return cost


def _line_search(eigenvalues: list[Array], is_homogeneous: bool) -> Callable[[Array], Array]:
    """Return the map from an eigenvalue of E to the factor on its weight."""
    values = np.concatenate(eigenvalues, axis=None)
    lengths = _LENGTHS if is_homogeneous else _LONGEST_WITH_OFFSET * _LENGTHS
    # Without an offset the eigenvalues are orthogonal to the misfit, so their price is constant.
    prices = 0.0 if is_homogeneous else values

    def merit(length: float) -> float:
        growth = 1 + length * (1 - values)
        return float((np.log(growth) - prices * growth).sum())

    usable = lengths[1 + lengths * (1 - values.max()) > 0]
    if not len(usable):
        return lambda x: 1 / np.maximum(x, 1)
    best = max(usable, key=merit)
    return lambda x: np.asarray(1 + best * (1 - x))


def _least_squares(
    weighted: Sequence[Condition], unknowns: Array, factoring_limit: float, least_gain: float
) -> tuple[Array, list[AnyArray], float]:
    """Return the unknowns whose conditions are nearest to the identity, those, and the cost.

    This is conjugate gradients on the normal equations, preconditioned, in the form that updates
    the misfit (Björck, Numerical Methods for Least Squares Problems, SIAM, 1996, section 7.4).
    """
    size = Size.of(weighted)
    each = iteration_cost(size)
    precondition, most, cost = _preconditioner(weighted, size, factoring_limit)
    stacks, scale = [condition.at(unknowns) for condition in weighted], 1.0
    if all(condition.is_homogeneous for condition in weighted):
        scale = float(sum(np.einsum("kii->", E).real for E in stacks) / (_square(stacks) or 1.0))
    unknowns, misfits = scale * unknowns, [np.eye(E.shape[1]) - scale * E for E in stacks]
    direction, before = np.zeros_like(unknowns), np.inf
    for _ in range(most):
        spend(each)
        cost += each
        gradient = weighted[0].pulled_back(misfits[0])
        for condition, misfit in zip(weighted[1:], misfits[1:], strict=True):
            gradient += condition.pulled_back(misfit)
        descent = precondition(gradient)
        if not (slope := float(np.vdot(gradient, descent))) > 0:
            break
        direction = (descent + descent.mT) / 2 + slope / before * direction
        images = [condition.change(direction) for condition in weighted]
        length, before = slope / _square(images), slope
        unknowns += length * direction
        for misfit, image in zip(misfits, images, strict=True):
            misfit -= length * image
        if length * slope < least_gain * max(_square(misfits), 1.0):
            break
    return unknowns, [np.eye(misfit.shape[1]) - misfit for misfit in misfits], cost


def _square(stacks: Sequence[AnyArray]) -> np.float64:
    return np.float64(sum(np.vdot(X, X).real for X in stacks))


def _preconditioner(
    weighted: Sequence[Condition],
    size: Size,
    factoring_limit: float,
    iterations: tuple[int, int] = (60, 400),
    refinements: int = 4,
) -> tuple[Preconditioner, int, float]:
    """Return a preconditioner, the most iterations that it gets, and what it has cost.

    With factors, a few `refinements` mend rounding. Otherwise the `iterations` range up to what
    factoring may cost.
    """
    if (cost := _factoring_cost(size)) <= factoring_limit:
        spend(cost)
        if solve := _factored(weighted):
            return solve, refinements, cost
    most = np.clip(FACTORING_LIMIT / iteration_cost(size), *iterations)
    return _diagonalized(weighted), int(most), 0.0


def _diagonalized(weighted: Sequence[Condition]) -> Preconditioner:
    """Invert for each unknown the diagonal of its normal equations, in states that suit them.

    They map X to about ``UXV + VXU``, with U and V the means of ``NNᴴ`` and ``MMᴴ`` where the
    unknown counts. One congruence makes both diagonal, which takes out the spread of the time
    scales. It works best if each unknown counts near one point only, and if each term but a
    condition's first is a drift ``MᴴṖM``.
    """
    leading = [condition.terms[0] for condition in weighted]
    shares = np.concatenate([weights**2 for weights, _, _ in leading]).T
    totals = shares.sum(axis=1)[:, None, None]

    def mean(products: list[AnyArray]) -> Array:
        return np.asarray(combine(shares, np.concatenate([X.real for X in products])) / totals)

    V = mean([M @ adjoint(M) for _, M, _ in leading])
    U = mean([N @ adjoint(N) for _, _, N in leading])
    C = mean([N @ adjoint(M) for _, M, N in leading])
    states = _inverse_root(V)
    u, axes = np.linalg.eigh(states.mT @ U @ states)
    states = states @ axes
    u = np.maximum(u, np.finfo(float).eps * u[:, -1:])[:, None]
    c = np.einsum("kij,kij->kj", states, C @ states)[:, None]
    drift = np.zeros_like(totals)
    for condition in weighted:
        for weights, _, _ in condition.terms[1:]:
            drift += 4 * (weights**2).sum(axis=0)[:, None, None] / totals
    diagonal = totals * np.maximum(u + u.mT + 2 * c * c.mT + drift, _RIDGE * (u + u.mT))
    return lambda G: np.asarray(states @ (states.mT @ G @ states / diagonal) @ states.mT)


def _inverse_root(V: Array) -> Array:
    """Return T with ``TᵀVT = I``, as far as rounding has left `V` definite."""
    scales = 1 / np.sqrt(np.einsum("kii->ki", V))[:, :, None]
    sizes, axes = np.linalg.eigh(scales * V * scales.mT)
    return np.asarray(scales * axes / np.sqrt(np.maximum(sizes, _RIDGE))[:, None])


def _factored(weighted: Sequence[Condition]) -> Preconditioner | None:
    """Solve the normal equations by Cholesky's method, unless rounding has made them indefinite."""
    count, n, _ = Size.of(weighted)
    i, j = np.triu_indices(n)
    entries = np.where(i == j, 1.0, 2.0)

    def images(M: AnyArray, N: AnyArray) -> AnyArray:
        """Return the upper triangle of ``MᴴXN + NᴴXM``, for each entry of X."""
        p, q = np.triu_indices(M.shape[-1])
        total = sum(
            X[:, r][:, :, p].conj() * Y[:, s][:, :, q]
            for X, Y in ((M, N), (N, M))
            for r, s in ((i, j), (j, i))
        )
        return np.asarray(total * np.outer(entries / 2, np.where(p == q, 1, 2**0.5)))

    H = np.zeros((count**2, len(i), len(i)))
    for condition in weighted:
        maps = [(weights, images(M, N)) for weights, M, N in condition.terms]
        for (a, J), (b, K) in combinations_with_replacement(maps, 2):
            pairs = np.einsum("ka,kb->abk", a, b).reshape(-1, len(a))
            H += combine(pairs if J is K else 2 * pairs, (J @ adjoint(K)).real)
    normal = H.reshape(count, count, len(i), -1).swapaxes(1, 2).reshape(count * len(i), -1)
    normal = (normal + normal.T) / 2
    # An entry that no condition holds stays as it is.
    np.fill_diagonal(normal, np.where(normal.diagonal(), (1 + _RIDGE) * normal.diagonal(), 1))
    try:
        factors = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None

    def solve(G: Array) -> Array:
        flat = scipy.linalg.cho_solve(factors, (G[:, i, j] * entries).ravel(), check_finite=False)
        X = np.empty_like(G)
        X[:, i, j] = X[:, j, i] = flat.reshape(count, -1)
        return X

    return solve
