"""Vertices of polytopes and boxes, from the forms in which people have them."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import control
import numpy as np
from flint import fmpq_mat

from ...core._types import Array, Interval
from ...core._validation import as_interval, real_number
from ...errors import ProblemTooLargeError
from ...modeling._polynomial import PolynomialMatrix
from ...numerics import _series
from ...numerics._scaling import is_singular
from ...numerics._stack import side_by_side
from ...proof._claim import Scope
from ...proof._polytope import PolytopeClaim, reading_of
from ...proof.arithmetic._exact import rational
from ...proof.witness._pencil import Pencil
from ...readers._frames import Signals
from ...readers._reading import (
    is_state_matrix,
    read_characteristic,
    read_coefficients,
    read_constant_matrices,
    stand_ins_of,
)
from ...regions import Region, read_region

# The corners of 12 parameters; the LMI has a block for each.
MAX_VERTICES = 4096
# A smooth term that is not multi-linear shows at almost any point, so a few are enough.
_LINEARITY_SAMPLES = 12
# This leaves room for the rounding of a sum over all corners.
_LINEARITY_TOLERANCE = 1e-11
# Probes on an edge keep to its middle, where a curve is farthest from its chord.
_MID_EDGE = (0.3, 0.7)
# An entry this small beside the largest may be the rounding error of a zero.
_ROUNDED_ZERO = 1e-13


class MatrixFraction(NamedTuple):
    """Two polynomial matrices in s or z: a plant :math:`BA^{-1}`, or a controller :math:`X^{-1}Y`.

    A plain pair ``(numerator, denominator)`` does as well.

    Attributes
    ----------
    numerator : PolynomialMatrix
        B of a plant, or Y of a controller.
    denominator : PolynomialMatrix
        A of a plant, or X of a controller.

    See Also
    --------
    robust_controller
    """

    numerator: Any
    denominator: Any


def padded(stacks: Sequence[Array], name: str) -> Array:
    """Stack polynomials of one shape, with zeros for missing powers."""
    if len({stack.shape[1:] for stack in stacks}) > 1:
        shapes = sorted({stack.shape[1:] for stack in stacks})
        raise control.ControlDimension(f"{name} must be of one shape, but have shapes {shapes}.")
    count = max(map(len, stacks))
    return np.array([np.pad(stack, ((0, count - len(stack)), (0, 0), (0, 0))) for stack in stacks])


def pencil_of(stack: Array) -> Pencil:
    """Return the pencil whose eigenvalues are the roots of one polynomial matrix."""
    return Pencil.of_mix(side_by_side(stack)[None], [Fraction(1)])


def _transfer_function(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """Return the correctly rounded numerator and denominator of a SISO system, with every pole.

    By the determinant lemma, ``C adj(sI - A) B = det(sI - A + BC) - det(sI - A)``.
    """
    if A.size == 0:
        return D[0], np.ones(1)
    a, b, c = (fmpq_mat([[rational(x) for x in row] for row in M.tolist()]) for M in (A, B, C))
    denominator = a.charpoly()
    numerator = (a - b * c).charpoly() + (rational(D.item()) - 1) * denominator
    top, bottom = ([float(p[k]) for k in range(len(A) + 1)] for p in (numerator, denominator))
    return np.array(top), np.array(bottom)


def fraction(value: Any, name: str) -> tuple[Array, Array]:
    """Return the coefficients of a numerator and a denominator."""
    if isinstance(value, control.StateSpace) and value.issiso():
        value = _transfer_function(*read_constant_matrices(value, "ABCD", name))
    if isinstance(value, control.TransferFunction) and value.issiso():
        value = (value.num_array[0, 0][::-1], value.den_array[0, 0][::-1])
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            f"{name} must be a SISO transfer function, or a pair (numerator, denominator) of "
            f"polynomial matrices, but is a {type(value).__name__}."
        )
    return read_coefficients(value[0], name), read_coefficients(value[1], name)


def as_vertices(vertices: Any, name: str) -> list[Any]:
    if isinstance(vertices, PolynomialMatrix | control.InputOutputSystem | MatrixFraction):
        return [vertices]
    if isinstance(vertices, str | Mapping) or not hasattr(vertices, "__iter__"):
        raise TypeError(f"{name} must be a list of vertices, but is a {type(vertices).__name__}.")
    items = list(itertools.islice(vertices, MAX_VERTICES + 1))
    _check_count(len(items), f"{name} holds more than {MAX_VERTICES} vertices")
    if not items:
        raise ValueError(f"{name} is empty. Pass one vertex or more.")
    return list(Signals().aligned(items, "A", name))


def _check_count(count: int, subject: str) -> None:
    if count > MAX_VERTICES:
        raise ProblemTooLargeError(
            f"{subject}; the limit is {MAX_VERTICES}, or 12 parameters. Fix the parameters that "
            "matter least, or merge those that enter together."
        )


def time_base(vertices: Sequence[Any], dt: Any) -> float | bool:
    """Return the dt that the python-control systems among `vertices` share with `dt`."""
    if dt is not None and not isinstance(dt, bool) and real_number(dt, "dt") < 0:
        raise ValueError(f"dt is {dt}. Pass 0 for continuous time, or True or a period.")
    try:
        for vertex in vertices:
            if isinstance(vertex, control.InputOutputSystem):
                dt = control.common_timebase(dt, vertex.dt)
    except ValueError:
        raise ValueError(
            "The time bases of the vertices and dt differ. Give all the same."
        ) from None
    return dt or 0


def read_claim(
    vertices: list[Any],
    bounds: dict[str, Interval] | None,
    region: Region | None,
    dt: Any,
    name: str = "vertices",
) -> PolytopeClaim:
    discrete = bool(time_base(vertices, dt))
    stacks = padded([read_characteristic(vertex, name) for vertex in vertices], name)
    if stacks.shape[1] == 1:
        raise ValueError(
            f"{name} is constant in s, and has no roots. Pass a state matrix as a plain array."
        )
    for k, stack in enumerate(stacks):
        if is_singular(stack[-1]):
            raise ValueError(
                f"The leading coefficient, of s^{len(stack) - 1}, is singular"
                f"{f' at vertex {k}' if len(stacks) > 1 else ''}, so some roots are at infinity. "
                "Multiply each column of lower degree by a stable factor such as (s + 1), or "
                "use a state-space model. polynomial_roots gives the finite roots."
            )
    N = _series.frozen(side_by_side(stacks))
    degree = None if all(map(is_state_matrix, vertices)) else stacks.shape[1] - 1
    # The reading shows a parameter that was taken for s.
    reading = reading_of(len(stacks), stacks.shape[2], degree, discrete)
    scope = Scope(stand_ins=stand_ins_of(*vertices))
    return PolytopeClaim(N, read_region(region, discrete), discrete, bounds, reading, scope)


def require_function(model: Any) -> None:
    if isinstance(model, control.LTI):
        raise TypeError(
            "model is a system, but must be a function of the parameters. For a system that "
            "depends on them, call its robust_stability(bounds)."
        )
    if not callable(model):
        raise TypeError("model must be a function of the parameters that bounds names.")


def read_bounds(bounds: Any) -> dict[str, Interval]:
    if not isinstance(bounds, Mapping) or not all(isinstance(name, str) for name in bounds):
        raise TypeError('bounds must be a dict such as {"m": (1, 3), "c": (0.5, 2)}.')
    if not bounds:
        raise ValueError("bounds is empty. Name one parameter or more.")
    return {name: as_interval(span, f"bounds[{name!r}]") for name, span in bounds.items()}


def multilinear_weights(points: Array) -> Array:
    """Return the weights on a box's corners, for rows of coordinates in [0, 1]."""
    weights = np.ones((len(points), 1))
    for u in points.T:
        weights = (weights[:, :, None] * np.stack([1 - u, u], axis=1)[:, None]).reshape(len(u), -1)
    return weights


def box_point(bounds: Mapping[str, Interval], point: Sequence[float] | Array) -> dict[str, float]:
    """Return the named values at coordinates in [0, 1] along the axes that vary."""
    coordinates = iter(point)
    values = {}
    for name, (low, high) in bounds.items():
        u = float(next(coordinates)) if low < high else 0.0
        values[name] = min(max((1 - u) * low + u * high, low), high)
    return values


def box_vertices(model: Callable[..., Any], bounds: Mapping[str, Sequence[float]]) -> list[Any]:
    """Return `model` at the corners of a box, after checking that it is multi-linear.

    Corners prove nothing about any other model. The check compares `model` with the
    multi-linear interpolant of its corners at 12 fixed, scattered points and along each axis,
    to a relative 1e-11 for each coefficient.

    Parameters
    ----------
    model : callable
        ``model(**parameters)`` gives a vertex for `polytope_stability`, or a plant for
        `robust_controller`.
    bounds : mapping
        ``{name: (low, high)}``. The last name changes fastest in the result.

    Raises
    ------
    ValueError
        If `model` is not affine in each parameter while the others are held.

    See Also
    --------
    box_stability, robust_controller

    Examples
    --------
    >>> box_vertices(lambda a, b: [[-a * b]], {"a": (1, 2), "b": (3, 4)})
    [[[-3.0]], [[-4.0]], [[-6.0]], [[-8.0]]]
    """
    require_function(model)
    box = read_bounds(bounds)
    axes = [name for name, (low, high) in box.items() if low < high]
    _check_count(2 ** len(axes), f"A box of {len(axes)} parameters has {2 ** len(axes)} vertices")
    random = np.random.default_rng(0)
    # Points on edges come first, so that the message can name the parameter at fault.
    on_edges = np.where(np.eye(len(axes)), random.uniform(*_MID_EDGE, len(axes)), 1.0)
    probes = np.vstack([on_edges, random.uniform(size=(_LINEARITY_SAMPLES, len(axes)))])
    corners = itertools.product((0, 1), repeat=len(axes))
    vertices, numbers = [], []
    for point in (*corners, *probes):
        # A model may fill and return the same object each time.
        vertices.append(copy.deepcopy(model(**box_point(box, point))))
        numbers.append(_numbers(vertices[-1]))
    count = 2 ** len(axes)
    # In a narrow box far from zero, rounding moves the probes by more than the tolerance.
    lows, highs = np.reshape([box[name] for name in axes], (-1, 2)).T
    called = [[box_point(box, probe)[name] for name in axes] for probe in probes]
    probes = (called - lows) / (highs - lows)
    for part in zip(*numbers, strict=True):
        values = padded(part, "The values of model").reshape(len(part), -1)
        sizes = np.abs(values).max(axis=0)
        misfit = np.abs(multilinear_weights(probes) @ values[:count] - values[count:])
        # Each entry is judged by its own size: in other units a tiny one may decide stability.
        is_bent = misfit > _LINEARITY_TOLERANCE * sizes
        if (faults := np.flatnonzero(is_bent.any(axis=1))).size:
            is_tiny = sizes[is_bent.any(axis=0)].max() < _ROUNDED_ZERO * sizes.max()
            hint = " If its tiny entries are rounding errors, set them to zero." if is_tiny else ""
            where = f" in {axes[faults[0]]!r}" if faults[0] < len(axes) else ""
            raise ValueError(
                f"model is not multi-linear{where}, so its vertices prove nothing. Make the "
                "offending term, such as 1/m or v**2, a parameter of its own; or keep a mass on "
                f"the left, in a polynomial matrix in s.{hint}"
            )
    return vertices[:count]


def _numbers(value: Any) -> tuple[Array, ...]:
    is_pair = isinstance(value, tuple) and len(value) == 2
    # Two rows of a state matrix are plain, and of one length.
    if is_pair and not any(isinstance(part, PolynomialMatrix) for part in value):
        is_pair = np.shape(value[0]) != np.shape(value[1])
    if isinstance(value, control.TransferFunction | MatrixFraction) or is_pair:
        return fraction(value, "The value of model")
    return (read_characteristic(value, "The value of model"),)
