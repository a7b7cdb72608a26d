"""Formulas without rounding, against SymPy."""

import numpy as np
import pytest
import sympy
from flint import arb, fmpq

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.algebra._exact_formula import (
    NotRational,
    RationalForm,
    ball_value,
    exact_value,
)

x, y = ppdq.parameter("x"), ppdq.parameter("y")
SYMBOLS = sympy.symbols("x0 x1")


def model(x, y, matrix, inverse):
    return inverse(matrix([[0, x + 2], [1 / y, x**3]])) @ matrix([[x / 4, 0], [y, x / x]])


FORMULA = node_of(model(x, y, ppdq.ParametricMatrix, np.linalg.inv))
EXPECTED = model(*SYMBOLS, sympy.Matrix, sympy.Matrix.inv)


def test_a_value_is_exact():
    point = {"x": 0.1, "y": -3.0}
    expected = EXPECTED.subs(zip(SYMBOLS, map(sympy.Rational, point.values()), strict=True))
    found = exact_value(FORMULA, point)
    assert found.ravel().tolist() == [fmpq(int(r.p), int(r.q)) for r in expected]
    assert all(map(arb.overlaps, ball_value(FORMULA, point).flat, map(arb, found.flat)))


def test_the_rational_form_keeps_what_was_divided_by():
    form = RationalForm(Box(((1.0, 2.0),) * 2, ("x", "y")))
    for ratio, expected in zip(form.evaluate(FORMULA).flat, EXPECTED, strict=True):
        assert (
            sympy.cancel(sympy.sympify(f"({ratio.numerator})/({ratio.denominator})") - expected)
            == 0
        )
    assert {str(p).lstrip("-")[:2] + str(len(p)) for p in form.divisors} == {"x01", "x11", "x02"}


def test_what_is_not_rational_says_so():
    assert exact_value(node_of(np.cos(x) + np.sqrt(y)), {"x": 0.0, "y": 4.0}) == 3
    with pytest.raises(NotRational):
        exact_value(node_of(np.cos(x)), {"x": 1.0})
    tower = x
    for _ in range(60):
        tower = tower * tower
    with pytest.raises(NotRational):
        exact_value(node_of(tower), {"x": 0.1})
    with pytest.raises(NotRational):
        RationalForm(Box(((1.0, 2.0),), ("x",))).evaluate(node_of(tower))
    with pytest.raises(ValueError, match="denominator x - 2 is zero at x = 2"):
        exact_value(node_of(1 / (x - 2)), {"x": 2.0})
