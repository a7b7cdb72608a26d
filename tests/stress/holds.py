"""Verdicts on held plants: hard ones with an exact oracle, and loops next to the unit circle."""

from functools import partial

import families
import mpmath
import numpy as np
import oracle
import scipy.linalg
from scipy.optimize import brentq, minimize

import control_ppdq as ppdq


def _status(result, is_stable, is_stable_at):
    if result.status == "stable":
        holds = is_stable() and result.verify()
    elif result.status == "unstable":
        holds = not is_stable_at(result.witness.rho)
    elif result.status == "marginal":
        holds = abs(abs(result.witness.pole) - 1) <= 1e-7
    else:
        holds = bool(result.reason)
    return result.status if holds else "wrong"


def plant(family, seed):
    """A held plant is stable exactly where the plant is, whatever the period."""
    random = np.random.default_rng([seed, families.FAMILIES.index(family), 1])
    A = family(random)
    period = 10 ** random.uniform(-2, 1) / np.abs(np.linalg.eigvals(A[0])).max().clip(0.1)
    result = ppdq.pdss(A).sample(period).robust_stability(time_limit=20)
    return _status(result, lambda: oracle.is_stable_on(A, (-1, 1)), partial(oracle.is_stable_at, A))


def spike(seed):
    """The damping of an oscillator has one narrow dip, which ends just above or below zero."""
    random = np.random.default_rng([seed, 2])
    place, width = random.uniform(0, 3000), 10 ** random.uniform(-3, 1)
    depth = 0.1 * (1 + random.choice([-1, 1]) * 10 ** -random.uniform(0.1, 4))
    shape = random.choice([lambda x: np.exp(-(x**2)), lambda x: 1 / (1 + x**2)])

    def damping(w):
        return 0.1 - depth * shape((w - place) / width)

    system = ppdq.pdss([[0, 1], [-1, -damping(ppdq.parameter("w", (0, 3000)))]])
    result = system.sample(10 ** random.uniform(-3, 0)).robust_stability(time_limit=20)
    return _status(result, lambda: depth < 0.1, lambda w: damping(w) > 0)


def loop(seed):
    """A stiff, badly scaled plant in two parameters, under a gain that is next to its limit."""
    random = np.random.default_rng([seed, 3])
    n, period = random.integers(2, 6), 10 ** random.uniform(-2, 0)
    terms, K = random.normal(size=(3, n, n + 1)) * [[[1]], [[0.1]], [[0.1]]], random.normal(size=n)
    terms[0, :, :n] -= (np.linalg.norm(terms[0, :, :n], 2) + 1) * np.eye(n)
    terms[:, 0] *= 10 ** random.uniform(0, 5)
    units = 2.0 ** random.integers(-20, 20, n)

    def top(a, b):
        return terms[0] + a * terms[1] + terms[2] / (2 + b)

    def radius(point, gain):
        E = scipy.linalg.expm(period * np.vstack([top(*point), np.zeros(n + 1)]))[:n]
        return np.abs(np.linalg.eigvals(E[:, :n] - np.outer(E[:, n], gain * K))).max()

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2), axis=-1).reshape(-1, 2)

    def worst(gain):
        start = max(grid, key=lambda point: radius(point, gain))
        return -minimize(lambda point: -radius(point, gain), start, bounds=[(-1, 1)] * 2).fun

    limit = brentq(lambda gain: worst(gain) - 1, 0, 1e8, rtol=1e-8)
    gain = limit * (1 + random.choice([-1, 1]) * 10 ** -random.uniform(1, 5))

    @mpmath.workprec(150)
    def is_stable_at(rho):
        M = np.vstack([top(mpmath.mpf(rho["a"]), mpmath.mpf(rho["b"])), np.zeros(n + 1)])
        E = mpmath.expm(mpmath.matrix(M.tolist()) * period)
        closed = E[:n, :n] - E[:n, n] * mpmath.matrix(gain * K).T
        return max(map(abs, mpmath.eig(closed, right=False))) < 1

    M = top(ppdq.parameter("a", (-1, 1)), ppdq.parameter("b", (-1, 1))) / units[:, None]
    held = ppdq.pdss(M[:, :n] * units, M[:, n:]).sample(period)
    result = held.feedback((gain * K * units)[None]).robust_stability(time_limit=20)
    return _status(result, lambda: worst(gain) < 1, is_stable_at)


JUDGES = {
    family.__name__: (partial(plant, family), 100)
    for family in families.FAMILIES
    if family is not families.discrete
} | {"spikes": (spike, 75), "loops": (loop, 100)}
