"""One polynomial matrix: its roots and its stability."""

import cmath
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np

from ...core._text import pole_text
from ...core._types import Array, ComplexArray
from ...formula._polynomial import Polynomial
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...lmi._problem import Solution
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._rank import is_singular
from ...proof._polytope import PolytopeCertificate, PolytopeClaim
from ...proof._results import StabilityResult, verdict_on
from ...proof.witness._poles import Poles, accurate_poles
from ...readers._reading import read_coefficients
from ...regions import Region, region_text, shapes_of
from ._search import WitnessSearch
from ._slack import prove_cell
from ._stability import read_claim
from ._verdict import decide
from ._vertices import pencil_of, side_by_side

# The degree up to which exact interpolation and root isolation take seconds.
_LARGEST_EXACT_DETERMINANT = 200


def polynomial_roots(N: Any) -> ComplexArray:
    """Return the finite roots of ``det N(s)``, sorted, each as often as it repeats.

    Where floating point would lose half their digits, they come from the exact determinant.

    Parameters
    ----------
    N : PolynomialMatrix or array_like
        A square polynomial matrix, or a scalar polynomial, lowest power first.

    See Also
    --------
    polynomial_stability

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> s = parameter()
    >>> polynomial_roots([[s + 1, s**2], [0, s + 2]]).real
    array([-2., -1.])
    """
    stack = read_coefficients(N, "N")
    if stack.shape[1] != stack.shape[2]:
        raise ValueError(
            f"N must be square to have a determinant, but has shape {stack.shape[1:]}."
        )
    if is_singular(stack[-1]):
        return np.sort_complex(_roots_of_exact_determinant(stack))
    if len(stack) == 1:
        return np.zeros(0, dtype=complex)
    return np.sort_complex(accurate_poles(pencil_of(stack)))


def _roots_of_exact_determinant(stack: Array) -> ComplexArray:
    """In floating point, roots at infinity cannot be told from large finite ones."""
    from flint import fmpq

    from ...proof.arithmetic._exact import ExactMatrix, interpolate_at_integers

    degree = stack.shape[1] * (len(stack) - 1)
    if degree > _LARGEST_EXACT_DETERMINANT:
        raise ValueError(
            "The leading coefficient of N is singular, which is handled up to size times degree "
            f"{_LARGEST_EXACT_DETERMINANT} only. Reduce N to a nonsingular leading coefficient."
        )
    N = Polynomial(stack.copy())
    values = [ExactMatrix.of(N, (float(s), float(s))) for s in range(degree + 1)]
    determinants = [fmpq(v.terms[0].det(), v.denominator ** len(stack[0])) for v in values]
    determinant = interpolate_at_integers(determinants, 0)
    if determinant.is_zero():
        raise ValueError("N is singular for every s, so it has no isolated roots.")
    roots = [complex(root) for root, count in determinant.complex_roots() for _ in range(count)]
    return np.array(roots, dtype=complex)


@takes_solver_options
def polynomial_stability(
    N: Any,
    *,
    region: Region | None = None,
    central: Any = None,
    dt: float | bool | None = None,
    **options: Unpack[SolverOptions],
) -> StabilityResult:
    """Prove that the roots of ``det N(s)`` lie in a region, by the LMIs of Henrion et al.

    Without `central`, up to 40 roots that are too sensitive for the LMI are proved exactly.

    Parameters
    ----------
    N : PolynomialMatrix or array_like
        Square, with a nonsingular leading coefficient.
    region, dt, solver, solver_options, time_limit, memory_limit
        As for `polytope_stability`.
    central : PolynomialMatrix, optional
        By default the matrix D is free (Lemma 5). Give a stable D of the same size and degree
        for Theorem 3, or `N` itself for Lemma 6.

    See Also
    --------
    polynomial_roots, polytope_stability

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Theorem 3, Lemmas 5 and 6; see :ref:`papers`.

    Examples
    --------
    >>> polynomial_stability([2, 3, 1])
    stable for the given matrix, proved; read as one 1 by 1 polynomial matrix of degree 2 in s
    """
    claim = read_claim([PolynomialMatrix(read_coefficients(N, "N"))], None, region, dt, "N")
    with solving("polynomial_stability", options) as (settings, work):
        if central is None:
            return decide(claim, "auto", 1, settings, work)
        D = read_central(central, "central", claim)
        if (refuted := WitnessSearch(claim).verdict(marginal=True)) is not None:
            return refuted
        outcomes = [
            prove_cell(claim, (), s, settings, work, central=D) for s in shapes_of(claim.region)
        ]
    if faults := [outcome.message for outcome in outcomes if isinstance(outcome, Solution)]:
        return verdict_on(claim, "undecided", reason=f"with this central, {faults[0]}")
    return verdict_on(claim, "stable", certificates=tuple(outcomes))


def read_central(D: Any, name: str, claim: PolytopeClaim) -> Array:
    """Read a polynomial matrix that must match the claim's in size and degree, and be stable."""
    stack, n = read_coefficients(D, name), claim.vertices.shape[1]
    stack = stack * np.eye(n) if stack.shape[1:] == (1, 1) else stack
    if stack.shape != (claim.degree + 1, n, n):
        raise ValueError(
            f"{name} must be {n} by {n} and of degree {claim.degree}, but is "
            f"{stack.shape[1]} by {stack.shape[2]} and of degree {len(stack) - 1}."
        )
    if is_singular(stack[-1]):
        raise ValueError(f"{name} has a singular leading coefficient. Make it nonsingular.")
    if found := Poles(pencil_of(stack), claim.region).refutation():
        raise ValueError(
            f"{name} has the root {pole_text(found.pole)}, "
            f"outside the region {region_text(claim.region, claim.discrete)}. Choose one whose "
            "roots are all inside."
        )
    return side_by_side(stack)


@dataclass(frozen=True, repr=False)
class PositiveRealResult:
    """Whether :math:`N(s) D(s)^{-1}` is strictly positive real. It is true only if that is proved.

    Attributes
    ----------
    status : {"positive", "not positive", "undecided"}
        The verdict.
    point : complex or None
        If not positive, a point of the boundary, perhaps infinite, where the Hermitian part
        is not positive definite in exact arithmetic.
    certificate : PolytopeCertificate or None
        If positive, the solution of the LMI.
    reason : str
        If undecided, why.

    See Also
    --------
    strictly_positive_real
    """

    status: Literal["positive", "not positive", "undecided"]
    point: complex | None = None
    certificate: PolytopeCertificate | None = None
    reason: str = ""

    def __bool__(self) -> bool:
        return self.status == "positive"

    def verify(self, exact: bool = False) -> bool:
        """Check the proof again; with `exact`, in rational arithmetic."""
        return bool(self) and self.certificate is not None and self.certificate.verify(exact)

    def __repr__(self) -> str:
        if self.point is not None:
            place = "infinity" if cmath.isinf(self.point) else f"s = {pole_text(self.point)}"
            return f"not strictly positive real: it fails at {place}"
        if self:
            return "strictly positive real, proved"
        return "undecided: no proof and no failing point" + (self.reason and f"; {self.reason}")
