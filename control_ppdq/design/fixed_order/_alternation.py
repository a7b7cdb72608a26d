"""The candidates for a controller, from Corollary 8 of Henrion et al., and the proof of each.

The LMI is bilinear in the controller and the slack matrix D, so each is solved for in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import control
import numpy as np

from ...analysis.polytopes._single import read_central
from ...analysis.polytopes._stability import decide
from ...analysis.polytopes._vertices import fraction
from ...core._types import Array
from ...core._work import Work, check_time
from ...lmi._affine import AffineStack
from ...lmi._cones import as_constraints
from ...lmi._problem import Problem
from ...lmi._solver import FAILURES_IN_A_ROW, Outcome, SolverSettings
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._scaling import is_singular
from ...numerics._stack import side_by_side, stacked, worst_excesses
from ...papers._henrion import SIZE_ADVICE, MonicForm, SlackLMI, controller_conditions
from ...proof._polytope import PolytopeClaim, doubled
from ...regions import shapes_of
from ...results._verdict import StabilityResult
from ._closed_loops import ClosedLoops, closed_loops

# The alternation succeeds within a few rounds, or else creeps toward a margin of zero.
_ITERATIONS = 10
# So it also ends once the margin grows by less than this share.
_LEAST_PROGRESS = 0.02
# A candidate that needs more cells than this is dropped, since the next one is cheap.
_CELLS_PER_CANDIDATE = 16
# A converged solver may miss a constraint by this multiple of its accuracy.
_VIOLATION_FACTOR = 100
Constraints = Callable[[list[Any], list[Any]], Sequence[Any]]


class Alternation:
    """Candidates are vectors of the free coefficients. `iterations` counts the design LMIs."""

    def __init__(
        self,
        loops: ClosedLoops,
        discrete: bool,
        constraints: Constraints | None,
        settings: SolverSettings,
        work: Work,
    ) -> None:
        self.loops, self.region, self.discrete = loops, loops.region, discrete
        self.constraints, self.settings, self.work = constraints, settings, work
        self.iterations = 0
        self.outcomes: list[Outcome] = []
        generic = loops.at(np.random.default_rng(0).uniform(1, 2, len(loops.directions)))
        if loops.degree == 0 or any(is_singular(N[:, -loops.n :]) for N in generic):
            raise ValueError(
                "The closed loop X A + Y B has a singular leading coefficient, or no poles. Give "
                "every plant the same degree, and make A column reduced."
            )

    def _claim(self, vertices: Array) -> PolytopeClaim:
        return PolytopeClaim(vertices, self.region, self.discrete)

    def first_central(self, initial: Any, central: Any) -> Array | None:
        loops, name = self.loops, "central"
        if initial is not None:
            name = "The loop of initial with the mean plant"
            Y, X = fraction(initial, "initial")
            if (X.shape[1:], Y.shape[1:]) != tuple(shape[1:] for shape in loops.structure.shapes):
                raise control.ControlDimension(
                    "initial is (Y, X) for inv(X) Y, and must fit the plant's size."
                )
            mean = PolynomialMatrix(closed_loops(X, Y, loops.B, loops.A).mean(axis=0)).coefficients
            central = stacked(loops.with_degree(side_by_side(mean)))
        return None if central is None else read_central(central, name, self._claim(loops.base))

    def around(self, central: Array) -> Iterator[Array]:
        """Yield the candidates that start from the user's central polynomial."""
        leading = self.loops.fixed_leading
        starts = [central, -central]
        if leading is not None and not is_singular(leading):
            # Positive realness at infinity needs the leading coefficients to agree.
            starts = [leading @ np.linalg.solve(central[:, -len(central) :], central)]
        for start in starts:
            yield from self._iterate(start)

    def by_search(self) -> Iterator[Array]:
        """Yield the candidates that start from the loops of a search on the poles."""
        for free in self.loops.promising_controllers(self.work):
            if self._solver_is_broken:
                return
            yield from self._iterate(self.loops.at(free).mean(axis=0))

    @property
    def _solver_is_broken(self) -> bool:
        """Whether the solver has had its tries, and failed at every one."""
        tries = self.outcomes
        return len(tries) >= FAILURES_IN_A_ROW and all(outcome.is_failure for outcome in tries)

    def cause_of_failure(self) -> str:
        """Say why nothing was found, with advice on the design only if the solver worked."""
        if self.work.expired:
            return self.work.timeout_reason
        if failures := [outcome for outcome in self.outcomes if outcome.is_failure]:
            return (
                f"{failures[-1].message} on {len(failures)} of {len(self.outcomes)} design LMIs. "
                "Try another solver, or other solver_options"
            )
        # The margin is free to be negative, so only the limits can leave the solver no point.
        if {outcome.ending for outcome in self.outcomes} == {"infeasible"}:
            return f"{self.outcomes[-1].message}. Check that the bounds and constraints can be met"
        return "one may exist. Try a higher order, a wider region or an initial controller"

    def proof(self, free: Array) -> StabilityResult | None:
        """Return the proof of a candidate's closed loops, if there is one."""
        N = self.loops.at(free)
        if not (worst_excesses(N, self.region) < 0).all():
            return None
        return (
            decide(self._claim(N), "auto", _CELLS_PER_CANDIDATE, self.settings, self.work) or None
        )

    def _iterate(self, central: Array) -> Iterator[Array]:
        """Alternate between the best controller for D, and the best D for that controller."""
        monic, shapes = MonicForm(central, self.region), shapes_of(self.region)
        slacks = [doubled(monic.forward(central), shape.form) for shape in shapes]
        best = -np.inf
        for _ in range(_ITERATIONS):
            free, margin = self._best_controller(monic, slacks)
            if free is None:
                return
            yield free
            if margin < best + _LEAST_PROGRESS * abs(margin):
                return
            best, N = margin, self.loops.at(free)
            lmis = [SlackLMI(N, shape, monic) for shape in shapes]
            if any(np.isnan(lmi.solve(self.settings, self.work).margin) for lmi in lmis):
                return
            slacks = [lmi.slack.value[0] for lmi in lmis]
            if not all(D.any() for D in slacks):
                return
            slacks = [D / np.abs(D).max() for D in slacks]

    def _best_controller(self, monic: MonicForm, slacks: list[Array]) -> tuple[Array | None, float]:
        """Solve LMI (9) for the largest margin, which may be negative."""
        loops = self.loops
        check_time()
        self.iterations += 1
        self.work.report(f"design LMI {self.iterations}")
        free, conditions = controller_conditions(
            loops.base, loops.directions, slacks, self.region, monic
        )
        limits = self._limits(free)
        shared = len(loops.directions) + loops.base[0].size * loops.degree
        problem = Problem(
            conditions, self.settings, constraints=limits, size_advice=SIZE_ADVICE, shared=shared
        )
        solution = problem.maximize_margin(lambda: True, self.work)
        self.outcomes.append(problem.outcome)
        if np.isnan(solution.margin):
            return None, solution.margin
        # A solver that was cut short may return a point that breaks the user's constraints.
        tolerance = _VIOLATION_FACTOR * self.settings.accuracy * max(np.abs(free.value).max(), 1.0)
        if any(np.max(limit.violation()) > tolerance for limit in limits):
            return None, solution.margin
        return loops.structure.clipped(free.value.ravel()), solution.margin

    def _limits(self, free: AffineStack) -> list[Any]:
        """Return the template's bounds and the user's constraints (8), for CVXPY."""
        structure, row = self.loops.structure, free.to_cvxpy()[0]
        limits = [row[k] >= low for k, low in enumerate(structure.low) if np.isfinite(low)]
        limits += [row[k] <= high for k, high in enumerate(structure.high) if np.isfinite(high)]
        if self.constraints is None:
            return limits
        spread = np.eye(len(structure.fixed))[structure.is_free]
        X, Y = (
            [
                (free @ spread[:, places.ravel()] + structure.fixed[places.ravel()])
                .reshaped((1, *places.shape))
                .to_cvxpy()
                for places in part.astype(int)
            ]
            for part in structure.split(np.arange(float(len(structure.fixed))))
        )
        return limits + as_constraints(self.constraints(X, Y), "The result of constraints(X, Y)")
