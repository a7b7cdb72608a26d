"""Searches under variation count operations, and the clock only ends them."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core import _work

SPRING = ppdq.pdss([[0, 1], [-ppdq.parameter("k", (2, 12)), -1]], [0, 1], [1, 0])


def tick(monkeypatch, seconds):
    """Let each look at the clock take this long, and return the count of the looks."""
    looks = itertools.count()
    monkeypatch.setattr(_work, "time", SimpleNamespace(monotonic=lambda: seconds * next(looks)))
    return looks


def margin(time_limit):
    result = SPRING.rate_margin(time_limit=time_limit)
    return result, (result.lower, result.upper)


def gain(time_limit):
    result = SPRING.worst_case_norm(rate=8, rtol=0.01, degree=4, time_limit=time_limit)
    return result, (1 / result.upper, result.lower)


@pytest.mark.parametrize(("search", "shares"), [(margin, (0.05, 0.3)), (gain, (0.7, 0.9))])
def test_a_slow_clock_changes_nothing_and_a_limit_leaves_the_best_checked(
    monkeypatch, search, shares
):
    looks = tick(monkeypatch, 1e-9)
    _, whole = search(300)
    count = next(looks)
    tick(monkeypatch, 1e3)
    assert search(math.inf)[1] == whole
    reached = []
    for share in shares:
        tick(monkeypatch, 1)
        result, (proved, _) = search(share * count)
        assert "time limit" in result.reason
        assert result.verify()
        reached.append(proved)
    assert 0 < reached[0] < reached[1] <= whole[0]


def test_a_margin_that_rests_on_rounding_says_so():
    nearly_singular = np.array([[-1, 1], [1, -1 - 2.0**-50]]) * ppdq.parameter("k", (1, 2))
    found = ppdq.pdss(nearly_singular).rate_margin()
    assert found.lower == math.inf or "to working precision" in repr(found)
