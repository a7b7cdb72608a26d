"""A Lyapunov matrix on its way to a rate, with the weights that centering has given it so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from .._types import AnyArray, Array
from ..expressions._matrix_functions import MatrixFunction
from ..numerics import _series
from ..numerics._centering import Inequalities, Step, centering_step, weights_for
from ..numerics._lyapunov import lyapunov_matrices
from ..proof._lyapunov import LyapunovCertificate
from ..search._grid import values_on
from ._attempts import States
from ._rate_samples import RateSamples

METHOD = "centering"
# At other degrees a solution is weighed at this share of its rate, where it is clear of failing.
_SHARE_FOR_A_START = 0.7
# A new point takes the weight of its neighbour, and raises it by at most the reciprocal of this.
_FLOOR_FOR_NEW_POINTS = 0.3
# Residuals that should be definite count as no less than this share of their mean.
_FLOOR_FOR_A_START = 1e-14


@dataclass(frozen=True)
class Iterate:
    """The `terms` of P, and the weights `W` at `points`.

    As far as probes show, P bears `factor` times the rates, which took `steps` to reach.
    """

    samples: RateSamples
    points: Array
    W: AnyArray
    terms: Array
    factor: float = 0.0
    steps: int = 0

    @classmethod
    def first(cls, samples: RateSamples, guess: MatrixFunction | None) -> Iterate:
        """Start from a `guess`, or from the frozen solutions, in states where P is near I.

        It raises `LinAlgError` if those are not definite.
        """
        points, claim, (T, inverse) = samples.first_points, samples.claim, samples.states
        A = samples.A(points)
        if guess is not None:
            P = T.T @ values_on(guess, claim.box, points) @ T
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
        samples = RateSamples(claim, samples.degrees, States(T @ back, root @ inverse))
        return cls(samples, points, root @ W, samples.terms_through(points, back.T @ P @ back))

    @property
    def added_points(self) -> Array:
        return self.points[len(self.samples.first_points) :]

    def restated(self, samples: RateSamples, points: Array) -> Iterate:
        """Return the same P for `samples` of higher degrees."""
        P = _series.combine(self.samples.values(points), self.terms)
        terms = samples.terms_through(points, P)
        residuals = samples.inequalities(points, _SHARE_FOR_A_START * self.factor).residuals(terms)
        return Iterate(samples, points, _weights(residuals), terms, self.factor)

    def with_points(self, points: Array, factor: float) -> Iterate:
        """Add the conditions at `points`, with weights that suit them at `factor`."""
        W = self.weights_near(points).reshape(-1, *self.W.shape[1:])
        residuals = self.samples.inequalities(points, factor).residuals(self.terms)
        W = np.concatenate([self.W, weights_for(residuals, W, _FLOOR_FOR_NEW_POINTS)])
        return replace(self, points=np.vstack([self.points, points]), W=W)

    def weights_near(self, points: Array) -> AnyArray:
        """Return for each of `points` the weights of all inequalities at the nearest own point."""
        widths = [high - low or 1.0 for low, high in self.samples.claim.box.sides]
        nearest = cdist(points / widths, self.points / widths).argmin(axis=1)
        return np.asarray(self.W.reshape(len(self.points), -1, *self.W.shape[1:])[nearest])

    def step(self, inequalities: Inequalities) -> Step:
        if inequalities.slopes.any():
            return centering_step(inequalities, self.W, self.terms)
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
