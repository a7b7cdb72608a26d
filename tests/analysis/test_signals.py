"""Destabilizing signals and the rate margin, against SciPy's integrator."""

import pickle
from dataclasses import replace
from functools import cache

import cases
import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
import varying

import control_ppdq as ppdq
from control_ppdq.analysis.rates import _margin
from control_ppdq.analysis.rates._proof import RateProof, prove_rate
from control_ppdq.analysis.stability import _verdict
from control_ppdq.analysis.stability._verdict import Search
from control_ppdq.core._work import Work
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.system import _analysis
from control_ppdq.system._adapter import model_of
from control_ppdq.system.fits._original import Function, block_of

k, m, c = (ppdq.parameter(*p) for p in (("k", (0, 10)), ("m", (1, 2)), ("c", (0.5, 1))))
SPRING = ppdq.pdss([[0, 1], [-2 - k, -1]], [0, 1], [1, 0])
MASS = ppdq.pdss([[0, 1], [-(2 + k) / m, -c / m]])
SWITCHED = ppdq.pdss([[0.2, 1.2 * (m - 1)], [1.2 * (2 - m), 0.2]], dt=0.1)
spring_margin = cache(SPRING.rate_margin)


def growth(system, witness):
    return varying.growth(system.matrices.A, witness.trajectory, system.isdtime())


def test_the_varying_spring_is_bracketed():
    margin = spring_margin()
    assert 17.9 < margin.lower < margin.upper < 20.3
    assert margin.verify(exact=True)
    assert not replace(margin, lower=19.0).verify()
    assert growth(SPRING, margin.witness) > 1
    assert varying.steepest(*margin.witness.trajectory) == pytest.approx(margin.upper, 1e-12)
    assert repr(margin).startswith("rate margin in [18.")


@pytest.mark.parametrize("rate", [20.5, 1e3, np.inf])
def test_a_rate_that_is_too_high_has_a_signal(rate):
    result = SPRING.robust_stability(rate=rate)
    timepts, values = result.witness.trajectory
    assert repr(result).startswith("unstable under a signal of period 1.")
    assert (timepts[0], values[0], values[-1]) == (0, *[result.witness.rho] * 2)
    assert np.diff(timepts).min() > 0
    assert varying.steepest(timepts, values) <= rate * (1 + 1e-12)
    assert growth(SPRING, result.witness) == pytest.approx(
        abs(np.exp(result.witness.pole * timepts[-1]))
    )


def test_a_constant_parameter_stays_constant():
    witness = MASS.robust_stability(rate={"k": 3, "m": 0.3}).witness
    timepts, values = witness.trajectory
    assert np.ptp(values["c"]) == 0
    assert 0 < varying.steepest(timepts, values["m"]) <= 0.3 + 1e-12
    assert growth(MASS, witness) > 1
    simulated = ct.forced_response(
        MASS.scheduled(witness.trajectory, dt=timepts[-1] / 200),
        np.linspace(0, 2 * timepts[-1], 401),
        initial_state=[1, 0],
    )
    M = varying.monodromy(MASS.matrices.A, witness.trajectory)
    assert simulated.states[:, -1] == pytest.approx(M @ M[:, 0], abs=2e-3)


def test_a_lightly_damped_mode_is_found_behind_a_slow_pole():
    # Averaging gives growth above a rate of 2π ζ ω³, which is π/10 here.
    system = ppdq.pdss([[0, 1, 0], [-100 - k, -1e-3, 0], [1, 0, -1e-5]])
    assert growth(system, system.robust_stability(rate=1.05 * np.pi / 10).witness) > 1


def test_switching_in_discrete_time():
    witness = SWITCHED.robust_stability(rate=np.inf).witness
    assert witness.trajectory.timepts == pytest.approx([0, 0.1, 0.2])
    assert growth(SWITCHED, witness) == pytest.approx(abs(witness.pole) ** 2)
    response = ct.forced_response(
        SWITCHED.scheduled(witness.trajectory), np.arange(41) / 10, initial_state=[1, 1]
    )
    assert np.abs(response.states[:, -1] / response.states[:, -3]).max() == pytest.approx(
        abs(witness.pole) ** 2
    )
    margin = SWITCHED.rate_margin(rate=np.inf)
    assert (margin.lower, margin.upper, margin.witness.trajectory is None) == (0, 0, False)


def test_a_finely_sampled_system_needs_long_dwells():
    system = ppdq.pdss([[1, 1e-3], [-(2 + k) / 1000, 0.999]], dt=1e-3)
    witness = system.robust_stability(rate=np.inf).witness
    assert 1 < witness.trajectory.timepts[-1] < 2
    assert growth(system, witness) > 1


def test_a_witness_of_release_0_1_has_no_trajectory():
    old = object.__new__(ppdq.Witness)
    vars(old).update(rho=1.0, pole=2j)
    loaded = pickle.loads(pickle.dumps(old))
    assert (loaded.trajectory, repr(loaded)) == (None, "Witness(rho=1.0, pole=2j)")


def test_plain_samples_are_held_and_not_repeated():
    decay = ppdq.pdss([[-k]]).scheduled(([0, 1, 2], [0, 1, 0]), dt=0.5)
    response = ct.forced_response(decay, np.arange(9) / 2, initial_state=1)
    assert response.outputs[-1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("system", "rate", "peak"),
    [
        (SPRING, 30, 2 / 7**0.5),
        (ppdq.pdss(SPRING.matrices.A, [0, 0], [1, 0]), np.inf, 0),
        (ppdq.pdss(SWITCHED.matrices.A, [1, 0], [1, 0], dt=0.1), np.inf, 0.8 / 0.28),
    ],
)
def test_a_destabilized_gain_is_returned_with_its_signal(tmp_path, system, rate, peak):
    bounds = system.worst_case_norm(rate=rate)
    bounds.save(tmp_path / "gain.json")
    for found in bounds, ppdq.load_result(tmp_path / "gain.json"):
        assert (found.lower, found.upper) == (pytest.approx(peak), np.inf)
        assert not found.converged
        assert "unstable under a signal" in found.reason
        assert growth(system, found.witness) > 1
        np.testing.assert_array_equal(found.witness.trajectory, bounds.witness.trajectory)


def test_a_certificate_is_refused_with_the_signal():
    call = SPRING.lyapunov_certificate
    with pytest.raises(ppdq.UnstableError, match="rate_margin") as caught:
        call(rate=30)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, ppdq.NoCertificateError)
    assert growth(SPRING, error.witness) > 1
    with pytest.raises(ppdq.UnstableError) as caught:
        call((-5, 10), rate=30)
    assert caught.value.witness.trajectory is None


def test_margins_at_the_extremes():
    frozen = SPRING.rate_margin((-5, 10))
    assert (frozen.lower, frozen.upper, frozen.verify()) == (0, 0, False)
    assert frozen.witness.rho <= -2
    with pytest.raises(ValueError, match="a constant value is not stable"):
        frozen.plot()
    quadratic = SPRING.rate_margin((0, 3))
    assert (quadratic.lower, quadratic.upper, quadratic.verify()) == (np.inf, np.inf, True)
    jumping = MASS.rate_margin(rate={"k": np.inf, "m": 1})
    assert (jumping.upper, np.ptp(jumping.witness.trajectory.values["m"])) == (0, 0)
    assert SPRING.rate_margin(rate=5e-324).verify()
    assert "time_limit" in SPRING.rate_margin(time_limit=1e-9).reason
    with pytest.raises(ValueError, match="positive rate"):
        SPRING.rate_margin(rate=0)


def test_a_signal_must_destabilize_the_original_of_a_fit():
    def damped_between(extra):
        def model(v):
            return ct.ss(
                [[0, 1], [-2 - v, -1 - extra * (v * (10 - v) / 25) ** 2]], [0, 1], [1, 0], 0
            )

        return model

    fit = ppdq.ParameterDependentStateSpace.fit(damped_between(0), interval=(0, 10), degree=1)
    for extra in (0.01, 5):
        original = Function(damped_between(extra), 0, block_of(damped_between(0)(0)))
        model = replace(model_of(fit), original=original)
        result = _analysis.verdict(model, model.claim(rate=30), Search(), Work("test"))
        assert result.status == ("unstable" if extra < 1 else "undecided")
        if witness := result.witness:
            truth = varying.growth(lambda v, f=original.model: f(v).A, witness.trajectory)
            multiplier = np.exp(witness.pole * witness.trajectory.timepts[-1])
            assert abs(multiplier) == pytest.approx(truth, 1e-5)


def test_the_plot_shows_the_signal_and_the_growth():
    margin = spring_margin()
    signal, near, far = (ax.lines[0].get_xydata() for ax in margin.plot())
    plt.close()
    period = margin.witness.trajectory.timepts[-1]
    assert (signal[-1, 0], signal[:, 1].max()) == pytest.approx((3 * period, 10), 0.05)
    assert near[-1, 1] / near[0, 1] == pytest.approx(growth(SPRING, margin.witness) ** 3, 1e-5)
    assert far[-1, 1] / far[0, 1] == pytest.approx(10, 0.01)


@pytest.mark.parametrize("seed", [1, 3])
def test_no_proved_rate_is_above_one_that_destabilizes(seed):
    rng = np.random.default_rng(seed)
    coefficients = varying.oscillators(rng)
    system = varying.rescaled(coefficients, rng)
    margin = system.rate_margin()
    assert varying.growth(ppdq.PolynomialMatrix(coefficients), margin.witness.trajectory) > 1
    assert 0 < margin.lower < varying.steepest(*margin.witness.trajectory) < 2 * margin.lower
    # The margin's own proof stops at its signal, so ask for one that knows of none.
    claim = model_of(system).claim(rate=margin.upper)
    assert not prove_rate(claim, SolverSettings(), Work("test")).certificates


def test_an_infinite_rate_margin_says_what_it_means():
    assert "any multiple of that rate" in repr(ppdq.pdss([[-m]]).rate_margin())
    assert "any multiple" not in repr(spring_margin())


@pytest.fixture
def no_proofs(monkeypatch):
    monkeypatch.setattr(_margin, "highest_proved_rate", lambda *_: RateProof(0.0))
    monkeypatch.setattr(_verdict, "prove_rate", lambda *_: RateProof(0.0))


NARROW_BUMP = ppdq.table({"v": [0, 0.1, 0.15, 0.2, 1]}, [0.0, 0, 10, 0, 0])


@pytest.mark.usefixtures("no_proofs")
@pytest.mark.parametrize(
    ("system", "rate", "most"),
    [
        pytest.param(ppdq.pdss([[0, 1], [-2 - NARROW_BUMP, -1]]), 1, 0.103, id="between levels"),
        pytest.param(MASS, {"k": 1, "m": 1}, 1.022, id="more corners"),
        pytest.param(
            ppdq.pdss(cases.turning_modes(12), interval=(-1, 1)), 1, 0.428, id="cycles that differ"
        ),
    ],
)
def test_the_slowest_signal_is_no_plain_trapezoid(system, rate, most):
    margin = system.rate_margin(rate=rate)
    assert margin.upper < most
    assert growth(system, margin.witness) > 1


@pytest.mark.usefixtures("no_proofs")
def test_a_verdict_slows_a_signal_and_gives_it_more_corners():
    assert growth(MASS, MASS.robust_stability(rate={"k": 1.022, "m": 1.022}).witness) > 1


@pytest.mark.usefixtures("no_proofs")
def test_a_signal_is_sped_up_until_the_original_of_a_fit_grows():
    def model(v):
        return ct.ss([[0, 1], [-2 - v - 0.01 * (v - 5) ** 2, -1]], [0, 1], [1, 0], 0)

    margin = ppdq.ParameterDependentStateSpace.fit(model, interval=(0, 10), degree=1).rate_margin()
    assert margin.upper < 22.3
    assert varying.growth(lambda v: model(v).A, margin.witness.trajectory) > 1
