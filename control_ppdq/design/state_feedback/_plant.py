"""The plant at sample points of an interval or a box, with its optimal LQR gains there."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache, cached_property
from itertools import product

import control
import numpy as np
from slycot.exceptions import SlycotError, SlycotWarning

from ...core._budget import CALL, EIGENVALUES, spend, spend_products
from ...core._types import AnyArray, Array
from ...core._work import ignoring_warnings
from ...formula import _graph
from ...formula._matrix import (
    MatrixFunction,
    formulas_behind,
    from_node,
    from_series,
    names_in,
    rounded_series,
    values_on,
)
from ...formula._polynomial import Polynomial
from ...modeling._polynomial import polynomial_of
from ...numerics import _series
from ...numerics._lyapunov import gramian, solve_riccati
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof.algebra._knots import inner_knots
from ...search._units import local_series, on_interval
from ._request import (
    NoOptimalGain,
    Request,
    as_formula,
    controllability_scaling,
    cube_samples,
    from_cube,
)

# Added to divisors that may be zero, such as the cost of a stable plant with Q = 0.
TINY = 1e-300
# A cost ratio, or an entry of a loop, from this size on stands for an infinite one.
HUGE = 1e100
# A state weight this far below the largest input weight is lost in rounding.
_NEGLIGIBLE_WEIGHT = 1e-16
# On a box, each term of a gain adds a row of unknowns for every state to a dense system.
_MOST_TERMS = 100
# Such a gain is stored, and enclosed in its proof, with every product of powers up to its degree.
_MOST_STORED_TERMS = 7000


def sampled_plant(request: Request) -> SampledPlant:
    return _OnBox(request) if request.is_on_box else _OnInterval(request)


class SampledPlant(ABC):
    """The plant at the rows x of [-1, 1]ᵈ, which stands for the box, with its states scaled.

    A polynomial gain is a stack of coefficients of Chebyshev polynomials, by rising total degree.
    The samples only grow.
    """

    # Whether the plant varies with a parameter that the gain may not follow.
    has_unscheduled = False

    def __init__(self, request: Request) -> None:
        self.request, self.box, self.discrete = request, request.claim.box, request.claim.discrete
        A, B = request.sizes(*request.matrices)
        d = _design_scales(A, B, request) if request.states is None else request.states
        self.scaling = Scaling(d)
        self._sizes = self.scaling.A(A), self.scaling.B(B)
        self.noise = np.diag(1 / d**2) if request.states is None else np.eye(len(d))
        self.x: Array = np.zeros((0, len(self.box.sides)))
        # The last gain whose costliest points were sought, and are among the samples.
        self.searched: MatrixFunction | None = None
        self._last_gain: tuple[Array, MatrixFunction] | None = None
        self._moves = np.array([low < high for low, high in self.box.sides])
        self._gains: dict[bytes, Array] = {}
        # Set once LQR has failed in the units that all points share, since it is slower.
        self._scales_each_point = False

    @property
    @abstractmethod
    def highest_degree(self) -> int | None:
        """The degree of a gain beyond which there is no use or no room, if there is one."""

    @abstractmethod
    def refine_for(self, degree: int) -> None:
        """Take enough samples to fit a gain of this degree."""

    @abstractmethod
    def basis(self, degree: int) -> Array:
        """Return the polynomials (columns) at the samples (rows)."""

    @abstractmethod
    def degree_of(self, coefficients: Array) -> int: ...

    @abstractmethod
    def _polynomial(self, coefficients: Array) -> MatrixFunction: ...

    def polynomial(self, coefficients: Array) -> MatrixFunction:
        """Return the gain with these coefficients, in the user's units.

        The last one is kept, so that a search for its cost is not repeated.
        """
        if self._last_gain is None or not np.array_equal(self._last_gain[0], coefficients):
            self._last_gain = coefficients.copy(), self._polynomial(coefficients)
        return self._last_gain[1]

    def capped(self, limit: int | None) -> int | None:
        return min((d for d in (limit, self.highest_degree) if d is not None), default=None)

    @property
    def points(self) -> Array:
        """The samples in the user's units."""
        return from_cube(self.x, self.box)

    def to_cube(self, points: Array) -> Array:
        """Undo `points`, with zero along each side on which nothing changes."""
        columns = zip(points.T, self.box.sides, self._moves, strict=True)
        x = [_series.to_unit(v, side) if moves else 0 * v for v, side, moves in columns]
        return np.asarray(np.column_stack(x).clip(-1, 1) + 0.0)

    def add_points(self, points: Array) -> None:
        self._add(self.to_cube(points))

    def _add(self, x: Array) -> None:
        x = np.unique(np.vstack([self.x, x * self._moves + 0.0]), axis=0)
        # A budget may end the evaluation, and must leave the samples as they were.
        (self.A, self.B), (self.Q, self.R), self.x = self.matrices_at(x), self.weights_at(x), x
        for name in ("_optimum", "optimal_metrics"):
            self.__dict__.pop(name, None)

    def matrices_at(self, x: Array) -> tuple[Array, Array]:
        """Return A and B at rows of the cube."""
        points = from_cube(x, self.box)
        A, B = (values_on(M, self.box, points) for M in self.request.matrices)
        return self.scaling.A(A), self.scaling.B(B)

    def weights_at(self, x: Array) -> tuple[Array, Array]:
        """Return Q and R at rows of the cube."""
        Q, R = self.request.weights_at(from_cube(x, self.box))
        return self.scaling.form(Q), R

    @property
    def nstates(self) -> int:
        return len(self.noise)

    def fine_inputs(self) -> Array:
        """Return B at enough points to show where it is weakest."""
        return self.B

    def gains(self, coefficients: Array) -> Array:
        return _series.combine(self.basis(self.degree_of(coefficients)), coefficients)

    def gains_of(self, K: MatrixFunction, x: Array) -> Array:
        """Return a gain in the user's units, which may be a table, at rows of the cube."""
        K = as_formula(K) if self.request.is_on_box else K
        return self.scaling.gain(values_on(K, self.box, from_cube(x, self.box)))

    def least_squares(self, degree: int, gains: Array) -> Array:
        """Return the Chebyshev coefficients that best fit one gain for each point."""
        fit = np.linalg.lstsq(self.basis(degree), gains.reshape(len(gains), -1))[0]
        return np.asarray(fit).reshape(-1, *gains.shape[1:])

    @property
    def optimal_gains(self) -> Array:
        return self._optimum[0]

    @property
    def optimal_costs(self) -> Array:
        return self._optimum[1]

    @cached_property
    def optimal_metrics(self) -> Array:
        return self.misfit_metrics(*self._optimum)

    @cached_property
    def _optimum(self) -> tuple[Array, Array]:
        try:
            return self._solve_lqr()
        except NoOptimalGain:
            if self._scales_each_point:
                raise
        self._scales_each_point, self._gains = True, {}
        return self._solve_lqr()

    def _solve_lqr(self) -> tuple[Array, Array]:
        if not (self.discrete or self._scales_each_point):
            self._solve_at_once()
        solve = _rescaled_lqr_gain if self._scales_each_point else lqr_gain
        for k, (x, point) in enumerate(zip(self.x, self.points, strict=True)):
            if x.tobytes() not in self._gains:
                gain = solve(self.A[k], self.B[k], self.Q[k], self.R[k], self.discrete)
                if gain is None:
                    raise NoOptimalGain(tuple(point.tolist()))
                self._gains[x.tobytes()] = gain
        gains = np.array([self._gains[x.tobytes()] for x in self.x])
        costs = self.costs(gains)[0]
        if not np.isfinite(costs).all():
            raise NoOptimalGain(tuple(self.points[np.argmax(~np.isfinite(costs))].tolist()))
        return gains, costs

    def _solve_at_once(self, tolerance: float = 1e-8) -> None:
        """Solve the new samples by doubling, which is far quicker than a call for each.

        A gain is kept only if a step of Newton's method leaves it where it is.
        """
        new = [k for k, x in enumerate(self.x) if x.tobytes() not in self._gains]
        if not new:
            return
        A, B, Q, R = self.A[new], self.B[new], self.Q[new], self.R[new]
        with np.errstate(all="ignore"):
            factor = np.linalg.solve(R, B.mT)
            gains = np.nan_to_num(factor @ solve_riccati(A, B @ factor, Q))
            refined = factor @ self.loop_costs(A, B, Q, R, gains)[1]
            errors, sizes = (np.abs(K).max(axis=2) for K in (refined - gains, gains))
        for k in np.flatnonzero((errors < tolerance * sizes).all(axis=1)):
            self._gains[self.x[new[k]].tobytes()] = refined[k]

    def costs(self, K: Array) -> tuple[Array, Array]:
        """Return ``trace P`` at each point, infinite where the loop is unstable, and P."""
        return self.loop_costs(self.A, self.B, self.Q, self.R, K)

    def loop_costs(self, A: Array, B: Array, Q: Array, R: Array, K: Array) -> tuple[Array, Array]:
        P = self._gramians(A - B @ K, Q + K.mT @ R @ K)
        return np.nan_to_num(np.einsum("kii,ii->k", P, self.noise), nan=np.inf), P

    def covariances(self, K: Array) -> Array:
        return self._gramians(np.ascontiguousarray((self.A - self.B @ K).mT), self.noise)

    def _gramians(self, loops: Array, weights: Array) -> Array:
        if not self._scales_each_point:
            return gramian(loops, weights, self.discrete)
        d = np.array([balancing(magnitude) for magnitude in np.abs(loops)])
        rows, columns = d[:, :, None], d[:, None, :]
        loops, weights = loops / rows * columns, weights * rows * columns
        if not self.discrete:
            # Each loop gets its own unit of time too, since the stack shares one Cayley transform.
            speeds = power_of_two(np.exp(np.linalg.slogdet(loops)[1] / self.nstates))[:, None, None]
            loops, weights = loops / speeds, weights / speeds
        return np.asarray(gramian(loops, weights, self.discrete) / rows / columns)

    def misfit_metrics(self, K: Array, costs: Array) -> Array:
        """Return the state covariances under the gains K, as shares of their `costs`."""
        return self.covariances(K) / (costs[:, None, None] + TINY)

    def ratios(self, costs: Array) -> Array:
        """Return `costs` as multiples of the optimum; an infinite cost gives a `HUGE` ratio."""
        return (np.minimum(costs, HUGE**2) + TINY) / (self.optimal_costs + TINY)

    def ratios_of(self, K: MatrixFunction) -> Array:
        return self.ratios(self.costs(self.gains_of(K, self.x))[0])


class _OnInterval(SampledPlant):
    """Chebyshev nodes in one parameter. They are refined as the gain's degree rises."""

    def __init__(self, request: Request, first_degree: int = 16) -> None:
        super().__init__(request)
        self._has_formula = request.polynomials is None or bool(request.varying_weights)
        self._grid_degree = first_degree if self._moves[0] else 0
        x = _series.chebyshev_nodes(self._grid_degree)[:, None]
        if self._moves[0] and self._has_formula:
            x = np.vstack([x, self.to_cube(self._landmarks()[:, None])])
        self._add(x)

    def _landmarks(self, most_knots: int = 128, most_steps: int = 48, per_octave: int = 3) -> Array:
        """Return where a formula may do what a Chebyshev grid misses: at knots, and toward zero."""
        low, high = self.box.interval
        (inner,) = inner_knots(formulas_behind(*self.request.problem), self.box)
        points = inner[:: len(inner) // most_knots + 1]
        if low > 0 or high < 0:
            count = int(per_octave * abs(np.log2(abs(high)) - np.log2(abs(low))))
            points += np.geomspace(low, high, min(count, most_steps) + 1)[1:-1].tolist()
        return np.array(points)

    @property
    def highest_degree(self) -> int | None:
        return None if self._moves[0] else 0

    def refine_for(self, degree: int) -> None:
        """Sample at over twice as many points as a gain of this degree has coefficients.

        New points go midway in angle, which keeps Chebyshev nodes such.
        """
        # A formula's landmarks may crowd in one place, so they do not count.
        while self._has_formula and 0 < self._grid_degree < 2 * degree + 3:
            self._add(_series.chebyshev_nodes(2 * self._grid_degree)[:, None])
            self._grid_degree *= 2
        while 1 < len(self.x) < 2 * (degree + 2):
            angles = np.arccos(self.x)
            self._add(np.cos((angles[1:] + angles[:-1]) / 2))

    def matrices_at(self, x: Array) -> tuple[Array, Array]:
        if self.request.polynomials is None:
            # No interpolant follows 1/v over decades, or the kinks of a table.
            return super().matrices_at(x)
        return _series_at(self._sizes[0], x), _series_at(self._sizes[1], x)

    def gains_of(self, K: MatrixFunction, x: Array) -> Array:
        if rounded_series(K) is None:
            return super().gains_of(K, x)
        return _series_at(self.scaling.gain(local_series(K, self.box.interval)), x)

    def fine_inputs(self, count: int = 1024) -> Array:
        x = np.union1d(self.x, _series.chebyshev_nodes(count))[:, None]
        return self.scaling.B(values_on(self.request.B, self.box, from_cube(x, self.box)))

    def basis(self, degree: int) -> Array:
        return _series.basis_values(self.x[:, 0], degree, "chebyshev")

    def degree_of(self, coefficients: Array) -> int:
        return len(coefficients) - 1

    def _polynomial(self, coefficients: Array) -> MatrixFunction:
        K = polynomial_of(self.scaling.original_gain(coefficients), "chebyshev", (-1.0, 1.0))
        return on_interval(K, self.box.interval)


def _series_at(terms: Array, x: Array) -> Array:
    return _series.combine(_series.basis_values(x[:, 0], len(terms) - 1, "chebyshev"), terms)


class _OnBox(SampledPlant):
    """Corners and scattered points, for gains of a total degree in the scheduled parameters."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._moves &= np.isin(self.box.names, list(names_in(*request.problem)))
        scheduled = np.isin(self.box.names, request.scheduled)
        self._axes = np.flatnonzero(self._moves & scheduled).tolist()
        self.has_unscheduled = bool((self._moves & ~scheduled).any())
        self._add(np.vstack([cube_samples(len(self.box.sides)), self._table_points()]))

    def _table_points(self, most: int = 256) -> Array:
        """Return the grid of a small table, where the cost tends to peak."""
        knots = inner_knots(formulas_behind(*self.request.problem), self.box)
        axes = [[*side, *inner] for side, inner in zip(self.box.sides, knots, strict=True)]
        points = list(product(*axes)) if math.prod(map(len, axes)) <= most else []
        return self.to_cube(np.reshape(points, (-1, len(axes))))

    @property
    def highest_degree(self) -> int:
        count, degree = len(self._axes), 0
        while (
            count
            and math.comb(degree + 1 + count, count) <= _MOST_TERMS
            and (degree + 2) ** count <= _MOST_STORED_TERMS
        ):
            degree += 1
        return degree

    def refine_for(self, degree: int, samples_per_term: int = 4) -> None:
        needed = samples_per_term * len(_exponents(len(self._axes), degree))
        if self._axes and len(np.unique(self.x[:, self._axes], axis=0)) < needed:
            self._add(cube_samples(self.x.shape[1], needed))

    def basis(self, degree: int) -> Array:
        exponents = _exponents(len(self._axes), degree)
        values = np.ones((len(self.x), len(exponents)))
        for axis, powers in zip(self._axes, exponents.T, strict=True):
            values *= _series.basis_values(self.x[:, axis], degree, "chebyshev")[:, powers]
        return values

    def degree_of(self, coefficients: Array) -> int:
        count, terms = len(self._axes), len(coefficients)
        return next(d for d in range(terms) if math.comb(d + count, count) == terms)

    def _polynomial(self, coefficients: Array) -> MatrixFunction:
        terms, degree = self.scaling.original_gain(coefficients), self.degree_of(coefficients)
        ranges = {self.box.names[axis]: self.box.sides[axis] for axis in self._axes}
        if len(scheduled := self.request.scheduled) < 2:
            K = Polynomial(terms, "chebyshev", *ranges.values()) if degree else Polynomial(terms)
            return from_series(K, scheduled[0] if scheduled else None)
        if degree == 0:
            return from_node(_graph.constant(terms[0]))
        full = np.zeros((degree + 1,) * len(ranges) + terms.shape[1:])
        full[tuple(_exponents(len(ranges), degree).T)] = terms
        arguments = [_graph.parameter(name) for name in ranges]
        node = _graph.polynomial(full, "chebyshev", *ranges.values(), arguments=arguments)
        return from_node(node, ranges)


@cache
def _exponents(count: int, degree: int) -> AnyArray:
    """Return as rows the powers of `count` variables up to a total `degree`, the lowest first."""
    rows: list[tuple[int, ...]] = [()]
    for _ in range(count):
        rows = [(*row, power) for row in rows for power in range(degree + 1 - sum(row))]
    return np.array(sorted(rows, key=sum), dtype=int).reshape(len(rows), count)


def _design_scales(A: Array, B: Array, request: Request) -> Array:
    """Balance the Hamiltonian matrix, by scales that keep its structure.

    The geometric mean of the state's and the costate's scales is that of
    `scipy.linalg.solve_continuous_are`.
    """
    a, b = np.abs(A).sum(axis=0), np.abs(B).sum(axis=0)
    Q, R = request.mean_weights
    coupling = b @ np.abs(np.linalg.inv(R)) @ b.T
    d = balancing(np.block([[a, coupling], [np.abs(Q), a.T]]))
    return power_of_two(np.sqrt(d[: len(a)] / d[len(a) :]))


def _rescaled_lqr_gain(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> Array | None:
    """Return `lqr_gain`, by way of units in which the input reaches all states alike."""
    units = controllability_scaling(A[None], B[None])
    units = units._replace(frequency=1.0) if discrete else units
    A, B, Q, R = units.A(A), units.B(B), units.form(Q), units.input_form(R)
    # With unit weights on the inputs, a weak one does not make R look singular.
    unit = 1 / power_of_two(np.sqrt(R.diagonal() / R.max()))
    # Riccati solvers balance the weights against each other, and lose their way on one that is
    # too small to count.
    Q = np.where(np.abs(Q) < _NEGLIGIBLE_WEIGHT * R.max(), 0, Q)
    gain = lqr_gain(A, B * unit, Q / R.max(), R * np.outer(unit, unit) / R.max(), discrete)
    return None if gain is None else units.original_gain(gain * unit[:, None])


def lqr_gain(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> Array | None:
    """Return the optimal gain from SLICOT, or else from SciPy, if either one stabilizes."""
    riccati = control.dare if discrete else control.care
    for method in ("slycot", "scipy"):
        # python-control checks its arguments at length, and then splits a matrix of twice the side.
        spend(80 * CALL)
        spend_products((2 * len(A),), 2 * EIGENVALUES)
        try:
            with ignoring_warnings(RuntimeWarning, SlycotWarning):
                _, poles, gain = riccati(A, B, Q, R, method=method)
        # python-control raises SLICOT's warning of an inaccurate solution as an error.
        except (ValueError, ArithmeticError, SlycotError, SlycotWarning):
            continue
        if np.isfinite(gain).all() and ((np.abs(poles) - 1 if discrete else poles.real) < 0).all():
            return np.asarray(gain, dtype=float)
    return None
