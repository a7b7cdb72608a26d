"""The stability domain as a result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, overload

from ...core._box import intersection
from ...core._text import lower_text, name_text, number_text, proved_ends, upper_text
from ...core._types import Interval
from ...core._validation import warn
from ...formula._matrix import formulas_behind
from ...proof._answers import holds
from ...proof._lyapunov import StabilityClaim
from ...proof.domain._certificate import DomainCertificate
from ...proof.domain._delays import DelayCertificate, DelayClaim
from ...proof.domain._ranges import END_TOLERANCE, NEAR_ZERO, Parts
from ...regions import Region, read_region, region_remark
from ...results._result import Result

# Exact ends are printed to this many digits.
_EXACT_DIGITS = 12
# Ends that lie in a sliver are known to about this many.
_SLIVER_DIGITS = 7
NO_PROOFS = "the domain was made by release 0.2 or earlier, which kept no proofs"


@dataclass(frozen=True, repr=False, eq=False)
class StabilityDomain(Sequence[Interval], Result):
    """The sorted, open intervals ``(low, high)`` on which a system is stable for constant ρ.

    ``rho in domain`` tells whether one of them holds `rho`.

    Attributes
    ----------
    intervals : tuple of (float, float)
        The intervals. Their ends may be infinite.
    proved : tuple of (float, float)
        Their parts that rest on a proof. For a small system that is all of them. For a large
        one it leaves out a sliver at each end, of at most 1e-6 times that end, and a far tail
        that no proof reaches; that rests on computed poles, and the printed result says so.
        With a delay only slivers are left out, and at an end of 0 that is 1e-20.
    undecided : tuple of (float, float)
        Ranges that were neither proved nor refuted, and are not in the domain. All else that
        is left out was shown to be unstable, or lies in a sliver.
    within : (float, float)
        The range that was searched.
    region : Region
        Where the poles were asked to lie.
    parameter : str
        The parameter's name.
    certificates : tuple
        The proofs, of the stable and of the unstable ranges.

    See Also
    --------
    ParameterDependentStateSpace.stability_domain, load_result
    """

    intervals: tuple[Interval, ...]
    proved: tuple[Interval, ...]
    undecided: tuple[Interval, ...]
    within: Interval
    region: Region
    parameter: str
    _discrete: bool
    _rests_on_boundary: bool = False
    certificates: tuple[DomainCertificate | DelayCertificate, ...] = field(default=(), kw_only=True)
    # Releases up to 0.2 kept no claim, but only the clauses that end the printed result.
    _claim: StabilityClaim | DelayClaim | None = field(default=None, kw_only=True)
    _reading: str = field(default="", kw_only=True)
    _kind: ClassVar[str] = "domain"

    @overload
    def __getitem__(self, index: int) -> Interval: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Interval]: ...
    def __getitem__(self, index: int | slice) -> Interval | Sequence[Interval]:
        return self.intervals[index]

    def __len__(self) -> int:
        return len(self.intervals)

    def __contains__(self, rho: Any) -> bool:
        if isinstance(rho, tuple):
            return rho in self.intervals
        return any(low < rho < high for low, high in self.intervals)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and self.intervals == tuple(other)

    def __hash__(self) -> int:
        return hash(self.intervals)

    def verify(self, exact: bool = False) -> bool:
        """Check every proof again, with no finder, and that they imply all that is stated here.

        That is stability on `proved`, and instability or the lack of a model outside `intervals`
        and `undecided`, but for slivers. A domain that is undecided throughout gives ``False``.

        Parameters
        ----------
        exact : bool
            Check in rational arithmetic, as other results do. Proofs on a half-line, in modal
            states, next to an integrator or with a delay have one checker only, which bounds its
            rounding.
        """
        if self._claim is None:
            warn(f"There is nothing to verify: {NO_PROOFS}. Call stability_domain() again.")
            return False
        return holds(self, exact)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        shown = [_without_slivers(interval, self.proved) for interval in self.intervals]
        digits = _EXACT_DIGITS if shown == list(self.intervals) else _SLIVER_DIGITS
        goal, name = self._claim.goal if self._claim else "stable", name_text(self.parameter)
        text = f"{goal} for no constant {name}"
        if self.intervals:
            text = f"{goal} for constant {name} in {_inner_text(shown, digits)}"
        elif self.undecided:
            text = f"undecided for constant {name} in {outer_text(self.undecided)}"
            if self.undecided != (self.within,):
                text += f", and {goal} for no other"
        if self.within not in ((-math.inf, math.inf), *self.undecided):
            text += f", within ({', '.join(map(number_text, self.within))})"
        text += region_remark(self.region, self._discrete)
        if has_unproved_tail(self):
            proved = _inner_text(self.proved, digits) or "none of it"
            text += f"; proved on {proved}, and beyond that by computed poles"
        if self.intervals and self.undecided:
            text += f"; undecided on {outer_text(self.undecided)}"
        if self._rests_on_boundary:
            wider = "region=" + ("disk(0, 1 + 1e-6)" if self._discrete else "half_plane(1e-6)")
            if self.region != read_region(None, self._discrete):
                wider = "a slightly wider region"
            text += f"; some poles stay on the boundary, so to allow them pass {wider}"
        return text + self._remarks()

    def _remarks(self) -> str:
        if (claim := self._claim) is None:
            return self._reading
        if claim.fit and not self.certificates:
            return f"{claim.reading}; {claim.fit.objection_on(self.within)}"
        advice = "; to search a finite range, pass within="
        return claim.reading + advice * is_cut_short(self)


def has_unproved_tail(domain: StabilityDomain) -> bool:
    """Tell whether more of the domain than slivers rests on computed poles."""
    shown = [_without_slivers(interval, domain.proved) for interval in domain.intervals]
    return shown != list(domain.proved)


def is_cut_short(domain: StabilityDomain) -> bool:
    """Tell whether the search of a formula stopped on its way to infinity."""
    return any(
        math.isinf(high - low)
        for certificate in domain.certificates
        if isinstance(certificate, DelayCertificate)
        or certificate.others
        or formulas_behind(certificate.claim.A)
        for low, high in intersection(domain.undecided, certificate.claim.box.sides)
    )


def _without_slivers(interval: Interval, proved: Sequence[Interval]) -> Interval:
    """Move each end of `interval` that lies in a sliver to where its proof ends."""
    low, high = interval
    if inner := intersection(proved, [interval]):
        first, last = inner[0][0], inner[-1][1]
        is_near = partial(math.isclose, rel_tol=END_TOLERANCE, abs_tol=NEAR_ZERO)
        low, high = first if is_near(low, first) else low, last if is_near(high, last) else high
    return low, high


def _inner_text(intervals: Iterable[Interval], digits: int) -> str:
    return " and ".join("({}, {})".format(*proved_ends(pair, digits)) for pair in intervals)


def outer_text(intervals: Iterable[Interval]) -> str:
    """Write ranges so that the printed ones hold them."""
    return " and ".join(
        f"({lower_text(low, _EXACT_DIGITS)}, {upper_text(high, _EXACT_DIGITS)})"
        for low, high in intervals
    )


def domain_on(
    claim: StabilityClaim | DelayClaim,
    parts: Parts,
    certificates: tuple[DomainCertificate | DelayCertificate, ...] = (),
    rests_on_boundary: bool = False,
) -> StabilityDomain:
    """Return `parts` as the answer to `claim`."""
    stable, proved, undecided = map(tuple, parts)
    question = claim.box.interval, claim.region, claim.parameter, claim.discrete
    fields = stable, proved, undecided, *question, rests_on_boundary
    return StabilityDomain(*fields, certificates=certificates, _claim=claim)
