"""The weights of LQR and of the Kalman filter, as users give them."""

from typing import Any

import numpy as np
from control import ControlDimension

from ..core._text import interval_text
from ..core._types import AnyArray, Array
from ..core._validation import real_array, warn
from ..formula._matrix import on_box, published, values_on
from ..modeling._operators import matrices_in, unnamed_parameter_as
from ..modeling._parametric import ParametricMatrix, read_formula
from ..proof._lyapunov import StabilityClaim
from ..proof.arithmetic._model_enclosure import require_defined
from ..readers._symbolic import is_symbolic, sympy_formulas
from ..search._basis import dense_points
from .state_feedback._request import Weight

# With a unit diagonal, a weight may be asymmetric or indefinite by this much through rounding.
_WEIGHT_ROUNDING = 1e-10
# A smaller eigenvalue of such a weight cannot be told from zero.
_LEAST_DEFINITE = 1e-14


def read_weight(value: Any, name: str, size: int, definite: bool, claim: StabilityClaim) -> Weight:
    """Read a matrix, its diagonal, or a multiple of the identity, of numbers or of formulas."""
    if not size:
        raise ControlDimension(f"The system has no signal for {name} to weigh. Give it B and C.")
    weight: Any = _numbers_or_formula(1.0 if value is None else value, name, claim)
    if weight.ndim == 0 or weight.shape == (size,):
        weight = weight * np.eye(size)
    if weight.shape != (size, size):
        raise ControlDimension(f"{name} has shape {weight.shape}, but needs ({size}, {size}).")
    if isinstance(weight, np.ndarray):
        stack, points = weight[None], None
    else:
        box, formula = claim.box, on_box(weight, claim.box)
        require_defined([formula.node], box)
        points = np.vstack([box.center, dense_points(box, (1,) * len(box.sides), [formula], 1000)])
        stack = values_on(formula, box, points)

    def place(is_wrong: AnyArray) -> str:
        if points is None:
            return ""
        return f" at {claim.locate(claim.box.rho(tuple(points[np.argmax(is_wrong)].tolist())))}"

    scales = np.sqrt(np.abs(stack.diagonal(axis1=1, axis2=2)))
    scales[scales == 0] = 1
    unit = stack / scales[:, :, None] / scales[:, None]
    if (is_wrong := np.abs(unit - unit.mT).max(axis=(1, 2)) > _WEIGHT_ROUNDING).any():
        raise ValueError(f"{name} is not symmetric{place(is_wrong)}. Pass ({name} + {name}.T) / 2.")
    least = _LEAST_DEFINITE if definite else -_WEIGHT_ROUNDING
    if (is_wrong := np.linalg.eigvalsh(unit)[:, 0] < least).any():
        kind = "definite" if definite else "semidefinite"
        where = "" if points is None else f", but is not{place(is_wrong)}"
        raise ValueError(f"{name} must be positive {kind}{where}. Check the signs on its diagonal.")
    return (weight + weight.T) / 2 if points is None else published(formula)  # type: ignore[no-any-return]


def _numbers_or_formula(value: Any, name: str, claim: StabilityClaim) -> Array | ParametricMatrix:
    if is_symbolic(value):
        value = sympy_formulas({name: value})[name]
    if not any(matrices_in(value)):
        return real_array(value, name)
    names = claim.box.names
    with unnamed_parameter_as(names[0] if len(names) == 1 else ""):
        formula = ParametricMatrix(read_formula(value, name))
    if unknown := [x for x in formula.parameters if x not in names]:
        raise ValueError(
            f"{name} depends on {unknown[0]}, but the plant's parameters are {', '.join(names)}. "
            f"Write it in those, or give a constant plant that one with pdss(..., interval=..., "
            f"parameter={unknown[0]!r})."
        )
    for parameter, (low, high) in zip(names, claim.box.sides, strict=True):
        if (own := formula.parameters.get(parameter)) and not own[0] <= low <= high <= own[1]:
            warn(
                f"{name} was written for {parameter} in {interval_text(own)}, but is used on the "
                f"design's range, {interval_text((low, high))}. Give both one range."
            )
    return formula if formula.parameters else np.asarray(formula())
