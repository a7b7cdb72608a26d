"""Whole results as files. This is only their coding: ``proof`` says what makes each one valid."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..analysis.frequency._classical import WorstCaseMargins
from ..analysis.frequency._witness import block_value
from ..analysis.norms._bounds import NormBounds
from ..analysis.norms._disk_margin import DiskMargin
from ..analysis.polytopes._witness import convex_weights
from ..analysis.rates._margin import RateMargin
from ..analysis.stability._margin import StabilityMargin, margin_on, varied_by
from ..core._box import Box
from ..core._types import Array, Point, Rho
from ..core._validation import DEFAULT_TIME_LIMIT
from ..proof._answers import checked, implied, require_consistent
from ..proof._lyapunov import StabilityClaim
from ..proof._margins import Vary, disk_claim, refuted_claim
from ..proof._polytope import PolytopeClaim, WrittenBoxClaim
from ..proof._refutation import NotProved, VerdictClaim, confirmed_witness, refutation_at
from ..proof._results import Claim, Trajectory, Witness
from ..proof.frequency._claim import FrequencyClaim, claim_behind
from ..proof.frequency._classical import MARGINS, Attained, Change, changes_of
from ..proof.witness._growth import confirmed_growth, rows_of, trajectory_of
from ..proof.witness._perturbation import point_in, rho_of
from ..results._result import Result, claim_of, kind_of, result_on, write_file
from ..results._verdict import StabilityResult
from . import _certificates, _claims
from ._certificates import RESULT_FORMAT
from ._domain import read_domain, write_domain
from ._frequency import frequency_record, read_frequency
from ._json import (
    Record,
    array_of,
    field_of,
    loading,
    number_record,
    read_document,
    read_name,
    read_number,
    read_real,
    read_text,
    require_all_read,
    saving,
    text_record,
    version_of,
    write_document,
)
from ._proofs import proof_records, read_proofs

VERSION = 1
_ON_THE_FIT = "the original model is not at hand to confirm it"


@write_file.register
def _write(result: Result, path: str | os.PathLike[str]) -> None:
    kind = kind_of(result)
    with saving(path):
        parts = CODINGS[kind].write(result)
        # What the reader would refuse is refused now, while the writer can still do something.
        implied(CODINGS[kind].read(parts, False))
    document = {"format": RESULT_FORMAT, "version": VERSION, "kind": kind, **parts._asdict()}
    write_document(document, path)


def load_result(
    path: str | os.PathLike[str], exact: bool = False, *, time_limit: float = DEFAULT_TIME_LIMIT
) -> Any:
    """Read a verdict, a norm bound, a margin or a domain that was saved, and check it again.

    Every certificate is checked, and that together they cover the claim. A witness, and a bound
    that is attained at a point, are confirmed on the model in the file. Nothing is run as code.

    Parameters
    ----------
    path : str or path-like
        The file.
    exact : bool
        Check the certificates as ``verify(exact=True)`` does.
    time_limit : float
        Seconds after which reading and checking are given up.

    Returns
    -------
    StabilityResult, NormBounds, StabilityMargin, RateMargin, DiskMargin or another result
        All that it states holds for the file's own model. Compare that with yours.

    Raises
    ------
    CertificateFileError
        If the file is damaged, newer than this release, too large or slow, or does not hold.

    See Also
    --------
    load_certificate
    """
    with loading("load_result", path, time_limit):
        document = read_document(path)
        if is_certificate(document):
            raise ValueError("it holds one certificate, not a result. Use load_certificate.")
        return checked_result(document, exact)


def is_certificate(document: Any) -> bool:
    return isinstance(document, dict) and document.get("format") == _certificates.FORMAT


def checked_result(document: Any, exact: bool) -> Any:
    version_of(document, RESULT_FORMAT, VERSION, "a result")
    if (kind := field_of(document, "kind", str, "the file")) not in CODINGS:
        raise ValueError(f"it holds the unknown kind of result {kind[:40]!r}.")
    claim, answer = (field_of(document, key, dict, "the file") for key in ("claim", "result"))
    parts = Parts(claim, answer, field_of(document, "proofs", list, "the file"))
    result = CODINGS[kind].read(parts, exact)
    require_all_read(document)
    return checked(result, exact)


class Parts(NamedTuple):
    """The fields of a file that depend on its kind."""

    claim: Record
    result: Record
    proofs: list[Record]


class Coding(NamedTuple):
    """`read` undoes `write`, within the limits of a check that is exact or not."""

    write: Callable[[Any], Parts]
    read: Callable[[Parts, bool], Any]


# Claims. One about a loop with blocks and delays serves every kind of result.

Other = TypeVar("Other")


def _claim_record(claim: Other | FrequencyClaim, write: Callable[[Other], Record]) -> Record:
    return frequency_record(claim) if isinstance(claim, FrequencyClaim) else write(claim)


def _read_claim(record: Record, read: Callable[[Record], Other]) -> Other | FrequencyClaim:
    return read_frequency(record) if "channels" in record else read(record)


# Points and witnesses


def _point_record(box: Box, rho: Rho) -> Record:
    """Give the values by name, even that of an only parameter."""
    return dict(zip(box.names, map(float, box.point(rho)), strict=True))


def _read_point(record: Any, box: Box, where: str) -> Point:
    items = field_of(record, "at", dict, where)
    if items.keys() != set(box.names):
        raise ValueError(f"{where} must give a value to each parameter of the claim, and no other.")
    return tuple(read_real(items, name, where) for name in box.names)


def _case_record(claim: Claim, rho: Any) -> Record:
    """Give the values of the parameters, and of any blocks."""
    if not isinstance(claim, FrequencyClaim) or not claim.blocks:
        return {"at": _point_record(claim.box, rho)}
    systems = {block.name: rho[block.name] for block in claim.blocks}
    blocks = {
        name: {letter: getattr(G, letter).tolist() for letter in ("ABCD" if len(G.A) else "D")}
        for name, G in systems.items()
    }
    return {"at": _point_record(claim.box, claim.box.rho(point_in(claim, rho))), "blocks": blocks}


def _read_case(record: Any, claim: Claim, where: str) -> Any:
    point = _read_point(record, claim.box, where)
    if not isinstance(claim, FrequencyClaim) or not claim.blocks:
        return claim.box.rho(point)
    items = field_of(record, "blocks", dict, where)
    systems = {
        x.name: _read_block(field_of(items, x.name, dict, where), claim) for x in claim.blocks
    }
    if point_in(claim, rho := rho_of(claim, point, systems)) != point:
        raise ValueError(f"{where} gives a value to a parameter that the system does not have.")
    return rho


def _read_block(record: Record, claim: FrequencyClaim) -> Any:
    def matrix(letter: str) -> Array:
        return array_of(field_of(record, letter, list, "a block"), 2, f"{letter} of a block")

    outputs, inputs = (D := matrix("D")).shape
    A, B, C = np.eye(0), np.zeros((0, inputs)), np.zeros((outputs, 0))
    if "A" in record:
        A, B, C = map(matrix, "ABC")
    n = len(A)
    if (A.shape, B.shape, C.shape) != ((n, n), (n, inputs), (outputs, n)) or n > inputs + outputs:
        raise ValueError("the matrices of a block do not fit together, or have too many states.")
    return block_value(claim, A, B, C, D)


def _own_witness(witness: Witness, claim: VerdictClaim, status: Any = None) -> tuple[Any, Witness]:
    """Return the status and the witness that the file's model has at the same point.

    The pole may be that of a fit's original, or of a box's function, which no file can hold.
    """
    if isinstance(claim, FrequencyClaim):
        return status, witness
    if not claim.box.sides:
        # The weights in a pickle of release 0.1 may miss one by a rounding error.
        witness = replace(witness, rho=convex_weights(witness.rho))
    with suppress(NotProved):
        return status, confirmed_witness(witness, claim, status)
    if witness.trajectory is not None:
        assert isinstance(claim, StabilityClaim)
        if (own := confirmed_growth(claim, witness.trajectory)) is None:
            raise ValueError("its model is not confirmed to grow under the witness's trajectory.")
        return status, own
    if (found := refutation_at(claim, witness)) is None:
        raise ValueError(
            f"its model is not confirmed to fail at {claim.locate(witness.rho)}. If that is a fit, "
            "only the original fails there, which a file cannot hold; fit it more closely."
        )
    return found.status, Witness(witness.rho, found.pole)


def _witness_record(witness: Witness, claim: VerdictClaim) -> Record:
    pole = [float(witness.pole.real), float(witness.pole.imag)]
    if not claim.box.sides:
        return {"weights": witness.rho.tolist(), "pole": pole}
    record = _case_record(claim, witness.rho) | {"pole": pole}
    if witness.trajectory is None:
        return record
    assert isinstance(claim, StabilityClaim)
    values = dict(zip(claim.box.names, rows_of(claim, witness.trajectory).T.tolist(), strict=True))
    signal = {"timepts": witness.trajectory.timepts.tolist(), "values": values}
    return record | {"trajectory": signal}


def _own_witness_record(witness: Witness | None, claim: VerdictClaim) -> Record | None:
    return None if witness is None else _witness_record(_own_witness(witness, claim)[1], claim)


def _read_pole(record: Any, where: str) -> complex:
    parts = array_of(field_of(record, "pole", list, where), 1, "The pole")
    if len(parts) != 2:
        raise ValueError("the pole must be [real part, imaginary part].")
    return complex(*parts)


def _read_witness(answer: Record, claim: VerdictClaim) -> Witness | None:
    if (record := field_of(answer, "witness", dict | None, "result")) is None:
        return None
    box, where = claim.box, "the witness"
    pole = _read_pole(record, where)
    if not box.sides:
        weights = array_of(field_of(record, "weights", list, where), 1, "The weights")
        return Witness(weights, pole)
    if isinstance(claim, FrequencyClaim):
        return Witness(_read_case(record, claim, where), pole)
    point = _read_point(record, box, where)
    if not isinstance(claim, StabilityClaim):
        return Witness(dict(zip(box.names, point, strict=True)), pole)
    trajectory = _read_trajectory(record["trajectory"], claim) if "trajectory" in record else None
    return Witness(box.rho(point), pole, trajectory)


def _read_trajectory(signal: Any, claim: StabilityClaim) -> Trajectory:
    where = "the trajectory"
    times = array_of(field_of(signal, "timepts", list, where), 1, '"timepts"')
    values = field_of(signal, "values", dict, where)
    if values.keys() != set(names := claim.box.names):
        raise ValueError(f"{where} must give values to each parameter of the claim, and no other.")
    columns = [array_of(values[name], 1, f"{name} of {where}") for name in names]
    if any(len(column) != len(times) for column in columns):
        raise ValueError(f"{where} must give one value for each time.")
    return trajectory_of(claim, times, np.column_stack(columns))


# Verdicts


def _subjects(claim: VerdictClaim) -> tuple[Claim | None, ...]:
    """Return the claims that a verdict's certificates may be about."""
    if isinstance(claim, PolytopeClaim):
        return claim, claim.on_cube
    return (claim.formula if isinstance(claim, WrittenBoxClaim) else claim,)


def _write_verdict(result: StabilityResult) -> Parts:
    claim = claim_of(result)
    answer: Record = {
        "status": result.status,
        "witness": None,
        "reason": text_record(result.reason),
    }
    if result.witness is not None:
        answer["status"], witness = _own_witness(result.witness, claim, result.status)
        answer["witness"] = _witness_record(witness, claim)
        if claim.scope.fit and not isinstance(claim, FrequencyClaim):
            answer["reason"] = _ON_THE_FIT
    proofs = proof_records(result.certificates, *_subjects(claim))
    return Parts(_claim_record(claim, _claims.verdict_claim_record), answer, proofs)


def _read_verdict(parts: Parts, exact: bool) -> StabilityResult:
    claim, answer = _read_claim(parts.claim, _claims.read_verdict_claim), parts.result
    status = field_of(answer, "status", str, "result")
    if status not in ("stable", "unstable", "marginal", "undecided"):
        raise ValueError(f"the status {status[:40]!r} does not exist.")
    proofs = read_proofs(parts.proofs, exact, *_subjects(claim))
    witness, reason = _read_witness(answer, claim), read_text(answer, "reason", "result")
    return result_on(claim, StabilityResult, status, witness, proofs, reason)


# Margins of stability and of rate


def _bounds_record(result: StabilityMargin | RateMargin | NormBounds | DiskMargin) -> Record:
    lower, upper = map(number_record, (result.lower, result.upper))
    return {"lower": lower, "upper": upper, "reason": text_record(result.reason)}


def _read_bounds(answer: Record) -> Record:
    bounds = {key: read_number(answer, key, "result") for key in ("lower", "upper")}
    return bounds | {"reason": read_text(answer, "reason", "result")}


def _write_stability_margin(result: StabilityMargin) -> Parts:
    claim, witness, vary = claim_of(result), result.witness, varied_by(result)
    refuted = claim
    if witness is not None and isinstance(claim, StabilityClaim):
        refuted = claim.at(claim.box.point(witness.rho))
    answer = _bounds_record(result) | {
        "nominal": {"at": _point_record(claim.box, result.nominal)},
        **({} if vary is None else {"vary": list(vary)}),
        "witness": _own_witness_record(witness, refuted),
    }
    proofs = proof_records(result.certificates, claim)
    return Parts(_claim_record(claim, _claims.system_record), answer, proofs)


def _read_vary(answer: Record) -> Vary:
    if "vary" not in answer:
        return None
    return tuple(map(read_name, field_of(answer, "vary", list, "result")))


def _read_stability_margin(parts: Parts, exact: bool) -> StabilityMargin:
    claim, answer = _read_claim(parts.claim, _claims.read_system), parts.result
    center = field_of(answer, "nominal", dict, "result")
    return margin_on(
        claim,
        _read_vary(answer),
        witness=_read_witness(answer, claim),
        nominal=claim.box.rho(_read_point(center, claim.box, "the nominal point")),
        certificates=read_proofs(parts.proofs, exact, claim),
        **_read_bounds(answer),
    )


def _write_rate_margin(result: RateMargin) -> Parts:
    claim, answer = claim_of(result), _bounds_record(result)
    answer["witness"] = _own_witness_record(result.witness, refuted_claim(claim, result.upper))
    if result.witness and claim.fit:
        answer["reason"] = _ON_THE_FIT
    return Parts(_claims.system_record(claim), answer, proof_records(result.certificates, claim))


def _read_rate_margin(parts: Parts, exact: bool) -> RateMargin:
    claim, answer = _claims.read_system(parts.claim), parts.result
    witness, proofs = _read_witness(answer, claim), read_proofs(parts.proofs, exact, claim)
    return result_on(
        claim, RateMargin, witness=witness, certificates=proofs, **_read_bounds(answer)
    )


# Norms and disk margins


def _peak_parts(result: NormBounds | DiskMargin, more: Record) -> Parts:
    claim = claim_of(result)
    frequency = None if result.frequency is None else number_record(result.frequency)
    place = _case_record(claim, result.rho) | {"frequency": frequency}
    answer, subjects = _bounds_record(result) | place | more, [claim, claim.stability]
    if isinstance(result, DiskMargin):
        subjects[0] = disk_claim(claim, result.skew, result.scaling)
    proofs = proof_records(result.certificates, *subjects)
    return Parts(_claim_record(claim, _claims.norm_record), answer, proofs)


def _read_peak(answer: Record, claim: Claim) -> Record:
    has_frequency = field_of(answer, "frequency", object, "result") is not None
    fields = _read_bounds(answer)
    return fields | {
        "rho": _read_case(answer, claim, "result"),
        "frequency": read_number(answer, "frequency", "result") if has_frequency else None,
        "converged": not fields["reason"],
    }


def _write_norm(result: NormBounds) -> Parts:
    claim, more = claim_of(result), {}
    if result.witness is not None:
        more = {"witness": _own_witness_record(result.witness, claim.stability)}
        result = replace(result, reason=_ON_THE_FIT) if claim.fit else result
    return _peak_parts(result, more)


def _read_norm(parts: Parts, exact: bool) -> NormBounds:
    claim, answer = _read_claim(parts.claim, _claims.read_norm), parts.result
    proofs = read_proofs(parts.proofs, exact, claim, claim.stability)
    witness = _read_witness(answer, claim.stability) if "witness" in answer else None
    peak = _read_peak(answer, claim)
    return result_on(claim, NormBounds, certificates=proofs, witness=witness, **peak)


def _write_disk_margin(result: DiskMargin) -> Parts:
    witness = _own_witness_record(result.witness, claim_of(result).stability)
    disk = {"skew": float(result.skew), "scaling": list(map(float, result.scaling))}
    return _peak_parts(result, disk | {"witness": witness})


def _read_disk_margin(parts: Parts, exact: bool) -> DiskMargin:
    claim, answer = _read_claim(parts.claim, _claims.read_norm), parts.result
    skew, weights = read_real(answer, "skew", "result"), field_of(answer, "scaling", list, "result")
    scaling = tuple(array_of(weights, 1, '"scaling"').tolist())
    fields = _read_peak(answer, claim) | {"witness": _read_witness(answer, claim.stability)}
    margin = result_on(claim, DiskMargin, skew=skew, scaling=scaling, **fields)
    # The proofs are about a system that can be formed only if these fields go together.
    require_consistent(margin)
    subject = disk_claim(claim, skew, scaling)
    return replace(margin, certificates=read_proofs(parts.proofs, exact, subject, claim.stability))


# Gain, phase and delay margins. Each proof is about the loop with one change at one input.


def _write_classical(result: WorstCaseMargins) -> Parts:
    claim, proofs = claim_of(result), []
    answer: Record = {"witness": _own_witness_record(result.witness, claim)}
    for name in MARGINS:
        lower, attained = getattr(result, name), result.attained[name]
        record = attained and _case_record(claim, attained.rho) | {
            "channel": attained.channel,
            "change": attained.change,
            "pole": [attained.pole.real, attained.pole.imag],
        }
        answer[name] = {"lower": number_record(lower), "attained": record}
        for change in changes_of(claim, name) if lower else ():
            subject = change.claim_for(lower)
            own = [
                x for x in result.certificates if subject and claim_behind(x).has_loop_of(subject)
            ]
            place = {"margin": name, "channel": change.channel}
            proofs += [place | proof for proof in proof_records(own, subject)]
    return Parts(frequency_record(claim), {**answer, "reason": text_record(result.reason)}, proofs)


def _read_classical(parts: Parts, exact: bool) -> WorstCaseMargins:
    claim, answer = read_frequency(parts.claim), parts.result
    records = {name: field_of(answer, name, dict, "result") for name in MARGINS}
    lower = {name: read_number(record, "lower", name) for name, record in records.items()}
    attained = {name: _read_attained(record, claim, name) for name, record in records.items()}
    fields = *lower.values(), attained, _read_witness(answer, claim)
    margins = result_on(claim, WorstCaseMargins, *fields, (), read_text(answer, "reason", "result"))
    # The proofs are about loops that can be formed only if these fields go together.
    require_consistent(margins)
    places = [
        (field_of(x, "margin", str, "a proof"), field_of(x, "channel", int, "a proof"))
        for x in parts.proofs
    ]
    proofs: list[Any] = []
    for name, channel in dict.fromkeys(places):
        if not lower.get(name) or channel not in range(claim.matrices.D.shape[1]):
            raise ValueError("a proof is not about one of its margins, at one of its inputs.")
        own = [x for x, place in zip(parts.proofs, places, strict=True) if place == (name, channel)]
        proofs += read_proofs(own, exact, Change(claim, name, channel).claim_for(lower[name]))
    return replace(margins, certificates=tuple(proofs))


def _read_attained(answer: Record, claim: FrequencyClaim, name: str) -> Attained | None:
    if (record := field_of(answer, "attained", dict | None, name)) is None:
        return None
    change = Change(claim, name, field_of(record, "channel", int, name))
    rho, size = _read_case(record, claim, name), read_real(record, "change", name)
    return change.attained_at(rho, size, _read_pole(record, name))


CODINGS = {
    "verdict": Coding(_write_verdict, _read_verdict),
    "stability_margin": Coding(_write_stability_margin, _read_stability_margin),
    "rate_margin": Coding(_write_rate_margin, _read_rate_margin),
    "norm": Coding(_write_norm, _read_norm),
    "disk_margin": Coding(_write_disk_margin, _read_disk_margin),
    "classical_margins": Coding(_write_classical, _read_classical),
    "domain": Coding(
        lambda domain: Parts(*write_domain(domain)), lambda parts, exact: read_domain(*parts, exact)
    ),
}
