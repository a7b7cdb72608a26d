"""The search for a witness inside a polytope or a box."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...core._types import Array
from ...core._work import OutOfTime
from ...numerics import _series
from ...proof._polytope import PolytopeClaim
from ...proof._results import StabilityResult
from ...regions import Region
from ...search._worst_point import refine_in_batches
from ._mixes import Mixes
from ._vertices import multilinear_weights

# Rounding can hide an unstable vertex behind others that only look so. This many are checked.
_CHECKED_VERTICES = 8
# A random mix has two vertices with this probability, and more ever less often: stability is
# mostly lost on an edge or a low face.
_EDGE_SHARE = 0.4


def companion(N: Array) -> Array:
    """Return the block companion matrices of a stack of ``[N0 N1 ... Nd]``."""
    n, size = N.shape[-2], N.shape[-1] - N.shape[-2]
    result = np.tile(np.eye(size, k=n), (*N.shape[:-2], 1, 1))
    result[..., -n:, :] = -np.linalg.solve(N[..., -n:], N[..., :-n])
    return result


def worst_excesses(N: Array, region: Region) -> Array:
    """Return the excess of the worst root of each matrix; NaN where its degree drops."""
    try:
        return np.asarray(region.excess(np.linalg.eigvals(companion(N))).max(axis=-1))
    except np.linalg.LinAlgError:
        if len(N) == 1:
            return np.array([np.nan])
        return np.concatenate([worst_excesses(half, region) for half in np.array_split(N, 2)])


class WitnessSearch:
    """Keeps the worst point seen. A point is box coordinates in [0, 1], or convex weights."""

    def __init__(self, claim: PolytopeClaim, model: Callable[..., Any] | None = None) -> None:
        self.mixes = Mixes(claim, model)
        self.judged: dict[tuple[bytes, bool], StabilityResult | None] = {}
        self.claim, self.is_box = claim, claim.bounds is not None
        self.dimension = len(claim.axes) if self.is_box else len(claim.vertices)
        self.random = np.random.default_rng(0)
        excess = worst_excesses(claim.vertices, claim.region)
        worst = np.argsort(-excess, kind="stable")[:_CHECKED_VERTICES]
        self.worst_vertices = self.points(1.0 * (worst[:, None] == np.arange(len(excess))))
        self.worst_vertex = int(worst[0])
        self.excess, self.point = float(excess[worst[0]]), self.worst_vertices[0]

    def points(self, weights: Array) -> Array:
        """Return the points that rows of weights on the vertices stand for."""
        if not self.is_box:
            return weights
        bits = np.arange(weights.shape[1])[:, None] >> np.arange(self.dimension)[::-1] & 1
        return np.asarray(weights @ bits)

    def _margins(self, points: Array) -> Array:
        """Return how far inside the region the worst root is at each point, and note the least."""
        weights = multilinear_weights(points) if self.is_box else points
        N = _series.combine(weights, self.claim.vertices)
        excess = np.nan_to_num(worst_excesses(N, self.claim.region), nan=-np.inf)
        if excess.max() > self.excess:
            self.excess, self.point = float(excess.max()), points[np.argmax(excess)]
        return -excess

    def sample(self, count: int) -> Array:
        """Rate random points, most of them on edges and faces, and return them worst first."""
        shape = (count, self.dimension)
        if self.is_box:
            is_free = self.random.uniform(size=shape) < self.random.uniform(size=(count, 1))
            inside = self.random.uniform(size=shape)
            points = np.where(is_free, inside, self.random.integers(2, size=shape))
        else:
            ranks = self.random.uniform(size=shape).argsort(axis=1)
            support = ranks < 1 + self.random.geometric(_EDGE_SHARE, size=(count, 1))
            points = self.random.exponential(size=shape) * support
            points /= points.sum(axis=1, keepdims=True)
        return np.asarray(points[np.argsort(self._margins(points))])

    def refine(self, point: Array) -> None:
        """Look for a worse point near `point`, for as long as time allows."""
        with suppress(OutOfTime):
            refine_in_batches(self._margins, point, self.random, is_simplex=not self.is_box)

    def verdict(self, marginal: bool = False) -> StabilityResult | None:
        """Return "unstable" if the worst point is confirmed to be.

        With `marginal`, computed poles are not trusted: the gate also sees the worst vertices,
        and "marginal" is returned if nothing is unstable.
        """
        if self.excess <= 0 and not marginal:
            return None
        fallback = None
        for point in [self.point, *(self.worst_vertices if marginal else ())]:
            if (key := (point.tobytes(), marginal)) not in self.judged:
                self.judged[key] = self.mixes.refute(point, marginal)
            if (result := self.judged[key]) is not None and result.status == "unstable":
                return result
            fallback = result if fallback is None else fallback
        return fallback
