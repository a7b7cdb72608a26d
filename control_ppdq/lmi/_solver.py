"""One call of a conic solver: its settings, its size, and how it ended."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from ..core._validation import DEFAULT_MEMORY_LIMIT, positive_number
from ..core._work import Work, ignoring_warnings, logger
from ..errors import ProblemTooLargeError
from ._affine import ONE, AffineStack

_TIME_OPTION = {"CLARABEL": "time_limit", "SCS": "time_limit_secs", "COPT": "TimeLimit"}
# Thirty years: a limit past this stands for none, and may overflow a solver's clock.
_ENDLESS_SECONDS = 1e9
# A solver may break down on one LMI and solve the next; one that keeps failing will not recover.
FAILURES_IN_A_ROW = 3
# SCS creeps toward an infimum on the edge of the cone, and its default of ten times as many steps
# can take all the time that was meant for the proof.
_SCS_STEPS_TO_AN_INFIMUM = 10_000
# What a margin can be trusted to: by an interior-point method, and by first-order SCS.
_ACCURACY, _SCS_ACCURACY = 1e-7, 1e-4
# Bytes for an entry of a cone: times its side, to compile it; and in an interior-point method,
# times its entries and times the variables. They are fitted to Clarabel's peak memory.
_COMPILE_BYTES, _BLOCK_BYTES, _COUPLING_BYTES, _BATCH_COUPLING_BYTES = 400, 48, 8, 80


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


def count_variables(cones: Sequence[AffineStack]) -> int:
    return sum(u.size for u in {u for cone in cones for u in cone.unknowns if u is not ONE})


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
    needed = 0.0
    for cone in cones:
        count, side, _ = cone.shape
        entries = side * (side + 1) / 2
        needed += _COMPILE_BYTES * count * entries * side
        if settings.name != "SCS":
            # An interior-point method holds a dense block for each cone, and fills in the
            # coupling to the variables.
            coupling = _BATCH_COUPLING_BYTES if count > 1 else _COUPLING_BYTES
            needed += count * entries * (_BLOCK_BYTES * entries + coupling * variables)
    if needed > settings.memory_limit:
        largest = max(cone.shape[1] for cone in cones)
        raise ProblemTooLargeError(
            f"This LMI, with blocks up to {largest} by {largest}, would take about "
            f"{needed / 2**30:.3g} GiB; the limit is {settings.memory_limit / 2**30:.3g} GiB. "
            f"{size_advice} To lift the limit, pass memory_limit= in bytes."
        )


def check_side_fits(side: int, settings: SolverSettings, size_advice: str) -> None:
    """Refuse on the side of one cone alone, before even its constant factors are formed."""
    check_fits([AffineStack((1, side, side), [], dict)], settings, size_advice)


def run(objective: Any, constraints: list[Any], settings: SolverSettings, work: Work) -> Outcome:
    """Minimize `objective`, within the time that `work` has left."""
    import cvxpy

    name = settings.name
    if settings.solver is not None and name not in cvxpy.installed_solvers():
        raise ValueError(
            f"solver={settings.solver!r} is not installed. CVXPY has {cvxpy.installed_solvers()}."
        )
    if work.expired:
        return Outcome("failed", work.timeout_reason)
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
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
    if status not in cvxpy.settings.SOLUTION_PRESENT or objective.value is None:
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
