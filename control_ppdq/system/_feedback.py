"""A designed gain schedule, with the systems that a user builds from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from control import ControlDimension

from .._types import Array, Interval
from .._validation import real_array, whole_number
from ..expressions._polynomial import PolynomialMatrix
from ..expressions._reading import static_gain
from ..plotting._axes import grid
from ..plotting._curves import draw_curves
from ..proof._results import StabilityResult
from ._connections import with_control_output
from ._model import Model, signal_names

System = TypeVar("System", bound=Model)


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
        return self.closed_loop.interval

    def closed_loop_with_control(self) -> System:
        """Return `closed_loop` with the control signal u as further outputs.

        They take the names of the plant's inputs, and the inputs are renamed ``r[i]``.
        """
        loop = self.closed_loop
        names = {
            "inputs": [f"r[{i}]" for i in range(loop.ninputs)],
            "outputs": loop.output_labels + loop.input_labels,
        }
        return loop._derived(partial(with_control_output, K=self.K), **(signal_names(loop) | names))

    def controller(self, **names: Any) -> System:
        """Return the static block ``u = -K(ρ)x``, from the plant's states to its inputs.

        Its `scheduled` form goes into `control.interconnect`. `names` override signal names.
        """
        loop = self.closed_loop
        labels = {"inputs": loop.state_labels, "outputs": loop.input_labels}
        return loop._derived(partial(static_gain, -self.K), parts=[], **(labels | names))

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
        return draw_curves(ax, loop._claim(None), points, curves, ylabel="Gain", title=title)

    def __repr__(self) -> str:
        return (
            f"gain of degree {self.degree} ({self.method}), cost ratio {self.cost_ratio:.4g}; "
            f"the closed loop is {self.stability}"
        )


def read_weight(value: Any, name: str, size: int, definite: bool) -> Array:
    """Read an LQR weight: a matrix, its diagonal, or a multiple of the identity."""
    weight = real_array(1.0 if value is None else value, name)
    if weight.ndim == 0 or weight.shape == (size,):
        weight = weight * np.eye(size)
    if weight.shape != (size, size):
        raise ControlDimension(f"{name} has shape {weight.shape}, but needs ({size}, {size}).")
    scale = np.sqrt(np.abs(weight.diagonal()))
    unit = weight / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    if np.abs(unit - unit.T).max() > 1e-10:
        raise ValueError(f"{name} is not symmetric. Pass ({name} + {name}.T) / 2.")
    if np.linalg.eigvalsh(unit)[0] < (1e-14 if definite else -1e-10):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}. Check the signs on its diagonal.")
    return (weight + weight.T) / 2
