"""The search for a witness inside a polytope or a box, and the exact mix that it reports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...core._types import Array
from ...numerics import _series
from ...numerics._stack import worst_excesses
from ...proof._polytope import PolytopeClaim
from ...proof._results import Witness
from ...proof.arithmetic._enclosure import EPS
from ...proof.witness._pencil import Pencil
from ...proof.witness._poles import Poles, Refutation
from ...readers._reading import read_characteristic
from ...results._verdict import StabilityResult, verdict_on
from ...search._worst_point import scan_lines
from ._vertices import box_point, multilinear_weights, pencil_of

# Rounding can hide an unstable vertex behind others that only look so. This many are checked.
_CHECKED_VERTICES = 8
# A random mix has two vertices with this probability, and more ever less often: stability is
# mostly lost on an edge or a low face.
_EDGE_SHARE = 0.4
# A witness in a box is tried with this many digits first, to be easy to read and to type.
_SHORT_DIGITS = 6


def convex_weights(point: Array) -> Array:
    """Round weights so that they add up to exactly one."""
    # Multiples of EPS up to 1 add without rounding, in any order.
    weights = np.round(point / EPS) * EPS
    largest = np.argmax(weights)
    weights[largest] = 0
    weights[largest] = 1 - weights.sum()
    return weights


@dataclass(frozen=True)
class Mixes:
    """The models in a polytope or a box. `model` is the user's function behind a box."""

    claim: PolytopeClaim
    model: Callable[..., Any] | None = None

    def refute(self, point: Array, marginal: bool) -> StabilityResult | None:
        """Return "unstable" at `point`, or else on request "marginal", if that is confirmed."""
        result = None
        for rho, weights in self._reports(point):
            mix = Pencil.of_mix(self.claim.vertices, weights)
            found = self._judge(mix, marginal)
            if found and self.model is not None:
                own = self._judge_own(self.model(**rho), mix, marginal)
                # The pole is the function's, and "unstable" must hold for both.
                found = own if own and found.status in ("unstable", own.status) else None
            if found and (result is None or found.status == "unstable"):
                result = verdict_on(self.claim, found.status, Witness(rho, found.pole))
                if found.status == "unstable":
                    break
        return result

    def _judge(self, pencil: Pencil, marginal: bool) -> Refutation | None:
        poles = Poles(pencil, self.claim.region)
        if marginal:
            return poles.refutation()
        return None if (pole := poles.unstable()) is None else Refutation("unstable", pole)

    def _judge_own(self, value: Any, mix: Pencil, marginal: bool) -> Refutation | None:
        """Judge what the user's function gave, which has rounded the terms that `mix` adds."""
        stack = read_characteristic(value, "The value of model")
        if (len(stack) - 1) * len(stack[0]) != mix.order:
            return None
        own = pencil_of(stack)
        return self._judge(replace(own, terms=np.maximum(own.terms, mix.terms)), marginal)

    def _reports(self, point: Array) -> Iterator[tuple[Any, list[Fraction]]]:
        """Yield what a witness would report for `point`, with the exact weights that it means."""
        bounds = self.claim.bounds
        if bounds is None:
            weights = convex_weights(point)
            yield weights, [Fraction(weight) for weight in weights]
            return
        full = box_point(bounds, point)
        short = {
            name: min(max(float(f"{full[name]:.{_SHORT_DIGITS}g}"), low), high)
            for name, (low, high) in bounds.items()
        }
        for values in [short] if short == full else [short, full]:
            yield values, self.claim.weights_at(self.claim.box.point(values))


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

    def explore(self, count: int, starts: int) -> None:
        """Sample `count` points, and refine the worst `starts` of them."""
        for start in self.sample(count)[:starts]:
            self.refine(start)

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
        """Look for a worse point near `point`."""
        scan_lines(self._margins, point, self.random, is_simplex=not self.is_box)

    def verdict(self, marginal: bool = False) -> StabilityResult | None:
        """Return "unstable" if the worst point is confirmed to be.

        With `marginal`, computed poles are not trusted: the worst vertices are checked too,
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
