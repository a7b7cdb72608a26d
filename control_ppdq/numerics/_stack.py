"""Stacks of matrices that a claim's conditions can be evaluated on, at many points at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core._types import AnyArray, Array


class MatrixStack(np.ndarray[Any, np.dtype[np.float64]]):
    """An array with the algebra of one matrix: `T` and `block` leave the first axis alone."""

    @property
    def T(self) -> Any:
        return self.mT

    @classmethod
    def block(cls, rows: Sequence[Sequence[Any]]) -> Any:
        count = max(len(item) for row in rows for item in row)
        return as_stack(
            np.block([[np.broadcast_to(x, (count, *x.shape[1:])) for x in row] for row in rows])
        )


def adjoint(M: AnyArray) -> AnyArray:
    """Return the conjugate transpose of each matrix."""
    return M.mT.conj() if M.dtype.kind == "c" else M.mT


def margins(F: AnyArray) -> Array:
    """Return the least eigenvalue of each Hermitian matrix, relative to its diagonal."""
    d = np.sqrt(np.abs(np.einsum("kii->ki", F)) + np.finfo(float).tiny)[:, None]
    return np.asarray(np.linalg.eigvalsh(F / d / d.mT)[:, 0])


def as_stack(values: Any) -> Any:
    return np.asarray(values, dtype=float).view(MatrixStack)
