"""The elementary functions. Each is one class, which holds every rule that the package has for it.

Defining a subclass of `Function` with a `name` adds the function to formulas, NumPy's and SymPy's
readers, printing, files, witnesses and both checkers.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from flint import acb, arb, arb_series

from ..core._types import Array, Interval
from ._formula_text import Text, Writer, entry_text
from ._node import Domain, Fields, Node, Points, Sized, inherited_size
from ._operations import Add, Power

# Each class that has a `name` enters itself here.
FUNCTIONS: dict[str, type[Function]] = {}


class Function(Node):
    """A function of each entry, which is analytic inside its domain.

    A subclass must give its `name`, `slope`, `coefficient_bound` and `modulus_bound`. The other
    rules have defaults that are safe for any function.
    """

    operation = "function"
    arity = (1, 1)
    keys = ("name",)
    is_entrywise = True
    is_costly = True

    # Its name in NumPy, in text and in files.
    name: ClassVar[str]
    # Its name in SymPy and in python-flint, where that is another.
    short_name: ClassVar[str]
    # With %s for the argument.
    latex: ClassVar[str]
    # No value lies outside this.
    codomain: ClassVar[Interval] = (-math.inf, math.inf)
    # On any interval in its domain, it lies between its values at the ends.
    is_monotone: ClassVar[bool] = False
    # Its value at zero, if that is a float which NumPy returns with no rounding.
    at_zero: ClassVar[float | None] = None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FUNCTIONS[cls.name] = cls
            cls.short_name = vars(cls).get("short_name", cls.name)
            cls.latex = vars(cls).get("latex", rf"\operatorname{{{cls.name}}}(%s)")

    # The rules of one function

    @staticmethod
    @abstractmethod
    def slope(x: Array, value: Array) -> Array:
        """Return the derivative in floats, which only serves to judge rounding."""

    @classmethod
    def ball(cls, x: arb) -> arb:
        """Enclose the values on a ball. The result is not finite if there are none somewhere."""
        return getattr(x, cls.short_name)()

    @classmethod
    def float_checker_series(cls, x: arb_series) -> arb_series:
        """Compose with a power series, for the floating-point checker's Taylor coefficients."""
        return getattr(x, cls.short_name)()

    @staticmethod
    @abstractmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        """Bound ``|f^(order)| / order!`` on [low, high], for the floating-point checker.

        The interval is inside the domain, and `order` is at least 1.
        """

    @classmethod
    def exact_checker_series(cls, x: arb_series) -> arb_series:
        """Compose with a power series, for the exact checker's Taylor coefficients."""
        return getattr(x, cls.short_name)()

    @staticmethod
    @abstractmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        """Bound ``|f|`` on a disc about a real `center`, for the exact checker.

        The result must not be finite unless the function is analytic on the disc.
        """

    @staticmethod
    def chord(low: arb, high: arb) -> tuple[arb, arb] | None:
        """Return a slope s and a ball that holds ``f(x) - sx`` on [low, high], if it has a rule.

        It serves next to a singularity, where a series gains nothing.
        """
        return None

    # What follows from them

    @classmethod
    def of(cls, a: Node, name: str) -> Node:
        if (kind := FUNCTIONS.get(name)) is None:
            raise ValueError(f"There is no function {name!r}.")
        with np.errstate(all="ignore"):
            value = getattr(np, name)(a.fixed)
        return kind((a,), (name,), value, a.equals(0) & (value == kind.at_zero))

    @classmethod
    def read(cls, fields: Fields) -> tuple[Any, ...]:
        if (name := fields.field("name", str)) not in FUNCTIONS:
            raise fields.fault(f"is the unknown function {name[:40]!r}")
        return (name,)

    def floats(self, points: Points, a: Array) -> Array:
        return np.asarray(getattr(np, self.name)(a))

    def term_sizes(self, value: Array, a: Sized) -> Array:
        slope = np.nan_to_num(np.abs(self.slope(a.value, value)), posinf=0.0)
        own = np.maximum(abs(value), np.minimum(slope * abs(a.value), 1))
        return inherited_size(own, slope * a.size)

    def text(self, writer: Writer, i: int, j: int) -> Text:
        return writer.call(self.name, self.latex, (self.operands[0], i, j))

    @property
    def is_partial(self) -> bool:
        return self.domain is not None or not all(map(math.isfinite, self.codomain))

    def restricted_text(self, i: int, j: int) -> str:
        return f"The argument of {self.name}({entry_text(self.restricted, i, j)})"

    @property
    def exact_cost(self) -> float:
        return math.inf

    def series_length(self, lengths: Sequence[int], most: int) -> int:
        return max(lengths[0], most) if lengths[0] > 1 else 1


class Wave(Function):
    """``sin(x + quarter_turns π/2)``, which the floating-point checker has a better series for."""

    quarter_turns: ClassVar[int]
    codomain = (-1.0, 1.0)

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return 1 / arb.fac_ui(order)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        return radius.cosh()


class Sin(Wave):
    name = "sin"
    quarter_turns = 0
    at_zero = 0.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return np.cos(x)


class Cos(Wave):
    name = "cos"
    quarter_turns = 1
    at_zero = 1.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return -np.sin(x)


class Arctan(Function):
    name = "arctan"
    short_name = "atan"
    codomain = (-2.0, 2.0)
    is_monotone = True
    at_zero = 0.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return 1 / (1 + x * x)

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return 1 / (order * (1 + _least_size(low, high) ** 2).sqrt() ** order)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        # The derivative is the reciprocal of the distances to j and to -j.
        clearance = abs(acb(center, 1)) - radius
        return abs(center.atan()) + radius / clearance**2 if clearance > 0 else arb.nan()


class Exp(Function):
    name = "exp"
    codomain = (0.0, math.inf)
    is_monotone = True
    at_zero = 1.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return value

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return high.exp() / arb.fac_ui(order)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        return (center + radius).exp()


class Log(Function):
    name = "log"
    domain = Domain.POSITIVE
    is_monotone = True

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return 1 / x

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return 1 / (order * low**order)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        if not center > radius:
            return arb.nan()
        return abs((center - radius).log()).max(abs((center + radius).log())) + arb.pi()


class Sqrt(Function):
    name = "sqrt"
    latex = r"\sqrt{%s}"
    domain = Domain.NONNEGATIVE
    codomain = (0.0, math.inf)
    is_monotone = True
    at_zero = 0.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return 0.5 / value

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return low.sqrt() / (2 * order * low**order)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        return (center + radius).sqrt() if center > radius else arb.nan()

    @staticmethod
    def chord(low: arb, high: arb) -> tuple[arb, arb]:
        # What is left is concave, so it is least at an end. It is nowhere above 1 / 4s.
        slope = (1 / (low.sqrt() + high.sqrt())).mid()
        first, last = (x.sqrt() - slope * x for x in (low, high))
        return slope, first.union(last).union(1 / (4 * slope))

    def switches(self) -> list[tuple[Node, Array]]:
        """A distance in several parameters has a kink where both of its parts are zero."""
        terms = self.operands[0].operands if isinstance(self.operands[0], Add) else ()
        is_distance = len(self.names) > 1 and all(isinstance(x, Power) for x in terms)
        return [(x.operands[0], np.zeros(1)) for x in terms if is_distance]


class Tanh(Function):
    """Its series are written with the exponential that decays, which is finite for any argument."""

    name = "tanh"
    codomain = (-1.0, 1.0)
    is_monotone = True
    at_zero = 0.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return 1 - value * value

    @classmethod
    def float_checker_series(cls, x: arb_series) -> arb_series:
        sign = -1 if x[0] < 0 else 1
        decay = (-2 * sign * x).exp()
        return sign * (1 - decay) / (1 + decay)

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        # Cauchy's estimate: |tanh z| < 2 wherever |Im z| <= 1 or |Re z| >= 1.
        return 2 / (_least_size(low, high) - 1).max(arb(1)) ** order

    @classmethod
    def exact_checker_series(cls, x: arb_series) -> arb_series:
        sign = -1 if x[0] < 0 else 1
        return sign * (2 / ((-2 * sign * x).exp() + 1) - 1)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        return arb(2) if abs(center) - radius > 1 or radius < 1 else arb.nan()


class _Hyperbolic(Function):
    """No derivative of either exceeds ``cosh``, and at a complex z that is at most cosh Re z."""

    # The sign of exp(-x) in its definition.
    parity: ClassVar[int]

    @classmethod
    def float_checker_series(cls, x: arb_series) -> arb_series:
        return (x.exp() + cls.parity * (-x).exp()) / 2

    @staticmethod
    def coefficient_bound(order: int, low: arb, high: arb) -> arb:
        return high.max(-low).cosh() / arb.fac_ui(order)

    @classmethod
    def exact_checker_series(cls, x: arb_series) -> arb_series:
        return x.exp() / 2 + (-x).exp() / (2 * cls.parity)

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        return (abs(center) + radius).cosh()


class Sinh(_Hyperbolic):
    name = "sinh"
    parity = -1
    is_monotone = True
    at_zero = 0.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return np.cosh(x)


class Cosh(_Hyperbolic):
    name = "cosh"
    parity = 1
    codomain = (1.0, math.inf)
    at_zero = 1.0

    @staticmethod
    def slope(x: Array, value: Array) -> Array:
        return np.sinh(x)


class Reciprocal(Function):
    """The rules by which the exact checker divides. No node is of this class."""

    domain = Domain.NONZERO
    is_monotone = True

    @classmethod
    def ball(cls, x: arb) -> arb:
        return 1 / x

    @classmethod
    def exact_checker_series(cls, x: arb_series) -> arb_series:
        return x.inv()

    @staticmethod
    def modulus_bound(center: arb, radius: arb) -> arb:
        least = abs(center) - radius
        return 1 / least if least > 0 else arb.nan()


def is_inside(domain: Domain | None, low: arb, high: arb) -> bool:
    """Tell whether [low, high] lies in the interior of a function's `domain`."""
    return bool(domain is None or low > 0 or (domain is Domain.NONZERO and high < 0))


def _least_size(low: arb, high: arb) -> arb:
    """Return the least absolute value in [low, high]."""
    return low.max(-high).max(arb(0))
