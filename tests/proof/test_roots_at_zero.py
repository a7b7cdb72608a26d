"""A root may touch zero, and no tolerance lets its argument pass below."""

import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.algebra import _signs

v, w = ppdq.parameter("v"), ppdq.parameter("w")
both_checkers = pytest.mark.parametrize("exact", [False, True])
TINY = 1e-40
RAMP = ppdq.table({"v": [0, 0.3, 1]}, [0.1, 0, 0.7])
# Each argument is zero somewhere on its sides and negative nowhere, as the named test shows.
TOUCHING = {
    "_by_ranges": [
        (v, (0, 1)),
        (1 - v**2, (-1, 1)),
        (v * (1 - v), (0, 1)),
        ((v - 0.3) * (v - 0.3), (-1, 2)),
        (1 + np.cos(v), (3, 4)),
        (1 - np.sin(v) ** 2, (1, 2)),
        (np.sin(v), (0, 1)),
        (np.log(v), (1, 2)),
        (1 - np.exp(-v), (0, 5)),
        (np.sqrt(1 - v * v), (-1, 1)),
        (v / w, (0, 1), (1, 2)),
        ((v - 1.7 * w) ** 2 + (v * w - 1) ** 4, (1, 2), (0.5, 1)),
        (RAMP, (0.3, 1)),
    ],
    "_by_exact_form": [
        (9 * v * v - 6 * v + 1, (0, 1)),
        (v - v**2, (0, 1)),
        ((1 - v * v / 9) / (v - 4) ** 2, (-3, 3)),
        (-v / (v - 4), (0, 3)),
        (v * v - v * w + w * w, (-1, 1), (-1, 2)),
    ],
    "_by_roots": [(np.sqrt(v) - v, (0, 1)), (v - 2 * np.sqrt(v) + 1, (0.5, 3))],
    "_by_series": [
        (v - np.sin(v), (0, 0.5)),
        (np.sin(v) - v, (-0.5, 0)),
        (np.exp(v) - 1 - v, (-0.5, 0.5)),
        (w * (np.tanh(v) - v / 2), (0, 0.125), (1, 1.25)),
    ],
}
CASES = [case for cases in TOUCHING.values() for case in cases]
CROSSING = [
    (v, (-TINY, 1)),
    (-v, (-1, TINY)),
    (v * w, (-1, 1), (-1, 1)),
    (v**3, (-TINY, 1)),
    (1 / v, (-1, 1)),
    (1.5 - 1 / (v * v - v + 0.3), (0, 1)),
    (v / w, (0, 1), (-2, -1)),
    (w / (v * v - 1), (-0.5, 0.5), (0, 1)),
    (np.sin(v), (0, 7)),
    (np.sin(v), (0, 3.2)),
    (np.sqrt(v) - 1, (0, 4)),
    (np.sqrt(v) - v, (0, 1.01)),
    (0.3 - np.sqrt(v), (0, 0.25)),
    (np.sqrt(v) - 2**0.5, (2, 3)),
    (3**0.5 - np.sqrt(v), (2, 3)),
    (np.sqrt(v) - np.exp(v), (0, 1)),
    (np.minimum(np.sqrt(v), 0.3) - np.sqrt(v), (0, 0.25)),
    (1 - np.exp(v), (-1, 1)),
    (-((v - 0.5) ** 2), (0, 1)),
    (v * v - 3 * v * w + w * w, (0, 1), (0, 1)),
    (v * v * v - v * v + v * w + 1, (-2, 1), (0, 1)),
    (v - np.sin(v), (-1e-9, 0.5)),
    (np.sin(v) - v, (-0.5, 1e-9)),
    (np.sin(v) - v, (0, 0.5)),
    (v - np.sin(v), (-0.5, 0)),
    (v * np.cos(v), (0, 2)),
    (v + np.sin(w) - 2, (0, 0), (0, 1)),
]


def is_shown(test, argument, *sides):
    with ball_precision(512, 8):
        return test(node_of(argument), dict(zip("vw", sides, strict=False))).all()


def all_tests(node, sides):
    return _signs.nonnegative_entries(node, sides, np.ones(node.shape, dtype=bool))


@pytest.mark.parametrize(
    ("name", "case"), [(name, case) for name, cases in TOUCHING.items() for case in cases]
)
def test_a_touch_is_told_from_the_least_dip(name, case):
    argument, *sides = case
    assert is_shown(getattr(_signs, name), argument, *sides)
    assert is_shown(all_tests, argument, *sides)
    if len(sides) == 1 or name != "_by_ranges":
        assert not is_shown(all_tests, argument - TINY, *sides)


@pytest.mark.parametrize("case", CROSSING)
def test_a_negative_argument_is_never_passed(case):
    assert not is_shown(all_tests, *case)


def test_each_entry_has_its_own_answer():
    row = node_of(ppdq.ParametricMatrix([[0, v, -v, -1, 1 - v, 0.1 * 3 - v + v]]))
    found = all_tests(row, {"v": (0.0, 1.0)})
    assert found.tolist() == [[True, True, False, False, True, True]]


def certificate(argument, interval):
    A = ppdq.ParametricMatrix([[-1 - np.sqrt(argument)]])
    return ppdq.LyapunovCertificate(A, [[1.0]], interval, None)


@both_checkers
@pytest.mark.parametrize(("argument", "side"), [case for case in CASES if len(case) == 2])
def test_a_root_that_touches_zero_is_proved(argument, side, exact):
    assert certificate(argument, side).verify(exact)


@both_checkers
@pytest.mark.parametrize(
    ("argument", "side"),
    [
        ((v - 500) ** 2 - 1, (0, 1e9)),
        (v, (-1e-8, 1)),
        (v, (-1e-300, 1)),
        (1 - v**2, (-1, np.nextafter(1, 2))),
        ((v - 0.3) ** 2 - 1e-25, (0, 1)),
        (1 - np.cos(v) - 1e-25, (-1, 2)),
    ],
)
def test_a_root_without_a_value_is_not_proved(argument, side, exact):
    assert not certificate(argument, side).verify(exact)


def test_the_error_names_a_value_in_a_narrow_gap():
    speed = ppdq.parameter("v", (0, 1e9))
    with pytest.raises(ValueError, match=r"is negative at v = (499|500)"):
        ppdq.pdss(-1 - np.sqrt((speed - 500) ** 2 - 1)).robust_stability()


def test_a_distance_is_proved_across_the_line_on_which_it_is_zero():
    a, b = ppdq.parameter("a", (1, 2)), ppdq.parameter("b", (0.5, 1))
    assert ppdq.pdss(-1 - np.sqrt((a - 1.7 * b) ** 2)).robust_stability().verify(exact=True)


def test_a_domain_leaves_out_a_gap_that_is_narrower_than_a_float():
    def domain(depth):
        return list(ppdq.pdss(-1 - np.sqrt((v - 0.3) ** 2 - depth)).stability_domain((0, 1)))

    assert domain(0) == [(0, 1)]
    assert domain(TINY) == [(0, 0.3), (0.3, 1)]
