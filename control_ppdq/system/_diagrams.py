"""Diagrams of many blocks, wired as python-control wires them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import control
import numpy as np

from ..core._types import Array
from ..core._validation import whole_number
from ..readers._reading import signal_names
from . import _connections
from ._adapter import (
    StateSpaceAdapter,
    System,
    labels_for,
    labels_of,
    model_of,
    placeholders,
    system_of,
)
from ._model import Model, connected
from ._operators import read_part, warn_of_misread_gains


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
    if (part := read_part(owner and model_of(owner), value)) is None:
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
