"""The default finder: solve Lyapunov equations at Chebyshev nodes, interpolate, check."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeVar

import numpy as np

from .._text import interval_text
from .._types import Array, Interval
from .._validation import MAX_ENTRIES
from .._work import Work, in_time
from ..expressions._polynomial import PolynomialMatrix, interpolant
from ..numerics import _series
from ..numerics._lyapunov import lyapunov_matrices
from ..numerics._scaling import reweighted, state_scales
from ..numerics._series import node_values
from ..proof._checker import find_doubt
from ..proof._enclosure import EPS, Enclosure
from ..proof._lyapunov import LyapunovCertificate, StabilityClaim
from ..proof._norms import NormCertificate
from ..proof._results import Witness
from ..search._units import local_series
from ..search._witness import find_unstable

METHOD = "interpolation"
PIECE_DEGREE = 8
MAX_ATTEMPTS = 4000
MAX_SINGLE_DEGREE = 256
_MAX_DEPTH = 100
# Where a point is provable only just, a few more tries may get through; many would not.
_MAX_TIGHT_SPOTS = 128

Proposal = TypeVar("Proposal", LyapunovCertificate, NormCertificate)


class Effort(IntEnum):
    """How much is spent on the equations at the nodes."""

    PLAIN = 0
    REWEIGHTED = 1
    SCHUR = 2

    @property
    def raised(self) -> Effort:
        """The next level, or this one if it is the last."""
        return Effort(min(self + 1, Effort.SCHUR))


@dataclass(frozen=True)
class FailedAttempt:
    """A failed attempt, with the parameter values that are worth a closer look.

    It failed `at_nodes` if an equation there had no usable solution. It `is_noisy` if errors
    in those solutions, which halving does not shrink, outweigh the error of interpolation.
    """

    suspects: list[float]
    at_nodes: bool
    is_noisy: bool = False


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
    failed = ~(np.abs(X).max(axis=(1, 2)) < 1e300)
    if failed.any():
        return FailedAttempt(_series.chebyshev_nodes(len(X) - 1, interval)[failed].tolist(), True)
    return interpolant(X, interval)


def _is_noisy(P: PolynomialMatrix) -> bool:
    """Tell whether the Chebyshev coefficients have fallen to a floor and stay there."""
    if P.degree < 6:
        return True
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(P.coefficients[0].diagonal()))
        sizes = np.abs(P.coefficients / np.outer(scale, scale)).max(axis=(1, 2))
    tail, body = sizes[-2:].max(), sizes[-5:-3].max()
    return bool(0.2 * body < tail < 1e-5)


def _interpolant(
    claim: StabilityClaim, degree: int, effort: Effort
) -> PolynomialMatrix | FailedAttempt:
    low, high = claim.interval
    if low == high or claim.A.degree == 0:
        degree = 0
    series = local_series(claim.A, claim.interval)
    A = node_values(series, degree)
    d = state_scales(series, claim.region)
    if effort >= Effort.REWEIGHTED:
        d = reweighted(A[len(A) // 2], d, claim.shapes, effort == Effort.SCHUR)
    with np.errstate(all="ignore"):
        X = lyapunov_matrices(A * (d / d[:, None]), claim.shapes, effort == Effort.SCHUR)
        # Dividing by the trace cancels the pole that X(ρ) has at a nearby stability boundary.
        X /= np.einsum("kii->k", X)[:, None, None]
        return through_nodes(X / np.outer(d, d), claim.interval)


def effort_needed(claim: StabilityClaim, rho: float, least: Effort = Effort.PLAIN) -> Effort | None:
    """Return the least effort that proves the point `rho` with room for a piece's larger errors."""
    point = replace(claim, interval=(rho, rho), rate=0.0)
    for effort in list(Effort)[least:]:
        P = _interpolant(point, 0, effort)
        if isinstance(P, FailedAttempt):
            continue
        with np.errstate(all="ignore"):
            A, X = (Enclosure.of(matrix, point.interval) for matrix in (claim.A, P))
            A = Enclosure(A.series, 4 * A.radius + 4 * (len(A.size) + 16) * EPS * A.size)
            if all(M.find_doubt() is None for M in (*point.residuals(A, X), X)):
                return effort
    return None


def prove_in_pieces(
    claim: StabilityClaim, work: Work, max_attempts: int = MAX_ATTEMPTS
) -> list[LyapunovCertificate] | Witness | Undecided:
    """Cover the interval with certificates, halving it wherever a low degree fails."""
    certificates: list[LyapunovCertificate] = []
    most_pieces = 2 * MAX_ENTRIES // ((PIECE_DEGREE + 1) * claim.A.shape[0] ** 2)
    pending: list[tuple[Interval, int, Effort]] = [(claim.interval, 0, Effort.PLAIN)]
    tight_spots = 0
    for _ in in_time(range(max_attempts)):
        interval, depth, effort = pending.pop()
        low, high = interval
        outcome = attempt(replace(claim, interval=interval), PIECE_DEGREE, effort)
        if not isinstance(outcome, FailedAttempt):
            certificates.append(outcome)
            if not pending:
                return certificates
            if len(certificates) >= most_pieces:
                break
            work.report(f"proved on {interval_text((claim.interval[0], high))}")
            continue
        if witness := find_unstable(claim, in_time(outcome.suspects)):
            return witness
        rho, middle = outcome.suspects[0], low / 2 + high / 2
        if outcome.at_nodes or outcome.is_noisy or depth % 3 == 2 or not low < middle < high:
            # Halving mends interpolation errors only; a point that fails by itself needs more.
            needed = effort_needed(claim, rho, effort)
            if needed is None or outcome.is_noisy:
                tight_spots += 1 if needed is not None else 3
                if tight_spots > _MAX_TIGHT_SPOTS or (outcome.at_nodes and effort == Effort.SCHUR):
                    return _beyond_precision(claim, rho)
                needed = effort.raised
            if needed > effort:
                pending.append((interval, depth, needed))
                continue
        if depth == _MAX_DEPTH or not low < middle < high:
            return _beyond_precision(claim, rho)
        pending += [((middle, high), depth + 1, effort), ((low, middle), depth + 1, effort)]
    rho = pending[-1][0][0]
    return Undecided(
        rho,
        f"the proof had reached {claim.locate(rho)} in {len(certificates)} pieces when its "
        "budget ran out; split the interval there",
    )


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
    fitting = MAX_ENTRIES // (8 * claim.A.shape[0] ** 2)
    most = min(MAX_SINGLE_DEGREE if most is None else most, MAX_SINGLE_DEGREE, fitting)
    ladder = [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256]
    degrees = sorted({degree for degree in ladder if degree < most} | {most})
    for effort in Effort:
        for degree in in_time(degrees):
            work.report(f"interpolating at degree {degree}")
            outcome = attempt(claim, degree, effort)
            if not isinstance(outcome, FailedAttempt):
                return outcome
            if witness := find_unstable(claim, in_time(outcome.suspects)):
                return witness
            is_doubtful = outcome.at_nodes or degree >= 16
            if is_doubtful and effort_needed(claim, outcome.suspects[0], effort) != effort:
                break
    return None
