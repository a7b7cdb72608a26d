"""Modal coordinates, in which a slow pole is not lost in the rounding of a fast one."""

import numpy as np
import scipy.linalg
from slycot import mb03rd

from ...core._types import Array, ComplexArray
from ...numerics._scaling import Scaling, balancing
from ...proof.domain._rational_matrix import RationalMatrix
from ...proof.domain._stretch import Coordinates

# A pole this much smaller than its matrix has lost enough digits to be worth computing again.
_SLOW = 1e-4
# Each pass resolves at least four more decades.
_MOST_PASSES = 6
# A more oblique basis would magnify the change of A over a cell, and so shorten the cells.
_MOST_SKEW = 100.0
# Time scales this far apart are parted by an iteration that gains this factor at each step.
_TIME_SCALE_GAP = 16.0
# At the least such gain, these steps give seven digits.
_DECOUPLING_STEPS = 6


def modal_coordinates(A: RationalMatrix, rho: float) -> Coordinates:
    """Return coordinates in which ``A(rho)`` is nearly block diagonal, the fast modes first.

    Each pass finds modes in floating point, and applies them without rounding. The next
    pass then sees the slow modes by themselves.
    """
    coordinates, n, settled = A.in_balls(), A.order, 0
    for _ in range(_MOST_PASSES):
        if settled >= n - 1:
            break
        try:
            M = coordinates.over((rho, rho)).A.series[0, settled:, settled:]
            vectors, fast = _real_modes(M)
            coordinates = coordinates.changed_by(scipy.linalg.block_diag(np.eye(settled), vectors))
        except (ValueError, ArithmeticError):
            break
        settled += fast
    return coordinates


def _real_modes(M: Array) -> tuple[Array, int]:
    """Return a basis of the modes by falling speed, and the number of them that are accurate.

    Modes that are nearly parallel stay together in one block (Bavely and Stewart, 1979).
    """
    d = balancing(np.abs(np.asarray_chkfinite(M)))
    M = Scaling(d).A(M)
    schur, basis = scipy.linalg.schur(M)
    _, basis, sizes, poles = mb03rd(len(M), schur, basis, sort="S", pmax=_MOST_SKEW)
    speeds = np.repeat(np.minimum.reduceat(np.abs(poles), np.cumsum(sizes) - sizes), sizes)
    fast = int(np.sum(speeds > _SLOW * np.linalg.norm(M, 1)))
    return d[:, None] * basis[:, np.argsort(-speeds, kind="stable")], fast


def graded_poles(M: Array) -> ComplexArray:
    """Return the poles of a stack of matrices in `modal_coordinates`.

    The QR algorithm would mix the time scales, so they are first parted at their widest gap, by
    the Riccati iteration of singular perturbation theory (Kokotović, 1975).
    """
    magnitude = np.abs(M).max(axis=0)
    # Couplings count by the product of both directions, which does not depend on units.
    speeds = (np.sqrt(magnitude) * np.sqrt(magnitude.T)).max(axis=1)
    order = np.argsort(-speeds)
    speeds = speeds[order]
    if speeds[-1] < _SLOW * speeds[0]:
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(speeds[:-1] / speeds[1:])
            k = int(np.argmax(gaps)) + 1
            if gaps[k - 1] > _TIME_SCALE_GAP and (parts := _parted(M[:, order][:, :, order], k)):
                return np.hstack([graded_poles(part) for part in parts])
    return np.linalg.eigvals(M).astype(complex)


def _parted(M: Array, k: int) -> tuple[Array, Array] | None:
    """Return two matrices with the `k` fast poles and the slow ones, if the iteration converges."""
    fast, right, below, slow = M[:, :k, :k], M[:, :k, k:], M[:, k:, :k], M[:, k:, k:]
    try:
        inverse = np.linalg.inv(fast)
    except np.linalg.LinAlgError:
        return None
    L = previous = inverse @ right
    for _ in range(_DECOUPLING_STEPS):
        previous, L = L, inverse @ (right + L @ (slow - below @ L))
    if not np.abs(L - previous).max() <= _SLOW * np.abs(previous).max() < np.inf:
        return None
    return fast + L @ below, slow - below @ L
