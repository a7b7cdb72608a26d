"""The certificate of a `FrequencyClaim`: a stable start, and cells on which no pole crosses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ...core._box import Box
from ...core._text import upper_text
from ...core._types import Span
from ...core._work import in_time
from ...errors import ProblemTooLargeError
from ...formula._formula_text import UndefinedError
from .._checker import Doubt, covers
from ._cells import doubt_in_cell, fits
from ._claim import FrequencyClaim, FrequencyProof
from ._count import is_neutral, unstable_roots
from ._lft import LFT, Cell, Patch, lft_of
from ._parts import doubt_in_ranges, is_defined, is_nonnegative, own_box


@dataclass(frozen=True, repr=False, eq=False)
class FrequencyCertificate(FrequencyProof):
    """A proof of stability, or of a bound on the gain, at every frequency and parameter value.

    Its check pulls all that is uncertain out of the model, counts the unstable poles at the centre
    of the ranges, and shows cell by cell that no pole reaches the boundary of stability.

    Attributes
    ----------
    cells : tuple
        Each is a band of frequencies and a part of the ranges, with D and G scalings.
    """

    cells: tuple[Cell, ...]
    _claim: FrequencyClaim

    @property
    def interval(self) -> Span:
        """The closed range of the parameter, or a dict of several."""
        return self._claim.interval

    def _is_well_formed(self) -> bool:
        return self._claim.is_well_formed

    def _find_doubt(self, exact: bool) -> Doubt | None:
        try:
            lft = lft_of(self._claim)
            if doubt := doubt_in_cover(lft, self.cells, exact):
                return doubt
            if objection_to_start(lft, exact):
                return Doubt((*self._claim.box.center, 0.0))
            for cell in in_time(self.cells):
                if (frequency := doubt_in_cell(lft, cell, exact)) is not None:
                    return _doubt_at(lft, cell.patch, frequency)
        except (UndefinedError, ProblemTooLargeError, OverflowError):
            return Doubt()
        return None

    def __repr__(self) -> str:
        claim, count = self._claim, len(self.cells)
        norm = "structured singular value" if claim.is_diagonal else "H-infinity norm"
        goal = f"{norm} below {upper_text(claim.gain)}" if claim.has_gain else claim.goal
        return (
            f"Certificate at every frequency, in {count} cell{'s' * (count != 1)}: {goal} for "
            f"{claim.describe()}{claim.reading}"
        )


def _doubt_at(lft: LFT, patch: Patch, frequency: float) -> Doubt:
    return Doubt((*Box(patch.ranges[: len(lft.names)]).center, frequency))


def objection_to_start(lft: LFT, exact: bool = False) -> str:
    """Say why no cells could prove the claim, or nothing if the rest is up to them."""
    claim, sides = lft.claim, lft.sides(lft.claim.box.sides)
    if not is_defined(claim.formulas, sides, exact):
        return "the model is not shown to have a value on the whole range"
    lengths = [delay.length for delay in claim.delays if delay not in claim.lags]
    if not all(is_nonnegative(length, sides, exact) for length in lengths):
        return "a delay is not shown to be at least zero on the whole range"
    if (count := unstable_roots(lft)) is None and is_neutral(lft):
        return (
            "the loop is neutral, as a delay lies in a loop with no lag, and its poles could not "
            "be counted; give that loop a lag or a gain below 1"
        )
    if count != 0:
        return "the loop is not shown to be stable at the centre of the range"
    return ""


def doubt_in_cover(lft: LFT, cells: Sequence[Cell], exact: bool = False) -> Doubt | None:
    """Check that `cells` leave out no frequency, no parameter value and no value of a part."""
    if not all(fits(lft, cell) for cell in in_time(cells)):
        return Doubt()
    if not lft.channels:
        return None
    box = lft.claim.box
    axes = tuple(map(str, range(len(box.sides) + 1)))
    pieces = [Box((*c.patch.ranges[: len(box.sides)], c.patch.band), axes) for c in cells]
    if not covers(pieces, Box((*box.sides, (0.0, math.inf)), axes)):
        return Doubt((*box.center, math.inf))
    proved = set()
    for patch in {cell.patch.ranges: cell.patch for cell in cells}.values():
        # The start has its parts rounded, and must be joined to their true values.
        holds = [low <= x <= high for x, (low, high) in zip(lft.center, patch.ranges, strict=True)]
        if all(holds[: len(box.sides)]) and not all(holds):
            return _doubt_at(lft, patch, patch.band[0])
        for row, variables in lft.part_rows:
            ranges = tuple(patch.ranges[k] for k in variables)
            question = row, own_box(row, lft.sides(patch.ranges)), ranges
            if question not in proved and doubt_in_ranges(*question, exact) is not None:
                return _doubt_at(lft, patch, patch.band[0])
            proved.add(question)
    return None
