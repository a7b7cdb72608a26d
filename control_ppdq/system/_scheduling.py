"""A system with a varying parameter, as python-control simulates it."""

import contextlib
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import control
import numpy as np
import scipy.linalg

from .._text import interval_text
from .._types import Array
from .._validation import positive_number, real_array, real_number
from .._warnings import warn
from ..expressions._polynomial import PolynomialMatrix
from ..expressions._reading import signal_names
from ._adapter import StateSpaceAdapter

# An integrator may carry the parameter past an end of its range by this share, through rounding.
_OVERSHOOT = 1e-9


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
    if rho is None:
        if system.parameter in system.input_labels:
            raise ValueError(
                f"An input is already named {system.parameter!r}. Rename it, or pass rho."
            )
        labels["inputs"] = [*system.input_labels, system.parameter]
    step = None if system.isdtime(strict=True) else dt
    dynamics = _Dynamics(system, None if rho is None else _trajectory(rho), step)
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
    return partial(np.interp, xp=timepts, fp=values)


class _Dynamics:
    """The update and output functions; a class, so that the system pickles."""

    def __init__(
        self,
        system: StateSpaceAdapter,
        trajectory: Callable[[float], Any] | None,
        step: float | None,
    ) -> None:
        A, B, C, D = system.matrices
        self.top, self.bottom = PolynomialMatrix.block([[A, B]]), PolynomialMatrix.block([[C, D]])
        self.name, self.interval, self.inputs = system.parameter, system.interval, system.ninputs
        self.trajectory, self.step = trajectory, step
        self.has_warned = False

    def _parameter(self, t: float, u: Array) -> float:
        value = np.ravel(u)[-1] if self.trajectory is None else self.trajectory(t)
        return real_number(value, f"{self.name} at t = {t:g}")

    def _watch(self, rho: float, t: float) -> None:
        low, high = self.interval
        slack = _OVERSHOOT * max(abs(low), abs(high))
        if not self.has_warned and not low - slack <= rho <= high + slack:
            self.has_warned = True
            warn(
                f"{self.name} = {rho:g} at t = {t:g} is outside the interval "
                f"{interval_text(self.interval)}, where the model and its proofs apply."
            )

    def _stacked(self, x: Array, u: Array) -> Array:
        return np.concatenate([np.ravel(x)[: self.top.shape[0]], np.ravel(u)[: self.inputs]])

    def update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        rho = self._parameter(t, u)
        self._watch(rho, t)
        if self.step is None:
            return np.asarray(self.top(rho) @ self._stacked(x, u))
        # The exponential midpoint rule, with the input held: second order, and exact for a
        # constant parameter however stiff the system.
        n, width = self.top.shape
        generator = np.zeros((width, width))
        # python-control also steps from the last time, past the end of an interpolant's data.
        with contextlib.suppress(ValueError):
            rho = self._parameter(t + self.step / 2, u)
        generator[:n] = self.step * self.top(rho)
        return np.asarray(scipy.linalg.expm(generator)[:n] @ self._stacked(x, u))

    def output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        rho = self._parameter(t, u)
        # An interconnection first tries outputs with zeros on inputs that it has yet to resolve.
        if self.top.shape[0] == 0 and (rho != 0 or self.trajectory is not None):
            self._watch(rho, t)
        return np.asarray(self.bottom(rho) @ self._stacked(x, u))
