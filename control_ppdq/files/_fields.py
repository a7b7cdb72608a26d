"""Numbers, text, matrices and parameter values in a result file."""

import math
from collections.abc import Mapping
from typing import Any

from ..core._types import Interval
from ..core._validation import as_interval
from ..modeling._matrix_functions import MatrixFunction, formula_behind
from ..modeling._parametric import ParametricMatrix, formula_of, node_of
from ..proof._files import polynomial_record, read_polynomial_record
from ..proof._formula_codec import MAX_PARAMETERS, decode_formula, encode_formula
from ..proof._json_fields import array_of, field_of

Record = dict[str, Any]
# Far longer than any reason or name that the library writes.
_MOST_CHARACTERS = 2000


def number_record(value: float) -> float | str:
    return "inf" if value == math.inf else float(value)


def read_number(record: Any, key: str, where: str) -> float:
    """Read a number that is not negative, and may be infinite."""
    value = field_of(record, key, int | float | str, where)
    if value == "inf":
        return math.inf
    if (number := float(array_of(value, 0, f'"{key}" of {where}'))) < 0:
        raise ValueError(f'"{key}" of {where} is negative.')
    return number


def text_record(text: str) -> str:
    return " ".join(text.split())[:_MOST_CHARACTERS]


def read_text(record: Any, key: str, where: str) -> str:
    return _one_line(field_of(record, key, str, where), f'"{key}" of {where}')


def _one_line(text: str, what: str) -> str:
    """Text is printed with the claim, where a line break could pass for a verdict of its own."""
    if len(text) > _MOST_CHARACTERS or not text.isprintable():
        raise ValueError(f"{what} must be one line of at most {_MOST_CHARACTERS} characters.")
    return text


def matrix_record(matrix: MatrixFunction) -> Record:
    """Return what proofs are about: the formula if there is one, or else the coefficients."""
    if isinstance(matrix, ParametricMatrix):
        return encode_formula(matrix)
    if formula_behind(matrix) is None:
        return polynomial_record(matrix)
    return encode_formula(formula_of(node_of(matrix), {}))


def read_matrix(record: Any, name: str, where: str) -> MatrixFunction:
    item = field_of(record, name, dict, where)
    matrix = (decode_formula if "operations" in item else read_polynomial_record)(item, name)
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} is not a matrix.")
    return matrix


def ranges_record(ranges: Mapping[str, Interval]) -> Record:
    return {name: [float(low), float(high)] for name, (low, high) in ranges.items()}


def read_ranges(record: Any, where: str) -> dict[str, Interval]:
    items = field_of(record, "ranges", dict, where)
    if not 0 < len(items) <= MAX_PARAMETERS:
        raise ValueError(f"{where} must have the ranges of 1 to {MAX_PARAMETERS} parameters.")
    what = f"A range of {where}"
    return {
        _one_line(name, "A parameter's name"): as_interval(array_of(span, 1, what).tolist(), what)
        for name, span in items.items()
    }


def point_record(rho: Any, names: list[str]) -> Record:
    """Give the values by name, even that of an only parameter."""
    values = rho if isinstance(rho, Mapping) else {names[0]: rho}
    return {name: float(values[name]) for name in names}


def read_point(record: Any, ranges: Mapping[str, Interval], where: str) -> dict[str, float]:
    """Read the field "at", which must lie within `ranges`."""
    items = field_of(record, "at", dict, where)
    if items.keys() != ranges.keys():
        raise ValueError(f"{where} must give a value to each parameter of the claim, and no other.")
    point = {name: float(array_of(items[name], 0, f"{name} of {where}")) for name in ranges}
    for name, (low, high) in ranges.items():
        if not low <= point[name] <= high:
            raise ValueError(f"{where} has {name} = {point[name]:g}, outside the claim's range.")
    return point
