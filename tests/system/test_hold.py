"""Sampling is exact, and what is asked of a held system is answered about that system."""

import pickle

import control as ct
import loops
import numpy as np
import pytest
import scipy.linalg

import control_ppdq as ppdq
from control_ppdq import parameter, pdss

k, m = parameter("k", (1, 10)), parameter("m", (1, 2))
SPRING = pdss([[0, 1], [-2 - k, -1]], [0, 1], [1, 0])
DENSE = np.random.default_rng(0).normal(size=(4, 4)) - 2 * np.eye(4)
UNITS, SPEEDS = np.array([1e-7, 1, 1e6, 1e2]), np.array([[1], [1e2], [1e4], [1e6]])
# Each is A and B, as the same code on numbers and on parameters.
PLANTS = {
    "constant": lambda k, m: (DENSE, DENSE[:, :2]),
    "two parameters": lambda k, m: ([[0, 1], [-k / m, -1 / m]], [[0], [1 / m]]),
    "one in B only": lambda k, m: (DENSE - k * np.eye(4), [[0, 0], [m, 1], [0, 0], [1, k]]),
    "integrators": lambda k, m: ([[0, k, 0], [0, 0, 1], [0, 0, 0]], [[0], [0], [1 / m]]),
    "more inputs than states": lambda k, m: ([[-k]], [[1, k, 3]]),
    "no input": lambda k, m: ([[-k, m], [1, 0]], [[0], [0]]),
    "stiff": lambda k, m: (SPEEDS * (DENSE - k * np.eye(4)), SPEEDS * m),
    "badly scaled": lambda k, m: (m * DENSE * UNITS / UNITS[:, None], 1 / UNITS[:, None]),
    "functions": lambda k, m: ([[-np.sqrt(k), np.sin(m)], [0, -1]], [[1], [np.exp(m)]]),
}


@pytest.mark.parametrize("method", ["zoh", "foh", "impulse"])
@pytest.mark.parametrize("name", PLANTS)
def test_a_sampled_system_equals_its_twin(name, method):
    point = {"k": 3.3, "m": 1.7}
    A, B = PLANTS[name](**point)
    C = np.ones((1, len(A)))
    expected = ct.c2d(ct.ss(A, B, C, 0), 0.3, method)
    system = ct.c2d(pdss(*PLANTS[name](k, m), C), 0.3, method)
    found = system.at({name: point.get(name, 0) for name in system.parameters} or 0)
    assert (found.dt, system.fit_error) == (0.3, 0)
    for X, Y in zip(ct.ssdata(found), ct.ssdata(expected), strict=True):
        np.testing.assert_allclose(X, Y, rtol=1e-10, atol=1e-15 * np.abs(Y).max())


def test_the_lcl_filter_has_its_worst_radius():
    loop = loops.lcl_loop()
    assert loop.robust_stability(region=ppdq.disk(0, loops.LCL_RADIUS + 2e-5))
    refuted = loop.robust_stability(region=ppdq.disk(0, loops.LCL_RADIUS - 2e-5))
    assert refuted.status == "unstable"
    assert abs(refuted.witness.pole) == pytest.approx(loops.LCL_RADIUS, abs=2e-5)
    assert str(loop.robust_stability()).endswith("proved; in discrete time")


def test_a_loop_that_only_the_hold_destabilizes(tmp_path):
    plant = ppdq.pdtf([parameter("b", (25, 30))], [1, parameter("a", (1, 2))])
    assert ct.feedback(plant.sample(0.1, "tustin")).robust_stability()
    result = ct.feedback(ct.c2d(plant, 0.1)).robust_stability()
    (pole,) = ct.feedback(ct.c2d(plant.at(result.witness.rho), 0.1)).poles()
    assert (result.status, result.witness.pole) == ("unstable", pytest.approx(pole))
    result.save(tmp_path / "held.json")
    assert ppdq.load_result(tmp_path / "held.json").witness.pole == result.witness.pole


STABLE = {
    "a table": [[0, 1], [-1, ppdq.table({"w": [0, 4, 4.01, 20]}, [-1, -1, -1e-3, -2])]],
    "a spike": [[0, 1], [-1, -0.1 + 0.099 * np.exp(-((30 * (k - 4)) ** 2))]],
    "a mode that dies away": [[0, 1], [-16 * k**2, -6 * k]],
    "a pole over six decades": [[-1, 1], [-1, -parameter("speed", (1, 1e6))]],
    "stiff": SPEEDS * (DENSE - m * np.eye(4)),
    "badly scaled": m * DENSE * UNITS / UNITS[:, None] - k * np.eye(4),
    "many turns in a step": [[-1, 30 * m], [-30 * m, -1]],
    "a slow pole": [[-1e-9 * k, 0], [1, -m]],
}


@pytest.mark.parametrize("A", STABLE.values(), ids=STABLE)
def test_the_hold_of_a_stable_plant_is_proved(A):
    assert pdss(A).sample(1).robust_stability()


@pytest.mark.parametrize("A", [[[0, 1], [-1, 0]], [[0, 1], [0, -k]], [[0, m], [0, 0]]], ids=str)
def test_poles_on_the_axis_stay_on_the_circle(A):
    assert pdss(A).sample(7.0).robust_stability().status == "marginal"


def test_the_poles_are_free_of_a_parameter_in_B():
    assert str(pdss(-k, m).sample(0.1).matrices.A) == "[[expm(k)[0, 0]]]"
    assert pdss(-1, 1 + parameter()).sample(0.1).matrices.B.degree == 1


@pytest.mark.parametrize(
    "question",
    ["robust_stability", "stability_margin", "worst_case_norm", "worst_case_disk_margin"],
)
def test_results_hold_in_both_checkers_and_in_files(question, tmp_path):
    result = getattr(SPRING.sample(0.1), question)()
    result.save(tmp_path / "held.json")
    loaded = ppdq.load_result(tmp_path / "held.json")
    assert str(loaded) == str(result)
    assert loaded.verify(exact=True)
    assert pickle.loads(pickle.dumps(result)).verify()


def test_the_bounds_are_those_of_python_controls_hold():
    held, worst = SPRING.sample(0.5), ct.c2d(SPRING.at(1), 0.5)
    bounds = held.worst_case_norm()
    assert bounds.lower * (1 - 1e-6) <= ct.norm(worst, "inf") <= bounds.upper < 1.01 * bounds.lower
    # The stiffness 2 + k vanishes at 7.5 from the middle of a range of 4.5 each way.
    margin = held.stability_margin()
    assert margin.lower <= 7.5 / 4.5 <= margin.upper < 1.01 * margin.lower


@pytest.mark.parametrize("design", ["state_feedback", "observer", "output_feedback"])
def test_designs_take_a_held_plant(design):
    plant = pdss([[0, 1], [k / m, 0]], [0, 1 / m], [1, 0]).sample(0.05)
    assert getattr(plant, f"{design}_polynomial")().stability


@pytest.mark.parametrize(
    ("denominator", "controller"), [([1, 1, 0], ([1], [1])), ([1, 3, 2], ([1, -0.5], [1, -1]))]
)
@pytest.mark.parametrize("is_gain_first", [True, False])
def test_the_domain_of_a_gain_is_whole(denominator, controller, is_gain_first):
    plant, law, gain = ct.tf(1, denominator), ct.tf(*controller, 1), parameter("gain")
    held = pdss(plant).sample(1)
    domain = ct.feedback(held * law * gain if is_gain_first else gain * held * law)
    domain = domain.stability_domain()
    ((low, high),) = domain
    assert (low, domain.undecided, domain.verify()) == (0, (), True)
    at_the_end = ct.feedback(high * ct.c2d(plant, 1) * law)
    assert np.abs(at_the_end.poles()).max() == pytest.approx(1, abs=1e-6)


def test_other_domains():
    assert list(pdss(-1).sample(0.1).stability_domain()) == [(-np.inf, np.inf)]
    assert not pdss(1).sample(0.1).stability_domain()
    ((low, high),) = SPRING.sample(0.1).stability_domain((-5, 10))
    assert (low, high) == pytest.approx((-2, 10))


def test_lifting_says_what_to_type_and_that_works():
    held = SPRING.sample(0.1)
    with pytest.raises(ValueError, match=r"fit\(sys.at, sys.interval\)"):
        held.lift_to_affine()
    fitted = ppdq.ParameterDependentStateSpace.fit(held.at, held.interval)
    assert "fit error" in str(fitted.lift_to_affine())


def test_the_hold_of_a_fit_names_the_fit_and_confirms_on_the_function():
    fitted = ppdq.ParameterDependentStateSpace.fit(lambda v: ct.ss(np.log(v), 1, 1, 0), (0.5, 2))
    result = pickle.loads(pickle.dumps(fitted.sample(0.1))).robust_stability()
    assert "fit error" in str(result)
    result = fitted.sample(0.1).robust_stability()
    assert result.witness.pole == pytest.approx(result.witness.rho**0.1, rel=1e-13)


def test_only_a_rate_shows_that_the_parameters_stay_put_within_a_sample():
    held, words = SPRING.sample(0.1), "constant within each sample"
    assert words in str(held.robust_stability(rate=1))
    assert words not in str(held.robust_stability())
    scheduled_gain = ct.feedback(pdss(-1, 1, 1).sample(0.1), k / 10)
    assert words not in str(scheduled_gain.robust_stability(rate=1))


def test_released_arguments_are_accepted():
    exact = SPRING.sample(0.1).matrices
    assert SPRING.sample(0.1, tol=1e-3).matrices == exact
    for argument in ({"degree": 3}, {"prewarp_frequency": 1}):
        with pytest.warns(UserWarning, match="ignored"):
            assert SPRING.sample(0.1, **argument).matrices == exact


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: pdss(1000).sample(1), "exponential overflows.*Shorten Ts"),
        (lambda: pdss(100 * k).sample(1).at(9), "exponential overflows at k = 9"),
        (lambda: pdss(100 * k * m).sample(1).worst_case_norm(), "exponential overflows.* at k"),
        (lambda: pdss(-1, 1 / (k - 2)).sample(1).robust_stability(), "k - 2 is zero"),
        (lambda: pdss(-k, 1, 1, 1).sample(1, "impulse"), "needs D = 0"),
        (lambda: SPRING.sample(1, "matched"), "zoh"),
        (lambda: scipy.linalg.expm(k * DENSE), "ppdq.expm"),
        (lambda: ppdq.expm([[k, 1]]), "square"),
        (lambda: ppdq.expm([k, 1]), "np.exp"),
    ],
)
def test_faults_are_named(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()


def test_expm_runs_on_numbers_and_on_formulas():
    expected = scipy.linalg.expm(2 * DENSE)
    assert isinstance(ppdq.expm(2 * DENSE), np.ndarray)
    np.testing.assert_allclose(ppdq.expm(2 * DENSE), expected, rtol=1e-11)
    np.testing.assert_allclose(ppdq.expm(k * DENSE)(k=[2, 3])[0], expected, rtol=1e-11)
    assert (str(ppdq.expm(-k)), ppdq.expm(-k).parameters) == ("exp(-k)", {"k": (1, 10)})


def test_a_sampling_period_as_a_parameter():
    period = parameter("h", (0.1, 3))
    step = ppdq.expm(period * np.array([[0.0, 1], [0, 0]]) - period * np.diag([1, 0]))
    domain = pdss([[step[0, 0] - 3 * step[0, 1]]], dt=True).stability_domain((0.1, 3))
    # The pole 4 exp(-h) - 3 reaches -1.
    assert list(domain) == [pytest.approx((0.1, np.log(2)))]
