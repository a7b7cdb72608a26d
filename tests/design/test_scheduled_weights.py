"""LQR and Kalman weights that are formulas, against python-control at each value."""

import pickle

import control as ct
import numpy as np
import pytest
import sympy

import control_ppdq as ppdq

v, m = ppdq.parameter("v", (1, 10)), ppdq.parameter("m", (1, 2))
INTEGRATOR = ppdq.pdss(0, v, 1, 0)


def cart(v, m=1):
    return np.array([[0, 1], [v / 10, -1 / m]]), np.array([[0], [1 / m]])


def state_weight(v):
    return np.diag([np.clip(v**2, 4, 50), 1])


def cost(A, B, Q, R, K, dt):
    solve = ct.dlyap if dt else ct.lyap
    weight = Q + R * K.T @ K
    return np.trace(solve((A - B @ K).T, (weight + weight.T) / 2))


@pytest.mark.parametrize("Q", [[1 / v], 1 / v, 1 / sympy.Symbol("v")])
def test_the_gain_follows_the_weight(Q):
    design = INTEGRATOR.state_feedback_polynomial(Q=Q)
    assert design.K(4).item() == pytest.approx(0.5, rel=0.02)
    assert design.weights[0](4) == 0.25


@pytest.mark.parametrize("dt", [0, 1])
def test_the_cost_ratio_is_for_the_weights_at_each_value(dt):
    def plant(v):
        A, B = cart(v)
        return (np.eye(2) + A / 4, B / 4) if dt else (A, B)

    system = ppdq.pdss(*plant(v), dt=dt)
    design = system.state_feedback_polynomial(Q=state_weight(v), R=1 / v)
    ratios = []
    for x in np.linspace(1, 10, 19):
        problem = *plant(x), state_weight(x), 1 / x
        optimum = (ct.dlqr if dt else ct.lqr)(*problem)[0]
        ratios.append(cost(*problem, design.K(x), dt) / cost(*problem, optimum, dt))
    assert max(ratios) == pytest.approx(design.cost_ratio, abs=3e-3)
    assert design.cost_ratio <= 1.05
    table = pickle.loads(pickle.dumps(design)).tabulate(9)
    assert table.cost_ratio == pytest.approx(design.cost_ratio, abs=0.03)


def test_a_constant_plant_takes_a_polynomial_weight():
    plant = ppdq.pdss(0, 1, interval=(1, 9))
    design = plant.state_feedback_polynomial(Q=ppdq.parameter() ** 2)
    np.testing.assert_allclose(design.K([1, 5, 9]).ravel(), [1, 5, 9], rtol=0.05)


def test_a_weight_in_a_parameter_that_only_the_output_has():
    plant = ppdq.pdss(0, m, v, 0)
    gain = plant.state_feedback_polynomial(Q=v**2).K
    assert gain(v=7, m=1.5).item() == pytest.approx(7, rel=0.05)


def test_the_noise_of_a_sensor_may_be_scheduled():
    design = ppdq.pdss(0, v, 1, 0).observer_polynomial(RN=1 / v**2)
    assert design.L(3).item() == pytest.approx(ct.lqe(0, 1, 1, 1, 1 / 9)[0].item(), rel=0.05)


@pytest.mark.parametrize("options", [{"rate": 5}, {"schedule_on": ["v"]}])
def test_an_lqg_controller_has_all_four(options):
    plant = ppdq.pdss(*cart(v, m if "schedule_on" in options else 1), [1, 0], 0)
    weights = {"Q": state_weight(v), "R": 1 / v, "QN": [v, 1], "RN": 0.1 / v}
    assert plant.output_feedback_polynomial(**weights, **options).stability.verify()


@pytest.mark.parametrize("method", ["auto", "lmi"])
def test_a_gain_for_any_rate(method):
    plant = ppdq.pdss([[0, 1], [-v, 0]], [0, 1])
    design = plant.state_feedback_polynomial(Q=1e-3 / v, R=v, rate=np.inf, method=method)
    assert design.stability.verify()


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"Q": 3 - v}, "Q must be positive semidefinite, but is not at v = "),
        ({"R": abs(v - 3)}, "R must be positive definite, but is not at v = 3"),
        ({"Q": 1 / (v - 2.3) ** 2}, "denominator"),
        ({"Q": m}, "Q depends on m, but the plant's parameters are v"),
        ({"Q": [v, v]}, r"shape \(2,\)"),
    ],
)
def test_a_bad_weight_is_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        INTEGRATOR.state_feedback_polynomial(**weights)


def test_a_constant_gain_that_is_cheap_enough_does_not_end_the_search():
    plant = ppdq.pdss([[0, 1], [-m, -1]], [0, 1], [1, 0])
    design = plant.state_feedback_polynomial(Q=np.diag([m, 1]), R=m)
    for x in (1, 2):
        optimum = ct.lqr(plant.at(x), np.diag([x, 1]), x)[0]
        np.testing.assert_allclose(design.K(x), optimum, rtol=0.03)


def test_a_weight_for_a_narrower_range_draws_a_warning():
    with pytest.warns(UserWarning, match=r"written for v in \[2, 3\].*\[1, 10\]"):
        INTEGRATOR.state_feedback_polynomial(Q=1 / ppdq.parameter("v", (2, 3)))
