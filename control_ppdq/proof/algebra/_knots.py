"""The values of a parameter at which a formula has a kink.

Those of a table in a parameter are its points, and every cell must end at them. The others are
found where the argument of a kink is rational in one parameter. They only save work: each
arithmetic works out for itself which branches a cell may take.
"""

import math
from bisect import bisect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from contextvars import Context
from functools import lru_cache
from itertools import islice, pairwise

import numpy as np
from flint import fmpq_poly

from ...core._box import Box
from ...core._budget import CALL, GIGA, Budget, spend
from ...core._types import Interval
from ...core._work import in_time
from ...formula._formula_text import UndefinedError
from ...formula._node import Node
from ...formula._values import table_grids
from ..arithmetic._exact import nearest_float, rational
from ._exact_formula import NotRational, RationalForm
from ._real_roots import odd_part, real_roots, univariate

# So many kinks of a formula are located, from the inside out.
_MOST_KINKS = 256
# Each gets this many operations, which find some thousand knots.
_OPERATIONS = 0.1 * GIGA
# Two knots that differ by less than this share are one, seen through different roundings.
_SAME_KNOT = 2.0**-40

# A parameter, the float nearest to one of its knots, and whether that is the knot itself.
_Knot = tuple[str, float, bool]


def knots(root: Node, name: str) -> list[float]:
    """Return the ascending values of the parameter `name` at which `root` may have a kink."""
    return sorted({x for own, x, _ in _all_knots(root) if own == name})


def inner_knots(formulas: Iterable[Node], box: Box) -> list[list[float]]:
    """Return for each side the ascending knots strictly inside it. A lone side takes any name."""
    found, inner = [knot for root in formulas for knot in _all_knots(root)], []
    for axis, (low, high) in enumerate(box.sides):
        own = box.names[axis : axis + 1] if len(box.sides) > 1 else ()
        places = {
            (x, is_exact)
            for name, x, is_exact in found
            if low < x < high and (name in own or not own)
        }
        cuts = [low, *sorted(x for x, is_exact in places if is_exact), high]
        for x in sorted(x for x, is_exact in places if not is_exact):
            # A sliver of a cell would cost a proof of its own, and gain nothing.
            k = bisect(cuts, x)
            if min(x - cuts[k - 1], cuts[k] - x) > _SAME_KNOT * abs(x):
                cuts.insert(k, x)
        inner.append(cuts[1:-1])
    return inner


def smooth_pieces(formula: Node, interval: Interval) -> list[Interval]:
    """Cut the range of an only parameter at every knot, or at the floats on both sides of one.

    So each piece that is more than a sliver has one exact form.
    """
    low, high = interval
    cuts = {
        cut
        for _, x, is_exact in _all_knots(formula)
        for cut in ([x] if is_exact else [math.nextafter(x, end) for end in (-math.inf, math.inf)])
    }
    return list(pairwise([low, *sorted(x for x in cuts if low < x < high), high]))


@lru_cache(maxsize=32)
def _all_knots(root: Node) -> list[_Knot]:
    found = [(name, x, True) for name, grid in table_grids([root]) for x in grid.tolist()]
    switches = (pair for node in root.walk() for pair in node.switches())
    for argument, levels in in_time(islice(switches, _MOST_KINKS)):
        if len(argument.names) == 1:
            found += _crossings(argument, tuple(levels.tolist()))
    return found


@lru_cache(maxsize=4 * _MOST_KINKS)
def _crossings(argument: Node, levels: tuple[float, ...]) -> list[_Knot]:
    """Return where an entry of a formula in one parameter passes one of the `levels`."""
    (name,) = argument.names
    if not argument.operands:
        return [(name, x, True) for x in levels]
    pieces, found = smooth_pieces(argument, (-math.inf, math.inf)), list[_Knot]()

    def search() -> None:
        with Budget(_OPERATIONS):
            for piece in pieces:
                with suppress(NotRational, UndefinedError, OverflowError):
                    found.extend((name, *x) for x in _crossings_on(argument, levels, piece))

    # The answer is kept, so it must not depend on the caller's budget or clock, nor add to them.
    Context().run(search)
    return found


def _crossings_on(
    argument: Node, levels: tuple[float, ...], piece: Interval
) -> Iterator[tuple[float, bool]]:
    entries = RationalForm(Box((piece,), tuple(argument.names))).evaluate(argument)
    for entry in entries[np.isnan(argument.fixed)]:
        top, bottom = univariate(entry.numerator), univariate(entry.denominator)
        for p in [bottom, *(top - rational(level) * bottom for level in levels)]:
            spend(5 * CALL)
            for x in _changes_of_sign(p, piece):
                if piece[0] <= x <= piece[1] and math.isfinite(x):
                    yield x, bool(p(rational(x)) == 0)


def _changes_of_sign(p: fmpq_poly, piece: Interval) -> Iterable[float]:
    if p.degree() < 2:
        return [nearest_float(-p[0] / p[1])] if p[1] else []
    return real_roots(odd_part(p).numer(), [piece])
