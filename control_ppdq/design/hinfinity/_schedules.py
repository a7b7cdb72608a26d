"""Ever closer schedules through a matrix that is known at any point."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...core._box import Box
from ...core._types import Array
from ...core._work import check_time
from ...formula._matrix import MatrixFunction
from ...numerics._series import combine
from ...numerics._stack import as_stack
from ...readers._tables import lookup_table
from ...search._basis import ChebyshevBasis
from ...search._grid import (
    Degrees,
    counts_of,
    grid_rows,
    nodes_of,
    series_on,
    terms_of,
    terms_through,
)
from ._plant import Request

Pointwise = Callable[[Array], Sequence[Array]]
# The degrees along a side, in turn.
_DEGREES = (2, 3, 4, 6, 8, 12, 16, 24, 32)
# A proof on a box costs with the number of terms, which is that of the nodes.
_MOST_NODES = 700
# A side is refined if its last terms are at least this share of the largest.
_LIKE_TAIL = 0.3
# A cell is halved if its error is this share of the largest.
_LIKE_MISFIT = 0.1
# A proof visits every cell of a table.
_MOST_TABLE_POINTS = 450


def polynomials(
    request: Request, pointwise: Pointwise, sides: Degrees, limit: int | None = None
) -> Iterator[list[MatrixFunction]]:
    """Yield Chebyshev interpolants along the marked `sides`, of degrees up to `limit`."""
    box, limit = request.claim.box, _DEGREES[-1] if limit is None else limit
    first = _DEGREES[0] if (_DEGREES[0] + 1) ** sum(sides) <= _MOST_NODES else 1
    degrees = tuple(k * min(first, limit) for k in sides)
    while True:
        check_time()
        terms = [terms_through(M, degrees) for M in pointwise(nodes_of(box, degrees))]
        yield [series_on(*_trimmed(M, degrees, box)) for M in terms]
        tails = np.max([_tails(M, degrees) for M in terms], axis=0) * np.less(degrees, limit)
        degrees = tuple(
            min(next((x for x in _DEGREES if x > d), limit), limit) if is_coarse else d
            for d, is_coarse in zip(degrees, tails > _LIKE_TAIL * tails.max(), strict=True)
        )
        if not tails.any() or math.prod(counts_of(degrees)) > _MOST_NODES:
            return


def _trimmed(terms: Array, degrees: Degrees, box: Box) -> tuple[Array, Box, Degrees]:
    return (terms, box, degrees) if terms[1:].any() else (terms[:1], box, (0,) * len(degrees))


def _tails(terms: Array, degrees: Degrees) -> Array:
    """Return for each side the size of its last two terms, relative to that of their rows."""
    rows = np.abs(terms).max(axis=(0, 2))[:, None]
    sizes = (np.abs(terms) / np.where(rows > 0, rows, 1)).max(axis=(1, 2))
    sizes = sizes.reshape(counts_of(degrees))
    last = (range(max(d - 1, 1 + (d > 1)), d + 1) for d in degrees)
    return np.array([sizes.take(list(orders), k).sum() for k, orders in enumerate(last)])


def tables(request: Request, pointwise: Pointwise) -> Iterator[list[MatrixFunction]]:
    """Yield look-up tables on the plant's own points, with the worst cells halved each time.

    They follow what no polynomial does: a kink, or a gain like 1/v over decades.
    """
    names, measured = request.claim.box.names, np.flatnonzero(request.measured).tolist()
    axes = [x if k in measured else x[:1] for k, x in enumerate(request.knots)]

    def on(grid: list[Array]) -> list[Array]:
        stacks = pointwise(grid_rows(grid))
        return [M.reshape(*map(len, grid), *M.shape[1:]) for M in stacks]

    while measured:
        stacks, grid = on(axes), {names[k]: axes[k] for k in measured}
        shape = tuple(map(len, grid.values()))
        yield [lookup_table(grid, M.reshape(*shape, *M.shape[-2:])) for M in stacks]
        middles = {k: axes[k][:-1] / 2 + axes[k][1:] / 2 for k in measured}
        errors = {}
        for k in measured:
            pairs = zip(stacks, on([*axes[:k], middles[k], *axes[k + 1 :]]), strict=True)
            errors[k] = np.max(
                [_misfits(np.moveaxis(M, k, 0), np.moveaxis(N, k, 0)) for M, N in pairs], 0
            )
        worst = max(error.max() for error in errors.values())
        for k in measured:
            axes[k] = np.union1d(axes[k], middles[k][errors[k] > _LIKE_MISFIT * worst])
        if not math.prod(shape) < math.prod(map(len, axes)) <= _MOST_TABLE_POINTS:
            return


def _misfits(ends: Array, middles: Array) -> Array:
    """Return for each cell along the first axis the error at its middle, relative to the row."""
    errors = np.abs(ends[:-1] / 2 + ends[1:] / 2 - middles).max(axis=-1)
    sizes = np.maximum(np.abs(middles), np.abs(ends[1:])).max(axis=-1)
    return np.asarray((errors / np.where(sizes > 0, sizes, 1)).reshape(len(errors), -1).max(axis=1))


def fitted_storage(
    request: Request,
    storage: Callable[[Array], Array],
    sides: Degrees,
    loop: list[Array],
    level: float,
) -> MatrixFunction | None:
    """Return the first interpolant of `storage` that shows `level` of `loop` at the probes.

    It varies along the marked `sides`, and is in the user's states.
    """
    claim, box, probes = request.claim, request.claim.box, request.probes
    d = np.append(request.scaling.states, np.ones(len(request.scaling.states)))
    square = as_stack(level**2 * np.eye(loop[1].shape[2])[None])
    for (P,) in polynomials(request, lambda x: [storage(x) / d / d[:, None]], sides):
        terms, degrees = terms_of(P, box)
        basis, terms = ChebyshevBasis(box, degrees), terms * d * d[:, None]
        values, *slopes = (
            as_stack(combine(basis.at(probes, axis), terms))
            for axis in [None, *claim.stability.drifting]
        )
        try:
            for F in claim.bounded_real(list(map(as_stack, loop)), values, slopes, square):
                np.linalg.cholesky(np.asarray(F))
        except np.linalg.LinAlgError:
            continue
        return P
    return None
