"""The verdict on a polytope or a box: a witness, a proof of its formula, or LMIs on cells."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...core._shapes import Shape
from ...core._validation import one_of, whole_number
from ...core._work import OutOfTime, Work
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...lmi._solver import SolverSettings
from ...proof import _polytope
from ...proof._hermite import HermiteCertificate
from ...proof._mix_formula import cube, stick_weights
from ...proof._polytope import Cell, Cut, PolytopeCertificate, PolytopeClaim, WrittenBoxClaim
from ...proof._results import StabilityResult, Witness, verdict_on
from ...proof.witness._poles import Poles
from ...readers._reading import read_characteristic
from ...regions import shapes_of
from ...search._cover import cover
from ..stability._frozen import frozen_verdict
from ._search import WitnessSearch
from ._slack import cell_matrices, prove_cell
from ._vertices import pencil_of

METHODS = ("auto", "slack", "quadratic")
# A smaller cell can get a solver past a breakdown. After this many in a row, size is not the cause.
_MOST_BREAKDOWNS = 15
# Most proofs need fewer halvings. After these, check that the LMI can prove one vertex at all.
_HALVINGS_BEFORE_VERTEX_TEST = 8
# Random points before the first LMI, which cost far less than it does; and once it has failed,
# when the worst few are refined.
_FIRST_SAMPLES, _LATER_SAMPLES, _STARTS = 64, 1024, 4
# A mix is tried as a formula for this share of the time, so that the LMI still gets its turn.
_CUBE_SHARE = 0.5


def check_method(method: str, max_cells: int) -> tuple[bool, int]:
    """Return whether the method is "auto", and the count of cells."""
    is_auto = one_of(method, "method", METHODS) == "auto"
    return is_auto, whole_number(max_cells, "max_cells", minimum=1)


def written_verdict(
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
    as_formula: bool = True,
) -> StabilityResult:
    """Prove or refute `claim`. A witness in a box is also confirmed on the user's `model`.

    Without `as_formula`, "auto" goes from its search straight to the LMI.
    """
    is_auto, max_cells = check_method(method, max_cells)
    search = WitnessSearch(claim, model)
    explores = is_auto and len(claim.vertices) > 1
    if explores and search.verdict() is None:
        search.sample(_FIRST_SAMPLES)
        if search.excess > 0:
            search.refine(search.point)
    if (refuted := search.verdict()) is not None:
        return refuted
    if explores and as_formula and (settled := _verdict_on_cube(search, work)) is not None:
        return settled
    if explores:
        outcome = _subdivide(search, max_cells, settings, work)
    else:
        outcome = _prove_whole(claim, search, method, settings, work)
    if isinstance(outcome, StabilityResult):
        return outcome
    reason = work.timeout_reason if work.expired else outcome
    return verdict_on(claim, "undecided", reason=reason)


def _verdict_on_cube(search: WitnessSearch, work: Work) -> StabilityResult | None:
    """Decide a mix in few dimensions as a formula, or return ``None``."""
    claim = search.claim
    try:
        if (on_cube := claim.on_cube) is None:
            return None
        with work.share(_CUBE_SHARE) as share:
            result = frozen_verdict(on_cube, share)
    except (UndefinedError, ProblemTooLargeError):
        return None
    if result:
        return verdict_on(claim, "stable", certificates=result.certificates)
    if result.witness is None:
        return None
    values = dict(zip(on_cube.box.names, on_cube.box.point(result.witness.rho), strict=True))
    shares = [values.get(name, 0.0) for name in cube(claim.dimension)]
    point = stick_weights(shares) if claim.bounds is None else np.array(shares)
    # The point is rounded, so it passes the gate again.
    return search.mixes.refute(point, marginal=True)


def _prove_whole(
    claim: PolytopeClaim, search: WitnessSearch, method: str, settings: SolverSettings, work: Work
) -> StabilityResult | str:
    """Solve one LMI for each shape of the region. Return a verdict, or the reason for none."""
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
        elif not work.expired and (exact := HermiteCertificate(claim, shape)).verify():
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
        center = search.points(claim.corners(cell).mean(axis=0, keepdims=True))[0]
        for start in [center] if cell else search.sample(_LATER_SAMPLES)[:_STARTS]:
            search.refine(start)
        if (refuted := search.verdict(marginal=True)) is not None:
            return refuted
        breakdowns.append(outcome.message if outcome.status == "failed" else "")
        is_broken = sum(map(bool, breakdowns[-_MOST_BREAKDOWNS:])) == _MOST_BREAKDOWNS
        if work.expired or len(cell) == _polytope.MAX_CUTS or is_broken:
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
    try:
        finding, pending, _ = cover(whole, step, max_cells * len(whole), oldest_first=True)
    except OutOfTime:
        return work.timeout_reason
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
