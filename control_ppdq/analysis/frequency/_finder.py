"""A certificate at every frequency, by branch and bound over frequency and the box.

A band is first cut until the loop has no pole near it. If it then has no scalings, its hardest
frequency is tried alone. Where that has some, the band is too wide; where it has none, the box is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ...core._box import Box
from ...core._budget import CALL, GIGA, Budget, spend
from ...core._types import ComplexArray, Interval, Point
from ...core._work import OutOfTime, current_work, in_time, one_blas_thread
from ...errors import NoCertificateError
from ...lmi._solver import SolverSettings
from ...proof.arithmetic._on_cell import between_knots, middle
from ...proof.frequency._cells import doubt_in_cell
from ...proof.frequency._certificate import (
    FrequencyCertificate,
    doubt_in_cover,
    objection_to_start,
)
from ...proof.frequency._claim import FrequencyClaim
from ...proof.frequency._count import unstable_roots
from ...proof.frequency._lft import LFT, Cell, Patch, lft_of
from ...search import _cover
from ._cell import Obstacle, find_cell
from ._dual import unit_angle

# The search for cells may take this much, and their check as much again several times over.
_SEARCH_OPERATIONS = 20 * GIGA
_CHECK_OPERATIONS = 100 * GIGA
# The cells of this many steps still fit in a file, and in the memory of the cover's check.
_MOST_STEPS = 20_000
# A pole is far enough from a band if its distances from the ends add up to this many widths. That
# is Bernstein's ellipse of ratio 2, so that a Chebyshev series of M gains a bit with each term.
_CLEARANCE = 1.25
# A band that was cut for other poles is kept down to this, since they move with the sub-box.
_LEAST_CLEARANCE = 1.1
# A band or a side of this relative width is within a few thousand floats of a point.
_NARROWEST = 1e-12
# A delay is an arc while it turns by at most this angle over a band, and over half of its range.
_WIDEST_TURN = 2.8
# After this many cuts of a band in a row, the trouble may be at one isolated frequency.
_CUTS_IN_A_ROW = 6
# Scalings couple at most this many copies of a channel, as their cost grows with the sixth power.
_MOST_COUPLED = 12
# With up to this many entries in all, full scalings are not worth sparing.
_FEW_ENTRIES = 64
# The checker may reject a cell, or its parts, this many times.
_MOST_REJECTIONS = 5

_NO_SCALINGS = "no scalings were found"
_UNSTABLE = "the loop has an unstable pole at a point of the range"
_REJECTED = "the checker rejects the scalings that were found, which rounding may cause"
_USED_UP = "the search for scalings used up its budget"


@dataclass(frozen=True)
class Failure:
    """Why and where a claim was not proved, with the perturbation that the dual suggests there.

    `blocks` have the norm one and the padded shape of their channels. If the failure `is_final`, no
    cut would help: the claim is false, or closer to that than scalings can tell.
    """

    reason: str
    point: Point
    frequency: float = math.nan
    blocks: Mapping[str, ComplexArray] = field(default_factory=dict)
    is_final: bool = True


@dataclass(frozen=True)
class _Task(_cover.Cell):
    """A `band` of frequencies on a box, which is a piece of the box of its `lft`.

    `cuts` counts those of the band since the box was last cut. `doubted` holds the frequencies at
    which the checker has rejected it, or a cell that it is a part of.
    """

    lft: LFT = field(kw_only=True)
    coupling: int = field(kw_only=True)
    band: Interval = (0.0, math.inf)
    cuts: int = 0
    doubted: tuple[float, ...] = ()

    @property
    def patch(self) -> Patch:
        return _patch_on(self.lft, self.band, self.lft.ranges(self.box))

    def cut_at(self, frequencies: Sequence[float]) -> list[_Task]:
        bands = pairwise([self.band[0], *frequencies, self.band[1]])
        return [replace(self, band=band) for band in bands]

    def place_of(self, frequency: float) -> float:
        """Undo `Patch.frequencies`."""
        low, high = self.band
        return 1 - low / frequency if high == math.inf else (frequency - low) / (high - low)


# What is left to do after a step, or why the search has ended.
_Outcome = list[_Task] | Failure


def prove(
    claim: FrequencyClaim,
    settings: SolverSettings = SolverSettings(),  # noqa: B008
    *,
    near: Sequence[float] = (),
    refute: Callable[[Failure], bool] | None = None,
    effort: float = 1.0,
) -> tuple[FrequencyCertificate, ...] | Failure:
    """Return checked certificates that settle `claim`, or else why there are none.

    The bands that hold a frequency of `near` are tried first. Now and then `refute` is shown a
    place that needs a cut, and ends the search by returning true. `effort` multiplies the budgets.
    """
    if not claim.is_well_formed:
        return Failure("the question is not one that scalings can answer", claim.box.center)
    search = _Search(settings, near, refute, Failure(_USED_UP, claim.box.center))
    try:
        with one_blas_thread:
            failure = search.run(claim, effort)
    except OutOfTime:
        raise
    except NoCertificateError as error:
        return replace(search.last, reason=str(error), is_final=False)
    pieces = search.checked.items()
    return failure or tuple(FrequencyCertificate(tuple(cells), lft.claim) for lft, cells in pieces)


@dataclass
class _Search:
    """Cells are `found`, and then `checked`. `last` is the latest place that had no scalings."""

    settings: SolverSettings
    near: Sequence[float]
    refute: Callable[[Failure], bool] | None
    last: Failure
    found: list[tuple[_Task, Cell]] = field(default_factory=list)
    checked: dict[LFT, list[Cell]] = field(default_factory=dict)
    branchings: int = 0

    def run(self, claim: FrequencyClaim, effort: float) -> Failure | None:
        """Fill `checked`. No cell is checked before all are found, as a failure would waste it."""
        searching = Budget(_SEARCH_OPERATIONS * effort * self.settings.effort)
        checking = Budget(_CHECK_OPERATIONS * effort)
        tasks = self._within(checking, lambda: self._start(claim))
        while isinstance(tasks, list) and (tasks or self.found):
            if tasks:
                tasks = self._within(searching, partial(self._find, tasks))
            else:
                tasks = self._within(checking, self._check)
        if isinstance(tasks, Failure):
            return tasks
        if any(doubt_in_cover(lft, cells) is not None for lft, cells in self.checked.items()):
            return Failure(_REJECTED, claim.box.center, is_final=False)
        return None

    def _within(self, budget: Budget, stage: Callable[[], _Outcome]) -> _Outcome:
        with budget:
            return stage()
        return self._unfinished()

    def _unfinished(self) -> Failure:
        return replace(self.last, reason=_USED_UP, is_final=False)

    def _start(self, claim: FrequencyClaim) -> _Outcome:
        """Cut the box at the points of tables, between which they are rational."""
        tasks = []
        for piece in in_time(between_knots(claim.formulas, Box(claim.box.sides, claim.names))):
            lft = lft_of(claim.on(Box(piece.sides)))
            if objection := objection_to_start(lft):
                return Failure(objection, piece.center)
            self.checked[lft] = []
            is_small = sum(channel.copies**2 for channel in lft.channels) <= _FEW_ENTRIES
            tasks.append(_Task(lft.claim.box, lft=lft, coupling=_MOST_COUPLED if is_small else 1))
        return [task for task in tasks if task.lft.channels]

    def _find(self, tasks: list[_Task]) -> _Outcome:
        finding, pending, _ = _cover.cover(tasks, self._step, _MOST_STEPS, oldest_first=True)
        return finding or (self._unfinished() if pending else [])

    def _check(self) -> _Outcome:
        """Check the cell that was found last, and return what takes its place if it fails."""
        current_work().report(f"{len(self.found)} cells to check")
        task, cell = self.found.pop()
        if (frequency := doubt_in_cell(task.lft, cell)) is None:
            self.checked[task.lft].append(cell)
            return []
        if len(task.doubted) >= _MOST_REJECTIONS:
            return Failure(_REJECTED, task.box.center, frequency, is_final=False)
        task = replace(task, doubted=(*task.doubted, frequency))
        # A sample more mends a dip between the probes, and a cut a band too hard to enclose.
        return task.cut_at(_inside(task.band)) if task.doubted[1:] else [task]

    def _step(self, task: _Task) -> _Outcome:
        spend(30 * CALL)
        patch = task.patch
        if cuts := _cuts_for_poles(task.lft, patch):
            return sorted(task.cut_at(cuts), key=self._is_far)
        low, high = task.band
        doubted = [task.place_of(w) for w in task.doubted if low < w < high]
        found = find_cell(task.lft, patch, task.coupling, self.settings, doubted)
        if isinstance(found, Obstacle):
            return self._around(task, found)
        self.found.append((task, found))
        current_work().report(f"{len(self.found)} cells found")
        return []

    def _is_far(self, task: _Task) -> bool:
        return not any(task.band[0] <= w <= task.band[1] for w in self.near)

    def _around(self, task: _Task, obstacle: Obstacle) -> _Outcome:
        """Return what to try in the place of a `task` that has no scalings."""
        alone = replace(task, band=(obstacle.frequency,) * 2)
        found = find_cell(task.lft, alone.patch, task.coupling, self.settings)
        if isinstance(found, Obstacle):
            if task.coupling < _MOST_COUPLED and any(c.copies > 1 for c in task.lft.channels):
                return [replace(task, coupling=_MOST_COUPLED)]
            return self._branch(task, found)
        if not (cuts := _inside(task.band)):
            return self._branch(task, obstacle)
        # Narrowing a band until its delays become arcs takes as many cuts as it takes.
        count = task.cuts + (task.patch.discs == alone.patch.discs)
        if count > _CUTS_IN_A_ROW and obstacle.dual and obstacle.dual.read(task.lft).misfits.any():
            return self._branch(task, obstacle)
        return replace(task, cuts=count).cut_at(cuts)

    def _branch(self, task: _Task, obstacle: Obstacle) -> _Outcome:
        """Cut the side that the dual blames, unless its point shows that no cut would help."""
        lft, w = task.lft, obstacle.frequency
        point, misfits = task.box.center, np.zeros(len(task.box.sides))
        if obstacle.dual is not None:
            point, misfits = obstacle.dual.read(lft)
        ranges = tuple((x, x) for x in lft.values(point).tolist())
        at_point = _patch_on(lft, (w, w), ranges)
        if _is_unstable(lft, at_point):
            return Failure(_UNSTABLE, point, w)
        if isinstance(there := find_cell(lft, at_point, task.coupling, self.settings), Obstacle):
            return _failure_at(point, there)
        self.last, self.branchings = _failure_at(point, obstacle), self.branchings + 1
        # Each band's first cut, and then ever fewer, are worth a search for a true violation.
        is_due = task.depth == 0 or self.branchings.bit_count() == 1
        if self.refute and is_due and self.refute(self.last):
            return self.last
        widths = [
            (high - low) / (stop - start or 1.0)
            for (low, high), (start, stop) in zip(task.box.sides, lft.claim.box.sides, strict=True)
        ]
        for axis in np.lexsort(np.array([widths, misfits]))[::-1].tolist():
            if widths[axis] > _NARROWEST:
                halves = replace(task, cuts=0).split(middle(*task.box.sides[axis]), axis)
                return halves or self.last
        return self.last


def _patch_on(lft: LFT, band: Interval, ranges: tuple[Interval, ...]) -> Patch:
    """Take each delay as its exact arc where that turns slowly, and else as the unit disc."""
    patch, discs = Patch(band, ranges), []
    for delay in lft.delays:
        (low, high), (a, b) = (unit_angle(lft, delay, w) for w in band), ranges[delay.variable]
        turn = max((high - low) * abs(a + b), high * (b - a)) / 2
        discs.append(not (turn <= _WIDEST_TURN and lft.allows_arc(delay, patch)))
    return patch._replace(discs=tuple(discs))


def _is_unstable(lft: LFT, point: Patch) -> bool:
    """Tell whether the loop is unstable at one value of each variable, with no block."""
    # Counting exactly takes longer than a cell, so eigenvalues go first where they tell anything.
    with suppress(np.linalg.LinAlgError):
        if not lft.delays and (lft.poles(point).real < 0).all():
            return False
    return bool(unstable_roots(lft, [value for value, _ in point.ranges]))


def _failure_at(point: Point, obstacle: Obstacle) -> Failure:
    blocks = {} if obstacle.dual is None else obstacle.dual.blocks()
    return Failure(_NO_SCALINGS, point, obstacle.frequency, blocks)


def _inside(band: Interval) -> list[float]:
    """Return where to cut a band in two, or nothing if it is too narrow."""
    low, high = band
    cut = 3 * low if high == math.inf else middle(low, high)
    return [cut] if low * (1 + _NARROWEST) < cut < high else []


def _cuts_for_poles(lft: LFT, patch: Patch) -> list[float]:
    """Return the fewest cuts of the band that leave each part clear of the poles of M."""
    low, high = patch.band
    if low == 0 and patch.discs != _patch_on(lft, (0.0, 0.0), patch.ranges).discs:
        # Without its delays the loop may have an integrator, so the first band takes their arcs.
        longest = max(patch.ranges[x.variable][1] for x in lft.delays if not x.is_phase)
        turning = _WIDEST_TURN / (1 + lft.claim.discrete) / longest if longest else 1.0
        return [min(0.99 * turning, high / 2)]
    try:
        poles = lft.poles(patch) / 1j
    except np.linalg.LinAlgError:
        poles = np.zeros(0, dtype=complex)
    if _reach(poles, low, _LEAST_CLEARANCE) >= high:
        return [1.0] if patch.band == (0, math.inf) else []
    if low == 0 and not poles.all():
        # No band is clear of a pole at its end. The LMI will say whose fault that is.
        return [1.0] if high == math.inf else []
    cuts: list[float] = []
    while (low := _reach(poles, low, _CLEARANCE)) < high:
        spend(10 * CALL + 30 * len(poles))
        cuts.append(low)
    return cuts


def _reach(poles: ComplexArray, low: float, clearance: float) -> float:
    """Return the highest end of a band from `low` that is clear of `poles`, as frequencies."""
    offsets = poles - low
    # The tail is a band in the reciprocal of the frequency.
    if (low + abs(offsets) >= clearance * abs(poles)).all():
        return math.inf
    width = 2 * (clearance * abs(offsets) - offsets.real).min() / (clearance**2 - 1)
    return low + max(float(width), 4 * _NARROWEST * low)
