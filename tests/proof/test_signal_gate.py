"""The confirmation that the state grows under a periodic signal."""

import math
from fractions import Fraction

import numpy as np
import pytest
import varying
from numpy.polynomial.chebyshev import chebval

import control_ppdq as ppdq
from control_ppdq.formula._matrix import model_matrix
from control_ppdq.proof._results import Trajectory
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.witness import _growth
from control_ppdq.system._adapter import model_of

k, m = ppdq.parameter("k", (0, 10)), ppdq.parameter("m", (1, 2))
SPRING = ppdq.pdss([[0, 1], [-2 - k, -1]])
PUMP = Trajectory(np.array([0, 0.5, 0.75, 1.125, 1.375]), np.array([0.0, 0, 10, 10, 0]))


def claim(system, rate=math.inf):
    return model_of(system).claim(None, None, rate)


def scalar(series, radius=0.0):
    return Enclosure(np.reshape(series, (-1, 1, 1)).astype(float), np.array([[radius]]))


def holds(M, t, value):
    return (np.abs(chebval(t, M.series) - value) <= M.radius).all()


def test_a_signal_at_the_rate_itself_is_confirmed():
    witness = _growth.confirmed_growth(claim(SPRING, 40), PUMP)
    multiplier = varying.growth(SPRING.matrices.A, PUMP)
    assert np.exp(witness.pole * 1.375) == pytest.approx(-multiplier)
    assert witness.rho == 0


@pytest.mark.parametrize(
    ("part", "index", "value", "fault"),
    [
        (0, 0, 1e-300, "increase from 0"),
        (0, 3, 0.75, "increase from 0"),
        (0, 4, math.inf, "increase from 0"),
        (0, 2, math.nextafter(0.75, 0), "faster"),
        (0, 4, math.nextafter(1.375, 0), "faster"),
        (1, 4, 1e-300, "end where it starts"),
        (1, 1, -1e-300, "range"),
        (1, 3, math.nextafter(10, 11), "range"),
        (1, 2, math.nan, "range"),
    ],
)
def test_a_signal_that_is_off_by_one_bit_is_refused(part, index, value, fault):
    trajectory = Trajectory(*np.array(PUMP))
    trajectory[part][index] = value
    assert fault in _growth.inadmissibility(claim(SPRING, 40), trajectory)
    assert _growth.confirmed_growth(claim(SPRING, 40), trajectory) is None


def test_each_parameter_keeps_to_its_own_rate():
    system = ppdq.pdss([[0, 1], [-2 - k, -1 / m]])
    moving = PUMP._replace(values={"k": PUMP.values, "m": 1 + PUMP.values / 1e6})
    assert _growth.confirmed_growth(claim(system, {"k": 40, "m": 1}), moving)
    assert not _growth.confirmed_growth(claim(system, {"k": 40}), moving)
    assert not _growth.confirmed_growth(claim(system, {"k": 1, "m": 40}), moving)


def test_a_signal_needs_a_value_for_each_time_and_sample():
    sampled = claim(ppdq.pdss([[k]], dt=1))
    assert "each sample" in _growth.inadmissibility(sampled, PUMP)
    assert "two or more" in _growth.inadmissibility(sampled, Trajectory(np.zeros(1), np.zeros(1)))


def test_a_state_that_keeps_its_size_is_never_said_to_grow():
    rotation = claim(ppdq.pdss([[0, 1 + k], [-1 - k, 0]]))
    for period in (0.3, 0.7, 1.1, 1.3):
        wave = Trajectory(np.array([0, 0.5, 1]) * period, np.array([0.0, 1, 0]))
        assert _growth.confirmed_growth(rotation, wave) is None


@pytest.mark.parametrize("growth", [2.0**-30, 2.0**-38])
def test_growth_of_one_part_in_a_billion_or_less_is_told_from_decay(growth):
    wave = Trajectory(np.array([0, 0.5, 1]), np.array([0.0, 2, 0]))
    for sign in (1, -1):
        witness = _growth.confirmed_growth(claim(ppdq.pdss([[k - 1 + sign * growth]])), wave)
        assert bool(witness) == (sign > 0)


@pytest.mark.parametrize(
    ("B", "integral"),
    [
        (scalar([1]), 1 / 64),
        (scalar([0], 1e-3), 1e-3 / 64),
        (scalar([0], 1), 1 / 64),
        # The mean of 1e-3 T_3 over the last step.
        (scalar([0, 0, 0, 1e-3]), 1e-3 / 2 * np.diff(np.polyval([1, 0, -1.5, 0, 0], [31 / 32, 1]))),
    ],
)
def test_the_first_step_holds_the_exponential(B, integral):
    assert holds(_growth.first_step(B, 64), 1, np.expm1(integral))


def test_two_steps_hold_the_product_of_any_two_members():
    assert holds(_growth.doubled(scalar([0.5], 0.25), 4), 0, 1.75**2 - 1)
    # The later step alone is 1 + 0.1 at the end, and the earlier one 1 - 0.1 at the start.
    doubled = _growth.doubled(scalar([0, 0.1]), 4)
    assert chebval(1, doubled.series).item() == pytest.approx(1.1 * (1 + 0.1 / 3) - 1)
    # For a mode that has died, the rounding of the sum is all that is left.
    F = _growth.doubled(scalar([2.0**-30 - 1]), 2)
    assert abs(Fraction(F.series.item()) + 1 - Fraction(2.0**-60)) <= F.radius.item()


def test_a_coarse_transition_still_holds_the_truth():
    for dropped in (0.1, 1e-3):
        M = _growth.transition(scalar([0.3, 0, 0.6, 0, 0.01]), dropped)
        assert holds(M, 0, math.exp(0.3 - 0.6 / 3 - 0.01 / 15))


def test_a_ramp_between_floats_is_enclosed_where_it_runs():
    start, end = (Fraction(10**15) + Fraction(j, 100) for j in (1, 2))
    A = ppdq.PolynomialMatrix([[[-1.0]], [[1.0]]], basis="chebyshev", domain=(1e15, 1e15 + 2))
    transitions = _growth.Transitions(model_matrix(A), (), np.ones(1), 1e-6)
    M = transitions.along(_growth.Ramp((end,), (start,), Fraction(1)))
    assert holds(M, -1, -1.98)
    assert holds(M, 1, -1.99)


MODELS = {
    "polynomial": ppdq.pdss([[0, 1], [-2 - ppdq.parameter() ** 2 / 9, -1]], interval=(0, 10)),
    "formula": ppdq.pdss([[0, 1], [-2 - np.cos(k) - np.sqrt(k + 0.1), -1 / (1 + k)]]),
    "table": ppdq.pdss([[0, 1], [-ppdq.table({"k": [0, 1, 7, 10]}, [2.0, 9, 3, 12]), -1]]),
    "box": ppdq.pdss(
        [[0, 1], [-(2 + k * k / 9) / m, -ppdq.table({"m": [1, 1.3, 2]}, [1, 2, 0.5])]]
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_enclosed_monodromy_is_that_of_an_integrator(name):
    question, trajectory = claim(MODELS[name]), PUMP
    if name == "box":
        trajectory = PUMP._replace(values={"k": PUMP.values, "m": np.array([2, 1.9, 1.1, 1, 2])})
    M, truth = (
        _growth.monodromy(question, trajectory, 1e-6),
        varying.monodromy(question.A, trajectory),
    )
    # The diagonal does not depend on the units of the states.
    assert (np.abs(M.series[0] - truth).diagonal() <= M.radius.diagonal() + 2e-9).all()
    assert M.radius.max() < 1e-4


def test_samples_act_in_their_order_and_number():
    question = claim(ppdq.pdss([[0.5, k / 9], [m - 1.5, -0.3]], dt=1))
    values = {"k": np.array([0.0, *[9] * 6, 4, 4, 0]), "m": np.array([1.0, *[2] * 6, 1, 1, 1])}
    trajectory = Trajectory(np.arange(10.0), values)
    truth = varying.monodromy(question.A, trajectory, discrete=True)
    M = _growth.monodromy(question, trajectory, 1e-6).series[0]
    assert M.diagonal() == pytest.approx(truth.diagonal(), rel=1e-12)


def test_a_stiff_model_in_mixed_and_bad_units_is_confirmed():
    # The stiffness acts through a lag of 1e-7, beside further fast states.
    states = 24
    A = np.zeros((2, states, states))
    A[0] = -np.diag(np.geomspace(1e7, 1e2, states + 2)[np.r_[0, 0, : states - 2]])
    A[0, :2, :3], A[1, 2, 0] = [[0, 1, 0], [-2, -1, -1]], 1e7
    rng = np.random.default_rng(0)
    T = np.linalg.qr(rng.normal(size=A[0].shape))[0] * 2.0 ** rng.integers(-20, 20, states)
    witness = _growth.confirmed_growth(
        claim(ppdq.pdss(np.linalg.inv(T) @ A @ T, interval=(0, 10))), PUMP
    )
    assert np.exp(witness.pole.real * 1.375) == pytest.approx(
        varying.growth(SPRING.matrices.A, PUMP), 1e-5
    )
