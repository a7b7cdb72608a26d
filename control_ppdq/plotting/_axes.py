"""What all plots share."""

from typing import Any, Protocol

import numpy as np

from ..core._text import symbol_latex
from ..core._types import Array, Interval

# Points that draw smoothly, and fewer for a model whose every point takes long.
_POINTS, _FEW_POINTS, _MANY_STATES = 401, 101, 40
# Shares of the range, from about one step of the coarse grid down to less than a pixel.
_PEAK_OFFSETS = 0.5 ** np.arange(6, 20)
# More ticks would make long labels overlap.
_MOST_TICKS = 6


class Subject(Protocol):
    """What a plot is about, such as a claim: a parameter, its range, and a `Fit` or None."""

    @property
    def parameter(self) -> str: ...
    @property
    def interval(self) -> Interval: ...
    @property
    def fit(self) -> Any: ...


def axes_or_new(ax: Any) -> Any:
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


def fit_note(subject: Subject) -> str:
    return f" (fitted model, error {subject.fit.error:.2g})" if subject.fit else ""


def label_parameter_axis(ax: Any, subject: Subject) -> None:
    """Name the horizontal axis and fit it to the range, with room for long tick labels."""
    interval = subject.interval
    ax.set_xlabel(parameter_label(subject.parameter) + fit_note(subject))
    if interval[0] == interval[1]:
        ax.set_xticks(interval[:1])
    else:
        ax.set_xlim(interval)
        ax.locator_params(axis="x", nbins=_MOST_TICKS)
