"""Verdicts, margins and norms of loops with blocks, delays and many parameters."""

import math
import pickle

import control as ct
import loops
import numpy as np
import pytest
from scipy.optimize import brentq

import control_ppdq as ppdq
from control_ppdq.analysis.frequency._worst import worst_perturbation
from control_ppdq.core._budget import GIGA, Budget
from control_ppdq.system._adapter import model_of
from control_ppdq.system._loops import loop_claim

s = ppdq.pdtf("s")
block, parameter = ppdq.dynamic_uncertainty, ppdq.parameter


def pid_resonance(bound=1):
    return loops.pid_resonance(s, parameter("k", (6, 14)), block("delta", bound=bound))


def assert_brackets(result, value, rtol=1e-3, digits=1e-5):
    assert result.lower <= value * (1 + digits)
    assert value * (1 - digits) <= result.upper <= result.lower * (1 + rtol)


def assert_is_block(system, bound):
    assert isinstance(system, ct.StateSpace)
    assert (np.abs(system.poles()) < 1 if system.dt else system.poles().real < 0).all()
    assert (ct.linfnorm(system)[0] if system.nstates else abs(system.D).max()) <= bound * (1 + 1e-7)


def assert_comes_back(result, tmp_path):
    result.save(tmp_path / "result.json")
    for copy in (ppdq.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert (type(copy), repr(copy), copy.witness) == (
            type(result),
            repr(result),
            result.witness,
        )


# Known answers


def test_the_margin_of_the_pid_loop_has_a_witness_that_fails_in_python_control(tmp_path):
    margin = pid_resonance().stability_margin()
    assert_brackets(margin, loops.PID_RESONANCE_MARGIN)
    rho = margin.witness.rho
    assert_is_block(rho["delta"], margin.upper)
    plant = ct.tf(18, [1, 1.8, rho["k"]]) * (1 + 0.5 * ct.tf(rho["delta"]))
    closed = ct.feedback(plant * (ct.tf([2.3, 3], [1, 0]) + ct.tf([0.38, 0], [0.001, 1])))
    assert closed.poles().real.max() == pytest.approx(margin.witness.pole.real, rel=1e-4)
    assert margin.witness.pole.real > 0
    assert margin.verify(exact=True)
    assert_comes_back(margin, tmp_path)


def test_the_performance_margin_of_the_pid_loop(tmp_path):
    margin = pid_resonance().performance_margin(1.5)
    assert_brackets(margin, loops.PID_RESONANCE_PERFORMANCE_MARGIN)
    rho, at = margin.witness.rho, margin.witness.pole
    assert abs(loops.pid_resonance(at, rho["k"], rho["delta"](at))) >= 1.5
    assert not margin
    assert "gain below 1.5" in repr(margin)
    assert_comes_back(margin, tmp_path)


def test_the_worst_gain_of_the_integrator(tmp_path):
    bounds = loops.additive_integrator(s, block("delta")).worst_case_norm()
    assert_brackets(bounds, loops.ADDITIVE_INTEGRATOR_GAIN)
    at, delta = 1j * bounds.frequency, bounds.rho["delta"]
    assert_is_block(delta, 1)
    assert abs(loops.additive_integrator(at, delta(at))) == pytest.approx(bounds.lower)
    assert_comes_back(bounds, tmp_path)


def test_the_column():
    column = loops.column(block("input", (2, 2)))
    assert_brackets(column.stability_margin(rtol=1e-2), loops.COLUMN_MARGIN, 1e-2)
    bounds = column.worst_case_norm(rtol=1e-2)
    assert_brackets(bounds, loops.COLUMN_WORST_GAIN, 1e-2)
    assert_is_block(bounds.rho["input"], 1)
    assert ct.linfnorm(column.at(bounds.rho))[0] == pytest.approx(bounds.lower, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "known"),
    [
        (loops.aircraft_loop, loops.AIRCRAFT_MARGIN),
        (lambda: loops.aircraft_loop(has_blocks=True), loops.AIRCRAFT_MARGIN_WITH_BLOCKS),
        (loops.chain_loop, loops.CHAIN_MARGIN),
    ],
    ids=["aircraft", "aircraft with blocks", "chain"],
)
def test_tens_of_parameters(build, known):
    loop = build()
    margin = loop.stability_margin(rtol=1e-2, time_limit=math.inf)
    assert_brackets(margin, known, 1e-2)
    assert loop.at(margin.witness.rho).poles().real.max() > 0


def test_eight_parameters_take_frequencies_where_a_lyapunov_matrix_would_take_minutes():
    with Budget(np.inf) as meter:
        assert loops.chain_loop(4, has_block=False).robust_stability()
    assert meter.used < 3 * GIGA


# What must not be missed


def test_two_scalar_blocks_have_a_better_margin_than_a_full_one():
    M = np.array([[0, 10], [0.1, 0]]) / (s + 1)
    scalars = ppdq.feedback(M, ppdq.append(block("a"), block("b"))).stability_margin()
    assert_brackets(scalars, 1)
    assert_brackets(ppdq.feedback(M, block("full", (2, 2))).stability_margin(), 0.1)


def test_a_mode_with_a_damping_of_1e_6():
    w = parameter("w", (2, 3))
    M = 0.2 / (s + 1) + 4e-6 * w * s / (s**2 + 2e-6 * w * s + w**2)
    result = ppdq.feedback(M, block("d")).robust_stability()
    assert result.status == "unstable"
    assert ppdq.feedback(M, block("d")).at(result.witness.rho).poles().real.max() > 0


def test_a_real_mu_that_is_zero_at_all_frequencies_but_one():
    # The phase of 1 / (s + 1)**3 is 180 degrees at one frequency only, where its gain is 1/8.
    loop = ppdq.feedback(parameter("k", (0, 1)) * ppdq.delay(0) / (s + 1) ** 3)
    assert_brackets(loop.stability_margin(nominal=0), 8)


def test_a_block_that_is_not_square_in_discrete_time(tmp_path):
    M = ct.ss([[0.5, 0.6], [-0.6, 0.5]], [[1], [0]], [[1, 2], [0, 1]], 0, 0.1)
    margin = ppdq.feedback(M, block("d", (1, 2))).stability_margin()
    assert_brackets(margin, 1 / ct.linfnorm(M)[0])
    assert_is_block(value := margin.witness.rho["d"], margin.upper)
    assert value.dt == 0.1
    assert np.abs(ct.feedback(M, value).poles()).max() > 1
    assert_comes_back(margin, tmp_path)


def test_a_failure_at_an_infinite_frequency_has_a_pole():
    margin = ppdq.feedback((2 * s + 1) / (s + 1), block("d")).stability_margin()
    assert_brackets(margin, 0.5)
    assert margin.witness.pole.real > 0


def test_a_table_beside_a_block():
    damping = ppdq.table({"v": [0, 1, 2]}, [2, 0.5, 3])
    assert_brackets((1 / (s + damping) * (1 + 0.5 * block("d"))).worst_case_norm(), 3)


def test_a_narrow_dip_of_a_table_sets_the_margin_but_its_range_does_not_matter():
    damping = ppdq.table({"v": [0, 0.4, 0.4001, 0.4002, 1]}, [1, 1, 0.05, 1, 1])
    margin = ppdq.feedback(1 / (s + damping), 0.1 * block("d")).stability_margin()
    assert_brackets(margin, 0.5)
    assert margin.sensitivity == {"v": 0, "d": 1}


def test_an_island_that_no_sample_sees_is_found_from_the_failed_proof():
    a, b = parameter("a", (-1, 1)), parameter("b", (-1, 1))
    bump = 0.95 / (1 + 1e5 * ((a - 0.31) ** 2 + (b + 0.47) ** 2))
    assert (
        ppdq.feedback(1 / (s + 1), 0.1 * block("d") - bump).robust_stability().status == "unstable"
    )


# Delays


def test_the_margin_in_a_delay(tmp_path):
    margin = loops.delayed_integrator(parameter("L", (4, 6))).stability_margin()
    assert_brackets(margin, 2.5 * np.pi - 5)
    pole = margin.witness.pole
    assert abs(pole + 0.2 * np.exp(-pole * margin.witness.rho)) < 1e-12
    assert_comes_back(margin, tmp_path)


def test_a_margin_stops_where_a_delay_is_zero():
    margin = loops.delayed_integrator(parameter("L", (1, 3))).stability_margin()
    assert (margin.lower, margin.upper) == (2, math.inf)
    assert "delay falls to 0" in margin.reason


@pytest.mark.parametrize(("delays", "status"), [((4.3, 5.3), "stable"), ((10.7, 12.9), "unstable")])
def test_no_crossing_is_not_yet_stability(delays, status):
    assert loops.delayed_resonance(parameter("L", delays)).robust_stability().status == status


def test_an_integrator_behind_a_delay_is_marginal():
    result = (ppdq.delay(1) / s).robust_stability()
    assert (result.status, result.witness.pole) == ("marginal", 0)


# Margins of some parameters, and what matters


def test_vary_leaves_the_others_their_ranges(tmp_path):
    margin = pid_resonance().stability_margin(vary="delta")
    frozen = loops.pid_resonance(s, 6, 0).at()
    assert_brackets(margin, 2 / ct.linfnorm(1 - frozen)[0])
    assert margin.interval == (6, 14)
    assert_comes_back(margin, tmp_path)


def test_vary_and_sensitivity_with_no_block(tmp_path):
    a, b = parameter("a", (-1, 1)), parameter("b", (-1, 1))
    system = ppdq.pdss(-8 + 3 * a + b)
    assert system.stability_margin().sensitivity == pytest.approx({"a": 0.75, "b": 0.25}, abs=1e-3)
    margin = system.stability_margin(vary=["a"])
    assert_brackets(margin, 7 / 3)
    assert margin.sensitivity == pytest.approx({"a": 1, "b": 1 / 7}, abs=1e-3)
    assert_comes_back(margin, tmp_path)
    assert_brackets(system.stability_margin(vary="a", region=ppdq.half_plane(-1)), 2)
    assert ppdq.pdss(-1 + a + 2 * b).stability_margin(vary="a").upper == 0


def test_the_sensitivity_of_a_block_and_a_parameter_about_its_nominal():
    a = parameter("a", (3, 9), nominal=4)
    margin = ppdq.feedback(3 / (s + a), block("d")).stability_margin()
    assert_brackets(margin, 1)
    assert margin.sensitivity == pytest.approx({"a": 0.25, "d": 0.75}, abs=1e-3)


# Disk margins and classical margins


def test_the_disk_margin_with_a_block_and_a_delay(tmp_path):
    loop = parameter("k", (1, 2)) * (1 + 0.2 * block("d")) * ppdq.delay(0.1) / (s * (s + 2))
    margin = loop.worst_case_disk_margin()
    at, turns = 1j * np.linspace(0.5, 3, 500), np.exp(1j * np.linspace(0, 2 * np.pi, 400))[:, None]
    L = 2 * (1 + 0.2 * turns) * np.exp(-0.1 * at) / (at * (at + 2))
    assert_brackets(margin, 1 / np.abs(1 / (1 + L) - 0.5).max(), digits=1e-4)
    assert_comes_back(margin, tmp_path)


def test_the_disk_margin_of_two_channels(tmp_path):
    loop = np.array([[1, 3], [0.1, 1]]) / (s + 0.5) * ppdq.append(ppdq.delay(0.3), 1)
    margin = loop.worst_case_disk_margin()
    known = ct.disk_margins(loop.pade(5).at(), np.linspace(0.01, 6, 300))[0]
    assert_brackets(margin, known, digits=1e-3)
    assert_comes_back(margin, tmp_path)


def test_the_classical_margins_are_those_of_the_worst_loop(tmp_path):
    margins = (parameter("k", (1, 3)) / (s * (s + 1) * (s + 2))).worst_case_margins()
    gain, phase, _, crossover = ct.margin(ct.tf(3, [1, 3, 2, 0]))
    known = 20 * np.log10(gain), phase, np.radians(phase) / crossover
    for (name, attained), value in zip(margins.attained.items(), known, strict=True):
        assert getattr(margins, name) <= value <= attained.value <= 1.001 * getattr(margins, name)
        assert attained.rho == 3
    assert_comes_back(margins, tmp_path)


def test_the_nearer_gain_margin_may_be_downward_and_in_one_channel():
    margins = ppdq.pdss(np.diag([-1, 1]), np.eye(2), np.diag([0.5, 2])).worst_case_margins(
        rtol=0.01
    )
    attained = margins.attained["gain_margin"]
    assert (attained.channel, attained.change) == (1, pytest.approx(0.5, rel=1e-2))
    assert margins.phase_margin == pytest.approx(60, rel=1e-2)


def test_the_classical_margins_in_discrete_time():
    margins = ppdq.pdss(1, 1, 0.3, dt=0.1).worst_case_margins(rtol=0.01)
    angle = brentq(lambda x: abs(np.exp(1j * x) - 1) - 0.3, 0, np.pi)
    assert margins.gain_margin == pytest.approx(20 * np.log10(2 / 0.3), rel=1e-2)
    assert margins.delay_margin == pytest.approx(0.1 * (np.pi - angle) / 2 / angle, rel=1e-2)


def test_a_small_loop_takes_any_lag_and_an_unstable_one_none(tmp_path):
    margins = (0.5 * (1 + 0.5 * block("d")) / (s + 1)).worst_case_margins()
    assert margins.phase_margin == margins.delay_margin == math.inf
    assert_comes_back(margins, tmp_path)
    margins = ((1 + block("d")) / (s - 0.5)).worst_case_margins()
    assert not margins
    assert margins.witness.pole.real > 0
    assert_comes_back(margins, tmp_path)


# The edges


def test_an_unstable_loop_has_no_norm_and_no_margin():
    loop = pid_resonance(bound=1.8)
    with pytest.raises(ppdq.UnstableError) as caught:
        loop.worst_case_norm()
    assert loop.at(caught.value.witness.rho).poles().real.max() > 0
    assert loop.stability_margin(vary="k").upper == 0


def test_a_call_that_is_cut_short_returns_what_it_has(tmp_path):
    loop = pid_resonance()
    calls = [loop.robust_stability, loop.stability_margin, loop.worst_case_norm]
    for call in [*calls, loop.worst_case_disk_margin, loop.worst_case_margins]:
        result = call(time_limit=1e-9)
        assert not result
        assert "time limit" in result.reason
        assert_comes_back(result, tmp_path)


def test_the_worst_perturbation_of_one_claim():
    claim = loop_claim(model_of(loops.additive_integrator(s, block("delta"))))
    worst = worst_perturbation(claim.below(loops.ADDITIVE_INTEGRATOR_GAIN))
    assert worst.peak.gain == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda G: G.robust_stability(rate=1), "rate"),
        (lambda G: G.worst_case_norm(rate=1), "rate"),
        (lambda G: G.stability_margin(region=ppdq.half_plane(-1)), "region"),
        (lambda G: G.robust_stability(method="lmi"), "method"),
        (lambda G: G.worst_case_norm(p=2), "H-infinity"),
        (lambda G: G.stability_margin(vary="kk"), "vary names 'kk'"),
        (lambda G: G.stability_margin(vary=[]), "empty"),
        (lambda G: G.stability_margin(vary={"k": 2}), "takes names"),
        (lambda G: G.performance_margin(0), "gain"),
    ],
)
def test_what_is_refused(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call(pid_resonance())


# Integrators, gains that touch 1, and failures far above a delay's first turns


def test_an_integrator_beside_a_block_is_marginal():
    plant = parameter("k", (1, 2)) * (1 + 0.1 * block("d")) / s
    assert plant.robust_stability().status == "marginal"
    assert plant.stability_margin().upper == 0
    with pytest.raises(ppdq.UnstableError):
        plant.worst_case_norm()
    result = ct.feedback(plant).robust_stability((0, 1))
    assert (result.status, result.witness.rho["k"]) == ("marginal", 0)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_gain_that_only_touches_one_takes_a_long_delay(unit):
    margins = (1 / (unit * s + 1)).worst_case_margins(time_limit=30)
    assert (margins.reason, margins.attained["delay_margin"]) == ("", None)
    assert margins.delay_margin > 500 * unit
    assert 179.8 < margins.phase_margin <= margins.attained["phase_margin"].value <= 180


@pytest.mark.parametrize(
    "rest",
    [
        lambda s: 0.5 / s + 30 * s / (s**2 + 20 * s + 4e4),
        lambda s: 0.2 / s + 1.6 * s / (s + 200) / (s / 1000 + 1),
        lambda s: (1.01 * s + 0.5) / (s + 1000),
    ],
    ids=["resonance", "hump", "neutral"],
)
def test_a_pole_is_found_after_many_turns_of_a_delay(rest):
    result = ct.feedback(ppdq.delay(1) * rest(s)).robust_stability(time_limit=30)
    assert result.status == "unstable"
    pole = result.witness.pole
    assert np.exp(-pole) * rest(pole) == pytest.approx(-1)


def test_a_sharp_peak_is_found_after_many_turns_of_a_delay():
    def loop(s):
        return 0.15 * s / (s**2 + 0.2 * s + 1e4) * np.exp(-100 * s)

    values = loop(1j * np.linspace(99.9, 100.1, 200_001))
    assert_brackets(ct.feedback(loop(s)).worst_case_norm(), np.abs(values / (1 + values)).max())


def test_a_margin_names_the_centre_of_what_it_scales_only():
    k, lag = parameter("k", (1, 2)), parameter("L", (0, 0.1))
    loop = ct.feedback(k * (1 + 0.5 * block("d")) * ppdq.delay(lag) / s)
    margin = loop.stability_margin(vary="k", rtol=0.1)
    assert "with only k scaled about k = 1.5;" in repr(margin)
    # The gain passes through 0, so the pole is real.
    assert margin.witness.pole.imag == 0
    assert "with only d scaled;" in repr(loop.stability_margin(vary="d", rtol=0.1))
    with pytest.raises(TypeError, match="vary takes names"):
        loop.stability_margin(vary=k)


@pytest.mark.parametrize("rank", [1, 10])
def test_an_easy_model_in_a_few_parameters_keeps_its_lyapunov_matrix(rank):
    # Their products are not rounded, and so keep the rank.
    factors = np.random.default_rng(0).integers(-2, 3, (5, 2, 10, rank)) / 16
    terms = (ppdq.parameter(f"p{k}", (-1, 1)) * (U @ V.T) for k, (U, V) in enumerate(factors))
    (certificate,) = ppdq.pdss(sum(terms) - 2 * np.eye(10)).robust_stability().certificates
    assert certificate.P.shape == (10, 10)
