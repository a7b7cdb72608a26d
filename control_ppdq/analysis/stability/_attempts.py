"""What comes of one attempt to interpolate a Lyapunov matrix, and how hard it was tried."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...core._types import Array, Rho
from ...numerics._lyapunov import reweighted
from ...numerics._modal import modal_basis
from ...numerics._scaling import Scaling, state_scales
from ...proof._lyapunov import StabilityClaim
from ...search._cover import Cell
from ...search._grid import Degrees, values_on

METHOD = "interpolation"
# Once in this many halvings, a failing point is tried by itself, to see that halving can help.
_HALVINGS_PER_POINT_TEST = 3


class Effort(IntEnum):
    """How the equations at the nodes are solved.

    `PLAIN` is by doubling in balanced states, `REWEIGHTED` in states that suit the solution, and
    `SCHUR` by a Schur form in those.
    """

    PLAIN = 0
    REWEIGHTED = 1
    SCHUR = 2

    @property
    def raised(self) -> Effort:
        """The next level, or this one if it is the last."""
        return Effort(min(self + 1, Effort.SCHUR))


@dataclass(frozen=True)
class FailedAttempt:
    """The `suspects` are the parameter values that are worth a closer look.

    It failed `at_nodes` if an equation there had no usable solution. It `is_noisy` if errors
    in those solutions, which halving does not shrink, outweigh the error of interpolation.
    On a box it got as far as `degrees`, and `axis` is the side to blame, if one stands out.
    """

    suspects: list[Rho]
    at_nodes: bool
    is_noisy: bool = False
    axis: int | None = None
    degrees: Degrees = ()

    def needs_point_test(self, piece: Cell) -> bool:
        """Tell whether to try a suspect by itself, as halving mends interpolation errors only."""
        return self.at_nodes or (piece.depth + 1) % _HALVINGS_PER_POINT_TEST == 0


def node_scaling(claim: StabilityClaim, series: Array, A: Array, effort: Effort) -> Scaling:
    """Return the states in which to solve at the nodes, where the claim's `series` is `A`."""
    d = state_scales(series, claim.region)
    if effort >= Effort.REWEIGHTED:
        d = reweighted(A[len(A) // 2], d, claim.shapes, effort == Effort.SCHUR)
    return Scaling(d)


def choices_of_states(claim: StabilityClaim, effort: Effort) -> list[Scaling]:
    """Return balanced states, and block-modal ones, from A at the centre and amid each face."""
    box = claim.box
    points = np.tile(box.center, (2 * len(box.sides) + 1, 1))
    for axis, side in enumerate(box.sides):
        points[[axis, -1 - axis], axis] = side
    A = values_on(claim.A, box, points)
    center = A[len(A) // 2]
    scaling = node_scaling(claim, np.stack([center, np.abs(A - center).max(axis=0)]), A, effort)
    choices = [scaling]
    if (T := modal_basis(scaling.A(center), scaling.A(A), claim.shapes)) is not None:
        choices.append(scaling.then(T))
    return choices
