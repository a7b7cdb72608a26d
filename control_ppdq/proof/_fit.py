"""What a result has to say about a model that is a fit."""

from __future__ import annotations

from dataclasses import dataclass

from ..core._text import interval_text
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


def reading(fit: Fit | None, subject: str, degree: int | None, parameter: str) -> str:
    """Return the clause that ends a result, and shows how its model was read.

    An affine model is what people expect, and a formula is read as written, so these need none.
    """
    if fit is not None:
        of_degree = "" if degree is None else f" of degree {degree}"
        return (
            f"; this is about a polynomial fit{of_degree} on "
            f"{interval_text(fit.interval)}, with fit error {fit.error:.2g}"
        )
    return "" if degree in (1, None) else f"; {subject} has degree {degree} in {parameter}"
