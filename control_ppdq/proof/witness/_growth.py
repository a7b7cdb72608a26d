"""Periodic signals under which the state grows. The argument is in ``docs/witnesses.rst``."""

import cmath
import math
from fractions import Fraction
from itertools import groupby, pairwise

import numpy as np

from ...core._types import Array
from ...core._work import check_time
from ...formula._formula_text import UndefinedError
from ...formula._matrix import values_on
from ...numerics._scaling import balancing
from ...regions import read_region
from .._lyapunov import StabilityClaim
from .._results import Trajectory, Witness, witness_at
from ..arithmetic._enclosure import Enclosure, exactly
from ._poles import is_proved_outside, upper_pole
from ._transition import Ramp, Transitions

# The radius that each transition aims for, and whether all share Schur coordinates. Those keep the
# radii of fast modes from slow ones. A smaller radius serves growth that is barely there.
_ATTEMPTS = ((1e-6, False), (1e-6, True), (1e-9, False), (1e-12, False))
# Sample times are multiples of a step, to rounding.
_EVEN = 1e-9


def rows_of(claim: StabilityClaim, trajectory: Trajectory) -> Array:
    """Return the values with a row for each time, and a column for each side of the box."""
    return np.column_stack(claim.box.point(trajectory.values))


def trajectory_of(claim: StabilityClaim, timepts: Array, rows: Array) -> Trajectory:
    """Undo `rows_of`."""
    columns = [np.array(column) for column in rows.T + 0.0]
    named = dict(zip(claim.box.names, columns, strict=True))
    return Trajectory(np.array(timepts, dtype=float), named if len(named) > 1 else columns[0])


def steepest_slopes(claim: StabilityClaim, trajectory: Trajectory) -> list[Fraction]:
    """Return the exact rate of each parameter."""
    steps = [b - a for a, b in pairwise(map(Fraction, trajectory.timepts.tolist()))]
    return [
        max(abs(b - a) / h for (a, b), h in zip(pairwise(map(Fraction, x)), steps, strict=True))
        for x in rows_of(claim, trajectory).T.tolist()
    ]


def inadmissibility(claim: StabilityClaim, trajectory: Trajectory) -> str:
    """Say why `claim` does not allow the trajectory, whose floats are read as exact numbers."""
    times, rows = trajectory.timepts, rows_of(claim, trajectory)
    if not len(rows) == len(times) > 1:
        return "needs a value for each of two or more times"
    if not (times[0] == 0 and (times[:-1] < times[1:]).all() and times[-1] < math.inf):
        return "has times that do not increase from 0"
    if claim.discrete and np.ptp(np.diff(times)) > _EVEN * times[1]:
        return "does not have one value for each sample"
    if (rows[0] != rows[-1]).any():
        return "does not end where it starts"
    low, high = np.transpose(claim.box.sides)
    if not ((low <= rows) & (rows <= high)).all():
        return "leaves the range"
    slopes = steepest_slopes(claim, trajectory)
    if any(slope > rate for slope, rate in zip(slopes, claim.rates, strict=True)):
        return "is faster than the rate allows"
    return ""


def confirmed_growth(claim: StabilityClaim, trajectory: Trajectory) -> Witness | None:
    """Return the witness, if `claim` allows the trajectory and the state is proved to grow.

    By Floquet's theory it grows if the transition over one period has an eigenvalue outside the
    unit circle.
    """
    if inadmissibility(claim, trajectory):
        return None
    identity, disk = exactly(np.eye(claim.A.shape[0])), read_region(None, True)
    for tolerance, in_schur_form in _ATTEMPTS:
        with np.errstate(all="ignore"):
            try:
                M = monodromy(claim, trajectory, tolerance, in_schur_form)
            except UndefinedError:
                return None
            if not np.isfinite(M.size + M.radius).all():
                continue
            multiplier = upper_pole(max(np.linalg.eigvals(M.series[0]), key=abs))
            if abs(multiplier) > 1 and is_proved_outside(M, identity, multiplier, disk):
                return witness_of(claim, trajectory, multiplier)
        if abs(multiplier) < 1 - math.sqrt(tolerance):
            break
    return None


def monodromy(
    claim: StabilityClaim, trajectory: Trajectory, tolerance: float, in_schur_form: bool = False
) -> Enclosure:
    """Enclose a matrix that is similar to the transition over one period."""
    box, rows = claim.box, rows_of(claim, trajectory)
    ends = rows[[0, *rows.argmin(axis=0), *rows.argmax(axis=0)]]
    scales = balancing(np.abs(values_on(claim.A, box, ends)).sum(axis=0))
    mean = np.clip(rows.mean(axis=0), *np.transpose(box.sides))
    like = values_on(claim.A, box, mean[None])[0] if in_schur_form else None
    transitions = Transitions(
        claim.A, box.names if len(box.sides) > 1 else (), scales, tolerance, like
    )
    if claim.discrete:
        runs = groupby(rows[:-1].tolist())
        factors = [transitions.of_samples(point, len(list(run))) for point, run in runs]
    else:
        points = [tuple(map(Fraction, row)) for row in rows.tolist()]
        spans = pairwise(map(Fraction, trajectory.timepts.tolist()))
        factors = [
            factor
            for ends, (start, end) in zip(pairwise(points), spans, strict=True)
            for factor in transitions.of_ramp(Ramp(*ends, end - start))
        ]
    return _product(factors)


def _product(factors: list[Enclosure]) -> Enclosure:
    """Multiply by halves, so that each radius passes through few matrices. The first acts first."""
    check_time()
    half = len(factors) // 2
    return _product(factors[half:]) @ _product(factors[:half]) if half else factors[0]


def witness_of(claim: StabilityClaim, trajectory: Trajectory, multiplier: complex) -> Witness:
    """Its pole is that of a constant system which gains `multiplier` in one period."""
    times, multiplier = trajectory.timepts, upper_pole(multiplier)
    pole = (
        multiplier ** (1 / (len(times) - 1))
        if claim.discrete
        else cmath.log(multiplier) / times[-1]
    )
    return witness_at(claim.box, rows_of(claim, trajectory)[0], complex(pole), trajectory)
