"""Exact algebra on a whole model: its transfer function, and the states that cancel in it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import combinations
from typing import Any

import numpy as np
from flint import fmpq_mat, fmpq_mpoly, fmpq_poly

from ..core._budget import GIGA, Budget, spend
from ..core._types import AnyArray, Array
from ..errors import ProblemTooLargeError
from ..formula import _graph
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node
from ..formula._matrix import Matrices, ModelMatrix, from_node, node_of, rounded_series
from ..formula._matrix_algebra import block, expansion, submatrix, under_feedback
from ..formula._values import values_at
from ..modeling._parametric import ParametricMatrix, formula_of
from ..proof._claim import CONSTANT_UNDER_S
from ..proof.algebra._polynomials import NotRational, Ratio, eliminate, product
from ..readers._canonical_forms import transfer_matrix
from ..readers._reading import static_gain
from ..readers._symbols import Symbols
from . import _connections
from ._model import Model
from ._terms import Term, typical_value

Row = list[fmpq_mpoly]
# Someone who types a model will wait for this many.
_MOST_OPERATIONS = 20 * GIGA
# An exact characteristic polynomial of order n takes about this many times n^4 operations.
_CHARACTERISTIC = 50.0


@contextmanager
def _within_limits(advice: str) -> Iterator[None]:
    with Budget(_MOST_OPERATIONS), suppress(NotRational):
        yield
        return
    raise ProblemTooLargeError(f"The system is too large for exact algebra. {advice}") from None


def numerator_and_denominator(model: Model) -> list[Term]:
    """Return the two polynomials of a scalar system. Nothing cancels between them."""
    if model.channels or model.fit:
        raise ValueError(
            "The divisor is strictly proper and holds a delay, a block or a fit, so its inverse "
            "has no state-space form. Divide by the part without it."
        )
    with _within_limits("Write the divisor as a ratio of polynomials in s."):
        whole = node_of(block([model.matrices[:2], model.matrices[2:]]))
        form = Symbols([whole])
        top, bottom = _ratio(form, form.evaluate(whole))
        leading, terms = form.coefficients(bottom)[-1], []
        for polynomial in (top, bottom):
            factors = form.coefficients(polynomial) or [polynomial]
            D = _matrix(model, [[form.quotient(c, leading) for c in factors]])
            terms.append(Term(model.derived(partial(_gain, D=D)), len(factors) - 1))
    marks = [] if model.is_constant else [CONSTANT_UNDER_S]
    return [replace(term, model=term.model.standing_in_as(*marks)) for term in terms]


def with_shared_poles(entries: Sequence[Sequence[Model]], joined: Model) -> Model:
    """Return the transfer matrix `joined`, with one copy of a pole for each column or row.

    A second copy of an unstable pole would be beyond the reach of any feedback.
    """
    if joined.channels or joined.fit or not _may_share_a_pole(entries):
        return joined
    ranges = {name: span for name, span, _ in joined.parameters}

    def ratio(entry: Model) -> tuple[ParametricMatrix, ParametricMatrix]:
        parts = (node_of(term.model.matrices.D) for term in numerator_and_denominator(entry))
        top, bottom = (formula_of(part, ranges)[0, ::-1] for part in parts)
        return top, bottom

    matrices = Matrices.of(*transfer_matrix([list(map(ratio, row)) for row in entries]))
    if matrices.A.shape[0] >= joined.nstates:
        return joined
    shared = joined.derived(lambda _: matrices)
    return shared if joined.is_constant else shared.standing_in_as(CONSTANT_UNDER_S)


def _may_share_a_pole(entries: Sequence[Sequence[Model]], rtol: float = 1e-2) -> bool:
    """Look at one point. Rounding moves a multiple pole far, and an integrator off zero."""
    poles = {
        (i, j): np.linalg.eigvals(typical_value(entry, entry.matrices.A))
        for i, row in enumerate(entries)
        for j, entry in enumerate(row)
    }
    for (first, a), (second, b) in combinations(poles.items(), 2):
        atol = rtol**4 * abs(np.append(a, b)).max(initial=0)
        is_in_line = first[0] == second[0] or first[1] == second[1]
        if is_in_line and np.isclose(a[:, None], b, rtol, atol).any():
            return True
    return False


def _gain(G: Matrices, D: ModelMatrix) -> Matrices:
    return static_gain(D)


def _ratio(form: Symbols, whole: AnyArray) -> tuple[fmpq_mpoly, fmpq_mpoly]:
    """Return the numerator and the denominator of the scalar system ``[A B; C D]``."""
    cleared = [form.cleared(row) for row in whole]
    rows = [row for row, _ in cleared]
    for k, (row, scale) in enumerate(cleared[:-1]):
        row[k] -= form.s * scale
    denominator = form.context.constant(1)
    for states in range(len(rows) - 1, 0, -1):
        k = min(range(states), key=lambda i: sum(map(len, rows[i])))
        denominator = eliminate(rows, k, denominator)
    return rows[0][0], denominator * cleared[-1][1]


def _matrix(model: Model, entries: Sequence[Sequence[Node]]) -> ModelMatrix:
    """Join scalar formulas, as a polynomial if `model` is one and they allow it."""
    shape, flat = (len(entries), len(entries[0])), [x for row in entries for x in row]
    M = from_node(_graph.gather(np.arange(len(flat)).reshape(shape), sources=flat))
    return M if rounded_series(model.matrices.A) is None else expansion(M) or M


def minimal(model: Model) -> Model:
    """Remove the states that no input reaches or no output sees, whatever the parameters are.

    What enters and leaves a block or a delay counts as an output and an input.
    """
    if model.fit:
        raise ValueError(
            "The system holds a fit, in which nothing cancels exactly. Write its formula with "
            'parameter("v"), or use sys.at(...).minreal().'
        )
    with _within_limits("Call minreal on a smaller part, or on sys.at(...) for one value."):
        for is_dual in (False, True):
            model = _observable_part(model, is_dual)
    return model


def has_cancelling_poles(model: Model, operations: float = 0.5 * GIGA) -> bool:
    """Tell whether `minimal` is soon seen to remove a state."""
    with Budget(operations), suppress(ValueError):
        return minimal(model).nstates < model.nstates
    return False


def _observable_part(model: Model, is_dual: bool) -> Model:
    if not (n := model.nstates):
        return model
    G = _connections.dual(model.matrices) if is_dual else model.matrices
    stacked = block([[G.A], [G.C]])
    formula = node_of(submatrix(stacked, range(stacked.shape[0]), range(n)))
    form = Symbols([formula])
    A, C = np.split(form.evaluate(formula), [n])
    if not (vectors := _unobservable(form, A, C)):
        return model
    # Each vector is solved for one state, and the other states take over its part in the output.
    pivots = _reduced(vectors, partial(_risk_of_dividing, form, _samples(model)))
    dropped = sorted(pivots)
    kept = [k for k in range(G.A.shape[0]) if k not in pivots]
    zero = _graph.constant(0.0)
    shares = [
        [form.quotient(pivots[j][i], pivots[j][j]) if i < n else zero for j in dropped]
        for i in kept
    ]
    N = _matrix(model, shares) if kept else submatrix(G.A, kept, dropped)
    reduced = model.derived(partial(_project, N=N, kept=kept, dropped=dropped, is_dual=is_dual))
    does_vary = any(x.names for row in shares for x in row)
    return reduced.standing_in_as(CONSTANT_UNDER_S) if does_vary else reduced


def _project(
    G: Matrices, N: ModelMatrix, kept: list[int], dropped: list[int], is_dual: bool
) -> Matrices:
    """Take ``x[kept] - N x[dropped]`` for the state."""
    G = _connections.dual(G) if is_dual else G
    outputs, inputs = map(range, G.D.shape)
    A, B = (
        under_feedback(submatrix(M, kept, columns), N, submatrix(M, dropped, columns))
        for M, columns in ((G.A, kept), (G.B, inputs))
    )
    G = Matrices(A, B, submatrix(G.C, outputs, kept), G.D)
    return _connections.dual(G) if is_dual else G


def _unobservable(form: Symbols, A: AnyArray, C: AnyArray) -> list[Row]:
    """Return a basis of the unobservable subspace.

    For a polynomial g of degree d, the null space of g(A), C, C A, ..., C A^(d-1) is invariant and
    unseen. It is all of that subspace if g has the unobservable poles among its roots. Unlike the
    whole observability matrix, these rows have low degrees in the parameters.
    """
    g = form.coefficients(_cancelling_factor(form, A, C))
    if len(g) < 2:
        return []
    one, n = form.context.constant(1), len(A)
    rows, g_of_A = [C], np.full(A.shape, Ratio(0 * one, one), object)
    for c in reversed(g):
        g_of_A = _times(form, g_of_A, A)
        g_of_A[range(n), range(n)] += Ratio(c, one)
    while len(rows) < len(g) - 1:
        rows.append(_times(form, rows[-1], A))
    pivots = _reduced([form.cleared(row)[0] for row in np.vstack([*rows, g_of_A])], len)
    vectors = np.full(A.shape, Ratio(0 * one, one), object)
    np.fill_diagonal(vectors, Ratio(one, one))
    for j, row in pivots.items():
        vectors[:, j] = [Ratio(-x, row[j]) for x in row]
    return [form.cleared(vectors[k])[0] for k in range(n) if k not in pivots]


def _times(form: Symbols, a: AnyArray, b: AnyArray) -> AnyArray:
    rows, columns = (list(map(form.cleared, M)) for M in (a, b.T))
    result = np.empty((len(rows), len(columns)), object)
    for (i, j), _ in np.ndenumerate(result):
        (x, x_scale), (y, y_scale) = rows[i], columns[j]
        result[i, j] = Ratio(sum(map(product, x, y)), x_scale * y_scale)
    return result


def _cancelling_factor(form: Symbols, A: AnyArray, C: AnyArray, most: int = 2**30) -> fmpq_mpoly:
    """Return what cancels between a random input to the states and a random mix of the outputs."""
    random, one = np.random.default_rng(0), form.context.constant(1)
    b, mix = (form.numbers(random.integers(1, most, (len(M), 1)) / 1.0) for M in (A, C))
    c = _times(form, mix.T, C)

    def at_random_point() -> fmpq_poly:
        spend(_CHARACTERISTIC * len(A) ** 4)
        point = random.integers(1, most, form.context.nvars()).tolist()
        A0, b0, c0 = (
            fmpq_mat(*M.shape, [x.numerator(*point) / x.denominator(*point) for x in M.flat])
            for M in (A, b, c)
        )
        return A0.charpoly().gcd((A0 - b0 * c0).charpoly())

    # Most often nothing cancels, or a factor with no parameter, and two points show that.
    if (g := at_random_point()).degree() == 0 or g == at_random_point():
        return sum((x * form.s**k for k, x in enumerate(g.coeffs())), 0 * one)
    top, bottom = _ratio(form, np.block([[A, b], [c, form.numbers(np.zeros((1, 1)))]]))
    return top.gcd(bottom)


def _reduced(rows: list[Row], cost: Callable[[fmpq_mpoly], Any]) -> dict[int, Row]:
    """Eliminate by Gauss and Jordan, with pivots of the least `cost`. Keys are their columns."""
    done: dict[int, Row] = {}
    rows = list(map(_primitive, rows))
    while entries := [(i, j) for i, row in enumerate(rows) for j, x in enumerate(row) if x != 0]:
        i, j = min(entries, key=lambda place: cost(rows[place[0]][place[1]]))
        top = rows.pop(i)
        for row in (*rows, *done.values()):
            if (factor := row[j]) != 0:
                pairs = zip(row, top, strict=True)
                row[:] = _primitive([product(top[j], x) - product(factor, y) for x, y in pairs])
        done[j] = top
    return done


def _primitive(row: Row) -> Row:
    if (common := reduce(fmpq_mpoly.gcd, row)).is_zero():
        return row
    row = [x / common for x in row]
    largest = max(abs(x.leading_coefficient()) for x in row if x != 0)
    return [x / largest for x in row]


def _samples(model: Model, count: int = 64) -> dict[str, Array]:
    """Return random corners and inner points of the ranges."""
    shares = np.random.default_rng(0).uniform(size=(len(model.parameters), count))
    spans = [span or (-1, 1) for _, span, _ in model.parameters]
    pairs = zip(spans, np.hstack([shares.round(), shares]), strict=True)
    values = [(1 - t) * low + t * high for (low, high), t in pairs]
    return {parameter.name: x for parameter, x in zip(model.parameters, values, strict=True)}


def _risk_of_dividing(form: Symbols, points: Mapping[str, Array], pivot: fmpq_mpoly) -> Any:
    """Prefer a large constant, and then a short formula that keeps its sign."""
    if pivot.is_constant():
        return 0, -abs(pivot.leading_coefficient())
    with suppress(UndefinedError):
        values = values_at(form.quotient(pivot, form.context.constant(1)), points)
        if (values > 0).all() or (values < 0).all():
            return 1, len(pivot)
    return 2, len(pivot)
