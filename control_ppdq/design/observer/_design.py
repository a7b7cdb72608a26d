"""Observers by duality with state feedback, and LQG controllers from the two."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...analysis.rates._proof import prove_rate
from ...core._box import Box
from ...core._validation import warn
from ...core._work import OutOfTime, current_work, one_blas_thread
from ...errors import NoCertificateError
from ...formula._matrix import Matrices, MatrixFunction, from_series, rounded_series
from ...formula._matrix_algebra import total
from ...formula._polynomial import Polynomial
from ...lmi._solver import SolverSettings
from ...proof._lyapunov import StabilityClaim
from ...proof._results import Witness
from ...results._certificate import LyapunovCertificate
from ...results._verdict import StabilityResult
from ...search._basis import ChebyshevBasis, dense_points
from ...search._grid import interpolant_on, nodes_of, terms_of, values_on
from ...system import _connections
from ...system._adapter import System, model_of
from .._problem import Goal, Weights, preferring_stability
from ..state_feedback._design import Design
from ..state_feedback._request import (
    Weight,
    as_formula,
    is_table,
    transposed,
    weight_at,
    with_ranges,
)
from ._result import Observer, OutputFeedback, controller_of, estimator_of, loop_of, own_dynamics
from ._separation import matched_guesses, separated_certificates
from ._tuning import LoopSamples, corrections

# A tuned controller differs from the first by a polynomial of this degree at most.
_CORRECTION_DEGREE = 2
# Its loops decay by these shares of their slowest poles in turn, as a rate needs room.
_MARGINS = (0.02, 0.2, 0.5)


class _Candidate(NamedTuple):
    """A controller, and sets of certificates that may prove its loop without a search."""

    matrices: Matrices
    K: MatrixFunction
    L: MatrixFunction
    method: str
    proposals: Callable[[StabilityClaim], Iterable[list[LyapunovCertificate]]] = lambda _: ()


@preferring_stability
def observer(goal: Goal[System], noises: Weights) -> Observer[System]:
    plant, found = goal.plant, _gain(goal, noises, is_dual=True)
    L, model = found.K, _known_model(goal)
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
    prover, verdicts = goal.prover, list[StabilityResult]()
    halves = _gain(goal, weights, is_dual=False), _gain(goal, noises, is_dual=True)
    with suppress(OutOfTime), one_blas_thread, np.errstate(all="ignore"):
        for matrices, K, L, method, proposals in _candidates(
            goal, halves, weights, noises, verdicts
        ):
            controller = controller_of(goal.plant, matrices, goal.scheduled)
            loop = loop_of(goal.plant, controller)
            known = proposals(prover.claim_about(model_of(loop)))
            proved = next(filter(None, (prover.verdict_by(loop, c) for c in known)), None)
            # A proposal that failed is too ill-conditioned to search from.
            if stability := proved or prover.verdict(loop):
                found = controller, loop, stability, K, L, method, goal.scheduled
                return OutputFeedback(*found, plant=goal.plant)
            verdicts.append(stability)
    advice = "Try other weights, or a shorter range."
    if (work := current_work()).expired:
        advice = f"The search ended as {work.timeout_reason}."
    elif not _knows_the_plant(goal):
        advice = (
            "The controller holds one value of each parameter that schedule_on leaves out, so "
            "schedule on more, narrow their ranges, or try other weights."
        )
    raise NoCertificateError(
        "No controller was found: the state feedback and the observer are each proved, but their "
        f"loop with the plant is {verdicts[0] if verdicts else 'undecided'}. {advice}"
    )


def _gain(goal: Goal[System], weights: Weights, is_dual: bool) -> Design:
    """Return K, or if it `is_dual` L."""
    design = goal.gain(weights, is_dual=is_dual)
    if design.has_own_weights:
        warn(
            f"No gain was found for these {'QN and RN' if is_dual else 'Q and R'}, so it is for "
            "weights in the plant's own units. Scale each weight to the size of its signal."
        )
    gain = transposed(design.K) if is_dual else design.K
    return design._replace(K=with_ranges(gain, goal.claim.box, goal.scheduled))


def _candidates(
    goal: Goal[System],
    halves: tuple[Design, Design],
    weights: Weights,
    noises: Weights,
    verdicts: list[StabilityResult],
) -> Iterator[_Candidate]:
    """Yield the LQG controller, and if it lacks a parameter, corrections for its real loops.

    The caller appends the verdict on each to `verdicts`.
    """
    (K, L), model = (half.K for half in halves), _known_model(goal)
    lqg = _Candidate(_connections.compensator(model, _for(model, K), _for(model, L)), K, L, "lqg")
    if not _knows_the_plant(goal):
        yield lqg
        yield from _tuned(goal, lqg, (*weights, *noises), verdicts[0].witness)
    elif goal.claim.varies:
        gain = _for(goal.model.matrices, K)
        yield lqg._replace(proposals=partial(_separations, halves, gain, weights, goal.settings))
    else:
        yield lqg


def _separations(
    halves: tuple[Design, Design],
    K: MatrixFunction,
    weights: Weights,
    settings: SolverSettings,
    claim: StabilityClaim,
) -> Iterator[list[LyapunovCertificate]]:
    """Join the proofs of the halves as they are, and then proofs that suit each other."""
    proofs = [half.stability.certificates for half in halves]
    yield from separated_certificates(claim, *proofs)
    for k, guess in matched_guesses(claim, K, weights):
        own = replace(claim, A=proofs[k][0].A)
        proofs[k] = prove_rate(own, settings, current_work(), guess=guess).certificates or proofs[k]
        if k:
            yield from separated_certificates(claim, *proofs)


def _tuned(
    goal: Goal[System],
    lqg: _Candidate,
    weights: tuple[Weight, ...],
    witness: Witness | None,
    least_samples: int = 50,
    samples_per_term: int = 8,
) -> Iterator[_Candidate]:
    """Yield `lqg` with corrections that suit its real loops, at samples and at the `witness`."""
    plant, box, first, n = goal.model.matrices, goal.claim.box, lqg.matrices, goal.plant.nstates
    degree = _CORRECTION_DEGREE if goal.degree is None else min(goal.degree, _CORRECTION_DEGREE)
    sides = zip(box.names, box.sides, strict=True)
    degrees = tuple(degree * (name in goal.scheduled and low < high) for name, (low, high) in sides)
    basis = ChebyshevBasis(box, degrees, degree)
    points = dense_points(box, degrees, plant, max(least_samples, samples_per_term * len(basis)))
    points = np.vstack([points, box.point(witness.rho)]) if witness else points
    stacks = [values_on(M, box, points) for M in plant]
    sampled = [weight_at(W, box, points) for W in weights]
    samples = LoopSamples(stacks, sampled, basis.at(points), goal.claim.discrete)
    A, B, C, D = (values_on(M, box, points) for M in first)
    for terms in corrections(samples, np.block([[A, B], [C, D]]), _MARGINS):
        F = total(first.A, _for(first, basis.series(terms[:, :n, :n])))
        L, K = (
            with_ranges(_plus(gain, basis.series(change), box), box, goal.scheduled)
            for gain, change in ((lqg.L, terms[:, :n, n:]), (lqg.K, terms[:, n:, :n]))
        )
        yield _Candidate(Matrices.of(F, _for(first, L), _for(first, K), first.D), K, L, "tuned")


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
        name: float(np.clip((model.centers | model.nominals).get(name, center), *side))
        for name, side, center in zip(box.names, box.sides, box.center, strict=True)
        if name not in goal.scheduled
    }
    if not goal.scheduled:
        return Matrices(*(from_series(Polynomial(M[None])) for M in model.at(fixed)))
    return (model.partly_at(fixed) if fixed else model).matrices


def _for(model: Matrices, gain: MatrixFunction) -> MatrixFunction:
    return as_formula(gain) if rounded_series(model.A) is None else gain
