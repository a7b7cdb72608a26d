"""All the proofs behind one stability domain, and the domain that follows from them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core._box import difference, intersection, union
from ...core._shapes import Shape
from ...core._types import Interval
from ...core._work import in_time
from ...formula._graph import Node
from ...formula._matrix import formulas_behind, is_same, names_in
from .._checker import Certificate, Doubt
from .._lyapunov import StabilityClaim
from ..algebra._real_roots import inner_point
from ._blocks import Block, Piece, RangeProof, blocks_of, has_far_witness
from ._defined import is_defined_as_stated
from ._guardian import Guardians
from ._ranges import KnownRanges, Parts, is_short


@dataclass(frozen=True, eq=False)
class PieceProofs:
    """The `proofs` for the block of these `states` and this `shape`, on one of its pieces.

    `crossings` and `tails` are as in `KnownRanges`.
    """

    states: tuple[int, ...]
    shape: Shape
    interval: Interval
    proofs: tuple[RangeProof, ...]
    crossings: tuple[float, ...] = ()
    tails: tuple[Interval, ...] = ()

    def enter_in(self, known: KnownRanges) -> None:
        for proof in self.proofs:
            known.enter(*proof.sides)
        known.crossings += self.crossings
        for tail in self.tails:
            known.take_as_stable(tail)

    def failing_range(self, block: Block, exact: bool) -> Interval | None:
        """Return ``None`` if every proof holds for `block`, or else a range of one that fails."""
        start, end = self.interval
        if not start < end or block.pieces(self.interval) != [self.interval]:
            return self.interval
        piece = Piece(block, self.interval)
        for proof in in_time(self.proofs):
            ranges = [*proof.sides.stable, *proof.sides.unstable]
            is_inside = all(start <= low <= high <= end for low, high in ranges)
            if not (is_inside and _holds(proof, piece, exact)):
                return ranges[0] if ranges and is_inside else self.interval
        for low, high in self.tails:
            edge = low if high == math.inf else high
            is_tail = start <= low < high <= end and 0 < abs(edge) < math.inf
            is_tail = is_tail and math.copysign(math.inf, edge) in (low, high)
            if not is_tail or piece.form is None or has_far_witness(piece, edge):
                return self.interval
            # Samples miss a window, so they may not stand in for an exact test that costs little.
            if Guardians(piece.form.matrix, piece.form.shape).quickly_refute((low, high)):
                return self.interval
        return None


def _holds(proof: RangeProof, piece: Piece, exact: bool) -> bool:
    try:
        with np.errstate(all="ignore"):
            return proof.holds(piece, exact)
    except (ValueError, ArithmeticError):
        return False


def nodes_of(claim: StabilityClaim, others: tuple[Node, ...]) -> list[Node]:
    """Return every operation that must have a value, inner ones first."""
    formulas = [*formulas_behind(claim.A), *others]
    return list(dict.fromkeys(node for formula in formulas for node in formula.walk()))


def combined(
    claim: StabilityClaim,
    defined: Parts,
    fill: Callable[[Block, Interval, KnownRanges], None],
) -> Parts:
    """Intersect the domains of all blocks, on each span on which the model is `defined`.

    `fill` enters what is known of one block on one span, as far as earlier blocks left it open.
    """
    edges = {end for span in defined.stable for end in span} - set(claim.box.interval)
    blocks, found = blocks_of(claim), Parts([], [], [])
    for span in defined.stable:
        part = Parts([span], [span], [])
        for block in blocks:
            if ranges := union(part.stable + part.undecided):
                fill(block, span, known := KnownRanges(ranges))
                part = part.intersection(known.parts())
        # Next to a value at which there is no model, a sliver need not be shown unstable.
        undecided = [gap for gap in part.undecided if edges.isdisjoint(gap) or not is_short(gap)]
        found = found.joined(part._replace(undecided=undecided))
    proved = intersection(found.proved, defined.proved)
    return Parts(found.stable, proved, union(found.undecided + defined.undecided))


@dataclass(frozen=True, repr=False, eq=False)
class DomainCertificate(Certificate):
    """Proofs of stability and of instability, for ranges of the one parameter of `claim`.

    The ends of the claim's range may be infinite. `defined` says where A and the formulas in
    `others` have a value. That needs no data, and is worked out again by the check.
    """

    claim: StabilityClaim
    others: tuple[Node, ...]
    defined: Parts
    pieces: tuple[PieceProofs, ...]

    def parts(self) -> Parts:
        """Return the domain that follows, if the proofs hold."""
        by_block: dict[tuple[tuple[int, ...], Shape], list[PieceProofs]] = {}
        for piece in self.pieces:
            by_block.setdefault((piece.states, piece.shape), []).append(piece)

        def fill(block: Block, span: Interval, known: KnownRanges) -> None:
            for piece in by_block.get((block.states, block.shape), ()):
                if span[0] <= piece.interval[0] and piece.interval[1] <= span[1]:
                    piece.enter_in(known)

        return combined(self.claim, self.defined, fill)

    def parts_within(self, interval: Interval) -> Parts:
        """Return what is known on `interval`. Beyond the claim's own range, that is nothing."""
        stable, proved, undecided = (intersection(part, [interval]) for part in self.parts())
        return Parts(stable, proved, undecided + difference([interval], self.claim.box.sides))

    def is_about(self, claim: object) -> bool:
        own = self.claim
        if not isinstance(claim, StabilityClaim):
            return False
        if (own.box, own.region, own.discrete) != (claim.box, claim.region, claim.discrete):
            return False
        return self._is_well_formed() and is_same(own.A, claim.A)

    def _is_well_formed(self) -> bool:
        claim = self.claim
        n = claim.A.shape[0] if claim.A.shape else -1
        names = names_in(claim.A).union(*(formula.names for formula in self.others))
        return (
            claim.A.shape == (n, n)
            and len(claim.box.sides) == 1
            and len(names) <= 1
            and claim.box.interval[0] <= claim.box.interval[1]
            and not claim.varies
        )

    def _find_doubt(self, exact: bool) -> Doubt | None:
        nodes = nodes_of(self.claim, self.others)
        if not is_defined_as_stated(nodes, self.claim.box.interval, self.defined):
            return Doubt()
        blocks = {(block.states, block.shape): block for block in blocks_of(self.claim)}
        start, end = self.claim.box.interval
        for proofs in self.pieces:
            block = blocks.get((proofs.states, proofs.shape))
            if block is None or not start <= proofs.interval[0] < proofs.interval[1] <= end:
                return Doubt()
            if (failed := proofs.failing_range(block, exact)) is not None:
                is_point = failed[0] == failed[1]
                return Doubt((failed[0] if is_point else float(inner_point(*failed)),))
        return None

    def __repr__(self) -> str:
        return f"Certificate of a stability domain in {self.claim.parameter}"
