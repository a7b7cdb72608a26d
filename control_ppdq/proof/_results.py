"""What a verdict is made of: the claim that it answers, and a witness against that."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from ..core._box import Box
from ..core._types import Array, Rate, Rho, Span
from ..regions import Region
from ._checker import Certificate
from ._claim import Scope

Status = Literal["stable", "unstable", "marginal", "undecided"]


class Claim(Protocol):
    """A question about the models in a box, or in a polytope, whose `box` has no sides."""

    @property
    def box(self) -> Box: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def scope(self) -> Scope: ...


class PoleClaim(Claim, Protocol):
    """A question about poles, which certificates can settle."""

    @property
    def region(self) -> Region: ...
    @property
    def interval(self) -> Span | None: ...
    @property
    def rate(self) -> Rate: ...

    @property
    def goal(self) -> str:
        """What is claimed of the system: "stable", or "in the region"."""

    @property
    def reading(self) -> str:
        """The clauses that end a result, and say what it covers."""

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        """Tell whether `certificates` are about this claim and leave none of it out."""

    def describe(self) -> str:
        """Complete the sentence "stable for ..."."""

    def locate(self, rho: Rho) -> str:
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
        `values` is a dict of arrays. In discrete time there is one value for each sample. In
        continuous time a periodic parameter is counted on past its range, and may end whole turns
        from its start.
        ``sys.scheduled(witness.trajectory)`` repeats it for ever.

    See Also
    --------
    ParameterDependentStateSpace.at, ParameterDependentStateSpace.scheduled
    """

    rho: Any
    pole: complex
    trajectory: Trajectory | None = field(default=None, compare=False)
    _is_marginal: bool = field(default=False, compare=False, kw_only=True)

    def __repr__(self) -> str:
        signal = "" if self.trajectory is None else f", trajectory={tuple(self.trajectory)!r}"
        return f"Witness(rho={self.rho!r}, pole={self.pole!r}{signal})"


def witness_at(
    box: Box, point: Iterable[float], pole: complex, trajectory: Trajectory | None = None
) -> Witness:
    """Return the witness at a `point` of `box`. ``box.point(witness.rho)`` gives that back."""
    return Witness(box.rho(point), pole, trajectory)


def with_status(witness: Witness, status: str) -> Witness:
    """Record whether `witness` is proved outside the region, or is only marginal."""
    if is_marginal(witness) == (status == "marginal"):
        return witness
    return replace(witness, _is_marginal=status == "marginal")


def is_marginal(witness: Witness) -> bool:
    return witness._is_marginal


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
