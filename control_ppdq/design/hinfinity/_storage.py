"""The storage function of a synthesis, as a series that serves the scheduled controller's loop."""

import numpy as np

from ...core._types import Array
from ...formula._matrix import MatrixFunction
from ...numerics._series import combine
from ...numerics._stack import as_stack
from ...search._basis import ChebyshevBasis
from ...search._grid import terms_of
from ._request import Request
from ._schedules import polynomials
from ._varying import Solution

# The two fits may raise the level by this factor.
_FIT_LOSS = 1.004


def fitted_storage(
    request: Request, solution: Solution, loop: list[Array]
) -> MatrixFunction | None:
    """Return the first interpolant that holds for `loop` at the probes, in the user's states."""
    claim, box, probes = request.claim, request.claim.box, request.probes
    d = np.append(request.scaling.states, np.ones(len(request.scaling.states)))
    level = as_stack((_FIT_LOSS * solution.level) ** 2 * np.eye(loop[1].shape[2])[None])
    sides = tuple(np.sign(solution.lmi.degrees).tolist())
    for (P,) in polynomials(request, lambda x: [solution.storage(x) / d / d[:, None]], sides):
        terms, degrees = terms_of(P, box)
        basis, terms = ChebyshevBasis(box, degrees), terms * d * d[:, None]
        values, *slopes = (
            as_stack(combine(basis.at(probes, axis), terms))
            for axis in [None, *claim.stability.drifting]
        )
        try:
            for F in claim.bounded_real(list(map(as_stack, loop)), values, slopes, level):
                np.linalg.cholesky(np.asarray(F))
        except np.linalg.LinAlgError:
            continue
        return P
    return None
