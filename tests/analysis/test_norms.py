"""Worst-case norms, against published figures and python-control."""

import pickle
from dataclasses import replace

import cases
import control as ct
import norm_oracle
import numpy as np
import pytest
from stress import norms as stress_norms

import control_ppdq as ppdq
from control_ppdq.analysis.norms import _frozen_bound as _norms
from control_ppdq.analysis.norms._frozen_norm import FrozenSystem
from control_ppdq.proof.witness import _norm

rho = ppdq.parameter()
both_norms = pytest.mark.parametrize("p", ["inf", 2])
ZERO_FROZEN_GAIN = ppdq.pdss(-np.eye(2), [[1], [rho]], [[rho, -1]])


def assert_tight(system, bounds, p):
    assert bounds.converged
    assert bounds.verify()
    assert bounds.lower <= bounds.upper <= 1.001 * bounds.lower
    assert ct.norm(system.at(bounds.rho), p) == pytest.approx(bounds.lower, rel=1e-5)
    assert max(ct.norm(frozen, p) for frozen in system.samples(25)) <= bounds.upper


def test_two_masses():
    a, b = 2 / 3, 0.8
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2 * a, a, -a * rho, 0], [b, -b, 0, -b * rho]]
    system = ppdq.pdss(A, [0, 0, a, 0], [0, 1, 0, 0], interval=(1, 3))
    bounds = pickle.loads(pickle.dumps(system.worst_case_norm()))
    assert (round(bounds.lower, 6), bounds.rho) == (1.010786, 1)
    assert_tight(system, bounds, "inf")
    assert bounds.verify(exact=True)


@both_norms
def test_the_bicycle_in_any_units(p):
    bike = ppdq.pdss(cases.BICYCLE, cases.BICYCLE_B, [1, 0, 0, 0], interval=(4.5, 5.8))
    bounds = bike.worst_case_norm(p=p)
    assert_tight(bike, bounds, p)
    assert bounds.verify(exact=True)
    d, time = np.array([1e4, 1e-4, 1, 1e3]), 1e6
    A, B = time * cases.rescaled(cases.BICYCLE, d), time * cases.BICYCLE_B / d[:, None]
    scaled = ppdq.pdss(A, B, [1e-5, 0, 0, 0]).worst_case_norm((4.5, 5.8), p=p)
    assert scaled.converged
    assert scaled.lower == pytest.approx(1e-9 * bounds.lower * (time**0.5 if p == 2 else 1))


@both_norms
@pytest.mark.parametrize("seed", range(8))
def test_random_systems(p, seed):
    rng = np.random.default_rng(seed)
    n, dt = int(rng.integers(1, 6)), 0.1 * (seed % 2)
    A = cases.near_boundary(rng, n, 0.1, 2, bool(dt))
    B, C, D = (rng.standard_normal((2, *shape)) for shape in [(n, 2), (2, n), (2, 2)])
    system = ppdq.pdss(A, B, C, D if dt or p == "inf" else 0, dt)
    bounds = system.worst_case_norm(p=p)
    assert_tight(system, bounds, p)
    if p == "inf" and np.isfinite(bounds.frequency):
        point = np.exp(1j * dt * bounds.frequency) if dt else 1j * bounds.frequency
        assert np.linalg.norm(system.at(bounds.rho)(point), 2) == pytest.approx(bounds.lower)


@pytest.mark.parametrize("background", [0, 1e3])
def test_a_peak_that_a_grid_misses(background):
    spike = ppdq.pdss(-((rho - 0.31) ** 2) - 1e-8, 1, 1)
    bounds = (spike + ppdq.pdss(-1, 1, background * (1 - rho))).worst_case_norm()
    assert bounds.lower == pytest.approx(1e8, rel=1e-3)
    assert 1e8 <= bounds.upper <= 1.0011e8
    assert bounds.verify(exact=True)


def test_zero_frozen_gain_grows_with_the_rate():
    results = [ZERO_FROZEN_GAIN.worst_case_norm(rate=rate) for rate in (0, 0.1, 1, 1e4, np.inf)]
    uppers = [bounds.upper for bounds in results]
    assert uppers == sorted(uppers)
    assert uppers[0] < 1e-3
    assert 1 <= uppers[-1] < 1.0024
    assert all(bounds.verify(exact=True) for bounds in results)
    assert [bounds.converged for bounds in results] == [True] + [False] * 4
    assert "need not meet" in str(results[-1])


@pytest.mark.parametrize(("A", "dt", "gain"), [(-1e3 * (2 + rho), 0, 0.05), (rho / 2, 1, 100)])
def test_a_first_order_gain_under_arbitrary_variation(A, dt, gain):
    bounds = ppdq.pdss(A, 1e4, 5e-3, dt=dt).worst_case_norm(rate=np.inf)
    assert gain <= bounds.upper <= 1.001 * gain
    assert bounds.converged
    assert bounds.verify(exact=True)


@both_norms
@pytest.mark.parametrize("exact", [False, True])
def test_false_bounds_are_rejected(p, exact):
    bounds = ppdq.pdss(-2 - rho, 1, 1).worst_case_norm(p=p)
    false = 0.9999 * bounds.lower
    assert not replace(bounds, upper=false).verify(exact)
    lowered = tuple(replace(certificate, bound=false) for certificate in bounds.certificates)
    assert not replace(bounds, upper=false, certificates=lowered).verify(exact)
    assert not replace(bounds, certificates=bounds.certificates[1:]).verify(exact)


def test_unstable_infinite_and_zero():
    with pytest.raises(ppdq.UnstableError) as error:
        ppdq.pdss(rho - 0.5, 1, 1).worst_case_norm()
    assert error.value.witness.rho > 0.5
    infinite = ppdq.pdss(-1, 1, 1, rho * (1 - rho**2)).worst_case_norm(p=2)
    assert infinite.lower == infinite.upper == np.inf
    zero = ppdq.pdss(-2 - rho).worst_case_norm()
    assert (zero.lower, zero.upper, zero.converged, zero.verify()) == (0, 0, True, True)
    with pytest.raises(ValueError, match="constant parameter"):
        ZERO_FROZEN_GAIN.worst_case_norm(p=2, rate=1)
    with pytest.raises(ValueError, match="p must be"):
        ZERO_FROZEN_GAIN.worst_case_norm(p=1)


def test_a_spent_budget_still_gives_valid_bounds(monkeypatch):
    monkeypatch.setattr(_norms, "_MAX_ATTEMPTS", 1)
    bounds = ppdq.pdss(-((rho - 0.31) ** 2) - 1e-8, 1, 1).worst_case_norm(rtol=1e-6)
    assert not bounds.converged
    assert bounds.lower <= 1.000001e8
    assert 1e8 <= bounds.upper < np.inf
    assert bounds.verify()


def shortfall(bounds, system, p):
    model = [matrix.power_coefficients() for matrix in system.matrices]
    return norm_oracle.shortfall(bounds.lower, model, bounds.rho, p, bool(system.dt))


SPRING = ppdq.pdss([[0, 1], [-2 - rho, -0.3]], [0, 1], [1, 0.7])


@both_norms
def test_a_difference_that_nearly_cancels(p):
    # The oracle reads coefficients, so these are made the model.
    difference = ppdq.pdss(
        *(M.power_coefficients() for M in (SPRING - (1 + 1e-12) * SPRING).matrices)
    )
    bounds = difference.worst_case_norm(p=p)
    assert 0 <= shortfall(bounds, difference, p) < (1e-9 if p == 2 else 1e-4)
    assert bounds.lower == pytest.approx(1e-12 * SPRING.worst_case_norm(p=p).lower, rel=1e-3, abs=0)
    assert bounds.converged
    assert bounds.verify()


@both_norms
def test_zero_needs_a_small_bound_however_loose_the_tolerance(p):
    bounds = (SPRING - SPRING).worst_case_norm(p=p, rtol=0.5)
    assert (bounds.lower, bounds.converged) == (0, True)
    assert bounds.upper < 1e-3


@both_norms
def test_a_norm_that_vanishes_on_the_grid_is_not_zero(p):
    nodes = (1 - rho**2) * (128 * rho**7 - 192 * rho**5 + 80 * rho**3 - 8 * rho)
    system = ppdq.pdss(-np.eye(3), [1, 1, 1], [1, -1, 1e-7 * nodes])
    bounds = system.worst_case_norm(p=p)
    assert bounds.lower > 1e-8
    assert bounds.converged


def test_a_norm_that_cannot_be_confirmed_is_not_zero(monkeypatch):
    monkeypatch.setattr(_norm, "_MOST_BALL_COST", 0)
    bounds = (SPRING - (1 + 1e-9) * SPRING).worst_case_norm(p=2)
    assert (bounds.lower, bounds.converged) == (0, False)


@both_norms
@pytest.mark.parametrize("factor", [0, 0.5, 1.01, 1e6])
def test_wrong_estimates_change_neither_bound(monkeypatch, p, factor):
    expected, estimate = SPRING.worst_case_norm(p=p), FrozenSystem.estimate

    def wrongly(system):
        peak = estimate(system)
        return peak._replace(value=factor * peak.value * (2 + peak.point[0]))

    monkeypatch.setattr(FrozenSystem, "estimate", wrongly)
    bounds = SPRING.worst_case_norm(p=p)
    assert bounds.converged
    assert (bounds.lower, bounds.upper) == pytest.approx((expected.lower, expected.upper))


def test_a_missed_frequency_is_recovered(monkeypatch):
    expected = SPRING.worst_case_norm()
    monkeypatch.setattr(ct, "linfnorm", lambda system: (abs(system.dcgain()), 0.0))
    bounds = SPRING.worst_case_norm()
    assert bounds.converged
    assert (bounds.lower, bounds.frequency) == pytest.approx((expected.lower, expected.frequency))


@pytest.mark.parametrize(("p", "norm"), [("inf", 1.047504), (2, 6.924558)])
def test_two_carts_under_a_badly_scaled_controller(p, norm):
    p1, p2, v1, v2, *lags, reference = np.eye(8)
    errors = [reference - p2]
    for lag in lags:
        errors.append(1000 * errors[-1] - 999 * lag)
    spring = np.array([0 * p1, 0 * p1, p2 - p1, p1 - p2, *np.zeros((3, 8))]) / 1.2
    rest = [1000 * (error - lag) for error, lag in zip(errors, lags, strict=False)]
    rows = np.array([v1, v2, 100 * errors[-1] / 1.2, 0 * p1, *rest])
    carts = ppdq.pdss([rows[:, :7], spring[:, :7]], rows[:, 7], p2[:7], interval=(0.8, 1.2))
    bounds = carts.worst_case_norm(p=p)
    assert bounds.lower == pytest.approx(norm, abs=1e-6)
    assert 0 <= shortfall(bounds, carts, p) < 1e-8


def test_a_pole_that_slicot_takes_to_be_on_the_boundary():
    system = ppdq.pdss(np.diag([-1e-15, -0.5]), [1, 1], [1, 1])
    assert ct.linfnorm(system.at(0))[0] == np.inf
    bounds = system.worst_case_norm()
    assert 0 <= shortfall(bounds, system, "inf") < 1e-9


@both_norms
@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_lower_bound_in_extreme_units(p, unit):
    system = ppdq.pdss(-2 - rho, unit, unit)
    bounds = system.worst_case_norm(p=p)
    assert 0 <= shortfall(bounds, system, p) < 1e-9
    assert not bounds.converged or bounds.upper <= 1.001 * bounds.lower


@both_norms
def test_undecided_stability_still_gives_a_true_lower_bound(monkeypatch, p):
    monkeypatch.setattr("control_ppdq.proof.algebra._characteristic.MOST_STATES", 0)
    T = np.tril(np.ones((6, 6)))
    A = T @ (16 * np.eye(6, k=1) - np.eye(6)) @ (np.eye(6) - np.eye(6, k=-1))
    system = ppdq.pdss(A, np.eye(6)[-1], np.eye(6)[0])
    bounds = system.worst_case_norm(p=p)
    assert "stability is undecided" in bounds.reason
    assert 0 <= shortfall(bounds, system, p) < 1e-6


def test_rounding_neither_makes_nor_hides_an_infinite_h2_norm():
    tiny = 2.0**-60
    vanishing = np.reshape([-tiny, -1, tiny, 1], (4, 1, 1))
    assert ppdq.PolynomialMatrix(vanishing)(1.0).any()
    bounds = ppdq.pdss(-2, 1, 1, vanishing).worst_case_norm((1, 1), p=2)
    assert bounds.lower == pytest.approx(0.5)
    hidden = ppdq.pdss(-2, 1, 1, rho**2 - 0.1**2)
    assert hidden.worst_case_norm((0.1, 0.1), p=2).lower == np.inf


@both_norms
@pytest.mark.parametrize("family", [stress_norms.bad_units, stress_norms.lightly_damped])
def test_bounds_agree_with_the_exact_oracle(family, p):
    assert {stress_norms.judge(family, p, seed) for seed in range(3)} == {"converged"}


def test_with_no_path_the_gain_is_zero_only_if_the_rate_is_borne():
    assert ppdq.pdss(-2 - rho).worst_case_norm(rate=np.inf).upper == 0
    switching = ppdq.pdss([[0, 1], [-2 - rho, -1]]).worst_case_norm((0, 5), rate=np.inf)
    assert (switching.upper, switching.converged) == (np.inf, False)


def test_a_peak_that_the_estimates_miss_is_found_once_the_proof_fails():
    judge, _ = stress_norms.JUDGES["near_cancellation, Hinf"]
    assert judge(7) == "converged"
