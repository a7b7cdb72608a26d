"""State-space matrices, as formulas, of transfer functions, second-order models and delays."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from control import ControlDimension, tf
from flint import fmpq_mpoly
from scipy.sparse.csgraph import connected_components

from ..core._validation import check_size, warn
from ..formula._graph import Node
from ..formula._matrix import Ranges, node_of, ranges_of
from ..modeling._operators import solve
from ..modeling._parametric import ParametricMatrix, formula_of, read_formula
from ..proof.algebra._exact_formula import NotRational
from ._realization import has_surplus_copies
from ._symbols import Symbols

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
            "The transfer function is improper (non-proper), so it has no state-space form. Write "
            'it with s = pdtf("s"), and multiply it by the rest of the loop.'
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


def over_common_denominators(column: Sequence[Ratio]) -> list[Ratio]:
    """Give entries whose denominators share a factor their least common multiple."""
    distinct = list({node_of(bottom): bottom for _, bottom in column if len(bottom) > 1}.values())
    if len(distinct) < 2:
        return list(column)
    cofactors: dict[Node, tuple[list[Any], ParametricMatrix]] = {}
    with suppress(NotRational):
        form, ranges = Symbols(map(node_of, distinct)), ranges_of(distinct)
        exact = [form.polynomial_in_s(node_of(bottom)) for bottom in distinct]
        shares = [[a.gcd(b).degrees()[0] > 0 for b in exact] for a in exact]
        count, labels = connected_components(np.array(shares), directed=False)
        for group in (np.flatnonzero(labels == label) for label in range(count)):
            common = exact[group[0]]
            for k in group[1:]:
                common *= exact[k] / common.gcd(exact[k])
            factors = [_monic(form, common / exact[k], ranges) for k in group]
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


def _monic(form: Symbols, polynomial: fmpq_mpoly, ranges: Ranges) -> list[ParametricMatrix]:
    """Return the coefficients from the highest power of s down, divided by the first."""
    factors = form.coefficients(polynomial)[::-1]
    return [formula_of(form.quotient(x, factors[0]), ranges, ()) for x in factors]


def _product(first: ParametricMatrix, second: Sequence[Any]) -> ParametricMatrix:
    """Multiply two polynomials."""
    shifted = (
        np.hstack([np.zeros(k), first * c, np.zeros(len(second) - 1 - k)])
        for k, c in enumerate(second)
    )
    return read_formula(sum(shifted), "A coefficient")
