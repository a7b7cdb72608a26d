"""How the time and memory of a proof grow with the number of states."""

import control_ppdq as ppdq

from .common import grid_time, peak_memory, plant_loop, plants, random_family, report, timed


def run(folder):
    systems = {f"random, {n} states": ppdq.pdss(random_family(n, 0)) for n in (10, 100, 300, 1000)}
    for name, A, B in plants(folder, ["space_station"]):
        systems[f"{name}, {len(A)} states"] = ppdq.pdss(plant_loop(A, B), interval=(0.6, 20))
    for label, system in systems.items():
        seconds, result = timed(system.robust_stability)
        memory, stack = peak_memory(system.robust_stability), 8000 * system.nstates**2 / 2**20
        note = f"{result.status}, {memory:.3g} MiB, {memory / stack:.2g} x the grid's matrices"
        report(label, seconds, grid_time(system, system.interval), note)
