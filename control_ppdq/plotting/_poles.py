"""Poles in the complex plane, and against the parameter."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..core._types import Array, ComplexArray, Interval
from ..regions import Region, read_region, region_text, shapes_of
from ._axes import Subject, axes_or_new, fit_note, label_parameter_axis, line_style, parameter_label

_INSIDE = {"color": "tab:green", "alpha": 0.15, "linewidth": 0}
_UNDECIDED = {"color": "tab:gray", "alpha": 0.3, "linewidth": 0}
# An axis that spans less than this share of the largest pole would magnify rounding errors.
_NOISE = 1e-12
# Points along each axis at which a region is shaded: about one for a pixel.
_SHADING_POINTS = 400


class PoleSubject(Subject, Protocol):
    """A claim of stability, as far as a plot shows it."""

    @property
    def region(self) -> Region: ...
    @property
    def discrete(self) -> bool: ...


def _hide_noise(set_limits: Any, values: Array, poles: ComplexArray) -> None:
    """Widen an axis whose `values` differ by rounding only, as an undamped system's do."""
    size = np.abs(poles).max()
    if np.ptp(values) < _NOISE * size:
        set_limits(values.mean() - size / 2, values.mean() + size / 2)


def _shade_region(ax: Any, region: Region) -> None:
    """Fill the part of `region` that is in view, and leave the view as it is."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(*np.linspace((left, bottom), (right, top), _SHADING_POINTS).T)
    excess, colors = region.excess(x + 1j * y), [_INSIDE["color"]]
    if excess.min() < 0:
        ax.contourf(x, y, excess, [excess.min(), 0], colors=colors, alpha=_INSIDE["alpha"])
    if excess.min() < 0 < excess.max():
        ax.contour(x, y, excess, [0], colors=colors, linewidths=1)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def draw_locus(ax: Any, claim: PoleSubject, points: Array, poles: ComplexArray, style: Any) -> Any:
    """Draw a row of `poles` for each of `points` in the complex plane, over the shaded region."""
    ax = axes_or_new(ax)
    name, is_single = parameter_label(claim.parameter), len(points) == 1
    has_scale = not is_single and style.keys().isdisjoint({"c", "color"})
    defaults: dict[str, Any] = {"s": 36 if is_single else 8, "zorder": 3}
    if has_scale:
        defaults |= {"c": np.repeat(points, poles.shape[1]), "edgecolors": "none"}
    dots = ax.scatter(poles.real.ravel(), poles.imag.ravel(), **(defaults | style))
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
    title += fit_note(claim)
    ax.set_title(f"{title}\nshaded: {region_text(claim.region, claim.discrete)}", fontsize="medium")
    return ax


def boundary_points(stable: Sequence[Interval], interval: Interval) -> Array:
    return np.unique([end for pair in stable for end in pair if end not in interval])


def draw_worst_pole(
    ax: Any,
    claim: PoleSubject,
    points: Array,
    poles: ComplexArray,
    stable: Sequence[Interval],
    undecided: Sequence[Interval],
    style: Any,
) -> Any:
    """Draw the worst pole at each of `points`, and shade the `stable` and `undecided` ranges."""
    ax = axes_or_new(ax)
    ends = boundary_points(stable, claim.interval)
    worst = claim.region.excess(poles).max(axis=1)
    level, label = 0.0, "Largest real part of a pole"
    if claim.region != read_region(None, claim.discrete):
        label = "Distance of the worst pole beyond the region"
    elif claim.discrete:
        level, label = 1.0, "Largest modulus of a pole"
    ax.plot(points, worst + level, **(line_style(points) | style))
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
