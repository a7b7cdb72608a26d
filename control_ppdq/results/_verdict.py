"""The answer to a question of stability: a proof, a witness, or the reason for neither."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any

from ..core._text import pole_text
from ..core._types import Rate, Span
from ..proof._answers import holds
from ..proof._results import PoleClaim, Status, Witness, signal_text, with_status
from ..regions import Region
from ._result import MARGINAL_CAVEAT, Result, at_text


@dataclass(frozen=True, repr=False)
class StabilityResult(Result):
    """A verdict on robust stability. It is true only if the status is ``"stable"``.

    Attributes
    ----------
    status : {"stable", "unstable", "marginal", "undecided"}
        ``"stable"`` is proved: the poles are in `region`. ``"unstable"`` has a witness outside it,
        and ``"marginal"`` one on its boundary, to working precision. ``"undecided"`` has neither.
    witness : Witness or None
        The counterexample, if there is one.
    certificates : tuple
        If stable, the proofs, which cover the question between them.
    reason : str
        If undecided, why.

    See Also
    --------
    ParameterDependentStateSpace.robust_stability, Witness, load_result
    """

    _kind = "verdict"
    _claim: PoleClaim = field(kw_only=True)
    status: Status
    witness: Witness | None = None
    certificates: tuple[Any, ...] = ()
    reason: str = ""

    def __post_init__(self) -> None:
        # A margin that takes the witness over must still say how far it holds.
        if self.witness is not None:
            object.__setattr__(self, "witness", with_status(self.witness, self.status))

    @property
    def region(self) -> Region:
        """Where the poles were asked to lie."""
        return self._claim.region

    @property
    def interval(self) -> Span | None:
        """The range that was asked about, or a dict of several; ``None`` for vertex models."""
        return copy(self._claim.interval)

    @property
    def rate(self) -> Rate:
        """The bound on :math:`|dρ/dt|` that was assumed, or a dict of several."""
        return copy(self._claim.rate)

    def __bool__(self) -> bool:
        return self.status == "stable"

    def verify(self, exact: bool = False) -> bool:
        """Check again that the certificates cover the question and that each one holds.

        With `exact`, the check is in rational arithmetic. A result that is not stable holds
        no proof, and gives ``False``.
        """
        return holds(self, exact)

    def __repr__(self) -> str:
        caveat = f"; {MARGINAL_CAVEAT}" if self.status == "marginal" else ""
        return self._verdict() + caveat + self._claim.reading

    def _verdict(self) -> str:
        claim, witness = self._claim, self.witness
        question = claim.describe()
        if self.status == "stable":
            return f"{claim.goal} for {question}, proved"
        if witness is None:
            return f"undecided for {question}: {self.reason}"
        ending = (f" ({self.reason})" if self.reason else "") + f"; not {claim.goal} for {question}"
        if witness.trajectory is not None:
            return f"unstable under {signal_text(witness, claim.discrete)}{ending}"
        is_plain = self.status == "marginal" or claim.goal == "stable"
        status = self.status if is_plain else "outside the region"
        return f"{status}{at_text(claim, witness.rho)}: pole {pole_text(witness.pole)}{ending}"


def verdict_on(
    claim: PoleClaim,
    status: Status,
    witness: Witness | None = None,
    certificates: tuple[Any, ...] = (),
    reason: str = "",
) -> StabilityResult:
    return StabilityResult(status, witness, certificates, reason, _claim=claim)
