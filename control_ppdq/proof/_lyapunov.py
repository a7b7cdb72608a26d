"""The claim of robust stability, and the Lyapunov certificate that proves it."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._shapes import Shape
from ..core._text import point_text, range_text
from ..core._types import Interval, Matrix, Rate, Rho, Span
from ..core._validation import DEFAULT_TIME_LIMIT, as_rates, as_span
from ..core._work import OutOfTime, Work, in_time
from ..errors import CertificateFileError
from ..formula._graph import Node
from ..modeling._matrix_functions import (
    MatrixFunction,
    degree_of,
    is_same,
    names_in,
    series_degree,
    symmetric_part,
    varies_with,
)
from ..modeling._parametric import holds_formulas, node_of, read_formula
from ..modeling._polynomial import PolynomialMatrix, named, read_polynomial
from ..numerics import _series
from ..plotting._axes import grid
from ..plotting._curves import draw_curves
from ..regions import Region, read_region, region_remark, shapes_of
from ._checker import (
    Arithmetic,
    Certificate,
    Checked,
    covers,
    find_doubt,
    formulas_on,
    is_function_on,
    is_symmetric,
)
from ._claim import BoxClaim, rates_along
from ._files import read_certificate, read_document, write_certificate
from ._scope import AS_GIVEN, Scope

# A file's coefficients pass for the rounding of its formula if the two agree to half their digits
# at a few points. No proof rests on that.
_COMPARED_POINTS, _ROUNDING_SHARE = 8, 1e-8


@dataclass(frozen=True)
class StabilityClaim(BoxClaim):
    """The poles of ``A(ρ)`` lie in `region` for every ρ in `box`.

    With positive `rates`, the system is also stable while ρ varies within them. This is the
    question that every finder is handed.
    """

    A: MatrixFunction
    box: Box
    region: Region
    discrete: bool = False
    rates: tuple[float, ...] = ()
    scope: Scope = AS_GIVEN

    @property
    def shapes(self) -> tuple[Shape, ...]:
        """The shapes that `P` must serve: under variation, one of them implies stability."""
        shapes = shapes_of(self.region)
        if not self.varies or any(shape.implies_decay(self.discrete) for shape in shapes):
            return shapes
        return shapes + shapes_of(read_region(None, self.discrete))

    @property
    def is_hurwitz(self) -> bool:
        """Whether this is the papers' question: the left half-plane, for a constant ρ."""
        return not self.discrete and not self.varies and self.region == read_region(None, False)

    def require_hurwitz(self, method: str) -> None:
        """Refuse a `method` that answers the papers' question only, if this is another."""
        if not self.is_hurwitz:
            raise ValueError(
                f'method="{method}" applies to continuous time, the left half-plane and '
                'rate=0 only. For discrete time, a region or a rate, use method="auto" or "lmi".'
            )

    @property
    def varying(self) -> list[int]:
        """The axes of the parameters that are not constant."""
        return [axis for axis, rate in enumerate(self.rates) if rate > 0]

    @property
    def drifting(self) -> list[int]:
        """The axes with a finite, positive rate, along which the derivative of P counts."""
        return [axis for axis, rate in enumerate(self.rates) if 0 < rate < math.inf]

    def faster(self, factor: float) -> StabilityClaim:
        """Return the same question with each positive rate multiplied by `factor`."""
        return self.with_rates(rate * factor if rate and factor else 0.0 for rate in self.rates)

    def allows_rates_of(self, other: StabilityClaim) -> bool:
        """Tell whether each parameter may vary at least as fast here as in `other`."""
        if len(self.rates) == len(other.rates) == 1:
            return self.rates[0] >= other.rates[0]
        allowed = dict(zip(self.box.names, self.rates, strict=True))
        asked = zip(other.box.names, other.rates, strict=True)
        return all(allowed.get(name, 0) >= rate for name, rate in asked)

    def admits(self, P: MatrixFunction) -> bool:
        """Tell whether the series `P` is free of every parameter that may jump."""
        pairs = zip(self.box.names, self.rates, strict=True)
        return not any(rate == math.inf and varies_with(P, name) for name, rate in pairs)

    def residuals(self, A: Matrix, P: Matrix, slopes: Sequence[Matrix] = ()) -> Iterator[Matrix]:
        """Yield the matrices that are positive definite when ``P ≻ 0`` proves the claim.

        `slopes` are the derivatives of `P` along `drifting`. A constant `P` needs none.
        """
        pairs = zip(self.drifting, slopes, strict=True) if slopes else ()
        drifts = [self.rates[axis] * slope for axis, slope in pairs]
        for shape in self.shapes:
            decays = shape.implies_decay(self.discrete)
            # The condition is affine in the rates, so the corners of their box settle it.
            yield from _corners(shape.residual(A, P), drifts if decays else [])

    def certificate(self, P: MatrixFunction, method: str) -> LyapunovCertificate:
        """Pair the claim with a proposed `P`, symmetrized. The result is not yet checked."""
        question = (self.interval, self.region, self.discrete, self.rate, self.parameter)
        return LyapunovCertificate(self.A, symmetric_part(P), *question, method, _scope=self.scope)

    def is_settled_by(self, certificates: Sequence[Certificate]) -> bool:
        """Tell whether `certificates`, if each holds, prove this claim between them."""
        proved = [c._claim for c in certificates if isinstance(c, StabilityCertificate)]
        relevant = [
            c
            for c in proved
            if is_same(c.A, self.A) and c.discrete == self.discrete and c.allows_rates_of(self)
        ]

        def spans(shape: Shape) -> bool:
            pieces = [c.interval for c in relevant if shape in c.shapes]
            return covers(pieces, self.interval, uncut=self.varying)

        return all(map(spans, self.shapes))

    def describe(self) -> str:
        """Name the interval, what is assumed of the parameter, and a chosen region."""
        text = range_text(self.parameter, self.interval, self.rate)
        return text + region_remark(self.region, self.discrete)

    @property
    def reading(self) -> str:
        return self.scope.remarks("A", degree_of(self.A), self.parameter)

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

    A: MatrixFunction
    interval: Span
    region: Region
    discrete: bool
    rate: Rate
    parameter: str
    _scope: Scope

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2 recorded a fit only.
        state.setdefault("_scope", Scope(fit=state.pop("_fit", None)))
        self.__dict__.update(state)

    @property
    def _claim(self) -> StabilityClaim:
        box = Box.spanning(self.interval, self.parameter)
        rates = rates_along(box, self.rate)
        return StabilityClaim(self.A, box, self.region, self.discrete, rates, self._scope)


@dataclass(frozen=True, repr=False)
class LyapunovCertificate(StabilityCertificate):
    """A Lyapunov function :math:`V = x^T P(ρ) x` that proves stability on an interval or a box.

    Attributes
    ----------
    A : PolynomialMatrix or ParametricMatrix
        The state matrix that the proof is about.
    P : PolynomialMatrix or ParametricMatrix
        The Lyapunov matrix, in the user's parameter units and state coordinates.
    interval : (float, float) or dict
        The closed range of the parameter, or of each by its name.
    region : Region
        Where the poles are proved to lie.
    discrete : bool
        Whether time is discrete.
    rate : float or dict
        The bound on :math:`|dρ/dt|` that the proof allows, or on each rate by its name.
    parameter : str
        The parameter's name.
    method : str
        The finder that proposed `P`.

    See Also
    --------
    ParameterDependentStateSpace.lyapunov_certificate, load_certificate
    """

    A: MatrixFunction
    P: Any
    interval: Span
    region: Region
    discrete: bool = False
    rate: Rate = 0.0
    parameter: str = "rho"
    method: str = "user"
    _scope: Scope = field(default=Scope(), kw_only=True)

    def __post_init__(self) -> None:
        read = read_formula if holds_formulas(self.A) else read_polynomial
        object.__setattr__(self, "A", read(self.A, "A"))
        object.__setattr__(self, "interval", as_span(self.interval))
        read = read_formula if isinstance(self.interval, dict) else read_polynomial
        object.__setattr__(self, "P", read(self.P, "P"))
        object.__setattr__(self, "region", read_region(self.region, self.discrete))
        object.__setattr__(self, "rate", as_rates(self.rate, self.interval, self.discrete))

    @property
    def degree(self) -> int:
        """The degree of `P`; with several parameters, the highest in any one."""
        return series_degree(self.P)

    def _is_well_formed(self) -> bool:
        n = self.A.shape[0] if self.A.shape else -1
        return (
            self.A.shape == (n, n)
            and is_function_on(self.interval, self.P, self.A)
            and is_symmetric(self.P, n)
            and self._claim.admits(self.P)
        )

    def _formulas(self) -> tuple[list[Node], Box]:
        return formulas_on(self.interval, self.P, self.A)

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[tuple[Checked, Interval]]:
        claim, interval = self._claim, self.interval
        A, P = arithmetic.of(self.A, interval), arithmetic.of(self.P, interval)
        slopes = [arithmetic.derivative_of(self.P, interval, axis) for axis in claim.drifting]
        for residual in claim.residuals(A, P, slopes):
            yield residual, interval
        # A definite residual keeps P from becoming singular, so one point settles its sign.
        yield P.at_center(), interval

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the claim and its proof to a JSON file, which `load_certificate` reads."""
        write_certificate(self, self._scope.fit, path)

    def plot(self, ax: Any = None) -> Any:
        """Plot the smallest eigenvalues of `P` and of its residual; return the axes."""
        if isinstance(self.interval, dict):
            raise ValueError("plot() draws along one parameter. For two, use stability_map_plot.")
        claim, slope = self._claim, self.P.derivative()
        points, least = grid(self.interval, self.A.shape[0]), []
        for rho in points:
            A, P, dP = (PolynomialMatrix(M(rho)) for M in (self.A, self.P, slope))
            residuals = claim.residuals(A, P, [dP] if claim.drifting else [])
            least.append((_least_eigenvalue(P), min(map(_least_eigenvalue, residuals))))
        residual = "$-(A^T P + PA)$" if claim.is_hurwitz else "Lyapunov residual"
        curves = zip(("$P$", residual), np.transpose(least), strict=True)
        title = f"Lyapunov certificate of degree {self.degree}"
        return draw_curves(
            ax, claim, points, curves, yscale="log", ylabel="Smallest eigenvalue", title=title
        )

    def __repr__(self) -> str:
        return (
            f"Lyapunov certificate of degree {self.degree} ({self.method}) "
            f"for {self._claim.describe()}{self._claim.reading}"
        )


def load_certificate(
    path: str | os.PathLike[str], *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> LyapunovCertificate:
    """Read a certificate that `LyapunovCertificate.save` wrote, and check its proof.

    Parameters
    ----------
    path : str or path-like
        The file.
    exact : bool
        Check as ``verify(exact=True)`` does.
    time_limit : float
        Seconds after which reading and checking are given up.

    Returns
    -------
    LyapunovCertificate
        Its proof holds. Compare its ``A`` and ``interval`` with the claim that you care about.

    Raises
    ------
    CertificateFileError
        If the file is damaged, newer than this release, too large or slow, or proves nothing.

    See Also
    --------
    LyapunovCertificate.save, load_result
    """
    with Work("load_certificate", time_limit) as work:
        try:
            fields, rounded = read_certificate(read_document(Path(path)), exact)
            certificate = LyapunovCertificate(**fields)
            doubt = find_doubt(certificate, exact)
            if doubt is None and rounded is not None:
                certificate = _with_coefficients(certificate, rounded, exact)
        except OutOfTime:
            raise CertificateFileError(f"Cannot load {path}: {work.timeout_reason}.") from None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise CertificateFileError(f"Cannot load {path}: {error}") from None
    if doubt is not None:
        if math.isnan(doubt.rho):
            cause = "P is not a symmetric matrix of A's size, with a degree that suits the rate"
        else:
            claim = certificate._claim
            cause = f"its proof fails near {claim.locate(claim.box.rho(doubt.point))}"
        raise CertificateFileError(
            f"Cannot load {path}: it does not prove its claim, as {cause}. "
            "The file may have been altered; ask for the original."
        )
    return certificate


def _with_coefficients(
    certificate: LyapunovCertificate, rounded: PolynomialMatrix, exact: bool
) -> LyapunovCertificate:
    """Give A its `rounded` coefficients back, if they match it and the proof holds for them too.

    A reader sees and compares the coefficients, so a file must not pass off others as proved.
    """
    if find_doubt(replace(certificate, A=rounded), exact) is not None:
        return certificate
    nodes = _series.chebyshev_nodes(_COMPARED_POINTS, certificate.interval)
    written = np.array([certificate.A(rho) for rho in in_time(nodes)])
    if (np.abs(rounded(nodes) - written) > _ROUNDING_SHARE * np.abs(written).max()).any():
        return certificate
    name = min(names_in(certificate.A), default=certificate.parameter)
    return replace(certificate, A=named(rounded, name, node_of(certificate.A)))


def _least_eigenvalue(matrix: PolynomialMatrix) -> float:
    """Go through the inverse, which keeps a small eigenvalue of a badly scaled matrix."""
    try:
        return float(np.linalg.norm(np.linalg.inv(np.linalg.cholesky(matrix(0))), 2) ** -2)
    except np.linalg.LinAlgError:
        return np.nan
