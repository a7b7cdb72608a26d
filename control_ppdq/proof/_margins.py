"""What a margin's bounds mean, as claims about stability or a norm.

For the disk margin, see Seiler, Packard and Gahinet, An Introduction to Disk Margins, IEEE Control
Systems 40(5), 2020.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..core._box import Box, rounded_toward
from ..formula._matrix import Matrices, is_constant, names_in
from ..formula._matrix_algebra import negated, product, scaled, solved, total
from ._lyapunov import StabilityClaim
from ._norms import NormClaim

# The stability margin


def scaled_claim_of(
    claim: StabilityClaim, nominal: Sequence[float], factor: float
) -> StabilityClaim | None:
    """Return what must be proved for a margin of `factor`, unless no proof could show that."""
    if factor == math.inf:
        return claim if is_unaffected(claim) else None
    return claim.on(scaled_box(claim.box, nominal, factor))


def is_unaffected(claim: StabilityClaim) -> bool:
    """Tell whether no scaling of the box can change the state matrix."""
    box = claim.box
    wide = {name for name, (low, high) in zip(box.names, box.sides, strict=True) if low < high}
    if not wide:
        return True
    # Even a constant fit says nothing of its original outside the fitted range.
    if claim.fit:
        return False
    return is_constant(claim.A) or (len(box.sides) > 1 and wide.isdisjoint(names_in(claim.A)))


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


# The rate margin. Its lower bound is about `StabilityClaim.faster`.


def refuted_claim(claim: StabilityClaim, upper: float) -> StabilityClaim:
    """Return what the witness of `upper` must refute. At 0, an infinite rate is still allowed."""

    def allowed(rate: float) -> float:
        if rate in (0, math.inf):
            return rate
        if upper == math.inf:
            return math.inf
        exact = min(Fraction(rate) * Fraction(upper), Fraction(sys.float_info.max))
        return rounded_toward(exact, 0)

    return claim.with_rates(map(allowed, claim.rates))


# The disk margin


def disk_claim(sensitivity: NormClaim, skew: float, scaling: Sequence[float] = ()) -> NormClaim:
    """Return the claim about the `disk_system`, whose norm is the reciprocal of a margin."""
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
    y = min(1 / x, sys.float_info.max)
    excess = Fraction(x) * Fraction(y) - 1
    return math.nextafter(y, toward) if (excess < 0 if toward else excess > 0) else y
