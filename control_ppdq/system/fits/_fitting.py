"""Polynomial models from functions, from tables of linearizations, and by discretization."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import control
import numpy as np

from ...core._text import interval_text
from ...core._types import Array, Interval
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
from ...proof._claim import Fit
from ...readers._reading import signal_names
from ...readers._records import Record, require_alike
from ...readers._tables import read_sample, read_samples
from .._adapter import StateSpaceAdapter, model_of
from ._fit_error import find_jump, likely_cause, local_sizes, noise_band, quarters
from ._original import Function, Original, Table, block_of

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
        return np.array(points), values, local_sizes(values, self.example.nstates, discrete)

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
            f"{likely_cause(*self.ordered[1:], jump, is_table)}. To accept that error, pass a "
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
    return fit_function(_SystemFunction(model), interval, goal)


def fit_function(
    model: Callable[[float], Any], interval: Interval, goal: Goal, also_at: Sequence[float] = ()
) -> Fitted:
    """Fit a Chebyshev series by least squares, on nested sets of Chebyshev nodes and `also_at`."""
    if goal.degree is not None and goal.degree > MAX_SYSTEM_DEGREE:
        raise ProblemTooLargeError(f"degree is {goal.degree}; the limit is {MAX_SYSTEM_DEGREE}.")
    samples = _Samples(interval)

    def fit_at(degree: int) -> _Attempt:
        count = max(_FEWEST_NODES, _NODES_PER_COEFFICIENT << degree.bit_length())
        for rho in [*_series.chebyshev_nodes(count, interval).tolist(), *also_at]:
            if rho not in samples.blocks:
                samples.add(rho, model(rho))
        return samples.fit(degree)

    degree = goal.degree if interval[0] < interval[1] else 0
    found = _lowest(fit_at, _HIGHEST_ADAPTIVE_DEGREE, goal) if degree is None else fit_at(degree)
    (points, values, sizes), n, jump = samples.ordered, samples.example.nstates, None

    def block_at(rho: float) -> Array:
        return samples.read(rho, model(rho))

    if found.error > goal.tol and degree is None and goal.is_default_tol:
        samples.noise = noise_band(block_at, points, values, n)
        found = _lowest(fit_at, _HIGHEST_ADAPTIVE_DEGREE, goal)
    if found.excess > goal.tol:
        jump = find_jump(block_at, points, values, sizes, n)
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
