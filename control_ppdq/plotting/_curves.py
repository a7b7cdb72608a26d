"""Curves against a parameter or against time, and what all plots share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._text import list_text, rounded_down, rounded_up, symbol_latex
from ..core._types import AnyArray, Array, Interval
from ..proof._claim import BoxClaim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = tuple[Array, Array]
# Enough points to draw smoothly.
_POINTS = 401
# Enough to show the shape, where every point takes long.
_FEW_POINTS = 101
# Above this many states, the eigenvalues at all points would take seconds.
_MANY_STATES = 40
# Shares of the range, from about one step of the coarse grid down to less than a pixel.
_PEAK_OFFSETS = 0.5 ** np.arange(6, 20)
# More ticks would make long labels overlap.
_MOST_TICKS = 6
# A legend with more entries would cover the curves.
_LONGEST_LEGEND = 12
# Past this ratio of largest to smallest value, a linear axis shows nothing but the peak.
_LOG_SCALE_RATIO = 1e3


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of the current figure if it is blank, or those of a new one."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    is_blank = plt.get_fignums() and not plt.gcf().axes
    return plt.gca() if is_blank else plt.subplots(layout="constrained")[1]


def parameter_label(name: str) -> str:
    """Return the user's name, in Greek if that is what it spells."""
    symbol = symbol_latex(name)
    return f"${symbol}$" if symbol == "\\" + name else name


def grid(interval: Interval, states: int) -> Array:
    """Return as many points as draw smoothly without a long wait."""
    return np.unique(np.linspace(*interval, _POINTS if states <= _MANY_STATES else _FEW_POINTS))


def grid_about(peak: float, interval: Interval) -> Array:
    """Return a coarse grid that closes in on `peak`, which can be far narrower than its step."""
    low, high = interval
    steps = (high - low) * _PEAK_OFFSETS
    near_peak = np.clip(peak + np.array([*-steps, 0, *steps]), low, high)
    return np.union1d(np.linspace(low, high, _FEW_POINTS), near_peak)


def line_style(points: Array) -> dict[str, Any]:
    """Return a marker for a single point, which a line would leave invisible."""
    return {"marker": "o"} if len(points) == 1 else {}


def stand_in_note(claim: BoxClaim) -> str:
    """Return the words that end a label, if the plot is not of the user's own model."""
    fit = [f"fitted model, error {claim.fit.error:.2g}"] if claim.fit else []
    words = [*claim.scope.stand_ins_if(claim.varies), *fit]
    return f" ({list_text(words)})" if words else ""


def label_parameter_axis(ax: Axes, claim: BoxClaim) -> None:
    """Name the horizontal axis and fit it to the range, with room for long tick labels."""
    interval = claim.box.interval
    ax.set_xlabel(parameter_label(claim.parameter) + stand_in_note(claim))
    if interval[0] == interval[1]:
        ax.set_xticks(interval[:1])
    else:
        ax.set_xlim(interval)
        ax.locator_params(axis="x", nbins=_MOST_TICKS)


def draw_curves(
    ax: Axes | None,
    claim: BoxClaim,
    points: Array,
    curves: Iterable[tuple[str, Array]],
    **settings: str,
) -> Axes:
    """Draw ``(label, values)`` pairs. `settings`, such as ``ylabel``, go to ``ax.set``."""
    ax, style = axes_or_new(ax), line_style(points)
    lines = [ax.plot(points, values, label=label, **style) for label, values in curves]
    ax.set(**settings)
    label_parameter_axis(ax, claim)
    if len(lines) <= _LONGEST_LEGEND:
        ax.legend()
    return ax


def draw_norm(
    ax: Axes | None,
    claim: BoxClaim,
    points: Array,
    values: Array,
    attained: tuple[float, float],
    upper: float,
    name: str,
) -> Axes:
    """Draw a frozen norm, the point ``(rho, lower bound)`` and the proved `upper` bound."""
    ax = draw_curves(ax, claim, points, [("frozen norm", values)], ylabel=name)
    ax.plot(*attained, "o", clip_on=False, label=f"attained: {rounded_down(attained[1]):.7g}")
    if upper < np.inf:
        ax.axhline(upper, color="tab:red", linestyle="--", label=f"proved: {rounded_up(upper):.7g}")
    if 0 < _LOG_SCALE_RATIO * values.min() < values.max():
        ax.set_yscale("log")
    ax.legend()
    return ax


def draw_signal(
    ax: Sequence[Axes] | None,
    timepts: Array,
    signals: Mapping[str, Array],
    near: Curve,
    far: Curve,
    title: str,
    is_sampled: bool,
) -> AnyArray:
    """Draw the signals, the size of the state `near` the start, and period by period `far` on."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(3, layout="constrained", figsize=(6.4, 6.4))[1]
    if (axes := np.asarray(ax)).shape != (3,):
        raise ValueError("ax must be three axes, as from plt.subplots(3). Or leave it out.")
    top, middle, bottom = axes
    style = "steps-post" if is_sampled else "default"
    for name, values in signals.items():
        if len(signals) == 1:
            top.plot(timepts, values, drawstyle=style)
            top.set_ylabel(parameter_label(name))
            continue
        # Parameters have unlike units, so each is drawn between its own extremes.
        low, high = values.min(), values.max()
        extent = f"{low:.4g} to {high:.4g}" if low < high else f"{low:.4g}"
        shares = (values - low) / (high - low) if low < high else np.full(len(values), 0.5)
        top.plot(timepts, shares, drawstyle=style, label=f"{parameter_label(name)}: {extent}")
        top.set_yticks([0, 1], ["least", "most"])
        top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    top.set(title=title, xlim=timepts[[0, -1]])
    middle.plot(*near)
    middle.set(xlabel="Time", ylabel="Norm of the state", xlim=timepts[[0, -1]], ylim=(0, None))
    bottom.plot(*far)
    bottom.set(xlabel="Periods", ylabel="Norm after each period", xlim=far[0][[0, -1]])
    bottom.set_ylim(0, None)
    return axes
