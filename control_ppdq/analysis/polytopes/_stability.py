"""Robust stability of polytopes and boxes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

from ...core._types import Interval
from ...core._work import overtime
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...numerics import _series
from ...numerics._rank import is_singular
from ...proof._polytope import SAMPLED_CAVEAT, PolytopeClaim, reading_of
from ...proof._results import StabilityResult, verdict_on
from ...readers._reading import is_state_matrix, read_characteristic
from ...regions import Region, read_region
from ._verdict import check_method, decide, written_verdict
from ._vertices import (
    as_vertices,
    box_vertices,
    padded,
    read_bounds,
    require_function,
    side_by_side,
    time_base,
)
from ._written import as_formula, taking_four_matrices

# Each cell costs one LMI, and most proofs need only a few.
DEFAULT_MAX_CELLS = 256


@takes_solver_options
def polytope_stability(
    vertices: Sequence[Any],
    *,
    region: Region | None = None,
    method: str = "auto",
    dt: float | bool | None = None,
    max_cells: int = DEFAULT_MAX_CELLS,
    **options: Unpack[SolverOptions],
) -> StabilityResult:
    """Prove every constant convex combination of `vertices` stable, or find one that is not.

    Parameters
    ----------
    vertices : sequence
        Up to 4096 state matrices or `control.StateSpace` systems, or `PolynomialMatrix` in s
        with nonsingular leading coefficients.
    region : Region, optional
        See :ref:`common-options`.
    method : {"auto", "slack", "quadratic"}
        ``"slack"`` is the LMI of Henrion et al., with a Lyapunov matrix for each vertex;
        ``"quadratic"`` has one for all. Both look for a witness at the vertices only.
        ``"auto"`` also searches the inside. It proves up to 9 vertices as ``robust_stability``
        proves a box; beyond that, or if that is undecided, it subdivides where the LMI fails.
    dt : float or True, optional
        Makes the default region the unit disk. Systems bring their own.
    max_cells : int
        The most cells on which ``"auto"`` solves the LMI.
    solver, solver_options, time_limit, memory_limit
        See :ref:`common-options`.

    Returns
    -------
    StabilityResult
        A witness's ``rho`` holds the convex weights.

    See Also
    --------
    box_stability, robust_controller

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Lemma 4 and Corollary 7; see :ref:`papers`.

    Examples
    --------
    >>> ends = [[[-1, 4], [0, -1]], [[-1, 0], [4, -1]]]
    >>> result = polytope_stability(ends)
    >>> result.status, result.witness.rho.round(2)
    ('unstable', array([0.5, 0.5]))
    """
    claim = read_claim(as_vertices(vertices, "vertices"), None, region, dt)
    with solving("polytope_stability", options) as (settings, work):
        return decide(claim, method, max_cells, settings, work)


@takes_solver_options
def box_stability(
    model: Callable[..., Any],
    bounds: Mapping[str, Sequence[float]],
    *,
    region: Region | None = None,
    method: str = "auto",
    dt: float | bool | None = None,
    max_cells: int = DEFAULT_MAX_CELLS,
    **options: Unpack[SolverOptions],
) -> StabilityResult:
    """Prove a model stable on a box of constant parameters, or refute it.

    Parameters
    ----------
    model : callable
        ``model(**parameters)`` gives what `polytope_stability` takes as a vertex, or a tuple
        ``(A, B, C, D)``. Under ``"auto"`` it is called on up to 8 named parameters, and the
        formula that it gives is proved as written. Otherwise it must be affine in each parameter.
        If it takes numbers only, that is tested on samples as in `box_vertices`, and the result
        says so.
    bounds : mapping
        ``{name: (low, high)}``, for up to 12 parameters.
    region, method, dt, max_cells, solver, solver_options, time_limit, memory_limit
        As for `polytope_stability`.

    Returns
    -------
    StabilityResult
        A witness's ``rho`` is a dict of parameter values.

    See Also
    --------
    polytope_stability, box_vertices, ParameterDependentStateSpace.robust_stability

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Lemma 4 and Corollary 7; see :ref:`papers`.

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> s = parameter()
    >>> box_stability(lambda m, c: m * s**2 + c * s + 1, {"m": (1, 3), "c": (0.5, 2)})
    stable for constant m in [1, 3], c in [0.5, 2], proved; read as 1 by 1 polynomial matrices
    of degree 2 in s
    """
    require_function(model)
    model, box = taking_four_matrices(model), read_bounds(bounds)
    check_method(method, max_cells)
    with solving("box_stability", options) as (settings, work):
        written = as_formula(model, box, region, dt)
        if written and written.claim and method != "auto":
            written = written._replace(claim=None, obstacle='Use method="auto".')
        result = written_verdict(written.claim, model, work) if written and written.claim else None
        if result is not None and (result.status != "undecided" or work.expired):
            return result
        try:
            claim = read_claim(box_vertices(model, box), box, region, dt)
            at_corners = decide(claim, method, max_cells, settings, work, model, result is None)
            if at_corners and written:
                with overtime():
                    written.require_multilinear()
            elif at_corners and claim.axes:
                claim = replace(claim, read_as=claim.read_as + SAMPLED_CAVEAT)
                return verdict_on(claim, "stable", certificates=at_corners.certificates)
            return at_corners
        except ValueError:
            if result is None:
                raise
            return result


def read_claim(
    vertices: list[Any],
    bounds: dict[str, Interval] | None,
    region: Region | None,
    dt: Any,
    name: str = "vertices",
) -> PolytopeClaim:
    discrete = bool(time_base(vertices, dt))
    stacks = padded([read_characteristic(vertex, name) for vertex in vertices], name)
    if stacks.shape[1] == 1:
        raise ValueError(
            f"{name} is constant in s, and has no roots. Pass a state matrix as a plain array."
        )
    for k, stack in enumerate(stacks):
        if is_singular(stack[-1]):
            raise ValueError(
                f"The leading coefficient, of s^{len(stack) - 1}, is singular"
                f"{f' at vertex {k}' if len(stacks) > 1 else ''}, so some roots are at infinity. "
                "Multiply each column of lower degree by a stable factor such as (s + 1), or "
                "use a state-space model. polynomial_roots gives the finite roots."
            )
    N = _series.frozen(side_by_side(stacks))
    degree = None if all(map(is_state_matrix, vertices)) else stacks.shape[1] - 1
    # The reading shows a parameter that was taken for s.
    reading = reading_of(len(stacks), stacks.shape[2], degree, discrete)
    return PolytopeClaim(N, read_region(region, discrete), discrete, bounds, reading)
