"""One call of a conic solver: its settings, its size, and how it ended."""

from __future__ import annotations

import signal
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..core._budget import spend
from ..core._validation import DEFAULT_MEMORY_LIMIT, positive_number
from ..core._work import OutOfTime, Work, ignoring_warnings, logger
from ..errors import ProblemTooLargeError
from ._affine import ONE, AffineStack, semidefinite

if TYPE_CHECKING:
    import cvxpy

Status = Literal["feasible", "infeasible", "inaccurate", "failed"]

_TIME_OPTION = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "COPT": "TimeLimit"}
# Thirty years: a limit past this stands for none, and may overflow a solver's clock.
_ENDLESS_SECONDS = 1e9
# A solver may break down on one LMI and solve the next; one that keeps failing will not recover.
FAILURES_IN_A_ROW = 3
# SCS creeps toward an infimum on the edge of the cone, and its default of ten times as many steps
# can take all the time that was meant for the proof.
_SCS_STEPS_TO_AN_INFIMUM = 10_000
# The status with which SCS ends after Ctrl-C.
_SCS_INTERRUPTED = -5
# What an interior-point solver's margin can be trusted to.
_ACCURACY = 1e-7
# SCS is a first-order method.
_SCS_ACCURACY = 1e-4
# A search gets this many times its budget with a solver that the user names, as that is slower.
_EFFORT_WITH_A_SOLVER = 20


@dataclass(frozen=True)
class SolverSettings:
    """The user's choice of solver, and the memory that it may take."""

    solver: str | None = None
    options: Mapping[str, Any] | None = None
    memory_limit: float = DEFAULT_MEMORY_LIMIT

    def __post_init__(self) -> None:
        if not isinstance(self.solver, str | None):
            raise TypeError(f'solver must be a name such as "SCS", but is {self.solver!r}.')
        if not isinstance(self.options, Mapping | None):
            raise TypeError(f"solver_options must be a dict, but is {self.options!r}.")
        positive_number(self.memory_limit, "memory_limit", infinite=True)

    @property
    def name(self) -> str:
        return (self.solver or "CLARABEL").upper()

    @property
    def accuracy(self) -> float:
        """The size below which a margin's sign means nothing."""
        return _SCS_ACCURACY if self.name == "SCS" else _ACCURACY

    @property
    def effort(self) -> float:
        """The factor on the budget of a search whose LMIs would otherwise not go to CVXPY."""
        return 1 if self.solver is None else _EFFORT_WITH_A_SOLVER

    @property
    def for_infimum(self) -> SolverSettings:
        """The settings for an optimum that only guides a later, checked solve."""
        return self.with_defaults("SCS", max_iters=_SCS_STEPS_TO_AN_INFIMUM)

    def with_defaults(self, solver: str, **options: Any) -> SolverSettings:
        """Add `options` if `solver` is the one in use. The user's own take precedence."""
        if self.name != solver:
            return self
        return replace(self, options={**options, **(self.options or {})})

    @property
    def infeasibility(self) -> str:
        """The clause that reports infeasibility, which no checker confirms, as a finding."""
        return f"{self.name} found the LMI infeasible"


class Outcome(NamedTuple):
    """How one call ended. A "stopped" solver left an iterate, and claims nothing for it."""

    ending: Literal["optimal", "rough", "stopped", "infeasible", "failed"]
    message: str
    seconds: float = 0.0

    @property
    def has_point(self) -> bool:
        return self.ending not in ("infeasible", "failed")

    @property
    def is_failure(self) -> bool:
        return self.ending in ("stopped", "failed")


def unit_scale(stacks: Sequence[AffineStack]) -> object:
    """Return the constraint that fixes the scale of an LMI whose solutions form a cone."""
    means = [stack.mean_trace() for stack in stacks]
    return sum(means[1:], means[0]).to_cvxpy() == sum(stack.shape[1] for stack in stacks)


def count_variables(cones: Sequence[AffineStack]) -> int:
    return sum(u.size for u in {u for cone in cones for u in cone.unknowns if u is not ONE})


def conic_cost(cones: Sequence[tuple[int, int]], variables: int) -> float:
    """Return the operations of a solve, for stacks of cones that are given by count and side.

    `variables` are those that couple the cones. The figures are fitted to Clarabel's times.
    """
    cost = 5e6
    for count, side in cones:
        entries = side * (side + 1) / 2
        cost += count * (2e5 + 2 * entries * (entries + variables) ** 2)
    return cost


def conic_bytes(
    cones: Sequence[tuple[int, int]], variables: int, settings: SolverSettings
) -> float:
    """Return the memory of such a solve. The figures are fitted to Clarabel's peak."""
    needed = 0.0
    for count, side in cones:
        entries = side * (side + 1) / 2
        needed += 400 * count * entries * side  # To compile it.
        if settings.name != "SCS":
            # An interior-point method holds a dense block for each cone, and fills in the
            # coupling to the variables.
            needed += count * entries * (48 * entries + (80 if count > 1 else 8) * variables)
    return needed


def require_memory(needed: float, side: int, settings: SolverSettings, size_advice: str) -> None:
    if needed > settings.memory_limit:
        raise ProblemTooLargeError(
            f"This LMI, with blocks up to {side} by {side}, would take about "
            f"{needed / 2**30:.3g} GiB; the limit is {settings.memory_limit / 2**30:.3g} GiB. "
            f"{size_advice} To lift the limit, pass memory_limit= in bytes."
        )


def check_fits(
    cones: Sequence[AffineStack],
    settings: SolverSettings,
    size_advice: str,
    shared: int | None = None,
) -> None:
    """Refuse a problem whose estimated memory is past the limit, before any of it is built.

    `shared` counts the variables that couple the cones, if that is not all of them.
    """
    variables = count_variables(cones) if shared is None else shared
    needed = conic_bytes([cone.shape[:2] for cone in cones], variables, settings)
    require_memory(needed, max(cone.shape[1] for cone in cones), settings, size_advice)


def check_side_fits(side: int, settings: SolverSettings, size_advice: str) -> None:
    """Refuse on the side of one cone alone, before even its constant factors are formed."""
    check_fits([AffineStack((1, side, side), [], dict)], settings, size_advice)


def run(
    objective: AffineStack,
    cones: Sequence[AffineStack],
    constraints: Sequence[object],
    settings: SolverSettings,
    work: Work,
    shared: int | None = None,
) -> Outcome:
    """Minimize `objective` with the `cones` semidefinite, and under CVXPY's `constraints`."""
    import cvxpy

    name = settings.name
    if settings.solver is not None and name not in cvxpy.installed_solvers():
        raise ValueError(
            f"solver={settings.solver!r} is not installed. CVXPY has {cvxpy.installed_solvers()}."
        )
    variables = count_variables(cones) if shared is None else shared
    with suppress(OutOfTime):
        spend(conic_cost([cone.shape[:2] for cone in cones], variables))
    if work.expired:
        return Outcome("failed", work.timeout_reason)
    # CVXPY compiles one large stack much faster than many small ones.
    cones = AffineStack.merged(cones)
    parts = [part for cone in cones for part in semidefinite(cone, name)]
    problem = _problem_class()(cvxpy.Minimize(objective.to_cvxpy()[0, 0]), [*parts, *constraints])
    outcome = _solve(problem, settings, work)
    if outcome.has_point and not all(c.is_solved and np.isfinite(c.value).all() for c in cones):
        return Outcome("failed", f"{name} failed (it returned no usable numbers)", outcome.seconds)
    return outcome


@cache
def _problem_class() -> type[cvxpy.Problem]:
    """Return CVXPY's problem, which here passes on a Ctrl-C that the solver has caught."""
    import cvxpy

    class Problem(cvxpy.Problem):  # type: ignore[misc]
        def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
            # SCS has its own handler, and CVXPY reports the ending as a numerical failure.
            if chain.solver.name() == "SCS" and solution["info"]["status_val"] == _SCS_INTERRUPTED:
                signal.raise_signal(signal.SIGINT)
            super().unpack_results(solution, chain, inverse_data)

    return Problem


def _solve(problem: cvxpy.Problem, settings: SolverSettings, work: Work) -> Outcome:
    import cvxpy

    name = settings.name
    options, start = _options(settings, work), time.perf_counter()
    try:
        with ignoring_warnings(UserWarning, message="Solution may be inaccurate"):
            problem.solve(**options)
    except (cvxpy.DCPError, cvxpy.error.ParameterError):
        raise  # The fault is in the user's own constraints.
    except BaseException as error:
        # A panic in a Rust solver arrives as a BaseException of a class that cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        return Outcome("failed", _failure(name, _cause(error), work))
    seconds = getattr(problem.solver_stats, "solve_time", None)
    if seconds is None:
        seconds = time.perf_counter() - start - (problem.compilation_time or 0.0)
    status = problem.status
    logger.debug("%s ended as %s in %.3g s", name, status, seconds)
    if status == cvxpy.INFEASIBLE:
        return Outcome("infeasible", settings.infeasibility, seconds)
    # Every objective here is bounded, so "unbounded" is a failure too.
    if status not in cvxpy.settings.SOLUTION_PRESENT or problem.objective.value is None:
        return Outcome("failed", _failure(name, f"it ended as {status}", work), seconds)
    # CVXPY calls it inaccurate when SCS runs out of iterations, which is SCS's only inaccuracy.
    if status == cvxpy.USER_LIMIT or (name == "SCS" and status != cvxpy.OPTIMAL):
        return Outcome("stopped", _failure(name, "it stopped before converging", work), seconds)
    message = work.timeout_reason if work.expired else f"{name} ended as {status}"
    return Outcome("optimal" if status == cvxpy.OPTIMAL else "rough", message, seconds)


def _options(settings: SolverSettings, work: Work) -> dict[str, Any]:
    """Return the arguments of ``Problem.solve``, with the time left in the solver's own terms."""
    name = settings.name
    options = {"canon_backend": "SCIPY", **(settings.options or {}), "solver": name}
    # A user who picks CVXOPT's linear solver gets CVXPY's own interface to it.
    if name in ("CVXOPT", "SDPA") and "kktsolver" not in options:
        from ._presolve import PresolvedCVXOPT, PresolvedSDPA

        options["solver"] = (PresolvedSDPA if name == "SDPA" else PresolvedCVXOPT)(work)
    elif work.remaining < _ENDLESS_SECONDS:
        if name in _TIME_OPTION:
            options.setdefault(_TIME_OPTION[name], work.remaining)
        elif name == "MOSEK":
            own = options.get("mosek_params", {})
            options["mosek_params"] = {"MSK_DPAR_OPTIMIZER_MAX_TIME": work.remaining, **own}
    return options


def _failure(solver: str, cause: str, work: Work) -> str:
    return work.timeout_reason if work.expired else f"{solver} failed ({cause})"


def _cause(error: BaseException) -> str:
    """Return what a solver's exception says, without CVXPY's advice to try another solver."""
    text = str(error).split(" Try another solver")[0].strip().rstrip(".")
    if text.startswith("Solver '") and text.endswith("' failed"):
        return "it broke down numerically"
    return text if type(error).__name__ == "SolverError" else f"{type(error).__name__}: {text}"
