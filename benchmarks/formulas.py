"""Proofs about formulas and tables, against a 1000-point eigenvalue grid."""

from functools import partial

import numpy as np

import control_ppdq as ppdq

from .common import grid_time, report_spread, timed


def dense_model(n, interval, seed, by_entries=False, margin=0.1):
    """Return ``A0 + A1 / v + A2 cos v``, whose worst pole is about `margin` inside."""
    A0, A1, A2 = np.random.default_rng(seed).normal(size=(3, n, n)) / n**0.5
    A1, A2 = interval[0] * A1, 0.3 * A2
    x = np.linspace(*interval, 60)[:, None, None]
    A0 -= (np.linalg.eigvals(A0 + A1 / x + A2 * np.cos(x)).real.max() + margin) * np.eye(n)
    v = ppdq.parameter("v", interval)
    if not by_entries:
        return ppdq.pdss(A0 + A1 / v + A2 * np.cos(v))
    rows = (zip(*row, strict=True) for row in zip(A0, A1, A2, strict=True))
    return ppdq.pdss([[a + b / v + c * np.cos(v) for a, b, c in row] for row in rows])


def tables(folder):
    """Yield the name, points and matrices of each table in one parameter, or of a made-up one."""
    if folder is None:
        print("(No --tables folder: samples of a formula stand in for a real table.)")
        points = np.linspace(5, 24, 20)
        yield "samples", points, dense_model(63, (5, 24), 0).matrices.A(points)
        return
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as data:
            if data["A"].ndim == 3:
                points = next(data[key] for key in data if data[key].shape == data["A"].shape[:1])
                yield path.stem, points, data["A"]


def _proofs(label, systems, interval):
    """Report the median and the worst over `systems`."""
    runs = [timed(partial(system.robust_stability, interval), 0.3) for system in systems]
    report_spread(label, runs, [grid_time(system, interval) for system in systems])


def run(folder):
    for interval in [(1, 3), (5, 40)]:
        for n, seeds in [(20, 9), (50, 3), (100, 1)]:
            systems = [dense_model(n, interval, seed) for seed in range(seeds)]
            _proofs(f"1/v and cos v on {interval}, {n} states", systems, interval)
    _proofs("entry by entry on (1, 3), 20 states", [dense_model(20, (1, 3), 0, True)], (1, 3))
    for name, points, A in tables(folder):
        system = ppdq.pdss(ppdq.table({"v": points}, A))
        _proofs(f"table, {name}, {A.shape[-1]} states", [system], (points.min(), points.max()))
