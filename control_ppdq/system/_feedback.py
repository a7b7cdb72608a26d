"""A designed gain schedule, with the systems that a user builds from it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic

import numpy as np

from .._types import Array, Interval, Span
from .._validation import whole_number
from ..design.state_feedback._plant import as_formula, total_degree
from ..expressions._reading import signal_names, static_gain
from ..plotting._axes import grid
from ..plotting._curves import draw_curves
from ..proof._results import StabilityResult
from ._adapter import System, model_of, system_of
from ._connections import with_control_output
from ._operators import transformed


@dataclass(frozen=True, repr=False)
class StateFeedback(Generic[System]):
    """A gain schedule ``u = -K(ρ)x + r`` with the proof of its closed loop.

    Attributes
    ----------
    K : PolynomialMatrix or ParametricMatrix
        The gain. It is a `ParametricMatrix` if it is scheduled on several parameters.
    closed_loop : ParameterDependentStateSpace
        ``A - BK, B, C - DK, D`` on the design interval; its input is r.
    stability : StabilityResult
        The proof for `closed_loop`.
    cost_ratio : float
        The largest ratio, on sample points, of K's LQR cost to the optimum at that value. The
        cost is summed over unit initial states. NaN where LQR has no optimum to compare with,
        or if the time limit ran out after the proof.
    method : str
        What gave the gain: ``"lqr"``, ``"lmi"``, ``"adjugate"`` or ``"direct"``.
    schedule_on : tuple of str
        The parameters that the gain may depend on.
    """

    K: Any
    closed_loop: System
    stability: StabilityResult
    cost_ratio: float
    method: str
    schedule_on: tuple[str, ...] = ()

    @property
    def degree(self) -> int:
        """The degree of `K`; in several parameters, its total degree."""
        return total_degree(self.K)

    @property
    def interval(self) -> Span:
        """The range of the parameter that the design is for, or a dict of ranges."""
        return model_of(self.closed_loop).span

    @property
    def _gain(self) -> Any:
        """`K` as the closed loop holds it."""
        return as_formula(self.K) if isinstance(self.interval, dict) else self.K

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
        """Return the static block ``u = -K(ρ)x``, from the plant's states to its inputs.

        Its `scheduled` form goes into `control.interconnect`. `names` override signal names.
        """
        loop = self.closed_loop
        labels = {"inputs": loop.state_labels, "outputs": loop.input_labels}
        model = model_of(loop)
        # The block asks only for the parameters that are measured.
        kept = [p for p in model.parameters if p.name in self.schedule_on] or model.parameters[:1]
        static = replace(model, parameters=tuple(kept)).with_matrices(static_gain(-self.K))
        return system_of(type(loop), static, **(labels | names))

    def gain_table(self, count: int = 21) -> tuple[list[Array], list[float]]:
        """Return ``(gains, points)`` at `count` even steps, for `control.create_statefbk_iosystem`.

        python-control interpolates the table linearly; the proof is for `K` itself.
        """
        points = np.linspace(*self._axis("gain_table")[1], whole_number(count, "count", minimum=2))
        return list(self.K(points)), points.tolist()

    def plot(self, ax: Any = None) -> Any:
        """Plot each entry of the gain against the parameter; return the axes."""
        name, interval = self._axis("plot")
        loop, points = self.closed_loop, grid(interval, 0)
        gains, curves = self.K(points), []
        for i, j in np.ndindex(*self.K.shape):
            target = "" if loop.ninputs == 1 else f" to {loop.input_labels[i]}"
            curves.append((loop.state_labels[j] + target, gains[:, i, j]))
        title = f"Gain schedule of degree {self.degree}"
        subject = replace(model_of(loop).own_claim(), interval=interval, parameter=name)
        return draw_curves(ax, subject, points, curves, ylabel="Gain", title=title)

    def __repr__(self) -> str:
        return (
            f"gain of degree {self.degree} ({self.method}), cost ratio {self.cost_ratio:.4g}; "
            f"the closed loop is {self.stability}"
        )
