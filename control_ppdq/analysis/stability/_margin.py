"""The stability margin as a result, and the scaled boxes that it is about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from ...core._box import Box
from ...core._text import bracket_text, pole_text
from ...modeling._matrix_functions import is_constant, names_in
from ...numerics._intervals import rounded_toward
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness, verdict_on
from ...proof._saveable import Saveable
from ...regions import Region


@dataclass(frozen=True, repr=False)
class StabilityMargin(Saveable):
    """Bounds on the factor by which the parameters' box can be scaled with the system stable.

    A factor k turns the range ``(low, high)`` with the nominal value n into
    ``(n - k (n - low), n + k (high - n))``. Above 1, the system is stable on its box with room
    to spare.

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

    _claim: StabilityClaim = field(kw_only=True)
    lower: float
    upper: float
    witness: Witness | None
    nominal: Any
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Any:
        """The box scaled by `lower`: a range, or a dict of ranges for several parameters."""
        box = self._claim.box
        return scaled_box(box, box.point(self.nominal), self.lower).span

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates hold and cover the box scaled by `lower`.

        With `exact`, the check is in rational arithmetic. A margin with no proof gives ``False``.
        """
        if (claim := proved_claim(self)) is None:
            return False
        return verdict_on(claim, "stable", None, self.certificates).verify(exact)

    def __repr__(self) -> str:
        claim = self._claim
        text = f"stability margin in {bracket_text(self.lower, self.upper)} for {claim.describe()}"
        text += f", scaled about {claim.locate(self.nominal)}"
        if self.witness is not None:
            text += f"; pole {pole_text(self.witness.pole)} at {claim.locate(self.witness.rho)}"
        return text + (f" ({self.reason})" if self.reason else "") + claim.reading


def margin_on(claim: StabilityClaim, *fields: Any) -> StabilityMargin:
    """Return the margin of `claim`, which is about the unscaled box."""
    return StabilityMargin(*fields, _claim=claim)


def proved_claim(margin: StabilityMargin) -> StabilityClaim | None:
    """Return what the certificates must settle for `lower` to hold, unless nothing could."""
    claim, lower = margin._claim, margin.lower
    if not 0 < lower <= margin.upper:
        return None
    if lower == math.inf:
        return claim if is_unaffected(claim) else None
    return claim.on(scaled_box(claim.box, claim.box.point(margin.nominal), lower))


def is_unaffected(claim: StabilityClaim) -> bool:
    """Tell whether no scaling of the box can change the state matrix."""
    box = claim.box
    if all(low == high for low, high in box.sides):
        return True
    if is_constant(claim.A):
        # A constant fit says nothing of its model beyond the range that was fitted.
        return claim.fit is None
    wide = {name for name, (low, high) in zip(box.names, box.sides, strict=False) if low < high}
    return len(box.sides) > 1 and wide.isdisjoint(names_in(claim.A))


def scaled_box(box: Box, nominal: Sequence[float], factor: float) -> Box:
    """Scale `box` about `nominal` in exact arithmetic, and round its ends outward."""

    def end(x: float, center: float, outward: float) -> float:
        if factor == math.inf:
            return center if x == center else outward
        exact = Fraction(center) + Fraction(factor) * (Fraction(x) - Fraction(center))
        return rounded_toward(exact, outward)

    pairs = zip(box.sides, nominal, strict=True)
    sides = tuple((end(low, n, -math.inf), end(high, n, math.inf)) for (low, high), n in pairs)
    return Box(sides, box.names)


def factor_to(box: Box, nominal: Sequence[float], point: Sequence[float]) -> float:
    """Return the least factor whose scaled box holds `point`, rounded up."""
    factor = Fraction(0)
    for side, center, x in zip(box.sides, nominal, point, strict=True):
        if x != center:
            if (end := side[1] if x > center else side[0]) == center:
                return math.inf
            factor = max(factor, share_of(x, center, end))
    return rounded_toward(factor, math.inf)


def share_of(x: float, center: float, end: float) -> Fraction:
    return (Fraction(x) - Fraction(center)) / (Fraction(end) - Fraction(center))
