"""The choice among design methods, and the proof of each candidate's closed loop."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...analysis.stability._verdict import Search, robust_stability
from ...core._types import Array
from ...core._work import OutOfTime, Work, check_time, in_time, one_blas_thread
from ...errors import NoCertificateError, ProblemTooLargeError
from ...lmi._solver import SolverSettings, check_side_fits
from ...modeling._matrix_functions import MatrixFunction
from ...modeling._polynomial import PolynomialMatrix, named
from ...numerics import _series
from ...proof._results import StabilityResult, verdict_on
from ...regions import Region, read_region
from ._adjugate_gain import adjugate_gains, require_polynomials
from ._box_plant import sampled_plant
from ._box_stabilizability import BoxHautusSearch
from ._convex import RationalDesign, ScaledPlant, convex_degrees, convex_design, quadratic_gain
from ._cost import COST_GOAL, cost_ratio
from ._high_gain import high_gains
from ._lqr import lqr_schedules
from ._plant import (
    MethodFailed,
    NoOptimalGain,
    Request,
    SampledPlant,
    degrees_up_to,
    is_table,
)
from ._stabilizability import HautusSearch
from ._tuning import SWING_GOAL, fitted_gain, lower_the_cost, pull_poles_inside, steady_gain, swing
from ._varying import varying_designs

METHODS = ("auto", "lqr", "lmi", "adjugate")
# The degrees of the polynomials that stand in for a rational gain, which is sampled far finer.
_FIT_DEGREES, _RATIONAL_SAMPLES = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32), 96
# The direct search is local. It passes through its starts this many times, and goes on from each
# this often, as failed proofs add sample points.
_PASSES, _ROUNDS_PER_START = 3, 6
# Its degree by default, and at most: it slows with the number of coefficients.
_DIRECT_DEGREE, _MOST_DIRECT_DEGREE = 3, 12
# Its starts scale the LQR fit by these in turn, since a region may need faster poles.
_START_FACTORS = (1.0, 2.0, 4.0, 8.0)
# Steps that lower the cost of a gain which was found for its poles alone.
_COST_STEPS = 60
# Above this degree a fit follows the rational gain closely, and its poles need no correction.
_CORRECTED_DEGREE = 6
# A proof with a rate is sought for each candidate, so only for those up to this degree.
_LMI_PROOF_DEGREE = 6
# If this many ever closer fits of a gain fail, a gain with more room is designed.
_PROOFS_PER_DESIGN = 2
# Such a gain is mixed with LQR's, in a share that this many proofs seek above the second number.
_SOFTENINGS, _LEAST_SAFE_SHARE = 3, 1 / 64
# On a box, the degrees of the LMI's gain, and its shares in the mixes with a cheaper one.
_BOX_LMI_DEGREES, _SAFE_SHARES = (1, 2, 4), (0.02, 0.2, 1.0)
# A large LMI must leave time for the direct search that follows it.
_LMI_TIME_SHARE = 0.5
# Weights that differ by less than this in natural units are not why a design failed.
_LOPSIDED_WEIGHTS = 1e6
# Their observer may be too stiff for any proof, and must leave time for one with other weights.
_LOPSIDED_TIME_SHARE = 0.5


class Design(NamedTuple):
    K: MatrixFunction
    stability: StabilityResult
    method: str
    cost_ratio: float = math.nan
    has_own_weights: bool = False


def _reweighted(design: Design | None) -> Design | None:
    return design and design._replace(has_own_weights=True)


class Designer:
    """Runs the methods that suit a request until one gives a gain whose loop is proved."""

    def __init__(
        self, request: Request, limit: int | None, settings: SolverSettings, work: Work
    ) -> None:
        self.request, self.claim = request, request.claim
        self.limit, self.settings, self.work = limit, settings, work
        self.region = Region(self.claim.shapes)
        is_default_region = self.region == read_region(None, self.claim.discrete)
        self.lqr_suffices = self.claim.rate == 0 and is_default_region
        self.plant = sampled_plant(request)
        self.hautus = BoxHautusSearch(request) if request.is_on_box else HautusSearch(request)
        self.failure: MethodFailed | None = None
        self.remark = ""

    def design(self, method: str) -> Design:
        if self.request.is_on_box and method == "adjugate":
            raise ValueError(
                'method="adjugate" designs for one parameter. For several, use method="auto".'
            )
        if method == "adjugate":
            self.claim.require_hurwitz(method)
            require_polynomials(self.request)
        if method in ("lmi", "adjugate"):
            size_advice = 'method="auto" tries LQR first, which needs no LMI.'
            check_side_fits(self.claim.A.shape[0], self.settings, size_advice)
        with one_blas_thread, suppress(OutOfTime):
            attempts = chain(self._attempts(method), self._in_natural_units(method))
            for found in filter(None, attempts):
                K = found.K
                if isinstance(K, PolynomialMatrix) and not self.request.is_on_box:
                    K = named(K, self.claim.parameter)
                return found._replace(K=K, cost_ratio=cost_ratio(self.plant, found.K))
        raise self._failure()

    def _failure(self) -> NoCertificateError:
        limit = "" if self.limit is None else f" of degree {self.limit} or less"
        mend = "a shorter interval or other weights" if self.limit is None else "a higher degree"
        failure = self.failure or MethodFailed(f"one may exist. Try {mend}.")
        if self.work.expired:
            failure = MethodFailed(f"{self.work.timeout_reason}.")
        gain = "An observer gain" if self.request.is_dual else "A gain"
        return NoCertificateError(
            f"{gain}{limit} was not found for {self.claim.describe()}: {failure.cause}"
            f"{self.hautus.remark}{self.remark}",
            failure.infeasible,
        )

    def _attempts(self, method: str) -> Iterator[Design | None]:
        # Sensors come in any units, and then no search does better than other weights.
        has_odd_sensors = self.request.is_dual and self._is_lopsided
        if has_odd_sensors:
            yield self._by_lqr_within(_LOPSIDED_TIME_SHARE)
        elif method in ("auto", "lqr"):
            yield self._by_lqr()
        if method == "lqr":
            return
        self.hautus.check()
        if has_odd_sensors:
            yield _reweighted(self._natural._by_lqr())
        if method == "adjugate":
            try:
                for K in adjugate_gains(self.request, self.limit, self.settings, self.work):
                    yield self._proved(K, "adjugate")
            except MethodFailed as failure:
                self.failure = failure
            return
        if method == "auto" and self.claim.rate:
            yield from self._by_centering()
        searches_directly = method == "auto" and self.claim.rate == 0
        searches_first = searches_directly and self.lqr_suffices and self.limit is not None
        if searches_first:
            yield from self._by_direct_search()
        share = _LMI_TIME_SHARE if searches_directly and not searches_first else 1.0
        try:
            yield from self._by_lmi(self.work.share(share))
        except ProblemTooLargeError as error:
            if method != "auto":
                raise
            self.remark += f" The LMI method was not tried: {error}"
        if searches_directly and not searches_first:
            yield from self._by_direct_search()

    @cached_property
    def _natural(self) -> "Designer":
        """The designer for weights that suit the plant, whatever the user's units."""
        natural = Designer(self.request.in_natural_units(), self.limit, self.settings, self.work)
        natural.hautus = self.hautus
        return natural

    @property
    def _is_lopsided(self) -> bool:
        units, Q, R = self.request.natural_units, self.request.Q, self.request.R
        weights = np.append(units.form(Q).diagonal(), units.input_form(R).diagonal())
        return bool(weights.max() > _LOPSIDED_WEIGHTS * weights[weights > 0].min())

    def _in_natural_units(self, method: str) -> Iterator[Design | None]:
        """Start again with weights that suit the plant, where the user's units may be to blame."""
        self.hautus.check()
        natural = self._natural
        if method in ("auto", "lqr"):
            plant = sampled_plant(natural.request.shifted() or natural.request)
            for K in high_gains(plant, self.limit):
                yield _reweighted(natural._proved(K, "lqr"))
        if self._is_lopsided:
            yield from map(_reweighted, natural._attempts(method))
            self.failure = natural.failure or self.failure

    def _verdict(self, K: MatrixFunction, guess: MatrixFunction | None = None) -> StabilityResult:
        """Judge the loop. For constant parameters that takes no LMI."""
        is_plain = self.claim.rate == 0 and not self.request.is_on_box
        search = Search(
            "interpolation" if is_plain else "auto", settings=self.settings, guess=guess
        )
        result = robust_stability(self.request.to_prove(K), search, self.work)
        if result.status == "undecided" and not is_plain:
            cause = f"one may exist, but for the last one tried, {result.reason}."
            self.failure = MethodFailed(cause)
        return result

    def _proved(self, K: MatrixFunction, method: str) -> Design | None:
        check_time()
        if (result := self._verdict(K)).witness is not None:
            self.plant.add_value(result.witness.rho)
        return Design(K, result, method) if result else None

    @cached_property
    def _upright(self) -> SampledPlant | None:
        """The plant whose stabilizing gains meet the region, if there is one."""
        if self.region == read_region(None, self.claim.discrete):
            return self.plant
        shifted = self.request.shifted()
        return sampled_plant(shifted) if shifted and len(self.claim.shapes) == 1 else None

    def _by_lqr(self) -> Design | None:
        """Fit the optimal gains, of a shifted plant if the region is a half-plane or a disk."""
        plant = self._upright or self.plant
        try:
            for K in lqr_schedules(plant, self.limit, self.hautus.check, self.work):
                if result := self._verdict(K):
                    return Design(K, result, "table" if is_table(K) else "lqr")
                if self._upright is None or (self.claim.rate and result.witness is None):
                    return None
                if result.witness is not None:
                    plant.add_value(result.witness.rho)
                    self.hautus.check(near=[result.witness.rho])
        except NoOptimalGain as failure:
            self.hautus.check(near=[failure.rho])
            optimum, cause = "LQR", "Q does not weigh"
            if self.request.is_dual:
                optimum, cause = "the Kalman filter", "QN does not excite"
            self.remark = (
                f" At {self.claim.locate(failure.rho)} {optimum} itself has no stabilizing "
                f"solution, as when {cause} a pole on the boundary."
            )
        return None

    def _by_lqr_within(self, share: float) -> Design | None:
        with suppress(OutOfTime), self.work.share(share):
            return self._by_lqr()
        return None

    def _by_centering(self) -> Iterator[Design | None]:
        """Fit gains that were designed for the rate, and prove them from their own P."""
        if (plant := self._upright) is None:
            return
        degrees = degrees_up_to(_FIT_DEGREES, plant.capped(self.limit))
        for found in varying_designs(plant, self.settings, self.work):
            guess, proofs = found.lyapunov_matrix(), 0
            for degree in in_time(degrees):
                plant.refine_for(degree)
                gains = found.gains(plant.points)
                if not np.isfinite(costs := plant.costs(gains)[0]).all():
                    break
                target = gains, plant.misfit_metrics(gains, costs)
                fit = steady_gain(plant, degree, *target)
                is_close = swing(plant, fit, *target) <= SWING_GOAL / (1 + proofs) ** 2
                is_close &= all(plant.costs(plant.gains(fit))[0] <= COST_GOAL * costs)
                if is_close or degree == degrees[-1]:
                    if result := self._verdict(K := plant.polynomial(fit), guess):
                        yield self._softened(plant, fit, guess) or Design(K, result, "centering")
                    if (proofs := proofs + 1) == _PROOFS_PER_DESIGN:
                        break

    def _softened(self, plant: SampledPlant, safe: Array, guess: MatrixFunction) -> Design | None:
        """Bisect between a proved gain and LQR's, since the first has more margin than it needs."""
        best, (low, high) = None, (_LEAST_SAFE_SHARE, 1.0)
        with suppress(NoOptimalGain, OutOfTime):
            optimum = plant.optimal_gains, plant.optimal_metrics
            cheap = steady_gain(plant, plant.degree_of(safe), *optimum)
            for _ in range(_SOFTENINGS):
                share = math.sqrt(low * high)
                K = plant.polynomial(cheap + share * (safe - cheap))
                if result := self._verdict(K, guess):
                    best, high = Design(K, result, "centering"), share
                else:
                    low = share
        return best

    def _by_direct_search(self) -> Iterator[Design | None]:
        """Minimize the worst pole over the coefficients, from the fit and from random starts."""
        plant = self.plant
        degree = _DIRECT_DEGREE if self.limit is None else min(self.limit, _MOST_DIRECT_DEGREE)
        degree = plant.capped(degree) or 0
        if self.request.is_on_box:
            plant.refine_for(degree)
        try:
            gains = plant.optimal_gains
        except NoOptimalGain:
            gains = np.ones((len(plant.x), *self.request.B.shape[::-1]))
        fit = plant.least_squares(min(degree, len(plant.x) - 1), gains)
        random = np.random.default_rng(0)
        for restart, factor in in_time(enumerate(_START_FACTORS * _PASSES)):
            self.work.report(f"direct search, start {restart + 1}")
            # The noise grows by the gain's own size with each pass through the factors.
            noise = random.standard_normal(fit.shape) * np.abs(gains).mean(axis=0) * restart
            start = fit * factor + noise / len(_START_FACTORS)
            for _ in range(_ROUNDS_PER_START):
                if (inside := pull_poles_inside(plant, start, self.region, self.work)) is None:
                    break
                start = inside
                for coefficients in (self._with_lower_cost(start), start):
                    yield self._proved(plant.polynomial(coefficients), "direct")

    def _with_lower_cost(self, coefficients: Array) -> Array:
        plant, region = self.plant, None if self.lqr_suffices else self.region
        try:
            return lower_the_cost(plant, coefficients, COST_GOAL, _COST_STEPS, self.work, region)
        except NoOptimalGain:
            return coefficients

    def _by_lmi(self, work: Work) -> Iterator[Design | None]:
        if self.request.is_on_box:
            yield from self._by_lmi_on_box(work)
            return
        scaled = ScaledPlant(self.plant)
        for k, degrees in enumerate(convex_degrees(self.request, self.limit)):
            if work.expired:
                return
            if scaled.samples is not None:
                # Between too few points, W and Y are free to break the conditions.
                self.plant.refine_for(max(degrees))
                scaled = ScaledPlant(self.plant)
            try:
                for rational in convex_design(scaled, degrees, self.settings, work):
                    yield from self._polynomial_fits(rational)
            except ProblemTooLargeError:
                if k == 0:
                    raise
            except MethodFailed as failure:
                self.failure = failure

    def _by_lmi_on_box(self, work: Work) -> Iterator[Design | None]:
        """Solve the LMI on the samples by rising degree, and again as failed proofs add some."""
        plant = self.plant
        for degree in degrees_up_to(_BOX_LMI_DEGREES, plant.capped(self.limit)):
            plant.refine_for(degree)
            for _ in range(_ROUNDS_PER_START):
                count = len(plant.x)
                gain = None if work.expired else quadratic_gain(plant, degree, self.settings, work)
                if gain is None:
                    break
                # The cheapest gain hugs the region's boundary, and may cross it between samples.
                cheap = self._with_lower_cost(gain)
                for share in _SAFE_SHARES:
                    yield self._proved(plant.polynomial(cheap + share * (gain - cheap)), "lmi")
                if len(plant.x) == count:
                    break

    def _polynomial_fits(self, rational: RationalDesign) -> Iterator[Design | None]:
        """Prove polynomial stand-ins for the rational gain, by rising degree."""
        for coefficients in self._fits(rational):
            K = self.plant.polynomial(coefficients)
            if self.claim.rate == 0:
                yield self._proved(K, "lmi")
                continue
            loop = self.request.to_prove(K)
            for P in in_time(rational.lyapunov_matrices()):
                if (certificate := loop.certificate(P, "lmi")).verify():
                    yield Design(K, verdict_on(loop, "stable", None, (certificate,)), "lmi")
            if len(coefficients) - 1 <= _LMI_PROOF_DEGREE or len(coefficients) - 1 == self.limit:
                yield self._proved(K, "lmi")

    def _fits(self, rational: RationalDesign) -> Iterator[Array]:
        """Yield fits that keep nearly the rational gain's worst cost, if the limit allows."""
        plant = self.plant
        degrees = degrees_up_to(_FIT_DEGREES, plant.capped(self.limit))
        values = plant.scaling.gain(rational.gains(_series.chebyshev_nodes(_RATIONAL_SAMPLES)))
        series = _series.combine(_series.interpolation(_RATIONAL_SAMPLES), values)
        for degree in in_time(degrees):
            plant.refine_for(degree)
            gains = plant.gains(series)
            costs = plant.costs(gains)[0]
            fits = [series[: degree + 1]]
            if not np.isfinite(costs).all():
                # A region may allow unstable poles, and then there is no cost to keep.
                yield from fits
                continue
            fits.insert(0, fitted_gain(plant, degree, gains, plant.misfit_metrics(gains, costs)))
            aim = COST_GOAL * self._worst_ratio(gains)
            if self.claim.rate == 0 and not self.lqr_suffices and degree <= _CORRECTED_DEGREE:
                # The rational gain hugs the region's boundary, so a short fit tends to cross it.
                inside = pull_poles_inside(plant, fits[0], self.region, self.work)
                fits = fits if inside is None else [self._with_lower_cost(inside), inside, *fits]
            for fit in fits:
                if degree == degrees[-1] or self._worst_ratio(plant.gains(fit)) <= aim:
                    yield fit

    def _worst_ratio(self, gains: Array) -> float:
        """Return the worst ratio to the optimal costs, or the worst cost if LQR has none."""
        costs = self.plant.costs(gains)[0]
        try:
            return float(self.plant.ratios(costs).max())
        except NoOptimalGain:
            return float(costs.max())
