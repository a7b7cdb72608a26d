"""A claim's loop with all that is uncertain pulled out, and the cells that a proof is made of."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
from flint import arb, fmpq

from ...core._box import Box, rounded_toward
from ...core._budget import CALL, EIGENVALUES, GIGA, INVERSE, Budget, spend, spend_products
from ...core._types import AnyArray, Array, ComplexArray, Interval, Point
from ...core._work import ball_precision
from ...errors import ProblemTooLargeError
from ...formula._channels import Block, Delay
from ...formula._graph import Node
from ...formula._values import values_at
from ..arithmetic._exact import nearest_floats
from ._claim import FrequencyClaim, Phase
from ._parts import own_box, proved_ranges, row_of
from ._realization import Realization, Realizer, absorbed, minimal, too_large

# Beyond this many rows in all channels, one cell takes seconds and its scalings far longer.
MAX_CHANNELS = 100
# Beyond this many, the exact characteristic polynomial takes minutes.
MAX_STATES = 200
# An arc reaches half a turn each way at π. This stays clear of the tangent's pole there.
_WIDEST_ARC = 3
# At this precision an angle is right to a float's last bit.
_BITS = 128
# Some hundred times what 40 states and 20 parameters take. It keeps the memory below a gigabyte.
_MOST_OPERATIONS = 4 * GIGA


class Group(NamedTuple):
    """All `copies` of one channel, each of `size` rows. `rows` counts from the end of the states.

    A real channel and a delay have a `variable`. A block has the `bound` that the claim gives it,
    and performance the reciprocal of the claim's gain. A `Phase` is a delay that `is_phase`.
    """

    kind: Literal["real", "delay", "block", "performance"]
    name: str
    rows: slice
    copies: int
    size: int = 1
    variable: int = -1
    bound: float = 1.0
    is_phase: bool = False


class Patch(NamedTuple):
    """A `band` of frequencies, a range for each variable, and which delays are taken as `discs`.

    In discrete time a frequency is ``tan(θ/2)``.
    """

    band: Interval
    ranges: tuple[Interval, ...]
    discs: tuple[bool, ...] = ()

    def frequencies(self, t: Array) -> Array:
        """Return the frequencies at `t` in [0, 1], in which the scalings are affine."""
        low, high = self.band
        with np.errstate(divide="ignore"):
            return np.divide(low, 1 - t) if high == math.inf else (1 - t) * low + t * high


class Cell(NamedTuple):
    """A `patch`, with ``X = D + jG`` for each channel at both ends of its band."""

    patch: Patch
    scalings: tuple[ComplexArray, ...]


class Arc(NamedTuple):
    """A delay's angle is within `reach` of `middle`. Both are affine, given at a band's ends."""

    middle: tuple[Fraction, Fraction]
    reach: tuple[Fraction, Fraction]


@lru_cache(maxsize=4 * MAX_CHANNELS)
def center_and_radius(side: Interval) -> tuple[float, float]:
    """Return two floats, such that all of `side` is within the second of the first."""
    low, high = side
    if low == high:
        return low, 0.0
    center = low / 2 + high / 2
    reach = max(Fraction(high) - Fraction(center), Fraction(center) - Fraction(low))
    return center, rounded_toward(reach, math.inf)


@dataclass(frozen=True, eq=False)
class LFT:
    """``[x'; z] = exact [x; w]``, which holds on the claim's box. Only `lft_of` makes one.

    The variables are the sides of the box, and then the `parts`. A real channel has
    ``w = (value - center) z``, a delay ``w = exp(-s value) z``, and a block ``w = Δ z`` in each
    copy. For performance, w is the input and z the output. Irrational constants leave each
    entry uncertain by its `error`.
    """

    claim: FrequencyClaim
    exact: AnyArray
    error: Array
    channels: tuple[Group, ...]
    parts: tuple[Node, ...]
    center: Point
    _ranges: dict[tuple[Node, Box], list[Interval]] = field(default_factory=dict, repr=False)

    @property
    def states(self) -> int:
        return self.claim.nstates

    @property
    def size(self) -> int:
        """The rows of all channels."""
        return len(self.exact) - self.states

    @cached_property
    def matrix(self) -> Array:
        """`exact`, correctly rounded."""
        matrix = nearest_floats(self.exact)
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def delays(self) -> list[Group]:
        return [channel for channel in self.channels if channel.kind == "delay"]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.claim.names

    @cached_property
    def part_rows(self) -> list[tuple[Node, list[int]]]:
        """The parts that have the same parameters, as one row, with their variables."""
        groups: dict[tuple[frozenset[str], bool], list[int]] = defaultdict(list)
        for k, part in enumerate(self.parts):
            groups[part.names, bool(part.is_exact.all())].append(k)
        return [
            (row_of([self.parts[k] for k in group]), [len(self.names) + k for k in group])
            for group in groups.values()
        ]

    def sides(self, ranges: Sequence[Interval]) -> dict[str, Interval]:
        """Name the parameters' ranges, which come first."""
        return dict(zip(self.names, ranges, strict=False))

    def radius(self, channel: Group, patch: Patch | None = None) -> float:
        """Return how far a channel's variable is from its middle on `patch`, or else its bound."""
        if patch is None or channel.variable < 0:
            return channel.bound
        return center_and_radius(patch.ranges[channel.variable])[1]

    def is_arc(self, channel: Group, patch: Patch) -> bool:
        return channel.kind == "delay" and not patch.discs[self.delays.index(channel)]

    def is_real(self, channel: Group, patch: Patch) -> bool:
        """Tell whether the channel's scaling may have a G."""
        return channel.kind == "real" or self.is_arc(channel, patch)

    def allows_arc(self, channel: Group, patch: Patch) -> bool:
        """Tell whether the band is low enough for a delay not to be taken as a disc."""
        is_bounded = channel.is_phase or patch.band[1] < math.inf
        return is_bounded and max(self.arc(channel, patch).reach) <= _WIDEST_ARC

    def arc(self, channel: Group, patch: Patch) -> Arc:
        """Bound the angle by which a delay turns the signal, on a band that `allows_arc`."""
        length, radius = map(Fraction, center_and_radius(patch.ranges[channel.variable]))
        if channel.is_phase:
            return Arc((length, length), (radius, radius))
        low, high = map(Fraction, patch.band)
        low, high, error = _chord(low, high) if self.claim.discrete else (low, high, Fraction(0))
        slack = error * (abs(length) + radius)
        return Arc((low * length, high * length), (low * radius + slack, high * radius + slack))

    # What follows is for finders, in floating point. No proof rests on it.

    def values(self, point: Sequence[float]) -> Array:
        """Return every variable's value at a `point` of the parameters."""
        values = np.array([*point, *self.center[len(point) :]], dtype=float)
        named = {name: values[k : k + 1] for k, name in enumerate(self.names)}
        for row, variables in self.part_rows:
            values[variables] = values_at(row, named)[0, 0]
        return values

    def ranges(self, box: Box) -> tuple[Interval, ...]:
        """Return a range for every variable, on a `box` with the claim's order of sides."""
        ranges = [*box.sides, *[(0.0, 0.0)] * len(self.parts)]
        for row, variables in self.part_rows:
            if (key := (row, own_box(row, self.sides(box.sides)))) not in self._ranges:
                self._ranges[key] = proved_ranges(*key)
            for variable, side in zip(variables, self._ranges[key], strict=True):
                ranges[variable] = side
        return tuple(ranges)

    def closed(self, values: Sequence[float] | Array) -> Array:
        """Return `matrix` about these `values` of the variables, in the place of `center`."""
        offsets = np.zeros(len(self.matrix))
        for channel in self.channels:
            if channel.kind == "real":
                k = channel.variable
                offsets[self.states :][channel.rows] = values[k] - self.center[k]
        if not offsets.any():
            return self.matrix
        spend_products(self.matrix.shape, INVERSE)
        difference = np.eye(len(offsets)) - self.matrix * offsets
        return np.asarray(np.linalg.solve(difference, self.matrix), dtype=float)

    def _on(self, patch: Patch) -> tuple[Array, Array, AnyArray, Array]:
        """Return the centred matrix, each row's radius and whether it is an arc, and the arcs."""
        spend(5 * CALL * len(patch.ranges))
        middles = [low / 2 + high / 2 for low, high in patch.ranges]
        radii, is_arc, arcs = np.zeros(self.size), np.zeros(self.size, bool), []
        for channel in self.channels:
            radii[channel.rows] = channel.bound
            if channel.kind == "real":
                low, high = patch.ranges[channel.variable]
                radii[channel.rows] = high / 2 - low / 2
            if self.is_arc(channel, patch):
                arc = self.arc(channel, patch)
                is_arc[channel.rows], radii[channel.rows] = True, any(arc.reach)
                arcs += [arc] * channel.copies
        return self.closed(middles), radii, is_arc, np.array(arcs, dtype=float).reshape(-1, 2, 2)

    def response(self, patch: Patch, frequencies: Array) -> ComplexArray:
        """Return M at frequencies in the band, for channels in [-1, 1] or in the unit ball."""
        N, radii, is_arc, arcs = self._on(patch)
        n, w = self.states, np.asarray(frequencies, dtype=float)[:, None]
        inner = np.concatenate([np.arange(n), n + np.flatnonzero(is_arc)])
        spend_products((len(w), *N.shape), 4 * INVERSE)
        top, bottom = np.where(np.isinf(w), 1j, 1j * np.nan_to_num(w)), 1.0 * np.isfinite(w)
        if self.claim.discrete:
            top, bottom = bottom + top, bottom - top
        low, high = patch.band
        t = (w - low) / (high - low) if low < high < math.inf else np.zeros(w.shape)
        angles, reaches = ((1 - t) * arcs[:, k, 0] + t * arcs[:, k, 1] for k in (0, 1))
        turns = np.exp(-1j * angles)
        left = np.hstack([top * np.ones(n), np.ones(turns.shape)])[..., None] * np.eye(len(inner))
        right = np.hstack([bottom * np.ones(n), turns])[..., None]
        direct = N[:, n:] * ~is_arc
        drive = direct[inner] - np.eye(len(N))[inner, n:]
        signals = np.linalg.solve(left - right * N[np.ix_(inner, inner)], right * drive)
        z = N[n:, inner] @ signals + direct[n:]
        M: AnyArray = radii[:, None] * z
        tangents = 1j * np.tan(reaches / 2)[..., None]
        M[:, is_arc] = tangents * (2 * z[:, is_arc] - np.eye(self.size)[is_arc])
        return np.asarray(M * (radii > 0))

    def poles(self, patch: Patch) -> ComplexArray:
        """Return the poles of `response` as values of jω, with each delay's phase held fixed."""
        N, _, is_arc, ends = self._on(patch)
        n, A = self.states, N[: self.states, : self.states]
        spend_products(A.shape, EIGENVALUES)
        if len(arcs := n + np.flatnonzero(is_arc)):
            undone = np.diag(np.exp(1j * ends[:, 0].mean(axis=1)))
            A = A + N[:n, arcs] @ np.linalg.solve(undone - N[np.ix_(arcs, arcs)], N[arcs, :n])
        poles: ComplexArray = np.linalg.eigvals(A).astype(complex)
        if not self.claim.discrete:
            return poles
        poles = poles[poles != -1]
        return np.asarray((poles - 1) / (poles + 1))


def _chord(low: Fraction, high: Fraction) -> tuple[Fraction, Fraction, Fraction]:
    """Return the ends of a line near ``θ = 2 arctan ω`` on a band, and its largest error.

    A chord is off by at most an eighth of the squared width, times ``|θ''| = 4ω / (1 + ω²)²``.
    """
    with ball_precision(_BITS):
        first, last = (Fraction(float(2 * arb(float(x)).atan())) for x in (low, high))
    curvature = min(Fraction(4, 3), 4 * high / (1 + low**2) ** 2)
    return first, last, curvature * (high - low) ** 2 / 8 + last / 2**50


def lft_of(claim: FrequencyClaim) -> LFT:
    """Derive the LFT of a well-formed claim, about the centre of its box.

    It raises `UndefinedError` if the model has no value there.
    """
    if claim.nstates > MAX_STATES:
        raise ProblemTooLargeError(
            f"The loop has {claim.nstates} states, and a proof at every frequency takes up to "
            f"{MAX_STATES}. Reduce its order first."
        )
    _require_few(claim.matrices.A.shape[0] - claim.nstates + _performance_size(claim))
    with Budget(_MOST_OPERATIONS):
        best = _realized(claim, is_mirrored=False)
        if len(set(best.system.variables.values())) < len(best.system.variables):
            other = _realized(claim, is_mirrored=True)
            best = min(best, other, key=lambda option: len(option.system.variables))
        _require_few(len(best.system.rows) - claim.nstates)
        return _assembled(claim, *best)
    raise too_large()


def _require_few(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise ProblemTooLargeError(
            f"The loop has {channels} channels, and a proof at every frequency takes up to "
            f"{MAX_CHANNELS}. Fix some parameters or blocks with sys.at."
        )


def _performance_size(claim: FrequencyClaim) -> int:
    return max(claim.matrices.D.node.shape) if claim.has_gain else 0


class _Realized(NamedTuple):
    realizer: Realizer
    system: Realization
    error: Realization


def _realized(claim: FrequencyClaim, is_mirrored: bool) -> _Realized:
    """Realize ``[[A, B], [C, D]]``, padded to a square. No state is removed, seen or not."""
    box = Box(claim.box.sides, claim.names)
    lags = {name for lag in claim.lags for name in lag.length.names}
    center = [
        0.0 if name in lags else center_and_radius(side)[0]
        for name, side in zip(box.names, box.sides, strict=True)
    ]
    realizer = Realizer(box, center, is_mirrored)
    order = claim.matrices.A.shape[0]
    matrix = np.full((order + _performance_size(claim),) * 2, fmpq(0), dtype=object)
    corners = (0, 0), (0, order), (order, 0), (order, order)
    for (i, j), M in zip(corners, claim.subject, strict=False):
        value = realizer.evaluate(M.node)
        matrix[i : i + value.shape[0], j : j + value.shape[1]] = value
    return _Realized(realizer, *absorbed(minimal(matrix, realizer), realizer.errors))


def _assembled(
    claim: FrequencyClaim, realizer: Realizer, system: Realization, error: Realization
) -> LFT:
    """Order the rows: states, real channels, blocks and delays as first used, and performance."""
    sides, order = len(claim.box.sides), list(range(claim.nstates))
    lengths = {delay: realizer.variable_for(delay.length) for delay in claim.delays}
    used = sorted({*range(sides), *system.variables.values(), *lengths.values()})
    groups: list[Group] = []

    def placed(keys: Sequence[int]) -> slice:
        order.extend(keys)
        return slice(len(order) - claim.nstates - len(keys), len(order) - claim.nstates)

    for index, variable in enumerate(used):
        if keys := sorted(key for key, own in system.variables.items() if own == variable):
            name = claim.box.names[index] if index < sides else f"part {index - sides}"
            groups.append(Group("real", name, placed(keys), len(keys), variable=index))
    starts = list(accumulate((x.size for x in claim.channels), initial=claim.nstates))
    uses: dict[Block | Delay | Phase, list[int]] = defaultdict(list)
    for channel, start in zip(claim.channels, starts, strict=False):
        uses[channel] += range(start, start + channel.size)
    for channel, keys in uses.items():
        rows, copies = placed(keys), len(keys) // channel.size
        if isinstance(channel, Block):
            bound = _upward(Fraction(channel.bound) * Fraction(claim.scale_of(channel)))
            groups.append(Group("block", channel.name, rows, copies, channel.size, bound=bound))
        else:
            index, is_phase = used.index(lengths[channel]), isinstance(channel, Phase)
            groups.append(Group("delay", "delay", rows, copies, variable=index, is_phase=is_phase))
    if count := _performance_size(claim):
        size, bound = 1 if claim.is_diagonal else count, _upward(1 / Fraction(claim.gain))
        for start in range(starts[-1], starts[-1] + count, size):
            rows = placed(range(start, start + size))
            groups.append(Group("performance", "performance", rows, 1, size, bound=bound))
    if not groups and any(error.rows.values()):
        # Only cells join the start to the true constants, and a cell needs a channel: an idle one.
        groups.append(Group("real", claim.box.names[0], placed([-1]), 1, variable=0))
    parts = tuple(realizer.parts[variable - sides] for variable in used[sides:])
    center = tuple(realizer.center[variable] for variable in used)
    errors = error.dense(order)
    bounds = np.nextafter(nearest_floats(errors), math.inf) * errors.astype(bool)
    return LFT(claim, system.dense(order), bounds, tuple(groups), parts, center)


def _upward(value: Fraction) -> float:
    return rounded_toward(value, math.inf)
