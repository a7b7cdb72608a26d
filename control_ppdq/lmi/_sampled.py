"""LMIs sampled at points of a box, in unknowns that are Chebyshev series.

The model enters by its values alone, so formulas and tables serve as polynomials do. Conditions
are stated once, as a function of a `Sample`. It is called with unknowns to pose the LMI, and with
the solution's numbers to find where that fails::

    P = SeriesUnknown(ChebyshevBasis(box, degrees), n)

    def conditions(at):
        PA = at.of(P) @ at.of(A)
        return [at.of(P), -PA - PA.T - rate * at.derivative_of(P, 0)]

    problem = BoxProblem(conditions, box, degrees, [A], settings)
    solution = problem.prove(lambda: claim.certificate(P.solved(), "lmi"), work)
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._types import Array
from ..core._work import OutOfTime, Work
from ..modeling._matrix_functions import MatrixFunction
from ..numerics import _series
from ..numerics._stack import as_stack
from ..proof._checker import Certificate, find_doubt
from ..search._basis import ChebyshevBasis, dense_points, first_points, spread_out
from ..search._grid import Degrees, values_on
from ._affine import AffineStack
from ._problem import Problem, Solution
from ._solver import SolverSettings

# The dense sample is evaluated in parts of about this many entries, to bound its memory.
_ENTRIES_AT_ONCE = 2**20


class SeriesUnknown:
    """An unknown matrix with a term for each function of `basis`; symmetric unless `columns`."""

    def __init__(self, basis: ChebyshevBasis, rows: int, columns: int | None = None) -> None:
        self.basis = basis
        if columns is None:
            self.terms = AffineStack.symmetric(len(basis), rows)
        else:
            self.terms = AffineStack.variable(len(basis), rows, columns)

    @classmethod
    def constant(cls, box: Box, rows: int = 1, columns: int | None = None) -> "SeriesUnknown":
        """Return a constant; by default a scalar, whose `terms` can be an objective."""
        return cls(ChebyshevBasis(box, (0,) * len(box.sides)), rows, columns)

    def solved(self, to_user: Callable[[Array], Array] = np.asarray) -> MatrixFunction:
        """Return the solution as certificates take it, after a linear map of its terms."""
        return self.basis.series(to_user(self.terms.value))


class Sample:
    """The rows of `points`, at which matrices become stacks: numbers if `is_solved`.

    Stacks have ``+ - * @``, ``.T`` and ``type(stack).block``, and mix with arrays.
    """

    def __init__(self, box: Box, points: Array, is_solved: bool = False) -> None:
        self.box, self.points, self.is_solved = box, points, is_solved

    def of(self, matrix: SeriesUnknown | MatrixFunction) -> Any:
        if isinstance(matrix, SeriesUnknown):
            return self._mixed(matrix, matrix.basis.at(self.points))
        return as_stack(values_on(matrix, self.box, self.points))

    def derivative_of(self, unknown: SeriesUnknown, axis: int) -> Any:
        """Return the derivative along one side, in the user's units of that parameter."""
        return self._mixed(unknown, unknown.basis.at(self.points, axis))

    def _mixed(self, unknown: SeriesUnknown, weights: Array) -> Any:
        if self.is_solved:
            return as_stack(_series.combine(weights, unknown.terms.value))
        return unknown.terms.mixed(weights)


Conditions = Callable[[Sample], Iterable[Any]]


class BoxProblem(Problem):
    """Makes the symmetric part of each of `conditions` positive definite on `box`.

    Each condition has its own `points`, and gains those of a dense sample at which it fails.
    `degrees` are the highest of the unknowns, and `model` holds the matrices that are evaluated.
    The stacks in `fixed` must be definite too. A problem takes over the points of the one that it
    comes `after`, which has as many conditions.
    """

    def __init__(
        self,
        conditions: Conditions,
        box: Box,
        degrees: Degrees,
        model: Sequence[MatrixFunction],
        settings: SolverSettings,
        *,
        fixed: Sequence[AffineStack] = (),
        after: "BoxProblem | None" = None,
        size_advice: str = "Lower the degree or the size.",
    ) -> None:
        self._conditions, self.box, self._degrees, self._fixed = conditions, box, degrees, fixed
        self._dense = dense_points(box, degrees, model)
        first = first_points(box, degrees, model)
        stacks = list(conditions(Sample(box, first)))
        self.samples: list[Array] = list(after.samples) if after else [first] * len(stacks)
        self._factors = [np.ones(stack.shape[1:]) for stack in stacks]
        self._suspects: list[Array] = []
        super().__init__(self._posed(), settings, size_advice=size_advice)

    def _posed(self) -> list[AffineStack]:
        # Stacks are built on demand, so the conditions that are passed over cost little.
        return [
            list(self._conditions(Sample(self.box, points)))[k] * self._factors[k]
            for k, points in enumerate(self.samples)
        ] + list(self._fixed)

    def equilibrate(self) -> None:
        if not self.is_scaled:
            self.is_scaled = True
            self._factors = [stack.unit_diagonal() for stack in self.stacks[: len(self.samples)]]
            self._fixed = [stack * stack.unit_diagonal() for stack in self._fixed]
            self.stacks = self._posed()

    def least_eigenvalues(self, points: Array) -> Array:
        """Return those of the scaled conditions (rows) at `points` (columns), as now solved."""
        count = max(_ENTRIES_AT_ONCE // max(factors.size for factors in self._factors), 1)
        parts = []
        for start in range(0, len(points), count):
            stacks = self._conditions(Sample(self.box, points[start : start + count], True))
            scaled = (np.asarray(M) * f for M, f in zip(stacks, self._factors, strict=True))
            parts.append([np.linalg.eigvalsh(M + M.mT)[:, 0] / 2 for M in scaled])
        return np.concatenate(parts, axis=1)

    def add_points(self, below: float) -> bool:
        points = np.vstack([self._dense, *self._suspects])
        before = sum(map(len, self.samples))
        for k, least in enumerate(self.least_eigenvalues(points)):
            order = np.argsort(least)[: np.count_nonzero(least < below)]
            dips = spread_out(points[order], self.box, self._degrees)
            self.samples[k] = np.unique(np.vstack([self.samples[k], dips]), axis=0)
        if sum(map(len, self.samples)) == before:
            return False
        self.stacks = self._posed()
        self.require_room()
        return True

    def prove(self, candidate: Callable[[], Certificate], work: Work) -> Solution:
        """Maximize the margin until the checker accepts `candidate`, which reads the solution."""

        def is_accepted() -> bool:
            if self.least_eigenvalues(self._dense).min() <= 0:
                return False
            try:
                doubt = find_doubt(candidate())
            except OutOfTime:
                return False
            if doubt is not None and not np.isnan(doubt.rho):
                self._suspects.append(np.array(doubt.point))
            return doubt is None

        return self.maximize_margin(is_accepted, work)
