"""Robust stability of polytopes and boxes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from .._shapes import Shape
from .._types import Array, Interval
from .._validation import DEFAULT_MEMORY_LIMIT, DEFAULT_TIME_LIMIT, one_of, whole_number
from .._work import Work
from ..lmi._problem import Solution
from ..lmi._solver import SolverSettings
from ..numerics import _series
from ..numerics._scaling import power_of_two
from ..proof._hermite import HermiteCertificate
from ..proof._polytope import (
    MAX_CUTS,
    Cell,
    CellCertificate,
    Cut,
    PolytopeCertificate,
    PolytopeClaim,
    doubled,
)
from ..proof._results import StabilityResult, verdict_on
from ..regions import Region, read_region, shapes_of
from ._search import WitnessSearch
from ._slack import Scaling, solve_slack
from ._vertices import (
    as_vertices,
    box_vertices,
    characteristic,
    is_state_matrix,
    padded,
    read_bounds,
    side_by_side,
    time_base,
)

METHODS = ("auto", "slack", "quadratic")
DEFAULT_MAX_CELLS = 256
# A smaller cell can get a solver past a breakdown. After this many in a row, size is not the cause.
_MOST_BREAKDOWNS = 15
# Most proofs need fewer halvings. After these, check that the LMI can prove one vertex at all.
_HALVINGS_BEFORE_DOUBT = 8


def polytope_stability(
    vertices: Sequence[Any],
    *,
    region: Region | None = None,
    method: str = "auto",
    dt: float | bool | None = None,
    max_cells: int = DEFAULT_MAX_CELLS,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float = DEFAULT_TIME_LIMIT,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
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
        ``"auto"`` also searches the inside, and subdivides where the LMI fails.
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

    Examples
    --------
    >>> ends = [[[-1, 4], [0, -1]], [[-1, 0], [4, -1]]]
    >>> result = polytope_stability(ends)
    >>> result.status, result.witness.rho.round(2)
    ('unstable', array([0.5, 0.5]))
    """
    claim = read_claim(as_vertices(vertices, "vertices"), None, region, dt)
    settings = SolverSettings(solver, solver_options, memory_limit)
    with Work("polytope_stability", time_limit) as work:
        return decide(claim, method, max_cells, settings, work)


def box_stability(
    model: Callable[..., Any],
    bounds: Mapping[str, Sequence[float]],
    *,
    region: Region | None = None,
    method: str = "auto",
    dt: float | bool | None = None,
    max_cells: int = DEFAULT_MAX_CELLS,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float = DEFAULT_TIME_LIMIT,
    memory_limit: float = DEFAULT_MEMORY_LIMIT,
) -> StabilityResult:
    """Prove a multi-linear model stable on a box of constant parameters, or refute it.

    Parameters
    ----------
    model : callable
        ``model(**parameters)`` gives what `polytope_stability` takes as a vertex. It must be
        affine in each parameter; `box_vertices` says how that is checked.
    bounds : mapping
        ``{name: (low, high)}``, for up to 12 parameters.
    region, method, dt, max_cells, solver, solver_options, time_limit, memory_limit
        As for `polytope_stability`.

    Returns
    -------
    StabilityResult
        A witness's ``rho`` is a dict of parameter values.

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> s = parameter()
    >>> box_stability(lambda m, c: m * s**2 + c * s + 1, {"m": (1, 3), "c": (0.5, 2)})
    stable for constant m in [1, 3], c in [0.5, 2], proved; read as 1 by 1 polynomial matrices
    of degree 2 in s
    """
    claim = read_claim(box_vertices(model, bounds), read_bounds(bounds), region, dt)
    settings = SolverSettings(solver, solver_options, memory_limit)
    with Work("box_stability", time_limit) as work:
        return decide(claim, method, max_cells, settings, work, model)


def read_claim(
    vertices: list[Any],
    bounds: dict[str, Interval] | None,
    region: Region | None,
    dt: Any,
    name: str = "vertices",
) -> PolytopeClaim:
    discrete = bool(time_base(vertices, dt))
    stacks = padded([characteristic(vertex, name) for vertex in vertices], name)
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
    reading = _reading(vertices, stacks, discrete)
    return PolytopeClaim(N, read_region(region, discrete), discrete, bounds, reading)


def _reading(vertices: list[Any], stacks: Array, discrete: bool) -> str:
    """Say how the vertices were read, so that a parameter which was taken for s shows."""
    count, terms, n, _ = stacks.shape
    article, noun = ("one ", "matrix") if count == 1 else ("", "matrices")
    if all(map(is_state_matrix, vertices)):
        return f"; read as {article}{n} by {n} state {noun}"
    variable = "z" if discrete else "s"
    return f"; read as {article}{n} by {n} polynomial {noun} of degree {terms - 1} in {variable}"


def is_singular(matrix: Array) -> bool:
    """Tell whether a matrix is singular to working precision, whatever its units."""
    for axis in (1, 0):
        matrix = matrix / power_of_two(np.abs(matrix).max(axis=axis, keepdims=True))
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def decide(
    claim: PolytopeClaim,
    method: str,
    max_cells: int,
    settings: SolverSettings,
    work: Work,
    model: Callable[..., Any] | None = None,
) -> StabilityResult:
    """Prove or refute `claim`. A witness in a box is also confirmed on the user's `model`."""
    is_auto = one_of(method, "method", METHODS) == "auto"
    max_cells = whole_number(max_cells, "max_cells", minimum=1)
    search = WitnessSearch(claim, model)
    explores = is_auto and len(claim.vertices) > 1
    if explores and search.verdict() is None:
        search.scatter(64)
        if search.excess > 0:
            search.climb(search.point, work)
    if (refuted := search.verdict()) is not None:
        return refuted
    if explores:
        outcome = _subdivide(claim, search, max_cells, settings, work)
    else:
        outcome = _prove_whole(claim, search, method, settings, work)
    if isinstance(outcome, StabilityResult):
        return outcome
    reason = work.timeout_reason if work.expired else outcome
    return verdict_on(claim, "undecided", reason=reason)


def _prove_whole(
    claim: PolytopeClaim, search: WitnessSearch, method: str, settings: SolverSettings, work: Work
) -> StabilityResult | str:
    """Solve one LMI for each shape of the region. Return a verdict, or the reason for none."""
    certificates: list[CellCertificate] = []
    for shape in shapes_of(claim.region):
        outcome = prove_cell(claim, (), shape, settings, work, common=method == "quadratic")
        if isinstance(outcome, PolytopeCertificate):
            certificates.append(outcome)
        elif (refuted := search.verdict(marginal=True)) is not None:
            return refuted
        elif method != "auto":
            advice = '; the test is only sufficient, and method="auto" goes further'
            return outcome.message + ("" if outcome.status == "failed" else advice)
        elif not work.expired and (exact := HermiteCertificate(claim, shape)).verify():
            certificates.append(exact)
        else:
            return outcome.message
    return verdict_on(claim, "stable", certificates=tuple(certificates))


def _subdivide(
    claim: PolytopeClaim,
    search: WitnessSearch,
    max_cells: int,
    settings: SolverSettings,
    work: Work,
) -> StabilityResult | str:
    """Halve each cell on which the LMI fails. Return a verdict, or the reason for none."""
    certificates: list[PolytopeCertificate] = []
    pending: deque[tuple[Cell, Shape]] = deque(((), shape) for shape in shapes_of(claim.region))
    breakdowns: list[str] = []
    for solved in range(1, max_cells * len(pending) + 1):
        cell, shape = pending.popleft()
        work.report(f"LMI on cell {solved}, {len(pending)} to go")
        outcome = prove_cell(claim, cell, shape, settings, work)
        if isinstance(outcome, PolytopeCertificate):
            certificates.append(outcome)
            if not pending:
                return verdict_on(claim, "stable", certificates=tuple(certificates))
            continue
        center = search.points(claim.corners(cell).mean(axis=0, keepdims=True))[0]
        for start in [center] if cell else search.scatter(1024)[:4]:
            search.climb(start, work)
        if (refuted := search.verdict(marginal=True)) is not None:
            return refuted
        breakdowns = [*breakdowns, outcome.message] if outcome.status == "failed" else []
        if work.expired or len(cell) == MAX_CUTS or len(breakdowns) == _MOST_BREAKDOWNS:
            return outcome.message
        if solved - len(certificates) == _HALVINGS_BEFORE_DOUBT and not breakdowns:
            vertex = replace(claim, vertices=claim.vertices[search.worst_vertex, None], bounds=None)
            if not prove_cell(vertex, (), shape, settings, work):
                return (
                    f"the poles of vertex {search.worst_vertex} are too near the boundary, or too "
                    "sensitive, for the LMI in double precision, so smaller cells cannot help"
                )
        first, second = _longest_edge(claim, cell)
        pending += [((*cell, Cut(first, second, side)), shape) for side in (0, 1)]
    if breakdowns:
        return breakdowns[-1]
    return f"{max_cells} cells gave neither a proof nor a witness; raise max_cells to go on"


def cell_matrices(claim: PolytopeClaim, cell: Cell) -> tuple[Array, Scaling]:
    """Return the polynomial matrices at the corners of `cell`, and units that suit them."""
    corners = _series.combine(claim.corners(cell), claim.vertices) if cell else claim.vertices
    typical = corners.mean(axis=0)
    if is_singular(typical[:, -len(typical) :]):
        typical = (
            corners[0] if not is_singular(corners[0][:, -len(typical) :]) else claim.vertices[0]
        )
    return corners, Scaling(typical, claim.region)


def prove_cell(
    claim: PolytopeClaim,
    cell: Cell,
    shape: Shape,
    settings: SolverSettings,
    work: Work,
    *,
    common: bool = False,
    central: Array | None = None,
) -> PolytopeCertificate | Solution:
    """Return a checked certificate, or else how the LMI ended. `central` fixes the slack matrix."""
    corners, scaling = cell_matrices(claim, cell)
    candidates = []

    def is_accepted(D: Array, P: Array) -> bool:
        candidates.append(
            PolytopeCertificate(_series.frozen(D), _series.frozen(P), claim, shape, cell)
        )
        return candidates[-1].verify()

    D = None
    if central is not None:
        scaling.balance_product(central, corners.mean(axis=0))
        D = doubled(scaling.dual(central), shape.form)
    solution = solve_slack(
        corners, shape, scaling, is_accepted, settings, work, common=common, D=D
    ).solution
    return candidates[-1] if solution else solution


def _longest_edge(claim: PolytopeClaim, cell: Cell) -> tuple[int, int]:
    """Return the axis of a box, or the edge of a simplex, along which the matrices vary most."""
    corners, scaling = cell_matrices(claim, cell)
    flat = scaling.forward(corners).reshape(len(corners), -1)
    if claim.bounds is None:
        first, second = np.unravel_index(np.argmax(squareform(pdist(flat))), (len(flat),) * 2)
        return int(first), int(second)
    spans = [
        np.linalg.norm(np.diff(flat.reshape(2**k, 2, -1), axis=1)) for k in range(len(claim.axes))
    ]
    return (int(np.argmax(spans)),) * 2
