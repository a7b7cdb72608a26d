"""Numbers, polynomials, formulas and SymPy's expressions, all read as formulas."""

from typing import Any

import numpy as np

from ..modeling._coefficients import UNIT
from ..modeling._parametric import ParametricMatrix, read_formula
from ..modeling._polynomial import PolynomialMatrix, name_of, named, warn_of_separate_symbols
from ._symbolic import is_symbolic, sympy_formulas


def as_formulas(
    given: dict[str, Any], options: dict[str, Any]
) -> tuple[list[ParametricMatrix], dict[str, Any]]:
    """Return the values of `given`, and the `options` of `pdss` that keep a polynomial's defaults.

    The unnamed parameter takes the name in `options`.
    """
    unnamed: list[PolynomialMatrix] = []

    def with_name(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [with_name(item) for item in value]
        if isinstance(value, PolynomialMatrix) and value.degree and name_of(value) is None:
            unnamed.append(value)
            return named(value, name)
        return value

    name = str(options.get("parameter", "rho"))
    given = given | sympy_formulas({k: x for k, x in given.items() if is_symbolic(x)})
    formulas = [read_formula(with_name(value), key) for key, value in given.items()]
    if unnamed:
        warn_of_separate_symbols(unnamed)
        if others := {x for formula in formulas for x in formula.parameters} - {name}:
            raise TypeError(
                f"The unnamed parameter() cannot meet the named {min(others)}. Give it a name, "
                'as parameter("k").'
            )
        options = {"interval": UNIT, "parameter": name} | options
    return formulas, options
