"""A fit is never taken for the model that it stands in for."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq

fit = ppdq.ParameterDependentStateSpace.fit


def mass_on_spring(m):
    return ct.ss([[0, 1], [-2 / m, -1 / m]], [[0], [1 / m]], [[1, 0]], 0)


def pole(value):
    return ct.ss(value, 1, 1, 0)


def delayed_loop(delay):
    """0.1/s behind a Padé delay of order 6, in unity feedback: stable below 5π."""
    top, bottom = ct.pade(delay, 6)
    p = np.polyadd(np.polymul(bottom, [1, 0]), 0.1 * np.array(top))
    return ct.ss(np.vstack([np.eye(6, 7, 1), -p[:0:-1]]), np.eye(7, 1, -6), np.eye(1, 7), 0)


def car(u, m=1450, J=2420, front=25000, rear=21000, a=1.1, b=1.37):
    d = a * front - b * rear
    A = [
        [-(front + rear) / (m * u), -d / (m * u) - u],
        [-d / (J * u), -(a**2 * front + b**2 * rear) / (J * u)],
    ]
    return ct.ss(A, [[1], [1]], [[0, 1]], 0)


KINKED = {rho: pole(-0.01 - max(rho, 0)) for rho in np.linspace(-1, 1, 21)}


def test_every_result_says_that_it_is_about_a_fit(tmp_path):
    spring = fit(mass_on_spring, (1, 3))
    norm, design = spring.worst_case_norm(), spring.state_feedback_polynomial()
    spring.lyapunov_certificate().save(tmp_path / "proof.json")
    results = [
        spring.robust_stability(),
        spring.robust_stability().certificates[0],
        spring.robust_stability(region=ppdq.half_plane(-1)),
        spring.robust_stability(rate=0.1),
        spring.stability_domain(),
        ppdq.load_certificate(tmp_path / "proof.json"),
        norm,
        norm.certificates[0],
        norm.plot().get_xlabel(),
        design,
        design.closed_loop_with_control().robust_stability(),
        spring.lift_to_affine(),
        spring.lift_to_affine().system.robust_stability(),
        ct.feedback(-spring[0, 0] * 0.1).robust_stability(),
        spring.sample(0.01, "euler").robust_stability(),
        pickle.loads(pickle.dumps(spring.robust_stability())),
    ]
    for result in results:
        assert "fit" in str(result)
        assert f"error {spring.fit_error:.2g}" in str(result)


def test_nothing_is_claimed_outside_the_fitted_range():
    spring = fit(mass_on_spring, (1, 3))
    for system in (spring, ppdq.pdss(spring, interval=(-1, 3)), 2 * spring):
        result = system.robust_stability((-1, 3))
        assert (result.status, "fitted on [1, 3]" in result.reason) == ("undecided", True)
        domain = system.stability_domain()
        assert (list(domain), domain.undecided) == ([(1, 3)], ((-np.inf, 1), (3, np.inf)))
    assert spring.stability_domain((4, 5)).undecided == ((4, 5),)
    bounds = spring.worst_case_norm((1, 4))
    assert (bounds.lower, bounds.upper, bounds.converged) == (0, np.inf, False)
    assert spring.lift_to_affine((1, 4)).system.robust_stability().status == "undecided"
    for call in (spring.lyapunov_certificate, spring.state_feedback_polynomial):
        with pytest.raises(ppdq.NoCertificateError, match="fitted on"):
            call((1, 4))
    with pytest.warns(UserWarning, match="extrapolated"):
        spring.at(4)


def test_an_entry_that_spans_decades_cannot_hide_its_error():
    with pytest.warns(UserWarning, match="decades"):
        loop = fit(delayed_loop, (1, 22))
    assert loop.fit_error > 1e-3
    assert loop.robust_stability((15.8, 16)).status == "undecided"
    assert not loop.stability_domain()
    ((_, limit),) = fit(delayed_loop, (12, 18)).stability_domain()
    assert limit == pytest.approx(5 * np.pi, rel=1e-6)


def test_a_tiny_entry_is_measured_by_its_own_size():
    def model(rho):
        return ct.ss([[-1, 1e14], [1e-14 * np.exp(rho), -2]], np.eye(2), np.eye(2), 0)

    ((_, limit),) = fit(model, (0, 1)).stability_domain()
    assert limit == pytest.approx(np.log(2), rel=1e-6)


@pytest.mark.parametrize("entry", [np.sin, lambda x: x**4, lambda x: np.sin(x) ** 2])
def test_an_entry_with_zeros_still_meets_the_tolerance(entry):
    assert fit(lambda x: ct.ss(-1, entry(x), 1, 0), (0, 2 * np.pi)).fit_error <= 1e-8


def test_rounding_noise_is_no_entry():
    def model(x):
        noise = np.sin(x) ** 2 + np.cos(x) ** 2 - 1
        return ct.ss([[-1, noise], [0, -x]], np.eye(2), np.eye(2), 0)

    assert fit(model, (1, 2)).matrices.A.degree == 1


def test_a_missed_tolerance_gives_no_verdict_until_it_is_accepted():
    with pytest.warns(UserWarning, match="undecided"):
        missed = fit(car, (0.028, 83.3))
    with pytest.warns(UserWarning, match="undecided"):
        too_low = fit(car, (10, 40), degree=2, tol=1e-6)
    for system in (missed, too_low, ct.feedback(too_low)):
        assert "above tol" in system.robust_stability().reason
    assert fit(car, (10, 40), degree=2).robust_stability()
    assert fit(car, (10, 40), tol=0.1).robust_stability()


@pytest.mark.parametrize("build", [lambda G: G, lambda G: -G * ct.tf(1, [1, 1]), copy.deepcopy])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fit(KINKED, degree=5),
        lambda: fit(lambda x: pole(-0.01 - max(x, 0)), (-1, 1), degree=5),
    ],
)
def test_a_witness_of_the_fit_alone_is_not_given(make, build):
    system = build(make())
    assert ppdq.pdss(*system.matrices).robust_stability().status == "unstable"
    assert system.robust_stability().status == "undecided"
    domain = system.stability_domain()
    for rho in np.linspace(-0.99, 0.99, 100):
        assert rho in domain or any(low <= rho <= high for low, high in domain.undecided)
    with pytest.raises(ppdq.NoCertificateError):
        system.lyapunov_certificate()
    assert system.worst_case_norm().upper == np.inf


def test_an_unstable_point_of_the_table_outranks_a_proof_for_the_fit():
    table = {rho: pole(0.25 if rho == 7 else -1) for rho in range(20)}
    system = fit(table, degree=1)
    assert ppdq.pdss(*system.matrices, interval=(0, 19)).robust_stability()
    assert system.robust_stability().witness == ppdq.Witness(7, 0.25)
    assert 7 not in system.stability_domain()
    with pytest.raises(ppdq.UnstableError):
        system.lyapunov_certificate()
    with pytest.raises(ppdq.NoCertificateError, match="serves the fit"):
        system.state_feedback_polynomial(R=1e6)


def test_a_witness_has_the_pole_of_the_original():
    witness = fit(lambda x: pole(np.exp(x) - 2), (0, 1), degree=1).robust_stability().witness
    assert witness.pole == pytest.approx(np.exp(witness.rho) - 2, rel=1e-12)


def test_lost_control_is_confirmed_on_the_original():
    with pytest.raises(ppdq.NotStabilizableError):
        fit(lambda x: ct.ss(np.exp(x), 0, 1, 0), (0, 1)).state_feedback_polynomial()
    weak = fit(lambda x: ct.ss(1, 0.01 + max(x, 0), 1, 0), (-1, 1), degree=5)
    with pytest.raises(ppdq.NoCertificateError, match="fit"):
        weak.state_feedback_polynomial()


def test_an_original_that_is_lost_or_changed_is_not_consulted():
    shift = [1.0]
    system = fit(lambda x: pole(np.exp(x) - shift[0]), (0.1, 1))
    assert "not at hand" in str(pickle.loads(pickle.dumps(system)).robust_stability())
    assert "not at hand" not in str(system.robust_stability())
    shift[0] = 9.0
    assert system.robust_stability().status == "unstable"


@pytest.mark.parametrize("degree", [None, 3])
def test_a_jumping_state_basis_is_named(degree):
    def model(m):
        return ct.similarity_transform(mass_on_spring(m), np.diag([1, -1 if m > 1.7 else 1]))

    with pytest.raises(ValueError, match=r"state basis of model jumps at 1\.7"):
        fit(model, (1, 3), degree=degree)
    with pytest.warns(UserWarning, match="likely cause is a state basis"):
        fit({m: model(m) for m in np.linspace(1, 3, 40)})


def test_a_jump_of_the_model_itself_is_located():
    with pytest.warns(UserWarning, match=r"jumps at 0\.3"):
        fit(lambda x: pole(-1 - (x > 0.3)), (0, 1))


@pytest.mark.parametrize("degree", [0, 2, 3])
def test_a_lifted_fit_is_held_against_its_table(degree):
    table = dict(enumerate(map(pole, [-1, -1, 0.2, -1, -1, -1, -1, -1])))
    lifted = fit(table, degree=degree).lift_to_affine()
    witness = lifted.system.robust_stability().witness
    assert witness.pole == pytest.approx(0.2)
    assert np.isclose(lifted.parameters(witness.rho), 2).any()


def test_a_lifted_fit_gives_no_witness_of_its_own():
    system = fit(lambda m: pole(-np.exp(-5 * m)), (0, 2), degree=3)
    assert system.lift_to_affine().system.robust_stability().status == "undecided"


@pytest.mark.parametrize("gain", [lambda x: (x - 0.3) ** 6, lambda x: (1 - np.cos(x)) ** 2])
def test_an_entry_that_touches_zero_can_be_fitted(gain):
    system = fit(lambda x: ct.ss(-1, 1, gain(x), 0), (-1, 1.2))
    assert system.robust_stability()
    x = np.linspace(-1, 1.2, 101)
    np.testing.assert_allclose(system.matrices.C(x).ravel(), gain(x), atol=1e-9)


def test_a_step_in_the_feedthrough_is_not_blamed_on_the_state_basis():
    with pytest.warns(UserWarning, match="jumps at 0.3"):
        fit(lambda x: ct.ss(-1, 1, 1, 1e-9 * (1 + (x > 0.3))), (0, 1))


def test_noise_in_the_feedthrough_is_not_blamed_on_the_state_basis():
    def model(x):
        noise = np.cos(x) ** 2 + np.sin(x) ** 2 - 1
        return ct.ss([[noise - 1, noise], [0, -1]], [1, 1], [1, 0], noise)

    with pytest.warns(UserWarning, match="undecided"):
        fit(model, (0, 3))


def unstable_near_one_half(high):
    k = ppdq.parameter()
    return ppdq.pdss(0.01 - (k - 0.5) ** 2 * (1 + k**6), 1, 1, interval=(0, high))


@pytest.mark.parametrize("high", [200, 700])
def test_a_fit_does_not_round_away_the_system_that_it_meets(high, recwarn):
    series = unstable_near_one_half(high) * fit(lambda m: pole(-1 - m), (0, high))
    assert series.at(0.5).poles().real.max() == pytest.approx(0.01, rel=1e-12)
    assert not series.robust_stability()
    assert not recwarn


def test_a_connection_that_no_basis_suits_keeps_its_small_values():
    wavy = fit(lambda m: pole(np.sin(m / 3) - 2), (0, 200))
    plant = unstable_near_one_half(200)
    series = plant * wavy
    assert series.at(0.5).poles().real.max() == pytest.approx(plant.at(0.5).poles().real.max())
    assert series.robust_stability().status == "unstable"


@pytest.mark.parametrize("p", ["inf", 2])
@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_lower_bound_of_a_norm_is_attained_by_the_original(p, dt):
    def lag(v):
        return ct.ss(0.5 if dt else -1, 1, np.sqrt(v), 0, dt)

    # The line through a concave gain passes above it at the ends.
    line = fit(lag, (1, 9), degree=1)
    bounds = line.worst_case_norm(p=p)
    truth = ct.norm(lag(bounds.rho), p)
    assert ct.norm(line.at(bounds.rho), p) > 1.01 * truth
    assert bounds.lower == pytest.approx(truth, rel=1e-6)
    assert bounds.verify()
    assert not bounds.converged
    assert "attains less than its fit" in bounds.reason
    assert fit(lag, (1, 9)).worst_case_norm(p=p).converged


def test_an_h2_norm_is_infinite_only_where_the_original_has_a_feedthrough():
    def lag(v):
        return ct.ss(-1, 1, 1, max(v, 0))

    system = fit(lag, (-1, 1), degree=1)
    assert system.worst_case_norm((0.5, 1), p=2).lower == np.inf
    bounds = system.worst_case_norm((-1, -0.5), p=2)
    assert (bounds.lower, bounds.converged) == (pytest.approx(0.5**0.5), False)
