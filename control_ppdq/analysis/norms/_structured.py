"""The structured singular value of frequency responses, with a complex scalar in each channel.

A diagonal scaling bounds it from above, and a choice of phases from below; see Packard and Doyle,
The complex structured singular value, Automatica 29, 1993.
"""

import math

import numpy as np
from scipy.optimize import minimize

from ...core._box import Box
from ...core._types import AnyArray, Array, Point
from ...core._work import in_time, overtime
from ...proof._norms import NormClaim
from ...proof.witness._norm import confirm_structured_gain
from ...search._worst_point import Valley, refine, scan
from ._frozen_norm import FrozenSystem, Peak
from ._peak import scan_grid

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
