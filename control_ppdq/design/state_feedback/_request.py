"""The question that a state feedback answers, and the forms that its gain takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ...core._box import Box
from ...core._types import Array, Point
from ...formula._matrix import (
    MatrixFunction,
    coefficients_of,
    from_node,
    names_in,
    node_of,
    on_box,
    published,
    rounded_series,
    values_on,
)
from ...formula._matrix_algebra import under_feedback
from ...modeling._polynomial import PolynomialMatrix, polynomial_of
from ...numerics._scaling import Scaling, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...regions import Region, read_region, shapes_of
from ...search._units import local_series

# A state that is reached more weakly than this keeps this scale, whose square is still a float.
_WEAKEST = 2.0**-450

# A symmetric matrix of numbers, or a formula that is one up to rounding.
Weight = Array | MatrixFunction


@dataclass(frozen=True, eq=False)
class Request:
    """Find K that makes `claim` true of ``A - BK``, at a low cost for the weights Q and R.

    The cost is summed over initial states of one unit each: the user's, or else `states`. On a
    box, K depends on the parameters in `scheduled` only. If the request `is_dual`, A and B are
    the transposes of an observer's A and C.
    """

    claim: StabilityClaim
    B: MatrixFunction
    Q: Weight
    R: Weight
    states: Array | None = None
    scheduled: tuple[str, ...] = ()
    is_dual: bool = False

    @property
    def is_on_box(self) -> bool:
        return len(self.claim.box.sides) > 1

    @property
    def region(self) -> Region:
        """Where the poles must lie. Under variation that includes stability."""
        return Region(self.claim.shapes)

    @property
    def has_plain_region(self) -> bool:
        return self.region == read_region(None, self.claim.discrete)

    @property
    def lqr_suffices(self) -> bool:
        """Whether every gain of finite cost serves."""
        return self.has_plain_region and not self.claim.varies

    @cached_property
    def polynomials(self) -> tuple[PolynomialMatrix, PolynomialMatrix] | None:
        """A and B as coefficients in one parameter, or ``None`` if they are held as formulas."""
        A, B = rounded_series(self.claim.A), rounded_series(self.B)
        if self.is_on_box or A is None or B is None:
            return None
        return (
            polynomial_of(A.coefficients, A.basis, A.domain),
            polynomial_of(B.coefficients, B.basis, B.domain),
        )

    @property
    def matrices(self) -> tuple[MatrixFunction, MatrixFunction]:
        """A and B for the finders, which may ignore the rounding of coefficients."""
        return self.polynomials or (self.claim.A, self.B)

    @property
    def varying_weights(self) -> list[MatrixFunction]:
        return [W for W in (self.Q, self.R) if not isinstance(W, np.ndarray)]

    @property
    def problem(self) -> list[MatrixFunction]:
        """The matrices whose variation the optimal gain follows."""
        return [*self.matrices, *self.varying_weights]

    def weights_at(self, points: Array) -> tuple[Array, Array]:
        return weight_at(self.Q, self.claim.box, points), weight_at(self.R, self.claim.box, points)

    @cached_property
    def mean_weights(self) -> tuple[Array, Array]:
        """Constants that stand for Q and R in the choice of units."""
        box = self.claim.box
        points = from_cube(cube_samples(len(box.sides)), box)
        Q, R = (
            W if isinstance(W, np.ndarray) else weight_at(W, box, points).mean(axis=0)
            for W in (self.Q, self.R)
        )
        return Q, R

    def sizes(self, *matrices: MatrixFunction) -> list[Array]:
        """Return for each matrix a stack whose magnitudes add up to the size of its entries."""
        box = self.claim.box
        if not self.is_on_box:
            return [local_series(matrix, box.interval) for matrix in matrices]
        points = from_cube(cube_samples(len(box.sides)), box)
        return [np.abs(values_on(matrix, box, points)).max(axis=0)[None] for matrix in matrices]

    @cached_property
    def natural_units(self) -> Scaling:
        """Units that depend on the plant alone, and not on those that the user chose."""
        return controllability_scaling(*self.sizes(self.claim.A, self.B))

    def has_lopsided_weights(self, ratio: float = 1e6) -> bool:
        """Tell whether the weights differ by so much in natural units that a design may fail."""
        units, (Q, R) = self.natural_units, self.mean_weights
        weights = np.append(units.form(Q).diagonal(), units.input_form(R).diagonal())
        return bool(weights.max() > ratio * weights[weights > 0].min())

    def in_natural_units(self) -> Request:
        """Return the request whose weights are the identity in `natural_units`."""
        d, R = self.natural_units.states, np.power(self.natural_units.inputs, -2.0)
        on_states, on_inputs = (W.diagonal() for W in self.mean_weights)
        if self.is_dual and (scale := np.max(on_states * d**2)):
            # No sensor is trusted more than the user said, since a weak one may be rounding noise.
            R = np.maximum(R, on_inputs / scale)
        return replace(self, Q=np.diag(d**-2.0), R=np.diag(R), states=d)

    def shifted(self) -> Request | None:
        """Return a plant whose stabilizing gains put this one's poles in a one-shape region."""
        shape, *others = shapes_of(self.claim.region)
        if others or shape.has_corner or (self.claim.discrete and not shape.is_bounded):
            return None
        A, B = map(published, self.matrices)
        claim = replace(self.claim, A=shape.upright.normalized(A), discrete=shape.is_bounded)
        return replace(self, claim=claim, B=B / shape.unit)

    def closed_loop(self, K: MatrixFunction) -> StabilityClaim:
        """Return the claim about the unrounded ``A - BK``."""
        A, B, box = self.claim.A, self.B, self.claim.box
        if self.is_on_box:
            K = as_formula(K)
        elif rounded_series(K) is not None:
            # A polynomial that is the rounding of a formula keeps that formula's name.
            box = Box(box.sides, (min(names_in(A, B), default=box.names[0]),))
            A, B, K = (on_box(M, box) for M in (A, B, K))
        return replace(self.claim, A=under_feedback(A, B, K))

    def to_prove(self, K: MatrixFunction) -> StabilityClaim:
        """Return the claim about what will run. Under variation its transpose is another system."""
        loop = self.closed_loop(K)
        return replace(loop, A=loop.A.T) if self.is_dual else loop


class NoOptimalGain(Exception):
    """The Riccati equation has no stabilizing solution at `point`."""

    def __init__(self, point: Point) -> None:
        self.point = point


class MethodFailed(Exception):
    """Why a method ended without a gain, as the rest of the sentence "A gain was not found: "."""

    def __init__(self, cause: str, infeasible: bool = False) -> None:
        self.cause, self.infeasible = cause, infeasible

    @classmethod
    def of_solver(cls, failure: str) -> MethodFailed:
        return cls(f"{failure}. That says nothing about the plant; try another solver=.")


def weight_at(weight: Weight, box: Box, points: Array) -> Array:
    """Return a stack with the weight at each row of `points`."""
    if isinstance(weight, np.ndarray):
        return np.broadcast_to(weight, (len(points), *weight.shape))
    stack = values_on(weight, box, points)
    return (stack + stack.mT) / 2


def as_formula(K: MatrixFunction) -> MatrixFunction:
    """Return a gain in a form that keeps its own parameter among others."""
    return from_node(node_of(K))


def with_ranges(K: MatrixFunction, box: Box, scheduled: Sequence[str]) -> MatrixFunction:
    """Return a gain that carries the names and the ranges of the parameters that it follows."""
    if len(box.sides) == 1:
        return on_box(K, box)
    sides = dict(zip(box.names, box.sides, strict=True))
    return (
        on_box(K, Box(tuple(map(sides.__getitem__, scheduled)), tuple(scheduled)))
        if scheduled
        else K
    )


def transposed(K: MatrixFunction) -> MatrixFunction:
    """Return the transpose of a gain, still as one series or table."""
    if rounded_series(K) is not None or not (node := node_of(K)).operands:
        return K.T
    stack, *rest = node.data
    return from_node(node.rebuilt(node.operands, (np.ascontiguousarray(stack.mT), *rest)))


def is_table(K: MatrixFunction) -> bool:
    return rounded_series(K) is None and coefficients_of(K) is None


def total_degree(K: MatrixFunction) -> int:
    """Return the highest sum of the powers in a term of a gain. A table counts as linear."""
    if (series := rounded_series(K)) is not None:
        return series.degree
    if (terms := coefficients_of(K)) is None:
        return 1
    if terms.ndim == 3:
        return len(terms) - 1
    return int(np.argwhere(terms.any(axis=(-1, -2))).sum(axis=1).max(initial=0))


def degrees_up_to(degrees: Sequence[int], limit: int | None) -> list[int]:
    """Return the rising `degrees` below `limit`, and then `limit` if it cuts them short."""
    return sorted({d if limit is None else min(d, limit) for d in degrees})


def cube_samples(count: int, inner: int = 0, per_axis: int = 12) -> Array:
    """Return the corners, the centre and `inner` or more points of [-1, 1] in `count` variables.

    Those follow Kronecker's sequence for the roots of the primes, which is evenly spread and only
    grows with `inner`. The cosine gives them the density of Chebyshev nodes.
    """
    primes = [p for p in range(2, 4 * count + 4) if all(p % q for q in range(2, p))][:count]
    steps = np.outer(np.arange(1, max(inner, per_axis * count) + 1), np.sqrt(primes))
    return np.vstack(
        [*product((-1.0, 1.0), repeat=count), np.zeros(count), np.cos(np.pi * (steps % 1))]
    )


def from_cube(x: Array, box: Box) -> Array:
    """Return the points of `box` for the rows `x` of the unit cube."""
    low, high = np.transpose(box.sides)
    return np.asarray(np.clip(low * (1 - x) / 2 + high * (1 + x) / 2, low, high))


def controllability_scaling(A: Array, B: Array) -> Scaling:
    """Scale the plant with these Chebyshev series by its strongest paths from the inputs.

    No entry of the scaled ``[A, B] / speed`` is then much above 1, and each state that the
    inputs reach has one near 1 in its row. Balancing A alone cannot do that: it leaves the
    scale of a decoupled state free.
    """
    a, b = np.abs(A).sum(axis=0), np.abs(B).sum(axis=0)
    # No cycle of a / speed has a gain above 1, so the strongest paths are finite.
    speed = 2 * float(power_of_two(float(np.abs(np.linalg.eigvals(a)).max())))
    paths = _strongest(a / speed, b / speed)
    # Each input is raised until it is the strongest on some state.
    shares = (paths / np.maximum(paths.max(axis=1, keepdims=True), _WEAKEST)).max(axis=0)
    inputs = 1 / power_of_two(shares)
    states = (paths * inputs).max(axis=1)
    if (unreached := states == 0).any():
        # These take scales from each other, small enough not to outweigh an input.
        own = _strongest(a[np.ix_(unreached, unreached)] / speed, np.ones((unreached.sum(), 1)))
        push = a[np.ix_(~unreached, unreached)] @ own[:, 0] / (speed * states[~unreached])
        states[unreached] = own[:, 0] / (push.max(initial=0) or 1.0)
    return Scaling(power_of_two(np.maximum(states, _WEAKEST)), speed, inputs)


def _strongest(gains: Array, sources: Array) -> Array:
    """Return, for each column of `sources`, the largest product of `gains` on a path to a state.

    This is the relaxation of Bellman and Ford, with products in place of sums.
    """
    paths = sources.copy()
    for column in paths.T:
        changed = column > 0
        while changed.any():
            offered = (gains[:, changed] * column[changed]).max(axis=1)
            changed = offered > column
            column[changed] = offered[changed]
    return paths
