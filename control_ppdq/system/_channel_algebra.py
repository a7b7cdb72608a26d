"""Matrices that hold channels: those of one channel, and how to follow, open and close them."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from ..core._types import Array
from ..formula._channels import Channel, positions, state_count
from ..formula._matrix import Matrices, node_of
from ..formula._matrix_algebra import block, submatrix
from ..formula._polynomial import Polynomial
from ..readers._reading import static_gain
from ._connections import append, feedback, select

Operation = Callable[..., Matrices]


def _constant(*arrays: Array) -> Matrices:
    return Matrices.of(*map(Polynomial.constant, arrays))


def of_channel(channel: Channel) -> Matrices:
    """Return the matrices of ``y = channel(u)``."""
    (p, m), n = channel.shape, channel.size
    return _constant(np.zeros((n, n)), np.eye(n, m), np.eye(p, n), np.zeros((p, m)))


def of_shift(samples: int) -> Matrices:
    """Return the matrices of a delay by whole `samples`."""
    n = samples
    return _constant(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.eye(1) * (n == 0))


def followed(
    operation: Operation, parts: Sequence[tuple[Matrices, Sequence[Channel]]]
) -> tuple[Operation, tuple[Channel, ...]]:
    """Return `operation` with the channels of `parts` put last again, and those channels.

    A connection only moves and copies states. So it is run on systems whose states are cut off from
    all signals and carry a number as their pole, and each number shows where that state has gone.
    """
    # Each number stands for a channel and one of its places, or for a true state.
    meanings: list[tuple[Channel, int] | None] = [None]
    # Random feedthroughs can be inverted, and make every loop well-posed.
    random, shadows = np.random.default_rng(0), []
    for G, channels in parts:
        numbers = [1] * state_count(channels, G.A.shape[0])
        for channel in channels:
            numbers += range(len(meanings) + 1, len(meanings) + 1 + channel.size)
            meanings += [(channel, k) for k in range(channel.size)]
        D = random.uniform(-1, 1, G.D.shape)
        shadows.append(_constant(np.diag(numbers), np.zeros(G.B.shape), np.zeros(G.C.shape), D))
    A = node_of(operation(*shadows).A).fixed
    if (A != np.diag(np.diag(A))).any() or not np.isin(np.diag(A) - 1, range(len(meanings))).all():
        raise ValueError(
            "This call changes the states, so it cannot keep a block or a delay. Make it before "
            "they are connected, or replace them with .at(...) and .pade(order)."
        )
    found = [meanings[int(number) - 1] for number in np.diag(A)]
    order = sorted(range(len(found)), key=lambda k: found[k] is not None)
    channels = tuple(channel for channel, place in filter(None, found) if place == 0)
    return partial(reordered, operation, order), channels


def reordered(operation: Operation, order: list[int], *parts: Matrices) -> Matrices:
    """Apply `operation`, and put the states of its result in this `order`."""
    G = operation(*parts)
    if order == sorted(order):
        return G
    outputs, inputs = map(range, G.D.shape)
    A, B = submatrix(G.A, order, order), submatrix(G.B, order, inputs)
    return Matrices(A, B, submatrix(G.C, outputs, order), G.D)


def opened(G: Matrices, channels: Sequence[Channel]) -> Matrices:
    """Return the system from [u; w] to [y; z], which has the true states only."""
    order, (p, m) = G.A.shape[0], G.D.shape
    uses, states = positions(channels, order), range(state_count(channels, order))
    outputs = [*range(order, order + p), *(k for use in uses for k in use.rows)]
    inputs = [*range(order, order + m), *(k for use in uses for k in use.columns)]
    whole = block([[G.A, G.B], [G.C, G.D]])
    parts = (submatrix(whole, i, j) for i in (states, outputs) for j in (states, inputs))
    return Matrices(*parts)


def closed(G: Matrices, *paths: Matrices) -> Matrices:
    """Feed the last outputs of G back to its last inputs, through `paths` side by side."""
    H = reduce(append, paths)
    p, m = G.D.shape[0] - H.D.shape[1], G.D.shape[1] - H.D.shape[0]
    loop = feedback(G, append(static_gain(Polynomial.constant(np.zeros((m, p)))), H), 1)
    return select(loop, list(range(p)), list(range(m)))
