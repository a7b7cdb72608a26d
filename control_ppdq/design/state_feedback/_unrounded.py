"""A second look at a design's proof, where forming ``A - BK`` in floats may change the loop."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Interval
from ..._work import in_time
from ...expressions._polynomial import PolynomialMatrix
from ...numerics import _series
from ...proof._checker import Arithmetic, Certificate, Checked
from ...proof._lyapunov import LyapunovCertificate
from ...proof._results import StabilityResult
from ._plant import Request

# The stored loop is rounded relative to each entry's largest value on the interval. An entry that
# stays within this factor of that value loses three digits at most.
_HARMLESS_SPAN = 1e3
_SAMPLES = 64


@dataclass(frozen=True)
class _UnroundedLoop(Certificate):
    """The conditions of `stored`, with ``A - BK`` formed inside the checker's arithmetic."""

    request: Request
    K: PolynomialMatrix
    stored: LyapunovCertificate

    def _is_well_formed(self) -> bool:
        return True

    def _conditions(self, arithmetic: Arithmetic[Checked]) -> Iterator[tuple[Checked, Interval]]:
        claim, interval = self.request.claim, self.stored.interval
        matrices = (claim.A, self.request.B, self.K, self.stored.P)
        A, B, K, P = (arithmetic.of(matrix, interval) for matrix in matrices)
        dP = arithmetic.derivative_of(self.stored.P, interval) if claim.needs_derivative else None
        # The sign of P was settled with the stored loop. A certificate may serve one shape alone.
        for residual in replace(claim, region=self.stored.region).residuals(A - B @ K, P, dP):
            yield residual, interval


def survives_rounding(request: Request, K: PolynomialMatrix, proof: StabilityResult) -> bool:
    """Tell whether `proof` holds for the unrounded loop too, if an entry spans decades."""
    nodes = _series.chebyshev_nodes(_SAMPLES, request.claim.interval)
    varying = (M for M in (request.claim.A, request.B) if M.degree)
    sizes = (np.abs(M(nodes)) for M in varying)
    if K.degree == 0 or all((s.max(axis=0) <= _HARMLESS_SPAN * s.min(axis=0)).all() for s in sizes):
        return True
    return all(_UnroundedLoop(request, K, piece).verify() for piece in in_time(proof.certificates))
