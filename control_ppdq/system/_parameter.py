"""A model's parameter: its name, its range and its nominal value."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._text import interval_text
from .._types import Interval
from .._validation import as_interval, real_number
from ..errors import ParameterNotFixedError


class _DefaultName(str):
    """A string that, unlike an interned literal, can be told from an equal one by identity."""


# Compared by identity where a caller who passes the same value must still be obeyed.
DEFAULT_INTERVAL: Interval = (-1.0, 1.0)
DEFAULT_PARAMETER: str = _DefaultName("rho")


class Parameter(NamedTuple):
    name: str = "rho"
    interval: Interval = DEFAULT_INTERVAL
    nominal: float | None = None

    @property
    def is_default(self) -> bool:
        return (self.name, self.interval) == (DEFAULT_PARAMETER, DEFAULT_INTERVAL)

    def with_options(self, name: str, interval: Sequence[float], nominal: Any) -> Parameter:
        """Return this parameter with those of the user's keywords that were passed."""
        if not isinstance(name, str) or not name:
            raise TypeError(f'parameter is a name such as "v", but is {name!r}.')
        return Parameter(
            self.name if name is DEFAULT_PARAMETER else str(name),
            as_interval(self.interval if interval is DEFAULT_INTERVAL else interval),
            self.nominal if nominal is None else real_number(nominal, "nominal"),
        )

    def span(self, interval: Sequence[float] | None) -> Interval:
        """Read the ``interval`` argument of a call."""
        return self.interval if interval is None else as_interval(interval)

    def shared_with(self, other: Parameter, nominal: float | None) -> Parameter:
        """Return the parameter of a connection, which ranges over what both allow."""
        if self.name != other.name:
            raise ValueError(
                f"The systems depend on different parameters, {self.name!r} and "
                f"{other.name!r}. If they are one quantity, rename one with "
                "pdss(sys, parameter=...); if not, fix one with .at(...), or see box_stability."
            )
        lows, highs = zip(self.interval, other.interval, strict=True)
        if max(lows) > min(highs):
            raise ValueError(
                f"The intervals {interval_text(self.interval)} and {interval_text(other.interval)} "
                "do not overlap. Give one system another, with pdss(sys, interval=...)."
            )
        return Parameter(self.name, (max(lows), min(highs)), nominal)

    def not_fixed(self, subject: str) -> ParameterNotFixedError:
        return ParameterNotFixedError(
            f"{subject} on {self.name}, but this call needs one LTI system. Use "
            f"sys.at({self.name}) for one value, sys.scheduled(...) to simulate a varying "
            "one, or sys.matrices for the polynomials. Wrap an LTI system on the left, as in "
            "pdss(lti) * sys or ct.feedback(pdss(lti), sys). For the sensitivity "
            "ct.feedback(1, sys), write ct.feedback(pdss([], D=1), sys). "
            "To let python-control use one value, pass nominal= to pdss."
        )
