"""The search for a parameter value at which the input cannot move a pole that must move."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebroots, chebtrim

from ...core._box import Box
from ...core._text import number_text, pole_text
from ...core._types import Array
from ...core._work import check_time, in_time
from ...errors import NotStabilizableError
from ...numerics import _series
from ...regions import Region, region_text
from ...search._units import local_series
from ...search._worst_point import Valley, golden_section, refine, worst_points
from ._plant import Request

if TYPE_CHECKING:
    from ...proof.witness._stabilizability import LostControl, StabilizabilityGate

# The scan has the first of these many points up to so many states, and else the second: each point
# costs an SVD for every pole.
_FINE_GRID, _COARSE_GRID, _FEW_STATES = 128, 32, 12
# Around a suspect value, valleys of these widths are followed, as shares of the interval.
_WIDTHS = (1e-2, 1e-5)
# Newton's method needs few steps, and only a step this short corrects the rounding of a pole.
_NEWTON_STEPS, _LONGEST_STEP = 3, 1e-4
# The deepest valleys of the scan that are followed; a plant seldom has more.
_VALLEYS = 6
# The zeros of this many different entries are looked at, the most repeated first. Entries that
# agree to this many digits, but for a factor, count as one.
_ENTRIES, _LIKE_DIGITS = 12, 10
# Rounding moves a multiple zero off the real axis, a fourfold one by about this much.
_SPLIT_ZERO = 1e-3
# A valley this deep is put to the gate, and is worth naming if no gain is found. It is generous,
# since rounding hides half the digits of a double pole.
_NEARLY_LOST = 1e-6
# Below this, six decimals show three significant digits at most.
_FEW_DIGITS = 1e-3
# A pole this little inside the region, in units of the plant's speed, may be on its boundary.
_POLE_ROUNDING = 1e-14


class Weakness(NamedTuple):
    """How near, relative to the plant's size, the input is to losing `pole` at `rho`."""

    distance: float
    rho: float
    pole: complex


class HautusSearch:
    """Follows the least singular value of ``[A - λI, B]``, at poles λ outside the region.

    This is the rank test of Hautus (Indag. Math. 31, 1969). The least such value over all λ is the
    distance to uncontrollability (Eising, Systems & Control Letters 4, 1984).
    It only proposes: `StabilizabilityGate` decides. If the plant is one on a line of a box, that
    line passes `through` the given point.
    """

    def __init__(self, request: Request, through: dict[str, float] | None = None) -> None:
        self.request, self.claim, self.through = request, request.claim, through
        self.region = Region(self.claim.shapes)
        self._weakest = Weakness(math.inf, math.nan, 0j)
        self._proposed: set[float] = set()
        self._has_scanned = False

    @cached_property
    def _gate(self) -> StabilizabilityGate:
        # Most designs never need FLINT, which is slow to import.
        from ...proof.witness._stabilizability import StabilizabilityGate

        return StabilizabilityGate(self.claim, self.request.B)

    def weakness(self, rho: float) -> Weakness:
        """Return the pole at `rho` that is nearest to being immovable and outside the region."""
        distance, pole = weakness_at(self.request, self.claim.A(rho), self.request.B(rho))
        return Weakness(distance, float(rho), pole)

    def check(self, near: Iterable[Any] = ()) -> None:
        """Raise `NotStabilizableError` at a confirmed zero; the first call scans for one."""
        low, high = self.claim.interval

        def distance(rho: float) -> float:
            return self.weakness(rho).distance

        for rho, share in product(near, _WIDTHS):
            width = share * (high - low)
            box = Box.of((max(rho - width, low), min(rho + width, high)))
            valley = refine(distance, Valley(distance(rho), (rho,), box), golden_section)
            self._propose(*valley.point)
        if self._has_scanned:
            return
        self._has_scanned = True
        # A valley narrower than the grid's cells is mostly at the zero of an entry.
        for matrix in (self.request.B, self.claim.A):
            for x in _zeros_of_entries(local_series(matrix, (low, high))):
                self._propose(_series.from_unit(x, (low, high)).item())
        count = _FINE_GRID if self.claim.A.shape[0] <= _FEW_STATES else _COARSE_GRID
        grid = np.unique(_series.chebyshev_nodes(count, (low, high)))
        for valley in worst_points(distance, [grid], golden_section, _VALLEYS):
            self._propose(*valley.point)

    def _propose(self, rho: float) -> None:
        point = self.weakness(rho)
        if point.distance > _NEARLY_LOST or point.rho in self._proposed:
            return
        self._proposed.add(point.rho)
        self._weakest = min(self._weakest, point, key=lambda point: point.distance)
        if loss := self._gate.confirm(point.rho, point.pole):
            witness = loss.witness
            if self.through:
                witness = replace(witness, rho=self.through | {self.claim.parameter: witness.rho})
            raise NotStabilizableError(self._explain(loss), witness)

    def _explain(self, loss: LostControl) -> str:
        place, pole = self._locate(loss.witness.rho), pole_text(loss.witness.pole)
        region, is_dual = region_text(self.region, self.claim.discrete), self.request.is_dual
        rounding = (
            f" An entry of A or {'C' if is_dual else 'B'} that cancels there to the last bit of "
            "its coefficients is taken as zero."
        )
        fault = f"cannot be stabilized at {place}: the input cannot move the pole {pole}"
        if is_dual:
            fault = (
                f"is not detectable at {place}: no output shows the pole {pole}, so no observer "
                "can move it"
            )
        return (
            f"The plant {fault} into {region}.{'' if loss.is_exact else rounding} "
            f"Leave that value out of the interval, or add {self._device}."
        )

    @property
    def _device(self) -> str:
        return "a sensor" if self.request.is_dual else "an actuator"

    @property
    def remark(self) -> str:
        """A sentence on where control is nearly lost, if the search saw such a place."""
        distance, rho, pole = self._weakest
        if distance == math.inf:
            return ""
        # Newton's steps leave a real pole with a trace of an imaginary part.
        pole = pole if abs(pole.imag) > _NEARLY_LOST * abs(pole) else complex(pole.real)
        lost = "Sight" if self.request.is_dual else "Control"
        return (
            f" {lost} of the pole {pole_text(pole)} is nearly lost at {self._locate(rho)}, though "
            "no exact loss could be confirmed: leave that value out of the interval, or add "
            f"{self._device}."
        )

    def _locate(self, rho: float) -> str:
        """Write six decimals, and the significant digits that those do not show."""
        digits = f" ({rho:.6g})" if 0 < abs(rho) < _FEW_DIGITS else ""
        name, others = self.claim.parameter, self.through or {}
        fixed = "".join(f", {k} = {number_text(x)}" for k, x in others.items() if k != name)
        return f"{name} = {rho + 0.0:.6f}{digits}{fixed}"


def weakness_at(request: Request, A: Array, B: Array) -> tuple[float, complex]:
    """Return the `Weakness` of the plant with these values, as its distance and its pole."""
    check_time()
    units, region = request.natural_units, Region(request.claim.shapes)
    A, B, speed = units.A(A), units.B(B), units.frequency
    n, poles = len(A), np.linalg.eigvals(A)

    def depth_inside(pole: complex) -> float:
        # The root keeps a slow, harmless mode that no input reaches from hiding the valleys.
        depth = -float(region.excess(pole * speed)) / speed
        return math.sqrt(max(depth - _POLE_ROUNDING, 0.0))

    best = math.inf, 0j
    for pole in sorted(poles[poles.imag >= 0], key=depth_inside):
        if depth_inside(pole) >= best[0]:
            break
        # A multiple pole is computed poorly; Newton steps on the singular value mend that.
        for _ in in_time(range(_NEWTON_STEPS)):
            pencil = np.hstack([A - pole * np.eye(n), B])
            U, values, Vh = np.linalg.svd(pencil, full_matrices=False)
            if (distance := float(values[-1]) + depth_inside(pole)) < best[0]:
                best = distance, complex(pole) * speed
            slope = np.vdot(U[:, -1], Vh[-1, :n].conj())
            if not 0 < values[-1] < _LONGEST_STEP * abs(slope):
                break
            pole = pole + values[-1] / slope
    return best


def _zeros_of_entries(series: Array) -> Array:
    """Return points of [-1, 1] at which entries of a Chebyshev series vanish, or nearly do."""
    entries = series.reshape(len(series), -1).T
    entries = entries[entries[:, 1:].any(axis=1)]
    largest = np.take_along_axis(entries, np.abs(entries).argmax(axis=1)[:, None], axis=1)
    shapes = entries / largest
    _, first, counts = np.unique(
        shapes.round(_LIKE_DIGITS), axis=0, return_index=True, return_counts=True
    )
    zeros = [np.zeros(0)]
    for shape in shapes[first[np.argsort(-counts, kind="stable")][:_ENTRIES]]:
        roots = chebroots(chebtrim(shape, np.finfo(float).eps))
        zeros.append(roots.real[(np.abs(roots.real) <= 1) & (np.abs(roots.imag) < _SPLIT_ZERO)])
    return np.unique(np.concatenate(zeros))
