"""Plots of a system's poles against its parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, ComplexArray, Interval
from ..expressions._cancellation import value_at
from ..plotting._axes import grid
from ..plotting._poles import boundary_points, draw_locus, draw_worst_pole
from ..proof._lyapunov import StabilityClaim
from ..regions import Region
from ._adapter import model_of
from ._statespace import ParameterDependentStateSpace


def _claim(sys: Any, interval: Sequence[float] | None, region: Region | None) -> StabilityClaim:
    if not isinstance(sys, ParameterDependentStateSpace):
        raise TypeError(
            f"sys must be made by pdss, but is a {type(sys).__name__}. For a design, pass its "
            ".closed_loop; for an LTI system, use ct.pzmap."
        )
    return model_of(sys).claim(interval, region)


def _poles(claim: StabilityClaim, points: Array) -> ComplexArray:
    matrices = (value_at(claim.A, {claim.parameter: rho}) for rho in points)
    return np.array([np.linalg.eigvals(A) for A in matrices], dtype=complex)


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
    claim = _claim(sys, interval, region)
    points = grid(claim.interval, sys.nstates)
    return draw_locus(ax, claim, points, _poles(claim, points), style)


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
    ends = boundary_points(stable, claim.interval)
    points = np.union1d(grid(claim.interval, sys.nstates), [*ends, *(ends[1:] + ends[:-1]) / 2])
    return draw_worst_pole(ax, claim, points, _poles(claim, points), stable, undecided, style)
