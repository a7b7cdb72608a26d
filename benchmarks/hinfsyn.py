"""Scheduled H∞ designs with their proofs, against calls of ct.hinfsyn."""

import math
import warnings
from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq
from tests import published

from .common import report, timed


def random_plant(n):
    """Return a regular plant with two measurements and two controls, and A affine on [-1, 1]."""
    normal = np.random.default_rng(0).standard_normal
    A = [normal((n, n)) / n**0.5 - 0.8 * np.eye(n), 0.2 * normal((n, n)) / n**0.5]
    B, C, D = normal((n, 6)), normal((6, n)), np.zeros((6, 6))
    B[:, 2:4], C[2:4], D[2:4, 4:], D[4:, 2:4] = 0, 0, np.eye(2), np.eye(2)
    return ppdq.pdss(A, B, C, D)


def published_plants():
    """Yield a name, a plant, its counts of measurements and controls, and a rate."""
    p = ppdq.parameter
    yield "wu1996", published.wu1996(p("rho", (-math.pi, math.pi))), (2, 2), 5
    yield "disks", published.spinning_disks(p("a", (0, 9)), p("b", (0, 25))), (2, 1), math.inf
    yield "missile", published.missile(p("z", (0.5, 4)), p("m", (0, 106))), (2, 1), math.inf


def run(_):
    """The baseline is 100 calls at 30 states throughout, as ct.hinfsyn refuses a singular plant."""
    plant = random_plant(30)
    baseline = 100 * timed(partial(ct.hinfsyn, plant.at(0), 2, 2))[0]
    cases = [("30 states", plant, (2, 2), 0)]
    for name, model, counts, rate in published_plants():
        cases += [(name, ppdq.pdss(*model), counts, x) for x in (0, rate)]
    for name, plant, counts, rate in cases:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The problem was regularized")
            seconds, design = timed(partial(plant.hinfsyn, *counts, rate=rate))
        report(f"{name} at rate {rate:g}", seconds, baseline, f"gain {design.gain.upper:.4f}")
