"""Stacks of matrices that are affine in unknowns, held as sparse linear maps.

CVXPY takes milliseconds for each node of an expression tree, so it is handed one sparse product
per stack. The maps are built on demand, which lets a problem be sized before it costs anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..core._types import AnyArray, Array

# These are tested to get the symmetric part of each matrix of a batch, which compiles much faster.
_TAKE_BATCHES = ("CLARABEL", "SCS")


class Unknown:
    """A vector of decision variables: the library's own, or a user's CVXPY expression."""

    def __init__(self, size: int, expression: Any = None) -> None:
        self.size = size
        self.is_users = expression is not None
        if self.is_users:
            self.expression = expression

    @cached_property
    def expression(self) -> Any:
        import cvxpy

        return cvxpy.Variable(self.size)


# The constant part of a map is its column for this stand-in, whose value is one.
ONE = Unknown(1)
Maps = dict[Unknown, sparse.csr_array]
Shape = tuple[int, int, int]


class AffineStack:
    """``count`` matrices of one shape. As in NumPy, a count of one is broadcast."""

    __array_ufunc__ = None

    def __init__(
        self,
        shape: Shape,
        unknowns: Iterable[Unknown],
        build: Callable[[], Maps],
        operands: Sequence[AffineStack] = (),
    ) -> None:
        """`build` may read the `maps` of the `operands`."""
        self.shape = shape
        self.unknowns = tuple(dict.fromkeys(unknowns))
        self._build, self._operands = build, operands
        self._maps: Maps | None = None

    @property
    def maps(self) -> Maps:
        """For each unknown, the matrix that takes it to the entries in C order."""
        # A long sum is a deep tree, so the operands are built without recursion.
        pending = [self]
        while self._maps is None:
            last = pending[-1]
            if missing := [operand for operand in last._operands if operand._maps is None]:
                pending += missing
            elif pending.pop()._maps is None:
                # Letting go of the operands frees the maps of all intermediate results.
                last._maps, last._build, last._operands = last._build(), dict, ()
        return self._maps

    @classmethod
    def constant(cls, value: AnyArray) -> AffineStack:
        stack = _as_stack(value)
        shape = (stack.shape[0], stack.shape[1], stack.shape[2])
        if not stack.any():
            return cls(shape, [], dict)
        return cls(shape, [ONE], lambda: {ONE: sparse.csr_array(stack.reshape(-1, 1))})

    @classmethod
    def of(cls, unknown: Unknown, shape: Shape) -> AffineStack:
        return cls(shape, [unknown], lambda: {unknown: sparse.eye_array(unknown.size).tocsr()})

    @classmethod
    def variable(cls, count: int, rows: int, columns: int) -> AffineStack:
        return cls.of(Unknown(count * rows * columns), (count, rows, columns))

    @classmethod
    def symmetric(cls, count: int, n: int, skew: bool = False) -> AffineStack:
        """Return symmetric, or skew-symmetric, variables with no redundant entry."""
        each = n * (n - 1 if skew else n + 1) // 2
        if each == 0:
            return cls.constant(np.zeros((count, n, n)))
        unknown = Unknown(count * each)

        def build() -> Maps:
            position = np.zeros((n, n), dtype=int)
            position[np.triu_indices(n, int(skew))] = np.arange(each)
            position += np.triu(position, 1).T
            signs = np.sign(np.arange(n) - np.arange(n)[:, None]) if skew else np.ones((n, n))
            columns = position + each * np.arange(count)[:, None, None]
            return {unknown: _selection(columns, unknown.size, signs)}

        return cls((count, n, n), [unknown], build)

    def _transformed(self, shape: Shape, operator: Callable[[], Any]) -> AffineStack:
        def build() -> Maps:
            matrix = operator()
            return {unknown: matrix @ part for unknown, part in self.maps.items()}

        return AffineStack(shape, self.unknowns, build, [self])

    @property
    def _size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    def _positions(self) -> AnyArray:
        return np.arange(self._size).reshape(self.shape)

    @property
    def T(self) -> AffineStack:
        count, rows, columns = self.shape
        return self._transformed(
            (count, columns, rows), lambda: _selection(self._positions().swapaxes(1, 2), self._size)
        )

    def mixed(self, weights: AnyArray) -> AffineStack:
        """Return the stack whose matrix ``i`` is ``Σ weights[i, k]`` times matrix ``k``."""
        _, rows, columns = self.shape
        if weights.shape == (1, 1):
            return self if weights.item() == 1 else self * weights.item()
        return self._transformed(
            (len(weights), rows, columns),
            lambda: sparse.kron(sparse.csr_array(weights), sparse.eye_array(rows * columns), "csr"),
        )

    @classmethod
    def merged(cls, stacks: Iterable[AffineStack]) -> list[AffineStack]:
        """Join the stacks that have the same unknowns and the same shape of matrix."""
        groups: dict[object, list[AffineStack]] = {}
        for stack in stacks:
            groups.setdefault((stack.shape[1:], frozenset(stack.unknowns)), []).append(stack)

        def joined(group: list[AffineStack]) -> AffineStack:
            def build() -> Maps:
                return {u: sparse.vstack([s.maps[u] for s in group], "csr") for u in unknowns}

            (_, rows, columns), unknowns = group[0].shape, group[0].unknowns
            return cls((sum(s.shape[0] for s in group), rows, columns), unknowns, build, group)

        return [joined(group) if group[1:] else group[0] for group in groups.values()]

    def reshaped(self, shape: Shape) -> AffineStack:
        return AffineStack(shape, self.unknowns, lambda: self.maps, [self])

    def unstacked(self) -> list[AffineStack]:
        """Return each matrix as a stack of its own."""
        count, rows, columns = self.shape

        def part(k: int) -> AffineStack:
            span = slice(k * rows * columns, (k + 1) * rows * columns)
            return AffineStack(
                (1, rows, columns),
                self.unknowns,
                lambda: {unknown: matrix[span] for unknown, matrix in self.maps.items()},
                [self],
            )

        return [part(k) for k in range(count)]

    def mean_trace(self) -> AffineStack:
        """Return the mean of the traces, as a stack of one number."""
        count, n, _ = self.shape
        row = np.tile(np.eye(n).ravel() / count, (1, count))
        return self._transformed((1, 1, 1), lambda: sparse.csr_array(row))

    def trace(self) -> AffineStack:
        count, n, _ = self.shape
        return self._transformed(
            (count, 1, 1),
            lambda: sparse.kron(sparse.eye_array(count), np.eye(n).reshape(1, -1), "csr"),
        )

    def __mul__(self, factor: Any) -> AffineStack:
        """Multiply entry by entry with a number, a matrix or a stack."""
        factors = _as_stack(factor)
        count, rows, columns = np.broadcast_shapes(self.shape, factors.shape)
        shape = (count, rows, columns)
        if factors.size == 1:
            scale = factors.item()
            return AffineStack(
                shape,
                self.unknowns,
                lambda: {k: part * scale for k, part in self.maps.items()},
                [self],
            )
        return self._transformed(
            shape,
            lambda: _selection(np.broadcast_to(self._positions(), shape), self._size, factors),
        )

    __rmul__ = __mul__

    def __neg__(self) -> AffineStack:
        return self * -1.0

    def __add__(self, other: AffineStack | AnyArray) -> AffineStack:
        other = other if isinstance(other, AffineStack) else self.constant(other)
        count, rows, columns = np.broadcast_shapes(self.shape, other.shape)
        shape = (count, rows, columns)
        a, b = (x if x.shape == shape else x * np.broadcast_to(1.0, shape) for x in (self, other))

        def build() -> Maps:
            total = dict(a.maps)
            for unknown, part in b.maps.items():
                total[unknown] = total[unknown] + part if unknown in total else part
            return total

        return AffineStack(shape, a.unknowns + b.unknowns, build, [a, b])

    __radd__ = __add__

    def __sub__(self, other: AffineStack | AnyArray) -> AffineStack:
        return self + -other

    def __rsub__(self, other: AnyArray) -> AffineStack:
        return -self + other

    def __matmul__(self, other: Any) -> AffineStack:
        if isinstance(other, AffineStack):
            if other.is_constant:
                return self @ other.value
            return self.value @ other if self.is_constant else NotImplemented
        C = _as_stack(other)
        count, rows, inner = self.shape
        shape = (max(count, len(C)), rows, C.shape[2])

        def operator() -> Any:
            spread = np.broadcast_to(C, (shape[0], inner, shape[2]))
            v, j, k = (index[:, None] for index in np.nonzero(spread))
            i = np.arange(rows)
            targets, sources = (v * rows + i) * shape[2] + k, (v % count * rows + i) * inner + j
            entries = np.broadcast_to(spread[v, j, k], targets.shape)
            return sparse.csr_array(
                (entries.ravel(), (targets.ravel(), sources.ravel())),
                shape=(shape[0] * rows * shape[2], self._size),
            )

        return self._transformed(shape, operator)

    def __rmatmul__(self, other: AnyArray) -> AffineStack:
        return (self.T @ np.swapaxes(other, -1, -2)).T

    @classmethod
    def block(cls, rows: Sequence[Sequence[AffineStack]]) -> AffineStack:
        heights, widths = [row[0].shape[1] for row in rows], [item.shape[2] for item in rows[0]]
        if any([item.shape[1:] for item in row] != [(h, w) for w in widths]
               for row, h in zip(rows, heights, strict=True)):  # fmt: skip
            shapes = [[item.shape[1:] for item in row] for row in rows]
            raise ValueError(f"Blocks of shapes {shapes} do not form a matrix.")
        downs = np.split(np.eye(sum(heights)), np.cumsum(heights)[:-1])
        acrosses = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
        parts = [
            down.T @ item @ across
            for row, down in zip(rows, downs, strict=True)
            for item, across in zip(row, acrosses, strict=True)
        ]
        return sum(parts[1:], parts[0])

    @property
    def is_constant(self) -> bool:
        return all(unknown is ONE for unknown in self.unknowns)

    @property
    def is_solved(self) -> bool:
        return all(u is ONE or u.expression.value is not None for u in self.unknowns)

    @property
    def value(self) -> Array:
        """The matrices at the solution that CVXPY holds."""
        total = np.zeros(self._size)
        for unknown, part in self.maps.items():
            total += part @ (np.ones(1) if unknown is ONE else np.ravel(unknown.expression.value))
        return total.reshape(self.shape)

    def to_cvxpy(self) -> Any:
        """Return a CVXPY expression of the stack's shape; 2-D for a count of one."""
        import cvxpy

        terms = [
            cvxpy.Constant(part.toarray().ravel()) if unknown is ONE else part @ unknown.expression
            for unknown, part in self.maps.items()
        ] or [cvxpy.Constant(np.zeros(self._size))]
        shape = self.shape[1:] if self.shape[0] == 1 else self.shape
        return cvxpy.reshape(sum(terms[1:], terms[0]), shape, order="C")

    def unit_diagonal(self) -> Array:
        """Return the factors of a congruence that gives each diagonal entry data of size one."""
        diagonal = np.einsum("kii->ki", self._positions())
        squares = np.zeros(diagonal.size)
        for part in self.maps.values():
            rows = np.repeat(np.arange(self._size), np.diff(part.indptr))
            squares += np.bincount(rows, part.data**2, self._size)[diagonal.ravel()]
        sizes = np.sqrt(squares.reshape(diagonal.shape).max(axis=0))
        scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        return np.outer(scale, scale)


def _as_stack(value: Any) -> Array:
    array = np.asarray(value, dtype=float)
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


def _selection(columns: AnyArray, width: int, entries: AnyArray | float = 1.0) -> Any:
    """Return the matrix with one entry in each row, at the given `columns`."""
    values = np.broadcast_to(entries, columns.shape).astype(float).ravel()
    pointers = np.arange(columns.size + 1)
    matrix = sparse.csr_array((values, columns.flatten(), pointers), shape=(columns.size, width))
    matrix.eliminate_zeros()
    return matrix


def semidefinite(cone: AffineStack, solver: str | None = None) -> list[Any]:
    """Return constraints on the symmetric part of each matrix, for `solver` or else for any.

    CVXPY 1.9 hands some solvers (CVXOPT, SDPA) the entries of ``X >> 0`` as they lie, in Fortran
    order. They then read one triangle of X in place of its symmetric part, and a batch of matrices
    arrives shuffled, since its first axis runs fastest. Neither raises an error.
    """
    if solver in _TAKE_BATCHES:
        return [cone.to_cvxpy() >> 0]
    return [matrix.to_cvxpy() >> 0 for matrix in (0.5 * (cone + cone.T)).unstacked()]


def is_constraint(value: Any) -> bool:
    return hasattr(value, "violation")


def as_constraints(given: Any, name: str) -> list[Any]:
    """Return a flat list of CVXPY constraints, from one or from lists of them."""
    if is_constraint(given):
        return [given]
    if isinstance(given, Iterable) and not isinstance(given, str | np.ndarray):
        return [constraint for part in given for constraint in as_constraints(part, name)]
    raise TypeError(f"{name} must be CVXPY constraints, such as [x <= 5], but holds {given!r}.")


def restated(constraint: Any, solver: str) -> list[Any]:
    """Return a user's own CVXPY constraint, in a form that `solver` reads as it is meant."""
    import cvxpy

    if solver in _TAKE_BATCHES or not isinstance(constraint, cvxpy.PSD):
        return [constraint]
    batch = constraint.expr
    matrices = [batch[k] for k in np.ndindex(batch.shape[:-2])] if batch.ndim > 2 else [batch]
    return [(matrix + matrix.H) / 2 >> 0 for matrix in matrices]
