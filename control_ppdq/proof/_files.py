"""Certificate files, and the parts that result files share. ``docs/files.rst`` defines both."""

import json
import math
import os
import shutil
import uuid
from dataclasses import asdict
from functools import reduce
from pathlib import Path
from typing import Any

from ..core._types import Rate, Span
from ..core._validation import as_interval, as_span, check_size, real_array, real_number
from ..errors import ProblemTooLargeError
from ..modeling._matrices import as_written
from ..modeling._matrix_functions import MatrixFunction, formula_behind, names_in
from ..modeling._parametric import ParametricMatrix, formula_of, node_of
from ..modeling._polynomial import PolynomialMatrix
from ..regions import Region, disk, half_plane, sector, shapes_of
from ._check_cost import require_affordable
from ._formula_codec import decode_formula, encode_formula
from ._json_fields import array_of, field_of
from ._scope import Fit, Scope

FORMAT = "control_ppdq.lyapunov_certificate"
VERSION = 2
RESULT_FORMAT = "control_ppdq.result"
# Far above any real certificate; they keep a damaged file from exhausting the memory.
MAX_FILE_BYTES = 2**28
MAX_SHAPES = 64
# More than any float has. Python refuses far longer integers, with advice for programmers.
_MOST_DIGITS = 600

_SHAPE_MAKERS: dict[str, Any] = {"half_plane": half_plane, "disk": disk, "sector": sector}


def write_certificate(c: Any, fit: Fit | None, path: str | os.PathLike[str]) -> None:
    """Write a `LyapunovCertificate` so that `path` holds either all of it or what it held."""
    _check_limits(c.A, c.P, c.interval, c.region)
    is_box = isinstance(c.interval, dict)
    document = {
        "format": FORMAT,
        # Older releases go on reading all that they can express.
        "version": VERSION if is_box or formula_behind(c.A) is not None else 1,
        "claim": {
            "parameter": c.parameter,
            "time": "discrete" if c.discrete else "continuous",
            "interval": c.interval,
            "region": region_record(c.region),
            "rate": rate_record(c.rate),
            **_model_records(as_written(c.A) if is_box else c.A),
            **({"fit": {"error": fit.error, "interval": list(fit.interval)}} if fit else {}),
        },
        "proof": {"method": c.method, "P": (encode_formula if is_box else polynomial_record)(c.P)},
    }
    write_document(document, path)


def rate_record(rate: Rate) -> Any:
    if isinstance(rate, dict):
        return {name: rate_record(bound) for name, bound in rate.items()}
    return "inf" if rate == math.inf else float(rate)


def read_rate(record: Any, where: str) -> Rate:
    """Read the field "rate", which `as_rates` has yet to hold against the parameters."""

    def bound(holder: Any, key: str) -> float:
        value = field_of(holder, key, int | float | str, where)
        return math.inf if value == "inf" else float(array_of(value, 0, f"The rate of {where}"))

    rate = field_of(record, "rate", int | float | str | dict, where)
    return {n: bound(rate, n) for n in rate} if isinstance(rate, dict) else bound(record, "rate")


def write_document(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write JSON so that `path` holds either all of it or what it held."""
    # Python writes the shortest decimal that reads back as the same float.
    data = (_layout(document) + "\n").encode("ascii")
    if len(data) > MAX_FILE_BYTES:
        raise ProblemTooLargeError(
            f"The file would take {len(data)} bytes, and the limit is {MAX_FILE_BYTES}. "
            "Save the results of robust_stability(), whose degree is low, on smaller ranges."
        )
    _write_atomically(Path(os.path.realpath(path)), data)


def _model_records(A: MatrixFunction) -> dict[str, Any]:
    if isinstance(A, ParametricMatrix):
        records = {"A": encode_formula(A)}
    elif formula_behind(A) is None:
        return {"A": polynomial_record(A)}
    else:
        records = {
            "A": encode_formula(formula_of(node_of(A), {})),
            "rounded": polynomial_record(A),
        }
    # What is past the reader's limits is refused now, while the writer can still do something.
    decode_formula(records["A"], "A")
    return records


def region_record(region: Region) -> list[dict[str, Any]]:
    return [{"type": shape.kind, **asdict(shape)} for shape in shapes_of(region)]


def polynomial_record(matrix: PolynomialMatrix) -> dict[str, Any]:
    return {
        "basis": matrix.basis,
        "domain": list(matrix.domain),
        "coefficients": matrix.coefficients.tolist(),
    }


def _layout(value: Any, indent: str = "") -> str:
    """Write JSON with one key, or one row of a matrix, to a line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _write_atomically(path: Path, data: bytes) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Add a file name, such as proof.json.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def read_certificate(document: Any, exact: bool) -> tuple[dict[str, Any], PolynomialMatrix | None]:
    """Return the arguments of the `LyapunovCertificate` in a file. Its proof is not checked.

    With them comes the polynomial that the file gives as the rounding of a formula A, if any.
    """
    fields, rounded = _certificate(document), None
    if document["version"] > 1 and "rounded" in document["claim"]:
        rounded = read_polynomial_record(document["claim"]["rounded"], "the rounded A")
    interval = as_span(fields["interval"])
    for A in [fields["A"]] if rounded is None else [fields["A"], rounded]:
        _check_limits(A, fields["P"], interval, fields["region"], exact)
    return fields, rounded


def _check_limits(
    A: MatrixFunction, P: MatrixFunction, interval: Span, region: Region, exact: bool = False
) -> None:
    if (parts := len(shapes_of(region))) > MAX_SHAPES:
        raise ProblemTooLargeError(f"the region has more than the limit of {MAX_SHAPES} parts.")
    if not isinstance(interval, dict) and len(names := names_in(A)) > 1:
        raise ValueError(f"A has {len(names)} parameters, but the claim has one interval.")
    require_affordable(A, P, interval, parts, exact)


def read_document(path: Path) -> Any:
    with path.open("rb") as file:
        is_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
        data = b"" if is_large else file.read(MAX_FILE_BYTES + 1)
    if is_large or len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the size limit of {MAX_FILE_BYTES} bytes.")
    if not data.strip():
        raise ValueError("it is empty. Copy or save it again.")
    try:
        # Given bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        return json.loads(data, object_pairs_hook=_without_repeats, parse_int=_whole_number)
    except json.JSONDecodeError as error:
        text = error.doc.strip()
        is_cut = text.startswith("{") and text.count("{") > text.count("}")
        cause = "it is cut short (truncated JSON)" if is_cut else "it is not valid JSON"
        raise ValueError(f"{cause}, at line {error.lineno}. Copy or save it again.") from None
    except UnicodeDecodeError:
        raise ValueError("it is not JSON text in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except RecursionError:
        raise ValueError("its JSON is nested far deeper than a certificate's.") from None


def _whole_number(digits: str) -> int:
    if len(digits) > _MOST_DIGITS:
        raise ValueError("it holds a number that is too large.")
    return int(digits)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated key could show a reader one claim and the checker another."""
    record = dict(pairs)
    if len(record) < len(pairs):
        raise ValueError("an object in it holds the same key twice.")
    return record


def version_of(document: Any, name: str, newest: int, what: str) -> int:
    """Return the version of a document, which must be in the format of this `name`."""
    if not isinstance(document, dict) or document.get("format") != name:
        raise ValueError(f'it is not {what}: its "format" is not "{name}".')
    version: int = field_of(document, "version", int, "the file")
    if version > newest:
        raise ValueError(
            f"it has the newer format version {version}, and this release reads up to "
            f"{newest}. Upgrade control_ppdq."
        )
    if version < 1:
        raise ValueError(f"format version {version} does not exist.")
    return version


def is_discrete(claim: Any) -> bool:
    time: str = field_of(claim, "time", str, "claim")
    if time not in ("continuous", "discrete"):
        raise ValueError(f'"time" must be "continuous" or "discrete", but is {time[:40]!r}.')
    return time == "discrete"


def _certificate(document: Any) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("format") == RESULT_FORMAT:
        raise ValueError("it holds a whole result, not one certificate. Use load_result.")
    version = version_of(document, FORMAT, VERSION, "a certificate")
    claim, proof = (field_of(document, key, dict, "the file") for key in ("claim", "proof"))
    discrete = is_discrete(claim)
    read_model = read_polynomial_record if version == 1 else decode_formula
    interval = field_of(claim, "interval", list if version == 1 else list | dict, "claim")
    if (is_box := isinstance(interval, dict)) and claim.keys() & {"rounded", "fit"}:
        raise ValueError("a fit or a rounded A needs a claim in one parameter.")
    read_proof = decode_formula if is_box else read_polynomial_record
    return {
        "A": read_model(field_of(claim, "A", dict, "claim"), "A"),
        "P": read_proof(field_of(proof, "P", dict, "proof"), "P"),
        "interval": interval,
        "region": read_region_record(field_of(claim, "region", list, "claim")),
        "discrete": discrete,
        "rate": read_rate(claim, "claim"),
        "parameter": field_of(claim, "parameter", str, "claim"),
        "method": field_of(proof, "method", str, "proof"),
        "_scope": Scope(fit=read_fit(claim["fit"]) if "fit" in claim else None),
    }


def read_fit(record: Any) -> Fit:
    error = real_number(field_of(record, "error", int | float, "fit"), "The fit's error")
    return Fit(error, as_interval(field_of(record, "interval", list, "fit"), "The fit's interval"))


def read_polynomial_record(record: Any, name: str) -> PolynomialMatrix:
    stack = real_array(field_of(record, "coefficients", list, name), name)
    if stack.ndim != 3 or stack.size == 0:
        raise ValueError(f"the coefficients of {name} are not a list of matrices.")
    check_size(name, len(stack) - 1, stack.shape[1:])
    basis, domain = field_of(record, "basis", str, name), field_of(record, "domain", list, name)
    return PolynomialMatrix(stack, basis=basis, domain=domain)


def read_region_record(records: list[Any]) -> Region:
    if not 0 < len(records) <= MAX_SHAPES:
        raise ValueError(f"the region has {len(records)} parts; the limit is 1 to {MAX_SHAPES}.")
    parts: list[Region] = []
    for record in records:
        kind = field_of(record, "type", str, "a part of the region")
        if kind not in _SHAPE_MAKERS:
            raise ValueError(f"the region has a part of the unknown type {kind!r}.")
        parts.append(_SHAPE_MAKERS[kind](**{k: v for k, v in record.items() if k != "type"}))
    return reduce(Region.__and__, parts)
