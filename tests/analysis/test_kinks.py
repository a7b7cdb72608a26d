"""Models with kinks, tables on formulas, angles and real powers, as users type them."""

import json
import pickle

import control as ct
import numpy as np
import pytest
import sympy
from loops import flux_observer
from scipy.interpolate import RegularGridInterpolator

import control_ppdq as ppdq

v, x = ppdq.parameter("v", (1, 20)), ppdq.parameter("x", (0, 3))
a, b = ppdq.parameter("a", (-1, 1)), ppdq.parameter("b", (-1, 1))
MACH, DRAG = [0, 1, 2, 4], [1, 0.2, 3, 2]
drag = ppdq.table({"mach": MACH}, DRAG)
pole = ppdq.table({"u": [0, 0.5, 3]}, [-1, -0.1, -2])
# Each formula, with its text and its greatest value.
WORST = {
    "-v*min(max(5/v, 0.5), 2)": (-v * np.clip(5 / v, 0.5, 2), -2),
    "table(table(v/5))": (pole(drag(mach=v / 5)), -0.1),
    "-x^1.4": (-(x**1.4), 0),
    "x^(1.5 + a)": (x ** (1.5 + a), 3**2.5),
    "arcsin(a)": (np.arcsin(a), np.pi / 2),
    "arccos(x/3)": (np.arccos(x / 3), np.pi / 2),
    "arctan2(a, -1)": (np.arctan2(a, -1), np.pi),
    "-sqrt(a^2 + b^2)": (-np.hypot(a, b), 0),
    "-abs(sin(x + 1))": (-abs(np.sin(x + 1)), 0),
    "min(a + b, 1 - a)": (np.minimum(a + b, 1 - a), 1),
    "table(a*b)": (np.interp(a * b, [0.5, 1.5], [-1, 2]), 0.5),
}


@pytest.mark.parametrize("text", WORST)
def test_the_verdict_turns_at_the_worst_pole(text, tmp_path):
    formula, worst = WORST[text]
    assert str(pickle.loads(pickle.dumps(formula))) == text
    stable, unstable = (
        ppdq.pdss(formula - worst - gap).robust_stability() for gap in (0.01, -0.01)
    )
    assert (stable.status, unstable.status) == ("stable", "unstable")
    assert formula(unstable.witness.rho) > worst - 0.01
    for result in (unstable, stable):
        result.save(tmp_path / "result.json")
        assert str(loaded := ppdq.load_result(tmp_path / "result.json")) == str(result)
    assert loaded.verify(exact=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda u: np.clip(u * np.array([1, -1, 3]), [0, -np.inf, -1], [np.inf, 0.1, 1]),
        lambda u: np.clip(u, 0.5, -0.5) + np.clip(0.2, u, None) + np.minimum(np.inf, u),
        lambda u: np.array([0.3, -0.9]).clip(u, 1),
        lambda u: np.max(u * np.array([[1, -2], [0, 3]]), axis=0) + np.min(u * np.arange(3)),
        lambda u: np.abs(np.array([u, -1])) + np.fabs(u) + np.arcsin(np.array([u, u / 2])),
        lambda u: np.interp(u * np.array([[1, 5], [-1, 2]]), MACH, DRAG, left=1),
        lambda u: np.interp(u, [-0.5, 0.5], [u, 3]),
        lambda u: np.degrees(np.arctan2([0, 1, -1], u * np.ones((2, 1)))),
        lambda u: (u + 1) ** np.array([0.3, 2, 1.4]),
    ],
)
def test_numpy_keeps_its_meaning(function):
    formula = ppdq.ParametricMatrix(function(a))
    for value in (-1.0, -0.3, 0.0, 0.6):
        np.testing.assert_allclose(formula(value), function(value), atol=1e-14, strict=True)


def test_a_table_of_matrices_is_called_on_formulas():
    grid = {"p": [-2, 0, 2], "q": [-1, 0.3, 1]}
    values = np.random.default_rng(0).normal(size=(3, 3, 2, 2))
    table, expected = ppdq.table(grid, values), RegularGridInterpolator((*grid.values(),), values)
    np.testing.assert_allclose(table(p=a + b, q=a * b)(a=0.5, b=-0.7), expected([-0.2, -0.35])[0])
    np.testing.assert_allclose(table(p=2 * a)(a=0.5, q=0.1), expected([1, 0.1])[0])
    assert table(p=2 * a).parameters == {"q": (-1, 1), "a": (-1, 1)}
    assert drag(ppdq.parameter("m")).parameters == {"m": (0, 4)}
    # The float 0.1 is above a tenth.
    assert ppdq.pdss(-drag(0.1 * ppdq.parameter("y", (0, 40)))).robust_stability()


@pytest.mark.parametrize("basis", ["power", "chebyshev"])
def test_a_polynomial_in_a_formula_is_called_on_formulas(basis):
    series = ppdq.PolynomialMatrix([1, -2, 3, 0.5], basis=basis, domain=(0, 3))
    formula = ppdq.pdss(series, interval=(0, 3), parameter="r").matrices.A[0, 0] + b
    assert formula(r=abs(a))(a=-0.7, b=0) == pytest.approx(series(0.7))


def test_the_flux_observer():
    def observer(*side):
        return ppdq.pdss(flux_observer(ppdq.parameter("w", side)))

    assert observer(-9, 314).robust_stability().verify()
    result = observer(-10, 314).robust_stability()
    assert (result.status, result.witness.rho) == ("marginal", -10)
    assert list(observer(-9, 314).stability_domain()) == [(-np.inf, -10), (-10, np.inf)]


@pytest.mark.parametrize(
    ("formula", "within", "expected"),
    [
        (np.clip(3 * a, -1, 1) - 0.5, None, [(-np.inf, 1 / 6)]),
        (drag(v / 5) - 0.6, None, [(2.5, 5 + 5 / 7)]),
        (x**1.4 - 2, (-1, 3), [(0, 2 ** (1 / 1.4))]),
        (-1 - np.arccos(x), (-2, 3), [(-1, 1)]),
        (-1 / np.maximum(x, 0), None, [(0, np.inf)]),
        (np.arctan2(x - 1, -1), (0, 2), [(0, 1)]),
    ],
)
def test_domains(formula, within, expected):
    domain = ppdq.pdss(formula).stability_domain(within)
    np.testing.assert_allclose(list(domain), expected, rtol=1e-6, atol=1e-9)
    assert domain.verify()


def test_a_domain_leaves_out_zero_to_a_negative_power():
    assert list(ppdq.pdss(-1, abs(x) ** (x - 2)).stability_domain((-1, 1))) == [(-1, 0), (0, 1)]


def test_a_rate_across_a_kink():
    system = ppdq.pdss([[0, 1], [-1 - 5 * abs(a * a - 0.5), -0.5]])
    slow, fast = (system.robust_stability(rate=rate) for rate in (0.1, 20))
    assert slow.verify(exact=True)
    assert fast.status == "unstable"
    P = slow.certificates[0].P
    for rho, rate in [(r, s) for r in np.linspace(-1, 1, 41) for s in (-0.1, 0.1)]:
        A = system.at(rho).A
        assert np.linalg.eigvalsh(A.T @ P(rho) + P(rho) @ A + rate * P.derivative()(rho))[-1] < 0


def test_a_norm_and_a_margin_in_two_parameters():
    lag = ppdq.pdss(-1 - np.maximum(a, b) / 2, 1, np.clip(a + 2, 0, 2), 0)
    norm = lag.worst_case_norm(rtol=0.1)
    assert norm.lower <= 2 * (1 + 1e-9) <= norm.upper <= 2.2
    margin = ppdq.pdss(abs(a - b) + np.maximum(a, 0) - 5).stability_margin()
    assert margin.lower <= 5 / 3 <= margin.upper < 1.01 * margin.lower


def test_a_design_for_a_saturating_actuator():
    assert ppdq.pdss(1, np.clip(5 / v, 0.5, 2)).state_feedback_polynomial().cost_ratio <= 1.05
    with pytest.raises(ppdq.NotStabilizableError):
        ppdq.pdss(1, np.maximum(a, 0)).state_feedback_polynomial()


def test_a_kink_in_a_denominator_is_no_common_factor():
    column = ppdq.pdtf([[[1]], [[1]]], [[[1, abs(a) + 2]], [[1, a + 2]]])
    np.testing.assert_allclose(column.at(-1).dcgain().ravel(), [1 / 3, 1])


def test_a_simulation_holds_a_table_on_formulas_at_its_end():
    system = ppdq.pdss(-drag(2 * x), 1, 1, 0).scheduled(x=lambda t: min(t, 3))
    with pytest.warns(UserWarning, match=r"2\*x = .* outside the interval \[0, 4\] of a table"):
        response = ct.input_output_response(system, np.linspace(0, 9, 10), 1)
    assert response.outputs[-1] == pytest.approx(1 / DRAG[-1], rel=0.01)


def test_sympy():
    p, q = sympy.symbols("p q", real=True)
    entry = sympy.sqrt(p**2) + sympy.Max(p, q, 0.2) - sympy.Min(p, q) + sympy.atan2(p, q)
    entry += sympy.asin(p) * sympy.acos(q) + sympy.cosh(q) * (p + 1) ** sympy.Rational(7, 5)
    system = ppdq.pdss([[entry]], interval={"p": (-1, 1), "q": (-1, 1)})
    for point in ({"p": -1, "q": -0.3}, {"p": 0.4, "q": 0.9}):
        expected = entry.subs({p: point["p"], q: point["q"]})
        assert system.at(**point).A.item() == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: np.sign(a), r"abs\(x\) for x \* sign\(x\)"),
        (lambda: np.where(a > 0, a, 0), r"np.maximum\(a, b\)"),
        (lambda: np.where(a, 1, 0), r"np.maximum\(a, b\)"),
        (lambda: np.float64(0) < a, r"np.maximum\(a, b\)"),
        (lambda: min(a, 0), r"np.minimum\(a, b\)"),
        (lambda: 1 if a else 0, "each side on its own range"),
        (lambda: np.maximum(np.array([a, b]), 0), r"ParametricMatrix\(array\)"),
        (lambda: abs(ppdq.parameter()), r'name the parameter, as parameter\("v"\)'),
        (lambda: ppdq.pdss([[sympy.sign(sympy.Symbol("p"))]]), "Abs, Max, Min"),
        (lambda: np.interp(a, [0, b], [0, 1]), "must be numbers"),
        (lambda: np.interp(a, [0, 1], [0, 1], right=0), "Leave them out"),
        (lambda: np.interp(a, [0, 1], [0, 1], period=2), "Leave them out"),
        (lambda: np.interp(a, [1, 0], [0, 1]), "do not rise strictly"),
        (lambda: np.interp(a, [0, 1], [0]), "one length"),
        (lambda: drag(Mach=v / 5), "no parameter Mach"),
        (lambda: (a + b)(v), "by name"),
    ],
)
def test_what_branches_is_refused_with_what_to_type(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (np.arcsin(x), r"argument of arcsin\(x\) is outside \[-1, 1\] at x = "),
        (a**1.4, r"base of a\^1.4 is negative at a = -1"),
        (x**a, r"base of x\^a is not positive at x = 0"),
        (drag(4.5 * np.sin(x) ** 9), r"never extrapolates, .* is outside \[0, 4\] at x = "),
        (1 / abs(a - 0.3), r"denominator abs\(a - 0.3\) is zero"),
    ],
)
def test_a_value_without_a_model_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        ppdq.pdss(-1, formula).robust_stability()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"abs"', '"maximum"', "not abs of one operand"),
        ('"abs"', '"sign"', "not abs of one operand"),
        ('"arcsin"', '"arctanh"', "neither arcsin nor arccos"),
        ('"lookup"', '"table"', "neither a parameter nor a number"),
    ],
)
def test_an_edited_file_is_refused(old, new, message, tmp_path):
    path = tmp_path / "result.json"
    ppdq.pdss(np.arcsin(a / 2) - abs(a) - drag(a + 1) - 1).robust_stability().save(path)
    path.write_text(json.dumps(json.loads(path.read_text())).replace(old, new))
    with pytest.raises(ValueError, match=message):
        ppdq.load_result(path)
