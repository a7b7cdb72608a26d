"""The command that checks a file."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any, TextIO

from ..analysis.domain._result import StabilityDomain, has_unproved_tail
from ..core._validation import DEFAULT_TIME_LIMIT
from ..errors import CertificateFileError
from ..proof._answers import open_question
from ._certificates import checked_certificate
from ._json import loading, read_document
from ._results import checked_result, is_certificate

_HOLDS = 0
_FAILS = 1
# The status 2 is argparse's, for a wrong command line.
_UNDECIDED = 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the claim of a file and whether it holds, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m control_ppdq",
        description="Check a saved result or certificate again, and print its claim.",
        epilog="The exit status is 0 if the claim holds (which may be that a system is unstable), "
        "1 if it fails or the file cannot be read, and 3 if the result leaves its question open.",
    )
    parser.add_argument("file", metavar="FILE", help="a JSON file that a save method wrote")
    parser.add_argument("--exact", action="store_true", help="check proofs in exact arithmetic")
    parser.add_argument(
        "--time-limit",
        type=float,
        default=DEFAULT_TIME_LIMIT,
        metavar="SECONDS",
        help="give up after this long (default: %(default)g)",
    )
    options = parser.parse_args(arguments)
    if not options.time_limit > 0:
        parser.error("--time-limit must be positive")
    try:
        with loading("load_result", options.file, options.time_limit):
            document = read_document(options.file)
            is_result = not is_certificate(document)
            check = checked_result if is_result else checked_certificate
            loaded: Any = check(document, options.exact)
    except OSError as error:
        return _fail(f"Cannot read {options.file}: {error.strerror or error}.", _FAILS)
    except CertificateFileError as error:
        return _fail(str(error), _FAILS)
    _print(str(loaded), sys.stdout)
    if is_result and (cause := open_question(loaded)):
        return _fail(f"Nothing is settled: {cause}.", _UNDECIDED)
    verdict = f"The claim holds{', in exact arithmetic' * options.exact}"
    if isinstance(loaded, StabilityDomain) and has_unproved_tail(loaded):
        verdict += ", but only where it says proved. The rest may hold unstable values"
    print(f"{verdict}.")
    return _HOLDS


def _fail(cause: str, status: int) -> int:
    _print(" ".join(cause.split()), sys.stderr)
    return status


def _print(text: str, stream: TextIO) -> None:
    # A parameter may have a Greek name, which a legacy code page lacks.
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
