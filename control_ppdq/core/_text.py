"""Numbers, poles and intervals as people read them."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, Context

from ._box import Box
from ._types import Interval, Rho

_GREEK = re.compile("alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|rho|tau|omega")
_SENTENCE_MARKS = re.compile(r"[,;:=]| (in|for|with|at) |^[^(]*\)")


def name_text(name: str) -> str:
    """Write a name, in quotes if it could pass for a part of the sentence around it."""
    is_plain = name.isprintable() and not _SENTENCE_MARKS.search(name)
    return name if is_plain else repr(name)


def number_text(value: float) -> str:
    """Write a parameter value with every digit, so that typing it gives the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def rounded_up(value: float, digits: int = 7) -> float:
    """Return the nearest number of so many `digits` that is at least `value`."""
    nearest = float(f"{value:.{digits}g}")
    if nearest >= value or math.isnan(value):
        return nearest + 0.0
    return float(Context(digits, ROUND_CEILING).create_decimal(float(value)))


def rounded_down(value: float, digits: int = 7) -> float:
    """Return the nearest number of so many `digits` that is at most `value`."""
    return 0.0 - rounded_up(-value, digits)


def upper_text(bound: float, digits: int = 7) -> str:
    """Write an upper bound so that the printed one still holds."""
    return f"{rounded_up(bound, digits):.{digits}g}"


def lower_text(bound: float, digits: int = 7) -> str:
    """Write a lower bound so that the printed one still holds."""
    return f"{rounded_down(bound, digits):.{digits}g}"


def bracket_text(lower: float, upper: float) -> str:
    """Write two bounds so that the printed ones still hold."""
    return f"[{lower_text(lower)}, {upper_text(upper)}]"


def proved_ends(interval: Interval, digits: int = 7) -> tuple[str, str]:
    """Write the ends of a proved range, rounded inwards, with more digits if it is that narrow."""
    low, high = interval
    for count in range(digits, sys.float_info.dig + 1):
        if rounded_up(low, count) < rounded_down(high, count):
            return upper_text(low, count), lower_text(high, count)
    return number_text(low), number_text(high)


def list_text(items: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def interval_text(interval: Interval) -> str:
    """Write a closed interval."""
    return f"[{number_text(interval[0])}, {number_text(interval[1])}]"


def pole_text(pole: complex) -> str:
    """Write a pole, with its conjugate if it has one."""
    real = f"{pole.real + 0.0:.4g}"
    if pole.imag != 0:
        return f"{real} ± {abs(pole.imag):.4g}j"
    # Next to the unit circle, four digits would hide the side that the pole is on.
    return number_text(pole.real) if real in ("1", "-1") else real


def point_text(parameter: str, rho: Rho) -> str:
    """Write the value of `parameter`, or a dict of values."""
    values = rho if isinstance(rho, Mapping) else {parameter: rho}
    return ", ".join(f"{name_text(name)} = {number_text(x)}" for name, x in values.items())


def range_text(
    box: Box, rates: Sequence[float] = (), period: float = 0.0, wrapping: Sequence[int] = ()
) -> str:
    """Name the range of each parameter, and what is assumed of its rate.

    `period` is the sample time, or 0 in continuous time. The sides `wrapping` wrap around.
    """
    names = list(map(name_text, box.names))
    ranges = ", ".join(
        f"{name} in {interval_text(side)}" + " (wrapping around)" * (axis in wrapping)
        for axis, (name, side) in enumerate(zip(names, box.sides, strict=True))
    )
    if not any(rates):
        return f"constant {ranges}"
    if all(bound == math.inf for bound in rates):
        return f"{ranges} varying arbitrarily"
    bounds = (_rate_text(name, rate, period) for name, rate in zip(names, rates, strict=True))
    return f"{ranges} with " + ", ".join(bounds)


def _rate_text(name: str, bound: float, period: float) -> str:
    if bound in (0, math.inf):
        return f"{name} varying arbitrarily" if bound else f"{name} constant"
    if period == 1:
        return f"{name} moving at most {number_text(bound)} a step"
    step = f" ({bound * period:.7g} a step)" if period else ""
    return f"|d{name}/dt| <= {number_text(bound)}{step}"


def symbol_latex(name: str) -> str:
    """Write a parameter's name in LaTeX."""
    if _GREEK.fullmatch(name):
        return "\\" + name
    return name if len(name) == 1 else r"\mathrm{" + re.sub(r"\W|_", r"\\_", name) + "}"
