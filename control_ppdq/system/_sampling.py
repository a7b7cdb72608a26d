"""From continuous to discrete time."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import control

from ..core._validation import positive_number, real_number
from ..core._warnings import warn
from . import _connections
from ._model import Model
from ._parameter import names_text
from .fits import _original
from .fits._fitting import Goal, fit_function

# A sampled model's poles crowd near 1, so its fit needs more digits than others.
SAMPLING_TOLERANCE = 1e-10
# The methods of sampling that are generalized bilinear transforms, with the alpha of each.
_ALPHAS = {"euler": 0.0, "forward_diff": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}
# What results call those, since none of them is the plant behind a hold.
_RULES = {0.0: "Euler's rule", 0.5: "Tustin's rule", 1.0: "the backward difference"}


def discretized(
    model: Model, Ts: float, method: str, alpha: Any, prewarp: Any, goal: Goal
) -> Model:
    """Apply a bilinear transform exactly, or fit what python-control gives for another method."""
    if model.dt:
        raise ValueError(f"The system is already discrete, with dt={model.dt}.")
    if method != "gbt" and method not in _ALPHAS:
        return _fitted(model, (Ts, method, alpha, prewarp), goal)
    alpha = _ALPHAS.get(method, alpha)
    step = _bilinear_step(Ts, alpha, prewarp)
    sampled = model.derived(partial(_connections.bilinear, step=step, alpha=float(alpha)))
    if model.matrices.A.shape[0]:
        rule = _RULES.get(alpha, f"the bilinear rule with alpha = {alpha:g}")
        sampled = sampled.standing_in_as(f"a discretization by {rule}")
    return replace(sampled, dt=Ts)


def _bilinear_step(step: float, alpha: Any, prewarp: Any) -> float:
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
    return step


def _fitted(model: Model, arguments: tuple[Any, ...], goal: Goal) -> Model:
    """Fit what `control.sample_system` gives with `arguments`, on the model's range."""
    Ts, method, *_ = arguments
    if len(model.parameters) > 1:
        raise ValueError(
            f"method={method!r} takes a system in one parameter, but this one depends on "
            f"{names_text(model.parameters)}. Fix all but one, as in "
            f"sys.at({model.parameters[-1].name}=...)."
        )
    name, span = model.parameter.name, model.checked().box.interval

    def sampled_at(rho: float) -> control.StateSpace:
        frozen = control.StateSpace(*model.at({name: rho}), 0, remove_useless_states=False)
        return _original.discretized(frozen, *arguments)

    fitted, fit = fit_function(sampled_at, span, goal), model.fit
    if not model.is_constant:
        fit = fitted.fit & fit if fit else fitted.fit
    original = _original.Discretized(arguments, [model.exact]) if fit and model.exact else None
    return replace(model, matrices=fitted.matrices, dt=Ts, fit=fit, original=original)
