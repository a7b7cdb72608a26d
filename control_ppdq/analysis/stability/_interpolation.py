"""The default finder: cover a box with interpolated Lyapunov matrices, or find one for all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...core._box import Box
from ...core._text import interval_text
from ...core._types import Interval, Point
from ...core._validation import MAX_ENTRIES
from ...core._work import Work, in_time
from ...errors import ProblemTooLargeError
from ...formula._functions import Wave
from ...formula._matrix import MatrixFunction, coefficients_of, degree_of, formulas_behind
from ...formula._values import batched
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness
from ...proof.arithmetic._on_cell import between_knots, middle
from ...results._certificate import LyapunovCertificate
from ...search._cover import Cell, Coverage, cover
from ...search._grid import Degrees, degrees_on
from ...search._units import WORKING_COPIES, local_series
from ...search._witness import find_unstable, search_near
from ._attempts import (
    PIECE_DEGREE,
    Effort,
    FailedAttempt,
    Limits,
    attempt,
    attempt_on_box,
    checked,
    effort_needed,
    fits_in_memory,
    proposed,
)
from ._loop import Loop, loop_of

# From one point of a table to the next, most models change so little that this degree serves.
_TABLE_DEGREE = 2
# On a box, a cell is split sooner than given more nodes than two cubes of a piece's degree have.
_CELL_LIMITS = Limits(PIECE_DEGREE, 2 * (PIECE_DEGREE + 1) ** 3)
# One matrix for a whole box may go as far as memory allows, and up to this degree along a side.
_SINGLE_DEGREE_ON_A_BOX = 64
# Nodes can miss an unstable island for long, so the worst pole is followed uphill at the first
# failure on a box, and again whenever their number has grown by this factor.
_FAILURES_PER_SEARCH = 4
# A sine that swings often is followed at less cost by one piece of a higher degree than by
# several. Its terms are those up to the last that has this share of the largest.
_SWING_SHARE = 0.25
# P takes this many times as many terms,
_SWING_FACTOR = 1.5
# as far as the nodes of this degree resolve them.
_HIGHEST_PIECE_DEGREE = 32
# A loop's own right-hand side serves within this many halvings, or else is not what it lacks.
_LOOP_DEPTH = 4
# Enough to halve down to working precision at some twenty places.
MAX_ATTEMPTS = 4000
# Twice the bits of a float: only next to zero can a piece be halved so often.
_MAX_DEPTH = 100
# Where a point is provable only just, a few more tries may get through; many would not.
_MAX_BORDERLINE_POINTS = 128
# A point with no proof at all counts as this many.
_UNPROVABLE_COUNT = 3
# The degrees of a single piece: every low one, which is nicer to read, and then in growing steps.
_SINGLE_DEGREES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256)
# From this degree on an attempt costs more than testing whether its failing point has a proof.
_POINT_TEST_DEGREE = 16


@dataclass(frozen=True)
class Piece(Cell):
    """A cell, the effort and the degrees that it has come to need, and any `loop` to try first."""

    effort: Effort = Effort.PLAIN
    degrees: Degrees = ()
    loop: Loop | None = None


@dataclass(frozen=True)
class Undecided:
    """The search ended near `point` with neither a proof nor an unstable pole."""

    point: Point
    reason: str


def prove_in_pieces(
    claim: StabilityClaim, work: Work, max_attempts: int = MAX_ATTEMPTS
) -> list[LyapunovCertificate] | Witness | Undecided:
    """Cover the box with certificates, halving it wherever a low degree fails."""
    sides = len(claim.box.sides)
    if sides > 1 and not fits_in_memory(claim, (0,) * sides):
        return _beyond_memory(claim)
    pieces = list(map(Piece, between_knots(formulas_behind(claim.A), claim.box)))
    if sides == len(pieces) == 1:
        pieces = [replace(pieces[0], loop=loop_of(claim))]
    prover = _Prover(claim, work, has_table=len(pieces) > 1)
    coverage: Coverage[Piece, Witness | Undecided]
    coverage = cover(pieces, prover.step, max_attempts + len(pieces) - 1)
    if not coverage.pending:
        return prover.certificates
    return coverage.finding or prover.stopped_at(coverage.pending[0])


class _Prover:
    """Proves one piece after another, and learns from their failures."""

    def __init__(self, claim: StabilityClaim, work: Work, has_table: bool) -> None:
        self.claim, self.work, self.has_table = claim, work, has_table
        self.is_interval = len(claim.box.sides) == 1
        self.certificates: list[LyapunovCertificate] = []
        self._stored = self._borderline = self._failures = 0
        self._next_search = 1
        # A table's cells get the low degree first, until that has failed more often than served.
        self._low_degree_credit = 1

    def stopped_at(self, piece: Piece) -> Undecided:
        point = tuple(low for low, _ in piece.box.sides)
        place = self.claim.locate(self.claim.box.rho(point))
        reached = f"the proof had reached {place} in {len(self.certificates)} pieces"
        kind = "interval" if self.is_interval else "box"
        return Undecided(point, f"{reached} when its budget ran out; split the {kind} there")

    def step(self, piece: Piece) -> list[Piece] | Witness | Undecided:
        """Prove `piece`, or return what to try in its place, or what ends the search."""
        if self.certificates and self._stored >= 2 * MAX_ENTRIES:
            return self.stopped_at(piece)
        part, loop = self.claim.on(piece.box), piece.loop
        # On a narrow range the identity mostly serves, and costs less.
        if loop and not (piece.depth or loop.is_wide(piece.interval)):
            loop = None
        if loop:
            outcome = checked(proposed(part, loop.solutions(part, PIECE_DEGREE)))
        elif self.is_interval:
            outcome = self._attempt_on_interval(part, piece)
        else:
            try:
                outcome = attempt_on_box(part, _CELL_LIMITS, piece.effort, piece.degrees)
            except ProblemTooLargeError:
                return _beyond_memory(self.claim)
        if not isinstance(outcome, FailedAttempt):
            self._keep(outcome, piece)
            return []
        if witness := find_unstable(self.claim, outcome.suspects):
            return witness
        if loop:
            is_promising = piece.depth < _LOOP_DEPTH and not outcome.at_nodes
            halves = piece.split(loop.middle(piece.interval)) if is_promising else []
            return halves or [replace(piece, loop=None)]
        return self._island_near(part, outcome.suspects[0]) or self._after_failure(piece, outcome)

    def _attempt_on_interval(
        self, part: StabilityClaim, piece: Piece
    ) -> LyapunovCertificate | FailedAttempt:
        if self.has_table and not piece.depth and not piece.effort and self._low_degree_credit >= 0:
            if not isinstance(outcome := attempt(part, _TABLE_DEGREE), FailedAttempt):
                self._low_degree_credit += 1
                return outcome
            self._low_degree_credit -= 1
        return attempt(part, _piece_degree(part.A, piece.interval), piece.effort)

    def _keep(self, certificate: LyapunovCertificate, piece: Piece) -> None:
        self.certificates.append(certificate)
        self._stored += np.size(coefficients_of(certificate.P))  # type: ignore[arg-type]
        if not self.is_interval:
            self.work.report(f"proved on {len(self.certificates)} cells")
        elif piece.interval[1] < (whole := self.claim.box.interval)[1]:
            self.work.report(f"proved on {interval_text((whole[0], piece.interval[1]))}")

    def _island_near(self, part: StabilityClaim, point: Point) -> Witness | None:
        self._failures += 1
        if self.is_interval or self._failures < self._next_search:
            return None
        self._next_search *= _FAILURES_PER_SEARCH
        return find_unstable(self.claim, [search_near(part, point)])

    def _after_failure(self, piece: Piece, failure: FailedAttempt) -> list[Piece] | Undecided:
        """Halve `piece`, or raise its effort if the equations are to blame."""
        claim, point, effort = self.claim, failure.suspects[0], piece.effort
        halves = _halves(claim, piece, failure)
        if failure.is_noisy or failure.needs_point_test(piece) or not halves:
            needed = effort_needed(claim, point, effort)
            if needed is None or failure.is_noisy:
                self._borderline += _UNPROVABLE_COUNT if needed is None else 1
                is_unsolvable = failure.at_nodes and effort == Effort.SCHUR
                if is_unsolvable or self._borderline > _MAX_BORDERLINE_POINTS:
                    return _beyond_precision(claim, point)
                needed = effort.raised
            if needed > effort:
                return [replace(piece, effort=needed)]
        return halves if halves and piece.depth < _MAX_DEPTH else _beyond_precision(claim, point)


def _piece_degree(A: MatrixFunction, interval: Interval) -> int:
    """Return the degree to try on a piece, which is higher where a formula oscillates."""
    nodes = (node for formula in formulas_behind(A) for node in batched(formula).walk())
    fits = WORKING_COPIES * 2 * _HIGHEST_PIECE_DEGREE * A.shape[0] ** 2 <= MAX_ENTRIES
    if not (fits and any(isinstance(x, Wave) for x in nodes)):
        return PIECE_DEGREE
    sizes = np.abs(local_series(A, interval, _HIGHEST_PIECE_DEGREE)[1:])
    is_large = sizes > _SWING_SHARE * sizes.max(axis=0, initial=0)
    needed = int(_SWING_FACTOR * (np.flatnonzero(is_large.any(axis=(1, 2))).max(initial=0) + 1))
    return needed if PIECE_DEGREE < needed <= _HIGHEST_PIECE_DEGREE else PIECE_DEGREE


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
    size = f"{claim.A.shape[0]} states in {len(claim.box.sides)} parameters"
    return Undecided(claim.box.center, f"{size} take too much memory; fix a parameter")


def _beyond_precision(claim: StabilityClaim, point: Point) -> Undecided:
    hint = "; for a few states, stability_domain() is exact" if len(point) == 1 else ""
    return Undecided(
        point,
        f"at {claim.locate(claim.box.rho(point))} the poles are too near the boundary, or too "
        f"sensitive, for a proof in double precision{hint}",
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
            if witness := find_unstable(claim, outcome.suspects):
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
        if witness := find_unstable(claim, outcome.suspects):
            return witness
    return None
