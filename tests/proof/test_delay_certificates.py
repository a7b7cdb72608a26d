"""The enclosures of a characteristic function hold its values, and false proofs about it fail."""

import math
from dataclasses import replace

import control as ct
import loops
import mpmath
import numpy as np
import pytest
from flint import acb

import control_ppdq as ppdq
from control_ppdq.core._work import ball_precision
from control_ppdq.formula._channels import Delay
from control_ppdq.formula._matrix import node_of
from control_ppdq.proof.domain._defined import defined_parts
from control_ppdq.proof.domain._delays import BITS, DelayCertificate, Refutation, RootCount
from control_ppdq.proof.domain._ranges import Parts
from control_ppdq.system._adapter import model_of
from control_ppdq.system._uncertainty import delay_claim

s, k, inf = ct.tf("s"), ppdq.parameter("k"), math.inf


@pytest.fixture(autouse=True)
def _precision():
    with ball_precision(BITS), mpmath.workdps(40):
        yield


def loop(length, G):
    return ct.feedback(ppdq.delay(length) * G)


def certificate(system, *proofs):
    claim = delay_claim(model_of(system), None)
    return DelayCertificate(claim, defined_parts(claim.nodes, claim.box.interval), proofs)


def characteristic(system, piece=(-inf, inf)):
    return delay_claim(model_of(system), None).characteristic(piece)


def holds(ball, value):
    """Allow for the rounding of `value` alone."""
    return ball.overlaps(acb(str(value.real), str(value.imag)) + acb("0 +/- 1e-30", "0 +/- 1e-30"))


@pytest.mark.parametrize("interval", [(4.0, 4.001), (3.5, 4.5), (-0.5, 0.25)])
def test_the_enclosure_holds_the_values(interval):
    system = loop(k**2, (abs(np.sin(k)) + k**3) * (1 / (s**3 + 2 * s**2 + s + 4)))
    chi = characteristic(system).on(interval)
    sign = characteristic(system).on((0.0, 0.0)).at(acb(0)).real.sgn()
    for band in [(0.0, 0.5), (1.0, 1.001), (2.0, 5.0)]:
        box = sign * chi.on_axis(band).box
        for rho, w in np.broadcast(*np.ix_(np.linspace(*interval, 3), np.linspace(*band, 3))):
            x, rho = mpmath.mpc(0, w), mpmath.mpf(rho)
            gain = (abs(mpmath.sin(rho)) + rho**3) * mpmath.exp(-x * rho**2)
            assert holds(box, x**3 + 2 * x**2 + x + 4 + gain)


@pytest.mark.parametrize("tail", [(2.0, inf), (-inf, -2.0)])
@pytest.mark.parametrize("length", [lambda k: k**2, lambda k: 3 / k**2, lambda k: 2 + 1 / k])
def test_so_it_does_on_a_half_line(tail, length):
    chi = characteristic(loop(length(k), (k**3 + k**2) * (1 / (s + 1)))).on(tail)
    for rho in map(mpmath.mpf, np.array([1, 1.5, 1e3]) * min(tail, key=abs)):
        assert chi.lengths[0].least <= float(length(rho))
        for x in (mpmath.mpc(0.01, 2), mpmath.mpc(1, 0)):
            value = x + 1 + (rho**3 + rho**2) * mpmath.exp(-x * length(rho))
            assert holds(chi.at(acb(complex(x))), value / abs(rho) ** 3)


@pytest.mark.parametrize("feedthrough", [0, 0.9])
def test_the_leading_term_outweighs_the_rest_beyond_the_radius(feedthrough):
    system = loop(k, (feedthrough * s**2 + 4 * s + 8) / (s**2 + s + 8))
    radius = characteristic(system).on((0.0, 1.0)).radius()
    assert feedthrough * radius**2 + 5 * radius + 16 < radius**2


NEUTRAL = loop(k, (2 * s + 1) / (s + 1))
INTEGRATOR, RESONANCE = loops.delayed_integrator(k), loops.delayed_resonance(k)
LAG = loop(1, k * (1 / (s + 1)))


def test_true_proofs_hold():
    assert certificate(
        INTEGRATOR, RootCount((0, 7.8), 0), Refutation((99, inf), 0.05 + 0j)
    ).verify()
    assert certificate(RESONANCE, RootCount((10.9, 11.5), 4), RootCount((1, 4), 2)).verify()
    assert certificate(LAG, Refutation((-inf, -1.1), 0j), Refutation((40, inf), 3 + 0j)).verify()


FALSE = {
    "a crossing": (INTEGRATOR, RootCount((0, 7.9), 0)),
    "a real crossing": (LAG, RootCount((-1.01, 1), 0)),
    "a crossing in a tail": (loop(k, 1.01 / (s + 1)), RootCount((1, inf), 0)),
    "a crossing beside a fixed delay": (
        loop(k, ct.feedback(ppdq.pdss(0.7 / (s + 1)), ppdq.delay(2))),
        RootCount((1, inf), 0),
    ),
    "a crossing by the gain": (loop(1, (k + 0.1) * (1 / (s + 1))), RootCount((-0.1, 3), 0)),
    "a crossing by a function": (
        loop(1, ppdq.pdtf(1.9, [1, 2 + 2 * np.sin(k)])),
        RootCount((-2, 2), 0),
    ),
    "no crossing, but unstable": (RESONANCE, RootCount((10.9, 11.5), 0)),
    "stable, but counted": (INTEGRATOR, RootCount((1, 2), 2)),
    "a neutral chain": (NEUTRAL, RootCount((1, 2), 0)),
    "a negative delay": (loop(k, 0.5 / (s + 1)), RootCount((-1, 1), 0)),
    "an empty range": (INTEGRATOR, Refutation((100, 99), 0.05 + 0j)),
    "a half-line through zero": (LAG, Refutation((-1000, inf), 3 + 0j)),
    "no real root": (LAG, Refutation((-2, -0.9), 0j)),
    "a point on the left": (LAG, Refutation((1, 1.001), -0.5 + 0j)),
}


@pytest.mark.parametrize("name", FALSE)
def test_false_proofs_fail(name):
    assert not certificate(*FALSE[name]).verify()


@pytest.mark.parametrize(
    ("system", "interval"),
    [
        (INTEGRATOR, (7.8, 7.85)),
        (RESONANCE, (5.3, 5.31)),
        (LAG, (2.2, 2.21)),
        (LAG, (2.2, inf)),
        (RESONANCE, (5.3, inf)),
        (loop(k, ct.append(ct.ss(1 / s), ct.ss(0.9 / s))), (1.5, 1.501)),
    ],
)
def test_no_point_refutes_a_range_with_a_stable_value(system, interval):
    chi = characteristic(system).on(interval)
    points = np.add.outer([1e-3, 0.03, 0.3, 3], 1j * np.linspace(0, 3, 31)).ravel()
    assert not any(map(chi.is_below_mirror_image, points))


def test_the_range_of_the_model_is_worked_out_again():
    proof = certificate(loop(k, 0.5 / (s + 1)), RootCount((-1, 1), 0))
    assert not replace(proof, defined=Parts([(-inf, inf)], [(-inf, inf)], [])).verify()


def test_a_fixed_delay_is_not_negative():
    proof = certificate(LAG, RootCount((0.1, 0.2), 0))
    negative = (Delay(node_of(0 * k - 1)),)
    assert proof.verify()
    assert not replace(proof, claim=replace(proof.claim, delays=negative)).verify()


def test_a_proof_serves_its_own_question_only():
    domain = INTEGRATOR.stability_domain((0, 1))
    others = [
        loop(100 * k, 0.2 / s).stability_domain((0, 0.01))._claim.on(domain._claim.box),
        delay_claim(model_of(loop(k, 20 / s)), (0, 1)),
    ]
    assert domain.verify()
    assert not any(replace(domain, _claim=x).verify() for x in others)
    plain = ppdq.pdss(-1 - k).stability_domain((0, 1))
    posing = replace(others[0], A=plain._claim.A)
    assert plain.verify()
    assert not replace(plain, _claim=posing).verify()


def test_only_a_sliver_at_zero_is_closed():
    def stable(low):
        return certificate(loop(1, k * (1 / s)), RootCount((low, 1), 0), Refutation((-inf, 0), 0j))

    assert stable(1e-20).parts().stable == [(0, 1)]
    assert stable(1e-19).parts().stable == [(1e-19, 1)]
