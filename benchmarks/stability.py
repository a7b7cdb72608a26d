"""Proofs and domains, against a 1000-point eigenvalue grid."""

import os
from contextlib import suppress
from functools import partial

import control as ct
import numpy as np
from threadpoolctl import threadpool_limits

import control_ppdq as ppdq
from tests.cases import BICYCLE

from .common import (
    grid_time,
    peak_memory,
    plant_loop,
    plants,
    random_family,
    report,
    report_spread,
    timed,
)


def _proof(label, system, interval):
    seconds, result = timed(partial(system.robust_stability, interval))
    note = f"{result.status}, {len(result.certificates)} pieces"
    report(label, seconds, grid_time(system, interval), note)
    return seconds, result


def _random(label, n, seeds, job):
    """Report the median and the worst over several random families."""
    systems = [ppdq.pdss(random_family(n, seed)) for seed in range(seeds)]
    runs = [timed(partial(job, system), 0.3) for system in systems]
    grids = [grid_time(system, (-1, 1)) for system in systems]
    report_spread(f"{label}, random, {n} states", runs, grids)


def proofs(folder):
    _proof("proof, bicycle", ppdq.pdss(BICYCLE), (4.5, 6))
    for n, seeds in [(4, 9), (20, 9), (50, 5), (100, 3)]:
        _random("proof", n, seeds, lambda system: system.robust_stability())
    for name, A, B in plants(folder, ["jet_engine", "b767"]):
        seconds, result = _proof(f"proof, {name} on [0.6, 2]", plant_loop(A, B), (0.6, 2))
        if len(A) <= 30:
            exact, holds = timed(partial(result.verify, exact=True))
            report("  exact check, against finding", exact, seconds, f"holds: {holds}")
    for n in (20, 100):
        system = ppdq.pdss(random_family(n, 0))
        single = timed(system.robust_stability)[0]
        with threadpool_limits(os.cpu_count()):
            report(
                f"all threads against one, {n} states", timed(system.robust_stability)[0], single
            )


def _regulators(A, B):
    """Yield LQR gains for identity, low-rank and random diagonal weights over decades."""
    n, m = B.shape
    rng = np.random.default_rng(0)
    weights = [(Q, r * np.eye(m)) for Q in (np.eye(n), B @ B.T) for r in (1e-3, 1, 1e3)]
    weights += [[np.diag(10 ** rng.uniform(-2, 2, k)) for k in (n, m)] for _ in range(3)]
    for Q, R in weights:
        # Some of these have no stabilizing solution in double precision.
        with suppress(ArithmeticError):
            K = ct.lqr(A, B, Q, R)[0]
            if np.linalg.eigvals(A - B @ K).real.max() < 0:
                yield K


def loops(folder):
    """Report the median and the worst over the weights, for each way to write the gain."""
    names = ["helicopter", "jet_engine", "astovl", "b767", "cable_mass", "cd_player"]
    for name, A, B in plants(folder, names):
        slopes = [B @ K for K in _regulators(A, B)]
        grids = [grid_time(ppdq.pdss([A, -BK]), (0.6, 20)) for BK in slopes]
        for kind, g in [("unnamed", ppdq.parameter()), ("named", ppdq.parameter("g"))]:
            systems = [ppdq.pdss(A - g * BK) for BK in slopes]
            runs = [timed(partial(s.robust_stability, (0.6, 20)), 0.2) for s in systems]
            report_spread(f"LQR loops, {name}, {kind}", runs, grids)


def domains(folder):
    for n, seeds in [(20, 9), (60, 3)]:
        _random("whole line", n, seeds, lambda system: system.stability_domain())
    for name, A, B in plants(folder, ["cd_player", "space_station"]):
        loop = plant_loop(A, B)
        seconds, domain = timed(partial(loop.stability_domain, (0, 20)))
        memory = peak_memory(partial(loop.stability_domain, (0, 20)))
        note = f"{list(domain)}, {memory:.0f} MiB"
        report(f"(0, 20), {name}, {len(A)} states", seconds, grid_time(loop, (0, 20)), note)


def plant_table(folder):
    for name, A, B in plants(folder):
        loop = plant_loop(A, B)
        _proof(f"{name}, {len(A)} states, on [0.6, 20]", loop, (0.6, 20))
        if np.linalg.eigvals(A).real.max() > 0:
            margin = loop.stability_domain((0, 20))[-1][0]
            note = f"    on [0, 20]: {loop.robust_stability((0, 20)).status}; margin {margin:.10g}"
            if B.shape[1] == 1:
                margins = ct.stability_margins(
                    ct.ss(A, B, ct.lqr(A, B, np.eye(len(A)), 1)[0], 0), True
                )[0]
                note += f", python-control {margins[margins < 1].max():.10g}"
            print(note)
