"""A Lyapunov matrix on its way to a rate, with the weights that centering has given it so far."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core._types import AnyArray, Array
from ...modeling._matrix_functions import MatrixFunction
from ...numerics import _series
from ...numerics._centering import Inequalities, Step, centering_step, weights_for
from ...numerics._lyapunov import lyapunov_matrices
from ...proof._lyapunov import LyapunovCertificate
from ...search._grid import values_on
from ._iterate import Iterate
from ._samples import RateSamples

METHOD = "centering"
# At other degrees a solution is weighed at this share of its rate, where it is clear of failing.
_SHARE_FOR_A_START = 0.7
# Residuals that should be definite count as no less than this share of their mean.
_FLOOR_FOR_A_START = 1e-14


@dataclass(frozen=True)
class RateIterate(Iterate[RateSamples]):
    """As far as probes show, P bears `factor` times the rates, which took `steps` to reach."""

    factor: float = 0.0
    steps: int = 0

    @classmethod
    def first(cls, samples: RateSamples, guess: MatrixFunction | None) -> RateIterate:
        """Start from a `guess`, or from the frozen solutions, in states where P is near I.

        It raises `LinAlgError` if those are not definite.
        """
        points, claim = samples.first_points, samples.claim
        A = samples.A(points)
        if guess is not None:
            P = samples.states.form(values_on(guess, claim.box, points))
        else:
            P = lyapunov_matrices(A, claim.shapes)
            if not np.isfinite(P).all():
                P = lyapunov_matrices(A, claim.shapes, by_schur=True)
            # Dividing by the trace cancels the pole that P has at a nearby stability boundary.
            P /= np.einsum("kii->k", P)[:, None, None]
        if not np.isfinite(P).all():
            raise np.linalg.LinAlgError
        W = samples.for_each_row([_weights(R) for R in samples.residuals_at_rest(A, P)])
        root = np.linalg.cholesky(P.mean(axis=0)).T
        back = np.linalg.inv(root)
        samples = RateSamples(claim, samples.degrees, samples.states.then(back, root))
        return cls(samples, points, root @ W, samples.terms_through(points, back.T @ P @ back))

    def restated(self, samples: RateSamples, points: Array) -> RateIterate:
        """Return the same P for `samples` of higher degrees."""
        P = _series.combine(self.samples.values(points), self.terms)
        terms = samples.terms_through(points, P)
        residuals = samples.inequalities(points, _SHARE_FOR_A_START * self.factor).residuals(terms)
        return RateIterate(samples, points, _weights(residuals), terms, self.factor)

    def step(self, inequalities: Inequalities) -> Step:
        if inequalities.slopes.any():
            return super().step(inequalities)
        # At rest the corners are all alike, and one stands for them.
        kept, copies = self.samples.distinct_at_rest(len(self.points))
        step = centering_step(inequalities.only(kept), self.W[kept], self.terms)
        return step._replace(W=step.W[copies], levels=step.levels[copies])

    def certificate(self, factor: float) -> LyapunovCertificate:
        """Claim `factor` times the rates. The result is not yet checked."""
        claim = self.samples.claim.faster(factor)
        return claim.certificate(self.samples.matrix(self.terms), METHOD)


def _weights(residuals: AnyArray) -> AnyArray:
    size = np.abs(np.einsum("kii->ki", residuals)).mean()
    return weights_for(residuals, np.eye(residuals.shape[-1]), _FLOOR_FOR_A_START * size)
