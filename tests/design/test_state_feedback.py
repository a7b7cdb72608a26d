"""Gain schedules, judged by eigenvalues, SciPy's Riccati solvers and simulation."""

import pickle

import cases
import control as ct
import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import control_ppdq as ppdq
from control_ppdq import PolynomialMatrix, disk, half_plane, sector
from control_ppdq.papers._iwasaki_tsiotras_zhang import theorem_gain

rho = ppdq.parameter()
EXAMPLE = ppdq.pdss(cases.ZTI_6_2_A, cases.ZTI_6_2_B)
BICYCLE = ppdq.pdss(cases.BICYCLE, cases.BICYCLE_B, interval=(2, 10), parameter="v")
SAMPLED = ppdq.pdss([[1, 0.2], [0.4 * rho, 1 + 0.1 * rho]], [[0], [0.5 + 0.2 * rho]], dt=0.2)


def on_grid(plant, design, count=201):
    grid = np.linspace(*design.interval, count)
    return plant.matrices.A(grid), plant.matrices.B(grid), design.K(grid)


def assert_proved(plant, design, region=None):
    A, B, K = on_grid(plant, design)
    region = region or (disk(0, 1) if plant.dt else half_plane(0))
    assert region.excess(np.linalg.eigvals(A - B @ K)).max() < 0
    assert design.stability.verify()
    assert design.stability.region == region
    assert design.stability.interval == design.interval


def dense_cost_ratio(plant, design, Q=None, R=None):
    Q = np.eye(plant.nstates) if Q is None else Q
    R = np.eye(plant.ninputs) if R is None else R
    ratios = []
    for A, B, K in zip(*on_grid(plant, design), strict=True):
        if plant.dt:
            best = scipy.linalg.solve_discrete_are(A, B, Q, R)
            cost = scipy.linalg.solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K)
        else:
            best = scipy.linalg.solve_continuous_are(A, B, Q, R)
            cost = scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ R @ K)
        ratios.append(np.trace(cost) / np.trace(best))
    return max(ratios)


def peak(design):
    return np.abs(design.K(np.linspace(*design.interval, 201))).max()


def random_plant(seed, dt=0, n=5, m=2):
    rng, sizes = np.random.default_rng(seed), np.array([1, 0.4])[:, None, None]
    A, B = rng.standard_normal((2, n, n)) / np.sqrt(n), rng.standard_normal((2, n, m))
    return ppdq.pdss(A * sizes, B * sizes, dt=dt)


def test_the_papers_example_gets_a_small_gain():
    design = EXAMPLE.state_feedback_polynomial()
    assert_proved(EXAMPLE, design)
    assert design.stability.verify(exact=True)
    assert peak(design) < 20
    assert design.degree <= 3


def test_the_printed_gain_is_proved():
    A, B = EXAMPLE.matrices[:2]
    assert ppdq.pdss(A + B @ PolynomialMatrix(cases.ZTI_6_2_GAIN)).robust_stability().verify(True)


def test_the_adjugate_gain_is_no_larger_than_the_printed_one():
    design = EXAMPLE.state_feedback_polynomial(method="adjugate")
    assert_proved(EXAMPLE, design)
    assert (design.method, design.degree) == ("adjugate", 2)
    assert peak(design) < 115


def test_the_adjugate_gain_divides_by_the_true_minimum():
    # The printed P, whose determinant is least at an end, and one where it is least inside.
    printed = [
        [[0.4912, -0.29686], [-0.29686, 0.38053]],
        [[0.088923, 0.24193], [0.24193, -0.35769]],
    ]
    B, grid = PolynomialMatrix(cases.ZTI_6_2_B), np.linspace(-1, 1, 2001)
    inside = PolynomialMatrix([[2 + (rho - 0.3) ** 2, 1], [1, 1]])
    for P, least in ((PolynomialMatrix(printed), 0.006674), (inside, 1)):
        mu = np.linalg.det(P(grid))[:, None, None] / least
        expected = mu * B(grid).mT @ np.linalg.inv(P(grid))
        np.testing.assert_allclose(theorem_gain(P, B)(grid), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    "plant",
    [EXAMPLE, BICYCLE, SAMPLED, random_plant(0), random_plant(1), random_plant(2, dt=True)],
    ids=["example", "bicycle", "discrete", "inputs", "inputs again", "discrete inputs"],
)
def test_the_default_is_within_five_percent_of_lqr(plant):
    design = plant.state_feedback_polynomial()
    assert_proved(plant, design)
    assert design.cost_ratio <= 1.05
    assert design.cost_ratio == pytest.approx(dense_cost_ratio(plant, design), rel=2e-3)


def test_weights():
    plant, Q, R = random_plant(3), np.diag([100.0, 1, 0, 3, 1]), np.array([[2, 0.5], [0.5, 0.3]])
    design = plant.state_feedback_polynomial(Q=Q.diagonal(), R=R)
    assert dense_cost_ratio(plant, design, Q, R) == pytest.approx(design.cost_ratio, rel=2e-3)
    assert design.cost_ratio <= 1.05


@pytest.mark.parametrize("method", ["lmi", "adjugate"])
def test_the_cost_ratio_of_other_methods(method):
    design = EXAMPLE.state_feedback_polynomial(method=method)
    assert design.cost_ratio == pytest.approx(dense_cost_ratio(EXAMPLE, design), rel=5e-3)


def test_a_single_point_gives_the_lqr_gain():
    design = BICYCLE.state_feedback_polynomial((3, 3))
    np.testing.assert_allclose(design.K(3), ct.lqr(BICYCLE.at(3), np.eye(4), 1)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (EXAMPLE, {"degree": 1}),
        (BICYCLE, {"degree": 0}),
        (BICYCLE, {"degree": 1, "region": half_plane(-1)}),
        (BICYCLE, {"degree": 2, "region": sector(0.6)}),
        (BICYCLE, {"degree": 1, "rate": 1}),
        (SAMPLED, {"degree": 0, "method": "lmi"}),
    ],
)
def test_degree_is_a_hard_limit(plant, options):
    design = plant.state_feedback_polynomial(**options)
    assert design.degree <= options["degree"]
    assert_proved(plant, design, options.get("region"))


@pytest.mark.parametrize("method", ["auto", "lqr", "lmi", "adjugate"])
def test_too_low_a_degree_is_not_found_rather_than_impossible(method):
    # The gain must change sign with B.
    plant = ppdq.pdss(rho**2 - 0.25, rho)
    with pytest.raises(ppdq.NoCertificateError, match=r"degree 0 or less was not found.*may exist"):
        plant.state_feedback_polynomial(degree=0, method=method)
    assert_proved(plant, plant.state_feedback_polynomial(degree=1, method=method))


def test_the_bicycle_from_walking_pace():
    assert_proved(BICYCLE, BICYCLE.state_feedback_polynomial((1, 10)))


@pytest.mark.parametrize(
    ("plant", "region", "method"),
    [
        (BICYCLE, half_plane(-1), "auto"),
        (BICYCLE, half_plane(-1), "lmi"),
        (BICYCLE, sector(0.6), "auto"),
        (EXAMPLE, disk(-5, 4), "auto"),
        (EXAMPLE, half_plane(-2) & sector(0.8) & disk(0, 30), "auto"),
        (SAMPLED, disk(0, 0.6), "auto"),
        (SAMPLED, disk(0.3, 0.4), "lmi"),
    ],
)
def test_regions(plant, region, method):
    design = plant.state_feedback_polynomial(region=region, method=method)
    assert_proved(plant, design, region)
    assert design.degree <= 6


def test_a_rate_that_lqr_bears_costs_nothing():
    design = BICYCLE.state_feedback_polynomial(rate=1)
    assert (design.stability.rate, design.method) == (1, "lqr")
    assert design.cost_ratio <= 1.05
    assert design.stability.verify(exact=True)


@pytest.mark.parametrize("rate", [60, np.inf])
def test_a_schedule_for_a_rate_survives_parametric_resonance(rate):
    plant = ppdq.pdss([[0, 1], [-10 - 6 * rho, -0.1]], [0, 1])

    def growth(design):
        """Return the largest Floquet multiplier, with ρ swinging at twice the spring's pace."""

        def slope(t, X):
            value = np.sin(6.3 * t)
            A, B = plant.matrices.A(value), plant.matrices.B(value)
            return ((A - B @ design.K(value)) @ X.reshape(2, 2)).ravel()

        X = solve_ivp(slope, (0, 2 * np.pi / 6.3), np.eye(2).ravel(), rtol=1e-8).y[:, -1]
        return np.abs(np.linalg.eigvals(X.reshape(2, 2))).max()

    assert growth(plant.state_feedback_polynomial(R=100)) > 1
    design = plant.state_feedback_polynomial(R=100, rate=rate)
    assert design.stability.rate == rate
    assert design.stability.verify(exact=True)
    assert growth(design) < 1


def test_arbitrary_variation_in_discrete_time():
    design = SAMPLED.state_feedback_polynomial(rate=np.inf, method="lmi")
    (certificate,) = design.stability.certificates
    A, B, K = on_grid(SAMPLED, design)
    P, loops = certificate.P(0.0), A - B @ K
    assert certificate.degree == 0
    assert np.linalg.eigvalsh(P - loops.mT @ P @ loops).min() > 0


def test_the_bicycle_loses_control_at_one_low_speed():
    with pytest.raises(ppdq.NotStabilizableError, match=r"v = 0\.025078") as caught:
        BICYCLE.state_feedback_polynomial((0, 10))
    witness = pickle.loads(pickle.dumps(caught.value)).witness
    assert witness.rho == pytest.approx(0.0250778535, abs=1e-8)
    assert witness.pole == pytest.approx(3.13466, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "lqr", "lmi", "adjugate"])
@pytest.mark.parametrize("power", [1, 2])
def test_an_isolated_unstabilizable_point(method, power):
    plant = ppdq.pdss([[0.5, 0], [1, -1]], [[(rho - 0.3137) ** power], [1]])
    with pytest.raises(ppdq.NotStabilizableError) as caught:
        plant.state_feedback_polynomial(method=method)
    assert caught.value.witness.rho == pytest.approx(0.3137, abs=1e-6)
    assert caught.value.witness.pole == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("dt", "pole", "region"), [(0, -0.5, half_plane(-1)), (1, 0.8, disk(0, 0.5))]
)
def test_a_fixed_pole_matters_only_outside_the_region(dt, pole, region):
    plant = ppdq.pdss([[pole, 0], [1, 2]], [[rho - 0.2], [1]], dt=dt, interval=(0, 0.5))
    assert_proved(plant, plant.state_feedback_polynomial())
    with pytest.raises(ppdq.NotStabilizableError) as caught:
        plant.state_feedback_polynomial(region=region)
    assert caught.value.witness.rho == pytest.approx(0.2)
    assert caught.value.witness.pole == pytest.approx(pole)


def test_a_boundary_pole_without_weight_has_no_cost_ratio():
    plant = ppdq.pdss([[0, 1], [0, rho]], [0, 1])
    design = plant.state_feedback_polynomial(Q=[0, 1])
    assert_proved(plant, design)
    assert np.isnan(design.cost_ratio)


@pytest.mark.parametrize("options", [{}, {"region": sector(0.6)}, {"method": "adjugate"}], ids=str)
def test_badly_scaled_states(options):
    scales = np.array([1e-5, 1, 1e3, 1e5])
    A, B = cases.rescaled(cases.BICYCLE, scales), cases.BICYCLE_B / scales[:, None]
    plant = ppdq.pdss(A, B, interval=(2, 10))
    design = plant.state_feedback_polynomial(Q=scales**2, **options)
    assert_proved(plant, design, options.get("region"))
    assert options or design.cost_ratio <= 1.05


def test_an_interval_far_from_zero():
    plant = ppdq.pdss([[0, 1], [4 * (rho - 1e6), 0]], [0, 1], interval=(1e6, 1e6 + 1))
    design = plant.state_feedback_polynomial()
    assert_proved(plant, design)
    assert dense_cost_ratio(plant, design) < 1.051


def test_the_systems_that_a_design_gives():
    plant = ppdq.pdss(cases.ZTI_6_2_A, cases.ZTI_6_2_B, [[1, rho]], 2, inputs="f", outputs="y")
    design = pickle.loads(pickle.dumps(plant.state_feedback_polynomial((0, 1))))
    G, K = plant.at(0.4), design.K(0.4)
    assert design.stability.verify()
    assert "proved" in repr(design)
    loop = design.closed_loop_with_control().at(0.4)
    np.testing.assert_allclose(loop.A, G.A - G.B @ K)
    np.testing.assert_allclose(loop.C, np.vstack([G.C - G.D @ K, -K]))
    np.testing.assert_allclose(loop.D, [[2], [1]])
    assert loop.output_labels == ["y", "f"]
    np.testing.assert_allclose(design.controller().at(0.4).D, -K)
    gains, points = design.gain_table(6)
    assert points[2] == pytest.approx(0.4)
    np.testing.assert_allclose(gains[2], K)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"Q": np.eye(3)}, ct.ControlDimension, "Q has shape"),
        ({"Q": [[1, 1], [0, 1]]}, ValueError, "symmetric"),
        ({"Q": [1, -1]}, ValueError, "semidefinite"),
        ({"R": 0}, ValueError, "positive definite"),
        ({"degree": -1}, ValueError, "degree"),
        ({"method": "place"}, ValueError, "method"),
        ({"method": "adjugate", "rate": 1}, ValueError, "adjugate"),
        ({"time_limit": 1e-9}, ppdq.NoCertificateError, "time limit"),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        EXAMPLE.state_feedback_polynomial(**options)


def test_a_region_is_met_without_an_lmi_when_none_fits():
    design = BICYCLE.state_feedback_polynomial(region=sector(0.6), memory_limit=1)
    assert design.method == "direct"
    assert_proved(BICYCLE, design, sector(0.6))
    with pytest.raises(ppdq.ProblemTooLargeError):
        BICYCLE.state_feedback_polynomial(region=sector(0.6), memory_limit=1, method="lmi")
