"""Every checker pays for its work, alike each time, and a budget that runs out is no proof."""

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._budget import Budget

v = ppdq.parameter("v", (1, 3))
SYSTEMS = {
    "polynomial": lambda: ppdq.pdss([[0, 1], [-v, -1]]),
    "formula": lambda: ppdq.pdss([[0, 1], [-2 - np.sin(v), -1 / v]]),
    "characteristic": lambda: ppdq.pdtf([1], [v, 1e-9, ppdq.parameter("k", (1, 2))]),
}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)
def test_a_check_ends_with_its_budget(system, exact):
    certificate = system().robust_stability().certificates[0]
    with Budget(np.inf) as whole:
        assert certificate.verify(exact)
    answers = []
    for share in (0.99, 1.01):
        with Budget(share * whole.used):
            answers.append((share, certificate.verify(exact)))
    assert answers == [(1.01, True)]
