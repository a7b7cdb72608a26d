"""The questions that a domain falls into, and each kind of proof that settles a range of one.

The poles of A are those of its irreducible diagonal blocks, and a region is the intersection of
its shapes. So a system is stable where each block is stable for each shape.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._shapes import HalfPlane, Shape
from ...core._types import AnyArray, Array, Interval
from ...core._work import in_time
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...formula._matrix import (
    MatrixFunction,
    exact_series,
    formulas_behind,
    from_node,
    from_series,
    is_constant,
    node_of,
    nonzero_entries,
)
from ...formula._matrix_algebra import submatrix
from ...formula._polynomial import Polynomial
from ...numerics._scaling import coupled_groups
from ...regions import Region
from .._checker import Arithmetic, Checked, MatrixCertificate, find_doubt
from .._hermite import exact_certificate
from .._lyapunov import LyapunovProof, StabilityClaim, paired
from ..algebra._knots import smooth_pieces
from ..algebra._polynomials import NotRational, Ratio
from ..algebra._real_roots import inner_point, real_roots
from ..arithmetic._exact import ExactMatrix, rational
from ..witness._pencil import Pencil
from ..witness._poles import Poles
from ._defined import rational_entries
from ._guardian import MOST_BITS, MOST_OPERATIONS, Guardians, Sides
from ._rational_matrix import Integrators, RationalFormula, RationalMatrix
from ._stretch import (
    Coordinates,
    FormulaCoordinates,
    Source,
    negative_direction,
    powers_of,
    stays_stable,
    stays_unstable,
    symmetric,
    turned,
)

# The exact entries of the whole matrix and of a block are kept for the next range or shape.
_ENTRIES_KEPT = 4
# Poles in a tail are computed until the entries have about this many bits, short of overflow.
OVERFLOW_BITS = 900
# The exponent of those points grows by this share from each to the next.
_FAR_GROWTH = 1 / 8
# It ends at about the largest exponent of a float.
_FARTHEST_BITS = 1000


class ExactForm(NamedTuple):
    """A block is stable where `matrix` is so for `shape`. It is the block less `shift` times I."""

    matrix: RationalMatrix
    shape: Shape
    shift: float = 0.0


class Block:
    """The question of the claim `whole`, for one group of its `states` and one `shape`."""

    def __init__(
        self,
        whole: StabilityClaim,
        states: tuple[int, ...],
        shape: Shape,
        entries_of: Callable[[Node, Interval], AnyArray | None],
    ) -> None:
        self.whole, self.states, self.shape = whole, states, shape
        self._entries_of = entries_of
        self.is_formula = exact_series(whole.A) is None

    @cached_property
    def claim(self) -> StabilityClaim:
        A, states = self.whole.A, list(self.states)
        if self.is_formula or len(states) < A.shape[0]:
            A = submatrix(from_node(node_of(A)) if self.is_formula else A, states, states)
        return replace(self.whole, A=A, region=Region((self.shape,)))

    @cached_property
    def is_piecewise(self) -> bool:
        nodes = node_of(self.whole.A).walk() if self.is_formula else ()
        return any(node.is_piecewise for node in nodes)

    def pieces(self, interval: Interval) -> list[Interval]:
        """Cut `interval` at the points of every table, and at the kinks that can be located."""
        is_whole = not self.is_piecewise
        return [interval] if is_whole else smooth_pieces(node_of(self.whole.A), interval)

    def exact_form(self, piece: Interval) -> ExactForm | None:
        """Return the block without rounding on one of its `pieces`, if it is rational there.

        Under a denominator, a half-plane is moved to the imaginary axis, which needs no division.
        """
        if (polynomial := exact_series(self.claim.A)) is not None:
            return ExactForm(RationalMatrix(polynomial), self.shape)
        if (entries := self._entries(piece)) is None:
            return None
        shape, shift = self.shape, 0.0
        edge = 0.0 if shape.is_bounded else shape.real_span[1]
        if edge and not all(x.denominator.is_one() for x in entries.flat):
            shape, shift, entries = HalfPlane(0.0), edge, entries.copy()
            for i, x in enumerate(entries.diagonal()):
                entries[i, i] = Ratio(x.numerator - rational(edge) * x.denominator, x.denominator)
        try:
            matrix = RationalFormula(entries, rational(inner_point(*piece)), shape.is_bounded)
        except NotRational:
            return None
        # Every proof takes the denominator to be positive.
        zeros = real_roots(matrix.denominator.numer(), [piece])
        if any(piece[0] < zero < piece[1] for zero in zeros):
            return None
        return ExactForm(matrix, shape, shift)

    def _entries(self, piece: Interval) -> AnyArray | None:
        side = piece if self.is_piecewise else (-math.inf, math.inf)
        if (entries := self._entries_of(node_of(self.whole.A), side)) is not None:
            return entries[np.ix_(self.states, self.states)]
        return self._entries_of(node_of(self.claim.A), side)


def blocks_of(claim: StabilityClaim) -> list[Block]:
    """Return each coupled group of states with each shape, the smallest group first."""
    groups = [tuple(states.tolist()) for states in coupled_groups(nonzero_entries(claim.A))]
    entries_of = lru_cache(_ENTRIES_KEPT)(rational_entries)
    return [
        Block(claim, states, shape, entries_of)
        for states in sorted(groups, key=lambda states: (len(states), states))
        for shape in claim.shapes
    ]


class Piece:
    """A `block` on an `interval` with no point of a table inside. It is what proofs are held to."""

    def __init__(self, block: Block, interval: Interval) -> None:
        self.block, self.interval = block, interval
        self._last: tuple[list[bytes], Coordinates] | None = None

    @cached_property
    def form(self) -> ExactForm | None:
        return self.block.exact_form(self.interval)

    @cached_property
    def integrators(self) -> Integrators:
        if self.form is None:
            return Integrators(powers_of(self.block.claim.A), self.block.shape)
        return Integrators(*self.form[:2])

    @property
    def is_constant(self) -> bool:
        if self.form is None:
            return is_constant(self.block.claim.A)
        return not self.form.matrix.rounded.degree

    def changed(self, matrix: RationalMatrix, changes: tuple[Array, ...]) -> Coordinates:
        """Return the piece's exact `matrix` after `changes` of state. Neighbours share theirs."""
        key = [T.tobytes() for T in changes]
        if self._last is None or self._last[0] != key:
            coordinates = matrix.in_balls()
            for T in changes:
                coordinates = coordinates.changed_by(T)
            self._last = key, coordinates
        return self._last[1]


class RangeProof(ABC):
    """Data that shows on which side of the boundary a block is, on some ranges of a piece."""

    @property
    @abstractmethod
    def sides(self) -> Sides:
        """The ranges that it settles. A stable one holds its ends, unless they are unstable."""

    @abstractmethod
    def holds(self, piece: Piece, exact: bool) -> bool:
        """Check the proof, whose ranges lie in `piece`. Malformed data may raise `ValueError`."""


def _one_side(interval: Interval, is_stable: bool) -> Sides:
    return Sides((interval,), ()) if is_stable else Sides((), (interval,))


@dataclass(frozen=True, eq=False)
class GuardianProof(RangeProof):
    """The first `count` factors of the characteristic polynomial divide `ranges` as `found`."""

    ranges: tuple[Interval, ...]
    count: int
    found: Sides

    @property
    def sides(self) -> Sides:
        return self.found

    def holds(self, piece: Piece, exact: bool) -> bool:
        if piece.form is None or not are_ascending(self.ranges):
            return False
        guardians = Guardians(piece.form.matrix, piece.form.shape)
        return (
            guardians.operations <= MOST_OPERATIONS
            and all(factor.bits <= MOST_BITS for factor in guardians.factors[: self.count])
            and guardians.sides(list(self.ranges), self.count) == self.found
        )


def are_ascending(intervals: tuple[Interval, ...]) -> bool:
    """Tell whether open intervals are sorted and disjoint, and none is empty or NaN."""
    ends = [end for pair in intervals for end in pair]
    return all(low < high for low, high in intervals) and ends == sorted(ends)


@dataclass(frozen=True, eq=False)
class LyapunovRangeProof(RangeProof):
    """`P` is a Lyapunov matrix on the closed `interval`."""

    interval: Interval
    P: MatrixFunction

    @property
    def sides(self) -> Sides:
        return _one_side(self.interval, True)

    def holds(self, piece: Piece, exact: bool) -> bool:
        if not all(map(math.isfinite, self.interval)):
            return False
        claim = piece.block.claim.on(Box.of(self.interval))
        return find_doubt(paired(LyapunovProof, claim, self.P, "user"), exact) is None


@dataclass(frozen=True, eq=False)
class InertiaProof(RangeProof):
    """The Chebyshev series `P` settles a closed range or a half-line, in the states of `source`.

    It shows instability if it has a `widening`, as in `stays_unstable`, and else stability.
    """

    interval: Interval
    source: Source
    P: Array
    widening: Array | None = None

    @property
    def sides(self) -> Sides:
        return _one_side(self.interval, self.widening is None)

    def holds(self, piece: Piece, exact: bool) -> bool:
        block, (kind, changes) = piece.block, self.source
        n = len(block.states)
        size = n * len(block.shape.rotations)
        if (
            self.P.shape[1:] != (size, size)
            or not len(self.P)
            or any(T.shape != (n, n) for T in changes)
        ):
            return False
        if kind == "formula":
            shape, stretch = block.shape, FormulaCoordinates(block.claim.A).over(self.interval)
        elif piece.form is None:
            return False
        else:
            matrix, shape, _ = piece.form
            states = matrix.in_floats() if kind == "floats" else piece.changed(matrix, changes)
            stretch = states.over(self.interval)
        if exact and kind != "balls" and stretch.shrink is None:
            return find_doubt(_InertiaInGivenStates(block.claim, self), exact) is None
        if self.widening is None:
            return stays_stable(stretch, shape, self.P)
        return stays_unstable(stretch, shape, self.widening, self.P)


@dataclass(frozen=True, eq=False)
class _InertiaInGivenStates(MatrixCertificate):
    """The conditions of a `proof` about the claim's own matrix, for the exact checker."""

    claim: StabilityClaim
    proof: InertiaProof

    def _is_well_formed(self) -> bool:
        """Tell whether P has the right signs at the centre, and the contour is not inside."""
        P, widening, interval = self.proof.P, self.proof.widening, self.proof.interval
        center = ExactMatrix.of(self._series(P + P.mT), interval).at_center()
        if widening is None:
            return center.find_doubt() is None
        if (guess := negative_direction(symmetric(P).at_center().series[0])) is None:
            return False
        x, w = (ExactMatrix.of(self._series(M), interval) for M in (guess, widening[:, None, None]))
        is_outside = not widening.any() or w.find_doubt() is None
        return is_outside and (-(x.T @ center @ x)).find_doubt() is None

    def _series(self, terms: Array) -> Polynomial:
        return Polynomial(terms, "chebyshev", self.proof.interval)

    def _box(self) -> Box:
        return Box.of(self.proof.interval)

    def _formulas(self) -> list[Node]:
        return formulas_behind(self.claim.A)

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        (shape,), widening = self.claim.shapes, self.proof.widening

        def of(terms: Array) -> Checked:
            return arithmetic.of(from_series(self._series(terms)))

        form = shape.form if widening is None else shape.form.rounded_outward()
        P = of(self.proof.P + self.proof.P.mT)
        residual = shape.upright.residual(turned(arithmetic.of(self.claim.A), form), P)
        if widening is not None and widening.any():
            residual = residual + of(widening[:, None, None] * np.eye(self.proof.P.shape[1])) @ P
        yield residual


@dataclass(frozen=True, eq=False)
class IntegratorProof(RangeProof):
    """Integrators make zero unstable. With a `P`, the range from there to `end` is settled too."""

    end: float = 0.0
    is_stable: bool = False
    other_modes: Array | None = None
    P: Array | None = None

    @property
    def sides(self) -> Sides:
        beside = (min(self.end, 0.0), max(self.end, 0.0))
        stable, unstable = _one_side(beside, self.is_stable)
        return Sides(stable, (*unstable, (0.0, 0.0)))

    def holds(self, piece: Piece, exact: bool) -> bool:
        if not (integrators := piece.integrators).count:
            return False
        if self.P is None or self.other_modes is None:
            return self.end == 0 and not self.is_stable
        n = len(piece.block.states)
        if (self.P.shape, self.other_modes.shape) != ((n, n), (n, n - integrators.count)):
            return False
        N = integrators.divided(self.other_modes, self.end)
        return integrators.side(N, self.P, self.end) == self.is_stable


@dataclass(frozen=True, eq=False)
class ConstantProof(RangeProof):
    """The block is the same throughout `interval`, so the verdict at `rho` holds for all of it.

    Stability is shown by `P`, or with none by the exact characteristic polynomial.
    """

    interval: Interval
    rho: float
    is_stable: bool
    P: MatrixFunction | None = None

    @property
    def sides(self) -> Sides:
        return _one_side(self.interval, self.is_stable)

    def holds(self, piece: Piece, exact: bool) -> bool:
        if not piece.is_constant:
            return False
        if not self.interval[0] <= self.rho <= self.interval[1]:
            return False
        claim = piece.block.claim.at([self.rho])
        if not self.is_stable:
            return _poles_at(claim, self.rho).unstable(thorough=True) is not None
        P = self.P
        certificate = (
            exact_certificate(claim) if P is None else paired(LyapunovProof, claim, P, "user")
        )
        return find_doubt(certificate, exact) is None


def _poles_at(claim: StabilityClaim, rho: float) -> Poles:
    return Poles(Pencil.of_state_matrix(claim.A, (rho,)), claim.region)


def has_far_witness(piece: Piece, edge: float) -> bool:
    """Tell whether a pole is confirmed outside at one of ever sparser points beyond `edge`.

    That none is, is no proof. It is what a tail "by computed poles" means.
    """
    assert piece.form is not None
    claim = piece.block.claim
    with np.errstate(all="ignore"):
        for rho in in_time(_far_points(piece.form.matrix.rounded, edge)):
            # A part of a formula may overflow before its entries do.
            with suppress(UndefinedError):
                is_suspect = claim.region.excess(np.linalg.eigvals(claim.A(rho))).max() > 0
                if is_suspect and _poles_at(claim, rho).unstable() is not None:
                    return True
    return False


def _far_points(A: Polynomial, edge: float) -> Iterator[float]:
    yield from _points_beyond(A, edge)
    if abs(edge) < 1:
        # From a tiny edge, the points are far apart by the time they reach one, or never do.
        yield from _points_beyond(A, math.copysign(1, edge))


def _points_beyond(A: Polynomial, edge: float) -> Iterator[float]:
    bits = 0.0
    while (bits := bits + max(1 / max(A.degree, 1), bits * _FAR_GROWTH)) < _FARTHEST_BITS:
        rho = edge * 2**bits
        if math.isinf(rho) or not np.abs(A(rho)).max() < 2.0**OVERFLOW_BITS:
            return
        yield rho
