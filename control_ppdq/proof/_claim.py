"""What all claims about a box of parameters share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

from ..core._box import Box
from ..core._text import name_text
from ..core._types import Rate, Span
from ._scope import Fit, Scope

DEFAULT_NAME = "rho"


class BoxClaim:
    """A claim for each point of `box`, with a bound on the rate along each side.

    Subclasses are frozen dataclasses with these fields. `rates` may be left empty for constant
    parameters, and an only side needs no name.
    """

    box: Box
    discrete: bool
    rates: tuple[float, ...]
    scope: Scope

    def __post_init__(self) -> None:
        sides, names = self.box
        object.__setattr__(self, "box", Box(sides, names or (DEFAULT_NAME,)))
        object.__setattr__(self, "rates", tuple(self.rates) or (0.0,) * len(sides))
        if not len(sides) == len(self.box.names) == len(self.rates):
            raise ValueError("A claim needs one name and one rate for each side of its box.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2 stored the public forms of the range and the rate.
        if "interval" in state:
            box = Box.spanning(state.pop("interval"), state.pop("parameter"))
            rates, fit = rates_along(box, state.pop("rate")), state.pop("fit", None)
            state |= {"box": box, "rates": rates, "scope": Scope(fit=fit)}
        self.__dict__.update(state)

    def _changed(self, **changes: object) -> Self:
        return replace(self, **changes)  # type: ignore[type-var]

    def on(self, box: Box) -> Self:
        """Return the same question on another box, whose sides keep their names if it has none."""
        names = self.box.names
        if not box.names or len(box.sides) == len(names) == 1:
            return self._changed(box=Box(box.sides, names))
        rates = dict(zip(names, self.rates, strict=True))
        return self._changed(box=box, rates=tuple(rates.get(name, 0.0) for name in box.names))

    def at(self, point: Iterable[float]) -> Self:
        """Return the same question at one point."""
        return self.on(Box(tuple((x, x) for x in map(float, point))))

    def with_rates(self, rates: Iterable[float]) -> Self:
        return self._changed(rates=tuple(map(float, rates)))

    @property
    def frozen(self) -> Self:
        """The same question for constant parameters."""
        return self.with_rates(())

    @property
    def varies(self) -> bool:
        """Whether any parameter may change with time."""
        return any(self.rates)

    def remarks_on(self, subject: str, degree: int | None, is_stability: bool = True) -> str:
        """Return the clauses that end a result about a `subject` of this `degree`."""
        remarks = self.scope.remarks(self.box, self.discrete, is_stability, degree)
        # People expect an affine model, and a formula is read as written.
        if degree in (1, None) or self.fit or not self.scope.has_parameter:
            return remarks
        return f"; {subject} has degree {degree} in {name_text(self.parameter)}{remarks}"

    @property
    def fit(self) -> Fit | None:
        return self.scope.fit

    @property
    def parameter(self) -> str:
        """The name of the first parameter."""
        return self.box.names[0]

    @property
    def interval(self) -> Span:
        """The box as results show it."""
        return self.box.span

    @property
    def rate(self) -> Rate:
        """The rates as results show them."""
        return self.box.rho(self.rates) if self.varies else 0.0


def rates_along(box: Box, rate: Rate) -> tuple[float, ...]:
    """Return the rate along each side of `box`, given one number for all or a dict of each."""
    if isinstance(rate, Mapping):
        return tuple(rate[name] for name in box.names)
    return (rate,) * len(box.sides)
