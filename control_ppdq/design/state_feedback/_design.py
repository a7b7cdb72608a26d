"""The methods for a gain, in the order in which they are tried, and the loop that proves them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...analysis.stability._verdict import Search, robust_stability
from ...core._budget import GIGA, Budget
from ...core._types import Array
from ...core._work import OutOfTime, check_time, current_work, one_blas_thread
from ...errors import NoCertificateError, ProblemTooLargeError
from ...formula._matrix import MatrixFunction
from ...lmi._solver import SolverSettings, check_side_fits
from ...results._certificate import certificate_for
from ...results._verdict import StabilityResult, verdict_on
from ._adjugate import adjugate_gains, require_polynomials
from ._convex import box_gains, interval_gains
from ._cost import COST_GOAL
from ._lqr import high_gains, lqr_gains
from ._plant import SampledPlant, sampled_plant
from ._request import MethodFailed, NoOptimalGain, Request, degrees_up_to, is_table
from ._stabilizability import StabilizabilityTest
from ._tuning import FIT_DEGREES, SWING_GOAL, direct_gains, steady_gain, swing
from ._varying import varying_designs

METHODS = ("auto", "lqr", "lmi", "adjugate")
# A method that may take very long gets this much, before the others have their turn.
_FIRST_TURN = 60 * GIGA


class Candidate(NamedTuple):
    """A gain to prove, by the Lyapunov matrix `P`, or else by a search that starts at `guess`.

    Unless it `is_final`, its method goes on after a proof, and the last one proved is taken.
    """

    K: MatrixFunction
    method: str
    P: MatrixFunction | None = None
    guess: MatrixFunction | None = None
    is_final: bool = True


class Design(NamedTuple):
    """A proved gain. `plant` has the user's weights, even if the gain `has_own_weights`."""

    K: MatrixFunction
    stability: StabilityResult
    method: str
    plant: SampledPlant
    has_own_weights: bool


@dataclass
class _Record:
    """The last `verdict`, and what to tell the user if no gain is found."""

    verdict: StabilityResult | None = None
    failure: MethodFailed | None = None
    remark: str = ""


@dataclass
class _Context:
    """What the methods for one set of weights share."""

    request: Request
    limit: int | None
    settings: SolverSettings
    hautus: StabilizabilityTest
    record: _Record = field(default_factory=_Record)

    @cached_property
    def plant(self) -> SampledPlant:
        return sampled_plant(self.request)

    @cached_property
    def upright(self) -> SampledPlant | None:
        """The plant whose stabilizing gains meet the region, if there is one."""
        if self.request.has_plain_region:
            return self.plant
        shifted = self.request.shifted()
        return sampled_plant(shifted) if shifted and len(self.request.claim.shapes) == 1 else None


class _Step(NamedTuple):
    propose: Callable[[_Context], Iterator[Candidate]]
    context: _Context
    operations: float = math.inf


def design_gain(
    request: Request, method: str, limit: int | None, settings: SolverSettings
) -> Design:
    """Return the first gain of at most the degree `limit` whose loop is proved."""
    _require_applicable(request, method, settings)
    own, best = _Context(request, limit, settings, StabilizabilityTest(request)), None
    with one_blas_thread, suppress(OutOfTime):
        # LQR mostly succeeds in less time than the search for a loss of control takes.
        if method not in ("auto", "lqr"):
            own.hautus.check()
        steps = _steps(own, method)
        for step in steps:
            context = step.context
            with Budget(step.operations) as budget:
                for candidate in _candidates(step, method):
                    if verdict := _judge(candidate, context):
                        K, has_own_weights = candidate.K, context is not own
                        best = Design(K, verdict, candidate.method, own.plant, has_own_weights)
                        if candidate.is_final:
                            break
            if best is not None:
                break
            if budget.is_used_up:
                # It gets another turn, with no limit, if all others fail.
                steps.append(step._replace(operations=math.inf))
            own.hautus.check()
    if best is None:
        raise _failure(own)
    return best


def _steps(own: _Context, method: str) -> list[_Step]:
    """List the methods for the user's weights, and then for weights that suit the plant."""
    request = own.request
    natural = replace(own, request=request.in_natural_units())
    is_auto, fits_lqr = method == "auto", method in ("auto", "lqr")
    is_lopsided, is_frozen = request.has_lopsided_weights(), not request.claim.varies
    # Sensors come in any units, and then no search does better than other weights.
    has_odd_sensors = request.is_dual and is_lopsided
    # Under a limit on the degree, the direct search is the likelier to succeed.
    is_direct_first = request.lqr_suffices and own.limit is not None
    is_direct_last = is_auto and is_frozen and not is_direct_first

    def searches(context: _Context) -> list[tuple[bool, _Step]]:
        lmi_operations = _FIRST_TURN if is_direct_last else math.inf
        return [
            (method == "adjugate", _Step(_by_adjugate, context)),
            (is_auto and not is_frozen, _Step(_by_centering, context)),
            (is_auto and is_direct_first, _Step(_by_direct_search, context)),
            (method in ("auto", "lmi"), _Step(_by_lmi, context, lmi_operations)),
            (is_direct_last, _Step(_by_direct_search, context)),
        ]

    table = [
        (fits_lqr, _Step(_by_lqr, own, _FIRST_TURN if has_odd_sensors else math.inf)),
        (fits_lqr and has_odd_sensors, _Step(_by_lqr, natural)),
        *searches(own),
        (fits_lqr, _Step(_by_high_gain, natural)),
        (fits_lqr and is_lopsided and not has_odd_sensors, _Step(_by_lqr, natural)),
        *(searches(natural) if is_lopsided else []),
    ]
    return [step for applies, step in table if applies]


def _candidates(step: _Step, method: str) -> Iterator[Candidate]:
    """Yield what a method proposes, and record why it has ended."""
    record = step.context.record
    try:
        yield from step.propose(step.context)
    except MethodFailed as failure:
        record.failure = failure
    except ProblemTooLargeError as error:
        if method != "auto" or step.propose is not _by_lmi:
            raise
        record.remark += f" The LMI method was not tried: {error}"


def _judge(candidate: Candidate, context: _Context) -> StabilityResult:
    """Judge the loop, and make a point at which it fails a sample."""
    check_time()
    request, record = context.request, context.record
    loop = request.to_prove(candidate.K)
    if candidate.P is not None:
        if (certificate := certificate_for(loop, candidate.P, candidate.method)).verify():
            return verdict_on(loop, "stable", certificates=(certificate,))
        return verdict_on(loop, "undecided")
    # For one constant parameter, the proof takes no LMI.
    is_plain = not loop.varies and not request.is_on_box
    method = "interpolation" if is_plain else "auto"
    search = Search(method, settings=context.settings, guess=candidate.guess)
    record.verdict = verdict = robust_stability(loop, search, current_work())
    if verdict.witness is not None:
        context.plant.add_points(np.array([loop.box.point(verdict.witness.rho)]))
    elif not verdict and not is_plain:
        cause = f"one may exist, but for the last one tried, {verdict.reason}."
        record.failure = MethodFailed(cause)
    return verdict


def _by_lqr(context: _Context) -> Iterator[Candidate]:
    """Fit the optimal gains, of a shifted plant if the region is a half-plane or a disk."""
    plant, claim, record = context.upright or context.plant, context.request.claim, context.record
    try:
        for K in lqr_gains(plant, context.limit, context.hautus.check):
            yield Candidate(K, "table" if is_table(K) else "lqr")
            assert record.verdict is not None
            witness = record.verdict.witness
            # A closer fit is no help against another region, or against a rate.
            if context.upright is None or (claim.varies and witness is None):
                return
            if witness is not None:
                plant.add_points(np.array([claim.box.point(witness.rho)]))
                context.hautus.check()
    except NoOptimalGain as failure:
        optimum, cause = "LQR", "Q does not weigh"
        if context.request.is_dual:
            optimum, cause = "the Kalman filter", "QN does not excite"
        record.remark = (
            f" At {claim.locate(claim.box.rho(failure.point))} {optimum} itself has no stabilizing "
            f"solution, as when {cause} a pole on the boundary."
        )


def _by_high_gain(context: _Context) -> Iterator[Candidate]:
    plant = sampled_plant(context.request.shifted() or context.request)
    return (Candidate(K, "lqr") for K in high_gains(plant, context.limit))


def _by_adjugate(context: _Context) -> Iterator[Candidate]:
    gains = adjugate_gains(context.request, context.limit, context.settings)
    return (Candidate(K, "adjugate") for K in gains)


def _by_direct_search(context: _Context) -> Iterator[Candidate]:
    return (Candidate(K, "direct") for K in direct_gains(context.plant, context.limit))


def _by_lmi(context: _Context) -> Iterator[Candidate]:
    problem = context.plant, context.limit, context.settings
    if context.request.is_on_box:
        return (Candidate(K, "lmi") for K in box_gains(*problem))
    return (Candidate(K, "lmi", P) for K, P in interval_gains(*problem))


def _by_centering(context: _Context, most_proofs: int = 2) -> Iterator[Candidate]:
    """Fit gains that were designed for the rate, and prove them from their own P.

    If `most_proofs` ever closer fits of a gain fail, a gain with more room is designed.
    """
    if (plant := context.upright) is None:
        return
    degrees = degrees_up_to(FIT_DEGREES, plant.capped(context.limit))
    for found in varying_designs(plant, context.settings):
        guess, proofs = found.lyapunov_matrix(), 0
        for degree in degrees:
            plant.refine_for(degree)
            gains = found.gains(plant.points)
            if proofs == most_proofs or not np.isfinite(costs := plant.costs(gains)[0]).all():
                break
            target = gains, plant.misfit_metrics(gains, costs)
            fit = steady_gain(plant, degree, *target)
            is_close = swing(plant, fit, *target) <= SWING_GOAL / (1 + proofs) ** 2
            is_close &= all(plant.costs(plant.gains(fit))[0] <= COST_GOAL * costs)
            if is_close or degree == degrees[-1]:
                yield Candidate(plant.polynomial(fit), "centering", guess=guess, is_final=False)
                if context.record.verdict:
                    yield from _softened(plant, fit, guess, context.record)
                    return
                proofs += 1


def _softened(
    plant: SampledPlant, safe: Array, guess: MatrixFunction, record: _Record, proofs: int = 3
) -> Iterator[Candidate]:
    """Bisect between a proved gain and LQR's, since the first has more margin than it needs."""
    low, high = 1 / 64, 1.0
    with suppress(NoOptimalGain):
        optimum = plant.optimal_gains, plant.optimal_metrics
        cheap = steady_gain(plant, plant.degree_of(safe), *optimum)
        for _ in range(proofs):
            share = math.sqrt(low * high)
            K = plant.polynomial(cheap + share * (safe - cheap))
            yield Candidate(K, "centering", guess=guess, is_final=False)
            low, high = (low, share) if record.verdict else (share, high)


def _require_applicable(request: Request, method: str, settings: SolverSettings) -> None:
    if method == "adjugate":
        if request.is_on_box:
            raise ValueError(
                'method="adjugate" designs for one parameter. For several, use method="auto".'
            )
        request.claim.require_hurwitz(method)
        require_polynomials(request)
    if method in ("lmi", "adjugate"):
        advice = 'method="auto" tries LQR first, which needs no LMI.'
        check_side_fits(request.claim.A.shape[0], settings, advice)


def _failure(context: _Context) -> NoCertificateError:
    request, limit, work = context.request, context.limit, current_work()
    mend = "a shorter interval or other weights" if limit is None else "a higher degree"
    failure = context.record.failure or MethodFailed(f"one may exist. Try {mend}.")
    if work.expired:
        failure = MethodFailed(f"{work.timeout_reason}.")
    gain = "An observer gain" if request.is_dual else "A gain"
    gain += "" if limit is None else f" of degree {limit} or less"
    return NoCertificateError(
        f"{gain} was not found for {request.claim.describe()}: {failure.cause}"
        f"{context.hautus.remark}{context.record.remark}",
        failure.infeasible,
    )
