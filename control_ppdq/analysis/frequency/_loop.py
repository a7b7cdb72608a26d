"""A loop with blocks and delays in floating point: its poles, its peaks, and how they move.

Slopes are differences of the user's own matrices, so tables and other formulas need no rule. In
discrete time a pole is held as ``s = log z``, and a frequency is per sample.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core._budget import CALL, EIGENVALUES, INVERSE, spend, spend_products
from ...core._types import AnyArray, Array, ComplexArray
from ...formula._channels import Block, positions
from ...formula._matrix_algebra import block
from ...formula._values import values_at
from ...proof.frequency._claim import FrequencyClaim, Phase

# A parameter is moved by this share of its range, for a slope of about six digits.
_DIFFERENCE = 1e-6
# A product of complex matrices costs as much as this many of real ones.
_COMPLEX = 4
# A sweep has this many frequencies in each decade, besides those of the poles.
_PER_DECADE = 6
# It reaches this factor beyond the poles, where the gain has eight digits of its limit.
_BEYOND_POLES = 1e4
# It follows each delay over six turns, in steps of an eighth.
_TURNS = np.arange(1, 49) * math.pi / 4
# An approximant follows a delay over this many radians at least.
_PADE_REACH = 10.0
# Where delays see less gain than this, they hardly move the poles or the peaks.
_LEAST_SEEN = 0.1


class Lost(Exception):
    """A pole or a peak could not be followed to a new point."""


class Pole(NamedTuple):
    """A pole with its null vectors, and its `slopes` along the shares of the box.

    It may be on the boundary if it is within `blur` of it.
    """

    value: complex
    blur: float
    left: ComplexArray
    right: ComplexArray
    slopes: ComplexArray


class Peak(NamedTuple):
    """Divided by `gain`, the `blocks` put a pole at this frequency.

    They have rank one and the norm 1, before their radii. `slopes` are those of the logarithm of
    the gain, along the shares of the box and then along the frequency.
    """

    gain: float
    blocks: list[ComplexArray]
    slopes: Array


class Loop:
    """The layout of a claim's matrices. It serves all claims that differ in ranges and levels only.

    The states and the delays are `inner`. The complex blocks read `rows` and write `columns`, and
    a gain is one more block, from the outputs to the inputs. The lag of a margin comes last.
    """

    def __init__(self, claim: FrequencyClaim) -> None:
        A, B, C, D = claim.matrices
        order, (outputs, inputs) = A.shape[0], D.shape
        self.discrete, self.states, self.names = claim.discrete, claim.nstates, claim.names
        self.node = (block([[A, B], [C, D]]) if claim.has_gain else A).node
        uses = positions(claim.channels, order)
        delays = [x for x in claim.channels if not isinstance(x, Block)]
        self.lengths, self.has_lag = [x.length for x in delays], bool(claim.lags)
        self.is_phase = np.array([isinstance(x, Phase) for x in delays], bool)
        delayed = [use.rows[0] for use in uses if not isinstance(use.channel, Block)]
        self.inner = np.array([*range(self.states), *delayed], int)
        groups = [[(x.rows, x.columns) for x in uses if x.channel == each] for each in claim.blocks]
        if claim.has_gain and claim.is_diagonal:
            groups += [[([order + k], [order + k])] for k in range(inputs)]
        elif claim.has_gain:
            groups += [[([order + k for k in range(outputs)], [order + k for k in range(inputs)])]]
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.places = [[self._placed(*use) for use in group] for group in groups]

    def _placed(self, rows: list[int], columns: list[int]) -> tuple[slice, slice]:
        z, w = len(self.rows), len(self.columns)
        self.rows += rows
        self.columns += columns
        return slice(z, len(self.rows)), slice(w, len(self.columns))

    def radii(self, claim: FrequencyClaim) -> list[float]:
        bounds = [each.bound * claim.scale_of(each) for each in claim.blocks]
        return bounds + [1 / claim.gain] * (len(self.places) - len(bounds))

    def at(self, claim: FrequencyClaim, shares: Array) -> "FrozenLoop":
        """Return the loop at the point that lies these `shares` of the way along each side."""
        low, high = np.transpose(claim.box.sides)
        steps = np.where(shares < 0.5, _DIFFERENCE, -_DIFFERENCE)
        moved = np.vstack([shares, shares + np.diag(steps)])
        points = np.clip(low + moved * (high - low), low, high)
        points[0] = np.where(shares == 1, high, points[0])
        values = dict(zip(self.names, points.T, strict=True))
        stack = values_at(self.node, values)
        lengths = np.reshape([values_at(x, values) for x in self.lengths], (-1, len(points))).T
        slopes = (stack[1:] - stack[0]) / steps[:, None, None]
        stretches = (lengths[1:] - lengths[0]) / steps[:, None]
        return FrozenLoop(self, points[0], stack[0], lengths[0], slopes, stretches)

    # The complex blocks. Each function takes a stack of responses M, from w to z.

    def closure(self, blocks: list[ComplexArray], radii: list[float]) -> ComplexArray:
        """Return the matrix from z to w."""
        closure = np.zeros((*blocks[0].shape[:-2], len(self.columns), len(self.rows)), complex)
        for value, radius, places in zip(blocks, radii, self.places, strict=True):
            for z, w in places:
                closure[..., w, z] = radius * value
        return closure

    def turned(
        self, M: ComplexArray, radii: list[float], left: ComplexArray, right: ComplexArray
    ) -> tuple[list[ComplexArray], ComplexArray]:
        """Return better blocks for guesses of the loop's eigenvectors, and a better `right`."""
        z = _applied(M, right)
        # Aligned with both vectors at once, a block might only swap them at each step.
        right = _unit(_applied(self.closure(self._aligned(left, z), radii), z))
        return self._aligned(left, _applied(M, right)), right

    def _aligned(self, left: ComplexArray, z: ComplexArray) -> list[ComplexArray]:
        """Return the blocks of rank one that most raise ``leftᴴ closure z``."""
        spend(10 * CALL * len(self.places))
        blocks = []
        for places in self.places:
            pull = sum(left[..., w, None] * z[..., None, rows].conj() for rows, w in places)
            if np.shape(pull)[-2:] == (1, 1):
                blocks.append(np.exp(1j * np.angle(pull)))
            else:
                u, _, v = np.linalg.svd(pull)
                blocks.append(u[..., :1] @ v[..., :1, :])
        return blocks

    def power_iteration(
        self, M: ComplexArray, radii: list[float], steps: int = 6
    ) -> tuple[Array, list[ComplexArray]]:
        """Return lower bounds on the structured singular values, and the blocks that give them.

        See Packard and Doyle, The complex structured singular value, Automatica 29, 1993.
        """
        spend_products(M.shape, _COMPLEX * (steps + EIGENVALUES))
        random = np.random.default_rng(0).normal(size=(2, len(self.columns), 2))
        right, left = np.broadcast_to((random @ [1, 1j])[:, None], (2, len(M), len(self.columns)))
        for _ in range(steps):
            blocks, right = self.turned(M, radii, left, right)
            K = self.closure(blocks, radii) @ M
            left = _unit(_applied(K.conj().mT, left))
        return np.abs(np.linalg.eigvals(K)).max(axis=1), blocks


def _applied(M: ComplexArray, x: ComplexArray) -> ComplexArray:
    return np.asarray((M @ x[..., None])[..., 0])


def _unit(x: ComplexArray) -> ComplexArray:
    return np.asarray(x / (np.abs(x).max(axis=-1, keepdims=True) + np.finfo(float).tiny))


class FrozenLoop:
    """The loop at one `point`. Its poles make ``diag(s, ..., exp(sL), ...) - inner`` singular."""

    def __init__(
        self, loop: Loop, point: Array, N: Array, lengths: Array, slopes: Array, stretches: Array
    ) -> None:
        self.loop, self.point, self.N, self.lengths = loop, point, N, lengths
        self.slopes, self.stretches = slopes, stretches
        self.inner = N[np.ix_(loop.inner, loop.inner)]

    def _diagonal(self, s: AnyArray | complex) -> tuple[ComplexArray, ComplexArray]:
        """Return the diagonal at each `s`, and its derivative."""
        s = np.asarray(s, complex)[..., None]
        ones, is_phase = np.ones(self.loop.states), self.loop.is_phase
        delays = np.exp(np.where(is_phase, 1j, s) * self.lengths)
        value, slope = (np.exp(s), np.exp(s)) if self.loop.discrete else (s, s**0)
        pairs = (value * ones, delays), (slope * ones, ~is_phase * self.lengths * delays)
        diagonal, derivative = (np.concatenate(pair, axis=-1) for pair in pairs)
        return diagonal, derivative

    def _pencil(self, s: AnyArray | complex) -> ComplexArray:
        return np.asarray(self._diagonal(s)[0][..., None] * np.eye(len(self.inner)) - self.inner)

    def _changes(self, left: ComplexArray, right: ComplexArray, s: complex) -> ComplexArray:
        """Return the slopes of ``leftᴴ (N - diagonal) right``: along the box, and then along s."""
        inner, n = self.loop.inner, self.loop.states
        weights, (diagonal, derivative) = left[inner].conj() * right[inner], self._diagonal(s)
        turns = np.where(self.loop.is_phase, 1j, s) * (diagonal * weights)[n:]
        along = self.slopes @ right @ left.conj() - self.stretches @ turns
        return np.append(along, -derivative @ weights)

    def poles(self) -> ComplexArray:
        """Return guesses of the upper poles, worst first."""
        if not self.loop.has_lag:
            poles = self._rational_poles(self.inner, self.lengths)
        else:
            A = self.inner
            unlagged = A[:-1, :-1] + np.outer(A[:-1, -1], A[-1, :-1]) / (1 - A[-1, -1])
            poles = self._rational_poles(unlagged, self.lengths[:-1])
            # A lag moves poles across where the loop that it sees has the gain 1.
            grid = self.sweep(poles)
            inverse = self._solved(grid, np.eye(len(A))[:, -1:])[:, -1, 0]
            is_above = np.abs(self._diagonal(1j * grid)[0][:, -1] - 1 / inverse) > 1
            for k in np.nonzero(np.diff(is_above))[0][:8]:
                with suppress(Lost):
                    poles = np.append(poles, self.pole_near(1j * grid[k : k + 2].mean()).value)
        for guess in self._distant_guesses():
            with suppress(Lost, np.linalg.LinAlgError):
                poles = np.append(poles, self.pole_near(guess).value)
        return np.asarray(poles[np.argsort(-poles.real)])

    def _distant_guesses(self, most_peaks: int = 3) -> list[complex]:
        """Return starts beyond the approximants' reach, at the peaks of the gain that delays see.

        Around each the poles form a row, a turn of the delay apart.
        """
        A, n = self.inner, self.loop.states
        longest = self.lengths[~self.loop.is_phase].max(initial=0)
        if self.loop.discrete or not longest:
            return []
        spend_products((n, n), EIGENVALUES)
        modes, low = np.linalg.eigvals(A[:n, :n]), _PADE_REACH / longest
        if not low < (high := 100 * np.abs(modes).max(initial=0)) < low / np.finfo(float).eps:
            return []
        grid = np.geomspace(low, high, 2 + int(_PER_DECADE * math.log10(high / low) / 2))
        grid = np.union1d(grid, modes.imag[modes.imag > low])
        spend_products((len(grid), n, n), _COMPLEX * INVERSE)
        # Just off the axis, so that a mode with no damping has a gain too.
        pencils = ((1j * w + _DIFFERENCE / longest) * np.eye(n) for w in grid)
        seen = [A[n:, :n] @ np.linalg.solve(pencil - A[:n, :n], A[:n, n:]) for pencil in pencils]
        gains = np.abs(np.linalg.eigvals(A[n:, n:] + np.array(seen))).max(axis=1)
        # The last frequency stands for infinity, where only a gain above 1 makes poles cross.
        padded = np.concatenate([[math.inf], gains, [1.0]])
        (tops,) = np.nonzero(gains > np.maximum(np.maximum(padded[:-2], padded[2:]), _LEAST_SEEN))
        offsets = np.arange(-2, 3) * math.pi / 2 / longest
        highest = grid[tops[np.argsort(-gains[tops])[:most_peaks]]]
        return [1j * (w + offset) for w in highest for offset in offsets]

    def _rational_poles(self, A: Array, lengths: Array, most_states: int = 96) -> ComplexArray:
        """Return the upper poles with a Padé approximant for each delay."""
        n, count = self.loop.states, len(lengths)
        if count:
            speed = max(np.abs(A[:n, :n]).max(initial=0), 1 / (lengths.max() or 1))
            a, b = _delay_line(min(max(most_states // count, 4), most_states // 4))
            rates = np.diag(1 / np.maximum(lengths, _DIFFERENCE / speed))
            B, C = np.kron(rates, b), np.kron(np.eye(count), np.ones(len(a)))
            lines = np.kron(rates, a) + B @ A[n:, n:] @ C
            A = np.block([[A[:n, :n], A[:n, n:] @ C], [B @ A[n:, :n], lines]])
        spend_products(A.shape, EIGENVALUES)
        poles = np.linalg.eigvals(A).astype(complex)
        poles = poles[poles.imag >= 0]
        return np.log(np.where(poles == 0, _DIFFERENCE, poles)) if self.loop.discrete else poles

    def sweep(self, poles: ComplexArray) -> Array:
        """Return frequencies that leave out no pole, and follow the first turns of each delay."""
        discrete = self.loop.discrete
        speeds = (
            np.clip(np.abs(np.tanh(poles / 2)), 0, 1 / _DIFFERENCE) if discrete else np.abs(poles)
        )
        speeds = speeds[speeds > np.finfo(float).eps * speeds.max(initial=0)]
        low, high = (speeds.min(), speeds.max()) if len(speeds) else (1.0, 1.0)
        count = math.ceil(_PER_DECADE * (math.log10(high / low) + 2))
        ends = low / _BEYOND_POLES, high * _BEYOND_POLES
        grid = np.append(np.geomspace(low / 10, high * 10, count), ends)
        grid = 2 * np.arctan(grid) if discrete else grid
        turns = [
            _TURNS / length for length in np.unique(self.lengths[~self.loop.is_phase]) if length
        ]
        more = np.concatenate([poles.imag[poles.real != 0], *turns])
        return np.union1d(grid, more[(grid.min() < more) & (more < grid.max())])

    def blur_of(self, pole: complex, share: float = 1e-9) -> float:
        return float(share * (abs(pole) + np.abs(self.inner).max()))

    def pole_near(
        self, start: Pole | complex, most_steps: int = 20, accuracy: float = 1e-10
    ) -> Pole:
        """Follow a pole, with the true delays, by two-sided Rayleigh quotient iteration."""
        inner, size = self.loop.inner, np.abs(self.inner).max()
        if isinstance(start, Pole):
            s, left, right = start.value, start.left, start.right
        else:
            s, (left, right) = start, np.random.default_rng(0).normal(size=(2, len(inner))) + 0j
        for count in range(most_steps):
            spend_products(self.inner.shape, _COMPLEX * INVERSE)
            spend(20 * CALL)
            T, (_, derivative) = self._pencil(s), self._diagonal(s)
            if count or not isinstance(start, Pole):
                # This shift keeps the matrix from being singular at an exact pole.
                shift = 1e-13 * (1 + 1j) * (abs(s) + _DIFFERENCE * size + self.loop.discrete)
                inverse = np.linalg.inv(T + np.diag(shift * derivative))
                for _ in range(1 if count else 3):
                    right = _unit(inverse @ (derivative * right))
                    left = _unit(inverse.conj().T @ (derivative.conj() * left))
            step = (left.conj() @ T @ right) / (left.conj() @ (derivative * right))
            s, change = complex(s - step), abs(step) / (abs(s) + _DIFFERENCE * size)
            if count and change <= accuracy:
                break
            # Off the real axis, two real poles can be followed into a complex pair.
            s += 0 if count else 1e-3j * float(abs(step))
        if not change <= math.sqrt(accuracy):
            raise Lost
        y, x = (np.zeros(count, complex) for count in self.N.shape)
        y[inner], x[inner] = left, right
        changes = self._changes(y, x, s)
        return Pole(complex(s), self.blur_of(s), left, right, -changes[:-1] / changes[-1])

    def responses(self, frequencies: Array) -> ComplexArray:
        """Return the stack of responses that the complex blocks see."""
        loop, N = self.loop, self.N
        B, C = N[loop.inner][:, loop.columns], N[loop.rows][:, loop.inner]
        return np.asarray(N[np.ix_(loop.rows, loop.columns)] + C @ self._solved(frequencies, B))

    def _solved(self, frequencies: Array, B: Array, most_entries: int = 2**20) -> ComplexArray:
        parts = []
        for part in np.array_split(
            frequencies, 1 + len(frequencies) * self.inner.size // most_entries
        ):
            spend_products((len(part), *self.inner.shape), _COMPLEX * INVERSE)
            parts.append(np.linalg.solve(self._pencil(1j * part), B[None]))
        return np.concatenate(parts)

    def peak_at(
        self, frequency: float, blocks: list[ComplexArray], radii: list[float], most_steps: int = 20
    ) -> Peak:
        """Turn `blocks` until the largest eigenvalue of the loop that they close stops growing."""
        loop, (M,) = self.loop, self.responses(np.array([frequency]))
        value = 0j
        for count in range(most_steps):
            spend_products(M.shape, _COMPLEX * EIGENVALUES)
            values, lefts, rights = scipy.linalg.eig(loop.closure(blocks, radii) @ M, left=True)
            k = np.abs(values).argmax()
            if count and abs(values[k]) <= abs(value) * (1 + 1e-10):
                break
            value, left, w, best = values[k], lefts[:, k], rights[:, k], blocks
            blocks, _ = loop.turned(M, radii, left, w)
        if not value:
            raise Lost
        inner, s, T = loop.inner, 1j * frequency, self._pencil(1j * frequency)
        y, x = (np.zeros(count, complex) for count in self.N.shape)
        y[loop.rows], x[loop.columns] = loop.closure(best, radii).conj().T @ left, w
        y[inner] = np.linalg.solve(T.conj().T, y @ self.N[:, inner])
        x[inner] = np.linalg.solve(T, self.N[inner] @ x)
        slopes = self._changes(y, x, s) / (value * (left.conj() @ w))
        slopes[-1] *= 1j
        return Peak(abs(value), [each * abs(value) / value for each in best], slopes.real)


def warped(frequency: float, discrete: bool) -> float:
    """Map the frequencies of either time base onto the positive numbers."""
    return math.tan(frequency / 2) if discrete else frequency


def _delay_line(order: int) -> tuple[Array, Array]:
    """Return A and B of a strictly proper Padé approximant of ``exp(-s)``, whose C is all ones.

    The states are the Legendre coefficients of the signal in transit.
    """
    i, j = np.ogrid[:order, :order]
    return -(2 * i + 1) * np.where(i < j, 1, (-1.0) ** (i - j)), (2 * i + 1) * (-1.0) ** i
