"""State-space matrices, as formulas, of transfer functions, second-order models and delays."""

import math
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
from control import ControlDimension, tf
from flint import fmpq_mpoly
from scipy.sparse.csgraph import connected_components

from ..core._box import Box
from ..core._types import AnyArray
from ..core._validation import check_size, warn
from ..formula import _graph
from ..formula._graph import Node
from ..formula._matrix import node_of, ranges_of
from ..modeling._operators import solve
from ..modeling._parametric import ParametricMatrix, formula_of, read_formula
from ..proof.algebra._exact_formula import NotRational, RationalForm
from ._realization import exact_quotient, has_surplus_copies

# A numerator and a denominator, as vectors of one length from the highest power down.
Ratio = tuple[ParametricMatrix, ParametricMatrix]


def transfer_matrix(entries: Sequence[Sequence[Ratio]], share: bool = True) -> list[Any]:
    """Return A, B, C and D for rows of (numerator, denominator), highest power first.

    Each entry is in controllable canonical form (Kailath, *Linear Systems*, 1980, section 2.1).
    With `share`, the entries of one column, or else of one row, have one copy of each pole that
    they have in common. Nothing cancels.
    """
    rows = [[_proper(*entry) for entry in row] for row in entries]
    if not share or len(rows) * len(rows[0]) == 1:
        return _by_columns(rows, share)
    columns = [over_common_denominators(column) for column in zip(*rows, strict=True)]
    matrices = _by_columns(list(zip(*columns, strict=True)), share)
    A, B, C, D = _by_columns(list(zip(*map(over_common_denominators, rows), strict=True)), share)
    if A.shape < matrices[0].shape:
        matrices = [A.T, C.T, B.T, D.T]
    if len(rows) > 1 and len(columns) > 1:
        _warn_of_surplus_copies(matrices, rows)
    return matrices


def _warn_of_surplus_copies(matrices: list[Any], rows: Sequence[Sequence[Ratio]]) -> None:
    """Copies of a pole across both rows and columns have no exact merger, so look at one point."""
    ranges = {name: span or (0, 1) for M in matrices for name, span in M.parameters.items()}
    random = np.random.default_rng(0)
    point = {name: random.uniform(*span) for name, span in ranges.items()}
    with suppress(ValueError):
        parts = ([[entry[k](point) for entry in row] for row in rows] for k in (0, 1))
        if has_surplus_copies([M(point) for M in matrices], tf(*parts, None)):
            warn(
                "The entries share poles across both rows and columns, and the system has more "
                "copies of them than it needs, which no feedback can move. Write it as a product "
                "of systems and gains, or pass its matrices to pdss."
            )


def _proper(numerator: ParametricMatrix, denominator: ParametricMatrix) -> Ratio:
    """Return two vectors of one length, without leading zeros in the denominator."""
    top, bottom = _trimmed(numerator), _trimmed(denominator)
    if not bottom:
        raise ValueError("A denominator is zero. Give it a nonzero coefficient.")
    if len(top) > len(bottom):
        raise ValueError(
            "The transfer function is non-proper, so it has no state-space form. Multiply it by "
            "the transfer function of the rest of the loop first."
        )
    check_size("The transfer function", 0, (len(bottom) - 1,))
    return ParametricMatrix([0] * (len(bottom) - len(top)) + top), ParametricMatrix(bottom)


def _trimmed(coefficients: ParametricMatrix) -> list[Any]:
    is_leading = np.cumprod(node_of(coefficients).equals(0).ravel())
    return list(coefficients if coefficients.shape else [coefficients])[is_leading.sum() :]


def _by_columns(rows: Sequence[Sequence[Ratio]], share: bool) -> list[Any]:
    outputs, inputs = len(rows), len(rows[0])
    groups: dict[Any, list[int]] = {}
    for j, i in np.ndindex(inputs, outputs):
        groups.setdefault((j, rows[i][j][1], None if share else i), []).append(i)
    n = sum(len(denominator) - 1 for _, denominator, _ in groups)
    check_size("The realization", 0, (n,))
    A, B = np.zeros((n, n)), np.zeros((n, inputs))
    last_rows: dict[int, Any] = {}
    C: list[Any] = [np.zeros(n)] * outputs
    D = np.zeros((outputs, inputs), dtype=object)
    end = 0
    for (j, denominator, _), members in groups.items():
        start, end = end, end + len(denominator) - 1
        monic, padding = denominator[:0:-1] / denominator[0], (np.zeros(start), np.zeros(n - end))
        if end > start:
            A[start:end, start:end], B[end - 1, j] = np.eye(end - start, k=1), 1
            last_rows[end - 1] = np.hstack([padding[0], -monic, padding[1]])
        for i in members:
            numerator = rows[i][j][0] / denominator[0]
            D[i, j] = numerator[0]
            remainder = numerator[:0:-1] - numerator[0] * monic
            C[i] = C[i] + np.hstack([padding[0], remainder, padding[1]])
    state = [last_rows.get(k, row) for k, row in enumerate(A)] if n else A
    return [read_formula(M, "The realization") for M in (state, B, C, D)]


def second_order(
    M: ParametricMatrix, C: ParametricMatrix, K: ParametricMatrix, B: ParametricMatrix | None = None
) -> list[Any]:
    """Return A and B of ``M q'' + C q' + K q = B u``, with the states ``(q, q')``."""
    n = next((X.shape[0] for X in (M, C, K) if X.shape), 1)
    for name, X in zip("MCK", (M, C, K), strict=True):
        if X.shape not in ((), (n, n)):
            raise ControlDimension(
                f"{name} has shape {X.shape}, but M, C and K must be scalars or {n} by {n}. "
                "For a diagonal, use np.diag."
            )
    M, C, K = (X if X.shape else X * np.eye(n) for X in (M, C, K))
    block = ParametricMatrix.block
    A = block([[np.eye(n, 2 * n, k=n)], [solve(M, -block([[K, C]]), "M")]])
    if B is None:
        return [A]
    forces = B[:, None] if B.ndim == 1 else B if B.shape else B * np.eye(n)
    if forces.shape[0] != n:
        raise ControlDimension(
            f"B has shape {B.shape}, but needs {n} rows, one for each coordinate."
        )
    return [A, block([[np.zeros(forces.shape)], [solve(M, forces, "M")]])]


def pade_form(delay: ParametricMatrix, order: int) -> list[Any]:
    """Return A, B, C and D of the Padé approximant, whose constants are whole numbers.

    With ``x = s delay``, Lambert's continued fraction ``tanh(x/2) = 1/(2/x + 1/(6/x + ...))``, cut
    off after `order` terms, gives the approximant as ``(1 - tanh)/(1 + tanh)``. That is
    ``1 - 2 e₁ᵀ(Λ/x + N)⁻¹e₁`` with ``Λ = diag(2, 6, 10, ...)`` and a tridiagonal ``N`` of
    determinant 1. No constant passes ``8 order``, where a companion form's grow as a factorial.
    """
    check_size("The Padé system", 0, (order,))
    N = np.eye(order, k=1) - np.eye(order, k=-1)
    N[0, 0] = 1
    inverse = np.rint(np.linalg.inv(N))
    A, rate = -inverse * (4 * np.arange(order) + 2), 1 / delay
    return [A * rate, inverse[:, :1] * rate, -2 * A[:1], (-1.0) ** order]


# Entries over one denominator, where theirs have an exact common factor
#
# A second copy of an unstable pole would be beyond the reach of any feedback.


class _Denominators(RationalForm):
    """Turns denominators into polynomials in s and the parameters, and factors back to formulas.

    Each value of a function or a table, up to `spare` of them, counts as one more variable.
    """

    def __init__(self, denominators: Sequence[ParametricMatrix], spare: int = 16) -> None:
        self.ranges = ranges_of(denominators)
        # No parameter has such a name, as none is empty or starts with a space.
        names = ("", *self.ranges, *(f" {k}" for k in range(spare)))
        super().__init__(Box(((0.0, 1.0),) * len(names), names))
        self.formulas = [formula_of(_graph.parameter(x), self.ranges, ()) for x in self.ranges]
        self.variables: dict[Node, AnyArray] = {}

    def apply(self, node: Node, operands: list[AnyArray]) -> AnyArray:
        # The cell is made up, so it must not choose a branch.
        if not node.is_piecewise and node.exact_cost < math.inf:
            return super().apply(node, operands)
        if node not in self.variables:
            unused = list(self.values.values())[1 + len(self.formulas) :]
            if len(unused) < (count := math.prod(node.shape)):
                raise NotRational
            self.variables[node] = np.fromiter(unused, object, count).reshape(node.shape)
            self.formulas += [formula_of(node, self.ranges)[k] for k in np.ndindex(node.shape)]
        return self.variables[node]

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
