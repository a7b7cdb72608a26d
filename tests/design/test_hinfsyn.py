"""Scheduled H∞ controllers, against published figures, python-control and simulation."""

import itertools
import math
import pickle
from types import SimpleNamespace

import control as ct
import numpy as np
import published
import pytest
from scipy.linalg import null_space

import control_ppdq as ppdq
from control_ppdq import parameter
from control_ppdq.core import _work
from control_ppdq.design.hinfinity import _result as _hinfinity
from control_ppdq.design.hinfinity import _varying
from control_ppdq.system import _analysis

W1, W3 = ct.tf([0.5, 1], [1, 0.01]), ct.tf([1, 5], [0.01, 10])
pytestmark = pytest.mark.filterwarnings("ignore:The problem was regularized")


@pytest.mark.parametrize(("dt", "control", "most"), [(1e-3, 0.1, 0.9), (0.1, None, 0.6)])
def test_a_discrete_plant_gets_a_discrete_controller(dt, control, most):
    held = ppdq.pdtf([parameter("k", (1, 2))], [1, 2, 1]).sample(dt)
    plant = ppdq.augw(held, ct.c2d(W1, dt), control)
    design = plant.hinfsyn(1, 1)
    assert design.controller.dt == dt
    assert design.gain.verify()
    circle = np.exp(1j * np.geomspace(1e-3 * dt, np.pi, 300))
    for k in (1, 1.37, 2):
        loop = plant.at(k).lft(design.controller.at(k))
        assert abs(loop.poles()).max() < 1
        assert np.linalg.norm(loop(circle, squeeze=False), axis=(0, 1)).max() <= design.gain.upper
    assert design.gain.upper < most


def test_a_discrete_pole_may_pass_both_one_and_minus_one():
    D = [[0, 0, 0], [0, 0, 1], [0, 1, 0]]
    plant = ppdq.pdss([[parameter("a", (-1, 1))]], [[1, 0, 1]], [[1], [0], [1]], D, dt=True)
    assert plant.hinfsyn(1, 1).gain.verify()
    gain = plant.hinfsyn(1, 1, (0, 0.9), rate=0.1).gain
    assert "a moving at most 0.1 a step" in repr(gain)
    assert gain.verify()


def wu1996():
    return ppdq.pdss(*published.wu1996(parameter("rho", (-math.pi, math.pi)))), 2, 2


def spinning_disks():
    model = published.spinning_disks(parameter("a", (0, 9)), parameter("b", (0, 25)))
    return ppdq.pdss(*model), 2, 1


def missile():
    model = published.missile(parameter("z", (0.5, 4)), parameter("m", (0, 106)))
    return ppdq.pdss(*model), 2, 1


def pendulum(k, gravity=1, **options):
    """Both the input and the noise may depend on k."""
    B, D = [[0, 0, 0], [1, 0, 1 + k]], [[0, 0, 0], [0, 0, 0.3], [0, 0.1 + k / 50, 0]]
    names = {"inputs": ["push", "noise", "torque"], "outputs": ["error", "effort", "angle"]}
    return ppdq.pdss([[0, 1], [gravity, 0]], B, [[1, 0], [0, 0], [1, 0]], D, **names, **options)


def frozen_loops(plant, design, count=5):
    """Close the loops with python-control, on the diagonal of the box."""
    for share in np.linspace(0, 1, count):
        point = {name: a + share * (b - a) for name, (a, b) in plant.parameters.items()}
        known = {name: point[name] for name in design.controller.parameters}
        yield plant.at(**point).lft(design.controller.at(**known))


def assert_holds(plant, design):
    assert design.stability
    assert design.gain.upper < math.inf
    for loop in frozen_loops(plant, design):
        assert loop.poles().real.max() < 0
        assert ct.linfnorm(loop)[0] <= design.gain.upper


def fastest(system):
    return max(np.abs(frozen.poles()).max() for frozen in system.samples(3))


@pytest.mark.parametrize(
    ("model", "rate", "least", "most"),
    [
        (wu1996, 0, 0.7983, 1.1 * 0.7983),
        (spinning_disks, 0, 0.8149, 1.1 * 0.8149),
        (missile, 0, 0.1366, 1.1 * 0.1366),
        (wu1996, 5, 0.9, 0.95),
        (spinning_disks, math.inf, 1.129, 1.25),
        (missile, math.inf, 0.157, 0.21),
    ],
)
def test_published_designs(model, rate, least, most):
    plant, nmeas, ncon = model()
    design = plant.hinfsyn(nmeas, ncon, rate=rate)
    assert least <= design.gain.upper <= most
    assert_holds(plant, design)
    assert fastest(design.controller) < 10 * fastest(plant)
    assert bool(design.regularization) == (model is missile)


def test_a_flexible_arm_whose_resonances_variation_can_pump(monkeypatch):
    # One degree, solved once, keeps this short. Its LMI has too little room at the first ceiling.
    monkeypatch.setattr(_varying, "_DEGREES", (4,))
    monkeypatch.setattr(_varying, "_MOST_REFINEMENTS", 0)
    plant = ppdq.pdss(*published.two_link_arm(parameter("theta", (0, math.pi))))
    design = plant.hinfsyn(2, 2, rate=100)
    assert 0.309 < design.gain.upper < 3.5
    assert_holds(plant, design)


@pytest.mark.parametrize("rate", [0, 1])
def test_every_block_may_vary_and_feed_through(rate):
    random, x = np.random.default_rng(1).standard_normal, parameter()
    D = 0.3 * random((4, 4))
    D[:2, :2] += np.diag([0.0, 2.0])
    D[1, 2:], D[2:, 1] = 1.5, 1.5
    D[0, 3], D[3, 0] = 1, 1
    parts = random((3, 3)) - 2 * np.eye(3), 0.5 * random((3, 4)), 0.5 * random((4, 3)), D
    plant = ppdq.pdss(*(M + x * (0.03 * random(M.shape)) for M in parts))
    design = plant.hinfsyn(1, 1, rate=rate)
    assert_holds(plant, design)
    assert design.controller.at(0).D.any()
    assert design.gain.verify()
    # No controller lowers the part of D11 that u does not reach, or that y does not show.
    D = plant.at(1).D
    rows, columns = null_space(D[:3, 3:].T), null_space(D[3:, :3])
    parts = rows.T @ D[:3, :3], D[:3, :3] @ columns
    assert design.gain.upper < 1.1 * max(np.linalg.norm(M, 2) for M in parts)


def test_units_of_the_states_do_not_matter():
    plant = pendulum(parameter("k", (0, 4)))
    A, B, C, D = plant.matrices
    T = np.diag([1e-6, 1e5])
    scaled = ppdq.pdss(np.linalg.inv(T) @ A @ T, np.linalg.inv(T) @ B, C @ T, D)
    gains = [system.hinfsyn(1, 1).gain.upper for system in (plant, scaled)]
    assert gains[0] == pytest.approx(gains[1], rel=0.02)


def test_it_runs_beside_a_nonlinear_plant_and_as_a_table():
    plant = pendulum(parameter("k", (0, 2)))
    design = plant.hinfsyn(1, 1, rate=math.inf, backoff=1.1)
    table = pickle.loads(pickle.dumps(design)).tabulate(9)
    assert table.gain.verify()
    assert table.stability.verify()
    assert table.values["A"].shape == (9, 2, 2)
    assert table.gain.upper < 1.2 * design.gain.upper
    assert_holds(plant, table)
    assert not design.gain._claim.is_settled_by(table.gain.certificates, table.gain.upper)
    assert table.closed_loop.input_labels == ["push", "noise"]

    def k(t):
        return 1 + np.sin(7 * t)

    def motion(t, x, u, params):
        return [x[1], np.sin(x[0]) + (1 + k(t)) * u[0]]

    real = ct.nlsys(motion, lambda t, x, u, _: x[:1], states=2, inputs="torque", outputs="angle")
    loop = ct.interconnect([real, design.controller.scheduled(k)], inplist=[], outputs="angle")
    response = ct.forced_response(loop, np.linspace(0, 8, 9), initial_state=[0.3, 0, 0, 0])
    assert abs(response.states[0, -1]) < 1e-3


def test_a_parameter_that_is_not_measured():
    plant = pendulum(parameter("k", (0, 1)), parameter("g", (1, 6)))
    design = plant.hinfsyn(1, 1, schedule_on=["k"])
    assert list(design.controller.parameters) == ["k"]
    assert design.gain.interval["g"] == (1, 6)
    assert_holds(plant, design)
    assert design.gain.upper < 1.3 * ct.hinfsyn(plant.at(k=0, g=6), 1, 1)[2]


def test_a_table_gets_a_table_unless_a_degree_is_given():
    plant = pendulum(ppdq.table({"v": [0, 1, 2, 3]}, np.array([0, 0.4, 0.2, 0.6])))
    optimum = ct.hinfsyn(plant.at(v=0), 1, 1)[2]
    design, line = plant.hinfsyn(1, 1), plant.hinfsyn(1, 1, degree=1)
    assert design.gain.upper < 1.1 * optimum
    assert line.controller.matrices.A.degree == 1
    assert_holds(plant, design)
    assert_holds(plant, line)


@pytest.mark.parametrize(
    ("den", "w2", "cause"), [([1, 2, 1], None, "D12 lacks"), ([1, 1, 0], 0.1, "imaginary axis")]
)
def test_a_singular_problem_says_so(den, w2, cause):
    plant = ppdq.augw(ppdq.pdtf([parameter("k", (1, 4))], den), W1, w2, W3)
    with pytest.warns(UserWarning, match=f"singular.*{cause}"):
        design = plant.hinfsyn(1, 1)
    assert cause in repr(design)
    assert design.gain.upper < 1
    assert (design.closed_loop.noutputs, design.closed_loop.ninputs) == (plant.noutputs - 1, 1)
    assert fastest(design.controller) < 10 * fastest(plant)
    assert_holds(plant, design)


@pytest.mark.parametrize(("fault", "rate"), [("cannot be stabilized", 0), ("not detectable", 1)])
def test_a_lost_pole_has_a_witness(fault, rate):
    lost = parameter("k", (0, 1)) - 0.375
    b, c = (lost, 1) if "stabilized" in fault else (1, lost)
    plant = ppdq.pdss(2, [[1, 0, b]], [[1], [0], [c]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    with pytest.raises(ppdq.NotStabilizableError, match=fault) as error:
        plant.hinfsyn(1, 1, rate=rate)
    assert error.value.witness.rho == pytest.approx(0.375)
    assert error.value.witness.pole == 2


def test_a_free_flexible_body_keeps_its_rigid_poles_moving():
    body = ppdq.pdtf([parameter("k", (400, 500))], [1, 0.2, 400, 0, 0])
    plant = ppdq.augw(body, W1, 0.1)
    design = plant.hinfsyn(1, 1)
    assert_holds(plant, design)
    assert max(loop.poles().real.max() for loop in frozen_loops(plant, design)) < -5e-3


def test_bad_requests():
    plant = pendulum(parameter("k", (0, 4)))
    with pytest.raises(ct.ControlDimension, match="nmeas is 3"):
        plant.hinfsyn(3, 1)
    with pytest.raises(ValueError, match="ncon"):
        plant.hinfsyn(1, 0)
    with pytest.raises(ValueError, match="backoff"):
        plant.hinfsyn(1, 1, backoff=1)
    with pytest.raises(ppdq.NoCertificateError, match="time limit"):
        plant.hinfsyn(1, 1, time_limit=1e-9)


def test_the_time_limit_only_ends_the_call(monkeypatch):
    """The clock ticks each time that it is read."""
    ticks = itertools.count()
    monkeypatch.setattr(_work, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    plant = pendulum(parameter("k", (0, 1)))
    start, unhurried = next(ticks), plant.hinfsyn(1, 1, rate=1, time_limit=math.inf)
    design = plant.hinfsyn(1, 1, rate=1, time_limit=1.05 * (next(ticks) - start))
    assert design.gain.upper == unhurried.gain.upper
    np.testing.assert_array_equal(design.controller.at(0.3).A, unhurried.controller.at(0.3).A)


@pytest.mark.parametrize("rate", [0, 1])
def test_a_design_that_is_proved_outlasts_the_time_limit(monkeypatch, rate):
    """The time runs out as soon as the first bound on a gain is found."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_work, "time", SimpleNamespace(monotonic=lambda: clock.now))
    module, name = (_hinfinity, "bounds_from_storage") if rate else (_analysis, "norm_bounds")
    bound = getattr(module, name)

    def bound_and_expire(*arguments):
        found, clock.now = bound(*arguments), 1e9
        return found

    monkeypatch.setattr(module, name, bound_and_expire)
    monkeypatch.setattr(_hinfinity, "_WORTH_A_SEARCH", 0)
    plant = pendulum(parameter("k", (0, 1)))
    design = plant.hinfsyn(1, 1, rate=rate)
    assert clock.now
    assert (design.gain.verify(), design.stability.verify()) == (True, True)
    assert_holds(plant, design)


def test_a_levitator_is_proved_tightly_for_every_mass():
    gap, m = ppdq.parameter("gap", (0.004, 0.012)), ppdq.parameter("m", (0.05, 0.08))
    current = gap * np.sqrt(m * 9.81 / 6.5e-5)
    A = [[0, 1, 0], [19.62 / gap, 0, -19.62 / current], [0, 0, -250]]
    plant = ppdq.augw(ppdq.pdss(A, [0, 0, 25], [1000, 0, 0]), ct.tf([0.3, 10], [1, 0.1]), 0.02)
    design = plant.hinfsyn(1, 1, schedule_on=["gap"])
    peak = max(ct.linfnorm(loop)[0] for loop in design.closed_loop.samples(5))
    assert peak <= design.gain.upper <= 1.05 * peak


def test_a_fixed_controller_for_a_stiffening_stage():
    """It needs a heavier hedge, and the analytic centre of a small LMI."""
    stiffness = 1000 + 2000 * parameter("x", (-2, 2)) ** 2
    stage = ppdq.pdss([[0, 1], [-stiffness, -20]], [0, 1000], [1, 0])
    plant = ppdq.augw(stage, ct.tf([0.5, 30], [1, 0.3]), ct.tf([0.5, 25], [1, 1000]))
    design = plant.hinfsyn(1, 1, rate=40, backoff=1.1, schedule_on=[])
    assert design.gain.upper < 2.04
    assert_holds(plant, design)


def test_a_frozen_design_wins_where_one_constant_matrix_costs_much():
    """The LMIs alone leave a gain of 1.12."""
    k = parameter("k", (1, 10))
    plant = ppdq.augw(ppdq.pdss([[-k]], [[1]], [[k**2]]), W1, 0.1)
    design = plant.hinfsyn(1, 1, rate=0.05, degree=4)
    assert design.gain.upper < 0.7
    assert_holds(plant, design)


def test_a_large_plant_that_varies_slowly_needs_no_lmi(monkeypatch):
    monkeypatch.delattr(_varying.SynthesisLMI, "minimize")
    n = 27
    A = np.diag(-1 - np.arange(n) / n) + 0.1 * np.eye(n, k=1) + parameter("k", (0, 0.2)) * np.eye(n)
    C = np.outer([1, 0, 1], np.ones(n)) / n**0.5
    plant = ppdq.pdss(A, C.T, C, [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    design = plant.hinfsyn(1, 1, rate=0.002)
    assert design.gain.upper < 1.1 * ct.hinfsyn(plant.at(0.2), 1, 1)[2]
    assert_holds(plant, design)


def test_a_frozen_flexible_arm_whose_first_loop_is_too_slow_to_prove():
    """That proof must be given up, for a design with heavier weights on the rigid modes."""
    plant = ppdq.pdss(*published.two_link_arm(parameter("theta", (0, math.pi))))
    design = plant.hinfsyn(2, 2)
    assert 0.309 < design.gain.upper < 0.353
    assert_holds(plant, design)
