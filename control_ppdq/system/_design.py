"""A gain schedule for a model, with its closed loop."""

from functools import partial
from typing import Any

import numpy as np
from control import ControlDimension

from .._types import Array
from .._validation import real_array
from ..design.state_feedback._schedule import Designer
from ..errors import NoCertificateError, NotStabilizableError
from ..expressions._reading import signal_names
from . import _connections
from ._adapter import System, model_of
from ._feedback import StateFeedback
from ._fit_answers import CrossCheck
from ._operators import transformed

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
    close = partial(_connections.state_feedback, K=K)
    loop = transformed(plant, close, interval=claim.interval, **signal_names(plant))
    if model.fit:
        check = CrossCheck(request.closed_loop(K), model_of(loop).original, work)
        if not (verdict := check.verdict(stability)):
            raise NoCertificateError(
                f"The gain serves the fit, but with the model that was fitted the loop is "
                f"{verdict}. Fit it more closely."
            )
    return StateFeedback(K, loop, stability, design.cost_ratio, design.method)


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
