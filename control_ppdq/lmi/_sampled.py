"""The one driver for LMIs on a box: sample it, solve, add the violated points, and repeat.

This is the exchange method of semi-infinite programming; see Hettich and Kortanek, SIAM Review 35,
1993. The model enters by its values alone, so formulas and tables serve as polynomials do::

    def conditions(points):
        A, weights = values_on(model, box, points), basis.at(points)
        return [Condition([Term(-weights, np.eye(n), A)])]  # -(PA + AᵀP) is positive definite

    lmi = SampledLMI(conditions, box, basis.degrees, probes, settings, "centering")
    solved = lmi.solve(Iterate(first_points, np.zeros((len(basis), n, n))))

A solution holds at points only. It is a proposal for the checker.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..core._box import Box
from ..core._budget import spend
from ..core._types import AnyArray, Array
from ..numerics._centering import ITERATIONS_PER_DECOMPOSITION, iteration_cost, weights_for
from ..numerics._conditions import Condition, Size
from ..numerics._stack import margins
from ..search._basis import spread_out
from ..search._grid import Degrees
from ._back_ends import BACK_ENDS, BackEnd, Iterate, Method, Options
from ._solver import SolverSettings, require_memory

FAILS_BETWEEN_POINTS = "the solution of the LMI fails between its points"

# Given a solution at its points, this returns others at which it fails, the worst first; none if
# the solution is accepted; or None if it is rejected and no point would help.
Violations = Callable[[Iterate], Array | None]


@dataclass(frozen=True)
class SampledLMI:
    """An LMI on `box`, for unknowns that are series of at most these `degrees`.

    Attributes
    ----------
    conditions
        Returns the conditions at the rows of its argument. Each has the same number of samples for
        every point, and lists them point by point.
    probes
        The points at which a solution is tested.
    preferred
        The method that is used unless `settings` name a solver.
    rounds
        The most solves that one solution may take.
    size_advice
        What the user can do if the LMI does not fit in memory.
    """

    conditions: Callable[[Array], Sequence[Condition]]
    box: Box
    degrees: Degrees
    probes: Array
    settings: SolverSettings
    preferred: Method
    options: Options = field(default_factory=Options)
    rounds: int = 8
    size_advice: str = "Lower the degree or the size."

    @property
    def method(self) -> Method:
        return self.preferred if self.settings.solver is None else "cvxpy"

    @property
    def _back_end(self) -> BackEnd:
        return BACK_ENDS[self.method]

    @cached_property
    def _at_one_point(self) -> Sequence[Condition]:
        return self.conditions(self.probes[:1])

    def size(self, points: Array) -> Size:
        return Size.of(self._at_one_point, len(points))

    def cost(self, points: Array) -> float:
        """Return the operations of a typical solve at `points`."""
        return self._back_end.cost(self.size(points))

    def memory(self, points: Array) -> float:
        """Return the bytes of a solve at `points`."""
        return self._back_end.memory(self.size(points), self.settings)

    def require_room(self, points: Array) -> None:
        """Raise `ProblemTooLargeError` if a solve at `points` is past the memory limit."""
        side = max(condition.side for condition in self._at_one_point)
        require_memory(self.memory(points), side, self.settings, self.size_advice)

    def solve(self, start: Iterate, violations: Violations | None = None) -> Iterate:
        """Seek a solution at the level of `start` that has no `violations`, by default at probes.

        The last iterate is returned, with all its points, whether or not it `is_feasible`.
        """
        return self._exchange(start, self.solve_at_points, violations)

    def solve_at_points(self, start: Iterate) -> Iterate:
        """Seek a solution at the level and the points of `start` alone."""
        self.require_room(start.points)
        conditions = self.conditions(start.points)
        start = replace(start, weights=_repeated(start.weights, conditions))
        return self._back_end.solve(conditions, start, self.options, self.settings)

    def minimize(self, start: Iterate) -> Optimum:
        """Find the least level at the points of `start`, which need only be of the right size."""
        return Optimum(self, start, self._minimized(start))

    def _minimized(self, start: Iterate) -> Iterate:
        self.require_room(start.points)
        conditions = self.conditions(start.points)
        return self._back_end.minimize(conditions, start, self.options, self.settings)

    def _exchange(
        self, start: Iterate, solve: Callable[[Iterate], Iterate], violations: Violations | None
    ) -> Iterate:
        iterate = replace(start, steps=0)
        for _ in range(self.rounds):
            iterate = solve(iterate)
            if not iterate.is_feasible:
                return iterate
            points = (violations or self.failing_probes)(iterate)
            if points is None:
                message = "the checker rejects the solution of the LMI"
                return replace(iterate, status="inaccurate", message=message)
            if not len(points):
                return iterate
            iterate = self.with_points(iterate, spread_out(points, self.box, self.degrees))
        return replace(iterate, status="inaccurate", message=FAILS_BETWEEN_POINTS)

    def failing_probes(self, iterate: Iterate, entries_at_once: int = 2**18) -> Array:
        """Return the probes at which `iterate` fails, the worst first."""
        entries = sum(len(condition) * condition.side**2 for condition in self._at_one_point)
        count, least = max(entries_at_once // entries, 1), []
        for first in range(0, len(self.probes), count):
            points = self.probes[first : first + count]
            spend(ITERATIONS_PER_DECOMPOSITION * iteration_cost(self.size(points)))
            stacks = (c.at(iterate.unknowns, iterate.level) for c in self.conditions(points))
            least.append(np.hstack([margins(F).reshape(len(points), -1) for F in stacks]))
        worst = np.vstack(least).min(axis=1)
        return self.probes[np.argsort(worst)[: np.count_nonzero(~(worst > 0))]]

    def with_points(self, iterate: Iterate, points: Array, floor: float = 0.3) -> Iterate:
        """Add `points`. Each takes its neighbour's weights, raised by at most ``1 / floor``."""
        if not len(points):
            return iterate
        weights = []
        if iterate.weights:
            near = weights_near(iterate, points, self.box)
            for condition, W, own in zip(
                self.conditions(points), near, iterate.weights, strict=True
            ):
                slack = condition.at(iterate.unknowns, iterate.level)
                weights.append(np.concatenate([own, weights_for(slack, W, floor)]))
        return replace(iterate, points=np.vstack([iterate.points, points]), weights=weights)


class Optimum:
    """The least level of an LMI at the points so far, and the solutions above it."""

    def __init__(self, lmi: SampledLMI, start: Iterate, least: Iterate) -> None:
        self.lmi, self._start, self.least = lmi, start, least

    @property
    def level(self) -> float:
        """It is infinite if none was found, and rises as points are added."""
        return self.least.level if self.least.is_feasible else math.inf

    def backed_off(self, factor: float, violations: Violations | None = None) -> Iterate:
        """Seek a solution far from the boundary, at `factor` times the least level."""

        def solve(iterate: Iterate) -> Iterate:
            if len(iterate.points) > len(self.least.points):
                self.least = self.lmi._minimized(replace(self._start, points=iterate.points))
            if not self.least.is_feasible:
                return self.least
            return self.lmi.solve_at_points(replace(self.least, level=factor * self.level))

        return self.lmi._exchange(self.least, solve, violations)


def weights_near(iterate: Iterate, points: Array, box: Box) -> list[AnyArray]:
    """Return weights for the conditions at `points`: those of the iterate's nearest own point."""
    widths = [high - low or 1.0 for low, high in box.sides]
    nearest = cdist(points / widths, iterate.points / widths).argmin(axis=1)
    return [
        W.reshape(len(iterate.points), -1, *W.shape[1:])[nearest].reshape(-1, *W.shape[1:])
        for W in iterate.weights
    ]


def _repeated(weights: Sequence[AnyArray], conditions: Sequence[Condition]) -> list[AnyArray]:
    """Let one weight for each point serve all the samples that a condition has there."""
    return [
        W if len(W) == len(condition) else np.repeat(W, len(condition) // len(W), axis=0)
        for W, condition in zip(weights, conditions, strict=False)
    ]
