"""The arguments that the designs share, and a proved gain for them."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

import numpy as np
from control import ControlDimension

from ..core._validation import warn, whole_number
from ..core._work import current_work
from ..errors import NoCertificateError, NotStabilizableError, PPDQError
from ..formula._matrix import from_series
from ..formula._polynomial import Polynomial
from ..lmi._solver import SolverSettings
from ..modeling._parametric import ParametricMatrix
from ..proof._lyapunov import StabilityClaim
from ..readers._reading import signal_names
from ..regions import Region, read_region, region_text, shapes_of
from ..system import _connections
from ..system._adapter import System, model_of, system_of
from ..system._model import Model, Parameters, Ranges, by_name, read_rates
from ..system.fits._answers import CrossCheck, require_valid_fit
from ._scheduled_design import Prover
from ._weights import read_weight
from .state_feedback._cost import cost_ratio
from .state_feedback._design import Design, design_gain
from .state_feedback._request import Request, Weight, with_ranges
from .state_feedback._result import StateFeedback, under_gain
from .state_feedback._stabilizability import StabilizabilityTest

Weights = tuple[Weight, Weight]
Options = ParamSpec("Options")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Goal(Generic[System]):
    """What a call asks of every gain for `plant`, whose `model` is the one for proofs."""

    plant: System
    model: Model
    claim: StabilityClaim
    degree: int | None
    scheduled: tuple[str, ...]
    settings: SolverSettings

    @property
    def prover(self) -> Prover:
        return Prover(self.claim, self.settings)

    def gain(self, weights: Weights, method: str = "auto", is_dual: bool = False) -> Design:
        """Design K, or if it `is_dual` the transpose of L, with the proof of A - BK or A - LC."""
        model = self.model.derived(_connections.dual) if is_dual else self.model
        claim, work = model.stability_claim(self.claim.region, self.claim.rates), current_work()
        request = Request(claim, model.matrices.B, *weights, None, self.scheduled, is_dual)
        limit = self.degree if self.scheduled else 0
        try:
            design = design_gain(request, method, limit, self.settings)
        except NotStabilizableError as error:
            if model.fit is None:
                raise
            raise _lost_control(CrossCheck(claim, model.original, work), error, request) from None
        if model.fit:
            # A matrix has the poles of its transpose, and those are all that is compared.
            K = with_ranges(design.K, claim.box, self.scheduled)
            original = model.derived(partial(_connections.state_feedback, K=K)).original
            check = CrossCheck(request.to_prove(K), original, work)
            if not (verdict := check.verdict(design.stability)):
                raise NoCertificateError(
                    f"The gain serves the fit, but with the model that was fitted the loop is "
                    f"{verdict}. Fit it more closely."
                )
        return design


def read_design_goal(
    plant: System,
    settings: SolverSettings,
    interval: Ranges | None,
    region: Region | None,
    rate: float | Mapping[str, float],
    degree: Any,
    schedule_on: Any,
) -> Goal[System]:
    """Read the arguments of a design. All four matrices must be defined on its range."""
    given = model_of(plant).within(interval)
    model = given.checked()
    claim = model.stability_claim(region, read_rates(rate, model))
    degree = None if degree is None else whole_number(degree, "degree")
    scheduled = _read_schedule(schedule_on, model.parameters)
    require_valid_fit(claim)
    on_range = system_of(type(plant), given, **signal_names(plant))
    return Goal(on_range, model, claim, degree, scheduled, settings)


def preferring_stability(
    design: Callable[Concatenate[Goal[System], Options], Result],
) -> Callable[Concatenate[Goal[System], Options], Result]:
    """Make `design` seek a stable loop where the region alone would allow an unstable one.

    If there is none to be found, as with an integrator that no input reaches, the region decides.
    """

    @wraps(design)
    def preferring(goal: Goal[System], /, *args: Options.args, **kwargs: Options.kwargs) -> Result:
        claim = goal.claim
        if (region := _stable_part(claim.region, claim.discrete)) == claim.region or claim.varies:
            return design(goal, *args, **kwargs)
        try:
            return design(replace(goal, claim=replace(claim, region=region)), *args, **kwargs)
        except (NoCertificateError, NotStabilizableError):
            if current_work().expired:
                raise
        found = design(goal, *args, **kwargs)
        warn(
            f"No stable loop was found, so the poles only lie in "
            f"{region_text(claim.region, claim.discrete)}, which allows unstable ones. Leave "
            "region out to see what prevents stability."
        )
        return found

    return preferring


def _stable_part(region: Region, discrete: bool) -> Region:
    """Return the part of `region` in which poles are stable."""
    stable = read_region(None, discrete)
    low, high = shapes_of(stable)[0].real_span
    # Each shape is symmetric about the real axis, so its span there tells what it lies in or holds.
    spans = {shape: shape.real_span for shape in shapes_of(region)}
    if any(low <= start and end <= high for start, end in spans.values()):
        return region
    if any(end <= low or high <= start for start, end in spans.values()):
        mend = "Move it into the left half-plane."
        if discrete:
            mend = "In discrete time, ask for a decay as exp(-a t) with disk(0, np.exp(-a * dt))."
        raise ValueError(f"The region {region_text(region, discrete)} holds no stable pole. {mend}")
    narrower = [shape for shape, (start, end) in spans.items() if low < start or end < high]
    return stable & Region(tuple(narrower)) if narrower else stable


@preferring_stability
def state_feedback(goal: Goal[System], weights: Weights, method: str) -> StateFeedback[System]:
    design = goal.gain(weights, method)
    K, ratio = (
        with_ranges(design.K, goal.claim.box, goal.scheduled),
        cost_ratio(design.plant, design.K),
    )
    found = K, under_gain(goal.plant, K), design.stability, ratio, design.method, goal.scheduled
    return StateFeedback(*found, plant=goal.plant, weights=weights)


def _read_schedule(schedule_on: Any, parameters: Parameters) -> tuple[str, ...]:
    """Read the names that a gain may depend on, into the order of `parameters`."""
    names = [parameter.name for parameter in parameters]
    if schedule_on is None:
        return tuple(names)
    given = [schedule_on] if isinstance(schedule_on, str) else schedule_on
    is_list = isinstance(given, Collection) and not isinstance(given, ParametricMatrix)
    if not is_list or not all(isinstance(name, str) for name in given):
        raise TypeError(f"schedule_on is a list of names, such as [{names[0]!r}], not {given!r}.")
    by_name(dict.fromkeys(given), parameters, "schedule_on")
    return tuple(name for name in names if name in given)


def read_weights(goal: Goal[System], Q: Any, R: Any) -> Weights:
    n, m = goal.plant.nstates, goal.plant.ninputs
    return read_weight(Q, "Q", n, False, goal.claim), read_weight(R, "R", m, True, goal.claim)


def read_noises(goal: Goal[System], QN: Any, RN: Any) -> Weights:
    try:
        of_states = read_weight(QN, "QN", goal.plant.nstates, False, goal.claim)
    except ControlDimension as error:
        mend = "For noise at the inputs, as in ct.lqe(sys, ...), pass B @ QN @ B.T."
        raise ControlDimension(f"{error} It is the noise on the states. {mend}") from None
    return of_states, read_weight(RN, "RN", goal.plant.noutputs, True, goal.claim)


def _lost_control(check: CrossCheck, error: NotStabilizableError, request: Request) -> PPDQError:
    """Return what to raise in place of the fit's `error`: it stands if the original's does."""
    found = error.witness.rho
    # The fit's error moves a zero off the value that was typed.
    for rho in dict.fromkeys(
        [found, float(np.clip(float(f"{found:.9g}"), *check.claim.box.interval))]
    ):
        if check.original is None:
            break
        A, B = (from_series(Polynomial(M(rho)[None])) for M in check.original.at(rho)[:2])
        frozen = replace(check.claim.at([rho]), A=A)
        try:
            StabilizabilityTest(replace(request, claim=frozen, B=B)).check()
        except NotStabilizableError as confirmed:
            return confirmed
    return NoCertificateError(
        f"No gain was found for the fit, whose fit error is {check.fit.error:.2g}. The "
        f"model that was fitted is not confirmed to share its fault: {error}"
    )
