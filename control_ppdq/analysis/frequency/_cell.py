"""The scalings of one cell of a frequency certificate, or the dual that shows there are none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core._budget import CALL, cost_of_products, spend
from ...core._types import Array, ComplexArray
from ...lmi._multipliers import solve_scalings
from ...lmi._solver import SolverSettings
from ...numerics._multipliers import MultiplierLMI, Repeated, Solution, graphs_of, structure_of
from ...numerics._series import chebyshev_nodes
from ...proof.frequency._lft import LFT, Cell, Group, Patch
from ._dual import Dual

# A solution is tested at these places in its band.
_PROBES = chebyshev_nodes(16, (0.0, 1.0))
# Up to this many rows, a sample costs less than the round that it may save.
_FEW_ROWS = 10
# A probe whose least eigenvalue is below this share of the margin becomes a sample.
_THIN = 0.25
# Balancing squares the entries of M, and multiplies the squares.
_LARGEST_RESPONSE = 1e70


class Obstacle(NamedTuple):
    """No scalings were found. They are hardest to find at this `frequency`."""

    frequency: float
    dual: Dual | None = None


def find_cell(
    lft: LFT,
    patch: Patch,
    coupling: int,
    settings: SolverSettings,
    doubted: Sequence[float] = (),
    rounds: int = 5,
) -> Cell | Obstacle:
    """Solve the LMI at a few places of the band, and add those at which the solution fails.

    A scaling couples at most `coupling` copies of a channel. The places `doubted` are samples from
    the start. A band without width takes one sample.
    """
    is_point = patch.band[0] == patch.band[1]
    places = np.zeros(1) if is_point else np.append(_PROBES, doubted)
    frequencies = np.array(patch.band[:1]) if is_point else patch.frequencies(places)
    try:
        with np.errstate(all="ignore"):
            M = lft.response(patch, frequencies)
    except np.linalg.LinAlgError:
        return Obstacle(patch.band[0])
    if not (sizes := np.abs(M).max(axis=(1, 2), initial=0)).max() < _LARGEST_RESPONSE:
        return Obstacle(float(frequencies[np.argmax(sizes)]))
    # Most of a cell's channels may be fixed. They need no scaling, and make the dual degenerate.
    is_used = M.any(axis=0)
    channels = [c for c in lft.channels if is_used[c.rows].any()]
    if not channels:
        return _cell_of(lft, patch, [], np.zeros((2, 0, 0), dtype=complex))
    problem = _Problem(lft, patch, channels, coupling, M, places)
    step = 4 if problem.structure.side <= _FEW_ROWS else 8
    samples = [k for k in range(len(places)) if k % step == 0 or k >= len(_PROBES)]
    for _ in range(rounds):
        lmi = problem.at(samples).with_positive_d()
        solution = solve_scalings(lmi, settings)
        if not solution.margin > 0:
            break
        if not (thin := [] if is_point else problem.thin_places(solution)):
            return _cell_of(lft, patch, channels, problem.scalings(solution))
        samples += thin
    return problem.obstacle(lmi, solution, frequencies[samples])


class _Problem:
    """The responses `M` of some `channels` at `places` in a band, balanced."""

    def __init__(
        self,
        lft: LFT,
        patch: Patch,
        channels: Sequence[Group],
        coupling: int,
        M: ComplexArray,
        places: Array,
    ) -> None:
        spend((100 + 5 * len(channels)) * CALL)
        self.patch, self.channels, self.places = patch, channels, places
        self.structure = structure_of(
            tuple(
                Repeated(min(coupling, c.copies - first), c.size, lft.is_real(c, patch))
                for c in channels
                for first in range(0, c.copies, coupling)
            )
        )
        rows = np.r_[tuple(channel.rows for channel in channels)]
        M = M[:, rows[:, None], rows]
        self.scales = self.structure.balancing(M)
        self.graphs = graphs_of(self.scales[:, None] * M / self.scales)
        self.weights = np.column_stack([1 - places, places]) if len(places) > 1 else np.ones((1, 1))

    def at(self, samples: list[int] | slice) -> MultiplierLMI:
        return MultiplierLMI(self.structure, self.graphs[samples], self.weights[samples])

    def thin_places(self, solution: Solution) -> list[int]:
        """Return the probes at which the least eigenvalue has a dip that is too deep."""
        lmi = self.at(slice(len(_PROBES)))
        spend(cost_of_products(lmi.shape, 60))
        least = np.linalg.eigvalsh(lmi.at(solution.x))[:, 0]
        beside = np.concatenate([[np.inf], least, [np.inf]])
        is_dip = least <= np.minimum(beside[:-2], beside[2:])
        return list(np.flatnonzero(is_dip & (least < _THIN * solution.margin)))

    def _balanced_scalings(self, solution: Solution) -> ComplexArray:
        return self.structure.scalings(solution.x.reshape(self.weights.shape[1], -1))

    def scalings(self, solution: Solution) -> ComplexArray:
        """Return X at both ends, in the LFT's units."""
        return self._balanced_scalings(solution)[[0, -1]] * np.outer(self.scales, self.scales)

    def obstacle(self, lmi: MultiplierLMI, solution: Solution, frequencies: Array) -> Obstacle:
        """Find the sample of `lmi` that has most of the dual. The samples are at `frequencies`."""
        if not (np.isfinite(solution.x).all() and np.isfinite(solution.dual).all()):
            return Obstacle(float(frequencies[0]))
        grams = lmi.grams(solution.dual)[: -self.weights.shape[1]]
        hardest = np.argmax(np.einsum("kii->k", grams).real)
        X = np.tensordot(lmi.weights[hardest], self._balanced_scalings(solution), 1)
        d, w = X.diagonal().real - min(solution.margin, 0), float(frequencies[hardest])
        return Obstacle(w, Dual(self.patch, w, self.channels, grams[hardest], d))


def _cell_of(lft: LFT, patch: Patch, channels: Sequence[Group], X: ComplexArray) -> Cell:
    """Cut X into the scalings of its `channels`. Any other channel gets the identity."""
    scalings, first = [], 0
    for channel in lft.channels:
        if channel in channels:
            copies = slice(first, first := first + channel.copies * channel.size, channel.size)
            scalings.append(X[:, copies, copies].copy())
        else:
            scalings.append(np.tile(np.eye(channel.copies, dtype=complex), (2, 1, 1)))
    return Cell(patch, tuple(scalings))
