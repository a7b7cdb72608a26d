"""Functions that the checkers enclose by way of the elementary ones, with no bound of their own.

Each is an operation for the sake of its text, its domain, and NumPy's value in floats.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..core._types import Array
from ._formula_text import Text, Writer, entry_text
from ._graph import add, constant, divide, function, multiply, subtract
from ._kinks import maximum, scalar_shape
from ._node import Domain, Fields, Node, Points, Shape, Sized, inherited_size


class _Composite(Node):
    is_costly = True

    @property
    def exact_cost(self) -> float:
        return math.inf

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return max(*lengths, most) if max(lengths) > 1 else 1


class Arcsine(_Composite):
    """The arcsine or the arccosine of each entry."""

    operation = "arcsine"
    arity = (1, 1)
    keys = ("name",)
    domain = Domain.NONNEGATIVE
    is_entrywise = True

    @classmethod
    def of(cls, a: Node, name: str) -> Node:
        with np.errstate(all="ignore"):
            value = getattr(np, name)(a.fixed)
        return cls((a,), (name,), value, a.is_exact & (value == 0))

    @property
    def name(self) -> str:
        return self.data[0]  # type: ignore[no-any-return]

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        if (name := fields.field("name", str)) not in ("arcsin", "arccos"):
            raise fields.fault("is neither arcsin nor arccos")
        return (name,)

    @cached_property
    def definition(self) -> Node:
        """The formula for a half or a quarter of the angle, which holds at -1 and 1 too."""
        (x,), one = self.operands, constant(1.0)
        below, above = function(subtract(one, x), "sqrt"), function(add(one, x), "sqrt")
        if self.name == "arcsin":
            parts, tangent = 2.0, divide(x, add(one, multiply(below, above)))
        else:
            parts, tangent = 4.0, divide(below, add(function(constant(2.0), "sqrt"), above))
        return multiply(constant(parts), function(tangent, "arctan"))

    def floats(self, points: Points, a: Array) -> Array:
        return np.asarray(getattr(np, self.name)(a))

    def term_sizes(self, value: Array, a: Sized) -> Array:
        slope = np.nan_to_num(1 / np.sqrt(1 - a.value**2), posinf=0.0)
        return inherited_size(abs(value), slope * a.size)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.call(self.name, rf"\{self.name}(%s)", (self.operands[0], i, j))

    @cached_property
    def restricted(self) -> Node:
        (x,), one = self.operands, constant(1.0)
        return multiply(subtract(one, x), add(one, x))

    def restricted_text(self, i: int, j: int) -> str:
        return f"The argument of {self.name}({entry_text(self.operands[0], i, j)})"

    @property
    def fault(self) -> str:
        return "is outside [-1, 1]"


class RealPower(_Composite):
    """A base to any exponent. The base is not negative, and zero only if the exponent is above."""

    operation = "real_power"
    arity = (2, 2)
    domain = Domain.NONNEGATIVE
    is_entrywise = True

    @classmethod
    def of(cls, base: Node, exponent: Node) -> Node:
        with np.errstate(all="ignore"):
            value = _real_power(base.fixed, exponent.fixed)
        return cls((base, exponent), (), value, base.equals(0) & exponent.is_exact)

    def on_positive(self, base: Node) -> Node:
        """Return the formula for a `base` that is above zero."""
        return function(multiply(self.operands[1], function(base, "log")), "exp")

    @cached_property
    def definition(self) -> Node:
        return self.on_positive(self.operands[0])

    def floats(self, points: Points, base: Array, exponent: Array) -> Array:
        return _real_power(base, exponent)

    def term_sizes(self, value: Array, base: Sized, exponent: Sized) -> Array:
        shares = abs(exponent.value / base.value) * base.size
        shares = shares + abs(np.log(base.value)) * exponent.size
        return inherited_size(value, value * np.nan_to_num(shares, posinf=0.0))

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.real_power(*((x, i, j) for x in self.operands))

    def restricted_text(self, i: int, j: int) -> str:
        return f"The base of {entry_text(self, i, j)}"

    @property
    def fault(self) -> str:
        return "is negative" if (self.operands[1].fixed > 0).all() else "is not positive"

    def side_conditions(self) -> list[Node]:
        is_positive = (self.operands[1].fixed > 0).all()
        return [] if is_positive else [divide(constant(1.0), maximum(*self.operands))]


def _real_power(base: Array, exponent: Array) -> Array:
    has_value = (base > 0) | ((base == 0) & (exponent > 0))
    # A NaN stands for an entry that varies, and NumPy takes 1 to that power for 1.
    return np.where(has_value & ~np.isnan(exponent), base**exponent, np.nan)


class Arctan2(_Composite):
    """The angle of the point (x, y) in (-π, π], and 0 at the origin. The operands are y and x.

    It is the only operation that jumps where it has a value.
    """

    operation = "arctan2"
    arity = (2, 2)
    stays_finite = True

    @classmethod
    def of(cls, y: Node, x: Node) -> Node:
        return cls((y, x), (), _angle(y.fixed, x.fixed))

    @classmethod
    def implied_shape(cls, shapes: Sequence[Shape], stated: Shape) -> Shape | None:
        return scalar_shape(shapes)

    def about(self, quarter_turns: int) -> Node:
        """Return the formula for angles that are less than a quarter turn from this direction."""
        y, x = self.operands
        start = multiply(constant(2.0 * quarter_turns), function(constant(1.0), "arctan"))
        if quarter_turns % 2:
            return subtract(start, function(divide(x, y), "arctan"))
        return add(start, function(divide(y, x), "arctan"))

    def floats(self, points: Points, y: Array, x: Array) -> Array:
        return _angle(y, x)

    def term_sizes(self, value: Array, y: Sized, x: Sized) -> Array:
        turn = (abs(x.value) * y.size + abs(y.value) * x.size) / (x.value**2 + y.value**2)
        return inherited_size(abs(value), np.nan_to_num(turn, posinf=0.0))

    def text(self, writer: Writer, i: int, j: int) -> Text:
        arguments = ((x, i, j) for x in self.operands)
        return writer.call("arctan2", r"\operatorname{arctan2}(%s)", *arguments)


def _angle(y: Array, x: Array) -> Array:
    # NumPy tells the two zeros of floating point apart, but a real number has one.
    return np.asarray(np.arctan2(y + 0.0, x + 0.0))
