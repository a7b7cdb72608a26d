"""What all results share: their `save`, and the phrases that they print."""

import math
import os
from collections.abc import Callable
from functools import singledispatch
from typing import Any, ClassVar, TypeVar

from ..core._text import bracket_text, lower_text, pole_text, upper_text
from ..core._types import Rho
from ..proof._results import Claim, PoleClaim, Witness, is_marginal

MARGINAL_CAVEAT = "on the boundary to working precision"


class Result:
    """An answer to `_claim`. Its `_kind` names its rules in ``proof``, and its coding in files."""

    _kind: ClassVar[str]
    _claim: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the answer and all its proofs to one JSON file.

        `load_result` reads it and checks everything again. The write is atomic.
        """
        write_file(self, path)


Kind = TypeVar("Kind", bound=Result)


@singledispatch
def write_file(item: object, path: str | os.PathLike[str]) -> None:
    """Write a result or a certificate. The layer that knows the formats registers both."""
    raise TypeError(f"A {type(item).__name__} has no file format.")


def kind_of(result: Result) -> str:
    return result._kind


def claim_of(result: Result) -> Any:
    return result._claim


def result_on(claim: Claim, kind: Callable[..., Kind], *fields: object, **named: object) -> Kind:
    """Return the result of this `kind` that answers `claim` with these fields."""
    return kind(*fields, **named, _claim=claim)


def margin_text(lower: float, upper: float) -> str:
    """Complete "margin ...", with no number for a bound that was not reached."""
    if lower == 0 < upper:
        found = "unknown" if upper == math.inf else f"at most {upper_text(upper)}"
        return f"{found} (no bound proved)"
    if lower < upper == math.inf:
        return f"at least {lower_text(lower)} (no upper bound found)"
    return f"in {bracket_text(lower, upper)}"


def at_text(claim: PoleClaim, rho: Rho) -> str:
    """Write " at k = 1", or nothing if the system has no parameter and no block."""
    return f" at {claim.locate(rho)}" if claim.scope.has_parameter or isinstance(rho, dict) else ""


def witness_text(claim: PoleClaim, witness: Witness) -> str:
    """Name a pole that ends a margin, and its place."""
    text = f"pole {pole_text(witness.pole)}{at_text(claim, witness.rho)}"
    return f"{text}, {MARGINAL_CAVEAT}" if is_marginal(witness) else text
