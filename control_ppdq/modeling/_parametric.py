"""The public matrix of formulas, and the parameters that models are written in."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial, singledispatch
from typing import TYPE_CHECKING, Any, NoReturn, overload

import numpy as np

from ..core._box import Marks, marked
from ..core._text import interval_text, number_text
from ..core._types import Interval
from ..core._validation import as_interval, real_number
from ..formula import _graph
from ..formula._formula_text import matrix_latex, matrix_text
from ..formula._functions import FUNCTIONS
from ..formula._graph import Node
from ..formula._matrix import PUBLIC_CLASSES, PublicMatrix, Ranges, from_node, model_matrix, node_of
from ._numpy_functions import COMPARISON, NumpyOperand, refusal, with_array_of_systems
from ._operators import (
    check_entries,
    check_index,
    holding,
    initialize,
    is_array_of_systems,
    is_operand,
    matrices_in,
    matrix_power,
    operate,
    read,
    rearranged,
    style_of,
)
from ._piecewise import called_on, kink
from ._polynomial import PolynomialMatrix, unnamed_parameter

# NumPy's functions that it asks the entries of an array for, besides the elementary ones.
_METHODS = ("tan", "conjugate", "fabs", "arcsin", "arccos", "arctan2", "hypot")


class ParametricMatrix(NumpyOperand):
    """A scalar, vector or matrix that is a formula in named parameters.

    Arithmetic on a `parameter` with a name makes one, and proofs are about that very formula.
    Operators, indexing and broadcasting mean what they mean for a NumPy array, so ``**`` acts
    entry by entry and ``+=`` in place. NumPy's elementary functions, ``abs``, ``minimum``,
    ``maximum``, ``clip``, ``interp``, ``block``, ``diag``, ``kron``, ``linalg.solve`` and others
    take it; see :ref:`formulas`. What has no such meaning, as ``if v > 3``, raises `TypeError`.

    Parameters
    ----------
    rows : array_like
        Numbers and formulas, in a list, a list of rows or an array of objects.

    See Also
    --------
    parameter, table, pdss

    Examples
    --------
    >>> from control_ppdq import parameter
    >>> v = parameter("v", (5, 40))
    >>> A = ParametricMatrix([[-20 / v, -v], [1, -np.cos(v / 40)]])
    >>> print(A)
    [[-20/v           -v]
     [    1   -cos(v/40)]]
    >>> A(v=10).round(3)
    array([[ -2.   , -10.   ],
           [  1.   ,  -0.969]])
    """

    __slots__ = ()
    _advice = (
        "Write the model with + - * / ** @ and NumPy's sin, exp, sqrt, abs, clip, interp, "
        "linalg.solve and their like, in lists or arrays with dtype=object, and give those to "
        "pdss, not to ct.ss; for one value, call it as M(name=value); for a black box, use "
        "ParameterDependentStateSpace.fit."
    )

    def __init__(self, rows: Any) -> None:
        initialize(self, read_formula(rows, "rows"))

    @classmethod
    def _read(cls, value: Any, name: str) -> PublicMatrix:
        return read_formula(value, name)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> ParametricMatrix:
        """Assemble a matrix from rows of blocks, as `numpy.block`."""
        rows = [list(row) for row in rows]
        check_entries("The block matrix", rows)
        blocks = [[read_formula(x, "A block") for x in row] for row in rows]
        matrix: ParametricMatrix = rearranged(np.block, blocks)
        return matrix

    def __call__(self, value: Any = None, /, **values: Any) -> Any:
        """Evaluate at numbers, or at arrays whose common shape then leads the result's.

        A formula in one parameter also takes its value without the name. Called on formulas, as
        in ``drag(mach=v / 340)``, it gives a formula, and keeps the parameters that are left out.
        """
        given = [*values.values(), *(value.values() if isinstance(value, Mapping) else [value])]
        if any(matrices_in(given)):
            return called_on(self, value, values)
        stack = model_matrix(self)(value, **values)
        return stack.reshape(stack.shape[:-2] + self.shape)[()]

    def __getitem__(self, index: Any) -> ParametricMatrix:
        if not self.shape:
            # Release 0.2 read a column of numbers as a table of vectors with one entry.
            if isinstance(node_of(self), _graph.Table) and isinstance(index, int) and index == 0:
                return self.copy()
            raise TypeError("A scalar formula has no entries.")
        labels = style_of(self).labels
        is_by_position = labels[:1] == (tuple(range(len(self))),) and self.ndim == 1
        if labels and not (is_by_position or isinstance(index, tuple | slice)):
            raise TypeError(
                "This formula was made from a DataFrame or a Series, whose [...] picks by label. "
                "Pick from that first, or index ParametricMatrix(M) by position."
            )
        check_index(index, self.shape)
        part: ParametricMatrix = rearranged(lambda places: places[index], self)
        return part

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("A scalar formula has no length.")
        return self.shape[0]

    def __iter__(self) -> Iterator[ParametricMatrix]:
        return iter([self[k,] for k in range(len(self))])

    def _binary(self, other: Any, name: str, reflected: bool = False) -> Any:
        if not is_operand(other):
            return with_system(other, self, name, reflected)
        if is_array_of_systems(other):
            return with_array_of_systems(name, *(self, other)[:: -1 if reflected else 1])
        return operate(name, *(self, other)[:: -1 if reflected else 1])

    def __pow__(self, other: Any) -> Any:
        return matrix_power(self, other) if style_of(self).is_matrix else self._binary(other, "pow")

    def __rpow__(self, other: Any) -> Any:
        return self._binary(other, "pow", True)

    def __abs__(self) -> Any:
        return kink("abs", self)

    def __eq__(self, other: object) -> bool:
        """Compare two formulas as they are written."""
        if isinstance(other, ParametricMatrix):
            return (self.shape, node_of(self)) == (other.shape, node_of(other))
        # NumPy's polynomials ask this of their coefficients, to drop leading zeros.
        if isinstance(other, numbers.Number | np.ndarray):
            if not sys._getframe(1).f_globals.get("__name__", "").startswith("numpy."):
                self._no_branch()
            return bool(np.all(node_of(self).equals(other)))  # type: ignore[arg-type]
        return False

    def __hash__(self) -> int:
        return hash((self.shape, node_of(self)))

    def _no_branch(self, other: Any = None) -> NoReturn:
        raise refusal(COMPARISON, self)

    def _no_rounding(self, other: Any = None) -> NoReturn:
        raise refusal("Rounding or a remainder", self)

    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = _no_branch
    __round__ = __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _no_rounding

    if not TYPE_CHECKING:
        __int__ = __complex__ = NumpyOperand.__float__

        def __getattr__(self, name: str) -> Any:
            """NumPy applies a function to an array of objects by calling a method of each."""
            if name in FUNCTIONS or name in _METHODS:
                return partial(getattr(np, name), self)
            raise AttributeError(
                f"A ParametricMatrix has no attribute {name!r}. It is a formula, which need not be "
                "a polynomial: evaluate it as M(name=value), or use NumPy's functions on it."
            )

    def __str__(self) -> str:
        return matrix_text(node_of(self), self.ndim)

    def _repr_latex_(self) -> str:
        return f"${matrix_latex(node_of(self), self.ndim)}$"

    def __repr__(self) -> str:
        return "ParametricMatrix(" + str(self).replace("\n", "\n" + " " * 17) + ")"


PUBLIC_CLASSES[False] = ParametricMatrix


@singledispatch
def with_system(other: Any, formula: ParametricMatrix, operator: str, reflected: bool) -> Any:
    """Connect a formula, as a gain, to a system. The layer that knows systems registers this."""
    return NotImplemented


def formula_of(
    node: Node, ranges: Ranges, shape: tuple[int, ...] | None = None
) -> ParametricMatrix:
    """Wrap `node`. A vector is held as one row."""
    model = from_node(node, ranges)
    formula: ParametricMatrix = holding(model, shape)
    return formula


def read_formula(value: Any, name: str) -> ParametricMatrix:
    """Read numbers and formulas as `numpy.array` reads numbers; blame the argument `name`."""
    formula: ParametricMatrix = read(value, name, True)
    return formula


@overload
def parameter() -> PolynomialMatrix: ...
@overload
def parameter(
    name: str,
    interval: Sequence[float] | None = None,
    *,
    nominal: float | None = None,
    percent: float | Sequence[float] | None = None,
    periodic: bool = False,
) -> ParametricMatrix: ...
def parameter(
    name: str | None = None,
    interval: Sequence[float] | None = None,
    *,
    nominal: float | None = None,
    percent: float | Sequence[float] | None = None,
    periodic: bool = False,
) -> ParametricMatrix | PolynomialMatrix:
    """Return a scalar parameter, to write models as formulas.

    Parameters
    ----------
    name : str, optional
        Parameters of one name are one parameter; two ranges for it intersect, with a warning.
        Without a name the result is the scalar polynomial ρ, which makes polynomials only. Every
        such call returns the same ρ, so two that meet in one formula draw a warning.
    interval : (float, float), optional
        The closed range that calls use by default.
    nominal : float, optional
        The value about which margins scale the range, in place of its middle. Unlike the
        `nominal` of `pdss`, it never fixes the parameter.
    percent : float or (float, float), optional
        The range, as a share of `nominal` to each side, or as a pair such as ``(-10, 30)``.
    periodic : bool
        Whether `interval` is one turn of an angle, which under a ``rate`` may leave at one end and
        come back at the other; see :ref:`periodic`.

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
    >>> parameter("m", nominal=1500, percent=20).parameters
    {'m': (1200.0, 1800.0)}
    """
    if name is None and interval is None and nominal is None and percent is None and not periodic:
        return unnamed_parameter()
    name, span = checked_name(name), None if interval is None else as_interval(interval)
    center = None if nominal is None else real_number(nominal, "nominal")
    if percent is not None:
        if span is not None:
            raise TypeError(f"interval and percent both give the range of {name}. Leave one out.")
        span = _range_about(center, percent)
    if span and center is not None and not span[0] <= center <= span[1]:
        raise ValueError(
            f"The nominal {name} = {number_text(center)} is outside its range "
            f"{interval_text(span)}. Move it, or widen the range."
        )
    if not isinstance(periodic, bool | np.bool_):
        raise TypeError(f"periodic is True or False, not {periodic!r}. The range is the period.")
    if periodic and not (span and span[0] < span[1]):
        raise ValueError(
            f"A periodic parameter needs the range of one turn. Pass it, as in "
            f"parameter({name!r}, (0, 2 * np.pi), periodic=True)."
        )
    marks = Marks(center, span if periodic else None)
    return formula_of(_graph.parameter(name), {name: marked(span, marks)}, ())


def _range_about(nominal: float | None, percent: Any) -> Interval:
    if not nominal:
        raise ValueError(
            "percent is a share of the nominal value, which is missing or zero. Pass nominal, or "
            "give the range as (low, high)."
        )
    if isinstance(percent, list | tuple | np.ndarray) and np.ndim(percent):
        shares = as_interval(percent, "percent")
    else:
        shares = -real_number(percent, "percent"), real_number(percent, "percent")
    if not shares[0] <= 0 <= shares[1]:
        raise ValueError(
            f"percent is {percent!r}, which leaves out the nominal value. Pass a positive number, "
            "or a pair such as (-10, 30)."
        )
    # In decimals, 10% about 1.1 starts at 0.99, as the user would have typed it.
    center = Fraction(repr(nominal))
    ends = sorted(center * (1 + Fraction(repr(share)) / 100) for share in shares)
    if max(map(abs, ends)) > sys.float_info.max / 2:
        raise ValueError("The range that percent gives is too wide for floats. Change the units.")
    return float(ends[0]), float(ends[1])


def checked_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f'A parameter is named first, as in parameter("v", (5, 40)), not {name!r}.')
    return str(name)
