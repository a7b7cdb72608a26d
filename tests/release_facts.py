"""The public values of an object, as plain data that one release can record for the next.

``python tests/release_facts.py FOLDER`` writes ``facts.json`` for the ``objects.pickle`` there.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import control as ct
import numpy as np

import control_ppdq as ppdq

API = json.loads((Path(__file__).parent / "data" / "release_0_2" / "api.json").read_text())
# Words may change between releases.
SKIPPED = {"reason", "message"}
# No round number, so that every coefficient and both sides of a table's cell count.
VALUES = {"rho": 1.37, "k": 1.37, "c": 0.81, "v": 1.37, "a": 0.37, "m": 1.37, "r": 0.37}


def value_of(matrix):
    if isinstance(matrix, ppdq.PolynomialMatrix):
        return matrix(1.37)
    return matrix({name: VALUES.get(name, 0.37) for name in matrix.parameters})


def system_facts(system):
    known = ("dt", "input_labels", "output_labels", "state_labels")
    found = {name: facts(getattr(system, name)) for name in known}
    if isinstance(system, ppdq.ParameterDependentStateSpace):
        known = ("matrices", "parameters", "nominal", "fit_error")
        return found | {name: facts(getattr(system, name)) for name in known}
    if isinstance(system, ct.LTI):
        return found | {"response": facts(system(0.37j))}
    x, u = np.ones(system.nstates), np.ones(system.ninputs)
    return found | {"dynamics": facts(system.dynamics(0.37, x, u))}


def facts(item):
    if isinstance(item, ppdq.PolynomialMatrix | ppdq.ParametricMatrix):
        return facts(value_of(item))
    if isinstance(item, ct.InputOutputSystem):
        return system_facts(item)
    if isinstance(item, ppdq.Region):
        return repr(item)
    if isinstance(item, Exception):
        return [item.args[0], facts(getattr(item, "witness", None))]
    if isinstance(item, np.ndarray | np.generic):
        return facts(item.tolist())
    if isinstance(item, complex):
        return facts([item.real, item.imag])
    if isinstance(item, float):
        return item if np.isfinite(item) else str(item)
    if isinstance(item, dict):
        return {key: facts(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [facts(part) for part in item]
    if item is None or isinstance(item, int | str):
        return item
    kind = type(item).__name__
    owners = [name.rpartition(".") for name, signature in API.items() if signature is None]
    names = [name for owner, _, name in owners if owner in (kind, f"lmi.{kind}")]
    return {name: facts(getattr(item, name)) for name in names if name not in SKIPPED}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    saved = pickle.loads((folder / "objects.pickle").read_bytes())
    lines = [f' "{name}": {json.dumps(facts(pickle.loads(x)))}' for name, x in saved.items()]
    (folder / "facts.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
