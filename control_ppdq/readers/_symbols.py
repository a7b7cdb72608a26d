"""Formulas as exact polynomials in s and in symbols, and such polynomials as formulas again."""

import math
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from functools import reduce

import numpy as np
from flint import fmpq, fmpq_mpoly

from ..core._box import Box
from ..core._budget import GIGA, Budget
from ..core._types import AnyArray
from ..formula import _graph
from ..formula._formula_text import UndefinedError
from ..formula._graph import Node
from ..proof.algebra._exact_formula import NotRational, RationalForm
from ._realization import exact_quotient

# Every term of every polynomial holds an exponent for each symbol.
_MOST_SYMBOLS = 500


class Symbols(RationalForm):
    """Evaluates `roots` to ratios of polynomials, whose first variable is `s`.

    Each parameter is one more variable, and so is each value of a function or a table. An identity
    in them therefore holds for all parameter values.
    """

    def __init__(self, roots: Iterable[Node]) -> None:
        nodes = dict.fromkeys(node for root in roots for node in root.walk())
        opaque = [node for node in nodes if _is_symbol(node)]
        if sum(int((~node.is_exact).sum()) for node in opaque) > _MOST_SYMBOLS:
            raise NotRational
        places = [(node, k) for node in opaque for k in np.flatnonzero(~node.is_exact).tolist()]
        names = tuple(map(str, range(1 + len(places))))
        super().__init__(Box(((0.0, 1.0),) * len(names), names))
        self.s: fmpq_mpoly = self.context.gens()[0]
        self.meanings = [_graph.gather(np.array([[k]]), sources=[node]) for node, k in places]
        self.known = {node: self.numbers(np.nan_to_num(node.fixed)) for node in opaque}
        for (node, k), name in zip(places, names[1:], strict=True):
            self.known[node].flat[k] = self.values[name]

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        return self.known[node] if node in self.known else super().apply(node, operands)

    def polynomial_in_s(self, coefficients: Node) -> fmpq_mpoly:
        """Return a multiple, by a factor without s, of a polynomial from its highest power down."""
        terms, _ = self.cleared(self.evaluate(coefficients).ravel())
        return sum((term * self.s**k for k, term in enumerate(terms[::-1])), 0 * self.s)

    def quotient(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> Node:
        """Return the formula of a ratio of two polynomials without s, in lowest terms."""
        common = top.gcd(bottom)
        common *= (bottom / common).leading_coefficient()
        return _graph.divide(self._formula(top / common), self._formula(bottom / common))

    def coefficients(self, polynomial: fmpq_mpoly) -> list[fmpq_mpoly]:
        """Return the factors of the powers of s, from the lowest up."""
        found = []
        while not polynomial.is_zero():
            polynomial, lowest = divmod(polynomial, self.s)
            found.append(lowest)
        return found

    def _formula(self, polynomial: fmpq_mpoly) -> Node:
        total = _graph.constant(0.0)
        for (_, *exponents), c in polynomial.terms():
            pairs = zip(self.meanings, map(int, exponents), strict=True)
            factors = (x if k == 1 else _graph.power(x, k) for x, k in pairs if k)
            total = _graph.add(total, reduce(_graph.multiply, factors, _exactly(c)))
        return total


def _is_symbol(node: Node) -> bool:
    # There is no cell here that could choose the branch of a piecewise operation.
    return isinstance(node, _graph.Parameter) or node.is_piecewise or node.exact_cost == math.inf


def _exactly(number: fmpq) -> Node:
    fraction = Fraction(int(number.p), int(number.q))
    if fraction and not math.ulp(0) < abs(fraction) < np.finfo(float).max:
        raise NotRational
    quotient = exact_quotient(np.array([[fraction]])) if float(fraction) != fraction else None
    return quotient or _graph.constant(float(fraction))


def nonzero_for_some_value(formula: Node, operations: float = 0.1 * GIGA) -> AnyArray:
    """Mark all entries but those that are seen to be zero for all parameter values, as k - k is."""
    if not formula.is_exact.all():
        with Budget(operations), suppress(NotRational, UndefinedError):
            return np.asarray(~(Symbols([formula]).evaluate(formula) == 0))
    return ~formula.equals(0)
