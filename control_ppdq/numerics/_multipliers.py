"""The LMI for the D and G scalings of a structured uncertainty, and its primal-dual method.

At each of a few frequencies it asks for ``D - MᴴDM + j(MᴴG - GM) ≻ 0`` and ``D ≻ 0``, the usual
upper bound of mixed μ. The left side is ``RᴴΠR``, where the columns of R span the graph ``[I; M]``
and the multiplier is ``Π = [[D, -jG], [jG, -D]]``.

Π is sparse, so Newton's equations are Hadamard products of two Gram matrices. The method in
``_interior_point.py`` is for full matrices of unknowns, and would form Kronecker products.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse
from scipy.linalg.lapack import dgetrf, dgetrs

from ..core._budget import CALL, MULTIPLY_ADD, cost_of_products, spend
from ..core._types import AnyArray, Array, ComplexArray
from ._scaling import power_of_two
from ._stack import adjoint

# A step goes this share of the way to the boundary of the cone.
_TO_BOUNDARY = 0.95
# Rounding has taken over once this many steps do not halve the gap.
_STALLED_STEPS = 3
# This share is added to the diagonal of Newton's equations, as some G may have no effect.
_RIDGE = 1e-14
# Up to this many multiplications, Newton's equations are as quick to form from an explicit basis.
_EXPLICIT_WORK = 2e5
# Hadamard products are formed about this many entries at a time, which bounds their memory.
_BATCH_ENTRIES = 2**20
# A complex product costs this many real ones.
_COMPLEX = 4


class Repeated(NamedTuple):
    """Adjacent `copies` of a square block of this `size`. Only a real one has a G."""

    copies: int
    size: int
    is_real: bool


class Structure:
    """The multipliers of some `blocks`, as a linear map from real unknowns to the entries of Π."""

    def __init__(self, blocks: tuple[Repeated, ...]) -> None:
        sizes = np.repeat([block.size for block in blocks], [block.copies for block in blocks])
        self.side = int(sizes.sum())
        # The first channel of each copy, and the copy of each channel.
        self.starts, self.owners = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(sizes)), sizes)
        elements = list(self._elements(blocks))
        self.unknowns = len(elements)
        i, j, values = zip(*(entry for element in elements for entry in element), strict=True)
        unknown = np.repeat(np.arange(self.unknowns), [len(element) for element in elements])
        places, entry = np.unique(2 * self.side * np.array(i) + j, return_inverse=True)
        self.rows, self.columns = np.divmod(places, 2 * self.side)
        self.to_entries = sparse.csr_array((np.array(values, dtype=complex), (entry, unknown)))
        self.to_unknowns = self.to_entries.T.tocsr()

    def _elements(self, blocks: tuple[Repeated, ...]) -> Iterator[list[tuple[int, int, complex]]]:
        """Yield for each unknown the entries of Π that it sets, with their factors."""
        n, first = self.side, 0
        for copies, size, is_real in blocks:
            starts = range(first, first + copies * size, size)
            basis: list[list[tuple[int, int, complex]]] = [[(i, i, 1)] for i in starts]
            for i, j in combinations(starts, 2):
                basis += [[(i, j, 1), (j, i, 1)], [(i, j, 1j), (j, i, -1j)]]
            for element in basis:
                H = [(i + k, j + k, h) for i, j, h in element for k in range(size)]
                yield H + [(n + i, n + j, -h) for i, j, h in H]
                if is_real:
                    upper = [(i, n + j, -1j * h) for i, j, h in H]
                    yield upper + [(n + i, j, 1j * h) for i, j, h in H]
            first += copies * size

    def multipliers(self, x: Array) -> ComplexArray:
        """Return Π for each row of unknowns."""
        result = np.zeros((len(x), 2 * self.side, 2 * self.side), dtype=complex)
        result[:, self.rows, self.columns] = (self.to_entries @ x.T).T
        return result

    def scalings(self, x: Array) -> ComplexArray:
        """Return ``D + jG`` for each row of unknowns."""
        left = self.multipliers(x)[..., : self.side]
        return left[:, : self.side] + left[:, self.side :]

    def balancing(self, M: ComplexArray, floor: float = 0.01, sweeps: int = 40) -> Array:
        """Return scales s, one for each copy, that make ``s M / s`` small for a stack of M.

        This is Osborne's iteration, on all channels at once. Couplings whose squares are below
        `floor` count as small, so that it ends for a triangular M too.
        """
        squares = (M.real**2 + M.imag**2).max(axis=0)
        squares = np.add.reduceat(np.add.reduceat(squares, self.starts), self.starts, axis=1)
        np.fill_diagonal(squares, 0)
        d = np.ones(len(squares))
        for _ in range(sweeps):
            ratios = (d @ squares / d + floor) / (d * (squares @ (1 / d)) + floor)
            if ratios.max() < 2 and ratios.min() > 0.5:
                break
            # With the exponent 1/2, two channels would overshoot each other for ever.
            d *= ratios**0.3
        return power_of_two(np.sqrt(d))[self.owners]


structure_of = lru_cache(maxsize=64)(Structure)


def graphs_of(M: ComplexArray) -> ComplexArray:
    """Return orthonormal columns that span ``[I; M]``, for each of a stack."""
    spend(cost_of_products(M.shape, 12 * _COMPLEX))
    return np.asarray(np.linalg.qr(np.hstack([np.broadcast_to(np.eye(M.shape[1]), M.shape), M])).Q)


class LinearMap(Protocol):
    """A map A from a vector of unknowns to a stack of Hermitian matrices."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def step_cost(self) -> float: ...

    def at(self, x: Array) -> ComplexArray: ...

    def pulled_back(self, Z: ComplexArray) -> Array:
        """Return ``Re tr(AᵢZ)`` for each unknown."""

    def hessian(self, Z: ComplexArray, W: ComplexArray) -> Array:
        """Return ``Re tr(AᵢZAⱼW)`` for each pair of unknowns."""


class MultiplierLMI:
    """``RᴴΠR`` for each R of `graphs`, where each row of `weights` mixes Π from those at the ends.

    The unknowns are those of the `structure`, end after end.
    """

    def __init__(self, structure: Structure, graphs: ComplexArray, weights: Array) -> None:
        self.structure, self.graphs, self.weights = structure, graphs, weights
        self._adjoints = adjoint(graphs)
        self.shape = (len(graphs), structure.side, structure.side)
        self.unknowns = weights.shape[1] * structure.unknowns

    def with_positive_d(self) -> MultiplierLMI:
        """Add ``D ≻ 0`` at each end, which is the same condition for ``M = 0``."""
        ends, (_, rows, columns) = self.weights.shape[1], self.graphs.shape
        graphs = np.vstack([self.graphs, np.tile(np.eye(rows, columns), (ends, 1, 1))])
        return MultiplierLMI(self.structure, graphs, np.vstack([self.weights, np.eye(ends)]))

    @property
    def step_cost(self) -> float:
        forming = 8.0 * (len(self.graphs) + 3) * len(self.structure.rows) ** 2
        return 40 * CALL + forming + _step_cost(self.shape, self.unknowns)

    @property
    def bytes(self) -> float:
        """The memory of a step."""
        forming = 2 * _BATCH_ENTRIES + 9 * len(self.structure.rows) ** 2
        return 16.0 * float(forming + 40 * math.prod(self.shape) + 2 * self.unknowns**2)

    def at(self, x: Array) -> ComplexArray:
        mixed = self.weights @ x.reshape(self.weights.shape[1], -1)
        return np.asarray(self._adjoints @ (self.structure.multipliers(mixed) @ self.graphs))

    def grams(self, Z: ComplexArray) -> ComplexArray:
        return np.asarray(self.graphs @ Z @ self._adjoints)

    def pulled_back(self, Z: ComplexArray) -> Array:
        entries = self.grams(Z)[:, self.structure.columns, self.structure.rows]
        return np.asarray((self.structure.to_unknowns @ (entries.T @ self.weights)).real.T.ravel())

    def hessian(self, Z: ComplexArray, W: ComplexArray) -> Array:
        i, j, E = self.structure.rows, self.structure.columns, self.structure.to_unknowns
        left, right, ends = self.grams(Z), self.grams(W).conj(), self.weights.shape[1]
        first, second = np.array(list(combinations_with_replacement(range(ends), 2))).T
        weights = (self.weights[:, first] * self.weights[:, second]).T
        totals, count = np.zeros((len(first), 2 * len(i) ** 2)), _BATCH_ENTRIES // len(i) ** 2 + 1
        for batch in (slice(start, start + count) for start in range(0, len(Z), count)):
            products = left[batch].take(i, axis=2).take(j, axis=1)
            products *= right[batch].take(j, axis=2).take(i, axis=1)
            totals += weights[:, batch] @ products.reshape(len(products), -1).view(float)
        H = np.empty((ends, self.structure.unknowns) * 2)
        for a, b, total in zip(first, second, totals.view(complex), strict=True):
            H[a, :, b] = H[b, :, a] = (E @ (E @ total.reshape(len(i), -1)).T).real
        return H.reshape(self.unknowns, -1)

    @cached_property
    def explicit(self) -> ExplicitLMI:
        rows = self.graphs.swapaxes(0, 1)
        outer = rows[self.structure.rows, :, :, None].conj() * rows[self.structure.columns, :, None]
        each = (self.structure.to_unknowns @ outer.reshape(len(outer), -1)).reshape(-1, *self.shape)
        basis = self.weights.T[:, None, :, None, None] * each
        return ExplicitLMI(basis.reshape(-1, *self.shape))


class ExplicitLMI:
    """The same map in an orthonormal basis, from which `original` leads back.

    Near a lightly damped mode M is almost real, and a huge G must act on what is left. Hadamard
    products square that cancellation, and this form does not.
    """

    def __init__(self, basis: ComplexArray, negligible: float = 1e-13) -> None:
        flat = np.ascontiguousarray(basis).reshape(len(basis), -1).view(float)
        spend(10 * CALL + 20 * MULTIPLY_ADD * len(flat) * flat.size)
        norms = np.linalg.norm(flat, axis=1)
        norms[norms == 0] = 1
        right, values, left = np.linalg.svd(flat.T / norms, full_matrices=False)
        kept = values > negligible * values[0]
        self.original = (left[kept] / values[kept, None] / norms).T
        self._flat = np.ascontiguousarray(right.T[kept])
        self.shape = (basis.shape[1], basis.shape[2], basis.shape[3])
        self.basis = self._flat.view(complex).reshape(-1, *self.shape)
        forming = cost_of_products(self.basis.shape, 2 * _COMPLEX)
        self.step_cost = forming + _step_cost(self.shape, len(self.basis))

    def at(self, x: Array) -> ComplexArray:
        return np.asarray((x @ self._flat).view(complex).reshape(self.shape))

    def pulled_back(self, Z: ComplexArray) -> Array:
        return np.asarray(self._flat @ Z.ravel().view(float))

    def hessian(self, Z: ComplexArray, W: ComplexArray) -> Array:
        return np.asarray(
            self._flat @ (Z @ self.basis @ W).reshape(len(self.basis), -1).view(float).T
        )


def _step_cost(shape: tuple[int, int, int], unknowns: int) -> float:
    return 60 * CALL + cost_of_products(shape, 150) + MULTIPLY_ADD * unknowns**3


class Solution(NamedTuple):
    """Unknowns `x` for which no eigenvalue of an LMI is below `margin`, and the `dual` matrices.

    Without a positive margin, the dual shows the directions in which the LMI cannot hold.
    """

    x: Array
    margin: float
    dual: ComplexArray


def solve_multipliers(lmi: MultiplierLMI) -> Solution:
    """Make the least eigenvalue of `lmi` a fair share of the most that it can be."""
    if lmi.unknowns * math.prod(lmi.shape) * lmi.shape[1] > _EXPLICIT_WORK:
        return maximize_margin(lmi)
    solution = maximize_margin(lmi.explicit)
    return solution._replace(x=lmi.explicit.original @ solution.x)


@np.errstate(all="ignore")
def maximize_margin(
    lmi: LinearMap, ample: float = 0.1, resolution: float = 1e-10, most_steps: int = 40
) -> Solution:
    """Maximize t under ``A(x) ⪰ tI``, for a fixed sum of the traces, until its sign is clear.

    The start fits the identity by least squares, and is returned if its margin is `ample`. From
    there both problems stay feasible, so the optimum is within the gap of t. The method is
    Mehrotra's predictor and corrector, in the direction ``dZ = -Z dS S⁻¹`` that is known as HKM.
    """
    spend(lmi.step_cost / 2)
    count = lmi.shape[0] * lmi.shape[1]
    identity = np.tile(np.eye(lmi.shape[1], dtype=complex), (lmi.shape[0], 1, 1))
    traces = lmi.pulled_back(identity)
    x = _Factors(lmi.hessian(identity, identity)).solve(traces)
    F, Z = lmi.at(x), identity / count
    try:
        values = np.linalg.eigvalsh(F)
    except np.linalg.LinAlgError:
        return Solution(x, -math.inf, Z)
    if values.min() > ample:
        return Solution(x, float(values.min()), Z)
    t = float(values.min() - 0.3 * (values.mean() - values.min()) - resolution)
    pair = np.stack([F - t * identity, Z])
    gaps = [math.inf] * _STALLED_STEPS
    for _ in range(most_steps):
        gaps.append(gap := np.vdot(*pair).real)
        # A solution needs only a fair margin, but a dual must be near the optimum to be of use.
        enough = max(2 * t if t > 0 else -0.3 * t, resolution)
        if not enough < gap < gaps[-1 - _STALLED_STEPS] / 2:
            break
        spend(lmi.step_cost)
        try:
            dx, dt, pair = _step(lmi, pair, traces, gap / count)
        except np.linalg.LinAlgError:
            break
        x, t = x + dx, t + dt
    return Solution(x, t, pair[1])


def _step(
    lmi: LinearMap, pair: ComplexArray, traces: Array, mean: float
) -> tuple[Array, float, ComplexArray]:
    """Return the changes of x and t, and the next `pair` of the slack S and the dual Z."""
    (_, Z), identity = pair, np.eye(lmi.shape[1])
    roots = np.linalg.inv(np.linalg.cholesky(pair))
    adjoints = adjoint(roots)
    W = adjoints[0] @ roots[0]
    H = np.zeros((len(traces) + 2,) * 2)
    H[:-2, :-2], H[-2, -2] = lmi.hessian(Z, W), np.vdot(Z, W).real
    H[-2, :-2] = H[:-2, -2] = -lmi.pulled_back(Z @ W)
    H[-1, :-2] = H[:-2, -1] = traces
    factors = _Factors(H, is_bordered=True)

    def direction(Q: ComplexArray | None) -> tuple[Array, ComplexArray, Array]:
        """Solve ``Z + dZ + Z dS S⁻¹ = Q``; return how far S and Z may go too."""
        right = np.eye(1, len(H), len(H) - 2)[0]
        if Q is not None:
            right[:-2], right[-2] = lmi.pulled_back(Q), 1 - np.einsum("kii->", Q).real
        dy, change = factors.solve(right), np.empty_like(pair)
        change[0] = lmi.at(dy[:-2]) - dy[-2] * identity
        half = (-Z @ change[0] @ W + (0 if Q is None else Q)) / 2
        change[1] = half + adjoint(half) - Z
        least = np.linalg.eigvalsh(roots @ change @ adjoints).min(axis=(1, 2))
        if not np.isfinite(least).all():
            raise np.linalg.LinAlgError
        return dy, change, _TO_BOUNDARY / np.maximum(-least, _TO_BOUNDARY)

    _, change, lengths = direction(None)
    left = np.vdot(*(pair + lengths[:, None, None, None] * change)).real / np.vdot(*pair).real
    target = mean * min(left, 1) ** 2
    dy, change, lengths = direction((target * identity - change[1] @ change[0]) @ W)
    pair = pair + lengths[:, None, None, None] * change
    return lengths[0] * dy[:-2], float(lengths[0] * dy[-2]), pair


class _Factors:
    """Semidefinite equations, scaled to a unit diagonal, whose last row may be a constraint."""

    def __init__(self, H: Array, is_bordered: bool = False) -> None:
        diagonal = np.abs(H.diagonal())
        d = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        if is_bordered:
            d[-1] = 1 / np.abs(H[-1] * d).max()
        scaled: AnyArray = H * d * d[:, None]
        np.einsum("ii->i", scaled)[: len(H) - is_bordered] = 1 + _RIDGE
        self._d, self._factors = d, dgetrf(scaled)[:2]

    def solve(self, right: Array) -> Array:
        return np.asarray(self._d * dgetrs(*self._factors, self._d * right)[0])
