"""The worst disk margin, against python-control's on frozen loops."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import product

import control as ct
import numpy as np
import pytest

import control_ppdq as ppdq
from control_ppdq.proof._margins import reciprocal
from control_ppdq.proof.witness._norm import confirm_structured_gain
from control_ppdq.results._result import claim_of

k, a = ppdq.parameter("k", (10, 25)), ppdq.parameter("a", (9, 11))
LOOP = ppdq.pdtf([k], [1, a, 10, 10])
COUPLED = ppdq.pdss([[-1, 10 * a], [-0.01, 0.5]], np.eye(2) * k / 10, np.eye(2))


def assert_attained_and_least(loop, margin):
    at_peak = ct.disk_margins(loop.at(**margin.rho), np.array([margin.frequency]), margin.skew)
    assert margin.upper == pytest.approx(at_peak[0], rel=1e-5)
    for x, y in product((10, 17, 25), (9, 11)):
        frozen = ct.disk_margins(loop.at(k=x, a=y), np.logspace(-1, 1.4, 30), margin.skew)
        assert margin.lower <= frozen[0]
    assert margin.verify()
    return at_peak


@pytest.mark.parametrize(
    ("loop", "skew"),
    [
        (LOOP, 0),
        (LOOP, 0.3),
        (LOOP, 2),
        (LOOP.sample(0.1, "tustin"), -1),
        (COUPLED, 0),
        (COUPLED.sample(0.1, "euler"), 1),
    ],
)
def test_the_margin_is_that_of_python_control(loop, skew):
    margin = loop.worst_case_disk_margin(skew=skew)
    _, gain, phase = assert_attained_and_least(loop, margin)
    if loop.issiso() or not loop.dt:
        assert margin.converged
        assert margin.lower <= margin.upper <= 1.001 * margin.lower
    attained = replace(margin, lower=margin.upper)
    assert (attained.gain_margin, attained.phase_margin) == pytest.approx((gain, phase), rel=1e-4)


def test_channels_that_need_a_scaling_for_each_frequency_leave_a_gap():
    lead = ppdq.pdtf([k, 1], [0.1, 1])
    plant = ct.tf([[[1], [2]], [[-2], [1]]], [[[1, 0.1], [1, 1]], [[1, 1], [1, 0.1]]])
    loop = ct.append(lead, ppdq.pdtf([a], [1])) * ct.ss(plant) * ct.append(lead**-1, 0.1)
    margin = loop.worst_case_disk_margin()
    assert_attained_and_least(loop, margin)
    assert not margin.converged
    assert "several channels" in margin.reason


def test_coupling_one_way_costs_no_margin():
    loop = ppdq.pdss([[0, 50 * a], [0, 0]], np.eye(2) * k, np.eye(2))
    margin = loop.worst_case_disk_margin(skew=1)
    assert margin.converged
    assert margin.upper == pytest.approx(1)
    assert not replace(margin, scaling=()).verify()
    assert not replace(margin, scaling=(1.0,)).verify()


def test_one_parameter_and_a_fit():
    exact = LOOP.at(a=10).worst_case_disk_margin((10, 20))
    assert (exact.rho, exact.interval) == (20, (10, 20))
    fit = ppdq.ParameterDependentStateSpace.fit(
        lambda v: ct.ss(-1, 1, -0.2 * np.exp(v), 0), interval=(0, 1), degree=8
    )
    margin = fit.worst_case_disk_margin(skew=1)
    assert margin.lower <= 1 - 0.2 * math.e <= margin.upper <= 1.001 * margin.lower


def test_an_unstable_loop_has_no_margin():
    margin = LOOP.worst_case_disk_margin({"k": (10, 100)})
    assert (margin.lower, margin.upper, margin.gain_margin, margin.phase_margin) == (0, 0, 0, 0)
    assert ct.feedback(LOOP.at(**margin.witness.rho)).poles().real.max() > 0
    assert margin.verify()
    assert not replace(margin, witness=None).verify()


def test_verify_holds_the_margin_to_its_proofs():
    margin = LOOP.worst_case_disk_margin()
    assert margin.verify(exact=True)
    for change in ({"lower": margin.lower * (1 + 1e-12)}, {"skew": 0.1}, {"lower": -1.0}):
        assert not replace(margin, **change).verify()
    gain, *rest = margin.certificates
    forged = (replace(gain, bound=gain.bound / 2), *rest)
    assert not replace(margin, certificates=forged).verify()


def test_a_spent_time_limit_proves_nothing():
    margin = COUPLED.worst_case_disk_margin(time_limit=1e-9)
    assert (margin.lower, margin.converged, margin.verify()) == (0, False, False)
    assert "time limit" in repr(margin)


def test_reciprocals_round_the_safe_way():
    for x in np.random.default_rng(0).uniform(0.1, 10, 50).tolist():
        assert Fraction(reciprocal(x, 0.0)) <= 1 / Fraction(x) <= Fraction(reciprocal(x, math.inf))


def test_bad_input():
    with pytest.raises(ValueError, match="square"):
        COUPLED[0, :].worst_case_disk_margin()
    with pytest.raises(ValueError, match="skew"):
        LOOP.worst_case_disk_margin(skew=math.nan)


def test_a_poor_direction_confirms_no_more_than_the_structured_gain():
    # A triangular response has the structured gain of its diagonal, here 1, whatever lies above.
    system = ppdq.pdss(-np.eye(2), np.eye(2), [[1, 9], [0, 1]])
    claim = claim_of(system.worst_case_norm())
    assert 0.99 < confirm_structured_gain(claim, (0.0,), 0.0, np.ones(2)).lower <= 1
