"""Gain schedules for formulas and tables, judged on plain NumPy values of the same model."""

import math

import cases
import numpy as np
import pytest
import scipy.linalg
from flint import fmpq

import control_ppdq as ppdq
from control_ppdq import ParametricMatrix, disk, half_plane, sector
from control_ppdq.formula._matrix import formula_behind, is_same
from control_ppdq.proof.algebra._exact_formula import exact_value
from control_ppdq.proof.arithmetic._exact import rational

v = ppdq.parameter("v")


def car(v):
    return [[-100 / v, 20 / v - v], [12 / v, -110 / v]], [[50], [35]]


def pendulum(v):
    return [[0, 1], [9 * np.cos(v), -0.1]], [[0], [np.cos(v)]]


def sampled_pendulum(v):
    return [[1, 0.1], [0.9 * np.cos(v), 0.99]], [[0], [0.1 * np.cos(v)]]


def spike(v):
    """A table with a peak between any two points of a coarse grid."""
    grid, values = np.array([0, 0.53, 0.531, 0.532, 1]), np.array([-1.0, -1, 30, -1, 1])
    if not isinstance(v, ParametricMatrix):
        return [[np.interp(v, grid, values)]], [[1]]
    return [[ppdq.table({"v": grid}, values)]], [[1]]


def bicycle(v):
    forces = np.hstack([-9.81 * cases._K0 - v**2 * cases._K2, -v * cases._C1, [[0], [1]]])
    plant = np.vstack([np.eye(2, 5, 2), np.linalg.solve(cases._M, forces)])
    return plant[:, :4], plant[:, 4:]


def designed(model, interval, dt=0, **options):
    return ppdq.pdss(*model(v), dt=dt).state_feedback_polynomial(interval=interval, **options)


@pytest.mark.parametrize(
    ("model", "interval", "options"),
    [
        (car, (0.05, 80), {}),
        (car, (1, 80), {"rate": 5}),
        (pendulum, (0, 1.3), {"region": half_plane(-4), "method": "lqr"}),
        (pendulum, (0, 1), {"region": sector(0.7), "rate": math.inf, "method": "lmi"}),
        (sampled_pendulum, (0, 1.3), {"dt": 0.1, "region": disk(0, 0.7)}),
        (spike, (0, 1), {"degree": 1}),
        (bicycle, (4, 6), {"method": "adjugate"}),
    ],
)
def test_the_loop_is_proved_as_written(model, interval, options):
    design = designed(model, interval, **options)
    assert design.stability.verify(exact=True)
    proved, region = design.stability.certificates[0].A, options.get("region", half_plane(0))
    for rho in np.union1d(np.linspace(*interval, 41), np.clip(0.531, *interval)):
        A, B = map(np.array, model(rho))
        loop = A - B @ design.K(rho)
        np.testing.assert_allclose(proved(rho), loop, rtol=1e-9, atol=1e-9)
        assert region.excess(np.linalg.eigvals(loop)).max() < 0


def test_the_cost_is_that_of_the_model_over_decades():
    design, ratios = designed(car, (0.05, 80)), []
    for rho in np.geomspace(0.05, 80, 100):
        (A, B), K = map(np.array, car(rho)), design.K(rho)
        cost = scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -np.eye(2) - K.T @ K)
        best = scipy.linalg.solve_continuous_are(A, B, np.eye(2), np.eye(1))
        ratios.append(cost.trace() / best.trace())
    assert max(ratios) == pytest.approx(design.cost_ratio, rel=1e-3)
    assert design.cost_ratio <= 1.05
    assert "maps v in" in str(design.K)


def test_the_theorem_needs_a_polynomial():
    with pytest.raises(ValueError, match="needs a model that is a polynomial"):
        designed(car, (1, 80), method="adjugate")


@pytest.mark.parametrize(
    ("model", "interval", "value"),
    [(pendulum, (0, 2), math.pi / 2), (bicycle, (0, 10), 0.0250778535)],
)
def test_a_loss_of_control_is_found(model, interval, value):
    with pytest.raises(ppdq.NotStabilizableError) as caught:
        designed(model, interval)
    assert caught.value.witness.rho == pytest.approx(value)


def test_a_polynomial_loop_is_proved_and_saved_unrounded(tmp_path):
    design = ppdq.pdss([[0.1]], [[0.3]], interval=(0, 1)).state_feedback_polynomial()
    (certificate,) = design.stability.certificates
    exact = rational(0.1) - rational(0.3) * rational(design.K(0).item())
    assert exact_value(formula_behind(certificate.A), {"rho": 0.5}).item() == exact
    assert exact != fmpq(*certificate.A(0).item().as_integer_ratio())
    certificate.save(tmp_path / "loop.json")
    assert is_same(ppdq.load_certificate(tmp_path / "loop.json", exact=True).A, certificate.A)
