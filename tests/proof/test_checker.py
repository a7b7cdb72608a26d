"""The two checkers on singular matrices, and on found certificates that are then spoiled."""

from dataclasses import replace

import cases
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.proof.arithmetic._enclosure import Enclosure
from control_ppdq.proof.arithmetic._exact import ExactMatrix

both_checkers = pytest.mark.parametrize("exact", [False, True])


@pytest.mark.parametrize("seed", range(20))
def test_a_singular_matrix_is_never_called_definite(seed):
    rng = np.random.default_rng(seed)
    factor = rng.integers(-1000, 1000, (8, 7)) * 2.0 ** rng.integers(-30, 30, (8, 1))
    M = ppdq.PolynomialMatrix(factor @ factor.T)
    raised = M + 1e-9 * np.diag(M.coefficients[0].diagonal())
    for arithmetic in (Enclosure, ExactMatrix):
        assert arithmetic.of(M, (0.0, 0.0)).find_doubt() is not None
        assert arithmetic.of(raised, (0.0, 0.0)).find_doubt() is None


def test_exact_arithmetic_decides_below_the_rounding_level():
    M = ppdq.PolynomialMatrix(np.ones((6, 6)) + 2.0**-52 * np.eye(6))
    assert Enclosure.of(M, (0.0, 0.0)).find_doubt() is not None
    assert ExactMatrix.of(M, (0.0, 0.0)).find_doubt() is None


@pytest.fixture(scope="module")
def certificate():
    return ppdq.pdss(cases.BICYCLE).lyapunov_certificate((4.3, 6.02))


@both_checkers
def test_false_claims_are_rejected(certificate, exact):
    assert certificate.verify(exact)
    for change in [
        {"interval": (4.29238, 6.02)},
        {"P": -certificate.P},
        {"P": 0 * certificate.P},
        {"A": -certificate.A, "P": -certificate.P},
        {"A": certificate.A + 0.01 * np.eye(4)},
        {"P": certificate.P + 1e-15 * np.eye(4, k=1)},
        {"P": np.eye(3)},
        {"region": ppdq.half_plane(-0.1)},
        {"region": ppdq.sector(0.1)},
        {"region": ppdq.disk(-5, 6)},
        {"discrete": True, "region": None},
        {"rate": 1e6},
        {"rate": np.inf},
    ]:
        assert not replace(certificate, **change).verify(exact), change


def test_perturbed_certificates_pass_only_if_a_dense_grid_agrees(certificate):
    rng, grid = np.random.default_rng(0), np.linspace(*certificate.interval, 2001)
    A, verdicts = certificate.A(grid), []
    for size in np.logspace(-7, -2, 60):
        noise = size * rng.standard_normal(certificate.P.coefficients.shape)
        P = certificate.P + ppdq.PolynomialMatrix(
            noise + noise.mT, basis="chebyshev", domain=certificate.interval
        )
        holds = np.linalg.eigvalsh(A.mT @ P(grid) + P(grid) @ A).max() < 0
        perturbed = replace(certificate, P=P)
        assert perturbed.verify() == perturbed.verify(exact=True) == holds
        verdicts.append(holds)
    assert 5 < sum(verdicts) < 55


def test_overflow_is_not_a_proof():
    # The residual is +inf in floating point, which bounds nothing.
    certificate = ppdq.LyapunovCertificate([[-1e300]], [[1e300]], (0, 1), None)
    assert (certificate.verify(), certificate.verify(exact=True)) == (False, True)


def test_a_result_needs_all_its_pieces_and_its_own_system():
    result = ppdq.pdss(cases.QUARTIC).robust_stability((-0.99, 0.99))
    assert len(result.certificates) > 1
    assert result.verify()
    assert not replace(result, certificates=result.certificates[1:]).verify()
    other = ppdq.pdss(-np.eye(2)).robust_stability()
    assert not replace(result, certificates=other.certificates).verify()
