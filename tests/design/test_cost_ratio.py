"""The reported cost ratio, against SciPy's Riccati and Lyapunov solvers on dense grids."""

from itertools import product

import control as ct
import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import minimize

import control_ppdq as ppdq
from control_ppdq import parameter


def ratio_at(design, **point):
    x = point if len(point) > 1 else point["v"]
    (A, B, _, _), K, (Q, R) = design.plant.matrices, design.K(x), design.weights
    A, B = (M(x) for M in (A, B))
    if design.plant.dt:
        own = scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K)
        return np.trace(own) / np.trace(scipy.linalg.solve_discrete_are(A, B, Q, R))
    own = scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K)
    return np.trace(own) / np.trace(scipy.linalg.solve_continuous_are(A, B, Q, R))


def worst_along_v(design, values):
    """Scan the ascending `values`, and then the two steps around the worst."""
    k = np.argmax([ratio_at(design, v=v) for v in values])
    finer = np.linspace(values[max(k - 1, 0)], values[min(k + 1, len(values) - 1)], 21)
    return max(ratio_at(design, v=v) for v in finer)


def bumpy_table(seed):
    """Short-period motion with an integrator, whose stiffness has kinks at the table's points."""
    speeds, heights = [350, 400, 500, 600, 750, 900], [0, 1e4, 2e4, 3e4]
    bumps = np.random.default_rng(seed).uniform(-1, 1, (6, 4))

    def at(V, h, bump):
        q = (V / 350) ** 2 * np.exp(-h / 3e4)
        A = [
            [-250 * q / V, 0.9, -0.0015, 0],
            [q * (0.3 + 0.6 * bump), -270 * q / V, -0.085 * q, 0],
            [0, 0, -20, 0],
            [250 * q / 32, 0.7, -0.02 * q, 0],
        ]
        return ct.ss(A, [[0], [0], [20], [0]], np.eye(4), 0)

    rows = zip(speeds, bumps, strict=True)
    systems = [[at(V, h, bump) for h, bump in zip(heights, row, strict=True)] for V, row in rows]
    return ppdq.ParameterDependentStateSpace.from_table({"V": speeds, "h": heights}, systems)


@pytest.mark.parametrize("points", [None, 12])
def test_a_narrow_peak_beside_a_weak_input_is_found(points):
    plant = ppdq.pdss([[0.999, 0.05 * parameter("v", (-8, 8))], [0, 1]], [0, 0.05], dt=0.05)
    design = plant.state_feedback_polynomial(Q=[100, 1])
    design = design.tabulate(points) if points else design
    worst = worst_along_v(design, np.union1d(np.linspace(-8, 8, 41), np.linspace(-0.8, 0.8, 81)))
    assert 2 < worst <= 1.001 * design.cost_ratio < 1.02 * worst


def test_a_narrow_ridge_in_a_box_is_found():
    v, b = parameter("v", (-7, 9)), parameter("b", (1, 1.2))
    design = ppdq.pdss([[-0.02, v], [0, 0]], [0, b]).state_feedback_polynomial(Q=[100, 1], degree=3)

    def ratio(v, b):
        return ratio_at(design, v=v, b=b)

    start = max(product(np.linspace(-0.5, 0.5, 21), (1, 1.1, 1.2)), key=lambda x: ratio(*x))
    bounds = list(design.interval.values())
    worst = -minimize(lambda x: -ratio(*x), start, method="Nelder-Mead", bounds=bounds).fun
    assert 2 < worst <= 1.001 * design.cost_ratio < 1.02 * worst


def test_the_promised_cost_holds_between_the_points_of_a_table():
    design = bumpy_table(2).state_feedback_polynomial()
    speeds, heights = np.linspace(350, 900, 23), np.linspace(0, 3e4, 13)
    worst = max(ratio_at(design, V=V, h=h) for V in speeds for h in heights)
    assert worst <= 1.001 * design.cost_ratio
    assert design.cost_ratio <= 1.05


@pytest.mark.parametrize("weight", [1e-2, 1e-5, 1e-7])
def test_a_peak_that_hardly_shows_at_the_samples_is_found(weight):
    """The first state has no input at v = 0.1, midway between two samples."""
    A, B = np.diag([-1e-6, -1.0]), [[1, 0], [0, 1]] + np.diag([1, 0]) * (parameter("v") - 1.1)
    design = ppdq.pdss(A, B, interval=(-1, 1)).state_feedback_polynomial(Q=[weight**2, 1], degree=1)
    worst = worst_along_v(design, np.union1d(np.linspace(-1, 1, 41), np.linspace(0.09, 0.11, 41)))
    assert worst <= 1.001 * design.cost_ratio < 1.02 * worst


def test_a_smooth_peak_between_the_samples_is_found():
    v = parameter("v", (-0.8, 1))
    design = ppdq.pdss(v**2 - 3, 1).state_feedback_polynomial(R=0.01, degree=0)
    assert design.cost_ratio == pytest.approx(worst_along_v(design, np.linspace(-0.8, 1, 61)), 2e-4)
