"""A stability domain in a result file. ``docs/files.rst`` defines the format."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ..analysis.domain._domain import with_hint
from ..analysis.domain._result import NO_PROOFS, StabilityDomain
from ..core._box import Box
from ..core._types import Array, Interval
from ..core._work import in_time
from ..errors import ProblemTooLargeError
from ..formula._channels import Delay
from ..formula._matrix import (
    MatrixFunction,
    degree_of,
    from_node,
    from_series,
    model_matrix,
    node_of,
)
from ..formula._node import Node
from ..formula._polynomial import Polynomial
from ..proof._lyapunov import StabilityClaim
from ..proof.domain._blocks import (
    ConstantProof,
    GuardianProof,
    InertiaProof,
    IntegratorProof,
    LyapunovRangeProof,
    RangeProof,
)
from ..proof.domain._certificate import DomainCertificate, PieceProofs
from ..proof.domain._delays import DelayCertificate, DelayClaim, DelayProof, Refutation, RootCount
from ..proof.domain._guardian import Sides
from ..proof.domain._ranges import Parts
from ..proof.domain._stretch import Source
from ..regions import Region, shapes_of
from ..results._result import claim_of, result_on
from . import _claims
from ._json import Record, array_of, field_of, read_name, read_real
from ._proofs import MAX_PROOFS, require_affordable

_WHERE = "a proof"
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_PART_NAMES = ("intervals", "proved", "undecided")
# Several times the changes of state that the search makes for one proof.
_MOST_CHANGES = 32
# A proof may hold all coefficients of A in balls. This many take about a gigabyte.
_MOST_BALLS = 2**23
# The cost of a check is told on this range, as a domain's own may be infinite.
_ANY_RANGE = Box.of((0.0, 1.0))


def write_domain(domain: StabilityDomain) -> tuple[Record, Record, list[Record]]:
    """Return the claim, the result and the proofs."""
    if (claim := claim_of(domain)) is None:
        raise ValueError(f"{NO_PROOFS}. Call stability_domain() again, and save that.")
    box = claim.box
    conditions = [x for certificate in domain.certificates for x in certificate.others]
    question = {
        "time": _claims.time_record(claim.discrete),
        "parameter": claim.parameter,
        "range": _range_record(box.interval),
        "region": _claims.region_record(claim.region),
        **_claims.scope_record(claim.scope, box),
        "A": _claims.matrix_record(claim.A, box),
        "conditions": _formulas_record(conditions, box),
    }
    if isinstance(claim, DelayClaim):
        question["delays"] = _formulas_record([delay.length for delay in claim.delays], box)
    parts = Parts(list(domain.intervals), list(domain.proved), list(domain.undecided))
    answer = {"within": _range_record(domain.within), **_parts_record(parts)}
    return question, answer, list(map(_certificate_record, domain.certificates))


def read_domain(
    question: Record, answer: Record, proofs: list[Record], exact: bool
) -> StabilityDomain:
    """Undo `write_domain`. Nothing is checked but the form, and the cost of a check."""
    name = read_name(field_of(question, "parameter", str, "claim"))
    box = Box((_read_range(question, "range", "claim"),), (name,))
    discrete = _claims.is_discrete(question)
    A = _claims.read_matrix_record(question, "A", "claim")
    if A.shape[0] != A.shape[1]:
        raise ValueError("A is not a square matrix.")
    conditions = _read_formulas(question, "conditions", "a condition")
    lengths = _read_formulas(question, "delays", "a delay") if "delays" in question else []
    _claims.require_parameters(box, [A, *conditions, *lengths])
    for matrix in (A, *conditions, *lengths):
        require_affordable(
            matrix, from_series(Polynomial(np.ones((1, 1, 1)))), _ANY_RANGE, 1, False
        )
    region = _claims.read_region_record(question, discrete)
    scope = _claims.read_scope(question, box, [A, *lengths])
    if len(proofs) > 1 or (conditions and not proofs):
        raise ValueError("a domain has one proof, which holds those of all its ranges.")
    parts = map(tuple, _read_parts(answer, "result"))
    fields = *parts, _read_range(answer, "within", "result"), region, name, discrete
    if "delays" in question:
        delays = tuple(Delay(node_of(length)) for length in lengths)
        loop = DelayClaim(model_matrix(A), delays, tuple(map(node_of, conditions)), box, scope)
        if not (delays and proofs):
            raise ValueError('a domain with "delays" needs one at least, and a proof.')
        proof = _read_delay_certificate(proofs[0], loop)
        return result_on(loop, StabilityDomain, *fields, certificates=(proof,))
    claim = StabilityClaim(model_matrix(A), box, region, discrete, (), scope)
    certificates = tuple(_read_certificate(item, claim, conditions, exact) for item in proofs)
    return with_hint(result_on(claim, StabilityDomain, *fields, certificates=certificates), claim)


def _formulas_record(formulas: Iterable[Node], box: Box) -> list[Record]:
    return [{"formula": _claims.formula_record(from_node(x), box)} for x in formulas]


def _read_formulas(question: Record, key: str, where: str) -> list[MatrixFunction]:
    items = _listed(question, key, "claim")
    return [_claims.read_matrix_record(item, "formula", where) for item in items]


# Ranges, whose ends may be infinite


def _range_record(interval: Interval) -> list[float | str]:
    return [str(float(end)) if math.isinf(end) else float(end) for end in interval]


def _range_of(item: Any, what: str) -> Interval:
    if not isinstance(item, list) or len(item) != 2:
        raise ValueError(f"{what} must be [low, high].")
    low, high = (
        _INFINITIES[end] if end in list(_INFINITIES) else float(array_of(end, 0, what))
        for end in item
    )
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"{what} is empty.")
    return low, high


def _read_range(record: Any, key: str, where: str) -> Interval:
    return _range_of(field_of(record, key, list, where), f'"{key}" of {where}')


def _ranges_record(intervals: Iterable[Interval]) -> list[list[float | str]]:
    return list(map(_range_record, intervals))


def _read_ranges(record: Any, key: str, where: str) -> tuple[Interval, ...]:
    return tuple(_range_of(x, f'A range in "{key}"') for x in _listed(record, key, where))


def _listed(record: Any, key: str, where: str) -> list[Any]:
    items: list[Any] = field_of(record, key, list, where)
    if len(items) > MAX_PROOFS:
        raise ValueError(f'"{key}" of {where} has {len(items)} items; the limit is {MAX_PROOFS}.')
    return items


def _parts_record(parts: Parts) -> Record:
    return dict(zip(_PART_NAMES, map(_ranges_record, parts), strict=True))


def _read_parts(record: Any, where: str) -> Parts:
    return Parts(*(list(_read_ranges(record, key, where)) for key in _PART_NAMES))


# The certificate and its pieces


def _certificate_record(certificate: DomainCertificate | DelayCertificate) -> Record:
    if isinstance(certificate, DelayCertificate):
        return _delay_certificate_record(certificate)
    pieces = [
        {
            "states": list(piece.states),
            "region": _claims.region_record(Region((piece.shape,))),
            "range": _range_record(piece.interval),
            "crossings": list(map(float, piece.crossings)),
            "tails": _ranges_record(piece.tails),
            "proofs": list(map(_proof_record, piece.proofs)),
        }
        for piece in certificate.pieces
    ]
    return {"type": "domain", "defined": _parts_record(certificate.defined), "pieces": pieces}


def _read_certificate(
    record: Any, claim: StabilityClaim, conditions: list[MatrixFunction], exact: bool
) -> DomainCertificate:
    if field_of(record, "type", str, _WHERE) != "domain":
        raise ValueError('a domain needs a proof of the type "domain".')
    defined = _read_parts(field_of(record, "defined", dict, _WHERE), '"defined"')
    items = in_time(_listed(record, "pieces", _WHERE))
    pieces = tuple(_read_piece(item, claim, exact) for item in items)
    return DomainCertificate(claim, tuple(map(node_of, conditions)), defined, pieces)


def _read_piece(record: Any, claim: StabilityClaim, exact: bool) -> PieceProofs:
    where = "a piece"
    states = array_of(field_of(record, "states", list, where), 1, '"states"', whole=True)
    shape, *others = shapes_of(_claims.read_region_record(record, claim.discrete, where))
    if others:
        raise ValueError("a piece is for a region of one part.")
    proofs = []
    for item in in_time(_listed(record, "proofs", where)):
        if (name := field_of(item, "type", str, _WHERE)) not in _KINDS:
            raise ValueError(f"a proof is of the unknown type {name[:40]!r}.")
        proofs.append(_KINDS[name].read(item, _Reader(claim.A, exact)))
    crossings = array_of(_listed(record, "crossings", where), 1, '"crossings"')
    return PieceProofs(
        tuple(states.tolist()),
        shape,
        _read_range(record, "range", where),
        tuple(proofs),
        tuple(crossings.tolist()),
        _read_ranges(record, "tails", where),
    )


# The certificate of a system with delays


def _delay_certificate_record(certificate: DelayCertificate) -> Record:
    def record(proof: DelayProof) -> Record:
        head = {"range": _range_record(proof.interval)}
        if isinstance(proof, RootCount):
            return {"type": "count", **head, "unstable": proof.unstable}
        return {"type": "point", **head, "point": [proof.point.real, proof.point.imag]}

    return {
        "type": "delay domain",
        "defined": _parts_record(certificate.defined),
        "crossings": list(certificate.crossings),
        "proofs": list(map(record, certificate.proofs)),
    }


def _read_delay_certificate(record: Any, claim: DelayClaim) -> DelayCertificate:
    def read(item: Any) -> DelayProof:
        kind, interval = field_of(item, "type", str, _WHERE), _read_range(item, "range", _WHERE)
        if kind == "count":
            return RootCount(interval, field_of(item, "unstable", int, _WHERE))
        if kind != "point":
            raise ValueError(f"a proof is of the unknown type {kind[:40]!r}.")
        point = array_of(field_of(item, "point", list, _WHERE), 1, '"point"')
        if len(point) != 2:
            raise ValueError('"point" must be [real part, imaginary part].')
        return Refutation(interval, complex(*point))

    if field_of(record, "type", str, _WHERE) != "delay domain":
        raise ValueError('a domain with "delays" needs a proof of the type "delay domain".')
    defined = _read_parts(field_of(record, "defined", dict, _WHERE), '"defined"')
    proofs = tuple(map(read, _listed(record, "proofs", _WHERE)))
    crossings = array_of(_listed(record, "crossings", _WHERE), 1, '"crossings"')
    return DelayCertificate(claim, defined, proofs, tuple(crossings.tolist()))


# The proofs of ranges


class _Reader(NamedTuple):
    """Reads the matrices of proofs about a block of `A`, unless their check would cost too much."""

    A: MatrixFunction
    exact: bool

    def lyapunov_matrix(self, record: Any) -> MatrixFunction:
        P = _claims.read_matrix_record(record, "P", _WHERE)
        require_affordable(self.A, P, _ANY_RANGE, 1, self.exact)
        return P

    def array(self, record: Any, key: str, dimensions: int) -> Array:
        if ((degree_of(self.A) or 0) + 1) * self.A.shape[0] ** 2 > _MOST_BALLS:
            raise ProblemTooLargeError("its size and degree are past the limit of what is checked.")
        array = array_of(field_of(record, key, list, _WHERE), dimensions, f'"{key}"')
        if dimensions == 3 and array.size:
            P = from_series(Polynomial(array))
            require_affordable(self.A, P, _ANY_RANGE, 1, self.exact)
        return array


def _side_record(is_stable: bool) -> Record:
    return {"side": "stable" if is_stable else "unstable"}


def _is_stable(record: Any) -> bool:
    if (side := field_of(record, "side", str, _WHERE)) not in ("stable", "unstable"):
        raise ValueError('"side" must be "stable" or "unstable".')
    return bool(side == "stable")


def _polynomial_record(P: MatrixFunction) -> Record:
    return {"P": _claims.matrix_record(P, _ANY_RANGE)}


def _write_guardian(proof: GuardianProof) -> Record:
    stable, unstable = map(_ranges_record, proof.found)
    ranges = _ranges_record(proof.ranges)
    return {"ranges": ranges, "factors": proof.count, "stable": stable, "unstable": unstable}


def _read_guardian(record: Any, reader: _Reader) -> RangeProof:
    ranges, *found = (_read_ranges(record, key, _WHERE) for key in ("ranges", "stable", "unstable"))
    return GuardianProof(ranges, field_of(record, "factors", int, _WHERE), Sides(*found))


def _write_lyapunov(proof: LyapunovRangeProof) -> Record:
    return {"range": _range_record(proof.interval), **_polynomial_record(proof.P)}


def _read_lyapunov(record: Any, reader: _Reader) -> RangeProof:
    return LyapunovRangeProof(_read_range(record, "range", _WHERE), reader.lyapunov_matrix(record))


def _write_inertia(proof: InertiaProof) -> Record:
    record = {"range": _range_record(proof.interval), **_side_record(proof.widening is None)}
    record |= {"enclosed_as": proof.source.kind}
    if proof.source.kind == "balls":
        record["changes"] = [T.tolist() for T in proof.source.changes]
    if proof.widening is not None:
        record["widening"] = proof.widening.tolist()
    return record | {"P": proof.P.tolist()}


def _read_inertia(record: Any, reader: _Reader) -> RangeProof:
    if (kind := field_of(record, "enclosed_as", str, _WHERE)) not in ("formula", "floats", "balls"):
        raise ValueError('"enclosed_as" must be "formula", "floats" or "balls".')
    items = field_of(record, "changes", list, _WHERE) if kind == "balls" else []
    if len(items) > _MOST_CHANGES:
        raise ValueError(f"a proof may have up to {_MOST_CHANGES} changes of state.")
    source = Source(kind, tuple(array_of(T, 2, "A change of state") for T in items))
    widening = None if _is_stable(record) else reader.array(record, "widening", 1)
    if widening is not None and not 0 < len(widening) <= 3:
        raise ValueError('"widening" must have one to three terms.')
    interval = _read_range(record, "range", _WHERE)
    return InertiaProof(interval, source, reader.array(record, "P", 3), widening)


def _write_integrators(proof: IntegratorProof) -> Record:
    if proof.P is None or proof.other_modes is None:
        return {}
    matrices = {"other_modes": proof.other_modes.tolist(), "P": proof.P.tolist()}
    return {"end": float(proof.end), **_side_record(proof.is_stable), **matrices}


def _read_integrators(record: Any, reader: _Reader) -> RangeProof:
    if "end" not in record:
        return IntegratorProof()
    modes, P = (reader.array(record, key, 2) for key in ("other_modes", "P"))
    return IntegratorProof(read_real(record, "end", _WHERE), _is_stable(record), modes, P)


def _write_constant(proof: ConstantProof) -> Record:
    record = {"range": _range_record(proof.interval), "at": float(proof.rho)}
    matrix = {} if proof.P is None else _polynomial_record(proof.P)
    return record | _side_record(proof.is_stable) | matrix


def _read_constant(record: Any, reader: _Reader) -> RangeProof:
    interval, rho = _read_range(record, "range", _WHERE), read_real(record, "at", _WHERE)
    is_stable = _is_stable(record)
    P = reader.lyapunov_matrix(record) if is_stable and "P" in record else None
    return ConstantProof(interval, rho, is_stable, P)


class _Kind(NamedTuple):
    proof: type[RangeProof]
    write: Callable[[Any], Record]
    read: Callable[[Any, _Reader], RangeProof]


_KINDS = {
    "guardian": _Kind(GuardianProof, _write_guardian, _read_guardian),
    "lyapunov": _Kind(LyapunovRangeProof, _write_lyapunov, _read_lyapunov),
    "inertia": _Kind(InertiaProof, _write_inertia, _read_inertia),
    "integrators": _Kind(IntegratorProof, _write_integrators, _read_integrators),
    "constant": _Kind(ConstantProof, _write_constant, _read_constant),
}


def _proof_record(proof: RangeProof) -> Record:
    name, kind = next(item for item in _KINDS.items() if isinstance(proof, item[1].proof))
    return {"type": name, **kind.write(proof)}
