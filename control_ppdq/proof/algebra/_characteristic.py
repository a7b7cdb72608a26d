"""The characteristic polynomial of a model that is rational in its parameters, without rounding."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from flint import fmpq_mpoly, fmpq_mpoly_ctx
from scipy.sparse.csgraph import connected_components

from ...core._box import Box
from ...core._types import AnyArray
from ...core._work import in_time
from ...formula._graph import Node
from ._exact_formula import RationalForm
from ._polynomials import NotRational, Ratio, eliminate, height, product

# Reading the entries of a larger matrix exactly takes a good part of a second.
MOST_STATES = 100
# Factoring cannot be interrupted, and takes up to about a second for this many terms.
_MOST_TERMS = 30_000

# A polynomial in s, as its coefficients from the lowest power up, which are polynomials in ρ.
Coefficients = list[fmpq_mpoly]


class Characteristic(NamedTuple):
    """Where none of the `divisors` vanishes, the poles are the roots of the `factors`."""

    factors: list[Coefficients]
    divisors: list[fmpq_mpoly]


def characteristic(A: Node, cell: Box) -> Characteristic:
    """Factor ``det(sI - A)`` on a `cell` with no knot of a table inside. Each side is a variable.

    It raises `NotRational` if that cannot be done.
    """
    form = _form_on([A], cell)
    entries = form.evaluate(A)
    count, labels = connected_components(~(entries == 0), connection="strong")
    factors: list[Coefficients] = []
    for label in range(count):
        block = entries[np.ix_(labels == label, labels == label)]
        rows = _pencil(block, form, len(block))
        for mass in form.masses:
            rows = _multiplied_back(rows, mass)
        determinant = _determinant(rows)
        if len(determinant) > _MOST_TERMS:
            raise NotRational
        factors += [p for p in factors_in_s(determinant, form.context) if p not in factors]
    return Characteristic(sorted(factors, key=len), form.divisors)


class Transfer(NamedTuple):
    """Where none of the `divisors` vanishes, the transfer matrix is `numerators` / `denominator`.

    These two have s as their first variable, and the parameters after it.
    """

    numerators: list[list[fmpq_mpoly]]
    denominator: fmpq_mpoly
    divisors: list[fmpq_mpoly]


def transfer_matrix(system: Sequence[Node], cell: Box) -> Transfer:
    """Eliminate the states from the system matrix of A, B, C and D, as `characteristic` does."""
    form = _form_on(system, cell)
    A, B, C, D = map(form.evaluate, system)
    one = form.context.constant(1)
    # A last column of ones beside the outputs keeps the factor that each of their rows takes on.
    marks = [np.full((len(M), 1), Ratio(k * one, one), object) for k, M in enumerate((A, C))]
    rows = _pencil(np.block([[A, B, marks[0]], [C, D, marks[1]]]), form, len(A))
    denominator = rows[0][0].context().constant(1)
    for states in range(len(A), 0, -1):
        k = min(range(states), key=lambda i: sum(map(len, rows[i])))
        denominator = eliminate(rows, k, denominator)
    if any(len(p) > _MOST_TERMS for row in rows for p in row):
        raise NotRational
    for row in rows:
        common = reduce(fmpq_mpoly.gcd, row)
        row[:] = [p / common for p in row]
    denominator = reduce(lambda a, b: product(a, b / a.gcd(b)), (row[-1] for row in rows))
    numerators = [[product(p, denominator / row[-1]) for p in row[:-1]] for row in rows]
    return Transfer(numerators, denominator, form.divisors)


def _form_on(matrices: Sequence[Node], cell: Box) -> RationalForm:
    if matrices[0].shape[0] > MOST_STATES:
        raise NotRational
    return RationalForm(cell)


def _pencil(A: AnyArray, form: RationalForm, states: int) -> list[list[fmpq_mpoly]]:
    """Return ``sI - A`` with each row times its common denominator; s is the first variable.

    I is zero beyond the first `states` rows.
    """
    context = fmpq_mpoly_ctx.get(("y", A[0, 0].numerator.context().nvars() + 1), "lex")
    s, *parameters = context.gens()
    rows = []
    for i, ratios in in_time(enumerate(A)):
        tops, common = form.cleared(ratios)
        rows.append([-top.compose(*parameters, ctx=context) for top in tops])
        if i < states:
            rows[i][i] += s * common.compose(*parameters, ctx=context)
    return rows


def _multiplied_back(
    rows: list[list[fmpq_mpoly]], mass: list[list[fmpq_mpoly]]
) -> list[list[fmpq_mpoly]]:
    """Turn ``sI - E⁻¹F`` into ``sE - F`` in the rows where that looks likely, if it is shorter.

    Each of those rows has the denominator det E, whose powers would swamp the elimination. Since
    `mass` is invertible, any choice of rows keeps the factors of the determinant that have s.
    """
    context = rows[0][0].context()
    longest = sorted(range(len(rows)), key=lambda i: _size(rows[i : i + 1]))[-len(mass) :]
    chosen, result = sorted(longest), list(rows)
    if len(chosen) < len(mass):
        return rows
    denominators = [rows[i][i].derivative(0) for i in chosen]
    if any(d.is_zero() for d in denominators):
        return rows
    common = reduce(lambda a, b: product(a, b / a.gcd(b)), denominators)
    for i, entries in zip(chosen, mass, strict=True):
        weights = [
            product(x.compose(*context.gens()[1:], ctx=context), common / d)
            for x, d in zip(entries, denominators, strict=True)
        ]
        row = [
            sum(product(w, rows[j][k]) for w, j in zip(weights, chosen, strict=True))
            for k in range(len(rows))
        ]
        content = reduce(fmpq_mpoly.gcd, in_time(row), common)
        result[i] = [p / content for p in row]
    return min(rows, result, key=_size)


def _size(rows: list[list[fmpq_mpoly]]) -> int:
    return sum(len(p) * (1 + height(p)) for row in rows for p in row)


def _determinant(rows: list[list[fmpq_mpoly]]) -> fmpq_mpoly:
    """Return the determinant up to its sign. The rows with the fewest terms are taken first."""
    previous = rows[0][0].context().constant(1)
    while rows:
        k = min(range(len(rows)), key=lambda i: sum(map(len, rows[i])))
        if rows[k][k].is_zero():
            other = next(i for i, row in enumerate(rows) if not row[k].is_zero())
            rows[k], rows[other] = rows[other], rows[k]
        previous = eliminate(rows, k, previous)
    return previous


def factors_in_s(p: fmpq_mpoly, context: fmpq_mpoly_ctx) -> list[Coefficients]:
    """Return the irreducible factors that have s, the first variable; the rest are `context`'s."""
    factors = (_by_powers_of_s(factor, context) for factor, _ in p.factor()[1])
    return [factor for factor in factors if len(factor) > 1]


def _by_powers_of_s(p: fmpq_mpoly, context: fmpq_mpoly_ctx) -> Coefficients:
    terms: list[dict[tuple[int, ...], object]] = [{} for _ in range(p.degrees()[0] + 1)]
    for (k, *powers), c in zip(p.monoms(), p.coeffs(), strict=True):
        terms[k][tuple(powers)] = c
    return [context.from_dict(term) for term in terms]
