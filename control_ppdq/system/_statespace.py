"""The public system class, and the methods that make new systems from it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import control

from .._text import interval_text
from .._types import Array, Interval
from .._validation import (
    DEFAULT_MEMORY_LIMIT,
    DEFAULT_TIME_LIMIT,
    as_interval,
    one_of,
    positive_number,
    real_number,
    whole_number,
)
from .._work import Work
from ..design.state_feedback._plant import Request
from ..design.state_feedback._schedule import METHODS, Designer
from ..errors import NoCertificateError, NotStabilizableError
from ..expressions._reading import static_gain
from ..lmi._solver import SolverSettings
from ..papers._lifting import in_unit_parameter, lift, original_parameters
from ..proof._fit import Fit
from ..regions import Region
from ..stability._verdict import Search, robust_stability
from . import _connections
from ._analysis import Analyzable
from ._cancellation import keeping_small_values
from ._feedback import StateFeedback, read_weight
from ._fit_answers import CrossCheck, require_valid_fit
from ._fitting import Goal, fit_function, fit_table
from ._model import DEFAULT_INTERVAL, DEFAULT_PARAMETER, signal_names
from ._operators import Connectable
from ._original import Discretized, Lifted, discretized
from ._scheduling import scheduled

# Compared by identity, to tell a tolerance that the user set beside a degree from the default.
_FIT_TOLERANCE = 1e-8
_SAMPLING_TOLERANCE = 1e-10


class ParameterDependentStateSpace(Connectable, Analyzable):
    """A linear system whose matrices are polynomials in one parameter ρ.

    It is a `control.StateSpace`. Sums, products, `control.feedback` and indexing keep the
    dependence on ρ. Functions that need one LTI system raise `ParameterNotFixedError`, unless
    `nominal` is set.

    Parameters
    ----------
    A, B, C, D : matrix
        Each is a constant, a sequence of coefficients from the lowest power up, a
        `PolynomialMatrix`, a nested list of scalar polynomials, or a SymPy matrix in one
        symbol. Without `B` there is one zero input; without `C` the output is the state.
        A flat `B` is a column and a flat `C` a row, unless `A` is flat too: then there is one
        state, and all three list coefficients. `A` alone may also be a python-control system.
    dt : float, True or None
        0 for continuous time, else the sampling period, as in python-control.
    interval : (float, float)
        The closed range of ρ that calls use by default.
    parameter : str
        The name of ρ in messages, in plots and in ``params``.
    nominal : float, optional
        The value at which python-control's functions may take the system as an LTI one.
    **names
        python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

    Examples
    --------
    >>> A0, A1 = [[0, 1], [-2, -1]], [[0, 0], [-1, 0]]
    >>> spring = pdss([A0, A1], [0, 1], [1, 0], interval=(0, 10), parameter="k")
    >>> print(spring.matrices.A)
    [[     0    1]
     [-2 - k   -1]]
    >>> float(spring.at(2).dcgain())
    0.25
    """

    @classmethod
    def fit(
        cls,
        model: Callable[[float], control.StateSpace] | Mapping[float, control.StateSpace],
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        tol: float = _FIT_TOLERANCE,
        parameter: str = DEFAULT_PARAMETER,
        nominal: float | None = None,
        **names: Any,
    ) -> Self:
        """Fit a polynomial model to a function of the parameter, or to a table of systems.

        Proofs concern the fit, on the fitted range alone, and every result says so. Witnesses
        are confirmed on `model` itself. `fit_error` is the largest error of any entry at a sample
        point, relative to that entry's size there. For a table those points are its keys, so the
        error between them is not known. See :ref:`fits`.

        Parameters
        ----------
        model : callable or mapping
            ``ρ -> control.StateSpace``, or ``{ρ: control.StateSpace}``. The states must mean
            the same at every value.
        interval : (float, float)
            The range to fit. For a table it defaults to the span of the keys.
        degree : int, optional
            The degree; by default the lowest that meets `tol`. Given without `tol`, it accepts
            whatever error results.
        tol : float
            The `fit_error` to reach. A fit that misses it warns, and its verdicts are undecided.
        parameter, nominal, **names
            As for the class. Signal names default to the model's.

        Examples
        --------
        >>> import control as ct
        >>> lag = ParameterDependentStateSpace.fit(lambda v: ct.ss(-1 / v, 1, 1, 0), (2, 5))
        >>> abs(lag.at(3).A.item() + 1 / 3) < 1e-8
        True
        """
        goal = _goal(degree, tol, _FIT_TOLERANCE)
        span = None if interval is None else as_interval(interval)
        if isinstance(model, Mapping):
            fitted = fit_table(model, span, goal)
        elif not callable(model) or isinstance(model, control.InputOutputSystem):
            raise TypeError(
                "model must be a function rho -> ct.StateSpace, or a dict {rho: system}."
            )
        elif span is None:
            raise TypeError("Fitting a function needs an interval. Pass (low, high).")
        else:
            fitted = fit_function(model, span, goal)
        names = signal_names(fitted.example) | names
        system = cls(
            *fitted.matrices,
            fitted.example.dt,
            interval=span or fitted.fit.interval,
            parameter=parameter,
            nominal=nominal,
            **names,
        )
        system._fit, system._original = fitted.fit, fitted.original
        return system

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: float | None = None,
        prewarp_frequency: float | None = None,
        name: str | None = None,
        copy_names: bool = True,
        *,
        degree: int | None = None,
        tol: float = _SAMPLING_TOLERANCE,
        **names: Any,
    ) -> Self:
        """Convert to discrete time, as `control.c2d` does, keeping the dependence.

        ``method="euler"`` gives the exact polynomial. Any other method is fitted on `interval`,
        with `degree` and `tol` as in `fit`, and the result has a `fit_error`.
        """
        if not self.isctime():
            raise ValueError(f"The system is already discrete, with dt={self.dt}.")
        Ts = positive_number(Ts, "Ts")
        names = (
            (signal_names(self) if copy_names else {}) | names | ({"name": name} if name else {})
        )
        if method in ("euler", "forward_diff") or (method == "gbt" and alpha == 0):
            return self._derived(partial(_connections.forward_euler, step=Ts), dt=Ts, **names)
        arguments = (Ts, method, alpha, prewarp_frequency)
        fitted = fit_function(
            lambda rho: discretized(self.at(rho), *arguments),
            self.interval,
            _goal(degree, tol, _SAMPLING_TOLERANCE),
        )
        system = self._derived(lambda: fitted.matrices, parts=[], dt=Ts, **names)
        system._fit = self._fit
        if not self._is_constant:
            system._fit = fitted.fit & self._fit if self._fit else fitted.fit
        if system._fit and self._exact:
            system._original = Discretized(self._exact, arguments)
        return system

    def scheduled(
        self, rho: Any = None, *, dt: float | None = None, **names: Any
    ) -> control.NonlinearIOSystem:
        """Return the system with a varying parameter, for python-control to simulate.

        It warns once if the parameter leaves `interval`.

        Parameters
        ----------
        rho : callable or (timepts, values), optional
            The parameter as a function of time, or as samples to interpolate linearly.
            Without it, the parameter is one more input, the last.
        dt : float, optional
            Step a continuous system by matrix exponentials on this grid, holding the input
            over each step. Unlike python-control's integrator, this cannot step over a pulse.
        **names
            python-control's ``inputs``, ``outputs``, ``states`` and ``name``.

        Examples
        --------
        >>> import control as ct
        >>> import numpy as np
        >>> decay = pdss([0, -1], interval=(0, 1)).scheduled(lambda t: t, dt=0.01)
        >>> response = ct.forced_response(decay, np.linspace(0, 1, 101), initial_state=1)
        >>> bool(np.isclose(response.outputs[-1], np.exp(-1 / 2)))
        True
        """
        return scheduled(self, rho, dt, names)

    def lift_to_affine(self, interval: Sequence[float] | None = None) -> AffineLift:
        """Return an affine system on [-1, 1] that is stable exactly when this one is on `interval`.

        Each step doubles the states and halves the degree (Tsiotras and Bliman). Lifting keeps
        the poles for a constant parameter. It keeps neither the input-output behaviour nor
        stability under variation. An affine system is only renormalized.
        """
        span = self._claim(interval).interval
        A, steps = lift(self.matrices.A, span)
        is_affine = all(matrix.degree <= 1 for matrix in self.matrices)
        if is_affine:
            A, B, C, D = (in_unit_parameter(matrix, span) for matrix in self.matrices)
            system = type(self)(A, B, C, D, self.dt, parameter="r", **signal_names(self))
        else:
            system = type(self)(A, dt=self.dt, parameter="r")
        if self._fit:
            system._fit = Fit(self._fit.error, system.interval, self._fit.objection_on(span))
        if self._original:
            system._original = Lifted(self._original, span, steps, is_affine)
        return AffineLift(system, span, steps, self.parameter)

    def state_feedback_polynomial(
        self,
        interval: Sequence[float] | None = None,
        *,
        degree: int | None = None,
        Q: Any = None,
        R: Any = None,
        region: Region | None = None,
        rate: float = 0,
        method: str = "auto",
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        time_limit: float = DEFAULT_TIME_LIMIT,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
    ) -> StateFeedback[Self]:
        """Design a gain schedule ``u = -K(ρ)x``, and prove its closed loop.

        By default the gain has the lowest degree found whose LQR cost stays within 5% of the
        pointwise optimum.

        Parameters
        ----------
        interval, region, rate
            What to prove of the closed loop; see :ref:`common-options`.
        degree : int, optional
            A hard limit on the degree of K, which outranks the cost. 0 asks for a constant gain.
        Q, R : array_like, optional
            The LQR weights on state and input: matrices, diagonals or numbers. Identity by default.
        method : {"auto", "lqr", "lmi", "adjugate"}
            See :ref:`methods`.
        solver, solver_options, time_limit, memory_limit
            See :ref:`common-options`.

        Raises
        ------
        NotStabilizableError
            If at some value the input cannot move a pole that must move.
        NoCertificateError
            If no gain was found, which does not show that none exists.

        Examples
        --------
        >>> import control_ppdq as ppdq
        >>> plant = ppdq.pdss([[0, 1], [ppdq.parameter(), 0]], [0, 1], interval=(0, 5))
        >>> design = plant.state_feedback_polynomial()
        >>> design.degree, design.cost_ratio <= 1.05, design.stability.verify()
        (1, True, True)
        """
        claim = self._claim(interval, region, rate)
        Q, R = read_weight(Q, "Q", self.nstates, False), read_weight(R, "R", self.ninputs, True)
        degree = None if degree is None else whole_number(degree, "degree")
        method = one_of(method, "method", METHODS)
        settings = SolverSettings(solver, solver_options, memory_limit)
        require_valid_fit(claim)
        with Work("state_feedback_polynomial", time_limit) as work:
            request = Request(claim, self.matrices.B, Q, R)
            try:
                design = Designer(request, degree, settings, work).design(method)
            except NotStabilizableError as error:
                if self._fit is None:
                    raise
                raise CrossCheck(claim, self._original, work).lost_control(error, request) from None
            K, stability = design.K, design.stability
            _, gain = keeping_small_values([self.matrices, static_gain(K)], claim.interval)
            if gain.D.basis != K.basis:
                # The design's own proof is about a loop that has lost the plant's small values.
                K = gain.D
                search = Search("auto", None, 0, settings)
                if not (stability := robust_stability(request.closed_loop(K), search, work)):
                    raise NoCertificateError(
                        "No gain was found. The plant spans so many decades that the design "
                        f"missed its small values, and the loop is {stability}. Design on shorter "
                        "intervals."
                    )
            close = partial(_connections.state_feedback, K=K)
            loop = self._derived(close, interval=claim.interval, **signal_names(self))
            if self._fit:
                check = CrossCheck(request.closed_loop(K), loop._original, work)
                if not (verdict := check.verdict(stability)):
                    raise NoCertificateError(
                        f"The gain serves the fit, but with the model that was fitted the loop is "
                        f"{verdict}. Fit it more closely."
                    )
        return StateFeedback(K, loop, stability, design.cost_ratio, design.method)


def _goal(degree: Any, tol: Any, default: float) -> Goal:
    degree = None if degree is None else whole_number(degree, "degree")
    return Goal(degree, positive_number(tol, "tol"), degree is not None and tol is default)


@dataclass(frozen=True, repr=False)
class AffineLift:
    """An affine system in r on [-1, 1] that has the poles of a polynomial one.

    Attributes
    ----------
    system : ParameterDependentStateSpace
        The lifted system.
    interval : (float, float)
        The range of the original parameter that it stands for.
    steps : int
        How many times the states were doubled.
    """

    system: ParameterDependentStateSpace
    interval: Interval
    steps: int
    _parameter: str

    def parameters(self, r: float) -> Array:
        """Return the original values, ascending, whose poles the lifted system has at `r`."""
        r = real_number(r, "r")
        if not -1 <= r <= 1:
            raise ValueError(f"r is {r:g}, but stands for original values in [-1, 1] only.")
        return original_parameters(r, self.steps, self.interval)

    def __repr__(self) -> str:
        return (
            f"affine system with {self.system.nstates} states, stable for constant r in [-1, 1] "
            f"exactly when the original is for {self._parameter} in {interval_text(self.interval)}"
            + (
                f"; both are a fit, with fit error {self.system.fit_error:.2g}"
                if self.system._fit
                else ""
            )
        )


def pdss(
    A: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    dt: float | bool | None = 0,
    *,
    interval: Sequence[float] = DEFAULT_INTERVAL,
    parameter: str = DEFAULT_PARAMETER,
    nominal: float | None = None,
    **names: Any,
) -> ParameterDependentStateSpace:
    """Make a `ParameterDependentStateSpace`, which describes the arguments.

    ``pdss(sys, ...)`` wraps an LTI system, or copies a parameter-dependent one with other
    settings.
    """
    return ParameterDependentStateSpace(
        A, B, C, D, dt, interval=interval, parameter=parameter, nominal=nominal, **names
    )
