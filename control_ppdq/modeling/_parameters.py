"""The symbols that models are written in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import overload

from ..core._validation import as_interval
from ..formula import _graph
from . import _parametric_numpy
from ._parametric import ParametricMatrix, formula_of
from ._polynomial import PolynomialMatrix, unnamed_parameter

_parametric_numpy.register()


@overload
def parameter() -> PolynomialMatrix: ...
@overload
def parameter(name: str, interval: Sequence[float] | None = None) -> ParametricMatrix: ...
def parameter(
    name: str | None = None, interval: Sequence[float] | None = None
) -> ParametricMatrix | PolynomialMatrix:
    """Return a scalar parameter, to write models as formulas.

    Parameters
    ----------
    name : str, optional
        Parameters of one name are one parameter, and their ranges intersect. Without a name the
        result is the scalar polynomial ρ, which makes polynomials only. Every such call returns
        the same ρ, so two that meet in one formula draw a warning.
    interval : (float, float), optional
        The closed range that calls use by default.

    Returns
    -------
    ParametricMatrix or PolynomialMatrix

    See Also
    --------
    table, pdss

    Examples
    --------
    >>> v = parameter("v", (5, 40))
    >>> print(2 - 30 / v)
    2 - 30/v
    >>> print((1 - parameter()) ** 2)
    1 - 2 rho + rho^2
    """
    if name is None and interval is None:
        return unnamed_parameter()
    span = None if interval is None else as_interval(interval)
    return formula_of(_graph.parameter(checked_name(name)), {str(name): span}, ())


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f'A parameter is named first, as in parameter("v", (5, 40)), not {name!r}.')
    return str(name)
