"""Semidefinite constraints in a form that reaches every solver intact.

CVXPY 1.9 hands some solvers (CVXOPT, SDPA) the entries of ``X >> 0`` as they lie, in Fortran order.
They then read one triangle of X in place of its symmetric part, and a batch of matrices arrives
shuffled, since its first axis runs fastest. Neither raises an error.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ._affine import AffineStack

# These are tested to get the symmetric part of each matrix of a batch, which compiles much faster.
_TAKE_BATCHES = ("CLARABEL", "SCS")


def semidefinite(cone: AffineStack, solver: str | None = None) -> list[Any]:
    """Return constraints on the symmetric part of each matrix, for `solver` or else for any."""
    if solver in _TAKE_BATCHES:
        return [cone.to_cvxpy() >> 0]
    return [matrix.to_cvxpy() >> 0 for matrix in (0.5 * (cone + cone.T)).unstacked()]


def is_constraint(value: Any) -> bool:
    return hasattr(value, "violation")


def as_constraints(given: Any, name: str) -> list[Any]:
    """Return a flat list of CVXPY constraints, from one or from lists of them."""
    if is_constraint(given):
        return [given]
    if isinstance(given, Iterable) and not isinstance(given, str | np.ndarray):
        return [constraint for part in given for constraint in as_constraints(part, name)]
    raise TypeError(f"{name} must be CVXPY constraints, such as [x <= 5], but holds {given!r}.")


def restated(constraint: Any, solver: str) -> list[Any]:
    """Return a user's own CVXPY constraint, in a form that `solver` reads as it is meant."""
    import cvxpy

    if solver in _TAKE_BATCHES or not isinstance(constraint, cvxpy.PSD):
        return [constraint]
    batch = constraint.expr
    matrices = [batch[k] for k in np.ndindex(batch.shape[:-2])] if batch.ndim > 2 else [batch]
    return [(matrix + matrix.H) / 2 >> 0 for matrix in matrices]
