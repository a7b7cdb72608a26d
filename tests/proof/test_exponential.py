"""Both checkers' enclosures of a matrix exponential hold its values, as mpmath computes them."""

import itertools
from functools import cache

import mpmath
import numpy as np
import pytest
from checking import balls_at, series_at
from flint import arb

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.algebra._exact_formula import ball_value
from control_ppdq.proof.arithmetic import _enclosed_exponential as in_floats
from control_ppdq.proof.arithmetic._ball_exponential import BallExponential
from control_ppdq.proof.arithmetic._ball_formula import BITS, TAYLOR_TERMS, BallFormula
from control_ppdq.proof.arithmetic._balls import BallMatrix, to_balls
from control_ppdq.proof.arithmetic._enclosed_formula import EnclosedFormula
from control_ppdq.proof.arithmetic._enclosure import EPS, Enclosure, exactly

MIXING = np.array([[1.0, 2, -1], [2, -1, 3], [1, 1, 2]])
FAST = -1e6 * np.outer(MIXING[:, 0], np.linalg.inv(MIXING)[0])
ARGUMENTS = {
    "scalar": lambda x, y: [[-x * y]],
    "oscillating": lambda x, y: [[0, 2], [-3 * x, -0.1 / y]],
    "growing": lambda x, y: [[9 * x, 1], [y, 2]],
    "finely sampled": lambda x, y: [[0, 1e-9], [-1e-9 * x, -1e-10 * y]],
    "stiff": lambda x, y: [[-1e9 * x, 1e9], [-y, -0.1]],
    "stiff and full": lambda x, y: (FAST + np.diag([-x, -y, -1])).tolist(),
    "badly scaled": lambda x, y: [[-x, 1e12, 0], [-1e-12 * y, -1, 1e5], [0, 0, 0]],
    "weakly coupled": lambda x, y: [[-x, 1e-14, 0], [0, -y, 1], [0, -1, 0]],
}
POINT, LINE, SQUARE = ((1.3, 1.3), (0.7, 0.7)), ((1.0, 1.5), (0.7, 0.7)), ((1.0, 1.3), (0.9, 1.0))
PLACES = {POINT: [(0, 0)], LINE: [(-1, 0), (0.41, 0)], SQUARE: [(1, -1), (-0.3, 0.8)]}


def precise(M):
    return np.array(mpmath.expm(mpmath.matrix(np.asarray(M, object).tolist())).tolist())


@cache
def expected(name, cell, t):
    ends = [list(map(mpmath.mpf, side)) for side in cell]
    values = [(a + b) / 2 + (b - a) / 2 * s for (a, b), s in zip(ends, t, strict=True)]
    return precise(ARGUMENTS[name](*values))


def formula(name):
    return node_of(ppdq.expm(ARGUMENTS[name](ppdq.parameter("x"), ppdq.parameter("y"))))


def holds(balls, values):
    pairs = zip(balls.flat, values.flat, strict=True)
    return all(b.overlaps(arb(mpmath.nstr(x, 75), 1e-60 * (1 + abs(float(x))))) for b, x in pairs)


@pytest.fixture(autouse=True)
def precision():
    with mpmath.workprec(260), ball_precision(BITS, TAYLOR_TERMS), np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("cell", PLACES, ids=str)
@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_floating_point_enclosure_holds_the_value(name, cell):
    M = EnclosedFormula(Box(cell, ("x", "y"))).evaluate(formula(name))
    for t in PLACES[cell]:
        assert (abs(series_at(M, t) - expected(name, cell, t)) <= M.radius).all()
    share = 1e-4 if cell == SQUARE else 1e-6 if name == "stiff and full" else 1e-9
    assert (M.radius <= share * (M.size + np.eye(len(M.size))) + 1e-100).all()


@pytest.mark.parametrize("cell", PLACES, ids=str)
@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_balls_hold_the_value(name, cell):
    M = BallFormula(Box(cell, ("x", "y"))).evaluate(formula(name))
    for t in PLACES[cell]:
        found = balls_at(M, t)
        assert holds(found, expected(name, cell, t))
        assert max(ball.rad() for ball in found.flat) < 1e-3 * (1 + max(abs(found).flat))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_value_at_a_point(name):
    node, value = formula(name), expected(name, POINT, (0, 0))
    assert holds(ball_value(node, {"x": 1.3, "y": 0.7}), value)
    assert (value[node.is_exact] == node.fixed[node.is_exact]).all()


def test_exact_and_fixed_entries_follow_the_chains_of_couplings():
    x = ppdq.parameter("x")
    node = node_of(ppdq.expm([[-x, 1, 0, 0], [0, -2, 1, 0], [0, 0, 0, 0], [0, 0, 1, -1]]))
    assert np.isnan(node.fixed).tolist() == [[True] * 3 + [False], *[[False] * 4] * 3]
    assert node.is_exact.diagonal().tolist() == [False, False, True, False]
    assert node.fixed[1] == pytest.approx([0, np.exp(-2), (1 - np.exp(-2)) / 2, 0])
    assert not node_of(ppdq.expm([[0, x], [1, 0]])).is_exact.any()


def test_splitting_a_cell_makes_its_enclosure_more_accurate():
    whole = EnclosedFormula(Box(SQUARE, ("x", "y")))
    radius = whole.evaluate(formula("oscillating")).radius
    assert (whole.halves(9)[0].evaluate(formula("oscillating")).radius < 1e-2 * radius).all()


@pytest.mark.parametrize("kind", [EnclosedFormula, BallFormula])
@pytest.mark.parametrize("side", [(800.0, 801.0), (-1e5, 0.0), (1e308, 1.5e308)])
def test_there_is_no_enclosure_of_an_overflow_or_of_too_wide_a_cell(kind, side):
    x = ppdq.parameter("x")
    with pytest.raises(UndefinedError, match="exponential overflows"):
        kind(Box((side,), ("x",))).evaluate(node_of(ppdq.expm([[x, x], [-x, x]])))


# Each remainder by itself


@pytest.mark.parametrize("center", [[[0.1, 0.05], [0.02, 0.0]], [[1.0, 2.0], [0.5, 0.0]]])
def test_the_radius_of_the_argument_is_passed_on(center):
    radius = np.array([[0.01, 0.1], [0.02, 0.03]]) * np.max(center)
    worst = precise(np.array(center, object) * mpmath.mpf(1) + radius)
    M = in_floats.Exponential(0.0, 9, np.zeros(1)).of(Enclosure(np.array([center]), radius))
    assert (abs(M.series[0] - worst) <= M.radius).all()
    balls = BallMatrix(to_balls([center])).widened(to_balls(radius))
    assert holds(BallExponential(0.0, 9, np.zeros(1)).of(balls).first, worst)


def test_the_remainder_of_the_series_counts_the_radius():
    M = in_floats.Exponential(0.5, 9, np.zeros(1)).of(
        Enclosure(np.zeros((1, 1, 1)), 0.2 * np.eye(1))
    )
    assert M.radius.item() >= mpmath.expm1(0.2)


def test_a_squaring_counts_its_rounding():
    M = in_floats._squared(exactly(np.array([[0.1]])))
    assert abs(M.series.item() - ((1 + mpmath.mpf(0.1)) ** 2 - 1)) <= M.radius.item()


@pytest.mark.parametrize(("tolerance", "terms"), [(0.5, 49), (1e-2, 49), (0.0, 2), (0.0, 3)])
@pytest.mark.parametrize("size", [0.02, 0.9])
def test_what_is_cut_off_is_in_the_remainder(size, tolerance, terms):
    series = size * np.array([[[0.5, 0.25], [0.125, 0.0]], [[0.25, 0.0], [0.25, 0.5]]])
    worst = precise(series[0] * mpmath.mpf(1) + series[1])
    M = in_floats.Exponential(tolerance, terms, np.zeros(1)).of(exactly(series))
    assert (abs(series_at(M, (1,)) - worst) <= M.radius).all()
    balls = BallExponential(tolerance, terms, np.zeros(1)).of(BallMatrix(to_balls(series)))
    assert holds(balls_at(balls, (1,)), worst)


@pytest.mark.parametrize("order", [1, 4])
def test_the_remainder_of_the_series_is_bounded_in_each_entry(order):
    # The last state of a chain is reached by no power that the bound forms.
    for G in (np.array([[0.5, 0.4], [1e-9, 0.9]]), np.eye(70, k=1) / 2):
        term, tail = np.eye(len(G)), 0 * G
        for k in range(1, 80):
            term = term @ G / k
            tail += term * (k > order)
        assert (tail <= in_floats._remainder(G, order) * (1 + 1e-12)).all()


@pytest.mark.parametrize("counts", [(5,), (2, 3)])
def test_a_product_through_nodes_holds_the_product(counts):
    random = np.random.default_rng(0)
    x, y = random.uniform(0.5, 1, (2, np.prod(counts), 2, 2))
    for radii, scale in itertools.product([(0, 0), (0.1, 0), (0, 0.1), (9, 9)], [1, 1e-20]):
        shares = np.where(np.arange(len(x)) > 0, scale, 1)[:, None, None]
        a, b = (
            Enclosure(shares * s, np.full((2, 2), r), counts)
            for s, r in zip((x, y), radii, strict=True)
        )
        M, t = a.through_nodes(b), (1,) * len(counts)
        worst = (series_at(a, t) + radii[0]) @ (series_at(b, t) + radii[1])
        assert (abs(series_at(M, t) - worst) <= M.radius).all()


def test_a_product_goes_through_nodes_only_where_the_radius_outweighs_that_rounding():
    series = np.random.default_rng(0).normal(size=(25, 2, 2))
    for radius in (0, 1e-6):
        a = Enclosure(series, np.full((2, 2), radius), (5, 5))
        is_nodal = np.array_equal((a @ a).radius, a.through_nodes(a).radius)
        assert is_nodal == bool(radius)


def test_the_rounding_of_that_product_is_the_bound_in_the_manual():
    a = exactly(np.array([0.0, 1, 1, 1])[:, None, None])
    weights = np.cos(np.outer(np.arange(1, 7), np.arange(1, 14, 2)) * np.pi / 14)
    bound = ((1 + 2 + 2 * 7 + 5) * (1 + 2 * abs(weights).sum() / 7) + 1 + 2) * 9 * EPS
    assert a.through_nodes(a).radius.item() == pytest.approx(bound, rel=1e-6, abs=0)


def test_a_series_that_ends_is_written_out():
    x = ppdq.parameter("x")
    found = ppdq.expm([[0, x, 0], [0, 0, 3], [0, 0, 0]])
    assert "expm" not in str(found)
    assert found(x=2).tolist() == [[1, 2, 3], [0, 1, 3], [0, 0, 1]]
