"""The affine system that has the poles of a polynomial one."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..core._text import interval_text, list_text
from ..core._types import Array, Interval
from ..core._validation import real_number
from ..formula import _graph
from ..formula._matrix import Matrices, MatrixFunction, from_node, node_of, rounded_series
from ..formula._matrix_algebra import expanded_series, required_polynomial
from ..formula._polynomial import Polynomial
from ..papers._tsiotras_bliman import in_unit_parameter, lift, original_parameters
from ..proof._claim import Fit, Scope
from ..readers._reading import read_matrices, signal_names
from ._adapter import System, model_of, system_of
from ._model import Model, Parameter
from .fits._original import Lifted

_MEND = (
    "Prove it with robust_stability(), or lift "
    "ParameterDependentStateSpace.fit(sys.at, sys.interval), whose results name the fit."
)


@dataclass(frozen=True, repr=False)
class AffineLift(Generic[System]):
    """An affine system in r on [-1, 1] that has the poles of a polynomial one.

    Attributes
    ----------
    system : ParameterDependentStateSpace
        The lifted system.
    interval : (float, float)
        The range of the original parameter that it stands for.
    steps : int
        How many times the states were doubled.

    See Also
    --------
    ParameterDependentStateSpace.lift_to_affine
    """

    system: System
    interval: Interval
    steps: int
    _parameter: str

    def parameters(self, r: float) -> Array:
        """Return the original values, ascending, whose poles the lifted system has at `r`."""
        r = real_number(r, "r")
        if not -1 <= r <= 1:
            raise ValueError(f"r is {r:g}, but stands for original values in [-1, 1] only.")
        return original_parameters(r, self.steps, self.interval)

    def __repr__(self) -> str:
        stand_ins = Scope(stand_ins=model_of(self.system).every_stand_in).stand_ins_if(False)
        return (
            f"affine system with {self.system.nstates} states, stable for constant r in [-1, 1] "
            f"exactly when the original is for {self._parameter} in {interval_text(self.interval)}"
        ) + (f"; both are {list_text(stand_ins)}" if stand_ins else "")


def _expanded_on(matrix: MatrixFunction, span: Interval) -> Polynomial | None:
    """Expand a formula about the middle of `span`, where its powers do not cancel."""
    if rounded_series(matrix) is not None or span[0] == span[1]:
        return expanded_series(matrix)
    line = np.reshape([span[0] / 2 + span[1] / 2, span[1] / 2 - span[0] / 2], (2, 1, 1))
    centred = {
        name: _graph.polynomial(line, "power", span, arguments=[_graph.parameter(name)])
        for name in node_of(matrix).names
    }
    formula = from_node(_graph.substituted(node_of(matrix), centred))
    # A series inside the formula expands only in the parameter itself.
    return expanded_series(formula) or expanded_series(matrix)


def lifted(system: System, model: Model) -> AffineLift[System]:
    """Lift `model`, which is that of `system` on the range that was asked for."""
    model, r = model.checked(), Parameter("r", (-1.0, 1.0))
    name, span = model.parameter.name, model.stability_claim().box.interval
    A, *others = (_expanded_on(matrix, span) for matrix in model.matrices)
    A = A or required_polynomial(model.matrices.A, "lift_to_affine", _MEND)
    parts = [M for M in (A, *others) if M is not None and M.degree <= 1]
    is_affine = len(parts) == len(model.matrices)
    affine_A, steps = lift(A, span)
    if is_affine:
        matrices = Matrices.of(*(in_unit_parameter(matrix, span) for matrix in parts))
    else:
        matrices, _ = read_matrices(affine_A, None, None, None)
    fit = model.fit and Fit(model.fit.error, r.span(), model.fit.objection_on(span))
    original = model.original and Lifted(span, steps, is_affine, [model.original])
    names = signal_names(system) if is_affine else {}
    lift_model = Model(matrices, model.dt, (r,), fit, original, model.stand_ins)
    affine = system_of(type(system), lift_model, **names)
    return AffineLift(affine, span, steps, name)
