"""A controller that is tuned on the real loops, where it does not know the plant exactly.

Separation fails then. The sum of the LQG costs over sample points is lowered directly, by BFGS with
the gradient of Levine and Athans (IEEE Trans. Automatic Control 15, 1970). While a loop is
unstable its cost is discounted, and the discount is taken back step by step.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core._types import Array
from ...core._work import in_time
from ...numerics._bfgs import backtrack, two_loop
from ...numerics._lyapunov import gramian, poles_of
from ...numerics._series import combine

# The discount is taken back in at most this many stages.
_STAGES = 40
# Each stage gets this many steps of descent.
_STEPS = 25
# Once every loop is stable, the descent gets this many.
_LAST_STEPS = 100
# A stage leaves this share of the room between the worst pole and the discount.
_ROOM_LEFT = 0.3
# While a loop is unstable, the controller's states get this share of the plant's weight and noise.
# Otherwise the descent may hide an unstable pole from the cost, and never move it.
_VISIBLE = 0.01
# The line search tries this many lengths.
_STEP_TRIES = 16
# A step that lowers the cost by less than this share ends a descent.
_LEAST_PROGRESS = 1e-5


class LoopSamples(NamedTuple):
    """Stacks of the plant and of the `weights` Q, R, QN and RN, and the `basis` of a correction.

    A controller is a stack of ``[A B; C 0]``, for negative feedback.
    """

    plant: list[Array]
    weights: list[Array]
    basis: Array
    discrete: bool

    def parts(self, controller: Array) -> tuple[Array, Array, Array]:
        n = self.weights[0].shape[-1]
        return controller[:, :n, :n], controller[:, :n, n:], controller[:, n:, :n]

    def loops(self, controller: Array) -> Array:
        (A, B, C, D), (F, L, K) = self.plant, self.parts(controller)
        return np.block([[A, -B @ K], [L @ C, F - L @ D @ K]])

    def growth(self, controller: Array) -> float:
        """Return the worst rate of growth, which in discrete time is a logarithm."""
        poles = poles_of(self.loops(controller))
        return float(np.log(np.abs(poles).max()) if self.discrete else poles.real.max())

    def gramians(self, controller: Array, discount: float) -> tuple[Array, Array, Array, Array]:
        """Return the discounted loops, their costs, cost matrices and covariances."""
        (Q, R, QN, RN), (_, L, K) = self.weights, self.parts(controller)
        F, n = self.loops(controller), Q.shape[-1]
        F = F * np.exp(-discount) if self.discrete else F - discount * np.eye(2 * n)
        weight, noise = np.zeros((2, *F.shape))
        weight[:, :n, :n], weight[:, n:, n:] = Q, K.mT @ R @ K
        noise[:, :n, :n], noise[:, n:, n:] = QN, L @ RN @ L.mT
        if discount > 0:
            weight[:, n:, n:] += _VISIBLE * Q
            noise[:, n:, n:] += _VISIBLE * QN
        P, X = gramian(F, weight, self.discrete), gramian(F.mT, noise, self.discrete)
        return F, (P * noise).sum(axis=(1, 2)), P, X

    def cost(self, controller: Array, discount: float) -> tuple[float, Array]:
        """Return the logarithm of the mean cost, and its gradient at each point."""
        (_, B, C, D), (_, R, _, RN), (_, L, K) = self.plant, self.weights, self.parts(controller)
        (F, costs, P, X), n = self.gramians(controller, discount), L.shape[1]
        gradient = np.zeros_like(controller)
        if not (np.isfinite(X).all() and (costs > 0).all()):
            return np.inf, gradient
        G = P @ F @ X * np.exp(-discount) if self.discrete else P @ X
        upper, lower, own = G[:, :n, n:], G[:, n:, :n], G[:, n:, n:]
        gradient[:, :n, :n] = own
        gradient[:, :n, n:] = lower @ C.mT - own @ (D @ K).mT + P[:, n:, n:] @ L @ RN
        gradient[:, n:, :n] = R @ K @ X[:, n:, n:] - B.mT @ upper - (L @ D).mT @ own
        return float(np.log(costs.mean())), 2 * gradient / costs.sum()


def corrections(samples: LoopSamples, start: Array, margins: Sequence[float]) -> Iterator[Array]:
    """Yield terms to add to `start`, whose loops decay by each of `margins` in turn, if they can.

    A margin is a share of the slowest typical pole, or of the first discount if that is more.
    """
    speeds = np.abs(poles_of(samples.loops(start)))
    speeds = np.abs(np.log(speeds.clip(np.finfo(float).eps))) if samples.discrete else speeds
    growth = samples.growth(start)
    speed = max(float(np.median(speeds.min(axis=1))), abs(growth))
    discount = max(growth, 0.0) + _ROOM_LEFT * speed
    unit = _units(samples, start, discount, speed)
    terms = np.zeros((samples.basis.shape[1], *start.shape[1:]))

    def controller(terms: Array) -> Array:
        return start + combine(samples.basis, terms * unit)

    def objective(terms: Array) -> tuple[float, Array]:
        value, gradient = samples.cost(controller(terms), discount)
        return value, combine(samples.basis.T, gradient) * unit

    for goal in (-margin * speed for margin in margins):
        for _ in range(_STAGES):
            terms = _descend(objective, terms, _LAST_STEPS if discount == goal else _STEPS)
            if discount == goal:
                break
            growth = samples.growth(controller(terms))
            discount = max(growth + _ROOM_LEFT * (discount - growth), goal)
        else:
            return
        yield terms * unit


def _units(samples: LoopSamples, start: Array, discount: float, speed: float) -> Array:
    """Return the size of a change of each entry that moves the loop about equally."""
    (_, _, C, _), (_, _, K) = samples.plant, samples.parts(start)
    X, n = samples.gramians(start, discount)[3], K.shape[2]
    of_state, of_estimate = X[:, :n, :n], X[:, n:, n:]
    spreads = [of_state + of_estimate, C @ of_state @ C.mT, K @ of_estimate @ K.mT]
    x, y, u = (np.sqrt(np.abs(np.nan_to_num(np.einsum("kii->i", S)))) for S in spreads)
    columns = np.append(x, y)
    return np.outer(np.append(speed * x, u), 1 / np.where(columns > 0, columns, np.inf))


def _descend(objective: Callable[[Array], tuple[float, Array]], x: Array, steps: int) -> Array:
    """Run BFGS with a line search that backs away from infinite values, which SciPy's does not."""
    value, gradient = objective(x)
    history: list[tuple[Array, Array]] = []
    for _ in in_time(range(steps)):
        direction = -two_loop(gradient, history, partial(_first_guess, history))
        if not (found := backtrack(objective, x, value, gradient, direction, _STEP_TRIES)):
            break
        step, (trial, next_gradient) = found
        if np.vdot(direction, next_gradient - gradient) > 0:
            history.append((step, next_gradient - gradient))
        x, gained, value, gradient = x + step, value - trial, trial, next_gradient
        if gained < _LEAST_PROGRESS:
            break
    return x


def _first_guess(history: list[tuple[Array, Array]], q: Array) -> Array:
    """Apply the customary multiple of the identity, as the inverse Hessian before any update."""
    if not history:
        return np.asarray(q / max(1.0, float(np.linalg.norm(q))))
    s, y = history[-1]
    return np.asarray(q * np.vdot(s, y) / np.vdot(y, y))
