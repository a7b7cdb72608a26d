"""A gain schedule for a model, with its closed loop."""

from collections.abc import Collection
from typing import Any

import numpy as np
from control import ControlDimension

from .._types import Array, Span
from .._validation import real_array
from ..design.state_feedback._schedule import Designer
from ..errors import NoCertificateError, NotStabilizableError
from ..expressions._parametric import ParametricMatrix
from ..expressions._reading import signal_names
from ._adapter import System, model_of, system_of
from ._feedback import StateFeedback, under_gain
from ._fit_answers import CrossCheck
from ._parameter import Parameters, by_name

# With a unit diagonal, a weight may be asymmetric or indefinite by this much through rounding.
_WEIGHT_ROUNDING = 1e-10
# A smaller eigenvalue of such a weight cannot be told from zero.
_LEAST_DEFINITE = 1e-14


def state_feedback(plant: System, designer: Designer, method: str) -> StateFeedback[System]:
    request, work = designer.request, designer.work
    model, claim = model_of(plant), request.claim
    try:
        design = designer.design(method)
    except NotStabilizableError as error:
        if model.fit is None:
            raise
        raise CrossCheck(claim, model.original, work).lost_control(error, request) from None
    K, stability = design.K, design.stability
    plant = on_range(plant, claim.interval)
    loop = under_gain(plant, K)
    if model.fit:
        check = CrossCheck(request.closed_loop(K), model_of(loop).original, work)
        if not (verdict := check.verdict(stability)):
            raise NoCertificateError(
                f"The gain serves the fit, but with the model that was fitted the loop is "
                f"{verdict}. Fit it more closely."
            )
    found = K, loop, stability, design.cost_ratio, design.method, request.scheduled
    return StateFeedback(*found, plant=plant, weights=(request.Q, request.R))


def on_range(plant: System, span: Span) -> System:
    """Return `plant` as a design holds it."""
    return system_of(type(plant), model_of(plant), interval=span, **signal_names(plant))


def read_schedule(schedule_on: Any, parameters: Parameters) -> tuple[str, ...]:
    """Read the names that a gain may depend on, into the order of `parameters`."""
    names = [parameter.name for parameter in parameters]
    if schedule_on is None:
        return tuple(names)
    given = [schedule_on] if isinstance(schedule_on, str) else schedule_on
    is_list = isinstance(given, Collection) and not isinstance(given, ParametricMatrix)
    if not is_list or not all(isinstance(name, str) for name in given):
        raise TypeError(f"schedule_on is a list of names, such as [{names[0]!r}], not {given!r}.")
    by_name(dict.fromkeys(given), parameters, "schedule_on")
    return tuple(name for name in names if name in given)


def read_weight(value: Any, name: str, size: int, definite: bool) -> Array:
    """Read an LQR weight: a matrix, its diagonal, or a multiple of the identity."""
    weight = real_array(1.0 if value is None else value, name)
    if weight.ndim == 0 or weight.shape == (size,):
        weight = weight * np.eye(size)
    if weight.shape != (size, size):
        raise ControlDimension(f"{name} has shape {weight.shape}, but needs ({size}, {size}).")
    scale = np.sqrt(np.abs(weight.diagonal()))
    unit = weight / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    if np.abs(unit - unit.T).max() > _WEIGHT_ROUNDING:
        raise ValueError(f"{name} is not symmetric. Pass ({name} + {name}.T) / 2.")
    if np.linalg.eigvalsh(unit)[0] < (_LEAST_DEFINITE if definite else -_WEIGHT_ROUNDING):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}. Check the signs on its diagonal.")
    return (weight + weight.T) / 2
