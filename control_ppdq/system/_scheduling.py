"""A system with varying parameters, as python-control simulates it."""

import contextlib
import inspect
import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.linalg
from scipy.ndimage import grey_closing, grey_opening

from ..core._box import marks_of
from ..core._text import interval_text
from ..core._types import Array, Interval
from ..core._validation import positive_number, real_array, real_number, warn
from ..formula import _graph
from ..formula._formula_text import UndefinedError, entry_text
from ..formula._kinks import Within
from ..formula._matrix import MatrixFunction, from_node, node_of, rounded_series
from ..formula._matrix_algebra import block
from ..formula._values import values_at
from ..modeling._cancellation import value_at
from ..proof._results import Trajectory
from ..readers._reading import signal_names
from ._adapter import StateSpaceAdapter, model_of
from ._model import Model, by_name

# A parameter's value: a number, or a function of time.
Signal = float | Callable[[float], Any]
# An integrator may carry the parameter past an end of its range by this share, through rounding.
_OVERSHOOT = 1e-9
# The keywords that go to python-control. Any other names a parameter.
_SYSTEM_KEYWORDS = {"name", "params"} | {
    kind + ending for kind in ("input", "output", "state") for ending in ("", "s", "_prefix")
}


def scheduled(
    system: StateSpaceAdapter, rho: Any, dt: float | None, keywords: dict[str, Any]
) -> control.NonlinearIOSystem:
    """Read the arguments of the method of this name, and build the nonlinear system."""
    model = model_of(system)
    model.require_matrices()
    if dt is not None:
        dt = positive_number(dt, "dt")
        if model.dt and model.dt is not True and not np.isclose(dt, model.dt):
            raise ValueError(f"The system is already discrete, with dt={model.dt}. Leave dt out.")
    signals = _read_signals(rho, keywords, model)
    labels = signal_names(system)
    # python-control numbers unnamed systems, and two in one diagram must not share a number.
    if not re.fullmatch(r"sys\[\d*\]", system.name):
        labels["name"] = system.name
    if driven := [name for name, _, _ in model.parameters if name not in signals]:
        if taken := [name for name in driven if name in system.input_labels]:
            raise ValueError(f"An input is already named {taken[0]!r}. Rename it, or pass rho.")
        labels["inputs"] = [*system.input_labels, *driven]
    labels |= {key: value for key, value in keywords.items() if key in _SYSTEM_KEYWORDS}
    dynamics = _Dynamics(model, signals, driven, step=None if model.dt else dt)
    update = dynamics.update if system.nstates else None
    return control.NonlinearIOSystem(update, dynamics.output, dt=dt or model.dt, **labels)


def _read_signals(rho: Any, keywords: Mapping[str, Any], model: Model) -> dict[str, Signal]:
    if isinstance(rho, Mapping) and not all(isinstance(name, str) for name in rho):
        raise TypeError("rho's keys must be names. Give samples as a pair (timepts, values).")
    if isinstance(rho, tuple) and len(rho) == 2 and isinstance(rho[1], Mapping):
        kind = Trajectory._make if isinstance(rho, Trajectory) else tuple
        rho = {name: kind((rho[0], values)) for name, values in rho[1].items()}
    given = by_name(rho, model.parameters, "rho")
    named = {key: value for key, value in keywords.items() if key not in _SYSTEM_KEYWORDS}
    if twice := given.keys() & named.keys():
        raise TypeError(f"scheduled got two signals for {min(twice)}. Leave one out.")
    given |= by_name(named, model.parameters, "scheduled")
    return {name: _read_signal(value) for name, value in given.items()}


def _read_signal(rho: Any) -> Signal:
    if callable(rho):
        return rho  # type: ignore[no-any-return]
    if np.isscalar(rho) or getattr(rho, "shape", None) == ():
        return real_number(rho, "rho")
    if not isinstance(rho, list | tuple | np.ndarray) or len(rho) != 2 or np.ndim(rho[0]) != 1:
        raise TypeError("rho must be a function of time, or a pair of arrays (timepts, values).")
    timepts, values = real_array(rho[0], "rho's timepts"), real_array(rho[1], "rho's values")
    if timepts.shape != values.shape or timepts.size == 0:
        raise ValueError(
            f"rho has {timepts.size} timepts but {values.size} values. Give one of each."
        )
    if (np.diff(timepts) < 0).any():
        raise ValueError("rho's timepts must increase. The pair is (timepts, values).")
    return partial(_repeated if isinstance(rho, Trajectory) else np.interp, xp=timepts, fp=values)


def _repeated(t: float, xp: Array, fp: Array) -> float:
    """Repeat one period, whose last value may be whole turns from its first."""
    return float(np.interp(t % xp[-1], xp, fp))


class _Dynamics:
    """The update and output functions; a class, so that the system pickles.

    A parameter follows its entry in `trajectories`, or else is `driven` by a further input.
    """

    def __init__(
        self, model: Model, trajectories: dict[str, Signal], driven: list[str], step: float | None
    ) -> None:
        A, B, C, D = model.matrices
        self.trajectories, self.driven, self.step = trajectories, driven, step
        self.inputs = D.shape[1]
        # Each parameter draws one warning, and is then taken out.
        self.watched = {name: span for name, span, _ in model.parameters if span}
        self.turns = {name: turn for name, x, _ in model.parameters if (turn := marks_of(x).turn)}
        self._hold_tables(block([[A, B]]), block([[C, D]]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"turns": {}} | state)
        if "held" not in state:
            # Release 0.2 raised an error past the end of a table.
            self._hold_tables(self.top, self.bottom)

    def _hold_tables(self, top: MatrixFunction, bottom: MatrixFunction) -> None:
        self.held: dict[str, tuple[str, Interval]] = {}
        self.watched_arguments: list[Within] = []
        self.top: MatrixFunction = _with_held_tables(top, self.held, self.watched_arguments)
        self.bottom: MatrixFunction = _with_held_tables(bottom, self.held, self.watched_arguments)
        self.watched_tables = set(self.held.values())
        self.last_params: Mapping[str, Any] | None = None

    def update(self, t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        point = self._point(t, u, params)
        self._watch(point, t)
        if self.step is None:
            return np.asarray(self._value(self.top, point) @ self._stacked(x, u))
        # The exponential midpoint rule, with the input held: second order, and exact for a
        # constant parameter however stiff the system.
        n, width = self.top.shape
        generator = np.zeros((width, width))
        # python-control also steps from the last time, past the end of an interpolant's data.
        with contextlib.suppress(ValueError):
            point = self._point(t + self.step / 2, u, params)
        generator[:n] = self.step * self._value(self.top, point)
        return np.asarray(scipy.linalg.expm(generator)[:n] @ self._stacked(x, u))

    def output(self, t: float, x: Array, u: Array, params: Mapping[str, Any]) -> Array:
        # python-control makes a new dict for each simulation, and asks for an output first.
        if params is not self.last_params:
            self.last_params = params
            self._start(params)
        point = self._point(t, u, params)
        # An interconnection first tries outputs with zeros on inputs that it has yet to resolve.
        resolved = {name: x for name, x in point.items() if x != 0 or name in self.trajectories}
        if self.top.shape[0] == 0:
            self._watch(resolved, t)
        try:
            return np.asarray(self._value(self.bottom, point) @ self._stacked(x, u))
        except UndefinedError:
            if len(resolved) == len(point):
                raise
            # A term such as 1/v has no value on that try, and an error would end the simulation.
            return np.zeros(self.bottom.shape[0])

    def _start(self, params: Mapping[str, Any]) -> None:
        functions = {name: f for name, f in self.trajectories.items() if callable(f)}
        if unused := [name for name in (*functions, *self.driven) if name in params]:
            warn(
                f"params gives {unused[0]} a value, but this system takes it from a signal. For a "
                f"constant that params can change, pass a number, as in scheduled({unused[0]}=1)."
            )
        _limit_step(list(functions.values()))

    def _point(self, t: float, u: Array, params: Mapping[str, Any]) -> dict[str, float]:
        values = dict(zip(self.driven, np.ravel(u)[self.inputs :], strict=True))
        for name, signal in self.trajectories.items():
            values[name] = signal(t) if callable(signal) else params.get(name, signal)
        point = {name: real_number(x, f"{name} at t = {t:g}") for name, x in values.items()}
        for name, (low, high) in self.turns.items():
            if not low <= point[name] <= high:
                point[name] = min(low + (point[name] - low) % (high - low), high)
        return point

    def _value(self, matrix: MatrixFunction, point: dict[str, float]) -> Array:
        held = {key: min(max(point[name], a), b) for key, (name, (a, b)) in self.held.items()}
        return value_at(matrix, point | held)

    def _stacked(self, x: Array, u: Array) -> Array:
        return np.concatenate([np.ravel(x)[: self.top.shape[0]], np.ravel(u)[: self.inputs]])

    def _watch(self, point: Mapping[str, float], t: float) -> None:
        """Warn the first time that a parameter leaves a table, or its range."""
        for name, value in point.items():
            place = f"{name} = {value:g} at t = {t:g} is outside the interval"
            for span in sorted(span for key, span in self.watched_tables if key == name):
                if not _is_within(value, span):
                    self.watched_tables.remove((name, span))
                    if self.watched.get(name) == span:
                        del self.watched[name]
                    warn(f"{place} {interval_text(span)} of a table, whose last value is held.")
            if name in self.watched and not _is_within(value, self.watched[name]):
                span = self.watched.pop(name)
                warn(f"{place} {interval_text(span)}, where the model and its proofs apply.")
        for check in [x for x in dict.fromkeys(self.watched_arguments) if x.names <= point.keys()]:
            # What else has no value is reported when the matrices are evaluated.
            with contextlib.suppress(UndefinedError):
                (argument,), span = check.operands, check.data[0]
                value = values_at(argument, {k: np.array([x]) for k, x in point.items()}).item()
                if not _is_within(value, span):
                    self.watched_arguments = [x for x in self.watched_arguments if x != check]
                    warn(
                        f"{entry_text(argument)} = {value:g} at t = {t:g} is outside the interval "
                        f"{interval_text(span)} of a table, whose last value is held."
                    )


def _is_within(value: float, span: Interval) -> bool:
    slack = _OVERSHOOT * max(map(abs, span))
    return span[0] - slack <= value <= span[1] + slack


def _with_held_tables(
    matrix: MatrixFunction, held: dict[str, tuple[str, Interval]], checks: list[Within]
) -> MatrixFunction:
    """Give tables arguments of their own, and enter in `held` the parameter and the ends of each.

    So a table can stop at its end while the other terms follow the parameter. A table on formulas
    does so once the check of its argument has been moved to `checks`.
    """
    if rounded_series(matrix) is not None:
        return matrix
    changed: dict[_graph.Node, _graph.Node] = {}
    for node in (root := node_of(matrix)).walk():
        operands = [changed.get(operand, operand) for operand in node.operands]
        for k, (argument, grid) in enumerate(node.axes if isinstance(node, _graph.Table) else ()):
            if isinstance(argument, _graph.Parameter):
                name, ends = argument.name, (float(grid[0]), float(grid[-1]))
                held[key := f"{name} in {ends}"] = name, ends
                operands[k] = _graph.parameter(key)
        if isinstance(node, Within):
            checks.append(node)
            changed[node] = operands[0]
        elif operands != list(node.operands):
            changed[node] = node.rebuilt(operands, node.data)
    return from_node(changed.get(root, root))


class _ChosenStep(float):
    """A step that the user did not set, in a dict of options that the user may pass again."""


def _limit_step(functions: list[Callable[[float], Any]]) -> None:
    """Keep the simulation that is about to start from stepping over a pulse.

    From rest, the steps of `scipy.integrate.solve_ivp` grow until they miss the input altogether.
    python-control passes no `max_step`, and lets no system ask for one, so it is entered among the
    options of the running `control.input_output_response`, unless the user has chosen one.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not control.input_output_response.__code__:
        frame = frame.f_back
    call = frame.f_locals if frame else {}
    if not {"sys", "T", "U", "solve_ivp_kwargs"} <= call.keys() or not call["sys"].isctime():
        return
    timepts = np.asarray(call["T"], dtype=float)
    signals = [*call["U"], *([f(t) for t in timepts.tolist()] for f in functions)]
    steps = [_step_for(timepts, np.ravel(signal).astype(float)) for signal in signals]
    options = call["solve_ivp_kwargs"]
    if isinstance(options.get("max_step", _ChosenStep()), _ChosenStep):
        options["max_step"] = _ChosenStep(min(steps, default=math.inf))


def _step_for(timepts: Array, values: Array, least_height: float = 0.01) -> float:
    """Return a step well below the shortest pulse that has `least_height` of the whole swing."""
    heights = _heights_within(values, 2)
    for power in range(1, len(values).bit_length()):
        wider = _heights_within(values, 2 ** (power + 1))
        # A window holds a whole pulse if a wider one finds it little higher. The top of a slow
        # wave is at least twice as high there.
        is_pulse = (heights > least_height * np.ptp(values)) & (heights > 0.6 * wider)
        spacings = np.gradient(timepts)[is_pulse]
        if (spacings > 0).any():
            return float(max(2**power // 8, 1) * spacings[spacings > 0].min())
        heights = wider
    return math.inf


def _heights_within(values: Array, window: int) -> Array:
    """Return the height of the peaks and dips that are narrower than `window` samples.

    A morphological opening cuts off such peaks, and a closing fills such dips. Both keep ramps and
    steps, which the integrator's error control finds by itself.
    """
    padded = np.pad(values, window, mode="edge")
    return np.asarray(grey_closing(padded, window) - grey_opening(padded, window))[window:-window]
