"""The result of a worst-case norm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core._box import Box
from ...core._text import lower_text, upper_text
from ...core._types import Array, Interval, Rho, Span
from ...core._validation import one_of
from ...plotting._curves import draw_norm, grid_about
from ...proof._answers import holds
from ...proof._norms import NormClaim
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...proof.witness._perturbation import frozen_at
from ...results._result import Result
from ._frozen_norm import FrozenSystem, Peak


@dataclass(frozen=True, repr=False)
class NormBounds(Result):
    """Bounds on the worst norm over an interval or a box. They are true if `upper` is finite.

    Attributes
    ----------
    lower : float
        A confirmed lower bound on the norm of the system frozen at `rho`: its H2 norm, or its
        gain at `frequency`, as a rule to nine digits.
    upper : float
        A proved bound for the whole interval; infinite if none was found.
    rho : float or dict
        Where `lower` is attained; with several parameters, their values by name. The value of a
        block is there too, as a stable `control.StateSpace`.
    frequency : float or None
        For the H∞ norm, the frequency of the peak there, in radians per unit of time.
    converged : bool
        Whether the bounds are within ``rtol`` of each other, or the norm is zero to working
        precision. Both bounds hold either way.
    certificates : tuple
        The proofs of `upper`, which cover the interval between them.
    reason : str
        If not converged, why.
    witness : Witness or None
        With a rate, a signal that was found to destabilize the system. `upper` is then infinite.

    See Also
    --------
    ParameterDependentStateSpace.worst_case_norm, load_result
    """

    _kind = "norm"
    lower: float
    upper: float
    rho: Rho
    frequency: float | None
    converged: bool
    certificates: tuple[Any, ...] = ()
    reason: str = ""
    witness: Witness | None = None
    _claim: NormClaim | FrequencyClaim = field(kw_only=True)

    @property
    def interval(self) -> Span:
        """The closed range of the parameter."""
        return self._claim.interval

    def verify(self, exact: bool = False) -> bool:
        """Check both bounds again; with `exact`, the proof of `upper` in rational arithmetic.

        An infinite bound needs no proof, but holds only if the norm is infinite too.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.upper < math.inf)

    def _guesses(self) -> Sequence[Array]:
        return FrozenSystem(*frozen_at(self._claim.frozen, self.rho, 0.0)).gramian_guesses()

    def plot(self, ax: Any = None, *, along: str | None = None) -> Any:
        """Plot the frozen norm against a parameter, with both bounds; return the axes.

        Of several parameters, the one named by `along` is swept, by default the first, and the
        others stay at `rho`, as do blocks.
        """
        if self.lower == math.inf:
            raise ValueError(f"There is nothing to plot. The {self}.")
        own = self._claim
        if isinstance(own, FrequencyClaim) and (own.delays or not own.scope.has_parameter):
            raise ValueError(
                "This plot is of the norm along a parameter, for a system with no delay. Evaluate "
                "sys.at(bounds.rho) at the frequencies that you want to see."
            )
        (claim, peak), box = frozen_at(own, self.rho, 0.0), own.box
        name = box.names[0] if along is None else one_of(along, "along", box.names)
        axis = box.names.index(name)
        points = grid_about(peak[axis], box.sides[axis])
        line = ((*peak[:axis], x, *peak[axis + 1 :]) for x in points)
        values = np.array([FrozenSystem(claim, point).estimate().value for point in line])
        side = claim.on(Box((box.sides[axis],), (name,)))
        ax = draw_norm(ax, side, points, values, (peak[axis], self.lower), self.upper, claim.name)
        if len(peak) > 1:
            others = (
                f"{key} = {x:.4g}" for key, x in zip(box.names, peak, strict=True) if key != name
            )
            ax.set_title(f"At {', '.join(others)}")
        return ax

    def __repr__(self) -> str:
        claim = self._claim
        place = place_text(claim, self.rho, self.frequency)
        head = f"worst {claim.name} for {claim.stability.describe()}"
        if self.lower == math.inf:
            return f"{head}: infinite, since D is not zero{place and ' at '}{place}{claim.reading}"
        lower = f"at least {lower_text(self.lower)}" + (f" (at {place})" if place else "")
        if self.lower == 0 and not self.converged:
            lower = "no lower bound found"
        upper = f"at most {upper_text(self.upper)}" if self else "no upper bound proved"
        ending = ", proved" if self.converged else f"; not converged: {self.reason}"
        return f"{head}: {lower}, {upper}{ending}{claim.reading}"


def _shortened(x: float, side: Interval, share: float = 1e-6) -> float:
    """Round to nine digits, unless that leaves the range or moves by over a `share` of it."""
    (low, high), short = side, float(f"{x:.9g}")
    return short if low <= short <= high and abs(short - x) <= share * (high - low) else x


def place_text(claim: NormClaim | FrequencyClaim, rho: Rho, frequency: float | None) -> str:
    """Write where a bound is attained, to the nine digits that it is good for. It may be empty."""
    box, parts = claim.box, []
    if claim.scope.has_parameter:
        rounded = list(map(_shortened, box.point(rho), box.sides))
        rho = (
            rho | dict(zip(box.names, rounded, strict=True))
            if isinstance(rho, dict)
            else rounded[0]
        )
    if claim.scope.has_parameter or isinstance(rho, dict):
        parts.append(claim.stability.locate(rho))
    return ", ".join(parts if frequency is None else [*parts, f"frequency {frequency:.6g}"])


def bounds_on(
    claim: NormClaim, peak: Peak, upper: float, proofs: Sequence[Any], reason: str
) -> NormBounds:
    """Return the bounds, which have converged unless there is a `reason`."""
    lower, rho, frequency = peak.value, claim.box.rho(peak.point), peak.frequency
    return NormBounds(lower, upper, rho, frequency, not reason, tuple(proofs), reason, _claim=claim)
