"""A generalized plant at many points at once, and the loops that controllers close around it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core._types import AnyArray, Array
from ...core._work import in_time

# The gain of an H∞ loop is flat but for its resonances, of which this many get a frequency each.
_POINTS_PER_DECADE, _RESONANCES = 5, 8
# The frequencies reach past the slowest and the fastest pole by this factor.
_BEYOND = 3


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

    def in_states(self, T: Array, inverse: Array) -> Blocks:
        """Return the plant in the states x̃ of ``x = T x̃``."""
        A, B1, B2 = inverse @ self.A @ T, inverse @ self.B1, inverse @ self.B2
        return self._replace(A=A, B1=B1, B2=B2, C1=self.C1 @ T, C2=self.C2 @ T)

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
    return np.asarray(C @ np.linalg.solve(s[:, None, None] * np.eye(len(A)) - A, B) + D)


def worst_gain(loop: Sequence[Array], enough: float = math.inf) -> float:
    """Estimate the largest H∞ norm in a stack from below, stopping once it exceeds `enough`.

    It is infinite if a system is not stable.
    """
    if not all(np.isfinite(M).all() for M in loop):
        return math.inf
    worst = float(largest(loop[3]).max())
    # Fits fail between their nodes as a rule, so a scattered order finds that soonest.
    for k in in_time(np.random.default_rng(0).permutation(len(loop[0]))):
        poles = np.linalg.eigvals(loop[0][k])
        if poles.real.max() >= 0:
            return math.inf
        low, high = np.log10([np.abs(poles).min() / _BEYOND, np.abs(poles).max() * _BEYOND])
        grid = np.logspace(low, high, math.ceil(_POINTS_PER_DECADE * (high - low)))
        turning = poles[poles.imag > 0]
        resonances = turning[np.argsort(-turning.real / turning.imag)[:_RESONANCES]].imag
        frequencies = np.concatenate([[0], grid, resonances])
        worst = max(worst, largest(response([M[k] for M in loop], 1j * frequencies)).max())
        if worst > enough:
            break
    return float(worst)


def fastest_pole(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max()) if np.isfinite(A).all() else math.inf
