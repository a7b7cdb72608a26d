"""Lyapunov matrices for an affine state matrix that varies in few directions, as with a gain.

Between its nodes, an interpolant misses the Lyapunov equation by a multiple of ``XΔ + ΔᵀX``, where
Δ is the slope of A and X the highest coefficient. In a stiff loop this dwarfs the identity. But it
has a low rank, so a right-hand side that is large in those few directions covers it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqp3

from ...core._types import Array, Interval
from ...formula._functions import Function
from ...formula._matrix import formulas_behind, rounded_series
from ...modeling._polynomial import PolynomialMatrix, polynomial_of
from ...numerics import _series
from ...numerics._lyapunov import lyapunov_matrices, modal_basis
from ...numerics._scaling import Scaling, state_scales
from ...proof._lyapunov import StabilityClaim
from ...search._units import local_series

# With fewer states, the modal form costs as much as the attempts that it spares.
_LEAST_STATES = 8
# A formula passes for affine if its interpolant of this degree is,
_PROBED_DEGREE = 3
# but for this share of noise.
_NOISE = 1e-11
# The slope has a low rank if no more than this share of its pivots stand out from that noise.
_RANK_SHARE = 1 / 3
# A range is wide if its gains differ by this factor.
_WIDE_RATIO = 4.0
# A range from zero counts as this wide.
_WIDEST_RATIO = 100.0
# The identity serves a gain that changes the poles' sum and product by less than this share.
_MILD_CHANGE = 0.01
# The weight of the few directions. More covers more error, but adds to X, and so to the error.
_SLOPE_WEIGHT = 0.1
# The checker's rounding errors follow the given states, so each gets this share of its diagonal.
_DIAGONAL_SHARE = 1e-3


class Loop(NamedTuple):
    """`A` stands in for the model. The gain grows as the parameter's distance from `origin`."""

    A: PolynomialMatrix
    origin: float

    def gains(self, interval: Interval) -> tuple[float, float]:
        """Return the gains at the ends of `interval`, relative to their geometric mean."""
        low, high = (abs(end - self.origin) for end in interval)
        root = math.sqrt(
            min(max(high / low if low else math.inf, 1 / _WIDEST_RATIO), _WIDEST_RATIO)
        )
        return 1 / root, root

    def is_wide(self, interval: Interval) -> bool:
        return max(self.gains(interval)) ** 2 >= _WIDE_RATIO

    def middle(self, interval: Interval) -> float:
        """Return where the gain is the geometric mean of those at the ends."""
        share = 1 / (1 + self.gains(interval)[1])
        return interval[0] * (1 - share) + interval[1] * share

    @np.errstate(all="ignore")
    def solutions(self, claim: StabilityClaim, degree: int) -> Array | None:
        """Solve at the Chebyshev nodes, or return ``None`` if the lowest gain seems unstable.

        The right-hand side is ``gI + c g³ (XΔ)ᵀXΔ`` at the gain g, with X for the identity at the
        mean gain. The powers of g cancel the solution's decay as 1/g, which no polynomial follows.
        The states are the block-modal ones of the lowest gain, where the modes are least mixed.
        """
        series, shapes = local_series(self.A, claim.box.interval), claim.shapes
        scaling = Scaling(state_scales(series, claim.region))
        A = _series.node_values(scaling.A(series), degree)
        first, last = self.gains(claim.box.interval)
        T = modal_basis(A[0 if first < last else -1], A[[0, -1]], shapes)
        if T is None or first == last:
            return None
        modal = Scaling.of_basis(T)
        A, inverse = modal.A(A), modal.inverse
        g = first + (last - first) * _series.chebyshev_nodes(degree, (0, 1))[:, None, None]
        ends = shapes[0].upright.normalized(A[[0, -1]])
        X = lyapunov_matrices(A[None, np.argmin(np.abs(np.log(g)))], shapes)[0]
        N = X @ (ends[1] - ends[0]) / (last - first)
        terms = np.stack([np.eye(len(T)), _SLOPE_WEIGHT * (N.T @ N)])
        diagonals = ((terms @ inverse) * inverse).sum(axis=1)
        terms += _DIAGONAL_SHARE * (T.T * diagonals[:, None]) @ T
        X = lyapunov_matrices(A, shapes, Q=g * terms[0] + g**3 * terms[1])
        solutions: Array = scaling.original_form(modal.original_form(X))
        return solutions


@np.errstate(all="ignore")
def loop_of(claim: StabilityClaim) -> Loop | None:
    """Read a claim in one parameter as a loop, if A is affine with a slope of low rank."""
    (low, high), states = claim.box.interval, claim.A.shape[0]
    if states < _LEAST_STATES or sum(len(shape.rotations) for shape in claim.shapes) > 1:
        return None
    # Most models that are no loop show it before their series is formed.
    if (A := rounded_series(claim.A)) is not None and not _has_low_rank(A.coefficients[-1]):
        return None
    if any(isinstance(node, Function) for x in formulas_behind(claim.A) for node in x.walk()):
        return None
    series = local_series(claim.A, (low, high), _PROBED_DEGREE)
    if len(series) < 2 or np.abs(series[2:]).max(initial=0) > _NOISE * np.abs(series[0]).max():
        return None
    ends = _series.node_values(series[:2], 1) - claim.discrete * np.eye(states)
    if not _has_low_rank(series[1]) or _is_mild(ends):
        return None
    loop = Loop(polynomial_of(series[:2], "chebyshev", (low, high)), 0.0)
    if not low < 0 < high and loop.is_wide((low, high)):
        return loop
    # Where the parameter is not the gain itself, that vanishes about where A is least.
    mean, slope = Scaling(state_scales(series, claim.region)).A(series[:2])
    t = -np.vdot(mean, slope) / np.vdot(slope, slope)
    origin = low / 2 + high / 2 + math.copysign(max(abs(t), 1), t) * (high / 2 - low / 2)
    return loop._replace(origin=float(origin)) if math.isfinite(origin) else None


def _has_low_rank(slope: Array) -> bool:
    pivots = np.abs(dgeqp3(slope)[0].diagonal())
    return bool(pivots[int(_RANK_SHARE * len(slope))] < _NOISE * pivots[0])


def _is_mild(ends: Array) -> bool:
    logarithms = np.log(np.abs(np.einsum("kii->k", ends))), np.linalg.slogdet(ends)[1]
    return bool((np.abs(np.diff(logarithms)) < _MILD_CHANGE).all())
