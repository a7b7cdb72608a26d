"""Proofs for held plants in two parameters, against 1000 calls of ``ct.c2d`` with their poles."""

from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq
from tests import loops

from .boxes import dense_family
from .common import plants, report, timed

PLANTS = ("distillation11", "helicopter", "jet_engine")


def models(folder):
    """Yield a name, a plant, a period, and a controller in that time base or ``None``."""
    inductance, capacitance = ppdq.parameter("L", (0, 0.03)), ppdq.parameter("C", (9e-6, 11e-6))
    lcl = ppdq.pdss(*loops.lcl_filter(inductance, capacitance))
    yield "LCL filter", lcl, 2e-4, ct.ss(ct.tf(6, [1, 0], 2e-4))
    mass, spring = ppdq.parameter("m", (0.8, 1.2)), ppdq.parameter("k", (0.8, 1.2))
    for n in (10, 20, 30):
        yield "dense", dense_family(n, 2), 0.1, None
        yield "chain", ppdq.pdss(*loops.chain([mass] * (n // 2), [spring] * (n // 2))), 0.1, None
    speed, gain = ppdq.parameter("a", (0.9, 1.1)), ppdq.parameter("g", (0.9, 1.1))
    for name, A, B in plants(folder, PLANTS):
        if len(A) <= 30:
            held = ct.c2d(ct.ss(A, B, np.eye(len(A)), 0), 0.01)
            K = ct.dlqr(held, np.eye(len(A)), np.eye(B.shape[1]))[0]
            yield f"{name} under LQR", ppdq.pdss(speed * A, gain * B), 0.01, K


def prove(plant, period, controller):
    held = plant.sample(period)
    return (held if controller is None else held.feedback(controller)).robust_stability()


def hold_each(systems, period):
    return [ct.c2d(system, period).poles() for system in systems]


def run(folder):
    for name, plant, period, controller in models(folder):
        # The baseline neither builds its systems nor closes their loops.
        baseline = 10 * timed(partial(hold_each, plant.samples(10), period), 0.2)[0]
        seconds, result = timed(partial(prove, plant, period, controller), 0.5)
        report(f"{name}, {plant.nstates} states", seconds, baseline, result.status)
