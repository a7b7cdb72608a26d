"""The look of a family of curves that python-control has drawn, whose last one is the worst."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._types import AnyArray
from ._curves import parameter_label

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

_WORST: dict[str, Any] = {"color": "tab:red", "linewidth": 2, "zorder": 4}
_FAINT: dict[str, Any] = {"color": "tab:blue", "linewidth": 0.6, "alpha": 0.35}
_ENVELOPE: dict[str, Any] = {"color": "tab:blue", "linewidth": 0, "alpha": 0.2}


def by_member(lines: AnyArray, count: int) -> list[list[list[Line2D]]]:
    """Return for each axes, and for each of `count` members, the lines that draw it there."""
    panels: dict[Any, list[Line2D]] = {}
    for line in (line for group in lines.flat for line in filter(None, group or ())):
        panels.setdefault(line.axes, []).append(line)
    return [
        [panel[k * each : (k + 1) * each] for k in range(count)]
        for panel in panels.values()
        for each in [len(panel) // count]
    ]


def color_by(panels: Sequence[Sequence[list[Line2D]]], name: str, values: Sequence[float]) -> None:
    """Colour the members by their `values` of one parameter, and add the colour bar."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(min(values), max(values)))
    for panel in panels:
        for lines, value in zip(panel, values, strict=False):
            _restyle(lines, {"color": scale.to_rgba(np.asarray(value)), "linewidth": 1})
    axes: list[Any] = [panel[0][0].axes for panel in panels]
    axes[0].figure.colorbar(scale, ax=axes).ax.set_xlabel(parameter_label(name))


def fade(panels: Sequence[Sequence[list[Line2D]]], has_envelope: bool) -> None:
    """Draw the members faintly, and shade between the lowest and the highest."""
    for panel in panels:
        for lines in panel:
            _restyle(lines, _FAINT)
        if has_envelope:
            first: Any = panel[0][0]
            heights = np.array([lines[0].get_ydata() for lines in panel])
            step = "post" if first.get_drawstyle() == "steps-post" else None
            ends = heights.min(axis=0), heights.max(axis=0)
            first.axes.fill_between(first.get_xdata(), *ends, step=step, **_ENVELOPE)


def mark_last(panels: Sequence[Sequence[list[Line2D]]], label: str) -> None:
    for panel in panels:
        _restyle(panel[-1], _WORST | {"alpha": 1})
    line: Any = panels[0][-1][0]
    line.axes.legend([line], [label], fontsize="small")


def _restyle(lines: Sequence[Line2D], style: dict[str, Any]) -> None:
    for line in lines:
        line.set(**style)
