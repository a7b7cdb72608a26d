"""Every remainder of the floating-point checker's formulas, on inputs that come near its bound."""

import itertools
import math

import mpmath
import numpy as np
import pytest
from checking import series_at
from flint import arb

from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula import _graph
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._functions import FUNCTIONS
from control_ppdq.proof.arithmetic import _enclosed_formula, _enclosure
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula
from control_ppdq.proof.arithmetic._enclosure import EPS, Enclosure, enclosed_solution, exactly

x, y = _graph.parameter("x"), _graph.parameter("y")
# A radius is raised by 2^-24 in each of a few steps.
INFLATIONS = 10 * 2.0**-24
CORNERS = list(itertools.product((-1, 1), repeat=2))


@pytest.fixture(autouse=True)
def precise():
    with mpmath.workprec(200), ball_precision(96, 32), np.errstate(all="ignore"):
        yield


def function(name):
    return getattr(mpmath, name.replace("arc", "a"))


def scalar(*terms, radius=0.0, counts=()):
    return Enclosure(np.array(terms, dtype=float)[:, None, None], np.array([[radius]]), counts)


def on(*sides, most_terms=None):
    algebra = EnclosedFormula(Box(sides or ((-1.0, 1.0),), ("x", "y")[: len(sides) or 1]))
    algebra.most_terms = most_terms or algebra.most_terms
    return algebra


def holds(M, t, truth):
    return (abs(series_at(M, t) - truth) <= M.radius).all()


def noise(seed, counts):
    series = np.random.default_rng(seed).standard_normal((math.prod(counts), 2, 2))
    return Enclosure(series, np.zeros((2, 2)), counts)


# Several variables


@pytest.mark.parametrize("counts", [((2, 3), (4, 2)), ((4, 2), (2, 3)), ((1, 3), (4,))])
def test_a_product_in_two_variables(counts):
    a, b = map(noise, (0, 1), counts)
    for t in [*CORNERS, (0.3, -0.8)]:
        assert holds(a @ b, t, series_at(a, t) @ series_at(b, t))
    roundings = 2 + 3 * 2 + len(a.series)
    np.testing.assert_allclose((a @ b).radius, roundings * EPS * a.size @ b.size, rtol=INFLATIONS)


def test_halves_and_the_centre_in_two_variables():
    a = noise(0, (3, 4))
    assert holds(a._half(1, axis=1), (0.5, -0.5), series_at(a, (0.5, 0.25)))
    assert holds(a._half(-1, axis=0), (0.5, -0.5), series_at(a, (-0.25, -0.5)))
    assert holds(a.at_center(), (0,), series_at(a, (0, 0)))
    np.testing.assert_allclose(a.at_center().radius, 7 * EPS * a.size, rtol=INFLATIONS)
    same = Enclosure.converted([np.eye(3), np.eye(4)], a.series, a.radius)
    np.testing.assert_allclose(same.radius, 9 * EPS * a.size, rtol=INFLATIONS)


def test_the_rounding_of_bernstein_coefficients_in_two_variables(monkeypatch):
    asked = []
    monkeypatch.setattr(_enclosure, "_all_definite", lambda *pair: asked.append(pair) or True)
    a = noise(0, (2, 2))
    a._bernstein_coefficients_are_definite()
    [(coefficients, error)] = asked
    np.testing.assert_allclose(coefficients, np.array([series_at(a, t) for t in CORNERS], float))
    np.testing.assert_allclose(error, 6 * EPS * a.size, rtol=INFLATIONS)


def test_an_underflow_that_the_next_variable_magnifies():
    small, large = 2.0**-600, 2.0**1000
    weights = [np.array([[small]]), np.array([[large]])]
    M = Enclosure.converted(weights, np.array([[[small]]]), np.zeros((1, 1)))
    assert holds(M, (0,), mpmath.mpf(2) ** -200)


@pytest.mark.parametrize("counts", [(2, 2), (1, 4), (2,)])
def test_a_truncation_keeps_what_it_drops_in_the_radius(counts):
    a = scalar(*[-1] * 12, radius=1.0, counts=(3, 4))
    assert holds(a.truncated(counts), (1, 1), -13)


@pytest.mark.parametrize("center", list(itertools.product((-0.6, 0.7), repeat=2)))
@pytest.mark.parametrize("least", [-1e-3, 1e-3])
def test_a_dip_in_two_variables_is_found(center, least):
    squares = (
        _graph.power(_graph.add(p, _graph.constant(-c)), 2)
        for p, c in zip((x, y), center, strict=True)
    )
    M = on((-1.0, 1.0), (-1.0, 1.0)).evaluate(_graph.add(*squares)) + scalar(least)
    assert (M.find_doubt() is None) == (least > 0)


def test_the_rounding_of_a_parameter():
    M = on((-0.7, 0.1)).evaluate(x)
    assert holds(M, (-1,), -0.7)
    assert holds(M, (1,), 0.1)
    assert M.radius >= EPS * M.size


@pytest.mark.parametrize("arguments", [(x, y), (y, x), (_graph.constant(0.25), y)])
def test_a_series_in_two_arguments(arguments):
    coefficients = np.arange(6.0).reshape(2, 3, 1, 1)
    node = _graph.polynomial(coefficients, "power", (-1, 1), (0, 4), arguments=arguments)
    u, v = ({x: 2.0, y: 5.0}.get(argument, 0.25) for argument in arguments)
    truth = np.polynomial.polynomial.polyval2d(u, v / 2 - 1, coefficients[..., 0, 0])
    M = on((1.0, 2.0), (5.0, 7.0)).evaluate(node)
    assert holds(M, (1, -1), truth)


def test_gathers_and_broadcast_sums_keep_the_radius():
    a, pair = scalar(1, 2, radius=0.5), _graph.gather(np.array([[0, 1]]), sources=[x, y])
    sources = [exactly(np.zeros((1, 2))), a, a]
    assert holds(on().gather(pair, *sources), (1,), 3.5)
    assert holds(on().add(pair, a, sources[0]), (1,), 3.5)


# Quotients and solutions


@pytest.mark.parametrize("scale", [1.0, 2.0**800])
@pytest.mark.parametrize("b", [(2, 0, 0.5), (0.5, 0.2, 0), (-2, 0.4, 0.2)])
def test_a_quotient_from_a_poor_guess(b, scale):
    mean, slope, radius = (scale * term for term in b)
    a, b = scalar(scale, radius=scale / 8), scalar(mean, slope, radius=radius)
    M = on(most_terms=2).divide(_graph.divide(x, x), a, b)
    for t, side in CORNERS:
        assert holds(M, (t,), 1.125 * mpmath.mpf(scale) / (mean + slope * t + side * radius))
    assert M.radius < 5


@pytest.mark.parametrize("b", [scalar(1, radius=1.5), scalar(0.1, 1), scalar(0), scalar(np.nan)])
def test_a_divisor_that_may_vanish_is_refused(b):
    with pytest.raises(UndefinedError, match="denominator"):
        on().divide(_graph.divide(x, x), scalar(1), b)
    with pytest.raises(UndefinedError, match="singular"):
        on().solve(_graph.solve(x, x), b, scalar(1))


def test_a_solution_keeps_its_radius():
    M = on().solve(_graph.solve(x, x), scalar(1, radius=0.25), scalar(1))
    assert holds(M, (0,), 1 / 0.75)


def test_a_solution_from_poor_guesses():
    M = enclosed_solution(scalar(1), scalar(1), scalar(0.7, radius=0.1), scalar(0))
    assert holds(M, (0,), 1)
    assert M.radius >= 0.8 / 0.6


# Elementary functions

RANGES = {
    "sin": [(1.5, 1.6), (0, 0.1)],
    "cos": [(1.5, 1.6), (0, 0.1)],
    "exp": [(-3, 2)],
    "sinh": [(-3, 2), (1, 2)],
    "cosh": [(-3, 2), (1, 2)],
    "log": [(0.25, 3), (4, 5)],
    "sqrt": [(0.25, 3), (4, 5)],
    "arctan": [(-2, 3), (0.5, 3), (-9, -2)],
    "tanh": [(-2, 3), (1.5, 3), (-9, -3)],
}


@pytest.mark.parametrize("name", RANGES)
def test_the_bounds_on_taylor_coefficients(name):
    for low, high in RANGES[name]:
        for point in (low, high, min(max(0, low), high)):
            terms = mpmath.taylor(function(name), point, 8)
            for order in range(1, 9):
                bound = FUNCTIONS[name].coefficient_bound(order, arb(low), arb(high))
                assert abs(terms[order]) <= float(bound) * (1 + 1e-15)


@pytest.mark.parametrize(
    ("low", "high", "order", "bound"), [(-2, 3, 5, 2), (3, 4, 5, 2 / 32), (-9, -5, 2, 2 / 16)]
)
def test_the_bound_for_tanh_is_cauchys(low, high, order, bound):
    assert FUNCTIONS["tanh"].coefficient_bound(order, arb(low), arb(high)) == bound


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.parametrize(
    ("center", "reach"), [(0.7, 1e-9), (1.1, 0.125), (2, 1.5), (2, 1.99), (12, 9), (50, 45)]
)
def test_a_taylor_series_with_its_remainder(name, center, reach):
    terms, unit, remainder = _enclosed_formula._taylor(FUNCTIONS[name], center, reach, False)
    assert reach <= unit or len(terms) == 1
    for share in (-1, -0.5, 0, 0.25, 1):
        offset = mpmath.mpf(reach) * share
        series = sum(term * (offset / unit) ** k for k, term in enumerate(terms))
        assert abs(series - function(name)(center + offset)) <= remainder


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.parametrize(("slope", "radius"), [(0, 0.5), (0.5, 0), (1.9, 0), (0.01, 1.9)])
def test_a_function_at_the_edge_of_its_argument(name, slope, radius):
    M = on().function(_graph.function(x, name), scalar(2, slope, radius=radius))
    for t, side in CORNERS:
        assert holds(M, (t,), function(name)(2 + mpmath.mpf(slope) * t + side * radius))


@pytest.mark.parametrize("name", ["sin", "cos"])
@pytest.mark.parametrize("center", np.arange(4) * np.pi / 2)
@pytest.mark.parametrize(("swing", "terms"), [(0.5, 2), (0.1, 3), (-1, 4), (3, 6)])
def test_a_wave_cut_short(name, center, swing, terms):
    M = on(most_terms=terms)._wave(_graph.function(x, name), scalar(center, swing))
    for t in (-1, 0, 1):
        assert holds(M, (t,), function(name)(center + mpmath.mpf(swing) * t))
    assert M.radius >= 4 * abs(swing / 2) ** terms / math.factorial(terms)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    ("last", "slope", "radius"), [(1, 0.5, 0.25), (1, -0.7, 0), (2.0**1000, 2.0**-400, 0)]
)
def test_a_power_series_of_an_affine_argument(sign, last, slope, radius):
    terms = np.array([0, 0, 0, sign * last])[:, None, None]
    M = on()._power_series(x, terms, scalar(0, slope, radius=radius))
    assert holds(M, (1,), sign * last * (mpmath.mpf(slope) + radius) ** 3)
    assert M.radius >= (3 + 5) * EPS * last * abs(slope) ** 3


def test_tanh_of_a_negative_argument():
    M = on().function(_graph.function(x, "tanh"), scalar(-2, 0.25))
    assert holds(M, (1,), mpmath.tanh(-1.75))


def test_a_function_of_a_curved_argument():
    M = on(most_terms=3).function(_graph.function(x, "exp"), scalar(0, 0.5, 0.25, radius=0.25))
    assert holds(M, (1,), mpmath.e)


@pytest.mark.parametrize(
    ("name", "argument"),
    [
        ("log", scalar(1, 1)),
        ("sqrt", scalar(1, 1 + 1e-12)),
        ("sqrt", scalar(1, radius=1.1)),
        ("exp", scalar(700, 20)),
        ("sin", scalar(np.nan)),
        ("tanh", scalar(0, radius=np.inf)),
    ],
)
def test_an_argument_out_of_range_is_refused(name, argument):
    with pytest.raises(UndefinedError):
        on().function(_graph.function(x, name), argument)
