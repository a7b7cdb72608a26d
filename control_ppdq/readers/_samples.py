"""What a black box or a table gives at single values of one parameter, as LTI systems."""

from collections.abc import Mapping
from typing import Any

import control
import numpy as np

from ..core._validation import real_array, real_number
from ..modeling._parametric import read_formula
from ._canonical_forms import transfer_matrix
from ._containers import is_record, unpacked
from ._frames import is_frame, keyed_items
from ._reading import read_matrices
from ._records import read_arguments, state_key, usable_names
from ._system_tables import read_systems


def read_samples(model: Any, parameter: str) -> dict[float, Any] | None:
    """Return the item at each point of a dict, a frame or a file; ``None`` for anything else."""
    model = unpacked(model, "model")
    is_wide = is_frame(model) and model.ndim == 2
    if is_record(model) or (is_wide and state_key(dict(model), [parameter])):
        grid, stacks, dt, names, *_ = read_systems(parameter, model)
        return {
            rho: {letter: stack[k] for letter, stack in stacks.items()} | {"dt": dt} | names
            for k, rho in enumerate(grid[parameter].tolist())
        }
    if is_frame(model):
        listing, items = keyed_items({parameter: None}, model, "model")
        return dict(zip(listing.coordinates()[parameter].tolist(), items, strict=True))
    if isinstance(model, Mapping):
        return {real_number(rho, "A key of model"): item for rho, item in model.items()}
    return None


def read_sample(value: Any, rho: float) -> control.StateSpace:
    """Read a system, or a state matrix, ``(A, B, C, D)`` or a struct, which may have no dt."""
    name = f"model at {rho:g}"
    value = unpacked(value, name)
    if isinstance(value, control.StateSpace):
        return value
    if isinstance(value, control.TransferFunction):
        # Neither balanced nor merged, so that each state means the same at every value.
        entries = [
            [(read_formula(a, name), read_formula(b, name)) for a, b in zip(*row, strict=True)]
            for row in zip(value.num_list, value.den_list, strict=True)
        ]
        matrices = [M() for M in transfer_matrix(entries, share=False)]
        names = {"inputs": value.input_labels, "outputs": value.output_labels}
        return control.ss(*matrices, value.dt, remove_useless_states=False, **names)
    record = read_arguments(_as_record(value, name))
    numbers = {x: M if M is None else real_array(M, name) for x, M in record.matrices.items()}
    matrices = [M(0) for M in read_matrices(**numbers)[0]]
    labels = usable_names(record.names, {"A": matrices[0].shape, "D": matrices[3].shape}, ())
    return control.ss(*matrices, record.dt, remove_useless_states=False, **labels)


def _as_record(value: Any, name: str) -> Mapping[str, Any]:
    if is_record(value):
        return dict(value)
    if isinstance(value, tuple) and 1 < len(value) <= len("ABCD") + 1:
        has_one_state = np.ndim(value[0]) == 0 and len(value) >= len("ABCD")
        if has_one_state or np.ndim(value[0]) == 2:
            return dict(zip([*"ABCD", "dt"], value, strict=False))
    A = np.atleast_2d(real_array(value, name))
    if A.shape != (len(A), len(A)):
        raise control.ControlDimension(
            f"{name} has shape {A.shape}. Give a square state matrix, a ct.StateSpace or a "
            "ct.TransferFunction."
        )
    return {"A": value if is_frame(value) else A}
