"""From continuous to discrete time."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import control
import numpy as np

from ..core._box import Box
from ..core._types import Array, Interval
from ..core._validation import positive_number, real_number, warn
from ..formula._formula_text import UndefinedError
from ..formula._matrix import MatrixFunction, model_matrix, node_of, rounded_series
from ..numerics import _series
from ..proof.algebra._knots import inner_knots
from ..proof.arithmetic._model_enclosure import enclosure_of
from . import _connections
from ._model import Model, names_text
from .fits import _original
from .fits._fitting import Goal, fit_function

# A sampled model's poles crowd near 1, so its fit needs more digits than others.
SAMPLING_TOLERANCE = 1e-10
# The methods of sampling that are generalized bilinear transforms, with the alpha of each.
_ALPHAS = {"euler": 0.0, "forward_diff": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}
# What results call those, since none of them is the plant behind a hold.
_RULES = {0.0: "Euler's rule", 0.5: "Tustin's rule", 1.0: "the backward difference"}
# A fit has sampled at least the Chebyshev nodes of this degree.
_SEEN_DEGREE = 64
# A feature below this share of its entry is taken for rounding.
_LEAST_FEATURE = 1e-9


class Method(NamedTuple):
    """The arguments of `control.sample_system`."""

    Ts: float
    name: str
    alpha: float | None
    prewarp: float | None


def discretized(model: Model, method: Method, goal: Goal) -> Model:
    """Apply a bilinear transform exactly, or fit what python-control gives for another method."""
    if model.dt:
        raise ValueError(f"The system is already discrete, with dt={model.dt}.")
    model.require_matrices()
    if method.name != "gbt" and method.name not in _ALPHAS:
        return _fitted(model, method, goal)
    step, alpha = _read_bilinear(method)
    sampled = model.derived(partial(_connections.bilinear, step=step, alpha=alpha))
    if model.matrices.A.shape[0]:
        rule = _RULES.get(alpha, f"the bilinear rule with alpha = {alpha:g}")
        sampled = sampled.standing_in_as(f"a discretization by {rule}")
    return replace(sampled, dt=method.Ts)


def _read_bilinear(method: Method) -> tuple[float, float]:
    """Return the step and the alpha of a bilinear transform, as python-control reads them."""
    step, alpha = method.Ts, _ALPHAS.get(method.name, method.alpha)
    if alpha is None or not 0 <= real_number(alpha, "alpha") <= 1:
        raise ValueError(f'method="gbt" needs an alpha from 0 to 1, but alpha is {alpha!r}.')
    if method.prewarp is not None and alpha != _ALPHAS["tustin"]:
        warn("prewarp_frequency ignored: it applies to Tustin's method only.")
    elif method.prewarp is not None:
        frequency = positive_number(method.prewarp, "prewarp_frequency")
        if frequency * step >= math.pi:
            raise ValueError(f"prewarp_frequency must be below pi / Ts = {math.pi / step:g}.")
        step = 2 * math.tan(frequency * step / 2) / frequency
    return step, float(alpha)


def _fitted(model: Model, method: Method, goal: Goal) -> Model:
    """Fit what `control.sample_system` gives, on the model's range."""
    if len(model.parameters) > 1:
        raise ValueError(
            f"method={method.name!r} takes a system in one parameter, but this one depends on "
            f"{names_text(model.parameters)}. Fix all but one, as in "
            f"sys.at({model.parameters[-1].name}=...)."
        )
    name, span = model.parameter.name, model.checked().box.interval

    def sampled_at(rho: float) -> control.StateSpace:
        frozen = control.StateSpace(*model.at({name: rho}), 0, remove_useless_states=False)
        return _original.discretized(frozen, *method)

    points = [rho for matrix in model.matrices for rho in _missed_by_nodes(matrix, span)]
    fitted, fit = fit_function(sampled_at, span, goal, also_at=points), model.fit
    if not model.is_constant:
        fit = fitted.fit & fit if fit else fitted.fit
    original = _original.Discretized(tuple(method), [model.exact]) if fit and model.exact else None
    return replace(model, matrices=fitted.matrices, dt=method.Ts, fit=fit, original=original)


def _missed_by_nodes(matrix: MatrixFunction, span: Interval, most: int = 16) -> list[float]:
    """Return values at which `matrix` does what the fit's nodes do not show, such as a spike.

    The fit samples those too, so that its error counts them.
    """
    series = rounded_series(matrix)
    if span[0] == span[1] or (series is not None and series.degree <= _SEEN_DEGREE):
        return []
    seen = matrix(_series.chebyshev_nodes(_SEEN_DEGREE, span))
    interpolant = _series.combine(_series.interpolation(_SEEN_DEGREE), seen)
    peaks = np.abs(seen).max(axis=0, initial=0)
    if not peaks.size:
        return []
    least = _LEAST_FEATURE * np.maximum(peaks, _LEAST_FEATURE * (peaks.max() or 1.0))
    points = np.unique(np.concatenate(list(_resolving_nodes(matrix, span, least))))
    basis = _series.basis_values(_series.to_unit(points, span), _SEEN_DEGREE, "chebyshev")
    misses = (np.abs(matrix(points) - _series.combine(basis, interpolant)) / least).max(axis=(1, 2))
    return [float(points[k]) for k in np.argsort(-misses)[:most] if misses[k] > 1]


def _resolving_nodes(
    matrix: MatrixFunction, span: Interval, accuracy: Array, most_splits: int = 200
) -> Iterator[Array]:
    """Yield the nodes of cells on which an enclosure shows `matrix` to be a short series."""
    (knots,) = inner_knots([node_of(matrix)], Box.of(span))
    cells = deque(pairwise([span[0], *knots, span[1]]))
    while cells:
        low, high = cell = cells.popleft()
        try:
            enclosure = enclosure_of(model_matrix(matrix), Box.of(cell))
            degree = len(enclosure.series)
            is_resolved = bool(
                (enclosure.radius <= accuracy + _LEAST_FEATURE * enclosure.size).all()
            )
        except UndefinedError:
            degree, is_resolved = 2, False
        yield _series.chebyshev_nodes(degree, cell)
        if not is_resolved and most_splits > 0:
            middle, most_splits = low / 2 + high / 2, most_splits - 1
            cells += [(low, middle), (middle, high)]
