"""The exact test of positivity on a box."""

import numpy as np
import pytest
from flint import fmpq, fmpq_mpoly_ctx

from control_ppdq.core._box import Box
from control_ppdq.core._budget import Budget
from control_ppdq.proof.algebra._exact_formula import NotRational
from control_ppdq.proof.algebra._guardians import find_zero
from control_ppdq.proof.algebra._positivity import find_nonpositive

x, y, z = fmpq_mpoly_ctx.get(("x", 3), "lex").gens()
SIDES = [(0.1, 2.5), (-1.0, 1.7), (3.0, 4.0)]
BOWL = (x - 1) ** 2 + (x - 3 * y) ** 2 * z
TINY = fmpq(1, 10**20)


def test_a_tiny_minimum_is_told_from_a_tiny_dip_and_from_a_touch():
    assert find_nonpositive(BOWL + TINY, SIDES) is None
    for p in (BOWL - TINY, BOWL):
        assert find_nonpositive(p, SIDES)[:2] == pytest.approx((1, 1 / 3), abs=1e-9)


def test_the_box_is_closed_and_may_be_flat():
    assert find_nonpositive(4 - z, SIDES)[2] == 4
    assert find_nonpositive(BOWL, [(1.5, 1.5), *SIDES[1:]]) is None
    assert find_nonpositive(x - x, SIDES) is not None
    assert find_nonpositive(x - x + 1, SIDES) is None


@pytest.mark.parametrize("seed", range(12))
def test_a_matrix_is_definite_exactly_above_its_least_eigenvalue(seed):
    terms = np.random.default_rng(seed).integers(-5, 6, (3, 3, 3))
    terms = terms + terms.swapaxes(1, 2)
    a, b = np.meshgrid(np.linspace(*SIDES[0], 150), np.linspace(*SIDES[1], 150))
    values = np.tensordot(np.stack([a * b, (a - 1) ** 2, b * b], -1), terms, 1)
    least = np.linalg.eigvalsh(values).min()
    M = np.frompyfunc(lambda a, b, c: a * x * y + b * (x - 1) ** 2 + c * y * y, 3, 1)(*terms)
    for offset in (-0.05, 0.05):
        shift = np.eye(3, dtype=object) * fmpq(round(1000 * (offset - least)), 1000)
        assert (find_nonpositive(M + shift, SIDES) is None) == (offset > 0)


@pytest.mark.parametrize("M", [[[1, 1], [1, 1]], [[-1, 0], [0, -1]]])
def test_a_positive_trace_or_determinant_is_not_enough(M):
    assert find_nonpositive(np.array(M, dtype=object), SIDES) is not None


def test_a_dip_is_found_beside_a_place_that_only_looks_worse():
    for sign in (1, -1):
        t = sign * (2 * z - 7)
        assert find_nonpositive(
            ((t + fmpq(1, 2)) ** 2 + TINY) * ((t - fmpq(1, 3)) ** 2 - TINY), SIDES
        )


def test_only_the_symmetric_part_counts():
    assert find_nonpositive(np.array([[1, 3], [0, 1]], dtype=object), SIDES) is not None


def test_work_and_memory_are_bounded():
    with Budget(1e7) as budget:
        find_nonpositive((x - y) ** 2 + TINY, SIDES)
    assert budget.is_used_up
    with pytest.raises(NotRational):
        find_nonpositive((x * y * z) ** 500 + 1, SIDES)


def test_a_dip_is_found_in_the_half_that_has_no_negative_coefficient():
    (t,) = fmpq_mpoly_ctx.get(("x", 1), "lex").gens()
    (point,) = find_nonpositive(fmpq(1, 10**6) + t**4 * (4 * t - 1), [(0.0, 1.0)])
    assert 0 < point < 0.25


def test_a_zero_is_found_in_any_polynomial_and_any_factor():
    cell = Box.of(*SIDES)
    assert find_zero([z, (x + 1) ** 2 * z], cell) is None
    assert find_zero([z, x - 2], cell) is not None
    assert find_zero([(x - 2) ** 2 * z], cell) is not None
    assert find_zero([(x - 2) * z**2], cell) is not None
