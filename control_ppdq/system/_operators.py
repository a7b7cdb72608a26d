"""The operators of a system: reading the other operand, and connecting two models."""

import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np

from .._validation import check_size, real_number
from .._warnings import warn
from ..expressions._matrices import Matrices
from ..expressions._polynomial import is_operand, read_operand
from ..expressions._reading import static_gain
from . import _connections
from ._adapter import StateSpaceAdapter, System, model_of, nominal_system, system_of
from ._model import Model
from ._parameter import Parameter

Connection = Callable[[Matrices, Matrices], Matrices]
_CONNECTIONS = {"add": _connections.add, "sub": _connections.subtract, "mul": _connections.multiply}


def binary(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Make the method of the operator `name`."""

    def method(self: StateSpaceAdapter, other: Any) -> Any:
        if (operand := _read_operand(self, other)) is not None:
            return _connect(self, operand, _CONNECTIONS[name], reflected)
        if isinstance(other, control.LTI):
            pair = (nominal_system(self), other)
            return getattr(operator, name)(*(pair[::-1] if reflected else pair))
        if isinstance(other, control.NonlinearIOSystem):
            # The result is an interconnected system, which takes the parameter from params.
            pair = (other, self) if reflected else (self, other)
            return getattr(control.NonlinearIOSystem, f"__{name}__")(*pair)
        return NotImplemented

    return method


def _read_operand(system: StateSpaceAdapter, other: Any) -> Model | None:
    """Return the model of a linear system or a gain. A gain shares the parameter of `system`."""
    if isinstance(other, StateSpaceAdapter):
        return model_of(other)
    if isinstance(other, control.StateSpace | control.TransferFunction):
        return model_of(StateSpaceAdapter(other, dt=other.dt))
    if not is_operand(other):
        return None
    gain = model_of(system).with_matrices(static_gain(read_operand(other, "The gain")))
    return Model(gain.matrices, None, Parameter()) if gain.is_constant else gain


def _connect(
    system: System, other: Model, connection: Connection, reflected: bool = False
) -> System:
    own = model_of(system)
    try:
        dt = control.common_timebase(own.dt, other.dt)
    except ValueError:
        raise ValueError(
            f"The time bases differ: dt={own.dt} and dt={other.dt}. Bring both systems to "
            "one, with sample()."
        ) from None
    parts = (own, other)
    # A constant system with default settings says nothing about the parameter.
    stated = [
        M.parameter for M in parts if not M.is_constant or M.fit or not M.parameter.is_default
    ]
    stated = stated or [own.parameter]
    nominals = {M.parameter.nominal for M in parts if not M.is_constant}
    parameter = stated[0].shared_with(stated[-1], nominals.pop() if len(nominals) == 1 else None)
    _warn_of_misread_gains(*parts)
    operation = partial(_connections.on_common_interval, connection, parameter.interval)
    model = own.derived(operation, *(parts[::-1] if reflected else parts))
    return system_of(type(system), replace(model, dt=dt, parameter=parameter))


def transformed(system: System, operation: Callable[[Matrices], Matrices], **names: Any) -> System:
    """Return the system that `operation` makes of the matrices of `system`."""
    return system_of(type(system), model_of(system).derived(operation), **names)


def gain_like(system: System, gain: Any, **names: Any) -> System:
    """Return a static gain with the time base and the parameter of `system`."""
    model = model_of(system).with_matrices(static_gain(read_operand(gain, "The gain")))
    return system_of(type(system), model, **names)


def power(system: System, exponent: Any) -> System:
    if isinstance(exponent, bool) or not isinstance(exponent, numbers.Integral):
        raise ValueError(f"The exponent must be an integer, but is {exponent!r}.")
    count = abs(int(exponent))
    check_size("The power", 0, (system.nstates * count, count))
    if count == 0:
        return gain_like(system, np.eye(system.ninputs))
    factor = result = system if int(exponent) > 0 else transformed(system, _connections.invert)
    for _ in range(count - 1):
        result = factor * result
    return result


def feedback(system: StateSpaceAdapter, other: Any, sign: float, names: dict[str, Any]) -> Any:
    if (operand := _read_operand(system, other)) is not None:
        close = partial(_connections.feedback, sign=real_number(sign, "sign"))
        loop = _connect(system, operand, close)
    elif isinstance(other, control.LTI):
        loop = nominal_system(system).feedback(other, sign)
    else:
        loop = control.NonlinearIOSystem.feedback(system, other, sign, names.pop("params", None))
    loop.update_names(**names)
    return loop


def append(system: System, other: Any) -> System:
    if (operand := _read_operand(system, other)) is None:
        raise TypeError(f"Only a linear system or a gain can be appended, not {other!r}.")
    return _connect(system, operand, _connections.append)


def select(system: System, key: Any) -> System:
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError("A system takes two indices, sys[outputs, inputs]; use : for all.")
    rows = _positions(key[0], system.output_labels, "output")
    columns = _positions(key[1], system.input_labels, "input")
    if not rows or not columns:
        raise IndexError("The indices select no signal. Keep at least one input and output.")
    names = {
        "outputs": [system.output_labels[i] for i in rows],
        "inputs": [system.input_labels[j] for j in columns],
    }
    # Repeated names would merge into one signal.
    names = {kind: labels for kind, labels in names.items() if len(set(labels)) == len(labels)}
    if system.nstates:
        names["states"] = system.state_labels
    return transformed(system, partial(_connections.select, rows=rows, columns=columns), **names)


def _warn_of_misread_gains(*models: Model) -> None:
    """``pdss(1)`` looks like a unit gain, but is an unstable state that no input reaches."""
    for model in models:
        A, B, _, D = model.matrices
        if A.shape[0] and model.is_constant and not (B(0).any() or D(0).any()):
            warn(
                "A system with states but no input is being connected: pdss(M) reads M as the "
                "state matrix A. For a static gain, write pdss([], D=M)."
            )


def _positions(index: Any, labels: list[str], kind: str) -> list[int]:
    if isinstance(index, slice):
        return list(range(len(labels))[index])
    if isinstance(index, list | tuple | np.ndarray):
        return [position for item in index for position in _positions(item, labels, kind)]
    if isinstance(index, str):
        found = [k for k, label in enumerate(labels) if index in (label, label.split("[")[0])]
        if not found:
            raise ValueError(f"There is no {kind} {index!r}. The {kind}s are {labels}.")
        return found
    if isinstance(index, bool) or not isinstance(index, numbers.Integral):
        raise TypeError(f"An {kind} is chosen by its number or name, not by {index!r}.")
    if not -len(labels) <= int(index) < len(labels):
        raise IndexError(f"There is no {kind} {index}: the system has {len(labels)}.")
    return [int(index) % len(labels)]
