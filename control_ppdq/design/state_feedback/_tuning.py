"""Polynomial gains of a given degree, fitted and then tuned on the sample points."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from ...core._budget import INVERSE, spend_products
from ...core._types import Array
from ...core._work import current_work
from ...formula._matrix import MatrixFunction
from ...numerics._bfgs import backtrack, two_loop
from ...numerics._lyapunov import poles_of
from ...numerics._series import combine
from ...regions import Region
from ._cost import COST_GOAL
from ._plant import HUGE, TINY, SampledPlant
from ._request import NoOptimalGain

# The gain of each state may miss the pointwise one by this share, which a plot hardly shows.
SWING_GOAL = 0.15
# The degrees of the polynomials that stand in for a rational gain.
FIT_DEGREES = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
# The worst ratio is smoothed into this power mean, whose excess is below 2% on 33 points.
_POWER = 200
# Poles this far inside, relative to their typical modulus, are likely inside between samples too.
_ENOUGH_MARGIN = 0.02
# BFGS keeps a dense Hessian, so beyond this many coefficients its limited-memory form is used.
_MOST_DENSE_UNKNOWNS = 600
# The degree of the direct search, unless the user sets a limit.
_DIRECT_DEGREE = 3
# That search slows with the number of coefficients.
_MOST_DIRECT_DEGREE = 12
# A fit that adds less than this share to the cost is exact but for rounding.
_EXACT_FIT = 1e-12
# Less than this share of the input's square, or an input with less of the cost, hardly matters.
_LEAST_SHARE = 1e-2


def fitted_gain(
    plant: SampledPlant, degree: int, K: Array, metrics: Array, rounds: int = 4
) -> Array:
    """Fit the gains K in the metric of the cost that a misfit adds.

    To second order a gain costs ``trace(ΔKᵀ R ΔK Σ)`` more than the optimum, so directions that
    the state seldom takes need no accuracy. Lawson's iteratively reweighted least squares
    (1961) then evens out the points; its first few `rounds` bring most of the gain.
    """
    basis = plant.basis(degree)
    coefficients = plant.least_squares(degree, K)
    # A point whose covariance could not be computed has no say in the fit.
    weights, metrics = np.ones(len(K)), np.where(np.isfinite(metrics), metrics, 0)
    for _ in range(rounds):
        weighted = weights[:, None, None] * metrics
        gradient = combine(basis.T, (K - combine(basis, coefficients)) @ weighted)
        coefficients = coefficients + _solve_normal_equations(basis, weighted, gradient)
        misfit = K - combine(basis, coefficients)
        losses = np.abs((plant.R @ misfit * (misfit @ metrics)).sum(axis=(1, 2)))
        if not losses.max() > _EXACT_FIT:
            break
        # The floor keeps a point that fits well from losing its weight for good.
        weights = weights * (losses / losses.max() + 0.01) ** 0.5
    return np.asarray(coefficients)


def _relative_weights(plant: SampledPlant, K: Array, metrics: Array) -> Array:
    """Return for each point and state the weight that makes a misfit a share of its gain.

    The cost is blind to errors that cancel between states which move together, and so lets entries
    swing widely. Here each state counts by itself, unless it adds little to the input.
    """
    spreads = np.nan_to_num(np.einsum("kii->ki", metrics)).clip(0)
    squares = (plant.R @ K * K).sum(axis=1)
    effort = np.maximum((squares * spreads).sum(axis=1, keepdims=True), _LEAST_SHARE)
    # A gain that passes through zero is measured by its usual size.
    squares = np.maximum(squares, np.median(squares, axis=0))
    return np.asarray(spreads / np.maximum(squares * spreads, _LEAST_SHARE * effort))


def swing(plant: SampledPlant, coefficients: Array, K: Array, metrics: Array) -> float:
    """Return the largest share by which the gain of one state misses that in K."""
    misfit = K - plant.gains(coefficients)
    squares = (plant.R @ misfit * misfit).sum(axis=1)
    return float(np.sqrt(np.abs(squares * _relative_weights(plant, K, metrics)).max()))


def steady_gain(plant: SampledPlant, degree: int, K: Array, metrics: Array) -> Array:
    """Fit the gains K for a low cost and a low `swing` at once."""
    separate = _relative_weights(plant, K, metrics)[:, None] * np.eye(K.shape[2])
    return fitted_gain(plant, degree, K, metrics + separate / K.shape[2])


def _solve_normal_equations(basis: Array, metrics: Array, G: Array, ridge: float = 1e-11) -> Array:
    """Return the X with ``Σ_j φ_j φ_jᵀ X metrics[j] = G``.

    The `ridge` on the unit diagonal is for directions that the state never takes.
    """
    count, n = basis.shape[1], metrics.shape[-1]
    spend_products((count * n,), INVERSE)
    pairs = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    blocks = combine(pairs.T, metrics).reshape(count, count, n, n)
    normal = blocks.transpose(0, 2, 1, 3).reshape(count * n, count * n)
    scale = 1 / np.sqrt(np.abs(normal.diagonal()) + TINY)
    normal = np.nan_to_num(normal * np.outer(scale, scale)) + ridge * np.eye(count * n)
    factor = scipy.linalg.lu_factor(normal)
    columns = G.transpose(0, 2, 1).reshape(count * n, -1) * scale[:, None]
    X: Array = scipy.linalg.lu_solve(factor, columns, check_finite=False) * scale[:, None]
    return X.reshape(count, n, -1).transpose(0, 2, 1)


def lower_the_cost(
    plant: SampledPlant,
    start: Array,
    goal: float,
    steps: int,
    region: Region | None = None,
    *,
    memory: int = 8,
    least_progress: float = 1e-5,
) -> Array:
    """Descend on the worst cost ratio from a stabilizing gain, staying inside `region`.

    This is L-BFGS (Nocedal and Wright, Numerical Optimization, 2nd ed., section 7.2), seeded with
    the step of Anderson and Moore's method for LQ output feedback. SciPy's version can neither
    take such a seed nor back away from an unstable trial point.
    """
    basis = plant.basis(plant.degree_of(start))

    def evaluate(coefficients: Array) -> tuple[float, Array, Array, Array]:
        K = combine(basis, coefficients)
        costs, P = plant.costs(K)
        if not np.isfinite(costs).all() or (
            region is not None and region.excess(poles_of(plant.A - plant.B @ K)).max() >= 0
        ):
            return np.inf, costs, K, P
        ratios = plant.ratios(costs)
        value = np.log(ratios.max()) + np.log(np.sum((ratios / ratios.max()) ** _POWER)) / _POWER
        return float(value), ratios, K, P

    current, (value, ratios, K, P) = start, evaluate(start)
    history: list[tuple[Array, Array]] = []
    previous = None
    for _ in range(steps):
        if not np.isfinite(value) or ratios.max() <= goal:
            break
        shares = (ratios / ratios.max()) ** _POWER
        shares /= shares.sum()
        metrics = plant.misfit_metrics(K, ratios * plant.optimal_costs)
        if not np.isfinite(metrics).all():
            break
        BtP, R = plant.B.mT @ P, plant.R.mean(axis=0)
        if plant.discrete:
            BtP, R = BtP @ (plant.A - plant.B @ K), R + (BtP @ plant.B).mean(axis=0)
        gradient = combine(basis.T * shares, 2 * (plant.R @ K - BtP) @ metrics)
        if previous is not None and np.vdot(current - previous[0], gradient - previous[1]) > 0:
            history = [*history, (current - previous[0], gradient - previous[1])][-memory:]
        # Half an even share for every point keeps the model of the curvature definite.
        curvature = (shares + 0.5 / len(shares))[:, None, None] * metrics
        direction = -two_loop(gradient, history, partial(_moore_step, basis, curvature, R))
        if not (found := backtrack(evaluate, current, value, gradient, direction, tries=8)):
            break
        previous, (step, trial) = (current, gradient), found
        gained = value - trial[0]
        current, (value, ratios, K, P) = current + step, trial
        if gained < least_progress:
            break
    return current


def _moore_step(basis: Array, metrics: Array, R: Array, q: Array) -> Array:
    return np.asarray(np.linalg.solve(2 * R, _solve_normal_equations(basis, metrics, q)))


def pull_poles_inside(
    plant: SampledPlant, start: Array, region: Region, steps: int = 300
) -> Array | None:
    """Move the worst pole at the sample points into `region`, by BFGS on its excess.

    The excess is not smooth, but BFGS copes with that in practice (Lewis and Overton, Nonsmooth
    optimization via quasi-Newton methods, Math. Programming 141, 2013). It has no test of
    convergence there, and after so many `steps` a new start pays more.
    """
    basis = plant.basis(plant.degree_of(start))
    unit = np.abs(start).max(axis=(0, 2), keepdims=True)
    unit = np.where(unit > 0, unit, unit.max() or 1.0)
    speed = float(np.median(np.abs(poles_of(plant.A - plant.B @ plant.gains(start))))) or 1.0
    least, best = np.inf, start

    def excess(flat: Array) -> tuple[float, Array]:
        nonlocal least, best
        coefficients = flat.reshape(start.shape) * unit
        loops = plant.A - plant.B @ combine(basis, coefficients)
        if least < -_ENOUGH_MARGIN * speed or not np.abs(loops).max() < HUGE:
            raise StopIteration
        j = int(np.argmax(region.excess(poles_of(loops)).max(axis=1)))
        poles, left, right = scipy.linalg.eig(loops[j], left=True)
        k = int(np.argmax(region.excess(poles)))
        # The step of a forward difference is near the root of the machine epsilon.
        value, h = float(region.excess(poles[k])), 1e-7 * (abs(poles[k]) + speed)
        if value < least:
            least, best = value, coefficients
        slopes = (region.excess(poles[k] + np.array([h, 1j * h])) - value) / h
        y, x = left[:, k].conj(), right[:, k]
        motion = -np.outer(y @ plant.B[j], x) / (y @ x or TINY)
        gradient = basis[j][:, None, None] * (slopes[0] * motion.real + slopes[1] * motion.imag)
        return value / speed, (gradient * unit).ravel() / speed

    method = "BFGS" if start.size <= _MOST_DENSE_UNKNOWNS else "L-BFGS-B"
    options = {"maxiter": steps}
    with suppress(StopIteration), np.errstate(all="ignore"):
        minimize(excess, (start / unit).ravel(), jac=True, method=method, options=options)
    return best if least < 0 else None


def cheaper(plant: SampledPlant, coefficients: Array, steps: int = 60) -> Array:
    """Lower the cost of a gain that was found for its poles alone, and keep them in the region."""
    region = None if plant.request.lqr_suffices else plant.request.region
    try:
        return lower_the_cost(plant, coefficients, COST_GOAL, steps, region)
    except NoOptimalGain:
        return coefficients


def direct_gains(
    plant: SampledPlant,
    limit: int | None,
    factors: Sequence[float] = (1.0, 2.0, 4.0, 8.0),
    passes: int = 3,
    rounds: int = 6,
) -> Iterator[MatrixFunction]:
    """Minimize the worst pole over the coefficients, from the LQR fit and from random starts.

    The starts scale the fit by the `factors` in turn, since a region may need faster poles. The
    search goes on from each for some `rounds`, as failed proofs add samples.
    """
    degree = plant.capped(_DIRECT_DEGREE if limit is None else min(limit, _MOST_DIRECT_DEGREE)) or 0
    if plant.request.is_on_box:
        plant.refine_for(degree)
    try:
        gains = plant.optimal_gains
    except NoOptimalGain:
        gains = np.ones_like(plant.B.mT)
    fit = plant.least_squares(min(degree, len(plant.x) - 1), gains)
    random = np.random.default_rng(0)
    for restart, factor in enumerate([*factors] * passes):
        current_work().report(f"direct search, start {restart + 1}")
        # The noise grows by the gain's own size with each pass through the factors.
        noise = random.standard_normal(fit.shape) * np.abs(gains).mean(axis=0) * restart
        start = fit * factor + noise / len(factors)
        for _ in range(rounds):
            if (inside := pull_poles_inside(plant, start, plant.request.region)) is None:
                break
            start = inside
            yield plant.polynomial(cheaper(plant, start))
            yield plant.polynomial(start)
