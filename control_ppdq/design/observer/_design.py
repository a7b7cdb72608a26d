"""Observers by duality with state feedback, and LQG controllers from the two."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...analysis.rates._proof import prove_rate
from ...core._box import Box
from ...core._types import Array
from ...core._warnings import warn
from ...core._work import OutOfTime, one_blas_thread
from ...errors import NoCertificateError
from ...modeling._matrices import Matrices
from ...modeling._matrix_functions import MatrixFunction
from ...modeling._polynomial import PolynomialMatrix
from ...modeling._unrounded import total
from ...numerics._series import combine
from ...proof._lyapunov import LyapunovCertificate
from ...proof._results import StabilityResult
from ...search._basis import ChebyshevBasis, dense_points
from ...search._grid import interpolant_on, nodes_of, terms_of, values_on
from ...system import _connections
from ...system._adapter import System, model_of
from .._problem import Goal, Weights, preferring_stability
from ..state_feedback._plant import as_formula, is_table, transposed
from ..state_feedback._schedule import Design
from ._result import Observer, OutputFeedback, controller_of, estimator_of, loop_of, own_dynamics
from ._separation import matched_guesses, separated_certificates
from ._tuning import LoopSamples, corrections

# A tuned controller differs from the first by a polynomial of this degree at most.
_CORRECTION_DEGREE = 2
# Its loops decay by these shares of their slowest poles in turn, as a rate needs room.
_MARGINS = [0.02, 0.2, 0.5]
# Each round adds the point at which the loop was refuted to the samples.
_ROUNDS = 4
# It is tuned at about this many points, and this many for each term at least.
_SAMPLES, _PER_TERM = 50, 8


@preferring_stability
def observer(goal: Goal[System], noises: Weights) -> Observer[System]:
    plant, found = goal.plant, _gain(goal, noises, is_dual=True)
    L, model = transposed(found.K), _known_model(goal)
    matrices = _connections.estimator(model, _for(model, L))
    estimator = estimator_of(plant, matrices, goal.scheduled)
    if not _knows_the_plant(goal):
        own = goal.prover.verdict(own_dynamics(plant, estimator), found.stability.certificates)
        if not own:
            raise NoCertificateError(f"A gain was found, but the estimator itself is {own}.")
    return Observer(L, estimator, found.stability, goal.scheduled, plant=plant)


@preferring_stability
def output_feedback(
    goal: Goal[System], weights: Weights, noises: Weights
) -> OutputFeedback[System]:
    design = _separate_halves(goal, weights, noises)
    if design.stability:
        return design
    advice = "Try other weights, or a shorter range."
    if not _knows_the_plant(goal):
        with suppress(OutOfTime), one_blas_thread, np.errstate(all="ignore"):
            for tuned in _tuned(goal, design, (*weights, *noises)):
                if tuned.stability:
                    return tuned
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


def _gain(goal: Goal[System], weights: Weights, is_dual: bool) -> Design:
    design = goal.gain(weights, is_dual=is_dual)
    if design.has_own_weights:
        warn(
            f"No gain was found for these {'QN and RN' if is_dual else 'Q and R'}, so it is for "
            "weights in the plant's own units. Scale each weight to the size of its signal."
        )
    return design


def _separate_halves(
    goal: Goal[System], weights: Weights, noises: Weights
) -> OutputFeedback[System]:
    feedback, estimation = _gain(goal, weights, is_dual=False), _gain(goal, noises, is_dual=True)
    plant, K, L, model = goal.plant, feedback.K, transposed(estimation.K), _known_model(goal)
    matrices = _connections.compensator(model, _for(model, K), _for(model, L))
    controller = controller_of(plant, matrices, goal.scheduled)
    loop = loop_of(plant, controller)
    stability = _verdict(goal, loop, feedback, estimation, weights)
    return OutputFeedback(controller, loop, stability, K, L, "lqg", goal.scheduled, plant=plant)


def _verdict(
    goal: Goal[System], loop: System, feedback: Design, estimation: Design, weights: Weights
) -> StabilityResult:
    """Judge the real loop. Under variation, separation proposes its Lyapunov matrix."""
    prover = goal.prover
    if goal.claim.rate and _knows_the_plant(goal):
        with suppress(OutOfTime), one_blas_thread:
            for known in _separations(goal, loop, feedback, estimation, weights):
                if result := prover.verdict_by(loop, known):
                    return result
    # A proposal that failed is too ill-conditioned to search from.
    return prover.verdict(loop)


def _separations(
    goal: Goal[System], loop: System, feedback: Design, estimation: Design, weights: Weights
) -> Iterator[list[LyapunovCertificate]]:
    """Join the proofs of the halves as they are, and then proofs that suit each other."""
    prover = goal.prover
    claim = model_of(loop).own_claim(prover.region, prover.rate)
    halves = [half.stability.certificates for half in (feedback, estimation)]
    yield from separated_certificates(claim, *halves)
    for k, guess in matched_guesses(claim, _for(loop.matrices, feedback.K), weights):
        own = replace(claim, A=halves[k][0].A)
        proof = prove_rate(own, prover.settings, prover.work, guess=guess)
        halves[k] = proof.certificates or halves[k]
        if k:
            yield from separated_certificates(claim, *halves)


def _tuned(
    goal: Goal[System], design: OutputFeedback[System], weights: tuple[Array, Array, Array, Array]
) -> Iterator[OutputFeedback[System]]:
    """Yield `design` with corrections that suit its real loops, and their verdicts."""
    plant, box, first = goal.plant, goal.claim.box, design.controller.matrices
    degree = _CORRECTION_DEGREE if goal.degree is None else min(goal.degree, _CORRECTION_DEGREE)
    sides = zip(box.names, box.sides, strict=True)
    degrees = tuple(degree * (name in goal.scheduled and low < high) for name, (low, high) in sides)
    basis = ChebyshevBasis(box, degrees, degree)
    points = dense_points(box, degrees, plant.matrices, max(_SAMPLES, _PER_TERM * len(basis)))
    witness, n = design.stability.witness, plant.nstates
    terms = np.zeros((len(basis), n + plant.ninputs, n + plant.noutputs))
    for _ in range(_ROUNDS):
        points = np.vstack([points, box.point(witness.rho)]) if witness else points
        stacks = [values_on(M, box, points) for M in plant.matrices]
        samples = LoopSamples(stacks, weights, basis.at(points), goal.claim.discrete)
        A, B, C, D = (values_on(M, box, points) for M in first)
        start, before = np.block([[A, B], [C, D]]) + combine(samples.basis, terms), terms
        witness = None
        for correction in corrections(samples, start, _MARGINS):
            terms = before + correction
            A_k = total(first.A, _for(first, basis.series(terms[:, :n, :n])))
            L = _plus(design.L, basis.series(terms[:, :n, n:]), box)
            K = _plus(design.K, basis.series(terms[:, n:, :n]), box)
            matrices = Matrices(A_k, _for(first, L), _for(first, K), first.D)
            controller = controller_of(plant, matrices, goal.scheduled)
            loop = loop_of(plant, controller)
            stability = goal.prover.verdict(loop)
            found = controller, loop, stability, K, L, "tuned", goal.scheduled
            yield OutputFeedback(*found, plant=plant)
            if witness := stability.witness:
                break
        if witness is None:
            return


def _plus(gain: MatrixFunction, change: MatrixFunction, box: Box) -> MatrixFunction:
    """Return the sum as one series, so that it has a degree, unless `gain` is a table."""
    parts = [as_formula(M) if len(box.sides) > 1 else M for M in (gain, change)]
    if is_table(gain):
        return total(*parts)
    degrees = tuple(np.max([terms_of(M, box)[1] for M in parts], axis=0).tolist())
    values = sum(values_on(M, box, nodes_of(box, degrees)) for M in parts)
    return interpolant_on(np.asarray(values), box, degrees)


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
