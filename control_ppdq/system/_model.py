"""The data of a parameter-dependent system, and its guard against answers for one value."""

from __future__ import annotations

import html
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, Self

import control
import numpy as np

from .._text import interval_text, number_text
from .._types import Array, Interval
from .._validation import as_interval, real_number, whole_number
from .._warnings import warn
from ..errors import ParameterNotFixedError
from ..expressions._matrices import Matrices
from ..expressions._polynomial_text import polynomial_latex, polynomial_text
from ..expressions._reading import in_parameter, read_matrices
from ..expressions._realization import realize
from ..proof._fit import Fit
from ._original import Derived, Original, Polynomial


class _DefaultName(str):
    """A string that, unlike an interned literal, can be told from an equal one by identity."""


# Compared by identity where a caller who passes the same value must still be obeyed.
DEFAULT_INTERVAL: Interval = (-1.0, 1.0)
DEFAULT_PARAMETER: str = _DefaultName("rho")
_NAME_KEYWORDS = (
    "inputs",
    "outputs",
    "states",
    "name",
    "input_prefix",
    "output_prefix",
    "state_prefix",
)


def _guarded(name: str) -> property:
    """Make the attribute through which python-control reads a matrix."""

    def read(self: Model) -> Array:
        return self._value(name, self._nominal)

    def write(self: Model, value: Any) -> None:
        # StateSpace.__init__ stores its placeholders, which are dropped.
        if "_matrices" in self.__dict__:
            raise AttributeError(f"{name} cannot be changed. Build a new system with pdss(...).")

    return property(
        read, write, doc=f"{name} if it is constant or `nominal` is set; else an error."
    )


class Model(control.StateSpace):  # type: ignore[misc]
    """A `control.StateSpace` whose matrices are polynomials."""

    A, B, C, D = map(_guarded, "ABCD")
    # If the matrices are a fit: its record, and the model that it stands in for.
    _fit: Fit | None = None
    _original: Original | None = None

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
        if unknown := sorted(set(names) - set(_NAME_KEYWORDS)):
            raise TypeError(
                f"Unknown keyword {unknown[0]!r}. The keywords are dt, interval, parameter, "
                "nominal, inputs, outputs, states and name."
            )
        if not isinstance(parameter, str) or not parameter:
            raise TypeError(f'parameter is a name such as "v", but is {parameter!r}.')
        if dt is not None and not isinstance(dt, bool) and (dt := real_number(dt, "dt")) < 0:
            raise ValueError(f"dt is {dt:g}. Pass 0 for continuous time, or the sampling period.")
        if isinstance(A, control.StateSpace | control.TransferFunction) and B is C is D is None:
            source = _as_state_space(A)
            if dt and source.dt not in (None, dt) and source.dt is not True:
                raise ValueError(
                    f"dt is {dt}, but the system has dt={source.dt}. Leave dt out, and use "
                    "sample() to discretize."
                )
            names, dt = signal_names(source) | names, dt or source.dt
            if isinstance(source, Model):
                interval = source.interval if interval is DEFAULT_INTERVAL else interval
                parameter = source.parameter if parameter is DEFAULT_PARAMETER else parameter
                nominal = source.nominal if nominal is None else nominal
                self._fit, self._original = source._fit, source._original
            A, B, C, D = source.matrices if isinstance(source, Model) else control.ssdata(source)
        matrices, symbol = read_matrices(A, B, C, D)
        if C is None and "outputs" not in names and not isinstance(names.get("states", 0), int):
            names["outputs"] = names["states"]
        _check_names(names)
        self._interval = as_interval(interval)
        self._parameter = symbol if symbol and parameter is DEFAULT_PARAMETER else str(parameter)
        self._nominal = None if nominal is None else real_number(nominal, "nominal")
        placeholders = (np.zeros(matrix.shape) for matrix in matrices)
        try:
            super().__init__(*placeholders, dt, remove_useless_states=False, **names)
        except ValueError as error:
            (p, m), n = matrices.D.shape, matrices.A.shape[0]
            raise control.ControlDimension(
                f"inputs, outputs and states must name {m}, {p} and {n} signals: {error}"
            ) from None
        self._matrices = in_parameter(matrices, self._parameter)
        # Unlike the lambdas that StateSpace sets, these pickle and see params.
        self.updfcn, self.outfcn = self._next_state, self._output

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 kept a fit's error alone.
        if error := state.get("_fit_error"):
            state["_fit"] = Fit(error, state["_interval"])
        self.__dict__.update(state)

    def _derived(
        self,
        operation: Callable[..., Matrices],
        parts: Sequence[Model] | None = None,
        **changes: Any,
    ) -> Self:
        """Return the system that `operation` makes of the matrices of `parts`, or of this one.

        Settings stay unless changed. A fit among the parts makes the result a fit, whose original
        is the same operation on theirs.
        """
        parts = [self] if parts is None else parts
        settings = {
            "dt": self.dt,
            "interval": self._interval,
            "parameter": self._parameter,
            "nominal": self._nominal,
        }
        system = type(self)(*operation(*(part.matrices for part in parts)), **(settings | changes))
        if fits := [part._fit for part in parts if part._fit]:
            system._fit = reduce(operator.and_, fits)
            originals = [part._exact for part in parts if part._exact]
            system._original = (
                Derived(operation, originals) if len(originals) == len(parts) else None
            )
        return system

    @property
    def _exact(self) -> Original | None:
        """The model that the user gave, if it is known."""
        return self._original if self._fit else Polynomial(self._matrices)

    @property
    def matrices(self) -> Matrices:
        """The four `PolynomialMatrix`, as a named tuple ``(A, B, C, D)``."""
        return self._matrices

    @property
    def interval(self) -> Interval:
        """The range of the parameter that calls use by default."""
        return self._interval

    @property
    def parameter(self) -> str:
        """The parameter's name."""
        return self._parameter

    @property
    def nominal(self) -> float | None:
        """The value at which python-control's functions take the system, if one was chosen."""
        return self._nominal

    @property
    def fit_error(self) -> float:
        """The relative error of the `fit` that this system, or a part of it, came from; else 0."""
        return self._fit.error if self._fit else 0.0

    @property
    def _is_constant(self) -> bool:
        return all(matrix.degree == 0 for matrix in self._matrices)

    def _value(self, name: str, rho: float | None) -> Array:
        matrix = getattr(self._matrices, name)
        if matrix.degree > 0 and rho is None:
            raise self._not_fixed(f"{name} depends")
        return np.array(matrix(rho) if matrix.degree else matrix.coefficients[0])

    def _not_fixed(self, subject: str) -> ParameterNotFixedError:
        return ParameterNotFixedError(
            f"{subject} on {self._parameter}, but this call needs one LTI system. Use "
            f"sys.at({self._parameter}) for one value, sys.scheduled(...) to simulate a varying "
            "one, or sys.matrices for the polynomials. Wrap an LTI system on the left, as in "
            "pdss(lti) * sys or ct.feedback(pdss(lti), sys). For the sensitivity "
            "ct.feedback(1, sys), write ct.feedback(pdss([], D=1), sys). "
            "To let python-control use one value, pass nominal= to pdss."
        )

    def _as_nominal(self) -> control.StateSpace:
        if self._nominal is None and not self._is_constant:
            raise self._not_fixed("The system depends")
        return self.at(self._interval[0] if self._nominal is None else self._nominal)

    def at(self, rho: float) -> control.StateSpace:
        """Return the plain `control.StateSpace` at one parameter value, with the signal names."""
        if np.ndim(rho) and np.size(rho) > 1:
            raise TypeError("at takes one value. For several, use samples(count) or a loop.")
        rho = real_number(rho, self._parameter)
        if self._fit and not self._fit.interval[0] <= rho <= self._fit.interval[1]:
            warn(
                f"{self._parameter} = {rho:g} is outside {interval_text(self._fit.interval)}, "
                "where the model was fitted, so these matrices are extrapolated."
            )
        # python-control forbids dots in names, which also label the curves of its plots.
        label = f"{self._parameter}={rho + 0.0:.6g}".replace(".", ",")
        return control.StateSpace(
            *(matrix(rho) for matrix in self._matrices),
            self.dt,
            name=f"{self.name}({label})",
            remove_useless_states=False,
            **signal_names(self),
        )

    def samples(self, count: int = 5) -> list[control.StateSpace]:
        """Return the systems at `count` evenly spaced values, from end to end of `interval`."""
        if whole_number(count, "count", minimum=1) > 100_000:
            raise ValueError(f"count is {count}; the limit is 100000. Evaluate .matrices instead.")
        low, high = self._interval
        return [
            self.at(rho)
            for rho in (np.linspace(low, high, count) if count > 1 else [low / 2 + high / 2])
        ]

    def _apply(self, pair: str, x: Any, u: Any, params: Mapping[str, Any] | None) -> Array:
        rho = (params or {}).get(self._parameter, self._nominal)
        rho = None if rho is None else real_number(rho, f"params[{self._parameter!r}]")
        u = np.zeros(self.ninputs) if u is None else u
        return self._value(pair[0], rho) @ np.ravel(x) + self._value(pair[1], rho) @ np.ravel(u)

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

    def _parameter_text(self) -> str:
        text = f"{self._parameter} in {interval_text(self._interval)}"
        text += f", degree {max(matrix.degree for matrix in self._matrices)}"
        if self._nominal is not None:
            text += f", nominal {number_text(self._nominal)}"
        return text + (f", fit error {self._fit.error:.2g}" if self._fit else "")

    def __repr__(self) -> str:
        time = "" if self.dt == 0 else f", dt={self.dt}"
        return (
            f"<{type(self).__name__} {self.name}: {self.input_labels} -> {self.output_labels}, "
            f"{self.nstates} states{time}, {self._parameter_text()}>"
        )

    _repr_eval_ = __repr__

    def __str__(self) -> str:
        parts = [f"{control.InputOutputSystem.__str__(self)}\nParameter: {self._parameter_text()}"]
        for name, matrix in zip("ABCD", self._matrices, strict=True):
            parts.append(
                f"{name} = " + polynomial_text(matrix, self._parameter).replace("\n", "\n    ")
            )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        lines = [html.escape(repr(self), quote=False).replace("$", r"\$")]
        for name, matrix in zip("ABCD", self._matrices, strict=True):
            lines.append(f"$$ {name} = {polynomial_latex(matrix, self._parameter)} $$")
        return "\n".join(lines)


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


def signal_names(system: control.StateSpace) -> dict[str, Any]:
    """Return the keywords that give another system these signal names."""
    names = {"inputs": system.input_labels, "outputs": system.output_labels}
    return names | ({"states": system.state_labels} if system.nstates else {})
