"""What the classical margins of a loop mean, as claims about its stability.

Under unit feedback one input of the loop is multiplied by a gain, turned by a phase or delayed,
while the others are closed as they are. That change is one more parameter, and comes last.
"""

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from ...core._box import Box
from ...core._types import Interval
from ...core._work import ball_precision
from ...formula import _graph
from ...formula._channels import Block, Delay
from ...formula._graph import Node
from ...formula._matrix import Matrices, from_node
from ...formula._matrix_algebra import Operand, block, negated
from .._claim import AS_GIVEN
from .._results import Witness
from ..witness._perturbation import closed, point_in, rho_of
from ._claim import FrequencyClaim, Phase

# A range that is converted to other units is widened by this factor, for their rounding.
_WIDENING = 1 + 2.0**-50

# What each margin puts before an input, given its parameter.
_KINDS: dict[str, Callable[[Node], Delay | Phase | Operand]] = {
    "gain_margin": from_node,
    "phase_margin": Phase,
    "delay_margin": Delay,
}
MARGINS = tuple(_KINDS)


class Attained(NamedTuple):
    """A change at one input of the loop that makes it unstable, and so bounds a margin from above.

    Attributes
    ----------
    value : float
        The size of the change, in the margin's unit.
    rho : float or dict
        The values of the parameters and blocks.
    frequency : float
        That of the unstable pole, in radians per unit of time.
    channel : int
        The input that is changed.
    change : float
        The factor on the gain, the lag in degrees, or the delay.
    pole : complex
        The unstable pole.
    """

    value: float
    rho: Any
    frequency: float
    channel: int
    change: float
    pole: complex


@dataclass(frozen=True)
class Change:
    """One of the margins, at the input `channel` of the open `loop`."""

    loop: FrequencyClaim
    margin: str
    channel: int

    @property
    def name(self) -> str:
        """The name of the new parameter, which the loop does not use."""
        name, taken = self.margin, {*self.loop.box.names, *(x.name for x in self.loop.blocks)}
        while name in taken:
            name += "'"
        return name

    @property
    def unit(self) -> float:
        """The size of the unit of `Attained.change`, in that of the parameter."""
        units = {"phase_margin": math.pi / 180, "delay_margin": 1 / self.loop.period}
        return units.get(self.margin, 1.0)

    def family(self) -> Callable[[float], FrequencyClaim]:
        """Return the function that gives the claim for a finite margin."""
        change = _KINDS[self.margin](_graph.parameter(self.name))
        claim = _closed_but_for(self.loop, self.channel, change)
        sides, names = self.loop.box if self.loop.scope.has_parameter else ((), ())

        def claim_for(size: float) -> FrequencyClaim:
            box = Box((*sides, self._side(size)), (*names, self.name))
            return replace(claim, box=box, rates=(), scope=AS_GIVEN)

        return claim_for

    def _side(self, size: float) -> Interval:
        if self.margin != "gain_margin":
            end = size * self.unit * _WIDENING
            return -end if self.margin == "phase_margin" else 0.0, end
        # Unlike a power of floats, this one is the same on every machine.
        with ball_precision(64):
            high = float(arb(10) ** (arb(size) / 20)) * _WIDENING
        return 1 / high, high

    def claim_for(self, size: float) -> FrequencyClaim | None:
        """Return what must be proved for this margin to be `size`, unless nothing could be."""
        if size < math.inf:
            return self.family()(size)
        # Every phase and every delay has the gain 1.
        is_lag = self.margin != "gain_margin"
        return _closed_but_for(self.loop, self.channel, Block(self.name)) if is_lag else None

    def attained(self, witness: Witness) -> Attained:
        """Return a witness against one of the `family` in the terms of the loop."""
        loop, pole = self.loop, witness.pole
        values = witness.rho if isinstance(witness.rho, Mapping) else {self.name: witness.rho}
        rho = rho_of(loop, point_in(loop, values), {x.name: values[x.name] for x in loop.blocks})
        return self.attained_at(rho, values[self.name] / self.unit, pole)

    def attained_at(self, rho: Any, change: float, pole: complex) -> Attained:
        frequency = abs(cmath.phase(pole) if self.loop.discrete else pole.imag) / self.loop.period
        value = abs(change)
        if self.margin == "phase_margin":
            value = min(value, abs(360 - value))
        if self.margin == "gain_margin":
            value = abs(20 * math.log10(change)) if change > 0 else math.inf
        return Attained(value, rho, frequency, self.channel, change, pole)

    def refuted(self, attained: Attained) -> tuple[Witness, FrequencyClaim]:
        """Undo `attained`: return the witness, and a claim whose range holds its change."""
        loop, claim = self.loop, self.family()(2 * attained.value)
        point = point_in(loop, attained.rho) if loop.scope.has_parameter else ()
        systems = {x.name: attained.rho[x.name] for x in loop.blocks}
        rho = rho_of(claim, (*point, attained.change * self.unit), systems)
        return Witness(rho, attained.pole), claim


def changes_of(loop: FrequencyClaim, margin: str) -> list[Change]:
    return [Change(loop, margin, channel) for channel in range(loop.matrices.D.shape[1])]


def closed_loop(loop: FrequencyClaim) -> FrequencyClaim:
    """Return the claim that `loop` is stable under unit feedback."""
    return _closed_but_for(loop, 0, np.eye(1))


def _closed_but_for(
    loop: FrequencyClaim, index: int, change: Block | Delay | Phase | Operand
) -> FrequencyClaim:
    """Close ``u = -y``, with a channel or a gain before the input `index`."""
    A, B, C, D = (from_node(M.node, M.parameters) for M in loop.matrices)
    A = block([[A, B], [negated(C), negated(D)]])
    # No block of a user's has a negative bound, so these stand for the wires alone.
    wires: list[Block | Delay | Phase] = [Block(str(k), bound=-1.0) for k in range(D.shape[1])]
    gains: dict[Block | Delay | Phase, Operand] = dict.fromkeys(wires, np.eye(1))
    if isinstance(change, Block | Delay | Phase):
        del gains[wires[index]]
        wires[index] = change
    else:
        gains[wires[index]] = change
    order = A.shape[0]
    zeros = (
        from_node(_graph.constant(np.zeros(shape))) for shape in [(order, 1), (1, order), (1, 1)]
    )
    opened = replace(loop, matrices=Matrices(A, *zeros), channels=(*loop.channels, *wires))
    values = {x: (np.eye(0), np.zeros((0, 1)), np.zeros((1, 0)), gain) for x, gain in gains.items()}
    channels = tuple(x for x in opened.channels if x not in values)
    return replace(opened, matrices=closed(opened, values), channels=channels)
