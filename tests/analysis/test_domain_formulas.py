"""Stability domains of formulas and tables, against closed forms and exact arithmetic."""

import math

import control as ct
import numpy as np
import pytest
from stress import domains

import control_ppdq as ppdq

INF = math.inf
v = ppdq.parameter("v")


def assert_domain(domain, expected, rtol=1e-7):
    assert not domain.undecided
    assert len(domain) == len(expected)
    assert domain.verify()
    np.testing.assert_allclose(list(domain), expected, rtol=rtol)


def dense(pole, n=14):
    """Return a coupled matrix whose poles are the formula `pole`, and -1 to -2.

    Both factors of the change of coordinates are exact inverses.
    """
    rng = np.random.default_rng(0)
    a, b = rng.choice([-0.5, 0.5], n), rng.choice([-0.5, 0.5], n)
    a[0] = b[0] = 0.5
    b[-1] = -(a[:-1] @ b[:-1]) / a[-1]
    T, back = np.eye(n) + np.outer(a, b), np.eye(n) - np.outer(a, b)
    rest = np.diag(np.r_[0, -1 - np.arange(n - 1) / 16])
    return ppdq.pdss(T @ rest @ back + pole * np.outer(T[:, 0], back[0]))


def car(a, b, m=1450, J=2420, Cf=25000, Cr=21000):
    d = a * Cf - b * Cr
    yaw = -(a**2 * Cf + b**2 * Cr) / (J * v)
    return ppdq.pdss([[-(Cf + Cr) / (m * v), -d / (m * v) - v], [-d / (J * v), yaw]])


def test_a_car_is_stable_from_standstill():
    assert list(car(1.1, 1.37).stability_domain()) == [(0, INF)]
    assert_domain(car(1.2, 1.27).stability_domain(), [(0, 25.75552975)])


def test_lane_keeping_needs_a_region_that_admits_its_rigid_modes():
    c, m, J, f, r = 40000, 1888.6, 25854, 1.55, 1.39
    d = c * (f - r)
    lane = ppdq.pdss(
        [
            [0, 1, 0, 0],
            [0, -2 * c / (m * v), 2 * c / m, -d / (m * v)],
            [0, 0, 0, 1],
            [0, -d / (J * v), d / J, -c * (f**2 + r**2) / (J * v)],
        ]
    )
    assert "half_plane(1e-6)" in repr(lane.stability_domain())
    # The wider region itself moves the limit, by 3e-6.
    assert_domain(lane.stability_domain(region=ppdq.half_plane(1e-6)), [(0, 33.82574278)], 1e-5)
    assert_domain(lane.stability_domain(region=ppdq.half_plane(1e-9)), [(0, 33.82574278)])


@pytest.mark.parametrize("build", [lambda pole: ppdq.pdss([[pole]]), dense])
@pytest.mark.parametrize(
    ("pole", "within", "expected"),
    [
        (-(v - 2) / (v - 2), None, [(-INF, 2), (2, INF)]),
        ((v - 1) / (v - 3), None, [(1, 3)]),
        (-1 / (v * v - 2) ** 2, (0, 3), [(0, 2**0.5), (2**0.5, 3)]),
        (1 - 2 / v, None, [(0, 2)]),
        (-0.1 * v / 3, None, [(0, INF)]),
        (np.cos(v), (0, 9), [(math.pi / 2, 1.5 * math.pi), (2.5 * math.pi, 9)]),
        (np.sqrt(v) - 2, (-INF, 9), [(0, 4)]),
        (np.sqrt(np.cos(v)) - 2, (0, 3), [(0, math.pi / 2)]),
        (np.tan(v) - 1, (0, 3), [(0, math.pi / 4), (math.pi / 2, 3)]),
    ],
)
def test_poles_and_negative_roots_are_left_out_with_no_gap(build, pole, within, expected):
    assert_domain(build(pole).stability_domain(within), expected)


def test_regions_under_a_denominator():
    system = dense(-3 / v)
    assert_domain(system.stability_domain((1, INF), region=ppdq.half_plane(-0.5)), [(1, 6)])
    assert_domain(system.stability_domain(region=ppdq.disk(-1, 2)), [(-INF, -3), (1, INF)])


def test_a_coupling_that_moves_no_pole_still_needs_a_value():
    system = ppdq.pdss([[-1, np.sqrt(v) / (v - 1)], [0, -1]])
    assert list(system.stability_domain()) == [(0, 1), (1, INF)]


def test_the_formula_is_not_rounded():
    # 0.1 * 3 rounds up, so the rounded matrix would be zero.
    assert list(ppdq.pdss([[0.1 * v * 3 - (0.1 * 3) * v]]).stability_domain()) == [(0, INF)]


def test_a_periodic_model_on_the_real_line_advises_a_range():
    with pytest.warns(UserWarning, match="within="):
        domain = ppdq.pdss([[np.cos(v)]]).stability_domain()
    assert [math.isinf(b - a) for a, b in domain.undecided] == [True, True]
    assert all((x in domain) == (math.cos(x) < 0) for x in np.linspace(-7, 7, 50))


def test_a_gain_in_a_loop():
    loop = ct.feedback(v * ct.tf([1, 0.5, 0.05], [1, 0, 0, 0]))
    assert_domain(loop.stability_domain(), [(0.1, INF)])


@pytest.mark.parametrize("build", [lambda pole: ppdq.pdss([[pole]]), dense])
def test_a_table_is_searched_between_its_points_and_not_beyond(build):
    system = build(ppdq.table({"v": [1, 2, 3, 4, 5]}, [-1, -2, 2, -2, -1]))
    assert_domain(system.stability_domain(), [(1, 2.5), (3.5, 5)])
    with pytest.raises(ValueError, match=r"table in v covers \[1, 5\]"):
        system.stability_domain((0, 3))


@pytest.mark.parametrize("family", domains.FORMULAS)
def test_families_of_formulas_agree_with_exact_arithmetic(family, monkeypatch):
    monkeypatch.setattr(domains, "SIZES", [13])
    assert domains.judge(family, 0) != "wrong"


def test_a_loop_with_a_pade_delay():
    loop = ct.feedback(ppdq.pade(v, 6) * ct.tf(0.1, [1, 0]))
    assert_domain(loop.stability_domain((0, INF)), [(0, 15.70796327)])


def test_a_large_loop_round_an_integrator_keeps_its_end_at_zero():
    plant = ct.ss(ct.tf(1, [1, 0]))
    for k in range(13):
        plant = plant * ct.ss(-1 - k, 1, 1 + k, 0)
    domain = ct.feedback(v * plant).stability_domain((-1, 5))
    assert_domain(domain, [(0, ct.margin(plant)[0])], 1e-6)


def test_a_mass_matrix_that_depends_on_the_parameter():
    # A damped structure is stable exactly where its mass matrix is positive definite.
    for M, low in (np.diag([v, 1]), 0), ([[v, 1], [1, 2]], 0.5):
        masses = ppdq.ParameterDependentStateSpace.from_second_order(M, 1, [[2, -1], [-1, 2]])
        assert_domain(masses.stability_domain((-1, 3)), [(low, 3)])
