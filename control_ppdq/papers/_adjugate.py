"""Zhang, Tsiotras and Iwasaki's closed form, ``vec P = σ Adj(Â) vec I`` (Theorems 2.1, 5.1)."""

from collections.abc import Iterator

import numpy as np

from ..core._types import Array
from ..core._validation import MAX_DEGREE, MAX_ENTRIES
from ..core._work import check_time
from ..errors import ProblemTooLargeError
from ..modeling._expansion import required_polynomial
from ..modeling._polynomial import PolynomialMatrix, interpolant
from ..numerics._lyapunov import poles_of, solve_lyapunov
from ..numerics._scaling import Scaling, state_scales
from ..numerics._series import node_values
from ..proof._lyapunov import StabilityClaim
from ..results._certificate import LyapunovCertificate, certificate_for
from ..search._units import WORKING_COPIES, local_series
from ._degree_bound import degree_bound

# The degree bound is not always reached, and coefficients below this share are rounding errors.
_NEGLIGIBLE_COEFFICIENT = 1e-11
# A determinant with a larger logarithm is rescaled, to leave room for the checker's products.
_LARGEST_LOGARITHM = 150


def adjugate_degree(claim: StabilityClaim) -> int:
    """Return the degree of the closed form, or refuse one that is too large to hold."""
    degree = degree_bound(required_polynomial(claim.A, 'method="adjugate"', 'Use method="auto".').T)
    if degree > MAX_DEGREE or WORKING_COPIES * (degree + 1) * claim.A.shape[0] ** 2 > MAX_ENTRIES:
        raise ProblemTooLargeError(
            f"The closed form has degree {degree} here, which is too large to hold. "
            'Use method="auto", which finds a low degree.'
        )
    return degree


def adjugate_certificate(claim: StabilityClaim) -> LyapunovCertificate | None:
    """Return the closed form for a stable `claim`, if it survives rounding."""
    for P in _candidates(claim):
        certificate = certificate_for(claim, P, "adjugate")
        if certificate.verify():
            return certificate
        check_time()
    return None


def _candidates(claim: StabilityClaim) -> Iterator[PolynomialMatrix]:
    """Interpolate the solution of ``AᵀP + PA = -|det Â| I``, which is that polynomial.

    The absolute value supplies the sign σ on whichever stable piece holds the interval.
    """
    degree = adjugate_degree(claim)
    series = local_series(claim.A, claim.interval, degree)
    scaling, identity = Scaling(state_scales(series, claim.region)), np.eye(claim.A.shape[0])
    A = scaling.A(node_values(series, degree))
    determinants = _lyapunov_determinants(A)
    # The papers' identity is in the user's coordinates; badly scaled ones need a balanced one.
    for Q in (scaling.form(identity), identity):
        with np.errstate(all="ignore"):
            X = solve_lyapunov(A, Q, by_schur=True) * determinants[:, None, None]
            values = scaling.original_form(X)
        if np.isfinite(values).all():
            P = interpolant(values, claim.interval)
            sizes = np.abs(scaling.form(P.coefficients)).max(axis=(1, 2))
            count = np.flatnonzero(sizes >= _NEGLIGIBLE_COEFFICIENT * sizes.max())[-1] + 1
            yield PolynomialMatrix(P.coefficients[:count], basis=P.basis, domain=P.domain)


def _lyapunov_determinants(A: Array) -> Array:
    """Return ``|det Â| = Π |λ_i + λ_j|`` over i <= j, times a constant if it would overflow."""
    i, j = np.triu_indices(A.shape[-1])
    poles = poles_of(A)
    with np.errstate(divide="ignore"):
        logarithms = np.log(np.abs(poles[:, i] + poles[:, j])).sum(axis=1)
    largest = logarithms.max()
    return np.asarray(np.exp(logarithms - (largest if abs(largest) > _LARGEST_LOGARITHM else 0)))
