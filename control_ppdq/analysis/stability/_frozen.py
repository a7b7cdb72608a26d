"""The verdict for constant, unknown parameters: a list of methods, tried in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...core._budget import GIGA, Budget
from ...core._types import Array, Point
from ...core._work import OutOfTime, Work, in_time
from ...formula._matrix import formulas_behind, values_on
from ...formula._matrix_algebra import total
from ...numerics._lyapunov import poles_of
from ...numerics._series import chebyshev_nodes
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness
from ...proof.arithmetic._model_enclosure import require_defined
from ...proof.arithmetic._on_cell import between_knots
from ...regions import Region
from ...results._certificate import LyapunovCertificate
from ...results._verdict import StabilityResult, verdict_on
from ...search._grid import degrees_on, nodes_of
from ...search._witness import excesses, find_unstable, refute, search_near
from ._exact_route import exact_verdict, is_rational
from ._interpolation import MAX_ATTEMPTS, Undecided, prove_in_pieces

# On a box, a model of up to this many states gets a brief share of the exact route before all else.
_STATES_FOR_EXACT_FIRST = 8
# Up to this size it gets all of that route before interpolation goes on, since a box on which
# interpolation fails can take minutes to say so.
_STATES_FOR_EXACT_EARLY = 16
# Interpolation has this many attempts before that on a box,
_BRIEF_ATTEMPTS_ON_A_BOX = 16
# and this many on an interval, where they are cheap.
_BRIEF_ATTEMPTS_ON_AN_INTERVAL = 100
# The budget of those attempts is for each this many cells of a table.
_CELLS_PER_BUDGET = 10
# One matrix for all shapes mostly takes a few pieces, or else is too ill-conditioned for any.
_ATTEMPTS_FOR_COMMON_P = 24
# A proof that is run only to be led to a witness gets enough attempts to halve down to it.
_ATTEMPTS_WHEN_NOT_STABLE = 200
# Regions are widened by these shares of the fastest pole, down to where rounding stops a proof.
_WIDENINGS = (1e-3, 1e-6, 1e-9)
# On an interval, poles are computed at the nodes of this degree,
_GRID_DEGREE = 32
# and at these shares of it from where the proof stopped, which reach down to nine digits.
_OFFSETS = 0.25 ** np.arange(1, 16)
# The grid is taken in this many parts, so that a witness early in it spares the rest.
_GRID_PARTS = 4
# A box is sampled at this many random points,
_SAMPLES = 256
# and searched from this many of the worst samples, and of the worst corners.
_SEARCH_STARTS = 2

Method = Callable[[], StabilityResult | None]


def frozen_verdict(claim: StabilityClaim, work: Work) -> StabilityResult:
    """Prove or refute a claim whose rate is zero."""
    search = _FrozenSearch(claim, work)
    try:
        for method in search.methods():
            if (result := method()) is not None:
                return result
    except OutOfTime:
        return verdict_on(claim, "undecided", reason=work.timeout_reason)
    return verdict_on(claim, "undecided", reason=search.stop.reason)


class _FrozenSearch:
    """Each method returns a verdict, or ``None`` to let the next one try."""

    def __init__(self, claim: StabilityClaim, work: Work) -> None:
        self.claim, self.work = claim, work
        self.is_interval = len(claim.box.sides) == 1
        # Where interpolation last ended, unless its budget cut it off.
        self.stop = Undecided(claim.box.center, "")

    def methods(self) -> list[Method]:
        """Return the methods in order: the cheaper of the two routes first, and each in full."""
        states = self.claim.A.shape[0]
        thorough = [self.interpolate, self.sample, self.widen, self.refute_where_stopped]
        if states > _STATES_FOR_EXACT_EARLY or not is_rational(self.claim):
            return [*thorough, partial(self.decide_exactly, 1.0)]
        is_exact_first = not self.is_interval and states <= _STATES_FOR_EXACT_FIRST
        # One attempt on an ill-conditioned formula can take the checker thousands of cells, and
        # the exact route can spend its budget in vain on a dense model. So they take turns.
        return [
            *([partial(self.decide_exactly, 0.01)] if is_exact_first else []),
            partial(self.interpolate_briefly, 2 * GIGA),
            partial(self.decide_exactly, 0.05),
            partial(self.interpolate_briefly, 16 * GIGA),
            partial(self.decide_exactly, 1.0),
            *thorough,
        ]

    def decide_exactly(self, share: float) -> StabilityResult | None:
        return exact_verdict(self.claim, self.work, share, self.stop.point)

    def interpolate_briefly(self, operations: float) -> StabilityResult | None:
        if self.stop.reason:
            # These attempts have been made, and more operations would not change them.
            return None
        attempts = _BRIEF_ATTEMPTS_ON_AN_INTERVAL if self.is_interval else _BRIEF_ATTEMPTS_ON_A_BOX
        with Budget(operations * max(len(self._cell_starts) / _CELLS_PER_BUDGET, 1)):
            return self._interpolate(attempts)
        return None

    def interpolate(self) -> StabilityResult | None:
        if (result := self._interpolate(MAX_ATTEMPTS)) is None:
            # A proof also stops where there is no model, which is an error and no verdict.
            require_defined(formulas_behind(self.claim.A), self.claim.box)
        return result

    def _interpolate(self, attempts: int) -> StabilityResult | None:
        outcome = _prove_region(self.claim, self.work, attempts)
        if isinstance(outcome, list):
            return verdict_on(self.claim, "stable", certificates=tuple(outcome))
        if isinstance(outcome, Witness):
            return self._unstable(outcome)
        self.stop = outcome
        return None

    def sample(self) -> StabilityResult | None:
        """Look for an unstable pole on a grid, or uphill from random points of a box."""
        claim, box = self.claim, self.claim.box
        if self.is_interval:
            (low, high), (stop,) = box.interval, self.stop.point
            steps, nodes = (high - low) * _OFFSETS, chebyshev_nodes(_GRID_DEGREE, box.interval)
            # A table's poles are often worst at one of its points.
            grid = np.concatenate([nodes, stop - steps, stop + steps, self._cell_starts])
            parts = np.array_split(np.unique(np.clip(grid, low, high)), _GRID_PARTS)
            batches = ([(x,) for x in part.tolist()] for part in parts)
        else:
            lows, highs = np.transpose(box.sides)
            random = np.random.default_rng(0).uniform(lows, highs, (_SAMPLES, len(lows)))
            starts = [self.stop.point, *self._extremes(), *self._worst(random.clip(lows, highs))]
            batches = ([search_near(claim, start)] for start in starts)
        return self._unstable(next(filter(None, (find_unstable(claim, x) for x in batches)), None))

    def widen(self) -> StabilityResult | None:
        """Follow the proof for wider regions into an unstable window, however narrow."""
        if all(low == high for low, high in self.claim.box.sides):
            return None
        limits = _WIDENINGS, _ATTEMPTS_WHEN_NOT_STABLE
        return self._unstable(witness_by_widening(self.claim, self.stop.point, *limits, self.work))

    def refute_where_stopped(self) -> StabilityResult | None:
        """Confirm a pole on the boundary, or one outside that floating point misplaces."""
        return refute(self.claim, [self.stop.point, *self._extremes()])

    @cached_property
    def _cell_starts(self) -> list[float]:
        cells = between_knots(formulas_behind(self.claim.A), self.claim.box)
        return [cell.sides[0][0] for cell in in_time(cells)]

    def _extremes(self) -> list[Point]:
        """Return the ends of an interval, or the corners of a box that have the worst poles."""
        box = self.claim.box
        if self.is_interval:
            return [(end,) for end in box.interval]
        return self._worst(nodes_of(box, degrees_on(box, 1, self.claim.A)))

    def _worst(self, points: Array) -> list[Point]:
        order = np.argsort(-excesses(self.claim, points))[:_SEARCH_STARTS]
        return list(map(tuple, points[order].tolist()))

    def _unstable(self, witness: Witness | None) -> StabilityResult | None:
        return None if witness is None else verdict_on(self.claim, "unstable", witness)


def _prove_region(
    claim: StabilityClaim, work: Work, attempts: int
) -> list[LyapunovCertificate] | Witness | Undecided:
    if len(claim.shapes) == 1:
        return prove_in_pieces(claim, work, attempts)
    outcome = prove_in_pieces(claim, work, min(attempts, _ATTEMPTS_FOR_COMMON_P))
    if not isinstance(outcome, Undecided):
        return outcome
    # A matrix for each shape is better conditioned than one for their intersection.
    certificates = []
    for shape in claim.shapes:
        outcome = prove_in_pieces(replace(claim, region=Region((shape,))), work, attempts)
        if not isinstance(outcome, list):
            return outcome
        certificates += outcome
    return certificates


def witness_by_widening(
    claim: StabilityClaim, near: Point, shares: tuple[float, ...], attempts: int, work: Work
) -> Witness | None:
    """Look where a proof stops, for regions wider by `shares` of the fastest pole.

    An integrator does not stop such a proof.
    """
    points = np.vstack([np.transpose(claim.box.sides), near])
    speed = float(np.abs(poles_of(values_on(claim.A, claim.box, points))).max()) or 1.0
    for share in shares:
        outcome = prove_in_pieces(_widened(claim, share, speed), work, attempts)
        if isinstance(outcome, Undecided):
            return find_unstable(claim, [outcome.point])
        if isinstance(outcome, Witness):
            return find_unstable(claim, [claim.box.point(outcome.rho)])
    return None


def _widened(claim: StabilityClaim, share: float, speed: float) -> StabilityClaim:
    """Move the poles left by a `share` of `speed`, and grow the disks by that share."""
    shapes = claim.shapes
    shift = 0.0 if all(shape.is_bounded for shape in shapes) else share * speed
    grown = tuple(shape.relaxed(shift, share) for shape in shapes)
    return replace(claim, A=total(claim.A, -shift * np.eye(claim.A.shape[0])), region=Region(grown))
