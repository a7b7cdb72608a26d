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
from ...core._types import Array, ComplexArray, Interval, Point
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
from ._bands import NARROWEST, cuts_for_poles, halving, moving_resonance, patch_on
from ._cell import Obstacle, find_cell

# Twice what the search takes for 80 states and 41 channels, to 1%.
_SEARCH_OPERATIONS = 20 * GIGA
# With many states, a check costs ten times what its search did.
_CHECK_OPERATIONS = 100 * GIGA
# The cells of this many steps still fit in a file, and in the memory of the cover's check.
_MOST_STEPS = 20_000
# After this many cuts of a band in a row, the trouble may be at one isolated frequency.
_CUTS_IN_A_ROW = 6
# With this share of the dual, one frequency has no scalings even alone.
_DOMINANT = 0.85
# Scalings of repeated channels start with at most this many entries, which are cheap.
_FEW_ENTRIES = 64
# They grow up to this many. The cost of a step grows with the cube of that number.
_MOST_ENTRIES = 256
# With one repeated channel, this many cuts of the box are cheaper than that, and go first.
_DEPTH_TO_COUPLE = 4
# A side that is down to this share of its range counts for ever less, so that others get a turn.
_OFTEN_CUT = 1 / 16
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

    A scaling couples up to `coupling` copies of a channel. `cuts` counts those of the band since
    the box was last cut. `doubted` holds the frequencies at which the checker has rejected it, or a
    cell that it is a part of, and `hardest` the one that has last had no scalings.
    """

    lft: LFT = field(kw_only=True)
    coupling: int = field(kw_only=True)
    band: Interval = (0.0, math.inf)
    cuts: int = 0
    doubted: tuple[float, ...] = ()
    hardest: float = math.nan

    @property
    def patch(self) -> Patch:
        return patch_on(self.lft, self.band, self.lft.ranges(self.box))

    def cut_at(self, frequencies: Sequence[float]) -> list[_Task]:
        bands = pairwise([self.band[0], *frequencies, self.band[1]])
        return [replace(self, band=band) for band in bands]

    @property
    def widths(self) -> Array:
        """The sides of the box, as shares of the LFT's."""
        own, whole = (np.ptp(box.sides, axis=1) for box in (self.box, self.lft.claim.box))
        return np.asarray(own / np.where(whole, whole, 1))

    def halves(self, axis: int) -> list[_Task]:
        return replace(self, cuts=0).split(middle(*self.box.sides[axis]), axis)

    @property
    def suspects(self) -> list[float]:
        """The places in the band that have given trouble."""
        low, high = self.band
        inside = (w for w in (*self.doubted, self.hardest) if low < w < high)
        return [1 - low / w if high == math.inf else (w - low) / (high - low) for w in inside]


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
            tasks.append(_Task(lft.claim.box, lft=lft, coupling=_coupling(lft, _FEW_ENTRIES)))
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
        return task.cut_at(halving(task.band)) if task.doubted[1:] else [task]

    def _step(self, task: _Task) -> _Outcome:
        spend(30 * CALL)
        patch = task.patch
        if cuts := cuts_for_poles(task.lft, patch):
            return sorted(_clear_of_poles(task, patch, cuts), key=self._is_far)
        found = find_cell(task.lft, patch, task.coupling, self.settings, task.suspects)
        if isinstance(found, Obstacle):
            return self._around(task, found)
        self.found.append((task, found))
        current_work().report(f"{len(self.found)} cells found")
        return []

    def _is_far(self, task: _Task) -> bool:
        return not any(task.band[0] <= w <= task.band[1] for w in self.near)

    def _around(self, task: _Task, obstacle: Obstacle) -> _Outcome:
        """Return what to try in the place of a `task` that has no scalings."""
        lft, w = task.lft, obstacle.frequency
        task, patch = replace(task, hardest=w), task.patch
        alone = patch_on(lft, (w, w), patch.ranges)
        found: Cell | Obstacle = obstacle
        # A wide band has a coarser M: it takes discs, and in discrete time it widens its arcs.
        is_coarser = patch.discs != alone.discs or (lft.claim.discrete and bool(lft.delays))
        if obstacle.share < _DOMINANT or is_coarser:
            found = find_cell(lft, alone, task.coupling, self.settings)
        if isinstance(found, Obstacle):
            if w < task.band[1] == math.inf and task.cuts < _CUTS_IN_A_ROW:
                # The rest of the tail is likely to need no cut of the box.
                return replace(task, cuts=task.cuts + 1).cut_at(halving((w, math.inf)))
            return self._branch(task, found)
        # Narrowing a band until its delays become arcs takes as many cuts as it takes.
        count, cuts = task.cuts + (patch.discs == alone.discs), halving(task.band)
        if count > _CUTS_IN_A_ROW and obstacle.dual and obstacle.dual.read(lft).misfits.any():
            cuts = []
        return replace(task, cuts=count).cut_at(cuts) if cuts else self._branch(task, obstacle)

    def _branch(self, task: _Task, obstacle: Obstacle) -> _Outcome:
        """Cut the side that the dual blames, unless its point shows that no cut would help."""
        lft, w = task.lft, obstacle.frequency
        point, misfits = task.box.center, np.zeros(len(task.box.sides))
        if obstacle.dual is not None:
            point, misfits = obstacle.dual.read(lft)
        at_point = patch_on(lft, (w, w), tuple((x, x) for x in lft.values(point).tolist()))
        there = find_cell(lft, at_point, task.coupling, self.settings)
        repeated = sum(channel.copies > task.coupling for channel in lft.channels)
        needs_more = isinstance(there, Obstacle) or repeated > 1 or task.depth >= _DEPTH_TO_COUPLE
        if needs_more and task.coupling < (most := _coupling(lft, _MOST_ENTRIES)):
            return [replace(task, coupling=most)]
        if isinstance(there, Obstacle):
            return _failure_at(point, there)
        self.last, self.branchings = _failure_at(point, obstacle), self.branchings + 1
        # Each band's first cut, and then ever fewer, are worth a search for a true violation.
        is_due = task.depth == 0 or self.branchings.bit_count() == 1
        if _is_unstable(lft, at_point, is_due):
            return replace(self.last, reason=_UNSTABLE)
        if is_due and self.refute and self.refute(self.last):
            return self.last
        widths = task.widths
        gains = misfits * np.minimum(widths, _OFTEN_CUT)
        axis = int(np.lexsort([widths, gains, widths > NARROWEST])[-1])
        return (task.halves(axis) if widths[axis] > NARROWEST else []) or self.last


def _coupling(lft: LFT, most_entries: int) -> int:
    """Return how many copies of a channel one scaling can couple, with so many entries in all."""
    copies = np.array([channel.copies for channel in lft.channels], dtype=int)
    counts = np.arange(2, copies.max(initial=1) + 1)
    entries = np.minimum.outer(counts, copies) @ copies
    return 1 + int(np.count_nonzero(entries <= most_entries))


def _clear_of_poles(task: _Task, patch: Patch, cuts: list[float]) -> list[_Task]:
    """Cut the band, but cut the box where that moves a sharp resonance out of the way."""
    if (resonance := moving_resonance(task.lft, patch, cuts)) is None:
        return task.cut_at(cuts)
    band, axes = resonance
    below, own, above = task.cut_at(band)
    halves = own.halves(max(axes, key=task.widths.__getitem__))
    return [below, *halves, above] if halves else task.cut_at(cuts)


def _is_unstable(lft: LFT, point: Patch, is_due: bool) -> bool:
    """Tell whether the loop, with no block, is shown to be unstable at one value of each variable.

    An exact count takes longer than a cell, so it waits for a hint, or with delays until `is_due`.
    """
    if not lft.delays:
        with suppress(np.linalg.LinAlgError):
            is_due = bool((lft.poles(point).real >= 0).any())
    return is_due and bool(unstable_roots(lft, [value for value, _ in point.ranges]))


def _failure_at(point: Point, obstacle: Obstacle) -> Failure:
    blocks = {} if obstacle.dual is None else obstacle.dual.blocks()
    return Failure(_NO_SCALINGS, point, obstacle.frequency, blocks)
