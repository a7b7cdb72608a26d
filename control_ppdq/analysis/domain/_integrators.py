"""A crossing at exactly ρ = 0, as when a gain closes the loop round an integrator.

No sliver is short beside an end that is zero, so the proof has to reach it.
"""

import math

import numpy as np
import scipy.linalg

from ...core._shapes import HalfPlane, Shape
from ...core._types import Array
from ...numerics._scaling import Scaling, balancing
from ...proof.arithmetic._enclosure import Enclosure
from ...proof.domain._integrators import Integrators
from ...proof.domain._rational_matrix import RationalMatrix
from ...proof.domain._stretch import symmetric
from ._inertia import signed_lyapunov
from ._known_ranges import KnownRanges

# The slow block gets this many times the weight at which the residual turns definite.
_WEIGHT_MARGIN = 4


def settle_beside_zero(A: RationalMatrix, shape: Shape, known: KnownRanges) -> None:
    """Enter each side of a gap at zero, if integrators are all that is on the boundary there."""
    if shape.has_corner or not (A.is_polynomial or shape == HalfPlane(0.0)):
        return
    gaps = [(low, high) for low, high in known.unsettled() if low <= 0 <= high]
    ends = [end for gap in gaps for end in gap if 0 < abs(end) < math.inf]
    if not ends or not (integrators := Integrators(A, shape)).count:
        return
    known.unstable.append((0.0, 0.0))
    for end in ends:
        try:
            with np.errstate(all="ignore"):
                N = integrators.divided(_other_modes(A, shape, integrators.count), end)
                P = _two_time_scales(integrators, N, shape, end)
        except (ValueError, ZeroDivisionError):
            # As with a double integrator, whose null space lies among the other modes.
            continue
        if (is_stable := integrators.side(N, P, end)) is not None:
            (known.stable if is_stable else known.unstable).append((min(end, 0.0), max(end, 0.0)))


def _other_modes(A: RationalMatrix, shape: Shape, count: int) -> Array:
    """Return a basis of the range of ``A(0) - eI``, which has `count` dimensions fewer."""
    n = A.order
    M = np.asarray_chkfinite(A.rounded(0.0)[:n, :n] - shape.real_span[1] * np.eye(n))
    d = balancing(np.abs(M))
    return np.asarray(d[:, None] * np.linalg.svd(Scaling(d).A(M))[0][:, : n - count])


def _two_time_scales(integrators: Integrators, N: Enclosure, shape: Shape, end: float) -> Array:
    """Return a block diagonal P, with enough weight on the slow block to outweigh the coupling.

    This is the composite Lyapunov function of singular perturbations (Saberi and Khalil, IEEE
    Trans. Automatic Control 29, 1984); the weight comes from a Schur complement.
    """
    M, k = N.series[0], len(N.size) - integrators.count
    slow = signed_lyapunov(M[None, k:, k:], HalfPlane(0.0))[0]
    if k == 0:
        return np.asarray(slow)
    fast = signed_lyapunov(M[None, :k, :k] + shape.real_span[1] * np.eye(k), shape)[0]
    parts = scipy.linalg.block_diag(fast, 0 * slow), scipy.linalg.block_diag(0 * fast, slow)
    R, S = (integrators.residual(N, symmetric(P[None]), end).series[0] for P in parts)
    coupling = np.abs(R[k:, k:]).sum() * np.eye(len(slow))
    coupling += R[k:, :k] @ np.linalg.solve(R[:k, :k], R[:k, k:])
    weight = _WEIGHT_MARGIN * np.trace(np.linalg.solve(S[k:, k:], coupling))
    P: Array = np.asarray_chkfinite(parts[0] + (weight or 1.0) * parts[1])
    return P
