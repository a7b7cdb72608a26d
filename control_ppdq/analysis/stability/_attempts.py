"""One attempt to interpolate a Lyapunov matrix on an interval, and what a failure shows.

The solution of Lyapunov's equation is analytic in the parameter wherever the system is stable, so
its interpolants converge geometrically; see Trefethen, Approximation Theory and Approximation
Practice, chapter 8.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ...core._box import Box
from ...core._types import Array, Point
from ...formula._matrix import from_series, values_on
from ...formula._polynomial import Polynomial
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics._lyapunov import lyapunov_matrices, modal_basis, reweighted
from ...numerics._scaling import LARGEST_ENTRY, Scaling, state_scales
from ...numerics._series import chebyshev_nodes, node_values
from ...proof._checker import find_doubt
from ...proof._lyapunov import StabilityClaim
from ...proof.arithmetic._enclosure import EPS, Enclosure
from ...proof.arithmetic._model_enclosure import enclosure_of
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._cover import Cell
from ...search._grid import Degrees
from ...search._units import local_series

METHOD = "interpolation"
# Once in this many halvings, a failing point is tried by itself, to see that halving can help.
_HALVINGS_PER_POINT_TEST = 3
# Most models need one or two pieces of this degree, and halving is cheaper than a higher one.
PIECE_DEGREE = 8
# Chebyshev coefficients that fall by less than this over three degrees have reached a floor.
_STALLED_DECAY = 0.2
# A floor below this is rounding noise. Larger coefficients are just slow to converge.
_NOISE_CEILING = 1e-5
# Below this degree there are too few coefficients to see them decay.
_LEAST_DEGREE_FOR_DECAY = 6
# A piece has up to this many times the rounding errors of a point, whose sums are shorter by
# twice the degree.
_PIECE_ERROR_FACTOR = 4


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
class FailedAttempt:
    """The `suspects` are the parameter values that are worth a closer look.

    It failed `at_nodes` if an equation there had no usable solution. It `is_noisy` if errors
    in those solutions, which halving does not shrink, outweigh the error of interpolation.
    On a box it got as far as `degrees`, and `axis` is the side to blame, if one stands out.
    """

    suspects: list[Point]
    at_nodes: bool
    is_noisy: bool = False
    axis: int | None = None
    degrees: Degrees = ()

    def needs_point_test(self, piece: Cell) -> bool:
        """Tell whether to try a suspect by itself, as halving mends interpolation errors only."""
        return self.at_nodes or (piece.depth + 1) % _HALVINGS_PER_POINT_TEST == 0


def node_scaling(claim: StabilityClaim, terms: Array, A: Array, effort: Effort) -> Scaling:
    """Return the states in which to solve at the nodes, where the series `terms` gives `A`."""
    d = state_scales(terms, claim.region)
    if effort >= Effort.REWEIGHTED:
        d = reweighted(A[len(A) // 2], d, claim.shapes, effort == Effort.SCHUR)
    return Scaling(d)


def choices_of_states(claim: StabilityClaim, effort: Effort) -> list[Scaling]:
    """Return balanced states, and block-modal ones, from A at the centre and amid each face."""
    box = claim.box
    points = np.tile(box.center, (2 * len(box.sides) + 1, 1))
    for axis, side in enumerate(box.sides):
        points[[axis, -1 - axis], axis] = side
    A = values_on(claim.A, box, points)
    center = A[len(A) // 2]
    scaling = node_scaling(claim, np.stack([center, np.abs(A - center).max(axis=0)]), A, effort)
    choices = [scaling]
    if (T := modal_basis(scaling.A(center), scaling.A(A), claim.shapes)) is not None:
        choices.append(scaling.then(T))
    return choices


def attempt(
    claim: StabilityClaim, degree: int, effort: Effort = Effort.PLAIN
) -> LyapunovCertificate | FailedAttempt:
    """Interpolate one Lyapunov matrix of `degree`, and return it if the checker accepts it."""
    return checked(proposed(claim, _solutions(claim, degree, effort)))


def proposed(claim: StabilityClaim, X: Array | None) -> LyapunovCertificate | FailedAttempt:
    """Interpolate the solutions `X` at the Chebyshev nodes, unless some are missing."""
    interval = claim.box.interval
    if X is None:
        return FailedAttempt([], True)
    if (failed := ~(np.abs(X).max(axis=(1, 2)) < LARGEST_ENTRY)).any():
        return FailedAttempt([(x,) for x in chebyshev_nodes(len(X) - 1, interval)[failed]], True)
    return certificate_for(claim, interpolant(X, interval), METHOD)


def checked(proposal: LyapunovCertificate | FailedAttempt) -> LyapunovCertificate | FailedAttempt:
    """Ask the checker. This is a step of its own, so that the solutions are no longer held."""
    if isinstance(proposal, FailedAttempt) or (doubt := find_doubt(proposal)) is None:
        return proposal
    point = Box.spanning(proposal.interval).interval[:1] if np.isnan(doubt.rho) else doubt.point
    return FailedAttempt([point], False, is_noisy(proposal.P))


def _solutions(claim: StabilityClaim, degree: int, effort: Effort) -> Array:
    """Solve Lyapunov's equation at the Chebyshev nodes. A solution that fails is not finite."""
    low, high = claim.box.interval
    terms = local_series(claim.A, (low, high), degree)
    A = node_values(terms, degree if low < high and len(terms) > 1 else 0)
    scaling = node_scaling(claim, terms, A, effort)
    with np.errstate(all="ignore"):
        X = lyapunov_matrices(scaling.A(A), claim.shapes, effort == Effort.SCHUR)
        # Dividing by the trace cancels the pole that X(ρ) has at a nearby stability boundary.
        X /= np.einsum("kii->k", X)[:, None, None]
        return scaling.original_form(X)


def is_noisy(P: PolynomialMatrix) -> bool:
    """Tell whether the Chebyshev coefficients have fallen to a floor and stay there."""
    if P.degree < _LEAST_DEGREE_FOR_DECAY:
        return True
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(P.coefficients[0].diagonal()))
        sizes = np.abs(P.coefficients / np.outer(scale, scale)).max(axis=(1, 2))
    # Pairs of coefficients, since every other one of an even or odd function is zero.
    tail, body = sizes[-2:].max(), sizes[-5:-3].max()
    return bool(_STALLED_DECAY * body < tail < _NOISE_CEILING)


def effort_needed(
    claim: StabilityClaim, point: Point, least: Effort = Effort.PLAIN
) -> Effort | None:
    """Return the least effort that proves `point` with room for a piece's larger errors."""
    if len(point) > 1:
        A = from_series(Polynomial(values_on(claim.A, claim.box, np.array([point]))))
        claim = replace(claim, A=A, box=Box.of((0.0, 0.0)), rates=())
    else:
        claim = claim.at(point).frozen
    for effort in list(Effort)[least:]:
        X = _solutions(claim, 0, effort)
        if not np.abs(X).max() < LARGEST_ENTRY:
            continue
        with np.errstate(all="ignore"):
            model = enclosure_of(claim.A, claim.box.interval)
            P = enclosure_of(interpolant(X, claim.box.interval), claim.box.interval)
            rounding = (len(model.size) + 2 * PIECE_DEGREE) * EPS * model.size
            model = Enclosure(model.series, _PIECE_ERROR_FACTOR * (model.radius + rounding))
            if all(M.find_doubt() is None for M in (*claim.residuals(model, P), P)):
                return effort
    return None
