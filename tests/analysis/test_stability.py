"""Verdicts and certificates for a constant parameter, by the default finder."""

import pickle

import cases
import families
import numpy as np
import oracle
import pytest
import scipy.linalg
from stress import verdicts as stress_verdicts

import control_ppdq as ppdq
from control_ppdq.analysis.stability import _interpolation
from control_ppdq.proof.algebra import _characteristic

rho = ppdq.parameter()
KNOWN = [
    (cases.BICYCLE, 0, cases.BICYCLE_STABLE[0]),
    (cases.ZTI_2_3, 0, cases.ZTI_2_3_STABLE[0]),
    (cases.ZTI_2_3, 0, cases.ZTI_2_3_STABLE[1]),
    (cases.ZTI_3_6, 0, cases.ZTI_3_6_STABLE[0]),
    (cases.SEGMENT, 1, cases.SEGMENT_STABLE[0]),
]


def assert_refuted(system, result, interval):
    assert result.status == "unstable"
    assert not result
    assert not result.verify()
    assert interval[0] <= result.witness.rho <= interval[1]
    poles = np.linalg.eigvals(system.at(result.witness.rho).A)
    nearest = poles[np.argmin(np.abs(poles - result.witness.pole))]
    assert abs(nearest - result.witness.pole) < 1e-9 * np.abs(poles).max()
    assert nearest not in result.region


@pytest.mark.parametrize(("A", "dt", "stable"), KNOWN)
def test_published_ends_to_a_millionth(A, dt, stable):
    system, (low, high) = ppdq.pdss(A, dt=dt), stable
    inner = (low + 1e-6 * abs(low), high - 1e-6 * abs(high))
    assert system.robust_stability(inner).verify(exact=True)
    assert system.lyapunov_certificate(inner).verify()
    for outer in [(low - 1e-6 * abs(low), inner[1]), (inner[0], high + 1e-6 * abs(high))]:
        assert_refuted(system, system.robust_stability(outer), outer)


@pytest.mark.parametrize(
    ("A", "dt", "interval", "status"),
    [
        (cases.QUARTIC, 0, (-0.99, 0.99), "stable"),
        (cases.QUARTIC, 0, (-1, 1), "marginal"),
        (cases.FLUTTER, 0, (0, 1.8), "marginal"),
        (cases.FLUTTER, 0, (0, 1.843), "unstable"),
        ([[0, 1], [0, -2 - rho]], 0, (-1, 1), "marginal"),
        ([[0, 1], [0, 0]], 0, (-1, 1), "marginal"),
        ([[1, 0], [0, rho / 2]], 1, (-1, 1), "marginal"),
        (-((rho - 0.25) ** 2), 0, (-1, 0.9), "marginal"),
        ([[0, 0], [0, 1e-8 - (rho - 0.31) ** 2]], 0, (-1, 1), "unstable"),
        (np.diag([-1e9, -1e-9]), 0, (-1, 1), "stable"),
        (np.diag([-1e9, 1e-9]), 0, (-1, 1), "unstable"),
        (np.eye(70, k=1) + np.eye(70), 0, (-1, 1), "unstable"),
        (cases.BICYCLE, 0, (5, 5), "stable"),
        (cases.BICYCLE, 0, (3, 3), "unstable"),
    ],
)
def test_status(A, dt, interval, status):
    result = ppdq.pdss(A, dt=dt).robust_stability(interval)
    assert result.status == status
    assert bool(result) == result.verify() == (status == "stable")
    if status == "marginal":
        assert abs(result.region.excess(result.witness.pole)) < 1e-12


def test_a_hidden_window_and_its_stable_twin():
    system = ppdq.pdss(cases.hidden_window(1e-10))
    assert np.linalg.eigvals(system.matrices.A(np.linspace(-1, 1, 1000))).real.max() < 0
    result = system.robust_stability()
    assert_refuted(system, result, (0.3137 - 1e-5, 0.3137 + 1e-5))
    assert ppdq.pdss(cases.hidden_window(-1e-10)).robust_stability().verify(exact=True)


@pytest.mark.parametrize("time", [1e-9, 1, 1e9])
@pytest.mark.parametrize("shift", [0, 1000])
def test_units_do_not_matter(time, shift):
    A = time * cases.rescaled(cases.BICYCLE, [1e4, 1e-4, 1e-4, 1e4])
    v = rho - shift
    system = ppdq.pdss(A[0] + v * A[1] + v**2 * A[2])
    assert system.robust_stability((shift + 4.2924, shift + 6.0242)).verify()
    assert system.robust_stability((shift + 4.2923, shift + 6.0242)).status == "unstable"


def test_powers_that_cancel_far_from_zero():
    x = rho - 1000.5
    system = ppdq.pdss(-(x**4) - 2.0**-10)
    assert system.robust_stability((1000, 1001)).verify(exact=True)


def test_a_long_cascade_in_bad_units():
    A = 30 * np.eye(12, k=1) - (2 + rho) * np.eye(12)
    result = ppdq.pdss(A).robust_stability()
    assert result.verify()
    # In balanced states only the exact route proves it, which takes many times as long.
    assert {certificate.method for certificate in result.certificates} == {"interpolation"}


@pytest.mark.parametrize("family", families.FAMILIES)
def test_verdicts_agree_with_the_exact_oracle(family):
    verdicts = [stress_verdicts.judge(family, seed) for seed in range(25)]
    assert "wrong" not in verdicts
    assert {"stable", "unstable"} <= set(verdicts)
    assert verdicts.count("undecided") <= 5


def test_the_oracle_knows_the_published_ends():
    assert oracle.is_stable_on(cases.BICYCLE, (4.29239, 6.02426))
    assert not oracle.is_stable_on(cases.BICYCLE, (4.29238, 6.02426))
    assert not oracle.is_stable_on(cases.ZTI_2_3, (-2, 3))
    assert oracle.is_stable_on(cases.SEGMENT, (0, 1.654), discrete=True)
    assert not oracle.is_stable_on(cases.SEGMENT, (0, 1.655), discrete=True)


def test_rounding_does_not_fake_a_witness():
    Q = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0]
    jordan = (
        scipy.linalg.hadamard(4)
        @ (np.eye(4, k=1) - 2.0**-20 * np.eye(4))
        @ scipy.linalg.hadamard(4)
    )
    assert np.linalg.eigvals(jordan).real.max() > 0
    result = ppdq.pdss(jordan).robust_stability()
    assert result.verify()
    assert ppdq.pdss(Q @ (np.eye(4, k=1) + np.eye(4)) @ Q.T).robust_stability().status == "unstable"


def test_a_spent_time_limit_is_undecided():
    result = ppdq.pdss(cases.BICYCLE).robust_stability((4.5, 6), time_limit=1e-9)
    assert result.status == "undecided"
    assert "time_limit" in str(result)


@pytest.mark.parametrize(
    ("region", "holds"),
    [
        (ppdq.half_plane(-0.1), True),
        (ppdq.half_plane(-0.2), False),
        (ppdq.sector(0.1), True),
        (ppdq.sector(0.2), False),
        (ppdq.disk(-20, 19.95), True),
        (ppdq.disk(0, 14), False),
        (ppdq.half_plane(-0.1) & ppdq.sector(0.1) & ppdq.disk(0, 16), True),
        (ppdq.half_plane(-0.1) & ppdq.sector(0.2), False),
    ],
)
def test_regions(region, holds):
    bike, interval = ppdq.pdss(cases.BICYCLE), (4.9, 5.5)
    poles = np.linalg.eigvals(bike.matrices.A(np.linspace(*interval, 500)))
    assert (region.excess(poles).max() < 0) == holds
    result = bike.robust_stability(interval, region=region)
    if holds:
        assert result.verify(exact=True)
        assert bike.lyapunov_certificate(interval, region=region).verify(exact=True)
    else:
        assert_refuted(bike, result, interval)


def test_a_certificate_is_a_lyapunov_function_in_the_users_units():
    system = ppdq.pdss(cases.rescaled(cases.BICYCLE, [10, 0.1, 1, 5]))
    certificate, grid = system.lyapunov_certificate((4.5, 6)), np.linspace(4.5, 6, 301)
    A, P = system.matrices.A(grid), certificate.P(grid)
    assert np.linalg.eigvalsh(P).min() > 0
    assert np.linalg.eigvalsh(A.mT @ P + P @ A).max() < 0


def test_no_certificate_for_an_unstable_system():
    with pytest.raises(ppdq.UnstableError, match="v = 2") as error:
        ppdq.pdss(cases.BICYCLE, parameter="v").lyapunov_certificate((2, 10))
    witness = pickle.loads(pickle.dumps(error.value)).witness
    assert witness.pole == pytest.approx(2.682 + 1.681j, abs=1e-3)


def test_a_defective_family_is_proved_one_shape_at_a_time():
    system = ppdq.pdss(families.defective(np.random.default_rng(2)))
    poles = np.concatenate([frozen.poles() for frozen in system.samples(41)])
    region = (
        ppdq.half_plane(0.9 * poles.real.max())
        & ppdq.disk(0, 1.1 * np.abs(poles).max())
        & ppdq.sector(0.9 * (-poles.real / np.abs(poles)).min())
    )
    result = system.robust_stability(region=region)
    assert result.verify(exact=True)
    assert len({certificate.region for certificate in result.certificates}) == 3


def test_the_closed_form_falls_back_on_balanced_units():
    system = ppdq.pdss(families.badly_scaled(np.random.default_rng(12)))
    assert system.lyapunov_certificate(method="adjugate").verify(exact=True)


def test_the_closed_form_names_its_limits():
    with pytest.raises(ppdq.NoCertificateError, match="the closed form has degree"):
        ppdq.pdss(cases.ZTI_3_6_HALVED).lyapunov_certificate(method="adjugate", degree=0)
    large = np.random.default_rng(0).standard_normal((2, 80, 80))
    with pytest.raises(ppdq.ProblemTooLargeError, match="too large to hold"):
        ppdq.pdss(large).lyapunov_certificate(method="adjugate")


def test_an_integrator_does_not_hide_a_narrow_unstable_window():
    result = ppdq.pdss(np.diag([0, 1]) * (1e-6 - (rho - 0.31) ** 2)).robust_stability()
    assert result.status == "unstable"
    assert abs(result.witness.rho - 0.31) < 1e-3


def test_pieces_stop_before_they_exhaust_memory(monkeypatch):
    monkeypatch.setattr(_interpolation, "MAX_ENTRIES", 1)
    monkeypatch.setattr(_characteristic, "MOST_STATES", 0)
    result = ppdq.pdss(cases.QUARTIC).robust_stability((-0.99, 0.99))
    assert result.status == "undecided"
    assert "split the interval" in result.reason
