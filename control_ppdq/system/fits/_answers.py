"""Answers about a fit, held against the model that it stands in for."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...analysis.domain._result import StabilityDomain, domain_on
from ...analysis.norms._bounds import NormBounds
from ...analysis.norms._frozen_norm import FrozenSystem
from ...analysis.rates._floquet import settled_multiplier
from ...core._box import Box, difference, union
from ...core._types import Array, Interval
from ...core._work import OutOfTime, Work, check_time, in_time
from ...errors import NoCertificateError
from ...numerics import _series
from ...proof._lyapunov import StabilityClaim
from ...proof._norms import NormClaim
from ...proof._results import Witness
from ...proof.domain._ranges import Parts
from ...proof.witness._growth import witness_of
from ...regions import Region
from ...results._verdict import StabilityResult, verdict_on
from ...search._witness import find_marginal, find_unstable
from ._original import Original

# The original is looked at between this many Chebyshev nodes, besides the points of a table.
_SPOT_CHECKS = 16
# Next to a crossing, the fit and the original may differ by the fit's error alone.
_END_CLEARANCE = 1e-3


def objection_to(claim: StabilityClaim) -> str:
    """Return why the claim's model, if it is a fit, supports no verdict."""
    return claim.fit.objection_on(claim.box.interval) if claim.fit else ""


def require_valid_fit(claim: StabilityClaim) -> None:
    if objection := objection_to(claim):
        raise NoCertificateError(f"Nothing can be proved for {claim.describe()}: {objection}.")


class CrossCheck:
    """Compares what holds of a fit with its `original`, at single parameter values."""

    def __init__(self, claim: StabilityClaim, original: Original | None, work: Work) -> None:
        assert claim.fit is not None
        self.claim, self.fit, self.work = claim, claim.fit, work
        self.original = original if original is not None and original.is_available else None
        self.doubt = "" if self.original else "the original model is not at hand to confirm it"

    def _witness_at(self, rho: float, marginal: bool = False) -> Witness | None:
        assert self.original is not None
        A, region = self.original.at(rho).A, Region(self.claim.shapes)
        frozen = replace(self.claim.frozen, A=A, region=region)
        return find_marginal(frozen, (rho,)) if marginal else find_unstable(frozen, [(rho,)])

    def _given(self, interval: Interval) -> list[float]:
        points = self.original.points if self.original else []
        return [rho for rho in points if interval[0] <= rho <= interval[1]]

    def verdict(self, result: StabilityResult) -> StabilityResult:
        """Keep a witness only if the original has it, and a proof only if it shows none."""
        if self.original is None:
            return replace(result, reason=self.doubt) if result.witness else result
        interval, found = self.claim.box.interval, result.witness
        if found is not None and found.trajectory is not None:
            # The search has held this signal against the original already.
            return result
        points = [*self._given(interval), *([found.rho] if found else [])]
        points += np.unique(_series.chebyshev_nodes(_SPOT_CHECKS, interval)).tolist()
        try:
            for status in ("unstable", "marginal"):
                for rho in in_time(points):
                    if witness := self._witness_at(rho, status == "marginal"):
                        return verdict_on(self.claim, status, witness)
        except OutOfTime:
            return verdict_on(self.claim, "undecided", reason=self.work.timeout_reason)
        if found is None:
            return result
        reason = (
            f"the fit fails at {self.claim.locate(found.rho)}, but the model that was fitted "
            "does not; fit it more closely"
        )
        return verdict_on(self.claim, "undecided", reason=reason)

    def signal(self, witness: Witness) -> Witness | None:
        """Return the witness with the original's growth, if the state grows there too."""
        if (original := self.original) is None or witness.trajectory is None:
            return witness

        def values(points: Array) -> Array:
            return np.array([original.at(rho).A(rho) for rho in in_time(points[:, 0].tolist())])

        multiplier = settled_multiplier(values, self.claim, witness.trajectory)
        return witness_of(self.claim, witness.trajectory, multiplier) if multiplier else None

    def norm(self, bounds: NormBounds, claim: NormClaim, rtol: float) -> NormBounds:
        """Keep of the lower bound only what the original is confirmed to attain."""
        if self.original is None or bounds.lower == 0:
            return bounds
        (rho,) = claim.box.point(bounds.rho)
        frozen = replace(claim.frozen.at([rho]), matrices=self.original.at(rho))
        system = FrozenSystem(frozen, (rho,))
        if bounds.lower == math.inf and system.estimate().value == math.inf:
            return bounds
        lower = min(bounds.lower, system.confirmed(bounds.frequency)[0].value)
        if bounds.converged and lower < bounds.upper / (1 + rtol) <= bounds.lower:
            reason = "the model that was fitted attains less than its fit; fit it more closely"
            return replace(bounds, lower=lower, converged=False, reason=reason)
        return replace(bounds, lower=lower)

    def domain(self, search: Callable[[StabilityClaim], StabilityDomain]) -> StabilityDomain:
        """Search the fitted range, and leave undecided the rest and what the original disputes."""
        claim, fit = self.claim, self.fit
        low, high = (
            max(claim.box.interval[0], fit.interval[0]),
            min(claim.box.interval[1], fit.interval[1]),
        )
        if fit.objection or low >= high:
            return domain_on(claim, Parts([], [], [claim.box.interval]))
        found = search(claim.on(Box.of((low, high))))
        outside = [(claim.box.interval[0], low), (high, claim.box.interval[1])]
        ends = sorted({low, high, *(end for part in (*found, *found.undecided) for end in part)})
        disputed = [
            span
            for a, b in pairwise(ends)
            if self.original is not None and not any(c <= a < d for c, d in found.undecided)
            for span in self._disputed((a, b), a / 2 + b / 2 in found)
        ]
        unknown = union([*found.undecided, *disputed, *outside])
        return replace(
            found,
            intervals=tuple(difference(found.intervals, unknown)),
            proved=tuple(difference(found.proved, unknown)),
            undecided=tuple(unknown),
            within=claim.box.interval,
        )

    def _disputed(self, piece: Interval, is_stable: bool) -> list[Interval]:
        """Return the stretches about each point of `piece` at which the original disagrees."""
        low, high = piece
        inner = _series.chebyshev_nodes(_SPOT_CHECKS, piece)[1:-1].tolist()
        near_ends = [low + (high - low) * t for t in (_END_CLEARANCE, 1 - _END_CLEARANCE)]
        given = [rho for rho in self._given(piece) if low < rho < high]
        points = [low, *sorted({*inner, *near_ends, *given}), high]

        def agrees(rho: float) -> bool:
            try:
                check_time()
                return is_stable == (not (self._witness_at(rho) or self._witness_at(rho, True)))
            except OutOfTime:
                return False

        return [(a, b) for a, rho, b in zip(points, points[1:], points[2:]) if not agrees(rho)]  # noqa: B905
