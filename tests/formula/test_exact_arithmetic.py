"""Sums and products of polynomials are kept as floats only where nothing was rounded."""

from fractions import Fraction

import numpy as np
import pytest

from control_ppdq.formula import _matrix_algebra as algebra
from control_ppdq.formula._matrix import exact_series, from_series, node_of
from control_ppdq.formula._polynomial import Polynomial
from control_ppdq.proof.algebra._exact_formula import exact_value

ODD = 1 + 2.0**-30


def scalar(*coefficients, basis="power"):
    return from_series(Polynomial(np.reshape(coefficients, (-1, 1, 1)).astype(float), basis), "rho")


def constant(rows):
    return from_series(Polynomial(np.array([rows], dtype=float)))


def value(matrix):
    entry = exact_value(node_of(matrix), {"rho": 0.75})[0, 0]
    return Fraction(int(entry.p), int(entry.q))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("a", "b", "is_exact"),
    [
        (scalar(1, 2), scalar(0.5, 3, 0.1), True),
        (scalar(1, 1), scalar(1e-20, 1), False),
        (scalar(1, 1), scalar(1, 1e-20, 1), False),
    ],
)
def test_a_sum_is_not_rounded(a, b, is_exact, order):
    total = algebra.total(*(a, b)[::order])
    assert value(total) == value(a) + value(b)
    assert (exact_series(total) is not None) == is_exact


@pytest.mark.parametrize(
    ("a", "b", "is_exact"),
    [
        (scalar(3, 5), scalar(7, 0.25), True),
        (scalar(0.1, 0.3), scalar(2), True),
        (scalar(0), scalar(0.1, 0.3), True),
        (scalar(0.1, 0.3), scalar(3), False),
        (scalar(ODD, 1), scalar(ODD), False),
        (scalar(1, 2**27 + 1), scalar(2**27 + 1), False),
        # Each product is exact, and their sum is not.
        (scalar(1, 1), scalar(1, 2.0**-80), False),
        (scalar(1, 2.0**-600), scalar(2.0**-600), False),
        # Powers keep these terms apart, and Chebyshev polynomials do not.
        (scalar(1, 2.0**-40, basis="chebyshev"), scalar(1, 2.0**-40, basis="chebyshev"), False),
    ],
)
def test_a_product_is_not_rounded(a, b, is_exact):
    product = algebra.product(a, b)
    assert value(product) == value(a) * value(b)
    assert (exact_series(product) is not None) == is_exact


def test_an_inner_product_is_not_rounded():
    product = algebra.product(constant([[1, 1]]), constant([[1], [2.0**-80]]))
    assert value(product) == 1 + Fraction(1, 2**80)
