"""From continuous to discrete time, without rounding and with python-control's states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ..core._validation import one_of, positive_number, real_number, warn
from ..formula._channels import Delay
from ..formula._graph import expm
from ..formula._matrix import (
    Matrices,
    ModelMatrix,
    as_written,
    from_node,
    is_constant,
    nonzero_entries,
)
from ..formula._matrix_algebra import block, expansion, negated, product, scaled, submatrix, total
from ..proof._claim import CONSTANT_IN_A_SAMPLE
from . import _channel_algebra, _connections
from ._delay_lengths import in_samples
from ._model import Model

# The methods of sampling that are generalized bilinear transforms, with the alpha of each.
_ALPHAS = {"euler": 0.0, "forward_diff": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}
# What results call those, since none of them is the plant behind a hold.
_RULES = {0.0: "Euler's rule", 0.5: "Tustin's rule", 1.0: "the backward difference"}


class Method(NamedTuple):
    """The arguments of `control.sample_system`."""

    Ts: float
    name: str
    alpha: float | None
    prewarp: float | None


def zero_order_hold(G: Matrices, Ts: float) -> Matrices:
    A, B = _responses(G, Ts, 1)
    return Matrices(A, B, G.C, G.D)


def first_order_hold(G: Matrices, Ts: float) -> Matrices:
    """Join the samples by straight lines. The state is shifted so as not to need the next one."""
    A, step, ramp = _responses(G, Ts, 2)
    B = total(total(step, negated(ramp)), product(A, ramp))
    return Matrices(A, B, G.C, total(G.D, product(G.C, ramp)))


def impulse_invariant(G: Matrices, Ts: float) -> Matrices:
    if nonzero_entries(G.D).any():
        raise ValueError(
            'method="impulse" needs D = 0, since an impulse that passes straight through has no '
            "samples. Sample the rest of the system, and add D to the result."
        )
    (A,), B = _responses(G, Ts, 0), scaled(Ts, G.B)
    return Matrices(A, product(A, B), G.C, product(G.C, B))


# The methods that rest on the matrix exponential, and what results call each.
_EXPONENTIAL_METHODS = {
    "zoh": (zero_order_hold, ""),
    "foh": (first_order_hold, "the first-order hold"),
    "impulse": (impulse_invariant, "impulse invariance"),
}


def _responses(G: Matrices, Ts: float, count: int) -> list[ModelMatrix]:
    """Return ``exp(A Ts)``, and the states that the first `count` of a step and a ramp lead to.

    They are the top blocks of one exponential, in which integrators make the inputs (Van Loan's
    method). A parameter that only B has stays outside it, so the poles are seen to be free of it.
    """
    n, rows = G.A.shape[0], np.flatnonzero(nonzero_entries(G.B).any(axis=1)).tolist()
    is_apart = not G.B.parameters.keys() <= G.A.parameters.keys() or len(rows) < G.B.shape[1]
    inputs = np.eye(n)[:, rows] if is_apart else G.B
    m = inputs.shape[1]
    top = block([[G.A, *[inputs, np.zeros((n, m))][:count]]])
    integrators = np.eye(count * m, n + count * m, k=n + m)
    M = as_written(block([[scaled(Ts, as_written(top))], [integrators]]))
    exponential = from_node(expm(M.node), M.ranges, M.notes)
    if not exponential.parameters:
        # As a constant polynomial it keeps its formula, and a loop around it stays a polynomial.
        exponential = expansion(exponential) or exponential
    columns = [range(n), *(range(n + k * m, n + (k + 1) * m) for k in range(count))]
    A, *responses = (submatrix(exponential, range(n), part) for part in columns)
    if is_apart:
        responses = [product(X, submatrix(G.B, rows, range(G.B.shape[1]))) for X in responses]
    return [A, *responses]


def discretized(model: Model, method: Method) -> Model:
    """Return what `control.sample_system` gives at each value of the parameters."""
    if model.dt:
        raise ValueError(f"The system is already discrete, with dt={model.dt}.")
    one_of(method.name, "method", (*_EXPONENTIAL_METHODS, *_ALPHAS, "gbt"))
    if model.blocks:
        return _with_blocks(model, method)
    if method.name == "zoh" and not all(map(is_constant, model.matrices[:2])):
        model = model.standing_in_as(CONSTANT_IN_A_SAMPLE)
    if model.delays:
        return _with_delays(model, method)
    if method.name in _EXPONENTIAL_METHODS:
        if method.prewarp is not None:
            _warn_of_prewarping()
        function, rule = _EXPONENTIAL_METHODS[method.name]
        operation = partial(function, Ts=method.Ts)
    else:
        step, alpha = _read_bilinear(method)
        operation = partial(_connections.bilinear, step=step, alpha=alpha)
        rule = _RULES.get(alpha, f"the bilinear rule with alpha = {alpha:g}")
    sampled = model.derived(operation)
    if rule and model.nstates:
        sampled = sampled.standing_in_as(f"a discretization by {rule}")
    return replace(sampled, dt=method.Ts)


def _with_blocks(model: Model, method: Method) -> Model:
    """Tustin's rule maps the stable systems of each norm onto those in discrete time."""
    if model.delays or _ALPHAS.get(method.name, method.alpha) != _ALPHAS["tustin"]:
        raise ValueError(
            f"The block {model.blocks[0].name} is kept by Tustin's rule only, and with no delay "
            "beside it. Sample the rest first and connect the block after that, or fix it with "
            f"sys.at({model.blocks[0].name}=...)."
        )
    sampled = discretized(model.opened(), method)
    return sampled.derived(_channel_algebra.closed, sampled, *map(model.alone, model.channels))


def _with_delays(model: Model, method: Method) -> Model:
    """Hold a system whose delays lie before or after all its states.

    Each delay is rounded up to whole samples, and the system makes up for that by looking ahead.
    """
    advice = "or replace it with sys.pade(order)"
    if method.name != "zoh":
        raise ValueError(f'Only method="zoh" samples a delay exactly. Use that, {advice}.')
    if names := [name for delay in model.delays for name in sorted(delay.length.names)]:
        raise ValueError(
            f"Only a fixed delay can be sampled. Use sys.at({names[0]}=...), {advice}."
        )
    n, links = model.nstates, nonzero_entries(model.matrices.A)
    chains = np.isfinite(shortest_path(links[n:, n:], unweighted=True))
    reads, feeds = chains @ links[n:, :n].any(axis=1), links[:n, n:].any(axis=0) @ chains
    uses = [channel for channel in model.channels if isinstance(channel, Delay)]
    counts, leads = zip(*(in_samples(delay, method.Ts) for delay in uses), strict=True)
    is_part, is_chained = np.array(leads) > 0, links[n:, n:].any(axis=0) | links[n:, n:].any(axis=1)
    if (reads & feeds).any():
        raise ValueError(
            "A delay between two states has no exact sampled form. Sample the plant, with the "
            f"delay at its input or output, before you close the loop, {advice}."
        )
    if (is_part & is_chained).any() or ((is_part & reads).any() and (is_part & feeds).any()):
        raise ValueError(
            "Delays in a row that are not whole numbers of samples have no exact sampled form "
            f"here. Add them up as one delay, {advice}."
        )
    sides = [(lead, bool(is_input)) for lead, is_input in zip(leads, feeds, strict=True)]
    held = model.opened().derived(partial(_held_ahead, Ts=method.Ts, leads=sides))
    shifts = [model.with_matrices(_channel_algebra.of_shift(count)) for count in counts]
    return replace(held.derived(_channel_algebra.closed, held, *shifts), dt=method.Ts)


def _held_ahead(G: Matrices, Ts: float, leads: Sequence[tuple[float, bool]]) -> Matrices:
    """Hold G, with some of its last inputs or outputs earlier by a part of the period.

    Each of `leads` is that time, and whether it is the input's. An early input shifts the state.
    """
    A, B, C, D = zero_order_hold(G, Ts)
    for k, (lead, is_input) in enumerate(leads, -len(leads)):
        if not lead:
            continue
        flow, step, *_ = zero_order_hold(G, lead)
        change = total(flow, -np.eye(A.shape[0]))
        chosen = np.diag(np.eye(D.shape[is_input])[k])
        if is_input:
            B = total(B, product(change, product(B, chosen)))
            D = total(D, product(G.C, product(step, chosen)))
        else:
            C = total(C, product(product(chosen, G.C), change))
            D = total(D, product(product(chosen, G.C), step))
    return Matrices(A, B, C, D)


def _read_bilinear(method: Method) -> tuple[float, float]:
    """Return the step and the alpha of a bilinear transform, as python-control reads them."""
    step, alpha = method.Ts, _ALPHAS.get(method.name, method.alpha)
    if alpha is None or not 0 <= real_number(alpha, "alpha") <= 1:
        raise ValueError(f'method="gbt" needs an alpha from 0 to 1, but alpha is {alpha!r}.')
    if method.prewarp is not None and alpha != _ALPHAS["tustin"]:
        _warn_of_prewarping()
    elif method.prewarp is not None:
        frequency = positive_number(method.prewarp, "prewarp_frequency")
        if frequency * step >= math.pi:
            raise ValueError(f"prewarp_frequency must be below pi / Ts = {math.pi / step:g}.")
        step = 2 * math.tan(frequency * step / 2) / frequency
    return step, float(alpha)


def _warn_of_prewarping() -> None:
    warn("prewarp_frequency ignored: it applies to Tustin's method only.")
