"""The claim that a norm is bounded on an interval, and its certificate."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._budget import Budget
from ..core._text import upper_text
from ..core._types import Matrix, Point, Span
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    ModelMatrix,
    degree_of,
    is_same,
    matrix_fields,
    node_of,
    nonzero_entries,
    on_box,
    series_degree,
    symmetric_part,
)
from ..formula._polynomial import Polynomial
from ..regions import read_region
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
from ._claim import AS_GIVEN, BoxClaim, Scope
from ._lyapunov import StabilityClaim
from ._steps import doubt_over_steps, stepping_axes, with_equal_ends
from .algebra._exact_formula import NotRational
from .algebra._gain import find_violation, h2_norm_below, peak_below
from .algebra._positivity import EXACT_CHECK


@dataclass(frozen=True)
class NormClaim(BoxClaim):
    """A question about the H∞ (``p = inf``) or H2 norm, or with a rate, the induced L2 gain."""

    matrices: Matrices
    box: Box
    p: float
    discrete: bool = False
    rates: tuple[float, ...] = ()
    scope: Scope = AS_GIVEN
    # Results give frequencies per unit of time; in discrete time, finders work per sample.
    period: float = 1.0
    knows_period: bool = True
    periodic: tuple[str, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        # A public matrix could be changed after the claim was proved.
        object.__setattr__(self, "matrices", Matrices.of(*self.matrices))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 kept no period, so its frequencies in discrete time cannot be confirmed.
        state.setdefault("knows_period", "period" in state or not state["discrete"])
        # Releases up to 0.2 stored the public matrices.
        super().__setstate__(state | {"matrices": Matrices.of(*state["matrices"])})

    @classmethod
    def of(
        cls, matrices: Matrices, stability: StabilityClaim, p: float, period: float | None = None
    ) -> NormClaim:
        """Return the question of a norm, on the box and at the rates of `stability`."""
        box, discrete, rates = stability.box, stability.discrete, stability.rates
        period, periodic = period or stability.period, stability.periodic
        return cls(matrices, box, p, discrete, rates, stability.scope, period, periodic=periodic)

    @property
    def stability(self) -> StabilityClaim:
        A, region = self.matrices.A, read_region(None, self.discrete)
        motion = self.period, self.periodic
        return StabilityClaim(A, self.box, region, self.discrete, self.rates, self.scope, *motion)

    @property
    def reading(self) -> str:
        return self.remarks_on("the system", degree_of(*self.matrices))

    @property
    def has_no_path(self) -> bool:
        """Whether zero matrices cut every input off from every output."""
        B, C, D = (nonzero_entries(matrix).any() for matrix in self.matrices[1:])
        return not D and not (B and C)

    @property
    def may_be_finite(self) -> bool:
        """False for the H2 norm of a continuous system, unless D is zero as written."""
        return self.p != 2 or self.discrete or not nonzero_entries(self.matrices.D).any()

    def bounded_real(
        self, system: Sequence[Matrix], P: Matrix, changes: Sequence[Matrix], level: Matrix
    ) -> Iterator[Matrix]:
        """Yield the matrices of ``dV/dt + |y|² < uᵀ level u``, or its discrete counterpart."""
        A, B, C, D = system
        # In discrete time the input meets P at the next sample, so each such value is a case.
        cases = [(X, [X]) for X in changes] if self.discrete and changes else [(P, list(changes))]
        for following, own in cases:
            cross, direct = following @ B, level - D.T @ D
            if self.discrete:
                cross, direct = A.T @ cross, direct - B.T @ cross
            cross = -(cross + C.T @ D)
            for residual in self.stability.residuals(A, P, own):
                yield type(P).block([[residual - C.T @ C, cross], [cross.T, direct]])

    def certificate(self, P: MatrixFunction, bound: float) -> NormCertificate:
        """Pair the claim with a proposed `P`, symmetrized. The result is not yet checked."""
        return NormCertificate(
            on_box(with_equal_ends(symmetric_part(P), self), self.box), bound, self
        )

    def is_settled_by(self, certificates: Sequence[Certificate], upper: float) -> bool:
        """Tell whether `certificates`, if each holds, bound the norm by `upper` between them."""
        if self.has_no_path:
            return upper >= 0 and self.stability.is_settled_by(certificates)
        # The frequency response bounds the norm of a stable system only.
        is_stable = self.stability.is_settled_by(certificates)
        pieces = [
            c._claim.box
            for c in certificates
            if (isinstance(c, NormCertificate) or (is_stable and isinstance(c, GainCertificate)))
            and c.bound <= upper
            and self._is_asked_by(c._claim)
        ]
        return covers(pieces, self.box, uncut=self.stability.varying)

    def _is_asked_by(self, other: NormClaim) -> bool:
        """Tell whether `other` is this question, but for its box."""
        return (
            other.p == self.p
            and other.discrete == self.discrete
            and other.on(self.box).rates == self.rates
            and (other.period == self.period or not self.takes_steps)
            and other.stability.allows_wraps_of(self)
            and all(map(is_same, other.matrices, self.matrices))
        )

    @property
    def name(self) -> str:
        return "L2 gain" if self.varies else "H2 norm" if self.p == 2 else "H-infinity norm"


@matrix_fields("P", box="_claim.box")
@dataclass(frozen=True, repr=False)
class NormCertificate(MatrixCertificate):
    """A storage function :math:`x^T P(ρ) x` that proves stability and bounds a norm on an interval.

    Attributes
    ----------
    P : PolynomialMatrix or ParametricMatrix
        The matrix, in the user's parameter units and state coordinates.
    bound : float
        The norm is below this.

    See Also
    --------
    NormBounds
    """

    P: Any
    bound: float
    _claim: NormClaim

    @property
    def interval(self) -> Span:
        """The closed range of the parameter, or a dict of several."""
        return self._claim.interval

    def _is_well_formed(self) -> bool:
        claim, P = self._claim, stored(self, "P")
        return (
            claim.may_be_finite
            and is_function_on(claim.box, P, *claim.matrices)
            and (not claim.varies or claim.p == math.inf)
            and 0 < self.bound < math.inf
            and is_symmetric(P, claim.matrices.A.shape[0])
            and claim.stability.admits(P)
        )

    def _box(self) -> Box:
        return self._claim.box

    def _formulas(self) -> list[Node]:
        return formulas_on(self._claim.box, stored(self, "P"), *self._claim.matrices)

    def _find_doubt(self, exact: bool) -> Doubt | None:
        claim, P = self._claim, stored(self, "P")
        if stepping_axes(claim, P):
            return doubt_over_steps(claim, P, claim.matrices, self._conditions, exact)
        return super()._find_doubt(exact)

    def _conditions(
        self, arithmetic: Arithmetic[Checked], following: ModelMatrix | None = None
    ) -> Iterator[Checked]:
        claim, series = self._claim, stored(self, "P")
        A, B, C, D = map(arithmetic.of, claim.matrices)
        P = arithmetic.of(series)
        identity = Polynomial(np.eye(1 if claim.p == 2 else claim.matrices.B.shape[1])[None])
        level = self.bound * (self.bound * arithmetic.of(ModelMatrix(identity)))
        if claim.p == 2:
            # P lies above the observability Gramian, whose trace against B is the squared norm.
            for residual in claim.stability.residuals(A, P):
                yield residual - C.T @ C
            yield level - (B.T @ (P @ B) + D.T @ D).trace()
        else:
            changes = claim.stability.changes(arithmetic, series, following)
            yield from claim.bounded_real((A, B, C, D), P, changes, level)
        yield P.at_center()

    def __repr__(self) -> str:
        claim = self._claim
        return (
            f"Certificate of degree {series_degree(self.P)}: {claim.name} below "
            f"{upper_text(self.bound)} for {claim.stability.describe()}{claim.reading}"
        )


@dataclass(frozen=True, repr=False)
class GainCertificate(Certificate):
    """A proof that the frequency response stays within `bound`, for constant parameters.

    Its check forms the transfer matrix of the model as written, in rational arithmetic whichever
    checker is asked for. It bounds the claim's norm only together with a proof of stability.

    Attributes
    ----------
    bound : float
        The peak of the gain, or for the H2 norm its root mean square, is at most this.
    frequency : float
        Where the check first splits the frequencies. It affects only the time that this takes.
    """

    bound: float
    frequency: float
    _claim: NormClaim

    @property
    def interval(self) -> Span:
        """The closed range of the parameter, or a dict of several."""
        return self._claim.interval

    def _is_well_formed(self) -> bool:
        claim = self._claim
        is_box = all(-math.inf < low <= high < math.inf for low, high in claim.box.sides)
        return (
            is_box
            and claim.may_be_finite
            and not claim.varies
            and 0 < self.bound < math.inf
            and 0 < self.frequency / 2 < math.inf
        )

    def _find_doubt(self, exact: bool) -> Doubt | None:
        with Budget(EXACT_CHECK), suppress(NotRational, UndefinedError):
            point = find_gain_doubt(self)
            return None if point is None else Doubt(point)
        return Doubt(self._claim.box.center)

    def __repr__(self) -> str:
        claim = self._claim
        return (
            f"Certificate from the exact frequency response: if stable, {claim.name} at most "
            f"{upper_text(self.bound)} for {claim.stability.describe()}{claim.reading}"
        )


def find_gain_doubt(certificate: GainCertificate) -> Point | None:
    """Run the certificate's check, inside the caller's `Budget`. It may raise `NotRational`."""
    claim = certificate._claim
    system, box = [node_of(matrix) for matrix in claim.matrices], claim.box
    names = {name for matrix in system for name in matrix.names}
    if len(names) == len(box.sides) == 1:
        # The only parameter of a model may go by another name in the claim.
        box = Box(box.sides, tuple(names))
    if claim.p == 2:
        conditions = h2_norm_below(certificate.bound, claim.discrete)
    else:
        conditions = peak_below(certificate.bound, certificate.frequency, claim.discrete)
    return find_violation(system, box, claim.discrete, conditions)
