"""Every remainder of the exact checker's balls, on inputs that come near its bound."""

import itertools

import mpmath
import numpy as np
import pytest
from checking import balls_at
from flint import arb

from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula import _graph
from control_ppdq.formula._formula_text import UndefinedError
from control_ppdq.formula._functions import Reciprocal
from control_ppdq.proof.arithmetic import _ball_formula, _balls
from control_ppdq.proof.arithmetic._ball_formula import BITS, TAYLOR_TERMS, BallFormula
from control_ppdq.proof.arithmetic._balls import BallMatrix, to_balls

x, y = _graph.parameter("x"), _graph.parameter("y")
NAMES = {**_graph.FUNCTIONS, "reciprocal": Reciprocal}


@pytest.fixture(autouse=True)
def precise():
    with mpmath.workprec(700), ball_precision(BITS, TAYLOR_TERMS), np.errstate(all="ignore"):
        yield


def function(name):
    return (lambda z: 1 / z) if name == "reciprocal" else getattr(mpmath, name.replace("arc", "a"))


def scalar(*terms):
    return BallMatrix(to_balls(np.array(terms, dtype=object))[..., None, None])


def on(most_terms):
    algebra = BallFormula(Box(((-1.0, 1.0),), ("x",)))
    algebra.most_terms = most_terms
    return algebra


def holds(M, t, truth):
    ball = balls_at(M, t)[0, 0]
    return ball.is_finite() and ball.overlaps(arb(mpmath.nstr(mpmath.mpf(truth), 200)))


def test_a_truncation_keeps_what_it_drops():
    M = scalar(1, 2, -3, 4).truncated([2])
    assert holds(M, (1,), 4)
    assert holds(M, (-1,), -8)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("center", "reach"), [(0.75, 0), (0.75, 2**-20), (2, 0.25), (2, 0.875), (2, 1.5), (50, 20)]
)
def test_a_taylor_series_with_its_remainder(name, center, reach):
    M = scalar(*_ball_formula._expansion(NAMES[name], arb(center), arb(reach), False))
    for offset in (-reach, 0, reach):
        assert holds(M, (offset,), function(name)(mpmath.mpf(center) + offset))


@pytest.mark.parametrize("name", NAMES)
@mpmath.workprec(53)
def test_the_bounds_on_discs(name):
    for center, radius in itertools.product((0.01, 0.5, 2, 30), (0.009, 0.49, 0.99, 1.6, 2.2, 29)):
        bound = NAMES[name].modulus_bound(arb(center), arb(radius))
        singular = {"arctan": 1j, "tanh": 0.5j * np.pi, "reciprocal": 0, "log": 0, "sqrt": 0}
        if abs(center - singular.get(name, np.inf)) <= radius:
            assert not bound.is_finite()
        elif bound.is_finite():
            for turn in (1, 1j, -1, (-1 + 1j) / 2**0.5):
                assert abs(function(name)(center + radius * turn)) <= float(bound) * (1 + 1e-12)


def test_the_bound_on_a_logarithm_counts_its_angle():
    bound = NAMES["log"].modulus_bound(arb(2), arb(1))
    assert float(bound) == pytest.approx(np.log(3) + np.pi)


@pytest.mark.parametrize("sign", [-1, 1])
def test_tanh_of_a_huge_argument(sign):
    M = on(4).function(_graph.function(x, "tanh"), scalar(sign * arb(2) ** 2**40, 1))
    assert holds(M, (1,), sign)


def test_the_remainder_sums_cauchys_estimates(monkeypatch):
    monkeypatch.setattr(_ball_formula, "_DISCS", (2,))
    terms = _ball_formula._expansion(Reciprocal, arb(3), arb(1), False)
    assert float(terms[0].rad()) == pytest.approx(2 * 0.5 ** len(terms), rel=1e-6, abs=0)


@pytest.mark.parametrize("name", ["reciprocal", "log", "sqrt"])
def test_an_argument_out_of_range_is_refused(name):
    node = _graph.divide(x, x) if name == "reciprocal" else _graph.function(x, name)
    with pytest.raises(UndefinedError):
        on(4)._composed(node, NAMES[name], scalar(1, 1 + 1e-6))


def test_a_function_at_the_edge_of_its_argument():
    M = on(4).function(_graph.function(x, "exp"), scalar(arb(0, 1)))
    assert holds(M, (0,), mpmath.e)


@pytest.mark.parametrize("units", [1, 2.0**30, 2.0**-30])
def test_neumanns_series_cut_short(units):
    slope = np.array([[0, -0.75 * units], [-0.75 / units, 0]])
    a = BallMatrix(to_balls(np.array([np.eye(2), slope])))
    b = BallMatrix(to_balls(np.array([[[1.0], [1 / units]]])))
    full = _graph.multiply(x, _graph.constant(np.ones((2, 2))))
    node = _graph.solve(full, _graph.constant(np.ones((2, 1))))
    if units == 1:
        assert holds(on(3).solve(node, a, b), (1,), 4)
    a = BallMatrix(to_balls(np.array([np.eye(2), slope / 2 - 0.375 * np.eye(2)])))
    assert holds(on(3).solve(node, a, b), (1,), 4)


@pytest.mark.parametrize("a", [(1, 1), (1, 1.5), (0, 1), (1, arb.nan())])
def test_a_matrix_that_may_be_singular_is_refused(a):
    with pytest.raises(UndefinedError, match="singular"):
        on(3).solve(_graph.solve(x, x), scalar(*a), scalar(1))


@pytest.mark.parametrize("center", list(itertools.product((-0.6, 0.7), repeat=2)))
@pytest.mark.parametrize("least", [-1e-3, 1e-3])
def test_a_dip_in_two_variables_is_found(center, least):
    u, v = center
    M = scalar([u * u + v * v + least, -2 * v, 1], [-2 * u, 0, 0], [1, 0, 0])
    assert (M.find_doubt() is None) == (least > 0)


def test_a_spent_budget_proves_nothing(monkeypatch):
    monkeypatch.setattr(_balls, "_PIECES", 1)
    monkeypatch.setattr(_balls, "_PIECES_PER_TERM", 0)
    assert scalar(-0.1, 0, 1).find_doubt() is not None


@pytest.mark.parametrize(
    ("matrix", "is_definite"),
    [
        ([[1, arb(0.5, 0.1)], [arb(0.5, 0.1), 1]], True),
        ([[1, arb(0, 1.1)], [arb(0, 1.1), 1]], False),
        ([[1, 4], [0, 1]], False),
        ([[1, 0], [4, 1]], False),
        ([[1, 1], [1, 1]], False),
        ([[1, 9], [-9, 1]], True),
        ([[arb(1, 2), 0], [0, 1]], False),
        ([[1, arb.nan()], [arb.nan(), 1]], False),
    ],
)
def test_definiteness_of_balls(matrix, is_definite):
    M = BallMatrix(to_balls(np.array([matrix], dtype=object)))
    assert (M.find_doubt() is None) == is_definite


def test_a_matrix_too_ill_conditioned_for_floats_is_proved_definite():
    with ball_precision(BITS):
        hilbert = np.array([[1 / arb(i + j + 1) for j in range(16)] for i in range(16)])
        assert BallMatrix(hilbert[None]).find_doubt() is None
