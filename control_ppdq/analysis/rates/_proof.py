"""Proofs of stability under variation by sampled LMIs.

A varying parameter needs one Lyapunov matrix for its whole range. Along constant parameters the box
is split into cells.
"""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

import numpy as np

from ...core._box import Box
from ...core._budget import GIGA, Budget
from ...core._work import Work, check_time, one_blas_thread
from ...formula._matrix import MatrixFunction, coefficients_of
from ...lmi._solver import SolverSettings
from ...proof._checker import find_doubt
from ...proof._lyapunov import StabilityClaim
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._cover import Cell, cover
from ...search._grid import degrees_on
from ..stability._interpolation import where_to_halve
from ._continuation import Proof, RateContinuation

# The budget for the highest rate, at 50 states and one parameter.
_BUDGET = 4.5 * GIGA
# A rate that was asked for is worth this many times as much.
_EFFORT_FOR_A_GOAL = 4
# A proof and a signal are further apart than this, so a closer proof would tell nothing.
_RTOL = 0.01
# The ratios of the rates keep this many bits, far fewer than rounding leaves alone.
_RATIO_BITS = 20
# Cells are split until they come within this share of what their worst constant values allow.
_CELL_RTOL = 0.1
_MOST_CELLS = 256
# Where there may be more cells, one takes at most this share of the operations that are left.
_SHARE_OF_A_CELL = 0.25


class RateProof(NamedTuple):
    """The `certificates` hold for `factor` times the rates. With none, it is only an estimate.

    `failure` names a solver that has kept breaking down.
    """

    factor: float
    certificates: tuple[LyapunovCertificate, ...] = ()
    failure: str = ""


def prove_rate(
    claim: StabilityClaim,
    settings: SolverSettings,
    work: Work,
    most: int | None = None,
    guess: MatrixFunction | None = None,
    in_one_piece: bool = False,
    effort: float = _EFFORT_FOR_A_GOAL,
) -> RateProof:
    """Prove the claim's own rates with degrees up to `most`, starting from a `guess` for P.

    It may raise `OutOfTime`.
    """
    if guess is not None and coefficients_of(guess) is not None:
        certificate = certificate_for(claim, guess, "user")
        if (most is None or certificate.degree <= most) and find_doubt(certificate) is None:
            return RateProof(1.0, (certificate,))
    budget = _budget(claim, settings, effort)
    constant = [] if in_one_piece else _constant_axes(claim)
    certificates = []

    def prove_on(box: Box) -> Proof:
        share = _SHARE_OF_A_CELL if constant else 1
        search = RateContinuation(claim.on(box), 1.0, most, settings, work, budget, share)
        return search.to_goal(guess)

    def step(cell: Cell) -> list[Cell] | Proof:
        if (proof := prove_on(cell.box)).certificate is not None:
            certificates.append(proof.certificate)
            return []
        if not constant or budget.is_used_up or proof.failure:
            return proof
        if (at_best := prove_on(_slice(cell.box, constant, proof))).certificate is None:
            return at_best
        return _halves(claim, cell, constant) or proof

    with one_blas_thread:
        coverage = cover([Cell(claim.box)], step, _MOST_CELLS)
    if coverage.pending:
        check_time()
        last = coverage.finding
        return RateProof(0.0) if last is None else RateProof(last.factor, (), last.failure)
    return RateProof(1.0, tuple(certificates))


def highest_proved_rate(claim: StabilityClaim, settings: SolverSettings, work: Work) -> RateProof:
    """Return the largest factor on the rates that a moderate effort proves, and its certificates.

    The factor is infinite with a P that is free of the varying parameters, and 0 with no proof.
    The search sees only the ratios of the rates, so every multiple of them gets the same proof.
    """
    ratios = claim.with_rates(_ratios(claim))
    factor, certificates, failure = _highest(ratios, settings, work)
    proved = ratios.faster(factor).rates
    factors = [_quotient(proved[axis], claim.rates[axis]) for axis in claim.drifting]
    factor = min(factors, default=factor)
    return RateProof(factor, certificates if factor else (), failure)


def _ratios(claim: StabilityClaim) -> list[float]:
    """Divide the finite rates by the largest, and drop the bits that a common factor may change."""
    rates = list(claim.rates)
    largest = max((rates[axis] for axis in claim.drifting), default=1.0)
    for axis in claim.drifting:
        mantissa, exponent = math.frexp(max(rates[axis] / largest, sys.float_info.min))
        rates[axis] = math.ldexp(round(mantissa * 2**_RATIO_BITS), exponent - _RATIO_BITS)
    return rates


def _quotient(proved: float, rate: float) -> float:
    """Return a factor that takes `rate` no further than `proved`, in floating point."""
    factor = proved / rate
    return factor if rate * factor <= proved else math.nextafter(factor, 0)


def _highest(claim: StabilityClaim, settings: SolverSettings, work: Work) -> RateProof:
    budget, constant, ceiling = _budget(claim, settings, 1), _constant_axes(claim), math.inf

    def prove_on(box: Box) -> Proof:
        share = _SHARE_OF_A_CELL if constant else 1
        search = RateContinuation(claim.on(box), ceiling, None, settings, work, budget, share)
        return search.highest(_RTOL)

    with one_blas_thread:
        proofs = [(Cell(claim.box), prove_on(claim.box))]
        # The cell with the lowest rate is split, as long as its worst constant values allow more.
        while constant and not budget.is_used_up and not work.expired and len(proofs) < _MOST_CELLS:
            proofs.sort(key=lambda pair: -pair[1].factor)
            cell, worst = proofs[-1]
            if worst.failure:
                break
            if worst.factor < ceiling:
                ceiling = min(ceiling, prove_on(_slice(cell.box, constant, worst)).factor)
            halves = _halves(claim, cell, constant)
            if not halves or ceiling <= (1 + _CELL_RTOL) * worst.factor:
                break
            # A half that gains nothing keeps the certificate of the whole.
            proofs[-1:] = [
                (half, max(worst, prove_on(half.box), key=lambda proof: proof.factor))
                for half in halves
            ]
    certificates = {id(proof): proof.certificate for _, proof in proofs}.values()
    factor, failure = min((proof.factor, proof.failure) for _, proof in proofs)
    return RateProof(factor, tuple(filter(None, certificates)) if factor else (), failure)


def _budget(claim: StabilityClaim, settings: SolverSettings, effort: float) -> Budget:
    """It grows with the square of the states, which is slower than a step's cost does."""
    for_states = max((claim.A.shape[0] / 50) ** 2, 0.4)
    for_sides = min(len(claim.box.sides), 3)
    return Budget(effort * settings.effort * for_states * for_sides * _BUDGET)


def _constant_axes(claim: StabilityClaim) -> list[int]:
    moves = degrees_on(claim.box, 1, claim.A)
    return [axis for axis, rate in enumerate(claim.rates) if moves[axis] and not rate]


def _slice(box: Box, constant: list[int], proof: Proof) -> Box:
    """Fix the constant parameters where `proof` was stopped. No cell around can do better."""
    sides = list(box.sides)
    for axis in constant:
        sides[axis] = (float(proof.bottleneck[axis]),) * 2
    return Box(tuple(sides), box.names)


def _halves(claim: StabilityClaim, cell: Cell, constant: list[int]) -> list[Cell]:
    """Split the constant parameter that has most of its range left."""
    shares = np.diff(cell.box.sides)[constant] / np.diff(claim.box.sides)[constant]
    axis = constant[int(np.argmax(shares))]
    return cell.split(where_to_halve(cell.box.sides[axis], claim.A), axis)
