"""The command that checks a file."""

import argparse
import io
import sys
from collections.abc import Sequence

from ..core._validation import DEFAULT_TIME_LIMIT
from ..errors import CertificateFileError
from ._results import load_file, open_question

# The status 2 is argparse's, for a wrong command line.
_HOLDS, _FAILS, _UNDECIDED = 0, 1, 3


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
        loaded = load_file(options.file, options.exact, options.time_limit)
    except OSError as error:
        return _fail(f"Cannot read {options.file}: {error.strerror or error}.", _FAILS)
    except CertificateFileError as error:
        return _fail(str(error), _FAILS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A parameter may have a Greek name, which a legacy code page lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    print(loaded, flush=True)
    if cause := open_question(loaded):
        return _fail(f"Nothing is settled: {cause}.", _UNDECIDED)
    print(f"The claim holds{', in exact arithmetic' * options.exact}.")
    return _HOLDS


def _fail(cause: str, status: int) -> int:
    print(" ".join(cause.split()), file=sys.stderr)
    return status
