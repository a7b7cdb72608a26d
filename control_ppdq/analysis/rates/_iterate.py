"""What centering carries from step to step, for a Lyapunov matrix and for a storage function."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
from scipy.spatial.distance import cdist

from ...core._box import Box
from ...core._types import AnyArray, Array
from ...core._work import in_time
from ...lmi._solver import SolverSettings
from ...numerics._centering import Inequalities, Step, centering_step, weights_for

# Higher degrees gain too little to be worth more memory than this.
_MOST_BYTES = 2**30
# A new point takes the weight of its neighbour, and raises it by at most the reciprocal of this.
_FLOOR_FOR_NEW_POINTS = 0.3


@dataclass
class Allowance:
    """The operations that are `left`, whose count ends alike on every machine, and the bytes."""

    left: float
    memory: float

    @classmethod
    def of(cls, operations: float, settings: SolverSettings) -> Allowance:
        return cls(operations, min(settings.memory_limit, _MOST_BYTES))

    @contextmanager
    def share(self, share: float) -> Iterator[Allowance]:
        """Lend a `share` of what is left."""
        lent = max(share * self.left, 0.0)
        part = Allowance(lent, self.memory)
        yield part
        self.left -= lent - part.left


class Samples(Protocol):
    """The conditions on P at points of a box, for a target: a factor on the rates, or a gain."""

    @property
    def box(self) -> Box: ...
    @property
    def first_points(self) -> Array: ...
    def bytes_for(self, points: Array) -> float: ...
    def inequalities(self, points: Array, target: float, /) -> Inequalities: ...


Posed = TypeVar("Posed", bound=Samples)


@dataclass(frozen=True)
class Iterate(Generic[Posed]):
    """The `terms` of P, and the weights `W` of the conditions at `points`."""

    samples: Posed
    points: Array
    W: AnyArray
    terms: Array

    def points_for(self, finer: Posed) -> Array:
        """Return the first points of `finer`, and those that have been added here."""
        return np.vstack([finer.first_points, self.points[len(self.samples.first_points) :]])

    def weights_near(self, points: Array) -> AnyArray:
        """Return for each of `points` the weights of all inequalities at the nearest own point."""
        widths = [high - low or 1.0 for low, high in self.samples.box.sides]
        nearest = cdist(points / widths, self.points / widths).argmin(axis=1)
        return np.asarray(self.W.reshape(len(self.points), -1, *self.W.shape[1:])[nearest])

    def with_points(self, points: Array, target: float) -> Self:
        """Add the conditions at `points`, with weights that suit them at `target`."""
        if not len(points):
            return self
        W = self.weights_near(points).reshape(-1, *self.W.shape[1:])
        slack = self.samples.inequalities(points, target).slack(self.terms)
        W = np.concatenate([self.W, weights_for(slack, W, _FLOOR_FOR_NEW_POINTS)])
        return replace(self, points=np.vstack([self.points, points]), W=W)

    def step(self, inequalities: Inequalities) -> Step:
        return centering_step(inequalities, self.W, self.terms)

    def centering(
        self, target: float, most: int, allowance: Allowance
    ) -> Iterator[tuple[Self, Step]]:
        """Yield the `most` next iterates and their steps, or none if memory does not allow any."""
        if self.samples.bytes_for(self.points) > allowance.memory:
            return
        inequalities, iterate = self.samples.inequalities(self.points, target), self
        for _ in in_time(range(most)):
            step = iterate.step(inequalities)
            allowance.left -= step.cost
            iterate = replace(iterate, W=step.W, terms=step.terms)
            yield iterate, step
