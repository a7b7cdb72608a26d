"""The LMI methods, against the papers' LMIs posed directly."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import cvxpy as cp
import numpy as np

import control_ppdq as ppdq
from control_ppdq import lmi
from control_ppdq.lmi._expression import frozen_at

from .common import random_family, report, timed


def lyapunov(folder):
    # A constant P proves most random families, so take the first that needs more.
    systems = (ppdq.pdss(random_family(6, seed)) for seed in range(100))
    system = next(s for s in systems if not s.robust_stability(rate=np.inf))
    find, bound = system.lyapunov_certificate, system.lyapunov_degree_bound()
    baseline = timed(partial(find, method="dg", degree=bound, min_degree=bound))[0]
    report(f"(D, G) at the bound {bound}, 6 states", baseline, baseline)
    for method in ("lmi", "auto"):
        seconds, certificate = timed(partial(find, method=method))
        note = f"{baseline / seconds:.0f} times faster, degree {certificate.degree}"
        report(f"  {method}", seconds, baseline, note)

    A = ppdq.PolynomialMatrix(random_family(20, 0))
    P = lmi.variable((20, 20), 2, symmetric=True)
    seconds, solution = timed(lambda: lmi.solve([-(A.T @ P + P @ A), frozen_at(P, 0.0)]))
    label = "all but the solver, 20 states, degree 2"
    report(label, seconds - solution.solver_time, solution.solver_time, solution.status)


def two_masses(m1, d1, c1, m2, d2, c2):
    return ppdq.PolynomialMatrix(
        [[[c1 + 1, -1], [-1, c2 + 1]], np.diag([d1, d2]), np.diag([m1, m2])]
    )


BOX = {"m1": (1, 3), "d1": (0.5, 2), "c1": (1, 2), "m2": (2, 5), "d2": (0.5, 2), "c2": (2, 4)}


def plain_loop(vertices):
    """Corollary 7 for the disk of radius 12 about -12, as one would first write it."""
    Pi, D, constraints = np.vstack([np.eye(4, 6), np.eye(4, 6, 2)]), cp.Variable((2, 6)), []
    for vertex in vertices:
        N, P = np.hstack(vertex.coefficients), cp.Variable((4, 4), symmetric=True)
        H = Pi.T @ cp.bmat([[0 * P, 12 * P], [12 * P, P]]) @ Pi
        constraints += [D.T @ N + N.T @ D - H >> np.eye(6), P >> np.eye(4)]
    problem = cp.Problem(cp.Minimize(0), constraints)
    problem.solve(solver="CLARABEL")
    return problem.status


def ten_parameters():
    """Return the time, the status and the peak resident MiB of this process."""
    directions = np.random.default_rng(0).standard_normal((10, 4, 4)) / 40
    center = random_family(4, 0, margin=0.5)[0]

    def model(**values):
        return center + np.tensordot(list(values.values()), directions, 1)

    seconds, result = timed(
        partial(ppdq.box_stability, model, {f"p{k}": (-1, 1) for k in range(10)})
    )
    if sys.platform == "win32":
        return seconds, result.status, float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, result.status, peak / 2 ** (20 if sys.platform == "darwin" else 10)


def polytopes(folder):
    baseline, status = timed(partial(plain_loop, ppdq.box_vertices(two_masses, BOX)), 3)
    seconds, result = timed(partial(ppdq.box_stability, two_masses, BOX, region=ppdq.disk(-12, 12)))
    report(
        "64 vertices, against a CVXPY loop", seconds, baseline, f"{result.status}; loop {status}"
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, status, memory = pool.submit(ten_parameters).result()
    report("1024 vertices, against that loop", seconds, baseline, f"{status}, {memory:.0f} MiB")
