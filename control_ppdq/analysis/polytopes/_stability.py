"""Robust stability of polytopes and boxes: a witness, a proof as a formula, or LMIs on cells."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, Unpack

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...core._budget import GIGA, Budget
from ...core._shapes import Shape
from ...core._validation import one_of, whole_number
from ...core._work import OutOfTime, Work, check_time, overtime
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...lmi._solver import SolverSettings
from ...papers._henrion import cell_matrices, prove_cell
from ...proof import _polytope
from ...proof._hermite import HermiteCertificate
from ...proof._polytope import (
    SAMPLED_CAVEAT,
    Cell,
    Cut,
    PolytopeCertificate,
    PolytopeClaim,
    WrittenBoxClaim,
    cube,
    stick_weights,
)
from ...proof._results import Witness
from ...proof.witness._poles import Poles
from ...readers._reading import read_characteristic, warn_of_lost_time_base
from ...regions import Region, shapes_of
from ...results._verdict import StabilityResult, verdict_on
from ...search._cover import cover
from ..stability._frozen import frozen_verdict
from ._vertices import (
    as_vertices,
    box_vertices,
    pencil_of,
    read_bounds,
    read_claim,
    require_function,
)
from ._witness import WitnessSearch
from ._written import as_formula, taking_four_matrices

# Each cell costs one LMI, and most proofs need only a few.
DEFAULT_MAX_CELLS = 256
METHODS = ("auto", "slack", "quadratic")
# A smaller cell can get a solver past a breakdown. After this many in a row, size is not the cause.
_MOST_BREAKDOWNS = 15
# Most proofs need fewer halvings. After these, check that the LMI can prove one vertex at all.
_HALVINGS_BEFORE_VERTEX_TEST = 8
# The methods take turns with these many operations, so that none can use up the other's time.
_TURNS = (8 * GIGA, 100 * GIGA, math.inf)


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
    if dt is None:
        warn_of_lost_time_base(model)
    model, box = taking_four_matrices(model), read_bounds(bounds)
    _read_method(method, max_cells)
    with solving("box_stability", options) as (settings, work):
        written = as_formula(model, box, region, dt)
        if written and written.claim and method != "auto":
            written = written._replace(claim=None, obstacle='Use method="auto".')
        result = _written_verdict(written.claim, model, work) if written and written.claim else None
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


def _read_method(method: str, max_cells: int) -> tuple[bool, int]:
    """Return whether the method is "auto", and the count of cells."""
    is_auto = one_of(method, "method", METHODS) == "auto"
    return is_auto, whole_number(max_cells, "max_cells", minimum=1)


def _written_verdict(
    claim: WrittenBoxClaim, model: Callable[..., Any], work: Work
) -> StabilityResult:
    """Prove or refute a box's formula. A witness gives every parameter a value."""
    result, box = frozen_verdict(claim.formula, work), claim.formula.box
    if (witness := result.witness) is not None:
        values = dict(zip(box.names, box.point(witness.rho), strict=True))
        rho = {name: values.get(name, low) for name, (low, _) in claim.bounds.items()}
        witness = Witness(rho, witness.pole)
        rounded = pencil_of(read_characteristic(model(**rho), "The value of model"))
        if result.status == "unstable" and Poles(rounded, claim.region).refutation() is None:
            result = replace(result, reason="in exact arithmetic; model's own rounding hides it")
    return verdict_on(claim, result.status, witness, result.certificates, result.reason)


def decide(
    claim: PolytopeClaim,
    method: str,
    max_cells: int,
    settings: SolverSettings,
    work: Work,
    model: Callable[..., Any] | None = None,
    on_cube: bool = True,
) -> StabilityResult:
    """Prove or refute `claim`. A witness in a box is also confirmed on the user's `model`.

    Without `on_cube`, "auto" does not try the mix as a formula.
    """
    is_auto, max_cells = _read_method(method, max_cells)
    with overtime():
        search = WitnessSearch(claim, model)
    methods: list[Callable[[], StabilityResult | str]]
    if is_auto and len(claim.vertices) > 1:
        methods = [
            partial(_refute_by_samples, search),
            *([partial(_decide_on_cube, search, work)] if on_cube else []),
            partial(_subdivide, search, max_cells, settings, work),
        ]
    else:
        methods = [partial(_prove_whole, search, method, settings, work)]
    try:
        refuted = search.verdict()
        outcome = _in_turns(methods) if refuted is None else refuted
    except OutOfTime:
        # The worst point so far may be a witness.
        with overtime():
            refuted = search.verdict()
        outcome = work.timeout_reason if refuted is None else refuted
    if isinstance(outcome, StabilityResult):
        return outcome
    return verdict_on(claim, "undecided", reason=work.timeout_reason if work.expired else outcome)


def _in_turns(methods: Sequence[Callable[[], StabilityResult | str]]) -> StabilityResult | str:
    """Return the first verdict of any method, or else the reason that the last one gives."""
    reasons: dict[int, str] = {}
    for operations, k in product(_TURNS, range(len(methods))):
        if k not in reasons:
            check_time()
            with Budget(operations if len(reasons) < len(methods) - 1 else math.inf):
                if isinstance(outcome := methods[k](), StabilityResult):
                    return outcome
                reasons[k] = outcome
    return reasons[len(methods) - 1]


def _refute_by_samples(search: WitnessSearch, count: int = 64) -> StabilityResult | str:
    """Look at `count` random mixes, which cost far less than any proof."""
    search.sample(count)
    if search.excess > 0:
        search.refine(search.point)
    return "" if (refuted := search.verdict()) is None else refuted


def _decide_on_cube(search: WitnessSearch, work: Work) -> StabilityResult | str:
    """Decide a mix in few dimensions as a formula."""
    claim = search.claim
    try:
        if (on_cube := claim.on_cube) is None:
            return "the mix has too many dimensions for a formula"
        result = frozen_verdict(on_cube, work)
    except (UndefinedError, ProblemTooLargeError) as error:
        return str(error)
    if result:
        return verdict_on(claim, "stable", certificates=result.certificates)
    if result.witness is None:
        return result.reason
    values = dict(zip(on_cube.box.names, on_cube.box.point(result.witness.rho), strict=True))
    shares = [values.get(name, 0.0) for name in cube(claim.dimension)]
    point = stick_weights(shares) if claim.bounds is None else np.array(shares)
    # The point is rounded, so it is confirmed again.
    refuted = search.mixes.refute(point, marginal=True)
    return "the witness is lost in rounding" if refuted is None else refuted


def _prove_whole(
    search: WitnessSearch, method: str, settings: SolverSettings, work: Work
) -> StabilityResult | str:
    """Solve one LMI for each shape of the region. Return a verdict, or the reason for none."""
    claim = search.claim
    certificates: list[_polytope.CellCertificate] = []
    for shape in shapes_of(claim.region):
        outcome = prove_cell(claim, (), shape, settings, work, common=method == "quadratic")
        if isinstance(outcome, PolytopeCertificate):
            certificates.append(outcome)
        elif (refuted := search.verdict(marginal=True)) is not None:
            return refuted
        elif method != "auto":
            advice = '; the test is only sufficient, and method="auto" goes further'
            return outcome.message + ("" if outcome.status == "failed" else advice)
        elif (exact := HermiteCertificate(claim, shape)).verify():
            certificates.append(exact)
        else:
            return outcome.message
    return verdict_on(claim, "stable", certificates=tuple(certificates))


def _subdivide(
    search: WitnessSearch, max_cells: int, settings: SolverSettings, work: Work
) -> StabilityResult | str:
    """Halve each cell on which the LMI fails, by branch and bound.

    Return a verdict, or the reason for none.
    """
    claim = search.claim
    certificates: list[PolytopeCertificate] = []
    # One entry for each LMI that gave no proof: the solver's message if it broke down.
    breakdowns: list[str] = []

    def step(task: tuple[Cell, Shape]) -> list[tuple[Cell, Shape]] | StabilityResult | str:
        cell, shape = task
        work.report(f"LMI on cell {len(certificates) + len(breakdowns) + 1}")
        outcome = prove_cell(claim, cell, shape, settings, work)
        if isinstance(outcome, PolytopeCertificate):
            certificates.append(outcome)
            return []
        if not cell:
            search.explore(count=1024, starts=4)
        if (refuted := search.verdict(marginal=True)) is not None:
            return refuted
        breakdowns.append(outcome.message if outcome.status == "failed" else "")
        is_broken = sum(map(bool, breakdowns[-_MOST_BREAKDOWNS:])) == _MOST_BREAKDOWNS
        if len(cell) == _polytope.MAX_CUTS or is_broken:
            return outcome.message
        if len(breakdowns) == _HALVINGS_BEFORE_VERTEX_TEST and not breakdowns[-1]:
            vertex = replace(claim, vertices=claim.vertices[search.worst_vertex, None], bounds=None)
            if not prove_cell(vertex, (), shape, settings, work):
                return (
                    f"the poles of vertex {search.worst_vertex} are too near the boundary, or too "
                    "sensitive, for the LMI in double precision, so smaller cells cannot help"
                )
        edge = _longest_edge(claim, cell)
        return [((*cell, Cut(*edge, side)), shape) for side in (0, 1)]

    whole: list[tuple[Cell, Shape]] = [((), shape) for shape in shapes_of(claim.region)]
    finding, pending, _ = cover(whole, step, max_cells * len(whole), oldest_first=True)
    if not pending:
        return verdict_on(claim, "stable", certificates=tuple(certificates))
    spent = f"{max_cells} cells gave neither a proof nor a witness; raise max_cells to go on"
    return (breakdowns[-1] or spent) if finding is None else finding


def _longest_edge(claim: PolytopeClaim, cell: Cell) -> tuple[int, int]:
    """Return the axis of a box, or the edge of a simplex, along which the matrices vary most."""
    corners, monic = cell_matrices(claim, cell)
    flat = monic.forward(corners).reshape(len(corners), -1)
    if claim.bounds is None:
        first, second = np.unravel_index(np.argmax(squareform(pdist(flat))), (len(flat),) * 2)
        return int(first), int(second)
    spans = (np.diff(flat.reshape(2**k, 2, -1), axis=1) for k in range(len(claim.axes)))
    return (int(np.argmax([np.linalg.norm(span) for span in spans])),) * 2
