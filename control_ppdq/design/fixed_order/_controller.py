"""Fixed-order robust controllers: the call and its result."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Unpack

import control

from ...analysis.polytopes._vertices import MatrixFraction, as_vertices, fraction, padded, time_base
from ...core._types import Array
from ...core._work import OutOfTime, overtime
from ...errors import NoCertificateError
from ...formula._matrix import matrix_fields
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...modeling._polynomial import PolynomialMatrix
from ...readers._reading import signal_names
from ...regions import Region, read_region, region_text
from ...results._verdict import StabilityResult
from ._alternation import Alternation, Constraints
from ._closed_loops import ClosedLoops
from ._templates import Structure, as_system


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
