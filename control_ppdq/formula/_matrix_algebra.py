"""Algebra on a model's matrices, whether polynomials, formulas or a mix of them.

`result_of` rounds the coefficients of polynomials, as the public operators do. The other functions
are exact: unless the coefficients are seen to be exact, the result keeps the formula of which they
are the rounding, and proofs are about that.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..core._types import AnyArray, Array, Interval
from ..core._validation import check_size
from ..numerics import _series
from . import _graph
from ._graph import Node
from ._matrix import (
    UNNAMED,
    MatrixFunction,
    ModelMatrix,
    Ranges,
    Step,
    from_node,
    model_matrix,
    notes_of,
    renamed,
)
from ._polynomial import UNIT, Polynomial

Operand = MatrixFunction | Array | float
# A float holds every whole number of this many bits, with one to spare for a rounded bound.
_WHOLE_BITS = 52


class Operation(NamedTuple):
    """One operation, on coefficients and on graphs."""

    on_series: Callable[..., Polynomial]
    on_nodes: Callable[..., Node]


NEGATIVE = Operation(operator.neg, _graph.negative)
ADD = Operation(operator.add, _graph.add)
SUBTRACT = Operation(operator.sub, _graph.subtract)
MULTIPLY = Operation(operator.mul, _graph.multiply)
DIVIDE = Operation(operator.truediv, _graph.divide)
MATMUL = Operation(operator.matmul, _graph.matmul)


def picking(index: AnyArray) -> Operation:
    """Return the operation that picks the entries `index`, counted through all its operands."""
    rows = np.atleast_2d(index)
    return Operation(
        lambda *sources: Polynomial.gather(rows if index.ndim else index, sources),
        lambda *sources: _graph.gather(rows, sources=sources),
    )


def joining(lengths: Sequence[int]) -> Operation:
    """Return the operation that joins its operands as blocks, in rows of these `lengths`."""
    ends = list(accumulate(lengths))
    rows = list(map(slice, [0, *ends], ends))

    def on_nodes(*blocks: Node) -> Node:
        starts = np.cumsum([0, *(node.fixed.size for node in blocks)])
        pairs = zip(starts, blocks, strict=False)
        places = [k + np.arange(node.fixed.size).reshape(node.shape) for k, node in pairs]
        return _graph.gather(np.block([places[row] for row in rows]), sources=blocks)

    return Operation(lambda *blocks: Polynomial.block([blocks[row] for row in rows]), on_nodes)


def result_of(operation: Operation, matrices: Sequence[ModelMatrix], ranges: Ranges) -> ModelMatrix:
    """Apply `operation`. Polynomials give a polynomial, unless `ranges` has two names."""
    polynomials, notes = [M.series for M in matrices if M.series is not None], notes_of(*matrices)
    if len(polynomials) < len(matrices) or len(ranges) > 1:
        node = operation.on_nodes(*_nodes(matrices, ranges))
        return from_node(node, ranges, notes)
    written = None
    if any(M.written is not None for M in matrices):
        written = Step(operation.on_nodes, tuple(M.step for M in matrices))
    return ModelMatrix(operation.on_series(*polynomials), written, ranges, notes)


def _nodes(matrices: Sequence[ModelMatrix], ranges: Ranges) -> list[Node]:
    """Return the graphs as written. A polynomial with no name takes the only one in `ranges`."""
    name = next(iter(ranges)) if len(ranges) == 1 else UNNAMED
    return [M.written_node if M.ranges else renamed(M.written_node, name) for M in matrices]


# Exact algebra


def total(a: Operand, b: Operand) -> ModelMatrix:
    return _unrounded(ADD, _is_exact_sum, a, b)


def product(a: Operand, b: Operand) -> ModelMatrix:
    return _unrounded(MATMUL, partial(_is_exact_product, np.matmul), a, b)


def scaled(factor: float, a: Operand) -> ModelMatrix:
    return _unrounded(MULTIPLY, partial(_is_exact_product, np.multiply), np.full((1, 1), factor), a)


def negated(a: Operand) -> ModelMatrix:
    return _unrounded(NEGATIVE, None, a)


def submatrix(a: Operand, rows: Sequence[int], columns: Sequence[int]) -> ModelMatrix:
    shape = _read(a).shape
    check_size("The selection", 0, (len(rows), len(columns)))
    places = np.arange(math.prod(shape)).reshape(shape)
    return _unrounded(picking(places[np.ix_(rows, columns)]), None, a)


def block(rows: Sequence[Sequence[Operand]]) -> ModelMatrix:
    return _unrounded(joining([len(row) for row in rows]), None, *(M for row in rows for M in row))


def under_feedback(A: MatrixFunction, B: MatrixFunction, K: MatrixFunction) -> ModelMatrix:
    """Return ``A - BK``."""
    return total(A, negated(product(B, K)))


def solved(a: Operand, b: Operand, label: str) -> ModelMatrix:
    """Return the formula ``a⁻¹ b``. Errors call `a` by its `label`."""
    matrices = _read(a), _read(b)
    ranges = _first_ranges(matrices)
    left, right = _nodes(matrices, ranges)
    return from_node(_graph.solve(left, right, label), ranges, notes_of(*matrices))


def on_domain(matrix: MatrixFunction, domain: Interval) -> ModelMatrix:
    """Return a polynomial with coefficients on another `domain`. Proofs stay about `matrix`."""
    model = model_matrix(matrix)
    if model.series is None or model.series.degree == 0 or model.series.domain == domain:
        return model
    moved = model.series.convert(basis=model.series.basis, domain=domain)
    return replace(model, series=moved, written=model.node)


def _read(value: Operand) -> ModelMatrix:
    return model_matrix(value if isinstance(value, MatrixFunction) else Polynomial.constant(value))


def _first_ranges(matrices: Sequence[ModelMatrix]) -> Ranges:
    """Give each name the first range that it has. The model that takes the result has the say."""
    ranges: dict[str, Interval | None] = {}
    for M in matrices:
        for name, span in M.parameters.items():
            ranges[name] = span if ranges.get(name) is None else ranges[name]
    return ranges or next((M.ranges for M in matrices if len(M.ranges) == 1), {})


def _unrounded(
    operation: Operation, is_exact: Callable[..., bool] | None, *operands: Operand
) -> ModelMatrix:
    """Apply `operation`, which `is_exact` judges on coefficients, unless it only moves entries."""
    matrices = [_read(operand) for operand in operands]
    result = result_of(operation, matrices, _first_ranges(matrices))
    if result.series is None:
        return result
    polynomials = [M.series for M in matrices if M.series is not None]
    forms = {(M.basis, M.domain) for M in polynomials if M.degree}
    if len(forms) < 2 and all(M.formula is None for M in matrices):
        with np.errstate(all="ignore"):
            if is_exact is None or is_exact(*polynomials):
                return result
    node = operation.on_nodes(*_nodes(matrices, result.ranges))
    if node.is_exact.all():
        return replace(result, series=Polynomial.constant(node.fixed), written=None)
    return replace(result, written=node)


def _is_exact_sum(a: Polynomial, b: Polynomial) -> bool:
    """If either subtraction gives the other term back, a sum was not rounded (Dekker, 1971)."""
    count = min(a.degree, b.degree) + 1
    x, y = a.coefficients[:count], b.coefficients[:count]
    return bool((((x + y) - x == y) & ((x + y) - y == x)).all())


def _is_exact_product(multiply: np.ufunc, a: Polynomial, b: Polynomial) -> bool:
    """Recognize products that copy entries, and those of numbers with few bits."""
    x, y = a.coefficients, b.coefficients
    if not (x.any() and y.any()):
        return True
    if a.degree and b.degree and a.basis != "power":
        return False

    def sums(left: AnyArray, right: AnyArray) -> Array:
        return _series.multiply(left.astype(float), right.astype(float), "power", multiply)

    unit = _last_bit(x) * _last_bit(y)
    if unit < np.finfo(float).tiny:
        return False
    is_short = sums(abs(x), abs(y)) < unit * 2.0**_WHOLE_BITS
    if is_short.all():
        return True
    has_mantissa = [abs(np.frexp(z)[0]) > 0.5 for z in (x, y)]
    return bool((is_short | ((sums(x != 0, y != 0) <= 1) & (sums(*has_mantissa) == 0))).all())


def _last_bit(array: Array) -> float:
    """Return the largest power of two of which every entry is a whole multiple."""
    mantissas, exponents = np.frexp(abs(array[array != 0]))
    bits = np.ldexp(mantissas, _WHOLE_BITS + 1).astype(np.int64)
    return float(np.ldexp((bits & -bits).astype(float), exponents - _WHOLE_BITS - 1).min())


# The coefficients of a formula


def expansion(matrix: MatrixFunction) -> ModelMatrix | None:
    """Return `matrix` as a polynomial, or ``None`` if it is not written as one in one parameter.

    The coefficients are rounded, so the result keeps the formula for proofs to be about.
    """
    model = model_matrix(matrix)
    if model.series is not None:
        return model
    formula = model.node
    if len(formula.names) > 1:
        return None
    # A Chebyshev series of a high degree would not survive the change to powers.
    series = [x.data for x in formula.walk() if isinstance(x, _graph.Polynomial) and x.names]
    _, basis, domain, *_ = max(series, key=lambda data: len(data[0]), default=(None, "power", UNIT))
    stack = _graph.rounded_coefficients(formula, basis, domain)
    if not np.isfinite(stack).all():
        return None
    return replace(model, series=Polynomial(stack, basis, domain), ranges=model.parameters)


def expanded_series(matrix: MatrixFunction) -> Polynomial | None:
    """Return the coefficients of the `expansion`, for a finder."""
    expanded = expansion(matrix)
    return None if expanded is None else expanded.series


def required_polynomial(matrix: MatrixFunction, method: str, advice: str = "") -> Polynomial:
    """Return the `expanded_series`, or say that `method` needs one."""
    if (polynomial := expanded_series(matrix)) is None:
        raise ValueError(
            f"{method} needs a model that is a polynomial in one parameter, but this one is "
            f"another formula or a table. {advice}".rstrip()
        )
    return polynomial
