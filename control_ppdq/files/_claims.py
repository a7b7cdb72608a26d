"""The questions in a result file, each with its model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.polytopes._vertices import MAX_VERTICES
from ..core._box import Box
from ..core._types import Interval
from ..core._validation import as_rates, as_span, check_size
from ..modeling._matrices import Matrices
from ..modeling._matrix_functions import MatrixFunction, names_in
from ..modeling._parametric import ParametricMatrix
from ..proof._claim import rates_along
from ..proof._files import (
    is_discrete,
    rate_record,
    read_fit,
    read_rate,
    read_region_record,
    region_record,
)
from ..proof._json_fields import array_of, field_of
from ..proof._lyapunov import StabilityClaim
from ..proof._mix_formula import claim_on
from ..proof._norms import NormClaim
from ..proof._polytope import SAMPLED_CAVEAT, PolytopeClaim, WrittenBoxClaim, reading_of
from ..proof._scope import Scope
from ..regions import Region, read_region
from ._fields import (
    Record,
    matrix_record,
    number_record,
    ranges_record,
    read_matrix,
    read_number,
    read_ranges,
    read_text,
    text_record,
)

VerdictClaim = StabilityClaim | WrittenBoxClaim | PolytopeClaim


def ranges_in(box: Box) -> dict[str, Interval]:
    return dict(zip(box.names, box.sides, strict=True))


def read_claim_region(record: Any, discrete: bool, where: str = "claim") -> Region:
    return read_region(read_region_record(field_of(record, "region", list, where)), discrete)


def _bounds_record(ranges: dict[str, Interval]) -> Record:
    """The order of a box's corners rests on that of the names, which a JSON object may lose."""
    return {"parameters": list(ranges), "ranges": ranges_record(ranges)}


def _read_bounds(record: Any) -> dict[str, Interval]:
    ranges, names = read_ranges(record, "claim"), field_of(record, "parameters", list, "claim")
    if len(names) != len(ranges) or not all(name in names for name in ranges):
        raise ValueError('"parameters" and "ranges" must both name each parameter once.')
    return {name: ranges[name] for name in names}


def _time(discrete: bool) -> str:
    return "discrete" if discrete else "continuous"


def _question_record(claim: StabilityClaim | NormClaim) -> Record:
    record = {
        "time": _time(claim.discrete),
        **_bounds_record(ranges_in(claim.box)),
        "rate": rate_record(claim.rate),
    }
    if fit := claim.fit:
        objection = text_record(fit.objection)
        record["fit"] = {"error": fit.error, "interval": list(fit.interval), "objection": objection}
    return record


def _read_question(
    record: Any, *model: MatrixFunction
) -> tuple[Box, tuple[bool, tuple[float, ...], Scope]]:
    """Return the range, and the fields that end a claim about stability or a norm."""
    ranges, discrete = _read_bounds(record), is_discrete(record)
    rate = as_rates(read_rate(record, "claim"), as_span(ranges), discrete)
    names = names_in(*model)
    if len(ranges) == 1:
        is_complete = len(names) < 2
    else:
        is_complete = names <= ranges.keys() and all(isinstance(M, ParametricMatrix) for M in model)
    if not is_complete:
        raise ValueError("the claim does not give a range to each parameter of its model.")
    fit = None
    if "fit" in record:
        objection = read_text(record["fit"], "objection", "fit")
        fit = replace(read_fit(record["fit"]), objection=objection)
    if len(ranges) > 1 and fit:
        raise ValueError("a fit needs a claim in one parameter.")
    box = Box.spanning(ranges)
    return box, (discrete, rates_along(box, rate), Scope(fit=fit))


def _read_state_matrix(record: Any) -> MatrixFunction:
    A = read_matrix(record, "A", "claim")
    if not 0 < A.shape[0] == A.shape[1]:
        raise ValueError("A is not a square matrix.")
    return A


def system_record(claim: StabilityClaim) -> Record:
    region, A = region_record(claim.region), matrix_record(claim.A)
    return {"type": "system", **_question_record(claim), "region": region, "A": A}


def read_system(record: Any) -> StabilityClaim:
    A = _read_state_matrix(record)
    span, rest = _read_question(record, A)
    return StabilityClaim(A, span, read_claim_region(record, is_discrete(record)), *rest)


def norm_record(claim: NormClaim) -> Record:
    period = {"period": claim.period} if claim.discrete else {}
    model = dict(zip("ABCD", map(matrix_record, claim.matrices), strict=True))
    return {"p": number_record(claim.p), **_question_record(claim), **period, **model}


def read_norm(record: Any) -> NormClaim:
    A, (B, C, D) = _read_state_matrix(record), (read_matrix(record, x, "claim") for x in "BCD")
    if (B.shape, C.shape) != ((A.shape[0], D.shape[1]), (D.shape[0], A.shape[0])) or 0 in D.shape:
        raise ValueError("the shapes of A, B, C and D do not fit together.")
    span, (discrete, rate, *rest) = _read_question(record, A, B, C, D)
    p = read_number(record, "p", "claim")
    if p != math.inf and (p != 2 or any(rate)):
        raise ValueError('"p" must be "inf", or 2 with no rate.')
    period = read_number(record, "period", "claim") if discrete else 1.0
    if not 0 < period < math.inf:
        raise ValueError('"period" must be positive and finite.')
    claim = NormClaim(Matrices(A, B, C, D), span, p, discrete, rate, *rest)  # type: ignore[arg-type]
    return replace(claim, period=period)


def verdict_claim_record(claim: VerdictClaim) -> Record:
    if isinstance(claim, StabilityClaim):
        return system_record(claim)
    if isinstance(claim, WrittenBoxClaim):
        kind, discrete, model = "box", claim.formula.discrete, {"A": matrix_record(claim.formula.A)}
    else:
        kind, discrete, model = "vertices", claim.discrete, {"vertices": claim.vertices.tolist()}
    return {
        "type": kind,
        "time": _time(discrete),
        **(_bounds_record(claim.bounds) if claim.bounds else {}),
        "region": region_record(claim.region),
        "reading": claim.reading,
        **model,
    }


def read_verdict_claim(record: Any) -> VerdictClaim:
    match field_of(record, "type", str, "claim"):
        case "system":
            return read_system(record)
        case "box":
            return _read_written_box(record)
        case "vertices":
            return _read_vertices(record)
        case unknown:
            raise ValueError(f"the claim is of the unknown type {unknown[:40]!r}.")


def _read_written_box(record: Any) -> WrittenBoxClaim:
    A, bounds = _read_state_matrix(record), _read_bounds(record)
    if not isinstance(A, ParametricMatrix) or not names_in(A) <= bounds.keys():
        raise ValueError("A is not a formula in the parameters of the claim.")
    discrete, order = is_discrete(record), A.shape[0]
    formula = claim_on(A, bounds, read_claim_region(record, discrete), discrete)
    count = 2 ** sum(low < high for low, high in bounds.values())
    sizes = [n for n in range(1, order + 1) if order % n == 0]
    return WrittenBoxClaim(formula, bounds, _read_reading(record, count, sizes, order))


def _read_vertices(record: Any) -> PolytopeClaim:
    vertices = array_of(field_of(record, "vertices", list, "claim"), 3, '"vertices"')
    count, n, width = vertices.shape
    if count > MAX_VERTICES or not 0 < n < width or width % n:
        raise ValueError(f"it must hold up to {MAX_VERTICES} vertices, each [N0 N1 ... Nd].")
    check_size("The companion matrix of a vertex", 0, (width - n,) * 2)
    vertices.flags.writeable = False
    bounds = _read_bounds(record) if "ranges" in record else None
    discrete, reading = is_discrete(record), _read_reading(record, count, [n], width - n)
    claim = PolytopeClaim(vertices, read_claim_region(record, discrete), discrete, bounds, reading)
    if bounds is not None and count != 2 ** len(claim.axes):
        raise ValueError("it does not hold one vertex for each corner of its box.")
    is_monic = width == 2 * n and (vertices[..., n:] == np.eye(n)).all()
    if reading == reading_of(count, n, None, discrete) and not is_monic:
        raise ValueError("its vertices are not those of state matrices, each [-A I].")
    return claim


def _read_reading(record: Any, count: int, sizes: list[int], order: int) -> str:
    """The clause is printed, so it must be one that suits the model."""
    forms = [(order, None), *((n, order // n) for n in sizes)]
    clauses = [
        reading_of(count, n, degree, is_discrete(record)) for n, degree in forms if n in sizes
    ]
    reading = read_text(record, "reading", "claim")
    if reading.removesuffix(SAMPLED_CAVEAT) not in ("", *clauses):
        raise ValueError('"reading" does not describe the model.')
    return reading
