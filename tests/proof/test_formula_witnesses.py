"""The gate on poles, and the expansion, for models that are formulas."""

import math
from fractions import Fraction

import numpy as np
import pytest
from flint import arb

import control_ppdq as ppdq
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._matrix import formula_behind, model_matrix
from control_ppdq.formula._matrix_algebra import expansion, required_polynomial
from control_ppdq.modeling._parametric import ParametricMatrix
from control_ppdq.modeling._polynomial import named
from control_ppdq.proof.witness._pencil import Pencil
from control_ppdq.proof.witness._poles import Poles
from control_ppdq.proof.witness._roots import ball_roots
from control_ppdq.regions import read_region

v, w = ppdq.parameter("v"), ppdq.parameter("w")


def judged(rows, point):
    A = rows if isinstance(rows, ppdq.PolynomialMatrix) else ParametricMatrix(rows)
    values = point if isinstance(point, dict) else {"": point}
    pencil = Pencil.of_state_matrix(model_matrix(A), tuple(values.values()), tuple(values))
    found = Poles(pencil, read_region(None, False)).refutation()
    return found and found.status


@pytest.mark.parametrize(
    ("rows", "point", "status"),
    [
        ([[1 / v - 0.25]], 3.0, "unstable"),
        ([[1 / v - 0.25]], 4.0, "marginal"),
        ([[1 / v - 0.25]], 4.0 + 1e-12, None),
        ([[-np.cos(v)]], math.pi / 2, "marginal"),
        ([[-np.cos(v)]], math.pi / 2 + 1e-13, "unstable"),
        ([[-np.cos(v)]], math.pi / 2 - 1e-13, None),
        ([[np.cos(v) ** 2 + np.sin(v) ** 2 - 1]], 0.7, "marginal"),
        ([[0, 1], [-np.exp(v), 0]], 1.0, "marginal"),
        ([[1e-3 - np.sqrt(1 - v * v / 9)]], 3.0, "unstable"),
        ([[np.cos(v) - 0.5 - np.sqrt(1 - v * v / 9)]], 3.0, None),
        ([[-np.exp(-v)]], 200.0, None),
        ([[(v + 1e20) - 1e20 - 5]], 1.0, None),
        ([[(v + 1e20) - 1e20 - 5]], 6.0, "unstable"),
        ([[0, 1], [-v, np.sin(w)]], {"v": 2.0, "w": 1e-9}, "unstable"),
        ([[0, 1], [-v, np.sin(w)]], {"v": 2.0, "w": -1e-9}, None),
    ],
)
def test_a_pole_is_judged_by_the_formula(rows, point, status):
    assert judged(rows, point) == status


def test_a_multiple_irrational_pole_is_located_in_balls():
    nilpotent = np.array([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]]) + np.eye(3)
    A = nilpotent + np.sin(v) * np.eye(3)
    (root,) = ball_roots(Pencil.of_state_matrix(model_matrix(A), (1e-7,)).exact())
    with ball_precision(200):
        assert abs(arb(1e-7).sin() - root.value.real) <= root.radius < 1e-22
    assert root.multiplicity == 3
    assert (judged(A, 1e-7), judged(A, -1e-7)) == ("unstable", None)


def test_the_discs_of_wide_balls_hold_their_roots():
    (root,) = ball_roots(np.array([[[arb(1, 0.25)]], [[1]]], dtype=object))
    assert root.radius >= 0.25


def test_rounded_coefficients_refute_nothing():
    rounded = named(ppdq.PolynomialMatrix([[1.0]]), "v", formula_behind(-1 / v))
    assert judged(rounded, 3.0) is None
    assert str(Pencil.of_state_matrix(model_matrix(rounded), (3.0,)).exact()[0, 0, 0]) == str(
        Fraction(-1, 3)
    )


def test_a_polynomial_formula_expands_and_keeps_its_formula():
    M = np.linalg.solve(np.diag([2.0, 4]), ParametricMatrix([[(v - 1) ** 2, 1], [v / 3, 0]]))
    found = expansion(M @ M.T * np.cos(0 * v + 1))
    assert found.series.degree == 4
    assert np.allclose(found(1.7), M(1.7) @ M(1.7).T * math.cos(1))
    assert formula_behind(expansion(M)) == formula_behind(M)


@pytest.mark.parametrize("entry", [1 / v, np.cos(v), v * w, (v**200) ** 200])
def test_another_formula_has_no_expansion(entry):
    with pytest.raises(ValueError, match="lift needs a model that is a polynomial"):
        required_polynomial(ParametricMatrix([[v, entry]]), "lift")
