"""A designed observer, and a controller that is built on one."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

from ...formula._matrix import Matrices, MatrixFunction, matrix_fields
from ...readers._reading import signal_names
from ...results._verdict import StabilityResult
from ...system import _connections
from ...system._adapter import System, model_of, system_of
from ...system._operators import transformed
from .._scheduled_design import Prover, ScheduledDesign, Schedules, grid_text, scheduled_block
from ..state_feedback._request import as_formula, is_table, total_degree


def estimate_names(plant: System) -> list[str]:
    """Name the estimates ``lean_hat``, or as python-control does, ``xhat[0]``."""
    states = plant.state_labels
    names = [re.sub(r"(?=(\[\d+\])?$)", "_hat", label, count=1) for label in states]
    taken = {*states, *plant.input_labels, *plant.output_labels}
    if names[0] == "x_hat[0]" or taken.intersection(names):
        return [f"xhat[{i}]" for i in range(len(states))]
    return names


def estimator_of(plant: System, matrices: Matrices, schedule_on: tuple[str, ...]) -> System:
    inputs, estimates = plant.output_labels + plant.input_labels, estimate_names(plant)
    if len(set(inputs)) < len(inputs):
        inputs = [f"y[{i}]" for i in range(plant.noutputs)]
        inputs += [f"u[{i}]" for i in range(plant.ninputs)]
    names = {"inputs": inputs, "outputs": estimates, "states": estimates}
    return scheduled_block(plant, matrices, schedule_on, **names)


def controller_of(plant: System, matrices: Matrices, schedule_on: tuple[str, ...]) -> System:
    names = {"inputs": plant.output_labels, "outputs": plant.input_labels}
    return scheduled_block(plant, matrices, schedule_on, states=estimate_names(plant), **names)


def error_dynamics(plant: System, L: MatrixFunction) -> System:
    """Return the system whose state matrix is ``A - LC``."""
    L = as_formula(L) if len(model_of(plant).parameters) > 1 else L
    return transformed(plant, partial(_connections.output_injection, L=L))


def own_dynamics(plant: System, estimator: System) -> System:
    """Return `estimator` on the plant's range, which has the parameters that it lacks too."""
    model = model_of(plant)
    own = model.with_matrices(model_of(estimator).matrices).standing_in_as(*model.stand_ins)
    return system_of(type(plant), own)


def loop_of(plant: System, controller: System) -> System:
    states = plant.state_labels + controller.state_labels
    names = {"inputs": plant.input_labels, "outputs": plant.output_labels}
    if len(set(states)) == len(states):
        names = signal_names(plant) | {"states": states}
    return cast("System", plant.feedback(controller, **names))


def _form(design: ScheduledDesign[Any], *gains: MatrixFunction) -> str:
    if design.grid:
        return f"as a {grid_text(design.grid)}"
    if any(map(is_table, gains)):
        return "with gains from a table"
    return f"with gains of degree {max(map(total_degree, gains))}"


@matrix_fields("L", box="stability._claim.box")
@dataclass(frozen=True, repr=False)
class Observer(ScheduledDesign[System]):
    r"""A scheduled observer, with the proof of its error.

    .. math:: \dot{\hat x} = A\hat x + Bu + L(\rho)(y - C\hat x - Du)

    Attributes
    ----------
    L : PolynomialMatrix or ParametricMatrix
        The gain. In discrete time it is that of the predictor, as in `control.dlqe`.
    estimator : ParameterDependentStateSpace
        The system from the plant's outputs, and then its inputs, to the estimate of the state.
    stability : StabilityResult
        The proof for the error's state matrix ``A - LC``, on the whole range. After `tabulate`
        it is for the interpolated state matrix of `estimator`.
    schedule_on : tuple of str
        The parameters that `L` and `estimator` may depend on.
    plant : ParameterDependentStateSpace
        The plant, on the design interval.
    grid, values : dict or None
        After `tabulate`, the points of each parameter, and arrays for ``"L"`` and for the
        estimator's ``"A"``, ``"B"``, ``"C"`` and ``"D"``; in discrete time also for ``"dt"``.

    See Also
    --------
    ParameterDependentStateSpace.observer_polynomial

    Notes
    -----
    The error goes to zero if the estimator holds the plant's own matrices. It does not hold them if
    `schedule_on` leaves a parameter out, or between the points of a table. Then both ``A - LC``
    and the estimator are proved stable, so the estimate forgets its start and stays bounded while
    x and u do. But the mismatch drives the error, and a loop that is closed through the estimator
    needs a proof of its own.
    """

    L: Any
    estimator: System
    stability: StabilityResult
    schedule_on: tuple[str, ...]

    @property
    def degree(self) -> int:
        """The degree of `L`; in several parameters, its total degree; for a table, 1."""
        return total_degree(self.L)

    def _schedules(self) -> Schedules:
        return {"L": self.L, **model_of(self.estimator).matrices._asdict()}

    def _with_schedules(self, schedules: Schedules, prover: Prover) -> Self:
        assert self.plant is not None
        L, *matrices = schedules.values()
        estimator = estimator_of(self.plant, Matrices.of(*matrices), self.schedule_on)
        known = self.stability.certificates
        # The table of L may also be used by itself, with the plant's own matrices.
        if stability := prover.verdict(error_dynamics(self.plant, L), known):
            stability = prover.verdict(own_dynamics(self.plant, estimator), stability.certificates)
        return replace(self, L=L, estimator=estimator, stability=stability)

    def __repr__(self) -> str:
        return f"observer {_form(self, self.L)}; the error is {self.stability}"


@matrix_fields("K", "L", box="stability._claim.box")
@dataclass(frozen=True, repr=False)
class OutputFeedback(ScheduledDesign[System]):
    """A scheduled LQG controller, with the proof of its loop with the plant.

    Attributes
    ----------
    controller : ParameterDependentStateSpace
        The system from y to ``K x̂``, for ``ct.feedback(plant, controller)``, which supplies the
        minus sign of ``u = -K x̂``. To connect by signal names, take `regulator`.
    closed_loop : ParameterDependentStateSpace
        That feedback connection, unrounded. Its states are the plant's, and then the estimates.
    stability : StabilityResult
        The proof for `closed_loop`, over all parameters.
    K, L : PolynomialMatrix or ParametricMatrix
        The gains of the state feedback and of the observer.
    method : str
        ``"lqg"``, or ``"tuned"`` if the matrices had to be corrected for a parameter that is
        not measured; see :ref:`design`.
    schedule_on : tuple of str
        The parameters that the controller may depend on.
    plant : ParameterDependentStateSpace
        The plant, on the design interval.
    grid, values : dict or None
        After `tabulate`, the points of each parameter, and arrays for the controller's ``"A"``,
        ``"B"``, ``"C"`` and ``"D"``; in discrete time also for ``"dt"``.

    See Also
    --------
    ParameterDependentStateSpace.output_feedback_polynomial
    """

    controller: System
    closed_loop: System
    stability: StabilityResult
    K: Any
    L: Any
    method: str
    schedule_on: tuple[str, ...]

    @property
    def degree(self) -> int:
        """The higher of the degrees of `K` and `L`; for a table, 1."""
        return max(total_degree(self.K), total_degree(self.L))

    @property
    def regulator(self) -> System:
        """The block ``u = -K x̂``: `controller` with its sign, for `control.interconnect`."""
        return transformed(self.controller, _connections.negate, **signal_names(self.controller))

    def _schedules(self) -> Schedules:
        return model_of(self.controller).matrices._asdict()

    def _with_schedules(self, schedules: Schedules, prover: Prover) -> Self:
        assert self.plant is not None
        controller = controller_of(self.plant, Matrices.of(**schedules), self.schedule_on)
        loop = loop_of(self.plant, controller)
        stability = prover.verdict(loop, self.stability.certificates)
        K, L = schedules["C"], schedules["B"]
        return replace(self, controller=controller, closed_loop=loop, stability=stability, K=K, L=L)

    def __repr__(self) -> str:
        form = _form(self, self.K, self.L)
        return f"controller {form} ({self.method}); the closed loop is {self.stability}"
