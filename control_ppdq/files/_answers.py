"""The kinds of result that a file can hold, and what must be true of each besides its proofs."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from ..analysis.norms._bounds import NormBounds
from ..analysis.norms._disk_result import DiskMargin, disk_claim, is_covered, reciprocal
from ..analysis.norms._frozen_norm import FrozenSystem
from ..analysis.norms._structured import confirmed_structured_gain
from ..analysis.rates._margin import RateMargin, refuted_claim
from ..analysis.stability._margin import StabilityMargin, factor_to, proved_claim
from ..core._text import point_text
from ..proof._json_fields import array_of, field_of
from ..proof._lyapunov import StabilityClaim
from ..proof._norms import NormClaim
from ..proof._polytope import PolytopeClaim, WrittenBoxClaim
from ..proof._results import StabilityResult, Witness, verdict_on
from ..proof._saveable import claim_of, result_on
from ..proof.witness._growth import confirmed_growth
from ..proof.witness._norm import has_feedthrough
from ..regions import read_region
from . import _claims
from ._claims import VerdictClaim, ranges_in
from ._fields import (
    Record,
    number_record,
    point_record,
    read_number,
    read_point,
    read_text,
    text_record,
)
from ._proofs import proof_records, read_proofs
from ._witnesses import objection_to, read_witness, refutation_at, witness_record

# A gain is confirmed to nine digits, and its last bits depend on the machine.
_GAIN_TOLERANCE = 1e-9
_NOT_COVERED = "its proofs do not cover it"
_ON_THE_FIT = "the original model is not at hand to confirm it"


class Answer(ABC):
    """How one class of `result` is written, read and checked."""

    result: type

    @abstractmethod
    def write(self, result: Any) -> Record:
        """Return the fields "claim", "result" and "proofs"."""

    @abstractmethod
    def read(self, document: Record, exact: bool) -> Any:
        """Undo `write`, within the limits for a check that is `exact` or not.

        A bound that is attained at a point is confirmed here, and keeps no more than is confirmed.
        """

    @abstractmethod
    def objection(self, result: Any) -> str:
        """Say why `result` would not hold even if each of its certificates did."""

    @abstractmethod
    def unsettled(self, result: Any) -> str:
        """Say so if `result` has neither a proof nor a witness."""


def _parts(document: Record) -> tuple[Record, Record]:
    claim, result = (field_of(document, key, dict, "the file") for key in ("claim", "result"))
    return claim, result


def _fit_objection(claim: Any) -> str:
    fit = getattr(claim, "fit", None)
    return fit.objection_on(claim.interval) if fit else ""


def _own_witness(witness: Witness, claim: VerdictClaim, status: str | None) -> tuple[Any, Witness]:
    """Return the status and the witness that the file's model has at the same point.

    The pole may be that of a fit's original, or of a box's function, which no file can hold.
    """
    if not objection_to(witness, claim, status):
        return status, witness
    if witness.trajectory is not None:
        assert isinstance(claim, StabilityClaim)
        if (own := confirmed_growth(claim, witness.trajectory)) is None:
            raise ValueError("its model is not confirmed to grow under the witness's trajectory.")
        return status, own
    if (found := refutation_at(claim, witness.rho)) is None:
        raise ValueError(
            f"its model is not confirmed to fail at {claim.locate(witness.rho)}. If that is a fit, "
            "only the original fails there, which a file cannot hold; fit it more closely."
        )
    return found.status, Witness(witness.rho, found.pole)


class _Verdict(Answer):
    result = StabilityResult

    def write(self, result: StabilityResult) -> Record:
        claim, status, witness = claim_of(result), result.status, result.witness
        reason = text_record(result.reason)
        if witness is not None:
            status, witness = _own_witness(witness, claim, status)
            reason = _ON_THE_FIT if getattr(claim, "fit", None) else reason
        answer = {"status": status, "witness": witness_record(witness, claim), "reason": reason}
        return {
            "claim": _claims.verdict_claim_record(claim),
            "result": answer,
            "proofs": proof_records(result.certificates, *self._subjects(claim)),
        }

    def read(self, document: Record, exact: bool) -> StabilityResult:
        question, answer = _parts(document)
        claim = _claims.read_verdict_claim(question)
        status = field_of(answer, "status", str, "result")
        if status not in ("stable", "unstable", "marginal", "undecided"):
            raise ValueError(f"the status {status[:40]!r} does not exist.")
        proofs = read_proofs(document, exact, *self._subjects(claim))
        reason = read_text(answer, "reason", "result")
        return verdict_on(claim, status, read_witness(answer, claim), proofs, reason)

    @staticmethod
    def _subjects(claim: VerdictClaim) -> tuple[StabilityClaim | PolytopeClaim | None, ...]:
        if isinstance(claim, PolytopeClaim):
            return claim, claim.on_cube
        return (claim.formula if isinstance(claim, WrittenBoxClaim) else claim,)

    def objection(self, result: StabilityResult) -> str:
        claim, status, witness = claim_of(result), result.status, result.witness
        if (witness is not None) != (status in ("unstable", "marginal")):
            return f"it is {status}, but has {'a' if witness else 'no'} witness"
        if status == "undecided":
            return ""
        if witness is not None:
            return _fit_objection(claim) or objection_to(witness, claim, status)
        return _fit_objection(claim) if claim.is_settled_by(result.certificates) else _NOT_COVERED

    def unsettled(self, result: StabilityResult) -> str:
        return "the verdict is undecided" if result.status == "undecided" else ""


def _bounds_record(result: Any) -> Record:
    lower, upper = map(number_record, (result.lower, result.upper))
    return {"lower": lower, "upper": upper, "reason": text_record(result.reason)}


def _read_bounds(answer: Record) -> dict[str, Any]:
    lower, upper = (read_number(answer, key, "result") for key in ("lower", "upper"))
    if lower > upper:
        raise ValueError("its lower bound is above its upper bound.")
    return {"lower": lower, "upper": upper, "reason": read_text(answer, "reason", "result")}


def _peak_record(result: Any, claim: NormClaim) -> Record:
    frequency = None if result.frequency is None else number_record(result.frequency)
    at = point_record(result.rho, list(claim.box.names))
    return _bounds_record(result) | {"at": at, "frequency": frequency}


def _read_peak(answer: Record, claim: NormClaim) -> dict[str, Any]:
    has_frequency = field_of(answer, "frequency", object, "result") is not None
    frequency = read_number(answer, "frequency", "result") if has_frequency else None
    if has_frequency and (claim.p == 2 or (claim.discrete and frequency == math.inf)):
        raise ValueError("its frequency does not suit its norm.")
    rho = claim.box.rho(read_point(answer, ranges_in(claim.box), "result").values())
    fields = _read_bounds(answer)
    return fields | {"rho": rho, "frequency": frequency, "converged": not fields["reason"]}


class _Norm(Answer):
    result = NormBounds

    def write(self, result: NormBounds) -> Record:
        claim, answer = claim_of(result), {}
        if result.witness is not None:
            _, witness = _own_witness(result.witness, claim.stability, None)
            answer = {"witness": witness_record(witness, claim.stability)}
            result = replace(result, reason=_ON_THE_FIT) if claim.fit else result
        return {
            "claim": _claims.norm_record(claim),
            "result": _peak_record(result, claim) | answer,
            "proofs": proof_records(result.certificates, claim, claim.stability),
        }

    def read(self, document: Record, exact: bool) -> Any:
        question, answer = _parts(document)
        claim = _claims.read_norm(question)
        proofs = read_proofs(document, exact, claim, claim.stability)
        peak = _read_peak(answer, claim)
        if lower := peak["lower"]:
            attained = self._attained(claim, peak["rho"], peak["frequency"])
            if lower > attained * (1 + _GAIN_TOLERANCE):
                place = point_text(claim.parameter, peak["rho"])
                raise ValueError(f"the norm is not confirmed to reach {lower:.7g} at {place}.")
            peak["lower"] = min(lower, attained)
        witness = read_witness(answer, claim.stability) if "witness" in answer else None
        return result_on(claim, NormBounds, certificates=proofs, witness=witness, **peak)

    def objection(self, result: NormBounds) -> str:
        claim: NormClaim = claim_of(result)
        if result.upper < math.inf and not claim.is_settled_by(result.certificates, result.upper):
            return f"its proofs do not bound the norm by {result.upper:.7g} on the whole range"
        if result.converged and result.lower < result.upper == math.inf:
            return "it has converged with no upper bound"
        if result.witness is not None:
            return _fit_objection(claim) or objection_to(result.witness, claim.stability)
        return _fit_objection(claim) if result.lower or result.upper < math.inf else ""

    @staticmethod
    def _attained(claim: NormClaim, rho: Any, frequency: float | None) -> float:
        if claim.p == 2 and not claim.discrete and has_feedthrough(claim, claim.box.point(rho)):
            return math.inf
        if frequency is None and claim.p != 2:
            return 0.0
        system = FrozenSystem(claim.frozen, claim.box.point(rho))
        return system.confirmed(frequency and frequency * claim.period)[0].value

    def unsettled(self, result: NormBounds) -> str:
        is_open = result.lower < result.upper == math.inf and result.witness is None
        return "no upper bound is proved" if is_open else ""


class _Margin(Answer):
    """Its lower bound is proved, and its upper bound is attained."""

    def unsettled(self, result: Any) -> str:
        return "no margin is proved" if result.lower == 0 < result.upper else ""


class _StabilityMargin(_Margin):
    result = StabilityMargin

    def write(self, result: StabilityMargin) -> Record:
        claim, witness = claim_of(result), result.witness
        witness = witness and _own_witness(witness, claim, None)[1]
        nominal = {"at": point_record(result.nominal, list(claim.box.names))}
        answer = {"nominal": nominal, "witness": witness_record(witness, claim)}
        return {
            "claim": _claims.system_record(claim),
            "result": _bounds_record(result) | answer,
            "proofs": proof_records(result.certificates, claim),
        }

    def read(self, document: Record, exact: bool) -> Any:
        question, answer = _parts(document)
        claim = _claims.read_system(question)
        if claim.rate:
            raise ValueError("a stability margin is for constant parameters.")
        box, center = claim.box, field_of(answer, "nominal", dict, "result")
        return result_on(
            claim,
            StabilityMargin,
            witness=read_witness(answer, claim, dict.fromkeys(box.names, (-math.inf, math.inf))),
            nominal=box.rho(read_point(center, ranges_in(box), "the nominal point").values()),
            certificates=read_proofs(document, exact, claim),
            **_read_bounds(answer),
        )

    def objection(self, result: StabilityMargin) -> str:
        claim: StabilityClaim = claim_of(result)
        box, nominal, witness = claim.box, claim.box.point(result.nominal), result.witness
        if result.lower:
            proved = proved_claim(result)
            if proved is None or not proved.is_settled_by(result.certificates):
                return f"its proofs do not cover the box scaled by {result.lower:.7g}"
            if objection := _fit_objection(proved):
                return objection
        if witness is None:
            return "its upper bound has no witness" if result.upper < math.inf else ""
        if factor_to(box, nominal, box.point(witness.rho)) > result.upper:
            return f"its witness lies outside the box scaled by {result.upper:.7g}"
        return _fit_objection(claim.on(box.at(witness.rho))) or objection_to(witness, claim)


class _RateMargin(_Margin):
    result = RateMargin

    def write(self, result: RateMargin) -> Record:
        claim, witness = claim_of(result), result.witness
        witness = witness and _own_witness(witness, refuted_claim(claim, result.upper), None)[1]
        if witness and claim.fit:
            result = replace(result, reason=_ON_THE_FIT)
        return {
            "claim": _claims.system_record(claim),
            "result": _bounds_record(result) | {"witness": witness_record(witness, claim)},
            "proofs": proof_records(result.certificates, claim),
        }

    def read(self, document: Record, exact: bool) -> Any:
        question, answer = _parts(document)
        claim = _claims.read_system(question)
        if not claim.rate or claim.region != read_region(None, claim.discrete):
            raise ValueError("a rate margin is for a positive rate and the default region.")
        witness, proofs = read_witness(answer, claim), read_proofs(document, exact, claim)
        return result_on(
            claim, RateMargin, witness=witness, certificates=proofs, **_read_bounds(answer)
        )

    def objection(self, result: RateMargin) -> str:
        claim: StabilityClaim = claim_of(result)
        if result.lower and not claim.faster(result.lower).is_settled_by(result.certificates):
            return f"its proofs do not cover {result.lower:.7g} times its rate"
        if result.witness is not None:
            refuted = refuted_claim(claim, result.upper)
            return _fit_objection(claim) or objection_to(result.witness, refuted)
        if result.upper < math.inf:
            return "its upper bound has no witness"
        return _fit_objection(claim) if result.lower else ""


class _DiskMargin(_Margin):
    """The claim is about the loop's sensitivity, and the proofs about its `disk_claim`."""

    result = DiskMargin

    def write(self, result: DiskMargin) -> Record:
        claim, witness = claim_of(result), result.witness
        witness = witness and _own_witness(witness, claim.stability, None)[1]
        disk = {"skew": float(result.skew), "scaling": list(map(float, result.scaling))}
        answer = disk | {"witness": witness_record(witness, claim.stability)}
        return {
            "claim": _claims.norm_record(claim),
            "result": _peak_record(result, claim) | answer,
            "proofs": proof_records(result.certificates, claim, claim.stability),
        }

    def read(self, document: Record, exact: bool) -> Any:
        question, answer = _parts(document)
        claim = _claims.read_norm(question)
        outputs, inputs = claim.matrices.D.shape
        if claim.rate or claim.p == 2 or outputs != inputs:
            raise ValueError("a disk margin is for a square loop, p = inf and constant parameters.")
        skew = array_of([field_of(answer, "skew", object, "result")], 1, '"skew"').item()
        weights = field_of(answer, "scaling", list, "result")
        scaling = tuple(array_of(weights, 1, '"scaling"').tolist()) if weights else ()
        if scaling and (len(scaling) != inputs or min(scaling) <= 0):
            raise ValueError('"scaling" needs a positive weight for each channel.')
        peak, witness = _read_peak(answer, claim), read_witness(answer, claim.stability)
        if witness is None and (upper := peak["upper"]) < math.inf:
            rho, frequency, gain = peak["rho"], peak["frequency"], 0.0
            if frequency is not None:
                frequency *= claim.period
                gain = confirmed_structured_gain(
                    disk_claim(claim, skew), claim.box.point(rho), frequency
                )
            if upper * (1 + _GAIN_TOLERANCE) < (attained := reciprocal(gain, math.inf)):
                place = point_text(claim.parameter, rho)
                raise ValueError(f"the margin is not confirmed to fall to {upper:.7g} at {place}.")
            peak["upper"] = max(upper, attained)
        proofs = read_proofs(document, exact, disk_claim(claim, skew, scaling), claim.stability)
        disk = {"skew": skew, "scaling": scaling, "witness": witness}
        return result_on(claim, DiskMargin, certificates=proofs, **peak, **disk)

    def objection(self, result: DiskMargin) -> str:
        claim: NormClaim = claim_of(result)
        if result.lower and not is_covered(result):
            return f"its proofs do not show a margin of {result.lower:.7g} on the whole range"
        if result.witness is not None:
            if result.upper or result.rho != result.witness.rho:
                return "its witness does not suit its bounds"
            return _fit_objection(claim) or objection_to(result.witness, claim.stability)
        if result.converged and result.lower == 0:
            return "it has converged with no lower bound"
        return _fit_objection(claim) if result.lower or result.upper < math.inf else ""


KINDS: dict[str, Answer] = {
    "verdict": _Verdict(),
    "norm": _Norm(),
    "stability_margin": _StabilityMargin(),
    "rate_margin": _RateMargin(),
    "disk_margin": _DiskMargin(),
}
