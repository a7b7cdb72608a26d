"""The three methods that solve an LMI at given points: centering, interior points, and CVXPY.

Centering needs only matrix products and gains from a good start, so it reaches the largest sizes.
The interior-point method needs no start and finds the least level. CVXPY takes any conic solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from ..core._budget import spend
from ..core._types import AnyArray, Array
from ..core._work import check_time, current_work
from ..numerics import _interior_point
from ..numerics._centering import FACTORING_LIMIT, centering_bytes, centering_step, iteration_cost
from ..numerics._conditions import Condition, Size
from ._affine import AffineStack
from ._solver import Outcome, SolverSettings, Status, conic_bytes, conic_cost, run, unit_scale

Method = Literal["centering", "interior point", "cvxpy"]


@dataclass(frozen=True)
class Iterate:
    """The `unknowns` and the `level` of an LMI at `points`: a start, or how a solve has ended.

    Attributes
    ----------
    weights
        For each condition a stack W that brings ``WᴴFW`` near the identity, if any is known.
    status, message
        As for `Solution`, but ``"feasible"`` speaks of points only and is no proof.
        Only a conic solver ends as ``"failed"``.
    steps
        The steps of centering, or the calls of another method, that the solve has taken.
    misfit
        How far from a solution the last step has left it. It compares starts of one LMI.
    tightest
        The index of the point at which the conditions come nearest to failing, or fail most.
    path
        The interior points that have led to the least level.
    """

    points: Array
    unknowns: Array
    level: float = 0.0
    weights: Sequence[AnyArray] = ()
    status: Status = "inaccurate"
    message: str = ""
    steps: int = 0
    misfit: float = math.inf
    tightest: int = 0
    path: Sequence[_interior_point.PathPoint] = ()

    @property
    def is_feasible(self) -> bool:
        return self.status == "feasible"


def has_stalled(misfits: Sequence[float], cost: float, patience: int = 10) -> bool:
    """Tell whether the least of the `misfits` is more than `patience` steps old."""
    return len(misfits) - int(np.argmin(misfits)) > patience


@dataclass(frozen=True)
class Options:
    """When a method stops.

    Attributes
    ----------
    steps
        The most steps of centering in one round.
    gives_up
        Ends centering early, given its misfits so far and the cost of the last step.
    factoring_limit
        Up to this cost, centering factors its equations. A stiff system is worth more.
    tolerance
        The share to which the least level is found.
    highest
        A least level above this is not sought.
    """

    steps: int = 40
    gives_up: Callable[[Sequence[float], float], bool] = has_stalled
    factoring_limit: float = FACTORING_LIMIT
    tolerance: float = 2e-3
    highest: float = 1e6


Solver = Callable[[Sequence[Condition], Iterate, Options, SolverSettings], Iterate]


class BackEnd(NamedTuple):
    """How a method finds a solution at the start's level, or the least level, and at what price.

    `cost` is that of a typical solve.
    """

    solve: Solver
    minimize: Solver
    cost: Callable[[Size], float]
    memory: Callable[[Size, SolverSettings], float]


def _solve_by_centering(
    conditions: Sequence[Condition], start: Iterate, options: Options, settings: SolverSettings
) -> Iterate:
    fixed = [condition.at_level(start.level) for condition in conditions]
    is_homogeneous = all(condition.is_homogeneous for condition in fixed)
    weights = start.weights or [np.tile(np.eye(c.side), (len(c), 1, 1)) for c in fixed]
    unknowns, misfits = start.unknowns, []
    for _ in range(options.steps):
        try:
            step = centering_step(fixed, weights, unknowns, options.factoring_limit)
        except np.linalg.LinAlgError:
            return replace(
                start, status="inaccurate", message="centering broke down", misfit=math.inf
            )
        unknowns, weights = step.unknowns, step.weights
        misfits.append(step.misfit)
        is_infeasible = is_homogeneous and step.is_below_identity
        if step.is_feasible or is_infeasible or options.gives_up(misfits, step.cost):
            break
    return replace(
        start,
        unknowns=unknowns,
        weights=weights,
        status="feasible" if step.is_feasible else "infeasible",
        message="" if step.is_feasible else "centering found no solution",
        steps=start.steps + len(misfits),
        misfit=step.misfit,
        tightest=_tightest(step.eigenvalues, len(start.points)),
    )


def _tightest(eigenvalues: Sequence[Array], count: int) -> int:
    least = np.hstack([values.reshape(count, -1) for values in eigenvalues]).min(axis=1)
    return int(np.argmin(least))


def _solve_by_interior_points(
    conditions: Sequence[Condition], start: Iterate, options: Options, settings: SolverSettings
) -> Iterate:
    """Find the analytic centre, from the last point of the path that has room for it.

    With no path, any solution is returned.
    """
    real = [condition.real_form() for condition in conditions]
    if not start.path:
        fixed = [condition.at_level(start.level) for condition in real]
        return _ending_at(_interior_point.find_feasible(fixed, start.unknowns), start)
    least = next(point.level for point in reversed(start.path) if point.is_feasible)
    wide = [point for point in start.path if point.gap > 2 * (start.level - least)]
    centre = _interior_point.center(real, (wide or start.path[:1])[-1], start.level)
    return _ending_at(centre.unknowns if centre else None, start)


def _minimize_by_interior_points(
    conditions: Sequence[Condition], start: Iterate, options: Options, settings: SolverSettings
) -> Iterate:
    real = [condition.real_form() for condition in conditions]
    first = _interior_point.first_point(real, start.unknowns, start.level)
    path = _interior_point.descend(real, first, options.tolerance, options.highest)
    best = next((point for point in reversed(path) if point.is_feasible), None)
    if best is None:
        return _ending_at(None, start)
    return _ending_at(best.unknowns, replace(start, level=best.level, path=path))


def _ending_at(unknowns: Array | None, start: Iterate) -> Iterate:
    start = replace(start, steps=start.steps + 1)
    if unknowns is None:
        return replace(start, status="infeasible", message="interior points found no solution")
    return replace(start, unknowns=unknowns, status="feasible", message="")


def _solve_by_cvxpy(
    conditions: Sequence[Condition], start: Iterate, options: Options, settings: SolverSettings
) -> Iterate:
    """Maximize the least eigenvalue of the scaled conditions."""
    unknowns, margin = (
        AffineStack.symmetric(*start.unknowns.shape[:2]),
        AffineStack.variable(1, 1, 1),
    )
    fixed = [condition.at_level(start.level) for condition in conditions]
    stacks = _scaled_stacks(fixed, start, unknowns, margin)
    is_cone = all(condition.is_homogeneous for condition in conditions)
    bound = unit_scale(stacks) if is_cone else margin.to_cvxpy() <= 1
    cones = [stack - margin * np.eye(stack.shape[1]) for stack in stacks]
    outcome = _run(-margin, cones, [bound], settings)
    ended = replace(start, message=outcome.message, steps=start.steps + 1, misfit=math.inf)
    if not outcome.has_point:
        return replace(ended, status="infeasible" if outcome.ending == "infeasible" else "failed")
    reached, eigenvalues = margin.value.item(), [_eigenvalues(stack.value) for stack in stacks]
    tightest = _tightest(
        [np.resize(x, (len(c), x.shape[1])) for x, c in zip(eigenvalues, fixed, strict=True)],
        len(start.points),
    )
    ended = replace(ended, unknowns=unknowns.value, misfit=1 - reached, tightest=tightest)
    if all(values.min() > 0 for values in eigenvalues):
        return replace(ended, status="feasible")
    if reached < -settings.accuracy and outcome.ending == "optimal":
        return replace(ended, status="infeasible", message=settings.infeasibility)
    if outcome.ending == "stopped":
        return replace(ended, status="failed")
    message = f"{outcome.message} with a margin of {reached:.2g}, which is within its error"
    return replace(ended, status="inaccurate", message=message)


def _minimize_by_cvxpy(
    conditions: Sequence[Condition], start: Iterate, options: Options, settings: SolverSettings
) -> Iterate:
    unknowns, level = (
        AffineStack.symmetric(*start.unknowns.shape[:2]),
        AffineStack.variable(1, 1, 1),
    )
    cones = _scaled_stacks(conditions, start, unknowns, level)
    outcome = _run(level, cones, [], settings.for_infimum)
    ended = replace(start, message=outcome.message, steps=start.steps + 1)
    if not outcome.has_point:
        return replace(ended, status="infeasible" if outcome.ending == "infeasible" else "failed")
    if level.value.item() > options.highest:
        return replace(ended, status="failed" if outcome.is_failure else "infeasible")
    least = max(level.value.item(), settings.accuracy)
    return replace(ended, unknowns=unknowns.value, level=least, status="feasible")


def _scaled_stacks(
    conditions: Sequence[Condition], start: Iterate, unknowns: AffineStack, level: AffineStack
) -> list[AffineStack]:
    """Return stacks whose symmetric parts are the conditions, scaled to suit one margin."""
    spend(_density_cost(Size.of(conditions)))
    stacks = []
    for k, condition in enumerate(conditions):
        real = (condition.weighted(start.weights[k]) if start.weights else condition).real_form()
        # A condition that is the same at every sample is imposed once.
        rows = slice(1 if _is_uniform(real) else None)
        shape = (len(real), real.side, real.side)
        stack = AffineStack.constant(np.zeros(shape)[rows])
        for weights, M, N in real.terms:
            M, N = (X[rows] if X.ndim == 3 else X for X in (M, N))
            stack = stack + 2 * M.mT @ unknowns.mixed(weights[rows]) @ N
        if real.offset is not None:
            stack = stack + np.broadcast_to(real.offset, shape)[rows]
        if real.slope is not None:
            stack = stack + level * np.broadcast_to(real.slope, shape)[rows]
        stacks.append(stack if start.weights else stack * stack.unit_diagonal())
    return stacks


def _is_uniform(condition: Condition) -> bool:
    matrices = [condition.offset, condition.slope, *(X for t in condition.terms for X in t[1:])]
    stacks = [X for X in matrices if X is not None and X.ndim == 3]
    return all((X == X[0]).all() for X in [*stacks, *(term.weights for term in condition.terms)])


def _eigenvalues(stack: Array) -> Array:
    return np.asarray(np.linalg.eigvalsh(stack + stack.mT) / 2)


def _run(
    objective: AffineStack, cones: list[AffineStack], bounds: list[object], settings: SolverSettings
) -> Outcome:
    outcome = run(objective, cones, bounds, settings, current_work())
    if outcome.is_failure:
        check_time()
    return outcome


def _cones_of(size: Size) -> list[tuple[int, int]]:
    return [(block.samples, block.side) for block in size.real_form().blocks]


def _density_cost(size: Size) -> float:
    """Return what a conic solve costs on top, since every entry of a cone holds every variable."""
    entries = sum(count * side * (side + 1) / 2 for count, side in _cones_of(size))
    return 1.3e3 * entries * size.variables


BACK_ENDS: dict[Method, BackEnd] = {
    # Centering works at a fixed level, and leaves the least one to interior points.
    "centering": BackEnd(
        _solve_by_centering,
        _minimize_by_interior_points,
        cost=lambda size: 300 * iteration_cost(size),
        memory=lambda size, _: centering_bytes(size),
    ),
    "interior point": BackEnd(
        _solve_by_interior_points,
        _minimize_by_interior_points,
        cost=lambda size: 30 * _interior_point.step_cost(size.real_form()),
        memory=lambda size, _: _interior_point.interior_point_bytes(size.real_form()),
    ),
    "cvxpy": BackEnd(
        _solve_by_cvxpy,
        _minimize_by_cvxpy,
        cost=lambda size: conic_cost(_cones_of(size), size.variables) + _density_cost(size),
        memory=lambda size, settings: conic_bytes(_cones_of(size), size.variables, settings),
    ),
}
