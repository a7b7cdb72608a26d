"""Enclosures of the transition matrix while the parameters move along a straight line.

The argument is set out in ``docs/witnesses.rst``.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...core._box import Box, rounded_toward
from ...core._types import Array, Interval
from ...core._work import check_time
from ...formula._formula_text import UndefinedError
from ...formula._matrix import ModelMatrix, formulas_behind
from ...formula._values import knots
from ...numerics import _series, _tensor
from ..arithmetic._enclosed_formula import EnclosedFormula
from ..arithmetic._enclosure import EPS, Enclosure, exactly
from ..arithmetic._model_enclosure import enclosure_of
from ._roots import constant_solution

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
