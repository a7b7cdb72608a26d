"""What a result covers beyond its matrices: default ranges, and stand-ins for the model."""

from __future__ import annotations

from dataclasses import dataclass

from ..core._box import DEFAULT_RANGE, Box
from ..core._text import interval_text, list_text, name_text
from ..core._types import Interval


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

    def remarks(
        self, box: Box, discrete: bool, is_stability: bool = True, degree: int | None = None
    ) -> str:
        """Return the clauses that end a result: all that its reader might not expect.

        `is_stability` is false for a region that holds unstable poles. `degree` is the fit's.
        """
        stand_ins = list(self.stand_ins)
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
