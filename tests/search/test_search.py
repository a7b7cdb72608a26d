"""What the finders share: the scaling, the covering of a box, and the search for a worst point."""

import math
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._box import Box
from control_ppdq.core._work import OutOfTime, Work
from control_ppdq.numerics._scaling import Scaling
from control_ppdq.search._cover import Cell, cover
from control_ppdq.search._worst_point import (
    locate_zero,
    refine,
    scan,
    scan_lines,
)

SHAPES = [(3, 3), (3, 2), (2, 3), (2, 2)]
SCALING = Scaling(np.array([0.25, 1, 8]), 4.0, np.array([2, 0.5]), np.array([16, 0.125]))


def test_a_scaling_changes_only_the_units_of_the_response():
    rng = np.random.default_rng(0)
    system = [rng.normal(size=shape) for shape in SHAPES]
    scaled = ct.ss(*SCALING.system(*system))(3j / SCALING.frequency)
    assert np.allclose(SCALING.outputs[:, None] * scaled / SCALING.inputs, ct.ss(*system)(3j))


def test_a_scaling_carries_weights_and_gains():
    rng = np.random.default_rng(0)
    A, B, Q, R = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), np.eye(3), np.eye(2)
    K, P, _ = ct.lqr(A, B, Q, R)
    gain, cost, _ = ct.lqr(SCALING.A(A), SCALING.B(B), SCALING.form(Q), SCALING.input_form(R))
    assert np.allclose(SCALING.original_gain(gain), K)
    assert np.allclose(SCALING.gain(K), gain)
    assert np.allclose(SCALING.original_form(cost) / SCALING.frequency, P)


@pytest.mark.parametrize("scaling", [SCALING, Scaling(SCALING.states, 2.0, 4.0, 8.0)])
def test_a_scaling_treats_polynomials_as_stacks(scaling):
    rng = np.random.default_rng(0)
    stacks = [rng.normal(size=(2, *shape)) for shape in SHAPES]
    polynomials = scaling.system(*map(ppdq.PolynomialMatrix, stacks))
    for polynomial, stack in zip(polynomials, scaling.system(*stacks), strict=True):
        assert np.array_equal(polynomial.coefficients, stack)


def test_parts_of_a_cell_keep_its_names_and_fields():
    @dataclass(frozen=True)
    class Marked(Cell):
        mark: str = ""

    cell = Marked(Box(((0, 1), (2, 6)), ("v", "m")), mark="kept")
    assert cell.split(cell.box.center[1], axis=1) == [
        Marked(Box(((0, 1), side), ("v", "m")), 1, "kept") for side in [(2, 4), (4, 6)]
    ]
    assert cell.split(1) == []
    assert Box.of((0, 4)).without(-1, 3) == [Box.of((3, 4))]


@pytest.mark.parametrize(
    ("oldest_first", "order"), [(False, [4, 2, 1, 3, 6, 5, 7]), (True, [4, 2, 6, 1, 3, 5, 7])]
)
def test_the_order_and_the_budget_of_a_cover(oldest_first, order):
    seen = []

    def step(cell):
        seen.extend(cell.box.center)
        return cell.split(seen[-1]) if cell.depth < 2 else []

    whole = [Cell(Box.of((0, 8)))]
    assert cover(whole, step, 7, oldest_first=oldest_first) == (None, [], 7)
    assert seen == order
    assert cover(whole, step, 6, oldest_first=oldest_first).pending == [Cell(Box.of((6, 8)), 2)]


def test_a_finding_or_the_time_limit_ends_a_cover():
    assert cover([1, 2, 3], lambda k: "found" if k == 2 else [], 9) == ("found", [2, 3], 2)
    with Work("cover", 1e-9), pytest.raises(OutOfTime):
        cover([1], lambda k: [k], 10**6)


def test_the_deepest_valleys_of_a_box_are_refined():
    def margin(x, y):
        return min((x - 0.23) ** 2, (x - 0.81) ** 2 + 0.01) + (y + 0.4) ** 2

    grid = [np.linspace(0, 1, 11), np.linspace(-1, 1, 5)]
    found = [refine(margin, valley, 1e-14).point for valley in scan(margin, grid, 3)]
    assert np.allclose(found, [(0.23, -0.4), (0.81, -0.4)], atol=1e-5)


def test_a_scan_passes_over_nan_and_takes_a_single_node():
    [valley] = scan(lambda x: x or math.nan, [np.arange(4.0)])
    assert valley == (1, (1,), Box.of((0, 2)))
    assert scan(abs, [np.array([-3.0])]) == [(3, (-3,), Box.of((-3, -3)))]


def test_a_kink_is_followed_to_the_last_bit():
    def distance(x):
        return abs(x - 0.3137)

    valley = locate_zero(distance, *scan(distance, [np.linspace(0, 1, 9)]))
    assert valley.point[0] == pytest.approx(0.3137, abs=2e-16, rel=0)


@pytest.mark.parametrize("is_simplex", [False, True])
def test_batched_lines_reach_the_worst_point(is_simplex):
    def margins(points):
        assert not is_simplex or np.allclose(points.sum(axis=1), 1)
        return ((points - [0.2, 0.7, 0.1]) ** 2).sum(axis=1)

    point = scan_lines(margins, np.eye(3)[0], np.random.default_rng(0), is_simplex)
    assert np.allclose(point, [0.2, 0.7, 0.1], atol=2e-3)
