"""Bode, Nyquist and step plots of a sampled family, drawn by python-control."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from ..core._text import list_text
from ..core._types import Array, Interval
from ..core._validation import one_of, real_array, whole_number
from ..plotting._families import by_member, color_by, fade, mark_last
from ..proof._claim import Scope
from ..system._family import Member, climbed, members, points_of
from ._pole_plots import plotted_model
from ._statespace import ParameterDependentStateSpace

# So many curves along one parameter can still be told apart.
_COUNT_ON_AN_INTERVAL = 11
# With more parameters or a block, so many fill an envelope.
_COUNT = 40
# More curves take minutes to draw, and show no more.
_MOST_CURVES = 1000
# About one for each pixel.
_FREQUENCIES = 500
# A Nyquist curve starts this far below the poles, where it has all but reached the real axis.
_NYQUIST_START = 0.01
# A longer line of a legend would be wider than the plot.
_LEGEND_WIDTH = 60


def bode_plot(
    sys: ParameterDependentStateSpace,
    omega: ArrayLike | None = None,
    *,
    count: int | None = None,
    along: str | None = None,
    worst: Any = None,
    **options: Any,
) -> Any:
    """Plot the frequency responses of sampled members of a system, and mark the highest peak.

    In one parameter the curves have a colour bar. In several, or with a block, they have an
    envelope. Delays are drawn as they are. Samples prove nothing: for a bound on the peak, use
    `~ParameterDependentStateSpace.worst_case_norm`.

    Parameters
    ----------
    sys : ParameterDependentStateSpace
        The system, on its own ranges.
    omega : array_like, optional
        The frequencies, or the least and the greatest; by default they span all members' poles.
    count : int, optional
        The number of samples; by default 11 in one parameter, and else 40. A block is sampled by
        first-order all-pass systems at its bound.
    along : str, optional
        Colour the curves by this parameter, in place of the envelope.
    worst : result, dict or float, optional
        The member to mark: a result that has a ``rho`` or a ``witness``, or what ``sys.at`` takes.
        By default it is the worst sample, with its parameters moved to a local peak.
    **options
        Passed to `control.bode_plot`.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    nyquist_plot, step_plot
    """
    family = _Family(sys, count, along)
    grid = family.frequencies(omega)

    def peak(system: Any) -> float:
        stack = system.frequency_response(grid, squeeze=False).frdata.transpose(2, 0, 1)
        return float(np.linalg.norm(np.nan_to_num(stack), 2, axis=(1, 2)).max())

    family.add_worst(worst, peak, "highest peak")
    responses = control.frequency_response(family.systems, grid)
    # Left to itself, python-control would start a phase of 1° at -359°, and one of -1° where it is.
    start = float(np.angle(responses[0].frdata[0, 0, 0] * np.exp(0.75j * np.pi)) - 0.75 * np.pi)
    phase = {"initial_phase": np.degrees(start) if options.get("deg", True) else start}
    plot = control.bode_plot(responses, **family.options("Bode plot", phase | options))
    return family.styled(plot)


def nyquist_plot(
    sys: ParameterDependentStateSpace,
    omega: ArrayLike | None = None,
    *,
    count: int | None = None,
    along: str | None = None,
    worst: Any = None,
    **options: Any,
) -> Any:
    """Plot the Nyquist curves of sampled members of a loop, and mark the nearest to -1.

    Samples prove nothing: for that distance, use
    `~ParameterDependentStateSpace.worst_case_disk_margin` with ``skew=1``.

    Parameters
    ----------
    sys : ParameterDependentStateSpace
        The loop transfer, with one input and one output.
    omega, count, along, worst
        As for `bode_plot`.
    **options
        Passed to `control.nyquist_plot`.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    bode_plot, step_plot
    """
    family = _Family(sys, count, along)
    if not sys.issiso():
        raise ValueError(
            f"A Nyquist plot takes one channel, but the loop has the shape {sys.shape}. Choose "
            "one, as in sys[0, 0]."
        )
    low, high = family.span
    grid = family.frequencies((_NYQUIST_START * low, high) if omega is None else omega)

    def nearness(system: Any) -> float:
        return float(1 / np.abs(1 + system.frequency_response(grid).frdata).min())

    family.add_worst(worst, nearness, "nearest to -1")
    # As data, python-control takes a delay too, and draws the frequencies that were chosen.
    data = [control.frd(x.frequency_response(grid).frdata, grid) for x in family.systems]
    curves = control.nyquist_response(data, grid, warn_encirclements=False, warn_nyquist=False)
    plain = {"mirror_style": False, "arrows": 0, "start_marker": ""}
    plot = control.nyquist_plot(curves, **family.options("Nyquist plot", plain | options))
    return family.styled(plot, has_envelope=False)


def step_plot(
    sys: ParameterDependentStateSpace,
    timepts: ArrayLike | None = None,
    *,
    count: int | None = None,
    along: str | None = None,
    worst: Any = None,
    **options: Any,
) -> Any:
    """Plot the step responses of sampled members of a system, and mark the highest peak.

    The parameters are constant in each. Replace a delay first, with
    `~ParameterDependentStateSpace.pade`.

    Parameters
    ----------
    sys, count, along, worst
        As for `bode_plot`.
    timepts : array_like or float, optional
        The times, or the last one; by default the slowest member sets it.
    **options
        Passed to `control.time_response_plot`.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    bode_plot, nyquist_plot
    """
    family = _Family(sys, count, along)
    if family.model.delays:
        raise ValueError("A true delay cannot be simulated. Pass sys.pade(order).")
    if timepts is None or np.ndim(timepts) == 0:
        grids = (control.step_response(system, timepts).time for system in family.without_blocks)
        timepts = max(grids, key=lambda times: (times[-1], len(times)))

    def peak(system: Any) -> float:
        return float(np.abs(control.step_response(system, timepts).outputs).max())

    family.add_worst(worst, peak, "highest peak")
    responses = control.step_response(family.systems, timepts)
    return family.styled(responses.plot(**family.options("Step response", options)))


class _Family:
    """The sampled `members` of a system and their `systems`. The worst is added last."""

    def __init__(self, sys: Any, count: int | None, along: str | None) -> None:
        self.sys, self.model = sys, plotted_model(sys)
        names = [parameter.name for parameter in self.model.stated_parameters]
        is_interval = len(names) == 1 and not self.model.blocks
        self.along = names[0] if is_interval and along is None else along
        if along is not None:
            one_of(along, "along", names)
        if count is None:
            count = _COUNT_ON_AN_INTERVAL if is_interval else _COUNT
        if whole_number(count, "count", minimum=1) > _MOST_CURVES:
            raise ValueError(f"count is {count}, but a plot takes up to {_MOST_CURVES} curves.")
        # The blocks are sampled at the speeds of the rest, so the rest sets the axes.
        zeros = {block.name: np.zeros(block.shape) for block in self.model.blocks}
        self.without_blocks = [sys.at(point | zeros) for point in points_of(self.model, count)]
        self.span = _span(self.without_blocks)
        self.members = members(self.model, count, self.span)
        self.systems, self.label = [sys.at(member) for member in self.members], ""

    def frequencies(self, omega: ArrayLike | None) -> Array:
        given = np.ravel(self.span if omega is None else real_array(omega, "omega"))
        if len(given) < 2 or given.min() <= 0:
            raise ValueError("omega must hold two or more positive frequencies. Or leave it out.")
        if len(given) == 2:
            return np.asarray(np.geomspace(given.min(), given.max(), _FREQUENCIES))
        return np.unique(given)

    def add_worst(self, worst: Any, badness: Callable[[Any], float], meaning: str) -> None:
        if worst is None:
            start = self.members[int(np.argmax([badness(system) for system in self.systems]))]
            member = climbed(self.model, start, lambda member: badness(self.sys.at(member)))
            self.label = f"{meaning} found"
        else:
            member, self.label = self._read(worst), "worst case"
        self.systems.append(self.sys.at(member))
        values = [f"{k} = {x:.4g}" for k, x in member.items() if k in self.sys.parameters]
        self.label += f": {', '.join(values)}" if values else ""

    def _read(self, worst: Any) -> Member:
        place = getattr(getattr(worst, "witness", None) or worst, "rho", worst)
        names = [*self.sys.parameters, *(block.name for block in self.model.blocks)]
        if isinstance(place, int | float) and len(names) < 2:
            return dict.fromkeys(names, place)
        if not isinstance(place, Mapping) or not place.keys() >= set(names):
            raise ValueError(
                f"worst names no value for each of {list_text(names)}. Pass a dict of them, or a "
                "result that found one, such as that of worst_case_norm."
            )
        return dict(place)

    def options(self, kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
        stand_ins = Scope(stand_ins=self.model.every_stand_in).stand_ins_if(False)
        title = f"{kind} of {len(self.members)} sample{'s' * (len(self.members) > 1)}"
        title += f"\nof {list_text(stand_ins)}" if stand_ins else ""
        return {"title": title, "legend_loc": False, **given}

    def styled(self, plot: Any, has_envelope: bool = True) -> Any:
        panels = by_member(plot.lines, len(self.systems))
        if self.along is None:
            fade(panels, has_envelope)
        else:
            color_by(panels, self.along, [member[self.along] for member in self.members])
        mark_last(panels, textwrap.fill(self.label, _LEGEND_WIDTH))
        return plot


def _span(systems: Sequence[Any]) -> Interval:
    """Return the least and the greatest frequency that python-control would plot."""
    grids = [response.omega for response in control.frequency_response(systems, omega_num=2)]
    return min(grid[0] for grid in grids), max(grid[-1] for grid in grids)
