"""Polytopes and polynomial matrices in s as formulas, with no rounding.

The weights ``t1, (1 - t1) t2, (1 - t1)(1 - t2) t3, ...``, with the rest on the last vertex, map
the unit cube onto all convex weights. This is stick breaking (Sethuraman, Statistica Sinica 4,
1994). A claim on the cube is therefore the same claim on the polytope. The corners of a box are
mixed multi-linearly, with one share for each side.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval
from ..core._validation import as_span
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import MatrixFunction, from_node, node_of
from ..regions import Region
from ._lyapunov import StabilityClaim


def cube(sides: int) -> dict[str, Interval]:
    """Return the parameters that mix the vertices."""
    return {f"t{k + 1}": (0.0, 1.0) for k in range(sides)}


def stick_weights(shares: Sequence[float]) -> Array:
    """Return the convex weights at a point of the cube."""
    left = np.cumprod([1.0, *(1 - np.asarray(shares))])
    return np.asarray(left * [*shares, 1.0])


def _between(t: Node, start: Node, end: Node) -> tuple[Node, Node]:
    """Return ``(1 - t) start`` and ``t end``."""
    return _graph.multiply(_graph.subtract(_graph.constant(1.0), t), start), _graph.multiply(t, end)


def _convex_mix(shares: Sequence[Node], vertices: list[Node]) -> Node:
    *others, mix = vertices
    for t, vertex in zip(shares[::-1], others[::-1], strict=True):
        rest, part = _between(t, mix, vertex)
        mix = _graph.add(part, rest)
    return mix


def _multilinear_mix(shares: Sequence[Node], mixes: list[Node]) -> Node:
    for t in shares[::-1]:
        pairs = zip(mixes[::2], mixes[1::2], strict=True)
        mixes = [_graph.add(*_between(t, a, b)) for a, b in pairs]
    return mixes[0]


def mixed_state_matrix(vertices: Array, sides: int, is_box: bool) -> MatrixFunction:
    """Return the state matrix of a mix of `vertices`, each ``[N0 N1 ... Nd]``, on the cube."""
    shares = [_graph.parameter(name) for name in cube(sides)]

    def mixed(stack: Array) -> MatrixFunction:
        # What all vertices share stays a constant, as the identity in sI - A does.
        is_shared = (stack == stack[0]).all(axis=0)
        parts = list(map(_graph.constant, np.where(is_shared, 0.0, stack)))
        mix = (_multilinear_mix if is_box else _convex_mix)(shares, parts)
        return from_node(_graph.add(mix, _graph.constant(np.where(is_shared, stack[0], 0.0))))

    n = vertices.shape[1]
    return companion_formula(mixed(-vertices[..., :-n]), mixed(vertices[..., -n:]))


def companion_formula(lower: MatrixFunction, leading: MatrixFunction) -> MatrixFunction:
    """Return the block companion matrix, given ``-[N0 ... Nd-1]`` and ``Nd``."""
    last = _graph.solve(node_of(leading), node_of(lower), "the leading coefficient")
    n, order = last.shape
    if order == n:
        return from_node(last)
    places = np.arange(order * order).reshape(order, order)
    shift = _graph.constant(np.eye(order - n, order, n))
    return from_node(_graph.gather(places, sources=[shift, last]))


def claim_on(
    A: MatrixFunction, bounds: Mapping[str, Interval], region: Region, discrete: bool
) -> StabilityClaim:
    """Return the claim about `A` on the parameters that it uses; if none, on the first."""
    used = {name: span for name, span in bounds.items() if name in node_of(A).names}
    used = used or dict([next(iter(bounds.items()))])
    return StabilityClaim(A, Box.spanning(as_span(used), next(iter(used))), region, discrete)
