"""Models with blocks and delays: how they start, and how each is fixed, replaced or evaluated."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..core._types import ComplexArray, Interval
from ..core._validation import warn
from ..formula import _graph
from ..formula._channels import Block, Channel, Delay
from ..formula._matrix import Matrices, MatrixFunction, model_matrix, node_of, nonzero_entries
from ..modeling._parametric import formula_of
from ..proof.domain._delays import DelayClaim
from ..readers._canonical_forms import pade_form
from ..readers._reading import read_matrices
from . import _channel_algebra
from ._model import Model, Parameter, connected, not_fixed


def block_model(block: Block) -> Model:
    return Model(_channel_algebra.of_channel(block), None, (Parameter(),), channels=(block,))


def delay_model(length: MatrixFunction) -> Model:
    """Return a delay by a scalar formula, with no time base yet."""
    ranges, delay = model_matrix(length).parameters, Delay.of(node_of(length))
    parameters = tuple(Parameter(name, span) for name, span in ranges.items()) or (Parameter(),)
    model = Model(_channel_algebra.of_channel(delay), None, parameters, channels=(delay,))
    model = model.in_parameters(parameters)
    model.require_causal()
    return without_zero_delays(model)


def substituted(model: Model, replacements: Mapping[Channel, Model]) -> Model:
    """Return `model` with other models in the place of some of its channels."""
    if not replacements:
        return model
    paths = [replacements.get(channel) or model.alone(channel) for channel in model.channels]
    return connected(_channel_algebra.closed, [model.opened(), *paths])


def without_zero_delays(model: Model) -> Model:
    unit = model.with_matrices(_channel_algebra.of_shift(0))
    return substituted(model, {x: unit for x in model.delays if x.length.equals(0).all()})


def with_pade(model: Model, order: int) -> Model:
    """Return `model` with the Padé approximant of this `order` in the place of each delay."""

    def approximant(delay: Delay) -> Model:
        matrices: Matrices = _channel_algebra.of_shift(0)
        if order:
            ranges = {p.name: p.interval for p in model.parameters if p.name in delay.length.names}
            matrices, _ = read_matrices(*pade_form(formula_of(delay.length, ranges, ()), order))
        return replace(model.with_matrices(matrices), dt=0).as_pade(order)

    model.require_causal()
    return substituted(model, {delay: approximant(delay) for delay in model.delays})


def at_nominal(model: Model) -> Model:
    """Return the one system, with its delays, that python-control may take `model` for."""
    if model.blocks:
        model.require_matrices()
    if model.is_constant:
        return model
    if free := [parameter for parameter in model.parameters if parameter.nominal is None]:
        raise not_fixed("The system depends", free)
    return without_zero_delays(model.partly_at(model.nominals))


def response(model: Model, points: ComplexArray, warn_infinite: bool = True) -> ComplexArray:
    """Return the transfer matrix of a model with delays, with `points` along the last axis."""
    model = at_nominal(model)
    A, B, C, D = replace(model, channels=()).at({})
    lengths = np.array([x.length.fixed.item() for x in model.channels if isinstance(x, Delay)])
    n, stack = model.nstates, np.empty((*D.shape, len(points)), complex)
    for k, s in enumerate(points):
        # The rows are s x = A x + B u for the states, and w = exp(-sL) z for the delays.
        left = np.diag(np.append(np.full(n, s), np.ones(len(lengths))))
        right = np.append(np.ones(n), np.exp(-s * lengths))[:, None]
        try:
            stack[..., k] = C @ np.linalg.solve(left - right * A, right * B) + D
        except np.linalg.LinAlgError:
            stack[..., k] = complex(math.inf, math.nan)
            if warn_infinite:
                warn(f"The system has a pole at {s:g}, where its response is infinite.")
    return stack


# Stability domains


def has_channel_in_loop(model: Model) -> bool:
    """Tell whether the output of some block or delay comes back to its input."""
    if not model.channels:
        return False
    links, n = nonzero_entries(model.matrices.A), model.nstates
    _, groups = connected_components(links, connection="strong")
    return bool(links.diagonal()[n:].any() or (np.bincount(groups)[groups[n:]] > 1).any())


def without_outer_channels(model: Model) -> Model:
    """Cut out channels that are in no loop, and so move no pole. No delay may be negative still."""
    if not model.channels:
        return model
    roots = [_graph.function(x.length, "sqrt") for x in model.delays if x.length.names]
    opened = model.opened()
    return replace(opened, hidden=(*opened.hidden, *roots))


def delay_claim(model: Model, within: Interval | None) -> DelayClaim:
    """Return the question of a stability domain, for a model with delays in its loop."""
    if model.blocks:
        name = model.blocks[0].name
        raise ValueError(
            f"stability_domain takes a delay, but not the block {name}. Fix it with "
            f"sys.at({name}=...), or use stability_margin()."
        )
    if model.fit or not model.nstates:
        kind = "a fit" if model.fit else "no states"
        raise ValueError(
            f"stability_domain does not take a loop with a delay and {kind}. Ask "
            "robust_stability() about one interval."
        )
    model = model.searched_on(within)
    uses = tuple(channel for channel in model.channels if isinstance(channel, Delay))
    return DelayClaim(model.matrices.A, uses, tuple(model.conditions), model.box, model.scope)
