"""Proofs right up to ρ = 0, where integrators sit exactly on the boundary.

Let e be a real point of the boundary, and let the last columns of T span the exact null space of
``A(0) - eI``. Then ``T⁻¹A(ρ)T - eI = N(ρ) D`` with a polynomial N and ``D = diag(I, |ρ| I)``.
A block diagonal P commutes with D, so the Lyapunov residual of ``DP`` is ``D R D``, with an R that
can be definite at zero too. This is the argument of singular perturbations, with |ρ| as the small
number.
"""

import math

import numpy as np
from flint import arb_mat, fmpq_mat

from ...core._shapes import HalfPlane, Shape
from ...core._types import Array
from ...core._work import ball_precision, in_time
from ..arithmetic._enclosure import Enclosure
from ..arithmetic._exact import rational
from ._rational_matrix import RationalMatrix
from ._stretch import BALL_BITS, has_negative_direction, rounded_series, symmetric


class Integrators:
    """The `count` independent modes that ``A(0)`` has exactly at the right edge of `shape`.

    They are those of the numerator, so with a denominator only the left half-plane has any.
    """

    def __init__(self, A: RationalMatrix, shape: Shape) -> None:
        self.count = 0
        if shape.has_corner or not (A.is_polynomial or shape == HalfPlane(0.0)):
            return
        # About the edge e, the shape's form is 2 slope Re(s - e) + c |s - e|².
        self._slope, self._is_curved = shape.unit, shape.is_bounded
        moebius = shape.form.from_left_half_plane
        self._terms = [fmpq_mat(M) / A.numerator.denominator for M in A.numerator.terms]
        for i in range(A.order):
            self._terms[0][i, i] -= rational(moebius.p / moebius.u)
        vectors, self.count = self._terms[0].numer_denom()[0].nullspace()
        self._null_space = [row[: self.count] for row in vectors.tolist()]

    def divided(self, complement: Array, end: float) -> Enclosure:
        """Enclose N between zero and `end`; `complement` is the first columns of T."""
        fast = len(complement) - self.count
        tops = [max(map(abs, column)) for column in zip(*self._null_space, strict=True)]
        null_space = np.array(self._null_space, dtype=object) * rational(1) / tops
        with ball_precision(BALL_BITS):
            T = arb_mat(np.hstack([complement, null_space]).tolist())
            back = T.inv()
            terms = np.array([(back * (arb_mat(M) * T)).tolist() for M in in_time(self._terms)])
            # The last columns of the first term are zero, so dividing by |ρ| moves the rest down.
            terms[:-1, :, fast:] = terms[1:, :, fast:] * int(math.copysign(1, end))
            terms[-1, :, fast:] = 0
            N = [arb_mat(term.tolist()) for term in terms]
        return rounded_series(N, (min(end, 0.0), max(end, 0.0)))

    def residual(self, N: Enclosure, P: Enclosure, end: float) -> Enclosure:
        """Return R. For a disk it has a term in D, whose last entries are at most ``|end|``."""
        PN = P @ N
        R = -self._slope * (PN.T + PN)
        if self._is_curved:
            is_slow = np.arange(len(N.size))[::-1] < self.count
            D = Enclosure(np.diag(1.0 - is_slow).astype(float)[None], np.diag(abs(end) * is_slow))
            R = R - N.T @ (D @ PN)
        return R

    def side(self, N: Enclosure, P: Array, end: float) -> bool | None:
        """Tell whether `P` proves stability, or instability, between zero and `end`, or neither.

        Zero itself is not stable, if `count` is positive.
        """
        fast = len(P) - self.count
        X = symmetric(P[None])
        with np.errstate(all="ignore"):
            if X.series[0, fast:, :fast].any() or self.residual(N, X, end).find_doubt() is not None:
                return None
            if X.find_doubt() is None:
                return True
            return False if has_negative_direction(X) else None
