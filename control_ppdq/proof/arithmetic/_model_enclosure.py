"""A model's matrix on a range, for the gates and the finders; and the check that it is defined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._types import Array
from ...core._work import ball_precision
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node, Table
from ...formula._matrix import ModelMatrix, exact_series
from ...formula._node import Domain
from ...formula._values import batched, values_at
from ..algebra._exact_formula import NotRational, RationalForm, unrounded_value
from ..algebra._guardians import find_zero
from ._balls import to_balls, upper_bounds
from ._enclosed_formula import EnclosedFormula
from ._enclosure import Enclosure
from ._on_cell import between_knots, evaluate_on_diagonal

# Enough to pass some hundred places at which a denominator is nearly zero. A count of cells would
# bound nothing, since their cost grows with the matrices and with the number of parameters.
_MOST_OPERATIONS = 30 * GIGA
# A side that has been split this often is within a few floats of a point, or next to zero.
_MOST_SPLITS = 80
# Balls of this many bits outlast any cancellation that a model is likely to hold.
_POINT_BITS = 256
# Where the exact test of divisors takes longer than this, cells are quicker.
_EXACT_OPERATIONS = 0.1 * GIGA
# A change of sign is narrowed by this factor at a time.
_SECTIONS = 64
# So many narrowings reach the spacing of floats.
_NARROWINGS = 10


def enclosure_of(matrix: ModelMatrix, box: Box) -> Enclosure:
    """Enclose the model as it was written, on a box that has no knot of a table inside.

    For a formula the radius grows with the box. `UndefinedError` is raised if the box holds a
    value at which there is no model, or is too wide to show that it holds none.
    """
    if len(box.sides) == 1:
        if (series := exact_series(matrix)) is not None:
            return Enclosure.of(series, box.interval)
        # The only parameter of a model may go by another name in the box.
        box = Box(box.sides)
    if all(low == high for low, high in box.sides):
        point = [low for low, _ in box.sides]
        return enclosure_at(matrix.node, named_point(matrix, point, box.names))
    with np.errstate(all="ignore"):
        return EnclosedFormula(box).of(matrix)


def named_point(
    matrix: ModelMatrix, point: Sequence[float], names: Sequence[str]
) -> dict[str, float]:
    """Name the values of `point`. An only value is that of the formula's own parameter."""
    if len(point) == 1:
        return dict.fromkeys(matrix.node.names, float(point[0]))
    return dict(zip(names, point, strict=True))


def enclosure_at(formula: Node, point: Mapping[str, float]) -> Enclosure:
    """Enclose the value of a formula at one `point`."""
    cell = Box(tuple((x, x) for x in point.values()), tuple(point)) if point else Box.of((0.0, 0.0))
    try:
        with np.errstate(all="ignore"):
            return EnclosedFormula(cell).evaluate(formula).at_center()
    except UndefinedError:
        # Rounding may hide that a root's argument is exactly zero, or that a denominator is not.
        with ball_precision(_POINT_BITS):
            balls = to_balls(unrounded_value(formula, point, _POINT_BITS))
            center = balls.astype(float)
            radius = upper_bounds(balls - center).astype(float)
        if not np.isfinite([center, radius]).all():
            raise
        return Enclosure(center[None], radius)


def require_defined(formulas: Sequence[Node], box: Box) -> None:
    """Raise `UndefinedError` at a place in `box` where a formula has no value."""
    nodes = list({node: None for root in formulas for node in batched(root).walk()})
    # A table's arguments are parameters, so the ends of their ranges settle it.
    evaluate_on_diagonal([node for node in nodes if isinstance(node, Table)], box)
    roots: dict[frozenset[str], list[Node]] = {}
    inner: set[Node] = set()
    for node in reversed(nodes):
        if node not in inner and node.is_partial and not isinstance(node, Table):
            if frozenset() < node.restricted.names < node.names:
                # The other operand's further parameters would only make the enclosure costly.
                node = node.condition()
            roots.setdefault(node.names, []).insert(0, node)
            inner.add(node)
        if node in inner:
            inner.update(node.operands)
    budget = Budget(_MOST_OPERATIONS)
    for names, group in roots.items():
        evaluate_on_diagonal(group, box)
        # The other parameters would only multiply the cells.
        sides = tuple(
            side if not box.names or box.names[axis] in names else (side[0], side[0])
            for axis, side in enumerate(box.sides)
        )
        for part in between_knots(group, Box(sides, box.names)):
            with budget:
                if len(names) < 2 or not _is_defined_exactly(group, part):
                    _require_defined_on_cells(group, part)
            if budget.is_used_up:
                raise ProblemTooLargeError(
                    "The model was not shown to be defined on the whole range: some denominator "
                    "stays too near zero, or some matrix too near singular. Shorten the range, or "
                    "simplify the formula."
                )


def _is_defined_exactly(roots: Sequence[Node], cell: Box) -> bool:
    """Try the exact divisors, whose cost does not grow with the parameters of the numerators."""
    with Budget(_EXACT_OPERATIONS), suppress(NotRational, UndefinedError):
        form = RationalForm(cell)
        for root in roots:
            form.evaluate(root)
        return find_zero(form.divisors, cell) is None
    return False


def _require_defined_on_cells(roots: Sequence[Node], box: Box) -> None:
    pending = [EnclosedFormula(box)]
    while pending:
        algebra = pending.pop()
        try:
            with np.errstate(all="ignore"):
                for root in roots:
                    algebra.evaluate(root)
        except UndefinedError:
            # Plain values find most faults, and name them without a doubt.
            evaluate_on_diagonal(roots, algebra.cell)
            if (place := _change_of_sign(roots, algebra.cell)) is not None:
                with np.errstate(all="ignore"):
                    for root in roots:
                        EnclosedFormula(place).evaluate(root)
            if not (halves := algebra.halves(_MOST_SPLITS)):
                raise
            pending += halves


def _change_of_sign(roots: Sequence[Node], cell: Box) -> Box | None:
    """Return a box of a few floats on which a denominator or a determinant seems to change sign.

    With several variables, halving the cell down to such a box takes hundreds of enclosures.
    """
    if sum(low < high for low, high in cell.sides) < 2:
        return None
    nodes = [node for root in roots for node in root.walk()]
    matrices = [node.restricted for node in nodes if node.domain is Domain.INVERTIBLE]
    factors = [node.restricted for node in nodes if node.domain is Domain.NONZERO]
    # A square touches zero where its base changes sign.
    for node in factors:
        if node.keeps_zeros:
            factors += [x for x in node.operands if x.names and x not in factors]

    def first_change(points: Array) -> int:
        values, signs = dict(zip(cell.names, points.T, strict=True)), [np.ones((len(points), 1))]
        signs += [np.sign(values_at(x, values)).reshape(len(points), -1) for x in factors]
        signs += [np.linalg.slogdet(values_at(M, values))[0][:, None] for M in matrices]
        table = np.hstack(signs)
        return int(np.argmax((table != table[0]).any(axis=1)))

    points = np.array([cell.center, *product(*map(np.unique, cell.sides))])
    for _ in range(_NARROWINGS):
        if not (k := first_change(points)):
            break
        ends = points[k - 1 : k + 1]
        points = np.linspace(ends[0], ends[1], _SECTIONS + 1).clip(ends.min(0), ends.max(0))
    else:
        return Box(tuple(map(tuple, np.sort(ends.T).tolist())), cell.names)
    return None
