"""A model's matrix on a range, for the gates and the finders; and the check that it is defined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .._types import Interval
from .._work import ball_precision
from ..errors import ProblemTooLargeError
from ..expressions._batching import batched
from ..expressions._box import Box
from ..expressions._formula_text import UndefinedError
from ..expressions._graph import Node
from ..expressions._matrix_functions import MatrixFunction, formula_behind
from ..expressions._parametric import node_of
from ..expressions._polynomial import PolynomialMatrix
from ..expressions._values import values_at
from ._balls import to_balls, upper_bounds
from ._enclosed_formula import EnclosedFormula
from ._enclosure import Enclosure
from ._exact_formula import unrounded_value
from ._on_cell import between_knots

# Enough to pass some hundred places at which a denominator is nearly zero.
_MOST_CELLS = 20_000
# A side that has been split this often is within a few floats of a point, or next to zero.
_MOST_SPLITS = 80
# Balls of this many bits outlast any cancellation that a model is likely to hold.
_POINT_BITS = 256
# These are the operations that have no value for some operands.
_PARTIAL = ("divide", "function", "solve", "table")
# These functions have a value wherever their argument has, and never overflow.
_BOUNDED = ("sin", "cos", "arctan", "tanh")


def enclosure_of(matrix: MatrixFunction, interval: Interval) -> Enclosure:
    """Enclose the model as it was written, on a range that has no knot of a table inside.

    For a formula the radius grows with the range. `UndefinedError` is raised if the range holds a
    value at which there is no model, or is too wide to show that it holds none.
    """
    if isinstance(matrix, PolynomialMatrix) and formula_behind(matrix) is None:
        return Enclosure.of(matrix, interval)
    if interval[0] == interval[1]:
        formula = node_of(matrix)
        return enclosure_at(formula, dict.fromkeys(formula.names, interval[0]))
    with np.errstate(all="ignore"):
        return EnclosedFormula(Box.of(interval)).of(matrix)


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
    """Raise `UndefinedError` at the first place in `box` where a formula has no value."""
    walks = (batched(formula).walk() for formula in formulas)
    nodes = {node: None for walk in walks for node in walk if _is_partial(node)}
    inner = {operand for node in nodes for operand in node.ancestors if operand in nodes}
    roots = [node for node in nodes if node not in inner]
    _evaluate_on_diagonal(roots, box)
    # A table has a value between any two at which it has one.
    if not (roots := [root for root in roots if root.operation != "table"]):
        return
    pending = [(cell, np.zeros(len(box.sides), dtype=int)) for cell in between_knots(roots, box)]
    pending.reverse()
    for _ in range(len(pending) + _MOST_CELLS):
        cell, splits = pending.pop()
        algebra = EnclosedFormula(cell)
        try:
            with np.errstate(all="ignore"):
                for root in roots:
                    algebra.evaluate(root)
        except UndefinedError:
            _evaluate_on_diagonal(roots, cell)
            axis, halves = algebra.halves(splits)
            if not halves or splits[axis] == _MOST_SPLITS:
                raise
            pending += [(half, splits + (np.arange(len(splits)) == axis)) for half in halves[::-1]]
        if not pending:
            return
    raise ProblemTooLargeError(
        f"{_MOST_CELLS} cells did not show that the model is defined on the whole range: some "
        "denominator stays too near zero. Shorten the range, or simplify the formula."
    )


def _is_partial(node: Node) -> bool:
    is_bounded = node.operation == "function" and node.data[0] in _BOUNDED
    return node.operation in _PARTIAL and not is_bounded


def _evaluate_on_diagonal(roots: Sequence[Node], box: Box) -> None:
    """Plain values find most faults, and name them without a doubt."""
    values = np.array(
        [(low, c, high) for (low, high), c in zip(box.sides, box.center, strict=True)]
    )
    for root in roots:
        values_at(root, {n: values[box.names.index(n) if box.names else 0] for n in root.names})
