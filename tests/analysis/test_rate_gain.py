"""The L2 gain under variation, against published gains and simulated signals."""

import math
from dataclasses import replace

import control as ct
import numpy as np
import published
import pytest
import scipy.linalg
import slycot

import control_ppdq as ppdq
from control_ppdq.analysis.norms import _gain_continuation, _l2_gain
from control_ppdq.analysis.norms._gain_lmi import least_bound
from control_ppdq.analysis.norms._worst_case import worst_case_norm
from control_ppdq.core._box import Box
from control_ppdq.core._work import Work
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.proof._norms import NormClaim
from control_ppdq.search._grid import series_on

k, c = ppdq.parameter("k", (2, 4)), ppdq.parameter("c", (1, 2))
SPRING = ppdq.pdss([[0, 1], [-k, -1]], [0, 1], [1, 0])


def on_box(model, **ranges):
    return ppdq.pdss(*model(*map(ppdq.parameter, ranges, ranges.values())))


def simulated_gain(model, signal, step):
    """Return the largest gain along `signal`, over all inputs that are held for a step.

    A `step` of zero stands for discrete time. The output is sampled amid each step.
    """
    n, inputs = np.shape(model(*signal[0])[1])
    state, rows = np.zeros((n, inputs * len(signal))), []
    for index, point in enumerate(signal):
        A, B, C, D = (np.array(M, dtype=float) for M in model(*point))
        u = np.eye(inputs, state.shape[1], inputs * index)
        if step:
            half = scipy.linalg.expm(
                np.block([[A, B], [np.zeros((inputs, n + inputs))]]) * step / 2
            )
            A, B = half[:n, :n], half[:n, n:]
            state = A @ state + B @ u
        rows.append(C @ state + D @ u)
        state = A @ state + B @ u
    return np.linalg.norm(np.vstack(rows), 2)


def pumped_spring(random):
    stiffness, damping = random.uniform(2, 4), random.uniform(0.7, 1)

    def model(a, b):
        A = [[0, 1], [-stiffness * np.exp(a / 4), -damping - b**2 / 4]]
        return A, [[0], [1]], [[1, 0.1 * b]], [[0.1 * a]]

    return model, math.sqrt(stiffness)


@pytest.mark.parametrize(
    ("seed", "rates"), list(enumerate([(2, 0), (math.inf, 0), (math.inf, 0.3)]))
)
def test_no_simulated_signal_exceeds_a_proved_gain(seed, rates):
    random = np.random.default_rng(seed)
    model, frequency = pumped_spring(random)
    system = on_box(model, a=(-1, 1), b=(0, 1))
    bounds = system.worst_case_norm(rate=dict(zip("ab", rates, strict=True)), rtol=0.05)
    assert bounds.verify()
    assert ct.linfnorm(system.at(**bounds.rho))[0] == pytest.approx(bounds.lower, rel=1e-6)
    step, gains = 0.125, []
    for pace in 2 * frequency * random.uniform(0.8, 1.05, 4):
        # The first parameter pumps the resonance, and the second heads for the least damping.
        signal = [np.array([0.0, random.uniform(0, 1) * bool(rates[1])])]
        for t in step * np.arange(240):
            wish = np.array([np.sign(np.sin(pace * t)), 0]) - signal[-1]
            signal.append(signal[-1] + np.clip(wish, *np.outer([-step, step], rates)))
        gains.append(simulated_gain(model, signal, step))
    assert 0.6 * bounds.upper < max(gains) <= bounds.upper
    assert rates[0] < math.inf or max(gains) > bounds.lower


def test_no_switching_sequence_exceeds_a_proved_gain_in_discrete_time():
    def model(a, b):
        return [[0.3, 0.5 * (1 + a) / 2], [0.5 * (1 - a) / 2, b]], [[1], [a]], [[1, -a]], [[0.2]]

    system = ppdq.pdss(*model(ppdq.parameter("a", (-1, 1)), ppdq.parameter("b", (0, 0.3))), dt=1)
    bounds = system.worst_case_norm(rate={"a": math.inf}, rtol=0.01)
    assert bounds.verify()
    random = np.random.default_rng(0)
    sequences = [np.resize([1, -1], 100), *random.choice([-1, 1], (5, 100))]
    gain = max(simulated_gain(model, [(a, 0.3) for a in values], 0) for values in sequences)
    assert bounds.lower < gain <= bounds.upper < 1.1 * gain


def test_the_scheduled_loop_at_a_slow_rate():
    # An LMI on 51 points gives 1.381 with a few basis functions.
    assert 1.3 < on_box(published.tan_pi_loop, v=(2, 7)).worst_case_norm(rate=0.1).upper < 1.381


def test_three_parameters_with_a_rate_each():
    system = on_box(published.polcz_rational, p1=(-1, 2), p2=(-1, 2), p3=(0, 2))
    bounds = system.worst_case_norm(rate={"p1": 1000, "p2": 100, "p3": 500})
    assert bounds.lower == pytest.approx(2.035240, abs=1e-6)
    assert bounds.upper < 2.7267


def test_three_parameters_at_any_rate():
    system = on_box(published.rolmip_mass_spring, m1=(0.5, 1.5), m2=(0.75, 1.25), c0=(1, 3))
    assert 2.8429 < system.worst_case_norm(rate=math.inf).upper < 2.8429 * 1.001


def test_a_large_table_tends_to_its_frozen_norm():
    random, n = np.random.default_rng(0), 24
    A = (random.standard_normal((n, n)) + 0.2 * random.standard_normal((4, n, n))) / n**0.5
    B, C = random.standard_normal((2, n, 2))
    system = ppdq.pdss(ppdq.table({"v": [0, 1, 2, 4]}, A - 1.5 * np.eye(n)), B, C.T)
    bounds = system.worst_case_norm(rate=1e-3, rtol=0.02)
    assert bounds.converged
    assert bounds.upper <= 1.02 * bounds.lower


def test_units_do_not_matter():
    scaled = ppdq.pdss([[0, 1e10], [-1e-2 * k, -1e4]], [0, 1e-7], [1e-3, 0])
    plain = SPRING.worst_case_norm(rate=1)
    assert plain.verify(exact=True)
    assert scaled.worst_case_norm(rate=1e4).upper == pytest.approx(1e-8 * plain.upper, rel=5e-3)


def test_a_rate_that_is_not_proved_stable_has_no_bound():
    # No signal destabilizes below a rate of 20, but no constant P exists.
    spring = ppdq.pdss([[0, 1], [-ppdq.parameter("k", (2, 12)), -1]], [0, 1], [1, 0])
    bounds = spring.worst_case_norm(rate=10, degree=0)
    assert (bounds.upper, bounds.converged) == (math.inf, False)
    assert "no storage function was found" in bounds.reason


@pytest.mark.parametrize("multiple", [1e-6, 1.0, 1e6])
def test_any_multiple_of_a_storage_function_gives_its_least_bound(multiple):
    # The gain of a lag whose pole may jump is that of the slowest pole, and a constant P shows it.
    lag = ppdq.pdss(-k, c, 3, 0.5)
    claim = NormClaim(lag.matrices, Box.spanning(lag.parameters), math.inf)
    claim = claim.with_rates(math.inf if name == "k" else 0 for name in claim.box.names)
    P = series_on(np.full((1, 1, 1), multiple), claim.box, (0, 0))
    assert 3.5 < least_bound(claim, P, 1e-3).bound < 3.5 * 1.001
    assert least_bound(claim, series_on(-np.ones((1, 1, 1)), claim.box, (0, 0)), 1) is None


@pytest.mark.parametrize("descends", [True, False])
def test_a_stiff_closed_loop(monkeypatch, descends):
    if not descends:
        monkeypatch.setattr(_l2_gain, "_CONSTANT_BUDGET", 0)
    G = ct.ss(*published.spinning_disks(4.5, 12.5))
    K = slycot.sb10fd(G.nstates, G.ninputs, G.noutputs, 1, 2, 3.0, G.A, G.B, G.C, G.D)
    loop = on_box(published.spinning_disks, a=(4, 5), b=(11, 14)).lft(ct.ss(*K[:4]))
    bounds = loop.worst_case_norm(rate=math.inf, rtol=0.1)
    assert bounds.upper < 1.25 * bounds.lower
    # Even if the higher degrees find nothing, a finite rate is no worse than an infinite one.
    monkeypatch.setattr(_l2_gain, "_METHODS", _l2_gain._METHODS[:2])
    monkeypatch.setattr(_l2_gain, "_RISING_BUDGET", 0)
    assert loop.worst_case_norm(rate=1e3, rtol=0.1, degree=1).upper <= bounds.upper


def test_interior_points_bound_a_stiff_system_where_centering_finds_no_start(monkeypatch):
    usual = SPRING.worst_case_norm(rate=1, degree=4)
    monkeypatch.setattr(_gain_continuation, "_FIRST_GAPS", ())
    monkeypatch.setattr(_l2_gain, "_CONTINUATION_BUDGET", 0)
    monkeypatch.setattr(_l2_gain, "_FAR", 1)
    monkeypatch.setattr(_l2_gain, "_CONSTANT_BUDGET", 0)
    # A fast lag changes the gain by next to nothing, and nothing reaches its second state.
    lag = ct.ss(np.diag([-1e4, -2.0]), [[1e4], [0]], [[1, 1]], 0)
    bounds = (lag * SPRING).worst_case_norm(rate=1, degree=4)
    assert bounds.verify()
    assert bounds.upper == pytest.approx(usual.upper, rel=0.02)


def test_a_search_is_no_worse_than_its_guess(monkeypatch):
    known = SPRING.worst_case_norm(rate=1, degree=4)
    monkeypatch.setattr(_l2_gain, "_CONTINUATION_BUDGET", 0)
    claim, guess = (
        NormClaim(SPRING.matrices, Box.of((2, 4)), math.inf, rates=(1.0,)),
        known.certificates[0].P,
    )
    bounds = worst_case_norm(claim, 1e-3, None, SolverSettings(), Work("test"), guess)
    assert bounds.upper < 1.001 * known.upper < SPRING.worst_case_norm(rate=1).upper


def test_a_proof_of_stability_starts_the_search_where_frozen_solutions_fail(monkeypatch):
    system = ppdq.pdss([[0, 1], [-k, -c]], [0, 1], [1, 0])
    usual = system.worst_case_norm(rate={"k": 1}, rtol=0.02, degree=2)
    monkeypatch.setattr(_gain_continuation, "_FIRST_GAPS", ())
    monkeypatch.setattr(_l2_gain, "_CONSTANT_BUDGET", 0)
    bounds = system.worst_case_norm(rate={"k": 1}, rtol=0.02, degree=2)
    assert bounds.verify()
    assert bounds.upper == pytest.approx(usual.upper, rel=0.05)


def test_the_time_limit_holds():
    assert "time_limit" in SPRING.worst_case_norm(rate=1, time_limit=1e-9).reason


def test_a_loose_tolerance_is_met():
    assert SPRING.worst_case_norm(rate=5, rtol=2).converged


def test_cells_along_a_constant_parameter_bound_the_gain_between_them():
    # The angle turns the states further than degree 2 can follow, and leaves the gain as it is.
    def turned(k, angle):
        cos, sin = np.cos(angle), np.sin(angle)
        R = ppdq.ParametricMatrix([[cos, -sin], [sin, cos]])
        return R @ ppdq.ParametricMatrix([[0, 1], [-k, -1]]) @ R.T, R[:, 1:], R.T[:1, :]

    system = on_box(turned, k=(1, 4), angle=(0, 4))
    bounds = system.worst_case_norm(rate={"k": 1}, rtol=0.02, degree=2)
    first, *others = bounds.certificates
    assert others
    assert bounds.verify()
    assert not replace(bounds, certificates=tuple(others)).verify()
    assert {cell.interval["k"] for cell in (first, *others)} == {(1, 4)}
    # The frozen peak is 2 / sqrt(3), and the proof of stability alone gives over twice that.
    assert 2 / 3**0.5 < bounds.upper < 1.7
