"""The norm at one parameter value: quick estimates, and their confirmation."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import control
import numpy as np
from slycot.exceptions import SlycotError

from ...core._budget import CALL, EIGENVALUES, INVERSE, spend, spend_products
from ...core._types import AnyArray, Array, Point
from ...core._work import in_time, overtime
from ...formula._matrix import values_on
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling, power_of_two, state_scales
from ...proof._norms import NormClaim
from ...proof.witness._norm import confirm_gain, confirm_h2, has_feedthrough
from ...search._worst_point import refine, scan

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
