"""``[A, B]`` of a plant that is a formula, between two knots: as ratios, or in balls."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from flint import arb, fmpq, fmpq_mpoly, fmpq_poly

from ...core._types import AnyArray, Interval
from ...core._work import ball_precision, in_time
from ...formula._formula_text import UndefinedError
from ...formula._graph import Node
from ...modeling._matrix_functions import MatrixFunction
from ...modeling._parametric import node_of
from ..algebra._exact_formula import BallRange, RationalForm, exact_ball

# A product of a few floats stays exact at this precision.
_BITS = 256
# Of the terms that change sign in one bracket this many are tried, the innermost first.
_MOST_ZEROS = 8


def rational_terms(
    A: MatrixFunction, B: MatrixFunction, piece: Interval
) -> tuple[AnyArray, fmpq_poly, list[fmpq_poly]]:
    """Return the powers of ρ in ``d [A, B]``, the common denominator d, and all that divides."""
    ratios = []
    divisors: list[fmpq_poly] = []
    for node in map(node_of, (A, B)):
        form = RationalForm([min(node.names, default="")], dict.fromkeys(node.names, piece))
        ratios.append(form.evaluate(node))
        divisors += map(_univariate, form.divisors)
    plant, common = np.hstack(ratios), fmpq_poly([1])
    pairs = [(_univariate(x.numerator), _univariate(x.denominator)) for x in in_time(plant.flat)]
    for _, denominator in in_time(pairs):
        common *= denominator // common.gcd(denominator)
    entries = [numerator * (common // denominator) for numerator, denominator in in_time(pairs)]
    count = max(1, *(entry.length() for entry in entries))
    terms = np.array([[entry[k] for entry in entries] for k in range(count)], dtype=object)
    return terms.reshape(count, *plant.shape), common, divisors


def _univariate(polynomial: fmpq_mpoly) -> fmpq_poly:
    terms = polynomial.to_dict()
    return fmpq_poly([terms.get((k,), fmpq(0)) for k in range(polynomial.total_degree() + 1)])


class PlantInBalls:
    """Encloses the plant on parts of a `piece` that has no knot of a table inside."""

    def __init__(self, A: MatrixFunction, B: MatrixFunction, piece: Interval) -> None:
        self.nodes = node_of(A), node_of(B)
        self.sides = dict.fromkeys(self.nodes[0].names | self.nodes[1].names, piece)

    def _steps(
        self, low: float, high: float, zero: tuple[Node, int, int] | None = None
    ) -> dict[Node, AnyArray]:
        """Enclose every operation, or none unless each is defined, and so continuous."""
        with ball_precision(_BITS):
            rho = arb(low) if low == high else arb(low).union(arb(high))
            algebra = BallRange(dict.fromkeys(self.sides, rho), self.sides, zero)
            try:
                for node in self.nodes:
                    algebra.evaluate(node)
            except UndefinedError:
                return {}
        is_finite = all(x.is_finite() for M in algebra.steps.values() for x in M.flat)
        return algebra.steps if is_finite else {}

    def on(
        self, low: float, high: float, zero: tuple[Node, int, int] | None = None
    ) -> AnyArray | None:
        """Enclose ``[A, B]`` on ``[low, high]``, if it is certain to be defined there."""
        steps = self._steps(low, high, zero)
        return np.hstack([steps[node] for node in self.nodes]) if steps else None

    def at_zeros(self, low: float, high: float) -> Iterator[AnyArray | None]:
        """Enclose the plant at a zero of each term that changes sign, as cos θ does at π/2.

        By the intermediate value theorem there is such a zero, and with it all multiples vanish.
        """
        first, last = self._steps(low, low), self._steps(high, high)
        if first and last and self._steps(low, high):
            zeros = (
                (node, i, j)
                for node in first
                if node.names
                for i, j in np.argwhere(first[node] * last[node] < 0).tolist()
            )
            for zero in islice(zeros, _MOST_ZEROS):
                yield self.on(low, high, zero)


def exact_entries(balls: AnyArray) -> AnyArray | None:
    """Return the rationals that `balls` are, if none has any width."""
    if not all(ball.is_exact() for ball in balls.flat):
        return None
    return np.asarray(np.frompyfunc(exact_ball, 1, 1)(balls))
