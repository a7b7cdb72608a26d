"""From a point of the search to the exact mix that is reported, and the gate's verdict on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...core._types import Array
from ...proof._polytope import PolytopeClaim
from ...proof._results import StabilityResult, Witness, verdict_on
from ...proof.arithmetic._enclosure import EPS
from ...proof.witness._pencil import Pencil
from ...proof.witness._poles import Poles, Refutation
from ...readers._reading import read_characteristic
from ._vertices import box_point, pencil_of

# A witness in a box is tried with this many digits first, to be easy to read and to type.
_SHORT_DIGITS = 6


def convex_weights(point: Array) -> Array:
    """Round weights so that they add up to exactly one."""
    # Multiples of EPS up to 1 add without rounding, in any order.
    weights = np.round(point / EPS) * EPS
    largest = np.argmax(weights)
    weights[largest] = 0
    weights[largest] = 1 - weights.sum()
    return weights


@dataclass(frozen=True)
class Mixes:
    """The models in a polytope or a box. `model` is the user's function behind a box."""

    claim: PolytopeClaim
    model: Callable[..., Any] | None = None

    def refute(self, point: Array, marginal: bool) -> StabilityResult | None:
        """Return "unstable" at `point`, or else on request "marginal", if that is confirmed."""
        result = None
        for rho, weights in self._reports(point):
            mix = Pencil.of_mix(self.claim.vertices, weights)
            found = self._judge(mix, marginal)
            if found and self.model is not None:
                own = self._judge_own(self.model(**rho), mix, marginal)
                # The pole is the function's, and "unstable" must hold for both.
                found = own if own and found.status in ("unstable", own.status) else None
            if found and (result is None or found.status == "unstable"):
                result = verdict_on(self.claim, found.status, Witness(rho, found.pole))
                if found.status == "unstable":
                    break
        return result

    def _judge(self, pencil: Pencil, marginal: bool) -> Refutation | None:
        poles = Poles(pencil, self.claim.region)
        if marginal:
            return poles.refutation()
        return None if (pole := poles.unstable()) is None else Refutation("unstable", pole)

    def _judge_own(self, value: Any, mix: Pencil, marginal: bool) -> Refutation | None:
        """Judge what the user's function gave, which has rounded the terms that `mix` adds."""
        stack = read_characteristic(value, "The value of model")
        if (len(stack) - 1) * len(stack[0]) != mix.order:
            return None
        own = pencil_of(stack)
        return self._judge(replace(own, terms=np.maximum(own.terms, mix.terms)), marginal)

    def _reports(self, point: Array) -> Iterator[tuple[Any, list[Fraction]]]:
        """Yield what a witness would report for `point`, with the exact weights that it means."""
        bounds = self.claim.bounds
        if bounds is None:
            weights = convex_weights(point)
            yield weights, [Fraction(weight) for weight in weights]
            return
        full = box_point(bounds, point)
        short = {
            name: min(max(float(f"{full[name]:.{_SHORT_DIGITS}g}"), low), high)
            for name, (low, high) in bounds.items()
        }
        for values in [short] if short == full else [short, full]:
            yield values, self.claim.weights_at(self.claim.box.point(values))
