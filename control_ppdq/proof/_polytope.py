"""The claim that a polytope of polynomial matrices is stable, and its certificate."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core._box import Box
from ..core._shapes import QuadraticForm, Shape
from ..core._text import point_text, range_text
from ..core._types import Array, Interval, Matrix, Rho
from ..core._validation import MAX_PARAMETERS, as_span
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import MatrixFunction, ModelMatrix, from_node, model_matrix, node_of
from ..formula._polynomial import Polynomial
from ..regions import Region, implies_stability, region_remark, shapes_of
from ._checker import Arithmetic, Certificate, Checked, MatrixCertificate
from ._claim import AS_GIVEN, Scope, goal_text
from ._lyapunov import StabilityClaim

# Halving this often leaves every weight of a cell's corner exact in floating point.
MAX_CUTS = 50
# The end of a range prints with this many digits, if only noise follows them.
_PLAIN_DIGITS = 12
# Noise is less than this share of the range.
_NOISE = 1e-13


class Cut(NamedTuple):
    """One half of a cell: of a box along the axis `first`, or of a simplex across an edge."""

    first: int
    second: int
    side: int


Cell = tuple[Cut, ...]
SAMPLED_CAVEAT = "; the model takes numbers only, and is assumed multi-linear, as it is on samples"


class _ConstantClaim:
    """What the claims of `polytope_stability` and `box_stability` share. None has a rate."""

    bounds: dict[str, Interval] | None
    read_as: str
    interval = None
    rate = 0.0

    if TYPE_CHECKING:

        @property
        def region(self) -> Region: ...
        @property
        def discrete(self) -> bool: ...
        @property
        def scope(self) -> Scope: ...

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.2 had another name for this field.
        state.setdefault("read_as", state.pop("reading", ""))
        self.__dict__.update(state)

    @property
    def box(self) -> Box:
        """The ranges of the parameters. A polytope has none."""
        return Box.spanning(self.bounds or {})

    @property
    def rates(self) -> tuple[float, ...]:
        return (0.0,) * len(self.box.sides)

    @property
    def goal(self) -> str:
        return goal_text(implies_stability(self.region, self.discrete))

    @property
    def reading(self) -> str:
        is_stability = implies_stability(self.region, self.discrete)
        return self.read_as + self.scope.remarks(self.box, self.discrete, is_stability)


@dataclass(frozen=True, eq=False)
class PolytopeClaim(_ConstantClaim):
    """The roots of every convex, or multi-linear, mix of `vertices` lie in `region`.

    ``vertices[i]`` is ``[N0 N1 ... Nd]``. For a box, `bounds` names the axes, and the vertices
    run through its corners with the last varying axis changing fastest. `read_as` is a
    clause that says how the model was read. Unless `is_tied`, nothing shows that the vertices
    belong to these `bounds`, so the printed claim is about the vertices alone.
    """

    vertices: Array
    region: Region
    discrete: bool = False
    bounds: dict[str, Interval] | None = None
    read_as: str = ""
    scope: Scope = AS_GIVEN
    is_tied: bool = True

    @property
    def reading(self) -> str:
        if self.is_tied:
            return super().reading
        labels = _box_text(self.box).removeprefix("constant ")
        return f"{super().reading}; their labels, {labels}, are not checked"

    @property
    def degree(self) -> int:
        return int(self.vertices.shape[2] // self.vertices.shape[1] - 1)

    @property
    def axes(self) -> list[str]:
        return [name for name, (low, high) in (self.bounds or {}).items() if low < high]

    def has(self, cell: Cell) -> bool:
        """Tell whether each cut of `cell` halves this set, and leaves its corners exact."""
        count = len(self.vertices) if self.bounds is None else len(self.axes)
        return len(cell) <= MAX_CUTS and all(
            first in range(count) and second in range(count) and side in (0, 1)
            for first, second, side in cell
        )

    def corners(self, cell: Cell) -> Array:
        """Return the corners of `cell`, each a row of weights on the vertices."""
        weights = np.eye(len(self.vertices))
        for first, second, side in cell:
            if self.bounds is None:
                weights[second if side == 0 else first] = (weights[first] + weights[second]) / 2
            else:
                faces = weights.reshape(2**first, 2, -1)
                faces[:, 1 - side] = faces.mean(axis=1)
        return weights

    def weights_at(self, point: Sequence[float]) -> list[Fraction]:
        """Return the exact weights on the corners of the box, at a `point` of it."""
        shares = [Fraction(1)]
        for (low, high), x in zip(self.box.sides, point, strict=True):
            if low < high:
                u = (Fraction(x) - Fraction(low)) / (Fraction(high) - Fraction(low))
                shares = [share * side for share in shares for side in (1 - u, u)]
        return shares

    @property
    def dimension(self) -> int:
        """The number of shares that fix a mix."""
        return len(self.vertices) - 1 if self.bounds is None else len(self.axes)

    @property
    def on_cube(self) -> StabilityClaim | None:
        """The same question, if it has few dimensions, as one about a formula on the unit cube."""
        if not 0 < self.dimension <= MAX_PARAMETERS:
            return None
        A = mixed_state_matrix(self.vertices, self.dimension, self.bounds is not None)
        claim = claim_on(A, cube(self.dimension), self.region, self.discrete)
        return replace(claim, scope=self.scope)

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        if not any(isinstance(c, CellCertificate) for c in certificates):
            return self.on_cube is not None and self.on_cube.is_settled_by(certificates)
        relevant = [
            c
            for c in certificates
            if isinstance(c, CellCertificate)
            and c._claim.bounds == self.bounds
            and np.array_equal(c._claim.vertices, self.vertices)
        ]
        return all(
            _tile({c._cell for c in relevant if c._shape == shape})
            for shape in shapes_of(self.region)
        )

    def describe(self) -> str:
        text = f"every constant mix of {len(self.vertices)} vertices"
        if not self.is_tied:
            text = f"every constant multi-linear mix of the file's {len(self.vertices)} vertices"
        elif self.bounds is not None:
            text = _box_text(self.box)
        elif len(self.vertices) == 1:
            text = "the given matrix"
        return text + region_remark(self.region, self.discrete)

    def locate(self, rho: Rho | Array) -> str:
        """Name a point of a box, or the weights of a mix."""
        if not isinstance(rho, np.ndarray):
            if self.is_tied:
                return point_text("", rho)
            rho = np.array(self.weights_at(self.box.point(rho)), dtype=float)
        return "weights " + np.array2string(rho, precision=4, separator=", ", threshold=16)


@dataclass(frozen=True, eq=False)
class WrittenBoxClaim(_ConstantClaim):
    """The claim of `box_stability` about a model that was called on named parameters.

    `formula` is the question in those parameters that the model uses, and `bounds` has them all.
    """

    formula: StabilityClaim
    bounds: dict[str, Interval]
    read_as: str = ""

    @property
    def region(self) -> Region:
        return self.formula.region

    @property
    def discrete(self) -> bool:
        return self.formula.discrete

    @property
    def scope(self) -> Scope:
        return self.formula.scope

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        return self.formula.is_settled_by(certificates)

    def describe(self) -> str:
        return _box_text(self.box) + region_remark(self.region, self.discrete)

    def locate(self, rho: Rho) -> str:
        return point_text("", rho)


def reading_of(count: int, size: int, degree: int | None, discrete: bool) -> str:
    """Say how `count` vertices were read: as state matrices, or as polynomials of a `degree`."""
    article, noun = ("one ", "matrix") if count == 1 else ("", "matrices")
    head = f"; read as {article}{size} by {size}"
    if degree is None:
        return f"{head} state {noun}"
    return f"{head} polynomial {noun} of degree {degree} in {'z' if discrete else 's'}"


class CellCertificate(Certificate):
    """A proof for one cell of a polytope or a box, and for one shape of the region."""

    _claim: PolytopeClaim
    _shape: Shape
    _cell: Cell


def cell_of(certificate: CellCertificate) -> Cell:
    return certificate._cell


def shape_of(certificate: CellCertificate) -> Shape:
    return certificate._shape


def _box_text(box: Box) -> str:
    return range_text(Box(tuple(map(_without_noise, box.sides)), box.names))


def _without_noise(side: Interval) -> Interval:
    """Drop the last bits that ``1 - 0.56`` leaves in an end, where that narrows the range."""
    low, high = (float(f"{end:.{_PLAIN_DIGITS}g}") for end in side)
    noise = _NOISE * (side[1] - side[0])
    return (
        low if 0 <= low - side[0] <= noise else side[0],
        high if 0 <= side[1] - high <= noise else side[1],
    )


def _tile(cells: set[Cell]) -> bool:
    """Tell whether `cells` make up the whole: it is among them, or both halves of a cut are."""
    if () in cells:
        return True
    edges = {cell[0][:2] for cell in cells}
    return any(
        all(_tile({c[1:] for c in cells if c[0] == (*edge, side)}) for side in (0, 1))
        for edge in edges
    )


def shifts(n: int, degree: int) -> tuple[Array, Array]:
    """Return the two halves of Π, which drop the last and the first block of ``[v; sv; ...]``."""
    return np.eye(degree * n, (degree + 1) * n), np.eye(degree * n, (degree + 1) * n, n)


def slack_residual(DtN: Matrix, P: Matrix, head: Any, tail: Any, form: QuadraticForm) -> Matrix:
    """Return ``DᵀN + NᵀD - H(P)``; for a sector, in the real form of twice the size."""
    a, b_real, b_imag, c = form
    cross: Any = head.T @ P @ tail
    H = b_real * (cross + cross.T)
    if a:
        H = H + a * (head.T @ P @ head)
    if c:
        H = H + c * (tail.T @ P @ tail)
    if b_imag:
        skew = b_imag * (cross - cross.T)
        H = type(H).block([[H, skew], [-skew, H]])
    residual: Matrix = DtN + DtN.T - H
    return residual


def doubled(N: Array, form: QuadraticForm) -> Array:
    """Return N as it multiplies the real and imaginary parts of a vector, for a sector."""
    return np.asarray(np.kron(np.eye(2), N)) if form.b_imag else N


@dataclass(frozen=True, repr=False, eq=False)
class PolytopeCertificate(CellCertificate, MatrixCertificate):
    r"""A solution of :math:`D^T N_i + N_i^T D \succ H(P_i)`, :math:`P_i \succ 0` at each corner.

    It is for one half-plane, disk or sector of the region. The condition is that of Henrion,
    Arzelier, Peaucelle and Šebek (Automatica 37, 2001).

    Attributes
    ----------
    D : array
        The slack matrix ``[D0 D1 ... Dd]``, shared by the corners.
    P : array
        The Lyapunov matrix of each corner, along the first axis.

    See Also
    --------
    polytope_stability

    References
    ----------
    Henrion, Arzelier and Peaucelle (2003), Corollary 7; see :ref:`papers`.
    """

    D: Array
    P: Array
    _claim: PolytopeClaim
    _shape: Shape
    _cell: Cell = ()

    @property
    def corners(self) -> Array:
        """The corners of the cell, each a row of convex weights on the vertices."""
        return self._claim.corners(self._cell)

    @property
    def region(self) -> Region:
        """The part of the region that this certificate is for."""
        return Region((self._shape,))

    def _is_well_formed(self) -> bool:
        count, n, width = self._claim.vertices.shape
        return (
            self._claim.has(self._cell)
            and self.D.shape == doubled(self._claim.vertices[0], self._shape.form).shape
            and self.P.shape == (count, width - n, width - n)
            and bool((self.P == self.P.mT).all())
            and bool(np.isfinite(self.P).all() and np.isfinite(self.D).all())
        )

    def _box(self) -> Box:
        # The conditions are constant matrices.
        return Box.of((0.0, 0.0))

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[Checked]:
        def exactly(matrix: Array) -> Checked:
            stack = np.array(matrix[None], dtype=float)
            return arithmetic.of(ModelMatrix(Polynomial(stack)))

        claim, form = self._claim, self._shape.form
        vertices = doubled(claim.vertices, form)
        head, tail = map(exactly, shifts(claim.vertices.shape[1], claim.degree))
        Dt, corners = exactly(self.D.T), self.corners if self._cell else None
        for k, lyapunov in enumerate(self.P):
            if corners is None:
                N = exactly(vertices[k])
            else:
                # The corner is mixed here, so that its rounding is accounted for.
                used = np.flatnonzero(corners[k])
                mix = np.kron(corners[k, used], np.eye(vertices.shape[1]))
                N = exactly(mix) @ exactly(np.vstack(list(vertices[used])))
            P = exactly(lyapunov)
            yield slack_residual(Dt @ N, P, head, tail, form)
            yield P

    def __repr__(self) -> str:
        part = f"1/{2 ** len(self._cell)} of the set" if self._cell else "the whole set"
        return f"Certificate at {len(self.P)} corners, for {part} and {self._shape!r}"


# Polytopes and polynomial matrices in s as formulas, with no rounding
#
# The weights t1, (1 - t1) t2, (1 - t1)(1 - t2) t3, ..., with the rest on the last vertex, map the
# unit cube onto all convex weights. This is stick breaking (Sethuraman, Statistica Sinica 4, 1994).
# A claim on the cube is therefore the same claim on the polytope. The corners of a box are mixed
# multi-linearly, with one share for each side.


def cube(sides: int) -> dict[str, Interval]:
    """Return the parameters that mix the vertices."""
    return {f"t{k + 1}": (0.0, 1.0) for k in range(sides)}


def stick_weights(shares: Sequence[float]) -> Array:
    """Return the convex weights at a point of the cube."""
    left = np.cumprod([1.0, *(1 - np.asarray(shares))])
    return np.asarray(left * [*shares, 1.0])


def _between(t: Node, start: Node, end: Node) -> tuple[Node, Node]:
    """Return ``(1 - t) start`` and ``t end``."""
    return _graph.multiply(_graph.subtract(_graph.constant(1.0), t), start), _graph.multiply(t, end)


def _convex_mix(shares: Sequence[Node], vertices: list[Node]) -> Node:
    *others, mix = vertices
    for t, vertex in zip(shares[::-1], others[::-1], strict=True):
        rest, part = _between(t, mix, vertex)
        mix = _graph.add(part, rest)
    return mix


def _multilinear_mix(shares: Sequence[Node], mixes: list[Node]) -> Node:
    for t in shares[::-1]:
        pairs = zip(mixes[::2], mixes[1::2], strict=True)
        mixes = [_graph.add(*_between(t, a, b)) for a, b in pairs]
    return mixes[0]


def mixed_state_matrix(vertices: Array, sides: int, is_box: bool) -> ModelMatrix:
    """Return the state matrix of a mix of `vertices`, each ``[N0 N1 ... Nd]``, on the cube."""
    shares = [_graph.parameter(name) for name in cube(sides)]

    def mixed(stack: Array) -> ModelMatrix:
        # What all vertices share stays a constant, as the identity in sI - A does.
        is_shared = (stack == stack[0]).all(axis=0)
        parts = list(map(_graph.constant, np.where(is_shared, 0.0, stack)))
        mix = (_multilinear_mix if is_box else _convex_mix)(shares, parts)
        return from_node(_graph.add(mix, _graph.constant(np.where(is_shared, stack[0], 0.0))))

    n = vertices.shape[1]
    return companion_formula(mixed(-vertices[..., :-n]), mixed(vertices[..., -n:]))


def companion_formula(lower: MatrixFunction, leading: MatrixFunction) -> ModelMatrix:
    """Return the block companion matrix, given ``-[N0 ... Nd-1]`` and ``Nd``."""
    last = _graph.solve(node_of(leading), node_of(lower), "the leading coefficient")
    n, order = last.shape
    if order == n:
        return from_node(last)
    places = np.arange(order * order).reshape(order, order)
    shift = _graph.constant(np.eye(order - n, order, n))
    return from_node(_graph.gather(places, sources=[shift, last]))


def claim_on(
    A: MatrixFunction, bounds: Mapping[str, Interval], region: Region, discrete: bool
) -> StabilityClaim:
    """Return the claim about `A` on the parameters that it uses; if none, on the first."""
    used = {name: span for name, span in bounds.items() if name in node_of(A).names}
    used = used or dict([next(iter(bounds.items()))])
    return StabilityClaim(
        model_matrix(A), Box.spanning(as_span(used), next(iter(used))), region, discrete
    )
