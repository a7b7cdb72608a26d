"""The search for the worst values of a loop's parameters, blocks and delays.

Two things are climbed, by L-BFGS-B. One is a pole of the loop with its blocks at zero. The other is
the structured gain that the blocks see at a frequency; next to a lightly damped pole that frequency
is counted from the pole, so that a resonance of any sharpness is followed as it moves. Nothing here
is trusted: what is found passes the gate in ``proof/witness``.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from ...core._types import Array, Point
from ...formula._formula_text import UndefinedError
from ...proof.algebra._knots import inner_knots
from ...proof.frequency._claim import FrequencyClaim
from ._loop import FrozenLoop, Loop, Lost, Peak, Pole, warped

# What may go wrong at a point that is only being tried. ValueError is SciPy's word for an overflow.
_FAILURES = (Lost, np.linalg.LinAlgError, UndefinedError, ValueError, ZeroDivisionError)
# Besides the centre, this many corners of the box are sampled, and half as many inner points.
_CORNERS = 16
# So are up to this many points of tables.
_MOST_KNOTS = 64
# Slopes are taken of this many of the least damped poles at the centre.
_POLES_WEIGHED = 24
# This many of them are followed, besides the worst poles of the samples.
_POLE_STARTS = 4
# The gain is swept at the centre, where the worst of those end, and at this many samples.
_SAMPLES_SWEPT = 4
# This many of its peaks are followed.
_PEAK_STARTS = 6
# Each start leaps from corner to corner. This many of them then climb.
_CLIMBS = 3
# A peak is counted from a pole with less damping than this,
_LIGHT_DAMPING = 0.1
# if it is within this many times the pole's real part of it.
_WIDTHS = 3.0
# The ends of a sweep come this near to the gain of their limits.
_NEAR_GAIN = 1e-6
# One climb changes the detuning by this much at most.
_DETUNING_REACH = 6.0
# A factor is lowered by these in turn, until the failure ends.
_RETREATS = (0.98, 0.9, 0.7, 0.4, 0.1, 1e-2, 1e-4, 1e-8, 1e-16)
# Climbing and retreating alternate up to this often. The factor mostly settles in three rounds.
_MOST_ROUNDS = 8

Family = Callable[[float], FrequencyClaim]


class Start(NamedTuple):
    """A `point` of the box near which to look, and a `frequency` per sample if one is known."""

    point: Point
    frequency: float = math.nan


@dataclass(frozen=True)
class Perturbation:
    """A `point`, these `shares` of the way along the box. The claim fails there if ``excess >= 0``.

    Without a `peak`, the blocks are zero and `excess` is the real part of the `pole`. With one, it
    is ``1 - 1/gain``, and `detuning` gives the frequency: in widths of the `pole` if there is one,
    or else as a logarithm. `slopes` are those of `excess`, along the shares and the detuning.
    """

    shares: Array
    point: Point
    pole: Pole | None = None
    peak: Peak | None = None
    detuning: float = 0.0
    frequency: float = math.nan
    excess: float = -math.inf
    slopes: Array | None = None

    @property
    def is_near_failure(self) -> bool:
        """Whether it fails, or may lie on the boundary."""
        return self.excess >= -(self.pole.blur if self.pole and not self.peak else _NEAR_GAIN)


def worst_perturbation(claim: FrequencyClaim, starts: Sequence[Start] = ()) -> Perturbation | None:
    """Return the worst that is found: an unstable pole, or the highest gain, or the worst pole."""
    search = WorstSearch(claim)
    found = search.climbs(claim) + (search.climbs(claim, starts) if starts else [])
    return min(found, key=_rank, default=None)


def _rank(found: Perturbation) -> tuple[int, float]:
    return 1 if found.peak else 0 if found.excess >= 0 else 2, -found.excess


def _promise(found: Perturbation) -> float:
    """Order by the gain, or by the share of the box over which a pole's slopes bring it across."""
    if found.peak or found.slopes is None:
        return -found.excess
    return float(-found.excess / (np.abs(found.slopes).sum() + 1e-9 * abs(found.excess) or 1))


def _is_like(first: Perturbation, second: Perturbation) -> bool:
    """Tell whether two are at one point, and on one pole or peak."""
    a, b = (x.pole.value if x.pole else x.frequency for x in (first, second))
    return first.point == second.point and abs(a - b) <= (1e-6 if first.pole else 0.1) * abs(a)


class WorstSearch:
    """Searches on claims that differ from the first in their ranges, scales and gain only."""

    def __init__(self, claim: FrequencyClaim) -> None:
        self.loop = Loop(claim)

    @np.errstate(all="ignore")
    def climbs(self, claim: FrequencyClaim, starts: Sequence[Start] = ()) -> list[Perturbation]:
        """Return local maxima, worst first: from `starts`, or else from all over the box."""
        given = [_shares_of(claim, start.point) for start in starts]
        frequencies = [x.frequency for x in starts if math.isfinite(x.frequency)]
        center, *samples = given or _samples(claim)
        poles = self._leaps(claim, self._pole_starts(claim, center, samples, frequencies))
        if not self.loop.places:
            return self._climbed(claim, poles)
        ends = [x.shares for x in poles[: _CLIMBS if len(samples) else 1]]
        places = np.unique([center, *ends, *samples[:_SAMPLES_SWEPT]], axis=0)
        peaks = [x for shares in places for x in self._peak_starts(claim, shares, frequencies)]
        peaks = self._leaps(claim, sorted(peaks, key=_rank)[:_PEAK_STARTS])
        return sorted(poles + self._climbed(claim, peaks), key=_rank)

    def _leaps(self, claim: FrequencyClaim, starts: Sequence[Perturbation]) -> list[Perturbation]:
        """Let each start `leap`, and return those that end apart, worst first."""
        ends: list[Perturbation] = []
        for end in sorted((self.leap(claim, start) for start in starts), key=_rank):
            if not any(_is_like(end, other) for other in ends):
                ends.append(end)
        return ends

    def _climbed(self, claim: FrequencyClaim, starts: Sequence[Perturbation]) -> list[Perturbation]:
        """Climb from the most promising of `starts`, and keep the others as they are."""
        starts = sorted(starts, key=_promise)
        tops = [self.climb(claim, start) for start in starts[:_CLIMBS]]
        return sorted(tops + starts[_CLIMBS:], key=_rank)

    # Starts

    def _pole_starts(
        self, claim: FrequencyClaim, center: Array, samples: list[Array], frequencies: list[float]
    ) -> list[Perturbation]:
        """Return the poles that their slopes bring nearest the boundary, and the worst sampled."""
        sampled: list[tuple[FrozenLoop, Array, complex]] = []
        weighed: list[Perturbation] = []
        for shares in [center, *samples] if len(self.loop.inner) else []:
            with suppress(*_FAILURES):
                frozen = self.loop.at(claim, shares)
                poles = frozen.poles()
                sampled += [(frozen, shares, pole) for pole in poles]
                if shares is center:
                    guesses = sorted(poles, key=_damping)[:_POLES_WEIGHED]
                    weighed = [_at_pole(frozen, shares, guess) for guess in guesses]
                    for frequency in frequencies:
                        weighed.append(_of_pole(frozen, shares, frozen.pole_near(1j * frequency)))
        rightmost = sorted(sampled, key=lambda x: -x[2].real)[:2]
        least_damped = sorted(sampled, key=lambda x: _damping(x[2]))[:2]
        worst = [_at_pole(*start) for start in rightmost + least_damped]
        return sorted(weighed, key=_promise)[:_POLE_STARTS] + worst

    def _peak_starts(
        self, claim: FrequencyClaim, shares: Array, frequencies: list[float]
    ) -> list[Perturbation]:
        """Return the two highest peaks of a sweep, and the gains at `frequencies`."""
        starts, radii = [], self.loop.radii(claim)
        with suppress(*_FAILURES):
            frozen = self.loop.at(claim, shares)
            poles = frozen.poles()
            grid = frozen.sweep(poles)
            grid = np.union1d(grid, np.clip(frequencies, grid[0], grid[-1]))
            gains, blocks = self.loop.power_iteration(frozen.responses(grid), radii)
            padded = np.pad(gains, 1)
            (tops,) = np.nonzero((gains > padded[:-2]) & (gains >= padded[2:]))
            (given,) = np.nonzero(np.isin(grid, frequencies))
            is_light = np.abs(poles.real) < _LIGHT_DAMPING * np.abs(poles)
            for k in np.union1d(tops[np.argsort(-gains[tops])[:2]], given):
                pole, detuning = None, math.log(warped(grid[k], claim.discrete))
                offsets = np.where(is_light, (grid[k] - poles.imag) / np.abs(poles.real), np.inf)
                if (np.abs(offsets) < _WIDTHS).any():
                    pole = frozen.pole_near(complex(poles[np.nanargmin(np.abs(offsets))]))
                    detuning = (grid[k] - pole.value.imag) / abs(pole.value.real)
                peak = Peak(gains[k], [each[k] for each in blocks], np.zeros(0))
                starts.append(
                    self.moved(
                        claim, Perturbation(shares, tuple(frozen.point), pole, peak, detuning)
                    )
                )
        return [start for start in starts if start.slopes is not None]

    # One perturbation

    @np.errstate(all="ignore")
    def moved(
        self, claim: FrequencyClaim, start: Perturbation, place: Array | None = None
    ) -> Perturbation:
        """Follow `start` to another claim or `place`, its shares and detuning.

        If it is lost on the way, the excess is minus infinity.
        """
        if place is None:
            # A value at an end of its range follows that end, and one inside stays where it is.
            is_inside = (start.shares > 0) & (start.shares < 1)
            shares = np.where(is_inside, _shares_of(claim, start.point), start.shares)
            place = np.append(shares, start.detuning)
        shares, detuning = place[:-1], place[-1]
        with suppress(*_FAILURES):
            frozen = self.loop.at(claim, shares)
            pole = None if start.pole is None else frozen.pole_near(start.pole)
            if start.peak is None:
                assert pole is not None
                return _of_pole(frozen, shares, pole)
            found = _of_peak(frozen, shares, pole, detuning, start.peak, self.loop.radii(claim))
            if found.slopes is not None and np.isfinite([found.excess, *found.slopes]).all():
                return found
        return replace(start, excess=-math.inf, slopes=None)

    def leap(self, claim: FrequencyClaim, start: Perturbation, most_leaps: int = 4) -> Perturbation:
        """Go to the corner that the slopes point to, for as long as that gains."""
        for _ in range(most_leaps):
            if start.slopes is None:
                break
            corner = np.where(start.slopes[:-1] == 0, start.shares, start.slopes[:-1] > 0)
            if (corner == start.shares).all():
                break
            found = self.moved(claim, start, np.append(corner, start.detuning))
            if found.excess <= start.excess:
                break
            start = found
        return start

    def climb(
        self, claim: FrequencyClaim, start: Perturbation, most_steps: int = 30
    ) -> Perturbation:
        """Return a local maximum of the excess, from a `start` that was measured on `claim`."""
        if start.slopes is None or not (unit := np.abs(start.slopes).max()) > 0:
            return start
        best, first = start, np.append(start.shares, start.detuning)
        # A start at the top of a peak has next to no slope, which is no measure of a step.
        unit = max(unit, 1e-3 * (1 - start.excess) if start.peak else 0)

        def descent(place: Array) -> tuple[float, Array]:
            nonlocal best
            found = start if (place == first).all() else self.moved(claim, best, place.copy())
            best = max(best, found, key=lambda x: x.excess)
            if found.slopes is None:
                return 1.0, np.zeros(len(place))
            return (start.excess - found.excess) / unit, -found.slopes / unit

        bounds = [(0.0, 1.0)] * len(start.shares)
        bounds.append((start.detuning - _DETUNING_REACH, start.detuning + _DETUNING_REACH))
        options = {"maxfun": most_steps, "maxls": 8, "ftol": 1e-6, "gtol": 1e-4}
        minimize(descent, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def with_ends(self, claim: FrequencyClaim, found: Perturbation) -> list[Perturbation]:
        """Return `found`, and before it each end of the frequencies with as high a gain."""
        if found.peak is None or found.pole is not None or not claim.has_gain:
            return [found]
        ends = [(0.0, -_DETUNING_REACH), *[(math.pi, _DETUNING_REACH)] * claim.discrete]
        moved = (
            (end, self.moved(claim, found, np.append(found.shares, found.detuning + 4 * step)))
            for end, step in ends
        )
        least = found.excess - _NEAR_GAIN
        return [*(replace(x, frequency=end) for end, x in moved if x.excess > least), found]

    # A family of claims that grow with a factor

    def nearest(
        self, family: Family, factor: float, start: Perturbation, rtol: float
    ) -> tuple[float, Perturbation]:
        """Return a locally least factor at which the claim fails, as it does at `factor`."""
        for _ in range(_MOST_ROUNDS):
            before, (factor, start) = factor, self._crossing(family, factor, start, rtol)
            if not factor or before <= factor * (1 + rtol):
                break
            start = self.climb(family(factor), self.leap(family(factor), start))
        return factor, start

    def _crossing(
        self, family: Family, factor: float, start: Perturbation, rtol: float
    ) -> tuple[float, Perturbation]:
        """Lower the factor with the shares held, to the last that is seen to fail."""

        def excess(trial: float) -> float:
            nonlocal factor, start
            found = self.moved(family(trial), start)
            if found.excess >= 0 and trial < factor:
                factor, start = trial, found
            return max(found.excess, -1 / np.finfo(float).eps)

        for retreat in _RETREATS:
            if excess(trial := factor * retreat) < 0:
                with suppress(ValueError):
                    ends = math.log(trial), math.log(factor)
                    root = brentq(lambda x: excess(math.exp(x)), *ends, xtol=rtol / 4, disp=False)
                    excess(math.exp(root + rtol / 2))
                break
        else:
            excess(0.0)
        return factor, start


def _shares_of(claim: FrequencyClaim, point: Sequence[float]) -> Array:
    low, high = np.transpose(claim.box.sides)
    shares = (point - low) / np.where(low < high, high - low, 1)
    return np.where(low < high, np.clip(shares, 0, 1), 0.5)


def _samples(claim: FrequencyClaim) -> list[Array]:
    """Return the shares of the centre, of corners and inner points in turn, and of knots."""
    box, random = claim.box, np.random.default_rng(0)
    is_wide = np.ptp(box.sides, axis=1) > 0
    if not (count := int(is_wide.sum())):
        return [_shares_of(claim, box.center)]
    if 2**count <= _CORNERS:
        corners = random.permutation(list(product((0.0, 1.0), repeat=count)))
    else:
        corners = random.integers(2, size=(_CORNERS, count)).astype(float)
    inner = random.random((_CORNERS // 2, count))
    samples = np.full((1 + len(corners) + len(inner), len(is_wide)), 0.5)
    samples[1:, is_wide] = np.vstack([corners[:2], inner[:2], corners[2:], inner[2:]])
    # A table's poles are often worst at one of its points.
    knots = [
        _shares_of(claim, (*box.center[:axis], x, *box.center[axis + 1 :]))
        for axis, values in enumerate(inner_knots(claim.formulas, box))
        for x in values
    ]
    return [*samples, *knots[:: 1 + len(knots) // _MOST_KNOTS]]


def _damping(pole: complex) -> float:
    return -pole.real / abs(pole) if pole else 0.0


def _at_pole(frozen: FrozenLoop, shares: Array, guess: complex) -> Perturbation:
    with suppress(*_FAILURES):
        return _of_pole(frozen, shares, frozen.pole_near(complex(guess)))
    # A multiple pole has no slope, but it may still be a witness.
    vector = np.ones(len(frozen.inner), complex)
    return _of_pole(
        frozen,
        shares,
        Pole(guess, frozen.blur_of(guess), vector, vector, np.zeros(len(shares), complex)),
    )


def _of_pole(frozen: FrozenLoop, shares: Array, pole: Pole) -> Perturbation:
    slopes, point = np.nan_to_num(np.append(pole.slopes.real, 0)), tuple(frozen.point.tolist())
    return Perturbation(shares, point, pole, None, 0.0, pole.value.imag, pole.value.real, slopes)


def _of_peak(
    frozen: FrozenLoop,
    shares: Array,
    pole: Pole | None,
    detuning: float,
    start: Peak,
    radii: list[float],
) -> Perturbation:
    # Once the pole itself has crossed, the excess goes on rising through 1.
    sign = 1.0
    if pole is None:
        frequency = drift = math.exp(detuning)
        if frozen.loop.discrete:
            frequency = 2 * math.atan(frequency)
            drift = math.sin(frequency)
        drifts = np.append(0 * shares, drift)
    else:
        sign = -math.copysign(1, pole.value.real)
        frequency = pole.value.imag - detuning * sign * pole.value.real
        drifts = np.append(
            pole.slopes.imag - detuning * sign * pole.slopes.real, abs(pole.value.real)
        )
    peak = frozen.peak_at(frequency, start.blocks, radii)
    slopes = sign / peak.gain * (np.append(peak.slopes[:-1], 0) + peak.slopes[-1] * drifts)
    point = tuple(frozen.point.tolist())
    return Perturbation(
        shares, point, pole, peak, detuning, frequency, 1 - sign / peak.gain, slopes
    )
