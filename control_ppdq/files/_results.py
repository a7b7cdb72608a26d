"""Whole results as files: writing them, and reading them with every check made again."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..core._validation import DEFAULT_TIME_LIMIT
from ..core._work import OutOfTime, Work
from ..errors import CertificateFileError
from ..proof._files import FORMAT, RESULT_FORMAT, read_document, version_of, write_document
from ..proof._json_fields import field_of
from ..proof._lyapunov import load_certificate
from ..proof._saveable import write_result
from ._answers import KINDS, Answer
from ._fields import Record
from ._proofs import failure_of

VERSION = 1


def _write(result: Any, path: str | os.PathLike[str]) -> None:
    name, kind = next(item for item in KINDS.items() if isinstance(result, item[1].result))
    # What the reader would refuse is refused now, while the writer can still do something.
    try:
        document = {"format": RESULT_FORMAT, "version": VERSION, "kind": name, **kind.write(result)}
        if objection := kind.objection(kind.read(document, False)):
            raise ValueError(f"{objection}.")
    except ValueError as error:
        raise CertificateFileError(f"Cannot save {path}: {error}") from None
    write_document(document, path)


for _kind in KINDS.values():
    write_result.register(_kind.result, _write)


def load_result(
    path: str | os.PathLike[str], exact: bool = False, *, time_limit: float = DEFAULT_TIME_LIMIT
) -> Any:
    """Read a verdict, a norm bound or a margin that its ``save`` wrote, and check it again.

    Every certificate is checked, and that together they cover the claim. A witness, and a bound
    that is attained at a point, are confirmed on the model in the file. Nothing is run as code.

    Parameters
    ----------
    path : str or path-like
        The file.
    exact : bool
        Check the certificates as ``verify(exact=True)`` does.
    time_limit : float
        Seconds after which reading and checking are given up.

    Returns
    -------
    StabilityResult, NormBounds, StabilityMargin, RateMargin or DiskMargin
        All that it states holds for the file's own model. Compare that with yours.

    Raises
    ------
    CertificateFileError
        If the file is damaged, newer than this release, too large or slow, or does not hold.

    See Also
    --------
    load_certificate
    """
    return load_file(path, exact, time_limit, or_certificate=False)


def load_file(
    path: str | os.PathLike[str], exact: bool, time_limit: float, or_certificate: bool = True
) -> Any:
    """Load a result, or else on request a single certificate."""
    with Work("load_result", time_limit) as work:
        try:
            document = read_document(Path(path))
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                return _checked(document, exact, work)
            if not or_certificate:
                raise ValueError("it holds one certificate, not a result. Use load_certificate.")
        except OutOfTime:
            raise CertificateFileError(f"Cannot load {path}: {work.timeout_reason}.") from None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise CertificateFileError(f"Cannot load {path}: {error}") from None
        return load_certificate(path, exact=exact, time_limit=time_limit)


# Huge numbers in a file overflow to infinities, which every check rejects.
@np.errstate(all="ignore")
def _checked(document: Record, exact: bool, work: Work) -> Any:
    version_of(document, RESULT_FORMAT, VERSION, "a result")
    if (name := field_of(document, "kind", str, "the file")) not in KINDS:
        raise ValueError(f"it holds the unknown kind of result {name[:40]!r}.")
    kind: Answer = KINDS[name]
    result = kind.read(document, exact)
    if cause := kind.objection(result) or failure_of(result.certificates, exact):
        # The gate gives up quietly when time runs out, which says nothing against the file.
        if work.expired:
            raise OutOfTime(work.timeout_reason)
        raise ValueError(
            f"it does not prove its claim, as {cause}. "
            "The file may have been altered; ask for the original."
        )
    return result


def open_question(loaded: Any) -> str:
    """Say what a result that has loaded leaves wholly open. A certificate leaves nothing."""
    return next((k.unsettled(loaded) for k in KINDS.values() if isinstance(loaded, k.result)), "")
