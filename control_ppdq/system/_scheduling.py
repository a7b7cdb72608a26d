"""A system with a varying parameter, as python-control simulates it."""

import contextlib
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.linalg

from ..core._text import interval_text
from ..core._types import Array
from ..core._validation import positive_number, real_array, real_number
from ..core._warnings import warn
from ..formula._formula_text import UndefinedError
from ..modeling._cancellation import value_at
from ..modeling._unrounded import block
from ..proof._results import Trajectory
from ..readers._reading import signal_names
from ._adapter import StateSpaceAdapter, model_of
from ._parameter import by_name

# An integrator may carry the parameter past an end of its range by this share, through rounding.
_OVERSHOOT = 1e-9
# The keywords that go to python-control. Any other names a parameter.
_SYSTEM_KEYWORDS = {"name", "params"} | {
    kind + ending for kind in ("input", "output", "state") for ending in ("", "s", "_prefix")
}


def scheduled(
    system: StateSpaceAdapter, rho: Any, dt: float | None, names: dict[str, Any]
) -> control.NonlinearIOSystem:
    if dt is not None:
        dt = positive_number(dt, "dt")
        if system.isdtime(strict=True) and system.dt is not True and not np.isclose(dt, system.dt):
            raise ValueError(f"The system is already discrete, with dt={system.dt}. Leave dt out.")
    labels = signal_names(system)
    # python-control numbers unnamed systems, and two in one diagram must not share a number.
    if not re.fullmatch(r"sys\[\d*\]", system.name):
        labels["name"] = system.name
    parameters = model_of(system).parameters
    if isinstance(rho, Mapping) and not all(isinstance(name, str) for name in rho):
        raise TypeError("rho's keys must be names. Give samples as a pair (timepts, values).")
    if isinstance(rho, tuple) and len(rho) == 2 and isinstance(rho[1], Mapping):
        kind = Trajectory._make if isinstance(rho, Trajectory) else tuple
        rho = {name: kind((rho[0], values)) for name, values in rho[1].items()}
    signals = by_name(rho, parameters, "rho")
    keywords = {key: value for key, value in names.items() if key not in _SYSTEM_KEYWORDS}
    if twice := signals.keys() & keywords.keys():
        raise TypeError(f"scheduled got two signals for {min(twice)}.")
    signals |= by_name(keywords, parameters, "scheduled")
    names = {key: value for key, value in names.items() if key not in keywords}
    trajectories = {name: _trajectory(x) for name, x in signals.items()}
    if driven := [name for name, _, _ in parameters if name not in trajectories]:
        if taken := [name for name in driven if name in system.input_labels]:
            raise ValueError(f"An input is already named {taken[0]!r}. Rename it, or pass rho.")
        labels["inputs"] = [*system.input_labels, *driven]
    step = None if system.isdtime(strict=True) else dt
    dynamics = _Dynamics(system, trajectories, driven, step)
    return control.NonlinearIOSystem(
        dynamics.update if system.nstates else None,
        dynamics.output,
        dt=dt or system.dt,
        **(labels | names),
    )


def _trajectory(rho: Any) -> Callable[[float], Any]:
    if callable(rho):
        return rho  # type: ignore[no-any-return]
    if np.isscalar(rho) or getattr(rho, "shape", None) == ():
        return partial(np.interp, xp=[0.0], fp=[real_number(rho, "rho")])
    if not isinstance(rho, list | tuple | np.ndarray) or len(rho) != 2 or np.ndim(rho[0]) != 1:
        raise TypeError("rho must be a function of time, or a pair of arrays (timepts, values).")
    timepts, values = real_array(rho[0], "rho's timepts"), real_array(rho[1], "rho's values")
    if timepts.shape != values.shape or timepts.size == 0:
        raise ValueError(
            f"rho has {timepts.size} timepts but {values.size} values. Give one of each."
        )
    if (np.diff(timepts) < 0).any():
        raise ValueError("rho's timepts must increase. The pair is (timepts, values).")
    period = timepts[-1] if isinstance(rho, Trajectory) else None
    return partial(np.interp, xp=timepts, fp=values, period=period)


class _Dynamics:
    """The update and output functions; a class, so that the system pickles."""

    def __init__(
        self,
        system: StateSpaceAdapter,
        trajectories: Mapping[str, Callable[[float], Any]],
        driven: list[str],
        step: float | None,
    ) -> None:
        A, B, C, D = system.matrices
        self.top, self.bottom = block([[A, B]]), block([[C, D]])
        self.trajectories, self.driven, self.step = trajectories, driven, step
        self.inputs = system.ninputs
        # Each parameter draws one warning, and is then taken out.
        self.watched = {name: span for name, span, _ in model_of(system).parameters if span}

    def _point(self, t: float, u: Array) -> dict[str, float]:
        values = dict(zip(self.driven, np.ravel(u)[self.inputs :], strict=True))
        values |= {name: trajectory(t) for name, trajectory in self.trajectories.items()}
        return {name: real_number(x, f"{name} at t = {t:g}") for name, x in values.items()}

    def _watch(self, point: Mapping[str, float], t: float) -> None:
        for name in [name for name in point if name in self.watched]:
            low, high = self.watched[name]
            slack = _OVERSHOOT * max(abs(low), abs(high))
            if not low - slack <= point[name] <= high + slack:
                warn(
                    f"{name} = {point[name]:g} at t = {t:g} is outside the interval "
                    f"{interval_text(self.watched.pop(name))}, "
                    "where the model and its proofs apply."
                )

    def _stacked(self, x: Array, u: Array) -> Array:
        return np.concatenate([np.ravel(x)[: self.top.shape[0]], np.ravel(u)[: self.inputs]])

    def update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        point = self._point(t, u)
        self._watch(point, t)
        if self.step is None:
            return np.asarray(value_at(self.top, point) @ self._stacked(x, u))
        # The exponential midpoint rule, with the input held: second order, and exact for a
        # constant parameter however stiff the system.
        n, width = self.top.shape
        generator = np.zeros((width, width))
        # python-control also steps from the last time, past the end of an interpolant's data.
        with contextlib.suppress(ValueError):
            point = self._point(t + self.step / 2, u)
        generator[:n] = self.step * value_at(self.top, point)
        return np.asarray(scipy.linalg.expm(generator)[:n] @ self._stacked(x, u))

    def output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        point = self._point(t, u)
        # An interconnection first tries outputs with zeros on inputs that it has yet to resolve.
        resolved = {name: x for name, x in point.items() if x != 0 or name in self.trajectories}
        if self.top.shape[0] == 0:
            self._watch(resolved, t)
        try:
            return np.asarray(value_at(self.bottom, point) @ self._stacked(x, u))
        except UndefinedError:
            if len(resolved) == len(point):
                raise
            # A term such as 1/v has no value on that try, and an error would end the simulation.
            return np.zeros(self.bottom.shape[0])
