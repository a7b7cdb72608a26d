"""The stability margin as a result."""

from dataclasses import dataclass, field
from typing import Any

from ...core._types import Rho, Span
from ...proof._answers import holds
from ...proof._lyapunov import StabilityClaim
from ...proof._margins import scaled_box
from ...proof._results import Witness
from ...regions import Region
from ...results._result import Result, margin_text, witness_text


@dataclass(frozen=True, repr=False)
class StabilityMargin(Result):
    """Bounds on the factor by which the parameters' box can be scaled with the system stable.

    A factor k turns the range ``(low, high)`` with the nominal value n into
    ``(n - k (n - low), n + k (high - n))``. Above 1, the system is stable on its box with room
    to spare. The margin is true if the box itself is proved: if `lower` is at least 1.

    Attributes
    ----------
    lower : float
        The system is proved stable on the box scaled by this factor; 0 if nothing is proved.
    upper : float
        The box scaled by this factor holds `witness`; ``inf`` if none was found.
    witness : Witness or None
        Parameter values with a pole that is confirmed not to be inside the region.
    nominal : float or dict
        The point about which the box is scaled.
    certificates : tuple
        The proofs of `lower`.
    reason : str
        Why the bounds are further apart than was asked, or what else ended the margin.

    See Also
    --------
    ParameterDependentStateSpace.stability_margin, load_result
    """

    _kind = "stability_margin"
    _claim: StabilityClaim = field(kw_only=True)
    lower: float
    upper: float
    witness: Witness | None
    nominal: Rho
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Span:
        """The box scaled by `lower`: a range, or a dict of ranges for several parameters."""
        box = self._claim.box
        return scaled_box(box, box.point(self.nominal), self.lower).span

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates prove the box scaled by `lower`, and the witness.

        With `exact`, the check is in rational arithmetic. A margin with no proof gives ``False``.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.lower >= 1)

    def __repr__(self) -> str:
        claim = self._claim
        text = f"stability margin {margin_text(self.lower, self.upper)} for {claim.describe()}"
        if claim.scope.has_parameter:
            text += f", scaled about {claim.locate(self.nominal)}"
        if self.witness is not None:
            text += f"; {witness_text(claim, self.witness)}"
        return text + (f" ({self.reason})" if self.reason else "") + claim.reading


def margin_on(claim: StabilityClaim, *fields: Any) -> StabilityMargin:
    """Return the margin of `claim`, which is about the unscaled box."""
    return StabilityMargin(*fields, _claim=claim)
