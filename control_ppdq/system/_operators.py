"""The operators of a system: reading the other operand, and connecting two models."""

import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np

from ..core._validation import check_size, real_number, warn
from ..formula._matrix import Matrices, MatrixFunction, nonzero_entries, parameter_of
from ..modeling._operators import holds_formulas, is_operand, solve
from ..modeling._parametric import ParametricMatrix, read_formula
from ..modeling._polynomial import read_operand
from ..readers._reading import static_gain
from . import _connections
from ._adapter import (
    StateSpaceAdapter,
    System,
    model_of,
    model_of_linear,
    model_of_matrices,
    nominal_system,
    system_of,
)
from ._model import Model, connected
from ._parameter import names_text

Connection = Callable[[Matrices, Matrices], Matrices]
_CONNECTIONS = {"add": _connections.add, "sub": _connections.subtract, "mul": _connections.multiply}


def binary(name: str, reflected: bool = False) -> Callable[[Any, Any], Any]:
    """Make the method of the operator `name`."""

    def method(self: StateSpaceAdapter, other: Any) -> Any:
        if (operand := read_part(self, other)) is not None:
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


def read_part(system: StateSpaceAdapter | None, other: Any) -> Model | None:
    """Return the model of a linear system or a gain. An unnamed parameter is `system`'s."""
    if isinstance(other, control.StateSpace | control.TransferFunction):
        return model_of_linear(other)
    own = None if system is None else model_of(system)
    gain: MatrixFunction
    if holds_formulas(other):
        gain = read_formula(other, "The gain")
    elif is_operand(other):
        gain = read_operand(other, "The gain")
        if gain.degree and own and len(own.parameters) == 1 and parameter_of(gain) is None:
            return own.with_matrices(static_gain(gain))
        if gain.degree and own and parameter_of(gain) is None:
            raise TypeError(
                "The gain is in the unnamed parameter(), but the system depends on "
                f'{names_text(own.parameters)}. Give it a name, as parameter("k").'
            )
    else:
        return None
    model = model_of_matrices([], None, None, static_gain(gain).D)
    nominals = own.nominals if own else {}
    parameters = tuple(p._replace(nominal=nominals.get(p.name)) for p in model.parameters)
    return replace(model, parameters=parameters)


def connect(
    kind: type[System], connection: Callable[..., Matrices], parts: Sequence[Model], **names: Any
) -> System:
    """Return the system that `connection` makes of the matrices of `parts`."""
    warn_of_misread_gains(parts)
    return system_of(kind, connected(connection, parts), **names)


def _connect(
    system: System, other: Model, connection: Connection, reflected: bool = False
) -> System:
    parts = [model_of(system), other]
    return connect(type(system), connection, parts[::-1] if reflected else parts)


def with_gain(
    kind: type[StateSpaceAdapter], lti: Any, gain: ParametricMatrix, name: str, reflected: bool
) -> Any:
    """Serve the operator `name` of a formula, whose other operand is a linear system."""
    if name == "truediv":
        # As a transfer function, the divisor of k / (s + 1) need not be proper.
        is_ratio = isinstance(lti, control.TransferFunction)
        if reflected:
            gain = 1 / gain if not gain.shape else solve(gain, read_formula(np.eye(len(gain)), "I"))
        else:
            lti = 1 / lti if is_ratio else _wrapped(kind, lti) ** -1
        name = "mul"
    if name not in _CONNECTIONS:
        return NotImplemented
    if isinstance(lti, control.TransferFunction) and any(
        len(top) > len(bottom)
        for top, bottom in zip(lti.num_array.flat, lti.den_array.flat, strict=True)
    ):
        raise ValueError(
            "The transfer function is non-proper, so it cannot meet a parameter by itself. Put a "
            "proper one in parentheses, as in k * (s / (s + 1)), or list the coefficients, as in "
            "pdtf([k, 0], [1, k])."
        )
    return binary(name, not reflected)(_wrapped(kind, lti), gain)


def _wrapped(kind: type[StateSpaceAdapter], lti: Any) -> StateSpaceAdapter:
    return lti if isinstance(lti, StateSpaceAdapter) else kind(lti)


def transformed(system: System, operation: Callable[[Matrices], Matrices], **names: Any) -> System:
    """Return the system that `operation` makes of the matrices of `system`."""
    return system_of(type(system), model_of(system).derived(operation), **names)


def reciprocal(divisor: Any) -> Any:
    """Return ``1 / divisor``, which for a number is not rounded."""
    is_number = isinstance(divisor, numbers.Real) and divisor != 0
    return 1 / (read_formula(divisor, "The divisor") if is_number else divisor)


def power(system: System, exponent: Any) -> System:
    if isinstance(exponent, bool) or not isinstance(exponent, numbers.Integral):
        raise ValueError(f"The exponent must be an integer, but is {exponent!r}.")
    count = abs(int(exponent))
    check_size("The power", 0, (system.nstates * count, count))
    if count == 0:
        return transformed(system, _connections.identity)
    factor = result = system if int(exponent) > 0 else transformed(system, _connections.invert)
    for _ in range(count - 1):
        result = factor * result
    return result


def feedback(system: StateSpaceAdapter, other: Any, sign: float, names: dict[str, Any]) -> Any:
    if (operand := read_part(system, other)) is not None:
        close = partial(_connections.feedback, sign=real_number(sign, "sign"))
        loop = _connect(system, operand, close)
    elif isinstance(other, control.LTI):
        loop = nominal_system(system).feedback(other, sign)
    else:
        loop = control.NonlinearIOSystem.feedback(system, other, sign, names.pop("params", None))
    loop.update_names(**names)
    return loop


def append(system: System, other: Any) -> System:
    if (operand := read_part(system, other)) is None:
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


def warn_of_misread_gains(models: Sequence[Model]) -> None:
    """``pdss(1)`` looks like a unit gain, but is an unstable state that no input reaches."""
    for model in models:
        A, B, _, D = model.matrices
        if A.shape[0] and model.is_constant and not any(nonzero_entries(M).any() for M in (B, D)):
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
