"""The result of a worst-case disk margin, and the system whose norm bounds it.

See Seiler, Packard and Gahinet, An Introduction to Disk Margins, IEEE Control Systems 40(5), 2020.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import ROUND_FLOOR, Context
from fractions import Fraction
from typing import Any

import numpy as np

from ...core._text import pole_text, rounded_up
from ...core._types import Rho, Span
from ...modeling._matrices import Matrices
from ...modeling._unrounded import negated, product, scaled, solved, total
from ...proof._norms import NormClaim
from ...proof._results import Witness
from ...proof._saveable import Saveable
from ._bounds import place_text


@dataclass(frozen=True, repr=False)
class DiskMargin(Saveable):
    """Bounds on the least disk margin of a loop over a range of its parameters.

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
        """Check the proof of `lower` again; with `exact`, in rational arithmetic.

        A margin of zero needs no proof, but holds only with a witness.
        """
        if self.lower == 0:
            return self.witness is not None
        return is_covered(self) and all(proof.verify(exact) for proof in self.certificates)

    def __repr__(self) -> str:
        claim = self._claim
        head = f"worst disk margin for {claim.stability.describe()}"
        place = place_text(claim, self.rho, self.frequency)
        if self.witness is not None:
            pole = pole_text(self.witness.pole)
            return f"{head}: 0, since the loop has the pole {pole} at {place}{claim.reading}"
        follows = f"gain margin {self.gain_margin:.4g} dB, phase margin {self.phase_margin:.4g}°"
        lower, upper = _rounded_down(self.lower), rounded_up(self.upper)
        text = f"{head}: at least {lower:.7g} ({follows}), at most {upper:.7g} (at {place})"
        text += ", proved" if self.converged else f"; not converged: {self.reason}"
        return text + claim.reading


def is_covered(margin: DiskMargin) -> bool:
    """Tell whether the certificates, if each holds, prove a positive `lower` between them."""
    sensitivity, scaling = margin._claim, margin.scaling
    if not margin.lower > 0 or len(scaling) not in (0, sensitivity.matrices.D.shape[0]):
        return False
    claim = disk_claim(sensitivity, margin.skew, scaling)
    return claim.is_settled_by(margin.certificates, reciprocal(margin.lower, 0.0))


def _rounded_down(value: float) -> float:
    """Round to seven digits so that the printed bound still holds."""
    return float(Context(7, ROUND_FLOOR).create_decimal(value))


def disk_claim(sensitivity: NormClaim, skew: float, scaling: Sequence[float] = ()) -> NormClaim:
    """Return the claim about the norm of the `disk_system`."""
    return replace(sensitivity, matrices=disk_system(sensitivity.matrices, skew, scaling))


def disk_system(S: Matrices, skew: float, scaling: Sequence[float]) -> Matrices:
    """Return ``W⁻¹ (S + (skew - 1)/2) W``, unrounded, where W is the diagonal `scaling`."""
    A, B, C, D = S
    half = np.eye(D.shape[0]) / 2
    D = total(total(D, negated(half)), scaled(skew, half))
    if scaling:
        W, label = np.diag(scaling), "the scaling"
        B, C, D = product(B, W), solved(W, C, label), solved(W, product(D, W), label)
    return Matrices(A, B, C, D)


def reciprocal(x: float, toward: float) -> float:
    """Return ``1/x`` for ``x >= 0``, rounded `toward` zero or infinity."""
    if x in (0, math.inf):
        return math.inf if x == 0 else 0.0
    y = min(1 / x, float(np.finfo(float).max))
    excess = Fraction(x) * Fraction(y) - 1
    return math.nextafter(y, toward) if (excess < 0 if toward else excess > 0) else y
