"""The answer to a question of stability: a proof, a witness, or the reason for neither."""

import math
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

from ..core._box import Box
from ..core._text import pole_text
from ..core._types import Array, Rate, Span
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


class Trajectory(NamedTuple):
    """One period of a signal that is linear between `timepts`. `scheduled` repeats it."""

    timepts: Array
    values: Any


@dataclass(frozen=True, repr=False)
class Witness:
    """A parameter value with a pole that is not inside the region, or a destabilizing signal.

    Attributes
    ----------
    rho : float, array or dict
        The parameter value; convex weights for a polytope; named values for a box. With a
        `trajectory`, the value at which that starts.
    pole : complex
        An eigenvalue of the system there. Of a conjugate pair, it is the upper one. With a
        `trajectory`, the Floquet exponent: the pole of a constant system that grows as fast.
    trajectory : (timepts, values) or None
        One period of a parameter signal under which the state grows. It is linear between
        `timepts`, which start at 0, and its last value repeats its first. With several parameters,
        `values` is a dict of arrays. In discrete time there is one value for each sample.
        ``sys.scheduled(witness.trajectory)`` repeats it for ever.

    See Also
    --------
    ParameterDependentStateSpace.at, ParameterDependentStateSpace.scheduled
    """

    rho: Any
    pole: complex
    trajectory: Trajectory | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        signal = "" if self.trajectory is None else f", trajectory={tuple(self.trajectory)!r}"
        return f"Witness(rho={self.rho!r}, pole={self.pole!r}{signal})"


def witness_at(
    box: Box, point: Iterable[float], pole: complex, trajectory: Trajectory | None = None
) -> Witness:
    """Return the witness at a `point` of `box`. ``box.point(witness.rho)`` gives that back."""
    return Witness(box.rho(point), pole, trajectory)


def log_growth(witness: Witness, discrete: bool) -> float:
    """Return the logarithm of what the state gains in one period of the witness's trajectory."""
    assert witness.trajectory is not None
    times, pole = witness.trajectory.timepts, witness.pole
    return (len(times) - 1) * math.log(abs(pole)) if discrete else pole.real * float(times[-1])


def signal_text(witness: Witness, discrete: bool) -> str:
    """Complete the sentence "unstable under ...", for a witness with a trajectory."""
    assert witness.trajectory is not None
    times, gain = witness.trajectory.timepts, math.expm1(log_growth(witness, discrete))
    period = f"{len(times) - 1} samples" if discrete else f"{times[-1]:.4g}"
    growth = f"{100 * gain:.2g}%" if gain < 0.99 else f"a factor of {1 + gain:.3g}"
    return f"a signal of period {period} that grows the state by {growth} each period"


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

    See Also
    --------
    ParameterDependentStateSpace.robust_stability, Witness, load_result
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
        """The bound on :math:`|dρ/dt|` that was assumed, or a dict of several."""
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
        doubt = f" ({self.reason})" if self.reason else ""
        if self.witness.trajectory is not None:
            signal = signal_text(self.witness, getattr(self._claim, "discrete", False))
            return f"unstable under {signal}{doubt}; not stable for {question}"
        place, pole = self._claim.locate(self.witness.rho), pole_text(self.witness.pole)
        return f"{self.status} at {place}: pole {pole}{doubt}; not stable for {question}"


def verdict_on(
    claim: Claim,
    status: Status,
    witness: Witness | None = None,
    certificates: tuple[Any, ...] = (),
    reason: str = "",
) -> StabilityResult:
    return StabilityResult(status, witness, certificates, reason, _claim=claim)
