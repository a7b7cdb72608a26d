"""Tsiotras and Bliman (2004): the lifting of a polynomial state matrix to an affine one.

With it is Bliman's LMI on the unit circle, as Zhang, Tsiotras and Iwasaki (2010) state it in their
section 4. The numbers of the inequalities are theirs.
"""

import numpy as np

from ..core._types import Array, Interval, Series
from ..core._validation import check_size
from ..formula._polynomial import coefficients_in
from ..lmi import _expression
from ..lmi._affine import AffineStack
from ..lmi._expression import PolynomialExpression, frozen_at, stack_of
from ..lmi._forms import shift
from ..modeling._polynomial import PolynomialMatrix, unnamed_parameter
from ..numerics import _series

Conditions = list[PolynomialExpression | AffineStack]


def in_unit_parameter(matrix: Series, interval: Interval) -> PolynomialMatrix:
    """Return `matrix` in powers of the r that runs over [-1, 1] as ρ runs over `interval`."""
    return PolynomialMatrix(coefficients_in(matrix, "power", interval))


def lift(matrix: Series, interval: Interval) -> tuple[PolynomialMatrix, int]:
    """Return an affine matrix on [-1, 1] with the poles of `matrix`, and the steps."""
    A = in_unit_parameter(matrix, interval)
    steps = max(A.degree - 1, 0).bit_length()
    check_size("The lifted matrix", 1, (A.shape[0] << steps,) * 2)
    square = (unnamed_parameter() + 1) / 2
    for _ in range(steps):
        # With A(x) = E(x²) + x O(x²), this block matrix has the poles of A(x) and of A(-x).
        even, odd = (_on_unit_square(A.coefficients[start::2], A.shape) for start in (0, 1))
        A = PolynomialMatrix.block([[even, square * odd], [odd, even]])
    return A, steps


def _on_unit_square(coefficients: Array, shape: tuple[int, ...]) -> PolynomialMatrix:
    """Substitute ``x² = (r + 1)/2`` into a polynomial in x²."""
    if len(coefficients) == 0:
        return PolynomialMatrix(np.zeros(shape))
    weights = _series.conversion(len(coefficients) - 1, "power", "power", (1, 1, 2))
    return PolynomialMatrix(_series.combine(weights, coefficients))


def original_parameters(r: float, steps: int, interval: Interval) -> Array:
    """Return the values of ρ whose poles the lifted matrix has at `r`, ascending."""
    x = np.array([r])
    for _ in range(steps):
        root = np.sqrt((x + 1) / 2)
        x = np.concatenate([-root, root])
    return np.unique(np.asarray(_series.from_unit(x, interval), dtype=float))


def bliman_lmi(A: PolynomialMatrix, degree: int) -> tuple[PolynomialExpression, Conditions]:
    """Return an unknown P and the conditions on it of Corollary 4.2, for `A` on [-1, 1]."""
    n = A.shape[0]
    gram = AffineStack.symmetric(1, n * (degree + 1))
    P = _real_part(gram, n)
    # Inequality (56), in place of (52), makes the condition necessary at the degree bound.
    return P, [circle_condition(A, gram), frozen_at(P, 1.0)]


def structured_lmi(A: PolynomialMatrix, degree: int) -> tuple[PolynomialExpression, Conditions]:
    """Return the same for Theorem 4.3, whose matrix is block Toeplitz."""
    P = _expression.variable(A.shape, degree, symmetric=True)
    return P, [circle_condition(A, _toeplitz(P)), frozen_at(P, 0.0)]


def circle_condition(A: PolynomialMatrix, gram: AffineStack) -> AffineStack:
    """Return inequality (51): Lyapunov's, for ``P = ζᴴ gram ζ`` with ``ζ = [I; zI; ...]``.

    On the unit circle, ``ρ = (z + z̄)/2`` turns ``T_k(ρ)`` into ``(z^k + z̄^k)/2``, which
    carries (50) from an affine `A` to any degree.
    """
    n = A.shape[0]
    count = gram.shape[1] // n
    wide = count + max(A.degree, 1)
    first = shift(count, wide, 0, n)
    terms = []
    for k, coefficient in enumerate(A.coefficients):
        product, shifted = gram @ np.kron(np.eye(count), coefficient), shift(count, wide, k, n)
        terms.append(first.T @ product @ shifted + shifted.T @ product @ first)
    R = sum(terms[1:], terms[0])
    D = AffineStack.symmetric(1, n * (wide - 1))
    head, tail = shift(wide - 1, wide, 0, n), shift(wide - 1, wide, 1, n)
    return tail.T @ D @ tail - head.T @ D @ head - 0.5 * (R + R.T)


def _real_part(gram: AffineStack, n: int) -> PolynomialExpression:
    """Return ``Re ζᴴ gram ζ = Σ T_|i-j|(ρ) gram_ij``, a Lyapunov matrix too since A is real."""
    count = gram.shape[1] // n
    rows = np.eye(count * n).reshape(count, n, count * n)
    i, j = (index.ravel() for index in np.indices((count, count)))
    blocks = rows[i] @ gram @ rows[j].swapaxes(1, 2)
    stack = blocks.mixed(1.0 * (np.abs(i - j) == np.arange(count)[:, None]))
    return _expression.expression_of(stack, "chebyshev", (-1.0, 1.0))


def _toeplitz(P: PolynomialExpression) -> AffineStack:
    """Return the block Toeplitz `gram` of (54), whose quadratic form is `P`."""
    count, n = P.degree + 1, P.shape[0]
    rows = np.eye(count * n).reshape(count, n, count * n)
    i, j = (index.ravel() for index in np.indices((count, count)))
    lag = np.abs(i - j)
    repeats = np.bincount(lag)[lag]
    blocks = stack_of(P).mixed((lag[:, None] == np.arange(count)) / repeats[:, None])
    return (rows[i].swapaxes(1, 2) @ blocks @ rows[j]).mixed(np.ones((1, count**2)))
