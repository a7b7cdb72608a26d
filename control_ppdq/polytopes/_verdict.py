"""The verdict on a polytope or a box: a witness, one LMI, or an LMI on each of its cells."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from .._shapes import Shape
from .._validation import one_of, whole_number
from .._work import Work
from ..lmi._solver import SolverSettings
from ..proof._hermite import HermiteCertificate
from ..proof._polytope import (
    MAX_CUTS,
    Cell,
    CellCertificate,
    Cut,
    PolytopeCertificate,
    PolytopeClaim,
)
from ..proof._results import StabilityResult, verdict_on
from ..regions import shapes_of
from ._search import WitnessSearch
from ._slack import cell_matrices, prove_cell

METHODS = ("auto", "slack", "quadratic")
# A smaller cell can get a solver past a breakdown. After this many in a row, size is not the cause.
_MOST_BREAKDOWNS = 15
# Most proofs need fewer halvings. After these, check that the LMI can prove one vertex at all.
_HALVINGS_BEFORE_DOUBT = 8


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
