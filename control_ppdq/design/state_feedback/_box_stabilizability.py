"""The search for a loss of control in a box, along lines on which one parameter varies."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...core._box import Box
from ...core._types import Rho
from ...core._work import in_time
from ...formula import _graph
from ...modeling._parametric import formula_of, node_of
from ...search._worst_point import Valley, golden_section, refine
from ._plant import Request, cube_samples, from_cube
from ._stabilizability import HautusSearch, weakness_at

# Lines are drawn through the centre and through this many of the weakest samples.
_WEAK_SAMPLES = 2
# Control that is lost at one point only is reached by this many rounds of coordinate descent.
_DESCENTS = 2
# Such a point is mostly one that was typed, so it is rounded to these digits of its side.
_TYPED_DIGITS = 7


class BoxHautusSearch:
    """Runs a `HautusSearch`, which confirms what it finds, on lines through weak points.

    A single input mostly loses control on a surface, which such lines cross.
    """

    def __init__(self, request: Request) -> None:
        self.request, self.box = request, request.claim.box
        self._lines: dict[tuple[int, tuple[float, ...]], HautusSearch] = {}
        self._has_scanned = False

    def _distance(self, *point: float) -> float:
        rho, request = self.box.rho(point), self.request
        return weakness_at(request, request.claim.A(rho), request.B(rho))[0]

    def check(self, near: Iterable[Rho] = ()) -> None:
        """Raise `NotStabilizableError` at a confirmed loss; the first call scans for one."""
        points = [self.box.point(rho) for rho in near]
        if not self._has_scanned:
            self._has_scanned = True
            samples = from_cube(cube_samples(len(self.box.sides)), self.box).tolist()
            valleys = sorted(Valley(self._distance(*x), tuple(x), self.box) for x in samples)
            points += [self.box.center, *(valley.point for valley in valleys[:_WEAK_SAMPLES])]
            points.append(self._bottom(valleys[0]))
        for point in points:
            for axis in in_time(range(len(point))):
                self._line(point, axis).check()

    def _bottom(self, valley: Valley) -> tuple[float, ...]:
        for _ in range(_DESCENTS):
            valley = refine(self._distance, valley, golden_section)
        point = []
        for x, (low, high) in zip(valley.point, self.box.sides, strict=True):
            digits = _TYPED_DIGITS - int(np.log10(high - low or 1.0))
            point.append(min(max(round(x, digits), low), high))
        return tuple(point)

    def _line(self, point: tuple[float, ...], axis: int) -> HautusSearch:
        key, name = (axis, point[:axis] + point[axis + 1 :]), self.box.names[axis]
        if key not in self._lines:
            through = dict(zip(self.box.names, point, strict=True))
            fixed = {other: _graph.constant(x) for other, x in through.items() if other != name}
            A, B = (
                formula_of(_graph.substituted(node_of(M), fixed), {})
                for M in (self.request.claim.A, self.request.B)
            )
            claim = replace(self.request.claim.on(Box((self.box.sides[axis],), (name,))), A=A)
            self._lines[key] = HautusSearch(replace(self.request, claim=claim, B=B), through)
        return self._lines[key]

    @property
    def remark(self) -> str:
        """A sentence on where control is nearly lost, if the search saw such a place."""
        return next(filter(None, (line.remark for line in self._lines.values())), "")
