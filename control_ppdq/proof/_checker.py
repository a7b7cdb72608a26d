"""The one gate that every positive answer passes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from fractions import Fraction
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval, MatrixAlgebra, Point
from ..core._work import OutOfTime, ball_precision, check_time, in_time
from ..errors import ProblemTooLargeError
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node
from ..formula._matrix import (
    ModelMatrix,
    coefficients_of,
    exact_series,
    formulas_behind,
    model_matrix,
    names_in,
    node_of,
    rounded_series,
)
from ..formula._polynomial import Polynomial
from .arithmetic._ball_formula import BITS, TAYLOR_TERMS, BallFormula
from .arithmetic._enclosed_formula import EnclosedFormula
from .arithmetic._enclosure import Enclosure
from .arithmetic._exact import ExactMatrix
from .arithmetic._on_cell import between_knots, point_of

# Between two knots of a table, a formula may take this many cells.
_MOST_CELLS = 2048
# After this many splits of one side, a cell is within a few floats of a point.
_MOST_SPLITS = 60
# With a larger remainder, the place of a failure says nothing about the certificate.
_ROUGH_REMAINDER = 1e-2


class Provable(MatrixAlgebra, Protocol):
    """Matrices over a range that can prove themselves positive definite."""

    def __rmul__(self, scalar: float | Fraction, /) -> Self: ...
    def trace(self) -> Self: ...
    def at_center(self) -> Self: ...
    def find_doubt(self) -> Point | None: ...


Checked = TypeVar("Checked", bound=Provable, covariant=True)


class Arithmetic(Protocol[Checked]):
    """Turns the matrices of a certificate into those of one checker, on the box that it holds."""

    def of(self, matrix: ModelMatrix, /) -> Checked: ...
    def derivative_of(self, matrix: ModelMatrix, axis: int, /) -> Checked: ...


class _OnCoefficients(NamedTuple):
    """The fast kernel of a checker, for matrices that are just polynomials in one parameter."""

    kind: type[Enclosure] | type[ExactMatrix]
    box: Box

    def of(self, matrix: ModelMatrix, /) -> Provable:
        return self.kind.of(_polynomial(matrix), self.box.interval)

    def derivative_of(self, matrix: ModelMatrix, axis: int, /) -> Provable:
        return self.kind.derivative_of(_polynomial(matrix), self.box.interval)


def _polynomial(matrix: ModelMatrix) -> Polynomial:
    if (polynomial := exact_series(matrix)) is None:
        raise TypeError("A formula cannot be checked by its coefficients, which are rounded.")
    return polynomial


_CellChecker = EnclosedFormula | BallFormula


class Doubt(NamedTuple):
    """Where a proof fails: a value for each parameter, or NaN if the certificate is malformed."""

    point: Point = (np.nan,)

    @property
    def rho(self) -> float:
        return self.point[0]


class Certificate(ABC):
    """Data that proves a claim."""

    @abstractmethod
    def _is_well_formed(self) -> bool:
        """Tell whether the shapes, symmetries and degrees are those that the theorem needs."""

    @abstractmethod
    def _find_doubt(self, exact: bool) -> Doubt | None:
        """Check a well-formed certificate."""

    def verify(self, exact: bool = False) -> bool:
        """Check the proof again, with no solver and no finder.

        Parameters
        ----------
        exact : bool
            Use rational arithmetic on the stored floats, and balls of 512 bits for a formula, in
            place of floating point with bounded rounding errors. Either one is a proof.

        Returns
        -------
        bool
            Whether the proof holds.
        """
        try:
            return find_doubt(self, exact) is None
        except OutOfTime:
            # Only a check made for one of the library's own searches has a time limit.
            return False


class MatrixCertificate(Certificate):
    """A certificate that makes some matrices positive definite on a box.

    A subclass lists those matrices once, and both checkers evaluate that list.
    """

    @abstractmethod
    def _box(self) -> Box:
        """Return the box on all of which the conditions must hold."""

    @abstractmethod
    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        """Yield each matrix that must be positive definite."""

    def _formulas(self) -> list[Node]:
        """Return the formulas in the conditions, to be enclosed cell by cell."""
        return []

    def _find_doubt(self, exact: bool) -> Doubt | None:
        return _doubt_in_conditions(self, exact)


def find_doubt(certificate: Certificate, exact: bool = False) -> Doubt | None:
    """Return ``None`` if the proof holds, or else where it fails. It may raise `OutOfTime`."""
    return certificate._find_doubt(exact) if certificate._is_well_formed() else Doubt()


def _doubt_in_conditions(certificate: MatrixCertificate, exact: bool) -> Doubt | None:
    formulas, box = certificate._formulas(), certificate._box()
    if len(box.sides) == 1:
        # The only parameter of a model may go by another name in the claim.
        box = Box(box.sides)
    try:
        # An overflow leaves an infinity or a NaN, which the final test rejects.
        with np.errstate(all="ignore"):
            if not formulas:
                kernel = _OnCoefficients(ExactMatrix if exact else Enclosure, box)
                return _doubt_in(certificate, kernel, box)
            kind = BallFormula if exact else EnclosedFormula
            with ball_precision(BITS, TAYLOR_TERMS) if exact else nullcontext():
                doubts = (
                    _doubt_in_cells(certificate, kind, c) for c in between_knots(formulas, box)
                )
                return next(filter(None, doubts), None)
    except OverflowError:
        return Doubt()


def _doubt_in(
    certificate: MatrixCertificate, arithmetic: Arithmetic[Provable], box: Box
) -> Doubt | None:
    for matrix in in_time(certificate._conditions(arithmetic)):
        if (t := matrix.find_doubt()) is not None:
            return Doubt(point_of(box, t))
    return None


def _doubt_in_cells(
    certificate: MatrixCertificate, kind: type[_CellChecker], box: Box
) -> Doubt | None:
    """Check the conditions cell by cell, and split a cell where its remainders may be to blame."""

    def doubt_on(algebra: _CellChecker) -> Doubt | None:
        try:
            return _doubt_in(certificate, algebra, algebra.cell)
        except UndefinedError:
            return Doubt(algebra.cell.center)

    def holds_with_more_terms(algebra: _CellChecker) -> bool:
        try:
            return (longer := algebra.lengthened()) is not None and doubt_on(longer) is None
        except ProblemTooLargeError:
            return False

    def holds_beside_jumps(algebra: _CellChecker) -> bool:
        cases = algebra.beside_jumps()
        return bool(cases) and all(doubt_on(case) is None for case in cases)

    pending: list[_CellChecker] = [kind(box)]
    for _ in range(_MOST_CELLS):
        if (doubt := doubt_on(algebra := pending.pop())) is not None:
            if not (halves := algebra.halves(_MOST_SPLITS)):
                return doubt
            point = Box(tuple((x, x) for x in doubt.point), box.names)
            # With many sides, it would take most of the cells to bring the remainders down.
            is_telling = algebra.is_short or algebra.remainders.max() < _ROUGH_REMAINDER
            if (is_telling or algebra.is_rough) and doubt_on(
                kind(point, algebra.splits)
            ) is not None:
                return doubt
            if not (holds_beside_jumps(algebra) or holds_with_more_terms(algebra)):
                # Along a kink, the edge of a place that fails would take all the cells. So large
                # cells go first, of which one will lie inside it.
                place = 0 if algebra.is_rough else len(pending)
                pending[place:place] = halves
        if not pending:
            return None
    return Doubt(pending[-1].cell.center)


def stored(certificate: Certificate, name: str) -> ModelMatrix:
    """Return a certificate's own matrix. The attribute gives a copy, made outside this layer."""
    return model_matrix(vars(certificate)[name])


def is_symmetric(matrix: ModelMatrix, size: int) -> bool:
    """Tell whether `matrix` is one series, `size` by `size` and symmetric to the last bit."""
    stack = coefficients_of(matrix)
    if stack is None or matrix.shape != (size, size):
        return False
    return bool((stack == stack.swapaxes(-1, -2)).all())


def is_function_on(box: Box, P: ModelMatrix, *model: ModelMatrix) -> bool:
    """Tell whether `box` gives a range to every parameter of a certificate's matrices."""
    if len(box.sides) > 1:
        return all(node_of(matrix).names <= set(box.names) for matrix in (P, *model))
    return rounded_series(P) is not None and len(names_in(*model)) < 2


def formulas_on(box: Box, P: ModelMatrix, *model: ModelMatrix) -> list[Node]:
    """Return a certificate's `_formulas`. In several parameters, every matrix is one."""
    if len(box.sides) > 1:
        return [node_of(matrix) for matrix in (*model, P)]
    return formulas_behind(*model)


def covers(pieces: Sequence[Box], whole: Box, uncut: Sequence[int] = ()) -> bool:
    """Tell whether the closed `pieces` leave no point of `whole` out. Only comparisons decide.

    A parameter that varies would cross from piece to piece, so only those pieces count that span
    the sides `uncut`. An only parameter may go by any name.
    """
    sides: list[tuple[Interval, ...]]
    if len(whole.sides) == 1:
        sides = [box.sides for box in pieces if len(box.sides) == 1]
    else:
        sides = [
            tuple(box.sides[box.names.index(name)] for name in whole.names)
            for box in pieces
            if set(box.names) == set(whole.names)
        ]
    ends = np.array(sides).reshape(-1, len(whole.sides), 2)
    for axis in uncut:
        start, stop = whole.sides[axis]
        ends = ends[(ends[:, axis, 0] <= start) & (stop <= ends[:, axis, 1])]
    pending = [(whole, ends)]
    while pending:
        check_time()
        part, ends = pending.pop()
        low, high = np.array(part.sides).T
        holds = (ends[..., 0] <= low) & (high <= ends[..., 1])
        if holds.all(axis=1).any():
            continue
        # Closed pieces that only touch the part add nothing to those that reach into it.
        overlaps = np.maximum(ends[..., 0], low) < np.minimum(ends[..., 1], high)
        ends = ends[(holds | overlaps).all(axis=1)]
        if not len(ends):
            return False
        cut, axis = _cleanest_cut(part, ends)
        pending += [(half, ends) for half in part.without(cut, cut, axis)]
    return True


def _cleanest_cut(part: Box, ends: Array) -> tuple[float, int]:
    """Return the face inside `part` that cuts the fewest pieces, and then parts them evenly."""
    options = []
    for axis, (low, high) in enumerate(part.sides):
        starts, stops = np.sort(ends[:, axis].T)
        faces = np.unique(ends[:, axis])
        faces = faces[(low < faces) & (faces < high)]
        below = np.searchsorted(starts, faces, side="left")
        above = len(ends) - np.searchsorted(stops, faces, side="right")
        for k in np.lexsort((abs(below - above), below + above))[:1]:
            options.append((below[k] + above[k], abs(below[k] - above[k]), float(faces[k]), axis))
    return min(options)[2:]
