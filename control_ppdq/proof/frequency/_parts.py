"""What an LFT leaves to the enclosures: where a model has a value, and the ranges of its parts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from flint import arb

from ...core._box import Box
from ...core._types import Array, Interval
from ...core._work import ball_precision, in_time
from ...errors import ProblemTooLargeError
from ...formula import _graph
from ...formula._graph import Node, Table
from ...formula._matrix import from_node
from ...formula._values import values_at
from .._checker import Arithmetic, Checked, Doubt, MatrixCertificate, find_doubt
from ..algebra._exact_formula import BallRange, NotRational
from ..algebra._knots import inner_knots
from ..algebra._signs import nonnegative_entries
from ..arithmetic._on_cell import between_knots

Sides = Mapping[str, Interval]

# The enclosures of one formula take up to this many parameters.
_MOST_VARIABLES = 8
# The balls that stand for whole ranges need no more than a float's precision.
_BITS = 64


@dataclass(frozen=True)
class _Defined(MatrixCertificate):
    """The `formula` has a value on all of `box`."""

    formula: Node
    box: Box

    def _is_well_formed(self) -> bool:
        return sum(low < high for low, high in self.box.sides) <= _MOST_VARIABLES

    def _box(self) -> Box:
        return self.box

    def _formulas(self) -> list[Node]:
        return [self.formula]

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        arithmetic.of(from_node(self.formula))
        yield from ()


class _Positive(_Defined):
    """Each entry of the `formula`, which is a row, is positive on all of `box`."""

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        index = np.diag(np.arange(self.formula.shape[1]) + 1)
        diagonal = _graph.gather(index, sources=[_graph.constant(0.0), self.formula])
        yield arithmetic.of(from_node(diagonal))


def own_box(formula: Node, sides: Sides) -> Box:
    """Return the sides that `formula` has. The others would only multiply the cells."""
    names = tuple(sorted(formula.names))
    return Box(tuple(sides[name] for name in names), names) if names else Box.of((0.0, 0.0))


def row_of(formulas: Sequence[Node]) -> Node:
    """Return the entries of `formulas`, side by side."""
    count = sum(formula.fixed.size for formula in formulas)
    return _graph.gather(np.arange(count)[None], sources=formulas)


def is_defined(formulas: Sequence[Node], sides: Sides, exact: bool) -> bool:
    """Prove that no operation in `formulas` lacks a value anywhere within `sides`."""
    partial = {node.condition(): None for x in formulas for node in x.walk() if node.is_partial}
    return all(
        _has_finite_range(node, sides)
        or find_doubt(_Defined(node, own_box(node, sides)), exact) is None
        for node in in_time(partial)
    )


def _has_finite_range(formula: Node, sides: Sides) -> bool:
    """Try one ball for each side, whose cost does not grow with the number of parameters."""
    if any(isinstance(node, Table) for node in formula.walk()):
        return False
    with ball_precision(_BITS), suppress(NotRational, ValueError):
        balls = {name: arb(sides[name][0]).union(sides[name][1]) for name in formula.names}
        return all(x.is_finite() for x in BallRange(balls, sides).evaluate(formula).flat)
    return False


def is_nonnegative(formula: Node, sides: Sides, exact: bool) -> bool:
    """Prove this of a scalar `formula` that has a value within `sides`. It may touch zero."""
    for part in in_time(between_knots([formula], own_box(formula, sides))):
        named = dict(zip(part.names, part.sides, strict=False))
        is_proved = nonnegative_entries(formula, named, np.array([[True]])).all()
        if not is_proved and find_doubt(_Positive(formula, part), exact) is not None:
            return False
    return True


def doubt_in_ranges(row: Node, box: Box, ranges: Sequence[Interval], exact: bool) -> Doubt | None:
    """Prove that each entry of `row` stays within its range, on the row's `own_box`."""
    low, high = np.array(ranges).T[:, None]
    if row.is_exact.all():
        return None if ((low <= row.fixed) & (row.fixed <= high)).all() else Doubt(box.center)
    above = _graph.subtract(row, _graph.constant(low))
    below = _graph.subtract(_graph.constant(high), row)
    return find_doubt(_Positive(row_of([above, below]), box), exact)


def proved_ranges(
    row: Node, box: Box, samples: int = 4096, padding: float = 1e-4, attempts: int = 10
) -> list[Interval]:
    """Find ranges that `doubt_in_ranges` accepts: those of about so many `samples`, padded.

    The `padding` is a share of the width. It grows with each attempt that fails.
    """
    if row.is_exact.all():
        return [(x, x) for x in row.fixed.ravel().tolist()]

    def values(points: Array) -> Array:
        return values_at(row, dict(zip(box.names, points.T, strict=False)))[:, 0]

    if (variables := sum(low < high for low, high in box.sides)) <= _MOST_VARIABLES:
        count = 1 + 2 * math.ceil(samples ** (1 / max(variables, 2)) / 2)
        pairs = zip(box.sides, inner_knots([row], box), strict=True)
        grids = [np.union1d(np.linspace(*side, count), knots) for side, knots in pairs]
        found = values(np.array(list(product(*grids))))
        for attempt in range(attempts):
            low, high = found.min(axis=0), found.max(axis=0)
            size = np.maximum(abs(low), abs(high))
            # An entry that is zero throughout is known only as well as its neighbours.
            floor = padding**2 * (size + padding * (size.max() or 1.0))
            margin = padding * 4**attempt * (high - low + floor)
            ranges = list(zip((low - margin).tolist(), (high + margin).tolist(), strict=True))
            if (doubt := doubt_in_ranges(row, box, ranges, False)) is None:
                return ranges
            if not math.isnan(doubt.rho):
                found = np.vstack([found, values(np.array([doubt.point]))])
    raise ProblemTooLargeError(
        f"The range of a formula in {', '.join(box.names) or 'constants'} was not bounded. "
        "Shorten the ranges, or fix a parameter with sys.at."
    )
