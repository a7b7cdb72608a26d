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

# A solution is first tested at these places in its band.
_PROBES = chebyshev_nodes(32, (0.0, 1.0))
# Up to this many rows, a sample costs less than the round that it may save.
_FEW_ROWS = 10
# A probe whose least eigenvalue is below this share of the margin becomes a sample.
_THIN = 0.2
# A dip in that eigenvalue is resolved once its neighbours are within this factor of it.
_RESOLVED = 2.5
# A margin this near zero comes from scalings that vanish on the very channels that are to blame.
_DEGENERATE = 1e-6
# Balancing squares the entries of M, and multiplies the squares.
_LARGEST_RESPONSE = 1e70


class Obstacle(NamedTuple):
    """No scalings were found. The hardest `frequency` has this `share` of the dual."""

    frequency: float
    dual: Dual | None = None
    share: float = 0.0


def find_cell(
    lft: LFT,
    patch: Patch,
    coupling: int,
    settings: SolverSettings,
    suspects: Sequence[float] = (),
    rounds: int = 6,
) -> Cell | Obstacle:
    """Solve the LMI at a few places of the band, and add those at which the solution fails.

    A scaling couples at most `coupling` copies of a channel. The places in `suspects` are samples
    from the start. A band without width takes one sample.
    """
    is_point = patch.band[0] == patch.band[1]
    places = np.zeros(1) if is_point else np.append(_PROBES, suspects)
    try:
        M = _response(lft, patch, places)
        # A channel that is fixed needs no scaling, and would make the dual degenerate.
        channels = [c for c in lft.channels if M[:, c.rows].any() or M[:, :, c.rows].any()]
        if not channels:
            return _cell_of(lft, patch, [], M)
        band = _Band(lft, patch, channels, coupling, places, M)
        step = len(_PROBES) // (4 if band.structure.side <= _FEW_ROWS else 2)
        samples = [k for k in range(len(places)) if k % step == 0 or k >= len(_PROBES)]
        for _ in range(rounds):
            lmi = band.at(samples).with_positive_d()
            solution = solve_scalings(lmi, settings)
            if not solution.margin > 0:
                break
            if is_point or not (thin := band.thin_places(solution)):
                return _cell_of(lft, patch, channels, band.scalings(solution))
            samples += thin
        return band.obstacle(lmi, solution, band.places[samples])
    except np.linalg.LinAlgError:
        # The loop has a pole in the band, or all but.
        return Obstacle(patch.band[0])


@np.errstate(all="ignore")
def _response(lft: LFT, patch: Patch, places: Array) -> ComplexArray:
    M = lft.response(patch, patch.frequencies(places))
    if not np.abs(M).max() < _LARGEST_RESPONSE:
        raise np.linalg.LinAlgError
    return M


class _Band:
    """The graphs of M for some `channels`, balanced, at a growing list of `places` in a band."""

    def __init__(
        self,
        lft: LFT,
        patch: Patch,
        channels: Sequence[Group],
        coupling: int,
        places: Array,
        M: ComplexArray,
    ) -> None:
        spend((100 + 5 * len(channels)) * CALL)
        self.lft, self.patch, self.channels, self.places = lft, patch, channels, places
        self.structure = structure_of(
            tuple(
                Repeated(min(coupling, c.copies - first), c.size, lft.is_real(c, patch))
                for c in channels
                for first in range(0, c.copies, coupling)
            )
        )
        self.ends = min(len(places), 2)
        self.rows = np.concatenate([np.arange(c.rows.start, c.rows.stop) for c in channels])
        self.scales = self.structure.balancing(M[:, self.rows[:, None], self.rows])
        self.graphs = self._graphs_of(M)

    def _graphs_of(self, M: ComplexArray) -> ComplexArray:
        return graphs_of(self.scales[:, None] * M[:, self.rows[:, None], self.rows] / self.scales)

    def at(self, samples: list[int] | slice) -> MultiplierLMI:
        t = self.places[samples, None]
        weights = np.hstack([1 - t, t])[:, : self.ends]
        return MultiplierLMI(self.structure, self.graphs[samples], weights)

    def thin_places(self, solution: Solution, zooms: int = 10) -> list[int]:
        """Return the places of the deep dips in the least eigenvalue, and probe around sharp ones.

        The dip at a frequency where real parameters alone reach the boundary has no width at all.
        """
        least = np.zeros(0)
        for zooms_left in reversed(range(zooms)):
            lmi = self.at(slice(len(least), None))
            spend(30 * CALL + cost_of_products(lmi.shape, 60))
            least = np.append(least, np.linalg.eigvalsh(lmi.at(solution.x))[:, 0])
            t, order = np.unique(self.places, return_index=True)
            # At an end of the band, the one neighbour stands for both.
            padded = least[np.concatenate([order[1:2], order, order[-2:-1]])]
            before, own, after = padded[:-2], padded[1:-1], padded[2:]
            is_dip = own <= np.minimum(before, after)
            thin = order[is_dip & (own < _THIN * solution.margin)]
            is_sharp = is_dip & (np.maximum(before, after) > _RESOLVED * own)
            if len(thin) or not is_sharp.any() or not zooms_left:
                break
            gaps = np.flatnonzero(is_sharp[:-1] | is_sharp[1:])
            more = (t[gaps] + np.outer([1 / 3, 2 / 3], t[gaps + 1] - t[gaps])).ravel()
            graphs = self._graphs_of(_response(self.lft, self.patch, more))
            self.places, self.graphs = (
                np.append(self.places, more),
                np.vstack([self.graphs, graphs]),
            )
        return list(thin)

    def _balanced_scalings(self, solution: Solution) -> ComplexArray:
        return self.structure.scalings(solution.x.reshape(self.ends, -1))

    def scalings(self, solution: Solution) -> ComplexArray:
        """Return X at both ends, in the LFT's units."""
        return self._balanced_scalings(solution)[[0, -1]] * np.outer(self.scales, self.scales)

    def obstacle(self, lmi: MultiplierLMI, solution: Solution, places: Array) -> Obstacle:
        """Find the sample of `lmi` that has most of the dual. The samples are at `places`."""
        if not (np.isfinite(solution.x).all() and np.isfinite(solution.dual).all()):
            return Obstacle(self.patch.band[0])
        grams = lmi.grams(solution.dual)[: -self.ends]
        masses = np.einsum("kii->k", grams).real
        hardest = np.argmax(masses)
        w, share = float(self.patch.frequencies(places)[hardest]), 0.0
        d = np.ones(self.structure.side)
        if solution.margin < -_DEGENERATE:
            X = np.tensordot(lmi.weights[hardest], self._balanced_scalings(solution), 1)
            d, share = X.diagonal().real - solution.margin, float(masses[hardest] / masses.sum())
        return Obstacle(w, Dual(self.patch, w, self.channels, grams[hardest], d), share)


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
