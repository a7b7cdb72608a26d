"""The stability domain of a system with delays: the question, its proofs, and what follows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, NamedTuple

from ...core._box import Box, difference, intersection, union
from ...core._budget import GIGA, Budget
from ...core._types import Interval
from ...core._work import ball_precision, in_time
from ...formula import _graph
from ...formula._channels import Delay
from ...formula._graph import Node
from ...formula._matrix import ModelMatrix, is_same, renamed
from ...regions import Region, read_region
from .._checker import Certificate, Doubt
from .._claim import AS_GIVEN, BoxClaim, Scope, goal_text
from ..algebra._exact_formula import NotRational
from ..algebra._knots import inner_knots
from ..algebra._real_roots import inner_point
from ._defined import is_defined_as_stated
from ._quasi_polynomial import Characteristic, doubtful_bands, halves
from ._ranges import NEAR_ZERO, KnownRanges, Parts, is_short, lie_in

# Enough for the cancellation in a characteristic polynomial of a hundred states.
BITS = 192
# What ``verify(exact=True)`` takes.
_EXACT_BITS = 512
# A check of one range ends here, at several times what its search may take.
_MOST_OPERATIONS = 60 * GIGA


@dataclass(frozen=True)
class DelayClaim(BoxClaim):
    """Asks where in `box`, of one side, a system in continuous time is stable.

    The last places of `A` are the channels of `delays`. The formulas in `others` must have a value.
    """

    A: ModelMatrix
    delays: tuple[Delay, ...]
    others: tuple[Node, ...]
    box: Box
    scope: Scope = AS_GIVEN
    rates: tuple[float, ...] = ()
    discrete: ClassVar[bool] = False  # type: ignore[misc]

    @property
    def region(self) -> Region:
        return read_region(None, False)

    @property
    def goal(self) -> str:
        return goal_text(True)

    @property
    def reading(self) -> str:
        return self.remarks_on("A", None)

    @cached_property
    def nodes(self) -> list[Node]:
        """Every operation that must have a value, inner ones first. A root rules out L < 0."""
        roots = [_graph.function(self._named(delay.length), "sqrt") for delay in self.delays]
        formulas = map(self._named, [self.A.node, *self.others, *roots])
        return list(dict.fromkeys(node for formula in formulas for node in formula.walk()))

    def _named(self, formula: Node) -> Node:
        return renamed(formula, self.parameter)

    def pieces(self, span: Interval) -> list[Interval]:
        """Cut `span` at the knots of the model."""
        formulas = [self.A.node, *(delay.length for delay in self.delays)]
        (inner,) = inner_knots(map(self._named, formulas), Box.of(span))
        return list(pairwise([span[0], *inner, span[1]]))

    def characteristic(self, piece: Interval) -> Characteristic:
        uses = [Delay(self._named(delay.length)) for delay in self.delays]
        return Characteristic(self._named(self.A.node), uses, self.parameter, piece)


def is_enclosable(interval: Interval) -> bool:
    """Tell whether a range is bounded, or a half-line that keeps away from zero."""
    low, high = interval
    return low < high and (math.isfinite(high - low) or low > 0 or high < 0)


class RootCount(NamedTuple):
    """No pole meets the axis on `interval`, and at one value so many are `unstable`."""

    interval: Interval
    unstable: int

    @property
    def is_stable(self) -> bool:
        return self.unstable == 0

    def holds(self, chi: Characteristic) -> bool:
        pending: list[tuple[Interval, list[Interval] | None]] = [(self.interval, None)]
        while pending:
            interval, bands = pending.pop()
            if (bands := doubtful_bands(chi.on(interval), bands)) != []:
                if not math.isfinite(interval[1] - interval[0]) or not (parts := halves(interval)):
                    return False
                pending += [(part, bands) for part in parts]
        return count_on(chi, self.interval) == self.unstable


def count_on(chi: Characteristic, interval: Interval) -> int | None:
    """Count the unstable poles at one value inside `interval`."""
    rho = float(inner_point(*interval))
    return chi.on((rho, rho)).unstable_roots() if interval[0] < rho < interval[1] else None


class Refutation(NamedTuple):
    """One `point` of the complex plane shows that no value in `interval` is stable.

    At 0, the sign of chi shows a real pole. Anywhere else, chi is smaller than its mirror image.
    """

    interval: Interval
    point: complex

    @property
    def is_stable(self) -> bool:
        return False

    def holds(self, chi: Characteristic) -> bool:
        if self.point == 0:
            return chi.has_real_root(self.interval)
        return chi.on(self.interval).is_below_mirror_image(self.point)


DelayProof = RootCount | Refutation


@dataclass(frozen=True, repr=False, eq=False)
class DelayCertificate(Certificate):
    """Proofs of stability and of instability, for ranges of the parameter of `claim`.

    `defined` says where there is a model, and is worked out again by the check. `crossings` are
    estimates, which only place an end within its sliver.
    """

    claim: DelayClaim
    defined: Parts
    proofs: tuple[DelayProof, ...]
    crossings: tuple[float, ...] = ()

    @property
    def others(self) -> tuple[Node, ...]:
        return self.claim.others

    def parts(self) -> Parts:
        """Return the domain that follows, if the proofs hold."""
        found = Parts([], [], list(self.defined.undecided))
        for span in self.defined.stable:
            known = KnownRanges([span], crossings=list(self.crossings))
            for proof in self.proofs:
                ranges = known.stable if proof.is_stable else known.unstable
                ranges += intersection([proof.interval], [span])
            edges = set(span) - set(self.claim.box.interval)
            found = found.joined(_with_slivers_closed(known.parts(), edges))
        return found

    def parts_within(self, interval: Interval) -> Parts:
        """Return what is known on `interval`. Beyond the claim's own range, that is nothing."""
        stable, proved, undecided = (intersection(part, [interval]) for part in self.parts())
        return Parts(stable, proved, undecided + difference([interval], self.claim.box.sides))

    def is_about(self, claim: object) -> bool:
        own = self.claim
        if not isinstance(claim, DelayClaim) or not self._is_well_formed():
            return False
        question = own.box, own.delays, own.others
        return question == (claim.box, claim.delays, claim.others) and is_same(own.A, claim.A)

    def _is_well_formed(self) -> bool:
        claim = self.claim
        lengths = [delay.length for delay in claim.delays]
        names = claim.A.node.names.union(*(x.names for x in (*lengths, *claim.others)))
        return (
            len(claim.A.shape) == 2
            and claim.A.shape[0] == claim.A.shape[1] > len(lengths)
            and all(length.shape == (1, 1) for length in lengths)
            and all(x.names or (x.is_exact and x.fixed >= 0) for x in lengths)
            and len(claim.box.sides) == 1
            and len(names) <= 1
            and not claim.varies
            and all(is_enclosable(proof.interval) for proof in self.proofs)
        )

    def _find_doubt(self, exact: bool) -> Doubt | None:
        if not is_defined_as_stated(self.claim.nodes, self.claim.box.interval, self.defined):
            return Doubt()
        pieces = [piece for span in self.defined.proved for piece in self.claim.pieces(span)]
        functions: dict[Interval, Characteristic] = {}
        for proof in in_time(self.proofs):
            if not (piece := next((x for x in pieces if lie_in([proof.interval], [x])), None)):
                return Doubt()
            is_valid = False
            with ball_precision(_EXACT_BITS if exact else BITS), Budget(_MOST_OPERATIONS):
                try:
                    functions[piece] = functions.get(piece) or self.claim.characteristic(piece)
                except (NotRational, ValueError):
                    return Doubt()
                is_valid = proof.holds(functions[piece])
            if not is_valid:
                return Doubt((float(inner_point(*proof.interval)),))
        return None

    def __repr__(self) -> str:
        return f"Certificate of a stability domain with delays in {self.claim.parameter}"


def _with_slivers_closed(parts: Parts, edges: set[float]) -> Parts:
    """Close the gaps next to zero, and the short ones at `edges` beyond which there is no model."""
    ends = {end for interval in parts.stable for end in interval}
    tiny = [gap for gap in parts.undecided if -NEAR_ZERO <= gap[0] <= 0 <= gap[1] <= NEAR_ZERO]
    sides = [side for low, high in tiny for side in ((low, 0.0), (0.0, high))]
    slivers = [side for side in sides if not ends.isdisjoint(set(side) - {0.0})]
    undecided = [
        gap
        for gap in parts.undecided
        if gap not in tiny and (edges.isdisjoint(gap) or not is_short(gap))
    ]
    cuts = {0.0, *(a[1] for a, b in pairwise(parts.stable) if a[1] == b[0])}
    return Parts(union(parts.stable + slivers, cuts), parts.proved, undecided)
