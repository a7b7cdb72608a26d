"""Systems from other systems: the operators on two, and diagrams of many blocks."""

import numbers
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import control
import numpy as np

from ..core._types import Array
from ..core._validation import check_size, real_number, warn, whole_number
from ..formula._matrix import Matrices, MatrixFunction, nonzero_entries, parameter_of
from ..modeling._operators import holds_formulas, is_operand, solve
from ..modeling._parametric import ParametricMatrix, read_formula
from ..modeling._polynomial import read_operand
from ..readers._reading import signal_names, static_gain
from . import _connections
from ._adapter import (
    StateSpaceAdapter,
    System,
    labels_for,
    labels_of,
    model_of,
    model_of_linear,
    model_of_matrices,
    nominal_system,
    placeholders,
    system_of,
)
from ._model import Model, connected, names_text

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


def interconnect(kind: type[System], systems: Sequence[Any], options: dict[str, Any]) -> System:
    """Let python-control wire dummies that have the same names, and apply its maps."""
    if not isinstance(systems, list | tuple) or not systems:
        raise TypeError("systems must be a list of one or more linear systems.")
    if options.get("params"):
        raise TypeError("params does not apply here. Fix a parameter of the result with at(...).")
    settings = {key: options.pop(key) for key in ("interval", "nominal") if key in options}
    parts = [_part(None, system, f"systems[{k}]") for k, system in enumerate(systems)]
    dummies = {id(x): _dummy(x, part) for x, part in zip(systems, parts, strict=True)}
    diagram = control.interconnect([dummies[id(system)] for system in systems], **options)
    if not (diagram.ninputs and diagram.noutputs):
        raise ValueError("The diagram has no input or no output. Name them in inputs and outputs.")
    # The map of the outputs covers the blocks' inputs only if it uses one.
    outputs = np.zeros((diagram.noutputs, sum(diagram.connect_map.shape)))
    outputs[:, : diagram.output_map.shape[1]] = diagram.output_map
    model = _wired(parts, diagram.connect_map, diagram.input_map, outputs)
    names = labels_for(model, signal_names(diagram)) | {"name": diagram.name, "dt": diagram.dt}
    return system_of(kind, model, **names, **settings)


def lft(system: System, other: Any, nu: int, ny: int) -> System:
    """Return Redheffer's star product."""
    parts = [model_of(system), _part(system, other, "other")]
    (p, m), (q, r) = (part.matrices.D.shape for part in parts)
    nu = min(q, m) if nu == -1 else whole_number(nu, "nu")
    ny = min(r, p) if ny == -1 else whole_number(ny, "ny")
    if nu > min(q, m) or ny > min(r, p):
        raise control.ControlDimension(
            f"nu is {nu} and ny is {ny}, but these systems allow {min(q, m)} and {min(r, p)}."
        )
    if m + r == nu + ny or p + q == nu + ny:
        raise control.ControlDimension(
            "The loop would have no input or no output left. Lower nu or ny, or use feedback."
        )
    links = np.zeros((m + r, p + q))
    links[m - nu : m, p : p + nu], links[m : m + ny, p - ny : p] = np.eye(nu), np.eye(ny)
    inputs = np.eye(m + r)[:, ~links.any(axis=1)]
    outputs = np.eye(p + q, p + q + m + r)[~links.any(axis=0)]
    return system_of(type(system), _wired(parts, links, inputs, outputs))


def augw(kind: type[System], g: Any, weights: Sequence[Any]) -> System:
    if all(weight is None for weight in weights):
        raise ValueError("At least one weighting must not be None. Pass w1, w2 or w3.")
    owner = g if isinstance(g, StateSpaceAdapter) else None
    plant = _part(owner, g, "g")
    p, m = plant.matrices.D.shape
    # Each signal is a row over the plant's outputs y and the inputs w and u.
    y, w, u = np.split(np.eye(2 * p + m), [p, 2 * p])
    parts, feeds = [], []
    for name, weight, feed in zip(("w1", "w2", "w3"), weights, (w - y, u, y), strict=True):
        if weight is None:
            continue
        part = _part(owner, weight, name)
        if part.matrices.D.shape == (1, 1):
            part = part.derived(partial(_connections.copies, count=len(feed)))
        if (width := part.matrices.D.shape[1]) != len(feed):
            raise control.ControlDimension(
                f"{name} has {width} inputs, but must be scalar or have {len(feed)}."
            )
        parts.append(part)
        feeds.append(feed)
    # A unit gain after the plant puts the error among the outputs.
    parts += [plant, _part(None, np.eye(p), "The error")]
    fed, weighted = np.vstack([*feeds, u, w - y]), sum(x.matrices.D.shape[0] for x in parts[:-2])
    links = np.hstack([np.zeros((len(fed), weighted)), fed[:, :p], np.zeros((len(fed), p))])
    outputs = np.delete(np.eye(links.shape[1], sum(links.shape)), weighted + np.arange(p), axis=0)
    return system_of(kind, _wired(parts, links, fed[:, p:], outputs))


def _wired(parts: Sequence[Model], links: Array, inputs: Array, outputs: Array) -> Model:
    """Connect `parts` by python-control's three maps.

    With u and y the inputs and outputs of all parts, ``u = links y + inputs r``, and the result's
    output is ``outputs [y; u]``.
    """
    warn_of_misread_gains(parts)
    # In two steps, so that a loop which no input reaches must still be well-posed.
    closed = connected(partial(_connections.linked, links=links), parts)
    return closed.derived(partial(_connections.between, inputs=inputs, outputs=outputs))


def _part(owner: StateSpaceAdapter | None, value: Any, name: str) -> Model:
    if (part := read_part(owner, value)) is None:
        raise TypeError(
            f"{name} must be a linear system or a gain, but is a {type(value).__name__}. To "
            "simulate beside a nonlinear block, give sys.scheduled(...) to ct.interconnect."
        )
    return part


def _dummy(system: Any, part: Model) -> control.StateSpace:
    """Return an LTI system with the signals of `system`, and no state that looks useless."""
    is_named = isinstance(system, control.StateSpace | control.TransferFunction)
    names = labels_of(system) | {"name": system.name} if is_named else {}
    A, *zeros = placeholders(part)
    return control.StateSpace(np.eye(len(A)), *zeros, part.dt, **names)
