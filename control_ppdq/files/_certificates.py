"""A file that holds one Lyapunov certificate. ``docs/files.rst`` defines the format."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from ..core._box import Box
from ..core._validation import DEFAULT_TIME_LIMIT
from ..core._work import in_time
from ..formula._matrix import (
    MatrixFunction,
    as_written,
    exact_series,
    from_series,
    model_matrix,
    names_in,
    node_of,
    rounded_series,
)
from ..numerics._series import chebyshev_nodes
from ..proof._answers import fit_objection
from ..proof._checker import find_doubt
from ..proof._claim import DEFAULT_NAME
from ..proof._lyapunov import StabilityClaim, paired, question_of
from ..proof._refutation import NotProved
from ..regions import shapes_of
from ..results._certificate import LyapunovCertificate
from ..results._result import write_file
from . import _claims
from ._formula_codec import decode_formula
from ._json import (
    Record,
    field_of,
    loading,
    read_document,
    read_interval,
    read_name,
    read_text,
    require_all_read,
    text_record,
    version_of,
    write_document,
)
from ._proofs import require_affordable

FORMAT = "control_ppdq.lyapunov_certificate"
RESULT_FORMAT = "control_ppdq.result"
VERSION = 2
# A file's coefficients are compared with its formula at this many points. No proof rests on that.
_COMPARED_POINTS = 8
# They pass for its rounding if the two agree to half their digits.
_ROUNDING_SHARE = 1e-8


@write_file.register
def _write(certificate: LyapunovCertificate, path: str | os.PathLike[str]) -> None:
    claim = question_of(certificate)
    box, is_box = claim.box, len(claim.box.sides) > 1
    _require_affordable(claim, certificate.P, False)
    model = {"A": _claims.matrix_record(as_written(claim.A) if is_box else claim.A, box)}
    is_formula = is_box or exact_series(claim.A) is None
    if is_formula and not is_box and (rounded := rounded_series(claim.A)) is not None:
        model["rounded"] = _claims.polynomial_record(rounded)
    scope = _claims.scope_record(claim.scope, box)
    if "fit" in scope and not scope["fit"]["objection"]:
        del scope["fit"]["objection"]
    document = {
        "format": FORMAT,
        # Older releases go on reading all that they can express.
        "version": VERSION if is_formula else 1,
        "claim": {
            "parameter": certificate.parameter,
            "time": _claims.time_record(claim.discrete),
            "interval": _claims.ranges_record(box) if is_box else list(box.interval),
            "region": _claims.region_record(claim.region),
            **_claims.motion_record(claim),
            **model,
            **scope,
        },
        "proof": {
            "method": text_record(certificate.method),
            "P": _claims.matrix_record(certificate.P, box),
        },
    }
    # What the reader would refuse is refused now, while the writer can still do something.
    _read(document, False)
    write_document(document, path)


def load_certificate(
    path: str | os.PathLike[str], *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> LyapunovCertificate:
    """Read a certificate that `LyapunovCertificate.save` wrote, and check its proof.

    Parameters
    ----------
    path : str or path-like
        The file.
    exact : bool
        Check as ``verify(exact=True)`` does.
    time_limit : float
        Seconds after which reading and checking are given up.

    Returns
    -------
    LyapunovCertificate
        Its proof holds. Compare its ``A`` and ``interval`` with the claim that you care about.

    Raises
    ------
    CertificateFileError
        If the file is damaged, newer than this release, too large or slow, or proves nothing.

    See Also
    --------
    LyapunovCertificate.save, load_result
    """
    with loading("load_certificate", path, time_limit):
        document = read_document(path)
        if isinstance(document, dict) and document.get("format") == RESULT_FORMAT:
            raise ValueError("it holds a whole result, not one certificate. Use load_result.")
        return checked_certificate(document, exact)


def checked_certificate(document: Any, exact: bool) -> LyapunovCertificate:
    certificate, rounded = _read(document, exact)
    require_all_read(document)
    claim = question_of(certificate)
    if objection := fit_objection(claim):
        raise NotProved(objection)
    if (doubt := find_doubt(certificate, exact)) is None:
        return certificate if rounded is None else _with_coefficients(certificate, rounded, exact)
    if math.isnan(doubt.rho):
        raise NotProved(
            "P is not a symmetric matrix of A's size, with a degree that suits the rate"
        )
    raise NotProved(f"its proof fails near {claim.locate(claim.box.rho(doubt.point))}")


def _read(document: Any, exact: bool) -> tuple[LyapunovCertificate, MatrixFunction | None]:
    """Return the unchecked certificate, and what the file gives as the rounding of a formula A."""
    version = version_of(document, FORMAT, VERSION, "a certificate")
    record, proof = (field_of(document, key, dict, "the file") for key in ("claim", "proof"))
    read_model = _claims.read_polynomial_record if version == 1 else decode_formula
    A = read_model(field_of(record, "A", dict, "claim"), "A")
    box, parameter = _read_range(record, version, A)
    is_box, rounded = len(box.sides) > 1, None
    if is_box and record.keys() & {"rounded", "fit"}:
        raise ValueError("a fit or a rounded A needs a claim in one parameter.")
    region = _claims.read_region_record(record, _claims.is_discrete(record))
    claim = _claims.read_stability(record, box, region, A)
    read_proof = decode_formula if is_box else _claims.read_polynomial_record
    P = read_proof(field_of(proof, "P", dict, "proof"), "P")
    _require_affordable(claim, P, exact)
    if version > 1 and "rounded" in record:
        rounded = _claims.read_polynomial_record(record["rounded"], "the rounded A")
        _require_affordable(replace(claim, A=model_matrix(rounded)), P, exact)
    certificate = paired(LyapunovCertificate, claim, P, read_text(proof, "method", "proof"))
    return replace(certificate, parameter=parameter), rounded


def _read_range(record: Record, version: int, A: MatrixFunction) -> tuple[Box, str]:
    name = read_name(field_of(record, "parameter", str, "claim"))
    interval = field_of(record, "interval", list if version == 1 else list | dict, "claim")
    if isinstance(interval, dict):
        if len(interval) < 2:
            raise ValueError('"interval" maps names to ranges for several parameters only.')
        return _claims.read_ranges(record, "interval", "claim"), name
    if len(names := names_in(A)) > 1:
        raise ValueError(f"A has {len(names)} parameters, but the claim has one interval.")
    if name == DEFAULT_NAME:
        # Release 0.2 wrote this for a certificate that its user had given no name.
        name = min(names, default=name)
    return Box((read_interval(interval, "interval"),), (name,)), name


def _require_affordable(claim: StabilityClaim, P: MatrixFunction, exact: bool) -> None:
    require_affordable(claim.A, P, claim.box, len(shapes_of(claim.region)), exact)


def _with_coefficients(
    certificate: LyapunovCertificate, rounded: MatrixFunction, exact: bool
) -> LyapunovCertificate:
    """Give A its `rounded` coefficients back, if they match it and the proof holds for them too.

    A reader sees and compares the coefficients, so a file must not pass off others as proved.
    """
    claim, series = question_of(certificate), exact_series(rounded)
    if series is None or find_doubt(replace(certificate, A=rounded), exact) is not None:
        return certificate
    nodes = chebyshev_nodes(_COMPARED_POINTS, claim.box.interval)
    written = np.array([claim.A(rho) for rho in in_time(nodes)])
    if (np.abs(series(nodes) - written) > _ROUNDING_SHARE * np.abs(written).max()).any():
        return certificate
    return replace(certificate, A=from_series(series, claim.parameter, node_of(claim.A)))
