"""Polytopes and polynomial matrices in s as formulas, with no rounding.

The weights ``t1, (1 - t1) t2, (1 - t1)(1 - t2) t3, ...``, with the rest on the last vertex, map
the unit cube onto all convex weights. This is stick breaking (Sethuraman, Statistica Sinica 4,
1994). A claim on the cube is therefore the same claim on the polytope. The corners of a box are
mixed multi-linearly, with one share for each side.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval
from ..core._validation import as_span
from ..modeling._parameters import parameter
from ..modeling._parametric import ParametricMatrix, node_of, read_formula, solve
from ..regions import Region
from ._lyapunov import StabilityClaim


def cube(sides: int) -> dict[str, Interval]:
    """Return the parameters that mix the vertices."""
    return {f"t{k + 1}": (0.0, 1.0) for k in range(sides)}


def stick_weights(shares: Sequence[float]) -> Array:
    """Return the convex weights at a point of the cube."""
    left = np.cumprod([1.0, *(1 - np.asarray(shares))])
    return np.asarray(left * [*shares, 1.0])


def _convex_mix(shares: Sequence[Any], stack: Array) -> Any:
    *others, mix = stack
    for t, vertex in zip(shares[::-1], others[::-1], strict=True):
        mix = t * vertex + (1 - t) * mix
    return mix


def _multilinear_mix(shares: Sequence[Any], stack: Array) -> Any:
    mixes = list(stack)
    for t in shares[::-1]:
        mixes = [(1 - t) * a + t * b for a, b in zip(mixes[::2], mixes[1::2], strict=True)]
    return mixes[0]


def mixed_state_matrix(vertices: Array, sides: int, is_box: bool) -> ParametricMatrix:
    """Return the state matrix of a mix of `vertices`, each ``[N0 N1 ... Nd]``, on the cube."""
    shares = [parameter(name) for name in cube(sides)]

    def mixed(stack: Array) -> ParametricMatrix:
        # What all vertices share stays a constant, as the identity in sI - A does.
        is_shared = (stack == stack[0]).all(axis=0)
        mix = (_multilinear_mix if is_box else _convex_mix)(shares, np.where(is_shared, 0.0, stack))
        return read_formula(mix + np.where(is_shared, stack[0], 0.0), "The mix")

    n = vertices.shape[1]
    return companion_formula(mixed(-vertices[..., :-n]), mixed(vertices[..., -n:]))


def companion_formula(lower: ParametricMatrix, leading: ParametricMatrix) -> ParametricMatrix:
    """Return the block companion matrix, given ``-[N0 ... Nd-1]`` and ``Nd``."""
    n, order = lower.shape
    if not node_of(leading).equals(np.eye(n)).all():  # type: ignore[arg-type]
        lower = solve(leading, lower, "the leading coefficient")
    rows: Any = [[np.eye(order - n, order, n)], [lower]]
    return lower if order == n else ParametricMatrix.block(rows)


def claim_on(
    A: ParametricMatrix, bounds: Mapping[str, Interval], region: Region, discrete: bool
) -> StabilityClaim:
    """Return the claim about `A` on the parameters that it uses; if none, on the first."""
    used = {name: span for name, span in bounds.items() if name in node_of(A).names}
    used = used or dict([next(iter(bounds.items()))])
    return StabilityClaim(A, Box.spanning(as_span(used), next(iter(used))), region, discrete)
