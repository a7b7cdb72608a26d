"""Proofs at every frequency, with their check, against a sweep of mu that proves nothing."""

from functools import partial

import numpy as np
import slycot

import control_ppdq as ppdq
from control_ppdq.analysis.frequency._finder import prove
from control_ppdq.core._box import Box
from control_ppdq.proof.frequency._claim import FrequencyClaim
from control_ppdq.proof.frequency._lft import Patch, lft_of
from control_ppdq.system._adapter import model_of
from tests import loops

from .common import peak_memory, report, timed


def claim_at(system, scale):
    """Return the claim of stability, with all ranges and blocks scaled."""
    model = model_of(system)
    middles = np.array(model.box.center)[:, None]
    sides = middles + scale * (np.array(model.box.sides) - middles)
    box = Box(tuple(map(tuple, sides.tolist())), model.box.names)
    claim = FrequencyClaim(model.matrices, box, model.channels)
    return claim.scaled({block.name: scale for block in claim.blocks})


def sweep_time(claim, calls=200):
    """Time 200 calls of ``ab13md`` on the same channels, or scale up from fewer `calls`."""
    lft = lft_of(claim)
    responses = lft.response(Patch((0, 100), claim.box.sides), np.geomspace(0.01, 100, calls))
    sizes = np.array([x.size for x in lft.channels for _ in range(x.copies)])
    kinds = np.array([2 - (x.kind == "real") for x in lft.channels for _ in range(x.copies)])
    return timed(lambda: [slycot.ab13md(M, sizes, kinds) for M in responses])[0] * 200 / calls


def compare(label, system, calls=200, rtol=0.01):
    """Time the search for the margin, and the proof of its lower bound alone."""
    searching, margin = timed(partial(system.stability_margin, rtol=rtol, time_limit=600))
    claim = claim_at(system, margin.lower)
    baseline, (proving, (certificate,)) = sweep_time(claim, calls), timed(partial(prove, claim))
    report(f"{label}: margin", searching, baseline, f"{margin.lower:.6g} to {margin.upper:.6g}")
    note = f"{len(certificate.cells)} cells, {peak_memory(partial(prove, claim)):.0f} MiB"
    report(f"{label}: proof", proving, baseline, note)


def run(_):
    k, delta = ppdq.parameter("k", (6, 14)), ppdq.dynamic_uncertainty("delta")
    compare("PID, 1 real, 1 block", loops.pid_resonance(ppdq.pdtf("s"), k, delta))
    compare("aircraft, 14 real", loops.aircraft_loop())
    compare("aircraft, 14 real, 2 blocks", loops.aircraft_loop(has_blocks=True))
    compare("chain, 20 real, 1 block", loops.chain_loop())


def growth(_):
    """The longer sweeps would take many minutes, so all are scaled up from five frequencies."""
    for masses in (2, 5, 10, 15, 20):
        compare(f"chain, {2 * masses + 1} blocks", loops.chain_loop(masses), calls=5)
