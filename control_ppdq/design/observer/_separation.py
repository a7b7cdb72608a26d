"""A Lyapunov matrix for an observer-based loop, from those of its two halves.

In the state x and the error e the loop is block triangular. So ``xᵀP₁x + α eᵀP₂e`` decays for a
large enough α, at any rate for which both halves are proved (the separation principle). The same
holds with the estimate in place of x. The error drives the one through BK and the other through LC,
so a slow pole that is nearly unobservable needs a vast α with x, and none with the estimate.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, product

import numpy as np
import scipy.linalg

from ...core._box import Box
from ...core._types import Array
from ...core._work import in_time
from ...formula._matrix import MatrixFunction
from ...numerics._lyapunov import gramian
from ...numerics._scaling import balancing
from ...numerics._stack import as_stack
from ...proof._checker import Certificate
from ...proof._lyapunov import StabilityClaim
from ...results._certificate import LyapunovCertificate, certificate_for
from ...search._basis import ChebyshevBasis, dense_points, moving_sides
from ...search._grid import interpolant_on, nodes_of, series_on, terms_of, values_on
from ..state_feedback._request import Weight, weight_at

# α is measured at about this many points of a cell.
_SAMPLES = 40
# It is then raised by this factor, for what lies between them.
_RESERVE = 8.0
# Beyond this many cells, a search for the whole loop is quicker than checking them all.
_MOST_CELLS = 256
# The degrees of a guess add up to this.
_GUESS_DEGREE = 8
# No state weighs less than this share of a typical one.
_LEAST_WEIGHT = 1e-3
# These take (x, x̂) to (x, e) and to (x̂, e).
_CHANGES = np.array([[[1.0, 0], [1, -1]], [[0, 1], [1, -1]]])


def separated_certificates(
    claim: StabilityClaim, feedback: Sequence[Certificate], observer: Sequence[Certificate]
) -> Iterator[list[LyapunovCertificate]]:
    """Propose sets of certificates for the loop in the states x and x̂. They are unchecked."""
    halves = [
        [c for c in half if isinstance(c, LyapunovCertificate)] for half in (feedback, observer)
    ]
    if sum(map(len, halves)) < len(feedback) + len(observer):
        return
    cells = [
        (cell, first, second)
        for first, second in in_time(product(*halves))
        if (cell := _overlap(claim.box, first, second))
    ]
    if len(cells) > _MOST_CELLS:
        return
    for change in _CHANGES:
        with suppress(np.linalg.LinAlgError):
            yield [_joined(claim.on(cell), first, second, change) for cell, first, second in cells]


def matched_guesses(
    claim: StabilityClaim, K: MatrixFunction, weights: tuple[Weight, Weight]
) -> Iterator[tuple[int, MatrixFunction]]:
    """Yield frozen Lyapunov matrices to search from: for half 0, then for half 1 some that suit it.

    Unrelated ones may need an α at which rounding swallows P₁. So P₁ is the cost of the feedback,
    and P₂ the cost of what the error takes from its decay. The weights follow the parameters
    at first, and are then held constant, as a slow pole turns any change in them into a steep P.
    """
    box, n = claim.box, K.shape[1]
    moves = moving_sides(box, [claim.A])
    degree = _GUESS_DEGREE // max(sum(moves), 1)
    degrees = tuple(
        degree * int(x and rate < np.inf) for x, rate in zip(moves, claim.rates, strict=True)
    )
    points = nodes_of(box, degrees)
    loops, gains = values_on(claim.A, box, points), values_on(K, box, points)
    joined = [_changed(loops, change) for change in _CHANGES]
    feedback, error = (np.ascontiguousarray(joined[0][:, s, s]) for s in (slice(n), slice(n, None)))
    Q, R = (weight_at(W, box, points) for W in weights)
    weight = Q + gains.mT @ R @ gains
    # A state that nothing weighs gets a share of what balancing gives it.
    floor = balancing(np.abs(feedback).mean(axis=0)) ** -2.0
    weight = weight + np.diag(floor * _LEAST_WEIGHT * np.median(weight[0].diagonal() / floor))

    def guess(half: int, weight: Array) -> Iterator[tuple[int, MatrixFunction]]:
        A = (feedback, error)[half]
        if np.isfinite(P := gramian(A, np.broadcast_to(weight, A.shape), claim.discrete)).all():
            yield half, interpolant_on(P, box, degrees)

    # With the LQR cost, the error enters through KᵀRK alone.
    yield from chain(guess(0, weight), guess(1, weight))
    mean = weight.mean(axis=0)
    for _, cost in guess(0, mean):
        yield 0, cost
        for loop in joined:
            pull = values_on(cost, box, points) @ loop[:, :n, n:]
            taken = (pull.mT @ np.linalg.pinv(mean, 0, hermitian=True) @ pull).mean(axis=0)
            yield from guess(1, taken + _LEAST_WEIGHT * mean)


def _changed(loops: Array, change: Array) -> Array:
    T, inverse = (np.kron(M, np.eye(loops.shape[1] // 2)) for M in (change, np.linalg.inv(change)))
    return np.asarray(T @ loops @ inverse)


def _overlap(box: Box, *certificates: LyapunovCertificate) -> Box | None:
    sides = np.array([Box.spanning(certificate.interval).sides for certificate in certificates])
    low, high = sides[..., 0].max(axis=0), sides[..., 1].min(axis=0)
    if ((low >= high) & (np.diff(box.sides)[:, 0] > 0)).any():
        return None
    return Box(tuple(zip(low.tolist(), high.tolist(), strict=True)), box.names)


def _joined(
    claim: StabilityClaim, first: LyapunovCertificate, second: LyapunovCertificate, change: Array
) -> LyapunovCertificate:
    box, n = claim.box, first.A.shape[0]
    parts = [terms_of(certificate.P, box) for certificate in (first, second)]
    degrees = tuple(np.max([own for _, own in parts], axis=0).tolist())
    halves = np.zeros((2, *(degree + 1 for degree in degrees), 2 * n, 2 * n))
    for k, (terms, own) in enumerate(parts):
        place = (*(slice(degree + 1) for degree in own), *[slice(k * n, (k + 1) * n)] * 2)
        halves[k][place] = terms.reshape(halves[k][place].shape)
    halves = halves.reshape(2, -1, 2 * n, 2 * n)
    T = np.kron(change, np.eye(n))
    points = dense_points(box, degrees, [claim.A], _SAMPLES)
    basis = ChebyshevBasis(box, degrees)
    rows = np.stack(basis.with_changes(claim, points), axis=1)
    loops = zip(_changed(values_on(claim.A, box, points), change), rows, strict=True)
    weight = max(
        _least_weight(claim, A, np.tensordot(r, halves, (1, 1))) for A, r in in_time(loops)
    )
    P = T.T @ (halves[0] + _RESERVE * weight * halves[1]) @ T
    return certificate_for(claim, series_on(P, box, degrees), "separation")


def _least_weight(claim: StabilityClaim, A: Array, halves: Array) -> float:
    """Return the α that one point needs, by Schur's complement. `halves` holds Pᵢ, then changes."""
    n = len(A) // 2
    loop, stacks = as_stack(A[None]), (as_stack(halves[:, k, None]) for k in range(2))
    residuals = [[np.asarray(R)[0] for R in claim.residuals(loop, P, dP)] for P, *dP in stacks]
    weights = []
    for of_state, of_error in zip(*residuals, strict=True):
        # A sector's residual has two copies of the states.
        is_error = np.arange(len(of_state)) // n % 2 == 1
        x, e = np.flatnonzero(~is_error), np.flatnonzero(is_error)
        pull = np.linalg.solve(np.linalg.cholesky(of_state[np.ix_(x, x)]), of_state[np.ix_(x, e)])
        lack = pull.T @ pull - of_state[np.ix_(e, e)]
        weights.append(scipy.linalg.eigvalsh(lack, of_error[np.ix_(e, e)])[-1])
    # With no feedback the halves are apart, and any weight will do.
    return float(max(weights)) if max(weights) > 0 else 1.0
