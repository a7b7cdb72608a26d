"""The four keywords of every call that may solve an LMI. The manual's common options explain them.

Such a call is written::

    @takes_solver_options
    def call(model, **options: Unpack[SolverOptions]):
        with solving("call", options) as (settings, work):
            ...
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypedDict, TypeVar

from ..core._validation import DEFAULT_MEMORY_LIMIT, DEFAULT_TIME_LIMIT
from ..core._work import Work
from ._solver import SolverSettings

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class SolverOptions(TypedDict, total=False):
    solver: str | None
    solver_options: Mapping[str, Any] | None
    time_limit: float
    memory_limit: float


_DEFAULTS: SolverOptions = {"time_limit": DEFAULT_TIME_LIMIT, "memory_limit": DEFAULT_MEMORY_LIMIT}


def takes_solver_options(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Spell out the final ``**options`` for `help` and Sphinx, and refuse any other keyword."""
    declared = inspect.signature(function)
    *own, _ = declared.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    options = [
        inspect.Parameter(name, keyword, default=_DEFAULTS.get(name), annotation=kind)
        for name, kind in SolverOptions.__annotations__.items()
    ]
    signature = declared.replace(parameters=own + options)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if unknown := kwargs.keys() - signature.parameters.keys():
            name = function.__qualname__
            raise TypeError(f"{name}() got an unexpected keyword argument {min(unknown)!r}")
        return function(*args, **kwargs)

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return checked


@contextmanager
def solving(title: str, options: SolverOptions) -> Iterator[tuple[SolverSettings, Work]]:
    """Check `options`, and start the clock of the call that `title` names."""
    given = _DEFAULTS | options
    settings = SolverSettings(
        given.get("solver"), given.get("solver_options"), given["memory_limit"]
    )
    with Work(title, given["time_limit"]) as work:
        yield settings, work
