"""Curves against the parameter."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core._text import rounded_up
from ..core._types import Array
from ._axes import Subject, axes_or_new, label_parameter_axis, line_style

# A legend with more entries would cover the curves.
_LONGEST_LEGEND = 12
# Past this ratio of largest to smallest value, a linear axis shows nothing but the peak.
_LOG_SCALE_RATIO = 1e3


def draw_curves(
    ax: Any, subject: Subject, points: Array, curves: Iterable[tuple[str, Array]], **settings: str
) -> Any:
    """Draw ``(label, values)`` pairs. `settings`, such as ``ylabel``, go to ``ax.set``."""
    ax, style = axes_or_new(ax), line_style(points)
    lines = [ax.plot(points, values, label=label, **style) for label, values in curves]
    ax.set(**settings)
    label_parameter_axis(ax, subject)
    if len(lines) <= _LONGEST_LEGEND:
        ax.legend()
    return ax


def draw_norm(
    ax: Any,
    subject: Subject,
    points: Array,
    values: Array,
    attained: tuple[float, float],
    upper: float,
    name: str,
) -> Any:
    """Draw a frozen norm, the point ``(rho, lower bound)`` and the proved `upper` bound."""
    ax = draw_curves(ax, subject, points, [("frozen norm", values)], ylabel=name)
    ax.plot(*attained, "o", clip_on=False, label=f"attained: {attained[1]:.7g}")
    if upper < np.inf:
        ax.axhline(upper, color="tab:red", linestyle="--", label=f"proved: {rounded_up(upper):.7g}")
    if 0 < _LOG_SCALE_RATIO * values.min() < values.max():
        ax.set_yscale("log")
    ax.legend()
    return ax
