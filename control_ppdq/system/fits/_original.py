"""The function or table that a fit stands in for, kept to confirm answers on."""

from __future__ import annotations

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import control
import numpy as np
import scipy.linalg

from ...core._types import Array, Interval
from ...formula._matrix import Matrices, in_parameters
from ...modeling._polynomial import PolynomialMatrix
from ...numerics import _series
from ...papers._tsiotras_bliman import original_parameters
from ...readers._reading import read_matrices

# A function that differs from its own sample by this share is no longer the one that was fitted.
_CHANGED = 1e-6


class Original(ABC):
    """A model that is known at single parameter values. It may be made from other `parts`."""

    parts: Sequence[Original] = ()

    @abstractmethod
    def at(self, rho: float) -> Matrices:
        """Return matrices that equal the model's at `rho`."""

    @property
    def points(self) -> list[float]:
        """The values at which the user gave the model, if that was a table."""
        return sorted({rho for part in self.parts for rho in part.points})

    @property
    def is_available(self) -> bool:
        return all(part.is_available for part in self.parts)


def quarters(states: int) -> list[tuple[slice, slice]]:
    """Return the places of A, B, C and D in ``[A B; C D]``."""
    halves = (slice(None, states), slice(states, None))
    return [(rows, columns) for rows in halves for columns in halves]


def constant_matrices(block: Array, states: int) -> Matrices:
    """Split ``[A B; C D]``."""
    return Matrices.of(*(PolynomialMatrix(block[part]) for part in quarters(states)))


def block_of(system: control.StateSpace) -> Array:
    return np.asarray(np.block([[system.A, system.B], [system.C, system.D]]))


@dataclass(frozen=True)
class Unfitted(Original):
    """A part of a connection that was not fitted."""

    matrices: Matrices

    def at(self, rho: float) -> Matrices:
        return self.matrices


@dataclass(frozen=True, eq=False)
class Table(Original):
    """Blocks ``[A B; C D]`` at ascending `keys`, and straight lines between them."""

    keys: list[float]
    blocks: Array
    states: int

    def at(self, rho: float) -> Matrices:
        position = float(np.interp(rho, self.keys, np.arange(len(self.keys))))
        k, share = int(position), position % 1
        block = self.blocks[k]
        if share:
            block = block + share * (self.blocks[k + 1] - block)
        return constant_matrices(block, self.states)

    @property
    def points(self) -> list[float]:
        return self.keys


@dataclass(frozen=True, eq=False)
class Function(Original):
    """The user's function, with one of its samples to recognize it by."""

    model: Callable[[float], control.StateSpace] | None
    probe: float
    block: Array

    def at(self, rho: float) -> Matrices:
        assert self.model is not None
        system = self.model(rho)
        return constant_matrices(block_of(system), system.nstates)

    @property
    def is_available(self) -> bool:
        """A closure over a loop variable may have become another model since it was fitted."""
        if self.model is None:
            return False
        block = block_of(self.model(self.probe))
        return block.shape == self.block.shape and np.allclose(block, self.block, _CHANGED, 0)

    def __deepcopy__(self, memo: Any) -> Function:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function apart, so that the system travels even if a lambda does not."""
        try:
            data = pickle.dumps(self.model)
        except (pickle.PicklingError, AttributeError, TypeError):
            data = pickle.dumps(None)
        return _unpickled_function, (data, self.probe, self.block)


def _unpickled_function(data: bytes, probe: float, block: Array) -> Function:
    try:
        return Function(pickle.loads(data), probe, block)
    except (ImportError, AttributeError):
        return Function(None, probe, block)


@dataclass(frozen=True, eq=False)
class Derived(Original):
    """What `operation`, such as a connection, makes of other models."""

    operation: Callable[..., Matrices]
    parts: Sequence[Original]

    def at(self, rho: float) -> Matrices:
        # A part keeps the name that its parameter had before any renaming.
        return self.operation(*(in_parameters(p.at(rho), {"rho": None}) for p in self.parts))


@dataclass(frozen=True, eq=False)
class Discretized(Original):
    """What releases up to 0.2 fitted in ``sample``, with these `arguments`. Pickles hold it."""

    arguments: tuple[Any, ...]
    parts: Sequence[Original]

    def at(self, rho: float) -> Matrices:
        frozen = (matrix(rho) for matrix in self.parts[0].at(rho))
        system = control.StateSpace(*frozen, 0, remove_useless_states=False)
        return constant_matrices(block_of(system.sample(*self.arguments)), system.nstates)


@dataclass(frozen=True, eq=False)
class Lifted(Original):
    """Its one part on `interval` after `steps` of lifting, as a function of r in [-1, 1].

    After a step only the poles are the model's. If `has_signals` is false, the input and outputs
    are those of a bare state matrix.
    """

    interval: Interval
    steps: int
    has_signals: bool
    parts: Sequence[Original]

    def at(self, rho: float) -> Matrices:
        values = original_parameters(rho, self.steps, self.interval)
        # Values that coincide are listed once, but each has its states.
        values = np.resize(values, 2**self.steps).tolist()
        frozen = [
            Matrices.of(*(PolynomialMatrix(M(v)) for M in self.parts[0].at(v))) for v in values
        ]
        if self.has_signals:
            return frozen[0]
        A = scipy.linalg.block_diag(*(part.A(0) for part in frozen))
        return read_matrices(A, None, None, None)[0]

    @property
    def points(self) -> list[float]:
        low, high = self.interval
        inside = [rho for rho in self.parts[0].points if low < rho < high]
        r = _series.to_unit(np.array(inside), self.interval)
        for _ in range(self.steps):
            r = 2 * r**2 - 1
        return sorted(r.tolist())
