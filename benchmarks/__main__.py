"""Run the benchmarks: ``python -m benchmarks [--plants FOLDER] [--tables FOLDER] [group ...]``."""

import argparse
from pathlib import Path

from threadpoolctl import threadpool_limits

from . import (
    back_ends,
    boxes,
    design,
    formulas,
    frequency,
    growth,
    hinfsyn,
    holds,
    lmis,
    margins,
    norms,
    rates,
    stability,
)

GROUPS = {
    "stability": stability.proofs,
    "loops": stability.loops,
    "domain": stability.domains,
    "plants": stability.plant_table,
    "formulas": formulas.run,
    "boxes": boxes.run,
    "holds": holds.run,
    "margins": margins.run,
    "frequency": frequency.run,
    "blocks": frequency.growth,
    "rates": rates.run,
    "growth": growth.run,
    "lmi": lmis.lyapunov,
    "back_ends": back_ends.run,
    "polytope": lmis.polytopes,
    "design": design.run,
    "hinfsyn": hinfsyn.run,
    "norms": norms.run,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; all by default")
parser.add_argument("--plants", type=Path, help="a folder of .npz files, each with A and B")
parser.add_argument("--tables", type=Path, help="a folder of .npz files, each with points and A")
arguments = parser.parse_args()
if unknown := set(arguments.groups) - set(GROUPS):
    parser.error(f"unknown group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
for folder in (arguments.plants, arguments.tables):
    if folder and not any(folder.glob("*.npz")):
        parser.error(f"{folder} holds no .npz file")
for name in arguments.groups or GROUPS:
    print(f"\n== {name}", flush=True)
    with threadpool_limits(1):
        both = [arguments.plants, arguments.tables]
        folders = {"formulas": [arguments.tables], "boxes": both, "rates": both, "design": both}
        GROUPS[name](*folders.get(name, [arguments.plants]))
