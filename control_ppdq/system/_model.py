"""What a parameter-dependent system is, apart from its signal names and python-control."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import control
import numpy as np

from ..core._box import Box
from ..core._text import interval_text
from ..core._types import Array, Interval, Span
from ..core._validation import as_rates, as_span
from ..core._warnings import warn
from ..core._work import OutOfTime
from ..formula import _graph
from ..formula._formula_text import UndefinedError
from ..modeling._cancellation import value_at, without_cancellation
from ..modeling._matrices import Matrices, in_parameters, ranges_of
from ..modeling._matrix_functions import degree_of, formulas_behind, is_constant, names_in
from ..modeling._parametric import ParametricMatrix, formula_of, node_of
from ..modeling._polynomial import PolynomialMatrix
from ..proof._claim import rates_along
from ..proof._lyapunov import StabilityClaim
from ..proof._scope import Fit, Scope
from ..proof.arithmetic._model_enclosure import require_defined
from ..regions import Region, read_region
from ._parameter import (
    Parameter,
    Parameters,
    Ranges,
    by_name,
    names_text,
    nominal_text,
    not_fixed,
)
from .fits._original import Derived, Original, Unfitted


@dataclass(frozen=True, eq=False)
class Model:
    """Four matrices, python-control's time base `dt`, and one or more parameters.

    If the matrices are a fit, `fit` is its record and `original` the model that it stands in for.
    """

    matrices: Matrices
    dt: Any
    parameters: Parameters
    fit: Fit | None = None
    original: Original | None = None

    @property
    def parameter(self) -> Parameter:
        """The only parameter, for the calls that take no more."""
        if len(self.parameters) > 1:
            raise ValueError(
                f"This call takes a system in one parameter, but this one depends on "
                f"{names_text(self.parameters)}. Fix all but one, as in "
                f"sys.at({self.parameters[-1].name}=...)."
            )
        return self.parameters[0]

    @property
    def is_constant(self) -> bool:
        return not names_in(*self.matrices) and all(map(is_constant, self.matrices))

    @property
    def stated_parameters(self) -> Parameters:
        """The parameters, of which a constant system with default settings states none."""
        is_silent = self.is_constant and not self.fit and self.parameters[0].is_default
        return () if is_silent else self.parameters

    @property
    def nominals(self) -> dict[str, float]:
        return {name: value for name, _, value in self.parameters if value is not None}

    @property
    def exact(self) -> Original | None:
        """The model that the user gave, if it is known."""
        return self.original if self.fit else Unfitted(self.matrices)

    def in_parameters(self, parameters: Parameters) -> Model:
        """Return this model with other ranges, or another name for its only parameter."""
        ranges = {name: interval for name, interval, _ in parameters}
        return replace(self, matrices=in_parameters(self.matrices, ranges), parameters=parameters)

    def with_matrices(self, matrices: Matrices) -> Model:
        """Return another model, which is no fit, with this time base and these parameters."""
        return Model(matrices, self.dt, self.parameters).in_parameters(self.parameters)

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

    def value(self, letter: str, point: Mapping[str, float]) -> Array:
        """Return one matrix at `point`, which needs only the parameters that it varies with."""
        matrix = getattr(self.matrices, letter)
        if isinstance(matrix, PolynomialMatrix):
            needed = self.parameters if matrix.degree else ()
        elif is_constant(matrix) and not matrix.parameters.keys() <= point.keys():
            return np.array(node_of(matrix).fixed)
        else:
            needed = tuple(p for p in self.parameters if p.name in matrix.parameters)
        if missing := [parameter for parameter in needed if parameter.name not in point]:
            raise not_fixed(f"{letter} depends", missing)
        return value_at(matrix, point)

    def at(self, point: Mapping[str, float]) -> list[Array]:
        """Return the four matrices at `point`, and warn if that extrapolates a fit."""
        for name, rho in point.items():
            if self.fit and not self.fit.interval[0] <= rho <= self.fit.interval[1]:
                warn(
                    f"{name} = {rho:g} is outside {interval_text(self.fit.interval)}, "
                    "where the model was fitted, so these matrices are extrapolated."
                )
        return [self.value(letter, point) for letter in "ABCD"]

    def partly_at(self, point: Mapping[str, float]) -> Model:
        """Return the model in the parameters that `point` leaves free."""
        values = {name: _graph.constant(value) for name, value in point.items()}
        nodes = [_graph.substituted(node_of(matrix), values) for matrix in self.matrices]
        try:
            for node in (node for root in nodes for node in root.walk()):
                _evaluate_if_fixed(node)
        except UndefinedError as error:
            place = ", ".join(f"{name} = {value:g}" for name, value in point.items())
            raise UndefinedError(f"There is no model at {place}. {error}", point) from None
        left = tuple(parameter for parameter in self.parameters if parameter.name not in point)
        matrices = Matrices(*(formula_of(node, {}) for node in nodes))
        return Model(matrices, self.dt, left).in_parameters(left)

    def on(self, interval: Ranges | None, letters: str = "A") -> Model:
        """Return the model for proofs on `interval`, where the matrices `letters` must exist."""
        given = by_name(interval, self.parameters, "interval")
        parameters = tuple(p._replace(interval=p.span(given.get(p.name))) for p in self.parameters)
        model = replace(self, parameters=parameters)
        if len(parameters) == 1:
            matrices = without_cancellation(self.matrices, model.span, self.parameter.name)
            model = replace(model, matrices=matrices)
        needed = [getattr(model.matrices, letter) for letter in letters]
        formulas = [node_of(M) for M in needed if isinstance(M, ParametricMatrix)]
        require_defined(formulas, Box.spanning(model.span))
        return model

    def on_in_time(self, interval: Ranges | None, letters: str) -> Model:
        """As `on`, for a search that has its own answer to a time limit that has run out."""
        try:
            return self.on(interval, letters)
        except OutOfTime:
            return self.on(interval, "")

    @property
    def span(self) -> Span:
        """The range of the only parameter, or else a dict of all."""
        if len(self.parameters) == 1:
            return self.parameter.span()
        return as_span({parameter.name: parameter.span() for parameter in self.parameters})

    def claim(
        self, interval: Ranges | None = None, region: Region | None = None, rate: Any = 0
    ) -> StabilityClaim:
        """Read a call's arguments into the claim that this model is stable."""
        return self.on(interval).own_claim(region, rate)

    def own_claim(self, region: Region | None = None, rate: Any = 0) -> StabilityClaim:
        """Return the claim on the model's own range, for a model that `on` gave."""
        A, name, discrete = self.matrices.A, self.parameters[0].name, bool(self.dt)
        if A.shape[0] == 0:
            raise ValueError(
                "The system is a static gain, with no poles. Connect it to a plant first."
            )
        region = read_region(region, discrete)
        if isinstance(rate, Mapping):
            given = by_name(rate, self.parameters, "rate")
            rate = given if len(self.parameters) > 1 else given.get(name, 0)
        box = Box.spanning(self.span, name)
        rates = rates_along(box, as_rates(rate, self.span, discrete))
        return StabilityClaim(A, box, region, discrete, rates, Scope(fit=self.fit))

    def domain_claim(self, within: Interval | None, region: Region | None) -> StabilityClaim:
        """Return the claim on `within`, which may hold values at which there is no model."""
        span, matrices = within or self._reach(), self.matrices
        is_bounded = math.isfinite(span[1] - span[0])
        # Only on a bounded range is there a size to measure the rounding of typed coefficients by.
        for seen in filter(None, [span, None if is_bounded else self.parameter.interval]):
            matrices = without_cancellation(matrices, seen, self.parameter.name)
        searched = (self.parameter._replace(interval=span),)
        return replace(self, matrices=matrices, parameters=searched).own_claim(region)

    def _reach(self) -> Interval:
        """Return the range that every table in A covers."""
        grids = [
            grid
            for formula in formulas_behind(self.matrices.A)
            for node in formula.walk()
            if node.operation == "table"
            for argument, grid in zip(node.operands, node.data[1:], strict=True)
            if argument.operation == "parameter"
        ]
        low = max((float(grid[0]) for grid in grids), default=-math.inf)
        return low, min((float(grid[-1]) for grid in grids), default=math.inf)

    def describe(self) -> str:
        text = ", ".join(parameter.describe() for parameter in self.parameters)
        if (degree := degree_of(*self.matrices)) is not None:
            text += f", degree {degree}"
        text += nominal_text(self.parameters)
        return text + (f", fit error {self.fit.error:.2g}" if self.fit else "")


def _evaluate_if_fixed(node: _graph.Node) -> None:
    """Raise `UndefinedError` if the operation `node` fails whatever the parameters are."""
    if node.operation == "divide":
        node = _graph.divide(_graph.constant(1.0), node.operands[1])
    elif node.operation == "solve":
        node = _graph.solve(node.operands[0], _graph.constant(np.eye(node.shape[0])), *node.data)
    if not node.names and (node.operation == "table" or np.isnan(node.fixed).any()):
        formula_of(node, {})()


def parameters_of(matrices: Matrices) -> Parameters:
    """Return the parameters that formulas name, in the order in which they appear."""
    return tuple(Parameter(name, span) for name, span in ranges_of(matrices).items())


def connected(operation: Callable[..., Matrices], parts: Sequence[Model]) -> Model:
    """Return what `operation` makes of `parts`, with their common time base and parameters."""
    dt = None
    for part in parts:
        try:
            dt = control.common_timebase(dt, part.dt)
        except ValueError:
            raise ValueError(
                f"The time bases differ: dt={dt} and dt={part.dt}. Bring both systems to "
                "one, with sample()."
            ) from None
    parameters = common_parameters(parts)
    if len(parameters) > 1 and any(part.fit for part in parts):
        raise ValueError(
            f"The systems depend on different parameters, {names_text(parameters)}, but a fit is "
            "in one. If they are one quantity, rename one with pdss(sys, parameter=...); if not, "
            'fix one with .at(...), or write the fitted model with parameter("v") or table.'
        )
    ranges = {name: interval for name, interval, _ in parameters}
    parts = [replace(part, matrices=in_parameters(part.matrices, ranges)) for part in parts]
    return Model(parts[0].matrices, dt, parameters).derived(operation, *parts)


def common_parameters(parts: Sequence[Model]) -> Parameters:
    """Intersect the ranges of each name, and keep a nominal value on which all agree."""
    varying = [p for part in parts if not part.is_constant for p in part.parameters]
    stated = [p for part in parts for p in part.stated_parameters] or [Parameter()]
    fitted = [part.parameter for part in parts if part.fit]
    common = []
    for name in dict.fromkeys(p.name for p in varying + fitted or stated[:1]):
        parameter = reduce(Parameter.shared_with, (p for p in stated if p.name == name))
        nominals = {p.nominal for p in varying if p.name == name}
        common.append(parameter._replace(nominal=nominals.pop() if len(nominals) == 1 else None))
    return tuple(common)
