"""The one form in which a sampled LMI is stated, whichever method solves it.

The unknown is a stack of symmetric matrices of one size, and a scalar level. At each sample a row
of weights combines the stack to a matrix P, such as the value or the slope of a series. An unknown
that is not square is a corner of a larger symmetric one, which M and N pick out.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..core._types import AnyArray, Array
from ._series import combine
from ._stack import adjoint


class Term(NamedTuple):
    """``MᴴPN + NᴴPM`` at each sample, where a row of `weights` combines the unknowns to P.

    M and N are stacks, or single matrices that serve every sample. They may be complex.
    """

    weights: Array
    M: AnyArray
    N: AnyArray


@dataclass(frozen=True)
class Condition:
    """The sum of the `terms`, `offset` and ``level * slope`` is positive definite at each sample.

    Terms that have the very same array as their M share a product.
    """

    terms: Sequence[Term]
    offset: AnyArray | None = None
    slope: AnyArray | None = None

    def __len__(self) -> int:
        return len(self.terms[0].weights)

    @property
    def side(self) -> int:
        return int(self.terms[0].M.shape[-1])

    @property
    def is_homogeneous(self) -> bool:
        return self.offset is None and self.slope is None

    @property
    def is_complex(self) -> bool:
        return any(np.iscomplexobj(M) or np.iscomplexobj(N) for _, M, N in self.terms)

    @cached_property
    def _groups(self) -> list[list[Term]]:
        groups: dict[int, list[Term]] = {}
        for term in self.terms:
            groups.setdefault(id(term.M), []).append(term)
        return list(groups.values())

    def change(self, unknowns: Array, level: float = 0.0) -> AnyArray:
        """Return the part that is linear in the unknowns and the level."""
        half = _total(
            [
                adjoint(group[0].M) @ _total([combine(w, unknowns) @ N for w, _, N in group])
                for group in self._groups
            ]
        )
        change: AnyArray = half + adjoint(half)
        return change if self.slope is None else change + level * self.slope

    def at(self, unknowns: Array, level: float = 0.0) -> AnyArray:
        """Return the matrices that are to be positive definite."""
        change = self.change(unknowns, level)
        return change if self.offset is None else self.offset + change

    def pulled_back(self, E: AnyArray) -> Array:
        """Apply to a Hermitian stack the adjoint of the map from the unknowns to the terms."""
        parts = []
        for group in self._groups:
            ME = group[0].M @ E
            parts += [combine(weights.T, (ME @ adjoint(N)).real) for weights, _, N in group]
        half = _total(parts)
        return np.asarray(half + half.mT)

    def at_level(self, level: float) -> Condition:
        """Return the condition with its level fixed."""
        if self.slope is None:
            return self
        fixed = level * self.slope
        return Condition(self.terms, fixed if self.offset is None else self.offset + fixed)

    def weighted(self, W: AnyArray) -> Condition:
        """Return the same condition after the congruence with the stack `W`."""
        factors = {id(X): X for term in self.terms for X in (term.M, term.N)}
        products = {key: X @ W for key, X in factors.items()}
        terms = [Term(weights, products[id(M)], products[id(N)]) for weights, M, N in self.terms]
        offset, slope = (
            None if F is None else adjoint(W) @ F @ W for F in (self.offset, self.slope)
        )
        return Condition(terms, offset, slope)

    def real_form(self) -> Condition:
        """Return the real condition ``[Re, -Im; Im, Re]``, which holds just where this one does."""
        if not self.is_complex:
            return self
        terms = [
            Term(weights, left, right)
            for weights, M, N in self.terms
            for left, right in zip(_real_rows(M), _real_rows(N), strict=True)
        ]
        offset, slope = (
            None if F is None else np.concatenate(_real_rows(F), axis=-2)
            for F in (self.offset, self.slope)
        )
        return Condition(terms, offset, slope)


def _total(parts: list[AnyArray]) -> AnyArray:
    """Add arrays without the copy that `sum` makes of the first."""
    return reduce(operator.add, parts)


def _real_rows(M: AnyArray) -> tuple[Array, Array]:
    return np.concatenate([M.real, -M.imag], axis=-1), np.concatenate([M.imag, M.real], axis=-1)


class Block(NamedTuple):
    """The sizes of a condition: a matrix of one `side` for each of its `samples`."""

    samples: int
    side: int
    terms: int
    is_complex: bool = False


class Size(NamedTuple):
    """All that the cost of an LMI depends on. It has `matrices` unknowns, each `n` by `n`."""

    matrices: int
    n: int
    blocks: Sequence[Block]

    @classmethod
    def of(cls, conditions: Sequence[Condition], copies: int = 1) -> Size:
        """Return the size of an LMI with `copies` times the samples of `conditions`."""
        weights, M, _ = conditions[0].terms[0]
        blocks = [Block(copies * len(c), c.side, len(c.terms), c.is_complex) for c in conditions]
        return cls(weights.shape[1], M.shape[-2], blocks)

    @property
    def variables(self) -> int:
        return self.matrices * self.n * (self.n + 1) // 2

    def real_form(self) -> Size:
        blocks = [
            Block(count, 2 * side, 2 * terms) if is_complex else Block(count, side, terms)
            for count, side, terms, is_complex in self.blocks
        ]
        return self._replace(blocks=blocks)
