"""A map of a box of two parameters: cells that are proved stable, and points that are not."""

from collections import deque
from contextlib import suppress
from itertools import product
from math import gcd
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._types import AnyArray, Array
from ...core._work import OutOfTime, Work, in_time, one_blas_thread
from ...errors import ProblemTooLargeError
from ...proof._lyapunov import StabilityClaim
from ...search._witness import excesses, find_unstable, refute
from ._frozen import frozen_verdict

# Cells along each side, a power of two.
_CELLS = 128
# Beyond this many states every point takes long,
_MANY_STATES = 12
# and there are only this many.
_FEW_CELLS = 32
# Unstable points are confirmed on a grid with this many steps, which shows as separate dots.
_CONFIRMED_STEPS = 16
# The budget for confirming those points, and for any one proof before its cell is split.
_TURN = 0.6 * GIGA
# Beyond this many states it grows with their cube.
_STATES_IN_A_TURN = 30


class StabilityMap(NamedTuple):
    """`proved` boxes and `confirmed` unstable points, and the grid on which poles were computed.

    `looks_unstable` marks the nodes of `axes` with a computed pole that is not inside the region.
    """

    axes: list[Array]
    looks_unstable: AnyArray
    proved: list[Box]
    confirmed: list[tuple[float, ...]]

    def transposed(self) -> "StabilityMap":
        """Return the map with its two parameters swapped."""
        proved = [Box(box.sides[::-1], box.names[::-1]) for box in self.proved]
        confirmed = [point[::-1] for point in self.confirmed]
        return StabilityMap(self.axes[::-1], self.looks_unstable.T, proved, confirmed)


def stability_map(claim: StabilityClaim, seconds: float) -> StabilityMap:
    """Prove the cells of a quadtree, the largest first, until all are done or time is up.

    A cell that holds a sample or a witness that is not stable is split without a proof.
    """
    cells = _CELLS if claim.A.shape[0] <= _MANY_STATES else _FEW_CELLS
    axes = [np.linspace(*side, cells + 1) for side in claim.box.sides]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    with one_blas_thread:
        excess = excesses(claim, nodes.reshape(-1, 2)).reshape(nodes.shape[:2])
        found = StabilityMap(axes, excess >= 0, [], [])
        with suppress(OutOfTime), Work("stability map", seconds) as work:
            turn = _TURN * max(claim.A.shape[0] / _STATES_IN_A_TURN, 1) ** 3
            with Budget(turn):
                _confirm(claim, nodes, excess, found)
            _prove(claim, found, turn, work)
    return found


def _confirm(claim: StabilityClaim, nodes: Array, excess: Array, found: StabilityMap) -> None:
    """Confirm the worst sample about each node of a coarse grid, or that node if it fails too."""
    step = (len(nodes) - 1) // _CONFIRMED_STEPS
    coarse = product(range(0, len(nodes), step), repeat=2)
    # Ever finer grids, so that the points still cover the map if the budget runs out.
    for i, j in in_time(sorted(coarse, key=lambda node: -gcd(*node, len(nodes) - 1))):
        block = np.s_[max(i - step // 2, 0) : i + step // 2, max(j - step // 2, 0) : j + step // 2]
        if excess[block].max() >= 0:
            worst = nodes[block].reshape(-1, 2)[np.argmax(excess[block])]
            point = tuple((nodes[i, j] if excess[i, j] > 0 else worst).tolist())
            if find_unstable(claim, [point]) or refute(claim, [point]):
                found.confirmed.append(point)


def _prove(claim: StabilityClaim, found: StabilityMap, turn: float, work: Work) -> None:
    x, y = (axis.tolist() for axis in found.axes)
    pending = deque([(0, 0, len(x) - 1)])
    while pending and not work.expired:
        i, j, size = pending.popleft()
        fails = found.looks_unstable[i : i + size + 1, j : j + size + 1]
        cell = Box(((x[i], x[i + size]), (y[j], y[j + size])), claim.box.names)
        if not fails.any() and not any(_holds(cell, point) for point in found.confirmed):
            work.report(f"{len(found.proved)} cells proved")
            with suppress(ProblemTooLargeError), Budget(turn):
                if result := frozen_verdict(claim.on(cell), work):
                    found.proved.append(cell)
                    continue
                if result.witness is not None:
                    found.confirmed.append(cell.point(result.witness.rho))
        if size > 1 and not fails.all():
            half = size // 2
            pending += [(i + a, j + b, half) for a, b in product((0, half), repeat=2)]


def _holds(cell: Box, point: tuple[float, ...]) -> bool:
    return all(low <= x <= high for x, (low, high) in zip(point, cell.sides, strict=True))
