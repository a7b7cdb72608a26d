"""The bilinear map between discrete and continuous time, under which a loop keeps its H∞ norm.

It commutes with feedback, so a discrete plant's controller is the image of its image's. In the
realization here a loop keeps its storage function too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core._types import Array

# A pole this near the point that goes to infinity is moved outward by ten times as much.
_NEAREST = 1e-5
# A feedthrough below this share of its terms is the rounding of a zero.
_ROUNDING = 1e-12


class Bilinear(NamedTuple):
    """``sign z = (2 + period s) / (2 - period s)``, on stacks of A, B, C and D."""

    period: float = 2.0
    sign: float = 1.0

    @classmethod
    def for_plant(cls, A: Array, period: float) -> Bilinear:
        """Send z = -1 to infinity, or z = 1 if the poles of the stack `A` are further from it."""
        poles = np.linalg.eigvals(A)
        return cls(period, 1.0 if abs(poles + 1).min() >= abs(poles - 1).min() else -1.0)

    def clear_of_infinity(self, A: Array) -> Array:
        """Return the stack `A`, with any pole that would go to infinity moved outward a little."""
        is_near = abs(np.linalg.eigvals(A) + self.sign).min(axis=1) < _NEAREST
        return np.asarray(A * (1 + 10 * _NEAREST * is_near)[:, None, None])

    def continuous(self, system: Sequence[Array]) -> list[Array]:
        A, B, C, D = system
        A, B, identity = self.sign * A, self.sign * B, np.eye(A.shape[1])
        N, unit = np.linalg.inv(identity + A), 2 / math.sqrt(self.period)
        direct, terms = D - C @ N @ B, abs(D) + abs(C) @ abs(N) @ abs(B)
        direct[abs(direct) < _ROUNDING * terms] = 0
        return [2 / self.period * N @ (A - identity), unit * N @ B, unit * C @ N, direct]

    def discrete(self, system: Sequence[Array]) -> list[Array]:
        A, B, C, D = system
        identity, unit = np.eye(A.shape[1]), math.sqrt(self.period)
        M = np.linalg.inv(identity - self.period / 2 * A)
        direct = D + self.period / 2 * C @ M @ B
        return [self.sign * (2 * M - identity), self.sign * unit * M @ B, unit * C @ M, direct]
