"""Verdicts and Lyapunov matrices on a box of several parameters."""

import pickle

import control as ct
import families
import numpy as np
import pytest
from published import fiat_dedra, two_carts, unstable_island

import control_ppdq as ppdq
from control_ppdq.analysis.stability import _attempts, _frozen
from control_ppdq.numerics import _tensor
from control_ppdq.proof import _checker

a, b, c = ppdq.parameter("a", (0, 1)), ppdq.parameter("b", (1, 2)), ppdq.parameter("c", (-1, 1))
# Its poles have a real part of -(1 + a) / 2 if complex, and a damping of at least 1 / √12.
OSCILLATOR = ppdq.pdss([[0, 1], [-b - np.cos(c), -1 - a]])


@pytest.fixture
def by_interpolation(monkeypatch):
    monkeypatch.setattr(_frozen, "exact_verdict", lambda *_: None)


def poles_at(system, result):
    return np.linalg.eigvals(system.at(**result.witness.rho).A)


def test_a_verdict_names_its_box_and_survives_pickling():
    result = pickle.loads(pickle.dumps(OSCILLATOR.robust_stability({"a": (0.5, 0.5)})))
    assert str(result) == "stable for constant b in [1, 2], c in [-1, 1], a in [0.5, 0.5], proved"
    assert result.interval == {"a": (0.5, 0.5), "b": (1, 2), "c": (-1, 1)}
    assert result.verify()
    assert result.verify(exact=True)


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        (ppdq.sector(0.288), ppdq.sector(0.289)),
        (ppdq.disk(0, 1.74) & ppdq.half_plane(-0.1), ppdq.disk(0, 1.73) & ppdq.half_plane(-0.1)),
        (ppdq.half_plane(-0.49), ppdq.half_plane(-0.51)),
    ],
)
def test_regions_on_both_sides_of_their_limit(inside, outside):
    assert OSCILLATOR.robust_stability(region=inside).verify()
    result = OSCILLATOR.robust_stability(region=outside)
    assert result.status == "unstable"
    assert outside.excess(poles_at(OSCILLATOR, result)).max() > 0


@pytest.mark.parametrize(("gain", "status"), [(0.6, "stable"), (0.61, "unstable")])
def test_discrete_time(by_interpolation, gain, status):
    # The determinant reaches 0.15 + 1.4 gain.
    system = ppdq.pdss([[a / 2, 0.7], [-gain * b, 0.3 * c]], dt=1)
    assert system.robust_stability().status == status


def test_an_island_that_no_grid_meets_is_found(by_interpolation):
    q1, q2 = ppdq.parameter("q1", (0.3, 2.5)), ppdq.parameter("q2", (0, 1.7))
    result = ppdq.pdss(unstable_island(q1, q2, 1e-4)[0]).robust_stability()
    assert result.status == "unstable"
    assert np.hypot(result.witness.rho["q1"] - 1, result.witness.rho["q2"] - 1) < 1e-4


def test_a_near_miss_is_proved_in_cells():
    damping = 1e-4 + (a - 0.3) ** 2 + (b - 1.7) ** 2
    result = ppdq.pdss([[0, 1], [-np.exp(b), -damping]]).robust_stability()
    assert len(result.certificates) > 1
    assert result.verify()


def test_an_integrator_is_marginal_and_hides_no_island():
    assert ppdq.pdss([[0, 1], [0, -b - np.sin(a)]]).robust_stability().status == "marginal"
    system = ppdq.pdss([[0, 1], [0, 1e-6 - np.sin(a - 0.3) ** 2 - (b - 1.7) ** 2]])
    assert poles_at(system, system.robust_stability()).real.max() > 0


def test_a_shallow_island_behind_an_integrator_takes_the_finest_widening():
    system = ppdq.pdss([[0, 1], [0, 1e-8 - np.sin(a - 0.3) ** 2 - (b - 1.7) ** 2]])
    assert poles_at(system, system.robust_stability()).real.max() > 0


def test_one_matrix_for_a_cascade_takes_reweighted_states():
    A = families.cascade(np.random.default_rng([28, 1]))
    p, q = (ppdq.parameter(name, (-1, 1)) for name in "pq")
    assert ppdq.pdss((A[0] + p * A[1]) * (1 + np.sin(q) / 1e3)).lyapunov_certificate().verify()


def test_a_table_is_worst_at_one_of_its_points():
    values = np.full((4, 3, 1, 1), -1.0)
    values[2, 1] = 1e-9
    system = ppdq.pdss(ppdq.table({"a": [0, 1, 1.1, 5], "b": [0, 0.3, 1]}, values) * np.exp(c))
    result = system.robust_stability()
    assert str(result).startswith("unstable at a = 1.1, b = 0.3, c = ")


def test_a_stiff_loop_needs_block_modal_states(monkeypatch):
    random = np.random.default_rng(1)
    modes = [w * np.array([[-0.02, 1], [-1, -0.02]]) for w in np.logspace(-1, 3, 9)]
    mix = np.eye(18) + 0.5 * random.normal(size=(18, 18))
    A = mix @ ct.append(*(ct.ss(M, [[0], [1]], [[1, 0]], 0) for M in modes)).A @ np.linalg.inv(mix)
    B = random.normal(size=(18, 2))
    gains = ppdq.ParametricMatrix([ppdq.parameter(name, (0.6, 2)) for name in "gh"])
    loop = ppdq.pdss(A - B @ np.diag(gains) @ ct.lqr(A, B, np.eye(18), np.eye(2))[0])
    modal = loop.lyapunov_certificate()
    monkeypatch.setattr(_attempts, "modal_basis", lambda *_: None)
    assert modal.verify()
    assert loop.lyapunov_certificate().degree > modal.degree


def test_a_lyapunov_matrix_takes_eight_parameters_and_no_more(by_interpolation):
    random = np.random.default_rng(0)
    terms = [ppdq.parameter(f"p{k}", (-1, 1)) * random.normal(size=(3, 3)) / 15 for k in range(9)]
    system = ppdq.pdss(sum(terms) - np.eye(3))
    assert system.robust_stability({"p8": (1, 1)}).verify()
    with pytest.raises(ppdq.ProblemTooLargeError, match=r"9 parameters.*up to 8"):
        system.robust_stability(region=ppdq.half_plane(-0.1))
    assert system.robust_stability().verify()


@pytest.mark.parametrize(("gap", "holds"), [(2e-3, True), (-1e-5, False)])
def test_five_quotients_take_more_terms_and_no_cells(monkeypatch, gap, holds):
    monkeypatch.setattr(_checker, "_MOST_CELLS", 1)
    # Each quotient runs from 1 / 1.2 to 1.25, and three terms leave it a remainder of 0.004.
    p = [ppdq.parameter(f"p{k}", (0.8, 1.2)) for k in range(6)]
    # The false claim fails between the nodes only.
    A = ppdq.ParametricMatrix([[sum(1 / x for x in p[1:]) - 6.25 - gap - (p[0] - 1.07) ** 2]])
    box = dict.fromkeys(A.parameters, (0.8, 1.2))
    certificate = ppdq.LyapunovCertificate(A, np.eye(1), box, region=None)
    assert certificate.verify() == holds


@pytest.mark.parametrize(
    ("module", "limit"), [(_attempts, "MAX_ENTRIES"), (_tensor, "_MOST_PRODUCT_ENTRIES")]
)
def test_what_would_not_fit_in_memory_is_not_started(by_interpolation, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 20)
    assert "too much memory" in OSCILLATOR.robust_stability().reason


def test_published_loops_are_proved():
    carts = two_carts(*(ppdq.parameter(name, (0.8, 1.2)) for name in ("m1", "m2", "k")))
    assert ppdq.pdss(*carts).robust_stability().verify()
    lows = 2.1608, 0.1027, 0.0357, 0.2539, 0.01, 2.0247, 1
    highs = 3.4329, 0.1627, 0.1139, 0.5607, 0.0208, 4.4962, 10
    q = [ppdq.parameter(f"q{k}", side) for k, side in enumerate(zip(lows, highs, strict=True))]
    assert ppdq.pdss(fiat_dedra(*q)[0]).robust_stability(time_limit=20)


def test_one_lyapunov_matrix_for_the_box():
    certificate = OSCILLATOR.lyapunov_certificate()
    for x in np.random.default_rng(0).uniform([0, 1, -1], [1, 2, 1], (20, 3)):
        point = dict(zip("abc", x, strict=True))
        A, P = OSCILLATOR.at(**point).A, certificate.P(point)
        assert np.linalg.eigvalsh(A.T @ P + P @ A).max() < 0 < np.linalg.eigvalsh(P).min()
    with pytest.raises(ppdq.UnstableError, match="a = -2"):
        OSCILLATOR.lyapunov_certificate({"a": (-2, 0)})
    with pytest.raises(ppdq.NoCertificateError, match="stable there"):
        OSCILLATOR.lyapunov_certificate({"b": (1, 50)}, degree=0)


def test_a_spent_time_limit_is_a_verdict():
    assert "time limit" in ppdq.pdss(-b / (1 + a)).robust_stability(time_limit=1e-9).reason


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: OSCILLATOR.robust_stability(method="dg"), "needs a system in one parameter"),
        (lambda: OSCILLATOR.robust_stability((0, 1)), "which is meant"),
        (lambda: OSCILLATOR.robust_stability({"d": (0, 1)}), "names 'd'"),
        (lambda: ppdq.pdss(-b * ppdq.parameter("k")).robust_stability(), "k has no range"),
        (lambda: ppdq.pdss(-b / (a - 0.5) ** 2).robust_stability(), "zero.*a = 0.5"),
        (lambda: ppdq.pdss(-np.sqrt(c) / b).robust_stability(), "c = -1"),
    ],
)
def test_faults_are_named(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use()
