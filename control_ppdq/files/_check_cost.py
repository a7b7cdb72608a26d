"""What checking a Lyapunov certificate would take, told from its sizes before any work is done.

A time limit acts between steps. These limits keep each step short, and its memory bounded.
"""

import math
from collections import Counter

import numpy as np

from ..core._box import Box
from ..errors import ProblemTooLargeError
from ..formula._graph import Gather, Node, Polynomial, Table
from ..formula._matrix import MatrixFunction, coefficients_of, degree_of, formula_behind, node_of
from ..proof.arithmetic._on_cell import MOST_TERMS

# Products of matrix entries that one residual may take: about a minute of checking.
MAX_CHECK_WORK = 2**40
# A product of two balls costs about as much as this many of floats.
_BALL_WORK = 2**7
# The floats that a formula may hold at once: 256 MiB, which a step may quadruple.
_MOST_FLOATS = 2**25
# This many balls take as much.
_MOST_BALLS = 2**21
# The bits of the rationals in an exact change of basis: 1 GiB.
_MOST_BITS = 2**33


def require_affordable(
    A: MatrixFunction, P: MatrixFunction, box: Box, parts: int, exact: bool
) -> None:
    """Refuse a check past the limits, for a region of so many `parts`."""
    if (series := coefficients_of(P)) is None:
        raise ValueError("P is not one polynomial.")
    more_terms = math.prod(series.shape[:-2]) - 1
    formula = node_of(A) if len(box.sides) > 1 else formula_behind(A)
    n = max((1, *A.shape, *P.shape))
    terms, held, work = ((degree_of(A) or 0) + 1, 0, 0) if formula is None else _cost(formula)
    work += terms * (more_terms + terms) * parts * n**3
    is_large = False
    if formula is not None:
        held = max(held, (more_terms + terms) * n**2)
        is_large = held > (_MOST_BALLS if exact else _MOST_FLOATS)
        work *= _BALL_WORK if exact else 1
    if is_large or work > MAX_CHECK_WORK or (exact and _bits(A, P, box) > _MOST_BITS):
        raise _too_costly(exact)


def require_affordable_cell(vertices: tuple[int, ...], exact: bool) -> None:
    """Refuse the check of a polytope's cell past the limits, given the shape of its `vertices`."""
    count, n, width = vertices
    # Each corner is mixed from the vertices, and a sector doubles every side.
    work = 8 * count * width * (width**2 + count * n**2)
    if work * (_BALL_WORK if exact else 1) > MAX_CHECK_WORK:
        raise _too_costly(exact)


def _too_costly(exact: bool) -> ProblemTooLargeError:
    return ProblemTooLargeError(
        f"its size and degrees are past the limit of what is checked{' exactly' * exact}."
    )


def _cost(root: Node) -> tuple[int, int, int]:
    """Return the terms of a formula's series on a cell, the most numbers held, and the products."""
    uses = Counter(operand for node in root.walk() for operand in node.operands)
    terms: dict[Node, int] = {}
    held = peak = work = 0
    for node in root.walk():
        counts = [terms[operand] for operand in node.operands]
        terms[node] = count = node.series_length(counts, MOST_TERMS[1])
        held += count * node.fixed.size
        # A gather pads all its sources to one length.
        padded = sum(x.fixed.size for x in node.operands) if isinstance(node, Gather) else 0
        peak = max(peak, held + count * padded)
        work += node.series_work(counts, count)
        for operand in node.operands:
            uses[operand] -= 1
            if not uses[operand] and not operand.is_costly:
                held -= terms[operand] * operand.fixed.size
    return terms[root], peak, work


def _bits(A: MatrixFunction, P: MatrixFunction, box: Box) -> int:
    """Estimate the largest exact change of basis: each degree adds the digits of the ends."""
    nodes = [*node_of(A).walk(), node_of(P)]
    series = [node for node in nodes if isinstance(node, Polynomial)]
    ends = [[1.0], *box.sides, *(domain for node in series for domain in node.domains)]
    ends += [grid.tolist() for node in nodes if isinstance(node, Table) for grid in node.grids]
    digits = int(np.ptp(np.frexp(np.concatenate(ends))[1])) + np.finfo(float).nmant
    sizes = [(max(node.coefficients.shape[:-2]), node.fixed.size) for node in series]
    # Rationals are formed for each entry of a polynomial, and for each basis function on a cell.
    on_cells = formula_behind(A) is not None
    return digits * max((k**2 * (k if on_cells else size) for k, size in sizes), default=0)
