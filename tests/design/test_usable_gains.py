"""Gains that follow the pointwise design, on tables and under fast variation too."""

import control as ct
import numpy as np
import pytest
from test_output_feedback import bicycle

import control_ppdq as ppdq
from control_ppdq.design.state_feedback import _design


def test_no_gain_of_the_rider_swings():
    plant, speeds = bicycle(), np.linspace(2, 10, 33)
    K = plant.state_feedback_polynomial(rate=1).K(speeds)
    optimal = np.array([ct.lqr(plant.at(v), np.eye(4), 1)[0] for v in speeds])
    np.testing.assert_allclose(K[:, 0, :2], optimal[:, 0, :2], rtol=0.15)
    np.testing.assert_allclose(K, optimal, rtol=0.3)


@pytest.mark.parametrize("on_box", [False, True])
def test_a_plant_that_jumps_gets_a_table_of_gains(on_box):
    b = ppdq.table({"v": [0, 4, 4.01, 10]}, [0.05, 0.05, -30, -30])
    c = ppdq.table({"v": [0, 4, 4.01, 10]}, [1, 1, 0.01, 0.01])
    a = ppdq.parameter("a", (1, 2)) if on_box else 1
    plant = ppdq.pdss([[a]], [[b, c]], [[1]])
    design = plant.state_feedback_polynomial()
    assert (design.method, design.stability.verify()) == ("table", True)
    for v in (1, 3.9, 4.1, 7):
        point = {"v": v, "a": 1.3} if on_box else {"v": v}
        K, (A, B, _, _) = design.K(**point), ct.ssdata(plant.at(**point))
        cost = ct.lyap(A - B @ K, 1 + K.T @ K)
        assert cost.item() < 1.05 * ct.lqr(A, B, 1, np.eye(2))[1].item()
    sensed = ppdq.pdss([[a]], [[1]], [[b], [c]]).output_feedback_polynomial()
    assert "from a table" in repr(sensed)
    assert sensed.stability.verify()
    assert isinstance(
        plant.state_feedback_polynomial(degree=8, schedule_on="v").K, ppdq.PolynomialMatrix
    )


def turning(rho, b=1.0):
    """Frozen poles that are well damped, so LQR does little, and modes that turn with ρ."""
    J, N = np.array([[-0.2, 4.0], [-0.25, -0.2]]), np.array([[0.0, 0.0], [2.0, 0.0]])
    A = J + rho * (N @ J - J @ N) - rho**2 * (N @ J @ N)
    return ppdq.pdss(A, b * np.array([[1.0], [0.0]]), [[0, 1]])


@pytest.mark.parametrize("kind", ["interval", "box", "observer", "discrete"])
def test_a_rate_too_high_for_lqr_needs_no_conic_solver(monkeypatch, kind):
    monkeypatch.setattr(_design, "_by_lmi", lambda *_: iter(()))
    if kind != "interval":
        # Proofs that fail are what takes time.
        monkeypatch.setattr(_design, "_by_lqr", lambda _: iter(()))
        monkeypatch.setattr(_design, "_softened", lambda *_: iter(()))
    rho = ppdq.parameter("p", (-1, 1))
    plant = turning(rho, ppdq.parameter("b", (0.8, 1.2)) if kind == "box" else 1.0)
    options = {"rate": {"p": 3}, "schedule_on": "p", "R": 1e3}
    if kind == "discrete":
        plant = ppdq.pdss([[0, 1.5 * rho], [1.5 * (1 - rho), 0]], np.eye(2), dt=1, interval=(0, 1))
        options["rate"] = np.inf
    if kind == "observer":
        A, B, _, _ = plant.matrices
        design = ppdq.pdss(A.T, None, B.T).observer_polynomial(rate=3, RN=1e3)
    else:
        design = plant.state_feedback_polynomial(**options)
        assert design.method == "centering"
    assert design.stability.verify()
    assert design.stability.rate in (3, np.inf, {"p": 3, "b": 0})
