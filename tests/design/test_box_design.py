"""State feedback on a box of several parameters, against python-control on grids."""

import pickle
from itertools import product

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq


def car():
    v, m = ppdq.parameter("v", (5, 40)), ppdq.parameter("m", (1200, 1800))
    c, d, e, J, cf, a = 1.6e5, 2e4, 2.9e5, 2500, 8e4, 1.4
    A = [[-c / (m * v), -v - d / (m * v)], [-d / (J * v), -e / (J * v)]]
    return ppdq.pdss(A, [[cf / m], [a * cf / J]])


def pendulum(dt=0):
    k, b = ppdq.parameter("k", (1, 6)), ppdq.parameter("b", (1, 2))
    A, B = np.array([[0, 1], [k, 0]], dtype=object), [[0], [b * (dt or 1)]]
    return ppdq.pdss(np.eye(2) + dt * A if dt else A, B, dt=dt)


def grid(sys, count=5):
    axes = [np.linspace(*side, count) for side in sys.parameters.values()]
    return [dict(zip(sys.parameters, point, strict=True)) for point in product(*axes)]


def gain_at(design, point):
    if len(design.schedule_on) > 1:
        return design.K(point)
    return design.K(point[design.schedule_on[0]] if design.schedule_on else 0)


def worst_cost_ratio(plant, design):
    ratios = []
    for point in grid(plant):
        G, K = plant.at(**point), gain_at(design, point)
        np.testing.assert_allclose(design.closed_loop.at(**point).A, G.A - G.B @ K, atol=1e-9)
        Q, R = np.eye(G.nstates), np.eye(G.ninputs)
        lyap = ct.dlyap if G.dt else ct.lyap
        cost = np.trace(lyap((G.A - G.B @ K).T, Q + K.T @ K))
        ratios.append(cost / np.trace(ct.lqr(G, Q, R)[1]))
    return max(ratios)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_gain_in_both_parameters_is_near_the_optimum(dt):
    plant = pendulum(dt)
    design = plant.state_feedback_polynomial()
    assert isinstance(design.K, ppdq.ParametricMatrix)
    assert design.degree <= 2
    assert design.interval == design.stability.interval == {"k": (1, 6), "b": (1, 2)}
    assert worst_cost_ratio(plant, design) <= design.cost_ratio * 1.001 <= 1.051
    assert design.stability.verify(exact=True)
    point = {"k": 2, "b": 1.5}
    np.testing.assert_allclose(design.controller().at(**point).D, -design.K(point))
    np.testing.assert_allclose(
        design.closed_loop_with_control().at(**point).C[2:], -design.K(point)
    )
    for call in (design.gain_table, design.plot):
        with pytest.raises(ValueError, match="scheduled on k, b"):
            call()
    assert pickle.loads(pickle.dumps(design)).stability.verify()


def test_the_car_is_scheduled_on_speed_for_every_mass():
    plant = car()
    design = plant.state_feedback_polynomial(schedule_on=["v"])
    assert isinstance(design.K, ppdq.PolynomialMatrix)
    assert design.stability.verify()
    assert design.stability.interval == plant.parameters
    assert worst_cost_ratio(plant, design) <= design.cost_ratio * 1.001 < 1.06
    assert design.controller().parameters == {"v": (5, 40)}
    np.testing.assert_allclose(design.controller().at(v=20).D, -design.K(20))
    with_control = design.closed_loop_with_control().at(v=20, m=1500)
    np.testing.assert_allclose(with_control.C[2:], -design.K(20))
    assert design.gain_table(2)[1] == [5, 40]
    assert design.plot().get_xlabel() == "v"
    loop = design.closed_loop.at(m=1500).scheduled(lambda t: 5 + 3 * t)
    assert np.isfinite(ct.forced_response(loop, np.linspace(0, 1, 11), 0.01).outputs).all()
    varying = plant.state_feedback_polynomial(schedule_on=["v"], rate={"v": 3}).stability
    assert (varying.verify(), varying.rate) == (True, {"v": 3, "m": 0})


def test_fewer_measured_parameters_cost_more():
    plant, costs = pendulum(), []
    for names in (["b", "k"], ["k"], []):
        design = plant.state_feedback_polynomial(schedule_on=names)
        costs.append(worst_cost_ratio(plant, design))
        assert costs[-1] == pytest.approx(design.cost_ratio, rel=0.01)
    assert costs == sorted(costs)
    assert design.degree == 0
    assert design.closed_loop.robust_stability()
    assert plant.at(b=1).state_feedback_polynomial(schedule_on=[]).degree == 0
    assert plant.at(b=1).state_feedback_polynomial(schedule_on=["k"]).degree > 0


@pytest.mark.parametrize("names", [None, ["b"]])
@pytest.mark.parametrize(
    "region", [ppdq.half_plane(-3), ppdq.disk(-6, 5), ppdq.half_plane(-2) & ppdq.sector(0.9)]
)
def test_regions(region, names):
    plant = pendulum()
    design = plant.state_feedback_polynomial(region=region, schedule_on=names)
    assert design.stability.verify()
    for point in grid(plant):
        assert region.excess(design.closed_loop.at(**point).poles()).max() < 0


@pytest.mark.parametrize(
    "inputs", [lambda p, q: [[p * p + q - 0.7]], lambda p, q: [[p - 0.3, q - 0.55]]]
)
def test_a_loss_of_control_is_confirmed(inputs):
    plant = ppdq.pdss([[1]], inputs(ppdq.parameter("p", (0, 1)), ppdq.parameter("q", (0, 1))))
    with pytest.raises(ppdq.NotStabilizableError, match=r"[pq] = .*, [pq] = ") as caught:
        plant.state_feedback_polynomial()
    assert np.abs(plant.at(**caught.value.witness.rho).B).max() < 1e-9


def test_a_gain_that_is_only_not_found_is_no_loss_of_control():
    a, b = ppdq.parameter("a", (-3, 3)), ppdq.parameter("b", (1, 2))
    plant = ppdq.pdss([[a]], [[b]], dt=1)
    with pytest.raises(ppdq.NoCertificateError) as caught:
        plant.state_feedback_polynomial(schedule_on=["b"])
    assert not isinstance(caught.value, ppdq.NotStabilizableError)


def test_a_gain_in_many_parameters_has_the_values_of_its_series():
    a, b, c = (ppdq.parameter(name, (1, 2 + k)) for k, name in enumerate("abc"))
    plant = ppdq.pdss([[a * b]], [[c]])
    design = plant.state_feedback_polynomial()
    assert worst_cost_ratio(plant, design) <= 1.051
    assert design.stability.verify(exact=True)
    loop = design.closed_loop.at(b=1.5).at(a=1.2, c=3)
    assert loop.A.item() == pytest.approx(1.8 - 3 * design.K(a=1.2, b=1.5, c=3).item())


def test_bad_arguments():
    plant = pendulum()
    with pytest.raises(ValueError, match="schedule_on names 'x'"):
        plant.state_feedback_polynomial(schedule_on=["x"])
    with pytest.raises(TypeError, match="list of names"):
        plant.state_feedback_polynomial(schedule_on=[ppdq.parameter("k")])
    with pytest.raises(ValueError, match="one parameter"):
        plant.state_feedback_polynomial(method="adjugate")


@pytest.mark.parametrize("solver", ["SCS", "CVXOPT"])
def test_the_lmi_on_a_box_takes_other_solvers(solver):
    k, b = ppdq.parameter("k", (1, 2)), ppdq.parameter("b", (1, 1.5))
    region = ppdq.disk(-4, 3) & ppdq.sector(0.8)
    plant = ppdq.pdss([[0, 1], [k, 0]], [0, b])
    design = plant.state_feedback_polynomial(region=region, method="lmi", solver=solver)
    assert design.K.parameters == plant.parameters
    assert all(loop.poles() in region for loop in design.closed_loop.samples(3))


def test_the_output_must_be_defined_for_a_state_feedback_too():
    with pytest.raises(ValueError, match="k = 0"):
        ppdq.pdss(1, 1, 1 / ppdq.parameter("k", (-1, 1))).state_feedback_polynomial()
