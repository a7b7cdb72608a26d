"""Scheduled designs with their proofs, each against 100 calls of ct.lqr."""

from functools import partial

import control as ct
import numpy as np

import control_ppdq as ppdq

from .common import chain_of_masses, plants, report, timed


def run(folder, tables=None):
    state_feedback(folder)
    output_feedback(tables)


def state_feedback(folder):
    """The parameter is the effectiveness of the actuators, in [0.3, 2]."""
    for name, A, B in plants(folder):
        if len(A) <= 60:
            lqr = timed(partial(ct.lqr, A, B, np.eye(len(A)), np.eye(B.shape[1])))[0]
            plant = ppdq.pdss(A, [0 * B, B], interval=(0.3, 2))
            seconds, design = timed(plant.state_feedback_polynomial)
            note = f"degree {design.degree}, cost ratio {design.cost_ratio:.4f}"
            report(f"{name}, {len(A)} states", seconds, 100 * lqr, note)


def measured_plants(folder):
    """Yield a name, a plant and a rate: chains of masses, and each table of systems in `folder`."""
    for masses, rate in ((4, 1), (15, 0.01)):
        A, B = chain_of_masses(masses)
        stiffening = np.tril(A, -masses // 2) * (np.arange(len(A)) < masses)
        yield f"chain{len(A)} at rate {rate}", ppdq.pdss([A, 0.3 * stiffening], B, B.T), rate
    for path in sorted(folder.glob("*.npz")) if folder else ():
        data = dict(np.load(path))
        axes = [name for name, x in data.items() if x.ndim == 1 and x.dtype.kind == "f"]
        yield path.stem, ppdq.ParameterDependentStateSpace.from_table(axes, data), 0


def output_feedback(folder):
    for name, plant, rate in measured_plants(folder):
        A, B, _, _ = ct.ssdata(plant.samples(1)[0])
        lqr = 100 * timed(partial(ct.lqr, A, B, np.eye(len(A)), np.eye(B.shape[1])))[0]
        report(f"{name}: observer", timed(partial(plant.observer_polynomial, rate=rate))[0], lqr)
        seconds, design = timed(partial(plant.output_feedback_polynomial, rate=rate))
        report(f"{name}: LQG", seconds, lqr, f"degree {design.degree}")
        # A loop around a tabulated plant may need a far finer table.
        if rate:
            report(f"{name}: 41-point table", timed(partial(design.tabulate, 41))[0], lqr)
