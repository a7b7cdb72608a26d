"""The conditions on a Lyapunov matrix of given degrees under variation, at points of a box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice, product

import numpy as np

from ...core._types import AnyArray, Array, Point
from ...core._work import in_time
from ...modeling._matrix_functions import MatrixFunction, formulas_behind
from ...numerics import _series
from ...numerics._centering import ITERATIONS_PER_DECOMPOSITION, Inequalities, iteration_cost
from ...numerics._scaling import Scaling
from ...numerics._stack import adjoint
from ...proof._lyapunov import StabilityClaim
from ...proof.arithmetic._on_cell import between_knots
from ...search._basis import ChebyshevBasis, dense_points, first_points, moving_sides
from ...search._grid import Degrees, nodes_of, values_on

# The first degree, by the number of parameters. Lower ones fail too often to save time.
_FIRST_DEGREES = {1: 4, 2: 2}
# Beyond this the checker, and the samples that keep P from swinging, cost more than a degree gains.
_HIGHEST_DEGREE = 32
# Along a constant parameter, splitting the box is cheaper than a higher degree.
_HIGHEST_CONSTANT_DEGREE = 4
# With more parameters in P than this, their degrees are bounded in sum.
_MOST_SIDES_OF_A_FULL_GRID = 2
# Points are taken as for a degree this many times as high, since P is pushed to their limit.
_OVERSAMPLING = 1.5
# The probes hold about this many entries, but there are this many for each term at least.
_PROBE_ENTRIES, _PROBES_PER_TERM, _LEAST_PROBES, _MOST_PROBES = 2**19, 8, 48, 3000
# Between knots a product of tables is a polynomial, whose dips these nodes are enough to find.
_CELL_DEGREE = 8
# A place that the checker doubts gets this share of probes more, down to this share of a side away.
_SHARE_NEAR_A_DOUBT, _NEAREST = 0.1, 1e-4
# A step holds about a dozen stacks of the inequalities' size.
_BYTES_PER_ENTRY = 12 * 8


def degree_sequence(claim: StabilityClaim, most: int | None) -> list[Degrees]:
    """Return the degrees to try in turn. P is free of a parameter that may jump."""
    most = _HIGHEST_DEGREE if most is None else most
    caps = [
        min(most, _HIGHEST_DEGREE if rate else _HIGHEST_CONSTANT_DEGREE) * moves * (rate < math.inf)
        for rate, moves in zip(claim.rates, moving_sides(claim.box, [claim.A]), strict=True)
    ]
    first = _FIRST_DEGREES.get(sum(map(bool, caps)), 1)
    doubled = [
        tuple(min(first << k, cap) for cap in caps) for k in range(_HIGHEST_DEGREE.bit_length())
    ]
    # A P that changes with the constant parameters alone bears any rate.
    still = tuple(
        0 if rate else degree for degree, rate in zip(doubled[0], claim.rates, strict=True)
    )
    return list(dict.fromkeys([(0,) * len(caps), still, *doubled]))


class RateSamples:
    """Poses `claim` in the `states`, for a P with `degrees` along the sides.

    There is an inequality for each point, shape and corner of the box of rates, in that order.
    """

    def __init__(self, claim: StabilityClaim, degrees: Degrees, states: Scaling) -> None:
        self.claim, self.box, self.degrees, self.states = claim, claim.box, degrees, states
        self._is_full = np.count_nonzero(degrees) <= _MOST_SIDES_OF_A_FULL_GRID
        self.basis = ChebyshevBasis(claim.box, degrees, None if self._is_full else max(degrees))
        self.axes = [axis for axis in claim.drifting if degrees[axis]]
        signs = list(product((1.0, -1.0), repeat=len(self.axes)))
        self._corners = np.array(signs) * [claim.rates[axis] for axis in self.axes]
        self._rows = [
            (k, corner)
            for k, shape in enumerate(claim.shapes)
            for corner in (
                self._corners if shape.implies_decay(claim.discrete) else 0 * self._corners[:1]
            )
        ]

    @property
    def rows_per_point(self) -> int:
        return len(self._rows)

    @cached_property
    def first_points(self) -> Array:
        return self.first_points_for([self.claim.A])

    def first_points_for(self, model: Sequence[MatrixFunction]) -> Array:
        degrees = tuple(math.ceil(_OVERSAMPLING * degree) for degree in self.degrees)
        return first_points(self.box, degrees if self._is_full else self.degrees, model)

    def bytes_for(self, points: Array) -> int:
        n, is_complex = self.claim.A.shape[0], any(shape.has_corner for shape in self.claim.shapes)
        entries = n * n * (1 + is_complex) + len(self.basis)
        return len(points) * self.rows_per_point * entries * _BYTES_PER_ENTRY

    def cost_for(self, points: Array) -> float:
        """Return the operations of one iteration on the conditions at `points`."""
        n = self.claim.A.shape[0]
        return iteration_cost(len(points) * self.rows_per_point, n, n, len(self.basis))

    @cached_property
    def _to_basis(self) -> Array:
        """On a full grid the terms are the values at its nodes, which preconditioners prefer."""
        if not self._is_full:
            return np.eye(len(self.basis))
        return np.asarray(np.linalg.inv(self.basis.at(nodes_of(self.box, self.degrees))))

    def values(self, points: Array, along: int | None = None) -> Array:
        """Return the rows that combine the terms to P at `points`, or to a derivative."""
        return np.asarray(self.basis.at(points, along) @ self._to_basis)

    def terms_through(self, points: Array, P: Array) -> Array:
        """Fit the terms to values of P."""
        return _series.combine(np.linalg.pinv(self.values(points)), P)

    def matrix(self, terms: Array) -> MatrixFunction:
        """Return P in the user's units."""
        inverse = self.states.inverse
        return self.basis.series(inverse.T @ _series.combine(self._to_basis, terms) @ inverse)

    def A(self, points: Array) -> Array:
        return self.states.A(values_on(self.claim.A, self.box, points))

    def inequalities(self, points: Array, factor: float = 1.0) -> Inequalities:
        """Return the conditions at `points`, for `factor` times the rates."""
        pairs, n = self._pairs(self.A(points)), self.claim.A.shape[0]
        M, N = (np.stack([pairs[k][side] for k, _ in self._rows], axis=1) for side in (0, 1))
        slopes = np.zeros((len(points), self.rows_per_point, len(self.basis)))
        for axis, speeds in zip(self.axes, np.transpose([x for _, x in self._rows]), strict=True):
            slopes += factor * speeds[:, None] * self.values(points, axis)[:, None]
        values = np.repeat(self.values(points), self.rows_per_point, axis=0)
        return Inequalities(
            M.reshape(-1, n, n), N.reshape(-1, n, n), values, slopes.reshape(values.shape)
        )

    def residuals_at_rest(self, A: Array, P: Array) -> list[AnyArray]:
        """Return a stack for each shape."""
        halves = (adjoint(M) @ P @ N for M, N in self._pairs(A))
        return [-half - adjoint(half) for half in halves]

    def distinct_at_rest(self, count: int) -> tuple[AnyArray, AnyArray]:
        """Index one inequality for each of `count` points and each shape, and then all by those."""
        owners = np.arange(count)[:, None] * len(self.claim.shapes) + [k for k, _ in self._rows]
        _, kept, copies = np.unique(owners.ravel(), return_index=True, return_inverse=True)
        return kept, copies

    def for_each_row(self, stacks: list[AnyArray]) -> AnyArray:
        """Repeat one stack for each shape, to match the `inequalities`."""
        rows = np.stack([stacks[k] for k, _ in self._rows], axis=1)
        return rows.reshape(-1, *rows.shape[2:])

    def _pairs(self, A: Array) -> list[tuple[AnyArray, AnyArray]]:
        """Return for each shape M and N such that its residual is ``-(MᴴPN + NᴴPM)``."""
        identity, pairs = np.broadcast_to(np.eye(A.shape[-1]), A.shape), []
        for shape in self.claim.shapes:
            # A second rotation gives the conjugate of the first one's residual.
            N = shape.upright.normalized(shape.rotations[0] * A)
            pairs.append((N + identity, N - identity) if shape.is_bounded else (identity, N))
        return pairs

    @cached_property
    def probes(self) -> Array:
        """A dense sample, with points inside each cell of a table, however narrow that is."""
        A, box = self.claim.A, self.box
        most = int(np.clip(_PROBE_ENTRIES // A.shape[0] ** 2, _LEAST_PROBES, _MOST_PROBES))
        most = max(most, _PROBES_PER_TERM * len(self.basis))
        points = [dense_points(box, self.degrees, [A], most)]
        cells = list(islice(between_knots(formulas_behind(A), box), most))
        if 1 < len(cells) < most:
            moving = moving_sides(self.claim.box, [A])
            sides = max(sum(moving), 1)
            degree = 2 * int(np.clip((most / len(cells)) ** (1 / sides) / 2, 1, _CELL_DEGREE / 2))
            if len(cells) * degree**sides <= 2 * most:
                degrees = tuple(degree * moves for moves in moving)
                points += [nodes_of(cell, degrees) for cell in cells]
        return np.unique(np.vstack(points), axis=0)

    def probes_near(self, point: Point) -> Array:
        """Return `point`, and others that are off it by each order of magnitude along each side."""
        low, high = np.transpose(self.box.sides)
        size = (int(_SHARE_NEAR_A_DOUBT * len(self.probes)), len(low))
        random = np.random.default_rng(0)
        offsets = random.choice((-1, 0, 1), size) * _NEAREST ** random.uniform(size=size) ** 2
        return np.vstack([point, np.clip(point + offsets * (high - low), low, high)])

    def reach(
        self, terms: Array, points: Array, weights_near: Callable[[Array], AnyArray]
    ) -> tuple[Array, float]:
        """Return the factor on the rates that P bears at each point, and the cost of this call.

        A factor is negative where P fails at rest.
        """
        n = self.claim.A.shape[0]
        count = max(_PROBE_ENTRIES // (n * n * self.rows_per_point), 1)
        parts = in_time(points[start : start + count] for start in range(0, len(points), count))
        factors = [self._factors(terms, part, weights_near(part)) for part in parts]
        return np.concatenate(factors), ITERATIONS_PER_DECOMPOSITION * self.cost_for(points) / 2

    def _factors(self, terms: Array, points: Array, weights: AnyArray) -> Array:
        """The factor is the reciprocal of the largest eigenvalue of Ṗ, relative to the residual."""
        P = _series.combine(self.values(points), terms)
        slopes = [_series.combine(self.values(points, axis), terms) for axis in self.axes]
        factors, owners = np.full(len(points), np.inf), [k for k, _ in self._rows]
        for k, (M, N) in enumerate(self._pairs(self.A(points))):
            # Weights keep the small eigenvalues of a stiff residual from being lost in rounding.
            W, shape = weights[:, owners.index(k)], self.claim.shapes[k]
            half = adjoint(M @ W) @ P @ (N @ W)
            levels, axes = np.linalg.eigh(-half - adjoint(half))
            if slopes and shape.implies_decay(self.claim.discrete):
                W = W @ (axes / np.sqrt(np.where(levels > 0, levels, np.inf))[:, None])
                relative = np.array([adjoint(W) @ slope @ W for slope in slopes])
                # Opposite corners have opposite eigenvalues.
                for corner in self._corners[: len(self._corners) // 2]:
                    drift = np.linalg.eigvalsh(np.tensordot(corner, relative, 1))
                    factors = np.minimum(factors, 1 / np.abs(drift).max(axis=1))
            deficit = levels[:, 0]
            factors = np.where(deficit > 0, factors, np.fmin(np.minimum(factors, 0), deficit))
        return factors
