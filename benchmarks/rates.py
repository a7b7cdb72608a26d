"""Proofs under variation, against a 1000-point eigenvalue grid and against the LMI."""

from functools import partial

import numpy as np

import control_ppdq as ppdq
from tests.cases import SPRING, turning_modes

from .common import grid_time, peak_memory, plant_loop, plants, report, timed
from .formulas import tables

# Each halving of the bracket on the LMI's rate takes one solve.
_HALVINGS = 6


def _margin_and_proof(label, system, interval):
    """Time the margin, and then a proof at half of its lower bound."""
    grid = grid_time(system, interval)
    seconds, margin = timed(partial(system.rate_margin, interval))
    report(f"rate_margin, {label}", seconds, grid, f"{margin.lower:.4g} to {margin.upper:.4g}")
    proof = partial(system.robust_stability, interval, rate=margin.lower / 2)
    seconds, result = timed(proof)
    report(
        "  proof at half of that", seconds, grid, f"{result.status}, {peak_memory(proof):.0f} MiB"
    )


def _holds_by_lmi(system, rate):
    try:
        system.lyapunov_certificate(rate=rate, method="lmi", degree=4, min_degree=4)
    except (ppdq.NoCertificateError, ppdq.UnstableError):
        return False
    return True


def _against_the_lmi(label, system):
    """Bisect on the rate of the LMI of degree 4, between half and twice the proved margin."""
    seconds, margin = timed(system.rate_margin)
    low, high, solves = margin.lower / 2, 2 * margin.lower, []
    for _ in range(_HALVINGS):
        rate = np.sqrt(low * high)
        spent, holds = timed(partial(_holds_by_lmi, system, rate), 1e-9)
        low, high = (rate, high) if holds else (low, rate)
        solves.append(spent)
    note = f"{margin.lower / low:.3g} times the LMI's rate"
    report(f"rate_margin against bisection, {label}", seconds, sum(solves), note)


def run(plant_folder, table_folder):
    _against_the_lmi("spring", ppdq.pdss(SPRING, interval=(0, 10)))
    _against_the_lmi("12 states", ppdq.pdss(turning_modes(12), interval=(-1, 1)))
    for n in (50, 100):
        _margin_and_proof(f"turning modes, {n} states", ppdq.pdss(turning_modes(n)), (-1, 1))
    for name, A, B in plants(plant_folder, ["jet_engine", "b767", "cd_player"]):
        _margin_and_proof(f"{name}, {len(A)} states", plant_loop(A, B), (0.6, 2))
    for name, points, A in tables(table_folder):
        system = ppdq.pdss(ppdq.table({"v": points}, A))
        _margin_and_proof(f"{name}, {A.shape[-1]} states", system, (points.min(), points.max()))
