"""The `save` method of results, whose classes sit in several layers below their file format."""

import os
from functools import singledispatch
from typing import Any


class Saveable:
    """A result that can be written to a file."""

    _claim: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the answer and all its proofs to one JSON file.

        `load_result` reads it and checks everything again. The write is atomic.
        """
        write_result(self, path)


@singledispatch
def write_result(result: object, path: str | os.PathLike[str]) -> None:
    """Write a result. The layer that knows the format registers each class."""
    raise TypeError(f"A {type(result).__name__} has no file format.")


def claim_of(result: Saveable) -> Any:
    return result._claim


def result_on(claim: Any, kind: Any, *fields: Any, **named: Any) -> Any:
    """Return the result of this `kind` that answers `claim` with these fields."""
    return kind(*fields, **named, _claim=claim)
