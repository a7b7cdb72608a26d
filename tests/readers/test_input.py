"""Matrices in the forms that people have them, and the errors for those that cannot be read."""

import io
from decimal import Decimal
from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sympy

import control_ppdq as ppdq

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
rho, v = ppdq.parameter(), sympy.Symbol("v")
A0, A1 = np.array([[0.0, 1], [-2, -1]]), np.array([[0.0, 0], [-1, 0]])
B, C = np.array([[0.0], [1]]), np.array([[1.0, 0]])
FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda M: tuple(map(tuple, M)),
    "integer": lambda M: M.astype(np.int8),
    "float32": lambda M: M.astype(np.float32),
    "big-endian": lambda M: M.astype(">f8"),
    "fortran": np.asfortranarray,
    "real complex": lambda M: M + 0j,
    "fractions": lambda M: [[Fraction(x) for x in row] for row in M],
    "matrix": np.matrix,
    "csc_matrix": scipy.sparse.csc_matrix,
    "coo_array": scipy.sparse.coo_array,
}


def assert_frozen(system, value, *expected):
    for found, matrix in zip(ct.ssdata(system.at(value)), expected, strict=False):
        np.testing.assert_array_equal(found, np.array(matrix, dtype=float), strict=True)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_containers(form):
    system = ppdq.pdss([form(A0), form(A1)], form(B), form(C), 0)
    assert_frozen(system, 3, A0 + 3 * A1, B, C, [[0]])
    assert_frozen(ppdq.pdss(form(A0) + rho * form(A1)), 3, A0 + 3 * A1)
    assert_frozen(ppdq.pdss(form(A1) * rho + form(A0)), 3, A0 + 3 * A1)
    assert_frozen(ppdq.pdss([form(A0), 0, form(A1)]), 3, A0 + 9 * A1)


def test_a_matlab_file():
    cell, file = np.empty(2, dtype=object), io.BytesIO()
    cell[0], cell[1] = scipy.sparse.csc_matrix(A0), A1
    data = {"A": cell, "B": B.astype(np.uint8), "C": C, "D": 0, "Ts": 0.1, "span": [0, 4]}
    scipy.io.savemat(file, data)
    data = scipy.io.loadmat(file)
    system = ppdq.pdss(*(data[k] for k in ("A", "B", "C", "D", "Ts")), interval=data["span"])
    assert_frozen(system, 3, A0 + 3 * A1, B, C, [[0]])
    assert (system.dt, system.interval) == (0.1, (0, 4))


@pytest.mark.parametrize(
    ("given", "at_two"),
    [
        ((-1, 2, 3, 4), ([[-1]], [[2]], [[3]], [[4]])),
        (([-1, 3], [1, 1], [0, 1], [1, 2]), ([[5]], [[3]], [[2]], [[5]])),
        ((-1, [1, 2], 1, [3, 4]), ([[-1]], [[1, 2]], [[1]], [[3, 4]])),
        ((-rho, [1, rho], 1, 0), ([[-2]], [[1, 2]], [[1]], [[0, 0]])),
        ((A0, [0, 1], [1, 0], 0), (A0, B, C, [[0]])),
        ((A0, [0, rho], [rho, 0], rho), (A0, 2 * B, 2 * C, [[2]])),
        ((A0, np.array([0, rho]), None, [1, rho]), (A0, 2 * B, np.eye(2), [[1], [2]])),
        ((A0, np.eye(2), None, 0), (A0, np.eye(2), np.eye(2), np.zeros((2, 2)))),
        ((A0,), (A0, 0 * B, np.eye(2), 0 * B)),
        (([A0, A1], [B, B, B], C), (A0 + 2 * A1, 7 * B, C)),
        (([[0, 1], [-2 - rho, -1]],), (A0 + 2 * A1,)),
        ((np.array([[0, 1], [-2 - rho, -1]]),), (A0 + 2 * A1,)),
    ],
)
def test_scalars_vectors_and_defaults(given, at_two):
    assert_frozen(ppdq.pdss(*given), 2, *at_two)


@pytest.mark.parametrize(
    ("expression", "coefficients"),
    [
        (v**2.0, [0, 0, 1]),
        ((1 + v) ** 2.0 * v**1.0, [0, 1, 2, 1]),
        ((v**3.0 + v) / v, [1, 0, 1]),
        ((0.1 * v**2 + 0.3 * v) / (v + 3), [0, 0.1]),
        (sympy.Float("0.5", 2) * v + sympy.Rational(1, 3), [1 / 3, 0.5]),
        ((v + 1e9) * (v + 1e-9) - 1e9 * v, [1, 1e-9, 1]),
    ],
)
def test_sympy_floats_are_expanded_exactly(expression, coefficients):
    assert ppdq.pdss(expression).matrices.A.coefficients.ravel().tolist() == coefficients


@pytest.mark.skipif(np.finfo(np.longdouble).bits == 64, reason="long double is double here")
def test_a_long_double_is_rounded_but_never_lost():
    assert_frozen(ppdq.pdss(np.array([[np.longdouble(1) / 3]])), 0, [[1 / 3]])
    with pytest.raises(ValueError, match="would become 0"):
        ppdq.pdss(np.array([[np.longdouble("1e-400")]]))


def test_trailing_zero_coefficients_do_not_count():
    system = ppdq.pdss([A0, A1, 0 * A1], [B, 0 * B])
    assert [matrix.degree for matrix in system.matrices] == [1, 0, 0, 0]
    np.testing.assert_array_equal(system.B, B)


def test_the_callers_arrays_are_neither_changed_nor_aliased():
    given = [np.array([A0, A1]), B.copy(), C[0].copy(), np.ones((1, 1))]
    before = [M.copy() for M in given]
    system = ppdq.pdss(*given)
    for M, original in zip(given, before, strict=True):
        np.testing.assert_array_equal(M, original)
        M[...] = 7
    system.B[...] = 7
    system.at(1).C[...] = 7
    assert_frozen(system, 1, A0 + A1, B, C, [[1]])


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"A": [A0, A1 * np.nan]}, ValueError, "A holds NaN.*Replace"),
        ({"B": [0, np.inf]}, ValueError, "B holds infinity.*Replace"),
        ({"C": [1j, 0]}, ValueError, r"C has complex.*\[Re, -Im; Im, Re\]"),
        ({"A": np.ones((2, 3))}, ct.ControlDimension, "A must be square"),
        ({"A": [A0, np.eye(3)]}, ValueError, "A has parts of different shapes"),
        ({"A": np.ones((2, 2, 3))}, ct.ControlDimension, r"np.moveaxis\(A, -1, 0\)"),
        ({"B": np.ones((2, 1, 3))}, ct.ControlDimension, r"np.moveaxis\(B, -1, 0\)"),
        ({"C": np.ones((1, 2, 3))}, ct.ControlDimension, r"np.moveaxis\(C, -1, 0\)"),
        ({"A": np.ones((2, 2, 2, 2))}, ct.ControlDimension, "A has shape.*first axis"),
        ({"B": B.T}, ct.ControlDimension, r"B.*2 rows.*B\.T"),
        ({"C": [1, 2, 3]}, ct.ControlDimension, "C.*2 columns"),
        ({"D": 1}, ct.ControlDimension, "D.*np.ones"),
        ({"B": [0, Fraction(1, 10**400)]}, ValueError, "B holds a number.*Rescale"),
        ({"B": np.array([0, Decimal("1e400")])}, ValueError, "B holds a number.*Rescale"),
        ({"B": [0, 10**400]}, ValueError, "B holds a number.*Rescale"),
        ({"A": [], "D": 1}, ct.ControlDimension, "A is empty, so B has no states"),
        ({"A": [[0, 1], [v / 10**400, 0]]}, ValueError, "A holds 1.00E-400.*Rescale"),
        ({"B": [0, sympy.Rational(1, 10**400)]}, ValueError, "B holds 1.00E-400.*Rescale"),
        ({"B": [v, sympy.Symbol("v", real=True)]}, ValueError, "symbols are named v.*once"),
        ({"B": [0, (v**2.0) ** 1.5]}, TypeError, "unnamed.*Give it a name"),
        ({"B": [0, (v**2 - 1.000000000000001) / (v - 1)]}, TypeError, "unnamed"),
        ({"B": [0, ((v + 1) ** 200 + 1) ** 200]}, ppdq.ProblemTooLargeError, "B has a degree"),
        ({"B": [0, v * sympy.Function("f")(0)]}, TypeError, r"B holds f\(0\).*subs"),
        ({"A": None}, TypeError, "A is None"),
        ({"A": "A0"}, TypeError, "A must hold real numbers"),
        ({"A": []}, ValueError, "A is empty"),
        ({"B": []}, ct.ControlDimension, "B is empty"),
        ({"A": lambda v: A0}, TypeError, "A is a function.*fit"),
        ({"A": [A0, rho * A1]}, ValueError, r"A0 \+ rho \* A1"),
        ({"A": np.ma.masked_equal(A0, 0)}, ValueError, "A has masked"),
        ({"interval": (2, 1)}, ValueError, r"interval is reversed. Pass \(1.0, 2.0\)"),
        ({"interval": (0, np.inf)}, ValueError, "interval.*stability_domain"),
        ({"interval": (0, np.nan)}, ValueError, "interval is nan"),
        ({"interval": 3}, TypeError, "interval must be a pair"),
        ({"dt": -1}, ValueError, "dt is -1"),
        ({"nominal": "1"}, TypeError, "nominal"),
        ({"parameter": 1}, TypeError, "parameter"),
        ({"intreval": (0, 1)}, TypeError, "intreval"),
        ({"states": ["a", "a"]}, ValueError, "repeats a name"),
        ({"name": "a.b"}, ValueError, "name is 'a.b'"),
        ({"A": ct.ss(A0, B, C, 0), "B": None, "dt": 0.1}, ValueError, "sample"),
        ({"states": ["a"]}, ct.ControlDimension, "states"),
        ({"A": scipy.sparse.eye(10**5)}, ppdq.ProblemTooLargeError, "A has shape.*limit"),
        ({"A": np.ones((300, 2, 2))}, ppdq.ProblemTooLargeError, "A has degree 299"),
        ({"A": np.broadcast_to(1.0, (10**5,) * 2)}, ppdq.ProblemTooLargeError, "A holds"),
    ],
)
def test_errors_name_the_argument_and_the_mend(changes, error, message):
    with pytest.raises(error, match=message):
        ppdq.pdss(**({"A": [A0, A1], "B": B} | changes))


def test_a_formula_given_to_python_control_points_to_pdss():
    with pytest.raises(TypeError, match=r"to pdss, not to ct\.ss"):
        ct.ss([[-1 / ppdq.parameter("m", (1, 2))]], 1, 1, 0)


def test_a_range_of_rates_is_told_to_be_one_bound():
    with pytest.raises(TypeError, match="both directions"):
        ppdq.pdss([A0, A1]).robust_stability(rate=(-1, 2))
