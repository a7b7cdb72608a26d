"""PolynomialMatrix against NumPy's polynomials and against arithmetic on its values."""

import copy
import operator
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.polynomial import Chebyshev, Polynomial

from control_ppdq import PolynomialMatrix, ProblemTooLargeError, parameter

rho = parameter()
POINTS = np.array([-0.7, 0.2, 1.3])
FORMS = [("power", (-1, 1)), ("power", (0, 3)), ("chebyshev", (-1, 1)), ("chebyshev", (-2, 1.5))]


def random(form, seed=0, shape=(4, 2, 2)):
    coefficients = np.random.default_rng(seed).standard_normal(shape)
    return PolynomialMatrix(coefficients, basis=form[0], domain=form[1])


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("form", FORMS)
def test_values_derivative_and_powers_match_numpy(form):
    M = random(form)
    kind = Polynomial if form[0] == "power" else Chebyshev
    entry = kind(M.coefficients[:, 0, 1], domain=form[1])
    assert_close(M(POINTS)[:, 0, 1], entry(POINTS))
    assert_close(M(2j)[0, 1], entry(2j))
    assert_close(M.T[1, 0](POINTS), entry(POINTS))
    assert_close(M.derivative()(POINTS)[:, 0, 1], entry.deriv()(POINTS))
    assert_close(M.power_coefficients()[:, 0, 1], entry.convert(kind=Polynomial).coef)
    assert_close((M**3)(POINTS), np.linalg.matrix_power(M(POINTS), 3))


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", FORMS)
def test_arithmetic_across_bases(first, second):
    M, N = random(first), random(second, 1, (3, 2, 2))
    for operation in (operator.add, operator.sub, operator.mul, operator.matmul):
        assert_close(operation(M, N)(POINTS), operation(M(POINTS), N(POINTS)))
    assert_close(M.convert(basis=second[0], domain=second[1])(POINTS), M(POINTS))
    assert_close(PolynomialMatrix.block([[M, N]])(POINTS), np.block([M(POINTS), N(POINTS)]))


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.matmul])
def test_constants_on_either_side(operation):
    M, K = random(FORMS[3]), np.array([[1.0, 2], [3, 4]])
    for form in (K, K.tolist(), scipy.sparse.csr_array(K)):
        assert_close(operation(M, form)(POINTS), operation(M(POINTS), K))
        assert_close(operation(form, M)(POINTS), operation(K, M(POINTS)))


def test_shapes_and_indexing():
    M = random(FORMS[0], shape=(2, 3, 4))
    assert M(np.zeros((5, 6))).shape == (5, 6, 3, 4)
    assert (M[0].shape, M[:, 1].shape, M[-1, 2].shape) == ((1, 4), (3, 1), ())
    assert_close(M[[2, 0], 1:](0.5), M(0.5)[[2, 0], 1:])
    assert_close((M @ np.ones(4))(0.5), M(0.5).sum(axis=1, keepdims=True))
    assert (M - M).degree == 0
    assert_close((np.float64(3) * rho ** np.float32(2) / 2)(2), 6)


def test_high_degree_stays_accurate_far_from_zero():
    M = PolynomialMatrix([0] * 60 + [1], basis="chebyshev", domain=(1000, 1001))
    assert (M * rho)(1000.75) == pytest.approx(1000.75 * np.cos(60 * np.pi / 3))


def test_a_series_is_not_extended_to_a_wider_domain():
    narrow = random(("chebyshev", (0, 1)), shape=20)
    wide = random(("chebyshev", (0, 100)), shape=30)
    assert_close((wide + narrow)(0.3), wide(0.3) + narrow(0.3))


def test_it_is_an_immutable_value():
    M = random(FORMS[3])
    written = eval(repr(M), {"PolynomialMatrix": PolynomialMatrix})
    for twin in (M, written, copy.deepcopy(M), pickle.loads(pickle.dumps(M))):
        assert (twin, hash(twin)) == (M, hash(M))
        with pytest.raises(ValueError, match="read-only"):
            twin.coefficients[0] = 0
    assert M != random(FORMS[2])


def test_text():
    assert str(1 - 2.5 * rho + rho**3) == "1 - 2.5 rho + rho^3"
    assert (1e-7 * rho**2)._repr_latex_() == r"$1 \cdot 10^{-7} \rho^{2}$"
    assert "x maps rho in [-2, 1.5]" in str(random(FORMS[3]))
    assert str(random(FORMS[0], shape=(2, 30, 30))) == "30x30 matrix of degree 1 in rho"


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda M: 1 / rho, TypeError, "fit"),
        (lambda M: rho**-1, ValueError, "fit"),
        (lambda M: rho**0.5, ValueError, "fit"),
        (lambda M: rho**10**9, ProblemTooLargeError, "degree"),
        (lambda M: (1e200 * rho) ** 2, ValueError, "overflow"),
        (lambda M: PolynomialMatrix.block([[M] * 1001]), ProblemTooLargeError, "2002"),
        (lambda M: PolynomialMatrix.block([[]]), ValueError, "empty"),
        (lambda M: M[[0] * 10**5, [0] * 10**5], ProblemTooLargeError, "limit"),
        (lambda M: M / 0, ZeroDivisionError, "zero"),
        (lambda M: M @ rho, ValueError, r"use \*"),
        (lambda M: M + np.ones((3, 3)), ValueError, "do not match"),
        (lambda M: scipy.sparse.csr_matrix(np.eye(2)) * M, TypeError, "Use @"),
        (lambda M: M(np.nan), ValueError, "NaN"),
        (lambda M: M.convert(basis="legendre"), ValueError, "basis"),
        (lambda M: M.convert(domain=(1, 1)), ValueError, "domain"),
        (lambda M: PolynomialMatrix([[rho, 1], [1]]), ValueError, "same length"),
    ],
)
def test_errors(use, error, message):
    with pytest.raises(error, match=message):
        use(random(FORMS[0]))
