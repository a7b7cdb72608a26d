"""Strict positive realness of :math:`N(s) D(s)^{-1}`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import control
import numpy as np

from ...core._shapes import Shape
from ...core._types import AnyArray, Array
from ...core._work import Work
from ...lmi._options import SolverOptions, solving, takes_solver_options
from ...lmi._solver import SolverSettings
from ...numerics._rank import is_singular
from ...proof._polytope import PolytopeCertificate, PolytopeClaim
from ...proof.witness._poles import accurate_poles
from ...readers._reading import read_coefficients
from ...regions import Region, read_region, shapes_of
from ...search._worst_point import brent, refine, scan
from ._single import PositiveRealResult, read_central
from ._slack import prove_cell
from ._vertices import pencil_of, side_by_side, stacked, time_base

# The sweep only proposes points: what it steps over, the exact search finds.
_SWEEP_POINTS = 257
# Beyond this factor from the slowest and the fastest root, the response has settled.
_SWEEP_MARGIN = 100.0
# SciPy's default accuracy and steps, which are ample for a proposal.
_LINE_SEARCH = brent(1e-5, 500)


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
    from ...proof.witness._positive_real import BoundaryResponse

    discrete = bool(time_base([], dt))
    region = read_region(region, discrete)
    shape, *others = shapes_of(region)
    if others or shape.has_corner:
        raise ValueError("region must be one half_plane or one disk. Test each part in turn.")
    claim = PolytopeClaim(side_by_side(_numerator(N, D))[None], region, discrete)
    row = read_central(D, "D", claim)
    with solving("strictly_positive_real", options) as (settings, work):
        response = BoundaryResponse(stacked(claim.vertices[0]), stacked(row), shape)
        for t in _candidate_frequencies(response.N, response.D):
            if (point := response.failure_at(t)) is not None:
                return PositiveRealResult("not positive", point)
        outcome = _prove(claim, row, shape, settings, work)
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
        refined = refine(least, valley, _LINE_SEARCH)
    yield from (0.0, *valley.point, *refined.point, math.inf)
