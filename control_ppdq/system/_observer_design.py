"""Observers by duality with state feedback, and LQG controllers from the two."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._types import Array
from .._work import OutOfTime, one_blas_thread
from ..design.observer._separation import separated_certificates
from ..design.state_feedback._plant import as_formula, cube_samples, from_cube
from ..design.state_feedback._schedule import Design
from ..errors import NoCertificateError
from ..expressions._matrices import Matrices
from ..expressions._matrix_functions import MatrixFunction
from ..expressions._polynomial import PolynomialMatrix
from ..proof._results import StabilityResult
from ..search._grid import values_on
from . import _connections
from ._adapter import System, model_of
from ._design import Goal, Weights
from ._observers import Observer, OutputFeedback, controller_of, estimator_of, loop_of, own_dynamics

# Loop transfer recovery adds noise at the inputs, or a weight on the outputs, this many times as
# large as what was given. Each hundredfold makes some poles up to ten times as fast.
_RECOVERY = (10.0, 1e2, 1e3, 1e4)


def observer(goal: Goal[System], noises: Weights) -> Observer[System]:
    plant, found = goal.plant, goal.gain(noises, is_dual=True)
    L, model = found.K.T, _known_model(goal)
    matrices = _connections.estimator(model, _for(model, L))
    estimator = estimator_of(plant, matrices, goal.scheduled)
    if not _knows_the_plant(goal):
        own = goal.prover.verdict(own_dynamics(plant, estimator), found.stability.certificates)
        if not own:
            raise NoCertificateError(f"A gain was found, but the estimator itself is {own}.")
    return Observer(L, estimator, found.stability, goal.scheduled, plant=plant)


def output_feedback(
    goal: Goal[System], weights: Weights, noises: Weights
) -> OutputFeedback[System]:
    feedback, estimation = goal.gain(weights), goal.gain(noises, is_dual=True)
    design = _combined(goal, feedback, estimation)
    if design.stability:
        return design
    advice = "Try other weights, or a shorter range."
    if not _knows_the_plant(goal):
        for halves in _recovered(goal, weights, noises, feedback, estimation):
            if (recovered := _combined(goal, *halves)).stability:
                return replace(recovered, method="ltr")
        advice = (
            "The controller holds one value of each parameter that schedule_on leaves out. "
            "Schedule on more, narrow their ranges, or try other weights."
        )
    if goal.prover.work.expired:
        advice = f"The search ended as {goal.prover.work.timeout_reason}."
    raise NoCertificateError(
        "No controller was found. The state feedback and the observer are each proved, but their "
        f"loop with the plant is {design.stability}. {advice}"
    )


def _combined(goal: Goal[System], feedback: Design, estimation: Design) -> OutputFeedback[System]:
    plant, K, L, model = goal.plant, feedback.K, estimation.K.T, _known_model(goal)
    matrices = _connections.compensator(model, _for(model, K), _for(model, L))
    controller = controller_of(plant, matrices, goal.scheduled)
    loop = loop_of(plant, controller)
    stability = _verdict(goal, loop, feedback, estimation)
    return OutputFeedback(controller, loop, stability, K, L, "lqg", goal.scheduled, plant=plant)


def _verdict(goal: Goal[System], loop: System, *halves: Design) -> StabilityResult:
    """Judge the real loop. Separation only proposes its Lyapunov matrix."""
    prover, known = goal.prover, []
    # For constant parameters a search is quicker, and gives a better conditioned matrix.
    first = None if goal.claim.rate else prover.verdict(loop)
    if first is not None and first.status != "undecided":
        return first
    if _knows_the_plant(goal):
        claim = model_of(loop).own_claim(prover.region, prover.rate)
        with suppress(OutOfTime), one_blas_thread:
            known = separated_certificates(claim, *(half.stability.certificates for half in halves))
    if first is None:
        return prover.verdict(loop, known)
    return prover.verdict_by(loop, known) or first


def _recovered(
    goal: Goal[System], weights: Weights, noises: Weights, feedback: Design, estimation: Design
) -> Iterator[tuple[Design, Design]]:
    """Yield pairs whose loop comes ever closer to that of one half, which bears the whole box.

    This is loop transfer recovery (Doyle and Stein, IEEE Trans. Automatic Control 24, 1979).
    """
    box, (_, B, C, _) = goal.claim.box, goal.plant.matrices
    points = from_cube(cube_samples(len(box.sides)), box)
    B_values, C_values = values_on(B, box, points), values_on(C, box, points)
    for factor in _RECOVERY:
        with suppress(NoCertificateError):
            yield feedback, goal.gain(_raised(noises, B_values, weights[1], factor), is_dual=True)
        with suppress(NoCertificateError):
            yield goal.gain(_raised(weights, C_values.mT, noises[1], factor)), estimation


def _raised(weights: Weights, B: Array, R: Array, factor: float) -> Weights:
    """Add to the first of `weights` a multiple of the mean of ``B R⁻¹ Bᵀ``."""
    added = (B @ np.linalg.solve(R, B.mT)).mean(axis=0)
    size = (np.trace(weights[0]) or 1.0) / (np.trace(added) or 1.0)
    return weights[0] + factor * size * (added + added.T) / 2, weights[1]


def _knows_the_plant(goal: Goal[System]) -> bool:
    return len(goal.scheduled) == len(model_of(goal.plant).parameters)


def _known_model(goal: Goal[System]) -> Matrices:
    """Return the plant with each parameter that is not measured at its nominal value, or centre."""
    model, box = model_of(goal.plant), goal.claim.box
    fixed = {
        name: float(np.clip(model.nominals.get(name, center), *side))
        for name, side, center in zip(box.names, box.sides, box.center, strict=True)
        if name not in goal.scheduled
    }
    if not goal.scheduled:
        return Matrices(*map(PolynomialMatrix, model.at(fixed)))
    return (model.partly_at(fixed) if fixed else model).matrices


def _for(model: Matrices, gain: MatrixFunction) -> MatrixFunction:
    return gain if isinstance(model.A, PolynomialMatrix) else as_formula(gain)
