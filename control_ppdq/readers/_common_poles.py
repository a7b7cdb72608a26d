"""Entries of a transfer matrix over one denominator, where theirs have an exact common factor.

A second copy of an unstable pole would be beyond the reach of any feedback.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq_mpoly
from scipy.sparse.csgraph import connected_components

from ..core._box import Box
from ..core._types import AnyArray
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import node_of
from ..modeling._parametric import ParametricMatrix, formula_of, read_formula
from ..proof.algebra._exact_formula import NotRational, RationalForm
from ._realization import exact_quotient

# A numerator and a denominator, as vectors of one length from the highest power down.
Ratio = tuple[ParametricMatrix, ParametricMatrix]


class _Denominators(RationalForm):
    """Turns denominators into polynomials in s and the parameters, and factors back to formulas.

    Each value of a function or a table, up to `spare` of them, counts as one more variable.
    """

    def __init__(self, denominators: Sequence[ParametricMatrix], spare: int = 16) -> None:
        self.ranges = {name: x for d in denominators for name, x in d.parameters.items()}
        # No parameter has such a name, as none is empty or starts with a space.
        names = ("", *self.ranges, *(f" {k}" for k in range(spare)))
        super().__init__(Box(((0.0, 1.0),) * len(names), names))
        self.formulas = [formula_of(_graph.parameter(x), self.ranges, ()) for x in self.ranges]
        self.variables: dict[Node, AnyArray] = {}

    def function(self, node: Node, *operands: AnyArray) -> AnyArray:
        if node not in self.variables:
            unused = list(self.values.values())[1 + len(self.formulas) :]
            if len(unused) < (count := math.prod(node.shape)):
                raise NotRational
            self.variables[node] = np.fromiter(unused, object, count).reshape(node.shape)
            self.formulas += [formula_of(node, self.ranges)[k] for k in np.ndindex(node.shape)]
        return self.variables[node]

    table = function

    def polynomial_in_s(self, coefficients: ParametricMatrix) -> fmpq_mpoly:
        """Return a multiple of the polynomial, by a factor without s."""
        terms, _ = self.cleared(self.evaluate(node_of(coefficients)).ravel())
        s = self.context.gens()[0]
        return sum((term * s**k for k, term in enumerate(terms[::-1])), 0 * s)

    def monic(self, polynomial: fmpq_mpoly) -> list[Any]:
        """Return the coefficients from the highest power of s down, divided by the first."""
        totals: list[Any] = [0] * (polynomial.degrees()[0] + 1)
        for (power, *exponents), c in (polynomial / polynomial.leading_coefficient()).terms():
            factors = (x ** int(k) for x, k in zip(self.formulas, exponents, strict=False) if k)
            totals[-1 - power] += math.prod(factors, start=_exactly(Fraction(int(c.p), int(c.q))))
        return [1, *(total / totals[0] for total in totals[1:])]


def _exactly(number: Fraction) -> Any:
    quotient = exact_quotient(np.array([[number]])) if float(number) != number else None
    return float(number) if quotient is None else formula_of(quotient, {}, ())


def over_common_denominators(column: Sequence[Ratio]) -> list[Ratio]:
    """Give entries whose denominators share a factor their least common multiple."""
    distinct = list({node_of(bottom): bottom for _, bottom in column if len(bottom) > 1}.values())
    if len(distinct) < 2:
        return list(column)
    cofactors: dict[Node, tuple[list[Any], ParametricMatrix]] = {}
    with suppress(NotRational, OverflowError):
        form = _Denominators(distinct)
        exact = [form.polynomial_in_s(bottom) for bottom in distinct]
        shares = [[a.gcd(b).degrees()[0] > 0 for b in exact] for a in exact]
        count, labels = connected_components(np.array(shares), directed=False)
        for group in (np.flatnonzero(labels == label) for label in range(count)):
            common = exact[group[0]]
            for k in group[1:]:
                common *= exact[k] / common.gcd(exact[k])
            factors = [form.monic(common / exact[k]) for k in group]
            first = distinct[group[0]]
            denominator = _product(first / first[0], factors[0])
            for k, factor in zip(group, factors, strict=True) if len(group) > 1 else ():
                cofactors[node_of(distinct[k])] = factor, denominator
    entries = []
    for top, bottom in column:
        if node_of(bottom) in cofactors:
            factor, denominator = cofactors[node_of(bottom)]
            top, bottom = _product(top / bottom[0], factor), denominator
        entries.append((top, bottom))
    return entries


def _product(first: ParametricMatrix, second: Sequence[Any]) -> ParametricMatrix:
    """Multiply two polynomials."""
    shifted = (
        np.hstack([np.zeros(k), first * c, np.zeros(len(second) - 1 - k)])
        for k, c in enumerate(second)
    )
    return read_formula(sum(shifted), "A coefficient")
