"""Quasi-Newton directions and a line search, for objectives that may be infinite."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..core._types import Array

# An objective's value, followed by whatever else its evaluation yields.
Trial = TypeVar("Trial", bound=tuple[Any, ...])
# The factor between the lengths that a line search tries.
_SHRINKING = 0.3
# A step must gain this share of what the slope promises, which is Armijo's customary constant.
_ARMIJO = 1e-4


def two_loop(
    gradient: Array, history: list[tuple[Array, Array]], seed: Callable[[Array], Array]
) -> Array:
    """Apply the L-BFGS estimate of the inverse Hessian (Nocedal and Wright, Algorithm 7.4)."""
    q, alphas = gradient, []
    for s, y in reversed(history):
        alphas.append(np.vdot(s, q) / np.vdot(s, y))
        q = q - alphas[-1] * y
    r = seed(q)
    for (s, y), alpha in zip(history, reversed(alphas), strict=True):
        r = r + (alpha - np.vdot(y, r) / np.vdot(s, y)) * s
    return r


def backtrack(
    evaluate: Callable[[Array], Trial],
    x: Array,
    value: float,
    gradient: Array,
    direction: Array,
    tries: int,
) -> tuple[Array, Trial] | None:
    """Return the longest step that meets Armijo's condition, with its evaluation, if any."""
    slope = min(float(np.vdot(gradient, direction)), 0.0)
    for length in _SHRINKING ** np.arange(tries):
        trial = evaluate(x + (step := length * direction))
        if trial[0] < value + _ARMIJO * length * slope:
            return step, trial
    return None
