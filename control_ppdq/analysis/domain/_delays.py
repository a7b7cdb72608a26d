"""The search for the stability domain of a system with delays.

Ranges are halved until no pole can meet the axis on them, or one point refutes them. What is left
are the slivers in which a pole crosses. It only collects proofs; the domain follows from them.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from flint import acb

from ...core._box import Box, union
from ...core._budget import CALL, GIGA, Budget, spend
from ...core._types import Array, ComplexArray, Interval
from ...core._validation import warn
from ...core._work import OutOfTime, Work, ball_precision, in_time
from ...errors import ProblemTooLargeError
from ...proof.algebra._exact_formula import NotRational
from ...proof.domain._defined import defined_parts, within_tables
from ...proof.domain._delays import (
    BITS,
    DelayCertificate,
    DelayClaim,
    DelayProof,
    Refutation,
    RootCount,
    count_on,
    is_enclosable,
)
from ...proof.domain._quasi_polynomial import (
    Characteristic,
    QuasiPolynomial,
    doubtful_bands,
    halves,
)
from ...proof.domain._ranges import FINISHED, NEAR_ZERO, Parts, is_short, lie_in
from ._result import StabilityDomain, domain_on, outer_text

# The exact determinant of about sixty states takes this long.
_DETERMINANT_OPERATIONS = 60 * GIGA
# Enough for some twenty crossings. The way to infinity ends at a ring that needs more.
_RING_OPERATIONS = 6 * GIGA
# A bounded range that the user asked about is worth more.
_RANGE_OPERATIONS = 24 * GIGA
# Ranges are halved to this share of their ends, so that a hundred of them are still a sliver.
_FINEST = 4e-9
# The relative error of one term of chi in floats.
_ROUNDING = 1e-14


def delay_domain(claim: DelayClaim, work: Work) -> StabilityDomain:
    """Return the stable part of the claim's interval, whose ends may be infinite."""
    interval = within_tables(claim.nodes, claim.box.interval)
    claim, defined = claim.on(Box.of(interval)), Parts([], [], [interval])
    proofs: list[DelayProof] = []
    crossings: list[float] = []
    with suppress(OutOfTime), ball_precision(BITS):
        defined = defined_parts(claim.nodes, interval)
        for piece in in_time(x for span in defined.proved for x in claim.pieces(span)):
            _Search(_characteristic(claim, piece), proofs, crossings).settle(piece)
    kept = _without_islands(proofs, interval)
    certificate = DelayCertificate(claim, defined, kept, tuple(crossings))
    domain = domain_on(claim, certificate.parts(), (certificate,))
    if domain.undecided:
        cause = "a pole stays too near the axis there, or the loop is neutral"
        if any(math.isinf(high - low) for low, high in domain.undecided):
            cause = "no proof reaches infinity for this loop, so pass a finite within="
        warn(
            f"Stability is undecided for {claim.parameter} in {outer_text(domain.undecided)}, "
            f"which is left out of the domain: {work.timeout_reason if work.expired else cause}."
        )
    return domain


def _without_islands(proofs: list[DelayProof], interval: Interval) -> tuple[DelayProof, ...]:
    """Drop what was proved on a speck near a crossing, as that would break up its sliver."""
    runs = [
        run
        for side in (True, False)
        for run in union(proof.interval for proof in proofs if proof.is_stable == side)
    ]
    islands = [run for run in runs if is_short(run, FINISHED) and set(run).isdisjoint(interval)]
    return tuple(proof for proof in proofs if not lie_in([proof.interval], islands))


def _characteristic(claim: DelayClaim, piece: Interval) -> Characteristic:
    with suppress(NotRational), Budget(_DETERMINANT_OPERATIONS):
        return claim.characteristic(piece)
    raise ProblemTooLargeError(
        "The characteristic function of this loop is too large for a stability domain. Ask "
        "robust_stability() about one interval."
    )


@dataclass
class _Search:
    """Adds to `proofs` and `crossings` what it finds out about `chi`."""

    chi: Characteristic
    proofs: list[DelayProof]
    crossings: list[float]
    # The ranges on which no pole meets the axis, until their poles are counted.
    clear: list[Interval] = field(default_factory=list)

    def settle(self, piece: Interval) -> None:
        low, high = piece
        for side in ((max(low, 0.0), high), (low, min(high, 0.0))):
            if side[0] < side[1]:
                self._settle_outward(side)

    def _settle_outward(self, side: Interval, growth: float = 4.0, farthest: float = 1e12) -> None:
        """Settle ever larger rings, until one proof takes the rest or a ring is too costly."""
        near, far = sorted(side, key=abs)
        while math.isinf(far) and abs(near) < farthest:
            if near and self._settle_tail((min(near, far), max(near, far))):
                break
            edge = math.copysign(max(growth * abs(near), 1.0), far)
            if not self._settle_bounded((min(near, edge), max(near, edge)), _RING_OPERATIONS):
                break
            near = edge
        if math.isfinite(far):
            self._settle_bounded(side, _RANGE_OPERATIONS)

    def _settle_tail(self, tail: Interval) -> bool:
        with Budget(_RING_OPERATIONS):
            enclosed = self.chi.on(tail)
            if self._refute(tail, enclosed):
                return True
            return doubtful_bands(enclosed, None) == [] and self._count(tail)
        return False

    def _settle_bounded(self, span: Interval, operations: float) -> bool:
        """Tell whether the search ended by itself."""
        with Budget(operations) as budget:
            self._subdivide(span)
        runs, self.clear = union(self.clear), []
        with Budget(2 * operations):
            for run in runs:
                self._count(run)
        return not budget.is_used_up

    def _subdivide(self, span: Interval, narrow: float = 0.03, stride: int = 3) -> None:
        # Oldest first, so that one hard spot cannot take the effort of all the rest.
        pending: deque[tuple[Interval, list[Interval] | None, int]] = deque([(span, None, 0)])
        while pending:
            interval, bands, depth = pending.popleft()
            enclosed = self.chi.on(interval)
            parts = [] if is_short(interval, _FINEST) else halves(interval, NEAR_ZERO)
            # Next to an end no point refutes, so narrow ranges search at some depths only.
            is_skipped = parts and depth % stride and is_short(interval, narrow)
            if not is_skipped and self._refute(interval, enclosed):
                continue
            if (bands := doubtful_bands(enclosed, bands)) == []:
                self.clear.append(interval)
            elif parts:
                pending += [(part, bands, depth + 1) for part in parts]
            else:
                for band in bands or ():
                    self.crossings += _crossing(self.chi, interval, band)

    def _count(self, interval: Interval) -> bool:
        count = count_on(self.chi, interval)
        return count is not None and self._add(RootCount(interval, count))

    def _refute(self, interval: Interval, enclosed: QuasiPolynomial) -> bool:
        if self._add(Refutation(interval, 0j)):
            return True
        point = _refuting_point(enclosed)
        return point is not None and self._add(Refutation(interval, point))

    def _add(self, proof: DelayProof) -> bool:
        if is_valid := is_enclosable(proof.interval) and proof.holds(self.chi):
            self.proofs.append(proof)
        return is_valid


def _crossing(chi: Characteristic, interval: Interval, band: Interval) -> list[float]:
    """Solve ``chi(jw) = 0`` for the parameter, on a cell so small that chi is linear on it."""
    (low, high), (first, last) = interval, band
    corners = [(low, first), (high, first), (low, last)]
    start, *others = (complex(chi.on((x, x)).at(acb(0, w)).mid()) for x, w in corners)
    along, across = (value - start for value in others)
    with np.errstate(all="ignore"):
        share = -np.float64((start * across.conjugate()).imag) / (along * across.conjugate()).imag
    return [low + float(share) * (high - low)] if 0 <= share <= 1 else []


# A point at which chi is smaller than its mirror image, in floating point


class _Rounded(NamedTuple):
    """An enclosure of chi in floats. Each term is a row, whose weight is known to its radius."""

    polynomials: Array
    powers: Array
    weights: Array
    weight_radii: Array
    lengths: Array
    length_radii: Array
    least: Array

    @classmethod
    def of(cls, chi: QuasiPolynomial) -> "_Rounded":
        count = chi.exact.degree + 1
        largest = max(c.abs_upper() for term in chi.terms for c in term.polynomial.coeffs())
        rows = [[float((p[j] / largest).real) for j in range(count)] for _, _, p in chi.terms]
        weights = np.array([(float(w.mid()), float(w.rad())) for _, w, _ in chi.terms])
        lengths = [(float(x.mid()), float(x.rad()), float(least)) for x, least in chi.lengths]
        powers = np.array([term.powers for term in chi.terms], float)
        return cls(np.array(rows), powers, *weights.T, *np.array(lengths).T)

    @property
    def typical_lengths(self) -> Array:
        return np.where(np.isfinite(self.length_radii), self.lengths, self.least)

    def values(self, s: ComplexArray) -> ComplexArray:
        return np.asarray(self.polynomials @ np.vander(s, self.polynomials.shape[1], True).T)

    def newton_step(self, s: ComplexArray) -> ComplexArray:
        count, delays = self.polynomials.shape[1], (self.powers @ self.typical_lengths)[:, None]
        monomials = np.vander(s, count, True).T
        values = self.polynomials @ monomials
        slopes = (self.polynomials * np.arange(count))[:, 1:] @ monomials[:-1] - delays * values
        factors = self.weights[:, None] * np.exp(-delays * s)
        return np.asarray(s - (factors * values).sum(axis=0) / (factors * slopes).sum(axis=0))

    def disc(self, values: ComplexArray, powers: Array, s: ComplexArray) -> tuple[Array, Array]:
        """Return the modulus of the centre, and the radius, of a disc around the sum of terms."""
        is_bounded = np.isfinite(self.length_radii)
        radii = np.where(is_bounded, self.length_radii + _ROUNDING * self.lengths, 1e300)
        spread = (powers @ radii)[:, None] * np.abs(s) + _ROUNDING
        most = np.exp(-(powers @ self.least)[:, None] * s.real)
        z = np.where(spread < 1, np.exp(-(powers @ self.typical_lengths)[:, None] * s), 0)
        errors = self.weight_radii[:, None] + abs(self.weights)[:, None] * np.minimum(spread, 1)
        return np.abs(self.weights @ (values * z)), (np.abs(values) * most * errors).sum(axis=0)


@np.errstate(all="ignore")
def _refuting_point(chi: QuasiPolynomial, steps: int = 10) -> complex | None:
    """Return the best of a grid, and of the zeros that Newton's method finds from it."""
    rounded = _Rounded.of(chi)
    if not np.isfinite(rounded.weight_radii).all():
        return None
    points = roots = _grid(rounded)
    spend(100 * CALL + steps * len(points) * (rounded.polynomials.size * 10 + len(chi.terms) * 90))
    for _ in range(steps):
        roots = rounded.newton_step(roots)
    points = np.append(points, roots[np.isfinite(roots) & (roots.real > 0)])
    value = rounded.disc(rounded.values(points), rounded.powers, points)
    image = rounded.disc(rounded.values(-points), chi.exact.orders - rounded.powers, points)
    ratios = np.nan_to_num((image[0] - image[1]) / (value[0] + value[1]))
    return complex(points[ratios.argmax()]) if ratios.max() > 1 else None


def _grid(chi: _Rounded, count: int = 24) -> ComplexArray:
    """Return points around the zeros of each term and of their sum, and the delays' own scale."""
    rows = [*chi.polynomials, chi.weights @ chi.polynomials]
    roots = np.array([])
    with suppress(np.linalg.LinAlgError):
        roots = np.concatenate([np.roots(row[::-1]) for row in rows[-count // 4 :]])
    rates = 1 / chi.typical_lengths[chi.typical_lengths > 0]
    sizes = np.append(np.abs(roots), rates)
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    spread = np.geomspace(sizes.min() / 4, sizes.max() * 4, count) if sizes.size else np.ones(1)
    frequencies = np.unique(np.append(spread, roots.imag[roots.imag > 0]))
    beside = [frequencies * (damping + 1j) for damping in (0.01, 0.1, 0.5)]
    beside += [factor * rate + 1j * frequencies for rate in rates for factor in (0.5, 3.0)]
    return np.concatenate([spread, roots[roots.real > 0], *beside]).astype(complex)
