"""The proofs that the search of one piece has found so far."""

from dataclasses import dataclass, field

from ...proof.domain._blocks import Piece, RangeProof
from ...proof.domain._certificate import PieceProofs
from ...proof.domain._ranges import KnownRanges


@dataclass
class Findings:
    """The `proofs` for `piece`, and what is `known` by them."""

    piece: Piece
    known: KnownRanges
    proofs: list[RangeProof] = field(default_factory=list)

    def add(self, proof: RangeProof) -> None:
        self.proofs.append(proof)
        self.known.enter(*proof.sides)

    def proofs_of_piece(self) -> PieceProofs:
        block, known = self.piece.block, self.known
        found = tuple(self.proofs), tuple(known.crossings), tuple(known.tails)
        return PieceProofs(block.states, block.shape, self.piece.interval, *found)
