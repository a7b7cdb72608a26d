"""A model's parameters: the name, the range and the nominal value of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..core._text import interval_text, number_text
from ..core._types import Interval
from ..core._validation import as_interval, real_number
from ..errors import ParameterNotFixedError


class _DefaultName(str):
    """A string that, unlike an interned literal, can be told from an equal one by identity."""


# Compared by identity where a caller who passes the same value must still be obeyed.
DEFAULT_INTERVAL: Interval = (-1.0, 1.0)
DEFAULT_PARAMETER: str = _DefaultName("rho")

Ranges = Sequence[float] | Mapping[str, Sequence[float]]


class Parameter(NamedTuple):
    name: str = "rho"
    interval: Interval | None = DEFAULT_INTERVAL
    nominal: float | None = None

    @property
    def is_default(self) -> bool:
        return (self.name, self.interval) == (DEFAULT_PARAMETER, DEFAULT_INTERVAL)

    def span(self, interval: Ranges | None = None) -> Interval:
        """Read the ``interval`` argument of a call."""
        if (given := by_name(interval, [self], "interval").get(self.name)) is not None:
            return as_interval(given)
        if self.interval is None:
            raise ValueError(
                f"{self.name} has no range. Give it one, as parameter({self.name!r}, (low, high)), "
                "or pass interval= to pdss."
            )
        return self.interval

    def shared_with(self, other: Parameter) -> Parameter:
        """Return this parameter on the range that `other` allows too."""
        if self.interval is None or other.interval is None:
            return self._replace(interval=self.interval or other.interval)
        lows, highs = zip(self.interval, other.interval, strict=True)
        if max(lows) > min(highs):
            raise ValueError(
                f"The intervals {interval_text(self.interval)} and {interval_text(other.interval)} "
                f"of {self.name} do not overlap. Give one system another, with "
                "pdss(sys, interval=...)."
            )
        return self._replace(interval=(max(lows), min(highs)))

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


def with_options(parameters: Parameters, name: str, interval: Ranges, nominal: Any) -> Parameters:
    """Return `parameters` with those of the user's keywords that were passed."""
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
        as_interval(interval)
    spans = {} if interval is DEFAULT_INTERVAL else by_name(interval, parameters, "interval")
    nominals = by_name(nominal, parameters, "nominal")
    return tuple(
        Parameter(
            name,
            # A new tuple, so that a system's range is never taken for the default argument.
            as_interval(spans[name]) if name in spans else span and as_interval(span),
            real_number(nominals[name], "nominal") if name in nominals else value,
        )
        for name, span, value in parameters
    )


def not_fixed(subject: str, parameters: Sequence[Parameter]) -> ParameterNotFixedError:
    names = [parameter.name for parameter in parameters]
    values = names[0] if len(names) == 1 else ", ".join(f"{name}=..." for name in names)
    return ParameterNotFixedError(
        f"{subject} on {names_text(parameters)}, but this call needs one LTI system. Use "
        f"sys.at({values}) for one value, sys.scheduled(...) to simulate a varying "
        "one, or sys.matrices for the formulas. Wrap an LTI system on the left, as in "
        "pdss(lti) * sys or ct.feedback(pdss(lti), sys). For the sensitivity "
        "ct.feedback(1, sys), write ct.feedback(pdss([], D=1), sys). "
        "To let python-control use one value, pass nominal= to pdss."
    )
