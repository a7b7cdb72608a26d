"""The certificates in a result file. Each is about the file's one model, and holds none itself."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from ..core._box import Box
from ..core._shapes import Shape
from ..core._validation import as_span
from ..core._work import in_time
from ..formula._matrix import MatrixFunction, on_box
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
from ..regions import Region, shapes_of
from ..results._certificate import LyapunovCertificate
from ._check_cost import require_affordable, require_affordable_cell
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
from ._json import Record, array_of, field_of, read_number, read_text, text_record

# Far more pieces than any search is allowed.
MAX_PROOFS = 2**16
_WHERE = "a proof"
Piece = TypeVar("Piece", bound=BoxClaim)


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
    piece = piece.with_rates(read_rates(record, piece.box, claim.discrete, _WHERE))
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


_KINDS = {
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
