"""Confirming a witness that is handed over, at the same gate that it passed when it was found."""

import cmath
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..core._box import Box
from ..core._text import point_text, pole_text
from ..regions import Region
from ._lyapunov import StabilityClaim
from ._polytope import PolytopeClaim, WrittenBoxClaim
from ._results import Witness, with_status
from .arithmetic._enclosure import EPS
from .frequency._claim import FrequencyClaim
from .witness import _perturbation
from .witness._growth import confirmed_growth, inadmissibility
from .witness._norm import confirm_gain
from .witness._pencil import Pencil
from .witness._poles import Poles, Refutation, accurate_poles, upper_pole

VerdictClaim = StabilityClaim | WrittenBoxClaim | PolytopeClaim | FrequencyClaim

# The gate's poles have eight digits on any machine, unless they are sensitive and the model large.
_POLE_TOLERANCE = 1e-7
# A pole near zero is blurred by this share of the fastest one.
_POLE_NOISE = 1e-14
# A multiplier is as accurate as the enclosure of its matrix, at the least.
_MULTIPLIER_TOLERANCE = 1e-6


class NotProved(ValueError):
    """A result states more than its proofs and its witness show. The message says what."""


def require_inside(box: Box, point: Sequence[float], what: str) -> None:
    for name, (low, high), x in zip(box.names, box.sides, point, strict=True):
        if not low <= x <= high:
            raise NotProved(f"{what} has {point_text(name, x)}, outside the claim's range")


def confirmed_witness(witness: Witness, claim: VerdictClaim, status: str | None = None) -> Witness:
    """Return `witness`, marked as the gate finds it, if it has this `status` or else either."""
    if witness.trajectory is not None:
        _require_growth(witness, claim, status)
        return witness
    if isinstance(claim, FrequencyClaim):
        require_admissible(claim, witness.rho, "its witness")
        if _reaches_gain(witness, claim):
            return witness
        if claim.delays:
            return _confirmed_with_delays(witness, claim, status)
    pencil, region = _model_at(claim, witness)
    poles, place = Poles(pencil, region), claim.locate(witness.rho)
    outside = None
    if status != "marginal" and (outside := poles.unstable()) is None:
        outside = poles.unstable(thorough=True)
    confirmed = [outside, None if status == "unstable" else poles.marginal()]
    if confirmed == [None, None]:
        raise NotProved(
            f"the model is not confirmed to be {status or 'unstable or marginal'} at {place}"
        )
    if witness.pole not in confirmed:
        spectrum = accurate_poles(pencil)
        tolerance = _POLE_TOLERANCE * abs(witness.pole) + _POLE_NOISE * np.abs(spectrum).max()
        if outside is not None:
            # Another machine may name another of the poles that are outside.
            confirmed += map(upper_pole, spectrum[region.excess(spectrum) > tolerance])
        gaps = [abs(pole - witness.pole) for pole in confirmed if pole is not None]
        if not min(gaps) <= tolerance < np.inf:
            raise NotProved(f"{pole_text(witness.pole)} is not a pole that fails at {place}")
    return with_status(witness, "marginal" if outside is None else "unstable")


def require_admissible(claim: FrequencyClaim, rho: object, what: str) -> None:
    if fault := _perturbation.objection_to_values(claim, rho):
        raise NotProved(f"{what} {fault}")


def frequency_of(witness: Witness, claim: FrequencyClaim) -> float | None:
    """Return the frequency per sample that a witness against a gain names in place of a pole."""
    pole = witness.pole
    is_on_boundary = abs(abs(pole) - 1) <= 2 * EPS if claim.discrete else pole.real == 0
    if not (claim.has_gain and is_on_boundary and cmath.isfinite(pole)):
        return None
    return abs(cmath.phase(pole) if claim.discrete else pole.imag)


def _reaches_gain(witness: Witness, claim: FrequencyClaim) -> bool:
    if (frequency := frequency_of(witness, claim)) is None or claim.is_diagonal:
        return False
    frozen, point = _perturbation.frozen_at(claim, witness.rho, frequency)
    return confirm_gain(frozen, point, frequency).lower >= claim.gain


def _confirmed_with_delays(witness: Witness, claim: FrequencyClaim, status: str | None) -> Witness:
    found = _perturbation.refutation_near(claim, witness.rho, witness.pole)
    if found is None or status not in (None, found.status):
        failure = status or "unstable or marginal"
        raise NotProved(
            f"the model is not confirmed to be {failure} at {claim.locate(witness.rho)}"
        )
    if not abs(found.pole - witness.pole) <= _POLE_TOLERANCE * abs(found.pole):
        place = claim.locate(witness.rho)
        raise NotProved(f"{pole_text(witness.pole)} is not a pole that fails at {place}")
    return with_status(witness, found.status)


def refutation_at(claim: VerdictClaim, witness: Witness) -> Refutation | None:
    if isinstance(claim, FrequencyClaim):
        require_admissible(claim, witness.rho, "its witness")
        return _perturbation.refutation_near(claim, witness.rho, witness.pole)
    return Poles(*_model_at(claim, witness)).refutation()


def _model_at(claim: VerdictClaim, witness: Witness) -> tuple[Pencil, Region]:
    """Return the model at the witness, which must be one of those that `claim` is about."""
    rho = witness.rho
    if isinstance(claim, FrequencyClaim):
        return _perturbation.pencil_at(claim, rho), claim.region
    if isinstance(claim, PolytopeClaim) and claim.bounds is None:
        weights = list(map(Fraction, rho))
        if len(weights) != len(claim.vertices) or min(weights) < 0 or sum(weights) != 1:
            raise NotProved(
                "its witness needs a weight for each vertex, that add up to exactly one"
            )
        return Pencil.of_mix(claim.vertices, weights), claim.region
    require_inside(claim.box, claim.box.point(rho), "its witness")
    if isinstance(claim, PolytopeClaim):
        return Pencil.of_mix(claim.vertices, claim.weights_at(claim.box.point(rho))), claim.region
    system = claim.formula if isinstance(claim, WrittenBoxClaim) else claim
    with np.errstate(all="ignore"):
        pencil = Pencil.of_state_matrix(system.A, system.box.point(rho), system.box.names)
    return pencil, Region(system.shapes)


def _require_growth(witness: Witness, claim: VerdictClaim, status: str | None) -> None:
    assert witness.trajectory is not None
    if not isinstance(claim, StabilityClaim) or not claim.varies:
        raise NotProved("a trajectory needs a claim with a rate")
    if fault := inadmissibility(claim, witness.trajectory):
        raise NotProved(f"its trajectory {fault}")
    if status == "marginal" or (found := confirmed_growth(claim, witness.trajectory)) is None:
        raise NotProved(
            f"the model is not confirmed to be {status or 'unstable'} under its trajectory"
        )
    times, pole = witness.trajectory.timepts, witness.pole
    if claim.discrete:
        gap = abs(pole / found.pole - 1) * (len(times) - 1)
    else:
        gap = abs(pole - found.pole) * times[-1]
    grows = abs(pole) > 1 if claim.discrete else pole.real > 0
    if found.rho != witness.rho or not (grows and gap <= _MULTIPLIER_TOLERANCE):
        raise NotProved("its witness does not have the start and the growth of its trajectory")
