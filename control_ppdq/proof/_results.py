"""The answer to a question of stability: a proof, a witness, or the reason for neither."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from .._text import pole_text
from .._types import Rate, Span
from ..regions import Region
from ._checker import Certificate
from ._saveable import Saveable

Status = Literal["stable", "unstable", "marginal", "undecided"]


class Claim(Protocol):
    """A question that certificates can settle, over an interval, a box or a polytope."""

    @property
    def region(self) -> Region: ...
    @property
    def interval(self) -> Span: ...
    @property
    def rate(self) -> Rate: ...

    @property
    def reading(self) -> str:
        """The clause that ends a result, and shows how the model was read."""

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        """Tell whether `certificates` are about this claim and leave none of it out."""

    def describe(self) -> str:
        """Complete the sentence "stable for ..."."""

    def locate(self, rho: Any) -> str:
        """Complete the sentence "unstable at ..."."""


@dataclass(frozen=True)
class Witness:
    """A parameter value with a pole that is not inside the region.

    Attributes
    ----------
    rho : float, array or dict
        The parameter value; convex weights for a polytope; named values for a box.
    pole : complex
        An eigenvalue of the system there. Of a conjugate pair, it is the upper one.
    """

    rho: Any
    pole: complex


@dataclass(frozen=True, repr=False)
class StabilityResult(Saveable):
    """A verdict on robust stability. It is true only if the status is ``"stable"``.

    Attributes
    ----------
    status : {"stable", "unstable", "marginal", "undecided"}
        ``"stable"`` is proved. ``"unstable"`` has a witness outside the region and
        ``"marginal"`` one on its boundary, to working precision. ``"undecided"`` has neither.
    witness : Witness or None
        The counterexample, if there is one.
    certificates : tuple
        If stable, the proofs, which cover the question between them.
    reason : str
        If undecided, why.
    """

    _claim: Claim = field(kw_only=True)
    status: Status
    witness: Witness | None = None
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Span:
        """The range that was asked about, or a dict of several; ``None`` for vertex models."""
        return copy(self._claim.interval)

    @property
    def rate(self) -> Rate:
        """The bound on ``|dρ/dt|`` that was assumed, or a dict of several."""
        return copy(self._claim.rate)

    def __bool__(self) -> bool:
        return self.status == "stable"

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates cover the question and that each one holds.

        With `exact`, the check is in rational arithmetic. A result that is not stable holds
        no proof, and gives ``False``.
        """
        return (
            self.status == "stable"
            and self._claim.is_settled_by(self.certificates)
            and all(certificate.verify(exact) for certificate in self.certificates)
        )

    def __repr__(self) -> str:
        caveat = "; on the boundary to working precision" if self.status == "marginal" else ""
        return self._verdict() + caveat + self._claim.reading

    def _verdict(self) -> str:
        question = self._claim.describe()
        if self.status == "stable":
            return f"stable for {question}, proved"
        if self.witness is None:
            return f"undecided for {question}: {self.reason}"
        place, pole = self._claim.locate(self.witness.rho), pole_text(self.witness.pole)
        doubt = f" ({self.reason})" if self.reason else ""
        return f"{self.status} at {place}: pole {pole}{doubt}; not stable for {question}"


def verdict_on(
    claim: Claim,
    status: Status,
    witness: Witness | None = None,
    certificates: tuple[Any, ...] = (),
    reason: str = "",
) -> StabilityResult:
    return StabilityResult(status, witness, certificates, reason, _claim=claim)
