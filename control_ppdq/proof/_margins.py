"""What a margin's bounds mean, as claims about stability or a norm.

For the disk margin, see Seiler, Packard and Gahinet, An Introduction to Disk Margins, IEEE Control
Systems 40(5), 2020.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

import numpy as np

from ..core._box import Box, rounded_toward
from ..formula._matrix import Matrices, is_constant, names_in
from ..formula._matrix_algebra import negated, product, scaled, solved, total
from ._lyapunov import StabilityClaim
from ._norms import NormClaim
from .frequency._claim import FrequencyClaim

# The stability margin

MarginClaim = StabilityClaim | FrequencyClaim
# The names of the parameters and blocks that are scaled, unless all are.
Vary = tuple[str, ...] | None
Sensitivity = TypeVar("Sensitivity", bound=NormClaim | FrequencyClaim)


def scaled_claim_of(
    claim: MarginClaim, nominal: Sequence[float], factor: float, vary: Vary = None
) -> MarginClaim | None:
    """Return what must be proved for a margin of `factor`, unless no proof could show that."""
    if factor == math.inf:
        return claim if is_unaffected(claim, vary) else None
    if isinstance(claim, FrequencyClaim):
        return scaled_loop(claim, nominal, vary, factor)
    return claim.on(scaled_box(claim.box, nominal, factor, vary))


def scaled_loop(
    claim: FrequencyClaim, nominal: Sequence[float], vary: Vary, factor: float
) -> FrequencyClaim:
    scales = {block.name: factor for block in claim.blocks if _is_varied(block.name, vary)}
    return claim.on(scaled_box(claim.box, nominal, factor, vary)).scaled(scales)


def _is_varied(name: str, vary: Vary) -> bool:
    return vary is None or name in vary


def is_unaffected(claim: MarginClaim, vary: Vary = None) -> bool:
    """Tell whether no scaling can change what the claim is about."""
    box = claim.box
    pairs = zip(box.names, box.sides, strict=True)
    wide = {name for name, (low, high) in pairs if low < high and _is_varied(name, vary)}
    if isinstance(claim, FrequencyClaim):
        used = {name for formula in claim.formulas for name in formula.names}
        has_block = any(block.bound and _is_varied(block.name, vary) for block in claim.blocks)
        has_range = bool(wide & used if len(box.sides) > 1 else wide and (used or claim.fit))
        return not has_block and not has_range
    if not wide:
        return True
    # Even a constant fit says nothing of its original outside the fitted range.
    if claim.fit:
        return False
    return is_constant(claim.A) or (len(box.sides) > 1 and wide.isdisjoint(names_in(claim.A)))


def scaled_box(box: Box, nominal: Sequence[float], factor: float, vary: Vary = None) -> Box:
    """Scale `box` about `nominal` in exact arithmetic, and round its ends outward."""

    def end(x: float, center: float, outward: float) -> float:
        if factor == math.inf:
            return center if x == center else outward
        exact = Fraction(center) + Fraction(factor) * (Fraction(x) - Fraction(center))
        return rounded_toward(exact, outward)

    sides = [
        (end(low, n, -math.inf), end(high, n, math.inf))
        if vary is None or box.names[axis] in vary
        else (low, high)
        for axis, ((low, high), n) in enumerate(zip(box.sides, nominal, strict=True))
    ]
    return Box(tuple(sides), box.names)


def factor_to(
    box: Box, nominal: Sequence[float], point: Sequence[float], vary: Vary = None
) -> float:
    """Return the least factor whose scaled box holds `point`, rounded up."""
    factor = Fraction(0)
    for axis, (side, center, x) in enumerate(zip(box.sides, nominal, point, strict=True)):
        if vary is not None and box.names[axis] not in vary:
            if not side[0] <= x <= side[1]:
                return math.inf
        elif x != center:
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


def disk_claim(sensitivity: Sensitivity, skew: float, scaling: Sequence[float] = ()) -> Sensitivity:
    """Return the claim about the `disk_system`, whose norm is the reciprocal of a margin."""
    matrices = disk_system(sensitivity.matrices, skew, scaling)
    if isinstance(sensitivity, FrequencyClaim):
        return replace(sensitivity, matrices=matrices, is_diagonal=True)
    return replace(sensitivity, matrices=matrices)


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
