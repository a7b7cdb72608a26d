"""The confirmation of a norm's lower bound, against exact arithmetic."""

import math
from fractions import Fraction

import norm_oracle
import numpy as np
import pytest
from flint import acb, acb_mat, arb
from stress import norms as families

import control_ppdq as ppdq
from control_ppdq.analysis.norms._frozen_norm import FrozenSystem
from control_ppdq.core._box import Box
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._matrix import Matrices
from control_ppdq.proof._norms import NormClaim
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.witness import _norm

NINE_DIGITS = 1e-9
both_time_bases = pytest.mark.parametrize("discrete", [False, True])


def claim_of(model, p, discrete=False):
    matrices = Matrices(*(ppdq.PolynomialMatrix(np.array(stack, float)) for stack in model))
    return NormClaim(matrices, Box.of((-1.0, 1.0)), float(p), discrete)


def first_order(a, b=1, c=1, d=0):
    return [[[[x]]] for x in (a, b, c, d)]


def exact_response(model, rho, frequency, discrete):
    A, B, C, D = (acb_mat(norm_oracle.frozen(stack, rho)) for stack in model)
    point = acb(0, frequency).exp() if discrete else acb(0, frequency)
    return D + C * (point - A).solve(B)


@pytest.fixture
def floats_only(monkeypatch):
    monkeypatch.setattr(_norm, "_MOST_BALL_COST", 0)


@pytest.mark.parametrize("p", ["inf", 2])
@pytest.mark.parametrize("family", families.FAMILIES)
def test_a_confirmed_norm_is_just_below_the_true_one(family, p):
    discrete = family is families.discrete
    for seed in range(3):
        model = family(np.random.default_rng(seed))
        system = FrozenSystem(claim_of(model, p, discrete), (0.3,))
        frequency = None if p == 2 else system.swept(exactly=seed == 0).frequency
        peak, is_tight = system.confirmed(frequency)
        shortfall = norm_oracle.shortfall(peak.value, model, 0.3, p, discrete)
        assert is_tight
        assert 0 <= shortfall < (NINE_DIGITS if p == 2 else 1e-6 if seed == 0 else 1)


@pytest.mark.parametrize("p", ["inf", 2])
@pytest.mark.parametrize("family", families.FAMILIES)
def test_floating_point_alone_is_sound(floats_only, family, p):
    discrete = family is families.discrete
    for seed in range(6):
        model = family(np.random.default_rng(seed))
        peak, is_tight = FrozenSystem(claim_of(model, p, discrete), (0.3,)).confirmed_norm()
        shortfall = norm_oracle.shortfall(peak.value, model, 0.3, p, discrete)
        assert shortfall >= 0
        assert not is_tight or p != 2 or shortfall < NINE_DIGITS
        assert is_tight or family is not families.bad_units


@both_time_bases
def test_a_rough_inverse_only_widens_the_response(monkeypatch, discrete):
    solve = _norm.constant_solution

    def roughly(M, B):
        inverse = solve(M, B)
        error = 1e-3 * np.abs(inverse.series).max() * rng.uniform(-1, 1, inverse.radius.shape)
        return Enclosure(inverse.series + error, inverse.radius + 1.01 * np.abs(error))

    monkeypatch.setattr(_norm, "constant_solution", roughly)
    rng = np.random.default_rng(0)
    model = [rng.standard_normal((2, *shape)) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)]]
    response = _norm._enclosed_response(claim_of(model, "inf", discrete), (0.3,), 0.7)
    with ball_precision(200):
        assert response.contains(exact_response(model, 0.3, 0.7, discrete))
    assert max(entry.rad() for entry in response.entries()) < 1e-2


def test_the_gain_is_the_largest_singular_value():
    rng = np.random.default_rng(1)
    A, B, C, D = model = [rng.standard_normal((1, 3, 3)) for _ in range(4)]
    for frequency, G in ((2.0, D + C @ np.linalg.solve(2j * np.eye(3) - A, B)), (math.inf, D)):
        lower, is_tight = _norm.confirm_gain(claim_of(model, "inf"), (0.0,), frequency)
        assert is_tight
        assert lower == pytest.approx(np.linalg.norm(G[0], 2), rel=1e-12)


@pytest.mark.parametrize("frequency", [1e30, 1e300, math.inf])
def test_a_huge_frequency_confirms_no_gain_off_the_circle(frequency):
    """The response 1 / (z - 0.001) is at most 1.002 on the unit circle, and 1000 at its centre."""
    claim = claim_of(first_order(0.001), "inf", discrete=True)
    assert _norm.confirm_gain(claim, (0.0,), frequency).lower < 1.002


def test_a_pole_at_the_frequency_confirms_nothing():
    assert _norm.confirm_gain(claim_of(first_order(0), "inf"), (0.0,), 0.0) == (0, False)


@pytest.mark.parametrize("rho", [0.1, 0.1001, 0.101, 0.102, 0.103, 0.11, 0.2, 0.3])
def test_a_feedthrough_that_cancels(rho):
    model = [*first_order(-1)[:3], [[[-0.01]], [[0]], [[1]]]]
    exact = Fraction(rho) ** 2 - Fraction(0.01)
    lower, is_tight = _norm.confirm_gain(claim_of(model, "inf"), (rho,), math.inf)
    assert is_tight
    assert exact * (1 - Fraction(NINE_DIGITS)) < lower <= exact


def test_a_feedthrough_that_cancels_the_states():
    lower, is_tight = _norm.confirm_gain(claim_of(first_order(-3, d=-1 / 3), "inf"), (0.0,), 0.0)
    assert (lower, is_tight) == (
        pytest.approx(Fraction(1, 3) - Fraction(1 / 3), rel=1e-9, abs=0),
        True,
    )


def test_a_direction_need_not_have_length_one(monkeypatch):
    monkeypatch.setattr(np.linalg, "svd", lambda G, **options: (None, None, np.array([[3.0]])))
    assert _norm.confirm_gain(claim_of(first_order(-2), "inf"), (0.0,), 0.0).lower <= 0.5


def test_a_doubtful_entry_is_not_passed_over():
    with ball_precision(128):
        lower, is_tight = _norm._largest_gain(acb_mat([[1, 0], [0, arb(0, 5)]]), True)
    assert (lower, is_tight) == (1, False)


@both_time_bases
@pytest.mark.parametrize("observed", [0, 0.5, 0.99, 1, 1.01, 2, 100, np.nan])
@pytest.mark.parametrize("ceiling", [-1, 0.01, 0.99, 1.001, 100, np.nan])
def test_no_guess_of_the_gramians_gives_a_false_bound(floats_only, discrete, observed, ceiling):
    a, gramian, d = (0.5, 4 / 3, 3) if discrete else (-0.125, 4, 0)
    claim = claim_of(first_order(a, 3, 1, 3), 2, discrete)
    guesses = np.array([[observed * gramian]]), np.array([[ceiling * 9 * gramian]])
    lower, is_tight = _norm.confirm_h2(claim, (0.0,), *guesses)
    assert lower <= math.sqrt(9 * gramian + d**2)
    assert is_tight == (observed == 1 and ceiling > 1)
    assert not is_tight or lower == pytest.approx(math.sqrt(9 * gramian + d**2), rel=1e-12)


def test_a_ceiling_for_an_unstable_hidden_mode_is_refused(floats_only):
    model = [[[[0, -0.5], [-0.5, 0]]], [[[2], [0]]], [[[1, 1]]], [[[0]]]]
    ceiling = np.array([[4.0, 12.0], [12.0, 4.0]])
    assert _norm.confirm_h2(claim_of(model, 2), (0.0,), np.ones((2, 2)), ceiling) == (0, False)


def test_the_gramian_is_that_of_the_input(floats_only):
    model = [[[[-1, 0], [30, -1]]], [[[1], [0]]], [[[0, 1]]], [[[0]]]]
    peak, is_tight = FrozenSystem(claim_of(model, 2), (0.0,)).confirmed(None)
    assert (peak.value, is_tight) == (pytest.approx(15, rel=1e-12), True)


def in_balls_only(model, discrete):
    unknown = np.full(np.shape(model[0])[1:], np.nan)
    return _norm.confirm_h2(claim_of(model, 2, discrete), (0.0,), unknown, unknown)


def test_a_faint_chain_of_delays_is_summed_to_its_end():
    model = [[1e-100 * np.eye(3, k=-1)], [[[1], [0], [0]]], [[[1, 0, 1e200]]], [[[2]]]]
    assert in_balls_only(model, True) == (pytest.approx(6**0.5, rel=1e-14), True)


def test_a_continuous_feedthrough_is_left_out():
    assert in_balls_only(first_order(-2, d=5), False) == (pytest.approx(0.5, rel=1e-14), True)


def test_a_series_that_is_cut_short_is_not_tight(monkeypatch):
    monkeypatch.setattr(_norm, "_MAX_DOUBLINGS", 2)
    assert in_balls_only(first_order(0.5), True) == (pytest.approx(1.25**0.5), False)


@pytest.mark.parametrize("gap", [1e-60, 0])
def test_precision_is_raised_until_a_norm_shows_or_is_zero(gap):
    model = [[-3 * np.eye(3)], [np.ones((3, 1))], [[[1, -1, gap]]], [[[0]]]]
    gain = _norm.confirm_gain(claim_of(model, "inf"), (0.0,), 4.0)
    assert gain == (pytest.approx(gap / 5, rel=1e-9, abs=0), True)
    model[2] = [[[1, -1, gap**0.5]]]
    assert in_balls_only(model, False) == (pytest.approx((gap / 6) ** 0.5, rel=1e-9, abs=0), True)


@pytest.mark.parametrize("size", [1e-320, 1e-200, 1 / 3, 1e200])
def test_a_root_is_rounded_down(size):
    with ball_precision(128):
        for k in range(2, 12):
            square = arb(size) ** 2 * k
            assert arb(_norm._root(square, False).lower) ** 2 <= square.upper()
        assert _norm._root(arb(4, 3), False) == (pytest.approx(1), False)
        assert _norm._root(arb(2) ** 5000, False).lower == np.finfo(float).max


@pytest.mark.parametrize(
    ("D", "rho", "expected"),
    [
        ([-0.25, 0, 1], 0.5, False),
        ([-(0.1**2), 0, 1], 0.1, True),
        ([-(2.0**-60), 2.0**-60 - 1, 1], 0.0, True),
        ([-(2.0**-60), -1, 2.0**-60, 1], 1.0, False),
    ],
)
def test_a_feedthrough_is_decided_exactly(D, rho, expected):
    model = [*first_order(-1)[:3], np.reshape(D, (-1, 1, 1))]
    assert _norm.has_feedthrough(claim_of(model, 2), (rho,)) == expected


def test_a_gain_that_cancels_to_seventy_digits_keeps_nine():
    model = [[[[-3, 1e-70], [0, -3]]], [[[1], [1]]], [[[1, -1]]], [[[0]]]]
    lower, is_tight = _norm.confirm_gain(claim_of(model, "inf"), (0.0,), 0.7)
    assert is_tight
    assert lower == pytest.approx(1e-70 / abs(0.7j + 3) ** 2, rel=NINE_DIGITS, abs=0)
