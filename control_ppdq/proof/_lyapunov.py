"""The claim of robust stability, and the Lyapunov certificate that proves it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from sys import float_info
from typing import Any, TypeVar

from ..core._box import Box, marks_of
from ..core._shapes import Shape
from ..core._text import point_text, range_text
from ..core._types import Matrix, Rate, Rho, Span
from ..formula._graph import Node
from ..formula._matrix import (
    MatrixFunction,
    ModelMatrix,
    degree_of,
    is_same,
    model_matrix,
    on_box,
    varies_with,
)
from ..regions import Region, implies_stability, read_region, region_remark, shapes_of
from ._checker import (
    Arithmetic,
    Certificate,
    Checked,
    Doubt,
    MatrixCertificate,
    covers,
    formulas_on,
    is_function_on,
    is_symmetric,
    stored,
)
from ._claim import AS_GIVEN, DEFAULT_NAME, BoxClaim, Scope, goal_text, rates_along
from ._steps import doubt_over_steps, has_equal_ends, stepping_axes


@dataclass(frozen=True)
class StabilityClaim(BoxClaim):
    """The poles of ``A(ρ)`` lie in `region` for every ρ in `box`.

    With positive `rates`, the system is also stable while ρ varies within them. This is the
    question that every finder is handed.
    """

    A: ModelMatrix
    box: Box
    region: Region
    discrete: bool = False
    rates: tuple[float, ...] = ()
    scope: Scope = AS_GIVEN
    # These two matter under a finite rate only, and only then are they saved.
    period: float = field(default=1.0, compare=False)
    periodic: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        # A public matrix could be changed after the claim was proved.
        object.__setattr__(self, "A", model_matrix(self.A))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2 stored the public matrix.
        super().__setstate__(state | {"A": model_matrix(state["A"])})

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The shapes that `P` must serve: under variation, one of them implies stability."""
        shapes = shapes_of(self.region)
        if not self.varies or any(shape.implies_decay(self.discrete) for shape in shapes):
            return shapes
        return shapes + shapes_of(read_region(None, self.discrete))

    @property
    def has_default_region(self) -> bool:
        return self.region == read_region(None, self.discrete)

    @property
    def is_hurwitz(self) -> bool:
        """Whether this is the papers' question: the left half-plane, for a constant ρ."""
        return not self.discrete and not self.varies and self.has_default_region

    def require_hurwitz(self, method: str) -> None:
        """Refuse a `method` that answers the papers' question only, if this is another."""
        if not self.is_hurwitz:
            raise ValueError(
                f'method="{method}" applies to continuous time, the left half-plane and '
                'rate=0 only. For discrete time, a region or a rate, use method="auto" or "lmi".'
            )

    def faster(self, factor: float) -> StabilityClaim:
        """Return the same question with each positive rate multiplied by `factor`."""

        def multiplied(rate: float) -> float:
            if not (rate and factor):
                return 0.0
            # A product that underflows has lost its digits, and may even be zero.
            product = rate * factor
            return product if product >= float_info.min else math.nextafter(product, math.inf)

        return self.with_rates(map(multiplied, self.rates))

    def allows_rates_of(self, other: StabilityClaim) -> bool:
        """Tell whether each parameter may vary at least as fast here as in `other`."""
        if self.takes_steps and other.varies and self.period != other.period:
            return False
        if len(self.rates) == len(other.rates) == 1:
            return self.rates[0] >= other.rates[0]
        allowed = dict(zip(self.box.names, self.rates, strict=True))
        asked = zip(other.box.names, other.rates, strict=True)
        return all(allowed.get(name, 0) >= rate for name, rate in asked)

    def allows_wraps_of(self, other: BoxClaim) -> bool:
        """Tell whether each parameter that wraps in `other` may jump here, or wraps just there."""
        for k in other.wrapping:
            names = self.box.names if len(self.rates) > 1 else other.box.names
            if other.box.names[k] not in names:
                return False
            own = names.index(other.box.names[k])
            wraps = own in self.wrapping and self.box.sides[own] == other.box.sides[k]
            if not (wraps or self.rates[own] == math.inf):
                return False
        return True

    def admits(self, P: ModelMatrix) -> bool:
        """Tell whether the series `P` is continuous in time, which continuous time needs."""
        if self.discrete:
            return True
        pairs = zip(self.box.names, self.rates, strict=True)
        is_free = not any(rate == math.inf and varies_with(P, name) for name, rate in pairs)
        return is_free and all(has_equal_ends(P, self.box, axis) for axis in self.wrapping)

    def changes(
        self, arithmetic: Arithmetic[Checked], P: ModelMatrix, following: ModelMatrix | None
    ) -> list[Checked]:
        """Return a checker's `changes` for `residuals`. `following` is P at the next sample."""
        if self.discrete:
            return [] if following is None else [arithmetic.of(following)]
        return [arithmetic.derivative_of(P, axis) for axis in self.drifting]

    def residuals(self, A: Matrix, P: Matrix, changes: Sequence[Matrix] = ()) -> Iterator[Matrix]:
        """Yield the matrices that are positive definite when ``P ≻ 0`` proves the claim.

        `changes` are the derivatives of `P` along `drifting`, or in discrete time values that it
        may take at the next sample. A constant `P` needs none.
        """
        for shape in self.shapes:
            residual = shape.residual(A, P)
            if not (changes and shape.implies_decay(self.discrete)):
                yield residual
            elif self.discrete:
                yield from (residual - A.T @ ((following - P) @ A) for following in changes)
            else:
                pairs = zip(self.drifting, changes, strict=True)
                # The condition is affine in the rates, so the corners of their box settle it.
                yield from _corners(residual, [self.rates[axis] * slope for axis, slope in pairs])

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        """Tell whether `certificates`, if each holds, prove this claim between them."""
        proved = [c._claim for c in certificates if isinstance(c, StabilityCertificate)]
        relevant = [
            c
            for c in proved
            if is_same(c.A, self.A) and c.discrete == self.discrete and c.allows_rates_of(self)
        ]

        def spans(shape: Shape) -> bool:
            pieces = [c.box for c in relevant if shape in c.shapes and c.allows_wraps_of(self)]
            return covers(pieces, self.box, uncut=self.varying)

        return all(map(spans, self.shapes))

    @property
    def goal(self) -> str:
        """What is claimed of the system. Only what implies stability is called so."""
        return goal_text(self._is_stability)

    @property
    def _is_stability(self) -> bool:
        return self.varies or implies_stability(self.region, self.discrete)

    def describe(self) -> str:
        """Name the box, what is assumed of the parameters, and a chosen region."""
        text = "the given matrices"
        if self.scope.has_parameter:
            text = range_text(self.box, self.rates, self.period * self.discrete, self.wrapping)
        return text + region_remark(self.region, self.discrete)

    @property
    def reading(self) -> str:
        return self.remarks_on("A", degree_of(self.A), self._is_stability)

    def locate(self, rho: Rho) -> str:
        return point_text(self.parameter, rho)


def _corners(center: Matrix, offsets: Sequence[Matrix]) -> Iterator[Matrix]:
    """Yield `center` plus or minus each of `offsets`, with every choice of signs."""
    if not offsets:
        yield center
        return
    yield from _corners(center - offsets[0], offsets[1:])
    yield from _corners(center + offsets[0], offsets[1:])


class StabilityCertificate(Certificate):
    """A certificate that proves one `StabilityClaim`, whose parts are its public attributes."""

    A: Any
    interval: Span
    region: Region
    discrete: bool
    rate: Rate
    parameter: str
    _scope: Scope
    _period: float = 1.0
    _periodic: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2 recorded a fit only.
        state.setdefault("_scope", Scope(fit=state.pop("_fit", None)))
        self.__dict__.update(state)

    @property
    def _claim(self) -> StabilityClaim:
        box = Box.spanning(self.interval, self.parameter)
        A, rates = stored(self, "A"), rates_along(box, self.rate)
        # A matrix that a user hands in says itself which of its parameters wrap.
        turns = {name: marks_of(span).turn for name, span in A.ranges.items()}
        own = tuple(x for x, side in zip(box.names, box.sides, strict=True) if turns.get(x) == side)
        motion = self._period, self._periodic or own
        return StabilityClaim(A, box, self.region, self.discrete, rates, self._scope, *motion)


def question_of(certificate: StabilityCertificate) -> StabilityClaim:
    return certificate._claim


@dataclass(frozen=True, repr=False)
class LyapunovProof(StabilityCertificate, MatrixCertificate):
    """A Lyapunov matrix `P` for a claim. The public `LyapunovCertificate` adds files and plots."""

    A: Any
    P: Any
    interval: Span
    region: Region
    discrete: bool = False
    rate: Rate = 0.0
    parameter: str = DEFAULT_NAME
    method: str = "user"
    _scope: Scope = field(default=AS_GIVEN, kw_only=True)
    _period: float = field(default=1.0, kw_only=True)
    _periodic: tuple[str, ...] = field(default=(), kw_only=True)

    def _is_well_formed(self) -> bool:
        claim, P = self._claim, stored(self, "P")
        n = claim.A.shape[0] if claim.A.shape else -1
        return (
            claim.A.shape == (n, n)
            and is_function_on(claim.box, P, claim.A)
            and is_symmetric(P, n)
            and claim.admits(P)
        )

    def _box(self) -> Box:
        return Box.spanning(self.interval)

    def _formulas(self) -> list[Node]:
        return formulas_on(self._box(), stored(self, "P"), stored(self, "A"))

    def _find_doubt(self, exact: bool) -> Doubt | None:
        claim, P = self._claim, stored(self, "P")
        if stepping_axes(claim, P):
            return doubt_over_steps(claim, P, [claim.A], self._conditions, exact)
        return super()._find_doubt(exact)

    def _conditions(
        self, arithmetic: Arithmetic[Checked], following: ModelMatrix | None = None
    ) -> Iterator[Checked]:
        claim, series = self._claim, stored(self, "P")
        A, P = arithmetic.of(claim.A), arithmetic.of(series)
        yield from claim.residuals(A, P, claim.changes(arithmetic, series, following))
        # A definite residual keeps P from becoming singular, so one point settles its sign.
        yield P.at_center()


Proof = TypeVar("Proof", bound=LyapunovProof)


def paired(kind: type[Proof], claim: StabilityClaim, P: MatrixFunction, method: str) -> Proof:
    """Pair `claim` with a proposed `P`, as it is. The result is not yet checked."""
    question = claim.interval, claim.region, claim.discrete, claim.rate, claim.parameter
    A, P = on_box(claim.A, claim.box), on_box(P, claim.box)
    period = claim.period if claim.takes_steps else 1.0
    periodic = tuple(claim.box.names[axis] for axis in claim.wrapping)
    return kind(A, P, *question, method, _scope=claim.scope, _period=period, _periodic=periodic)
