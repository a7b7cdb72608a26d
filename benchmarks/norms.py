"""The worst H∞ norm to 0.1%, and the L2 gain with a rate, against 200 calls of ct.linfnorm."""

from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq
from tests import published

from .common import on_box, random_family, report, timed


def grid_of_norms(system):
    random = np.random.default_rng(0)
    ranges = system.parameters.items()
    frozen = [system.at(**{k: random.uniform(*side) for k, side in ranges}) for _ in range(200)]
    return timed(lambda: [ct.linfnorm(g) for g in frozen])[0]


def varying_systems():
    """Yield a label, a system and its rate."""
    yield "PI loop", ppdq.pdss(*published.tan_pi_loop(ppdq.parameter("v", (2, 7)))), 0.1
    rational = on_box(published.polcz_rational, p1=(-1, 2), p2=(-1, 2), p3=(0, 2))
    yield "three parameters", rational, {"p1": 1000, "p2": 100, "p3": 500}
    c = np.cos(ppdq.parameter("theta", (-np.pi, np.pi)))
    A = [[0, 1, 0, 0], [-2 - c, -0.8, 1, 0], [0, 0, 0, 1], [1, 0, c / 2 - 3, -0.9]]
    yield "4 states in a cosine", ppdq.pdss(A, [0, 1, 0, 0], [0, 0, 1, 0]), 1
    for n in (20, 50, 100):
        B, C = np.random.default_rng(0).standard_normal((2, n, 2))
        A = random_family(n, 0, margin=0.05)
        yield f"{n} states", ppdq.pdss(A, B, C.T, interval=(-1, 1), parameter="p"), 0.1


def run(folder):
    for n in (20, 50):
        for seed in range(3):
            B, C = np.random.default_rng(seed).standard_normal((2, n, 2))
            system = ppdq.pdss(random_family(n, seed, margin=0.05), B, C.T)
            frozen = system.samples(200)
            baseline = timed(lambda frozen=frozen: [ct.linfnorm(g) for g in frozen])[0]
            seconds, bounds = timed(system.worst_case_norm)
            report(f"{n} states, seed {seed}", seconds, baseline, f"converged: {bounds.converged}")
    for label, system, rate in varying_systems():
        seconds, bounds = timed(partial(system.worst_case_norm, rate=rate))
        note = f"{bounds.lower:.5g} to {bounds.upper:.5g}"
        report(f"L2 gain, {label}", seconds, grid_of_norms(system), note)
