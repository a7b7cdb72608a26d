"""A designed gain schedule, with the systems that a user builds from it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...core._box import Box
from ...core._types import Array, Interval
from ...core._validation import whole_number
from ...formula._matrix import MatrixFunction, is_constant, matrix_fields
from ...plotting._curves import draw_curves, grid
from ...readers._reading import signal_names, static_gain
from ...results._verdict import StabilityResult
from ...system._adapter import System, model_of
from ...system._connections import state_feedback, with_control_output
from ...system._operators import transformed
from .._scheduled_design import (
    Prover,
    ScheduledDesign,
    Schedules,
    exported_table,
    grid_text,
    scheduled_block,
)
from ._cost import cost_ratio
from ._plant import sampled_plant
from ._request import Request, as_formula, total_degree


def under_gain(plant: System, K: MatrixFunction) -> System:
    """Return the loop that ``u = r - Kx`` closes, with the plant's signal names."""
    K = as_formula(K) if len(model_of(plant).parameters) > 1 else K
    return transformed(plant, partial(state_feedback, K=K), **signal_names(plant))


@matrix_fields("K", box="stability._claim.box")
@dataclass(frozen=True, repr=False)
class StateFeedback(ScheduledDesign[System]):
    """A gain schedule :math:`u = -K(ρ)x + r` with the proof of its closed loop.

    Attributes
    ----------
    K : PolynomialMatrix or ParametricMatrix
        The gain. It is a `ParametricMatrix` if it is scheduled on several parameters, or a table.
    closed_loop : ParameterDependentStateSpace
        ``A - BK, B, C - DK, D`` on the design interval; its input is r.
    stability : StabilityResult
        The proof for `closed_loop`.
    cost_ratio : float
        The largest ratio of K's LQR cost to the optimum at that value, as a search over the range
        finds it; it is not proved. The cost is summed over unit initial states. NaN where LQR has
        no optimum to compare with, or if the time limit ran out after the proof.
    method : str
        What gave the gain: ``"lqr"``, ``"table"``, ``"centering"``, ``"lmi"``, ``"adjugate"`` or
        ``"direct"``.
    schedule_on : tuple of str
        The parameters that the gain may depend on.
    plant : ParameterDependentStateSpace
        The plant, on the design interval.
    weights : (ndarray, ndarray)
        Q and R. One that varies is a `ParametricMatrix`.
    grid, values : dict or None
        After `tabulate`, the points of each parameter, and the array ``values["K"]``; in discrete
        time also ``values["dt"]``.

    See Also
    --------
    ParameterDependentStateSpace.state_feedback_polynomial
    """

    K: Any
    closed_loop: System
    stability: StabilityResult
    cost_ratio: float
    method: str
    schedule_on: tuple[str, ...] = ()
    weights: tuple[Any, Any] | None = field(default=None, kw_only=True, compare=False)

    @property
    def degree(self) -> int:
        """The degree of `K`; in several parameters, its total degree; for a table, 1."""
        return total_degree(self.K)

    def _schedules(self) -> Schedules:
        return {"K": self._gain}

    def _with_schedules(self, schedules: Schedules, prover: Prover) -> Self:
        assert self.plant is not None
        K, model = schedules["K"], model_of(self.plant)
        loop = under_gain(self.plant, K)
        stability, ratio = prover.verdict(loop, self.stability.certificates), self.cost_ratio
        if stability and self.weights is not None:
            claim = prover.claim.frozen
            request = Request(claim, model.matrices.B, *self.weights, scheduled=self.schedule_on)
            ratio = cost_ratio(sampled_plant(request), K)
        return replace(self, K=K, closed_loop=loop, stability=stability, cost_ratio=ratio)

    @property
    def _gain(self) -> MatrixFunction:
        """`K` as the closed loop holds it."""
        return as_formula(self.K) if len(model_of(self.closed_loop).parameters) > 1 else self.K

    def _axis(self, call: str) -> tuple[str, Interval]:
        """Return the one parameter along which the gain varies, and its range."""
        parameters = model_of(self.closed_loop).parameters
        if len(parameters) > 1:
            parameters = tuple(p for p in parameters if p.name in self.schedule_on)
        if len(parameters) != 1:
            values = ", ".join(f"{name}=..." for name in self.schedule_on) or "0"
            raise ValueError(
                f"{call} needs a gain that is scheduled on one parameter, but this one is "
                f"scheduled on {', '.join(self.schedule_on) or 'none'}. Evaluate it as K({values})."
            )
        return parameters[0].name, parameters[0].span()

    def closed_loop_with_control(self) -> System:
        """Return `closed_loop` with the control signal u as further outputs.

        They take the names of the plant's inputs, and the inputs are renamed ``r[i]``.
        """
        loop, with_control = self.closed_loop, partial(with_control_output, K=self._gain)
        names = {
            "inputs": [f"r[{i}]" for i in range(loop.ninputs)],
            "outputs": loop.output_labels + loop.input_labels,
        }
        return transformed(loop, with_control, **(signal_names(loop) | names))

    def controller(self, **names: Any) -> System:
        """Return the static block :math:`u = -K(ρ)x`, from the plant's states to its inputs.

        Its `scheduled` form goes into `control.interconnect`. `names` override signal names.
        """
        loop = self.closed_loop
        labels = {"inputs": loop.state_labels, "outputs": loop.input_labels}
        return scheduled_block(loop, static_gain(-self.K), self.schedule_on, **(labels | names))

    def gain_table(self, count: int = 21) -> tuple[list[Array], list[float]]:
        """Return ``tabulate(count)`` as ``(gains, points)`` for `control.create_statefbk_iosystem`.

        python-control interpolates them linearly, and the loop with that table is proved. It
        raises `UnstableError` if the table is too coarse, and warns if the proof is undecided.
        """
        name, side = self._axis("gain_table")
        count = whole_number(count, "count", minimum=2)
        if is_constant(self.K) or side[0] == side[1]:
            points = np.linspace(*side, count)
            return list(self.K(points)), points.tolist()
        # A design of release 0.1 holds no plant. Without weights, no cost is searched.
        plant = under_gain(self.closed_loop, -self.K) if self.plant is None else self.plant
        design = replace(self, plant=plant, schedule_on=(name,), weights=None)
        table = exported_table(design, count)
        assert table.grid is not None
        assert table.values is not None
        return list(table.values["K"]), table.grid[name].tolist()

    def plot(self, ax: Any = None) -> Any:
        """Plot each entry of the gain against the parameter; return the axes."""
        name, interval = self._axis("plot")
        loop, points = self.closed_loop, grid(interval, 0)
        gains, curves = self.K(points), []
        for i, j in np.ndindex(*self.K.shape):
            target = "" if loop.ninputs == 1 else f" to {loop.input_labels[i]}"
            curves.append((loop.state_labels[j] + target, gains[:, i, j]))
        title = f"Gain schedule of degree {self.degree}"
        title = f"Gain {grid_text(self.grid)}" if self.grid else title
        subject = replace(model_of(loop).stability_claim(), box=Box((interval,), (name,)), rates=())
        return draw_curves(ax, subject, points, curves, ylabel="Gain", title=title)

    def __repr__(self) -> str:
        form = grid_text(self.grid) if self.grid else f"of degree {self.degree}"
        return (
            f"gain {form} ({self.method}), cost ratio {self.cost_ratio:.4g}; "
            f"the closed loop is {self.stability}"
        )
