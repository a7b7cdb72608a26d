"""Time limits, progress and logging for long computations, and the global settings they borrow.

A loop that holds its `Work` asks ``work.expired``. Code further down calls `check_time`, or loops
through `in_time` or `batches`, and is stopped by `OutOfTime`. Whoever can still give a partial
answer catches that, so a timeout never looks like an equation without a solution.
"""

import logging
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import threadpoolctl

from ..errors import NoCertificateError
from ._types import AnyArray
from ._validation import DEFAULT_TIME_LIMIT, positive_number

logger = logging.getLogger("control_ppdq")
logger.addHandler(logging.NullHandler())

# A progress line appears once a person would begin to wonder, and no faster than one can read.
_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2
_enclosing: ContextVar["Work | None"] = ContextVar("enclosing_work", default=None)
# A batch of this many entries stays in the cache, and is solved within milliseconds.
_BATCH_ENTRIES = 2**15

Item = TypeVar("Item")


@dataclass
class _ProgressLine:
    """One line on stderr, redrawn in place once the work has lasted long enough to wonder."""

    title: str
    next_draw: float
    width: int = 0

    def draw(self, text: str) -> None:
        if time.monotonic() >= self.next_draw and _someone_is_watching():
            self.next_draw = time.monotonic() + _REFRESH_SECONDS
            line = f"{self.title}: {text}"[:79]
            print("\r" + line.ljust(self.width), end="", file=sys.stderr, flush=True)
            self.width = len(line)

    def erase(self) -> None:
        if self.width:
            print("\r" + " " * self.width + "\r", end="", file=sys.stderr, flush=True)


def _someone_is_watching() -> bool:
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith("ipykernel")
    try:
        return in_notebook or stream.isatty()
    except (AttributeError, ValueError):
        # A program may close stderr, or put any object with a write method in its place.
        return False


class Work:
    """A context for one computation: its deadline and its progress line.

    Work begun inside other work ends by the outer deadline too, and shares its line.
    """

    def __init__(self, title: str, time_limit: float = DEFAULT_TIME_LIMIT) -> None:
        self.title = title
        self.time_limit = positive_number(time_limit, "time_limit", infinite=True)
        now = time.monotonic()
        self._deadline = now + self.time_limit
        self._line = _ProgressLine(title, now + _QUIET_SECONDS)
        self._outer = _enclosing.get()
        if self._outer is not None:
            self._line = self._outer._line
            if self._outer._deadline < self._deadline:
                self._deadline, self.time_limit = self._outer._deadline, self._outer.time_limit

    def __enter__(self) -> Self:
        self._token = _enclosing.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _enclosing.reset(self._token)
        if self._outer is None:
            self._line.erase()

    @property
    def remaining(self) -> float:
        """Seconds left, never negative."""
        return max(self._deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    @property
    def timeout_reason(self) -> str:
        """The clause that tells the user why the work stopped, and the mend."""
        return f"the time limit of {self.time_limit:g} s ran out; raise time_limit to go on"

    def report(self, text: str) -> None:
        """Log a step, and show it to a person at a terminal or in a notebook."""
        logger.debug("%s: %s", self.title, text)
        self._line.draw(text)


def current_work() -> Work:
    """Return the enclosing `Work`, or outside any, one with no time limit."""
    return _enclosing.get() or Work("", math.inf)


class OutOfTime(NoCertificateError):
    """The enclosing `Work` expired. Left uncaught, it is the error that a search documents."""


def check_time() -> None:
    """Raise `OutOfTime` if the enclosing `Work` has expired. Outside any, do nothing."""
    work = _enclosing.get()
    if work is not None and work.expired:
        raise OutOfTime(f"Nothing was found before {work.timeout_reason}.")


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """Yield `items`, with a `check_time` before each."""
    for item in items:
        check_time()
        yield item


def batches(stack: AnyArray) -> Iterator[slice]:
    """Cut a stack into many small matrices or one large one, with a `check_time` before each."""
    count = max(_BATCH_ENTRIES // max(stack[:1].size, 1), 1)
    return in_time(slice(start, start + count) for start in range(0, len(stack), count))


@contextmanager
def overtime() -> Iterator[None]:
    """Lift the time limit, for the few solves that turn the work done into an answer."""
    token = _enclosing.set(None)
    try:
        yield
    finally:
        _enclosing.reset(token)


class _OneBlasThread:
    """A context that runs BLAS on one thread.

    NumPy, SciPy and slycot each ship a BLAS whose idle threads spin, so code that alternates
    between them on matrices of modest size is many times slower with threads than without.

    Only the Python thread that set a limit can lift it: threadpoolctl ignores the others, and
    some libraries keep a limit for each thread. So the first to enter owns the limit until it
    leaves, and those that overlap with it change nothing.
    """

    def __init__(self) -> None:
        self._ownership = threading.Lock()
        self._local = threading.local()

    @cached_property
    def _pools(self) -> Any:
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with ExitStack() as undo:
            if self._ownership.acquire(blocking=False):
                undo.callback(self._ownership.release)
                undo.enter_context(self._pools.limit(limits=1, user_api="blas"))
            vars(self._local).setdefault("entered", []).append(undo.pop_all())

    def __exit__(self, *exception: object) -> None:
        self._local.entered.pop().close()


class _IgnoredWarnings:
    """Makes contexts that ignore a kind of warning, and that threads may leave in any order.

    The filters are the whole process's. Overlapping uses of `warnings.catch_warnings` restore one
    another's changes, for good; here the first to enter saves, and the last to leave restores.
    That also undoes such a race among calls of python-control inside.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved = ExitStack()

    @contextmanager
    def __call__(self, *categories: type[Warning], message: str = "") -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._saved.enter_context(warnings.catch_warnings())
            self._users += 1
            for category in categories:
                warnings.filterwarnings("ignore", message, category)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._saved.close()


one_blas_thread = _OneBlasThread()
ignoring_warnings = _IgnoredWarnings()
_precision_lock = threading.RLock()


@contextmanager
def ball_precision(bits: int, terms: int = 0) -> Iterator[None]:
    """Set python-flint's precision, and the length of its power series, for one thread at a time.

    Both are the whole process's.
    """
    from flint import ctx

    with _precision_lock, ctx.workprec(bits):
        before, ctx.cap = ctx.cap, max(terms, ctx.cap)
        try:
            yield
        finally:
            ctx.cap = before
