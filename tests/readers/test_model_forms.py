"""Transfer functions, delays, second-order models and SymPy, against python-control."""

import pickle

import control as ct
import numpy as np
import pytest
import sympy
from sympy.physics import control as sc

import control_ppdq as ppdq

System = ppdq.ParameterDependentStateSpace
m, rho = ppdq.parameter("m", (1, 3)), ppdq.parameter()
x, y, s = sympy.symbols("x y s")
POINTS = np.array([0.3j, 1 + 2j, 7j])


def assert_same_response(found, expected):
    np.testing.assert_allclose(found(POINTS), expected(POINTS), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("ratio", "states"),
    [
        (lambda m: ([m, 1, 2], [0, 1 / m, np.cos(m), 3]), 2),
        (lambda m: ([1, m], np.convolve([1, m], [1, 1])), 2),
        (lambda m: (m, [2]), 0),
        (lambda m: ([[[1], [m, 0]]], [[[1, m], [1, m]]]), 1),
        (lambda m: ([[[1], [m]], [[2, 1], [0]]], [[[1, m], [m, 1, 1]], [[1, m], [1]]]), 3),
    ],
)
def test_pdtf_agrees_with_tf(ratio, states):
    system = ppdq.pdtf(*ratio(m))
    assert system.nstates == states
    assert_same_response(system.at(1.7), ct.tf(*ratio(1.7)))


@pytest.mark.parametrize(
    ("ratio", "states"),
    [
        (lambda m: ([[[m]], [[1]]], [[[1, -1]], [[1, 1, -2]]]), 2),
        (lambda m: ([[[m], [1, 0]]], [[[3, -1], [3, 5, -2]]]), 2),
        (lambda m: ([[[1]], [[1, 2]], [[m]]], [[[1, -m]], [[m, 3 - m * m, -3 * m]], [[m, 3]]]), 2),
        (lambda m: ([[[1]], [[1]]], [[[1, np.sin(m)]], [[1, np.sin(m) + 1, np.sin(m)]]]), 2),
        (lambda m: ([[[1]], [[1]]], [[[1, 1 / m]], [[7 * m, 7]]]), 1),
        (lambda m: ([[[1]], [[1]]], [[[1, np.sin(m)]], [[1, np.cos(m)]]]), 2),
    ],
)
def test_entries_share_the_poles_of_their_common_factor(ratio, states):
    system = ppdq.pdtf(*ratio(m))
    assert (system.nstates, system.parameters) == (states, {"m": (1, 3)})
    assert_same_response(system.at(1.7), ct.tf(*ratio(1.7)))


def test_feedback_reaches_a_shared_pole():
    denominators = [[[1, -1]], [[1, 1, -2]]]
    assert ct.feedback(ppdq.pdtf([[[m]], [[1]]], denominators), [[5, 0]]).robust_stability()
    with pytest.warns(UserWarning, match="both rows and columns"):
        ppdq.pdtf([[[m], [1]], [[m], [1]]], [1, -1])


def test_pdtf_takes_polynomials_symbols_and_keywords():
    for symbol in (rho, x):
        system = ppdq.pdtf(1, [2, symbol**2], 0.1, interval=(0, 1), inputs="f")
        assert (system.dt, system.interval, system.input_labels) == (0.1, (0, 1), ["f"])
        assert system.at(0.5).poles() == [-0.125]
    assert ppdq.pdtf(1, [1, 2 + rho], parameter="k").parameters == {"k": (-1, 1)}


def test_pdtf_cancels_nothing():
    assert ppdq.pdtf([1, -m], [1, 1 - m, -m]).robust_stability().witness.pole.real >= 1


@pytest.mark.parametrize("order", [1, 2, 5, 10])
def test_pade_agrees_with_python_control(order):
    expected = ct.tf(*ct.pade(1.7, order))
    assert_same_response(ppdq.pade(m, order).at(1.7), expected)
    assert_same_response(ppdq.pade(1.7, order).at(0), expected)


@pytest.mark.parametrize("order", [6, 10])
def test_pade_is_proved_over_four_decades(order):
    assert ppdq.pade(ppdq.parameter("tau", (0.01, 100)), order).robust_stability()


@pytest.mark.parametrize("k", [m, rho, x])
def test_second_order(k):
    def parts(k):
        return [[2 + k, 1], [1, 3]], 0.5, [[4, k], [0, 1]], [0, k]

    M, C, K, B = map(np.array, parts(2.0))
    found = System.from_second_order(*parts(k), interval=(1, 3)).at(2)
    for z in POINTS:
        q = np.linalg.solve(M * z**2 + C * z * np.eye(2) + K, B)
        np.testing.assert_allclose(found(z).ravel(), [*q, *(z * q)])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: ppdq.pdtf(1, [m - 2, 1]).robust_stability(), "m - 2 is zero.*m = 2"),
        (lambda: ppdq.pdtf([m, 1], [0, 1]), "non-proper"),
        (lambda: ppdq.pdtf(1, [0]), "denominator is zero"),
        (lambda: ppdq.pdtf([[1, 2]], [1, 1]), "flat list"),
        (lambda: ppdq.pdtf(rho, [1, m]), "unnamed"),
        (lambda: ppdq.pade(-1, 2), "negative"),
        (lambda: System.from_second_order(np.diag([1, m - 2]), 1, 1).at(2), "M is singular"),
        (lambda: System.from_second_order(np.eye(2), np.eye(3), m), "C has shape"),
        (lambda: ppdq.pdss([[sympy.sign(x)]]), "function sign"),
        (lambda: ppdq.pdss([[1 + sympy.Piecewise((x, x > 0), (0, True))]]), "Piecewise"),
        (lambda: ppdq.pdss([[sympy.Function("sin")(x)]]), "function sin"),
        (lambda: ppdq.pdss(sc.TransferFunction(sympy.exp(-s), s + x, s)), "pade"),
    ],
)
def test_faults_are_named(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()


def test_sympy_functions_and_powers():
    names = "sin cos tan atan exp log sqrt tanh cot sec csc sinh cosh cbrt"
    entries = [getattr(sympy, name)(x / y) for name in names.split()]
    A = sympy.Matrix(4, 4, [*entries, sympy.pi * x**y, sympy.E / 7 - 0.1 * y**-2])
    expected = np.array(A.subs({x: 0.7, y: 1.3}), dtype=float)
    np.testing.assert_allclose(ppdq.pdss(A).at(x=0.7, y=1.3).A, expected, rtol=1e-13)


def test_sympy_rationals_are_not_rounded():
    # The float nearest 1/3 is below it, so rounding would make this pole negative at x = 1.
    pole = sympy.Rational(1, 3) / x - sympy.Rational(1 / 3) - sympy.Rational(1, 2**70)
    assert not ppdq.pdss([[pole]]).robust_stability((1, 1))
    assert "0.333333" in str(ppdq.pdss([[pole]]).matrices.A)


def test_a_polynomial_in_one_symbol_stays_one():
    assert ppdq.pdss([[x**2 / 4]]).matrices.A.coefficients.ravel().tolist() == [0, 0, 0.25]


def test_shared_sympy_expressions_are_read_once():
    entry, expected = x, 0.5
    for _ in range(60):
        entry = sympy.Add(sympy.Mul(entry, x, evaluate=False), entry, evaluate=False)
        expected *= 1.5
    assert ppdq.pdss([[entry]]).at(0.5).A.item() == pytest.approx(expected)


def test_sympy_connections_have_the_poles_of_the_loop_alone():
    G, H = sc.TransferFunction(x, s - 1, s), sc.TransferFunction(s + 0.5, x * s + 2, s)
    g, h = ct.tf(3, [1, -1]), ct.tf([1, 0.5], [3, 2])
    for system, expected in [
        (sc.Feedback(G, H), ct.feedback(g, h)),
        (sc.Feedback(sc.Series(G, H), H, 1), ct.feedback(g * h, h, 1)),
        (sc.Parallel(G, H), g + h),
    ]:
        found = ppdq.pdss(system).at(3)
        assert_same_response(found, expected)
        assert found.nstates == len(expected.poles())
    assert_same_response(
        ppdq.pdss(sc.TransferFunctionMatrix([[G, H]])).at(3), ct.combine_tf([[g, h]])
    )


def resonance(w):
    return ct.tf([1, 1], [1, 0.2 * w, w**2])


def test_fit_takes_transfer_functions_and_matrices():
    for model in (resonance, {w: resonance(w) for w in (1, 30, 60, 100)}):
        system = pickle.loads(pickle.dumps(System.fit(model, (1, 100))))
        assert system.matrices.A.degree == 2
        assert_same_response(system.at(7), resonance(7))
    result = System.fit(lambda k: [[0, 1], [-1, -k]], (-1, 1)).robust_stability()
    assert result.witness.rho <= 0
    assert System.fit(lambda k: k * np.eye(2), (0, 0.5), dt=1).robust_stability()
