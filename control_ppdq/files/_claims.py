"""The questions in a file, each with its model. ``docs/files.rst`` defines the format."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from functools import reduce
from typing import Any

import numpy as np

from ..analysis.polytopes._vertices import MAX_VERTICES
from ..core._box import Box
from ..core._shapes import Disk, HalfPlane, Sector
from ..core._validation import as_rates, as_span, check_size, real_array
from ..formula import _graph
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    exact_series,
    from_node,
    from_series,
    is_constant,
    model_matrix,
    names_in,
    node_of,
    published,
    rounded_series,
)
from ..formula._polynomial import Polynomial
from ..modeling._polynomial import PolynomialMatrix
from ..proof._claim import BoxClaim, Fit, Scope, rates_along
from ..proof._lyapunov import StabilityClaim
from ..proof._norms import NormClaim
from ..proof._polytope import SAMPLED_CAVEAT, PolytopeClaim, WrittenBoxClaim, claim_on, reading_of
from ..proof._refutation import VerdictClaim
from ..regions import Region, disk, half_plane, read_region, sector, shapes_of
from ._formula_codec import MAX_PARAMETERS, decode_formula, encode_formula
from ._json import (
    Record,
    array_of,
    field_of,
    number_record,
    one_line,
    read_interval,
    read_name,
    read_number,
    read_real,
    read_text,
    text_record,
)

# Far more than any real region has. Each part multiplies the work of a check.
MAX_SHAPES = 64
_SHAPES: dict[str, tuple[Any, Any]] = {
    HalfPlane.kind: (HalfPlane, half_plane),
    Disk.kind: (Disk, disk),
    Sector.kind: (Sector, sector),
}

# Matrices


def polynomial_record(matrix: Polynomial) -> Record:
    return {
        "basis": matrix.basis,
        "domain": list(matrix.domain),
        "coefficients": matrix.coefficients.tolist(),
    }


def read_polynomial_record(record: Any, name: str) -> MatrixFunction:
    items = field_of(record, "coefficients", list, name)
    stack = real_array(items, name)
    if stack.ndim != 3 or stack.size == 0:
        raise ValueError(f"the coefficients of {name} are not a list of matrices.")
    check_size(name, len(stack) - 1, stack.shape[1:])
    # Unlike the reader of arguments, this takes no true or "1" for a number.
    stack = array_of(items, 3, f"The coefficients of {name}")
    basis = field_of(record, "basis", str, name)
    domain = read_interval(field_of(record, "domain", list, name), f"The domain of {name}")
    return from_series(PolynomialMatrix(stack, basis=basis, domain=domain))


def formula_record(matrix: MatrixFunction, box: Box) -> Record:
    """Return the formula that proofs are about, in the names of `box`."""
    node = node_of(matrix)
    if len(node.names) == len(box.names) == 1 and node.names != set(box.names):
        # In memory, a model's only parameter may go by another name in a claim.
        matrix = from_node(
            _graph.substituted(node, {min(node.names): _graph.parameter(*box.names)})
        )
    elif rounded_series(matrix) is not None:
        matrix = from_node(node)
    return encode_formula(published(matrix))


def matrix_record(matrix: MatrixFunction, box: Box) -> Record:
    """Return what proofs are about: the formula if there is one, or else the coefficients."""
    series = exact_series(matrix)
    return formula_record(matrix, box) if series is None else polynomial_record(series)


def read_matrix_record(record: Any, name: str, where: str) -> MatrixFunction:
    item = field_of(record, name, dict, where)
    matrix = (decode_formula if "operations" in item else read_polynomial_record)(item, name)
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} is not a matrix.")
    return matrix


def require_parameters(box: Box, model: Sequence[MatrixFunction]) -> None:
    """Refuse a claim that is printed with other names than its model has."""
    if missing := names_in(*model) - set(box.names):
        raise ValueError(
            f"the claim does not give a range to each parameter of its model: {min(missing)!r}."
        )
    if len(box.sides) > 1 and any(rounded_series(M) is not None for M in model):
        raise ValueError("a claim in several parameters needs formulas, which name each parameter.")


# The parts of a question


def time_record(discrete: bool) -> str:
    return "discrete" if discrete else "continuous"


def is_discrete(claim: Any) -> bool:
    time: str = field_of(claim, "time", str, "claim")
    if time not in ("continuous", "discrete"):
        raise ValueError(f'"time" must be "continuous" or "discrete", but is {time[:40]!r}.')
    return time == "discrete"


def region_record(region: Region) -> list[Record]:
    if len(shapes := shapes_of(region)) > MAX_SHAPES:
        raise ValueError(f"the region has more than the limit of {MAX_SHAPES} parts.")
    return [{"type": shape.kind, **asdict(shape)} for shape in shapes]


def read_region_record(record: Any, discrete: bool, where: str = "claim") -> Region:
    items, what = field_of(record, "region", list, where), "a part of the region"
    if not 0 < len(items) <= MAX_SHAPES:
        raise ValueError(f"the region has {len(items)} parts; the limit is 1 to {MAX_SHAPES}.")
    parts: list[Region] = []
    for item in items:
        if (kind := field_of(item, "type", str, what)) not in _SHAPES:
            raise ValueError(f"the region has a part of the unknown type {kind[:40]!r}.")
        shape, make = _SHAPES[kind]
        parts.append(make(*(read_real(item, field.name, what) for field in fields(shape))))
    return read_region(reduce(Region.__and__, parts), discrete)


def rate_record(claim: BoxClaim) -> float | str | Record:
    if claim.varies and len(claim.rates) > 1:
        return dict(zip(claim.box.names, map(number_record, claim.rates), strict=True))
    return number_record(claim.rates[0])


def motion_record(claim: BoxClaim) -> Record:
    """Return the field "rate", and "period" and "periodic" if a finite rate rests on them."""
    record: Record = {"rate": rate_record(claim)}
    if claim.takes_steps:
        record["period"] = claim.period
    if claim.wrapping:
        record["periodic"] = [claim.box.names[axis] for axis in claim.wrapping]
    return record


def read_period(record: Any) -> float:
    if not 0 < (period := read_number(record, "period", "claim")) < math.inf:
        raise ValueError('"period" must be positive and finite.')
    return period


def _with_motion(record: Any, claim: StabilityClaim) -> StabilityClaim:
    if claim.takes_steps:
        claim = replace(claim, period=read_period(record))
    if "periodic" in record:
        names = field_of(record, "periodic", list, "claim")
        claim = replace(claim, periodic=tuple(x for x in claim.box.names if x in names))
        if not 0 < len(names) == len(claim.wrapping):
            raise ValueError('"periodic" must name parameters that have a finite rate, each once.')
    return claim


def read_rates(record: Any, box: Box, where: str) -> tuple[float, ...]:
    rate = field_of(record, "rate", int | float | str | dict, where)
    if isinstance(rate, dict):
        rate = {name: read_number(rate, read_name(name), f"the rate of {where}") for name in rate}
    else:
        rate = read_number(record, "rate", where)
    return rates_along(box, as_rates(rate, as_span(box.span)))


def ranges_record(box: Box) -> Record:
    return {name: list(map(float, side)) for name, side in zip(box.names, box.sides, strict=True)}


def read_ranges(record: Any, key: str, where: str, most: int = MAX_PARAMETERS) -> Box:
    items = field_of(record, key, dict, where)
    if not 0 < len(items) <= most:
        raise ValueError(f"{where} must have the ranges of 1 to {most} parameters.")
    names = tuple(map(read_name, items))
    return Box(tuple(read_interval(items[name], f"A range of {where}") for name in names), names)


def in_order(box: Box, names: Sequence[str]) -> Box:
    return Box(tuple(box.sides[box.names.index(name)] for name in names), tuple(names))


def box_record(box: Box) -> Record:
    """The order of a box's corners rests on that of the names, which a JSON object may lose."""
    return {"parameters": list(box.names), "ranges": ranges_record(box)}


def read_box(record: Any, where: str = "claim", most: int = MAX_PARAMETERS) -> Box:
    box = read_ranges(record, "ranges", where, most)
    names = field_of(record, "parameters", list, where)
    if len(names) != len(box.names) or not all(name in names for name in box.names):
        raise ValueError('"parameters" and "ranges" must both name each parameter once.')
    return in_order(box, names)


def scope_record(scope: Scope, box: Box) -> Record:
    """Return the fields "scope" and "fit", each only if there is something to say."""
    remarks = {
        "default_ranges": scope.defaults_in(box),
        "stand_ins": list(map(text_record, scope.stand_ins)),
        "no_parameter": not scope.has_parameter,
    }
    record: Record = {}
    if any(remarks.values()):
        record["scope"] = {key: value for key, value in remarks.items() if value}
    if fit := scope.fit:
        objection = text_record(fit.objection)
        record["fit"] = {"error": fit.error, "interval": list(fit.interval), "objection": objection}
    return record


def read_scope(record: Any, box: Box, model: Sequence[MatrixFunction]) -> Scope:
    item = field_of(record, "scope", dict, "claim") if "scope" in record else {}

    def texts(key: str) -> tuple[str, ...]:
        listed = field_of(item, key, list, "scope") if key in item else []
        return tuple(one_line(text, f'An item of "{key}"') for text in listed)

    fit = _read_fit(record["fit"]) if "fit" in record else None
    scope = Scope(texts("default_ranges"), "no_parameter" not in item, texts("stand_ins"), fit)
    if sorted(scope.default_ranges) != sorted(scope.defaults_in(box)):
        raise ValueError('"default_ranges" names a parameter that is not in the default range.')
    if any(not text or ";" in text for text in scope.stand_ins):
        raise ValueError('each of "stand_ins" must be one clause.')
    if not scope.has_parameter and not (
        item["no_parameter"] is True and model and all(map(is_constant, model))
    ):
        raise ValueError('"no_parameter" can only be true, and only of constant matrices.')
    if fit and (len(box.sides) != 1 or not model):
        raise ValueError("a fit needs a claim about a system in one parameter.")
    return scope


def _read_fit(record: Any) -> Fit:
    interval = read_interval(field_of(record, "interval", list, "fit"), "The fit's interval")
    objection = read_text(record, "objection", "fit") if "objection" in record else ""
    return Fit(read_number(record, "error", "fit"), interval, objection)


# Systems


def _question_record(claim: BoxClaim) -> Record:
    question = {"time": time_record(claim.discrete), **box_record(claim.box)}
    return question | motion_record(claim) | scope_record(claim.scope, claim.box)


def read_stability(record: Any, box: Box, region: Region, *model: MatrixFunction) -> StabilityClaim:
    """Return the claim about the first matrix of `model`, with the rates and scope of `record`."""
    discrete = is_discrete(record)
    require_parameters(box, model)
    rates, scope = read_rates(record, box, "claim"), read_scope(record, box, model)
    claim = StabilityClaim(model_matrix(model[0]), box, region, discrete, rates, scope)
    return _with_motion(record, claim)


def _read_state_matrix(record: Any) -> MatrixFunction:
    A = read_matrix_record(record, "A", "claim")
    if not 0 < A.shape[0] == A.shape[1]:
        raise ValueError("A is not a square matrix.")
    return A


def system_record(claim: StabilityClaim) -> Record:
    region, A = region_record(claim.region), matrix_record(claim.A, claim.box)
    return {"type": "system", **_question_record(claim), "region": region, "A": A}


def read_system(record: Any) -> StabilityClaim:
    if field_of(record, "type", str, "claim") != "system":
        raise ValueError('this kind of result needs a claim of the type "system".')
    region = read_region_record(record, is_discrete(record))
    return read_stability(record, read_box(record), region, _read_state_matrix(record))


def norm_record(claim: NormClaim) -> Record:
    period = {"period": claim.period} if claim.discrete else {}
    model = {x: matrix_record(M, claim.box) for x, M in zip("ABCD", claim.matrices, strict=True)}
    return {"p": number_record(claim.p), **_question_record(claim), **period, **model}


def read_norm(record: Any) -> NormClaim:
    A = _read_state_matrix(record)
    B, C, D = (read_matrix_record(record, letter, "claim") for letter in "BCD")
    if (B.shape, C.shape) != ((A.shape[0], D.shape[1]), (D.shape[0], A.shape[0])) or 0 in D.shape:
        raise ValueError("the shapes of A, B, C and D do not fit together.")
    region = read_region(None, is_discrete(record))
    stability = read_stability(record, read_box(record), region, A, B, C, D)
    p = read_number(record, "p", "claim")
    if p != math.inf and (p != 2 or stability.varies):
        raise ValueError('"p" must be "inf", or 2 with no rate.')
    period = read_period(record) if stability.discrete else 1.0
    return NormClaim.of(Matrices.of(A, B, C, D), stability, p, period)


# Polytopes and boxes


def verdict_claim_record(claim: StabilityClaim | WrittenBoxClaim | PolytopeClaim) -> Record:
    if isinstance(claim, StabilityClaim):
        return system_record(claim)
    model: Record
    if isinstance(claim, WrittenBoxClaim):
        kind, model = "box", {"A": matrix_record(claim.formula.A, claim.formula.box)}
    else:
        kind, model = "vertices", {"vertices": claim.vertices.tolist()}
        if claim.bounds and claim.is_tied:
            model["corners"] = _corners_record(claim.box)
    return {
        "type": kind,
        "time": time_record(claim.discrete),
        **(box_record(claim.box) if claim.bounds else {}),
        "region": region_record(claim.region),
        "reading": claim.read_as,
        **scope_record(claim.scope, claim.box),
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
    A, box = _read_state_matrix(record), read_box(record)
    if rounded_series(A) is not None or not names_in(A) <= set(box.names):
        raise ValueError("A is not a formula in the parameters of the claim.")
    discrete, order = is_discrete(record), A.shape[0]
    bounds = dict(zip(box.names, box.sides, strict=True))
    formula = claim_on(A, bounds, read_region_record(record, discrete), discrete)
    formula = replace(formula, scope=read_scope(record, box, ()))
    count = 2 ** sum(low < high for low, high in box.sides)
    sizes = [n for n in range(1, order + 1) if order % n == 0]
    return WrittenBoxClaim(formula, bounds, _read_reading(record, count, sizes, order))


def _read_vertices(record: Any) -> PolytopeClaim:
    vertices = array_of(field_of(record, "vertices", list, "claim"), 3, '"vertices"')
    count, n, width = vertices.shape
    if count > MAX_VERTICES or not 0 < n < width or width % n:
        raise ValueError(f"it must hold up to {MAX_VERTICES} vertices, each [N0 N1 ... Nd].")
    check_size("The companion matrix of a vertex", 0, (width - n,) * 2)
    vertices.flags.writeable = False
    discrete, read_as = is_discrete(record), _read_reading(record, count, [n], width - n)
    is_monic = width == 2 * n and (vertices[..., n:] == np.eye(n)).all()
    if read_as.startswith(reading_of(count, n, None, discrete)) and not is_monic:
        raise ValueError("its vertices are not those of state matrices, each [-A I].")
    box = read_box(record) if "ranges" in record else Box(())
    if box.sides:
        _require_corners(record, box, count)
    # Release 0.2 did not write which corner each vertex is, so its ranges are only labels.
    is_tied = not box.sides or "corners" in record
    bounds = dict(zip(box.names, box.sides, strict=True)) or None
    region, scope = read_region_record(record, discrete), read_scope(record, box, ())
    return PolytopeClaim(vertices, region, discrete, bounds, read_as, scope, is_tied)


def _corners_record(box: Box) -> Record:
    """Return each parameter's value at each vertex. This makes the vertices a model on a box."""
    corners = itertools.product(*(sorted(set(map(float, side))) for side in box.sides))
    return dict(zip(box.names, map(list, zip(*corners, strict=True)), strict=True))


def _require_corners(record: Any, box: Box, count: int) -> None:
    if count != 2 ** sum(low < high for low, high in box.sides):
        raise ValueError("it does not hold one vertex for each corner of its box.")
    if "corners" in record:
        stated = field_of(record, "corners", dict, "claim")
        for name, values in _corners_record(box).items():
            column = array_of(field_of(stated, name, list, '"corners"'), 1, '"corners"')
            if column.tolist() != values:
                raise ValueError(f"its vertices are not at the corners of the range of {name}.")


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
