"""The question of a synthesis, its plant at many points at once, and the loops around that."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core._budget import EIGENVALUES, INVERSE, spend_products
from ...core._types import AnyArray, Array
from ...formula._matrix import MatrixFunction, formulas_behind, values_on
from ...numerics._bilinear import Bilinear
from ...numerics._scaling import Scaling, balancing
from ...proof._norms import NormClaim
from ...proof.algebra._knots import inner_knots
from ...search._basis import dense_points, first_points, moving_sides
from ...search._grid import Degrees

# Candidates are tried at about this many points for each side that moves.
_PROBES_PER_SIDE = 100
# Beyond this many states, the probes of a side fall with the square of the states.
_STATES_FOR_PROBES = 12
# Fewer probes along a side would miss the swings of a schedule.
_LEAST_PROBES = 24
# Each probe costs two Riccati equations at every level that is tried.
_MOST_PROBES = 400


@dataclass(frozen=True, eq=False)
class Request:
    """Lower the gain of `claim`, whose last `nmeas` outputs may drive its last `ncon` inputs.

    The controller depends on the parameters in `scheduled` only. It is designed in continuous
    time: for a discrete plant, on its bilinear image.
    """

    claim: NormClaim
    nmeas: int
    ncon: int
    scheduled: tuple[str, ...]

    @cached_property
    def moving(self) -> Degrees:
        """One for each side along which the plant changes, and else zero."""
        box, matrices = self.claim.box, self.claim.matrices
        sides = moving_sides(box, matrices)
        points = first_points(box, (4,) * len(sides), matrices)
        varies = any(np.ptp(values_on(M, box, points), 0).any() for M in matrices)
        return tuple(int(moves and varies) for moves in sides)

    @cached_property
    def measured(self) -> Degrees:
        """One for each side along which the controller may change, and else zero."""
        names = self.claim.box.names
        return tuple(
            k * (name in self.scheduled) for k, name in zip(self.moving, names, strict=True)
        )

    @property
    def follows_all(self) -> bool:
        """Whether the controller may depend on every parameter that changes the plant."""
        return self.measured == self.moving

    @cached_property
    def knots(self) -> list[Array]:
        """The ends of each side, and between them the points of the plant's tables."""
        box, formulas = self.claim.box, formulas_behind(*self.claim.matrices)
        return list(map(np.union1d, box.sides, inner_knots(formulas, box)))

    @cached_property
    def probes(self) -> Array:
        """The points at which a level is found, and at which a controller is tried."""
        box, matrices = self.claim.box, self.claim.matrices
        if not any(self.moving):
            return np.array([box.center])
        share = min(_STATES_FOR_PROBES / matrices.A.shape[0], 1) ** 2
        each = max(share * _PROBES_PER_SIDE, _LEAST_PROBES)
        return dense_points(
            box, self.moving, matrices, int(min(each * sum(self.moving), _MOST_PROBES))
        )

    @cached_property
    def scaling(self) -> Scaling:
        """States that balance the plant, with all its inputs and outputs as one more state."""
        n = self.claim.matrices.A.shape[0]
        size = np.abs(self._unscaled(self.probes)).mean(axis=0)
        A, B, C = size[:n, :n], size[:n, n:].max(axis=1), size[n:, :n].max(axis=0)
        d = balancing(np.block([[A - np.diag(A.diagonal()), B[:, None]], [C, 0]]))
        return Scaling(d[:n] / d[n])

    @cached_property
    def given(self) -> Blocks:
        """The plant at the probes, in its own time base and states."""
        A, B, C, D = (values_on(M, self.claim.box, self.probes) for M in self.claim.matrices)
        return Blocks.split(np.block([[A, B], [C, D]]), A.shape[1], self.nmeas, self.ncon)

    @cached_property
    def _bilinear(self) -> Bilinear:
        return Bilinear.for_plant(self.given.A, self.claim.period)

    @property
    def design_claim(self) -> NormClaim:
        """The claim whose inequalities a loop meets in the time of the design."""
        return replace(self.claim, discrete=False)

    def as_designed(self, system: Sequence[MatrixFunction], points: Array) -> list[Array]:
        """Return a system in the plant's time base at `points`, in the time of the design."""
        values = [values_on(M, self.claim.box, points) for M in system]
        if not self.claim.discrete:
            return values
        return self._bilinear.continuous([self._bilinear.clear_of_infinity(values[0]), *values[1:]])

    def as_run(self, controller: Sequence[Array]) -> Sequence[Array]:
        """Return a designed controller in the plant's time base."""
        return self._bilinear.discrete(controller) if self.claim.discrete else controller

    def _unscaled(self, points: Array) -> Array:
        A, B, C, D = self.as_designed(self.claim.matrices, points)
        return np.block([[A, B], [C, D]])

    def plant(self, points: Array) -> Blocks:
        """Return the plant at the rows of `points`, in scaled states."""
        n = self.claim.matrices.A.shape[0]
        return Blocks.split(self._unscaled(points), n, self.nmeas, self.ncon).in_states(
            self.scaling
        )


class Blocks(NamedTuple):
    """Stacks for ``x' = Ax + B1 w + B2 u``, ``z = C1 x + D11 w + D12 u``, and likewise for y."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    D11: Array
    D12: Array
    C2: Array
    D21: Array
    D22: Array

    @classmethod
    def split(cls, matrix: Array, states: int, nmeas: int, ncon: int) -> Blocks:
        """Cut a stack of ``[[A, B], [C, D]]``."""
        rows = np.split(matrix, [states, matrix.shape[1] - nmeas], axis=1)
        cuts = [states, matrix.shape[2] - ncon]
        return cls(*(block for row in rows for block in np.split(row, cuts, axis=2)))

    @property
    def matrix(self) -> Array:
        return np.block([list(self[:3]), list(self[3:6]), list(self[6:])])

    @property
    def dual(self) -> Blocks:
        """The transposed plant, whose control problem is this one's estimation problem."""
        return Blocks(*(self[k].mT for k in (0, 3, 6, 1, 4, 7, 2, 5, 8)))

    def take(self, rows: AnyArray | slice) -> Blocks:
        return Blocks(*(block[rows] for block in self))

    def with_errors(self, rows: Array) -> Blocks:
        """Add to z the `rows` over ``[x, u]``: one matrix, or one for each point."""
        rows = np.broadcast_to(rows, (len(self.A), *rows.shape[-2:]))
        C, D = np.split(rows, [self.A.shape[1]], axis=2)
        direct = np.zeros((*rows.shape[:2], self.B1.shape[2]))
        return self._replace(
            C1=np.hstack([self.C1, C]),
            D11=np.hstack([self.D11, direct]),
            D12=np.hstack([self.D12, D]),
        )

    def in_states(self, change: Scaling) -> Blocks:
        A, B1, B2 = change.A(self.A), change.B(self.B1), change.B(self.B2)
        return self._replace(A=A, B1=B1, B2=B2, C1=change.C(self.C1), C2=change.C(self.C2))

    def under_gain(self, gain: Array) -> Blocks:
        """Return the plant with ``gain y`` added to u, as if D22 were zero."""
        to_x, to_z = self.B2 @ gain, self.D12 @ gain
        return self._replace(
            A=self.A + to_x @ self.C2,
            B1=self.B1 + to_x @ self.D21,
            C1=self.C1 + to_z @ self.C2,
            D11=self.D11 + to_z @ self.D21,
        )

    def closed_by(self, controller: Sequence[Array]) -> list[Array]:
        """Return A, B, C and D from w to z, with the controller's states last."""
        A, B, C, D = with_feedback(controller, self.D22)
        plant = self.under_gain(D)
        return [
            np.block([[plant.A, self.B2 @ C], [B @ self.C2, A]]),
            np.hstack([plant.B1, B @ self.D21]),
            np.block([plant.C1, self.D12 @ C]),
            plant.D11,
        ]


def with_feedback(system: Sequence[Array], gain: Array) -> list[Array]:
    """Add `gain` times the output of `system` to its input."""
    A, B, C, D = system
    if not gain.any():
        return [A, B, C, D]
    inverse = np.linalg.inv(np.eye(D.shape[1]) - D @ gain)
    C, D = inverse @ C, inverse @ D
    return [A + B @ gain @ C, B + B @ gain @ D, C, D]


def largest(stack: AnyArray) -> Array:
    """Return the largest singular value of each matrix, which may be empty."""
    return np.asarray(np.linalg.svd(stack, compute_uv=False).max(axis=-1, initial=0.0))


def response(system: Sequence[Array], s: AnyArray) -> AnyArray:
    """Return the transfer matrix of one system at each of `s`."""
    A, B, C, D = system
    spend_products((len(s), *A.shape), 2 * INVERSE)
    return np.asarray(C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B) + D)


def worst_gain(
    loop: Sequence[Array], enough: float = math.inf, per_decade: int = 5, most_resonances: int = 8
) -> float:
    """Estimate the largest H∞ norm in a stack from below, stopping once it exceeds `enough`.

    It is infinite if a system is not stable. The gain of an H∞ loop is flat but for its
    resonances, so a few frequencies `per_decade` suffice, to a little beyond its poles.
    """
    if not all(np.isfinite(M).all() for M in loop):
        return math.inf
    worst = float(largest(loop[3]).max())
    # Fits fail between their nodes as a rule, so a scattered order finds that soonest.
    for k in np.random.default_rng(0).permutation(len(loop[0])):
        spend_products(loop[0][k].shape, EIGENVALUES)
        poles = np.linalg.eigvals(loop[0][k])
        if poles.real.max() >= 0:
            return math.inf
        low, high = np.log10([np.abs(poles).min() / 3, np.abs(poles).max() * 3])
        grid = np.logspace(low, high, math.ceil(per_decade * (high - low)))
        turning = poles[poles.imag > 0]
        resonances = turning[np.argsort(-turning.real / turning.imag)[:most_resonances]].imag
        frequencies = np.concatenate([[0], grid, resonances])
        worst = max(worst, largest(response([M[k] for M in loop], 1j * frequencies)).max())
        if worst > enough:
            break
    return float(worst)


def fastest_pole(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else math.inf
