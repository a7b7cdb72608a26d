"""A `Model` as python-control sees it, guarded against answers that hold for one value only."""

from __future__ import annotations

import html
import inspect
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import control
import numpy as np
from numpy.typing import ArrayLike

from ..core._box import DEFAULT_RANGE
from ..core._types import Array, ComplexArray, Interval
from ..core._validation import real_array, real_number, warn
from ..errors import ParameterNotFixedError
from ..formula._channels import Block
from ..formula._formula_text import matrix_latex
from ..formula._matrix import (
    Matrices,
    degree_of,
    node_of,
    notes_of,
    published,
    ranges_of,
    rounded_series,
    with_notes,
)
from ..modeling._operators import holds_formulas, holds_polynomials
from ..modeling._polynomial import polynomial_latex
from ..proof._claim import Fit
from ..readers._reading import read_matrices, signal_names, stand_ins_of, warn_of_lost_time_base
from ..readers._realization import realized
from ..readers._records import read_arguments, usable_names
from ._minimal import has_cancelling_poles
from ._model import (
    DEFAULT_PARAMETER,
    Model,
    Parameter,
    Ranges,
    TimeBase,
    by_name,
    names_text,
    not_fixed,
    parameters_of,
    with_options,
)
from ._uncertainty import at_nominal, response, substituted, with_pade, without_zero_delays

System = TypeVar("System", bound="StateSpaceAdapter")
# python-control's ``params``, of which the parameters' names are read.
Params = Mapping[str, Any] | None
_NAME_KEYWORDS = {"inputs", "outputs", "states", "name"}
_CONNECTING_MODULES = {"control.xferfcn", "control.statesp", "control.bdalg"}
_OPERATOR_SIGNS = {"__add__": "+", "__sub__": "-", "__mul__": "*", "__truediv__": "/"}
_PREFIX_KEYWORDS = {"input_prefix", "output_prefix", "state_prefix"}


class _DefaultTimeBase(int):
    """A zero that can be told by identity from one that the caller passed."""


# Continuous time, unless the system brings its own time base, or has no states and so needs none.
DEFAULT_DT: int = _DefaultTimeBase(0)


def mend_of_operand_order() -> str | None:
    """Say what to type instead, if the caller is one of python-control's connections."""
    mend, frame = None, inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") in _CONNECTING_MODULES:
            if (name := frame.f_code.co_name) in ("feedback", "series", "parallel", "append"):
                mend = f"Write ppdq.{name}(...), which takes its arguments in any order"
                mend += ", or ct.feedback(pdss([], D=1), sys) for a 1" * (name == "feedback")
            elif sign := _OPERATOR_SIGNS.get(name):
                mend = (
                    f"Write ppdq.pdtf(G) {sign} sys for G {sign} sys, or build G from "
                    's = ppdq.pdtf("s")'
                )
    return mend


def _warn_of_dropped_poles(model: Model) -> None:
    """python-control converts the right operand of a transfer function, and cancels as it does."""
    is_one_system = model.is_constant and not model.channels
    if is_one_system and (mend := mend_of_operand_order()) and has_cancelling_poles(model):
        warn(f"python-control's own connection ran first, and drops the poles that cancel. {mend}.")


def _guarded(name: str) -> property:
    """Make the attribute through which python-control reads a matrix."""

    def read(self: StateSpaceAdapter) -> Array:
        if name == "A" and sys._getframe(1).f_code.co_name == "_convert_to_transfer_function":
            _warn_of_dropped_poles(self._model)
        try:
            return self._model.value(name, self._model.nominals)
        except ParameterNotFixedError as error:
            if not (mend := mend_of_operand_order()):
                raise
            cause = str(error).partition(", but ")[0]
            raise ParameterNotFixedError(
                f"{cause}, but python-control's own connection ran first and needs one LTI system. "
                f"{mend}."
            ) from None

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
        dt: TimeBase = DEFAULT_DT,
        *,
        E: Any = None,
        interval: Ranges = DEFAULT_RANGE,
        parameter: str = DEFAULT_PARAMETER,
        nominal: float | Mapping[str, float] | None = None,
        **names: Any,
    ) -> None:
        if unknown := sorted(names.keys() - _NAME_KEYWORDS - _PREFIX_KEYWORDS):
            raise TypeError(
                f"Unknown keyword {unknown[0]!r}. The keywords are dt, E, interval, parameter, "
                "nominal, inputs, outputs, states and name."
            )
        if isinstance(A, control.StateSpace | control.TransferFunction) and B is C is D is None:
            if E is not None:
                raise TypeError("A is a whole system, so leave out E, or pass its matrices.")
            model = model_of_linear(A)
            model = model.in_time_base(read_time_base(dt, model.dt))
            names = labels_for(model, labels_of(A)) | names
        else:
            given = read_arguments(A, B, C, D, E)
            model = model_of_matrices(**given.matrices, dt=given.dt)
            _warn_of_merged_names(given.matrices, model, parameter)
            shapes = {"A": model.matrices.A.shape, "D": model.matrices.D.shape}
            names = usable_names(given.names, shapes, names) | names
            if dt is DEFAULT_DT and given.dt is None and model.matrices.A.shape[0]:
                dt = 0
                warn_of_lost_time_base(*given.matrices.values())
            has_no_C = given.matrices["C"] is None
            if has_no_C and "outputs" not in names and not isinstance(names.get("states", 0), int):
                names["outputs"] = names["states"]
        _check_names(names)
        model = model.in_parameters(with_options(model.parameters, parameter, interval, nominal))
        dt = read_time_base(dt, model.dt)
        try:
            super().__init__(*placeholders(model), dt, remove_useless_states=False, **names)
        except ValueError as error:
            (p, m), n = model.matrices.D.shape, model.nstates
            raise control.ControlDimension(
                f"inputs, outputs and states must name {m}, {p} and {n} signals: {error}"
            ) from None
        self._model = replace(model, dt=self.dt)
        # Unlike the lambdas that StateSpace sets, these pickle and see params.
        self.updfcn, self.outfcn = self._next_state, self._output

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_model" not in state:
            # Release 0.1 kept the parts of the model apart, and of a fit its error alone.
            rho = Parameter(state["_parameter"], state["_interval"], state["_nominal"])
            fit = Fit(error, rho.span()) if (error := state.get("_fit_error")) else None
            self._model = Model(state["_matrices"], self.dt, (rho,), fit)
        # Up to release 0.2, polynomials did not carry their ranges.
        self._model = self._model.in_parameters(self._model.parameters)

    @property
    def matrices(self) -> Matrices:
        """The named tuple ``(A, B, C, D)``, of four `PolynomialMatrix` or `ParametricMatrix`."""
        self._model.require_matrices()
        # What is built from these must still know what they stand in for, and their period.
        notes = (*self._model.every_stand_in, *([self.dt] if self.dt else []))
        return Matrices(*(published(with_notes(M, notes)) for M in self._model.matrices))

    @property
    def parameters(self) -> dict[str, Interval | None]:
        """The range of each real parameter by its name, or ``None`` for one that was given none.

        Those in the length of a delay count. A block has no range, and the printed system names it.
        """
        return {p.name: p.span() if p.interval else None for p in self._model.stated_parameters}

    @property
    def interval(self) -> Any:
        """The range of the parameter that calls use by default; with several, `parameters`."""
        first, *others = self._model.parameters
        return self.parameters if others else first.span() if first.interval else None

    @property
    def parameter(self) -> str:
        """The name of the only parameter."""
        first, *others = parameters = self._model.parameters
        if others:
            raise AttributeError(
                f"The system depends on {names_text(parameters)}. See .parameters."
            )
        return first.name

    @property
    def nominal(self) -> Any:
        """The value at which python-control's functions take the system, if one was chosen.

        With several parameters it is a dict.
        """
        first, *others = self._model.parameters
        return (self._model.nominals or None) if others else first.nominal

    @property
    def fit_error(self) -> float:
        """The relative error of the `fit` that this system, or a part of it, came from; else 0."""
        return self._model.fit.error if self._model.fit else 0.0

    def at(self, rho: Any = None, **values: Any) -> control.StateSpace:
        """Fix parameters, as ``at(v=20)``, ``at({"v": 20})`` or, if there is one, ``at(20)``.

        A block takes a linear system, a matrix, or a number, which stands for that multiple of the
        identity. The result is a plain `control.StateSpace`, or a system in the parameters, blocks
        and delays that are left. It keeps the signal names.
        """
        model = model_of(self)
        blocks = {block.name: block for block in model.blocks}
        known = [*model.parameters, *map(Parameter, blocks)]
        if rho is not None and not isinstance(rho, Mapping) and "rho" in self.parameters:
            rho = {"rho": rho}
        elif rho is not None and not isinstance(rho, Mapping):
            rho = by_name(rho, model.stated_parameters or known[1:] or known, "at")
        point = by_name(rho, known, "at")
        if twice := point.keys() & values.keys():
            raise TypeError(f"at got two values for {min(twice)}.")
        point |= by_name(values, known, "at")
        if not point and (free := [*self.parameters, *blocks]):
            raise TypeError(f"at needs a value, as in at({free[0]}=...).")
        chosen = [blocks[name] for name in point if name in blocks]
        model = substituted(model, {x: _model_for(x, point.pop(x.name)) for x in chosen})
        if any(np.ndim(value) and np.size(value) > 1 for value in point.values()):
            raise TypeError("at takes one value. For several, use samples(count) or a loop.")
        point = {name: real_number(value, name) for name, value in point.items()}
        if model.channels and point:
            model = without_zero_delays(model.partly_at(point))
        elif point and any(p.name not in point for p in model.stated_parameters):
            model = model.partly_at(point)
        names = labels_for(model, signal_names(self))
        if model.channels or any(p.name not in point for p in model.stated_parameters):
            return system_of(type(self), model, **names)
        # python-control forbids dots in names, so the decimal point is a raised one.
        label = " ".join(f"{name}={x + 0.0:.6g}" for name, x in point.items()).replace(".", "·")
        system = control.StateSpace(
            *model.at(point),
            model.dt,
            name=f"{self.name}({label})",
            remove_useless_states=False,
            **names,
        )
        # If it is connected to a parameter-dependent system, results still say what it stands for.
        system._stand_ins = model.every_stand_in
        return system

    def horner(self, x: ArrayLike, warn_infinite: bool = True) -> ComplexArray:
        """Return the transfer matrix at the complex points `x`, with any delays as they are."""
        if not self._model.channels:
            return np.asarray(super().horner(x, warn_infinite))
        if (points := np.atleast_1d(x).astype(complex)).ndim > 1:
            raise ValueError(f"The points have shape {points.shape}. Pass one, or a flat list.")
        return response(model_of(self), points, warn_infinite)

    def poles(self) -> ComplexArray:
        """Return the poles, if the system is one LTI system with no delay."""
        return np.asarray(control.StateSpace.poles(self._with_finite_order()))

    def zeros(self) -> ComplexArray:
        """Return the zeros, if the system is one LTI system with no delay."""
        return np.asarray(control.StateSpace.zeros(self._with_finite_order()))

    def _with_finite_order(self) -> control.StateSpace:
        """Refuse channels also where there are no states, and python-control reads no matrix.

        It asks for poles and zeros to choose the frequencies of a response too, and lets no system
        choose them. An approximant serves for that choice alone.
        """
        frame = inspect.currentframe()
        caller = frame and frame.f_back and frame.f_back.f_back
        if self._model.delays and caller and caller.f_code.co_name == "_default_frequency_range":
            return system_of(type(self), with_pade(at_nominal(model_of(self)), 1))
        self._model.require_matrices()
        return self

    def _apply(self, pair: str, x: ArrayLike, u: ArrayLike | None, params: Params) -> Array:
        point = self._model.nominals
        for name, _, _ in self._model.parameters:
            if params and params.get(name) is not None:
                point[name] = real_number(params[name], f"params[{name!r}]")
        u = np.zeros(self.ninputs) if u is None else u
        of_state, of_input = (self._model.value(name, point) for name in pair)
        return np.asarray(of_state @ np.ravel(x) + of_input @ np.ravel(u))

    def _next_state(self, t: float, x: ArrayLike, u: ArrayLike | None, params: Params) -> Array:
        return self._apply("AB", x, u, params)

    def _output(self, t: float, x: ArrayLike, u: ArrayLike | None, params: Params) -> Array:
        return self._apply("CD", x, u, params)

    def dynamics(
        self, t: float, x: ArrayLike, u: ArrayLike | None = None, params: Params = None
    ) -> Array:
        """Return ``Ax + Bu`` at the values that `params` gives for the parameters' names."""
        return self._next_state(t, x, u, params)

    def output(
        self, t: float, x: ArrayLike, u: ArrayLike | None = None, params: Params = None
    ) -> Array:
        """Return ``Cx + Du`` at the values that `params` gives for the parameters' names."""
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
        if channels := self._model.channels:
            parts.append(
                "With the blocks and delays cut out, the last inputs and outputs are those of:"
                + "".join(f"\n  {channel.describe()}" for channel in channels)
            )
        for name, matrix in zip("ABCD", self._shown_matrices(), strict=True):
            parts.append(f"{name} = " + str(matrix).replace("\n", "\n    "))
        return "\n\n".join(parts)

    def _shown_matrices(self) -> Matrices:
        model = self._model.opened() if self._model.channels else self._model
        return Matrices(*map(published, model.matrices))

    def _repr_html_(self) -> str:
        lines = [html.escape(repr(self), quote=False).replace("$", r"\$")]
        if self._model.channels:
            return lines[0]
        for name, matrix in zip("ABCD", self.matrices, strict=True):
            if (series := rounded_series(matrix)) is not None:
                lines.append(f"$$ {name} = {polynomial_latex(series, self.parameter)} $$")
            else:
                lines.append(f"$$ {name} = {matrix_latex(node_of(matrix))} $$")
        return "\n".join(lines)


def model_of(system: StateSpaceAdapter) -> Model:
    """Return the model of `system`, with the time base that python-control lets users change."""
    return replace(system._model, dt=system.dt)


def system_of(kind: type[System], model: Model, **names: Any) -> System:
    """Return `model` as a system of the class `kind`, checked as the user's own would be."""
    options = {"parameter": DEFAULT_PARAMETER, "interval": DEFAULT_RANGE, "nominal": None}
    chosen = [names.pop(key, default) for key, default in options.items()]
    model = model.in_parameters(with_options(model.parameters, *chosen))
    dt = read_time_base(names.pop("dt", DEFAULT_DT), model.dt)
    model = model.in_time_base(dt)
    A, B, C, D = placeholders(model) if model.channels else model.matrices
    system = kind(A, B, C, D, dt, **names)
    system._model = replace(model, dt=system.dt)
    return system


def placeholders(model: Model) -> list[Array]:
    """Return zeros for A, B, C and D, with the true states only."""
    (p, m), n = model.matrices.D.shape, model.nstates
    return [np.zeros(shape) for shape in ((n, n), (n, m), (p, n), (p, m))]


def labels_for(model: Model, names: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the names of the states, if a block or a delay has since become more of them."""
    return {key: x for key, x in names.items() if key != "states" or len(x) == model.nstates}


def _model_for(block: Block, value: Any) -> Model:
    """Read what `at` was given for a block."""
    if isinstance(value, control.StateSpace | control.TransferFunction):
        model = model_of_linear(value)
    elif holds_formulas(value):
        model = model_of_matrices([], None, None, value)
    elif isinstance(value, control.LTI) or np.iscomplexobj(value):
        raise TypeError(
            f"A block stands for a real system, but {block.name} is a complex number or response. "
            "Pass a system that has this gain at your frequency, such as an all-pass."
        )
    else:
        gain = real_array(value, block.name)
        if not gain.ndim and (gain == 0 or block.shape[0] == block.shape[1]):
            gain = gain.item() * np.eye(*block.shape)
        elif gain.ndim < 2 and gain.size == block.size and 1 in block.shape:
            gain = gain.reshape(block.shape)
        if gain.ndim > 2 or not gain.size:
            raise ValueError(f"{block.name} has shape {gain.shape}. Pass one matrix or system.")
        model = model_of_matrices([], None, None, np.atleast_2d(gain))
    if (shape := model.matrices.D.shape) != block.shape:
        raise control.ControlDimension(
            f"The block {block.name} has shape {block.shape}, but its value has shape {shape}. "
            "Pass a system or a matrix with as many outputs and inputs."
        )
    return model


def standing_in(system: System, *stand_ins: str) -> System:
    """Mark a system that was just built as a stand-in for the user's model."""
    system._model = system._model.standing_in_as(*stand_ins)
    return system


def read_time_base(dt: Any, own: TimeBase) -> TimeBase:
    """Read the argument `dt` for a system whose `own` time base it may settle, but not change."""
    if dt is DEFAULT_DT or dt is None:
        return own
    given: float | bool = dt if isinstance(dt, bool) else real_number(dt, "dt")
    if given < 0:
        raise ValueError(f"dt is {given:g}. Pass 0 for continuous time, or the sampling period.")
    if own is None or (own is True and given):
        return given
    if given == own:
        return own
    if own:
        raise ValueError(
            f"dt is {given}, but the system has dt={own}. Leave dt out, or sample() the continuous "
            "system anew."
        )
    raise ValueError(
        f"dt is {given}, but the system is in continuous time, and dt does not discretize it. "
        "Leave dt out, and use sample(Ts) on the result."
    )


def labels_of(system: control.StateSpace | control.TransferFunction) -> dict[str, Any]:
    """Return the keywords that give another system the same signal names."""
    if isinstance(system, control.StateSpace):
        return signal_names(system)
    return {"inputs": system.input_labels, "outputs": system.output_labels}


def model_of_matrices(A: Any, B: Any, C: Any, D: Any, E: Any = None, dt: TimeBase = None) -> Model:
    """Read matrices in any of the forms that `pdss` takes."""
    matrices, symbol = read_matrices(A, B, C, D, E)
    parameters = (Parameter(symbol),) if symbol else parameters_of(matrices)
    plain = Matrices(*(with_notes(matrix, ()) for matrix in matrices))
    stand_ins = tuple(note for note in notes_of(*matrices) if isinstance(note, str))
    return Model(plain, dt, parameters, stand_ins=stand_ins)


def model_of_linear(system: control.StateSpace | control.TransferFunction) -> Model:
    """Return the model of any of python-control's linear systems, or of one of this package."""
    if isinstance(system, StateSpaceAdapter):
        return model_of(system)
    is_ratio = not isinstance(system, control.StateSpace)
    A, B, C, D = realized(system) if is_ratio else control.ssdata(system)
    model = model_of_matrices(A, B, C, D, dt=system.dt)
    return model.standing_in_as(*stand_ins_of(system))


def nominal_system(system: StateSpaceAdapter) -> control.StateSpace:
    """Return the one LTI system that python-control may take `system` for."""
    model = system._model
    model.require_matrices()
    free = [parameter for parameter in model.parameters if parameter.nominal is None]
    if free and not model.is_constant:
        raise not_fixed("The system depends", free)
    return system.at(model.nominals | {name: span[0] if span else 0 for name, span, _ in free})


def _warn_of_merged_names(given: Mapping[str, Any], model: Model, name: str) -> None:
    """`name` is meant for bare coefficients, but would rename a matrix beside them too."""
    others = ranges_of(given.values()).keys() - {name, DEFAULT_PARAMETER}
    if name is DEFAULT_PARAMETER or not others:
        return
    for letter, matrix in zip("ABCD", model.matrices, strict=True):
        if degree_of(matrix) and not holds_polynomials(given[letter]):
            warn(
                f"The coefficients of {letter} are in {name}, and another matrix is in "
                f"{min(others)}, which is now renamed {name} too. If they are two quantities, "
                f'write {letter} with parameter("{name}").'
            )
            return


def _check_names(names: Mapping[str, Any]) -> None:
    if "." in str(names.get("name")):
        raise ValueError(f"name is {names['name']!r}, but python-control forbids dots. Use _.")
    # python-control would merge repeated names into one signal.
    for kind in ("inputs", "outputs", "states"):
        labels = names.get(kind)
        if isinstance(labels, list | tuple) and len(set(labels)) < len(labels):
            raise ValueError(f"{kind} repeats a name in {labels}. Give each signal its own.")
