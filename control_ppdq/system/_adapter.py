"""A `Model` as python-control sees it, guarded against answers that hold for one value only."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import control
import numpy as np

from .._types import Array, Interval
from .._validation import real_number
from ..expressions._matrices import Matrices
from ..expressions._polynomial_text import polynomial_latex, polynomial_text
from ..expressions._reading import in_parameter, read_matrices, signal_names
from ..expressions._realization import realize
from ..proof._fit import Fit
from ._model import Model
from ._parameter import DEFAULT_INTERVAL, DEFAULT_PARAMETER, Parameter

System = TypeVar("System", bound="StateSpaceAdapter")
_NAME_KEYWORDS = {"inputs", "outputs", "states", "name"}
_PREFIX_KEYWORDS = {"input_prefix", "output_prefix", "state_prefix"}


def _guarded(name: str) -> property:
    """Make the attribute through which python-control reads a matrix."""

    def read(self: StateSpaceAdapter) -> Array:
        return self._model.value(name, self.nominal)

    def write(self: StateSpaceAdapter, value: Any) -> None:
        # StateSpace.__init__ stores its placeholders, which are dropped.
        if "_model" in self.__dict__:
            raise AttributeError(f"{name} cannot be changed. Build a new system with pdss(...).")

    return property(
        read, write, doc=f"{name} if it is constant or `nominal` is set; else an error."
    )


class StateSpaceAdapter(control.StateSpace):  # type: ignore[misc]
    """The part of the public class that python-control calls: it holds a `Model` and its names."""

    _model: Model
    A, B, C, D = map(_guarded, "ABCD")

    def __init__(
        self,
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
    ) -> None:
        if unknown := sorted(names.keys() - _NAME_KEYWORDS - _PREFIX_KEYWORDS):
            raise TypeError(
                f"Unknown keyword {unknown[0]!r}. The keywords are dt, interval, parameter, "
                "nominal, inputs, outputs, states and name."
            )
        if dt is not None and not isinstance(dt, bool) and (dt := real_number(dt, "dt")) < 0:
            raise ValueError(f"dt is {dt:g}. Pass 0 for continuous time, or the sampling period.")
        copied = None
        if isinstance(A, control.StateSpace | control.TransferFunction) and B is C is D is None:
            source = _as_state_space(A)
            if dt and source.dt not in (None, dt) and source.dt is not True:
                raise ValueError(
                    f"dt is {dt}, but the system has dt={source.dt}. Leave dt out, and use "
                    "sample() to discretize."
                )
            names, dt = signal_names(source) | names, dt or source.dt
            copied = source._model if isinstance(source, StateSpaceAdapter) else None
            A, B, C, D = copied.matrices if copied else control.ssdata(source)
        matrices, symbol = read_matrices(A, B, C, D)
        if C is None and "outputs" not in names and not isinstance(names.get("states", 0), int):
            names["outputs"] = names["states"]
        _check_names(names)
        inherited = copied.parameter if copied else Parameter(symbol or "rho")
        rho = inherited.with_options(parameter, interval, nominal)
        placeholders = (np.zeros(matrix.shape) for matrix in matrices)
        try:
            super().__init__(*placeholders, dt, remove_useless_states=False, **names)
        except ValueError as error:
            (p, m), n = matrices.D.shape, matrices.A.shape[0]
            raise control.ControlDimension(
                f"inputs, outputs and states must name {m}, {p} and {n} signals: {error}"
            ) from None
        fit, original = (copied.fit, copied.original) if copied else (None, None)
        self._model = Model(in_parameter(matrices, rho.name), self.dt, rho, fit, original)
        # Unlike the lambdas that StateSpace sets, these pickle and see params.
        self.updfcn, self.outfcn = self._next_state, self._output

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_model" not in state:
            # Release 0.1 kept the parts of the model apart, and of a fit its error alone.
            rho = Parameter(state["_parameter"], state["_interval"], state["_nominal"])
            fit = Fit(error, rho.interval) if (error := state.get("_fit_error")) else None
            self._model = Model(state["_matrices"], self.dt, rho, fit)

    @property
    def matrices(self) -> Matrices:
        """The four `PolynomialMatrix`, as a named tuple ``(A, B, C, D)``."""
        return self._model.matrices

    @property
    def interval(self) -> Interval:
        """The range of the parameter that calls use by default."""
        return self._model.parameter.interval

    @property
    def parameter(self) -> str:
        """The parameter's name."""
        return self._model.parameter.name

    @property
    def nominal(self) -> float | None:
        """The value at which python-control's functions take the system, if one was chosen."""
        return self._model.parameter.nominal

    @property
    def fit_error(self) -> float:
        """The relative error of the `fit` that this system, or a part of it, came from; else 0."""
        return self._model.fit.error if self._model.fit else 0.0

    def at(self, rho: float) -> control.StateSpace:
        """Return the plain `control.StateSpace` at one parameter value, with the signal names."""
        if np.ndim(rho) and np.size(rho) > 1:
            raise TypeError("at takes one value. For several, use samples(count) or a loop.")
        rho = real_number(rho, self.parameter)
        # python-control forbids dots in names, which also label the curves of its plots.
        label = f"{self.parameter}={rho + 0.0:.6g}".replace(".", ",")
        return control.StateSpace(
            *self._model.at(rho),
            self.dt,
            name=f"{self.name}({label})",
            remove_useless_states=False,
            **signal_names(self),
        )

    def _apply(self, pair: str, x: Any, u: Any, params: Mapping[str, Any] | None) -> Array:
        rho = (params or {}).get(self.parameter, self.nominal)
        rho = None if rho is None else real_number(rho, f"params[{self.parameter!r}]")
        u = np.zeros(self.ninputs) if u is None else u
        of_state, of_input = (self._model.value(name, rho) for name in pair)
        return of_state @ np.ravel(x) + of_input @ np.ravel(u)

    def _next_state(self, t: float, x: Any, u: Any, params: Mapping[str, Any] | None) -> Array:
        return self._apply("AB", x, u, params)

    def _output(self, t: float, x: Any, u: Any, params: Mapping[str, Any] | None) -> Array:
        return self._apply("CD", x, u, params)

    def dynamics(self, t: float, x: Any, u: Any = None, params: Any = None) -> Array:
        """Return ``Ax + Bu`` at the value that `params` gives for the parameter's name."""
        return self._next_state(t, x, u, params)

    def output(self, t: float, x: Any, u: Any = None, params: Any = None) -> Array:
        """Return ``Cx + Du`` at the value that `params` gives for the parameter's name."""
        return self._output(t, x, u, params)

    def __repr__(self) -> str:
        time = "" if self.dt == 0 else f", dt={self.dt}"
        return (
            f"<{type(self).__name__} {self.name}: {self.input_labels} -> {self.output_labels}, "
            f"{self.nstates} states{time}, {self._model.describe()}>"
        )

    _repr_eval_ = __repr__

    def __str__(self) -> str:
        parts = [f"{control.InputOutputSystem.__str__(self)}\nParameter: {self._model.describe()}"]
        for name, matrix in zip("ABCD", self.matrices, strict=True):
            parts.append(
                f"{name} = " + polynomial_text(matrix, self.parameter).replace("\n", "\n    ")
            )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        lines = [html.escape(repr(self), quote=False).replace("$", r"\$")]
        for name, matrix in zip("ABCD", self.matrices, strict=True):
            lines.append(f"$$ {name} = {polynomial_latex(matrix, self.parameter)} $$")
        return "\n".join(lines)


def model_of(system: StateSpaceAdapter) -> Model:
    """Return the model of `system`, with the time base that python-control lets users change."""
    return replace(system._model, dt=system.dt)


def system_of(kind: type[System], model: Model, **names: Any) -> System:
    """Return `model` as a system of the class `kind`, checked as the user's own would be."""
    name, interval, nominal = model.parameter
    settings = {"dt": model.dt, "interval": interval, "parameter": name, "nominal": nominal}
    system = kind(*model.matrices, **(settings | names))
    system._model = replace(system._model, fit=model.fit, original=model.original)
    return system


def nominal_system(system: StateSpaceAdapter) -> control.StateSpace:
    """Return the one LTI system that python-control may take `system` for."""
    if system.nominal is None and not system._model.is_constant:
        raise system._model.parameter.not_fixed("The system depends")
    return system.at(system.interval[0] if system.nominal is None else system.nominal)


def _as_state_space(system: control.StateSpace | control.TransferFunction) -> control.StateSpace:
    if isinstance(system, control.StateSpace):
        return system
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return control.StateSpace(*realize(system), system.dt, remove_useless_states=False, **names)


def _check_names(names: Mapping[str, Any]) -> None:
    if "." in str(names.get("name")):
        raise ValueError(f"name is {names['name']!r}, but python-control forbids dots. Use _.")
    # python-control would merge repeated names into one signal.
    for kind in ("inputs", "outputs", "states"):
        labels = names.get(kind)
        if isinstance(labels, list | tuple) and len(set(labels)) < len(labels):
            raise ValueError(f"{kind} repeats a name in {labels}. Give each signal its own.")
