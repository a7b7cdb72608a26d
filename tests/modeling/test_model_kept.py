"""The model that is analysed is the one that was written."""

import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest
import sympy
from cases import SPRING

import control_ppdq as ppdq

k, s = ppdq.parameter(), ct.tf("s")
POINTS = np.array([0.3 + 0.5j, 2j, 3 + 1j])


def loop_gain(**options):
    A = [[0, 1, 0], [0, 0, 1], [-1, -3, -3]]
    return ppdq.pdss(A, [0, 0, 1], [k, 0, 0], interval=(1, 20), **options)


@pytest.mark.parametrize("nominal", [None, 1])
@pytest.mark.parametrize(
    "close", [lambda L: L / (1 + L), lambda L: 1 / (1 + L), lambda L: L * (1 + L) ** -1]
)
def test_a_divisor_keeps_the_parameter(close, nominal):
    loop = close(loop_gain(nominal=nominal))
    np.testing.assert_allclose(list(loop.stability_domain()), [(-1, 8)])
    assert loop.robust_stability().status == "unstable"


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda L: (1 / L).robust_stability(), "improper"),
        (lambda L: L**0.5, "integer"),
        (lambda L: ct.append(L, L)[:, 0] ** -1, "square"),
        (lambda L: (L * (s + 1) ** 4).A, "improper"),
    ],
)
def test_what_has_no_polynomial_form_is_refused_despite_nominal(use, message):
    with pytest.raises(ValueError, match=message):
        use(loop_gain(nominal=1))


def test_fit_does_not_freeze_another_parameter():
    with pytest.raises(TypeError, match="still depends"):
        ppdq.ParameterDependentStateSpace.fit(lambda g: g * loop_gain(nominal=1), (0, 1))


def test_a_cancelled_unstable_pole_stays():
    V = ppdq.pdss(-1, 1, k, interval=(1, 2))
    result = ct.feedback(V * ((s - 1) / (s + 2) * (1 / (s - 1)))).robust_stability()
    assert (result.status, result.witness.pole) == ("unstable", pytest.approx(1))


@pytest.mark.parametrize("speed", [1e-9, 1e-4, 1, 1e7])
@pytest.mark.parametrize("gain", [1e-20, 1, 1e12])
def test_a_transfer_function_keeps_its_poles_and_gain_at_any_time_scale(speed, gain):
    G = ct.zpk([-3 * speed], np.array([-1, -2, -1 + 2j, -1 - 2j]) * speed, gain * speed**3)
    system = ppdq.pdss(G)
    np.testing.assert_allclose(np.poly(system.A / speed), [1, 5, 13, 19, 10])
    np.testing.assert_allclose(system.at(0)(speed * POINTS), G(speed * POINTS), rtol=1e-9)
    assert system.robust_stability()


def test_the_default_that_removes_states_has_no_say(monkeypatch):
    plant = ct.ss([[0, 1], [0, -1]], [[0], [1]], [[0, 1]], 0)
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    for system in (ppdq.pdss(plant), ppdq.pdss(-1, 1, k) * plant, ppdq.pdss(s / (s * (s + 1)))):
        assert system.robust_stability().status == "marginal"


@pytest.mark.parametrize(
    ("rows", "poles"),
    [
        ([[1 / (s - 1), 2 / (s - 1)]], [1]),
        ([[1 / s], [1 / (s * (s + 2))]], [-2, 0]),
        ([[1 / (s - 1), 0 * s], [0 * s, 1e-20 / (s - 1)]], [1, 1]),
        ([[(s - 3) / ((s - 3) * (s + 1)), 0 * s], [1 + 0 * s, 1 / (s + 2)]], [-2, -1, 3]),
    ],
)
def test_a_transfer_matrix_keeps_the_poles_of_each_entry(rows, poles):
    G = ct.combine_tf(rows)
    system = ppdq.pdss(G).at(0)
    np.testing.assert_allclose(np.sort(system.poles().real), poles, atol=1e-12)
    np.testing.assert_allclose(system(POINTS), G(POINTS), rtol=1e-10)


def test_copies_of_a_shared_pole_are_merged_aloud():
    plant = ct.ss([[1, 2], [0, -3]], [[1, 2], [3, 1]], [[1, 1], [2, -1]], 0)
    with pytest.warns(UserWarning, match="from 4 states to 2"):
        system = ppdq.pdss(ct.tf(plant)).at(0)
    np.testing.assert_allclose(system(POINTS), plant(POINTS), rtol=1e-9)


def test_results_name_the_degree_that_was_read():
    sampled = ppdq.pdss([-np.eye(2) * (9 if j == 0 else 1) for j in range(5)])
    calls = ("robust_stability", "stability_domain", "lyapunov_certificate", "worst_case_norm")
    assert all("has degree 4 in rho" in str(getattr(sampled, call)()) for call in calls)
    assert "has no parameter" in str(ppdq.pdss(-1).robust_stability())


def test_the_advice_for_a_number_on_the_left_gives_the_sensitivity():
    plant = ppdq.pdss(SPRING, [0, 1], [1, 0])
    with pytest.raises(ppdq.ParameterNotFixedError, match=r"feedback\(pdss\(\[\], D=1\), sys\)"):
        ct.feedback(1, plant)
    sensitivity = ct.feedback(ppdq.pdss([], D=1), plant)
    assert sensitivity.nstates == 2
    np.testing.assert_allclose(sensitivity.at(0.5)(POINTS), 1 / (1 + plant.at(0.5)(POINTS)))
    with pytest.warns(UserWarning, match="static gain") as caught:
        ct.feedback(ppdq.pdss(1), plant)
    assert caught[0].filename == __file__


def test_the_advice_for_a_diagram_on_the_left_keeps_the_parameter():
    lag = ct.interconnect([ct.ss(-1, 1, 1, 0)], inplist=[(0, 0)], outlist=[(0, 0)])
    assert (ppdq.pdss(lag) * loop_gain()).matrices.A.degree == 1


@pytest.mark.parametrize("connect", [ct.append, lambda G, H: G * H])
def test_connections_respect_the_size_limit(connect):
    large = ppdq.pdss(-np.eye(1001), np.ones(1001), np.ones(1001))
    with pytest.raises(ppdq.ProblemTooLargeError):
        connect(large, large)


def test_scheduling_keeps_a_chosen_name():
    assert ppdq.pdss(SPRING, name="spring").scheduled().name == "spring"
    unnamed = ppdq.pdss(SPRING)
    assert unnamed.scheduled().name != unnamed.scheduled().name


@pytest.mark.parametrize("damping", [-1e-11, 0])
def test_merged_poles_are_no_more_stable_than_those_written(damping):
    G = ct.combine_tf([[1 / (s**2 + damping * s + 1), 1 / (s**2 + 3e-11 * s + 1)]])
    assert ppdq.pdss(G).robust_stability().status in ("unstable", "marginal")


@pytest.mark.parametrize(("centre", "power"), [(293.15, 8), (500.3, 6), (1013.25, 6)])
@pytest.mark.parametrize("symbol", [k, sympy.Symbol("T")])
def test_powers_that_cancel_are_proved_as_written(centre, power, symbol, recwarn):
    interval = (centre - 1, centre + 1)
    system = ppdq.pdss([[2 * (symbol - centre) ** power - 1]], 1, 1)
    for kept in (system, pickle.loads(pickle.dumps(system)), system * ct.tf(1, [3, 1])):
        witness = kept.robust_stability(interval).witness
        assert witness.pole == pytest.approx(2 * (witness.rho - centre) ** power - 1)
        assert kept.at(witness.rho).poles().real.max() == pytest.approx(witness.pole)
    assert system.robust_stability((centre - 0.8, centre + 0.8)).verify(exact=True)
    ends = np.subtract(list(system.stability_domain(interval)), centre)
    np.testing.assert_allclose(ends, [np.array([-1, 1]) / 2 ** (1 / power)], rtol=1e-5)
    assert not recwarn


def test_coefficients_that_cancel_draw_a_warning():
    coefficients = (2 * (k - 293.15) ** 8 - 1).coefficients
    with pytest.warns(UserWarning, match="cancel.*rounded model"):
        ppdq.pdss(coefficients).robust_stability((292.15, 294.15))


def test_exact_or_mild_cancellation_draws_no_warning(recwarn):
    assert ppdq.pdss((k - 1000) ** 4 - 100, interval=(999, 1001)).robust_stability()
    assert ppdq.pdss((k - 293.15) ** 2 - 2, interval=(292.15, 294.15)).robust_stability()
    assert not recwarn


@pytest.mark.parametrize("number", [Fraction(1, 10**400), 10**400], ids=["tiny", "huge"])
def test_an_operand_beyond_double_precision_is_refused(number):
    for use in (lambda: k * number, lambda: ppdq.PolynomialMatrix([1, number])):
        with pytest.raises(ValueError, match="0 or infinite"):
            use()


def test_a_cvxpy_operand_is_told_how_to_meet_a_polynomial():
    import cvxpy as cp

    A, X, c = ppdq.PolynomialMatrix([[k, 1], [0, k]]), cp.Variable((2, 2)), cp.Variable()
    for use in (lambda: c * k, lambda: k * c, lambda: A @ X, lambda: X @ A, lambda: A + X):
        with pytest.raises(TypeError, match="PolynomialExpression"):
            use()


@pytest.mark.parametrize("seed", range(3))
def test_an_integrator_that_rounding_has_moved_is_realized_once(seed):
    random = np.random.default_rng(seed)
    T, B, C = (random.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3)))
    plant = ct.ss(T @ np.diag([0, -1, -2.5]) @ np.linalg.inv(T), B, C, 0)
    with pytest.warns(UserWarning, match="merged"):
        system = ppdq.pdss(ct.tf(plant)).at(0)
    assert system.nstates == 3
    np.testing.assert_allclose(system(POINTS), plant(POINTS), rtol=1e-8)


def plant_of_many_decades(high):
    A = [[1 + k, 0], [0, 0.01 - (k - 0.5) ** 2 * (1 + k**6)]]
    return ppdq.pdss(A, [1, 1], interval=(0, high))


def test_a_gain_that_misses_the_small_values_of_its_plant_is_refused():
    # The LQR fits of this plant stabilize the rounded loop alone, and leave rho = 0.5 unstable.
    with pytest.raises(ppdq.NoCertificateError, match="was not found"):
        plant_of_many_decades(200).state_feedback_polynomial(method="lqr")


def test_a_closed_loop_keeps_the_small_values_of_its_plant():
    plant = plant_of_many_decades(700)
    design = plant.state_feedback_polynomial()
    for rho in np.linspace(0, 1, 21):
        frozen = plant.at(rho)
        loop = frozen.A - frozen.B @ design.K(rho)
        np.testing.assert_allclose(design.closed_loop.at(rho).A, loop, atol=1e-9)
        assert np.linalg.eigvals(loop).real.max() < 0


def test_cancelling_powers_are_found_on_any_range():
    system = ppdq.pdss(1e-7 - (k - 273.15) ** 4)
    ends = [-np.inf, 273.15 - 1e-7**0.25, 273.15 + 1e-7**0.25, np.inf]
    np.testing.assert_allclose(np.ravel(system.stability_domain()), ends, rtol=1e-12)
    assert not system.robust_stability((-1e6, 1e6))
