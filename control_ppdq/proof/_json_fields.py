"""The fields of a JSON document that nobody vouches for."""

from typing import Any

import numpy as np

from ..core._types import AnyArray


def field_of(record: Any, key: str, kind: Any, where: str) -> Any:
    if not isinstance(record, dict) or key not in record:
        raise ValueError(f'{where} lacks the field "{key}".')
    if not isinstance(record[key], kind) or isinstance(record[key], bool):
        raise ValueError(f'the field "{key}" of {where} has the wrong type.')
    return record[key]


def array_of(items: Any, dimensions: int, what: str, whole: bool = False) -> AnyArray:
    """Read nested lists of finite numbers, or of `whole` ones. Nothing else counts as a number."""
    entries = np.array(items, dtype=object)
    kinds = {int} if whole else {int, float}
    if entries.ndim != dimensions or not set(map(type, entries.ravel())) <= kinds:
        raise ValueError(
            f"{what} must be {'whole ' * whole}numbers, in even lists nested {dimensions} deep."
        )
    try:
        array = entries.astype(np.int64 if whole else float)
    except OverflowError:
        raise ValueError(f"{what} holds a number that is too large.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds a number that is not finite.")
    return array
