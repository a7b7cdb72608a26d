"""Arithmetic on systems that remembers the factors of a product, as they were typed.

That decides how a result is realized. Each polynomial in s joins the nearest factor that has states
to spare, so that a product of sections stays a cascade of them. And a block that stands beside the
inverse of ``1 + L``, and is a factor of L too, is read off that loop and gets no second copy. A
block is known by its identity: two that only look alike are two blocks, and nothing cancels.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ..core._validation import warn
from ..formula._matrix import node_of
from ..numerics._scaling import is_singular
from . import _terms
from ._minimal import minimal, numerator_and_denominator, with_shared_poles
from ._terms import NoStateSpaceForm, Term


class Sum(NamedTuple):
    """``gain + L``, with a gain that has an inverse."""

    gain: Term
    L: Expression

    @property
    def is_loop(self) -> bool:
        """Whether its inverse is a loop around L. A scalar is added to every entry of a matrix."""
        return self.gain.shape == self.L.term.shape


@dataclass(frozen=True, eq=False)
class Factor:
    """One block. `source` is its identity, and `undoes` that of which it is the inverse.

    It `has_given_states` unless it was written with transfer functions alone. It `is_spread` if it
    is a polynomial matrix with one scalar added to every entry, as ``Tau * s + 1`` is for an array.
    """

    term: Term
    source: object = field(default_factory=object)
    sum: Sum | None = None
    undoes: Expression | None = None
    has_given_states: bool = False
    is_spread: bool = False

    @property
    def loop(self) -> Sum | None:
        found = self.undoes.sum if self.undoes else None
        return found if found and found.is_loop else None

    @cached_property
    def depth(self) -> int:
        """The number of loops that are nested in it, with its own."""
        return 1 + max(x.depth for x in self.loop.L.factors) if self.loop else 0

    def is_same_block(self, other: Factor) -> bool:
        """With no states there is nothing to tell two copies apart."""
        may_be = self.source is other.source or not self.term.model.nstates
        return may_be and self.term.equals(other.term)


@dataclass(frozen=True, eq=False)
class Expression:
    """A `term` that is the product of `factors`. The signal passes the last one first."""

    term: Term
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, factor: Factor) -> Expression:
        return cls(factor.term, (factor,))

    @property
    def sum(self) -> Sum | None:
        return self.factors[0].sum if len(self.factors) == 1 else None

    @property
    def is_spread(self) -> bool:
        return any(factor.is_spread for factor in self.factors)


def as_block(term: Term, *parts: Expression, **facts: Any) -> Expression:
    """Return a `term` that was made of `parts` as one new factor, with these other fields."""
    has_given_states = any(factor.has_given_states for part in parts for factor in part.factors)
    return Expression.of(Factor(term, has_given_states=has_given_states, **facts))


_MINUS_ONE = Factor(_terms.constant(-np.ones((1, 1))))
_ENTRY_BY_ENTRY = "pdtf([[K[i, j] / (T[i, j] * s + 1) for j in columns] for i in rows])"


# The operators


def negate(a: Expression) -> Expression:
    return Expression(_terms.negate(a.term), (_MINUS_ONE, *a.factors))


def add(a: Expression, b: Expression) -> Expression:
    term = _terms.add(a.term, b.term)
    for gain, L in ((a.term, b), (b.term, a)):
        if (
            gain.is_gain
            and L.term.order
            and gain.shape in (L.term.shape, (1, 1))
            and _has_inverse(gain)
        ):
            return as_block(term, a, b, sum=Sum(gain, L))
    is_spread = a.term.is_scalar != b.term.is_scalar or a.is_spread or b.is_spread
    return as_block(term, a, b, is_spread=is_spread and _is_polynomial_matrix(term))


def _is_polynomial_matrix(term: Term) -> bool:
    return bool(term.degree and not term.order and not term.is_scalar)


def _warn_if_spread(operation: str, *operands: Expression) -> None:
    """Such a term is mostly typed with NumPy's meaning in mind."""
    if any(x.is_spread and x.term.is_square for x in operands):
        warn(
            f"This is the matrix {operation}, though a scalar was added to every entry of a matrix "
            f"in it. To work entry by entry, write {_ENTRY_BY_ENTRY}."
        )


def _has_inverse(gain: Term) -> bool:
    D = node_of(gain.model.matrices.D)
    if np.isnan(D.fixed).any():
        return gain.is_square
    return gain.is_square and not is_singular(D.fixed)


def subtract(a: Expression, b: Expression) -> Expression:
    return add(a, negate(b))


def multiply(*parts: Expression) -> Expression:
    """Return the series connection. A scalar part acts on every channel."""
    terms = [part.term for part in parts]
    if sum(not term.is_scalar for term in terms) > 1:
        _warn_if_spread("product", *parts)
    if not all(term.is_scalar for term in terms):
        parts = tuple(map(_as_one_block_if_needed, parts))
    factors = tuple(factor for part in parts for factor in part.factors)
    is_improper = any(term.degree for term in terms) and any(term.order for term in terms)
    if is_improper or any(_shares_a_block(factor, factors) for factor in factors):
        return Expression(_realized(factors), factors)
    return Expression(_chained(terms), factors)


def _as_one_block_if_needed(a: Expression) -> Expression:
    """A row times a column can act on every channel, though neither of the two can."""
    is_inner_product = a.term.is_scalar and not all(x.term.is_scalar for x in a.factors)
    return as_block(a.term, a) if is_inner_product else a


def invert(a: Expression) -> Expression:
    factors = a.factors
    if len(factors) == 1 and factors[0].undoes:
        return factors[0].undoes
    _warn_if_spread("inverse", a)
    is_strictly_proper = _terms.is_strictly_proper(a.term)
    # The inverse of a loop that was read with some of its blocks has fewer states than its factors.
    may_split = len(factors) > 1 and all(x.term.is_square and not x.loop for x in factors)
    if may_split and (is_strictly_proper or any(x.term.degree or x.sum for x in factors)):
        return multiply(*(invert(Expression.of(factor)) for factor in reversed(factors)))
    if is_strictly_proper and a.term.is_scalar and a.term.order:
        top, bottom = numerator_and_denominator(a.term.model)
        term = _terms.multiply(bottom, _terms.invert(top))
    else:
        term = _terms.invert(a.term)
    if a.sum and not a.sum.is_loop:
        warn(
            "The divisor adds a scalar to every entry of a system with several channels, so this "
            f"is not its feedback loop. For that, write np.eye({term.shape[0]}) + L."
        )
    return as_block(term, a, undoes=a)


def divide(a: Expression, b: Expression) -> Expression:
    """Return ``a * b ** -1``."""
    if b.is_spread or _is_polynomial_matrix(b.term):
        raise TypeError(
            "The divisor is a matrix of polynomials, so / could act entry by entry or be a matrix "
            f"inverse. Write {_ENTRY_BY_ENTRY} for the first, or N @ np.linalg.inv(D)."
        )
    inverse = invert(b)
    if b.term.degree and b.term.is_scalar and a.term.shape[0] < a.term.shape[1]:
        # On the side with fewer signals, the denominator needs fewer copies.
        quotient = multiply(inverse, a)
        return Expression(_commuted(quotient.term, a.term, [inverse.term]), quotient.factors)
    return multiply(_typed_once(a, b.sum.L) if b.sum else a, inverse)


def _typed_once(a: Expression, L: Expression) -> Expression:
    """If `a` spells out all of L again, return it with L's own blocks."""
    factors, unused = list(a.factors), list(range(len(a.factors)))
    for own in (factor for factor in L.factors if not _is_sign(factor.term)):
        if not (twins := [k for k in unused if factors[k].term.equals(own.term)]):
            return a
        factors[twins[-1]] = own
        unused.remove(twins[-1])
    return Expression(a.term, tuple(factors))


def _is_sign(term: Term) -> bool:
    D = node_of(term.model.matrices.D)
    return term.is_gain and term.is_scalar and bool(D.equals(1) | D.equals(-1))


def power(a: Expression, exponent: int) -> Expression:
    if exponent == 0:
        return as_block(_terms.identity(a.term))
    return multiply(*[a if exponent > 0 else invert(a)] * abs(exponent))


def matrix(rows: Sequence[Sequence[Expression]]) -> Term:
    """Return the transfer matrix with these scalar entries."""
    p, m, entries = len(rows), len(rows[0]), [entry for row in rows for entry in row]
    spread, gathered = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
    side_by_side = _terms.append([entry.term for entry in entries])
    joined = _chained([_terms.constant(gathered), side_by_side, _terms.constant(spread)])
    # States that the user gave stand for things of their own, and are never merged.
    if any(x.has_given_states for entry in entries for x in entry.factors):
        return joined
    proper = _terms.proper_part(joined)
    shared = with_shared_poles([[_terms.proper_part(x.term) for x in row] for row in rows], proper)
    return joined if shared is proper else _terms.with_proper_part(joined, shared)


def minreal(a: Expression) -> Expression:
    """Remove what cancels for all parameter values."""
    terms = [a.term]
    if a.term.model.channels and len(a.factors) > 1 and all(x.term.is_scalar for x in a.factors):
        # Nothing cancels across a delay or a block, so try the factors on their other sides too.
        with suppress(NoStateSpaceForm):
            terms.append(_realized(a.factors[::-1]))
    model = min((minimal(term.model) for term in terms), key=lambda model: model.nstates)
    return as_block(Term(model, a.term.degree), a)


# Loops


def _shares_a_block(factor: Factor, factors: Sequence[Factor]) -> bool:
    """Tell whether `factor` is a loop around one of `factors`."""
    blocks = factor.loop.L.factors if factor.loop else ()
    return any(x.term.order and x.is_same_block(y) for x in blocks for y in factors)


def _realized(factors: Sequence[Factor]) -> Term:
    """Return the product, with each loop's own blocks read off that loop."""
    remaining = list(factors)
    # An outer loop comes first, since it holds the inner loop together with that one's blocks.
    for factor in sorted(factors, key=lambda factor: (-factor.depth, -factor.term.order)):
        if factor.loop and factor in remaining and _shares_a_block(factor, remaining):
            gain, L = factor.loop
            read = _scalar_loop if all(x.term.is_scalar for x in L.factors) else _matrix_loop
            scale = Factor(_terms.invert(gain))
            remaining = read(remaining, remaining.index(factor), L.factors, scale)
    return _chained(_paired([factor.term for factor in remaining]))


def _scalar_loop(
    factors: list[Factor], place: int, L: Sequence[Factor], scale: Factor
) -> list[Factor]:
    """Take for the forward path the longest stretch of the loop whose blocks are in `factors`.

    The loop at `place` is ``1 / (1 / scale + L)``. It keeps its order, which matters under a rate.
    """
    numbers, ring = _numbers_and_blocks([*L, scale])

    def stretch(start: int) -> list[int]:
        places: list[int] = []
        for block in ring[start:] + ring[:start]:
            twins = [k for k, x in enumerate(factors) if k not in places and x.is_same_block(block)]
            if not twins:
                break
            places.append(min(twins, key=lambda k: abs(k - place)))
        return places

    def merit(start: int) -> tuple[int, int, bool]:
        places = stretch(start)
        return sum(factors[k].term.order for k in places), len(places), places == sorted(places)

    start = max(range(len(ring)), key=merit)
    taken, ring = stretch(start), ring[start:] + ring[:start]
    loop = _closed(ring[: len(taken)], ring[len(taken) :] + numbers)
    if not _keeps_its_order([x.term for x in factors], taken, place):
        loop = Factor(_terms.treated_as_constant(loop.term))
    # The loop stands in for its blocks, so that F is at the input of P * F / (1 + P * C).
    first = min(taken, default=place)
    others = (
        [loop, scale] if k == first else [] if k in (*taken, place) else [x]
        for k, x in enumerate(factors)
    )
    return [factor for part in others for factor in part]


def _keeps_its_order(terms: Sequence[Term], taken: Sequence[int], place: int) -> bool:
    """Tell whether no rate minds that the terms at `taken` and `place` are brought together."""
    own = [*taken, place]
    passed = [k for k in range(min(own), max(own)) if k not in own]
    swapped = [(i, j) for i, j in combinations(taken, 2) if i > j]
    return all(
        _terms.does_commute(terms[i], terms[j]) for i, j in (*product(own, passed), *swapped)
    )


def _matrix_loop(
    factors: list[Factor], place: int, L: Sequence[Factor], scale: Factor
) -> list[Factor]:
    """Use ``C (1 / scale + A B C)⁻¹ A = feedback(C scale A, B)``, for the loop at `place`."""
    numbers, B = _numbers_and_blocks(L)
    (left_numbers, left), (right_numbers, right) = (
        _numbers_and_blocks(side) for side in (factors[:place], factors[place + 1 :])
    )
    forward = [scale]
    while B and left and left[-1].is_same_block(B[-1]):
        forward.insert(0, left.pop())
        B.pop()
    while B and right and right[0].is_same_block(B[0]):
        forward.append(right.pop(0))
        B.pop(0)
    if not any(factor.term.order for factor in forward):
        return factors
    return [*left_numbers, *left, _closed(forward, numbers + B), *right, *right_numbers]


def _closed(forward: Sequence[Factor], back: Sequence[Factor]) -> Factor:
    G = _realized(forward)
    # The unit gain spreads a scalar path over all channels.
    H = _realized([*back, Factor(_terms.constant(np.eye(G.shape[0])))])
    return Factor(_terms.feedback(G, H, -1))


def _numbers_and_blocks(factors: Sequence[Factor]) -> tuple[list[Factor], list[Factor]]:
    """Set apart the constant scalar gains, which may stand anywhere."""
    numbers = [factor for factor in factors if _is_number(factor.term)]
    return numbers, [factor for factor in factors if factor not in numbers]


def _is_number(term: Term) -> bool:
    return term.is_gain and term.is_scalar and term.model.is_constant


# Improper factors


def _paired(terms: list[Term]) -> list[Term]:
    """Merge each improper scalar into the nearest factors that lower its degree."""
    while any(term.degree for term in terms):
        pairs = product(range(len(terms)), repeat=2)
        near = sorted(pairs, key=lambda pair: (abs(pair[0] - pair[1]), pair[1] < pair[0]))
        if not (merged := next(filter(None, (_merged(terms, *pair) for pair in near)), None)):
            break
        terms = merged
    return terms


def _merged(terms: list[Term], source: int, target: int) -> list[Term] | None:
    moved, host = terms[source], terms[target]
    if not (moved.degree and moved.is_scalar and host.model.nstates) or host.degree:
        return None
    between = terms[min(source, target) + 1 : max(source, target)]
    # States that moved to where there are more signals would need more copies.
    if moved.order and not all(term.is_square for term in (*between, host)):
        return None
    if not _terms.is_strictly_proper(host):
        return None
    typed = (moved, host) if source < target else (host, moved)
    for pair, passed in ((typed, between), (typed[::-1], [*between, host])):
        with suppress(NoStateSpaceForm):
            if (term := _terms.multiply(*pair)).degree < moved.degree:
                term = _commuted(term, moved, passed)
                return [term if k == target else x for k, x in enumerate(terms) if k != source]
    return None


def _chained(terms: Sequence[Term]) -> Term:
    return reduce(lambda right, left: _in_series(left, right), reversed(terms))


def _in_series(left: Term, right: Term) -> Term:
    try:
        return _terms.multiply(left, right)
    except NoStateSpaceForm:
        if not (left.is_scalar or right.is_scalar) or not (left.is_square and right.is_square):
            raise
    return _commuted(_terms.multiply(right, left), left, [right])


def _commuted(result: Term, moved: Term, passed: Sequence[Term]) -> Term:
    """Mark a `result` for which the factor `moved` has changed places with others."""
    is_exact = all(_terms.does_commute(moved, other) for other in passed)
    return result if is_exact else _terms.treated_as_constant(result)
