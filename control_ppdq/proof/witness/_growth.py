"""Periodic signals under which the state grows. The argument is in ``docs/witnesses.rst``."""

import cmath
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core._box import Box, rounded_toward
from ...core._types import Array, Interval
from ...core._work import check_time
from ...formula._formula_text import UndefinedError
from ...formula._matrix import ModelMatrix, formulas_behind, values_on
from ...numerics import _series, _tensor
from ...numerics._scaling import balancing
from ...regions import read_region
from .._lyapunov import StabilityClaim
from .._results import Trajectory, Witness, witness_at
from ..algebra._knots import knots
from ..arithmetic._enclosed_formula import EnclosedFormula
from ..arithmetic._enclosure import EPS, Enclosure, exactly
from ..arithmetic._model_enclosure import enclosure_of
from ._poles import is_proved_outside, upper_pole
from ._roots import constant_solution

# The radius that each transition aims for, and whether all share Schur coordinates. Those keep the
# radii of fast modes from slow ones. A smaller radius serves growth that is barely there.
_ATTEMPTS = ((1e-6, False), (1e-6, True), (1e-9, False), (1e-12, False))
# Sample times are multiples of a step, to rounding.
_EVEN = 1e-9
# Each turn of a periodic parameter adds a ramp to enclose.
_MOST_TURNS = 64

# A series that needs more terms is better served by two shorter ramps.
_MOST_TERMS = 25
# What is dropped on purpose may take this share of the tolerance. The rest is for its growth.
_DROPPED_SHARE = 1e-3
# The bounds on rounding add up to about EPS times the stiffness, for each entry of A. Within this
# factor of that a shorter ramp gains nothing.
_ROUNDING_FLOOR = 64
# A radius above this share of the size is never tight, whatever rounding explains.
_LOOSEST = 0.01
# This bounds the work on a model whose fast poles are too lightly damped to follow.
_MOST_SPLITS = 400
# Beyond this many states a part costs more, and there are fewer.
_FEW_STATES = 20
# More steps than 2^250 would serve only a matrix whose square is about to overflow.
_MOST_DOUBLINGS = 250

Exact = tuple[Fraction, ...]


def rows_of(claim: StabilityClaim, trajectory: Trajectory) -> Array:
    """Return the values with a row for each time, and a column for each side of the box."""
    return np.column_stack(claim.box.point(trajectory.values))


def trajectory_of(claim: StabilityClaim, timepts: Array, rows: Array) -> Trajectory:
    """Undo `rows_of`."""
    columns = [np.array(column) for column in rows.T + 0.0]
    named = dict(zip(claim.box.names, columns, strict=True))
    return Trajectory(np.array(timepts, dtype=float), named if len(named) > 1 else columns[0])


def _turns(claim: StabilityClaim) -> dict[int, tuple[Fraction, Fraction]]:
    """Return the start and the width of each side that wraps."""
    ends = {axis: tuple(map(Fraction, claim.box.sides[axis])) for axis in claim.wrapping}
    return {axis: (low, high - low) for axis, (low, high) in ends.items()}


def closing_point(claim: StabilityClaim, first: Array, last: Array) -> Exact:
    """Return `first`, plus the whole turns that bring it nearest to `last`."""
    point = list(map(Fraction, first.tolist()))
    for axis, (_, width) in _turns(claim).items():
        point[axis] += width * round((Fraction(last[axis]) - point[axis]) / width)
    return tuple(point)


def _points(claim: StabilityClaim, trajectory: Trajectory) -> list[Exact]:
    """Return the exact values. After whole turns, the last float is only the rounding of one."""
    rows = rows_of(claim, trajectory)
    points = [tuple(map(Fraction, row)) for row in rows[:-1].tolist()]
    return [*points, closing_point(claim, rows[0], rows[-1])]


def steepest_slopes(claim: StabilityClaim, trajectory: Trajectory) -> list[Fraction]:
    """Return the exact rate of each parameter."""
    durations = [b - a for a, b in pairwise(map(Fraction, trajectory.timepts.tolist()))]
    columns = zip(*_points(claim, trajectory), strict=True)
    moves = [[abs(b - a) for a, b in pairwise(column)] for column in columns]
    if claim.discrete:
        durations = [Fraction(claim.period)] * len(durations)
        for axis, (_, width) in _turns(claim).items():
            moves[axis] = [min(move, width - move) for move in moves[axis]]
    return [max(move / h for move, h in zip(x, durations, strict=True)) for x in moves]


def inadmissibility(claim: StabilityClaim, trajectory: Trajectory) -> str:
    """Say why `claim` does not allow the trajectory, whose floats are read as exact numbers."""
    times, rows = trajectory.timepts, rows_of(claim, trajectory)
    if not len(rows) == len(times) > 1:
        return "needs a value for each of two or more times"
    if not (times[0] == 0 and (times[:-1] < times[1:]).all() and times[-1] < math.inf):
        return "has times that do not increase from 0"
    if claim.discrete and np.ptp(np.diff(times)) > _EVEN * times[1]:
        return "does not have one value for each sample"
    low, high = np.transpose(claim.box.sides)
    # In continuous time a parameter that wraps is counted on, past the ends of its range.
    beyond = np.zeros(rows.shape)
    for axis in () if claim.discrete else claim.wrapping:
        beyond[1:, axis] = _MOST_TURNS * (high[axis] - low[axis])
    if not (np.isfinite(rows) & (low - beyond <= rows) & (rows <= high + beyond)).all():
        return "leaves the range"
    if rows[-1].tolist() != list(map(float, closing_point(claim, rows[0], rows[-1]))):
        return "does not end where it starts"
    slopes = steepest_slopes(claim, trajectory)
    if any(slope > rate for slope, rate in zip(slopes, claim.rates, strict=True)):
        return "is faster than the rate allows"
    return ""


def confirmed_growth(claim: StabilityClaim, trajectory: Trajectory) -> Witness | None:
    """Return the witness, if `claim` allows the trajectory and the state is proved to grow.

    By Floquet's theory it grows if the transition over one period has an eigenvalue outside the
    unit circle.
    """
    if inadmissibility(claim, trajectory):
        return None
    identity, disk = exactly(np.eye(claim.A.shape[0])), read_region(None, True)
    for tolerance, in_schur_form in _ATTEMPTS:
        with np.errstate(all="ignore"):
            try:
                M = monodromy(claim, trajectory, tolerance, in_schur_form)
            except UndefinedError:
                return None
            if not np.isfinite(M.size + M.radius).all():
                continue
            multiplier = upper_pole(max(np.linalg.eigvals(M.series[0]), key=abs))
            if abs(multiplier) > 1 and is_proved_outside(M, identity, multiplier, disk):
                return witness_of(claim, trajectory, multiplier)
        if abs(multiplier) < 1 - math.sqrt(tolerance):
            break
    return None


def monodromy(
    claim: StabilityClaim, trajectory: Trajectory, tolerance: float, in_schur_form: bool = False
) -> Enclosure:
    """Enclose a matrix that is similar to the transition over one period."""
    box = claim.box
    rows = np.clip(rows_of(claim, trajectory), *np.transpose(box.sides))
    ends = rows[[0, *rows.argmin(axis=0), *rows.argmax(axis=0)]]
    scales = balancing(np.abs(values_on(claim.A, box, ends)).sum(axis=0))
    mean = np.clip(rows.mean(axis=0), *np.transpose(box.sides))
    like = values_on(claim.A, box, mean[None])[0] if in_schur_form else None
    transitions = Transitions(
        claim.A, box.names if len(box.sides) > 1 else (), scales, tolerance, like
    )
    if claim.discrete:
        runs = groupby(rows[:-1].tolist())
        factors = [transitions.of_samples(point, len(list(run))) for point, run in runs]
    else:
        spans = pairwise(map(Fraction, trajectory.timepts.tolist()))
        factors = [
            factor
            for ends, (start, end) in zip(pairwise(_points(claim, trajectory)), spans, strict=True)
            for ramp in Ramp(*ends, end - start).wrapped(_turns(claim))
            for factor in transitions.of_ramp(ramp)
        ]
    return _product(factors)


def _product(factors: list[Enclosure]) -> Enclosure:
    """Multiply by halves, so that each radius passes through few matrices. The first acts first."""
    check_time()
    half = len(factors) // 2
    return _product(factors[half:]) @ _product(factors[:half]) if half else factors[0]


def witness_of(claim: StabilityClaim, trajectory: Trajectory, multiplier: complex) -> Witness:
    """Its pole is that of a constant system which gains `multiplier` in one period."""
    times, multiplier = trajectory.timepts, upper_pole(multiplier)
    pole = (
        multiplier ** (1 / (len(times) - 1))
        if claim.discrete
        else cmath.log(multiplier) / times[-1]
    )
    return witness_at(claim.box, rows_of(claim, trajectory)[0], complex(pole), trajectory)


# Enclosures of the transition matrix while the parameters move along a straight line


class Ramp(NamedTuple):
    """The parameters move at a constant rate from `start` to `end`, in `duration`."""

    start: Exact
    end: Exact
    duration: Fraction

    def cut(self, shares: Sequence[Fraction]) -> list["Ramp"]:
        """Return the parts between ascending `shares` of the way."""

        def at(share: Fraction) -> Exact:
            return tuple(a + share * (b - a) for a, b in zip(self.start, self.end, strict=True))

        parts = pairwise([Fraction(0), *shares, Fraction(1)])
        return [Ramp(at(a), at(b), (b - a) * self.duration) for a, b in parts]

    def wrapped(self, turns: Mapping[int, tuple[Fraction, Fraction]]) -> Iterator["Ramp"]:
        """Cut the ramp where it passes an end of one of `turns`, and move each part into range."""
        shares = set()
        for axis, (low, width) in turns.items():
            a, b = ((x[axis] - low) / width for x in (self.start, self.end))
            passed = range(math.floor(min(a, b)) + 1, math.ceil(max(a, b)))
            shares |= {(k - a) / (b - a) for k in passed}
        for part in self.cut(sorted(shares)):
            start, end = list(part.start), list(part.end)
            for axis, (low, width) in turns.items():
                if not 0 <= (middle := ((start[axis] + end[axis]) / 2 - low) / width) <= 1:
                    start[axis] -= math.floor(middle) * width
                    end[axis] -= math.floor(middle) * width
            yield Ramp(tuple(start), tuple(end), part.duration)


class Transitions:
    """Encloses transitions of ``dx/dt = A x`` in the states ``x / scales``.

    With a matrix `like` A, the states are its Schur coordinates. `names` are those of the
    parameters, if there are several. Each enclosure aims for a radius of `tolerance` times its
    size. That only steers the work: all of them hold.
    """

    def __init__(
        self,
        A: ModelMatrix,
        names: tuple[str, ...],
        scales: Array,
        tolerance: float,
        like: Array | None = None,
    ) -> None:
        self.A, self.names, self.tolerance = A, names, tolerance
        # Powers of two, whose ratios are exact.
        self.ratios = exactly(scales / scales[:, None])
        self.basis = None if like is None else _schur_basis(like * self.ratios.series[0])
        self.splits_left = _MOST_SPLITS * min(_FEW_STATES / len(scales), 1) ** 2

    def of_samples(self, point: Sequence[float], count: int) -> Enclosure:
        """Enclose `count` steps of a discrete system at one `point`."""
        A = self.along(Ramp(exact := tuple(map(Fraction, point)), exact, Fraction(0)))
        return self._in_best_coordinates(partial(_power, exponent=count), A, count)[0]

    def of_ramp(self, ramp: Ramp) -> Iterator[Enclosure]:
        """Yield the transitions over consecutive parts of `ramp`."""
        pending = self._between_knots(ramp)[::-1]
        flow = partial(transition, dropped=_DROPPED_SHARE * self.tolerance)
        while pending:
            part, may_split = pending.pop(), self.splits_left > 0
            try:
                B = part.duration * self.along(part)
                found, is_tight = self._in_best_coordinates(flow, B, B.size.sum(axis=1).max())
            except UndefinedError:
                if not may_split:
                    raise
                is_tight = False
            if is_tight or not may_split:
                yield found
            else:
                self.splits_left -= 1
                pending += part.cut([Fraction(1, 2)])[::-1]

    def along(self, ramp: Ramp) -> Enclosure:
        """Enclose A as t runs over [-1, 1] and the parameters along `ramp`, past no knot."""
        ends = list(zip(ramp.start, ramp.end, strict=True))
        # Knots are floats, so rounding outward crosses none.
        sides = tuple(
            (rounded_toward(min(pair), -math.inf), rounded_toward(max(pair), math.inf))
            for pair in ends
        )
        box = Box(sides, self.names)
        is_moving = any(low < high for low, high in sides)
        M = EnclosedFormula(box).of(self.A) if is_moving else enclosure_of(self.A, box)
        maps = (_line_in(side, *pair) for side, pair in zip(sides, ends, strict=True))
        weights = [
            _series.conversion(count - 1, "chebyshev", "chebyshev", mapping)
            for count, mapping in zip(M.counts, maps, strict=False)
        ]
        M = Enclosure.converted(weights, M.series, M.radius)
        M = Enclosure.converted([_diagonal(M.counts)], M.series, M.radius).times(self.ratios)
        return M if self.basis is None else self.basis[1] @ M @ self.basis[0]

    def _between_knots(self, ramp: Ramp) -> list[Ramp]:
        shares = {
            (Fraction(knot) - a) / (b - a)
            for root in formulas_behind(self.A)
            for axis, (a, b) in enumerate(zip(ramp.start, ramp.end, strict=True))
            for name in self.names[axis : axis + 1] or root.names
            for knot in knots(root, name)
            if min(a, b) < knot < max(a, b)
        }
        return ramp.cut(sorted(shares))

    def _in_best_coordinates(
        self, flow: Callable[[Enclosure], Enclosure], A: Enclosure, stiffness: float
    ) -> tuple[Enclosure, bool]:
        """Return ``flow(A)``, and whether it is as tight as was asked.

        Radii grow as powers of the entries' sizes do. In Schur form those follow the poles.
        """
        n = len(A.radius)
        allowed = self.tolerance + _ROUNDING_FLOOR * EPS * n**2 * stiffness
        found = flow(A)
        if not _share(found) <= allowed and (basis := _schur_basis(A.series[0])):
            Q, inverse = basis
            found = min(found, Q @ flow(inverse @ A @ Q) @ inverse, key=_share)
        return found, _share(found) <= min(allowed, _LOOSEST)


def _schur_basis(A: Array) -> tuple[Enclosure, Enclosure] | None:
    """Return the Schur vectors of `A`, taken as exact, and an enclosure of their inverse."""
    if not np.isfinite(A).all():
        return None
    Q = exactly(scipy.linalg.schur(A)[1])
    inverse = constant_solution(Q, exactly(np.eye(len(A))))
    return None if inverse is None else (Q, inverse)


def transition(B: Enclosure, dropped: float) -> Enclosure:
    """Enclose the transition of ``dx/ds = B x`` from s = 0 to 1, as t runs from -1 to 1.

    This is scaling and squaring for a matrix that varies. The transition over a step of 1/N, less
    the identity, is a series in where the step starts. Two neighbors make a step of 2/N. The cost
    grows with the logarithm of the stiffness. Terms that add up to about `dropped` join the radius.
    """
    n, norm = len(B.radius), float((B.size + B.radius).sum(axis=1).max())
    unknown = Enclosure(np.zeros((1, n, n)), np.full((n, n), np.inf))
    enough = 2 * max(norm, 1) * max(norm, 1) * len(B.series) / dropped
    if not enough < 2.0**_MOST_DOUBLINGS:
        return unknown
    steps = 2 ** math.frexp(enough)[1]
    F = first_step(B, steps)
    while steps > 1:
        check_time()
        tails = _tensor.tails(F.series, F.counts, 0).max(axis=(1, 2))
        count = max(int(np.sum(~(tails <= dropped / steps))), 1)
        F = F.truncated((min(count, _MOST_TERMS),))
        if not F.radius.max() <= 1 + F.size.max():
            return unknown
        F, steps = doubled(F, steps), steps // 2
    return exactly(np.eye(n)) + F


def first_step(B: Enclosure, steps: int) -> Enclosure:
    """Enclose the transition over ``1 / steps``, less the identity, by Peano and Baker's series.

    The step must be so short that `reach` is below 1. The terms after the first then add up to
    less than its square. Within a step t moves by ``2 / steps``, and ``|T_k'| <= k²``.
    """
    step = 1 / steps
    reach = step * (B.size + B.radius).sum(axis=1).max()
    slope = np.tensordot(np.arange(len(B.series)) ** 2, np.abs(B.series), 1)
    return step * Enclosure(B.series, B.radius + 2 * step * slope + reach**2 / step)


def doubled(F: Enclosure, steps: int) -> Enclosure:
    """Return ``(I + later)(I + earlier) - I`` for two neighboring steps, out of `steps`."""
    count = len(F.series)
    earlier, later = (
        Enclosure.converted([weights[: count if steps > 2 else 1, :count]], F.series, F.radius)
        for weights in _neighbors(steps)
    )
    # The radii pass through I + F, which is small for a fast pole where F is not.
    identity, a, b = exactly(np.eye(len(F.radius))), exactly(earlier.series), exactly(later.series)
    first, second = (M.size + M.radius for M in (identity + a, identity + b))
    passed = second @ earlier.radius + later.radius @ (first + earlier.radius)
    total = b @ a + (a + b)
    return Enclosure(total.series, total.radius + passed)


@lru_cache(_MOST_DOUBLINGS)
def _neighbors(steps: int) -> tuple[Array, Array]:
    """Return the changes of variable from a double step to its first and its second half."""
    mapping = 1, steps - 2, steps - 1
    later = _series.conversion(_MOST_TERMS - 1, "chebyshev", "chebyshev", mapping)
    signs = (-1.0) ** np.arange(_MOST_TERMS)
    return later * signs * signs[:, None], later


def _line_in(side: Interval, start: Fraction, end: Fraction) -> tuple[int, int, int]:
    """Return the `affine_map` from t along a ramp to the variable of `side`."""
    low, high = map(Fraction, side)
    terms = start + end - low - high, end - start, (high - low) or Fraction(1)
    common = math.lcm(*(term.denominator for term in terms))
    offset, slope, divisor = (int(term * common) for term in terms)
    factor = math.gcd(offset, slope, divisor)
    return offset // factor, slope // factor, divisor // factor


@lru_cache(16)
def _diagonal(counts: _tensor.Counts) -> Array:
    """Return the exact weights that set all variables of a series equal."""
    columns = np.eye(counts[0])[:, None]
    for count in counts[1:]:
        columns = _series.multiply(columns.mT, np.eye(count)[:, None], "chebyshev")
        columns = columns.reshape(len(columns), 1, -1)
    return columns[:, 0]


def _power(A: Enclosure, exponent: int) -> Enclosure:
    squares = [A]
    for _ in range(exponent.bit_length() - 1):
        squares.append(squares[-1] @ squares[-1])
    return reduce(Enclosure.__matmul__, (M for k, M in enumerate(squares) if exponent >> k & 1))


def _share(M: Enclosure) -> float:
    """Return the radius as a share of the size; infinity for an enclosure that says nothing."""
    return float(np.nan_to_num(M.radius.max() / M.size.max(), nan=np.inf))
