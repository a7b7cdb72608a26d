"""Centering and the interior-point method, against Clarabel on the same sampled LMIs."""

import math
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np

import control_ppdq as ppdq
from control_ppdq.analysis.norms._gain_lmi import GainSamples, LeastGain
from control_ppdq.analysis.norms._storage import balanced_states
from control_ppdq.core._box import Box
from control_ppdq.core._work import one_blas_thread
from control_ppdq.lmi._back_ends import BACK_ENDS, Iterate
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.proof._norms import NormClaim

from .common import random_family, report, timed

# The states and the degree of P. Clarabel takes minutes not far beyond these.
SIZES = [(1, 0), (2, 0), (2, 2), (2, 8), (4, 0), (4, 2), (4, 8), (6, 2), (8, 0), (8, 2), (12, 2)]


def gain_lmi(n, degree):
    """Return the bounded real lemma of a random system at rate 0.1, and a cold start."""
    B, C = np.random.default_rng(0).standard_normal((2, n, 2))
    A = random_family(n, 0, margin=0.5)
    system = ppdq.pdss(A, B, C.T, interval=(-1, 1), parameter="p")
    claim = NormClaim(system.matrices, Box(((-1.0, 1.0),), ("p",)), math.inf, False, (0.1,))
    peak = system.worst_case_norm(rtol=0.1).lower
    samples = GainSamples(claim, balanced_states(claim), peak, (degree,), SolverSettings())
    least = LeastGain(samples, rtol=4e-3)
    identities = np.tile(np.eye(n), (len(least.points), 1, 1))
    unknowns = samples.rates.unknowns_through(least.points, identities)
    return samples.lmi, least.lmi, Iterate(least.points, unknowns, level=2.0)


def _timed_solve(method, task, lmi, start):
    solve = getattr(BACK_ENDS[method], task)
    return timed(
        partial(solve, lmi.conditions(start.points), start, lmi.options, lmi.settings), 0.2
    )


def _import_time():
    """Return the seconds that CVXPY adds to the first call that needs it."""
    code = "import control_ppdq, timeit; print(timeit.timeit('import cvxpy', number=1))"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def run(folder, sizes=SIZES):
    # The first conic solve imports CVXPY, which is timed apart.
    importing = _import_time()
    _timed_solve("cvxpy", "minimize", *gain_lmi(1, 0)[1:])
    for n, degree in sizes:
        feasibility, least, start = gain_lmi(n, degree)
        label = f"{n} states, degree {degree}, {least.size(start.points).variables} unknowns"
        with one_blas_thread:
            seconds, own = _timed_solve("interior point", "minimize", least, start)
            baseline, conic = _timed_solve("cvxpy", "minimize", least, start)
            note = f"level {own.level:.5g}; Clarabel's {conic.level:.5g}"
            report(f"least level, {label}", seconds, baseline, note)
            report("  with the import of CVXPY", seconds, baseline + importing)
            # Both start cold, at a gain that is a tenth above the least.
            start = replace(start, level=1.1**2 * own.level)
            seconds, own = _timed_solve("centering", "solve", feasibility, start)
            baseline, conic = _timed_solve("cvxpy", "solve", feasibility, start)
            report("  centering above it", seconds, baseline, f"{own.status}; {conic.status}")
