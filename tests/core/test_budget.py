"""Budgets of operations: which block ends, and who pays."""

import math
from contextlib import suppress

from control_ppdq.core._budget import Budget, operations_left, spend


def test_a_block_ends_before_work_that_it_cannot_pay_for():
    done = 0
    with Budget(10) as budget:
        for _ in range(100):
            spend(3)
            done += 1
    assert (done, budget.is_used_up, operations_left()) == (3, True, math.inf)


def test_an_inner_budget_leaves_the_rest_to_the_outer():
    with Budget(100) as outer:
        with Budget(10) as inner:
            spend(4)
            assert operations_left() == 6
            spend(50)
        spend(1)
    assert (inner.is_used_up, outer.left) == (True, 95)


def test_no_inner_block_hides_the_end_of_the_outer():
    steps = []
    with Budget(10) as outer:
        with Budget(15) as inner, suppress(Exception):
            spend(20)
        steps.append("after the inner block")
    assert (steps, outer.is_used_up, inner.is_used_up) == ([], True, False)


def test_a_budget_is_entered_again_with_what_is_left():
    budget = Budget(10)
    for cost in (4, 5):
        with budget:
            spend(cost)
    assert (budget.left, budget.is_used_up) == (1, False)
