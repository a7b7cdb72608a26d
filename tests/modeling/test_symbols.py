"""The warning that two `parameter()` symbols are one parameter, and the name that prints."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
import sympy

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, parameter, pdss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
k1, k2 = parameter(), parameter()
I = np.eye(2)


@pytest.mark.parametrize(
    "formula",
    [
        lambda: k1 - k2,
        lambda: (1 + k1 - k2) * k1 + k2 + parameter(),
        lambda: (k1 * I).T @ (I * k2**2).derivative(),
        lambda: (-k1).convert(basis="chebyshev") * PolynomialMatrix(k2 * I)[0, 0],
        lambda: PolynomialMatrix([[k1, k2], [k2, k1]]),
        lambda: PolynomialMatrix.block([[k1 * I, k2 * I]]),
        lambda: np.array([k1, 1]) @ np.array([k2, 1]),
        lambda: np.sum([k1, k2, k1]),
        lambda: pdss([[0, 1], [-1, -(1 + k1 - k2)]], interval=(0, 9)),
        lambda: pdss(np.diag([k1, k2])),
        lambda: pdss(-k1, 1, k2),
        lambda: pdss(-k1, 1, sympy.Symbol("v")),
        lambda: np.kron(k1 * I, k2 * I),
        lambda: np.block([[k1 * I, k2 * I]]),
        lambda: np.linalg.multi_dot([k1 * I, I, k2 * I]),
        lambda: np.tril(np.column_stack([k1 * I, k2 * I])),
        lambda: pdss(-k1, k1 * k2, k2),
    ],
)
def test_separate_symbols_warn_once_at_the_users_line(formula):
    with pytest.warns(UserWarning, match="same parameter.*once") as caught:
        formula()
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, formula.__code__.co_firstlineno)]


def test_one_symbol_constants_and_coefficients_do_not_warn():
    assert (k1 * PolynomialMatrix([1, 1]) + k1)(2) == 8
    assert (PolynomialMatrix([[k1, 3]])[0, 1] * k2)(2) == 6
    assert (copy.deepcopy(k1) + k1)(2) == 4
    assert (k1, hash(k1)) == (k2, hash(k2))


def test_systems_written_with_their_own_symbols_connect():
    G, H = pdss(-2 - k1**2, 1, 1), pdss(-3 + k2, 1, k2)
    loop = ct.feedback(G * H + k2 * G, H)
    assert loop.robust_stability().verify()
    assert G.lift_to_affine().system.robust_stability().verify()
    assert (G.matrices.A + k2)(1) == -2
    assert ppdq.polytope_stability([k1 + 1, k2 + 2]).verify()


def test_a_systems_matrices_print_its_parameter():
    matrices = pdss([[-k1]], 2, parameter="k").matrices
    A, B = matrices[:2]
    assert str(A) == str(pickle.loads(pickle.dumps(A))) == "[[-k]]"
    assert str((1 + B @ A.T)[0, 0] * k2) == "k - 2 k^2"
    assert A[0, 0]._repr_latex_() == "$-k$"
    assert str(pdss(*matrices, parameter="v").matrices.A) == "[[-v]]"
    assert str(k1) == "rho"
    assert (A, hash(A)) == (PolynomialMatrix([[-k1]]), hash(PolynomialMatrix([[-k1]])))
