"""Proofs from the exact characteristic polynomial, for poles too sensitive for any other."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn

import numpy as np
from flint import fmpq_mat, fmpq_mpoly

from ..core._box import Box
from ..core._budget import Budget, spend
from ..core._shapes import Disk, HalfPlane, Shape
from ..core._types import Point, Span
from ..core._work import check_time
from ..formula._exponential import exponent_of, leading_block
from ..formula._formula_text import UndefinedError
from ..formula._matrix import matrix_fields, node_of, on_box
from ..formula._node import Node
from ..regions import Region
from ._checker import Doubt
from ._claim import AS_GIVEN, Scope
from ._lyapunov import StabilityCertificate, StabilityClaim
from ._polytope import Cell, CellCertificate, PolytopeClaim
from .algebra._characteristic import Coefficients, characteristic
from .algebra._exact_formula import NotRational, RationalForm
from .algebra._guardians import find_not_hurwitz, find_zero, hermite_matrix
from .algebra._positivity import EXACT_CHECK
from .arithmetic._exact import ExactMatrix, hurwitz_form
from .arithmetic._on_cell import between_knots
from .witness._pencil import Pencil
from .witness._roots import characteristic_polynomial

# The exact test of a Hermite matrix of this size takes up to about a second.
_LARGEST_SIZE = 40
_NO_MATRIX = "This proof is from the exact characteristic polynomial, and has no Lyapunov matrix. "


@dataclass(frozen=True, repr=False, eq=False)
class HermiteCertificate(CellCertificate):
    """Hermite's matrix of the exact characteristic polynomial is positive definite.

    It is for one half-plane, disk or sector of the region. Its numbers do not fit in floats, so
    it is formed anew and checked in rational arithmetic, whichever checker is asked for.
    """

    _claim: PolytopeClaim
    _shape: Shape
    _cell: Cell = ()

    def _is_well_formed(self) -> bool:
        count, n, width = self._claim.vertices.shape
        size = (width - n) * len(self._shape.rotations)
        return bool(count == 1 and size <= _LARGEST_SIZE)

    def _find_doubt(self, exact: bool) -> Doubt | None:
        check_time()
        with np.errstate(all="ignore"), suppress(OverflowError):
            pencil = Pencil.of_mix(self._claim.vertices, [Fraction(1)])
            if (polynomial := characteristic_polynomial(pencil.exact())) is not None:
                matrix = hermite_matrix(hurwitz_form(polynomial.coeffs(), self._shape.form))
                if ExactMatrix.of_rationals(fmpq_mat(matrix.tolist())).find_doubt() is None:
                    return None
        # It is about one matrix, so any point names the place.
        return Doubt((0.0,))

    def __repr__(self) -> str:
        return f"Certificate from the exact characteristic polynomial, for {self._shape!r}"


class CellForms(NamedTuple):
    """On `cell` the claim holds where no divisor vanishes and all the `forms` are Hurwitz."""

    cell: Box
    forms: list[Coefficients]
    divisors: list[fmpq_mpoly]

    def find_doubt(self) -> Point | None:
        if (point := find_zero(self.divisors, self.cell)) is not None:
            return point
        points = (find_not_hurwitz(p, self.cell) for p in self.forms)
        return next(filter(None, points), None)


def formula_to_factor(claim: StabilityClaim) -> Node:
    """Return A, or for the stability of a held plant by itself, the argument of its exponential."""
    A = node_of(claim.A)
    return (claim.shapes == (Disk(0.0, 1.0),) and exponent_of(A)) or A


def hurwitz_forms(claim: StabilityClaim) -> Iterator[CellForms]:
    """Yield the claim between the knots of its tables, mapped to the left half-plane."""
    A, box, shapes = node_of(claim.A), claim.box, claim.shapes
    if len(A.names) == len(box.sides) == 1:
        # The only parameter of a model may go by another name in the claim.
        box = Box(box.sides, tuple(A.names))
    if (whole := formula_to_factor(claim)) != A:
        # A pole exp(s) is inside the unit circle just if s is in the left half-plane.
        A, shapes = leading_block(whole, A.shape[0]), (HalfPlane(0.0),)
    for cell in between_knots([whole], box):
        factors, divisors = characteristic(A, cell)
        if whole != A:
            (form := RationalForm(cell)).evaluate(whole)
            divisors = form.divisors
        forms = []
        for p in factors:
            for shape in shapes:
                spend(50 * len(p) * sum(map(len, p)))
                forms.append(hurwitz_form(p, shape.form))
        yield CellForms(cell, forms, divisors)


@matrix_fields("A", box="_claim.box")
@dataclass(frozen=True, repr=False)
class ExactCertificate(StabilityCertificate):
    """A proof of stability for constant parameters that needs no data but the question.

    Its check forms the characteristic polynomial of the model as written, and shows that it meets
    Hurwitz's or Hermite's criterion on the whole range. That is done in rational arithmetic,
    whichever checker is asked for. The attributes are those of a `LyapunovCertificate`, without P.
    """

    A: Any
    interval: Span
    region: Region
    discrete: bool = False
    parameter: str = "rho"
    _scope: Scope = field(default=AS_GIVEN, kw_only=True)
    rate = 0.0
    method = "exact"

    def _is_well_formed(self) -> bool:
        shape = self._claim.A.shape
        n = shape[0] if shape else -1
        is_box = all(-math.inf < low <= high < math.inf for low, high in self._claim.box.sides)
        return shape == (n, n) and is_box

    def _find_doubt(self, exact: bool) -> Doubt | None:
        with Budget(EXACT_CHECK), suppress(NotRational, UndefinedError):
            points = (cell.find_doubt() for cell in hurwitz_forms(self._claim))
            return next(map(Doubt, filter(None, points)), None)
        return Doubt(self._claim.box.center)

    def save(self, path: object) -> NoReturn:
        """Refuse: there is no Lyapunov matrix to write."""
        raise TypeError(_NO_MATRIX + "Save the result that holds it, with result.save(path).")

    def plot(self, ax: object = None) -> NoReturn:
        """Refuse: there is no Lyapunov matrix to draw."""
        raise TypeError(_NO_MATRIX + "To look for one, call lyapunov_certificate().")

    def __repr__(self) -> str:
        question = self._claim.describe() + self._claim.reading
        return f"Certificate from the exact characteristic polynomial, for {question}"


def exact_certificate(claim: StabilityClaim) -> ExactCertificate:
    """Return the certificate for a claim on constant parameters. It is not yet checked."""
    question = claim.interval, claim.region, claim.discrete, claim.parameter
    return ExactCertificate(on_box(claim.A, claim.box), *question, _scope=claim.scope)
