"""A matrix knows its parameters: their names and ranges go wherever it goes."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy

from control_ppdq import ParametricMatrix, PolynomialMatrix, lmi, parameter, pdss, pdtf, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def polynomial(name, interval=(0, 3), coefficients=(0, 1)):
    return pdss(coefficients, interval=interval, parameter=name).matrices.A


def from_sympy(name):
    return pdss(sympy.Matrix([[sympy.Symbol(name)]]), interval=(0, 3)).matrices.A


@pytest.mark.parametrize("source", [polynomial, from_sympy])
def test_two_names_never_merge(source):
    verdict = pdss(source("a") - source("b") - 1).robust_stability()
    assert (verdict.status, verdict.interval) == ("unstable", {"a": (0, 3), "b": (0, 3)})
    assert verdict.witness.pole == pytest.approx(
        verdict.witness.rho["a"] - verdict.witness.rho["b"] - 1
    )


def added_in_place(a, b):
    a += b
    return a


@pytest.mark.parametrize(
    "use",
    [
        lambda a, b: a * b,
        lambda a, b: a @ b,
        lambda a, b: a / (1 + b),
        lambda a, b: a + np.array([[b[0, 0]]]),
        lambda a, b: np.block([[a, b]]),
        lambda a, b: np.kron(a, b),
        lambda a, b: np.dot(a, b),
        lambda a, b: np.append(a, b, axis=0),
        lambda a, b: np.sum([a, b], axis=0),
        lambda a, b: np.einsum("ij,jk", a, b),
        lambda a, b: np.diag([a[0, 0], b[0, 0]]),
        lambda a, b: [[a[0, 0], 1], [0, b[0, 0]]],
        lambda a, b: np.polyval([a[0, 0], 1], b),
        added_in_place,
    ],
)
def test_polynomials_in_two_names_give_a_formula_in_both(use):
    found = ParametricMatrix(use(polynomial("a"), polynomial("b", (1, 5))))
    assert found.parameters == {"a": (0, 3), "b": (1, 5)}
    np.testing.assert_allclose(found(a=2, b=3), use(np.array([[2.0]]), np.array([[3.0]])))


def test_each_matrix_of_a_system_may_have_its_own_name():
    a, b = polynomial("a"), polynomial("b", (1, 5))
    for system in (
        pdss(-a, b, 1),
        pdss([[-a[0, 0] * b[0, 0]]]),
        pdss(-a, E=b),
        pdtf([a[0, 0]], [1, b[0, 0]]),
    ):
        assert system.parameters == {"a": (0, 3), "b": (1, 5)}
    assert set(pdss(-a, sympy.Symbol("c")).parameters) == {"a", "c"}
    assert PolynomialMatrix.block([[a, b]])(a=1, b=2).tolist() == [[1, 2]]
    assert a != polynomial("b")
    with pytest.raises(TypeError, match="ParametricMatrix"):
        PolynomialMatrix([[a[0, 0], b[0, 0]]])


@pytest.mark.parametrize(
    "use",
    [
        lambda M: 2 * M - 1,
        lambda M: M.T @ M,
        lambda M: M[0, 1],
        lambda M: M[:1, :1] ** 2,
        lambda M: (M * M).derivative(),
        lambda M: M.convert(basis="chebyshev", domain=(0, 1)),
        lambda M: M + parameter(),
        lambda M: M + PolynomialMatrix([0, 1]),
        lambda M: M + pdss(np.eye(2), parameter="other").matrices.A,
        lambda M: np.block([[M, M], [M, M]]),
        lambda M: np.trace(M),
        lambda M: np.array(M),
        lambda M: np.cumsum(M, axis=0),
        lambda M: pickle.loads(pickle.dumps(M)),
        copy.deepcopy,
        PolynomialMatrix,
    ],
)
def test_a_polynomial_keeps_its_name_and_range(use):
    system = pdss(use(polynomial("v", (2, 10), [np.eye(2), np.ones((2, 2))])))
    assert system.parameters == {"v": (2, 10)}
    assert isinstance(system.matrices.A, PolynomialMatrix)


def test_gains_and_certificates_keep_the_name_and_range():
    plant = pdss([0, 1], 1, interval=(0, 10), parameter="v")
    design, (A, B, *_) = plant.state_feedback_polynomial(), plant.matrices
    verdict = pdss(A - 0.4 * B @ design.K).robust_stability()
    assert (verdict.status, verdict.interval) == ("unstable", (0, 10))
    assert pdss(design.K).parameters == {"v": (0, 10)}
    stable = pdss([[0, 1], [-2 - parameter(), -1]], interval=(0, 10), parameter="v")
    certificate = stable.lyapunov_certificate()
    assert certificate.degree > 0
    assert pdss(certificate.P).parameters == pdss(certificate.A).parameters == {"v": (0, 10)}


def test_matrices_from_an_earlier_release_get_their_names_and_ranges():
    file = Path(__file__).parents[1] / "data" / "release_0_2" / "objects.pickle"
    saved = pickle.loads(file.read_bytes())
    names = ("system", "certificate", "norm_certificate", "formula_feedback")
    system, certificate, norm, design = (pickle.loads(saved[name]) for name in names)
    assert system.matrices.A.parameters == {"rho": (0, 10)}
    assert certificate.P.parameters == certificate.A.parameters == {"rho": certificate.interval}
    assert norm.P.parameters == {"rho": norm.interval}
    assert design.K.parameters == design.closed_loop.parameters


def test_an_lmi_refuses_two_names():
    P, a, b = lmi.variable((1, 1), 1, (0, 3)), polynomial("a"), polynomial("b")
    assert (P @ a + a @ P + P * parameter() + (P @ b)(1)).degree == 2
    for use in (
        lambda: P @ a - (P @ b).T,
        lambda: a @ P @ b,
        lambda: lmi.PolynomialExpression.block([[P + a, b]]),
    ):
        with pytest.raises(ValueError, match="depend on a and b"):
            use()


def test_arguments_overrule_what_a_matrix_brings():
    assert pdss(polynomial("v"), interval=(-4, 1), parameter="w").parameters == {"w": (-4, 1)}


def test_a_default_range_yields_to_a_stated_one():
    stated = parameter("k", (0, 10))
    default = pdss(sympy.Matrix([[-2 - sympy.Symbol("k") / 10]]), 1, 1)
    assert default.interval == (-1, 1)
    verdict = (pdss(stated - 2, 1, 1) * default).robust_stability()
    assert (verdict.status, verdict.interval) == ("unstable", (0, 10))
    unnamed = pdtf([1], [1, parameter()], parameter="k")
    for A in (
        default.matrices.A,
        pickle.loads(pickle.dumps(default.matrices.A)),
        unnamed.matrices.A,
    ):
        assert pdss(A).parameters == {"k": (-1, 1)}
        assert pdss(A + stated).parameters == pdss(stated * A).parameters == {"k": (0, 10)}
        assert pdss(A - polynomial("k")).parameters == {"k": (0, 3)}
    assert pdss(polynomial("k"), sympy.Symbol("k")).parameters == {"k": (0, 3)}


wide, narrow = parameter("v", (0, 100)), parameter("v", (0, 10))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pdss(wide * table({"v": [0, 10]}, [0.02, 0.03]) - 1),
        lambda: pdss([[wide, 1], [0, narrow]]),
        lambda: pdss(narrow, wide),
        lambda: pdss(wide, E=narrow + 1),
        lambda: pdtf([wide], [1, narrow]),
        lambda: pdss(wide, 1, 1) * pdss(narrow, 1, 1),
        lambda: pdss(polynomial("v", (0, 100)) + polynomial("v", (0, 10))),
        lambda: pdss(polynomial("v", (0, 100)), polynomial("v", (0, 10))),
        lambda: pdss(polynomial("v", (0, 100)) * narrow),
    ],
)
def test_a_stated_range_shrinks_with_a_warning_that_names_both(build):
    with pytest.warns(UserWarning, match=r"(?=.*\[0, 100\]).*\[0, 10\]") as caught:
        assert build().parameters == {"v": (0, 10)}
    assert {w.filename for w in caught} == {__file__}


def test_polynomials_on_separate_ranges_still_combine():
    with pytest.warns(UserWarning, match=r"\[0, 1\] and \[2, 3\]"):
        total = polynomial("v", (0, 1)) + polynomial("v", (2, 3))
    assert (total(2), total.parameters) == (4, {"v": (0, 3)})
