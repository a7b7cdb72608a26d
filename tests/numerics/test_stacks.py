"""Equations, roots and series products for stacks of matrices, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.polynomial.chebyshev import chebmul

import control_ppdq as ppdq
from control_ppdq.numerics import _tensor
from control_ppdq.numerics._lyapunov import solve_riccati, solve_stein
from control_ppdq.numerics._stack import worst_excesses


@pytest.mark.parametrize("other", [0.1, 1.0, 2.0, np.nan])
def test_a_slow_sum_converges_whatever_its_neighbor_does(other):
    slow = np.array([[0.999, 1.0], [0.0, -0.5]])
    X = solve_stein(np.array([slow, other * np.eye(2)]), np.eye(2))
    np.testing.assert_allclose(X[0], scipy.linalg.solve_discrete_lyapunov(slow.T, np.eye(2)))
    assert np.isfinite(X[1]).all() if other < 1 else np.isnan(X[1]).all()


@pytest.mark.parametrize("speed", [1e-14, 1.0, 1e14])
def test_a_double_integrator_is_regulated_in_any_unit_of_time(speed):
    A, G, H = speed * np.array([np.eye(2, k=1), np.diag([0.0, 1.0]), np.eye(2)])
    np.testing.assert_allclose(solve_riccati(A[None], G, H)[0], [[3**0.5, 1], [1, 3**0.5]])


def test_a_degree_that_drops_hides_no_other_root():
    rows = np.array([[[2.0, 1.0]], [[1.0, 0.0]], [[-3.0, 1.0]]])
    np.testing.assert_allclose(worst_excesses(rows, ppdq.half_plane(0)), [-2, np.nan, 3])


def test_series_in_one_later_variable_are_multiplied():
    a, b = np.split(np.random.default_rng(0).normal(size=(9, 1, 1)), [4])
    product, counts, _ = _tensor.multiply(a, (1, 1, 4), b, (1, 1, 5), np.multiply)
    assert counts == (1, 1, 8)
    np.testing.assert_allclose(product.ravel(), chebmul(a.ravel(), b.ravel()))
