"""The norm at one parameter value, and the search for the highest.

Quick estimates guide the search, and only confirmed values count.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

import control
import numpy as np
from slycot.exceptions import SlycotError

from ...core._box import Box
from ...core._budget import CALL, EIGENVALUES, INVERSE, spend, spend_products
from ...core._types import AnyArray, Array, Point
from ...core._work import check_time, in_time, overtime
from ...formula._matrix import degree_of, formulas_behind, nonzero_entries, values_on
from ...numerics import _series
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling, power_of_two, state_scales
from ...proof._norms import NormClaim
from ...proof.algebra._knots import inner_knots
from ...proof.witness._norm import confirm_gain, confirm_h2, has_feedthrough
from ...search._grid import Degrees, counts_of, degrees_on, grid_rows
from ...search._worst_point import Valley, refine, scan

# Away from lightly damped poles, which get points of their own, a gain varies slowly.
_POINTS_PER_DECADE = 6
# The highest samples need not lie under the highest peak, so this many peaks are refined.
_PEAKS_REFINED = 3
# The share of its height to which a peak is found.
_PEAK_TOLERANCE = 1e-12
# A delay of n samples has n/2 ripples up to Nyquist's frequency, and each gets eight points.
_POINTS_PER_DELAY = 4
# The excitation added to every state for a ceiling on the Gramian, relative to the inputs'. It is
# far above the checker's rounding errors, and hardly raises the ceiling.
_CEILING_MARGIN = 1e-3
# Evaluating and scaling a small system, with python-control's own checks, takes this many calls.
_CALLS_PER_POINT = 100
# SLICOT's norm takes about two sets of eigenvalues of twice the order.
_HAMILTONIAN_COST = 16 * EIGENVALUES
# The first scan takes the nodes of this degree. The proof leads to any peak that they miss.
_SCAN_DEGREE = 8
# On a box the degree is lowered until the scan has at most this many points, or only the corners.
_SCAN_POINTS = 250
# The knots of tables are added while the scan stays within this many.
_SCAN_POINTS_WITH_KNOTS = 2000
# A formula for D that is zero at all the nodes of this degree, and yet not zero, gets no bound.
_FEEDTHROUGH_DEGREE = 33
# The golden section of a piece is on no grid, and no round number that a model may vanish at.
_OFF_GRID = (3 - 5**0.5) / 2
# A confirmed value is good to nine digits, so a smaller difference from it tells nothing.
_LEAST_DIFFERENCE = 1e-9
# A sweep of frequencies takes about a hundred gains, each of some milliseconds in balls here.
_MOST_STATES_SWEPT_EXACTLY = 24
# Norms that differ by less than this share of rtol count as the same.
_SHARE_OF_RTOL = 0.1
# Neighboring suspects lead to the same peak, so about this many are measured.
_SUSPECTS_MEASURED = 3
# The best is refined within this share of its piece, which spans the nodes next to it.
_SUSPECT_REACH = 0.25
# A peak is flat, so its place is needed only to this share of the square root of rtol.
_PLACE_TOLERANCE = 0.03
# The proof leads back to a peak that this many steps leave unfinished.
_MOST_STEPS = 30
# If the norm falls over this share of the range from its end, the peak is at the end.
_STEP_FROM_END = 1e-4
# A ratio of norms is cut off here. A norm below its square is not refined, as that may underflow.
_LEAST_RATIO = 1e-100


class Peak(NamedTuple):
    """A frozen norm. In discrete time, `frequency` is in radians per sample."""

    value: float
    point: Point
    frequency: float | None


class FrozenSystem:
    """The system at `point`, where it must be stable, in units that make its data of size one."""

    def __init__(self, claim: NormClaim, point: Point) -> None:
        self.claim, self.point = claim, tuple(map(float, point))
        A, B, C, D = (values_on(M, claim.box, np.array([point]))[0] for M in claim.matrices)
        self._direct = D
        self.scaling = Scaling(state_scales(A[None], claim.stability.region))
        A, B, C, D = self.scaling.system(A, B, C, D)
        # These units are divided out one by one, since their products may overflow.
        self.speed = 1.0 if claim.discrete else float(power_of_two(np.abs(A).max()))
        self.input = b = float(power_of_two(np.abs(B).max() / self.speed))
        self.output = c = float(power_of_two(max(np.abs(C).max(), np.abs(D).max() / b)))
        self.A, self.B, self.C, self.D = A / self.speed, B / (self.speed * b), C / c, D / b / c

    def estimate(self) -> Peak:
        """Return the norm as SLICOT or a Gramian gives it. It may be wrong either way.

        SLICOT's is the Hamiltonian method of Bruinsma and Steinbuch, Syst. Control Lett. 14, 1990.
        """
        spend(_CALLS_PER_POINT * CALL)
        if self.claim.p == 2:
            return Peak(self._h2_norm(), self.point, None)
        spend_products(self.A.shape, _HAMILTONIAN_COST)
        system = control.ss(
            self.A, self.B, self.C, self.D, int(self.claim.discrete), remove_useless_states=False
        )
        try:
            gain, frequency = control.linfnorm(system)
        except SlycotError:
            gain = math.inf
        if not math.isfinite(gain):
            # SLICOT takes a pole within its tolerance of the boundary to be on it.
            return self.swept()
        return self._peak(gain, frequency)

    def confirmed(self, frequency: float | None) -> tuple[Peak, bool]:
        """Return a true lower bound on the H2 norm or the gain at `frequency`, and if it is tight.

        Past the time limit this takes two solves at most.
        """
        if frequency is None:
            lower, is_tight = confirm_h2(self.claim, self.point, *self.gramian_guesses())
        else:
            lower, is_tight = confirm_gain(self.claim, self.point, frequency)
        return Peak(lower, self.point, frequency), is_tight

    def confirmed_norm(self) -> tuple[Peak, bool]:
        """Confirm the norm without relying on `estimate`."""
        return self.confirmed(None if self.claim.p == 2 else self.swept().frequency)

    def swept(self, exactly: bool = False) -> Peak:
        """Return the highest gain on a grid of frequencies, each peak refined by Brent's method.

        This is slower than SLICOT's Hamiltonian method, but does not lose a slow peak among fast
        poles. `exactly` takes each gain from its confirmation, for when rounding drowns it.
        """
        gain = self._confirmed_gain if exactly else self._gain

        def margin(frequency: float) -> float:
            return -math.log(gain(frequency) or math.ulp(0))

        valleys = scan(margin, [self._frequencies()], _PEAKS_REFINED)
        valleys = [refine(margin, valley, _PEAK_TOLERANCE) for valley in valleys]
        found = [(gain(*valley.point), valley.point[0]) for valley in valleys]
        if not self.claim.discrete:
            found.append((float(np.linalg.norm(self.D, 2)), math.inf))
        return self._peak(*max(found, key=lambda pair: pair[0]))

    def _peak(self, gain: float, frequency: float) -> Peak:
        return Peak(
            float(gain) * self.input * self.output, self.point, float(frequency) * self.speed
        )

    def _frequencies(self) -> Array:
        """Return each resonance with its flanks, and a logarithmic grid that spans the poles."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        if self.claim.discrete:
            # Delays have no frequency of their own, and ripple evenly up to Nyquist's.
            ripples = np.linspace(0, math.pi, _POINTS_PER_DELAY * len(poles) + 1)
            poles = np.log(poles[poles != 0])
        speeds = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
        low, high = math.log10(speeds.min()) - 1, math.log10(speeds.max()) + 1
        grid = np.logspace(low, high, math.ceil(_POINTS_PER_DECADE * (high - low)))
        resonant = poles[poles.imag > np.abs(poles.real)]
        flanks = resonant.imag + np.outer([-1, 0, 1], resonant.real)
        grid = np.concatenate([[0], grid, flanks.ravel()])
        return np.union1d(grid[grid < math.pi], ripples) if self.claim.discrete else np.unique(grid)

    def _gain(self, frequency: float) -> float:
        return float(np.nan_to_num(np.linalg.norm(self._response(frequency), 2)))

    def _response(self, frequency: float) -> AnyArray:
        """Return the frequency response, or zero where it cannot be computed."""
        if frequency == math.inf:
            return np.asarray(self.D, complex)
        spend_products(self.A.shape, 2 * INVERSE)
        s = np.exp(1j * frequency) if self.claim.discrete else 1j * frequency
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            G = self.C @ np.linalg.solve(s * np.eye(len(self.A)) - self.A, self.B) + self.D
            if np.isfinite(G).all():
                return np.asarray(G)
        return np.zeros(self.D.shape, complex)

    def frequencies(self) -> Array:
        """Return frequencies that resolve the response, in the user's units."""
        grid = self._frequencies() * self.speed
        return grid if self.claim.discrete else np.append(grid, math.inf)

    def responses(self, frequencies: Iterable[float]) -> AnyArray:
        """Return a stack of frequency responses, in the user's units."""
        stack = np.array([self._response(w / self.speed) for w in in_time(frequencies)])
        return np.asarray(stack * self.input * self.output)

    def _confirmed_gain(self, frequency: float) -> float:
        return self.confirmed(float(frequency) * self.speed)[0].value / self.input / self.output

    def _gramian(self, A: Array, Q: Array) -> Array:
        return np.asarray(gramian(A[None], Q[None], self.claim.discrete, by_schur=True)[0])

    def _h2_norm(self) -> float:
        if not self.claim.discrete and has_feedthrough(self.claim, self.point):
            return math.inf
        X = self._gramian(self.A, self.C.T @ self.C)
        square = self.speed * max(float(np.nan_to_num(np.sum(self.B * (X @ self.B)))), 0.0)
        direct = math.hypot(*self._direct.flat) if self.claim.discrete else 0.0
        norm = math.hypot(math.sqrt(square) * self.input * self.output, direct)
        # Infinity is kept for a feedthrough.
        return min(norm, float(np.finfo(float).max))

    @overtime()
    @np.errstate(all="ignore")
    def gramian_guesses(self) -> tuple[Array, Array]:
        """Return the observability Gramian, and a matrix above the other, in the user's units."""
        units, excited = self.scaling.form(np.ones_like(self.A)), self.B @ self.B.T
        margin = _CEILING_MARGIN * np.eye(len(self.A))
        observed = self._gramian(self.A, self.C.T @ self.C)
        ceiling = self._gramian(self.A.T, 2 * excited + margin)
        return (
            observed / units * self.output * self.output / self.speed,
            ceiling * units * self.input * self.input * self.speed,
        )


class _Source(IntEnum):
    """What a frozen norm is taken from. Each is used until it is caught out."""

    ESTIMATE = 0
    SWEEP = 1
    CONFIRMATION = 2


class PeakSearch:
    """Holds the highest confirmed `peak` so far, and whether it `is_tight` at its frequency."""

    def __init__(self, claim: NormClaim, rtol: float) -> None:
        self.claim, self.box, self.rtol = claim, claim.box, rtol
        self.peak, self.is_tight = Peak(0.0, self.box.center, None), False
        self._source = _Source.ESTIMATE
        self._difference = max(_SHARE_OF_RTOL * rtol, _LEAST_DIFFERENCE)
        # The highest measurement, and whether it has been confirmed.
        self._lead: Peak | None = None
        self._is_settled = True

    def scan(self) -> None:
        """Take the highest frozen norm on a coarse grid, and refine it to a local peak."""
        self._lead = None
        if self.claim.p == 2 and not self.claim.discrete and self._finds_feedthrough():
            return
        grid = scan_grid(self.claim)
        [highest] = scan(lambda *point: -self._measure(point), grid)
        self._refine(highest.box)

    def look_near(self, suspects: list[Point], piece: Box, floor: float) -> None:
        """Refine the best of a few `suspects`, if it is above both the peak and `floor`."""
        level = max(self._level * (1 + self._difference), floor)
        some = suspects[:: max(len(suspects) // _SUSPECTS_MEASURED, 1)]
        value, point = max((self._measure(suspect, level), suspect) for suspect in some)
        if value > level:
            low, high = np.transpose(piece.sides)
            reach = _SUSPECT_REACH * (high - low)
            ends = np.maximum(point - reach, low).tolist(), np.minimum(point + reach, high).tolist()
            self._refine(Box.of(*zip(*ends, strict=True)))

    def check_estimate(self, point: Point, floor: float) -> None:
        """Where no bound near the peak can be proved, ask if the estimates miss a higher one."""
        if self._source > _Source.ESTIMATE:
            return
        found = FrozenSystem(self.claim, point).confirmed_norm()
        if found[0].value > max(self.peak.value * (1 + self._difference), floor):
            self.peak, self.is_tight = found
            self._source = _Source.CONFIRMATION if self.claim.p == 2 else _Source.SWEEP
            self.scan()

    def rule_out_rounding(self, pieces: list[Box]) -> None:
        """Before a norm is taken for zero, look again by confirmed values, and in every piece."""
        if self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        for piece in pieces:
            self.look_near([_off_grid(piece)], piece, 0.0)

    def take_only(self, point: Point) -> None:
        """Take the norm at `point`, where no proof will follow to catch out an estimate."""
        if self.claim.p != 2:
            self._source = _Source.SWEEP
        self._measure(point)

    def _measure(self, point: Point, level: float = 0.0) -> float:
        """Return the norm at `point` from the present source; note a lead above `level`."""
        check_time()
        system = FrozenSystem(self.claim, point)
        if self._source == _Source.CONFIRMATION:
            found = system.confirmed_norm()[0]
        else:
            found = system.swept() if self._source == _Source.SWEEP else system.estimate()
        if self._lead is None or found.value > max(self._lead.value, level):
            self._lead, self._is_settled = found, False
        return found.value

    def settle(self) -> bool:
        """Confirm the leading measurement, even past the time limit. Tell if it was misleading."""
        lead = self._lead
        if lead is None or self._is_settled:
            return False
        self._is_settled = True
        found, is_tight = lead, True
        if lead.value < math.inf or lead.frequency is not None:
            with overtime():
                found, is_tight = FrozenSystem(self.claim, lead.point).confirmed(lead.frequency)
        if found.value >= self.peak.value:
            self.peak, self.is_tight = found, is_tight
        return is_tight and not math.isclose(found.value, lead.value, rel_tol=self._difference)

    @property
    def _level(self) -> float:
        return max(self.peak.value, self._lead.value if self._lead else 0.0)

    def _finds_feedthrough(self) -> bool:
        """Look at more points than a nonzero polynomial D has roots."""
        D = self.claim.matrices.D
        if not nonzero_entries(D).any():
            return False
        degree = _FEEDTHROUGH_DEGREE if (known := degree_of(D)) is None else known + 1
        points = np.vstack([grid_rows(scan_grid(self.claim, degree)), _off_grid(self.box)])
        sizes = np.abs(values_on(D, self.box, points)).max(axis=(1, 2))
        for point in in_time(map(tuple, points[np.argsort(-sizes, kind="stable")].tolist())):
            if has_feedthrough(self.claim, point):
                self.peak, self.is_tight = Peak(math.inf, point, None), True
                return True
        return False

    def _refine(self, box: Box) -> None:
        """Search `box` from the leading measurement, and confirm the best."""
        assert self._lead is not None
        start = self._lead

        def margin(*point: float) -> float:
            # The reciprocal of a sharp peak is a smooth valley.
            return start.value / max(self._measure(point), _LEAST_RATIO * start.value)

        if _LEAST_RATIO**2 < start.value < math.inf:
            valley = Valley(1.0, start.point, box)
            if len(box.sides) > 1:
                refine(margin, valley, self._difference**2, self.box, _MOST_STEPS)
            elif not _is_least_at_end(margin, valley):
                refine(margin, valley, _PLACE_TOLERANCE**2 * self.rtol, most_steps=_MOST_STEPS)
        if self.settle() and self._source < _Source.CONFIRMATION:
            self._source = _Source.CONFIRMATION
            self.scan()
        elif self._source == _Source.CONFIRMATION:
            self._sweep_exactly()

    def _sweep_exactly(self) -> None:
        """Where rounding drowns the gain, it misplaces the frequency of the peak too."""
        states = self.claim.matrices.A.shape[0]
        if self.claim.p != 2 and self.peak.value and states <= _MOST_STATES_SWEPT_EXACTLY:
            self._lead = FrozenSystem(self.claim, self.peak.point).swept(exactly=True)
            self._is_settled = False
            self.settle()


def scan_grid(claim: NormClaim, degree: int = _SCAN_DEGREE) -> list[Array]:
    """Return each side's Chebyshev nodes, and the knots of tables, where a peak may be a corner."""
    box, formulas = claim.box, formulas_behind(*claim.matrices)
    is_interval = len(box.sides) == 1
    degrees: Degrees = (degree,)
    if not is_interval:
        options = (degrees_on(box, d, *claim.matrices) for d in range(degree, 1, -1))
        fitting = (d for d in options if math.prod(counts_of(d)) <= _SCAN_POINTS)
        degrees = next(fitting, degrees_on(box, 1, *claim.matrices))
    grid = [np.unique(x) for x in map(_series.chebyshev_nodes, degrees, box.sides)]
    finer = list(map(np.union1d, grid, inner_knots(formulas, box)))
    return finer if is_interval or math.prod(map(len, finer)) <= _SCAN_POINTS_WITH_KNOTS else grid


def _off_grid(box: Box) -> Point:
    return tuple(low + _OFF_GRID * (high - low) for low, high in box.sides)


def _is_least_at_end(margin: Callable[[float], float], valley: Valley) -> bool:
    """Tell whether the valley's point is an end of its interval, from which the margin rises."""
    (low, high), (rho,) = valley.box.interval, valley.point
    if low == high or rho not in (low, high):
        return low == high
    share = _STEP_FROM_END if rho == low else 1 - _STEP_FROM_END
    return margin(min(low + share * (high - low), high)) >= valley.margin
