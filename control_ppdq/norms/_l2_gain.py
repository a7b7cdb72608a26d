"""An upper bound on the induced L2 gain while the parameter varies, by LMI.

It is the bounded real lemma with a parameter-dependent storage function, as in Wu, Yang, Packard
and Becker, Int. J. Robust Nonlinear Control 6, 1996.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._work import Work
from ..errors import ProblemTooLargeError
from ..expressions._expansion import expansion
from ..expressions._matrices import Matrices
from ..lmi import _expression
from ..lmi._expression import PolynomialExpression
from ..lmi._problem import Problem
from ..lmi._solver import SolverSettings
from ..numerics._scaling import Scaling, power_of_two
from ..proof._norms import NormCertificate, NormClaim
from ..search._stand_ins import stand_ins
from ..search._units import local_series, original_lyapunov, scaled_claim
from ..stability._formulations import lyapunov_variable, restricted
from ..stability._lmi_search import NONE_FOR_STAND_INS, lmi_scaling

_GAP = "under variation the bounds need not meet, as the lower one is for a frozen parameter"
# Up to this many states the exact form costs little, and has no sampling error.
_EXACT_FORM_STATES = 5
# The degrees of P for up to so many states, as the LMI grows with both. The second is a fallback.
_DEGREES = {8: [4, 8], 20: [2, 4], math.inf: [1, 2]}
# Bounds lie on a fixed geometric grid, so that solver noise cannot reorder them by rate. Its step
# is this share of rtol, and the first bound is at least this share of a step above the optimum.
_GRID_STEP, _LEAST_BACK_OFF = 0.25, 0.7
# The further steps up the grid, which grow fast since each takes an LMI.
_BACK_OFFS = (0, 1, 4, 16, 64, 256, 1024, 4096, 16384)
# A squared gain below the first is solver noise, and exp overflows soon after the second.
_LEAST_SQUARE, _LARGEST_LOGARITHM = 1e-10, 700


def bound_under_variation(
    claim: NormClaim,
    size: float,
    rtol: float,
    degree: int | None,
    settings: SolverSettings,
    work: Work,
) -> tuple[list[NormCertificate], str]:
    """Return a certificate if one is found, and why its bound may not meet the frozen peak.

    `size` is the order of magnitude of the gain.
    """
    n = claim.matrices.A.shape[0]
    degrees = next(degrees for states, degrees in _DEGREES.items() if n <= states)
    if claim.rate == math.inf or degree is not None:
        degrees = [] if claim.rate == math.inf or not degree else [degree]
    least_bound = partial(_least_bound, claim, _scaling(claim, size), rtol, settings, work)
    # A constant P serves every rate, so no finite rate gets a worse bound than an infinite one.
    found = [least_bound(0)]
    reached = 0
    for tried in degrees:
        work.report(f"LMI at degree {tried}")
        try:
            found.append(least_bound(tried))
        except ProblemTooLargeError:
            if degree is not None:
                raise
            break
        reached = tried
        if found[-1].certificate is not None:
            break
    last = found[-1]
    if last.ending == settings.infeasibility and not _is_polynomial(claim):
        last = _Attempt(None, NONE_FOR_STAND_INS)
    ending = work.timeout_reason if work.expired else f"{last.ending} at degree {reached}"
    if certificates := [attempt.certificate for attempt in found if attempt.certificate]:
        reason = _GAP if last.certificate else f"the storage function is constant, since {ending}"
        return [min(certificates, key=lambda certificate: certificate.bound)], reason
    if last.ending == settings.infeasibility and not work.expired:
        ending += ", so the system may be unstable at this rate"
    return [], f"no storage function was found: {ending}"


class _Attempt(NamedTuple):
    """A certificate, or else how the solver ended."""

    certificate: NormCertificate | None
    ending: str = ""


def _is_polynomial(claim: NormClaim) -> bool:
    return all(expansion(matrix) is not None for matrix in claim.matrices)


def _scaling(claim: NormClaim, size: float) -> Scaling:
    """Return units in which the matrices, and a gain of `size`, are of size one."""
    scaling, gain = lmi_scaling(claim.stability), float(power_of_two(size))
    _, B, C, _ = scaling.system(*(local_series(m, claim.interval) for m in claim.matrices))
    b, c = np.abs(B).max(), np.abs(C).max()
    output = float(power_of_two(math.sqrt(gain * c / b) if b and c else gain))
    return Scaling(scaling.states, scaling.frequency, output / gain, output)


def _least_bound(
    original: NormClaim,
    scaling: Scaling,
    rtol: float,
    settings: SolverSettings,
    work: Work,
    degree: int,
) -> _Attempt:
    """Minimize the bound, then back off and maximize the margin until the checker agrees."""
    parts = [
        (part, scaling.system(*fits))
        for part, fits in stand_ins(original.matrices, original.interval)
    ]
    rate = scaled_claim(original.stability, scaling).rate
    claim = replace(original, matrices=Matrices(*parts[0][1]), interval=(-1.0, 1.0), rate=rate)
    gain, energy = float(scaling.outputs / scaling.inputs), scaling.outputs**2 / scaling.frequency
    n, inputs = claim.matrices.B.shape
    # The exact form grows fast with the degree of its data, and is not exact for stand-ins.
    is_small = n <= _EXACT_FORM_STATES and _is_polynomial(original)
    P = lyapunov_variable(claim.stability, degree)
    dP = P.derivative() if claim.stability.drifting and degree else None
    pieces = [
        (
            [_expression.as_expression(matrix) for matrix in system],
            restricted(P, part),
            [] if dP is None else [restricted(dP, part)],
        )
        for part, system in parts
    ]

    def problem(square: PolynomialExpression | float) -> Problem:
        level = _expression.as_expression(square) * np.eye(inputs)
        conditions = [M for piece in pieces for M in claim.bounded_real(*piece, level)]
        return Problem(
            [*conditions, _expression.frozen_at(P, 0.0)],
            settings,
            form="dg" if is_small else "sampled",
            size_advice="Pass a lower degree, or rate=0, which needs no LMI.",
        )

    def candidate() -> NormCertificate:
        storage = original_lyapunov(_expression.solved(P), scaling, original.interval) * energy
        return original.certificate(storage, bound * gain)

    square = _expression.variable((1, 1))
    relaxed = problem(square)
    least = relaxed.minimize(_expression.stack_of(square), work)
    if least is None:
        return _Attempt(None, relaxed.outcome.message)
    step = math.log1p(_GRID_STEP * rtol)
    index = math.ceil(math.log(max(least, _LEAST_SQUARE) * gain**2) / (2 * step) + _LEAST_BACK_OFF)
    for extra in _BACK_OFFS:
        bound = math.exp(min((index + extra) * step, _LARGEST_LOGARITHM)) / gain
        if solution := problem(bound**2).maximize_margin(lambda: candidate().verify(), work):
            return _Attempt(candidate())
    return _Attempt(None, solution.message)
