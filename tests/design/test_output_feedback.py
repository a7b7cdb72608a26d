"""Scheduled observers and LQG controllers."""

import pickle

import cases
import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import control_ppdq as ppdq
from control_ppdq.core._budget import operations_left, spend
from control_ppdq.design.observer import _design as _observer_design
from control_ppdq.design.observer._separation import separated_certificates
from control_ppdq.design.state_feedback import _design as _gain_design

MASS = np.array([[80.81722, 2.31941332208709], [2.31941332208709, 0.29784188199686]])


def bicycle():
    """The benchmark bicycle, steered by a torque and seen by its two angles."""
    B = np.vstack([np.zeros((2, 1)), np.linalg.solve(MASS, [[0], [1]])])
    states = ["lean", "steer", "lean_rate", "steer_rate"]
    names = {"states": states, "inputs": "torque", "outputs": states[:2]}
    return ppdq.pdss(cases.BICYCLE, B, np.eye(4)[:2], interval=(2, 10), parameter="v", **names)


def pendulum(k, b=1.0, D=0.0, **options):
    return ppdq.pdss([[0, 1], [k, 0]], [[0], [b]], [[1, 0]], [[D]], **options)


def models():
    k, b, rho = ppdq.parameter("k", (1, 4)), ppdq.parameter("b", (1, 2)), ppdq.parameter()
    system = ppdq.ParameterDependentStateSpace
    return {
        "polynomial": pendulum(0.1 * rho**2, 1 + 0.3 * rho, 0.2 * rho, interval=(0, 3)),
        "formula": pendulum(np.cos(k), 1 / k, 0.5 / k),
        "table": pendulum(ppdq.table({"k": [0, 1, 3]}, [1, 3, 2]), D=0.5),
        "box": pendulum(k, b, 0.1 * b),
        "fit": system.fit(lambda k: pendulum(np.exp(k), D=0.3).at(), (0, 1)),
        "sampled": pendulum(k).sample(0.1, "tustin"),
        "constant": pendulum(2.0),
    }


@pytest.mark.parametrize("kind", list(models()))
def test_the_loop_is_that_of_python_control(kind):
    plant = models()[kind]
    design = plant.output_feedback_polynomial(rate=np.inf if plant.dt else 0.2, degree=2)
    for result in (design, design.tabulate(9)):
        assert result.stability.verify()
        assert result.stability.rate
        loop = result.closed_loop
        assert result.stability.certificates[0].A == loop.matrices.A
        parts = (system.samples(3) for system in (plant, result.controller, loop))
        for frozen, controller, closed in zip(*parts, strict=True):
            expected = ct.feedback(frozen, controller)
            for ours, theirs in zip(ct.ssdata(closed), ct.ssdata(expected), strict=True):
                np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("kind", list(models()))
def test_the_estimate_converges_whatever_the_input(kind):
    plant = models()[kind]
    design = plant.observer_polynomial()
    assert design.stability.verify()
    for frozen, estimator in zip(plant.samples(3), design.estimator.samples(3), strict=True):
        A, B, C, D = ct.ssdata(frozen)
        L, through = np.hsplit(estimator.B, [1])
        np.testing.assert_allclose(estimator.A, A - L @ C, atol=1e-12)
        np.testing.assert_allclose(through + L @ D, B, atol=1e-12)
        assert (abs(estimator.poles()) < 1 if plant.dt else estimator.poles().real < 0).all()
    assert design.tabulate(9).stability.verify()


@pytest.mark.parametrize("dt", [0, 0.1])
def test_one_model_gets_the_gains_of_python_control(dt):
    plant = ppdq.pdss([[1.1, 1], [0.3, 0.5]], [0, 1], [1, 0], 0.4, dt)
    Q, R, QN, RN = np.diag([3.0, 1.0]), 2.0, np.diag([1.0, 5.0]), 0.1
    design = plant.output_feedback_polynomial(Q=Q, R=R, QN=QN, RN=RN)
    lqr, lqe = (ct.dlqr, ct.dlqe) if dt else (ct.lqr, ct.lqe)
    K, _, regulated = lqr(plant.A, plant.B, Q, R)
    L, _, estimated = lqe(plant.A, np.eye(2), plant.C, QN, RN)
    np.testing.assert_allclose(design.K(0), K)
    np.testing.assert_allclose(design.L(0), L)
    np.testing.assert_allclose(plant.observer_polynomial(QN=QN, RN=RN).L(0), L)
    np.testing.assert_allclose(np.poly(design.closed_loop.A), np.poly([*regulated, *estimated]))


def test_with_a_rate_the_proof_is_of_the_error_and_not_of_its_transpose():
    plant = bicycle()
    design = plant.observer_polynomial(rate=1)
    (certificate,) = design.stability.certificates
    for v in (2, 5, 10):
        F, P = plant.at(v).A - design.L(v) @ plant.C, certificate.P(v)
        for rate in (-1, 1):
            drift = rate * certificate.P.derivative()(v)
            assert np.linalg.eigvalsh(F.T @ P + P @ F + drift).max() < 0
    assert design.estimator.input_labels == ["lean", "steer", "torque"]
    assert design.estimator.output_labels[:2] == ["lean_hat", "steer_hat"]


def test_the_bicycle_is_balanced_from_its_angles():
    plant = bicycle()
    design = plant.output_feedback_polynomial(rate=1)
    table = pickle.loads(pickle.dumps(design)).tabulate(41)
    for result in (design, table):
        assert (result.stability.verify(), result.stability.rate) == (True, 1)
        assert (result.controller.input_labels, result.controller.output_labels) == (
            ["lean", "steer"],
            ["torque"],
        )
    assert {name: M.shape for name, M in table.values.items()} == {
        "A": (41, 4, 4),
        "B": (41, 4, 2),
        "C": (41, 1, 4),
        "D": (41, 1, 2),
    }
    loaded = ppdq.ParameterDependentStateSpace.from_table(["v"], table.grid | table.values)
    np.testing.assert_array_equal(loaded.at(2.1).A, table.controller.at(2.1).A)


def test_separation_gives_the_lyapunov_matrix():
    for region in (None, ppdq.sector(0.5) & ppdq.half_plane(-0.5)):
        design = models()["polynomial"].output_feedback_polynomial(rate=0.5, region=region)
        assert [c.method for c in design.stability.certificates] == ["separation"]
        assert design.stability.verify()


@pytest.mark.parametrize("points", [None, 5])
def test_the_controller_runs_beside_a_nonlinear_plant(points):
    names = {"inputs": "torque", "outputs": "angle", "states": ["angle", "speed"]}
    design = pendulum(ppdq.parameter("k", (1, 4)), **names).output_feedback_polynomial(rate=1)
    design = design.tabulate(points) if points else design

    def k(t):
        return 2.5 + np.sin(t)

    def swing(t, x, u, params=None):
        return np.array([x[1], k(t) * np.sin(x[0]) + u[0]])

    def by_hand(t, z):
        A, B, C, _ = ct.ssdata(design.controller.at(k(t)))
        return np.concatenate([swing(t, z, -C @ z[2:]), A @ z[2:] + B @ z[:1]])

    plant = ct.nlsys(swing, lambda t, x, u, params: x[:1], **names)
    loop = ct.interconnect([plant, design.regulator.scheduled(k)], inplist=[], outputs="angle")
    timepts, start = np.linspace(0, 12, 25), [0.5, 0, 0, 0]
    angle = ct.forced_response(loop, timepts, initial_state=start).outputs.ravel()
    expected = solve_ivp(by_hand, (0, 12), start, t_eval=timepts, rtol=1e-5).y[0]
    np.testing.assert_allclose(angle, expected, atol=5e-3)
    assert abs(angle[-1]) < 0.01


def test_a_controller_that_lacks_a_parameter_is_proved_with_the_real_plant():
    k, b = ppdq.parameter("k", (1, 4)), ppdq.parameter("b", (0.9, 1.1))
    plant = pendulum(k, b, 0.01 * b, nominal={"b": 1.05})
    design = plant.output_feedback_polynomial(schedule_on=["k"], rate={"k": 1})
    assert list(design.controller.parameters) == ["k"]
    assert (design.stability.verify(), design.interval) == (True, plant.parameters)
    expected = ct.feedback(plant.at(k=2, b=0.9), design.controller.at(2))
    np.testing.assert_allclose(design.stability.certificates[0].A(k=2, b=0.9), expected.A)
    observer = plant.observer_polynomial(schedule_on=["k"])
    assert observer.interval == observer.tabulate(4).interval == plant.parameters
    through = observer.estimator.at(2).B[:, 1:] + 0.0105 * observer.L(2)
    np.testing.assert_allclose(through, [[0], [1.05]], atol=1e-12)


def test_two_stable_halves_are_no_proof():
    plant = pendulum(ppdq.parameter("k", (0, 6)))
    K = plant.state_feedback_polynomial(degree=0).K(0)
    L = plant.observer_polynomial(degree=0).L(0)
    A, B, C, _ = ct.ssdata(plant.at(3))
    naive = ct.ss(A - B @ K - L @ C, L, K, 0)
    assert ct.feedback(plant.at(6), naive).poles().real.max() > 0
    design = plant.output_feedback_polynomial(schedule_on=[])
    assert (design.method, design.stability.verify()) == ("tuned", True)
    controller = design.controller.at(0)
    assert all(ct.feedback(G, controller).poles().real.max() < 0 for G in plant.samples(7))


@pytest.mark.parametrize("call", ["observer_polynomial", "output_feedback_polynomial"])
@pytest.mark.parametrize("kind", ["polynomial", "box", "fit"])
def test_a_blind_sensor_is_named(call, kind):
    c = ppdq.parameter("c", (-1, 2)) if kind == "box" else ppdq.parameter()
    a = ppdq.parameter("a", (1, 2)) if kind == "box" else 1
    plant = ppdq.pdss([[1, 0], [0, -a]], [1, 1], [[c - 0.5, 1]])
    if kind == "fit":
        plant = ppdq.ParameterDependentStateSpace.fit(plant.at, (0, 1))
    with pytest.raises(ppdq.NotStabilizableError, match=r"not detectable.*add a sensor") as error:
        getattr(plant, call)()
    rho, pole = error.value.witness.rho, error.value.witness.pole
    assert (rho["c"] if kind == "box" else rho, pole) == pytest.approx((0.5, 1))


def test_a_lost_input_is_named():
    with pytest.raises(ppdq.NotStabilizableError, match="add an actuator"):
        pendulum(1, ppdq.parameter()).output_feedback_polynomial()


def test_bad_arguments():
    plant = bicycle()
    with pytest.raises(ct.ControlDimension, match=r"B @ QN @ B\.T"):
        plant.observer_polynomial(QN=np.eye(1))
    with pytest.raises(ValueError, match="RN must be positive definite"):
        plant.output_feedback_polynomial(RN=[1, 0])
    with pytest.raises(ppdq.NoCertificateError, match="time limit"):
        plant.output_feedback_polynomial(time_limit=1e-4)
    with pytest.raises(ValueError, match="needs no table"):
        pendulum(1.0).observer_polynomial(schedule_on=[]).tabulate(3)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_a_controller_is_tuned_for_a_motor_that_it_does_not_know(dt):
    plant = pendulum(ppdq.parameter("k", (3, 6)), ppdq.parameter("b", (0.6, 1.5)))
    plant = plant.sample(dt, "euler") if dt else plant
    design = plant.output_feedback_polynomial(schedule_on="k")
    assert (design.method, list(design.controller.parameters)) == ("tuned", ["k"])
    np.testing.assert_allclose(design.controller.at(4).B, design.L(4))
    for k, b in [(3, 0.6), (3, 1.5), (6, 0.6), (4.4, 0.6), (6, 1.5)]:
        poles = ct.feedback(plant.at(k=k, b=b), design.controller.at(k)).poles()
        assert (abs(poles) < 1 if dt else poles.real < 0).all()


def test_a_gain_in_two_parameters_is_a_polynomial():
    k, c = ppdq.parameter("k", (1, 4)), ppdq.parameter("c", (1, 3))
    design = ppdq.pdss([[0, 1], [k, 0]], [0, 1], [[c, 0]]).observer_polynomial(degree=2)
    assert (design.degree, design.L(k=1, c=1).shape) == (2, (2, 1))


def test_halves_whose_matrices_do_not_suit_each_other_are_matched(monkeypatch):
    calls = []

    def fail_first(*arguments):
        calls.append(next(separated_certificates(*arguments)))
        return calls[1:]

    monkeypatch.setattr(_observer_design, "separated_certificates", fail_first)
    design = bicycle().output_feedback_polynomial(rate=0.1)
    (first,), (second,) = calls
    assert design.stability.certificates[0].P == second.P != first.P


@pytest.mark.parametrize("pole", [-1e-4, -1e-6])
def test_a_slow_pole_that_no_output_shows_is_proved_by_separation(pole):
    plant = ppdq.pdss([[1, 0], [0, pole]], [[ppdq.parameter("g", (0.5, 2))], [1]], [[1, 0]])
    (certificate,) = plant.output_feedback_polynomial(rate=0.1).stability.certificates
    assert certificate.method == "separation"
    assert certificate.verify(exact=True)


def test_halves_are_joined_through_the_estimate_too():
    """The error's slow pole drives the state but not the estimate."""
    A, B, C = np.diag([1, -1e-9]), np.ones((2, 1)), np.eye(1, 2)
    K, L = ct.lqr(A, B, np.eye(2), 1)[0], np.array([[3.0], [0]])
    loop = ppdq.pdss(np.block([[A, -B @ K], [L @ C, A - B @ K - L @ C]]), interval=(0, 1))
    halves = [
        [ppdq.LyapunovCertificate(F, P, (0, 1), None)]
        for F, P in [(A - B @ K, ct.lqr(A, B, np.eye(2), 1)[1]), (A - L @ C, np.eye(2))]
    ]
    claim = loop.robust_stability().certificates[0]._claim
    (with_state,), (with_estimate,) = separated_certificates(claim, *halves)
    assert with_estimate.verify()
    assert np.linalg.cond(with_estimate.P(0)) < 1e4 < 1e8 < np.linalg.cond(with_state.P(0))


def test_other_weights_are_never_taken_silently():
    plant = ppdq.pdss([[0, 1], [-2 - ppdq.parameter(), 0]])
    with pytest.warns(UserWarning, match="QN and RN"):
        design = plant.observer_polynomial(QN=0, RN=[1, 1e-9])
    assert design.stability.verify()


def test_an_observer_too_stiff_to_prove_gives_other_weights_their_turn(monkeypatch):
    by_lqr, allowed = _gain_design._by_lqr, []

    def stall_first(context):
        allowed.append(operations_left())
        spend(1e15 if len(allowed) == 1 else 0)
        return by_lqr(context)

    monkeypatch.setattr(_gain_design, "_by_lqr", stall_first)
    plant = ppdq.pdss([[0, 1], [ppdq.parameter("k", (1, 2)), 0]], [0, 1], [[1e6, 0], [0, 1]])
    with pytest.warns(UserWarning, match="plant's own units"):
        assert plant.observer_polynomial().stability.verify()
    assert allowed[0] < allowed[1] == np.inf


def test_a_method_that_was_cut_off_goes_on_once_all_others_have_failed(monkeypatch):
    monkeypatch.setattr(_gain_design, "_FIRST_TURN", 0)
    monkeypatch.setattr(_gain_design, "_by_direct_search", lambda _: iter(()))
    design = pendulum(ppdq.parameter("k", (3, 6))).state_feedback_polynomial(
        region=ppdq.sector(0.5) & ppdq.half_plane(-5)
    )
    assert (design.method, design.stability.verify()) == ("lmi", True)


@pytest.mark.parametrize("call", ["state_feedback", "observer", "output_feedback"])
def test_a_region_with_no_stable_pole_is_refused(call):
    plant = ppdq.pdss(ppdq.parameter("k", (1, 2)), 1, 1).sample(0.1, "tustin")
    with pytest.raises(ValueError, match=r"Re z < -1 holds no stable pole.*disk"):
        getattr(plant, f"{call}_polynomial")(region=ppdq.half_plane(-1))


@pytest.mark.parametrize(
    ("dt", "region"),
    [
        (0, ppdq.half_plane(5)),
        (0, ppdq.disk(1, 4)),
        (1, ppdq.disk(-1, 0.9)),
        (1, ppdq.disk(0, 3)),
    ],
)
def test_a_region_that_allows_unstable_poles_gets_a_stable_loop(dt, region):
    plant = ppdq.pdss(ppdq.parameter("k", (1.5, 2)), 1, 1, dt=dt)
    design = plant.state_feedback_polynomial(region=region, Q=1e-3)
    for loop in design.closed_loop.samples(9):
        assert loop.poles() in region
        assert loop.poles() in (ppdq.disk(0, 1) if dt else ppdq.half_plane(0))


def test_a_region_may_excuse_a_pole_that_cannot_move_but_says_so():
    plant = ppdq.pdss([[0.1, 0], [0, ppdq.parameter("k", (1, 2))]], [0, 1])
    with pytest.warns(UserWarning, match="No stable loop"):
        design = plant.state_feedback_polynomial(region=ppdq.half_plane(0.5))
    assert design.stability.verify()
