"""A model's parameters, and the reading of arguments that give a value for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..core._box import DEFAULT_RANGE, Box
from ..core._text import interval_text, number_text
from ..core._types import Interval, Point
from ..core._validation import as_interval, real_number
from ..errors import ParameterNotFixedError


class _DefaultName(str):
    """A string that, unlike an interned literal, can be told from an equal one by identity."""


# Compared by identity, since a caller who passes the same value must still be obeyed.
DEFAULT_PARAMETER: str = _DefaultName("rho")

# What a user may pass as ``interval``.
Ranges = Sequence[float] | Mapping[str, Sequence[float]]


class Parameter(NamedTuple):
    """The `interval` is ``None`` if the parameter has none, and `DEFAULT_RANGE` if none is stated.

    Polynomials get that default, and formulas in named parameters do not.
    """

    name: str = "rho"
    interval: Interval | None = DEFAULT_RANGE
    nominal: float | None = None

    def span(self) -> Interval:
        """Return the range as a plain pair, or ask the user for one."""
        if self.interval is None:
            raise ValueError(
                f"{self.name} has no range. Give it one, as parameter({self.name!r}, (low, high)), "
                "or pass interval= to pdss."
            )
        low, high = self.interval
        return low, high

    def describe(self) -> str:
        return self.name + (f" in {interval_text(self.interval)}" if self.interval else "")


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
        p if given.get(p.name) is None else p._replace(interval=as_interval(given[p.name]))
        for p in parameters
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


def read_center(nominal: float | Mapping[str, float] | None, box: Box) -> Point:
    """Read the point about which a margin scales `box`. What is left out is in the middle."""
    given = by_name(nominal, [Parameter(name) for name in box.names], "nominal")
    point = []
    for name, side, middle in zip(box.names, box.sides, box.center, strict=True):
        value = real_number(given.get(name, middle), f"The nominal value of {name}")
        if not side[0] <= value <= side[1]:
            raise ValueError(
                f"The nominal {name} = {number_text(value)} is outside its range "
                f"{interval_text(side)}. Move it, or widen the range with pdss(sys, interval=...)."
            )
        point.append(value)
    return tuple(point)
