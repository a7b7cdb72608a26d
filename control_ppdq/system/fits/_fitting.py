"""Polynomial models from functions and tables of linearizations, and how far they are off."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np
from scipy.ndimage import maximum_filter1d

from ...core._text import interval_text
from ...core._types import AnyArray, Array, Interval
from ...core._validation import (
    MAX_SYSTEM_DEGREE,
    positive_number,
    real_array,
    warn,
    whole_number,
)
from ...errors import ProblemTooLargeError
from ...formula._matrix import Matrices
from ...modeling._polynomial import polynomial_of
from ...numerics import _series
from ...numerics._scaling import balancing
from ...proof._claim import Fit
from ...readers._reading import signal_names
from ...readers._realization import OFF_AXES
from ...readers._records import Record, require_alike
from ...readers._tables import read_sample, read_samples
from .._adapter import StateSpaceAdapter, model_of
from ._original import Function, Original, Table, block_of, quarters

# A model that needs a higher degree is not smooth on its range, and is better split.
_HIGHEST_ADAPTIVE_DEGREE = 64
# Errors are measured at the nodes, so there are enough that none hides between them.
_FEWEST_NODES = 64
_NODES_PER_COEFFICIENT = 4
# Where no degree meets the tolerance, a lower one is worth this factor in the error.
_NEARLY_BEST = 2
# A table's fit may swing between its points by at most this factor on its errors at them.
_MOST_AMPLIFICATION = 30
# A coefficient below this share of its entry is the rounding of the least-squares solution.
_ROUNDING = 1e-15
# A value this far below its neighbours is a zero, but for rounding.
_ROUNDED_ZERO = 1e-12
# Near its zeros an entry is measured by its size over this share of the samples on each side.
_REACH_OF_A_ZERO = 1 / 8
# A dip this far below a neighbouring sample may be a double zero, which midway gives 1/9.
_STEEP_DIP = 1 / 8
# Near such a dip an entry is measured against at least this share of its size within that reach.
_DEPTH_OF_A_DIP = 1e-2
# An entry that keeps changing sign, this far below the largest of its matrix, is rounding noise.
_NOISE = 1e-8
# Noise, and an entry that is zero over a stretch, are measured against this share of the largest.
_NEGLIGIBLE = 1e-4
# In discrete time the response of a fast mode dies away to nothing. It is measured against this
# share of the unit circle, or of its input's or output's largest entry, in balanced units.
_DIED_AWAY = 1e-2
# A step this many times the share by which the response moves is a change of state basis.
_BASIS_JUMP = 1e3
# Below this share of its entry's size, a step that stays is taken for noise in the function.
_LEAST_JUMP = 1e-3
# These place a jump to about nine digits.
_BISECTIONS = 30
# A step that bisection shrinks by this factor belongs to a continuous function.
_SHRINKAGE = 8
# Two responses are compared at this many frequencies, from the slowest pole to the fastest.
_RESPONSE_POINTS = 5
# An entry that spans this many decades is the first suspect for a poor fit.
_MANY_DECADES = 3
# Noise is measured at this many places, from this many values each.
_NOISE_PLACES = 9
_NOISE_VALUES = 8
# Those values are this share of the range apart: enough to change every rounding, and so little
# that the third differences of a smooth function vanish.
_NOISE_SPACING = 1e-7
# No fit is expected to come closer to its samples than this many times their measured noise.
_NOISE_BAND = 4
# Scatter above this share of the largest entry of its matrix is not that of finite differences.
_MOST_NOISE = 1e-5
_MEND_BASIS = (
    "ct.ss(tf), minreal, balred and modal forms choose their states anew at each value; write A, "
    "B, C and D out, so that each state keeps its meaning, or return the transfer function itself"
)


class Goal(NamedTuple):
    """The user's `degree`, if any, and `tol`, which may be the default."""

    degree: int | None
    tol: float
    is_default_tol: bool

    @property
    def accepts_any_error(self) -> bool:
        return self.degree is not None and self.is_default_tol


def read_goal(degree: Any, tol: Any, default: float) -> Goal:
    """`default` is compared by identity, to tell it from an equal `tol` that the user set."""
    degree = None if degree is None else whole_number(degree, "degree")
    return Goal(degree, positive_number(tol, "tol"), tol is default)


class Fitted(NamedTuple):
    matrices: Matrices
    fit: Fit
    original: Original
    example: control.StateSpace


class _Attempt(NamedTuple):
    """A fit, its `error` at the samples, and the `excess` of that error over their noise."""

    matrices: Matrices
    error: float
    excess: float


@dataclass(frozen=True)
class _SystemFunction:
    """The user's function, made to give systems. It pickles if that does."""

    function: Callable[[float], Any]

    def __call__(self, rho: float) -> control.StateSpace:
        return read_sample(self.function(rho), rho)


class _Samples:
    """Systems at parameter values, each held as one block matrix ``[A B; C D]``."""

    def __init__(self, interval: Interval) -> None:
        self.interval = interval
        self.example: Any = None
        self.noise: Array | float = 0.0
        self.blocks: dict[float, Array] = {}

    def read(self, rho: float, system: control.StateSpace) -> Array:
        if isinstance(system, StateSpaceAdapter) and not model_of(system).is_constant:
            raise TypeError(
                f"model gave a system that still depends on {', '.join(system.parameters)}, "
                f"at {rho:g}. Fix that parameter with .at(...)."
            )
        first = self.example = system if self.example is None else self.example
        if (system.shape, system.nstates, system.dt) != (first.shape, first.nstates, first.dt):
            raise control.ControlDimension(
                f"model changes its size or time base at {rho:g}. Keep the same states, inputs, "
                "outputs and dt at every value. ct.ss(tf) picks its own state basis, and drops "
                "the states that nearly cancel."
            )
        one, other = (Record({}, x.dt, signal_names(x)) for x in (first, system))
        require_alike(one, other, "its first value", f"{rho:g}")
        return real_array(block_of(system), f"model at {rho:g}")

    def add(self, rho: float, system: Any) -> None:
        self.blocks[rho] = self.read(rho, system)
        self.__dict__.pop("ordered", None)

    @cached_property
    def ordered(self) -> tuple[Array, Array, Array]:
        """The ascending points, the blocks there, and the sizes that errors are relative to."""
        points = sorted(self.blocks)
        values = np.array([self.blocks[rho] for rho in points])
        discrete = self.example.isdtime(strict=True)
        return np.array(points), values, _local_sizes(values, self.example.nstates, discrete)

    def basis(self, points: Any, degree: int) -> Array:
        x = _series.to_unit(np.array(points), self.interval)
        return _series.basis_values(x, degree, "chebyshev")

    def fit(self, degree: int) -> _Attempt:
        """Fit by least squares."""
        points, values, sizes = self.ordered
        basis = self.basis(points, degree)
        # Fitting the variation alone keeps constant entries exact.
        stack = _series.combine(np.linalg.pinv(basis), values - values[0])
        stack[0] += values[0]
        stack[1:][np.abs(stack[1:]) < _ROUNDING * np.abs(values).max(axis=0)] = 0
        misfit = np.abs(_series.combine(basis, stack) - values)
        error, excess = (float((x / sizes).max()) for x in (misfit, misfit - self.noise))
        domain = self.interval if degree else (-1.0, 1.0)
        parts = (stack[:, *part].copy() for part in quarters(self.example.nstates))
        matrices = Matrices.of(*(polynomial_of(part, "chebyshev", domain) for part in parts))
        return _Attempt(matrices, error, excess)

    def record(self, found: _Attempt, goal: Goal, jump: float | None, is_table: bool) -> Fit:
        """Return the record of a fit, and warn if the user has yet to accept its error."""
        error = found.error
        if found.excess <= goal.tol or goal.accepts_any_error:
            return Fit(error, self.interval)
        objection = (
            f"the fit's error is {error:.2g}, above tol={goal.tol:g}; "
            f"{_likely_cause(*self.ordered[1:], jump, is_table)}. To accept that error, pass a "
            "larger tol=, or degree= alone"
        )
        exact_form = (
            "ParameterDependentStateSpace.from_table interpolates the table itself"
            if is_table
            else 'A model that is written with parameter("v") is proved as it stands'
        )
        warn(f"Every verdict on this system will be undecided: {objection}. {exact_form}.")
        return Fit(error, self.interval, objection)


def fit_model(model: Any, interval: Interval | None, goal: Goal, parameter: str) -> Fitted:
    """Fit the user's function, or a table in `parameter`."""
    if (table := read_samples(model, parameter)) is not None:
        systems = {rho: read_sample(item, rho) for rho, item in table.items()}
        return _fit_table(systems, interval, goal)
    if not callable(model) or isinstance(model, control.InputOutputSystem):
        raise TypeError("model must be a function rho -> ct.StateSpace, or a dict {rho: system}.")
    if interval is None:
        raise TypeError("Fitting a function needs an interval. Pass (low, high).")
    return _fit_function(_SystemFunction(model), interval, goal)


def _fit_function(model: Callable[[float], Any], interval: Interval, goal: Goal) -> Fitted:
    """Fit a Chebyshev series by least squares, on nested sets of Chebyshev nodes."""
    if goal.degree is not None and goal.degree > MAX_SYSTEM_DEGREE:
        raise ProblemTooLargeError(f"degree is {goal.degree}; the limit is {MAX_SYSTEM_DEGREE}.")
    samples = _Samples(interval)

    def fit_at(degree: int) -> _Attempt:
        count = max(_FEWEST_NODES, _NODES_PER_COEFFICIENT << degree.bit_length())
        for rho in _series.chebyshev_nodes(count, interval).tolist():
            if rho not in samples.blocks:
                samples.add(rho, model(rho))
        return samples.fit(degree)

    degree = goal.degree if interval[0] < interval[1] else 0
    found = _lowest(fit_at, _HIGHEST_ADAPTIVE_DEGREE, goal) if degree is None else fit_at(degree)
    (points, values, sizes), n, jump = samples.ordered, samples.example.nstates, None

    def block_at(rho: float) -> Array:
        return samples.read(rho, model(rho))

    if found.error > goal.tol and degree is None and goal.is_default_tol:
        samples.noise = _noise_band(block_at, points, values, n)
        found = _lowest(fit_at, _HIGHEST_ADAPTIVE_DEGREE, goal)
    if found.excess > goal.tol:
        jump = _find_jump(block_at, points, values, sizes, n)
    # Models are often special at the ends and in the middle of their range.
    probe = len(points) // 3
    original = Function(model, float(points[probe]), values[probe].copy())
    fit = samples.record(found, goal, jump, is_table=False)
    return Fitted(found.matrices, fit, original, samples.example)


def _fit_table(
    table: Mapping[float, control.StateSpace], interval: Interval | None, goal: Goal
) -> Fitted:
    """Fit the systems of `table`, on the span of its keys."""
    if not table:
        raise ValueError("model is empty. Pass {value: system} for two or more values.")
    points = list(table)
    span = (min(points), max(points))
    if interval is not None and (interval[0] < span[0] or interval[1] > span[1]):
        warn(
            f"The table covers {interval_text(span)} only, so the fit is extrapolated on "
            f"{interval_text(interval)}, where verdicts are undecided."
        )
    samples = _Samples(span)
    for rho, system in table.items():
        samples.add(rho, system)
    dense = _series.chebyshev_nodes(_NODES_PER_COEFFICIENT * _HIGHEST_ADAPTIVE_DEGREE, span)

    def is_well_conditioned(order: int) -> bool:
        """Bound the Lebesgue constant of the least-squares fit."""
        weights = samples.basis(dense, order) @ np.linalg.pinv(samples.basis(points, order))
        return bool(np.abs(weights).sum(axis=1).max() <= _MOST_AMPLIFICATION)

    if goal.degree is None:
        most = max(filter(is_well_conditioned, range(min(len(points), _HIGHEST_ADAPTIVE_DEGREE))))
        found = _lowest(samples.fit, most, goal)
    elif goal.degree < len(points):
        found = samples.fit(goal.degree)
    else:
        raise ValueError(
            f"degree={goal.degree} needs {goal.degree + 1} systems, but model has {len(points)}."
        )
    original = Table(sorted(samples.blocks), samples.ordered[1], samples.example.nstates)
    fit = samples.record(found, goal, None, is_table=True)
    return Fitted(found.matrices, fit, original, samples.example)


def _lowest(fit_at: Callable[[int], _Attempt], most: int, goal: Goal) -> _Attempt:
    """Return the first fit within the tolerance, or else the lowest of the best."""
    errors = []
    for degree in range(most + 1):
        if (attempt := fit_at(degree)).excess <= goal.tol:
            return attempt
        errors.append(attempt.error)
    return fit_at(int(np.argmax(np.array(errors) <= _NEARLY_BEST * min(errors))))


def _local_sizes(values: Array, states: int, discrete: bool) -> Array:
    """Return the size against which each entry of each ``[A B; C D]`` in `values` is measured.

    It is the entry's own size at that sample, so that its large values cannot hide an error in
    its small ones. The samples must be in the order of the parameter.
    """
    sizes = np.abs(values)
    reach = max(round(_REACH_OF_A_ZERO * len(values)), 1)

    def largest_within(array: AnyArray, count: int) -> AnyArray:
        return np.asarray(maximum_filter1d(array, 2 * count + 1, axis=0, mode="nearest"))

    vanishes = sizes <= _ROUNDED_ZERO * largest_within(sizes, 1)
    vanishes[1:] |= np.sign(values[1:]) != np.sign(values[:-1])
    peaks = sizes.max(axis=0)
    nearby = largest_within(sizes, reach)
    dips = np.zeros_like(vanishes)
    dips[1:-1] = sizes[1:-1] <= np.minimum(sizes[:-2], sizes[2:])
    dips &= sizes <= _STEEP_DIP * largest_within(sizes, 1)
    sizes = np.maximum(sizes, _DEPTH_OF_A_DIP * nearby * largest_within(dips, reach))
    sizes = np.where(largest_within(vanishes, reach), nearby, sizes)
    sizes = np.where(sizes > 0, sizes, _NEGLIGIBLE * peaks)
    is_erratic = vanishes.sum(axis=0) >= max(reach, 2)
    for part in quarters(states):
        largest = peaks[part].max(initial=0)
        is_noise = is_erratic[part] & (peaks[part] <= _NOISE * largest)
        sizes[:, part[0], part[1]][:, is_noise] = _NEGLIGIBLE * largest
    if discrete and states:
        sizes = np.maximum(sizes, np.minimum(peaks, _DIED_AWAY * _sampled_units(values, states)))
    return np.where(sizes > 0, sizes, 1.0)


def _sampled_units(values: Array, n: int) -> Array:
    """Return the natural size of each entry of a discrete-time system."""
    sizes, units = np.abs(values), np.zeros(values.shape)
    d = balancing(sizes[:, :n, :n].max(axis=0) + np.eye(n))[:, None]
    units[:, :n, :n] = d / d.T
    units[:, :n, n:] = d * (sizes[:, :n, n:] / d).max(axis=1, keepdims=True)
    units[:, n:, :n] = (sizes[:, n:, :n] * d.T).max(axis=2, keepdims=True) / d.T
    return units


def _noise_band(block_at: Callable[[float], Array], points: Array, values: Array, n: int) -> Array:
    """Return how far each entry of a function scatters, as one from finite differences does.

    After Moré and Wild, Estimating computational noise, SIAM J. Sci. Comput. 33 (2011).
    """
    steps = _NOISE_SPACING * (points[-1] - points[0]) * np.arange(_NOISE_VALUES)
    scatter = []
    for start in np.quantile(points[1:-1], np.linspace(0, 1, _NOISE_PLACES)):
        blocks = np.array([block_at(float(rho)) for rho in np.minimum(start + steps, points[-1])])
        # A third difference has 20 times the variance of the noise in it.
        scatter.append(np.abs(np.diff(blocks, 3, axis=0)).max(axis=0) / np.sqrt(20))
    # The second largest, since one place may lie on a kink or a jump.
    band = _NOISE_BAND * np.sort(scatter, axis=0)[-2]
    for part in quarters(n):
        is_rounding = band[part] <= _MOST_NOISE * np.abs(values).max(axis=0)[part].max(initial=0)
        band[part] *= is_rounding
    return np.asarray(band)


def _step(first: Array, second: Array, peaks: Array) -> float:
    return float((np.abs(first - second) / peaks).max())


def _response_step(first: Array, second: Array, n: int) -> float:
    """Return the share by which the frequency response moves, which no state basis affects."""
    moduli = np.abs(np.linalg.eigvals(first[:n, :n]))
    low, high = (moduli[moduli > 0].min(), moduli.max()) if moduli.any() else (1.0, 1.0)
    points = OFF_AXES * np.geomspace(low, high, _RESPONSE_POINTS)[:, None, None] * np.eye(n)
    G, H = (M[n:, :n] @ np.linalg.solve(points - M[:n, :n], M[:n, n:]) for M in (first, second))
    steps = np.abs(G - H + first[n:, n:] - second[n:, n:]).max(axis=(1, 2))
    return float((steps / np.maximum(np.abs(G).max(axis=(1, 2)), np.finfo(float).tiny)).max())


def _find_jump(
    block_at: Callable[[float], Array], points: Array, values: Array, sizes: Array, states: int
) -> float | None:
    """Return where a function is discontinuous; raise if only its state basis is.

    Bisection halves the step of a continuous function, and leaves that of a jump as it is.
    """
    peaks = sizes.max(axis=0)
    steps = (np.abs(np.diff(values, axis=0)) / peaks).max(axis=(1, 2))
    k = int(np.argmax(steps))
    low, high, left, right = float(points[k]), float(points[k + 1]), values[k], values[k + 1]
    for _ in range(_BISECTIONS):
        if _step(left, right, peaks) < max(steps[k] / _SHRINKAGE, _LEAST_JUMP):
            return None
        middle = block_at(rho := low / 2 + high / 2)
        if _step(left, middle, peaks) > _step(middle, right, peaks):
            high, right = rho, middle
        else:
            low, left = rho, middle
    # No change of basis moves D.
    right = right.copy()
    right[states:, states:] = left[states:, states:]
    step = _step(left, right, peaks)
    if step >= _LEAST_JUMP and _BASIS_JUMP * _response_step(left, right, states) < step:
        raise ValueError(
            f"The state basis of model jumps at {low:.6g}: its matrices change there, but its "
            f"transfer function does not. {_MEND_BASIS}."
        )
    return low


def _likely_cause(values: Array, sizes: Array, jump: float | None, is_table: bool) -> str:
    """Say why no polynomial of moderate degree follows these samples."""
    if jump is not None:
        return f"the model is not smooth, but jumps at {jump:.6g}; fit each side apart"
    causes = [
        "a kink or noise, where the model is not smooth",
        "a singularity just outside the range, as of 1/v near 0 (fit shorter ranges)",
    ]
    decades = np.log10(sizes.max(axis=0)) - np.log10(sizes.min(axis=0))
    if decades.max() >= _MANY_DECADES:
        causes.insert(0, f"an entry that spans {decades.max():.0f} decades (fit shorter ranges)")
    if is_table:
        causes.append("too few points near the ends for a higher degree")
    flips = (values[1:] * values[:-1] < 0) & (np.abs(values[1:]) > sizes.max(axis=0) / 2)
    causes.insert(0 if flips.any() else len(causes), "a state basis that jumps between values")
    return f"the likely cause is {causes[0]}, or else {', or '.join(causes[1:])}"
