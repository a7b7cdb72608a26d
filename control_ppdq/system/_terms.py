"""Systems that may be improper, such as ``tau s + 1`` or an ideal PID, and their algebra.

A term of degree k is held as an ordinary model whose inputs are u, s u, ..., s^k u. So every
operation is a connection of models, which rounds nothing and cancels nothing. Here s stands for z
too.

Letting s pass a coefficient leaves out that coefficient's own change. For constant parameters this
is exact; for the others the model is marked with `CONSTANT_UNDER_S`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial, reduce

import numpy as np
from control import ControlDimension

from ..core._types import AnyArray, Array
from ..core._validation import MAX_SYSTEM_DEGREE
from ..errors import ProblemTooLargeError
from ..formula import _graph
from ..formula._formula_text import UndefinedError
from ..formula._matrix import (
    Matrices,
    MatrixFunction,
    ModelMatrix,
    from_node,
    is_constant,
    is_same,
    node_of,
    nonzero_entries,
    rounded_series,
)
from ..formula._matrix_algebra import block, negated, product, submatrix, total
from ..formula._polynomial import Polynomial
from ..formula._values import values_at
from ..numerics._scaling import balancing
from ..proof._claim import CONSTANT_UNDER_S
from ..readers._reading import static_gain
from ..readers._symbols import nonzero_for_some_value
from . import _connections
from ._model import Model, Parameter, TimeBase, connected

_NO_INVERSE = (
    "The divisor has no inverse: its leading coefficient is zero or singular, or is that of a "
    "delay or a block. For a loop with several channels, write (np.eye(n) + L) ** -1."
)
_THROUGH_CHANNEL = (
    "A power of s would have to pass through a delay or an uncertain block. Divide it by its "
    "filter first, in parentheses, as in G * (s / (0.01 * s + 1))."
)
# The place of a column of zeros, for `_with_inputs`.
_ZERO = -1


class NoStateSpaceForm(ValueError):
    """An operation on terms has no result in the order in which it was tried."""


@dataclass(frozen=True, eq=False)
class Term:
    """A transfer matrix that may be improper: `model` has the inputs u, s u, ..., s^`degree` u."""

    model: Model
    degree: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        outputs, inputs = self.model.matrices.D.shape
        return outputs, inputs // (self.degree + 1)

    @property
    def is_scalar(self) -> bool:
        return self.shape == (1, 1)

    @property
    def is_square(self) -> bool:
        return self.shape[0] == self.shape[1]

    @property
    def order(self) -> int:
        """The number of states, with the places of blocks and delays."""
        return self.model.matrices.A.shape[0]

    @property
    def is_gain(self) -> bool:
        return not (self.degree or self.order)

    def equals(self, other: Term) -> bool:
        """Tell whether the two were written alike, on the same ranges."""
        a, b = self.model, other.model
        rest = (field.name for field in fields(Model) if field.name != "matrices")
        return (
            self.degree == other.degree
            and all(map(is_same, a.matrices, b.matrices))
            and all(getattr(a, name) == getattr(b, name) for name in rest)
        )


def constant(gain: Array) -> Term:
    return Term(Model(static_gain(Polynomial.constant(gain)), None, (Parameter(),)))


def polynomial(coefficients: Array, dt: TimeBase) -> Term:
    """Return a scalar polynomial, given numbers from the lowest power up."""
    model = constant(coefficients[None]).model
    return Term(replace(model, dt=dt), len(coefficients) - 1)


def identity(a: Term) -> Term:
    """Return the unit gain on the inputs of `a`, which exists only where that does."""
    return Term(proper_part(a).derived(_connections.identity))


def treated_as_constant(term: Term) -> Term:
    return replace(term, model=term.model.standing_in_as(CONSTANT_UNDER_S))


def does_commute(a: Term, b: Term) -> bool:
    """Tell whether the order of two factors, of which one is scalar, matters under no rate."""
    return all(x.is_gain or y.model.is_constant for x, y in ((a, b), (b, a)))


# Sums and products


def negate(a: Term) -> Term:
    return Term(a.model.derived(_connections.negate), a.degree)


def append(terms: Sequence[Term]) -> Term:
    degree = max(term.degree for term in terms)
    models = [_padded(term, degree) for term in terms]
    model = reduce(lambda G, H: connected(_connections.append, [G, H]), models)
    if degree:
        ends = np.cumsum([term.shape[1] * (degree + 1) for term in terms])
        by_power = [x.reshape(degree + 1, -1) for x in np.split(np.arange(ends[-1]), ends[:-1])]
        model = _with_inputs(model, np.hstack(by_power).flat)
    return Term(model, degree)


def add(a: Term, b: Term) -> Term:
    """Return the parallel connection. A scalar term is added to every entry."""
    if degree := max(a.degree, b.degree):
        if a.is_scalar != b.is_scalar:
            ones = constant(np.ones(max(a.shape, b.shape)))
            a, b = (multiply(ones, term) if term.is_scalar else term for term in (a, b))
        _connections.require_parallel(a.shape, b.shape)
    model = connected(_connections.add, [_padded(a, degree), _padded(b, degree)])
    return lowered(Term(model, degree))


def multiply(a: Term, b: Term) -> Term:
    """Return b followed by a. A scalar factor acts on every channel."""
    if not (degree := a.degree + b.degree):
        return Term(connected(_connections.multiply, [a.model, b.model]))
    if degree > MAX_SYSTEM_DEGREE:
        raise ProblemTooLargeError(
            f"The product has degree {degree} in s; the limit is {MAX_SYSTEM_DEGREE}. Reduce it."
        )
    if a.is_scalar:
        a = append([a] * b.shape[0])
    elif b.is_scalar:
        b = append([b] * a.shape[1])
    _connections.require_series(a.shape, b.shape)
    return lowered(Term(connected(_connections.multiply, [a.model, _derivatives(b, a)]), degree))


def select(a: Term, rows: Sequence[int], columns: Sequence[int]) -> Term:
    inputs = [k * a.shape[1] + j for k in range(a.degree + 1) for j in columns]
    picking = partial(_connections.select, rows=list(rows), columns=inputs)
    return lowered(Term(a.model.derived(picking), a.degree))


def proper_part(a: Term) -> Model:
    """Return what acts on u itself. With no delay or block, that has all the dynamics."""
    return _with_inputs(a.model, range(a.shape[1])) if a.degree else a.model


def with_proper_part(a: Term, model: Model) -> Term:
    """Return `a`, which has no delay or block, with another `proper_part`."""
    if not a.degree:
        return Term(model)
    higher = [*[_ZERO] * a.shape[1], *range(a.shape[1], a.model.matrices.D.shape[1])]
    return add(Term(_with_inputs(a.model, higher).derived(_feedthrough), a.degree), Term(model))


def _feedthrough(G: Matrices) -> Matrices:
    return static_gain(G.D)


def _padded(term: Term, degree: int) -> Model:
    """Return the model of `term`, with unused inputs up to a higher `degree`."""
    if degree == term.degree:
        return term.model
    used, unused = (term.shape[1] * count for count in (term.degree + 1, degree - term.degree))
    return _with_inputs(term.model, [*range(used), *[_ZERO] * unused])


def _with_inputs(model: Model, columns: Iterable[int]) -> Model:
    return model.derived(partial(_pick_inputs, columns=list(columns)))


def _pick_inputs(G: Matrices, columns: list[int]) -> Matrices:
    return Matrices(G.A, _columns(G.B, columns), G.C, _columns(G.D, columns))


def _columns(M: MatrixFunction, columns: Iterable[int]) -> ModelMatrix:
    rows = M.shape[0]
    return submatrix(block([[M, np.zeros((rows, 1))]]), range(rows), list(columns))


def _used_inputs(term: Term) -> AnyArray:
    """Mark the inputs that act, in one row for each power of s."""
    _, B, _, D = term.model.matrices
    used = nonzero_for_some_value(node_of(block([[B], [D]]))).any(axis=0)
    return np.asarray(used.reshape(term.degree + 1, -1))


def _varying_entries(M: MatrixFunction) -> AnyArray:
    return np.asarray(np.isnan(node_of(M).fixed))


def _derivatives(term: Term, user: Term) -> Model:
    """Return `term` with the outputs y, s y, ..., as many as `user` takes, and no more states."""
    if not user.degree:
        return term.model
    operation = partial(_differentiate, count=user.degree, width=term.shape[1])
    model = _padded(term, term.degree + user.degree).derived(operation)
    # An output is differentiated if a higher derivative of it is used.
    later = np.logical_or.accumulate(_used_inputs(user)[:0:-1])[::-1]
    rows, (_, _, C, D) = np.flatnonzero(later), model.matrices
    if nonzero_entries(C)[rows, model.nstates :].any():
        raise NoStateSpaceForm(_THROUGH_CHANNEL)
    does_vary = any(_varying_entries(M)[rows].any() for M in (C, D))
    return model.standing_in_as(CONSTANT_UNDER_S) if does_vary else model


def _differentiate(G: Matrices, count: int, width: int) -> Matrices:
    """Use ``s (C x + D u) = C A x + C B u + D s u``. Each power of s has `width` inputs."""
    Cs, Ds = [G.C], [G.D]
    one_power_up = [*[_ZERO] * width, *range(G.D.shape[1] - width)]
    for _ in range(count):
        Ds.append(total(product(Cs[-1], G.B), _columns(Ds[-1], one_power_up)))
        Cs.append(product(Cs[-1], G.A))
    return Matrices(G.A, G.B, block([[C] for C in Cs]), block([[D] for D in Ds]))


def lowered(term: Term) -> Term:
    """Return `term` with no derivative that drives a state, and with its true degree."""
    if not term.degree:
        return term
    model, width, states = term.model, term.shape[1], term.model.nstates
    for power in range(term.degree, 0, -1):
        columns = list(range(power * width, (power + 1) * width))
        if nonzero_entries(model.matrices.B)[:states, columns].any():
            if _varying_entries(model.matrices.B)[:states, columns].any():
                model = model.standing_in_as(CONSTANT_UNDER_S)
            model = model.derived(partial(_integrate_inputs, states=states, columns=columns))
    used = _used_inputs(Term(model, term.degree)).any(axis=1)
    if (degree := int(np.flatnonzero(used).max(initial=0))) < term.degree:
        model = _with_inputs(model, range(width * (degree + 1)))
    return Term(model, degree)


def _integrate_inputs(G: Matrices, states: int, columns: list[int]) -> Matrices:
    """Take ``x - b v`` for the state where ``x' = A x + b s v``; s v is the input at `columns`."""
    order, count = G.B.shape
    moved = block(
        [[submatrix(G.B, range(states), columns)], [np.zeros((order - states, len(columns)))]]
    )
    places = [k + len(columns) - columns[0] for k in range(count)]
    one_power_down = [k if 0 <= k < len(columns) else _ZERO for k in places]
    others = [_ZERO if k in columns else k for k in range(count)]
    top, bottom = (submatrix(G.B, x, range(count)) for x in (range(states), range(states, order)))
    B = total(
        block([[_columns(top, others)], [bottom]]), _columns(product(G.A, moved), one_power_down)
    )
    return Matrices(G.A, B, G.C, total(G.D, _columns(product(G.C, moved), one_power_down)))


# Inverses and loops


def is_strictly_proper(term: Term) -> bool:
    return not (term.degree or nonzero_for_some_value(node_of(term.model.matrices.D)).any())


def invert(a: Term) -> Term:
    """Return the inverse of a term whose leading coefficient has one."""
    if not a.is_square:
        raise ControlDimension(f"Only a square system has an inverse, but the shape is {a.shape}.")
    if not (a.degree or is_strictly_proper(a)):
        return Term(a.model.derived(_connections.invert))
    return _solved(_with_first_inputs_as_outputs(a, a.shape[0]), a.shape[0])


def feedback(G: Term, H: Term, sign: float) -> Term:
    """Close the loop ``u = r + sign H y`` around G."""
    if G.is_scalar and G.is_gain and H.is_square:
        G = append([G] * H.shape[0])
    if not (G.degree or H.degree):
        return Term(connected(partial(_connections.feedback, sign=sign), [G.model, H.model]))
    if H.is_scalar and H.is_gain and G.is_square:
        H = append([H] * G.shape[0])
    _connections.require_loop(G.shape, H.shape)
    H = multiply(constant(np.array([[sign]])), H)
    # The first way applies s to the output of the proper part, which is what the loop does.
    first, second = (_loop_in_output, _loop_in_input)[:: 1 if G.degree else -1]
    with suppress(NoStateSpaceForm):
        return first(G, H)
    return second(G, H)


def _loop_in_output(G: Term, H: Term) -> Term:
    """Solve ``G (H y + r) - y = 0`` for y."""
    p, m = G.shape
    error = _embedded(multiply(G, _embedded(H, np.eye(m, p + m, k=p))), -np.eye(p, p + m))
    solution = _solved(_with_first_inputs_as_outputs(error, p), p)
    return select(solution, range(p), range(p, p + m))


def _loop_in_input(G: Term, H: Term) -> Term:
    """Solve ``H G u + r - u = 0`` for u, and return G u."""
    p, m = G.shape
    y_and_rest = _embedded(G, np.vstack([np.zeros((p, 2 * m)), np.hstack([-np.eye(m), np.eye(m)])]))
    error_and_y = _embedded(H, np.roll(np.eye(m + p), p, axis=1))
    return select(_solved(multiply(error_and_y, y_and_rest), m), range(p), range(m, 2 * m))


def _embedded(term: Term, gain: Array) -> Term:
    """Add `term` to the upper left corner of `gain`."""
    rest = constant(np.zeros(np.subtract(gain.shape, term.shape)))
    return add(append([term, rest]), constant(gain))


def _with_first_inputs_as_outputs(term: Term, count: int) -> Term:
    return Term(term.model.derived(partial(_pass_inputs, count=count)), term.degree)


def _pass_inputs(G: Matrices, count: int) -> Matrices:
    C = block([[G.C], [np.zeros((count, G.C.shape[1]))]])
    return Matrices(G.A, G.B, C, block([[G.D], [np.eye(count, G.D.shape[1])]]))


def _solved(term: Term, count: int) -> Term:
    """Solve for the first `count` inputs. As many outputs, the first, become inputs in their place.

    Integrators give the lower derivatives of each unknown from its highest, which the equation
    then gives.
    """
    degrees = [int(np.flatnonzero(used).max(initial=0)) for used in _used_inputs(term).T[:count]]
    model = connected(_connections.multiply, [term.model, _integrators(term, degrees)])
    leading = submatrix(model.matrices.D, range(count), range(count))
    if not nonzero_for_some_value(node_of(leading)).any(axis=0).all():
        raise NoStateSpaceForm(_NO_INVERSE)
    return lowered(Term(model.derived(partial(_exchange, count=count)), term.degree))


def _integrators(term: Term, degrees: Sequence[int]) -> Model:
    """Return the model that feeds `term`, given the highest derivative of each unknown."""
    (_, width), n, count = term.shape, sum(degrees), term.model.matrices.D.shape[1]
    A, B, C, D = np.zeros((n, n)), np.zeros((n, count)), np.zeros((count, n)), np.eye(count)
    sizes = abs(typical_value(term.model, term.model.matrices.D))[: len(degrees)].max(axis=0)
    start = 0
    for unknown, degree in enumerate(degrees):
        inputs = np.arange(unknown, count, width)
        D[inputs, inputs], D[inputs[degree], unknown] = 0, 1
        if degree:
            states, scales = start + np.arange(degree), _scales(sizes[inputs[: degree + 1]])
            A[states[:-1], states[1:]] = scales[1:] / scales[:-1]
            B[states[-1], unknown], C[inputs[:degree], states] = 1 / scales[-1], scales
            start += degree
    return Model(Matrices.of(*map(Polynomial.constant, (A, B, C, D))), None, (Parameter(),))


def typical_value(model: Model, matrix: ModelMatrix, share: float = 0.618) -> Array:
    """Return `matrix` at an odd `share` of each range, or ones if it has no value there."""
    spans = {name: span or (0, 1) for name, span, _ in model.parameters}
    point = {name: np.array([low + share * (high - low)]) for name, (low, high) in spans.items()}
    with suppress(UndefinedError):
        return np.asarray(values_at(matrix.node, point)[0])
    return np.ones(matrix.shape)


def _scales(sizes: Array) -> Array:
    """Return powers of two that balance the companion matrix of coefficients of these `sizes`."""
    companion = np.eye(len(sizes) - 1, k=1)
    with np.errstate(all="ignore"):
        companion[-1] = sizes[:-1] / sizes[-1]
    scales = balancing(companion) if np.isfinite(companion).all() else np.ones(len(companion))
    return np.asarray(scales / scales[0])


def _exchange(G: Matrices, count: int) -> Matrices:
    """Let the first `count` outputs and inputs change places, and drop the new outputs."""
    states, first = range(G.A.shape[0]), range(count)
    outputs, inputs = (range(count, size) for size in G.D.shape)
    W = _reciprocal(submatrix(G.D, first, first))
    # The old inputs, in terms of the states and of the new inputs.
    X = negated(product(W, submatrix(G.C, first, states)))
    U = block([[W, negated(product(W, submatrix(G.D, first, inputs)))]])
    others = [*[_ZERO] * count, *inputs]
    B, D = submatrix(G.B, states, first), submatrix(G.D, outputs, first)
    return Matrices(
        total(G.A, product(B, X)),
        total(_columns(G.B, others), product(B, U)),
        total(submatrix(G.C, outputs, states), product(D, X)),
        total(_columns(submatrix(G.D, outputs, range(len(others))), others), product(D, U)),
    )


def _reciprocal(M: ModelMatrix) -> MatrixFunction:
    if M.shape != (1, 1) or (rounded_series(M) is not None and is_constant(M)):
        return _connections.inverse_gain(M, "of leading coefficients", _NO_INVERSE)
    # Where a scalar vanishes, the error then shows its formula.
    return from_node(_graph.divide(_graph.constant(1.0), M.written_node), M.parameters)
