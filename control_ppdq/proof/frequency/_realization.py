"""A matrix formula as a linear fractional transformation, in rational arithmetic.

Each use of a variable gets a channel, and each division a loop. An n-D Kalman decomposition
then removes the channels that no input reaches or no output sees. That
keeps the rational function, but may cancel a divisor: whether the formula has a value is proved
apart.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mat

from ...core._box import Box
from ...core._budget import CALL, spend
from ...core._types import AnyArray
from ...core._work import ball_precision
from ...errors import ProblemTooLargeError
from ...formula import _graph, _operations
from ...formula._graph import Constant, Node, Parameter, Table
from ..algebra._exact_formula import OnEntries, unrounded_value
from ..arithmetic._exact import entries, rational, rationals

# A sparse vector. No coefficient is zero.
Row = dict[int, fmpq]

# The key of the constant term.
_ONE = -1
# Any other operation gives variables of its own.
_RATIONAL = (
    _graph.Constant,
    _graph.Parameter,
    _graph.Polynomial,
    _graph.Gather,
    _graph.Power,
    _operations.Negative,
    _operations.Add,
    _operations.Multiply,
    _operations.Divide,
    _operations.Matmul,
    _operations.Solve,
)
# One rational, made and combined with another from Python. Each of its bits costs one more.
_ENTRY = 700.0
# With longer numbers, one pass over a matrix takes seconds.
_MOST_BITS = 2**16
# So many channels before the reduction take about 100 MB.
_MOST_CHANNELS = 200_000
# At this precision a value rounds to the same float on every machine.
_BITS = 256


def too_large() -> ProblemTooLargeError:
    return ProblemTooLargeError(
        "The model uses its parameters too often for a proof at every frequency. Fix some of "
        "them with sys.at."
    )


def _bits(numbers: Iterable[_Form | fmpq]) -> int:
    """Return the length of the longest coefficient, which must not be too long."""
    bits = max((x.height_bits() for entry in numbers for x in _terms(entry).values()), default=0)
    if bits > _MOST_BITS:
        raise too_large()
    return int(bits)


def _add_to(total: Row, factor: fmpq, row: Row) -> None:
    spend(len(row) * _ENTRY)
    for key, value in row.items():
        if result := total.get(key, 0) + factor * value:
            total[key] = result
        else:
            total.pop(key, None)


# The realization


class _Channels:
    """Channel k puts out the offset of the variable `variables[k]` times the form `inputs[k]`."""

    def __init__(self) -> None:
        self.variables: list[int] = []
        self.inputs: list[Row] = []
        self._unwired: list[tuple[int, _Form]] = []

    def _added(self, variable: int, form: Row) -> int:
        if len(self.variables) == _MOST_CHANNELS:
            raise too_large()
        self.variables.append(variable)
        self.inputs.append(form)
        return len(self.variables) - 1

    def variable(self, index: int, center: float) -> _Form:
        channel = self._added(index, {_ONE: fmpq(1)})
        return _Form(self, {channel: fmpq(1)} | ({_ONE: rational(center)} if center else {}))

    def applied(self, terms: Row, form: _Form) -> Row:
        """Return `terms` times `form`, through copies of their channels that `wire` completes."""
        result: Row = {}
        for channel, weight in terms.items():
            if channel != _ONE:
                if channel not in form.copies:
                    form.copies[channel] = self._added(self.variables[channel], {})
                    self._unwired.append((channel, form))
                result[form.copies[channel]] = weight
        if _ONE in terms:
            _add_to(result, terms[_ONE], form.terms)
        return result

    def wire(self) -> None:
        """Give the copies their inputs. A quotient feeds its own copies, so this comes last."""
        while self._unwired:
            channel, form = self._unwired.pop()
            self.inputs[form.copies[channel]] = self.applied(self.inputs[channel], form)


class _Form:
    """An entry that varies: a constant, plus a combination of the outputs of channels.

    In a product the signal passes the right factor first.
    """

    def __init__(self, channels: _Channels, terms: Row, has_loop: bool = False) -> None:
        self.channels, self.terms, self.has_loop = channels, terms, has_loop
        # For each channel, the copy of it that this form drives.
        self.copies: dict[int, int] = {}

    def _like(self, terms: Row, other: _Form | fmpq) -> _Form | fmpq:
        if terms.keys() <= {_ONE}:
            return terms.get(_ONE, fmpq(0))
        return _Form(self.channels, terms, self.has_loop or _has_loop(other))

    def __add__(self, other: _Form | fmpq) -> _Form | fmpq:
        if not (more := _terms(other)):
            return self
        spend(len(self.terms) * _ENTRY / 10)
        _add_to(terms := dict(self.terms), fmpq(1), more)
        return self._like(terms, other)

    def __mul__(self, other: _Form | fmpq) -> _Form | fmpq:
        if isinstance(other, _Form):
            terms = self.channels.applied(self.terms, other)
            self.channels.wire()
        else:
            _add_to(terms := {}, other, self.terms)
        return self._like(terms, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> _Form | fmpq:
        return self * fmpq(-1)

    def __sub__(self, other: _Form | fmpq) -> _Form | fmpq:
        return self + -other

    def __truediv__(self, number: fmpq) -> _Form | fmpq:
        return self * (1 / number)


def _terms(entry: _Form | fmpq) -> Row:
    return entry.terms if isinstance(entry, _Form) else {_ONE: entry} if entry else {}


def _has_loop(entry: _Form | fmpq) -> bool:
    return isinstance(entry, _Form) and entry.has_loop


class Realizer(OnEntries):
    """Evaluates formulas to arrays of rationals and forms, about a `center` in a named `box`.

    The variables are the sides, and then the `parts`: entries that are not rational. `center`
    gains a value for each. `is_mirrored` reverses the order of scalar factors, on which the
    number of channels depends.
    """

    def __init__(self, box: Box, center: Sequence[float], is_mirrored: bool) -> None:
        self.channels, self.is_mirrored = _Channels(), is_mirrored
        self.center, self.parts = list(center), list[Node]()
        # For each part that is an irrational constant, how far it may be from its centre.
        self.errors: dict[int, fmpq] = {}
        self._known: dict[Node, AnyArray] = {}
        self._lengths: dict[Node, int] = {}
        values: dict[str, _Form | fmpq] = {}
        for axis, (name, (low, high)) in enumerate(zip(box.names, box.sides, strict=True)):
            is_fixed = low == high
            values[name] = rational(low) if is_fixed else self.channels.variable(axis, center[axis])
        self.point = dict(zip(box.names, self.center, strict=True))
        super().__init__(values, dict(zip(box.names, box.sides, strict=True)))

    def numbers(self, floats: AnyArray) -> AnyArray:
        return rationals(floats)

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        """Keep every value, so that the matrices of a model share their variables."""
        if node not in self._known:
            stored = sum(x.size for x in node.data if isinstance(x, np.ndarray))
            bits = max((self._lengths[x] for x in node.operands), default=0)
            if isinstance(node, _graph.Polynomial):
                bits *= sum(node.coefficients.shape[:-2])
            if bits > _MOST_BITS:
                raise too_large()
            spend(5 * CALL + (node.fixed.size + stored) * (_ENTRY + bits))
            is_rational = type(node) in _RATIONAL or self._is_one_piece(node)
            value = super().apply(node, operands) if is_rational else self._as_parts(node)
            self._known[node], self._lengths[node] = value, _bits(value.flat)
        return self._known[node]

    def _is_one_piece(self, node: Node) -> bool:
        """Tell whether `node` is a table with no knot inside the box, and so a polynomial."""
        if not isinstance(node, Table):
            return False
        for argument, grid in node.axes:
            if isinstance(argument, Parameter):
                low, high = self.sides[argument.name]
                if ((low < grid) & (grid < high)).any():
                    return False
            elif not isinstance(argument, Constant):
                return False
        return True

    def _as_parts(self, node: Node) -> AnyArray:
        central = unrounded_value(node, self.point, _BITS)
        is_fixed = not any(isinstance(self.values[name], _Form) for name in node.names)
        value = rationals(np.where(node.is_exact, node.fixed, 0.0))
        for k in np.flatnonzero(~node.is_exact).tolist():
            if is_fixed and isinstance(central.flat[k], fmpq):
                value.flat[k] = central.flat[k]
            else:
                entry = _graph.gather(np.array([[k]]), sources=[node])
                index = self._added_part(entry, float(central.flat[k]))
                value.flat[k] = self.channels.variable(index, self.center[index])
                if (
                    is_fixed
                    and (error := _distance(central.flat[k], self.center[index])) < math.inf
                ):
                    self.errors[index] = rational(error)
        return value

    def _added_part(self, formula: Node, center: float) -> int:
        if not np.isfinite(center):
            raise formula.undefined((0, 0), self.point)
        self.parts.append(formula)
        self.center.append(center)
        return len(self.center) - 1

    def variable_for(self, formula: Node) -> int:
        """Return the variable that a scalar `formula` is, which may be a new part."""
        terms = _terms(self.evaluate(formula).item())
        for axis, side in enumerate(self.values.values()):
            if isinstance(side, _Form) and side.terms == terms:
                return axis
        return self._added_part(formula, float(unrounded_value(formula, self.point, _BITS).item()))

    def multiply(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        """Divide last, as the equations of motion do: a mass then serves a whole row."""

        def product(x: _Form | fmpq, y: _Form | fmpq) -> _Form | fmpq:
            return y * x if (_has_loop(y) > _has_loop(x)) != self.is_mirrored else x * y

        spend(node.fixed.size * (_ENTRY + _bits(a.flat) + _bits(b.flat)))
        return np.asarray(np.frompyfunc(product, 2, 1)(a, b))

    def matmul(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        return _product(a, b)

    def divide(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        a, b = np.broadcast_arrays(a, b)
        quotient = np.empty(node.shape, dtype=object)
        for i, j in np.ndindex(node.shape):
            top, bottom = a[i, j], b[i, j]
            if not (central := _terms(bottom).get(_ONE)):
                rows, columns = node.restricted.shape
                raise node.undefined((i % rows, j % columns), self.point)
            if not isinstance(bottom, _Form) or not _terms(top):
                quotient[i, j] = top / central
                continue
            is_deferred = self.is_mirrored and isinstance(top, _Form)
            right = (fmpq(1) if is_deferred else top) / central
            loop = self._closed(np.array([[bottom / central]]), np.array([[right]])).item()
            quotient[i, j] = top * loop if is_deferred else loop
        return quotient

    def solve(self, node: Node, a: AnyArray, b: AnyArray) -> AnyArray:
        spend(a.size * len(a) * _bits(a.flat))
        central = fmpq_mat(*a.shape, [_terms(x).get(_ONE, 0) for x in a.flat])
        try:
            inverse = entries(central.inv())
        except ZeroDivisionError:
            raise node.undefined((0, 0), self.point) from None
        if not any(isinstance(x, _Form) for x in a.flat):
            return _product(inverse, b)
        return self._closed(_product(inverse, a), _product(inverse, b))

    def _closed(self, a: AnyArray, b: AnyArray) -> AnyArray:
        """Solve ``a X = b``, where `a` is I at the centre, by the loop ``X = b - (a - I) X``."""
        X = np.frompyfunc(lambda x: _Form(self.channels, dict(_terms(x)), True), 1, 1)(b)
        for i, k in np.ndindex(a.shape):
            if varying := {key: x for key, x in _terms(a[i, k]).items() if key != _ONE}:
                for j in range(b.shape[1]):
                    _add_to(X[i, j].terms, fmpq(-1), self.channels.applied(varying, X[k, j]))
        self.channels.wire()
        return np.asarray(X)


def _distance(ball: arb, center: float) -> float:
    with ball_precision(_BITS):
        return math.nextafter(float((ball - center).abs_upper()), math.inf)


def _product(a: AnyArray, b: AnyArray) -> AnyArray:
    in_a, in_b = a.astype(bool), b.astype(bool)
    products, bits = float(in_a.sum(axis=0) @ in_b.sum(axis=1)), _bits(a.flat) + _bits(b.flat)
    spend(a.shape[1] * 5 * CALL + products * (_ENTRY + bits) / 2)
    total = np.full((len(a), b.shape[1]), fmpq(0), dtype=object)
    for k in np.flatnonzero(in_a.any(axis=0) & in_b.any(axis=1)):
        total[np.ix_(in_a[:, k], in_b[k])] += np.outer(a[in_a[:, k], k], b[k, in_b[k]])
    return total


# The reduction


class Realization(NamedTuple):
    """A square matrix by its sparse `rows`. The keys of `variables` are channels; others, ends.

    A channel's column is multiplied by its output, which is its row times its variable's offset.
    """

    rows: Mapping[int, Row]
    variables: Mapping[int, int]

    @property
    def T(self) -> Realization:
        columns: dict[int, Row] = {key: {} for key in self.rows}
        for i, row in self.rows.items():
            for j, value in row.items():
                columns[j][i] = value
        return Realization(columns, self.variables)

    def dense(self, order: Sequence[int]) -> AnyArray:
        places = {key: k for k, key in enumerate(order)}
        matrix = np.full((len(order), len(order)), fmpq(0), dtype=object)
        for i, row in self.rows.items():
            for j, value in row.items():
                matrix[places[i], places[j]] = value
        return matrix


def minimal(matrix: AnyArray, realizer: Realizer) -> Realization:
    """Realize a square `matrix` of the realizer's values. Its ends are numbered as its rows."""
    channels, size = realizer.channels, len(matrix)
    # Each column has its own copy of the channels that it drives.
    keys: dict[tuple[int, int], int] = {(_ONE, j): j for j in range(size)}
    pending: list[tuple[int, int]] = []

    def in_column(terms: Row, j: int) -> Row:
        spend(len(terms) * _ENTRY)
        for channel in terms:
            if (channel, j) not in keys:
                keys[channel, j] = len(keys)
                pending.append((channel, j))
        if len(keys) > _MOST_CHANNELS:
            raise too_large()
        return {keys[channel, j]: value for channel, value in terms.items()}

    rows: dict[int, Row] = {i: {} for i in range(size)}
    for i, j in np.argwhere(matrix.astype(bool)).tolist():
        rows[i] |= in_column(_terms(matrix[i, j]), j)
    variables = {}
    for channel, j in pending:
        variables[key := keys[channel, j]] = channels.variables[channel]
        rows[key] = in_column(channels.inputs[channel], j)
    return _observed(_observed(Realization(rows, variables)).T).T


def absorbed(system: Realization, errors: Mapping[int, fmpq]) -> tuple[Realization, Realization]:
    """Drop the channels of variables that are within tiny `errors` of their centres.

    The second result bounds what that changes, entry by entry. If their loops have a gain of at
    most a half, no signal in them is more than twice the largest that enters.
    """
    rows, variables = system
    thin = {key: errors[variable] for key, variable in variables.items() if variable in errors}
    gains = {k: sum(abs(x) for j, x in rows[k].items() if j in thin) * thin[k] for k in thin}
    if any(2 * gain > 1 for gain in gains.values()):
        thin = {}
    signals = {k: {j: abs(x) * thin[k] for j, x in rows[k].items() if j not in thin} for k in thin}
    largest: Row = {}
    for signal in signals.values():
        largest |= {j: x for j, x in signal.items() if x > largest.get(j, 0)}
    for k, signal in signals.items():
        _add_to(signal, 2 * gains[k], largest if gains[k] else {})
    kept: dict[int, Row] = {i: {} for i in rows if i not in thin}
    bounds: dict[int, Row] = {i: {} for i in kept}
    for i, row in kept.items():
        for j, x in rows[i].items():
            if j in thin:
                _add_to(bounds[i], abs(x), signals[j])
            else:
                row[j] = x
    variables = {key: variable for key, variable in variables.items() if key in kept}
    return Realization(kept, variables), Realization(bounds, variables)


def _observed(system: Realization) -> Realization:
    """Keep, of each variable's channels, the combinations that the ends see.

    They have a basis in reduced echelon form, so a row in their span has its coordinates at the
    pivots. Each pivot is the largest entry, which keeps the change of basis well conditioned.
    """
    rows, variables = system

    def combined(weights: Row) -> Row:
        total: Row = {}
        for key, weight in weights.items():
            _add_to(total, weight, rows[key])
        return total

    ends = {key: row for key, row in rows.items() if key not in variables}
    bases: dict[int, dict[int, Row]] = defaultdict(dict)
    pending = list(ends.values())
    for row in pending:
        shares: dict[int, Row] = defaultdict(dict)
        for key in sorted(row.keys() & variables.keys()):
            shares[variables[key]][key] = row[key]
        for variable, share in shares.items():
            if new := _extended(bases[variable], share):
                pending.append(combined(new))
    kept = {pivot: combined(vector) for basis in bases.values() for pivot, vector in basis.items()}
    rows = ends | kept
    reduced = {i: {j: x for j, x in row.items() if j in rows} for i, row in rows.items()}
    return Realization(reduced, {pivot: variables[pivot] for pivot in kept})


def _extended(basis: dict[int, Row], vector: Row) -> Row:
    """Add to `basis` what it lacks of `vector`, and return that."""
    for pivot in [key for key in vector if key in basis]:
        _add_to(vector, -vector[pivot], basis[pivot])
    if not vector:
        return vector
    pivot = max(sorted(vector), key=lambda key: abs(vector[key]))
    new = {key: value / vector[pivot] for key, value in vector.items()}
    spend((len(basis) + 1) * len(new) * _bits(new.values()))
    for other in basis.values():
        if pivot in other:
            _add_to(other, -other[pivot], new)
    basis[pivot] = new
    return new
