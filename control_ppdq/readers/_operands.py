"""Numbers, polynomials, formulas and SymPy's expressions, all read as formulas."""

from typing import Any

from ..core._box import DEFAULT_RANGE
from ..formula._matrix import UNNAMED, model_matrix, published
from ..modeling._operators import common_origin, unpacked
from ..modeling._parametric import ParametricMatrix, read_formula
from ..modeling._polynomial import PolynomialMatrix
from ._symbolic import is_symbolic, sympy_formulas


def as_formulas(
    given: dict[str, Any], options: dict[str, Any]
) -> tuple[list[ParametricMatrix], dict[str, Any]]:
    """Return the values of `given`, and the `options` of `pdss` that go with them.

    The unnamed parameter takes the name in `options`, and the default range.
    """
    name = str(options.get("parameter", UNNAMED))
    unnamed: list[PolynomialMatrix] = []

    def with_name(value: Any) -> Any:
        if isinstance(items := unpacked(value), list | tuple):
            return [with_name(item) for item in items]
        if isinstance(value, PolynomialMatrix) and value.degree and not value.parameters:
            unnamed.append(value)
            return published(model_matrix(value).named(name, DEFAULT_RANGE))
        return value

    given = given | sympy_formulas({k: x for k, x in given.items() if is_symbolic(x)})
    formulas = [read_formula(with_name(value), key) for key, value in given.items()]
    if unnamed:
        common_origin(unnamed)
        if others := {x for formula in formulas for x in formula.parameters} - {name}:
            raise TypeError(
                f"The unnamed parameter() cannot meet the named {min(others)}. Give it a name, "
                'as parameter("k").'
            )
        options = {"parameter": name} | options
    return formulas, options
