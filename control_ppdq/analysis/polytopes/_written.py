"""The function behind a box, called on named parameters so that it is proved as written."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core._box import Box
from ...core._budget import Budget
from ...core._types import Array, Interval
from ...core._validation import MAX_PARAMETERS, warn
from ...core._work import ignoring_warnings
from ...formula._formula_text import UndefinedError
from ...formula._graph import coefficients_in
from ...formula._matrix import as_written, node_of
from ...modeling._operators import unnamed_parameter_as
from ...modeling._parametric import ParametricMatrix, formula_of, parameter, read_formula
from ...proof._claim import Scope
from ...proof._polytope import WrittenBoxClaim, claim_on, companion_formula, reading_of
from ...proof.algebra._exact_formula import NotRational, RationalForm
from ...proof.algebra._positivity import EXACT_CHECK
from ...proof.arithmetic._model_enclosure import require_defined
from ...readers._reading import is_state_matrix, read_characteristic, stand_ins_of
from ...regions import Region, read_region
from ._vertices import MAX_VERTICES, box_point, time_base

# The name that s takes among the parameters. No keyword argument is spelled like it.
_S = "s (Laplace)"
# A function may treat formulas otherwise than numbers, as with isinstance. That shows at almost
# any point, so this many are compared.
_COMPARED_POINTS = 2
# There an entry may differ by this share of its size, which is far more than its rounding.
_ENTRY_TOLERANCE = 1e-8
# An entry that should be zero may differ by this share of the largest.
_ROUNDED_ZERO = 1e-14


def taking_four_matrices(model: Callable[..., Any]) -> Callable[..., Any]:
    """Return `model`, with A alone in place of a tuple ``(A, B, C, D)``."""
    reading: list[bool] = []

    def state_part(**values: Any) -> Any:
        value = model(**values)
        if not reading:
            reading.append(_is_four_matrices(value))
        return value[0] if reading[0] else value

    return state_part


def _is_four_matrices(value: Any) -> bool:
    if not isinstance(value, tuple) or len(value) != 4 or np.ndim(value[0]) != 2:
        return False
    if len(set(map(np.shape, value))) > 1:
        return True
    warn(
        "model gives a tuple of four matrices of one shape, which is read as the coefficients of "
        "a cubic in s. If they are A, B, C and D, return A alone; if not, return a list."
    )
    return False


class Written(NamedTuple):
    """The `terms` of a model's formula on `box`, and its `claim` or else the `obstacle` to one."""

    terms: list[ParametricMatrix]
    box: Box
    claim: WrittenBoxClaim | None
    obstacle: str = ""

    def require_multilinear(self) -> None:
        """Refuse a formula that its corners do not determine, as no test on samples can."""
        with Budget(EXACT_CHECK), suppress(NotRational, ValueError):
            form = RationalForm(self.box)
            ratios = [x for term in self.terms for x in form.evaluate(node_of(term)).flat]
            if all(x.denominator.is_constant() and max(x.numerator.degrees()) < 2 for x in ratios):
                return
        raise ValueError(
            "model is not multi-linear, so its vertices prove nothing, and it cannot be proved as "
            f"written. {self.obstacle}"
        )


def as_formula(
    model: Callable[..., Any], bounds: dict[str, Interval], region: Region | None, dt: Any
) -> Written | None:
    """Return `model` as a formula, or ``None`` if it does not give one."""
    axes = {name: span for name, span in bounds.items() if span[0] < span[1]}
    if not 1 < 2 ** len(axes) <= MAX_VERTICES or _S in bounds:
        return None
    shares = np.random.default_rng(0).uniform(size=(_COMPARED_POINTS, len(axes)))
    first, *others = points = [box_point(bounds, share) for share in shares]
    value = model(**first)
    stacks = [read_characteristic(value, "The value of model")]
    is_state, discrete = is_state_matrix(value), bool(time_base([value], dt))
    terms = _traced(model, first | {name: parameter(name, axes[name]) for name in axes}, is_state)
    stacks += [read_characteristic(model(**point), "The value of model") for point in others]
    if terms is None or len(terms) < 2 or not all(node_of(x).names <= axes.keys() for x in terms):
        return None
    box = Box(tuple(axes.values()), tuple(axes))
    if len(axes) <= MAX_PARAMETERS:
        require_defined([node_of(term) for term in terms], box)
    if not all(_agrees(terms, *pair) for pair in zip(points, stacks, strict=True)):
        return None
    if len(axes) > MAX_PARAMETERS:
        return Written(terms, box, None, f"Fix all but {MAX_PARAMETERS} of its parameters.")
    try:
        A = companion_formula(ParametricMatrix.block([[-x for x in terms[:-1]]]), terms[-1])
        require_defined([node_of(A)], box)
    except UndefinedError as error:
        # A root passes through infinity, which a pencil can follow and a state matrix cannot.
        return Written(terms, box, None, str(error))
    degree = None if is_state else len(terms) - 1
    reading = reading_of(2 ** len(axes), terms[0].shape[0], degree, discrete)
    formula = claim_on(A, bounds, read_region(region, discrete), discrete)
    formula = replace(formula, scope=Scope(stand_ins=stand_ins_of(value)))
    return Written(terms, box, WrittenBoxClaim(formula, bounds, reading))


def _traced(
    model: Callable[..., Any], symbols: dict[str, Any], is_state: bool
) -> list[ParametricMatrix] | None:
    """Return the coefficients of the polynomial matrix in s that `model` gives, or of sI - A."""
    try:
        # The calls on numbers give the warnings that matter.
        with ignoring_warnings(Warning), nullcontext() if is_state else unnamed_parameter_as(_S):
            value = model(**symbols)
            if is_state:
                if getattr(value, "fit_error", 0):
                    return None
                A = as_written(value.matrices.A) if hasattr(value, "fit_error") else value
                A = formula_of(node_of(read_formula(A, "A")), {})
                return [-A, read_formula(np.eye(A.shape[0]), "I")]
            if isinstance(value, list | tuple) and np.ndim(value[0]) == 2:
                nodes = [node_of(read_formula(term, "A coefficient")) for term in value]
            else:
                nodes = coefficients_in(node_of(read_formula(value, "N")), _S)
        return [formula_of(node, {}) for node in nodes]
    except Exception:
        # The function is the user's, and may fail in any way on what is not a number.
        return None


def _agrees(terms: list[ParametricMatrix], point: dict[str, float], stack: Array) -> bool:
    # A leading coefficient may be zero at this point, and not at others.
    stack = np.pad(stack, [(0, max(len(terms) - len(stack), 0)), (0, 0), (0, 0)])
    if [term.shape for term in terms] != [term.shape for term in stack]:
        return False
    noise = _ROUNDED_ZERO * np.abs(stack).max(axis=(1, 2), keepdims=True)
    misfit = np.abs(np.array([term(point) for term in terms]) - stack)
    return bool((misfit <= _ENTRY_TOLERANCE * np.abs(stack) + noise).all())
