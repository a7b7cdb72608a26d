"""Plots of a system's poles and stability against its parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.stability._map import stability_map
from ..core._types import Array, ComplexArray, Interval
from ..core._validation import one_of, positive_number
from ..modeling._cancellation import value_at
from ..plotting._curves import grid, stand_in_note
from ..plotting._poles import boundary_points, draw_locus, draw_map, draw_worst_pole
from ..proof._lyapunov import StabilityClaim
from ..regions import Region, region_text
from ..system._adapter import model_of
from ..system._model import Model, Ranges, by_name, names_text
from ._statespace import ParameterDependentStateSpace

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plotted_model(sys: Any) -> Model:
    if not isinstance(sys, ParameterDependentStateSpace):
        raise TypeError(
            f"sys must be made by pdss, but is a {type(sys).__name__}. For a design, pass its "
            ".closed_loop; for an LTI system, use ct.pzmap."
        )
    return model_of(sys)


def _claim(sys: Any, interval: Ranges | None, region: Region | None) -> StabilityClaim:
    model = plotted_model(sys)
    given = by_name(interval, [model.parameter], "interval")
    return model.claim(given, region)


def _poles(claim: StabilityClaim, points: Array) -> ComplexArray:
    matrices = (value_at(claim.A, {claim.parameter: rho}) for rho in points)
    return np.array([np.linalg.eigvals(A) for A in matrices], dtype=complex)


def pole_locus_plot(
    sys: ParameterDependentStateSpace,
    interval: Ranges | None = None,
    *,
    region: Region | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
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

    See Also
    --------
    stability_plot, stability_map_plot
    """
    claim = _claim(sys, interval, region)
    points = grid(claim.box.interval, sys.nstates)
    return draw_locus(ax, claim, points, _poles(claim, points), style)


def stability_plot(
    sys: ParameterDependentStateSpace,
    interval: Ranges | None = None,
    *,
    region: Region | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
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

    See Also
    --------
    pole_locus_plot, ParameterDependentStateSpace.stability_domain
    """
    claim = _claim(sys, interval, region)
    stable: Sequence[Interval] = ()
    undecided: Sequence[Interval] = ()
    if claim.box.interval[0] < claim.box.interval[1]:
        domain = sys.stability_domain(claim.box.interval, region=region)
        stable, undecided = domain.intervals, domain.undecided
    ends = boundary_points(stable, claim.box.interval)
    points = np.union1d(grid(claim.box.interval, sys.nstates), [*ends, *(ends[1:] + ends[:-1]) / 2])
    return draw_worst_pole(ax, claim, points, _poles(claim, points), stable, undecided, style)


def stability_map_plot(
    sys: ParameterDependentStateSpace,
    interval: Ranges | None = None,
    *,
    region: Region | None = None,
    along: str | None = None,
    ax: Axes | None = None,
    time_limit: float = 3.0,
) -> Axes:
    """Plot where a system in two parameters is proved stable, and where it is not stable.

    Green cells are proved, and red dots are confirmed witnesses. In the pale red cells, computed
    poles are outside the region at all four corners, which is no proof. The grey rest is undecided.

    Parameters
    ----------
    sys, interval, region, ax
        As for `pole_locus_plot`.
    along : str, optional
        The parameter on the horizontal axis; by default the first of ``sys.parameters``.
    time_limit : float
        Seconds for the proofs. The largest cells come first, so more time narrows the grey band.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    stability_plot, ParameterDependentStateSpace.stability_margin
    """
    model = plotted_model(sys)
    if len(model.parameters) != 2:
        raise ValueError(
            f"The map needs two parameters, but the system depends on "
            f"{names_text(model.parameters)}. Fix others with sys.at(...); for one, use "
            "stability_plot."
        )
    claim = model.claim(interval, region)
    if any(low == high for low, high in claim.box.sides):
        raise ValueError("One range is a single value. Fix it with sys.at(...) for stability_plot.")
    names = claim.box.names
    is_swapped = along is not None and one_of(along, "along", names) == names[1]
    found = stability_map(claim, positive_number(time_limit, "time_limit", infinite=True))
    if is_swapped:
        names, found = names[::-1], found.transposed()
    meaning = "" if region is None else f"stable: {region_text(claim.region, claim.discrete)}"
    return draw_map(ax, names, (meaning + stand_in_note(claim)).strip() or None, *found)
