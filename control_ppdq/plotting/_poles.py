"""Plots of a system's poles against its parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, ComplexArray, Interval
from ..proof._lyapunov import StabilityClaim
from ..regions import Region, read_region, region_text
from ..system._statespace import ParameterDependentStateSpace
from ._axes import axes_or_new, fit_note, grid, label_parameter_axis, line_style, parameter_label

_INSIDE = {"color": "tab:green", "alpha": 0.15, "linewidth": 0}
_UNDECIDED = {"color": "tab:gray", "alpha": 0.3, "linewidth": 0}
# An axis that spans less than this share of the largest pole would magnify rounding errors.
_NOISE = 1e-12


def _claim(sys: Any, interval: Sequence[float] | None, region: Region | None) -> StabilityClaim:
    if not isinstance(sys, ParameterDependentStateSpace):
        raise TypeError(
            f"sys must be made by pdss, but is a {type(sys).__name__}. For a design, pass its "
            ".closed_loop; for an LTI system, use ct.pzmap."
        )
    return sys._claim(interval, region)


def _poles(claim: StabilityClaim, points: Array) -> ComplexArray:
    return np.array([np.linalg.eigvals(claim.A(rho)) for rho in points], dtype=complex)


def _hide_noise(set_limits: Any, values: Array, poles: ComplexArray) -> None:
    """Widen an axis whose `values` differ by rounding only, as an undamped system's do."""
    size = np.abs(poles).max()
    if np.ptp(values) < _NOISE * size:
        set_limits(values.mean() - size / 2, values.mean() + size / 2)


def _shade_region(ax: Any, region: Region) -> None:
    """Fill the part of `region` that is in view, and leave the view as it is."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    x, y = np.meshgrid(np.linspace(left, right, 400), np.linspace(bottom, top, 400))
    excess, colors = region.excess(x + 1j * y), [_INSIDE["color"]]
    if excess.min() < 0:
        ax.contourf(x, y, excess, [excess.min(), 0], colors=colors, alpha=_INSIDE["alpha"])
    if excess.min() < 0 < excess.max():
        ax.contour(x, y, excess, [0], colors=colors, linewidths=1)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def pole_locus_plot(
    sys: ParameterDependentStateSpace,
    interval: Sequence[float] | None = None,
    *,
    region: Region | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot the poles in the complex plane, coloured by the parameter, over the shaded region.

    Parameters
    ----------
    sys : ParameterDependentStateSpace
        The system.
    interval, region
        See :ref:`common-options`.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    **style
        Passed to `matplotlib.axes.Axes.scatter`. A ``color`` replaces the colour scale.

    Returns
    -------
    matplotlib.axes.Axes
    """
    claim, ax = _claim(sys, interval, region), axes_or_new(ax)
    points = grid(claim.interval, sys.nstates)
    poles = _poles(claim, points)
    name, is_single = parameter_label(claim.parameter), len(points) == 1
    has_scale = not is_single and style.keys().isdisjoint({"c", "color"})
    defaults: dict[str, Any] = {"s": 36 if is_single else 8, "zorder": 3}
    if has_scale:
        defaults |= {"c": np.repeat(points, sys.nstates), "edgecolors": "none"}
    dots = ax.scatter(poles.real.ravel(), poles.imag.ravel(), **(defaults | style))
    if has_scale:
        ax.figure.colorbar(dots, ax=ax).ax.set_xlabel(name)
    # Keep the right edge of the region in view, and the whole unit circle in discrete time.
    edge = min(shape.real_span[1] for shape in claim.shapes)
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
    title += fit_note(claim.fit)
    ax.set_title(f"{title}\nshaded: {region_text(claim.region, claim.discrete)}", fontsize="medium")
    return ax


def stability_plot(
    sys: ParameterDependentStateSpace,
    interval: Sequence[float] | None = None,
    *,
    region: Region | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Plot the worst pole against the parameter, with the stability domain shaded.

    The curve comes from a grid, but the shading and the marked ends come from
    `~ParameterDependentStateSpace.stability_domain`, so they show what a grid would miss.
    Stable ranges are green, and undecided ones grey.

    Parameters
    ----------
    sys, interval, region, ax
        As for `pole_locus_plot`.
    **style
        Passed to `matplotlib.axes.Axes.plot`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    claim = _claim(sys, interval, region)
    stable: Sequence[Interval] = ()
    undecided: Sequence[Interval] = ()
    if claim.interval[0] < claim.interval[1]:
        domain = sys.stability_domain(claim.interval, region=region)
        stable, undecided = domain.intervals, domain.undecided
    ax = axes_or_new(ax)
    ends = np.unique([end for pair in stable for end in pair if end not in claim.interval])
    points = np.union1d(grid(claim.interval, sys.nstates), [*ends, *(ends[1:] + ends[:-1]) / 2])
    poles = _poles(claim, points)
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
    label_parameter_axis(ax, claim.parameter, claim.interval, claim.fit)
    ax.set_ylabel(label)
    return ax
