"""An upper bound on the induced L2 gain while the parameter varies, by LMI."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._work import Work
from ..errors import ProblemTooLargeError
from ..expressions._matrices import Matrices
from ..lmi._expression import (
    PolynomialExpression,
    as_expression,
    frozen_at,
    solved,
    stack_of,
    variable,
)
from ..lmi._problem import Problem
from ..lmi._solver import SolverSettings
from ..numerics._scaling import Scaling, power_of_two
from ..proof._norms import NormCertificate, NormClaim
from ..search._units import local_series, normalized, original_lyapunov, scaled_claim
from ..stability._formulations import lyapunov_variable
from ..stability._lmi_search import lmi_scaling

_GAP = "under variation the bounds need not meet, as the lower one is for a frozen parameter"
# Up to this many states the exact form costs little, and has no sampling error.
_EXACT_FORM_STATES = 5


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
    degrees = [4, 8] if n <= 8 else [2, 4] if n <= 20 else [1, 2]
    if claim.rate == math.inf or degree is not None:
        degrees = [] if claim.rate == math.inf or not degree else [degree]
    scaling = _scaling(claim, size)
    # A constant P serves every rate, so no finite rate gets a worse bound than an infinite one.
    found = [_least_bound(claim, scaling, 0, rtol, settings, work)]
    reached = 0
    for tried in degrees:
        work.report(f"LMI at degree {tried}")
        try:
            found.append(_least_bound(claim, scaling, tried, rtol, settings, work))
        except ProblemTooLargeError:
            if degree is not None:
                raise
            break
        reached = tried
        if found[-1].certificate is not None:
            break
    last = found[-1]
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
    degree: int,
    rtol: float,
    settings: SolverSettings,
    work: Work,
) -> _Attempt:
    """Minimize the bound, then back off and maximize the margin until the checker agrees."""
    matrices = scaling.system(*(normalized(m, original.interval) for m in original.matrices))
    rate = scaled_claim(original.stability, scaling).rate
    claim = replace(original, matrices=Matrices(*matrices), interval=(-1.0, 1.0), rate=rate)
    gain = float(scaling.outputs / scaling.inputs)
    n, inputs = claim.matrices.B.shape
    P = lyapunov_variable(claim.stability, degree)
    dP = P.derivative() if claim.stability.needs_derivative and degree else None
    system = [as_expression(matrix) for matrix in claim.matrices]

    def problem(square: PolynomialExpression | float) -> Problem:
        level = as_expression(square) * np.eye(inputs)
        return Problem(
            [*claim.bounded_real(system, P, dP, level), frozen_at(P, 0.0)],
            settings,
            form="dg" if n <= _EXACT_FORM_STATES else "sampled",
            size_advice="Pass a lower degree, or rate=0, which needs no LMI.",
        )

    def candidate(bound: float) -> NormCertificate:
        storage = original_lyapunov(solved(P), scaling, original.interval)
        return original.certificate(
            storage * (scaling.outputs**2 / scaling.frequency), bound * gain
        )

    square = variable((1, 1))
    relaxed = problem(square)
    least = relaxed.minimize(stack_of(square), work)
    if least is None:
        return _Attempt(None, relaxed.outcome.message)
    # Bounds lie on a fixed geometric grid, so that solver noise cannot reorder them by rate.
    step = math.log1p(rtol / 4)
    index = math.ceil(math.log(max(least, 1e-10) * gain**2) / (2 * step) + 0.7)
    for extra in (0, 1, 4, 16, 64, 256, 1024, 4096, 16384):
        bound = math.exp(min((index + extra) * step, 700)) / gain
        accepts = lambda bound=bound: candidate(bound).verify()  # noqa: E731
        if solution := problem(bound**2).maximize_margin(accepts, work):
            return _Attempt(candidate(bound))
    return _Attempt(None, solution.message)
