"""Each condition of a norm certificate, by a false proof that only that condition stops."""

import math
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from checking import UNIT, holds

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.formula._matrix import Matrices, from_series, node_of, published
from control_ppdq.proof._norms import NormCertificate, NormClaim

rho = ppdq.parameter()
both_norms = pytest.mark.parametrize("p", [2, math.inf])
both_times = pytest.mark.parametrize("discrete", [False, True])


def certificate(system, P, bound, p=math.inf, interval=UNIT, discrete=False, rate=0.0):
    *system, P = (
        ppdq.PolynomialMatrix(M if isinstance(M, np.ndarray) else [[M]]) for M in (*system, P)
    )
    return NormCertificate(
        P, bound, NormClaim(Matrices(*system), Box.of(interval), p, discrete, (rate,))
    )


def lag(P=1, bound=2.0, **options):
    """Return a certificate for 1/(s + 1), whose H∞ norm is 1; by default a true one."""
    return certificate((-1, 1, 1, 0), P, bound, **options)


def bounds(question, upper, *certificates, lower=0.0):
    """Offer `certificates` as the proof of `upper` for the system of the certificate `question`."""
    return ppdq.NormBounds(lower, upper, 0.0, None, True, certificates, _claim=question._claim)


def plant(discrete, direct=True):
    rng = np.random.default_rng(1)
    A, B, C, D = (rng.standard_normal(shape) for shape in [(3, 3), (3, 2), (4, 3), (4, 2)])
    return A / 4 if discrete else A - 3 * np.eye(3), B, C, D * direct


def gramian(A, Q, discrete):
    X = (ct.dlyap if discrete else ct.lyap)(A.T, Q)
    return (X + X.T) / 2


@both_times
@pytest.mark.parametrize("step", [-1e-6, 1e-6])
def test_the_h2_bound_is_proved_down_to_the_norm(discrete, step):
    A, _, C, _ = system = plant(discrete, direct=discrete)
    norm = ct.norm(ct.ss(*system, discrete), 2)
    above = gramian(A, C.T @ C + 1e-9 * np.eye(3), discrete)
    assert holds(certificate(system, above, norm * (1 + step), 2, discrete=discrete)) == (step > 0)
    assert not holds(certificate(system, above * (1 - 1e-6), 2 * norm, 2, discrete=discrete))


@both_times
@pytest.mark.parametrize("step", [-1e-6, 1e-6])
def test_the_h_infinity_bound_is_proved_down_to_what_P_dissipates(discrete, step):
    A, B, C, D = system = plant(discrete)
    P = gramian(A, C.T @ C + np.eye(3), discrete)
    # The growth of V plus |y|², as a form in (x, u), and then its largest value over x.
    x, motion, y = np.eye(3, 5), np.hstack([A, B]), np.hstack([C, D])
    growth = motion.T @ P @ motion - x.T @ P @ x if discrete else 2 * x.T @ P @ motion
    form = (growth + growth.T) / 2 + y.T @ y
    worst = form[3:, 3:] - form[3:, :3] @ np.linalg.solve(form[:3, :3], form[:3, 3:])
    least = np.linalg.eigvalsh(worst).max() ** 0.5
    assert least > ct.norm(ct.ss(*system, discrete), "inf")
    assert holds(certificate(system, P, least * (1 + step), discrete=discrete)) == (step > 0)


@both_norms
@both_times
def test_an_unstable_system_has_no_bound(p, discrete):
    assert holds(certificate((-0.5, 1, 1, 0), 4, 100.0, p, discrete=discrete))
    assert not holds(certificate((2, 1, 1, 0), -4, 100.0, p, discrete=discrete))


@both_norms
def test_P_must_be_symmetric(p):
    A, P = np.array([[0.1, 1], [-1, 0.1]]), np.array([[1.0, 1], [-1, 1]])
    assert not holds(certificate((A, np.eye(2), np.eye(2), np.zeros((2, 2))), P, 100.0, p))


@pytest.mark.parametrize("bound", [-2.0, math.inf, math.nan])
def test_a_bound_is_a_positive_number(bound):
    assert holds(lag())
    assert not lag(bound=bound)._is_well_formed()
    assert not holds(lag(bound=bound))


def test_the_square_of_a_bound_is_not_rounded():
    # The norm is 0.1 exactly, and 0.1 * 0.1 rounds up.
    assert not holds(certificate((-1, 0, 0, 0.1), 1, 0.1))


def test_a_direct_term_makes_the_continuous_h2_norm_infinite():
    assert not holds(certificate((-1, 1, 1, 1e-3), 1, 100.0, 2))


@pytest.mark.parametrize("slope", [-1, 1])
@pytest.mark.parametrize("rate", [0.9, 1.1, math.inf])
def test_the_parameter_may_move_either_way(slope, rate):
    # 2P - 1 must exceed the rate, and the least P is 1.
    assert holds(lag(2 + slope * rho, 100.0, rate=rate)) == (rate < 1)


@pytest.mark.parametrize("rate", [0, 1])
def test_pieces_prove_the_whole_for_a_constant_parameter_only(rate):
    whole, left, right = (lag(interval=i, rate=rate) for i in [UNIT, (-1.0, 0.0), (0.0, 1.0)])
    assert holds(bounds(whole, 2, whole))
    assert holds(bounds(whole, 2, left, right)) == (rate == 0)
    assert not holds(bounds(whole, 2, left))


def test_a_true_certificate_of_another_claim_proves_nothing():
    stability = ppdq.LyapunovCertificate([[-1]], [[1]], UNIT, None)
    assert not holds(bounds(lag(), 1.9, lag()))
    for other in [lag(p=2), certificate((-1, 0.5, 1, 0), 1, 2.0), stability]:
        assert holds(other)
        assert not holds(bounds(lag(), 2, other))
    assert not holds(bounds(lag(rate=1), 2, lag()))
    fast, sampled = (certificate((-0.5, 0.1, 0.1, 0), 1, 2.0, discrete=x) for x in (False, True))
    assert holds(bounds(sampled, 2, sampled))
    assert not holds(bounds(fast, 2, sampled))


def test_a_proof_about_coefficients_is_none_about_a_formula_that_rounds_to_them():
    claim = (proof := lag())._claim
    A = from_series(claim.matrices.A, "rho", node_of(ppdq.ParametricMatrix([[-1e-3]])))
    other = replace(proof, _claim=replace(claim, matrices=claim.matrices._replace(A=A)))
    assert published(A) == published(claim.matrices.A)
    assert holds(bounds(proof, 2, proof))
    assert not holds(bounds(other, 2, proof))


@pytest.mark.parametrize(
    ("B", "C", "D", "is_zero"),
    [(0, 1, 0, True), (1, 0, 0, True), (1, 1, 0, False), (0, 0, 1, False)],
)
def test_stability_alone_proves_a_zero_norm_if_no_path_exists(B, C, D, is_zero):
    question = certificate((-1, B, C, D), 1, 1.0)
    stability = ppdq.LyapunovCertificate([[-1]], [[1]], UNIT, None)
    assert holds(bounds(question, 0, stability)) == is_zero
    assert not holds(bounds(question, -1, stability))
    assert not holds(bounds(question, 0))


def test_bounds_hold_only_if_each_certificate_holds():
    assert not holds(bounds(lag(), 2, lag(), lag(bound=0.5)))


def test_an_infinite_bound_holds_only_for_an_infinite_norm():
    assert not holds(bounds(lag(), math.inf))
    assert not holds(bounds(lag(), math.inf, lower=math.inf))
    assert holds(ppdq.pdss([-2, 1], 1, 1, 1).worst_case_norm(p=2))


def test_exact_reaches_the_exact_checker():
    barely = replace(lag(), bound=float(np.nextafter(1, 2)))
    result = bounds(barely, 2, barely)
    assert (result.verify(), result.verify(exact=True)) == (False, True)


def test_the_conditions_of_the_h2_norm_allow_no_rate():
    assert holds(lag(p=2))
    assert not holds(lag(p=2, rate=1.0))


def test_no_path_settles_no_negative_bound():
    bounds = ppdq.pdss([-2, 1], 0, 1).worst_case_norm()
    assert bounds._claim.is_settled_by(bounds.certificates, 0.0)
    assert not bounds._claim.is_settled_by(bounds.certificates, -1.0)
