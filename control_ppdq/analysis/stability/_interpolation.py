"""The default finder: solve Lyapunov equations at Chebyshev nodes, interpolate, check.

The solution is analytic in the parameter wherever the system is stable, so its interpolants
converge geometrically; see Trefethen, Approximation Theory and Approximation Practice, chapter 8.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...core._box import Box
from ...core._text import interval_text
from ...core._types import Array, Interval, Rho
from ...core._validation import MAX_ENTRIES
from ...core._work import Work, in_time
from ...errors import ProblemTooLargeError
from ...formula._batching import batched
from ...modeling._matrix_functions import (
    MatrixFunction,
    coefficients_of,
    degree_of,
    formulas_behind,
)
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series
from ...numerics._lyapunov import lyapunov_matrices
from ...numerics._scaling import LARGEST_ENTRY
from ...numerics._series import node_values
from ...proof._checker import find_doubt
from ...proof._lyapunov import LyapunovCertificate, StabilityClaim
from ...proof._norms import NormCertificate
from ...proof._results import Witness
from ...proof.arithmetic._enclosure import EPS, Enclosure
from ...proof.arithmetic._model_enclosure import enclosure_of
from ...proof.arithmetic._on_cell import between_knots, middle
from ...search._cover import Cell, Coverage, cover
from ...search._grid import Degrees, degrees_on
from ...search._units import WORKING_COPIES, local_series
from ...search._witness import find_unstable, search_near
from ._attempts import METHOD, Effort, FailedAttempt, node_scaling
from ._box_attempt import Limits, attempt_on_box, fits_in_memory
from ._loop import Loop, loop_of

# Most models need one or two pieces of this degree, and halving is cheaper than a higher one.
PIECE_DEGREE = 8
# From one point of a table to the next, most models change so little that this degree serves.
_TABLE_DEGREE = 2
# On a box, a cell is split sooner than given more nodes than a cube of that degree has.
_CELL_LIMITS = Limits(PIECE_DEGREE, 2 * (PIECE_DEGREE + 1) ** 3)
# One matrix for a whole box may go as far as memory allows, and up to this degree along a side.
_SINGLE_DEGREE_ON_A_BOX = 64
# Nodes can miss an unstable island for long, so the worst pole is followed uphill at the first
# failure on a box, and again whenever their number has grown by this factor.
_FAILURES_PER_SEARCH = 4
# A sine that swings often is followed at less cost by one piece of a higher degree than by
# several. Its terms are those up to the last that has this share of the largest, and P takes half
# as many again, as far as the nodes of the highest degree resolve them.
_SWING_SHARE, _SWING_FACTOR, _HIGHEST_PIECE_DEGREE = 0.25, 1.5, 32
# A loop's own right-hand side serves within this many halvings, or else is not what it lacks.
_LOOP_DEPTH = 4
# Enough to halve down to working precision at some twenty places.
MAX_ATTEMPTS = 4000
# Twice the bits of a float: only next to zero can a piece be halved so often.
_MAX_DEPTH = 100
# Where a point is provable only just, a few more tries may get through; many would not. A point
# with no proof at all counts several times.
_MAX_BORDERLINE_POINTS, _UNPROVABLE_COUNT = 128, 3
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


@dataclass(frozen=True)
class Piece(Cell):
    """A cell, the effort and the degrees that it has come to need, and any `loop` to try first."""

    effort: Effort = Effort.PLAIN
    degrees: Degrees = ()
    loop: Loop | None = None


@dataclass(frozen=True)
class Undecided:
    """The search ended near `rho` with neither a proof nor an unstable pole."""

    rho: Rho
    reason: str


def attempt(
    claim: StabilityClaim, degree: int, effort: Effort = Effort.PLAIN
) -> LyapunovCertificate | FailedAttempt:
    """Interpolate one Lyapunov matrix of `degree`, and return it if the checker accepts it."""
    P = _interpolant(claim, degree, effort)
    return P if isinstance(P, FailedAttempt) else checked(claim.certificate(P, METHOD))


def _attempt_as_loop(claim: StabilityClaim, loop: Loop) -> LyapunovCertificate | FailedAttempt:
    if (X := loop.solutions(claim, PIECE_DEGREE)) is None:
        return FailedAttempt([], True)
    P = through_nodes(X, claim.interval)
    return P if isinstance(P, FailedAttempt) else checked(claim.certificate(P, METHOD))


def checked(certificate: Proposal) -> Proposal | FailedAttempt:
    """Return `certificate` if the checker accepts it."""
    doubt = find_doubt(certificate)
    if doubt is None:
        return certificate
    rho = certificate.interval[0] if np.isnan(doubt.rho) else doubt.rho
    return FailedAttempt([rho], False, is_noisy(certificate.P))


def through_nodes(X: Array, interval: Interval) -> PolynomialMatrix | FailedAttempt:
    """Interpolate solutions at the Chebyshev nodes, unless some are missing."""
    failed = ~(np.abs(X).max(axis=(1, 2)) < LARGEST_ENTRY)
    if failed.any():
        return FailedAttempt(_series.chebyshev_nodes(len(X) - 1, interval)[failed].tolist(), True)
    return interpolant(X, interval)


def is_noisy(P: PolynomialMatrix) -> bool:
    """Tell whether the Chebyshev coefficients have fallen to a floor and stay there."""
    if P.degree < _LEAST_DEGREE_FOR_DECAY:
        return True
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(P.coefficients[0].diagonal()))
        sizes = np.abs(P.coefficients / np.outer(scale, scale)).max(axis=(1, 2))
    # Pairs of coefficients, since every other one of an even or odd function is zero.
    tail, body = sizes[_TAIL_TERMS].max(), sizes[_BODY_TERMS].max()
    return bool(_STALLED_DECAY * body < tail < _NOISE_CEILING)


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


def effort_needed(claim: StabilityClaim, rho: Rho, least: Effort = Effort.PLAIN) -> Effort | None:
    """Return the least effort that proves the point `rho` with room for a piece's larger errors."""
    if isinstance(rho, dict):
        claim, rho = replace(claim, A=PolynomialMatrix(claim.A(rho))), 0.0
    point = replace(claim, box=Box(((rho, rho),), claim.box.names[:1]), rates=())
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
    claim: StabilityClaim, work: Work, max_attempts: int = MAX_ATTEMPTS
) -> list[LyapunovCertificate] | Witness | Undecided:
    """Cover the box with certificates, halving it wherever a low degree fails."""
    certificates: list[LyapunovCertificate] = []
    whole, is_interval = claim.box, len(claim.box.sides) == 1
    if not is_interval and not fits_in_memory(claim, (0,) * len(whole.sides)):
        return _beyond_memory(claim)
    borderline, stored, failures, next_search = 0, 0, 0, 1
    # A table's cells get the low degree first, until that has failed more often than it has served.
    credit = 1

    def out_of_budget(piece: Piece) -> Undecided:
        rho = whole.rho(low for low, _ in piece.box.sides)
        reached = f"the proof had reached {claim.locate(rho)} in {len(certificates)} pieces"
        kind = "interval" if is_interval else "box"
        return Undecided(rho, f"{reached} when its budget ran out; split the {kind} there")

    def on_interval(part: StabilityClaim, piece: Piece) -> LyapunovCertificate | FailedAttempt:
        nonlocal credit
        if len(pieces) > 1 and not piece.depth and not piece.effort and credit >= 0:
            if not isinstance(outcome := attempt(part, _TABLE_DEGREE), FailedAttempt):
                credit += 1
                return outcome
            credit -= 1
        return attempt(part, _piece_degree(claim.A, piece.interval), piece.effort)

    def step(piece: Piece) -> list[Piece] | Witness | Undecided:
        nonlocal borderline, stored, failures, next_search
        part, effort = claim.on(piece.box), piece.effort
        if certificates and stored >= 2 * MAX_ENTRIES:
            return out_of_budget(piece)
        # On a narrow range the identity mostly serves, and costs less.
        loop = (
            piece.loop
            if piece.loop and (piece.depth or piece.loop.is_wide(piece.interval))
            else None
        )
        if loop:
            outcome = _attempt_as_loop(part, loop)
        elif is_interval:
            outcome = on_interval(part, piece)
        else:
            try:
                outcome = attempt_on_box(part, _CELL_LIMITS, effort, piece.degrees)
            except ProblemTooLargeError:
                return _beyond_memory(claim)
        if not isinstance(outcome, FailedAttempt):
            certificates.append(outcome)
            stored += np.size(coefficients_of(outcome.P))  # type: ignore[arg-type]
            if not is_interval:
                work.report(f"proved on {len(certificates)} cells")
            elif piece.interval[1] < claim.interval[1]:
                work.report(f"proved on {interval_text((claim.interval[0], piece.interval[1]))}")
            return []
        if witness := find_unstable(claim, in_time(outcome.suspects)):
            return witness
        if loop:
            is_promising = piece.depth < _LOOP_DEPTH and not outcome.at_nodes
            halves = piece.split(loop.middle(piece.interval)) if is_promising else []
            return halves or [replace(piece, loop=None)]
        rho, failures = outcome.suspects[0], failures + 1
        if not is_interval and failures == next_search:
            next_search *= _FAILURES_PER_SEARCH
            if witness := find_unstable(claim, [search_near(part, rho)]):
                return witness
        halves = _halves(claim, piece, outcome)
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
    pieces = list(map(Piece, between_knots(formulas_behind(claim.A), Box.spanning(claim.interval))))
    if is_interval and len(pieces) == 1:
        pieces = [replace(pieces[0], loop=loop_of(claim))]
    coverage = cover(pieces, step, max_attempts + len(pieces) - 1)
    if not coverage.pending:
        return certificates
    return coverage.finding or out_of_budget(coverage.pending[0])


def _halves(claim: StabilityClaim, piece: Piece, failure: FailedAttempt) -> list[Piece]:
    """Split the side that is to blame, or else the one that has most of its range left."""
    sides, axis = piece.box.sides, failure.axis
    if len(sides) == 1:
        return piece.split(where_to_halve(piece.interval, claim.A))
    if axis is None:
        ranges = zip(sides, claim.box.sides, degrees_on(piece.box, 1, claim.A), strict=True)
        axis = int(np.argmax([used and (b - a) / (d - c) for (a, b), (c, d), used in ranges]))
    # The halves start lower, so that degrees fall again away from a hard spot.
    degrees = tuple((d + 1) // 2 for d in failure.degrees)
    return replace(piece, degrees=degrees).split(where_to_halve(sides[axis], claim.A), axis)


def where_to_halve(interval: Interval, *matrices: MatrixFunction) -> float:
    """Return the center, or for a formula such as 1/v over decades, the center of the exponents."""
    return middle(*interval) if degree_of(*matrices) is None else Box.of(interval).center[0]


def _beyond_memory(claim: StabilityClaim) -> Undecided:
    box = claim.box
    size = f"{claim.A.shape[0]} states in {len(box.sides)} parameters"
    return Undecided(box.rho(box.center), f"{size} take too much memory; fix a parameter")


def _beyond_precision(claim: StabilityClaim, rho: Rho) -> Undecided:
    hint = "" if isinstance(rho, dict) else "; for a few states, stability_domain() is exact"
    return Undecided(
        rho,
        f"at {claim.locate(rho)} the poles are too near the boundary, or too sensitive, "
        f"for a proof in double precision{hint}",
    )


def prove_in_one_piece(
    claim: StabilityClaim, work: Work, most: int | None = None
) -> LyapunovCertificate | Witness | None:
    """Raise the degree, up to `most`, until one polynomial proves the whole box."""
    if len(claim.box.sides) > 1:
        return _one_piece_on_box(claim, Limits(_SINGLE_DEGREE_ON_A_BOX if most is None else most))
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


def _one_piece_on_box(
    claim: StabilityClaim, limits: Limits
) -> LyapunovCertificate | Witness | None:
    for effort in Effort:
        outcome = attempt_on_box(claim, limits, effort)
        if not isinstance(outcome, FailedAttempt):
            return outcome
        if witness := find_unstable(claim, in_time(outcome.suspects)):
            return witness
    return None
