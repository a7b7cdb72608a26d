"""Timing, baselines and models for the benchmarks."""

import time
import tracemalloc

import control as ct
import numpy as np

import control_ppdq as ppdq
from tests.cases import near_boundary


def timed(function, budget=1.0):
    """Return the best time of up to seven runs within about `budget` seconds, and the result."""
    times = []
    while len(times) < 7 and sum(times) < budget:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_memory(function):
    """Return the most MiB that NumPy and Python held during a call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def grid_time(system, interval):
    """Time a batched 1000-point eigenvalue grid; above 60 states, scale up from fewer points."""
    count = 1000 if system.nstates <= 60 else 50 if system.nstates <= 300 else 5
    stack = system.matrices.A(np.linspace(*interval, count))
    return timed(lambda: np.linalg.eigvals(stack), 0.5)[0] * 1000 / count


def report(label, seconds, baseline, note=""):
    ratio = seconds / baseline
    print(f"{label:44} {seconds * 1e3:10.1f} ms {ratio:9.3g} x  {note}", flush=True)


def report_spread(label, runs, baselines):
    """Report the median and the worst of several `timed` verdicts."""
    times = np.array([seconds for seconds, _ in runs])
    ratios = times / baselines
    note = f"worst of {len(runs)}: {ratios.max():.3g} x; {sum(bool(r) for _, r in runs)} stable"
    report(label, np.median(times), np.median(times) / np.median(ratios), note)


def random_family(n, seed, margin=0.01):
    """Return a dense affine A on [-1, 1] whose worst pole is `margin` inside."""
    return near_boundary(np.random.default_rng(seed), n, margin, points=101 if n <= 60 else 11)


def on_box(model, **ranges):
    """Return the system of a function that gives A, B, C and D, on named parameters."""
    return ppdq.pdss(*model(*map(ppdq.parameter, ranges, ranges.values())))


def plants(folder, names=None):
    """Yield the name, A and B of each plant in `folder`; without one, two made-up ones."""
    if folder is None:
        print("(No --plants folder: chains of masses stand in for real plants.)")
        for masses in (15, 60):
            yield f"chain{2 * masses}", *chain_of_masses(masses)
        return
    for path in sorted(folder.glob("*.npz")):
        if names is None or path.stem in names:
            with np.load(path) as data:
                yield path.stem, data["A"], data["B"]


def chain_of_masses(count):
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[0 * springs, np.eye(count)], [-springs, -0.02 * springs]])
    return A, np.eye(2 * count)[:, [count, -1]]


def plant_loop(A, B):
    """Return the LQR loop with its gain as the parameter."""
    K = ct.lqr(A, B, np.eye(len(A)), np.eye(B.shape[1]))[0]
    return ppdq.pdss([A, -B @ K], parameter="g")
