"""What a parameter-dependent system is, apart from its signal names and python-control."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._text import interval_text, number_text
from .._types import Array
from .._validation import as_rate
from .._warnings import warn
from ..expressions._cancellation import warn_of_cancellation
from ..expressions._matrices import Matrices
from ..expressions._reading import in_parameter
from ..proof._fit import Fit
from ..proof._lyapunov import StabilityClaim
from ..regions import Region, read_region
from ._original import Derived, Original, Polynomial
from ._parameter import Parameter


@dataclass(frozen=True, eq=False)
class Model:
    """Four matrices, python-control's time base `dt`, and the parameter.

    If the matrices are a fit, `fit` is its record and `original` the model that it stands in for.
    """

    matrices: Matrices
    dt: Any
    parameter: Parameter
    fit: Fit | None = None
    original: Original | None = None

    @property
    def degree(self) -> int:
        return max(matrix.degree for matrix in self.matrices)

    @property
    def is_constant(self) -> bool:
        return self.degree == 0

    @property
    def exact(self) -> Original | None:
        """The model that the user gave, if it is known."""
        return self.original if self.fit else Polynomial(self.matrices)

    def with_matrices(self, matrices: Matrices) -> Model:
        """Return another model, which is no fit, with this time base and parameter."""
        return Model(in_parameter(matrices, self.parameter.name), self.dt, self.parameter)

    def derived(self, operation: Callable[..., Matrices], *parts: Model) -> Model:
        """Return the model that `operation` makes of the matrices of `parts`, or of this one.

        A fit among the parts makes the result a fit, whose original is the same operation on
        theirs.
        """
        parts = parts or (self,)
        model = self.with_matrices(operation(*(part.matrices for part in parts)))
        if not (fits := [part.fit for part in parts if part.fit]):
            return model
        originals = [part.exact for part in parts if part.exact]
        original = Derived(operation, originals) if len(originals) == len(parts) else None
        return replace(model, fit=reduce(operator.and_, fits), original=original)

    def value(self, name: str, rho: float | None) -> Array:
        """Return the matrix `name` at `rho`, which only a constant one can do without."""
        matrix = getattr(self.matrices, name)
        if matrix.degree > 0 and rho is None:
            raise self.parameter.not_fixed(f"{name} depends")
        return np.array(matrix(rho) if matrix.degree else matrix.coefficients[0])

    def at(self, rho: float) -> list[Array]:
        """Return the four matrices at `rho`, and warn if that extrapolates a fit."""
        if self.fit and not self.fit.interval[0] <= rho <= self.fit.interval[1]:
            warn(
                f"{self.parameter.name} = {rho:g} is outside {interval_text(self.fit.interval)}, "
                "where the model was fitted, so these matrices are extrapolated."
            )
        return [matrix(rho) for matrix in self.matrices]

    def claim(
        self, interval: Sequence[float] | None = None, region: Region | None = None, rate: float = 0
    ) -> StabilityClaim:
        """Read a call's arguments into the claim that this model is stable."""
        A, name = self.matrices.A, self.parameter.name
        if A.shape[0] == 0:
            raise ValueError(
                "The system is a static gain, with no poles. Connect it to a plant first."
            )
        discrete, span = bool(self.dt), self.parameter.span(interval)
        warn_of_cancellation(self.matrices, span, name)
        region, rate = read_region(region, discrete), as_rate(rate, discrete)
        return StabilityClaim(A, span, region, discrete, rate, name, self.fit)

    def describe(self) -> str:
        name, interval, nominal = self.parameter
        text = f"{name} in {interval_text(interval)}, degree {self.degree}"
        if nominal is not None:
            text += f", nominal {number_text(nominal)}"
        return text + (f", fit error {self.fit.error:.2g}" if self.fit else "")
