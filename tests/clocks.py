"""A clock that advances by one second for each pointwise solve."""

from types import SimpleNamespace

import control
import numpy as np
import pytest
import scipy.linalg

import control_ppdq as ppdq
from control_ppdq.core import _work
from control_ppdq.numerics import _lyapunov
from control_ppdq.numerics import _lyapunov as _pointwise

# The most solves that may follow the deadline.
A_FEW = 3


@pytest.fixture
def clock(monkeypatch):
    """Charge for every matrix that is solved, and treat each one as large."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_work, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(_work, "_BATCH_ENTRIES", 1)

    def charge(module, name):
        solve = getattr(module, name)

        def charged(A, *arguments, **options):
            clock.now += len(A) if np.ndim(A) == 3 else 1
            return solve(A, *arguments, **options)

        monkeypatch.setattr(module, name, charged)

    charge(_pointwise, "_sum_by_doubling")
    charge(_lyapunov, "_riccati_doubling")
    charge(np.linalg, "eigvals")
    charge(control, "linfnorm")
    charge(scipy.linalg, "solve_continuous_lyapunov")
    clock.charge = charge
    return clock


def each_limit(clock, call, count=12):
    """Yield the outcome of `call` for limits spread over its whole run."""
    call(np.inf)
    for limit in np.unique(np.linspace(1, clock.now - A_FEW - 1, count).round()):
        clock.now = 0
        try:
            outcome = call(limit)
        except ppdq.NoCertificateError as error:
            outcome = error
        assert clock.now <= limit + A_FEW
        yield outcome
