"""Proofs at every frequency, with their check, against a sweep of mu that proves nothing."""

import numpy as np
import slycot

import control_ppdq as ppdq
from control_ppdq.analysis.frequency._finder import Failure, prove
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


def compare(label, system, margin, calls=200, share=0.01):
    """Time the proof at a `share` below the `margin`, and the whole search for that margin."""
    claim = claim_at(system, margin / (1 + share))
    baseline, (seconds, found) = sweep_time(claim, calls), timed(lambda: prove(claim))
    note = found.reason if isinstance(found, Failure) else f"{len(found[0].cells)} cells"
    report(
        f"{label}, proof", seconds, baseline, f"{note}, {peak_memory(lambda: prove(claim)):.0f} MiB"
    )
    seconds, found = timed(lambda: system.stability_margin(rtol=share))
    report(f"{label}, margin", seconds, baseline, f"{found.lower:.6g} to {found.upper:.6g}")


def run(_):
    k, delta = ppdq.parameter("k", (6, 14)), ppdq.dynamic_uncertainty("delta")
    resonance = loops.pid_resonance(ppdq.pdtf("s"), k, delta)
    compare("resonance under a PID", resonance, loops.PID_RESONANCE_MARGIN)
    compare("aircraft, 14 real", loops.aircraft_loop(), loops.AIRCRAFT_MARGIN)
    compare(
        "aircraft, 14 real, 2 blocks", loops.aircraft_loop(True), loops.AIRCRAFT_MARGIN_WITH_BLOCKS
    )
    compare("chain, 20 real, 1 block", loops.chain_loop(), loops.CHAIN_MARGIN)


def growth(_):
    """A sweep of 41 blocks would take an hour, so all are scaled up from five frequencies."""
    for masses in (2, 5, 10, 15, 20):
        system = loops.chain_loop(masses)
        margin = system.stability_margin(rtol=0.01, time_limit=600).upper
        compare(f"chain, {2 * masses + 1} blocks", system, margin, calls=5)
