"""The choice among design methods, and the proof of each candidate's closed loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ...errors import NoCertificateError, ProblemTooLargeError
from ...expressions._polynomial import PolynomialMatrix
from ...lmi._solver import SolverSettings, check_side_fits
from ...numerics import _series
from ...proof._results import StabilityResult, verdict_on
from ...regions import Region, read_region
from ...stability._verdict import Search, robust_stability
from ._adjugate_gain import adjugate_gains
from ._convex import RationalDesign, ScaledPlant, convex_degrees, convex_design
from ._high_gain import high_gains
from ._lqr import COST_GOAL, cost_ratio, lqr_schedules
from ._plant import NoOptimalGain, Request, SampledPlant, Setback
from ._stabilizability import HautusSearch
from ._tuning import fitted_gain, lower_the_cost, pull_poles_inside
from ._unrounded import survives_rounding

METHODS = ("auto", "lqr", "lmi", "adjugate")
_FIT_DEGREES = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
_RESTARTS = 12
_MENDED_DEGREE = 6
_DIRECT_DEGREE = 3
_LMI_PROOF_DEGREE = 6
# Weights that differ by less than this in natural units are not why a design failed.
_LOPSIDED_WEIGHTS = 1e6


class Design(NamedTuple):
    K: PolynomialMatrix
    stability: StabilityResult
    method: str
    cost_ratio: float = math.nan


class Designer:
    """Runs the methods that suit a request until one gives a gain whose loop is proved."""

    def __init__(
        self, request: Request, limit: int | None, settings: SolverSettings, work: Work
    ) -> None:
        self.request, self.claim = request, request.claim
        self.limit, self.settings, self.work = limit, settings, work
        self.region = Region(self.claim.shapes)
        self.is_plain = self.claim.rate == 0 and self.region == read_region(
            None, self.claim.discrete
        )
        self.plant = SampledPlant(request, 16)
        self.hautus = HautusSearch(request)
        self.setback: Setback | None = None
        self.remark = ""

    def design(self, method: str) -> Design:
        if method == "adjugate":
            self.claim.require_hurwitz(method)
        if method in ("lmi", "adjugate"):
            size_advice = 'method="auto" tries LQR first, which needs no LMI.'
            check_side_fits(self.claim.A.shape[0], self.settings, size_advice)
        with one_blas_thread, suppress(OutOfTime):
            attempts = chain(self._attempts(method), self._in_natural_units(method))
            for found in filter(None, attempts):
                if survives_rounding(self.request, found.K, found.stability):
                    return found._replace(cost_ratio=cost_ratio(self.plant, found.K))
        raise self._failure()

    def _failure(self) -> NoCertificateError:
        limit = "" if self.limit is None else f" of degree {self.limit} or less"
        mend = "a shorter interval or other weights" if self.limit is None else "a higher degree"
        setback = self.setback or Setback(f"one may exist. Try {mend}.")
        if self.work.expired:
            setback = Setback(f"{self.work.timeout_reason}.")
        return NoCertificateError(
            f"A gain{limit} was not found for {self.claim.describe()}: {setback.cause}"
            f"{self.hautus.remark}{self.remark}",
            setback.infeasible,
        )

    def _attempts(self, method: str) -> Iterator[Design | None]:
        if method in ("auto", "lqr"):
            yield self._by_lqr()
        if method == "lqr":
            return
        self.hautus.check()
        if method == "adjugate":
            try:
                for K in adjugate_gains(self.request, self.limit, self.settings, self.work):
                    yield self._proved(K, "adjugate")
            except Setback as setback:
                self.setback = setback
            return
        searches_directly = method == "auto" and self.claim.rate == 0
        searches_first = searches_directly and self.is_plain and self.limit is not None
        if searches_first:
            yield from self._by_direct_search()
        # A large LMI must leave time for the direct search that follows it.
        share = 0.5 if searches_directly and not searches_first else 1.0
        try:
            yield from self._by_lmi(Work(self.work.title, max(share * self.work.remaining, 1e-9)))
        except ProblemTooLargeError as error:
            if not searches_directly:
                raise
            self.remark += f" The LMI method was not tried: {error}"
        if searches_directly and not searches_first:
            yield from self._by_direct_search()

    def _in_natural_units(self, method: str) -> Iterator[Design | None]:
        """Start again with weights that suit the plant, where the user's units may be to blame."""
        self.hautus.check()
        natural = Designer(self.request.in_natural_units(), self.limit, self.settings, self.work)
        natural.hautus = self.hautus
        if method in ("auto", "lqr"):
            plant = SampledPlant(natural.request.shifted() or natural.request, 16)
            for K in high_gains(plant, self.limit):
                yield natural._proved(K, "lqr")
        d, inputs, _ = self.request.reach
        weights = np.append(self.request.Q.diagonal() * d**2, self.request.R.diagonal() * inputs**2)
        if weights.max() > _LOPSIDED_WEIGHTS * weights[weights > 0].min():
            yield from natural._attempts(method)
            self.setback = natural.setback or self.setback

    def _proved(self, K: PolynomialMatrix, method: str) -> Design | None:
        """Prove the loop without an LMI."""
        check_time()
        loop = self.request.closed_loop(K)
        result = robust_stability(loop, Search("interpolation"), self.work)
        if result.witness is not None:
            self.plant.add(np.array([self.plant.position(result.witness.rho)]))
        return Design(K, result, method) if result else None

    def _by_lqr(self) -> Design | None:
        """Fit the optimal gains, of a shifted plant if the region is a half-plane or a disk."""
        shifted = None if self.is_plain or self.claim.rate else self.request.shifted()
        plant = self.plant if shifted is None else SampledPlant(shifted, 16)
        is_its_goal = self.is_plain or shifted is not None
        try:
            for K in lqr_schedules(plant, self.limit, self.hautus, self.work):
                loop = self.request.closed_loop(K)
                result = robust_stability(loop, Search("interpolation"), self.work)
                if result:
                    return Design(K, result, "lqr")
                if self.claim.rate and (proof := self._verdict_by_lmi(K)):
                    return Design(K, proof, "lqr")
                if not is_its_goal:
                    return None
                if result.witness is not None:
                    plant.add(np.array([plant.position(result.witness.rho)]))
                    self.hautus.check(near=[result.witness.rho])
        except NoOptimalGain as failure:
            self.hautus.check(near=[failure.rho])
            self.remark = (
                f" At {self.claim.locate(failure.rho)} LQR itself has no stabilizing solution, "
                "as when Q does not weigh a pole on the boundary."
            )
        return None

    def _by_direct_search(self) -> Iterator[Design | None]:
        """Minimize the worst pole over the coefficients, from the fit and from random starts."""
        plant = self.plant
        count = min(_DIRECT_DEGREE if self.limit is None else self.limit, 12, len(plant.x) - 1) + 1
        shape = (count, *self.request.B.shape[::-1])
        try:
            gains = plant.optimal_gains
        except NoOptimalGain:
            gains = np.ones((len(plant.x), *shape[1:]))
        fit = np.linalg.lstsq(plant.basis(count - 1), gains.reshape(len(gains), -1))[0].reshape(
            shape
        )
        random = np.random.default_rng(0)
        for restart in in_time(range(_RESTARTS)):
            self.work.report(f"direct search, start {restart + 1}")
            noise = random.standard_normal(shape) * np.abs(gains).mean(axis=0) * restart / 4
            start: Array | None = fit * 2.0 ** (restart % 4) + noise
            for _ in range(6):
                if start is not None:
                    start = pull_poles_inside(plant, start, self.region, self.work)
                if start is None:
                    break
                for coefficients in (self._cheapened(start), start):
                    yield self._proved(plant.polynomial(coefficients), "direct")

    def _cheapened(self, coefficients: Array) -> Array:
        try:
            region = None if self.is_plain else self.region
            return lower_the_cost(self.plant, coefficients, COST_GOAL, 60, self.work, region)
        except NoOptimalGain:
            return coefficients

    def _by_lmi(self, work: Work) -> Iterator[Design | None]:
        scaled = ScaledPlant(self.plant)
        for k, degrees in enumerate(convex_degrees(self.request, self.limit)):
            if work.expired:
                return
            try:
                for rational in convex_design(scaled, degrees, self.settings, work):
                    yield from self._polynomial_fits(rational)
            except ProblemTooLargeError:
                if k == 0:
                    raise
            except Setback as setback:
                self.setback = setback

    def _polynomial_fits(self, rational: RationalDesign) -> Iterator[Design | None]:
        """Prove polynomial stand-ins for the rational gain, by rising degree."""
        for coefficients in self._stand_ins(rational):
            K = self.plant.polynomial(coefficients)
            if self.claim.rate == 0:
                yield self._proved(K, "lmi")
                continue
            loop = self.request.closed_loop(K)
            for P in in_time(rational.lyapunov_matrices()):
                if (certificate := loop.certificate(P, "lmi")).verify():
                    proof = verdict_on(loop, "stable", None, (certificate,))
                    yield Design(K, proof, "lmi")
            if len(coefficients) - 1 <= _LMI_PROOF_DEGREE or len(coefficients) - 1 == self.limit:
                result = self._verdict_by_lmi(K)
                yield Design(K, result, "lmi") if result else None

    def _stand_ins(self, rational: RationalDesign) -> Iterator[Array]:
        """Yield fits that keep nearly the rational gain's worst cost, if the limit allows."""
        plant = self.plant
        most = _FIT_DEGREES[-1] if self.limit is None else min(self.limit, _FIT_DEGREES[-1])
        most = most if len(plant.x) > 1 else 0
        values = rational.gains(_series.chebyshev_nodes(96)) * plant.states
        series = _series.combine(_series.interpolation(96), values)
        for degree in in_time(sorted({min(d, most) for d in _FIT_DEGREES})):
            plant.refine(2 * degree + 4)
            gains = plant.gains(series)
            costs = plant.costs(gains)[0]
            fits = [series[: degree + 1]]
            if not np.isfinite(costs).all():
                # A region may allow unstable poles, and then there is no cost to keep.
                yield from fits
                continue
            fits.insert(0, fitted_gain(plant, degree, gains, plant.misfit_metrics(gains, costs)))
            aim = COST_GOAL * self._worst_ratio(costs)
            if self.claim.rate == 0 and not self.is_plain and degree <= _MENDED_DEGREE:
                # The rational gain hugs the region's boundary, so a short fit tends to cross it.
                mended = pull_poles_inside(plant, fits[0], self.region, self.work)
                fits = fits if mended is None else [self._cheapened(mended), mended, *fits]
            for fit in fits:
                if degree == most or self._worst_ratio(plant.costs(plant.gains(fit))[0]) <= aim:
                    yield fit

    def _worst_ratio(self, costs: Array) -> float:
        """Return the worst ratio to the optimal costs, or the worst cost if LQR has none."""
        try:
            return float(self.plant.ratios(costs).max())
        except NoOptimalGain:
            return float(costs.max())

    def _verdict_by_lmi(self, K: PolynomialMatrix) -> StabilityResult | None:
        """Look for a Lyapunov matrix of low degree that bears the rate, if its LMI fits."""
        search = Search(degree=_LMI_PROOF_DEGREE, settings=self.settings)
        try:
            result = robust_stability(self.request.closed_loop(K), search, self.work)
        except ProblemTooLargeError:
            return None
        if result.status == "undecided":
            self.setback = Setback(f"one may exist, but for the last one tried, {result.reason}.")
        return result
