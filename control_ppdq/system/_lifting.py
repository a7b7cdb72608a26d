"""The affine system that has the poles of a polynomial one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

from .._text import interval_text
from .._types import Array, Interval
from .._validation import real_number
from ..expressions._matrices import Matrices
from ..expressions._reading import read_matrices, signal_names
from ..papers._lifting import in_unit_parameter, lift, original_parameters
from ..proof._fit import Fit
from ._adapter import System, model_of, system_of
from ._model import Model
from ._original import Lifted
from ._parameter import Parameter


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
        fit = model_of(self.system).fit
        return (
            f"affine system with {self.system.nstates} states, stable for constant r in [-1, 1] "
            f"exactly when the original is for {self._parameter} in {interval_text(self.interval)}"
        ) + (f"; both are a fit, with fit error {fit.error:.2g}" if fit else "")


def lifted(system: System, interval: Sequence[float] | None) -> AffineLift[System]:
    model, r = model_of(system), Parameter("r")
    span, is_affine = model.claim(interval).interval, model.degree <= 1
    A, steps = lift(model.matrices.A, span)
    if is_affine:
        matrices = Matrices(*(in_unit_parameter(matrix, span) for matrix in model.matrices))
    else:
        matrices, _ = read_matrices(A, None, None, None)
    fit = model.fit and Fit(model.fit.error, r.interval, model.fit.objection_on(span))
    original = model.original and Lifted(span, steps, is_affine, [model.original])
    names = signal_names(system) if is_affine else {}
    affine = system_of(type(system), Model(matrices, model.dt, r, fit, original), **names)
    return AffineLift(affine, span, steps, system.parameter)
