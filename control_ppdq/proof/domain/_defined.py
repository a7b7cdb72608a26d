"""Where a formula has a value: within its tables, off its poles, and where its roots are real."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from flint import arb, arb_mat, fmpq_poly

from ...core._box import Box, intersection, union
from ...core._types import AnyArray, Interval
from ...core._work import ball_precision, check_time, in_time
from ...formula._composites import Arctan2
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node, Power, Table, require_within
from ...formula._node import Domain
from ..algebra._exact_formula import BallRange, NotRational, RationalForm, ball_value
from ..algebra._knots import smooth_pieces
from ..algebra._real_roots import inner_point, real_roots, univariate
from ..arithmetic._enclosed_formula import EnclosedFormula
from ..arithmetic._enclosure import Enclosure
from ..arithmetic._exact import rational
from ._ranges import CLEARANCE, KnownRanges, Parts, is_short, search_outward, split_point
from ._stretch import BALL_BITS

# Operations on single entries that take a few seconds in exact arithmetic.
_MOST_EXACT_OPERATIONS = 1_500_000
# Enough to close in on some hundred zeros of a denominator.
_MOST_CELLS = 6000
# Only next to zero can a cell be split this often and still be more than a sliver.
_MOST_SPLITS = 40


def rational_entries(formula: Node, piece: Interval) -> AnyArray | None:
    """Return the entries as ratios of polynomials, if they are such and cost allows."""
    if sum(node.exact_cost for node in formula.walk()) <= _MOST_EXACT_OPERATIONS:
        with suppress(NotRational):
            return _form(formula, piece).evaluate(formula)
    return None


def _form(formula: Node, piece: Interval) -> RationalForm:
    return RationalForm(Box((piece,), (min(formula.names, default=""),)))


def within_tables(nodes: Sequence[Node], interval: Interval) -> Interval:
    """Move infinite ends to the ends of the tables. A finite end beyond one is an error."""
    low, high = interval
    for node in nodes:
        if isinstance(node, Table):
            for argument, grid in node.axes:
                if argument.names:
                    require_within(argument, grid, *filter(math.isfinite, interval))
                    low, high = max(low, float(grid[0])), min(high, float(grid[-1]))
    return low, high


def defined_parts(nodes: Sequence[Node], interval: Interval) -> Parts:
    """Return the open ranges on which all `nodes` have a value, in the place of stable ones."""
    whole = Parts([interval], [interval], [])
    # Inner operations come first, so each operand is continuous on the ranges that are left.
    for node in (part for own in nodes for part in (own, *own.side_conditions())):
        if (operand := _restricted_operand(node)) is not None and operand.names:
            found = Parts([], [], list(whole.undecided))
            for span in in_time(whole.stable):
                known = KnownRanges([span])
                for piece in smooth_pieces(operand, span):
                    if not _settle_exactly(node, operand, piece, known):
                        _settle_on_cells(node, operand, piece, known)
                found = found.joined(known.parts())
            whole = whole.intersection(found)
    return whole


def is_defined_as_stated(nodes: Sequence[Node], interval: Interval, stated: Parts) -> bool:
    """Work out `defined_parts` again, unless what is `stated` leaves everything undecided."""
    if stated == Parts([], [], [interval]):
        return True
    try:
        is_within = within_tables(nodes, interval) == interval
        return is_within and defined_parts(nodes, interval) == stated
    except ValueError:
        return False


def _restricted_operand(node: Node) -> Node | None:
    if node.domain is Domain.NONZERO and isinstance(node.restricted, Power):
        # A power has the zeros of its base, which changes sign there.
        return node.restricted.operands[0]
    return node.restricted if node.domain else None


def _needs_sign(node: Node) -> bool:
    return node.domain in (Domain.POSITIVE, Domain.NONNEGATIVE)


def _settle_exactly(node: Node, operand: Node, piece: Interval, known: KnownRanges) -> bool:
    """Enter `piece` by the exact zeros of a rational operand, if it is one."""
    is_solve, needs_sign = node.domain is Domain.INVERTIBLE, _needs_sign(node)
    if is_solve and node.exact_cost > _MOST_EXACT_OPERATIONS:
        return False
    if (entries := rational_entries(operand, piece)) is None:
        return False
    if is_solve:
        form = _form(operand, piece)
        try:
            form.solve(node, entries, entries[:, :0])
        except NotRational:
            return False
        signs = [univariate(p) for p in form.divisors]
    else:
        signs = [univariate(x.numerator * x.denominator) for x in entries.flat]
    low, high = piece
    zeros = {x for p in signs if p for x in real_roots(p.numer(), [piece]) if low <= x <= high}
    allows_zero = node.domain is Domain.NONNEGATIVE

    def admits(p: fmpq_poly, gap: Interval) -> bool:
        value = p(rational(inner_point(*gap)))
        return bool(value > 0 or (value == 0 and allows_zero) or (value < 0 and not needs_sign))

    gaps = {
        gap: all(admits(p, gap) for p in signs) for gap in pairwise(sorted({low, high, *zeros}))
    }
    for gap, is_admitted in gaps.items():
        (known.stable if is_admitted else known.unstable).append(gap)
    if allows_zero:
        # Between two gaps that have a value, a change of sign means two that round to one float.
        odd = (f for p in signs if p for f, power in p.factor_squarefree()[1] if power % 2)
        zeros = {x for f in odd for x in real_roots(f.numer(), [piece])}
        zeros &= {a[1] for a, b in pairwise(gaps) if gaps[a] and gaps[b]}
    known.unstable += [(x, x) for x in zeros]
    return True


def _settle_on_cells(node: Node, operand: Node, piece: Interval, known: KnownRanges) -> None:
    """Enter the cells on which `node` has an enclosure, and those on which it has no value."""

    def is_settled(cell: Interval) -> bool:
        algebra = EnclosedFormula(Box.of(cell))
        with suppress(UndefinedError, OverflowError), np.errstate(all="ignore"):
            if _needs_sign(node) and _has_negative_entry(algebra.evaluate(operand)):
                known.unstable.append(cell)
                return True
            algebra.evaluate(node)
            known.stable.append(cell)
            return True
        return False

    def settle(span: Interval) -> int:
        # Oldest first, so that one hard spot cannot take the cells of all the rest.
        pending, steps = deque([(span, 0)]), 0
        while pending and steps < _MOST_CELLS:
            check_time()
            (cell, depth), steps = pending.popleft(), steps + 1
            low, high = cell
            if math.isfinite(high - low) and is_settled(cell):
                continue
            is_sliver = is_short(cell, CLEARANCE / 8) or (depth > _MOST_SPLITS and low <= 0 <= high)
            if not is_sliver and low < (middle := split_point(cell, depth)) < high:
                pending += [((low, middle), depth + 1), ((middle, high), depth + 1)]
        return steps

    search_outward(settle, piece)
    for gap in list(known.gaps()):
        span = gap.low, gap.high
        is_between = gap.below and gap.above and intersection([span], [piece])
        if is_between and is_short(span) and _changes_sign(node, operand, span):
            middle = gap.low / 2 + gap.high / 2
            known.unstable.append((middle, middle))
            known.crossings.append(middle)
    known.stable = union(known.stable)


def _has_negative_entry(M: Enclosure) -> bool:
    entries = (
        Enclosure(-M.series[:, i, j, None, None], M.radius[i, j, None, None])
        for i, j in np.argwhere(M.series[0] < 0)
    )
    return any(entry.find_doubt() is None for entry in entries)


def _changes_sign(node: Node, operand: Node, span: Interval) -> bool:
    """Tell whether a denominator, or a determinant, is shown to pass through zero."""

    def ends() -> Iterator[AnyArray]:
        for rho in span:
            M = ball_value(operand, dict.fromkeys(operand.names, rho))
            yield np.array([arb_mat(M.tolist()).det()]) if node.domain is Domain.INVERTIBLE else M

    with ball_precision(BALL_BITS), suppress(UndefinedError):
        # An angle changes its sign at its jump too, where its ball is not finite.
        names, between = operand.names, arb(span[0]).union(arb(span[1]))
        balls = BallRange(dict.fromkeys(names, between), dict.fromkeys(names, span))
        angles = (x for x in operand.walk() if isinstance(x, Arctan2))
        if not all(balls.evaluate(x).item().is_finite() for x in angles):
            return False
        first, last = ends()
        return any(product < 0 for product in (first * last).flat)
    return False
