"""The claim that a loop with blocks and delays is stable, and that its gain is below a level."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ...core._box import Box
from ...core._text import list_text, name_text, number_text, point_text, range_text
from ...core._types import Rho
from ...formula._channels import Block, Delay
from ...formula._graph import Node, Parameter
from ...formula._matrix import Matrices, ModelMatrix, is_same
from ...regions import Region, read_region
from .._checker import Certificate, covers
from .._claim import AS_GIVEN, BoxClaim, Scope


@dataclass(frozen=True)
class Phase:
    """The complex gain ``exp(-j angle)``, by which a phase margin is defined."""

    angle: Node
    shape: ClassVar[tuple[int, int]] = (1, 1)
    size: ClassVar[int] = 1

    @property
    def length(self) -> Node:
        """It acts as a delay of this length does at the frequency 1."""
        return self.angle


@dataclass(frozen=True)
class FrequencyClaim(BoxClaim):
    """The loop is stable for all constant parameters in `box`, and all blocks within their bounds.

    The `matrices` have the `channels` after their states. `scales` multiplies the bounds of the
    blocks that it names. A finite `gain` adds that the H∞ norm is below it; if `is_diagonal`, that
    the structured singular value is, for one complex number from each output to its input.

    The margins add two kinds of channel, each with a parameter that nothing else has: a `Phase`
    with a range symmetric about 0, and in discrete time a delay of any whole number of samples in a
    range from 0.
    """

    matrices: Matrices
    box: Box
    channels: tuple[Block | Delay | Phase, ...] = ()
    discrete: bool = False
    gain: float = math.inf
    scales: tuple[tuple[str, float], ...] = ()
    is_diagonal: bool = False
    scope: Scope = AS_GIVEN
    # Results give frequencies per unit of time. No proof rests on it.
    period: float = 1.0
    rates: tuple[float, ...] = ()

    # What the results of norms ask of their claim.
    p: ClassVar[float] = math.inf
    knows_period: ClassVar[bool] = True
    name: ClassVar[str] = "H-infinity norm"

    def __post_init__(self) -> None:
        super().__post_init__()
        # A public matrix could be changed after the claim was proved.
        object.__setattr__(self, "matrices", Matrices.of(*self.matrices))

    @property
    def blocks(self) -> list[Block]:
        """The distinct blocks, in the order of their first use."""
        return [x for x in dict.fromkeys(self.channels) if isinstance(x, Block)]

    @property
    def delays(self) -> list[Delay | Phase]:
        """The distinct delays and phases, likewise."""
        return [x for x in dict.fromkeys(self.channels) if not isinstance(x, Block)]

    @property
    def lags(self) -> list[Delay | Phase]:
        """Those that only the margins add. A proof starts where they are zero."""
        return [x for x in self.delays if self.discrete or isinstance(x, Phase)]

    @property
    def nstates(self) -> int:
        return self.matrices.A.shape[0] - sum(channel.size for channel in self.channels)

    @property
    def has_gain(self) -> bool:
        return self.gain != math.inf

    @property
    def subject(self) -> Sequence[ModelMatrix]:
        """The matrices that the claim is about."""
        return self.matrices if self.has_gain else self.matrices[:1]

    @property
    def formulas(self) -> list[Node]:
        """Those matrices, and the lengths of the delays."""
        return [*(M.node for M in self.subject), *(delay.length for delay in self.delays)]

    @property
    def names(self) -> tuple[str, ...]:
        """What the `formulas` call each side. An only parameter may go by another name there."""
        used = {name for formula in self.formulas for name in formula.names}
        return tuple(used) if len(used) == len(self.box.sides) == 1 else self.box.names

    def scale_of(self, block: Block) -> float:
        return dict(self.scales).get(block.name, 1.0)

    def scaled(self, scales: Mapping[str, float]) -> FrequencyClaim:
        """Return the same question with these factors on the blocks' own bounds."""
        return replace(self, scales=tuple((name, float(x)) for name, x in dict(scales).items()))

    def below(self, gain: float) -> FrequencyClaim:
        return replace(self, gain=float(gain))

    @property
    def stability(self) -> FrequencyClaim:
        return replace(self, gain=math.inf, is_diagonal=False)

    @property
    def is_well_formed(self) -> bool:
        """Tell whether the theorem in ``docs/proofs.rst`` is about such a claim."""
        A, B, C, D = (M.node.shape for M in self.matrices)
        factors = [x for block in self.blocks for x in (block.bound, self.scale_of(block))]
        return (
            (A, B, C) == ((A[0], A[0]), (A[0], D[1]), (D[0], A[0]))
            and self.nstates >= 0
            and not self.varies
            and all(-math.inf < low <= high < math.inf for low, high in self.box.sides)
            and all(formula.names <= set(self.names) for formula in self.formulas)
            and all(0 <= x < math.inf for x in factors)
            and self.gain > 0
            and not (self.is_diagonal and D[0] != D[1])
            and all(map(self._has_own_range, self.lags))
        )

    def _has_own_range(self, lag: Delay | Phase) -> bool:
        users = [formula for formula in self.formulas if formula.names & lag.length.names]
        if not isinstance(lag.length, Parameter) or len(users) > 1:
            return False
        low, high = self.box.sides[self.names.index(lag.length.name)]
        return low == (-high if isinstance(lag, Phase) else 0)

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        """Tell whether `certificates`, if each holds, prove this claim between them."""
        proved = [c._claim for c in certificates if isinstance(c, FrequencyProof)]
        pieces = [claim.box for claim in proved if self._follows_from(claim)]
        return not self.varies and covers(pieces, self.box)

    def _follows_from(self, other: FrequencyClaim) -> bool:
        """Tell whether `other` says at least as much as this claim, but for its box."""
        return (
            other.has_loop_of(self)
            and other.gain <= self.gain
            and (self.is_diagonal or not other.is_diagonal or not self.has_gain)
            and all(other.scale_of(block) >= self.scale_of(block) for block in self.blocks)
        )

    def has_loop_of(self, other: FrequencyClaim) -> bool:
        """Tell whether all that `other` is about is the same here."""
        return (
            self.channels == other.channels
            and self.discrete == other.discrete
            and all(map(is_same, self.matrices, other.subject))
        )

    @property
    def region(self) -> Region:
        return read_region(None, self.discrete)

    @property
    def goal(self) -> str:
        return "stable"

    def describe(self) -> str:
        """Name the box and the blocks."""
        items = [range_text(self.box, self.rates)] if self.scope.has_parameter else []
        for block in self.blocks:
            bound = number_text(block.bound * self.scale_of(block))
            items.append(f"every stable {name_text(block.name)} of norm up to {bound}")
        return list_text(items) if items else "the given system"

    @property
    def reading(self) -> str:
        # A block or a delay is reason enough to ask, so the lack of a parameter is no surprise.
        scope = replace(self.scope, has_parameter=True, default_ranges=())
        is_plain = self.scope.has_parameter or not self.channels
        return (self.scope if is_plain else scope).remarks(self.box, self.discrete)

    def locate(self, rho: Rho) -> str:
        if not self.blocks or not isinstance(rho, Mapping):
            return point_text(self.parameter, rho)
        values = {name: rho[name] for name in self.box.names if name in rho}
        blocks = [_value_text(x.name, rho[x.name]) for x in self.blocks if x.name in rho]
        return ", ".join([point_text("", values)] * bool(values) + blocks)


def _value_text(name: str, system: Any) -> str:
    if len(system.A):
        return f"{name_text(name)} = a system of order {len(system.A)}"
    is_number = system.D.size == 1 or not system.D.any()
    return f"{name_text(name)} = {number_text(system.D.flat[0]) if is_number else 'a matrix'}"


class FrequencyProof(Certificate):
    """A certificate that proves one `FrequencyClaim`."""

    _claim: FrequencyClaim


def claim_behind(certificate: FrequencyProof) -> FrequencyClaim:
    return certificate._claim
