"""Poles in the complex plane and against a parameter, and the map of stability in two."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core._box import Box
from ..core._types import AnyArray, Array, ComplexArray, Interval, Point
from ..proof._lyapunov import StabilityClaim
from ..regions import Region, read_region, region_text, shapes_of
from ._curves import axes_or_new, label_parameter_axis, line_style, parameter_label, stand_in_note

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INSIDE: dict[str, Any] = {"color": "tab:green", "alpha": 0.15, "linewidth": 0}
_UNDECIDED: dict[str, Any] = {"color": "tab:gray", "alpha": 0.3, "linewidth": 0}
# These differ in lightness too, for print and for readers who do not tell red from green.
_MAP_COLORS = {
    "proved": "#5fb58a",
    "sampled": "#fbdcd2",
    "confirmed": "#a5161b",
    "undecided": "0.6",
}
# An axis that spans less than this share of the largest pole would magnify rounding errors.
_NOISE = 1e-12
# Points along each axis at which a region is shaded: about one for a pixel.
_SHADING_POINTS = 400


def _hide_noise(
    set_limits: Callable[[float, float], object], values: Array, poles: ComplexArray
) -> None:
    """Widen an axis whose `values` differ by rounding only, as an undamped system's do."""
    size = np.abs(poles).max()
    if np.ptp(values) < _NOISE * size:
        set_limits(values.mean() - size / 2, values.mean() + size / 2)


def _shade_region(ax: Axes, region: Region) -> None:
    """Fill the part of `region` that is in view, and leave the view as it is."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(*np.linspace((left, bottom), (right, top), _SHADING_POINTS).T)
    excess, colors = region.excess(x + 1j * y), [_INSIDE["color"]]
    if excess.min() < 0:
        ax.contourf(x, y, excess, [excess.min(), 0], colors=colors, alpha=_INSIDE["alpha"])
    if excess.min() < 0 < excess.max():
        ax.contour(x, y, excess, [0], colors=colors, linewidths=1)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def draw_locus(
    ax: Axes | None,
    claim: StabilityClaim,
    points: Array,
    poles: ComplexArray,
    style: Mapping[str, Any],
) -> Axes:
    """Draw a row of `poles` for each of `points` in the complex plane, over the shaded region."""
    ax = axes_or_new(ax)
    name, is_single = parameter_label(claim.parameter), len(points) == 1
    has_scale = not is_single and style.keys().isdisjoint({"c", "color"})
    defaults: dict[str, Any] = {"s": 36 if is_single else 8, "zorder": 3}
    if has_scale:
        defaults |= {"c": np.repeat(points, poles.shape[1]), "edgecolors": "none"}
    dots = ax.scatter(poles.real.ravel(), poles.imag.ravel(), **(defaults | dict(style)))
    if has_scale:
        ax.figure.colorbar(dots, ax=ax).ax.set_xlabel(name)
    # Keep the right edge of the region in view, and the whole unit circle in discrete time.
    edge = min(shape.real_span[1] for shape in shapes_of(claim.region))
    ax.update_datalim([(edge, 0)])
    if claim.discrete:
        ax.update_datalim([(-1, -1), (1, 1)])
        ax.set_aspect("equal")
    ax.autoscale_view()
    if not claim.discrete:
        _hide_noise(ax.set_xlim, np.append(poles.real, edge), poles)
    _shade_region(ax, claim.region)
    ax.set(xlabel="Real", ylabel="Imaginary")
    title = f"Poles at {name} = {points[0]:g}" if is_single else "Poles"
    title += stand_in_note(claim)
    ax.set_title(f"{title}\nshaded: {region_text(claim.region, claim.discrete)}", fontsize="medium")
    return ax


def boundary_points(stable: Sequence[Interval], interval: Interval) -> Array:
    return np.unique([end for pair in stable for end in pair if end not in interval])


def draw_worst_pole(
    ax: Axes | None,
    claim: StabilityClaim,
    points: Array,
    poles: ComplexArray,
    stable: Sequence[Interval],
    undecided: Sequence[Interval],
    style: Mapping[str, Any],
) -> Axes:
    """Draw the worst pole at each of `points`, and shade the `stable` and `undecided` ranges."""
    ax = axes_or_new(ax)
    ends = boundary_points(stable, claim.box.interval)
    worst = claim.region.excess(poles).max(axis=1)
    level, label = 0.0, "Largest real part of a pole"
    if claim.region != read_region(None, claim.discrete):
        label = "Distance of the worst pole beyond the region"
    elif claim.discrete:
        level, label = 1.0, "Largest modulus of a pole"
    ax.plot(points, worst + level, **(line_style(points) | dict(style)))
    ax.axhline(level, color="black", linewidth=0.8)
    _hide_noise(ax.set_ylim, np.append(worst, 0) + level, poles)
    for name, spans, look in (("stable", stable, _INSIDE), ("undecided", undecided, _UNDECIDED)):
        for k, (low, high) in enumerate(spans):
            ax.axvspan(low, high, label=None if k else name, **look)
    if ends.size:
        ax.plot(
            ends, np.full(ends.size, level), "o", color="tab:red", markersize=4, label="boundary"
        )
    if stable or undecided:
        ax.legend()
    label_parameter_axis(ax, claim)
    ax.set_ylabel(label)
    return ax


def draw_map(
    ax: Axes | None,
    names: Sequence[str],
    legend_title: str | None,
    axes: Sequence[Array],
    looks_unstable: AnyArray,
    proved: Sequence[Box],
    confirmed: Sequence[Point],
) -> Axes:
    """Shade the `proved` boxes and the cells whose corners all look unstable; dot `confirmed`."""
    from matplotlib.collections import PatchCollection
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch, Rectangle

    ax, (x, y), bad = axes_or_new(ax), axes, looks_unstable
    fails = bad[1:, 1:] & bad[1:, :-1] & bad[:-1, 1:] & bad[:-1, :-1]
    colors = ListedColormap([_MAP_COLORS["undecided"], _MAP_COLORS["sampled"]])
    ax.pcolormesh(x, y, fails.T, cmap=colors, vmin=0, vmax=1, rasterized=True)
    cells = [Rectangle((a, c), b - a, d - c) for (a, b), (c, d) in (box.sides for box in proved)]
    # Smoothed edges would let the grey below show between the cells.
    style: dict[str, Any] = {
        "facecolor": _MAP_COLORS["proved"],
        "linewidth": 0,
        "antialiased": False,
    }
    ax.add_collection(PatchCollection(cells, label="stable (proved)", **style))
    dots = np.reshape(confirmed, (-1, 2)).T
    label = "not stable (confirmed point)"
    (points,) = ax.plot(
        *dots, ".", color=_MAP_COLORS["confirmed"], markersize=4, clip_on=False, label=label
    )
    handles = [
        Patch(color=_MAP_COLORS["proved"], label="stable (proved)"),
        Patch(color=_MAP_COLORS["undecided"], label="undecided"),
        points,
        Patch(color=_MAP_COLORS["sampled"], label="not stable (sampled)"),
    ]
    above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    ax.legend(handles=handles, title=legend_title, ncols=2, frameon=False, **above)
    xlabel, ylabel = map(parameter_label, names)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=x[[0, -1]], ylim=y[[0, -1]])
    return ax
