"""Matrix algebra whose results are exact, on polynomials, formulas and any mix of them.

Polynomials give a polynomial. Unless its coefficients are seen to be exact, it keeps the formula
of which they are the rounding, and proofs are about that.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..core._types import Array, Interval
from ..formula import _graph
from ..formula._graph import Node
from ..numerics import _series
from ._history import assembled, selected
from ._matrices import as_written
from ._matrix_functions import MatrixFunction, formula_behind, formulas_behind
from ._parametric import ParametricMatrix, combined, node_of, solve
from ._polynomial import PolynomialMatrix, name_of, named, read_operand, written_formula

Operand = MatrixFunction | Array | float
# A float holds every whole number of this many bits, with one to spare for a rounded bound.
_WHOLE_BITS = 52


def total(a: Operand, b: Operand) -> MatrixFunction:
    return _result(operator.add, _graph.add, _is_exact_sum, a, b)


def product(a: Operand, b: Operand) -> MatrixFunction:
    return _result(operator.matmul, _graph.matmul, partial(_is_exact_product, np.matmul), a, b)


def scaled(factor: float, a: Operand) -> MatrixFunction:
    is_exact = partial(_is_exact_product, np.multiply)
    return _result(operator.mul, _graph.multiply, is_exact, np.full((1, 1), factor), a)


def negated(a: Operand) -> MatrixFunction:
    return _result(operator.neg, _graph.negative, None, a)


def submatrix(a: Operand, rows: list[int], columns: list[int]) -> MatrixFunction:
    pick = partial(selected, np.array(rows, dtype=int), np.array(columns, dtype=int))
    return _result(operator.itemgetter((rows, columns)), pick, None, a)


def block(rows: Sequence[Sequence[Operand]]) -> MatrixFunction:
    lengths = [len(row) for row in rows]

    def join(*blocks: PolynomialMatrix) -> PolynomialMatrix:
        rest = iter(blocks)
        return PolynomialMatrix.block([[next(rest) for _ in range(n)] for n in lengths])

    return _result(join, partial(assembled, lengths), None, *(M for row in rows for M in row))


def under_feedback(A: MatrixFunction, B: MatrixFunction, K: MatrixFunction) -> MatrixFunction:
    """Return ``A - BK``, for a gain that has the name of the plant's parameter."""
    return total(A, negated(product(B, K)))


def solved(a: Operand, b: Operand, label: str) -> ParametricMatrix:
    """Return the formula ``a⁻¹ b``. Errors call `a` by its `label`."""
    return solve(as_written(_read(a)), as_written(_read(b)), label)


def on_domain(matrix: PolynomialMatrix, domain: Interval) -> PolynomialMatrix:
    if matrix.degree == 0 or matrix.domain == domain:
        return matrix
    return named(
        matrix.convert(basis=matrix.basis, domain=domain), name_of(matrix), node_of(matrix)
    )


def _read(value: Operand) -> MatrixFunction:
    return value if isinstance(value, MatrixFunction) else read_operand(value, "A matrix")


def _result(
    rounded: Callable[..., PolynomialMatrix],
    exact: Callable[..., Node],
    is_exact: Callable[..., bool] | None,
    *operands: Operand,
) -> MatrixFunction:
    """Apply one operation, given for polynomials and for formulas.

    `is_exact` judges it on coefficients in one basis; it is ``None`` if entries are only moved.
    """
    matrices = [_read(operand) for operand in operands]
    polynomials = [M for M in matrices if isinstance(M, PolynomialMatrix)]
    if len(polynomials) < len(matrices):
        formulas = [as_written(M) for M in matrices]
        node = exact(*map(node_of, formulas))
        return combined(node, node.shape, *formulas)
    result = rounded(*polynomials)
    varying = [M for M in polynomials if M.degree]
    if not formulas_behind(*polynomials) and len({(M.basis, M.domain) for M in varying}) < 2:
        with np.errstate(all="ignore"):
            if is_exact is None or is_exact(*polynomials):
                return result
    name = next(filter(None, map(name_of, (*varying, *polynomials))), "rho")
    parts = [named(M, name) for M in polynomials]
    node = exact(*(formula_behind(M) or written_formula(M) for M in parts))
    if node.is_exact.all():
        return named(PolynomialMatrix(node.fixed), name)
    return named(result, name, node)


def _is_exact_sum(a: PolynomialMatrix, b: PolynomialMatrix) -> bool:
    """If either subtraction gives the other term back, a sum was not rounded (Dekker, 1971)."""
    count = min(a.degree, b.degree) + 1
    x, y = a.coefficients[:count], b.coefficients[:count]
    return bool((((x + y) - x == y) & ((x + y) - y == x)).all())


def _is_exact_product(multiply: Any, a: PolynomialMatrix, b: PolynomialMatrix) -> bool:
    """Recognize products that copy entries, and those of numbers with few bits."""
    x, y = a.coefficients, b.coefficients
    if not (x.any() and y.any()):
        return True
    if a.degree and b.degree and a.basis != "power":
        return False

    def sums(left: Any, right: Any) -> Array:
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
