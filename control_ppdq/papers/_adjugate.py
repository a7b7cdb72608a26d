"""The closed form of Theorems 2.1 and 5.1: ``vec P = σ Adj(Â) vec I``."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._types import Array
from .._validation import MAX_DEGREE, MAX_ENTRIES
from .._work import check_time
from ..errors import ProblemTooLargeError
from ..expressions._polynomial import PolynomialMatrix, interpolant
from ..numerics._lyapunov import poles_of, solve_lyapunov
from ..numerics._scaling import state_scales
from ..numerics._series import node_values
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..search._units import local_series
from ._degree_bound import degree_bound


def adjugate_degree(claim: StabilityClaim) -> int:
    """Return the degree of the closed form, or refuse one that is too large to hold."""
    degree = degree_bound(claim.A.T)
    if degree > MAX_DEGREE or 8 * (degree + 1) * claim.A.shape[0] ** 2 > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"The closed form has degree {degree} here, which is too large to hold. "
            'Use method="auto", which finds a low degree.'
        )
    return degree


def adjugate_certificate(claim: StabilityClaim) -> LyapunovCertificate | None:
    """Return the closed form for a stable `claim`, if it survives rounding."""
    for P in _candidates(claim):
        certificate = claim.certificate(P, "adjugate")
        if certificate.verify():
            return certificate
        check_time()
    return None


def _candidates(claim: StabilityClaim) -> Iterator[PolynomialMatrix]:
    """Interpolate the solution of ``AᵀP + PA = -|det Â| I``, which is that polynomial.

    The absolute value supplies the sign σ on whichever stable piece holds the interval.
    """
    series = local_series(claim.A, claim.interval)
    d = state_scales(series, claim.region)
    A = node_values(series, adjugate_degree(claim)) * (d / d[:, None])
    determinants = _lyapunov_determinants(A)
    # The papers' identity is in the user's coordinates; badly scaled ones need a balanced one.
    for Q in (np.diag(d**2), np.eye(len(d))):
        with np.errstate(all="ignore"):
            X = solve_lyapunov(A, Q, by_schur=True) * determinants[:, None, None]
            values = X / np.outer(d, d)
        if np.isfinite(values).all():
            P = interpolant(values, claim.interval)
            sizes = np.abs(P.coefficients * np.outer(d, d)).max(axis=(1, 2))
            # The bound is not always reached, and the surplus coefficients are rounding errors.
            count = np.flatnonzero(sizes >= 1e-11 * sizes.max())[-1] + 1
            yield PolynomialMatrix(P.coefficients[:count], basis=P.basis, domain=P.domain)


def _lyapunov_determinants(A: Array) -> Array:
    """Return ``|det Â| = Π |λ_i + λ_j|`` over i <= j, times a constant if it would overflow."""
    i, j = np.triu_indices(A.shape[-1])
    poles = poles_of(A)
    with np.errstate(divide="ignore"):
        logarithms = np.log(np.abs(poles[:, i] + poles[:, j])).sum(axis=1)
    largest = logarithms.max()
    return np.asarray(np.exp(logarithms - (largest if abs(largest) > 150 else 0)))
