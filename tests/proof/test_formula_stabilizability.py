"""The gate for NotStabilizableError, on plants that are formulas."""

import math

import cases
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq import ParametricMatrix, PolynomialMatrix
from control_ppdq.core._box import Box
from control_ppdq.formula import _graph
from control_ppdq.formula._matrix_algebra import expansion
from control_ppdq.modeling._parametric import formula_of
from control_ppdq.proof._lyapunov import StabilityClaim
from control_ppdq.proof.witness._stabilizability import StabilizabilityGate

v = ppdq.parameter("v")
QUARTER, ROOT_2 = math.pi / 2, math.sqrt(2)
SHEAR = np.array([[1.0, 1], [1, 2]])


def confirm(A, B, near, pole, interval=(0.5, 2)):
    A, B = (M if isinstance(M, PolynomialMatrix) else ParametricMatrix(M) for M in (A, B))
    claim = StabilityClaim(A, Box.of(interval), ppdq.half_plane(0))
    return StabilizabilityGate(claim, B).confirm(near, pole)


def table(*values):
    stack, grid = np.reshape(values, (-1, 1, 1)).astype(float), np.array([0.5, 1, 2])
    return formula_of(_graph.table(stack, grid, arguments=[_graph.parameter("v")]), {}, ())


# Each plant loses the pole at the value for a gap of zero, and nowhere for a tiny positive gap.
LOSSES = {
    "cosine": (lambda gap: ([[1]], [[np.cos(v) ** 2 + gap]]), QUARTER, 1),
    "double integrator": (
        lambda gap: ([[0, 1], [0, 0]], [[0], [np.cos(v) ** 2 + gap]]),
        QUARTER,
        0,
    ),
    "oscillator, two inputs": (
        lambda gap: ([[0, 1], [-np.exp(v), 1]], np.eye(2) * (np.cos(v) ** 2 + gap)),
        QUARTER,
        0.5 + 1j * math.sqrt(math.exp(QUARTER) - 0.25),
    ),
    "touching zero": (lambda gap: ([[v]], [[1 - np.cos(v - 1) + gap]]), 1, 1),
    "ratio": (lambda gap: ([[1 / v]], [[(v - 2 / v) ** 2 + gap]]), ROOT_2, 1 / ROOT_2),
    "ratio, on the boundary": (lambda gap: ([[v - 2 / v]], [[(v - 2 / v) ** 2 + gap]]), ROOT_2, 0),
    "negative denominator": (lambda gap: ([[-1 / (v - 3)]], [[(v - 1) ** 2 + gap]]), 1, 0.5),
    "mass matrix": (
        lambda gap: (
            np.linalg.solve(v * SHEAR, np.diag([1, -1]) @ SHEAR),
            np.linalg.solve(v * SHEAR, ParametricMatrix([[(v * v - 2) ** 2 + gap], [1]])),
        ),
        ROOT_2,
        1 / ROOT_2,
    ),
    "knot": (lambda gap: ([[1]], [[table(1, gap, 3)]]), 1, 1),
    "between knots": (lambda gap: ([[1]], [[table(1, 1, -2) ** 2 + gap]]), 4 / 3, 1),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_is_confirmed_and_a_near_loss_is_not(name):
    plant, value, pole = LOSSES[name]
    loss = confirm(*plant(0), value + 1e-12, pole)
    assert loss.is_exact
    assert (loss.witness.rho, loss.witness.pole) == pytest.approx((value, pole), abs=1e-9)
    assert confirm(*plant(1e-25), value, pole) is None


def test_a_change_of_sign_that_no_entry_shows():
    A = np.linalg.solve(SHEAR, ParametricMatrix([[np.exp(v), 0], [0, -1]]) @ SHEAR)
    B = np.linalg.solve(SHEAR, ParametricMatrix([[np.cos(v)], [1]]))
    assert confirm(A, B, QUARTER, math.exp(QUARTER)).witness.rho == pytest.approx(QUARTER)
    assert confirm(-A, B, QUARTER, -math.exp(QUARTER)) is None
    assert confirm(A, B, QUARTER, math.exp(QUARTER), (0.5, QUARTER)) is None


def test_a_change_of_sign_through_infinity_is_no_loss():
    assert confirm([[1]], [[np.tan(v)]], QUARTER, 1) is None
    assert confirm([[1]], [[(v * v - 2) ** 2 / (v * v - 2)]], ROOT_2, 1) is None


def test_a_stable_pole_may_be_lost():
    assert confirm([[-1 / v]], [[v - 1]], 1, -1) is None
    assert confirm([[-np.exp(v)]], [[np.cos(v)]], QUARTER, -math.exp(QUARTER)) is None


def test_rounded_coefficients_are_not_the_plant():
    B = expansion(ParametricMatrix([[(v - 1) ** 2 + 1e-20]]))
    A = PolynomialMatrix(np.ones((1, 1)))
    assert confirm(A, PolynomialMatrix(B.series.coefficients), 1, 1)
    assert confirm(A, B, 1, 1) is None


def test_the_bicycle_with_a_named_speed():
    A = sum(term * v**k for k, term in enumerate(cases.BICYCLE))
    loss = confirm(A, cases.BICYCLE_B, 0.0250778535, 3.1, (0, 10))
    assert loss.witness.rho == pytest.approx(0.0250778535)
    assert confirm(A, cases.BICYCLE_B, 1.4110243568, -3.13466, (1, 10)) is None


@pytest.mark.parametrize(
    ("A", "B", "near", "interval", "lost"),
    [
        ([[1]], [[np.cos(v) ** 2]], QUARTER + 1e-8, (0.5, 2), QUARTER),
        ([[1]], [[np.sqrt(v)]], 1e-12, (0, 1), 0),
        ([[1]], [[np.cos(v * v) - 1]], 1e-4, (-1, 1), 0),
        ([[1, 0], [0, 1 + np.sin(v - 1) ** 2]], [[1], [1]], 1, (0.5, 2), 1),
    ],
    ids=["a wider bracket", "an end", "a plain value", "equal poles"],
)
def test_a_loss_that_only_a_later_argument_shows(A, B, near, interval, lost):
    assert confirm(A, B, near, 1, interval).witness.rho == pytest.approx(lost, abs=1e-7)
