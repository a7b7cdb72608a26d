"""The witnesses in a result file. Each passes the same gate as when it was found."""

from fractions import Fraction
from typing import Any

import numpy as np

from ..analysis.polytopes._mixes import convex_weights
from ..analysis.polytopes._vertices import corner_weights
from ..core._text import pole_text
from ..core._types import Interval
from ..proof._json_fields import array_of, field_of
from ..proof._lyapunov import StabilityClaim
from ..proof._polytope import PolytopeClaim, WrittenBoxClaim
from ..proof._results import Trajectory, Witness
from ..proof.witness._growth import confirmed_growth, inadmissibility, rows_of, trajectory_of
from ..proof.witness._pencil import Pencil
from ..proof.witness._poles import Poles, Refutation, accurate_poles, upper_pole
from ..regions import Region
from ._claims import VerdictClaim, ranges_in
from ._fields import Record, point_record, read_point

# The gate's poles have eight digits or more, on any machine, unless the model is large and they
# are sensitive. A pole near zero is blurred by this share of the fastest one.
_POLE_TOLERANCE, _POLE_NOISE = 1e-7, 1e-14
# A multiplier is as accurate as the enclosure of its matrix, at the least.
_MULTIPLIER_TOLERANCE = 1e-6
_WHERE = "the witness"


def _ranges(claim: VerdictClaim) -> dict[str, Interval] | None:
    return ranges_in(claim.box) if isinstance(claim, StabilityClaim) else claim.bounds


def witness_record(witness: Witness | None, claim: VerdictClaim) -> Record | None:
    if witness is None:
        return None
    pole = [float(witness.pole.real), float(witness.pole.imag)]
    if (ranges := _ranges(claim)) is None:
        # The weights in a pickle of release 0.1 may miss one by a rounding error.
        return {"weights": convex_weights(witness.rho).tolist(), "pole": pole}
    record = {"at": point_record(witness.rho, list(ranges)), "pole": pole}
    if witness.trajectory is None:
        return record
    assert isinstance(claim, StabilityClaim)
    values = dict(zip(ranges, rows_of(claim, witness.trajectory).T.tolist(), strict=True))
    signal = {"timepts": witness.trajectory.timepts.tolist(), "values": values}
    return record | {"trajectory": signal}


def _read_trajectory(record: Record, claim: VerdictClaim) -> Trajectory | None:
    if "trajectory" not in record:
        return None
    if not isinstance(claim, StabilityClaim) or not claim.rate:
        raise ValueError("a trajectory needs a claim with a rate.")
    signal, where = field_of(record, "trajectory", dict, _WHERE), "the trajectory"
    times = array_of(field_of(signal, "timepts", list, where), 1, '"timepts"')
    values = field_of(signal, "values", dict, where)
    if values.keys() != set(names := claim.box.names):
        raise ValueError(f"{where} must give values to each parameter of the claim, and no other.")
    columns = [array_of(values[name], 1, f"{name} of {where}") for name in names]
    if any(len(column) != len(times) for column in columns):
        raise ValueError(f"{where} must give one value for each time.")
    return trajectory_of(claim, times, np.column_stack(columns))


def read_witness(result: Record, claim: VerdictClaim, ranges: Any = None) -> Witness | None:
    """Read a witness within `ranges`, by default the claim's. It is not yet confirmed."""
    if (record := field_of(result, "witness", dict | None, "result")) is None:
        return None
    parts = array_of(field_of(record, "pole", list, _WHERE), 1, "The pole")
    if len(parts) != 2:
        raise ValueError("the pole must be [real part, imaginary part].")
    if ranges := ranges or _ranges(claim):
        point = read_point(record, ranges, _WHERE)
        is_number = isinstance(claim, StabilityClaim) and len(point) == 1
        rho = min(point.values()) if is_number else point
        return Witness(rho, complex(*parts), _read_trajectory(record, claim))
    assert isinstance(claim, PolytopeClaim)
    weights = array_of(field_of(record, "weights", list, _WHERE), 1, "The weights")
    if len(weights) != len(claim.vertices) or weights.min() < 0 or sum(map(Fraction, weights)) != 1:
        raise ValueError("the witness needs a weight for each vertex, that add up to exactly one.")
    return Witness(weights, complex(*parts))


def _model_at(claim: VerdictClaim, rho: Any) -> tuple[Pencil, Region]:
    if isinstance(claim, PolytopeClaim):
        weights = corner_weights(claim.bounds, rho) if claim.bounds else list(map(Fraction, rho))
        return Pencil.of_mix(claim.vertices, weights), claim.region
    system = claim.formula if isinstance(claim, WrittenBoxClaim) else claim
    with np.errstate(all="ignore"):
        pencil = Pencil.of_state_matrix(system.A, system.box.point(rho), system.box.names)
    return pencil, Region(system.shapes)


def refutation_at(claim: VerdictClaim, rho: Any) -> Refutation | None:
    return Poles(*_model_at(claim, rho)).refutation()


def objection_to(witness: Witness, claim: VerdictClaim, status: str | None = None) -> str:
    """Say why the gate does not confirm `witness`, with this `status` or with either."""
    if witness.trajectory is not None:
        assert isinstance(claim, StabilityClaim)
        return _objection_to_signal(witness, claim, status)
    pencil, region = _model_at(claim, witness.rho)
    poles, place = Poles(pencil, region), claim.locate(witness.rho)
    outside = None
    if status != "marginal" and (outside := poles.unstable()) is None:
        outside = poles.unstable(thorough=True)
    confirmed = [outside, None if status == "unstable" else poles.marginal()]
    if confirmed == [None, None]:
        return f"the model is not confirmed to be {status or 'unstable or marginal'} at {place}"
    if witness.pole in confirmed:
        return ""
    spectrum = accurate_poles(pencil)
    tolerance = _POLE_TOLERANCE * abs(witness.pole) + _POLE_NOISE * np.abs(spectrum).max()
    if outside is not None:
        # Another machine may name another of the poles that are outside.
        confirmed += map(upper_pole, spectrum[region.excess(spectrum) > tolerance])
    if any(pole is not None and abs(pole - witness.pole) <= tolerance for pole in confirmed):
        return ""
    return f"{pole_text(witness.pole)} is not a pole that fails at {place}"


def _objection_to_signal(witness: Witness, claim: StabilityClaim, status: str | None) -> str:
    assert witness.trajectory is not None
    if fault := inadmissibility(claim, witness.trajectory):
        return f"its trajectory {fault}"
    if status == "marginal" or (found := confirmed_growth(claim, witness.trajectory)) is None:
        return f"the model is not confirmed to be {status or 'unstable'} under its trajectory"
    times, pole = witness.trajectory.timepts, witness.pole
    if claim.discrete:
        gap = abs(pole / found.pole - 1) * (len(times) - 1)
    else:
        gap = abs(pole - found.pole) * times[-1]
    grows = abs(pole) > 1 if claim.discrete else pole.real > 0
    if found.rho != witness.rho or not (grows and gap <= _MULTIPLIER_TOLERANCE):
        return "its witness does not have the start and the growth of its trajectory"
    return ""
