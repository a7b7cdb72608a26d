"""The examples and the table of Zhang, Tsiotras and Iwasaki, and of Tsiotras and Bliman."""

import cases
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import lmi
from control_ppdq.analysis.stability._lmi_search import formulate
from control_ppdq.analysis.stability._verdict import Search, _find
from control_ppdq.core._work import Work
from control_ppdq.formula._matrix import published
from control_ppdq.lmi._affine import AffineStack
from control_ppdq.lmi._problem import Problem
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.papers._tsiotras_bliman import circle_condition
from control_ppdq.search._units import StandIn
from control_ppdq.system._adapter import model_of

rho = ppdq.parameter()
METHODS = ["lmi", "dg", "bliman", "bliman-structured", "adjugate"]
# The upper triangles of Example 2.3's P_0 to P_5.
PRINTED = [
    [-7.4544, 1.3754, 2.8700, 3.6225, -0.7518, 1.7334],
    [4.1133, 2.8221, -7.6811, -1.0147, 1.4137, 4.7021],
    [-5.4508, 4.2469, 5.3219, -2.3203, -1.3195, -6.1676],
    [1.4747, -2.7044, -2.1666, 1.7968, 1.9922, 3.6788],
    [-0.7450, 0.3384, -0.0541, -0.6999, -0.7148, -1.2017],
    [-0.03532, -0.01186, -0.02280, 0.10092, 0.05606, -0.00667],
]


@pytest.mark.parametrize("interval", [(-18, -1.3), (2.2, 3.7)])
def test_example_2_3(interval):
    # The paper writes AP + PAᵀ, so its P belongs to the transpose.
    system = ppdq.pdss(cases.ZTI_2_3.mT)
    assert system.lyapunov_degree_bound() == 5
    certificate = system.lyapunov_certificate(interval, method="adjugate")
    assert certificate.verify(exact=True)
    found = certificate.P.power_coefficients()[:, *np.triu_indices(3)] / 1000
    # With six stable eigenvalues, det Â is positive and σ is -1.
    np.testing.assert_allclose(-found, PRINTED, atol=1e-3)


@pytest.mark.parametrize("form", ["dg", "sampled"])
@pytest.mark.parametrize(("epsilon", "status"), [(0.001, "feasible"), (-0.001, "infeasible")])
def test_examples_3_3_and_3_5(form, epsilon, status):
    assert lmi.solve([(1 + epsilon - rho**2) * np.eye(2)], form=form).status == status
    A, P = (rho - 1 - epsilon) * np.eye(2), lmi.variable((2, 2), 2, symmetric=True)
    solution = lmi.solve([-(A @ P + P @ A.T), lmi.PolynomialExpression([P(0)])], form=form,
                         constraints=[P(0)[0, 0] == 1])  # fmt: skip
    assert bool(solution) == (status == "feasible")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_example_3_6_and_the_bicycle(method):
    certificate = ppdq.pdss(cases.ZTI_3_6_HALVED).lyapunov_certificate(method=method)
    assert (certificate.method, certificate.degree) == (method, 6 if method == "adjugate" else 2)
    assert certificate.verify(exact=True)
    assert ppdq.pdss(cases.BICYCLE).robust_stability((4.5, 5.8), method=method).verify(exact=True)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_proves_the_unstable_example_3_6(method):
    system = ppdq.pdss(cases.ZTI_3_6)
    with pytest.raises(ppdq.UnstableError):
        system.lyapunov_certificate(method=method)
    # That witness is found before the method runs, so the method is also asked directly.
    ending = "closed form spans" if method == "adjugate" else "at degree 2"
    with Work("test") as work, pytest.raises(ppdq.NoCertificateError, match=ending):
        _find(model_of(system).claim(), Search(method, degree=2), work, in_one_piece=True)


def solved(problem):
    with Work("test") as work:
        return problem.maximize_margin(lambda: True, work)


def posed(A, method, degree):
    claim = model_of(ppdq.pdss(ppdq.PolynomialMatrix(A, basis="chebyshev"))).claim()
    whole = StandIn((-1.0, 1.0), [published(claim.A)])
    return formulate(claim, method, degree, SolverSettings(), [whole])[1]


@pytest.mark.parametrize("method", METHODS[1:4])
def test_the_exact_lmis_themselves_have_no_margin_on_example_3_6(method):
    assert solved(posed(cases.ZTI_3_6, method, 3)).margin < 1e-7
    assert solved(posed(cases.ZTI_3_6_HALVED, method, 3)).margin > 1e-5


def test_table_1():
    n, N = 3, 5
    p = (N + 1) * n // 2
    gram = AffineStack.symmetric(1, 2 * p)
    A = ppdq.PolynomialMatrix(cases.ZTI_2_3, basis="chebyshev")
    with_52 = Problem([circle_condition(A, gram), gram], SolverSettings())
    for problem, variables, sizes in [
        (posed(cases.ZTI_2_3, "dg", N), p * (n + 1) + p**2, [p + n, n, p]),
        (
            posed(cases.ZTI_2_3, "bliman-structured", N),
            p * (n + 1) + p * (2 * p + 1),
            [2 * p + n, n],
        ),
        (with_52, 2 * p * (2 * p + 1), [2 * p + n, 2 * p]),
        (posed(cases.ZTI_2_3, "bliman", N), 2 * p * (2 * p + 1), [2 * p + n, n]),
    ]:
        solution = solved(problem)
        assert (solution.variables, sorted(solution.sizes)) == (variables, sorted(sizes))


def test_degree_bounds():
    assert ppdq.pdss(cases.ZTI_3_6).lyapunov_degree_bound() == 7
    assert ppdq.pdss(cases.rescaled(cases.ZTI_2_3, [1e8, 1, 1e-8])).lyapunov_degree_bound() == 5
    assert ppdq.pdss(cases.QUARTIC).lyapunov_degree_bound() == 8
    # Only the 3 entries of X in the first row or column are moved, out of 6.
    assert ppdq.pdss(np.diag([1, 0, 0]) * rho**2 - np.eye(3)).lyapunov_degree_bound() == 6
    assert ppdq.pdss(-np.eye(3)).lyapunov_degree_bound() == 0


def test_the_lifting_example():
    lifted = ppdq.pdss(cases.QUARTIC).lift_to_affine().system
    A0, A1 = lifted.matrices.A.power_coefficients()
    first0 = (
        np.array([[-32, 15, -24, 12], [-30, 13, -24, 12], [-48, 24, -32, 15], [-48, 24, -30, 13]])
        / 4
    )
    first1 = np.array([[-15, 8, -16, 8], [-16, 9, -16, 8], [-8, 4, -15, 8], [-8, 4, -16, 9]]) / 2
    first2 = np.array([[-2, 1, -8, 4], [-2, 1, -8, 4], [0, 0, -2, 1], [0, 0, -2, 1]]) / 4
    diagonal = first0 + first2 / 2
    np.testing.assert_array_equal(A0, np.block([[diagonal, first1 / 2], [first1, diagonal]]))
    np.testing.assert_array_equal(A1, np.block([[first2, first1], [0 * first1, first2]]) / 2)
    assert (np.linalg.matrix_rank(A1), lifted.lyapunov_degree_bound()) == (6, 33)
    np.testing.assert_allclose(list(lifted.stability_domain()), cases.LIFTED_QUARTIC_STABLE, 1e-9)


@pytest.mark.parametrize("degree", range(7))
def test_lifting_keeps_the_poles(degree):
    system = ppdq.pdss(np.random.default_rng(degree).standard_normal((degree + 1, 2, 2)))
    lift = system.lift_to_affine((0.2, 1.5))
    assert lift.system.matrices.A.degree <= 1
    assert (lift.system.nstates == 2) == (degree <= 1)
    original = np.linalg.eigvals(system.matrices.A(lift.parameters(0.3))).ravel()
    np.testing.assert_allclose(np.poly(lift.system.at(0.3).A), np.poly(original), rtol=1e-7)


def test_a_witness_is_carried_back():
    bike = ppdq.pdss(cases.BICYCLE)
    lift = bike.lift_to_affine((4, 6))
    witness = lift.system.robust_stability().witness
    poles = np.linalg.eigvals(bike.matrices.A(lift.parameters(witness.rho)))
    assert np.abs(poles - witness.pole).min() < 1e-9
