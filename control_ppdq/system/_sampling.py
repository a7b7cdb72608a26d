"""From continuous to discrete time."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..core._validation import positive_number, real_number
from ..core._warnings import warn
from ..modeling._matrices import Matrices
from . import _connections
from ._adapter import System, model_of, system_of
from ._operators import transformed
from .fits._fitting import read_goal, sampled

# A sampled model's poles crowd near 1, so its fit needs more digits than others.
SAMPLING_TOLERANCE = 1e-10
# The methods of sampling that are generalized bilinear transforms, with the alpha of each.
_ALPHAS = {"euler": 0.0, "forward_diff": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}


def discretized(
    system: System,
    Ts: Any,
    method: str,
    alpha: Any,
    prewarp: Any,
    degree: int | None,
    tol: float,
    names: dict[str, Any],
) -> System:
    """Apply a bilinear transform exactly, or fit what python-control gives for another method."""
    if not system.isctime():
        raise ValueError(f"The system is already discrete, with dt={system.dt}.")
    Ts, goal = positive_number(Ts, "Ts"), read_goal(degree, tol, SAMPLING_TOLERANCE)
    if method == "gbt" or method in _ALPHAS:
        rule = _bilinear_rule(Ts, _ALPHAS.get(method, alpha), prewarp)
        return transformed(system, rule, dt=Ts, **names)
    if len(model_of(system).parameters) > 1:
        raise ValueError(
            f"method={method!r} is a fit in one parameter, but the system has several. Use "
            'method="tustin", which is exact, or fix all but one with at(...).'
        )
    model = sampled(system, (Ts, method, alpha, prewarp), goal)
    return system_of(type(system), model, **names)


def _bilinear_rule(step: float, alpha: Any, prewarp: Any) -> Callable[[Matrices], Matrices]:
    """Read the arguments of a generalized bilinear transform, as python-control does."""
    if alpha is None or not 0 <= real_number(alpha, "alpha") <= 1:
        raise ValueError(f'method="gbt" needs an alpha from 0 to 1, but alpha is {alpha!r}.')
    if prewarp is not None and alpha != _ALPHAS["tustin"]:
        warn("prewarp_frequency ignored: it applies to Tustin's method only.")
    elif prewarp is not None:
        frequency = positive_number(prewarp, "prewarp_frequency")
        if frequency * step >= math.pi:
            raise ValueError(f"prewarp_frequency must be below pi / Ts = {math.pi / step:g}.")
        step = 2 * math.tan(frequency * step / 2) / frequency
    return partial(_connections.bilinear, step=step, alpha=float(alpha))
