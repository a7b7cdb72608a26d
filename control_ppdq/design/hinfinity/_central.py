"""The central H∞ controller at each point, from two Riccati equations.

See Glover and Doyle, Systems & Control Letters 11, 1988. The controller is written as in Apkarian
and Adams, IEEE Trans. Control Systems Technology 6, 1998, which serves inequalities too.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core._budget import EIGENVALUES, spend_products
from ...core._types import AnyArray, Array
from ...numerics._scaling import balancing
from ._plant import Blocks, fastest_pole, largest, with_feedback

# An eigenvalue of the Hamiltonian matrix with less damping than this is on the imaginary axis.
_ON_AXIS = 1e-7
# The least level is found to this share.
_LEVEL_TOLERANCE = 2e-3
# Its search starts with steps of this factor, which then grow.
_FIRST_STEP = 1.05
# Levels are sought between these multiples of the plant's typical gain.
_LEVEL_RANGE = (1e-6, 1e9)
# The controller has no feedthrough while that of the plant is below this share of the level.
_HARMLESS_FEEDTHROUGH = 0.9


class FullInformation(NamedTuple):
    """The plant once u has cancelled all that it can of z, and is scaled to a unit price.

    Its state is driven by ``Bw + Uu``, and its squared error is ``|Cx + Dw|² + |u|²``.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    U: Array

    @classmethod
    def of(cls, plant: Blocks) -> FullInformation:
        count = plant.B2.shape[2]
        Q, R = np.linalg.qr(plant.D12, mode="complete")
        U = np.linalg.solve(R[:, :count].mT, plant.B2.mT).mT
        cancelled, rest = U @ Q[:, :, :count].mT, Q[:, :, count:].mT
        A, B = plant.A - cancelled @ plant.C1, plant.B1 - cancelled @ plant.D11
        return cls(A, B, rest @ plant.C1, rest @ plant.D11, U)

    def solution(self, level: float) -> Array:
        """Return the stabilizing, semidefinite X at each point; NaN where there is none."""
        A, B, C, D, U = self
        is_low = (largest(D) >= level)[:, None, None]
        B, D = B / level, np.where(is_low, 0, D / level)
        root = np.linalg.inv(np.linalg.cholesky(np.eye(B.shape[2]) - D.mT @ D))
        B, S = B @ root.mT, root @ D.mT @ C
        A, control = A + B @ S, U @ U.mT
        hamiltonians = np.block([[A, B @ B.mT - control], [-C.mT @ C - S.mT @ S, -A.mT]])
        X = np.array([_stabilizing(H) for H in hamiltonians])
        # X is semidefinite just if its gain stabilizes, and that test needs no tolerance.
        poles = np.linalg.eigvals(A - control @ np.nan_to_num(X))
        return np.where(is_low | (poles.real.max(axis=1) >= 0)[:, None, None], np.nan, X)


def _stabilizing(H: Array) -> Array:
    """Solve a Riccati equation by Laub's Schur method, IEEE Trans. Automatic Control 24, 1979.

    Doubling would not do: it fails for an unstable plant whose constant term vanishes, as that of
    every mixed-sensitivity estimator does.
    """
    n = len(H) // 2
    spend_products(H.shape, 2 * EIGENVALUES)
    with suppress(np.linalg.LinAlgError, ValueError):
        d = balancing(np.abs(np.asarray_chkfinite(H)))
        T, Z, count = scipy.linalg.schur(H * d / d[:, None], sort="lhp")
        turns = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
        if count == n and (np.abs(T.diagonal()[1:]) >= _ON_AXIS * turns).all():
            X = np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T) * d[n:] / d[:n, None]
            return np.asarray(X + X.T) / 2
    return np.full((n, n), np.nan)


def riccati_pair(plant: Blocks, level: float) -> tuple[Array, Array]:
    """Return X and Y, each divided by `level`; NaN at points where no controller reaches it."""
    X, Y = (FullInformation.of(side).solution(level) / level for side in (plant, plant.dual))
    product = Y @ X
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(product))).max(axis=1)
    fails = (~np.isfinite(product).all(axis=(1, 2)) | (radius >= 1))[:, None, None]
    return np.where(fails, np.nan, X), np.where(fails, np.nan, Y)


def failing(plant: Blocks, level: float) -> AnyArray:
    """Return the indices of the points at which no controller reaches `level`."""
    return np.flatnonzero(np.isnan(riccati_pair(plant, level)[0][:, 0, 0]))


def least_level(plant: Blocks, size: float, start: float | None = None) -> float:
    """Return the least level that is reached at every point, or infinity.

    `size` is the plant's typical gain. Only a point that fails at the level so far is bisected.
    """
    floor, ceiling = (size * factor for factor in _LEVEL_RANGE)
    level = _bisected(plant.take(slice(1)), floor, start or size, ceiling)
    while level < math.inf and len(rows := failing(plant, level)):
        plant = plant.take(np.roll(rows, 1 + len(rows) // 2))
        level = _bisected(plant.take(slice(1)), level, level * _FIRST_STEP, ceiling)
    return level


def _bisected(point: Blocks, low: float, trial: float, ceiling: float) -> float:
    high, step = math.inf, _FIRST_STEP
    while high > low * (1 + _LEVEL_TOLERANCE) and low < ceiling:
        if len(failing(point, trial)):
            low = trial
        else:
            high = trial
        step = min(step * step, ceiling / low + 1)
        trial = low * step if high == math.inf else max(math.sqrt(low * high), high / step)
    return high


def needs_feedthrough(plant: Blocks, level: float) -> bool:
    return bool(largest(plant.D11).max() > _HARMLESS_FEEDTHROUGH * level)


def _feedthrough(plant: Blocks, level: float) -> Array:
    """Return the centre of the gains that keep the loop's D below `level` (Parrott's theorem)."""
    D, left, right = plant.D11, np.linalg.pinv(plant.D12), np.linalg.pinv(plant.D21)
    rows, columns = D - plant.D12 @ left @ D, D - D @ right @ plant.D21
    corner = rows - rows @ right @ plant.D21
    room = level**2 * np.eye(D.shape[1]) - corner @ corner.mT
    return np.asarray(-left @ (D + columns @ corner.mT @ np.linalg.solve(room, rows)) @ right)


def _gain(plant: Blocks, X: Array, level: float) -> tuple[Array, Array, Array]:
    """Return the best state feedback F for X, ``[B1ᵀX; C1 + D12 F]``, and the worst w and z."""
    D = plant.D11
    count = D.shape[2]
    supply = np.block([[np.zeros_like(D.mT @ D), -D.mT], [-D, np.zeros_like(D @ D.mT)]])
    inverse = np.linalg.inv(level * np.eye(supply.shape[1]) + supply)
    signals = np.hstack([plant.B1.mT @ X, plant.C1])
    price = plant.D12.mT @ inverse[:, count:]
    F = -np.linalg.solve(price[:, :, count:] @ plant.D12, plant.B2.mT @ X + price @ signals)
    signals[:, count:] += plant.D12 @ F
    return F, signals, inverse @ signals


def controller_from(
    plant: Blocks, X: Array, Y: Array, level: float, has_feedthrough: bool, x_varies: bool = False
) -> list[Array]:
    """Return A, B, C and D of the controller for X and Y, which solve the two inequalities.

    It has the descriptor form ``(I - YX) ξ' = Ωξ - Ly``, ``u = Fξ``. If Y is constant in time,
    the state must be ``(I - YX) ξ``, and if X is, ξ itself: then no dρ/dt appears.
    """
    D = _feedthrough(plant, level) if has_feedthrough else np.zeros_like(plant.D22.mT)
    shifted = plant.under_gain(D)
    F, _, worst = _gain(shifted, X, level)
    L, signals, _ = (M.mT for M in _gain(shifted.dual, Y, level))
    # The dual has z before w.
    signals = np.roll(signals, plant.B1.shape[2], axis=2)
    A = shifted.A + L @ plant.C2 + plant.B2 @ F + Y @ shifted.A.mT @ X + signals @ worst
    Z = np.linalg.inv(np.eye(A.shape[1]) - Y @ X)
    controller = [A @ Z, -L, F @ Z, D] if x_varies else [Z @ A, -Z @ L, F, D]
    return with_feedback(controller, -plant.D22)


def central_controller(plant: Blocks, level: float, has_feedthrough: bool) -> list[Array]:
    """Return the controller at each point. It raises `LinAlgError` if one has none."""
    X, Y = riccati_pair(plant, level)
    if np.isnan(X).any():
        raise np.linalg.LinAlgError
    return controller_from(plant, X, Y, level, has_feedthrough)


def controller_speed(plant: Blocks, level: float) -> float:
    """Return the size of the central controller's fastest pole; infinite if there is none."""
    try:
        return fastest_pole(central_controller(plant, level, needs_feedthrough(plant, level))[0])
    except np.linalg.LinAlgError:
        return math.inf
