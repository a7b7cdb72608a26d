"""Fixed-order robust controllers, from Corollary 8 of Henrion et al., and the proof of each.

The LMI is bilinear in the controller and the slack matrix D, so each is solved for in turn.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Unpack

import control
import numpy as np

from ...analysis.polytopes._single import read_central
from ...analysis.polytopes._stability import decide
from ...analysis.polytopes._vertices import MatrixFraction, as_vertices, fraction, padded, time_base
from ...core._types import Array
from ...core._work import OutOfTime, Work, check_time, overtime
from ...errors import NoCertificateError
from ...formula._matrix import matrix_fields
from ...lmi._affine import AffineStack, as_constraints
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...lmi._problem import Problem
from ...lmi._solver import FAILURES_IN_A_ROW, Outcome, SolverSettings
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._scaling import is_singular
from ...numerics._stack import side_by_side, stacked, worst_excesses
from ...papers._henrion import SIZE_ADVICE, MonicForm, SlackLMI, controller_conditions
from ...proof._polytope import PolytopeClaim, doubled
from ...readers._reading import signal_names
from ...regions import Region, read_region, region_text, shapes_of
from ...results._verdict import StabilityResult
from ._closed_loops import ClosedLoops, closed_loops
from ._templates import Structure, as_system

# The alternation succeeds within a few rounds, or else creeps toward a margin of zero.
_ITERATIONS = 10
# So it also ends once the margin grows by less than this share.
_LEAST_PROGRESS = 0.02
# A candidate that needs more cells than this is dropped, since the next one is cheap.
_CELLS_PER_CANDIDATE = 16
# A converged solver may miss a constraint by this multiple of its accuracy.
_VIOLATION_FACTOR = 100
Constraints = Callable[[list[Any], list[Any]], Sequence[Any]]


@matrix_fields("X", "Y")
@dataclass(frozen=True, repr=False)
class RobustController:
    """A controller for negative feedback, :math:`u = -X(s)^{-1} Y(s) y`, with its proof.

    Attributes
    ----------
    controller : control.TransferFunction, control.StateSpace or MatrixFraction
        A transfer function if X is diagonal, else a state-space system if it is proper, else
        the pair ``(Y, X)``.
    stability : StabilityResult
        The proof for the polytope of closed loops :math:`X A_i + Y B_i`.
    X, Y : PolynomialMatrix
        The denominator and the numerator.
    iterations : int
        How many design LMIs were solved; 1 means that the first central polynomial did.
    abandoned : {None, "central", "initial"}
        The argument that led to no controller, if the design came from a search instead.

    See Also
    --------
    robust_controller
    """

    controller: Any
    stability: StabilityResult
    X: PolynomialMatrix
    Y: PolynomialMatrix
    iterations: int
    abandoned: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A control.StateSpace holds lambdas, so it travels as the arguments that make it.
        system, state = self.controller, dict(vars(self))
        if isinstance(system, control.StateSpace):
            names = {"name": system.name, "remove_useless_states": False, **signal_names(system)}
            state["controller"] = (system.A, system.B, system.C, system.D, system.dt), names
            state["is_state_space"] = True
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("is_state_space", False):
            arguments, keywords = state["controller"]
            vars(self)["controller"] = control.ss(*arguments, **keywords)

    def __repr__(self) -> str:
        origin = f", found by search since {self.abandoned}= led to none" if self.abandoned else ""
        return (
            f"controller with denominator of degree {self.X.degree} and numerator of degree "
            f"{self.Y.degree}{origin}; the closed loop is {self.stability}"
        )


@takes_solver_options
def robust_controller(
    plants: Sequence[Any],
    structure: Any,
    *,
    region: Region | None = None,
    initial: Any = None,
    central: Any = None,
    constraints: Constraints | None = None,
    dt: float | bool | None = None,
    **options: Unpack[SolverOptions],
) -> RobustController:
    """Design one controller of fixed structure for every plant in a polytope, and prove it.

    The plants are mixed coefficient by coefficient, in numerator and denominator as given.
    `box_vertices` makes them from a multi-linear model.

    Parameters
    ----------
    plants : sequence
        The vertices: SISO transfer functions, or `MatrixFraction` pairs ``(B, A)`` for ``B A⁻¹``.
        Columns of A of lower degree are raised, in B too, by a factor with its root in the
        region; that root then shows in the proof but is no pole of the loop.
    structure : "pi", "pid", int or ControllerTemplate
        An integer is the order of a proper controller. In discrete time the denominator is
        ``z - 1`` for PI and ``z (z - 1)`` for PID.
    region : Region, optional
        See :ref:`common-options`.
    initial : control.TransferFunction or MatrixFraction, optional
        A controller whose loop with the mean plant gives the central polynomial.
    central : PolynomialMatrix or array_like, optional
        The central polynomial itself, of the closed loop's degree, with its roots in the
        region. With neither, or if iterating from them fails, one is searched for; the
        result's ``abandoned`` tells of the latter.
    constraints : callable, optional
        ``constraints(X, Y)`` gets two lists of CVXPY matrices, the coefficients from the lowest
        power up, and returns CVXPY constraints. They hold to the solver's accuracy.
    dt : float or True, optional
        The time base of matrix fractions. Transfer functions bring their own.
    solver, solver_options, time_limit, memory_limit
        See :ref:`common-options`.

    Raises
    ------
    NoCertificateError
        If no controller was found, which does not show that none exists.

    See Also
    --------
    box_vertices, ControllerTemplate, polytope_stability

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Corollary 8; see :ref:`papers`.

    Examples
    --------
    >>> import control as ct
    >>> plants = [ct.tf([gain], [1, -pole]) for gain in (1, 2) for pole in (0.5, 1)]
    >>> design = robust_controller(plants, "pi")
    >>> bool(ct.feedback(plants[0] * design.controller).poles().real.max() < 0)
    True
    """
    vertices = as_vertices(plants, "plants")
    if any(isinstance(vertex, control.StateSpace) for vertex in vertices):
        raise TypeError(
            "plants holds a state-space system, but plants are mixed by their polynomial "
            "coefficients, which need not cover the mixes of their matrices. Pass transfer "
            "functions; have box_vertices make them, so that it checks their coefficients."
        )
    dt = time_base(vertices, dt)
    fractions = [fraction(vertex, "A plant") for vertex in vertices]
    B, A = (padded(part, "plants") for part in zip(*fractions, strict=True))
    if not A.shape[2] == A.shape[3] == B.shape[3]:
        raise control.ControlDimension(
            f"A plant is (B, A) for B inv(A), with A square and as wide as B, but B has shape "
            f"{B.shape[2:]} and A has shape {A.shape[2:]}."
        )
    if initial is not None and central is not None:
        raise ValueError("initial and central both set the central polynomial. Pass only one.")
    if constraints is not None and not callable(constraints):
        raise TypeError("constraints must be a function (X, Y) -> list of CVXPY constraints.")
    region = read_region(region, bool(dt))
    loops = ClosedLoops(Structure(structure, B.shape[2], B.shape[3], bool(dt)), B, A, region)
    with solving("robust_controller", options) as (settings, work):
        design = Alternation(loops, bool(dt), constraints, settings, work)
        with overtime():
            first = design.first_central(initial, central)
        sources = {"search": design.by_search()}
        if first is not None:
            sources = {"central" if initial is None else "initial": design.around(first)} | sources
        candidates = ((name, free) for name, source in sources.items() for free in source)
        with suppress(OutOfTime):
            for name, free in candidates:
                if proof := design.proof(free):
                    X, Y = loops.structure.controller(free)
                    abandoned = None if name == next(iter(sources)) else next(iter(sources))
                    return _result(X, Y, dt, proof, design.iterations, abandoned)
        cause = design.cause_of_failure()
    raise NoCertificateError(
        f"A controller of this structure was not found for the region "
        f"{region_text(region, bool(dt))}: {cause}."
    )


def _result(
    X: Array,
    Y: Array,
    dt: float | bool,
    proof: StabilityResult,
    iterations: int,
    abandoned: str | None,
) -> RobustController:
    pair = MatrixFraction(PolynomialMatrix(Y), PolynomialMatrix(X))
    system = as_system(X, Y, dt)
    controller = pair if system is None else system
    return RobustController(controller, proof, pair[1], pair[0], iterations, abandoned)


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
