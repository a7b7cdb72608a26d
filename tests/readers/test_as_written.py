"""Models from public questions and scripts, as their authors wrote them."""

import control as ct
import numpy as np
import pytest
import sympy
from sympy.physics.control import StateSpace, TransferFunction

import control_ppdq as ppdq


def assert_domain(domain, low, high):
    assert list(domain) == [pytest.approx((low, high), rel=1e-7, abs=1e-9)]


def car(a, b):
    u, m, J, Cf, Cr = ppdq.parameter("u"), 1450, 2420, 25000, 21000
    d = a * Cf - b * Cr
    return ppdq.pdss(
        [
            [-(Cf + Cr) / (m * u), -d / (m * u) - u],
            [-d / (J * u), -(a**2 * Cf + b**2 * Cr) / (J * u)],
        ]
    )


def test_an_understeering_car_is_stable_at_every_speed():
    assert car(1.1, 1.37).robust_stability((0.028, 83)).verify(exact=True)
    assert_domain(car(1.1, 1.37).stability_domain((0, np.inf)), 0, np.inf)


def test_an_oversteering_car_has_a_critical_speed():
    assert_domain(car(1.2, 1.27).stability_domain((0, np.inf)), 0, 25.75552975)


def test_lane_keeping():
    V, c, m, J, f, r = ppdq.parameter("V"), 40000, 1888.6, 25854, 1.55, 1.39
    d = c * (f - r)
    A = [
        [0, 1, 0, 0],
        [0, -2 * c / (m * V), 2 * c / m, -d / (m * V)],
        [0, 0, 0, 1],
        [0, -d / (J * V), d / J, -c * (f**2 + r**2) / (J * V)],
    ]

    def speed_at(pole):
        """The two poles at zero leave a quadratic, which gives a quadratic in V."""
        p, q = 2 * c / m, c * (f**2 + r**2) / J
        return np.roots([pole**2 - d / J, (p + q) * pole, p * q - d**2 / (m * J)]).max()

    assert speed_at(0) == pytest.approx(33.82574278, rel=1e-9)
    domain = ppdq.pdss(A).stability_domain((1, 60), region=ppdq.half_plane(1e-6))
    assert_domain(domain, 1, speed_at(1e-6))
    assert not domain.undecided


def test_delay():
    loop = ct.feedback(ppdq.pade(ppdq.parameter("tau"), 6) * ct.tf(0.1, [1, 0]))
    assert_domain(loop.stability_domain((1, 22)), 1, 15.70796327)


def test_gain():
    s = ct.tf("s")
    loop = ct.feedback(ppdq.parameter("k") * ((s**2 + 0.5 * s + 0.05) / s**3))
    assert_domain(loop.stability_domain(), 0.1, np.inf)


def test_sympy():
    K, s = sympy.symbols("K s")
    A = sympy.Matrix([[0, 1, 0], [0, 0, 1], [K - 1, -2 * K, -1]])
    assert_domain(ppdq.pdss(StateSpace(A)).stability_domain(), 1 / 3, 1)
    G = TransferFunction(K, s**3 + 3 * s**2 + 2 * s + K, s)
    assert_domain(ppdq.pdss(G).stability_domain(), 0, 6)


@pytest.mark.parametrize("free", ["R1", "R2", "C1", "C2"])
def test_ladder(free):
    values = {"R1": 1e3, "R2": 4.7e3, "C1": 1e-6, "C2": 2.2e-6}
    R1, R2, C1, C2 = map(ppdq.parameter, values)
    ladder = ppdq.pdss([[-1 / (R1 * C1), 1 / (R1 * C1)], [1 / (R1 * C2), -(1 / R1 + 1 / R2) / C2]])
    del values[free]
    assert_domain(ladder.at(**values).stability_domain((0, np.inf)), 0, np.inf)


@pytest.mark.parametrize("center", [273.15, 293.15])
@pytest.mark.parametrize("symbol", [lambda: sympy.Symbol("T"), ppdq.parameter])
def test_a_dip_below_the_rounding_of_expanded_powers(symbol, center):
    system = ppdq.pdss([[1e-7 - (symbol() - center) ** 4]], [[1]], interval=(260, 320))
    assert system.robust_stability().status == "unstable"
    assert ct.feedback(system, 1e-9).robust_stability().status == "unstable"
    (_, low), (high, _) = system.stability_domain((260, 320))
    assert (center - low, high - center) == pytest.approx((1e-7**0.25,) * 2, rel=1e-6)


def test_sympy_rationals_keep_a_conserved_total():
    k, a, b = sympy.Symbol("k"), sympy.Rational(1, 10), sympy.Rational(7, 10)
    tanks = sympy.Matrix([[-a - b, k, 1], [a, -k, 0], [b, 0, -1]])
    assert tanks.det() == 0
    assert not list(ppdq.pdss(tanks).stability_domain((1, 2)))
    assert not list(ppdq.pdss(tanks.subs(k, 1), [k, 0, 0]).stability_domain((1, 2)))


def test_a_rounded_sympy_quotient_stays_cancelled():
    k = sympy.Symbol("k")
    system = ppdq.pdss([[(1 - k**2) / (k - 1) / 3]])
    assert system.robust_stability((0, 2)).verify(exact=True)


def test_an_exact_witness_under_another_name():
    system = ppdq.pdss([[[0, 1], [0, 0]], [[0, 0], [0, -1]]], parameter="k", interval=(1, 2))
    assert system.robust_stability().status == "marginal"


def test_an_irrational_coefficient_leaves_a_domain_unbounded():
    system = ppdq.pdss([[-1 - sympy.sqrt(2) * sympy.Symbol("k")]])
    assert_domain(system.stability_domain(), -(0.5**0.5), np.inf)


@pytest.mark.parametrize("name", [(), ("v",)])
def test_division_by_a_number_keeps_an_integrator(name):
    v = ppdq.parameter(*name)
    lag = ppdq.pdss([[-v]], [[v]], [[1]], interval=(1, 2))
    loop = ct.feedback(lag * 0.7 / 0.7, sign=1)
    assert (type(loop.matrices.A), loop.parameters) == (type(v), lag.parameters)
    assert not list(loop.stability_domain((1, 2)))
