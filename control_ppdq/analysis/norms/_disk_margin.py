"""The worst disk margin of a loop, from the worst H∞ norm of its skewed sensitivity.

With several channels the margin is the reciprocal of a structured singular value. The norm under
any diagonal scaling bounds that from above, and a choice of phases from below; see Packard and
Doyle, The complex structured singular value, Automatica 29, 1993.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import minimize

from ...core._box import Box
from ...core._text import lower_text, number_text, upper_text
from ...core._types import AnyArray, Array, Point, Rho, Span
from ...core._work import OutOfTime, Work, in_time, overtime
from ...errors import UnstableError
from ...proof._answers import holds
from ...proof._margins import disk_claim, reciprocal
from ...proof._norms import NormClaim
from ...proof._results import Witness
from ...proof.frequency._claim import FrequencyClaim
from ...proof.witness._norm import confirm_structured_gain
from ...proof.witness._perturbation import frozen_at
from ...results._result import Result, result_on, witness_text
from ...search._worst_point import Valley, refine, scan
from ._bounds import NormBounds, place_text
from ._frozen_norm import FrozenSystem, Peak, scan_grid

# The norm takes this share of rtol, which leaves room for a scaling that is not quite the best.
_SHARE_OF_RTOL = 0.8
# A proof may lead to a point that its scaling was not chosen for. It is chosen up to this often.
_MOST_SCALINGS = 4
_STRUCTURE_GAP = (
    "with several channels the bounds need not meet, since the proof scales the channels alike at "
    "every frequency and parameter value"
)

Weights = tuple[float, ...]
# Each point costs a sweep of frequencies, so the scan is coarser than that of a norm.
_SCAN_DEGREE = 4
# The descent starts with steps of about one spacing of the scan: this share of each side.
_FIRST_REACH = 0.25
# It follows one resonance, so it stays within this factor of its first frequency.
_FREQUENCY_REACH = 2.0
# A step that gains less than this share is below the digits that are printed.
_LEAST_GAIN = 1e-8
# Channels are scaled by at most e to this power. A triangular loop would ask for infinity.
_LARGEST_EXPONENT = 12.0
# Few responses bind the scaling, so it is fitted to this many of the highest.
_RESPONSES_FITTED = 20
# It is fitted again as others overtake them, up to this often.
_MOST_FITS = 6
# The power iteration mostly settles in ten steps, and any step gives a bound.
_POWER_STEPS = 30
# Where two singular values are close it is slow, so the response that is confirmed gets more.
_FINAL_POWER_STEPS = 500
# An entry of an eigenvector below this share of the largest may be a zero that was rounded.
_ROUNDED_ZERO = 1e-10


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
        Where `upper` is attained. The value of a block is a stable `control.StateSpace`.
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
    _claim: NormClaim | FrequencyClaim = field(kw_only=True)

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
        return structured_guesses(*frozen_at(claim, self.rho, angle), angle)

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


def worst_case_disk_margin(
    sensitivity: NormClaim,
    skew: float,
    rtol: float,
    norm_under: Callable[[Weights, float], NormBounds],
    work: Work,
) -> DiskMargin:
    """Bound the margin from both sides.

    `norm_under` bounds the norm of the `disk_claim` for a scaling, to a relative tolerance.
    """
    try:
        bounds = norm_under((), _SHARE_OF_RTOL * rtol)
    except UnstableError as error:
        place = error.witness.rho, None
        return _margin(sensitivity, 0.0, 0.0, *place, skew, True, witness=error.witness)
    gain, frequency, reason = bounds.lower, bounds.frequency, bounds.reason
    point = sensitivity.box.point(bounds.rho)
    scaling: Weights = ()
    if sensitivity.matrices.D.shape[0] > 1 and frequency is not None:
        claim = disk_claim(sensitivity, skew)
        search = StructuredSearch(claim, point, frequency * claim.period)
        if bounds.upper < math.inf:
            bounds, scaling = _best_scaled(search, bounds, rtol, norm_under)
        _, point, frequency = search.peak
        assert frequency is not None
        gain = confirmed_structured_gain(claim, point, frequency)
        frequency /= claim.period
        reason = work.timeout_reason if work.expired else bounds.reason or _STRUCTURE_GAP
    lower, upper = reciprocal(bounds.upper, 0.0), reciprocal(gain, math.inf)
    reason = "" if upper <= lower * (1 + rtol) else reason
    proof = bounds.certificates, scaling, None, reason
    rho = sensitivity.box.rho(point)
    return _margin(sensitivity, lower, upper, rho, frequency, skew, not reason, *proof)


def _margin(sensitivity: NormClaim, *fields: object, **named: object) -> DiskMargin:
    return result_on(sensitivity, DiskMargin, *fields, **named)


def _best_scaled(
    search: StructuredSearch,
    unscaled: NormBounds,
    rtol: float,
    norm_under: Callable[[Weights, float], NormBounds],
) -> tuple[NormBounds, Weights]:
    """Return the least norm found, and its scaling. This drives `search`."""
    best: tuple[NormBounds, Weights] = (unscaled, ())
    latest = unscaled
    with suppress(OutOfTime):
        search.scan()
        for _ in range(_MOST_SCALINGS):
            point = search.claim.box.point(latest.rho)
            search.measure(point, [(latest.frequency or 0.0) * search.claim.period])
            search.refine()
            weights, expected = search.best_scaling()
            if best[0].upper <= expected * (1 + rtol):
                break
            if (latest := norm_under(weights, _SHARE_OF_RTOL * rtol)).upper < best[0].upper:
                best = latest, weights
    return best


class StructuredSearch:
    """Collects the responses of a stable system, and holds the highest structured `peak`."""

    def __init__(self, claim: NormClaim, point: Point, frequency: float) -> None:
        self.claim, self.peak = claim, Peak(0.0, point, frequency)
        self._responses: list[AnyArray] = []

    def measure(self, point: Point, frequencies: Array | list[float] | None = None) -> float:
        """Return the highest structured gain at `point`, by default over all frequencies."""
        system = FrozenSystem(self.claim, point)
        frequencies = system.frequencies() if frequencies is None else frequencies
        self._responses.append(responses := system.responses(frequencies))
        gains, _ = _structured_gains(responses, _POWER_STEPS)
        if gains[k := int(np.argmax(gains))] > self.peak.value:
            self.peak = Peak(float(gains[k]), system.point, float(frequencies[k]))
        return float(gains[k])

    def scan(self) -> None:
        scan(lambda *point: -self.measure(point), scan_grid(self.claim, _SCAN_DEGREE))

    def refine(self) -> None:
        """Climb from the peak, in the parameters and the frequency together."""
        box, (value, start, first) = self.claim.box, self.peak
        if not value or first is None:
            return
        # The last variable is a factor on the frequency.
        most = math.pi / first if self.claim.discrete and first else math.inf
        within = Box.of(*box.sides, (1 / _FREQUENCY_REACH, min(_FREQUENCY_REACH, most)))
        steps = Box.of(*((0.0, _FIRST_REACH * (high - low)) for low, high in within.sides))

        def margin(*point: float) -> float:
            return -self.measure(point[:-1], [first * point[-1]]) / value

        refine(margin, Valley(-1.0, (*start, 1.0), steps), _LEAST_GAIN, within)

    def best_scaling(self) -> tuple[tuple[float, ...], float]:
        """Return the weights that minimize the highest gain seen so far, and that gain.

        The problem is convex in their logarithms (Sezginer and Overton, IEEE Trans. AC 35, 1990).
        """
        responses = np.concatenate(self._responses)
        exponents, fitted = np.zeros(responses.shape[-1] - 1), np.zeros(0, int)
        for _ in in_time(range(_MOST_FITS)):
            highest = np.argsort(-_scaled_gains(responses, exponents))[:_RESPONSES_FITTED]
            if highest[0] in fitted:
                break
            fitted = np.union1d(fitted, highest)
            exponents = _minimax_exponents(responses[fitted], exponents)
        weights = np.exp(np.append(0, exponents))
        return tuple(weights.tolist()), float(_scaled_gains(responses, exponents).max())


def confirmed_structured_gain(claim: NormClaim, point: Point, frequency: float) -> float:
    """Return a true lower bound on the structured singular value, even past the time limit."""
    guesses = structured_guesses(claim, point, frequency)
    return max(confirm_structured_gain(claim, point, frequency, guess).lower for guess in guesses)


@overtime()
def structured_guesses(claim: NormClaim, point: Point, frequency: float) -> list[AnyArray]:
    """Return inputs that may attain the structured singular value."""
    response = FrozenSystem(claim, point).responses([frequency])
    _, (v,) = _structured_gains(response, _FINAL_POWER_STEPS)
    return [v, np.where(np.abs(v) > _ROUNDED_ZERO * np.abs(v).max(), v, 0)]


def _structured_gains(G: AnyArray, steps: int) -> tuple[Array, AnyArray]:
    """Return a lower bound for each response, and the input that attains it.

    The bound is the spectral radius of G with its rows turned by phases, which the power
    iteration of Packard, Fan and Doyle (IEEE CDC, 1988) chooses.
    """

    def unit(x: AnyArray) -> AnyArray:
        return np.asarray(x / (np.abs(x).max(axis=1, keepdims=True) + np.finfo(float).tiny))

    def phase(x: AnyArray) -> AnyArray:
        return np.asarray(np.exp(1j * np.angle(x)))

    b = w = np.linalg.svd(G)[2][:, 0, :, None].conj()
    for _ in range(steps):
        a = unit(G @ b)
        w = unit(G.conj().mT @ (np.abs(w) * phase(a)))
        b = np.abs(a) * phase(w)
    values, vectors = np.linalg.eig(phase(w) / phase(G @ b) * G)
    each, largest = np.arange(len(G)), np.abs(values).argmax(axis=1)
    return np.abs(values[each, largest]), vectors[each, :, largest]


def _scaled_gains(G: AnyArray, exponents: Array) -> Array:
    weights = np.exp(np.append(0, exponents))
    return np.asarray(np.linalg.norm(G * weights / weights[:, None], 2, axis=(1, 2)))


def _minimax_exponents(G: AnyArray, start: Array) -> Array:
    """Minimize a level above the logarithms of all gains, by sequential quadratic programming."""

    def levels(exponents: Array) -> Array:
        return np.asarray(np.log(_scaled_gains(G, exponents) + np.finfo(float).tiny))

    result = minimize(
        lambda x: x[-1],
        np.append(start, levels(start).max()),
        method="SLSQP",
        bounds=[(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)] * len(start) + [(None, None)],
        constraints={"type": "ineq", "fun": lambda x: x[-1] - levels(x[:-1])},
    )
    return min(start, np.nan_to_num(result.x[:-1]), key=lambda x: levels(x).max())
