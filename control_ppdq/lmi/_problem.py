"""Strict LMIs on an interval, solved for the largest margin and then checked."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from ..core._box import Box
from ..core._types import Interval
from ..core._validation import as_interval, one_of
from ..core._work import Work
from ..formula._matrix import model_matrix
from ..modeling._polynomial import PolynomialMatrix
from ..numerics import _series
from ..proof._checker import Arithmetic, Checked, MatrixCertificate
from ..proof.arithmetic._enclosure import bernstein_weights
from . import _expression
from ._affine import ONE, AffineStack, as_constraints, restated
from ._expression import PolynomialExpression, at_points, solved, stack_in, stack_of, with_stack
from ._forms import FORMS, dg_cones, first_points
from ._options import SolverOptions, solving, takes_solver_options
from ._solver import (
    Outcome,
    SolverSettings,
    Status,
    check_fits,
    check_side_fits,
    count_variables,
    run,
    unit_scale,
)

# Each round adds every dip between the samples, so a solve that needs more is not converging.
_MAX_ROUNDS = 16
# At a higher degree, definite Bernstein coefficients ask too much to be worth a solve.
_HIGHEST_BERNSTEIN_DEGREE = 8
# Points for each degree at which dips are sought; far more than a polynomial has turns.
_GRID_PER_DEGREE = 64
# An infimum lies on the edge of the cone, so a dip counts only this far past the solver's accuracy.
_DIP_AT_AN_INFIMUM = 100


@dataclass(frozen=True)
class Solution:
    """How an LMI problem ended. It is true only if the status is ``"feasible"``.

    Attributes
    ----------
    status : {"feasible", "infeasible", "inaccurate", "failed"}
        ``"feasible"``: the checker proved the solution. ``"infeasible"``: the solver found the
        best margin to be negative, which is its finding and not a proof. ``"inaccurate"``: it
        gave a solution that the checker rejects, without ruling one out. ``"failed"``: it broke
        down or was cut short, which says nothing about the LMI.
    margin : float
        The smallest eigenvalue that the solver reached, after scaling; NaN without a solution.
    message : str
        A clause on the ending, which names the solver or the time limit.
    variables : int
        The number of scalar unknowns, without the margin.
    sizes : tuple of int
        The side of each constant LMI.
    solver_time : float
        Seconds spent inside the solver.

    See Also
    --------
    solve
    """

    status: Status
    margin: float
    message: str
    variables: int
    sizes: tuple[int, ...]
    solver_time: float

    def __bool__(self) -> bool:
        return self.status == "feasible"


class Problem:
    """Conditions that must be positive definite: polynomials on an interval, and stacks."""

    def __init__(
        self,
        conditions: Sequence[PolynomialExpression | AffineStack],
        settings: SolverSettings,
        *,
        interval: Interval = (-1.0, 1.0),
        form: str = "sampled",
        constraints: Sequence[Any] = (),
        size_advice: str = "Lower the degree or the size.",
        shared: int | None = None,
    ) -> None:
        self.settings, self.interval, self.form = settings, interval, form
        self.constraints = list(constraints)
        self.polynomials = [c for c in conditions if isinstance(c, PolynomialExpression)]
        self.stacks = [c for c in conditions if isinstance(c, AffineStack)]
        self.points = [first_points(M, interval) for M in self.polynomials]
        self.size_advice, self.shared = size_advice, shared
        for M in self.polynomials if form == "dg" else ():
            check_side_fits(M.shape[0] * ((M.degree + 1) // 2 + 1), settings, size_advice)
        self.require_room()
        self.is_scaled = False
        self.solver_time = 0.0
        self.outcome = Outcome("failed", "the LMI was not solved")

    def require_room(self) -> None:
        check_fits(self.cones(), self.settings, self.size_advice, self.shared)

    def cones(self, margin: AffineStack | None = None) -> list[AffineStack]:
        """Return the constant LMIs that say each condition is at least `margin` times I."""

        def lowered(stack: AffineStack) -> AffineStack:
            return stack if margin is None else stack - margin * np.eye(stack.shape[1])

        cones = []
        for M, points in zip(self.polynomials, self.points, strict=True):
            if self.form == "sampled":
                cones.append(lowered(at_points(M, points)))
            else:
                if margin is not None:
                    M = M - with_stack(M, margin * np.eye(M.shape[0]))
                cones += dg_cones(M, self.interval)
        return cones + [lowered(stack) for stack in self.stacks]

    def equilibrate(self) -> None:
        """Give every diagonal entry data of size one, so that one margin suits them all."""
        if not self.is_scaled:
            self.is_scaled = True
            self.stacks = [stack * stack.unit_diagonal() for stack in self.stacks]
            self.polynomials = [
                with_stack(M, stack_of(M) * at_points(M, points).unit_diagonal())
                for M, points in zip(self.polynomials, self.points, strict=True)
            ]

    def _run(
        self, objective: AffineStack, extra: list[object], cones: list[AffineStack], work: Work
    ) -> Outcome:
        own = [part for given in self.constraints for part in restated(given, self.settings.name)]
        self.outcome = run(objective, cones, own + extra, self.settings, work, self.shared)
        self.solver_time += self.outcome.seconds
        return self.outcome

    def _normalization(self, margin: AffineStack) -> object:
        """Bound the margin: by fixing the scale if the problem has none, else by a cap."""
        stacks = [at_points(M, p) for M, p in zip(self.polynomials, self.points, strict=True)]
        stacks += self.stacks
        if self.constraints or any(u is ONE or u.is_users for s in stacks for u in s.unknowns):
            return margin.to_cvxpy() <= 1
        return unit_scale(stacks)

    def maximize_margin(self, is_accepted: Callable[[], bool], work: Work) -> Solution:
        """Solve, adding sample points until `is_accepted` holds or no point is left to add.

        This is the exchange method of semi-infinite programming; see Hettich and Kortanek,
        SIAM Review 35, 1993.
        """
        self.equilibrate()
        margin = AffineStack.variable(1, 1, 1)
        for attempt in range(_MAX_ROUNDS):
            outcome = self._run(-margin, [self._normalization(margin)], self.cones(margin), work)
            if not outcome.has_point:
                status: Status = "infeasible" if outcome.ending == "infeasible" else "failed"
                return self._solution(status, math.nan, outcome.message)
            reached, message = margin.value.item(), outcome.message
            if reached > -self.settings.accuracy and is_accepted():
                return self._solution("feasible", reached, message)
            if reached < -self.settings.accuracy and outcome.ending == "optimal":
                return self._solution("infeasible", reached, self.settings.infeasibility)
            if reached <= 0 or not self.add_points(below=reached / 2):
                break
            if attempt == 0 and self._bernstein_suffices(margin, is_accepted, work):
                return self._solution("feasible", margin.value.item(), message)
        if work.expired:
            return self._solution("failed", reached, work.timeout_reason)
        if outcome.ending == "stopped":
            return self._solution("failed", reached, message)
        message += f" with a margin of {reached:.2g}, but the checker rejects its solution"
        return self._solution("inaccurate", reached, message)

    def _bernstein_suffices(
        self, margin: AffineStack, is_accepted: Callable[[], bool], work: Work
    ) -> bool:
        """Ask for definite Bernstein coefficients, which is only sufficient but takes one solve.

        With room to spare, this saves the rounds in which the solver exploits gaps in the samples.
        """
        degrees = [M.degree for M in self.polynomials]
        if not degrees or max(degrees) > _HIGHEST_BERNSTEIN_DEGREE:
            return False
        stacks = [
            stack_in(M, "chebyshev", self.interval).mixed(bernstein_weights(M.degree)[0])
            for M in self.polynomials
        ]
        cones = [stack - margin * np.eye(stack.shape[1]) for stack in stacks + self.stacks]
        outcome = self._run(-margin, [self._normalization(margin)], cones, work)
        return outcome.has_point and margin.value.item() > 0 and is_accepted()

    def minimize(
        self, objective: AffineStack, work: Work, rtol: float = 0.0, ceiling: float = math.inf
    ) -> float | None:
        """Return the infimum of `objective`, unproved, or ``None``; `outcome` then says why.

        No more points are added once they raise it by less than the share `rtol`, or to `ceiling`.
        """
        self.settings = self.settings.for_infimum
        self.equilibrate()
        least = -math.inf
        for _ in range(_MAX_ROUNDS):
            if not self._run(objective, [], self.cones(), work).has_point:
                return None
            before, least = least, float(objective.value.item())
            if not self.add_points(below=-_DIP_AT_AN_INFIMUM * self.settings.accuracy):
                break
            if least >= ceiling or abs(least - before) < rtol * abs(least):
                break
        return least

    def add_points(self, below: float) -> bool:
        """Add the local minima, between the samples, of each smallest eigenvalue."""
        added = False
        for k, M in enumerate(self.polynomials):
            if self.form != "sampled" or M.degree < 2:
                continue
            grid = _series.chebyshev_nodes(_GRID_PER_DEGREE * M.degree, self.interval)
            values = solved(M)(grid)
            least = np.linalg.eigvalsh(values + values.swapaxes(1, 2))[:, 0] / 2
            padded = np.pad(least, 1, constant_values=np.inf)
            dips = (least < below) & (least <= padded[:-2]) & (least < padded[2:])
            points = np.union1d(self.points[k], grid[dips])
            added |= len(points) > len(self.points[k])
            self.points[k] = points
        self.require_room()
        return added

    def _solution(self, status: Status, margin: float, message: str) -> Solution:
        cones = self.cones()
        sizes = tuple(cone.shape[1] for cone in cones for _ in range(cone.shape[0]))
        return Solution(status, margin, message, count_variables(cones), sizes, self.solver_time)


@dataclass(frozen=True)
class _Definiteness(MatrixCertificate):
    matrices: list[PolynomialMatrix]
    interval: Interval

    def _is_well_formed(self) -> bool:
        return True

    def _box(self) -> Box:
        return Box.of(self.interval)

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        for matrix in self.matrices:
            yield arithmetic.of(model_matrix(matrix))


def all_definite(conditions: Sequence[PolynomialExpression], interval: Interval) -> bool:
    """Have the checker prove each of `conditions` at the solver's solution."""
    return _Definiteness([solved(M) for M in conditions], interval).verify()


@takes_solver_options
def solve(
    matrices: Sequence[Any],
    interval: Sequence[float] = (-1, 1),
    *,
    form: str = "sampled",
    constraints: Sequence[Any] = (),
    **options: Unpack[SolverOptions],
) -> Solution:
    """Make every one of `matrices` positive definite on `interval`, and check the result.

    The margin of definiteness is maximized. ``"feasible"`` means that the checker proved the
    symmetric part of each ``matrix.value`` positive definite on the whole interval.

    Parameters
    ----------
    matrices : sequence of PolynomialExpression
        Square matrices. The unknowns have a ``.value`` afterwards.
    interval : (float, float)
        The range of the parameter.
    form : {"sampled", "dg"}
        ``"sampled"`` constrains points, and adds those where the solution fails.
        ``"dg"`` solves one larger LMI that covers the interval.
    constraints : sequence of CVXPY constraints
        Further constraints, which hold to the solver's accuracy and are not checked.
    solver, solver_options, time_limit, memory_limit
        See :ref:`common-options`.

    See Also
    --------
    variable, positive_definite

    Examples
    --------
    >>> import numpy as np
    >>> import control_ppdq as ppdq
    >>> from control_ppdq import lmi
    >>> A = ppdq.PolynomialMatrix([[0, 1], [-2 - ppdq.parameter(), -1]])
    >>> P = lmi.variable((2, 2), degree=1, interval=(0, 10), symmetric=True)
    >>> lmi.solve([P, -(A.T @ P + P @ A)], (0, 10)).status
    'feasible'
    >>> residual = A(7).T @ P.value(7) + P.value(7) @ A(7)
    >>> bool(np.linalg.eigvalsh(residual).max() < 0)
    True
    """
    if not isinstance(matrices, list | tuple):
        matrices = [matrices]
    if not matrices:
        raise ValueError("matrices is empty. Pass the matrices that must be positive definite.")
    conditions, span = [_expression.square_expression(M) for M in matrices], as_interval(interval)
    form, constraints = one_of(form, "form", FORMS), as_constraints(constraints, "constraints")
    with solving("LMI", options) as (settings, work):
        problem = Problem(conditions, settings, interval=span, form=form, constraints=constraints)
        return problem.maximize_margin(lambda: all_definite(conditions, span), work)
