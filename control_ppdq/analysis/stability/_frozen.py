"""The verdict for constant, unknown parameters."""

import math
from dataclasses import replace

import numpy as np

from ...core._box import Box
from ...core._types import Rho
from ...core._work import OutOfTime, Work, check_time, in_time
from ...modeling._matrix_functions import formulas_behind
from ...numerics._lyapunov import poles_of
from ...numerics._series import chebyshev_nodes
from ...proof._lyapunov import LyapunovCertificate, StabilityClaim
from ...proof._results import StabilityResult, Witness, verdict_on
from ...proof.arithmetic._model_enclosure import require_defined
from ...proof.arithmetic._on_cell import between_knots
from ...regions import Region
from ...search._grid import degrees_on, nodes_of, values_on
from ...search._witness import excesses, find_unstable, refute, search_near
from ._exact_route import exact_verdict, is_rational
from ._interpolation import MAX_ATTEMPTS, Undecided, prove_in_pieces

# On a box, a model of this many states gets a brief share of the exact route before all else.
_STATES_FOR_EXACT_FIRST, _FIRST_EXACT_SHARE = 8, 0.01
# Up to this size it gets all of that route once interpolation has taken this many attempts, since
# a box on which interpolation fails can take minutes to say so.
_STATES_FOR_EXACT_EARLY, _ATTEMPTS_BEFORE_EXACT = 16, 16
# On an interval attempts are cheap, and Lyapunov matrices can be saved and drawn.
_ATTEMPTS_ON_AN_INTERVAL = 100
# One attempt on an ill-conditioned formula can take the checker thousands of cells, and the exact
# route can spend its budget in vain on a dense model. So they take turns: these seconds of the
# one, then this share of the other.
_TURNS = ((2.0, 0.05), (16.0, 1.0))
# A turn lasts that long for each this many cells of a table, but at most this share of the time.
_CELLS_PER_TURN, _LONGEST_TURN = 10, 0.3
# One matrix for all shapes mostly takes a few pieces, or else is too ill-conditioned for any.
_ATTEMPTS_FOR_COMMON_P = 24
# A proof that is run only to be led to a witness gets enough attempts to halve down to it.
_ATTEMPTS_WHEN_NOT_STABLE = 200
# Regions are widened by these shares of the fastest pole, down to where rounding stops a proof.
_WIDENINGS = (1e-3, 1e-6, 1e-9)
# Poles are computed at the nodes of this degree, and at these shares of the interval from where
# the proof stopped, which reach down to nine digits.
_GRID_DEGREE, _OFFSETS = 32, 0.25 ** np.arange(1, 16)
# The grid is taken in this many parts, so that a witness early in it spares the rest.
_GRID_PARTS = 4
# A box is sampled at random, and searched from the worst few samples and corners.
_SAMPLES, _SEARCH_STARTS = 256, 2


def frozen_verdict(claim: StabilityClaim, work: Work) -> StabilityResult:
    """Prove or refute a claim whose rate is zero."""
    try:
        return _verdict(claim, work)
    except OutOfTime:
        return verdict_on(claim, "undecided", reason=work.timeout_reason)


def _verdict(claim: StabilityClaim, work: Work) -> StabilityResult:
    """Try the cheaper of interpolation and exact algebra first, and each in full before the end."""
    states = claim.A.shape[0]
    is_interval = len(claim.box.sides) == 1
    is_exact_early = states <= _STATES_FOR_EXACT_EARLY and is_rational(claim)
    if is_exact_early:
        is_small = not is_interval and states <= _STATES_FOR_EXACT_FIRST
        if is_small and (exact := exact_verdict(claim, work, _FIRST_EXACT_SHARE)) is not None:
            return exact
    early = _take_turns(claim, work) if is_exact_early else None
    if isinstance(early, StabilityResult):
        return early
    outcome = _prove_by_interpolation(claim, work, MAX_ATTEMPTS) if early is None else early
    if isinstance(outcome, list):
        return verdict_on(claim, "stable", certificates=tuple(outcome))
    if isinstance(outcome, Witness):
        return verdict_on(claim, "unstable", outcome)
    # A proof also stops where there is no model, which is an error and no verdict.
    require_defined(formulas_behind(claim.A), Box.spanning(claim.interval))
    if witness := _find_witness(claim, outcome.rho, work):
        return verdict_on(claim, "unstable", witness)
    if (refuted := refute(claim, (outcome.rho, *_extremes(claim)))) is not None:
        return refuted
    if not is_exact_early and (exact := exact_verdict(claim, work)) is not None:
        return exact
    return verdict_on(claim, "undecided", reason=outcome.reason)


def _take_turns(
    claim: StabilityClaim, work: Work
) -> StabilityResult | list[LyapunovCertificate] | Witness | None:
    """Interpolate briefly and try the exact route, until that has had its whole budget."""
    box = claim.box
    attempts = _ATTEMPTS_ON_AN_INTERVAL if len(box.sides) == 1 else _ATTEMPTS_BEFORE_EXACT
    cells = sum(
        1 for _ in in_time(between_knots(formulas_behind(claim.A), Box.spanning(claim.interval)))
    )
    for seconds, share in _TURNS:
        limit = min(seconds * max(cells / _CELLS_PER_TURN, 1), _LONGEST_TURN * work.remaining)
        try:
            with Work(work.title, limit or math.ulp(0)) as turn:
                outcome = _prove_by_interpolation(claim, turn, attempts)
        except OutOfTime:
            check_time()
            if (exact := exact_verdict(claim, work, share)) is not None:
                return exact
        else:
            if not isinstance(outcome, Undecided):
                return outcome
            return exact_verdict(claim, work, near=outcome.rho)
    return None


def _prove_by_interpolation(
    claim: StabilityClaim, work: Work, attempts: int
) -> list[LyapunovCertificate] | Witness | Undecided:
    if len(claim.shapes) == 1:
        return prove_in_pieces(claim, work, attempts)
    outcome = prove_in_pieces(claim, work, min(attempts, _ATTEMPTS_FOR_COMMON_P))
    return (
        _prove_shape_by_shape(claim, work, attempts) if isinstance(outcome, Undecided) else outcome
    )


def _prove_shape_by_shape(
    claim: StabilityClaim, work: Work, attempts: int
) -> list[LyapunovCertificate] | Witness | Undecided:
    """A matrix for each shape is better conditioned than one for their intersection."""
    certificates = []
    for shape in claim.shapes:
        outcome = prove_in_pieces(replace(claim, region=Region((shape,))), work, attempts)
        if not isinstance(outcome, list):
            return outcome
        certificates += outcome
    return certificates


def _extremes(claim: StabilityClaim) -> list[Rho]:
    """Return the ends of an interval, or the corners of a box that have the worst poles."""
    box = claim.box
    if len(box.sides) == 1:
        return list(box.interval)
    corners = nodes_of(box, degrees_on(box, 1, claim.A))
    return [box.rho(x) for x in corners[np.argsort(-excesses(claim, corners))[:_SEARCH_STARTS]]]


def _find_witness(claim: StabilityClaim, rho: Rho, work: Work) -> Witness | None:
    """Look for an unstable pole, once the proof has stopped at `rho`.

    Besides a grid, this runs the proof for slightly wider regions, which an integrator does
    not stop and which leads into unstable windows however narrow.
    """
    if len(claim.box.sides) == 1:
        witness = _witness_on_interval(claim, rho)
    else:
        witness = _witness_on_box(claim, rho)
    if witness or all(low == high for low, high in claim.box.sides):
        return witness
    return witness_by_widening(claim, rho, _WIDENINGS, _ATTEMPTS_WHEN_NOT_STABLE, work)


def _witness_on_box(claim: StabilityClaim, rho: Rho) -> Witness | None:
    box = claim.box
    low, high = np.transpose(box.sides)
    samples = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(low))).clip(low, high)
    worst = samples[np.argsort(-excesses(claim, samples))[:_SEARCH_STARTS]]
    for start in (rho, *_extremes(claim), *map(box.rho, worst)):
        if witness := find_unstable(claim, [search_near(claim, start)]):
            return witness
    return None


def _witness_on_interval(claim: StabilityClaim, rho: float) -> Witness | None:
    low, high = claim.interval
    steps = (high - low) * _OFFSETS
    grid = np.concatenate([chebyshev_nodes(_GRID_DEGREE, (low, high)), rho - steps, rho + steps])
    # A table's poles are often worst at one of its points.
    cells = between_knots(formulas_behind(claim.A), Box.of(claim.interval))
    grid = np.append(grid, [cell.interval[0] for cell in cells])
    for points in np.array_split(np.unique(np.clip(grid, low, high)), _GRID_PARTS):
        if witness := find_unstable(claim, in_time(points)):
            return witness
    return None


def witness_by_widening(
    claim: StabilityClaim, rho: Rho, fractions: tuple[float, ...], attempts: int, work: Work
) -> Witness | None:
    """Look where a proof stops, for regions wider by `fractions` of the fastest pole."""
    box = claim.box
    points = np.vstack([np.transpose(box.sides), box.point(rho)])
    speed = float(np.abs(poles_of(values_on(claim.A, box, points))).max()) or 1.0
    for fraction in fractions:
        outcome = prove_in_pieces(_widened(claim, fraction, speed), work, attempts)
        if not isinstance(outcome, list):
            return find_unstable(claim, [outcome.rho])
    return None


def _widened(claim: StabilityClaim, fraction: float, speed: float) -> StabilityClaim:
    """Move the poles left by a `fraction` of `speed`, and grow the disks by that fraction."""
    shapes = claim.shapes
    shift = 0.0 if all(shape.is_bounded for shape in shapes) else fraction * speed
    grown = tuple(shape.relaxed(shift, fraction) for shape in shapes)
    return replace(claim, A=claim.A - shift * np.eye(claim.A.shape[0]), region=Region(grown))
