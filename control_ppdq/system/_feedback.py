"""A designed gain schedule, with the systems that a user builds from it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from .._types import Array, Interval
from .._validation import whole_number
from ..expressions._polynomial import PolynomialMatrix
from ..expressions._reading import signal_names
from ..plotting._axes import grid
from ..plotting._curves import draw_curves
from ..proof._results import StabilityResult
from ._adapter import System, model_of
from ._connections import with_control_output
from ._operators import gain_like, transformed


@dataclass(frozen=True, repr=False)
class StateFeedback(Generic[System]):
    """A gain schedule ``u = -K(ρ)x + r`` with the proof of its closed loop.

    Attributes
    ----------
    K : PolynomialMatrix
        The gain.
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
    """

    K: PolynomialMatrix
    closed_loop: System
    stability: StabilityResult
    cost_ratio: float
    method: str

    @property
    def degree(self) -> int:
        """The degree of `K`."""
        return self.K.degree

    @property
    def interval(self) -> Interval:
        """The range of the parameter that the design is for."""
        return model_of(self.closed_loop).parameter.span()

    def closed_loop_with_control(self) -> System:
        """Return `closed_loop` with the control signal u as further outputs.

        They take the names of the plant's inputs, and the inputs are renamed ``r[i]``.
        """
        loop, with_control = self.closed_loop, partial(with_control_output, K=self.K)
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
        return gain_like(loop, -self.K, **(labels | names))

    def gain_table(self, count: int = 21) -> tuple[list[Array], list[float]]:
        """Return ``(gains, points)`` at `count` even steps, for `control.create_statefbk_iosystem`.

        python-control interpolates the table linearly; the proof is for `K` itself.
        """
        points = np.linspace(*self.interval, whole_number(count, "count", minimum=2))
        return list(self.K(points)), points.tolist()

    def plot(self, ax: Any = None) -> Any:
        """Plot each entry of the gain against the parameter; return the axes."""
        loop, points = self.closed_loop, grid(self.interval, 0)
        gains, curves = self.K(points), []
        for i, j in np.ndindex(*self.K.shape):
            target = "" if loop.ninputs == 1 else f" to {loop.input_labels[i]}"
            curves.append((loop.state_labels[j] + target, gains[:, i, j]))
        title = f"Gain schedule of degree {self.degree}"
        return draw_curves(ax, model_of(loop).claim(), points, curves, ylabel="Gain", title=title)

    def __repr__(self) -> str:
        return (
            f"gain of degree {self.degree} ({self.method}), cost ratio {self.cost_ratio:.4g}; "
            f"the closed loop is {self.stability}"
        )
