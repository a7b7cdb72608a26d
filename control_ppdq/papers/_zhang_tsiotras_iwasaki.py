"""Zhang, Tsiotras and Iwasaki (2010): the degree that a Lyapunov matrix needs, and its closed form.

Both are in Theorems 2.1 and 5.1. The closed form is ``vec P = σ Adj(Â) vec I``. Their constant LMI
for a polynomial that is definite on an interval is the form "dg" of ``lmi``.
"""

from collections.abc import Iterator

import numpy as np

from ..core._types import Array, Series
from ..core._validation import MAX_DEGREE, MAX_ENTRIES
from ..core._work import check_time
from ..errors import ProblemTooLargeError
from ..formula._matrix_algebra import required_polynomial
from ..modeling._polynomial import PolynomialMatrix, interpolant
from ..numerics._lyapunov import poles_of, solve_lyapunov
from ..numerics._scaling import Scaling, balancing, state_scales
from ..numerics._series import node_values
from ..proof._lyapunov import StabilityClaim
from ..results._certificate import LyapunovCertificate, certificate_for
from ..search._units import WORKING_COPIES, local_series

# The Lyapunov operators have n(n + 1)/2 columns, so their rank is found up to this size only.
_LARGEST_EXPLICIT = 40
# A row this small is what is left of a cancellation, and must not be blown up into rank.
_CANCELLED = 1e-14
# The degree bound is not always reached, and coefficients below this share are rounding errors.
_NEGLIGIBLE_COEFFICIENT = 1e-11
# A determinant with a larger logarithm is rescaled, to leave room for the checker's products.
_LARGEST_LOGARITHM = 150


def degree_bound(A: Series) -> int:
    """Return ``m_s`` (Theorem 2.1) for an affine `A`, and ``m_p`` (Theorem 5.1) for any other."""
    if A.degree == 0:
        return 0
    n = A.shape[0]
    size = n * (n + 1) // 2
    varying = _unit_scaled(A.coefficients[1:])
    if A.degree == 1 or n > _LARGEST_EXPLICIT:
        # Symmetric matrices on the common null space of the A_i are in that of the Â_i.
        free = n - _rank(varying)
        nullity = free * (free + 1) // 2
    else:
        nullity = size - _rank(lyapunov_operators(varying))
    return A.degree * min(size - 1, size - nullity)


def _unit_scaled(stack: Array) -> Array:
    """Take units out of the states and of each coefficient, so that rank is not lost in them."""
    stack = stack[stack.any(axis=(1, 2))]
    stack = stack / np.abs(stack).max(axis=(1, 2), keepdims=True)
    stack = Scaling(balancing(np.abs(stack).sum(axis=0))).A(stack)
    return np.asarray(stack / np.abs(stack).max(axis=(1, 2), keepdims=True))


def _rank(stack: Array) -> int:
    tall = stack.reshape(-1, stack.shape[-1])
    for axis in (1, 0):
        sizes = np.abs(tall).max(axis=axis, keepdims=True)
        tall = tall / np.where(sizes > _CANCELLED * sizes.max(), sizes, 1)
    return int(np.linalg.matrix_rank(tall))


def lyapunov_operators(stack: Array) -> Array:
    """Return each Â, the matrix of ``X -> AX + XAᵀ`` on symmetric X."""
    n = stack.shape[-1]
    i, j = np.triu_indices(n)
    basis = np.zeros((len(i), n, n))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = 1
    images = (A @ basis for A in stack)
    return np.array([(image[:, i, j] + image[:, j, i]).T for image in images])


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
    series = local_series(claim.A, claim.box.interval, degree)
    scaling, identity = Scaling(state_scales(series, claim.region)), np.eye(claim.A.shape[0])
    A = scaling.A(node_values(series, degree))
    determinants = _lyapunov_determinants(A)
    # The papers' identity is in the user's coordinates; badly scaled ones need a balanced one.
    for Q in (scaling.form(identity), identity):
        with np.errstate(all="ignore"):
            X = solve_lyapunov(A, Q, by_schur=True) * determinants[:, None, None]
            values = scaling.original_form(X)
        if np.isfinite(values).all():
            P = interpolant(values, claim.box.interval)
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
