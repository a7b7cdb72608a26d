"""A model's matrix, as finders and checkers see it: a graph, with coefficients if it has any.

`ModelMatrix` is immutable, and is what models, claims and results hold. The public matrices are
handles on one, so each function here takes them too; `published` makes a new handle for a user.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..core._box import DEFAULT_RANGE, Box, Marks, marked, marks_of
from ..core._text import interval_text, number_text
from ..core._types import AnyArray, Array, Interval
from ..core._validation import real_array, warn
from . import _graph
from ._graph import Node
from ._polynomial import Polynomial
from ._values import values_at

# A parameter that was given no range has ``None``, or an empty range that holds its `Marks`.
Ranges = Mapping[str, Interval | None]
# What the parameter of a polynomial is called in a graph, until it is given a name.
UNNAMED = "rho"

Result = TypeVar("Result")


@dataclass(eq=False, slots=True)
class Step:
    """How a polynomial was made: `build` makes its graph from those of the `operands`.

    A step costs one small object. The graph is built only if the coefficients turn out to cancel.
    """

    build: Callable[..., Node]
    operands: tuple[Step, ...] = ()
    built: Node | None = None

    @classmethod
    def of(cls, node: Node) -> Step:
        return cls(lambda: renamed(node, UNNAMED))

    def node(self) -> Node:
        pending = [self]
        nodes: dict[Step, Node] = {}
        while self.built is None:
            step = pending.pop()
            if missing := [x for x in step.operands if x not in nodes]:
                pending += [step, *missing]
            elif step not in nodes:
                nodes[step] = step.build(*(nodes[x] for x in step.operands))
                self.built = nodes.get(self)
        return self.built

    def __reduce__(self) -> tuple[Any, ...]:
        return Step.of, (self.node(),)


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """A matrix that depends on the parameters in `ranges`. Proofs are about its `node`.

    A polynomial in one parameter has its coefficients in `series`, for the fast kernels; `ranges`
    then has one name, or none yet. `written` is how the matrix came about:

    - A `Node` is the matrix itself, and `series`, if there is one, only its rounding.
    - A `Step` made `series`, which is the matrix unless its powers cancel.
    - ``None`` means that `series` was given.

    `notes` name whatever stands in for the user's model, and pass to all that is made from this.
    """

    series: Polynomial | None
    written: Node | Step | None = None
    ranges: Ranges = field(default_factory=dict)
    notes: tuple[Hashable, ...] = ()

    @property
    def formula(self) -> Node | None:
        """The graph that proofs must be about, unless that is just `series`."""
        return None if isinstance(self.written, Step) else self.written

    @property
    def node(self) -> Node:
        return self.formula or self._series_node

    @cached_property
    def _series_node(self) -> Node:
        assert self.series is not None
        stack = self.series.coefficients
        stack = stack if self.series.shape else stack[:, None, None]
        argument = _graph.parameter(self.name or UNNAMED)
        return _graph.polynomial(stack, self.series.basis, self.series.domain, arguments=[argument])

    @property
    def written_node(self) -> Node:
        """The graph with no power multiplied out that was not written so."""
        if isinstance(self.written, Step) and self.series is not None and self.series.degree > 1:
            return renamed(self.written.node(), self.name or UNNAMED)
        return self.node

    @property
    def step(self) -> Step:
        if isinstance(self.written, Step):
            return self.written
        return Step(lambda: renamed(self.node, UNNAMED))

    @property
    def name(self) -> str | None:
        """The name of a polynomial's parameter."""
        return next(iter(self.ranges), None)

    @property
    def parameters(self) -> Ranges:
        """The ranges of the named parameters that the matrix varies with."""
        if self.series is not None and self.series.degree:
            return self.ranges
        if (formula := self.formula) is None:
            return {}
        return {name: span for name, span in self.ranges.items() if name in formula.names}

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape if self.series is None else self.series.shape

    @property
    def T(self) -> ModelMatrix:
        written = self.written
        if isinstance(written, Node):
            written = _transposed(written)
        elif written is not None:
            written = Step(_transposed, (written,))
        transpose = None if self.series is None else self.series.T
        return ModelMatrix(transpose, written, self.ranges, self.notes)

    def named(self, name: str, span: Interval | None) -> ModelMatrix:
        """Return this matrix in at most one parameter, with `name` and the range `span` for it."""
        written = self.written if (formula := self.formula) is None else renamed(formula, name)
        return ModelMatrix(self.series, written, {name: span}, self.notes)

    def __call__(self, value: Any = None, /, **values: Any) -> Any:
        """Evaluate at numbers or arrays, given by name unless there is one parameter."""
        if self.series is not None and not values and not isinstance(value, Mapping | None):
            return self.series(value)
        if self.series is None:
            names = list(self.parameters)
        else:
            names = [self.name or UNNAMED] if self.series.degree else []
        if isinstance(value, Mapping):
            values = {**value, **values}
        elif value is not None and len(names) < 2:
            values = {names[0] if names else "the parameter": value, **values}
        if missing := [name for name in names if name not in values]:
            example = ", ".join(f"{name}=..." for name in names)
            raise TypeError(f"The value of {missing[0]} is missing. Call it as M({example}).")
        if self.series is not None:
            lead = np.broadcast_shapes(*map(np.shape, values.values()))
            return self.series(values[names[0]] if names else np.zeros(lead))
        arrays = np.broadcast_arrays(*(real_array(x, name) for name, x in values.items()))
        stack = values_at(self.node, dict(zip(values, map(np.ravel, arrays), strict=True)))
        return stack.reshape((arrays[0].shape if arrays else ()) + self.shape)

    def __eq__(self, other: object) -> bool:
        return is_same(self, other) if isinstance(other, MatrixFunction) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.series, self.formula))

    def __reduce__(self) -> tuple[Any, ...]:
        # Only powers can cancel, so the steps that made a lower degree are not worth a graph.
        is_linear = self.formula is None and self.series is not None and self.series.degree < 2
        written = None if is_linear else self.written
        return ModelMatrix, (self.series, written, self.ranges, self.notes)

    def __repr__(self) -> str:
        return repr(published(self))


class PublicMatrix:
    """The base of the matrices that users hold. Their classes enter `PUBLIC_CLASSES`."""

    __slots__ = ("_model",)
    _model: ModelMatrix

    @classmethod
    def _holding(cls, model: ModelMatrix) -> Any:
        raise NotImplementedError

    @classmethod
    def _read(cls, value: Any, name: str) -> PublicMatrix:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def T(self) -> PublicMatrix:
        raise NotImplementedError

    def __call__(self, *args: Any, **values: Any) -> Any:
        raise NotImplementedError


# By whether the class is that of polynomials.
PUBLIC_CLASSES: dict[bool, type[PublicMatrix]] = {}
MatrixFunction = ModelMatrix | Polynomial | PublicMatrix


class Matrices(NamedTuple):
    """The four matrices of a system, each a polynomial or a formula.

    Only the tuple that ``sys.matrices`` hands to the user holds public matrices.
    """

    A: ModelMatrix
    B: ModelMatrix
    C: ModelMatrix
    D: ModelMatrix

    @classmethod
    def of(
        cls, A: MatrixFunction, B: MatrixFunction, C: MatrixFunction, D: MatrixFunction
    ) -> Matrices:
        return cls(model_matrix(A), model_matrix(B), model_matrix(C), model_matrix(D))


def renamed(node: Node, name: str) -> Node:
    """Return a graph in at most one parameter, with `name` for that."""
    old = node.names - {name}
    return _graph.substituted(node, {min(old): _graph.parameter(name)}) if old else node


def _transposed(node: Node) -> Node:
    return _graph.gather(np.arange(node.fixed.size).reshape(node.shape).T, sources=[node])


# Conversions


def model_matrix(matrix: MatrixFunction) -> ModelMatrix:
    if isinstance(matrix, ModelMatrix):
        return matrix
    return ModelMatrix(matrix) if isinstance(matrix, Polynomial) else matrix._model


def published(matrix: MatrixFunction) -> Any:
    """Return a new `PolynomialMatrix` or `ParametricMatrix`, which the user may change."""
    model = model_matrix(matrix)
    return PUBLIC_CLASSES[model.series is not None]._holding(model)


def read_matrix(value: Any, name: str, as_formula: bool = False) -> ModelMatrix:
    """Take a copy of what the user gave as the argument `name`."""
    if isinstance(value, MatrixFunction) and not (as_formula and rounded_series(value)):
        return model_matrix(value)
    return PUBLIC_CLASSES[not as_formula]._read(value, name)._model


def matrix_fields(*names: str, box: str = "") -> Callable[[type[Result]], type[Result]]:
    """Make a result keep its own copy of the matrices in these fields, and hand out new ones.

    Those in pickles of 0.2 lack their names and ranges, and take them from the attribute `box`.
    """

    def install(kind: type[Result]) -> type[Result]:
        for name in names:
            setattr(kind, name, _MatrixField(name, box))
        return kind

    return install


@dataclass
class _MatrixField:
    name: str
    box: str

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            # This tells a dataclass that the field has no default.
            raise AttributeError(self.name)
        value = vars(instance)[self.name]
        if self.box and isinstance(value, PublicMatrix):
            # Only unpickling stores one. It is converted first, as the box may be built from it.
            self.__set__(instance, value)
            self.__set__(instance, value := on_box(value, attrgetter(self.box)(instance)))
        return published(value) if isinstance(value, MatrixFunction) else value

    def __set__(self, instance: object, value: Any) -> None:
        is_matrix = isinstance(value, MatrixFunction)
        vars(instance)[self.name] = model_matrix(value) if is_matrix else value


def from_node(
    node: Node, ranges: Ranges | None = None, notes: tuple[Hashable, ...] = ()
) -> ModelMatrix:
    ranges = dict(ranges or {})
    for name in sorted(node.names):
        ranges.setdefault(name, None)
    return ModelMatrix(None, node, ranges, notes)


def from_series(
    polynomial: MatrixFunction, name: str | None = None, formula: Node | None = None
) -> ModelMatrix:
    """Return a polynomial in the parameter `name`. If `formula` is given, proofs are about that."""
    model = model_matrix(polynomial)
    model = model if formula is None else replace(model, written=formula)
    return model if name is None else model.named(name, model.ranges.get(name))


def as_written(matrix: MatrixFunction) -> ModelMatrix:
    """Return `matrix` as a formula, with no power multiplied out that was not written so."""
    model = model_matrix(matrix)
    if model.series is None:
        return model
    return from_node(model.written_node, model.parameters, model.notes)


# Names, ranges and notes


def common_ranges(*all_ranges: Ranges, may_part: bool = False) -> dict[str, Interval | None]:
    """Return one range for each name. A default yields, and stated ones meet with a warning.

    Ranges that do not overlap are an error, unless they `may_part`: the result then spans both.
    """
    common: dict[str, Interval | None] = {}
    for ranges in all_ranges:
        for name, span in ranges.items():
            known = common.get(name)
            if known is None or known is span:
                common[name] = span
            elif span is not None:
                marks = _shared_marks(name, marks_of(known), marks_of(span))
                common[name] = marked(_shared_range(name, known, span, may_part), marks)
    return common


def _shared_marks(name: str, first: Marks, second: Marks) -> Marks:
    """Return what either says of a parameter. They may not differ."""
    mend = "Give both parts one parameter or, if they are two quantities, rename one."
    nominals = sorted({x for x in (first.nominal, second.nominal) if x is not None})
    if len(nominals) > 1:
        both = " and ".join(map(number_text, nominals))
        raise ValueError(f"{name} has the two nominal values {both}. {mend}")
    if first.turn and second.turn and first.turn != second.turn:
        both = f"{interval_text(first.turn)} and on {interval_text(second.turn)}"
        raise ValueError(f"{name} is periodic both on {both}. {mend}")
    return Marks(min(nominals, default=None), first.turn or second.turn)


def _shared_range(name: str, first: Interval, second: Interval, may_part: bool) -> Interval:
    if not first or not second:
        return first or second
    if first is DEFAULT_RANGE or second is DEFAULT_RANGE or first == second:
        return first if second is DEFAULT_RANGE else second
    lows, highs = zip(first, second, strict=True)
    both = f"{interval_text(first)} and {interval_text(second)}"
    if max(lows) <= min(highs):
        shared = max(lows), min(highs)
    elif may_part:
        shared = min(lows), max(highs)
    else:
        raise ValueError(
            f"The ranges {both} of {name} do not overlap. Give both parts one range or, if they "
            "are two quantities, rename one."
        )
    warn(
        f"{name} has the two ranges {both}, so results are for {interval_text(shared)}. Give both "
        "parts one range or, if they are two quantities, rename one."
    )
    return shared


def ranges_of(values: Iterable[object]) -> dict[str, Interval | None]:
    """Return the common range of each named parameter that a matrix among `values` varies with."""
    matrices = (model_matrix(M) for M in values if isinstance(M, MatrixFunction))
    return common_ranges(*(M.parameters for M in matrices))


def parameter_of(matrix: MatrixFunction) -> str | None:
    """Return the name of a polynomial's parameter, if it has one."""
    model = model_matrix(matrix)
    return None if model.series is None else model.name


def on_box(matrix: MatrixFunction, box: Box) -> ModelMatrix:
    """Return `matrix` with the ranges of `box`. A polynomial takes the name of its only side."""
    model, pairs = model_matrix(matrix), zip(box.names, box.sides, strict=False)
    ranges = {name: marked(side, marks_of(model.ranges.get(name))) for name, side in pairs}
    if model.series is None:
        return from_node(model.node, ranges, model.notes)
    name = box.names[0] if len(box.names) == 1 else model.name
    return model.named(name, ranges[name]) if name in ranges else model


def in_parameters(matrices: Matrices, ranges: Ranges) -> Matrices:
    """Return `matrices` as a system keeps them: four polynomials, or four formulas on `ranges`.

    If there is one name, it is given to the parameter, whatever that was called.
    """
    models = [model_matrix(M) for M in matrices]
    if len(ranges) != 1:
        return Matrices(*(from_node(M.written_node, ranges, M.notes) for M in models))
    if any(M.series is None and M.parameters for M in models):
        models = [as_written(M) for M in models]
    else:
        models = [_as_polynomial(M) for M in models]
    ((name, span),) = ranges.items()
    return Matrices(*(M.named(name, span) for M in models))


def _as_polynomial(matrix: ModelMatrix) -> ModelMatrix:
    """Turn a formula in no parameter into a constant, which keeps the formula if it is rounded."""
    if matrix.series is not None:
        return matrix
    written = None if matrix.node.is_exact.all() else matrix.node
    return ModelMatrix(Polynomial.constant(matrix()), written, notes=matrix.notes)


def notes_of(*matrices: MatrixFunction) -> tuple[Hashable, ...]:
    notes = [note for M in matrices for note in model_matrix(M).notes]
    return tuple(dict.fromkeys(notes)) if notes else ()


def with_notes(matrix: MatrixFunction, notes: Sequence[Hashable]) -> ModelMatrix:
    """Return `matrix` with these `notes` in the place of its own."""
    model = model_matrix(matrix)
    return replace(model, notes=tuple(notes)) if notes or model.notes else model


# What finders and checkers ask


def node_of(matrix: MatrixFunction) -> Node:
    return model_matrix(matrix).node


def formula_behind(matrix: MatrixFunction) -> Node | None:
    """Return the formula that proofs must be about, or ``None`` if the coefficients are all."""
    return model_matrix(matrix).formula


def formulas_behind(*matrices: MatrixFunction) -> list[Node]:
    return [formula for matrix in matrices if (formula := formula_behind(matrix)) is not None]


def exact_series(matrix: MatrixFunction) -> Polynomial | None:
    """Return the polynomial that `matrix` is, or ``None`` if proofs are about a formula."""
    model = model_matrix(matrix)
    return model.series if model.formula is None else None


def rounded_series(matrix: MatrixFunction) -> Polynomial | None:
    """Return the polynomial that `matrix` is kept as, which may be the rounding of a formula."""
    return model_matrix(matrix).series


def values_on(matrix: MatrixFunction, box: Box, points: Array) -> Array:
    """Evaluate `matrix` at the rows of `points`."""
    if len(box.sides) == 1:
        return np.asarray(matrix(points[:, 0]))
    return values_at(node_of(matrix), dict(zip(box.names, points.T, strict=True)))


def is_constant(matrix: MatrixFunction) -> bool:
    if (polynomial := exact_series(matrix)) is not None:
        return polynomial.degree == 0
    return not np.isnan(node_of(matrix).fixed).any()


def nonzero_entries(matrix: MatrixFunction) -> AnyArray:
    """Mark every entry that is not zero by the way in which it was written."""
    if (polynomial := exact_series(matrix)) is not None:
        return np.asarray(polynomial.coefficients.any(axis=0))
    return ~node_of(matrix).equals(0)


def is_same(first: MatrixFunction, second: MatrixFunction) -> bool:
    """Tell whether a proof about one is a proof about the other."""
    a, b = model_matrix(first), model_matrix(second)
    return a.series == b.series and a.formula == b.formula


def degree_of(*matrices: MatrixFunction) -> int | None:
    """Return the highest degree, or ``None`` if one of `matrices` is a formula."""
    degrees = [M.degree for M in map(rounded_series, matrices) if M is not None]
    return max(degrees) if len(degrees) == len(matrices) else None


def names_in(*matrices: MatrixFunction) -> frozenset[str]:
    """Return the parameters of those of `matrices` that are formulas."""
    return frozenset().union(*(formula.names for formula in formulas_behind(*matrices)))


# A matrix that is one series in any number of parameters, as P and K are


def coefficients_of(matrix: MatrixFunction) -> Array | None:
    """Return the terms of a matrix that is one series, with a leading axis for each parameter."""
    model = model_matrix(matrix)
    if model.series is not None:
        # On a cell a formula would take the place of the coefficients.
        return model.series.coefficients if model.formula is None else None
    node = model.node
    if isinstance(node, _graph.Constant):
        return node.fixed[None]
    is_plain = all(isinstance(operand, _graph.Parameter) for operand in node.operands)
    if isinstance(node, _graph.Polynomial) and is_plain and len(node.names) == len(node.operands):
        return node.coefficients
    return None


def series_degree(matrix: MatrixFunction) -> int:
    """Return the highest degree that a series has in any one parameter."""
    stack = coefficients_of(matrix)
    if stack is None:
        raise ValueError("P is a formula, which has no degree.")
    return int(max(stack.shape[:-2])) - 1


def varies_with(matrix: MatrixFunction, name: str) -> bool:
    """Tell whether a series has terms in `name`. One in a single parameter answers to any name."""
    stack = coefficients_of(matrix)
    if stack is None:
        raise ValueError("P is a formula, which has no terms.")
    if rounded_series(matrix) is not None:
        return len(stack) > 1
    pairs = zip(node_of(matrix).operands, stack.shape, strict=False)
    return any(name in argument.names and count > 1 for argument, count in pairs)


def symmetric_part(matrix: MatrixFunction) -> ModelMatrix:
    """Return a series that is symmetric to the last bit."""
    model = model_matrix(matrix)
    stack = model.node.data[0] if model.series is None else model.series.coefficients
    stack = (stack + stack.swapaxes(-1, -2)) / 2
    if model.series is not None:
        return ModelMatrix(model.series.with_coefficients(stack), None, model.ranges)
    node = model.node
    symmetric = node.rebuilt(node.operands, (stack, *node.data[1:]))
    return from_node(symmetric, model.parameters)
