"""Numbers, poles and intervals as people read them."""

import math
import re
from collections.abc import Mapping

from ._types import Interval, Rate, Rho, Span

_GREEK = re.compile("alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|rho|tau|omega")


def number_text(value: float) -> str:
    """Write a parameter value with every digit, so that typing it gives the same float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def rounded_up(value: float) -> float:
    """Round to seven digits so that the printed bound still holds."""
    nearest = float(f"{value:.7g}")
    return nearest if nearest >= value else nearest + 10.0 ** (math.floor(math.log10(value)) - 6)


def bracket_text(lower: float, upper: float) -> str:
    """Write two bounds that are not negative, rounded so that the printed ones still hold."""
    lower = lower if lower in (0, math.inf) else _rounded_down(lower)
    upper = upper if upper in (0, math.inf) else rounded_up(upper)
    return f"[{lower:.7g}, {upper:.7g}]"


def _rounded_down(value: float) -> float:
    nearest = float(f"{value:.7g}")
    return nearest if nearest <= value else nearest - 10.0 ** (math.floor(math.log10(value)) - 6)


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
    return ", ".join(f"{name} = {number_text(value)}" for name, value in values.items())


def range_text(parameter: str, interval: Span, rate: Rate) -> str:
    """Name the interval, or a dict of them, and what is assumed of the parameter in it."""
    sides = interval if isinstance(interval, Mapping) else {parameter: interval}
    span = ", ".join(f"{name} in {interval_text(side)}" for name, side in sides.items())
    rates: Rate = rate if isinstance(rate, Mapping) else dict.fromkeys(sides, rate)
    if not any(rates.values()):
        return f"constant {span}"
    if all(bound == math.inf for bound in rates.values()):
        return f"{span} varying arbitrarily"
    return f"{span} with " + ", ".join(_rate_text(name, rates[name]) for name in sides)


def _rate_text(name: str, bound: float) -> str:
    if bound == math.inf:
        return f"{name} varying arbitrarily"
    return f"|d{name}/dt| <= {number_text(bound)}" if bound else f"{name} constant"


def symbol_latex(name: str) -> str:
    """Write a parameter's name in LaTeX."""
    if _GREEK.fullmatch(name):
        return "\\" + name
    return name if len(name) == 1 else r"\mathrm{" + re.sub(r"\W|_", r"\\_", name) + "}"
