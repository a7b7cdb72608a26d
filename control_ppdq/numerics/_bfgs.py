"""Quasi-Newton directions, for descents that need a line search of their own."""

from collections.abc import Callable

import numpy as np

from .._types import Array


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
