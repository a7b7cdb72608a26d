"""Effort, counted in operations, so that a call takes the same steps on every machine.

Code that does real work pays for it with `spend`. A search that must leave room for another runs
inside a `Budget`, and is cut off there when that is used up::

    with Budget(2 * GIGA):
        return cheap_method()
    return thorough_method()

One operation stands for a nanosecond on the machine of ``docs/benchmarks.rst``. A cost is worked
out from sizes alone: it never depends on a clock, or on what an earlier call left in a cache.
"""

from __future__ import annotations

import math
from contextvars import ContextVar
from typing import Self

from ._work import check_time

GIGA = 1e9
# One call into NumPy or FLINT on small operands, with the Python around it.
CALL = 3e3
# One multiplication and addition in a product of large matrices.
MULTIPLY_ADD = 0.05
# An inverse or a triangular factorization takes as long as this many products.
INVERSE = 6
# So do the eigenvalues of a general matrix, or its Schur form.
EIGENVALUES = 70
# Moving one entry through memory, which outweighs the arithmetic on a small matrix.
_ENTRY = 2.0
# Passing to the next matrix of a stack.
_MATRIX = 50.0

_open_budgets: ContextVar[tuple[Budget, ...]] = ContextVar("open_budgets", default=())


class _UsedUp(BaseException):
    """Unwinds to the ``with`` of its budget. As it is no `Exception`, no handler can stop it."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget


class Budget:
    """A number of operations. Its ``with`` block ends early, with no error, when they run out.

    Work inside several budgets is paid from each. A budget may be entered again, with what it has
    `left`. An infinite one only counts what is `used`.
    """

    def __init__(self, operations: float) -> None:
        self.left, self.used = operations, 0.0

    @property
    def is_used_up(self) -> bool:
        return self.left < 0

    def __enter__(self) -> Self:
        _open_budgets.set((*_open_budgets.get(), self))
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> bool:
        _open_budgets.set(_open_budgets.get()[:-1])
        return isinstance(error, _UsedUp) and error.budget is self


def spend(operations: float) -> None:
    """Pay for work before it is done. This is also where the time limit ends a call."""
    check_time()
    budgets = _open_budgets.get()
    for budget in budgets:
        if budget.left < operations:
            # Work that is never done costs the other budgets nothing.
            budget.left = -math.ulp(0)
            raise _UsedUp(budget)
    for budget in budgets:
        budget.left -= operations
        budget.used += operations


def spend_products(shape: tuple[int, ...], count: float = 1) -> None:
    """Pay for `count` products of square matrices, or of stacks of them, of this `shape`."""
    spend(cost_of_products(shape, count))


def cost_of_products(shape: tuple[int, ...], count: float = 1) -> float:
    n = shape[-1]
    each = _MATRIX + n * n * (_ENTRY + n * MULTIPLY_ADD)
    return min(count, INVERSE) * CALL + count * math.prod(shape[:-2]) * each


def operations_left() -> float:
    """Return what the tightest open budget has left, or infinity outside any."""
    return min((max(budget.left, 0.0) for budget in _open_budgets.get()), default=math.inf)
