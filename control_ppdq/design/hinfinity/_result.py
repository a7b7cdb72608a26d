"""A scheduled H∞ controller for a model, with the proved gain of its loop."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from control import ControlDimension

from ...analysis.norms._bounds import NormBounds
from ...analysis.norms._worst_case import bounds_from_storage
from ...analysis.stability._verdict import Search
from ...core._box import Box
from ...core._text import upper_text
from ...core._validation import real_number, warn, whole_number
from ...core._work import OutOfTime, current_work, one_blas_thread, overtime
from ...errors import NoCertificateError, NotStabilizableError, UnstableError
from ...formula._matrix import Matrices, MatrixFunction
from ...proof._norms import NormCertificate, NormClaim
from ...results._certificate import certificate_for
from ...results._verdict import StabilityResult, verdict_on
from ...system import _analysis
from ...system._adapter import System, model_of, system_of
from .._problem import Goal
from .._scheduled_design import Prover, ScheduledDesign, Schedules, grid_text, scheduled_block
from ._plant import Request
from ._synthesis import Synthesis

# The gain is proved to this share, which is small beside the back-off.
_RTOL = 1.5e-2
# Under variation the bounds need not meet, and a finer grid of bounds costs nothing.
_VARYING_RTOL = 1e-3
# What the synthesis proves is lowered by a search only if it is this many times the frozen gain.
_WORTH_A_SEARCH = 1.15


@dataclass(frozen=True, repr=False)
class HinfController(ScheduledDesign[System]):
    """A scheduled H∞ controller :math:`u = K(ρ)y`, with the proved gain of its loop.

    Attributes
    ----------
    controller : ParameterDependentStateSpace
        The system from the measurements to the controls, with the plant's names for them and the
        sign of `control.hinfsyn`. It has as many states as the plant.
    closed_loop : ParameterDependentStateSpace
        ``plant.lft(controller)``, from the other inputs to the other outputs.
    stability : StabilityResult
        The proof that `closed_loop` is stable.
    gain : NormBounds
        Its worst H∞ norm, or under variation its L2 gain. ``gain.upper`` is proved.
    regularization : str
        What the design added to the problem and why, as to a singular one; else empty.
        `closed_loop` and `gain` are those of the plant as given.
    schedule_on : tuple of str
        The parameters that `controller` may depend on.
    plant : ParameterDependentStateSpace
        The generalized plant, on the design interval.
    grid, values : dict or None
        After `tabulate`, the points of each parameter, and arrays for the controller's ``"A"``,
        ``"B"``, ``"C"`` and ``"D"``.

    See Also
    --------
    ParameterDependentStateSpace.hinfsyn
    """

    controller: System
    closed_loop: System
    stability: StabilityResult
    gain: NormBounds
    regularization: str
    schedule_on: tuple[str, ...]

    def _schedules(self) -> Schedules:
        return model_of(self.controller).matrices._asdict()

    def _with_schedules(self, schedules: Schedules, prover: Prover) -> Self:
        assert self.plant is not None
        controller, loop = _closed(self.plant, Matrices.of(**schedules), self.schedule_on)
        known = self.gain.certificates
        storage = known[0].P if prover.claim.varies and len(known) == 1 else None
        *_, (stability, gain) = _proofs(loop, prover, storage)
        if gain is None:
            return replace(self, stability=stability)
        return replace(
            self, controller=controller, closed_loop=loop, stability=stability, gain=gain
        )

    def __repr__(self) -> str:
        form = f" as a {grid_text(self.grid)}" if self.grid else ""
        note = f"; regularized: {self.regularization}" if self.regularization else ""
        return (
            f"H-infinity controller{form}, gain at most {upper_text(self.gain.upper)}; "
            f"the closed loop is {self.stability}{note}"
        )


def hinfsyn(goal: Goal[System], nmeas: Any, ncon: Any, backoff: Any) -> HinfController[System]:
    plant, prover, work = goal.plant, goal.prover, current_work()
    if backoff is not None and not 1 < (backoff := real_number(backoff, "backoff")) < math.inf:
        raise ValueError(f"backoff is a factor above 1, such as 1.1, but is {backoff:g}.")
    nmeas = _count(nmeas, "nmeas", plant.noutputs, "output", "measured")
    ncon = _count(ncon, "ncon", plant.ninputs, "input", "controlled")
    # A constant controller must be robust to every parameter.
    followed = goal.scheduled if goal.degree != 0 else ()
    request = Request(_gain_claim(plant, prover), nmeas, ncon, followed)
    best: HinfController[System] | None = None
    failure = hint = ""
    with suppress(OutOfTime), one_blas_thread, np.errstate(all="ignore"):
        synthesis = Synthesis(request, goal.degree, backoff, prover.settings)
        try:
            for matrices, enough, note, storage in synthesis.candidates():
                controller, loop = _closed(plant, matrices, goal.scheduled)
                for stability, gain in _proofs(loop, prover, storage):
                    if gain is None:
                        failure = f"the loop of the last one is {stability}"
                    elif gain.upper < synthesis.proved:
                        parts = controller, loop, stability, gain, note, goal.scheduled
                        best, synthesis.proved = HinfController(*parts, plant=plant), gain.upper
                if synthesis.proved <= enough or work.expired:
                    break
            failure, hint = failure or synthesis.remark, "" if best else synthesis.check_plant()
        except NotStabilizableError as error:
            if (fit := model_of(plant).fit) is None:
                raise
            raise NoCertificateError(
                f"No controller was found for the fit, whose fit error is {fit.error:.2g}. The "
                f"model that was fitted may not share its fault: {error}"
            ) from None
    if best is None:
        advice = "Try a shorter range, " + ("a lower rate, " if prover.claim.varies else "")
        advice += "a higher degree, " if goal.degree is not None else ""
        advice += "" if request.follows_all else "more of schedule_on, "
        cause = work.timeout_reason if work.expired else f"{failure}. {advice}or other weights"
        raise NoCertificateError(
            f"No controller was found for {goal.claim.describe()}: {cause}.{hint}"
        )
    if best.regularization:
        warn(f"The problem was regularized: {best.regularization}.")
    return best


def _count(value: Any, name: str, total: int, signal: str, role: str) -> int:
    if (count := whole_number(value, name, minimum=1)) >= total:
        raise ControlDimension(
            f"{name} is {count}, but the plant has {total} {signal}s in all. The last {name} are "
            f"{role}, and at least one must come before them for the gain; see augw."
        )
    return count


def _gain_claim(system: System, prover: Prover) -> NormClaim:
    model = model_of(system).without_cancellation()
    return NormClaim.of(model.matrices, prover.claim_about(model), math.inf)


def _closed(
    plant: System, matrices: Matrices, schedule_on: tuple[str, ...]
) -> tuple[System, System]:
    """Return the controller and its loop, with the plant's names."""
    (ncon, nmeas), inputs, outputs = matrices.D.shape, plant.input_labels, plant.output_labels
    names = {"inputs": outputs[-nmeas:], "outputs": inputs[-ncon:]}
    controller = scheduled_block(plant, matrices, schedule_on, **names)
    loop = model_of(plant.lft(controller, ncon, nmeas))
    return controller, system_of(type(plant), loop, inputs=inputs[:-ncon], outputs=outputs[:-nmeas])


def _proofs(
    loop: System, prover: Prover, storage: MatrixFunction | None
) -> Iterator[tuple[StabilityResult, NormBounds | None]]:
    """Yield the proof that `loop` is stable with ever lower bounds on its gain.

    If there is no finite bound, it yields one verdict, which is not positive, and ``None``.
    """
    model, claim = model_of(loop), _gain_claim(loop, prover)
    rtol = _VARYING_RTOL if claim.varies else _RTOL
    # This comes first where it can, so that the bound in hand counts when the time runs out.
    stability = None if claim.varies else prover.verdict(loop)
    if stability is not None and not stability:
        yield stability, None
        return
    upper = math.inf
    if storage is not None and not model.fit:
        given = bounds_from_storage(claim, storage, rtol)
        if given is not None and (stability := _stability_by(given, loop, prover)):
            yield stability, given
            if (upper := given.upper) <= _WORTH_A_SEARCH * given.lower:
                return
    search = Search("lmi", None, 0, prover.settings, guess=storage)
    try:
        found = _analysis.norm_bounds(model, claim, rtol, search, current_work())
    except UnstableError as error:
        yield verdict_on(claim.stability, "unstable", error.witness), None
        return
    if found.witness is not None:
        yield verdict_on(claim.stability, "unstable", found.witness), None
    elif found.upper < upper:
        stability = stability or _stability_by(found, loop, prover)
        yield stability, found if stability else None
    elif upper == math.inf:
        yield verdict_on(claim.stability, "undecided", reason=found.reason), None


def _stability_by(gain: NormBounds, loop: System, prover: Prover) -> StabilityResult:
    """Judge `loop` by the storage functions of its `gain`, which are Lyapunov matrices too."""
    # The check is smaller than the one that gave the bound, which would be lost without it.
    with overtime():
        claim = prover.claim_about(model_of(loop))
        known = [
            certificate_for(claim.on(Box.spanning(c.interval)), c.P, "hinfsyn")
            for c in gain.certificates
            if isinstance(c, NormCertificate)
        ]
        checked = prover.verdict_by(loop, known)
    return checked or prover.verdict(loop, known)
