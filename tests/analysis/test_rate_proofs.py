"""Proofs under variation that use no conic solver."""

import math
from dataclasses import replace
from itertools import product

import cases
import control as ct
import numpy as np
import pytest
import varying

import control_ppdq as ppdq
from control_ppdq.analysis.rates import _continuation as _rate_continuation
from control_ppdq.analysis.rates import _proof as _rate_proof
from control_ppdq.analysis.rates import _signal
from control_ppdq.analysis.rates._proof import highest_proved_rate, prove_rate
from control_ppdq.analysis.stability import _verdict
from control_ppdq.analysis.stability._lmi_search import quick_degrees
from control_ppdq.core._work import Work
from control_ppdq.lmi._solver import SolverSettings
from control_ppdq.system._adapter import model_of

k, c = ppdq.parameter("k", (0, 10)), ppdq.parameter("c", (1, 2))
SPRING = ppdq.pdss(cases.SPRING, interval=(0, 10))
DAMPED = ppdq.pdss([[0, 1], [-2 - k, -c]])
# A trapezoid destabilizes the spring at this rate, and the LMI of degree 8 proves the second.
DESTABILIZING, BY_LMI = 20.3, 18.0


def claim_of(system, rate, interval=None, region=None):
    return model_of(system).claim(interval, region, rate)


def proof_of(claim, **options):
    with Work("test") as work:
        return prove_rate(claim, SolverSettings(), work, **options)


def highest(claim, time_limit=300):
    with Work("test", time_limit) as work:
        factor, certificates, _ = highest_proved_rate(claim, SolverSettings(), work)
    assert not factor or claim.faster(factor).is_settled_by(certificates)
    assert all(certificate.verify() for certificate in certificates)
    return factor, certificates


def assert_decays(certificate, count=15):
    """Differentiate V = xᵀPx on a grid by differences, with no help from the checker."""
    spans = certificate.interval
    box = spans if isinstance(spans, dict) else {"": spans}
    rates = certificate.rate if isinstance(spans, dict) else {"": certificate.rate}

    def at(matrix, point):
        return matrix(point) if isinstance(spans, dict) else matrix(point[""])

    for values in product(*(np.linspace(a + 1e-5, b - 1e-5, count) for a, b in box.values())):
        point = dict(zip(box, values, strict=True))
        A, P = at(certificate.A, point), at(certificate.P, point)
        drifts = []
        for name, x in point.items():
            below, above = (at(certificate.P, point | {name: x + h}) for h in (-1e-5, 1e-5))
            drifts.append(min(rates[name], 1e9) * (above - below) / 2e-5)
        np.linalg.cholesky(P)
        for signs in product((1, -1), repeat=len(box)):
            np.linalg.cholesky(-(A.T @ P + P @ A) - np.tensordot(signs, drifts, 1))


def test_the_spring_is_proved_as_far_as_by_the_lmi():
    (certificate,) = SPRING.robust_stability(rate=BY_LMI).certificates
    assert certificate.method == "centering"
    assert certificate.verify(exact=True)
    assert_decays(certificate, 201)
    assert BY_LMI < highest(claim_of(SPRING, 1))[0] < DESTABILIZING


@pytest.mark.parametrize(("states", "time"), [((1e-7, 1e6), 1e-5), ((1e5, 1), 1e6)])
def test_units_do_not_change_the_rate(states, time):
    system = ppdq.pdss(time * cases.rescaled(cases.SPRING, np.array(states)), interval=(0, 10))
    assert BY_LMI < highest(claim_of(system, time))[0] < DESTABILIZING


def test_the_degree_is_kept():
    # An affine P bears a rate of 11.5.
    assert SPRING.lyapunov_certificate(rate=11.3, degree=1).degree == 1
    assert proof_of(claim_of(SPRING, 12), most=1)[:2] == (pytest.approx(11.5 / 12, rel=0.01), ())


@pytest.mark.parametrize(("end", "is_constant"), [(3.82, True), (3.84, False)])
def test_a_constant_matrix_is_found_just_where_there_is_one(end, is_constant):
    assert (highest(claim_of(SPRING, 1, (0, end)))[0] == math.inf) == is_constant
    assert highest(claim_of(SPRING, math.inf, (0, end)))[0] == (math.inf if is_constant else 0)


def test_turning_modes_at_a_size_where_no_lmi_is_started():
    system = ppdq.pdss(cases.turning_modes(30), interval=(-1, 1))
    assert not quick_degrees(claim_of(system, 0.1), None)
    certificate = system.lyapunov_certificate(rate=0.1)
    assert certificate.degree > 0
    assert_decays(certificate, 41)


@pytest.mark.parametrize("dt", [0, 1])
def test_any_rate_at_thirty_states(dt):
    # Contractions in hidden, badly scaled states, so that one constant P is known to serve.
    rng = np.random.default_rng(dt)
    ends = 0.97 * np.linalg.qr(rng.normal(size=(2, 30, 30)))[0] - (not dt) * np.eye(30)
    T = rng.normal(size=(30, 30)) * 10 ** rng.uniform(-3, 3, (30, 1))
    first, second = T @ ends @ np.linalg.inv(T)
    system = ppdq.pdss([first, second - first], dt=dt, interval=(0, 1))
    certificate = system.lyapunov_certificate(rate=math.inf)
    assert (certificate.method, certificate.degree) == ("centering", 0)
    P = certificate.P(0)
    for A in (first, second):
        np.linalg.cholesky(P - A.T @ P @ A if dt else -(A.T @ P + P @ A))


@pytest.mark.parametrize(
    ("region", "rate"),
    [(ppdq.half_plane(-0.2), 6), (ppdq.sector(0.1), 16), (ppdq.disk(-5, 8), 17)],
)
def test_a_region_with_a_rate(region, rate):
    (certificate,) = proof_of(claim_of(SPRING, rate, region=region)).certificates
    assert (certificate.region, certificate.rate) == (region, rate)
    assert certificate.verify(exact=True)


def test_the_bicycle_under_a_table_of_lqg_controllers():
    speeds, B, C, loops = np.linspace(2, 10, 41), cases.BICYCLE_B, np.eye(2, 4), []
    for A in ppdq.pdss(cases.BICYCLE).matrices.A(speeds):
        BK, LC = B @ ct.lqr(A, B, np.eye(4), 1)[0], ct.lqr(A.T, C.T, np.eye(4), np.eye(2))[0].T @ C
        loops.append(np.block([[A, -BK], [LC, A - BK - LC]]))
    loop = ppdq.pdss(ppdq.table({"v": speeds}, np.array(loops)))
    assert_decays(loop.lyapunov_certificate(rate=1), 201)


def test_a_bump_inside_a_narrow_cell_of_a_table_is_seen_before_the_checker(monkeypatch):
    # The product is 0 at every knot, and 1/4 amid a cell that is a millionth of the range.
    points = {"v": [0, 0.3, 0.300001, 1]}
    bump = ppdq.table(points, [0.0, 0, 1, 1]) * ppdq.table(points, [1.0, 1, 0, 0])
    doubts, find_doubt = [], _rate_continuation.find_doubt
    monkeypatch.setattr(
        _rate_continuation, "find_doubt", lambda x: doubts.append(x) or find_doubt(x)
    )
    assert proof_of(claim_of(ppdq.pdss([[0, 1], [-2 - 15 * bump, -1]]), math.inf)).certificates
    assert len(doubts) == 1


@pytest.mark.parametrize("rate", [{"k": 16}, {"k": 16, "c": math.inf}, {"k": 14, "c": 14}])
def test_rates_on_a_box(rate):
    result = DAMPED.robust_stability(rate=rate)
    assert result.verify()
    for certificate in result.certificates:
        assert certificate.method == "centering"
        assert_decays(certificate)


def test_the_lmi_on_a_box():
    certificate = DAMPED.lyapunov_certificate(rate={"k": 13, "c": math.inf}, method="lmi")
    # At c = 1 this is the spring, for which degree 1 bears 11.5 and degree 2 bears 13.6.
    assert (certificate.method, certificate.degree) == ("lmi", 2)
    assert_decays(certificate)
    with pytest.raises(ppdq.NoCertificateError, match="infeasible at degree 1"):
        DAMPED.lyapunov_certificate(rate=12, method="lmi", degree=1)


def test_a_constant_parameter_is_split_into_cells(monkeypatch):
    # The constant angle turns the states further than a P of low degree can follow.
    angle = ppdq.parameter("angle", (0, 8))
    R = ppdq.ParametricMatrix([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    claim = claim_of(ppdq.pdss(R @ ppdq.ParametricMatrix([[0, 1], [-2 - k, -1]]) @ R.T), {"k": 8})
    certificates = proof_of(claim).certificates
    assert len(certificates) > 1
    assert claim.is_settled_by(certificates)
    monkeypatch.setattr(_rate_proof, "_BUDGET", 6e8)
    factor, certificates = highest(claim)
    assert (factor > 0, len(certificates) > 1) == (True, True)


@pytest.mark.parametrize(("system", "rate"), [(SPRING, {"rho": 0.7}), (DAMPED, {"k": 3, "c": 0.1})])
def test_a_verdict_proves_what_the_margin_does(monkeypatch, system, rate):
    monkeypatch.setattr(_rate_proof, "_BUDGET", 1e8)
    monkeypatch.setattr(_signal, "_search", lambda *_: None)
    lower = system.rate_margin(rate=rate).lower
    # Whether the search for a goal gets there is a matter of luck, so here it never does.
    monkeypatch.setattr(_verdict, "prove_rate", lambda *_: _rate_proof.RateProof(0.5))
    monkeypatch.setattr(_verdict, "quick_degrees", lambda *_: [])
    for share in (1, 1.0001):
        result = system.robust_stability(rate={name: share * lower * x for name, x in rate.items()})
        assert bool(result) == result.verify() == (share == 1)


def test_a_guess_is_used(monkeypatch):
    known = SPRING.lyapunov_certificate(rate=17)
    assert proof_of(claim_of(SPRING, 16), guess=known.P).certificates[0].P == known.P
    # With no frozen solutions to start from, the guess is the only way.
    monkeypatch.setattr(
        "control_ppdq.analysis.rates._continuation.lyapunov_matrices",
        lambda A, *_, **__: np.nan * A,
    )
    assert not proof_of(claim_of(SPRING, BY_LMI)).certificates
    assert proof_of(claim_of(SPRING, BY_LMI), guess=known.P).certificates


def test_nothing_that_the_checker_refuses_is_returned(monkeypatch):
    # This checker holds each certificate to four times its rate.
    find_doubt = _rate_continuation.find_doubt
    monkeypatch.setattr(
        _rate_continuation, "find_doubt", lambda x: find_doubt(replace(x, rate=4 * x.rate))
    )
    assert not proof_of(claim_of(SPRING, 10)).certificates
    assert 0 < highest(claim_of(SPRING, 1))[0] < DESTABILIZING / 4


def test_spent_limits_end_the_search(monkeypatch):
    claim = claim_of(SPRING, 1)
    assert highest(claim, time_limit=1e-9) == (0, ())
    with Work("test") as work:
        assert prove_rate(claim, SolverSettings(memory_limit=100), work)[:2] == (0, ())
    monkeypatch.setattr(_rate_proof, "_BUDGET", 3e7)
    assert 0 < highest(claim)[0] < BY_LMI


def test_a_rate_that_failed_from_far_away_is_tried_again():
    rng = np.random.default_rng(0)
    assert highest(claim_of(varying.rescaled(varying.oscillators(rng), rng), 1))[0] > 0.0378


def test_the_rate_backs_off_where_the_checker_sees_more_than_the_probes():
    v = ppdq.parameter("v", (0, 1))
    assert highest(claim_of(ppdq.pdss([[0, 1], [-1 / (0.03 + v), -0.3]]), 1))[0] > 0.0236


def test_interpolation_proves_a_slow_rate_where_no_lmi_has_room():
    certificate = SPRING.lyapunov_certificate(rate=0.1, memory_limit=1e4)
    assert certificate.method == "interpolation"
    assert_decays(certificate, 201)


def test_a_small_lmi_tells_that_a_degree_is_too_low():
    with pytest.raises(ppdq.NoCertificateError, match="infeasible at degree 1") as caught:
        SPRING.lyapunov_certificate(rate=12, degree=1)
    assert caught.value.infeasible
