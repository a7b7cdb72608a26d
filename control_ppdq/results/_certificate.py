"""The Lyapunov certificate as users make, save and plot it."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..core._text import name_text
from ..core._validation import as_rates, as_span
from ..formula._matrix import (
    MatrixFunction,
    matrix_fields,
    names_in,
    read_matrix,
    series_degree,
    symmetric_part,
)
from ..formula._polynomial import Polynomial
from ..plotting._curves import draw_curves, grid
from ..proof._claim import DEFAULT_NAME
from ..proof._lyapunov import LyapunovProof, StabilityClaim, paired, question_of
from ..proof._steps import next_values, with_equal_ends
from ..regions import read_region
from ._result import write_file


@matrix_fields("A", "P", box="_claim.box")
@dataclass(frozen=True, repr=False)
class LyapunovCertificate(LyapunovProof):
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
        The bound on :math:`|dρ/dt|` that the proof allows, or on each rate by its name. In
        discrete time it is per step, unless the certificate comes from a system with a period.
    parameter : str
        The parameter's name.
    method : str
        The finder that proposed `P`.

    See Also
    --------
    ParameterDependentStateSpace.lyapunov_certificate, load_certificate
    """

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)
        keep("interval", as_span(self.interval))
        keep("A", read_matrix(self.A, "A"))
        keep("P", read_matrix(self.P, "P", as_formula=isinstance(self.interval, dict)))
        keep("region", read_region(self.region, self.discrete))
        keep("rate", as_rates(self.rate, self.interval))
        if self.parameter == DEFAULT_NAME and len(names := names_in(self.A)) == 1:
            keep("parameter", min(names))

    @property
    def degree(self) -> int:
        """The degree of `P`; with several parameters, the highest in any one."""
        return series_degree(self.P)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the claim and its proof to a JSON file, which `load_certificate` reads."""
        write_file(self, path)

    def plot(self, ax: Any = None) -> Any:
        """Plot the smallest eigenvalues of `P` and of its residual; return the axes."""
        claim = question_of(self)
        if len(claim.box.sides) > 1:
            raise ValueError("plot() draws along one parameter. For two, use stability_map_plot.")
        points, least = grid(claim.box.interval, claim.A.shape[0]), []
        if claim.discrete:
            changes = self.P(next_values(claim, 0, points, np.array([[-1.0], [1.0]])))
        else:
            changes = self.P.derivative()(points)[None][: len(claim.drifting)]
        for k, rho in enumerate(points):
            A, P, *own = (Polynomial(M[None]) for M in (claim.A(rho), self.P(rho), *changes[:, k]))
            residuals = claim.residuals(A, P, own)
            least.append((_least_eigenvalue(P), min(map(_least_eigenvalue, residuals))))
        residual = "$-(A^T P + PA)$" if claim.is_hurwitz else "Lyapunov residual"
        curves = zip(("$P$", residual), np.transpose(least), strict=True)
        title = f"Lyapunov certificate of degree {self.degree}"
        return draw_curves(
            ax, claim, points, curves, yscale="log", ylabel="Smallest eigenvalue", title=title
        )

    def __repr__(self) -> str:
        claim = question_of(self)
        return (
            f"Lyapunov certificate of degree {self.degree} ({name_text(self.method)}) "
            f"for {claim.describe()}{claim.reading}"
        )


def certificate_for(claim: StabilityClaim, P: MatrixFunction, method: str) -> LyapunovCertificate:
    """Pair `claim` with a proposed `P`, symmetrized. The result is not yet checked."""
    return paired(LyapunovCertificate, claim, with_equal_ends(symmetric_part(P), claim), method)


def _least_eigenvalue(matrix: Polynomial) -> float:
    """Go through the inverse, which keeps a small eigenvalue of a badly scaled matrix."""
    try:
        return float(np.linalg.norm(np.linalg.inv(np.linalg.cholesky(matrix(0))), 2) ** -2)
    except np.linalg.LinAlgError:
        return np.nan
