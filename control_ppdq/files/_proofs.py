"""The certificates in a result file, and the limits on what checking one may take.

Each is about the file's one model, and holds none itself. A time limit acts between steps; the
limits here are told from sizes alone, and keep each step short and its memory bounded.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..core._box import Box
from ..core._shapes import Shape
from ..core._validation import as_span
from ..core._work import in_time
from ..errors import ProblemTooLargeError
from ..formula._graph import Gather, Node, Polynomial, Table, constant
from ..formula._matrix import (
    MatrixFunction,
    coefficients_of,
    degree_of,
    formula_behind,
    from_node,
    node_of,
    on_box,
)
from ..proof._checker import Certificate
from ..proof._claim import BoxClaim
from ..proof._hermite import ExactCertificate, HermiteCertificate, exact_certificate
from ..proof._lyapunov import StabilityClaim, paired, question_of
from ..proof._norms import GainCertificate, NormCertificate, NormClaim
from ..proof._polytope import (
    CellCertificate,
    Cut,
    PolytopeCertificate,
    PolytopeClaim,
    cell_of,
    shape_of,
)
from ..proof.arithmetic._on_cell import MOST_TERMS
from ..proof.frequency._certificate import FrequencyCertificate
from ..proof.frequency._claim import FrequencyClaim
from ..regions import Region, shapes_of
from ..results._certificate import LyapunovCertificate
from ._claims import (
    in_order,
    matrix_record,
    ranges_record,
    rate_record,
    read_matrix_record,
    read_ranges,
    read_rates,
    read_region_record,
    region_record,
)
from ._frequency import cells_record, read_cells
from ._json import Record, array_of, field_of, read_number, read_text, text_record

# Far more pieces than any search is allowed.
MAX_PROOFS = 2**16
_WHERE = "a proof"
Piece = TypeVar("Piece", bound=BoxClaim)

# Products of matrix entries that one residual may take: about a minute of checking.
MAX_CHECK_WORK = 2**40
# A product of two balls costs about as much as this many of floats.
_BALL_WORK = 2**7
# The floats that a formula may hold at once: 256 MiB, which a step may quadruple.
_MOST_FLOATS = 2**25
# This many balls take as much.
_MOST_BALLS = 2**21
# The bits of the rationals in an exact change of basis: 1 GiB.
_MOST_BITS = 2**33


class _Kind(NamedTuple):
    """A class of certificates, the class of claims that they are `about`, and their fields."""

    certificate: type
    about: type
    write: Callable[[Any, Any], Record]
    read: Callable[[Record, Any, bool], Certificate]


def _piece_record(c: Any, claim: BoxClaim) -> Record:
    return {"ranges": ranges_record(Box.spanning(c.interval, claim.parameter))}


def _read_piece(record: Record, claim: Piece) -> Piece:
    """Return `claim` on the range that one proof is for."""
    box = read_ranges(record, "ranges", _WHERE)
    if set(box.names) != set(claim.box.names):
        raise ValueError("a proof is not in the parameters of the claim.")
    # This refuses more parameters than a proof can take.
    as_span(box.span)
    return claim.on(in_order(box, claim.box.names))


def _read_storage(
    record: Record, piece: StabilityClaim, model: Sequence[MatrixFunction], exact: bool
) -> MatrixFunction:
    P = read_matrix_record(record, "P", _WHERE)
    for matrix in model:
        require_affordable(matrix, P, piece.box, len(piece.shapes), exact)
    return P


def _write_lyapunov(c: LyapunovCertificate, claim: StabilityClaim) -> Record:
    question = {"region": region_record(c.region), "rate": rate_record(question_of(c))}
    proof = {"method": text_record(c.method), "P": matrix_record(c.P, claim.box)}
    return _piece_record(c, claim) | question | proof


def _read_lyapunov(record: Record, claim: StabilityClaim, exact: bool) -> Certificate:
    region = read_region_record(record, claim.discrete, _WHERE)
    piece = replace(_read_piece(record, claim), region=region)
    piece = piece.with_rates(read_rates(record, piece.box, _WHERE))
    P = _read_storage(record, piece, [claim.A], exact)
    return paired(LyapunovCertificate, piece, P, read_text(record, "method", _WHERE))


def _write_exact(c: ExactCertificate, claim: StabilityClaim) -> Record:
    return _piece_record(c, claim) | {"region": region_record(c.region)}


def _read_exact(record: Record, claim: StabilityClaim, exact: bool) -> Certificate:
    region = read_region_record(record, claim.discrete, _WHERE)
    return exact_certificate(replace(_read_piece(record, claim), region=region))


def _write_norm(c: NormCertificate, claim: NormClaim) -> Record:
    return _piece_record(c, claim) | {"bound": float(c.bound), "P": matrix_record(c.P, claim.box)}


def _read_norm(record: Record, claim: NormClaim, exact: bool) -> Certificate:
    piece = _read_piece(record, claim)
    P = _read_storage(record, piece.stability, claim.matrices, exact)
    return NormCertificate(on_box(P, piece.box), read_number(record, "bound", _WHERE), piece)


def _write_gain(c: GainCertificate, claim: NormClaim) -> Record:
    return _piece_record(c, claim) | {"bound": float(c.bound), "frequency": float(c.frequency)}


def _read_gain(record: Record, claim: NormClaim, exact: bool) -> Certificate:
    bound, frequency = (read_number(record, key, _WHERE) for key in ("bound", "frequency"))
    return GainCertificate(bound, frequency, _read_piece(record, claim))


def _write_shape(c: CellCertificate, claim: PolytopeClaim) -> Record:
    return {"region": region_record(Region((shape_of(c),)))}


def _read_shape(record: Record, discrete: bool) -> Shape:
    first, *others = shapes_of(read_region_record(record, discrete, _WHERE))
    if others:
        raise ValueError("a proof at vertices is for a region of one part.")
    return first


def _write_slack(c: PolytopeCertificate, claim: PolytopeClaim) -> Record:
    cuts = [list(map(int, cut)) for cut in cell_of(c)]
    return _write_shape(c, claim) | {"cuts": cuts, "D": c.D.tolist(), "P": c.P.tolist()}


def _read_slack(record: Record, claim: PolytopeClaim, exact: bool) -> Certificate:
    D, P, cuts = (field_of(record, key, list, _WHERE) for key in ("D", "P", "cuts"))
    cell = tuple(Cut(*array_of(cut, 1, '"cuts"', whole=True).tolist()) for cut in cuts)
    require_affordable_cell(claim.vertices.shape, exact)
    shape = _read_shape(record, claim.discrete)
    return PolytopeCertificate(array_of(D, 2, '"D"'), array_of(P, 3, '"P"'), claim, shape, cell)


def _read_vertex(record: Record, claim: PolytopeClaim, exact: bool) -> Certificate:
    return HermiteCertificate(claim, _read_shape(record, claim.discrete))


def _read_frequency(record: Record, claim: FrequencyClaim, exact: bool) -> Certificate:
    # The LFT and the cells have limits of their own. These are for what is left to enclosures.
    for formula in claim.below(1).formulas:
        require_affordable(from_node(formula), from_node(constant(0.0)), claim.box, 0, exact)
    return read_cells(record, claim)


_KINDS = {
    "frequency": _Kind(FrequencyCertificate, FrequencyClaim, cells_record, _read_frequency),
    "lyapunov": _Kind(LyapunovCertificate, StabilityClaim, _write_lyapunov, _read_lyapunov),
    "exact": _Kind(ExactCertificate, StabilityClaim, _write_exact, _read_exact),
    "norm": _Kind(NormCertificate, NormClaim, _write_norm, _read_norm),
    "gain": _Kind(GainCertificate, NormClaim, _write_gain, _read_gain),
    "slack": _Kind(PolytopeCertificate, PolytopeClaim, _write_slack, _read_slack),
    "vertex": _Kind(HermiteCertificate, PolytopeClaim, _write_shape, _read_vertex),
}


def proof_records(certificates: Sequence[Certificate], *claims: object) -> list[Record]:
    """Write `certificates`, each of which is about one of `claims`."""
    names = {kind.certificate: name for name, kind in _KINDS.items()}
    if unknown := {type(c).__name__ for c in certificates if type(c) not in names}:
        raise ValueError(f"a {min(unknown)} has no file format.")
    return [
        {"type": (name := names[type(c)]), **_KINDS[name].write(c, _subject(name, claims))}
        for c in certificates
    ]


def read_proofs(records: list[Record], exact: bool, *claims: object) -> tuple[Certificate, ...]:
    """Read certificates about `claims`. They are not yet checked."""
    if len(records) > MAX_PROOFS:
        raise ValueError(f"it has {len(records)} proofs; the limit is {MAX_PROOFS}.")
    proofs = []
    for record in in_time(records):
        if (name := field_of(record, "type", str, _WHERE)) not in _KINDS:
            raise ValueError(f"a proof is of the unknown type {name[:40]!r}.")
        proofs.append(_KINDS[name].read(record, _subject(name, claims), exact))
    return tuple(proofs)


def _subject(name: str, claims: Sequence[object]) -> object:
    for claim in claims:
        if isinstance(claim, _KINDS[name].about):
            return claim
    raise ValueError(f'a proof of the type "{name}" does not suit the claim.')


def require_affordable(
    A: MatrixFunction, P: MatrixFunction, box: Box, parts: int, exact: bool
) -> None:
    """Refuse a check past the limits, for a region of so many `parts`."""
    if (series := coefficients_of(P)) is None:
        raise ValueError("P is not one polynomial.")
    more_terms = math.prod(series.shape[:-2]) - 1
    formula = node_of(A) if len(box.sides) > 1 else formula_behind(A)
    n = max((1, *A.shape, *P.shape))
    terms, held, work = ((degree_of(A) or 0) + 1, 0, 0) if formula is None else _cost(formula)
    work += terms * (more_terms + terms) * parts * n**3
    is_large = False
    if formula is not None:
        held = max(held, (more_terms + terms) * n**2)
        is_large = held > (_MOST_BALLS if exact else _MOST_FLOATS)
        work *= _BALL_WORK if exact else 1
    if is_large or work > MAX_CHECK_WORK or (exact and _bits(A, P, box) > _MOST_BITS):
        raise _too_costly(exact)


def require_affordable_cell(vertices: tuple[int, ...], exact: bool) -> None:
    """Refuse the check of a polytope's cell past the limits, given the shape of its `vertices`."""
    count, n, width = vertices
    # Each corner is mixed from the vertices, and a sector doubles every side.
    work = 8 * count * width * (width**2 + count * n**2)
    if work * (_BALL_WORK if exact else 1) > MAX_CHECK_WORK:
        raise _too_costly(exact)


def _too_costly(exact: bool) -> ProblemTooLargeError:
    return ProblemTooLargeError(
        f"its size and degrees are past the limit of what is checked{' exactly' * exact}."
    )


def _cost(root: Node) -> tuple[int, int, int]:
    """Return the terms of a formula's series on a cell, the most numbers held, and the products."""
    uses = Counter(operand for node in root.walk() for operand in node.operands)
    terms: dict[Node, int] = {}
    held = peak = work = 0
    for node in root.walk():
        counts = [terms[operand] for operand in node.operands]
        terms[node] = count = node.series_length(counts, MOST_TERMS[1])
        held += count * node.fixed.size
        # A gather pads all its sources to one length.
        padded = sum(x.fixed.size for x in node.operands) if isinstance(node, Gather) else 0
        peak = max(peak, held + count * padded)
        work += node.series_work(counts, count)
        for operand in node.operands:
            uses[operand] -= 1
            if not uses[operand] and not operand.is_costly:
                held -= terms[operand] * operand.fixed.size
    return terms[root], peak, work


def _bits(A: MatrixFunction, P: MatrixFunction, box: Box) -> int:
    """Estimate the largest exact change of basis: each degree adds the digits of the ends."""
    nodes = [*node_of(A).walk(), node_of(P)]
    series = [node for node in nodes if isinstance(node, Polynomial)]
    ends = [[1.0], *box.sides, *(domain for node in series for domain in node.domains)]
    ends += [grid.tolist() for node in nodes if isinstance(node, Table) for grid in node.grids]
    digits = int(np.ptp(np.frexp(np.concatenate(ends))[1])) + np.finfo(float).nmant
    sizes = [(max(node.coefficients.shape[:-2]), node.fixed.size) for node in series]
    # Rationals are formed for each entry of a polynomial, and for each basis function on a cell.
    on_cells = formula_behind(A) is not None
    return digits * max((k**2 * (k if on_cells else size) for k, size in sizes), default=0)
