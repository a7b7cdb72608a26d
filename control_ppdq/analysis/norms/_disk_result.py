"""The result of a worst-case disk margin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ...core._text import lower_text, number_text, upper_text
from ...core._types import AnyArray, Rho, Span
from ...proof._answers import holds
from ...proof._margins import disk_claim
from ...proof._norms import NormClaim
from ...proof._results import Witness
from ...results._result import Result, witness_text
from ._bounds import place_text
from ._structured import structured_guesses


@dataclass(frozen=True, repr=False)
class DiskMargin(Result):
    """Bounds on the least disk margin of a loop over a range of its parameters.

    They are true if a margin is proved: if `lower` is positive.

    Attributes
    ----------
    lower : float
        A proved margin for the whole range; zero if none was found.
    upper : float
        A confirmed upper bound on the margin of the loop frozen at `rho`.
    rho : float or dict
        Where `upper` is attained.
    frequency : float or None
        The critical frequency there, in radians per unit of time.
    skew : float
        The skew of the disk, as in `control.disk_margins`.
    converged : bool
        Whether the bounds are within ``rtol`` of each other. Both hold either way.
    certificates : tuple
        The proofs of `lower`.
    scaling : tuple of float
        The weights of the channels in those proofs; empty if all are one.
    witness : Witness or None
        The pole of a closed loop that is not stable, which makes the margin zero.
    reason : str
        If not converged, why.

    See Also
    --------
    ParameterDependentStateSpace.worst_case_disk_margin, load_result

    References
    ----------
    Seiler, Packard and Gahinet, "An Introduction to Disk Margins", IEEE Control Systems 40(5),
    2020.
    """

    _kind = "disk_margin"
    lower: float
    upper: float
    rho: Rho
    frequency: float | None
    skew: float
    converged: bool
    certificates: tuple[Any, ...] = ()
    scaling: tuple[float, ...] = ()
    witness: Witness | None = None
    reason: str = ""
    # The closed loop's sensitivity S, with no skew and no scaling.
    _claim: NormClaim = field(kw_only=True)

    @property
    def interval(self) -> Span:
        """The closed range of the parameter, or a dict of ranges."""
        return self._claim.interval

    @property
    def gain_margin(self) -> float:
        """The change of gain, up or down in dB, that `lower` guarantees."""
        if self.lower == math.inf:
            return math.inf
        a, b = self.lower * (1 - self.skew) / 2, self.lower * (1 + self.skew) / 2
        # The gain (1 + at) / (1 - bt) grows with t in [-1, 1], until it passes through infinity.
        up = (1 + a) / (1 - b) if b < 1 else math.inf
        down = (1 + b) / (1 - a) if a < 1 else math.inf
        return 20 * math.log10(min(up, down))

    @property
    def phase_margin(self) -> float:
        """The change of phase, in degrees, that `lower` guarantees; infinite if it allows any."""
        if self.lower * abs(self.skew) >= 2 or self.lower == math.inf:
            return math.inf
        # A phase φ takes a disk of the size 2 / sqrt(cot²(φ/2) + skew²).
        cotangent = math.sqrt(4 - (self.lower * self.skew) ** 2)
        return math.degrees(2 * math.atan2(self.lower, cotangent))

    def verify(self, exact: bool = False) -> bool:
        """Check both bounds again; with `exact`, the proof of `lower` in rational arithmetic.

        A margin of zero needs no proof, but holds only with a witness.
        """
        return holds(self, exact)

    def __bool__(self) -> bool:
        return bool(self.lower > 0)

    def _guesses(self) -> Sequence[AnyArray]:
        claim = disk_claim(self._claim, self.skew)
        angle = (self.frequency or 0.0) * claim.period
        return structured_guesses(claim, claim.box.point(self.rho), angle)

    def __repr__(self) -> str:
        claim = self._claim
        skew = f"; the disk has skew {number_text(self.skew)}" if self.skew else ""
        head = f"worst disk margin for {claim.stability.describe()}"
        return f"{head}: {self._bounds_text()}{claim.reading}{skew}"

    def _bounds_text(self) -> str:
        if self.witness is not None:
            return f"0, since the loop has the {witness_text(self._claim.stability, self.witness)}"
        place = place_text(self._claim, self.rho, self.frequency)
        lower = "no bound proved"
        if self:
            gain, phase = lower_text(self.gain_margin, 4), lower_text(self.phase_margin, 4)
            follows = f"gain margin {gain} dB, phase margin {phase}°"
            lower = f"at least {lower_text(self.lower)} ({follows})"
        upper = f"at most {upper_text(self.upper)}" + (f" (at {place})" if place else "")
        if self.lower < self.upper == math.inf:
            upper = "no worst case found"
        ending = ", proved" if self.converged else f"; not converged: {self.reason}"
        return f"{lower}, {upper}{ending}"
