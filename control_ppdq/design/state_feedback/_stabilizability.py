"""The search for a parameter value at which the input cannot move a pole that must move.

It follows the least singular value of ``[A - λI, B]``, at poles λ outside the region. This is the
rank test of Hautus (Indag. Math. 31, 1969). The least such value over all λ is the distance to
uncontrollability (Eising, Systems & Control Letters 4, 1984). The search only proposes:
`StabilizabilityGate` decides.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebroots, chebtrim

from ...core._box import Box
from ...core._budget import EIGENVALUES, spend_products
from ...core._text import number_text, pole_text
from ...core._types import Array, Point
from ...errors import NotStabilizableError
from ...formula import _graph
from ...formula._matrix import from_node, node_of, values_on
from ...numerics import _series
from ...regions import region_text
from ...search._units import local_series
from ...search._worst_point import Valley, locate_zero, scan
from ._request import Request, cube_samples, from_cube

if TYPE_CHECKING:
    from ...proof.witness._stabilizability import LostControl, StabilizabilityGate

# A valley this deep is put to the gate, and is worth naming if no gain is found. It is generous,
# since rounding hides half the digits of a double pole.
_NEARLY_LOST = 1e-6
# A pole this little inside the region, in units of the plant's speed, may be on its boundary.
_POLE_ROUNDING = 1e-14
# Rounding moves a multiple zero off the real axis, a fourfold one by about this much.
_SPLIT_ZERO = 1e-3
# Beyond this many states the scan is coarse, as each point costs an SVD for every pole.
_FEW_STATES = 12


class StabilizabilityTest:
    """Searches an interval, or in a box the lines through weak points along each axis.

    A single input mostly loses control on a surface, which such lines cross.
    """

    def __init__(self, request: Request) -> None:
        self.request, self.box = request, request.claim.box
        self._lines: dict[tuple[int, Point], _Line] = {}

    def check(self) -> None:
        """Raise `NotStabilizableError` at a confirmed loss."""
        for point in self._crossings:
            for axis in range(len(point)):
                self._line(point, axis).check()

    @property
    def remark(self) -> str:
        """A sentence on where control is nearly lost, if the search saw such a place."""
        return next(filter(None, (line.remark for line in self._lines.values())), "")

    def _distance(self, *point: float) -> float:
        request = self.request
        A, B = (values_on(M, self.box, np.array([point])) for M in (request.claim.A, request.B))
        return _weakness(request, A[0], B[0])[0]

    @cached_property
    def _crossings(self) -> list[Point]:
        """The centre, and in a box the bottom of the deepest valley."""
        if not self.request.is_on_box:
            return [self.box.center]
        samples = from_cube(cube_samples(len(self.box.sides)), self.box).tolist()
        deepest = min(Valley(self._distance(*x), tuple(x), self.box) for x in samples)
        return [self.box.center, self._bottom(deepest)]

    def _bottom(self, valley: Valley, descents: int = 2, typed_digits: int = 7) -> Point:
        """Descend to an isolated loss. That is mostly at a value that was typed, so round it."""
        for _ in range(descents):
            valley = locate_zero(self._distance, valley)
        point = []
        for x, (low, high) in zip(valley.point, self.box.sides, strict=True):
            digits = typed_digits - int(np.log10(high - low or 1.0))
            point.append(min(max(round(x, digits), low), high))
        return tuple(point)

    def _line(self, point: Point, axis: int) -> _Line:
        key, request = (axis, point[:axis] + point[axis + 1 :]), self.request
        if key not in self._lines:
            name, through = self.box.names[axis], dict(zip(self.box.names, point, strict=True))
            if fixed := {
                other: _graph.constant(x) for other, x in through.items() if other != name
            }:
                A, B = (from_node(_graph.substituted(node_of(M), fixed)) for M in request.matrices)
                claim = request.claim.on(Box((self.box.sides[axis],), (name,)))
                request = replace(request, claim=replace(claim, A=A), B=B)
            self._lines[key] = _Line(request, through if fixed else {})
        return self._lines[key]


class _Weakness(NamedTuple):
    """How near, relative to the plant's size, the input is to losing `pole` at `rho`."""

    distance: float
    rho: float
    pole: complex


class _Line:
    """The search in one parameter. If that is on a line of a box, it passes `through` a point."""

    def __init__(self, request: Request, through: dict[str, float]) -> None:
        self.request, self.claim, self.through = request, request.claim, through
        self._weakest = _Weakness(math.inf, math.nan, 0j)
        self._proposed: set[float] = set()
        self._has_scanned = False

    @cached_property
    def _gate(self) -> StabilizabilityGate:
        # Most designs never need FLINT, which is slow to import.
        from ...proof.witness._stabilizability import StabilizabilityGate

        return StabilizabilityGate(self.claim, self.request.B)

    def weakness(self, rho: float) -> _Weakness:
        """Return the pole at `rho` that is nearest to being immovable and outside the region."""
        distance, pole = _weakness(self.request, self.claim.A(rho), self.request.B(rho))
        return _Weakness(distance, float(rho), pole)

    def check(self, valleys: int = 6) -> None:
        """Raise `NotStabilizableError` at a confirmed zero."""
        if self._has_scanned:
            return
        low, high = self.claim.box.interval

        def distance(rho: float) -> float:
            return self.weakness(rho).distance

        # A valley narrower than the grid's cells is mostly at the zero of an entry.
        for matrix in (self.request.B, self.claim.A):
            for x in _zeros_of_entries(local_series(matrix, (low, high))):
                self._propose(_series.from_unit(x, (low, high)).item())
        count = 128 if self.claim.A.shape[0] <= _FEW_STATES else 32
        grid = np.unique(_series.chebyshev_nodes(count, (low, high)))
        for valley in scan(distance, [grid], valleys):
            self._propose(*locate_zero(distance, valley).point)
        self._has_scanned = True

    def _propose(self, rho: float) -> None:
        point = self.weakness(rho)
        if point.distance > _NEARLY_LOST or point.rho in self._proposed:
            return
        self._weakest = min(self._weakest, point, key=lambda point: point.distance)
        if loss := self._gate.confirm(point.rho, point.pole):
            witness = loss.witness
            if self.through:
                witness = replace(witness, rho=self.through | {self.claim.parameter: witness.rho})
            raise NotStabilizableError(self._explain(loss), witness)
        self._proposed.add(point.rho)

    def _explain(self, loss: LostControl) -> str:
        place, pole = self._locate(loss.witness.rho), pole_text(loss.witness.pole)
        region, is_dual = (
            region_text(self.request.region, self.claim.discrete),
            self.request.is_dual,
        )
        rounding = (
            f" An entry of A or {'C' if is_dual else 'B'} that cancels there to the last bit of "
            "its coefficients is taken as zero."
        )
        fault = f"cannot be stabilized at {place}: the input cannot move the pole {pole}"
        if is_dual:
            fault = (
                f"is not detectable at {place}: the pole {pole} is unobservable, so no observer "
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
        fault = "unobservable" if self.request.is_dual else "uncontrollable"
        return (
            f" The pole {pole_text(pole)} is nearly {fault} at {self._locate(rho)}, though not "
            f"confirmed to be exactly so: leave that value out of the interval, or add "
            f"{self._device}."
        )

    def _locate(self, rho: float) -> str:
        """Write six decimals, and the significant digits that those do not show."""
        digits = f" ({rho:.6g})" if 0 < abs(rho) < 1e-3 else ""
        name, others = self.claim.parameter, self.through
        fixed = "".join(f", {k} = {number_text(x)}" for k, x in others.items() if k != name)
        return f"{name} = {rho + 0.0:.6f}{digits}{fixed}"


def _weakness(
    request: Request, A: Array, B: Array, steps: int = 3, longest_step: float = 1e-4
) -> tuple[float, complex]:
    """Return the `_Weakness` of the plant with these values, as its distance and its pole."""
    spend_products(A.shape, EIGENVALUES)
    units, region = request.natural_units, request.region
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
        for _ in range(steps):
            spend_products(A.shape, 2 * EIGENVALUES)
            pencil = np.hstack([A - pole * np.eye(n), B])
            U, values, Vh = np.linalg.svd(pencil, full_matrices=False)
            if (distance := float(values[-1]) + depth_inside(pole)) < best[0]:
                best = distance, complex(pole) * speed
            slope = np.vdot(U[:, -1], Vh[-1, :n].conj())
            if not 0 < values[-1] < longest_step * abs(slope):
                break
            pole = pole + values[-1] / slope
    return best


def _zeros_of_entries(series: Array, most: int = 12, digits: int = 10) -> Array:
    """Return points of [-1, 1] at which entries of a Chebyshev series vanish, or nearly do.

    The `most` repeated entries are looked at. Those that agree to so many `digits`, but for a
    factor, count as one.
    """
    entries = series.reshape(len(series), -1).T
    entries = entries[entries[:, 1:].any(axis=1)]
    largest = np.take_along_axis(entries, np.abs(entries).argmax(axis=1)[:, None], axis=1)
    shapes = entries / largest
    _, first, counts = np.unique(
        shapes.round(digits), axis=0, return_index=True, return_counts=True
    )
    zeros = [np.zeros(0)]
    for shape in shapes[first[np.argsort(-counts, kind="stable")][:most]]:
        roots = chebroots(chebtrim(shape, np.finfo(float).eps))
        zeros.append(roots.real[(np.abs(roots.real) <= 1) & (np.abs(roots.imag) < _SPLIT_ZERO)])
    return np.unique(np.concatenate(zeros))
