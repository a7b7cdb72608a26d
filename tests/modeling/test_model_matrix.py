"""The plain matrix that models hold: proofs are about its graph, not its rounded coefficients."""

import pickle
from fractions import Fraction

import numpy as np

from control_ppdq import parameter, pdss
from control_ppdq.formula._matrix import exact_series, from_series, is_same, rounded_series
from control_ppdq.formula._matrix_algebra import expansion, total
from control_ppdq.formula._polynomial import Polynomial
from control_ppdq.proof.algebra._exact_formula import unrounded_value

v = parameter("v")


def line(constant, slope, name="v", domain=(-1.0, 1.0)):
    coefficients = np.array([[[constant]], [[slope]]], dtype=float)
    return from_series(Polynomial(coefficients, "power", domain), name)


def exact_value(matrix, **point):
    return Fraction(str(unrounded_value(matrix.node, point, 256)[0, 0]))


def test_a_rounding_is_not_the_matrix():
    third = expansion(v / 3 * np.eye(1))
    for matrix in (third, third.T, pickle.loads(pickle.dumps(third)), total(third, np.eye(1) * 0)):
        assert exact_series(matrix) is None
        assert exact_value(matrix, v=1.0) == Fraction(1, 3)
        assert not is_same(matrix, rounded_series(matrix))
    assert is_same(third, pickle.loads(pickle.dumps(third)))
    assert not is_same(line(0, 1), line(0, 2))


def test_a_change_of_domain_is_not_taken_for_exact():
    matrix = total(line(0, 1, domain=(0.0, 3.0)), line(0, 1, domain=(0.0, 2.0)))
    assert exact_value(matrix, v=1.0) == Fraction(-1, 3)


def test_the_algebra_keeps_two_names_apart():
    assert total(line(0, 1, "a"), line(0, -1, "b"))(a=5, b=2) == 3


def test_a_model_keeps_the_fast_kernel():
    A = pdss([[0, 1], [-2 - 0.1 * parameter() ** 2, -1]]).matrices.A
    assert exact_series(A).degree == 2
