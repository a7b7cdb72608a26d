"""What all claims share: a box with rates, and what a result covers beyond its matrices."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

from ..core._box import DEFAULT_RANGE, Box, rounded_toward
from ..core._text import interval_text, list_text, name_text
from ..core._types import Interval, Rate, Span

DEFAULT_NAME = "rho"
# These stand-ins are the user's model while the parameters are constant, so only a rate shows them.
CONSTANT_UNDER_S = "a realization that takes the parameters for constant where s or z acts on them"
CONSTANT_IN_A_SAMPLE = "a hold that takes the parameters for constant within each sample"


@dataclass(frozen=True)
class Fit:
    """The matrices stand in for another model, on `interval` and to a relative `error`.

    `objection` says why the fit supports no verdict at all, if the user has not accepted it.
    """

    error: float
    interval: Interval
    objection: str = ""

    def __and__(self, other: Fit) -> Fit:
        """Return the record of a system that is made from both fits."""
        low = max(self.interval[0], other.interval[0])
        high = min(self.interval[1], other.interval[1])
        objection = self.objection or other.objection
        if low > high:
            high, objection = low, "its parts were fitted on ranges that do not overlap"
        return Fit(max(self.error, other.error), (low, high), objection)

    def objection_on(self, interval: Interval) -> str:
        """Return why nothing can be claimed on `interval`, or nothing if something can."""
        if self.interval[0] <= interval[0] and interval[1] <= self.interval[1]:
            return self.objection
        return self.objection or (
            f"the model was fitted on {interval_text(self.interval)} only, and nothing is known "
            "outside; ask about that range, or fit a wider one"
        )


@dataclass(frozen=True)
class Scope:
    """What a result covers beyond its matrices. It is printed and saved, and no proof rests on it.

    `default_ranges` names the parameters whose range nobody stated. Each of `stand_ins` completes
    "this is about ...", as "a Padé approximant of order 2" does. A `fit` is a stand-in too.
    """

    default_ranges: tuple[str, ...] = ()
    has_parameter: bool = True
    stand_ins: tuple[str, ...] = ()
    fit: Fit | None = None

    def defaults_in(self, box: Box) -> list[str]:
        """Return the parameters that have the default range in `box`, which may be only a piece."""
        pairs = zip(box.names, box.sides, strict=True)
        return [
            name for name, side in pairs if name in self.default_ranges and side == DEFAULT_RANGE
        ]

    def stand_ins_if(self, varies: bool) -> list[str]:
        """Return those that matter, given whether any parameter may change with time."""
        unseen = () if varies else (CONSTANT_UNDER_S, CONSTANT_IN_A_SAMPLE)
        return [text for text in self.stand_ins if text not in unseen]

    def remarks(
        self,
        box: Box,
        discrete: bool,
        is_stability: bool = True,
        degree: int | None = None,
        varies: bool = False,
    ) -> str:
        """Return the clauses that end a result: all that its reader might not expect.

        `is_stability` is false for a region that holds unstable poles. `degree` is the fit's.
        """
        stand_ins = self.stand_ins_if(varies)
        if (fit := self.fit) is not None:
            of_degree = "" if degree is None else f" of degree {degree}"
            stand_ins.append(
                f"a polynomial fit{of_degree} on {interval_text(fit.interval)}, "
                f"with fit error {fit.error:.2g}"
            )
        clauses = [f"this is about {list_text(stand_ins)}"] if stand_ins else []
        if discrete:
            clauses.append("in discrete time")
        if not self.has_parameter:
            clauses.append("the system has no parameter")
        elif names := list(map(name_text, self.defaults_in(box))):
            clauses.append(f"{list_text(names)} {'have' if names[1:] else 'has'} the default range")
        if not is_stability:
            clauses.append("this region does not imply stability")
        return "".join(f"; {clause}" for clause in clauses)


# The matrices are the user's model, on the user's range.
AS_GIVEN = Scope()


def goal_text(is_stability: bool) -> str:
    return "stable" if is_stability else "in the region"


class BoxClaim:
    """A claim for each point of `box`, with a bound on the rate along each side.

    Subclasses are frozen dataclasses with these fields. `rates` may be left empty for constant
    parameters, and an only side needs no name. In discrete time a sample takes one `period` of the
    rates' unit of time. The two ends of each side that is named `periodic` are one value.
    """

    box: Box
    discrete: bool
    rates: tuple[float, ...]
    scope: Scope
    period: float = 1.0
    periodic: tuple[str, ...] = ()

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

    @property
    def varying(self) -> list[int]:
        """The axes of the parameters that are not constant."""
        return [axis for axis, rate in enumerate(self.rates) if rate > 0]

    @property
    def drifting(self) -> list[int]:
        """The axes with a finite, positive rate, along which P may change with time."""
        return [axis for axis, rate in enumerate(self.rates) if 0 < rate < math.inf]

    @property
    def wrapping(self) -> list[int]:
        """The `drifting` axes whose parameter may leave at one end and enter at the other."""
        sides, names = self.box
        return [k for k in self.drifting if names[k] in self.periodic and sides[k][0] < sides[k][1]]

    @property
    def takes_steps(self) -> bool:
        """Whether a parameter moves by a limited step from one sample to the next."""
        return self.discrete and bool(self.drifting)

    @property
    def steps(self) -> tuple[float, ...]:
        """The most that each parameter moves in one `period`, rounded up."""

        def step(rate: float) -> float:
            if rate * self.period >= sys.float_info.max:
                return math.inf
            return rounded_toward(Fraction(rate) * Fraction(self.period), math.inf)

        return tuple(map(step, self.rates))

    def remarks_on(self, subject: str, degree: int | None, is_stability: bool = True) -> str:
        """Return the clauses that end a result about a `subject` of this `degree`."""
        remarks = self.scope.remarks(self.box, self.discrete, is_stability, degree, self.varies)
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
