"""A false witness, or a bound that is not attained, is stopped whatever the search proposed."""

import math
from dataclasses import replace
from functools import cache

import control as ct
import mpmath
import pytest
from flint import acb

import control_ppdq as ppdq
from control_ppdq.core._work import ball_precision
from control_ppdq.proof._refutation import NotProved, confirmed_witness
from control_ppdq.proof.witness import _perturbation
from control_ppdq.system._adapter import model_of
from control_ppdq.system._loops import loop_claim

s = ppdq.pdtf("s")
d = ppdq.dynamic_uncertainty("d")


def claim_of(system):
    return loop_claim(model_of(system))


def gain(value, dt=0):
    return ct.ss([], [], [], value, dt)


@pytest.mark.parametrize(
    ("system", "is_within"),
    [
        (gain(1), True),
        (gain(1 + 1e-15), False),
        (gain([[0.5, 0.5]]), False),
        (ct.ss(-1, 1, 1, 0), True),
        (ct.ss(-1, 1, 1.001, 0), False),
        (ct.ss(-1, 1.001, 1, 0), False),
        (ct.ss(1, 0.1, 0.1, 0), False),
        (ct.ss(0, 0, 0, 0.5), False),
        (ct.ss(0.5, 0.7, 0.7, 0, 1), True),
        (ct.ss(0.5, 0.71, 0.71, 0, 1), False),
        (ct.ss(-2, 0.1, 0.1, 0, 1), False),
    ],
)
def test_a_block_must_be_stable_and_within_its_bound(system, is_within):
    claim = claim_of(d * ct.ss(-0.5, 1, 1, 0, system.dt))
    assert (_perturbation.objection_to_values(claim, {"d": system}) == "") == is_within


def test_a_scale_is_part_of_the_bound():
    claim = claim_of(d / (s + 1))
    assert _perturbation.objection_to_values(claim.scaled({"d": 0.5}), {"d": gain(0.6)})
    assert _perturbation.objection_to_values(claim.scaled({"d": 0}), {"d": gain(1e-300)})


def test_a_parameter_must_be_in_its_range_and_a_delay_not_negative():
    claim = claim_of(ppdq.delay(ppdq.parameter("L", (0, 1))) / (s + 1))
    assert "outside" in _perturbation.objection_to_values(claim, 1.5)
    assert "negative" in _perturbation.objection_to_values(claim.at([-1]), -1)


def delayed(k, copies=1):
    """The poles are those of ``s + k exp(-s)``, which are values of Lambert's W at -k."""
    return claim_of(ppdq.append(*[ppdq.feedback(k * ppdq.delay(1) / s)] * copies))


@pytest.mark.parametrize("copies", [1, 2])
def test_a_root_with_a_delay_is_found_to_the_last_digits(copies):
    root = complex(mpmath.lambertw(-2))
    found = _perturbation.refutation_near(delayed(2, copies), 0.0, 0.2 + 1.7j)
    assert found == ("unstable", pytest.approx(root, rel=1e-12))


def test_a_stable_root_refutes_nothing():
    assert _perturbation.refutation_near(delayed(math.pi / 2 - 1e-9), 0.0, 1.57j) is None
    assert _perturbation.refutation_near(delayed(math.pi / 2), 0.0, 1.57j).status == "marginal"


@pytest.mark.parametrize("distance", [1.01e-3, 2e-3, 1e-2, 1, 30])
def test_a_disc_that_misses_every_root_is_not_said_to_hold_one(distance):
    root = complex(mpmath.lambertw(-2))
    with ball_precision(200):
        function = _perturbation._Characteristic(delayed(2), 0.0)
        assert function.has_zero(acb(root), 1e-3)
        assert not function.has_zero(acb(root + distance), 1e-3)


def test_a_guess_that_does_not_end_at_a_root_is_not_believed(monkeypatch):
    monkeypatch.setattr(_perturbation._Characteristic, "_polished", lambda self, guess: guess)
    for guess in (1 + 1j, 1j):
        assert _perturbation.refutation_near(delayed(1), 0.0, guess) is None


def test_a_witness_with_a_delay_must_name_its_pole_and_status():
    root = complex(mpmath.lambertw(-2))
    assert confirmed_witness(ppdq.Witness(0.0, root), delayed(2), "unstable")
    for pole, status in [(root + 1e-3, "unstable"), (root, "marginal")]:
        with pytest.raises(NotProved):
            confirmed_witness(ppdq.Witness(0.0, pole), delayed(2), status)


def test_a_witness_against_a_gain_must_reach_it():
    claim, witness = claim_of(d * ppdq.delay(1) / (s + 1)), ppdq.Witness({"d": gain(1)}, 1j)
    assert confirmed_witness(witness, claim.below(0.7071))
    with pytest.raises(NotProved):
        confirmed_witness(witness, claim.below(0.7072))


@cache
def result(kind):
    a = ppdq.parameter("a", (3, 5))
    loop = ppdq.feedback(2 / (s + a), d)
    return {
        "verdict": loop.robust_stability,
        "margin": lambda: loop.stability_margin(vary="d", rtol=0.1),
        "norm": lambda: loop.worst_case_norm(rtol=0.1),
        "disk": lambda: (loop / s).worst_case_disk_margin(rtol=0.1),
        "classical": lambda: (2 / (s - 1)).worst_case_margins(rtol=0.1),
    }[kind]()


def attaining(margins, name, **changes):
    return {"attained": margins.attained | {name: margins.attained[name]._replace(**changes)}}


@pytest.mark.parametrize(
    ("kind", "edit"),
    [
        ("verdict", lambda r: {"_claim": r._claim.scaled({"d": 0.5})}),
        ("margin", lambda r: {"lower": r.upper}),
        ("margin", lambda r: {"upper": r.lower}),
        ("margin", lambda r: {"_vary": None}),
        ("margin", lambda r: {"_vary": ("d", "e")}),
        ("margin", lambda r: {"lower": math.inf, "upper": math.inf, "witness": None}),
        ("norm", lambda r: {"upper": r.lower}),
        ("norm", lambda r: {"lower": r.upper}),
        ("norm", lambda r: {"rho": r.rho | {"d": gain(-1.1)}}),
        ("disk", lambda r: {"lower": r.upper}),
        ("disk", lambda r: {"upper": r.lower}),
        ("classical", lambda r: {"gain_margin": r.attained["gain_margin"].value}),
        ("classical", lambda r: {"phase_margin": r.attained["phase_margin"].value}),
        ("classical", lambda r: {"delay_margin": r.attained["delay_margin"].value}),
        ("classical", lambda r: attaining(r, "phase_margin", value=r.phase_margin)),
        ("classical", lambda r: attaining(r, "phase_margin", value=59.0, change=59.0)),
    ],
)
def test_a_result_that_says_more_than_it_shows_does_not_verify(kind, edit):
    assert result(kind).verify()
    assert not replace(result(kind), **edit(result(kind))).verify()
