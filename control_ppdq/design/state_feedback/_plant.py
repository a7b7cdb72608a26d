"""The design question, and the plant with its optimal LQR gains at sample points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import control
import numpy as np
from slycot.exceptions import SlycotError, SlycotWarning

from ...core._box import Box
from ...core._types import Array, Rho
from ...core._work import ignoring_warnings, in_time
from ...formula import _graph
from ...formula._table_pieces import inner_knots
from ...modeling._matrix_functions import MatrixFunction, coefficients_of, formulas_behind, names_in
from ...modeling._parametric import formula_of, node_of
from ...modeling._polynomial import PolynomialMatrix, named, polynomial_of
from ...modeling._unrounded import under_feedback
from ...numerics import _series
from ...numerics._lyapunov import gramian
from ...numerics._scaling import Scaling, balancing, power_of_two
from ...proof._lyapunov import StabilityClaim
from ...regions import shapes_of
from ...search._grid import values_on
from ...search._units import local_series, on_interval
from ._natural_units import controllability_scaling

# A state weight this far below the largest input weight is lost in rounding.
_NEGLIGIBLE_WEIGHT = 1e-16
# Added to divisors that may be zero, such as the cost of a stable plant with Q = 0.
TINY = 1e-300
# A cost ratio, or an entry of a loop, from this size on stands for an infinite one.
HUGE = 1e100
# The first grid. It is refined as the gain's degree rises, and wherever a proof fails.
_FIRST_SAMPLES = 16
# Each sample costs a Riccati equation. A point that is left out joins if a proof fails there.
_MOST_KNOTS, _MOST_GEOMETRIC = 128, 48
# This many samples to a doubling of the parameter resolve the cost's peaks for terms like 1/v.
_PER_OCTAVE = 3
# Besides its corners, a box starts with this many samples for each parameter.
_SAMPLES_PER_AXIS = 12
# The point at which an input is weakest is looked for on this many.
_INPUT_SAMPLES = 1024


@dataclass(frozen=True, eq=False)
class Request:
    """Find K that makes `claim` true of ``A - BK``, at a low cost for the weights Q and R.

    The cost is summed over initial states of one unit each: the user's, or else `states`. On a
    box, K depends on the parameters in `scheduled` only. If the request `is_dual`, A and B are
    the transposes of an observer's A and C.
    """

    claim: StabilityClaim
    B: MatrixFunction
    Q: Array
    R: Array
    states: Array | None = None
    scheduled: tuple[str, ...] = ()
    is_dual: bool = False

    @property
    def is_on_box(self) -> bool:
        return len(self.claim.box.sides) > 1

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

    @cached_property
    def polynomials(self) -> tuple[PolynomialMatrix, PolynomialMatrix] | None:
        """A and B as coefficients for the finders, or ``None`` if one is held as a formula."""
        if self.is_on_box:
            return None
        A, B = (_coefficients_of(M) for M in (self.claim.A, self.B))
        return None if A is None or B is None else (A, B)

    def in_natural_units(self) -> Request:
        """Return the request whose weights are the identity in `natural_units`."""
        d, inputs = self.natural_units.states, self.natural_units.inputs
        R = np.power(inputs, -2.0)
        if self.is_dual and (scale := np.max(self.Q.diagonal() * d**2)):
            # No sensor is trusted more than the user said, since a weak one may be rounding noise.
            R = np.maximum(R, self.R.diagonal() / scale)
        return replace(self, Q=np.diag(d**-2.0), R=np.diag(R), states=d)

    def closed_loop(self, K: MatrixFunction) -> StabilityClaim:
        """Return the claim about the unrounded ``A - BK``."""
        if self.is_on_box:
            return replace(self.claim, A=under_feedback(self.claim.A, self.B, as_formula(K)))
        if not isinstance(K, PolynomialMatrix):
            return replace(self.claim, A=under_feedback(self.claim.A, self.B, K))
        name = min(names_in(self.claim.A, self.B), default=self.claim.parameter)
        A, B = (
            named(M, name) if isinstance(M, PolynomialMatrix) else M for M in (self.claim.A, self.B)
        )
        return replace(self.claim, A=under_feedback(A, B, named(K, name)))

    def to_prove(self, K: MatrixFunction) -> StabilityClaim:
        """Return the claim about what will run. Under variation its transpose is another system."""
        loop = self.closed_loop(K)
        return replace(loop, A=loop.A.T) if self.is_dual else loop

    def shifted(self) -> Request | None:
        """Return a plant whose stabilizing gains put this one's poles in a one-shape region."""
        shape, *others = shapes_of(self.claim.region)
        if others or shape.has_corner or (self.claim.discrete and not shape.is_bounded):
            return None
        A, B = self.polynomials or (self.claim.A, self.B)
        A = shape.upright.normalized(A)
        claim = replace(self.claim, A=A, discrete=shape.is_bounded)
        return replace(self, claim=claim, B=B / shape.unit)


def as_formula(K: MatrixFunction) -> MatrixFunction:
    """Return a gain in a form that keeps its own parameter among others."""
    return formula_of(node_of(K), {})


def cube_samples(count: int, inner: int = 0) -> Array:
    """Return the corners, the centre and `inner` or more points of [-1, 1] in `count` variables.

    Those follow Kronecker's sequence for the roots of the primes, which is evenly spread and only
    grows with `inner`. The cosine gives them the density of Chebyshev nodes.
    """
    primes = [p for p in range(2, 4 * count + 4) if all(p % q for q in range(2, p))][:count]
    steps = np.outer(np.arange(1, max(inner, _SAMPLES_PER_AXIS * count) + 1), np.sqrt(primes))
    return np.vstack(
        [*product((-1.0, 1.0), repeat=count), np.zeros(count), np.cos(np.pi * (steps % 1))]
    )


def from_cube(x: Array, box: Box) -> Array:
    """Return the points of `box` for the rows `x` of the unit cube."""
    low, high = np.transpose(box.sides)
    return np.asarray(np.clip(low * (1 - x) / 2 + high * (1 + x) / 2, low, high))


def _coefficients_of(matrix: MatrixFunction) -> PolynomialMatrix | None:
    if not isinstance(matrix, PolynomialMatrix):
        return None
    return polynomial_of(matrix.coefficients, matrix.basis, matrix.domain)


class NoOptimalGain(Exception):
    """The Riccati equation has no stabilizing solution at `rho`."""

    def __init__(self, rho: Rho) -> None:
        self.rho = rho


class MethodFailed(Exception):
    """Why a method ended without a gain, as the rest of the sentence "A gain was not found: "."""

    def __init__(self, cause: str, infeasible: bool = False) -> None:
        self.cause, self.infeasible = cause, infeasible

    @classmethod
    def of_solver(cls, failure: str) -> MethodFailed:
        return cls(f"{failure}. That says nothing about the plant; try another solver=.")


class SampledPlant:
    """The plant at points x of [-1, 1], which stands for the interval, with its states scaled."""

    # Whether the plant varies with a parameter that the gain may not follow.
    has_unscheduled = False

    def __init__(self, request: Request) -> None:
        self.request, self.discrete = request, request.claim.discrete
        A, B = request.sizes(*(request.polynomials or (request.claim.A, request.B)))
        d = _design_scales(A, B, request) if request.states is None else request.states
        self.scaling = Scaling(d)
        self._series = self.scaling.A(A), self.scaling.B(B)
        self.Q, self.R = self.scaling.form(request.Q), request.R
        self.noise = np.diag(1 / d**2) if request.states is None else np.eye(len(d))
        self._gains: dict[bytes, Array] = {}
        # Set once LQR has failed in the units that all points share, since it is slower.
        self._scales_each_point = False
        # The last gain whose costliest points were sought, and are among the samples.
        self.searched: MatrixFunction | None = None
        self._take_first_samples()

    def _take_first_samples(self) -> None:
        request = self.request
        self.x: Array = np.zeros(0)
        self.interval = request.claim.box.interval
        varies = self.interval[0] < self.interval[1]
        self._grid_degree = _FIRST_SAMPLES if varies else 0
        self.add(_series.chebyshev_nodes(self._grid_degree))
        if varies and request.polynomials is None:
            self.add(_series.to_unit(_landmarks(request), self.interval).clip(-1, 1))

    @property
    def highest_degree(self) -> int | None:
        """The degree of a gain beyond which there is no use or no room, if there is one."""
        return None if len(self.x) > 1 else 0

    def capped(self, limit: int | None) -> int | None:
        return min((d for d in (limit, self.highest_degree) if d is not None), default=None)

    def value_at(self, x: Array) -> Rho:
        return float(_series.from_unit(x, self.interval))

    @property
    def points(self) -> Array:
        """The samples as rows, in the user's units."""
        return from_cube(self.x.reshape(len(self.x), -1), self.request.claim.box)

    def add_value(self, rho: Rho) -> None:
        self.add_points(np.array([self.request.claim.box.point(rho)]))

    def add_points(self, points: Array) -> None:
        """Add rows in the user's units to the samples."""
        pairs = zip(points.T, self.request.claim.box.sides, strict=True)
        x = [_series.to_unit(v, side) if side[0] < side[1] else 0 * v for v, side in pairs]
        self.add(np.column_stack(x).clip(-1, 1).reshape(-1, *self.x.shape[1:]))

    def matrices_at(self, points: Array) -> tuple[Array, Array]:
        """Return the scaled A and B at rows in the user's units."""
        claim = self.request.claim
        A, B = self.request.polynomials or (claim.A, self.request.B)
        A_values, B_values = (values_on(M, claim.box, points) for M in (A, B))
        return self.scaling.A(A_values), self.scaling.B(B_values)

    def add(self, x: Array) -> None:
        self.x = np.union1d(self.x, x)
        if self.request.polynomials is None:
            # No interpolant follows 1/v over decades, or the kinks of a table.
            rho = _series.from_unit(self.x, self.interval)
            self.A = self.scaling.A(self.request.claim.A(rho))
            self.B = self.scaling.B(self.request.B(rho))
        else:
            self.A, self.B = (_series.combine(self.basis(len(s) - 1), s) for s in self._series)
        self.forget_optimum()

    def forget_optimum(self) -> None:
        for name in ("_optimum", "optimal_metrics"):
            self.__dict__.pop(name, None)

    def refine_for(self, degree: int) -> None:
        """Sample at over twice as many points as a gain of this degree has coefficients.

        New points go midway in angle, which keeps Chebyshev nodes such.
        """
        # A formula's landmarks may crowd in one place, so they do not count.
        while self.request.polynomials is None and 0 < self._grid_degree < 2 * degree + 3:
            self._grid_degree *= 2
            self.add(_series.chebyshev_nodes(self._grid_degree))
        while 1 < len(self.x) < 2 * (degree + 2):
            angles = np.arccos(self.x)
            self.add(np.cos((angles[1:] + angles[:-1]) / 2))

    def fine_inputs(self) -> Array:
        """Return B at the samples, and at enough other points to show where it is weakest."""
        x = np.union1d(self.x, _series.chebyshev_nodes(_INPUT_SAMPLES))
        return np.asarray(self.scaling.B(self.request.B(_series.from_unit(x, self.interval))))

    def basis(self, degree: int) -> Array:
        return _series.basis_values(self.x, degree, "chebyshev")

    def degree_of(self, coefficients: Array) -> int:
        return len(coefficients) - 1

    def gains(self, coefficients: Array) -> Array:
        return _series.combine(self.basis(self.degree_of(coefficients)), coefficients)

    def least_squares(self, degree: int, gains: Array) -> Array:
        """Return the Chebyshev coefficients that best fit one gain for each point."""
        fit = np.linalg.lstsq(self.basis(degree), gains.reshape(len(gains), -1))[0]
        return np.asarray(fit).reshape(-1, *gains.shape[1:])

    def polynomial(self, coefficients: Array) -> MatrixFunction:
        """Return the gain with these Chebyshev coefficients, in the user's units."""
        K = polynomial_of(self.scaling.original_gain(coefficients), "chebyshev", (-1.0, 1.0))
        return on_interval(K, self.interval)

    def gains_of(self, K: MatrixFunction) -> Array:
        """Return at each point the gain that `polynomial` gave, or a table."""
        if not isinstance(K, PolynomialMatrix):
            return self.scaling.gain(np.asarray(K(_series.from_unit(self.x, self.interval))))
        return self.gains(self.scaling.gain(local_series(K, self.interval)))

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
        solve = rescaled_lqr_gain if self._scales_each_point else lqr_gain
        for x, A, B in zip(self.x, self.A, self.B, strict=True):
            if x.tobytes() not in self._gains:
                gain = solve(A, B, self.Q, self.R, self.discrete)
                if gain is None:
                    raise NoOptimalGain(self.value_at(x))
                self._gains[x.tobytes()] = gain
        gains = np.array([self._gains[x.tobytes()] for x in self.x])
        costs = self.costs(gains)[0]
        if not np.isfinite(costs).all():
            x = self.x[np.argmax(~np.isfinite(costs))]
            raise NoOptimalGain(self.value_at(x))
        return gains, costs

    def costs(self, K: Array) -> tuple[Array, Array]:
        """Return ``trace P`` at each point, infinite where the loop is unstable, and P."""
        return self.loop_costs(self.A, self.B, K)

    def loop_costs(self, A: Array, B: Array, K: Array) -> tuple[Array, Array]:
        P = self._gramians(A - B @ K, self.Q + K.mT @ self.R @ K)
        return np.nan_to_num(np.einsum("kii,ii->k", P, self.noise), nan=np.inf), P

    def covariances(self, K: Array) -> Array:
        return self._gramians(np.ascontiguousarray((self.A - self.B @ K).mT), self.noise)

    def _gramians(self, loops: Array, weights: Array) -> Array:
        if not self._scales_each_point:
            return gramian(loops, weights, self.discrete)
        X = np.empty_like(loops)
        for k, (A, Q) in enumerate(zip(loops, np.broadcast_to(weights, X.shape), strict=True)):
            own = Scaling(balancing(np.abs(A)))
            X[k] = own.original_form(gramian(own.A(A)[None], own.form(Q), self.discrete)[0])
        return X

    def misfit_metrics(self, K: Array, costs: Array) -> Array:
        """Return the state covariances under the gains K, as shares of their `costs`."""
        return self.covariances(K) / (costs[:, None, None] + TINY)

    def ratios(self, costs: Array) -> Array:
        """Return `costs` as multiples of the optimum; an infinite cost gives a `HUGE` ratio."""
        return (np.minimum(costs, HUGE**2) + TINY) / (self.optimal_costs + TINY)

    def ratios_of(self, K: MatrixFunction) -> Array:
        return self.ratios(self.costs(self.gains_of(K))[0])


def _landmarks(request: Request) -> Array:
    """Return where a formula may do what a Chebyshev grid misses: at knots, and toward zero."""
    low, high = request.claim.interval
    roots = formulas_behind(request.claim.A, request.B)
    (inner,) = inner_knots(roots, request.claim.box)
    points = inner[:: len(inner) // _MOST_KNOTS + 1]
    if low > 0 or high < 0:
        count = int(_PER_OCTAVE * abs(np.log2(abs(high)) - np.log2(abs(low))))
        points += np.geomspace(low, high, min(count, _MOST_GEOMETRIC) + 1)[1:-1].tolist()
    return np.array(points)


def transposed(K: MatrixFunction) -> MatrixFunction:
    """Return the transpose of a gain, still as one series or table."""
    if isinstance(K, PolynomialMatrix) or not (node := node_of(K)).operands:
        return K.T
    stack, *rest = node.data
    data = np.ascontiguousarray(stack.mT), *rest
    return formula_of(_graph.rebuilt(node.operation, node.operands, data), K.parameters)


def is_table(K: MatrixFunction) -> bool:
    return not isinstance(K, PolynomialMatrix) and coefficients_of(K) is None


def total_degree(K: MatrixFunction) -> int:
    """Return the highest sum of the powers in a term of a gain. A table counts as linear."""
    terms = K.coefficients if isinstance(K, PolynomialMatrix) else coefficients_of(K)
    if terms is None:
        return 1
    if terms.ndim == 3:
        return len(terms) - 1
    return int(np.argwhere(terms.any(axis=(-1, -2))).sum(axis=1).max(initial=0))


def degrees_up_to(degrees: Sequence[int], limit: int | None) -> list[int]:
    """Return the rising `degrees` below `limit`, and then `limit` if it cuts them short."""
    return sorted({d if limit is None else min(d, limit) for d in degrees})


def _design_scales(A: Array, B: Array, request: Request) -> Array:
    """Balance the Hamiltonian matrix, by scales that keep its structure.

    The geometric mean of the state's and the costate's scales is that of
    `scipy.linalg.solve_continuous_are`.
    """
    a, b = np.abs(A).sum(axis=0), np.abs(B).sum(axis=0)
    coupling = b @ np.abs(np.linalg.inv(request.R)) @ b.T
    d = balancing(np.block([[a, coupling], [np.abs(request.Q), a.T]]))
    return power_of_two(np.sqrt(d[: len(a)] / d[len(a) :]))


def rescaled_lqr_gain(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> Array | None:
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
    for method in in_time(("slycot", "scipy")):
        try:
            with ignoring_warnings(RuntimeWarning, SlycotWarning):
                _, poles, gain = riccati(A, B, Q, R, method=method)
        # python-control raises SLICOT's warning of an inaccurate solution as an error.
        except (ValueError, ArithmeticError, SlycotError, SlycotWarning):
            continue
        if np.isfinite(gain).all() and ((np.abs(poles) - 1 if discrete else poles.real) < 0).all():
            return np.asarray(gain, dtype=float)
    return None
