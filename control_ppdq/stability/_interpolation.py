"""The default finder: solve Lyapunov equations at Chebyshev nodes, interpolate, check.

The solution is analytic in the parameter wherever the system is stable, so its interpolants
converge geometrically; see Trefethen, Approximation Theory and Approximation Practice, chapter 8.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from .._text import interval_text
from .._types import Array, Interval
from .._validation import MAX_ENTRIES
from .._work import Work, in_time
from ..expressions._batching import batched
from ..expressions._box import Box
from ..expressions._matrix_functions import MatrixFunction, degree_of, formulas_behind
from ..expressions._polynomial import PolynomialMatrix, interpolant
from ..numerics import _series
from ..numerics._lyapunov import lyapunov_matrices, reweighted
from ..numerics._scaling import LARGEST_ENTRY, Scaling, state_scales
from ..numerics._series import node_values
from ..proof._checker import find_doubt
from ..proof._enclosure import EPS, Enclosure
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._model_enclosure import enclosure_of
from ..proof._norms import NormCertificate
from ..proof._on_cell import between_knots, middle
from ..proof._results import Witness
from ..search._cover import Cell, Coverage, cover
from ..search._units import WORKING_COPIES, local_series
from ..search._witness import find_unstable

METHOD = "interpolation"
# Most models need one or two pieces of this degree, and halving is cheaper than a higher one.
PIECE_DEGREE = 8
# A sine that swings often is followed at less cost by one piece of a higher degree than by
# several. Its terms are those up to the last that has this share of the largest, and P takes half
# as many again, as far as the nodes of the highest degree resolve them.
_SWING_SHARE, _SWING_FACTOR, _HIGHEST_PIECE_DEGREE = 0.25, 1.5, 32
# Enough to halve down to working precision at some twenty places.
_MAX_ATTEMPTS = 4000
# Twice the bits of a float: only next to zero can a piece be halved so often.
_MAX_DEPTH = 100
# Where a point is provable only just, a few more tries may get through; many would not. A point
# with no proof at all counts several times.
_MAX_BORDERLINE_POINTS, _UNPROVABLE_COUNT = 128, 3
# Once in this many halvings, a failing point is tried by itself, to see that halving can help.
_HALVINGS_PER_POINT_TEST = 3
# The degrees of a single piece: every low one, which is nicer to read, and then in growing steps.
_SINGLE_DEGREES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
# From this degree on an attempt costs more than testing whether its failing point has a proof.
_POINT_TEST_DEGREE = 16
# Chebyshev coefficients that fall by less than this over three degrees have reached rounding
# noise, if they are this small already. Larger ones are just slow to converge.
_STALLED_DECAY, _NOISE_CEILING = 0.2, 1e-5
# Below this degree there are too few coefficients to see them decay.
_LEAST_DEGREE_FOR_DECAY = 6
# Decay is measured between pairs of terms, since an even or odd series has every other one zero.
_BODY_TERMS, _TAIL_TERMS = slice(-5, -3), slice(-2, None)
# A piece has up to this many times the rounding errors of a point, whose sums are shorter by
# twice the degree.
_PIECE_ERROR_FACTOR = 4

Proposal = TypeVar("Proposal", LyapunovCertificate, NormCertificate)


class Effort(IntEnum):
    """How the equations at the nodes are solved.

    `PLAIN` is by doubling in balanced states, `REWEIGHTED` in states that suit the solution, and
    `SCHUR` by a Schur form in those.
    """

    PLAIN = 0
    REWEIGHTED = 1
    SCHUR = 2

    @property
    def raised(self) -> Effort:
        """The next level, or this one if it is the last."""
        return Effort(min(self + 1, Effort.SCHUR))


@dataclass(frozen=True)
class Piece(Cell):
    """A cell, and the effort that its attempts have come to need."""

    effort: Effort = Effort.PLAIN


@dataclass(frozen=True)
class FailedAttempt:
    """The `suspects` are the parameter values that are worth a closer look.

    It failed `at_nodes` if an equation there had no usable solution. It `is_noisy` if errors
    in those solutions, which halving does not shrink, outweigh the error of interpolation.
    """

    suspects: list[float]
    at_nodes: bool
    is_noisy: bool = False

    def needs_point_test(self, piece: Piece) -> bool:
        """Tell whether to try a suspect by itself, as halving mends interpolation errors only."""
        return self.at_nodes or (piece.depth + 1) % _HALVINGS_PER_POINT_TEST == 0


@dataclass(frozen=True)
class Undecided:
    """The search ended near `rho` with neither a proof nor an unstable pole."""

    rho: float
    reason: str


def attempt(
    claim: StabilityClaim, degree: int, effort: Effort = Effort.PLAIN
) -> LyapunovCertificate | FailedAttempt:
    """Interpolate one Lyapunov matrix of `degree`, and return it if the checker accepts it."""
    P = _interpolant(claim, degree, effort)
    return P if isinstance(P, FailedAttempt) else checked(claim.certificate(P, METHOD))


def checked(certificate: Proposal) -> Proposal | FailedAttempt:
    """Return `certificate` if the checker accepts it."""
    doubt = find_doubt(certificate)
    if doubt is None:
        return certificate
    rho = certificate.interval[0] if np.isnan(doubt.rho) else doubt.rho
    return FailedAttempt([rho], False, _is_noisy(certificate.P))


def through_nodes(X: Array, interval: Interval) -> PolynomialMatrix | FailedAttempt:
    """Interpolate solutions at the Chebyshev nodes, unless some are missing."""
    failed = ~(np.abs(X).max(axis=(1, 2)) < LARGEST_ENTRY)
    if failed.any():
        return FailedAttempt(_series.chebyshev_nodes(len(X) - 1, interval)[failed].tolist(), True)
    return interpolant(X, interval)


def _is_noisy(P: PolynomialMatrix) -> bool:
    """Tell whether the Chebyshev coefficients have fallen to a floor and stay there."""
    if P.degree < _LEAST_DEGREE_FOR_DECAY:
        return True
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(P.coefficients[0].diagonal()))
        sizes = np.abs(P.coefficients / np.outer(scale, scale)).max(axis=(1, 2))
    # Pairs of coefficients, since every other one of an even or odd function is zero.
    tail, body = sizes[_TAIL_TERMS].max(), sizes[_BODY_TERMS].max()
    return bool(_STALLED_DECAY * body < tail < _NOISE_CEILING)


def node_scaling(claim: StabilityClaim, series: Array, A: Array, effort: Effort) -> Scaling:
    """Return the states in which to solve at the nodes, where the claim's `series` is `A`."""
    d = state_scales(series, claim.region)
    if effort >= Effort.REWEIGHTED:
        d = reweighted(A[len(A) // 2], d, claim.shapes, effort == Effort.SCHUR)
    return Scaling(d)


def _interpolant(
    claim: StabilityClaim, degree: int, effort: Effort
) -> PolynomialMatrix | FailedAttempt:
    low, high = claim.interval
    series = local_series(claim.A, claim.interval, degree)
    A = node_values(series, degree if low < high and len(series) > 1 else 0)
    scaling = node_scaling(claim, series, A, effort)
    with np.errstate(all="ignore"):
        X = lyapunov_matrices(scaling.A(A), claim.shapes, effort == Effort.SCHUR)
        # Dividing by the trace cancels the pole that X(ρ) has at a nearby stability boundary.
        X /= np.einsum("kii->k", X)[:, None, None]
        return through_nodes(scaling.original_form(X), claim.interval)


def effort_needed(claim: StabilityClaim, rho: float, least: Effort = Effort.PLAIN) -> Effort | None:
    """Return the least effort that proves the point `rho` with room for a piece's larger errors."""
    point = replace(claim, interval=(rho, rho), rate=0.0)
    for effort in list(Effort)[least:]:
        P = _interpolant(point, 0, effort)
        if isinstance(P, FailedAttempt):
            continue
        with np.errstate(all="ignore"):
            A, X = (enclosure_of(matrix, point.interval) for matrix in (claim.A, P))
            rounding = (len(A.size) + 2 * PIECE_DEGREE) * EPS * A.size
            A = Enclosure(A.series, _PIECE_ERROR_FACTOR * (A.radius + rounding))
            if all(M.find_doubt() is None for M in (*point.residuals(A, X), X)):
                return effort
    return None


def _piece_degree(A: MatrixFunction, interval: Interval) -> int:
    """Return the degree to try on a piece, which is higher where a formula oscillates."""
    nodes = (node for formula in formulas_behind(A) for node in batched(formula).walk())
    fits = WORKING_COPIES * 2 * _HIGHEST_PIECE_DEGREE * A.shape[0] ** 2 <= MAX_ENTRIES
    if not (fits and any(x.operation == "function" and x.data[0] in ("sin", "cos") for x in nodes)):
        return PIECE_DEGREE
    sizes = np.abs(local_series(A, interval, _HIGHEST_PIECE_DEGREE)[1:])
    is_large = sizes > _SWING_SHARE * sizes.max(axis=0, initial=0)
    needed = int(_SWING_FACTOR * (np.flatnonzero(is_large.any(axis=(1, 2))).max(initial=0) + 1))
    return needed if PIECE_DEGREE < needed <= _HIGHEST_PIECE_DEGREE else PIECE_DEGREE


def prove_in_pieces(
    claim: StabilityClaim, work: Work, max_attempts: int = _MAX_ATTEMPTS
) -> list[LyapunovCertificate] | Witness | Undecided:
    """Cover the interval with certificates, halving it wherever a low degree fails."""
    certificates: list[LyapunovCertificate] = []
    most_pieces = 2 * MAX_ENTRIES // ((PIECE_DEGREE + 1) * claim.A.shape[0] ** 2)
    borderline, stored = 0, 0.0

    def out_of_budget(rho: float) -> Undecided:
        reached = f"the proof had reached {claim.locate(rho)} in {len(certificates)} pieces"
        return Undecided(rho, f"{reached} when its budget ran out; split the interval there")

    def step(piece: Piece) -> list[Piece] | Witness | Undecided:
        nonlocal borderline, stored
        (low, high), effort = piece.interval, piece.effort
        if certificates and stored >= most_pieces:
            return out_of_budget(low)
        degree = _piece_degree(claim.A, piece.interval)
        outcome = attempt(replace(claim, interval=(low, high)), degree, effort)
        if not isinstance(outcome, FailedAttempt):
            certificates.append(outcome)
            stored += (degree + 1) / (PIECE_DEGREE + 1)
            if high < claim.interval[1]:
                work.report(f"proved on {interval_text((claim.interval[0], high))}")
            return []
        if witness := find_unstable(claim, in_time(outcome.suspects)):
            return witness
        rho, halves = outcome.suspects[0], piece.split(where_to_halve(piece.interval, claim.A))
        if outcome.is_noisy or outcome.needs_point_test(piece) or not halves:
            needed = effort_needed(claim, rho, effort)
            if needed is None or outcome.is_noisy:
                borderline += _UNPROVABLE_COUNT if needed is None else 1
                is_unsolvable = outcome.at_nodes and effort == Effort.SCHUR
                if is_unsolvable or borderline > _MAX_BORDERLINE_POINTS:
                    return _beyond_precision(claim, rho)
                needed = effort.raised
            if needed > effort:
                return [replace(piece, effort=needed)]
        return halves if halves and piece.depth < _MAX_DEPTH else _beyond_precision(claim, rho)

    coverage: Coverage[Piece, Witness | Undecided]
    pieces = list(map(Piece, between_knots(formulas_behind(claim.A), Box.of(claim.interval))))
    coverage = cover(pieces, step, max_attempts + len(pieces) - 1)
    if not coverage.pending:
        return certificates
    return coverage.finding or out_of_budget(coverage.pending[0].interval[0])


def where_to_halve(interval: Interval, *matrices: MatrixFunction) -> float:
    """Return the center, or for a formula such as 1/v over decades, the center of the exponents."""
    return middle(*interval) if degree_of(*matrices) is None else Box.of(interval).center[0]


def _beyond_precision(claim: StabilityClaim, rho: float) -> Undecided:
    return Undecided(
        rho,
        f"at {claim.locate(rho)} the poles are too near the boundary, or too sensitive, "
        "for a proof in double precision; for a few states, stability_domain() is exact",
    )


def prove_in_one_piece(
    claim: StabilityClaim, work: Work, most: int | None = None
) -> LyapunovCertificate | Witness | None:
    """Raise the degree, up to `most`, until one polynomial proves the whole interval."""
    fitting = MAX_ENTRIES // (WORKING_COPIES * claim.A.shape[0] ** 2)
    most = min(_SINGLE_DEGREES[-1], fitting, fitting if most is None else most)
    degrees = sorted({min(degree, most) for degree in _SINGLE_DEGREES})
    for effort in Effort:
        for degree in in_time(degrees):
            work.report(f"interpolating at degree {degree}")
            outcome = attempt(claim, degree, effort)
            if not isinstance(outcome, FailedAttempt):
                return outcome
            if witness := find_unstable(claim, in_time(outcome.suspects)):
                return witness
            is_doubtful = outcome.at_nodes or degree >= _POINT_TEST_DEGREE
            if is_doubtful and effort_needed(claim, outcome.suspects[0], effort) != effort:
                break
    return None
