"""What all plots share."""

from typing import Any

import numpy as np

from .._text import symbol_latex
from .._types import Array, Interval
from ..proof._fit import Fit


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
    return np.unique(np.linspace(*interval, 401 if states <= 40 else 101))


def line_style(points: Array) -> dict[str, Any]:
    """Return a marker for a single point, which a line would leave invisible."""
    return {"marker": "o"} if len(points) == 1 else {}


def fit_note(fit: Fit | None) -> str:
    return f" (fitted model, error {fit.error:.2g})" if fit else ""


def label_parameter_axis(ax: Any, name: str, interval: Interval, fit: Fit | None) -> None:
    """Name the horizontal axis and fit it to `interval`, with room for long tick labels."""
    ax.set_xlabel(parameter_label(name) + fit_note(fit))
    if interval[0] == interval[1]:
        ax.set_xticks(interval[:1])
    else:
        ax.set_xlim(interval)
        ax.locator_params(axis="x", nbins=6)
