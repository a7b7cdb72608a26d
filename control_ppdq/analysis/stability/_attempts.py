"""One attempt to interpolate a Lyapunov matrix on an interval or a box, and what a failure shows.

The solution of Lyapunov's equation is analytic in the parameter wherever the system is stable, so
its interpolants converge geometrically; see Trefethen, Approximation Theory and Approximation
Practice, chapter 8.

On a box the grid is refined side by side. The residual is definite at the nodes. The share of it
that is lost midway between them, along each side, says which degree to raise, where to split, and
which right-hand side serves better: the identity in balanced states, or in block-modal ones.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._types import Array, Point
from ...core._validation import MAX_ENTRIES
from ...core._work import check_time
from ...formula._matrix import from_series, model_matrix, values_on
from ...formula._polynomial import Polynomial
from ...modeling._polynomial import PolynomialMatrix, interpolant
from ...numerics import _series, _tensor
from ...numerics._lyapunov import lyapunov_matrices, lyapunov_residuals, modal_basis, reweighted
from ...numerics._scaling import LARGEST_ENTRY, Scaling, state_scales
from ...numerics._series import chebyshev_nodes, node_values
from ...proof._checker import find_doubt
from ...proof._lyapunov import StabilityClaim
from ...proof.arithmetic._enclosure import EPS, Enclosure
from ...proof.arithmetic._model_enclosure import enclosure_of
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._cover import Cell
from ...search._grid import Degrees, counts_of, degrees_on, interpolant_on, nodes_of
from ...search._units import WORKING_COPIES, local_series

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
# With more sides than this, the corners are so many that each side has to earn its degree 1.
_MOST_SIDES_AT_DEGREE_ONE = 4
# The checker is asked if no side loses more than this share of the residual,
_LOSS_ALONG_A_SIDE = 0.9
# and all of them together no more than this. Their worst points seldom coincide.
_LOSS_IN_ALL = 2.0
# Sides that lose this share of what the worst one does are raised with it.
_RAISED_TOGETHER = 0.3
# If the checker refuses though no side loses more than this, a higher degree is not what it lacks.
_SMALL_LOSS = 0.1
# A right-hand side that loses this many times what the other does is dropped for the cell.
_CLEARLY_WORSE = 2.0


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
            model = enclosure_of(claim.A, claim.box)
            P = enclosure_of(model_matrix(interpolant(X, claim.box.interval)), claim.box)
            rounding = (len(model.size) + 2 * PIECE_DEGREE) * EPS * model.size
            model = Enclosure(model.series, _PIECE_ERROR_FACTOR * (model.radius + rounding))
            if all(M.find_doubt() is None for M in (*claim.residuals(model, P), P)):
                return effort
    return None


class Limits(NamedTuple):
    """The highest degree along one side, and the most nodes in all."""

    degree: int
    nodes: float = math.inf


class _Fit(NamedTuple):
    """Solutions `X` at the nodes, the `losses` along each side, and the point of the worst."""

    states: Scaling
    X: Array
    losses: Array
    worst: Array


def fits_in_memory(claim: StabilityClaim, degrees: Degrees) -> bool:
    """Tell whether there is room for the residual, if A adds one term along each side."""
    terms = math.prod(
        map(sum, zip(counts_of(degrees), degrees_on(claim.box, 1, claim.A), strict=True))
    )
    return WORKING_COPIES * terms * claim.A.shape[0] ** 2 <= MAX_ENTRIES


@np.errstate(all="ignore")
def attempt_on_box(
    claim: StabilityClaim, limits: Limits, effort: Effort, degrees: Degrees = ()
) -> LyapunovCertificate | FailedAttempt:
    """Raise `degrees` within `limits` until the checker accepts an interpolant."""
    box = claim.box
    if not degrees:
        degrees = degrees_on(box, min(limits.degree, 1), claim.A)
        if sum(degrees) > _MOST_SIDES_AT_DEGREE_ONE or not fits_in_memory(claim, degrees):
            degrees = (0,) * len(degrees)
    choices = choices_of_states(claim, effort)
    tried = choices
    while True:
        check_time()
        nodes = nodes_of(box, degrees)
        A, probes = values_on(claim.A, box, nodes), _probes(claim, degrees)
        outcomes = [_fit(claim, states, A, degrees, probes, effort) for states in tried]
        fits = sorted((x for x in outcomes if isinstance(x, _Fit)), key=lambda x: x.losses.sum())
        if not fits:
            return FailedAttempt(
                list(map(tuple, nodes[np.asarray(outcomes[0])].tolist())), True, degrees=degrees
            )
        best = fits[0]
        losses, suspect = best.losses, tuple(best.worst.tolist())
        tried = [x.states for x in fits if x.losses.sum() <= _CLEARLY_WORSE * losses.sum()]
        if losses.max() < _LOSS_ALONG_A_SIDE and losses.sum() < _LOSS_IN_ALL:
            P = interpolant_on(best.states.original_form(best.X), box, degrees)
            if (doubt := find_doubt(certificate := certificate_for(claim, P, METHOD))) is None:
                return certificate
            suspect = suspect if np.isnan(doubt.rho) else doubt.point
            if losses.max() < _SMALL_LOSS:
                tried = choices = [states for states in choices if states is not best.states]
                if not choices:
                    return FailedAttempt([suspect], False, degrees=degrees)
                continue
        if (raised := _raised(claim, degrees, losses, limits)) is None:
            axis = int(np.argmax(losses))
            return FailedAttempt([suspect], False, axis=axis, degrees=degrees)
        degrees = raised


def _raised(
    claim: StabilityClaim, degrees: Degrees, losses: Array, limits: Limits
) -> Degrees | None:
    """Raise the sides that lose most, or return ``None`` if the worst is at its limit."""
    raised = None
    for axis in np.argsort(-losses, kind="stable").tolist():
        if losses[axis] < _RAISED_TOGETHER * min(losses.max(), 1) or not losses[axis] > 0:
            break
        trial = list(raised or degrees)
        trial[axis] = min(trial[axis] + max(trial[axis] // 2, 1), limits.degree)
        has_room = math.prod(counts_of(trial)) <= limits.nodes and fits_in_memory(claim, (*trial,))
        if trial[axis] == degrees[axis] or not has_room:
            break
        raised = tuple(trial)
    return raised


class _Probe(NamedTuple):
    """The `points` midway between nodes along `axis`, A there, and the interpolation to them."""

    axis: int
    points: Array
    A: Array
    weights: Array

    def interpolated(self, values: Array, degrees: Degrees) -> Array:
        before = math.prod(counts_of(degrees[: self.axis]))
        lines = values.reshape(before, degrees[self.axis] + 1, -1)
        return (self.weights @ lines).reshape(self.A.shape)


def _probes(claim: StabilityClaim, degrees: Degrees) -> list[_Probe]:
    box, probes = claim.box, []
    for axis in np.flatnonzero(degrees_on(box, 1, claim.A)).tolist():
        degree = degrees[axis]
        # The nodes of twice the degree lie between these. A constant is worst at the ends.
        finer, new = 2 * max(degree, 1), slice(1 if degree else 0, None, 2)
        grid = (*degrees[:axis], finer, *degrees[axis + 1 :])
        points = _tensor.unfolded(nodes_of(box, grid), counts_of(grid))
        points = points[*[slice(None)] * axis, new].reshape(-1, len(degrees))
        weights = _series.values_at_nodes(degree, finer)[new] @ _series.interpolation(degree)
        probes.append(_Probe(axis, points, values_on(claim.A, box, points), weights))
    return probes


def _fit(
    claim: StabilityClaim,
    states: Scaling,
    A: Array,
    degrees: Degrees,
    probes: list[_Probe],
    effort: Effort,
) -> _Fit | Array:
    """Solve at the nodes and measure the losses, or else mark the nodes with no usable solution."""
    A = states.A(A)
    X = lyapunov_matrices(A, claim.shapes, effort == Effort.SCHUR)
    # Dividing by the trace cancels the pole that X has at a nearby stability boundary.
    X /= np.einsum("kii->k", X)[:, None, None]
    at_nodes = lyapunov_residuals(A, X, claim.shapes)
    is_usable = np.abs(X).max(axis=(1, 2)) < LARGEST_ENTRY
    for residual in at_nodes:
        is_usable &= (np.einsum("kii->ki", residual).real > 0).all(axis=1)
    if not is_usable.all():
        return np.asarray(~is_usable)
    losses, worst = np.zeros(len(degrees)), np.array(claim.box.center)
    for probe in probes:
        check_time()
        between = lyapunov_residuals(
            states.A(probe.A), probe.interpolated(X, degrees), claim.shapes
        )
        for found, known in zip(between, at_nodes, strict=True):
            lost = 1 - _least_share(found, probe.interpolated(known, degrees), len(at_nodes) == 1)
            if lost.max() > losses.max():
                worst = probe.points[np.argmax(lost)]
            losses[probe.axis] = max(losses[probe.axis], lost.max())
    return _Fit(states, X, losses, worst)


def _least_share(found: Array, expected: Array, is_scalar: bool) -> Array:
    """Return the least generalized eigenvalues. `expected` may be known to be a multiple of I."""
    try:
        if is_scalar:
            level = np.abs(np.einsum("kii->k", expected)) / found.shape[-1]
            shares: Array = np.linalg.eigvalsh(found)[:, 0] / level
            return np.where(np.isnan(shares), -LARGEST_ENTRY, shares)
        sizes, axes = np.linalg.eigh(expected)
        W = axes / np.sqrt(np.abs(sizes))[:, None]
        return np.asarray(np.linalg.eigvalsh(W.conj().swapaxes(1, 2) @ found @ W)[:, 0])
    except np.linalg.LinAlgError:
        return np.full(len(found), -LARGEST_ENTRY)
