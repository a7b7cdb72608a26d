"""Complex matrices along a band of frequencies, in the floating-point checker's arithmetic."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ...core._box import Box
from ...core._budget import INVERSE, spend_products
from ...core._types import AnyArray, Array, ComplexArray
from ...formula._graph import function, parameter
from ...numerics import _tensor
from ._enclosed_formula import EnclosedFormula
from ._enclosure import EPS, Enclosure, enclosed_solution, exactly
from ._exact import nearest_floats

# With no pole inside the Bernstein ellipse of ratio 2, so many terms give five digits.
_TERMS = 17


def _real_form(Z: AnyArray) -> Array:
    real, imaginary = Z.real.astype(float), Z.imag.astype(float)
    return np.vstack([np.hstack([real, -imaginary]), np.hstack([imaginary, real])])


def _line(start: Fraction, end: Fraction) -> Enclosure:
    terms = [(start + end) / 2, (end - start) / 2][: 1 + (start != end)]
    series = np.array(terms, dtype=float)[:, None, None]
    return Enclosure(series, EPS * np.abs(series).sum(axis=0))


class ComplexEnclosure:
    """A complex matrix function of t in [-1, 1], as an `Enclosure` of ``[[Re, -Im], [Im, Re]]``."""

    def __init__(self, form: Enclosure) -> None:
        self.form = form.truncated((_TERMS,))
        self.shape = len(form.radius) // 2, form.radius.shape[1] // 2

    @classmethod
    def constant(cls, Z: AnyArray) -> ComplexEnclosure:
        return cls(exactly(_real_form(Z)))

    @classmethod
    def of_rationals(cls, matrix: AnyArray, error: Array | float = 0.0) -> ComplexEnclosure:
        rounded = nearest_floats(matrix)
        radius = EPS * np.abs(rounded) + error
        return cls(Enclosure(_real_form(rounded)[None], _real_form(radius)))

    @classmethod
    def line(cls, start: Fraction, end: Fraction, Z: AnyArray) -> ComplexEnclosure:
        return cls(_line(start, end).times(exactly(_real_form(Z))))

    @classmethod
    def turn(cls, start: Fraction, end: Fraction, Z: AnyArray) -> ComplexEnclosure:
        angle, algebra = _line(start, end), EnclosedFormula(Box.of((-1.0, 1.0)))
        algebra.most_terms = _TERMS
        cosine, sine = (algebra.apply(function(parameter("t"), f), [angle]) for f in ("cos", "sin"))
        return cls(cosine.times(exactly(_real_form(Z))) - sine.times(exactly(_real_form(1j * Z))))

    def part(self, rows: AnyArray, columns: AnyArray) -> ComplexEnclosure:
        i, j = np.ix_(np.r_[rows, rows + self.shape[0]], np.r_[columns, columns + self.shape[1]])
        return ComplexEnclosure(Enclosure(self.form.series[:, i, j], self.form.radius[i, j]))

    @property
    def H(self) -> ComplexEnclosure:
        return ComplexEnclosure(self.form.T)

    def __add__(self, other: ComplexEnclosure) -> ComplexEnclosure:
        return ComplexEnclosure(self.form + other.form)

    def __sub__(self, other: ComplexEnclosure) -> ComplexEnclosure:
        return ComplexEnclosure(self.form - other.form)

    def __matmul__(self, other: ComplexEnclosure) -> ComplexEnclosure:
        return ComplexEnclosure(self.form @ other.form)

    def solve(self, other: ComplexEnclosure) -> ComplexEnclosure | None:
        S, B = self.form, other.form
        nodes = (1 if len(S.series) == len(B.series) == 1 else _TERMS,)
        left, right = (_tensor.node_values(M.series, M.counts, nodes) for M in (S, B))
        spend_products(left.shape, INVERSE)
        try:
            inverse: AnyArray = np.linalg.inv(left)
        except np.linalg.LinAlgError:
            return None
        guess = inverse @ right
        # One step of refinement makes up for the pivots of a badly scaled matrix.
        guess += inverse @ (right - left @ guess)
        hints = (exactly(_tensor.interpolated(values, nodes)) for values in (inverse, guess))
        solution = enclosed_solution(S, B, *hints)
        return None if solution is None else ComplexEnclosure(solution)

    def middle(self) -> ComplexArray:
        rows, columns = self.shape
        value = self.form.at_center().series[0, :, :columns]
        return np.asarray(value[:rows] + 1j * value[rows:])

    def is_positive(self) -> bool:
        return self.form.find_doubt() is None
