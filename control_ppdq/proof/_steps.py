"""How P may change under a rate: across the ends of a range that wraps, and over one sample.

In discrete time the conditions hold for a value and for each that may follow it. The next value is
written as a formula in the present one and in a further variable for each parameter, so that both
checkers enclose it like any other. The argument is in ``docs/proofs.rst``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product
from typing import Any, Generic, NamedTuple

import numpy as np

from ..core._box import Box, rounded_toward
from ..core._types import AnyArray, Array, Basis, Interval
from ..core._work import in_time
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import ModelMatrix, from_node, names_in, renamed
from ._checker import Arithmetic, Checked, Doubt, MatrixCertificate, find_doubt
from ._claim import BoxClaim

# Yields a certificate's conditions, given the formula of P at the next sample.
Conditions = Callable[[Arithmetic[Checked], ModelMatrix], Iterator[Checked]]


def axes_of(P: ModelMatrix, box: Box) -> dict[int, int]:
    """Return for each side of `box` along which the series `P` varies the axis of its terms."""
    node = P.node
    if not isinstance(node, _graph.Polynomial):
        return {}
    return {
        box.names.index(min(argument.names)) if len(box.sides) > 1 else 0: k
        for k, argument in enumerate(node.operands)
        if argument.names and node.coefficients.shape[k] > 1
    }


def has_equal_ends(P: ModelMatrix, box: Box, axis: int) -> bool:
    """Tell whether the series `P` is seen to be the very same at both ends of one side.

    It is if its Chebyshev terms of odd degree on that side add up to zero.
    """
    node = P.node
    if (k := axes_of(P, box).get(axis)) is None or not isinstance(node, _graph.Polynomial):
        return True
    if node.basis != "chebyshev" or node.domains[k] != box.sides[axis]:
        return False
    odd = np.moveaxis(node.coefficients, k, -1)[..., 1::2]
    return not any(sum(map(Fraction, row)) for row in odd.reshape(-1, odd.shape[-1]).tolist())


def with_equal_ends(P: ModelMatrix, claim: BoxClaim) -> ModelMatrix:
    """Return a proposed series with its linear terms changed, so that it `has_equal_ends`.

    Its terms are first rounded to so few bits that their sums are exact.
    """
    places = [k for axis, k in axes_of(P, claim.box).items() if axis in claim.wrapping]
    if not places or not isinstance(node := P.node, _graph.Polynomial):
        return P
    exponents = np.frexp(np.abs(node.coefficients).reshape(-1, *P.shape).sum(axis=0))[1]
    shift = np.finfo(float).nmant - len(places) - exponents
    terms = np.ldexp(np.ldexp(node.coefficients, shift).round(), -shift)
    for along in (np.moveaxis(terms, k, 0) for k in places):
        along[1] = -along[3::2].sum(axis=0)
    if P.series is not None:
        return ModelMatrix(P.series.with_coefficients(terms), None, P.ranges)
    return from_node(node.rebuilt(node.operands, (terms, *node.data[1:])), P.ranges)


class Move(NamedTuple):
    """From a value x in `side`, the next lies between two bounds, each ``slope * x + offset``."""

    side: Interval
    lowest: tuple[int, float]
    highest: tuple[int, float]

    def next_value(self, x: Node, share: Node) -> Node:
        """Return the value that runs between the bounds as `share` runs over [0, 1]."""
        low, high = (
            _graph.add(x, _graph.constant(offset)) if slope else _graph.constant(offset)
            for slope, offset in (self.lowest, self.highest)
        )
        return _graph.add(low, _graph.multiply(share, _graph.subtract(high, low)))


def moves_on(side: Interval, step: float, wraps: bool) -> Iterator[Move]:
    """Yield moves that hold every step of at most `step` within `side`, or around its ends."""
    low, high = side
    width = Fraction(high) - Fraction(low)
    if step >= width / (1 + wraps):
        yield Move(side, (0, low), (0, high))
        return
    # The end of the range and the full step are both bounds, so any cut between the two will do.
    first, last = low + step, high - step
    for part in pairwise(sorted({low, high, *np.clip([first, last], low, high).tolist()})):
        lowest = (0, low) if part[1] <= first else (1, -step)
        yield Move(part, lowest, (0, high) if part[0] >= last else (1, step))
    if wraps:
        back = rounded_toward(width - Fraction(step), -math.inf)
        start = rounded_toward(Fraction(high) - Fraction(step), -math.inf)
        end = rounded_toward(Fraction(low) + Fraction(step), math.inf)
        yield Move((start, high), (0, low), (1, -back))
        yield Move((low, end), (1, back), (0, high))


def next_values(claim: BoxClaim, axis: int, x: Array, shares: Array) -> Array:
    """Return values that may follow `x`, from the lowest at a share of -1 to the highest at 1.

    They are samples for finders and plots. No proof rests on them.
    """
    (low, high), step = claim.box.sides[axis], claim.steps[axis]
    if axis in claim.wrapping:
        return low + (x + shares * min(step, (high - low) / 2) - low) % (high - low)
    down, up = np.minimum(x - low, step), np.minimum(high - x, step)
    return x + shares * np.where(shares < 0, down, up)


def doubt_over_steps(
    claim: BoxClaim,
    P: ModelMatrix,
    model: Sequence[ModelMatrix],
    conditions: Conditions[Checked],
    exact: bool,
) -> Doubt | None:
    """Check the `conditions` on the series `P` for every step that `claim` allows."""
    box, steps, axes = claim.box, claim.steps, stepping_axes(claim, P)
    if len(box.sides) == 1:
        # The only parameter of a model may go by another name in the claim.
        box = Box(box.sides, tuple(names_in(*model)) or box.names)

    def doubt_in(moves: Sequence[Move]) -> Doubt | None:
        step = _Step(box, dict(zip(axes, moves, strict=True)), P, model, conditions)
        doubt = find_doubt(step, exact)
        return doubt and Doubt(doubt.point[: len(box.sides)])

    if len(axes) > 1 and not set(axes) & set(claim.wrapping):
        # The pieces multiply with the sides. One does for all, if P holds past the ends too.
        whole = [Move(box.sides[k], (1, -steps[k]), (1, steps[k])) for k in axes]
        if all(steps[k] < np.ptp(box.sides[k]) for k in axes) and doubt_in(whole) is None:
            return None
    pieces = product(*(moves_on(box.sides[k], steps[k], k in claim.wrapping) for k in axes))
    return next(filter(None, map(doubt_in, in_time(pieces))), None)


def stepping_axes(claim: BoxClaim, P: ModelMatrix) -> list[int]:
    """Return the axes along which the series `P` may change from one sample to the next."""
    return sorted(k for k in axes_of(P, claim.box) if claim.discrete and claim.rates[k] > 0)


@dataclass(frozen=True)
class _Step(MatrixCertificate, Generic[Checked]):
    """A certificate's `conditions` on the part of `box` in which each axis makes its move."""

    box: Box
    moves: dict[int, Move]
    P: ModelMatrix
    model: Sequence[ModelMatrix]
    conditions: Conditions[Checked]

    def _is_well_formed(self) -> bool:
        return True

    def _share_name(self, axis: int) -> str:
        """It is longer than the name of any parameter."""
        return f"{max(self.box.names, key=len)} {axis}"

    def _box(self) -> Box:
        sides = [self.moves[k].side if k in self.moves else x for k, x in enumerate(self.box.sides)]
        names = *self.box.names, *map(self._share_name, self.moves)
        return Box((*sides, *[(0.0, 1.0)] * len(self.moves)), names)

    def _formulas(self) -> list[Node]:
        return [_named(matrix, self.box).node for matrix in (*self.model, self.P)]

    def _conditions(self, arithmetic: Arithmetic[Any]) -> Iterator[Any]:
        series = _named(self.P, self.box).node
        assert isinstance(series, _graph.Polynomial)
        arguments, places = list(series.operands), axes_of(self.P, self.box)
        for axis, move in self.moves.items():
            share = _graph.parameter(self._share_name(axis))
            arguments[places[axis]] = move.next_value(arguments[places[axis]], share)
        following = from_node(_series_at(series, arguments))
        return self.conditions(_Renaming(arithmetic, self.box, following), following)


def _named(matrix: ModelMatrix, box: Box) -> ModelMatrix:
    return from_node(renamed(matrix.node, *box.names)) if len(box.sides) == 1 else matrix


@dataclass(frozen=True)
class _Renaming(Generic[Checked]):
    """Gives a certificate's matrices the name of its only parameter, now that there are more."""

    arithmetic: Arithmetic[Checked]
    box: Box
    following: ModelMatrix

    def of(self, matrix: ModelMatrix, /) -> Checked:
        return self.arithmetic.of(matrix if matrix is self.following else _named(matrix, self.box))

    def derivative_of(self, matrix: ModelMatrix, axis: int, /) -> Checked:
        return self.arithmetic.derivative_of(_named(matrix, self.box), axis)


def _series_at(series: _graph.Polynomial, arguments: Sequence[Node]) -> Node:
    """Return `series` at scalar formulas: a row of its basis functions, times its terms."""
    row = _graph.constant(1.0)
    for x, domain, count in zip(arguments, series.domains, series.coefficients.shape, strict=False):
        low, high = map(_graph.constant, domain)
        doubled = _graph.add(_graph.subtract(x, low), _graph.subtract(x, high))
        own = _basis_at(_graph.divide(doubled, _graph.subtract(high, low)), count, series.basis)
        old, new = np.indices((row.shape[1], count)).reshape(2, -1)
        row = _graph.multiply(_picked(old, row), _picked(new, own))
    flat = _graph.matmul(row, _graph.constant(series.coefficients.reshape(row.shape[1], -1)))
    return _graph.gather(np.arange(flat.shape[1]).reshape(series.shape), sources=[flat])


def _basis_at(x: Node, count: int, basis: Basis) -> Node:
    """Return a row of at least `count` basis functions, by ``T[m+k] = 2 T[m] T[k] - T[m-k]``.

    Radii grow with the logarithm of the degree so, and with the degree in the usual recurrence.
    """
    row = _picked(np.arange(2), _graph.constant(1.0), x)
    while (m := row.shape[1] - 1) < count - 1:
        k = np.arange(1, min(m, count - 1 - m) + 1)
        higher = _graph.multiply(_picked(np.array([m]), row), _picked(k, row))
        if basis == "chebyshev":
            higher = _graph.subtract(_graph.add(higher, higher), _picked(m - k, row))
        row = _picked(np.arange(m + 1 + len(k)), row, higher)
    return row


def _picked(places: AnyArray, *rows: Node) -> Node:
    return _graph.gather(places[None], sources=rows)
