"""One polynomial matrix: its roots, its stability, and the positive realness of a ratio."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import control
import numpy as np
from flint import fmpq

from ...core._shapes import Shape
from ...core._text import pole_text
from ...core._types import AnyArray, Array, ComplexArray
from ...core._work import OutOfTime, Work
from ...formula._polynomial import Polynomial
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...lmi._problem import Solution
from ...lmi._solver import SolverSettings
from ...modeling._polynomial import PolynomialMatrix
from ...numerics._scaling import is_singular
from ...numerics._stack import side_by_side, stacked
from ...papers._henrion import prove_cell
from ...proof._polytope import PolytopeCertificate, PolytopeClaim
from ...proof.arithmetic._exact import ExactMatrix, interpolate_at_integers
from ...proof.witness._poles import Poles, accurate_poles
from ...proof.witness._positive_real import BoundaryResponse
from ...readers._reading import read_coefficients
from ...regions import Region, read_region, region_text, shapes_of
from ...results._verdict import StabilityResult, verdict_on
from ...search._worst_point import refine, scan
from ._stability import decide
from ._vertices import pencil_of, read_claim, time_base
from ._witness import WitnessSearch

# The degree up to which exact interpolation and root isolation take seconds.
_LARGEST_EXACT_DETERMINANT = 200
# The sweep only proposes points: what it steps over, the exact search finds.
_SWEEP_POINTS = 257
# Beyond this factor from the slowest and the fastest root, the response has settled.
_SWEEP_MARGIN = 100.0
# The share of its depth to which a dip is found, which is ample for a proposal.
_DIP_TOLERANCE = 1e-10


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
    D = None if central is None else read_central(central, "central", claim)
    with solving("polynomial_stability", options) as (settings, work):
        if D is None:
            return decide(claim, "auto", 1, settings, work)
        try:
            if (refuted := WitnessSearch(claim).verdict(marginal=True)) is not None:
                return refuted
            shapes = shapes_of(claim.region)
            outcomes = [prove_cell(claim, (), s, settings, work, central=D) for s in shapes]
        except OutOfTime:
            return verdict_on(claim, "undecided", reason=work.timeout_reason)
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


@takes_solver_options
def strictly_positive_real(
    N: Any,
    D: Any,
    *,
    region: Region | None = None,
    dt: float | bool | None = None,
    **options: Unpack[SolverOptions],
) -> PositiveRealResult:
    """Test if the Hermitian part of :math:`N(s) D(s)^{-1}` is definite along a region's boundary.

    This is Lemma 2 of Henrion et al. The boundary of a half-plane includes infinity.

    Parameters
    ----------
    N, D : PolynomialMatrix or array_like
        Square and of one size, with `N` of no higher degree than `D`. The roots of `D` must lie
        in the region.
    region : Region, optional
        One half-plane or one disk.
    dt, solver, solver_options, time_limit, memory_limit
        As for `polytope_stability`.

    See Also
    --------
    polynomial_stability

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Lemma 2; see :ref:`papers`.

    Examples
    --------
    >>> strictly_positive_real([2, 1], [1, 1])
    strictly positive real, proved
    >>> strictly_positive_real([-2, 1], [1, 1])
    not strictly positive real: it fails at s = 0
    """
    discrete = bool(time_base([], dt))
    region = read_region(region, discrete)
    shape, *others = shapes_of(region)
    if others or shape.has_corner:
        raise ValueError("region must be one half_plane or one disk. Test each part in turn.")
    claim = PolytopeClaim(side_by_side(_numerator(N, D))[None], region, discrete)
    row = read_central(D, "D", claim)
    with solving("strictly_positive_real", options) as (settings, work):
        try:
            return _positive_realness(claim, row, shape, settings, work)
        except OutOfTime:
            return PositiveRealResult("undecided", reason=work.timeout_reason)


def _positive_realness(
    claim: PolytopeClaim, D: Array, shape: Shape, settings: SolverSettings, work: Work
) -> PositiveRealResult:
    """Try a sweep for a failing point, then the LMI, and last the exact search for such a point."""
    response = BoundaryResponse(stacked(claim.vertices[0]), stacked(D), shape)
    for t in _candidate_frequencies(response.N, response.D):
        if (point := response.failure_at(t)) is not None:
            return PositiveRealResult("not positive", point)
    outcome = _prove(claim, D, shape, settings, work)
    if isinstance(outcome, PolytopeCertificate):
        return PositiveRealResult("positive", None, outcome)
    if (point := response.any_failure()) is not None:
        return PositiveRealResult("not positive", point)
    return PositiveRealResult("undecided", reason=outcome)


def _numerator(N: Any, D: Any) -> Array:
    """Return the coefficients of N, with zeros up to the degree of D."""
    top, degree = read_coefficients(N, "N"), len(read_coefficients(D, "D")) - 1
    if top.shape[1] != top.shape[2] or top.size == 0:
        raise control.ControlDimension(f"N must be square, but has shape {top.shape[1:]}.")
    if len(top) - 1 > degree:
        raise ValueError(
            f"N has degree {len(top) - 1} and D has degree {degree}, so N inv(D) is not proper. "
            "Test its inverse, strictly_positive_real(D, N)."
        )
    if degree == 0:
        raise ValueError(
            "N and D are both constant, so there is no frequency response to test. Coefficients "
            "run from the lowest power up: [2, 1] is s + 2."
        )
    return np.pad(top, ((0, degree + 1 - len(top)), (0, 0), (0, 0)))


def _prove(
    claim: PolytopeClaim, D: Array, shape: Shape, settings: SolverSettings, work: Work
) -> PolytopeCertificate | str:
    """Return a checked certificate whose slack matrix is the user's `D`, or what went wrong."""
    if is_singular(stacked(claim.vertices[0])[-1]):
        return "the leading coefficient of N is singular to working precision"
    outcome = prove_cell(claim, (), shape, settings, work, central=D)
    if not isinstance(outcome, PolytopeCertificate):
        return outcome.message
    # The solver's D is a multiple of the user's up to rounding; the proof must be of the latter.
    largest = np.argmax(np.abs(D))
    factor = outcome.D.flat[largest] / D.flat[largest]
    certificate = replace(outcome, D=D, P=outcome.P / factor)
    return certificate if certificate.verify() else "the checker rejects the solver's solution"


def _candidate_frequencies(N: AnyArray, D: AnyArray) -> Iterator[float]:
    """Yield values of t at which ``DᴴN + NᴴD`` may fail to be definite, at ``w = jt``."""
    top, bottom = N.astype(float), D.astype(float)
    roots = np.concatenate([accurate_poles(pencil_of(part)) for part in (top, bottom)])
    roots = roots[np.isfinite(roots) & (roots != 0)]
    speeds = np.abs(roots) if roots.size else np.ones(1)
    powers = np.arange(len(top))

    def least(t: float) -> float:
        """The least eigenvalue, relative to the terms that make up each channel."""
        weights = 1j**powers * t ** (powers - powers[-1] / 2)
        at_top, at_bottom = np.tensordot(weights, top, 1), np.tensordot(weights, bottom, 1)
        sizes = np.sqrt(np.sum(np.abs(at_top * at_bottom), axis=0))
        product = at_bottom.conj().T @ at_top / np.outer(sizes, sizes)
        if not np.isfinite(product).all():
            return 0.0
        return float(np.linalg.eigvalsh(product + product.conj().T)[0])

    grid = np.geomspace(speeds.min() / _SWEEP_MARGIN, speeds.max() * _SWEEP_MARGIN, _SWEEP_POINTS)
    grid = np.union1d(grid, np.abs(roots.imag[roots.imag != 0]))
    with np.errstate(all="ignore"):
        (valley,) = scan(least, [grid])
        refined = refine(least, valley, _DIP_TOLERANCE)
    yield from (0.0, *valley.point, *refined.point, math.inf)
