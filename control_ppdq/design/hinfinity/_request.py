"""The question that a synthesis answers, and its plant at points of the box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core._types import Array
from ...formula._matrix import formulas_behind
from ...formula._table_pieces import inner_knots
from ...numerics._scaling import Scaling, balancing
from ...proof._norms import NormClaim
from ...search._basis import dense_points, first_points, moving_sides
from ...search._grid import Degrees, values_on
from ._blocks import Blocks

# Candidates are tried at about this many points for each side that moves, fewer for a large plant,
# whose states count by their square, and never more than the last number in all.
_PROBES_PER_SIDE, _LEAST_PROBES, _STATES_FOR_PROBES, _MOST_PROBES = 100, 24, 12, 400


@dataclass(frozen=True, eq=False)
class Request:
    """Lower the gain of `claim`, whose last `nmeas` outputs may drive its last `ncon` inputs.

    The controller depends on the parameters in `scheduled` only.
    """

    claim: NormClaim
    nmeas: int
    ncon: int
    scheduled: tuple[str, ...]

    @cached_property
    def moving(self) -> Degrees:
        """One for each side along which the plant changes, and else zero."""
        box, matrices = self.claim.box, self.claim.matrices
        sides = moving_sides(box, matrices)
        varies = bool(
            np.ptp(self._unscaled(first_points(box, (4,) * len(sides), matrices)), 0).any()
        )
        return tuple(int(moves and varies) for moves in sides)

    @cached_property
    def measured(self) -> Degrees:
        """One for each side along which the controller may change, and else zero."""
        names = self.claim.box.names if len(self.moving) > 1 else [self.claim.parameter]
        return tuple(
            k * (name in self.scheduled) for k, name in zip(self.moving, names, strict=True)
        )

    @cached_property
    def knots(self) -> list[Array]:
        """The ends of each side, and between them the points of the plant's tables."""
        box, formulas = self.claim.box, formulas_behind(*self.claim.matrices)
        return list(map(np.union1d, box.sides, inner_knots(formulas, box)))

    @cached_property
    def probes(self) -> Array:
        """The points at which a level is found, and at which a controller is tried."""
        box, matrices = self.claim.box, self.claim.matrices
        if not any(self.moving):
            return np.array([box.center])
        share = min(_STATES_FOR_PROBES / matrices.A.shape[0], 1) ** 2
        each = max(share * _PROBES_PER_SIDE, _LEAST_PROBES)
        return dense_points(
            box, self.moving, matrices, int(min(each * sum(self.moving), _MOST_PROBES))
        )

    @cached_property
    def scaling(self) -> Scaling:
        """States that balance the plant, with all its inputs and outputs as one more state."""
        n = self.claim.matrices.A.shape[0]
        size = np.abs(self._unscaled(self.probes)).mean(axis=0)
        A, B, C = size[:n, :n], size[:n, n:].max(axis=1), size[n:, :n].max(axis=0)
        d = balancing(np.block([[A - np.diag(A.diagonal()), B[:, None]], [C, 0]]))
        return Scaling(d[:n] / d[n])

    def _unscaled(self, points: Array) -> Array:
        A, B, C, D = (values_on(M, self.claim.box, points) for M in self.claim.matrices)
        return np.block([[A, B], [C, D]])

    def plant(self, points: Array) -> Blocks:
        """Return the plant at the rows of `points`, in scaled states."""
        d = self.scaling.states
        plant = Blocks.split(self._unscaled(points), len(d), self.nmeas, self.ncon)
        return plant.in_states(np.diag(d), np.diag(1 / d))
