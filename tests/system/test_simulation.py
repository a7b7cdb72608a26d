"""Simulation through python-control, against SciPy's integrator and closed forms."""

import pickle

import control as ct
import numpy as np
import pytest
from cases import BICYCLE, BICYCLE_B, SEGMENT
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

import control_ppdq as ppdq

pytestmark = pytest.mark.filterwarnings("error:.*outside the interval")
X0, T = [0.1, 0, 0, 0], np.linspace(0, 1, 21)
STATES = ["lean", "steer", "lean_rate", "steer_rate"]
TIGHT = {"solve_ivp_kwargs": {"rtol": 1e-6, "atol": 1e-9}}
BIKE = ppdq.pdss(BICYCLE, BICYCLE_B, interval=(2, 10), parameter="v", states=STATES, inputs="T")
DECAY = ppdq.pdss([0, -1], 1, interval=(0, 1))


@pytest.fixture(scope="module")
def design():
    return BIKE.state_feedback_polynomial()


def speed(t):
    return 2 + 0.8 * t


def bicycle(x, torque, v):
    return (BICYCLE[0] + v * BICYCLE[1] + v**2 * BICYCLE[2]) @ x + BICYCLE_B @ torque


def reference(gain, timepts, limit=np.inf):
    def slope(t, x):
        return bicycle(x, np.clip(-gain(speed(t)) @ x, -limit, limit), speed(t))

    return solve_ivp(slope, timepts[[0, -1]], X0, "DOP853", timepts, rtol=1e-10, atol=1e-12).y


def assert_within(found, expected, share=1e-4):
    assert abs(found - expected).max() <= share * abs(expected).max()


def test_an_accelerating_bicycle(design):
    t = np.linspace(0, 10, 5001)
    loop = design.closed_loop_with_control().scheduled(speed, dt=0.002)
    response, x = ct.forced_response(loop, t, initial_state=X0), reference(design.K, t)
    assert loop.output_labels == [*STATES, "T"]
    assert_within(response.outputs[:4], x)
    assert_within(response.outputs[4], -np.einsum("tj,jt->t", design.K(speed(t))[:, 0], x))


def test_every_way_to_give_the_parameter(design):
    loop, x = design.closed_loop, reference(design.K, T)
    for system, inputs in [
        (loop.scheduled(speed), 0),
        (pickle.loads(pickle.dumps(loop.scheduled((T, speed(T))))), 0),
        (loop.scheduled(), [0 * T, speed(T)]),
    ]:
        assert_within(ct.input_output_response(system, T, inputs, X0, **TIGHT).outputs, x)


def test_a_nonlinear_plant_with_saturation(design):
    limit = 0.8 * abs(design.K(2) @ X0).item()
    plant = ct.nlsys(
        lambda t, x, u, params: bicycle(x, u[:1], u[1]), inputs=["T", "v"], states=4, outputs=STATES
    )
    clip = ct.nlsys(
        None, lambda t, x, u, _: np.clip(u, -limit, limit), inputs="demand", outputs="T"
    )
    controller = design.controller(outputs="demand").scheduled()
    loop = ct.interconnect([plant, clip, controller], inputs="v", outputs=STATES)
    found = ct.input_output_response(loop, T, speed(T), X0, **TIGHT).outputs
    assert_within(found, reference(design.K, T, limit))
    assert abs(found - reference(design.K, T)).max() > 1e-3


def test_operators_with_a_nonlinear_block_take_the_value_from_params():
    square = ct.nlsys(None, lambda t, x, u, params: u**2, inputs=1, outputs=1)
    for system, slope in [
        (DECAY * square, -0.5 * 2 + 3**2),
        (square * DECAY, -0.5 * 2 + 3),
        (ct.feedback(DECAY, square), -0.5 * 2 + 3 - 2**2),
    ]:
        assert system.dynamics(0, [2], [3], {"rho": 0.5}) == pytest.approx([slope])
    assert DECAY.feedback(square, params={"rho": 1}).dynamics(0, [2], [3]) == pytest.approx([-3])


def test_the_controller_block_closes_the_same_loop(design):
    loop = ct.feedback(BIKE, design.controller(), sign=1)
    np.testing.assert_allclose(loop.at(3).A, BIKE.at(3).A - BICYCLE_B @ design.K(3), atol=1e-9)
    t = np.linspace(0, 0.5, 501)
    parts = [system.scheduled(speed, dt=0.001) for system in (BIKE, design.controller())]
    sampled = ct.interconnect(parts, inplist=[], outputs=STATES)
    found = ct.input_output_response(sampled, t, initial_state=X0).outputs
    assert_within(found, reference(design.K, t), 0.02)


def test_the_gain_table_drives_python_controls_own_scheduler(design):
    plant = ct.nlsys(
        lambda t, x, u, params: bicycle(x, u, 5), inputs=1, states=STATES, outputs=STATES
    )
    # python-control schedules on one of the controller's inputs; the first stands in for speed.
    controller, _ = ct.create_statefbk_iosystem(plant, design.gain_table(81), gainsched_indices=[0])
    desired, x = np.array([5.05, 0, 0, 0]), np.array([5.15, 0.1, 0.2, 0.3])
    found = controller.output(0, [], [*desired, 0, *x])
    np.testing.assert_allclose(found, -(design.K(5) + design.K(5.1)) / 2 @ (x - desired))


def test_a_short_pulse_from_rest_is_not_missed():
    t, pulse = np.linspace(0, 20, 1001), np.zeros(1001)
    pulse[700] = 1
    y = ct.forced_response(DECAY.scheduled(0.5, dt=0.02), t, pulse).outputs
    np.testing.assert_allclose(y[701:], 2 * (1 - np.exp(-0.01)) * np.exp(-(t[701:] - t[701]) / 2))


LONG = np.linspace(0, 20, 1001)
BURST = 1.0 * ((LONG >= 14) & (LONG < 14.2))


@pytest.mark.parametrize("inputs", [BURST, LONG == LONG[700], 1 - BURST, LONG / 100 + BURST])
@pytest.mark.parametrize("in_diagram", [False, True])
def test_the_integrator_does_not_step_over_a_pulse(inputs, in_diagram):
    system, start = DECAY.scheduled(0.5), 2 * inputs[0]
    system = system * ct.ss([], [], [], 1) if in_diagram else system
    found = ct.forced_response(system, LONG, 1.0 * inputs, start).outputs
    expected = ct.forced_response(DECAY.at(0.5), LONG, 1.0 * inputs, start).outputs
    assert abs(found - expected).max() < 0.05 * np.ptp(expected)


def test_the_integrator_does_not_step_over_a_pulse_of_the_parameter():
    found = ct.forced_response(DECAY.scheduled((LONG, BURST)), LONG, initial_state=1).outputs
    assert found[-1] == pytest.approx(np.exp(-np.trapezoid(BURST, LONG)), rel=0.02)


def test_options_that_are_passed_again_do_not_keep_the_last_step():
    system, options = DECAY.scheduled(0.5), {"solve_ivp_kwargs": {"rtol": 1e-4}}
    ct.input_output_response(system, LONG, 0 * BURST, **options)
    assert ct.input_output_response(system, LONG, BURST, **options).outputs.max() > 0.15


def test_the_users_own_max_step_is_kept():
    options = {"solve_ivp_kwargs": {"max_step": np.inf}}
    assert not ct.input_output_response(DECAY.scheduled(0.5), LONG, BURST, **options).outputs.any()


def test_params_override_a_constant_and_are_never_ignored_in_silence():
    constant = DECAY.scheduled(rho=1, dt=0.05)
    for params, rho in [({"rho": 0.25}, 0.25), (None, 1)]:
        found = ct.input_output_response(constant, T, initial_state=1, params=params).outputs
        assert found == pytest.approx(np.exp(-rho * T))
    for system in (DECAY.scheduled(np.sin), DECAY.scheduled()):
        with pytest.warns(UserWarning, match="params gives rho a value"):
            ct.input_output_response(system, T, params={"rho": 0.25})


@pytest.mark.parametrize("interval", [(0, 2), (0, 5)])
def test_a_table_holds_its_last_value_while_other_terms_go_on(interval):
    gain, v = ppdq.table({"v": [0, 1, 2]}, [1, 4, 3]), ppdq.parameter("v")
    system = ppdq.pdss(-gain - v, 1, gain, interval=interval).scheduled(float)
    system = pickle.loads(pickle.dumps(system))
    assert system.dynamics(2 + 1e-12, [1], [0]) == pytest.approx([-5])
    with pytest.warns(UserWarning, match=r"\[0, 2\] of a table, whose last value is held") as seen:
        slopes = [system.dynamics(t, [1], [0]).item() for t in (3, 4)]
    assert (slopes, len(seen), system.output(3, [1], [0])) == ([-6, -7], 1, [3])


def test_a_block_that_divides_by_its_parameter_runs_in_a_diagram():
    gain = ppdq.pdss([], D=1 / ppdq.parameter("v", (1, 4)), inputs="u", outputs="y").scheduled()
    source = ct.nlsys(None, lambda t, x, u, params: 1 + t, inputs="u", outputs="v")
    diagram = ct.interconnect([gain, source], inputs="u", outputs="y")
    assert ct.input_output_response(diagram, T, 1).outputs == pytest.approx(1 / (1 + T))


def test_an_interpolant_need_not_reach_past_the_last_time():
    response = ct.forced_response(DECAY.scheduled(interp1d(T, T), dt=0.05), T, initial_state=1)
    np.testing.assert_allclose(response.outputs, np.exp(-(T**2) / 2))


def test_discrete_time():
    values, x = np.random.default_rng(0).uniform(0, 1, 6), np.ones(2)
    system = ppdq.pdss(SEGMENT, dt=1, interval=(0, 1)).scheduled()
    response = ct.forced_response(system, np.arange(6), [0 * values, values], x)
    for a, found in zip(values, response.states.T, strict=True):
        np.testing.assert_allclose(found, x)
        x = (SEGMENT[0] + a * SEGMENT[1]) @ x


@pytest.mark.parametrize("dt", [None, 0.05])
def test_leaving_the_interval_warns_once(dt):
    with pytest.warns(UserWarning, match=r"outside the interval \[0, 1\]") as caught:
        ct.forced_response(DECAY.scheduled(lambda t: 3 * t, dt=dt), T, initial_state=1)
    assert sum("outside" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda: DECAY.scheduled(T), TypeError, "pair"),
        (lambda: DECAY.scheduled({0: 1, 2: 3}), TypeError, "pair"),
        (lambda: DECAY.scheduled((T, T[1:])), ValueError, "21 timepts but 20"),
        (lambda: DECAY.scheduled((-T, T)), ValueError, "increase"),
        (lambda: DECAY.scheduled(dt=0), ValueError, "dt"),
        (lambda: DECAY.sample(1).scheduled(dt=2), ValueError, "already discrete"),
        (lambda: ppdq.pdss(-1, 1, inputs="rho").scheduled(), ValueError, "already named"),
        (lambda: DECAY.scheduled(lambda t: np.nan).dynamics(0, [1], [0]), ValueError, "t = 0"),
    ],
)
def test_errors(use, error, message):
    with pytest.raises(error, match=message):
        use()


def test_signals_may_be_given_by_keyword_as_values_are_in_at():
    a, b = ppdq.parameter("a", (0, 1)), ppdq.parameter("b", (1, 3))
    plant = ppdq.pdss([[-a * b]], [1])
    block = plant.scheduled(a=lambda t: t, b=2, dt=0.05, outputs="level")
    response = ct.forced_response(block, T, initial_state=1)
    assert block.output_labels == ["level"]
    assert response.outputs == pytest.approx(np.exp(-(T**2)))
    assert plant.scheduled({"a": 0.5}, b=2).dynamics(0, [1], [0]) == pytest.approx([-1])
    with pytest.raises(TypeError, match="two signals for b"):
        plant.scheduled({"b": 1}, b=2)
    with pytest.raises(ValueError, match="names 'c', but the system depends on a, b"):
        plant.scheduled(c=2)


def test_a_gain_takes_its_parameter_by_name_as_a_formula_does(design):
    K = design.K
    for named in K(v=3), K(rho=3), K({"v": 3, "mass": 90}), K(mass=90, v=[3, 4])[0]:
        assert np.array_equal(named, K(3))
    with pytest.raises(TypeError, match=r"value of v is missing.*M\(v=\.\.\.\)"):
        K(speed=3)
    assert ppdq.PolynomialMatrix([[1, 2]])(v=[3, 4]).tolist() == [[[1, 2]], [[1, 2]]]
