"""What a parameter-dependent system is, apart from its signal names and python-control."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import control
import numpy as np

from ..core._box import DEFAULT_RANGE, Box, marked, marks_of
from ..core._text import interval_text, list_text, number_text
from ..core._types import Array, Interval, Point
from ..core._validation import as_interval, as_rate, as_span, real_number, warn
from ..errors import ParameterNotFixedError
from ..formula import _graph
from ..formula._channels import Block, Channel, Delay, state_count
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node, Table
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    common_ranges,
    degree_of,
    from_node,
    in_parameters,
    is_constant,
    names_in,
    node_of,
    ranges_of,
    rounded_series,
    values_on,
)
from ..formula._polynomial import Polynomial
from ..formula._values import table_grids, values_at
from ..modeling._cancellation import value_at, without_cancellation
from ..proof._claim import Fit, Scope
from ..proof._lyapunov import StabilityClaim
from ..proof.arithmetic._model_enclosure import require_defined
from ..regions import Region, read_region
from . import _channel_algebra
from ._connections import on_common_interval
from ._delay_lengths import require_not_negative, whole_samples, with_values
from .fits._original import Derived, Original, Unfitted

# As in python-control: 0 is continuous time, True an unspecified period, and None either kind.
TimeBase = float | bool | None
Rates = tuple[float, ...]
# How the name of a Padé approximant starts, among the stand-ins.
_PADE = "a Padé approximant of order"


class _DefaultName(str):
    """A string that, unlike an interned literal, can be told from an equal one by identity."""


# Compared by identity, since a caller who passes the same value must still be obeyed.
DEFAULT_PARAMETER: str = _DefaultName("rho")

# What a user may pass as ``interval``.
Ranges = Sequence[float] | Mapping[str, Sequence[float]]


class Parameter(NamedTuple):
    """The `interval` is ``None`` if the parameter has none, and `DEFAULT_RANGE` if none is stated.

    Polynomials get that default, and formulas in named parameters do not. `nominal` fixes the
    parameter for python-control; the centre for margins is among the interval's `Marks`.
    """

    name: str = "rho"
    interval: Interval | None = DEFAULT_RANGE
    nominal: float | None = None

    def span(self) -> Interval:
        """Return the range as a plain pair, or ask the user for one."""
        if not self.interval:
            raise ValueError(
                f"{self.name} has no range. Give it one, as parameter({self.name!r}, (low, high)), "
                "or pass interval= to pdss."
            )
        low, high = self.interval
        return low, high

    def describe(self) -> str:
        center, turn = marks_of(self.interval)
        text = self.name + (f" in {interval_text(self.interval)}" if self.interval else "")
        text += "" if center is None else f" about {number_text(center)}"
        return text + (" (periodic)" if turn else "")

    def within(self, span: Interval) -> Parameter:
        return self._replace(interval=marked(span, marks_of(self.interval)))


Parameters = tuple[Parameter, ...]


def names_text(parameters: Sequence[Parameter]) -> str:
    return ", ".join(parameter.name for parameter in parameters)


def nominal_text(parameters: Parameters) -> str:
    values = [
        f"{name} = " * (len(parameters) > 1) + number_text(nominal)
        for name, _, nominal in parameters
        if nominal is not None
    ]
    return f", nominal {', '.join(values)}" if values else ""


def not_fixed(subject: str, parameters: Sequence[Parameter]) -> ParameterNotFixedError:
    names = [parameter.name for parameter in parameters]
    values = names[0] if len(names) == 1 else ", ".join(f"{name}=..." for name in names)
    return ParameterNotFixedError(
        f"{subject} on {names_text(parameters)}, but this call needs one LTI system. Use "
        f"sys.at({values}), sys.scheduled(...) or sys.matrices; in a connection, wrap what is on "
        "the left, as in pdss(lti) * sys or ct.feedback(pdss([], D=1), sys)."
    )


def by_name(value: Any, parameters: Sequence[Parameter], argument: str) -> dict[str, Any]:
    """Read an argument that is a dict by name, or one value if there is one parameter."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        if len(parameters) > 1:
            raise TypeError(
                f"The system depends on {names_text(parameters)}, so {argument} must say which is "
                f"meant, as in {{{parameters[0].name!r}: ...}}."
            )
        return {parameters[0].name: value}
    if unknown := [name for name in value if all(name != known.name for known in parameters)]:
        raise ValueError(
            f"{argument} names {unknown[0]!r}, but the system depends on {names_text(parameters)}."
        )
    return dict(value)


def with_ranges(parameters: Parameters, interval: Ranges | None) -> Parameters:
    """Return `parameters` with the ranges that the argument `interval` states."""
    given = by_name(interval, parameters, "interval")
    return tuple(
        p if given.get(p.name) is None else p.within(as_interval(given[p.name])) for p in parameters
    )


def with_options(
    parameters: Parameters, name: str, interval: Ranges, nominal: float | Mapping[str, float] | None
) -> Parameters:
    """Return `parameters` with those of a constructor's keywords that were passed."""
    if not isinstance(name, str) or not name:
        raise TypeError(f'parameter is a name such as "v", but is {name!r}.')
    if name is not DEFAULT_PARAMETER:
        if len(parameters) > 1:
            raise ValueError(
                f"parameter= renames a system's only parameter, but this one depends on "
                f"{names_text(parameters)}. Leave it out."
            )
        parameters = (parameters[0]._replace(name=str(name)),)
    if interval is None:
        raise TypeError("interval must be a pair (low, high), but is None. Leave it out.")
    if interval is not DEFAULT_RANGE:
        parameters = with_ranges(parameters, interval)
    given = by_name(nominal, parameters, "nominal")
    return tuple(
        p._replace(nominal=real_number(given[p.name], "nominal")) if p.name in given else p
        for p in parameters
    )


def read_center(nominal: float | Mapping[str, float] | None, model: Model) -> Point:
    """Read the point about which a margin scales the box. What nobody gave is in the middle."""
    given = model.centers | by_name(nominal, model.parameters, "nominal")
    box, point = model.box, []
    for name, side, middle in zip(box.names, box.sides, box.center, strict=True):
        value = real_number(given.get(name, middle), f"The nominal value of {name}")
        if not side[0] <= value <= side[1]:
            raise ValueError(
                f"The nominal {name} = {number_text(value)} is outside its range "
                f"{interval_text(side)}. Move it, or widen the range with pdss(sys, interval=...)."
            )
        point.append(value)
    return tuple(point)


@dataclass(frozen=True, eq=False)
class Model:
    """Four matrices, a time base, and one or more parameters.

    If the matrices are a fit, `fit` is its record and `original` the model that was fitted.
    `stand_ins` names whatever else took the place of the user's model, as a `Scope` prints it.

    `hidden` holds the operations of its parts that may lack a value, and that the matrices no
    longer show: the inverse of a loop that was then multiplied by zero, for one. There is a model
    only where these have a value too.

    `channels` lists each use of a block or a delay. They have the last places among the states, as
    ``formula/_channels.py`` sets out, so the matrices alone are then no system of the user's.
    """

    matrices: Matrices
    dt: TimeBase
    parameters: Parameters
    fit: Fit | None = None
    original: Original | None = None
    stand_ins: tuple[str, ...] = ()
    hidden: tuple[Node, ...] = ()
    channels: tuple[Channel, ...] = ()

    def __post_init__(self) -> None:
        known: dict[str, Block] = {}
        for block in self.blocks:
            if (other := known.setdefault(block.name, block)) != block:
                raise ValueError(
                    f"One name is one block, but there are {other.describe()} and "
                    f"{block.describe()}. Give them one shape and bound, or rename one."
                )
            if any(block.name == parameter.name for parameter in self.parameters):
                raise ValueError(f"{block.name} names both a block and a parameter. Rename one.")
        if self.dt and self.delays:
            raise ValueError(
                f"A system with {self.delays[0].describe()} cannot be relabelled as dt={self.dt}. "
                "Use pdss(sys, dt=...) if it has no time base yet, and else sample(Ts)."
            )

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The distinct blocks."""
        return tuple(dict.fromkeys(x for x in self.channels if isinstance(x, Block)))

    @property
    def delays(self) -> tuple[Delay, ...]:
        """The distinct delays."""
        return tuple(dict.fromkeys(x for x in self.channels if isinstance(x, Delay)))

    @property
    def nstates(self) -> int:
        return state_count(self.channels, self.matrices.A.shape[0])

    @property
    def parameter(self) -> Parameter:
        """The only parameter, for the calls that take no more."""
        if len(self.parameters) > 1:
            raise ValueError(
                f"This call takes a system in one parameter, but this one depends on "
                f"{names_text(self.parameters)}. Fix all but one, as in "
                f"sys.at({self.parameters[-1].name}=...)."
            )
        return self.parameters[0]

    @property
    def is_constant(self) -> bool:
        """Whether no parameter matters. There may still be blocks and fixed delays."""
        has_names = bool(self.hidden or names_in(*self.matrices))
        has_names = has_names or any(delay.length.names for delay in self.delays)
        return not has_names and all(map(is_constant, self.matrices))

    @property
    def stated_parameters(self) -> Parameters:
        """The parameters, of which a constant system with default settings states none."""
        is_default = self.parameters[0]._replace(nominal=None) == Parameter()
        return () if is_default and self.is_constant and not self.fit else self.parameters

    @property
    def nominals(self) -> dict[str, float]:
        return {name: value for name, _, value in self.parameters if value is not None}

    @property
    def centers(self) -> dict[str, float]:
        """The nominal values that were given to `parameter`, which fix nothing."""
        marks = {p.name: marks_of(p.interval) for p in self.parameters}
        return {name: center for name, (center, _) in marks.items() if center is not None}

    @property
    def box(self) -> Box:
        sides = tuple(parameter.span() for parameter in self.parameters)
        return Box(sides, tuple(parameter.name for parameter in self.parameters))

    @property
    def exact(self) -> Original | None:
        """The model that the user gave, if it is known."""
        return self.original if self.fit else Unfitted(self.matrices)

    @property
    def formulas(self) -> list[Node]:
        """Every formula that must have a value. A polynomial has one everywhere."""
        return [*_formulas(self.matrices), *self.hidden, *(delay.length for delay in self.delays)]

    @property
    def conditions(self) -> list[Node]:
        """The operations outside A that may lack a value, and so end a margin or a domain."""
        return _conditions(self.formulas, unless_in=_formulas(self.matrices[:1]))

    @property
    def every_stand_in(self) -> tuple[str, ...]:
        """The stand-ins and the fit in words, for what leaves the model and cannot hold a `Fit`."""
        if self.fit is None:
            return self.stand_ins
        span, error = interval_text(self.fit.interval), self.fit.error
        return *self.stand_ins, f"a polynomial fit with fit error {error:.2g} on {span} only"

    def describe(self) -> str:
        text = ", ".join(parameter.describe() for parameter in self.parameters)
        if (degree := degree_of(*self.matrices)) is not None and not self.channels:
            text += f", degree {degree}"
        text += nominal_text(self.parameters)
        if self.channels:
            held = list_text([channel.describe() for channel in dict.fromkeys(self.channels)])
            text = f"{text}, " * bool(self.stated_parameters) + f"with {held}"
        return text + (f", fit error {self.fit.error:.2g}" if self.fit else "")

    # Other models

    def in_parameters(self, parameters: Parameters) -> Model:
        """Return this model with other ranges, or another name for its only parameter."""
        ranges = {name: interval for name, interval, _ in parameters}
        hidden, channels = self.hidden, self.channels
        if len(parameters) == len(self.parameters) == 1:
            renaming = {self.parameter.name: _graph.parameter(parameters[0].name)}
            hidden = tuple(_graph.substituted(node, renaming) for node in hidden)
            channels = with_values(channels, renaming)
        matrices = in_parameters(self.matrices, ranges)
        return replace(
            self, matrices=matrices, parameters=parameters, hidden=hidden, channels=channels
        )

    def within(self, interval: Ranges | None) -> Model:
        """Return this model on the ranges that a call's argument `interval` gives."""
        return replace(self, parameters=with_ranges(self.parameters, interval))

    def with_matrices(self, matrices: Matrices) -> Model:
        """Return a model of its own, such as a gain, with this time base and these parameters."""
        return Model(matrices, self.dt, self.parameters).in_parameters(self.parameters)

    def standing_in_as(self, *stand_ins: str) -> Model:
        """Return this model with more words for what it is in the place of the user's."""
        return replace(self, stand_ins=tuple(dict.fromkeys(self.stand_ins + stand_ins)))

    def as_pade(self, order: int) -> Model:
        return self.standing_in_as(f"{_PADE} {order}")

    def derived(self, operation: Callable[..., Matrices], *parts: Model) -> Model:
        """Return the model that `operation` makes of the matrices of `parts`, or of this one.

        It exists only where they do, and keeps their stand-ins and channels. A fit among the parts
        makes it a fit, whose original is the same operation on theirs.
        """
        parts = parts or (self,)
        channels: tuple[Channel, ...] = ()
        if any(part.channels for part in parts):
            pairs = [(part.matrices, part.channels) for part in parts]
            operation, channels = _channel_algebra.followed(operation, pairs)
        model = self.with_matrices(operation(*(part.matrices for part in parts)))
        model = replace(model, channels=channels)
        formulas = [formula for part in parts for formula in part.formulas]
        model = replace(model, hidden=tuple(_conditions(formulas, unless_in=model.formulas)))
        model = model.standing_in_as(*(text for part in parts for text in part.stand_ins))
        if not (fits := [part.fit for part in parts if part.fit]):
            return model
        originals = [part.exact for part in parts if part.exact]
        original = Derived(operation, originals) if len(originals) == len(parts) else None
        return replace(model, fit=reduce(operator.and_, fits), original=original)

    # Blocks and delays

    def opened(self) -> Model:
        """Return the model from [u; w] to [y; z], with each channel cut out."""
        operation = partial(_channel_algebra.opened, channels=self.channels)
        return replace(self, channels=()).derived(operation)

    def alone(self, channel: Channel) -> Model:
        """Return one of the channels as a model."""
        model = self.with_matrices(_channel_algebra.of_channel(channel))
        return replace(model, channels=(channel,))

    def in_time_base(self, dt: TimeBase) -> Model:
        """Give this model a time base that it may take. In discrete time, delays become states."""
        if not (dt and self.delays):
            return replace(self, dt=dt)
        paths = [
            self.with_matrices(_channel_algebra.of_shift(whole_samples(channel, dt)))
            if isinstance(channel, Delay)
            else self.alone(channel)
            for channel in self.channels
        ]
        return replace(self.derived(_channel_algebra.closed, self.opened(), *paths), dt=dt)

    def require_matrices(self) -> None:
        """Refuse a block or a delay. Every call that would read A as a state matrix comes here."""
        if not self.channels:
            return
        held = [f"the block {x.name}" for x in self.blocks] + ["a delay"] * bool(self.delays)
        calls = [f".at({', '.join(f'{x.name}=...' for x in self.blocks)})"] * bool(self.blocks)
        calls += [".pade(order)"] * bool(self.delays)
        raise ParameterNotFixedError(
            f"The system has {list_text(held)}, but this call needs state-space matrices. Use "
            f"sys{''.join(calls)}."
        )

    def require_frequency_question(self, region: Region | None, rates: Rates = ()) -> None:
        """Refuse what the frequency response, on which blocks and delays rest, cannot answer."""
        if not self.channels:
            return
        held, call = ("a block", ".at(...)") if self.blocks else ("a delay", ".pade(order)")
        if any(rates):
            raise ValueError(
                f"With {held}, proofs are for constant parameters, so a rate cannot be used. Leave "
                f"rate out, or ask sys{call}."
            )
        if read_region(region, bool(self.dt)) != read_region(None, bool(self.dt)):
            raise ValueError(
                f"With {held}, proofs are of stability only, so a region cannot be used. Leave "
                f"region out, or ask sys{call}."
            )

    def require_causal(self, is_final: bool = False) -> None:
        """Refuse a delay that is seen to be negative.

        A default range counts only if it `is_final`, since until then another may be given.
        """
        counted = (p for p in self.parameters if is_final or p.interval is not DEFAULT_RANGE)
        ranges = {p.name: p.interval for p in counted}
        for delay in self.delays:
            require_not_negative(delay.length, ranges)

    # Values

    def value(self, letter: str, point: Mapping[str, float]) -> Array:
        """Return one matrix at `point`, which needs only the parameters that it varies with."""
        self.require_matrices()
        matrix = getattr(self.matrices, letter)
        if (series := rounded_series(matrix)) is not None:
            needed = self.parameters if series.degree else ()
        elif is_constant(matrix) and not names_in(matrix) <= point.keys():
            return np.array(node_of(matrix).fixed)
        else:
            needed = tuple(p for p in self.parameters if p.name in names_in(matrix))
        if missing := [parameter for parameter in needed if parameter.name not in point]:
            raise not_fixed(f"{letter} depends", missing)
        return value_at(matrix, point)

    def at(self, point: Mapping[str, float]) -> list[Array]:
        """Return the four matrices at `point`, and warn if that extrapolates a fit."""
        for name, rho in point.items():
            if self.fit and not self.fit.interval[0] <= rho <= self.fit.interval[1]:
                warn(
                    f"{name} = {rho:g} is outside {interval_text(self.fit.interval)}, "
                    "where the model was fitted, so these matrices are extrapolated."
                )
        _evaluate(self.hidden, point)
        with self._naming_true_delays():
            return [self.value(letter, point) for letter in "ABCD"]

    @contextmanager
    def _naming_true_delays(self) -> Iterator[None]:
        """An approximant divides by its delay, which is no fault of the user's formula."""
        try:
            yield
        except UndefinedError as error:
            if " is zero" not in str(error) or not any(_PADE in x for x in self.stand_ins):
                raise
            advice = "a Padé approximant has no matrices for a delay of 0, but delay(L) takes it"
            raise UndefinedError(f"{str(error).rstrip('.')}; {advice}.", error.place) from None

    def require_defined_at(self, point: Mapping[str, float]) -> None:
        """Raise `UndefinedError` if something besides A has no value at `point`."""
        _evaluate(self.conditions, point)

    def partly_at(self, point: Mapping[str, float]) -> Model:
        """Return the model in the parameters that `point` leaves free, and in its channels."""
        _evaluate([x.length for x in self.delays if x.length.names <= point.keys()], point)
        values = {name: _graph.constant(value) for name, value in point.items()}
        roots = [_graph.substituted(node_of(matrix), values) for matrix in self.matrices]
        hidden = [_graph.substituted(node, values) for node in self.hidden]
        lengths = [_graph.substituted(delay.length, values) for delay in self.delays]
        try:
            with self._naming_true_delays():
                _require_fixed_parts_defined(roots + hidden + lengths)
        except UndefinedError as error:
            place = ", ".join(f"{name} = {value:g}" for name, value in point.items())
            raise UndefinedError(f"There is no model at {place}. {error}", point) from None
        left = tuple(parameter for parameter in self.parameters if parameter.name not in point)
        channels = with_values(self.channels, values)
        if not left:
            arrays = map(Polynomial.constant, replace(self, channels=()).at(point))
            model = Model(Matrices.of(*arrays), self.dt, (Parameter(),), channels=channels)
            model = model.standing_in_as(*self.every_stand_in)
        else:
            model = replace(self, matrices=Matrices(*map(from_node, roots)), parameters=left)
            model = replace(model, hidden=tuple(_conditions(hidden)), channels=channels)
        model.require_causal()
        return model.in_parameters(model.parameters)

    # Claims

    def without_cancellation(self) -> Model:
        """Return the model with its formula in the place of any powers that cancel on its box."""
        if len(self.parameters) > 1:
            return self
        name, span = self.parameter.name, self.parameter.span()
        return replace(self, matrices=without_cancellation(self.matrices, span, name))

    def checked(self) -> Model:
        """Return the model for proofs, or raise `UndefinedError` at a value where it has none."""
        model = self.without_cancellation()
        with self._naming_true_delays():
            require_defined(model.formulas, model._box_for_proofs())
        model.require_causal(is_final=True)
        return model

    def _box_for_proofs(self) -> Box:
        if len(self.parameters) > 1:
            # This refuses more parameters than a proof can take.
            as_span(self.box.span)
        return self.box

    @property
    def scope(self) -> Scope:
        """What a result must say of this model."""
        defaults = tuple(name for name, span, _ in self.parameters if span is DEFAULT_RANGE)
        has_parameter = bool(self.fit) or not self.is_constant
        return Scope(defaults if has_parameter else (), has_parameter, self.stand_ins, self.fit)

    def stability_claim(self, region: Region | None = None, rates: Rates = ()) -> StabilityClaim:
        """Return the claim that this model is stable on its box."""
        self.require_frequency_question(region, rates)
        self.require_matrices()
        A, discrete = self.matrices.A, bool(self.dt)
        if A.shape[0] == 0:
            raise ValueError(
                "The system is a static gain, with no poles. Connect it to a plant first."
            )
        region = read_region(region, discrete)
        periodic = tuple(p.name for p in self.parameters if marks_of(p.interval).turn)
        box, period = self._box_for_proofs(), float(self.dt or 1)
        return StabilityClaim(A, box, region, discrete, rates, self.scope, period, periodic)

    def claim(
        self,
        interval: Ranges | None = None,
        region: Region | None = None,
        rate: float | Mapping[str, float] = 0,
    ) -> StabilityClaim:
        """Read a call's arguments into the claim that this model is defined and stable."""
        return self.within(interval).checked().stability_claim(region, read_rates(rate, self))

    def domain_claim(self, within: Interval | None, region: Region | None) -> StabilityClaim:
        """Return the claim on `within`, which may hold values at which there is no model."""
        return self.searched_on(within).stability_claim(region)

    def searched_on(self, within: Interval | None) -> Model:
        """Return the model on the range of a stability domain, whose ends may be infinite."""
        span, matrices = within or self._range_of_tables(), self.matrices
        is_bounded = math.isfinite(span[1] - span[0])
        # Only on a bounded range is there a size to measure the rounding of typed coefficients by.
        for seen in filter(None, [span, None if is_bounded else self.parameter.interval]):
            matrices = without_cancellation(matrices, seen, self.parameter.name)
        searched = (self.parameter._replace(interval=span),)
        return replace(self, matrices=matrices, parameters=searched)

    def _range_of_tables(self) -> Interval:
        """Return the range that every table covers."""
        grids = [grid for _, grid in table_grids(self.formulas)]
        low = max((float(grid[0]) for grid in grids), default=-math.inf)
        return low, min((float(grid[-1]) for grid in grids), default=math.inf)


def _formulas(matrices: Iterable[MatrixFunction]) -> list[Node]:
    return [node_of(matrix) for matrix in matrices if rounded_series(matrix) is None]


def _conditions(roots: Iterable[Node], unless_in: Iterable[Node] = ()) -> list[Node]:
    """Return the simplest operations that have a value just where all `roots` have one."""
    partial_nodes = _partial_nodes(roots)
    known = _partial_nodes(unless_in) if partial_nodes else {}
    if not (others := [node.condition() for node in partial_nodes if node not in known]):
        return []
    implied = {node.condition() for node in known}
    return [node for node in dict.fromkeys(others) if node.names and node not in implied]


def _partial_nodes(roots: Iterable[Node]) -> dict[Node, None]:
    """Return the operations that have no value for some operands, inner ones first."""
    return dict.fromkeys(node for root in roots for node in _partial_nodes_of(root))


# The matrices of one connection are those of a part in the next.
@lru_cache(maxsize=16)
def _partial_nodes_of(root: Node) -> list[Node]:
    return [node for node in root.walk() if node.domain is not None or isinstance(node, Table)]


def _evaluate(nodes: Iterable[Node], point: Mapping[str, float]) -> None:
    """Raise `UndefinedError` if one of `nodes` has no value at `point`."""
    for node in nodes:
        values_at(node, {name: np.array([rho]) for name, rho in point.items()})


def _require_fixed_parts_defined(roots: Iterable[Node]) -> None:
    """Raise `UndefinedError` if an operation fails whatever the parameters are."""
    for node in (node.condition() for root in roots for node in root.walk()):
        if not node.names and (isinstance(node, Table) or np.isnan(node.fixed).any()):
            values_at(node, {})


def read_rates(rate: float | Mapping[str, float], model: Model) -> Rates:
    """Read a call's `rate`: one bound for all parameters, or a dict that leaves out constants."""
    if isinstance(rate, Mapping):
        given = by_name(rate, model.parameters, "rate")
        rates = tuple(as_rate(given.get(p.name, 0)) for p in model.parameters)
    else:
        rates = (as_rate(rate),) * len(model.parameters)
    for parameter, bound in zip(model.parameters, rates, strict=True):
        if bound and (turn := marks_of(parameter.interval).turn):
            _check_turn(model, parameter, turn)
    return rates


def _check_turn(model: Model, parameter: Parameter, turn: Interval, rtol: float = 1e-6) -> None:
    """Refuse a range that is not one turn, and warn of a model that differs at its two ends."""
    name, (low, high) = parameter.name, parameter.span()
    if not math.isclose(high - low, turn[1] - turn[0], rel_tol=rtol):
        raise ValueError(
            f"{name} is periodic on {interval_text(turn)}, but its range here is "
            f"{interval_text((low, high))}, which is not one turn. Use a whole turn or, for a "
            f"swing between two ends, make {name} with periodic=False."
        )
    box, random = model.box, np.random.default_rng(0)
    # The first two rows are at the ends, and the others give each entry its size.
    points = np.tile(random.uniform(*np.transpose(box.sides)), (9, 1))
    points[:, box.names.index(name)] = low, high, *random.uniform(low, high, len(points) - 2)
    for letter, matrix in zip("ABCD", model.matrices, strict=True):
        with suppress(UndefinedError):
            values = values_on(matrix, box, points)
            if (abs(values[0] - values[1]) > rtol * abs(values).max(axis=0)).any():
                warn(
                    f"{letter} differs at the two ends of {interval_text((low, high))}, so results "
                    f"are for a model that jumps where {name} wraps. If it should not, give "
                    f"{name} the range of exactly one turn."
                )
                return


def parameters_of(matrices: Matrices) -> Parameters:
    """Return the parameters that formulas name, in the order in which they appear."""
    return tuple(Parameter(name, span) for name, span in ranges_of(matrices).items())


def connected(connection: Callable[..., Matrices], parts: Sequence[Model]) -> Model:
    """Return what `connection` makes of `parts`, with their common time base and parameters."""
    dt, parameters = _common_time_base(parts), _common_parameters(parts)
    if len(parameters) > 1 and any(part.fit for part in parts):
        raise ValueError(
            f"The systems depend on different parameters, {names_text(parameters)}, but a fit is "
            "in one. If they are one quantity, rename one with pdss(sys, parameter=...); if not, "
            'fix one with .at(...), or write the fitted model with parameter("v") or table.'
        )
    ranges = {name: interval for name, interval, _ in parameters}
    parts = [part.in_time_base(dt) if part.delays else part for part in parts]
    parts = [replace(part, matrices=in_parameters(part.matrices, ranges)) for part in parts]
    operation = partial(on_common_interval, connection, parameters[0].interval)
    return Model(parts[0].matrices, dt, parameters).derived(operation, *parts)


def _common_time_base(parts: Sequence[Model]) -> TimeBase:
    dt = None
    for part in parts:
        try:
            dt = control.common_timebase(dt, part.dt)
        except ValueError:
            raise ValueError(
                f"The time bases differ: dt={dt} and dt={part.dt}. Bring both systems to "
                "one, with sample()."
            ) from None
    return dt


def _common_parameters(parts: Sequence[Model]) -> Parameters:
    """Merge the ranges of each name, and keep a nominal value on which all parts agree."""
    varying = [p for part in parts if not part.is_constant for p in part.parameters]
    fitted = [part.parameter for part in parts if part.fit]
    stated = [p for part in parts for p in part.stated_parameters] or [Parameter()]
    common = []
    for name in dict.fromkeys(p.name for p in varying + fitted or stated[:1]):
        span = common_ranges(*({name: p.interval} for p in stated if p.name == name))[name]
        nominals = {p.nominal for p in varying if p.name == name}
        common.append(Parameter(name, span, nominals.pop() if len(nominals) == 1 else None))
    return tuple(common)
