"""A formula's value in floating point, at many parameter values at once."""

from __future__ import annotations

import numpy as np

from ..core._budget import CALL, MULTIPLY_ADD, spend
from ..core._types import Array
from ._batching import batched
from ._node import Node, Points


def values_at(root: Node, points: Points) -> Array:
    """Return a stack of matrices, for flat arrays of one length with the parameters' values."""

    def step(node: Node, operands: list[Array]) -> Array:
        each = 3 * node.fixed.size + 4 * node.multiplications * MULTIPLY_ADD
        spend(3 * CALL + max(map(len, operands), default=1) * each)
        stack = node.floats(points, *operands)
        if not (node.stays_finite or np.isfinite(stack).all()):
            k, *entry = np.argwhere(~np.isfinite(stack))[0].tolist()
            raise node.undefined(entry, {name: values[k] for name, values in points.items()})
        return stack

    count = max((len(values) for values in points.values()), default=1)
    with np.errstate(all="ignore"):
        stack = batched(root).evaluate(step) if count else np.zeros((0, *root.shape))
    return np.array(np.broadcast_to(stack, (count, *root.shape)))
