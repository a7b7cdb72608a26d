"""What is known of stability in the plane of two parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._types import AnyArray, Array
from ._axes import axes_or_new, parameter_label

# These differ in lightness too, for print and for readers who do not tell red from green.
_PROVED, _SAMPLED, _CONFIRMED, _UNDECIDED = "#5fb58a", "#fbdcd2", "#a5161b", "0.6"


def draw_map(
    ax: Any,
    names: Sequence[str],
    legend_title: str | None,
    axes: Sequence[Array],
    looks_unstable: AnyArray,
    proved: Sequence[Box],
    confirmed: Sequence[tuple[float, ...]],
) -> Any:
    """Shade the `proved` boxes and the cells whose corners all look unstable; dot `confirmed`."""
    from matplotlib.collections import PatchCollection
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch, Rectangle

    ax, (x, y), bad = axes_or_new(ax), axes, looks_unstable
    fails = bad[1:, 1:] & bad[1:, :-1] & bad[:-1, 1:] & bad[:-1, :-1]
    colors = ListedColormap([_UNDECIDED, _SAMPLED])
    ax.pcolormesh(x, y, fails.T, cmap=colors, vmin=0, vmax=1, rasterized=True)
    cells = [Rectangle((a, c), b - a, d - c) for (a, b), (c, d) in (box.sides for box in proved)]
    # Smoothed edges would let the grey below show between the cells.
    style: dict[str, Any] = {"facecolor": _PROVED, "linewidth": 0, "antialiased": False}
    ax.add_collection(PatchCollection(cells, label="stable (proved)", **style))
    dots = np.reshape(confirmed, (-1, 2)).T
    label = "not stable (confirmed point)"
    (points,) = ax.plot(*dots, ".", color=_CONFIRMED, markersize=4, clip_on=False, label=label)
    handles = [
        Patch(color=_PROVED, label="stable (proved)"),
        Patch(color=_UNDECIDED, label="undecided"),
        points,
        Patch(color=_SAMPLED, label="not stable (sampled)"),
    ]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(handles=handles, title=legend_title, ncols=2, frameon=False, **above)
    xlabel, ylabel = map(parameter_label, names)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=x[[0, -1]], ylim=y[[0, -1]])
    return ax
