"""What makes each kind of result valid. Both ``verify`` and the loading of a file ask here.

A result states a claim, and holds certificates and witnesses. It is valid if its witnesses are
confirmed, its certificates imply what it calls proved, and each of them passes the checker. A
protocol lists what the rules read of each kind; the public classes add only printing and plots.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ..core._box import intersection
from ..core._text import lower_text, upper_text
from ..core._types import AnyArray, Interval, Point, Rho
from ..core._work import OutOfTime, in_time
from ..regions import Region
from ._checker import Certificate, find_doubt
from ._lyapunov import StabilityClaim
from ._margins import (
    MarginClaim,
    Vary,
    disk_claim,
    factor_to,
    reciprocal,
    refuted_claim,
    scaled_claim_of,
    scaled_loop,
)
from ._norms import NormClaim
from ._refutation import (
    NotProved,
    VerdictClaim,
    confirmed_witness,
    require_admissible,
    require_inside,
)
from ._results import Claim, Witness
from .domain._blocks import are_ascending
from .domain._certificate import DomainCertificate
from .domain._delays import DelayCertificate, DelayClaim
from .domain._ranges import Parts, lie_in
from .frequency._claim import FrequencyClaim
from .frequency._classical import MARGINS, Attained, Change, changes_of, closed_loop
from .witness._norm import confirm_gain, confirm_h2, confirm_structured_gain, has_feedthrough
from .witness._perturbation import frozen_at, point_in

# A gain is confirmed to nine digits, and its last bits depend on the machine.
_GAIN_TOLERANCE = 1e-9


class Answer(Protocol):
    """A result, whose `_kind` names its entry in `RULES`."""

    @property
    def _kind(self) -> str: ...
    @property
    def _claim(self) -> Claim: ...
    @property
    def certificates(self) -> Sequence[Certificate]: ...


Result = TypeVar("Result", bound=Answer)


class Rules(ABC, Generic[Result]):
    """What must be true of one kind of result, besides that each certificate holds."""

    @abstractmethod
    def is_proved(self, result: Result) -> bool:
        """Tell whether `result` states anything that ``verify`` could be true of."""

    def contradiction(self, result: Result) -> str:
        """Say which fields of `result` do not go together. The other rules assume that all do."""
        return ""

    def can_confirm(self, result: Result) -> bool:
        """Tell whether ``verify`` has the model that the witnesses are of. A file always has."""
        # Those of a fit were found on its original, which no result holds.
        return result._claim.scope.fit is None

    def confirmed(self, result: Result) -> Result:
        """Confirm what is attained at a point, and keep no more than that; or raise `NotProved`."""
        return result

    @abstractmethod
    def objection(self, result: Result) -> str:
        """Say why the certificates, if each holds, do not prove what `result` calls proved."""

    @abstractmethod
    def open_question(self, result: Result) -> str:
        """Say so if `result` has neither a proof nor a witness."""


def require_consistent(result: Answer) -> None:
    _refuse(RULES[result._kind].contradiction(result))


# Huge numbers overflow to infinities, which every check rejects.
@np.errstate(all="ignore")
def implied(result: Result, witnesses: bool = True) -> Result:
    """Return `result` if it follows from its certificates, which are not checked."""
    rules: Rules[Result] = RULES[result._kind]
    require_consistent(result)
    if witnesses:
        result = rules.confirmed(result)
    _refuse(rules.objection(result))
    return result


def checked(result: Result, exact: bool, witnesses: bool = True) -> Result:
    """Return `result` if all of it holds, or raise `NotProved`. It may raise `OutOfTime`."""
    result = implied(result, witnesses)
    for k, certificate in in_time(enumerate(result.certificates)):
        if (doubt := find_doubt(certificate, exact)) is not None:
            raise NotProved(f"proof {k} {'is malformed' if math.isnan(doubt.rho) else 'fails'}")
    return result


def holds(result: Answer, exact: bool) -> bool:
    """Tell whether `result` proves something, and is valid. This is every result's ``verify``."""
    rules = RULES[result._kind]
    if not rules.is_proved(result):
        return False
    try:
        checked(result, exact, witnesses=rules.can_confirm(result))
    except (NotProved, OutOfTime):
        return False
    return True


def open_question(result: Answer) -> str:
    return RULES[result._kind].open_question(result)


def _refuse(cause: str) -> None:
    if cause:
        raise NotProved(cause)


def _with(result: Result, **fields: object) -> Result:
    return replace(result, **fields)  # type: ignore[type-var]


def fit_objection(claim: Claim) -> str:
    """Say why a fit supports no answer on the claim's box."""
    fit = claim.scope.fit
    return fit.objection_on(claim.box.interval) if fit else ""


def _witnessed(witness: Witness, claim: VerdictClaim, status: str | None = None) -> Witness:
    _refuse(fit_objection(claim))
    return confirmed_witness(witness, claim, status)


def _is_plain(claim: object) -> bool:
    """Tell whether a claim about a loop says no more than a result prints of it."""
    if not isinstance(claim, FrequencyClaim):
        return True
    return not (claim.has_gain or claim.scales or claim.is_diagonal or claim.lags)


# Verdicts


class Verdict(Answer, Protocol):
    _claim: VerdictClaim
    status: str
    witness: Witness | None


class _VerdictRules(Rules[Verdict]):
    def is_proved(self, result: Verdict) -> bool:
        return result.status == "stable"

    def contradiction(self, result: Verdict) -> str:
        if (result.witness is not None) != (result.status in ("unstable", "marginal")):
            return f"it is {result.status}, but has {'a' if result.witness else 'no'} witness"
        return "" if _is_plain(result._claim) else "its claim is not that of a verdict"

    def confirmed(self, result: Verdict) -> Verdict:
        if result.witness is None:
            return result
        return _with(result, witness=_witnessed(result.witness, result._claim, result.status))

    def objection(self, result: Verdict) -> str:
        if result.status != "stable":
            return ""
        if not result._claim.is_settled_by(result.certificates):
            return "its proofs do not cover it"
        return fit_objection(result._claim)

    def open_question(self, result: Verdict) -> str:
        return "the verdict is undecided" if result.status == "undecided" else ""


# Margins of stability and of rate. The lower bound is proved, and the upper one is attained.


class Bounds(Answer, Protocol):
    lower: float
    upper: float
    witness: Witness | None


class Margin(Bounds, Protocol):
    _claim: StabilityClaim


class BoxMargin(Bounds, Protocol):
    _claim: MarginClaim
    _vary: Vary
    nominal: Rho


def _disorder(result: Bounds) -> str:
    return "" if 0 <= result.lower <= result.upper else "its lower bound is above its upper bound"


def _unattained(result: Bounds) -> str:
    is_unattained = result.witness is None and result.upper < math.inf
    return "its upper bound has no witness" if is_unattained else ""


def _no_margin(result: Bounds) -> str:
    return "no margin is proved" if result.lower == 0 < result.upper else ""


class _StabilityMarginRules(Rules[BoxMargin]):
    def is_proved(self, result: BoxMargin) -> bool:
        return result.lower > 0

    def contradiction(self, result: BoxMargin) -> str:
        box = result._claim.box
        require_inside(box, box.point(result.nominal), "its nominal point")
        if result._claim.varies:
            return "a stability margin is for constant parameters"
        if result.witness is not None and result.upper == math.inf:
            return "it has a witness, but no upper bound"
        blocks = result._claim.blocks if isinstance(result._claim, FrequencyClaim) else []
        names, vary = {*box.names, *(block.name for block in blocks)}, result._vary
        if vary is not None and not (vary and set(vary) <= names):
            return "it scales nothing, or what its claim does not have"
        if isinstance(result._claim, FrequencyClaim) and not _is_plain(
            result._claim.below(math.inf)
        ):
            return "its claim is not that of a margin"
        return _disorder(result) or _unattained(result)

    def confirmed(self, result: BoxMargin) -> BoxMargin:
        if result.witness is None:
            return result
        claim, rho, vary = result._claim, result.witness.rho, result._vary
        box, nominal = claim.box, claim.box.point(result.nominal)
        point = point_in(claim, rho) if isinstance(claim, FrequencyClaim) else box.point(rho)
        if factor_to(box, nominal, point, vary) > result.upper:
            raise NotProved(f"its witness lies outside the box scaled by {result.upper:.7g}")
        if isinstance(claim, FrequencyClaim):
            claim = scaled_loop(claim, nominal, vary, result.upper)
        return _with(result, witness=_witnessed(result.witness, claim.at(point)))

    def objection(self, result: BoxMargin) -> str:
        if not result.lower:
            return ""
        claim = result._claim
        proved = scaled_claim_of(claim, claim.box.point(result.nominal), result.lower, result._vary)
        if proved is None or not proved.is_settled_by(result.certificates):
            return f"its proofs do not cover the box scaled by {result.lower:.7g}"
        return fit_objection(proved)

    def open_question(self, result: BoxMargin) -> str:
        return _no_margin(result)


class _RateMarginRules(Rules[Margin]):
    def is_proved(self, result: Margin) -> bool:
        return result.lower > 0

    def contradiction(self, result: Margin) -> str:
        if not result._claim.varies or not result._claim.has_default_region:
            return "a rate margin is for a positive rate and the default region"
        return _disorder(result) or _unattained(result)

    def confirmed(self, result: Margin) -> Margin:
        if result.witness is None:
            return result
        refuted = refuted_claim(result._claim, result.upper)
        return _with(result, witness=_witnessed(result.witness, refuted))

    def objection(self, result: Margin) -> str:
        if not result.lower:
            return ""
        if not result._claim.faster(result.lower).is_settled_by(result.certificates):
            return f"its proofs do not cover {result.lower:.7g} times its rate"
        return fit_objection(result._claim)

    def open_question(self, result: Margin) -> str:
        return _no_margin(result)


# Norms and disk margins. One bound is proved, and the other is attained at a point and a frequency.


class Peak(Bounds, Protocol):
    _claim: NormClaim | FrequencyClaim
    rho: Rho
    frequency: float | None
    converged: bool

    def _guesses(self) -> Sequence[AnyArray]:
        """Propose what `confirm_h2` or `confirm_structured_gain` needs. None of it is trusted."""


class DiskPeak(Peak, Protocol):
    skew: float
    scaling: Sequence[float]


def _misplaced(result: Peak) -> str:
    claim, frequency = result._claim, result.frequency
    if isinstance(claim, FrequencyClaim):
        require_admissible(claim, result.rho, "its worst case")
        if not _is_plain(claim) or frequency == math.inf:
            return "its claim or its frequency is not that of a peak"
    else:
        require_inside(claim.box, claim.box.point(result.rho), "its worst point")
    if frequency is None:
        return ""
    has_nyquist = claim.discrete and claim.knows_period
    highest = math.pi * (1 + _GAIN_TOLERANCE) if has_nyquist else math.inf
    is_suitable = claim.p != 2 and 0 <= frequency * claim.period <= highest
    return "" if is_suitable else "its frequency does not suit its norm"


def _is_bounded(
    claim: NormClaim | FrequencyClaim, certificates: Sequence[Certificate], upper: float
) -> bool:
    if isinstance(claim, FrequencyClaim):
        return claim.below(upper).is_settled_by(certificates)
    return claim.is_settled_by(certificates, upper)


def _gain_at(claim: NormClaim, point: Point, frequency: float, stated: float) -> float:
    """Bound the gain from below, at a `frequency` per unit of time."""
    angle = frequency * claim.period
    gain = confirm_gain(claim, point, angle).lower
    if claim.discrete and gain * (1 + _GAIN_TOLERANCE) < stated:
        # The period was divided out of a float, and a sharp peak shows the last bit.
        neighbours = math.nextafter(angle, 0), math.nextafter(angle, math.inf)
        gain = max(gain, *(confirm_gain(claim, point, x).lower for x in neighbours))
    return gain


class _NormRules(Rules[Peak]):
    def is_proved(self, result: Peak) -> bool:
        return result.upper < math.inf or result.lower == math.inf

    def contradiction(self, result: Peak) -> str:
        if result.converged and result.lower < result.upper == math.inf:
            return "it has converged with no upper bound"
        return _disorder(result) or _misplaced(result)

    def can_confirm(self, result: Peak) -> bool:
        return super().can_confirm(result) and result._claim.knows_period

    def confirmed(self, result: Peak) -> Peak:
        claim, lower, witness = result._claim, result.lower, result.witness
        if lower:
            _refuse(fit_objection(claim))
            if lower > (attained := self._attained(result)) * (1 + _GAIN_TOLERANCE):
                place = claim.stability.locate(result.rho)
                raise NotProved(f"the norm is not confirmed to reach {lower:.7g} at {place}")
            lower = min(lower, attained)
        return _with(result, lower=lower, witness=witness and _witnessed(witness, claim.stability))

    def _attained(self, result: Peak) -> float:
        angle = (result.frequency or 0.0) * result._claim.period
        claim, point = frozen_at(result._claim.frozen, result.rho, angle)
        if claim.p != 2:
            if result.frequency is None:
                return 0.0
            return _gain_at(claim, point, result.frequency, result.lower)
        if not claim.discrete and has_feedthrough(claim, point):
            return math.inf
        return confirm_h2(claim, point, *result._guesses()).lower

    def objection(self, result: Peak) -> str:
        if result.upper == math.inf:
            return ""
        if not _is_bounded(result._claim, result.certificates, result.upper):
            bound = upper_text(result.upper)
            return f"its proofs do not bound the norm by {bound} on the whole range"
        return fit_objection(result._claim)

    def open_question(self, result: Peak) -> str:
        is_open = not self.is_proved(result) and result.witness is None
        return "no upper bound is proved" if is_open else ""


class _DiskMarginRules(Rules[DiskPeak]):
    """The claim is about the loop's sensitivity, and the proofs are about its `disk_claim`."""

    def is_proved(self, result: DiskPeak) -> bool:
        return result.lower > 0 or result.witness is not None

    def contradiction(self, result: DiskPeak) -> str:
        claim, scaling, witness = result._claim, result.scaling, result.witness
        outputs, inputs = claim.matrices.D.shape
        if claim.varies or claim.p == 2 or outputs != inputs:
            return "a disk margin is for a square loop, p = inf and constant parameters"
        if scaling and (len(scaling) != inputs or min(scaling) <= 0):
            return "its scaling needs a positive weight for each channel"
        if witness and (result.upper or result.rho != witness.rho or result.frequency is not None):
            return "its witness does not suit its bounds"
        return _disorder(result) or _misplaced(result)

    def confirmed(self, result: DiskPeak) -> DiskPeak:
        claim, upper = result._claim, result.upper
        if result.witness is not None:
            return _with(result, witness=_witnessed(result.witness, claim.stability))
        if upper == math.inf:
            return result
        _refuse(fit_objection(claim))
        if upper * (1 + _GAIN_TOLERANCE) < (attained := reciprocal(self._gain(result), math.inf)):
            place = claim.stability.locate(result.rho)
            raise NotProved(f"the margin is not confirmed to fall to {upper:.7g} at {place}")
        return _with(result, upper=max(upper, attained))

    def _gain(self, result: DiskPeak) -> float:
        """Bound the structured singular value at the worst point from below."""
        if result.frequency is None:
            return 0.0
        angle = result.frequency * result._claim.period
        claim, point = frozen_at(disk_claim(result._claim, result.skew), result.rho, angle)
        if claim.matrices.D.shape == (1, 1):
            return _gain_at(claim, point, result.frequency, reciprocal(result.upper, 0))
        return max(confirm_structured_gain(claim, point, angle, v).lower for v in result._guesses())

    def objection(self, result: DiskPeak) -> str:
        if not result.lower:
            is_empty = result.converged and result.witness is None
            return "it has converged with no lower bound" if is_empty else ""
        claim = disk_claim(result._claim, result.skew, result.scaling)
        if not _is_bounded(claim, result.certificates, reciprocal(result.lower, 0)):
            bound = lower_text(result.lower)
            return f"its proofs do not show a margin of {bound} on the whole range"
        return fit_objection(claim)

    def open_question(self, result: DiskPeak) -> str:
        return _no_margin(result)


# Gain, phase and delay margins. The claim holds the open loop.


class Classical(Answer, Protocol):
    _claim: FrequencyClaim
    attained: Mapping[str, Attained | None]
    witness: Witness | None


class _ClassicalRules(Rules[Classical]):
    def is_proved(self, result: Classical) -> bool:
        return any(getattr(result, name) > 0 for name in MARGINS) or result.witness is not None

    def contradiction(self, result: Classical) -> str:
        claim = result._claim
        outputs, inputs = claim.matrices.D.shape
        if not _is_plain(claim) or not 0 < outputs == inputs:
            return "classical margins are for a square loop"
        for name in MARGINS:
            lower, attained = getattr(result, name), result.attained[name]
            upper = 0 if result.witness else math.inf if attained is None else attained.value
            if not 0 <= lower <= upper:
                return f"its {name} is above what is attained"
            if attained and not (attained.channel in range(inputs) and attained.value < math.inf):
                return f"what attains its {name} is no change of one input"
        return ""

    def confirmed(self, result: Classical) -> Classical:
        for name in MARGINS:
            if (attained := result.attained[name]) is None:
                continue
            change = Change(result._claim, name, attained.channel)
            own = change.attained_at(attained.rho, attained.change, attained.pole)
            if not np.allclose(own[:3:2], attained[:3:2], rtol=_GAIN_TOLERANCE, atol=0):
                raise NotProved(f"the value or frequency that attains its {name} is misstated")
            _refuse(fit_objection(result._claim))
            confirmed_witness(*change.refuted(attained))
        witness = result.witness and _witnessed(result.witness, closed_loop(result._claim))
        return _with(result, witness=witness)

    def objection(self, result: Classical) -> str:
        for name in MARGINS:
            if not (lower := getattr(result, name)):
                continue
            for change in changes_of(result._claim, name):
                claim = change.claim_for(lower)
                if claim is None or not claim.is_settled_by(result.certificates):
                    return f"its proofs do not show a {name} of {lower_text(lower)}"
        return fit_objection(result._claim) if self.is_proved(result) else ""

    def open_question(self, result: Classical) -> str:
        return "" if self.is_proved(result) else "no margin is proved"


# Stability domains. Both the stable ranges and those that are left out rest on the certificate.


class Domain(Answer, Protocol):
    _claim: StabilityClaim | DelayClaim
    _discrete: bool
    intervals: tuple[Interval, ...]
    proved: tuple[Interval, ...]
    undecided: tuple[Interval, ...]
    within: Interval
    region: Region
    parameter: str


class _DomainRules(Rules[Domain]):
    def is_proved(self, result: Domain) -> bool:
        low, high = result.within
        return low < high and not lie_in([result.within], list(result.undecided))

    def contradiction(self, result: Domain) -> str:
        claim, parts = result._claim, (result.intervals, result.proved, result.undecided)
        question = result.region, result.parameter, result._discrete
        if question != (claim.region, claim.parameter, claim.discrete):
            return "its region, parameter or time base is not that of its claim"
        if not all(are_ascending(part) and lie_in(part, [result.within]) for part in parts):
            return "its intervals are not sorted, or not within the range that was searched"
        is_proved_inside = lie_in(result.proved, list(result.intervals))
        if not is_proved_inside or intersection(result.intervals, result.undecided):
            return "its stable, proved and undecided ranges contradict each other"
        return ""

    def objection(self, result: Domain) -> str:
        claim, known = result._claim, Parts([], [], [result.within])
        match result.certificates:
            case [DomainCertificate() | DelayCertificate() as proof] if proof.is_about(claim):
                known = proof.parts_within(result.within)
            case [_, *_]:
                return "its proofs are about another question"
        if not known.implies(
            Parts(*map(list, (result.intervals, result.proved, result.undecided)))
        ):
            return "its intervals are not those that its proofs show"
        return fit_objection(claim) if self.is_proved(result) else ""

    def open_question(self, result: Domain) -> str:
        return "" if self.is_proved(result) else "the domain is undecided throughout"


RULES: dict[str, Rules[Any]] = {
    "verdict": _VerdictRules(),
    "stability_margin": _StabilityMarginRules(),
    "rate_margin": _RateMarginRules(),
    "norm": _NormRules(),
    "disk_margin": _DiskMarginRules(),
    "classical_margins": _ClassicalRules(),
    "domain": _DomainRules(),
}
